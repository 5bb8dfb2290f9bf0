"""The measured cells of a fit: as fine as the data come, and as their resolution makes useful."""

from dataclasses import dataclass
from functools import cached_property, reduce

import numpy as np
from scipy import sparse

from unsmear.histograms.axis import edge_tolerance
from unsmear.histograms.binning import Binning
from unsmear.histograms.sumw import WeightSums
from unsmear.numerics.arrays import Bools, Floats, Ints, ratio, spaced, sum_by
from unsmear.numerics.bspline import Coordinate
from unsmear.numerics.covariance import diagonal, propagate, whiten
from unsmear.response.folding import Folding
from unsmear.unfolding.model import FineSpectrum, Model

_PIECES = 80  # of the measured range, before they are merged; 4% wide for a range of a factor of 20
# In resolutions. Nothing that is smeared is narrower, so finer cells would only show the kernel's
# flaws.
_WIDTH = 0.7
# Events in a cell that is part of a bin, so that its weight is known and its deviance is a χ².
_FEWEST = 10
_HEAVY = 0.1  # a background's share of a bin's variance, from which its own events limit the cells
# A counted cell that fluctuated down is trusted most, which costs a bin about one simulated event
# for each cell. So many cells for the root of its events keep that to this part of its error.
_BIAS = 0.25
_UNREACHED = 1e-9  # of the simulation; a fitted probability is never exactly 0


@dataclass(frozen=True, eq=False)
class MeasuredCells:
    """The cells are groups of the pieces between ``edges``, slice after slice.

    No cell crosses an edge of the bins, and a bin in which nothing is expected has no cell.
    """

    binning: Binning
    edges: Floats
    summing: sparse.csr_array  # zeros and ones, as [cell, piece]
    bins: Ints  # the measured bin of each cell

    @cached_property
    def into_bins(self) -> Floats:
        """The matrix that sums the cells into the bins, as [bin, cell]."""
        return np.asarray(np.arange(self.binning.size)[:, None] == self.bins, float)

    @cached_property
    def are_bins(self) -> bool:
        """Whether each cell is a whole bin."""
        return not (np.diff(self.bins) == 0).any()

    def shares(self, values: Floats) -> Floats:
        """Return how a change of each bin divides among cells with these values, as [cell, bin]."""
        parts = self.into_bins * (np.abs(values) + 1e-300)
        return ratio(parts, parts.sum(1, keepdims=True)).T

    def sums(self, binned: WeightSums, fine: FineSpectrum | None) -> WeightSums:
        """Return a spectrum in the cells. If it came ``fine``, its edges contain the cells'."""
        if fine is None or self.are_bins:
            return binned.at(self.bins)
        pieces = fine.merged(self.edges).sums
        return WeightSums(self.summing @ pieces.values, self.summing @ pieces.variances)

    def moved(self, nominal: Floats, binned: WeightSums, fine: FineSpectrum | None) -> Floats:
        """Return a variation of the spectrum that has the ``nominal`` values in the cells.

        If the variation came more coarsely, the cells share each bin's change.
        """
        if self.are_bins or (fine is not None and among(self.edges, fine.edges).all()):
            return self.sums(binned, fine).values
        change = binned.values - self.into_bins @ nominal
        return np.asarray(nominal + self.shares(nominal) @ change)

    def covariance(self, sums: WeightSums, further: Floats) -> Floats:
        """Return the covariance of a spectrum in the cells, as a matrix or its diagonal.

        ``further`` is what the bins' covariance has beyond the variances in ``sums``, as from the
        rows of one event. It is divided among the cells like their contents.
        """
        if not further.any():
            return sums.variances
        return np.diag(sums.variances) + propagate(self.shares(sums.values), further)


def whole_bins(binning: Binning, reached: Bools) -> MeasuredCells:
    """Return the ``reached`` bins as cells, for a response whose pieces are the bins."""
    bins = np.flatnonzero(reached)
    summing = sparse.eye_array(binning.size, format="csr")[bins]
    return MeasuredCells(binning, np.array(binning.axes[0].edges), summing, bins)


def common_edges(model: Model, known_edges: Floats | None) -> Floats:
    """Return the edges of about `_PIECES` pieces of the first measured axis.

    The data and all backgrounds are known on them, and so is a response with ``known_edges``.
    """
    own = np.array(model.detector.measured_bins.axes[0].edges)
    spectra = [model.fine, *(each.fine for each in model.backgrounds.values())]
    offered = [own if fine is None else fine.edges for fine in spectra]
    if known_edges is not None:
        offered.append(known_edges)
    edges = reduce(lambda kept, other: kept[among(kept, other)], offered).copy()
    of_bins = _nearest(own, edges)
    edges[of_bins] = own  # which they equal up to rounding
    coordinate = Coordinate.of((own[1:] + own[:-1]) / 2, np.ones(len(own) - 1), own[0], own[-1])
    return edges[spaced(coordinate(edges), of_bins, 2 / _PIECES)]


