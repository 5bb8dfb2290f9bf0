"""`process` turns files into a `Tally`, in bounded memory, on as many workers as there are."""

from collections.abc import Sequence
from contextlib import AbstractContextManager, nullcontext
from pathlib import Path
from typing import Any

from unsmear.events.urls import is_url
from unsmear.ntuples.paths import Files, Source, expand
from unsmear.processing.cache import Folder
from unsmear.processing.executors import Workers, borrowed_workers, local_cores, local_workers
from unsmear.processing.job import FileCheck, Job, ProgressReport
from unsmear.processing.read import Reading, whole_selection
from unsmear.settings import require_count, require_flag
from unsmear.tally.reweighting import Reweighting
from unsmear.tally.tallies import empty_tallies, observables_of
from unsmear.tally.validate import announce

BYTES_PER_WORKER = 150_000_000
"""Files of this size can be read in the second or so that a worker takes to start."""
BYTES_PER_FILE = 5_000_000
"""To open a file costs as much as to read so many bytes."""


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
    cache: Folder | None = None,
    timeout: float | None = None,
    reweighting: Reweighting | None = None,
) -> Any:
    """Return ``Tally(truth, measured).fill(read(files, selection, tree))``, a chunk at a time.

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
        A function, called as ``progress(events_done, events_in_all)``. For small files, the
        total is an estimate until all have been opened.
    variations
        By name: one member, a pair (up, down), or an `Envelope`, `Replicas` or `Hessian` of
        members. A member is a factor on the weight (text or a function), a dict of the selection's
        settings that change, or another selection.
    cache
        A folder that keeps each file's tally as it is filled. A file is read again only if its size
        or time, the settings, a correction's contents or the package have changed, or if the
        settings hold a function or class of your own. Jobs may share the folder.
    timeout
        The seconds for which a remote file's server may be silent; by default 30.
    reweighting
        The weights that `reweight_to_data` found, as its tallies' ``reweighting``.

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
    workers = None if workers is None else require_count(workers, "workers", 1, 10_000)
    job = _job(
        files,
        truth,
        measured,
        selection,
        tree,
        chunk_size=chunk_size,
        skip_bad_files=skip_bad_files,
        subdivisions=subdivisions,
        variations=variations,
        cache=cache,
        timeout=timeout,
        reweighting=reweighting,
    )
    unread = job.take_from_cache()
    with _workers(executor, workers, unread) as pool:
        job.read(unread, pool, progress or (lambda done, total: None))
    filled = job.result()
    announce(filled)
    return filled


def check_files(files: Files, truth: Any, *arguments: Any, **options: Any) -> FileCheck:
    """Refuse what `process` would refuse at once with these arguments, and read no event.

    Every file must be there, and the first one that the cache lacks must have the branches.
    """
    for of_running in ("executor", "workers", "progress"):
        options.pop(of_running, None)
    return _job(files, truth, *arguments, **options).check()


def _job(
    files: Files,
    truth: Any,
    measured: Any = None,
    selection: Any = None,
    tree: str | None = None,
    *,
    chunk_size: int | None = None,
    skip_bad_files: bool = False,
    subdivisions: int | None = None,
    variations: Any = None,
    cache: Folder | None = None,
    timeout: float | None = None,
    reweighting: Reweighting | None = None,
) -> Job:
    empty = empty_tallies(truth, measured, subdivisions, reweighting)
    selection = whole_selection(selection, variations, observables_of(empty))
    chunk_size = None if chunk_size is None else require_count(chunk_size, "chunk_size", 1, 10**12)
    skip_bad_files = require_flag(skip_bad_files, "skip_bad_files")
    sources = expand(files, allow_missing=skip_bad_files, timeout=timeout)
    reading = Reading(selection, tree, chunk_size)
    return Job(sources, reading, empty, cache=cache, skip_bad_files=skip_bad_files)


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
    """Return the work of reading a file, in bytes."""
    try:
        size = BYTES_PER_WORKER if is_url(source.path) else Path(source.path).stat().st_size
    except OSError:  # reported when the file is opened
        return 0
    return BYTES_PER_FILE + size
