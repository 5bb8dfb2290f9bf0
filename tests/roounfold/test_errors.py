"""The errors that C++ gets wrong, against toys; and its studies of bias and coverage."""

import numpy as np
import pytest
import toy
from frameworks import EDGES, holding
from scipy.special import ndtr
from support import import_root

import unsmear
from unsmear import UnsmearWarning
from unsmear.roounfold import (
    RooUnfold,
    RooUnfoldBayes,
    RooUnfoldIds,
    RooUnfoldInvert,
    RooUnfoldPoisson,
    RooUnfoldResponse,
    RooUnfoldSvd,
    RooUnfoldTUnfold,
)
from unsmear.roounfold.numerics import smoothed

pytestmark = pytest.mark.filterwarnings("ignore:as in RooUnfold")

TRUTH = np.array([9000.0, 6000, 7000, 4000, 2000, 800])
MATRIX = 0.8 * (0.7 * np.eye(6) + 0.12 * np.eye(6, k=1) + 0.18 * np.eye(6, k=-1))
FAKES = np.array([900.0, 400, 200, 100, 50, 20])
EXPECTED = MATRIX @ (TRUTH * [2.4, 2.2, 2, 1.8, 2.3, 1.5])


def response_of(draw=np.asarray, fakes=FAKES):
    migration = 1.0 * draw(MATRIX * TRUTH)
    truth, measured = (
        migration.sum(0) + draw(TRUTH * (1 - MATRIX.sum(0))),
        migration.sum(1) + draw(fakes),
    )
    return RooUnfoldResponse(*(holding(each, each) for each in (measured, truth, migration)))


RESPONSE, PURE = response_of(), response_of(fakes=0 * FAKES)


def assert_covers(covariance, toys):
    """Each error is within four standard errors, 1 / √2n, of the toys' spread; likewise each
    correlation.
    """
    errors, limit = np.sqrt(covariance.diagonal()), 4 / np.sqrt(len(toys))
    np.testing.assert_allclose(errors, np.std(toys, axis=0, ddof=1), rtol=limit / np.sqrt(2))
    np.testing.assert_allclose(
        covariance / np.outer(errors, errors), np.corrcoef(toys, rowvar=False), atol=limit
    )


@pytest.fixture(scope="module")
def simulations():
    rng = np.random.default_rng(0)
    return [response_of(rng.poisson).training() for _ in range(400)]


@pytest.mark.parametrize(
    "make",
    [
        lambda response: RooUnfoldBayes(response, EXPECTED + 2 * FAKES, 4, False, True),
        lambda response: RooUnfoldTUnfold(response, EXPECTED + 2 * FAKES, 1e-3, 3, True),
        lambda response: RooUnfoldSvd(response, EXPECTED, 3),
        lambda response: RooUnfold.New(RooUnfold.kBinByBin, response, EXPECTED + 2 * FAKES),
        lambda response: RooUnfoldPoisson(response, EXPECTED),
    ],
)
def test_systematics_are_the_spread_over_simulations(make, simulations):
    unfolding = make(response_of())
    task, of_data = unfolding.task(), unfolding.Eunfold()
    unfolding.IncludeSystematics(RooUnfold.kNoMeasured)
    of_simulation = unfolding.Eunfold()
    assert_covers(
        of_simulation,
        [task.solver.solve(each, task.data, task.covariance).values for each in simulations],
    )
    for mode in ((), (1,), (3,), (True,)):
        unfolding.IncludeSystematics(*mode)
        np.testing.assert_allclose(unfolding.Eunfold(), of_data + of_simulation)
    unfolding.IncludeSystematics(0)
    np.testing.assert_array_equal(unfolding.Eunfold(), of_data)


