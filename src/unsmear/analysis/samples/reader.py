"""The reader turns a config's datasets into tallies, responses and histograms.

A sample is first prepared, which checks all that can be known without its events, and later read.
"""

import functools
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import dataclass, field
from typing import Any

from unsmear.analysis.config import ONLY, Config
from unsmear.analysis.config.datasets import Dataset
from unsmear.analysis.config.values import parse_bins
from unsmear.analysis.samples import contents
from unsmear.analysis.samples.saved import SavedFiles, by_observable, load_saved, templates_of_saved
from unsmear.analysis.samples.selecting import DatasetReading, Role, Template, Templates
from unsmear.events.urls import is_url, public
from unsmear.exceptions import InputError
from unsmear.histograms.binning import Binning
from unsmear.histograms.sumw import WeightSums
from unsmear.histograms.validate import read_counts
from unsmear.ntuples.paths import BadFile, Source, expand
from unsmear.ntuples.readers import open_events
from unsmear.processing.cache import remembered
from unsmear.processing.process import check_files, process
from unsmear.selection.base import Selection
from unsmear.selection.registry import default_selection
from unsmear.selection.systematics import with_variations
from unsmear.tally.samples import add_slices, add_tallies
from unsmear.tally.tallies import Tallies, each_tally
from unsmear.tally.tally import Tally

DEFAULT_BINS = "40:20:400"

Progress = Callable[[str], AbstractContextManager[Any]]
"""Given a description, it opens a bar, and gives a function of the events done and in all."""


def no_progress(description: str) -> AbstractContextManager[None]:
    return nullcontext()


@dataclass(frozen=True)
class EventFiles:
    """These are a dataset's event files, with the bins and the selection of each observable."""

    dataset: Dataset
    sources: Sequence[Source]
    truth: Mapping[str, Binning]
    measured: Mapping[str, Binning]
    selections: Mapping[str, Selection]
    """Each has its variations."""
    nominal: Mapping[str, Selection]


@dataclass(frozen=True)
class PreparedSample:
    """A sample is the datasets that are added up in one role, checked and ready to be read."""

    name: str
    role: Role
    config: Config
    parts: Sequence[EventFiles | SavedFiles]
    templates: Templates

    def __str__(self) -> str:
        return f"the {self.name} ({public(self.parts[0].dataset.files[0])})"

    @property
    def events(self) -> list[EventFiles]:
        """The parts whose events are still to be read."""
        return [part for part in self.parts if isinstance(part, EventFiles)]


@contextmanager
def reader(
    config: Config, progress: Progress = no_progress, *, thorough: bool = False
) -> Iterator["Reader"]:
    """Open a reader, on the config's Dask cluster if it has one."""
    if config.scheduler is None:
        yield Reader(progress, None, thorough)
        return
    try:
        from distributed import Client

        client = Client(config.scheduler, timeout=15, set_as_default=False)
    except ImportError:
        raise InputError("--scheduler needs Dask; install unsmear with its dask extra") from None
    except (OSError, ValueError) as error:
        raise InputError(
            f"{config.scheduler}: no Dask scheduler answers there ({error}); check the address"
        ) from None
    with client:
        yield Reader(progress, client, thorough)


def tally_files(config: Config, progress: Progress, *, varied: bool = True) -> Tally | Tallies:
    """Fill the config's ``mc``, which may as well be collision data or tallies, into one sum."""
    with reader(config, progress) as files:
        filled = files.read(files.prepare(config, config.mc, "events", Role.EITHER, varied=varied))
    if not isinstance(filled, Tally | Tallies):
        first = public(config.mc[0].files[0])
        raise InputError(f"{first}: holds a response, but events or tallies are needed")
    labelled = {
        name: contents.relabelled(tally, config.of(name).axis_label)
        for name, tally in by_observable(filled).items()
    }
    if isinstance(filled, Tally):
        return labelled[ONLY]  # type: ignore[no-any-return]
    return Tallies.of_parts(labelled, filled.overlap, filled.reweighting)


def files_of(config: Config, datasets: Sequence[Dataset]) -> list[Source]:
    """Return the files of one sample, of which none may be missing or listed twice."""
    names = [name for dataset in datasets for name in dataset.files]
    return expand(names, allow_missing=config.skip_bad_files, timeout=config.timeout)


