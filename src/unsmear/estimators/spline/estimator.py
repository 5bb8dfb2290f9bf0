"""The spline estimator: fit the model, integrate it, and check it against the counts."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from unsmear.estimators.base import Smooth
from unsmear.estimators.plug_in import PlugIn, physical
from unsmear.estimators.resolution import fit_trend
from unsmear.estimators.sample import more_subdivisions
from unsmear.estimators.spline.binned.estimate import fit_binned, is_binned
from unsmear.estimators.spline.cells import Rows
from unsmear.estimators.spline.fine_fit import NominalKernel, build_model, events_below, fit_model
from unsmear.estimators.spline.kernel import BinnedKernel, SplineKernel
from unsmear.estimators.spline.safeguard import Safeguard
from unsmear.exceptions import Diagnostic
from unsmear.numerics.arrays import Floats, Ints, sum_by
from unsmear.response.detector import Estimate, Noise, Simulation
from unsmear.response.estimator import USE_COUNTING
from unsmear.tally.migration import MigrationCounts


@dataclass(frozen=True)
class Spline(Smooth):
    """The spline is a penalised log-spline model of the kernel, with nothing to tune.

    The fit is tested against the raw counts, and moved towards them as far as they are better. A
    gross misfit gives a `FitWarning`. The spline also takes a tally of histograms, by the binned
    likelihood, and two dimensions, as slices along the second. A first axis of integers or labels
    is counted.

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
        nominal: tuple[NominalKernel, Safeguard] | None = None,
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
        safeguard = nominal[1] if nominal else Safeguard.of(expected, simulation)
        if nominal and safeguard.rejects(expected, simulation):
            return None
        correction = safeguard.correction(expected, simulation)
        details = {
            "parameters": sum(kernel.fit.dof.values()),
            "dof": dict(kernel.fit.dof),
            "counted_share": safeguard.taken.tolist(),
        }
        return Estimate(
            physical(smooth.matrix + correction, counts.one_weight),
            plug_in.truth,
            None if nominal else smooth.noise(safeguard),
            details,
            _complaints(smooth, counts) + safeguard.with_convergence(kernel.fit.converged),
            kernel,
            structure=(fitted, safeguard),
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
    """The fitted kernel is averaged over each truth bin."""

    kernel: SplineKernel
    rows: Rows
    plug_in: PlugIn

    @cached_property
    def _row_of_cell(self) -> Ints:
        """The row of each truth cell within the bins."""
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
        """Return the matrix for the events' own spectrum, whichever one the user wants it for."""
        own = self.plug_in.as_simulated
        return (
            self.matrix if own is self.plug_in else _Integrated(self.kernel, self.rows, own).matrix
        )

    def noise(self, safeguard: Safeguard) -> Noise:
        """Return the noise of the matrix, once the ``safeguard`` has corrected it."""
        row, plug_in = self._row_of_cell, self.plug_in
        column = np.searchsorted(row, np.arange(row[-1] + 1)) // plug_in.sample.subdivisions
        weights = sum_by(row, plug_in.weights.ravel(), len(column))
        of_kernel = self._binned.column_modes(weights, column, len(plug_in.truth))
        of_curves = plug_in.noise(self._probabilities)
        fits = [self.kernel.fit, *(curve.fit for curve in plug_in.efficiency.fits.values())]
        modes = np.concatenate([of_kernel, of_curves.modes])
        return safeguard.noise(modes, of_curves.column_modes, fits)


def _complaints(smooth: _Integrated, counts: MigrationCounts) -> tuple[Diagnostic, ...]:
    sample = smooth.plug_in.sample
    complaints = []
    if (coarse := smooth.rows.too_coarse(sample)).any():
        cause = (
            "the tally's grid is too coarse for the spectrum in truth bins "
            f"{counts.truth_bins.list_bins(coarse)}"
        )
        remedies = "use narrower bins", more_subdivisions(sample.subdivisions), USE_COUNTING
        complaints.append(Diagnostic(cause, *remedies))
    return tuple(complaints)
