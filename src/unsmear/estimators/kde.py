"""The paper's kernel, local kernel and local linear estimators, which are all sums of Gaussians."""

from abc import abstractmethod
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, ClassVar, NamedTuple

import numpy as np
from scipy.special import ndtr

from unsmear.estimators.bandwidths import RULES, Moments, local_linear_rule, require_bandwidths
from unsmear.estimators.base import Smooth, grid_complaints
from unsmear.estimators.plug_in import PlugIn
from unsmear.estimators.resolution import Function, evaluate, from_settings
from unsmear.estimators.sample import FineSample
from unsmear.numerics.arrays import Floats, ratio
from unsmear.response.detector import Estimate, Simulation
from unsmear.response.kernel import FittedKernel
from unsmear.settings import choose, require_number

_RUNG = 1.25  # ratio of the bandwidths between which a varying h2 is interpolated
_BLOCK = 1024  # values of x at a time, which bounds the memory
_KEPT_BLOCKS = 4  # for variations: about 100 MB at most
_FARTHEST = 400.0  # squared bandwidths, whose weight of exp(-200) is still far from underflow


class Local(NamedTuple):
    """A local rule gives the bandwidths at some values of x."""

    h1: Floats
    h2: Floats
    windows: Floats | None = None
    """The part of each truth cell that counts, as [x, cell]."""


@dataclass(frozen=True)
class Everywhere:
    """This rule has one pair of bandwidths for all x."""

    h1: float
    h2: float

    def __call__(self, x: Floats) -> Local:
        return Local(np.full(len(x), self.h1), np.full(len(x), self.h2))


class _Block(NamedTuple):
    """A block holds what the integrals at some x need, besides the events."""

    x: Floats
    weights: Floats
    rungs: list[tuple[Floats, Floats]]
    """Each of a few values of h2 has its share at each x, and P(measured bin | an event's cell)
    with flow bins.
    """


@dataclass(frozen=True, eq=False)
class Smoother:
    """A smoother has the weights along x and the Gaussians along y, chosen for the nominal."""

    sample: FineSample
    bandwidths: Callable[[Floats], Local]
    details: Mapping[str, Any]
    linear: bool = False
    """Whether a line is fitted near each x, and not a constant."""

    def weights(self, x: Floats, local: Local) -> Floats:
        """Return the Gaussian along x, as [x, cell].

        It is 1 at the nearest events, so that it cannot underflow in a gap.
        """
        squares, usable = (
            ((x[:, None] - self.sample.x) / local.h1[:, None]) ** 2,
            self.sample.matched.variances > 0,
        )
        usable = usable if local.windows is None else usable & (local.windows > 0)
        nearest = squares.min(1, keepdims=True, where=usable, initial=1e300)
        weights: Floats = np.exp(-0.5 * np.clip(squares - nearest, -_FARTHEST, _FARTHEST))
        return weights if local.windows is None else weights * local.windows

    def widths(self, h2: float) -> Floats:
        """Return the bandwidth less the blur that moving events to their cells' centres has already
        added.
        """
        cells = self.sample.y_widths
        return np.asarray(
            np.sqrt(np.maximum(h2**2 - cells**2 / 12, np.minimum(h2, cells / 2) ** 2))
        )

    def blocks(self, x: Floats, measured_edges: Floats) -> Iterator[_Block]:
        """Yield the blocks for the integrals over these bins."""
        edges = np.r_[-np.inf, measured_edges, np.inf]
        for some in np.split(x, range(_BLOCK, len(x), _BLOCK)):
            local = self.bandwidths(some)
            ladder = local.h2.min() * _RUNG ** np.arange(
                np.log(local.h2.max() / local.h2.min()) / np.log(_RUNG) + 1
            )
            shares = (np.interp(local.h2**2, ladder**2, hat) for hat in np.eye(len(ladder)))
            rungs = [
                (share, np.diff(ndtr((edges - self.sample.y[:, None]) / self.widths(h2)[:, None])))
                for share, h2 in zip(shares, ladder, strict=True)
                if share.any()
            ]
            yield _Block(some, self.weights(some, local), rungs)

    def in_bins(self, keep: bool = False) -> Iterable[_Block]:
        """Return the `blocks` of the matrix.

        Variations ``keep`` them, as they are most of the work.
        """
        x = self.sample.x[self.sample.inside]
        return (
            self._kept
            if keep and len(x) <= _KEPT_BLOCKS * _BLOCK
            else self.blocks(x, self.sample.measured_edges)
        )

    @cached_property
    def _kept(self) -> list[_Block]:
        return list(self.in_bins())


