"""The detector on cells far narrower than the bins, through which a spectrum is folded."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Protocol

import numpy as np

from unsmear.numerics.arrays import Floats, Ints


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
