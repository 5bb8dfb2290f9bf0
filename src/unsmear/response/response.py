"""The detector's response: probabilities, and the simulated spectra that go with them."""

import copy
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from unsmear.events.provenance import Provenance
from unsmear.exceptions import Diagnostic, InputError, warn
from unsmear.histograms.binning import Hist, matrix_hist
from unsmear.histograms.convert import read_spectrum
from unsmear.numerics.arrays import Floats, ratio
from unsmear.response.counted import is_finer
from unsmear.response.detector import Detector, Estimate, Simulation
from unsmear.response.estimator import USE_SPLINE, Estimator, Histogram, count, run_estimator
from unsmear.response.external import counts_of_histograms, exact_response, finer_cells
from unsmear.response.fine import FineResponse
from unsmear.response.folding import FittedFolding
from unsmear.response.kernel import FittedKernel
from unsmear.summary import Summarised, Summary
from unsmear.tally.cells import FineCells
from unsmear.tally.migration import MigrationCounts
from unsmear.tally.tally import Tally, event_covariance_in_bins
from unsmear.variations import Varied


@dataclass(frozen=True, eq=False, repr=False)
class Response(Summarised):
    """A response says what the detector does to a spectrum.

    It is made by `estimate`, `from_histograms` or `from_matrix`.

    Matrices are indexed [measured, truth]. Whichever estimator made it, ``migration`` is ``matrix``
    times ``truth``, and ``measured`` is the migration summed over truth, plus ``fakes``.

    Attributes
    ----------
    estimator
        The one that made it.
    tally
        The simulation, unless the response came from histograms.
    variations
        The responses of the systematic variations that were filled with the tally, by name.
    nominal
        The response whose structure this one keeps, if it is a variation's.
    cells
        The histograms that it was counted from, if they are finer than its bins.

    Examples
    --------
    >>> response = unsmear.Response.from_matrix([[0.6, 0.1], [0.2, 0.8]], [100, 50], bins=[0, 1, 2])
    >>> response.measured.values().tolist()
    [65.0, 60.0]
    """

    _counts: MigrationCounts
    _fit: Estimate
    estimator: Estimator
    tally: Tally | None = None
    variations: Mapping[str, Varied["Response"]] = field(default_factory=dict)
    nominal: "Response | None" = None
    cells: FineCells | None = None

    @classmethod
    def from_histograms(
        cls,
        migration: Any,
        truth: Any = None,
        measured: Any = None,
        *,
        truth_axis: Any = None,
        bins: Any = None,
        measured_bins: Any = None,
    ) -> "Response":
        """Return the counted response of histograms that were filled elsewhere.

        Parameters
        ----------
        migration
            Event counts, as any histogram (ROOT's, hist's, UHI, the tuple of ``np.histogram2d``) or
            an array. It has the measured axes first; or, as in RooUnfold, two axes of flat bin
            numbers.
        truth, measured
            With the missed events, and with the fakes. Without them, the migration's own
            projections stand in, flow bins included.
        truth_axis
            Which axis is the truth, if not the last: "x", "y", its number or its name; a list of
            them for several dimensions.
        bins, measured_bins
            The truth bins, and the measured ones if they differ: an array's own, or wider ones to
            merge a histogram into.
        """
        histograms = migration, truth, measured
        layout = {"truth_axis": truth_axis, "bins": bins, "measured_bins": measured_bins}
        counts = counts_of_histograms(*histograms, **layout)
        cells = None if bins is None else finer_cells(counts, *histograms, truth_axis)
        return announce(cls(counts, count(counts), Histogram(), cells=cells))

    @classmethod
    def from_matrix(
        cls,
        matrix: Any,
        truth: Any,
        bins: Any = None,
        measured_bins: Any = None,
        *,
        truth_axis: Any = None,
    ) -> "Response":
        """Return a response whose probabilities are known exactly.

        Parameters
        ----------
        matrix
            P(measured bin | truth bin), as an array or a histogram indexed [measured, truth].
        truth
            The simulation's spectrum.
        bins, measured_bins
            For an array: the truth bins, and the measured ones if they differ.
        truth_axis
            As for `from_histograms`.
        """
        return announce(
            cls(*exact_response(matrix, truth, bins, measured_bins, truth_axis), Histogram())
        )

    @classmethod
    def from_counts(cls, counts: MigrationCounts) -> "Response":
        """Return the counted response of a tally's ``counts``, without warnings."""
        return cls(counts, count(counts), Histogram())

    def refitted(self, simulation: Tally | MigrationCounts, dispersion: float = 1.0) -> "Response":
        """Return the same estimator's response for another simulation, without warnings.

        Parameters
        ----------
        simulation
            A tally, or counts in the bins, which can only be counted.
        dispersion
            How many times larger its variances are than its weights say: 2 for a bootstrap replica.
        """
        if isinstance(simulation, MigrationCounts):
            return self.from_counts(simulation)
        given = Simulation.of(simulation, dispersion)
        return Response(
            given.counts, run_estimator(self.estimator, given), self.estimator, simulation
        )

    def varied(self, tally: Tally) -> "Response":
        """Return the response of a systematic variation, fitted with this one's structure.

        `estimate` does this for the variations that a tally holds. What the fit complains of is not
        raised here, but kept in ``estimate.complaints``.

        Parameters
        ----------
        tally
            The varied simulation, with the same bins and subdivisions.
        """
        if self.tally is None:
            raise InputError(
                "a response from histograms has no fit to keep; make the variation's in the same "
                "way"
            )
        grids = self.tally.truth_grid, self.tally.measured_grid
        if (tally.truth_grid, tally.measured_grid) != grids:
            raise InputError(
                "a variation's tally must have the bins and subdivisions of the nominal one"
            )
        given = Simulation.of(tally)
        fit = run_estimator(self.estimator, given, self._whole_fit)
        # An earlier release's matrix differs from today's fit, and that is no part of the shift.
        if (offset := self._fit.matrix - self._whole_fit.matrix).any():
            fit = replace(fit, matrix=np.maximum(fit.matrix + offset, 0))
        return Response(given.counts, fit, self.estimator, copy.copy(tally), nominal=self)

    @property
    def estimate(self) -> Estimate:
        """What the estimator returned."""
        return self._fit

    @property
    def simulation(self) -> Tally | MigrationCounts:
        """What to split or resample: the tally, or else the counts in the bins."""
        return self._counts if self.tally is None else self.tally

    @cached_property
    def detector(self) -> Detector:
        """The response as plain arrays, which is all that a method sees of it."""
        fit, tally = self._fit, self.tally
        cells = self.cells if tally is None else tally.cells
        shared = None if tally is None else event_covariance_in_bins(tally)
        nominal = self.nominal.detector.fine if self.nominal else None
        if nominal and not _same_cells(nominal.fitted, fit.smooth):
            nominal = None  # the variation was fitted afresh
        smooth = None
        if cells and (fit.smooth or (self.estimator.has_kernel and is_finer(cells))):
            # A smooth estimator that fell back on counting still has the counts' fine cells.
            smooth = FineResponse(cells, fit.smooth, nominal)
        arrays = fit.matrix, fit.truth, fit.noise
        return Detector(self._counts, *arrays, smooth, cells, shared, nominal)

    @cached_property
    def _whole_fit(self) -> Estimate:
        """The estimate with its kernel and structure, fitted again if those were not kept."""
        if self.tally is None or self._fit.structure is not None or not self.estimator.has_kernel:
            return self._fit
        return (
            self.refitted(self.tally) if self.nominal is None else self.nominal.varied(self.tally)
        ).estimate

    @property
    def matrix(self) -> Hist:
        """The probabilities P(measured in bin i | truth in bin j).

        A column sums to that bin's efficiency, scale factors included.
        """
        return matrix_hist(
            self.detector.measured_bins,
            self.detector.truth_bins,
            self._fit.matrix,
            self.detector.variances(),
        )

    @property
    def migration(self) -> Hist:
        """The event counts, with the variances of the raw counts."""
        values = self._fit.matrix * self._fit.truth
        return matrix_hist(
            self.detector.measured_bins,
            self.detector.truth_bins,
            values,
            self._counts.migration.variances,
        )

    @property
    def truth(self) -> Hist:
        """The simulation's truth. A smooth estimator puts its expectation in a bin that is empty by
        chance.
        """
        return self.detector.truth_bins.hist(self._fit.truth, self.detector.truth_variances)

    @property
    def measured(self) -> Hist:
        """The simulation's measured spectrum: the folded truth, plus the fakes."""
        return self.detector.measured_bins.hist(
            self.detector.measured, self._counts.measured.variances
        )

    @property
    def fakes(self) -> Hist:
        """The events measured within the bins whose truth is absent or outside."""
        return self.detector.measured_bins.hist(*self._counts.fakes)

    @property
    def fake_fraction(self) -> Hist:
        """The share of `fakes` in each bin of `measured`."""
        return self.detector.measured_bins.hist(self.detector.fake_fraction)

    @property
    def efficiency(self) -> Hist:
        """The fraction of each truth bin that is measured within the bins."""
        return self.detector.truth_bins.hist(
            self._fit.matrix.sum(0), self.detector.variances(summed=True)
        )

    @property
    def purity(self) -> Hist:
        """The fraction of each measured bin, fakes included, that comes from the truth bin at its
        centre.
        """
        stayed = self._same_bin() * self._fit.matrix @ self._fit.truth
        return self.detector.measured_bins.hist(ratio(stayed, self.detector.measured))

    @property
    def stability(self) -> Hist:
        """The fraction of each truth bin's measured events that stays in measured bins centred
        within it.
        """
        matrix = self._fit.matrix
        return self.detector.truth_bins.hist(
            ratio((self._same_bin() * matrix).sum(0), matrix.sum(0))
        )

    def _same_bin(self) -> Floats:
        return self.detector.truth_bins.containing(self.detector.measured_bins).T

    @property
    def condition_number(self) -> float:
        """The largest singular value over the smallest, leaving out empty columns."""
        return float(np.linalg.cond(self._fit.matrix[:, self._fit.matrix.any(0)]))

    @property
    def details(self) -> Mapping[str, Any]:
        """What the estimator chose."""
        return self._fit.details

    @property
    def bandwidths(self) -> Mapping[str, Any]:
        """The bandwidths that were used, by name; empty for an estimator that has none."""
        return dict(self.details.get("bandwidths", {}))

    @property
    def provenance(self) -> Provenance:
        """The record of where the simulation came from, and how it was selected."""
        return Provenance() if self.tally is None else self.tally.provenance

    @property
    def kernel(self) -> FittedKernel:
        """The fitted density k(y|x) among events that are measured at all, as ``kernel(y, x)``."""
        kernel = self._whole_fit.kernel
        if kernel is None:
            cause = f"this response of the {self.estimator.name} estimator has no kernel"
            raise InputError(Diagnostic(cause, USE_SPLINE).given(self.estimator))
        return kernel

    def fold(self, spectrum: Any) -> Hist:
        """Return what the detector would measure of a truth spectrum, without fakes.

        Parameters
        ----------
        spectrum
            A histogram or an array in the truth bins.
        """
        values, variances = read_spectrum(
            spectrum, self.detector.truth_bins, "the spectrum to fold"
        )
        return self.detector.measured_bins.hist(
            self._fit.matrix @ values, self._fit.matrix**2 @ variances
        )

    def summary(self) -> Summary:
        """Return the facts that printing shows."""
        truth, matrix = self._fit.truth, self._fit.matrix
        facts = {
            "Estimator": self.estimator.name,
            "Truth": str(self.detector.truth_bins),
            "Measured": str(self.detector.measured_bins),
            "Efficiency": f"{ratio(matrix.sum(0) @ truth, truth.sum()):.1%}",
            "Fakes": f"{ratio(self._counts.fakes.values.sum(), self.detector.measured.sum()):.1%}",
            "Condition number": f"{self.condition_number:.3g}",
        }
        if self.variations:
            facts["Variations"] = ", ".join(self.variations)
        if self._fit.complaints:
            facts["Warning"] = "; ".join(self._fit.complaints)
        return Summary("Response", facts)


def without_kernel(response: Response) -> Response:
    """Return a response without its fitted kernel, which is fitted again if it is asked for."""
    if not response.estimator.has_kernel:
        return response
    return replace(response, _fit=replace(response.estimate, kernel=None, structure=None))


def with_smooth_fit(response: Response) -> Response:
    """Return a response with its fit on narrow cells, which files before format 3 lack."""
    try:
        smooth = response._whole_fit.smooth
    except InputError:
        return response  # its counts can still be folded
    return replace(response, _fit=replace(response.estimate, smooth=smooth))


def _same_cells(first: FittedFolding | None, second: FittedFolding | None) -> bool:
    return first.cells == second.cells if first and second else first is second


def announce(response: Response) -> Response:
    """Refuse an empty response, and warn of what its estimator found wrong."""
    if not response.estimate.matrix.any():
        raise InputError(
            "no simulated event lies within the bins at both levels; check the bins and their unit"
        )
    for complaint in response.estimate.complaints:
        warn(Diagnostic.of(complaint).given(response.estimator), response.estimator.warning)
    return response
