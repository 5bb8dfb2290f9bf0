"""A tally is saved as trees, so that the concatenation which `hadd` makes is the sum.

``tally_records`` has a row of JSON for each merged part. That says how many rows of ``tally_cells``
(the nominal's Σw and Σw²) and of ``tally_values`` are the part's. The latter has, end to end, the
nominal's Σv, Σv² and Σwv if it has two weights, the covariance from rows of one event, and each
variation's cells and sums. ``overlap_records`` and ``overlap_values`` hold what several observables
share in the same way.

Format 1 had ``tally_parts`` and ``tally_cells`` alone. No tree has changed its branches, so `hadd`
can merge files of all formats.
"""

import json
import zlib
from collections.abc import Iterable, Iterator, Sequence
from itertools import pairwise
from typing import Any

import awkward as ak
import numpy as np

from unsmear.events.provenance import Provenance
from unsmear.exceptions import InputError
from unsmear.histograms.binning import Binning
from unsmear.histograms.sumw import PairedSums, WeightSums
from unsmear.io import records
from unsmear.io.records import Arrays, Record, variations_of, variations_record
from unsmear.numerics.arrays import Floats
from unsmear.tally.cells import FineCells
from unsmear.tally.grid import Grid
from unsmear.tally.overlap import Overlap
from unsmear.tally.reweighting import Reweighting
from unsmear.tally.samples import add_tallies
from unsmear.tally.tallies import Tallies
from unsmear.tally.tally import Tally

RECORDS, CELLS, VALUES = "tally_records", "tally_cells", "tally_values"
FORMAT_1_RECORDS = "tally_parts"
OBSERVABLES, OVERLAP_RECORDS, OVERLAP_VALUES = "observables", "overlap_records", "overlap_values"
_COLUMNS = ("cell", "sumw", "sumw2")
_BASKET_ROWS = 4_000_000  # far below ROOT's limit of a gigabyte


def count_parts(directory: Any) -> int:
    """Return how many tallies were merged into a file or a directory: 1 as saved, or 0 for none."""
    return sum(
        int(directory[name].num_entries)
        for name in (RECORDS, FORMAT_1_RECORDS)
        if name in directory
    )


def places(file: Any, filled: Tally | Tallies) -> list[tuple[Any, Tally]]:
    """Return where each tally goes in an open file: one at the top, and several in directories."""
    if isinstance(filled, Tally):
        return [(file, filled)]
    return [(file.mkdir(f"{OBSERVABLES}/{name}"), tally) for name, tally in filled.items()]


def read_tallies(file: Any) -> Tally | Tallies:
    """Return what was saved in an open file, or the sum of what was merged into it."""
    if OBSERVABLES not in file:
        return read_tally(file)
    directories = {
        name: file[OBSERVABLES][name]
        for name in file[OBSERVABLES].keys(recursive=False, cycle=False)
    }
    if count_parts(file) or len(set(map(count_parts, directories.values()))) > 1:
        raise InputError(
            "was merged from tallies of different observables; merge only those that were filled "
            "alike"
        )
    tallies = {name: read_tally(directory) for name, directory in directories.items()}
    parts = _read_records(file, OVERLAP_RECORDS)
    if len(parts) != count_parts(next(iter(directories.values()))):  # some are of format 2
        return Tallies(tallies)
    starts = np.cumsum([0, *(part["values"] for part in parts)]).tolist()
    values = (_rows(file[OVERLAP_VALUES], ["value"], *span)[0] for span in pairwise(starts))
    return with_shared(tallies, zip(parts, map(Arrays, values), strict=True))


def write_overlap(file: Any, tallies: Tallies) -> None:
    """Write what several observables have in common at the top of an open file."""
    arrays = Arrays()
    record, values = shared_record(tallies, arrays), arrays.flat
    _write_record(file, OVERLAP_RECORDS, record | {"values": len(values)})
    write_tree(file, OVERLAP_VALUES, {"value": values})


def shared_record(tallies: Tallies, arrays: Arrays) -> Record:
    """Return the record of the overlap and the reweighting of several observables."""
    overlap, reweighting = tallies.overlap, tallies.reweighting
    return {
        "overlap": overlap and overlap_record(overlap, arrays),
        "reweighting": reweighting and reweighting.record(),
    }


