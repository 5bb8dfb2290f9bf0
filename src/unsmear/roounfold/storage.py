"""A `Store` keeps what a RooUnfoldResponse was given, and the estimate that is made of it.

RooUnfold's three histograms are one table, as [measured, truth] with the flow bins. Its last row
holds the misses, and its last column the fakes.
"""

import copy
import math
import numbers
from typing import Any, NamedTuple

import numpy as np

from unsmear.estimators.estimate import estimate
from unsmear.events.pairs import Pairs
from unsmear.exceptions import InputError
from unsmear.histograms.axis import Axis
from unsmear.histograms.binning import Binning, Hist, matrix_hist
from unsmear.histograms.convert import is_histogram, read_array, read_histogram
from unsmear.histograms.response import flat_axis_cells, read_response_histograms
from unsmear.histograms.root import is_cpp_response, read_cpp_response
from unsmear.histograms.sumw import WeightSums
from unsmear.numerics.arrays import Floats, ratio
from unsmear.response.detector import Detector, Noise
from unsmear.response.estimator import Estimator, Histogram
from unsmear.response.response import Response
from unsmear.roounfold.constants import UnsupportedError
from unsmear.roounfold.named import is_null
from unsmear.roounfold.training import Sources, Training, TrainingLevel
from unsmear.tally.tally import Tally

_BUFFERED = 100_000
_NUMBERS = frozenset({float, int, np.float64, np.float32, np.int64, np.int32})


class BufferedFiller:
    """A filler keeps single events in a list, as a NumPy call for each is far too slow."""

    def __init__(self, rows: Binning, columns: Binning) -> None:
        self.rows, self.columns = rows, columns
        self._tally = Tally(columns, rows)
        measured, truth = len(rows.axes), len(columns.axes)
        self._widths = {"Fill": (measured, truth), "Miss": (0, truth), "Fake": (measured, 0)}
        self._pending: dict[str, list[tuple[Any, ...]]] = {kind: [] for kind in self._widths}

    def take(self, kind: str, values: tuple[Any, ...], weight: Any) -> None:
        """Take the arguments of Fill, Miss or Fake."""
        coordinates = sum(self._widths[kind])
        if len(values) == coordinates:
            values += (1.0 if weight is None else weight,)
        elif len(values) != coordinates + 1 or weight is not None:
            raise InputError(
                f"{kind} takes {coordinates} coordinate(s) and optionally a weight, but got "
                f"{len(values)} values"
            )
        if not _NUMBERS.issuperset(map(type, values)) or not math.isfinite(sum(values)):
            self._fill(kind, values)
            return
        self._pending[kind].append(values)
        if len(self._pending[kind]) >= _BUFFERED:
            self.tally()

    def copy(self) -> "BufferedFiller":
        other = copy.copy(self)
        other._tally, other._pending = copy.copy(self.tally()), {kind: [] for kind in self._widths}
        return other

    def add(self, other: "BufferedFiller") -> None:
        self._tally = self.tally() + other.tally()

    def tally(self) -> Tally:
        """Return the tally of every event so far."""
        for kind, rows in self._pending.items():
            if rows:
                self._fill(kind, np.array(rows, dtype=float).T)
                rows.clear()
        return self._tally

    def _fill(self, kind: str, values: Any) -> None:
        *coordinates, weight = (
            [float(value)] if getattr(value, "ndim", int(hasattr(value, "__len__"))) == 0 else value
            for value in values
        )
        if len(weight) == 1:
            weight = np.full(len(coordinates[0]), weight[0])
        split = self._widths[kind][0]
        measured, truth = (
            tuple(part) if len(part) > 1 else next(iter(part), None)
            for part in (coordinates[:split], coordinates[split:])
        )
        if kind != "Fill":
            bins = self.rows if measured is None else self.columns
            absent = np.full((len(weight), len(bins.axes)), np.nan) if len(bins.axes) > 1 else None
            measured, truth = (absent if level is None else level for level in (measured, truth))
        self._tally.fill(Pairs(truth, measured, weight))


