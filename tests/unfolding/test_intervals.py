import numpy as np
import pytest
import toy
from scipy import optimize, stats
from scipy.special import xlogy

import unsmear
from unsmear import Background, InputError, Pairs, unfold
from unsmear.unfolding.intervals import poisson_errors

IDEAL = unsmear.Response.from_matrix(np.eye(3) / 2, [1, 1, 1], [0, 1, 2, 4])


def limits(result, level=0.6827):
    return np.array([limit.values() for limit in result.intervals(level)])


def by_likelihood_ratio(n, level=0.6827):
    def excess(mean):
        return 2 * (mean - n + xlogy(n, n / mean)) - stats.chi2.ppf(level, 1)

    return np.array(
        [optimize.brentq(excess, 1e-300, n, xtol=1e-14), optimize.brentq(excess, n, 2 * n + 50)]
    )


@pytest.mark.parametrize("n", [0.01, 1, 7, 3e4, 5e4, 1e7])
def test_poisson_errors_solve_the_likelihood_ratio(n):
    expected, z = np.abs(by_likelihood_ratio(n, 0.95) - n), stats.norm.ppf(0.975)
    np.testing.assert_allclose(
        np.ravel(poisson_errors(np.array([9 * n]), np.array([3.0]), z)), 3 * expected, rtol=1e-6
    )
    np.testing.assert_allclose(
        np.ravel(poisson_errors(np.array([n]), np.array([-1.0]), z)), expected[::-1], rtol=1e-6
    )


@pytest.mark.parametrize("method", ["dagostini", "least_squares", "bin_by_bin"])
def test_few_counts_through_rebin_and_cross_section(method):
    result = unfold([400, 3, 2], IDEAL, method)
    np.testing.assert_allclose(limits(result)[:, 1], 2 * by_likelihood_ratio(3))
    table = result.rebin([0, 1, 4]).cross_section(10.0)
    np.testing.assert_allclose(limits(table, 0.95)[:, 1], 2 * by_likelihood_ratio(5, 0.95) / 30)


def test_weighted_counts():
    data = Pairs(None, [0.5] * 4 + [1.5, 2.5], [0.25] * 6)
    np.testing.assert_allclose(limits(unfold(data, IDEAL))[:, 0], by_likelihood_ratio(4) / 2)


def test_an_empty_bin_reaches_only_upwards():
    lower, upper = limits(unfold([400, 0, 2], IDEAL, "bin_by_bin"), 0.95)[:, 1]
    assert lower == 0
    assert stats.poisson.pmf(0, upper / 2) < 0.05 < stats.poisson.pmf(0, upper / 3)


def test_dagostini_has_an_upper_limit_where_the_data_are_empty():
    response = toy.response(fakes=0)
    result = unfold([400, 200, 80, 20, 3, 0, 0, 0, 0, 0], response, simulation=False)
    assert result.spectrum.variances()[-1] == pytest.approx(response.efficiency.values()[-1] ** -2)
    assert limits(result, 0.95)[1, -1] > 2


def test_other_sources_add_in_quadrature():
    result = unfold([400, 3, 2], IDEAL, variations={"v": [400, 4, 2]}).cross_section(
        2.0, luminosity_uncertainty=0.1
    )
    expected = np.sqrt((by_likelihood_ratio(3) - 3) ** 2 + 1 + 0.3**2)
    np.testing.assert_allclose(np.abs(limits(result)[:, 1] - 3), expected, rtol=1e-4)


def test_a_background_makes_a_small_signal_nearly_normal():
    lower, upper = (
        limits(unfold([400, 403, 2], IDEAL, backgrounds={"b": Background([0, 400, 0])}))[:, 1] - 6
    )
    assert upper / -lower == pytest.approx(1, abs=0.03)


@pytest.mark.parametrize("normalised", [False, True])
@pytest.mark.parametrize("method", toy.METHODS)
def test_many_counts_give_the_errors(method, normalised):
    result = unfold(toy.tally(seed=1).measured.values() * 100, toy.response(), method)
    result = result.cross_section(5.0, normalised=normalised)
    np.testing.assert_allclose(
        np.abs(limits(result) - result.spectrum.values()), [toy.errors(result.covariance)] * 2, 0.01
    )


def test_coverage_where_symmetric_errors_fail():
    """Exactly, by summing over all counts, and averaged over means as a discrete count's coverage
    jumps.
    """
    counts, means = np.arange(40), np.linspace(2, 10, 200)[:, None]
    result = unfold(
        counts, unsmear.Response.from_matrix(np.eye(40), np.ones(40), np.arange(41)), "bin_by_bin"
    )
    lower, upper = limits(result, 0.95)
    chances = stats.poisson.pmf(counts, means)
    assert (chances * ((lower <= means) & (means <= upper))).sum(1).mean() == pytest.approx(
        0.95, abs=0.01
    )
    assert (chances * (np.abs(counts - means) <= 1.96 * toy.errors(result.covariance))).sum(
        1
    ).mean() < 0.92


def test_what_has_no_intervals():
    with pytest.raises(InputError, match="no errors"):
        unfold([4, 3, 2], IDEAL, errors=False).intervals()
    for level in (0, 1, 95, "68%"):
        with pytest.raises(InputError, match="confidence level"):
            unfold([4, 3, 2], IDEAL).intervals(level)
