"""Sums of two weights, against the spread of real redraws of the events."""

import numpy as np
import pytest

from unsmear import Pairs, Tally
from unsmear.histograms.sumw import PairedSums, WeightSums
from unsmear.tally.migration import MigrationCounts

EDGES = [0, 1, 2]
DRAWS = 20_000
SIGMAS = 5


def events(rng, count):
    """Truth, measured with misses, and two weights that vary from event to event."""
    truth = rng.uniform(-0.2, 2, count)
    measured = np.where(rng.random(count) < 0.9, truth + rng.normal(0, 0.3, count), np.nan)
    weight = rng.uniform(0.5, 1.5, count)
    return truth, measured, weight, weight * rng.uniform(0.6, 1.8, count)


def filled(truth, measured, weight, measured_weight):
    return Tally(EDGES, subdivisions=2).fill(
        Pairs(truth, measured, weight, measured_weight=measured_weight)
    )


def assert_covariance(draws, expected):
    """Within five standard errors, as the draws themselves give them."""
    centred = draws - draws.mean(1, keepdims=True)
    products = centred[:, None] * centred
    assert (
        np.abs(products.mean(2) - expected) < SIGMAS * products.std(2) / np.sqrt(draws.shape[1])
    ).all()


def test_each_level_has_its_own_weight():
    truth, measured, w, v = events(np.random.default_rng(0), 500)
    truth[:50] = np.nan
    tally = filled(truth, measured, w, v)
    no_truth, missed = np.isnan(truth), np.isnan(measured)
    for ours, values, weights in [
        (tally.truth, truth, w),
        (tally.measured, measured, v),
        (tally.misses, truth[missed], w[missed]),
        (tally.fakes, measured[no_truth], v[no_truth]),
    ]:
        np.testing.assert_allclose(ours.values(), np.histogram(values, EDGES, weights=weights)[0])
        np.testing.assert_allclose(
            ours.variances(), np.histogram(values, EDGES, weights=weights**2)[0]
        )
    counts = tally.counts
    for ours, weights in [
        (tally.migration.values(), v),
        (counts.migration.variances, v**2),
        (counts.paired.cross, w * v),
    ]:
        np.testing.assert_allclose(
            ours, np.histogram2d(measured, truth, [EDGES, EDGES], weights=weights)[0]
        )
    np.testing.assert_allclose(
        [*counts.truth, *counts.measured], [*_sums(tally.truth), *_sums(tally.measured)]
    )
    assert (counts.matrix.sum(0) > 0.85).all()
    np.testing.assert_allclose(tally.cells.measured_spectrum().values.sum(), v[~missed].sum())


def _sums(histogram):
    return histogram.values(), histogram.variances()


def test_tallies_of_one_and_of_two_weights_add_and_scale():
    truth, measured, w, v = events(np.random.default_rng(0), 200)
    v[:100] = w[:100]
    one = Tally(EDGES, subdivisions=2).fill(Pairs(truth[:100], measured[:100], w[:100]))
    total = (one + filled(truth[100:], measured[100:], w[100:], v[100:])).scaled(3)
    assert one.counts.one_weight
    np.testing.assert_allclose(
        total.cells.weights.arrays, filled(truth, measured, 3 * w, 3 * v).cells.weights.arrays
    )


