"""A result as a HEPData submission.

HEPData's data files, written so that none is larger than it takes.
"""

import json
import math
import os
import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import yaml

from unsmear.exceptions import InputError
from unsmear.histfactory.uncertainties import SMOOTHING
from unsmear.numerics.arrays import Floats, square_root
from unsmear.staging import staged
from unsmear.unfolding.result.result import Result
from unsmear.variations import Variation, Varied
from unsmear.version import __version__

FILE_BYTES = 10 * 2**20  # HEPData's limit for one data file


class HepDataColumn(NamedTuple):
    """A variable of a table. Its rows are YAML already, as PyYAML takes a minute over a large
    covariance.
    """

    name: str
    units: str
    rows: Sequence[str]

    def text(self, span: slice = slice(None)) -> str:
        header = inline(
            {"name": self.name, "units": self.units} if self.units else {"name": self.name}
        )
        return "\n  - ".join([f"- header: {header}\n  values:", *self.rows[span]]) + "\n"


class HepDataTable(NamedTuple):
    """One dependent variable, and those that it depends on."""

    name: str
    description: str
    independent: Sequence[HepDataColumn]
    dependent: HepDataColumn

    def text(self, span: slice = slice(None)) -> str:
        independent = "".join(column.text(span) for column in self.independent)
        dependent = self.dependent.text(span)
        return f"independent_variables:\n{independent}dependent_variables:\n{dependent}"

    def fits(self, span: slice = slice(None)) -> bool:
        return len(self.text(span).encode()) <= FILE_BYTES

    def parts(self) -> Iterator[tuple[str, str]]:
        """The name and text of the table, or of as many consecutive parts as it needs."""
        rows, count = len(self.dependent.rows), math.ceil(len(self.text().encode()) / FILE_BYTES)
        while True:
            step = math.ceil(rows / count)
            spans = [slice(start, start + step) for start in range(0, rows, step)]
            if step == 1 or all(map(self.fits, spans)):
                break
            count += 1
        for number, span in enumerate(spans, 1):
            yield self.name if len(spans) == 1 else f"{self.name} {number}", self.text(span)


def inline(value: Any) -> str:
    """Plain data as one line of YAML. That is JSON, except that YAML 1.1 reads 1e-05 as text and
    needs 1.0e-05.
    """
    if isinstance(value, dict):
        return "{" + ", ".join(f"{key}: {inline(item)}" for key, item in value.items()) + "}"
    if isinstance(value, list):
        return "[" + ", ".join(map(inline, value)) + "]"
    if isinstance(value, float):
        text = repr(float(value))
        return text if "." in text else text.replace("e", ".0e")
    return json.dumps(value, ensure_ascii=False)


_SUBMISSION, _SIGNATURE = "submission.yaml", "Unfolded with unsmear"
_OWN_FILE = r"data_file: ((?:spectrum|covariance|statistical_covariance)(?:_\d+)?\.yaml)"
# HEPData's names for the variables of a differential cross section, and how an axis's label spells
# them.
_VARIABLES = {
    "PT": r"p_?t|transverse momentum",
    "ETARAP": r"eta|η|pseudorapidity",
    "YRAP": r"rapidity|\|y\|",
    "PHI": r"phi|φ",
    "MT": r"m_?t|transverse mass",
    "M": r"m|mass",
    "ET": r"e_?t|transverse energy",
    "E": r"energy",
}

Sides = tuple[Floats, Floats]


