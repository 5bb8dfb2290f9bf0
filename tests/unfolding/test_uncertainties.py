import numpy as np
import pytest
import toy
from toy import EDGES, METHODS, errors

import unsmear
from unsmear import Background, Bootstrap, InputError, Pairs, Tally, Variation, unfold
from unsmear.histograms.sumw import WeightSums
from unsmear.tally.migration import MigrationCounts

DATA = toy.tally(200_000, seed=1000).measured


def weighted_tally(seed):
    pairs = toy.pairs(seed=seed, fakes=0.3)
    weights = np.random.default_rng([1, seed]).choice([-1, 1, 3], len(pairs), p=[0.1, 0.6, 0.3])
    return Tally(EDGES, subdivisions=1).fill(Pairs(pairs.truth, pairs.measured, weights))


@pytest.fixture(scope="module")
def independent():
    """Responses from 300 separate weighted simulations."""
    with pytest.warns(unsmear.UnsmearWarning, match="negative weights"):
        return [unsmear.estimate(weighted_tally(seed), "histogram") for seed in range(300)]


@pytest.mark.parametrize("method", METHODS)
def test_simulation_errors_match_independent_simulations(independent, method):
    results = [unfold(DATA, each, method).unfolded for each in independent]
    values = np.array([result.values for result in results])
    claimed = np.sqrt([result.sources["simulation"].diagonal() for result in results])
    # The ten bins are correlated, and count as three independent ones.
    covered = np.mean(np.abs(values - np.median(values, axis=0)) < claimed)
    assert covered == pytest.approx(0.683, abs=3.5 * np.sqrt(0.683 * 0.317 / (3 * len(results))))
    if method.name == "least_squares":
        return  # inverting a noisy matrix gives outliers so far that the scatter never settles
    np.testing.assert_allclose(claimed.mean(0), values.std(0), rtol=4 / np.sqrt(2 * len(results)))
    replicas = 200
    resampled = unfold(DATA, independent[0], method, simulation=Bootstrap(replicas)).covariances[
        "simulation"
    ]
    np.testing.assert_allclose(errors(resampled), claimed[0], rtol=4 / np.sqrt(2 * replicas))


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.filterwarnings("ignore:the fakes are taken to scale")
def test_linear_propagation_is_the_numerical_derivative(method):
    """By every count of the simulation: migrations, losses and fakes."""
    tally = toy.tally(bins=EDGES[::2])
    start, bins = unsmear.estimate(tally, "histogram"), tally.counts.truth_bins
    data = 1.3 * start.measured.values() * np.linspace(0.999, 1.001, 5)
    counts = np.r_[
        start.migration.values().ravel(),
        start.truth.values() - start.migration.values().sum(0),
        start.fakes.values(),
    ]

    def solve(counts):
        parts = (
            WeightSums(part, part)
            for part in (counts[:25].reshape(5, 5), counts[25:30], counts[30:])
        )
        response = unsmear.Response.from_counts(MigrationCounts(bins, bins, *parts))
        return unfold(data, response, method, errors=False).spectrum.values()

    slopes = np.transpose(
        [(solve(counts + step) - solve(counts)) / 1e-3 for step in 1e-3 * np.eye(35)]
    )
    expected = slopes * counts @ slopes.T
    found = unfold(data, start, method).covariances["simulation"].values()
    # The weights of χ² follow the fakes' fraction, and linear propagation holds them fixed.
    np.testing.assert_allclose(
        found, expected, atol=(0.05 if method.name == "tikhonov" else 1e-3) * expected.max()
    )


