"""The fits use Newton's method, with Fisher scoring wherever the Hessian is no guide."""

from collections.abc import Callable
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
    """A minimum is where a fit ended."""

    at: Evaluation
    converged: bool


@np.errstate(all="ignore")  # a step that overflows is rejected like any other
def minimise(
    objective: Objective, start: Floats, tolerance: float = 1e-4, steps: int | None = None
) -> Minimum:
    """Find the minimum, to ``tolerance`` standard deviations in any direction."""
    at = objective.at(start)
    for _ in range(steps or _STEPS):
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


def _solver(matrix: Floats) -> Callable[[Floats], Floats] | None:
    """Return what multiplies by a symmetric matrix's inverse, or None unless it is positive."""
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
    """Take the first of ever shorter steps that gains a tenth of its promise (Armijo's rule)."""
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
    """Return the gradient that comes from the expectation's departure from a straight line.

    Precise data confine the fit to a curved valley, such as yield × luminosity = constant.
    Correcting a step by this keeps it in the valley (Transtrum and Sethna, arXiv:1201.5885).
    """
    departure = trial.expected - at.expected - at.jacobian @ (trial.point - at.point)
    return np.asarray(departure / at.objective.data.variances(at.expected) @ at.jacobian)
