"""Rows are summed into cells here, and two sets of cells into one.

A hundred variations mostly differ in one array. So each step is done once for each distinct set of
arrays, and its outcome is shared in turn.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

from unsmear.events.pairs import Pairs
from unsmear.histograms.sumw import PairedSums
from unsmear.numerics.arrays import Floats, Ints, distinct, sum_by
from unsmear.tally.cells import FineCells, occupied
from unsmear.tally.grid import Grid


def covariance_of_rows(
    event: Ints, places: list[Ints], weights: list[Floats], size: int
) -> Floats | None:
    """Return what rows of one event add to a spectrum's covariance, or None if no event has two.

    Events are independent, and their rows are not. If row r adds the vector a_r to the spectrum,
    the covariance is Σ_events (Σ_r a_r)(Σ_r a_r)ᵀ. Sums of squared weights have only the terms a_r
    a_rᵀ, and this gives the others.

    Parameters
    ----------
    event
        Each row's event, as any whole numbers.
    places, weights
        For each level, the element of the spectrum that each row adds to (``size`` for none), and
        how much.
    size
        The length of the spectrum.
    """
    order = np.argsort(event, kind="stable") if (np.diff(event) < 0).any() else slice(None)
    ends = np.flatnonzero(np.diff(event[order])) + 1
    if len(ends) + 1 >= len(event):
        return None
    from scipy import sparse

    place, weight = (np.column_stack(levels)[order].ravel() for levels in (places, weights))

    def summed_squares(starts: Ints) -> Floats:
        """Return Σ a aᵀ, where each a is the sum of the rows from one start to the next."""
        vectors = sparse.csr_array(
            (weight, place, starts * len(places)), shape=(len(starts) - 1, size + 1)
        )
        return np.asarray((vectors.T @ vectors).toarray()[:size, :size])

    return summed_squares(np.r_[0, ends, len(event)]) - summed_squares(np.arange(len(event) + 1))


T = TypeVar("T")


def once_each(function: Callable[..., T]) -> Callable[..., T]:
    """Make a function remember its outcomes by its arguments' identity, as arrays have no hash."""
    known: dict[tuple[int, ...], tuple[T, Any]] = {}

    def remembering(*arguments: Any) -> T:
        key = tuple(map(id, arguments))
        if key not in known:
            # kept, so that no other object takes their identity
            known[key] = function(*arguments), arguments
        return known[key][0]

    return remembering


class Filler:
    """A filler sums the rows of one chunk's nominal and variations into cells."""

    def __init__(self, truth_grid: Grid, measured_grid: Grid) -> None:
        self.grids = truth_grid, measured_grid
        self._locate = once_each(Grid.locate)
        self._occupied = once_each(occupied)
        self._sum = once_each(_sum_of_products)

    def _located(self, pairs: Pairs) -> tuple[Ints, Ints]:
        truth_grid, measured_grid = self.grids
        truth = self._locate(truth_grid, pairs.truth, "truth")
        return truth, self._locate(measured_grid, pairs.measured, "measured")

    def bins(self, pairs: Pairs) -> tuple[Ints, Ints]:
        """Return each row's truth bin and measured bin, counting flow bins and "absent"."""
        (truth_grid, measured_grid), (truth, measured) = self.grids, self._located(pairs)
        return truth_grid.bins.take(truth), measured_grid.bins.take(measured)

    def cells(self, pairs: Pairs) -> FineCells:
        keys, index = self._occupied(*self.grids, *self._located(pairs))
        w, v = pairs.weight, pairs.measured_weight
        terms = [(w,), (w, w)] if v is w else [(w,), (w, w), (v,), (v, v), (w, v)]
        return FineCells(
            *self.grids, keys, PairedSums.of(*(self._sum(keys, index, *term) for term in terms))
        )

    def event_covariance(self, pairs: Pairs) -> Floats | None:
        """Return what rows of one event add to the covariance of the measured and truth bins.

        Both have their flow bins, and the measured ones come first.
        """
        if pairs.event is None:
            return None
        truth, measured = self.bins(pairs)
        # Which is the bin "absent".
        truth_size, measured_size = (int(grid.bins[-1]) for grid in self.grids)
        size = measured_size + truth_size
        places = [np.where(measured < measured_size, measured, size), measured_size + truth]
        return covariance_of_rows(pairs.event, places, [pairs.measured_weight, pairs.weight], size)


def _sum_of_products(
    keys: Ints, index: Ints, weight: Floats, other: Floats | None = None
) -> Floats:
    return sum_by(index, weight if other is None else weight * other, len(keys))


class Adder:
    """An adder sums the cells of two samples' nominals and variations, on one pair of grids."""

    def __init__(self, truth_grid: Grid, measured_grid: Grid) -> None:
        self._grids = truth_grid, measured_grid
        size = (truth_grid.absent + 1) * (measured_grid.absent + 1)
        self._union = once_each(
            lambda first, second: distinct(np.concatenate([first, second]), size)
        )
        self._sum = once_each(
            lambda keys, index, *sums: sum_by(index, np.concatenate(sums), len(keys))
        )

    def add(self, first: FineCells, second: FineCells) -> FineCells:
        first, second = first.regridded(*self._grids), second.regridded(*self._grids)
        if not len(first.keys) or not len(second.keys):
            return first if len(first.keys) else second
        keys, index = self._union(first.keys, second.keys)
        weights = first.weights.map(lambda *sums: self._sum(keys, index, *sums), second.weights)
        return FineCells(*self._grids, keys, weights)
