"""Time read + select + fill with `Objects` against uproot's bare read of the same branches.

python benchmarks/objects.py
"""

import time
from functools import partial

import numpy as np
import uproot
from common import DATA, samples, side_by_side, table

import unsmear
from unsmear import Collection, Objects

BINS = np.linspace(30, 400, 38)
TARGET = 2.5


def leptons(name, pdg_id, **more):
    fiducial = "pt > 20 && abs(eta) < 2.4"
    return Collection(name, "Particle", pdg_id=pdg_id, dress=0.1, fiducial=fiducial, **more)


JETS = Collection("Jet", "GenJet", fiducial="pt > 30 && abs(eta) < 2.4", away_from={"leptons": 0.4})
SELECTIONS = {
    "Z → ee + jet, dressed": Objects(
        {"leptons": leptons("Electron", 11, keep=2), "jets": JETS},
        define={"z": "leptons[0] + leptons[1]"},
        fiducial="abs(z.mass - 91) < 20",
        observable="jets[0].pt",
    ),
    "Both flavours, with the missing momentum": Objects(
        {
            "electrons": leptons("Electron", 11),
            "muons": leptons("Muon", 13),
            "leptons": Collection(of=["electrons", "muons"]),
            "jets": JETS,
            "met": Collection("MissingET", "GenMissingET"),
        },
        fiducial="len(leptons) == 1 && transverse_mass(leptons[0], met) > 20",
        observable="(leptons[0] + met + sum(jets)).pt",
    ),
    "Every jet, matched": Objects(
        {"jets": Collection("Jet", "GenJet", fiducial="abs(rapidity) < 2.5")},
        per="jets",
        observable="pt",
    ),
}


def with_uproot(files, branches):
    for path in files:
        with uproot.open({path: "Delphes"}) as tree:
            tree.arrays(filter_name=branches)


def row(name, selection, files):
    with uproot.open({files[0]: "Delphes"}) as tree:
        branches = list(selection.needs(tree.keys(full_paths=False)).columns)
    ours = partial(unsmear.process, files, BINS, selection=selection, workers=1)
    times = side_by_side(
        ours, partial(with_uproot, files, branches), repeats=7, clock=time.process_time
    )
    rates = [ours().provenance.events / seconds / 1e6 for seconds in times]
    return {
        "Selection": name,
        "Branches": len(branches),
        "unsmear, M events/s": f"{rates[0]:.2f}",
        "uproot": f"{rates[1]:.2f}",
        "Time over uproot's": f"{times[0] / times[1]:.2f}",
        "Target": f"at most {TARGET}",
    }


def main():
    files = samples("events/zll_*.root") or sorted(DATA.glob("zll_*.root"))
    rows = [row(name, selection, files) for name, selection in SELECTIONS.items()]
    table("Read, select and fill on one core, in CPU time", rows)


if __name__ == "__main__":
    main()