def save_hepdata(
    folder: str | os.PathLike[str],
    result: Result,
    *,
    description: str = "Unfolded spectrum",
    observable: str | None = None,
) -> None:
    """Write a HEPData submission: the spectrum with its errors by source, and the total and
    statistical covariances.

    Systematic errors are labelled "sys,name", and keep their signs and both sides. The labels of
    statistical ones begin with "stat", which Rivet and YODA take as uncorrelated; their
    correlations are in the covariance tables.

    Parameters
    ----------
    folder : path
        Made if need be. An earlier submission there is replaced only once the new one is whole.
    result : Result
        Unfolded with errors. The unit is ``result.unit``, which ``cross_section(axis_units=...)``
        can set.
    description : str
        Of the spectrum's table.
    observable : str, optional
        HEPData's keyword, such as "DSIG/DPT". By default it follows from the result and its axes'
        labels, with X for a variable that is not recognised.
    """
    if not isinstance(result, Result):
        raise InputError(
            f"save_hepdata takes a folder and then a Result, not {type(result).__name__}"
        )
    if not result.unfolded.sources:
        raise InputError("a result without errors cannot go to HEPData; unfold with errors")
    if not np.isfinite(result.unfolded.covariance).all():
        raise InputError(
            "the result has errors that are not finite, which HEPData refuses; use wider bins"
        )
    keywords = [{"name": "observables", "values": [str(observable or _observable(result))]}]
    documents: list[dict[str, Any]] = [{"comment": f"{_SIGNATURE} {__version__}."}]
    target = Path(folder).expanduser()
    earlier = _earlier_files(target)
    with staged(target) as scratch:
        for table in _tables(result, str(description)):
            for name, text in table.parts():
                file = f"{name.lower().replace(' ', '_')}.yaml"
                (scratch / file).write_text(text, "utf-8")
                documents.append(
                    {"name": name, "description": table.description, "keywords": keywords}
                )
                documents[-1]["data_file"] = file
        (scratch / _SUBMISSION).write_text(yaml.safe_dump_all(documents, sort_keys=False))
    for file in earlier - {document.get("data_file") for document in documents}:
        (target / file).unlink(missing_ok=True)


def _earlier_files(folder: Path) -> set[str]:
    """Those of a submission that was written here before. HEPData refuses one with files that it
    does not list.
    """
    try:
        text = (folder / _SUBMISSION).read_text(errors="replace")
    except OSError:
        return set()
    return set(re.findall(_OWN_FILE, text)) if _SIGNATURE in text else set()


def _tables(result: Result, description: str) -> Iterator[HepDataTable]:
    unfolded, bins, unit = result.unfolded, _bins(result), _unit(result)
    errors = dict(_errors(result))
    # HEPData takes "-" for a bin that was not measured, and refuses errors that are all zero.
    values = [
        {
            "value": value,
            "errors": [_error(label, up[i], down[i]) for label, (up, down) in errors.items()],
        }
        if unfolded.covariance[i, i] > 0
        else {"value": value or "-"}
        for i, value in enumerate(unfolded.values.tolist())
    ]
    name = result.quantity.partition(" [")[0]
    yield HepDataTable(
        "Spectrum", description, bins, HepDataColumn(name, unit, list(map(inline, values)))
    )
    yield _covariance(
        "Covariance", f"Total covariance of: {description}", bins, unit, unfolded.covariance
    )
    statistical = [
        matrix for name, matrix in unfolded.matrices.items() if _is_statistical(result, name)
    ]
    if len(errors) > len(statistical):
        about = f"Statistical covariance of: {description}"
        yield _covariance("Statistical covariance", about, bins, unit, np.sum(statistical, axis=0))


def _bins(result: Result) -> list[HepDataColumn]:
    columns, bins = [], result.unfolded.bins
    for k, (axis, bounds, unit) in enumerate(
        zip(bins.axes, bins.bounds, result.axis_units, strict=True)
    ):
        name = axis.label or axis.name or f"Observable {k + 1}"
        if unit:
            name = re.sub(rf"\s*(?:\[{re.escape(unit)}\]|\({re.escape(unit)}\))$", "", name) or name
        if axis.categories:
            rows = [{"value": axis.categories[axis.edges.index(low)]} for low, _ in bounds.tolist()]
        else:
            rows = [{"low": low, "high": high} for low, high in bounds.tolist()]
        columns.append(HepDataColumn(name, unit or "", list(map(inline, rows))))
    return columns


def _unit(result: Result) -> str:
    """HEPData reads no unit as a pure number. So where an axis's is unknown, that is spelled
    out.
    """
    return (
        result.quantity.partition(" [")[2].removesuffix("]") if result.unit is None else result.unit
    )


