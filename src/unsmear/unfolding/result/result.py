"""A result is the unfolded spectrum that the user gets, and takes on to the final table."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass, field, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from unsmear.events.provenance import Provenance
from unsmear.exceptions import Diagnostic, InputError, suggest, warn
from unsmear.histograms.binning import Binning, Hist, matrix_hist
from unsmear.numerics.arrays import Bools, Floats, ratio
from unsmear.response.response import Response
from unsmear.summary import Summarised, Summary
from unsmear.unfolding.intervals import ONE_SIGMA, FittedCurve
from unsmear.unfolding.method import Method, Scan
from unsmear.unfolding.model import Model
from unsmear.unfolding.result import channels as of_channels
from unsmear.unfolding.result.cross_section import (
    CrossSection,
    refuse_skipped,
    units_of_axes,
    warn_of_other,
    with_uncertainty,
)
from unsmear.unfolding.result.inference import Inference, LinearResponse, TheoryTest
from unsmear.unfolding.result.spectrum import Measurement, Unfolded
from unsmear.unfolding.result.statistics import ChiSquare, chi2_in, read_theory_covariance
from unsmear.unfolding.result.table import SMOOTH_MARK, SMOOTH_NOTE, method_in_words, table
from unsmear.variations import Varied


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
        outcome = f"{'passed' if self.passed else 'FAILED'}: {self.note}"
        return f"{outcome}. {self.advice}" if self.advice else outcome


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
        lower, upper = self._inference.intervals(self.method, level)
        return self.unfolded.bins.hist(lower), self.unfolded.bins.hist(upper)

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
        return self._inference.upper_limits(level)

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

    def comparison(self, theory: Any) -> TheoryTest:
        """Return the arrays of `chi2`: free bins, the ``theory``, and the combinations to test."""
        return self._inference.test(theory)

    @property
    def free_bins(self) -> Unfolded:
        """The same measurement without regularisation, as plain arrays in this result's unit.

        It is a fit through the kernel with the data's shape or, without a kernel, a least-squares
        fit through the matrix. For a result that regularisation has not changed, it is that result.
        """
        return self._inference.free_bins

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
        return self._inference.derivatives(free)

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
        free = {name: each._inference.free for name, each in self._channels.items()}
        return of_channels.compatibility(free, self.measurement.model)

    def ratio(self, numerator: str, denominator: str) -> Hist:
        """Return the ratio of two channels' spectra, in whose errors all that they share cancels.

        Parameters
        ----------
        numerator, denominator : str
            The names of two `channels`.
        """
        for name in {numerator, denominator} - set(self._channels):
            raise InputError(f"there is no channel {name!r}; {suggest(str(name), self.channels)}")
        if numerator == denominator:
            raise InputError(f"a ratio needs two channels, but both are {numerator!r}")
        pair = {
            name: self.channels[name].unfolded.with_errors() for name in (numerator, denominator)
        }
        joint = of_channels.side_by_side(pair, self.measurement.model)
        return self.unfolded.bins.hist(*joint.ratio())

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
        _, jacobian = self.from_counts(self.counts.unfolded.values)
        return None if fitted is None else fitted.mapped(jacobian)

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
        counts = with_uncertainty(self.unfolded, step, self.measurement, self._inference.sums)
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

    def from_counts(self, counts: Floats) -> tuple[Floats, Floats]:
        """Return what `rebin` and `cross_section` make of some ``counts``, and the Jacobian."""
        return self._inference.transform(counts)

    @property
    def _step(self) -> CrossSection | None:
        settings = self.settings.get("cross_section")
        return settings and CrossSection(**settings)

    @cached_property
    def _inference(self) -> Inference:
        luminosity = self.settings.get("channel_luminosity", 1.0)
        return Inference(
            self.measurement, self.counts.unfolded, self.unfolded, luminosity, self._step
        )

    @property
    def _luminosities(self) -> list[float]:
        """The luminosities that have been divided out, before any cross section."""
        results = self.channels.values() or [self]
        return [each.settings.get("channel_luminosity", 1.0) for each in results]

    @property
    def _channels(self) -> Mapping[str, "Result"]:
        if len(self.channels) < 2:
            raise InputError("the result does not have several channels; see unfold_channels")
        return self.channels

    def _after(
        self, unfolded: Unfolded, step: Mapping[str, Any], channels: Mapping[str, "Result"]
    ) -> "Result":
        settings = {**self.settings, **step}
        return replace(
            self, unfolded=unfolded, settings=settings, _origin=self.counts, channels=channels
        )

    def _square(self, matrix: Floats) -> Hist:
        return matrix_hist(self.unfolded.bins, self.unfolded.bins, matrix, names=("row", "column"))
