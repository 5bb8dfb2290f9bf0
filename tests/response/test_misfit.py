"""The share of the counts, against a plain sum over the prior."""

import numpy as np
import pytest
from scipy import stats

from unsmear.response import misfit
from unsmear.response.misfit import Misfit, posterior


def test_the_posterior_of_two_places_against_all_pairs_of_biases():
    distance, dof, events = np.array([3.0, 0.7]), np.array([6.0, 2.5]), np.array([5000.0, 80.0])
    widening, prior = 1 + events[:, None] * misfit._BIASES, misfit._PRIOR
    chi2, freedom = (distance * dof)[:, None], dof[:, None]
    ratios = stats.chi2.pdf(chi2, freedom, scale=widening) / stats.chi2.pdf(chi2, freedom)
    ratios /= ratios[:, :1]  # against the least bias
    joint = (np.diag(prior) * 2 / 3 + np.outer(prior, prior) / 3) * np.outer(*ratios)
    shares = (np.array([joint.sum(1), joint.sum(0)]) * (1 - 1 / widening)).sum(1)

    found = posterior(Misfit(distance, dof, events))
    assert found.evidence == pytest.approx(np.log(joint.sum()))
    right = 1 / misfit._ODDS_OF_BIAS
    expected = (shares + right * (1 - 1 / widening[:, 0])) / (joint.sum() + right)
    np.testing.assert_allclose(found.values, expected)


def test_a_local_fault_stays_local_and_sparse_places_keep_the_fit():
    distance, events = np.ones(20), np.r_[np.full(18, 1e4), 5, 5]
    distance[3] = 100
    shares = posterior(Misfit(distance, np.full(20, 10.0), events)).values
    assert shares[3] == pytest.approx(0.99, abs=0.01)
    assert shares[6:].max() < 0.1
