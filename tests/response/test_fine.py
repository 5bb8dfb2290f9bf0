"""The response on narrow cells, counted and smooth."""

from dataclasses import replace

import numpy as np
import pytest
import toy
from scipy import stats

import unsmear
from unsmear import Pairs, Response, Tally
from unsmear.response.fine import FineResponse
from unsmear.studies.sliced import DoubleDifferential, as_histograms

BINS = toy.EDGES[1:-1:2]
PIECES = np.linspace(BINS[0], BINS[-1], 13)


def assert_holds_the_counts(detector, edges):
    """Summed with the cells' own truth, a counted folding gives the counts in the bins back."""
    folding, counts = detector.fine.folding(edges), detector.counts
    joint = folding.matrix * folding.counted.table.truth.values
    inside = joint @ folding.cells.into_bins(counts.truth_bins.size).T
    np.testing.assert_allclose(inside, counts.migration.values, atol=1e-9)
    np.testing.assert_allclose(joint.sum(1) + folding.fakes, counts.measured.values)
    assert len(folding.spectrum) > 3 * counts.truth_bins.size
    assert (folding.cells.bins < 0).any()
    assert detector.smooth is None


def test_counted_events_have_fine_cells_that_reach_beyond_the_bins():
    assert_holds_the_counts(toy.response(bins=BINS).detector, BINS)


def test_counted_slices_have_fine_cells():
    bins = np.linspace(450, 900, 4), [0, 0.8, 1.6]
    tally = Tally(bins).fill(DoubleDifferential().pairs(20_000, np.random.default_rng(0)))
    assert_holds_the_counts(unsmear.estimate(tally, "histogram").detector, bins[0])


def test_histograms_that_are_merged_keep_their_own_cells_also_in_a_file(tmp_path):
    histograms = as_histograms(toy.pairs(), np.linspace(100, 300, 41))
    unsmear.save(tmp_path / "response.root", Response.from_histograms(*histograms, bins=BINS))
    assert_holds_the_counts(unsmear.load(tmp_path / "response.root").detector, BINS)
    assert Response.from_histograms(*histograms).detector.fine is None


def test_the_counted_noise_is_the_scatter_of_simulations():
    nominal = toy.response(events=5000, bins=BINS)
    folding, trials = nominal.detector.fine.folding(PIECES), 40
    truth = folding.spectrum * folding.cells.low / 200
    others = (nominal.varied(toy.tally(5000, 1 + seed, BINS)) for seed in range(trials))
    folded = np.array([each.detector.fine.folding(PIECES).matrix @ truth for each in others])
    modes, deviations = folding.noise(truth), folded - folded.mean(0)
    chi2 = np.sum(deviations @ np.linalg.inv(modes.T @ modes) * deviations)
    # The one sample knows its variances to 5%, which widens the χ²'s own scatter by a half.
    dof = 12 * (trials - 1)
    assert chi2 / dof == pytest.approx(1, abs=5 * np.sqrt(2 / dof))


def test_a_smooth_folding_holds_between_any_edges_and_its_noise_has_full_rank():
    response = toy.response("spline", 50_000, bins=BINS, fakes=0)
    edges = np.union1d(BINS, np.random.default_rng(0).uniform(BINS[0], BINS[-1], 40))
    folding = response.detector.smooth.folding(edges)
    expected = toy.TOY.matrix(toy.EDGES, edges) @ toy.TOY.truth()
    expected *= folding.spectrum.sum() / toy.TOY.truth().sum()
    np.testing.assert_allclose(folding.matrix @ folding.spectrum, expected, rtol=0.04)
    assert np.linalg.matrix_rank(folding.noise(folding.spectrum)) == len(edges) - 1


@pytest.mark.parametrize("fake", [False, True])
def test_a_narrow_flaw_within_a_bin_is_taken_from_the_counts(fake):
    """The model has neither a gap at a fixed measured value, nor a narrow peak of fakes."""
    pairs, rng = toy.pairs(200_000), np.random.default_rng(0)
    if fake:
        pairs = pairs + Pairs(None, rng.normal(172, 0.3, 3000))
    else:
        lost = (np.abs(pairs.measured - 172) < 2) & ~np.isnan(pairs.truth)
        pairs = Pairs(pairs.truth, np.where(lost, np.nan, pairs.measured))
    edges = np.linspace(BINS[0], BINS[-1], 81)
    with unsmear.exceptions.quietly():
        folding = unsmear.estimate(Tally(BINS).fill(pairs)).detector.smooth.folding(edges)
    counted = np.histogram(pairs.measured, edges)[0]
    pulls = (folding.matrix @ folding.spectrum + folding.fakes - counted) / np.sqrt(counted)
    assert np.abs(pulls).max() < stats.norm.isf(1e-4 / len(pulls))


def test_a_tail_that_no_event_confirms_does_not_swamp_a_steep_spectrum():
    """The weights fall by 1e12, and the fit is given a tail of a millionth in every piece."""
    rng, bins = np.random.default_rng(0), np.geomspace(10, 400, 7)
    x = np.geomspace(5, 500, 20_000)
    tally = Tally(bins).fill(Pairs(x, rng.normal(x, 0.05 * x), x**-6.0))
    fitted = unsmear.estimate(tally).estimate.smooth
    folding = FineResponse(tally.cells, replace(fitted, matrix=fitted.matrix + 1e-6)).folding(bins)
    counted = tally.counts.measured
    off = folding.matrix @ folding.spectrum + folding.fakes - counted.values
    assert (np.abs(off) < 4 * np.sqrt(counted.variances)).all()