def from_histograms(
    measured: Any, truth: Any, response: Any, truth_axis: Any
) -> tuple[Binning, Binning, WeightSums]:
    """Return the measured bins, the truth bins and the table of RooUnfold's three histograms.

    As in RooUnfold, the response's projection replaces a spectrum that is a null pointer or empty.
    """
    spectra = [None if is_null(each) else each for each in (measured, truth)]
    filled = [
        each if each is not None and read_array(each, "a spectrum").any() else None
        for each in spectra
    ]
    given = read_response_histograms(response, filled[1], filled[0], truth_axis=truth_axis)
    own = given.measured_bins, given.truth_bins
    rows, columns = (_spectrums_bins(*each) for each in zip(own, spectra, strict=True))
    places = [
        np.arange(a.flow_size) if a.shape == b.shape else flat_axis_cells(b)
        for a, b in zip(own, (rows, columns), strict=True)
    ]

    table = _empty(rows, columns)
    for cells, migration, *wholes in zip(
        table, given.stored, given.measured, given.truth, strict=True
    ):
        cells[np.ix_(*places)] = migration
        for view, place, whole, part in zip(
            (cells, cells.T), places, wholes, (migration.sum(1), migration.sum(0)), strict=True
        ):
            view[place, -1] = np.where(np.abs(whole - part) > 1e-9 * np.abs(whole), whole - part, 0)
    return rows, columns, table


def _spectrums_bins(own: Binning, spectrum: Any) -> Binning:
    """RooUnfold takes the axes from a spectrum, with their titles and dimensions, even from an
    empty one.
    """
    if not is_histogram(spectrum) or any(axis.categories for axis in own.axes):
        return own
    theirs = Binning(read_histogram(spectrum, "a spectrum").axes)
    if len(theirs.axes) > len(own.axes) and theirs.size != own.size:
        raise InputError(f"the response has {own.size} bins where its spectrum has {theirs}")
    return theirs if len(theirs.axes) > len(own.axes) or theirs.matches(own) else own


def _empty(rows: Binning, columns: Binning) -> WeightSums:
    return WeightSums(*np.zeros((2, rows.flow_size + 1, columns.flow_size + 1)))


def from_detector(detector: Detector) -> WeightSums:
    counts, rows, columns = detector.counts, detector.measured_bins, detector.truth_bins
    table = _empty(rows, columns)
    for cells, migration, lost, fakes in zip(
        table, counts.migration, counts.lost, counts.fakes, strict=True
    ):
        cells[np.ix_(rows.inside, columns.inside)] = migration
        cells[-1, columns.inside], cells[rows.inside, -1] = lost, fakes
    return with_matrix(table, detector)


def with_matrix(table: WeightSums, detector: Detector) -> WeightSums:
    """Return the table with an estimate's migration and truth inside the bins."""
    rows, columns = detector.measured_bins.inside, detector.truth_bins.inside
    values: Floats = table.values.copy()
    values[np.ix_(rows, columns)] = detector.matrix * detector.truth
    values[-1, columns] += detector.truth - values[:, columns].sum(0)
    return WeightSums(values, table.variances)


def measured(table: WeightSums) -> WeightSums:
    return table.at(np.s_[:-1]).total(1)


def truth(table: WeightSums) -> WeightSums:
    return table.at(np.s_[:, :-1]).total(0)


def response_hist(table: WeightSums, rows: Binning, columns: Binning) -> Hist:
    """Return the migration; several dimensions get flat numbers, and all flow underflows."""
    by_row, by_column = (np.eye(bins.flow_size)[flat_axis_cells(bins)] for bins in (rows, columns))
    for summing in (by_row, by_column):
        summing[0, ~summing.any(0)] = 1
    values, variances = (by_row @ array[:-1, :-1] @ by_column.T for array in table)
    return matrix_hist(rows, columns, values, variances)


def training(
    table: WeightSums, rows: TrainingLevel, columns: TrainingLevel, noise: Noise | None
) -> Training:
    """Return the part of the table that is unfolded."""
    cells, spectrum = np.ix_(rows.used, columns.used), truth(table).values[columns.used]
    variances = np.maximum(table.variances, 0)
    sources = Sources(
        migration=variances[cells],
        lost=np.delete(variances, rows.used, 0)[:, columns.used].sum(0),
        fakes=variances[rows.used, -1],
        migrated_in=np.delete(variances[:, :-1], columns.used, 1)[rows.used].sum(1),
    )
    matrix, fakes = ratio(table.values[cells], spectrum), table.values[rows.used, -1]
    return Training(
        rows, columns, matrix, spectrum, measured(table).values[rows.used], fakes, sources, noise
    )


class Estimated(NamedTuple):
    table: WeightSums
    """This table has the estimator's matrix."""
    training: Training


