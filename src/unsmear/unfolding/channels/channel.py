"""Channels are read into one model, with the sources and the samples that they share."""

import math
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any

import numpy as np

from unsmear.events.provenance import Provenance
from unsmear.exceptions import Diagnostic, InputError, collected, quietly, suggest, warn
from unsmear.histograms.sumw import WeightSums
from unsmear.settings import require_number
from unsmear.unfolding.inputs.assembly import Assembled, assemble
from unsmear.unfolding.inputs.data import named
from unsmear.unfolding.inputs.fakes import NAME as FAKES
from unsmear.unfolding.inputs.fakes import Fakes, parse_fakes
from unsmear.unfolding.joined import JoinedModel, joined
from unsmear.unfolding.model import ChannelModel, Model
from unsmear.unfolding.requirements import RESERVED, require_distinct
from unsmear.unfolding.result.cross_section import warn_of_other
from unsmear.unfolding.uncertainties.sources import parts_by_channel, sources_of
from unsmear.unfolding.unfold import require_solvable


@dataclass(frozen=True, eq=False)
class Channel:
    """A channel is one final state or period, for `unfold_channels`.

    Parameters
    ----------
    data : Pairs, Tally, histogram or array
        The measured counts, in this channel's own measured bins or in finer ones.
    response : Response
        Its truth bins are those of all channels.
    luminosity : float
        The channel's true counts are this times the common spectrum.
    backgrounds : mapping, optional
        By name, a `Background` or just its spectrum, at this channel's luminosity.
    luminosity_uncertainty : float or mapping, optional
        A fraction, which is the source "luminosity". Or fractions by name, such as
        ``{"common": 0.02, "only_2018": 0.015}``, which are "luminosity_common" and so on.
    variations, covariance, fakes : optional
        As for `unfold`.
    period : str, optional
        Channels of one period share all of a source that `unfold_channels` correlates only partly.
        By default each channel is a period of its own.
    """

    data: Any
    response: Any
    _: KW_ONLY
    luminosity: float = 1
    backgrounds: Mapping[str, Any] | None = None
    luminosity_uncertainty: float | Mapping[str, float] | None = None
    variations: Any = None
    covariance: Any = None
    fakes: Any = True
    period: str | None = None

    def __post_init__(self) -> None:
        require_number(self.luminosity, "a channel's luminosity")
        _luminosity_parts(self)


def _luminosity_parts(channel: Channel) -> dict[str, float]:
    """Return a channel's fractional uncertainties of the luminosity, by their sources' names."""
    given, what = channel.luminosity_uncertainty, "luminosity_uncertainty"
    if isinstance(given, Mapping):
        parts = {f"luminosity_{name}": each for name, each in named(given, what).items()}
    else:
        parts = {} if given is None else {"luminosity": given}
    fractions = {name: require_number(each, what, zero=True) for name, each in parts.items()}
    return {name: each for name, each in fractions.items() if each}


@contextmanager
def about(subject: str) -> Iterator[list[Diagnostic]]:
    """Put the ``subject`` before the errors and warnings of a block, and list those warnings."""
    try:
        with quietly(), collected() as warned:
            yield warned
    except InputError as error:
        raise InputError(Diagnostic.of(error).about(subject)) from error
    for each in warned:
        warn(each.about(subject))


def assembled(channels: Any, correlations: Mapping[str, float]) -> dict[str, Assembled]:
    """Read each channel's inputs into a model whose sources are split into their parts."""
    channels = named(channels, "channels")
    if not channels or not all(isinstance(each, Channel) for each in channels.values()):
        raise InputError('channels must be a dictionary such as {"mm": Channel(data, response)}')
    given: dict[str, Assembled] = {}
    for name, channel in channels.items():
        luminosity = _luminosity_parts(channel)
        with about(f"channel {name!r}"):
            own = assemble(
                channel.data,
                channel.response,
                fakes=channel.fakes,
                covariance=channel.covariance,
                backgrounds=channel.backgrounds,
                variations=channel.variations,
                luminosity_uncertainty=math.hypot(*luminosity.values()),
            )
            require_solvable(own.model)
            _warn_of_the_fakes_luminosity(channel)
            for other, earlier in given.items():
                _require_alike(own.model, earlier.model, other)
        parts = _parts(own.model, luminosity, correlations, str(channel.period or name))
        given[name] = own._replace(model=replace(own.model, parts=parts))
    known = {source for each in given.values() for source in sources_of(each.model)}
    known = known - {"luminosity"} | {
        part for each in channels.values() for part in _luminosity_parts(each)
    }
    for name, correlation in correlations.items():
        if name not in known:
            raise InputError(
                f"correlations names {name!r}, which is no systematic source; "
                f"{suggest(name, sorted(known)) if known else 'the channels have none'}"
            )
        if require_number(correlation, f"the correlation of {name!r}", zero=True) > 1:
            raise InputError(f"the correlation of {name!r} is at most 1, not {correlation!r}")
    return given


