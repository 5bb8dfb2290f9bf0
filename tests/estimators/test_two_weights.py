"""Scale factors that weigh the detector level only, and the goodness of fit where events are not
all alike.
"""

import numpy as np
import pytest
from scipy import stats
from toy import EDGES, ESTIMATORS, TOY

import unsmear
from unsmear import Pairs, Tally, checks, estimate
from unsmear.estimators.efficiency import fit_efficiency
from unsmear.estimators.sample import FineSample
from unsmear.studies.toys import Toy, gaussian

(PART,) = TOY.components


def tally(events, seed, factor, edges=EDGES, model=TOY, **options):
    rng = np.random.default_rng(seed)
    pairs = model.pairs(events, rng)
    weight = rng.uniform(0.5, 1.5, events)
    return Tally(edges, **options).fill(
        Pairs(pairs.truth, pairs.measured, weight, measured_weight=weight * factor(pairs, rng))
    )


def scattered(pairs, rng):
    return rng.uniform(0.7, 2.1, len(pairs))


class Exact(unsmear.Estimator):
    def __init__(self, matrix):
        self.matrix = matrix

    def fit(self, simulation):
        return unsmear.Estimate(self.matrix, simulation.counts.truth.values)


@pytest.mark.parametrize("estimator", ESTIMATORS)
@pytest.mark.parametrize("factor", [0.9, 1.5])
def test_a_constant_factor_scales_the_matrix(estimator, factor):
    plain, scaled = (estimate(tally(5000, 0, lambda *_, f=f: f), estimator) for f in (1.0, factor))
    np.testing.assert_allclose(scaled.matrix.values(), factor * plain.matrix.values(), atol=1e-8)
    np.testing.assert_allclose(scaled.truth.values(), plain.truth.values())
    ours, theirs = (checks.goodness_of_fit(each) for each in (scaled, plain))
    assert (ours.chi2, ours.ndf) == pytest.approx((theirs.chi2, theirs.ndf), rel=1e-6)


@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_a_factor_that_depends_on_both_values(estimator):
    """Weighting a normal residual z by exp(z / 4 − 1 / 32) shifts it by a quarter of a width."""

    def factor(pairs, rng):
        z = np.nan_to_num((pairs.measured / pairs.truth - 1) / 0.06)
        return pairs.truth / 150 * np.exp(z / 4 - 1 / 32) * rng.uniform(0.8, 1.2, len(pairs))

    moved = gaussian(PART.scale, lambda x: 1.015 * x, lambda x: PART.share(x) * x / 150)
    exact = Toy(TOY.edges, TOY.spectrum, (moved,)).matrix()
    response = estimate(tally(200_000, 1, factor), estimator)
    assert exact.sum(0).max() > 1.3
    # Counting is uncertain by 0.015 in the last column, and the paper's estimators are biased by as
    # much.
    assert np.abs(response.matrix.values() - exact).max() < 0.05


def test_the_error_of_the_mean_factor_matches_its_scatter():
    """Every event is measured, so the factor's is the only error."""
    perfect = Toy(TOY.edges, TOY.spectrum, (gaussian(PART.scale),))
    samples = [
        FineSample(tally(2000, seed, scattered, model=perfect, subdivisions=4).cells)
        for seed in range(200)
    ]
    cell = samples[0].inside.start + 8
    pulls = [
        (curve.values[cell] - 1.4) / np.linalg.norm(curve.variations[cell])
        for curve in map(fit_efficiency, samples)
    ]
    assert abs(np.mean(pulls)) < 4 / np.sqrt(200)
    assert np.std(pulls) == pytest.approx(1, abs=4 / np.sqrt(2 * 200))


@pytest.mark.parametrize(
    "model", [TOY, Toy(TOY.edges, TOY.spectrum, (gaussian(PART.scale),))], ids=["misses", "none"]
)
def test_the_goodness_of_fit_is_a_chi2(model):
    exact = Exact(1.4 * model.matrix())
    fits = [
        checks.goodness_of_fit(
            estimate(tally(4000, seed, scattered, model=model, subdivisions=1), exact)
        )
        for seed in range(100)
    ]
    chi2, ndf = np.sum([(fit.chi2, fit.ndf) for fit in fits], axis=0)
    assert abs(chi2 - ndf) < 4 * np.sqrt(2 * ndf)
    assert stats.kstest([fit.p_value for fit in fits], "uniform").pvalue > 1e-4
    wrong = Exact(1.3 * model.matrix())
    assert (
        checks.goodness_of_fit(estimate(tally(20_000, 0, scattered, model=model), wrong)).p_value
        < 1e-6
    )


