"""Estimating, unfolding and starting up, each beside its peer where that can run here.

Arguments name the parts to run, if not all.
"""

import importlib.util
import os
import subprocess
import sys
import time
import warnings
from functools import partial

import numpy as np
from common import DATA, samples, seconds, side_by_side, table

import unsmear
from unsmear.roounfold import RooUnfoldResponse
from unsmear.studies.jet_model import JET_EDGES, JETS

SMOOTH = ("kernel", "local_linear", "local_kernel", "location_scale", "spline")


def estimating():
    rng = np.random.default_rng(0)
    cases = {
        "jets": (JETS.pairs(100_000, rng), JET_EDGES),
        "Drell-Yan": (unsmear.read(DATA / "dy_pairs.root")[:100_000], np.linspace(20, 400, 41)),
    }
    small, large = JETS.tally(100_000, rng), JETS.tally(10_000_000, rng)

    def against_numpy(name, pairs, edges):
        ours, peer = side_by_side(
            lambda: unsmear.estimate(unsmear.Tally(edges).fill(pairs), name),
            lambda: np.histogram2d(pairs.measured, pairs.truth, [edges, edges]),
        )
        return f"{ours * 1e3:.0f} ms, {ours / peer:.1f} × histogram2d"

    def growth(name):
        return np.divide(
            *side_by_side(
                lambda: unsmear.estimate(large, name), lambda: unsmear.estimate(small, name)
            )
        )

    rows = [
        {"Estimator": name}
        | {
            f"Fill and estimate, {sample}": against_numpy(name, *given)
            for sample, given in cases.items()
        }
        | {"Estimate, 1e7 over 1e5 events": f"{growth(name):.2f}"}
        for name in SMOOTH
    ]
    table("Estimating from 100,000 pairs, 40 × 40 bins", rows)


def varying():
    pairs = unsmear.read(samples("events/dy_cms_[0-9].root") or DATA / "dy_mc.root")
    tilt = np.nan_to_num(pairs.truth / 50, nan=1) ** 0.1
    nominal, *varied = (
        unsmear.Tally(np.linspace(20, 400, 41)).fill(
            unsmear.Pairs(pairs.truth, scale * pairs.measured, weight * pairs.weight)
        )
        for scale, weight in ((1, 1), (1, tilt), (1.02, 1))
    )
    rows = []
    for name in SMOOTH:
        response = unsmear.estimate(nominal, name)
        jobs = [
            partial(unsmear.estimate, nominal, name),
            *(partial(response.varied, tally) for tally in varied),
        ]
        whole, weights, scale = side_by_side(*jobs, repeats=15)
        rows.append(
            {
                "Estimator": name,
                "Of weights": f"{weights / whole:.2f}",
                "Of the energy scale": f"{scale / whole:.2f}",
            }
        )
    table(f"Estimating a variation over the nominal, with {len(pairs):,} Drell-Yan events", rows)


def spline_fits():
    """Print the median time of a fit. The best would hide the waits that a busy machine brings."""
    tally, times = JETS.tally(100_000, np.random.default_rng(0)), []
    for _ in range(21):
        start = time.perf_counter()
        unsmear.estimate(tally)
        times.append(time.perf_counter() - start)
    print(np.median(times))


def on_a_busy_machine():
    """A process spins on each core, while the same fits run with BLAS's default threads and with
    one.
    """
    default = {
        name: value for name, value in os.environ.items() if not name.endswith("_NUM_THREADS")
    }
    settings = default, default | {"OPENBLAS_NUM_THREADS": "1", "MKL_NUM_THREADS": "1"}
    spinning = [
        subprocess.Popen([sys.executable, "-c", "while True: pass"]) for _ in range(os.cpu_count())
    ]
    try:
        command = [sys.executable, __file__, "spline_fits"]
        times = [
            [float(subprocess.check_output(command, env=env)) for env in settings] for _ in range(3)
        ]
    finally:
        for process in spinning:
            process.kill()
            process.wait()
    many, one = np.median(times, axis=0)
    table(
        "A spline fit on a busy machine",
        [
            {
                "Time": f"{many * 1e3:.0f} ms",
                "Over the same with one BLAS thread": f"{many / one:.2f}",
            }
        ],
    )


def unfolding():
    rng, rows = np.random.default_rng(0), []

    def measure(bins, iterations, estimator="histogram", simulation=False):
        edges = np.linspace(400, 1000, bins + 1)
        response = unsmear.estimate(unsmear.Tally(edges).fill(JETS.pairs(100_000, rng)), estimator)
        data = unsmear.Tally(edges).fill(JETS.pairs(1_000_000, rng)).measured
        method = unsmear.DAgostini(iterations)
        # A second or more, to outlast a busy spell of the machine.
        repeats = 500 if bins * iterations < 2000 else 20
        taken = seconds(
            lambda: unsmear.unfold(data, response, method, simulation=simulation).covariance,
            repeats,
        )
        errors = f"data and simulation ({estimator})" if simulation else "data"
        rows.append(
            {
                "Bins": bins,
                "Iterations": iterations,
                "Errors": errors,
                "Time": f"{taken * 1e3:.2f} ms",
            }
        )
        return response, data

    for case in (
        (40, 30),
        (40, 5000),
        (200, 30),
        (40, 30, "histogram", True),
        (40, 30, "spline", True),
    ):
        measure(*case)
    response, data = measure(40, 4, "histogram", True)
    if importlib.util.find_spec("pyunfold"):
        rows.append(
            rows[-1]
            | {
                "Errors": "the same, by PyUnfold",
                "Time": f"{pyunfold_seconds(response, data) * 1e3:.2f} ms",
            }
        )
    table("D'Agostini", rows)


def pyunfold_seconds(response, data):
    from pyunfold import iterative_unfold

    given = {"data": data, "response": response.matrix, "efficiencies": response.efficiency}
    arguments = {name: each.values() for name, each in given.items()}
    arguments |= {f"{name}_err": np.sqrt(each.variances()) for name, each in given.items()}
    arguments |= {
        "prior": response.truth.values() / response.truth.values().sum(),
        "ts_stopping": 0,
        "max_iter": 4,
    }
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
    table(
        "The rest",
        [{"Work": name, "Time": f"{seconds(each, 3):.2f} s"} for name, each in work.items()],
    )


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    PARTS = {
        part.__name__: part
        for part in (estimating, varying, on_a_busy_machine, unfolding, the_rest)
    }
    for name in sys.argv[1:] or PARTS:
        (PARTS | {"spline_fits": spline_fits})[name]()
