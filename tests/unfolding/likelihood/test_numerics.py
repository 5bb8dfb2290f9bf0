"""The likelihood's parts, against closed forms, finite differences and pyhf's interpolation."""

import numpy as np
import pyhf
import pytest
from scipy import integrate, optimize, stats

import unsmear
from unsmear import InputError
from unsmear.histfactory import minimise as minimising
from unsmear.histfactory.interpolation import even_part, factor
from unsmear.histfactory.minimise import minimise
from unsmear.histfactory.nll import LogLinear, Objective, Poisson, Proportional, split_correlated
from unsmear.histfactory.profile import profile_limit, profile_limits
from unsmear.histfactory.templates import BackgroundTerms, Templates, predict, with_fakes
from unsmear.histfactory.uncertainties import Errors
from unsmear.histograms.sumw import WeightSums
from unsmear.numerics.arrays import square_root
from unsmear.variations import Hessian, Variation


def counted(counts):
    return Poisson.of(WeightSums(*[np.array(counts, float)] * 2))


def plain(matrix, counts, **options):
    """A free yield for each column, and no background."""
    matrix, data = np.array(matrix, float), counted(counts)
    prediction = predict(
        Templates(matrix, np.zeros((len(matrix), 0)), data.counts), {}, {}, **options
    )
    objective = Objective(
        data, prediction, Proportional(np.ones(matrix.shape[1])), np.zeros((0, matrix.shape[1]))
    )
    at, converged = minimise(
        objective, np.r_[np.full(matrix.shape[1], np.mean(counts)), 0 * prediction.constrained]
    )
    assert converged
    return Errors(at)


def rich(parametrisation, rng):
    """Seven cells and three yields, with every kind of nuisance parameter."""
    nominal = Templates(
        rng.uniform(0.1, 1, (7, 3)), rng.uniform(5, 20, (7, 2)), rng.uniform(150, 250, 7)
    )

    def member():
        return Templates(*(part * rng.normal(1, 0.05, part.shape) for part in nominal))

    backgrounds = {"top": BackgroundTerms(np.ones(7), 0.3, follows_luminosity=True)}
    backgrounds["qcd"] = BackgroundTerms(np.arange(7.0), free=True, follows_luminosity=True)
    variations = {"jes": Variation(member(), member()), "jer": Variation(member(), member())}
    variations["pdf"] = Hessian([member(), member()])
    modes = {"simulation": rng.normal(0, 0.03, (3, 7)), "correlated": rng.normal(0, 3, (2, 7))}
    prediction = predict(nominal, backgrounds, variations, luminosity=0.1, **modes)
    data = Poisson.of(WeightSums(nominal.observed, 1.5 * nominal.observed))
    return Objective(data, prediction, parametrisation, np.array([[1.0, -2, 1]]))


def differences(function, point, step=1e-5):
    return (
        np.array(
            [function(point + move) - function(point - move) for move in step * np.eye(len(point))]
        )
        / step
        / 2
    )


@pytest.mark.parametrize("theta", [-2.2, -1, -0.4, 0, 0.7, 1, 1.6])
def test_the_interpolation_is_pyhfs(theta):
    up, down, one = np.array([1.3]), np.array([0.9]), np.array([float(theta)])
    sides = [[[down, [1.0], up]]]
    added = theta * (up - down) / 2 + even_part(one).value * ((up + down) / 2 - 1)
    np.testing.assert_allclose(
        added, pyhf.interpolators.code4p(sides)(one[None]).ravel(), atol=1e-14
    )
    np.testing.assert_allclose(
        factor(one, up, down).value, pyhf.interpolators.code4(sides)(one[None]).ravel()
    )


def test_the_deviance_is_poissons_and_scales_with_the_weight():
    counts, expected = np.array([0.0, 1, 7, 1e4]), np.array([2.0, 0.3, 9, 1.01e4])
    exact = 2 * (stats.poisson.logpmf(counts, counts) - stats.poisson.logpmf(counts, expected))
    weighted = Poisson.of(WeightSums(0.1 * counts, 0.01 * counts))
    # An empty bin's deviance lacks a constant, the floor.
    np.testing.assert_allclose(weighted.deviances(0.1 * expected) + 0.005 * (counts == 0), exact)


