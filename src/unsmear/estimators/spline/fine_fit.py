"""The spline's fit to events in one dimension, and to their systematic variations.

A variation keeps the nominal's cells, knots and penalties. Small shifts must come out linear, so
nothing in its fit jumps when one event crosses the edge of a cell.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from unsmear.estimators.resolution import LocationScaleCurve
from unsmear.estimators.sample import Cells, FineSample
from unsmear.estimators.spline.cells import Boxes, Rows
from unsmear.estimators.spline.kernel import SplineKernel, Stretch
from unsmear.estimators.spline.model import BENDS, Acceptance, KernelModel, Predictor
from unsmear.estimators.spline.shape import ResidualDensity
from unsmear.numerics import penalised
from unsmear.numerics.arrays import Floats, Ints, ratio, sum_by
from unsmear.numerics.bspline import Basis, Coordinate, following, penalised_basis
from unsmear.numerics.jacobian import Jacobian
from unsmear.numerics.penalised import Derivatives, Fit
from unsmear.numerics.refit import Excess, refit

_DRIFT_KNOTS = 12
# The drift is this much stiffer where events are few, so a sparse tail keeps its neighbours' shape.
_STIFFENING = 3.0
# Half an event is spread over all cells. In a larger sample, so little would leave cliffs in the
# likelihood.
_STRAY_EVENTS, _MOST_EVENTS = 0.5, 1e6
UNEXPECTED = 4.0
"""A cell's information is at least its count over this, which bounds the step that it asks for."""


@dataclass(frozen=True, eq=False)
class ShapeBasis:
    """This basis has the functions of x along which the shape may change: a line in the coordinate,
    and its smoothest bends.
    """

    coordinate: Coordinate
    middle: float
    bends: Basis

    @classmethod
    def of(cls, coordinate: Coordinate, x: Floats, events: Floats) -> "ShapeBasis":
        """Return the basis for so many events at each x, over which each function averages 0."""
        u = coordinate(x)
        bends = penalised_basis(
            following(u, events, _DRIFT_KNOTS), 2, u, events, stiffening=_STIFFENING, keep=BENDS
        )
        return cls(coordinate, float(np.average(u, weights=events)), bends)

    def __call__(self, x: Floats) -> Floats:
        u = self.coordinate(x)
        return np.column_stack([u - self.middle, self.bends(u)])


def build_model(
    sample: FineSample, events: Cells, trend: LocationScaleCurve, location: Floats, scale: Floats
) -> KernelModel:
    """Return the model whose knots suit these events, about a trend with that location and scale in
    each truth cell.
    """
    z = (sample.y[events.column] - location[events.row]) / scale[events.row]
    by_x, by_y = (
        sum_by(events.row, events.weight, len(sample.x)),
        sum_by(events.column, events.weight, len(sample.y)),
    )
    return KernelModel(
        trend,
        ResidualDensity.of(z, events.weight),
        ShapeBasis.of(sample.coordinate, sample.x[sample.support], by_x[sample.support]),
        Acceptance.of(sample.y_edges, by_y, by_x, location, scale),
    )


def events_below(events: Cells, row_of_cell: Ints, edges: int) -> Floats:
    """Return the events below each of the fine edges of y, as [row, edge]."""
    rows = row_of_cell[-1] + 1
    by_cell = sum_by(
        row_of_cell[events.row] * edges + events.column + 1, events.weight, rows * edges
    )
    return by_cell.reshape(rows, edges).cumsum(1)


def stray_chance(shape: ResidualDensity, events: float) -> float:
    """Return what to add to each cell's probability, so that an outlier cannot bend the shape."""
    return _STRAY_EVENTS / min(events, _MOST_EVENTS) / len(shape.cell_edges)


def predictor_for(model: KernelModel, boxes: Boxes, events: float) -> Predictor:
    """Return the predictor with which so many events are fitted."""
    return Predictor(model, boxes, model.partition(boxes), stray_chance(model.shape, events))


