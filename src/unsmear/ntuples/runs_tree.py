"""The generated sums of a NanoAOD file that has lost events, from its ``Runs`` tree.

Each row of that tree has ``genEventCount`` and ``genEventSumw`` of the events as they were
generated, and for each set of weights the ratios Σ genWeight × weight[i] / genEventSumw. Some
versions end these names with ``_``.

The files behind coffea's NanoEvents, which alone know whether the events are a skim, or all there
are.
"""

import dataclasses
import math
import posixpath
from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from unsmear.events.pairs import Pairs, Selected, each_pairs, provenance_of, with_notes
from unsmear.events.provenance import Provenance
from unsmear.events.urls import public
from unsmear.exceptions import InputError
from unsmear.ntuples.paths import BadFile, Source, blamed_on
from unsmear.ntuples.readers import TREE_CLASSES, EventFile, Span, TreeStore, open_events
from unsmear.numerics.arrays import Floats

RUNS, GENERATOR = "Runs", "genWeight"
WEIGHT_SETS = {
    "LHEScaleWeight": "LHEScaleSumw",
    "LHEPdfWeight": "LHEPdfSumw",
    "PSWeight": "PSSumw",
    "LHEReweightingWeight": "LHEReweightingSumw",
}
_SCALES, _CENTRAL = 9, 4  # in the usual 3 × 3 set of scales, the middle one is the nominal
# No set of uncertainties moves the total by half, while two files' ratios add to 2.
_SUMMED_RATIOS = 1.5

Factors = tuple[str, ...] | None


@dataclass(frozen=True)
class Skim:
    """What was generated, and what the file still has."""

    entries: int
    dropped: int
    generated: Mapping[Factors, float]
    """The sum of each weight that the tree knows, by its sorted factors."""
    kept: float
    """The generator weights in the file, summed. Without that branch, each event is taken to have
    the mean.
    """

    def restored(self, pairs: Pairs, span: Span) -> Pairs:
        """A chunk's pairs and variations with its share of the generated sums, so that a file
        counts once.
        """
        cautions = []

        def with_sums(one: Pairs) -> Pairs:
            read = one.provenance
            is_nominals = (
                read.weight_factors is None and read.sum_weights == pairs.provenance.sum_weights
            )
            if _key(read) not in self.generated and not is_nominals:
                cautions.append(_estimated(read.weight_factors))
            return one.with_provenance(self._provenance(read, span))

        varied = {name: variation.map(with_sums) for name, variation in pairs.variations.items()}
        nominal = with_sums(pairs).with_variations(varied)
        return nominal.with_provenance(nominal.provenance + Provenance(cautions=tuple(cautions)))

    def _provenance(self, read: Provenance, span: Span) -> Provenance:
        start, stop, entries = (*span, self.entries) if self.entries else (0, 1, 1)
        share, skimmed = (
            (stop - start) / entries,
            self.dropped * stop // entries - self.dropped * start // entries,
        )
        whole = self.generated[GENERATOR,]
        if _key(read) in self.generated or not self.kept:
            total = share * self.generated.get(_key(read), whole)
        # The dropped events are taken to weigh, relative to the generator, as those that were kept.
        else:
            total = read.sum_weights * whole / self.kept
        return dataclasses.replace(read, skim_sums=(read.sum_weights, total), skimmed=skimmed)

    def counted_elsewhere(self) -> "Skim":
        """For a second tree of the same file."""
        return Skim(self.entries, 0, dict.fromkeys(self.generated, 0.0), self.kept)


def restored(selected: Selected, skim: Skim | None, span: Span) -> Selected:
    """What was selected in a chunk, with its share of the generated sums if the file is a skim."""
    return (
        selected if skim is None else each_pairs(selected, lambda pairs: skim.restored(pairs, span))
    )


def _key(read: Provenance) -> Factors:
    return None if read.weight_factors is None else tuple(sorted(read.weight_factors))


def _estimated(factors: Factors) -> str:
    names = sorted({factor.partition("[")[0] for factor in factors or ()} - {GENERATOR}) or [
        "a variation's weight"
    ]
    return (
        f"the files are skimmed, and their Runs tree has no usable sum for {' × '.join(names)}; "
        "it is estimated from the events that are left, so that weight's effect on the skim's "
        "efficiency is lost"
    )


def read_skim(file: EventFile) -> Skim | None:
    """None unless a ``Runs`` tree beside the events says that more were generated than the file
    has.
    """
    name = posixpath.join(posixpath.dirname(file.tree or ""), RUNS)
    with blamed_on(file.path):
        if (
            file.directory is None
            or file.directory.classnames(cycle=False).get(name) not in TREE_CLASSES
        ):
            return None
        runs = file.directory[name]
        counts, sums = (_rows(runs, column) for column in ("genEventCount", "genEventSumw"))
        if not sums or (counts and sum(counts) <= file.entries):
            return None
        if not np.isfinite(sums).all():
            raise InputError(
                "has a genEventSumw in its Runs tree that is not a number; make the file again"
            )
        kept = float(np.sum(_first(file, GENERATOR, file.entries), dtype=float))
        # Without a count, only the sums can tell, to genWeight's single precision.
        if not counts and (
            GENERATOR not in file.columns or np.isclose(kept, sum(sums), rtol=1e-5, atol=0)
        ):
            return None
        count = (
            sum(counts)
            if counts
            else max(round(file.entries * sum(sums) / (kept or np.inf)), file.entries + 1)
        )
        if GENERATOR not in file.columns:
            kept = sum(sums) * file.entries / count
        generated: dict[Factors, float] = {(): float(count), (GENERATOR,): float(sum(sums))}
        for weight, ratios in _weight_ratios(file, runs).items():
            totals = np.asarray(sums) @ ratios
            generated |= {
                tuple(sorted([GENERATOR, f"{weight}[{k}]"])): float(one)
                for k, one in enumerate(totals)
            }
        return Skim(file.entries, int(count) - file.entries, generated, kept)


