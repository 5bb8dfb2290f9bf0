"""NanoAOD-shaped skims, with the Runs tree of the events before the skim."""

import awkward as ak
import numpy as np
from events.samples import branches, crowded_events, write_tree

SETS = {"LHEScaleWeight": "LHEScaleSumw", "LHEPdfWeight": "LHEPdfSumw"}
VARIATIONS = {
    "scale": ("LHEScaleWeight[8]", "LHEScaleWeight[0]"),
    "pdf": "LHEPdfWeight[1]",
    "cut": {"jet_pt": 50},
}


def _with_weight_sets(events):
    """Weights that depend on the number of muons, so that a skim on those biases their mean."""
    muons = np.asarray(ak.num(events.Muon))[:, None]
    for name, steps in zip(SETS, (np.arange(-4, 5), np.arange(3)), strict=True):
        events = ak.with_field(events, ak.from_regular(ak.Array(1 + 0.02 * steps * muons)), name)
    return events


EVENTS = _with_weight_sets(crowded_events())
GENERATED = len(EVENTS)


def columns_of(events):
    counters = {f"n{name}": ak.num(events[name]) for name in events.fields if events[name].fields}
    numbers = {name: np.arange(len(events)) for name in ("run", "luminosityBlock", "event")}
    return (
        branches(events)
        | {name: events[name] for name in SETS if name in events.fields}
        | counters
        | numbers
    )


def runs_of(events, ending=""):
    """Two runs, of unequal sizes."""
    runs = [events[:50], events[50:]]
    columns = {
        "genEventCount": [len(run) for run in runs],
        "genEventSumw": [ak.sum(run.genWeight) for run in runs],
    }
    for weight, name in SETS.items():
        columns[name] = [
            (ak.sum(run.genWeight * run[weight], axis=0) / ak.sum(run.genWeight)).tolist()
            for run in runs
        ]
    return {name + ending: ak.Array(column) for name, column in columns.items()}


def write_skim(path, events, kept, ending=""):
    return write_tree(write_tree(path, columns_of(events[kept])), runs_of(events, ending), "Runs")


def generated_sums(events=EVENTS):
    """Of the nominal, and of each member of `VARIATIONS`."""
    factors = [
        1,
        events.LHEScaleWeight[:, 8],
        events.LHEScaleWeight[:, 0],
        events.LHEPdfWeight[:, 1],
        1,
    ]
    return [ak.sum(events.genWeight * factor) for factor in factors]


def sums_of(sample):
    members = [sample, *(member for varied in sample.variations.values() for member in varied)]
    return [member.provenance.generated_weights for member in members]
