"""An observable's inputs are unfolded, checked and taken to its final result here."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from unsmear.analysis.config import ONLY, Config
from unsmear.analysis.config.values import located
from unsmear.analysis.inputs import FilledChannel, Inputs
from unsmear.analysis.wording import recorded, worded
from unsmear.checks import review
from unsmear.checks.review import with_other_observables
from unsmear.events.urls import public
from unsmear.observables.results import Results
from unsmear.unfolding.channels import Channel, unfold_channels
from unsmear.unfolding.methods.likelihood import Likelihood
from unsmear.unfolding.result.result import Result
from unsmear.unfolding.unfold import unfold


def measure(whole: Config, observable: str, channels: Mapping[str, FilledChannel]) -> Result:
    """Unfold one observable from all ``channels``, check it, and make its final table."""
    config, inputs = whole.of(observable), {}
    for name, channel in channels.items():
        subject = name and f"channel {name!r}"
        with recorded([], subject), located(subject):
            inputs[name] = channel.inputs(observable)
    result = (
        _unfold_channels(whole, observable, inputs)
        if whole.channels
        else _unfold(config, inputs[ONLY])
    )
    files = {key: _files(whole, key) for key in ("mc", "data")}
    result = replace(result, settings={**result.settings, "files": files})
    if config.checks and config.errors:
        result = review(result)
    if config.rebin:
        result = result.rebin(config.rebin)
    if config.cross_section is None:
        return result
    if whole.channels:  # each has divided by its own luminosity, and has that one's uncertainty
        is_short = any(own.remaining_luminosity for own in whole.by_channel.values())
        step: dict[str, Any] = dict(config.cross_section) | {"luminosity_uncertainty": 0.0}
        return result.cross_section(remaining_luminosity=1.0 if is_short else None, **step)
    return result.cross_section(
        config.luminosity,
        remaining_luminosity=config.remaining_luminosity,
        **dict(config.cross_section),
    )


def joined(
    config: Config,
    results: Mapping[str, Result],
    channels: Mapping[str, FilledChannel],
    warnings: Mapping[str, list[str]],
) -> Mapping[str, Result]:
    """Return named observables as `Results`, checked against each other, in the config's words."""
    if ONLY in results:
        return {ONLY: worded(results[ONLY], warnings[ONLY])}
    together = Results.of(results, {name: own.samples for name, own in channels.items()})
    if config.checks and config.errors:
        together = with_other_observables(together)
    return together.replace(
        {name: worded(own, warnings[ONLY] + warnings[name]) for name, own in together.items()}
    )


def _files(config: Config, key: str) -> list[str]:
    datasets = [one for own in config.by_channel.values() for one in getattr(own, key)]
    return list(dict.fromkeys(public(file) for one in datasets for file in one.files))


def _unfold_channels(whole: Config, observable: str, inputs: Mapping[str, Inputs]) -> Result:
    config = whole.of(observable)
    common = config.cross_section.luminosity_uncertainty if config.cross_section else None
    channels = {}
    for name, own in whole.by_channel.items():
        section, given = whole.channels[name], inputs[name]
        uncertainty = section.luminosity_uncertainty
        channels[name] = Channel(
            given.data,
            given.response,
            luminosity=own.data_luminosity or 1.0,
            backgrounds=given.backgrounds,
            luminosity_uncertainty=common if uncertainty is None else uncertainty,
            variations=given.variations if config.errors else False,
            covariance=given.covariance,
            fakes=own.fakes,
            period=section.period,
        )
    return unfold_channels(
        channels,
        config.method,
        correlations=config.correlations,
        errors=config.errors,
        simulation=config.simulation,
        non_closure=config.non_closure,
    )


def _unfold(config: Config, inputs: Inputs) -> Result:
    # Only a fit, ours or another program's, needs the luminosity's uncertainty before the cross
    # section is taken.
    is_fit = isinstance(config.method, Likelihood) or getattr(config.method, "profile", False)
    step = config.cross_section if is_fit or config.pyhf or config.combine else None
    return unfold(
        inputs.data,
        inputs.response,
        config.method,
        fakes=config.fakes,
        errors=config.errors,
        simulation=config.simulation,
        covariance=inputs.covariance,
        non_closure=config.non_closure,
        backgrounds=inputs.backgrounds,
        variations=inputs.variations if config.errors else False,
        luminosity_uncertainty=step.luminosity_uncertainty if step else 0,
    )
