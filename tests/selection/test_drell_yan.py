import json
import math
from pathlib import Path

import awkward as ak
import numpy as np
import pytest
import uproot
from events.samples import (
    assert_same_pairs,
    branches,
    crowded_events,
    crowded_records,
    event_loop,
    refusal,
)
from support import DATA, shared

from unsmear import DrellYan, UnsmearWarning, read
from unsmear.selection.registry import SELECTIONS
from unsmear.settings import describe, resolve

LARGER = [
    f"events/dy_{name}.root"
    for name in ("cms_0", "cms_1", "cms_2", "cms_3", "cms_weighted", "full_record")
]
PUBLIC = [
    f"public/nano_{name}.root" for name in ("dimuon", "dy", "dy_empty", "dy_rntuple", "tt_v12")
]


def assert_as_expected(path, table):
    pairs, expected = read(path), json.loads(table.read_text())[path.name]
    misses, fakes = np.isnan(pairs.measured).sum(), np.isnan(pairs.truth).sum()
    assert expected == {
        "events": pairs.provenance.events,
        **pairs.cutflow,
        "both": len(pairs) - misses - fakes,
        "misses": misses,
        "fakes": fakes,
        "sum_truth_pt": round(np.nansum(pairs.truth), 2),
        "sum_measured_pt": round(np.nansum(pairs.measured), 2),
        "sum_weights": float(f"{pairs.provenance.sum_weights:.9g}"),
    }


@pytest.mark.parametrize("name", ["dy_mc.root", "dy_data.root"])
def test_counts_of_the_bundled_samples(name):
    assert_as_expected(DATA / name, Path(__file__).with_name("expected.json"))


@pytest.mark.parametrize("name", LARGER + PUBLIC)
def test_counts_of_the_other_samples(name):
    assert_as_expected(shared(name), shared("events/expected.json"))


def table(rows):
    """Rows in an order that does not depend on how they were found."""
    rows = np.nan_to_num(np.array(rows, float), nan=-99)
    return rows[np.lexsort(rows.T)]


def observe(jet, names):
    values = {**jet, "abs_eta": abs(jet["eta"])} if jet else {}
    return [values.get(name, math.nan) for name in ([names] if isinstance(names, str) else names)]


EVERY_CUT = {"muon_pt": 20, "muon_eta": 2, "opposite_charge": True, "jet_pt": 40, "match_dr": 0.3}
SETTINGS = [
    {"mass": 70},
    {"mass_window": 8},
    {"jet_eta": 1.2},
    {"jet_muon_dr": 0},
    {"jet_muon_dr": 1.5},
    {"jet_pt": 55},
    {"muon_pt": 35},
    {"muon_eta": 0.9},
    {"opposite_charge": True},
    {"match_dr": 0.25},
    {"all_jets": True},
    {"all_jets": True, "match_dr": 1.0},
    {"jets": "JetPUPPI"},
    {"gen_muons": "GenDressedLepton"},
    {"weight": False},
    {"observable": "mass"},
    {"observable": ("pt", "abs_eta")},
    {"observable": ("eta", "phi", "mass"), "all_jets": True, **EVERY_CUT},
]


@pytest.mark.parametrize("settings", [{}, *SETTINGS], ids=str)
def test_agrees_with_an_event_loop(settings):
    selection, events = DrellYan(**settings), crowded_events()
    rows, cutflow = event_loop(crowded_records(), selection)
    names = selection.observable
    expected = table([[*observe(a, names), *observe(b, names), weight] for a, b, weight in rows])
    assert sum(bool(a and b) for a, b, _ in rows) > 10
    for form in (events, ak.Array(branches(events)), ak.Array(branches(events, "delphes"))):
        pairs = selection(form)
        np.testing.assert_array_equal(
            table(np.column_stack([pairs.truth, pairs.measured, pairs.weight])), expected
        )
        assert pairs.cutflow == cutflow
        assert pairs.provenance.sum_weights == pytest.approx(
            ak.sum(events.genWeight) if selection.weight else len(events), rel=1e-12
        )
    # Or else the sample would not show whether the setting works.
    assert (
        not settings
        or "observable" in settings
        or rows != event_loop(crowded_records(), DrellYan())[0]
    )


@pytest.mark.parametrize("settings", [{}, EVERY_CUT, {"all_jets": True}], ids=str)
def test_shuffling_the_collections_of_a_real_sample_changes_nothing(settings):
    with uproot.open(DATA / "dy_mc.root") as file:
        events = file["Delphes"].arrays(filter_name="*.*", entry_stop=5000)
    rng, columns = np.random.default_rng(2), {"Event.Weight": events["Event.Weight"]}
    for collection in ("Particle", "GenJet", "Muon", "Jet"):
        counts = ak.num(events[f"{collection}.PT"])
        order = ak.argsort(ak.unflatten(rng.random(ak.sum(counts)), counts))
        columns |= {
            name: events[name][order] for name in events.fields if name.startswith(f"{collection}.")
        }
    results = [DrellYan(**settings)(form) for form in (events, ak.Array(columns))]
    np.testing.assert_array_equal(
        *(table(np.column_stack([one.truth, one.measured])) for one in results)
    )


def test_limits_on_eta_are_inclusive_and_those_on_pt_exclusive():
    muons = [{"pt": 45.0, "eta": 0.0, "phi": phi} for phi in (0.0, 3.1)]
    events = ak.Array([{"Muon": muons, "Jet": [{"pt": 30.0, "eta": -2.5, "phi": 1.5}]}])
    assert DrellYan()(events).measured.tolist() == [30]
    assert len(DrellYan(jet_pt=30)(events)) == 0