def fit_model(model: KernelModel, boxes: Boxes, below: Floats) -> Fit:
    """Maximise the penalised multinomial log likelihood Σ n log p, given the `events_below` of each
    box.

    Its gradient is Jᵀ(n − μ) and Fisher's information Jᵀ diag(μ) J, for J = ∂log p and the expected
    counts μ.
    """
    filled = np.flatnonzero(below[:, -1])
    predict = predictor_for(model, boxes.at(filled), float(below[:, -1].sum()))
    counts = np.diff(
        below[filled[:, None], np.searchsorted(model.acceptance.y_edges, predict.edges)]
    )
    seen = counts > 0

    def likelihood(coefficients: Floats) -> tuple[float, Derivatives]:
        prediction = predict(coefficients)

        def derivatives() -> tuple[Floats, Floats]:
            jacobian, expected = (
                prediction.jacobian(),
                counts.sum(1, keepdims=True) * prediction.probabilities,
            )
            return jacobian.transposed_times(counts - expected), jacobian.gram(
                np.maximum(expected, counts / UNEXPECTED)
            )

        return float(counts[seen] @ np.log(prediction.probabilities[seen])), derivatives

    start = np.r_[model.trend.coefficients, heavy_start(model.shape)]
    zeros = sum(block.count for block in model.blocks.values()) - len(start)
    return penalised.fit(likelihood, model.blocks, np.pad(start, (0, zeros)), float(counts.sum()))


def heavy_start(shape: ResidualDensity) -> Floats:
    """Return the shape's coefficients for tails heavy enough that every event pulls on the fit.

    They are matched by least squares, with a little weight in the tails and a slight ridge.
    """
    root = np.sqrt(shape.typical) + 0.01
    columns = np.column_stack([shape.fixed, np.ones(len(root))]) * root[:, None]
    target = columns.T @ ((shape.heavy - shape.gaussian) * root)
    return np.linalg.solve(columns.T @ columns + 1e-4 * np.eye(len(target)), target)[:-1]


_STRAY = 0.005  # the share of the events that may trail below a threshold
# The share that locates it: enough for a small move to show, and few enough that the density is
# level.
_NEAR = 0.1


@dataclass(frozen=True, eq=False)
class NominalKernel:
    """The nominal kernel comes with all that its fit chose."""

    kernel: SplineKernel
    sample: FineSample
    rows: Rows
    boxes: Boxes

    def varied(self, sample: FineSample) -> SplineKernel | None:
        """Return the kernel of a variation; None if it is too far from this one.

        It solves Jᵀ(n − μ) = the penalty's gradient, as the nominal does, but with the nominal's J
        = ∂log p. That is unbiased, as precise to first order, and needs no new derivatives.
        """
        events = sample.events(sample.signed_cells)
        events = events._replace(
            weight=events.weight * ratio(self._events.weight.sum(), events.weight.sum())
        )
        stretch = moved_thresholds(
            self.kernel.model.acceptance, self._by_y(self._events), self._by_y(events)
        )
        counts = self._counts(events, stretch)
        totals = counts.sum(1, keepdims=True)

        def excess(coefficients: Floats) -> Excess:
            residual = counts - totals * self._predict(coefficients).probabilities - self._residual
            return Excess(
                self._jacobian.transposed_times(residual), float((residual**2).sum() / totals.sum())
            )

        fit = refit(self.kernel.fit, excess)
        return replace(self.kernel, fit=fit, stretch=stretch) if fit else None

    @cached_property
    def _events(self) -> Cells:
        return self.sample.events(self.sample.signed_cells)

    @cached_property
    def _span(self) -> slice:
        """The rows of the support: a variation may have events in those where the nominal has
        none.
        """
        first, last = self.rows.of_cell[self.sample.support][[0, -1]]
        return slice(first, last + 1)

    @cached_property
    def _predict(self) -> Predictor:
        return predictor_for(
            self.kernel.model, self.boxes.at(self._span), float(self._events.weight.sum())
        )

    @cached_property
    def _jacobian(self) -> Jacobian:
        return self._predict(self.kernel.fit.coefficients).jacobian()

    @cached_property
    def _residual(self) -> Floats:
        counts = self._counts(self._events, Stretch())
        return np.asarray(
            counts
            - counts.sum(1, keepdims=True)
            * self._predict(self.kernel.fit.coefficients).probabilities
        )

    def _by_y(self, events: Cells) -> Floats:
        return sum_by(events.column, events.weight, len(self.sample.y))

    def _counts(self, events: Cells, stretch: Stretch) -> Floats:
        row = self.rows.of_cell[events.row] - self._span.start
        return shared_counts(events._replace(row=row), stretch(self.sample.y), self._predict.edges)


