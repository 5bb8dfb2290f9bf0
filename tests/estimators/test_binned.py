"""The spline from histograms: against known matrices, whatever the framework did with its flow bins
and weights.
"""

from dataclasses import replace

import hist
import numpy as np
import pytest
from scipy import stats

import unsmear
from unsmear import FitWarning, InputError, Pairs, Tally
from unsmear.studies.jet_model import JETS, jet_resolution, jet_spectrum
from unsmear.studies.sliced import as_histograms
from unsmear.studies.toys import (
    BINNINGS,
    HARD_KERNELS,
    SHAPES,
    SIMULATION,
    gaussian,
    pseudo_data,
    reshaped,
)

EDGES = np.linspace(400, 1000, 21)
TRUE = JETS.matrix(EDGES)
EVENTS = 50_000


def jets(efficiency=1.0):
    rng = np.random.default_rng(0)
    pairs = JETS.pairs(EVENTS, rng)
    return pairs.truth, np.where(rng.random(EVENTS) < efficiency, pairs.measured, np.nan)


def tally_of(*pairs, edges=EDGES, bins=None, **weights):
    return Tally.from_histograms(*as_histograms(Pairs(*pairs, **weights), edges), bins=bins)


def assert_near(response, true):
    """Far better than counting, and within its own errors.

    With six parameters for some 150 cells, the error is a fifth of counting's or less on average.
    The cells move together, so their pulls are like six normal numbers, whose mean square exceeds 6
    once in 300,000 times.
    """
    errors, counted = response.matrix.values() - true, response.tally.counts.matrix - true
    assert np.abs(errors).mean() < 0.4 * np.abs(counted).mean()
    assert np.mean(errors[true > 0.01] ** 2 / response.matrix.variances()[true > 0.01]) < 6


@pytest.mark.parametrize(
    "edges",
    [EDGES, np.linspace(400, 1000, 81), np.r_[0, 200, 350, EDGES, 1200, 7000]],
    ids=["own", "finer", "further"],
)
def test_the_kernel_is_found_from_a_histogram_with_misses(edges):
    assert_near(unsmear.estimate(tally_of(*jets(0.7), edges=edges, bins=EDGES)), 0.7 * TRUE)


def test_it_does_not_matter_whether_lost_events_are_in_the_flow_bins_or_only_in_the_truth():
    truth, measured = jets(0.7)
    as_filled = unsmear.estimate(tally_of(truth, measured)).matrix.values()
    in_underflow = Tally.from_histograms(
        as_histograms(Pairs(truth, np.nan_to_num(measured, nan=-999)), EDGES)[0]
    )
    no_flow = tally_of(truth, np.where((measured > 400) & (measured < 1000), measured, np.nan))
    for tally in (in_underflow, no_flow):
        np.testing.assert_allclose(unsmear.estimate(tally).matrix.values(), as_filled, atol=1e-9)


@pytest.mark.parametrize("highest", [1000, 1e4])
def test_a_sample_that_was_cut_at_the_histograms_edge_has_no_losses_there(highest):
    truth, measured = jets()
    kept = (measured > 400) & (measured < highest)
    assert_near(
        unsmear.estimate(tally_of(truth[kept], measured[kept])),
        TRUE / JETS.matrix(EDGES, [400, highest]),
    )


def test_signed_weights_and_another_unit():
    truth, measured = jets(0.7)
    weight = np.where(np.random.default_rng(1).random(EVENTS) < 0.2, -3e-4, 3e-4)
    response = unsmear.estimate(tally_of(truth, measured, weight))
    assert_near(response, 0.7 * TRUE)
    in_mev = unsmear.estimate(
        tally_of(1e3 * truth, 1e3 * measured, 1e4 * weight, edges=1e3 * EDGES)
    )
    # Rounding may decide a knot's place, which must then not matter.
    assert (
        np.abs(in_mev.matrix.values() - response.matrix.values()).max()
        < 0.02 * response.matrix.variances().max() ** 0.5
    )


def test_scale_factors_raise_the_efficiency_above_one():
    with pytest.warns(unsmear.UnsmearWarning, match="exceeds 1"):
        tally = tally_of(
            *jets(0.9), measured_weight=np.random.default_rng(1).normal(1.2, 0.1, EVENTS)
        )
    assert_near(unsmear.estimate(tally), 1.08 * TRUE)


