"""The cache never gives a stale tally, and spares every file that it can."""

import dataclasses
import json
import os
import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import uproot
from events.samples import branches, crowded_events, refusal, write_tree
from ntuples.skimmed import EVENTS, VARIATIONS, columns_of, generated_sums, sums_of, write_skim

import unsmear
from unsmear import Columns, Correction, DrellYan, Pairs, UnsmearWarning, process
from unsmear.exceptions import Diagnostic, Remedy, Setting
from unsmear.ntuples.readers import EventFile
from unsmear.processing import job
from unsmear.processing.cache import remembered
from unsmear.processing.cache_format import decoded, encoded
from unsmear.processing.fingerprint import Fingerprint
from unsmear.processing.process import check_files

BINS = [20, 40, 60]
OPTIONS = {"subdivisions": 1, "workers": 1}


def write(path, size=30, seed=0):
    values = np.random.default_rng(seed).uniform(20, 60, (2, size))
    path.unlink(missing_ok=True)
    return write_tree(path, {"truth": values[0], "measured": values[1]})


@pytest.fixture
def files(tmp_path):
    return [write(tmp_path / f"{seed}.root", seed=seed) for seed in range(3)]


@pytest.fixture
def cached(tmp_path, files):
    def run(files=files, bins=BINS, **options):
        return process(files, bins, **OPTIONS | {"cache": tmp_path / "cache"} | options)

    return run


@pytest.fixture
def opened(monkeypatch):
    """The names of the files that uproot opens."""
    names, original = [], uproot.open

    def noting(file, **options):
        names.append(os.path.basename(file.name))  # noqa: PTH119
        return original(file, **options)

    monkeypatch.setattr(uproot, "open", noting)
    return names


@pytest.fixture
def loaded(monkeypatch):
    """The number of events in each chunk that is read."""
    sizes, original = [], EventFile.load

    def noting(self, column, span):
        sizes.extend([span[1] - span[0]] * (column == "truth"))
        return original(self, column, span)

    monkeypatch.setattr(EventFile, "load", noting)
    return sizes


def test_a_second_run_opens_nothing_and_a_new_or_changed_file_only_itself(cached, files, opened):
    first = cached(files[:2])
    opened.clear()
    calls = []
    second = cached(files[:2], progress=lambda *counts: calls.append(counts))
    assert (second, second.provenance, opened, calls) == (first, first.provenance, [], [(60, 60)])
    cached()
    assert set(opened) == {"2.root"}
    opened.clear()
    os.utime(files[0], ns=(0, files[0].stat().st_mtime_ns + 1_000))
    write(files[1], size=40)
    tally = cached()
    assert set(opened) == {"0.root", "1.root"}
    assert tally == cached(cache=None)
    assert len(list(files[0].parent.glob("cache/*/*"))) == 3


def test_a_second_run_agrees_to_the_last_bit_in_whatever_order_files_were_filled(cached, files):
    for path, weight in zip(files, (0.1, 0.2, 0.3), strict=True):
        path.unlink()
        write_tree(path, {"truth": [30.0], "measured": [30.0], "weight": [weight]})
    cached(files[1:])
    sums = [cached().migration.values()[0, 0] for _ in range(2)]
    assert sums[0] == sums[1] == 0.1 + 0.2 + 0.3 != 0.2 + 0.3 + 0.1


def test_observables_variations_and_a_skims_sums_come_back_whole(tmp_path, cached, opened):
    path = write_skim(tmp_path / "skim.root", EVENTS, np.arange(len(EVENTS)) % 3 > 0)
    bins = {"pt": BINS, "abs_eta": [0, 1, 2.5]}
    first = cached(path, bins, variations=VARIATIONS)
    opened.clear()
    second = cached(path, bins, variations=VARIATIONS)
    assert (second, second["pt"].provenance, opened) == (first, first["pt"].provenance, [])
    assert sums_of(second["pt"]) == pytest.approx(generated_sums())
    np.testing.assert_array_equal(second.covariance("both"), first.covariance("both"))


def write_correction(path, value):
    correction = {"name": "sf", "version": 1, "output": {"name": "sf", "type": "real"}}
    correction |= {"inputs": [{"name": "x", "type": "real"}], "data": value}
    path.write_text(json.dumps({"schema_version": 2, "corrections": [correction]}))
    return Correction(path, "sf", {"x": "measured"})


