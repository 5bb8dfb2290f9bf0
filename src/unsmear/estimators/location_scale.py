"""The paper's location-scale estimator."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from scipy.ndimage import gaussian_filter1d

from unsmear.estimators.base import Smooth, grid_complaints
from unsmear.estimators.plug_in import PlugIn
from unsmear.estimators.resolution import LocationScaleCurve, TrendFit, fit_trend
from unsmear.exceptions import Diagnostic, InputError
from unsmear.numerics.arrays import Floats, sum_by
from unsmear.response.detector import Estimate, Simulation
from unsmear.response.kernel import FittedKernel
from unsmear.settings import require_number

_FARTHEST = 50.0  # standard deviations; residuals beyond are put there
_STEPS = 8  # points of the residuals' density to a bandwidth


@dataclass(frozen=True)
class LocationScale(Smooth):
    """This estimator fits y = m(x) + s(x) e, with smoothing splines for m and s, and one kernel
    density for e.

    Parameters
    ----------
    bandwidth
        Of the density of e, in standard deviations; by default from Silverman's rule.
    mean_dof
        Effective parameters of the spline for m, from 2, a line, to 16; by default by marginal
        likelihood.
    variance_dof
        Likewise for log s, in which a line is a power law.
    spectrum
        The true spectrum within each bin, by which the kernel is averaged: "smooth" for a fit to
        the simulation, "sample" for its events themselves, or a function of the true value.

    References
    ----------
    Zhu, Marini, Kuusela and Wasserman, Response Matrix Estimation in Unfolding Differential Cross
    Sections.
    """

    name: ClassVar[str] = "location_scale"
    bandwidth: float | None = None
    mean_dof: float | None = None
    variance_dof: float | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if (
            self.bandwidth is not None
            and not 1e-3 <= require_number(self.bandwidth, "bandwidth") <= 10
        ):
            raise InputError(
                f"bandwidth is in standard deviations, from 0.001 to 10, not {self.bandwidth}"
            )
        for name, dof in (("mean_dof", self.mean_dof), ("variance_dof", self.variance_dof)):
            if dof is not None and not 2 <= require_number(dof, name) <= 16:
                raise InputError(f"{name} must be from 2 to 16, not {dof}")

    def fit_kernel(
        self, plug_in: PlugIn, simulation: Simulation, nominal: tuple[TrendFit, float] | None = None
    ) -> Estimate | None:
        """Fit the ``plug_in``'s sample of the ``simulation``, with the ``nominal``'s smoothing if
        given.
        """
        sample, dof = plug_in.sample, (self.mean_dof, self.variance_dof)
        fitted, bandwidth = (
            (nominal[0].varied(sample), nominal[1])
            if nominal
            else (fit_trend(sample, robust=False, dof=dof), self.bandwidth)
        )
        if fitted is None:
            return None
        trend, found = fitted.trend, fitted.fit
        location, scale = trend(sample.x)
        row, column, weight = sample.cells
        residuals = np.clip((sample.y[column] - location[row]) / scale[row], -_FARTHEST, _FARTHEST)
        bandwidth = bandwidth or _silverman(
            residuals, weight, float(sample.matched.total(0).entries)
        )
        kernel = _Residuals(trend, *_density(residuals, weight, bandwidth))

        probabilities = kernel.integrals(sample.x[sample.inside], sample.measured_edges)
        chosen = {
            "residual": bandwidth,
            "mean_dof": 2 + found.dof["location bend"],
            "variance_dof": 2 + found.dof["scale bend"],
        }
        unsettled = (
            () if found.converged else (Diagnostic("the location-scale fit did not converge"),)
        )
        return Estimate(
            plug_in.matrix(probabilities),
            plug_in.truth,
            details={"bandwidths": chosen},
            kernel=kernel,
            complaints=grid_complaints(sample) + unsettled,
            structure=(fitted, bandwidth),
        )


@dataclass(frozen=True, eq=False)
class _Residuals(FittedKernel):
    trend: LocationScaleCurve
    z: Floats
    values: Floats

    def density(self, y: Floats, x: float) -> Floats:
        location, scale = self.trend(np.array([x]))
        return np.interp((y - location) / scale, self.z, self.values, 0, 0) / scale

    def integrals(self, x: Floats, measured_edges: Floats) -> Floats:
        location, scale = self.trend(x)
        below = np.r_[0, np.cumsum(self.values[1:] + self.values[:-1])]
        return np.asarray(
            np.diff(
                np.interp(
                    (measured_edges - location[:, None]) / scale[:, None], self.z, below / below[-1]
                )
            )
        )


def _silverman(residuals: Floats, weight: Floats, events: float) -> float:
    running = sum_by((np.clip(residuals, -5, 5) * 100 + 500).astype(int), weight, 1001).cumsum()
    low, high = np.interp(np.array([0.25, 0.75]) * running[-1], running, np.arange(1001) / 100)
    return max(float(1.06 * min(1.0, (high - low) / 1.349) * events**-0.2), 1e-3)


def _density(residuals: Floats, weight: Floats, bandwidth: float) -> tuple[Floats, Floats]:
    """Return the Gaussian kernel density on a grid, each residual shared between its two nearest
    points.
    """
    step = bandwidth / _STEPS
    z = np.arange(residuals.min() - 7 * bandwidth, residuals.max() + 7 * bandwidth, step)
    place = (residuals - z[0]) / step
    left = place.astype(int)
    right = sum_by(left, weight * (place - left), len(z))
    masses = sum_by(left, weight, len(z)) - right + np.roll(right, 1)
    return z, gaussian_filter1d(masses, _STEPS, mode="constant", truncate=6) / (weight.sum() * step)
