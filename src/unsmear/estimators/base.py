"""What the estimators that fit a kernel have in common."""

from abc import abstractmethod
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar

import numpy as np

from unsmear.estimators.plug_in import PlugIn
from unsmear.estimators.resolution import (
    FUNCTIONS,
    Function,
    TabulatedFunction,
    evaluate,
    from_settings,
)
from unsmear.estimators.sample import FineSample, more_subdivisions
from unsmear.estimators.tabulation import Tabulation
from unsmear.exceptions import Diagnostic, FitWarning, InputError, UnsmearWarning
from unsmear.histograms.binning import Binning
from unsmear.numerics.arrays import one_blas_thread, ratio
from unsmear.response.detector import Estimate, Simulation
from unsmear.response.estimator import USE_COUNTING, USE_EITHER, Estimator
from unsmear.settings import choose
from unsmear.tally.grid import OUTER_CELLS, Grid

_FEWEST_CELLS = 1.5  # in a standard deviation of y, below which the cells widen it by over 2%
# The share of a bin's events that a variation may have where the nominal's curves do not reach.
_OUTSIDE = 0.1
_AFRESH = Diagnostic(
    "the events differ too much from the nominal ones to be fitted with the same structure, so "
    "they were fitted afresh, and the shift holds some of the fit's noise"
)
_NOTICEABLE = 0.05  # the share of the events that must lie in such bins


@dataclass(frozen=True, eq=False)
class _Structure:
    """The structure is what a variation keeps of the nominal fit."""

    tabulation: Tabulation
    kernel: Any


@dataclass(frozen=True)
class Smooth(Estimator):
    """A smooth estimator fits k(y|x), and averages it over each truth bin."""

    warning: ClassVar[type[UnsmearWarning]] = FitWarning
    has_kernel: ClassVar[bool] = True
    spectrum: str | Function = field(default="smooth", kw_only=True)

    def __post_init__(self) -> None:
        spectrum = from_settings(self.spectrum)
        if not callable(spectrum):
            spectrum = choose(spectrum, ("smooth", "sample"), "spectrum")
        object.__setattr__(self, "spectrum", spectrum)

    def fit(self, simulation: Simulation) -> Estimate:
        """Fit the spectrum, the efficiency and the kernel of a ``simulation``."""
        fit = self.attempt(simulation, None)
        if fit is None:
            cause = f"the {self.name} fit failed on this simulation"
            raise InputError(Diagnostic(cause, USE_COUNTING))
        return fit

    def fit_variation(self, simulation: Simulation, nominal: Estimate) -> Estimate:
        """Fit a varied ``simulation`` with the knots, steps, penalties and bandwidths of the
        ``nominal`` estimate.

        If those cannot describe it, it is fitted afresh, with a complaint.
        """
        if fit := self.attempt(simulation, nominal.structure):
            return fit
        fresh = self.fit(simulation)
        return replace(fresh, complaints=(_AFRESH, *fresh.complaints))

    @one_blas_thread()
    def attempt(self, simulation: Simulation, nominal: Any) -> Estimate | None:
        """Return the estimate of a ``simulation``, with the structure of a ``nominal`` one if
        given; None if that fails.
        """
        sample = FineSample(
            simulation.cells,
            simulation.dispersion,
            nominal.tabulation.plug_in.sample if nominal else None,
        )
        if nominal and not _within_support(sample):
            return None
        try:
            plug_in = PlugIn.of(
                sample, self.spectrum, nominal.tabulation.plug_in if nominal else None
            )
            fit = self.fit_kernel(plug_in, simulation, nominal.kernel if nominal else None)
        except np.linalg.LinAlgError:
            return None
        if fit is None or fit.kernel is None or not np.isfinite(fit.matrix).all():
            return None
        tabulation = Tabulation.of(plug_in, nominal.tabulation if nominal else None)
        shares = np.array(fit.details.get("counted_share", np.zeros(len(fit.truth))))
        smooth = tabulation.with_kernel(fit.kernel, simulation, shares)
        structure = nominal or _Structure(tabulation, fit.structure)
        return replace(fit, smooth=smooth, structure=structure)

    @abstractmethod
    def fit_kernel(
        self, plug_in: PlugIn, simulation: Simulation, nominal: Any = None
    ) -> Estimate | None:
        """Fit the kernel of a ``simulation``, and average it with the ``plug_in``.

        For a variation, ``nominal`` is the ``structure`` of the nominal's estimate, and None is
        returned if that does not suit.
        """

    def recordable(self, simulation: Simulation) -> "Smooth":
        """Return the estimator with each function of the user's replaced by its values in the cells
        of the ``simulation``.
        """
        grid = simulation.cells.truth_grid
        edges = (grid if grid.subdivided_line else Grid.of(Binning(grid.binning.axes[:1]))).edges[0]
        x = (edges[:-1] + np.diff(edges) / 2)[OUTER_CELLS:-OUTER_CELLS]
        tables = {
            name: TabulatedFunction(tuple(x), tuple(evaluate(value, x, name)))
            for name, value in vars(self).items()
            if callable(value) and type(value) not in FUNCTIONS.values()
        }
        return replace(self, **tables)


def _within_support(sample: FineSample) -> bool:
    cells, entries = np.arange(len(sample.x)), sample.total.entries
    outside = entries * ((cells < sample.support.start) | (cells >= sample.support.stop))
    return bool((sample.by_bin(outside).sum(1) <= _OUTSIDE * sample.by_bin(entries).sum(1)).all())


def grid_complaints(sample: FineSample) -> tuple[Diagnostic, ...]:
    """Return a warning for estimators that put each event at its cell's centre, if that hides the
    resolution.
    """
    if sample.nominal:
        return ()  # the nominal has had it
    y = sample.y - sample.measured_edges[0]
    weight, first, second, cell = (
        abs(sample.pairs) @ np.c_[np.ones(len(y)), y, y**2, sample.y_widths**2]
    ).T
    entries = sample.matched.entries
    # Rows are pooled within each bin, as a row of one event has no spread.
    spread = (ratio(second, weight) - ratio(first, weight) ** 2) * entries
    resolved = ratio(cell, weight) * np.maximum(entries - 1, 0)
    spread, resolved, entries = (sample.by_bin(each).sum(1) for each in (spread, resolved, entries))
    if entries[spread < _FEWEST_CELLS**2 * resolved].sum() < _NOTICEABLE * entries.sum():
        return ()
    cause = "the resolution is too fine for the tally's grid, which blurs this estimate"
    return (Diagnostic(cause, more_subdivisions(sample.subdivisions), USE_EITHER),)
