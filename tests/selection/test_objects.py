"""Any final state, from any layout, against plain loops."""

import cmath
import json
import math
import pickle
import tomllib

import awkward as ak
import numpy as np
import pytest
import uproot
from events.samples import assert_same_pairs, branches, crowded_events, distance, refusal
from numpy.testing import assert_allclose, assert_array_equal
from selection.final_states import (
    added,
    assert_as_in_loop,
    leptonic,
    objects_of,
    top_pairs,
    top_records,
    transverse,
)
from support import DATA, shared

import unsmear
from unsmear import Collection, DrellYan, Objects, ScaleFactor, UnsmearWarning, read
from unsmear.selection.compatibility import selection_for_data, storage_cautions
from unsmear.selection.registry import resolve_selection
from unsmear.settings import describe


def z_jet(stored="Electron", pdg_id=11, gen="Particle", dress=0.1):
    fiducial = "pt > 20 && abs(eta) < 2.4"
    leptons = Collection(stored, gen=gen, pdg_id=pdg_id, dress=dress, fiducial=fiducial, keep=2)
    jets = Collection(
        "Jet", gen="GenJet", fiducial="pt > 30 && abs(eta) < 2.4", away_from={"leptons": 0.4}
    )
    return Objects(
        collections={"leptons": leptons, "jets": jets},
        define={"z": "leptons[0] + leptons[1]"},
        fiducial="abs(z.mass - 91) < 20",
        observable="jets[0].pt",
    )


def assert_same_rows(ours, theirs):
    assert len(ours) > 0
    for name in ("truth", "measured", "weight", "measured_weight"):
        assert_allclose(getattr(ours, name), getattr(theirs, name), rtol=1e-9)


@pytest.mark.parametrize(
    ("name", "flavour", "pdg_id"),
    [
        ("zll_mc.root", "Electron", 11),
        ("zll_other.root", "Muon", 13),
        ("ttbar.root", "Electron", 11),
        ("ttbar.root", "Muon", 13),
    ],
)
def test_counts_of_the_samples_with_both_flavours(name, flavour, pdg_id):
    expected = json.loads(shared("events/expected_zll.json").read_text())[name][flavour]
    pairs = read(shared(f"events/{name}"), z_jet(flavour, pdg_id))
    misses, fakes = np.isnan(pairs.measured).sum(), np.isnan(pairs.truth).sum()
    assert expected == {
        "both": len(pairs) - misses - fakes,
        "misses": misses,
        "fakes": fakes,
        "sum_truth": round(np.nansum(pairs.truth), 1),
        "sum_measured": round(np.nansum(pairs.measured), 1),
    }


def test_the_preset_selects_dressed_electrons_alike():
    limits = {"lepton_pt": 20, "lepton_eta": 2.4, "jet_pt": 30, "jet_eta": 2.4}
    pairs = DrellYan(flavour="electron", dress=0.1, **limits)(top_pairs())
    assert_same_rows(pairs, z_jet()(top_pairs()))
    assert list(pairs.cutflow["particle"]) == ["two_electrons", "mass_window", "has_jet"]


def is_dileptonic(leptons, jets):
    return len(leptons) == 2 and leptons[0]["charge"] != leptons[1]["charge"] and len(jets) >= 2


TOP_CUTS = {
    "two_leptons": "len(leptons) == 2 && sum(leptons.charge) == 0",
    "two_jets": "len(jets) >= 2",
}


