import multiprocessing
import os
import shutil
import signal
import subprocess
import sys
import tracemalloc
from concurrent.futures import ThreadPoolExecutor

import awkward as ak
import loky
import numpy as np
import pytest
from distributed import Client, LocalCluster
from events.samples import (
    branches,
    crowded_events,
    damage_last_basket,
    refusal,
    write_rntuple,
    write_tree,
)
from support import DATA

from unsmear import (
    Columns,
    DrellYan,
    InputError,
    Pairs,
    Selection,
    Tally,
    UnsmearError,
    UnsmearWarning,
    process,
    read,
)
from unsmear.processing.executors import BACKLOG, Workers, local_cores
from unsmear.tally.reweighting import Reweighting, WeightCurve
from unsmear.tally.tallies import empty_tallies

BINS = np.linspace(20, 400, 21)
FILES = [DATA / "dy_data.root", DATA / "dy_mc.root"]


@pytest.fixture(scope="module")
def whole():
    return Tally(BINS).fill(read(FILES))


@pytest.fixture(scope="module")
def client():
    options = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
    with LocalCluster(n_workers=2, **options) as cluster, Client(cluster) as client:
        yield client


@pytest.fixture
def bad_files(tmp_path):
    """One that is missing, one that does not open, and one that fails only in its last events."""
    (tmp_path / "empty.root").touch()
    late = write_tree(
        tmp_path / "late.root", branches(crowded_events(), "delphes"), "Delphes", baskets=2
    )
    return [
        tmp_path / "missing.root",
        tmp_path / "empty.root",
        damage_last_basket(late, "Delphes", "Jet.PT"),
    ]


@pytest.mark.parametrize("options", [{}, {"chunk_size": 2_701}], ids=str)
def test_chunks_change_nothing(whole, options):
    tally = process(FILES, BINS, **options)
    assert tally == whole
    assert tally.provenance == whole.provenance


@pytest.mark.parametrize("write", [write_tree, write_rntuple])
def test_weights_agree_to_rounding_on_an_executor(tmp_path, write):
    path = write(tmp_path / "a.root", branches(crowded_events()), "sample")
    selection, measured = DrellYan(all_jets=True), [20, 50, 90]
    expected = Tally(BINS, measured, subdivisions=3).fill(read(path, selection))
    with ThreadPoolExecutor(2) as executor:
        tally = process(
            path, BINS, measured, selection, "sample", executor, chunk_size=70, subdivisions=3
        )
        assert executor.submit(abs, -1).result() == 1  # it is the user's to close
    assert (tally.cutflow, tally.truth_grid) == (expected.cutflow, expected.truth_grid)
    for name in ("migration", "misses", "fakes"):
        ours, theirs = getattr(tally, name), getattr(expected, name)
        np.testing.assert_allclose(ours.values(flow=True), theirs.values(flow=True), rtol=1e-12)
        np.testing.assert_allclose(
            ours.variances(flow=True), theirs.variances(flow=True), rtol=1e-12
        )


def test_a_dask_cluster_finds_relative_paths(client, whole, monkeypatch):
    monkeypatch.chdir(DATA)
    tally = process(["dy_data.root", "dy_mc.root"], BINS, executor=client)
    assert tally == whole
    assert tally.provenance.inputs == ("dy_data.root", "dy_mc.root")


def test_a_dask_cluster_skips_bad_files(client, bad_files):
    with pytest.warns(UnsmearWarning, match="skipped"):
        tally = process([*bad_files, FILES[0]], BINS, executor=client, skip_bad_files=True)
    assert tally == process(FILES[0], BINS)


def test_a_dask_worker_killed_midway_loses_nothing(client, whole):
    victims, killed_at = [min(client.run(os.getpid).values())], []

    def kill(done, total):
        if done and victims:
            os.kill(victims.pop(), signal.SIGKILL)
            killed_at.append(done / total)

    assert process(FILES, BINS, executor=client, chunk_size=2_500, progress=kill) == whole
    assert 0 < killed_at[0] < 0.5


WAITING = """
import multiprocessing, os, signal, time
from unsmear.processing.executors import local_workers
signal.signal(signal.SIGINT, signal.default_int_handler)
try:
    with local_workers(2) as pool:
        for _ in pool.run(time.sleep, [0] + [60] * 20):
            print(*(child.pid for child in multiprocessing.active_children()), flush=True)
except KeyboardInterrupt:
    print("interrupted")
"""


@pytest.mark.parametrize("ending", ["kill", "ctrl-c"])
def test_workers_end_with_their_parent_and_in_silence(ending):
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    with subprocess.Popen([sys.executable, "-c", WAITING], start_new_session=True, **pipes) as job:
        assert len(job.stdout.readline().split()) == 2
        job.kill() if ending == "kill" else os.killpg(job.pid, signal.SIGINT)
        # The workers hold both pipes, which so end only when they do.
        output, errors = job.communicate(timeout=30)
    assert "Traceback" not in errors
    assert output == ("" if ending == "kill" else "interrupted\n")


