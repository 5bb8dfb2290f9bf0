"""What every estimator must do."""

import numpy as np
import pytest
import toy
from toy import EDGES, ESTIMATORS, SMOOTH, TOY

import unsmear
from unsmear import InputError, Pairs, Tally, UnsmearWarning, estimate


def matrix(pairs, estimator, *bins):
    values = estimate(Tally(*bins or [EDGES]).fill(pairs), estimator).matrix.values()
    assert values.min() >= 0
    assert values.sum(0).max() <= 1 + 1e-12
    return values


@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_misses_fakes_and_unequal_bins(estimator):
    truth, measured = [100, 115, 150, 200, 300], [90, 110, 120, 140, 180, 220, 280]
    assert (
        np.abs(
            matrix(toy.pairs(200_000), estimator, truth, measured) - TOY.matrix(truth, measured)
        ).max()
        < 0.02
    )


@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_the_unit_and_a_common_weight_change_nothing(estimator):
    pairs = toy.pairs()
    in_gev = matrix(pairs, estimator)
    np.testing.assert_allclose(
        matrix(Pairs(1e3 * pairs.truth, 1e3 * pairs.measured), estimator, 1e3 * EDGES),
        in_gev,
        atol=1e-8,
    )
    np.testing.assert_allclose(
        matrix(Pairs(pairs.truth, pairs.measured, 3e-7 * pairs.weight), estimator),
        in_gev,
        atol=1e-8,
    )


@pytest.mark.parametrize("estimator", SMOOTH)
def test_negative_weights_cancel_events(estimator):
    """A wrong detector is added and, with other events, taken out again."""
    rng = np.random.default_rng(1)
    wrong = [
        Pairs(p.truth, 0.92 * p.measured, sign * p.weight)
        for sign in (1, -1)
        for p in [TOY.pairs(100_000, rng)]
    ]
    assert (
        np.abs(matrix(sum(wrong, TOY.pairs(300_000, rng)), estimator) - TOY.matrix()).max() < 0.03
    )


@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_weights_reshape_the_kernel(estimator):
    """Weighting a normal residual z by exp(z / 2) shifts it by half a width."""
    pairs = TOY.pairs(200_000, np.random.default_rng(2))
    pairs = pairs[~np.isnan(pairs.measured)]
    weighted = Pairs(pairs.truth, pairs.measured, np.exp((pairs.measured / pairs.truth - 1) / 0.12))
    shifted = toy.Toy(
        TOY.edges, TOY.spectrum, (toy.gaussian(lambda x: 0.06 * x, lambda x: 1.03 * x),)
    )
    assert np.abs(matrix(weighted, estimator) - shifted.matrix()).max() < 0.025


def test_negative_cells_of_the_histogram_warn():
    tally = Tally([0, 1, 2]).fill(Pairs([0.5, 0.5, 1.5], [0.5, 1.5, 1.5], [3, -1, 1]))
    with pytest.warns(UnsmearWarning, match="negative weights"):
        np.testing.assert_allclose(
            estimate(tally, "histogram").matrix.values(), [[1.5, 0], [-0.5, 1]]
        )


@pytest.mark.parametrize("estimator", SMOOTH)
def test_the_kernel_is_a_density_near_the_true_one(estimator):
    y = np.linspace(100, 200, 1001)
    density = toy.response(estimator, 200_000).kernel(y, 150)
    assert np.trapezoid(density, y) == pytest.approx(1, abs=2e-3)
    assert (
        np.abs(density - np.exp(-0.5 * ((y - 150) / 9) ** 2) / (9 * np.sqrt(2 * np.pi))).max()
        < 0.1 * density.max()
    )


@pytest.mark.parametrize("estimator", SMOOTH)
def test_a_given_spectrum_weights_the_bin(estimator):
    """In a wide bin, a rising spectrum gives another matrix than the simulation's falling one."""
    edges, kind = [100, 200, 300], type(toy.response(estimator).estimator)
    rising = toy.Toy(TOY.edges, lambda x: x**3, TOY.components).matrix(edges)
    assert np.abs(rising - TOY.matrix(edges)).max() > 0.05
    assert (
        np.abs(matrix(toy.pairs(200_000), kind(spectrum=lambda x: x**3), edges) - rising).max()
        < 0.015
    )


