"""Three numerical methods belong to RooUnfold alone.

They are a Gaussian process as the prior of the inverted spectrum (Bozson, Cowan and Spanò,
arXiv:1811.01242), a Poisson fit with a penalty on the density's curvature, and ROOT's smoothing
"353QH twice" (J. Friedman, 1974 CERN School of Computing).
"""

from itertools import product

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.optimize import minimize, nnls
from scipy.special import xlogy

from unsmear.numerics.arrays import Floats, eigh, full_root

# Where RooUnfold starts; at this length the bins of the prior are as good as independent.
_SHORTEST = 0.01


def prior(bins: int, amplitude: float, length: float) -> Floats:
    """Return the process's covariance G_jk = exp(a − (j − k)² / (2 l² (bins − 2)²))."""
    distances = np.subtract.outer(np.arange(bins), np.arange(bins)) / (length * max(bins - 2, 1))
    return np.asarray(np.exp(amplitude - distances**2 / 2))


def posterior(
    inverted: Floats, noise: Floats, amplitude: float, length: float
) -> tuple[Floats, Floats]:
    """Return x = A z with A = G (G + W)⁻¹, and its covariance G − A G.

    That equals (1 − A) G (1 − A)ᵀ + A W Aᵀ, a sum of squares, in which rounding cannot make a
    variance negative.
    """
    covariance = prior(len(inverted), amplitude, length)
    gain = np.linalg.solve(covariance + noise, covariance).T
    modes = np.hstack([(np.eye(len(gain)) - gain) @ full_root(covariance), gain @ full_root(noise)])
    return gain @ inverted, modes @ modes.T


def deviance(inverted: Floats, noise: Floats, amplitude: float, length: float) -> float:
    """Return −2 ln of the marginal likelihood, up to a constant: zᵀ (G + W)⁻¹ z + ln det(G + W)."""
    sizes, directions = eigh(prior(len(inverted), amplitude, length) + noise)
    return (
        float(((inverted @ directions) ** 2 / sizes + np.log(sizes)).sum())
        if sizes[0] > 0
        else np.inf
    )


def best_prior(inverted: Floats, noise: Floats) -> tuple[float, float]:
    """Return the a and l of least deviance.

    The deviance has several minima and is flat at short lengths, so a scan comes first.
    """

    def objective(point: Floats) -> float:
        return deviance(inverted, noise, point[0], np.exp(point[1]))

    amplitude = np.log(np.mean(inverted**2 + noise.diagonal()))
    grid = product(amplitude + np.arange(-2, 7), np.log(np.geomspace(_SHORTEST, 3, 25)))
    start = min(map(np.array, grid), key=objective)
    bounds = [(amplitude - 20, amplitude + 12), (np.log(_SHORTEST / 10), np.log(100))]
    best = minimize(
        objective,
        start,
        method="Nelder-Mead",
        bounds=bounds,
        options={"xatol": 1e-4, "fatol": 1e-6},
    ).x
    return float(best[0]), float(np.exp(best[1]))


_STEPS = 500
# Of the largest count; it keeps the weight of a bin that is fitted as empty finite.
_LEAST_EXPECTED = 1e-9


def curvature(widths: Floats) -> Floats:
    """Return D, for which D x is the second derivative of the density x / w.

    RooUnfold gives each bin the previous one's width.
    """
    widths = np.r_[widths.mean(), widths[:-1]]
    spacings = (widths[:-1] + widths[1:]) / 2
    slopes = np.diff(np.diag(1 / widths), axis=0) / spacings[:, None]
    return np.asarray(np.diff(slopes, axis=0) / (spacings[:-1] + spacings[1:])[:, None])


def cost(matrix: Floats, data: Floats, penalty: Floats, values: Floats) -> float:
    """Return Σ(μ − y ln μ) + |L x|², with μ = K x, less its value at μ = y."""
    expected = matrix @ values
    if (expected[data > 0] <= 0).any():
        return np.inf
    return float(
        np.sum(expected - data + xlogy(data, data) - xlogy(data, expected))
        + np.sum((penalty @ values) ** 2)
    )


