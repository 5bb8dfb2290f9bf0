"""Several observables of one sample share their events, which correlates their bins.

An event adds a vector to each observable: its detector-level weight v in a measured bin, and its
particle-level weight w in a truth bin. Here such a vector has the measured bins and then the truth
bins, without flow. Events are independent, so the covariance of two observables' spectra is the
sum over events of the outer products of their vectors.
"""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from itertools import combinations
from typing import Any

import numpy as np

from unsmear.events.pairs import Pairs
from unsmear.histograms.binning import Binning
from unsmear.numerics.arrays import Floats, Ints, distinct, one_blas_thread, ratio, sum_by
from unsmear.tally.cells import FineCells

Blocks = Mapping[tuple[str, str], Floats]

MOST_NUMBERS = 16_000_000
"""Observables with so many bins that their overlap would have more numbers do not keep it."""
_MOST_CELLS = 600  # of one migration, for the tables of two of them to stay in the cache


@dataclass(frozen=True, eq=False)
class Overlap:
    """The overlap says which events the observables share. A block that is absent is 0.

    Attributes
    ----------
    covariances
        For the names a < b, the covariance of their vectors, as [bin of a, bin of b].
    origins
        For any two names a and b, the sum of b's vectors over the events that come from each truth
        bin of a, as [truth bin of a, bin of b]. It says how b changes if a is reweighted.
    """

    covariances: Blocks = field(default_factory=dict)
    origins: Blocks = field(default_factory=dict)

    def __add__(self, other: "Overlap") -> "Overlap":
        return Overlap(
            _added(self.covariances, other.covariances), _added(self.origins, other.origins)
        )

    def scaled(self, factor: float) -> "Overlap":
        """Return the overlap with every weight multiplied by ``factor``."""
        return Overlap(
            {names: block * factor**2 for names, block in self.covariances.items()},
            {names: block * factor for names, block in self.origins.items()},
        )

    def among(self, names: Collection[str]) -> "Overlap":
        """Return the overlap of some of the observables."""
        kept = set(names).issuperset
        return Overlap(
            {pair: block for pair, block in self.covariances.items() if kept(pair)},
            {pair: block for pair, block in self.origins.items() if kept(pair)},
        )

    def covariance(self, first: str, second: str) -> Floats | None:
        """Return the covariance of two observables' vectors, or None if it is 0."""
        if (second, first) in self.covariances:
            return self.covariances[second, first].T
        return self.covariances.get((first, second))

    def record(self) -> dict[str, Any]:
        """Return the blocks as lists of two names and an array, for pickles and files."""
        return {
            "covariances": [[*names, block] for names, block in self.covariances.items()],
            "origins": [[*names, block] for names, block in self.origins.items()],
        }

    @classmethod
    def of_record(cls, record: Mapping[str, Any]) -> "Overlap":
        """Return the overlap of a `record`."""
        return cls(
            {(first, second): block for first, second, block in record["covariances"]},
            {(first, second): block for first, second, block in record["origins"]},
        )


def _added(first: Blocks, second: Blocks) -> Blocks:
    both = {names: first[names] + second[names] for names in first if names in second}
    return {**first, **second, **both}


def number_events_alike(observables: Collection[Pairs]) -> bool:
    """Say whether the same ``entry`` means the same event in all of these.

    It does if they are of arrays of one length, or if the user gave all of them ``event`` labels.
    """
    entries = [pairs.entry for pairs in observables]
    if any(entry is None for entry in entries):
        return False
    if all(pairs.is_labelled for pairs in observables):
        return True
    events, *others = {pairs.provenance.events for pairs in observables}
    return not others and all(_lie_below(entry, events) for entry in entries)


def _lie_below(numbers: Any, limit: int) -> bool:
    return not len(numbers) or bool(numbers.min() >= 0 and numbers.max() < limit)


