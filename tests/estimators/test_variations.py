"""A variation is fitted with the nominal's structure, so that its shift is small, linear and
complete.
"""

from functools import cache

import numpy as np
import pytest
import toy
from support import DATA
from toy import EDGES, ESTIMATORS, SMOOTH, TOY

import unsmear
from unsmear import FitWarning, InputError, Pairs, Tally, Variation, estimate
from unsmear.estimators.plug_in import PlugIn
from unsmear.estimators.sample import FineSample
from unsmear.studies.toys import Toy, gaussian

EVENTS = 60_000


@cache
def pairs():
    return toy.pairs(EVENTS)


@cache
def nominal(estimator):
    return estimate(Tally(EDGES).fill(pairs()), estimator)


def shift(response, varied):
    found = response.varied(Tally(response.tally.truth_grid.binning).fill(varied))
    assert found.estimate.complaints == ()
    return found.matrix.values() - response.matrix.values()


def scaled(events, factor):
    return Pairs(events.truth, factor * events.measured, events.weight)


def exact_shift(location):
    (part,) = TOY.components
    moved = gaussian(lambda x: part.scale(x) * location(x) / x, location, part.share)
    return Toy(TOY.edges, TOY.spectrum, (moved,)).matrix() - TOY.matrix()


def distance(found, expected):
    return np.linalg.norm(found - expected) / np.linalg.norm(expected)


@pytest.mark.parametrize("estimator", ESTIMATORS)
@pytest.mark.parametrize("weight", [1.0, 1.3])
def test_the_same_events_give_no_shift(estimator, weight):
    same = Pairs(pairs().truth, pairs().measured, weight * pairs().weight)
    assert np.abs(shift(nominal(estimator), same)).max() < 1e-10


@pytest.mark.parametrize("estimator", SMOOTH)
def test_a_scale_factor_that_the_nominal_lacks(estimator):
    varied = Pairs(pairs().truth, pairs().measured, measured_weight=1.02 * pairs().weight)
    np.testing.assert_allclose(
        shift(nominal(estimator), varied), 0.02 * nominal(estimator).matrix.values(), atol=1e-9
    )


@pytest.mark.parametrize("estimator", SMOOTH)
def test_a_small_shift_is_linear_and_the_choices_are_kept(estimator):
    """A 0.1% scale moves each cell by less than its statistical error."""
    response = nominal(estimator)
    small, large = (shift(response, scaled(pairs(), 1 + size)) for size in (0.001, 0.01))
    assert distance(10 * small, large) < 0.15
    assert distance(large, exact_shift(lambda x: 1.01 * x)) < 0.15
    assert response.varied(Tally(EDGES).fill(scaled(pairs(), 1.01))).details == response.details


@pytest.mark.parametrize("estimator", ["spline", "location_scale"])
def test_a_scale_that_bends_is_followed_although_the_nominal_is_straight(estimator):
    def factor(x):
        return 1 + 0.01 * np.cos((x - 100) / 30)

    varied = Pairs(pairs().truth, pairs().measured * np.nan_to_num(factor(pairs().truth), nan=1))
    assert distance(shift(nominal(estimator), varied), exact_shift(lambda x: x * factor(x))) < 0.2


def test_a_scale_factor_that_varies_in_one_place_only():
    """The nominal factor is flat, with a scatter that makes it a fitted curve."""
    x, y = pairs().truth, pairs().measured
    factors = np.random.default_rng(0).normal(0.95, 0.03, len(x))
    response = estimate(Tally(EDGES).fill(Pairs(x, y, measured_weight=factors)))
    found = shift(
        response, Pairs(x, y, measured_weight=factors * np.where((x >= 140) & (x < 160), 1.02, 1))
    )
    np.testing.assert_allclose(
        found.sum(0) / response.efficiency.values(), 0.02 * (np.arange(10) == 2), atol=2e-3
    )


@pytest.mark.parametrize("sign", [1, -1])
def test_a_threshold_that_moves_out_of_the_bins(sign):
    """Counting the same events has little noise here, as a tenth of the first bin leaves it."""
    cut = pairs()[~(pairs().measured < 120)]
    events, edges = Pairs(sign * cut.truth, sign * cut.measured), np.sort(sign * EDGES[1:])
    responses = [
        estimate(Tally(edges).fill(events), estimator) for estimator in ("spline", "histogram")
    ]
    for factor in (0.98, 1.02):
        ours, counted = (
            shift(each, scaled(events, factor)) @ each.truth.values() for each in responses
        )
        # Each bin's shift is the difference of two flows of about 1,200 events.
        np.testing.assert_allclose(ours, counted, atol=4 * np.sqrt(2 * 1200))