def _weight_ratios(file: EventFile, runs: Any) -> dict[str, Floats]:
    """For each set that every run has alike, its ratios as [run, member].

    Some releases merged n files by adding their ratios. The central scale shows n, as it changes no
    weight. Where that is absent, a set whose ratios seem to be added up is left out.
    """
    rows = {weight: _rows(runs, column) for weight, column in WEIGHT_SETS.items()}
    ratios = {
        weight: np.array(own, float)
        for weight, own in rows.items()
        if len(set(map(len, own))) == 1 and own[0]
    }
    ratios = {weight: own for weight, own in ratios.items() if np.isfinite(own).all()}
    scales = ratios.get("LHEScaleWeight")
    if scales is None or scales.shape[1] != _SCALES:
        return {
            weight: own
            for weight, own in ratios.items()
            if np.median(own, axis=1).max() < _SUMMED_RATIOS
        }
    first = _first(file, "LHEScaleWeight", 1).tolist()
    central = first[0][_CENTRAL] if first and len(first[0]) == _SCALES else 1.0
    merged = np.maximum(np.rint(scales[:, [_CENTRAL]] / (central or 1.0)), 1)
    return {weight: own / merged for weight, own in ratios.items()}


def _rows(runs: Any, column: str) -> list[Any]:
    """A column under either spelling; empty if there is none."""
    names = [name for name in (column, f"{column}_") if name in runs.keys()]  # noqa: SIM118 (an RNTuple has no "in")
    spellings = [runs[name].array().tolist() for name in names]
    # A merge of both versions has both columns, each with zeros in the other's rows.
    return [next((value for value in row if value), row[0]) for row in zip(*spellings, strict=True)]


def _first(file: EventFile, column: str, entries: int) -> Any:
    if column not in file.columns:
        return np.empty(0)
    values = file.load(file.columns[column], (0, min(entries, file.entries)))
    return values if values.ndim > 1 else np.asarray(values)


def with_generated_sums(selected: Selected, events: Any) -> Selected:
    """What was selected from events in memory or virtual ones, with their share of a skim's
    generated sums.
    """
    directory = _directory(events)
    if directory is None or not any(key.endswith(RUNS) for key in directory.keys(cycle=False)):
        return selected
    try:
        with blamed_on(path := str(directory.file_path)):
            skim = read_skim(
                EventFile(path, TreeStore(directory, events.metadata.get("treename")), directory)
            )
    except InputError as error:
        return _without_runs(selected, str(error))
    start = events.metadata.get("entrystart", 0)
    return restored(selected, skim, (start, start + len(events)))


def chunk_provenance(events: Any) -> Provenance:
    """The file of one of ``Runner``'s chunks, and the chunk's part in reading all of it."""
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
    """The ROOT file that coffea has open, if there is one."""
    handle = getattr(events.attrs.get("@events_factory"), "file_handle", None)
    directory = getattr(handle, "root_directory", handle)
    return directory if hasattr(directory, "classnames") else None


class Partition(NamedTuple):
    """What uproot reads for one partition of lazy events."""

    path: str
    tree: str
    first: int
    last: int
    in_entries: bool
    """If not, this is step number ``first`` of ``last`` equal ones."""

    def start(self, entries: int) -> int:
        return (
            self.first
            if self.in_entries
            else min(self.first * math.ceil(entries / self.last), entries)
        )


def partitions_behind(events: Any) -> list[Partition]:
    """Of lazy Dask events; none unless uproot reads them."""
    inputs = (
        item for layer in events.dask.layers.values() for item in getattr(layer, "inputs", ())
    )
    return [
        Partition(*item)
        for item in inputs
        if isinstance(item, tuple) and len(item) == len(Partition._fields)
    ]


def delayed_with_generated_sums(parts: list[Any], events: Any) -> list[Any]:
    """The same for lazy events, from a ``dask.delayed`` of what is selected in each partition."""
    from dask import delayed

    partitions = partitions_behind(events)
    skims = {
        file: delayed(_skim_in)(*file)
        for file in dict.fromkeys(partition[:2] for partition in partitions)
    }
    if len(partitions) != len(parts):
        return [delayed(_repartitioned)(parts[0], *skims.values()), *parts[1:]]
    return [
        delayed(partial(_of_partition, one))(part, skims[one[:2]])
        for one, part in zip(partitions, parts, strict=True)
    ]


def _skim_in(path: str, tree: str) -> Skim | BadFile | None:
    """A fault is returned, since coffea may have been told to go on without bad files."""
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
