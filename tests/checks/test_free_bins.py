"""The second opinion from free bins on the counts, and the review of channels and observables."""

import numpy as np
import pytest
from scipy.stats import binom

import unsmear
from unsmear import Channel, checks
from unsmear.studies.toys import CHARGED_JETS, SHAPES, SIMULATION, ToyCells

CHANCE = 1e-3  # that a test here fails with other seeds
BINS = [30, 45, 65, 100, 150, 400]
FREE = unsmear.Likelihood(shape="data")

pytestmark = pytest.mark.filterwarnings("ignore::unsmear.UnsmearWarning")


@pytest.fixture(scope="module")
def z_jets():
    return ToyCells(SIMULATION, BINS, BINS)


def unfolded(toy, seed, method, estimator="spline", shape=np.ones_like, events=1e6, **options):
    rng = np.random.default_rng(seed)
    response = unsmear.estimate(toy.simulation(events, rng), estimator)
    truth, data = toy.data(events, rng, shape)
    result = unsmear.unfold(data, response, method, **options)
    return result, np.abs(result.unfolded.values - truth) / result.unfolded.errors


def test_right_results_rarely_fail_and_their_chi2_is_not_far_too_small(z_jets):
    found = [
        checks.free_bins_agreement(unfolded(z_jets, seed, unsmear.SVD(2), "histogram")[0])
        for seed in range(20)
    ]
    assert sum(not check.passed for check in found) <= binom.isf(CHANCE, len(found), 0.01)
    chi2, ndf = np.sum([[check.figures["chi2"], check.figures["ndf"]] for check in found], axis=0)
    assert 0.3 * ndf < chi2 < ndf + 3.1 * np.sqrt(2 * ndf)


@pytest.mark.parametrize("method", ["forward_fold", FREE])
def test_a_right_result_on_other_data_passes(z_jets, method):
    result, _ = unfolded(z_jets, 0, method, shape=SHAPES["softer"], events=1e5)
    assert checks.free_bins_agreement(result).figures["p_value"] > CHANCE


@pytest.mark.parametrize(
    ("method", "shape"),
    [
        ("dagostini", SHAPES["softer"]),
        (unsmear.Likelihood(1e6, shape="data"), lambda x: 1 + 0.5 * (x > 150)),
    ],
)
def test_a_wrong_spectrum_fails(z_jets, method, shape):
    result, pulls = unfolded(z_jets, 0, method, shape=shape)
    check = checks.free_bins_agreement(result)
    assert pulls.max() > 6
    assert check.passed is False
    assert "regularise less" in check.advice


def test_a_wrong_kernel_fails():
    bins = [10, 15, 20, 30, 50, 80, 150]
    jets = ToyCells(CHARGED_JETS, bins, bins, weight=lambda x: x**-3.0)
    result, pulls = unfolded(
        jets, 0, "least_squares", "location_scale", events=2e6, simulation=unsmear.Bootstrap(5)
    )
    check = checks.free_bins_agreement(result)
    assert pulls.max() > 6
    assert check.passed is False
    assert "count with Histogram()" in check.advice


def test_a_shift_that_the_variations_allow_is_no_alarm(z_jets):
    """The data are one sigma of a bump away, which a regularised result follows only in part."""
    rng = np.random.default_rng(0)
    response = unsmear.estimate(z_jets.simulation(1e8, rng), "histogram")
    nominal = response.measured.values()
    bumped = nominal * np.array([1, 1, 1, 1.2, 1])
    allowed = unsmear.unfold(bumped, response, unsmear.SVD(2), variations={"bump": nominal})
    assert checks.free_bins_agreement(allowed).passed
    assert not checks.free_bins_agreement(unsmear.unfold(bumped, response, unsmear.SVD(2))).passed


def test_free_bins_on_finer_cells_are_not_held_to_the_bottom_line_of_the_bins(z_jets):
    result, _ = unfolded(z_jets, 0, FREE, "histogram", events=1e4)
    assert "Bottom line" not in checks.review(result).checks
    with pytest.raises(unsmear.InputError, match="finer cells"):
        checks.bottom_line(result)


def test_the_reference_is_not_compared_with_itself(z_jets):
    result, _ = unfolded(z_jets, 0, FREE, "histogram", events=1e4, errors=False)
    assert "Free bins" not in checks.review(result).checks


@pytest.mark.parametrize(("claimed", "compatible"), [(2.0, True), (2.4, False)])
def test_the_review_of_channels_finds_a_wrong_luminosity(z_jets, claimed, compatible):
    rng = np.random.default_rng(0)

    def channel(true, claimed):
        response = unsmear.estimate(z_jets.simulation(3e5, rng), "histogram")
        return Channel(z_jets.data(true * 3e4, rng)[1], response, luminosity=claimed)

    channels = {"a": channel(1, 1), "b": channel(2, claimed)}
    found = checks.review(unsmear.unfold_channels(channels, "dagostini")).checks
    assert (found["Channels"].figures["p_value"] > CHANCE) == compatible
    assert "the worst of 2 channels" in found["Closure"].note
    assert all(check.passed is not None for check in found.values())


def test_the_review_of_several_observables(folder):
    bins = {"pt": [30, 50, 400], "ht": [30, 50, 800]}
    responses = unsmear.estimate(unsmear.process("data/dy_mc.root", bins), "histogram")
    results = unsmear.unfold(unsmear.process("data/dy_data.root", bins), responses)
    reviewed = checks.review(results)
    assert reviewed.covariance == results.covariance
    for result in reviewed.values():
        assert result.checks["Other observables"].passed
        assert result.checks["Closure"].passed is not None
