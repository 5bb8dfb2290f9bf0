"""Estimating, unfolding and starting up, each beside its peer where that can run here."""

import importlib.util
import subprocess
import sys
import warnings

import numpy as np
from common import DATA, seconds, side_by_side, table

import unsmear
from unsmear.roounfold import RooUnfoldResponse
from unsmear.studies.jet_model import JET_EDGES, JETS

SMOOTH = ("kernel", "local_linear", "local_kernel", "location_scale", "spline")


def estimating():
    rng = np.random.default_rng(0)
    samples = {
        "jets": (JETS.pairs(100_000, rng), JET_EDGES),
        "Drell-Yan": (unsmear.read(DATA / "dy_pairs.root")[:100_000], np.linspace(20, 400, 41)),
    }
    small, large = JETS.tally(100_000, rng), JETS.tally(10_000_000, rng)

    def against_numpy(name, pairs, edges):
        ours, peer = side_by_side(
            lambda: unsmear.estimate(unsmear.Tally(edges).fill(pairs), name),
            lambda: np.histogram2d(pairs.measured, pairs.truth, [edges, edges]),
        )
        return f"{ours * 1e3:.0f} ms, {ours / peer:.0f} × histogram2d"

    def growth(name):
        return np.divide(*side_by_side(lambda: unsmear.estimate(large, name), lambda: unsmear.estimate(small, name)))

    rows = [
        {"Estimator": name}
        | {f"Fill and estimate, {sample}": against_numpy(name, *given) for sample, given in samples.items()}
        | {"Estimate, 1e7 over 1e5 events": f"{growth(name):.2f}"}
        for name in SMOOTH
    ]
    table("Estimating from 100,000 pairs, 40 × 40 bins", rows)


def unfolding():
    rng, rows = np.random.default_rng(0), []

    def time(bins, iterations, estimator="histogram", simulation=False):
        edges = np.linspace(400, 1000, bins + 1)
        response = unsmear.estimate(unsmear.Tally(edges).fill(JETS.pairs(100_000, rng)), estimator)
        data = unsmear.Tally(edges).fill(JETS.pairs(1_000_000, rng)).measured
        method = unsmear.DAgostini(iterations)
        repeats = 500 if bins * iterations < 2000 else 20  # a second or more, to outlast a busy spell of the machine
        taken = seconds(lambda: unsmear.unfold(data, response, method, simulation=simulation).covariance, repeats)
        errors = f"data and simulation ({estimator})" if simulation else "data"
        rows.append({"Bins": bins, "Iterations": iterations, "Errors": errors, "Time": f"{taken * 1e3:.2f} ms"})
        return response, data

    for case in ((40, 30), (40, 5000), (200, 30), (40, 30, "histogram", True), (40, 30, "spline", True)):
        time(*case)
    response, data = time(40, 4, "histogram", True)
    if importlib.util.find_spec("pyunfold"):
        rows.append(
            rows[-1] | {"Errors": "the same, by PyUnfold", "Time": f"{pyunfold_seconds(response, data) * 1e3:.2f} ms"}
        )
    table("D'Agostini", rows)


def pyunfold_seconds(response, data):
    from pyunfold import iterative_unfold

    given = {"data": data, "response": response.matrix, "efficiencies": response.efficiency}
    arguments = {name: each.values() for name, each in given.items()}
    arguments |= {f"{name}_err": np.sqrt(each.variances()) for name, each in given.items()}
    arguments |= {"prior": response.truth.values() / response.truth.values().sum(), "ts_stopping": 0, "max_iter": 4}
    ours = unsmear.unfold(data, response).spectrum.values()
    np.testing.assert_allclose(iterative_unfold(**arguments)["unfolded"], ours)
    return seconds(lambda: iterative_unfold(**arguments))


def the_rest():
    pairs = JETS.pairs(1_000_000, np.random.default_rng(0))
    events = list(zip(pairs.measured.tolist(), pairs.truth.tolist(), strict=True))

    def fill():
        response = RooUnfoldResponse(40, 400, 1000)
        for measured, truth in events:
            response.Fill(measured, truth)
        response.Mresponse()

    def python(*arguments):
        return lambda: subprocess.run([sys.executable, *arguments], check=True, capture_output=True)

    work = {
        "A million scalar `Fill` calls": fill,
        "`import unsmear`": python("-c", "import unsmear"),
        "`unsmear --help`": python("-m", "unsmear", "--help"),
    }
    table("The rest", [{"Work": name, "Time": f"{seconds(each, 3):.2f} s"} for name, each in work.items()])


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    estimating()
    unfolding()
    the_rest()
