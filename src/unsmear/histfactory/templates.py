"""A response, backgrounds and variations, on any cells, become a `YieldModel` here."""

from collections.abc import Callable, Mapping, Sequence
from functools import reduce
from operator import itemgetter
from typing import Any, NamedTuple

import numpy as np

from unsmear.histfactory.prediction import (
    CellFactors,
    Kind,
    Modes,
    Morphs,
    Parameter,
    Scalings,
    YieldModel,
)
from unsmear.numerics.arrays import Floats, Ints, ratio, square_root
from unsmear.numerics.covariance import as_matrix, diagonal
from unsmear.variations import Variation, Varied

Parts = Mapping[str, Mapping[str, float]]
"""These give each split source its independent parts, and their factors on its shift."""

SHIFTS = "data shifts"
SHAPE = "shape"
# A normalisation cannot fall by 100% or more, so a larger uncertainty than 90% only adds to its
# upper side.
_LEAST_DOWN = 0.1
_ROUNDING = 1e-14  # of a variation's largest change in the same sample


class Templates(NamedTuple):
    """The templates are what the nominal, or one member of a variation, expects in each cell."""

    signal: Floats  # [cell, truth cell], for a yield of 1; with the fakes that follow the yields
    backgrounds: Floats  # [cell, background]
    observed: Floats  # a member's other data move the expectation the opposite way


class BackgroundTerms(NamedTuple):
    """The terms say how one background is uncertain."""

    covariance: Floats  # of its own statistics: a matrix, or its diagonal
    uncertainty: float = 0.0
    free: bool = False
    follows_luminosity: bool = False


def with_fakes(matrix: Floats, truth: Floats, fakes: Floats) -> Floats:
    """Share the fakes among the matrix's columns, so that they keep their fraction of each cell.

    Where the simulation has only fakes, they follow the whole measured signal.
    """
    if not fakes.any():
        return matrix
    signal, efficiency = matrix @ truth, matrix.sum(0)
    shares = np.where(
        signal[:, None] > 0, ratio(matrix, signal[:, None]), ratio(efficiency, efficiency @ truth)
    )
    return matrix + fakes[:, None] * shares


def parts_of(source: str, parts: Parts | None) -> Mapping[str, float]:
    """Return the parts of a source with their factors; one that is not split is its only part."""
    return (parts or {}).get(source, {source: 1.0})


def predict(
    nominal: Templates,
    backgrounds: Mapping[str, BackgroundTerms],
    variations: Mapping[str, Varied[Any]],
    *,
    luminosity: float = 0.0,
    simulation: Floats | None = None,
    correlated: Floats | None = None,
    shape: Floats | None = None,
    parts: Parts | None = None,
    templates_of: Callable[[Any], Templates] = lambda member: member,
) -> YieldModel:
    """Return the model of the expected counts, with a nuisance parameter for each uncertainty.

    ``luminosity`` is a relative uncertainty. ``simulation`` has the signal's relative one-sigma
    changes from the simulation's statistics, ``shape`` those from the true spectrum within the
    bins, and ``correlated`` the data's common shifts, all as [mode, cell]. A variation's rule must
    be linear: no envelopes. Its members are `Templates`, or what ``templates_of`` makes those of,
    so that they need not all be held at once.
    """
    cells, first = nominal.signal.shape
    # The last sample is nominally empty. It takes the shifts that are the data's, and that nothing
    # scales.
    templates = np.hstack([nominal.signal, nominal.backgrounds, np.zeros((cells, 1))])
    sample = {name: first + k for k, name in enumerate(backgrounds)}
    free = [name for name, each in backgrounds.items() if each.free]
    scaled, scalings = _scalings(backgrounds, first, luminosity, parts)
    morphed, morphs = _morphs(
        variations,
        lambda member: change(templates_of(member), nominal),
        (cells, templates.shape[1]),
        parts,
    )

    signal = templates * (np.arange(templates.shape[1]) < first)
    of_signal = {SHAPE: shape, "simulation": simulation}
    modes = {name: Modes(each, signal) for name, each in of_signal.items() if each is not None}
    if correlated is not None and len(correlated):
        modes["data"] = _added(correlated, templates, -1)
    errors = np.zeros_like(templates)
    for name, each in backgrounds.items():
        if (relative := _relative_errors(templates[:, sample[name]], each.covariance)) is None:
            modes[name] = _added(square_root(as_matrix(each.covariance)), templates, sample[name])
        else:
            errors[:, sample[name]] = relative
    samples, places = np.nonzero(errors.T)

    others = (*backgrounds, SHIFTS)
    parameters = [_parameter(name, name, "free") for name in free] + scaled + morphed
    for name, own in modes.items():
        kind: Kind = "spectrum" if name == SHAPE and shape is not None else "statistics"
        parameters += [_parameter(f"{name}_{k}", name, kind) for k in range(len(own.shapes))]
    for k, cell in zip(samples - first, places, strict=True):
        parameters.append(_parameter(f"{others[k]}_bin_{cell}", others[k]))
    return YieldModel(
        templates,
        first,
        others,
        tuple(parameters),
        np.array([sample[name] for name in free], np.int64),
        scalings,
        morphs,
        tuple(modes.values()),
        CellFactors(places, samples, errors[places, samples]),
    )


