"""The fits give P(measured bin | node), and how that changes with each of their errors.

P(bin | node) = Σ over the bin's cells of  scale factor(x) × P(cell | x) × P(measured slice | x, z)
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from unsmear.estimators.spline.binned.fit import FittedSlices
from unsmear.estimators.spline.binned.likelihood import OutcomePredictor
from unsmear.estimators.spline.binned.sample import Nodes
from unsmear.estimators.spline.binned.slices import choice_design, factor_design, reached
from unsmear.histograms.binning import Binning
from unsmear.numerics.arrays import Floats, Ints, sum_by
from unsmear.response.counted import flat_bins
from unsmear.tally.grid import Grid


@dataclass(frozen=True, eq=False)
class Outputs:
    """The outputs are the measured bins to sum into."""

    edges: Floats
    """The edges along the first axis, of all slices together."""
    place: Ints
    """The bin of each [measured slice, interval of the edges], with the flow ones of both; -1
    beyond the bins.
    """

    @classmethod
    def of_bins(cls, bins: Binning) -> "Outputs":
        return cls(np.array(bins.axes[0].edges), flat_bins(Grid.of_bins(bins)))

    @classmethod
    def between(cls, edges: Floats, bins: Binning) -> "Outputs":
        """Return the same edges in each slice of the ``bins``."""
        slices, cells = len(bins.first_axes), len(edges) - 1
        flow = 1 if len(bins.axes) > 1 else 0
        return cls(
            edges,
            np.pad(
                np.arange(slices * cells).reshape(slices, cells),
                ((flow,), (1,)),
                constant_values=-1,
            ),
        )

    @property
    def size(self) -> int:
        return int(self.place.max()) + 1


class SliceResponse:
    """This is the response of one slice's nodes.

    Arrays within are [node, cell of y, target of the slice's route].
    """

    def __init__(self, fitted: FittedSlices, index: int, nodes: Nodes, outputs: Outputs) -> None:
        self.fitted, self.index, self.nodes, self.size = fitted, index, nodes, outputs.size
        model, layout = fitted.models[index], fitted.inputs.layouts[index]
        coefficients = fitted.outcomes.coefficients(index)
        edges = model.kernel.partition_with(
            outputs.edges, nodes.boxes, model.of_kernel(coefficients)
        )
        self.outcomes = OutcomePredictor(model, nodes.boxes, edges)(coefficients)
        self.design = choice_design(
            model.kernel.drift, layout, nodes.row[:, None], (edges[:, 1:] + edges[:, :-1]) / 2
        )
        self.taken = fitted.migrations.taken(index, self.design)
        self.unscaled = self.outcomes.probabilities[:, :-1, None] * reached(self.taken)
        self.factor_design = factor_design(model, nodes.boxes.x)
        factor = (
            self.factor_design @ fitted.factors.coefficients(index)
            if fitted.factors
            else np.ones(len(edges))
        )
        self.chances = self.unscaled * np.maximum(factor, 0)[:, None, None]
        interval = np.searchsorted(outputs.edges, edges[:, :-1], "right")
        self.place = outputs.place[fitted.migrations.routes[index].targets, interval[..., None]]

    @cached_property
    def matrix(self) -> Floats:
        """The probabilities, as [measured bin, node]."""
        nodes = len(self.place)
        place = (self.place + 1) * nodes + np.arange(nodes)[:, None, None]
        return sum_by(place.ravel(), self.chances.ravel(), (self.size + 1) * nodes).reshape(
            -1, nodes
        )[1:]

    def modes(self, weights: Floats, column: Ints, columns: int) -> Floats:
        """Return the one-sigma changes of weighted sums of nodes, each node in one ``column``, as
        [mode, bin, column].
        """
        # One sparse matrix from the nodes' cells to the sums. Only its values differ from fit to
        # fit.
        kept = np.flatnonzero((self.place >= 0) & (weights != 0)[:, None, None])
        node, cell = kept // self.place[0].size, kept // self.place.shape[2]
        shape = self.size * columns, self.place[..., 0].size
        layout = (
            self.place.ravel()[kept] * columns + column[node],
            np.searchsorted(cell, np.arange(shape[1] + 1)),
        )
        parts = [
            sparse.csc_array((slopes.ravel()[kept] * weights[node], *layout), shape)
            @ changes.reshape(shape[1], -1)
            for slopes, changes in self._sources()
        ]
        return np.hstack(parts).T.reshape(-1, self.size, columns)

    def folded_modes(self, spectrum: Floats) -> Floats:
        """Return the one-sigma changes of ``matrix @ spectrum``, as [mode, bin]."""
        return self.modes(spectrum, np.zeros(len(spectrum), np.int64), 1)[:, :, 0]

    def _sources(self) -> Iterator[tuple[Floats, Floats]]:
        """Yield for each fit ∂chances/∂η for its linear predictor η, and the changes of η as [node,
        cell, mode].
        """
        fitted, index = self.fitted, self.index
        yield self.chances, self.outcomes.jacobian.times(fitted.outcomes.errors(index))[:, :-1]
        choices, order = (
            fitted.migrations.routes[index].choices[:-1].tolist(),
            np.arange(self.taken.shape[2]),
        )
        for choice, fit in fitted.migrations.fits.items():
            slopes = np.zeros_like(self.chances)
            if choice in choices:
                # Raising the odds of a choice by δ raises its own target by (1 − q) δ, and lowers
                # later ones by q δ.
                own = choices.index(choice)
                slopes = self.chances * (
                    (order == own) - self.taken[..., own, None] * (order >= own)
                )
            yield slopes, self.design @ fit.errors(index)
        if fitted.factors:
            changes = self.factor_design @ fitted.factors.errors(index)
            yield self.unscaled, np.repeat(changes[:, None], self.place.shape[1], 1)
