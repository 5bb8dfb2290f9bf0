"""The paper's estimators written plainly, on the unbinned events in order of x, with nothing of
ours.
"""

from itertools import pairwise

import numpy as np
from scipy.optimize import minimize
from scipy.special import ndtr


def gaussian(x, at, width):
    return np.exp(-(((x - at) / width) ** 2) / 2)


def within(x, at, distance):
    """For sorted x."""
    return slice(*np.searchsorted(x, [at - distance, at + distance]))


def plug_in(probabilities, edges, spectrum, nodes=25):
    """``probabilities(x)`` gives P(measured bin | x)."""
    columns = []
    for low, high in pairwise(edges):
        x = low + (high - low) * (np.arange(nodes) + 0.5) / nodes
        columns.append(
            np.average([probabilities(value) for value in x], axis=0, weights=spectrum(x))
        )
    return np.transpose(columns)


def in_bins(y, h2, edges):
    """Each event's Gaussian, integrated over the underflow, each bin and the overflow."""
    return np.diff(ndtr((np.r_[-np.inf, edges, np.inf] - y[:, None]) / h2))


def kernel(x, y, h1, h2, edges):
    spread = in_bins(y, h2, edges)

    def probabilities(at):
        near = within(x, at, 7 * h1)
        weights = gaussian(x[near], at, h1)
        return (weights @ spread[near] / weights.sum())[1:-1]

    return probabilities


def local_linear(x, y, h1, h2, edges):
    spread = in_bins(y, h2, edges)

    def probabilities(at):
        near = within(x, at, 7 * h1)
        d, k = at - x[near], gaussian(x[near], at, h1)
        weights = k * (k @ d**2 - d * (k @ d))
        clipped = np.maximum(weights @ spread[near] / weights.sum(), 0)
        return clipped[1:-1] / clipped.sum()

    return probabilities


def hdrcde_bandwidths(x, y):
    n, s, (slope, intercept) = len(x), x.std(ddof=1), np.polyfit(x, y, 1)
    d, p, k, mass = (
        abs(slope),
        np.sqrt(np.sum((y - intercept - slope * x) ** 2) / (n - 2)),
        3,
        0.954499736,
    )
    v = (
        3 * np.pi * mass * d**2 * s**3
        - 8 * np.sqrt(2 * np.pi) * k * p**2 * np.exp(-(k**2) / 2)
        + 8 * np.pi * mass * p**2
    )
    top = 4 * k * np.pi**0.25 * p**5 * s**2.5 / (n * d**2.5)
    h1 = (
        top
        / (
            (v**5 / (3 * np.pi**2 * s**4 * mass)) ** 0.25
            + 3 * d * (v * mass ** (1 / 3) / 3) ** 0.75
        )
    ) ** (1 / 6)
    return h1, h1 * (d**2 * v / (3 * np.pi * s * mass)) ** 0.25


def local_kernel(x, y, window, edges):
    def probabilities(at):
        near = within(x, at, window(at))
        h1, h2 = hdrcde_bandwidths(x[near], y[near])
        weights = gaussian(x[near], at, h1)
        return (weights @ in_bins(y[near], h2, edges) / weights.sum())[1:-1]

    return probabilities


def location_scale(x, y, bandwidth, edges):
    """With both splines at their stiffest: a linear mean and a power-law width."""

    def curves(p, at):
        return 500 + 30 * p[0] + (1 + p[1] / 10) * (at - 500), 30 * np.exp(p[2]) * (at / 500) ** p[
            3
        ]

    def loss(p):
        mean, width = curves(p, x)
        return np.mean(np.log(width) + ((y - mean) / width) ** 2 / 2)

    best = minimize(loss, [0, 0, 0, 1]).x
    mean, width = curves(best, x)
    z = np.linspace(-7, 7, 281)
    below = [ndtr((value - (y - mean) / width) / bandwidth).mean() for value in z]

    def probabilities(at):
        centre, scale = curves(best, at)
        return np.diff(np.interp((edges - centre) / scale, z, below))

    return probabilities
