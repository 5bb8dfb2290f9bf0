import pickle

import hist
import numpy as np
import pytest
import toy
from hypothesis import given, settings
from hypothesis import strategies as st

import unsmear
from unsmear import InputError, Pairs, Tally

seeded = settings(derandomize=True, database=None, max_examples=40, deadline=None)
values = st.none() | st.floats(-1e30, 1e30) | st.floats(-1, 11) | st.integers(0, 10).map(float)
rows = st.lists(st.tuples(values, values, st.integers(-3, 3).map(float)), min_size=1, max_size=40)
EDGES = [0, 1, 2, 5, 10]


def filled(events):
    return (
        Tally(EDGES).fill(Pairs(*map(list, zip(*events, strict=True)))) if events else Tally(EDGES)
    )


@seeded
@given(rows, st.randoms())
def test_splitting_merging_and_order_change_nothing(events, random):
    shuffled, cut = random.sample(events, len(events)), random.randrange(len(events) + 1)
    assert filled(shuffled[:cut]) + filled(shuffled[cut:]) == filled(events)


@seeded
@given(rows)
def test_histograms_equal_plain_filling(events):
    tally, (x, y, weight) = filled(events), np.array(events, dtype=float).T
    has_x, has_y = ~np.isnan(x), ~np.isnan(y)
    expected = {
        "truth": (has_x, [x]),
        "measured": (has_y, [y]),
        "misses": (has_x & ~has_y, [x]),
        "fakes": (has_y & ~has_x, [y]),
        "migration": (has_x & has_y, [y, x]),
    }
    for name, (kept, columns) in expected.items():
        plain = hist.Hist(
            *(hist.axis.Variable(EDGES) for _ in columns), storage=hist.storage.Weight()
        )
        plain.fill(*(column[kept] for column in columns), weight=weight[kept])
        np.testing.assert_array_equal(getattr(tally, name).view(flow=True), plain.view(flow=True))


def test_values_on_regular_edges_belong_to_the_bin_above():
    edges = np.arange(31) / 10
    tally = Tally(hist.axis.Regular(30, 0, 3)).fill(Pairs(edges, edges))
    assert tally.truth.values(flow=True).tolist() == [0, *[1] * 31]


def test_the_axis_comes_back():
    axis = hist.axis.Regular(40, 20, 400, name="pt", label="Jet $p_T$")
    assert Tally(axis).truth.axes[0] == axis


def test_it_pickles_small_even_when_no_two_events_share_a_cell():
    rng = np.random.default_rng(0)
    tally = Tally(np.linspace(0, 1, 41)).fill(Pairs(*rng.random((3, 100_000))))
    packed = pickle.dumps(tally)
    assert len(packed) < 2_000_000
    assert pickle.loads(packed) == tally
    assert (pickle.loads(packed) + tally).truth.sum().value == pytest.approx(
        2 * tally.truth.sum().value
    )


def test_scaling_to_a_cross_section_can_be_repeated():
    tally = Tally(EDGES).fill(Pairs([1, None, 3], [1, None, None], [2, 5, 1]))
    once = tally.normalised(10, luminosity=4)
    assert once.truth.sum().value == pytest.approx(40 * 3 / 8)
    assert once.normalised(10, luminosity=4).truth == once.truth


def test_replicas_have_the_weights_variance():
    tally = Tally([0, 1]).fill(
        Pairs(np.full(40, 0.5), np.linspace(0.1, 0.12, 40), np.tile([3, 1, -2, 0.5], 10))
    )
    totals = [tally.resampled(seed).truth.sum().value for seed in range(2000)]
    assert np.mean(totals) == pytest.approx(25, abs=1)
    assert np.var(totals) == pytest.approx(142.5, rel=0.1)


def test_a_random_split_adds_up():
    tally = toy.tally()
    parts = tally.split(4)
    np.testing.assert_allclose(sum(parts).migration.values(), tally.migration.values())
    assert [part.truth.sum().value for part in parts] == pytest.approx([5000] * 4, abs=300)


@pytest.mark.parametrize(
    "bins",
    [
        [1],
        [2, 1],
        [0, np.inf],
        [0, 1, 1],
        40,
        "40:0:1",
        None,
        hist.axis.StrCategory(["a"]),
        hist.axis.Regular(10**6, 0, 1),
    ],
)
def test_bad_bins_are_refused(bins):
    with pytest.raises(InputError):
        Tally(bins)


def test_different_bins_do_not_add():
    with pytest.raises(InputError, match="different bins"):
        Tally([0, 1]) + Tally([0, 2])


def test_labels_stay_text_in_summaries():
    result = unsmear.unfold(
        toy.pairs(), toy.response(), variations={"[red]<b>50%[/x]": toy.pairs(seed=2)}
    )
    assert "± [red]<b>50%[/x]" in repr(result)
    assert "± [red]&lt;b&gt;50%[/x]" in result._repr_html_()
    assert "Weight of misses" in toy.tally()._repr_html_()


def test_the_cells_of_a_catch_all_bin_stay_as_saved_files_have_them():
    edges = unsmear.Tally([0, 1, 16], subdivisions=4).truth_grid.edges[0]
    np.testing.assert_allclose(edges[96:-96], [0, 0.25, 0.5, 0.75, 1, 2, 4, 8, 16])
