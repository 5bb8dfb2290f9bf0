"""From a response, backgrounds and variations, as plain arrays on any cells, to a `Prediction`."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from unsmear.histfactory.prediction import (
    CellFactors,
    Modes,
    Morphs,
    Parameter,
    Prediction,
    Scalings,
)
from unsmear.numerics.arrays import Floats, ratio, square_root
from unsmear.numerics.covariance import as_matrix, diagonal
from unsmear.variations import Variation, Varied

SHIFTS = "data shifts"
# A normalisation cannot fall by 100% or more, so a larger uncertainty than 90% only adds to its
# upper side.
_LEAST_DOWN = 0.1


class Templates(NamedTuple):
    """What is expected in each measured cell, by the nominal or by one member of a variation."""

    signal: Floats  # [cell, truth cell], for a yield of 1; with the fakes that follow the yields
    backgrounds: Floats  # [cell, background]
    observed: Floats  # a member's other data move the expectation the opposite way


class BackgroundTerms(NamedTuple):
    """How one background is uncertain."""

    covariance: Floats  # of its own statistics: a matrix, or its diagonal
    uncertainty: float = 0.0
    free: bool = False
    follows_luminosity: bool = False


def with_fakes(matrix: Floats, truth: Floats, fakes: Floats) -> Floats:
    """The matrix with the fakes shared among its columns, so that they keep their fraction of each
    measured cell.

    Where the simulation has only fakes, they follow the whole measured signal.
    """
    signal, efficiency = matrix @ truth, matrix.sum(0)
    shares = np.where(
        signal[:, None] > 0, ratio(matrix, signal[:, None]), ratio(efficiency, efficiency @ truth)
    )
    return matrix + fakes[:, None] * shares


def predict(
    nominal: Templates,
    backgrounds: Mapping[str, BackgroundTerms],
    variations: Mapping[str, Varied[Templates]],
    *,
    luminosity: float = 0.0,
    simulation: Floats | None = None,
    correlated: Floats | None = None,
) -> Prediction:
    """The prediction with a nuisance parameter for each uncertainty.

    ``luminosity`` is a relative uncertainty. ``simulation`` has the signal's relative one-sigma
    changes, and ``correlated`` the data's common shifts, both as [mode, cell]. A variation's rule
    must be linear: no envelopes.
    """
    cells, first = nominal.signal.shape
    # The last sample is nominally empty. It takes the shifts that are the data's, and that nothing
    # scales.
    templates = np.hstack([nominal.signal, nominal.backgrounds, np.zeros((cells, 1))])
    sample = {name: first + k for k, name in enumerate(backgrounds)}
    free = [name for name, each in backgrounds.items() if each.free]
    scaled, scalings = _scalings(backgrounds, first, luminosity)
    morphs = {
        name: _morphs(varied.map(lambda each: change(each, nominal)))
        for name, varied in variations.items()
    }
    no_morphs = np.zeros((0, *templates.shape))

    modes = {}
    if simulation is not None:
        modes["simulation"] = Modes(simulation, templates * (np.arange(templates.shape[1]) < first))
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
    parameters = (
        *(Parameter(name, name, free=True) for name in free),
        *(Parameter(name, name) for name in scaled),
        *(
            parameter
            for name, each in morphs.items()
            for parameter in _numbered(name, len(each.odd))
        ),
        *(
            Parameter(f"{name}_{k}", name)
            for name, each in modes.items()
            for k in range(len(each.shapes))
        ),
        *(
            Parameter(f"{others[k]}_bin_{cell}", others[k])
            for k, cell in zip(samples - first, places, strict=True)
        ),
    )
    return Prediction(
        templates,
        first,
        others,
        parameters,
        np.array([sample[name] for name in free], np.int64),
        scalings,
        Morphs(
            *(
                np.concatenate([no_morphs, *(each[side] for each in morphs.values())])
                for side in range(2)
            )
        ),
        tuple(modes.values()),
        CellFactors(places, samples, errors[places, samples]),
    )


def change(member: Templates, nominal: Templates) -> Floats:
    """What a variation's member adds to a prediction's templates."""
    moved = nominal.observed - member.observed
    return np.column_stack(
        [member.signal - nominal.signal, member.backgrounds - nominal.backgrounds, moved]
    )


def _morphs(changes: Varied[Floats]) -> Morphs:
    """Two sides are one parameter that passes through both. Otherwise each of the rule's modes is a
    symmetric one.
    """
    if isinstance(changes, Variation) and len(changes) == 2:
        up, down = changes
        return Morphs((up - down)[None] / 2, (up + down)[None] / 2)
    odd = changes.map(np.ravel).modes().reshape(-1, *changes[0].shape)
    only_down = isinstance(changes, Variation) and changes.up is None
    return Morphs(-odd if only_down else odd, np.zeros_like(odd))


def _scalings(
    backgrounds: Mapping[str, BackgroundTerms], first: int, luminosity: float
) -> tuple[list[str], Scalings]:
    """Each constrained background's normalisation and the luminosity, as factors of 1 ± their
    uncertainty.
    """
    index = np.arange(first + len(backgrounds) + 1)
    scaled = {
        name: (index == first + k, each.uncertainty)
        for k, (name, each) in enumerate(backgrounds.items())
        if each.uncertainty and not each.free
    }
    if luminosity:
        following = [
            *[True] * first,
            *(each.follows_luminosity for each in backgrounds.values()),
            False,
        ]
        scaled["luminosity"] = np.array(following), luminosity
    marks = np.array([marked for marked, _ in scaled.values()], bool).reshape(
        len(scaled), len(index)
    )
    sizes = np.array([size for _, size in scaled.values()])
    return list(scaled), Scalings(marks, 1 + sizes, np.maximum(1 - sizes, _LEAST_DOWN))


def _relative_errors(spectrum: Floats, covariance: Floats) -> Floats | None:
    """None unless one factor for each cell can describe them: the cells must be independent, and
    positive.
    """
    variances = diagonal(covariance)
    if (
        np.count_nonzero(covariance) > np.count_nonzero(variances)
        or (spectrum[variances > 0] <= 0).any()
    ):
        return None
    return ratio(np.sqrt(variances), spectrum)


def _added(shifts: Floats, templates: Floats, sample: int) -> Modes:
    """Modes that add these counts to one sample."""
    base = np.zeros_like(templates)
    base[:, sample] = 1
    return Modes(shifts, base)


def _numbered(source: str, count: int) -> list[Parameter]:
    return [Parameter(source if count == 1 else f"{source}_{k}", source) for k in range(count)]
