"""Time `process` on many small NanoAOD files against uproot's bare read, and from the cache.

python benchmarks/reading_small_files.py [--copies N] [NANOAOD_FILE]
"""

import argparse
import shutil
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
import uproot
from common import samples, side_by_side, table

import unsmear

BINS = np.linspace(20, 400, 41)


def with_uproot(files, branches):
    for path in files:
        with uproot.open({path: "Events"}) as tree:
            for branch in branches:
                tree[branch].array()


def compare(original, copies):
    with uproot.open({original: "Events"}) as tree:
        branches, events = unsmear.DrellYan().prepare(set(tree.keys())).columns, tree.num_entries
    with tempfile.TemporaryDirectory() as folder:
        files = [shutil.copy(original, f"{folder}/{number}.root") for number in range(copies)]
        bare, ours, cached = side_by_side(
            lambda: with_uproot(files, branches),
            lambda: unsmear.process(files, BINS, workers=1),
            lambda: unsmear.process(files, BINS, workers=1, cache=f"{folder}/cache"),
            repeats=3,
            clock=time.process_time,
        )
    return {
        "Files": f"{copies} × {Path(original).name}, {events:,} events each",
        "uproot, only reading": f"{bare:.2f} s",
        "`process`": f"{ours:.2f} s",
        "Ratio (at most 1.2)": f"{ours / bare:.2f}",
        "Again, from the cache": f"{cached:.3f} s",
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("files", nargs="*")
    parser.add_argument("--copies", type=int, default=10)
    arguments = parser.parse_args()
    files = arguments.files or [
        *samples("public/nano_dy.root"),
        *samples("public/nano_tt_v12.root"),
    ]
    if not files:
        parser.error("name a NanoAOD file, or set UNSMEAR_SAMPLES")
    warnings.simplefilter("ignore", unsmear.UnsmearWarning)
    table("Small NanoAOD files, CPU time", [compare(str(one), arguments.copies) for one in files])


if __name__ == "__main__":
    main()