@pytest.mark.filterwarnings("ignore:the spline does not describe")  # the safeguard has false alarms
@pytest.mark.parametrize(
    "name", ["power-law low tail", "step in efficiency", "peaked spectrum", "two peaks"]
)
def test_hard_kernels_are_better_than_counted(name):
    toy = HARD_KERNELS[name]
    tally = Tally.from_histograms(
        *as_histograms(toy.pairs(EVENTS, np.random.default_rng(0)), toy.edges)
    )
    true = toy.matrix()
    assert (
        np.abs(unsmear.estimate(tally).matrix.values() - true).mean()
        < 0.5 * np.abs(tally.counts.matrix - true).mean()
    )


@pytest.mark.parametrize(
    ("toy", "edges"),
    [
        (HARD_KERNELS["fine resolution"], np.linspace(100, 500, 21)),
        (JETS, [400, 480, 580, 700, 1000]),
    ],
    ids=["narrow kernel", "few bins"],
)
def test_bins_that_are_too_wide_are_counted_with_one_warning(toy, edges):
    tally = Tally.from_histograms(
        *as_histograms(toy.pairs(EVENTS, np.random.default_rng(0)), edges)
    )
    with pytest.warns(FitWarning, match="too wide to tell the kernel") as caught:
        response = unsmear.estimate(tally)
    assert len(caught) == 1
    counted = unsmear.estimate(tally, "histogram").matrix
    np.testing.assert_allclose(response.matrix.values(), counted.values(), atol=1e-12)
    np.testing.assert_allclose(response.matrix.variances(), counted.variances(), atol=1e-12)


@pytest.mark.parametrize(
    "axis",
    [hist.axis.Integer(0, 6), hist.axis.Regular(6, -0.5, 5.5), hist.axis.IntCategory(range(6))],
    ids=repr,
)
def test_integers_and_labels_are_counted_quietly(axis):
    rng = np.random.default_rng(0)
    truth = rng.poisson(2, 5000)
    tally = Tally.from_histograms(hist.Hist(axis, axis).fill(rng.binomial(truth, 0.9), truth))
    assert np.array_equal(unsmear.estimate(tally).matrix.values(), tally.counts.matrix)


@pytest.mark.filterwarnings("ignore:the spline fit did not converge")
def test_a_kernel_that_the_spline_cannot_hold_is_moved_towards_the_counts():
    truth, measured = jets()
    measured = np.where((truth > 490) & (truth < 520), 900 - measured / 2, measured)
    tally = tally_of(truth, measured, edges=np.linspace(400, 1000, 81), bins=EDGES)
    with pytest.warns(FitWarning, match=r"does not describe the simulation"):
        response = unsmear.estimate(tally)
    assert np.abs(response.matrix.values() - tally.counts.matrix)[:, 3].max() < 0.02


def test_the_fitted_kernel_goes_on_into_the_flow_bins():
    y = np.linspace(330, 490, 9)
    found = unsmear.estimate(tally_of(*jets())).kernel(y, 410.0)
    expected = stats.norm.pdf(y, 410, jet_resolution(410.0))
    # The width is known to about 1% at this end, and the mean to 2% of it.
    assert np.abs(found - expected).max() < 0.05 * expected.max()


def test_another_spectrum_changes_the_matrix_as_it_should(tmp_path):
    tally, flat = tally_of(*jets()), replace(JETS, spectrum=np.ones_like)
    own, given = (
        unsmear.estimate(tally, unsmear.Spline(spectrum=each))
        for each in (jet_spectrum, np.ones_like)
    )
    change = flat.matrix(EDGES) - TRUE
    assert (
        np.abs(given.matrix.values() - own.matrix.values() - change).max()
        < 0.1 * np.abs(change).max()
    )
    unsmear.save(tmp_path / "response.root", given)
    assert unsmear.load(tmp_path / "response.root").kernel(500.0, 510.0) == pytest.approx(
        given.kernel(500.0, 510.0)
    )


@pytest.mark.parametrize(
    "scale", [lambda x: 1.01, lambda x: 1 + 0.01 * np.sin(x / 90)], ids=["flat", "bent"]
)
def test_a_variation_is_a_smooth_shift(scale):
    truth, measured = jets()
    nominal = unsmear.estimate(tally_of(truth, measured))
    assert np.array_equal(nominal.varied(nominal.tally).matrix.values(), nominal.matrix.values())
    shift = (
        nominal.varied(tally_of(truth, measured * scale(truth))).matrix.values()
        - nominal.matrix.values()
    )
    varied = replace(
        JETS, components=(gaussian(lambda x: scale(x) * jet_resolution(x), lambda x: scale(x) * x),)
    )
    true = varied.matrix(EDGES) - TRUE
    # Some 7,000 events cross an edge, and most of them in the first half of the bins.
    assert np.linalg.norm((shift - true)[:, :10]) < 0.15 * np.linalg.norm(true[:, :10])


