"""Variations, several observables, and users' own selections."""

import pickle
import runpy
from dataclasses import dataclass
from functools import cache
from typing import ClassVar

import awkward as ak
import numpy as np
import pytest
import uproot
from events.samples import assert_same_pairs, branches, crowded_events, refusal, write_tree
from numpy.testing import assert_allclose, assert_array_equal
from support import DATA, REPO, shared

import unsmear
from unsmear import (
    Columns,
    DrellYan,
    Needs,
    Pairs,
    ScaleFactor,
    Selection,
    read,
    weight_set,
    with_variations,
)
from unsmear.selection.compatibility import changed_cuts, selection_for_data
from unsmear.selection.engine import level
from unsmear.selection.systematics import for_observables, together


@cache
def columns():
    ratios = np.random.default_rng(4).uniform(0.5, 1.5, (len(crowded_events()), 9))
    return branches(crowded_events()) | {
        "LHEScaleWeight": ak.from_regular(ratios),
        "sf": ratios[:, 4],
    }


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return write_tree(tmp_path_factory.mktemp("varying") / "mc.root", columns())


def varied(selection, variations, **options):
    return with_variations(selection, variations, **options)(ak.Array(columns()))


def assert_alike(ours, expected):
    for name in ("truth", "measured", "weight", "measured_weight"):
        assert_allclose(getattr(ours, name), getattr(expected, name), rtol=1e-12)
    assert ours.provenance.sum_weights == pytest.approx(expected.provenance.sum_weights, rel=1e-12)
    assert ours.cutflow == expected.cutflow


BASE = {"jet_pt": 40, "scale_factors": ["sf"]}
CHANGES = [
    {"jet_scale": 1.05},
    {"jet_resolution": 1.3},
    {"jets": "JetPUPPI"},
    {"mass_window": 8},
    {"jet_eta": 1},
]
CHANGES += [
    {"muon_cut": "pt > 30"},
    {"gen_muon_cut": "pt > 30"},
    {"opposite_charge": True},
    {"match_dr": 0.2},
]
CHANGES += [
    {"event_cut": "Jet_pt[0] > 50"},
    {"event_cut": "Jet_pt[0] > 50", "jet_scale": 1.1},
    {"jet_muon_dr": 1},
]
CHANGES += [
    {"gen_event_cut": "Jet_pt[0] > 50"},
    {"weight": False},
    {"scale_factors": []},
    {"all_jets": True},
]
CHANGES += [{"min_jets": 2}]
CHANGES += [
    {"jet_resolution": {"factor": 1.3, "resolution": 0.05}},
    {"gen_muons": "GenDressedLepton"},
]


@pytest.mark.parametrize("base", [BASE, BASE | {"all_jets": True}])
def test_members_that_share_work_equal_selections_run_alone(base):
    pairs = varied(DrellYan(**base), {"all": unsmear.Envelope(CHANGES)})
    assert_alike(pairs, DrellYan(**base)(ak.Array(columns())))
    for changes, member in zip(CHANGES, pairs.variations["all"], strict=True):
        assert_alike(member, DrellYan(**base | changes)(ak.Array(columns())))


def test_a_member_records_the_cuts_that_it_changed():
    members = [
        {"final_cut": None, "jet_scale": 1.1},
        DrellYan(jet_pt=50, final_cut="ht > 50"),
        "sf",
    ]
    pairs = varied(DrellYan(final_cut="ht > 50"), {"all": unsmear.Envelope(members)})
    cuts = [changed_cuts(member.provenance, pairs.provenance) for member in pairs.variations["all"]]
    assert cuts == [{"final_cut": None}, {"jet_pt": 50}, {}]


def test_shifted_jets_and_other_observables_reuse_the_overlap_removal(monkeypatch):
    calls, find = [], level.neighbours
    monkeypatch.setattr(level, "neighbours", lambda *objects: calls.append(1) or find(*objects))
    shifts = {"scale": ({"jet_scale": 1.02}, {"jet_scale": 0.98})}
    found = together(for_observables(DrellYan(jet_pt=20), ["pt", "ht"]), shifts)(crowded_events())
    assert len(calls) == 2
    assert_alike(
        found["ht"].variations["scale"].down,
        DrellYan(observable="ht", jet_pt=20, jet_scale=0.98)(crowded_events()),
    )


