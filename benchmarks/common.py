"""What the benchmarks share."""

import os
import time
from pathlib import Path

DATA = Path(__file__).parent.parent / "data"


def samples(pattern):
    """Files of the larger samples, in the folder that UNSMEAR_SAMPLES names; none without it."""
    folder = os.environ.get("UNSMEAR_SAMPLES")
    return sorted(Path(folder).glob(pattern)) if folder else []


def table(title, rows):
    """Print dictionaries as a Markdown table."""
    print(f"\n### {title}\n")
    for cells in (rows[0], ["---"] * len(rows[0]), *(row.values() for row in rows)):
        print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def side_by_side(*jobs, repeats=25, clock=time.perf_counter):
    """Each job's best time, after one run to warm up. They take turns, so that a busy spell slows
    them alike.
    """
    times = [[] for _ in jobs]
    for _ in range(repeats + 1):
        for job, own in zip(jobs, times, strict=True):
            start = clock()
            job()
            own.append(clock() - start)
    return [min(own[1:]) for own in times]


def seconds(work, repeats=9):
    return side_by_side(work, repeats=repeats)[0]
