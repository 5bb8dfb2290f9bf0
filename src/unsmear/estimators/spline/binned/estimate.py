"""The spline's estimate from histograms or slices: fit, integrate, and check against the counts."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from unsmear.estimators.plug_in import is_empty, physical
from unsmear.estimators.resolution import Function
from unsmear.estimators.sample import require_few_bins, require_pairs
from unsmear.estimators.spline.binned.columns import (
    MatrixColumns,
    Weighting,
    filled_in,
    smooth_truth,
    weightings,
)
from unsmear.estimators.spline.binned.fit import FittedSlices, SliceInputs
from unsmear.estimators.spline.binned.folding import Flow, flows, tabulated
from unsmear.estimators.spline.binned.limits import (
    both_axes_migrate,
    overfitted,
    too_wide,
    too_wide_complaints,
)
from unsmear.estimators.spline.kernel import SplineKernel
from unsmear.estimators.spline.safeguard import Safeguard
from unsmear.exceptions import Diagnostic, InputError
from unsmear.numerics.arrays import Bools, Floats, one_blas_thread, ratio
from unsmear.response.detector import Estimate, Noise, Simulation
from unsmear.response.estimator import USE_COUNTING, count
from unsmear.response.kernel import FittedKernel
from unsmear.tally.migration import MigrationCounts


@dataclass(frozen=True, eq=False)
class _SlicedStructure:
    """The structure is what a variation keeps of the nominal fit."""

    fitted: FittedSlices | None
    """The fits; None if all of the matrix was counted."""
    safeguard: Safeguard
    filled: Bools
    """The truth bins that have a column."""
    flows: Sequence[Flow] = ()


def is_binned(simulation: Simulation) -> bool:
    """Say whether a simulation has histograms, two dimensions, or an axis of integers or labels."""
    grids = simulation.cells.truth_grid, simulation.cells.measured_grid
    return _is_discrete(simulation.counts) or not all(grid.subdivided_line for grid in grids)


@one_blas_thread()
def fit_binned(
    simulation: Simulation, spectrum: str | Function, nominal: _SlicedStructure | None = None
) -> Estimate | None:
    """Return the estimate, or None if the fit fails or cannot keep the ``nominal`` structure."""
    if _is_discrete(simulation.counts) or (nominal and not nominal.fitted):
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
    if both_axes_migrate(simulation.cells):
        return _counted(counts)
    inputs, filled = SliceInputs.of(simulation.cells, dispersion), ~is_empty(counts.truth)
    wide = too_wide(inputs) & filled
    if wide[filled].all():
        return _counted(counts, too_wide_complaints(wide, grid))

    smooth = _IntegratedSlices(FittedSlices.of(inputs), simulation, spectrum)
    # Even a kernel that is no better than the counts tells where in a bin its events come from.
    wide = filled if overfitted(smooth.fitted) else wide
    forced = wide | (filled & ~np.isin(np.arange(len(filled)), smooth.columns.bins))
    safeguard = Safeguard.of(smooth.expected, simulation, forced)
    converged = all(part.found.converged for part in smooth.fitted.parts.values())
    complaints = too_wide_complaints(wide, grid) + safeguard.with_convergence(converged)
    filled = filled | filled_in(inputs, counts, dispersion)
    estimate = smooth.estimate(
        _SlicedStructure(smooth.fitted, safeguard, filled, flows(inputs, None))
    )
    return replace(estimate, noise=smooth.noise(safeguard, filled), complaints=complaints)


def _variation(
    simulation: Simulation, spectrum: str | Function, nominal: _SlicedStructure
) -> Estimate | None:
    assert nominal.fitted
    with np.errstate(over="ignore"):  # in a trial step, which is then taken back
        fitted = nominal.fitted.refitted(simulation.cells)
    if fitted is None:
        return None
    smooth = _IntegratedSlices(fitted, simulation, spectrum)
    filled = ~is_empty(simulation.counts.truth)
    # Events in a bin that the nominal has no column for can only be counted.
    shares = np.where(nominal.filled, nominal.safeguard.taken, 1) * filled
    safeguard = Safeguard(shares, shares, nominal.safeguard.unconfirmed)
    if safeguard.rejects(smooth.expected, simulation):
        return None
    beyond = flows(fitted.inputs, nominal.flows)
    own = _SlicedStructure(fitted, safeguard, nominal.filled | filled, beyond)
    return replace(smooth.estimate(own, with_modes=False), structure=nominal)


@dataclass(frozen=True, eq=False)
class _IntegratedSlices:
    """The slices' fits are integrated over the bins."""

    fitted: FittedSlices
    simulation: Simulation
    spectrum: str | Function

    @cached_property
    def columns(self) -> MatrixColumns:
        return MatrixColumns(self.fitted, weightings(self.fitted.inputs, self.spectrum))

    @cached_property
    def _own(self) -> list[Weighting]:
        """The events' own spectrum, whichever one the user wants the matrix for."""
        which = "smooth" if callable(self.spectrum) else self.spectrum
        return weightings(self.fitted.inputs, which)

    @cached_property
    def _crossed(self) -> Floats:
        """The part of the matrix that is counted, as it lies beyond a fitted threshold."""
        return ratio(self.fitted.crossings(), np.maximum(self.simulation.counts.truth.values, 0))

    @cached_property
    def expected(self) -> Floats:
        """What the counted matrix should be."""
        own = MatrixColumns(self.fitted, self._own) if callable(self.spectrum) else self.columns
        return own.matrix + self._crossed

    def estimate(self, structure: _SlicedStructure, with_modes: bool = True) -> Estimate:
        """Return the estimate without its noise and its complaints."""
        fitted, simulation, counts = self.fitted, self.simulation, self.simulation.counts
        expected_truth = smooth_truth(fitted.inputs) * structure.filled
        truth = np.where(is_empty(counts.truth), expected_truth, counts.truth.values)
        correction = self._crossed + structure.safeguard.correction(self.expected, simulation)
        matrix = physical(self.columns.matrix + correction, counts.one_weight) * (truth > 0)
        shares = structure.safeguard.taken
        smooth = tabulated(
            fitted, self._own, structure.flows, simulation, shares, with_modes=with_modes
        )
        details = {
            "parameters": sum(sum(part.found.dof.values()) for part in fitted.parts.values()),
            "dof": {name: value for name, value in fitted.outcomes.found.dof.items() if value},
            "counted_share": shares.tolist(),
        }
        return Estimate(matrix, truth, None, details, (), fitted_kernel(fitted), smooth, structure)

    def noise(self, safeguard: Safeguard, filled: Bools) -> Noise:
        """Return the noise. A cell of events beyond a threshold scatters by itself."""
        errors = np.sqrt(self.simulation.counts.matrix_variances) * (self._crossed > 0)
        ranks = np.cumsum(errors > 0, 0)
        of_crossed = errors * (ranks == np.arange(1, ranks.max() + 1)[:, None, None])
        column_modes = np.concatenate([self.columns.column_modes, of_crossed])
        modes, fits = self.columns.modes(filled.astype(float)), self.fitted.parts.values()
        return safeguard.noise(modes, filled * column_modes, (part.found for part in fits))


