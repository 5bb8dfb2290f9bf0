"""What the benchmarks share."""

import time
from pathlib import Path

DATA = Path(__file__).parent.parent / "data"


def table(title, rows):
    """Print dictionaries as a Markdown table."""
    print(f"\n### {title}\n")
    for cells in (rows[0], ["---"] * len(rows[0]), *(row.values() for row in rows)):
        print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def seconds(work, repeats=9):
    """The best of some runs, after one to warm up."""
    times = []
    for _ in range(repeats + 1):
        start = time.perf_counter()
        work()
        times.append(time.perf_counter() - start)
    return min(times[1:])
