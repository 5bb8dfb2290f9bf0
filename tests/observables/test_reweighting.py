"""A response depends on variables that are not unfolded, so the simulation must follow the data."""

import pickle
from functools import cache, partial

import awkward as ak
import numpy as np
import observables_toy as toy
import pytest

import unsmear
from unsmear import InputError, Pairs
from unsmear.observables.hidden import check_other_observables
from unsmear.tally.reweighting import Reweighting, WeightCurve
from unsmear.tally.tallies import empty_tallies

SIZE = 150_000


@cache
def simulation():
    return partial(toy.fill, toy.pairs(1, SIZE, variations={"scale": 1.002}))


@cache
def data(softer=1.0):
    return toy.tallies(2, SIZE, softer=softer)


@cache
def reweighted(*names):
    return unsmear.reweight_to_data(simulation(), data(), names)


def unfolded(tallies, softer=1.0):
    return unsmear.unfold(data(softer), unsmear.estimate(tallies, "histogram"), "least_squares")


def bias(result):
    return result.spectrum.values().sum() / result.truth.values().sum() - 1


def test_reweighting_removes_the_bias_and_is_a_source():
    before, after = unfolded(simulation()())["y"], unfolded(reweighted("pt"))["y"]
    assert bias(before) < bias(after) - 0.02
    assert abs(bias(after)) < 0.012  # the efficiencies' statistical error is 0.35%
    change = before.spectrum.values() - after.spectrum.values()
    np.testing.assert_allclose(after.shifts["reweighting"].up.values(), change)


@pytest.mark.parametrize("names", [("pt",), ("pt", "ht"), ("n_jets", "y", "pt")])
def test_the_simulation_then_describes_the_data(names):
    for name in names:
        found, wanted = reweighted(*names)[name].measured, data()[name].measured
        scale = wanted.sum().value / found.sum().value
        errors = np.sqrt(wanted.variances() + scale**2 * found.variances())
        assert (
            np.abs(scale * found.values() - wanted.values()) < 3 * errors + 0.01 * wanted.values()
        ).all()


def test_the_check_fails_without_it_and_names_the_key():
    plain = unfolded(simulation()())
    check = check_other_observables(plain.select(["y", "pt"]))["y"]
    assert check.passed is False
    assert "reweight_to_data(observables=['pt'])" in check.advice
    assert check_other_observables(plain.select(["y", "pt"]))["pt"].passed
    for right in (unfolded(reweighted("pt")), unfolded(simulation()(), softer=0.0)):
        assert all(each.passed for each in check_other_observables(right).values())
    assert check_other_observables(plain.select(["y"]))["y"].passed is None


def test_the_check_leaves_an_observables_own_shape_to_the_method():
    def tallies(seed, softer):
        pairs = toy.pairs(seed, SIZE, softer=softer, names=["pt"])["pt"]
        bins = {"a": toy.BINS["pt"], "b": [30, 38, 55, 90, 150, 600]}
        return empty_tallies(bins, None, None).fill({"a": pairs, "b": pairs})

    results = unsmear.unfold(
        tallies(1, 0.5), unsmear.estimate(tallies(2, 0), "histogram"), "least_squares"
    )
    assert all(each.passed for each in check_other_observables(results).values())


def test_backgrounds_are_not_followed():
    top = toy.tallies(3, SIZE / 5, softer=-1.0)
    found = unsmear.reweight_to_data(simulation(), data() + top, "pt", backgrounds={"top": top})
    np.testing.assert_allclose(
        found["pt"].truth.values(), reweighted("pt")["pt"].truth.values(), rtol=0.01
    )


def test_each_event_has_one_weight_in_all_observables_and_variations():
    inverse = WeightCurve((1.0, 100.0), (), (0.0, -np.log(100)))
    half = WeightCurve((1.0, 100.0), (), (np.log(0.5),) * 2)
    reweighting = Reweighting({"pt": inverse}, {"pt": half})
    nan, variations = np.nan, {"model": [3.0, 3, 3, 3]}
    jets = ak.Array([[2.0, 8.0], [10.0], [nan], []]), ak.Array([[nan, 7.0], [9.0], [5.0], []])
    pairs = {
        "pt": Pairs(*jets),
        "n": Pairs([0, 1, 2, 3], [0, 1, 2, 3], measured_weight=[0.9] * 4, variations=variations),
    }
    bins = {"pt": [1, 100], "n": [0, 1, 2, 3, 4]}
    empty = pickle.loads(pickle.dumps(empty_tallies(bins, None, None, reweighting)))
    n, weights = empty.fill(pairs)["n"], np.array([1 / 4, 1 / 10, 0.5, 1])
    np.testing.assert_allclose([n.truth.values(), n.measured.values()], [weights, 0.9 * weights])
    np.testing.assert_allclose(n.variations["model"].up.truth.values(), 3 * weights)
    np.testing.assert_allclose(n.variations["reweighting"].up.truth.values(), 1)
    assert n.provenance.sum_weights == 4


def test_a_weight_in_two_dimensions():
    def fill(seed, softer, reweighting=None):
        events = toy.pairs(seed, 100_000, softer=softer, names=["pt", "y"])
        both = [
            tuple(getattr(events[name], level) for name in events)
            for level in ("truth", "measured")
        ]
        bins = {"both": (toy.BINS["pt"], toy.BINS["y"])}
        return empty_tallies(bins, None, None, reweighting).fill({"both": Pairs(*both)})

    wanted = fill(1, 0.7)
    found = unsmear.reweight_to_data(partial(fill, 2, 0), wanted, "both")["both"].measured
    expected = wanted["both"].measured
    scale = expected.sum().value / found.sum().value
    pulls = (scale * found.values() - expected.values()) / np.sqrt(
        expected.variances() + scale**2 * found.variances()
    )
    assert np.abs(pulls).max() < 3.5


def test_the_weights_are_saved_with_the_tallies(tmp_path):
    unsmear.save(tmp_path / "mc.root", reweighted("pt"))
    assert unsmear.load(tmp_path / "mc.root").reweighting == reweighted("pt").reweighting


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (lambda: (data(), data(), "pt"), "takes a function"),
        (lambda: (simulation(), data(), "pT"), "did you mean 'pt'"),
        (lambda: (simulation(), data()["pt"], "pt"), "needs the data as Tallies"),
        (lambda: (lambda reweighting: data(), data(), "pt"), "pass its reweighting on"),
    ],
)
def test_refusals(arguments, cause):
    with pytest.raises(InputError, match=cause):
        unsmear.reweight_to_data(*arguments())
