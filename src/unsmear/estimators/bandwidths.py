"""Normal reference rules for the bandwidths h1 (along x) and h2 (along y), from weighted
moments.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from unsmear.estimators.sample import FineSample
from unsmear.exceptions import InputError
from unsmear.numerics.arrays import Floats, ratio
from unsmear.settings import require_number

Bandwidths = tuple[Floats, Floats]


class Regression(NamedTuple):
    """A regression is a polynomial fit of y on x about the mean of x, in each of some windows."""

    events: Floats
    spread: Floats
    """The standard deviation of x."""
    slope: Floats
    curvature: Floats
    scatter: Floats
    """The residuals' standard deviation."""


class Moments:
    """The moments are each truth cell's sums, from which a fit in any window follows."""

    def __init__(self, sample: FineSample) -> None:
        self._sample = sample
        y = sample.y - sample.measured_edges.mean()
        self._sums = sample.pairs @ np.vander(y, 3, increasing=True)
        self._finest = sample.y_widths.min() / np.sqrt(12)

    def regression(self, windows: Floats | None = None, degree: int = 1) -> Regression:
        """Fit a polynomial in each window.

        ``windows`` is the part of each cell inside each window; by default one holds all.
        """
        sample = self._sample
        windows = np.ones((1, len(sample.x))) if windows is None else windows
        unit = np.ptp(sample.x[sample.inside]) + sample.x_widths[sample.inside][0]
        x = (sample.x - sample.x[sample.inside].mean()) / unit
        if degree == 2:
            x -= np.average(x, weights=self._sums[:, 0])
        powers = np.vander(x, 2 * degree + 1, increasing=True)
        weight, first, second = self._sums.T
        total = windows @ weight
        xx = ratio(windows @ (weight[:, None] * powers), total[:, None])
        xy = ratio(windows @ (first[:, None] * powers[:, : degree + 1]), total[:, None])
        within = (
            np.abs(ratio(windows @ (weight * (sample.x_widths / unit) ** 2 / 12), total)) + 1e-14
        )
        normal = (
            xx[:, np.add.outer(range(degree + 1), range(degree + 1))] + np.eye(degree + 1) * 1e-13
        )
        fitted = np.linalg.solve(normal, xy[..., None])[..., 0]
        events = np.maximum(ratio(total**2, windows @ sample.matched.variances), degree + 2)
        squares = (
            (ratio(windows @ second, total) - (fitted * xy).sum(1)) * events / (events - degree - 1)
        )
        spread = unit * np.sqrt(
            np.maximum((xx[:, 2] - xx[:, 1] ** 2) * events / (events - 1), within)
        )
        scatter = np.sqrt(np.maximum(squares, self._finest**2))
        # The rules divide by it.
        slope = np.maximum(np.abs(fitted[:, 1]) / unit, 1e-3 * scatter / spread)
        return Regression(events, spread, slope, fitted[:, -1] / unit**2 * (degree - 1), scatter)


def hdrcde_rule(fit: Regression) -> Bandwidths:
    """Return the bandwidths of Bashtannyk and Hyndman (2001), as the paper applies it.

    The result depends on the unit of x.
    """
    n, s, d, _, p = fit
    k, mass = 3, 0.954499736
    v = 3 * np.pi * mass * d**2 * s**3 + 8 * p**2 * (
        np.pi * mass - np.sqrt(2 * np.pi) * k * np.exp(-(k**2) / 2)
    )
    bias = (v**5 / (3 * np.pi**2 * s**4 * mass)) ** 0.25 + 3 * d * (v * mass ** (1 / 3) / 3) ** 0.75
    h1 = (4 * k * np.pi**0.25 * p**5 * s**2.5 / (n * d**2.5) / bias) ** (1 / 6)
    return h1, h1 * (d**2 * v / (3 * np.pi * s * mass)) ** 0.25


def unit_free_rule(fit: Regression) -> Bandwidths:
    """Return the bandwidths of the same derivation with an untruncated normal distribution of x."""
    n, s, d, _, p = fit
    u = 3 * d**2 * s**2 + 4 * p**2
    h1 = (
        4 * s**2.5 * p**5 / (n * d**2.5 * ((u**5 / (3 * s**4)) ** 0.25 + (3 * d**4 * u**3) ** 0.25))
    ) ** (1 / 6)
    return h1, h1 * (d**2 * u / (3 * s**2)) ** 0.25


def local_linear_rule(fit: Regression) -> Bandwidths:
    """Return the bandwidths of Hyndman and Yao (2002), from a quadratic fit."""
    n, s, d1, d2, p = fit
    a = 3 * d1**4 + 36 * d2**2 * s**2 * (d1**2 + s**2 * d2**2) + 8 * d2**2 * p**2
    b, c = 6 * (d1**2 + 2 * d2**2 * s**2), (a / 3) ** 0.25
    h1 = (8 * p**5 * s / (n * c * (2 * a + b * c**2))) ** (1 / 6)
    return h1, c * h1


RULES: dict[str, Callable[[Regression], Bandwidths]] = {
    "unit_free": unit_free_rule,
    "hdrcde": hdrcde_rule,
}


def require_bandwidths(given: object) -> tuple[float, float] | None:
    if given is None:
        return None
    if not isinstance(given, list | tuple | np.ndarray) or len(given) != 2:
        raise InputError(f"bandwidths must be a pair (h1, h2), not {given!r}")
    return require_number(given[0], "bandwidth h1"), require_number(given[1], "bandwidth h2")
