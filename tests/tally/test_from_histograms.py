"""A tally whose cells are the bins of a user's histograms."""

import hist
import numpy as np
import pytest

import unsmear
from unsmear import InputError, Pairs, Tally

FINE = [0, 1, 2, 3, 4, 6, 8, 12]
BINS = [1, 3, 6, 8]
SECOND = [0, 1, 2]


def events(dimensions=1, size=3000):
    """With misses, fakes, and values beyond every edge."""
    rng = np.random.default_rng(0)
    truth = rng.uniform([-1, -0.2], [13, 2.2], (size, 2))
    measured = truth + rng.normal(0, [1, 0.2], (size, 2))
    truth[:200], measured[200:700] = np.nan, np.nan
    return truth[:, :dimensions], measured[:, :dimensions], rng.uniform(0.5, 2, size)


def filled(axes, values, weight):
    kept = ~np.isnan(values).any(1)
    histogram = hist.Hist(*map(hist.axis.Variable, axes), storage=hist.storage.Weight())
    return histogram.fill(*values[kept].T, weight=weight[kept])


def histograms(axes, truth, measured, weight, factor=1.0):
    migration = filled(axes * 2, np.hstack([measured, truth]), factor * weight)
    return migration, filled(axes, truth, weight), filled(axes, measured, factor * weight)


@pytest.mark.parametrize(
    ("axes", "bins"),
    [
        ([FINE], BINS),
        ([FINE, SECOND], (BINS, SECOND)),
        ([FINE, SECOND], ([BINS, [0, 2, 4]], SECOND)),
    ],
)
def test_finer_histograms_give_the_sums_of_their_events(axes, bins):
    truth, measured, weight = events(len(axes))
    found = Tally.from_histograms(*histograms(axes, truth, measured, weight), bins=bins)
    expected = Tally(bins).fill(Pairs(np.squeeze(truth), np.squeeze(measured), weight))
    for name in ("migration", "truth", "measured", "misses", "fakes"):
        ours, theirs = getattr(found, name), getattr(expected, name)
        np.testing.assert_allclose(ours.values(flow=True), theirs.values(flow=True), atol=1e-9)
        np.testing.assert_allclose(
            ours.variances(flow=True), theirs.variances(flow=True), atol=1e-9
        )
    assert found.truth_grid.edges[0].tolist() == FINE


def test_the_measured_bins_stay_the_histograms_own_where_the_truth_bins_do_not_fit_them():
    truth, measured, weight = events()
    migration = filled([np.arange(0, 45, 5), FINE], np.hstack([measured, truth]), weight)
    assert Tally.from_histograms(migration, bins=BINS).migration.shape == (8, 3)
    with pytest.raises(InputError, match=r"truth axis .* no edge at 5"):
        Tally.from_histograms(migration, bins=[0, 5])


@pytest.mark.filterwarnings("ignore::unsmear.UnsmearWarning")
def test_scale_factors_give_the_efficiency_and_the_error_that_the_events_give():
    truth, measured, _ = events()
    weight = np.full(len(truth), 0.5)
    ours = unsmear.estimate(
        Tally.from_histograms(*histograms([FINE], truth, measured, weight, 1.4)), "histogram"
    ).efficiency
    plain = unsmear.estimate(
        Tally(FINE).fill(Pairs(truth[:, 0], measured[:, 0], weight)), "histogram"
    ).efficiency
    assert ours.values().max() > 1
    np.testing.assert_allclose(ours.values(), 1.4 * plain.values())
    np.testing.assert_allclose(ours.variances(), 1.4**2 * plain.variances())


def test_tallies_of_histograms_add_and_are_saved(tmp_path):
    tally = Tally.from_histograms(*histograms([FINE], *events()), bins=BINS)
    unsmear.save(tmp_path / "tally.root", tally + tally)
    loaded = unsmear.load(tmp_path / "tally.root")
    assert loaded.truth_grid == tally.truth_grid
    np.testing.assert_allclose(loaded.migration.values(), 2 * tally.migration.values())
    with pytest.raises(InputError, match="from a histogram of 7 bins"):
        tally + Tally(BINS)


def test_an_axis_of_bin_numbers_may_stand_for_slices_of_different_reach():
    bins = [BINS, BINS[1:3]], SECOND
    truth, measured, weight = events(2)
    expected = Tally(bins).fill(Pairs(truth, measured, weight))
    flat = expected.migration, expected.truth, expected.measured
    found = Tally.from_histograms(*flat, bins=bins)
    assert found.truth_grid.binning == expected.truth_grid.binning
    for name in ("migration", "lost", "fakes"):
        np.testing.assert_allclose(
            getattr(found.counts, name), getattr(expected.counts, name), atol=1e-9
        )
    with pytest.raises(InputError, match="may differ only in their reach"):
        Tally.from_histograms(*flat, bins=([BINS, [1, 8]], SECOND))
