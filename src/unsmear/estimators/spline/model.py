"""The model of the kernel, and the probabilities that it predicts for cells.

    k(y|x) ∝ a(y) exp η(x, z),    z = (y − m(x)) / s(x)
    η(x, z) = gaussian(z) + fixed(z) · b + drift(x) · D · drifting(z)

With every penalty at its limit, what remains is a Gaussian with a linear mean and a power-law
width.

The acceptance a(y) has sharp limits where the events end abruptly, and a gradual turn-on above the
lower one.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from unsmear.estimators.resolution import LocationScaleCurve
from unsmear.estimators.spline.cells import Boxes, distinct_edges
from unsmear.estimators.spline.priors import blocks_of, with_least_sizes
from unsmear.estimators.spline.shape import DRIFTS, ResidualDensity, Smeared
from unsmear.numerics.arrays import Floats, Ints
from unsmear.numerics.jacobian import Jacobian, Term, terms
from unsmear.numerics.penalised import Block

# Quantiles of y at which log a has its knots. Each set has its own penalty, as an edge is far
# steeper than a turn-on.
_EDGE_QUANTILES = (0.001, 0.004, 0.012, 0.03)
_TURN_ON_QUANTILES = (0.06, 0.11, 0.18, 0.28, 0.4, 0.55, 0.72, 0.9)
# Events that must be missing beyond the last one seen; by chance that happens with exp(-8).
_ABSENT = 8.0


@dataclass(frozen=True, eq=False)
class Acceptance:
    """The acceptance's log a(y) is piecewise linear between the knots and 0 above them, and a is 0
    beyond the limits.
    """

    y_edges: Floats
    limits: tuple[int, int]
    """The limits, as indices into ``y_edges`` like the knots. Without a threshold they are the
    grid's ends.
    """
    knots: Ints
    sharp: int
    """How many of the intervals between the knots belong to the sharp edge."""

    @classmethod
    def of(
        cls, y_edges: Floats, by_y: Floats, by_x: Floats, location: Floats, scale: Floats
    ) -> "Acceptance":
        """Return the acceptance, from the events in each measured cell and in each truth cell, and
        the trend in each truth cell.
        """
        ranks = by_y.cumsum() / by_y.sum()
        # The nudge keeps rounding from deciding, where a quantile is a whole number of events.
        edge, turn_on = (
            np.searchsorted(ranks, np.add(q, 1e-9)) + 1
            for q in (_EDGE_QUANTILES, _TURN_ON_QUANTILES)
        )
        knots = np.unique(np.r_[np.flatnonzero(by_y)[0], edge, turn_on])
        return cls(
            y_edges,
            _limits(y_edges, by_y, by_x, location, scale),
            knots,
            int(np.searchsorted(knots, edge[-1])),
        )

    def ramps(self, y: Floats) -> Floats:
        """Return the basis of log a, along a last axis: each column rises from −1 to 0 between two
        knots.
        """
        knots = self.y_edges[self.knots]
        return np.clip((y[..., None] - knots[1:]) / np.diff(knots), -1, 0)

    def __call__(self, y: Floats, coefficients: Floats) -> Floats:
        low, high = self.y_edges[list(self.limits)]
        return np.where((low <= y) & (y <= high), np.exp(self.ramps(y) @ coefficients), 0)


def _limits(
    y_edges: Floats, by_y: Floats, by_x: Floats, location: Floats, scale: Floats
) -> tuple[int, int]:
    """Return the edges beyond which nothing is measured although a Gaussian about the trend expects
    it.
    """
    first, last = np.flatnonzero(by_y)[[0, -1]].tolist()
    expected = by_x @ ndtr(
        (y_edges[[first, last + 1]] - location[:, None]) / scale[:, None] * [1, -1]
    )
    # A tail that ends while it is still well filled is cut too, however far out that is.
    below, above = np.maximum(expected, by_y[[first, last]] / 2) > _ABSENT
    return first if below else 0, last + 1 if above else len(by_y)


BENDS = 6
"""So many smooth functions of x along which the shape may drift, beyond a line."""
_LEAST_BLUR = 0.01  # in units of s; too small to matter, and large enough to divide by
_ROUNDING = 1e-14  # of a difference of two probabilities


class Coefficients(NamedTuple):
    """The coefficients are named by the part of the model that they belong to."""

    trend: Floats
    fixed: Floats
    drifting: Floats
    accepting: Floats


@dataclass(frozen=True, eq=False)
class KernelModel:
    """The model has a trend, a shape, its drift and an acceptance.

    The trend's own coefficients only place the cells, and start the fit.
    """

    trend: LocationScaleCurve
    shape: ResidualDensity
    drift: Callable[[Floats], Floats]
    """The line and the bends along which the shape drifts, as [x, 1 + BENDS]."""
    acceptance: Acceptance

    @cached_property
    def blocks(self) -> dict[str, Block]:
        """The coefficients in order, grouped by their penalty."""
        acceptance = self.acceptance
        counts = {
            "scale": 1,
            "width": 1,
            "shape": self.shape.fixed.shape[1] - 1,
            "drift": DRIFTS,
            "drift bend": BENDS * DRIFTS,
            "edge": acceptance.sharp,
            "turn-on": len(acceptance.knots) - 1 - acceptance.sharp,
        }
        blocks = self.trend.blocks() | blocks_of(counts)
        return with_least_sizes(blocks, self.trend.coordinate.e_folds, acceptance.limits[0] > 0)

    def parts(self, coefficients: Floats) -> Coefficients:
        """Return the coefficients, taken apart."""
        a = len(self.trend.coefficients)
        b = a + self.shape.fixed.shape[1]
        c = b + (1 + BENDS) * DRIFTS
        return Coefficients(
            coefficients[:a],
            coefficients[a:b],
            coefficients[b:c].reshape(-1, DRIFTS),
            coefficients[c:],
        )

    def trend_at(self, coefficients: Floats) -> LocationScaleCurve:
        """Return the location and scale at these coefficients."""
        return replace(self.trend, coefficients=self.parts(coefficients).trend)

    def masses(self, drift: Floats, parts: Coefficients) -> Floats:
        """Return the shape's probability in each node of z, for each row of ``drift``."""
        shape = self.shape
        return shape.masses(
            shape.gaussian + shape.fixed @ parts.fixed + drift @ parts.drifting @ shape.drifting.T
        )

    def partition(self, boxes: Boxes) -> Floats:
        """Return each box's edges from one limit of y to the other, as [row, edge].

        They follow the trend, on the fine grid, and include the acceptance's knots.
        """
        grid, z = self.acceptance.y_edges, self.shape.cell_edges
        location, scale = self.trend(boxes.x)
        wanted = location[:, None] + scale[:, None] * z + boxes.blur[:, None] * np.tanh(z)
        nearest = np.searchsorted((grid[1:] + grid[:-1]) / 2, wanted)
        # Knots that no event of the row can reach would only add empty cells.
        reach = (
            grid.take(nearest[:, :1] - 1, mode="clip"),
            grid.take(nearest[:, -1:] + 1, mode="clip"),
        )
        fixed = np.clip(grid[self.acceptance.knots], *reach)
        limits = grid[list(self.acceptance.limits)]
        edges = np.hstack([grid[nearest], fixed, np.tile(limits, (len(wanted), 1))])
        return distinct_edges(np.clip(edges, *limits))

    def partition_with(self, breaks: Floats, boxes: Boxes, coefficients: Floats) -> Floats:
        """Return the `partition`, also cut at those of the ``breaks`` that the shape reaches with
        these coefficients.
        """
        own, (location, scale) = self.partition(boxes), self.trend_at(coefficients)(boxes.x)
        reach = (
            location[:, None]
            + scale[:, None] * self.shape.edges[[0, -1]]
            + (scale + boxes.blur)[:, None] * [-1, 1]
        )
        reached = np.clip(breaks, reach[:, :1], reach[:, 1:])
        return distinct_edges(np.hstack([own, np.clip(reached, own[:, :1], own[:, -1:])]))


