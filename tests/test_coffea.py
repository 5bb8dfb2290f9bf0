import json
import subprocess
import sys

import awkward as ak
import dask
import numpy as np
import pytest
from coffea import processor
from coffea.dataset_tools import DataGroupSpec, apply_to_fileset
from coffea.nanoevents import DelphesSchema, NanoAODSchema, NanoEventsFactory
from distributed import Client, LocalCluster
from events.samples import (
    assert_same_pairs,
    branches,
    crowded_events,
    damage_last_basket,
    refusal,
    write_tree,
)
from ntuples.skimmed import EVENTS, VARIATIONS, generated_sums, sums_of, write_skim
from support import DATA, shared

from unsmear import DrellYan, Pairs, Tally, UnsmearWarning, process, read
from unsmear.coffea import TallyProcessor
from unsmear.tally.reweighting import Reweighting, WeightCurve

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning:coffea")

BINS = np.linspace(20, 120, 11)
OBSERVABLES = {"pt": BINS, "abs_eta": [0, 1, 2.5]}
MODES = ["eager", "virtual", "dask"]


def write_nanoaod(path, events):
    columns = branches(events)
    columns |= {f"n{name}": ak.num(events[name]) for name in events.fields if events[name].fields}
    columns |= {name: np.arange(len(events)) for name in ("run", "luminosityBlock", "event")}
    return write_tree(path, columns)


@pytest.fixture(scope="module")
def nanoaod(tmp_path_factory):
    return write_nanoaod(tmp_path_factory.mktemp("coffea") / "nano.root", crowded_events())


def nanoevents(path, mode, tree="Events", **options):
    schema = DelphesSchema if tree == "Delphes" else NanoAODSchema
    options |= {"steps_per_file": 3} if mode == "dask" else {}
    return NanoEventsFactory.from_root(
        {str(path): tree}, mode=mode, schemaclass=schema, **options
    ).events()


def run(tallying, fileset):
    runner = processor.Runner(processor.IterativeExecutor(status=False), chunksize=200)
    return runner(
        {name: [str(path)] for name, path in fileset.items()}, tallying, treename="Events"
    )


def assert_same_tally(ours, theirs):
    assert (ours.cutflow, ours.provenance.events) == (theirs.cutflow, theirs.provenance.events)
    for name in ("truth", "measured", "migration"):
        mine, expected = getattr(ours, name), getattr(theirs, name)
        np.testing.assert_allclose(mine.values(flow=True), expected.values(flow=True), rtol=1e-12)
        np.testing.assert_allclose(
            mine.variances(flow=True), expected.variances(flow=True), rtol=1e-12
        )


@pytest.mark.parametrize("mode", MODES)
def test_delphes_events_give_the_pairs_of_read(mode):
    path = DATA / "dy_mc.root"
    assert_same_pairs(DrellYan()(nanoevents(path, mode, "Delphes")), read(path))


@pytest.mark.parametrize("mode", MODES)
def test_nanoaod_events_give_the_pairs_of_read(nanoaod, mode):
    events = nanoevents(nanoaod, mode)
    for selection in (
        DrellYan(),
        DrellYan(gen_muons="GenDressedLepton", opposite_charge=True, all_jets=True),
    ):
        assert_same_pairs(selection(events), read(nanoaod, selection))


@pytest.mark.parametrize(
    ("name", "tree", "mode"),
    [
        ("public/nano_dy.root", "Events", "dask"),
        ("public/nano_dimuon.root", "Events", "virtual"),
        ("events/dy_full_record.root", "Delphes", "virtual"),
    ],
)
def test_unslimmed_files(name, tree, mode):
    assert_same_pairs(DrellYan()(nanoevents(shared(name), mode, tree)), read(shared(name)))


