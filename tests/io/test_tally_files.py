"""Tallies through files and hadd, with all that they carry."""

import dataclasses
import json

import numpy as np
import pytest
import uproot
from events.samples import refusal
from support import FIXTURES, hadd

from unsmear import Hessian, Pairs, Tallies, Tally, UnsmearWarning, Variation, load, save
from unsmear.events.provenance import Provenance

OLD, OLD_2D = FIXTURES / "format_1" / "tally.root", FIXTURES / "format_1" / "tally_2d.root"
EDGES = [20, 50, 100, 400]


def full_tally(seed, truth_bins=EDGES, measured_bins=None, **options):
    """With two weights, rows of one event, and variations of both kinds. A later seed has a longer
    record.
    """
    rng = np.random.default_rng(seed)
    truth, measured, w, v = rng.uniform([10, 10, 0, 0], [450, 450, 2, 2], (300, 4)).T
    members = [Pairs(truth, measured, w * rng.random(300)) for _ in range(2)]
    variations = {
        "pdf": Hessian(members, paired=True),
        "jes": Variation(None, Pairs(truth, 1.1 * measured, w)),
    }
    provenance = Provenance(
        300, w.sum(), inputs=("x" * 2000 * seed,), skipped={"a": "b"}, luminosity=3.0
    )
    pairs = Pairs(
        truth, measured, w, measured_weight=v, event=np.arange(300) // 3, provenance=provenance
    )
    return Tally(truth_bins, measured_bins, **options).fill(pairs.with_variations(variations))


def saved(path, item):
    save(path, item)
    return path


def provenances(tally):
    return [
        tally.provenance,
        *(member.provenance for varied in tally.variations.values() for member in varied),
    ]


def test_a_tally_comes_back_whole(tmp_path):
    tally = full_tally(1)
    loaded = load(saved(tmp_path / "a.root", tally))
    assert (loaded, provenances(loaded)) == (tally, provenances(tally))
    assert loaded.event_covariance.any()


@pytest.mark.parametrize("flags", [["-f"], ["-f505"], ["-f", "-O"]], ids=str)
def test_hadd_sums_everything_whatever_its_options(tmp_path, flags):
    tallies = [full_tally(0), Tally(EDGES), full_tally(1)]
    paths = [saved(tmp_path / f"{k}.root", tally) for k, tally in enumerate(tallies)]
    merged = load(hadd(tmp_path / "merged.root", *paths, flags=flags))
    assert (merged, provenances(merged)) == (sum(tallies), provenances(sum(tallies)))


def test_hadd_sums_several_observables_and_refuses_different_ones(tmp_path):
    parts = [
        Tallies({"pt": full_tally(seed), "abs_eta": full_tally(seed, [0, 99])}) for seed in (0, 1)
    ]
    paths = [saved(tmp_path / f"{k}.root", part) for k, part in enumerate(parts)]
    assert load(hadd(tmp_path / "merged.root", *paths, flags=["-f505"])) == sum(parts)
    for other in (Tallies({"pt": full_tally(2)}), full_tally(2)):
        assert "different observables" in refusal(
            load, hadd(tmp_path / "merged.root", paths[0], saved(tmp_path / "c.root", other))
        )


@pytest.mark.parametrize("order", ["new old", "old new", "new old newer"])
def test_hadd_merges_format_1_with_new_tallies(tmp_path, order):
    old = load(OLD)
    bins = old.truth_grid.binning, old.measured_grid.binning
    new = {
        name: full_tally(k, *bins, subdivisions=old.truth_grid.subdivisions)
        for k, name in enumerate(["new", "newer"])
    }
    paths = [
        OLD if name == "old" else saved(tmp_path / f"{name}.root", new[name])
        for name in order.split()
    ]
    with pytest.warns(UnsmearWarning, match="lacks the variation"):
        merged, expected = (
            load(hadd(tmp_path / "merged.root", *paths)),
            sum([old, *(new[n] for n in order.split() if n != "old")]),
        )
    assert merged == expected
    assert (
        merged.variations["jes"].down.provenance.events
        == merged.provenance.events
        > old.provenance.events
    )


def test_format_1_in_two_dimensions_adds_to_the_finer_grid(tmp_path):
    truth = np.round(np.random.default_rng(0).uniform([-1, -1], [9, 5], (4000, 2)), 1)
    new = Tally(([0, 1, 2, 4, 8], [0, 1, 2, 4])).fill(Pairs(truth, truth + np.array([0.5, 0.25])))
    old = load(OLD_2D)
    assert old.migration == new.migration
    for total in (
        old + new,
        new + old,
        load(hadd(tmp_path / "merged.root", saved(tmp_path / "new.root", new), OLD_2D)),
    ):
        assert total == old + old


def test_a_part_whose_cells_are_not_its_own_is_refused(tmp_path):
    path = saved(tmp_path / "a.root", full_tally(0))
    with uproot.open(path) as file:
        columns = file["tally_cells"].arrays(library="np")
    with uproot.update(path) as file:
        tree = file.mktree("tally_cells", {name: column.dtype for name, column in columns.items()})
        tree.extend({name: column[1:] for name, column in columns.items()})
    assert "do not belong together" in refusal(load, path)


def test_tokens_that_format_1_saved_are_not_passed_on():
    url = "https://host/a.root?authz=SECRET"
    record = json.loads(
        json.dumps(dataclasses.asdict(Provenance(inputs=(url,), skipped={url: f"{url}: is empty"})))
    )
    assert "SECRET" not in repr(Provenance.of_record(record))
