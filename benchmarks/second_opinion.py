"""How often `checks.free_bins_agreement` fails, for results that are right and that are wrong.

Simulation and data are both drawn in each trial. A result counts as off if a bin lies more than
four of its errors from the truth. The argument is the number of trials in each case.
"""

import sys
import warnings

import numpy as np
from common import table

import unsmear
from unsmear.checks import free_bins_agreement
from unsmear.studies.toys import CHARGED_JETS, SHAPES, SIMULATION, ToyCells

BINS = [30, 40, 50, 65, 85, 110, 150, 220, 400]
NARROW = np.linspace(30, 400, 38)
CHARGED = [10, 15, 20, 25, 30, 40, 50, 60, 80, 100, 150]
DETECTORS = {
    "Z+jet": ToyCells(SIMULATION, BINS, BINS),
    "Z+jet, 37 bins": ToyCells(SIMULATION, NARROW, NARROW),
    "charged jets": ToyCells(CHARGED_JETS, CHARGED, CHARGED, weight=lambda x: x**-3.0),
}
DATA = SHAPES | {
    "step of 12%": lambda x: 1 + 0.12 * (x > 85),
    "last bin up by half": lambda x: 1 + 0.5 * (x > 220),
}
FREE = unsmear.Likelihood(shape="data")
# Detector, data, estimator, method, simulated events, data events.
RIGHT = [
    ("Z+jet", "softer", "spline", "forward_fold", 3e4, 3e4),
    ("Z+jet", "softer", "spline", "forward_fold", 1e5, 1e8),
    ("Z+jet", "bump", "spline", "forward_fold", 1e8, 1e8),
    ("Z+jet, 37 bins", "harder", "spline", "forward_fold", 1e5, 1e5),
    ("Z+jet", "softer", "spline", FREE, 1e5, 1e6),
    ("charged jets", "softer", "spline", FREE, 2e6, 2e6),
    ("Z+jet", "same", "spline", "dagostini", 1e5, 1e5),
    ("Z+jet", "same", "histogram", unsmear.SVD(4), 1e7, 1e6),
]
WRONG = [
    ("Z+jet", "softer", "spline", "dagostini", 1e6, 1e6),
    ("Z+jet", "softer", "histogram", "likelihood", 1e6, 1e6),
    ("Z+jet", "step of 12%", "spline", unsmear.Likelihood(1e5, shape="data"), 1e6, 1e6),
    ("Z+jet", "last bin up by half", "spline", unsmear.SVD(2), 1e6, 1e5),
    ("charged jets", "same", "location_scale", "dagostini", 2e6, 2e6),
    ("charged jets", "same", "kernel", "forward_fold", 2e6, 2e6),
]


def trial(case, rng):
    """Return whether the result is off, and the check's p, which is NaN if it was not made."""
    detector, shape, estimator, method, simulated, measured = case
    response = unsmear.estimate(DETECTORS[detector].simulation(simulated, rng), estimator)
    truth, data = DETECTORS[detector].data(measured, rng, DATA[shape])
    is_linear = estimator in ("spline", "histogram")
    simulation = "auto" if is_linear else unsmear.Bootstrap(20)
    result = unsmear.unfold(data, response, method, simulation=simulation)
    off = (np.abs(result.unfolded.values - truth) > 4 * result.unfolded.errors).any()
    try:
        return off, free_bins_agreement(result).figures["p_value"]
    except unsmear.InputError:
        return off, np.nan


def row(case, trials):
    off, p = np.transpose([trial(case, np.random.default_rng(seed)) for seed in range(trials)])
    detector, shape, estimator, method, simulated, measured = case
    return {
        "Detector": detector,
        "Data": shape,
        "Analysis": f"{estimator}, {getattr(method, 'name', method)}",
        "Events": f"{simulated:.0e}; {measured:.0e}",
        "Off": f"{off.mean():.1%}",
        "Fails": f"{np.mean(p < 0.01):.1%}",
        "p < 0.1": f"{np.mean(p < 0.1):.0%}",
        "Off, yet passes": f"{np.mean((off > 0) & ~(p < 0.01)):.1%}",
        "Not made": f"{np.isnan(p).mean():.1%}",
    }


def main(trials="200"):
    warnings.simplefilter("ignore", unsmear.UnsmearWarning)
    table("Right results", [row(case, int(trials)) for case in RIGHT])
    table("Wrong results", [row(case, max(int(trials) // 10, 2)) for case in WRONG])


if __name__ == "__main__":
    main(*sys.argv[1:])
