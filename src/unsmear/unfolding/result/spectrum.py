"""An unfolded spectrum is kept as plain arrays, beside the measurement that it came from."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from unsmear.exceptions import Diagnostic, InputError, quietly
from unsmear.histfactory.uncertainties import SMOOTHING
from unsmear.histograms.binning import Binning
from unsmear.histograms.sumw import WeightSums
from unsmear.numerics.arrays import Floats, ratio
from unsmear.numerics.covariance import propagate
from unsmear.unfolding.inputs.data import Data
from unsmear.unfolding.linear_problem import measurable
from unsmear.unfolding.method import Solution, by_source, solve
from unsmear.unfolding.methods.forward_fold import ForwardFold
from unsmear.unfolding.methods.linear import as_solved
from unsmear.unfolding.model import Model
from unsmear.unfolding.uncertainties.free_bins import (
    fit_free_bins,
    rough_spectrum,
    with_systematics,
)
from unsmear.unfolding.uncertainties.non_closure import NAME as NON_CLOSURE
from unsmear.variations import Varied

_ROUNDING = 1e-6  # of the effective number of parameters

Transform = Callable[[Floats], tuple[Floats, Floats]]
"""A transform makes one spectrum of another, and gives the Jacobian too."""


@dataclass(frozen=True, eq=False)
class Unfolded:
    """This is a spectrum over flat bins, with its uncertainties.

    Attributes
    ----------
    bins : Binning
    values : array
    matrices : mapping of str to array
        The covariances of the statistical sources: the data, the simulation and each background.
    shifts : mapping of str to a sequence of arrays
        The signed shifts of the systematic ones: a background's normalisation, a variation, the
        luminosity.
    truth : WeightSums or None
        The pseudo-data's own particle level.
    """

    bins: Binning
    values: Floats
    matrices: Mapping[str, Floats] = field(default_factory=dict)
    shifts: Mapping[str, Varied[Floats]] = field(default_factory=dict)
    truth: WeightSums | None = None

    @cached_property
    def sources(self) -> Mapping[str, Floats]:
        """The covariance from each source of uncertainty; none for a result without errors."""
        return by_source(self.matrices, self.shifts)

    @cached_property
    def covariance(self) -> Floats:
        """The total covariance; NaN for a result without errors."""
        if not self.sources:
            return np.full((self.bins.size, self.bins.size), np.nan)
        return np.asarray(sum(self.sources.values()))

    @property
    def variances(self) -> Floats:
        return self.covariance.diagonal()

    @property
    def errors(self) -> Floats:
        return np.sqrt(self.variances)

    def with_errors(self) -> "Unfolded":
        """Return the spectrum itself, but refuse one that was unfolded without errors."""
        if not self.sources:
            raise InputError("the result has no errors")
        return self

    def mapped(self, transform: Transform, bins: Binning) -> "Unfolded":
        """Return a function of this spectrum, in ``bins``, with every error to first order."""
        values, jacobian = transform(self.values)
        truth = self.truth
        if truth is not None:
            true_values, by_truth = transform(truth.values)
            truth = WeightSums(true_values, by_truth**2 @ truth.variances)
        matrices = {name: propagate(jacobian, matrix) for name, matrix in self.matrices.items()}
        shifts = {name: varied.map(jacobian.dot) for name, varied in self.shifts.items()}
        return Unfolded(bins, values, matrices, shifts, truth)


@dataclass(frozen=True, eq=False)
class Measurement:
    """A measurement is the part of a result that `Result.rebin` and `Result.cross_section` keep.

    Attributes
    ----------
    data, model, solution
        What was read, what the method was given, and what it returned.
    whole : bool
        False from a file of format 1 with backgrounds or variations, which kept only their sum and
        their covariances.
    warnings : tuple of Diagnostic
        All that the estimator and the unfolding warned of.
    within_bins : array or None
        With "non_closure", the measured counts that come from the data's shape within the bins.
    """

    data: Data
    model: Model
    solution: Solution
    whole: bool = True
    warnings: tuple[Diagnostic, ...] = ()
    within_bins: Floats | None = None

    @property
    def by_data(self) -> Floats:
        """The Jacobian of the unfolded counts by the observed ones."""
        if not self.model.errors or self.solution.by_data is None:
            raise InputError("the result has no errors")
        return self.solution.by_data

    @property
    def expected(self) -> Floats:
        """The refolded counts, with fakes and backgrounds."""
        own = self.solution.expected
        return self._solved.refolded(self.solution.values) if own is None else own

    @property
    def effective_parameters(self) -> float:
        """The method's own figure, or the trace of ∂(refolded) / ∂(data)."""
        if "effective_parameters" in self.solution.details:
            return float(self.solution.details["effective_parameters"])
        solved = self._solved
        return float(
            np.sum(self.by_data.T * ratio(solved.detector.matrix, solved.genuine[:, None]))
        )

    @property
    def regularised(self) -> bool:
        """Whether the solution leans on anything but the data."""
        detector, solution = self.model.detector, self.solution
        assert solution.held
        columns = measurable(detector.matrix, detector.truth).sum()
        if solution.free_bins or not solution.held.regularised:
            return solution.held.regularised
        return bool(abs(self.effective_parameters - columns) > _ROUNDING)

    def free_bins(self, counts: Unfolded) -> Solution:
        """Return the fit without regularisation, with all the sources of the result ``counts``."""
        own = replace(self.solution, covariances=counts.matrices, shifts=counts.shifts)
        if not self.regularised:
            return own
        free = self.solution.free_bins or self._with_data_shape("simulation" in counts.sources)
        shifts = dict(own.shifts)
        if free is None:
            free = fit_free_bins(self.model, counts.sources, self.within_bins)
        else:
            free = with_systematics(free, self.model, rough_spectrum(self.model))
            shifts.pop(NON_CLOSURE, None)  # a fit with the data's shape has no such bias
        matrices = {name: each for name, each in own.covariances.items() if name != SMOOTHING}
        return replace(
            free, covariances=matrices | dict(free.covariances), shifts=shifts | dict(free.shifts)
        )

    def _with_data_shape(self, simulation: bool) -> Solution | None:
        """Fit free bins through the kernel, if there is one.

        The matrix holds the simulation's spectrum within the bins, and so fails a true theory
        wherever the data's differs.
        """
        if not all(each.model.detector.smooth for each in self.model.channels.values()):
            return None
        model = replace(self.model, variations={}, simulation=simulation)
        try:
            with quietly():
                return solve(ForwardFold(), model).free_bins
        except InputError:  # such as for data that have no likelihood
            return None

    @property
    def _solved(self) -> Model:
        assert self.solution.held
        return as_solved(self.solution.held, self.model)
