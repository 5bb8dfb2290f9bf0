"""Newton's method, with Fisher scoring wherever the Hessian is no guide.

Profile-likelihood intervals.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.linalg import LinAlgError, cho_factor, cho_solve

from unsmear.histfactory.nll import Evaluation, Objective
from unsmear.numerics.arrays import Floats

_STEPS = 200
_HALVINGS = 30
# On the unit diagonal: just above rounding, so that a degenerate fit still ends, with huge errors.
RIDGE = 1e-13


class Minimum(NamedTuple):
    """Where a fit ended."""

    at: Evaluation
    converged: bool


@np.errstate(all="ignore")  # a step that overflows is rejected like any other
def minimise(objective: Objective, start: Floats, tolerance: float = 1e-4) -> Minimum:
    """The minimum, to ``tolerance`` standard deviations in any combination of the parameters."""
    at = objective.at(start)
    for _ in range(_STEPS):
        scoring = _solver(at.information())
        if scoring is None:
            break
        distance = np.sqrt(abs(at.gradient @ scoring(at.gradient)))
        if distance < tolerance:
            return Minimum(at, True)
        # Far from the minimum, the residuals' terms in the Hessian only mislead.
        newton = _solver(at.hessian) if distance < 1 else None
        lower = (newton and _descend(at, newton, 4)) or _descend(at, scoring, _HALVINGS)
        if lower is None:  # rounding has the last word, which is harmless this near
            return Minimum(at, bool(distance < 0.01))
        at = lower
    return Minimum(at, False)


@np.errstate(all="ignore")
def minimise_nearby(
    objective: Objective, start: Floats, covariance: Floats, tolerance: float
) -> Minimum:
    """The same where the inverse Hessian is roughly known. As long as that serves, no matrix need
    be factorised.
    """
    at, before = objective.at(start), np.inf
    while (
        distance := math.sqrt(abs(at.gradient @ (step := covariance @ at.gradient)))
    ) < before / 2:
        if distance < tolerance:
            return Minimum(at, True)
        if not (trial := objective.at(at.point - step)).value < at.value:
            break
        at, before = trial, distance
    return minimise(objective, at.point, tolerance)


def _solver(matrix: Floats) -> Callable[[Floats], Floats] | None:
    """What multiplies by a symmetric matrix's inverse, or None unless it is positive."""
    diagonal = matrix.diagonal()
    if not np.isfinite(matrix).all() or (diagonal < 0).any():
        return None
    scale = 1 / np.sqrt(np.where(diagonal > 0, diagonal, 1))
    try:
        factor = cho_factor(
            matrix * np.outer(scale, scale) + RIDGE * np.eye(len(scale)), check_finite=False
        )
    except LinAlgError:
        return None
    return lambda right: (scale * cho_solve(factor, (scale * right.T).T, check_finite=False).T).T


def _descend(at: Evaluation, solve: Callable[[Floats], Floats], halvings: int) -> Evaluation | None:
    """The first of ever shorter steps that gains a tenth of what its slope promises (Armijo's
    rule).
    """
    step = -solve(at.gradient)
    for _ in range(halvings):
        enough = at.value + 0.1 * (at.gradient @ step)
        trial = at.objective.at(at.point + step)
        if not trial.value < enough:
            trial = at.objective.at(trial.point - solve(_bend(at, trial)))
        if trial.value < enough:
            return trial
        step = step / 2
    return None


def _bend(at: Evaluation, trial: Evaluation) -> Floats:
    """The gradient that comes from the expectation's departure from a straight line.

    Precise data confine the fit to a curved valley, such as yield × luminosity = constant.
    Correcting a step by this keeps it in the valley (Transtrum and Sethna, arXiv:1201.5885).
    """
    departure = trial.expected - at.expected - at.jacobian @ (trial.point - at.point)
    return np.asarray(departure / at.objective.data.variances(at.expected) @ at.jacobian)


_PROFILE_STEPS = 40
_TOLERANCE = 2e-3  # in standard deviations
# The spring's width, in errors of the sum. Any width is exact, and a narrow one holds the sum near
# where it is put.
_SPRING = 0.03


class _Step(NamedTuple):
    """One point of the profile."""

    point: Floats
    distance: float  # from the best fit, outwards, in errors
    root: float  # √(2 Δ(−ln L))
    slope: float  # of −ln L, by the distance


def profile_limit(best: Evaluation, covariance: Floats, row: Floats, z: float) -> float:
    """The value of ``row @ coefficients`` at which −2 ln L, minimised over all else, has risen by
    z².

    The sign of z gives the side, and NaN means that the likelihood never falls so far, or that a
    fit failed. The sum is held by a spring, as one more row of the penalty: wherever such a fit
    ends is a point of the profile, and the spring's tension is the profile's slope. Newton's method
    then solves √(2 Δ(−ln L)) = |z|, which is nearly linear.
    """
    objective, size = best.objective, len(row)
    error = float(np.sqrt(row @ covariance[:size, :size] @ row))
    if not error:
        return float(row @ best.coefficients)
    # The other parameters start by following the sum linearly, along this path.
    outwards, path = np.sign(z) * row / error, np.sign(z) * covariance[:, :size] @ row / error
    origin, penalty = (
        outwards @ best.coefficients,
        np.vstack([objective.penalty, outwards / _SPRING]),
    )
    targets = np.broadcast_to(objective.target, len(objective.penalty))
    held_covariance = covariance - np.outer(path, path) / (1 + _SPRING**2)

    def fit(start: _Step, distance: float, slope: float) -> _Step | None:
        anchor = distance + slope * _SPRING**2
        held = replace(
            objective, penalty=penalty, target=np.append(targets, (origin + anchor) / _SPRING)
        )
        guess = start.point + path * (distance - start.distance)
        at, converged = minimise_nearby(held, guess, held_covariance, _TOLERANCE)
        reached = outwards @ at.coefficients - origin
        stretch = (anchor - reached) / _SPRING
        root = np.sqrt(max(2 * (at.value - best.value) - stretch**2, 0))
        return _Step(at.point, reached, root, stretch / _SPRING) if converged else None

    return float(
        np.sign(z) * error * (origin + _crossing(fit, _Step(best.point, 0, 0, abs(z)), abs(z)))
    )


def _crossing(fit: Callable[[_Step, float, float], _Step | None], inside: _Step, z: float) -> float:
    """The distance at which the root reaches z: by Newton's method, or where that strays by halving
    or doubling.
    """
    last, wanted, outside = inside, z, np.inf
    for _ in range(_PROFILE_STEPS):
        if (step := fit(last, wanted, last.slope)) is None:
            last, outside, wanted = inside, wanted, (inside.distance + wanted) / 2
            continue
        wanted = (
            step.distance + (z - step.root) * step.root / step.slope if step.slope > 0 else np.inf
        )
        if abs(step.root - z) < 10 * _TOLERANCE and step.slope > 0:
            return wanted
        last, inside, outside = (
            (step, step, outside) if step.root < z else (step, inside, step.distance)
        )
        if outside - inside.distance < 10 * _TOLERANCE and step is inside:
            outside = np.inf  # that fit had jumped to a worse minimum
        if not inside.distance < wanted < min(outside, 2 * step.distance + 1):
            last, wanted = inside, min((inside.distance + outside) / 2, 2 * inside.distance + 1)
    return np.nan
