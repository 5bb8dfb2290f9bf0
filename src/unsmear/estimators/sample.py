"""A tally's fine grid, as the smooth estimators see it."""

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from unsmear import limits
from unsmear.exceptions import Diagnostic, InputError, Remedy, Setting
from unsmear.histograms.binning import Binning
from unsmear.histograms.sumw import WeightSums, event_weight, non_negative, pools
from unsmear.numerics.arrays import Floats, Ints, ratio
from unsmear.numerics.bspline import Coordinate
from unsmear.response.estimator import USE_COUNTING, USE_EITHER
from unsmear.tally.cells import FineCells
from unsmear.tally.grid import OUTER_CELLS, Grid

FEWEST_PAIRS = 30
_OUTERMOST = 5  # events whose span says how far the spectrum goes on beyond the last one
_PARTNERS = 10  # events among which a negative one is cancelled


class Cells(NamedTuple):
    """These are the occupied cells, in the order of their rows."""

    row: Ints
    column: Ints
    weight: Floats


class FineSample:
    """A sample's rows are the cells of the truth x, and columns those of the measured y.

    What is measured beyond the grid's reach counts as missed.

    Parameters
    ----------
    cells
        Of a one-dimensional tally.
    dispersion
        How many times larger the variances are than the weights say.
    nominal
        For a variation: the sample whose support, coordinate and pools it keeps.

    Attributes
    ----------
    paired
        Both weights of each row's measured events.
    matched
        Their detector-level weight v, with which the kernel is fitted.
    missed, total
        The particle-level weight w of the other events, and of all.
    """

    def __init__(
        self, cells: FineCells, dispersion: float = 1.0, nominal: "FineSample | None" = None
    ) -> None:
        for grid in (cells.truth_grid, cells.measured_grid):
            _require_fine_line(grid)
        self.dispersion, self.nominal = dispersion, nominal
        self.subdivisions = cells.truth_grid.subdivisions
        self.measured_edges = np.array(cells.measured_grid.binning.axes[0].edges)
        self.x_edges, self.y_edges = cells.truth_grid.edges[0], cells.measured_grid.edges[0]
        self.x_widths, self.y_widths = np.diff(self.x_edges), np.diff(self.y_edges)
        self.x, self.y = (
            self.x_edges[:-1] + self.x_widths / 2,
            self.y_edges[:-1] + self.y_widths / 2,
        )
        self.inside = slice(OUTER_CELLS, len(self.x) - OUTER_CELLS)

        kept = slice(*np.searchsorted(cells.truth, [1, len(self.x) + 1]))
        row, column, weights = (
            cells.truth[kept] - 1,
            cells.measured[kept] - 1,
            cells.weights.at(kept),
        )
        absent = (column < 0) | (column >= len(self.y))
        self.missed = weights.truth.at(absent).grouped(row[absent], len(self.x))
        both = _where(~absent & ((weights.truth.variances > 0) | (weights.measured.variances > 0)))
        row, column, weights = row[both], column[both], weights.at(both)
        self.paired = weights.grouped(row, len(self.x))
        self.matched, self.total = self.paired.measured, self.paired.truth.plus(self.missed)
        weighted = _where(weights.measured.variances > 0)
        self._cells = Cells(row[weighted], column[weighted], weights.measured.values[weighted])
        require_pairs(self.matched.at(self.inside).total(0))

    def by_bin(self, cells: NDArray[Any]) -> NDArray[Any]:
        """Return an array over all truth cells, as [truth bin, cell within it, ...]."""
        inside = cells[self.inside]
        return inside.reshape(len(inside) // self.subdivisions, self.subdivisions, *cells.shape[1:])

    @cached_property
    def support(self) -> slice:
        """The rows to fit."""
        return (
            self.nominal.support
            if self.nominal
            else support(self.x_edges, self.total.entries, self.inside)
        )

    @cached_property
    def coordinate(self) -> Coordinate:
        """The variable in which curves are smooth over the support."""
        if self.nominal:
            return self.nominal.coordinate
        span = self.support
        return Coordinate.of(
            self.x[span],
            self.total.entries[span],
            self.x_edges[span.start],
            self.x_edges[span.stop],
        )

    @cached_property
    def matched_pools(self) -> Ints:
        """The groups of rows in which the typical weight of `matched` is found."""
        return self.nominal.matched_pools if self.nominal else pools(self.matched.entries)

    @cached_property
    def total_pools(self) -> Ints:
        """The groups of rows in which the typical weight of `total` is found."""
        return self.nominal.total_pools if self.nominal else pools(self.total.entries)

    @cached_property
    def matched_weight(self) -> Floats:
        """What to divide each row's `matched` by, for a count with Poisson's variance."""
        return self.dispersion * event_weight(self.matched, self.matched_pools)

    @cached_property
    def total_weight(self) -> Floats:
        """What to divide each row's `total` by, for a count with Poisson's variance."""
        return self.dispersion * event_weight(self.total, self.total_pools)

    @cached_property
    def pairs(self) -> sparse.csr_array:
        """The weight in each cell, as [row, column]."""
        row, column, weight = self._cells
        starts = np.searchsorted(row, np.arange(len(self.x) + 1))
        return sparse.csr_array((weight, column, starts), shape=(len(self.x), len(self.y)))

    @cached_property
    def signed_cells(self) -> Cells:
        """The occupied cells of the support."""
        kept = slice(*np.searchsorted(self._cells.row, [self.support.start, self.support.stop]))
        return Cells(self._cells.row[kept], self._cells.column[kept], self._cells.weight[kept])

    @cached_property
    def cells(self) -> Cells:
        """The support's cells, with negative weights cancelled by their neighbours on the ridge."""
        row, column, weight = self.signed_cells
        if (weight >= 0).all():
            return self.signed_cells
        pool = (self.matched.entries.cumsum() // _PARTNERS).astype(int)[row]
        order = np.lexsort((self.y[column] - self._rough_slope() * self.x[row], pool))
        parts = np.split(weight[order], np.flatnonzero(np.diff(pool[order])) + 1)
        weight = np.concatenate([non_negative(part) for part in parts])[np.argsort(order)]
        return Cells(row[weight > 0], column[weight > 0], weight[weight > 0])

    def events(self, cells: Cells) -> Cells:
        """Return the same cells with counts of events in place of weights."""
        return cells._replace(weight=cells.weight / self.matched_weight[cells.row])

    def _rough_slope(self) -> float:
        row, column, weight = self._cells
        moments = np.cov(self.x[row], self.y[column], aweights=np.abs(weight))
        return float(ratio(moments[0, 1], moments[0, 0]))


def _where(mask: NDArray[np.bool_]) -> Ints | slice:
    """Return an index that copies nothing if it picks all."""
    return slice(None) if mask.all() else np.flatnonzero(mask)


def support(x_edges: Floats, entries: Floats, inside: slice) -> slice:
    """Return the cells with events within a range's length of the bins, and as far on as a thinning
    spectrum may go.
    """
    widths = np.diff(x_edges)
    x, (low, high) = x_edges[:-1] + widths / 2, x_edges[[inside.start, inside.stop]]
    near = entries * (np.abs(x - (low + high) / 2) < 1.5 * (high - low))
    ends, ranks = np.flatnonzero(near)[[0, -1]], near.cumsum()
    inner = np.searchsorted(ranks, [_OUTERMOST, ranks[-1] - _OUTERMOST + 1]).clip(*ends)
    # The quarter of a cell keeps rounding from deciding, as the mirror image of a centre is a
    # centre.
    start, stop = np.searchsorted(
        x, 2 * x[ends] - x[inner] + np.array([-0.25, 0.25]) * widths[ends]
    )
    return slice(
        int(min(ends[0], max(start, inside.start))), int(max(ends[1] + 1, min(stop, inside.stop)))
    )


def more_subdivisions(subdivisions: int) -> Remedy:
    """Return the advice to fill a tally more finely than with so many ``subdivisions``."""
    return Remedy(
        f"use more than {subdivisions} subdivisions, by {{}}", Setting("Tally", subdivisions=...)
    )


def require_pairs(pairs: WeightSums) -> None:
    """Refuse too few events for a fit, given the total of those that pass at both levels within the
    truth bins.
    """
    if pairs.values <= 0 or pairs.entries < FEWEST_PAIRS:
        effective = pairs.entries if pairs.values > 0 else 0
        cause = (
            f"a smooth estimator needs {FEWEST_PAIRS} simulated events that pass at both levels "
            f"within the truth bins, and there are effectively {effective:.0f}"
        )
        raise InputError(Diagnostic(cause, "add more", USE_COUNTING))


def require_few_bins(binning: Binning) -> None:
    """Refuse more bins than a smooth estimator takes."""
    if binning.size > limits.SMOOTH_BINS:
        cause = f"smooth estimators take at most {limits.SMOOTH_BINS} bins, not {binning.size}"
        raise InputError(Diagnostic(cause, "use fewer", USE_COUNTING))


def _require_fine_line(grid: Grid) -> None:
    if not grid.subdivided_line:
        dimensions = len(grid.binning.axes)
        found = f"has {dimensions} dimensions" if dimensions > 1 else "came from histograms"
        cause = "this estimator takes the events of a one-dimensional observable, and the tally"
        raise InputError(Diagnostic(f"{cause} {found}", USE_EITHER))
    require_few_bins(grid.binning)
