"""A slice's true spectrum within its cells: a smooth curve whose sums over the cells follow their
counts.

Its logarithm is a line in the coordinate, a penalised spline, and any steps at the cells' edges
that the events demand. The likelihood is Poisson's, for the sum of the curve over each cell.
"""

from dataclasses import dataclass, replace

import numpy as np

from unsmear.estimators.spline.binned.sample import Points, SliceSample
from unsmear.histograms.sumw import non_negative
from unsmear.numerics import penalised
from unsmear.numerics.arrays import Floats, shares_within
from unsmear.numerics.bspline import Coordinate, following, penalised_basis
from unsmear.numerics.curves import own_share
from unsmear.numerics.glm import KNOTS, curve_blocks, likeliest_step, rough_coefficients, with_steps
from unsmear.numerics.penalised import Derivatives, Fit, LinearScore, dispersion_between
from unsmear.numerics.refit import Excess, refit


@dataclass(frozen=True, eq=False)
class SummedPoisson:
    """These counts' means are sums of exp(offset + design @ coefficients) over the points of each
    cell.
    """

    points: Points
    counts: Floats
    offset: Floats
    design: Floats

    def expected(self, coefficients: Floats) -> Floats:
        return np.exp(self.offset + self.design @ coefficients)

    def __call__(self, coefficients: Floats) -> LinearScore:
        """Return the score.

        A cell's log mean changes like the mean of the design over its events.
        """
        expected = self.expected(coefficients)
        sums = self.points.by_cell(expected) + 1e-300
        design = self.points.by_cell(expected[:, None] * self.design) / sums[:, None]
        return LinearScore(
            design, float(self.counts @ np.log(sums) - sums.sum()), self.counts - sums, sums
        )

    def fit(self, start: Floats) -> Fit:
        def model(coefficients: Floats) -> tuple[float, Derivatives]:
            score = self(coefficients)
            return score.value, lambda: (score.gradient, score.information)

        return penalised.fit(model, curve_blocks(KNOTS, len(start) - 2 - KNOTS), start)


@dataclass(frozen=True, eq=False)
class Spectrum:
    """A spectrum has the weight of true events at each point."""

    model: SummedPoisson
    fit: Fit
    smooth: Floats
    counted: Floats
    """Each cell's own weight, shared out as the curve is."""
    own: Floats
    """How far each cell's own weight is trusted."""

    @classmethod
    def of(cls, sample: SliceSample, points: Points, coordinate: Coordinate) -> "Spectrum":
        model, start = _smooth_model(sample, points, coordinate)
        model, fit = with_steps((model, model.fit(start)), _stepped, lambda pair: pair[1].evidence)
        return cls._at(
            sample,
            model,
            fit,
            own_share(model.counts, points.by_cell(model.expected(fit.coefficients))),
        )

    def refitted(self, sample: SliceSample) -> "Spectrum":
        """Return the spectrum of a variation's events, with these knots, steps and penalties if it
        can be reached from here.
        """
        model = replace(self.model, counts=sample.events(sample.total.values))
        nominal = self.model(self.fit.coefficients)

        def excess(coefficients: Floats) -> Excess:
            varied = model(coefficients)
            return Excess(
                varied.gradient - nominal.gradient, dispersion_between([nominal], [varied])
            )

        fit = refit(self.fit, excess) or model.fit(self.fit.coefficients)
        return self._at(sample, model, fit, self.own)

    @classmethod
    def _at(cls, sample: SliceSample, model: SummedPoisson, fit: Fit, own: Floats) -> "Spectrum":
        cell = model.points.cell
        smooth = model.expected(fit.coefficients) * sample.unit[cell]
        return cls(
            model,
            fit,
            smooth,
            non_negative(sample.total.values)[cell] * shares_within(cell, smooth),
            own,
        )

    @property
    def points(self) -> Points:
        return self.model.points

    @property
    def modes(self) -> Floats:
        """The one-sigma changes of the smooth weights, as [point, mode]."""
        return np.asarray(self.smooth[:, None] * (self.model.design @ self.fit.errors))

    def mixed(self, own: Floats | None = None) -> Floats:
        """Return the spectrum with the cells' own weights as far as they are trusted, or as far as
        is asked.
        """
        share = (self.own if own is None else own)[self.points.cell]
        return share * self.counted + (1 - share) * self.smooth


def _smooth_model(
    sample: SliceSample, points: Points, coordinate: Coordinate
) -> tuple[SummedPoisson, Floats]:
    """Return the model without steps, and a start, from least squares on the logarithms of the
    counts.

    Empty cells get half an event.
    """
    counts, u = sample.events(sample.total.values), coordinate(points.x)
    exposure = points.widths / sample.unit[points.cell]
    even, trust = shares_within(points.cell, points.widths), counts + 0.5
    rough = np.log(trust / points.by_cell(exposure))
    level = np.average(rough, weights=trust)
    bends = penalised_basis(
        following(u, counts[points.cell] * even, KNOTS), 2, u, trust[points.cell] * even, 1.0
    )
    design = np.column_stack([u, np.ones(len(u)), bends(u)])
    start = rough_coefficients(points.by_cell(even[:, None] * design), rough - level, trust)
    return SummedPoisson(points, counts, level + np.log(exposure), design), start


def _stepped(best: tuple[SummedPoisson, Fit]) -> tuple[SummedPoisson, Fit] | None:
    model, fit = best
    score = model(fit.coefficients)
    step = likeliest_step(score.residual, score.variances, score.design @ fit.spread)
    if step is None:
        return None
    stepped = replace(model, design=np.column_stack([model.design, model.points.cell > step]))
    return stepped, stepped.fit(np.append(fit.coefficients, 0.0))
