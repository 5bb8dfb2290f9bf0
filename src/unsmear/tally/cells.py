"""`FineCells` are a sample on the fine grid, which is all that a smooth estimator sees.

They are filled from events, or from a response histogram whose own bins are then the cells.
"""

import dataclasses
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from unsmear.exceptions import InputError
from unsmear.histograms.binning import Binning
from unsmear.histograms.response import ResponseHistograms, read_response_histograms
from unsmear.histograms.sumw import PairedSums, WeightSums
from unsmear.numerics.arrays import Floats, Ints, distinct, ratio
from unsmear.tally.grid import Grid
from unsmear.tally.migration import MigrationCounts


@dataclass(frozen=True, eq=False)
class FineCells:
    """The occupied cells are sorted by truth and then by measured cell, and never written to.

    Attributes
    ----------
    truth_grid, measured_grid
        The fine grids. The last cell of each means "absent".
    keys
        Each cell's number: its truth cell times the number of measured cells, plus its measured
        cell.
    weights
        The sums of w and v. Those of v mean nothing where nothing was measured, nor those of w
        without a truth.
    """

    truth_grid: Grid
    measured_grid: Grid
    keys: Ints
    weights: PairedSums

    @classmethod
    def empty(cls, truth_grid: Grid, measured_grid: Grid) -> "FineCells":
        """Return the cells of a sample without events."""
        return cls(
            truth_grid,
            measured_grid,
            np.empty(0, np.int64),
            PairedSums.of(np.empty(0), np.empty(0)),
        )

    @classmethod
    def of(
        cls,
        truth_grid: Grid,
        measured_grid: Grid,
        truth: Ints,
        measured: Ints,
        weights: WeightSums | PairedSums,
    ) -> "FineCells":
        """Return the cells for ``weights`` in any order, of which those in one cell are summed."""
        paired = weights if isinstance(weights, PairedSums) else PairedSums.of(*weights)
        keys, index = occupied(truth_grid, measured_grid, truth, measured)
        return cls(truth_grid, measured_grid, keys, paired.grouped(index, len(keys)))

    @cached_property
    def truth(self) -> Ints:
        """Each occupied cell lies in this cell of the truth grid."""
        return self.keys // (self.measured_grid.absent + 1)

    @cached_property
    def measured(self) -> Ints:
        """Each occupied cell lies in this cell of the measured grid."""
        return self.keys - self.truth * (self.measured_grid.absent + 1)

    @property
    def sums(self) -> WeightSums:
        """The sums are Σw and Σw² of the particle-level weight, in each occupied cell."""
        return self.weights.truth

    def with_weights(self, weights: PairedSums) -> "FineCells":
        """Return the same cells with other sums."""
        return dataclasses.replace(self, weights=weights)

    def regridded(self, truth_grid: Grid, measured_grid: Grid) -> "FineCells":
        """Return the sample on grids of the same or coarser cells."""
        if (truth_grid, measured_grid) == (self.truth_grid, self.measured_grid):
            # Their labels may differ.
            return FineCells(truth_grid, measured_grid, self.keys, self.weights)
        truth = self.truth_grid.cells_in(truth_grid)[self.truth]
        measured = self.measured_grid.cells_in(measured_grid)[self.measured]
        return FineCells.of(truth_grid, measured_grid, truth, measured, self.weights)

    def for_counting(self) -> "FineCells":
        """Return the sample on the grids where a counted response is split and resampled."""
        return self.regridded(self.truth_grid.counting, self.measured_grid.counting)

    def measured_spectrum(self) -> WeightSums:
        """Return Σv and Σv² in every cell of the measured grid, with flow but without "absent"."""
        with_absent = self.weights.measured.grouped(self.measured, self.measured_grid.absent + 1)
        return with_absent.at(np.s_[:-1])

    @cached_property
    def binned(self) -> PairedSums:
        """The binned sums are [measured, truth] with flow bins, and a last bin for "absent"."""
        shape = self.measured_grid.bins[-1] + 1, self.truth_grid.bins[-1] + 1
        return self.weights.grouped(self._places_in_bins(), shape[0] * shape[1]).map(
            lambda array: array.reshape(shape)
        )

    def _places_in_bins(self) -> Ints:
        """Return each cell's place in the flattened `binned`."""
        columns = self.truth_grid.bins[-1] + 1
        return np.asarray(
            self.measured_grid.bins[self.measured] * columns + self.truth_grid.bins[self.truth]
        )

    @cached_property
    def counts(self) -> MigrationCounts:
        """The counts are the sums in the analysis bins."""
        binned, truth, measured = self.binned, self.truth_grid.binning, self.measured_grid.binning
        other_rows, other_columns = (
            np.delete(np.arange(size), bins.inside)
            for size, bins in zip(binned.cross.shape, (measured, truth), strict=True)
        )
        return MigrationCounts.of(
            truth,
            measured,
            binned.at(np.ix_(measured.inside, truth.inside)),
            lost=binned.truth.at(np.ix_(other_rows, truth.inside)).total(0),
            fakes=binned.measured.at(np.ix_(measured.inside, other_columns)).total(1),
        )

    def resampled(self, rng: np.random.Generator) -> "FineCells":
        """Return a Poisson bootstrap replica."""
        return self.with_weights(self.weights.resampled(rng))

    def split(self, parts: int, rng: np.random.Generator) -> list["FineCells"]:
        """Deal the events at random into parts that add up to the whole."""
        return [self.with_weights(share) for share in self.weights.shares(parts, rng)]

    def share_like(self, part: "FineCells", whole: "FineCells", parts: int) -> "FineCells":
        """Return the share of these sums that one of so many parts has of its whole.

        It is taken cell by cell, or bin by bin if other cells are occupied.

        A variation is split so, since a draw of its own would add noise to its difference from the
        nominal.
        """

        def share(of_part: Floats, of_whole: Floats) -> Floats:
            return np.where(of_whole != 0, ratio(of_part, of_whole), 1 / parts)

        if self.has_cells_of(whole):
            shares = part.weights.map(share, whole.weights)
        else:
            shares = part.binned.map(share, whole.binned).map(np.ravel).at(self._places_in_bins())
        return self.with_weights(self.weights.map(np.multiply, shares))

    def has_cells_of(self, other: "FineCells") -> bool:
        """Say whether the same cells are occupied, as when only the weights differ."""
        return self.keys is other.keys or np.array_equal(self.keys, other.keys)

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, FineCells):
            return NotImplemented
        return (
            (self.truth_grid, self.measured_grid) == (other.truth_grid, other.measured_grid)
            and self.has_cells_of(other)
            and all(map(np.array_equal, self.weights.all_arrays, other.weights.all_arrays))
        )


