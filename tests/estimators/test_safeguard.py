"""The test of the spline against the counts, on counts whose true matrix is known."""

from dataclasses import replace

import numpy as np
import pytest
from toy import EDGES, TOY

import unsmear
from unsmear import FitWarning, Pairs, Tally
from unsmear.response.misfit import CountTable, column_misfit, column_shares

TRUE = TOY.matrix()


def table(counts, dispersion=1.0):
    return CountTable(counts.paired, counts.truth, dispersion)


def counts(events, seed, factors=None):
    rng = np.random.default_rng(seed)
    pairs = TOY.pairs(events, rng)
    measured_weight = None if factors is None else rng.uniform(*factors, events)
    return (
        Tally(EDGES, subdivisions=1)
        .fill(Pairs(pairs.truth, pairs.measured, measured_weight=measured_weight))
        .counts
    )


@pytest.mark.parametrize("factors", [None, (1.0, 3.0)])
def test_the_distance_is_a_chi2_per_degree_of_freedom(factors):
    matrix = TRUE * (np.mean(factors) if factors else 1)
    misfits = [column_misfit(matrix, table(counts(5000, seed, factors))) for seed in range(100)]
    pulls = np.array([(each.distance - 1) / np.sqrt(2 / each.dof) for each in misfits])
    assert abs(pulls.mean()) < 4 / np.sqrt(pulls.size)
    # A χ² with 2 degrees of freedom has a kurtosis of 9.
    assert pulls.var() == pytest.approx(1, abs=4 * np.sqrt(8 / pulls.size))


def test_the_true_matrix_is_rarely_rejected_nor_for_a_replica():
    samples = [counts(5000, seed) for seed in range(100)]
    replicas = [each.resampled(np.random.default_rng(seed)) for seed, each in enumerate(samples)]

    def rejected(all_counts, dispersion):
        return sum(column_shares(TRUE, table(each, dispersion)).proven for each in all_counts)

    assert rejected(samples, 1.0) <= 5
    assert rejected(replicas, 2.0) <= 5
    assert rejected(replicas, 1.0) > 15


def test_one_heavy_event_is_not_a_misfit():
    """Where hardly any event migrates, the multinomial's noise is fifty times smaller than this
    one's effect. It moves two cells, and that where none is expected has a third of its variance.
    """
    pairs = Pairs([0.5] * 3, [0.5, 1.5, 2.5], [99_000, 1000, 2000])
    given = Tally([0, 1], [0, 1, 2, 3]).fill(pairs).counts
    given = replace(
        given,
        migration=given.migration._replace(variances=np.array([[99_000], [1000], [2000.0**2]])),
    )
    assert column_misfit(
        np.array([[0.99], [0.01], [0]]), table(given)
    ).distance.item() == pytest.approx(2 / (1 + 1 / 3), abs=0.1)


def test_the_share_minimises_the_squared_error():
    """With the squared bias B and the counts' variance V, that is B / (B + V)."""
    events, true = 20_000, TOY.matrix([100, 300], EDGES)
    wrong = 0.85 * true + 0.15 * np.roll(true, 1)
    bias, variance = np.sum((wrong - true) ** 2), np.sum(true * (1 - true)) / events
    tallies = [
        Tally([100, 300], EDGES).fill(TOY.pairs(events, np.random.default_rng(seed)))
        for seed in range(10)
    ]
    rests = [1 - column_shares(wrong, table(tally.counts)).values.item() for tally in tallies]
    # Each sample knows the distance to 2 √(V / B) at worst.
    assert np.mean(rests) == pytest.approx(
        variance / (bias + variance), rel=3 * 2 * np.sqrt(variance / bias / 10)
    )


def test_counted_columns_carry_the_counts_noise():
    """An angle wraps around, which the spline cannot describe."""
    rng = np.random.default_rng(0)
    x = rng.uniform(-np.pi, np.pi, 200_000)
    tally = Tally(np.linspace(-np.pi, np.pi, 21)).fill(
        Pairs(x, np.angle(np.exp(1j * rng.normal(x, 0.2))))
    )
    with pytest.warns(FitWarning) as caught:
        response = unsmear.estimate(tally)
    counted = unsmear.estimate(tally, "histogram").matrix
    assert any("does not describe" in str(warning.message) for warning in caught)
    assert response.details["counted_share"][0] > 0.9
    assert np.abs(response.matrix.values() - counted.values()).max() < 0.02
    np.testing.assert_allclose(
        response.matrix.variances()[[0, -1], 0], counted.variances()[[0, -1], 0], rtol=0.1
    )
    same = response.varied(tally)
    assert same.estimate.complaints == response.estimate.complaints
    np.testing.assert_allclose(same.matrix.values(), response.matrix.values(), atol=1e-12)


def test_a_replica_is_allowed_twice_the_noise_also_where_its_own_counts_show_none():
    one_event = Tally([0, 1], [0, 1, 2]).fill(Pairs([0.5], [0.5])).counts
    distances = [
        column_misfit(np.array([[0.5], [0.5]]), table(one_event, each)).distance.item()
        for each in (1.0, 2.0)
    ]
    assert distances == pytest.approx([1, 0.5])


def test_the_degrees_of_freedom_with_a_factor_that_depends_on_the_weight():
    """Against the covariance of the events' own v − K w."""
    cell, w = np.tile(np.repeat([0, 1, 2], [6, 3, 1]), 2), np.repeat([1.0, 3.0], 10)
    given = (
        Tally([0, 1], [0, 1, 2, 3])
        .fill(Pairs(np.full(20, 0.5), cell + 0.5, w, measured_weight=np.ones(20)))
        .counts
    )
    deviations = np.eye(3)[cell] - w[:, None] * given.matrix.T
    covariance = deviations.T @ deviations
    expected = np.trace(covariance) ** 2 / np.sum(covariance**2)
    assert column_misfit(given.matrix, table(given)).dof.item() == pytest.approx(expected)
