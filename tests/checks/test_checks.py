"""Each check passes as often as it should when all is well, and fails when it is not."""

import numpy as np
import pytest
import toy
from scipy.stats import binom, kstest, norm
from support import shared

import unsmear
from unsmear import Background, Pairs, Tally, checks
from unsmear.response.detector import Noise
from unsmear.studies.toys import BINNINGS, HARD_KERNELS, SHAPES, SIMULATION, pseudo_data, reshaped

CHANCE = 1e-3  # that a test here fails with other seeds


def assert_rare(failures):
    assert sum(failures) <= binom.isf(CHANCE, len(failures), 0.01)


@pytest.fixture(scope="module")
def results():
    return [
        unsmear.unfold(toy.pairs(seed=seed + 500), toy.response(seed=seed)) for seed in range(150)
    ]


@pytest.mark.parametrize("check", [checks.truth_agreement, checks.refold])
def test_p_values_are_uniform(results, check):
    assert (
        kstest([check(result).figures["p_value"] for result in results], "uniform").pvalue > CHANCE
    )


def test_closure_p_values_are_uniform(results):
    p_values = [
        checks.closure(result, seed).figures["p_value"] for seed, result in enumerate(results)
    ]
    assert kstest(p_values, "uniform").pvalue > CHANCE


def other_process(events, rng):
    return Pairs(None, 100 + rng.exponential(60, rng.poisson(events)))


def test_p_values_are_uniform_with_a_background():
    """As large as the signal, known to 5%, from a small sample. The result is smooth, so refolding
    sees it too.
    """
    rng, bins, found = np.random.default_rng(0), toy.EDGES[::2], []
    exact = unsmear.Response.from_matrix(toy.TOY.matrix(bins), toy.TOY.truth(bins), bins)
    for _ in range(100):
        data = toy.TOY.pairs(rng.poisson(3000), rng) + other_process(
            3000 * rng.normal(1, 0.05), rng
        )
        backgrounds = {"other": Background(other_process(1000, rng), 0.05, scale=3)}
        result = unsmear.unfold(data, exact, unsmear.SVD(2), backgrounds=backgrounds)
        found.append(
            [
                checks.refold(result).figures["p_value"],
                checks.truth_agreement(result).figures["p_value"],
            ]
        )
    assert (kstest(found, "uniform").pvalue > CHANCE).all()


def test_refolding_allows_for_a_backgrounds_normalisation():
    response = unsmear.Response.from_matrix([[0.5], [0.5]], [1], [0, 2], [0, 1, 2])
    backgrounds = {"b": Background([1e4, 0], 0.1)}
    result = unsmear.unfold([2.1e4, 1e4], response, "least_squares", backgrounds=backgrounds)
    figures = checks.refold(result).figures
    # The two bins differ by 1000, and that difference has the variance 41,000 + 1000².
    assert figures["p_value"] == pytest.approx(2 * norm.sf(1000 / np.sqrt(1.041e6)))


def test_own_truth_with_two_weights():
    """With a perfect detector, the result less the truth is the sum of v − w over independent
    events.
    """
    v, x = np.random.default_rng(0).uniform(0.5, 1.5, 100), np.full(100, 0.5)
    result = unsmear.unfold(
        Pairs(x, x, measured_weight=v), unsmear.Response.from_matrix([[1.0]], [1], [0, 1])
    )
    assert checks.truth_agreement(result).figures["chi2"] == pytest.approx(
        np.sum(v - 1) ** 2 / np.sum((v - 1) ** 2)
    )


def test_refolding_allows_for_the_priors_noise():
    """One iteration keeps much of it. The matrix is exact, so it is all that the simulation
    adds.
    """
    rng, matrix, shape, p_values = (
        np.random.default_rng(0),
        toy.TOY.matrix(),
        toy.TOY.truth() / toy.TOY.truth().sum(),
        [],
    )

    class Exact(unsmear.Estimator):
        def fit(self, simulation):
            return unsmear.Estimate(
                matrix, simulation.counts.truth.values, Noise.of_counts(matrix.shape, 0.0)
            )

    for _ in range(40):
        response = unsmear.estimate(
            Tally(toy.EDGES, subdivisions=1).fill(toy.TOY.pairs(5000, rng)), Exact()
        )
        result = unsmear.unfold(
            rng.poisson(1e6 * matrix @ shape), response, unsmear.DAgostini(1), simulation=False
        )
        p_values.append(checks.refold(result).figures["p_value"])
    assert kstest(p_values, "uniform").pvalue > CHANCE


def test_a_residual_within_the_errors_passes_however_little_freedom_is_left():
    response = unsmear.Response.from_matrix([[0.9, 0.1], [0.1, 0.9]], [1, 1], [0, 1, 2])
    check = checks.refold(unsmear.unfold([6000, 4000], response))
    assert check.figures["ndf"] < 0.01 < check.figures["chi2"] < 1
    assert check.passed


