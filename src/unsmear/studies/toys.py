"""Detectors whose response is known exactly, to measure estimators against."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import stats

from unsmear.arrays import Floats
from unsmear.events.pairs import Pairs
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
        """Gauss-Legendre nodes and the spectrum's weight at them, as [bin, node], in 20 pieces a bin."""
        bins = np.asarray(edges, dtype=float)
        nodes, weights = np.polynomial.legendre.leggauss(6)
        within = ((np.arange(20)[:, None] + (nodes + 1) / 2) / 20).ravel()
        x = bins[:-1, None] + np.diff(bins)[:, None] * within
        return x, self.spectrum(x) * np.tile(weights, 20) * np.diff(bins)[:, None] / 40

    def truth(self, edges: ArrayLike | None = None) -> Floats:
        totals: Floats = self._nodes(self.edges if edges is None else edges)[1].sum(1)
        return totals

    def matrix(self, edges: ArrayLike | None = None, measured_edges: ArrayLike | None = None) -> Floats:
        edges = self.edges if edges is None else edges
        x, weights = self._nodes(edges)
        coarse = np.asarray(edges if measured_edges is None else measured_edges, dtype=float)
        pieces = 50 if self.acceptance else 1
        y = np.interp(np.arange((len(coarse) - 1) * pieces + 1) / pieces, np.arange(len(coarse)), coarse)
        below = sum(
            (weights * part.share(x) * part.noise.cdf((y[:, None, None] - part.location(x)) / part.scale(x))).sum(2)
            for part in self.components
        )
        fine = np.diff(below, axis=0) / weights.sum(1)
        if self.acceptance:
            fine *= self.acceptance((y[1:] + y[:-1]) / 2)[:, None]
        matrix: Floats = fine.reshape(-1, pieces, len(x)).sum(1)
        return matrix
