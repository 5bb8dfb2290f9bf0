"""A measurement as the reference file of a Rivet analysis, in the text format of YODA 2."""

import json
import os
import re
from collections.abc import Iterator

import numpy as np

from unsmear.exceptions import InputError
from unsmear.export.record import RecordAxis, RecordColumn, RecordTable, record_tables
from unsmear.numerics.arrays import Ints
from unsmear.predictions.agreement import Measured, by_observable
from unsmear.staging import staged_file

_ABSENT = "---"


def save_yoda(path: str | os.PathLike[str], results: Measured, *, analysis: str) -> None:
    """Write Rivet's reference file, which has the tables of `save_hepdata` as YODA 2 estimates.

    The spectra are ``/REF/analysis/d01-x01-y01``, ``d02-x01-y01`` and so on, in the order of the
    results, and the covariances follow. HEPData's own export of the record gives the same paths and
    numbers, unless it had to split a table of more than about 400 bins.

    Parameters
    ----------
    path : path
        The file, which is replaced only once the new one is whole.
    results : Result or Results
        One observable or several, unfolded with errors.
    analysis : str
        The name of the Rivet analysis, such as "CMS_2018_I1667854".
    """
    require_analysis_name(analysis)
    tables = record_tables(results, dict.fromkeys(by_observable(results), ""))
    lines = [
        line
        for number, table in enumerate(tables, 1)
        for y, column in enumerate(table.columns, 1)
        for line in _estimate(f"/REF/{analysis}/d{number:02}-x01-y{y:02}", table, column)
    ]
    with staged_file(path) as scratch:
        scratch.write_text("\n".join(lines), "utf-8", errors="replace")


def require_analysis_name(analysis: object) -> None:
    """Refuse what cannot be the name of a Rivet analysis, which is also that of its C++ class."""
    if not isinstance(analysis, str) or not re.fullmatch(r"[A-Za-z]\w*", analysis, re.ASCII):
        raise InputError(f"a Rivet analysis has a name like CMS_2018_I1667854, not {analysis!r}")


def _estimate(path: str, table: RecordTable, column: RecordColumn) -> Iterator[str]:
    """Yield the lines of one column's object, which has a row for each bin and each flow bin."""
    kinds, edges, places = zip(*map(_yoda_axis, table.axes), strict=True)
    continuous = set(kinds) == {"d"}
    kind = f"Estimate{len(kinds)}D" if continuous else f"BinnedEstimate<{','.join(kinds)}>"
    yield f"BEGIN YODA_{kind.upper()}_V3 {path}"
    annotations = {"IsRef": "1", "Path": path, "Title": table.name, "Type": kind}
    titles = [*((axis.name, axis.units) for axis in table.axes), (column.name, column.units)]
    for letter, (name, units) in zip("XYZT", titles, strict=False):
        annotations[f"{letter}Label"] = f"{name} [{units}]" if units else name
    yield from (f"{key}: {_annotation(text)}" for key, text in sorted(annotations.items()))
    yield "---"
    for number, listed in enumerate(edges, 1):
        yield f"Edges(A{number}): {json.dumps(listed, ensure_ascii=False)}"
    if column.errors:
        yield f"ErrorLabels: {json.dumps(list(map(_label, column.errors)), ensure_ascii=False)}"

    shape = [len(listed) + 1 for listed in edges]
    rows = [["nan", *[_ABSENT] * (2 * len(column.errors))]] * int(np.prod(shape))
    sides = [side for up, down in column.errors.values() for side in (down, up)]
    numbers = np.column_stack([column.values, *sides])
    for index, own in zip(np.ravel_multi_index(places, shape, order="F"), numbers, strict=True):
        if np.isfinite(own[0]):
            rows[index] = list(map(repr, own.tolist()))
    sources = range(1, len(column.errors) + 1)
    yield "\t".join(["# value", *(f"err{side}({k})" for k in sources for side in ("Dn", "Up"))])
    yield from map("\t".join, rows)
    yield f"END YODA_{kind.upper()}_V3\n"


def _yoda_axis(axis: RecordAxis) -> tuple[str, list[float] | list[int] | list[str], Ints]:
    """Return an axis's kind, its edges or labels, and the bin of each row. Bin 0 is a flow bin."""
    if isinstance(axis.cells[0], tuple):
        bounds = np.array(axis.cells)
        edges = np.unique(bounds)
        return "d", edges.tolist(), np.searchsorted(edges, bounds[:, 0]) + 1
    numbers = {cell: number for number, cell in enumerate(dict.fromkeys(axis.cells), 1)}
    places = np.array([numbers[cell] for cell in axis.cells])
    if isinstance(axis.cells[0], str):
        return "s", [_label(str(cell)) for cell in numbers], places
    return "i", [int(str(cell)) for cell in numbers], places


def _label(text: str) -> str:
    """Return the text without what YODA's reader of quoted lists does not take."""
    return " ".join(re.sub(r'["\\]', "'", text).split())


def _annotation(text: str) -> str:
    """Return the text as YAML on one line, quoted unless it is plain."""
    line = " ".join(text.split())
    return line if re.fullmatch(r"[\w/][\w/<>,. -]*", line) else "'" + line.replace("'", "''") + "'"
