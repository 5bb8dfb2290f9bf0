"""Time one pass with 100 weight variations and 20 shifted selections against the nominal's, and
measure its memory.

python benchmarks/variations.py [DELPHES_FILE ...]
"""

import subprocess
import sys
import time
from pathlib import Path

import numpy as np
from common import DATA, samples, table

import unsmear

BINS = np.linspace(20, 400, 41)

# The samples store no lists of weights, so each member tilts the spectrum by the particle-level
# jets' HT.
WEIGHTS = {
    "pdf": unsmear.Replicas([f"1 + {k - 49.5} * 1e-5 * Sum$(GenJet.PT)" for k in range(100)])
}
SHIFTS = {
    **{f"jes_{k}": ({"jet_scale": 1 + k / 200}, {"jet_scale": 1 - k / 200}) for k in range(1, 8)},
    "jer": ({"jet_resolution": 1.1}, {"jet_resolution": 1.2}),
    "jet_eta": ({"jet_eta": 2.6}, {"jet_eta": 2.4}),
    "mass_window": ({"mass_window": 22}, {"mass_window": 18}),
}
PASSES = {
    "The nominal": None,
    "100 weights": WEIGHTS,
    "20 selections": SHIFTS,
    "All 120": WEIGHTS | SHIFTS,
}


def one_pass(files, variations):
    start = time.process_time()
    unsmear.process(files, BINS, variations=variations, workers=1)
    return time.process_time() - start


def peak_memory(files):
    """In MB, of a fresh process that does all of a worker's work and the merging too."""
    command = [sys.executable, __file__, "--peak", *files]
    return int(subprocess.check_output(command)) * 1024 / 1e6


def main(arguments):
    if arguments[:1] == ["--peak"]:
        one_pass(arguments[1:], PASSES["All 120"])
        # ru_maxrss would start from the parent's peak, which a child inherits on Linux.
        print(Path("/proc/self/status").read_text().partition("VmHWM:")[2].split()[0])
        return
    files = [
        str(path)
        for path in arguments or samples("events/dy_cms_[0-9].root") or DATA.glob("dy_[md]*.root")
    ]
    # They take turns, so that a busy spell slows them alike.
    best = np.min(
        [[one_pass(files, variations) for variations in PASSES.values()] for _ in range(4)], axis=0
    )
    rows = [
        {
            "Pass": name,
            "CPU seconds": f"{seconds:.2f}",
            "Over the nominal": f"{seconds / best[0]:.1f}",
        }
        for name, seconds in zip(PASSES, best, strict=True)
    ]
    table(f"Variations in one pass over {len(files)} files (target for all: at most 5)", rows)
    if sys.platform == "linux":
        print(f"\nPeak memory with all 120: {peak_memory(files):.0f} MB (target: under 1,000)")


if __name__ == "__main__":
    main(sys.argv[1:])
