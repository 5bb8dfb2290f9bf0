"""The fine grid of one level. It follows from the bins alone, so that tallies merge exactly."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from unsmear import limits
from unsmear.arrays import Floats, Ints, ratio
from unsmear.errors import InputError
from unsmear.settings import require_count
from unsmear.tally.binning import Binning

# The saved format depends on these three: a tally's cell numbers mean nothing on another grid.
OUTER_CELLS = 96
REACH = 10.0
"""How far the outer cells extend on each side, in units of the bins' whole range."""
WIDE = 4.321
"""A bin this many times wider than a neighbour has unequal cells. Not round, so that rounding cannot decide."""


@dataclass(frozen=True)
class Grid:
    """As many cells in each bin, and widening ones beyond the bins.

    Cells are numbered like a histogram with flow bins, and one last number means "absent".
    With several dimensions the cells are the bins themselves.
    """

    binning: Binning
    subdivisions: int

    @classmethod
    def of(cls, binning: Binning, subdivisions: int | None = None) -> "Grid":
        if len(binning.axes) > 1:
            return cls(binning, 1)
        if subdivisions is None:
            subdivisions = max(math.ceil(960 / binning.size), 8)
        most = limits.FINE_CELLS // binning.size
        return cls(binning, require_count(subdivisions, f"subdivisions of {binning.size} bins", 1, most))

    @cached_property
    def edges(self) -> tuple[Floats, ...]:
        coarse = [np.array(axis.edges) for axis in self.binning.axes]
        if len(coarse) > 1:
            return tuple(coarse)
        bins = coarse[0]
        inner = np.append(bins[:-1, None] + _offsets(np.diff(bins), self.subdivisions), bins[-1])
        reach = REACH * (bins[-1] - bins[0])
        below = bins[0] - _widening(inner[1] - inner[0], reach)
        above = bins[-1] + _widening(inner[-1] - inner[-2], reach)
        return (np.concatenate([below[::-1], inner, above]),)

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(len(edges) + 1 for edges in self.edges)

    @property
    def absent(self) -> int:
        return math.prod(self.shape)

    def locate(self, values: Floats, level: str) -> Ints:
        """The cell of each value."""
        columns = values.T if values.ndim == 2 else values[None]
        missing = np.isnan(columns[0])
        if missing.all():
            return np.full(len(values), self.absent)
        if len(columns) != len(self.edges):
            raise InputError(
                f"the {level} values have {len(columns)} dimension(s), but their bins have {len(self.edges)}"
            )
        cells = [np.searchsorted(e, column, "right") for e, column in zip(self.edges, columns, strict=True)]
        flat = cells[0] if len(cells) == 1 else np.ravel_multi_index(cells, self.shape, order="F")
        return np.where(missing, self.absent, flat)

    @cached_property
    def bins(self) -> Ints:
        """The bin of each cell, counting flow bins, with "absent" last."""
        if len(self.edges) > 1:
            return np.arange(self.absent + 1)
        size, outer = self.binning.size, OUTER_CELLS + 1
        return np.repeat(np.arange(size + 3), [outer, *[self.subdivisions] * size, outer, 1])


def _offsets(widths: Floats, subdivisions: int) -> Floats:
    """Where each cell starts within its bin, as [bin, cell].

    A catch-all bin has its events next to its narrow neighbour. So there a cell's width grows with its
    distance from that neighbour's far edge.
    """
    steps, own = np.arange(subdivisions) / subdivisions, widths[:, None]
    beside = np.r_[np.inf, widths, np.inf][:, None]
    left, right = own / beside[:-2], own / beside[2:]
    growth = ((1 + left) * (1 + right)) ** steps
    graded = ratio(growth - 1, left + growth * right / (1 + right))
    return own * np.where(np.maximum(left, right) > WIDE, graded, steps)


def _widening(first: float, reach: float) -> Floats:
    """Distances of the outer edges from the range: steps of about ``first``, growing to ``reach``."""
    knee = 12 * first
    first_steps = np.linspace(first, first * OUTER_CELLS, OUTER_CELLS)
    if first_steps[-1] >= reach:
        return first_steps
    return np.geomspace(knee, knee + reach, OUTER_CELLS + 1)[1:] - knee