def merged_pieces(model: Model, edges: Floats, folding: Folding) -> MeasuredCells:
    """Divide each bin into equal cells of `_WIDTH` resolutions, or fewer if its events are few.

    The choice rests on the bins' totals and on the simulation, so a cell's own fluctuation cannot
    bias it.
    """
    binning = model.detector.measured_bins
    joint = np.maximum(folding.matrix, 0) * folding.spectrum
    simulated = joint.sum(1) + folding.fakes * model.fakes
    least, most = _UNREACHED * simulated.sum(), _most_cells(model)
    counted = WeightSums(joint.sum(1), ratio(joint.sum(1) ** 2, folding.events))
    # The lengths stop at a threshold, so its edge lies well within a cell.
    lengths = in_resolutions(joint * (simulated > least)[:, None])
    cell_of_piece = np.full(len(joint), -1)
    bins: list[int] = []
    for index, (axis, span) in enumerate(zip(binning.first_axes, binning.slice_spans, strict=True)):
        of_bins = index * (len(edges) - 1) + _nearest(np.array(axis.edges), edges)
        values, variances = (np.add.reduceat(each[: of_bins[-1]], of_bins[:-1]) for each in counted)
        allowed = np.where(variances > 0, _BIAS * ratio(values, np.sqrt(variances)), np.inf)
        steps = np.maximum(_WIDTH, np.diff(lengths[of_bins]) / np.clip(allowed, 1, most[span]))
        starts = spaced(lengths, of_bins, steps)
        numbers = len(bins) + np.arange(len(starts) - 1)
        cell_of_piece[starts[0] : starts[-1]] = np.repeat(numbers, np.diff(starts))
        bins += (span.start + np.searchsorted(of_bins, starts[:-1], "right") - 1).tolist()
    pieces = np.flatnonzero(cell_of_piece >= 0)
    cells = cell_of_piece[pieces]
    has_signal = sum_by(cells, simulated[pieces], len(bins)) > least
    kept = np.flatnonzero(has_signal | (model.background[bins] > 0))
    summing = sparse.csr_array((np.ones(len(pieces)), (cells, pieces)), (len(bins), len(joint)))
    return MeasuredCells(binning, edges, summing[kept], np.array(bins)[kept])


def in_resolutions(distributions: Floats) -> Floats:
    """Return the positions of the cells' edges in resolutions, from their ``distributions`` (rows).

    Two Gaussians d widths apart have the overlap Σ √(p q) = exp(−d² / 8) (Bhattacharyya's
    coefficient). A cell counts for at most one resolution, and an empty one for nothing.
    """
    roots = np.sqrt(ratio(distributions, distributions.sum(1, keepdims=True)))
    filled = roots.sum(1) > 0
    overlaps = np.clip((roots[1:] * roots[:-1]).sum(1), np.exp(-1 / 8), 1)
    steps = np.sqrt(-8 * np.log(overlaps)) * filled[1:] * filled[:-1]
    steps = np.r_[steps[:1], steps, steps[-1:]] if len(steps) else np.ones(2)
    return np.cumsum(np.r_[0.0, (steps[1:] + steps[:-1]) / 2], dtype=float)


def among(edges: Floats, others: Floats) -> Bools:
    """Mark the edges that the ``others`` have too, up to float32 rounding."""
    distances = np.abs(others[_nearest(edges, others)] - edges)
    return np.asarray(distances <= edge_tolerance(edges, others))


def own_variances(model: Model) -> Floats:
    """Return the part of each bin's variance that is left if all the other bins are known.

    An empty bin's stand-in for a variance is no part of it.
    """
    counted, given = model.observed.variances, diagonal(model.covariance)
    alone = given
    if model.covariance.ndim == 2:
        alone = ratio(1, (whiten(model.covariance) ** 2).sum(0))
    bounded = np.clip(alone, np.minimum(counted, given), given)
    return np.where(counted > 0, bounded, given * (model.observed.values != 0))


def _most_cells(model: Model) -> Floats:
    """Return how many cells each bin can fill with `_FEWEST` events.

    Those are events of the data, and of each background whose noise matters.
    """
    observed = WeightSums(model.observed.values, own_variances(model))
    entries = np.where(observed.values > 0, observed.entries, 0)
    for background in model.backgrounds.values():
        own = background.spectrum
        noise = np.maximum(own.variances, own.typical_weights**2)
        heavy = noise > _HEAVY * observed.variances
        entries = np.where(heavy, np.minimum(entries, own.entries), entries)
    return np.asarray(np.maximum(entries // _FEWEST, 1))


def _nearest(edges: Floats, others: Floats) -> Ints:
    """Return the index of the nearest of the ``others`` to each edge."""
    return np.searchsorted((others[1:] + others[:-1]) / 2, edges)
