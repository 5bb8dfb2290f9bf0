"""Events that come one at a time, or as arrays, into a tally.

What a RooUnfoldResponse holds, and the estimate that is made of it.

RooUnfold's three histograms as one table: [measured, truth] with flow bins, and "absent" last.

The simulation as RooUnfold's methods see it, and how it fluctuates.
"""

import copy
import math
import numbers
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from unsmear.estimators.estimate import estimate
from unsmear.events.pairs import Pairs
from unsmear.exceptions import InputError
from unsmear.histograms.axis import Axis
from unsmear.histograms.binning import Binning, Hist, matrix_hist
from unsmear.histograms.convert import (
    evident_order,
    is_histogram,
    read_array,
    read_histogram,
    read_spectrum,
)
from unsmear.histograms.response import flat_axis_cells, read_response_histograms
from unsmear.histograms.root import is_cpp_response, read_cpp_response
from unsmear.histograms.sumw import WeightSums
from unsmear.histograms.validate import checked_counts, read_counts
from unsmear.numerics.arrays import Bools, Floats, Ints, ratio
from unsmear.response.detector import Detector, Noise
from unsmear.response.estimator import Estimator, Histogram
from unsmear.response.response import Response
from unsmear.roounfold.constants import UnsupportedError
from unsmear.roounfold.named import is_null
from unsmear.tally.tally import Tally

_BUFFERED = 100_000
_NUMBERS = frozenset({float, int, np.float64, np.float32, np.int64, np.int32})


class BufferedFiller:
    """Single events wait in a list, as one NumPy call for each would take minutes for a million."""

    def __init__(self, rows: Binning, columns: Binning) -> None:
        self.rows, self.columns = rows, columns
        self._tally = Tally(columns, rows)
        measured, truth = len(rows.axes), len(columns.axes)
        self._widths = {"Fill": (measured, truth), "Miss": (0, truth), "Fake": (measured, 0)}
        self._pending: dict[str, list[tuple[Any, ...]]] = {kind: [] for kind in self._widths}

    def take(self, kind: str, values: tuple[Any, ...], weight: Any) -> None:
        """The arguments of Fill, Miss or Fake."""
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
        """With every event so far."""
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


# Beyond so many sources of noise, random mixtures of them find an error to 1.6%.
_MOST_REPLICAS = 2000


@dataclass(frozen=True)
class TrainingLevel:
    """The bins of the truth or of the measured. With ``overflow``, the flow bins are unfolded like
    any other.
    """

    bins: Binning
    overflow: bool

    @property
    def used(self) -> Ints:
        """The cells that are bins of the unfolding."""
        return flat_axis_cells(self.bins) if self.overflow else self.bins.inside

    @property
    def unfolded_bins(self) -> Binning:
        """With the flow bins, they are simply numbered."""
        return Binning.of(np.arange(len(self.used) + 1)) if self.overflow else self.bins

    def read_data(self, data: Any, what: str, like: Floats, *, errors: bool) -> WeightSums:
        """`read`, with the checks of `read_counts`. A flat array's order is doubted only if
        ``like`` is against it.
        """
        if self.overflow:
            checked = (
                checked_counts(read_histogram(data, what), what, errors=errors)
                if is_histogram(data)
                else data
            )
            return self.read(checked, what)
        if not is_histogram(data):
            data = read_array(data, what)
            if data.shape == like.shape and evident_order(data, self.bins.shape, like) != "C":
                data = data.reshape(self.bins.shape, order="F")
        return read_counts(data, self.bins, what, like=like, errors=errors).on(self.bins, what)

    def read(self, spectrum: Any, what: str) -> WeightSums:
        """A histogram or an array in the bins of the unfolding. A flat array has RooUnfold's
        order.
        """
        if not is_histogram(spectrum):
            values = read_array(spectrum, what)
            if values.shape == self.used.shape:
                return WeightSums(values, np.abs(values))
            if self.overflow:
                raise InputError(
                    f"{what} has shape {values.shape}, but there are {len(self.used)} bins with "
                    "the flow"
                )
            return read_spectrum(values, self.bins, what)
        histogram = read_histogram(spectrum, what)
        if not self.overflow:
            return histogram.on(self.bins, what)
        if not Binning(histogram.axes).matches(self.bins):
            raise InputError(
                f"with UseOverflow, {what} must have the response's bins ({self.bins})"
            )
        return histogram.flat


class Sources(NamedTuple):
    """One number for each set of simulated events. The sets share none."""

    migration: Floats
    lost: Floats
    fakes: Floats
    migrated_in: Floats
    """Measured events whose truth lies outside the bins: RooUnfold has them neither in K nor in the
    fakes.
    """


