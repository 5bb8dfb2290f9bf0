"""The predictions of a config: from events or tallies, ROOT histograms, or a YODA file."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from unsmear.analysis.config import Config
from unsmear.analysis.config.datasets import PredictionSection, Side, parse_variation
from unsmear.analysis.samples.plan import ChannelPlan
from unsmear.analysis.samples.reader import PreparedSample, Reader
from unsmear.analysis.samples.selecting import Role
from unsmear.exceptions import InputError, suggest
from unsmear.ntuples.paths import expand
from unsmear.predictions.prediction import Prediction

_OF_HISTOGRAMS = {"histograms", "unit", "differential"}
_OF_EVENTS = {"datasets", "cross_section", "selection", "tree", "channel", "skip_variations"}


@dataclass(frozen=True)
class SimulatedPrediction:
    """This is a prediction from events or tallies, checked and ready to be read."""

    sample: PreparedSample
    options: Mapping[str, Any]

    def read(self, reader: Reader) -> Prediction:
        """Return the sum of the datasets, each scaled to its own cross section."""
        filled = zip(self.sample.parts, reader.read_parts(self.sample), strict=True)
        first, *others = (
            Prediction.from_tally(tally, part.dataset.cross_section, **self.options)
            for part, (tally,) in filled
        )
        return sum(others, first)


def plan_prediction(
    reader: Reader, section: PredictionSection, name: str, channels: Mapping[str, ChannelPlan]
) -> Prediction | SimulatedPrediction:
    """Load a prediction of histograms, or prepare one of events, and check it against the bins."""
    channel = section.channel or next(iter(channels))
    if channel not in channels:
        raise InputError(f"there is no channel {channel!r}; {suggest(channel, channels)}")
    plan = channels[channel]
    is_histograms = section.histograms is not None or ".yoda" in "".join(section.files).lower()
    unused = section.model_fields_set & (_OF_EVENTS if is_histograms else _OF_HISTOGRAMS)
    for key in sorted(unused | section.model_fields_set & {"luminosity", "truth_axis"}):
        kind = "histograms" if is_histograms else "events, as it names no histograms"
        raise InputError(f"{key} does not apply to a prediction from {kind}")
    if is_histograms:
        prediction = _of_histograms(section)
    elif (simulated := _of_events(reader, section, name, plan)).sample.events:
        return simulated
    else:
        prediction = simulated.read(reader)
    for observable in prediction.spectra.keys() - plan.templates.keys():
        if len(plan.templates) > 1 or (observable and "" not in plan.templates):
            raise InputError(
                f"histograms must be a table by observable, of {', '.join(plan.templates)}"
                + (f", and not {observable!r}" if observable else "")
            )
    for observable, template in plan.templates.items():
        own = observable if len(plan.templates) > 1 else next(iter(prediction.spectra))
        prediction.require_bins(own, plan.config.of(observable).rebin or template.truth_bins)
    return prediction


def _of_histograms(section: PredictionSection) -> Prediction:
    if section.histograms is None or section.unit is None:
        raise InputError("give the names of its histograms as histograms, and their unit")
    source, *others = expand(section.files)
    if others or source.name:
        raise InputError("a prediction from histograms is one file, whose objects histograms names")
    read = Prediction.from_yoda if ".yoda" in source.path.lower() else Prediction.from_root
    return read(
        source.path,
        section.histograms,
        unit=section.unit,
        differential=section.differential,
        variations=section.variations,
        scale=section.scale,
        label=section.label or "",
    )


def _of_events(
    reader: Reader, section: PredictionSection, name: str, plan: ChannelPlan
) -> SimulatedPrediction:
    variations = {key: parse_variation(own, None) for key, own in section.variations.items()}
    if any(isinstance(varied[0], Side) for varied in variations.values()):
        raise InputError("its variations are weights, and cannot be other files")
    config: Config = plan.config.model_copy(update={"variations": variations})
    steps = [config.of(observable).cross_section for observable in plan.templates]
    if not all(steps):
        raise InputError("comparing with it needs the results as a [cross_section]")
    units = {step.unit for step in steps if step and not step.normalised}
    if units and not section.sample[0].cross_section:
        raise InputError("its events need their cross_section")
    if len(units) > 1:
        raise InputError("the observables' cross sections must have one unit")
    sample = reader.prepare(config, section.sample, name, Role.PREDICTION, plan.templates)
    unit = next(iter(units), "pb")
    options = {"unit": unit, "scale": section.scale, "label": section.label or ""}
    return SimulatedPrediction(sample, options)
