"""Fill tallies with a systematic variation on a Dask cluster, and unfold here.

python examples/dask_run.py [SCHEDULER_ADDRESS]

Without an address it starts a small cluster on this machine.
"""

import sys
from pathlib import Path

import hist
from distributed import Client

import unsmear

DATA = Path(__file__).resolve().parent.parent / "data"
VARIATIONS = {"jet_scale": ({"jet_scale": 1.02}, {"jet_scale": 0.98})}


def connect():
    if len(sys.argv) > 1:
        return Client(sys.argv[1])
    return Client(n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None)


if __name__ == "__main__":  # Dask's local workers import this file
    bins = hist.axis.Variable([20, 30, 45, 65, 90, 130, 200], label="Leading jet $p_T$ [GeV]")
    with connect() as client:
        # These files are small enough to be one chunk each, so they are cut finer to share them
        # out.
        simulation = unsmear.process(
            DATA / "dy_mc.root", bins, executor=client, chunk_size=10_000, variations=VARIATIONS
        )
        data = unsmear.process(DATA / "dy_data.root", bins, executor=client, chunk_size=10_000)
    print(simulation)
    print(unsmear.unfold(data, unsmear.estimate(simulation, "histogram")))
