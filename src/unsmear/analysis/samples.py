"""From the files that a user names to tallies, responses and histograms, whatever they turn out to
hold.

What a named file holds: events, tallies, a response or a histogram.

Which selection, with which variations, reads the events of a dataset.
"""

import functools
import os
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass, field, replace
from enum import Enum, auto
from pathlib import Path
from typing import Any

from unsmear.analysis.config import (
    DEFAULT_BINS,
    ONLY,
    Config,
    Dataset,
    labelled,
    parse_bins,
    relabelled,
)
from unsmear.estimators.estimate import estimate
from unsmear.events.provenance import Provenance
from unsmear.events.urls import local_path, public
from unsmear.exceptions import InputError, suggest, warn
from unsmear.histograms.binning import Binning
from unsmear.histograms.convert import ForeignHistogram
from unsmear.histograms.sumw import WeightSums
from unsmear.histograms.validate import read_counts
from unsmear.io.files import METADATA, load
from unsmear.io.root_read import find_response, load_histogram, read_response
from unsmear.io.tally_format import OBSERVABLES
from unsmear.ntuples.paths import BadFile, Source, expand, open_root, without_cycle
from unsmear.ntuples.readers import TREE_CLASSES, is_parquet, open_events
from unsmear.processing.process import process
from unsmear.response.response import Response
from unsmear.selection.base import Configured, Selection, factors_of
from unsmear.selection.compatibility import (
    changed_cuts,
    differing_settings,
    recorded_member,
    selection_for_data,
)
from unsmear.selection.flat import Columns
from unsmear.selection.registry import default_selection
from unsmear.selection.systematics import changed_selection, with_variations
from unsmear.tally.samples import add_tallies
from unsmear.tally.tallies import Tallies, noted
from unsmear.tally.tally import Tally
from unsmear.tally.validate import announce
from unsmear.unfolding.result.result import Result
from unsmear.variations import Varied, map_members

HISTOGRAMS = ("TH1", "TH2", "TH3", "THn")


def is_bad(source: Source) -> bool:
    try:
        return not holds_events(source) and not classes_in(source)
    except BadFile:
        return True


def is_ours(source: Source) -> bool:
    return not is_parquet(source.path) and METADATA in classes_in(source)


def classes_in(source: Source) -> dict[str, str]:
    with open_root(source.path) as file:
        return dict(file.classnames(cycle=False))


def is_spectrum(source: Source) -> bool:
    """Whether it names one histogram, and so neither a tally nor a response."""
    name, classes = source.name or "", classes_in(source)
    is_response = "," in name or classes.get(name, "").startswith("RooUnfoldResponse")
    return bool(name) and not is_response and f"{OBSERVABLES}/{name}" not in classes


def holds_events(source: Source) -> bool:
    if is_parquet(source.path) or not (classes := classes_in(source)):
        with open_events(source):  # which says what is wrong with an empty file
            return True
    trees = [name for name, kind in classes.items() if kind in TREE_CLASSES]
    name = without_cycle(source.name or "")
    if name in trees:
        return True
    # A name that is of nothing in the file is a misspelt tree's, which reading will say.
    in_a_list = any(
        name.startswith(f"{key}/") and "Directory" not in kind for key, kind in classes.items()
    )
    return (
        bool(trees)
        and METADATA not in classes
        and not (name in classes or "," in name or in_a_list)
    )


def _require_saved(source: Source) -> None:
    if holds_events(source):
        raise InputError(
            f"{source}: holds events, but the files before it do not; make a tally of it first"
        )


def load_simulation(
    source: Source, config: Config, *, as_tally: bool
) -> Tally | Tallies | Response:
    """What unsmear saved, as it is. Histograms are counted, unless they are wanted ``as_tally`` to
    be smoothed.
    """
    _require_saved(source)
    names: list[Any] = source.name.split(",") if source.name else [None]
    if len(names) not in (1, 3):
        raise InputError(f"{source}: name three histograms, as file.root:response,truth,measured")
    classes = classes_in(source)
    if METADATA in classes and (source.name is None or f"{OBSERVABLES}/{source.name}" in classes):
        found: Tally | Tallies | Response | Result = load(source)
        return found.response if isinstance(found, Result) else found
    with open_root(source.path) as file:
        name, truth, measured = names if len(names) == 3 else (names[0], None, None)
        if not as_tally:
            counted = read_response(file, name, truth, measured, config.truth_axis)
            if not other_bins(counted, config):
                return counted
        bins = {
            "bins": config.bins,
            "measured_bins": config.measured_bins,
            "truth_axis": config.truth_axis,
        }
        tally = Tally.from_histograms(*find_response(file, name, truth, measured), **bins)
    return tally if as_tally else estimate(tally, "histogram")


