"""The kernel k(y|x) that a smooth estimator fits."""

from abc import ABC, abstractmethod
from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from unsmear.numerics.arrays import Floats

Modes = Callable[[Floats], Floats]
"""This function takes weights over x to the modes of ``weights @ probabilities``, as [mode, bin].
"""

# Each with three Gauss-Legendre nodes, enough for a peak a hundredth as wide as the bin.
_PIECES_OF_BIN = 64


class FittedKernel(ABC):
    """The kernel k(y|x) is the density of the measured y at a true x, among events that are
    measured at all.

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
        """Return the density at some measured values, for one true value.

        Parameters
        ----------
        y
            A one-dimensional array.
        x
            The true value.
        """

    @property
    def kinks(self) -> Floats:
        """The measured values at which the density jumps or has a kink, whatever the true value."""
        return np.empty(0)

    def integrals(self, x: Floats, measured_edges: Floats) -> Floats:
        """Return P(measured bin | x), as [x, bin].

        By default `density` is integrated numerically.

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
        """Return the kernel averaged over boxes in x, and integrated over bins in y.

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
        offsets = np.array([-1, 1]) / np.sqrt(3)  # Gauss's two nodes
        points = x[:, None] + half_widths[:, None] * offsets
        integrals = self.integrals(points.ravel(), measured_edges)
        return integrals.reshape(*points.shape, -1).mean(1), None
