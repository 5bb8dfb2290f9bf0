import json

import numpy as np
import pytest
import toy
from support import DATA, FIXTURES

import unsmear
from unsmear.studies.jet_model import JETS
from unsmear.studies.toys import HARD_KERNELS


def matrix(tally, estimator="spline"):
    return unsmear.estimate(tally, estimator).matrix.values()


def test_it_is_the_default():
    assert unsmear.estimate(toy.tally()).estimator == unsmear.Spline()


def test_accuracy_on_jets():
    errors = [
        np.abs(matrix(JETS.tally(100_000, np.random.default_rng(seed))) - JETS.matrix()).mean()
        for seed in range(10)
    ]
    assert np.mean(errors) < 3e-4


def test_accuracy_on_drell_yan():
    reference, pairs = (
        json.loads((FIXTURES / "dy_matrix.json").read_text()),
        unsmear.read(DATA / "dy_pairs.root"),
    )
    blocks = [
        unsmear.Tally(reference["edges"]).fill(pairs[k * 100_000 : (k + 1) * 100_000])
        for k in range(3)
    ]
    errors = [
        np.sqrt(np.mean((matrix(block) - reference["matrix"]) ** 2 - reference["variance"]))
        for block in blocks
    ]
    assert np.mean(errors) < 2.5e-3


@pytest.mark.filterwarnings("ignore:the spline does not describe")
@pytest.mark.parametrize("name", HARD_KERNELS)
def test_no_worse_than_counting_on_hard_kernels(name):
    kernel, rng = HARD_KERNELS[name], np.random.default_rng(0)
    true, best_filled, errors = kernel.matrix(), np.argsort(kernel.truth())[-10:], []
    for events in (1_000, 30_000, 1_000_000):
        tally = kernel.tally(events, rng)
        ours, counted = (
            np.abs(matrix(tally, estimator) - true) for estimator in ("spline", "histogram")
        )
        assert ours.mean() < counted.mean()
        assert ours[:, best_filled].mean() < counted[:, best_filled].mean()
        errors.append(ours.mean())
    assert errors == sorted(errors, reverse=True)


@pytest.mark.parametrize("transform", [lambda y: -2 * y, np.square, lambda y: y + 1e6])
def test_the_measured_value_may_be_any_monotone_function(transform):
    pairs, edges = toy.pairs(50_000), transform(toy.EDGES)
    tally = unsmear.Tally(toy.EDGES, np.sort(edges)).fill(
        unsmear.Pairs(pairs.truth, transform(pairs.measured))
    )
    assert np.abs(matrix(tally)[np.argsort(edges[1:])] - toy.TOY.matrix()).max() < 0.02


def test_a_single_true_value():
    rng = np.random.default_rng(1)
    tally = unsmear.Tally(toy.EDGES).fill(
        unsmear.Pairs(np.full(3000, 205.0), rng.normal(200, 20, 3000))
    )
    assert matrix(tally)[4:6, 5] == pytest.approx([0.341, 0.341], abs=0.02)


def test_the_matrix_errors_match_its_scatter():
    responses = [toy.response("spline", 10_000, seed) for seed in range(40)]
    large = toy.TOY.matrix() > 0.05
    scatter = np.mean([(r.matrix.values() - toy.TOY.matrix()) ** 2 for r in responses], axis=0)
    claimed = np.mean([r.matrix.variances() for r in responses], axis=0)
    assert np.sqrt(scatter[large].sum() / claimed[large].sum()) == pytest.approx(1, abs=0.25)


def rise_away_from_the_diagonal(column, peak):
    """The most by which a column rises again on its way outwards, among cells that are not
    negligible.
    """
    sides = column[peak::-1][2:], column[peak:][2:]
    return max(np.max(side / np.maximum(np.minimum.accumulate(side), 1e-6)) for side in sides)


def test_a_lone_outlier_makes_no_second_ridge():
    """One jet of the demo, of 218 GeV, is measured at 31 GeV."""
    found = matrix(unsmear.process(DATA / "dy_mc.root", np.linspace(20, 400, 41)))
    assert (
        max(rise_away_from_the_diagonal(found[:, column], column) for column in (10, 20, 30)) <= 1
    )
    assert found[1, 20] > 1e-5


def test_the_end_of_a_tail_is_not_put_in_the_first_bin():
    """In these events the fitted shape reaches further down than the trend from which the fit
    starts.
    """
    pairs = unsmear.read(DATA / "dy_pairs.root")[13 * 8750 : 14 * 8750]
    found = matrix(unsmear.Tally(np.linspace(20, 400, 41)).fill(pairs))
    assert max(rise_away_from_the_diagonal(found[:, column], column) for column in (10, 20, 30)) < 2


def test_a_second_ridge_that_has_events_is_kept():
    rng = np.random.default_rng(0)
    x = rng.uniform(100, 300, 20_000)
    y = rng.normal(np.where(np.arange(len(x)) < 100, 0.5, 1) * x, 0.03 * x)
    kernel = unsmear.estimate(unsmear.Tally(toy.EDGES).fill(unsmear.Pairs(x, y))).kernel
    assert kernel.integrals(np.array([200.0]), np.array([80.0, 120])).item() == pytest.approx(
        0.005, abs=3 * 0.0005
    )