def occupied(
    truth_grid: Grid, measured_grid: Grid, truth: Ints, measured: Ints
) -> tuple[Ints, Ints]:
    """Return the sorted keys of the cells that rows fall in, and each row's place among them."""
    stride = measured_grid.absent + 1
    return distinct(truth * stride + measured, (truth_grid.absent + 1) * stride)


def cells_of_histograms(
    migration: Any,
    truth: Any = None,
    measured: Any = None,
    *,
    bins: Any = None,
    measured_bins: Any = None,
    truth_axis: Any = None,
) -> FineCells:
    """Return the cells of `Tally.from_histograms`, which has the same arguments."""
    read = read_response_histograms(
        migration, truth, measured, truth_axis=truth_axis, bins=bins, measured_bins=measured_bins
    )
    truth_grid, truth_cells = _cells_of(read.truth_bins, bins, "the response's truth axis")
    if measured_bins is None and _fits(read.measured_bins, bins):
        measured_bins = bins
    measured_grid, measured_cells = _cells_of(
        read.measured_bins, measured_bins, "the response's measured axis"
    )
    sums = _both_weights(read) if read.two_weights else PairedSums.of(*read.table)
    rows, columns = np.nonzero(np.any(sums.all_arrays, axis=0))
    return FineCells.of(
        truth_grid,
        measured_grid,
        truth_cells[columns],
        measured_cells[rows],
        sums.at((rows, columns)),
    )


def _both_weights(read: ResponseHistograms) -> PairedSums:
    """Return the table with the particle-level weights that `with_scale_factors` infers."""
    fakes = read.table.at(np.s_[:-1, -1])
    counts = MigrationCounts.with_scale_factors(
        read.truth_bins, read.measured_bins, read.migration, read.truth, fakes
    )
    return counts.paired.map(
        lambda cells, misses, fakes: np.block([[cells, fakes[:, None]], [misses, 0]]),
        PairedSums.of(*counts.lost),
        PairedSums.of(*fakes),
    )


def _cells_of(own: Binning, bins: Any, what: str) -> tuple[Grid, Ints]:
    """Return one level's grid, and the cell of each ``own`` bin, with flow bins and "absent"."""
    wanted = own if bins is None else Binning.of(bins)
    if wanted.slices and own.shape == wanted.shape:
        return _of_bin_numbers(wanted, what)
    grid = Grid.of_histogram(wanted.labelled_like(own), own, what)
    return grid, Grid.of_bins(own).cells_in(grid)


def _of_bin_numbers(bins: Binning, what: str) -> tuple[Grid, Ints]:
    """Return the same as `_cells_of` for an axis that numbers the bins of unequal slices.

    Its flow bins go to the corners.
    """
    grid = Grid.of_bins(bins)
    if (np.bincount(grid.bins)[bins.inside] > 1).any():
        raise InputError(
            f"{what} numbers the bins of slices that have different edges within a common range. "
            "Slices of a histogram "
            "may differ only in their reach: fill it with all their edges in each, or fill a "
            "Tally with the events"
        )
    return grid, np.r_[0, grid.locate(bins.centres.T, "bins'"), grid.absent - 1, grid.absent]


def _fits(own: Binning, bins: Any) -> bool:
    try:
        _cells_of(own, bins, "")
    except InputError:
        return False
    return True