def test_the_goodness_of_fit_with_weights_that_depend_on_the_outcome():
    """Missed events weigh 4, so a column's typical weight is right for none of its cells."""
    kept = gaussian(PART.scale, share=lambda x: 0.9)
    model = Toy(TOY.edges, TOY.spectrum, (kept,))
    exact, fits = Exact(model.matrix() / (0.9 + 4 * 0.1)), []
    for seed in range(30):
        pairs = model.pairs(50_000, np.random.default_rng(seed))
        weighted = Pairs(pairs.truth, pairs.measured, np.where(np.isnan(pairs.measured), 4.0, 1.0))
        fits.append(
            checks.goodness_of_fit(estimate(Tally(EDGES, subdivisions=1).fill(weighted), exact))
        )
    chi2, ndf = np.sum([(fit.chi2, fit.ndf) for fit in fits], axis=0)
    assert abs(chi2 - ndf) < 4 * np.sqrt(2 * ndf)


def test_the_comparison_prefers_the_matrix_with_the_factor():
    candidates = {"without": Exact(TOY.matrix()), "with": Exact(1.4 * TOY.matrix())}
    comparison = checks.compare_estimators(tally(20_000, 0, scattered), candidates)
    assert comparison.best == "with"
    assert comparison.excess["without"] == pytest.approx(
        np.mean((0.4 * TOY.matrix()) ** 2), rel=0.15
    )


@pytest.mark.parametrize("weights", ["signed", "steep"])
@pytest.mark.parametrize("seed", range(3))
def test_a_factor_that_is_a_function_of_the_truth_is_found_with_any_weights(weights, seed):
    """It has no noise of its own, so a sparse tail whose weights cancel or are tiny must not lead
    the fit astray.
    """
    rng = np.random.default_rng(seed)
    pairs = Toy(TOY.edges, TOY.spectrum, (gaussian(PART.scale),)).pairs(500, rng)
    weight = (
        np.where(rng.random(500) < 0.2, -1.0, 1.0)
        if weights == "signed"
        else (pairs.truth / 100) ** -4
    )
    factor = lambda x: 1 + 0.1 * np.tanh((x - 150) / 50)  # noqa: E731
    varied = Pairs(
        pairs.truth, pairs.measured, weight, measured_weight=weight * factor(pairs.truth)
    )
    sample = FineSample(Tally(EDGES).fill(varied).cells)
    found = fit_efficiency(sample).values[sample.inside]
    assert np.abs(found - factor(sample.x[sample.inside])).max() < 0.05


def test_the_goodness_of_fit_of_one_efficiency_is_its_squared_pull():
    rng = np.random.default_rng(0)
    missed = rng.random(200_000) < 0.1
    weight = np.where(missed, 6.0, 1.0)
    pairs = Pairs(
        np.ones(len(missed)),
        np.where(missed, np.nan, 1),
        weight,
        measured_weight=rng.uniform(1, 2, len(missed)),
    )
    given = Tally([0, 2], subdivisions=1).fill(pairs)
    three_sigma_off = given.counts.matrix + 3 * np.sqrt(given.counts.matrix_variances)
    assert checks.goodness_of_fit(estimate(given, Exact(three_sigma_off))).chi2 == pytest.approx(
        9, rel=0.02
    )


@pytest.mark.parametrize("together", [True, False])
def test_the_goodness_of_fit_with_two_jets_an_event(together):
    """They lie in one truth bin, and a trigger loses both or each by itself."""
    sharp = Toy(TOY.edges, TOY.spectrum, (gaussian(lambda x: 0.02 * x),))
    exact, fits = Exact(0.7 * sharp.matrix()), []
    for rng in map(np.random.default_rng, range(60)):
        x = sharp.pairs(8000, rng).truth
        x = x[np.argsort(np.digitize(x, EDGES), kind="stable")].reshape(-1, 2).T
        y = np.where(
            rng.random((1 if together else 2, 4000)) < 0.7, rng.normal(x, 0.02 * x), np.nan
        )
        jets = Pairs(x.ravel(), y.ravel(), event=np.tile(np.arange(4000), 2))
        fits.append(
            checks.goodness_of_fit(estimate(Tally(EDGES, subdivisions=1).fill(jets), exact))
        )
    chi2, ndf = np.sum([(fit.chi2, fit.ndf) for fit in fits], axis=0)
    assert abs(chi2 - ndf) < 4 * np.sqrt(2 * ndf)
