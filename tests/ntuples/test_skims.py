import dataclasses
from concurrent.futures import ThreadPoolExecutor

import awkward as ak
import numpy as np
import pytest
import uproot
from events.samples import write_rntuple, write_tree
from ntuples.skimmed import (
    EVENTS,
    GENERATED,
    VARIATIONS,
    columns_of,
    generated_sums,
    runs_of,
    sums_of,
    write_skim,
)
from support import shared

import unsmear
from unsmear import Columns, DrellYan, Pairs, UnsmearWarning, process, read

BINS = [20, 60, 200]
KEPT = np.asarray(ak.num(EVENTS.Muon) >= 2)


@pytest.mark.parametrize("ending", ["", "_"])
@pytest.mark.parametrize("chunk_size", [None, 77])
def test_a_skim_is_normalised_like_the_whole_sample(tmp_path, ending, chunk_size):
    whole = write_tree(tmp_path / "whole.root", columns_of(EVENTS))
    skim = write_skim(tmp_path / "skim.root", EVENTS, KEPT, ending)
    ours, theirs = (
        process(path, BINS, variations=VARIATIONS, chunk_size=chunk_size) for path in (skim, whole)
    )
    assert sums_of(ours) == pytest.approx(generated_sums())
    assert (ours.provenance.events, ours.provenance.skimmed) == (KEPT.sum(), GENERATED - KEPT.sum())
    for tallies in [(ours, theirs), (ours.variations["scale"].up, theirs.variations["scale"].up)]:
        np.testing.assert_allclose(*(tally.normalised(7).measured.values() for tally in tallies))
    assert sums_of(read(skim, variations=VARIATIONS)) == pytest.approx(generated_sums())


def test_the_sum_that_was_read_stays_and_the_generated_one_follows_the_tally(tmp_path):
    tally = process(write_skim(tmp_path / "a.root", EVENTS, KEPT), BINS, chunk_size=77)
    assert tally.provenance.sum_weights == pytest.approx(ak.sum(EVENTS.genWeight[KEPT]))
    unsmear.save(tmp_path / "tally.root", tally)
    loaded, total = unsmear.load(tmp_path / "tally.root"), generated_sums()[0]
    for changed, factor in [(loaded, 1), (tally.scaled(3) + tally, 4), (tally.split(3)[1], 1 / 3)]:
        assert changed.provenance.generated_weights == pytest.approx(factor * total)
    np.testing.assert_allclose(
        tally.normalised(7).normalised(7).measured.values(), tally.normalised(7).measured.values()
    )
    tally.provenance = dataclasses.replace(tally.provenance, sum_weights=14.0)
    np.testing.assert_allclose(tally.normalised(7).measured.values(), tally.measured.values() / 2)


def test_each_file_counts_once_even_if_it_kept_no_event(tmp_path):
    for index, rows in enumerate([slice(0, 200), slice(200, 400), slice(400, None)]):
        write_skim(tmp_path / f"{index}.root", EVENTS[rows], KEPT[rows] & (index > 0))
    with ThreadPoolExecutor(2) as executor:
        tally = process(
            tmp_path / "*.root", BINS, executor=executor, chunk_size=20, variations=VARIATIONS
        )
    assert sums_of(tally) == pytest.approx(generated_sums())
    assert tally.provenance.events + tally.provenance.skimmed == GENERATED


def test_two_trees_of_one_file_share_its_sums(tmp_path):
    path = write_tree(
        write_skim(tmp_path / "a.root", EVENTS, KEPT), columns_of(EVENTS[~KEPT]), "Others"
    )
    assert sums_of(
        read([f"{path}:Events", f"{path}:Others"], variations=VARIATIONS)
    ) == pytest.approx(generated_sums())


def test_an_rntuple(tmp_path):
    with uproot.update(write_rntuple(tmp_path / "a.root", columns_of(EVENTS[KEPT]))) as file:
        file.mkrntuple("Runs", runs_of(EVENTS))
    assert sums_of(read(tmp_path / "a.root", variations=VARIATIONS)) == pytest.approx(
        generated_sums()
    )


def test_ratios_that_a_merge_added_up(tmp_path):
    runs = runs_of(EVENTS)
    runs |= {name: runs[name] * 43 for name in ("LHEScaleSumw", "LHEPdfSumw")}
    path = write_tree(write_tree(tmp_path / "a.root", columns_of(EVENTS[KEPT])), runs, "Runs")
    assert sums_of(read(path, variations=VARIATIONS)) == pytest.approx(generated_sums())


def test_scale_weights_that_are_all_doubled_are_not_taken_for_a_merge(tmp_path):
    events = ak.with_field(EVENTS, 2 * EVENTS.LHEScaleWeight, "LHEScaleWeight")
    pairs = read(write_skim(tmp_path / "a.root", events, KEPT), variations=VARIATIONS)
    assert sums_of(pairs) == pytest.approx(generated_sums(events))


