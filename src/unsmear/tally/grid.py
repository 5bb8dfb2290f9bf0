"""The fine grid of one level follows from the bins alone, so that tallies merge exactly."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from unsmear import limits
from unsmear.exceptions import InputError
from unsmear.histograms.axis import Axis
from unsmear.histograms.binning import Binning
from unsmear.numerics.arrays import Floats, Ints, edges_below, ratio
from unsmear.settings import require_count

# The saved format depends on these three: a tally's cell numbers mean nothing on another grid.
OUTER_CELLS = 96
REACH = 10.0
"""The outer cells extend this far on each side, in units of the bins' whole range."""
WIDE = 4.321
"""A bin this many times wider than a neighbour has unequal cells.

The number is not round, so that rounding cannot decide.
"""

_CELLS, _FEWEST_SUBDIVISIONS = 960, 8
# Each pair of slices has its own plane of cells, so these are coarser. The spline integrates over
# them.
_SLICE_CELLS, _FEWEST_SLICE_SUBDIVISIONS = 160, 4


@dataclass(frozen=True)
class Grid:
    """A grid has as many cells in each bin of the first axis, and widening ones beyond.

    Along the other axes its cells are the bins.

    Cells are numbered like a histogram with flow bins, and one last number means "absent".
    """

    binning: Binning
    subdivisions: int
    given: tuple[float, ...] | None = None
    """The cells have these edges along the first axis, if they are a histogram's own."""

    @classmethod
    def of(cls, binning: Binning, subdivisions: int | None = None) -> "Grid":
        """Return the grid to fill with events. Bins that no smooth estimator takes stay whole."""
        dimensions, bins = len(binning.axes), len(binning.axes[0])
        if dimensions == 3 or (dimensions == 2 and binning.size > limits.SMOOTH_BINS):
            return cls.of_bins(binning)
        if subdivisions is None and dimensions == 1:
            subdivisions = max(math.ceil(_CELLS / bins), _FEWEST_SUBDIVISIONS)
        elif subdivisions is None:
            cells = max(
                _SLICE_CELLS, _FEWEST_SLICE_SUBDIVISIONS * max(map(len, binning.first_axes))
            )
            subdivisions = math.ceil(cells / bins)
        return cls(
            binning,
            require_count(
                subdivisions, f"subdivisions of {bins} bins", 1, limits.FINE_CELLS // bins
            ),
        )

    @classmethod
    def of_bins(cls, binning: Binning) -> "Grid":
        """Return the grid whose cells are the bins themselves."""
        return cls(binning, 1, binning.axes[0].edges)

    @classmethod
    def of_histogram(cls, binning: Binning, own: Binning, what: str) -> "Grid":
        """Return the grid with a histogram's ``own`` bins along the first axis.

        They must nest in the analysis bins.
        """
        binning.merging(own, what)
        return cls(binning, 1, tuple(binning.axes[0].snapped(own.axes[0], what).tolist()))

    def record(self) -> dict[str, Any]:
        """Return the grid as the plain data that files and pickles hold."""
        return {
            "bins": self.binning.record(),
            "subdivisions": self.subdivisions,
            "given": self.given,
        }

    @classmethod
    def of_record(cls, record: Mapping[str, Any]) -> "Grid":
        """Return the grid of a `record`."""
        given = None if record["given"] is None else tuple(record["given"])
        return cls(Binning.of_record(record["bins"]), record["subdivisions"], given)

    @property
    def subdivided_line(self) -> bool:
        """This says whether the grid has one dimension, with the fine cells of events."""
        return self.given is None and len(self.binning.axes) == 1

    @property
    def counting(self) -> "Grid":
        """A counted response is split at random on this grid: for several dimensions, the bins."""
        return self if len(self.binning.axes) == 1 else Grid.of_bins(self.binning)

    @cached_property
    def edges(self) -> tuple[Floats, ...]:
        """The edges are those of the cells along each axis."""
        bins, *others = (np.array(axis.edges) for axis in self.binning.axes)
        return (
            _subdivided(bins, self.subdivisions) if self.given is None else np.array(self.given),
            *others,
        )

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(len(edges) + 1 for edges in self.edges)

    @property
    def absent(self) -> int:
        return math.prod(self.shape)

    def locate(self, values: Floats, level: str) -> Ints:
        """Return the cell of each value, for values of the shape (n,) or (n, dimensions)."""
        columns = values.T if values.ndim == 2 else values[None]
        missing = np.isnan(columns[0])
        if missing.all():
            return np.full(len(values), self.absent)
        if len(columns) != len(self.edges):
            raise InputError(
                f"the {level} values have {len(columns)} dimension(s), but their bins have "
                f"{len(self.edges)}"
            )
        cells = [
            edges_below(edges, column) for edges, column in zip(self.edges, columns, strict=True)
        ]
        flat = cells[0] if len(cells) == 1 else np.ravel_multi_index(cells, self.shape, order="F")
        return np.where(missing, self.absent, flat)

    @cached_property
    def bins(self) -> Ints:
        """Each cell lies in this bin, counting flow bins and with "absent" last."""
        own, along = self.binning.slices, _points_within(self.edges[0])
        slices = (
            (own[0], *own, own[-1])
            if own
            else [self.binning.axes[0].edges] * math.prod(self.shape[1:])
        )
        starts = np.cumsum([0, *(len(edges) + 1 for edges in slices)])
        bins = [
            start + np.searchsorted(edges, along, "right")
            for start, edges in zip(starts, slices, strict=False)
        ]
        return np.concatenate([*bins, starts[-1:]])

    @property
    def centres(self) -> Floats:
        """The centres of all cells but "absent" are [cell, axis]. A flow cell's is infinite."""
        points = np.meshgrid(*map(_points_within, self.edges), indexing="ij")
        return np.column_stack([along.ravel(order="F") for along in points])

    def cells_in(self, coarser: "Grid") -> Ints:
        """Return for each cell, "absent" too, the cell of the coarser grid that holds it."""
        return np.append(coarser.locate(self.centres, "cells'"), coarser.absent)

    def shared_with(self, other: "Grid") -> "Grid | None":
        """Return the grid on which two tallies add, or None if there is none.

        For several dimensions it is the bins, if one of them has no finer cells.
        """
        if self == other:
            return self
        counted = self.binning == other.binning and len(self.binning.axes) > 1
        return self.counting if counted and self.counting in (self, other) else None

    def __reduce__(self) -> tuple[Any, ...]:
        return Grid, (self.binning, self.subdivisions, self.given)  # without the cached arrays

    def __str__(self) -> str:
        if self.given is None:
            return f"{self.binning}, {self.subdivisions} subdivisions"
        own = self.given == self.binning.axes[0].edges
        return f"{self.binning}, " + (
            "no finer cells" if own else f"from a histogram of {Axis(self.given)}"
        )