def _warn_of_the_fakes_luminosity(channel: Channel) -> None:
    """Warn if fakes follow the luminosity, and the simulation was normalised to another."""
    fakes = parse_fakes(channel.fakes)
    if isinstance(fakes, Fakes) and fakes.scale is None and not fakes.free:
        stated = None if channel.luminosity == 1 else channel.luminosity
        warn_of_other(stated, {FAKES: {"luminosity": channel.response.provenance.luminosity}})


def _require_alike(model: Model, other: Model, name: str) -> None:
    """Refuse a channel that cannot be combined with the ``other`` one of this name."""
    ours, theirs = model.detector.truth_bins, other.detector.truth_bins
    if not ours.matches(theirs):
        raise InputError(f"its truth bins are {ours}, but those of {name!r} are {theirs}")
    for key in model.backgrounds.keys() & other.backgrounds.keys():
        if model.backgrounds[key].free != other.backgrounds[key].free:
            raise InputError(
                f"the background {key!r} is free in only one of this and {name!r}; make them "
                "alike, or give them different names"
            )


def _parts(
    model: Model, luminosity: Mapping[str, float], correlations: Mapping[str, float], period: str
) -> dict[str, dict[str, float]]:
    """Split each source of correlation c into √c for all periods, and √(1 − c) for this one."""

    def split(name: str, factor: float) -> dict[str, float]:
        common = min(require_number(correlations.get(name, 1), "a correlation", zero=True), 1)
        shares = {name: common, f"{name}_{period}": 1 - common}
        return {part: factor * math.sqrt(share) for part, share in shares.items() if share}

    parts = {name: split(name, 1) for name in sources_of(model) if name in correlations}
    if luminosity:
        parts["luminosity"] = {
            part: factor
            for name, fraction in luminosity.items()
            for part, factor in split(name, fraction / model.luminosity_uncertainty).items()
        }
    return parts


def joined_model(channels: Mapping[str, Channel], given: Mapping[str, Assembled]) -> JoinedModel:
    """Return the one model of the ``channels``, whose inputs have been read into ``given``."""
    model = joined(_channel_models(channels, given))
    names = [*RESERVED, *model.backgrounds, *model.variations]
    parts = [
        part for each in sources_of(model) for part in parts_by_channel(model, each) if part != each
    ]
    require_distinct([*names, *parts] if model.errors else [])
    return model


def _channel_models(
    channels: Mapping[str, Channel], given: Mapping[str, Assembled]
) -> dict[str, ChannelModel]:
    """Place the channels' measured bins end to end, and find the samples that they share."""
    found: dict[str, ChannelModel] = {}
    start = 0
    for name, own in given.items():
        samples: dict[str, str] = {}
        for other in found:
            samples = dict.fromkeys(_shared_samples(own, given[other]), other) | samples
        rows = slice(start, start := start + len(own.model.observed.values))
        found[name] = ChannelModel(own.model, float(channels[name].luminosity), rows, samples)
    return found


def _shared_samples(one: Assembled, other: Assembled) -> Iterator[str]:
    """Yield the simulation and the backgrounds that two channels fill with the same events."""
    if not one.model.detector.measured_bins.matches(other.model.detector.measured_bins):
        _warn_of_shared_files(one, other)
        return
    ours, theirs = (each.model.detector.counts.migration for each in (one, other))
    if _are_same_events(ours, theirs, one.response.provenance, other.response.provenance):
        yield "simulation"
    for name in one.backgrounds.keys() & other.backgrounds.keys():
        first, second = (each.backgrounds[name][1] for each in (one, other))
        if _are_same_events(first.measured, second.measured, first.provenance, second.provenance):
            yield name


def _are_same_events(
    one: WeightSums, other: WeightSums, ours: Provenance, theirs: Provenance
) -> bool:
    """Say whether two samples differ only by a factor, or have the same files and cut flow."""
    if not (one.variances.any() and other.variances.any()):
        return False
    factor = math.sqrt(one.variances.sum() / other.variances.sum())
    proportional = np.allclose(one.values, factor * other.values, rtol=1e-6, atol=0)
    return proportional or _are_same_files(ours, theirs)


def _are_same_files(ours: Provenance, theirs: Provenance) -> bool:
    return bool(ours.inputs) and ours.inputs == theirs.inputs and ours.cutflow == theirs.cutflow


def _warn_of_shared_files(one: Assembled, other: Assembled) -> None:
    """Warn of samples that two channels share, which their unlike bins keep from correlating."""
    samples = {"simulation": [each.response.provenance for each in (one, other)]}
    for name in one.backgrounds.keys() & other.backgrounds.keys():
        samples[name] = [each.backgrounds[name][1].provenance for each in (one, other)]
    for name, provenances in samples.items():
        if _are_same_files(*provenances):
            cause = (
                f"two channels take {name!r} from the same events, but have different measured "
                "bins; its statistical errors are taken as independent, which is too small"
            )
            warn(Diagnostic(cause, "give those channels the same measured bins"))