def test_a_shift_that_can_move_no_jet_across_a_cut_is_warned_of():
    shift = {"scale": {"jet_scale": 1.02}}
    with pytest.warns(unsmear.UnsmearWarning, match="no cut on pT"):
        varied(DrellYan(observable="n_jets"), shift)
    for settings in (
        {"observable": "n_jets", "jet_cut": "pt > 30"},
        {"observable": "dimuon_pt", "min_jets": 0},
        {},
    ):
        assert not varied(DrellYan(**settings), shift).provenance.cautions
    for settings in ({"observable": "abs_eta", "final_cut": "pt > 30"}, {"observable": "log(pt)"}):
        assert not varied(DrellYan(**settings), shift).provenance.cautions


def last_weight(events):
    return events.LHEScaleWeight[:, 8]


@pytest.mark.parametrize(
    "member",
    ["LHEScaleWeight[8]", last_weight, weight_set("LHEScaleWeight", [8], central=False)[0]],
)
def test_a_weight_variation_has_the_nominal_rows_and_its_own_generated_sum(path, member):
    pairs = read([path], with_variations(DrellYan(**BASE), {"scale": member}))
    up = pairs.variations["scale"].up
    assert_alike(up, read(path, DrellYan(**BASE, weight="genWeight * LHEScaleWeight[8]")))
    assert up.truth is pairs.truth
    assert up.measured is pairs.measured
    assert up.provenance.weight_factors == (
        None if callable(member) else ("genWeight", "LHEScaleWeight[8]")
    )


def test_the_usual_scale_variations_leave_out_the_nominal_and_the_opposite_ones():
    pairs = read(
        shared("public/nano_dy.root"),
        with_variations(None, {"scale": {"weights": "LHEScaleWeight"}}),
    )
    with uproot.open(shared("public/nano_dy.root")) as file:
        title = file["Events/LHEScaleWeight"].title
    stated = [
        [float(word[4:]) for word in part.split() if word.startswith("mu")]
        for part in title.split(";")[1:]
    ]
    usual = [index for index, (r, f) in enumerate(stated) if 0.5 <= r / f <= 2 and (r, f) != (1, 1)]
    factors = [member.provenance.weight_factors[1] for member in pairs.variations["scale"]]
    assert factors == [f"LHEScaleWeight[{index}]" for index in usual]


def test_delphes_stores_whole_weights():
    delphes = branches(crowded_events(), "delphes")
    events = ak.Array(
        delphes | {"Weight.Weight": columns()["LHEScaleWeight"] * columns()["genWeight"]}
    )
    pairs = with_variations(
        None, {"pdf": weight_set("Weight", {"first": 1, "last": 3}, "replicas")}
    )(events)
    assert isinstance(pairs.variations["pdf"], unsmear.Replicas)
    assert_alike(pairs.variations["pdf"][2], DrellYan(weight="Weight.Weight[3]")(events))
    assert "count twice" in refusal(with_variations(None, {"pdf": "Weight.Weight[3]"}), events)


def test_scale_factors_of_one_name_move_together():
    factors = [
        ScaleFactor(0.9, up=1.0, down=0.8, name="id"),
        ScaleFactor("sf", up="2 * sf", name="id"),
        0.5,
    ]
    pairs = varied(DrellYan(scale_factors=factors), {"more": {"scale_factor": "sf"}})
    expected = [[1.0, "2 * sf", 0.5], [0.8, "sf", 0.5], [0.9, "sf", 0.5, "sf"]]
    for member, own in zip(
        [*pairs.variations["id"], *pairs.variations["more"]], expected, strict=True
    ):
        assert_alike(member, DrellYan(scale_factors=own)(ak.Array(columns())))
    assert "given twice" in refusal(varied, DrellYan(scale_factors=factors), {"id": "sf"})


def test_only_changed_cuts_apply_to_data():
    selection = DrellYan(scale_factors=[ScaleFactor(0.9, up=1.0, name="id")])
    variations = {
        "jes": {"jet_branches": {"pt": "pt * 1.1"}},
        "scale": {"weights": "LHEScaleWeight"},
    }
    variations["window"] = ({"mass_window": 8, "jets": "JetPUPPI"}, "sf")
    data = crowded_events()[["Muon", "Jet"]]
    for pairs in (
        with_variations(selection, variations)(data),
        varied(selection, variations, as_data=True),
    ):
        assert list(pairs.variations) == ["window"]
        up, down = pairs.variations["window"]
        assert_array_equal(
            up.measured[~np.isnan(up.measured)], DrellYan(mass_window=8)(data).measured
        )
        assert down.measured is pairs.measured


