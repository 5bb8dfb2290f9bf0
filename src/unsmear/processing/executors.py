"""Running tasks in this process, in a local pool, on an executor or on a Dask cluster."""

import copy
import itertools
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent import futures
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, TypeVar

from unsmear.exceptions import InputError, UnsmearError

Task = TypeVar("Task")
Outcome = TypeVar("Outcome")

BACKLOG = 8
"""Tasks queued beyond two for each worker, which also tells an adaptive cluster to grow."""


@dataclass(frozen=True)
class Workers:
    """Somewhere to run tasks: an executor, or else this process."""

    executor: futures.Executor | None = None
    count: Callable[[], int] = lambda: 1
    """How many tasks can run at once, asked afresh because a cluster grows and shrinks."""
    lost: tuple[type[BaseException], ...] = ()
    """Further errors by which the executor says that it lost a task."""

    def run(
        self, function: Callable[[Task], Outcome], tasks: Iterable[Task]
    ) -> Generator[tuple[Task, Outcome], None, None]:
        """Each task with its outcome, as they finish. Few are under way at once, which bounds
        memory.
        """
        if self.executor is None:
            yield from ((task, function(task)) for task in tasks)
            return
        waiting = iter(tasks)
        running: dict[futures.Future[Outcome], Task] = {}
        stopped: tuple[type[BaseException], ...] = (
            futures.BrokenExecutor,
            futures.CancelledError,
            *self.lost,
        )
        try:
            while True:
                for task in itertools.islice(
                    waiting, max(2 * self.count() + BACKLOG - len(running), 0)
                ):
                    running[self.executor.submit(_keeping_errors, function, task)] = task
                if not running:
                    return
                for future in futures.wait(running, return_when=futures.FIRST_COMPLETED).done:
                    task = running.pop(future)
                    yield task, future.result()
        except _Dismantled as parts:
            raise parts.rebuilt() from parts.__cause__
        except stopped as error:
            raise UnsmearError(
                f"the workers stopped ({type(error).__name__}) before the job was done; "
                "if they ran out of memory, use fewer of them or a smaller chunk_size"
            ) from error
        finally:
            for future in running:
                future.cancel()


class _Dismantled(Exception):
    """An error's class, arguments and attributes."""

    def rebuilt(self) -> Exception:
        kind, arguments, attributes = self.args
        error: Exception = kind.__new__(kind)
        error.args = arguments
        vars(error).update(attributes)
        return error


def _keeping_errors(function: Callable[[Task], Outcome], task: Task) -> Outcome:
    """Pickle calls an error's class with its ``args``. Where that is not what the class takes, it
    goes in parts.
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
    """The cores that this process may use, which in a batch job or container are not all there
    are.
    """
    import loky

    return int(loky.cpu_count())


@contextmanager
def local_workers(count: int) -> Iterator[Workers]:
    """A pool that lasts for the block, or this process alone if ``count`` is 1."""
    if count == 1:
        yield Workers()
        return
    import loky

    # Unlike multiprocessing, loky neither runs the user's script again nor forks its threads.
    pool = loky.ProcessPoolExecutor(count, env={"OPENBLAS_NUM_THREADS": "1"})
    try:
        yield Workers(pool, lambda: count)
    except BaseException:
        pool.shutdown(kill_workers=True)
        raise
    pool.shutdown()


def borrowed_workers(executor: Any, count: int | None) -> Workers:
    """The user's executor or Dask client, which stays open."""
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
