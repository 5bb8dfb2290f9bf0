"""What it costs to keep the events that twenty observables of 20 bins share.

    python benchmarks/observables_cost.py [DELPHES_FILE ...]

Each row compares `Tallies` with the same twenty tallies filled one by one, in CPU time.
"""

import pickle
import sys
import time
import tracemalloc
from pathlib import Path
from unittest import mock

import numpy as np

import unsmear

OBSERVABLES, BINS, EVENTS = 20, 20, 100_000
QUANTITIES = {
    "pt": (20, 220),
    "ht": (20, 320),
    "abs_eta": (0, 2.5),
    "phi": (-3.2, 3.2),
    "dimuon_pt": (0, 200),
    "dimuon_mass": (76, 106),
    "dimuon_rapidity": (-2.4, 2.4),
    "muon1_pt": (20, 150),
    "muon2_pt": (10, 80),
    "jet2_pt": (20, 120),
}


def toy_pairs(weights):
    rng = np.random.default_rng(0)
    weight = None if weights == "no weights" else rng.uniform(0.5, 1.5, EVENTS)
    factor = weight * rng.uniform(0.9, 1, EVENTS) if weights == "scale factors" else None
    pairs = {}
    for number in range(OBSERVABLES):
        truth = rng.random(EVENTS)
        measured = np.where(rng.random(EVENTS) < 0.8, rng.normal(truth, 0.04), np.nan)
        pairs[f"x{number}"] = unsmear.Pairs(truth, measured, weight, measured_weight=factor)
    return pairs


def filling(weights):
    pairs = toy_pairs(weights)
    empty = {name: unsmear.Tally(np.linspace(0, 1, BINS + 1)) for name in pairs}
    return lambda: unsmear.Tallies(empty).fill(pairs)


def processing(files):
    bins, selections = {}, {}
    for threshold in (20, 30):
        for quantity, limits in QUANTITIES.items():
            bins[f"{quantity}_{threshold}"] = np.linspace(*limits, BINS + 1)
            selections[f"{quantity}_{threshold}"] = unsmear.DrellYan(
                observable=quantity, jet_pt=threshold
            )
    return lambda: unsmear.process(files, bins, selection=selections, workers=1)


def apart(work):
    """Return the same work without keeping the shared events."""

    def separately():
        with mock.patch("unsmear.tally.tallies.can_keep", return_value=False):
            return work()

    return separately


def seconds(work):
    start = time.process_time()
    work()
    return time.process_time() - start


def megabytes(work):
    """Return the peak memory, and the size of the pickled tallies."""
    tracemalloc.start()
    tallies = work()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return np.array([peak, len(pickle.dumps(tallies))]) / 1e6


def compare(title, work):
    """Print the medians of seven runs, which take turns so that a busy machine slows both alike."""
    times = np.array([[seconds(apart(work)), seconds(work)] for _ in range(7)])
    separate, ratio = np.median(times[:, 0]), np.median(times[:, 1] / times[:, 0])
    peak, kept = megabytes(work) - megabytes(apart(work))
    print(f"{title:32}{separate:8.2f} s{ratio:8.2f}{peak:+10.1f} MB{kept:+8.1f} MB")


if __name__ == "__main__":
    files = sys.argv[1:] or [str(Path(__file__).parents[1] / "data" / "dy_mc.root")]
    print(f"{'':32}{'separate':>10}{'ratio':>8}{'peak':>13}{'kept':>11}")
    compare("process", processing(files))
    for weights in ("no weights", "one weight", "scale factors"):
        compare(f"fill alone, {weights}", filling(weights))
