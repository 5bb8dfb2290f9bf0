"""The tables of a measurement's public record, which HEPData and Rivet both get."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from unsmear.exceptions import InputError
from unsmear.export.breakdown import (
    LIMIT_LEVEL,
    Marks,
    Sides,
    is_statistical,
    labelled_errors,
    unmeasured,
)
from unsmear.export.labels import axis_names, unit_in_words
from unsmear.numerics.arrays import Floats
from unsmear.predictions.agreement import Measured, by_observable, joint_of
from unsmear.unfolding.result.result import Result
from unsmear.unfolding.result.spectrum import Unfolded

FILE_BYTES = 10 * 2**20  # HEPData's limit for one data file
_BYTES_BESIDE_EDGES = 80  # in a row of a covariance table: its value, and YAML's keys

Cell = tuple[float, float] | int | str
"""A bin along one axis: its edges, its number or its label."""


class RecordAxis(NamedTuple):
    """An independent variable of a table has a cell for each row."""

    name: str
    units: str
    cells: Sequence[Cell]


class RecordColumn(NamedTuple):
    """A dependent variable of a table has a value for each row, which is NaN where it has none."""

    name: str
    units: str
    values: Floats
    errors: Mapping[str, Sides] = {}

    def at(self, rows: slice) -> "RecordColumn":
        """Return the column in some of its rows."""
        errors = {label: (up[rows], down[rows]) for label, (up, down) in self.errors.items()}
        return self._replace(values=self.values[rows], errors=errors)


class RecordTable(NamedTuple):
    """A table lies on one grid of at most three axes, as YODA needs.

    ``observable`` is its result's name, or None for a table over several. ``qualifiers`` are this
    table's own, as HEPData lists them.
    """

    name: str
    description: str
    observable: str | None
    axes: Sequence[RecordAxis]
    columns: Sequence[RecordColumn]
    qualifiers: Sequence[Mapping[str, Any]] = ()

    def at(self, rows: slice) -> "RecordTable":
        """Return the table of some of its rows."""
        axes = [axis._replace(cells=axis.cells[rows]) for axis in self.axes]
        return self._replace(axes=axes, columns=[column.at(rows) for column in self.columns])


def record_tables(results: Measured, descriptions: Mapping[str, str]) -> list[RecordTable]:
    """Return every spectrum, then their covariances, and last those between the observables.

    Rivet names a histogram by its table's number, so the spectra come first.
    """
    named = by_observable(results)
    for result in named.values():
        if not result.unfolded.sources:
            raise InputError("a result without errors cannot be published; unfold with errors")
        if not np.isfinite(result.unfolded.covariance).all():
            raise InputError(
                "the result has errors that are not finite, which HEPData refuses; use wider bins"
            )
    tables = [
        table
        for make in (_spectra, _covariances)
        for name, result in named.items()
        for table in make(result, name, descriptions[name])
    ]
    return [*tables, *_covariances_between(results)]


def _titled(kind: str, observable: str) -> str:
    return f"{kind} of {observable}" if observable else kind


def _spectra(result: Result, observable: str, description: str) -> Iterator[RecordTable]:
    """Yield the spectrum's table, or one for each slice where the slices have their own edges."""
    unfolded, unit, marks = result.unfolded, unit_in_words(result), Marks.of(result)
    values = np.where(unmeasured(result), np.nan, unfolded.values)
    quantity = result.quantity.partition(" [")[0]
    columns = [RecordColumn(quantity, unit, values, labelled_errors(result, observable))]
    notes = []
    if marks.smooth.any():
        columns.append(RecordColumn("Error of a fit with free bins", unit, marks.free_errors))
        notes.append(
            "Where the error of a fit with free bins is given, the spectrum's own error rests "
            "mostly on the assumption that the spectrum is smooth."
        )
    if marks.empty.any():
        columns.append(RecordColumn(f"Upper limit at {LIMIT_LEVEL:.0%} CL", unit, marks.limits))
        notes.append("An upper limit is given for each bin without events.")
    text = " ".join([description.rstrip(".") + ".", *notes]) if notes else description
    table = RecordTable(_titled("Spectrum", observable), text, observable, _axes(result), columns)
    if not unfolded.bins.slices:
        yield table
        return
    for number, rows in enumerate(unfolded.bins.slice_spans, 1):
        part = table.at(rows)
        first, second = part.axes
        cell = second.cells[0]
        value = "{:g}-{:g}".format(*cell) if isinstance(cell, tuple) else cell
        qualifier = {"name": second.name, "value": value}
        qualifier |= {"units": second.units} if second.units else {}
        yield part._replace(
            name=f"{table.name}, slice {number}", axes=[first], qualifiers=[qualifier]
        )


