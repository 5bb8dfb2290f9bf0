"""Smooth curves through cells, as generalised linear models.

A curve is a line, a penalised spline, and any steps that the events demand.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import TypeVar

import numpy as np
from scipy.special import expit

from unsmear.numerics import penalised
from unsmear.numerics.arrays import Floats, Ints, ratio
from unsmear.numerics.bspline import following, penalised_basis
from unsmear.numerics.penalised import Block, Derivatives, Fit, Likelihood, LinearScore
from unsmear.numerics.refit import Excess, refit

_Derived = tuple[float, Floats, Floats]
_HALF = 0.5  # of an event, which gives an empty cell a finite logarithm


@dataclass(frozen=True, eq=False)
class Family:
    """A family holds the data in each cell, and their likelihood."""

    likelihood: Callable[[Floats], _Derived]
    """The log likelihood, and each cell's derivative and information, from the predictor."""
    events: Floats
    rough: Floats
    """The predictor that each cell would give alone."""
    trust: Floats
    """The inverse variance of ``rough``."""


def poisson(counts: Floats, offset: Floats) -> Family:
    """Return the family of counts whose mean is exp(predictor + offset)."""
    likelihood = partial(_poisson, counts, offset)
    return Family(likelihood, counts, np.log(counts + _HALF) - offset, counts + _HALF)


def _poisson(counts: Floats, offset: Floats, predictor: Floats) -> _Derived:
    expected = np.exp(predictor + offset)
    return float(counts @ predictor - expected.sum()), counts - expected, expected


def binomial(passed: Floats, failed: Floats) -> Family:
    """Return the family of events that pass with the probability 1 / (1 + exp(−predictor))."""
    trials = passed + failed
    likelihood = partial(_binomial, passed, trials)
    rough = np.log((passed + _HALF) / (failed + _HALF))
    return Family(likelihood, trials, rough, 1 / (1 / (passed + _HALF) + 1 / (failed + _HALF)))


def _binomial(passed: Floats, trials: Floats, predictor: Floats) -> _Derived:
    chance = expit(predictor)
    value = passed @ predictor - trials @ np.logaddexp(0, predictor)
    return float(value), passed - trials * chance, trials * chance * (1 - chance)


def normal(sums: Floats, events: Floats, variance: Floats) -> Family:
    """Return the family of sums over so many events of a quantity whose mean is the predictor, with
    this variance for one event.
    """
    likelihood = partial(_normal, sums, events, variance)
    return Family(likelihood, events, ratio(sums, events), (events + _HALF) / variance)


def _normal(sums: Floats, events: Floats, variance: Floats, predictor: Floats) -> _Derived:
    value = (predictor * (sums - events * predictor / 2)) @ (1 / variance)
    return float(value), (sums - events * predictor) / variance, events / variance


def linear_likelihood(design: Floats, family: Family, keys: Ints | None = None) -> Likelihood:
    """Return the likelihood of a family whose predictor is ``design @ coefficients``."""
    return partial(_linear_score, design, family, keys)


def _linear_score(design: Floats, family: Family, keys: Ints | None, at: Floats) -> LinearScore:
    return LinearScore(design, *family.likelihood(design @ at), keys)


T = TypeVar("T")

KNOTS, _MOST_STEPS = 28, 8
_LINE, _STEP = 30.0, 5.0  # sizes of priors that are too wide to matter, on a logarithmic scale
_STEP_SCORE = 9.0  # three standard deviations, below which a step is not worth a fit
_STEP_EVIDENCE = 6.0  # high, because a step is looked for at every one of some hundred edges
# In a variation's difference from the nominal: 4.5 sigma, even if the two share no events.
_NEW_STEP_SCORE = 40.0


@dataclass(frozen=True, eq=False)
class CurveFit:
    """A fitted curve has the linear predictor ``level + design @ coefficients``."""

    level: float
    design: Floats
    fit: Fit
    residual: Floats
    information: Floats

    @classmethod
    def at(cls, level: float, design: Floats, fit: Fit, family: Family) -> "CurveFit":
        """Return the fitted curve, with the family's residuals there."""
        return cls(level, design, fit, *family.likelihood(level + design @ fit.coefficients)[1:])

    @property
    def predictor(self) -> Floats:
        """The linear predictor in each cell."""
        return self.level + self.design @ self.fit.coefficients

    @property
    def steps(self) -> Ints:
        """The cells after which it steps."""
        return np.asarray((self.design[:, 2 + KNOTS :] == 0).sum(0) - 1)

    @property
    def variations(self) -> Floats:
        """The predictor's independent one-sigma changes, as [cell, variation]."""
        return self.design @ self.fit.errors


