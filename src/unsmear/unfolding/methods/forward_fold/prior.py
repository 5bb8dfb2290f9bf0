"""The freedom of the true spectrum: the columns of ln(f / f₀), each with a normal prior."""

from dataclasses import dataclass, field, replace

import numpy as np

from unsmear.numerics.arrays import Bools, Floats, ratio
from unsmear.numerics.bspline import Coordinate, penalised_basis
from unsmear.response.folding import Folding, TruthCells
from unsmear.unfolding.methods.forward_fold.templates import in_resolutions

_KNOTS = 48  # the penalty, and not their number, sets the smoothness
_OWN_BENDS = 16  # of the smoothest columns, which each slice has besides the common ones
_FREE = 10.0  # a prior this wide on the logarithm only keeps a fit of one or two bins determined
_BEYOND = 0.3  # about how far a simulation misjudges the ratio of one jet multiplicity to the next
_HATS = np.arange(-2, 2.1, 0.5)  # in resolutions from a feature


@dataclass(frozen=True, eq=False)
class Prior:
    """Columns as [truth cell, column], and the standard deviation of each one's coefficient."""

    basis: Floats
    sizes: Floats
    # A spline, of RMS size 1 for unit coefficients, whose squares sum to ∫ (second derivative)².
    bends: slice
    simulated: slice  # the statistical noise of f₀
    newest: slice = field(default_factory=lambda: slice(0, 0))  # the feature that was added last

    @property
    def bend(self) -> float:
        return float(self.sizes[self.bends][0])

    def sized(self, span: slice, size: float) -> "Prior":
        """With another standard deviation for some columns."""
        sizes = self.sizes.copy()
        sizes[span] = size
        return replace(self, sizes=sizes)

    def with_feature(self, folding: Folding, x: float) -> "Prior":
        """With columns, at the end, for a peak or a step at x in any slice."""
        basis = np.hstack([self.basis, _feature(folding, x)])
        sizes = np.r_[self.sizes, np.ones(basis.shape[1] - len(self.sizes))]
        return replace(self, basis=basis, sizes=sizes, newest=slice(len(self.sizes), len(sizes)))


def prior_of(folding: Folding, bend: float) -> Prior:
    """For each slice a line, and a bend of this size, in ln x or, if that is not positive, in x.

    Of a slice beyond the second axis, only what leaks into its neighbour is seen. A free curve
    there could take that neighbour's events, so it follows the neighbour's curve, up to a modest
    line.
    """
    cells, coordinate = folding.cells, coordinate_of(folding)
    u, widths = coordinate(centres(cells)), coordinate(cells.high) - coordinate(cells.low)
    bends = penalised_basis(np.linspace(-1, 1, _KNOTS), 2, u, widths, keep=len(np.unique(u)))(u)
    inside = cells.slices[cells.bins >= 0]
    followed = cells.slices.clip(inside.min(), inside.max())
    slices = [(followed == index)[:, None] for index in np.unique(followed)]
    beyond = [
        (cells.slices == index)[:, None]
        for index in np.unique(cells.slices[cells.slices != followed])
    ]
    if len(slices) > 1:
        bends = np.hstack([bends, *(own * bends[:, :_OWN_BENDS] for own in slices)])
    noise, lines = (
        ratio(folding.spectrum_modes, folding.spectrum).T,
        [own * np.vander(u, 2) for own in slices + beyond],
    )
    first, second = np.cumsum([bends.shape[1], noise.shape[1]])
    sizes = np.repeat(
        [bend, 1, _FREE, _BEYOND], [first, second - first, 2 * len(slices), 2 * len(beyond)]
    )
    return Prior(np.hstack([bends, noise, *lines]), sizes, slice(0, first), slice(first, second))


def coordinate_of(folding: Folding) -> Coordinate:
    x = centres(folding.cells)
    order = np.argsort(x)
    return Coordinate.of(
        x[order], folding.spectrum[order], folding.cells.low.min(), folding.cells.high.max()
    )


def centres(cells: TruthCells) -> Floats:
    return (cells.low + cells.high) / 2


def slice_masks(cells: TruthCells) -> list[Bools]:
    return [cells.slices == index for index in np.unique(cells.slices)]


def _feature(folding: Folding, x: float) -> Floats:
    """A step, and triangles half a resolution wide around it. They let a peak have any width that
    the data allow.
    """
    columns = []
    for own in slice_masks(folding.cells):
        order = np.flatnonzero(own)[np.argsort(folding.cells.low[own])]
        edges, middles = (
            in_resolutions(np.maximum(folding.matrix[:, order].T, 0)),
            centres(folding.cells)[order],
        )
        positions = (edges[1:] + edges[:-1]) / 2
        distances = positions - np.interp(x, middles, positions)
        local = np.zeros((len(own), len(_HATS) + 1))
        local[order] = np.c_[
            np.maximum(1 - np.abs(distances[:, None] - _HATS) / np.diff(_HATS)[0], 0), middles > x
        ]
        columns.append(local)
    return np.hstack(columns)
