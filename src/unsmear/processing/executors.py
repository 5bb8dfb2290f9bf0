"""Tasks run in this process, in a local pool, on an executor or on a Dask cluster."""

import copy
import itertools
import os
import signal
import threading
import time
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent import futures
from contextlib import contextmanager
from dataclasses import dataclass
from multiprocessing import resource_tracker
from typing import Any, TypeVar

from unsmear.exceptions import Diagnostic, InputError, Remedy, Setting, UnsmearError

Task = TypeVar("Task")
Outcome = TypeVar("Outcome")

BACKLOG = 8
"""So many tasks are queued beyond two for each worker, which tells an adaptive cluster to grow."""


@dataclass(frozen=True)
class Workers:
    """Workers run tasks: on an executor, or else in this process."""

    executor: futures.Executor | None = None
    count: Callable[[], int] = lambda: 1
    """How many tasks can run at once, asked afresh because a cluster grows and shrinks."""
    lost: tuple[type[BaseException], ...] = ()
    """Further errors by which the executor says that it lost a task."""
    is_own: bool = False
    """Whether the pool is ours, and is killed with all its tasks if the job fails."""

    def run(
        self, function: Callable[[Task], Outcome], tasks: Iterable[Task]
    ) -> Generator[tuple[Task, Outcome], None, None]:
        """Yield each task with its outcome, as they finish.

        Few are under way at once, which bounds the memory.
        """
        if self.executor is None:
            yield from ((task, function(task)) for task in tasks)
            return
        waiting = iter(tasks)
        running: dict[futures.Future[Outcome], Task] = {}
        stopped: tuple[type[BaseException], ...] = (futures.BrokenExecutor, futures.CancelledError)
        stopped += self.lost
        try:
            while True:
                room = max(2 * self.count() + BACKLOG - len(running), 0)
                for task in itertools.islice(waiting, room):
                    with _sheltering_new_workers(self.is_own):
                        running[self.executor.submit(_keeping_errors, function, task)] = task
                if not running:
                    return
                done = futures.wait(running, return_when=futures.FIRST_COMPLETED).done
                # What has succeeded comes first, so that it is kept before a failure ends the job.
                for future in sorted(done, key=_has_failed):
                    yield running.pop(future), future.result()
        except _Dismantled as parts:
            raise parts.rebuilt() from parts.__cause__
        except stopped as error:
            cause = f"the workers stopped ({type(error).__name__}) before the job was done"
            settings = Setting("process", workers=...), Setting("process", chunk_size=...)
            less = Remedy("if they ran out of memory, lower {} or {}", *settings)
            again = Remedy(
                "run again, which with {} goes on from here", Setting("process", cache=...)
            )
            raise UnsmearError(Diagnostic(cause, less, again)) from error
        finally:
            # While loky kills a pool, it prints a traceback for each task that was cancelled.
            for future in () if self.is_own else running:
                future.cancel()


def _has_failed(future: "futures.Future[Any]") -> bool:
    return future.cancelled() or future.exception() is not None


@contextmanager
def _sheltering_new_workers(is_wanted: bool) -> Iterator[None]:
    """Hold back Ctrl-C in the block. Workers that start in it inherit that, from their first line.

    A terminal sends the signal to all of them, but only this process is to act on it.
    """
    if not (is_wanted and hasattr(signal, "pthread_sigmask")):
        yield
        return
    resource_tracker.ensure_running()  # its start would let the signal through again
    before = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, before)


def _follow_parent(parent: int) -> None:
    """Make this worker end when its parent does, even if that is killed and cannot say so."""

    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(0.5)
        os.kill(os.getpid(), signal.SIGKILL)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    if os.name == "posix":  # elsewhere an orphan's parent does not change
        threading.Thread(target=watch, daemon=True).start()


class _Dismantled(Exception):
    """This carries an error's class, arguments and attributes from a worker."""

    def rebuilt(self) -> Exception:
        kind, arguments, attributes = self.args
        error: Exception = kind.__new__(kind)
        error.args = arguments
        vars(error).update(attributes)
        return error


def _keeping_errors(function: Callable[[Task], Outcome], task: Task) -> Outcome:
    """Run a task, and send an error in parts if pickling would not bring it back as it is.

    Pickle calls an error's class with its ``args``, which need not be what the class takes.
    """
    try:
        return function(task)
    except Exception as error:
        try:
            survives = str(copy.copy(error)) == str(error)
        except Exception:
            survives = False
        if survives:
            raise
        raise _Dismantled(type(error), error.args, vars(error)) from error


def local_cores() -> int:
    """Return the number of cores that this process may use, as in a batch job or a container."""
    import loky

    return int(loky.cpu_count())


@contextmanager
def local_workers(count: int) -> Iterator[Workers]:
    """Give a pool that lasts for the block, or this process alone if ``count`` is 1."""
    if count == 1:
        yield Workers()
        return
    import loky

    # Unlike multiprocessing, loky neither runs the user's script again nor forks its threads.
    options = {"initializer": _follow_parent, "initargs": (os.getpid(),)}
    pool = loky.ProcessPoolExecutor(count, env={"OPENBLAS_NUM_THREADS": "1"}, **options)
    try:
        yield Workers(pool, lambda: count, is_own=True)
    except BaseException:
        pool.shutdown(kill_workers=True)
        raise
    pool.shutdown()


def borrowed_workers(executor: Any, count: int | None) -> Workers:
    """Return the workers of the user's executor or Dask client, which stays open."""
    if isinstance(executor, futures.Executor):
        size = count or getattr(executor, "_max_workers", None) or local_cores()
        return Workers(executor, lambda: size)
    if not hasattr(executor, "get_executor"):
        raise InputError(
            "executor must be a concurrent.futures.Executor or a Dask Client, not "
            f"{type(executor).__name__}"
        )
    from distributed import KilledWorker

    # Not pure: a file may have changed since an earlier task with the same arguments.
    return Workers(
        executor.get_executor(pure=False),
        lambda: sum(executor.nthreads().values()),
        (KilledWorker,),
    )