class Store:
    """A store holds the histograms that were given, and the events that were filled since."""

    def __init__(self, rows: Binning, columns: Binning, given: WeightSums | None = None) -> None:
        self.rows, self.columns = rows, columns
        self._filler, self._given = BufferedFiller(rows, columns), given
        self._estimator: Estimator = Histogram()
        self._overflow = False
        self._origin: Response | None = None  # while the store holds nothing else
        self._estimated: Estimated | None = None

    @classmethod
    def of(cls, given: list[Any], truth_axis: Any) -> "Store":
        """Make a store from the arguments of RooUnfoldResponse."""
        if len(given) == 1 and is_cpp_response(given[0]):
            return cls.of(list(read_cpp_response(given[0])), truth_axis)
        if len(given) == 1 and isinstance(given[0], Response):
            detector = given[0].detector
            store = cls(detector.measured_bins, detector.truth_bins, from_detector(detector))
            store._origin = given[0]
            return store
        if len(given) in (3, 6) and all(isinstance(argument, numbers.Real) for argument in given):
            rows, columns = (Binning.of(Axis.regularly(*each)) for each in (given[:3], given[-3:]))
            return cls(rows, columns)
        if len(given) == 3 and isinstance(given[2], bool):
            store = cls.of(given[:2], truth_axis)
            store.configure(overflow=given[2])
            return store
        if len(given) == 2:
            rows, columns = (
                Binning(read_histogram(each, "a template").axes)
                if is_histogram(each)
                else Binning.of(each)
                for each in given
            )
            return cls(rows, columns)
        if len(given) == 3 or (len(given) > 3 and is_histogram(given[2])):
            store = cls(*from_histograms(given[0], given[1], given[2], truth_axis))
            store.configure(overflow=any(given[3:]))
            return store
        raise InputError(
            "RooUnfoldResponse takes (bins, low, high) once or twice, two template histograms, or "
            "three filled ones"
        )

    def copy(self) -> "Store":
        other = copy.copy(self)
        other._filler = self._filler.copy()
        return other

    @property
    def overflow(self) -> bool:
        return self._overflow

    @property
    def levels(self) -> tuple[TrainingLevel, TrainingLevel]:
        return TrainingLevel(self.rows, self._overflow), TrainingLevel(self.columns, self._overflow)

    def configure(self, estimator: Estimator | None = None, overflow: bool | None = None) -> None:
        """Change the estimator and the use of flow bins, where they are given."""
        estimator, overflow = (
            estimator or self._estimator,
            self._overflow if overflow is None else overflow,
        )
        if overflow and (len(self.rows.axes) > 1 or len(self.columns.axes) > 1):
            raise UnsupportedError(
                "UseOverflow is for one-dimensional observables; add outer bins instead"
            )
        if overflow and not isinstance(estimator, Histogram):
            raise UnsupportedError(
                "a smooth estimator cannot be used with UseOverflow; add outer bins instead"
            )
        if (estimator, overflow) != (self._estimator, self._overflow):
            self._estimator, self._overflow, self._estimated = estimator, overflow, None

    def take(self, kind: str, values: tuple[Any, ...], weight: Any) -> None:
        self._filler.take(kind, values, weight)
        self._origin = self._estimated = None

    def add(self, other: "Store") -> None:
        self._filler.add(other._filler)
        if other._given is not None:
            self._given = other._given if self._given is None else self._given.plus(other._given)
        self._origin = self._estimated = None

    def response(self) -> Response:
        """Return the response as `unsmear.estimate` would give it."""
        if self._given is None:
            return estimate(self._filler.tally(), self._estimator)
        cells = self._counted()
        histograms = (
            response_hist(cells, self.rows, self.columns),
            self.columns.hist(*truth(cells)),
            self.rows.hist(*measured(cells)),
        )
        if isinstance(self._estimator, Histogram):
            return Response.from_histograms(*histograms, truth_axis=1)
        return estimate(Tally.from_histograms(*histograms, truth_axis=1), self._estimator)

    def estimated(self) -> Estimated:
        if self._estimated is None:
            cells, levels = self._counted(), self.levels
            noise: Noise | None = Noise.of_counts(tuple(len(level.used) for level in levels))
            if not isinstance(self._estimator, Histogram):
                detector = self.response().detector
                cells, noise = with_matrix(cells, detector), detector.noise
            elif self._origin is not None and not self._overflow:
                noise = self._origin.detector.noise
            self._estimated = Estimated(cells, training(cells, *levels, noise))
        return self._estimated

    def _counted(self) -> WeightSums:
        cells = self._filler.tally().cells.binned.measured
        return cells if self._given is None else cells.plus(self._given)
