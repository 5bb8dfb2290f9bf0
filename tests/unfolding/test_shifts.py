"""Variations that come with the inputs, and the signed shifts that a result keeps of them."""

import hist
import numpy as np
import pytest
import toy
import uproot

import unsmear
from unsmear import (
    Background,
    Envelope,
    Hessian,
    InputError,
    Pairs,
    Replicas,
    Tally,
    Variation,
    estimate,
    unfold,
)

BINS = toy.EDGES[::2]
SIGNAL, DATA = toy.pairs(), Pairs(None, toy.pairs(seed=1).measured)
OTHER = Pairs(None, 100 + np.random.default_rng(2).exponential(60, 3000))


def scaled(pairs, scale=1.0):
    return Tally(BINS).fill(Pairs(pairs.truth, pairs.measured * scale))


def with_scales(pairs, **variations):
    nominal = scaled(pairs)
    members = {
        name: scales.map(lambda scale: scaled(pairs, scale)) for name, scales in variations.items()
    }
    return Tally.of_cells(nominal.cells, nominal.provenance, members)


def by_hand(signal=1.0, background=1.0, data=1.0):
    response, backgrounds = (
        estimate(scaled(SIGNAL, signal), "histogram"),
        {"top": scaled(OTHER, background)},
    )
    return unfold(
        scaled(DATA, data), response, backgrounds=backgrounds, errors=False
    ).spectrum.values()


JES = Variation(1.02, 0.99)


@pytest.fixture(scope="module")
def result():
    response = estimate(with_scales(SIGNAL, jes=JES, alone=Variation(None, 0.97)), "histogram")
    background = Background(with_scales(OTHER, jes=JES, shape=Envelope([1.1, 0.95, 1.0])), 0.1)
    return unfold(
        with_scales(DATA, drift=Variation(1.01)), response, backgrounds={"top": background}
    )


def test_one_name_moves_signal_and_background_together(result):
    nominal, shifts = by_hand(), result.shifts
    assert list(result.covariances) == [
        "data",
        "simulation",
        "top",
        "jes",
        "alone",
        "drift",
        "shape",
    ]
    for found, expected in [
        (shifts["jes"].up, by_hand(1.02, 1.02)),
        (shifts["jes"].down, by_hand(0.99, 0.99)),
        (shifts["alone"].down, by_hand(signal=0.97)),
        (shifts["drift"].up, by_hand(data=1.01)),
        (shifts["shape"][1], by_hand(background=0.95)),
    ]:
        np.testing.assert_allclose(found.values(), expected - nominal, atol=1e-8)
    assert (shifts["top"].up.values() < 0).all()


def test_covariances_follow_from_the_shifts_in_the_present_bins(result):
    merged = result.rebin([100, 180, 300]).cross_section(4.0, differential=False)
    members = np.array(
        [np.add.reduceat(shift.values(), [0, 2]) / 4 for shift in result.shifts["shape"]]
    )
    np.testing.assert_allclose([shift.values() for shift in merged.shifts["shape"]], members)
    np.testing.assert_allclose(toy.errors(merged.covariances["shape"]), np.abs(members).max(0))
    up, down = (shift.values() for shift in merged.shifts["jes"])
    np.testing.assert_allclose(
        merged.covariances["jes"].values(), (np.outer(up, up) + np.outer(down, down)) / 2
    )


def test_a_file_keeps_shifts_and_variations(result, tmp_path):
    table = result.rebin([100, 180, 300]).cross_section(4.0, luminosity_uncertainty=0.02)
    unsmear.save(tmp_path / "r.root", table)
    loaded = unsmear.load(tmp_path / "r.root")
    for name, shifts in table.shifts.items():
        assert (loaded.shifts[name].rule, list(loaded.shifts[name])) == (shifts.rule, list(shifts))
    for name, models in result.model.variations.items():
        for ours, theirs in zip(models, loaded.model.variations[name], strict=True):
            np.testing.assert_array_equal(theirs.signal, ours.signal)
            np.testing.assert_array_equal(theirs.fine.sums, ours.fine.sums)
    assert unfold(DATA, loaded.response).covariance == unfold(DATA, result.response).covariance
    with uproot.open(tmp_path / "r.root") as file:
        np.testing.assert_array_equal(
            file["shift_jes_down"].values(), table.shifts["jes"].down.values()
        )


IDEAL = unsmear.Response.from_matrix(np.eye(2) / 2, [10, 10], [0, 1, 2])
SPECTRA = [[101, 50], [99, 52], [103, 49], [100, 50]]
SHIFTS = 2 * (np.array(SPECTRA) - [100, 50])


@pytest.mark.parametrize(
    ("variation", "expected"),
    [
        (Replicas(SPECTRA), np.cov(SHIFTS.T)),
        (Hessian(SPECTRA), SHIFTS.T @ SHIFTS),
        (Hessian(SPECTRA, paired=True), np.outer([2, -2], [2, -2]) + np.outer([3, -1], [3, -1])),
        ((np.array([101.0, 50]), np.array([0.0, 1, 2])), [[4, 0], [0, 0]]),  # NumPy's histogram
    ],
)
def test_each_rule(variation, expected):
    found = unfold([100, 50], IDEAL, variations={"v": variation}).covariances["v"]
    np.testing.assert_allclose(found.values(), expected, atol=1e-9)


def test_a_given_variation_joins_a_backgrounds():
    better = unsmear.Response.from_matrix(np.eye(2), [10, 10], [0, 1, 2])
    top = Background([40, 20], scale=0.5, variations={"v": [60, 20]})
    shift = (
        unfold([100, 50], IDEAL, backgrounds={"top": top}, variations={"v": better}).shifts["v"].up
    )
    np.testing.assert_allclose(shift.values(), np.array([70, 40]) - [160, 80])


def test_an_alternative_in_wide_bins_keeps_the_datas_shape_within_them():
    data = hist.Hist(hist.axis.Regular(4, 0, 2), data=np.array([60.0, 40, 30, 20]))
    member = unfold(data, IDEAL, variations={"v": [110, 25]}).model.variations["v"].up
    np.testing.assert_allclose(member.fine.sums.values, [66, 44, 15, 10])


def test_variations_can_be_left_out(result):
    assert list(unfold(DATA, result.response, variations=False).covariances) == [
        "data",
        "simulation",
    ]
    assert not unfold(DATA, result.response, errors=False).shifts


def test_variations_that_cannot_move_together(result):
    with pytest.raises(
        InputError, match="'jes' is up and down in the response but up in background 'top'"
    ):
        unfold(DATA, result.response, backgrounds={"top": with_scales(OTHER, jes=Variation(1.02))})
    with pytest.raises(InputError, match="'jes' already names"):
        unfold(DATA, result.response, backgrounds={"jes": OTHER})


def test_a_calibration_that_moves_the_data_too(result):
    with pytest.warns(unsmear.UnsmearWarning, match="'jes' moves the data as well"):
        unfold(with_scales(DATA, jes=JES), result.response)
