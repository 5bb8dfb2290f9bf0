"""Confidence intervals are asymmetric where the counts are few, and a fitted curve has a band."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import lambertw, ndtri

from unsmear.exceptions import InputError
from unsmear.histograms.sumw import WeightSums
from unsmear.numerics.arrays import Floats, Ints, ratio
from unsmear.numerics.covariance import diagonal
from unsmear.settings import require_number

ONE_SIGMA = 0.6827
# Below this z / √n the series is good to 1e-8, and Lambert's W is near its branch point.
_NEARLY_NORMAL = 1e-2


def sigmas(level: float) -> float:
    """Return the standard deviations on each side of a central interval of this probability."""
    if require_number(level, "the confidence level") >= 1:
        raise InputError(
            f"the confidence level is a probability below 1, such as 0.95, not {level!r}"
        )
    return float(ndtri((1 + level) / 2))


def poisson_errors(variances: Floats, steps: Floats, z: float) -> tuple[Floats, Floats]:
    """Return the lower and upper errors of a Poisson count, to which each event adds ``steps``.

    The count is n = variance / step², and its limits μ solve 2 (μ − n + n ln(n / μ)) = z², the
    likelihood ratio's rule. So μ / n = −W(−exp(−1 − t² / 2)) with t = z / √n, on the two real
    branches of Lambert's W.
    """
    errors = np.sqrt(variances)
    t = z * ratio(np.abs(steps), errors)
    # Beyond 30, the exponential underflows.
    argument = -np.exp(-1 - np.clip(t, _NEARLY_NORMAL, 30) ** 2 / 2)
    is_normal = t < _NEARLY_NORMAL
    short = np.where(is_normal, 1 - t / 3 + t**2 / 36, ratio(1 + lambertw(argument).real, t))
    long = np.where(is_normal, 1 + t / 3 + t**2 / 36, ratio(-1 - lambertw(argument, -1).real, t))
    below, above = np.where(steps < 0, [long, short], [short, long])
    return z * errors * below, z * errors * above


def counting_errors(
    jacobian: Floats, observed: WeightSums, covariance: Floats, z: float
) -> tuple[Floats, Floats]:
    """Return the lower and upper errors of the linear functions ``jacobian @ observed.values``.

    Each is taken as a Poisson count with its own variance V = J C Jᵀ and skewness. One event then
    adds the rate at which V grows with the value: s = Σ J² w (C Jᵀ) / V, where w is the weight of
    an event in each bin. For a plain sum of counts that is exact. The variance that stands in for
    an empty bin can only push that bin up.
    """
    weights = observed.typical_weights
    stand_in = np.minimum(weights**2, diagonal(covariance))
    stand_in = stand_in * (observed.variances == 0)

    def errors(unreachable: Floats) -> tuple[Floats, Floats]:
        coupled = jacobian * covariance if covariance.ndim == 1 else jacobian @ covariance
        response = coupled - unreachable * stand_in
        variances = np.maximum((jacobian * response).sum(1), 0)
        return poisson_errors(variances, ratio((jacobian**2 * response) @ weights, variances), z)

    return errors(np.maximum(jacobian, 0))[0], errors(np.minimum(jacobian, 0))[1]


def widened(errors: Floats, variances: Floats, z: float) -> Floats:
    """Add the ``variances`` of normal sources to the ``errors`` on each side at z sigma."""
    return np.sqrt(np.maximum(errors**2 + z**2 * variances, 0))


@dataclass(frozen=True, eq=False, repr=False)
class FittedCurve:
    """A fitted curve gives the events per unit of the first axis.

    ``curve(x)`` evaluates it, and gives NaN beyond the bins.

    Attributes
    ----------
    low, high
        The edges of the narrow cells on which it was fitted.
    slices
        Each cell's flat bin along the other axes; 0 with one dimension.
    density
        The events in each cell, over its width.
    modes
        Independent one-sigma changes of the density's logarithm, as [mode, cell], from all that was
        fitted. Variations that were not profiled are left out, and so are features narrower than
        the curve.
    """

    low: Floats
    high: Floats
    slices: Ints
    density: Floats
    modes: Floats

    def __call__(self, x: ArrayLike, slice: int = 0) -> Floats:
        return np.exp(
            self._between(x, slice, np.log(np.maximum(self.density, 1e-300)), extend=True)
        )

    def band(self, x: ArrayLike, level: float = ONE_SIGMA, slice: int = 0) -> tuple[Floats, Floats]:
        """Return the lower and upper end of the interval at each x by itself.

        Parameters
        ----------
        x
            Values of the first axis.
        level
            The interval's confidence level.
        slice
            The flat bin along the other axes.
        """
        factor = np.exp(sigmas(level) * self._between(x, slice, np.linalg.norm(self.modes, axis=0)))
        return self(x, slice) / factor, self(x, slice) * factor

    def _between(self, x: ArrayLike, slice: int, values: Floats, extend: bool = False) -> Floats:
        """Interpolate between the cells' centres, and with ``extend`` go on to the outer edges."""
        own = self.slices == slice
        if not own.any():
            raise InputError(f"the curve has slices 0 to {self.slices.max()}, not {slice!r}")
        nodes, values = (self.low + self.high)[own] / 2, values[own]
        ends = values[[0, -1]]
        edges = np.array([self.low[own][0], self.high[own][-1]])
        if extend and len(nodes) > 1:
            ends = ends + (edges - nodes[[0, -1]]) * (np.diff(values) / np.diff(nodes))[[0, -1]]
        nodes, values = np.r_[edges[0], nodes, edges[1]], np.r_[ends[0], values, ends[1]]
        return np.asarray(np.interp(np.asarray(x, float), nodes, values, np.nan, np.nan))

    def __repr__(self) -> str:
        return (
            f"<FittedCurve from {self.low.min():g} to {self.high.max():g}, on {len(self.low)} "
            "cells>"
        )