def test_whatever_could_change_a_tally_is_in_the_key(tmp_path, cached, files, monkeypatch):
    many = np.linspace(20, 60, 300)
    for options in [
        {},
        {"bins": [20, 41, 60]},
        {"bins": many},
        {"bins": np.where(np.arange(300) == 150, many + 0.05, many)},
        {"measured": [20, 60]},
        {"subdivisions": 2},
        {"selection": Columns(event_cut="measured > 30")},
        {"selection": Columns(event_cut="measured > 31")},
        {"variations": {"a": "truth / 40"}},
        {"variations": {"b": "truth / 40"}},
        {"variations": {"b": unsmear.Envelope(["truth / 40"])}},
    ]:
        assert cached(files[0], **options) == cached(files[0], **options, cache=None)
    for value in (0.75, 0.85):
        selection = Columns(scale_factors=[write_correction(tmp_path / "sf.json", value)])
        tally = cached(files[0], selection=selection)
        assert tally.measured.sum().value == pytest.approx(30 * value)
    masks = [DrellYan(lumi_mask={str(run): [[1, last]] for run in range(200)}) for last in (1, 2)]
    digests = [Fingerprint(one).digest for one in (*masks, dataclasses.replace(masks[0]))]
    assert digests[0] == digests[2] != digests[1]
    monkeypatch.setattr(unsmear.version, "__version__", "99")
    assert Fingerprint(masks[0]).digest != digests[0]


def test_a_file_that_only_a_variation_names_is_in_the_key(tmp_path, cached):
    data = write_tree(tmp_path / "data.root", columns_of(EVENTS[["Muon", "Jet"]]))
    mask, correction = tmp_path / "mask.json", tmp_path / "sf.json"
    for value, last in ((0.75, 100), (0.875, 200)):
        table = dataclasses.asdict(write_correction(correction, value))
        table["inputs"] = dict(table["inputs"])
        tally = cached(variations={"sf": {"scale_factors": [table]}}, selection=Columns())
        assert tally.variations["sf"].up.measured.sum().value == pytest.approx(90 * value)

        mask.write_text(json.dumps({run: [[run, run]] for run in range(last)}))
        tally = cached(data, variations={"runs": {"lumi_mask": str(mask)}}, selection=DrellYan())
        assert tally.variations["runs"].up.cutflow["detector"]["lumi_mask"] == last


def test_a_users_code_is_always_run_again(cached, files):
    scale = []

    def shifted(events):
        return Pairs(events.truth, events.measured * scale[-1])

    class Own(Columns):
        def select(self, columns):
            return Pairs(columns["truth"], columns["measured"] * scale[-1])

    weighted = {"a": lambda events: np.full(len(events), scale[-1])}
    for options in ({"selection": shifted}, {"selection": Own()}, {"variations": weighted}):
        results = []
        for factor in (1.0, 1.2):
            scale.append(factor)
            results.append(cached(files[0], **options))
        assert results[0] != results[1]


@pytest.mark.parametrize("chunk_size", [1, 7])
def test_an_interrupted_job_goes_on_within_a_file(cached, files, loaded, chunk_size):
    def interrupt(done, total):
        if done == 50:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        cached(chunk_size=1, progress=interrupt)
    loaded.clear()
    tally = cached(chunk_size=chunk_size)
    assert sum(loaded) == 40
    assert tally == cached(cache=None)


def test_jobs_that_share_a_cache_and_cut_the_files_differently(cached, files, loaded):
    def stopped(chunk_size, limit):
        def interrupt(done, total):
            if done >= limit:
                raise InterruptedError

        with pytest.raises(InterruptedError):
            cached(files[0], chunk_size=chunk_size, progress=interrupt)

    stopped(1, 10)
    (first,) = files[0].parent.glob("cache/*/*")
    kept = first.read_bytes()
    first.unlink()
    stopped(2, 20)
    first.write_bytes(kept)
    with ThreadPoolExecutor(3) as threads:
        tallies = list(threads.map(lambda size: cached(chunk_size=size), (3, 4, 30)))
    assert tallies == [cached(cache=None)] * 3


def test_a_damaged_entry_is_filled_again_and_a_pickle_is_never_loaded(tmp_path, cached):
    class Trap:
        def __reduce__(self):
            return os.mkdir, (tmp_path / "sprung",)

    expected = cached()
    entries = sorted(tmp_path.glob("cache/*/*"))
    entries[0].write_bytes(pickle.dumps(Trap()))
    entries[1].write_bytes(entries[1].read_bytes()[:-9])
    entries[2].write_bytes(entries[2].read_bytes().replace(b'"events", 30', b'"events", 31'))
    tally = cached()
    assert (tally, tally.provenance) == (expected, expected.provenance)
    assert not (tmp_path / "sprung").exists()


