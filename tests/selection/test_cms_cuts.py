"""Cuts, weights and observables given as text, against a plain loop over the events."""

import json
import math
from functools import cache

import awkward as ak
import numpy as np
import pytest
import uproot
from events.samples import branches, crowded_events, distance, pair_mass, refusal, write_tree
from numpy.testing import assert_allclose, assert_array_equal
from support import DATA, shared

import unsmear
from unsmear import DrellYan, InclusiveJets, Pairs, ScaleFactor, UnsmearWarning, read
from unsmear.selection.compatibility import differing_cuts, selection_for_data, storage_cautions
from unsmear.selection.registry import resolve_selection

COLLECTIONS = ("Muon", "Jet", "GenPart", "GenJet")


@cache
def made_up():
    columns, rng = branches(crowded_events()), np.random.default_rng(5)
    size = len(columns["genWeight"])

    def each(collection, draw):
        counts = ak.num(columns[f"{collection}_pt"])
        return ak.unflatten(draw(ak.sum(counts)), counts)

    return columns | {
        "Muon_looseId": each("Muon", lambda n: rng.random(n) < 0.9),
        "Muon_pfRelIso04_all": each("Muon", lambda n: rng.exponential(0.06, n).astype(np.float32)),
        "Muon_sf": each("Muon", lambda n: rng.uniform(0.9, 1, n)),
        "Jet_jetId": each("Jet", lambda n: rng.choice(np.uint8([0, 2, 6, 6]), n)),
        "GenPart_statusFlags": each(
            "GenPart", lambda n: rng.choice([8193, 8193, 8193, 1, 8194], n)
        ),
        "HLT_IsoMu24": rng.random(size) < 0.85,
        "Flag_goodVertices": rng.random(size) < 0.95,
        "L1PreFiringWeight_Nom": rng.uniform(0.9, 1, size),
        "run": rng.integers(1, 4, size, np.uint32),
        "luminosityBlock": rng.integers(1, 12, size, np.uint32),
    }


def as_data(columns):
    return {
        name: column
        for name, column in columns.items()
        if not name.lower().startswith(("gen", "l1pre"))
    }


def records(columns):
    """Plain Python: a dict for each event, with a list of dicts for each collection."""
    lists = {name: ak.to_list(column) for name, column in columns.items()}
    events = [dict(zip(lists, values, strict=True)) for values in zip(*lists.values(), strict=True)]
    for event in events:
        for name in COLLECTIONS:
            own = {
                key.removeprefix(f"{name}_"): one
                for key, one in event.items()
                if key.startswith(f"{name}_")
            }
            event[name] = [
                dict(zip(own, values, strict=True)) for values in zip(*own.values(), strict=True)
            ]
    return events


def momentum(one):
    px, py, pz = (
        one["pt"] * f for f in (math.cos(one["phi"]), math.sin(one["phi"]), math.sinh(one["eta"]))
    )
    return np.array([math.hypot(px, py, pz, one["mass"]), px, py, pz])


def rapidity(p):
    return math.log((p[0] + p[3]) / (p[0] - p[3])) / 2


def hardest(things):
    return sorted(things, key=lambda one: -one["pt"])


def level(muons, jets, window=20, min_jets=1):
    """The quantities of one level, or None if it fails."""
    muons = hardest(muons)[:2]
    if len(muons) < 2 or abs(pair_mass(muons) - 91) > window:
        return None
    jets = [
        jet
        for jet in hardest(jets)
        if abs(jet["eta"]) <= 2.5 and all(distance(jet, m) > 0.4 for m in muons)
    ]
    if len(jets) < min_jets:
        return None
    z = sum(momentum(muon | {"mass": 0.1056584}) for muon in muons)
    found = {
        "dimuon_pt": math.hypot(z[1], z[2]),
        "dimuon_mass": pair_mass(muons),
        "dimuon_rapidity": rapidity(z),
    }
    found |= {
        "dimuon_phi": math.atan2(z[2], z[1]),
        "n_jets": len(jets),
        "ht": sum(jet["pt"] for jet in jets),
    }
    found |= {
        "muon1_pt": muons[0]["pt"],
        "muon2_abs_eta": abs(muons[1]["eta"]),
        "muons": muons,
        "jets": jets,
    }
    for prefix, jet in zip(("", "jet2_"), jets, strict=False):
        found |= {f"{prefix}pt": jet["pt"], f"{prefix}rapidity": rapidity(momentum(jet))}
    return found


