"""The peak memory of many variations of a spline response, through the fit and the file.

Argument: the number of members, by default 1,000.
"""

import resource
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

import unsmear
from unsmear import Hessian, Pairs, Tally
from unsmear.studies.toys import Toy, gaussian

TOY = Toy((15.0, 1000.0), lambda x: x**-4.0, (gaussian(np.sqrt, share=lambda x: 0.9),))
BINS, EVENTS, CHUNK = np.geomspace(25, 200, 41), 100_000, 20_000


def filled(members, rng):
    """Fill in chunks, as reading files does."""
    tally = Tally(BINS)
    for _ in range(EVENTS // CHUNK):
        pairs = TOY.pairs(CHUNK, rng)
        phases = np.log(pairs.truth) / 3
        weights = [1 + 0.003 * np.sin(phases * (1 + k % 7) + k) for k in range(members)]
        tally.fill(Pairs(pairs.truth, pairs.measured, variations={"pdf": Hessian(weights)}))
    return tally


def main(members=1000):
    rng = np.random.default_rng(0)
    print(f"{members} members in 40 bins, of {EVENTS} events")

    def note(step):
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
        print(f"After {step}: at most {peak:.2f} GB, {time.process_time():.0f} s", flush=True)

    tally = filled(members, rng)
    note("filling")
    response = unsmear.estimate(tally)
    note("estimate")
    result = unsmear.unfold(TOY.pairs(EVENTS, rng), response, "forward_fold")
    note("ForwardFold")
    with tempfile.TemporaryDirectory() as folder:
        unsmear.save(path := Path(folder) / "result.root", result)
        note(f"saving {path.stat().st_size / 1e6:.0f} MB")
        del tally, response, result
        unsmear.load(path)
        note("loading")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
