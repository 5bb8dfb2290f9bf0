"""Small made-up samples in each layout, and a plain event loop to check the selection against."""

import math
from functools import cache

import awkward as ak
import numpy as np
import pytest
import uproot

from unsmear import InputError

DELPHES_LEAVES = {"pt": "PT", "eta": "Eta", "phi": "Phi", "mass": "Mass"}
DELPHES_LEAVES |= {"charge": "Charge", "pdgId": "PID", "status": "Status"}


@cache
def crowded_records(count=600, seed=1):
    """NanoAOD-like records, unsorted, with spare muons and with jets close enough to compete for a
    match.
    """
    rng = np.random.default_rng(seed)

    def single(value):
        return float(np.float32(value))

    def thing(pt, eta, phi):
        phi = (phi + math.pi) % math.tau - math.pi
        return {
            "pt": single(pt),
            "eta": single(eta),
            "phi": single(phi),
            "mass": single(rng.uniform(1, 9)),
        }

    def near(other, spread):
        eta, phi = rng.normal([other["eta"], other["phi"]], spread)
        return thing(other["pt"] * rng.uniform(0.8, 1.2), eta, phi)

    def shuffled(things):
        return [things[index] for index in rng.permutation(len(things))]

    events = []
    for _ in range(count):
        axis = rng.uniform(-math.pi, math.pi)
        muons = [thing(rng.uniform(15, 60), rng.normal(0, 1), axis + turn) for turn in (0, 3, 1.5)]
        muons = [
            muon | {"pdgId": int(rng.choice([-13, 13]))} for muon in muons if rng.random() < 0.85
        ]
        others = [
            thing(200, 0, axis) | {"pdgId": 13, "status": 23},
            thing(150, 1, axis) | {"pdgId": -11, "status": 1},
        ]
        centre = thing(60, rng.uniform(-2.8, 2.8), rng.uniform(-math.pi, math.pi))
        jets = [near(centre, 0.3) for _ in range(rng.poisson(2))] + [
            near(muon, 0.25) for muon in muons
        ]
        seen = [
            near(muon, 0.01) | {"charge": -muon["pdgId"] // 13}
            for muon in muons
            if rng.random() < 0.9
        ]
        events.append(
            {
                "GenPart": shuffled([muon | {"status": 1} for muon in muons] + others),
                "GenDressedLepton": shuffled(
                    [near(muon, 0.01) | {"pdgId": muon["pdgId"]} for muon in muons]
                    + [thing(150, 1, axis) | {"pdgId": 11}]
                ),
                "GenJet": shuffled(jets),
                "Muon": shuffled(seen),
                "Jet": shuffled([near(jet, 0.15) for jet in jets if rng.random() < 0.8]),
                "JetPUPPI": shuffled([near(jet, 0.1) for jet in jets]),
                "genWeight": single(rng.normal(1, 1)),
            }
        )
    return events


@cache
def crowded_events():
    return ak.Array(crowded_records())


def branches(events, layout="nanoaod"):
    """The flat branches of such records, under the layout's names."""
    result = {}
    for name in events.fields:
        for leaf in events[name].fields:
            if layout == "nanoaod":
                result[f"{name}_{leaf}"] = events[name, leaf]
            else:
                result[f"{name.replace('GenPart', 'Particle')}.{DELPHES_LEAVES[leaf]}"] = events[
                    name, leaf
                ]
    if "genWeight" in events.fields and layout == "nanoaod":
        result["genWeight"] = events.genWeight
    elif "genWeight" in events.fields:
        result["Event.Weight"] = ak.singletons(events.genWeight)
    return result


def write_tree(path, columns, name="Events", baskets=1):
    """A TTree, added to the file if there is one."""
    columns = {key: ak.Array(column) for key, column in columns.items()}
    entries = len(next(iter(columns.values())))
    mode, start = ("r+b", uproot.update) if path.exists() else ("w+b", uproot.recreate)
    with path.open(mode) as stream, start(stream) as file:
        tree = file.mktree(name, {key: column.type.content for key, column in columns.items()})
        for rows in np.array_split(np.arange(entries), baskets) if entries else ():
            tree.extend({key: column[rows] for key, column in columns.items()})
    return path


def write_rntuple(path, columns, name="Events"):
    with uproot.recreate(path) as file:
        file.mkrntuple(name, columns)
    return path


def damage_last_basket(path, tree, branch):
    """The file still opens, and its earlier events still read."""
    with uproot.open({path: tree}) as events:
        key = events[branch].basket_key(events[branch].num_baskets - 1)
    with path.open("r+b") as stream:
        stream.seek(key.fSeekKey + key.fKeylen + 20)
        stream.write(bytes(60))
    return path


def distance(a, b):
    return math.hypot(a["eta"] - b["eta"], math.remainder(a["phi"] - b["phi"], math.tau))


def pair_mass(muons):
    px = sum(muon["pt"] * math.cos(muon["phi"]) for muon in muons)
    py = sum(muon["pt"] * math.sin(muon["phi"]) for muon in muons)
    pz = sum(muon["pt"] * math.sinh(muon["eta"]) for muon in muons)
    energy = sum(math.hypot(muon["pt"] * math.cosh(muon["eta"]), 0.1056584) for muon in muons)
    return math.sqrt(energy**2 - px**2 - py**2 - pz**2)


def select_level(muons, jets, cuts, cutflow):
    muons = [
        m for m in muons if m["pt"] > (cuts.muon_pt or 0) and abs(m["eta"]) <= (cuts.muon_eta or 99)
    ]
    muons = sorted(muons, key=lambda muon: -muon["pt"])[:2]
    if len(muons) < 2:
        return []
    if cuts.opposite_charge and len({muon.get("charge", muon.get("pdgId")) for muon in muons}) == 1:
        return []
    cutflow["two_muons"] += 1
    if abs(pair_mass(muons) - cuts.mass) > cuts.mass_window:
        return []
    cutflow["mass_window"] += 1
    jets = [
        jet for jet in jets if abs(jet["eta"]) <= cuts.jet_eta and jet["pt"] > (cuts.jet_pt or 0)
    ]
    jets = [jet for jet in jets if all(distance(jet, muon) > cuts.jet_muon_dr for muon in muons)]
    cutflow["has_jet"] += bool(jets)
    return sorted(jets, key=lambda jet: -jet["pt"])[: None if cuts.all_jets else 1]


def event_loop(events, cuts):
    """Rows of (true jet, measured jet, weight), with None for no jet, and the cut flow."""
    rows = []
    cutflow = {
        level: {"two_muons": 0, "mass_window": 0, "has_jet": 0}
        for level in ("particle", "detector")
    }
    for event in events:
        leptons = event[cuts.gen_muons or "GenPart"]
        muons = [one for one in leptons if abs(one["pdgId"]) == 13 and one.get("status", 1) == 1]
        truth = select_level(muons, event["GenJet"], cuts, cutflow["particle"])
        measured = select_level(event["Muon"], event[cuts.jets or "Jet"], cuts, cutflow["detector"])
        weight = event["genWeight"] if cuts.weight else 1.0
        for a, b in sorted(
            ((a, b) for a in truth for b in measured), key=lambda pair: distance(*pair)
        ):
            if a in truth and b in measured and distance(a, b) < (cuts.match_dr or 99):
                rows.append((a, b, weight))
                truth.remove(a)
                measured.remove(b)
        rows += [(jet, None, weight) for jet in truth] + [(None, jet, weight) for jet in measured]
    return rows, cutflow


def assert_same_pairs(ours, theirs):
    for name in ("truth", "measured", "weight"):
        np.testing.assert_array_equal(getattr(ours, name), getattr(theirs, name))
    assert ours.cutflow == theirs.cutflow
    assert ours.provenance.events == theirs.provenance.events


def refusal(call, *arguments, **options):
    """The message of the InputError that the call must raise, which must be one line."""
    with pytest.raises(InputError) as caught:
        call(*arguments, **options)
    assert "\n" not in str(caught.value)
    return str(caught.value)
