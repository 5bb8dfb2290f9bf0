"""The parts of the smooth fits, each against a closed form, a plain sum or a finite difference."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
import toy
from scipy import stats
from support import DATA

import unsmear
from unsmear.estimators.efficiency import fit_counts, fit_fraction
from unsmear.estimators.plug_in import PlugIn, own_share
from unsmear.estimators.sample import Cells, FineSample
from unsmear.estimators.spline.cells import Boxes, Rows
from unsmear.estimators.spline.fine_fit import moved_thresholds, shared_counts
from unsmear.estimators.spline.model import Predictor
from unsmear.estimators.spline.shape import ResidualDensity
from unsmear.histograms.sumw import WeightSums, event_weight, non_negative
from unsmear.numerics import penalised
from unsmear.numerics.bspline import penalised_basis
from unsmear.numerics.penalised import Block
from unsmear.numerics.refit import Excess, refit
from unsmear.response.detector import Simulation


@cache
def demo():
    """Its fit uses every part of the model."""
    return unsmear.estimate(unsmear.process(DATA / "dy_mc.root", np.linspace(20, 200, 10)))


def test_the_smeared_distribution_of_a_gaussian():
    shape, z = ResidualDensity(-5, 5), np.linspace(-4, 4, 17)[None]
    found = shape.smeared(shape.masses(shape.gaussian[None]), z, np.array([0.7])).below
    exact = stats.norm.cdf(z + np.linspace(-0.7, 0.7, 2001)[1::2, None]).mean(0)
    np.testing.assert_allclose(found[0], exact, atol=3e-4)


def test_the_jacobian_and_its_products_against_finite_differences():
    kernel, rng = demo().kernel, np.random.default_rng(0)
    boxes = Boxes(np.array([24.0, 40, 130]), np.array([1.0, 2, 3]))
    predict = Predictor(kernel.model, boxes, kernel.model.partition(boxes), 1e-9)
    at = kernel.fit.coefficients
    used = predict(at).probabilities > 1e-5

    def logarithm(coefficients):
        return np.log(predict(coefficients).probabilities[used])

    exact = np.array(
        [(logarithm(at + step) - logarithm(at - step)) / 2e-6 for step in 1e-6 * np.eye(len(at))]
    ).T
    jacobian, weights = predict(at).jacobian(), rng.random(used.shape) * used
    np.testing.assert_allclose(jacobian.times(np.eye(len(at)))[used], exact, rtol=1e-3, atol=1e-3)
    np.testing.assert_allclose(
        jacobian.transposed_times(weights), weights[used] @ exact, rtol=1e-3, atol=1e-2
    )
    np.testing.assert_allclose(
        jacobian.gram(weights), exact.T * weights[used] @ exact, rtol=1e-3, atol=0.1
    )


@pytest.mark.parametrize("estimator", toy.SMOOTH)
def test_probabilities_are_the_integrals_of_the_density(estimator):
    kernel, edges = toy.response(estimator).kernel, np.array([60.0, 141, 150, 163, 400])
    y = np.linspace(60, 400, 3401)
    densities = np.mean(
        [kernel((y[1:] + y[:-1]) / 2, x) for x in np.linspace(147, 153, 13)[1::2]], axis=0
    )
    exact = np.diff(np.interp(edges, y, np.r_[0, 0.1 * densities.cumsum()]))
    np.testing.assert_allclose(
        kernel.probabilities(np.array([150.0]), np.array([3.0]), edges)[0][0], exact, atol=2e-3
    )


def test_the_modes_are_the_changes_for_one_sigma_of_each_error():
    kernel, weights = demo().kernel, np.array([3.0, 2, 1])
    arguments = np.array([30.0, 60, 120]), np.array([1.0, 2, 3]), np.array([15.0, 30, 50, 90, 250])
    modes = kernel.probabilities(*arguments)[1](weights)

    def folded(change):
        moved = replace(
            kernel, fit=replace(kernel.fit, coefficients=kernel.fit.coefficients + change)
        )
        return weights @ moved.probabilities(*arguments)[0]

    exact = [
        (folded(0.01 * error) - folded(-0.01 * error)) / 0.02 for error in kernel.fit.errors.T[::5]
    ]
    np.testing.assert_allclose(modes[::5], exact, atol=0.01 * np.abs(modes).max())


def quadratic(design, y):
    def model(coefficients):
        residual = y - design @ coefficients
        return -residual @ residual / 2, lambda: (residual @ design, design.T @ design)

    return model


def test_a_linear_model_against_its_exact_posterior_and_evidence():
    rng = np.random.default_rng(0)
    design = rng.normal(size=(60, 12))
    y = design @ np.r_[3, -2, rng.normal(0, 0.5, 10)] + rng.normal(size=60)
    found = penalised.fit(
        quadratic(design, y), {"line": Block(2, 10.0), "bend": Block(10)}, np.zeros(12)
    )

    def evidence(size):
        covariance = np.eye(60) + design * np.r_[100, 100, [size**2] * 10] @ design.T
        return stats.multivariate_normal(cov=covariance).logpdf(y) + 30 * np.log(2 * np.pi)

    assert found.sizes[-1] == max(penalised.SIZES[30:60], key=evidence)
    assert found.evidence == pytest.approx(evidence(found.sizes[-1]), abs=1e-6)
    posterior = np.linalg.inv(design.T @ design + np.diag(found.sizes**-2))
    np.testing.assert_allclose(found.coefficients, posterior @ design.T @ y)
    np.testing.assert_allclose(found.spread @ found.spread.T, posterior, atol=1e-12)
    assert sum(found.dof.values()) == pytest.approx(np.trace(posterior @ design.T @ design))

    other = y + rng.normal(size=60)
    shifted = refit(
        found, lambda at: Excess((other - y - design @ (at - found.coefficients)) @ design, 1.0)
    )
    np.testing.assert_allclose(shifted.coefficients, posterior @ design.T @ other)


@pytest.mark.parametrize("order", [2, 3])
def test_the_squared_coefficients_are_the_roughness(order):
    """For third derivatives exactly. For second ones the integral is a sum over the knots, right if
    they are dense.
    """
    u = np.linspace(-1, 1, 4001)
    basis = penalised_basis(np.linspace(-1, 1, 40), order, u, np.ones(len(u)), keep=3)(u)
    derivatives = np.diff(basis, order, axis=0)
    roughness = derivatives.T @ derivatives
    np.testing.assert_allclose(roughness / roughness[0, 0], np.eye(3), atol=0.02)
    np.testing.assert_allclose(np.vander(u, order).T @ basis, 0, atol=1e-8)


def test_the_curves_errors_match_their_scatter():
    u, pulls = np.linspace(-1, 1, 40), []
    mean, chance = 50 * np.exp(-2 * u), 1 / (1 + np.exp(-1 - u))
    for rng in map(np.random.default_rng, range(150)):
        counts = rng.poisson(mean)
        passed = rng.binomial(counts, chance)
        curves = (
            fit_counts(u, 1.0 * counts, np.zeros(40)),
            fit_fraction(u, 1.0 * passed, 1.0 * (counts - passed)),
        )
        found = zip(curves, (mean, chance), strict=True)
        pulls.append(
            [
                (curve.values - true)[15] / np.linalg.norm(curve.variations[15])
                for curve, true in found
            ]
        )
    np.testing.assert_allclose(
        np.sqrt(np.mean(np.square(pulls), 0)), 1, atol=3.5 / np.sqrt(2 * 150)
    )


def test_a_step_is_found_where_it_is():
    u = np.linspace(-1, 1, 200)
    counts = np.random.default_rng(0).poisson(np.where(np.arange(200) > 120, 300.0, 500.0))
    assert fit_counts(u, 1.0 * counts, np.zeros(200)).fits["counts"].steps.tolist() == [120]


def test_a_cells_own_count_is_trusted_as_far_as_the_means_scatter():
    rng, expected = np.random.default_rng(0), np.full(20_000, 100.0)
    assert not own_share(rng.poisson(expected), expected).any()
    # A scatter of 10% equals Poisson's at 100 events.
    assert own_share(rng.poisson(rng.normal(expected, 10)), expected)[0] == pytest.approx(
        0.5, abs=0.02
    )


def test_the_plug_in_noise_against_finite_differences():
    sample = FineSample(toy.tally(3000).cells)
    plug_in, x = PlugIn.of(sample, "smooth"), sample.x[sample.inside, None]
    probabilities = np.diff(stats.norm.cdf(toy.EDGES, x, 0.06 * x))

    def changes(name):
        curve = getattr(plug_in, name)
        for change in curve.variations.T:
            moved = replace(plug_in, **{name: replace(curve, values=curve.values + 1e-4 * change)})
            yield (moved.matrix(probabilities) - plug_in.matrix(probabilities)) / 1e-4

    np.testing.assert_allclose(
        plug_in.noise(probabilities).modes, [*changes("efficiency"), *changes("fitted")], atol=1e-6
    )


def test_the_events_own_spectrum_adds_its_scatter():
    """A cell's count n moves its column by (P − K) √n / Σn."""
    x = np.repeat([0.25, 0.75], [300, 100])
    sample = FineSample(unsmear.Tally([0, 1], subdivisions=2).fill(unsmear.Pairs(x, x)).cells)
    noise = PlugIn.of(sample, "sample").noise(np.array([[1.0], [0.0]]))
    assert np.sum(noise.column_modes**2) == pytest.approx(0.75 * 0.25 / 400)


