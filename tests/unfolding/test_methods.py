"""Each method against a plain implementation, and on awkward inputs."""

from dataclasses import replace

import hist
import numpy as np
import pytest
import toy
from toy import EDGES, METHODS

import unsmear
from unsmear import (
    SVD,
    BinByBin,
    DAgostini,
    InputError,
    LeastSquares,
    Pairs,
    Tally,
    Tikhonov,
    UnsmearWarning,
    unfold,
)

# These data are nearly of the simulation's size, which raises the question of how fakes scale.
pytestmark = pytest.mark.filterwarnings("ignore:the fakes are taken to scale")


@pytest.fixture(scope="module")
def response():
    return toy.response()


@pytest.fixture(scope="module")
def data():
    return toy.tally(30_000, seed=1).measured.values()


def without_fakes(response, data):
    kept = 1 - response.fakes.values() / response.measured.values()
    return response.matrix.values(), kept * data, kept**2 * data


@pytest.mark.parametrize("prior", ["truth", "flat", np.arange(1.0, 11)])
def test_dagostini_is_the_em_iteration(response, data, prior):
    matrix, y, _ = without_fakes(response, data)
    x = (
        {"truth": response.truth.values(), "flat": np.ones(10)}[prior]
        if isinstance(prior, str)
        else prior
    )
    for _ in range(70):
        x = np.array(
            [
                x[j]
                / matrix[:, j].sum()
                * sum(matrix[i, j] * y[i] / (matrix[i] @ x) for i in range(10))
                for j in range(10)
            ]
        )
    np.testing.assert_allclose(
        unfold(data, response, DAgostini(70, prior)).spectrum.values(), x, rtol=1e-10
    )


@pytest.mark.parametrize(
    ("penalty", "order"), [("identity", 0), ("first-difference", 1), ("Second difference", 2)]
)
@pytest.mark.filterwarnings("ignore:the refolded result")
def test_tikhonov_solves_the_normal_equations(response, data, penalty, order):
    matrix, y, variances = without_fakes(response, data)
    operator, bias = np.diff(np.eye(10), order, axis=0), np.linspace(5000, 100, 10)
    weighted, held = matrix.T / variances, 1e-4 * operator.T @ operator
    expected = np.linalg.solve(weighted @ matrix + held, weighted @ y + held @ bias)
    np.testing.assert_allclose(
        unfold(data, response, Tikhonov(1e-4, penalty, bias)).spectrum.values(), expected
    )


def test_least_squares_uses_a_full_covariance():
    response = unsmear.estimate(Tally(EDGES[::2], EDGES).fill(toy.pairs(fakes=0)), "histogram")
    y, matrix = toy.tally(seed=1, fakes=0).measured.values(), response.matrix.values()
    covariance = np.diag(y) + np.outer(y, y) * 0.03**2
    inverse = np.linalg.inv(matrix.T @ np.linalg.solve(covariance, matrix))
    result = unfold(y, response, "least_squares", covariance=covariance)
    np.testing.assert_allclose(
        result.spectrum.values(), inverse @ matrix.T @ np.linalg.solve(covariance, y)
    )
    np.testing.assert_allclose(result.covariances["data"].values(), inverse)


def test_the_area_constraint_keeps_the_total(response, data):
    refolded = response.fold(unfold(data, response, Tikhonov(1e-4, area_constraint=True)).spectrum)
    assert refolded.values().sum() == pytest.approx(without_fakes(response, data)[1].sum())


@pytest.mark.parametrize("estimator", ["histogram", "spline"])
@pytest.mark.parametrize(
    "method", [DAgostini(), LeastSquares(), SVD(1), SVD(2), SVD(7), BinByBin()]
)
def test_closure_to_rounding(method, estimator):
    response = unsmear.estimate(Tally(EDGES[1:-1]).fill(toy.pairs()), estimator)
    np.testing.assert_allclose(
        unfold(response.measured, response, method).spectrum.values(),
        response.truth.values(),
        rtol=1e-9,
    )


@pytest.mark.parametrize("method", [*METHODS, DAgostini(100, "flat")])
def test_data_covariance_is_that_of_the_numerical_derivative(response, data, method):
    def solve(y):
        return unfold(y, response, method, errors=False, covariance=data).spectrum.values()

    slopes = np.transpose(
        [(solve(data + step) - solve(data - step)) / 0.02 for step in 0.01 * np.eye(10)]
    )
    expected = slopes * data @ slopes.T
    np.testing.assert_allclose(
        unfold(data, response, method).covariances["data"].values(),
        expected,
        atol=1e-6 * expected.max(),
    )


def test_every_form_of_data(response):
    pairs = toy.pairs(seed=1)
    tally = Tally(EDGES).fill(pairs)
    finer = Tally(np.linspace(80, 340, 53)).fill(pairs)
    expected = unfold(pairs, response).spectrum
    for data in (tally, tally.measured, tally.measured.values().tolist(), finer, finer.measured):
        assert unfold(data, response).spectrum == expected
    assert unfold(pairs, response).truth.values().tolist() == tally.truth.values().tolist()


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.filterwarnings("ignore:the refolded result")
def test_empty_data_bins_have_an_error(response, data, method):
    result = unfold(np.where(np.arange(10) < 8, data, 0), response, method)
    assert np.isfinite(result.spectrum.values()).all()
    assert (result.covariances["data"].values().diagonal() > 0).all()


