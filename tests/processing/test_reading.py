import itertools

import awkward as ak
import numpy as np
import pytest
import uproot
from events.samples import (
    assert_same_pairs,
    branches,
    crowded_events,
    damage_last_basket,
    refusal,
    write_rntuple,
    write_tree,
)
from support import DATA, import_root, shared

import unsmear
from unsmear import Columns, DrellYan, read
from unsmear.ntuples.paths import Source
from unsmear.ntuples.readers import open_events


def flat(value):
    return {"truth": [value], "measured": [value]}


@pytest.mark.parametrize(
    "write",
    [
        lambda path, events: write_tree(path, branches(events), baskets=3),
        lambda path, events: write_tree(path, branches(events, "delphes"), "Delphes"),
        lambda path, events: write_rntuple(path, branches(events)),
        lambda path, events: write_rntuple(path, {name: events[name] for name in events.fields}),
    ],
    ids=["NanoAOD", "Delphes", "RNTuple", "RNTuple of records"],
)
def test_layouts_are_recognised(tmp_path, write):
    path = write(tmp_path / "events.root", crowded_events())
    assert_same_pairs(read(path), DrellYan()(crowded_events()))
    selection = DrellYan(jets="JetPUPPI", gen_muons="GenDressedLepton", opposite_charge=True)
    assert_same_pairs(read(path, selection), selection(crowded_events()))


def test_only_the_needed_branches_are_read(tmp_path):
    path = damage_last_basket(
        write_tree(tmp_path / "a.root", branches(crowded_events())), "Events", "Jet_mass"
    )
    assert_same_pairs(read(path), DrellYan()(crowded_events()))
    assert "damaged" in refusal(read, path, DrellYan(observable="mass"))


@pytest.mark.parametrize("write", [write_tree, write_rntuple])
def test_no_events(tmp_path, write):
    pairs = read(
        write(tmp_path / "a.root", branches(crowded_events()[:0])),
        DrellYan(observable=("pt", "eta")),
    )
    assert (pairs.truth.shape, pairs.provenance.events) == ((0, 2), 0)
    assert pairs.cutflow["detector"] == {"two_muons": 0, "mass_window": 0, "has_jet": 0}


def test_no_events_pass():
    pairs = read(DATA / "dy_mc.root", DrellYan(jet_pt=1e5))
    assert (len(pairs), pairs.cutflow["particle"]["mass_window"]) == (0, 27_779)


def test_no_tree(tmp_path):
    with uproot.recreate(tmp_path / "a.root") as file:
        file["spectrum"] = np.histogram([1, 2])
    assert "has no tree of events (it holds only spectrum)" in refusal(read, tmp_path / "a.root")


def test_several_trees(tmp_path):
    path = tmp_path / "a.root"
    write_tree(path, flat(1.0), "nominal")
    write_tree(path, flat(2.0), "shifted/up")
    assert "several trees (nominal, shifted/up)" in refusal(read, path)
    assert "did you mean 'nominal'" in refusal(read, path, tree="Nominal")
    assert read(path, tree="nominal").truth.tolist() == [1]
    assert read([f"{path}:shifted/up", f"{path}:nominal"], tree="nominal").truth.tolist() == [2, 1]
    write_tree(path, flat(3.0), "Events")
    assert read(path).truth.tolist() == [3]


def test_the_newest_cycle_is_read_once(tmp_path):
    path = tmp_path / "a.root"
    for value in (1.0, 2.0):
        write_tree(path, flat(value), "pairs")
    assert read(path).truth.tolist() == [2]
    assert read(f"{path}:pairs;1").truth.tolist() == [1]
    assert "no tree 'pairs;3'" in refusal(read, f"{path}:pairs;3")


def test_an_ntuple_as_root_writes_it(tmp_path):
    """With std::vector branches, and an older cycle left by an autosave."""
    root, path = import_root(), tmp_path / "a.root"
    with root.TFile(str(path), "RECREATE"):
        tree, truth, measured = (
            root.TTree("t", ""),
            root.std.vector["float"](),
            root.std.vector["double"](),
        )
        tree.Branch("truth", truth)
        tree.Branch("measured", measured)
        for value in (20, 30):
            truth.push_back(value)
            measured.push_back(value + 1)
            tree.Fill()
            tree.Write()
    pairs = read(path)
    assert (pairs.truth.tolist(), pairs.measured.tolist()) == ([20, 20, 30], [21, 21, 31])