def fit_curve(
    u: Floats, family: Family, stiffening: float = 1.0, nominal: CurveFit | None = None
) -> CurveFit:
    """Fit cells at the coordinates ``u``. A variation keeps the knots, steps and penalties of
    ``nominal`` if it can.
    """
    if nominal and (held := _refitted(nominal, family)):
        return held
    bends = penalised_basis(following(u, family.events, KNOTS), 2, u, family.trust, stiffening)(u)
    smooth, level = (
        np.column_stack([u, np.ones(len(u)), bends]),
        float(np.average(family.rough, weights=family.trust)),
    )

    def fitted(design: Floats, start: Floats) -> CurveFit:
        def model(coefficients: Floats) -> tuple[float, Derivatives]:
            likelihood, residual, information = family.likelihood(level + design @ coefficients)
            return likelihood, lambda: (residual @ design, (design.T * information) @ design)

        blocks = curve_blocks(bends.shape[1], design.shape[1] - smooth.shape[1])
        return CurveFit.at(level, design, penalised.fit(model, blocks, start), family)

    def stepped(best: CurveFit) -> CurveFit | None:
        step = likeliest_step(best.residual, best.information, best.design @ best.fit.spread)
        if step is None:
            return None
        return fitted(
            np.column_stack([best.design, np.arange(len(u)) > step]),
            np.append(best.fit.coefficients, 0.0),
        )

    first = fitted(smooth, rough_coefficients(smooth, family.rough - level, family.trust))
    return with_steps(first, stepped, lambda curve: curve.fit.evidence)


def curve_blocks(bends: int, steps: int) -> dict[str, Block]:
    """Return the priors of a line and of so many bends and steps."""
    return {"line": Block(2, _LINE), "bend": Block(bends), "steps": Block(steps, _STEP)}


def rough_coefficients(design: Floats, rough: Floats, trust: Floats) -> Floats:
    """Return a start, from weighted least squares on rough values.

    A slight ridge holds what those leave open.
    """
    weighted = design.T * trust
    return np.asarray(
        np.linalg.solve(weighted @ design + 0.1 * np.eye(len(weighted)), weighted @ rough)
    )


def with_steps(best: T, stepped: Callable[[T], T | None], evidence: Callable[[T], float]) -> T:
    """Add one step after another to a fit, for as long as each gains enough evidence."""
    for _ in range(_MOST_STEPS):
        trial = stepped(best)
        if trial is None or evidence(trial) < evidence(best) + _STEP_EVIDENCE:
            break
        best = trial
    return best


def likeliest_step(
    residual: Floats, information: Floats, variations: Floats, least: float = _STEP_SCORE
) -> int | None:
    """Return the cell after which a score test most favours a step, if it does at all.

    The score is the residuals' running sum. Its variance is less what the curve absorbs, plus a
    fraction of an event.
    """
    absorbed = ((information[:, None] * variations).cumsum(0) ** 2).sum(1)
    scores = residual.cumsum() ** 2 / (np.maximum(information.cumsum() - absorbed, 0) + 0.3)
    return int(scores.argmax()) if scores.max() > least else None


def _refitted(nominal: CurveFit, family: Family) -> CurveFit | None:
    """Move the nominal's curve to other data; return None if they need a structure it lacks."""
    level, design = nominal.level, nominal.design
    # With as much information as the nominal, the penalties smooth as much.
    scale = float(ratio(nominal.information.sum(), family.likelihood(nominal.predictor)[2].sum()))

    def excess(coefficients: Floats) -> Excess:
        residual = scale * family.likelihood(level + design @ coefficients)[1] - nominal.residual
        return Excess(residual @ design, float(residual @ residual / nominal.information.sum()))

    fit = refit(nominal.fit, excess)
    if fit is None:
        return None
    varied = CurveFit.at(level, design, fit, family)
    difference = scale * varied.residual - nominal.residual
    return (
        varied
        if likeliest_step(difference, nominal.information, varied.variations, _NEW_STEP_SCORE)
        is None
        else None
    )
