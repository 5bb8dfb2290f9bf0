"""The narrow truth cells on which a spectrum is fitted, which all channels share."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from unsmear.numerics.arrays import Bools, Floats, Ints, ratio
from unsmear.numerics.bspline import Coordinate
from unsmear.response.folding import Folding, TruthCells
from unsmear.unfolding.methods.poisson.cells import in_resolutions

_SAME_EDGE = 1e-6  # of the narrowest cell


@dataclass(frozen=True, eq=False)
class TruthGrid:
    """The grid has the truth cells, and what the simulations say of the spectrum on them."""

    cells: TruthCells
    spectrum: Floats  # the simulation's smooth truth, in any normalisation
    noise: Floats  # its independent relative one-sigma changes, as [mode, cell]
    matrix: Floats  # P(measured piece | cell), with the channels' pieces end to end

    @classmethod
    def of(cls, foldings: Sequence[Folding], events: Sequence[float]) -> "TruthGrid":
        """Join the channels' cells, and average their spectra by their simulated ``events``."""
        first = foldings[0]
        if len(foldings) == 1:
            noise = ratio(first.spectrum_modes, first.spectrum)
            return cls(first.cells, first.spectrum, noise, first.matrix)
        cells = _divided([each.cells for each in foldings])
        parts = [overlaps(each.cells, cells) > _SAME_EDGE for each in foldings]
        known = np.array([part.any(0) for part in parts])
        spectra = np.array([spectrum_on(cells, each) for each in foldings])
        spectra = ratio(spectra, spectra @ (known.all(0) & (cells.bins >= 0))[:, None])
        weights = known * np.maximum(events, 1)[:, None]
        weights = weights / weights.sum(0)
        noises = [
            ratio(each.spectrum_modes, each.spectrum) @ part * weight
            for each, part, weight in zip(foldings, parts, weights, strict=True)
        ]
        matrices = [each.matrix @ part for each, part in zip(foldings, parts, strict=True)]
        return cls(cells, (weights * spectra).sum(0), np.vstack(noises), np.vstack(matrices))

    @cached_property
    def centres(self) -> Floats:
        """The middle of each cell along the first axis."""
        return (self.cells.low + self.cells.high) / 2

    @cached_property
    def coordinate(self) -> Coordinate:
        """The variable in which the spectrum is smooth: ln x, or x if that is not positive."""
        order = np.argsort(self.centres)
        low, high = self.cells.low.min(), self.cells.high.max()
        return Coordinate.of(self.centres[order], self.spectrum[order], low, high)

    @cached_property
    def slices(self) -> list[Bools]:
        """The mask of each slice's cells."""
        return [self.cells.slices == index for index in np.unique(self.cells.slices)]

    @cached_property
    def followed_slices(self) -> Ints:
        """Each cell's slice; one beyond the second axis follows its neighbour within."""
        inside = self.cells.slices[self.cells.bins >= 0]
        return np.asarray(self.cells.slices.clip(inside.min(), inside.max()))

    def in_resolutions(self, own: Bools) -> Floats:
        """Return the positions of the edges of one slice's cells, in resolutions."""
        return in_resolutions(np.maximum(self.matrix[:, own].T, 0))


def overlaps(given: TruthCells, wanted: TruthCells) -> Floats:
    """Return the fraction of each given cell that lies in each wanted one, as [given, wanted]."""
    low = np.maximum(given.low[:, None], wanted.low)
    high = np.minimum(given.high[:, None], wanted.high)
    same_slice = given.slices[:, None] == wanted.slices
    return np.asarray(np.maximum(high - low, 0) * same_slice / (given.high - given.low)[:, None])


def spectrum_on(cells: TruthCells, folding: Folding) -> Floats:
    """Return a folding's spectrum on other cells; it is 0 where the folding does not reach.

    A cell that is divided keeps the slope that its neighbours give it.
    """
    own, centres = folding.cells, (cells.low + cells.high) / 2
    fractions = overlaps(own, cells)
    logarithm = np.log(np.maximum(folding.spectrum / (own.high - own.low), 1e-300))
    density = np.zeros(len(centres))
    for index in np.unique(own.slices):
        given, wanted = own.slices == index, cells.slices == index
        middles = (own.low + own.high)[given] / 2
        density[wanted] = np.exp(np.interp(centres[wanted], middles, logarithm[given]))
    shares = ratio(fractions * density, (fractions @ density)[:, None])
    return np.asarray(folding.spectrum * fractions.sum(1) @ shares)


def _divided(sets: Sequence[TruthCells]) -> TruthCells:
    """Return the cells between all the edges of several sets, as far as any of them reaches."""
    low, high, slices, bins = (
        np.concatenate([getattr(cells, name) for cells in sets])
        for name in ("low", "high", "slices", "bins")
    )
    columns = []
    for index in np.unique(slices):
        own = np.flatnonzero(slices == index)
        edges = np.unique(np.r_[low[own], high[own]])
        edges = edges[np.diff(edges, prepend=-np.inf) > _SAME_EDGE * (high - low)[own].min()]
        middles = (edges[1:] + edges[:-1])[:, None] / 2
        within = (low[own] < middles) & (middles < high[own])
        reached = np.flatnonzero(within.any(1))
        parents = own[within[reached].argmax(1)]
        columns.append((edges[reached], edges[reached + 1], slices[parents], bins[parents]))
    return TruthCells(*map(np.concatenate, zip(*columns, strict=True)))
