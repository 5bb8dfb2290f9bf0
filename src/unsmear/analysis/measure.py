"""From an observable's inputs to its final result."""

from collections.abc import Mapping
from dataclasses import replace

from unsmear.analysis.config import ONLY, Config
from unsmear.analysis.inputs import Inputs
from unsmear.checks import review
from unsmear.events.urls import public
from unsmear.unfolding.methods.likelihood import Likelihood
from unsmear.unfolding.result.result import Result
from unsmear.unfolding.unfold import unfold


def measure(whole: Config, observable: str, inputs: Mapping[str, Inputs]) -> Result:
    """Unfold one observable from the ``inputs`` of each channel, check it, and make its table."""
    config = whole.of(observable)
    result = _unfold(config, inputs[ONLY])
    files = {key: _files(whole, key) for key in ("mc", "data")}
    result = replace(result, settings={**result.settings, "files": files})
    if config.checks and config.errors:
        result = review(result)
    if config.rebin:
        result = result.rebin(config.rebin)
    if config.cross_section is None:
        return result
    return result.cross_section(
        config.luminosity,
        remaining_luminosity=config.remaining_luminosity,
        **dict(config.cross_section),
    )


def _files(config: Config, key: str) -> list[str]:
    datasets = [one for own in config.by_channel.values() for one in getattr(own, key)]
    return list(dict.fromkeys(public(file) for one in datasets for file in one.files))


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
