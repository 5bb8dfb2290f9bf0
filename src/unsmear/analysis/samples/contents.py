"""What a named file holds: events, tallies, a response or a histogram."""

import os
from collections.abc import Iterable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from unsmear.analysis.config import Config
from unsmear.estimators.estimate import estimate
from unsmear.events.urls import local_path
from unsmear.exceptions import InputError
from unsmear.histograms.binning import Binning
from unsmear.histograms.convert import ForeignHistogram
from unsmear.io.files import METADATA, load
from unsmear.io.root_read import find_response, load_histogram, read_response
from unsmear.io.tally_format import OBSERVABLES
from unsmear.ntuples.paths import BadFile, Source, open_root, without_cycle
from unsmear.ntuples.readers import TREE_CLASSES, is_parquet, open_events
from unsmear.response.response import Response
from unsmear.tally.tallies import Tallies
from unsmear.tally.tally import Tally
from unsmear.unfolding.result.result import Result

HISTOGRAMS = ("TH1", "TH2", "TH3", "THn")


def is_bad(source: Source) -> bool:
    try:
        return not holds_events(source) and not classes_in(source)
    except BadFile:
        return True


def is_ours(source: Source) -> bool:
    return not is_parquet(source.path) and METADATA in classes_in(source)


def is_observable(source: Source) -> bool:
    """Say whether the source names one observable of a file with several."""
    return f"{OBSERVABLES}/{source.name}" in classes_in(source)


def classes_in(source: Source) -> dict[str, str]:
    with open_root(source) as file:
        return dict(file.classnames(cycle=False))


def is_spectrum(source: Source) -> bool:
    """Say whether the source names one histogram, and so neither a tally nor a response."""
    name, classes = source.name or "", classes_in(source)
    is_response = "," in name or classes.get(name, "").startswith("RooUnfoldResponse")
    return bool(name) and not is_response and f"{OBSERVABLES}/{name}" not in classes


def holds_events(source: Source) -> bool:
    if is_parquet(source.path) or not (classes := classes_in(source)):
        with open_events(source):  # which says what is wrong with an empty file
            return True
    trees = [name for name, kind in classes.items() if kind in TREE_CLASSES]
    name = without_cycle(source.name or "")
    if name in trees:
        return True
    # A name that is of nothing in the file is a misspelt tree's, which reading will say.
    in_a_list = any(
        name.startswith(f"{key}/") and "Directory" not in kind for key, kind in classes.items()
    )
    return (
        bool(trees)
        and METADATA not in classes
        and not (name in classes or "," in name or in_a_list)
    )


def _require_saved(source: Source) -> None:
    if holds_events(source):
        raise InputError(
            f"{source}: holds events, but the files before it do not; make a tally of it first"
        )


def load_simulation(
    source: Source, config: Config, *, as_tally: bool
) -> Tally | Tallies | Response:
    """Return a saved simulation. Histograms are counted, unless they are wanted ``as_tally``."""
    _require_saved(source)
    names: list[Any] = source.name.split(",") if source.name else [None]
    if len(names) not in (1, 3):
        raise InputError(f"{source}: name three histograms, as file.root:response,truth,measured")
    classes = classes_in(source)
    if METADATA in classes and (source.name is None or f"{OBSERVABLES}/{source.name}" in classes):
        return _as_simulation(load(source), source)
    with open_root(source) as file:
        name, truth, measured = names if len(names) == 3 else (names[0], None, None)
        if not as_tally:
            counted = read_response(file, name, truth, measured, config.truth_axis)
            if not other_bins(counted, config):
                return counted
        bins = {
            "bins": config.bins,
            "measured_bins": config.measured_bins,
            "truth_axis": config.truth_axis,
        }
        tally = Tally.from_histograms(*find_response(file, name, truth, measured), **bins)
    return tally if as_tally else estimate(tally, "histogram")


def _as_simulation(found: Any, source: Source) -> Tally | Tallies | Response:
    if isinstance(found, Result) and found.channels:
        raise InputError(f"{source}: combines several channels, so it holds no one response")
    found = found.response if isinstance(found, Result) else found
    if not isinstance(found, Tally | Tallies | Response):
        first = next(iter(found))
        raise InputError(f"{source}: has several observables; pick one, as file.root:{first}")
    return found


def other_bins(simulation: Tally | Response, config: Config) -> str | None:
    """Say how a saved simulation's bins differ from those that the config asks for, if they do."""
    own = simulation.counts if isinstance(simulation, Tally) else simulation.detector
    for wanted, saved in ((config.bins, own.truth_bins), (config.measured_bins, own.measured_bins)):
        if wanted is not None and not wanted.matches(saved):
            return f"has {saved}, not the {wanted} asked for"
    return None


def load_spectrum(source: Source) -> Tally | Tallies | ForeignHistogram:
    _require_saved(source)
    classes = classes_in(source)
    if source.name and f"{OBSERVABLES}/{source.name}" not in classes:
        return load_histogram(source)
    found = load(source) if METADATA in classes else None
    if isinstance(found, Tally | Tallies):
        return found
    has = (
        ", ".join([name for name, kind in classes.items() if kind.startswith(HISTOGRAMS)][:12])
        or "none"
    )
    raise InputError(
        f"{source}: holds no events; name a histogram as file.root:name (it has {has})"
    )


def labelled(bins: Binning, labels: Sequence[str]) -> Binning:
    if len(labels) != len(bins.axes):
        raise InputError(
            f"axis_label has {len(labels)} label(s), but the bins have {len(bins.axes)} "
            "dimension(s)"
        )
    return replace(
        bins,
        axes=tuple(
            replace(axis, label=label) for axis, label in zip(bins.axes, labels, strict=True)
        ),
    )


def relabelled(item: Any, labels: Sequence[str]) -> Any:
    """Return a tally or a response with other labels on its axes, if any are given."""
    if not labels:
        return item
    if isinstance(item, Tally):
        grids = (item.truth_grid, item.measured_grid)
        return item.regridded(
            *(replace(grid, binning=labelled(grid.binning, labels)) for grid in grids)
        )
    counts = item.detector.counts
    counts = replace(
        counts,
        truth_bins=labelled(counts.truth_bins, labels),
        measured_bins=labelled(counts.measured_bins, labels),
    )
    return Response(
        counts,
        item.estimate,
        item.estimator,
        item.tally and relabelled(item.tally, labels),
        item.variations,
        cells=item.cells,
    )


def refuse_overwriting(inputs: Iterable[Source], outputs: Iterable[Path]) -> None:
    written = set(map(os.path.realpath, outputs))
    for source in inputs:
        if (path := local_path(source.path)) and os.path.realpath(path) in written:
            raise InputError(
                f"{source}: is an input, and the output would overwrite it; choose another output"
            )
