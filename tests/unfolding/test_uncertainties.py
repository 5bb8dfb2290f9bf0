import numpy as np
import pytest
import toy
from toy import EDGES, METHODS, errors

import unsmear
from unsmear import Background, Bootstrap, InputError, Pairs, Tally, Variation, unfold

DATA = toy.tally(200_000, seed=1000)


def weighted_tally(seed):
    pairs = toy.pairs(seed=seed, fakes=0.3)
    weights = np.random.default_rng([1, seed]).choice([-1, 1, 3], len(pairs), p=[0.1, 0.6, 0.3])
    return Tally(EDGES).fill(Pairs(pairs.truth, pairs.measured, weights))


@pytest.fixture(scope="module")
def independent():
    """Responses from 300 separate weighted simulations."""
    with pytest.warns(unsmear.UnsmearWarning, match="negative weights"):
        return [unsmear.estimate(weighted_tally(seed), "histogram") for seed in range(300)]


@pytest.mark.parametrize("method", METHODS)
def test_simulation_errors_cover(independent, method):
    results = [unfold(DATA, each, method) for each in independent]
    values, claimed = zip(*((r.spectrum.values(), errors(r.covariances["simulation"])) for r in results), strict=True)
    assert np.mean(np.abs(values - np.median(values, axis=0)) < claimed) == pytest.approx(0.683, abs=0.05)


# Inverting a noisy matrix gives outliers so far that the scatter never settles.
@pytest.mark.parametrize("method", [method for method in METHODS if method.name != "least_squares"])
@pytest.mark.parametrize("simulation", ["linear", Bootstrap(300)])
def test_simulation_errors_match_independent_simulations(independent, method, simulation):
    scatter = np.std([unfold(DATA, each, method, errors=False).spectrum.values() for each in independent], axis=0)
    claimed = [
        errors(unfold(DATA, each, method, simulation=simulation).covariances["simulation"]) for each in independent[:3]
    ]
    np.testing.assert_allclose(np.mean(claimed, axis=0), scatter, rtol=0.25)


@pytest.mark.parametrize("method", METHODS)
def test_linear_propagation_is_the_numerical_derivative(method):
    """By every count of the simulation: migrations, losses and fakes."""
    tally = toy.tally(bins=EDGES[::2])
    start = unsmear.estimate(tally, "histogram")
    data = 1.3 * start.measured.values() * np.linspace(0.999, 1.001, 5)
    counts = np.r_[
        start.migration.values().ravel(), start.truth.values() - start.migration.values().sum(0), start.fakes.values()
    ]

    def solve(counts):
        migration, histogram = counts[:25].reshape(5, 5), start.migration
        histogram.view().value = migration
        response = unsmear.Response.from_histograms(
            histogram, migration.sum(0) + counts[25:30], migration.sum(1) + counts[30:]
        )
        return unfold(data, response, method, errors=False).spectrum.values()

    slopes = np.transpose([(solve(counts + step) - solve(counts)) / 1e-3 for step in 1e-3 * np.eye(35)])
    expected = slopes * counts @ slopes.T
    found = unfold(data, start, method).covariances["simulation"].values()
    # The weights of χ² follow the fakes' fraction, and linear propagation holds them fixed.
    np.testing.assert_allclose(found, expected, atol=(0.05 if method.name == "tikhonov" else 1e-3) * expected.max())


@pytest.mark.parametrize("estimator", toy.SMOOTH)
def test_smooth_estimators_match_independent_simulations(estimator):
    responses = [toy.response(estimator, 5000, seed, bins=EDGES[::2]) for seed in range(40)]
    scatter = np.std([unfold(DATA, each, errors=False).spectrum.values() for each in responses], axis=0, ddof=1)
    ways = [Bootstrap(40), "linear"] if estimator == "spline" else [Bootstrap(40)]
    for simulation in ways:
        claimed = errors(unfold(DATA, responses[0], simulation=simulation).covariances["simulation"])
        assert np.exp(np.mean(np.log(claimed / scatter))) == pytest.approx(1, abs=0.25)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("method", METHODS)