@pytest.mark.parametrize("mode", ["virtual", "dask"])
def test_events_that_the_user_has_cut(nanoaod, mode):
    events, plain = nanoevents(nanoaod, mode), crowded_events()
    events["Jet"] = events.Jet[events.Jet.pt > 50]
    plain = ak.with_field(plain, plain.Jet[plain.Jet.pt > 50], "Jet")
    assert_same_pairs(
        DrellYan()(events[events.genWeight > 1]), DrellYan()(plain[plain.genWeight > 1])
    )


def test_virtual_events_load_only_the_needed_columns():
    log = []
    DrellYan()(nanoevents(DATA / "dy_mc.root", "virtual", "Delphes", access_log=log))
    loaded = {
        entry.branch.rpartition("/")[2] for entry in log if not entry.branch.endswith("_size")
    }
    needed = {
        f"{name}.{leaf}"
        for name in ("Particle", "GenJet", "Muon", "Jet")
        for leaf in ("PT", "Eta", "Phi")
    }
    assert loaded == needed | {"Particle.PID", "Particle.Status", "Event.Weight"}


@pytest.mark.parametrize("mode", ["virtual", "dask"])
def test_damage_to_other_columns_goes_unnoticed(tmp_path, mode):
    path = write_nanoaod(tmp_path / "a.root", crowded_events())
    for branch in ("Jet_mass", "GenPart_mass", "JetPUPPI_pt"):
        damage_last_basket(path, "Events", branch)
    assert_same_pairs(DrellYan()(nanoevents(path, mode)), read(path))
    with pytest.raises(Exception, match="decompress"):
        DrellYan(observable="mass")(nanoevents(path, mode))


def test_pairs_refuses_lazy_arrays(nanoaod):
    weights = nanoevents(nanoaod, "dask").genWeight
    assert "compute it first" in refusal(Pairs, weights, weights)


@pytest.fixture(params=["iterative", "futures", "dask"])
def executor(request):
    if request.param == "iterative":
        yield processor.IterativeExecutor(status=False)
    elif request.param == "futures":
        yield processor.FuturesExecutor(workers=2, status=False)
    else:
        options = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
        with LocalCluster(n_workers=1, **options) as cluster, Client(cluster) as client:
            yield processor.DaskExecutor(client=client, status=False)


@pytest.fixture(scope="module")
def skims(tmp_path_factory):
    """Two files of one sample, of which the first kept no event."""
    folder, kept = tmp_path_factory.mktemp("skims"), np.asarray(ak.num(EVENTS.Muon) >= 2)
    parts = [(EVENTS[:100], np.zeros(100, bool)), (EVENTS[100:], kept[100:])]
    return [str(write_skim(folder / f"{index}.root", *part)) for index, part in enumerate(parts)]


def assert_like_process(tallies, skims):
    assert sums_of(tallies["pt"]) == pytest.approx(generated_sums())
    processed = process(skims, OBSERVABLES, variations=VARIATIONS)
    np.testing.assert_allclose(tallies.covariance("both"), processed.covariance("both"), atol=1e-9)
    for name, expected in processed.items():
        ours = tallies[name]
        assert (ours.provenance.inputs, ours.provenance.skimmed) == (
            tuple(skims),
            expected.provenance.skimmed,
        )
        for mine, theirs in [
            (ours, expected),
            *zip(ours.variations["scale"], expected.variations["scale"], strict=True),
        ]:
            assert_same_tally(mine, theirs)


def test_runner_fills_variations_and_observables_and_counts_a_skim_once(skims, executor):
    tallying = TallyProcessor(OBSERVABLES, variations=VARIATIONS)
    assert_like_process(
        processor.Runner(executor, chunksize=200)({"dy": skims}, tallying, treename="Events")["dy"],
        skims,
    )


