"""From files to a `Tally`, in bounded memory, on as many workers as there are."""

import copy
import functools
from collections import Counter
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, closing, nullcontext
from pathlib import Path
from typing import Any, NamedTuple

from unsmear.events.provenance import Provenance
from unsmear.events.urls import is_url
from unsmear.exceptions import InputError
from unsmear.ntuples.paths import BadFile, Files, Source, expand
from unsmear.ntuples.readers import Span
from unsmear.processing.executors import Workers, borrowed_workers, local_cores, local_workers
from unsmear.processing.read import Plan, as_one_sample, whole_selection
from unsmear.selection.base import Selection
from unsmear.settings import require_count, require_flag
from unsmear.tally.tallies import Filled, empty_tallies, noted, observables_of
from unsmear.tally.validate import announce

CHUNKS_PER_TASK = 10
"""At most. A task opens its file and returns a tally once, however many chunks it reads."""
BYTES_PER_WORKER = 150_000_000
"""The files that can be read in the second or so that a worker takes to start."""
BYTES_PER_FILE = 5_000_000
"""What opening a file costs, in the same terms."""

ProgressReport = Callable[[int, int], object]


def process(
    files: Files,
    truth: Any,
    measured: Any = None,
    selection: Any = None,
    tree: str | None = None,
    executor: Any = None,
    *,
    workers: int | None = None,
    chunk_size: int | None = None,
    skip_bad_files: bool = False,
    subdivisions: int | None = None,
    progress: ProgressReport | None = None,
    variations: Any = None,
) -> Any:
    """The same as ``Tally(truth, measured).fill(read(files, selection, tree))``, a chunk at a time.

    One pass over the files fills the nominal, every variation and every observable.

    Parameters
    ----------
    files, selection, tree
        As for `read`. An error in your own selection is raised as it is, and is never skipped.
    truth, measured, subdivisions
        The bins, as for `Tally`. A dict of them by name asks for several observables: each name is
        then an ``observable`` of the selection, a key of a dict of selections, or a key of what a
        function returns.
    executor
        A `concurrent.futures.Executor` or a Dask ``Client``. It is left open.
    workers
        The number of local processes if there is no executor; 1 means only this one. By default as
        many as pay for their start.
    chunk_size
        In events. By default it follows from their size.
    skip_bad_files
        Go on without a bad file. None of it counts, and ``provenance.skipped`` lists it.
    progress
        A function, called as ``progress(events_done, events_in_all)``.
    variations
        By name: one member, a pair (up, down), or an `Envelope`, `Replicas` or `Hessian` of
        members. A member is a factor on the weight (text or a function), a dict of the selection's
        settings that change, or another selection.

    Returns
    -------
    A `Tally`, or `Tallies` for several observables.

    Examples
    --------
    >>> variations = {"jet_eta": ({"jet_eta": 2.6}, {"jet_eta": 2.4})}
    >>> tally = unsmear.process("data/dy_mc.root", [20, 50, 400], variations=variations)
    >>> tally.variations["jet_eta"].down.measured.sum().value < tally.measured.sum().value
    True
    """
    empty = empty_tallies(truth, measured, subdivisions)
    selection = whole_selection(selection, variations, observables_of(empty))
    workers = None if workers is None else require_count(workers, "workers", 1, 10_000)
    chunk_size = None if chunk_size is None else require_count(chunk_size, "chunk_size", 1, 10**12)
    skip_bad_files = require_flag(skip_bad_files, "skip_bad_files")
    sources = expand(files, allow_missing=skip_bad_files)

    with _workers(executor, workers, sources) as pool:
        job = _Job(pool, sources, skip_bad_files)
        filled = job.fill(
            empty, job.plan(selection, tree, chunk_size), progress or (lambda done, total: None)
        )

    skipped = {str(source): job.skipped[source] for source in sources if source in job.skipped}
    inputs = tuple(sorted(str(source) for source in sources if source not in job.skipped))
    if not inputs:
        raise InputError(f"{next(iter(skipped.values()))} (and no other file could be read)")
    filled = noted(filled, Provenance(inputs=inputs, skipped=skipped))
    announce(filled)
    return filled