def shared_counts(events: Cells, y: Floats, edges: Floats) -> Floats:
    """Return the events in each cell, as [row, cell], with each shared between the two nearest
    centres by its distance.

    So a shift shows in the counts wherever events cross an edge of the fine grid, and not only of
    these cells. With G(c) = Σ max(c − y, 0), the events up to a cell are the slope of G from its
    centre to the next.
    """
    rows, origin = np.arange(len(edges))[:, None], y[len(y) // 2]
    centres = (edges[:, 1:] + edges[:, :-1]) / 2 - origin
    place = events.row * (len(y) + 1) + events.column + 1
    by_cell = sum_by(place, events.weight, len(rows) * (len(y) + 1)).reshape(len(rows), -1)
    running, moment = by_cell.cumsum(1), (by_cell * np.r_[0, y - origin]).cumsum(1)
    below = np.searchsorted(y - origin, centres)
    area = centres * running[rows, below] - moment[rows, below]
    totals = running[:, -1:]
    inner = np.where(np.diff(edges)[:, 1:] > 0, ratio(np.diff(area), np.diff(centres)), totals)
    return np.diff(inner, prepend=0, append=totals)


def moved_thresholds(acceptance: Acceptance, nominal: Floats, varied: Floats) -> Stretch:
    """Return what takes a variation's sharp thresholds to the nominal's, from the events in each
    measured cell.

    An energy scale that is applied after a cut moves the cut too. The fitted location takes back
    the rest.
    """
    edges, (low, high) = acceptance.y_edges, acceptance.limits
    cut, ends = np.array([low > 0, high < len(nominal)]), edges[[low, high]]
    if not cut.any():
        return Stretch()
    lower = _move(edges, nominal, varied) if cut[0] else None
    upper = -_move(-edges[::-1], nominal[::-1], varied[::-1]) if cut[1] else lower
    moved = ends + np.array([upper if lower is None else lower, upper])
    slope = float(np.ptp(ends) / np.ptp(moved))
    first, last = np.flatnonzero((nominal != 0) | (varied != 0))[[0, -1]]
    within = np.where(cut, edges[[first, last + 1]], [-np.inf, np.inf])
    return Stretch(float(ends[0] - slope * moved[0]), slope, (within[0], within[1]))


def _move(edges: Floats, nominal: Floats, varied: Floats) -> float:
    """Return how far a lower threshold moved, within a cell or beyond.

    It lies N / f below an edge just above it, for N events below that edge and the density f there.
    That is averaged over a few edges, as only the events that cross one tell of a small move.
    """
    ranks = np.abs(nominal).cumsum() / np.abs(nominal).sum()
    start = max(int(np.searchsorted(ranks, _STRAY)), int(np.flatnonzero(varied)[0])) + 1
    span = max(int(np.searchsorted(ranks, _STRAY + _NEAR)) + 1 - start, 2)
    at = np.arange(start, start + span).clip(max=len(nominal) - 1)
    above = (at + span).clip(max=len(nominal))

    def depth(counts: Floats) -> float:
        below = np.r_[0, counts.cumsum()]
        return float(
            ratio(below[at].sum(), np.sum((below[above] - below[at]) / (edges[above] - edges[at])))
        )

    return depth(nominal) - depth(varied)