def _counted(counts: MigrationCounts, complaints: tuple[Diagnostic, ...] = ()) -> Estimate:
    counted, ones = count(counts), np.ones(counts.truth_bins.size)
    details = {"parameters": 0.0, "dof": {}, "counted_share": ones.tolist()}
    structure = _SlicedStructure(None, Safeguard(ones, ones), counted.truth > 0)
    return replace(
        counted, details=details, complaints=complaints + counted.complaints, structure=structure
    )


def _is_discrete(counts: MigrationCounts) -> bool:
    return counts.truth_bins.axes[0].discrete or counts.measured_bins.axes[0].discrete


def _require_smoothable(counts: MigrationCounts) -> None:
    for bins in (counts.truth_bins, counts.measured_bins):
        if len(bins.axes) > 2:
            cause = "the spline takes one or two dimensions, not three"
            raise InputError(Diagnostic(cause, USE_COUNTING))
        require_few_bins(bins)
    require_pairs(counts.paired.truth.total(0).total(0))


@dataclass(frozen=True, eq=False)
class SlicedKernel(FittedKernel):
    """Each slice has a kernel along the first axis: ``kernel[k](y, x)`` is that of the truth slice
    k.
    """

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
    """This is a slice's spline, without errors of its own: those belong to all slices together."""

    spline: SplineKernel

    def density(self, y: Floats, x: float) -> Floats:
        return self.spline.density(y, x)

    def integrals(self, x: Floats, measured_edges: Floats) -> Floats:
        return self.spline.integrals(x, measured_edges)


def fitted_kernel(fitted: FittedSlices) -> FittedKernel:
    """Return the kernel of the one slice, or those of all."""
    bins = fitted.inputs.cells.truth_grid.binning
    kernels = {
        sample.index: _of_slice(fitted, index) for index, sample in enumerate(fitted.inputs.samples)
    }
    if len(bins.axes) == 1:
        return kernels[0]
    return SlicedKernel([kernels.get(1 + index) for index in range(len(bins.first_axes))])


def _of_slice(fitted: FittedSlices, index: int) -> FittedKernel:
    """Return a slice's kernel.

    Where the events only end with the histogram, and go on into its flow bins, so does the kernel.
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
