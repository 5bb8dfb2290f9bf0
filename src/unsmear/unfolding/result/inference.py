"""A result's intervals, limits and comparisons are worked out in the bins that were unfolded."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from unsmear.numerics.arrays import Bools, Floats, ratio
from unsmear.unfolding.intervals import sigmas, widened
from unsmear.unfolding.method import Method, Solution
from unsmear.unfolding.result.cross_section import CrossSection
from unsmear.unfolding.result.spectrum import Measurement, Unfolded
from unsmear.unfolding.result.statistics import (
    counting_variances,
    determined_combinations,
    is_as_free,
    measured_combinations,
    read_theory,
)
from unsmear.unfolding.uncertainties.empty_bins import one_event, per_unseen_event
from unsmear.unfolding.uncertainties.free_bins import (
    rough_spectrum,
    scale_of,
    templates,
    with_few_events_raised,
    with_variances_at,
)
from unsmear.unfolding.uncertainties.sources import by_luminosity, by_simulation
from unsmear.variations import Variation

_ROUNDING = 1e-6  # of a counted variance: what a normalisation leaves of the total's


class TheoryTest(NamedTuple):
    """A test has a ``theory``, and the ``free`` bins with the errors that suit it.

    The rows of ``combinations`` are the combinations of bins in which the two can be compared.
    """

    free: Unfolded
    theory: Floats
    combinations: Floats


class LinearResponse(NamedTuple):
    """These are the derivatives of a result's bins by the sums of its samples, as [bin, sum].

    ``by_data`` and ``by_background`` are by the counts in all measured bins. ``by_simulation`` has,
    for each channel, those by its simulation's measured and then its truth bins.
    """

    by_data: Floats
    by_background: Mapping[str, Floats]
    by_simulation: Mapping[str, Floats]


@dataclass(frozen=True, eq=False)
class Inference:
    """This takes what a measurement says of its ``counts`` to the ``present`` bins and unit.

    The counts are merged and divided by a channel's ``luminosity``, and may then take the ``step``
    to a cross section. `Result` documents the methods.
    """

    measurement: Measurement
    counts: Unfolded
    present: Unfolded
    luminosity: float
    step: CrossSection | None

    @cached_property
    def sums(self) -> Floats:
        """The matrix that makes the present bins of the counts, before any cross section."""
        return self.present.bins.merging(self.counts.bins, "the result") / self.luminosity

    @property
    def divisors(self) -> Floats:
        """The number by which the cross section divides each bin."""
        if not self.step:
            return np.ones(self.present.bins.size)
        return self.step.total(self.sums @ self.counts.values) * self.step.widths(self.present.bins)

    def transform(self, counts: Floats) -> tuple[Floats, Floats]:
        """Return some counts in the present bins and unit, and the Jacobian."""
        if not self.step:
            return self.sums @ counts, self.sums
        values, jacobian = self.step.transform(self.present.bins, self.sums @ counts)
        return values, jacobian @ self.sums

    def intervals(self, method: Method, level: float) -> tuple[Floats, Floats]:
        """Return the method's limits, widened by the sources that it did not work out."""
        z, present, sums = sigmas(level), self.present.with_errors(), self.sums
        model, solution = self.measurement.model, self.measurement.solution
        is_combined = "" not in model.channels and not method.fits_channels
        find = partial(Method.intervals, method) if is_combined else method.intervals
        # The method's limits stand for the data's whole share, that of empty bins too.
        matrices = {**solution.covariances, "data": self.counts.matrices["data"]}
        own = Unfolded(self.counts.bins, solution.values, matrices, solution.shifts)
        own = own.mapped(lambda values: (sums @ values, sums), present.bins)
        errors = np.abs(find(model, solution, sums, level) - own.values)
        unseen = (sums * one_event(model)).max(1) * self._without_events
        errors[1] = np.maximum(errors[1], z**2 / 2 * unseen - np.abs(own.values))
        if self.step:
            # Each side keeps its ratio to the symmetric error, which for a plain division is exact.
            scaled = own.mapped(partial(self.step.transform, present.bins), present.bins)
            errors, own = errors * np.sqrt(ratio(scaled.variances, own.variances)), scaled
        below, above = widened(errors, present.variances - own.variances, z)
        return present.values - below, present.values + above

    def upper_limits(self, level: float) -> Floats:
        """Return the limits of the bins without events, and NaN for the others."""
        sigmas(level)
        unseen = (self.sums * per_unseen_event(self.measurement.model)).max(1)
        return np.where(self._without_events, -np.log1p(-level) * unseen / self.divisors, np.nan)

    @property
    def _without_events(self) -> Bools:
        filled = per_unseen_event(self.measurement.model) == 0
        return np.asarray(self.sums @ filled == 0)

    @cached_property
    def free(self) -> Solution:
        """The counts without regularisation."""
        return self.measurement.free_bins(self.counts.with_errors())

    @property
    def _own(self) -> Solution:
        """The result's own solution, with all its sources."""
        counts = self.counts
        return replace(self.measurement.solution, covariances=counts.matrices, shifts=counts.shifts)

    @cached_property
    def is_regularised(self) -> bool:
        """Whether the result differs from one of free bins, in its values or in its errors."""
        measurement, counts = self.measurement, self.counts.with_errors()
        if not measurement.regularised or measurement.solution.free_bins:
            return measurement.regularised
        return not is_as_free(
            counts, self.free, counting_variances(measurement.model, counts.values)
        )

    @cached_property
    def free_bins(self) -> Unfolded:
        """The present spectrum without regularisation."""
        return self._as_present(self.free) if self.is_regularised else self.present

    def _as_present(self, free: Solution) -> Unfolded:
        shifts = dict(free.shifts)
        if self.step and "luminosity" in self.present.shifts:
            later = self.step.luminosity_uncertainty * by_luminosity(self.measurement.model, free)
            shifts.setdefault("luminosity", Variation(later))
        counts = Unfolded(
            self.counts.bins, free.values, free.covariances, shifts, self.counts.truth
        )
        return counts.mapped(self.transform, self.present.bins)

    def test(self, theory: Any) -> TheoryTest:
        """Set a user's theory against the free bins."""
        model, sums, present = self.measurement.model, self.sums, self.present
        wanted = read_theory(theory, present.with_errors())
        # Merged bins share their theory as they share the data.
        rough = rough_spectrum(model)
        factors = ratio(wanted * self.divisors, sums @ rough) @ (sums > 0) + ~sums.any(0)
        expected = templates(model) @ (factors * rough) + model.background
        if not self.is_regularised:
            counting = sums**2 @ counting_variances(model, self.counts.values) / self.divisors**2
            measured = measured_combinations(present.sources["data"], counting, _ROUNDING)
            free = self._as_present(with_few_events_raised(self._own, model, expected))
            return TheoryTest(free, wanted, measured)
        free = self._as_present(with_variances_at(self.free, model, expected))
        independent = sums @ self.free.covariances["data"].diagonal() > 0
        if self.step and self.step.normalised:
            independent[np.argmax(sums @ rough)] = False
        scale = sums @ scale_of(model) / self.divisors
        determined = determined_combinations(self.free_bins.covariance, scale, independent)
        return TheoryTest(free, wanted, determined)

    def derivatives(self, free: bool) -> LinearResponse:
        """Return the derivatives of the present spectrum, or of its ``free`` bins."""
        measurement = self.measurement
        self.present.with_errors()
        solution = self.free if free and self.is_regularised else measurement.solution
        assert solution.by_data is not None
        _, jacobian = self.transform(solution.values)
        leaning = solution is measurement.solution and measurement.regularised
        by_sums = by_simulation(measurement.model, solution, leaning)
        return LinearResponse(
            jacobian @ solution.by_data,
            {name: jacobian @ each for name, each in solution.by_background.items()},
            {name: jacobian @ each for name, each in by_sums.items()},
        )
