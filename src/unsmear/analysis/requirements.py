"""What is refused, or warned of, before any event is read."""

import itertools
import math
from collections.abc import Iterator, Mapping
from typing import Any

from unsmear import limits
from unsmear.analysis.config import ONLY, Config
from unsmear.analysis.config.datasets import Dataset
from unsmear.analysis.config.values import located
from unsmear.analysis.samples import contents
from unsmear.analysis.samples.plan import ChannelPlan
from unsmear.analysis.samples.reader import EventFiles, PreparedSample, files_of
from unsmear.analysis.samples.saved import SavedFiles
from unsmear.analysis.samples.selecting import Template
from unsmear.events.urls import public
from unsmear.exceptions import Diagnostic, InputError, Remedy, Setting, suggest, warn
from unsmear.ntuples.paths import expand, identity
from unsmear.selection.compatibility import differing_cuts, selection_for_data
from unsmear.unfolding.inputs.fakes import Fakes, parse_fakes
from unsmear.unfolding.requirements import require_possible

_OF_FLAVOUR = ("flavour", "pdg_id", "name", "gen")
_FOR_ONE_DIMENSION = ("kernel", "local_kernel", "local_linear", "location_scale")


def require_consistent(config: Config) -> None:
    """Refuse keys that contradict each other."""
    if config.hepdata and not config.errors:
        raise InputError("a result without errors cannot go to HEPData")
    if config.correlations and not config.channels:
        raise InputError("correlations are between channels, but there are none")
    if len({own.data_luminosity is None for own in config.by_channel.values()}) > 1:
        raise InputError("give a luminosity for every channel or for none")
    for channel, own in config.by_channel.items():
        with located(channel and f"channels.{channel}"):
            steps = [own.of(name).cross_section for name in own.observables or [ONLY]]
            is_absolute = any(step and not step.normalised for step in steps)
            if own.data_luminosity is None and is_absolute:
                raise InputError("a cross section needs the luminosity")
            if own.variations and not config.errors:
                raise InputError("variations only add errors, but errors are switched off")


def check_channel(plan: ChannelPlan) -> None:
    """Refuse, or warn of, what a channel's plan shows to be wrong."""
    config = plan.config
    for name, template in plan.templates.items():
        if rebin := config.of(name).rebin:
            rebin.merging(template.truth_bins, "the result")
    datasets = [part.dataset for sample in plan.samples() for part in sample.parts]
    users: list[Any] = [*datasets, config, *config.observables.values()]
    if config.luminosity and not config.channels and not any(one.cross_section for one in users):
        warn("the luminosity is not used, as there is no cross_section")
    for sample in plan.samples():
        _check_periods(sample)
    if config.reweight_to_data and len(plan.simulation.events) < len(plan.simulation.parts):
        raise InputError("reweight_to_data needs the simulation's events, but mc is filled already")
    fakes = parse_fakes(config.fakes)
    if isinstance(fakes, Fakes) and not fakes.free and fakes.scale is None:
        is_scaled = bool(config.mc[0].cross_section)
        if not config.luminosity if is_scaled else plan.simulation.events:
            raise InputError(
                "fakes that follow the luminosity need the luminosity, and the simulation's "
                "cross_section; or give the data's luminosity over the simulation's as fakes.scale"
            )


def check_files(config: Config) -> None:
    """Refuse a channel's files if one is missing, or if the output would overwrite it."""
    sides = [side for varied in config.file_variations.values() for side in varied]
    samples = [config.mc, config.data]
    samples += [own.sample for own in config.backgrounds.values() if own.files or own.datasets]
    samples += [own for side in sides for own in (side.mc, side.data, *side.backgrounds.values())]
    files = [source for sample in samples if sample for source in files_of(config, sample)]
    files += expand(config.covariance) if config.covariance else []
    if config.output:
        results = [config.output / "unfolded.root", config.output / "results.root"]
        contents.refuse_overwriting(files, [*results, *config.output.glob("*/unfolded.root")])


