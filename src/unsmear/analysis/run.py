"""A whole analysis from its config: check, read, unfold and write."""

import os
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from unsmear.analysis import interrupts, outputs
from unsmear.analysis.config import ONLY, Config
from unsmear.analysis.config.file import as_config
from unsmear.analysis.config.values import located
from unsmear.analysis.inputs import read_channel
from unsmear.analysis.measure import joined, measure
from unsmear.analysis.outcome import Outcome
from unsmear.analysis.predictions import SimulatedPrediction, plan_prediction
from unsmear.analysis.requirements import (
    check_channel,
    check_files,
    check_measurement,
    require_consistent,
)
from unsmear.analysis.samples.plan import ChannelPlan, plan_channel
from unsmear.analysis.samples.reader import Progress, Reader, no_progress, reader
from unsmear.analysis.wording import in_config_keys, recorded
from unsmear.exceptions import InputError
from unsmear.predictions.prediction import Prediction
from unsmear.staging import staged
from unsmear.summary import Summary


def run(config: str | os.PathLike[str] | Mapping[str, Any], *, dry_run: bool = False) -> Any:
    """Do what ``unsmear run`` does, and return the results.

    Files are written only if the config has an ``output``.

    Parameters
    ----------
    config
        The path of a config file, or a dict of the same keys. In a dict, paths are taken from the
        working folder, and a selection, an estimator or a method may be given as an object.
    dry_run
        Whether only to check the config and the branches of every file, and read no event.

    Returns
    -------
    A `Result`, or `Results` if the config names its observables. A dry run gives a table of what
    would be read.

    Examples
    --------
    >>> files = {"mc": "data/dy_mc.root", "data": "data/dy_data.root"}
    >>> result = unsmear.run({**files, "bins": [30, 50, 100, 400], "estimator": "histogram"})
    >>> result.spectrum.shape, result.checks["Closure"].passed
    ((3,), True)
    """
    try:
        if dry_run:
            return rehearse(as_config(config))
        outcome = analyse(as_config(config))
        if outcome.config.output:
            require_whole(write(outcome))
    except InputError as error:
        error.args = (in_config_keys(error),)
        raise
    return outcome.results.get(ONLY, outcome.results)


@dataclass(frozen=True)
class RunPlan:
    """A plan is all that a run reads: each channel's samples, and the predictions."""

    channels: Mapping[str, ChannelPlan]
    predictions: Mapping[str, Prediction | SimulatedPrediction]


def planned(config: Config, files: Reader) -> RunPlan:
    """Check all that can be known without reading an event, and return what is to be read."""
    require_consistent(config)
    channels, predictions = {}, {}
    for name, own in config.by_channel.items():
        with located(name and f"channels.{name}"):
            check_files(own)
            channels[name] = plan_channel(files, own, name)
            check_channel(channels[name])
    check_measurement(config, channels)
    for name, section in config.predictions.items():
        with located(f"predictions.{name}"):
            predictions[name] = plan_prediction(files, section, name, channels)
    if config.output:
        with staged(config.output):
            outputs.check(config)
    return RunPlan(channels, predictions)


def rehearse(config: Config) -> Summary:
    """Check the config and every file, and return a table of what a run would read."""
    with recorded([]), reader(config, thorough=True) as files:
        plan = planned(config, files)
        samples = [sample for channel in plan.channels.values() for sample in channel.samples()]
        samples += [
            own.sample for own in plan.predictions.values() if isinstance(own, SimulatedPrediction)
        ]
        rows = []
        for sample in samples:
            found = sum(len(part.sources) for part in sample.parts)
            unread = sum(len(part.sources) for part in sample.events) - files.cached(sample)
            rows.append([sample.name, f"{found:,}", f"{unread:,}"])
    return Summary("Dry run: nothing was refused", {}, ["Sample", "Files", "To be read"], rows)


def analyse(config: Config, progress: Progress = no_progress) -> Outcome:
    """Check the config, read all the files, and then unfold each observable."""
    warnings: dict[str, list[str]] = {ONLY: []}
    channels, predictions, results = {}, {}, {}
    with recorded(warnings[ONLY]), reader(config, progress) as files:
        plan = planned(config, files)
        for name, channel in plan.channels.items():
            with located(name and f"channels.{name}"):
                channels[name] = read_channel(files, channel)
        for name, own in plan.predictions.items():
            with located(f"predictions.{name}"):
                predictions[name] = own if isinstance(own, Prediction) else own.read(files)
    for name in next(iter(plan.channels.values())).templates:
        with recorded(warnings.setdefault(name, []), name), located(name and f"observable {name}"):
            results[name] = measure(config, name, channels)
        interrupts.check()
    with recorded(warnings[ONLY]):
        final = joined(config, results, channels, warnings)
    return Outcome(config, final, predictions, warnings)


def write(outcome: Outcome) -> outputs.Written:
    """Write the output folder, and return what was written and what was refused."""
    with recorded(outcome.warnings[ONLY]):
        return outputs.write(outcome)


def require_whole(written: outputs.Written) -> None:
    """Raise if an export was refused, once all else is written."""
    if written.refused:
        refused = " and ".join(dict.fromkeys(written.refused))
        raise InputError(f"{refused} could not be written, as said above; all else was")
