"""`TallyProcessor` is a ready processor for coffea, which this module alone imports."""

import copy
import json
import math
import os
from collections.abc import Collection, Mapping
from functools import partial
from pathlib import Path
from typing import Any

from coffea.processor import ProcessorABC

from unsmear.events.jagged import is_lazy
from unsmear.events.pairs import Selected, provenance_of, with_notes
from unsmear.events.provenance import Provenance
from unsmear.events.urls import public
from unsmear.exceptions import InputError, suggest
from unsmear.ntuples.nanoevents import (
    Fields,
    Partition,
    chunk_provenance,
    partitions_behind,
    with_generated_sums,
)
from unsmear.processing.read import whole_selection
from unsmear.selection.registry import default_selection
from unsmear.settings import require_number
from unsmear.tally.reweighting import Reweighting
from unsmear.tally.tallies import Filled, each_tally, empty_tallies, noted, observables_of
from unsmear.tally.validate import announce

__all__ = ["TallyProcessor"]

_MERGED_AT_ONCE = 8


class TallyProcessor(ProcessorABC):  # type: ignore[misc]
    """This processor fills a `Tally` for each dataset, and gives ``{dataset: tally}``.

    Parameters
    ----------
    truth, measured, subdivisions
        The bins, as for `Tally`. With a dict of them by observable, each dataset gives `Tallies`.
    selection
        As for `process`. A function is given coffea's own events, and its weights include the
        generator's.
    cross_sections
        For each dataset, the cross section to which its tally is `normalised`, or None to leave it
        as it is.
    luminosity
        In the inverse of the cross sections' unit.
    variations
        Systematic variations by name, as for `process`.
    fileset
        What coffea is given: a dict, the path of its JSON, or a ``DataGroupSpec``. With it, files
        that ``skipbadfiles`` leaves out whole are recorded as skipped too.
    reweighting
        The weights that `reweight_to_data` found, as its tallies' ``reweighting``. They apply to
        every dataset, so give the processor only the signal's simulation.
    """

    def __init__(
        self,
        truth: Any,
        measured: Any = None,
        selection: Any = None,
        *,
        cross_sections: Mapping[str, float | None] | None = None,
        luminosity: float = 1.0,
        subdivisions: int | None = None,
        variations: Any = None,
        fileset: Any = None,
        reweighting: Reweighting | None = None,
    ) -> None:
        self._empty = empty_tallies(truth, measured, subdivisions, reweighting)
        self._selection = whole_selection(selection, variations, observables_of(self._empty))
        self._luminosity = require_number(luminosity, "luminosity")
        if not cross_sections and luminosity != 1:
            raise InputError("luminosity scales nothing without cross_sections; give those too")
        self._cross_sections = dict(cross_sections or {})
        for dataset, value in self._cross_sections.items():
            if value is not None:
                what = f"the cross section of {dataset!r}"
                self._cross_sections[dataset] = require_number(value, what)
        self._files = {} if fileset is None else _files_by_dataset(fileset)

    def process(self, events: Any) -> dict[str, Any]:
        """Return one chunk's tally, under its dataset's name.

        Lazy Dask ``events`` are a whole dataset, so their tally is delayed, and scaled.
        """
        dataset, columns = events.metadata["dataset"], Fields(events)
        will_scale = self._cross_section(dataset) is not None
        selection = self._selection or default_selection(columns)
        if is_lazy(events):
            parts, partitions = selection.delayed(events), partitions_behind(events)
            return {dataset: self._delayed(parts, partitions, dataset)}
        selected = selection.prepare(columns).select(columns, len(events), events)
        selected = with_notes(with_generated_sums(selected, events), chunk_provenance(events))
        # Refused now, not after the last chunk.
        if will_scale and math.isnan(provenance_of(selected).sum_weights):
            provenance_of(selected).require_sum_weights()
        return {dataset: self._fill(selected)}

    def postprocess(self, accumulator: dict[str, Filled]) -> dict[str, Filled]:
        """Return the scaled tallies, from the ``accumulator`` in which coffea merged the chunks."""
        return {dataset: self._finish(filled, dataset) for dataset, filled in accumulator.items()}

    def _cross_section(self, dataset: str) -> float | None:
        if self._cross_sections and dataset not in self._cross_sections:
            raise InputError(
                f"dataset {dataset!r} is not in cross_sections; add it, with None if it is not to "
                "be scaled: " + suggest(dataset, self._cross_sections)
            )
        return self._cross_sections.get(dataset)

    def _fill(self, selected: Selected) -> Filled:
        return copy.copy(self._empty).fill(selected)  # type: ignore[arg-type]

    def _finish(self, filled: Filled, dataset: str) -> Filled:
        """Return a dataset's merged tally, scaled and with its skipped files."""
        read = each_tally(filled)[0].provenance
        inputs = set(read.inputs)
        unseen = [file for file in self._files.get(dataset, ()) if not _is_among(file, inputs)]
        missed = [file for file in (*read.unread, *unseen) if not _is_among(file, read.skipped)]
        skipped = {file: f"{file}: coffea did not read all of it" for file in missed}
        settled = {file: -count for file, count in read.unread.items()}
        filled = noted(filled, Provenance(skipped=skipped, unread=settled))
        announce(filled)
        if (cross_section := self._cross_section(dataset)) is None:
            return filled
        return filled.normalised(cross_section, self._luminosity)

    def _delayed(self, parts: list[Any], partitions: list[Partition], dataset: str) -> Any:
        from dask import delayed

        known = partitions if len(partitions) == len(parts) else [None] * len(parts)
        tallies = [
            delayed(partial(self._fill_partition, one))(part)
            for one, part in zip(known, parts, strict=True)
        ]
        while len(tallies) > 1:
            starts = range(0, len(tallies), _MERGED_AT_ONCE)
            tallies = [delayed(sum)(tallies[start : start + _MERGED_AT_ONCE]) for start in starts]
        return delayed(self._finish)(tallies[0], dataset)

    def _fill_partition(self, partition: Partition | None, selected: Selected) -> Filled:
        """Return a partition's tally. One that coffea could not read arrives empty."""
        if partition and partition.in_entries and not provenance_of(selected).events:
            lost = {public(partition.path): partition.last - partition.first}
            selected = with_notes(selected, Provenance(unread=lost))
        return self._fill(selected)


def _files_by_dataset(fileset: Any) -> dict[str, list[str]]:
    """Return each dataset's files, from a fileset in any of coffea's forms."""
    if isinstance(fileset, str | os.PathLike):
        try:
            fileset = json.loads(Path(fileset).read_bytes())
        except (OSError, ValueError) as error:
            raise InputError(f"the fileset {fileset} cannot be read ({error})") from None
    if not isinstance(fileset, Mapping):
        raise InputError(
            "fileset must be a dict of datasets, the path of its JSON, or a DataGroupSpec, not "
            f"{type(fileset).__name__}"
        )
    found = {}
    for dataset, given in fileset.items():
        is_table = isinstance(given, Mapping)
        files = given.get("files", given) if is_table else getattr(given, "files", given)
        if not isinstance(files, Mapping | list | tuple):
            raise InputError(f"the fileset's {dataset!r} must list its files, not be {files!r}")
        # A pydantic model iterates over its fields, so a mapping is asked for its keys.
        names = files.keys() if isinstance(files, Mapping) else files
        found[dataset] = [public(str(name)) for name in names]
    return found


def _is_among(file: str, paths: Collection[str]) -> bool:
    """Say whether a file, perhaps named with its tree as in ``a.root:Events``, is one of these."""
    return file in paths or file.rpartition(":")[0] in paths
