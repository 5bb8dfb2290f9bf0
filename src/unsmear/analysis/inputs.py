"""Reading a channel's samples, and making of them what `unfold` takes for each observable."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

from unsmear.analysis import contents
from unsmear.analysis.config import Config
from unsmear.analysis.plan import SIGNAL, BackgroundPlan, ChannelPlan, SidePlan
from unsmear.analysis.samples import PreparedSample, Reader, by_observable, skipped_files
from unsmear.analysis.selecting import Role
from unsmear.estimators.estimate import estimate
from unsmear.events.urls import public
from unsmear.exceptions import InputError, warn
from unsmear.response.response import Response, announce
from unsmear.tally.samples import subtract
from unsmear.tally.tallies import each_tally
from unsmear.tally.tally import Tally
from unsmear.unfolding.inputs import Background
from unsmear.variations import Variation, Varied, map_members

_NOMINAL = object()  # for an input that a side leaves as it is
_NOTICEABLE_LEAK = 0.05  # a cross section that is 20% off then moves the result by 1%


@dataclass(frozen=True)
class Inputs:
    """These are what `unfold` takes for one observable in one channel."""

    data: Any
    response: Response
    backgrounds: Mapping[str, Background]
    variations: Mapping[str, Varied[Any]]
    covariance: Any


class _Spectrum(NamedTuple):
    """A background's spectrum has variations of its own if processes were subtracted from it."""

    nominal: Any
    variations: Mapping[str, Varied[Any]]


class _Alternative(NamedTuple):
    """An alternative is what was read of a side. Each part is by observable."""

    main: Mapping[str, Any]
    backgrounds: Mapping[str, Mapping[str, Any]]


def read_channel(reader: Reader, plan: ChannelPlan) -> dict[str, Inputs]:
    """Read a channel's samples, and estimate its responses. The result is by observable."""
    config = plan.config
    simulation = reader.read(plan.simulation)
    responses = {
        name: _response(own, config.of(name)) for name, own in by_observable(simulation).items()
    }
    data = reader.read(plan.data)
    _require_luminosity(config, skipped_files(plan.data, data))
    spectra = {
        name: _read_background(reader, config, name, own, simulation)
        for name, own in plan.backgrounds.items()
    }
    read_side = partial(_read_side, reader, responses)
    sides = {name: varied.map(read_side) for name, varied in plan.sides.items()}

    def background(name: str, observable: str) -> Background:
        def member(side: _Alternative) -> Any:
            return side.backgrounds.get(name, {}).get(observable, _NOMINAL)

        own, spectrum = config.backgrounds[name], by_observable(spectra[name].nominal)[observable]
        subtracted = map_members(
            spectra[name].variations, lambda one: by_observable(one)[observable]
        )
        return Background(
            spectrum,
            own.uncertainty,
            own.scale,
            free=own.free,
            follows_luminosity=own.follows_luminosity,
            variations=_members(sides, member, spectrum) | subtracted,
        )

    def inputs(name: str) -> Inputs:
        backgrounds = {own: background(own, name) for own in spectra}
        variations = _members(sides, lambda side: side.main.get(name, _NOMINAL), responses[name])
        own_data = by_observable(data)[name]
        return Inputs(own_data, responses[name], backgrounds, variations, plan.covariance)

    return {name: inputs(name) for name in responses}


def _response(simulation: Tally | Response, config: Config) -> Response:
    """Estimate the response of a tally. A saved one is kept, unless another estimator is named."""
    estimator = config.estimator
    simulation = contents.relabelled(simulation, config.axis_label)
    if isinstance(simulation, Tally):
        is_line = len(simulation.truth_grid.edges) == len(simulation.measured_grid.edges) == 1
        return estimate(simulation, estimator or ("spline" if is_line else "histogram"))
    if estimator is None or estimator == simulation.estimator:
        return announce(simulation)  # what was wrong when it was saved still is
    if simulation.tally is None:
        raise InputError(
            f"{public(config.mc[0].files[0])}: holds a counted response, but the {estimator.name} "
            "estimator needs events, a tally, or histograms as file.root:response,truth,measured"
        )
    return estimate(simulation.tally, estimator)


def _require_luminosity(config: Config, skipped: list[str]) -> None:
    """Refuse to use the full luminosity if data were skipped, which take theirs with them."""
    steps = [config.of(name).cross_section for name in config.observables or [""]]
    is_absolute = any(step and not step.normalised for step in steps)
    backgrounds = [own for own in config.backgrounds.values() if own.control_region is None]
    is_scaled = any(own.sample[0].cross_section for own in backgrounds)
    is_used = is_absolute or is_scaled or config.channels
    if skipped and is_used and config.remaining_luminosity is None:
        raise InputError(
            f"{len(skipped)} data file(s) were skipped, such as {skipped[0]}, so the data have "
            "less than the full luminosity, on which cross sections depend; read them all, or "
            "give that of the rest as remaining_luminosity"
        )
    if config.remaining_luminosity is not None and not skipped:
        raise InputError("remaining_luminosity is given, but no data file was skipped; take it out")


def _read_background(
    reader: Reader, config: Config, name: str, plan: BackgroundPlan, signal: Any
) -> _Spectrum:
    """Read a background. In a control region, subtract the simulated processes from the data."""
    read = reader.read(plan.sample)
    if config.backgrounds[name].control_region is None:
        return _Spectrum(read, {})
    sections = {other: config.backgrounds.get(other) for other in plan.subtracted}
    processes = {
        other: reader.read(sample).scaled(own.scale if (own := sections[other]) else 1.0)
        for other, sample in plan.subtracted.items()
    }

    def with_factor(other: str, factor: float) -> Any:
        moved = processes | {other: processes[other].scaled(max(factor, 0.0))}
        return subtract(read, list(moved.values()))

    variations: dict[str, Varied[Any]] = {}
    for other, own in sections.items():
        if own and own.uncertainty:
            sides = (with_factor(other, 1 + sign * own.uncertainty) for sign in (1, -1))
            variations[f"{other}_in_{name}"] = Variation(*sides)
    if SIGNAL in processes:
        leak = config.backgrounds[name].scale * _total(processes[SIGNAL]) / _total(signal)
        if leak > _NOTICEABLE_LEAK:
            warn(
                f"background {name!r} depends on the signal's cross_section: what is subtracted "
                f"for it in the control region is {leak:.0%} of the signal; choose a purer region, "
                "or set the cross_section to what is measured"
            )
    return _Spectrum(subtract(read, list(processes.values())), variations)


def _total(filled: Any) -> float:
    """Return the weight in the measured bins of the first observable."""
    return float(each_tally(filled)[0].measured.values().sum())


def _read_side(reader: Reader, nominal: Mapping[str, Response], side: SidePlan) -> _Alternative:
    def read(sample: PreparedSample) -> Mapping[str, Any]:
        return by_observable(reader.read(sample))

    main = dict(read(side.main)) if side.main else {}
    for name, found in main.items():
        if side.main and side.main.role is Role.SIMULATION and isinstance(found, Tally):
            main[name] = estimate(found.nominal, nominal[name].estimator)
    return _Alternative(main, {name: read(own) for name, own in side.backgrounds.items()})


def _members(
    sides: Mapping[str, Varied[_Alternative]], member: Any, nominal: Any
) -> dict[str, Varied[Any]]:
    """Return the variations in which some ``member`` differs. The nominal stands in for others."""
    found = {name: varied.map(member) for name, varied in sides.items()}
    return {
        name: varied.map(lambda own: nominal if own is _NOMINAL else own)
        for name, varied in found.items()
        if any(own is not _NOMINAL for own in varied)
    }
