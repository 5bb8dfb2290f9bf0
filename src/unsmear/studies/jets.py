"""The jet study repeats sections 4 and 5 of the paper on simulated inclusive jets."""

from functools import partial
from typing import Any, NamedTuple

import numpy as np

from unsmear.estimators.estimate import estimate
from unsmear.numerics.arrays import Floats
from unsmear.processing.job import ProgressReport
from unsmear.response.response import Response
from unsmear.settings import describe, require_count
from unsmear.studies.jet_model import JET_EDGES, JETS, jet_spectrum
from unsmear.studies.trials import paper_estimators, repeat
from unsmear.unfolding.method import Method
from unsmear.unfolding.methods.dagostini import DAgostini
from unsmear.unfolding.methods.tikhonov import Tikhonov
from unsmear.unfolding.unfold import unfold

ESTIMATORS = paper_estimators(400.0, jet_spectrum)
METHODS: dict[str, Method] = {
    **{f"tikhonov_{delta:g}": Tikhonov(delta) for delta in (1e-9, 1e-10, 0.0)},
    **{f"dagostini_{count}": DAgostini(count, "flat") for count in (5, 30, 5000)},
}


class _Trial(NamedTuple):
    matrices: Floats
    conditions: Floats
    solutions: Floats
    """The solutions are indexed [estimator, method, bin]."""


def jets(
    *,
    repetitions: int = 1000,
    mc_events: int = 100_000,
    data_events: int = 100_000_000,
    seed: int = 0,
    workers: int | None = None,
    progress: ProgressReport | None = None,
) -> dict[str, Any]:
    """Repeat the paper's jet study, and return each estimator's matrix and unfolded spectra.

    Parameters
    ----------
    repetitions
        Each has a new simulation and new data.
    mc_events, data_events
        The paper's text has 1e6 data events, but its figures, and its values of delta, fit 1e8.
    seed
        Of all random numbers. The results do not depend on the workers.
    workers
        Processes to use; by default the machine's cores.
    progress
        Called with the trials done and their total.

    References
    ----------
    Zhu, Marini, Kuusela and Wasserman, Response Matrix Estimation in Unfolding Differential Cross
    Sections, sections 4 and 5.
    """
    require_count(mc_events, "mc_events", 100, 10**9)
    require_count(data_events, "data_events", 100, 10**15)
    matrix, truth = JETS.matrix(), JETS.truth()
    truth *= data_events / truth.sum()

    first, conditions, solutions = None, [], []
    errors = np.zeros((len(ESTIMATORS) + 1, *matrix.shape))
    run_trial = partial(_trial, mc_events, matrix, truth)
    for trial in repeat(run_trial, repetitions, seed, workers, progress):
        first = first or trial
        errors += np.abs(trial.matrices - matrix) / repetitions
        conditions.append(trial.conditions)
        solutions.append(trial.solutions)
    assert first is not None
    squared_bias, variance = (np.mean(solutions, axis=0) - truth) ** 2, np.var(solutions, axis=0)

    estimators = {
        name: {
            "matrix": first.matrices[e],
            "mae": errors[e],
            "mean_mae": errors[e].mean(),
            "median_condition_number": np.median(conditions, axis=0)[e],
            "unfolded": {
                method: {
                    "solution": first.solutions[e, m],
                    "mse": squared_bias[e, m] + variance[e, m],
                    "squared_bias": squared_bias[e, m],
                    "variance": variance[e, m],
                }
                for m, method in enumerate(METHODS)
            },
        }
        for e, name in enumerate([*ESTIMATORS, "true"])
    }
    settings = {
        "repetitions": repetitions,
        "mc_events": mc_events,
        "data_events": data_events,
        "seed": seed,
    }
    return dict(
        describe(
            {"settings": settings, "edges": JET_EDGES, "truth": truth, "estimators": estimators}
        )
    )


def _trial(mc_events: int, matrix: Floats, truth: Floats, rng: np.random.Generator) -> _Trial:
    tally, expected = JETS.tally(mc_events, rng), matrix @ truth
    data = rng.poisson(expected)
    responses = [estimate(tally, estimator) for estimator in ESTIMATORS.values()]
    responses.append(Response.from_matrix(matrix, truth, JET_EDGES))
    # The paper whitens with the true expectation here.
    solutions = [
        [
            unfold(data, response, method, errors=False, covariance=expected).unfolded.values
            for method in METHODS.values()
        ]
        for response in responses
    ]
    matrices = np.array([response.detector.matrix for response in responses])
    return _Trial(
        matrices,
        np.array([response.condition_number for response in responses]),
        np.array(solutions),
    )