def test_a_warning_keeps_its_settings_in_the_cache():
    advice = Diagnostic("odd", Remedy("give {}", Setting("weight_set", members=..., size=8)))
    assert decoded(encoded(advice)).remedies[0].settings[0].values == {"members": ..., "size": 8}


def test_a_cache_that_cannot_be_written(tmp_path, cached, files):
    assert "no writable folder" in refusal(cached, cache=files[0] / "cache")
    assert "path of a folder" in refusal(cached, cache=True)

    def block(done, total):
        (tmp_path / "cache").touch()

    with pytest.warns(UnsmearWarning, match="keeps nothing more") as said:
        assert cached(progress=block).provenance.events == 90
    assert len(said) == 1


@pytest.mark.parametrize("cache", [None, "cache"])
def test_a_file_that_changes_during_a_job_is_noticed(tmp_path, cached, files, cache):
    def changing(path, when):
        return lambda done, total: done == when and write(path, seed=9)

    options = {"cache": cache and tmp_path / cache, "chunk_size": 2}
    assert "1.root: changed while" in refusal(cached, progress=changing(files[1], 50), **options)
    with pytest.warns(UnsmearWarning, match="0.root: changed during the job"):
        cached(progress=changing(files[0], 90), **options)
    assert cached(**options) == cached(cache=None)


def test_a_correction_that_changes_during_a_job_is_noticed(tmp_path, cached):
    def change(done, total):
        write_correction(tmp_path / "sf.json", 0.625)

    selection = Columns(scale_factors=[write_correction(tmp_path / "sf.json", 0.75)])
    assert "sf.json: changed while" in refusal(cached, selection=selection, progress=change)
    assert not list(tmp_path.glob("cache/*/*"))


def test_a_worker_with_another_correction_or_version_is_refused(tmp_path, cached, monkeypatch):
    def change_file():
        write_correction(tmp_path / "sf.json", 0.625)

    def change_version():
        monkeypatch.setattr(unsmear.version, "__version__", "0.1.0")

    for start, said in [(change_file, "not the same on a worker"), (change_version, "has unsmear")]:
        selection = Columns(scale_factors=[write_correction(tmp_path / "sf.json", 0.75)])
        with ThreadPoolExecutor(1, initializer=start) as executor:
            options = {"selection": selection, "executor": executor, "skip_bad_files": True}
            assert said in refusal(cached, **options)
    assert not list(tmp_path.glob("cache/*/*"))


def test_the_dry_run_reads_no_event(tmp_path, cached, files, opened, loaded):
    options = OPTIONS | {"cache": tmp_path / "cache"}
    assert check_files(files, BINS, **options)[:3] == (3, 0, 3)
    assert (opened, loaded, (tmp_path / "cache").exists()) == (["0.root"], [], False)
    assert "no branch 'pt'" in refusal(check_files, files, BINS, selection=Columns("pt"))
    assert "no such file" in refusal(check_files, [*files, tmp_path / "9.root"], BINS)
    cached()
    opened.clear()
    assert (check_files(files, BINS, **options)[:3], opened) == ((3, 3, 0), [])


def test_other_facts_about_files_are_remembered_too(tmp_path, files):
    def ask(key, answer):
        return remembered(tmp_path / "cache", files, key, lambda: answer)

    assert [ask("a", (1, None)), ask("a", 2), ask("b", None), ask("b", 4)] == [(1, None)] * 2 + [
        None
    ] * 2
    write(files[2], size=5)
    assert ask("a", 5) == 5


@pytest.mark.parametrize(("columns", "few"), [(10, 0), (500, 1)])
def test_a_small_file_of_many_branches_or_among_few_is_opened_once(
    tmp_path, opened, monkeypatch, columns, few
):
    monkeypatch.setattr(job, "MANY_COLUMNS", columns)
    monkeypatch.setattr(job, "FEW_FILES", few)
    path = write_tree(tmp_path / "a.root", branches(crowded_events()[:20]))
    calls = []
    tally = process(path, BINS, progress=lambda *counts: calls.append(counts))
    assert (opened, calls[0], calls[-1]) == (["a.root"], (0, 20), (20, 20))
    assert tally == unsmear.Tally(BINS).fill(DrellYan()(crowded_events()[:20]))
