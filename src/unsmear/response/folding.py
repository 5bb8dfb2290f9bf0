"""The detector on cells far narrower than the bins, through which a spectrum is folded."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.interpolate import PchipInterpolator

from unsmear.histograms.axis import edge_tolerance
from unsmear.numerics.arrays import Floats, Ints, first_of_each, ratio, spaced, square_root
from unsmear.numerics.bspline import Coordinate
from unsmear.response.misfit import CountTable
from unsmear.tally.grid import Grid

_PIECES = 80  # of the measured range; each is 4% wide if that spans a factor of 20
# The part of an effect within one cell of a histogram that counts as its error, as only the kernel
# tells of it, and no counts can check that.
_UNCHECKED = 0.1
_PLENTY = 1e7  # events, whose error is far above that of taking a spectrum as even in a cell


@dataclass(frozen=True, eq=False)
class TruthCells:
    """Truth cells are intervals of the first axis, in order, slice after slice.

    Attributes
    ----------
    low, high
        Their ends. No cell crosses an edge of the bins.
    slices
        The flat bin along the other axes; 0 with one dimension. Below their range it is -1, and
        above it their size.
    bins
        The flat truth bin; -1 beyond the bins.
    """

    low: Floats
    high: Floats
    slices: Ints
    bins: Ints

    def __eq__(self, other: object) -> bool:
        return isinstance(other, TruthCells) and all(
            map(np.array_equal, vars(self).values(), vars(other).values())
        )

    def into_bins(self, size: int) -> Floats:
        """Return the matrix that sums the cells into so many bins, as [bin, cell]."""
        return np.asarray(np.arange(size)[:, None] == self.bins, float)


@dataclass(frozen=True, eq=False)
class CountedPart:
    """This is what a folding has from the raw counts, which are known in blocks of its cells.

    Attributes
    ----------
    table
        The counts, as [measured piece, block].
    block
        The block of each truth cell.
    totals
        The truth that each block's counts were divided by.
    shares
        The share of the counts' variance that each block carries.
    unseen
        The variance of each block's truth that the smooth spectrum may lack.
    unplaced
        The fakes that truly lie below and above all cells, at an unknown distance, as [piece, 2].
    misplaced
        The part of each block's events that the fit misplaces.
    """

    table: CountTable
    block: Ints
    totals: Floats
    shares: Floats
    unseen: Floats
    unplaced: Floats | None = None
    misplaced: Floats | float = 0.0

    def summed(self, values: Floats) -> Floats:
        """Sum the last axis from the cells into the blocks."""
        return np.add.reduceat(values, first_of_each(self.block), -1)


@dataclass(frozen=True, eq=False)
class Folding:
    """A folding says that the simulation measures ``matrix @ spectrum + fakes``.

    The measured pieces lie between the edges that were asked for, in each bin of the other axes in
    turn. Modes are independent one-sigma changes from the simulation's statistics.

    Attributes
    ----------
    cells
        The truth cells, which may reach beyond the bins.
    spectrum
        The simulation's truth in each cell, without its scatter where that can be told.
    matrix
        P(measured piece | truth cell), with the efficiency, as [piece, cell].
    fakes
        The events in each piece that have no truth in any of the cells.
    fit_modes
        The modes of ``matrix @ spectrum`` from the fitted kernel and efficiency, as [mode, piece].
    fake_modes, spectrum_modes
        The modes of ``fakes``, as [mode, piece], and of ``spectrum``, as [mode, cell].
    counted
        What the matrix has from the raw counts, if anything.
    """

    cells: TruthCells
    spectrum: Floats
    matrix: Floats
    fakes: Floats
    fit_modes: Floats
    fake_modes: Floats
    spectrum_modes: Floats
    counted: CountedPart | None = None

    def noise(self, truth: Floats) -> Floats:
        """Return the modes of ``matrix @ truth``, as [mode, piece], for a truth in the cells.

        The fit's relative error in a piece is taken to be that for the simulation's own spectrum,
        as two spectra's ratio changes little within a resolution.
        """
        of_fit = self.fit_modes * ratio(self.matrix @ truth, self.matrix @ self.spectrum)
        if self.counted is None:
            return of_fit
        unchecked = self._unchecked_modes(self.counted, truth)
        covariance = self._counted_covariance(self.counted, truth) + unchecked.T @ unchecked
        return np.vstack([of_fit, square_root(covariance)])

    @property
    def events(self) -> Floats:
        """The effective number of events that each piece's prediction is worth, by the counts.

        It is infinite where nothing is taken from them. Merge pieces in which it is below ten.
        """
        folded = self.matrix @ self.spectrum
        if self.counted is None or not self.counted.table.truth.variances.any():
            return np.full(len(folded), np.inf)
        seen = self.counted.table.paired.measured
        variances = seen.variances @ self.counted.shares**2
        return np.where(variances > 0, ratio(folded**2, variances), np.where(folded > 0, np.inf, 0))

    def _counted_covariance(self, counted: CountedPart, truth: Floats) -> Floats:
        """Return the covariance of K x from the counts.

        A block's column is K = M / t, so K x moves by Σ (x / t)(dM − K dt), and each event of the
        migration M is part of the truth t too.
        """
        table, spectrum = counted.table, counted.summed(self.spectrum)
        scale = ratio(counted.summed(truth), spectrum)
        matrix = ratio(counted.summed(self.matrix * self.spectrum), spectrum)
        weights = counted.shares * ratio(counted.summed(truth), counted.totals) ** 2
        crossed = (table.paired.cross * weights) @ matrix.T
        of_truth = weights * table.truth.variances + scale**2 * counted.unseen
        own = table.paired.measured.variances @ weights
        own += _one_more_event(table, np.sqrt(counted.shares * weights))
        return np.asarray(np.diag(own) - crossed - crossed.T + (matrix * of_truth) @ matrix.T)

    def _unchecked_modes(self, counted: CountedPart, truth: Floats) -> Floats:
        """Return the errors of not knowing where in a block, or in a flow bin, events come from.

        They vanish for a truth that has the simulation's shape.
        """
        modes = [np.zeros((0, len(self.fakes)))]
        spectrum, ratios = counted.summed(self.spectrum), ratio(truth, self.spectrum)
        if len(spectrum) < len(truth):
            departures = ratios - ratio(counted.summed(truth), spectrum)[counted.block]
            joint = self.matrix * self.spectrum
            by_kernel = _UNCHECKED * counted.summed(joint * departures).T
            # What the kernel misplaces may come from anywhere in the block.
            spread = np.sqrt(ratio(counted.summed(self.spectrum * departures**2), spectrum))
            by_misfit = (counted.summed(joint) * counted.misplaced * spread).T
            modes += [by_kernel, by_kernel.sum(0, keepdims=True), by_misfit]
        if counted.unplaced is not None and len(spectrum) > 1:
            # A simulation may end anywhere in its outermost blocks.
            ends, inner = [0, -1], [1, -2]
            by_block = ratio(counted.summed(truth), spectrum)
            folded = counted.summed(self.matrix * self.spectrum)[:, ends]
            beyond = self.cells.bins[ends] < 0
            modes.append((folded * beyond * (by_block[ends] - by_block[inner]) / 2).T)
        if counted.unplaced is not None:
            # A fit scales fakes as the events around them, but these may go like the outermost.
            outermost = ratios[[self.cells.low.argmin(), self.cells.high.argmax()]]
            local = ratio(self.matrix @ truth, self.matrix @ self.spectrum)
            modes.append(counted.unplaced.T * (outermost[:, None] - local))
        return np.vstack(modes)


def _one_more_event(table: CountTable, scale: Floats) -> Floats:
    """Return the variance of one event in each piece, which the counts lack where they are few."""
    seen, size = table.paired.measured.total(1), np.abs(table.paired.measured.values)
    filled = np.flatnonzero(size.any(1))
    if not len(filled):
        return np.zeros(len(size))
    local = np.interp(np.arange(len(size)), filled, ratio(size @ scale, size.sum(1))[filled])
    return np.asarray((seen.typical_weights * local) ** 2)


@dataclass(frozen=True, eq=False)
class FittedFolding:
    """A smooth estimator tabulates its fit on narrow cells, before any counts are mixed in.

    Attributes
    ----------
    edges
        The edges of the measured pieces along the first axis.
    cells, spectrum, matrix, fit_modes, spectrum_modes
        The arrays of a `Folding`. A variation has no modes.
    least_shares
        The share of each truth bin's column that the estimator itself took from the counts.
    knows_noise
        Whether ``fit_modes`` holds the kernel's error. If not, that of the counts stands in.
    given_spectrum
        Whether the spectrum is the user's, and so need not agree with the counts.
    dispersion
        How many times larger the simulation's variances are than its weights say.
    """

    edges: Floats
    cells: TruthCells
    spectrum: Floats
    matrix: Floats
    fit_modes: Floats
    spectrum_modes: Floats
    least_shares: Floats
    knows_noise: bool = True
    given_spectrum: bool = False
    dispersion: float = 1.0

    def between(self, edges: Floats) -> "FittedFolding":
        """Return the table for other measured edges over the same range.

        Where a piece must be cut, each column's distribution function is interpolated. The rows
        are then scaled to the interpolation of their sum, which is far smoother than one column.
        """
        nearest = self.edges[np.searchsorted((self.edges[1:] + self.edges[:-1]) / 2, edges)]
        own = np.abs(nearest - edges) <= edge_tolerance(edges, self.edges)
        wanted = np.where(own, nearest, edges)
        common, pieces = np.union1d(wanted, self.edges), len(self.edges) - 1
        matrix = self.matrix.reshape(-1, pieces, len(self.spectrum))
        modes = self.fit_modes.T.reshape(len(matrix), pieces, len(self.fit_modes))
        if not own.all():
            folded = (matrix @ self.spectrum)[..., None]
            parts, matrix = (_cut(each, self.edges, common) for each in (folded, matrix))
            matrix *= ratio(parts, (matrix @ self.spectrum)[..., None])
            whole = np.searchsorted(self.edges, common[:-1], "right") - 1
            modes = modes[:, whole] * ratio(parts, folded[:, whole])
        starts = np.searchsorted(common, wanted[:-1])
        matrix, modes = (
            np.concatenate(np.add.reduceat(each, starts, 1)) for each in (matrix, modes)
        )
        return replace(self, edges=edges, matrix=matrix, fit_modes=modes.T)


def _cut(contents: Floats, edges: Floats, finer: Floats) -> Floats:
    """Share out the contents of pieces, along the second axis, between ``finer`` edges."""
    below = np.pad(contents.cumsum(1), ((0, 0), (1, 0), (0, 0)))
    with np.errstate(over="ignore"):  # in the harmonic mean of slopes that are all but 0
        between = np.diff(PchipInterpolator(edges, below, axis=1)(finer), axis=1)
    return np.asarray(np.maximum(between, 0))


def piece_edges(grid: Grid, breaks: Floats) -> Floats:
    """Return the measured edges on which to tabulate a fit that has kinks at the ``breaks``.

    They are some of the grid's own, with all of the bins'.
    """
    bins, fine = np.array(grid.binning.axes[0].edges), grid.edges[0]
    coordinate = Coordinate.of((bins[1:] + bins[:-1]) / 2, np.ones(len(bins) - 1), *bins[[0, -1]])
    kept = np.searchsorted((fine[1:] + fine[:-1]) / 2, bins)
    inner = breaks[(bins[0] < breaks) & (breaks < bins[-1])]
    return np.union1d(fine[spaced(coordinate(fine), kept, 2 / _PIECES)], inner)


def refinement(events: float) -> float:
    """Return by how much truth cells must narrow for a simulation of so many events.

    A fit takes the data's ratio to the simulation as even within a cell. The error of that falls
    with the square of the width, and must stay below the simulation's own.
    """
    return float(np.clip(events / _PLENTY, 1, 100) ** 0.25)