def test_runner_applies_a_reweighting(nanoaod):
    curve = WeightCurve((20.0, 120.0), (), (0.0, -1.0))
    weights = Reweighting({"pt": curve}, {"pt": curve})
    ours = run(TallyProcessor(OBSERVABLES, reweighting=weights), {"dy": nanoaod})["dy"]["abs_eta"]
    assert_same_tally(ours, process(nanoaod, OBSERVABLES, reweighting=weights)["abs_eta"])
    assert_same_tally(ours.variations["reweighting"].up, process(nanoaod, OBSERVABLES)["abs_eta"])


def test_lazy_events_count_a_skim_once(tmp_path):
    parts = {"a": EVENTS[:100], "b": EVENTS[100:]}  # coffea cannot read an empty file lazily
    skims = [
        str(write_skim(tmp_path / f"{name}.root", part, ak.num(part.Muon) >= 2))
        for name, part in parts.items()
    ]
    options = {"mode": "dask", "steps_per_file": 2, "metadata": {"dataset": "dy"}}
    events = NanoEventsFactory.from_root(dict.fromkeys(skims, "Events"), **options).events()
    tallying = TallyProcessor(OBSERVABLES, variations=VARIATIONS)
    assert_like_process(tallying.process(events)["dy"].compute(), skims)
    with pytest.warns(UnsmearWarning, match="Runs tree is not used.*repartitioned"):
        tallying.process(events.repartition(n_to_one=2))["dy"].compute()


@pytest.mark.parametrize("mode", MODES)
def test_a_selection_called_on_a_skim_has_its_generated_sum(skims, mode):
    ours, theirs = DrellYan()(nanoevents(skims[1], mode)).provenance, read(skims[1]).provenance
    assert (ours.generated_weights, ours.skimmed) == (
        pytest.approx(ak.sum(EVENTS.genWeight[100:])),
        theirs.skimmed,
    )


def test_a_file_that_coffea_reads_in_part_is_recorded(nanoaod):
    runner = processor.Runner(processor.IterativeExecutor(status=False), chunksize=200, maxchunks=2)
    with pytest.warns(UnsmearWarning, match="did not read all"):
        tally = runner({"data": [str(nanoaod)]}, TallyProcessor(BINS), treename="Events")["data"]
    assert (list(tally.provenance.skipped), tally.provenance.unread) == ([str(nanoaod)], {})


def test_files_that_coffea_skips_are_recorded(tmp_path, nanoaod):
    fileset = {"data": [str(nanoaod), str(tmp_path / "missing.root")]}
    runner = processor.Runner(processor.IterativeExecutor(status=False), skipbadfiles=True)
    with pytest.warns(UserWarning, match="missing.root"):
        tally = runner(fileset, TallyProcessor(BINS, fileset=fileset), treename="Events")["data"]
    assert list(tally.provenance.skipped) == fileset["data"][1:]

    files = {
        path: {"object_path": "Events", "steps": [[0, 600]], "num_entries": 600, "uuid": "0" * 32}
        for path in fileset["data"]
    }
    lazy, _ = apply_to_fileset(
        TallyProcessor(BINS),
        {"data": {"files": files}},
        uproot_options={"allow_read_errors_with_report": True},
    )
    with pytest.warns(UnsmearWarning, match="skipped .*missing.root"):
        assert (
            lazy["data"]["data"].compute().provenance.skipped.keys()
            == tally.provenance.skipped.keys()
        )


def test_runner_scales_each_dataset(tmp_path, nanoaod):
    data = write_nanoaod(tmp_path / "data.root", crowded_events()[["Muon", "Jet"]])
    tallying = TallyProcessor(BINS, cross_sections={"dy": 358, "data": None}, luminosity=10)
    tallies = run(tallying, {"dy": nanoaod, "data": data})
    assert_same_tally(
        tallies["dy"],
        Tally(BINS).fill(read(nanoaod)).scaled(3580 / ak.sum(crowded_events().genWeight)),
    )
    assert tallies["data"] == Tally(BINS).fill(read(data))
    assert tallies["dy"].provenance.inputs == (str(nanoaod),)


