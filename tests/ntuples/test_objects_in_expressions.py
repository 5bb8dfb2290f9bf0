"""Named objects, definitions and four-vectors in expressions, against plain loops."""

import math

import awkward as ak
import numpy as np
import pytest
from events.samples import refusal
from numpy.testing import assert_allclose

from unsmear.ntuples.chunk import Chunk
from unsmear.ntuples.formula.evaluation import evaluate_tree, expanded
from unsmear.ntuples.formula.expansion import Vocabulary
from unsmear.ntuples.formula.tree import names
from unsmear.ntuples.namespace import Namespace

RNG, EVENTS, NAN = np.random.default_rng(5), 60, math.nan
RANGES = {"PT": (10, 100), "Eta": (-3, 3), "Phi": (-3, 3), "Mass": (1, 9), "BTag": (0, 1)}


def collection(name, counts, leaves):
    return {
        f"{name}.{leaf}": ak.unflatten(RNG.uniform(*RANGES[leaf], counts.sum()), counts)
        for leaf in leaves
    }


COLUMNS = collection("Jet", RNG.integers(0, 5, EVENTS), RANGES)
COLUMNS |= collection("Muon", RNG.integers(1, 4, EVENTS), ["PT", "Eta", "Phi"])
COLUMNS |= collection("MissingET", np.ones(EVENTS, int), ["PT", "Eta", "Phi"])
COLUMNS["MissingET.MET"] = COLUMNS.pop("MissingET.PT")
COLUMNS["Muon.Charge"] = ak.where(COLUMNS["Muon.Phi"] > 0, 1, -1)
DEFINED = {"z": "muons[0] + muons[1]", "hard": "jets[jets.pt > 50]", "central": "abs(eta) < 1"}


LEAVES = {"pt": "PT", "eta": "Eta", "phi": "Phi", "mass": "Mass", "BTag": "BTag"}
JETS = {name: COLUMNS[f"Jet.{leaf}"][COLUMNS["Jet.PT"] > 30] for name, leaf in LEAVES.items()}
NAMED = {f"jets.{name}": column for name, column in JETS.items()}
NAMED |= {f"muons.{name}": COLUMNS[f"Muon.{name.title()}"] for name in ("eta", "phi", "charge")}
NAMED |= {"muons.pt": COLUMNS["Muon.PT"], "muons.mass": 0 * COLUMNS["Muon.PT"]}
NAMED |= {"met.pt": COLUMNS["MissingET.MET"][:, 0], "met.phi": COLUMNS["MissingET.Phi"][:, 0]}
NAMED |= {"met.eta": 0 * NAMED["met.pt"], "met.mass": 0 * NAMED["met.pt"]}
VOCABULARY = Vocabulary(
    DEFINED | {"a": "b", "b": "2 * a"}, ("jets", "muons", "met"), exists=NAMED.__contains__
)


def value(text):
    tree, chunk = expanded(text, "cut", VOCABULARY), Chunk.of(NAMED)
    columns = {name: chunk.column(name) for name in names(tree)}
    return evaluate_tree(tree, columns, EVENTS, "cut").floats


class Momentum:
    def __init__(self, px, py, pz, energy, **more):
        self.components = px, py, pz, energy
        self.pt, self.phi = math.hypot(px, py), math.atan2(py, px)
        self.eta = math.asinh(pz / self.pt) if self.pt else NAN
        self.mass = math.sqrt(max(energy**2 - px**2 - py**2 - pz**2, 0))
        self.rapidity = math.atanh(pz / energy) if energy else NAN
        vars(self).update(more)

    @classmethod
    def of(cls, PT, Eta, Phi, Mass=0.0, **more):
        px, py, pz = PT * math.cos(Phi), PT * math.sin(Phi), PT * math.sinh(Eta)
        return cls(px, py, pz, math.sqrt(px**2 + py**2 + pz**2 + Mass**2), **more)

    def __add__(self, other):
        return Momentum(*np.add(self.components, other.components))


