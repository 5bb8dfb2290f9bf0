"""Several channels give the one spectrum that they share."""

import pickle

import measurement
import numpy as np
import pytest
from scipy import stats

import unsmear
from unsmear import Background, Channel, InputError, UnsmearWarning, unfold, unfold_channels

EDGES, TRUTH = np.arange(5.0), np.array([4000.0, 2000, 1000, 400])
KINDS = ["likelihood", "least_squares"]  # one that fits the channels, and one that combines them


def matrix(efficiency, width, bins):
    centres = np.arange(4)[:, None] + np.linspace(0.1, 0.9, 5)
    edges = np.linspace(0, 4, bins + 1)[:, None, None]
    return efficiency * np.diff(stats.norm.cdf(edges, centres, width), axis=0).mean(2)


SHARP, BROAD = matrix(0.8, 0.15, 8), matrix(0.5, 0.4, 4)


def exact(probabilities):
    return unsmear.Response.from_matrix(
        probabilities, TRUTH, EDGES, np.linspace(0, 4, len(probabilities) + 1)
    )


def counted(luminosity, **options):
    """A channel without migration, whose data are as expected."""
    return Channel(luminosity * TRUTH, exact(np.eye(4)), luminosity=luminosity, **options)


def relative_error(result, source):
    return measurement.errors(result.covariances[source])[0] / TRUTH[0]


@pytest.mark.parametrize(
    ("method", "sigmas"),
    [("likelihood", 1e-3), ("dagostini", 0.02), ("forward_fold", 0.1), (unsmear.SVD(3), 0.1)],
)
def test_two_halves_give_the_whole_and_count_their_simulation_once(method, sigmas):
    response, top = measurement.response(events=5000), measurement.spectrum(*[measurement.TOP] * 2)
    halves = [measurement.counts(seed=seed, background=measurement.TOP) for seed in (1, 2)]
    whole = unfold(sum(halves), response, method, backgrounds={"top": Background(top, 0.1, 2)})
    options = {"luminosity": 0.5, "backgrounds": {"top": Background(top, 0.1)}}
    channels = {str(k): Channel(half, response, **options) for k, half in enumerate(halves)}
    both = unfold_channels(channels, method)
    pulls = (both.spectrum.values() - whole.spectrum.values()) / whole.unfolded.errors
    assert np.abs(pulls).max() < sigmas
    for source in ("data", "simulation", "top"):
        ours, theirs = (measurement.errors(each.covariances[source]) for each in (both, whole))
        np.testing.assert_allclose(ours, theirs, rtol=0.05, err_msg=source)


def test_the_combination_is_the_least_squares_fit_of_all_bins():
    data = [SHARP @ TRUTH * 2, BROAD @ TRUTH * 3]
    channels = {
        "sharp": Channel(data[0], exact(SHARP), luminosity=2),
        "broad": Channel(data[1], exact(BROAD), luminosity=3),
    }
    design = np.vstack([2 * SHARP, 3 * BROAD])
    expected = np.linalg.inv(design.T / np.concatenate(data) @ design)
    for method in KINDS:
        result = unfold_channels(channels, method)
        np.testing.assert_allclose(result.spectrum.values(), TRUTH, rtol=1e-5)
        np.testing.assert_allclose(result.covariance.values(), expected, rtol=1e-3, atol=1e-3)