def test_the_bottom_line_holds(results):
    assert_rare([not checks.bottom_line(result).passed for result in results])


def test_bin_by_bin_fails_the_bottom_line_against_another_model():
    """It keeps the data's shape, while folding would wash the model's spike out."""
    response = toy.response(events=200_000)
    model = response.truth.values() * (1 + 0.3 * (np.arange(10) == 7))
    assert not checks.bottom_line(
        unsmear.unfold(response.measured, response, "bin_by_bin"), model
    ).passed
    assert checks.bottom_line(
        unsmear.unfold(response.measured, response, "least_squares"), model
    ).passed


def test_a_wrong_detector_fails():
    pairs = toy.pairs(seed=1)
    assert not checks.truth_agreement(
        unsmear.unfold(Pairs(pairs.truth, 1.03 * pairs.measured), toy.response())
    ).passed


@pytest.mark.filterwarnings("ignore:the refolded result")
def test_too_strong_a_regularisation_fails():
    result = checks.review(
        unsmear.unfold(toy.pairs(seed=1), toy.response(), unsmear.Tikhonov(1e-4))
    )
    assert [
        result.checks[name].passed for name in ("Closure", "Reweighted closure", "Refolding")
    ] == [False] * 3
    assert all(bool(check.advice) == (check.passed is False) for check in result.checks.values())
    assert "regularise less" in result.checks["Refolding"].advice
    assert "FAILED" in repr(result)


def test_reweighted_closure_measures_the_bias():
    response, weights = toy.response(fakes=0), np.linspace(0.5, 1.5, 10)
    truth = response.truth.values() * weights
    result = unsmear.unfold(response.fold(truth).values(), response, unsmear.DAgostini(1))
    for given in (weights, lambda x: np.interp(x, [110, 290], [0.5, 1.5])):
        np.testing.assert_allclose(
            checks.reweighted_closure(result, given).figures["relative_bias"],
            result.spectrum.values() / truth - 1,
        )
    inverted = unsmear.unfold(result.data, response, "least_squares")
    assert checks.reweighted_closure(inverted, weights).figures["largest_pull"] < 1e-9


BINS = BINNINGS["7 bins"]


@pytest.fixture(scope="module")
def z_jets():
    rng = np.random.default_rng(0)
    return Tally(BINS).fill(SIMULATION.pairs(300_000, rng)), rng


def z_jet_result(z_jets, shape, estimator="spline", method="dagostini", **options):
    tally, rng = z_jets
    truth, draw = pseudo_data(reshaped(SIMULATION, SHAPES[shape]), BINS, 1e6)
    return truth, unsmear.unfold(draw(rng), unsmear.estimate(tally, estimator), method, **options)


@pytest.mark.parametrize(
    ("estimator", "method"),
    [
        ("spline", "dagostini"),
        ("histogram", "least_squares"),
        ("spline", unsmear.DAgostini(smooth=True)),
    ],
)
def test_softer_data_fail_the_reweighted_closure_by_their_real_bias(z_jets, estimator, method):
    truth, result = z_jet_result(z_jets, "softer", estimator, method)
    check, errors = checks.reweighted_closure(result), toy.errors(result.covariance)
    assert check.passed is False
    assert 'Likelihood(shape="data")' in check.advice
    bias = np.array(check.figures["relative_bias"]) * truth
    assert bias[0] > 10 * errors[0]
    # The found bias has about the result's own error, and so their difference √2 times that.
    assert (
        np.abs(result.spectrum.values() - truth - bias)
        < norm.isf(CHANCE / 14) * np.sqrt(2) * errors
    ).all()
    assert checks.reweighted_closure(result, np.linspace(1.02, 0.98, 7)).passed


@pytest.mark.parametrize(("shape", "method"), [("same", "dagostini"), ("softer", "forward_fold")])
def test_the_reweighted_closure_and_the_bottom_line_pass_without_a_bias(z_jets, shape, method):
    result = z_jet_result(z_jets, shape, method=method)[1]
    assert checks.reweighted_closure(result).passed
    assert checks.bottom_line(result).passed


def test_noise_is_not_taken_for_bias():
    """Neither that of a small simulation's spectrum, nor that of a shape fitted to a few events."""
    response = toy.response(events=3000, fakes=0)
    noise = response.truth.variances() ** 0.5 / response.truth.values()
    exact = 1e6 * toy.TOY.matrix() @ toy.TOY.truth() / toy.TOY.truth().sum()
    bias = checks.reweighted_closure(unsmear.unfold(exact, response, unsmear.DAgostini(1))).figures[
        "relative_bias"
    ]
    # A tenth of the counts' own roughness.
    assert np.linalg.norm(np.diff(bias / noise, 2)) < np.sqrt(6 * 8) / 10
    known = unsmear.Response.from_matrix(toy.TOY.matrix(), toy.TOY.truth(), toy.EDGES)
    assert checks.reweighted_closure(unsmear.unfold([4, 0, 0, 0, 0, 0, 0, 0, 0, 1], known)).passed


