"""Expected counts from true yields and nuisance parameters, with their derivatives. Nothing here
knows a binning.

HistFactory's interpolation between a nuisance parameter's values of −1, 0 and +1.

References
----------
Cranmer et al., HistFactory, CERN-OPEN-2012-016. These are pyhf's defaults, "code4p" and "code4".
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import perm

from unsmear.numerics.arrays import Bools, Floats, Ints

_EVEN = np.array([0, 0, 15, 0, -10, 0, 3]) / 8
_ORDERS = range(3)
# The value, slope and curvature at +1 and at −1 of θ, θ², ..., θ⁶: six conditions for six
# coefficients.
_AT_JOINS = np.array(
    [perm(np.arange(1, 7), n) * at ** (np.arange(1, 7) - n) for at in (1.0, -1.0) for n in _ORDERS]
)


class Derivatives(NamedTuple):
    """A function's value, and its first and second derivative."""

    value: Floats
    first: Floats
    second: Floats


def even_part(theta: Floats) -> Derivatives:
    """g(θ) = (15 θ² − 10 θ⁴ + 3 θ⁶) / 8 within ±1, which joins |θ| smoothly.

    A shape then changes by θ (up − down) / 2 + g(θ) ((up + down) / 2 − nominal).
    """
    outside = np.abs(theta), np.sign(theta), np.zeros_like(theta)
    return _joined(theta, _EVEN[:, None], outside)


def factor(theta: Floats, up: Floats, down: Floats) -> Derivatives:
    """A normalisation: up^θ above +1, down^−θ below −1, and between them the sextic that joins both
    smoothly.
    """
    at_joins = [up * np.log(up) ** n - (n == 0) for n in _ORDERS] + [
        down * (-np.log(down)) ** n - (n == 0) for n in _ORDERS
    ]
    coefficients = np.vstack([np.ones_like(up), np.linalg.solve(_AT_JOINS, np.array(at_joins))])
    rate = np.where(theta > 0, np.log(up), -np.log(down))
    power = np.exp(rate * theta)
    return _joined(theta, coefficients, (power, rate * power, rate**2 * power))


def _joined(
    theta: Floats, coefficients: Floats, outside: tuple[Floats, Floats, Floats]
) -> Derivatives:
    """A polynomial, with coefficients as [power, parameter], within ±1, and the given function
    beyond.
    """
    powers, parts = np.arange(len(coefficients))[:, None], []
    for beyond in outside:
        parts.append(np.where(np.abs(theta) < 1, (coefficients * theta**powers).sum(0), beyond))
        coefficients, powers = coefficients * powers, np.maximum(powers - 1, 0)
    return Derivatives(*parts)


class Parameter(NamedTuple):
    """A nuisance parameter θ. It is 0 nominally, and unless it is free has a unit Gaussian
    constraint.
    """

    name: str
    source: str
    free: bool = False


class Scalings(NamedTuple):
    """Parameters that multiply some samples, marked as [parameter, sample], by ``up`` at +1 and
    ``down`` at −1.
    """

    samples: Bools
    up: Floats
    down: Floats


class Morphs(NamedTuple):
    """Parameters that add ``odd + even`` to the templates at +1 and ``even − odd`` at −1;
    [parameter, cell, sample].
    """

    odd: Floats
    even: Floats


class Modes(NamedTuple):
    """Parameters that add θ × ``shapes[parameter, cell]`` × ``base[cell, sample]`` to the
    templates.
    """

    shapes: Floats
    base: Floats


class CellFactors(NamedTuple):
    """Parameters that each multiply one cell of one sample by 1 + θ × ``errors``."""

    cells: Ints
    samples: Ints
    errors: Floats


class Expectation(NamedTuple):
    """The counts μ at one point, and what gives their derivatives by [yields, nuisance parameters]
    on demand.
    """

    counts: Floats
    weights: Floats  # each sample's size times its scalings
    jacobian: Callable[[], Floats]
    curvature: Callable[[Floats], Floats]  # from r, the matrix of second derivatives of r · μ


