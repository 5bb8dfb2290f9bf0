"""Detectors whose response is known exactly, to measure estimators against.

Kernels on which smoothing is dangerous.

A toy of the leading jet's pT beside a Z boson, with data whose spectrum is not the simulation's.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import stats
from scipy.special import ndtr

from unsmear.events.pairs import Pairs
from unsmear.histograms.binning import Binning, Hist
from unsmear.numerics.arrays import Floats
from unsmear.tally.tally import Tally

Curve = Callable[[Floats], Any]
_CHUNK = 1_000_000


@dataclass(frozen=True)
class Component:
    """One part of a kernel: y = location(x) + scale(x) e, for e from a SciPy distribution."""

    noise: Any
    scale: Curve
    location: Curve = np.asarray
    share: Curve = np.ones_like


def gaussian(scale: Curve, location: Curve = np.asarray, share: Curve = np.ones_like) -> Component:
    return Component(stats.norm, scale, location, share)


@dataclass(frozen=True)
class Toy:
    """True values are drawn within the edges. What the components' shares leave is missed."""

    edges: tuple[float, ...]
    spectrum: Curve
    components: tuple[Component, ...]
    acceptance: Curve | None = None
    """The probability to keep a measured value."""

    @cached_property
    def _quantiles(self) -> tuple[Floats, Floats]:
        x = np.linspace(self.edges[0], self.edges[-1], 20_001)
        below = np.r_[0, np.cumsum(self.spectrum((x[1:] + x[:-1]) / 2))]
        return below / below[-1], x

    def pairs(self, events: int, rng: np.random.Generator) -> Pairs:
        x = np.interp(rng.random(events), *self._quantiles)
        y, pick = np.full(events, np.nan), rng.random(events)
        for part in self.components:
            chosen = (pick >= 0) & (pick < part.share(x))
            noise = part.noise.rvs(size=chosen.sum(), random_state=rng)
            y[chosen] = part.location(x[chosen]) + part.scale(x[chosen]) * noise
            pick -= part.share(x)
        if self.acceptance:
            y[rng.random(events) >= self.acceptance(y)] = np.nan
        return Pairs(x, y)

    def tally(self, events: int, rng: np.random.Generator) -> Tally:
        tally = Tally(self.edges)
        for done in range(0, events, _CHUNK):
            tally.fill(self.pairs(min(_CHUNK, events - done), rng))
        return tally

    def _nodes(self, edges: ArrayLike) -> tuple[Floats, Floats]:
        """Gauss-Legendre nodes and the spectrum's weight at them, as [bin, node], in 20 pieces a
        bin.
        """
        bins = np.asarray(edges, dtype=float)
        nodes, weights = np.polynomial.legendre.leggauss(6)
        within = ((np.arange(20)[:, None] + (nodes + 1) / 2) / 20).ravel()
        x = bins[:-1, None] + np.diff(bins)[:, None] * within
        return x, self.spectrum(x) * np.tile(weights, 20) * np.diff(bins)[:, None] / 40

    def truth(self, edges: ArrayLike | None = None) -> Floats:
        totals: Floats = self._nodes(self.edges if edges is None else edges)[1].sum(1)
        return totals

    def matrix(
        self, edges: ArrayLike | None = None, measured_edges: ArrayLike | None = None
    ) -> Floats:
        edges = self.edges if edges is None else edges
        x, weights = self._nodes(edges)
        coarse = np.asarray(edges if measured_edges is None else measured_edges, dtype=float)
        pieces = 50 if self.acceptance else 1
        y = np.interp(
            np.arange((len(coarse) - 1) * pieces + 1) / pieces, np.arange(len(coarse)), coarse
        )
        below = sum(
            (
                weights
                * part.share(x)
                * part.noise.cdf((y[:, None, None] - part.location(x)) / part.scale(x))
            ).sum(2)
            for part in self.components
        )
        fine = np.diff(below, axis=0) / weights.sum(1)
        if self.acceptance:
            fine *= self.acceptance((y[1:] + y[:-1]) / 2)[:, None]
        matrix: Floats = fine.reshape(-1, pieces, len(x)).sum(1)
        return matrix


_PT = tuple(np.linspace(100.0, 500.0, 41).tolist())


def _falling(x: Floats) -> Floats:
    return x**-4.0


def _width(x: Floats) -> Floats:
    return np.sqrt(x + (0.05 * x) ** 2)


