"""The truth cells of a response that has no kernel, and its spectrum in them."""

import numpy as np
from scipy.linalg import block_diag

from unsmear.histograms.sumw import WeightSums, event_weight, non_negative
from unsmear.numerics.arrays import Floats, Ints, first_of_each
from unsmear.numerics.bspline import Coordinate
from unsmear.numerics.curves import fit_counts, own_share
from unsmear.response.folding import TruthCells, refinement
from unsmear.tally.cells import FineCells
from unsmear.tally.grid import Grid

_CELLS, _SLICE_CELLS = 120, 50  # that events are merged into, in one dimension and in each slice
_FEWEST = 10  # events in a cell, for its column to have a known error


def flat_bins(grid: Grid) -> Ints:
    """Return each cell's flat bin, or -1 beyond the bins, as [slice, cell], with the flow ones."""
    bins = np.full(grid.binning.flow_size, -1)
    bins[grid.binning.inside] = np.arange(grid.binning.size)
    return bins[grid.bins[:-1]].reshape(-1, grid.shape[0])


def is_finer(cells: FineCells) -> bool:
    """Say whether a tally knows more of a continuous truth than its bins along the first axis."""
    axis = cells.truth_grid.binning.axes[0]
    return not axis.discrete and len(cells.truth_grid.edges[0]) > len(axis.edges)


def counted_cells(cells: FineCells) -> TruthCells:
    """Merge a tally's truth cells until each has enough events. Flow cells are left out."""
    grid = cells.truth_grid
    edges, bins = grid.edges[0], flat_bins(grid)[:, 1:-1]
    truth = cells.weights.truth.grouped(cells.truth, grid.absent + 1).at(np.s_[:-1])
    truth = WeightSums(*(sums.reshape(len(bins), -1)[:, 1:-1] for sums in truth))
    # As for a smooth estimator, what lies over a range's length beyond the bins counts as fakes.
    low, high = np.array(grid.binning.axes[0].edges)[[0, -1]]
    near = np.abs(edges[1:] + edges[:-1] - low - high) < 3 * (high - low)
    most = (_CELLS if len(bins) == 1 else _SLICE_CELLS) * refinement(truth.entries.sum())
    found = []
    for index, own_bins in enumerate(bins):
        own = truth.at(index)
        if (filled := np.flatnonzero(near & (own.values != 0))).size:
            span = slice(filled[0], filled[-1] + 1)
            own_edges = edges[span.start : span.stop + 1]
            lengths = _lengths(own_edges, own.at(span)) * most
            if grid.given is not None and len(lengths) <= 4 * most:
                lengths = np.ones(len(lengths))  # a histogram's cells are used as they come
            found += [
                (*own_edges[[start, stop]], index - (len(bins) > 1), own_bins[span][start])
                for start, stop in _runs(own_bins[span], lengths, own.at(span))
            ]
    lows, highs, slices, flat = map(np.array, zip(*found, strict=True))
    return TruthCells(lows, highs, slices, flat)


def _lengths(edges: Floats, truth: WeightSums) -> Floats:
    """Return each cell's part of the range, in the coordinate in which spectra are smooth."""
    centres = (edges[1:] + edges[:-1]) / 2
    coordinate = Coordinate.of(centres, np.abs(truth.values), edges[0], edges[-1])
    return np.diff(coordinate(edges)) / 2


def _runs(bins: Ints, lengths: Floats, truth: WeightSums) -> list[tuple[int, int]]:
    """Cut each bin into runs of cells that are long and full enough, as (start, stop).

    What is left at a bin's end joins the run before it. A bin without a positive weight has none.
    """
    runs: list[tuple[int, int]] = []
    starts = first_of_each(bins).tolist()
    length, weight, variance = (np.r_[0, each.cumsum()] for each in (lengths, *truth))
    for first, last in zip(starts, [*starts[1:], len(bins)], strict=True):
        cuts = [first]
        for cell in range(first + 1, last):
            # The rest must be full enough too.
            sums = [
                (weight[stop] - weight[start], variance[stop] - variance[start])
                for start, stop in ((cuts[-1], cell), (cell, last))
            ]
            full = all(total > 0 and total**2 >= _FEWEST * squares for total, squares in sums)
            if full and length[cell] - length[cuts[-1]] >= 1:
                cuts.append(cell)
        if truth.values[first:last].sum() > 0:
            runs += zip(cuts, [*cuts[1:], last], strict=True)
    return runs


def smoothed_truth(cells: TruthCells, truth: WeightSums) -> tuple[Floats, Floats]:
    """Return the truth in some cells without its scatter, and its modes as [mode, cell]."""
    masks = [cells.slices == index for index in np.unique(cells.slices)]
    parts = [smoothed_slice(cells.low[own], cells.high[own], truth.at(own)) for own in masks]
    values, modes = zip(*parts, strict=True)
    return np.concatenate(values), block_diag(*modes)


def smoothed_slice(low: Floats, high: Floats, truth: WeightSums) -> tuple[Floats, Floats]:
    """Return the same for one slice. A peak keeps its own counts."""
    if not truth.variances.any() or truth.values.sum() <= 0:
        return truth.values, np.zeros((0, len(low)))
    weight, x = event_weight(truth), (low + high) / 2
    counts = non_negative(truth.values) / weight
    coordinate = Coordinate.of(x, counts, low[0], high[-1])
    fitted = fit_counts(coordinate(x), counts, np.log((high - low) / weight))
    own = own_share(counts, fitted.values)
    modes = np.vstack([fitted.variations.T * (1 - own), np.diag(own * np.sqrt(counts))[own > 0]])
    return weight * (own * counts + (1 - own) * fitted.values), weight * modes