def test_objects_masked_with_none_are_left_out():
    events = crowded_events()
    masked = ak.with_field(events, ak.mask(events.Jet, events.Jet.pt > 55), "Jet")
    assert_same_pairs(
        DrellYan()(masked), DrellYan()(ak.with_field(events, events.Jet[events.Jet.pt > 55], "Jet"))
    )


def test_one_selection_serves_simulation_and_data():
    selection, events = DrellYan(gen_muons="GenDressedLepton"), crowded_events()
    data, simulation = selection(events[["Muon", "Jet"]]), selection(events)
    np.testing.assert_array_equal(
        data.measured, simulation.measured[~np.isnan(simulation.measured)]
    )
    assert np.isnan(data.truth).all()
    assert (data.weight == 1).all()
    assert data.cutflow["particle"] == {"two_muons": 0, "mass_window": 0, "has_jet": 0}


def test_refuses_events_that_it_would_misread():
    columns = branches(crowded_events())

    def cause(**changes):
        kept = {name: column for name, column in (columns | changes).items() if column is not None}
        return refusal(DrellYan(), ak.Array(kept))

    assert "'GenPart' has no 'status'" in cause(GenPart_status=None)
    assert "no weight branch 'genWeight'" in cause(genWeight=None)
    assert "exactly one value" in cause(genWeight=columns["Jet_pt"])
    assert "finite weight" in cause(genWeight=columns["genWeight"] * np.nan)
    assert "jets have NaN" in cause(Jet_eta=columns["Jet_eta"] * np.nan)
    assert "lists of one length" in cause(Jet_eta=columns["Muon_eta"])
    assert "no collection 'GenJet'" in cause(
        **{name: None for name in columns if name.startswith("GenJet")}
    )
    assert "unsmear.read" in refusal(DrellYan(), "data/dy_mc.root")


@pytest.mark.parametrize(
    "settings",
    [
        {"observable": "p_z"},
        {"observable": []},
        {"mass_window": -1},
        {"jet_eta": -1},
        {"muon_pt": "20"},
        {"match_dr": 0},
        {"all_jets": "false"},
        {"jets": 3},
        {"weight": 2.0},
    ],
    ids=str,
)
def test_refuses_bad_settings_by_name(settings):
    assert next(iter(settings)) in refusal(DrellYan, **settings)


def test_settings_survive_json():
    selection = DrellYan(observable=["PT", "abs-eta"], all_jets=True, jets="JetPUPPI", muon_pt=20)
    assert selection.observable == ("pt", "abs_eta")
    assert (
        resolve(json.loads(json.dumps(describe(selection))), SELECTIONS, "selection") == selection
    )
    assert selection(crowded_events()).provenance.selections == (describe(selection),)


def test_each_muon_setting_and_observable_may_say_lepton():
    settings = {"muon_pt": 20, "muon_eta": 2, "muon_cut": "pt > 1", "gen_muon_cut": "pt > 2"}
    settings |= {"muons": "A", "gen_muons": "B", "prompt_muons": True, "jet_muon_dr": 0.5}
    leptons = {key.replace("muon", "lepton"): value for key, value in settings.items()}
    selection = DrellYan(observable="pt / dilepton_pt", final_cut="lepton1_pt > 26", **leptons)
    assert selection == DrellYan(observable="pt / dimuon_pt", final_cut="muon1_pt > 26", **settings)
    assert selection.with_settings({"lepton_pt": 25}).lepton_pt == 25
    assert "one setting" in refusal(DrellYan, muon_pt=20, lepton_pt=25)
    electrons = DrellYan(flavour="electron", observable="dimuon_mass", **settings)
    assert leptons.items() <= describe(electrons).items()
    assert resolve(describe(electrons), SELECTIONS, "selection") == electrons
    assert electrons.labels() == ("Dielectron mass [GeV]",)


@pytest.mark.parametrize("off", [None, False, "none"])
def test_any_limit_can_be_turned_off(off):
    limits = dict.fromkeys(["jet_eta", "mass_window", "jet_muon_dr", "min_jets"], off)
    pairs = DrellYan(observable="n_jets", **limits)(crowded_events())
    counts = ak.num(crowded_events().Jet)[ak.num(crowded_events().Muon) >= 2]
    assert pairs.measured[~np.isnan(pairs.measured)].tolist() == counts.tolist()


@pytest.mark.parametrize(
    ("settings", "default"),
    [
        ({"jet_rapidity": 4.4}, "jet_eta"),
        ({"jet_cut": "abs(eta) < 4.7"}, "jet_eta"),
        ({"final_cut": "abs_rapidity > 3"}, "jet_eta"),
        ({"final_cut": "dimuon_mass > 60"}, "mass_window"),
        ({"final_cut": "abs(dilepton_mass - 91) < 30"}, "mass_window"),
    ],
)
def test_a_default_that_overrules_a_limit_is_warned_of(settings, default):
    with pytest.warns(UnsmearWarning, match=f"default {default} overrules"):
        DrellYan(**settings)(crowded_events())
    assert not DrellYan(**settings, **{default: None}).overruled()


def test_a_default_that_cuts_into_the_bins_is_warned_of():
    assert not DrellYan(jet_rapidity=2.4, final_cut="abs(dimuon_mass - 91) < 20").overruled()
    selection = DrellYan(observable=("abs_eta", "dimuon_mass"))
    assert not selection.overruled([[0, 2.5], [71, 111]])
    assert len(selection.overruled([[0, 3], [60, 120]])) == 2