def other_bins(simulation: Tally | Response, config: Config) -> str | None:
    """How its bins differ from those that the config asks for, if they do."""
    own = simulation.counts if isinstance(simulation, Tally) else simulation.detector
    for wanted, saved in ((config.bins, own.truth_bins), (config.measured_bins, own.measured_bins)):
        if wanted is not None and not wanted.matches(saved):
            return f"has {saved}, not the {wanted} asked for"
    return None


def load_spectrum(source: Source) -> Tally | Tallies | ForeignHistogram:
    _require_saved(source)
    classes = classes_in(source)
    if source.name and f"{OBSERVABLES}/{source.name}" not in classes:
        return load_histogram(source)
    found = load(source) if METADATA in classes else None
    if isinstance(found, Tally | Tallies):
        return found
    has = (
        ", ".join([name for name, kind in classes.items() if kind.startswith(HISTOGRAMS)][:12])
        or "none"
    )
    raise InputError(
        f"{source}: holds no events; name a histogram as file.root:name (it has {has})"
    )


_OF_THE_TRUTH = {"weight", "truth", "match_dr", "prompt_muons"} | {
    f"gen_{name}" for name in ("muons", "jets", "event_cut", "muon_cut", "jet_cut")
}
_CORRECTIONS = {"scale_factors", "measured_weight", "jet_scale", "jet_resolution"}
_UNKNOWN = object()  # a member that was a function, a whole selection or an array


class Role(Enum):
    """What files are read as."""

    SIMULATION = auto()
    BACKGROUND = auto()
    DATA = auto()
    EITHER = auto()
    """Simulation or collision data, as their branches tell."""


def selection_of(
    config: Config,
    observable: str,
    dataset: Dataset,
    role: Role,
    columns: Collection[str],
    like: Response | None,
) -> tuple[Selection | None, bool]:
    """The dataset's own, or else the common one or the saved simulation's; and whether the files
    play the data.

    None leaves the choice to each file.
    """
    selection: Selection | None = (
        dataset.selection or config.selection or _saved(like, dataset, role, columns)
    )
    if observable in config.observables:
        changes = config.observables[observable].selection
        try:
            selection = changed_selection(
                selection or default_selection(columns),
                {"observable": observable} if changes is None else changes,
            )
        except InputError as error:
            raise InputError(f"observables.{observable}.selection: {error}") from None
    as_data = role is Role.DATA
    if not isinstance(selection, Configured):
        return selection, as_data
    selection = _without_variations(selection, dataset.skip_variations)
    if dataset.selection:
        return selection, as_data
    if (
        role is Role.EITHER
        and isinstance(selection, Columns)
        and selection.for_data(columns) != selection
    ):
        warn("the files have no truth branch, so they are tallied as collision data")
        as_data = True
    return selection.uncorrected(columns) if as_data else selection, as_data


def _without_variations(selection: Configured, names: Collection[str]) -> Any:
    """With the scale factors of these names at their nominal."""
    factors = [
        replace(one, up=None, down=None) if one.name in names else one
        for one in factors_of(selection)
    ]
    return changed_selection(selection, {"scale_factors": factors})


def _saved(
    like: Response | None, dataset: Dataset, role: Role, columns: Collection[str]
) -> Selection | None:
    """The simulation's selection, unless the files are a plain ntuple that it adds nothing to, or
    does not fit.
    """
    if like is None or not like.provenance.selections:
        return None
    saved = selection_for_data(like.provenance)
    if Columns.recognise(columns) is None:
        unknown = (
            {*differing_settings(like.provenance)}
            - _OF_THE_TRUTH
            - (_CORRECTIONS if role is Role.DATA else set())
        )
        if saved is None or unknown:
            cause = (
                "cannot be rebuilt"
                if saved is None
                else f"differs in {', '.join(sorted(unknown))} among its parts"
            )
            warn(
                f"{public(dataset.files[0])}: the simulation's selection {cause}, so defaults are "
                "used; give selection"
            )
        return saved
    if not isinstance(saved, Columns) or saved == Columns(
        saved.truth and "truth", weight=saved.weight and "weight"
    ):
        return None
    try:
        saved.for_data(columns).prepare(columns)
    except InputError:
        return None
    return saved