@pytest.mark.filterwarnings("ignore:the simulation reaches too little")
def test_a_jet_energy_scale_on_the_demo():
    """The jets' threshold moves too."""
    mc, edges = unsmear.read(DATA / "dy_mc.root"), np.linspace(20, 400, 41)
    variations = {"large": scaled(mc, 1.01), "small": scaled(mc, 1.001), "none": scaled(mc, 1.0)}
    response = estimate(
        Tally(edges).fill(Pairs(mc.truth, mc.measured, mc.weight, variations=variations))
    )
    result = unsmear.unfold(unsmear.read(DATA / "dy_data.root"), response, "forward_fold")
    large, small, none = (
        result.shifts[name][0].values() / result.spectrum.values() for name in variations
    )
    assert distance(10 * small, large) < 0.15
    assert np.abs(none).max() < 1e-6


def test_a_variation_too_far_off_is_fitted_afresh_with_a_warning():
    varied = Pairs(
        pairs().truth, pairs().measured, variations={"far": Variation(scaled(pairs(), 0.7))}
    )
    with pytest.warns(FitWarning, match="in variation 'far'.*fitted afresh"):
        response = estimate(Tally(EDGES).fill(varied))
    found = response.variations["far"][0].matrix.values() - response.matrix.values()
    assert distance(found, exact_shift(lambda x: 0.7 * x)) < 0.05


def test_a_variation_with_true_values_where_the_nominal_has_none():
    response = estimate(Tally(EDGES).fill(pairs()[~(pairs().truth > 200)]))
    varied = response.varied(Tally(EDGES).fill(pairs()))
    assert "afresh" in varied.estimate.complaints[0]
    np.testing.assert_array_equal(varied.matrix.values(), nominal("spline").matrix.values())


@pytest.mark.parametrize("events", [6_000, 600_000])
def test_an_independent_sample_of_any_size(events):
    varied = nominal("spline").varied(toy.tally(events, seed=1))
    assert varied.estimate.complaints == ()
    assert np.abs(varied.matrix.values() - TOY.matrix()).max() < 5 / np.sqrt(events)


def test_an_unusable_variation_is_named():
    few = Pairs(pairs().truth, pairs().measured, variations={"tight": pairs()[:10]})
    with pytest.raises(InputError, match="in variation 'tight', a smooth estimator needs 30"):
        estimate(Tally(EDGES).fill(few))
    with pytest.raises(InputError, match="bins and subdivisions"):
        nominal("spline").varied(Tally(EDGES, subdivisions=8).fill(pairs()))


def test_a_loaded_variation_gets_the_same_kernel_again(tmp_path):
    varied = Pairs(pairs().truth, pairs().measured, variations={"scale": scaled(pairs(), 1.01)})
    response = estimate(Tally(EDGES).fill(varied))
    unsmear.save(tmp_path / "response.root", response)
    kernels = [
        each.variations["scale"][0].kernel
        for each in (response, unsmear.load(tmp_path / "response.root"))
    ]
    np.testing.assert_allclose(*(kernel(EDGES, 180) for kernel in kernels), rtol=1e-9)


def test_a_threshold_that_moves_up_to_the_bins_edge_loses_no_event():
    cut = pairs()[~(pairs().measured < 120.15)]
    response = estimate(Tally(EDGES[1:]).fill(cut))
    # Had the whole first cell moved, 0.2% of the first column would have left the bins.
    assert abs(shift(response, Pairs(cut.truth, cut.measured - 0.14)).sum(0)[0]) < 1e-6


def test_a_jagged_spectrum_is_trusted_as_far_as_the_nominals():
    x, y = pairs().truth, pairs().measured
    keep = ~(np.random.default_rng(0).random(len(x)) < 0.5 * (x % 1 < 0.5))
    response = estimate(Tally(EDGES).fill(Pairs(x[keep], y[keep])))
    nominal = response.estimate.structure.tabulation.plug_in
    sample = FineSample(Tally(EDGES).fill(pairs()).cells, nominal=nominal.sample)
    assert nominal.own.max() > 0.5
    np.testing.assert_array_equal(PlugIn.of(sample, "smooth", nominal).own, nominal.own)