def _check_periods(sample: PreparedSample) -> None:
    """Warn unless the datasets that simulate one process share the luminosity between them."""
    whole = sample.config.data_luminosity
    datasets = [part.dataset for part in sample.parts if part.dataset.cross_section]
    if whole is None and len({dataset.luminosity is None for dataset in datasets}) > 1:
        raise InputError(f"some datasets of {sample} have a luminosity, so give the data's too")
    for dataset in datasets:
        if whole and dataset.luminosity and dataset.luminosity > 1.001 * whole:
            raise InputError(
                f"{public(dataset.files[0])}: its luminosity of {dataset.luminosity:g} is more "
                f"than the data's {whole:g}"
            )
        twins = [one for one in datasets if _is_same_process(one, dataset)]
        if len(twins) < 2 or twins[0] is not dataset:
            continue
        first, second = (public(one.files[0]) for one in twins[:2])
        total = sum(one.luminosity or 0 for one in twins)
        if not all(one.luminosity for one in twins):
            warn(
                f"{first} and {second} have the same cross_section, and are added as if each stood "
                "for all of the data; give each period its own luminosity, and list the files of "
                "one sample in one dataset"
            )
        elif whole and not math.isclose(total, whole, rel_tol=0.01):
            warn(
                f"the periods of {sample} have a luminosity of {total:g} in all, but the data "
                f"have {whole:g}"
            )


def _is_same_process(first: Dataset, second: Dataset) -> bool:
    """Say whether two datasets seem to simulate the same events, as for two periods."""
    is_alike = math.isclose(first.cross_section or 0, second.cross_section or 0, rel_tol=0.02)
    return is_alike and _stitching(first) == _stitching(second)


def _stitching(dataset: Dataset) -> list[Any]:
    cuts = (own.get("sample_cut") for own in dataset.selection if isinstance(own, Mapping))
    return list(filter(None, cuts))


def check_measurement(config: Config, plans: Mapping[str, ChannelPlan]) -> None:
    """Refuse channels that cannot be combined, and a method that cannot unfold them."""
    for (name, plan), (other_name, other) in itertools.combinations(plans.items(), 2):
        with located(f"channels {name} and {other_name}"):
            _check_pair(plan, other)
        _check_luminosities(config, name, other_name, plans)
        for doubt in _differences(plan, other):
            warn(doubt.about(f"channels {name} and {other_name}"))
    sources = {source for plan in plans.values() for source in _sources(plan)}
    for channel in config.channels.values():
        if isinstance(parts := channel.luminosity_uncertainty, dict):
            sources |= {f"luminosity_{part}" for part in parts}
    for name in config.correlations.keys() - sources - {"luminosity", "fakes", "reweighting"}:
        raise InputError(
            f"correlations names {name!r}, which is no source; {suggest(name, sources)}"
        )
    observables = list(next(iter(plans.values())).templates)
    for name in config.reweight_to_data:
        if name not in observables:
            is_single = ONLY in observables
            hint = f"add [observables.{name}]" if is_single else suggest(name, observables)
            raise InputError(f"reweight_to_data names {name!r}, which is no observable; {hint}")
    if any(sample.events for plan in plans.values() for sample in plan.samples()):
        for name in observables:
            with located(name and f"observable {name}"):
                _check_method(config, name, list(plans.values()))


def _check_pair(plan: ChannelPlan, other: ChannelPlan) -> None:
    """Refuse two channels unless they have the same spectra, and different events."""
    if list(plan.templates) != list(other.templates):
        raise InputError("their simulations have different observables")
    for name, template in plan.templates.items():
        if not template.truth_bins.matches(theirs := other.templates[name].truth_bins):
            raise InputError(f"their truth bins differ: {template.truth_bins}, and {theirs}")
    for ours, others in itertools.product(plan.data.parts, other.data.parts):
        is_alike = getattr(ours, "nominal", None) == getattr(others, "nominal", None)
        common = _identities(plan.config, ours) & _identities(other.config, others)
        if is_alike and common:
            raise InputError(
                f"they take the same events from {public(min(common)[0])}, which count twice; "
                "give each its own data or selection"
            )


