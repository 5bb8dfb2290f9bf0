"""The linear methods solve a simpler problem, from which backgrounds and fakes are taken out."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from unsmear.exceptions import InputError
from unsmear.histfactory.nll import singular_covariance
from unsmear.histograms.binning import Binning
from unsmear.numerics.arrays import Bools, Floats
from unsmear.numerics.covariance import diagonal, whiten
from unsmear.unfolding.model import Model


@dataclass(frozen=True, eq=False)
class LinearProblem:
    """The problem is to find x with ``matrix @ x`` close to ``data``, in the measurable columns."""

    matrix: Floats
    truth: Floats
    """This is the simulation's truth in the columns."""
    data: Floats
    """These are the counts without backgrounds and fakes."""
    covariance: Floats
    """The data have this covariance, a matrix or its diagonal."""
    bins: Binning
    measured_bins: Binning
    columns: Bools
    """This marks the truth bins that are the columns."""

    @property
    def variances(self) -> Floats:
        return diagonal(self.covariance)

    @cached_property
    def whitening(self) -> Floats:
        return whiten(self.covariance)

    @cached_property
    def whitened_matrix(self) -> Floats:
        """The matrix of a χ². Data without a variance are refused, as it would ignore them."""
        weighed = self.whitening.T @ (self.whitening @ self.data)
        seen = self.covariance * weighed if self.covariance.ndim == 1 else self.covariance @ weighed
        unweighed = np.linalg.norm(seen - self.data)
        if not self.whitening.any() or unweighed > 1e-3 * np.linalg.norm(self.data):
            raise singular_covariance("there is no χ²")
        return self.whitening @ self.matrix

    def require_truth(self, method: str) -> None:
        """Refuse an empty truth bin, for a method that works on the ratio to the simulation's."""
        if not self.truth.all():
            raise InputError(
                f"{method} works on the ratio to the simulation's truth, which is 0 in bins "
                f"{self.bins.list_bins(spread_out(self.truth == 0, self.columns) > 0)}; use "
                "another method"
            )


class Jacobians(NamedTuple):
    """These are the derivatives of a solution, whose own index comes first."""

    by_data: Floats
    by_truth: Floats
    """These derivatives hold the matrix fixed."""
    by_matrix: Floats | None


@dataclass(frozen=True, eq=False)
class LinearSolution:
    """A linear solution is that of a `LinearProblem`, over its columns."""

    values: Floats
    jacobians: Callable[[bool], Jacobians]
    """This computes the derivatives, but those by the matrix only if its argument is true."""
    complaints: tuple[str, ...] = ()


def measurable(matrix: Floats, truth: Floats) -> Bools:
    return np.asarray((matrix.sum(0) > 0) & (truth >= 0))


def linear_problem(model: Model) -> LinearProblem:
    """Subtract a model's backgrounds, and then its fakes as a fraction of each measured bin."""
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
    """Spread an array's first index from the ``columns`` to all truth bins, with zeros between."""
    full = np.zeros((len(columns), *values.shape[1:]))
    full[columns] = values
    return full


def spread_out_square(matrix: Floats, columns: Bools) -> Floats:
    """Spread a matrix that has the ``columns`` on both sides to all truth bins."""
    return spread_out(spread_out(matrix.T, columns).T, columns)