def test_a_weight_without_a_sum_is_estimated_with_a_warning(tmp_path):
    runs = runs_of(EVENTS)
    del runs["LHEScaleSumw"], runs["genEventCount"]
    # Added up, with no central scale to say how many times.
    runs["LHEPdfSumw"] = runs["LHEPdfSumw"] * 2
    path = write_tree(write_tree(tmp_path / "a.root", columns_of(EVENTS[KEPT])), runs, "Runs")
    with pytest.warns(UnsmearWarning, match="no usable sum for LHE") as said:
        tally = process(path, BINS, variations=VARIATIONS, chunk_size=100)
    in_skim = np.array(generated_sums(EVENTS[KEPT]))
    assert sums_of(tally) == pytest.approx(in_skim * generated_sums()[0] / in_skim[0])
    assert len(said) == 2


def leading_jets(events):
    events = events[ak.num(events.Jet_pt) > 1]
    return Pairs(None, ak.max(events.Jet_pt, axis=1), 0.9 * events.genWeight)


def test_other_selections(tmp_path):
    path, total = write_skim(tmp_path / "a.root", EVENTS, KEPT), generated_sums()[0]
    for selection, expected in [
        (DrellYan(weight=False), GENERATED),
        (leading_jets, total),
        (Columns(None, "Jet_pt", "genWeight"), total),
    ]:
        assert process(
            path, BINS, selection=selection, chunk_size=99
        ).provenance.generated_weights == pytest.approx(expected)


def test_a_flat_ntuple_that_kept_the_runs_tree_and_not_the_generator_weight(tmp_path):
    path = write_tree(tmp_path / "a.root", {"measured": [30.0] * 60, "weight": [0.5] * 60})
    with pytest.warns(UnsmearWarning, match="no usable sum for weight"):
        assert read(
            write_tree(path, runs_of(EVENTS), "Runs")
        ).provenance.generated_weights == pytest.approx(0.5 * GENERATED)


def test_a_whole_file_and_data_keep_their_own_sums(tmp_path):
    whole = write_skim(tmp_path / "whole.root", EVENTS, np.ones(GENERATED, bool))
    data = write_tree(
        write_tree(tmp_path / "data.root", columns_of(EVENTS[["Muon", "Jet"]])),
        {"run": [1]},
        "Runs",
    )
    assert read(whole).provenance.sum_weights == np.asarray(EVENTS.genWeight).sum()
    assert (read(whole).provenance.skimmed, read(data).provenance.sum_weights) == (0, GENERATED)


def test_a_skimmed_signal_is_warned_of(tmp_path):
    tally = process(write_skim(tmp_path / "a.root", EVENTS, KEPT), [20, 200])
    with pytest.warns(
        UnsmearWarning, match=f"skim, with {KEPT.sum()} of {GENERATED} .* lost its misses"
    ):
        unsmear.estimate(tally, "histogram")


def test_a_cms_file():
    path = shared("public/nano_dy.root")
    pairs = read(path, variations={"scale": ("LHEScaleWeight[4]", "LHEScaleWeight[8]")})
    assert sums_of(pairs)[:2] == pytest.approx([15166686735.858717] * 2, rel=1e-5)
    assert 0.8 < sums_of(pairs)[2] / sums_of(pairs)[0] < 1.2
    assert pairs.provenance.skimmed == 850_098 - 40


def test_the_slices_of_a_skim_share_its_generated_sum(tmp_path):
    weights = {name: VARIATIONS[name] for name in ("scale", "pdf")}
    pairs = read(write_skim(tmp_path / "a.root", EVENTS, KEPT), variations=weights)
    half = len(pairs) // 2
    assert pairs[:half].provenance.generated_weights == pytest.approx(
        generated_sums()[0] * half / len(pairs)
    )
    assert sums_of(pairs[:half] + pairs[half:]) == pytest.approx(generated_sums()[:4])
    assert (pairs[:half] + pairs[half:]).provenance.skimmed == pytest.approx(
        pairs.provenance.skimmed, abs=1
    )


def test_a_factor_that_normalising_takes_out_is_warned_of(tmp_path):
    path = write_tree(tmp_path / "whole.root", columns_of(EVENTS))
    tally = process(path, BINS, selection=DrellYan(weight="1.2 * genWeight"), chunk_size=77)
    with pytest.warns(UnsmearWarning, match="on average 1.2 times the generator's"):
        tally.normalised(7)
    process(path, BINS, selection=DrellYan(weight="genWeight * LHEScaleWeight[8]")).normalised(7)


@pytest.mark.parametrize("kept", [KEPT, np.ones(GENERATED, bool)], ids=["skimmed", "whole"])
def test_a_file_that_nanoaod_tools_split_counts_once(tmp_path, kept):
    runs = runs_of(EVENTS)
    for index, rows in enumerate([slice(0, 100), slice(100, 400), slice(400, None)]):
        path = write_tree(tmp_path / f"{index}.root", columns_of(EVENTS[rows][kept[rows]]))
        write_tree(path, {name: one[: 0 if index else None] for name, one in runs.items()}, "Runs")
    parts = [
        process(tmp_path / f"{index}.root", BINS, variations=VARIATIONS) for index in (2, 0, 1)
    ]
    for tally in (process(tmp_path / "*", BINS, variations=VARIATIONS, chunk_size=77), sum(parts)):
        assert sums_of(tally) == pytest.approx(generated_sums())
        assert tally.provenance.skimmed == GENERATED - kept.sum()
