"""The forward fold through a matrix's columns, against closed forms and toys."""

import tracemalloc

import numpy as np
import pytest
import toy
from scipy import optimize, stats

import unsmear
from unsmear import Background, ForwardFold, InputError, UnsmearWarning

MATRIX, SHAPE = toy.TOY.matrix(), toy.TOY.truth() / toy.TOY.truth().sum()
EXACT = unsmear.Response.from_matrix(MATRIX, 1e4 * SHAPE, toy.EDGES)
X = (toy.EDGES[1:] + toy.EDGES[:-1]) / 2
BENT = SHAPE * (1 + 0.3 * np.exp(-(np.log(X / 170) ** 2) / 0.1))
BACKGROUND = np.linspace(50, 900, 10)


def fold(data, response=EXACT, method="forward_fold", **options):
    return unsmear.unfold(data, response, method, **options)


def test_a_change_of_normalisation_and_power_is_free():
    truth = 3e5 * SHAPE * (X / 100) ** -1.5
    result = fold(MATRIX @ truth)
    assert np.abs((result.spectrum.values() - truth) / toy.errors(result.covariance)).max() < 0.02


def test_without_a_bend_it_is_the_poisson_fit_of_a_power():
    data = np.random.default_rng(0).poisson(MATRIX @ (300 * SHAPE))

    def truth(parameters):
        return SHAPE * np.exp(parameters[0]) * (X / 100) ** parameters[1]

    best = optimize.minimize(
        lambda p: -stats.poisson.logpmf(data, MATRIX @ truth(p)).sum(), [5.0, 0.0]
    ).x
    slopes = truth(best)[:, None] * np.c_[np.ones(10), np.log(X / 100)]
    information = (MATRIX @ slopes).T / (MATRIX @ truth(best)) @ MATRIX @ slopes
    result = fold(data, method=ForwardFold(bend=1e-6))
    np.testing.assert_allclose(result.spectrum.values(), truth(best), 1e-3)
    expected = slopes @ np.linalg.inv(information) @ slopes.T
    np.testing.assert_allclose(result.covariances["data"].values(), expected, 1e-2, 1e-3)
    assert result.effective_parameters == pytest.approx(2, abs=1e-2)


def test_without_smoothing_it_inverts_the_matrix():
    data = MATRIX @ (1e6 * BENT)
    result, inverse = fold(data, method=ForwardFold(bend=1e3)), np.linalg.inv(MATRIX)
    np.testing.assert_allclose(result.spectrum.values(), 1e6 * BENT, 1e-4)
    np.testing.assert_allclose(toy.errors(result.covariance), np.sqrt(inverse**2 @ data), 1e-3)


def test_less_smoothing_has_more_parameters_and_wider_errors():
    usual, less = (
        fold(MATRIX @ (1e4 * BENT), method=ForwardFold(smoothing)) for smoothing in (1, 0.05)
    )
    assert less.effective_parameters > usual.effective_parameters + 1
    assert (less.spectrum.variances() > usual.spectrum.variances()).all()
    again = fold(MATRIX @ (1e4 * BENT), method=less.method)
    np.testing.assert_allclose(again.spectrum.values(), less.spectrum.values(), 1e-5)


def test_intervals_cover_where_the_spectrum_bends_most():
    """The likeliest bend would cover on average over the bins, but only in 89% at this bump and
    beside it.
    """
    truth = 1e4 * SHAPE * (1 + 0.3 * np.exp(-(np.log(X / 170) ** 2) / 0.04))
    rng, trials, covered = np.random.default_rng(3), 300, 0
    for _ in range(trials):
        lower, upper = fold(rng.poisson(MATRIX @ truth)).intervals(0.95)
        covered += (lower.values() < truth) & (truth < upper.values())
    assert covered.min() >= stats.binom.ppf(0.02, trials, 0.95)


def test_it_is_free_of_the_units_of_the_axis_and_of_the_weights():
    data = np.random.default_rng(1).poisson(MATRIX @ (1e4 * BENT)).astype(float)
    in_mev = unsmear.Response.from_matrix(MATRIX, SHAPE, 1000 * toy.EDGES)
    result, scaled = fold(data), fold(1e-3 * data, in_mev, covariance=1e-6 * data)
    np.testing.assert_allclose(1e3 * scaled.spectrum.values(), result.spectrum.values(), 1e-4)
    np.testing.assert_allclose(1e6 * scaled.spectrum.variances(), result.spectrum.variances(), 1e-2)


def test_a_correlated_normalisation_reaches_every_bin_whole():
    data = MATRIX @ (1e5 * BENT)
    plain, result = fold(data), fold(data, covariance=np.diag(data) + 0.1**2 * np.outer(data, data))
    added = result.covariance.values() - plain.covariance.values()
    np.testing.assert_allclose(added, 0.1**2 * 1e10 * np.outer(BENT, BENT), 0.05)