def looped(function):
    for event in ak.Array(COLUMNS).tolist():

        def stored(name, event=event):
            own = {key.split(".")[1]: x for key, x in event.items() if key.startswith(name)}
            rows = zip(*own.values(), strict=True)
            return [Momentum.of(**dict(zip(own, row, strict=True))) for row in rows]

        met = Momentum.of(event["MissingET.MET"][0], 0, event["MissingET.Phi"][0])
        try:
            yield function([jet for jet in stored("Jet") if jet.pt > 30], stored("Muon"), met)
        except (IndexError, ValueError):
            yield NAN


def turn(a, b):
    return math.remainder(a.phi - b.phi, math.tau)


def distance(a, b):
    return math.hypot(a.eta - b.eta, turn(a, b))


ZERO = Momentum(0, 0, 0, 0)
CASES = {
    "jets[2].pt": lambda j, m, met: j[2].pt,
    "jets[-1].BTag": lambda j, m, met: j[-1].BTag,
    "jets[0].rapidity": lambda j, m, met: j[0].rapidity,
    "len(jets) + 10 * len(hard)": lambda j, m, met: len(j) + 10 * sum(x.pt > 50 for x in j),
    "hard[0].mass": lambda j, m, met: [x for x in j if x.pt > 50][:1][0].mass,
    "sum(jets[1:].pt)": lambda j, m, met: sum(x.pt for x in j[1:]),
    "sum(jets.pt[-2:])": lambda j, m, met: sum(x.pt for x in j[-2:]),
    "sum(jets.central)": lambda j, m, met: sum(abs(x.eta) < 1 for x in j),
    "z.mass": lambda j, m, met: (m[0] + m[1]).mass,
    "z.eta": lambda j, m, met: (m[0] + m[1]).eta,
    "z.charge": lambda j, m, met: m[0].Charge + m[1].Charge,
    "(z + jets[0]).rapidity": lambda j, m, met: (m[0] + m[1] + j[0]).rapidity,
    "(z - muons[0]).pt": lambda j, m, met: m[1].pt,
    "(z + sum(jets)).pt / z.pt": lambda j, m, met: sum(j, m[0] + m[1]).pt / (m[0] + m[1]).pt,
    "sum(jets[:2]).mass": lambda j, m, met: sum(j[:2], ZERO).mass,
    "sum(jets).eta": lambda j, m, met: sum(j, ZERO).eta,
    "(met + muons[0]).eta": lambda j, m, met: (met + m[0]).eta,
    "met.pt": lambda j, m, met: met.pt,
    "delta_phi(z, jets[0])": lambda j, m, met: turn(m[0] + m[1], j[0]),
    "delta_phi(met, jets[0].phi)": lambda j, m, met: turn(met, j[0]),
    "delta_rapidity(jets[0], jets[1])": lambda j, m, met: j[0].rapidity - j[1].rapidity,
    "min(delta_r(jets, muons[0]))": lambda j, m, met: min(distance(x, m[0]) for x in j),
    "transverse_mass(muons[0], met)": lambda j, m, met: math.sqrt(
        (m[0].pt + met.pt) ** 2 - (m[0] + met).pt ** 2
    ),
    "where(len(jets) > 0, jets[0], met).pt": lambda j, m, met: (j[0] if j else met).pt,
}


@pytest.mark.parametrize("text", CASES)
def test_equals_a_plain_loop(text):
    expected = list(looped(CASES[text]))
    assert np.isfinite(expected).sum() > 5
    assert_allclose(value(text), expected, rtol=1e-9, atol=1e-9)


def test_a_stored_collection_needs_no_name():
    scope = Namespace(Chunk.of(COLUMNS), "cut")
    assert_allclose(scope.for_events("(Muon[0] + Muon[1]).pt"), value("z.pt"))


def test_only_the_leaves_that_are_used_are_needed():
    assert names(expanded("hard[0].BTag > 0.5", "cut", VOCABULARY)) == ["jets.BTag", "jets.pt"]
    assert names(expanded("z.pt", "cut", VOCABULARY)) == ["muons.pt", "muons.phi"]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("jets[0] > 30", "as in jets.pt"),
        ("z", "as a number"),
        ("z.BTag", "asks a sum of objects for 'BTag'"),
        ("(2 * jets[0]).pt", "only objects have"),
        ("min(delta_r(jets, muons))", "different lengths"),
        ("jets[len(jets):].pt", "no position"),
        ("a + 1", "a → b → a"),
    ],
)
def test_refuses(text, cause):
    assert cause in refusal(value, text)