def test_covariances_are_symmetric_and_positive_and_add_up(method, seed):
    result = unfold(
        toy.pairs(500, seed + 10),
        toy.response("spline", 2000, seed),
        method,
        backgrounds={"b": Background(np.full(10, 0.1), 0.2)},
        variations={"v": toy.response("spline", events=3000, seed=seed + 20)},
    )
    assert list(result.covariances) == ["data", "simulation", "b", "v"]
    for covariance in (each.values() for each in result.covariances.values()):
        np.testing.assert_allclose(covariance, covariance.T, atol=1e-12 * covariance.max())
        assert np.linalg.eigvalsh(covariance)[0] > -1e-12 * covariance.max()
    np.testing.assert_allclose(sum(each.values() for each in result.covariances.values()), result.covariance.values())
    np.testing.assert_array_equal(result.spectrum.variances(), result.covariance.values().diagonal())


def test_errors_can_be_switched_off():
    response = toy.response()
    assert list(unfold(DATA, response, simulation=False).covariances) == ["data"]
    bare = unfold(DATA, response, errors=False)
    assert not bare.covariances
    assert np.isnan(bare.spectrum.variances()).all()
    with pytest.raises(InputError, match="bootstrap"):
        unfold(DATA, toy.response("kernel"), simulation="linear")


def test_the_bootstrap_is_seeded():
    first, again, other = (
        unfold(DATA, toy.response(), simulation=Bootstrap(20, seed)).covariance for seed in (1, 1, 2)
    )
    assert first == again != other


IDEAL = unsmear.Response.from_matrix(np.eye(2) / 2, [10, 10], [0, 1, 2])


def test_backgrounds_by_hand():
    result = unfold([100, 50], IDEAL, "least_squares", backgrounds={"top": Background([40, 20], 0.1, scale=0.5)})
    np.testing.assert_allclose(result.spectrum.values(), [160, 80])
    np.testing.assert_allclose(result.data.values(), [100, 50])
    np.testing.assert_allclose(result.covariances["data"].values(), 4 * np.diag([100, 50]))
    np.testing.assert_allclose(result.covariances["top"].values(), 4 * (np.diag([10, 5]) + np.outer([2, 1], [2, 1])))


def test_variations_by_hand():
    better = unsmear.Response.from_matrix(np.eye(2), [10, 10], [0, 1, 2])
    variations = {
        "one": better,
        "two": Variation([103, 50], [99, 52]),
        "pair": ([103, 50], [99, 52]),
        "data": [101, 50],
    }
    with pytest.raises(InputError, match="already names"):
        unfold([100, 50], IDEAL, variations=variations)
    variations["list"] = variations.pop("data")
    found = unfold([100, 50], IDEAL, variations=variations).covariances
    np.testing.assert_allclose(found["one"].values(), np.outer([100, 50], [100, 50]))
    np.testing.assert_allclose(found["two"].values(), [[20, -4], [-4, 8]])
    np.testing.assert_allclose(found["list"].values(), [[4, 0], [0, 0]], atol=1e-12)
    assert found["pair"] == found["two"]
    with pytest.raises(InputError, match="other bins"):
        unfold([100, 50], IDEAL, variations={"wrong": toy.response()})


def test_inputs_that_do_not_belong_together():
    response = toy.response()
    with pytest.warns(unsmear.UnsmearWarning, match="spline estimator and the response histogram"):
        unfold(DATA, response, variations={"v": toy.response("spline")})
    with pytest.warns(unsmear.UnsmearWarning, match="correlation matrix"):
        unfold(DATA, response, covariance=np.eye(10))
    with pytest.raises(InputError, match="covariance has 10 bins from 101"):
        unfold(DATA, response, covariance=unfold(toy.pairs(), toy.response(bins=EDGES + 1)).covariance)
    with pytest.raises(InputError, match="switched off"):
        unfold(DATA, response, errors=False, variations={"v": response})
