"""What applies to data, to one sample, or to one level."""

import json
from dataclasses import dataclass
from typing import ClassVar

import awkward as ak
import numpy as np
import pytest
from events.samples import branches, crowded_events, refusal
from numpy.testing import assert_allclose, assert_array_equal
from selection.final_states import leptonic, top_pairs

import unsmear
from unsmear import Columns, Correction, DrellYan, Pairs, Selection, UnsmearWarning, with_variations
from unsmear.events.provenance import Provenance
from unsmear.selection import compatibility
from unsmear.selection.registry import SELECTIONS
from unsmear.selection.systematics import at_particle_level, for_observables, together
from unsmear.settings import ROLES, describe


def seen(pairs):
    return pairs.measured[~np.isnan(pairs.measured)]


def data():
    return crowded_events()[["Muon", "Jet"]]


class Hardest(Selection):
    """It is no dataclass, and works with or without a truth."""

    def __init__(self, cut=30, scale=1.0):
        self.cut, self.scale = cut, scale

    def needs(self, available):
        return [name for name in ("GenJet.pt", "Jet.pt", "genWeight") if name in available]

    def select(self, columns):
        jets = self.scale * columns["Jet.pt"]
        truth = ak.max(columns["GenJet.pt"], axis=1) if "GenJet.pt" in columns else None
        return Pairs(truth, ak.max(jets[jets > self.cut], axis=1), columns.get("genWeight"))


class Declared(Hardest):
    setting_roles: ClassVar = {"cut": "cut", "scale": "correction"}


VARIATIONS = {"cut": ({"cut": 60, "scale": 1.1}, Declared(cut=50)), "scale": {"scale": 1.1}}


def test_data_follow_the_cuts_of_a_users_selection():
    simulation = with_variations(Declared(), VARIATIONS)(crowded_events())
    kinds = [one.provenance.kind for varied in simulation.variations.values() for one in varied]
    assert kinds == ["recut", "recut", "correct"]
    member = simulation.variations["cut"].up.provenance
    assert compatibility.changed_cuts(member, simulation.provenance) == {"cut": 60}
    for events, as_data in ((data(), False), (crowded_events(), True)):
        pairs = with_variations(Declared(), VARIATIONS, as_data=as_data)(events)
        assert list(pairs.variations) == ["cut"]
        for side, cut in zip(pairs.variations["cut"], (60, 50), strict=True):
            assert_array_equal(seen(side), seen(pairs)[seen(pairs) > cut])
    other = Declared(cut=40, scale=2)(data()).provenance
    assert compatibility.differing_cuts(simulation.provenance, other) == ["cut"]
    assert Declared(40, 2).uncorrected(()).setting_values() == {"cut": 40, "scale": 1}


@pytest.mark.parametrize("events", [crowded_events, data])
@pytest.mark.parametrize("member", [{"cut": 40}, Hardest(40)])
def test_a_changed_setting_with_no_role_is_warned_of(events, member):
    with pytest.warns(UnsmearWarning, match="whether cut is a cut"):
        with_variations(Hardest(), {"cut": member})(events())


def test_roles_and_settings_that_cannot_be_are_refused():
    class Misspelt(Hardest):
        setting_roles: ClassVar = {"cuts": "cut"}

    class InMev(Declared):
        def __init__(self, cut=30, scale=1.0):
            super().__init__(1000 * cut, scale)

    assert "did you mean 'cut'" in refusal(Misspelt(), data())
    assert "keeps its arguments" in refusal(with_variations(InMev(), VARIATIONS), data())


def test_a_subclass_of_a_preset_has_its_own_settings_as_cuts():
    @dataclass(frozen=True, kw_only=True)
    class More(DrellYan):
        extra: float = 1

    assert list(with_variations(More(), {"more": {"extra": 2}})(data()).variations) == ["more"]


