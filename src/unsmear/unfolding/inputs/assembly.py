"""What `unfold` is given becomes a `Model` here, with one variation for each name."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial, reduce
from typing import Any, NamedTuple

import numpy as np

from unsmear.exceptions import InputError, warn
from unsmear.histograms.binning import Binning
from unsmear.histograms.sumw import WeightSums
from unsmear.numerics.arrays import ratio
from unsmear.response.response import Response
from unsmear.selection.compatibility import changed_cuts
from unsmear.settings import require_number
from unsmear.unfolding.diagnostics import of_variation
from unsmear.unfolding.inputs import fakes as of_fakes
from unsmear.unfolding.inputs.data import (
    Background,
    Data,
    as_alternatives,
    data_covariance,
    named,
    read_backgrounds,
    read_data,
)
from unsmear.unfolding.model import BackgroundModel, FineSpectrum, Model
from unsmear.variations import Varied, map_members, zip_by_name

Change = Callable[[Model], Model]
"""A change moves one input of a model to one of its alternatives."""


class Assembled(NamedTuple):
    """This is a model with what it was made of, and the ``settings`` that a result records."""

    model: Model
    data: Data
    response: Response
    backgrounds: Mapping[str, tuple[Background, Data]]
    settings: dict[str, Any]


def assemble(
    data: Any,
    response: Response,
    *,
    fakes: Any,
    covariance: Any,
    backgrounds: Any,
    variations: Any,
    luminosity_uncertainty: float,
) -> Assembled:
    """Read the arguments of `unfold`, which have the same names, into a model."""
    if not isinstance(response, Response):
        raise InputError(
            f"unfold takes (data, response), and the response is {type(response).__name__}; see "
            "estimate"
        )
    fakes = of_fakes.parse_fakes(fakes)
    given = read_data(data, response, "the data", errors=covariance is None)
    backgrounds = named(backgrounds, "backgrounds")
    alternatives = {
        name: as_alternatives(each, name)
        for name, each in named(None if variations is False else variations, "variations").items()
    }
    if isinstance(fakes, of_fakes.Fakes):
        if of_fakes.NAME in backgrounds:
            raise InputError(
                f"{of_fakes.NAME!r} names the simulation's fakes; rename the background"
            )
        response, backgrounds[of_fakes.NAME], alternatives = of_fakes.split_off(
            fakes, response, alternatives, given.measured.values.sum()
        )
    subtracted = read_backgrounds(backgrounds, response)
    model = Model(
        given.measured,
        data_covariance(covariance, given, response),
        response.detector,
        fakes is not False,
        given.fine,
        {name: _background_model(*each) for name, each in subtracted.items()},
        luminosity_uncertainty=require_number(
            luminosity_uncertainty, "luminosity_uncertainty", zero=True
        ),
    )
    if variations is not False:
        _warn_of_misplaced(response, given, alternatives)
        model = _with_variations(model, response, given, subtracted, alternatives)
    settings: dict[str, Any] = {
        "backgrounds": {name: _background_settings(*each) for name, each in subtracted.items()}
    }
    if not isinstance(fakes, bool):
        settings["fakes_follow"] = fakes if isinstance(fakes, str) else fakes.follow
    return Assembled(model, given, response, subtracted, settings)


def _background_model(background: Background, read: Data) -> BackgroundModel:
    """Scale a background. One that was normalised to a luminosity follows it by default."""
    scale, follows = background.scale, background.follows_luminosity
    return BackgroundModel(
        read.measured.scaled(scale),
        read.with_correlations(read.measured.variances) * scale**2,
        read.fine and read.fine.scaled(scale),
        background.uncertainty,
        background.free,
        read.provenance.luminosity is not None if follows is None else follows,
    )


def _background_settings(background: Background, read: Data) -> dict[str, Any]:
    settings: dict[str, Any] = {"uncertainty": background.uncertainty}
    if background.free:
        settings["free"] = True
    luminosity = read.provenance.luminosity
    if luminosity and background.scale == 1 and background.follows_luminosity is not False:
        settings["luminosity"] = luminosity
    return settings


def _warn_of_misplaced(response: Response, data: Data, given: Mapping[str, Any]) -> None:
    """Warn of a changed weight or calibration on the data too, or a changed cut not on them."""
    for name in data.variations.keys() & response.variations.keys():
        if not any(
            changed_cuts(each.provenance, data.provenance) for each in data.variations[name]
        ):
            warn(
                f"variation {name!r} moves the data as well as the simulation, so its shift "
                "largely cancels; fill the data without it, unless it is a changed cut"
            )
    for name, members in response.tally.variations.items() if response.tally else ():
        cuts = {
            key for each in members for key in changed_cuts(each.provenance, response.provenance)
        }
        if cuts and name not in data.variations and name not in given:
            warn(
                f"variation {name!r} changes the simulation's {', '.join(sorted(cuts))} but not "
                "the data's, so its shift is that of the cut's whole efficiency; fill the data "
                "with it too"
            )


def _with_variations(
    model: Model,
    response: Response,
    data: Data,
    backgrounds: Mapping[str, tuple[Background, Data]],
    given: Mapping[str, Varied[Any]],
) -> Model:
    """Return the model with its variations. Inputs that have one of the same name move together."""
    changes: dict[str, Mapping[str, Varied[Change]]] = {
        "the response": map_members(response.variations, _change(_move_response)),
        "the data": map_members(data.variations, _change(_move_data)),
    }
    for key, (background, read) in backgrounds.items():
        move = _change(partial(_move_background, key, background.scale))
        changes[f"background {key!r}"] = map_members(read.variations, move)
    # These come last, and so prevail.
    changes["the variations given"] = {
        name: members.map(partial(_given_change, name, response)) for name, members in given.items()
    }

    if not any(changes.values()):
        return model
    bare = model.bare()

    def moved(by_owner: Mapping[str, Change]) -> Model:
        return reduce(lambda moving, change: change(moving), by_owner.values(), bare)

    return replace(model, variations=map_members(zip_by_name(changes), moved))


def _change(move: Callable[[Any, Model], Model]) -> Callable[[Any], Change]:
    return lambda alternative: partial(move, alternative)


def _given_change(name: str, response: Response, alternative: Any) -> Change:
    if not isinstance(alternative, Response):
        return partial(
            _move_data, read_data(alternative, response, f"variation {name!r}", errors=False)
        )
    ours, theirs = response.detector, alternative.detector
    if not (
        theirs.truth_bins.matches(ours.truth_bins)
        and theirs.measured_bins.matches(ours.measured_bins)
    ):
        raise InputError(f"variation {name!r} has other bins than the response")
    of_variation(name, response, alternative)
    return partial(_move_response, alternative)


# The covariances stay the nominal's, so that a shift holds no change in the weights of a χ².


def _move_response(alternative: Response, model: Model) -> Model:
    return replace(model, detector=alternative.detector)


def _move_data(alternative: Data, model: Model) -> Model:
    fine = _as_fine(
        model.fine,
        model.observed,
        alternative.fine,
        alternative.measured,
        model.detector.measured_bins,
    )
    return replace(model, observed=alternative.measured, fine=fine)


def _move_background(key: str, scale: float, alternative: Data, model: Model) -> Model:
    own, spectrum = model.backgrounds[key], alternative.measured.scaled(scale)
    fine = alternative.fine and alternative.fine.scaled(scale)
    fine = _as_fine(own.fine, own.spectrum, fine, spectrum, model.detector.measured_bins)
    return replace(
        model, backgrounds={**model.backgrounds, key: replace(own, spectrum=spectrum, fine=fine)}
    )


def _as_fine(
    nominal: FineSpectrum | None,
    binned: WeightSums,
    own: FineSpectrum | None,
    moved: WeightSums,
    bins: Binning,
) -> FineSpectrum | None:
    """Put an alternative on the nominal's cells, if need be with the nominal's shape in a bin."""
    if nominal is None:
        return None
    if own is not None and np.array_equal(own.edges, nominal.edges):
        return own
    return nominal.reweighted(ratio(moved.values, binned.values), bins)
