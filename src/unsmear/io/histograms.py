"""A saved file has plain histograms beside its records, for ROOT and other programs to read."""

import re
from collections.abc import Iterator, Mapping
from typing import Any

from unsmear.histograms.binning import Hist
from unsmear.io.root_write import to_root
from unsmear.observables.quantity import square
from unsmear.observables.results import Results
from unsmear.response.response import Response
from unsmear.tally.tally import Tally
from unsmear.unfolding.result.result import Result
from unsmear.variations import Varied, map_members


def write_histograms(directory: Any, item: Results | Result | Response | Tally) -> None:
    """Write an item's histograms into an open file, or a directory of one."""
    taken: list[str] = []
    for name, histogram in _histograms(item):
        taken.append(key_for(name, taken))
        directory[taken[-1]] = to_root(histogram)


def key_for(name: str, taken: list[str]) -> str:
    """Return a name as a key that ROOT can read, and that is not ``taken``."""
    key = re.sub(r"[/;:\s]", "_", name)
    while key in taken:
        key += "_"
    return key


def _histograms(item: Results | Result | Response | Tally) -> Iterator[tuple[str, Hist]]:
    if isinstance(item, Results):
        yield from _of_all_bins(item) if item.correlated else ()
        return
    if isinstance(item, Result):
        yield from _of_result(item)
        item = item.response
    if isinstance(item, Response):
        yield "response_matrix", item.matrix
    yield "response", item.migration
    yield "measured", item.measured
    yield "truth", item.truth
    yield "fakes", item.fakes


def _of_result(result: Result) -> Iterator[tuple[str, Hist]]:
    yield "unfolded", result.spectrum
    yield "covariance", result.covariance
    yield "data", result.data
    if result.counts is not result:
        yield "unfolded_counts", result.counts.spectrum
        yield "counts_covariance", result.counts.covariance
    yield from _of_sources(result.covariances, result.shifts)


def _of_all_bins(results: Results) -> Iterator[tuple[str, Hist]]:
    """Yield the histograms over all observables. Only a statistical source has a large matrix."""
    joint = results.joint
    yield "unfolded", joint.bins.hist(joint.values, joint.variances)
    yield "covariance", results.covariance
    matrices = {name: square(joint.bins, joint.sources[name]) for name in joint.matrices}
    yield from _of_sources(matrices, map_members(joint.shifts, joint.bins.hist))


def _of_sources(
    covariances: Mapping[str, Hist], shifts: Mapping[str, Varied[Hist]]
) -> Iterator[tuple[str, Hist]]:
    for source, covariance in covariances.items():
        yield f"covariance_{source}", covariance
    for source, varied in shifts.items():
        members = varied.rule.get("sides", range(len(varied)))
        for member, shift in zip(members, varied, strict=True):
            yield f"shift_{source}_{member}", shift
