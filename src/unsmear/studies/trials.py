"""The studies repeat their trials with the same numbers on any number of workers."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, TypeVar

import numpy as np

from unsmear.estimators.kde import Kernel, LocalKernel, LocalLinear
from unsmear.estimators.location_scale import LocationScale
from unsmear.estimators.resolution import ExponentialWindow
from unsmear.estimators.spline.estimator import Spline
from unsmear.exceptions import quietly
from unsmear.numerics.arrays import one_blas_thread
from unsmear.processing.executors import local_cores, local_workers
from unsmear.processing.job import ProgressReport
from unsmear.response.estimator import Estimator, Histogram
from unsmear.settings import require_count, require_seed

Outcome = TypeVar("Outcome")


def repeat(
    trial: Callable[[np.random.Generator], Outcome],
    count: int,
    seed: int,
    workers: int | None,
    progress: ProgressReport | None,
) -> Iterator[Outcome]:
    """Yield the trials' outcomes in order, so that sums over them round alike."""
    require_count(count, "the number of repetitions", 1, 100_000)
    require_seed(seed)
    workers = (
        min(local_cores(), count // 10 + 1)
        if workers is None
        else require_count(workers, "workers", 1, 10_000)
    )
    early: dict[int, Outcome] = {}
    done = 0
    with local_workers(min(workers, count)) as pool:
        for index, outcome in pool.run(partial(_run, trial, seed), range(count)):
            early[index] = outcome
            while done in early:
                yield early.pop(done)
                done += 1
                if progress:
                    progress(done, count)


def _run(trial: Callable[[np.random.Generator], Outcome], seed: int, index: int) -> Outcome:
    with one_blas_thread(), quietly():  # threads would change the rounding
        return trial(np.random.default_rng([seed, index]))


def paper_estimators(window_length: float, spectrum: Any = "smooth") -> dict[str, Estimator]:
    """Return the estimators as the paper sets them, and the spline, by name.

    The paper may assume the true ``spectrum`` within the bins. The spline always fits its own.
    """
    chosen = (
        Histogram(),
        Kernel("hdrcde", spectrum=spectrum),
        LocalLinear(spectrum=spectrum),
        LocalKernel("hdrcde", window=ExponentialWindow(1.0, window_length), spectrum=spectrum),
        LocationScale(spectrum=spectrum),
        Spline(),
    )
    return {estimator.name: estimator for estimator in chosen}
