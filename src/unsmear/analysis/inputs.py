"""Reading a channel's samples, and making of them what `unfold` takes for each observable."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

from unsmear.analysis.config import Config
from unsmear.analysis.samples import contents
from unsmear.analysis.samples.plan import SIGNAL, ChannelPlan, SidePlan
from unsmear.analysis.samples.reader import PreparedSample, Reader, skipped_files
from unsmear.analysis.samples.saved import by_observable
from unsmear.estimators.estimate import estimate
from unsmear.events.urls import public
from unsmear.exceptions import InputError, warn
from unsmear.observables.correlations import Samples
from unsmear.observables.reweighting import reweight_to_data
from unsmear.response.response import Response, announce
from unsmear.tally.reweighting import Reweighting
from unsmear.tally.samples import subtract
from unsmear.tally.tallies import Tallies, each_tally
from unsmear.tally.tally import Tally
from unsmear.tally.validate import require_level
from unsmear.unfolding.inputs.data import Background
from unsmear.variations import Variation, Varied, map_members

_NOMINAL = object()  # for an input that a side leaves as it is
_TOO_MANY = 1.6  # two periods that each take the whole luminosity give 2
_NOTICEABLE_LEAK = 0.05  # a cross section that is 20% off then moves the result by 1%


@dataclass(frozen=True)
class Inputs:
    """These are what `unfold` takes for one observable in one channel."""

    data: Any
    response: Response
    backgrounds: Mapping[str, Background]
    variations: Mapping[str, Varied[Any]]
    covariance: Any


class _Alternative(NamedTuple):
    """An alternative is what was read of a side. Each part is by observable."""

    simulation: Mapping[str, Any]
    data: Mapping[str, Any]
    backgrounds: Mapping[str, Mapping[str, Any]]


@dataclass(frozen=True)
class FilledChannel:
    """These are a channel's samples once they are read, each with all its observables."""

    plan: ChannelPlan
    samples: Samples
    subtractions: Mapping[str, Mapping[str, Varied[Any]]]
    """The variations of each background that come from what was subtracted from it."""
    sides: Mapping[str, Varied[_Alternative]]

    def inputs(self, observable: str) -> Inputs:
        """Estimate one observable's responses, and return all that it is unfolded from."""

        def own(filled: Any) -> Any:
            return by_observable(filled)[observable]

        response = _response(own(self.samples.simulation), self.plan.config.of(observable))

        def other_input(side: _Alternative) -> Any:
            other = side.simulation.get(observable)
            if isinstance(other, Tally):
                return estimate(other.nominal, response.estimator)
            return side.data.get(observable, _NOMINAL) if other is None else other

        def background(name: str, whole: Background) -> Background:
            def other_spectrum(side: _Alternative) -> Any:
                return side.backgrounds.get(name, {}).get(observable, _NOMINAL)

            variations = _members(self.sides, other_spectrum, own(whole.spectrum))
            variations |= map_members(self.subtractions[name], own)
            return replace(whole, spectrum=own(whole.spectrum), variations=variations)

        return Inputs(
            own(self.samples.data),
            response,
            {name: background(name, whole) for name, whole in self.samples.backgrounds.items()},
            _members(self.sides, other_input, response),
            self.plan.covariance,
        )


def read_channel(reader: Reader, plan: ChannelPlan) -> FilledChannel:
    """Read a channel's samples. The simulation is read again if it is to follow the data."""
    config = plan.config
    simulation = plain = reader.read(plan.simulation)
    for tally in by_observable(simulation).values():  # which may spare reading the rest
        for level in ("truth", "measured") if isinstance(tally, Tally) else ():
            require_level(tally, level, "the simulation")
    data = reader.read(plan.data)
    _require_luminosity(config, skipped_files(plan.data, data))
    _warn_of_counting_twice(config, simulation, data)
    backgrounds, subtractions = {}, {}
    for name, own in config.backgrounds.items():
        spectrum, subtractions[name] = _read_background(reader, plan, name, simulation)
        how = {"free": own.free, "follows_luminosity": own.follows_luminosity}
        backgrounds[name] = Background(spectrum, own.uncertainty, own.scale, **how)  # type: ignore[arg-type]

    def filled(reweighting: Reweighting | None) -> Any:
        return reader.read(plan.simulation, reweighting=reweighting) if reweighting else plain

    reweighting = None
    if config.reweight_to_data:
        simulation = reweight_to_data(
            filled, data, config.reweight_to_data, backgrounds=backgrounds
        )
        reweighting = simulation.reweighting
    read_side = partial(_read_side, reader, reweighting)
    sides = {name: varied.map(read_side) for name, varied in plan.sides.items()}
    return FilledChannel(plan, Samples(data, simulation, backgrounds), subtractions, sides)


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


def _warn_of_counting_twice(config: Config, simulation: Any, data: Any) -> None:
    """Warn if several datasets together expect far more events than the data have."""
    is_scaled = config.luminosity and len(config.mc) > 1 and config.mc[0].cross_section
    seen = _total(data) if is_scaled and isinstance(data, Tally | Tallies) else 0
    if seen > 0 and (excess := _total(simulation) / seen) > _TOO_MANY:
        warn(
            f"the datasets of mc expect {excess:.1f} times the data's events, so they may "
            "overlap; give each period its own luminosity, and stitch samples with "
            "selection.sample_cut"
        )


def _read_background(
    reader: Reader, channel: ChannelPlan, name: str, signal: Any
) -> tuple[Any, dict[str, Varied[Any]]]:
    """Return a background, and the variations that come from a control region's subtraction."""
    config, plan = channel.config, channel.backgrounds[name]
    read = reader.read(plan.sample)
    if config.backgrounds[name].control_region is None:
        return read, {}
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
    return subtract(read, list(processes.values())), variations


def _total(filled: Any) -> float:
    """Return the weight in the measured bins of the first observable."""
    return float(each_tally(filled)[0].measured.values().sum())


def _read_side(reader: Reader, reweighting: Reweighting | None, side: SidePlan) -> _Alternative:
    def read(sample: PreparedSample | None, **options: Any) -> Mapping[str, Any]:
        return by_observable(reader.read(sample, **options)) if sample else {}

    backgrounds = {name: read(sample) for name, sample in side.backgrounds.items()}
    return _Alternative(read(side.mc, reweighting=reweighting), read(side.data), backgrounds)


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
