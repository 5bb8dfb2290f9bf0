"""The simulation's error over the spread of independent simulations, with scale factors that vary
event by event.

Arguments: the estimators.
"""

import sys
import warnings

import numpy as np
from common import table

import unsmear
from unsmear import Pairs, Tally
from unsmear.studies.toys import BINNINGS, SIMULATION, pseudo_data

BINS, EVENTS = BINNINGS["7 bins"][:-1], 30_000
METHODS = {"DAgostini()": unsmear.DAgostini(), "LeastSquares()": unsmear.LeastSquares()}
TRIALS = {"histogram": 1500, "spline": 400}
BOOTSTRAPS = {"histogram": (20, 100), "spline": (10, 40)}  # simulations, and replicas of each


def simulation(rng):
    """The efficiency exceeds 1 at high pT, and the factors spread by 30%."""
    pairs = SIMULATION.pairs(rng.poisson(EVENTS), rng)
    weight = rng.lognormal(0, 0.3, len(pairs))
    factor = rng.uniform(0.5, 1.5, len(pairs)) * (1.7 - 20 / (pairs.truth + 15))
    return Tally(BINS).fill(
        Pairs(pairs.truth, pairs.measured, weight, measured_weight=weight * factor)
    )


def compare(estimator, trials):
    rng = np.random.default_rng(0)
    data = pseudo_data(SIMULATION, BINS, 1e7)[1](rng)
    values, linear, bootstrap = ({name: [] for name in METHODS} for _ in range(3))
    bootstrapped, replicas = BOOTSTRAPS[estimator]
    for trial in range(trials):
        response = unsmear.estimate(simulation(rng), estimator)
        for name, method in METHODS.items():
            result = unsmear.unfold(data, response, method)
            values[name].append(result.unfolded.values)
            linear[name].append(result.unfolded.sources["simulation"].diagonal())
            if trial < bootstrapped:
                again = unsmear.unfold(
                    data, response, method, simulation=unsmear.Bootstrap(replicas, trial)
                )
                bootstrap[name].append(again.unfolded.sources["simulation"].diagonal())
    for name in METHODS:
        for way, claimed, drawn in (
            ("linear", linear, np.inf),
            ("bootstrap", bootstrap, bootstrapped * replicas),
        ):
            ratios = np.sqrt(np.mean(claimed[name], axis=0) / np.var(values[name], axis=0, ddof=1))
            yield {
                "Estimator": estimator,
                "Simulations": trials,
                "Method": name,
                "Propagation": way,
                "Mean": f"{ratios.mean():.3f}",
                "Bins": f"{ratios.min():.2f} to {ratios.max():.2f}",
                "A bin's own error": f"{np.sqrt(0.5 / trials + 0.5 / drawn):.3f}",
            }


def main(*estimators):
    warnings.simplefilter("ignore", unsmear.UnsmearWarning)
    rows = [
        row
        for estimator in estimators or BOOTSTRAPS
        for row in compare(estimator, TRIALS[estimator])
    ]
    table("Claimed error over the spread of the simulations", rows)


if __name__ == "__main__":
    main(*sys.argv[1:])