class BinnedRows:
    """These are one observable's rows, each with its cell of the migration in the analysis bins.

    ``index`` is each row's place among the occupied fine ``cells``.
    """

    def __init__(self, pairs: Pairs, cells: FineCells, index: Ints) -> None:
        measured, truth = cells.measured_grid.binning, cells.truth_grid.binning
        stride = truth.flow_size + 1
        occupied, of_fine = distinct(cells.places_in_bins(), (measured.flow_size + 1) * stride)
        measured_bin, truth_bin = np.divmod(occupied, stride)
        self.pairs = pairs
        self.cell = of_fine.astype(np.min_scalar_type(len(occupied))).take(index)
        self.sizes = measured.size, truth.size
        # Each of these has a bin for each occupied cell, or -1.
        self.measured = _inside(measured)[measured_bin]
        self.truth = _inside(truth)[truth_bin]
        self.origin = np.where(
            truth_bin < truth.flow_size,
            _nearest_inside(truth)[truth_bin],
            _holding(truth, measured)[self.measured],
        )
        self.has_truth = bool((truth_bin < truth.flow_size).any())
        self.is_measured = measured_bin < measured.flow_size


def _inside(bins: Binning) -> Ints:
    """Return the number of each bin of a flat array with flow bins and "absent", or else -1."""
    numbers = np.full(bins.flow_size + 1, -1)
    numbers[bins.inside] = np.arange(bins.size)
    return numbers


def _nearest_inside(bins: Binning) -> Ints:
    """Return the same as `_inside`, but in one dimension a flow bin counts as its neighbour."""
    numbers = _inside(bins)
    if len(bins.axes) == 1:
        numbers[[0, -2]] = 0, bins.size - 1
    return numbers


def _holding(truth: Binning, measured: Binning) -> Ints:
    """Return the truth bin at each measured bin's centre, where its fakes count, and a last -1."""
    holds = truth.containing(measured)
    return np.append(np.where(holds.any(0), holds.argmax(0), -1), -1)


def can_keep(vector_sizes: Collection[int]) -> bool:
    """Say whether the overlap of observables with vectors of these lengths is small enough."""
    return sum(vector_sizes) ** 2 - sum(size**2 for size in vector_sizes) <= MOST_NUMBERS


def overlap_of(observables: Mapping[str, BinnedRows]) -> Overlap:
    """Return the overlap of one chunk's observables, which must `number_events_alike`."""
    filled = {name: rows for name, rows in sorted(observables.items()) if len(rows.cell)}
    if len(filled) < 2:
        return Overlap()
    events = _Events(list(filled.values()))
    vectors = {name: _Vectors(rows, events) for name, rows in filled.items()}
    covariances, origins = {}, {}
    with one_blas_thread():
        for (a, first), (b, second) in combinations(vectors.items(), 2):
            products = _by_tables if first.is_simple and second.is_simple else _by_matrices
            covariances[a, b], *of_each = products(first, second, events)
            if events.has_truth:
                origins[a, b], origins[b, a] = of_each
    return Overlap(covariances, origins)


class _Events:
    """These are the events that any observable has a row for, with the weights of one such row."""

    def __init__(self, observables: list[BinnedRows]) -> None:
        entries: list[Any] = [rows.pairs.entry for rows in observables]
        self._labels, self._rank = None, None
        events = observables[0].pairs.provenance.events
        if all(_lie_below(entry, events) for entry in entries):
            present = np.zeros(events, bool)
            for entry in entries:
                present[entry] = True
            self.count = int(present.sum())
            self._rank = None if present.all() else present.cumsum() - 1
        else:
            self._labels = np.unique(np.concatenate(entries))
            self.count = len(self._labels)

        self.has_truth = any(rows.has_truth for rows in observables)
        self.w = self.v = np.zeros(self.count)
        for rows in observables:
            self.w[self.of(rows)] = rows.pairs.weight
        if any(rows.pairs.measured_weight is not rows.pairs.weight for rows in observables):
            self.v = self.w.copy()
            for rows in observables:
                seen = rows.is_measured.take(rows.cell)
                self.v[self.of(rows)[seen]] = rows.pairs.measured_weight[seen]

    def of(self, rows: BinnedRows) -> Ints:
        """Return each row's event, from 0 to ``count - 1``."""
        entry: Any = rows.pairs.entry
        if self._labels is not None:
            return np.searchsorted(self._labels, entry)
        return np.asarray(entry if self._rank is None else self._rank.take(entry))

    @cached_property
    def products(self) -> dict[str, Floats | float]:
        """The products of weights to be summed, each as one number if all events agree in it."""
        v, w = self.v, self.w
        products = {"vv": v * v}
        if self.has_truth:
            products |= {"v": v} if v is w else {"v": v, "w": w, "vw": v * w, "ww": w * w}
        return {key: each if np.ptp(each) else float(each[0]) for key, each in products.items()}