def variations_of(
    config: Config, dataset: Dataset, role: Role, like: Response | None
) -> dict[str, Varied[Any]]:
    """The config's, and those that a saved simulation was filled with: for the data, only its
    changed cuts.
    """
    saved = _recorded_variations(like) if role is Role.BACKGROUND else _cut_variations(like)
    variations = {**saved, **config.filled_variations}
    return {
        name: varied for name, varied in variations.items() if name not in dataset.skip_variations
    }


def variations_to_fill(
    config: Config, dataset: Dataset, role: Role, like: Response | None
) -> dict[str, Varied[Any]]:
    """`variations_of` a dataset of events, which must all be known."""
    selections = config.selection, dataset.selection, like and selection_for_data(like.provenance)
    own = [name for selection in selections if selection for name in selection.own_variations()]
    known = [*config.variations, *own, *(like.variations if like else ())]
    for name in dataset.skip_variations:
        if name not in known:
            raise InputError(
                f"skip_variations names {name!r}, which is no variation; {suggest(name, known)}"
            )
    variations = variations_of(config, dataset, role, like)
    if unknown := [
        name for name, varied in variations.items() if any(member is _UNKNOWN for member in varied)
    ]:
        raise InputError(
            f"{public(dataset.files[0])}: the simulation does not record how to fill "
            f"{', '.join(unknown)}; give that under variations, or keep the dataset at its "
            "nominal with skip_variations"
        )
    return variations


def _recorded_variations(response: Response | None) -> dict[str, Varied[Any]]:
    """Those of a simulation, without the scale factors' own, which come with its selection."""
    if response is None or response.tally is None:
        return {}
    selection = selection_for_data(response.provenance)
    own = selection.own_variations() if selection else {}
    others = {name: varied for name, varied in response.tally.variations.items() if name not in own}
    return map_members(
        others,
        lambda tally: _UNKNOWN if (member := recorded_member(tally.provenance)) is None else member,
    )


def _cut_variations(response: Response | None) -> dict[str, Varied[Any]]:
    """Those variations of a simulation that the data must follow, as the settings that each member
    changes.
    """
    if response is None or response.tally is None:
        return {}
    nominal = response.provenance
    found = map_members(
        response.tally.variations, lambda member: changed_cuts(member.provenance, nominal)
    )
    return {name: varied for name, varied in found.items() if any(varied)}


def as_wanted(part: Any, dataset: Dataset, role: Role, like: Response | None) -> Any:
    """A tally without the variations that it should not have, of which pseudo-data's would cancel
    the simulation's.
    """
    if not isinstance(part, Tally) or not part.variations:
        return part
    dropped = set(dataset.skip_variations)
    if like and role is Role.DATA and part.counts.truth.values.any():
        dropped |= like.variations.keys() - _cut_variations(like).keys()
    kept = {name: varied for name, varied in part.variations.items() if name not in dropped}
    return Tally.of_cells(part.cells, part.provenance, kept, part.event_covariance)


def require_variations(
    part: Any, config: Config, dataset: Dataset, role: Role, like: Response | None
) -> None:
    """What was filled before cannot be varied now. Data, and backgrounds taken from data, need only
    changed cuts.
    """
    is_tally = isinstance(part, Tally)
    simulated = role is Role.SIMULATION or (
        is_tally and (dataset.cross_section or part.counts.truth.values.any())
    )
    needed = variations_of(config, dataset, role, like)
    if role is Role.DATA or not simulated:
        needed = {name: varied for name, varied in _cut_variations(like).items() if name in needed}
    if lacking := [name for name in needed if name not in getattr(part, "variations", ())]:
        raise InputError(
            f"{public(dataset.files[0])}: was not filled with the variation(s) "
            f"{', '.join(lacking)}; give its events, "
            "tally them again with this config, or keep it at its nominal with the dataset's "
            "skip_variations"
        )


Responses = Mapping[str, Response]
Progress = Callable[[str], AbstractContextManager[Any]]


@contextmanager
def loader(config: Config, progress: Progress) -> Iterator["Loader"]:
    if config.scheduler is None:
        yield Loader(config, progress)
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
        yield Loader(config, progress, client)


def check_files(config: Config, datasets: Sequence[Dataset]) -> list[Source]:
    """The files of one sample, none of them missing or listed twice."""
    return expand(
        [name for dataset in datasets for name in dataset.files],
        allow_missing=config.skip_bad_files,
    )