def _points_within(edges: Floats) -> Floats:
    """Return one value in each cell, the two flow cells included."""
    return np.concatenate([[-np.inf], (edges[:-1] + edges[1:]) / 2, [np.inf]])


def _subdivided(bins: Floats, subdivisions: int) -> Floats:
    inner = np.append(bins[:-1, None] + _offsets(np.diff(bins), subdivisions), bins[-1])
    reach = REACH * (bins[-1] - bins[0])
    below = bins[0] - _widening(inner[1] - inner[0], reach)
    above = bins[-1] + _widening(inner[-1] - inner[-2], reach)
    return np.concatenate([below[::-1], inner, above])


def _offsets(widths: Floats, subdivisions: int) -> Floats:
    """Return where each cell starts within its bin, as [bin, cell].

    A catch-all bin has its events next to its narrow neighbour. So there a cell's width grows with
    its distance from that neighbour's far edge.
    """
    steps, own = np.arange(subdivisions) / subdivisions, widths[:, None]
    beside = np.r_[np.inf, widths, np.inf][:, None]
    left, right = own / beside[:-2], own / beside[2:]
    growth = ((1 + left) * (1 + right)) ** steps
    graded = ratio(growth - 1, left + growth * right / (1 + right))
    return own * np.where(np.maximum(left, right) > WIDE, graded, steps)


def _widening(first: float, reach: float) -> Floats:
    """Return the outer edges' distances from the range, from about ``first`` up to ``reach``."""
    knee = 12 * first
    first_steps = np.linspace(first, first * OUTER_CELLS, OUTER_CELLS)
    if first_steps[-1] >= reach:
        return first_steps
    return np.geomspace(knee, knee + reach, OUTER_CELLS + 1)[1:] - knee
