"""The smooth response is as good as counting at any size, and its errors are true."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from scipy import stats

import unsmear
from unsmear import Pairs, Tally
from unsmear.studies.sliced import as_histograms
from unsmear.studies.toys import CHARGED_JETS, SHAPES, SIMULATION, ToyCells

BINS = np.array([30, 40, 50, 65, 85, 110, 150, 220, 400.0])
MEASURED = np.sort(np.r_[BINS, (BINS[1:] + BINS[:-1]) / 2])
LARGEST_PULL = stats.norm.isf(1e-4 / len(BINS))


@cache
def z_jet():
    return ToyCells(SIMULATION, BINS, MEASURED)


def pulls_and_errors(response, truth, data, method):
    spectrum = unsmear.unfold(data, response, method).spectrum
    errors = np.sqrt(spectrum.variances())
    return (spectrum.values() - truth) / errors, errors / truth


def test_the_drawn_cells_are_those_of_events():
    rng = np.random.default_rng(0)
    drawn = z_jet().simulation(1e9, rng).counts
    events = Tally(BINS, MEASURED).fill(SIMULATION.pairs(200_000, rng)).counts
    expected = drawn.migration.values * 2e-4
    full = expected > 10
    chi2 = ((events.migration.values - expected)[full] ** 2 / expected[full]).sum()
    assert stats.chi2.sf(chi2, full.sum()) > 1e-4
    np.testing.assert_allclose(z_jet().matrix, SIMULATION.matrix(BINS, MEASURED), atol=1e-5)


def test_errors_fall_and_stay_true_up_to_a_billion_events():
    """The data outnumber the simulation, so its errors are all that there is. Warnings fail."""
    rng, before = np.random.default_rng(1), np.inf
    for events in (1e5, 3e7, 1e9):
        response = unsmear.estimate(z_jet().simulation(events, rng))
        softer = z_jet().data(100 * events, rng, SHAPES["softer"])
        pulls, errors = pulls_and_errors(response, *softer, "forward_fold")
        assert np.abs(pulls).max() < LARGEST_PULL
        assert (errors < before).all()
        before = errors

        same = z_jet().data(100 * events, rng)
        pulls, errors = pulls_and_errors(response, *same, "likelihood")
        counted = unsmear.estimate(response.tally, "histogram")
        assert np.abs(pulls).max() < LARGEST_PULL
        assert (errors < 1.05 * pulls_and_errors(counted, *same, "likelihood")[1]).all()
    assert errors[0] < 3e-4


@pytest.mark.filterwarnings("ignore:the spline does not describe")
def test_a_kernel_that_the_spline_cannot_hold_becomes_the_counts_also_on_fine_cells():
    rng, bins = np.random.default_rng(2), [10, 15, 20, 30, 40, 60, 100]
    cells = ToyCells(CHARGED_JETS, bins, bins, lambda x: x**-3.0)
    response = unsmear.estimate(tally := cells.simulation(1e8, rng))
    np.testing.assert_allclose(response.matrix.values(), tally.counts.matrix, atol=1e-12)
    data = cells.data(1e9, rng, SHAPES["softer"])
    pulls, errors = pulls_and_errors(response, *data, "forward_fold")
    assert np.abs(pulls).max() < LARGEST_PULL
    assert errors.max() < 3e-3


def test_events_and_their_fine_histogram_give_like_errors():
    """Each fit chooses its own penalties, which moves one sample's errors by some 15%.

    The toy has no threshold, as only the histogram's fit uses the kernel to predict its losses.
    """
    rng, ratios = np.random.default_rng(3), []
    fine = np.r_[np.arange(10, 100, 2.5), np.arange(100, 701, 10)]
    toy = replace(SIMULATION, acceptance=None)
    data = as_histograms(toy.pairs(300_000, rng), fine)[2]
    for _ in range(3):
        pairs = toy.pairs(30_000, rng)
        tallies = (
            Tally(BINS).fill(pairs),
            Tally.from_histograms(*as_histograms(pairs, fine), bins=BINS),
        )
        results = (unsmear.unfold(data, unsmear.estimate(each), "forward_fold") for each in tallies)
        ratios.append(np.sqrt(np.divide(*(each.spectrum.variances() for each in results))))
    np.testing.assert_allclose(np.mean(ratios, 0), 1, atol=3.5 * 0.15 / np.sqrt(3))


def test_coarse_cells_whose_two_axes_both_migrate_are_counted_without_a_fit(monkeypatch):
    rng, edges = np.random.default_rng(4), np.linspace(0, 4, 9)
    true = rng.uniform(0, 4, (2, 50_000))
    pairs = Pairs(tuple(true), tuple(rng.normal(true, 0.2)))
    tally = Tally.of_cells(Tally((edges, edges)).fill(pairs).cells.for_counting())
    monkeypatch.setattr("unsmear.numerics.penalised.fit", None)
    np.testing.assert_array_equal(unsmear.estimate(tally).matrix.values(), tally.counts.matrix)