def _parameter(name: str, source: str, kind: Kind = "statistics") -> Parameter:
    return Parameter(name, source, kind, source)


def change(member: Templates, nominal: Templates) -> Floats:
    """Return what a variation's member adds to a `YieldModel`'s templates, as [cell, sample]."""
    moved = nominal.observed - member.observed
    return np.column_stack(
        [member.signal - nominal.signal, member.backgrounds - nominal.backgrounds, moved]
    )


def _morphs(
    variations: Mapping[str, Varied[Any]],
    change_of: Callable[[Any], Floats],
    shape: tuple[int, int],
    parts: Parts | None,
) -> tuple[list[Parameter], Morphs]:
    """Return the variations' parameters, and what they add to templates of this ``shape``.

    Two sides are one parameter that passes through both. Otherwise each of the rule's modes is a
    symmetric parameter.
    """
    parameters: list[Parameter] = []
    blocks: list[tuple[Ints, Floats, Floats | float]] = []  # the entries, and odd and even there
    for name, varied in variations.items():
        changes = varied.map(lambda member: change_of(member).ravel())
        sizes = reduce(np.maximum, map(np.abs, changes)).reshape(shape)
        entries = np.flatnonzero(sizes > _ROUNDING * sizes.max(0))
        changes = changes.map(itemgetter(entries))
        if isinstance(changes, Variation) and len(changes) == 2:
            up, down = changes
            odd, even = (up - down)[None] / 2, (up + down) / 2
        else:
            only_down = isinstance(changes, Variation) and changes.up is None
            odd, even = -changes.modes() if only_down else changes.modes(), 0.0
        for part, factor in parts_of(name, parts).items():
            blocks.append((entries, factor * odd, factor * even))
            names = [part] if len(odd) == 1 else [f"{part}_{k}" for k in range(len(odd))]
            parameters += [Parameter(each, part, "shape", name) for each in names]
    return parameters, _on_common_entries(blocks, shape)


def _on_common_entries(
    blocks: Sequence[tuple[Ints, Floats, Floats | float]], shape: tuple[int, int]
) -> Morphs:
    """Join blocks of parameters, each on its own flat entries of templates of this ``shape``."""
    used = np.zeros(shape[0] * shape[1], bool)
    for entries, _, _ in blocks:
        used[entries] = True
    place, start = used.cumsum() - 1, 0
    odd, even = np.zeros((2, sum(len(block[1]) for block in blocks), used.sum()))
    for entries, own_odd, own_even in blocks:
        rows = slice(start, start := start + len(own_odd))
        odd[rows, place[entries]], even[rows, place[entries]] = own_odd, own_even
    return Morphs(odd, even, *np.divmod(np.flatnonzero(used), shape[1]), shape)


def _scalings(
    backgrounds: Mapping[str, BackgroundTerms], first: int, luminosity: float, parts: Parts | None
) -> tuple[list[Parameter], Scalings]:
    """Return the constrained normalisations and the luminosity, as factors of 1 ± their errors."""
    index = np.arange(first + len(backgrounds) + 1)
    scaled = {
        name: (index == first + k, each.uncertainty)
        for k, (name, each) in enumerate(backgrounds.items())
        if each.uncertainty and not each.free
    }
    if luminosity:
        following = [each.follows_luminosity for each in backgrounds.values()]
        scaled["luminosity"] = np.array([*[True] * first, *following, False]), luminosity
    parameters, marks, errors = [], [], []
    for name, (samples, uncertainty) in scaled.items():
        for part, factor in parts_of(name, parts).items():
            parameters.append(Parameter(part, part, "normalisation", name))
            marks.append(samples)
            errors.append(factor * uncertainty)
    marked, sizes = np.array(marks, bool).reshape(-1, len(index)), np.array(errors)
    return parameters, Scalings(marked, 1 + sizes, np.maximum(1 - sizes, _LEAST_DOWN))


def _relative_errors(spectrum: Floats, covariance: Floats) -> Floats | None:
    """Return each cell's relative error, or None unless the cells are independent and positive."""
    variances = diagonal(covariance)
    if (
        np.count_nonzero(covariance) > np.count_nonzero(variances)
        or (spectrum[variances > 0] <= 0).any()
    ):
        return None
    return ratio(np.sqrt(variances), spectrum)


def _added(shifts: Floats, templates: Floats, sample: int) -> Modes:
    """Return the modes that add the counts ``shifts[mode, cell]`` to one sample."""
    base = np.zeros_like(templates)
    base[:, sample] = 1
    return Modes(shifts, base)