@pytest.mark.parametrize(
    ("text", "function"),
    [
        ("(leptons[0] + leptons[1]).mass", lambda ls, js, met: added(*ls)["mass"]),
        ("(sum(leptons) + jets[0] + jets[1]).eta", lambda ls, js, met: added(*ls, *js[:2])["eta"]),
        ("jets[2].pt", lambda ls, js, met: js[2]["pt"] if len(js) > 2 else None),
        ("len(jets[jets.pt > 50])", lambda ls, js, met: sum(jet["pt"] > 50 for jet in js)),
        ("min(delta_r(jets, leptons[1]))", lambda ls, js, _: min(distance(j, ls[1]) for j in js)),
        (
            "(sum(leptons) + sum(jets) + met).pt",
            lambda ls, js, met: abs(sum(map(transverse, ls + js)) + met),
        ),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_top_pairs(text, function):
    pairs = leptonic(fiducial=TOP_CUTS, observable=text)(top_pairs())
    assert_as_in_loop(pairs, lambda *own: function(*own) if is_dileptonic(*own[:2]) else None, 10)
    passing = sum(is_dileptonic(*objects_of(event, True)[:2]) for event in top_records())
    assert pairs.cutflow["particle"]["two_jets"] == passing
    assert pairs.cutflow["particle"]["observable"] == (~np.isnan(pairs.truth)).sum()


W_CUTS = "len(leptons) == 1 && met.pt > 25 && transverse_mass(leptons[0], met) > 50"


def w_pt(leptons, jets, missing):
    if len(leptons) != 1 or abs(missing) <= 25 or not jets:
        return None
    opening = leptons[0]["phi"] - cmath.phase(missing)
    mass = math.sqrt(2 * leptons[0]["pt"] * abs(missing) * (1 - math.cos(opening)))
    return abs(transverse(leptons[0]) + missing) / jets[0]["pt"] if mass > 50 else None


def test_w_and_jets_with_scales_that_sort_anew_and_move_the_missing_momentum():
    selection = leptonic(
        define={"w": "leptons[0] + met"}, fiducial=W_CUTS, observable="w.pt / jets[0].pt"
    )
    shifts = {"jets.scale": "1 + 0.3 * sin(phi)", "electrons": {"scale": "1 - 0.1 * abs(eta)"}}
    pairs = unsmear.with_variations(selection, {"scales": shifts})(top_pairs())
    assert_as_in_loop(pairs, w_pt)
    assert_as_in_loop(
        pairs.variations["scales"].up,
        w_pt,
        jet_scale=lambda jet: 1 + 0.3 * math.sin(jet["phi"]),
        electron_scale=lambda electron: 1 - 0.1 * abs(electron["eta"]),
    )


def test_a_row_for_each_object_with_its_own_scale_factor():
    selection = leptonic(
        per="leptons",
        match={"leptons": 0.1},
        observable="pt / sum(leptons.pt)",
        final_cut="delta_r(leptons, jets[0]) > 1",
        scale_factors=[ScaleFactor("1 + eta / 10", "leptons"), ScaleFactor(0.9, "jets[1]")],
    )
    pairs, rows = selection(top_pairs()), []
    for number, event in enumerate(top_records()):
        levels = []
        for is_truth in (True, False):
            leptons, jets, _ = objects_of(event, is_truth)
            total, factor = sum(one["pt"] for one in leptons), 0.9 if len(jets) > 1 else 1
            own = [one for one in leptons if jets and distance(one, jets[0]) > 1]
            levels.append([one | {"x": one["pt"] / total} for one in own])
        for true in levels[0]:
            found = [one for one in levels[1] if distance(one, true) < 0.1]
            seen = levels[1].pop(levels[1].index(found[0])) if found else None
            weight = factor * (1 + seen["eta"] / 10) if seen else 1
            rows.append([number, true["x"], seen["x"] if seen else 0, weight])
        rows += [[number, 0, one["x"], factor * (1 + one["eta"] / 10)] for one in levels[1]]
    ours = [pairs.event, pairs.truth, pairs.measured, pairs.measured_weight / pairs.weight]
    assert_allclose(sorted(np.nan_to_num(np.column_stack(ours)).tolist()), sorted(rows), rtol=1e-8)


def test_a_collections_scale_factors_multiply_and_bring_their_variation():
    factor = ScaleFactor(0.9, up=0.95, name="id")
    selection = leptonic(observable="len(leptons)").with_settings(
        {"electrons.scale_factors": [factor], "muons.scale_factors": [factor]}
    )
    pairs = selection(top_pairs())
    assert_allclose(pairs.measured_weight, pairs.weight * 0.9**pairs.measured)
    assert_allclose(pairs.variations["id"].up.measured_weight, pairs.weight * 0.95**pairs.measured)
    assert not selection.without_variations(["id"]).own_variations()
    assert selection.uncorrected(top_pairs().fields) == leptonic(
        observable="len(leptons)"
    ).with_settings({"met.follows": None})


def test_unmatched_objects_make_a_miss_and_a_fake():
    pairs = leptonic(observable="jets[0].pt", match={"jets[0]": 0.3})(top_pairs())
    leading = [[objects_of(event, own)[1][:1] for own in (True, False)] for event in top_records()]
    distances = np.array([distance(a[0], b[0]) for a, b in leading if a and b])
    assert (distances > 0.3).sum() > 10
    assert (~np.isnan(pairs.truth + pairs.measured)).sum() == (distances < 0.3).sum()
    assert (~np.isnan(pairs.measured)).sum() == sum(bool(b) for _, b in leading)


def test_cuts_of_one_level_and_a_collection_that_only_one_level_has():
    selection = leptonic(
        observable="len(jets)", event_cut="len(soft) < 4", gen_event_cut="met.pt > 40"
    )
    changes = {"soft": {"name": "Jet"}, "jets.cut": "eta > 0", "jets.gen_cut": "pt > 60"}
    pairs = selection.with_settings({"collections": changes})(top_pairs())
    truth, measured = [], []
    for event in top_records():
        (_, true_jets, missing), (_, jets, _) = (objects_of(event, own) for own in (True, False))
        truth += [sum(jet["pt"] > 60 for jet in true_jets)] * (abs(missing) > 40)
        measured += [sum(jet["eta"] > 0 for jet in jets)] * (len(event["Jet"]) < 4)
    assert pairs.truth[~np.isnan(pairs.truth)].tolist() == truth
    assert pairs.measured[~np.isnan(pairs.measured)].tolist() == measured


def test_each_level_may_have_a_branch_of_its_own():
    selection = leptonic(define={"n": "nJet"}, gen_define={"n": "nGenJet"}, observable="n")
    pairs, counts = (
        selection(top_pairs()),
        (ak.num(top_pairs()[f"{name}.PT"]) for name in ("GenJet", "Jet")),
    )
    assert [pairs.truth.tolist(), pairs.measured.tolist()] == [own.tolist() for own in counts]


def test_a_lepton_is_smeared_about_its_dressed_truth():
    selection = leptonic(per="electrons", observable="pt").with_settings(
        {"electrons.fiducial": None}
    )
    nominal = selection(top_pairs())
    wider = selection.with_settings({"electrons.resolution": 1.5})(top_pairs())
    residuals = [np.sort(one.measured - one.truth)[:100] for one in (nominal, wider)]
    assert_allclose(residuals[1], 1.5 * residuals[0], atol=1e-9)


def test_observables_with_different_needs_share_one_pass():
    bins = {"pt": [30, 500], "rapidity": [-2, 2], "dimuon_pt": [0, 500]}
    together = unsmear.process(DATA / "ttbar.root", bins, selection=DrellYan(jet_pt=30))
    alone = DrellYan(jet_pt=30, observable="rapidity")
    assert together["rapidity"] == unsmear.process(DATA / "ttbar.root", [-2, 2], selection=alone)


@pytest.mark.filterwarnings(
    "ignore::RuntimeWarning", "ignore::UserWarning", "ignore::FutureWarning"
)
@pytest.mark.parametrize(
    ("schema", "mode"), [("Base", "virtual"), ("Base", "dask"), ("Delphes", "virtual")]
)
def test_coffeas_events(schema, mode):
    from coffea import nanoevents

    # coffea's DelphesSchema cannot open a file whose MissingET has been slimmed.
    path = DATA / "ttbar.root" if schema == "Base" else shared("events/dy_full_record.root")
    events = nanoevents.NanoEventsFactory.from_root(
        {path: "Delphes"}, schemaclass=getattr(nanoevents, f"{schema}Schema"), mode=mode
    ).events()
    selection = leptonic(observable=("(leptons[0] + met).pt", "(leptons[0] + jets[0]).mass"))
    selection = selection.with_settings({"jets.scale": 1.1})
    assert_same_rows(selection(events), read(path, selection))


def test_nanoaod_has_its_missing_momentum_as_numbers():
    path = shared("public/nano_dy.root")
    collections = {
        "met": Collection("MET", "GenMET", follows={"jets": "pt > 30"}),
        "jets": Collection("Jet", "GenJet", fiducial="pt > 30", scale=1.1),
    }
    pairs = read(path, Objects(collections, observable="met.pt", event_cut="MET_pt > 20"))
    with uproot.open(path) as file:
        stored = file["Events"].arrays(["MET_pt", "MET_phi", "GenMET_pt", "Jet_pt", "Jet_phi"])
    stored = ak.values_astype(stored, float)
    gained = (0.1 * stored.Jet_pt * np.exp(1j * stored.Jet_phi))[1.1 * stored.Jet_pt > 30]
    missing = abs(stored.MET_pt * np.exp(1j * stored.MET_phi) - ak.sum(gained, axis=1)).to_numpy()
    assert_array_equal(pairs.truth, stored.GenMET_pt)
    assert_allclose(pairs.measured, np.where(missing > 20, missing, np.nan), rtol=1e-9)


def test_a_flat_file_of_cartesian_momenta_in_mev():
    columns = {"w": crowded_events().genWeight}
    for name, own in (("reco_jet", crowded_events().Jet), ("true_jet", crowded_events().GenJet)):
        px, py, pz = (
            own.pt * part for part in (np.cos(own.phi), np.sin(own.phi), np.sinh(own.eta))
        )
        energy = np.sqrt(px**2 + py**2 + pz**2 + own.mass**2)
        components = {"px": px, "py": py, "pz": pz, "E": energy}
        columns |= {f"{name}_{leaf}": 1000 * values for leaf, values in components.items()}
    in_gev = {"pt": "pt / 1000", "mass": "mass / 1000"}
    jets = Collection("reco_jet", "true_jet", branches=in_gev, gen_branches=in_gev, cut="pt > 40")
    flat = Objects({"jets": jets}, observable="(jets[0] + jets[1]).mass", weight="w")
    usual = Objects(
        {"jets": Collection("Jet", "GenJet", cut="pt > 40")}, observable=flat.observable
    )
    assert_same_rows(flat(ak.Array(columns)), usual(crowded_events()))

    background = ak.Array({name: one for name, one in columns.items() if "true" not in name})
    assert "is_data" in refusal(flat, background)
    factors = {"scale_factors": [0.9]}
    for is_data, factor in ((True, 1), (False, 0.9)):
        pairs = flat.with_settings(factors | {"is_data": is_data})(background)
        assert_allclose(pairs.measured_weight, factor * pairs.weight)


def test_single_objects_of_a_flat_file():
    events = ak.Array(
        {"lep_pt": [30, np.nan, 10.0], "lep_eta": [0, 0, 0], "lep_phi": [0, 0, 1]}
        | {"met_et": [20.0, 30, 40], "met_phi": [math.pi, 0, 0]}
    )
    collections = {
        "lepton": Collection("lep", fiducial="pt > 20", keep=1),
        "met": Collection("met", branches={"pt": "et"}),
    }
    selection = Objects(collections, observable="(lepton + met).pt + len(lepton) + met[0].pt")
    assert_allclose(selection(events).measured, [10 + 1 + 20])
    as_lists = {"observable": "any(lepton.pt > 25) + sum(lepton).pt"}
    assert_allclose(selection.with_settings(as_lists)(events).measured, [31, 0, 0])


def test_a_layout_that_is_not_known():
    path = shared("public/uproot-HZZ.root")
    muons = Collection("Muon", cut="Iso < 5", keep=2)
    selection = Objects({"muons": muons}, observable="(muons[0] + muons[1]).mass", weight=False)
    assert 88 < np.median(read(path, selection).measured) < 93


CONFIG = """
define.z = "leptons[0] + leptons[1]"
fiducial = "abs(z.mass - 91) < 20"
observable = "jets[0].pt"
[collections.leptons]
name = "Electron"
gen = "Particle"
pdg_id = 11
dress = 0.1
fiducial = "pt > 20 && abs(eta) < 2.4"
keep = 2
[collections.jets]
name = "Jet"
gen = "GenJet"
fiducial = "pt > 30 && abs(eta) < 2.4"
away_from.leptons = 0.4
keep = false
"""


def test_settings_are_plain_data():
    assert resolve_selection(tomllib.loads(CONFIG)) == z_jet()
    changes = {
        "jets.resolution": {"factor": 1.1, "resolution": 0.1},
        "met.follows": {"jets": "true"},
    }
    changes["muons.scale_factors"] = [{"value": 0.9, "up": 1, "name": "id"}]
    selection = leptonic(fiducial=TOP_CUTS, observable=["met.pt", "len(jets)"]).with_settings(
        changes
    )
    assert resolve_selection(json.loads(json.dumps(describe(selection)))) == selection
    assert hash(pickle.loads(pickle.dumps(selection))) == hash(selection)
    assert selection_for_data(selection(top_pairs()).provenance) == selection


def test_changes_merge_into_the_tables():
    muons = z_jet().with_settings({"collections": {"leptons": {"name": "Muon", "pdg_id": 13}}})
    assert muons == z_jet("Muon", 13)
    assert z_jet().with_settings({"leptons.dress": False}) == z_jet(dress=None)
    more = z_jet().with_settings({"define": {"n": "len(jets)"}})
    assert list(more.define) == ["z", "n"]
    assert more.with_settings({"define.n": "none"}) == z_jet()


def test_only_what_is_used_is_read():
    needed = z_jet().needs(top_pairs().fields).columns
    assert not {"Jet.Mass", "Muon.PT", "Electron.Charge", "MissingET.MET"} & needed.keys()


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"observable": "jet[0].pt"}, "did you mean 'jets'"),
        ({"observable": "jets.pt"}, "which is a list"),
        ({"observable": "jets[0]"}, "as a number"),
        ({"observable": "jets[0].btag"}, "has no 'btag'"),
        ({"observable": "(leptons[0] + met).mass"}, "only transverse"),
        ({"observable": None}, "needs an observable"),
        ({"observable": "n_jet", "define.n_jets": "len(jets)"}, "did you mean 'n_jets'"),
        ({"define.jets": "1"}, "more than one"),
        ({"jets.cut": "ptt > 1"}, "did you mean 'pt'"),
        ({"jets.away_from": {"lepton": 0.4}}, "did you mean 'leptons'"),
        ({"muons.away_from": {"jets": 0.4}}, "depends on itself"),
        ({"jets.gen": None, "jets.name": "Jet"}, "has no particle level"),
        ({"jets.name": "Jets"}, "did you mean 'Jet'"),
        ({"jets.dress": 0.1}, "without its pdg_id"),
        ({"leptons.scale": 1.01}, "without its name"),
        ({"jets.follows": "muons"}, "for a missing momentum"),
        ({"met.follows": "leptons"}, "no measured objects of its own"),
        ({"observable": "Jet.PT[0]"}, "at both levels"),
        ({"fiducial": "nMuon >= 2"}, "at both levels"),
        ({"define.n": "nJet", "jets.fiducial": "pt > n"}, "at both levels"),
        ({"per": "jets", "observable": "pt / sum(pt)"}, "write jets.pt"),
        ({"per": "jet"}, "did you mean 'jets'"),
        ({"scale_factors": [ScaleFactor(0.9, "muon")]}, "did you mean 'muons'"),
        ({"jets.scal": 1.1}, "did you mean 'scale'"),
    ],
    ids=str,
)
def test_mistakes_are_refused_before_any_event_is_read(changes, cause):
    selection = leptonic(observable="jets[0].pt")
    assert cause in refusal(lambda: selection.with_settings(changes).prepare(top_pairs().fields))


