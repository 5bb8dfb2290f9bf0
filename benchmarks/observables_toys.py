"""The correlations between observables, and their common χ², against repeated experiments.

    python benchmarks/observables_toys.py [TRIALS [MEASURED_BINS_IN_A_TRUTH_BIN]]

Data and simulation are both drawn anew in each trial. The scatter from each is found with the other
held fixed. Misses are in sigmas of Fisher's z, so their rms should be 1.
"""

import sys
import warnings
from functools import partial
from pathlib import Path

import numpy as np

import unsmear

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
import observables_toy as toy

EVENTS, NAMES = 50_000, ("pt", "ht", "y")
CASES = {
    "counted, likelihood": ("histogram", unsmear.Likelihood()),
    "counted, D'Agostini": ("histogram", unsmear.DAgostini()),
    "spline, free bins": ("spline", unsmear.Likelihood(shape="data")),
    "spline, ForwardFold": ("spline", unsmear.ForwardFold()),
}


def correlation(covariance):
    errors = np.sqrt(covariance.diagonal())
    return covariance / np.outer(errors, errors)


def compare(stated, values):
    """Return the largest correlation between observables, and the misses in sigmas, as text."""
    observable = np.repeat(np.arange(len(NAMES)), [len(toy.BINS[name]) - 1 for name in NAMES])
    between = observable[:, None] < observable
    ours, found = (
        correlation(each)[between] for each in (np.mean(stated, 0), np.cov(values, rowvar=False))
    )
    pulls = (np.arctanh(found) - np.arctanh(ours)) * np.sqrt(len(values) - 3)
    return f"{ours.max():7.2f}{np.sqrt(np.mean(pulls**2)):6.2f}{np.abs(pulls).max():6.1f}"


def main(trials=120, split=1):
    drawn = partial(toy.tallies, names=NAMES, subdivisions=None, split=split)
    large = drawn(0, 100 * EVENTS).scaled(0.01)
    truth = {name: tally.truth.values() for name, tally in large.items()}
    fixed_data = drawn(1, EVENTS)
    fixed_simulation = drawn(2, EVENTS)
    fixed = {name: unsmear.estimate(fixed_simulation, name) for name in ("histogram", "spline")}
    rows = {case: [] for case in CASES}
    for trial in range(trials):
        data, simulation = (drawn([trial, each], EVENTS) for each in (3, 4))
        responses = {name: unsmear.estimate(simulation, name) for name in fixed}
        for case, (estimator, method) in CASES.items():
            of_data = unsmear.unfold(data, fixed[estimator], method).joint
            of_simulation = unsmear.unfold(fixed_data, responses[estimator], method).joint
            chi2 = unsmear.unfold(data, responses[estimator], method).chi2(truth)
            rows[case].append(
                (
                    of_data.matrices["data"],
                    of_data.values,
                    of_simulation.matrices["simulation"],
                    of_simulation.values,
                    *chi2,
                )
            )
    print(
        f"{'':22}{'data: max, rms, worst':>19}{'simulation':>17}{'χ²':>9}{'ndf':>6}{'p < 0.05':>10}"
    )
    for case, found in rows.items():
        *parts, chi2, ndf, p_value = map(np.array, zip(*found, strict=True))
        agreement = compare(*parts[:2]) + compare(*parts[2:])
        test = f"{chi2.mean():9.1f}{ndf.mean():6.1f}{np.mean(p_value < 0.05):10.1%}"
        print(f"{case:22}{agreement}{test}")


if __name__ == "__main__":
    warnings.simplefilter("ignore", unsmear.UnsmearWarning)
    main(*map(int, sys.argv[1:]))