def _covariance(
    name: str, description: str, bins: list[HepDataColumn], unit: str, matrix: Floats
) -> HepDataTable:
    """Over the bins' edges, or over their numbers if that keeps a large table in one file."""
    squared = unit and (f"{unit}^2" if unit.isalpha() else f"({unit})^2")
    values = HepDataColumn(
        "Covariance", squared, [f"{{value: {inline(value)}}}" for value in matrix.ravel().tolist()]
    )

    def over(columns: list[HepDataColumn], text: str) -> HepDataTable:
        size = len(matrix)
        rows = [
            HepDataColumn(f"{c.name} (row)", c.units, [row for row in c.rows for _ in range(size)])
            for c in columns
        ]
        across = [
            HepDataColumn(f"{c.name} (column)", c.units, list(c.rows) * size) for c in columns
        ]
        return HepDataTable(name, text, rows + across, values)

    if (table := over(bins, description)).fits():
        return table
    numbers = HepDataColumn("Bin", "", [inline({"value": k + 1}) for k in range(len(matrix))])
    return over(
        [numbers], f"{description}. Bins are numbered from 1, in the order of the spectrum's rows."
    )


def _is_statistical(result: Result, source: str) -> bool:
    return source in ("data", "simulation", SMOOTHING, *result.settings["backgrounds"])


def _errors(result: Result) -> Iterator[tuple[str, Sides]]:
    """Each label, with the shifts up and down.

    YODA takes a source as uncorrelated if its label begins with "stat" or "uncor" (in version 1, if
    it holds either in lower case), and as fully correlated otherwise.
    """
    systematic: list[tuple[str, Sides]] = []
    for name, matrix in result.unfolded.matrices.items():
        if _is_statistical(result, name):
            sizes = np.sqrt(np.maximum(matrix.diagonal(), 0))
            yield "stat" if name == "data" else f"stat,{name}", (sizes, -sizes)
        else:  # from a file or a method that kept no shifts
            systematic += _numbered(name, square_root(matrix))
    for name, shifts in result.unfolded.shifts.items():
        systematic += _of_shifts(name, shifts)
    labels: set[str] = set()
    for name, sides in systematic:
        label = "sys," + re.sub("stat|uncor", lambda found: found[0].title(), name)
        while label in labels:
            label += "_"
        labels.add(label)
        yield label, sides


def _of_shifts(name: str, shifts: Varied[Floats]) -> list[tuple[str, Sides]]:
    """One side stands for both, as in the covariance. A set has one label for each of its
    independent modes.
    """
    if isinstance(shifts, Variation):
        up = -shifts[0] if shifts.up is None else shifts.up
        return [(name, (up, -up if shifts.down is None else shifts.down))]
    return _numbered(name, shifts.modes())


def _numbered(name: str, modes: Floats) -> list[tuple[str, Sides]]:
    return [
        (name if len(modes) == 1 else f"{name}_{k}", (mode, -mode)) for k, mode in enumerate(modes)
    ]


def _error(label: str, up: float, down: float) -> dict[str, Any]:
    if up == -down:
        return {"label": label, "symerror": up}
    return {"label": label, "asymerror": {"plus": up, "minus": down}}


def _observable(result: Result) -> str:
    """From HEPData's list: N, SIG, SIG/SIG, DSIG/DPT, D2SIG/DPT/DYRAP and so on."""
    step = result.settings.get("cross_section")
    if step is None:
        return "N"
    if not step["differential"]:
        return "SIG/SIG" if step["normalised"] else "SIG"
    names = [_variable(axis.label or axis.name) for axis in result.unfolded.bins.axes]
    return f"D{len(names) if len(names) > 1 else ''}SIG" + "".join(f"/D{name}" for name in names)


def _variable(label: str) -> str:
    """The variable that the label names first."""
    plain = re.sub(r"\[.*\]|\\(?:mathrm|text|rm)|[${}\\#]", "", label).lower()
    found = {
        name: re.search(rf"(?<![a-z])(?:{spelled})(?![a-z])", plain)
        for name, spelled in _VARIABLES.items()
    }
    places = {name: (match.start(), -match.end()) for name, match in found.items() if match}
    return min(places, key=places.__getitem__, default="X")
