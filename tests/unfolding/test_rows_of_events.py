"""A dijet toy: both jets of an event have nearly one pT, and a trigger keeps or loses them
together.
"""

import numpy as np
import pytest
from scipy.stats import kstest

import unsmear
from unsmear import Pairs, Tally, checks, estimate, unfold

BINS, TRIALS = [100, 130, 180, 300], 300
TOLERANCE = 3.5 / np.sqrt(2 * TRIALS)  # of a standard deviation from so many trials


def dijets(events, rng, linked=True):
    count = rng.poisson(events)
    truth = (100 + rng.exponential(50, count)) * rng.normal(1, 0.02, (2, count))
    measured = np.where(rng.random(count) < 0.6, rng.normal(truth, 8), np.nan)
    return Pairs(
        truth.ravel(), measured.ravel(), event=np.tile(np.arange(count), 2) if linked else None
    )


def total(result, source):
    return result.spectrum.values().sum(), result.covariances[source].values().sum() ** 0.5


def response_of(pairs):
    return estimate(Tally(BINS, subdivisions=1).fill(pairs), "histogram")


@pytest.fixture(scope="module")
def results():
    rng = np.random.default_rng(0)
    return [unfold(dijets(1000, rng), response_of(dijets(1000, rng))) for _ in range(TRIALS)]


def test_the_totals_error_from_the_data(results):
    response = results[0].response
    values, errors = zip(
        *(
            total(unfold(each.data, response, covariance=each.model.covariance), "data")
            for each in results
        ),
        strict=True,
    )
    assert np.mean(errors) == pytest.approx(np.std(values), rel=TOLERANCE)
    unlinked = unfold(dijets(1000, np.random.default_rng(1), linked=False), response)
    assert total(unlinked, "data")[1] < 0.8 * np.mean(errors)


def test_the_totals_error_from_the_simulation(results):
    values, errors = zip(
        *(total(unfold(results[0].data, each.response), "simulation") for each in results),
        strict=True,
    )
    assert np.mean(errors) == pytest.approx(np.std(values), rel=TOLERANCE)


def test_own_truth_allows_for_shared_events(results):
    assert (
        kstest(
            [checks.truth_agreement(each).figures["p_value"] for each in results], "uniform"
        ).pvalue
        > 1e-3
    )


def test_the_covariance_by_a_plain_loop():
    rng = np.random.default_rng(0)
    pairs, response = dijets(200, rng), response_of(dijets(1000, rng))
    by_event = np.array(
        [np.histogram(pairs.measured[pairs.event == k], BINS)[0] for k in np.unique(pairs.event)]
    )
    finer = Tally([90, 100, 115, 130, 180, 300]).fill(pairs)
    for data in (pairs, finer):
        np.testing.assert_allclose(unfold(data, response).model.covariance, by_event.T @ by_event)
    result = unfold(
        [900, 700, 400], response, backgrounds={"b": unsmear.Background(pairs, scale=0.5)}
    )
    np.testing.assert_allclose(result.model.backgrounds["b"].covariance, by_event.T @ by_event / 4)
