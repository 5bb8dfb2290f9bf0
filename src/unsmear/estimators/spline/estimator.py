"""The spline estimator: fit the model, integrate it, and check it against the counts.

The spline's estimate from wide cells or slices: fit, integrate, and fall back on the counts where
need be.

The fitted kernel as a density, for `Response.kernel`.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from unsmear.estimators.base import Smooth
from unsmear.estimators.plug_in import KernelFit, PlugIn, is_empty, physical
from unsmear.estimators.resolution import Function, fit_trend
from unsmear.estimators.sample import require_few_bins, require_pairs
from unsmear.estimators.spline.binned.fit import FittedSlices, SliceInputs
from unsmear.estimators.spline.binned.integrate import (
    BinnedFit,
    MatrixColumns,
    Weighting,
    filled_in,
    smooth_truth,
    weightings,
)
from unsmear.estimators.spline.cells import Rows
from unsmear.estimators.spline.fine_fit import (
    UNCONVERGED,
    NominalKernel,
    build_model,
    events_below,
    fit_model,
)
from unsmear.estimators.spline.kernel import BinnedKernel, SplineKernel
from unsmear.estimators.spline.safeguard import (
    BEYOND_DOUBT,
    correlated,
    counted_shares,
    overfitted,
    rejection,
    rejections,
    too_wide,
    too_wide_complaint,
)
from unsmear.exceptions import InputError
from unsmear.numerics.arrays import Bools, Floats, Ints, one_blas_thread, ratio, sum_by
from unsmear.response.detector import Estimate, Noise, Simulation
from unsmear.response.estimator import count
from unsmear.response.kernel import FittedKernel
from unsmear.tally.migration import MigrationCounts


@dataclass(frozen=True, eq=False)
class SlicedKernel(FittedKernel):
    """The kernels along the first of two axes: ``kernel[k](y, x)`` is that of the truth slice k."""

    slices: Sequence[FittedKernel | None]

    def __getitem__(self, index: int) -> FittedKernel:
        if (kernel := self.slices[index]) is None:
            raise InputError(
                f"the simulation has no measured events in slice {index}, and so no kernel"
            )
        return kernel

    def density(self, y: Floats, x: float) -> Floats:
        raise InputError(
            "in two dimensions each slice has a kernel: use kernel[0] to "
            f"kernel[{len(self.slices) - 1}]"
        )


@dataclass(frozen=True, eq=False)
class _SliceKernel(FittedKernel):
    """A slice's spline, without errors of its own: those belong to all slices together."""

    spline: SplineKernel

    def density(self, y: Floats, x: float) -> Floats:
        return self.spline.density(y, x)

    def integrals(self, x: Floats, measured_edges: Floats) -> Floats:
        return self.spline.integrals(x, measured_edges)


def fitted_kernel(fitted: FittedSlices) -> FittedKernel:
    """That of the one slice, or of them all."""
    bins = fitted.survey.cells.truth_grid.binning
    kernels = {
        sample.index: _of_slice(fitted, index) for index, sample in enumerate(fitted.survey.samples)
    }
    if len(bins.axes) == 1:
        return kernels[0]
    return SlicedKernel([kernels.get(1 + index) for index in range(len(bins.first_axes))])


def _of_slice(fitted: FittedSlices, index: int) -> FittedKernel:
    """Where the events only end with the histogram, and go on into its flow bins, so does the
    kernel.
    """
    model, coefficients = fitted.models[index].kernel, fitted.outcomes.coefficients(index)
    own, acceptance = fitted.models[index].of_kernel(coefficients), model.acceptance
    edges, (low, high) = acceptance.y_edges, acceptance.limits
    spills = np.exp(coefficients[len(own) :][:2]) > 0.5
    far = np.pad(edges, 1, constant_values=edges[[0, -1]] + 1e3 * np.ptp(edges) * np.array([-1, 1]))
    limits = (
        0 if low == 0 and spills[0] else low + 1,
        high + 2 if high == len(edges) - 1 and spills[1] else high + 1,
    )
    acceptance = replace(acceptance, y_edges=far, limits=limits, knots=acceptance.knots + 1)
    fit = replace(fitted.outcomes.found, coefficients=own)
    return _SliceKernel(SplineKernel(replace(model, acceptance=acceptance), fit))


@dataclass(frozen=True, eq=False)
class Structure:
    """What a variation keeps of the nominal."""

    smooth: BinnedFit | None
    """None if all of it was counted."""
    filled: Bools
    """The truth bins that have a column."""