@pytest.mark.parametrize("estimator", ["histogram", "spline"])
@pytest.mark.parametrize("most", [2000, 30])
def test_systematics_are_those_of_our_own_interface(estimator, most, monkeypatch):
    """Its derivatives are analytic. With too many cells, n random mixtures find an error to 1 /
    √2n.
    """
    monkeypatch.setattr("unsmear.roounfold.training._MOST_REPLICAS", most)
    response, data = toy.response(estimator, 5000, fakes=0), toy.tally(seed=1, fakes=0).measured
    bayes = RooUnfoldBayes(response, data)
    bayes.IncludeSystematics(2)
    expected = toy.errors(unsmear.unfold(data, response, fakes=False).covariances["simulation"])
    np.testing.assert_allclose(
        bayes.EunfoldV(), expected, rtol=1e-3 if most > 30 else 4 / np.sqrt(2 * most)
    )


@pytest.mark.parametrize(
    "make",
    [
        lambda data: RooUnfoldIds(RESPONSE, data + 2 * FAKES, 3),
        lambda data: RooUnfoldPoisson(RESPONSE, data),
        lambda data: RooUnfoldPoisson(RESPONSE, data, 1e3),
    ],
)
def test_the_covariance_is_the_spread_over_data(make):
    rng, unfolding = np.random.default_rng(0), make(EXPECTED)
    task = unfolding.task()
    toys = [
        task.solver.solve(task.training, each, np.diag(each)).values
        for each in 1.0 * rng.poisson(task.data, (800, 6))
    ]
    assert_covers(unfolding.Eunfold(), toys)


@pytest.mark.parametrize(
    "expected", [EXPECTED, MATRIX @ TRUTH], ids=["another spectrum", "the simulation's"]
)
def test_ids_covers_also_where_it_is_least_linear(expected):
    """With the simulation's spectrum, every difference is near the threshold. The 8% allow for toys
    about the data.
    """
    rng, response = np.random.default_rng(0), unsmear.Response.from_matrix(MATRIX, TRUTH, EDGES)
    data, method = 1.0 * rng.poisson(expected, (4000, 6)), unsmear.IDS(2)
    toys = method.iterate(MATRIX * TRUTH, data, np.sqrt(data)) / MATRIX.sum(0)
    stated = np.mean(
        [unsmear.unfold(each, response, method).covariance.values() for each in data[:30]], axis=0
    )
    np.testing.assert_allclose(np.sqrt(stated.diagonal()), toys.std(0), rtol=0.08)


def test_ids_with_empty_bins():
    """A detector that moves every event down by a bin has an exact answer. RooUnfold's keeps what
    the data lack.
    """
    matrix, real = np.eye(6, k=1), np.array([0, 5000, 7000, 3000, 0, 0.0])
    response = unsmear.Response.from_matrix(matrix, TRUTH, EDGES)
    with pytest.warns(UnsmearWarning, match=r"truth bins \[20, 30\)"):
        result = unsmear.unfold(matrix @ real, response, unsmear.IDS(3))
    np.testing.assert_allclose(result.spectrum.values(), real, atol=1)
    with pytest.warns(UnsmearWarning, match="skips empty data bins"):
        assert RooUnfoldIds(response, matrix @ real, 3).Vunfold()[5] > 100


def test_ids_needs_the_same_bins():
    response = unsmear.Response.from_matrix(np.full((2, 1), 0.5), [10], [0, 2], [0, 1, 2])
    with pytest.raises(unsmear.InputError, match="same bins"):
        unsmear.unfold([5, 5], response, "ids")


def test_a_poisson_fit_stays_at_or_above_0():
    data = np.array([50.0, 0, 0, 30, 0, 0])
    values = RooUnfoldPoisson(PURE, data).Vunfold()
    np.testing.assert_allclose(values, RooUnfoldBayes(PURE, data, 5000).Vunfold(), atol=1e-3)
    assert values.min() == 0


@pytest.mark.parametrize("bins", [3, 4, 5, 6, 11])
def test_smoothing_is_roots(bins):
    rng, root = np.random.default_rng(bins), import_root()
    for values in 1.0 * rng.integers(-1, 9, (50, bins)):
        theirs = values.copy()
        root.TH1.SmoothArray(bins, theirs, 1)
        np.testing.assert_allclose(smoothed(values), theirs, atol=1e-12)


