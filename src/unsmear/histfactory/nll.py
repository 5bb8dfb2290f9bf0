"""The objective is minus the Poisson log-likelihood of counts, which may be weighted."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np
from scipy.linalg import block_diag

from unsmear.exceptions import Diagnostic, InputError, Remedy, Setting
from unsmear.histfactory.channels import AnyYieldModel
from unsmear.histograms.sumw import WeightSums
from unsmear.numerics.arrays import Bools, Floats, ratio, square_root
from unsmear.numerics.covariance import diagonal

# In events. Far below what a fit can resolve, yet a soft enough wall at 0 for Newton's method to
# settle against.
_FLOOR = 0.005
# Of each bin's variance. Below this the counts are as good as fully correlated, and nothing Poisson
# is left of them.
_LEAST_OWN = 1e-3
_ITERATE = Remedy("use {}", Setting("DAgostini"))


@dataclass(frozen=True, eq=False)
class Poisson:
    """These counts n have the variance V(μ) = weight × max(μ, floor), if μ are expected.

    Minus the log-likelihood is the integral of (t − n) / V(t) from n to μ. Above the floor that is
    (μ − n + n ln(n / μ)) / weight: the Poisson likelihood of n / weight events, scaled to have the
    mean and variance of weighted counts. Below the floor it goes on as a parabola, which keeps an
    empty bin's μ from going negative, and is the Gaussian likelihood for a bin whose signed weights
    sum to 0 or less.

    References
    ----------
    Bohm and Zech, Statistics of weighted Poisson events and its applications, Nucl. Instrum. Meth.
    A 748 (2014) 1. Wedderburn, Biometrika 61 (1974) 439, for the quasi-likelihood.
    """

    counts: Floats
    weights: Floats
    floors: Floats

    @classmethod
    def of(cls, observed: WeightSums) -> "Poisson":
        """Return counts of the weight Σw² / Σw; an empty bin has that of its neighbours' events."""
        counts, variances = observed.values, observed.variances
        if not variances.any() or ((variances <= 0) & (counts != 0)).any():
            raise InputError(
                "the data have a filled bin with no error, so they have no likelihood; give their "
                "errors"
            )
        weights = observed.event_weights
        unfilled = np.maximum(_FLOOR * weights, variances / weights)
        return cls(
            counts, weights, np.where(counts > 0, _FLOOR * np.minimum(weights, counts), unfilled)
        )

    @classmethod
    def joined(cls, parts: Sequence["Poisson"]) -> "Poisson":
        """Return the counts of several channels, end to end."""
        arrays = ((each.counts, each.weights, each.floors) for each in parts)
        return cls(*map(np.concatenate, zip(*arrays, strict=True)))

    def variances(self, expected: Floats) -> Floats:
        """Return the variance V(μ) of each cell."""
        return self.weights * np.maximum(expected, self.floors)

    def deviances(self, expected: Floats) -> Floats:
        """Return each bin's −2 ln L, less that of a perfect fit."""
        counts, floors = self.counts, self.floors
        start, end = np.maximum(counts, floors), np.maximum(expected, floors)
        above = end - start - counts * np.log1p((end - start) / start)
        below = (
            (np.minimum(expected, floors) - counts) ** 2
            - (np.minimum(counts, floors) - counts) ** 2
        ) / floors
        return np.asarray((2 * above + below) / self.weights)

    def slopes(self, expected: Floats) -> Floats:
        """Return the derivative of −ln L by each expected count."""
        return (expected - self.counts) / self.variances(expected)

    def curvatures(self, expected: Floats) -> Floats:
        """Return the second derivative of −ln L by each expected count."""
        return np.where(expected > self.floors, ratio(self.counts, expected), 1) / self.variances(
            expected
        )

    def pinned(self, expected: Floats) -> Bools:
        """Mark the empty bins in which a fit has pushed the expectation down to 0."""
        return np.asarray(
            (self.counts == 0) & (expected < self.floors) & (self.floors < self.weights)
        )


