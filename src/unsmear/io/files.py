"""`save` and `load` write and read the package's own ROOT files."""

import json
import os
from collections.abc import Mapping
from typing import Any

import uproot

from unsmear.events.provenance import Provenance
from unsmear.exceptions import InputError
from unsmear.io import records
from unsmear.io.histograms import key_for, write_histograms
from unsmear.io.records import Arrays, Record
from unsmear.io.response_format import response_of, response_record
from unsmear.io.result_format import result_of, result_record
from unsmear.io.root_read import read_response
from unsmear.io.tally_format import (
    OBSERVABLES,
    count_parts,
    overlap_of_record,
    overlap_record,
    places,
    read_tallies,
    read_tally,
    shared_record,
    with_shared,
    write_overlap,
    write_tally,
    write_tree,
)
from unsmear.ntuples.paths import Source, expand, open_root
from unsmear.observables.correlations import Correlations
from unsmear.observables.results import Results
from unsmear.observables.verbs import Responses
from unsmear.response.response import Response
from unsmear.staging import staged_file
from unsmear.tally.overlap import Overlap
from unsmear.tally.tallies import Tallies
from unsmear.tally.tally import Tally
from unsmear.unfolding.result.result import Result
from unsmear.version import __version__

METADATA, ARRAYS, CHANNELS = "unsmear", "unsmear_arrays", "channels"

Saved = Result | Results | Response | Responses | Tally | Tallies


def save(path: str | os.PathLike[str], item: Saved) -> None:
    """Write a ROOT file, replacing any earlier one only once the new one is whole.

    It has plain histograms for ROOT, and all that `load` needs to give the same object back.

    Parameters
    ----------
    path : str or path
        Missing folders are made.
    item : Result, Response or Tally, or those of several observables
        It is saved with its variations and channels.

    Examples
    --------
    >>> response = unsmear.Response.from_matrix(np.eye(2) / 2, [1, 1], [0, 1, 2])
    >>> unsmear.save("output/result.root", unsmear.unfold([100, 25], response))
    """
    if not isinstance(item, Saved) or not isinstance(path, str | os.PathLike):
        raise InputError(
            f"save takes a path and then a Result, Response or Tally, not {type(item).__name__}"
        )
    # An open stream keeps uproot from finding syntax in the file's name.
    with (
        staged_file(path) as scratch,
        scratch.open("w+b") as stream,
        uproot.recreate(stream) as file,
    ):
        _write(file, item)


def _write(directory: Any, item: Saved) -> None:
    """Write an item with its metadata. Each of its observables and channels is such an item too."""
    if isinstance(item, Tally | Tallies):
        own = _write_tallies(directory, item)
    elif isinstance(item, Results | Responses):
        own = _write_several(directory, item)
    else:
        own = _write_fitted(directory, item)
    versions = {"format_version": records.FORMAT_VERSION, "package_version": __version__}
    directory[METADATA] = json.dumps(versions | own)


def _write_tallies(file: Any, item: Tally | Tallies) -> Record:
    for directory, tally in places(file, item):
        write_histograms(directory, tally)
        write_tally(directory, tally)
    if isinstance(item, Tallies):
        write_overlap(file, item)
    by_name = {"tally": item} if isinstance(item, Tally) else item
    samples = {name: tally.provenance for name, tally in by_name.items()}
    return {"kind": "tally", **_overview({}, samples)}


def _write_fitted(directory: Any, item: Result | Response) -> Record:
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
    write_histograms(directory, item)
    if response.tally is not None:
        write_tally(directory, response.tally)
    if result and result.channels:
        metadata[CHANNELS] = _write_each(directory, CHANNELS, result.channels)
    return metadata | _write_arrays(directory, arrays)