@dataclass(frozen=True)
class Reader:
    """A reader prepares samples, and reads them."""

    progress: Progress = no_progress
    client: Any = None
    thorough: bool = False
    """Whether preparing checks the branches of every file, and not only those of the first."""
    _seen: dict[tuple[Source, str], Any] = field(default_factory=dict)

    def prepare(
        self,
        config: Config,
        datasets: Sequence[Dataset],
        name: str,
        role: Role,
        like: Templates | None = None,
        *,
        varied: bool = True,
        region: Mapping[str, Any] | None = None,
    ) -> PreparedSample:
        """Load a sample's saved objects, and check its event files against their selections.

        Parameters
        ----------
        like
            The simulation's templates, for any sample but the simulation itself.
        varied
            Whether events are filled with the variations too.
        region
            The changes to the selection that make a control region.
        """
        found = [
            (DatasetReading(config, one, role, region), files_of(config, [one])) for one in datasets
        ]
        expand([source for _, sources in found for source in sources], allow_missing=True)
        names = list(like or config.observables)
        parts: dict[int, EventFiles | SavedFiles] = {}
        for place, (reading, sources) in enumerate(found):
            if not self._holds_events(config, sources):
                parts[place] = saved = load_saved(reading, sources, names, like, varied=varied)
                names = list(by_observable(saved.items[0]))
        templates = like or templates_of_saved(config, list(parts.values()))
        for place, (reading, sources) in enumerate(found):
            if place not in parts:
                bins = {name: (templates or {}).get(name) for name in names or [ONLY]}
                parts[place] = self._events(reading, sources, bins, like, varied=varied)
        ordered = [parts[place] for place in sorted(parts)]
        sample = PreparedSample(
            name, role, config, ordered, templates or _templates_of(config, ordered)
        )
        _require_addable(sample)
        return sample

    def read(self, sample: PreparedSample, **options: Any) -> Any:
        """Return the sum of a sample: a `Tally`, `Tallies`, a `Response` or a histogram."""
        parts = self.read_parts(sample, **options)
        items = [item for own in parts for item in own]
        if not all(isinstance(item, Tally | Tallies) for item in items):
            return items[0] if len(items) == 1 else _sum_of_histograms(sample, items)
        datasets = [part.dataset for part in sample.parts]
        if datasets[0].cross_section is None:
            # Where the selections of events differ, the config says so, and needs no warning.
            return sum(items) if len(sample.events) == len(items) else add_tallies(items)
        # A dataset with its own luminosity stands for that share of the whole.
        whole = sample.config.data_luminosity or 1.0
        shares = [one.cross_section * (one.luminosity or whole) / whole for one in datasets]  # type: ignore[operator]
        return add_slices(items, shares, whole)

    def read_parts(self, sample: PreparedSample, **options: Any) -> list[Sequence[Any]]:
        """Return what each dataset holds, as it was filled. The ``options`` go to `process`."""
        return [
            part.items if isinstance(part, SavedFiles) else [self._process(sample, part, options)]
            for part in sample.parts
        ]

    def cached(self, sample: PreparedSample) -> int:
        """Return how many of a sample's event files the cache has."""
        return sum(check_files(**_arguments(sample.config, part)).cached for part in sample.events)

    def _process(self, sample: PreparedSample, part: EventFiles, options: Mapping[str, Any]) -> Any:
        """Make one pass over a dataset's files, for every observable and variation."""
        arguments = {**_arguments(sample.config, part), **options, "workers": sample.config.workers}
        with self.progress(f"Reading {sample.name}") as progress:
            return process(**arguments, executor=self.client, progress=progress)

    def _events(
        self,
        reading: DatasetReading,
        sources: Sequence[Source],
        bins: Mapping[str, Template | None],
        like: Templates | None,
        *,
        varied: bool,
    ) -> EventFiles:
        config, tree = reading.config, reading.dataset.tree or reading.config.tree
        first = self._first(config, sources)
        columns = self._columns(config, first, tree)
        truth, measured, selections, nominal = {}, {}, {}, {}
        for name, template in bins.items():
            own = like[name] if like else None
            chosen, as_data = reading.selection(name, columns, own)
            variations = reading.variations_to_fill(own) if varied else {}
            selections[name] = with_variations(chosen, variations, as_data=as_data)
            nominal[name] = chosen or default_selection(columns)
            truth[name], measured[name] = _bins(config, name, template, nominal[name].labels())
        if not config.skip_bad_files:
            for source in sources if self.thorough else [first]:
                _require_branches(source, self._columns(config, source, tree), selections)
            # Remote files take too long to open in turn, so they wait for the workers.
            for source in (source for source in sources if not is_url(source.path)):
                if not self._holds_events(config, [source]):
                    raise InputError(f"{source}: holds no events, but the files before it do")
        return EventFiles(reading.dataset, sources, truth, measured, selections, nominal)

    def _first(self, config: Config, sources: Sequence[Source]) -> Source:
        """Return the first file that is not skipped, which speaks for all of its dataset."""
        if not config.skip_bad_files:
            return sources[0]
        good = (one for one in sources if not self._look(config, one, "bad", contents.is_bad))
        return next(good, sources[0])

    def _holds_events(self, config: Config, sources: Sequence[Source]) -> bool:
        first = self._first(config, sources)
        return bool(self._look(config, first, "events", contents.holds_events))

    def _columns(self, config: Config, source: Source, tree: str | None) -> list[str]:
        def columns(source: Source) -> list[str]:
            with open_events(source, tree) as file:
                return list(file.columns)

        return self._look(config, source, f"columns of {tree}", columns)  # type: ignore[no-any-return]

    def _look(
        self, config: Config, source: Source, what: str, find: Callable[[Source], Any]
    ) -> Any:
        """Find something out about a file. With a cache, a later run need not open it for that."""
        if (source, what) not in self._seen:
            self._seen[source, what] = remembered(config.cache, source, what, lambda: find(source))
        return self._seen[source, what]


