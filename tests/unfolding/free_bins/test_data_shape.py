"""Free bins with the data's shape, on toys whose truth is known."""

import json
import re
from functools import cache

import hist
import numpy as np
import pyhf
import pytest
from scipy import stats

import unsmear
from unsmear import Background, Channel, InputError, Likelihood, Pairs, Tally, UnsmearWarning
from unsmear.studies.sliced import DoubleDifferential
from unsmear.studies.toys import SHAPES, SIMULATION, Toy, ToyCells, gaussian

FREE = Likelihood(shape="data")
BINS = np.array([30.0, 45, 65, 100, 150, 250, 400])
SOFTER = SHAPES["softer"]
# Sigmas; among the 200 or so bins that these tests look at, chance gives that once in 700 runs.
FAR = 4.5
COARSE = Toy(
    SIMULATION.edges,
    SIMULATION.spectrum,
    (gaussian(lambda x: np.sqrt(9 + 1.5 * x), lambda x: 0.95 * x, lambda x: 0.5),),
)


def rng(*seed):
    return np.random.default_rng(seed)


@cache
def cells(toy=SIMULATION):
    return ToyCells(toy, BINS, BINS)


@cache
def response(estimator="spline", toy=SIMULATION, events=3e5):
    return unsmear.estimate(cells(toy).simulation(events, rng(0)), estimator)


def fit(data, detector=None, method=FREE, **options):
    return unsmear.unfold(data, detector or response(), method, **options)


def pulls(result, truth):
    return (result.unfolded.values - truth) / result.unfolded.errors


def like(data, values):
    histogram = data.copy()
    histogram[...] = np.c_[values, values]
    return histogram


@pytest.mark.parametrize("estimator", ["spline", "histogram"])
def test_it_removes_the_bias_of_the_simulations_shape_at_no_cost_in_width(estimator):
    truth, data = cells().data(1e6, rng(1), SOFTER)
    ours, plain = (fit(data, response(estimator), method) for method in (FREE, Likelihood()))
    assert pulls(plain, truth)[0] > FAR
    assert np.abs(pulls(ours, truth)).max() < FAR
    assert np.exp(np.log(ours.unfolded.errors / plain.unfolded.errors).mean()) < 1.1


def test_the_errors_cover_for_any_shape_when_simulation_and_data_are_drawn():
    shapes = [
        (SOFTER, 1e8),
        (lambda x: 1 + 0.12 * (x > 45), 1e7),
        (lambda x: 1 + 0.5 * np.minimum(x / 400, 1) ** 4, 3e4),
    ]
    trials, found = 25, []
    for seed in range(trials):
        detector = unsmear.estimate(cells().simulation(1e5, rng(2, seed)), "histogram")
        drawn = [cells().data(events, rng(3, seed), shape) for shape, events in shapes]
        found.append([pulls(fit(data, detector), truth) for truth, data in drawn])
    # Neither a bias nor too small an error may raise any bin's mean squared pull.
    squares = np.square(found).sum(0)
    assert squares.max() < stats.chi2.isf(1e-3 / squares.size, trials)
    assert squares.mean() > trials / 2


def test_the_covariance_has_full_rank_and_the_curve_is_kept(tmp_path):
    truth, data = cells().data(1e5, rng(4), SOFTER)
    result = fit(data)
    assert list(result.covariances) == ["data", "simulation", "shape"]
    assert np.linalg.eigvalsh(result.correlation.values())[0] > 0.1
    residuals = result.unfolded.values - truth
    plain = residuals @ np.linalg.solve(result.unfolded.covariance, residuals)
    assert result.chi2(truth)[:2] == pytest.approx((plain, len(truth)))

    smooth = fit(data, method="forward_fold")
    np.testing.assert_allclose(result.curve(BINS), smooth.curve(BINS), rtol=1e-6)
    np.testing.assert_allclose(smooth.free_bins.errors, result.unfolded.errors, rtol=0.01)
    unsmear.save(tmp_path / "result.root", result)
    loaded = unsmear.load(tmp_path / "result.root")
    np.testing.assert_array_equal(loaded.curve(BINS), result.curve(BINS))
    np.testing.assert_allclose(loaded.intervals()[1].values(), result.intervals()[1].values())