def test_a_job_whose_worker_was_killed_goes_on_from_the_cache_on_dask(client, whole, tmp_path):
    def kill(done, total):
        for child in multiprocessing.active_children() if done else ():
            if child.name.startswith("Loky"):
                os.kill(child.pid, signal.SIGKILL)

    options = {"cache": tmp_path, "chunk_size": 5_000}
    with pytest.raises(UnsmearError, match="workers stopped"):
        process(FILES, BINS, workers=2, progress=kill, **options)
    calls = []
    tally = process(FILES, BINS, executor=client, progress=lambda *x: calls.append(x), **options)
    assert 0 < calls[0][0] < 60_000
    assert (tally, tally.provenance) == (whole, whole.provenance)


def test_few_tasks_are_under_way_at_once():
    tasks = iter(range(1000))
    with ThreadPoolExecutor(1) as executor:
        next(Workers(executor).run(abs, tasks))
    assert next(tasks) == 2 + BACKLOG


def test_a_large_job_uses_the_cores_from_a_script_with_no_main_guard(tmp_path):
    for index in range(2):
        with write_tree(tmp_path / f"{index}.root", {"truth": [30.0], "measured": [35.0]}).open(
            "ab"
        ) as file:
            file.truncate(200_000_000)  # sparse padding, which makes the job look large
    script = tmp_path / "script.py"
    script.write_text(
        "import multiprocessing, unsmear\n"
        "print('started')\n"
        "workers = []\n"
        "def count(done, total): workers.append(len(multiprocessing.active_children()))\n"
        "tally = unsmear.process('*.root', [20, 40], progress=count)\n"
        "print(tally.provenance.events, max(workers), len(multiprocessing.active_children()))\n"
    )
    output = subprocess.check_output([sys.executable, script], cwd=tmp_path, text=True, timeout=120)
    assert output.split() == ["started", "2", "2" if local_cores() > 1 else "0", "0"]


def test_a_bad_file_stops_the_job_and_is_named(bad_files):
    for path in bad_files:
        with ThreadPoolExecutor(1) as threads:
            for executor in (None, threads):
                assert refusal(process, [FILES[0], path], BINS, executor=executor).startswith(
                    f"{path}: "
                )


def test_no_part_of_a_skipped_file_counts(tmp_path, bad_files):
    good = write_tree(tmp_path / "good.root", branches(crowded_events()[:20], "delphes"), "Delphes")
    with pytest.warns(UnsmearWarning, match="skipped") as warnings:
        tally = process([*bad_files, good], BINS, chunk_size=25, skip_bad_files=True)
    assert tally == process(good, BINS, chunk_size=25)
    assert tally.provenance.inputs == (str(good),)
    assert list(tally.provenance.skipped) == list(map(str, bad_files))
    assert [str(one.message) for one in warnings] == [
        f"skipped {why}" for why in tally.provenance.skipped.values()
    ]


def test_skipping_every_file_is_an_error():
    message = refusal(process, FILES, BINS, selection=DrellYan(jets="Jets"), skip_bad_files=True)
    assert "no collection 'Jets'" in message


def test_mixed_kinds_of_file_are_refused_and_not_skipped():
    files = [FILES[0], DATA / "dy_pairs.root"]
    assert "each kind of file by itself" in refusal(process, files, BINS, skip_bad_files=True)


def test_a_file_with_no_events(tmp_path):
    path = write_tree(tmp_path / "a.root", branches(crowded_events()[:0]))
    tally = process(path, BINS)
    assert tally == Tally(BINS).fill(read(path))
    assert tally.provenance.inputs == (str(path),)


def test_progress_rises_to_the_total():
    calls = []
    process(FILES, BINS, progress=lambda *counts: calls.append(counts))
    assert calls == [(0, 60_000), (30_000, 60_000), (60_000, 60_000)]


def test_memory_does_not_grow_with_the_events(tmp_path):
    files = [shutil.copy(DATA / "dy_pairs.root", tmp_path / f"{index}.root") for index in range(8)]

    def peak(count):
        tracemalloc.start()
        try:
            process(files[:count], BINS, selection=Columns(), workers=1, subdivisions=1)
            return tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    assert peak(8) < 1.1 * peak(2)


@pytest.mark.parametrize(
    "options", [{"workers": 0}, {"chunk_size": 1.5}, {"executor": 4}, {"skip_bad_files": "no"}]
)
def test_refuses_bad_settings_by_name(options):
    assert next(iter(options)) in refusal(process, FILES, BINS, **options)


def jet_counts(events):
    return Pairs(ak.num(events["GenJet.PT"]), ak.num(events["Jet.PT"]))


VARIATIONS = {"jes": ({"jet_scale": 1.02}, {"jet_scale": 0.98}), "tilt": "1 + len(GenJet.PT) / 4"}


