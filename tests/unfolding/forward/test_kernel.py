"""The forward fold through a fitted kernel, on toys whose truth is known."""

import warnings
from dataclasses import replace
from functools import cache

import hist
import numpy as np
import pytest
import toy
from scipy import stats

import unsmear
from unsmear import Background, ForwardFold, Pairs, Tally, UnsmearWarning
from unsmear.studies.toys import BINNINGS, SHAPES, SIMULATION, Toy, gaussian, pseudo_data, reshaped

BINS, SIMULATION = BINNINGS["7 bins"], SIMULATION
SOFTER = reshaped(SIMULATION, SHAPES["softer"])
# sigmas; among the 200 or so bins that these tests look at, chance gives that once in 700 runs
FAR = 4.5


def rng(seed):
    return np.random.default_rng(seed)


@cache
def response(events=300_000, bins=tuple(BINS)):
    return unsmear.estimate(Tally(bins).fill(SIMULATION.pairs(events, rng(0))))


def expected_truth(source, events, bins=BINS):
    return pseudo_data(source, bins, events)[0]


def pulls(result, truth):
    return (result.spectrum.values().ravel(order="F") - truth) / toy.errors(result.covariance)


def fold(data, detector, method="forward_fold", **options):
    return unsmear.unfold(data, detector, method, **options)


def test_a_softer_spectrum_biases_the_matrix_but_not_the_fold():
    truth, draw = pseudo_data(SOFTER, BINS, 1e6)
    data = draw(rng(1))
    assert pulls(unsmear.unfold(data, response()), truth)[0] > 10
    result = fold(data, response())
    assert np.abs(pulls(result, truth)).max() < FAR
    assert toy.errors(result.covariance)[0] < 0.01 * truth[0]


def test_a_counted_response_has_that_bias_and_says_so():
    counted = unsmear.estimate(response().tally, "histogram")
    truth, draw = pseudo_data(SOFTER, BINS, 1e6)
    with pytest.warns(
        UnsmearWarning, match=r"a counted response cannot follow, so truth bins \[20, 30\)"
    ):
        assert pulls(fold(draw(None), counted), truth)[0] > FAR
    truth, draw = pseudo_data(SIMULATION, BINS, 1e6)
    assert np.abs(pulls(fold(draw(rng(1)), counted), truth)).max() < FAR


def test_bins_that_the_data_hardly_see_keep_a_sensible_error():
    narrow = unsmear.estimate(
        Tally(BINS, [25, 40, 60, 100, 300]).fill(SIMULATION.pairs(30_000, rng(0)))
    )
    result = fold(SOFTER.pairs(100_000, rng(1)), narrow)
    assert np.abs(pulls(result, expected_truth(SOFTER, 100_000))).max() < FAR
    assert toy.errors(result.covariance)[-1] < result.spectrum.values()[-1]


def test_the_folding_is_the_toys_own():
    edges = np.r_[20, 25, BINS[1:]]
    folding = response().detector.smooth.folding(edges)
    cells = np.r_[folding.cells.low, folding.cells.high[-1]]
    truth = SOFTER.truth(cells)
    exact = replace(SIMULATION, acceptance=None).matrix(cells, edges) @ truth
    errors = np.linalg.norm(folding.noise(truth), axis=0)
    assert np.abs((folding.matrix @ truth - exact) / errors).max() < FAR
    assert (errors < 0.03 * exact).all()


def test_events_a_tally_and_a_fine_histogram_agree():
    pairs = SOFTER.pairs(50_000, rng(2))
    histogram = hist.Hist(hist.axis.Regular(760, 20, 400)).fill(
        pairs.measured[~np.isnan(pairs.measured)]
    )
    first, second, third = (
        fold(data, response()) for data in (pairs, Tally(BINS).fill(pairs), histogram)
    )
    np.testing.assert_allclose(first.spectrum.values(), second.spectrum.values())
    assert np.abs(pulls(third, first.spectrum.values())).max() < 0.5
    assert third.details["ndf"] > 2 * len(BINS)


def test_weighted_data_with_a_background_have_the_errors_that_toys_show():
    def trial(seed):
        random = rng([3, seed])
        signal = SOFTER.pairs(random.poisson(8000), random).measured
        rest, simulated = (
            20 + random.exponential(50, random.poisson(events)) for events in (1500, 300)
        )
        measured = np.r_[signal, rest]
        data = Pairs(None, measured, random.choice([-1, 1, 2], len(measured), p=[0.1, 0.7, 0.2]))
        top = Background(Pairs(None, simulated), scale=5)
        return fold(data, response(), ForwardFold(bend=0.2), backgrounds={"top": top})

    results = [trial(seed) for seed in range(60)]
    values = np.array([result.spectrum.values() for result in results])[:, :5]
    own = np.mean(
        [
            [each.covariances[name].values().diagonal() for name in ("data", "top")]
            for each in results
        ],
        0,
    )
    low, high = stats.chi2.ppf([1e-4, 1 - 1e-4], 59) / 59
    ratios = values.var(0, ddof=1) / own.sum(0)[:5]
    assert ((low < ratios) & (ratios < high)).all()
    assert (own[1, 2:5] > own[0, 2:5] / 2).all()  # so that leaving it out would show
    of_simulation = results[0].covariances["simulation"].values().diagonal()[:5]
    errors = np.sqrt(own.sum(0)[:5] / 60 + of_simulation)
    assert np.abs((values.mean(0) - expected_truth(SOFTER, 8000)[:5]) / errors).max() < FAR


