"""The expected counts follow from true yields and nuisance parameters, with derivatives.

Nothing here knows a binning: a cell is whatever the data are counted in.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal, NamedTuple

import numpy as np
from scipy import sparse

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


@dataclass(frozen=True, eq=False)
class Morphs:
    """These parameters add ``even + odd`` to the templates at +1, and ``even − odd`` at −1.

    Both are indexed [parameter, entry]. The entries are the ``cells`` and ``samples`` of the
    templates that any parameter changes, which for a narrow response are few.
    """

    odd: Floats
    even: Floats
    cells: Ints
    samples: Ints
    shape: tuple[int, int]  # of the templates

    def of_sample(self, sample: int) -> tuple[Floats, Floats]:
        """Return the odd and the even changes of one sample, as [parameter, cell]."""
        own = 1.0 * (self.samples == sample)
        return self.by_cell(self.odd * own), self.by_cell(self.even * own)

    def by_cell(self, entries: Floats) -> Floats:
        """Sum ``entries[row, entry]`` over the samples, into [row, cell]."""
        return self._summed(entries, 0)

    def by_sample(self, entries: Floats) -> Floats:
        """Sum ``entries[row, entry]`` over the cells, into [row, sample]."""
        return self._summed(entries, 1)

    def _summed(self, entries: Floats, kept: int) -> Floats:
        if not entries.size:  # which spares a small fit the sparse matrices
            return np.zeros((len(entries), self.shape[kept]))
        return np.asarray((self._summing[kept] @ entries.T).T)

    @cached_property
    def _summing(self) -> list[sparse.csr_array]:
        entries = np.arange(len(self.cells))
        return [
            sparse.csr_array((np.ones(len(entries)), (index, entries)), (size, len(entries)))
            for index, size in zip((self.cells, self.samples), self.shape, strict=True)
        ]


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
    """A yield model is HistFactory's model of one channel's expected counts μ.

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
        """The place of the one channel's cells, which are all."""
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

    def at_many(self, values: Floats) -> "Expectations":
        """Return the expected counts at many points, given as [point, yields and θ]."""
        return Expectations(self, values)

    @cached_property
    def sized(self) -> Ints:
        """The samples whose size is a parameter: the truth cells, and the free backgrounds."""
        return np.concatenate([np.arange(self.truth_cells), self.free])


class Expectation:
    """An expectation has the ``counts`` μ = shapes @ weights, and their derivatives by [yields, θ].

    Sizes and scalings change only the weights, and the other parameters only the shapes.
    """

    def __init__(self, model: YieldModel, values: Floats) -> None:
        self.model, self.size = model, len(values)
        sized, self.scaled, self.morphed, *self.of_modes, self.of_cells = model.blocks
        scalings, morphs, factors = model.scalings, model.morphs, model.cell_factors

        sizes = np.ones(model.templates.shape[1])
        sizes[model.sized] = values[sized] + (model.sized >= model.truth_cells)
        self.scaling = factor(values[self.scaled], scalings.up, scalings.down)
        self.scale = np.where(scalings.samples, self.scaling.value[:, None], 1).prod(0)
        self.weights = sizes * self.scale

        self.even = even_part(values[self.morphed])
        self.templates = model.templates.copy()
        moved = values[self.morphed] @ morphs.odd + self.even.value @ morphs.even
        self.templates[morphs.cells, morphs.samples] += moved
        for block, modes in zip(self.of_modes, model.modes, strict=True):
            self.templates += (values[block] @ modes.shapes)[:, None] * modes.base
        self.factors = np.ones_like(self.templates)
        self.factors[factors.cells, factors.samples] += values[self.of_cells] * factors.errors
        self.shapes = self.factors * self.templates
        self.counts: Floats = self.shapes @ self.weights

    @property
    def by_sample(self) -> Floats:
        """Each sample's counts, as [cell, sample]."""
        return np.asarray(self.shapes * self.weights)

    @cached_property
    def _log_slopes(self) -> Floats:
        """The derivatives of each sample's ln(scale), as [scaling, sample]."""
        return self.model.scalings.samples * (self.scaling.first / self.scaling.value)[:, None]

    @cached_property
    def _weight_slopes(self) -> Floats:
        """The weights' derivatives, as [sample, size or scaling]."""
        by_sizes = np.diag(self.scale)[:, self.model.sized]
        return np.hstack([by_sizes, (self._log_slopes * self.weights).T])

    @cached_property
    def _morph_slopes(self) -> Floats:
        """The templates' derivatives by the morphs, as [parameter, entry]."""
        return np.asarray(self.model.morphs.odd + self.even.first[:, None] * self.model.morphs.even)

    def _shape_slopes(self, against: Floats, keep: str) -> Floats:
        """Return the shapes' derivatives times ``against[cell, sample]``, summed over one index.

        The result is [parameter, cell] if ``keep`` is "c", and [parameter, sample] if it is "s".
        """
        morphs, factors, inner = self.model.morphs, self.model.cell_factors, against * self.factors
        entries = self._morph_slopes * inner[morphs.cells, morphs.samples]
        rows = [morphs.by_cell(entries) if keep == "c" else morphs.by_sample(entries)]
        for shapes, base in self.model.modes:
            rows.append(shapes * (base * inner).sum(1) if keep == "c" else shapes @ (base * inner))
        single = np.zeros((len(factors.cells), rows[0].shape[1]))
        slopes = factors.errors * (against * self.templates)[factors.cells, factors.samples]
        single[np.arange(len(single)), factors.cells if keep == "c" else factors.samples] = slopes
        return np.vstack([*rows, single])

    def jacobian(self) -> Floats:
        """Return the counts' derivatives, as [cell, parameter]."""
        by_shapes = self._shape_slopes(self.weights[None, :], "c").T
        return np.hstack([self.shapes @ self._weight_slopes, by_shapes])

    def even_changes(self) -> Floats:
        """Return the counts that both sides of each morph add alike, as [cell, parameter]."""
        changes = np.zeros((len(self.counts), self.size))
        morphs = self.model.morphs
        changes[:, self.morphed] = morphs.by_cell(morphs.even * self.weights[morphs.samples]).T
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
        bends = self.even.second * (
            morphs.even @ (against * self.factors)[morphs.cells, morphs.samples]
        )
        curvature[self.morphed, self.morphed] = np.diag(bends)
        # Modes act on samples that have no cell factors, so those meet only the morphs.
        entry = np.full(against.shape, -1)
        entry[morphs.cells, morphs.samples] = np.arange(len(morphs.cells))
        met = entry[cells, samples]
        morphing = np.zeros((len(morphs.odd), len(met)))
        morphing[:, met >= 0] = self._morph_slopes[:, met[met >= 0]]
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


