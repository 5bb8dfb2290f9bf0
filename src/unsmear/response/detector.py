"""A response as plain arrays, and what an estimator is given and returns."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from unsmear.histograms.binning import Binning
from unsmear.histograms.sumw import WeightSums
from unsmear.numerics.arrays import Floats, Ints, ratio
from unsmear.response.counted import is_finer
from unsmear.response.fine import FineResponse
from unsmear.response.folding import FittedFolding
from unsmear.response.kernel import FittedKernel
from unsmear.tally.cells import FineCells
from unsmear.tally.migration import MigrationCounts
from unsmear.tally.tally import Tally


@dataclass(frozen=True, eq=False)
class Simulation:
    """A simulation is all that an estimator sees of a tally.

    Attributes
    ----------
    counts
        In the analysis bins: ``migration``, ``truth``, ``measured`` and ``fakes``, each with
        ``values`` and ``variances``, and the counted ``matrix``, as [measured, truth].
    cells
        The occupied cells of the fine grid.
    dispersion
        How many times larger the variances are than the weights say. A bootstrap replica has the
        sample's own noise and the resampling's, so 2: a fit must not take that for structure.
    """

    counts: MigrationCounts
    cells: FineCells
    dispersion: float = 1.0

    @classmethod
    def of(cls, tally: Tally, dispersion: float = 1.0) -> "Simulation":
        """Return the simulation of a ``tally``, with the given ``dispersion``."""
        # What a fit caches on the cells is as large as they are, and must go with the copy.
        cells = replace(tally.cells)
        return cls(cells.counts, cells, dispersion)


@dataclass(frozen=True, eq=False)
class Noise:
    """The noise says how the matrix fluctuates, to first order. All its parts are independent.

    Attributes
    ----------
    counted
        The fraction of the raw counts' own noise that each column carries.
    modes
        One-sigma variations of the whole matrix, as [mode, measured, truth].
    column_modes
        Variations of the same shape, in which each column varies by itself.
    allowed
        The fraction that stands for ``counted`` in a folded spectrum, if more. It allows for a bias
        that the counts cannot exclude, which a fit to many more data would otherwise lean on.
    dropped
        The numbers of those ``modes`` that the fit did not follow, as they lacked evidence.
    """

    counted: Floats
    modes: Floats
    column_modes: Floats
    allowed: Floats | None = None
    dropped: Ints | None = None

    def __post_init__(self) -> None:
        # One memory order, so that sums round alike before saving and after loading.
        for name in ("modes", "column_modes"):
            object.__setattr__(self, name, np.ascontiguousarray(getattr(self, name)))

    @property
    def fitted_modes(self) -> Floats:
        """The ``modes`` along which the fit followed the counts, and so used up their freedom."""
        return self.modes if self.dropped is None else np.delete(self.modes, self.dropped, 0)

    @classmethod
    def of_counts(cls, shape: tuple[int, ...], fraction: float = 1.0) -> "Noise":
        """Return a ``fraction`` of the raw counts' noise alone, for a matrix of this ``shape``."""
        return cls(np.full(shape[1], fraction), np.zeros((0, *shape)), np.zeros((0, *shape)))


@dataclass(frozen=True, eq=False)
class Estimate:
    """An estimate is what an estimator returns. Files hold all but its kernel and structure.

    Attributes
    ----------
    matrix
        P(measured bin | truth bin), as [measured, truth]. A column sums to its bin's efficiency.
    truth
        The weight in each truth bin; 0 where the column is empty.
    noise
        How the matrix fluctuates. Without it, `unfold` finds the simulation's error by a bootstrap.
    details
        What the estimator chose, as plain data.
    complaints
        What the user should be warned of.
    kernel
        The fitted k(y|x).
    smooth
        The fit on narrow cells, for the methods that fold a spectrum.
    structure
        Whatever the estimator's `fit_variation` needs to know of the nominal fit.
    """

    matrix: Floats
    truth: Floats
    noise: Noise | None = None
    details: Mapping[str, Any] = field(default_factory=dict)
    complaints: tuple[str, ...] = ()
    kernel: FittedKernel | None = None
    smooth: FittedFolding | None = None
    structure: Any = None

    def __post_init__(self) -> None:
        for name in ("matrix", "truth"):
            object.__setattr__(self, name, np.ascontiguousarray(getattr(self, name), float))
        complaints: Any = self.complaints
        object.__setattr__(
            self, "complaints", (complaints,) if isinstance(complaints, str) else tuple(complaints)
        )


@dataclass(frozen=True, eq=False)
class Detector:
    """A detector is a response as plain arrays: it measures ``matrix @ truth + fakes``.

    Attributes
    ----------
    counts
        The raw simulation in the bins.
    matrix
        P(measured bin | truth bin), as [measured, truth].
    truth
        The weight in each truth bin; 0 where the column is empty.
    noise
        How the matrix fluctuates; None where only a bootstrap can tell.
    smooth
        The response on narrow cells, if the estimator is a smooth one.
    cells
        The raw simulation as finely as it came, if that is finer than ``counts``.
    shared
        What rows of one event add to the covariance of the measured and then the truth bins.
    nominal
        For a counted variation, the fine response whose cells it keeps.
    """

    counts: MigrationCounts
    matrix: Floats
    truth: Floats
    noise: Noise | None
    smooth: FineResponse | None = None
    cells: FineCells | None = None
    shared: Floats | None = None
    nominal: FineResponse | None = None

    @cached_property
    def fine(self) -> FineResponse | None:
        """The response on narrow cells, smooth or else counted; None if none are finer."""
        if self.smooth or self.cells is None or not is_finer(self.cells):
            return self.smooth
        return FineResponse(self.cells, None, self.nominal)

    @cached_property
    def beyond(self) -> Floats | None:
        """The fakes whose truth lies below the bins and above them, as [measured, 2].

        They are known of a tally in one dimension only.
        """
        if self.cells is None or len(self.truth_bins.axes) > 1 or len(self.measured_bins.axes) > 1:
            return None
        # The last row and column are for "absent", and those before them for the overflow.
        return np.asarray(replace(self.cells).binned.measured.values[1:-2, [0, -2]])

    @property
    def assumed_noise(self) -> Noise:
        """The noise, or that of the raw counts for an estimator that cannot say its own."""
        return self.noise or Noise.of_counts(self.matrix.shape)

    @property
    def truth_bins(self) -> Binning:
        return self.counts.truth_bins

    @property
    def measured_bins(self) -> Binning:
        return self.counts.measured_bins

    @cached_property
    def truth_variances(self) -> Floats:
        """The truth's variances; in a bin that was filled in, those of its expected events."""
        counted = self.counts.truth
        return np.asarray(
            counted.variances + self.truth * counted.typical_weights * (counted.variances == 0)
        )

    @property
    def fakes(self) -> WeightSums:
        return self.counts.fakes

    @cached_property
    def measured(self) -> Floats:
        return self.matrix @ self.truth + self.fakes.values

    @cached_property
    def fake_fraction(self) -> Floats:
        return ratio(self.fakes.values, self.measured)

    def variances(self, summed: bool = False) -> Floats | None:
        """Return the variances of the matrix, or of its columns' sums, if the noise is known."""
        if self.noise is None:
            return None
        counted = self.counts.efficiency_variances if summed else self.counts.matrix_variances
        variances: Floats = self.noise.counted**2 * counted
        for modes in (self.noise.modes, self.noise.column_modes):
            variances += ((modes.sum(1) if summed else modes) ** 2).sum(0)
        return variances
