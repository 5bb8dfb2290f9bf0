"""First-order errors from the simulation, against differences by every event's weight."""

from dataclasses import replace

import numpy as np
import pytest
import toy

import unsmear
from unsmear import Pairs, Tally, estimate, unfold
from unsmear.response.detector import Noise
from unsmear.unfolding.linear_problem import linear_problem
from unsmear.unfolding.uncertainties.propagation import folding_covariance, linear_covariance

EDGES = [100, 130, 180, 300]


def sample(two_weights, fakes=0.4):
    pairs, rng = toy.pairs(150, fakes=fakes), np.random.default_rng(1)
    weight = rng.uniform(0.5, 2, len(pairs))
    factor = rng.uniform(0.5, 1.8, len(pairs)) if two_weights else 1
    return pairs.truth, pairs.measured, weight, weight * factor


def response_of(truth, measured, w, v):
    return estimate(
        Tally(EDGES, subdivisions=1).fill(Pairs(truth, measured, w, measured_weight=v)), "histogram"
    )


@pytest.fixture(scope="module", params=[False, True], ids=["one weight", "two weights"])
def by_events(request):
    """The response, and the covariance of any function of it: events are independent, and each is 1
    ± 1.
    """
    truth, measured, w, v = sample(request.param)
    nominal = response_of(truth, measured, w, v)
    moved = [response_of(truth, measured, w * step, v * step) for step in 1 + 1e-6 * np.eye(len(w))]

    def covariance(function):
        shifts = (np.array([function(each) for each in moved]) - function(nominal)) / 1e-6
        return shifts.T @ shifts

    return nominal, covariance


@pytest.mark.parametrize(
    "method", [unsmear.DAgostini(3), unsmear.LeastSquares(), unsmear.BinByBin()]
)
def test_linear_covariance(by_events, method):
    response, covariance = by_events
    data = response.measured.values() * [9, 10, 12]
    expected = covariance(lambda each: unfold(data, each, method, errors=False).spectrum.values())
    found = unfold(data, response, method).covariances["simulation"].values()
    np.testing.assert_allclose(found, expected, atol=1e-4 * expected.max())


def test_folding_covariance_is_the_matrix_s_part_and_the_fakes(by_events):
    response, covariance = by_events
    model = unfold(10 * response.measured.values(), response).model
    folded, values = (
        response.matrix.values() @ response.truth.values(),
        10 * response.truth.values(),
    )
    of_matrix = covariance(lambda each: each.matrix.values() @ values)
    of_fakes = covariance(lambda each: model.net * folded / (folded + each.fakes.values()))
    np.testing.assert_allclose(
        folding_covariance(model), of_matrix + of_fakes, atol=1e-4 * of_matrix.max()
    )
    assert (of_fakes.diagonal() > 0.01 * of_matrix.diagonal()).all()


def test_a_fits_modes_against_differences():
    model, rng, method = (
        unfold(toy.pairs(seed=1), toy.response(bins=EDGES)).model,
        np.random.default_rng(0),
        unsmear.DAgostini(3),
    )
    nominal = model.detector
    modes, column_modes = rng.normal(0, 0.02, (2, 2, 3, 3))

    def with_noise(*parts):
        return replace(model, detector=replace(nominal, noise=Noise(np.zeros(3), *parts)))

    def shift(mode):
        moved = replace(model, detector=replace(nominal, matrix=nominal.matrix + 1e-6 * mode))
        return (method.solve(moved).values - method.solve(model).values) / 1e-6

    shifts = np.array(
        [
            *map(shift, modes),
            *(shift(mode * column) for mode in column_modes for column in np.eye(3)),
        ]
    )
    noisy, quiet = with_noise(modes, column_modes), with_noise(modes[:0], column_modes[:0])
    found = (
        method.solve(noisy).covariances["simulation"]
        - method.solve(quiet).covariances["simulation"]
    )
    np.testing.assert_allclose(found, shifts.T @ shifts, rtol=1e-3)

    noisy, quiet = (replace(each, observed=nominal.counts.measured) for each in (noisy, quiet))
    by_column = (column_modes * nominal.truth).transpose(0, 2, 1).reshape(-1, 3)
    folded = np.vstack([modes @ nominal.truth, by_column])
    np.testing.assert_allclose(
        folding_covariance(noisy) - folding_covariance(quiet), folded.T @ folded
    )


def test_the_derivatives_are_left_as_they_were():
    model = unfold(toy.pairs(seed=1), toy.response()).model
    problem = linear_problem(model)
    jacobians = unsmear.DAgostini().solve_problem(problem).jacobians(True)
    first, again = (linear_covariance(model, problem.columns, jacobians) for _ in range(2))
    np.testing.assert_array_equal(first, again)