@dataclass(frozen=True, eq=False)
class Mixture(FittedKernel):
    """A mixture is a smoother applied to a sample."""

    sample: FineSample
    smoother: Smoother

    def estimate(self, plug_in: PlugIn) -> Estimate | None:
        """Return the estimate, or None if a window has lost all its events."""
        sums = self._sums(self.smoother.in_bins(keep=self.sample is not self.smoother.sample))
        if self.sample is not self.smoother.sample and not sums.any(1).all():
            return None
        return Estimate(
            plug_in.matrix(_normalised(sums)),
            plug_in.truth,
            details={"bandwidths": self.smoother.details},
            complaints=grid_complaints(self.sample),
            kernel=self,
            structure=self.smoother,
        )

    def integrals(self, x: Floats, measured_edges: Floats) -> Floats:
        """Return P(measured bin | x) as [x, bin], with the integral over y done exactly."""
        return _normalised(self._sums(self.smoother.blocks(x, measured_edges)))

    def _sums(self, blocks: Iterable[_Block]) -> Floats:
        """Return the weighted events' Gaussians in each bin, as [x, bin] with flow bins."""
        found = []
        for x, gaussian, rungs in blocks:
            weights, sums = self._weights(x, gaussian), np.zeros((len(x), rungs[0][1].shape[1]))
            for share, table in rungs:
                used = slice(None) if share.all() else share > 0
                sums[used] += share[used, None] * (weights[used] @ (self.sample.pairs @ table))
            found.append(sums)
        return np.vstack(found)

    def _weights(self, x: Floats, gaussian: Floats) -> Floats:
        """Return the events' weights.

        A local line multiplies them by 1 + (x − mean)(x' − mean) / variance, with the moments of x'
        under them.
        """
        if not self.smoother.linear:
            return gaussian
        sample, middle = self.sample, x.mean()
        cells = sample.x - middle
        powers = np.column_stack([np.ones(len(cells)), cells, cells**2, sample.x_widths**2 / 12])
        sums = gaussian @ (sample.matched.values[:, None] * powers)
        _, mean, square, within = ratio(sums, sums[:, :1]).T
        # The spread within a cell keeps the slope finite where a single cell has all the weight.
        slope = ratio(x - middle - mean, np.abs(square - mean**2) + np.abs(within))
        return np.asarray(gaussian * (np.column_stack([1 - slope * mean, slope]) @ powers[:, :2].T))

    def density(self, y: Floats, x: float) -> Floats:
        """Return the density, with negative values clipped, and the rest normalised again."""
        at, local = np.array([x]), self.smoother.bandwidths(np.array([x]))
        masses = self._weights(at, self.smoother.weights(at, local))[0] @ self.sample.pairs
        masses = ratio(masses, masses.sum())
        used = masses != 0
        widths = np.maximum(self.smoother.widths(local.h2[0]), self.sample.y_widths / 2)[used]

        def clipped(at: Floats) -> Floats:
            bumps = np.exp(-0.5 * ((at[:, None] - self.sample.y[used]) / widths) ** 2) / widths
            return np.asarray(np.maximum(bumps @ masses[used], 0) / np.sqrt(2 * np.pi))

        area = clipped(self.sample.y) @ self.sample.y_widths if (masses < 0).any() else 1.0
        return ratio(
            np.concatenate([clipped(y[i : i + _BLOCK]) for i in range(0, len(y) + 1, _BLOCK)]), area
        )


def _normalised(sums: Floats) -> Floats:
    """Return probabilities without the flow bins, and none negative."""
    clipped = np.maximum(sums * np.sign(sums.sum(1, keepdims=True)), 0)
    return ratio(clipped, clipped.sum(1, keepdims=True))[:, 1:-1]


@dataclass(frozen=True)
class Smoothed(Smooth):
    """Such an estimator's kernel is a `Mixture`."""

    @abstractmethod
    def smoother(self, sample: FineSample) -> Smoother:
        """Choose the bandwidths for a ``sample``."""

    def fit_kernel(
        self, plug_in: PlugIn, simulation: Simulation, nominal: Smoother | None = None
    ) -> Estimate | None:
        """Smooth the ``plug_in``'s sample of the ``simulation``, with the ``nominal``'s bandwidths
        if given.
        """
        return Mixture(plug_in.sample, nominal or self.smoother(plug_in.sample)).estimate(plug_in)


@dataclass(frozen=True)
class Kernel(Smoothed):
    """The kernel estimator is the Nadaraya-Watson conditional density, with one pair of Gaussian
    bandwidths for all true values.

    Parameters
    ----------
    rule
        How the bandwidths are chosen: "hdrcde" as in the paper, which depends on the unit, or
        "unit_free".
    bandwidths
        (h1, h2), standard deviations along the true and the measured value, in place of the rule.
    spectrum
        The true spectrum within each bin, by which the kernel is averaged: "smooth" for a fit to
        the simulation, "sample" for its events themselves, or a function of the true value.

    References
    ----------
    Zhu, Marini, Kuusela and Wasserman, Response Matrix Estimation in Unfolding Differential Cross
    Sections. Bashtannyk and Hyndman, Comput. Statist. Data Anal. 36 (2001) 279, for the rules.
    """

    name: ClassVar[str] = "kernel"
    rule: str = "unit_free"
    bandwidths: tuple[float, float] | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        object.__setattr__(self, "rule", choose(self.rule, RULES, "bandwidth rule"))
        object.__setattr__(self, "bandwidths", require_bandwidths(self.bandwidths))

    def smoother(self, sample: FineSample) -> Smoother:
        """Apply the rule to a straight-line fit of the whole ``sample``."""
        h1, h2 = self.bandwidths or (
            h.item() for h in RULES[self.rule](Moments(sample).regression())
        )
        return Smoother(sample, Everywhere(h1, h2), {"h1": h1, "h2": h2})