def test_the_matrix_variances_are_those_of_redrawn_events():
    rng = np.random.default_rng(1)
    truth, measured, w, v = events(rng, 600)
    counts = filled(truth, measured, w, v).counts
    times = rng.poisson(1, (DRAWS // 4, len(w)))
    in_truth, in_measured = ((values[:, None] // 1 == [0, 1]) for values in (truth, measured))
    matrices = (
        np.einsum("de,ei,ej->dij", times * v, in_measured, in_truth)
        / (times * w @ in_truth)[:, None]
    )
    tolerance = SIGMAS * np.sqrt(2 / len(times))
    np.testing.assert_allclose(counts.matrix_variances, matrices.var(0), rtol=tolerance)
    np.testing.assert_allclose(counts.efficiency_variances, matrices.sum(1).var(0), rtol=tolerance)


def one_cell_many_times(w, v):
    return PairedSums.of(*(np.full(DRAWS, terms.sum()) for terms in (w, w * w, v, v * v, w * v)))


@pytest.mark.parametrize(
    "weights", [[1.0] * 12, [0.5, 1, 3, -1] * 3, [0.0] * 12], ids=["equal", "signed", "zero"]
)
def test_replicas_have_both_means_and_their_covariance(weights):
    rng = np.random.default_rng(2)
    w = np.array(weights)
    v = (w if w.any() else 1) * rng.uniform(0.3, 1.7, len(w))
    replica = one_cell_many_times(w, v).resampled(rng)
    draws, expected = (
        np.array([replica.truth.values, replica.measured.values]),
        np.array([w, v]) @ np.array([w, v]).T,
    )
    assert (
        np.abs(draws.mean(1) - [w.sum(), v.sum()]) <= SIGMAS * np.sqrt(expected.diagonal() / DRAWS)
    ).all()
    kept = slice(0 if w.any() else 1, 2)
    assert_covariance(draws[kept], expected[kept, kept])
    assert replica.cross.mean() == pytest.approx(w @ v, rel=SIGMAS / np.sqrt(DRAWS))


def test_a_lone_event_keeps_its_scale_factor_in_replicas_and_parts():
    sums, rng = (
        one_cell_many_times(np.array([1.7]), np.array([1.7 * 0.9])),
        np.random.default_rng(3),
    )
    for drawn in [sums.resampled(rng), *sums.shares(3, rng)]:
        np.testing.assert_allclose(drawn.measured.values, 0.9 * drawn.truth.values, rtol=1e-12)
        np.testing.assert_allclose(
            drawn.measured.variances, 0.81 * drawn.truth.variances, rtol=1e-12
        )


def test_parts_fluctuate_as_if_each_event_were_dealt():
    rng = np.random.default_rng(4)
    w, v = np.ones(4), np.array([0.2, 0.5, 1.4, 1.9])
    parts = one_cell_many_times(w, v).shares(3, rng)
    np.testing.assert_allclose(sum(part.measured.values for part in parts), v.sum())
    draws = np.array([parts[1].truth.values, parts[1].measured.values])
    assert_covariance(draws, (1 / 3) * (2 / 3) * np.array([w, v]) @ np.array([w, v]).T)


def test_counts_split_and_resample_both_weights():
    rng = np.random.default_rng(5)
    truth, measured, w, _ = events(rng, 300)
    counts = filled(truth, measured, w, 1.2 * w).counts
    parts = counts.split(2, rng)
    np.testing.assert_allclose(sum(part.truth.values for part in parts), counts.truth.values)
    for drawn in [*parts, counts.resampled(rng)]:
        np.testing.assert_allclose(drawn.migration.values, 1.2 * drawn.paired.truth.values)


def test_histograms_with_one_scale_factor_give_back_the_lost_correlation():
    truth, measured, _, _ = events(np.random.default_rng(6), 300)
    known = filled(truth, measured, np.full(300, 2.0), np.full(300, 2.0 * 1.6)).counts
    assumed = MigrationCounts.with_scale_factors(
        known.truth_bins, known.measured_bins, known.migration, known.truth, known.fakes
    )
    assert (assumed.matrix.sum(0) > 1).all()
    np.testing.assert_allclose(assumed.paired.arrays, known.paired.arrays)
    np.testing.assert_allclose(assumed.lost, known.lost)


@pytest.mark.parametrize(
    "migration", [(120.0, 100.0), (50.0, 150.0)], ids=["by its sum", "by its variance"]
)
def test_the_assumed_factor_never_leaves_the_migration_more_than_the_truth(migration):
    bins, truth = Tally([0, 1]).truth_grid.binning, WeightSums(np.array([100.0]), np.array([100.0]))
    seen = WeightSums(*np.reshape(migration, (2, 1, 1)))
    assumed = MigrationCounts.with_scale_factors(bins, bins, seen, truth, truth.scaled(0))
    np.testing.assert_allclose(assumed.truth, truth)
    assert assumed.lost.values > -1e-9