HARD_KERNELS = {
    "power-law low tail": Toy(_PT, _falling, (Component(stats.crystalball(1.0, 3.0), _width),)),
    "two peaks": Toy(
        _PT,
        _falling,
        (
            gaussian(lambda x: 0.04 * x, share=lambda x: 0.7),
            gaussian(lambda x: 0.05 * x, lambda x: 0.75 * x, lambda x: 0.3),
        ),
    ),
    "changing shape": Toy(
        _PT,
        _falling,
        (
            Component(stats.exponnorm(3.0), lambda x: _width(x) / 2, share=lambda x: 100 / x),
            Component(stats.gumbel_l, _width, share=lambda x: 1 - 100 / x),
        ),
    ),
    "step in efficiency": Toy(
        _PT, _falling, (gaussian(_width, share=lambda x: np.where(x < 153, 0.9, 0.55)),)
    ),
    "fine resolution": Toy(_PT, _falling, (gaussian(lambda x: 0.002 * x),)),
    "peaked spectrum": Toy(
        tuple(np.linspace(60.0, 120.0, 41).tolist()),
        lambda x: 1 / ((x - 91.2) ** 2 + 1.25**2),
        (gaussian(lambda x: 0.02 * x),),
    ),
    "sharp threshold": Toy(_PT, _falling, (gaussian(_width),), lambda y: y >= 107.0),
    "gradual threshold": Toy(_PT, _falling, (gaussian(_width),), lambda y: ndtr((y - 120) / 10)),
    "far outliers": Toy(
        _PT,
        _falling,
        (
            gaussian(lambda x: 0.04 * x, share=lambda x: 0.99),
            Component(stats.uniform, lambda x: 2000.0, np.zeros_like, lambda x: 0.01),
        ),
    ),
    "rapidity": Toy(
        tuple(np.linspace(-2.5, 2.5, 41).tolist()),
        lambda x: np.exp(-(x**2) / 3),
        (gaussian(lambda x: 0.05 + 0.02 * x**2, lambda x: 0.97 * x, lambda x: 0.95 - 0.04 * x**2),),
    ),
}

Random = np.random.Generator | None

BINNINGS = {
    "40 bins": np.linspace(20, 400, 41),
    "7 bins": np.array([20.0, 30, 45, 65, 100, 150, 250, 400]),
}
SHAPES: dict[str, Curve] = {
    "same": np.ones_like,
    "harder": lambda x: (x / 30) ** 0.3,
    "softer": lambda x: (x / 30) ** -0.5,
    "bump": lambda x: 1 + 0.3 * np.exp(-(np.log(x / 90) ** 2) / 0.125),
    "falling tail": lambda x: 1 / (1 + (x / 150) ** 2),
}
"""The data's density over the simulation's."""

SIMULATION = Toy(
    (10.0, 1500.0),
    lambda x: (1 + x / 45) ** -4.6,
    (
        gaussian(
            lambda x: np.sqrt(4 + 0.8 * x + (0.04 * x) ** 2),
            lambda x: 1.03 * x + 1,
            lambda x: 0.7 - 0.1 * np.exp(-x / 40),
        ),
    ),
    lambda y: y >= 20,
)


def reshaped(toy: Toy, shape: Curve) -> Toy:
    """The same detector, with the spectrum times ``shape``."""
    return replace(toy, spectrum=lambda x: toy.spectrum(x) * shape(x))


def pseudo_data(
    toy: Toy, bins: Floats, events: float, pieces: int = 240
) -> tuple[Floats, Callable[[Random], Hist]]:
    """The expected truth in the bins, and a function from a random generator to a finely binned
    measurement.

    Drawing Poisson counts about the exact expectation costs far less than drawing the events. With
    None for the generator, the measurement is that expectation.
    """
    per_bin = -(-pieces // (len(bins) - 1))
    edges = np.interp(
        np.arange((len(bins) - 1) * per_bin + 1) / per_bin, np.arange(len(bins)), bins
    )
    low, high = toy.edges[0], toy.edges[-1]
    cells = np.geomspace(low, high, 41) if low > 0 else np.linspace(low, high, 41)
    truth = toy.truth(cells)
    expected = replace(toy, acceptance=None).matrix(cells, edges) @ truth * events / truth.sum()
    if toy.acceptance:
        expected *= np.mean(toy.acceptance(np.linspace(edges[:-1], edges[1:], 41)[1::2]), axis=0)

    def draw(rng: Random) -> Hist:
        counts = expected if rng is None else rng.poisson(expected).astype(float)
        return Binning.of(edges).hist(counts, counts)

    return toy.truth(bins) * events / truth.sum(), draw
