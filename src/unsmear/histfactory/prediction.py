"""Expected counts from true yields and nuisance parameters, with their derivatives.

Nothing here knows a binning: a cell is whatever the data are counted in.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal, NamedTuple

import numpy as np

from unsmear.histfactory.interpolation import even_part, factor
from unsmear.numerics.arrays import Bools, Floats, Ints

Kind = Literal["free", "normalisation", "shape", "spectrum", "statistics"]


class Parameter(NamedTuple):
    """A nuisance parameter θ is 0 nominally, and has a unit Gaussian constraint unless it is free.

    ``source`` names its share of the covariance. That is ``whole``, the variation or background
    that it comes from, or one of its partly correlated parts.
    """

    name: str
    source: str
    kind: Kind
    whole: str

    @property
    def free(self) -> bool:
        """Whether the parameter has no constraint."""
        return self.kind == "free"


class Scalings(NamedTuple):
    """These parameters multiply ``samples[parameter, sample]`` by ``up`` at +1, ``down`` at −1."""

    samples: Bools
    up: Floats
    down: Floats


class Morphs(NamedTuple):
    """These parameters add ``even + odd`` to the templates at +1, and ``even − odd`` at −1.

    Both are indexed [parameter, cell, sample].
    """

    odd: Floats
    even: Floats


class Modes(NamedTuple):
    """These parameters add θ × ``shapes[parameter, cell]`` × ``base[cell, sample]``."""

    shapes: Floats
    base: Floats


class CellFactors(NamedTuple):
    """These parameters each multiply one cell of one sample by 1 + θ × ``errors``."""

    cells: Ints
    samples: Ints
    errors: Floats


@dataclass(frozen=True, eq=False)
class YieldModel:
    """HistFactory's model of one channel's expected counts μ.

        μ = Σ over samples of size × scalings × cell factors × (template + morphs + modes)

    The first ``truth_cells`` samples have the yields as sizes, those in ``free`` have 1 + θ, and
    the others 1. The nuisance parameters come in the order of the fields below, and
    `templates.predict` makes them.
    """

    templates: Floats  # [cell, sample]
    truth_cells: int
    others: tuple[str, ...]  # the names of the samples after the truth cells
    parameters: tuple[Parameter, ...]
    free: Ints
    scalings: Scalings
    morphs: Morphs
    modes: tuple[Modes, ...]
    cell_factors: CellFactors

    @property
    def channels(self) -> Mapping[str, "YieldModel"]:
        """The model itself, as the one channel of a stack."""
        return {"": self}

    @property
    def cells(self) -> Mapping[str, slice]:
        """All the cells, as those of the one channel."""
        return {"": slice(0, len(self.templates))}

    @cached_property
    def constrained(self) -> Bools:
        """The mask of the nuisance parameters that have a constraint."""
        return np.array([not parameter.free for parameter in self.parameters], bool)

    @cached_property
    def blocks(self) -> list[slice]:
        """The places among [yields, θ] of sizes, scalings, morphs, each Modes and cell factors."""
        sizes = [self.truth_cells + len(self.free), len(self.scalings.up), len(self.morphs.odd)]
        sizes += [len(each.shapes) for each in self.modes] + [len(self.cell_factors.cells)]
        ends = np.cumsum(sizes).tolist()
        return list(map(slice, [0, *ends], ends))

    def moved(self, changes: Mapping[str, Floats]) -> "YieldModel":
        """Return the model with its channel's change, as [cell, sample], added to the templates."""
        return replace(self, templates=self.templates + changes[""])

    def at(self, yields: Floats, theta: Floats) -> "Expectation":
        """Return the expected counts at a point, which know their derivatives."""
        return Expectation(self, np.concatenate([yields, theta]))


