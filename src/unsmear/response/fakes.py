"""The fakes as a smooth fraction of what is measured, along the first measured axis."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.linalg import block_diag

from unsmear.histograms.sumw import WeightSums, event_weight, non_negative, pools
from unsmear.numerics.arrays import Floats, Ints, ratio
from unsmear.numerics.bspline import Coordinate
from unsmear.numerics.curves import Curve, fit_fraction
from unsmear.tally.grid import Grid


def overlaps(edges: Floats, fine: Floats) -> Floats:
    """Return the part of each cell between the ``fine`` edges in each piece, as [piece, cell]."""
    common = np.minimum(edges[1:, None], fine[1:]) - np.maximum(edges[:-1, None], fine[:-1])
    return np.asarray(np.maximum(common, 0) / np.diff(fine))


@dataclass(frozen=True, eq=False)
class SmoothFakes:
    """The smooth fakes of one measured slice are a fraction in each fine cell within the bins.

    Attributes
    ----------
    edges
        The edges of those cells.
    fraction
        The fitted fraction; None without fakes.
    measured
        All events in each cell.
    pool
        The groups of cells in which the typical weight was found.
    """

    edges: Floats
    fraction: Curve | None
    measured: Floats
    pool: Ints | None

    @classmethod
    def by_slice(
        cls,
        grid: Grid,
        fakes: WeightSums,
        genuine: WeightSums,
        dispersion: float,
        nominal: Sequence["SmoothFakes"] | None,
    ) -> list["SmoothFakes"]:
        """Fit each slice, from the fakes and the other events in all cells of a measured grid."""
        first, last = np.searchsorted(grid.edges[0], np.array(grid.binning.axes[0].edges)[[0, -1]])
        slices = np.arange(len(grid.binning.first_axes)) + (len(grid.edges) > 1)
        spans = [slice(start + first, start + last) for start in grid.shape[0] * slices + 1]
        edges = grid.edges[0][first : last + 1]
        kept: Sequence[SmoothFakes | None] = nominal if nominal else [None for _ in spans]
        return [
            cls._fitted(edges, fakes.at(span), genuine.at(span), dispersion, kept[index])
            for index, span in enumerate(spans)
        ]

    @classmethod
    def _fitted(
        cls,
        edges: Floats,
        fakes: WeightSums,
        genuine: WeightSums,
        dispersion: float,
        nominal: "SmoothFakes | None",
    ) -> "SmoothFakes":
        whole = fakes.plus(genuine)
        if not fakes.variances.any():
            return cls(edges, None, whole.values, None)
        pool = pools(whole.entries) if nominal is None or nominal.pool is None else nominal.pool
        y, weight = (edges[1:] + edges[:-1]) / 2, dispersion * event_weight(whole, pool)
        u = Coordinate.of(y, whole.entries, edges[0], edges[-1])(y)
        passed, failed = (non_negative(part.values) / weight for part in (fakes, genuine))
        fraction = fit_fraction(u, passed, failed, nominal=nominal.fraction if nominal else None)
        return cls(edges, fraction, whole.values, pool)

    @staticmethod
    def in_pieces(
        slices: Sequence["SmoothFakes"], genuine: Floats, edges: Floats
    ) -> tuple[Floats, Floats]:
        """Return the fakes that go with the ``genuine`` events of all slices, and their modes."""
        by_slice = zip(slices, genuine.reshape(len(slices), -1), strict=True)
        fakes, modes = zip(*(each.among(own, edges) for each, own in by_slice), strict=True)
        return np.concatenate(fakes), block_diag(*modes)

    def among(self, genuine: Floats, edges: Floats) -> tuple[Floats, Floats]:
        """Return the fakes that go with so many other events between these edges, and their modes.

        With the fraction φ, they are genuine × φ / (1 − φ). Within a piece φ is averaged over the
        events.
        """
        if self.fraction is None:
            return np.zeros(len(genuine)), np.zeros((0, len(genuine)))
        events = non_negative(self.measured)
        weights = overlaps(edges, self.edges) * (events + 1e-9 * events.sum())
        weights = ratio(weights, weights.sum(1, keepdims=True))
        fraction = weights @ self.fraction.values
        rest = np.maximum(1 - fraction, 1e-6)
        return genuine * fraction / rest, (weights @ self.fraction.variations).T * genuine / rest**2