CUTS = {
    "event_cut": "HLT_IsoMu24 && Flag_goodVertices",
    "muon_cut": "looseId and (Muon_pfRelIso04_all < 0.15 or pt < 30)",
    "jet_cut": "(jetId & 2) != 0 && pt > 20",
    "gen_jet_cut": "pt > 25",
    "prompt_muons": True,
}


def both_levels(event, trigger="HLT_IsoMu24", **options):
    muons = [
        m
        for m in event["GenPart"]
        if abs(m["pdgId"]) == 13 and m["status"] == 1 and m["statusFlags"] % 2
    ]
    truth = level(muons, [jet for jet in event["GenJet"] if jet["pt"] > 25], **options)
    muons = [
        muon
        for muon in event["Muon"]
        if muon["looseId"] and (muon["pfRelIso04_all"] < 0.15 or muon["pt"] < 30)
    ]
    measured = level(
        muons,
        [jet for jet in event["Jet"] if jet["jetId"] in (2, 3, 6, 7) and jet["pt"] > 20],
        **options,
    )
    return truth, measured if event[trigger] and event["Flag_goodVertices"] else None


@cache
def made_up_levels(min_jets=1):
    return [(event, *both_levels(event, min_jets=min_jets)) for event in records(made_up())]


def assert_rows(pairs, levels, name="pt"):
    rows = [
        [(one or {}).get(name, math.nan) for one in (truth, measured)]
        for _, truth, measured in levels
    ]
    rows = np.reshape([row for row in rows if not np.isnan(row).all()], (-1, 2))
    assert_allclose(np.column_stack([pairs.truth, pairs.measured]), rows, rtol=1e-9)
    return len(rows)


OBSERVABLES = (
    "pt rapidity jet2_pt jet2_rapidity n_jets ht dimuon_pt dimuon_mass dimuon_rapidity dimuon_phi "
    "muon1_pt"
)


@pytest.mark.parametrize("min_jets", [0, 1, 2])
def test_cuts_and_observables(min_jets):
    events = ak.Array(made_up())
    for name in (*OBSERVABLES.split(), "muon2_abs_eta"):
        pairs = DrellYan(observable=name, min_jets=min_jets, **CUTS)(events)
        assert assert_rows(pairs, made_up_levels(min_jets), name) > 20
    assert pairs.cutflow["detector"]["event_cut"] == sum(
        events.HLT_IsoMu24 & events.Flag_goodVertices
    )
    assert pairs.cutflow["detector"]["has_jet"] == sum(
        bool(one) for _, _, one in made_up_levels(min_jets)
    )


DOUBLE_MUON = "HLT_Mu17_TrkIsoVVL_Mu8_TrkIsoVVL_DZ_Mass8"


@pytest.mark.parametrize(
    ("name", "trigger"),
    [("dy_rntuple", "HLT_IsoMu24"), ("dimuon", DOUBLE_MUON), ("tt_v12", "Flag_HBHENoiseFilter")],
)
def test_cuts_on_cms_files(name, trigger):
    path = shared(f"public/nano_{name}.root")
    with uproot.open(shared(f"public/nano_{name.removesuffix('_rntuple')}.root")) as file:
        tree = file["Events"]
        columns = {key: tree[key].array() for key in {*made_up(), trigger} & set(tree.keys())}
    levels = [
        (event, *both_levels(event, trigger, window=90, min_jets=0)) for event in records(columns)
    ]
    cuts = CUTS | {"event_cut": f"{trigger} && Flag_goodVertices", "mass_window": 90, "min_jets": 0}
    pairs = read(path, DrellYan(observable=("dimuon_pt", "ht", "n_jets"), **cuts))
    for axis, observable in enumerate(("dimuon_pt", "ht", "n_jets")):
        assert_rows(Pairs(pairs.truth[:, axis], pairs.measured[:, axis]), levels, observable)
    assert pairs.cutflow["detector"]["has_jet"] > 3


