"""The simpler problem that the linear methods solve, and how it follows from a model."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from unsmear.exceptions import InputError
from unsmear.histograms.binning import Binning
from unsmear.numerics.arrays import Bools, Floats
from unsmear.numerics.covariance import diagonal, whiten
from unsmear.unfolding.model import Model


@dataclass(frozen=True, eq=False)
class LinearProblem:
    """Find x with ``matrix @ x`` close to ``data``. Columns that nothing is measured from are left
    out.
    """

    matrix: Floats
    truth: Floats
    """The simulation's, in the columns."""
    data: Floats
    """Without backgrounds and fakes."""
    covariance: Floats
    """The data's: a matrix, or its diagonal."""
    bins: Binning
    measured_bins: Binning
    columns: Bools
    """Which of the truth bins the columns are."""

    @property
    def variances(self) -> Floats:
        return diagonal(self.covariance)

    @cached_property
    def whitening(self) -> Floats:
        return whiten(self.covariance)

    @cached_property
    def whitened_matrix(self) -> Floats:
        """What a χ² is built on. It would ignore data that have no variance, so those are
        refused.
        """
        weighed = self.whitening.T @ (self.whitening @ self.data)
        seen = self.covariance * weighed if self.covariance.ndim == 1 else self.covariance @ weighed
        if not self.whitening.any() or np.linalg.norm(seen - self.data) > 1e-3 * np.linalg.norm(
            self.data
        ):
            raise InputError(
                "the data's covariance is singular: a bin or a sum of bins has no error, so there "
                "is no χ²; give the covariance of the unnormalised counts, or use DAgostini"
            )
        return self.whitening @ self.matrix

    def require_truth(self, method: str) -> None:
        """For a method that works on the ratio to the simulation's truth."""
        if not self.truth.all():
            raise InputError(
                f"{method} works on the ratio to the simulation's truth, which is 0 in bins "
                f"{self.bins.list_bins(spread_out(self.truth == 0, self.columns) > 0)}; use "
                "another method"
            )


class Jacobians(NamedTuple):
    """The derivatives of the solution, whose index comes first."""

    by_data: Floats
    by_truth: Floats
    """At a fixed matrix."""
    by_matrix: Floats | None


@dataclass(frozen=True, eq=False)
class LinearSolution:
    """The solution of a `Problem`, over its columns."""

    values: Floats
    jacobians: Callable[[bool], Jacobians]
    """Computed on demand; the derivatives by the matrix only if the argument is true."""
    complaints: tuple[str, ...] = ()


def measurable(matrix: Floats, truth: Floats) -> Bools:
    return np.asarray((matrix.sum(0) > 0) & (truth >= 0))


def linear_problem(model: Model) -> LinearProblem:
    """Backgrounds are subtracted, and then fakes as the simulation's fraction of each measured
    bin.
    """
    detector = model.detector
    columns = measurable(detector.matrix, detector.truth)
    return LinearProblem(
        detector.matrix[:, columns],
        detector.truth[columns],
        model.signal,
        model.signal_covariance,
        detector.truth_bins,
        detector.measured_bins,
        columns,
    )


def spread_out(values: Floats, columns: Bools) -> Floats:
    """An array whose first index is the columns, with zeros for the truth bins that were left
    out.
    """
    full = np.zeros((len(columns), *values.shape[1:]))
    full[columns] = values
    return full


def spread_out_square(matrix: Floats, columns: Bools) -> Floats:
    """Likewise for a matrix with the columns on both sides."""
    return spread_out(spread_out(matrix.T, columns).T, columns)