def is_binned(simulation: Simulation) -> bool:
    """Whether the spline needs `fit_binned`: for histograms, two dimensions, or an axis of integers
    or labels.
    """
    grids = simulation.cells.truth_grid, simulation.cells.measured_grid
    return _is_discrete(simulation.counts) or not all(grid.subdivided_line for grid in grids)


@one_blas_thread()
def fit_binned(
    simulation: Simulation, spectrum: str | Function, nominal: Structure | None = None
) -> Estimate | None:
    """None if the fit fails, or if the structure of the ``nominal`` cannot describe a variation."""
    if _is_discrete(simulation.counts) or (nominal and not nominal.smooth):
        return _counted(simulation.counts)
    _require_smoothable(simulation.counts)
    try:
        fit = (
            _variation(simulation, spectrum, nominal) if nominal else _nominal(simulation, spectrum)
        )
    except np.linalg.LinAlgError:
        return None
    return fit if fit and np.isfinite(fit.matrix).all() else None


def _nominal(simulation: Simulation, spectrum: str | Function) -> Estimate:
    counts, grid, dispersion = simulation.counts, simulation.cells.truth_grid, simulation.dispersion
    survey, filled = SliceInputs.of(simulation.cells, dispersion), ~is_empty(counts.truth)
    wide = too_wide(survey) & filled
    if wide[filled].all():
        return _counted(counts, too_wide_complaint(wide, grid))

    smooth = _Smooth(FittedSlices.of(survey), simulation, spectrum)
    # Even a kernel that is no better than the counts tells `ForwardFold` where in a bin its events
    # come from.
    wide = filled if overfitted(smooth.fitted) else wide
    forced = wide | (filled & ~np.isin(np.arange(len(filled)), smooth.columns.bins))
    tested = np.where(forced, counts.matrix, smooth.expected)
    rejected, migrating = (
        test(tested, counts, dispersion) * ~forced for test in (counted_shares, correlated)
    )
    shares = np.where(forced, 1, np.maximum(rejected, migrating))
    complaints = too_wide_complaint(wide, grid) + rejections(rejected, migrating, counts)
    if not forced[filled].all() and not all(
        part.found.converged for part in smooth.fitted.parts.values()
    ):
        complaints += (UNCONVERGED,)
    filled = filled | filled_in(survey, counts, dispersion)
    return replace(
        smooth.estimate(shares, filled), noise=smooth.noise(shares, filled), complaints=complaints
    )


def _variation(
    simulation: Simulation, spectrum: str | Function, nominal: Structure
) -> Estimate | None:
    assert nominal.smooth
    with np.errstate(over="ignore"):  # in a trial step, which is then taken back
        counts, fitted = simulation.counts, nominal.smooth.fitted.followed(simulation.cells)
    if fitted is None:
        return None
    smooth, filled = _Smooth(fitted, simulation, spectrum), ~is_empty(counts.truth)
    # Events in a bin that the nominal has no column for can only be counted.
    shares = np.where(nominal.filled, nominal.smooth.counted**2, 1) * filled
    mixed = smooth.expected + shares * (counts.matrix - smooth.expected)
    if counted_shares(mixed, counts, simulation.dispersion, BEYOND_DOUBT).any():
        return None
    return replace(
        smooth.estimate(shares, nominal.filled | filled, nominal.smooth), structure=nominal
    )