class Expectation:
    """The ``counts`` μ = shapes @ weights at one point, with their derivatives by [yields, θ].

    Sizes and scalings change only the weights, and the other parameters only the shapes.
    """

    def __init__(self, model: YieldModel, values: Floats) -> None:
        self.model, self.size = model, len(values)
        sized, self.scaled, self.morphed, *self.of_modes, self.of_cells = model.blocks
        scalings, morphs, factors = model.scalings, model.morphs, model.cell_factors

        self.sized = np.concatenate([np.arange(model.truth_cells), model.free])
        sizes = np.ones(model.templates.shape[1])
        sizes[self.sized] = values[sized] + (self.sized >= model.truth_cells)
        self.scaling = factor(values[self.scaled], scalings.up, scalings.down)
        self.scale = np.where(scalings.samples, self.scaling.value[:, None], 1).prod(0)
        self.weights = sizes * self.scale

        self.even = even_part(values[self.morphed])
        self.templates = model.templates.copy()
        if values[self.morphed].any():
            self.templates += np.tensordot(values[self.morphed], morphs.odd, 1)
            self.templates += np.tensordot(self.even.value, morphs.even, 1)
        for block, modes in zip(self.of_modes, model.modes, strict=True):
            self.templates += (values[block] @ modes.shapes)[:, None] * modes.base
        self.factors = np.ones_like(self.templates)
        self.factors[factors.cells, factors.samples] += values[self.of_cells] * factors.errors
        self.shapes = self.factors * self.templates
        self.counts: Floats = self.shapes @ self.weights

    @property
    def by_sample(self) -> Floats:
        """Each sample's counts, as [cell, sample]."""
        return self.shapes * self.weights

    @cached_property
    def _log_slopes(self) -> Floats:
        """The derivatives of each sample's ln(scale), as [scaling, sample]."""
        return self.model.scalings.samples * (self.scaling.first / self.scaling.value)[:, None]

    @cached_property
    def _weight_slopes(self) -> Floats:
        """The weights' derivatives, as [sample, size or scaling]."""
        by_sizes = np.diag(self.scale)[:, self.sized]
        return np.hstack([by_sizes, (self._log_slopes * self.weights).T])

    def _shape_slopes(self, against: Floats, keep: str) -> Floats:
        """Return the shapes' derivatives times ``against[cell, sample]``, summed over one index.

        The result is [parameter, cell] if ``keep`` is "c", and [parameter, sample] if it is "s".
        """
        morphs, factors, inner = self.model.morphs, self.model.cell_factors, against * self.factors
        odd, even = (np.einsum(f"pcs,cs->p{keep}", part, inner) for part in morphs)
        rows = [odd + self.even.first[:, None] * even]
        for shapes, base in self.model.modes:
            rows.append(shapes * (base * inner).sum(1) if keep == "c" else shapes @ (base * inner))
        single = np.zeros((len(factors.cells), odd.shape[1]))
        slopes = factors.errors * (against * self.templates)[factors.cells, factors.samples]
        single[np.arange(len(single)), factors.cells if keep == "c" else factors.samples] = slopes
        return np.vstack([*rows, single])

    def jacobian(self) -> Floats:
        """Return the counts' derivatives, as [cell, parameter]."""
        by_shapes = self._shape_slopes(self.weights[None, :], "c").T
        return np.hstack([self.shapes @ self._weight_slopes, by_shapes])

    def gradient(self, residuals: Floats) -> Floats:
        """Return ``residuals @ jacobian()``, without forming that matrix."""
        model, totals = self.model, residuals @ self.shapes
        cells, samples, errors = model.cell_factors
        against = np.outer(residuals, self.weights) * self.factors
        odd, even = (
            part.reshape(len(part), against.size) @ against.ravel() for part in model.morphs
        )
        by_modes = [shapes @ np.einsum("cs,cs->c", base, against) for shapes, base in model.modes]
        by_cells = (
            errors * residuals[cells] * self.weights[samples] * self.templates[cells, samples]
        )
        return np.concatenate(
            [
                (totals * self.scale)[self.sized],
                self._log_slopes @ (totals * self.weights),
                odd + self.even.first * even,
                *by_modes,
                by_cells,
            ]
        )

    def even_changes(self) -> Floats:
        """Return the counts that both sides of each morph add alike, as [cell, parameter]."""
        changes = np.zeros((len(self.counts), self.size))
        changes[:, self.morphed] = (self.model.morphs.even @ self.weights).T
        return changes

    def curvature(self, residuals: Floats) -> Floats:
        """Return the second derivatives of ``residuals @ counts``, as [parameter, parameter]."""
        first = self.scaled.stop
        curvature = np.zeros((self.size, self.size))
        curvature[:first, :first] = self._weight_curvature(residuals @ self.shapes)
        by_samples = self._shape_slopes(residuals[:, None], "s")
        curvature[first:, :first] = by_samples @ self._weight_slopes
        morphs, (cells, samples, errors) = self.model.morphs, self.model.cell_factors
        against = np.outer(residuals, self.weights)
        bends = self.even.second * np.tensordot(morphs.even, against * self.factors, 2)
        curvature[self.morphed, self.morphed] = np.diag(bends)
        # Modes act on samples that have no cell factors, so those meet only the morphs.
        odd, even = (part[:, cells, samples] for part in morphs)
        morphing = odd + self.even.first[:, None] * even
        curvature[self.of_cells, self.morphed] = (morphing * errors * against[cells, samples]).T
        return np.tril(curvature) + np.tril(curvature, -1).T

    def _weight_curvature(self, totals: Floats) -> Floats:
        """Return the lower triangle of the second derivatives of ``totals @ weights``."""
        value, first, second = self.scaling
        curvature = np.zeros((self.scaled.stop, self.scaled.stop))
        curvature[self.scaled] = (self._log_slopes * totals) @ self._weight_slopes
        scaled_totals = self.model.scalings.samples @ (totals * self.weights)
        own = (second / value - (first / value) ** 2) * scaled_totals
        curvature[self.scaled, self.scaled] += np.diag(own)
        return curvature