class Expectations:
    """These are the ``counts`` of an `Expectation` at many points at once, as [point, cell].

    Profile intervals need them and their `gradient` at thousands of points. No point's templates
    are formed, so that all the work is a few products of matrices.
    """

    def __init__(self, model: YieldModel, values: Floats) -> None:
        self.model, first = model, model.truth_cells
        morphs, (cells, samples, errors) = model.morphs, model.cell_factors
        sized, scaled, morphed, *of_modes, of_cells = (values[:, block] for block in model.blocks)

        sizes = np.ones((len(values), model.templates.shape[1]))
        sizes[:, model.sized] = sized + (model.sized >= first)
        self.scaling = factor(scaled, model.scalings.up, model.scalings.down)
        self.scale = np.exp(np.log(self.scaling.value) @ model.scalings.samples)
        self.weights = sizes * self.scale

        self.even = even_part(morphed)
        self.moved = morphed @ morphs.odd + self.even.value @ morphs.even  # [point, entry]
        self.modes = [
            theta @ each.shapes for theta, each in zip(of_modes, model.modes, strict=True)
        ]
        self.bases = [self.weights @ each.base.T for each in model.modes]
        # Only backgrounds have cell factors, and those are few: [point, cell, background].
        self.excess = np.zeros((len(values), len(model.templates), len(model.others)))
        self.excess[:, cells, samples - first] = of_cells * errors
        self.others = np.tile(model.templates[:, first:], (len(values), 1, 1))
        self.of_others = morphs.samples >= first
        self.places = morphs.cells[self.of_others], morphs.samples[self.of_others] - first
        self.others[:, *self.places] += self.moved[:, self.of_others]

        self.counts: Floats = (
            self.weights @ model.templates.T
            + morphs.by_cell(self.moved * self.weights[:, morphs.samples])
            + sum(shape * base for shape, base in zip(self.modes, self.bases, strict=True))
            + np.einsum("bcs,bs->bc", self.excess * self.others, self.weights[:, first:])
        )

    def gradient(self, residuals: Floats) -> Floats:
        """Return the derivatives of each point's ``residuals @ counts``, as [point, parameter]."""
        model, first = self.model, self.model.truth_cells
        morphs, (cells, samples, errors) = model.morphs, model.cell_factors
        at_entries = residuals[:, morphs.cells]
        by_weights = residuals @ model.templates + morphs.by_sample(self.moved * at_entries)
        by_weights[:, first:] += np.einsum("bcs,bc->bs", self.excess * self.others, residuals)
        for shape, modes in zip(self.modes, model.modes, strict=True):
            by_weights += (residuals * shape) @ modes.base
        by_entries = at_entries * self.weights[:, morphs.samples]
        by_entries[:, self.of_others] *= 1 + self.excess[:, *self.places]
        log_slopes = self.scaling.first / self.scaling.value
        of_cells = self.others[:, cells, samples - first] * self.weights[:, samples]
        return np.hstack(
            [
                (by_weights * self.scale)[:, model.sized],
                log_slopes * ((by_weights * self.weights) @ model.scalings.samples.T),
                by_entries @ morphs.odd.T + self.even.first * (by_entries @ morphs.even.T),
                *(
                    (residuals * base) @ each.shapes.T
                    for base, each in zip(self.bases, model.modes, strict=True)
                ),
                errors * residuals[:, cells] * of_cells,
            ]
        )