def split_correlated(observed: WeightSums, covariance: Floats) -> tuple[Poisson, Floats]:
    """Split counts of covariance C into Poisson counts and common Gaussian shifts [mode, bin].

    C = D + Σ shift shiftᵀ, with D diagonal. D is the counts' own variances if C holds that much,
    and otherwise the largest common fraction of C's diagonal. So the likelihood has the covariance
    C, and is Poisson as far as it can be.
    """
    variances = diagonal(covariance)
    if (variances <= 0).any():
        cause = "the data's covariance gives a bin no error, so the data have no likelihood"
        raise InputError(Diagnostic(cause, _ITERATE))
    own, shifts = variances, np.zeros((0, len(variances)))
    if covariance.ndim == 2 and np.count_nonzero(covariance) > len(variances):
        own = _independent_part(observed, covariance)
        shifts = square_root(covariance - np.diag(own))
    empty = (observed.values == 0) & (observed.variances == 0)
    poisson = Poisson.of(WeightSums(observed.values, np.where(empty, 0, own)))
    return poisson, shifts


def _independent_part(observed: WeightSums, covariance: Floats) -> Floats:
    def room(variances: Floats) -> float:
        return float(np.linalg.eigvalsh(covariance / np.sqrt(np.outer(variances, variances)))[0])

    counted = np.where(observed.variances > 0, observed.variances, observed.typical_weights**2)
    if counted.all() and room(counted) > 1 - 1e-9:
        return counted
    fraction = room(covariance.diagonal())
    if fraction < _LEAST_OWN:
        raise singular_covariance("the data have no likelihood")
    return fraction * covariance.diagonal()


def singular_covariance(consequence: str) -> InputError:
    """Return the error for data whose covariance cannot be inverted."""
    cause = "the data's covariance is singular: a bin or a sum of bins has no error"
    remedy = "give the covariance of the unnormalised counts"
    return InputError(Diagnostic(f"{cause}, so {consequence}", remedy, _ITERATE))


class Parametrisation(Protocol):
    """A parametrisation gives the true yields as a function of coefficients b."""

    def yields(self, coefficients: Floats) -> Floats:
        """Return the yields in the truth cells."""

    def jacobian(self, coefficients: Floats) -> Floats:
        """Return the yields' derivatives, as [truth cell, coefficient]."""

    def curvature(self, coefficients: Floats, slopes: Floats) -> Floats:
        """Return the second derivatives of ``slopes @ yields``."""


@dataclass(frozen=True, eq=False)
class Proportional:
    """This parametrisation has a free yield in each cell: reference × b."""

    reference: Floats

    def yields(self, coefficients: Floats) -> Floats:
        return self.reference * coefficients

    def jacobian(self, coefficients: Floats) -> Floats:
        return np.diag(self.reference)

    def curvature(self, coefficients: Floats, slopes: Floats) -> Floats:
        return np.zeros((len(coefficients), len(coefficients)))


@dataclass(frozen=True, eq=False)
class LogLinear:
    """This parametrisation has positive yields: reference × exp(basis @ b)."""

    reference: Floats
    basis: Floats

    def yields(self, coefficients: Floats) -> Floats:
        return self.reference * np.exp(self.basis @ coefficients)

    def jacobian(self, coefficients: Floats) -> Floats:
        return self.yields(coefficients)[:, None] * self.basis

    def curvature(self, coefficients: Floats, slopes: Floats) -> Floats:
        return (self.basis.T * slopes) @ self.jacobian(coefficients)


