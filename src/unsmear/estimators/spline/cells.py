"""The cells in which the spline model is fitted: about a resolution wide in x, and nested in the
fine grid.
"""

from dataclasses import dataclass, replace

import numpy as np

from unsmear.estimators.resolution import LocationScaleCurve
from unsmear.estimators.sample import FineSample
from unsmear.numerics.arrays import Bools, Floats, Ints, cut_runs, shares_within, sum_by

_ROW_WIDTH = 0.8  # in resolutions; a row's blur accounts for its width to second order
FEWEST_ROWS = 30  # over the whole range, so that the bends along x have points to follow
# The share of a bin's events in one cell, beyond which their place within it matters.
_CROWDED = 0.25
_CHANCE = 10  # events by which a sparse bin may exceed that share


@dataclass(frozen=True, eq=False)
class Rows:
    """Rows are runs of truth cells, none of which crosses a bin edge."""

    of_cell: Ints
    """The row of each truth cell."""
    moves: Floats
    """How far the location moves across each truth cell."""
    unresolved: Bools
    """The truth cells across which it moves by more than the scale."""

    @classmethod
    def of(cls, sample: FineSample, trend: LocationScaleCurve, scale: Floats) -> "Rows":
        """Cut each bin, and what lies on either side, into rows of about equal length."""
        moves = np.abs(np.diff(trend(sample.x_edges)[0]))
        along_range = np.diff(sample.coordinate(sample.x_edges)) * FEWEST_ROWS / 2
        length = np.clip(np.maximum(moves / (_ROW_WIDTH * scale), along_range), 1e-6, 1)
        starts = np.r_[
            0, np.arange(sample.inside.start, sample.inside.stop + 1, sample.subdivisions)
        ]
        run = np.searchsorted(starts, np.arange(len(length)), "right") - 1
        return cls(cut_runs(run, length), moves, moves > scale)

    def boxes(self, sample: FineSample, spectrum: Floats) -> "Boxes":
        """Return each row as the box that has the mean and the variance of a spectrum within it."""
        return Boxes.of_runs(self.of_cell, spectrum, sample.x, sample.x_widths, self.moves)

    def too_coarse(self, sample: FineSample) -> Bools:
        """Return the truth bins that have much of their events in one unresolved cell.

        The model takes a cell's events to be spread evenly over it, which then matters and is
        unlikely.
        """
        events = sample.by_bin(sample.matched.entries)
        crowded = events > _CROWDED * events.sum(1, keepdims=True) + _CHANCE
        return np.asarray((sample.by_bin(self.unresolved) & crowded).any(1))


@dataclass(frozen=True, eq=False)
class Boxes:
    """Boxes hold true values that are spread evenly about each x."""

    x: Floats
    blur: Floats
    """Half the width of each box, as it moves the location."""

    @classmethod
    def of_runs(
        cls, run: Ints, spectrum: Floats, x: Floats, widths: Floats, moves: Floats
    ) -> "Boxes":
        """Return boxes with the mean and the variance of a spectrum in each run of cells, across
        which the location ``moves``.
        """
        shares, count = shares_within(run, spectrum), run[-1] + 1
        mean = sum_by(run, shares * x, count)
        squares = ((x - mean[run]) ** 2 / widths**2 + 1 / 12) * moves**2
        return cls(mean, np.sqrt(3 * sum_by(run, shares * squares, count)))

    def at(self, where: Ints | slice) -> "Boxes":
        """Return some of the boxes."""
        return replace(self, x=self.x[where], blur=self.blur[where])


def distinct_edges(edges: Floats) -> Floats:
    """Return each row's edges in order, without repeats.

    A row that then has fewer is filled up with its last.
    """
    edges = np.sort(edges)
    repeated = np.diff(edges, prepend=-np.inf) == 0
    return np.sort(np.where(repeated, edges[:, -1:], edges))[:, : (~repeated).sum(1).max()]
