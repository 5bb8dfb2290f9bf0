"""The freedom of the smooth spectrum: the columns of ln(f / f₀), each with a normal prior."""

from dataclasses import dataclass, field, replace

import numpy as np

from unsmear.numerics.arrays import Bools, Floats
from unsmear.numerics.bspline import penalised_basis
from unsmear.unfolding.methods.poisson.truth_grid import TruthGrid

_KNOTS = 48  # the penalty, and not their number, sets the smoothness
_OWN_BENDS = 16  # of the smoothest columns, which each slice has besides the common ones
_FREE = 10.0  # a prior this wide on the logarithm only keeps a fit of one or two bins determined
_BEYOND = 0.3  # about how far a simulation misjudges the ratio of one jet multiplicity to the next
_HATS = np.arange(-2, 2.1, 0.5)  # in resolutions from a feature
_ENDS = np.geomspace(1 / 2, 1 / 8, 5)  # of the bins' range: over these stretches an end may turn
_BUMPS = 8  # within the bins' range


@dataclass(frozen=True, eq=False)
class Prior:
    """The prior has columns as [truth cell, column], and the width of each one's coefficient."""

    basis: Floats
    sigmas: Floats
    # A spline, of RMS size 1 for unit coefficients, whose squares sum to ∫ (second derivative)².
    bends: slice
    simulated: slice  # the statistical noise of f₀
    newest: slice = field(default_factory=lambda: slice(0, 0))  # the columns that were added last

    @property
    def bend(self) -> float:
        """The RMS size of the spline."""
        return float(self.sigmas[self.bends][0])

    def sized(self, span: slice, sigma: float) -> "Prior":
        """Return the prior with another width for some columns."""
        sigmas = self.sigmas.copy()
        sigmas[span] = sigma
        return replace(self, sigmas=sigmas)

    def extended(self, columns: Floats) -> "Prior":
        """Return the prior with more ``columns`` at its end, of width 1."""
        sigmas = np.r_[self.sigmas, np.ones(columns.shape[1])]
        newest = slice(len(self.sigmas), len(sigmas))
        return replace(self, basis=np.hstack([self.basis, columns]), sigmas=sigmas, newest=newest)


def smooth_prior(grid: TruthGrid, bend: float) -> Prior:
    """Return the prior that gives each slice a line in the grid's coordinate, and a ``bend``.

    Of a slice beyond the second axis, only what leaks into its neighbour is seen. A free curve
    there could take that neighbour's events, so it follows the neighbour's curve, up to a modest
    line.
    """
    cells, followed = grid.cells, grid.followed_slices
    u = grid.coordinate(grid.centres)
    widths = grid.coordinate(cells.high) - grid.coordinate(cells.low)
    bends = penalised_basis(np.linspace(-1, 1, _KNOTS), 2, u, widths, keep=len(np.unique(u)))(u)
    slices = [(followed == index)[:, None] for index in np.unique(followed)]
    outer = np.unique(cells.slices[cells.slices != followed])
    beyond = [(cells.slices == index)[:, None] for index in outer]
    if len(slices) > 1:
        bends = np.hstack([bends, *(own * bends[:, :_OWN_BENDS] for own in slices)])
    lines = [own * np.vander(u, 2) for own in slices + beyond]
    counts = [bends.shape[1], len(grid.noise), 2 * len(slices), 2 * len(beyond)]
    sigmas = np.repeat([bend, 1, _FREE, _BEYOND], counts)
    first, second = np.cumsum(counts[:2])
    basis = np.hstack([bends, grid.noise.T, *lines])
    return Prior(basis, sigmas, slice(0, first), slice(first, second))


def local_columns(grid: TruthGrid) -> tuple[Floats, Bools]:
    """Return local bends of height 1, as [truth cell, column], and which of them are at an end.

    Each end of each slice has parabolas that leave the curve smoothly, and between the ends are
    overlapping bumps.
    """
    cells, u = grid.cells, grid.coordinate(grid.centres)
    columns, at_end = [], []
    for index in np.unique(grid.followed_slices):
        own = grid.followed_slices == index
        inside = own & (cells.bins >= 0)
        low, high = grid.coordinate(np.array([cells.low[inside].min(), cells.high[inside].max()]))
        along = ((u - low) / (high - low))[:, None]
        # Beyond the bins, a parabola rises only as far again as within them.
        ends = [np.clip(1 - depth / _ENDS, 0, np.sqrt(2)) ** 2 for depth in (along, 1 - along)]
        distances = np.minimum(np.abs(_BUMPS * along - np.arange(1, _BUMPS)), 1)
        columns.append(own[:, None] * np.hstack([*ends, np.cos(np.pi / 2 * distances) ** 2]))
        at_end += [True] * 2 * len(_ENDS) + [False] * (_BUMPS - 1)
    return np.hstack(columns), np.array(at_end)


def feature_columns(grid: TruthGrid, x: float) -> tuple[Floats, Floats]:
    """Return the columns for a peak and for a step at x in any slice, as [truth cell, column].

    A peak is made of triangles half a resolution wide, so it may have any width that the data
    allow.
    """
    peaks = []
    for own in grid.slices:
        edges, middles = grid.in_resolutions(own), grid.centres[own]
        positions = (edges[1:] + edges[:-1]) / 2
        distances = positions - np.interp(x, middles, positions)
        triangles = np.zeros((len(own), len(_HATS)))
        triangles[own] = np.maximum(1 - np.abs(distances[:, None] - _HATS) / np.diff(_HATS)[0], 0)
        peaks.append(triangles)
    return np.hstack(peaks), 1.0 * np.transpose(grid.slices) * (grid.centres > x)[:, None]