class _Vectors:
    """These are one observable's vectors for all the events, in two forms that multiply fast."""

    def __init__(self, rows: BinnedRows, events: _Events) -> None:
        self._rows, self._events = rows, events
        self.sizes, self.cells = rows.sizes, len(rows.origin) + 1
        event, pairs = events.of(rows), rows.pairs
        # Nearly every observable has one row for each event, with the event's weights.
        self.is_simple = (
            self.cells <= _MOST_CELLS
            and bool((event[1:] > event[:-1]).all())
            and np.array_equal(events.w.take(event), pairs.weight)
            and (events.v is events.w or self._has_detector_weights(event))
        )
        if self.is_simple:
            self.cell = np.full(events.count, self.cells - 1, rows.cell.dtype)
            self.cell[event] = rows.cell

    def _has_detector_weights(self, event: Ints) -> bool:
        agree = self._events.v.take(event) == self._rows.pairs.measured_weight
        return bool((agree | ~self._rows.is_measured.take(self._rows.cell)).all())

    @cached_property
    def into_bins(self) -> Floats:
        """Zeros and ones that sum the cells into the measured bins, truth bins and origins."""
        rows, (measured, truth) = self._rows, self.sizes
        levels = (rows.measured, measured), (rows.truth, truth), (rows.origin, truth)
        ones = [np.append(bins, -1)[:, None] == np.arange(size) for bins, size in levels]
        return np.hstack(ones).astype(float)

    @cached_property
    def matrix(self) -> Any:
        """A sparse row for each event: its vector, and then the shares of its rows' origins."""
        from scipy import sparse

        rows, count, (measured, truth) = self._rows, self._events.count, self.sizes
        event = self._events.of(rows)
        bins = np.array([rows.measured, rows.truth, rows.origin])[:, rows.cell]
        with_origin = sum_by(event, (bins[2] >= 0).astype(float), count)
        share = ratio(1, with_origin)[event]
        weights = np.array([rows.pairs.measured_weight, rows.pairs.weight, share])
        level, row = np.nonzero(bins >= 0)
        column = bins[level, row] + np.array([0, measured, measured + truth])[level]
        shape = count, measured + 2 * truth
        return sparse.csr_array((weights[level, row], (event[row], column)), shape=shape)


def _by_matrices(first: _Vectors, second: _Vectors, _: _Events) -> tuple[Floats, Floats, Floats]:
    """Return the covariance, the second's sums by the first's origins, and the reverse."""
    product = (first.matrix.T @ second.matrix).toarray()
    a, b = sum(first.sizes), sum(second.sizes)
    return product[:a, :b].copy(), product[a:, :b].copy(), product[:a, b:].T.copy()


def _by_tables(first: _Vectors, second: _Vectors, events: _Events) -> tuple[Floats, Floats, Floats]:
    """Return the same as `_by_matrices` ten times faster, from histograms of both one's cells."""
    index = np.multiply(first.cell, second.cells, dtype=np.intp)
    index += second.cell

    def summed(weights: Floats | None) -> Floats:
        table = np.bincount(index, weights, first.cells * second.cells).reshape(first.cells, -1)
        return np.asarray(first.into_bins.T @ table.astype(float, copy=False) @ second.into_bins)

    products = events.products
    counts = summed(None) if any(isinstance(each, float) for each in products.values()) else 0
    sums: dict[str, Any] = {
        key: each * counts if isinstance(each, float) else summed(each)
        for key, each in products.items()
    }
    vv = sums["vv"]
    vw, ww, v = sums.get("vw", vv), sums.get("ww", vv), sums.get("v", vv)
    w = sums.get("w", v)
    (m1, t1, o1), (m2, t2, o2) = _spans(*first.sizes), _spans(*second.sizes)
    return (
        np.block([[vv[m1, m2], vw[m1, t2]], [vw[t1, m2], ww[t1, t2]]]),
        np.hstack([v[o1, m2], w[o1, t2]]),
        np.hstack([v[m1, o2].T, w[t1, o2].T]),
    )


def _spans(measured: int, truth: int) -> tuple[slice, slice, slice]:
    """Return where the measured bins, truth bins and origins stand in `_Vectors.into_bins`."""
    return np.s_[:measured], np.s_[measured : measured + truth], np.s_[measured + truth :]