def by_observable(cut):
    def select(events):
        jets = events.Jet.pt[events.Jet.pt > cut]
        weight = events.genWeight if "genWeight" in events.fields else None
        values = {"pt": ak.max(jets, axis=1), "ht": ak.sum(jets, axis=1)}
        return {name: Pairs(None, one, weight) for name, one in values.items()}

    return select


def test_a_function_that_gives_a_dict_of_pairs_is_a_member():
    selections = for_observables(by_observable(30), ["pt", "ht"])
    declared = {"selection": by_observable(60), "role": "cut"}
    for member, events in ((by_observable(60), crowded_events()), (declared, data())):
        found = together(selections, {"cut": member})(events)
        for name, expected in by_observable(60)(events).items():
            assert_array_equal(found[name].variations["cut"].up.measured, expected.measured)
    undeclared = together(selections, {"cut": by_observable(60)})(data())["pt"]
    assert not undeclared.variations
    assert "the data are not varied" in undeclared.provenance.cautions[0]
    one_only = {"cut": lambda events: by_observable(60)(events)["pt"]}
    assert "has one observable" in refusal(together(selections, one_only), crowded_events())


def test_every_built_in_setting_has_a_role():
    for kind in SELECTIONS.values():
        assert kind.declared_roles().keys() == kind.__dataclass_fields__.keys() - {
            name for name, one in kind.__dataclass_fields__.items() if "ClassVar" in str(one.type)
        }
    assert {*leptonic().roles_of_settings().values()} == ROLES.keys()


def test_a_correction_has_the_role_of_what_uses_it(tmp_path):
    def step(name, edge):
        table = {"nodetype": "binning", "input": "eta", "edges": [-9.0, edge, 9.0], "flow": "error"}
        variable = {"name": "eta", "type": "real"}
        correction = {"name": name, "version": 1, "inputs": [variable], "output": variable}
        return correction | {"data": table | {"content": [0.9, 1.0]}}

    path = tmp_path / "maps.json"
    path.write_text(
        json.dumps({"schema_version": 2, "corrections": [step("a", 0.0), step("b", 1.0)]})
    )
    a, b = (Correction(path, name, {"eta": "eta"}) for name in "ab")
    selection = DrellYan(
        corrections={"veto": a, "sf": a},
        jet_cut="veto == 1",
        scale_factors=[unsmear.ScaleFactor("sf", "leading_lepton")],
    )
    variations = {name: {"corrections": {name: b}} for name in ("veto", "sf")}
    pairs = with_variations(selection, variations)(crowded_events())
    by_hand = DrellYan(
        jet_cut="eta >= 0",
        scale_factors=[{"value": "where(eta < 1, 0.9, 1)", "per": "leading_muon"}],
    )(crowded_events())
    assert_allclose(pairs.variations["sf"].up.measured_weight, by_hand.measured_weight)
    flat = Columns(
        "2 * eta", "eta", corrections={"sf": b}, scale_factors=["sf"], event_cut="eta < 9"
    )
    assert flat(ak.Array({"eta": [0.5, 2, 20]})).measured_weight.tolist() == [0.9, 1, 1]
    ((name, (member,)),) = with_variations(selection, variations)(data()).variations.items()
    assert name == "veto"
    assert_array_equal(member.measured, DrellYan(jet_cut="eta >= 1")(data()).measured)


def test_the_members_of_objects_are_recorded_so_that_other_samples_can_follow():
    selection = leptonic(define={"ht": "sum(jets.pt)"}, observable="ht")
    variations = {"both": {"jets": {"scale": 1.1, "cut": "pt > 50"}}, "model": "1 + ht / 1000"}
    pairs = with_variations(selection, variations)(top_pairs())
    both, model = (varied.up for varied in pairs.variations.values())
    cuts = compatibility.changed_cuts(both.provenance, pairs.provenance)
    assert cuts == {"collections.jets.cut": "pt > 50"}
    again = selection.with_settings(compatibility.recorded_member(both.provenance))(top_pairs())
    assert_array_equal(again.measured, both.measured)
    assert compatibility.differing_cuts(pairs.provenance, again.provenance) == list(cuts)
    assert_allclose(model.weight, pairs.weight * (1 + pairs.truth / 1000))
    as_data = with_variations(selection, variations, as_data=True)(top_pairs())
    expected = selection.with_settings(cuts)(top_pairs())
    assert_array_equal(as_data.variations["both"].up.measured, expected.measured)


