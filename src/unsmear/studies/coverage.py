"""The coverage study counts how often one-sigma intervals hold the truth of the paper's jets."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from unsmear.estimators.estimate import ESTIMATORS, estimate
from unsmear.numerics.arrays import Bools, Floats
from unsmear.processing.job import ProgressReport
from unsmear.settings import choose, describe, require_count
from unsmear.studies.jet_model import JET_EDGES, JETS, jet_spectrum
from unsmear.studies.trials import repeat
from unsmear.unfolding.methods.dagostini import DAgostini
from unsmear.unfolding.uncertainties.sources import Bootstrap
from unsmear.unfolding.unfold import unfold

HARDER = {"same": 0.0, "harder_0.2": 0.2, "harder_1": 1.0}
"""The data's spectrum is the simulation's times pT to this power."""
_LINEAR = ("histogram", "spline")


def coverage(
    *,
    trials: int = 500,
    mc_events: int = 100_000,
    data_events: int = 1_000_000,
    iterations: int = 4,
    estimators: Sequence[str] = tuple(ESTIMATORS),
    bootstrap_trials: int = 100,
    replicas: int = 40,
    seed: int = 0,
    workers: int | None = None,
    progress: ProgressReport | None = None,
) -> dict[str, Any]:
    """Count how often D'Agostini's one-sigma intervals hold the truth of the paper's jets.

    Parameters
    ----------
    trials
        Each has a new simulation and new data, unfolded from the simulation's truth.
    mc_events, data_events
        In each trial.
    iterations
        D'Agostini's.
    estimators
        By name.
    bootstrap_trials, replicas
        The most trials for an estimator whose errors need a bootstrap, which is far slower, and the
        replicas of each.
    seed
        Of all random numbers. The results do not depend on the workers.
    workers
        Processes to use; by default the machine's cores.
    progress
        Called with the trials done and their total.
    """
    require_count(mc_events, "mc_events", 100, 10**9)
    require_count(data_events, "data_events", 100, 10**15)
    require_count(trials, "trials", 1, 100_000)
    names = list(dict.fromkeys(choose(name, ESTIMATORS, "estimator") for name in estimators))
    spectra = []
    for power in HARDER.values():
        nature = replace(JETS, spectrum=lambda x, power=power: jet_spectrum(x) * x**power)  # type: ignore[misc]
        truth = nature.truth() * data_events / nature.truth().sum()
        spectra.append((truth, nature.matrix() @ truth))

    counts = {name: trials if name in _LINEAR else min(trials, bootstrap_trials) for name in names}
    found, before = {}, 0
    for name, count in counts.items():
        simulation = "linear" if name in _LINEAR else Bootstrap(replicas)
        trial = partial(_trial, mc_events, name, DAgostini(iterations), simulation, spectra)
        report = progress and partial(_report, progress, before, sum(counts.values()))
        covered = np.mean(list(repeat(trial, count, seed, workers, report)), axis=0)
        before += count
        found[name] = {
            "trials": count,
            "spectra": {
                key: {
                    "mean": total.mean(),
                    "bins": total,
                    "mean_with_data_errors_only": data_only.mean(),
                }
                for key, (total, data_only) in zip(HARDER, covered, strict=True)
            },
        }
    settings = {
        "mc_events": mc_events,
        "data_events": data_events,
        "iterations": iterations,
        "replicas": replicas,
        "seed": seed,
    }
    return dict(describe({"settings": settings, "edges": JET_EDGES, "estimators": found}))


def _report(progress: ProgressReport, before: int, total: int, done: int, _: int) -> None:
    progress(before + done, total)


def _trial(
    mc_events: int,
    estimator: str,
    method: DAgostini,
    simulation: Bootstrap | str,
    spectra: Sequence[tuple[Floats, Floats]],
    rng: np.random.Generator,
) -> Bools:
    """Say whether the truth was covered, as [spectrum, all errors or the data's only, bin]."""
    response, covered = estimate(JETS.tally(mc_events, rng), estimator), []
    for truth, expected in spectra:
        result = unfold(rng.poisson(expected), response, method, simulation=simulation)
        variances = [
            result.unfolded.covariance.diagonal(),
            result.unfolded.sources["data"].diagonal(),
        ]
        covered.append((result.unfolded.values - truth) ** 2 <= np.array(variances))
    return np.array(covered)
