"""The demo's `unsmear run`, with its plots and report, beside a program that only imports what it
needs.
"""

import resource
import subprocess
import sys
import tempfile
import time

import numpy as np
from common import DATA, table

DEPENDENCIES = (
    "awkward hist matplotlib.pyplot mplhep numpy pydantic rich.console scipy.interpolate uproot"
)
REPEATS = 5


def seconds(*arguments):
    """The wall and the CPU time of a new Python process."""

    def clocks():
        usage = resource.getrusage(resource.RUSAGE_CHILDREN)
        return np.array([time.perf_counter(), usage.ru_utime + usage.ru_stime])

    start = clocks()
    subprocess.run([sys.executable, *map(str, arguments)], check=True, capture_output=True)
    return clocks() - start


def main():
    with tempfile.TemporaryDirectory() as folder:
        run = (
            "-m",
            "unsmear",
            "run",
            "--mc",
            DATA / "dy_mc.root",
            "--data",
            DATA / "dy_data.root",
            "-o",
            folder,
        )
        jobs = {
            "importing the dependencies": ("-c", f"import {', '.join(DEPENDENCIES.split())}"),
            "run, forward_fold": (*run, "--method", "forward_fold"),
            "run, dagostini": run,
            "run, forward_fold, --no-plots": (*run, "--method", "forward_fold", "--no-plots"),
        }
        # They take turns, so that a busy spell slows them alike.
        best = np.min([[seconds(*job) for job in jobs.values()] for _ in range(REPEATS)], axis=0)
    rows = [
        {"Work": name, "Wall s": f"{wall:.2f}", "CPU s": f"{cpu:.2f}"}
        | {
            "Wall, over importing": f"{wall / best[0, 0]:.1f}",
            "CPU, over importing": f"{cpu / best[0, 1]:.1f}",
        }
        for name, (wall, cpu) in zip(jobs, best, strict=True)
    ]
    table(f"The demo, best of {REPEATS}", rows)


if __name__ == "__main__":
    main()