@pytest.mark.parametrize(
    ("variation", "cause"),
    [
        (1.02, "jet_scale"),
        ("genWeight * sf", "count twice"),
        ("LHEScaleWeight[9]", "finite weight"),
        ("LHEScaleWeight", "exactly one value"),
        ({"jet_scal": 1.02}, "did you mean 'jet_scale'"),
        ({"up": "sf", "dwon": "sf"}, "did you mean 'down'"),
        ({"envelope": "sf"}, "list of members"),
        ({"observable": ["pt", "eta"]}, "as many dimensions"),
        ({"weights": "PSWeight"}, "no branch 'PSWeight'"),
        ({"weights": "LHEPdfWeight"}, "depend on the sample"),
        ({"weights": "LHEScaleWeight", "members": [1, 9]}, "no number 9"),
        ({"weights": "LHEScaleWeight", "members": [1, 1]}, "twice"),
        (lambda events: events.sf[:5], "each of the 600 events"),
    ],
)
def test_refuses_a_bad_variation(variation, cause):
    assert cause in refusal(varied, None, {"bad": variation})


def test_scale_weights_of_another_length_are_in_another_order():
    events = ak.Array(
        columns() | {"LHEScaleWeight": ak.concatenate([columns()["LHEScaleWeight"]] * 2, axis=1)}
    )
    assert "not the usual 9" in refusal(
        with_variations(None, {"scale": weight_set("LHEScaleWeight")}), events
    )


def test_a_flat_ntuple_has_variations_too():
    events = ak.Array(
        {"truth": [1.0, 2, 3], "measured": [4.0, 5, 6], "up": [7.0, 8, 9], "w": [1.0, 2, 3]}
    )
    pairs = with_variations(
        Columns(), {"a": ({"measured": "up"}, {"weight": "w"}), "b": ScaleFactor("w")}
    )(events)
    (up, down), (b,) = pairs.variations.values()
    assert (up.measured.tolist(), down.weight.tolist(), down.provenance.sum_weights) == (
        [7, 8, 9],
        [1, 2, 3],
        6,
    )
    assert (b.weight.tolist(), b.measured_weight.tolist(), b.provenance.sum_weights) == (
        [1, 1, 1],
        [1, 2, 3],
        3,
    )
    assert down.truth is b.truth is pairs.truth


def hardest_jet(events):
    return Pairs(
        ak.max(events.GenJet_pt, axis=1), ak.max(events.Jet.pt, axis=1), events["genWeight"]
    )


class Plain(Selection):
    def __init__(self, scale=1.0):
        self.scale, self.table, self.itself, self._secret = scale, np.zeros(10**5), [self], "token"

    def needs(self, available):
        return ["GenJet_pt", "Jet_pt", "genWeight"]

    def select(self, columns):
        truth, measured = (ak.max(columns[name], axis=1) for name in ("GenJet_pt", "Jet_pt"))
        return Pairs(truth, measured * self.scale, columns["genWeight"])


@dataclass
class WithRoles(Selection):
    setting_roles: ClassVar = {"jets": "storage"}
    jets: str = "Jet"

    def needs(self, available):
        return Needs(
            "simulation", {"true": "GenJet_pt", "seen": f"{self.jets}_pt", "weight": "genWeight"}
        )

    def select(self, columns):
        assert list(columns) == ["true", "seen", "weight"]
        return Pairs(
            ak.max(columns["true"], axis=1), ak.max(columns["seen"], axis=1), columns["weight"]
        )