def _axes(result: Result) -> list[RecordAxis]:
    axes, bins = [], result.unfolded.bins
    titles = zip(bins.axes, bins.bounds, axis_names(result), result.axis_units, strict=True)
    for axis, bounds, name, unit in titles:
        cells: list[Cell] = [
            axis.categories[axis.edges.index(low)] if axis.categories else (low, high)
            for low, high in bounds.tolist()
        ]
        axes.append(RecordAxis(name, unit or "", cells))
    return axes


def _covariances(result: Result, observable: str, description: str) -> Iterator[RecordTable]:
    """Yield the total covariance, and the statistical one if there are systematic errors too."""
    unfolded, (axis, *others), unit = result.unfolded, _axes(result), unit_in_words(result)
    row_bytes = 2 * np.mean([len(str(cell)) for cell in axis.cells]) + _BYTES_BESIDE_EDGES
    if others or len(axis.cells) ** 2 * row_bytes > FILE_BYTES:
        axis = _numbers(unfolded.bins.size)
        description += ". Bins are numbered from 1, in the order of the spectrum's rows"
        description += ", slice after slice." if unfolded.bins.slices else "."
    squared = unit and (f"{unit}^2" if unit.isalpha() else f"({unit})^2")
    statistical = [name for name in unfolded.matrices if is_statistical(result, name)]
    for title, kind, matrix in _matrices(unfolded, statistical):
        about = f"{kind} covariance of: {description}"
        yield _square(_titled(title, observable), about, observable, axis, squared, matrix)


def _covariances_between(results: Measured) -> Iterator[RecordTable]:
    joint, named = joint_of(results), by_observable(results)
    if joint is None:
        return
    ranges, first = [], 1
    for name, result in named.items():
        last, unit = first + result.unfolded.bins.size - 1, unit_in_words(result)
        ranges.append(f"{first} to {last} are {name}" + f" ({unit})" * bool(unit))
        first = last + 1
    statistical = [
        name for name in joint.matrices if any(is_statistical(r, name) for r in named.values())
    ]
    for title, kind, matrix in _matrices(joint, statistical):
        description = (
            f"{kind} covariance between the bins of all observables, in the product of the two "
            f"bins' units. In the order of the spectra's rows, bins {', '.join(ranges)}. The "
            "matrix is nearly singular where observables count the same events."
        )
        axis = _numbers(len(matrix))
        yield _square(f"{title} between observables", description, None, axis, "", matrix)


def _matrices(unfolded: Unfolded, statistical: Sequence[str]) -> Iterator[tuple[str, str, Floats]]:
    """Yield the table's title, the kind in a word, and the matrix of each covariance."""
    yield "Covariance", "Total", unfolded.covariance
    if statistical and (unfolded.shifts or len(unfolded.matrices) > len(statistical)):
        matrix = np.sum([unfolded.matrices[name] for name in statistical], axis=0)
        yield "Statistical covariance", "Statistical", matrix


def _numbers(count: int) -> RecordAxis:
    return RecordAxis("Bin", "", range(1, count + 1))


def _square(
    name: str, about: str, observable: str | None, axis: RecordAxis, unit: str, matrix: Floats
) -> RecordTable:
    down = [cell for cell in axis.cells for _ in axis.cells]
    rows = RecordAxis(f"{axis.name} (row)", axis.units, down)
    across = RecordAxis(f"{axis.name} (column)", axis.units, list(axis.cells) * len(matrix))
    column = RecordColumn("Covariance", unit, matrix.ravel())
    return RecordTable(name, about, observable, [rows, across], [column])


def for_each(results: Measured, given: Any, what: str) -> dict[str, Any]:
    """Return a setting for each observable, from a dict by name or from one value for all."""
    named = by_observable(results)
    if not isinstance(given, Mapping):
        return dict.fromkeys(named, given)
    for name in given.keys() - named.keys():
        raise InputError(f"{what} is given for {name!r}, which is no observable of the results")
    return {name: given.get(name) for name in named}
