"""The binned likelihood of what becomes of an event: it is measured in some cell, or it is lost.

The kernel's model gives p for the cells between its limits, and for the two tails beyond them. Then

    P(cell) = p(cell) / Z,    P(lost) = [c₋ p(lower tail) + c₊ p(upper tail) + o(x)] / Z,

where Z makes them sum to 1, and o are the odds of being missed. The factors c are 1 unless the
events show otherwise, as they do where a sample was cut at the edge of the histogram. So the lost
events count towards the kernel as far as the tails explain them, and towards the efficiency beyond
that.

A row's probabilities are the mean of its nodes', weighted by their events.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from unsmear.estimators.spline.binned.sample import Layout, SliceSample
from unsmear.estimators.spline.cells import Boxes
from unsmear.estimators.spline.fine_fit import UNEXPECTED, ShapeBasis
from unsmear.estimators.spline.model import KernelModel, KernelPrediction, Predictor
from unsmear.estimators.spline.priors import blocks_of
from unsmear.histograms.sumw import non_negative
from unsmear.numerics.arrays import Floats, Ints, first_of_each, ratio, shares_within, sum_by
from unsmear.numerics.jacobian import Jacobian, terms
from unsmear.numerics.penalised import Block

_FAR = 1e100  # for infinity, whose midpoint with another edge is of no use


@dataclass(frozen=True, eq=False)
class OutcomeModel:
    """An outcome model has one slice's kernel, and its odds of a miss."""

    kernel: KernelModel
    curve: ShapeBasis
    """The line and the bends of log o."""
    steps: Floats
    """The true values at which log o steps."""

    def odds(self, x: Floats) -> Floats:
        """Return the basis of log o."""
        return np.column_stack([np.ones(len(x)), self.curve(x), x[:, None] > self.steps])

    def of_kernel(self, coefficients: Floats) -> Floats:
        """Return the kernel's own among the coefficients."""
        return coefficients[: sum(block.count for block in self.kernel.blocks.values())]

    @property
    def loss_blocks(self) -> dict[str, Block]:
        """The blocks of log c and log o. They follow the kernel's own."""
        bends = self.curve(np.zeros(1)).shape[1] - 1
        counts = {"tails": 2, "misses": 1, "misses slope": 1, "misses bend": bends}
        return blocks_of(counts | {"misses steps": len(self.steps)})


class OutcomePredictor:
    """The predictor gives the outcomes' probabilities as a function of the coefficients, for
    ``edges`` of y as [box, edge].
    """

    def __init__(
        self, model: OutcomeModel, boxes: Boxes, edges: Floats, floor: float = 1e-14
    ) -> None:
        far = np.full((len(edges), 1), _FAR)
        self.kernel = Predictor(model.kernel, boxes, np.hstack([-far, edges, far]), floor)
        self.odds = model.odds(boxes.x)

    def __call__(self, coefficients: Floats) -> "CellProbabilities":
        of_kernel, tails, of_odds = np.split(
            coefficients, [-2 - self.odds.shape[1], -self.odds.shape[1]]
        )
        prediction = self.kernel(of_kernel)
        p = prediction.probabilities
        lost = np.column_stack([p[:, [0, -1]] * np.exp(tails), np.exp(self.odds @ of_odds)])
        weights = np.column_stack([p[:, 1:-1], lost.sum(1)])
        return CellProbabilities(
            self, prediction, lost / weights[:, -1:], weights / weights.sum(1, keepdims=True)
        )


@dataclass(frozen=True, eq=False)
class CellProbabilities:
    """These are the outcomes' probabilities at some coefficients, with their Jacobian."""

    predictor: OutcomePredictor
    prediction: KernelPrediction
    causes: Floats
    """The shares of the lower tail, the upper tail and the misses among the lost, as [box, 3]."""
    probabilities: Floats
    """The probabilities as [box, outcome]: each cell, and last "lost"."""

    @cached_property
    def jacobian(self) -> Jacobian:
        """The Jacobian of log P.

        For P = q / Σq it is ∂log q less the mean of that, weighted by P.
        """
        kernel = self.prediction.jacobian()
        of_tails = self.causes[:, None, :2] @ kernel.local[:, [0, -1]]
        local = np.zeros((*self.probabilities.shape, kernel.local.shape[2] + 3))
        local[:, :-1, :-3], local[:, -1:, :-3], local[:, -1, -3:] = (
            kernel.local[:, 1:-1],
            of_tails,
            self.causes,
        )
        parts = [
            (term.design, term.parameters.stop - term.parameters.start) for term in kernel.terms
        ]
        parts += [(np.ones((len(local), 1)), 2), (self.predictor.odds, 1)]
        return Jacobian(local - self.probabilities[:, None] @ local, terms(*parts))


