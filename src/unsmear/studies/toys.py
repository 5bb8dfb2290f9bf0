"""Detectors whose response is known exactly, to measure estimators and methods against.

`HARD_KERNELS` and `CHARGED_JETS` have kernels on which smoothing is dangerous. `SIMULATION` is the
leading jet's pT beside a Z boson, and `SHAPES` are the ways in which its data may differ.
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
from unsmear.histograms.sumw import WeightSums
from unsmear.numerics.arrays import Floats, ratio
from unsmear.tally.cells import FineCells
from unsmear.tally.grid import Grid
from unsmear.tally.tally import Tally

Curve = Callable[[Floats], Any]
_CHUNK = 1_000_000


@dataclass(frozen=True)
class Component:
    """A part of a kernel has y = location(x) + scale(x) e, for e from a SciPy distribution."""

    noise: Any
    scale: Curve
    location: Curve = np.asarray
    share: Curve = np.ones_like


def gaussian(scale: Curve, location: Curve = np.asarray, share: Curve = np.ones_like) -> Component:
    """Return a Gaussian component."""
    return Component(stats.norm, scale, location, share)


@dataclass(frozen=True)
class Toy:
    """A toy draws true values within its edges, and misses what the components' shares leave."""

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
        """Draw so many unweighted events."""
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
        """Draw so many events, and fill them into the toy's own bins."""
        tally = Tally(self.edges)
        for done in range(0, events, _CHUNK):
            tally.fill(self.pairs(min(_CHUNK, events - done), rng))
        return tally

    def _nodes(self, edges: ArrayLike) -> tuple[Floats, Floats]:
        """Return Gauss-Legendre nodes and the spectrum's weight at them, as [bin, node]."""
        bins = np.asarray(edges, dtype=float)
        nodes, weights = np.polynomial.legendre.leggauss(6)
        within = ((np.arange(20)[:, None] + (nodes + 1) / 2) / 20).ravel()
        x = bins[:-1, None] + np.diff(bins)[:, None] * within
        return x, self.spectrum(x) * np.tile(weights, 20) * np.diff(bins)[:, None] / 40

    def truth(self, edges: ArrayLike | None = None) -> Floats:
        """Return the spectrum's integral over each bin."""
        totals: Floats = self._nodes(self.edges if edges is None else edges)[1].sum(1)
        return totals

    def matrix(
        self, edges: ArrayLike | None = None, measured_edges: ArrayLike | None = None
    ) -> Floats:
        """Return the true response, as [measured, truth]."""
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

CHARGED_JETS = Toy(
    (3.0, 250.0),
    _falling,
    (
        gaussian(lambda x: x * (0.006 + 0.0002 * x), share=lambda x: 0.3),
        Component(stats.expon, lambda x: 1.5, share=lambda x: 0.05),
        Component(stats.beta(3.5, 1.2), np.asarray, np.zeros_like, lambda x: 0.55),
        Component(stats.beta(3.5, 1.2), np.asarray, lambda x: 1.5, lambda x: 0.1),
    ),
)
"""Jets of tracks have a sharp peak, where all tracks were found, on a long tail."""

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
    """Return the same detector, with the spectrum times ``shape``."""
    return replace(toy, spectrum=lambda x: toy.spectrum(x) * shape(x))


def pseudo_data(
    toy: Toy, bins: Floats, events: float, pieces: int = 240
) -> tuple[Floats, Callable[[Random], Hist]]:
    """Return the expected truth in the bins, and a function that draws a fine measurement.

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


class ToyCells:
    """A toy's expectation on a tally's fine grid, from which a sample of any size costs the same.

    Parameters
    ----------
    toy
        The detector and the simulation's spectrum.
    bins, measured_bins
        The edges of the tally's bins.
    weight
        An event's weight as a function of its true value. The events are drawn from the spectrum
        over this weight.
    """

    def __init__(
        self, toy: Toy, bins: ArrayLike, measured_bins: ArrayLike, weight: Curve = np.ones_like
    ) -> None:
        self.grids = Grid.of(Binning.of(bins)), Grid.of(Binning.of(measured_bins))
        x_edges = np.r_[-np.inf, self.grids[0].edges[0], np.inf].clip(toy.edges[0], toy.edges[-1])
        nodes, weights = np.polynomial.legendre.leggauss(3)
        widths = np.diff(x_edges)[:, None]
        self._x = x_edges[:-1, None] + widths * (nodes + 1) / 2
        self._spectrum = toy.spectrum(self._x) * widths * weights
        self._spectrum /= self._spectrum.sum()
        self._chances = _outcomes(toy, self._x, self.grids[1].edges[0])
        drawn = self._spectrum / weight(self._x)
        self._drawn = self._expected(drawn / drawn.sum())
        self._weights = ratio(self._expected(self._spectrum), self._drawn)

    def _expected(self, spectrum: Floats) -> Floats:
        """Return the events of a spectrum at the nodes, as [truth cell, measured cell]."""
        return np.asarray(np.einsum("xn,xny->xy", spectrum, self._chances))

    def simulation(self, events: float, rng: np.random.Generator) -> Tally:
        """Draw a simulation of so many events on average."""
        counts = rng.poisson(events * self._drawn)
        truth, measured = np.nonzero(counts)
        counts, weights = counts[truth, measured], self._weights[truth, measured]
        sums = WeightSums(counts * weights, counts * weights**2)
        return Tally.of_cells(FineCells.of(*self.grids, truth, measured, sums))

    def data(
        self, events: float, rng: np.random.Generator, shape: Curve = np.ones_like
    ) -> tuple[Floats, Hist]:
        """Draw data with so many true events in the bins, whose spectrum is times ``shape``.

        Returns the expected truth in the bins, and the measured counts in the fine cells.
        """
        spectrum = self._spectrum * shape(self._x)
        truth = np.bincount(self.grids[0].bins[:-1], spectrum.sum(1))[1:-1]
        spectrum, truth = spectrum * events / truth.sum(), truth * events / truth.sum()
        counts = rng.poisson(np.tensordot(spectrum, self._chances)[1:-2]).astype(float)
        return truth, Binning.of(self.grids[1].edges[0]).hist(counts, counts)

    @cached_property
    def matrix(self) -> Floats:
        """The true response in the bins, as [measured, truth]."""
        expected = self._expected(self._spectrum)
        truth, measured = np.nonzero(expected)
        sums = WeightSums(expected[truth, measured], expected[truth, measured])
        return FineCells.of(*self.grids, truth, measured, sums).counts.matrix


def _outcomes(toy: Toy, x: Floats, y_edges: Floats) -> Floats:
    """Return the chance of each measured cell along a new last axis, with flow and "absent"."""
    x, edges = x[..., None], np.r_[-np.inf, y_edges, np.inf]
    below = sum(
        part.share(x) * part.noise.cdf((edges - part.location(x)) / part.scale(x))
        for part in toy.components
    )
    measured = np.maximum(np.diff(below), 0)
    if toy.acceptance:
        within = np.linspace(y_edges[:-1], y_edges[1:], 41)[1::2]
        measured *= np.pad(np.mean(toy.acceptance(within), axis=0), 1, "edge")
    missed = np.maximum(1 - measured.sum(-1, keepdims=True), 0)
    return np.concatenate([measured, missed * (missed > 1e-12)], -1)
