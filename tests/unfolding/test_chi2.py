"""`Result.chi2` rejects what the counts exclude, and a bin without events has an upper limit."""

import numpy as np
import pytest
from scipy import stats

import unsmear
from unsmear import unfold

EDGES = np.arange(11.0)
TRUTH = 2e5 * 0.4 ** np.arange(10)
MATRIX = 0.8 * np.diff(stats.norm.cdf(EDGES[:, None], np.arange(10) + 0.5, 0.4), axis=0)
RESPONSE = unsmear.Response.from_matrix(MATRIX, TRUTH, EDGES)
REGULARISED = [
    unsmear.DAgostini(1),
    unsmear.SVD(2),
    unsmear.Tikhonov(1.0, "second_difference", bias="truth"),
    unsmear.BinByBin(),
    unsmear.IDS(),
    unsmear.Likelihood(tau=1e5),
    unsmear.ForwardFold(),
]

pytestmark = pytest.mark.filterwarnings("ignore::unsmear.UnsmearWarning")


@pytest.mark.parametrize("method", REGULARISED, ids=lambda method: method.name)
def test_a_theory_that_the_counts_exclude_is_rejected(method, tmp_path):
    data = np.random.default_rng(0).poisson(MATRIX @ TRUTH)
    result = unfold(data, RESPONSE, method).cross_section(10, luminosity_uncertainty=0.02)
    unsmear.save(tmp_path / "result.root", result)
    loaded = unsmear.load(tmp_path / "result.root")
    assert loaded.chi2(TRUTH / 10).p_value > 1e-3
    for factor in (0, 3):
        theory = TRUTH / 10 * np.where(np.arange(10) == 9, factor, 1)
        assert result.chi2(theory).p_value < 1e-4
        assert loaded.chi2(theory) == pytest.approx(result.chi2(theory))
        # A theory that admits to being so uncertain there is not excluded.
        assert loaded.chi2(theory, (theory - TRUTH / 10) ** 2).p_value > 1e-3


def test_it_is_the_chi2_of_the_folded_theory():
    data, theory = MATRIX @ TRUTH, TRUTH * (1 + 0.02 * np.cos(np.arange(10)))
    top = {"top": unsmear.Background(0.1 * data, 0.2)}
    result = unfold(1.1 * data, RESPONSE, unsmear.SVD(2), backgrounds=top)
    residuals = data - MATRIX @ theory
    covariance = np.diag(1.2 * data) + np.outer(0.02 * data, 0.02 * data)
    expected = residuals @ np.linalg.solve(covariance, residuals)
    assert result.chi2(theory)[:2] == pytest.approx((expected, 10), rel=0.01)


@pytest.mark.parametrize("events", [1e-2, 100])
def test_the_true_spectrum_passes_however_far_the_prior_is(events):
    rng, trials = np.random.default_rng(1), 50
    truth = events * TRUTH * (1 + 0.3 * np.sin(np.arange(10)))
    p_values = []
    for _ in range(trials):
        result = unfold(rng.poisson(MATRIX @ truth), RESPONSE, unsmear.SVD(2), simulation=False)
        shape = result.rebin([0, 1, 3, 6, 10]).cross_section(normalised=True)
        found = result.chi2(truth), shape.chi2(shape.from_counts(truth)[0])
        p_values.append([each.p_value for each in found])
    assert found[1].ndf == 3
    alarms, typical = ((np.array(p_values) < level).sum(0) for level in (0.05, 0.5))
    assert (alarms <= stats.binom.isf(1e-3, trials, 0.05)).all()
    assert (typical >= stats.binom.ppf(1e-3, trials, 0.5)).all()


def test_few_events_that_fluctuated_down_do_not_fail_a_true_theory():
    response = unsmear.Response.from_matrix(np.eye(2), [1, 1], [0, 1, 2])
    found = unfold([100, 1], response, "likelihood").chi2([90, 6]).chi2
    likelihood_ratio = 2 * (6 - 1 + np.log(1 / 6))
    assert found - 1 == pytest.approx(likelihood_ratio, rel=0.15)


def test_bins_that_the_data_cannot_tell_apart_add_no_degrees_of_freedom():
    pairs = np.kron(np.eye(5), [0.9, 0.9])
    response = unsmear.Response.from_matrix(pairs, TRUTH, EDGES, EDGES[::2])
    result = unfold(pairs @ TRUTH, response)
    assert result.chi2(TRUTH)[:2] == pytest.approx((0, 5), abs=1e-6)
    assert result.rebin(EDGES[::2]).chi2(1.01 * pairs @ TRUTH / 0.9).chi2 == pytest.approx(
        1e-4 * (pairs @ TRUTH).sum(), rel=0.02
    )


def test_bins_whose_error_rests_on_the_smoothness_are_marked_and_saved(tmp_path):
    narrow = 0.8 * np.diff(stats.norm.cdf(EDGES[:, None], np.arange(10) + 0.5, 0.7), axis=0)
    response = unsmear.Response.from_matrix(narrow, TRUTH, EDGES)
    result = unfold(narrow @ TRUTH, response, "forward_fold").cross_section(2)
    free = unfold(narrow @ TRUTH, response, "likelihood").cross_section(2)
    unsmear.save(tmp_path / "result.root", result)
    loaded = unsmear.load(tmp_path / "result.root")
    np.testing.assert_allclose(loaded.free_errors, free.unfolded.errors, rtol=0.1)
    assert loaded.rests_on_smoothness[5:].all()
    assert not loaded.counts.rebin([0, 10]).rests_on_smoothness.any()
    assert free.rests_on_smoothness is None
    summary = loaded.summary()
    assert summary.header[2:4] == ["± total", "± free bins"]
    assert [row[2].startswith("*") for row in summary.rows] == loaded.rests_on_smoothness.tolist()


@pytest.mark.parametrize("method", ["dagostini", "forward_fold", "likelihood", "bin_by_bin"])
def test_a_bin_without_events_has_an_upper_limit(method):
    response = unsmear.Response.from_matrix(np.eye(4) / 2, [100, 10, 1, 0.1], [0, 1, 2, 3, 5])
    result = unfold([300, 20, 0, 0], response, method).cross_section(10)
    one_event = 2 / 10 / np.array([1, 2])
    assert (result.unfolded.errors[2:] > 0.999 * one_event).all()
    assert (result.intervals(0.95)[1].values()[2:] > 1.9 * one_event).all()
    limits = result.upper_limits(0.9)
    assert np.isnan(limits[:2]).all()
    np.testing.assert_allclose(stats.poisson.pmf(0, limits[2:] / one_event), 0.1)
    assert [row[1] for row in result.summary().rows[2:]] == ["< 0.60", "< 0.30"]
    merged = result.counts.rebin([0, 2, 5]).upper_limits()
    np.testing.assert_allclose(merged, [np.nan, -2 * np.log(0.05)])