_FEWEST = 5  # events that any window is widened to hold, so that the rule has something to fit


@dataclass(frozen=True)
class LocalKernel(Kernel):
    """This is the kernel estimator within a moving window, with the rule applied afresh in each.

    Parameters
    ----------
    rule
        How the bandwidths are chosen: "hdrcde" as in the paper, which depends on the unit, or
        "unit_free".
    bandwidths
        (h1, h2), standard deviations along the true and the measured value, in place of the rule.
    window
        The half-width: a number or a function of the true value. By default it holds the nearest
        n^(2/3) of n events.
    spectrum
        The true spectrum within each bin, by which the kernel is averaged: "smooth" for a fit to
        the simulation, "sample" for its events themselves, or a function of the true value.

    References
    ----------
    Zhu, Marini, Kuusela and Wasserman, Response Matrix Estimation in Unfolding Differential Cross
    Sections.
    """

    name: ClassVar[str] = "local_kernel"
    window: float | Function | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        object.__setattr__(self, "window", from_settings(self.window))
        if self.window is not None and not callable(self.window):
            require_number(self.window, "the window")

    def smoother(self, sample: FineSample) -> Smoother:
        """Apply the rule in each window of the ``sample``. The details are those at the bins'
        centres.
        """
        bandwidths, x = (
            partial(self._local, sample, Moments(sample)),
            sample.by_bin(sample.x).mean(1),
        )
        h1, h2, _ = bandwidths(x)
        chosen = {"x": x, "window": self._window(sample, x), "h1": h1, "h2": h2}
        return Smoother(sample, bandwidths, {name: each.tolist() for name, each in chosen.items()})

    def _local(self, sample: FineSample, moments: Moments, x: Floats) -> Local:
        window = self._window(sample, x)
        covered = (
            np.diff(np.clip(sample.x_edges, (x - window)[:, None], (x + window)[:, None]))
            / sample.x_widths
        )
        if self.bandwidths:
            return Everywhere(*self.bandwidths)(x)._replace(windows=covered)
        return Local(*RULES[self.rule](moments.regression(covered)), covered)

    def _window(self, sample: FineSample, x: Floats) -> Floats:
        if self.window is None:
            window = _reach(sample, x, float(sample.matched.entries.sum()) ** (2 / 3))
        elif callable(self.window):
            window = evaluate(self.window, x, "the window")
        else:
            window = np.full(len(x), float(self.window))
        return np.maximum(window, _reach(sample, x, _FEWEST))


def _reach(sample: FineSample, x: Floats, events: float) -> Floats:
    """Return the distance from each x within which there are that many events, and at least a
    cell's width.
    """
    running = np.r_[0, sample.matched.entries.cumsum()]
    low = np.interp(x, sample.x, sample.x_widths)
    high: Floats = np.abs(x[:, None] - sample.x_edges[[0, -1]]).max(1)
    for _ in range(24):
        middle = np.sqrt(low * high)
        enough = (
            np.interp(x + middle, sample.x_edges, running)
            - np.interp(x - middle, sample.x_edges, running)
            > events + 1e-3
        )
        low, high = np.where(enough, low, middle), np.where(enough, middle, high)
    return high


@dataclass(frozen=True)
class LocalLinear(Smoothed):
    """This estimator makes a straight-line fit near each true value, which a steep spectrum does
    not bias.

    Negative values are clipped.

    Parameters
    ----------
    bandwidths
        (h1, h2), standard deviations along the true and the measured value; by default from Hyndman
        and Yao's rule.
    spectrum
        The true spectrum within each bin, by which the kernel is averaged: "smooth" for a fit to
        the simulation, "sample" for its events themselves, or a function of the true value.

    References
    ----------
    Zhu, Marini, Kuusela and Wasserman, Response Matrix Estimation in Unfolding Differential Cross
    Sections. Hyndman and Yao, J. Nonparametr. Stat. 14 (2002) 259.
    """

    name: ClassVar[str] = "local_linear"
    bandwidths: tuple[float, float] | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        object.__setattr__(self, "bandwidths", require_bandwidths(self.bandwidths))

    def smoother(self, sample: FineSample) -> Smoother:
        """Apply the rule to a quadratic fit of the whole ``sample``."""
        h1, h2 = self.bandwidths or (
            h.item() for h in local_linear_rule(Moments(sample).regression(degree=2))
        )
        return Smoother(sample, Everywhere(h1, h2), {"h1": h1, "h2": h2}, linear=True)