def with_shared(tallies: dict[str, Tally], parts: Iterable[tuple[Record, Arrays]]) -> Tallies:
    """Return the tallies with the sum of their parts' `shared_record`, as far as all have one."""
    overlap: Overlap | None = Overlap()
    reweightings = []
    for record, arrays in parts:
        own = record["overlap"] and overlap_of_record(record["overlap"], arrays)
        overlap = overlap + own if overlap and own else None
        reweightings.append(record["reweighting"])
    first = reweightings[0]
    is_common = first and all(each == first for each in reweightings)
    return Tallies.of_parts(tallies, overlap, Reweighting.of_record(first) if is_common else None)


def overlap_record(overlap: Overlap, arrays: Arrays) -> Record:
    """Return the record of an overlap, whose blocks go into ``arrays``."""
    return {
        kind: [[first, second, arrays.put(block)] for first, second, block in blocks]
        for kind, blocks in overlap.record().items()
    }


def overlap_of_record(record: Record, arrays: Arrays) -> Overlap:
    """Return the overlap that `overlap_record` was given."""
    return Overlap.of_record(
        {
            kind: [[first, second, arrays.get(block)] for first, second, block in blocks]
            for kind, blocks in record.items()
        }
    )


def _write_record(directory: Any, name: str, record: Record) -> None:
    """Write a tree with one row of JSON.

    It is bytes, as hadd overruns a string branch's buffer when a later text is longer.
    """
    text = np.frombuffer(json.dumps(record).encode(), np.uint8)
    directory.mktree(name, {"json": "var * uint8"}).extend(
        {"json": ak.unflatten(text, [len(text)])}
    )


def _read_records(directory: Any, name: str) -> list[Record]:
    """Return the JSON of each merged part, or nothing if there is no such tree."""
    texts = directory[name]["json"].array(library="np") if name in directory else []
    return [json.loads(text.tobytes()) for text in texts]


def write_tally(directory: Any, tally: Tally) -> None:
    """Write a tally's trees into an open file, or a directory of one."""
    nominal, covariance = tally.cells, tally.event_covariance
    columns = (nominal.keys, *nominal.sums)
    values = [
        *nominal.weights.arrays[2:],
        np.empty(0) if covariance is None else covariance.ravel(),
    ]

    def member_record(member: Tally) -> Record:
        own_cells = not member.cells.has_cells_of(nominal)
        values.extend(
            [member.cells.keys.astype(float)] * own_cells + list(member.cells.weights.arrays)
        )
        return _sample_record(member) | {"own_cells": own_cells}

    record = _sample_record(tally) | {
        "format_version": records.FORMAT_VERSION,
        "truth": tally.truth_grid.record(),
        "measured": tally.measured_grid.record(),
        "checksum": _checksum(columns),
        "first_row": [value for column in columns for value in column[:1].tolist()],
        "event_covariance": None if covariance is None else len(covariance),
        "variations": variations_record(tally.variations, member_record),
    }
    record["values"] = sum(map(len, values))
    _write_record(directory, RECORDS, record)
    write_tree(directory, CELLS, dict(zip(_COLUMNS, columns, strict=True)))
    tree = directory.mktree(VALUES, {"value": np.float64})
    # A thousand members take gigabytes, so they are joined only a few at a time.
    for start in range(0, len(values), 64):
        joined = np.concatenate(values[start : start + 64])
        for row in range(0, len(joined), _BASKET_ROWS):
            tree.extend({"value": joined[row : row + _BASKET_ROWS]})


def _sample_record(tally: Tally) -> Record:
    cells = tally.cells
    return {
        "cells": len(cells.keys),
        "sums": len(cells.weights.arrays),
        "provenance": tally.provenance.record(),
    }


def write_tree(directory: Any, name: str, columns: dict[str, Any]) -> None:
    tree = directory.mktree(name, {branch: column.dtype for branch, column in columns.items()})
    for start in range(0, min(map(len, columns.values())), _BASKET_ROWS):
        tree.extend(
            {branch: column[start : start + _BASKET_ROWS] for branch, column in columns.items()}
        )


def _checksum(columns: Sequence[Any]) -> int:
    return zlib.crc32(
        b"".join(column.astype(column.dtype.newbyteorder("<")).tobytes() for column in columns)
    )


def read_tally(directory: Any) -> Tally:
    """Return the sum of the tallies in an open file, or in a directory of one."""
    return add_tallies(_parts(directory))


