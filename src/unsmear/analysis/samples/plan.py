"""All that a run is to read, checked as far as it can be without any event."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

from unsmear.analysis.config import Config
from unsmear.analysis.config.datasets import BackgroundSection, Dataset, Side
from unsmear.analysis.config.values import located
from unsmear.analysis.samples.reader import PreparedSample, Reader
from unsmear.analysis.samples.selecting import Role, Templates
from unsmear.exceptions import InputError, suggest
from unsmear.io.root_read import load_histogram
from unsmear.ntuples.paths import expand
from unsmear.variations import Varied

SIGNAL = "mc"
"""The name of the signal among the processes that are subtracted in a control region."""


@dataclass(frozen=True)
class BackgroundPlan:
    """A background is read from its sample, less any processes in its control region."""

    sample: PreparedSample
    subtracted: Mapping[str, PreparedSample]


@dataclass(frozen=True)
class SidePlan:
    """A side has another simulation or other data, or neither, and any other backgrounds."""

    mc: PreparedSample | None
    data: PreparedSample | None
    backgrounds: Mapping[str, PreparedSample]


@dataclass(frozen=True)
class ChannelPlan:
    """A channel's plan is its config, and every sample that it reads."""

    config: Config
    simulation: PreparedSample
    data: PreparedSample
    backgrounds: Mapping[str, BackgroundPlan]
    sides: Mapping[str, Varied[SidePlan]]
    covariance: Any

    @property
    def templates(self) -> Templates:
        """The simulation's template for each observable."""
        return self.simulation.templates

    def samples(self) -> Iterator[PreparedSample]:
        """Yield every sample."""
        yield from (self.simulation, self.data)
        for background in self.backgrounds.values():
            yield from (background.sample, *background.subtracted.values())
        for side in (side for varied in self.sides.values() for side in varied):
            yield from filter(None, [side.mc, side.data, *side.backgrounds.values()])


def plan_channel(reader: Reader, config: Config, channel: str) -> ChannelPlan:
    """Prepare the samples of a ``channel``, whose keys are merged into the ``config`` already."""
    for key in ("mc", "data"):
        if not getattr(config, key):
            raise InputError(f"the config names no files as {key}")

    def prepare(
        datasets: Sequence[Dataset], name: str, *how: Any, **options: Any
    ) -> PreparedSample:
        called = f"{name} of {channel}" if channel else name
        return reader.prepare(config, datasets, called, *how, **options)

    simulation = prepare(config.mc, "simulation", Role.SIMULATION)
    like = simulation.templates
    data = prepare(config.data, "data", Role.DATA, like)

    def background(name: str, own: BackgroundSection) -> BackgroundPlan:
        with located(f"backgrounds.{name}"):
            datasets, subtracted = _background_datasets(config, name)
        if own.control_region is None:
            return BackgroundPlan(prepare(datasets, name, Role.BACKGROUND, like), {})
        in_region = partial(prepare, like=like, region=own.control_region)
        processes = {
            other: in_region(files, f"{other} in the region of {name}", Role.BACKGROUND)
            for other, files in subtracted.items()
        }
        return BackgroundPlan(in_region(datasets, name, Role.DATA), processes)

    def side(name: str, own: Side) -> SidePlan:
        nominal = partial(prepare, name=name, like=like, varied=False)
        return SidePlan(
            nominal(own.mc, role=Role.SIMULATION) if own.mc else None,
            nominal(own.data, role=Role.DATA) if own.data else None,
            {key: nominal(files, role=Role.BACKGROUND) for key, files in own.backgrounds.items()},
        )

    backgrounds = {name: background(name, own) for name, own in config.backgrounds.items()}
    sides = {name: own.map(partial(side, name)) for name, own in config.file_variations.items()}
    covariance = load_histogram(expand(config.covariance)[0]) if config.covariance else None
    return ChannelPlan(config, simulation, data, backgrounds, sides, covariance)


def _background_datasets(
    config: Config, name: str
) -> tuple[list[Dataset], dict[str, list[Dataset]]]:
    """Return a background's own datasets, and those of each process that is subtracted from it."""
    own = config.backgrounds[name]
    if own.control_region is None:
        if own.subtract is not None:
            raise InputError("subtract needs a control_region")
        return own.sample, {}
    if not own.control_region:
        raise InputError("control_region needs the settings of the selection that change there")
    simulated = {SIGNAL: config.mc} | {
        other: section.sample
        for other, section in config.backgrounds.items()
        if section.control_region is None and section.sample[0].cross_section
    }
    names = list(simulated) if own.subtract is None else own.subtract
    for other in names:
        if other not in simulated:
            raise InputError(
                f"subtract names {other!r}, which is no process with a cross_section; "
                f"{suggest(other, simulated)}"
            )
    if SIGNAL in names and not config.mc[0].cross_section:
        raise InputError(
            "subtracting the signal in the control region needs its cross_section; give it, or "
            "list the other processes under subtract"
        )

    def skipping(datasets: Sequence[Dataset]) -> list[Dataset]:
        skipped = [[*one.skip_variations, *own.skip_variations] for one in datasets]
        return [
            one.model_copy(update={"skip_variations": names})
            for one, names in zip(datasets, skipped, strict=True)
        ]

    control = own.sample if own.files or own.datasets else skipping(config.data)
    return control, {other: skipping(simulated[other]) for other in names}