def _write_several(file: Any, item: Results | Responses) -> Record:
    arrays = Arrays()
    metadata: Record = {OBSERVABLES: _write_each(file, OBSERVABLES, item)}
    if isinstance(item, Responses):
        shared = shared_record(item.tallies.select(item), arrays)
        return {"kind": "responses", **metadata, **shared, **_write_arrays(file, arrays)}

    def by_source(overlaps: Mapping[str, Overlap]) -> Record:
        return {
            source: overlap_record(each.among(item), arrays) for source, each in overlaps.items()
        }

    write_histograms(file, item)
    metadata["first_bins"] = {name: span.start for name, span in item.spans.items()}
    metadata["correlations"] = {
        "published": by_source(item.correlations.published),
        "free": by_source(item.correlations.free),
        "unknown": item.correlations.unknown,
    }
    return {"kind": "results", **metadata, **_write_arrays(file, arrays)}


def _write_each(directory: Any, folder: str, items: Mapping[str, Saved]) -> dict[str, str]:
    """Write each item into a directory of its own, and return those by the items' names."""
    keys: list[str] = []
    for name, item in items.items():
        keys.append(key_for(name, keys))
        _write(directory.mkdir(f"{folder}/{keys[-1]}"), item)
    return {name: f"{folder}/{key}" for name, key in zip(items, keys, strict=True)}


def _write_arrays(directory: Any, arrays: Arrays) -> Record:
    flat = arrays.flat
    write_tree(directory, ARRAYS, {"value": flat})
    return {"array_length": len(flat)}


def _overview(settings: Any, samples: dict[str, Provenance]) -> Record:
    """Return the part of the metadata that is there for people and other programs."""
    return {
        "settings": settings,
        "inputs": {name: sample.inputs for name, sample in samples.items()},
        "skipped": {name: sample.skipped for name, sample in samples.items()},
        "cutflow": {name: sample.cutflow for name, sample in samples.items()},
        "selection": {name: sample.selections for name, sample in samples.items()},
    }


def load(
    path: str | os.PathLike[str] | Source,
    *,
    response: str | None = None,
    truth: str | None = None,
    measured: str | None = None,
    truth_axis: str | int | None = None,
) -> Any:
    """Read what `save` wrote, or the response in any other ROOT file.

    Tally files that ``hadd`` merged give their sum.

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
    Result, Response or Tally, or those of several observables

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
            own = file[OBSERVABLES][name]
            return _read(own) if METADATA in own else _read(file)[name]
        if name or truth or measured or truth_axis is not None or METADATA not in file:
            return read_response(file, name, truth, measured, truth_axis)
        return _read(file)


def _read(directory: Any) -> Any:
    """Return what `_write` wrote, or the sum of the tallies that were merged."""
    metadata = json.loads(str(directory[METADATA]))
    records.require_known_version(metadata)
    if metadata["kind"] == "tally" and ARRAYS not in directory:
        return read_tallies(directory)
    flat, parts = directory[ARRAYS]["value"].array(library="np"), count_parts(directory)
    is_several = metadata["kind"] in ("results", "responses")
    is_mixed = parts > 0 if is_several else parts > 1 or OBSERVABLES in directory
    if is_mixed or len(flat) != metadata.get("array_length"):
        raise InputError(
            "was merged from results or responses, which do not add up; merge only tally files"
        )
    arrays = Arrays(flat)
    if is_several:
        return _several_of(metadata, arrays, _read_each(directory, metadata[OBSERVABLES]))
    response = response_of(metadata["response"], arrays, read_tally(directory) if parts else None)
    if not metadata["result"]:
        return response
    channels = _read_each(directory, metadata.get(CHANNELS, {}))
    return result_of(metadata["result"], arrays, response, channels)


def _read_each(directory: Any, paths: Mapping[str, str]) -> dict[str, Any]:
    return {name: _read(directory[path]) for name, path in paths.items()}


def _several_of(metadata: Record, arrays: Arrays, items: dict[str, Any]) -> Results | Responses:
    if metadata["kind"] == "responses":
        tallies = {name: response.tally for name, response in items.items()}
        return Responses(items, with_shared(tallies, [(metadata, arrays)]))

    def by_source(record: Record) -> dict[str, Overlap]:
        return {source: overlap_of_record(each, arrays) for source, each in record.items()}

    own = metadata["correlations"]
    published, free = by_source(own["published"]), by_source(own["free"])
    return Results(items, Correlations(published, free, tuple(own["unknown"])))