def _arguments(config: Config, part: EventFiles) -> dict[str, Any]:
    """Return the arguments of `process` that say what to fill."""
    by_name = {"truth": part.truth, "measured": part.measured, "selection": part.selections}
    return {key: own.get(ONLY, own) for key, own in by_name.items()} | {
        "files": part.sources,
        "tree": part.dataset.tree or config.tree,
        "skip_bad_files": config.skip_bad_files,
        "subdivisions": config.subdivisions,
        "cache": config.cache,
        "timeout": config.timeout,
    }


def _require_branches(
    source: Source, columns: Sequence[str], selections: Mapping[str, Selection]
) -> None:
    for selection in selections.values():
        try:
            selection.prepare(dict.fromkeys(columns))
        except InputError as error:
            raise BadFile.of(source, error) from error


def _bins(
    config: Config, observable: str, like: Template | None, labels: Sequence[str]
) -> tuple[Binning, Binning]:
    """Return the truth and the measured bins: the simulation's, or else the config's."""
    if like is not None:
        return like.truth_bins, like.measured_bins
    own = config.of(observable)
    if observable != ONLY and own.bins is None:
        raise InputError(f"observables.{observable} needs bins")
    truth = own.bins or parse_bins(DEFAULT_BINS)
    measured = own.measured_bins or truth
    if own.axis_label:  # which are put on after the reading, so that the cache outlives them
        contents.labelled(truth, own.axis_label)
    if len(labels) == len(truth.axes) == len(measured.axes):
        return contents.labelled(truth, labels), contents.labelled(measured, labels)
    return truth, measured


def _templates_of(config: Config, parts: Sequence[Any]) -> Templates:
    """Return the templates of a simulation that is all events."""
    return {
        name: Template.of_events(
            truth, parts[0].measured[name], [part.nominal[name] for part in parts], config
        )
        for name, truth in parts[0].truth.items()
    }


def _require_addable(sample: PreparedSample) -> None:
    """Refuse saved objects that cannot be scaled, added up, or put into the simulation's bins."""
    first = public(sample.parts[0].dataset.files[0])
    saved = [item for part in sample.parts if isinstance(part, SavedFiles) for item in part.items]
    others = [item for item in saved if not isinstance(item, Tally | Tallies)]
    is_scaled = sample.parts[0].dataset.cross_section is not None
    is_spectrum = sample.role in (Role.DATA, Role.BACKGROUND)
    if is_scaled and others:
        raise InputError(
            f"{first}: a cross_section needs events or tallies, which know their generator weights"
        )
    if is_scaled and is_spectrum and sample.config.data_luminosity is None:
        raise InputError(
            f"{first}: scaling the {sample.name} to a cross_section needs the luminosity"
        )
    if others and not is_spectrum and len(saved) + len(sample.events) > 1:
        raise InputError(f"{first}: responses cannot be added; give one, or give events or tallies")
    for histogram in others if is_spectrum else ():
        histogram.on(sample.templates[ONLY].measured_bins, str(sample))
    for item in saved if is_spectrum else ():
        for name, own in by_observable(item).items():
            if isinstance(own, Tally):
                sample.templates[name].measured_bins.merging(own.measured_grid.binning, str(sample))


def _sum_of_histograms(sample: PreparedSample, items: Sequence[Any]) -> Any:
    """Add histograms, and any tallies among them, in the simulation's measured bins."""
    bins, what = sample.templates[ONLY].measured_bins, str(sample)
    errors = sample.role is not Role.DATA or not sample.config.covariance
    simulated = sample.role is Role.BACKGROUND
    histograms = (item.measured if isinstance(item, Tally) else item for item in items)
    read = functools.partial(read_counts, errors=errors, simulated=simulated)
    sums = (read(histogram, bins, what).on(bins, what) for histogram in histograms)
    return bins.hist(*functools.reduce(WeightSums.plus, sums))


def skipped_files(sample: PreparedSample, whole: Any) -> list[str]:
    """Return the files that were left out of a sample, given what was read of it."""
    of_histograms = [name for part in sample.parts for name in getattr(part, "skipped", ())]
    is_tallied = isinstance(whole, Tally | Tallies)
    return of_histograms + list(each_tally(whole)[0].provenance.skipped if is_tallied else ())