def test_jets_are_never_taken_to_be_massless():
    events = ak.without_field(top_pairs(), "Jet.Mass")
    assert "has no 'mass'" in refusal(leptonic(observable="jets[0].rapidity"), events)


def test_warnings():
    with pytest.warns(UnsmearWarning, match="no photons"):
        DrellYan(dress=0.1)(crowded_events())
    twins = {"collections.central": {"name": "Jet", "gen": "GenJet"}, "jets.scale": 1.02}
    with pytest.warns(UnsmearWarning, match="corrected differently"):
        leptonic(observable="len(central)").with_settings(twins)(top_pairs())
    with pytest.warns(UnsmearWarning, match="no cut on pT"):
        leptonic(observable="len(jets)").with_settings({"jets": {"fiducial": None, "scale": 1.02}})(
            top_pairs()
        )
    with pytest.warns(UnsmearWarning, match="pdg_id=13"):
        z_jet("Muon", 11)(top_pairs())
    with pytest.warns(UnsmearWarning, match="far from 1"):
        z_jet().with_settings({"jets.scale": 0.02})(top_pairs())
    soft = z_jet("Muon", 13, "GenPart", None).with_settings({"jets.fiducial": "pt > 12"})
    events = crowded_events()
    stored = ak.Array(branches(ak.with_field(events, events.Jet[events.Jet.pt > 15], "Jet")))
    (caution,) = storage_cautions(soft(stored).provenance, [0], [0])
    assert caution.startswith("jets.fiducial reaches down to 12 GeV")
    assert not storage_cautions(soft(stored).provenance, [20], [20])


def test_no_events():
    assert_same_pairs(*(leptonic(observable="met.pt")(top_pairs()[:0]) for _ in range(2)))
    assert len(z_jet()(top_pairs()[:0])) == 0