def own_analysis(events):
    events = events[ak.num(events.Muon) >= 2]
    return Pairs(
        ak.max(events.GenJet.pt, axis=1), ak.max(events.Jet.pt, axis=1), events.genWeight * 0.5
    )


def test_a_users_function_is_scaled_by_the_weights_before_its_cuts(nanoaod):
    tally = run(
        TallyProcessor(BINS, selection=own_analysis, cross_sections={"dy": 2}), {"dy": nanoaod}
    )["dy"]
    events = crowded_events()
    expected = Tally(BINS).fill(own_analysis(events)).scaled(2 / ak.sum(events.genWeight))
    np.testing.assert_allclose(tally.migration.values(), expected.migration.values(), rtol=1e-12)
    assert tally.provenance.events == len(events)


def test_a_lazy_fileset_gives_scaled_tallies(nanoaod):
    steps = [[start, start + 60] for start in range(0, 600, 60)]
    file = {"object_path": "Events", "steps": steps, "num_entries": 600, "uuid": "0" * 32}
    tallying = TallyProcessor(BINS, cross_sections={"dy": 358})
    (result,) = dask.compute(apply_to_fileset(tallying, {"dy": {"files": {str(nanoaod): file}}}))
    assert_same_tally(result["dy"]["dy"], Tally(BINS).fill(read(nanoaod)).normalised(358))


def test_refuses_to_scale_wrongly(tmp_path, nanoaod):
    metadata = {"dataset": "dy"}
    events = nanoevents(nanoaod, "virtual", metadata=metadata)
    assert "did you mean 'DY'" in refusal(
        TallyProcessor(BINS, cross_sections={"DY": 1}).process, events
    )
    assert "must return Pairs" in refusal(TallyProcessor(BINS, selection=len).process, events)
    assert "without cross_sections" in refusal(TallyProcessor, BINS, luminosity=140)
    assert "cross section of 'dy'" in refusal(TallyProcessor, BINS, cross_sections={"dy": -1})
    lazy = nanoevents(nanoaod, "dask", metadata=metadata)
    assert "Runner" in refusal(TallyProcessor(BINS, selection=own_analysis).process, lazy)

    path = write_nanoaod(tmp_path / "a.root", crowded_events()[["Muon", "Jet"]])
    weighted = TallyProcessor(
        BINS, selection=lambda _: Pairs([30], [30], [2]), cross_sections={"dy": 1}
    )
    assert "no genWeight" in refusal(
        weighted.process, nanoevents(path, "virtual", metadata=metadata)
    )


def test_the_core_imports_neither_coffea_nor_dask():
    code = (
        f"import sys, unsmear; unsmear.process({str(DATA / 'dy_mc.root')!r}, [20, 400]);"
        "print({'coffea', 'dask', 'distributed'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"


def test_a_fileset_in_any_of_coffeas_forms(tmp_path, nanoaod):
    paths = [str(nanoaod), str(tmp_path / "lost.root")]
    with_trees = {"dy": {"files": dict.fromkeys(paths, "Events")}}
    (tmp_path / "fileset.json").write_text(json.dumps(with_trees))
    metadata = {"dataset": "dy", "filename": paths[0]}
    merged = TallyProcessor(BINS).process(nanoevents(nanoaod, "virtual", metadata=metadata))
    forms = [with_trees, DataGroupSpec(with_trees), str(tmp_path / "fileset.json"), {"dy": paths}]
    for fileset in [*forms, {"dy": {"files": [f"{paths[0]}:Events", paths[1]]}}]:
        with pytest.warns(UnsmearWarning, match="lost.root"):
            tally = TallyProcessor(BINS, fileset=fileset).postprocess(merged)["dy"]
        assert list(tally.provenance.skipped) == paths[1:]
    for fileset in (paths, "absent.json", {"dy": 3}):
        assert "fileset" in refusal(TallyProcessor, BINS, fileset=fileset)