@pytest.mark.parametrize(
    ("selection", "events", "cut"),
    [
        (DrellYan(), crowded_events, "len(GenJet_pt) > 3"),
        (leptonic(observable="met.pt"), top_pairs, "len(jets) > 2"),
        (Columns("max(GenJet_pt)", "max(Jet_pt)"), crowded_events, "len(GenJet_pt) > 3"),
    ],
)
def test_stitched_samples_add_up_to_the_whole(selection, events, cut):
    whole = selection(events())
    parts = [selection.with_settings({"sample_cut": text})(events()) for text in (cut, f"!({cut})")]
    assert all(len(part) > 10 for part in parts)
    order = np.argsort(np.concatenate([part.entry for part in parts]), kind="stable")
    total = parts[0] + parts[1]
    assert_array_equal([total.truth[order], total.measured[order]], [whole.truth, whole.measured])
    assert parts[0].provenance.sum_weights == whole.provenance.sum_weights
    assert compatibility.differing_settings(total.provenance) == []
    assert compatibility.selection_for_data(parts[0].provenance) == selection


def test_collision_data_are_not_stitched():
    assert len(DrellYan(sample_cut="LHE_Njets == 0")(data())) == len(DrellYan()(data()))


@pytest.mark.parametrize(
    "selection",
    [
        DrellYan(jet_pt=30, event_cut="HLT", scale_factors=["Muon_sf"], jet_resolution=1.1),
        Columns("max(GenJet_pt)", "max(Jet_pt)", "genWeight", event_cut="HLT"),
    ],
)
def test_the_particle_level_needs_no_detector(selection):
    columns = branches(crowded_events())
    whole = selection(
        ak.Array(columns | {"HLT": np.ones(600), "Muon_sf": columns["Muon_pt"] * 0 + 1})
    )
    generated = ak.Array(
        {name: one for name, one in columns.items() if name.lower().startswith("gen")}
    )
    pairs = with_variations(at_particle_level(selection), {"twice": "2"})(generated)
    assert_array_equal(pairs.truth, whole.truth[~np.isnan(whole.truth)])
    assert np.isnan(pairs.measured).all()
    assert_array_equal(pairs.variations["twice"].up.weight, 2 * pairs.weight)
    assert compatibility.differing_fiducial_cuts(pairs.provenance, whole.provenance) == []


def test_a_selection_states_its_fiducial_cuts():
    def record(selection):
        return Provenance(selections=(describe(selection),))

    selection = DrellYan(flavour="electron", dress=0.1, lepton_pt=20, jet_pt=30, jet_cut="jetId")
    assert compatibility.fiducial_cuts(record(selection)) == {
        "electrons": "dressed with photons within ΔR = 0.1; pt > 20; the 2 hardest",
        "jets": "abs(eta) <= 2.5; pt > 30; ΔR > 0.4 from electrons",
        "event": "abs(dilepton_mass - 91) <= 20; n_jets >= 1",
    }
    other = selection.with_settings({"dress": 0.2, "jet_cut": None, "observable": "ht"})
    differing = compatibility.differing_fiducial_cuts(record(selection), record(other))
    assert differing == ["electrons", "observable"]
    cuts = leptonic(define={"w": "leptons[0] + met", "x": "1"}, fiducial="w.pt > 9").fiducial_cuts()
    assert (cuts["event"], cuts["w"], "x" in cuts) == ("w.pt > 9", "leptons[0] + met", False)
