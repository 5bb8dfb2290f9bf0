"""Ratios, sums and integrals of unfolded bins."""

from functools import cache

import numpy as np
import observables_toy as toy
import pytest

import unsmear
from unsmear import InputError, Pairs, Tallies, Tally


@cache
def counted():
    """Without a detector, 100 events of 1, 2 or 3 jets, of which the first 30 are central."""
    values = {"n": np.repeat([1.0, 2, 3], [70, 20, 10]), "y": np.repeat([0.5, 2.0], [30, 70])}
    bins = {"n": [0.5, 1.5, 2.5, 3.5], "y": [0, 1, 3]}
    pairs = {name: Pairs(own, own) for name, own in values.items()}
    tallies = Tallies({name: Tally(own) for name, own in bins.items()}).fill(pairs)
    responses = unsmear.estimate(tallies, "histogram")
    results = unsmear.unfold(tallies, responses, "least_squares", simulation=False)
    return results.cross_section(10.0, luminosity_uncertainty=0.02)


def test_inclusive_multiplicities_and_their_binomial_ratios():
    at_least = counted().quantity("n").inclusive()
    np.testing.assert_allclose(at_least.values, [10, 3, 1])
    np.testing.assert_allclose(at_least.covariances["data"].values()[0], [1, 0.3, 0.1])
    np.testing.assert_allclose(at_least.shifts["luminosity"].up.values(), -0.02 * at_least.values)
    ratios = at_least[1:] / at_least[:-1]
    np.testing.assert_allclose(ratios.values, [0.3, 1 / 3])
    np.testing.assert_allclose(ratios.errors**2, [0.3 * 0.7 / 100, 2 / 9 / 30])
    assert "≥ 2" in repr(ratios)


def test_two_observables_have_one_total():
    n, y = counted().quantity("n"), counted().quantity("y")
    for same in (n.integral() / y.integral(), 1 + y.integral() - n.integral()):
        np.testing.assert_allclose([*same.values, *same.errors], [1, 0], atol=1e-4)
    central = y.integral(high=1) / n.integral(0.5, 1.5)
    np.testing.assert_allclose(central.errors**2, 3 / 7 * 4 / 7 / 70, rtol=1e-6)


def test_a_normalised_spectrum_is_that_of_the_result():
    y = counted().quantity("y")
    own = counted()["y"].counts.cross_section(normalised=True)
    np.testing.assert_allclose((y / y.integral()).covariance.values(), own.covariance.values())
    assert (y / y.integral()).spectrum.axes == own.spectrum.axes
    np.testing.assert_allclose((np.array([2.0, 2.0]) * y).integral().values, 20)
    np.testing.assert_allclose((1 / y * y - 1).errors, 0, atol=1e-7)


def test_an_open_last_bin_is_an_integral():
    np.testing.assert_allclose(counted().quantity("y").open_last_bin().values, [3, 7])
    merged = counted().quantity("n").open_last_bin(1.5)
    np.testing.assert_allclose([*merged.values, *merged.integral().values], [7, 3, 10])


def test_what_lies_beyond_the_last_edge_is_added_and_warned_of():
    def tallies(seed):
        return Tallies({"pt": Tally([30, 50, 100])}).fill(toy.pairs(seed, 20_000, names=["pt"]))

    data = tallies(1)
    results = unsmear.unfold(data, unsmear.estimate(tallies(2), "histogram"), "least_squares")
    with pytest.warns(unsmear.UnsmearWarning, match="beyond 100 in 'pt'.*put the last edge"):
        opened = results.quantity("pt").open_last_bin()
    _, last, beyond = data["pt"].truth.values(flow=True)[1:]
    assert opened.values[-1] == pytest.approx(last + beyond, rel=0.1)
    assert opened.shifts["overflow_pt"].up.values()[-1] == pytest.approx(beyond, rel=0.25)


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda n, y: n / y, "cannot combine 3 bins with 2"),
        (lambda n, y: n.open_last_bin(1.5) / y, "the bins differ"),
        (lambda n, y: y + y.integral(), "divided by its bins' widths"),
        (lambda n, y: y.integral(0.4), "no edge at 0.4"),
        (lambda n, y: y / (y - y), "divide by 0"),
        (lambda n, y: y[:1].inclusive(), "have no edges"),
        (lambda n, y: y / counted().select(["y"]).quantity("y"), "different Results"),
    ],
)
def test_refusals(call, cause):
    with pytest.raises(InputError, match=cause):
        call(counted().quantity("n"), counted().quantity("y"))


def test_densities_of_unlike_widths_are_not_added():
    y = counted().quantity("y")
    with pytest.raises(InputError, match="different bin widths"):
        y[0] + y[1]
    np.testing.assert_allclose((y[0].integral() + y[1].integral()).values, y.integral().values)
