"""Tallies as a release pickles them.

In a checkout of that release, ``python released_pickles.py RELEASE PATH`` writes the pickle.
"""

import pickle
import sys
from pathlib import Path

import hist
import numpy as np

import unsmear

EDGES = [30, 45, 70, 110, 200]


def tallies(release):
    """Make tallies with only what ``release`` had, in a folder that holds ``data/``."""
    index = np.arange(60)
    truth, angle = 20 + 3.3 * index, (0.37 * index) % 2
    measured, weight = (
        np.where(index % 7, truth * (1 + 0.2 * np.sin(index)), np.nan),
        1 + 0.5 * np.cos(index),
    )
    truth[::11] = np.nan
    labelled = hist.axis.Regular(4, 20, 220, name="pt", label="$p_T$ [GeV]")
    pairs = unsmear.Pairs(truth, measured, weight)
    found = {
        "empty": unsmear.Tally(EDGES),
        "labelled": unsmear.Tally(labelled, EDGES, subdivisions=3).fill(pairs),
        "two dimensions": unsmear.Tally((EDGES, [0, 1, 2])).fill(
            unsmear.Pairs((truth, angle), (measured, angle))
        ),
        "read": unsmear.process("data/dy_mc.root", EDGES, subdivisions=2).normalised(358.0, 20.0),
    }
    if release == "0.1.0":
        return found
    variations = {
        "scale": ({"measured": 1.1 * measured}, {"measured": 0.9 * measured}),
        "one side": 1.1 * weight,
        "envelope": unsmear.Envelope([weight**2, weight + 1]),
        "replicas": unsmear.Replicas([weight**2, weight + 1, weight / 2]),
        "hessian": unsmear.Hessian([weight**2, weight + 1], paired=True, scale=0.5),
    }
    varied = unsmear.Pairs(
        truth,
        measured,
        weight,
        measured_weight=0.9 * weight,
        event=index // 3,
        variations=variations,
    )
    migration = (
        hist.new.Reg(8, 20, 220)
        .Reg(8, 20, 220)
        .Weight()
        .fill(*np.nan_to_num([measured, truth]), weight=weight)
    )
    flavours = (
        hist.new.StrCat(["b", "c"])
        .StrCat(["b", "c"])
        .Weight()
        .fill(["b", "c", "c"], ["b", "c", "b"])
    )
    bins = {"pt": EDGES, "abs_eta": [0, 1, 2.5]}
    options = {
        "selection": unsmear.DrellYan(jet_pt=30),
        "variations": {"jes": {"jet_scale": 1.02}},
        "subdivisions": 2,
    }
    return found | {
        "varied": unsmear.Tally(EDGES).fill(varied),
        "histogram": unsmear.Tally.from_histograms(migration, bins=[20, 70, 120, 220]),
        "categories": unsmear.Tally.from_histograms(flavours),
        "observables": unsmear.process("data/dy_mc.root", bins, **options),
    }


if __name__ == "__main__":
    Path(sys.argv[2]).write_bytes(pickle.dumps(tallies(sys.argv[1])))
