"""Fakes may follow the luminosity, or float."""

import numpy as np
import pytest

import unsmear
from unsmear import Fakes, InputError, UnsmearWarning, unfold

BINS, FINE = [30, 45, 70, 150], [30, 35, 40, 45, 55, 70, 100, 150]


def events(signal, seed, pileup=20_000, **options):
    """Jets of a falling spectrum, and soft ones from pile-up that have no true value."""
    rng = np.random.default_rng(seed)
    truth = np.r_[20 + rng.exponential(30, signal), np.full(pileup, np.nan)]
    measured = np.r_[rng.normal(truth[:signal], 2), 30 + rng.exponential(4, pileup)]
    return unsmear.Pairs(truth, measured, **options)


def simulated(pairs):
    return unsmear.estimate(unsmear.Tally(BINS, FINE).fill(pairs), "histogram")


RESPONSE, DATA = simulated(events(100_000, 0)), events(125_000, 1)


def pulls(result):
    return (result.spectrum.values() - result.truth.values()) / result.unfolded.errors


def test_the_default_warns_where_the_choice_matters_unless_it_is_confirmed():
    with pytest.warns(UnsmearWarning, match='fakes="luminosity"'):
        result = unfold(DATA, RESPONSE)
    assert pulls(result)[0] < -5
    assert result.verdict == "not checked, with 1 warning"
    confirmed = unfold(DATA, RESPONSE, fakes="signal")
    np.testing.assert_array_equal(confirmed.spectrum.values(), result.spectrum.values())
    assert not unfold(events(100_000, 2), RESPONSE).warnings
    assert not unfold(events(300_000, 2, pileup=60_000), RESPONSE).warnings


@pytest.mark.parametrize(
    ("method", "fakes"),
    [("dagostini", Fakes(scale=1)), ("least_squares", {"scale": 1}), ("likelihood", "free")],
)
def test_fakes_that_do_not_follow_the_signal_give_the_truth(method, fakes):
    result = unfold(DATA, RESPONSE, method, fakes=fakes)
    assert np.abs(pulls(result)).max() < 3.5
    assert result.expected_by_sample["fakes"].sum() == pytest.approx(20_000, rel=0.05)


def test_they_keep_their_variations_and_move_with_the_luminosity():
    weights = np.r_[np.ones(100_000), np.full(20_000, 1.1)]
    tally = unsmear.Tally(BINS, FINE).fill(events(100_000, 0, variations={"pileup": weights}))
    response = unsmear.estimate(tally, "histogram")
    other = {"other": unsmear.estimate(tally.variations["pileup"].up.scaled(7), "histogram")}
    options = {"fakes": Fakes(1, 0.1), "luminosity_uncertainty": 0.1, "variations": other}
    result = unfold(DATA, response, "least_squares", **options)
    shifts = {name: each.up.values() for name, each in result.shifts.items()}
    assert shifts["fakes"].sum() < -1000
    np.testing.assert_allclose(shifts["pileup"], shifts["fakes"], rtol=0.05, atol=1)
    np.testing.assert_allclose(shifts["other"], shifts["pileup"], atol=1e-6)
    np.testing.assert_allclose(
        shifts["luminosity"], shifts["fakes"] - 0.1 * result.spectrum.values(), atol=1e-6
    )


def test_a_normalised_simulation_needs_no_scale():
    response = unsmear.estimate(RESPONSE.tally.normalised(1200, 100), "histogram")
    result = unfold(DATA, response, fakes="luminosity")
    assert np.abs(pulls(result)).max() < 3.5
    with pytest.warns(UnsmearWarning, match="'fakes' was normalised to a luminosity of 100"):
        result.cross_section(150)


def test_what_cannot_be_known_is_refused():
    with pytest.raises(InputError, match=r"Fakes\(scale=...\)"):
        unfold(DATA, RESPONSE, fakes="luminosity")
    with pytest.raises(InputError, match="cannot fit the free background 'fakes'"):
        unfold(DATA, RESPONSE, fakes="free")
    with pytest.raises(InputError, match="lacks a true value"):
        unfold(DATA, simulated(events(1000, 0, pileup=0)), fakes=Fakes(scale=1))
