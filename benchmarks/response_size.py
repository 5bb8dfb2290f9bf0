"""The smooth response against counting, from ten thousand to a billion simulated events.

The fine cells are drawn directly; "events" confirms that once with events drawn one by one.
"""

import argparse
import time
import warnings
from typing import NamedTuple

import hist
import numpy as np
from common import samples, table

import unsmear
from unsmear import Tally
from unsmear.studies.toys import (
    CHARGED_JETS,
    HARD_KERNELS,
    SHAPES,
    SIMULATION,
    ToyCells,
    pseudo_data,
    reshaped,
)

Z_JET_BINS = np.array([30, 40, 50, 65, 85, 110, 150, 220, 400.0])
CHARGED_BINS = np.array([10, 15, 20, 25, 30, 40, 50, 60, 80, 100, 150.0])
MOST_DATA = 1e11
FITS = [(method, factor) for factor in (1, 1000) for method in ("forward_fold", "likelihood")]
ALARMS = "converge", "does not describe", "peak or a step", "describes the data"


def halved(bins):
    return np.sort(np.r_[bins, (bins[1:] + bins[:-1]) / 2])


def case(name):
    """Return a toy's cells, with two measured bins in each truth bin, and its data's shape."""
    if name == "Z+jet":
        return ToyCells(SIMULATION, Z_JET_BINS, halved(Z_JET_BINS)), SHAPES["softer"]
    if name == "charged jets":
        cells = ToyCells(CHARGED_JETS, CHARGED_BINS, halved(CHARGED_BINS), lambda x: x**-3.0)
        return cells, SHAPES["softer"]
    toy = HARD_KERNELS[name]
    bins = np.array(toy.edges[::5])
    return ToyCells(toy, bins, halved(bins)), lambda x: np.exp(-x / np.ptp(bins))


