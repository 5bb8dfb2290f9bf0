"""A variation's fit, as a shift from the nominal's.

With g the gradient of a log likelihood and θ₀ the nominal's coefficients, the variation's θ solves

    g_varied(θ) − g_nominal(θ₀) = (θ − θ₀) / sizes².

That is its own penalised optimum, less whatever the nominal fit lacked of its own. So equal events
give no shift at all, and the fluctuations that the two samples share do not enter it.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from unsmear.numerics.arrays import Floats, ratio
from unsmear.numerics.penalised import SIZES, Fit, spans

_STEPS, _RETREATS = 40, 8
_PRECISION = 3e-3  # of the shift; the step that is still taken then leaves far less
_NOTHING = 1e-8  # standard deviations, which are rounding
_EVIDENCE_TO_FREE = 10.0  # high, as the difference's noise is known only roughly


class Excess(NamedTuple):
    """The excess is what a variation's events still ask for at some coefficients, beyond what the
    nominal's did.
    """

    gradient: Floats
    dispersion: float
    """The variance of the difference of their residuals, over that of one sample. Near 0 for the
    same events.
    """


def refit(nominal: Fit, excess: Callable[[Floats], Excess]) -> Fit | None:
    """Return the fit of a variation; None if it cannot be reached from there.

    The shift has the nominal's penalties. But two samples of the same events differ far more
    precisely than either is known. If their difference clearly has a form that a penalty
    suppresses, such as an energy scale that bends with pT about a straight nominal, that penalty is
    relaxed for the shift alone.
    """
    solved = _solve(nominal, nominal.coefficients, excess)
    if solved is None:
        return None
    relaxed = _relaxed(nominal, *solved)
    if relaxed is not nominal:
        solved = _solve(relaxed, solved[0], excess)
    return solved and replace(relaxed, coefficients=solved[0], pull=None)


def _solve(
    nominal: Fit, start: Floats, excess: Callable[[Floats], Excess]
) -> tuple[Floats, Excess] | None:
    """Run Broyden's method (Math. Comp. 19 (1965) 577), in units of the nominal's errors: there the
    Jacobian is near −1.
    """
    spread, stiffness = nominal.spread, ratio(1, nominal.sizes**2)

    def residual_at(coefficients: Floats) -> tuple[Floats, Excess]:
        with np.errstate(all="ignore"):
            found = excess(coefficients)
            return (
                found.gradient - stiffness * (coefficients - nominal.coefficients)
            ) @ spread, found

    coefficients, inverse, (residual, found) = start, np.eye(spread.shape[1]), residual_at(start)
    for _ in range(_STEPS):
        step, shift = inverse @ residual, coefficients - nominal.coefficients
        size = np.sqrt(abs(shift @ nominal.information @ shift))
        if max(np.linalg.norm(step), np.linalg.norm(residual)) <= _PRECISION * size + _NOTHING:
            return coefficients + spread @ step, found
        for _ in range(_RETREATS):
            after, found = residual_at(coefficients + spread @ step)
            if np.linalg.norm(after) < 1.5 * np.linalg.norm(residual):
                break
            step = step / 3
        else:
            return None
        taken_back = inverse @ (residual - after)
        inverse = inverse + np.outer(step - taken_back, ratio(step @ inverse, step @ taken_back))
        coefficients, residual = coefficients + spread @ step, after
    return None


def _relaxed(nominal: Fit, coefficients: Floats, left: Excess) -> Fit:
    """Return the nominal with wider priors for those blocks in which the shift has clear evidence,
    the clearest first.
    """
    if left.dispersion < _NOTHING**2:
        return nominal
    pull = (left.gradient + nominal.information @ (coefficients - nominal.coefficients)) / np.sqrt(
        left.dispersion
    )
    relaxed, where = nominal, spans(nominal.blocks)
    for _ in nominal.chosen:
        gains = {}
        for name, evidence_of in relaxed.chosen.items():
            sizes = np.maximum(np.r_[0, SIZES], relaxed.sizes[where[name]][0])
            evidence = evidence_of(sizes, pull)
            gains[name] = evidence.max() - evidence[0], sizes[evidence.argmax()]
        name = max(gains, key=gains.__getitem__)
        if gains[name][0] < _EVIDENCE_TO_FREE:
            break
        sizes = relaxed.sizes.copy()
        sizes[where[name]] = gains[name][1]
        relaxed = replace(relaxed, sizes=sizes)
    return relaxed