def test_a_failed_trigger_is_a_miss():
    events = ak.Array(made_up())
    every, triggered = DrellYan()(events), DrellYan(event_cut="HLT_IsoMu24")(events)
    assert_array_equal(*(pairs.truth[~np.isnan(pairs.truth)] for pairs in (every, triggered)))
    assert np.isnan(triggered.measured).sum() > np.isnan(every.measured).sum()
    assert triggered.provenance.sum_weights == every.provenance.sum_weights


def test_expressions_of_observables_and_a_final_cut():
    selection = DrellYan(
        observable="pt / dimuon_pt", final_cut="muon1_pt > 45 and n_jets < 3", **CUTS
    )

    def final(one):
        return (
            {"pt": one["pt"] / one["dimuon_pt"]}
            if one and one["muon1_pt"] > 45 and one["n_jets"] < 3
            else None
        )

    levels = [(event, final(truth), final(measured)) for event, truth, measured in made_up_levels()]
    assert assert_rows(selection(ak.Array(made_up())), levels) > 20
    assert DrellYan(observable="-eta").observable == "-eta"
    assert DrellYan(observable=["abs-y", "Dimuon_Y"]).labels() == (
        "Leading jet $|y|$",
        "Dimuon $y$",
    )


def test_scale_factors_weigh_the_detector_level_alone():
    factors = ["L1PreFiringWeight_Nom", "Muon_sf", ScaleFactor("1 + eta / 10", "leading_muon")]
    factors += [
        {"value": "1 - 1 / pt", "per": "jet"},
        ScaleFactor("where(jetId == 6, 0.9, 1)", "all_jets"),
    ]
    selection = DrellYan(scale_factors=factors, weight="genWeight * run", **CUTS)
    pairs, weights, products = selection(ak.Array(made_up())), [], []
    for event, truth, measured in made_up_levels():
        if measured:
            muons, jets = measured["muons"], measured["jets"]
            product = (
                event["L1PreFiringWeight_Nom"]
                * muons[0]["sf"]
                * muons[1]["sf"]
                * (1 + muons[0]["eta"] / 10)
            )
            products.append(
                product * (1 - 1 / jets[0]["pt"]) * 0.9 ** sum(jet["jetId"] == 6 for jet in jets)
            )
        products += [1] * bool(truth and not measured)
        weights += [event["genWeight"] * event["run"]] * bool(truth or measured)
    assert_allclose(pairs.weight, weights)
    assert_allclose(pairs.measured_weight, np.multiply(weights, products))
    assert pairs.provenance.weight_factors == ("genWeight", "run")
    data = selection(ak.Array(as_data(made_up())))
    assert (data.measured_weight == 1).all()


MASK = {"1": [[2, 4], [9, 9]], "3": [[1, 6], [5, 7]], "7": []}


def test_the_mask_keeps_certified_data_and_leaves_simulation_alone(tmp_path):
    (tmp_path / "golden.json").write_text(json.dumps(MASK))
    selection, data = DrellYan(lumi_mask=tmp_path / "golden.json"), ak.Array(as_data(made_up()))
    good = [
        any(first <= block <= last for first, last in MASK.get(str(run), []))
        for run, block in zip(data.run.tolist(), data.luminosityBlock.tolist(), strict=True)
    ]
    assert_array_equal(selection(data).measured, DrellYan()(data[good]).measured)
    assert selection(data).cutflow["detector"]["lumi_mask"] == sum(good)
    assert_array_equal(*(one(ak.Array(made_up())).measured for one in (selection, DrellYan())))