def test_bias_and_coverage_of_a_linear_method():
    """Ignored fakes bias the inversion by K⁻¹ F. 2000 toys know a mean to σ / 45, and σ to 1.6%."""
    inverse, toys = np.linalg.inv(MATRIX), 2000
    unfolding = RooUnfoldTUnfold(response_of(fakes=FAKES / 10), EXPECTED, 0.0)
    bias, errors = inverse @ FAKES / 10, np.sqrt(inverse**2 @ (MATRIX @ TRUTH + FAKES / 10))
    unfolding.CalculateBias(toys)
    np.testing.assert_array_less(np.abs(unfolding.Vbias() - bias), 4 * errors / np.sqrt(toys))
    np.testing.assert_allclose(unfolding.Ebias(RooUnfold.kBiasSD), errors, rtol=0.065)
    np.testing.assert_allclose(unfolding.Ebias(), errors / np.sqrt(toys), rtol=0.065)
    np.testing.assert_allclose(
        unfolding.Ebias(RooUnfold.kBiasRMS), np.hypot(errors, bias), rtol=0.065
    )
    np.testing.assert_allclose(unfolding.VAvgPull(), bias / errors, atol=0.11)
    np.testing.assert_allclose(unfolding.GetPull().std(0, ddof=1), 1)
    np.testing.assert_allclose(
        unfolding.CoverageProbV(2), ndtr(bias / errors + 2) - ndtr(bias / errors - 2), atol=0.02
    )


def test_scans_keep_the_other_settings():
    def bayes(iterations):
        made = RooUnfoldBayes(PURE, EXPECTED, iterations)
        made.SetPriors(np.ones(6))
        return made

    coverage, merit = bayes(4).ScanCoverage([1, 30]), bayes(4).ScanBias2Var([1, 30], 2)
    assert coverage[0] < 0.3 < 0.6 < coverage[1] < 0.69
    single = bayes(30)
    assert merit[1] == pytest.approx(
        single.Vbias()[2] ** 2 + (single.Ebias(0)[2] / single.Vunfold()[2]) ** 2
    )
    assert bayes(4).ScanCoverage([30], 0)[0] == single.CoverageProbV()[0]


def test_another_truth_does_not_alter_the_toys_and_says_so():
    first, second = RooUnfoldInvert(PURE, EXPECTED), RooUnfoldInvert(PURE, EXPECTED)
    with pytest.warns(UnsmearWarning, match="toys are those of the simulation"):
        second.CalculateBias(50, TRUTH + 100)
    np.testing.assert_allclose(second.Vbias(), first.Vbias() - 100)


def test_a_toy_has_its_own_errors():
    invert, values, errors = RooUnfoldInvert(PURE, EXPECTED), [], np.zeros(6)
    chi2 = invert.RunToy(values, errors)
    counts = MATRIX @ values
    np.testing.assert_allclose(counts, np.rint(counts))
    np.testing.assert_allclose(errors**2, np.linalg.inv(MATRIX) ** 2 @ counts)
    assert chi2 == pytest.approx(np.sum((counts - MATRIX @ TRUTH) ** 2 / counts))
    assert invert.RunToy(values, errors) != chi2


def test_set_truth_changes_the_efficiency():
    invert = RooUnfoldInvert(PURE, EXPECTED)
    before = invert.Vunfold()
    invert.SetTruth(2 * TRUTH)
    np.testing.assert_allclose(invert.Vunfold(), 2 * before)


def test_svds_d_vector():
    decomposition = RooUnfoldSvd(PURE, EXPECTED, 3).Impl()
    curvature = np.eye(6, k=1) + np.eye(6, k=-1) - np.diag([1, 2, 2, 2, 2, 1]) + 1e-5 * np.eye(6)
    left, singular, _ = np.linalg.svd(
        MATRIX * TRUTH / np.sqrt(EXPECTED)[:, None] @ np.linalg.inv(curvature)
    )
    np.testing.assert_allclose(decomposition.GetSV(), singular)
    np.testing.assert_allclose(
        decomposition.GetD().values(), np.abs(np.sqrt(EXPECTED) @ left), rtol=1e-6
    )
    assert np.sum(decomposition.GetD().values() ** 2) == pytest.approx(EXPECTED.sum())