def test_weights_become_counts():
    values, variances = np.full(50, 30.0), np.repeat([60.0, 150.0], 25)
    np.testing.assert_allclose(event_weight(WeightSums(values, variances))[[0, 5]], 2)
    np.testing.assert_allclose(event_weight(WeightSums(values, variances))[-1], 5)
    np.testing.assert_allclose(non_negative(np.array([2.0, -1, 2, 1])), [1.5, 0, 1.5, 1])


def test_twice_the_dispersion_is_half_the_events():
    tally = toy.tally(5000)
    doubled = unsmear.Spline().fit(Simulation.of(tally + tally, dispersion=2.0))
    plain = unsmear.Spline().fit(Simulation.of(tally))
    errors = [np.sqrt((fit.noise.modes**2).sum()) for fit in (doubled, plain)]
    assert errors[0] == pytest.approx(errors[1], rel=0.05)


def test_shared_counts_keep_the_total_and_the_mean():
    rng, y = np.random.default_rng(0), np.linspace(0.05, 9.95, 100)
    events = Cells(np.repeat([0, 1], 30), rng.integers(20, 70, 60), rng.normal(1, 1, 60))
    edges = np.array([[0, 1, 3, 4.5, 6, 10], [0, 2, 5, 10, 10, 10]])
    counts, centres = shared_counts(events, y, edges), (edges[:, 1:] + edges[:, :-1]) / 2
    np.testing.assert_allclose(counts.sum(1), np.bincount(events.row, events.weight))
    np.testing.assert_allclose(
        (counts * centres).sum(1), np.bincount(events.row, events.weight * y[events.column])
    )
    assert not counts[1, 3:].any()