def test_one_pass_gives_what_separate_passes_do(client):
    bins, measured, selection = (
        {"pt": BINS, "abs_eta": [0, 1, 2.5]},
        {"abs_eta": [0, 0.5, 1, 2.5]},
        DrellYan(jet_pt=25),
    )
    tallies = process(FILES[0], bins, measured, selection, variations=VARIATIONS)
    for name, tally in tallies.items():
        for ours, scale in [(tally.nominal, None), (tally.variations["jes"].down, 0.98)]:
            alone = DrellYan(observable=name, jet_pt=25, jet_scale=scale)
            assert ours == process(FILES[0], bins[name], measured.get(name), alone)
    assert tallies["pt"] == Tally(BINS).fill(read(FILES[0], selection, variations=VARIATIONS))
    options = {"executor": client, "chunk_size": 11_000, "variations": VARIATIONS}
    on_dask = process(FILES[0], bins, measured, selection, **options)
    assert on_dask == tallies
    np.testing.assert_allclose(on_dask.covariance("both"), tallies.covariance("both"))


def test_a_reweighting_reaches_the_workers_and_the_cache(client, tmp_path):
    bins = {"pt": [20, 50, 400], "abs_eta": [0, 1, 2.5]}
    pairs = {name: read(FILES[0], DrellYan(observable=name)) for name in bins}
    for slope in (-0.5, 0.5):
        curve = WeightCurve((20.0, 400.0), (), (0.0, slope))
        weights = Reweighting({"pt": curve}, {"pt": curve})
        expected = empty_tallies(bins, None, None, weights).fill(pairs)["abs_eta"]
        for executor in (client, None):
            tallies = process(
                FILES[0], bins, executor=executor, cache=tmp_path, reweighting=weights
            )
            assert tallies.reweighting == weights
            np.testing.assert_allclose(tallies["abs_eta"].truth.values(), expected.truth.values())
    assert len(list(tmp_path.glob("*/*"))) == 2


def test_observables_of_a_function_or_of_several_selections():
    bins, counted = (
        {"jets": [0, 1, 2, 9], "pt": BINS},
        process(FILES[0], [0, 1, 2, 9], selection=jet_counts),
    )
    assert counted.truth.sum(flow=True).value == 30_000
    tallies = process(FILES[0], bins, selection={"jets": jet_counts, "pt": DrellYan()})
    assert list(tallies.values()) == [counted, process(FILES[0], BINS)]
    assert (
        process(FILES[0], {"n": bins["jets"]}, selection=lambda events: {"n": jet_counts(events)})[
            "n"
        ]
        == counted
    )
    assert "unknown observable 'jets'" in refusal(process, FILES[0], bins)
    assert "both the truth and the measured" in refusal(process, FILES[0], bins, BINS)
    assert "no truth bins for 'jet'" in refusal(process, FILES[0], bins, {"jet": BINS})


def failing_selections():
    """Made in a function, so that they travel to workers whole, as a script's do."""

    class OwnError(Exception):
        def __init__(self, place, count):
            super().__init__(f"{count} wrong in {place}")
            self.count = count

    class Own(Selection):
        def __init__(self, error):
            self._error = error

        def needs(self, available):
            return ["measured"]

        def select(self, columns):
            # The other file is fine, so skipping this one would go unnoticed.
            if len(columns["measured"]) == 1:
                raise self._error()
            return Pairs(None, columns["measured"])

    errors = [
        lambda: OwnError("muons", 3),
        lambda: KeyError("pt"),
        lambda: OSError("full"),
        lambda: InputError("odd"),
    ]
    selections = [(Own(error), error()) for error in errors]
    return selections + [
        (lambda events, own=own: own.select(events), error) for own, error in selections
    ]


@pytest.mark.parametrize("where", ["here", "processes", "dask"])
def test_an_error_in_a_users_code_reaches_them_as_itself(tmp_path, where, request):
    files = [
        write_tree(tmp_path / f"{count}.root", {"measured": [30.0] * count}) for count in (2, 1)
    ]
    with loky.ProcessPoolExecutor(1) as pool:  # which starts its worker only when it is used
        executor = (
            request.getfixturevalue("client")
            if where == "dask"
            else pool
            if where == "processes"
            else None
        )
        for selection, error in failing_selections():
            with pytest.raises(type(error)) as caught:
                process(files, BINS, selection=selection, executor=executor, skip_bad_files=True)
            assert (type(caught.value), caught.value.args) == (type(error), error.args)
            assert vars(caught.value).items() >= vars(error).items()
            assert str(files[1]) in caught.value.__notes__[0]


def test_damage_that_a_users_function_meets_is_still_the_files(bad_files):
    with pytest.warns(UnsmearWarning, match="skipped .*late.root: cannot be read"):
        tally = process([bad_files[2], FILES[0]], [0, 9], selection=jet_counts, skip_bad_files=True)
    assert tally.provenance.events == 30_000
