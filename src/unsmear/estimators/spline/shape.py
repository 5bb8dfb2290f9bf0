"""The kernel's shape: a log density on a grid of the standardised residual z = (y - m) / s."""

from collections.abc import Callable

import numpy as np
from scipy import sparse

from unsmear.arrays import Floats, Ints
from unsmear.estimators.smoothing.basis import wiggles

_CORE, _EASE = 3.0, 1.5
_FARTHEST = 15.0
_NODES, _KNOTS, _EDGES = 96, 30, 46
DRIFTS = 9
"""Ways in which the shape may change with x."""


def warp(z: Floats) -> Floats:
    """z itself in the core and logarithmic beyond, so that a few knots reach far outliers."""
    beyond = np.maximum(np.abs(z) - _CORE, 0)
    return np.sign(z) * (np.abs(z) - beyond + _EASE * np.arcsinh(beyond / _EASE))


def unwarp(t: Floats) -> Floats:
    beyond = np.maximum(np.abs(t) - _CORE, 0)
    return np.sign(t) * (np.abs(t) - beyond + _EASE * np.sinh(beyond / _EASE))


class Shape:
    """The density is constant within each grid cell, so its integrals are exact."""

    def __init__(self, lowest: float, highest: float) -> None:
        reach = np.clip(np.abs(warp(np.array([min(lowest, 0), max(highest, 0)]))) + 0.7, 5.5, _FARTHEST)
        ends = np.arcsinh(reach / 2) * [-1, 1]

        def spaced(count: int) -> Floats:
            return 2 * np.sinh(np.linspace(*ends, count))

        edges = spaced(_NODES + 1)
        t = (edges[1:] + edges[:-1]) / 2
        self.edges = unwarp(edges)
        self.widths = np.diff(self.edges)
        self.cell_edges = unwarp(spaced(_EDGES + 2))[1:-1]
        self.gaussian = -(t**2) / 2
        self.heavy = -3 * np.log1p(t**2 / 5)
        self.typical = np.exp(self.heavy) * np.diff(edges)
        # A third-order penalty leaves the Gaussian free.
        self.fixed = np.c_[t, t**2, wiggles(spaced(_KNOTS), 3, t, self.typical)(t)]
        v = np.arcsinh(t / 2)
        self.drifting = np.c_[v, wiggles(np.linspace(*ends, 16), 2, v, self.typical, keep=DRIFTS - 1)(v)]

    def masses(self, log_density: Floats) -> Floats:
        masses: Floats = np.exp(log_density - log_density.max(1, keepdims=True)) * self.widths
        return masses / masses.sum(1, keepdims=True)  # type: ignore[no-any-return]

    def below(
        self, masses: Floats, row: Ints, z: Floats, blur: Floats
    ) -> tuple[Floats, Callable[[Floats], tuple[Floats, Floats, Floats]]]:
        """P(Z + U < z) for U uniform within ±blur, and a function for its derivatives.

        Those are with respect to the location (in units of the scale), the log scale, and the coefficients
        of the given columns of the log density, without renormalising.
        """
        # Beyond the grid nothing changes, and large values would lose digits in the difference below.
        z = np.clip(z, self.edges[0] - blur, self.edges[-1] + blur)
        ends = np.stack([z - blur, z + blur])
        cell = np.clip(np.searchsorted(self.edges, ends, "right") - 1, 0, _NODES - 1)
        past = np.maximum(ends - self.edges[cell], 0)
        within = np.minimum(past, self.widths[cell])
        fraction = within / self.widths[cell]
        ramp = fraction * (past - within / 2)
        index = row * _NODES + cell

        def integrals(of: Floats) -> tuple[Floats, Floats]:
            """The first and second integral up to the start of each grid cell."""
            once = of.cumsum(1) - of
            steps = (once + of / 2) * self.widths.reshape(-1, *[1] * (of.ndim - 2))
            return once, steps.cumsum(1) - steps

        once, twice = integrals(masses)
        first = once.take(index) + masses.take(index) * fraction
        second = twice.take(index) + once.take(index) * past + masses.take(index) * ramp
        probability = (second[1] - second[0]) / (2 * blur)

        def derivatives(columns: Floats) -> tuple[Floats, Floats, Floats]:
            changes = masses[:, :, None] * columns
            signs = np.array([[-0.5], [0.5]]) / blur
            by_shape = np.zeros((len(z), columns.shape[1]))
            for table, factor in zip((changes, *integrals(changes)), (ramp, past, 1.0), strict=True):
                entries = (signs * factor).T.ravel(), index.T.ravel(), np.arange(0, 2 * len(z) + 1, 2)
                by_shape += sparse.csr_array(entries, shape=(len(z), masses.size)) @ table.reshape(masses.size, -1)
            return -(signs * first).sum(0), probability - (signs * ends * first).sum(0), by_shape

        return probability, derivatives