def test_the_bias_can_be_kept_as_an_uncertainty(z_jets):
    truth, result = z_jet_result(z_jets, "softer", non_closure=True)
    assert result.shifts["non_closure"].up.values()[0] > 0.05 * truth[0]
    assert checks.reweighted_closure(result).passed
    assert result.chi2(truth).p_value > CHANCE


def test_a_check_that_cannot_be_made_says_why():
    found = checks.review(unsmear.unfold(toy.pairs(), toy.response(), errors=False)).checks[
        "Bottom line"
    ]
    assert (found.passed, found.note) == (None, "not made: the result has no errors")


def test_a_check_that_breaks_loses_no_result():
    class Brittle(unsmear.LeastSquares):
        def nearest(self, model):
            raise np.linalg.LinAlgError("SVD did not converge")

    result = unsmear.unfold(toy.pairs(), toy.response(), Brittle())
    reviewed = checks.review(result)
    assert reviewed.spectrum == result.spectrum
    assert reviewed.checks["Closure"].passed is None
    assert "LinAlgError: SVD did not converge" in reviewed.checks["Closure"].note
    assert reviewed.checks["Refolding"].passed is not None


@pytest.mark.filterwarnings("ignore::unsmear.UnsmearWarning")
def test_advice_names_nothing_that_is_in_use():
    pairs = toy.pairs(seed=1)
    wrong = Pairs(pairs.truth, 1.05 * pairs.measured)
    advice = checks.truth_agreement(unsmear.unfold(wrong, toy.response(), "likelihood")).advice
    assert "check that they have the simulation's detector" in advice
    assert "regularise less" not in advice


def test_goodness_of_fit_tells_a_wrong_model():
    kernel = HARD_KERNELS["changing shape"]
    tally = kernel.tally(300_000, np.random.default_rng(0))
    good, bad = (
        checks.goodness_of_fit(unsmear.estimate(tally, name))
        for name in ("spline", "location_scale")
    )
    assert good.p_value > 1e-3 > 1e-9 > bad.p_value
    # By Chernoff's bound a pull exceeds z with a chance below 2 exp(−z² / 2), where the fit has
    # events to go by.
    filled = kernel.matrix() * tally.truth.values() > 1
    limit = np.sqrt(2 * np.log(2 * filled.sum() / CHANCE))
    assert np.abs(good.pulls.values()[filled]).max() < limit < np.abs(bad.pulls.values()).max()
    assert checks.goodness_of_fit(unsmear.estimate(tally, "histogram")).ndf == 0


def test_goodness_of_fit_is_calibrated():
    fits = [checks.goodness_of_fit(toy.response("spline", seed=seed)) for seed in range(30)]
    ndf = sum(fit.ndf for fit in fits)
    assert sum(fit.chi2 for fit in fits) / ndf == pytest.approx(1, abs=3.3 * np.sqrt(2 / ndf))


def test_cross_validation_finds_the_true_order():
    kernel = HARD_KERNELS["changing shape"]
    tally = kernel.tally(30_000, np.random.default_rng(0))
    candidates = {
        "ours": "spline",
        "blurred": unsmear.Kernel(bandwidths=(60, 60)),
        "counted": "histogram",
    }
    true = {
        name: np.mean((unsmear.estimate(tally, each).matrix.values() - kernel.matrix()) ** 2)
        for name, each in candidates.items()
    }
    comparison = checks.compare_estimators(tally, candidates)
    assert list(comparison.excess) == sorted(true, key=true.get)
    assert comparison.excess["blurred"] == pytest.approx(true["blurred"], rel=0.3)


def test_cross_validation_lists_what_failed():
    comparison = checks.compare_estimators(
        Tally(toy.EDGES).fill(toy.pairs()[:30]), ["histogram", "spline"]
    )
    assert (comparison.best, list(comparison.failures)) == ("histogram", ["spline"])


@pytest.mark.filterwarnings("ignore:no simulated event")
@pytest.mark.parametrize("estimator", ["spline", "histogram"])
def test_a_delphes_sample_agrees_with_its_own_particle_level(estimator):
    files, bins = [shared(f"events/dy_cms_{k}.root") for k in range(4)], np.linspace(20, 400, 41)
    result = unsmear.unfold(
        unsmear.read(files[3]), unsmear.estimate(unsmear.process(files[:3], bins), estimator)
    )
    assert checks.truth_agreement(result).passed
    assert result.spectrum.values().sum() == pytest.approx(
        result.truth.values().sum(), abs=3 * result.covariance.values().sum() ** 0.5
    )


def test_one_name_is_compared_as_one_estimator():
    assert checks.compare_estimators(toy.tally(), "histogram").best == "histogram"