@pytest.mark.parametrize(
    "mask", [{}, {"1": [1, 2]}, {"1": [[3, 2]]}, {"a": [[1, 2]]}, [[1, 2]], "absent.json", __file__]
)
def test_refuses_a_bad_mask(mask):
    assert "lumi_mask" in refusal(DrellYan, lumi_mask=mask)


def test_every_jet_needs_no_muons():
    columns = {
        name: column
        for name, column in made_up().items()
        if not name.startswith(("Muon", "GenPart"))
    }
    selection = InclusiveJets(
        observable=("pt", "abs_y"), jet_pt=40, jet_rapidity=2, jet_cut="jetId > 0", match_dr=0.3
    )
    rows = []
    for number, event in enumerate(records(columns)):
        jets = event["GenJet"], [jet for jet in event["Jet"] if jet["jetId"]]
        truth, measured = (
            [j for j in own if j["pt"] > 40 and abs(rapidity(momentum(j))) <= 2] for own in jets
        )
        matched = []
        for a, b in sorted(
            ((a, b) for a in truth for b in measured), key=lambda pair: distance(*pair)
        ):
            if a in truth and b in measured and distance(a, b) < 0.3:
                matched.append((truth.pop(truth.index(a)), measured.pop(measured.index(b))))
        for pair in matched + [(a, None) for a in truth] + [(None, b) for b in measured]:
            seen = [(jet["pt"], abs(rapidity(momentum(jet)))) if jet else (0, 0) for jet in pair]
            rows.append((number, *seen[0], *seen[1]))
    delphes = {name.replace("Jet_jetId", "Jet.jetId"): columns[name] for name in ("Jet_jetId",)}
    for form in (
        columns,
        delphes | branches(crowded_events()[["Jet", "GenJet", "genWeight"]], "delphes"),
    ):
        pairs = selection(ak.Array(form))
        ours = np.nan_to_num(np.column_stack([pairs.event, pairs.truth, pairs.measured]))
        assert_allclose(sorted(ours.tolist()), sorted(rows), rtol=1e-9)


def test_only_the_named_branches_are_needed():
    needed = set(DrellYan(**CUTS).needs(made_up()).columns) - set(
        DrellYan().needs(made_up()).columns
    )
    leaves = {"Muon_looseId", "Muon_pfRelIso04_all", "Jet_jetId", "GenPart_statusFlags"}
    assert needed == {"HLT_IsoMu24", "Flag_goodVertices", *leaves}


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"event_cut": "HLT_IsoMu42"}, "did you mean 'HLT_IsoMu24'"),
        ({"muon_cut": "looseID"}, "did you mean 'looseId'"),
        ({"event_cut": "Muon_pt > 20"}, "any(...)"),
        ({"muon_cut": "Jet_pt > 20"}, "a value for each Muon"),
        ({"weight": "Luminosityblock"}, "did you mean 'luminosityBlock'"),
        ({"weight": "genWeigth"}, "did you mean 'genWeight'"),
    ],
)
@pytest.mark.parametrize("kind", [dict, as_data])
def test_a_mistake_is_refused_in_simulation_and_in_data(kind, settings, cause):
    assert cause in refusal(DrellYan(**settings), ak.Array(kind(made_up())))


def test_data_may_lack_the_simulations_weight():
    data = ak.Array(as_data(made_up()))
    assert (DrellYan(weight="genWeight * puWeight")(data).weight == 1).all()
    with pytest.warns(UnsmearWarning, match="no branch 'xsec_norm', so their weights are 1"):
        DrellYan(weight="xsec_norm")(data)


def test_a_background_without_its_particle_level_is_still_simulation():
    selection = DrellYan(lumi_mask=MASK, scale_factors=["Muon_sf"], jet_scale=1.1, weight=False)
    slim = selection(ak.Array(as_data(made_up()) | {"genWeight": made_up()["genWeight"]}))
    whole = selection(ak.Array(made_up()))
    whole = whole[~np.isnan(whole.measured)]
    assert_array_equal(
        [slim.measured, slim.measured_weight], [whole.measured, whole.measured_weight]
    )


