"""The covariance of a folded spectrum, and how that follows the simulation's sums."""

from dataclasses import replace

import numpy as np
import pytest
import toy

import unsmear
from unsmear.response.mc_statistics import folded_covariance, folded_influence
from unsmear.response.response import Response

BINS = toy.EDGES[::2]


def folded(detector, values):
    signal = detector.matrix @ detector.truth
    return detector.matrix @ values * (1 + detector.fakes.values / signal)


def test_the_counted_covariance_and_influence_against_replicas():
    detector, rng, trials = toy.response(bins=BINS).detector, np.random.default_rng(0), 1000
    values = detector.truth * np.linspace(1.5, 0.5, 5)
    replicas = [Response.from_counts(detector.counts.resampled(rng)) for _ in range(trials)]
    signals = np.array([folded(each.detector, values) for each in replicas])
    covariance = folded_covariance(detector, values, True)
    scale = np.sqrt(np.outer(*[covariance.diagonal()] * 2))
    np.testing.assert_allclose(
        np.cov(signals.T) / scale, covariance / scale, atol=4.5 * np.sqrt(2 / trials)
    )
    counts = [each.detector.counts for each in replicas]
    sums = np.array([np.r_[each.measured.values, each.truth.values] for each in counts])
    left = signals - sums @ folded_influence(detector, values, True).T
    # The sums hold all but the change of the spectra's ratio from one bin to the next.
    assert (left.var(0) < 0.1 * signals.var(0)).all()


@pytest.fixture(scope="module")
def smooth():
    return toy.response(unsmear.Spline(spectrum="sample"), 5000, bins=BINS).detector


def test_each_columns_own_modes_are_in_the_covariance(smooth):
    noise = replace(smooth.noise, modes=smooth.noise.modes[:0], allowed=None)
    shifts = (noise.column_modes * smooth.truth).transpose(0, 2, 1).reshape(-1, 5)
    assert shifts.any()
    covariance = folded_covariance(replace(smooth, noise=noise), smooth.truth, False)
    np.testing.assert_allclose(covariance, shifts.T @ shifts, atol=1e-9)


def test_the_sums_explain_no_more_than_a_smooth_responses_own_covariance(smooth):
    influence = folded_influence(smooth, smooth.truth, True)
    explained = influence @ smooth.counts.covariance() @ influence.T
    whole = folded_covariance(smooth, smooth.truth, True)
    assert np.linalg.eigvalsh(whole - explained).min() > -1e-9 * whole.max()
    assert explained.trace() > 0.3 * whole.trace()
