"""A tally that any release pickled, as in a saved coffea output, loads whole."""

import io
import pickle
import subprocess
import sys
from functools import cache

import numpy as np
import pytest
import released_pickles
from support import FIXTURES, REPO

import unsmear
from unsmear.tally.tallies import each_tally

RELEASES = ["0.1.0", "0.2.0", "0.3.0"]


@cache
def todays(release):
    if release == "0.3.0":  # whose pickle has the same tallies
        return todays("0.2.0")
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(REPO)
        return released_pickles.tallies(release)


def pickled(release):
    return (FIXTURES / "pickles" / f"{release}.pickle").read_bytes()


def side_by_side(release):
    for name, old in pickle.loads(pickled(release)).items():
        yield from zip(each_tally(old), each_tally(todays(release)[name]), strict=True)


def samples(tally):
    return [tally, *(member for varied in tally.variations.values() for member in varied)]


@pytest.mark.parametrize("release", RELEASES)
def test_a_releases_tallies_load_whole_and_add_to_new_ones(release):
    for old, new in side_by_side(release):
        assert old.truth.axes == new.truth.axes
        assert [each.rule for each in old.variations.values()] == [
            each.rule for each in new.variations.values()
        ]
        total = old + new
        np.testing.assert_allclose(total.covariance(), 2 * new.covariance())
        for one, both in zip(samples(new), samples(total), strict=True):
            np.testing.assert_allclose(
                both.cells.binned.all_arrays, 2 * np.array(one.cells.binned.all_arrays)
            )
            assert both.provenance.sum_weights == pytest.approx(2 * one.provenance.sum_weights)
            assert both.provenance.events == 2 * one.provenance.events
        if len(new.truth.axes) == 1:  # release 0.1.0 kept no finer cells in two dimensions
            np.testing.assert_array_equal(old.cells.keys, new.cells.keys)


@pytest.mark.parametrize("release", RELEASES)
def test_a_releases_selection_counts_as_the_same_as_todays(release, tmp_path):
    """Anything else would be warned of, which fails a test."""
    old, new = pickle.loads(pickled(release))["read"], todays(release)["read"]
    unsmear.unfold(old, unsmear.estimate(new, "histogram"), errors=False)
    unsmear.save(tmp_path / "sum.root", old + new)
    assert len(unsmear.load(tmp_path / "sum.root").provenance.selections) == 1


@pytest.mark.parametrize("release", RELEASES)
def test_coffea_loads_a_releases_output(release, tmp_path):
    util = pytest.importorskip("coffea.util")
    (tmp_path / "out.coffea").write_bytes(
        pytest.importorskip("lz4.frame").compress(pickled(release))
    )
    assert util.load(tmp_path / "out.coffea") == pickle.loads(pickled(release))


def test_a_former_module_is_found_before_anything_is_imported():
    script = "import pickle; assert pickle.loads(b'cunsmear.tally.observables\\nTallies\\n.').fill"
    subprocess.run([sys.executable, "-c", script], check=True)


def test_todays_pickle_names_only_the_tallies_classes():
    named = set()

    class Watching(pickle.Unpickler):
        def find_class(self, module, name):
            named.add(f"{module}.{name}")
            return super().find_class(module, name)

    tallies = todays("0.2.0")
    again = Watching(io.BytesIO(pickle.dumps(tallies))).load()
    assert again == tallies
    assert again["read"].provenance == tallies["read"].provenance
    assert {name for name in named if not name.startswith("numpy")} == {
        "unsmear.tally.tally.Tally",
        "unsmear.tally.tallies.Tallies",
    }


def test_a_later_releases_pickle_is_refused():
    state = unsmear.Tally([0, 1]).__getstate__() | {"version": 99}
    with pytest.raises(unsmear.InputError, match="upgrade"):
        unsmear.Tally([0, 1]).__setstate__(state)