@pytest.mark.parametrize(("low", "high"), [(20.3, 80.0), (19.6, 80.5), (22.5, 77.2)])
def test_thresholds_are_located_within_a_cell(low, high):
    edges = np.arange(101.0)
    acceptance = replace(demo().kernel.model.acceptance, y_edges=edges, limits=(20, 80))
    stretch = moved_thresholds(
        acceptance, *(np.diff(edges.clip(*ends)) for ends in ((20, 80), (low, high)))
    )
    np.testing.assert_allclose(stretch(np.array([low, high])), [20, 80])


def test_a_row_of_a_flat_spectrum_is_its_own_box():
    """But for the location's slight bend within it."""
    sample, trend = FineSample(demo().tally.cells), demo().kernel.model.trend
    rows = Rows.of(sample, trend, trend(sample.x)[1])
    row = rows.of_cell[400]
    first, last = np.flatnonzero(rows.of_cell == row)[[0, -1]]
    ends, boxes = sample.x_edges[[first, last + 1]], rows.boxes(sample, sample.x_widths)
    assert (boxes.x[row], boxes.blur[row]) == pytest.approx(
        (ends.mean(), np.ptp(trend(ends)[0]) / 2), rel=1e-3
    )


def test_a_large_shift_is_followed_to_its_own_optimum():
    u = np.linspace(-1, 1, 40)
    nominal = fit_counts(u, 1000 * np.exp(-u), np.zeros(40))
    varied = fit_counts(u, 1000 * np.exp(-2 * u), np.zeros(40), nominal=nominal)
    assert varied.fits["counts"].design is nominal.fits["counts"].design
    np.testing.assert_allclose(varied.values, 1000 * np.exp(-2 * u), rtol=3e-3)
