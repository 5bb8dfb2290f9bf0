"""A job fills one tally from many files: it plans each, reads it in tasks, and adds the parts."""

import copy
import functools
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeVar

from unsmear.events.pairs import Selected
from unsmear.events.provenance import Provenance
from unsmear.exceptions import Diagnostic, InputError
from unsmear.ntuples.paths import BadFile, Source, Stamp
from unsmear.ntuples.readers import Span
from unsmear.processing.cache import Cache, CacheKey, Folder
from unsmear.processing.executors import Workers
from unsmear.processing.fingerprint import Fingerprint, Installation
from unsmear.processing.read import OneKind, Plan, Reading, sharing_runs
from unsmear.tally.tallies import Filled, each_tally, noted

T = TypeVar("T")

CHUNKS_PER_TASK = 10
"""A task has at most so many chunks. It opens its file and returns a tally once for all of them."""
MANY_COLUMNS = 500
"""To open a tree with so many columns, as NanoAOD has, costs as much as to read a chunk of it."""
FEW_CHUNKS = 2
"""Such a tree is read in the pass that plans it if it has no more chunks, and so is opened once."""
FEW_FILES = 8
"""So is any tree in a job of no more files, since a bad one among them still shows in seconds."""
REQUESTS_AT_ONCE = 8
"""So many remote files are asked for their size and time together."""

ProgressReport = Callable[[int, int], object]


class FileCheck(NamedTuple):
    """A file check says what a job would have to do."""

    files: int
    cached: int
    """The number of files whose tally the cache has."""
    to_read: int
    kind: str | None
    """What the files are, such as "NanoAOD simulation"."""
    is_data: bool | None


class _Task(NamedTuple):
    source: Source
    plan: Plan
    spans: Sequence[Span]


@dataclass
class _Unfinished:
    """A file joins the total only once all of it has been read, since its last chunk may be bad."""

    plan: Plan
    filled: Any
    spans_left: list[Span]


