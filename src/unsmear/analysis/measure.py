"""From a config to its result: first all the files are read, and then each observable is
unfolded.
"""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from operator import attrgetter, itemgetter
from typing import Any, NamedTuple

from unsmear.analysis.config import ONLY, Config, Dataset, Side
from unsmear.analysis.samples import Loader, Responses, Role
from unsmear.checks import review
from unsmear.estimators.estimate import estimate
from unsmear.events.urls import public
from unsmear.exceptions import InputError
from unsmear.io.root_read import load_histogram
from unsmear.ntuples.paths import expand
from unsmear.response.response import Response, announce
from unsmear.tally.tally import Tally
from unsmear.unfolding.inputs import Background
from unsmear.unfolding.methods.likelihood import Likelihood
from unsmear.unfolding.result.result import Result
from unsmear.unfolding.unfold import unfold
from unsmear.variations import Varied

_NOMINAL = object()  # for an input that a side leaves as it is


@dataclass(frozen=True)
class Inputs:
    """What `unfold` takes for one observable."""

    data: Any
    response: Response
    backgrounds: Mapping[str, Background]
    variations: Mapping[str, Varied[Any]]


class _Alternative(NamedTuple):
    """What a `Side` holds of one observable: another response or other data, and other
    backgrounds.
    """

    main: Any
    backgrounds: Mapping[str, Any]


def read_inputs(load: Loader) -> dict[str, Inputs]:
    """By observable."""
    config = load.config
    simulated = load.simulation(config.mc, "simulation")
    responses = {
        name: _response(found, config.of(name).estimator, config.mc)
        for name, found in simulated.items()
    }
    for name, response in responses.items():
        if rebin := config.of(name).rebin:
            rebin.merging(response.detector.truth_bins, "the result")
    data = load.spectra(config.data, "data", responses, Role.DATA)
    _require_luminosity(config, load.skipped_data)
    spectra = {
        key: load.spectra([own], key, responses, Role.BACKGROUND)
        for key, own in config.backgrounds.items()
    }
    plain = replace(load, varied=False)
    sides = {
        key: varied.map(partial(_read_side, plain, key, responses))
        for key, varied in config.file_variations.items()
    }

    def inputs(name: str) -> Inputs:
        others = {key: varied.map(itemgetter(name)) for key, varied in sides.items()}
        backgrounds = {
            key: _background(config, key, own[name], others) for key, own in spectra.items()
        }
        variations = _members(
            [(key, one.map(attrgetter("main"))) for key, one in others.items()], responses[name]
        )
        return Inputs(data[name], responses[name], backgrounds, variations)

    return {name: inputs(name) for name in responses}


def _response(
    simulation: Tally | Response, estimator: Any, datasets: Sequence[Dataset]
) -> Response:
    if isinstance(simulation, Tally):
        one_dimensional = (
            len(simulation.truth_grid.edges) == len(simulation.measured_grid.edges) == 1
        )
        return estimate(simulation, estimator or ("spline" if one_dimensional else "histogram"))
    if estimator is None or estimator == simulation.estimator:
        return announce(simulation)  # what was wrong when it was saved still is
    if simulation.tally is None:
        raise InputError(
            f"{public(datasets[0].files[0])}: holds a counted response, but the {estimator.name} "
            "estimator needs events, a tally, or histograms as file.root:response,truth,measured"
        )
    return estimate(simulation.tally, estimator)


def _require_luminosity(config: Config, skipped: Sequence[str]) -> None:
    """Skipped data take their luminosity with them."""
    steps = [config.of(name).cross_section for name in config.observables or [ONLY]]
    absolute = any(step and not step.normalised for step in steps)
    used = absolute or any(background.cross_section for background in config.backgrounds.values())
    if skipped and used and config.remaining_luminosity is None:
        raise InputError(
            f"{len(skipped)} data file(s) were skipped, such as {skipped[0]}, so the data have "
            "less than the full "
            "luminosity, on which cross sections depend; read them all, or give that of the rest "
            "as remaining_luminosity"
        )
    if config.remaining_luminosity is not None and not skipped:
        raise InputError("remaining_luminosity is given, but no data file was skipped; take it out")


def _read_side(load: Loader, key: str, like: Responses, side: Side) -> dict[str, _Alternative]:
    main: dict[str, Any] = load.spectra(side.data, key, like, Role.DATA) if side.data else {}
    for name, found in load.simulation(side.mc, key, like).items() if side.mc else ():
        main[name] = (
            estimate(found.nominal, like[name].estimator) if isinstance(found, Tally) else found
        )
    others = {
        own: load.spectra(files, key, like, Role.BACKGROUND)
        for own, files in side.backgrounds.items()
    }
    return {
        name: _Alternative(
            main.get(name, _NOMINAL), {own: each[name] for own, each in others.items()}
        )
        for name in like
    }


def _background(
    config: Config, key: str, spectrum: Any, others: Mapping[str, Varied[_Alternative]]
) -> Background:
    own = config.backgrounds[key]
    given = [
        (name, varied.map(lambda side: side.backgrounds.get(key, _NOMINAL)))
        for name, varied in others.items()
    ]
    moved = _members(given, spectrum)
    return Background(
        spectrum,
        own.uncertainty,
        own.scale,
        free=own.free,
        follows_luminosity=own.follows_luminosity,
        variations=moved,
    )


def _members(variations: Iterable[tuple[str, Varied[Any]]], nominal: Any) -> dict[str, Varied[Any]]:
    """Those in which some member differs from the nominal, which stands in for the others."""
    return {
        name: varied.map(lambda member: nominal if member is _NOMINAL else member)
        for name, varied in variations
        if any(member is not _NOMINAL for member in varied)
    }


def measure(config: Config, inputs: Inputs) -> Result:
    """Unfold one observable, check it, and make its final table."""
    step = config.cross_section
    # Only a fit, ours or another program's, needs the luminosity's uncertainty before the cross
    # section is taken.
    fitted = isinstance(config.method, Likelihood) or getattr(config.method, "profile", False)
    result = unfold(
        inputs.data,
        inputs.response,
        config.method,
        fakes=config.fakes,
        errors=config.errors,
        simulation=config.simulation,
        covariance=load_histogram(expand(config.covariance)[0]) if config.covariance else None,
        non_closure=config.non_closure,
        backgrounds=inputs.backgrounds,
        variations=inputs.variations if config.errors else False,
        luminosity_uncertainty=step.luminosity_uncertainty
        if step and (fitted or config.pyhf or config.combine)
        else 0,
    )
    files = {
        key: [public(file) for own in getattr(config, key) for file in own.files]
        for key in ("mc", "data")
    }
    result = replace(result, settings={**result.settings, "files": files})
    if config.checks and config.errors:
        result = review(result)
    if config.rebin:
        result = result.rebin(config.rebin)
    if step is None:
        return result
    return result.cross_section(
        config.luminosity, remaining_luminosity=config.remaining_luminosity, **dict(step)
    )
