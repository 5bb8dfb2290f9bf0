"""Top pairs as plain Python, and an event loop with which to check `Objects`."""

import cmath
import math
from functools import cache

import awkward as ak
import numpy as np
import uproot
from events.samples import distance
from numpy.testing import assert_allclose
from support import DATA

from unsmear import Collection, Objects

LEAVES = {"PT": "pt", "MET": "pt", "Eta": "eta", "Phi": "phi", "Mass": "mass"}
LEAVES |= {"Charge": "charge", "PID": "pdgId", "Status": "status"}


@cache
def top_pairs():
    with uproot.open(DATA / "ttbar.root") as file:
        return file["Delphes"].arrays(filter_name="*.*", entry_stop=400)


@cache
def top_records():
    """A dict for each event, with a list of dicts for each collection."""
    by_collection = {}
    for column in top_pairs().fields:
        name, leaf = column.split(".")
        by_collection.setdefault(name, {})[LEAVES.get(leaf, leaf)] = top_pairs()[column]
    return ak.Array({name: ak.zip(own) for name, own in by_collection.items()}).tolist()


def four_vector(one):
    pt, eta, phi = one["pt"], one["eta"], one["phi"]
    momentum = pt * math.cos(phi), pt * math.sin(phi), pt * math.sinh(eta)
    return np.array([*momentum, math.hypot(*momentum, one.get("mass", 0))])


def added(*things):
    px, py, pz, energy = sum(map(four_vector, things))
    pt, squared = math.hypot(px, py), energy**2 - px**2 - py**2 - pz**2
    mass = math.sqrt(max(squared, 0))
    return {"pt": pt, "eta": math.asinh(pz / pt), "phi": math.atan2(py, px), "mass": mass}


def transverse(one):
    return cmath.rect(one["pt"], one["phi"])


def scaled(things, factor):
    return [
        one | {"pt": one["pt"] * factor(one), "mass": one.get("mass", 0) * factor(one)}
        for one in things
    ]


def dressed(particles, pdg_id):
    leptons = [one for one in particles if abs(one["pdgId"]) == pdg_id]
    photons = [[] for _ in leptons]
    for photon in (one for one in particles if one["pdgId"] == 22):
        near = [(distance(photon, lepton), index) for index, lepton in enumerate(leptons)]
        if near and min(near)[0] < 0.1:
            photons[min(near)[1]].append(photon)
    return [one | added(one, *own) for one, own in zip(leptons, photons, strict=True)]


def accepted(things, pt):
    passing = [one for one in things if one["pt"] > pt and abs(one["eta"]) < 2.4]
    return sorted(passing, key=lambda one: -one["pt"])


def objects_of(event, is_truth, jet_scale=lambda jet: 1, electron_scale=lambda electron: 1):
    """The leptons of both flavours, the jets and the missing momentum of one level."""
    if is_truth:
        leptons = dressed(event["Particle"], 11) + dressed(event["Particle"], 13)
        stored, missing = event["GenJet"], transverse(event["GenMissingET"][0])
        jet_scale = lambda jet: 1  # noqa: E731
    else:
        electrons = scaled(event["Electron"], electron_scale)
        leptons, stored = electrons + event["Muon"], event["Jet"]
        missing = transverse(event["MissingET"][0])
        missing -= sum(map(transverse, electrons)) - sum(map(transverse, event["Electron"]))
    leptons = accepted(leptons, 20)
    isolated = [jet for jet in stored if all(distance(jet, one) > 0.4 for one in leptons)]
    jets = scaled(isolated, jet_scale)
    missing -= sum(map(transverse, jets)) - sum(map(transverse, isolated))
    return leptons, accepted(jets, 30), missing


def leptonic(**settings):
    """The same objects, as a selection."""
    lepton = {"gen": "Particle", "dress": 0.1, "fiducial": "pt > 20 && abs(eta) < 2.4"}
    jets = {"fiducial": ["pt > 30", "abs(eta) < 2.4"], "away_from": {"leptons": 0.4}}
    collections = {
        "electrons": Collection("Electron", pdg_id=11, **lepton),
        "muons": Collection("Muon", pdg_id=13, **lepton),
        "leptons": Collection(of=["electrons", "muons"]),
        "jets": Collection("Jet", "GenJet", **jets),
        "met": Collection("MissingET", "GenMissingET", follows=["jets", "electrons"]),
    }
    return Objects(collections, **settings)


def assert_as_in_loop(pairs, observable, least=20, **scales):
    """``observable`` takes a level's objects, and gives None if the event fails."""
    rows = [
        [observable(*objects_of(event, is_truth, **scales)) for is_truth in (True, False)]
        for event in top_records()
    ]
    rows = np.array([row for row in rows if row != [None, None]], float)
    assert (~np.isnan(rows).any(axis=1)).sum() >= least
    assert_allclose(np.column_stack([pairs.truth, pairs.measured]), rows, rtol=1e-8)