@dataclass(frozen=True, eq=False)
class _Smooth:
    """The fits, integrated over the bins."""

    fitted: FittedSlices
    simulation: Simulation
    spectrum: str | Function

    @cached_property
    def columns(self) -> MatrixColumns:
        return MatrixColumns(self.fitted, weightings(self.fitted.survey, self.spectrum))

    @cached_property
    def _own(self) -> list[Weighting]:
        """The events' own spectrum, whichever one the user wants the matrix for."""
        return weightings(
            self.fitted.survey, "smooth" if callable(self.spectrum) else self.spectrum
        )

    @cached_property
    def _crossed(self) -> Floats:
        return ratio(self.fitted.crossings(), np.maximum(self.simulation.counts.truth.values, 0))

    @cached_property
    def expected(self) -> Floats:
        """What the counted matrix should be."""
        return (
            MatrixColumns(self.fitted, self._own) if callable(self.spectrum) else self.columns
        ).matrix + self._crossed

    def estimate(self, shares: Floats, filled: Bools, nominal: BinnedFit | None = None) -> Estimate:
        """With these shares of the columns from the counts; without its noise and its
        complaints.
        """
        fitted, counts = self.fitted, self.simulation.counts
        truth = np.where(
            is_empty(counts.truth), smooth_truth(fitted.survey) * filled, counts.truth.values
        )
        correction = self._crossed + shares * (counts.matrix - self.expected)
        matrix = physical(self.columns.matrix + correction, counts.one_weight) * (truth > 0)
        folding = BinnedFit(
            fitted, self._own, self.simulation, correction, np.sqrt(shares), nominal
        )
        details = {
            "parameters": sum(sum(part.found.dof.values()) for part in fitted.parts.values()),
            "dof": {name: value for name, value in fitted.outcomes.found.dof.items() if value},
            "counted_share": shares.tolist(),
        }
        return Estimate(
            matrix,
            truth,
            None,
            details,
            (),
            fitted_kernel(fitted),
            folding,
            Structure(folding, filled),
        )

    def noise(self, shares: Floats, filled: Bools) -> Noise:
        """Of that estimate. Each cell of events beyond a threshold is counted, and scatters by
        itself.
        """
        errors = np.sqrt(self.simulation.counts.matrix_variances) * (self._crossed > 0)
        ranks = np.cumsum(errors > 0, 0)
        of_crossed = errors * (ranks == np.arange(1, ranks.max() + 1)[:, None, None])
        smooth, column_modes = (
            (1 - shares) * filled,
            np.concatenate([self.columns.column_modes, of_crossed]),
        )
        # The root, as in a posterior variance, also covers the part of the misfit that stays.
        return Noise(np.sqrt(shares), self.columns.modes(smooth), smooth * column_modes)


def _counted(counts: MigrationCounts, complaints: tuple[str, ...] = ()) -> Estimate:
    counted = count(counts)
    details = {"parameters": 0.0, "dof": {}, "counted_share": [1.0] * counts.truth_bins.size}
    structure = Structure(None, counted.truth > 0)
    return replace(
        counted, details=details, complaints=complaints + counted.complaints, structure=structure
    )


def _is_discrete(counts: MigrationCounts) -> bool:
    return counts.truth_bins.axes[0].discrete or counts.measured_bins.axes[0].discrete


def _require_smoothable(counts: MigrationCounts) -> None:
    for bins in (counts.truth_bins, counts.measured_bins):
        if len(bins.axes) > 2:
            raise InputError(
                'the spline takes one or two dimensions, not three; use the "histogram" estimator'
            )
        require_few_bins(bins)
    require_pairs(counts.paired.truth.total(0).total(0))


@dataclass(frozen=True)
class Spline(Smooth):
    """A penalised log-spline model of the kernel, as smooth as the simulation allows. Nothing to
    tune.

    The fit is tested against the raw counts. Columns that fail are moved towards those, with a
    `FitWarning`. It also takes a tally of histograms, by the binned likelihood, and two dimensions,
    as slices along the second. A first axis of integers or labels is counted.

    Parameters
    ----------
    spectrum
        The true spectrum within each bin, by which the kernel is averaged: "smooth" for a fit to
        the simulation, "sample" for its events themselves, or a function of the true value.

    References
    ----------
    Kooperberg and Stone, Comput. Statist. Data Anal. 12 (1991) 327, for log-spline densities.
    Wood, J. R. Stat. Soc. B 73 (2011) 3, for choosing penalties by marginal likelihood.

    Examples
    --------
    >>> tally = unsmear.Tally(unsmear.studies.JET_EDGES).fill(unsmear.studies.jet_pairs(20_000))
    >>> matrix = unsmear.estimate(tally, unsmear.Spline()).matrix.values()
    >>> bool(np.abs(matrix - unsmear.studies.jet_matrix()).max() < 0.02)
    True
    """

    name: ClassVar[str] = "spline"

    def attempt(self, simulation: Simulation, nominal: Any) -> Estimate | None:
        """Fit a ``simulation``, like the ``nominal`` if given; histograms and slices by the binned
        likelihood.
        """
        if is_binned(simulation):
            return fit_binned(simulation, self.spectrum, nominal)
        return super().attempt(simulation, nominal)

    def fit_kernel(
        self,
        plug_in: PlugIn,
        simulation: Simulation,
        nominal: tuple[NominalKernel, Floats] | None = None,
    ) -> Estimate | None:
        """Fit the ``plug_in``'s sample, and test it against the counts of the ``simulation``.

        A variation keeps the cells, knots, penalties and counted shares of the ``nominal``.
        """
        sample, counts = plug_in.sample, simulation.counts
        fitted = nominal[0] if nominal else _fit_nominal(plug_in)
        kernel = fitted.varied(sample) if nominal else fitted.kernel
        if kernel is None:
            return None
        smooth = _Integrated(kernel, fitted.rows, plug_in)
        expected = smooth.as_simulated()
        shares = nominal[1] if nominal else counted_shares(expected, counts, sample.dispersion)
        correction = shares * (counts.matrix - expected)
        if (
            nominal
            and counted_shares(expected + correction, counts, sample.dispersion, BEYOND_DOUBT).any()
        ):
            return None
        matrix = physical(smooth.matrix + correction, counts.one_weight)
        return Estimate(
            matrix,
            plug_in.truth,
            None if nominal else smooth.noise(shares),
            {
                "parameters": sum(kernel.fit.dof.values()),
                "dof": dict(kernel.fit.dof),
                "counted_share": shares.tolist(),
            },
            _complaints(smooth, shares, counts),
            kernel,
            KernelFit(plug_in, kernel, simulation, matrix - smooth.matrix, np.sqrt(shares)),
            (fitted, shares),
        )