@dataclass(frozen=True, eq=False)
class Training:
    """K, t, m and F in the bins of the unfolding."""

    rows: TrainingLevel
    columns: TrainingLevel
    matrix: Floats
    truth: Floats
    measured: Floats
    fakes: Floats
    variances: Sources
    noise: Noise | None
    """How an estimated matrix fluctuates; None where only a bootstrap can tell."""

    def without_fakes(self, data: Floats) -> Floats:
        """y − F Σy / Σm."""
        return np.asarray(data - self.fakes * ratio(data.sum(), self.measured.sum()))

    def with_truth(self, truth: Floats) -> "Training":
        """The same migration, of another truth."""
        return replace(self, matrix=ratio(self.matrix * self.truth, truth), truth=truth)

    def replicas(self, step: float) -> Iterator["Training"]:
        """Copies that are each moved by ``step`` times an independent one-sigma fluctuation of the
        simulation.
        """
        if self.noise is None:
            raise UnsupportedError(
                "this estimator's error needs a bootstrap; use unsmear.unfold(data, "
                "res.to_response())"
            )
        own = (self.noise.column_modes**2).sum(1) > 0
        errors = [*map(np.sqrt, self.variances), np.ones(len(self.noise.modes)), own * 1.0]
        flat = np.concatenate([each.ravel() for each in errors])
        ends = np.cumsum([each.size for each in errors])[:-1]
        for draw in _unit_draws(flat > 0):
            parts = np.split(step * draw * flat, ends)
            *counts, modes, columns = (
                part.reshape(each.shape) for part, each in zip(parts, errors, strict=True)
            )
            fitted = np.tensordot(modes, self.noise.modes, 1) + np.einsum(
                "kj,kij->ij", columns, self.noise.column_modes
            )
            yield self._moved(Sources(*counts), self.noise.counted, fitted)

    def _moved(self, more: Sources, counted: Floats, fitted: Floats) -> "Training":
        """More events in a cell raise it and the truth, and so lower their whole column of K."""
        more_truth = more.migration.sum(0) + more.lost
        matrix = (
            self.matrix
            + counted * ratio(more.migration - self.matrix * more_truth, self.truth)
            + fitted
        )
        truth = self.truth + more_truth
        measured = (
            self.measured
            + matrix @ truth
            - self.matrix @ self.truth
            + more.fakes
            + more.migrated_in
        )
        return replace(
            self, matrix=matrix, truth=truth, measured=measured, fakes=self.fakes + more.fakes
        )


def _unit_draws(active: Bools) -> Iterator[Floats]:
    """Vectors whose outer products sum to 1 on the active entries: exactly if those are few, else
    on average.
    """
    if active.sum() <= _MOST_REPLICAS:
        yield from (np.eye(1, len(active), int(k))[0] for k in np.flatnonzero(active))
    else:
        rng = np.random.default_rng(0)
        yield from (
            rng.choice([-1, 1], len(active)) / np.sqrt(_MOST_REPLICAS)
            for _ in range(_MOST_REPLICAS)
        )


def from_histograms(
    measured: Any, truth: Any, response: Any, truth_axis: Any
) -> tuple[Binning, Binning, WeightSums]:
    """A spectrum that is a null pointer or empty is replaced by the response's projection, as in
    RooUnfold.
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
    """The table with its migration inside the bins taken from an estimate, and that estimate's
    truth.
    """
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
    """With flat bin numbers for several dimensions, all of whose flow is the underflow."""
    by_row, by_column = (np.eye(bins.flow_size)[flat_axis_cells(bins)] for bins in (rows, columns))
    for summing in (by_row, by_column):
        summing[0, ~summing.any(0)] = 1
    values, variances = (by_row @ array[:-1, :-1] @ by_column.T for array in table)
    return matrix_hist(rows, columns, values, variances)


def training(
    table: WeightSums, rows: TrainingLevel, columns: TrainingLevel, noise: Noise | None
) -> Training:
    """The part of the table that is unfolded."""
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
    """With the estimator's matrix."""
    training: Training


class Store:
    """The histograms that were given, and the events that were filled since."""

    def __init__(self, rows: Binning, columns: Binning, given: WeightSums | None = None) -> None:
        self.rows, self.columns = rows, columns
        self._filler, self._given = BufferedFiller(rows, columns), given
        self._estimator: Estimator = Histogram()
        self._overflow = False
        self._origin: Response | None = None  # while the store holds nothing else
        self._estimated: Estimated | None = None

    @classmethod
    def of(cls, given: list[Any], truth_axis: Any) -> "Store":
        """From the arguments of RooUnfoldResponse."""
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
        """Change those that are given."""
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
        """As our own interface would estimate it."""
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
