"""An unfolded spectrum as plain arrays: all that checks, files and plots need of its numbers.

What went into an unfolding and what the method made of it, in the bins in which it was unfolded.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from unsmear.exceptions import InputError
from unsmear.histograms.binning import Binning
from unsmear.histograms.sumw import WeightSums
from unsmear.numerics.arrays import Floats, ratio
from unsmear.numerics.covariance import propagate
from unsmear.unfolding.inputs import Data
from unsmear.unfolding.method import Solution, by_source
from unsmear.unfolding.methods.linear import as_solved
from unsmear.unfolding.model import Model
from unsmear.variations import Varied

Transform = Callable[[Floats], tuple[Floats, Floats]]
"""From a spectrum to another, and the Jacobian."""


@dataclass(frozen=True, eq=False)
class Unfolded:
    """A spectrum over flat bins, with its uncertainties.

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
        """The total; NaN for a result without errors."""
        if not self.sources:
            return np.full((self.bins.size, self.bins.size), np.nan)
        return np.asarray(np.sum(list(self.sources.values()), axis=0))

    @property
    def variances(self) -> Floats:
        return self.covariance.diagonal()

    @property
    def errors(self) -> Floats:
        return np.sqrt(self.variances)

    def mapped(self, transform: Transform, bins: Binning) -> "Unfolded":
        """A function of this spectrum, in ``bins``, with every uncertainty carried to first
        order.
        """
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
    """The part of a result that `Result.rebin` and `Result.cross_section` leave as it is."""

    data: Data
    model: Model
    solution: Solution
    whole: bool = True
    """False from a file of format 1 with backgrounds or variations, which kept only their sum and
    covariances.
    """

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
        """The method's own figure, or the trace of ∂(refolded) / ∂(data): how many numbers the data
        decide.
        """
        if "effective_parameters" in self.solution.details:
            return float(self.solution.details["effective_parameters"])
        return float(
            np.sum(
                self.by_data.T * ratio(self._solved.detector.matrix, self._solved.genuine[:, None])
            )
        )

    @property
    def _solved(self) -> Model:
        assert self.solution.held
        return as_solved(self.solution.held, self.model)
