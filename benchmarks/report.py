"""The time of a whole run with a dozen observables and all their figures, over that with one.

Each run is a fresh process, as from the shell. It reads the demo's events, fits free bins with the
data's shape, checks them, and writes the tables, the HEPData record, the figures and the report.
"""

import argparse
import os
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from common import DATA, table

TARGET = 6
COMMON = f"""
mc = [{{ files = "{DATA}/dy_mc.root", cross_section = 358.0 }}]
data = "{DATA}/dy_data.root"
luminosity = 83.8
method = {{ name = "likelihood", shape = "data" }}
selection = {{ jet_pt = 30 }}
cross_section = {{ luminosity_uncertainty = 0.02 }}
variations.jes = {{ up.jet_scale = 1.02, down.jet_scale = 0.98 }}
predictions.pythia = {{ files = "{DATA}/dy_mc.root", cross_section = 358.0 }}
hepdata = true
style = "CMS"
"""
# The three observables are each measured in four sets of bins, so that all twelve cost alike.
OBSERVABLES = [
    (name, [first, *(edge * (1 + 0.04 * step) for edge in edges)])
    for step in range(4)
    for name, first, *edges in [
        ("pt", 30, 45, 65, 100, 150, 400),
        ("ht", 30, 45, 70, 110, 170, 500),
        ("dimuon_pt", 20, 40, 60, 90, 140, 400),
    ]
]


def run(count, workers):
    """Return the seconds on the clock and of CPU, and the number of figures."""
    sections = [
        f'[observables.o{k}]\nselection.observable = "{name}"\nbins = {bins}\n'
        for k, (name, bins) in enumerate(OBSERVABLES[:count])
    ]
    with tempfile.TemporaryDirectory() as folder:
        config = Path(folder, "analysis.toml")
        config.write_text(f"workers = {workers}\n" * bool(workers) + COMMON + "".join(sections))
        command = [
            sys.executable,
            "-m",
            "unsmear",
            "run",
            "--config",
            config,
            "-o",
            f"{folder}/out",
        ]
        start, before = time.perf_counter(), resource.getrusage(resource.RUSAGE_CHILDREN)
        done = subprocess.run(command, capture_output=True, text=True)
        clock, after = time.perf_counter() - start, resource.getrusage(resource.RUSAGE_CHILDREN)
        if done.returncode or "could not be drawn" in done.stderr:
            raise SystemExit(done.stderr)
        cpu = after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime
        return clock, cpu, len(list(Path(folder).rglob("*.pdf")))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--workers", type=int)
    options = parser.parse_args()
    turns = [[run(n, options.workers) for n in (1, 12)] for _ in range(options.repeats)]
    one, dozen = map(min, zip(*turns, strict=True))
    rows = [
        {"Observables": n, "Figures": figures, "Clock [s]": f"{clock:.1f}", "CPU [s]": f"{cpu:.1f}"}
        for n, (clock, cpu, figures) in ((1, one), (12, dozen))
    ]
    table(f"A whole run, on {os.cpu_count()} cores", rows)
    print(f"\nA dozen take {dozen[0] / one[0]:.1f} times one's time; the target is {TARGET}.")
