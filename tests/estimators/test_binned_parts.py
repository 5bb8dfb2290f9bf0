"""The parts of the fit to wide cells and slices, each against a plain calculation."""

import numpy as np
import pytest
from scipy import integrate, stats

from unsmear import Pairs, Tally
from unsmear.estimators.spline.binned.fit import FittedSlices, SliceInputs
from unsmear.estimators.spline.binned.integrate import Outputs, SliceResponse
from unsmear.estimators.spline.binned.slices import Change, fit_slices, slice_patterns
from unsmear.numerics.glm import linear_likelihood, normal
from unsmear.numerics.penalised import Block
from unsmear.studies.jet_model import JETS, jet_resolution, jet_spectrum
from unsmear.studies.sliced import DoubleDifferential, as_histograms

WIDE = np.geomspace(400, 1000, 11)


def means_of_slices(means, errors):
    likelihoods = [
        linear_likelihood(
            np.ones((1, 1)), normal(np.array([mean]), np.ones(1), np.array([error**2]))
        )
        for mean, error in zip(means, errors, strict=True)
    ]
    patterns = slice_patterns(np.arange(len(means), dtype=float), np.ones(len(means)))
    fit = fit_slices(
        likelihoods, {"mean": Block(1, 100.0)}, {"mean": Change.of_first()}, patterns, {}
    )
    return np.ravel([fit.coefficients(index) for index in range(len(means))])


def test_a_sparse_slice_follows_its_neighbours():
    found = means_of_slices([1.0, 2.0, 3.0, 9.0, 5.0], [0.01, 0.01, 0.01, 5.0, 0.01])
    assert found == pytest.approx([1, 2, 3, 4, 5], abs=0.01)


def test_a_full_slice_may_differ_from_its_neighbours():
    assert means_of_slices([1.0, 2.0, 3.0, 9.0, 5.0], [0.01] * 5) == pytest.approx(
        [1, 2, 3, 9, 5], abs=0.01
    )


@pytest.fixture(scope="module")
def wide():
    pairs = JETS.pairs(200_000, np.random.default_rng(0))
    kept = np.random.default_rng(1).random(len(pairs)) < 0.8
    pairs = Pairs(pairs.truth, np.where(kept, pairs.measured, np.nan))
    return SliceInputs.of(Tally.from_histograms(*as_histograms(pairs, WIDE)).cells, 1.0)


def test_the_spectrum_is_found_within_wide_cells(wide):
    points, smooth = wide.spectra[0].points, wide.spectra[0].smooth
    found = points.by_cell(smooth * points.x) / points.by_cell(smooth)
    for mean, low, high, events in zip(found, WIDE, WIDE[1:], points.by_cell(smooth), strict=False):
        moments = [
            integrate.quad(lambda x, k=k: x**k * jet_spectrum(x), low, high)[0] for k in (0, 1)
        ]
        # No worse than four times the error of the mean of the cell's own events, had they been
        # kept.
        assert abs(mean - moments[1] / moments[0]) < 4 * (high - low) / np.sqrt(12 * events)


def test_the_pilot_finds_a_resolution_that_is_narrower_than_the_cells(wide):
    x = np.array([450.0, 600.0])
    location, scale = wide.pilot.trends[0](x)
    # Student's shape is not the true one, so this is as near as a start needs to be, and not to the
    # statistics.
    assert scale == pytest.approx(jet_resolution(x), rel=0.15)
    assert np.all(np.abs(location - x) < 0.2 * scale)


def test_the_likelihood_has_the_gradient_of_its_value_and_fishers_information(wide):
    fitted = FittedSlices.of(wide)
    likelihood, best = fitted.outcomes.likelihoods[0], fitted.outcomes.coefficients(0)
    assert not likelihood.alone.all()
    start, rng = best + 1e-3, np.random.default_rng(0)
    score = likelihood(start)
    # The whole gradient, as its part along one random step may be next to nothing.
    rises = [
        likelihood(start + step).value - likelihood(start - step).value
        for step in 1e-6 * np.eye(len(start))
    ]
    assert np.linalg.norm(np.array(rises) / 2e-6 - score.gradient) < 1e-4 * np.linalg.norm(
        score.gradient
    )
    for _ in range(5):
        step = rng.normal(0, 1e-6, len(best))
        up, down = likelihood(start + step), likelihood(start - step)
        fisher = np.sum((up.variances - down.variances) ** 2 / 4 / (score.variances + 1e-12))
        assert step @ score.information @ step == pytest.approx(fisher, rel=1e-2)


def test_the_modes_are_the_changes_of_the_response_with_each_fits_errors():
    rng = np.random.default_rng(0)
    pairs = DoubleDifferential().pairs(10_000, rng)
    pairs = Pairs(pairs.truth, pairs.measured, measured_weight=rng.uniform(0.8, 1.4, len(pairs)))
    cells = Tally((WIDE, [0, 0.2, 0.4, 2.5])).fill(pairs).cells
    fitted = FittedSlices.of(SliceInputs.of(cells, 1.0))
    nodes = fitted.inputs.layouts[1].nodes(fitted.inputs.spectra[1].smooth)
    outputs, weights = Outputs.of_bins(cells.measured_grid.binning), nodes.spectrum

    def folded():
        return SliceResponse(fitted, 1, nodes, outputs).matrix @ weights

    changes = []
    for part in fitted.parts.values():
        for mode in part.found.errors.T:
            nominal, before = part.found.coefficients.copy(), folded()
            part.found.coefficients[:] += 1e-4 * mode
            changes.append((folded() - before) / 1e-4)
            part.found.coefficients[:] = nominal
    modes = SliceResponse(fitted, 1, nodes, outputs).modes(weights, np.zeros(len(weights), int), 1)[
        :, :, 0
    ]
    assert len(fitted.parts) == 4
    np.testing.assert_allclose(modes, changes, atol=2e-3 * np.abs(modes).max())


def test_the_toy_in_two_dimensions_knows_its_own_matrix():
    toy, bins = DoubleDifferential(), ([[400, 450, 600], [400, 500, 700, 1000]], [0, 0.5, 2.5])
    counts = Tally(bins).fill(toy.pairs(300_000, np.random.default_rng(0))).counts
    expected = toy.matrix(bins) * counts.truth.values
    outcomes = np.vstack([expected, counts.truth.values - expected.sum(0)])
    used = outcomes > 10
    chi2 = (
        (np.vstack([counts.migration.values, counts.lost.values]) - outcomes)[used] ** 2
        / outcomes[used]
    ).sum()
    assert stats.chi2.sf(chi2, used.sum() - 5) > 1e-4
    assert (
        stats.chisquare(counts.truth.values, toy.truth(bins) * counts.truth.values.sum()).pvalue
        > 1e-4
    )