def _workers(
    executor: Any, count: int | None, sources: Sequence[Source]
) -> AbstractContextManager[Workers]:
    if executor is not None:
        return nullcontext(borrowed_workers(executor, count))
    if count is None:
        worthwhile = sum(map(_cost, sources)) // BYTES_PER_WORKER
        count = min(worthwhile, local_cores()) if worthwhile > 1 else 1
    return local_workers(count)


def _cost(source: Source) -> int:
    try:
        return BYTES_PER_FILE + (
            BYTES_PER_WORKER if is_url(source.path) else Path(source.path).stat().st_size
        )
    except OSError:  # reported when the file is opened
        return 0


class _Task(NamedTuple):
    plan: Plan
    spans: Sequence[Span]


class _Job:
    """The two passes over the files, and the files that either found bad."""

    def __init__(self, pool: Workers, sources: Sequence[Source], skip_bad_files: bool) -> None:
        self.pool = pool
        self.skip_bad_files = skip_bad_files
        self.skipped: dict[Source, str] = {}
        # Workers may have been started in another folder.
        self.given = {source.absolute() if pool.executor else source: source for source in sources}

    def plan(
        self, selection: Selection | None, tree: str | None, chunk_size: int | None
    ) -> list[Plan]:
        """Open every file first, so that most bad ones stop the job before any long work."""
        plans = {}
        with closing(
            self.pool.run(functools.partial(_plan, selection, tree, chunk_size), self.given)
        ) as outcomes:
            for source, outcome in outcomes:
                if isinstance(outcome, BadFile):
                    self._reject(source, outcome)
                else:
                    plans[source] = outcome
        return as_one_sample([plans[source] for source in self.given if source in plans])

    def fill(self, empty: Filled, plans: Sequence[Plan], progress: ProgressReport) -> Any:
        tasks = self._tasks(plans)
        remaining = Counter(task.plan.source for task in tasks)
        done, events = 0, sum(plan.spans[-1][1] for plan in plans)
        progress(done, events)
        # A file joins the total only once all of it has been read, since its last chunk may be bad.
        total: Any = copy.copy(empty)
        unfinished: dict[Source, Any] = {}
        with closing(self.pool.run(functools.partial(_fill, empty), tasks)) as outcomes:
            for (plan, spans), outcome in outcomes:
                source = plan.source
                remaining[source] -= 1
                if isinstance(outcome, BadFile):
                    self._reject(source, outcome)
                else:
                    unfinished[source] = (
                        unfinished[source] + outcome if source in unfinished else outcome
                    )
                if not remaining[source]:
                    whole = unfinished.pop(source, empty)
                    total = total if self.given[source] in self.skipped else total + whole
                done += spans[-1][1] - spans[0][0]
                progress(done, events)
        return total

    def _tasks(self, plans: Sequence[Plan]) -> list[_Task]:
        size = CHUNKS_PER_TASK
        if self.pool.executor:  # a few tasks for each worker, so that they finish together
            chunks = sum(len(plan.spans) for plan in plans)
            size = max(min(size, chunks // (3 * max(self.pool.count(), 1))), 1)
        return [
            _Task(plan, plan.spans[first : first + size])
            for plan in plans
            for first in range(0, len(plan.spans), size)
        ]

    def _reject(self, source: Source, error: BadFile) -> None:
        if not self.skip_bad_files:
            raise error
        self.skipped.setdefault(self.given[source], str(error))


# These two run on the workers. They return a file's fault, so that it is told apart from a
# worker's.


def _plan(
    selection: Selection | None, tree: str | None, size: int | None, source: Source
) -> Plan | BadFile:
    try:
        return Plan.of(source, selection, tree, size)
    except BadFile as error:
        return error


def _fill(empty: Any, task: _Task) -> Filled | BadFile:
    filled = copy.copy(empty)
    try:
        for selected in task.plan.read(task.spans):
            filled.fill(selected)
            del selected  # or two chunks' variations would be in memory at once
    except BadFile as error:
        return error
    return filled  # type: ignore[no-any-return]