def test_the_response_to_the_data_holds_the_change_of_the_shape():
    """Data in the bins fix the yields by the inverse matrix, unless the shape follows them."""
    data = fit(cells().data(1e8, rng(5), SOFTER)[1]).data
    result, step = fit(data), 1e-3 * data.values() * np.eye(6)[1]
    moved = fit(like(data, data.values() + step)).unfolded.values - result.unfolded.values
    ours, fixed = (
        each.measurement.by_data @ step for each in (result, fit(data, None, "likelihood"))
    )
    assert np.abs(ours - moved).max() < np.abs(fixed - moved).max() / 3


def test_nuisance_parameters_are_pulled_only_where_the_data_can_tell():
    truth, data = cells().data(3e5, rng(6), SOFTER)
    peak = 3000 * np.diff(stats.norm.cdf(data.axes[0].edges, 80, 2))
    observed = like(data, data.values() + rng(7).poisson(1.4 * peak))
    top = Background(like(data, 1e4 * peak), 0.3, scale=1e-4)
    result = fit(observed, backgrounds={"top": top}, luminosity_uncertainty=0.02)
    pull, constraint, _ = result.nuisances["top"]
    assert constraint < 0.5
    assert pull == pytest.approx(0.4 / 0.3, abs=FAR * constraint)
    assert result.nuisances["luminosity"][:2] == pytest.approx((0, 1), abs=0.02)
    assert np.abs(pulls(result, truth)).max() < FAR


@pytest.mark.parametrize("unprofiled", [(), ("scale",)])
def test_a_scale_that_a_spectrum_can_mimic_is_not_constrained(unprofiled):
    """Measuring everything 1% higher is the same as a power law that is 3% higher."""
    power = Toy((50.0, 900.0), lambda x: x**-4.0, (gaussian(lambda x: 0.08 * x),))
    mc, bins = power.pairs(60_000, rng(8)), [100, 130, 170, 230, 300]
    varied = Pairs(mc.truth, mc.measured, variations={"scale": Pairs(mc.truth, 1.01 * mc.measured)})
    detector = unsmear.estimate(Tally(bins).fill(varied))
    method = Likelihood(shape="data", unprofiled=unprofiled)
    result = fit(power.pairs(100_000, rng(9)), detector, method)
    shift = result.shifts["scale"].up.values() / result.unfolded.values
    np.testing.assert_allclose(shift, 1.01**-3 - 1, rtol=0.2)


def test_the_migration_from_below_can_float():
    truth, data = cells().data(1e7, rng(10), lambda x: SOFTER(x) * np.where(x < 30, 0.6, 1))
    result = fit(data, method=Likelihood(shape="data", float_beyond="below"))
    assert np.abs(pulls(result, truth)).max() < FAR
    assert "truth below" in result.nuisances
    assert result.unfolded.errors[0] > fit(data).covariances["data"].values()[0, 0] ** 0.5


def test_an_empty_bin_has_an_upper_limit():
    data = cells().data(3000, rng(11), SOFTER)[1]
    result = fit(like(data, data.values() * (data.axes[0].centers < 200)))
    lower, upper = (each.values()[-1] for each in result.intervals(0.95))
    efficiency = response().efficiency.values()[-1]
    assert lower < result.unfolded.values[-1] + 1e-6 < 0.5
    assert 1.5 < upper * efficiency < 3  # the likelihood ratio allows 1.92 events for none seen


def test_two_dimensions():
    toy, bins = DoubleDifferential(), ([500, 570, 660, 780], [0, 0.8, 1.6, 2.5])
    detector = unsmear.estimate(Tally(bins).fill(toy.pairs(200_000, rng(12))), "histogram")
    events = toy.pairs(400_000, rng(13))
    pt, rapidity = events.truth.T
    chance = (pt / 400) ** -(3 + rapidity)
    kept = rng(14).random(len(pt)) < chance
    truth = np.histogram2d(pt, rapidity, bins, weights=chance)[0].ravel(order="F")
    ours, plain = (
        fit(Pairs(None, events.measured[kept]), detector, method) for method in (FREE, "likelihood")
    )
    assert np.abs(pulls(plain, truth)).max() > FAR > np.abs(pulls(ours, truth)).max()


