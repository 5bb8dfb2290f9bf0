"""The unfolded spectrum, and its way to the final table.

The outcome of a check, which a result keeps.

A result's numbers as rows of text.
"""

from collections.abc import Mapping
from dataclasses import asdict, dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from unsmear.events.provenance import Provenance
from unsmear.exceptions import InputError
from unsmear.histograms.binning import Binning, Hist, matrix_hist
from unsmear.numerics.arrays import Floats, ratio
from unsmear.response.response import Response
from unsmear.summary import Summarised, Summary, rounded
from unsmear.unfolding.intervals import ONE_SIGMA, FittedCurve, sigmas, widened
from unsmear.unfolding.method import Method, Scan
from unsmear.unfolding.model import Model
from unsmear.unfolding.result.cross_section import (
    CrossSection,
    refuse_skipped,
    units_of_axes,
    warn_of_other,
    with_uncertainty,
)
from unsmear.unfolding.result.spectrum import Measurement, Unfolded
from unsmear.unfolding.result.statistics import ChiSquare, against, counting_variances
from unsmear.variations import Varied


@dataclass(frozen=True)
class Check:
    """One check of a result.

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


_MOST_SOURCES = 4  # as many as a terminal has room for


def table(unfolded: Unfolded, quantity: str) -> tuple[list[str], list[list[str]]]:
    """The header and a row for each bin: the value, its errors by source, and the truth if there is
    one.
    """
    errors = unfolded.errors
    columns = {quantity: unfolded.values, **({"± total": errors} if unfolded.sources else {})}
    several = list(unfolded.sources.items()) if len(unfolded.sources) > 1 else []
    if len(several) > _MOST_SOURCES:
        several[2:] = [("others", np.sum([matrix for _, matrix in several[2:]], axis=0))]
    columns |= {f"± {name}": np.sqrt(np.maximum(matrix.diagonal(), 0)) for name, matrix in several}
    if unfolded.truth is not None:
        columns["Truth"] = unfolded.truth.values
    numbers = np.transpose(list(columns.values())).tolist()
    rows = zip(unfolded.bins.bin_names(), numbers, errors.tolist(), strict=True)
    return ["Bin", *columns], [[name, *rounded(row, error)] for name, row, error in rows]


@dataclass(frozen=True, eq=False, repr=False)
class Result(Summarised):
    """Made by `unfold`. With several dimensions, covariances are over flat bins, the first axis
    fastest.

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
        """The lower and upper limit in each bin by itself, from every source of uncertainty.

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
        z, unfolded, solution = sigmas(level), self.unfolded, self.measurement.solution
        if not unfolded.sources:
            raise InputError("the result has no errors")
        limits = self.method.intervals(self.measurement.model, solution, self._sums, level)
        own = Unfolded(
            self.counts.unfolded.bins, solution.values, solution.covariances, solution.shifts
        )
        own = own.mapped(lambda values: (self._sums @ values, self._sums), unfolded.bins)
        errors = np.abs(limits - own.values)
        if step := self._step:
            # Each side keeps its ratio to the symmetric error, which for a plain division is exact.
            scaled = own.mapped(partial(step.transform, unfolded.bins), unfolded.bins)
            errors, own = errors * np.sqrt(ratio(scaled.variances, own.variances)), scaled
        below, above = widened(errors, unfolded.variances - own.variances, z)
        return unfolded.bins.hist(unfolded.values - below), unfolded.bins.hist(
            unfolded.values + above
        )

    def chi2(self, theory: Any, covariance: Any = None) -> ChiSquare:
        """χ² against a theory, which is safe however smooth and correlated the result is.

        Inverting the whole covariance of a regularised result would test what was assumed, against
        errors that are nearly 0. So only the combinations of bins that the data measure are
        compared, and ``ndf`` counts them.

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
        unfolded, counts = self.unfolded, self.counts.unfolded.values
        if not unfolded.sources:
            raise InputError("the result has no errors")
        counting = self._sums @ counting_variances(self.measurement.model, counts)
        if step := self._step:
            counting = (
                counting / (step.total(self._sums @ counts) * step.widths(unfolded.bins)) ** 2
            )
        return against(unfolded, counting, theory, covariance)

    @property
    def effective_parameters(self) -> float:
        """How many independent numbers the data decide: as many as bins without regularisation, and
        fewer with it.

        A curve that is fitted to finer cells may have more than there are bins.
        """
        return self.measurement.effective_parameters

    @property
    def curve(self) -> FittedCurve | None:
        """The fitted events per unit of the first axis, if the method fits a curve; as for
        `counts`.
        """
        return self.measurement.solution.curve

    @property
    def nuisances(self) -> Any:
        """The fitted nuisance parameters, with their impacts on this result's bins; None if the
        method has none.
        """
        fitted = self.measurement.solution.nuisances
        return (
            None
            if fitted is None
            else fitted.mapped(self._from_counts(self.counts.unfolded.values)[1])
        )

    @property
    def scan(self) -> Scan | None:
        """How the strength was chosen, if it was."""
        return self.measurement.solution.scan

    @property
    def details(self) -> Mapping[str, Any]:
        """What else the method found, as plain data."""
        return self.measurement.solution.details

    @property
    def model(self) -> Model:
        """What the method was given."""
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
    def truth(self) -> Hist | None:
        """The data's own particle level, if they are pseudo-data that have one."""
        sums = self.unfolded.truth
        return None if sums is None else self.unfolded.bins.hist(*sums)

    def simulated(self) -> Floats:
        """The simulation's truth, scaled to the unfolded total and taken through the same steps, as
        a flat array.
        """
        truth = self.response.detector.truth
        return self._from_counts(truth * self.counts.unfolded.values.sum() / truth.sum())[0]

    @property
    def provenance(self) -> Provenance:
        """Where the data came from."""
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
        return self._after(merged, {"rebin": wanted.edges})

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
        """The counts over the luminosity, or over their total.

        Parameters
        ----------
        luminosity : float
            The data's, in 1 / ``unit``.
        differential : bool
            Whether to divide by the bin widths too.
        normalised : bool
            Whether to divide by the total, which needs no luminosity.
        luminosity_uncertainty : float
            A fraction. It also moves the backgrounds that follow the luminosity, and only that part
            is left in a normalised cross section.
        unit : str
            The cross section's.
        axis_units : str or sequence of str, optional
            The unit of each axis, "" for a pure number. By default they are read from the labels.
        remaining_luminosity : float, optional
            That of the data files which were read. It is required, and replaces ``luminosity``, if
            some were skipped.
        """
        if self._step:
            raise InputError("this result is a cross section already; start from result.counts")
        used = luminosity if remaining_luminosity is None else remaining_luminosity
        step = CrossSection(
            used, differential, normalised, luminosity_uncertainty, str(unit), axis_units
        )
        units_of_axes(self.unfolded.bins, step.axis_units)
        if remaining_luminosity is None:
            refuse_skipped(step, self.measurement)
        warn_of_other(step.luminosity, self.settings["backgrounds"])
        counts = with_uncertainty(self.unfolded, step, self.measurement, self._sums)
        recorded = {
            key: value
            for key, value in asdict(step).items()
            if value is not None or key == "luminosity"
        }
        return self._after(
            counts.mapped(partial(step.transform, counts.bins), counts.bins),
            {"cross_section": recorded},
        )

    @property
    def quantity(self) -> str:
        """What the values are, in words."""
        return self._step.quantity(self.unfolded.bins) if self._step else "Events"

    @property
    def unit(self) -> str | None:
        """The values' unit, such as "pb/GeV"; "" for counts and pure numbers, and None if it is not
        known.
        """
        return self._step.full_unit(self.unfolded.bins) if self._step else ""

    @property
    def axis_units(self) -> tuple[str | None, ...]:
        """Each axis's unit; "" for a pure number, and None if it was neither given nor is in the
        label.
        """
        return units_of_axes(self.unfolded.bins, self._step and self._step.axis_units)

    def summary(self) -> Summary:
        """The settings, the checks and the table, as `print` shows them."""
        settings = self.settings["method"]
        strengths = [
            f"{key} = {settings[key]:.{3 if key == 'delta' else 6}g}"
            for key in ("iterations", "delta", "k")
            if isinstance(settings.get(key), int | float)
        ]
        method = ", ".join([self.method.name, *strengths]) + (
            f" (chosen by {self.scan.criterion})" if self.scan else ""
        )
        if "effective_parameters" in self.details:
            method += f", {self.effective_parameters:.1f} effective parameters"
        facts = {"Estimator": self.response.estimator.name, "Method": method}
        facts |= {name: str(check) for name, check in self.checks.items()}
        return Summary("Result", facts, *table(self.unfolded, self.quantity))

    @property
    def _step(self) -> CrossSection | None:
        return (
            CrossSection(**self.settings["cross_section"])
            if "cross_section" in self.settings
            else None
        )

    @property
    def _sums(self) -> Floats:
        """The matrix that merges the unfolded bins into the present ones."""
        return self.unfolded.bins.merging(self.counts.unfolded.bins, "the result")

    def _from_counts(self, counts: Floats) -> tuple[Floats, Floats]:
        """What `rebin` and `cross_section` make of a spectrum in the unfolded bins, and the
        Jacobian.
        """
        sums = self._sums
        if not self._step:
            return sums @ counts, sums
        values, jacobian = self._step.transform(self.unfolded.bins, sums @ counts)
        return values, jacobian @ sums

    def _after(self, unfolded: Unfolded, step: Mapping[str, Any]) -> "Result":
        return replace(
            self, unfolded=unfolded, settings={**self.settings, **step}, _origin=self.counts
        )

    def _square(self, matrix: Floats) -> Hist:
        return matrix_hist(self.unfolded.bins, self.unfolded.bins, matrix, names=("row", "column"))