class Job:
    """A job takes each file from the cache if it can, and reads the others in two passes."""

    def __init__(
        self,
        sources: Sequence[Source],
        reading: Reading,
        empty: Filled,
        *,
        cache: Folder | None,
        skip_bad_files: bool,
    ) -> None:
        self._sources, self._reading, self._empty = sources, reading, empty
        self._skip_bad_files = skip_bad_files
        # The size of the chunks changes no tally, so a job may go on with smaller ones.
        self._fingerprint = Fingerprint(reading.selection, reading.tree, empty)
        self._cache = Cache(cache, self._fingerprint)
        self._cache.require_writable()
        self._sharing = sharing_runs(sources)
        self._kinds = OneKind()
        self._skipped: dict[Source, str] = {}
        self._with_runs: dict[Source, int] = {}
        """The ``skimmed`` of each file whose sums come from its Runs tree."""
        self._stamps: dict[Source, Stamp] = {}
        self._total: Any = copy.copy(empty)
        self._added: list[Source] = []
        self._events: dict[Source, int] = {}
        self._done = 0
        self._reported_early: tuple[int, int] | None = None

    def check(self) -> FileCheck:
        """Check that every file is there, and that the first to be read has the branches."""
        self._take_stamps(self._sources)
        cached = [one for one in self._sources if self._cache.has_whole(self._key(one))]
        settled = {*cached, *self._skipped}
        to_read = [source for source in self._sources if source not in settled]
        found: tuple[str | None, bool | None] = (None, None)
        if cached and (entry := self._cache.whole(self._key(cached[0]))):
            self._kinds.admit(cached[0], entry["kind"])
            found = entry["kind"], entry["is_data"]
        for source in to_read:
            try:
                with self._reading.opened(source, shares_runs=False) as (plan, _):
                    found = plan.selection.kind, plan.selection.is_data
            except BadFile as error:
                self._reject(source, error)
            else:
                self._kinds.admit(source, plan.selection.kind)
                break
        self._require_some_file()
        return FileCheck(len(self._sources), len(cached), len(to_read), *found)

    def take_from_cache(self) -> list[Source]:
        """Add the files that the cache has whole, and return those that are left to read."""
        self._take_stamps([one for one in self._sources if self._cache or not one.server])
        for source in self._sources:
            if entry := self._cache.whole(self._key(source)):
                self._kinds.admit(source, entry["kind"])
                self._events[source] = entry["events"]
                self._done += entry["events"]
                self._add(source, entry["filled"])
        return [
            one for one in self._sources if one not in self._events and one not in self._skipped
        ]

    def read(self, sources: Sequence[Source], pool: Workers, progress: ProgressReport) -> None:
        """Add these files. All are opened first, so most faults stop the job before long work."""
        unfinished = self._plan(sources, pool, progress)
        events = sum(self._events.values())
        if (self._done, events) != self._reported_early:
            progress(self._done, events)
        fill = self._for_workers(pool, _fill, self._empty)
        with closing(pool.run(fill, self._tasks(unfinished, pool))) as outcomes:
            for (source, plan, spans), outcome in outcomes:
                file, covered = unfinished[source], (spans[0][0], spans[-1][1])
                file.spans_left = [span for span in file.spans_left if span not in spans]
                if isinstance(outcome, BadFile):
                    self._reject(source, outcome)
                elif source not in self._skipped:
                    file.filled += outcome
                    if file.spans_left:
                        self._keep(source, plan, outcome, covered)
                    else:
                        self._finish(source, plan, file.filled)
                if not file.spans_left:
                    del unfinished[source]
                self._done += covered[1] - covered[0]
                progress(self._done, events)

    def result(self) -> Filled:
        """Return the total, with the files that count and those that were skipped."""
        self._require_some_file()
        for source, counting in self._sharing.items():
            if source in self._with_runs and counting in self._skipped:
                raise InputError(f"{self._skipped[counting]} (and {source} needs its sums)")
        counted = [source for source in self._sources if source not in self._skipped]
        skipped = {str(one): self._skipped[one] for one in self._sources if one in self._skipped}
        cautions = [_changed_since(one) for one in counted if self._has_changed(one)]
        if skipped and any(skimmed < 0 for skimmed in self._with_runs.values()):
            cautions.append(_PART_SKIPPED)
        inputs = tuple(sorted(map(str, counted)))
        notes = Provenance(inputs=inputs, skipped=skipped, cautions=tuple(cautions))
        return noted(self._total_in_order(counted), notes)

    def _total_in_order(self, counted: list[Source]) -> Any:
        """Return the total to the last bit as a later job will find it in the cache.

        Workers finish in any order, and a reweighting made from the total is part of the next key.
        """
        if self._added == counted:
            return self._total
        total: Any = copy.copy(self._empty)
        for source in counted:
            if (entry := self._cache.whole(self._key(source))) is None:
                return self._total
            total += entry["filled"]
        return total

    def _plan(
        self, sources: Sequence[Source], pool: Workers, progress: ProgressReport
    ) -> dict[Source, _Unfinished]:
        """Open each file, and return those that are not finished by that or by the cache."""
        # Workers may have been started in another folder.
        given = {source.absolute() if pool.executor else source: source for source in sources}
        tasks = [(sent, source in self._sharing) for sent, source in given.items()]
        unfinished = {}
        few_files = len(sources) <= FEW_FILES
        plan_file = self._for_workers(pool, _plan, self._reading, self._empty, few_files)
        with closing(pool.run(plan_file, tasks)) as outcomes:
            for (sent, _), outcome in outcomes:
                source = given[sent]
                if isinstance(outcome, BadFile):
                    self._reject(source, outcome)
                    continue
                plan, filled = outcome
                self._kinds.admit(source, plan.selection.kind)
                self._events[source] = plan.entries
                if filled is not None:
                    self._finish_early(source, plan, filled, progress)
                elif (file := self._resumed(source, plan)).spans_left:
                    unfinished[source] = file
                else:
                    self._finish(source, plan, file.filled)
        return {source: unfinished[source] for source in sources if source in unfinished}

    def _for_workers(
        self, pool: Workers, function: Callable[..., T], *given: Any
    ) -> Callable[..., T]:
        """Return the function with its first arguments. A borrowed worker is checked each time."""
        task = functools.partial(function, *given)
        if pool.executor is None or pool.is_own:
            return task
        return functools.partial(_in_setup, self._fingerprint.setup, task)

    def _finish_early(
        self, source: Source, plan: Plan, filled: Filled, progress: ProgressReport
    ) -> None:
        """Add a file that was read while planning, when the total can only be estimated."""
        expected_files = len(self._sources) - len(self._skipped)
        total = sum(self._events.values()) * expected_files // len(self._events)
        if not self._done:
            progress(0, total)
        self._finish(source, plan, filled)
        self._done += plan.entries
        self._reported_early = self._done, total
        progress(self._done, total)

    def _resumed(self, source: Source, plan: Plan) -> _Unfinished:
        """Return a file with the parts that an interrupted job has left in the cache."""
        file = _Unfinished(plan, copy.copy(self._empty), list(plan.spans))
        for (start, stop), entry in self._cache.parts(self._key(source, plan.stamp)):
            file.filled += entry["filled"]
            before = [(first, min(end, start)) for first, end in file.spans_left if first < start]
            after = [(max(first, stop), end) for first, end in file.spans_left if end > stop]
            file.spans_left = before + after
            self._done += stop - start
        return file

    def _tasks(self, unfinished: dict[Source, _Unfinished], pool: Workers) -> list[_Task]:
        """Return tasks of adjacent chunks."""
        size = CHUNKS_PER_TASK
        if pool.executor:  # a few tasks for each worker, so that they finish together
            chunks = sum(len(file.spans_left) for file in unfinished.values())
            size = max(min(size, chunks // (3 * max(pool.count(), 1))), 1)
        tasks = []
        for source, file in unfinished.items():
            spans: list[Span] = []
            for span in file.spans_left:
                if len(spans) in (0, size) or spans[-1][1] != span[0]:
                    spans = []
                    tasks.append(_Task(source, file.plan, spans))
                spans.append(span)
        return tasks

    def _finish(self, source: Source, plan: Plan, filled: Filled) -> None:
        self._keep(source, plan, filled)
        self._add(source, filled)

    def _add(self, source: Source, filled: Filled) -> None:
        if (provenance := each_tally(filled)[0].provenance).skim_sums:
            self._with_runs[source] = provenance.skimmed
        self._total += filled
        self._added.append(source)

    def _keep(self, source: Source, plan: Plan, filled: Filled, span: Span | None = None) -> None:
        self._fingerprint.require_unchanged()
        entry = {"kind": plan.selection.kind, "is_data": plan.selection.is_data}
        entry |= {"events": plan.entries, "filled": filled}
        self._cache.keep(self._key(source, plan.stamp), entry, span)

    def _key(self, source: Source, stamp: Stamp | None = None) -> CacheKey | None:
        stamp = stamp or self._stamps.get(source)
        if stamp is None or not self._cache:
            return None
        return CacheKey.of(source, stamp, source in self._sharing)

    def _take_stamps(self, sources: Sequence[Source]) -> None:
        with ThreadPoolExecutor(REQUESTS_AT_ONCE) as threads:
            pool = Workers(threads if any(source.server for source in sources) else None)
            with closing(pool.run(_stamp, sources)) as outcomes:
                for source, outcome in outcomes:
                    if isinstance(outcome, BadFile):
                        self._reject(source, outcome)
                    else:
                        self._stamps[source] = outcome

    def _has_changed(self, source: Source) -> bool:
        return not source.server and _stamp(source) != self._stamps[source]

    def _reject(self, source: Source, error: BadFile) -> None:
        if not self._skip_bad_files:
            raise error
        self._skipped.setdefault(source, str(error))

    def _require_some_file(self) -> None:
        if len(self._skipped) == len(self._sources):
            raise InputError(f"{self._skipped[self._sources[0]]} (and no other file could be read)")


def _changed_since(source: Source) -> Diagnostic:
    cause = f"{source}: changed during the job, so the tally may not be of what it holds now"
    return Diagnostic(cause, "run again")


_PART_SKIPPED = Diagnostic(
    "files were skipped, and others are parts of a split file, whose generated sum is right only "
    "if all its parts are read",
    "restore the skipped files",
    "leave out their other parts too",
)


# These run on the workers. They return a file's fault, which tells it from a worker's.


def _in_setup(setup: Installation, function: Callable[[Any], T], task: Any) -> T:
    setup.require_here()
    return function(task)


def _stamp(source: Source) -> Stamp | BadFile:
    try:
        return Stamp.of(source)
    except BadFile as error:
        return error


def _plan(
    reading: Reading, empty: Filled, few_files: bool, task: tuple[Source, bool]
) -> tuple[Plan, Filled | None] | BadFile:
    try:
        with reading.opened(*task) as (plan, file):
            is_worthwhile = few_files or len(file.columns) >= MANY_COLUMNS
            if not is_worthwhile or len(plan.spans) > FEW_CHUNKS:
                return plan, None
            return plan, _filled(empty, plan.read_from(file, plan.spans))
    except BadFile as error:
        return error


def _fill(empty: Filled, task: _Task) -> Filled | BadFile:
    try:
        return _filled(empty, task.plan.read(task.spans))
    except BadFile as error:
        return error


def _filled(empty: Any, chunks: Iterable[Selected]) -> Filled:
    filled = copy.copy(empty)
    for selected in chunks:
        filled.fill(selected)
        del selected  # or two chunks' variations would be in memory at once
    return filled  # type: ignore[no-any-return]