def _parts(directory: Any) -> Iterator[Tally]:
    """Yield the merged tallies one at a time, as a thousand jobs' would not fit in memory."""
    parts = _read_records(directory, RECORDS)
    for part in parts:
        records.require_known_version(part)
    starts = np.cumsum([0, *(part["cells"] for part in parts)])[:-1].tolist()
    if FORMAT_1_RECORDS in directory:
        starts = _starts_among_format_1(directory[CELLS], parts)
        yield from _format_1_parts(
            directory,
            [(start, start + part["cells"]) for start, part in zip(starts, parts, strict=True)],
        )
    first_value = 0
    for start, part in zip(starts, parts, strict=True):
        columns = _rows(directory[CELLS], _COLUMNS, start, start + part["cells"])
        (values,) = _rows(directory[VALUES], ["value"], first_value, first_value + part["values"])
        if _checksum(columns) != part["checksum"] or len(values) != part["values"]:
            raise InputError(
                "has trees that do not belong together; merge the tally files again, whole, with "
                "hadd"
            )
        first_value += part["values"]
        yield _tally_of(part, columns, values)


def _rows(tree: Any, branches: Sequence[str], start: int, stop: int) -> list[Any]:
    return [
        tree[branch].array(entry_start=start, entry_stop=stop, library="np") for branch in branches
    ]


def _tally_of(record: Record, columns: list[Any], values: Floats) -> Tally:
    """Return one part's tally, taking the values in the order in which `write_tally` put them."""
    grids = Grid.of_record(record["truth"]), Grid.of_record(record["measured"])
    keys, *first_sums = columns
    position = 0

    def take(rows: int, length: int) -> Floats:
        nonlocal position
        position += rows * length
        return values[position - rows * length : position].reshape(rows, length)

    def member(sample: Record) -> Tally:
        own_keys = take(1, sample["cells"])[0].astype(np.int64) if sample["own_cells"] else keys
        cells = FineCells(*grids, own_keys, PairedSums.of(*take(sample["sums"], sample["cells"])))
        return Tally.of_cells(cells, Provenance.of_record(sample["provenance"]))

    cells = FineCells(
        *grids, keys, PairedSums.of(*first_sums, *take(record["sums"] - 2, record["cells"]))
    )
    size = record["event_covariance"]
    covariance = None if size is None else take(size, size)
    variations = variations_of(record["variations"], member)
    return Tally.of_cells(cells, Provenance.of_record(record["provenance"]), variations, covariance)


def _starts_among_format_1(tree: Any, parts: list[Record]) -> list[int]:
    """Return where each newer part's cells start.

    Format 1 did not count its own cells, so the others' are found by their first row.
    """
    columns = _rows(tree, _COLUMNS, 0, tree.num_entries) if parts else []
    starts, position = [], 0
    for part in parts:
        if part["cells"]:
            alike = np.all(
                [
                    column[position:] == value
                    for column, value in zip(columns, part["first_row"], strict=True)
                ],
                axis=0,
            )
            for start in position + np.flatnonzero(alike):
                if (
                    _checksum([column[start : start + part["cells"]] for column in columns])
                    == part["checksum"]
                ):
                    position = int(start)
                    break
        starts.append(position)
        position += part["cells"]
    return starts


def _format_1_parts(directory: Any, newer_rows: list[tuple[int, int]]) -> Iterator[Tally]:
    """Yield the bookkeeping of the parts in format 1, and then the rows that no newer part has."""
    for text in directory[FORMAT_1_RECORDS]["json"].array(library="np"):
        part = json.loads(text)
        records.require_known_version(part)
        # Format 1 had fine cells in one dimension only.
        truth_grid, measured_grid = (
            Grid(Binning.of_record(part[level]), subdivisions).counting
            for level, subdivisions in zip(("truth", "measured"), part["subdivisions"], strict=True)
        )
        yield Tally.of_cells(
            FineCells.empty(truth_grid, measured_grid), Provenance.of_record(part["provenance"])
        )
    edges = [0, *(row for rows in newer_rows for row in rows), directory[CELLS].num_entries]
    for first, stop in zip(edges[::2], edges[1::2], strict=True):
        for start in range(first, stop, _BASKET_ROWS):
            keys, *sums = _rows(directory[CELLS], _COLUMNS, start, min(start + _BASKET_ROWS, stop))
            truth, measured = np.divmod(keys, measured_grid.absent + 1)
            yield Tally.of_cells(
                FineCells.of(truth_grid, measured_grid, truth, measured, WeightSums(*sums))
            )