@pytest.mark.parametrize("expected", [-1, 0.001, 0.5, 8])
def test_the_deviance_is_the_integral_that_defines_it(expected):
    data = Poisson.of(WeightSums(np.array([-1.0, 0, 0, 3]), np.array([3.0, 2, 0, 5])))
    for k, count in enumerate(data.counts):
        area = integrate.quad(
            lambda t, k=k: data.slopes(np.full(4, t))[k], count, expected, points=[data.floors[k]]
        )
        assert data.deviances(np.full(4, expected))[k] == pytest.approx(2 * area[0], rel=1e-6)
    np.testing.assert_allclose(data.variances(data.counts)[[0, 1, 3]], [3, 2, 5])


@pytest.mark.parametrize("linear", [True, False])
def test_the_derivatives_are_the_finite_differences(linear):
    rng = np.random.default_rng(1)
    reference = np.full(3, 100.0)
    objective = rich(
        Proportional(reference) if linear else LogLinear(reference, rng.normal(0, 0.3, (3, 3))), rng
    )
    point = np.r_[1, 0.9, 1.2, rng.normal(0, 0.5, len(objective.prediction.parameters))]
    point[[4, 6]] = 1.4, -1.3  # one scaling and one morph beyond the joins
    at = objective.at(point)
    np.testing.assert_allclose(
        at.jacobian.T, differences(lambda p: objective.at(p).expected, point), atol=1e-6
    )
    np.testing.assert_allclose(
        at.gradient, differences(lambda p: objective.at(p).value, point), atol=1e-6
    )
    np.testing.assert_allclose(
        at.hessian, differences(lambda p: objective.at(p).gradient, point), atol=1e-6
    )


def test_the_sources_add_up_to_the_inverse_hessian():
    objective = rich(Proportional(np.full(3, 100.0)), np.random.default_rng(2))
    start = np.r_[1, 1, 1, np.zeros(len(objective.prediction.parameters))]
    at, converged = minimise(objective, start)
    assert converged
    assert at.value == pytest.approx(
        optimize.minimize(lambda p: objective.at(p).value, at.point + 0.01).fun, abs=1e-6
    )
    modes = Errors(at).modes(np.eye(3))
    assert set(modes) == {
        "data",
        "top",
        "qcd",
        "luminosity",
        "jes",
        "jer",
        "pdf",
        "simulation",
        "regularisation",
    }
    np.testing.assert_allclose(
        sum(each.T @ each for each in modes.values()), np.linalg.inv(at.hessian)[:3, :3]
    )


@pytest.mark.parametrize("count", [1, 5, 1000])
def test_a_counts_profile_interval_is_the_likelihood_ratios(count):
    errors = plain([[0.5]], [count])
    for z in (-2, -1, 1, 2):
        limit = 0.5 * profile_limit(errors.at, errors.covariance, np.ones(1), z)
        root = np.sqrt(2 * (limit - count + count * np.log(count / limit)))
        assert np.copysign(root, limit - count) == pytest.approx(z, abs=2e-3)


def test_many_points_at_once_are_each_point_alone():
    rng = np.random.default_rng(3)
    objective = rich(Proportional(np.full(3, 100.0)), rng)
    thetas = rng.normal(0, 0.8, (4, len(objective.prediction.parameters)))
    points = np.hstack([rng.uniform(0.8, 1.2, (4, 3)), thetas])
    values, gradients = objective.at_many(points)
    np.testing.assert_allclose(values, [objective.at(each).value for each in points])
    np.testing.assert_allclose(
        gradients, [objective.at(each).gradient for each in points], atol=1e-9
    )