@pytest.mark.parametrize("method", METHODS)
def test_empty_truth_bins_are_zero_and_warn(method):
    bins = np.r_[EDGES, 500, 600]
    response = toy.response(bins=bins, fakes=0)
    with pytest.warns(UnsmearWarning, match=r"truth bins \[300, 500\), \[500, 600\)"):
        result = unfold(response.measured, response, method)
    assert not result.spectrum.values()[-2:].any()
    assert not result.covariance.values()[-2:].any()
    np.testing.assert_allclose(
        result.spectrum.values()[:10], response.truth.values()[:10], rtol=0.1
    )


def test_data_that_the_simulation_cannot_explain_warn():
    response = unsmear.estimate(
        Tally(EDGES, np.r_[EDGES, 2000, 3000]).fill(toy.pairs()), "histogram"
    )
    with pytest.warns(UnsmearWarning, match=r"\[2000, 3000\) are left out"):
        unfold(response.measured.values() + 1, response)


def test_negative_data(response, data):
    negative = np.r_[data[:-1], -5]
    assert unfold(negative, response, "bin_by_bin").spectrum.values()[-1] < 0
    with pytest.warns(UnsmearWarning, match="negative"):
        unfold(negative, response)


@pytest.mark.filterwarnings("ignore:only 5 measured bins")
def test_fewer_measured_than_truth_bins():
    response = unsmear.estimate(Tally(EDGES, EDGES[::2]).fill(toy.pairs()), "histogram")
    for method in (DAgostini(), SVD(3), Tikhonov(1e-6, bias="truth")):
        np.testing.assert_allclose(
            unfold(response.measured, response, method).spectrum.values(), response.truth.values()
        )
    for method, message in [
        (LeastSquares(), "cannot determine"),
        (BinByBin(), "same bins"),
        (SVD(6), "at most 5"),
    ]:
        with pytest.raises(InputError, match=message):
            unfold(response.measured, response, method)


def test_a_singular_response_warns():
    response = unsmear.Response.from_matrix(np.full((2, 2), 0.5), [10, 10], [0, 1, 2])
    with pytest.warns(UnsmearWarning, match="singular"):
        unfold([5, 5], response, "least_squares")


@pytest.mark.parametrize("method", ["dagostini", "tikhonov", "least_squares", "svd", "bin_by_bin"])
def test_one_bin(method):
    response = unsmear.estimate(
        Tally([0, 1]).fill(Pairs([0.5] * 4000, [0.5, 0.5, 0.5, None] * 1000)), "histogram"
    )
    assert unfold([3000], response, method).spectrum.values()[0] == pytest.approx(4000, rel=0.01)


@pytest.mark.filterwarnings("ignore::unsmear.UnsmearWarning")
@pytest.mark.parametrize("method", [DAgostini(), DAgostini("auto"), Tikhonov(), SVD(), BinByBin()])
@pytest.mark.parametrize("simulation", ["linear", "bootstrap"])
def test_a_simulation_of_ten_events(method, simulation):
    response = unsmear.estimate(Tally(EDGES).fill(toy.pairs()[:10]), "histogram")
    result = unfold(toy.pairs(seed=1), response, method, simulation=simulation)
    assert np.isfinite(result.covariance.values()).all()
    assert result.covariances["simulation"].values().trace() > 0


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (np.ones(9), "shape"),
        (np.zeros(10), "empty"),
        (np.full(10, np.nan), "NaN"),
        ("data.root", "histogram or an array"),
        (hist.Hist(hist.axis.Regular(15, 100, 300)), "no edge at 120"),
        (hist.Hist(hist.axis.Regular(10, 100, 300), storage=hist.storage.Mean()), "profile"),
        (Pairs(None, [1.5e5]), "MeV"),
    ],
)
def test_bad_data_are_refused(response, data, message):
    with pytest.raises(InputError, match=message):
        unfold(data, response)


@pytest.mark.parametrize(
    "make",
    [
        lambda: DAgostini(0),
        lambda: DAgostini(10**9),
        lambda: DAgostini(2.5),
        lambda: DAgostini(prior="mc"),
        lambda: Tikhonov(-1),
        lambda: Tikhonov(penalty="curve"),
        lambda: SVD(0),
        lambda: unsmear.Bootstrap(10**7),
        lambda: unfold(np.ones(10), toy.response(), DAgostini(prior=[1, 2])),
        lambda: unfold(np.ones(10), toy.response(), covariance=np.ones((10, 10)) - 2 * np.eye(10)),
        lambda: unfold(toy.response(), np.ones(10)),
    ],
)
def test_bad_settings_are_refused(make):
    with pytest.raises(InputError):
        make()


def test_a_prior_histogram_keeps_its_bins(response, data):
    finer = Tally(np.linspace(100, 300, 21)).fill(toy.pairs()).truth
    assert unfold(data, response, DAgostini(prior=finer)).spectrum.values() == pytest.approx(
        unfold(data, response).spectrum.values()
    )
    with pytest.raises(InputError, match="no edge"):
        unfold(data, response, replace(DAgostini(), prior=Tally(EDGES + 5).fill(toy.pairs()).truth))
