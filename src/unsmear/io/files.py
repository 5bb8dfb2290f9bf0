"""`save` and `load` write and read the package's own ROOT files."""

import json
import os
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import uproot

from unsmear.events.provenance import Provenance
from unsmear.exceptions import InputError
from unsmear.histograms.binning import Hist
from unsmear.io import records
from unsmear.io.records import Arrays, Record
from unsmear.io.response_format import response_of, response_record
from unsmear.io.result_format import result_of, result_record
from unsmear.io.root_read import read_response
from unsmear.io.root_write import to_root
from unsmear.io.tally_format import (
    OBSERVABLES,
    count_parts,
    places,
    read_tallies,
    read_tally,
    write_overlap,
    write_tally,
    write_tree,
)
from unsmear.ntuples.paths import Source, expand, open_root
from unsmear.response.response import Response
from unsmear.staging import staged
from unsmear.tally.tallies import Tallies
from unsmear.tally.tally import Tally
from unsmear.unfolding.result.result import Result
from unsmear.version import __version__

METADATA, ARRAYS = "unsmear", "unsmear_arrays"


def save(path: str | os.PathLike[str], item: Result | Response | Tally | Tallies) -> None:
    """Write a ROOT file, replacing any earlier one only once the new one is whole.

    It has plain histograms for ROOT, and all that `load` needs to give the same object back.

    Parameters
    ----------
    path : str or path
        Missing folders are made.
    item : Result, Response, Tally or Tallies
        With its variations.

    Examples
    --------
    >>> response = unsmear.Response.from_matrix(np.eye(2) / 2, [1, 1], [0, 1, 2])
    >>> unsmear.save("output/result.root", unsmear.unfold([100, 25], response))
    """
    if not isinstance(item, Result | Response | Tally | Tallies) or not isinstance(
        path, str | os.PathLike
    ):
        raise InputError(
            f"save takes a path and then a Result, Response or Tally, not {type(item).__name__}"
        )
    target = Path(path).expanduser()
    # An open stream keeps uproot from finding syntax in the file's name.
    with (
        staged(target.parent) as scratch,
        (scratch / target.name).open("w+b") as stream,
        uproot.recreate(stream) as file,
    ):
        own = (
            _write_tallies(file, item)
            if isinstance(item, Tally | Tallies)
            else _write_fitted(file, item)
        )
        file[METADATA] = json.dumps(
            {"format_version": records.FORMAT_VERSION, "package_version": __version__, **own}
        )


def _write_tallies(file: Any, item: Tally | Tallies) -> Record:
    for directory, tally in places(file, item):
        _write_histograms(directory, tally)
        write_tally(directory, tally)
    if isinstance(item, Tallies):
        write_overlap(file, item)
    by_name = {"tally": item} if isinstance(item, Tally) else item
    return {
        "kind": "tally",
        **_overview({}, {name: tally.provenance for name, tally in by_name.items()}),
    }


def _write_fitted(file: Any, item: Result | Response) -> Record:
    result, response = (item, item.response) if isinstance(item, Result) else (None, item)
    arrays = Arrays()
    record = response_record(response, arrays)
    samples = {"simulation": response.provenance, **({"data": result.provenance} if result else {})}
    metadata = {
        "kind": "result" if result else "response",
        **_overview(result.settings if result else {"estimator": record["estimator"]}, samples),
        "response": record,
        "result": result and result_record(result, arrays),
    }
    flat = arrays.flat
    _write_histograms(file, item)
    if response.tally is not None:
        write_tally(file, response.tally)
    write_tree(file, ARRAYS, {"value": flat})
    return metadata | {"array_length": len(flat)}


def _write_histograms(directory: Any, item: Result | Response | Tally) -> None:
    for name, histogram in _histograms(item).items():
        directory[name] = to_root(histogram)


def _overview(settings: Any, samples: dict[str, Provenance]) -> dict[str, Any]:
    """The part of the metadata that is there for people and other programs."""
    fields = {
        "inputs": "inputs",
        "skipped": "skipped",
        "cutflow": "cutflow",
        "selection": "selections",
    }
    overview = {
        key: {name: getattr(sample, field) for name, sample in samples.items()}
        for key, field in fields.items()
    }
    return {"settings": settings, **overview}


def _histograms(item: Result | Response | Tally) -> dict[str, Hist]:
    shown = {}
    if isinstance(item, Result):
        shown = {"unfolded": item.spectrum, "covariance": item.covariance, "data": item.data}
        if item.counts is not item:
            shown |= {
                "unfolded_counts": item.counts.spectrum,
                "counts_covariance": item.counts.covariance,
            }
        for wanted, histogram in _of_sources(item):
            name = re.sub(r"[/;:\s]", "_", wanted)
            while name in shown:
                name += "_"
            shown[name] = histogram
        item = item.response
    if isinstance(item, Response):
        shown["response_matrix"] = item.matrix
    return shown | {
        "response": item.migration,
        "measured": item.measured,
        "truth": item.truth,
        "fakes": item.fakes,
    }


def _of_sources(result: Result) -> Iterator[tuple[str, Hist]]:
    for source, covariance in result.covariances.items():
        yield f"covariance_{source}", covariance
    for source, shifts in result.shifts.items():
        for member, shift in zip(shifts.rule.get("sides", range(len(shifts))), shifts, strict=True):
            yield f"shift_{source}_{member}", shift


def load(
    path: str | os.PathLike[str] | Source,
    *,
    response: str | None = None,
    truth: str | None = None,
    measured: str | None = None,
    truth_axis: str | int | None = None,
) -> Any:
    """What `save` wrote, the sum of tally files that ``hadd`` merged, or the response in any other
    ROOT file.

    Parameters
    ----------
    path : str or path
        ``file.root:name`` picks one observable of several, or one ``RooUnfoldResponse`` object.
    response, truth, measured : str, optional
        In another program's file, the histograms of the response; by default those of these names.
        A name may lead into a directory or a TList, as "task/response".
    truth_axis : str or int, optional
        Which axis of the response histogram is the truth, if not the last: "x", "y", a number or a
        name.

    Returns
    -------
    Result, Response, Tally or Tallies

    Examples
    --------
    >>> tally = unsmear.Tally([0, 1, 2]).fill(unsmear.Pairs([0.5, 1.5], [0.6, 0.9]))
    >>> unsmear.save("output/tally.root", tally)
    >>> unsmear.load("output/tally.root") == tally
    True
    """
    sources = expand(path)
    if len(sources) > 1:
        raise InputError(f"{path}: matches {len(sources)} files; load them one by one")
    with open_root(sources[0].path) as file:
        name = response or sources[0].name
        if METADATA in file and name and f"{OBSERVABLES}/{name}" in file:
            return _read(file)[name]
        if name or truth or measured or truth_axis is not None or METADATA not in file:
            return read_response(file, name, truth, measured, truth_axis)
        return _read(file)


def _read(file: Any) -> Any:
    metadata = json.loads(str(file[METADATA]))
    records.require_known_version(metadata)
    if metadata["kind"] == "tally" and ARRAYS not in file:
        return read_tallies(file)
    flat, parts = file[ARRAYS]["value"].array(library="np"), count_parts(file)
    if parts > 1 or OBSERVABLES in file or len(flat) != metadata.get("array_length"):
        raise InputError(
            "was merged from results or responses, which do not add up; merge only tally files"
        )
    arrays = Arrays(flat)
    response = response_of(metadata["response"], arrays, read_tally(file) if parts else None)
    return result_of(metadata["result"], arrays, response) if metadata["result"] else response