@dataclass(frozen=True, eq=False)
class Prediction:
    """HistFactory's model: μ = Σ over samples of size × scalings × cell factors × (template +
    morphs + modes).

    The first ``truth_cells`` samples have the yields as sizes, those in ``free`` have 1 + θ, and
    the others 1. The nuisance parameters come in the order of the fields below, and
    `building.predict` makes them.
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

    @cached_property
    def constrained(self) -> Bools:
        """Which nuisance parameters have a constraint."""
        return np.array([not parameter.free for parameter in self.parameters], bool)

    @cached_property
    def blocks(self) -> list[slice]:
        """Where the sizes, scalings, morphs, each set of modes and the cell factors are among
        [yields, θ].
        """
        sizes = [self.truth_cells + len(self.free), len(self.scalings.up), len(self.morphs.odd)]
        ends = np.cumsum(
            [*sizes, *(len(each.shapes) for each in self.modes), len(self.cell_factors.cells)]
        ).tolist()
        return list(map(slice, [0, *ends], ends))

    def at(self, yields: Floats, theta: Floats) -> Expectation:
        """The expected counts, and their derivatives."""
        point = _Point(self, np.concatenate([yields, theta]))
        return Expectation(
            point.shapes @ point.weights, point.weights, point.jacobian, point.curvature
        )


class _Point:
    """μ = shapes @ weights. Sizes and scalings change only the weights, and the other parameters
    only the shapes.
    """

    def __init__(self, prediction: Prediction, values: Floats) -> None:
        self.of, self.size = prediction, len(values)
        sized, self.scaled, self.morphed, *self.of_modes, self.of_cells = prediction.blocks
        scalings, morphs, factors = prediction.scalings, prediction.morphs, prediction.cell_factors

        self.sized = np.concatenate([np.arange(prediction.truth_cells), prediction.free])
        sizes = np.ones(prediction.templates.shape[1])
        sizes[self.sized] = values[sized] + (self.sized >= prediction.truth_cells)
        self.scaling = factor(values[self.scaled], scalings.up, scalings.down)
        self.scale = np.where(scalings.samples, self.scaling.value[:, None], 1).prod(0)
        self.weights = sizes * self.scale

        self.even = even_part(values[self.morphed])
        self.templates = prediction.templates + np.tensordot(values[self.morphed], morphs.odd, 1)
        self.templates += np.tensordot(self.even.value, morphs.even, 1)
        for block, modes in zip(self.of_modes, prediction.modes, strict=True):
            self.templates += (values[block] @ modes.shapes)[:, None] * modes.base
        self.factors = np.ones_like(self.templates)
        self.factors[factors.cells, factors.samples] += values[self.of_cells] * factors.errors
        self.shapes = self.factors * self.templates

    @cached_property
    def log_slopes(self) -> Floats:
        """The derivatives of each sample's ln(scale), as [scaling, sample]."""
        return self.of.scalings.samples * (self.scaling.first / self.scaling.value)[:, None]

    @cached_property
    def weight_slopes(self) -> Floats:
        """The weights' derivatives, as [sample, size or scaling]."""
        return np.hstack([np.diag(self.scale)[:, self.sized], (self.log_slopes * self.weights).T])

    def _shape_slopes(self, against: Floats, keep: str) -> Floats:
        """The shapes' derivatives times ``against[cell, sample]``, as [parameter, cell ("c") or
        sample ("s")].
        """
        morphs, factors, inner = self.of.morphs, self.of.cell_factors, against * self.factors
        odd, even = (np.einsum(f"pcs,cs->p{keep}", part, inner) for part in morphs)
        rows = [odd + self.even.first[:, None] * even]
        for shapes, base in self.of.modes:
            rows.append(shapes * (base * inner).sum(1) if keep == "c" else shapes @ (base * inner))
        single = np.zeros((len(factors.cells), odd.shape[1]))
        slopes = factors.errors * (against * self.templates)[factors.cells, factors.samples]
        single[np.arange(len(single)), factors.cells if keep == "c" else factors.samples] = slopes
        return np.vstack([*rows, single])

    def jacobian(self) -> Floats:
        return np.hstack(
            [self.shapes @ self.weight_slopes, self._shape_slopes(self.weights[None, :], "c").T]
        )

    def curvature(self, residuals: Floats) -> Floats:
        first = self.scaled.stop
        curvature = np.zeros((self.size, self.size))
        curvature[:first, :first] = self._weight_curvature(residuals @ self.shapes)
        curvature[first:, :first] = self._shape_slopes(residuals[:, None], "s") @ self.weight_slopes
        morphs, (cells, samples, errors) = self.of.morphs, self.of.cell_factors
        against = np.outer(residuals, self.weights)
        bends = self.even.second * np.tensordot(morphs.even, against * self.factors, 2)
        curvature[self.morphed, self.morphed] = np.diag(bends)
        # Modes act on samples that have no cell factors, so those meet only the morphs.
        morphing = (
            morphs.odd[:, cells, samples]
            + self.even.first[:, None] * morphs.even[:, cells, samples]
        )
        curvature[self.of_cells, self.morphed] = (morphing * errors * against[cells, samples]).T
        return np.tril(curvature) + np.tril(curvature, -1).T

    def _weight_curvature(self, totals: Floats) -> Floats:
        """The lower triangle of the second derivatives of ``totals @ weights``."""
        value, first, second = self.scaling
        curvature = np.zeros((self.scaled.stop, self.scaled.stop))
        curvature[self.scaled] = (self.log_slopes * totals) @ self.weight_slopes
        own = (second / value - (first / value) ** 2) * (
            self.of.scalings.samples @ (totals * self.weights)
        )
        curvature[self.scaled, self.scaled] += np.diag(own)
        return curvature