@pytest.mark.parametrize("method", KINDS)
def test_toys_of_two_detectors_cover_and_are_compatible(method):
    """Nature draws the scale, which the periods share by half, and both parts of the luminosity."""
    rng, trials, chi2s, between = np.random.default_rng(0), 25, [], []
    setups = {"a": (SHARP, 1.0), "b": (BROAD, 3.0)}
    responses = {
        name: (exact(own), {"scale": exact(own * np.linspace(0.96, 1.04, len(own))[:, None])})
        for name, (own, _) in setups.items()
    }
    for _ in range(trials):
        channels, (scale, common) = {}, rng.normal(size=2)
        for name, (own, luminosity) in setups.items():
            tilt = np.linspace(-0.04, 0.04, len(own)) * (scale + rng.normal()) / np.sqrt(2)
            factor = luminosity * (1 + 0.05 * common + 0.02 * rng.normal())
            channels[name] = Channel(
                rng.poisson(factor * (1 + tilt) * (own @ TRUTH)),
                responses[name][0],
                variations=responses[name][1],
                luminosity=luminosity,
                luminosity_uncertainty={"common": 0.05, name: 0.02},
            )
        result = unfold_channels(channels, method, correlations={"scale": 0.5})
        chi2s.append(result.chi2(TRUTH).chi2)
        between.append(result.compatibility.chi2)
    for found in (chi2s, between):
        assert 1e-3 < stats.chi2.cdf(sum(found), 4 * trials) < 1 - 1e-3


@pytest.mark.parametrize("method", KINDS)
def test_sources_are_correlated_by_their_names_and_periods(method):
    def result(names, periods=(None, None), **options):
        shifted = exact(np.eye(4) / 1.01)
        pairs = enumerate(zip(names, periods, strict=True))
        channels = {
            str(k): counted(1, variations={name: shifted}, period=period)
            for k, (name, period) in pairs
        }
        return unfold_channels(channels, method, **options)

    def total(found):
        return np.hypot.reduce([relative_error(found, name) for name in found.shifts])

    half = {"correlations": {"id": 0.5}}
    partly = result(["id", "id"], **half)
    assert list(partly.shifts) == ["id", "id_0", "id_1"]
    errors = [
        result(["id", "id"]),
        result(["id", "other"]),
        partly,
        result(["id"] * 2, "yy", **half),
    ]
    np.testing.assert_allclose(
        list(map(total, errors)), 0.01 * np.sqrt([1, 0.5, 0.75, 1]), rtol=0.02
    )


@pytest.mark.parametrize("method", [*KINDS, "forward_fold"])
def test_the_luminosity_has_named_parts_which_cancel_in_the_ratio_if_common(method):
    channels = {
        name: counted(100, luminosity_uncertainty={"common": 0.02, name: 0.001}) for name in "ab"
    }
    result = unfold_channels(channels, method).cross_section(differential=False)
    assert relative_error(result, "luminosity_common") == pytest.approx(0.02, rel=0.01)
    assert relative_error(result, "luminosity_a") == pytest.approx(0.0005, rel=0.02)
    variance = 2 * (0.001**2 + 1 / (100 * TRUTH[0]))
    assert result.ratio("a", "b").variances()[0] == pytest.approx(variance, rel=0.05)
    with pytest.raises(InputError, match="in the result already"):
        result.counts.cross_section(luminosity_uncertainty=0.02)
    with pytest.warns(UnsmearWarning, match="divided out already"):
        result.counts.cross_section(200)


def test_few_events_and_a_common_normalisation_do_not_pull_the_combination_down():
    response = exact(np.eye(4))
    data = {"a": [8, 0, 26, 2], "b": [2, 6, 14, 6]}
    channels = {
        name: Channel(own, response, luminosity_uncertainty=0.3) for name, own in data.items()
    }
    values = unfold_channels(channels, "least_squares").spectrum.values()
    np.testing.assert_allclose(values, [5, 3, 20, 4], rtol=1e-6)


@pytest.mark.parametrize("method", [*KINDS, unsmear.SVD(2)])
def test_channels_that_disagree_are_warned_of(method):
    wrong = Channel(1.2 * TRUTH, exact(np.eye(4)))
    with pytest.warns(UnsmearWarning) as warned:
        result = unfold_channels({"a": counted(1), "b": wrong}, method)
    assert any("channels disagree" in str(each.message) for each in warned)
    assert result.compatibility.chi2 == pytest.approx(0.2**2 * TRUTH.sum() / 2.2, rel=0.05)
    np.testing.assert_allclose(result.ratio("b", "a").values(), 1.2, rtol=1e-3)