@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_bins_beyond_the_simulation_are_empty(estimator):
    values = matrix(toy.pairs(), estimator, np.linspace(40, 360, 17))
    assert not values[:, :3].any()
    assert not values[:, -2:].any()
    assert values[:, 3:13].sum(0).min() > 0.6


def test_a_bin_that_is_empty_by_chance_gets_a_smooth_column():
    pairs = toy.pairs(300, fakes=0)
    response = estimate(Tally(EDGES).fill(pairs[(pairs.truth < 240) | (pairs.truth >= 260)]))
    assert response.tally.truth.values()[7] == 0 < response.truth.values()[7]
    assert np.abs(response.matrix.values() - TOY.matrix())[:, 7].max() < 0.1


@pytest.mark.parametrize("estimator", SMOOTH[:-1])
def test_too_fine_a_resolution_warns_until_the_grid_is_refined(estimator):
    sharp = toy.Toy(TOY.edges, TOY.spectrum, (toy.gaussian(lambda x: 0.2 + 0 * x),))
    pairs = sharp.pairs(50_000, np.random.default_rng(3))
    with pytest.warns(unsmear.FitWarning, match="subdivisions"):
        estimate(Tally(EDGES).fill(pairs), estimator)
    refined = estimate(Tally(EDGES, subdivisions=200).fill(pairs), estimator)
    assert np.abs(refined.matrix.values() - sharp.matrix()).max() < 0.01


@pytest.mark.parametrize("estimator", SMOOTH)
def test_ten_events_are_refused_with_the_cure(estimator):
    with pytest.raises(InputError, match=r'needs 30 simulated events.*"histogram"'):
        estimate(Tally(EDGES).fill(toy.pairs()[:10]), estimator)


@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_one_bin(estimator):
    assert matrix(toy.pairs(), estimator, [100, 300]).item() == pytest.approx(
        TOY.matrix([100, 300]).item(), abs=0.015
    )


@pytest.mark.parametrize(
    ("pairs", "message"),
    [
        (Pairs([], []), "has no events"),
        (Pairs([np.nan], [np.nan]), "none of its 1 events passes"),
        (Pairs(None, [120.0]), "collision data"),
        (Pairs([120.0], [np.nan]), "detector level"),
        (Pairs([120e3], [125e3]), "MeV or GeV"),
        (Pairs([120.0, 10.0], [10.0, 120.0]), "within the bins at both levels"),
    ],
)
def test_useless_simulations_are_refused(pairs, message):
    with pytest.raises(InputError, match=message):
        estimate(Tally(EDGES).fill(pairs), "histogram")


def test_nearly_all_events_above_the_bins_warn():
    values = np.r_[150.0, np.full(500, 150e3)]
    with pytest.warns(UnsmearWarning, match="MeV or GeV"):
        estimate(Tally(EDGES).fill(Pairs(values, values)), "histogram")


@pytest.mark.parametrize(
    "make",
    [
        lambda: unsmear.Kernel(bandwidths=(1, 0)),
        lambda: unsmear.Kernel(bandwidths=2),
        lambda: unsmear.Kernel("silverman"),
        lambda: unsmear.LocalKernel(window=-1),
        lambda: unsmear.LocationScale(mean_dof=1),
        lambda: unsmear.Spline(spectrum="x**2"),
        lambda: estimate(toy.tally(), unsmear.Spline(spectrum=lambda x: 150 - x)),
        lambda: estimate(toy.tally(), "splin"),
        lambda: estimate(toy.pairs()),
        lambda: estimate(toy.tally(bins=np.linspace(100, 300, 402))),
    ],
)
def test_bad_settings_are_refused(make):
    with pytest.raises(InputError):
        make()


def test_later_filling_leaves_a_response_alone():
    tally = toy.tally()
    response = estimate(tally, "histogram")
    tally.fill(toy.pairs(seed=1))
    assert response.tally == toy.tally()


def test_the_papers_estimators_refuse_histograms_and_the_comparison_goes_on():
    filled = toy.tally()
    tally = Tally.from_histograms(filled.migration, filled.truth, filled.measured)
    with pytest.raises(InputError, match=r'came from histograms; use the "spline"'):
        estimate(tally, "kernel")
    comparison = unsmear.checks.compare_estimators(tally, ["kernel", "histogram"], folds=2)
    assert (list(comparison.excess), list(comparison.failures)) == (["histogram"], ["kernel"])
