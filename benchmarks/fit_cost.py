"""The time and the memory of unfolding at the LHC's size.

Run ``python benchmarks/fit_cost.py``, or name some of its jobs. Each runs in a process of its own,
and its memory is that process's peak, inputs and Python included. Rabbit is compared if
RABBIT_PYTHON names a Python that has ``rabbit-fit`` and ``tf-keras``; it takes minutes.
"""

import os
import resource
import subprocess
import sys
import tempfile
import warnings
from functools import partial
from pathlib import Path

import numpy as np
from common import table
from likelihood import cpu_seconds, exact, histogram, matrix

import unsmear


def peak():
    return f"{resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e3:.0f}"


def pairs(events, rng, lowest=25):
    """Draw a spectrum that falls as the third power, with a resolution of its root."""
    truth = lowest / np.sqrt(rng.random(events))
    return unsmear.Pairs(truth, rng.normal(truth, np.sqrt(truth)))


def many_bins():
    rng = np.random.default_rng(0)
    tally = unsmear.Tally(np.geomspace(30, 200, 2001)).fill(pairs(1_000_000, rng))
    response, data = unsmear.estimate(tally, "histogram"), pairs(1_000_000, rng)
    _, seconds = cpu_seconds(lambda: unsmear.unfold(data, response))
    table("The default unfold in 2,000 bins", [{"CPU s": f"{seconds:.0f}", "Peak MB": peak()}])


def model(bins, count):
    """Return the arguments of `unfold`: twice as many measured bins, a background, variations."""
    rng, truth = np.random.default_rng(0), np.geomspace(2e4, 500, bins)
    nominal, background = matrix(bins, 2 * bins), np.geomspace(500, 50, 2 * bins)
    variations = {}
    for k in range(count):
        tilt = 0.01 * np.cos(np.pi * k * np.linspace(0, 1, 2 * bins))[:, None]
        scale, resolution = rng.normal(0, 0.02, 2)
        variations[f"variation_{k}"] = tuple(
            exact(
                matrix(bins, 2 * bins, side * scale, 1 + side * resolution) * (1 + side * tilt),
                truth,
            )
            for side in (1, -0.8)
        )
    top = unsmear.Background(histogram(background, 0.5 * background), 0.1, follows_luminosity=True)
    return {
        "data": rng.poisson(1.1 * nominal @ truth + background),
        "response": exact(nominal, truth),
        "method": "likelihood",
        "backgrounds": {"top": top},
        "variations": variations,
        "luminosity_uncertainty": 0.02,
    }


def over_the_fit(case, arguments):
    unsmear.unfold(**arguments)
    result, fit = cpu_seconds(lambda: unsmear.unfold(**arguments))
    (lower, upper), limits = cpu_seconds(result.intervals)
    return {
        "Case": case,
        "Fit, CPU s": f"{fit:.2f}",
        "Intervals, CPU s": f"{limits:.2f}",
        "Ratio": f"{limits / fit:.1f}",
        "Limits not found": np.isnan([lower.values(), upper.values()]).sum(),
    }


def intervals():
    rng, edges = np.random.default_rng(0), [25, 32, 40, 55, 70, 120, 200]
    simulation, data, other = (
        unsmear.Tally(edges[::2], edges).fill(pairs(events, rng, 15))
        for events in (20_000, 20_000, 500)
    )
    degenerate = {
        "data": data,
        "response": unsmear.estimate(simulation, "histogram"),
        "method": "likelihood",
        "backgrounds": {"w": unsmear.Background(other, free=True)},
    }
    rows = [
        over_the_fit("200 bins", model(200, 0)),
        over_the_fit("200 bins, 20 variations", model(200, 20)),
        over_the_fit("3 bins, a free background of the signal's shape", degenerate),
    ]
    table("All profile intervals", rows)


def rabbit():
    arguments = model(120, 300)
    result, _ = cpu_seconds(lambda: unsmear.unfold(**arguments))
    memory = peak()
    ours = np.median([cpu_seconds(lambda: unsmear.unfold(**arguments))[1] for _ in range(5)])
    row = {"unsmear, CPU s": f"{ours:.2f}", "Peak MB": memory}
    if python := os.environ.get("RABBIT_PYTHON"):
        theirs, factors = with_rabbit(python, result)
        values = factors * result.response.truth.values()
        pulls = (values - result.spectrum.values()) / result.unfolded.errors
        row |= {
            "Rabbit, CPU s": f"{theirs:.0f}",
            "Ratio": f"{theirs / ours:.0f}",
            "Largest difference, in sigma": f"{np.abs(pulls).max():.2f}",
        }
    else:
        print("Rabbit is skipped: set RABBIT_PYTHON")
    table("Likelihood with 120 bins and 300 variations of two sides", [row])


def with_rabbit(python, result):
    """Return the CPU time of Rabbit's fit of the same model, and its factors on the truth."""
    model = result.model
    with tempfile.TemporaryDirectory() as folder:
        np.savez(
            Path(folder) / "model.npz",
            data=model.observed.values,
            signal=model.detector.counts.migration.values,
            background=model.backgrounds["top"].spectrum,
            varied=[
                [side.detector.counts.migration.values for side in sides]
                for sides in model.variations.values()
            ],
        )
        script = Path(__file__).with_name("fit_cost_rabbit.py")
        subprocess.run([python, script, folder], check=True, stdout=subprocess.DEVNULL)
        with np.load(Path(folder) / "fit.npz") as fit:
            return float(fit["seconds"]), fit["factors"]


def many_variations(count=1000):
    """Take a spline response with its variations through the fit and the file."""
    rng = np.random.default_rng(0)
    drawn, data = pairs(100_000, rng, 15), pairs(100_000, rng, 15)
    tally, phase = None, np.log(drawn.truth) / 3
    for start in range(0, len(drawn), 10_000):  # as a job fills it, chunk by chunk
        rows = slice(start, start + 10_000)
        members = [1 + 0.003 * np.sin(phase[rows] * (1 + k % 7) + k) for k in range(count)]
        chunk = unsmear.Pairs(
            drawn.truth[rows], drawn.measured[rows], variations={"pdf": unsmear.Hessian(members)}
        )
        tally = (tally or unsmear.Tally(np.geomspace(25, 200, 13))).fill(chunk)
    rows = []

    def step(name, work):
        found, seconds = cpu_seconds(work)
        rows.append({"Step": name, "CPU s": f"{seconds:.0f}", "Peak MB so far": peak()})
        return found

    response = step("estimate", partial(unsmear.estimate, tally))
    result = step("ForwardFold", partial(unsmear.unfold, data, response, "forward_fold"))
    with tempfile.TemporaryDirectory() as folder:
        step("save", partial(unsmear.save, Path(folder) / "result.root", result))
        del tally, response, result  # another job would load it
        step("load", lambda: unsmear.load(Path(folder) / "result.root"))
    table(f"{count:,} variations of a spline response in 12 bins", rows)


JOBS = {job.__name__: job for job in (many_bins, intervals, rabbit, many_variations)}

if __name__ == "__main__":
    warnings.simplefilter("ignore", unsmear.UnsmearWarning)
    if len(sys.argv) == 2:
        JOBS[sys.argv[1]]()
    else:
        for name in sys.argv[1:] or JOBS:
            subprocess.run([sys.executable, __file__, name], check=True)