def refuse_overwriting(inputs: Iterable[Source], output: Path) -> None:
    for source in inputs:
        if (path := local_path(source.path)) and os.path.realpath(path) == os.path.realpath(output):
            raise InputError(
                f"{source}: is an input, and the output would overwrite it; choose another output"
            )


@dataclass(frozen=True)
class Loader:
    """Whatever it reads, it gives by the name of each observable, which is `ONLY` if they have no
    names.
    """

    config: Config
    progress: Progress
    client: Any = None
    varied: bool = True
    """Whether events are filled with the variations too."""
    skipped_data: list[str] = field(default_factory=list)

    def simulation(
        self,
        datasets: Sequence[Dataset],
        what: str,
        like: Responses | None = None,
        role: Role = Role.SIMULATION,
    ) -> dict[str, Tally | Response]:
        """Events are filled into the bins of ``like``, or else the configured ones."""
        found, first = {}, public(datasets[0].files[0])
        for name, parts in self._parts(datasets, what, like, role).items():
            if len(parts) > 1 and not all(isinstance(part, Tally) for part in parts):
                raise InputError(
                    f"{first}: responses cannot be added; give one, or give events or tallies"
                )
            config, whole = (
                self.config.of(name),
                parts[0] if len(parts) == 1 else add_tallies(parts),
            )
            if difference := other_bins(whole, config):
                raise InputError(f"{first}: {difference}; leave out the bins")
            tally = whole if isinstance(whole, Tally) else whole.tally
            if config.subdivisions not in (None, tally and tally.truth_grid.subdivisions):
                warn(
                    f"{first}: subdivisions do not apply to it, as it is filled already or has no "
                    "fine grid"
                )
            found[name] = relabelled(whole, config.axis_label) if config.axis_label else whole
        return found

    def tallies(self, datasets: Sequence[Dataset]) -> dict[str, Tally]:
        found = self.simulation(datasets, "events", role=Role.EITHER)
        tallies = {name: tally for name, tally in found.items() if isinstance(tally, Tally)}
        if len(tallies) < len(found):
            raise InputError(
                f"{public(datasets[0].files[0])}: holds a response, but events or tallies are "
                "needed"
            )
        return tallies

    def spectra(
        self, datasets: Sequence[Dataset], what: str, like: Responses, role: Role
    ) -> dict[str, Any]:
        """The data or a background, as a tally or a histogram."""
        called, by_name = (
            f"the {what} ({public(datasets[0].files[0])})",
            self._parts(datasets, what, like, role),
        )
        if role is Role.DATA:
            tallies = [part for part in next(iter(by_name.values())) if isinstance(part, Tally)]
            self.skipped_data.extend(file for tally in tallies for file in tally.provenance.skipped)
        return {
            name: self._summed(parts, called, like[name], role) for name, parts in by_name.items()
        }

    def _summed(self, parts: list[Any], what: str, like: Response, role: Role) -> Any:
        if all(isinstance(part, Tally) for part in parts):
            return add_tallies(parts)
        bins = like.detector.measured_bins
        if len(parts) == 1:
            parts[0].on(bins, what)  # which names the file if its bins do not fit
            return parts[0]  # with its own bins, which may be finer
        errors, simulated = (
            role is not Role.DATA or not self.config.covariance,
            role is Role.BACKGROUND,
        )
        histograms = (part.measured if isinstance(part, Tally) else part for part in parts)
        sums = [
            read_counts(each, bins, what, errors=errors, simulated=simulated).on(bins, what)
            for each in histograms
        ]
        return bins.hist(*functools.reduce(WeightSums.plus, sums))

    def _parts(
        self, datasets: Sequence[Dataset], what: str, like: Responses | None, role: Role
    ) -> dict[str, list[Any]]:
        """For each observable, all that is to be added up."""
        names = list(like or self.config.observables)
        parts: dict[str, list[Any]] = {}
        for dataset in datasets:
            sources = check_files(self.config, [dataset])
            # Opening every file here would be slow for thousands, so the first good one speaks for
            # all.
            first = next((source for source in sources if not self._skips(source)), sources[0])
            if events := holds_events(first):
                read = [self._process(dataset, sources, first, names or [ONLY], what, like, role)]
            else:
                read = self._saved(sources, self._reader(dataset, role), role)
            names = names or (list(read[0]) if isinstance(read[0], Tallies) else [ONLY])
            for name in names:
                own, response = (
                    [_observable(item, name, first) for item in read],
                    like[name] if like else None,
                )
                for part in own if self.varied and not events else ():
                    require_variations(part, self.config, dataset, role, response)
                own = [as_wanted(part, dataset, role, response) for part in own]
                parts[name] = parts.get(name, []) + self._scaled(own, dataset, what, role)
        return parts

    def _scaled(self, parts: list[Any], dataset: Dataset, what: str, role: Role) -> list[Any]:
        if dataset.cross_section is None:
            return parts
        first, luminosity = public(dataset.files[0]), self.config.data_luminosity
        if not all(isinstance(part, Tally) for part in parts):
            raise InputError(
                f"{first}: a cross_section needs events or tallies, which know their generator "
                "weights"
            )
        if role in (Role.DATA, Role.BACKGROUND) and luminosity is None:
            raise InputError(f"{first}: scaling the {what} to a cross_section needs the luminosity")
        return [add_tallies(parts).normalised(dataset.cross_section, luminosity or 1.0)]

    def _skips(self, source: Source) -> bool:
        return self.config.skip_bad_files and is_bad(source)

    def _reader(self, dataset: Dataset, role: Role) -> Callable[[Source], Any]:
        if role in (Role.DATA, Role.BACKGROUND):
            return load_spectrum
        config = self.config.model_copy(
            update={"truth_axis": dataset.truth_axis} if dataset.truth_axis is not None else {}
        )
        smoothed = config.estimator is not None and config.estimator.name != "histogram"
        return functools.partial(
            load_simulation, config=config, as_tally=smoothed or role is Role.EITHER
        )

    def _saved(self, sources: list[Source], load: Callable[[Source], Any], role: Role) -> list[Any]:
        parts, skipped = [], {}
        for source in sources:
            try:
                parts.append(load(source))
            except InputError as error:
                if not self._skips(source):
                    raise
                skipped[str(source)] = str(error)
                warn(f"skipped {error}")
        for part in parts:
            if isinstance(
                filled := part.tally if isinstance(part, Response) else part, Tally | Tallies
            ):
                announce(filled)
        if isinstance(parts[0], Tally | Tallies):
            return [noted(parts[0], Provenance(skipped=skipped)), *parts[1:]]
        if role is Role.DATA:  # a histogram has no provenance to say so
            self.skipped_data.extend(skipped)
        return parts

    def _process(
        self,
        dataset: Dataset,
        sources: list[Source],
        first: Source,
        names: Sequence[str],
        what: str,
        like: Responses | None,
        role: Role,
    ) -> Any:
        """One pass over the files, for every observable and variation."""
        config, tree = self.config, dataset.tree or self.config.tree
        with open_events(first, tree) as file:
            columns = file.columns
        truth, measured, selections = {}, {}, {}
        for name in names:
            response = like[name] if like else None
            if name != ONLY and response is None and config.of(name).bins is None:
                raise InputError(f"observables.{name} needs bins")
            nominal, as_data = selection_of(config, name, dataset, role, columns, response)
            variations = variations_to_fill(config, dataset, role, response) if self.varied else {}
            selections[name] = with_variations(nominal, variations, as_data=as_data)
            truth[name], measured[name] = _bins(
                config.of(name), response, (nominal or default_selection(columns)).labels()
            )
        with self.progress(f"Reading {what}") as progress:
            return process(
                sources,
                truth.get(ONLY, truth),
                measured.get(ONLY, measured),
                selections.get(ONLY, selections),
                tree,
                self.client,
                workers=config.workers,
                skip_bad_files=config.skip_bad_files,
                subdivisions=config.subdivisions,
                progress=progress,
            )


def _bins(config: Config, like: Response | None, labels: Sequence[str]) -> tuple[Binning, Binning]:
    if like is not None:
        return like.detector.truth_bins, like.detector.measured_bins
    truth = config.bins or parse_bins(DEFAULT_BINS)
    measured = config.measured_bins or truth
    if len(labels) == len(truth.axes) == len(measured.axes):
        return labelled(truth, labels), labelled(measured, labels)
    return truth, measured


def _observable(item: Any, name: str, source: Source) -> Any:
    if not isinstance(item, Tallies):
        if name != ONLY:
            raise InputError(f"{source}: holds one observable with no name, but {name!r} is needed")
        return item
    if name == ONLY:
        raise InputError(
            f"{source}: has the observables {', '.join(item)}; pick one, as "
            f"file.root:{next(iter(item))}"
        )
    if name not in item:
        raise InputError(f"{source}: has no observable {name!r}; {suggest(name, item)}")
    return item[name]