def test_a_backgrounds_shift_is_what_refitting_gives():
    data, held = MATRIX @ (1e5 * BENT) + BACKGROUND, ForwardFold(bend=0.2)
    result = fold(data, method=held, backgrounds={"top": Background(BACKGROUND, 0.02)})
    moved = fold(data, method=held, backgrounds={"top": 1.02 * BACKGROUND})
    shift = moved.spectrum.values() - result.spectrum.values()
    np.testing.assert_allclose(
        result.shifts["top"].up.values(), shift, atol=0.05 * np.abs(shift).max()
    )
    assert (
        np.abs((result.spectrum.values() - 1e5 * BENT) / toy.errors(result.covariance)).max() < 0.5
    )


def test_profiling_constrains_a_background_that_the_data_can_see():
    spike = np.eye(10)[5] * 4000
    inputs = {
        "data": MATRIX @ (1e5 * SHAPE) + 1.3 * spike,
        "backgrounds": {"top": Background(spike, 0.3)},
    }
    result = fold(method=ForwardFold(profile=True), **inputs)
    pull, constraint, _ = result.nuisances["top"]
    assert constraint < 0.3
    assert pull == pytest.approx(1, abs=constraint)
    with pytest.warns(UnsmearWarning, match="peak or a step|no smooth spectrum"):
        fold(**inputs)


def test_variations_of_the_response_and_of_the_data():
    data = MATRIX @ (1e5 * BENT)
    lower = unsmear.Response.from_matrix(0.9 * MATRIX, 1e4 * SHAPE, toy.EDGES)
    result = fold(data, variations={"efficiency": lower, "rate": 1.001 * data})
    values = result.spectrum.values()
    np.testing.assert_allclose(result.shifts["efficiency"].up.values(), values / 9, 1e-3)
    np.testing.assert_allclose(result.shifts["rate"].up.values(), values / 1000, 0.05)


def test_intervals_are_asymmetric_for_few_events_and_survive_the_final_table():
    result = fold(np.random.default_rng(2).poisson(MATRIX @ (40 * SHAPE))).rebin(toy.EDGES[::2])
    lower, upper = (each.values() for each in result.intervals(0.95))
    values = result.spectrum.values()
    assert (lower > 0).all()
    assert (upper - values)[-1] > 1.5 * (values - lower)[-1]
    np.testing.assert_allclose(
        result.cross_section(2.0).intervals(0.95)[1].values(), upper / 2 / 40
    )


def test_the_curve_sums_to_the_bins():
    result = fold(MATRIX @ (1e5 * BENT))
    np.testing.assert_allclose(result.curve(X) * 20, result.spectrum.values())
    # The band has the smooth curve's errors. The bins' have those of narrow features too.
    upper = result.curve.band(X)[1] * 20
    assert (result.spectrum.values() + toy.errors(result.covariances["data"]) < upper).all()
    assert (upper <= result.intervals()[1].values()).all()
    assert np.isnan(result.curve([99.0, 301.0])).all()


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"smoothing": 2}, "at most 1"),
        ({"features": ["a"]}, "list of true values"),
        ({"features": 5}, "outside"),
    ],
)
def test_refusals(settings, cause):
    with pytest.raises(InputError, match=cause):
        fold(MATRIX @ (1e4 * SHAPE), method=ForwardFold(**settings))


STEEP = np.geomspace(3e6, 40, 20)
STEEP_EDGES = np.geomspace(100, 2500, 21)
UNSMEARED = unsmear.Response.from_matrix(np.eye(20), STEEP, STEEP_EDGES)


def test_a_tail_of_few_events_is_not_known_from_the_middle_of_the_spectrum():
    """One smoothness for the whole curve covers this rise of 17% in a fifth of the trials."""
    truth = STEEP * (1 + 0.17 * (STEEP_EDGES[1:] / 2500) ** 6)
    rng, trials, covered = np.random.default_rng(4), 30, 0
    for _ in range(trials):
        result = fold(rng.poisson(truth), UNSMEARED)
        lower, upper = result.intervals(0.95)
        covered += lower.values()[-1] < truth[-1] < upper.values()[-1]
    assert covered >= stats.binom.ppf(0.01, trials, 0.9)
    # Where the data hint at nothing, the smoothness still counts for something.
    plain = fold(STEEP, UNSMEARED)
    assert (plain.unfolded.errors < plain.free_errors).all()


def test_the_curve_follows_a_tail_that_the_data_show_and_can_be_fitted_again():
    truth = STEEP * (1 + 0.6 * (STEEP_EDGES[1:] / 2500) ** 12)
    result = fold(truth, UNSMEARED)
    stiff = fold(truth, UNSMEARED, ForwardFold(local_bend=0))
    assert abs(result.unfolded.values - truth)[-1] < abs(stiff.unfolded.values - truth)[-1] / 2
    again = fold(truth, UNSMEARED, result.method)
    np.testing.assert_allclose(again.unfolded.values, result.unfolded.values, 1e-4)
    assert fold(STEEP, UNSMEARED).method.local_bend == 0


def test_the_memory_does_not_grow_with_the_number_of_events():
    peaks = []
    for events in (1e5, 1e11):
        tracemalloc.start()
        fold(np.round(MATRIX @ (events * SHAPE)))
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] < 1.5 * peaks[0]