class Predictor:
    """A predictor gives P(cell | row) as a function of the coefficients, for given rows and cells.

    Parameters
    ----------
    model
        The parts of the model.
    boxes
        The rows.
    edges
        Of each row's cells in y, as [row, edge]. Cells of no width get no probability.
    floor
        Added to each cell's probability, so that its logarithm is finite.
    """

    def __init__(
        self, model: KernelModel, boxes: Boxes, edges: Floats, floor: float = _ROUNDING
    ) -> None:
        self.model, self.boxes, self.edges, self.floor = model, boxes, edges, floor
        self.designs, self.drift = model.trend.designs(boxes.x), model.drift(boxes.x)
        self.ramps = model.acceptance.ramps((edges[:, 1:] + edges[:, :-1]) / 2)
        self.wide = np.diff(edges) > 0

    def __call__(self, coefficients: Floats) -> "KernelPrediction":
        """Return p ∝ a(the cell's centre) × [P(below its upper edge) − P(below its lower edge) +
        floor].
        """
        model, parts = self.model, self.model.parts(coefficients)
        location, scale = model.trend.at(self.designs, parts.trend)
        z, blur = (
            (self.edges - location[:, None]) / scale[:, None],
            np.maximum(self.boxes.blur / scale, _LEAST_BLUR),
        )
        smeared = model.shape.smeared(model.masses(self.drift, parts), z, blur)
        within = np.maximum(np.diff(smeared.below), 0) + self.floor
        accepted = within * np.exp(self.ramps @ parts.accepting) * self.wide
        return KernelPrediction(
            self, smeared, scale, within, accepted / accepted.sum(1, keepdims=True)
        )

    @cached_property
    def terms(self) -> list[Term]:
        """How a row's local parameters follow from the coefficients: m, log s, b, the drift, and
        log a.
        """
        same = np.ones((len(self.edges), 1))
        fixed, ramps = self.model.shape.fixed.shape[1], self.ramps.shape[-1]
        return terms(
            (self.designs[0], 1),
            (self.designs[1], 1),
            (same, fixed),
            (self.drift, DRIFTS),
            (same, ramps),
        )


@dataclass(frozen=True, eq=False)
class KernelPrediction:
    """A prediction has the probabilities at some coefficients, as [row, cell], with what their
    derivatives need.
    """

    predictor: Predictor
    smeared: Smeared
    scale: Floats
    within: Floats
    """The probabilities before the acceptance."""
    probabilities: Floats

    def jacobian(self) -> Jacobian:
        """Return the Jacobian of log p.

        For p = q / Σq it is ∂log q less the row's mean of that, weighted by p.
        """
        smeared, shape, ramps = self.smeared, self.predictor.model.shape, self.predictor.ramps
        by_shape = smeared.by_log_density(np.hstack([shape.fixed, shape.drifting]))
        smearing = 2 + by_shape.shape[-1]
        # Filled in place, as copies of so large an array would take longer than the arithmetic.
        local = np.empty((*self.within.shape, smearing + ramps.shape[-1]))
        local[..., 0] = np.diff(smeared.by_location) / self.scale[:, None]
        local[..., 1] = np.diff(smeared.by_log_scale)
        np.subtract(by_shape[:, 1:], by_shape[:, :-1], out=local[..., 2:smearing])
        local[..., :smearing] *= 1 / self.within[..., None]
        local[..., smearing:] = ramps
        local -= self.probabilities[:, None] @ local
        return Jacobian(local, self.predictor.terms)