@pytest.mark.parametrize("estimator", toy.SMOOTH)
def test_smooth_estimators_match_independent_simulations(estimator):
    responses = [toy.response(estimator, 5000, seed, bins=EDGES[::2]) for seed in range(40)]
    scatter = np.std(
        [unfold(DATA, each, errors=False).spectrum.values() for each in responses], axis=0, ddof=1
    )

    def over_scatter(response, simulation):
        claimed = errors(unfold(DATA, response, simulation=simulation).covariances["simulation"])
        return np.exp(np.mean(np.log(claimed / scatter)))

    assert over_scatter(responses[0], Bootstrap(40)) == pytest.approx(1, abs=0.25)
    if estimator == "spline":
        # These errors also allow for a misfit that the counts cannot exclude, and this toy lacks.
        counted = toy.response("histogram", 5000, 0, bins=EDGES[::2])
        assert 0.75 < over_scatter(responses[0], "linear") < over_scatter(counted, "linear")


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
    np.testing.assert_allclose(
        sum(each.values() for each in result.covariances.values()), result.covariance.values()
    )
    np.testing.assert_array_equal(
        result.spectrum.variances(), result.covariance.values().diagonal()
    )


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
        unfold(DATA, toy.response(), simulation=Bootstrap(20, seed)).covariance
        for seed in (1, 1, 2)
    )
    assert first == again != other


IDEAL = unsmear.Response.from_matrix(np.eye(2) / 2, [10, 10], [0, 1, 2])


def test_backgrounds_by_hand():
    result = unfold(
        [100, 50], IDEAL, "least_squares", backgrounds={"top": Background([40, 20], 0.1, scale=0.5)}
    )
    np.testing.assert_allclose(result.spectrum.values(), [160, 80])
    np.testing.assert_allclose(result.data.values(), [100, 50])
    np.testing.assert_allclose(result.covariances["data"].values(), 4 * np.diag([100, 50]))
    np.testing.assert_allclose(
        result.covariances["top"].values(), 4 * (np.diag([10, 5]) + np.outer([2, 1], [2, 1]))
    )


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
        unfold(
            DATA, response, covariance=unfold(toy.pairs(), toy.response(bins=EDGES + 1)).covariance
        )
    with pytest.raises(InputError, match="switched off"):
        unfold(DATA, response, errors=False, variations={"v": response})


def test_chi2_weighs_by_the_backgrounds_variance_too():
    response = unsmear.Response.from_matrix([[0.5], [0.5]], [1], [0, 2], [0, 1, 2])
    result = unfold([400, 120], response, "least_squares", backgrounds={"b": [300, 0]})
    assert result.spectrum.values() == pytest.approx(
        [2 * np.average([100, 120], weights=[1 / 700, 1 / 120])]
    )


def test_an_estimator_is_told_how_much_a_replica_scatters():
    """About the true expectation, in units of the Poisson variance."""
    told, scatter, rng = [], [], np.random.default_rng(0)

    class Watching(unsmear.Estimator):
        def fit(self, simulation):
            counts = simulation.counts
            told.append(simulation.dispersion)
            scatter.append(np.mean((counts.truth.values - 50) ** 2 / 50))
            return unsmear.Estimate(counts.matrix, counts.truth.values)

    x = rng.uniform(0, 300, rng.poisson(15_000))
    response = unsmear.estimate(Tally(np.arange(301), subdivisions=1).fill(Pairs(x, x)), Watching())
    unfold(np.ones(300), response, "bin_by_bin", simulation=Bootstrap(2))
    assert len(told) == 3
    np.testing.assert_allclose(scatter, told, rtol=4 * np.sqrt(2 / 300))


def two_weights(seed):
    pairs, rng = toy.pairs(2000, seed, fakes=0.2), np.random.default_rng([2, seed])
    weights = rng.uniform(0.5, 1.5, (2, len(pairs)))
    two = Pairs(pairs.truth, pairs.measured, weights[0], measured_weight=1.5 * weights.prod(0))
    return unsmear.estimate(Tally(EDGES[::5], subdivisions=1).fill(two), "histogram")


def test_the_bootstrap_carries_two_weights():
    """Linear propagation is held to the events themselves in test_propagation."""
    response, replicas = two_weights(0), 2000
    assert (response.efficiency.values() > 1).all()
    linear, resampled = (
        errors(unfold(DATA, response, simulation=way).covariances["simulation"])
        for way in ("linear", Bootstrap(replicas))
    )
    np.testing.assert_allclose(resampled, linear, rtol=3.5 / np.sqrt(2 * replicas))


def test_kept_replicas_give_the_same_errors():
    response, method = toy.response("spline", 5000, bins=EDGES[::2]), unsmear.DAgostini(smooth=True)
    first, again = (
        unfold(DATA, response, method, simulation=Bootstrap(3)).covariance for _ in range(2)
    )
    assert first == again