@dataclass(frozen=True, eq=False)
class Objective:
    """The objective is −ln L as a function of the point [b, θ].

    −ln L = ½ Σ deviances + ½ Σ θ² over the constrained θ + ½ |penalty @ b − target|²
    """

    data: Poisson
    prediction: AnyYieldModel
    parametrisation: Parametrisation
    penalty: Floats  # [row, coefficient]; it may have no rows
    target: Floats | float = 0.0

    @property
    def coefficients(self) -> int:
        """The number of the parameters that are b."""
        return int(self.penalty.shape[1])

    @cached_property
    def stiffness(self) -> Floats:
        """The second derivatives of the penalty and the constraints."""
        return np.asarray(
            block_diag(self.penalty.T @ self.penalty, np.diag(1.0 * self.prediction.constrained))
        )

    def at(self, point: Floats) -> "Evaluation":
        """Return the value at a point, which gives the derivatives on demand."""
        return Evaluation(self, point)

    def at_many(self, points: Floats) -> tuple[Floats, Floats]:
        """Return the values and the gradients at ``points[point, parameter]``, for free yields."""
        assert isinstance(self.parametrisation, Proportional)
        coefficients, theta = np.hsplit(points, [self.coefficients])
        reference = self.parametrisation.reference
        expected = self.prediction.at_many(np.hstack([reference * coefficients, theta]))
        pulls = theta * self.prediction.constrained
        roughness = coefficients @ self.penalty.T - self.target
        deviances = self.data.deviances(expected.counts).sum(1)
        values = (deviances + (pulls**2).sum(1) + (roughness**2).sum(1)) / 2
        gradients = expected.gradient(self.data.slopes(expected.counts))
        gradients[:, : self.coefficients] *= reference
        return values, gradients + np.hstack([roughness @ self.penalty, pulls])


class Evaluation:
    """An evaluation is an `Objective` at one point."""

    def __init__(self, objective: Objective, point: Floats) -> None:
        self.objective, self.point = objective, point
        self.coefficients, self.theta = (
            point[: objective.coefficients],
            point[objective.coefficients :],
        )
        self.yields = objective.parametrisation.yields(self.coefficients)
        self.expectation = objective.prediction.at(self.yields, self.theta)
        self.expected = self.expectation.counts
        self._pulls = self.theta * objective.prediction.constrained
        self._roughness = objective.penalty @ self.coefficients - objective.target
        # −2 ln L of the data and the constraints, against the saturated model.
        self.deviance = float(
            objective.data.deviances(self.expected).sum() + self._pulls @ self._pulls
        )
        self.value = (self.deviance + float(self._roughness @ self._roughness)) / 2

    @cached_property
    def yield_jacobian(self) -> Floats:
        """The yields' derivatives by the coefficients."""
        return self.objective.parametrisation.jacobian(self.coefficients)

    @cached_property
    def _by_yields(self) -> Floats:
        return self.expectation.jacobian()

    def _chained(self, by_yields: Floats) -> Floats:
        """Turn columns for [yields, θ] into columns for [b, θ]."""
        cells = len(self.yields)
        return np.hstack([by_yields[:, :cells] @ self.yield_jacobian, by_yields[:, cells:]])

    @cached_property
    def jacobian(self) -> Floats:
        """The expected counts' derivatives J, as [cell, parameter]."""
        return self._chained(self._by_yields)

    @cached_property
    def gradient(self) -> Floats:
        """The first derivatives of −ln L."""
        held = np.concatenate([self._roughness @ self.objective.penalty, self._pulls])
        return self.objective.data.slopes(self.expected) @ self.jacobian + held

    def information(self, variances: Floats | None = None) -> Floats:
        """Return Fisher's Jᵀ V⁻¹ J plus the stiffness: the Hessian's mean, never negative."""
        variances = self.objective.data.variances(self.expected) if variances is None else variances
        whitened = self.jacobian / np.sqrt(variances)[:, None]
        return whitened.T @ whitened + self.objective.stiffness

    @cached_property
    def hessian(self) -> Floats:
        """The second derivatives of −ln L."""
        objective, size = self.objective, self.objective.coefficients
        slopes = objective.data.slopes(self.expected)
        hessian = self._chained(self._chained(self.expectation.curvature(slopes)).T)
        by_yields = slopes @ self._by_yields[:, : len(self.yields)]
        hessian[:size, :size] += objective.parametrisation.curvature(self.coefficients, by_yields)
        of_counts = (self.jacobian.T * objective.data.curvatures(self.expected)) @ self.jacobian
        return np.asarray(hessian + of_counts + objective.stiffness)
