"""HistFactory interpolates between a nuisance parameter's values of −1, 0 and +1.

References
----------
Cranmer et al., HistFactory, CERN-OPEN-2012-016. These are pyhf's defaults, "code4p" and "code4".
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.polynomial.polynomial import polyval
from scipy.special import perm

from unsmear.numerics.arrays import Floats

_EVEN = np.array([0, 0, 15, 0, -10, 0, 3]) / 8
_ORDERS = range(3)
_POWERS = np.arange(7)
# The value, slope and curvature at +1 and at −1 of θ, θ², ..., θ⁶: six conditions for six
# coefficients.
_AT_JOINS = np.array(
    [perm(_POWERS[1:], n) * at ** (_POWERS[1:] - n) for at in (1.0, -1.0) for n in _ORDERS]
)


class Derivatives(NamedTuple):
    """These are a function's value, and its first and second derivative, at some parameters."""

    value: Floats
    first: Floats
    second: Floats


def even_part(theta: Floats) -> Derivatives:
    """Return g(θ) = (15 θ² − 10 θ⁴ + 3 θ⁶) / 8 within ±1, which joins |θ| smoothly.

    A shape then changes by θ (up − down) / 2 + g(θ) ((up + down) / 2 − nominal).
    """
    outside = np.abs(theta), np.sign(theta), np.zeros_like(theta)
    return _joined(theta, _EVEN_AND_DERIVATIVES, outside)


def factor(theta: Floats, up: Floats, down: Floats) -> Derivatives:
    """Return a normalisation: up^θ above +1, down^−θ below −1, and a smooth sextic between them."""
    rate = np.where(theta > 0, np.log(up), -np.log(down))
    power = np.exp(rate * theta)
    return _joined(theta, _sextics(tuple(up), tuple(down)), (power, rate * power, rate**2 * power))


@lru_cache(maxsize=16)
def _sextics(ups: tuple[float, ...], downs: tuple[float, ...]) -> Floats:
    """Return the polynomials of `factor` and their derivatives, as [order, power, parameter]."""
    up, down = np.array(ups), np.array(downs)
    above = [up * np.log(up) ** n - (n == 0) for n in _ORDERS]
    below = [down * (-np.log(down)) ** n - (n == 0) for n in _ORDERS]
    coefficients = np.linalg.solve(_AT_JOINS, np.array(above + below))
    return _with_derivatives(np.vstack([np.ones_like(up), coefficients]))


def _with_derivatives(coefficients: Floats) -> Floats:
    """Stack polynomials, given as [power, parameter], with their first two derivatives."""
    differentiate = np.diag(1.0 * _POWERS[1:], 1)
    slopes = differentiate @ coefficients
    return np.array([coefficients, slopes, differentiate @ slopes])


_EVEN_AND_DERIVATIVES = _with_derivatives(_EVEN[:, None])


def _joined(
    theta: Floats, polynomials: Floats, outside: tuple[Floats, Floats, Floats]
) -> Derivatives:
    """Evaluate ``polynomials[order, power, parameter]`` within ±1, and take ``outside`` beyond."""
    if not theta.size:
        return Derivatives(*outside)
    inside = [polyval(theta, each, tensor=False) for each in polynomials]
    return Derivatives(*np.where(np.abs(theta) < 1, inside, outside))