def test_a_channel_that_cannot_be_fitted_alone_still_counts():
    total = Channel([50 * TRUTH.sum()], exact(np.ones((1, 4))), luminosity=50)
    result = unfold_channels({"a": counted(1), "total": total}, "likelihood").rebin([0, 4])
    assert result.spectrum.variances()[0] == pytest.approx(TRUTH.sum() / 51, rel=1e-3)
    assert result.channels["total"].spectrum.values()[0] == pytest.approx(TRUTH.sum(), rel=1e-3)
    assert result.compatibility.ndf == 1


@pytest.mark.parametrize("method", ["likelihood", "dagostini"])
def test_a_result_of_channels_is_saved_and_pickled_whole(method, tmp_path):
    channels = {
        name: Channel(
            measurement.pairs(4000, seed),
            measurement.response(events=4000, seed=seed + 2),
            luminosity=2,
            luminosity_uncertainty=0.02,
        )
        for seed, name in enumerate(["ee", "mm/2018"])
    }
    result = unfold_channels(channels, method, correlations={"luminosity": 0.3})
    result = result.rebin([100, 200, 300]).cross_section()
    unsmear.save(tmp_path / "result.root", result)

    def numbers(each):
        own = each.channels["ee"]
        spectra = (each.spectrum, own.spectrum, own.counts.spectrum, *each.intervals())
        return [
            *(spectrum.values() for spectrum in spectra),
            each.compatibility,
            each.chi2(each.truth),
            each.counts.rebin([100, 300]).ratio("ee", "mm/2018").variances(),
        ]

    for again in (unsmear.load(tmp_path / "result.root"), pickle.loads(pickle.dumps(result))):
        np.testing.assert_allclose(np.hstack(numbers(again)), np.hstack(numbers(result)))
    plain = unfold_channels(channels, method, correlations={"luminosity": 0.3}, errors=False)
    np.testing.assert_allclose(plain.spectrum.values(), result.counts.spectrum.values())


@pytest.mark.parametrize(
    ("other", "options", "cause"),
    [
        (Channel([1], unsmear.Response.from_matrix([[1]], [1], [0, 4])), {}, "'b': its truth bins"),
        (Channel([1, 2], exact(np.eye(4))), {}, "channel 'b': the data"),
        (Channel([0] * 4, exact(np.eye(4))), {"method": "likelihood"}, "'b': the data are empty"),
        (counted(1), {"correlations": {"jes": 0.5}}, "no systematic source"),
        (counted(1, luminosity_uncertainty=0.1), {"correlations": {"luminosity": 2}}, "at most 1"),
        (
            counted(1, luminosity_uncertainty={"x": 0.1}, variations={"luminosity_x": TRUTH}),
            {},
            "already names",
        ),
        ((TRUTH, None), {}, "must be a dictionary such as"),
    ],
)
def test_bad_channels_are_refused(other, options, cause):
    with pytest.raises(InputError, match=cause):
        unfold_channels({"a": counted(1), "b": other}, **options)


@pytest.mark.usefixtures("folder")
def test_one_simulation_in_unlike_bins_is_not_silently_independent():
    def channel(measured_bins):
        tally = unsmear.process("data/dy_mc.root", [30, 60, 400], measured_bins)
        return Channel(tally.measured, unsmear.estimate(tally, "histogram"))

    with pytest.warns(UnsmearWarning, match="'simulation' from the same events"):
        unfold_channels({"a": channel([30, 60, 400]), "b": channel([30, 45, 60, 400])})


@pytest.mark.usefixtures("folder")
def test_fakes_at_another_luminosity_are_warned_of():
    tally = unsmear.process("data/dy_mc.root", [30, 60, 400])
    response = unsmear.estimate(tally.normalised(358.0), "histogram")
    channel = Channel(tally.measured, response, luminosity=84, fakes="luminosity")
    with pytest.warns(UnsmearWarning, match="'fakes' was normalised to a luminosity of 1,"):
        unfold_channels({"a": channel})
