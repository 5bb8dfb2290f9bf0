"""The parts of a split NanoAOD file are normalised rightly, or else the user hears of it."""

import numpy as np
import pytest
from events.samples import refusal, write_tree

import unsmear
from unsmear import Columns, UnsmearWarning, process

SIZE, PER_BLOCK = 600, 20
THIRDS = [slice(0, 190), slice(190, 410), slice(410, None)]


def generated(first_block=1, *, weighted=True):
    """Events that a skim has halved, and the two trees that list all of them."""
    random = np.random.default_rng(first_block)
    weights = random.uniform(0.5, 2, SIZE) if weighted else np.ones(SIZE)
    blocks = first_block + random.permutation(SIZE // PER_BLOCK)
    events = {"measured": random.uniform(0, 60, SIZE), "genWeight": weights}
    events["luminosityBlock"] = blocks.repeat(PER_BLOCK)
    runs = {"genEventCount": np.array([SIZE]), "genEventSumw": weights.sum(keepdims=True)}
    return events, {"Runs": runs, "LuminosityBlocks": {"luminosityBlock": blocks}}


def write(path, sample, rows=slice(None), *, copies=1, above=30):
    events, trees = sample
    kept = events["measured"][rows] > above
    write_tree(path, {name: values[rows][kept] for name, values in events.items()})
    for tree, columns in trees.items():
        write_tree(path, {name: np.tile(one, copies) for name, one in columns.items()}, tree)
    return path


def tally_of(*files):
    return process(files, [0, 60], selection=Columns(None, "measured", "genWeight"), subdivisions=1)


def check(tally):
    tally.normalised(7)


def test_a_missing_part_is_warned_of_also_among_other_skims_and_across_jobs(tmp_path):
    sample, other = generated(), generated(100)
    first, second, third = (
        tally_of(write(tmp_path / f"{index}.root", sample, rows, copies=int(index == 0)))
        for index, rows in enumerate(THIRDS)
    )
    skim = tally_of(write(tmp_path / "other.root", other))
    unsmear.save(tmp_path / "job.root", first + skim)
    check(third + unsmear.load(tmp_path / "job.root") + second)
    with pytest.warns(UnsmearWarning, match="1.root is a later part .* first part"):
        check(skim + second)
    for incomplete in (first, first + second, first + third + skim):
        with pytest.warns(UnsmearWarning, match="0.root counts .* a part of a split"):
            check(incomplete)


def test_a_tight_skim_is_not_taken_for_a_missing_part(tmp_path):
    paths = [
        write(tmp_path / f"{block}.root", generated(block), above=above)
        for block, above in [(100, 59), (200, 59.5), (300, 59.8), (400, 60)]
    ]
    tally = tally_of(*paths)
    assert tally.provenance.events + tally.provenance.skimmed == 4 * SIZE
    check(tally)


def test_a_runs_tree_that_was_copied_into_each_part_is_refused(tmp_path):
    sample = generated()
    parts = [write(tmp_path / f"{index}.root", sample, rows) for index, rows in enumerate(THIRDS)]
    merged = write(tmp_path / "merged.root", sample, copies=3)
    for tally in (tally_of(*parts), sum(map(tally_of, parts)), tally_of(merged)):
        assert "are 3 times in the Runs trees" in refusal(check, tally)
    with pytest.warns(UnsmearWarning, match="2.root counts .* of 20 luminosity blocks"):
        check(tally_of(parts[2]))


def test_equal_sums_of_unweighted_files_are_told_apart_by_their_blocks(tmp_path):
    samples = [generated(block, weighted=False) for block in (1, 100)]
    check(tally_of(*(write(tmp_path / f"{index}.root", one) for index, one in enumerate(samples))))
    parts = [write(tmp_path / f"part{rows.start}.root", samples[0], rows) for rows in THIRDS]
    with pytest.warns(UnsmearWarning, match="if those are parts of one file"):
        check(tally_of(*parts))
