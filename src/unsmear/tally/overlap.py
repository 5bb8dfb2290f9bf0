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
from unsmear.tally.fill import Filler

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
    """Binned rows are one observable's, each with its cell of the migration in the bins."""

    def __init__(self, pairs: Pairs, filler: Filler) -> None:
        truth, measured = (grid.binning for grid in filler.grids)
        stride = truth.flow_size + 1
        truth_bin, measured_bin = filler.bins(pairs)
        occupied, cell = distinct(
            measured_bin * stride + truth_bin, (measured.flow_size + 1) * stride
        )
        measured_bin, truth_bin = np.divmod(occupied, stride)
        self.pairs, self.cell = pairs, cell.astype(np.min_scalar_type(len(occupied)))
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


@one_blas_thread()
def overlap_of(observables: Mapping[str, BinnedRows]) -> Overlap:
    """Return the overlap of one chunk's observables, which must `number_events_alike`."""
    filled = {name: rows for name, rows in sorted(observables.items()) if len(rows.cell)}
    if len(filled) < 2:
        return Overlap()
    events = _Events(list(filled.values()))
    vectors = {name: _Vectors(rows, events) for name, rows in filled.items()}
    tables, covariances, origins = _Tables(events), {}, {}
    for (a, first), (b, second) in combinations(vectors.items(), 2):
        multiply = tables.product if first.is_simple and second.is_simple else _by_matrices
        product, rows, columns = multiply(first, second), sum(first.sizes), sum(second.sizes)
        covariances[a, b] = product[:rows, :columns].copy()
        if events.has_truth:
            origins[a, b] = product[rows:, :columns].copy()
            origins[b, a] = product[:rows, columns:].T.copy()
    return Overlap(covariances, origins)


class _Events:
    """The events are those for which any observable has a row, with the weights of one such row."""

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
            return np.asarray(np.searchsorted(self._labels, entry))
        return np.asarray(entry if self._rank is None else self._rank.take(entry))


class _Vectors:
    """One observable's vectors for all the events are held in two forms that multiply fast."""

    def __init__(self, rows: BinnedRows, events: _Events) -> None:
        self._rows, self._events = rows, events
        self.sizes, self.cells = rows.sizes, len(rows.origin) + 1
        measured, both = self.sizes[0], sum(self.sizes)
        self.spans = np.s_[:measured], np.s_[measured:both], np.s_[both:]
        event, pairs = events.of(rows), rows.pairs
        # Nearly every observable has one row for each event, with the event's weights.
        self.is_simple = (
            self.cells <= _MOST_CELLS
            and bool((event[1:] > event[:-1]).all())
            and np.array_equal(events.w.take(event), pairs.weight)
            and (events.v is events.w or self._has_detector_weights(event))
        )
        if self.is_simple:
            self.cell = np.full(events.count, self.cells - 1, np.uint16)
            self.cell[event] = rows.cell

    def _has_detector_weights(self, event: Ints) -> bool:
        agree = self._events.v.take(event) == self._rows.pairs.measured_weight
        return bool((agree | ~self._rows.is_measured.take(self._rows.cell)).all())

    @cached_property
    def into_bins(self) -> Any:
        """This sparse matrix sums the cells into the measured bins, truth bins and origins."""
        cells = np.arange(self.cells - 1)
        return self._summing(cells, cells, np.ones((3, len(cells))), self.cells)

    @cached_property
    def from_cells(self) -> Floats:
        """This dense matrix is the transpose of `into_bins`."""
        return np.ascontiguousarray(self.into_bins.toarray().T)

    @cached_property
    def matrix(self) -> Any:
        """The matrix has a sparse column for each event: its vector, and its origins' shares."""
        rows, count = self._rows, self._events.count
        event = self._events.of(rows)
        with_origin = sum_by(event, (rows.origin >= 0)[rows.cell].astype(float), count)
        weights = rows.pairs.measured_weight, rows.pairs.weight, ratio(1, with_origin)[event]
        return self._summing(rows.cell, event, np.array(weights), count)

    def _summing(self, cell: Ints, column: Ints, weights: Floats, columns: int) -> Any:
        """Return a sparse matrix with ``weights[level, item]`` in the bins of each item's cell."""
        from scipy import sparse

        rows, (measured, truth) = self._rows, self.sizes
        bins = np.array([rows.measured, rows.truth, rows.origin])[:, cell]
        level, item = np.nonzero(bins >= 0)
        row = bins[level, item] + np.array([0, measured, measured + truth])[level]
        shape = measured + 2 * truth, columns
        return sparse.csr_array((weights[level, item], (row, column[item])), shape=shape)


def _by_matrices(first: _Vectors, second: _Vectors) -> Floats:
    """Return the sum over events of the products of two observables' vectors and origins."""
    return np.asarray((first.matrix @ second.matrix.T).toarray())


class _Tables:
    """Tables over pairs of cells give the same as `_by_matrices`, ten times faster."""

    def __init__(self, events: _Events) -> None:
        v, w = events.v, events.w
        products = {"vv": v * v}
        if events.has_truth:
            products |= {"v": v} if v is w else {"v": v, "w": w, "vw": v * w, "ww": w * w}
        # Where all events agree in a product, the count of events serves for it.
        self._varying = {key: each for key, each in products.items() if np.ptp(each)}
        self._constant = {key: each[0] for key, each in products.items() if not np.ptp(each)}
        # These are used again for every two observables, as fresh memory takes long to get.
        self._cells = np.empty(events.count, np.uint32)
        self._index = np.empty(events.count, np.intp)
        self._table = np.empty(_MOST_CELLS**2)

    def product(self, first: _Vectors, second: _Vectors) -> Floats:
        """Return the sum over events of the products of two observables' vectors and origins."""
        narrow = np.min_scalar_type(first.cells * second.cells)
        cells = self._cells.view(narrow)[: len(self._index)]
        np.multiply(first.cell, second.cells, out=cells, dtype=narrow, casting="unsafe")
        self._index[:] = np.add(cells, second.cell, out=cells)
        sums = {key: self._summed(first, second, each) for key, each in self._varying.items()}
        if self._constant:
            counts = self._summed(first, second, 1.0)
            sums |= {key: each * counts for key, each in self._constant.items()}

        # The measured bins have the weight v, the truth bins w, and the origins none.
        total = sums["vv"]
        (m1, t1, o1), (m2, t2, o2) = first.spans, second.spans
        if "v" in sums:
            w = sums.get("w", sums["v"])
            total[o1, m2], total[m1, o2] = sums["v"][o1, m2], sums["v"][m1, o2]
            total[o1, t2], total[t1, o2] = w[o1, t2], w[t1, o2]
        if "vw" in sums:
            total[m1, t2], total[t1, m2] = sums["vw"][m1, t2], sums["vw"][t1, m2]
            total[t1, t2] = sums["ww"][t1, t2]
        return total

    def _summed(self, first: _Vectors, second: _Vectors, weights: Floats | float) -> Floats:
        table = self._table[: first.cells * second.cells]
        table.fill(0)
        np.add.at(table, self._index, weights)
        by_bins = first.into_bins @ table.reshape(first.cells, second.cells)
        return np.asarray(by_bins @ second.from_cells)