@pytest.mark.parametrize("name", ["measured", "Jet/measured"])
def test_a_branch_written_twice_is_read_as_uproot_reads_it(tmp_path, name):
    root, path = import_root(), tmp_path / "a.root"
    with root.TFile(str(path), "RECREATE"):
        tree, first, second = root.TTree("t", ""), np.array([30.0]), np.array([40.0])
        for values in (first, second):
            tree.Branch(name, values, "measured/D")
        tree.Fill()
        tree.Write()
    with uproot.open(path) as file:
        assert read(path).measured.tolist() == file["t"].branches[0].array().tolist() == [30]


def test_a_missing_collection_gets_near_matches():
    message = refusal(read, DATA / "dy_mc.root", DrellYan(jets="Jets"))
    assert message.startswith(f"{DATA / 'dy_mc.root'}: no collection 'Jets'")
    assert "did you mean 'Jet'" in message
    message = refusal(read, DATA / "dy_mc.root", DrellYan(jets="AK8"))
    assert message.endswith("choose from GenJet, Jet, Muon, Particle")


def test_an_unknown_layout_points_to_columns(tmp_path):
    message = refusal(read, write_tree(tmp_path / "a.root", {"gen": [1.0], "reco": [1.0]}))
    assert "(branches: gen, reco)" in message
    assert "Columns(" in message


def test_mixed_kinds_of_file_are_refused(tmp_path):
    events = crowded_events()
    kinds = [
        DATA / "dy_mc.root",
        write_tree(tmp_path / "simulation.root", branches(events)),
        write_tree(tmp_path / "data.root", branches(events[["Muon", "Jet"]])),
        write_tree(tmp_path / "flat.root", flat(1.0)),
        write_tree(tmp_path / "weighted.root", {**flat(1.0), "weight": [2.0]}),
    ]
    for first, second in itertools.pairwise(kinds):
        message = refusal(read, [first, second])
        assert message.startswith(f"{second}: is ")
        assert f"but {first} is " in message
    both = read([kinds[1], write_rntuple(tmp_path / "same.root", branches(events))])
    assert both.provenance.events == 2 * len(events)


def test_a_selection_may_be_named_or_described():
    assert len(read(DATA / "dy_pairs.root", "columns")) == 347_763
    assert len(read(DATA / "dy_mc.root", {"name": "drell-yan", "jet_pt": 1e5})) == 0
    assert "unknown selection" in refusal(read, DATA / "dy_mc.root", "Delphes")


def test_unusable_public_files():
    assert "has no tree" in refusal(read, shared("public/bad_delphes.root"))
    assert "neither Delphes nor NanoAOD" in refusal(read, shared("public/uproot-HZZ.root"))


def test_columns_read_a_foreign_layout():
    path = shared("public/uproot-HZZ.root")
    with uproot.open(path) as file:
        energies = ak.flatten(file["events"]["Jet_E"].array())
    assert read(path, Columns(None, "Jet_E", "EventWeight")).measured.tolist() == energies.tolist()


def test_chunks_are_bounded_in_bytes_and_end_with_baskets(tmp_path):
    wide = ak.from_regular(ak.Array(np.zeros((8_000, 1_000))))  # 64 MB
    for baskets, edges in [(8, [0, 2_000, 4_000, 6_000, 8_000]), (1, [0, 2_666, 5_333, 8_000])]:
        with open_events(
            Source(str(write_tree(tmp_path / f"{baskets}.root", {"wide": wide}, baskets=baskets)))
        ) as file:
            assert file.spans(["wide"]) == list(itertools.pairwise(edges))


@pytest.mark.parametrize("name", ["Jet_pt", "Jet.pt"])
def test_a_users_selection_finds_a_column_under_either_spelling(tmp_path, name):
    class Count(unsmear.Selection):
        def needs(self, available):
            return [name]

        def select(self, columns):
            return unsmear.Pairs(None, ak.num(columns[name]))

    events = crowded_events()
    for pairs in (
        Count()(events),
        unsmear.read(write_tree(tmp_path / "a.root", branches(events)), Count()),
    ):
        assert pairs.measured.tolist() == ak.num(events.Jet).tolist()