def _differences(plan: ChannelPlan, other: ChannelPlan) -> Iterator[Diagnostic]:
    """Yield what makes the simulations of two channels unfit to be combined as they are."""
    ours, theirs = (next(iter(each.templates.values())).provenance for each in (plan, other))
    first, second = selection_for_data(ours), selection_for_data(theirs)
    if first is None or second is None or first.name != second.name:
        return
    values = first.setting_values()
    shared = values.keys() & second.setting_values().keys()
    flavour = {key: values[key] for key in shared if key.rpartition(".")[2] in _OF_FLAVOUR}
    cuts, other_cuts = first.fiducial_cuts(), second.with_settings(flavour).fiducial_cuts()
    if differing := [key for key in cuts | other_cuts if cuts.get(key) != other_cuts.get(key)]:
        cause = (
            f"their particle-level cuts on {', '.join(differing)} differ, and so do their spectra"
        )
        yield Diagnostic(cause, "cut alike there, and put what differs in the detector's cuts")
    files = [_identities(one.config, one.simulation.parts[0]) for one in (plan, other)]
    stitching = [[record.get("sample_cut") for record in one.selections] for one in (ours, theirs)]
    is_one_sample = files[0] & files[1] and stitching[0] == stitching[1]
    if is_one_sample and cuts == second.fiducial_cuts() and differing_cuts(ours, theirs):
        yield Diagnostic(
            "they select from the same simulated events, whose statistical errors are taken as "
            "independent, and so too small",
            "give each its own files",
            "share the events out with selection.sample_cut",
        )


def _identities(config: Config, part: EventFiles | SavedFiles) -> set[tuple[str, str]]:
    tree = part.dataset.tree or config.tree or ""
    return {(identity(source.path), source.name or tree) for source in part.sources}


def _check_luminosities(
    config: Config, name: str, other: str, plans: Mapping[str, ChannelPlan]
) -> None:
    """Warn of two periods that both take the common luminosity, which may be that of the two."""
    first, second = config.channels[name], config.channels[other]
    if not config.luminosity or first.luminosity or second.luminosity:
        return
    is_one_selection = plans[name].config.selection == plans[other].config.selection
    is_stated = first.period is not None and second.period is not None
    if first.period != second.period if is_stated else is_one_selection:
        warn(
            f"the channels {name} and {other} seem to be different periods, but each takes the "
            f"common luminosity of {config.luminosity:g}; give each its own"
        )


def _sources(plan: ChannelPlan) -> list[str]:
    """Return the names of a channel's backgrounds and variations."""
    subtracted = [
        f"{one}_in_{name}" for name, own in plan.backgrounds.items() for one in own.subtracted
    ]
    return [*plan.backgrounds, *_variations(plan), *subtracted]


def _variations(plan: ChannelPlan) -> list[str]:
    filled = (name for template in plan.templates.values() for name in template.names)
    return list(dict.fromkeys([*filled, *plan.config.variations]))


def _check_method(config: Config, observable: str, plans: list[ChannelPlan]) -> None:
    templates = [plan.templates[observable] for plan in plans]
    free = {name: own.free for plan in plans for name, own in plan.config.backgrounds.items()}
    variations = {name for plan in plans for name in _variations(plan)}
    for plan, template in zip(plans, templates, strict=True):
        if plan.simulation.events:
            _check_estimator(plan.config.of(observable).estimator, template)
        require_possible(
            config.of(observable).method,
            template.truth_bins,
            [each.measured_bins for each in templates],
            backgrounds=free,
            variations=variations,
            fakes=plan.config.fakes,
            errors=config.errors,
            simulation=config.simulation,
            non_closure=config.non_closure,
        )


def _check_estimator(estimator: Any, template: Template) -> None:
    levels = template.truth_bins, template.measured_bins
    is_line = all(len(bins.axes) == 1 for bins in levels)
    name = estimator.name if estimator else "spline" if is_line else "histogram"
    count = Remedy("use {}", Setting("Histogram"))
    if name in _FOR_ONE_DIMENSION and not is_line:
        cause = f"the {name} estimator takes a one-dimensional observable"
        raise InputError(Diagnostic(cause, Remedy("use {}", Setting("Spline")), count))
    most = max(bins.size for bins in levels)
    if name in (*_FOR_ONE_DIMENSION, "spline") and most > limits.SMOOTH_BINS:
        cause = f"smooth estimators take at most {limits.SMOOTH_BINS} bins, not {most}"
        raise InputError(Diagnostic(cause, "use fewer", count))