def test_limits_that_are_sought_together_are_those_of_the_slow_search(monkeypatch):
    objective = rich(Proportional(np.full(3, 100.0)), np.random.default_rng(2))
    at, _ = minimise(objective, np.r_[1, 1, 1, np.zeros(len(objective.prediction.parameters))])
    covariance, rows = Errors(at).covariance, np.vstack([np.eye(3), np.ones(3)])
    slow = [[profile_limit(at, covariance, row, z) for row in rows] for z in (-2, 2)]
    monkeypatch.delattr("unsmear.histfactory.profile.profile_limit")
    np.testing.assert_allclose(profile_limits(at, covariance, rows, 2), slow, atol=2e-4)


def test_a_profile_that_stays_flat_is_given_up_early(monkeypatch):
    """A free background of nearly the signal's shape, and with few events, can take any share."""
    steps, descend = [], minimising._descend
    monkeypatch.setattr(minimising, "_descend", lambda *given: steps.append(1) or descend(*given))
    response = unsmear.Response.from_matrix([[0.5], [0.3], [0.1]], [1], [0, 3], [0, 1, 2, 3])
    free = {"w": unsmear.Background([48, 33, 9], free=True)}
    result = unsmear.unfold([5050, 2950, 1010], response, "likelihood", backgrounds=free)
    with pytest.warns(unsmear.FitWarning, match="sets no limit"):
        assert np.isnan(result.intervals(0.95)[0].values()).all()
    assert len(steps) < 500


def test_an_empty_bin_stays_at_zero_but_has_an_error():
    errors = plain(np.eye(2), [0, 9])
    np.testing.assert_allclose(errors.at.yields, [0, 9], atol=1e-3)
    np.testing.assert_allclose(errors.covariance.diagonal(), [1, 9], rtol=1e-3)
    limits = [profile_limit(errors.at, errors.covariance, np.array([1.0, 0]), z) for z in (-2, 2)]
    assert -0.15 < limits[0] <= 0
    assert limits[1] == pytest.approx(2, abs=0.01)


def test_precise_data_leave_the_luminositys_interval():
    errors = plain(np.eye(2), [1e10, 3e10], luminosity=0.05)
    limits = [profile_limit(errors.at, errors.covariance, np.ones(2), z) for z in (-2, 2)]
    np.testing.assert_allclose(limits, [4e10 / 1.05**2, 4e10 / 0.95**2], rtol=1e-4)


def test_columns_that_are_alike_are_undetermined():
    errors = plain([[1, 1, 0], [2, 2, 1], [0, 0, 1]], [10, 25, 5])
    assert errors.undetermined.tolist() == [True, True, False]


@pytest.mark.parametrize("extra", [0.0, -0.4])
def test_correlated_counts_keep_their_covariance(extra):
    counts = np.array([100.0, 50, 20])
    covariance = np.diag(counts) * (1 + extra) + 0.01 * np.outer(counts, counts)
    data, shifts = split_correlated(WeightSums(counts, counts), covariance)
    np.testing.assert_allclose(
        np.diag(data.variances(counts)) + shifts.T @ shifts, covariance, atol=1e-6
    )
    assert (data.weights == 1).all() == (extra == 0)
    with pytest.raises(InputError, match="singular"):
        split_correlated(
            WeightSums(counts, counts), np.diag(counts) - np.outer(counts, counts) / counts.sum()
        )


def test_the_square_root_skips_a_bin_without_variance():
    covariance = np.array([[4.0, 0, 1], [0, 0, 0], [1, 0, 9]])
    modes = square_root(covariance)
    np.testing.assert_allclose(modes.T @ modes, covariance, atol=1e-12)
    assert np.abs(modes).argmax(1).tolist() == [0, 2]


def test_fakes_keep_their_fraction_and_follow_the_signal_where_they_are_alone():
    matrix, truth, fakes = (
        np.array([[0.5, 0.1], [0, 0.4], [0, 0]]),
        np.array([10.0, 50]),
        np.array([5.0, 0, 3]),
    )
    folded = with_fakes(matrix, truth, fakes) @ [40, 50]
    np.testing.assert_allclose(folded, [25 * 1.5, 20, 3 * 45 / 30])
