"""Results that would be wrong with small errors: each is put right, flagged or refused."""

import hist
import numpy as np
import pytest
import toy

import unsmear
from unsmear import InputError, Pairs, Tally, UnsmearWarning, estimate, unfold

RESPONSE = toy.response(events=200_000)
DATA = toy.tally(seed=1)
COUNTS = DATA.measured.values()


def above_threshold(bins):
    rng = np.random.default_rng(0)
    x = rng.exponential(30, 100_000)
    y = rng.normal(x, 2)
    return Tally(bins).fill(Pairs(x, np.where(y > 40, y, np.nan)))


def counted(truth, measured, bins, weight=None):
    return estimate(Tally(bins).fill(Pairs(truth, measured, weight)), "histogram")


@pytest.mark.filterwarnings("ignore::unsmear.FitWarning")
@pytest.mark.parametrize("estimator", toy.SMOOTH)
def test_bins_that_the_detector_does_not_see(estimator):
    tally = above_threshold([10, 20, 30, 40, 60, 100])
    with pytest.warns(UnsmearWarning, match=r"truth bins \[10, 20\), \[20, 30\) is below 1%"):
        unfold(tally, estimate(tally, estimator), errors=False)


@pytest.mark.parametrize("estimator", ["histogram", "spline"])
def test_tikhonov_with_too_few_reachable_bins(estimator):
    tally = above_threshold([30, 40, 60, 100])
    with pytest.warns(UnsmearWarning, match="only 2 measured bins can be filled from 3"):
        unfold(tally, estimate(tally, estimator), "tikhonov")


@pytest.mark.parametrize(("low", "high"), [(160, 180), (100, 120)])
def test_a_gap_in_the_simulation_is_not_filled_in(low, high):
    pairs = toy.pairs(100_000)
    response = estimate(
        Tally(toy.EDGES).fill(pairs[~((low <= pairs.truth) & (pairs.truth < high))])
    )
    with pytest.warns(
        UnsmearWarning, match=rf"measured from truth bins \[{low}, {high}\), so the result is 0"
    ):
        unfold(DATA, response)


@pytest.mark.parametrize(
    "method", ["tikhonov", unsmear.Tikhonov(1e-6), "svd", unsmear.SVD(4), "least_squares"]
)
@pytest.mark.parametrize(
    "covariance",
    [
        np.diag(COUNTS) - np.outer(COUNTS, COUNTS) / COUNTS.sum(),
        np.r_[0, COUNTS[1:]],
        np.zeros((10, 10)),
    ],
)
def test_a_singular_covariance_has_no_chi2(method, covariance):
    with pytest.raises(InputError, match="covariance is singular"):
        unfold(DATA, RESPONSE, method, covariance=covariance)


@pytest.mark.parametrize("normalisation", [0, 0.15])
def test_automatic_tikhonov_keeps_the_total(normalisation):
    covariance = np.diag(COUNTS) + normalisation**2 * np.outer(COUNTS, COUNTS)
    result = unfold(DATA, RESPONSE, "tikhonov", covariance=covariance)
    assert result.spectrum.values().sum() == pytest.approx(DATA.truth.values().sum(), rel=0.02)
    assert result.method.area_constraint


@pytest.mark.parametrize(
    ("penalty", "delta"),
    [("identity", None), ("identity", 1.0), ("first_difference", None), ("second_difference", 1.0)],
)
def test_a_result_that_only_repeats_its_bias_spectrum(penalty, delta):
    with pytest.warns(UnsmearWarning, match="leans on the bias spectrum"):
        unfold(RESPONSE.measured, RESPONSE, unsmear.Tikhonov(delta, penalty, RESPONSE.truth))


def test_a_bias_spectrum_that_leaves_the_errors_their_size():
    method = unsmear.Tikhonov(None, "second_difference", RESPONSE.truth)
    spectrum = unfold(RESPONSE.measured, RESPONSE, method, simulation=False).spectrum
    assert spectrum.variances().sum() > spectrum.values().sum() / 4


@pytest.mark.parametrize("delta", [None, 1e-7])
def test_a_bias_spectrum_that_the_data_overrule(delta):
    result = unfold(DATA, RESPONSE, unsmear.Tikhonov(delta, bias=np.full(10, COUNTS.mean())))
    assert result.spectrum.values()[0] == pytest.approx(DATA.truth.values()[0], rel=0.05)


def test_a_drained_total():
    with pytest.warns(UnsmearWarning, match="refolded result holds"):
        unfold(DATA, RESPONSE, unsmear.Tikhonov(1e-4))


def test_a_bin_of_one_fake():
    response = counted([0.5, 0.5, 1.5, np.nan], [0.5, 0.5, 0.5, 1.5], [0, 1, 2])
    with pytest.warns(UnsmearWarning, match=r"data in bins \[1, 2\) are left out"):
        unfold([500, 300], response)


def test_a_negative_fraction_of_fakes():
    response = counted([0.5, 0.5, np.nan], [0.5, 0.5, 0.5], [0, 1], [1, 1, -1])
    with pytest.warns(UnsmearWarning, match="fraction of fakes"):
        unfold([100], response)


def test_a_variation_that_lacks_a_bin():
    full, partial = (counted(x, x, [0, 1, 2]) for x in ([0.5, 1.5], [0.5, 0.5]))
    with pytest.warns(UnsmearWarning, match=r"variation 'v'.*\[1, 2\)"):
        unfold([5, 5], full, variations={"v": partial})


@pytest.mark.filterwarnings("ignore::unsmear.UnsmearWarning")
@pytest.mark.parametrize("method", ["dagostini", "tikhonov"])
def test_nothing_to_solve_for(method):
    response = counted([0.5] * 3, [0.5, np.nan, np.nan], [0, 1], [-1, 1, 1])
    with pytest.raises(InputError, match="no truth bin has a positive weight"):
        unfold([5], response, method)


def test_a_transposed_prior():
    values = np.random.default_rng(0).random((500, 2))
    tally = Tally(([0, 0.2, 0.5, 1], [0, 0.5, 1])).fill(Pairs(values, values))
    response, truth = estimate(tally, "histogram"), tally.truth.values()
    np.testing.assert_allclose(
        unfold(tally, response, unsmear.DAgostini(1, truth)).spectrum.values(), truth
    )
    with pytest.raises(InputError, match=r"shape \(2, 3\)"):
        unfold(tally, response, unsmear.DAgostini(1, truth.T))


def test_a_circular_axis():
    with pytest.raises(InputError, match="circular"):
        Tally(hist.axis.Regular(4, 0, 2 * np.pi, circular=True))