@pytest.mark.parametrize("own", [hardest_jet, Plain(), WithRoles(), WithRoles])
def test_a_users_selection_takes_variations(path, own):
    variations = {
        "scale": "LHEScaleWeight[0]",
        "sf": ScaleFactor("sf"),
        "other": (WithRoles("JetPUPPI"), hardest_jet),
    }
    pairs, events = read(path, with_variations(own, variations)), ak.Array(columns())
    truth, measured, puppi = (
        ak.max(events[f"{name}_pt"], axis=1) for name in ("GenJet", "Jet", "JetPUPPI")
    )
    weight = events.genWeight
    assert_alike(pairs, Pairs(truth, measured, weight))
    assert_alike(
        pairs.variations["scale"].up, Pairs(truth, measured, weight * events.LHEScaleWeight[:, 0])
    )
    assert_alike(
        pairs.variations["sf"].up,
        Pairs(truth, measured, weight, measured_weight=weight * events.sf),
    )
    assert_alike(pairs.variations["other"].up, Pairs(truth, puppi, weight))
    assert_alike(pairs.variations["other"].down, pairs)
    assert selection_for_data(pairs.provenance) is None


def test_a_users_selection_is_described_safely(tmp_path, path):
    unsmear.save(
        tmp_path / "tally.root", unsmear.process(path, [20, 50, 100], selection=Plain(2.0))
    )
    (described,) = unsmear.load(tmp_path / "tally.root").provenance.selections
    assert (described["name"], described["scale"]) == ("Plain", 2.0)
    assert "token" not in str(described)
    assert len(str(described)) < 1000


def test_a_subclass_of_a_built_in_selection_is_not_taken_for_it(path):
    class Doubled(DrellYan):
        def select(self, columns):
            pairs = super().select(dict(columns))
            return Pairs(pairs.truth, 2 * pairs.measured, pairs.weight)

    pairs, usual = Doubled(jet_pt=40)(crowded_events()), read(path, DrellYan(jet_pt=40))
    assert_array_equal(pairs.measured, 2 * usual.measured)
    assert pairs.provenance.sum_weights == pytest.approx(usual.provenance.sum_weights)
    assert selection_for_data(pairs.provenance) is None


def test_events_that_a_function_drops_still_count(path):
    def with_muons(events):
        events = events[ak.num(events.Muon) >= 2]
        assert len(events) == len(events.sf) < 600
        return hardest_jet(events)

    pairs = read(path, with_muons)
    assert (pairs.provenance.events, pairs.provenance.sum_weights) == (
        600,
        read(path).provenance.sum_weights,
    )
    assert "an entry for each event" in refusal(
        read, path, with_variations(with_muons, {"sf": "sf"})
    )


def test_a_function_that_forgets_the_generators_weight_is_told(path):
    with pytest.warns(unsmear.UnsmearWarning, match="give them genWeight"):
        read(path, lambda events: Pairs(ak.num(events.GenJet_pt), ak.num(events.Jet_pt)))


def test_a_function_reads_delphes_by_branch_or_by_collection():
    def by_collection(events):
        return Pairs(ak.firsts(events.GenJet.PT), ak.firsts(events.Jet[events.Jet.PT > 0].PT))

    def by_branch(events):
        return Pairs(ak.firsts(events["GenJet.PT"]), ak.firsts(events["Jet.PT"]))

    assert_same_pairs(
        read(DATA / "dy_mc.root", by_collection), read(DATA / "dy_mc.root", by_branch)
    )
    with pytest.raises(AttributeError, match="did you mean 'Jet'"):
        read(DATA / "dy_mc.root", lambda events: events.Jets)


def test_a_function_may_give_several_observables(path):
    def both(events):
        return {
            "pt": hardest_jet(events),
            "count": Pairs(ak.num(events.GenJet), ak.num(events.Jet), events.genWeight),
        }

    tallies = unsmear.process(path, {"pt": [0, 50, 200], "count": [0, 3, 20]}, selection=both)
    assert tallies["pt"] == unsmear.process(path, [0, 50, 200], selection=hardest_jet)


def test_a_prepared_selection_can_be_sent_to_a_worker():
    selection = with_variations(
        DrellYan(lumi_mask={"1": [[1, 2]]}), {"a": ("sf", {"jet_branches": {"pt": "2 * pt"}})}
    )
    events = {name: ak.Array(column) for name, column in columns().items()}
    sent = pickle.loads(pickle.dumps(selection.prepare(events))).select(events, 600)
    assert_alike(sent.variations["a"].down, DrellYan(jet_scale=2)(crowded_events()))


def test_the_example(monkeypatch, capsys):
    monkeypatch.chdir(REPO)
    result = runpy.run_path("examples/own_selection.py", run_name="__main__")["result"]
    assert list(result.shifts) == ["muon_scale"]
