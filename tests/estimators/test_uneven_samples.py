"""Steep spectra in catch-all bins, and weights that vary with the truth."""

from dataclasses import replace

import numpy as np
import pytest
import toy
from scipy import integrate, stats

import unsmear
from unsmear import Pairs, Tally, checks, estimate


def steep(events):
    rng = np.random.default_rng(0)
    x = 20 * rng.random(events) ** -0.25
    return Pairs(x, rng.normal(x, 0.1 * x))


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("estimator", ["spline", "location_scale"])
def test_a_catch_all_bin(estimator, sign):
    pairs, bins = steep(300_000), np.sort(sign * np.array([20, 25, 30, 40, 60, 100, 13_000]))
    matrix = estimate(
        Tally(bins).fill(Pairs(sign * pairs.truth, sign * pairs.measured)), estimator
    ).matrix.values()
    stays = integrate.quad(lambda x: 4e8 * x**-5 * stats.norm.sf(100, x, 0.1 * x), 100, 5000)[0]
    # Counting the bin's 480 events would be uncertain by 0.015.
    assert matrix[::sign, ::sign][-1, -1] == pytest.approx(stays, abs=0.015)


def test_a_grid_that_cannot_follow_the_spectrum():
    with pytest.warns(unsmear.FitWarning) as caught:
        estimate(Tally([20, 13_000]).fill(steep(3000)))
    assert any("too coarse for the spectrum" in str(warning.message) for warning in caught)


def test_a_flat_sample_weighted_to_a_steep_spectrum():
    rng = np.random.default_rng(0)
    x = rng.uniform(20, 250, 300_000)
    response = estimate(
        Tally(np.linspace(20, 200, 13)).fill(Pairs(x, rng.normal(x, np.sqrt(x)), x**-6.0))
    )
    y = np.linspace(-20, 150, 2000)
    means = [np.trapezoid(y * response.kernel(y, at), y) for at in (25, 40, 60)]
    np.testing.assert_allclose(means, [25, 40, 60], atol=0.1)


@pytest.mark.filterwarnings("ignore::unsmear.FitWarning")
def test_the_goodness_of_fit_is_calibrated_in_coarse_bins():
    fits = [
        checks.goodness_of_fit(toy.response("spline", seed=seed, bins=[100, 140, 200, 300]))
        for seed in range(40)
    ]
    chi2, ndf = np.sum([(fit.chi2, fit.ndf) for fit in fits], axis=0)
    assert abs(chi2 - ndf) < 3 * np.sqrt(2 * ndf)


@pytest.mark.filterwarnings("ignore::unsmear.FitWarning")
def test_one_event_that_outweighs_the_rest():
    y = np.r_[np.random.default_rng(0).normal(1, 0.1, 400), np.nan]
    response = estimate(Tally([0, 2, 5]).fill(Pairs(np.ones(401), y, np.r_[np.ones(400), 1e6])))
    assert response.truth.values().tolist() == [1_000_400, 0]


def test_in_narrow_bins_the_fit_uses_up_nearly_all_its_parameters():
    """Bins of half a resolution, which hold every measured event, lose little of what the fit
    knows.
    """
    response = estimate(
        Tally(np.linspace(100, 300, 41), np.linspace(70, 370, 101)).fill(toy.pairs(100_000))
    )
    unknown = unsmear.Response(
        response.detector.counts, replace(response.estimate, noise=None), response.estimator
    )
    used = checks.goodness_of_fit(unknown).ndf - checks.goodness_of_fit(response).ndf
    efficiency = response.estimate.structure.tabulation.plug_in.efficiency.fits["fraction"].fit
    assert 0.8 < used / (response.details["parameters"] + sum(efficiency.dof.values())) <= 1