def _fit_nominal(plug_in: PlugIn) -> NominalKernel:
    sample = plug_in.sample
    trend = fit_trend(sample, robust=True).trend
    location, scale = trend(sample.x)
    events, rows = sample.events(sample.cells), Rows.of(sample, trend, scale)
    model = build_model(sample, events, trend, location, scale)
    # The fit counts events, not weights, so its rows are centred where the events are.
    boxes = rows.boxes(sample, plug_in.as_simulated.measured_spectrum / sample.matched_weight)
    fit = fit_model(model, boxes, events_below(events, rows.of_cell, len(sample.y_edges)))
    return NominalKernel(SplineKernel(model, fit), sample, rows, boxes)


@dataclass(frozen=True, eq=False)
class _Integrated:
    """The kernel, averaged over each truth bin."""

    kernel: SplineKernel
    rows: Rows
    plug_in: PlugIn

    @cached_property
    def _row_of_cell(self) -> Ints:
        """Within the bins."""
        rows = self.rows.of_cell[self.plug_in.sample.inside]
        return np.asarray(rows - rows[0])

    @cached_property
    def _binned(self) -> BinnedKernel:
        sample = self.plug_in.sample
        first, last = self.rows.of_cell[sample.inside][[0, -1]]
        boxes = self.rows.boxes(sample, self.plug_in.measured_spectrum)
        return self.kernel.binned(boxes.at(slice(first, last + 1)), sample.measured_edges)

    @cached_property
    def _probabilities(self) -> Floats:
        return self._binned.probabilities[self._row_of_cell]

    @cached_property
    def matrix(self) -> Floats:
        return self.plug_in.matrix(self._probabilities)

    def as_simulated(self) -> Floats:
        """The matrix for the events' own spectrum, whichever one the user wants it for."""
        own = self.plug_in.as_simulated
        return (
            self.matrix if own is self.plug_in else _Integrated(self.kernel, self.rows, own).matrix
        )

    def noise(self, shares: Floats) -> Noise:
        """Of the matrix that takes these shares from the counts."""
        row, plug_in = self._row_of_cell, self.plug_in
        column = np.searchsorted(row, np.arange(row[-1] + 1)) // plug_in.sample.subdivisions
        of_kernel = self._binned.column_modes(
            sum_by(row, plug_in.weights.ravel(), len(column)), column, len(shares)
        )
        of_curves = plug_in.noise(self._probabilities)
        modes = np.concatenate([of_kernel, of_curves.modes])
        # The root, as in a posterior variance, also covers the part of the misfit that stays.
        return Noise(np.sqrt(shares), (1 - shares) * modes, (1 - shares) * of_curves.column_modes)


def _complaints(smooth: _Integrated, shares: Floats, counts: MigrationCounts) -> tuple[str, ...]:
    sample, bins = smooth.plug_in.sample, counts.truth_bins.list_bins
    complaints = [] if smooth.kernel.fit.converged else [UNCONVERGED]
    if (coarse := smooth.rows.too_coarse(sample)).any():
        complaints.append(
            f"the tally's grid is too coarse for the spectrum in truth bins {bins(coarse)}; "
            f'use narrower bins, more than {sample.subdivisions} subdivisions, or the "histogram" '
            "estimator"
        )
    return (*complaints, *rejection(shares, counts))
