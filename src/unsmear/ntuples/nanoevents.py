"""coffea's NanoEvents are read here: their columns, and the files behind them.

Only those files know whether the events are a skim, or all that there are.
"""

import math
from collections.abc import Iterator, Mapping
from functools import partial
from typing import Any, NamedTuple

from unsmear.events.jagged import is_lazy
from unsmear.events.pairs import Selected, provenance_of, with_notes
from unsmear.events.provenance import Provenance
from unsmear.events.urls import public
from unsmear.exceptions import InputError
from unsmear.ntuples.paths import BadFile, Source, blamed_on
from unsmear.ntuples.readers import EventFile, TreeStore, open_events
from unsmear.ntuples.runs_tree import RUNS, Skim, read_skim, restored


class Fields(Mapping[str, Any]):
    """These are the columns of NanoEvents or of an awkward array, each loaded when asked for."""

    def __init__(self, events: Any) -> None:
        self._events, self._paths = events, field_paths(events)

    def __getitem__(self, name: str) -> Any:
        return self._events[self._paths[name]]

    def __contains__(self, name: object) -> bool:
        return name in self._paths

    def __iter__(self) -> Iterator[str]:
        return iter(self._paths)

    def __len__(self) -> int:
        return len(self._paths)


def field_paths(events: Any) -> dict[str, tuple[str, ...]]:
    """Return the fields that lead to each column of events, found without loading any."""
    if not getattr(events, "fields", None):
        raise InputError(
            f"a selection is called on NanoEvents or an awkward array with fields, not on "
            f"{type(events).__name__}; for files, use unsmear.read(files, selection)"
        )
    form = events.form if is_lazy(events) else events.layout.form
    # uproot calls a Delphes leaf "Jet/Jet.PT" or "Jet.PT", while coffea nests it as Jet, then PT.
    paths: dict[str, tuple[str, ...]] = {leaf: tuple(leaf.split(".")) for leaf in form.columns()}
    paths |= {field.rpartition("/")[2]: (field,) for field in events.fields}
    return paths


def with_generated_sums(selected: Selected, events: Any) -> Selected:
    """Return what was selected from events that are not lazy, with their share of a skim's sums."""
    directory = _directory(events)
    if directory is None or not any(key.endswith(RUNS) for key in directory.keys(cycle=False)):
        return selected
    try:
        with blamed_on(path := str(directory.file_path)):
            store = TreeStore(directory, events.metadata.get("treename"))
            skim = read_skim(EventFile(path, store, directory))
    except InputError as error:
        return _without_runs(selected, str(error))
    start = events.metadata.get("entrystart", 0)
    return restored(selected, skim, (start, start + len(events)))


def chunk_provenance(events: Any) -> Provenance:
    """Return the file of one of ``Runner``'s chunks, and the chunk's part in reading all of it."""
    metadata, directory = events.metadata, _directory(events)
    if "filename" not in metadata:
        return Provenance()
    path = public(str(metadata["filename"]))
    if directory is None or "entrystart" not in metadata:
        return Provenance(inputs=(path,))
    start, stop = metadata["entrystart"], metadata["entrystop"]
    entries = int(directory[metadata["treename"]].num_entries) if start == 0 else 0
    return Provenance(inputs=(path,), unread={path: entries - (stop - start)})


def _directory(events: Any) -> Any:
    """Return the ROOT file that coffea has open, if there is one."""
    handle = getattr(events.attrs.get("@events_factory"), "file_handle", None)
    directory = getattr(handle, "root_directory", handle)
    return directory if hasattr(directory, "classnames") else None


class Partition(NamedTuple):
    """A partition is what uproot reads for one part of lazy events."""

    path: str
    tree: str
    first: int
    last: int
    in_entries: bool
    """Whether those are entries. If not, this is step number ``first`` of ``last`` equal ones."""

    def start(self, entries: int) -> int:
        """Return the partition's first entry, in a file that has so many ``entries``."""
        if self.in_entries:
            return self.first
        return min(self.first * math.ceil(entries / self.last), entries)


def partitions_behind(events: Any) -> list[Partition]:
    """Return the partitions of lazy Dask events, or none if it is not uproot that reads them."""
    layers, size = events.dask.layers.values(), len(Partition._fields)
    inputs = (item for layer in layers for item in getattr(layer, "inputs", ()))
    return [Partition(*item) for item in inputs if isinstance(item, tuple) and len(item) == size]


def delayed_with_generated_sums(parts: list[Any], events: Any) -> list[Any]:
    """Return `with_generated_sums` for lazy events, as a ``dask.delayed`` for each partition."""
    from dask import delayed

    partitions = partitions_behind(events)
    files = dict.fromkeys((partition.path, partition.tree) for partition in partitions)
    skims = {file: delayed(_skim_in)(*file) for file in files}
    if len(partitions) != len(parts):
        return [delayed(_repartitioned)(parts[0], *skims.values()), *parts[1:]]
    return [
        delayed(partial(_of_partition, one))(part, skims[one.path, one.tree])
        for one, part in zip(partitions, parts, strict=True)
    ]


def _skim_in(path: str, tree: str) -> Skim | BadFile | None:
    """Return a file's skim, or its fault, since coffea may be going on without bad files."""
    try:
        with open_events(Source(path, tree)) as file:
            return read_skim(file)
    except BadFile as error:
        return error


def _of_partition(
    partition: Partition, selected: Selected, skim: Skim | BadFile | None
) -> Selected:
    path, count = public(partition.path), provenance_of(selected).events
    if isinstance(skim, BadFile) and not count:
        return with_notes(selected, Provenance(skipped={path: str(skim)}))
    if isinstance(skim, BadFile):
        selected = _without_runs(selected, str(skim))
    # An empty file may be several partitions.
    elif skim is not None and (skim.entries or not partition.first):
        start = partition.start(skim.entries)
        selected = restored(selected, skim, (start, start + count))
    return with_notes(selected, Provenance(inputs=(path,)))


def _repartitioned(selected: Selected, *skims: object) -> Selected:
    is_skim = any(isinstance(skim, Skim) for skim in skims)
    return _without_runs(selected, "the events were repartitioned") if is_skim else selected


def _without_runs(selected: Selected, cause: str) -> Selected:
    caution = (
        "the Runs tree is not used, so a skim would be normalised to the events that it has "
        f"left: {cause}"
    )
    return with_notes(selected, Provenance(cautions=(caution,)))
