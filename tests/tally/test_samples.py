"""Slices of a process, periods of data taking, and control regions."""

import numpy as np
import pytest

import unsmear
from unsmear import InputError, Pairs, Tallies, Tally

EDGES = [0, 1, 2, 3]


def filled(values, weight=None, **variations):
    pairs = {
        name: Pairs(own, own, weight, variations=variations)
        for name, own in {"x": values, "y": 3 - values}.items()
    }
    return Tallies({name: Tally(EDGES) for name in pairs}).fill(pairs)


def test_slices_under_a_variation_are_the_one_sample():
    values = np.random.default_rng(0).uniform(0, 3, 300)
    whole = filled(values, model=1.2 ** np.floor(values)).normalised(600, 2)
    slices, sizes = [], []
    for number in range(3):
        own = values[np.floor(values) == number]
        weight = np.full(len(own), 10.0**number)  # each slice has its own unit of weight
        slices.append(filled(own, weight, model=weight * 1.2**number))
        sizes.append(2 * len(own))
    total = unsmear.add_slices(slices, sizes, 2)
    np.testing.assert_allclose(total.covariance("both"), whole.covariance("both"))
    np.testing.assert_allclose(
        total["y"].variations["model"].up.truth.values(),
        whole["y"].variations["model"].up.truth.values(),
    )
    assert total["x"].provenance.luminosity == 2
    assert slices[1]["x"].variations["model"].up.truth.values()[1] == pytest.approx(6 * sizes[1])


def test_another_sample_keeps_each_slices_cross_section():
    def sliced(value, others):
        other = Pairs([value] * others, [value] * others)
        return Tally(EDGES).fill(Pairs([value], [value], variations={"generator": other}))

    total = unsmear.add_slices([sliced(0.5, 2), sliced(1.5, 9)], [30, 10])
    np.testing.assert_allclose(total.variations["generator"].up.truth.values(), [30, 10, 0])


def test_a_periods_own_variation_moves_it_alone():
    values = np.array([0.5, 1.5])
    first = filled(values, only_first=[1.0, 3.0]).normalised(2, 15)
    total = unsmear.add_periods([first, filled(values).normalised(2, 45)])["x"]
    assert total.provenance.luminosity == 60
    np.testing.assert_allclose(total.variations["only_first"].up.truth.values(), [52.5, 67.5, 0])
    assert first["x"].provenance.luminosity == 15
    with pytest.raises(InputError, match="normalise each period"):
        unsmear.add_periods([first, filled(values)])


def test_a_control_region_less_its_simulated_processes():
    control = filled(np.repeat([0.5, 1.5], [10, 1]))
    top = filled(np.repeat([0.5, 1.5], 4), rate=np.full(8, 1.5)).scaled(0.5)
    found = unsmear.subtract(control, [top])
    assert found["x"].measured.values().tolist() == [8, -1, 0]
    assert found["x"].variations["rate"].up.measured.values().tolist() == [7, -2, 0]
    assert not found["x"].truth.values().any()
    np.testing.assert_allclose(found.covariance(), control.covariance() + top.covariance())
    assert not found.covariance("truth").any()


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda one: unsmear.add_slices([one, one], [1.0]), "2 slices, but 1 cross"),
        (lambda one: unsmear.add_slices([one], [-1.0]), "a slice's cross section"),
        (lambda one: unsmear.add_periods([]), "takes a list"),
        (lambda one: unsmear.subtract(one, [one["x"]]), "takes a list"),
    ],
)
def test_refusals(call, cause):
    with pytest.raises(InputError, match=cause):
        call(filled(np.array([0.5])))