def test_dressed_muons_are_prompt_unless_they_come_from_a_tau():
    events = ak.Array(
        made_up() | {"GenDressedLepton_hasTauAnc": made_up()["GenDressedLepton_eta"] > 1}
    )
    settings = ({"prompt_muons": True}, {"gen_muon_cut": "eta <= 1"}, {})
    prompt, cut, every = (
        DrellYan(gen_muons="GenDressedLepton", **one)(events).cutflow for one in settings
    )
    assert prompt == cut != every


def test_warns_of_bins_and_cuts_below_what_is_stored():
    def cautions(events, lowest, **settings):
        return storage_cautions(DrellYan(**settings)(events).provenance, [lowest], [lowest])

    soft = {"soft": {"jet_pt": 19}}
    # Delphes does not say where its threshold is, so the events must show it.
    with uproot.open(DATA / "dy_mc.root") as file:
        delphes = file["Delphes"].arrays(filter_name="*.*", entry_stop=6000)
    assert (
        cautions(delphes, 20)
        == cautions(delphes, 0, jet_pt=25)
        == cautions(delphes, 0, observable="ht")
        == []
    )
    assert cautions(delphes[:20], 20) == []
    (truth,) = cautions(delphes, 19.5)
    assert truth.startswith(
        "the bins reach down to 19.5 GeV, but the files store no gen_jets below 20 GeV"
    )
    assert (
        cautions(delphes, 0, jet_cut="abs(eta) < 2 && Jet.PT > 25", gen_jet_cut="25 < pt < 900")
        == []
    )
    (text,) = cautions(delphes, 0, observable="ht", jet_cut="pt > 10 && abs(eta) < 2")
    assert text.startswith("jet_cut reaches down to 10 GeV")
    assert cautions(delphes, 0, observable="abs_eta", jet_pt=10, final_cut="pt > 30") == []
    assert cautions(delphes, 0, observable="ht", jet_pt=10, final_cut="pt > 30") != []
    with pytest.warns(unsmear.UnsmearWarning, match="jet_pt reaches down to 19 GeV"):
        unsmear.process(
            DATA / "dy_mc.root",
            [0, 9],
            selection=DrellYan(observable="n_jets", jet_pt=30),
            variations=soft,
        )
    (muons,) = cautions(delphes, 20, muon_pt=5)
    assert muons.startswith(
        "muon_pt reaches down to 5 GeV, but the files store no muons below 10 GeV"
    )

    # NanoAOD's are known, unless the events show that more was kept.
    few = crowded_events()[:20]
    few = ak.with_field(few, few.Jet[few.Jet.pt > 15], "Jet")
    assert ["no jets below 15 GeV" in one for one in cautions(few, 14)] == [True]
    assert cautions(ak.with_field(few, few.Jet.pt / 5, ("Jet", "pt")), 14) == []


def test_prompt_muons_need_their_flags():
    assert "GenPart_statusFlags" in refusal(DrellYan(prompt_muons=True), crowded_events())


def test_a_saved_selection_serves_the_data_whole(tmp_path):
    settings = CUTS | {
        "jets": "JetPUPPI",
        "jet_cut": "pt > 30",
        "lumi_mask": MASK,
        "jet_resolution": 1.1,
    }
    selection = DrellYan(**settings, scale_factors=[ScaleFactor(0.9, "muon", up=1, name="id")])
    simulation = read(write_tree(tmp_path / "mc.root", made_up()), selection).provenance
    assert resolve_selection(json.loads(json.dumps(simulation.selections[0]))) == selection
    assert selection_for_data(simulation) == selection
    data = ak.Array(as_data(made_up()))
    assert (
        differing_cuts(simulation, DrellYan(**CUTS | {"jet_cut": "pt > 30"})(data).provenance) == []
    )
    assert differing_cuts(simulation, DrellYan(muon_cut=CUTS["muon_cut"])(data).provenance) == [
        "event_cut",
        "jet_cut",
    ]