def as_histograms(tally):
    """Return the tally of histograms with six bins in a truth bin, three in a measured one."""
    cells, axes, places = tally.cells, [], []
    for grid, cell, step in (
        (cells.measured_grid, cells.measured, cells.measured_grid.subdivisions // 3),
        (cells.truth_grid, cells.truth, cells.truth_grid.subdivisions // 6),
    ):
        fine, bins = grid.edges[0], np.array(grid.binning.axes[0].edges)
        first, last = np.searchsorted(fine, bins[[0, -1]])
        outer = np.r_[np.arange(first, first - 61, -2), np.arange(last, last + 61, 2)]
        outer = outer[fine[outer] > 0] if bins[0] > 0 else outer
        kept = np.union1d(np.arange(first, last, step), outer)
        axes.append(hist.axis.Variable(fine[kept]))
        places.append(np.where(cell == grid.absent, -1, np.searchsorted(kept, cell - 1, "right")))

    def filled(*levels):
        histogram = hist.Hist(*(axes[level] for level in levels), storage="weight")
        present = np.all([places[level] >= 0 for level in levels], axis=0)
        where, view = tuple(places[level][present] for level in levels), histogram.view(flow=True)
        np.add.at(view.value, where, cells.sums.values[present])
        np.add.at(view.variance, where, cells.sums.variances[present])
        return histogram

    bins = {"bins": cells.truth_grid.binning, "measured_bins": cells.measured_grid.binning}
    return Tally.from_histograms(filled(0, 1), filled(1), filled(0), **bins)


def watched(work, *arguments):
    """Return what some work gives, and whether it raised a warning that would be false here."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        found = work(*arguments)
    said = [str(each.message) for each in caught]
    return found, [alarm for alarm in ALARMS if any(alarm in each for each in said)]


class Trial(NamedTuple):
    """A trial's pulls and relative errors are [fit, bin], for the four `FITS`."""

    distances: np.ndarray  # of the smooth matrix and of the counted one from the truth, squared
    pulls: np.ndarray
    errors: np.ndarray
    warned: list


def trial(cells, shape, events, source, rng):
    tally = cells.simulation(events, rng)
    given = as_histograms(tally) if source == "histograms" else tally
    response, alarms = watched(unsmear.estimate, given)
    matrices = np.array([response.matrix.values(), tally.counts.matrix])
    pulls, errors, warned = [], [], []
    for method, factor in FITS:
        # `Likelihood` takes the spectrum within the bins from the simulation.
        own = shape if method == "forward_fold" else np.ones_like
        truth, data = cells.data(min(factor * events, MOST_DATA), rng, own)
        result, more = watched(unsmear.unfold, data, response, method)
        values, error = result.spectrum.values(), np.sqrt(result.spectrum.variances())
        pulls.append((values - truth) / error)
        errors.append(error / truth)
        warned.append(bool(alarms + more))
    return Trial(((matrices - cells.matrix) ** 2).sum((1, 2)), pulls, errors, warned)


def summary(by_size):
    """Return the figures of some trials, which are given as [size, trial]."""
    distances, pulls, errors, warned = (
        np.array([[each[field] for each in trials] for trials in by_size]) for field in range(4)
    )
    covered = np.mean(np.abs(pulls) < 1.96, axis=(0, 1))
    row = {
        f"{method}, {factor} ×": f"{own.mean():.0%}, {own.min():.0%}"
        for (method, factor), own in zip(FITS, covered, strict=True)
    }
    row["Matrix"] = f"{np.sqrt(np.divide(*distances.mean(1).T)).max():.2f}"
    typical = np.median(errors, axis=1)
    row["Growth"] = f"{np.max(typical[1:] / typical[:-1]):.2f}" if len(by_size) > 1 else ""
    return row | {"RMS pull": f"{np.sqrt(np.mean(pulls**2)):.2f}", "Warned": f"{warned.mean():.1%}"}


def coverage(arguments):
    print("Each fit, with so many times the simulation's events, has the mean and the lowest bin's")
    print("coverage of 95% intervals. Matrix is its error over counting's, and Growth the factor")
    print("on a bin's error from one size to the next; of several sizes, both are the largest.")
    for name in arguments.cases:
        (cells, shape), rows = case(name), []
        for source in arguments.sources:
            by_size = []
            for size in arguments.sizes:
                rng = np.random.default_rng([arguments.seed, int(size), source == "events"])
                trials = [trial(cells, shape, size, source, rng) for _ in range(arguments.trials)]
                by_size.append(trials)
                rows.append({"From": source, "Events": f"{size:.0e}"} | summary([trials]))
            rows.append({"From": source, "Events": "all"} | summary(by_size))
        table(f"{name}, {arguments.trials} trials of each size", rows)


def events(arguments):
    """Confirm the largest size that is practical with events that are drawn one by one."""
    rng, rows = np.random.default_rng(arguments.seed), []
    truth, draw = pseudo_data(reshaped(SIMULATION, SHAPES["softer"]), Z_JET_BINS, 3e7)
    for _ in range(2):
        tally = Tally(Z_JET_BINS)
        for _ in range(30):
            tally.fill(SIMULATION.pairs(1_000_000, rng))
        response, alarms = watched(unsmear.estimate, tally)
        result, more = watched(unsmear.unfold, draw(rng), response, "forward_fold")
        errors = np.sqrt(result.spectrum.variances())
        pulls = (result.spectrum.values() - truth) / errors
        first = f"{errors[0] / truth[0]:.2%}"
        rows.append({"First bin's error": first, "Pulls": pulls.round(1), "Warned": alarms + more})
    table("Z+jet, 3e7 events drawn one by one", rows)


REAL_BINS = {
    "alice_charged_jets": [10, 15, 20, 25, 30, 40, 50, 60, 70, 80, 100, 120, 150, 200],
    "cms_lund_plane_herwig": (np.linspace(0, 3.6, 19), np.linspace(-1, 4, 11)),
}


def real(_):
    """Unfold each real response's own measured histogram."""
    rows = []
    for path in samples("public/[ac]*.npz"):
        stored = np.load(path)
        filled = hist.new.Var(stored["x_edges"]).Var(stored["y_edges"]).Weight()
        filled.view(flow=True).value = stored["values"]
        filled.view(flow=True).variance = stored["variances"]
        how = {"bins": REAL_BINS.get(path.stem), "truth_axis": str(stored["truth_axis"])}
        tally = watched(lambda: Tally.from_histograms(filled, **how))[0]  # noqa: B023
        counted = watched(unsmear.estimate, tally, "histogram")[0]
        truth = counted.truth.values()
        for method in ("forward_fold", "likelihood", "dagostini"):
            for estimator in ("histogram", "spline"):
                start = time.process_time()
                response, alarms = watched(unsmear.estimate, tally, estimator)
                result, more = watched(unsmear.unfold, counted.measured, response, method)
                seconds = time.process_time() - start
                off = np.abs(result.spectrum.values() - truth)
                allowed = np.maximum(0.01 * truth, 0.5 * np.sqrt(result.spectrum.variances()))
                worst = np.max(off[truth > 0] / allowed[truth > 0])
                row = {"Response": path.stem, "Method": method, "Estimator": estimator}
                row |= {"Worst bin over 1% or half a sigma": f"{worst:.2f}"}
                rows.append(row | {"CPU s": f"{seconds:.2f}", "Warned": alarms + more})
    if rows:
        table("Real responses, given their own measured histogram", rows)


def cost(arguments):
    rows = []
    for name in arguments.cases:
        cells, seconds = case(name)[0], []
        for size in (1e5, 1e9):
            tallies = [cells.simulation(size, np.random.default_rng(seed)) for seed in range(3)]
            start = time.process_time()
            for tally in tallies:
                watched(unsmear.estimate, tally)
            seconds.append((time.process_time() - start) / len(tallies))
        times = {"1e5 events": f"{seconds[0]:.2f} s", "1e9": f"{seconds[1]:.2f} s"}
        rows.append({"Toy": name, **times, "Ratio": f"{seconds[1] / seconds[0]:.1f}"})
    table("CPU time to estimate", rows)


if __name__ == "__main__":
    parts = {"coverage": coverage, "events": events, "real": real, "time": cost}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(parts))
    parser.add_argument("--cases", nargs="+", default=["Z+jet", "charged jets", *HARD_KERNELS])
    parser.add_argument("--sizes", nargs="+", type=float, default=np.logspace(4, 9, 6))
    parser.add_argument("--sources", nargs="+", default=["events", "histograms"])
    parser.add_argument("--trials", type=int, default=40)
    parser.add_argument("--seed", type=int, default=0)
    given = parser.parse_args()
    for part in given.parts:
        parts[part](given)