@dataclass(frozen=True, eq=False)
class RowCounts:
    """The counts are a slice's events in rows, each with its own cells in y."""

    edges: Floats
    """The edges in y, as [row, edge]."""
    row: Ints
    cell: Ints
    """The cell that, with ``row``, places each of the sample's pairs."""
    counts: Floats
    """The events as [row, outcome]: each cell, and last "lost"."""

    @classmethod
    def of(cls, sample: SliceSample, layout: Layout, model: OutcomeModel) -> "RowCounts":
        edges, y_edges = model.kernel.partition(layout.row_boxes), model.kernel.acceptance.y_edges
        low, high = model.kernel.acceptance.limits
        row, cells = layout.row_of_cell[sample.pairs.cell], edges.shape[1] - 1
        keys = np.arange(layout.rows)[:, None] * len(y_edges) + np.searchsorted(y_edges, edges)
        # Events that have crossed a threshold, in a variation or into another slice, count as just
        # within it.
        column = sample.pairs.column.clip(low, high - 1)
        cell = (
            np.searchsorted(keys.ravel(), row * len(y_edges) + column, "right")
            - 1
            - row * (cells + 1)
        )
        shapes = sum_by(row * cells + cell, sample.pair_events, layout.rows * cells).reshape(
            layout.rows, cells
        )
        if (shapes < 0).any():
            shapes = np.array([non_negative(each) for each in shapes])
        # The detector-level weights give a row's shape, and the particle-level ones its balance
        # with the lost events.
        matched, lost = (
            non_negative(layout.by_row(sums.values / sample.unit))
            for sums in (sample.matched.truth, sample.lost)
        )
        return cls(
            edges,
            row,
            cell,
            np.column_stack([shapes * ratio(matched, shapes.sum(1))[:, None], lost]),
        )


class RowLikelihood:
    """The likelihood is Σ n log P over the rows that have events, as a function of the
    coefficients.

    Parameters
    ----------
    events
        The spectrum at each point, in events.
    floor
        Added to each cell's probability, so that a lone outlier cannot bend the whole shape.
    """

    def __init__(
        self, model: OutcomeModel, layout: Layout, table: RowCounts, events: Floats, floor: float
    ) -> None:
        nodes, filled = layout.nodes(events), np.asarray(table.counts.any(1))
        used = np.flatnonzero(filled[nodes.row])
        self.counts, self.row = table.counts[filled], (filled.cumsum() - 1)[nodes.row[used]]
        self.keys = np.flatnonzero(np.repeat(filled, table.counts.shape[1]))
        self.shares = shares_within(self.row, nodes.spectrum[used])
        self.predict = OutcomePredictor(
            model, nodes.boxes.at(used), table.edges[nodes.row[used]], floor
        )
        self.starts, self.alone = first_of_each(self.row), (np.bincount(self.row) == 1)[self.row]

    def __call__(self, coefficients: Floats) -> "RowScore":
        outcomes = self.predict(coefficients)
        parts = self.shares[:, None] * outcomes.probabilities
        probabilities = np.add.reduceat(parts, self.starts)
        return RowScore(self, outcomes, probabilities, ratio(parts, probabilities[self.row]))


@dataclass(frozen=True, eq=False)
class RowScore:
    """A score with J = ∂log P has the gradient Jᵀn and Fisher's information Jᵀ diag(μ) J, for the
    expected counts μ.
    """

    rows: RowLikelihood
    outcomes: CellProbabilities
    probabilities: Floats
    origins: Floats
    """Each node's part in its row's probability of each outcome. A row's J is the nodes', weighted
    by these.
    """

    @property
    def value(self) -> float:
        counts = self.rows.counts
        return float(counts[counts > 0] @ np.log(self.probabilities[counts > 0]))

    @property
    def variances(self) -> Floats:
        return np.ravel(self.rows.counts.sum(1, keepdims=True) * self.probabilities)

    @property
    def residual(self) -> Floats:
        return self.rows.counts.ravel() - self.variances

    @property
    def keys(self) -> Ints:
        return self.rows.keys

    @cached_property
    def gradient(self) -> Floats:
        return self.outcomes.jacobian.transposed_times(
            self.rows.counts[self.rows.row] * self.origins
        )

    @property
    def information(self) -> Floats:
        rows, jacobian = self.rows, self.outcomes.jacobian
        weights = np.maximum(self.variances.reshape(rows.counts.shape), rows.counts / UNEXPECTED)
        information = jacobian.gram(weights[rows.row] * rows.alone[:, None])
        if rows.alone.all():
            return information
        # Only rows of several nodes need J multiplied out.
        shared = np.flatnonzero(~rows.alone)
        local = (
            jacobian.local[shared] * (self.origins * np.sqrt(weights[rows.row]))[shared, :, None]
        )
        summed = _summed(
            local,
            [(term.design[shared], term.parameters) for term in jacobian.terms],
            rows.row[shared],
        )
        return np.asarray(information + summed.T @ summed)


def _summed(local: Floats, terms: Sequence[tuple[Floats, slice]], row: Ints) -> Floats:
    """Return the Jacobian summed over the nodes of each row, as [row and outcome, coefficient]."""
    parts = [design[:, None, :, None] * local[:, :, None, own] for design, own in terms]
    full = np.concatenate([part.reshape(*local.shape[:2], -1) for part in parts], 2)
    return np.add.reduceat(full, first_of_each(row)).reshape(-1, full.shape[2])