def test_a_threshold_that_a_variation_moves_into_another_bin_takes_its_events_along():
    truth, measured = jets()
    measured = np.where(measured > 430, measured, np.nan)
    nominal = unsmear.estimate(tally_of(truth, measured))
    lower = tally_of(truth, 0.998 * measured)
    assert nominal.matrix.values()[0].max() == 0
    np.testing.assert_allclose(
        nominal.varied(lower).matrix.values()[0], lower.counts.matrix[0], atol=1e-12
    )


@pytest.mark.filterwarnings(
    "ignore:the bins are too wide", "ignore:the simulation reaches too little"
)
@pytest.mark.parametrize("bins", BINNINGS.values(), ids=BINNINGS)
def test_forward_folding_follows_softer_data_into_the_truth_underflow(bins):
    simulation = SIMULATION.pairs(300_000, np.random.default_rng(0))
    response = unsmear.estimate(Tally.from_histograms(*as_histograms(simulation, bins)))
    truth, draw = pseudo_data(reshaped(SIMULATION, SHAPES["softer"]), bins, 1e6)
    biases = [
        unsmear.unfold(draw(None), response, method).unfolded.values[0] / truth[0] - 1
        for method in ("forward_fold", "dagostini")
    ]
    # The simulation's own error there is 0.6%.
    assert abs(biases[0]) < 0.035 < 0.05 < biases[1]


def test_too_few_events_and_the_papers_estimators_are_refused():
    truth, measured = jets()
    with pytest.raises(InputError, match="needs 30 simulated events"):
        unsmear.estimate(tally_of(truth[:20], measured[:20]))
    with pytest.raises(InputError, match="spline"):
        unsmear.estimate(tally_of(truth, measured), "kernel")


def test_a_bootstrap_replica_is_fitted_as_twice_as_noisy():
    response = unsmear.estimate(tally_of(*jets(0.7)))
    replica, own = (
        each.matrix.variances()[TRUE > 0.01]
        for each in (response.refitted(response.tally, 2.0), response)
    )
    assert np.median(replica / own) == pytest.approx(2, rel=0.15)  # the priors do not grow with it


def test_scale_factors_inferred_from_histograms_are_not_followed_bin_by_bin():
    factors = np.random.default_rng(1).normal(0.9, 0.05, EVENTS)
    plain, scaled = (
        unsmear.estimate(tally_of(*jets(), measured_weight=each)) for each in (None, factors)
    )
    assert scaled.details["parameters"] < plain.details["parameters"] + 6  # of 20 bins


def test_a_spectrum_of_the_events_themselves_adds_their_scatter():
    edges, bins = np.linspace(400, 1000, 61), EDGES[::4]
    tally = tally_of(*jets(), edges=edges, bins=bins)
    smooth, sample = (
        unsmear.estimate(tally, unsmear.Spline(spectrum=each)) for each in ("smooth", "sample")
    )
    chances, events = (
        JETS.matrix(edges, bins)[0, :12],
        JETS.truth(edges)[:12] / JETS.truth().sum() * EVENTS,
    )
    expected = np.cov(chances, aweights=events, ddof=0) / events.sum()
    # Cells are merged in pairs for the fit, which hides a little of it.
    assert (sample.detector.noise.column_modes[:, 0, 0] ** 2).sum() == pytest.approx(
        expected, rel=0.15
    )
    assert not smooth.detector.noise.column_modes.any()


@pytest.mark.filterwarnings("ignore:the bins are too wide")
def test_the_folding_has_the_fakes_and_the_counted_columns():
    (truth, measured), edges = jets(), np.array([400.0, 480, 580, 700, 1000])
    response = unsmear.estimate(
        tally_of(np.where(np.arange(EVENTS) % 5, truth, np.nan), measured, edges=edges)
    )
    folding, counts = response.detector.smooth.folding(edges), response.tally.counts
    in_bins = folding.spectrum * (folding.cells.bins == np.arange(4)[:, None])
    np.testing.assert_allclose(
        folding.matrix @ in_bins.T / in_bins.sum(1), counts.matrix, atol=2e-4
    )
    assert np.all(np.abs(folding.fakes - counts.fakes.values) < 4 * np.sqrt(counts.fakes.values))