def test_pyhf_fits_the_workspace_as_we_do(tmp_path):
    result = fit(fit(cells().data(3e4, rng(15), SOFTER)[1]).data, simulation=False)
    unsmear.save_pyhf(tmp_path / "workspace.json", result)
    workspace = pyhf.Workspace(json.loads((tmp_path / "workspace.json").read_text()))
    model = workspace.model()
    found = pyhf.optimize.minuit_optimizer(tolerance=1e-4).minimize(
        pyhf.infer.mle.twice_nll,
        workspace.data(model),
        model,
        model.config.suggested_init(),
        model.config.suggested_bounds(),
        fixed_vals=[],
        return_uncertainties=True,
    )
    theirs = dict(zip(model.config.par_names, found, strict=True))
    values, errors = (
        np.transpose([theirs[f"truth_{j}"] for j in range(6)]) * response().truth.values()
    )
    assert np.abs(pulls(result, values)).max() < 0.02
    np.testing.assert_allclose(errors, result.unfolded.errors, rtol=0.02)
    assert "shape_0" in theirs


def test_bins_that_are_too_narrow_get_wider_ones_proposed():
    mc, data = SIMULATION.pairs(50_000, rng(16)), SIMULATION.pairs(200_000, rng(17))
    narrow = np.linspace(30, 130, 21)
    with pytest.warns(UnsmearWarning, match="too narrow for the resolution") as said:
        before = fit(data, unsmear.estimate(Tally(narrow).fill(mc)))
    edges = json.loads(re.search(r"such as (\[.*?\])", str(said[0].message))[1])
    assert {30, 130} <= set(edges) < set(narrow)
    result = fit(data, unsmear.estimate(Tally(edges).fill(mc)))  # which would raise a warning
    assert len(edges) > 6
    assert result.unfolded.errors.max() < before.unfolded.errors.max() / 10


def test_a_plain_matrix_cannot_follow_the_shape_and_says_so():
    matrix = unsmear.Response.from_matrix(cells().matrix, SIMULATION.truth(BINS), BINS)
    data = fit(cells().data(1e6, rng(18), SOFTER)[1]).data
    with pytest.warns(UnsmearWarning, match="within the bins.*in finer truth bins"):
        result = fit(data, matrix)
    np.testing.assert_allclose(
        result.unfolded.values, fit(data, matrix, "likelihood").unfolded.values
    )


def test_labelled_bins_have_no_shape():
    axis = hist.axis.StrCategory(["ee", "mm"])
    probabilities = hist.Hist(axis, axis)
    probabilities[...] = np.array([[0.5, 0.1], [0.1, 0.5]])
    matrix = unsmear.Response.from_matrix(probabilities, [1, 1])
    assert fit([520, 200], matrix).unfolded.values == pytest.approx([1000, 200], rel=1e-4)


def test_refusals():
    with pytest.raises(InputError, match="did you mean 'data'"):
        Likelihood(shape="date")
    data = cells().data(1e4, rng(19))[1]
    with pytest.raises(InputError, match="'shape' already names"):
        fit(data, backgrounds={"shape": like(data, 0.01 * data.values())})


METHODS = pytest.mark.parametrize(
    "method", [Likelihood(), FREE, unsmear.ForwardFold()], ids=["simulation", "data", "smooth"]
)


@METHODS
def test_two_halves_of_the_data_give_the_result_of_the_whole(method):
    halves = {name: cells().data(2e5, rng(20, k))[1] for k, name in enumerate("ab")}
    channels = {name: Channel(half, response(), luminosity=0.5) for name, half in halves.items()}
    joined = unsmear.unfold_channels(channels, method)
    whole = fit(halves["a"] + halves["b"], method=method)
    assert np.abs(pulls(joined, whole.unfolded.values)).max() < 0.15
    np.testing.assert_allclose(joined.unfolded.errors, whole.unfolded.errors, rtol=0.05)


@METHODS
def test_two_detectors_measure_one_spectrum_better_than_either(method):
    shape = SOFTER if method != Likelihood() else np.ones_like
    (truth, fine), (_, coarse) = (
        cells(toy).data(events, rng(21, k), shape)
        for k, (toy, events) in enumerate([(SIMULATION, 1e5), (COARSE, 3e5)])
    )
    channels = {
        "fine": Channel(fine, response(), luminosity=10),
        "coarse": Channel(coarse, response(toy=COARSE, events=1e6), luminosity=30),
    }
    result = unsmear.unfold_channels(channels, method)
    assert np.abs(pulls(result, truth / 10)).max() < FAR
    best_alone = np.min([each.unfolded.errors for each in result.channels.values()], axis=0)
    assert (result.unfolded.errors < best_alone).all()
