"""A result is the unfolded spectrum that the user gets, and takes on to the final table."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass, field, replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from unsmear.events.provenance import Provenance
from unsmear.exceptions import Diagnostic, InputError, suggest, warn
from unsmear.histograms.axis import Axis
from unsmear.histograms.binning import Binning, Hist, matrix_hist
from unsmear.numerics.arrays import Bools, Floats, ratio
from unsmear.numerics.covariance import propagate
from unsmear.response.response import Response
from unsmear.summary import Summarised, Summary
from unsmear.unfolding.empty_bins import one_event, per_unseen_event
from unsmear.unfolding.free_bins import rough_spectrum, scale_of, templates, with_variances_at
from unsmear.unfolding.intervals import ONE_SIGMA, FittedCurve, sigmas, widened
from unsmear.unfolding.method import Method, Scan, Solution
from unsmear.unfolding.model import Model
from unsmear.unfolding.result import channels as of_channels
from unsmear.unfolding.result.cross_section import (
    CrossSection,
    refuse_skipped,
    units_of_axes,
    warn_of_other,
    with_uncertainty,
)
from unsmear.unfolding.result.spectrum import Measurement, Unfolded
from unsmear.unfolding.result.statistics import (
    ChiSquare,
    Comparison,
    chi2_in,
    counting_variances,
    determined_combinations,
    is_as_free,
    measured_combinations,
    read_theory,
    read_theory_covariance,
)
from unsmear.unfolding.result.table import SMOOTH_MARK, SMOOTH_NOTE, method_in_words, table
from unsmear.unfolding.uncertainties import by_luminosity, by_simulation
from unsmear.variations import Variation, Varied


@dataclass(frozen=True)
class Check:
    """A check is the outcome of one test of a result.

    Attributes
    ----------
    passed : bool or None
        None where the check could not be made.
    note : str
        What was found, or why the check was not made.
    figures : mapping
        The same as numbers, such as "chi2", "ndf" and "p_value".
    advice : str
        For a check that failed, what to do about it.
    """

    passed: bool | None
    note: str
    figures: Mapping[str, Any] = field(default_factory=dict)
    advice: str = ""

    def __str__(self) -> str:
        if self.passed is None:
            return self.note
        return f"{'passed' if self.passed else 'FAILED'}: {self.note}" + (
            f". {self.advice}" if self.advice else ""
        )


class LinearResponse(NamedTuple):
    """These are the derivatives of a result's bins by the sums of its samples, as [bin, sum].

    ``by_data`` and ``by_background`` are by the counts in all measured bins. ``by_simulation`` has,
    for each channel, those by its simulation's measured and then its truth bins.
    """

    by_data: Floats
    by_background: Mapping[str, Floats]
    by_simulation: Mapping[str, Floats]


_ROUNDING = 1e-6  # of a counted variance: what a normalisation leaves of the total's
_SMOOTH = 0.5  # of the error of free bins, below which a bin's error rests mostly on the smoothness


@dataclass(frozen=True, eq=False, repr=False)
class Result(Summarised):
    """A result is an unfolded spectrum with its uncertainties, from `unfold` or `unfold_channels`.

    With several dimensions, covariances are over flat bins, the first axis fastest.

    Attributes
    ----------
    unfolded
        The spectrum and its uncertainties as plain arrays.
    measurement
        The data, the model and the method's solution.
    response : Response
    method : Method
        With the strength that was used, if it was chosen from the data.
    settings : mapping
        All that made this result, as plain data.
    checks : mapping of str to Check
        Filled by `unsmear.checks.review`.
    channels : mapping of str to Result
        From `unfold_channels`, each channel unfolded alone, in this result's bins and unit. The
        ``response``, `data` and `expected` of the whole then have all their measured bins in order.

    Examples
    --------
    >>> response = unsmear.Response.from_matrix(
    ...     np.eye(3) / 2, [1, 1, 1], hist.axis.Regular(3, 0, 30, label="m [GeV]")
    ... )
    >>> table = (
    ...     unsmear.unfold([400, 100, 50], response).rebin([0, 10, 30]).cross_section(luminosity=10)
    ... )
    >>> table.spectrum.values().round(6).tolist(), table.unit
    ([8.0, 1.5], 'pb/GeV')
    """

    unfolded: Unfolded
    measurement: Measurement
    response: Response
    method: Method
    settings: Mapping[str, Any]
    checks: Mapping[str, Check] = field(default_factory=dict)
    _origin: "Result | None" = None
    channels: Mapping[str, "Result"] = field(default_factory=dict)

    @property
    def counts(self) -> "Result":
        """The result as it was unfolded, before `rebin` and `cross_section`."""
        return self if self._origin is None else self._origin

    @property
    def spectrum(self) -> Hist:
        """The result, with the total covariance's diagonal as variances."""
        return self.unfolded.bins.hist(self.unfolded.values, self.unfolded.variances)

    @property
    def slices(self) -> list[Hist]:
        """The spectrum along the first axis, for each bin of the others."""
        return self.unfolded.bins.slice_hists(self.unfolded.values, self.unfolded.variances)

    @property
    def covariance(self) -> Hist:
        """The total covariance."""
        return self._square(self.unfolded.covariance)

    @property
    def covariances(self) -> dict[str, Hist]:
        """The covariance from each source; they add up to the total."""
        return {name: self._square(matrix) for name, matrix in self.unfolded.sources.items()}

    @property
    def correlation(self) -> Hist:
        """The total covariance over the products of the errors."""
        errors = self.unfolded.errors
        return self._square(ratio(self.unfolded.covariance, np.outer(errors, errors)))

    @property
    def shifts(self) -> dict[str, Varied[Hist]]:
        """The signed shifts of each variation, background normalisation and the luminosity.

        Each is a sequence of histograms, one for each member; that of a `Variation` also has ``up``
        and ``down``.
        """
        return {
            name: varied.map(self.unfolded.bins.hist)
            for name, varied in self.unfolded.shifts.items()
        }

    def intervals(self, level: float = ONE_SIGMA) -> tuple[Hist, Hist]:
        """Return the lower and upper limit in each bin by itself, from every source.

        They are asymmetric where the counts are few, and near ``spectrum`` ± its errors where they
        are many.

        Parameters
        ----------
        level : float
            The confidence level.

        Examples
        --------
        >>> response = unsmear.Response.from_matrix(np.eye(2), [1, 1], [0, 1, 2])
        >>> [
        ...     limit.values().round(1).tolist()
        ...     for limit in unsmear.unfold([10_000, 3], response).intervals()
        ... ]
        [[9900.3, 1.6], [10100.3, 5.1]]
        """
        z, unfolded, solution = sigmas(level), self._with_errors, self.measurement.solution
        model, sums = self.measurement.model, self._sums
        combined = self.channels and not self.method.fits_channels
        find = partial(Method.intervals, self.method) if combined else self.method.intervals
        limits = find(model, solution, sums, level)
        counts = self.counts.unfolded
        # The method's limits stand for the data's whole share, that of empty bins too.
        matrices = {**solution.covariances, "data": counts.matrices["data"]}
        own = Unfolded(counts.bins, solution.values, matrices, solution.shifts)
        own = own.mapped(lambda values: (sums @ values, sums), unfolded.bins)
        errors = np.abs(limits - own.values)
        unseen = (sums * one_event(model)).max(1) * self._without_events
        errors[1] = np.maximum(errors[1], z**2 / 2 * unseen - np.abs(own.values))
        if step := self._step:
            # Each side keeps its ratio to the symmetric error, which for a plain division is exact.
            scaled = own.mapped(partial(step.transform, unfolded.bins), unfolded.bins)
            errors, own = errors * np.sqrt(ratio(scaled.variances, own.variances)), scaled
        below, above = widened(errors, unfolded.variances - own.variances, z)
        lower, upper = unfolded.values - below, unfolded.values + above
        return unfolded.bins.hist(lower), unfolded.bins.hist(upper)

    def upper_limits(self, level: float = 0.95) -> Floats:
        """Return the one-sided upper limit of each flat bin without events, and NaN for the others.

        A bin is without events if most of what it gives would fall in empty measured bins. Its
        limit is the yield that would fill one of those with this probability, whatever the method.

        Parameters
        ----------
        level : float
            The confidence level.

        Examples
        --------
        >>> response = unsmear.Response.from_matrix(np.eye(2) / 2, [1, 1], [0, 1, 2])
        >>> unsmear.unfold([100, 0], response).upper_limits().round(1).tolist()
        [nan, 6.0]
        """
        sigmas(level)
        unseen = (self._sums * per_unseen_event(self.measurement.model)).max(1)
        return np.where(self._without_events, -np.log1p(-level) * unseen / self._divisors, np.nan)

    def chi2(self, theory: Any, covariance: Any = None) -> ChiSquare:
        """Return the χ² against a theory, which rejects what the counts exclude, and no more.

        The covariance of a regularised result would test what was assumed, against errors that are
        nearly 0, and miss what was smoothed away. So the theory is compared with `free_bins`, which
        comes to folding it. ``ndf`` counts the combinations of bins that the data determine.

        Parameters
        ----------
        theory : histogram or array
            In this result's bins and unit.
        covariance : histogram or array, optional
            The theory's own, as a matrix or its diagonal. A histogram's variances are not used
            otherwise.

        Returns
        -------
        A named tuple of ``chi2``, ``ndf`` and ``p_value``.

        Examples
        --------
        >>> response = unsmear.Response.from_matrix(np.eye(2), [1, 1], [0, 1, 2])
        >>> chi2, ndf, p_value = unsmear.unfold([100, 25], response).chi2([110, 15])
        >>> round(chi2, 6), ndf, round(p_value, 3)
        (5.0, 2, 0.082)
        """
        free, wanted, combinations = self.comparison(theory)
        total = free.covariance + read_theory_covariance(covariance, len(wanted))
        return chi2_in(combinations, free.values - wanted, total)

    def comparison(self, theory: Any) -> Comparison:
        """Return the free bins, a ``theory``'s values, and the combinations of bins to compare.

        These are the arrays that `chi2` is made of.
        """
        model, counts, sums = self.measurement.model, self.counts.unfolded.values, self._sums
        wanted = read_theory(theory, self._with_errors)
        if not self._regularised:
            counting = sums**2 @ counting_variances(model, counts) / self._divisors**2
            combinations = measured_combinations(self.unfolded.sources["data"], counting, _ROUNDING)
            return Comparison(self.unfolded, wanted, combinations)
        # Merged bins share their theory as they share the data.
        rough = rough_spectrum(model)
        folded = templates(model) @ (
            rough * (ratio(wanted * self._divisors, sums @ rough) @ (sums > 0))
        )
        outside = templates(model) @ (rough * ~sums.any(0))
        free = self._in_steps(
            with_variances_at(self._free, model, folded + outside + model.background)
        )
        scale = sums @ scale_of(model) / self._divisors
        independent = sums @ self._free.covariances["data"].diagonal() > 0
        if self._step and self._step.normalised:
            independent[np.argmax(sums @ rough)] = False
        combinations = determined_combinations(self.free_bins.covariance, scale, independent)
        return Comparison(free, wanted, combinations)

    @cached_property
    def free_bins(self) -> Unfolded:
        """The same measurement without regularisation, as plain arrays in this result's unit.

        It is the method's own fit of free bins, or else a least-squares fit through the matrix. For
        a result that regularisation has not changed, it is that result.
        """
        return self._in_steps(self._free) if self._regularised else self._with_errors

    @property
    def free_errors(self) -> Floats | None:
        """The errors of `free_bins`, if the method assumes smoothness and has such a fit."""
        return self.free_bins.errors if self.measurement.solution.free_bins else None

    @property
    def rests_on_smoothness(self) -> Bools | None:
        """The mask of the flat bins whose error is under half of `free_errors`, if those exist."""
        free = self.free_errors
        return None if free is None else self.unfolded.errors < _SMOOTH * free

    def derivatives(self, free: bool = False) -> LinearResponse:
        """Return how the bins follow the data, each background and the simulation, to first order.

        Parameters
        ----------
        free : bool
            Whether to give those of `free_bins`.
        """
        measurement = self.measurement
        by_data, solution = measurement.by_data, measurement.solution
        if free and self._regularised:
            solution = self._free
            by_data = by_data if solution.by_data is None else solution.by_data
        _, jacobian = self.from_counts(solution.values)
        leaning = solution is measurement.solution and measurement.regularised
        by_sums = by_simulation(measurement.model, solution, leaning)
        return LinearResponse(
            jacobian @ by_data,
            {name: jacobian @ each for name, each in solution.by_background.items()},
            {name: jacobian @ each for name, each in by_sums.items()},
        )

    @property
    def warnings(self) -> tuple[Diagnostic, ...]:
        """The warnings of the estimator and of the unfolding."""
        return self.measurement.warnings

    @property
    def verdict(self) -> str:
        """The outcome of the checks, and the number of warnings, in one line."""
        outcomes = [check.passed for check in self.checks.values()]
        made, failed = len(outcomes) - outcomes.count(None), outcomes.count(False)
        words = f"{failed} of {made} checks failed" if failed else "all checks passed"
        if not failed and made < len(outcomes):
            words = f"{made} checks passed, and {len(outcomes) - made} could not be made"
        count = len(self.warnings)
        warned = f", with {count} warning{'s' * (count > 1)}" * bool(count)
        return (words if made else "not checked") + warned

    @cached_property
    def compatibility(self) -> ChiSquare:
        """The χ² between the `channels`, in the unfolded bins and without regularisation."""
        if self.counts is not self:
            return self.counts.compatibility
        free = {name: each._free for name, each in self._channels.items()}
        model = self.measurement.model
        return of_channels.compatibility(free, model, rough_spectrum(model))

    @property
    def channel_covariance(self) -> Hist:
        """The total covariance over the bins of all `channels`, one channel after another."""
        covariance = self._side_by_side.covariance
        numbers = Binning((Axis.of(range(len(covariance) + 1)),))
        return matrix_hist(numbers, numbers, covariance, names=("row", "column"))

    def ratio(self, numerator: str, denominator: str) -> Hist:
        """Return the ratio of two channels' spectra, in whose errors all that they share cancels.

        Parameters
        ----------
        numerator, denominator : str
            The names of two `channels`.
        """
        for name in {numerator, denominator} - set(self._channels):
            raise InputError(f"there is no channel {name!r}; {suggest(str(name), self.channels)}")
        joint, size = self._side_by_side, self.unfolded.bins.size
        picks = dict(
            zip(self.channels, np.split(np.eye(len(joint.values)), len(self.channels)), strict=True)
        )
        above, below = (picks[name] @ joint.values for name in (numerator, denominator))
        values = np.divide(above, below, out=np.full(size, np.nan), where=below != 0)
        jacobian = (picks[numerator] - values[:, None] * picks[denominator]) * ratio(1, below)[
            :, None
        ]
        return self.unfolded.bins.hist(
            values, np.maximum(propagate(jacobian, joint.covariance).diagonal(), 0)
        )

    @property
    def effective_parameters(self) -> float:
        """The number of independent values that the data decide.

        That is as many as there are bins without regularisation, and fewer with it. A curve that is
        fitted to finer cells may have more than there are bins.
        """
        return self.measurement.effective_parameters

    @property
    def curve(self) -> FittedCurve | None:
        """The fitted `counts` per unit of the first axis, if the method fits a curve."""
        return self.measurement.solution.curve

    @property
    def nuisances(self) -> Any:
        """The fitted nuisance parameters, if any, with their impacts on this result's bins."""
        fitted = self.measurement.solution.nuisances
        return None if fitted is None else fitted.mapped(self._jacobian)

    @property
    def scan(self) -> Scan | None:
        """The scan by which the strength was chosen, if it was."""
        return self.measurement.solution.scan

    @property
    def details(self) -> Mapping[str, Any]:
        """The method's other findings, as plain data."""
        return self.measurement.solution.details

    @property
    def model(self) -> Model:
        """The model that the method was given."""
        if not self.measurement.whole:
            raise InputError(
                "this result's file, of format 1, did not keep backgrounds and variations; unfold "
                "again"
            )
        return self.measurement.model

    @property
    def data(self) -> Hist:
        """The input spectrum, before backgrounds and fakes were taken out."""
        return self.response.detector.measured_bins.hist(*self.measurement.data.measured)

    @property
    def expected(self) -> Hist:
        """The result folded back, with fakes and backgrounds, to compare with `data`."""
        return self.response.detector.measured_bins.hist(self.measurement.expected)

    @property
    def expected_by_sample(self) -> dict[str, Floats]:
        """The parts of `expected`, flat: the "signal" with its fakes, and each background."""
        measurement = self.measurement
        given = {name: each.spectrum.values for name, each in measurement.model.backgrounds.items()}
        fitted = {
            name: measurement.solution.expected_by_sample.get(name, each)
            for name, each in given.items()
        }
        signal = "signal" + "_" * ("signal" in fitted)
        return {signal: measurement.expected - sum(fitted.values()), **fitted}

    @property
    def truth(self) -> Hist | None:
        """The data's own particle level, if they are pseudo-data that have one."""
        sums = self.unfolded.truth
        return None if sums is None else self.unfolded.bins.hist(*sums)

    def simulated(self) -> Floats:
        """Return the simulation's truth, flat, scaled to the unfolded total and in this unit."""
        truth = self.response.detector.truth
        return self.from_counts(truth * self.counts.unfolded.values.sum() / truth.sum())[0]

    @property
    def provenance(self) -> Provenance:
        """The record of where the data came from."""
        return self.measurement.data.provenance

    def rebin(self, edges: Any) -> "Result":
        """Merge bins, with their uncertainties.

        Parameters
        ----------
        edges : sequence or axis
            They must be among the present ones. With several dimensions, a tuple of those.
        """
        if self._step:
            raise InputError("rebin the counts first, and then take the cross section")
        wanted = Binning.of(edges)
        merging = wanted.merging(self.unfolded.bins, "the result")
        axes = (
            replace(new, label=new.label or old.label, name=old.name)
            for new, old in zip(wanted.axes, self.unfolded.bins.axes, strict=True)
        )
        merged = self.unfolded.mapped(
            lambda values: (merging @ values, merging), replace(wanted, axes=tuple(axes))
        )
        channels = {name: each.rebin(edges) for name, each in self.channels.items()}
        return self._after(merged, {"rebin": wanted.edges}, channels)

    def per_luminosity(self, luminosity: float) -> "Result":
        """Return the `counts` divided by a channel's ``luminosity``; they can still be rebinned."""
        counts, unit = self.counts, np.eye(self.counts.unfolded.bins.size) / luminosity
        divided = counts.unfolded.mapped(lambda values: (unit @ values, unit), counts.unfolded.bins)
        return counts._after(divided, {"channel_luminosity": luminosity}, {})

    def cross_section(
        self,
        luminosity: float | None = None,
        *,
        differential: bool = True,
        normalised: bool = False,
        luminosity_uncertainty: float = 0.0,
        unit: str = "pb",
        axis_units: Any = None,
        remaining_luminosity: float | None = None,
    ) -> "Result":
        """Divide the counts by the luminosity, or by their total.

        Parameters
        ----------
        luminosity : float
            The data's, in 1 / ``unit``. The result of several channels is per unit of their
            luminosities already, and needs none.
        differential : bool
            Whether to divide by the bin widths too.
        normalised : bool
            Whether to divide by the total, which needs no luminosity.
        luminosity_uncertainty : float
            A fraction. It also moves the backgrounds that follow the luminosity, and only that part
            is left in a normalised cross section.
        unit : str
            The cross section's unit.
        axis_units : str or sequence of str, optional
            The unit of each axis, "" for a pure number. By default they are read from the labels.
        remaining_luminosity : float, optional
            That of the data files which were read. It is required, and replaces ``luminosity``, if
            some were skipped.
        """
        if self._step:
            raise InputError("this result is a cross section already; start from result.counts")
        used = luminosity if remaining_luminosity is None else remaining_luminosity
        if self.channels or "channel_luminosity" in self.settings:
            used = 1.0 if used is None else used
        step = CrossSection(
            used, differential, normalised, luminosity_uncertainty, str(unit), axis_units
        )
        units_of_axes(self.unfolded.bins, step.axis_units)
        if remaining_luminosity is None:
            refuse_skipped(step, self.measurement)
        if self.channels and used != 1 and not normalised and max(self._luminosities) > 1:
            warn(
                "the channels' luminosities are divided out already, and this divides by "
                f"{used:g} again; leave out the luminosity"
            )
        warn_of_other(used and used * self._luminosities[0], self.settings["backgrounds"])
        counts = with_uncertainty(self.unfolded, step, self.measurement, self._sums)
        settings = asdict(step)
        recorded = {
            key: each for key, each in settings.items() if each is not None or key == "luminosity"
        }
        channels = {
            name: each.cross_section(**settings, remaining_luminosity=remaining_luminosity)
            for name, each in self.channels.items()
        }
        divided = counts.mapped(partial(step.transform, counts.bins), counts.bins)
        return self._after(divided, {"cross_section": recorded}, channels)

    @property
    def quantity(self) -> str:
        """The name of what the values are."""
        if self._step:
            return self._step.quantity(self.unfolded.bins)
        return "Events" if set(self._luminosities) == {1} else "Events / luminosity"

    @property
    def unit(self) -> str | None:
        """The values' unit, such as "pb/GeV"; "" for counts and pure numbers, None if unknown."""
        return self._step.full_unit(self.unfolded.bins) if self._step else ""

    @property
    def axis_units(self) -> tuple[str | None, ...]:
        """Each axis's unit; "" for a pure number, and None if neither given nor in its label."""
        return units_of_axes(self.unfolded.bins, self._step and self._step.axis_units)

    def summary(self) -> Summary:
        """Return the settings, the checks, the warnings and the table, as `print` shows them."""
        method = method_in_words(self.method, self.settings["method"])
        if self.scan:
            method += f" (chosen by {self.scan.criterion})"
        if "effective_parameters" in self.details:
            method += f", {self.effective_parameters:.1f} effective parameters"
        estimators = (each.response.estimator.name for each in self.channels.values() or [self])
        facts = {"Estimator": ", ".join(dict.fromkeys(estimators)), "Method": method}
        if self.channels:
            facts["Channels"] = ", ".join(self.channels)
        if len(self.channels) > 1 and self.unfolded.sources:
            chi2, ndf, p_value = self.compatibility
            facts["Compatibility"] = f"χ² / ndf = {chi2:.1f} / {ndf}, p = {p_value:.2g}"
        facts |= {name: str(check) for name, check in self.checks.items()}
        if self.warnings:
            facts["Warnings"] = "\n".join(self.warnings)
        limits, smooth = self.upper_limits(), self.rests_on_smoothness
        if smooth is not None and smooth.any():
            facts[SMOOTH_MARK] = SMOOTH_NOTE
        if not np.isnan(limits).all():
            facts["<"] = "a bin without events has an upper limit, at 95% confidence"
        rows = table(self.unfolded, self.quantity, limits, smooth, self.free_errors)
        return Summary("Result", facts, *rows)

    @property
    def _step(self) -> CrossSection | None:
        return (
            CrossSection(**self.settings["cross_section"])
            if "cross_section" in self.settings
            else None
        )

    def from_counts(self, counts: Floats) -> tuple[Floats, Floats]:
        """Return what `rebin` and `cross_section` make of some ``counts``, and the Jacobian."""
        sums = self._sums
        if not self._step:
            return sums @ counts, sums
        values, jacobian = self._step.transform(self.unfolded.bins, sums @ counts)
        return values, jacobian @ sums

    @property
    def _sums(self) -> Floats:
        """The matrix that makes the present bins of `counts`, before any cross section."""
        merging = self.unfolded.bins.merging(self.counts.unfolded.bins, "the result")
        return np.asarray(merging / self.settings.get("channel_luminosity", 1))

    @property
    def _divisors(self) -> Floats:
        """The number by which the cross section divides each bin."""
        if not (step := self._step):
            return np.ones(self.unfolded.bins.size)
        return step.total(self._sums @ self.counts.unfolded.values) * step.widths(
            self.unfolded.bins
        )

    @property
    def _jacobian(self) -> Floats:
        return self.from_counts(self.counts.unfolded.values)[1]

    @property
    def _luminosities(self) -> list[float]:
        """The luminosities that have been divided out, before any cross section."""
        results = self.channels.values() or [self]
        return [each.settings.get("channel_luminosity", 1.0) for each in results]

    @property
    def _with_errors(self) -> Unfolded:
        if not self.unfolded.sources:
            raise InputError("the result has no errors")
        return self.unfolded

    @property
    def _without_events(self) -> Bools:
        filled = per_unseen_event(self.measurement.model) == 0
        return np.asarray(self._sums @ filled == 0)

    @cached_property
    def _free(self) -> Solution:
        if self.counts is not self:
            return self.counts._free
        return self.measurement.free_bins(self._with_errors)

    @cached_property
    def _regularised(self) -> bool:
        """Whether the result differs from one of free bins, in its values or in its errors."""
        measurement, counts = self.measurement, self.counts._with_errors
        if not measurement.regularised or measurement.solution.free_bins:
            return measurement.regularised
        return not is_as_free(
            counts, self._free, counting_variances(measurement.model, counts.values)
        )

    def _in_steps(self, free: Solution) -> Unfolded:
        """Take a fit of free bins through this result's steps."""
        shifts = dict(free.shifts)
        if self._step and "luminosity" in self.unfolded.shifts:
            later = self._step.luminosity_uncertainty * by_luminosity(self.measurement.model, free)
            shifts.setdefault("luminosity", Variation(later))
        counts = Unfolded(self.counts.unfolded.bins, free.values, free.covariances, shifts)
        return replace(
            counts.mapped(self.from_counts, self.unfolded.bins), truth=self.unfolded.truth
        )

    @property
    def _channels(self) -> Mapping[str, "Result"]:
        if len(self.channels) < 2:
            raise InputError("the result does not have several channels; see unfold_channels")
        return self.channels

    @property
    def _side_by_side(self) -> of_channels.SideBySide:
        spectra = {name: each._with_errors for name, each in self._channels.items()}
        return of_channels.side_by_side(spectra, self.measurement.model)

    def _after(
        self, unfolded: Unfolded, step: Mapping[str, Any], channels: Mapping[str, "Result"]
    ) -> "Result":
        settings = {**self.settings, **step}
        return replace(
            self, unfolded=unfolded, settings=settings, _origin=self.counts, channels=channels
        )

    def _square(self, matrix: Floats) -> Hist:
        return matrix_hist(self.unfolded.bins, self.unfolded.bins, matrix, names=("row", "column"))