def fit(matrix: Floats, data: Floats, penalty: Floats, start: Floats) -> tuple[Floats, bool]:
    """Return the x ≥ 0 of least `cost`, and whether it was reached.

    Fisher scoring: each step minimises Σ(y − K x)² / 2μ + |L x|² at the current μ, and is halved
    until it helps.
    """
    values = start
    for _ in range(_STEPS):
        errors = np.sqrt(_expected(matrix, data, values))
        system = np.vstack([matrix / errors[:, None], np.sqrt(2) * penalty])
        step = (
            nnls(system, np.r_[data / errors, np.zeros(len(penalty))], maxiter=30 * len(values))[0]
            - values
        )
        before = cost(matrix, data, penalty, values)
        while (
            cost(matrix, data, penalty, values + step) > before
            and np.abs(system @ step).max() > 1e-9
        ):
            step = step / 2
        values = values + step
        if np.abs(system @ step).max() < 1e-6:  # standard deviations
            return values, True
    return values, False


def poisson_jacobian(matrix: Floats, data: Floats, penalty: Floats, values: Floats) -> Floats:
    """Return ∂x/∂y = (Kᵀ (y / μ²) K + 2 Lᵀ L)⁻¹ Kᵀ / μ, as [truth, measured].

    No x is taken to be held at 0, and an empty bin curves as its expectation.
    """
    expected = _expected(matrix, data, values)
    roots = np.sqrt(np.where(data > 0, data, expected))
    system = np.vstack([matrix * (roots / expected)[:, None], np.sqrt(2) * penalty])
    return np.asarray(np.linalg.pinv(system)[:, : len(data)] / roots)


def _expected(matrix: Floats, data: Floats, values: Floats) -> Floats:
    return np.maximum(matrix @ values, _LEAST_EXPECTED * float(data.max()))


def smoothed(values: Floats) -> Floats:
    """Return S(x) + S(x − S(x)), and not below 0 unless some x is.

    Fewer than three bins stay as they are.
    """
    if len(values) < 3:
        return values
    once = _smoothed_once(values)
    twice = once + _smoothed_once(values - once)
    return twice if (values < 0).any() else np.maximum(twice, 0)


def _smoothed_once(values: Floats) -> Floats:
    """Apply S: running medians of 3, 5 and 3, parabolas through flats, and weights ¼, ½, ¼."""
    z = _running_median(values, 3)
    for end, near, far in ((0, 1, 2), (-1, -2, -3)):
        z[end] = np.median([z[end], z[near], 3 * z[near] - 2 * z[far]])
    z = _rounded(_running_median(_running_median(z, 5), 3))
    return np.asarray(np.r_[z[0], (z[:-2] + 2 * z[1:-1] + z[2:]) / 4, z[-1]])


def _running_median(values: Floats, width: int) -> Floats:
    """Return the running median, whose window narrows towards the ends, which are kept."""
    result = values.copy()
    for half in range(1, min(width // 2, (len(values) - 1) // 2) + 1):
        result[half:-half] = np.median(sliding_window_view(values, 2 * half + 1), axis=1)
    return result


def _rounded(z: Floats) -> Floats:
    """Round off a flat top or bottom of three bins, from its middle and outer neighbours."""
    result = z.copy()
    for i in range(2, len(z) - 2):
        before, after = z[i - 2] - z[i], z[i + 2] - z[i]
        if z[i - 1] == z[i] == z[i + 1] and before * after > 0:
            k = -1 if abs(after) > abs(before) else 1
            result[i] = 4 * z[i] / 3 - z[i - 2 * k] / 2 + z[i + 2 * k] / 6
            result[i + k] = z[i] + (z[i + 2 * k] - z[i - 2 * k]) / 2
    return result
