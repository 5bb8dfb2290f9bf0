"""A response as plain arrays, and what an estimator is given and returns."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from unsmear.histograms.binning import Binning
from unsmear.histograms.sumw import WeightSums
from unsmear.numerics.arrays import Floats, ratio
from unsmear.response.folding import SmoothFit
from unsmear.response.kernel import FittedKernel
from unsmear.tally.cells import FineCells
from unsmear.tally.migration import MigrationCounts
from unsmear.tally.tally import Tally


@dataclass(frozen=True, eq=False)
class Simulation:
    """All that an estimator sees of a tally.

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
        """That of a tally, with the given ``dispersion``."""
        return cls(tally.counts, tally.cells, dispersion)


@dataclass(frozen=True, eq=False)
class Noise:
    """How the matrix fluctuates with the simulation, to first order. All parts are independent.

    Attributes
    ----------
    counted
        For each column, the fraction of the raw counts' own noise that it carries.
    modes
        One-sigma variations of the whole matrix, as [mode, measured, truth].
    column_modes
        Likewise, but each column varies by itself.
    """

    counted: Floats
    modes: Floats
    column_modes: Floats

    def __post_init__(self) -> None:
        # One memory order, so that sums round alike before saving and after loading.
        for name in ("modes", "column_modes"):
            object.__setattr__(self, name, np.ascontiguousarray(getattr(self, name)))

    @classmethod
    def of_counts(cls, shape: tuple[int, ...], fraction: float = 1.0) -> "Noise":
        """That of a matrix of this ``shape`` which has a ``fraction`` of the raw counts' noise, and
        no other.
        """
        return cls(np.full(shape[1], fraction), np.zeros((0, *shape)), np.zeros((0, *shape)))


@dataclass(frozen=True, eq=False)
class Estimate:
    """What an estimator returns. Files hold all but the last three.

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
        The detector on narrow cells, for `ForwardFold`.
    structure
        Whatever the estimator's `fit_variation` needs to know of the nominal fit.
    """

    matrix: Floats
    truth: Floats
    noise: Noise | None = None
    details: Mapping[str, Any] = field(default_factory=dict)
    complaints: tuple[str, ...] = ()
    kernel: FittedKernel | None = None
    smooth: SmoothFit | None = None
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
        The response on narrow cells, if the estimator fitted one.
    cells
        The raw simulation as finely as it came, if that is finer than ``counts``.
    shared
        What rows of one event add to the covariance of the measured and then the truth bins.
    """

    counts: MigrationCounts
    matrix: Floats
    truth: Floats
    noise: Noise | None
    smooth: SmoothFit | None = None
    cells: FineCells | None = None
    shared: Floats | None = None

    @cached_property
    def beyond(self) -> Floats | None:
        """The fakes whose truth lies below the bins and above them, as [measured, 2].

        They are known of a tally in one dimension only.
        """
        if self.cells is None or len(self.truth_bins.axes) > 1 or len(self.measured_bins.axes) > 1:
            return None
        # The last row and column are for "absent", and those before them for the overflow.
        return np.asarray(self.cells.binned.measured.values[1:-2, [0, -2]])

    @property
    def assumed_noise(self) -> Noise:
        """An estimator that cannot say its noise is given that of the raw counts."""
        return self.noise or Noise.of_counts(self.matrix.shape)

    @property
    def truth_bins(self) -> Binning:
        return self.counts.truth_bins

    @property
    def measured_bins(self) -> Binning:
        return self.counts.measured_bins

    @cached_property
    def truth_variances(self) -> Floats:
        """The counts' own, or for a bin that an estimator filled in, those of its expected
        events.
        """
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
        """Of the matrix's cells, or of its column sums; None where only a bootstrap can tell."""
        if self.noise is None:
            return None
        counted = self.counts.efficiency_variances if summed else self.counts.matrix_variances
        modes = [
            modes.sum(1) if summed else modes
            for modes in (self.noise.modes, self.noise.column_modes)
        ]
        variances: Floats = self.noise.counted**2 * counted + sum(
            (mode**2).sum(0) for mode in modes
        )
        return variances
