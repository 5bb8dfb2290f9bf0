"""A response as plain arrays: all that the stages after the estimators see of it.

The detector on cells far narrower than the bins, which reach beyond them: what a spectrum is folded
through.

The kernel k(y|x) that a smooth estimator fits.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Protocol

import numpy as np
from numpy.typing import ArrayLike

from unsmear.histograms.binning import Binning
from unsmear.histograms.sumw import WeightSums
from unsmear.numerics.arrays import Floats, Ints, ratio
from unsmear.tally.cells import FineCells
from unsmear.tally.migration import MigrationCounts
from unsmear.tally.tally import Tally


@dataclass(frozen=True, eq=False)
class TruthCells:
    """Intervals of the first axis. None crosses an edge of the bins, and each slice's are in
    order.
    """

    low: Floats
    high: Floats
    slices: Ints
    """The flat bin along the other axes; 0 with one dimension. Below their range it is -1, and
    above it their size.
    """
    bins: Ints
    """The flat truth bin; -1 beyond the bins."""

    def into_bins(self, size: int) -> Floats:
        """The matrix that sums the cells into so many bins."""
        return np.asarray(np.arange(size)[:, None] == self.bins, float)


@dataclass(frozen=True, eq=False)
class Folding:
    """The simulation measures ``matrix @ spectrum + fakes``.

    The measured cells are those between the edges that were asked for, for each bin of the other
    axes in turn.
    """

    cells: TruthCells
    spectrum: Floats
    """The simulation's smooth truth."""
    matrix: Floats
    """P(measured cell | truth cell), with the efficiency, as [measured cell, truth cell]."""
    fakes: Floats
    """Events that have no truth in any of the cells, in each measured cell."""
    noise: Callable[[Floats], Floats] | None
    """From a truth: the independent one-sigma changes of ``matrix @ truth``, as [mode, measured
    cell].
    """
    fake_modes: Floats
    """Likewise of ``fakes``."""
    spectrum_modes: Floats
    """Likewise of ``spectrum``, as [mode, truth cell]."""


class SmoothFit(Protocol):
    """What a smooth estimator knows beyond its matrix."""

    @property
    def known_edges(self) -> Floats | None:
        """The only measured edges on which it can be trusted, as for a fit to a histogram; None for
        any.
        """

    def folding(self, measured_edges: Floats) -> Folding:
        """The detector for these edges of the first measured axis, which contain the measured bins'
        own.
        """


@dataclass(frozen=True, eq=False)
class LastFolding:
    """Keeps one folding, as a result and its checks ask for the same."""

    _kept: dict[bytes, Folding] = field(default_factory=dict, repr=False)

    def of(self, measured_edges: Floats, compute: Callable[[Floats], Folding]) -> Folding:
        folding = self._kept.get(key := measured_edges.tobytes()) or compute(measured_edges)
        self._kept.clear()
        self._kept[key] = folding
        return folding


Modes = Callable[[Floats], Floats]
"""From weights over x: the independent one-sigma changes of ``weights @ probabilities``, as [mode,
measured bin].
"""

_POINTS_IN_BOX = 8  # a box is about one resolution wide or less
# Each with three Gauss-Legendre nodes, enough for a peak a hundredth as wide as the bin.
_PIECES_OF_BIN = 64


class FittedKernel(ABC):
    """k(y|x): the density of the measured y at a true x, among events that are measured at all.

    Call it as ``kernel(y, x)``, with numbers or arrays. A subclass needs only `density`.
    """

    def __call__(self, y: ArrayLike, x: ArrayLike) -> Floats:
        ys, xs = np.broadcast_arrays(np.asarray(y, float), np.asarray(x, float))
        density = np.full(ys.shape, np.nan)
        for value in np.unique(xs[np.isfinite(xs)]):
            same = (xs == value) & ~np.isnan(ys)
            density[same] = self.density(ys[same], float(value))
        return density[()]

    @abstractmethod
    def density(self, y: Floats, x: float) -> Floats:
        """The density at some measured values, for one true value.

        Parameters
        ----------
        y
            A one-dimensional array.
        x
            The true value.
        """

    def integrals(self, x: Floats, measured_edges: Floats) -> Floats:
        """P(measured bin | x), as [x, bin]. By default `density` is integrated numerically.

        Parameters
        ----------
        x
            True values.
        measured_edges
            Increasing and finite.
        """
        nodes, weights = np.polynomial.legendre.leggauss(3)
        within = ((np.arange(_PIECES_OF_BIN)[:, None] + (nodes + 1) / 2) / _PIECES_OF_BIN).ravel()
        widths = np.diff(measured_edges)
        y = measured_edges[:-1, None] + widths[:, None] * within
        densities = (self.density(y.ravel(), float(value)).reshape(y.shape) for value in x)
        return (
            np.array([each @ np.tile(weights, _PIECES_OF_BIN) for each in densities])
            * widths
            / (2 * _PIECES_OF_BIN)
        )

    def probabilities(
        self, x: Floats, half_widths: Floats, measured_edges: Floats
    ) -> tuple[Floats, Modes | None]:
        """The kernel averaged over boxes in x, and integrated over bins in y.

        Parameters
        ----------
        x, half_widths
            The boxes, each from ``x - half_width`` to ``x + half_width``.
        measured_edges
            Increasing and finite. They may reach beyond the response's bins.

        Returns
        -------
        probabilities
            P(measured bin | x within the box), as [box, bin].
        modes
            A function from weights over the boxes to the independent one-sigma changes of
            ``weights @ probabilities``, as [mode, bin]. None where only a bootstrap can tell.
        """
        offsets = (2 * np.arange(_POINTS_IN_BOX) + 1) / _POINTS_IN_BOX - 1
        points = x[:, None] + half_widths[:, None] * offsets
        return self.integrals(points.ravel(), measured_edges).reshape(*points.shape, -1).mean(
            1
        ), None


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
    """The simulation measures ``matrix @ truth + fakes``. Matrices are indexed [measured,
    truth].
    """

    counts: MigrationCounts
    """The raw simulation."""
    matrix: Floats
    truth: Floats
    """The weight in each truth bin; 0 where the column is empty."""
    noise: Noise | None
    """None where only a bootstrap can tell."""
    find_smooth: Callable[[], SmoothFit | None] | None = None
    """Gives `smooth` on demand, which after loading takes a new fit."""
    find_beyond: Callable[[], Floats | None] | None = None
    """Likewise for `beyond`."""
    shared: Floats | None = None
    """What rows of one event add to the covariance of the simulation's measured and then its truth
    bins.
    """

    @property
    def smooth(self) -> SmoothFit | None:
        """The detector on narrow cells, if the estimator knows it."""
        return self.find_smooth() if self.find_smooth else None

    @cached_property
    def beyond(self) -> Floats | None:
        """The fakes whose truth lies below the bins and above them, as [measured, 2]; known of a
        1-D tally.
        """
        return self.find_beyond() if self.find_beyond else None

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