@cache
def small_simulations():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", unsmear.FitWarning)
        return [
            unsmear.estimate(Tally(BINS).fill(SIMULATION.pairs(10_000, rng([4, k]))))
            for k in range(30)
        ]


@pytest.mark.parametrize(
    ("events", "bend"),
    [(1e5, 0.2), (300, 1e-3)],
    ids=["the kernel's noise leads", "the noise of the simulated spectrum leads"],
)
def test_the_simulations_error_is_the_spread_over_simulations(events, bend):
    data = pseudo_data(SOFTER, BINS, events)[1](rng(4))
    results = [fold(data, each, ForwardFold(bend=bend)) for each in small_simulations()]
    own = np.mean([result.covariances["simulation"].values().diagonal() for result in results], 0)
    ratios = np.var([result.spectrum.values() for result in results], 0, ddof=1) / own
    low, high = stats.chi2.ppf([1e-4, 1 - 1e-4], 29) / 29
    assert ((low < ratios) & (ratios < high)).all()


def test_copies_of_a_row_in_one_event_add_no_information():
    measured = SOFTER.pairs(20_000, rng(5)).measured
    once = fold(Pairs(None, measured, np.full(len(measured), 2.0)), response())
    twice = fold(
        Pairs(None, np.repeat(measured, 2), event=np.arange(2 * len(measured)) // 2), response()
    )
    np.testing.assert_allclose(toy.errors(twice.covariance), toy.errors(once.covariance), 0.05)


def test_scale_factors_and_fakes_without_truth():
    def events(source, count, factor, random):
        pairs = source.pairs(count, random)
        kept = random.random(count) < factor
        measured = np.where(kept, pairs.measured, np.nan)
        # A smooth fraction of what is measured.
        fakes = measured[random.random(count) < 6 / measured]
        return Pairs(
            np.r_[pairs.truth, np.full(len(fakes), np.nan)], np.r_[measured, fakes * 1.0001]
        )

    random = rng(6)
    mc = events(SIMULATION, 100_000, 1, random)
    weighted = Pairs(mc.truth, mc.measured, measured_weight=random.uniform(0.7, 0.9, len(mc)))
    result = fold(
        events(SOFTER, 200_000, 0.8, random), unsmear.estimate(Tally(BINS).fill(weighted))
    )
    assert np.abs(pulls(result, expected_truth(SOFTER, 200_000))).max() < FAR


def test_an_observable_that_is_not_positive():
    wide = Toy(
        (-4.0, 4.0),
        lambda x: np.exp(-(x**2) / 3),
        (gaussian(lambda x: 0.2 + 0.02 * x**2, lambda x: 0.97 * x),),
    )
    bins = np.linspace(-2.5, 2.5, 11)
    truth, draw = pseudo_data(reshaped(wide, lambda x: np.exp(x / 4 - x**2 / 10)), bins, 3e5)
    result = fold(draw(rng(7)), unsmear.estimate(Tally(bins).fill(wide.pairs(50_000, rng(8)))))
    assert np.abs(pulls(result, truth)).max() < FAR


@pytest.mark.parametrize(
    "shape",
    [lambda x: 1 + 2 * np.exp(-(((x - 82) / 1.5) ** 2) / 2), lambda x: 1 - 0.4 * (x > 82)],
    ids=["peak", "step"],
)
def test_a_narrow_feature_is_followed_and_warned_of(shape):
    truth, draw = pseudo_data(reshaped(SIMULATION, shape), BINS, 1e6)
    with pytest.warns(UnsmearWarning, match="a peak or a step near"):
        result = fold(draw(rng(9)), response())
    assert result.method.features[0] == pytest.approx(82, abs=4)  # half a resolution
    assert np.abs(pulls(result, truth)).max() < FAR
    declared = fold(draw(rng(10)), response(), ForwardFold(features=[82]))
    assert np.abs(pulls(declared, truth)).max() < FAR


def test_a_feature_too_weak_to_prove_widens_the_errors_where_it_is():
    bins = BINNINGS["40 bins"]

    def errors(height):
        peaked = reshaped(SIMULATION, lambda x: 1 + height * np.exp(-(((x - 82) / 1.5) ** 2) / 2))
        exact = pseudo_data(peaked, bins, 1e5)[1](None)
        return toy.errors(fold(exact, response(300_000, tuple(bins))).covariances["regularisation"])

    growth = errors(0.6) / errors(0)
    assert growth.argmax() == 6
    assert growth[6] > 2 * np.median(growth)


def test_data_that_no_spectrum_explains_are_warned_of():
    measured = SOFTER.pairs(300_000, rng(11)).measured
    rippled = measured[rng(12).random(len(measured)) < 0.8 + 0.2 * np.sin(measured / 1.5)]
    with pytest.warns(UnsmearWarning) as said:
        fold(Pairs(None, rippled), response())
    assert any("no smooth spectrum" in str(each.message) for each in said)


def test_a_simulation_that_ends_at_the_bins_is_warned_of():
    mc, data = SIMULATION.pairs(100_000, rng(13)), SOFTER.pairs(200_000, rng(14))
    dropped, as_fakes = (
        mc[mc.truth > 20],
        Pairs(np.where(mc.truth > 20, mc.truth, np.nan), mc.measured),
    )
    for pairs, seen in (
        (dropped, data),
        (as_fakes, reshaped(SOFTER, lambda x: 1 / x).pairs(10**6, rng(15))),
    ):
        with pytest.warns(UnsmearWarning) as said:
            fold(seen, unsmear.estimate(Tally(BINS).fill(pairs)))
        assert any(
            "reaches too little below the bins: its truth ends at 20" in str(each.message)
            for each in said
        )


def test_a_natural_end_is_not():
    def pairs(seed):
        eta = rng(seed).normal(0, 1.5, 50_000)
        return Pairs(np.abs(eta), np.abs(eta + rng(seed + 1).normal(0, 0.15, len(eta))))

    bins = np.linspace(0, 2.5, 6)
    result = fold(pairs(16), unsmear.estimate(Tally(bins).fill(pairs(18))))
    assert np.abs(pulls(result, 1e5 * np.diff(stats.norm.cdf(bins / 1.5)))).max() < FAR


def test_a_variations_shift_is_the_exact_one():
    """Measuring everything 1% higher is the same as a truth that is 1% lower, far from the
    threshold.
    """
    plain = Toy((50.0, 900.0), lambda x: x**-4.0, (gaussian(lambda x: 0.08 * x),))
    mc, bins = plain.pairs(60_000, rng(20)), [100, 130, 170, 230, 300]
    varied = Pairs(mc.truth, mc.measured, variations={"scale": Pairs(mc.truth, 1.01 * mc.measured)})
    result = fold(plain.pairs(100_000, rng(21)), unsmear.estimate(Tally(bins).fill(varied)))
    np.testing.assert_allclose(
        result.shifts["scale"].up.values() / result.spectrum.values(), 1.01**-3 - 1, 0.15
    )


def test_the_bootstrap_agrees_with_linear_errors():
    data, small = pseudo_data(SOFTER, BINS, 1e5)[1](rng(22)), response(10_000)
    linear, drawn = (fold(data, small, simulation=way) for way in ("linear", unsmear.Bootstrap(25)))
    np.testing.assert_array_equal(linear.spectrum.values(), drawn.spectrum.values())
    ratios = (
        toy.errors(drawn.covariances["simulation"]) / toy.errors(linear.covariances["simulation"])
    ) ** 2
    low, high = stats.chi2.ppf([1e-4, 1 - 1e-4], 24) / 24
    assert ((low < ratios) & (ratios < high)).all()


def test_a_saved_result_keeps_its_curve_and_intervals(tmp_path):
    result = fold(SOFTER.pairs(5000, rng(23)), response(10_000))
    unsmear.save(tmp_path / "result.root", result)
    loaded = unsmear.load(tmp_path / "result.root")
    assert loaded.method == result.method
    np.testing.assert_array_equal(loaded.curve.band(BINS[1:-1]), result.curve.band(BINS[1:-1]))
    assert loaded.intervals(0.9) == result.intervals(0.9)
    x = np.linspace(45, 65, 401)
    assert np.trapezoid(loaded.curve(x), x) == pytest.approx(result.spectrum.values()[2], 1e-3)


def test_a_physical_edge_with_few_events_and_a_multiplicity_raise_no_warning():
    def angles(seed, slope):
        true = np.pi - np.minimum(
            rng(seed).exponential(slope, 20_000), np.pi * rng(seed + 1).random(20_000)
        )
        return Pairs(true, np.arccos(np.cos(true + rng(seed + 2).normal(0, 0.03, len(true)))))

    def jets(seed, mean):
        true = rng(seed).poisson(mean, 100_000)
        return Pairs(true, rng(seed + 1).binomial(true, 0.85))

    for draw, bins in ((angles, [0, 0.8, 1.6, 2.4, 2.9, 3.15]), (jets, np.arange(5) - 0.5)):
        data = draw(24, 0.9)
        result = fold(data, unsmear.estimate(Tally(bins).fill(draw(27, 0.7))))
        assert np.abs(pulls(result, np.histogram(data.truth, bins)[0])).max() < FAR
