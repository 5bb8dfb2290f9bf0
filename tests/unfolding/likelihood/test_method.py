"""`Likelihood`, against closed forms, least squares and toys. tests/io/test_pyhf.py holds it to
pyhf.
"""

from dataclasses import replace
from functools import cache

import hist
import measurement
import numpy as np
import pytest
import toy
from measurement import EDGES, FINE, QCD, TOP, errors, spectrum
from scipy import optimize, stats

import unsmear
from unsmear import Background, InputError, Likelihood, UnsmearWarning, unfold
from unsmear.histfactory import minimise

full = cache(measurement.result)


def exact(matrix, truth=None):
    rows, columns = np.shape(matrix)
    truth = np.ones(columns) if truth is None else truth
    return unsmear.Response.from_matrix(matrix, truth, np.arange(columns + 1), np.arange(rows + 1))


def filled(counts):
    histogram = hist.Hist(*(hist.axis.Regular(size, 0, size) for size in np.shape(counts)))
    histogram[...] = np.array(counts, float)
    return histogram


def limits(result, level=0.6827):
    return np.array([side.values() for side in result.intervals(level)])


def assert_covariances_agree(ours, theirs, tolerance):
    scale = np.outer(errors(theirs), errors(theirs))
    np.testing.assert_allclose(ours.values() / scale, theirs.values() / scale, atol=tolerance)


@pytest.mark.parametrize("estimator", ["histogram", "spline"])
@pytest.mark.parametrize("two_weights", [False, True])
def test_a_square_matrix_gives_the_inverse_with_its_propagated_errors(estimator, two_weights):
    pairs = toy.pairs(fakes=0.3)
    if two_weights:
        factors = np.random.default_rng(0).uniform(0.5, 1.3, len(pairs))
        pairs = unsmear.Pairs(pairs.truth, pairs.measured, measured_weight=factors)
    response = unsmear.estimate(unsmear.Tally(toy.EDGES[::2]).fill(pairs), estimator)
    data = 3 * np.round(response.measured.values() * np.linspace(1, 1.5, 5))
    # Only a fit also allows for the bias that the counts cannot exclude.
    noise = replace(response.estimate.noise, allowed=None)
    response = replace(response, _fit=replace(response.estimate, noise=noise))
    ours, inverse = (unfold(data, response, method) for method in ("likelihood", "least_squares"))
    np.testing.assert_allclose(ours.spectrum.values(), inverse.spectrum.values(), rtol=1e-5)
    assert_covariances_agree(ours.covariances["data"], inverse.covariances["data"], 1e-4)
    assert_covariances_agree(
        ours.covariances["simulation"], inverse.covariances["simulation"], 2e-3
    )


def test_every_source_has_a_positive_covariance():
    covariances = full().covariances
    assert set(covariances) == {
        "data",
        "simulation",
        "qcd",
        "top",
        "jes",
        "jer",
        "pdf",
        "luminosity",
    }
    for covariance in covariances.values():
        assert np.linalg.eigvalsh(covariance.values())[0] > -1e-9 * covariance.values().max()


def test_a_backgrounds_normalisation_statistics_and_luminosity_add_as_in_one_bin():
    top = unsmear.Tally([0, 1]).fill(unsmear.Pairs(None, np.full(250, 0.5), np.full(250, 4.0)))
    backgrounds = {"top": Background(top, 0.1, follows_luminosity=True), "fixed": Background([0])}
    result = unfold(
        [2000], exact([[0.5]]), "likelihood", backgrounds=backgrounds, luminosity_uncertainty=0.02
    )
    assert result.spectrum.values() == pytest.approx([2000])
    variances = {name: each.values().item() for name, each in result.covariances.items()}
    expected = {
        "data": 8000,
        "simulation": 0,
        "top": 4 * (4000 + 100**2),
        "fixed": 0,
        "luminosity": 80**2,
    }
    # The interpolation's slope for ±10% is 0.10015.
    assert variances == pytest.approx(expected, rel=4e-3)
    assert result.shifts["top"].up.values() == pytest.approx([-200], rel=2e-3)


def test_a_control_region_pulls_and_constrains():
    """Two measurements of the background: 1e6 ± 2000 before the fit, and 1000 more, ± 1000, in the
    control region.
    """
    top = unsmear.Tally([0, 1, 2]).measured
    top[...] = [[1e6, 1]] * 2
    result = unfold(
        [3e6, 1.001e6], exact([[1], [0]]), "likelihood", backgrounds={"top": Background(top, 0.002)}
    )
    pull, constraint, impact = result.nuisances["top"]
    assert (pull, constraint) == pytest.approx((0.4, np.sqrt(0.2)), rel=0.01)
    assert impact == pytest.approx([-2000 * constraint], rel=0.01)
    assert (result.details["chi2"], result.details["ndf"]) == pytest.approx((0.2, 1), rel=0.01)
    assert result.cross_section(10).nuisances["top"].impact == pytest.approx(impact / 10)
    with pytest.raises(KeyError, match="did you mean 'top'"):
        result.nuisances["tops"]


@pytest.mark.parametrize(
    "kind",
    [
        lambda a, b, c: unsmear.Variation(a),
        lambda a, b, c: unsmear.Variation(None, a),
        lambda a, b, c: unsmear.Replicas([a, b, c]),
        lambda a, b, c: unsmear.Hessian([a, b], scale=0.6),
        lambda a, b, c: unsmear.Hessian([a, b], paired=True),
        lambda a, b, c: unsmear.Envelope([a, b, c]),
    ],
)
@pytest.mark.parametrize("of_data", [False, True])
def test_each_kind_of_variation_gives_the_inverses_covariance(kind, of_data):
    matrix, data, rng = (
        np.array([[0.6, 0.1], [0.2, 0.7]]),
        np.array([5e4, 3e4]),
        np.random.default_rng(0),
    )
    members = [
        data * rng.normal(1, 1e-3, 2) if of_data else exact(matrix * rng.normal(1, 1e-3, (2, 2)))
        for _ in "abc"
    ]
    ours, inverse = (
        unfold(data, exact(matrix), method, variations={"v": kind(*members)})
        for method in ("likelihood", "least_squares")
    )
    assert_covariances_agree(ours.covariances["v"], inverse.covariances["v"], 0.02)
    if isinstance(theirs := inverse.shifts["v"], unsmear.Variation):
        side = theirs.sides[0]
        np.testing.assert_allclose(
            getattr(ours.shifts["v"], side).values(), getattr(theirs, side).values(), rtol=0.01
        )


def test_an_unprofiled_variation_moves_nothing_but_widens_the_intervals():
    data, response = measurement.counts(scale=1.02), measurement.response()
    varied = {"jes": measurement.response(scale=1.02)}
    apart, without = (
        unfold(data, response, Likelihood(unprofiled="jes"), variations=varied),
        unfold(data, response, Likelihood()),
    )
    np.testing.assert_allclose(apart.spectrum.values(), without.spectrum.values())
    assert "jes" not in apart.nuisances
    np.testing.assert_allclose(
        np.diff(limits(apart), axis=0)[0] / 2, errors(apart.covariance), rtol=0.01
    )
    assert (errors(apart.covariance) > 1.1 * errors(without.covariance)).any()
    with pytest.raises(InputError, match="did you mean 'jes'"):
        unfold(data, response, Likelihood(unprofiled=["jess"]), variations=varied)


def test_intervals_are_the_profile_after_rebinning_scaling_and_loading(tmp_path):
    unsmear.save(tmp_path / "result.root", unfold([3, 4, 9], exact(0.5 * np.eye(3)), "likelihood"))
    merged = unsmear.load(tmp_path / "result.root").rebin([0, 2, 3]).cross_section(10)
    for found, count, width in zip(limits(merged, 0.95).T, (7, 9), (2, 1), strict=True):

        def excess(mean, count=count):
            return 2 * (mean - count + count * np.log(count / mean)) - stats.chi2.ppf(0.95, 1)

        expected = optimize.brentq(excess, 0.1, count), optimize.brentq(excess, count, 50)
        np.testing.assert_allclose(found * 0.5 * 10 * width, expected, rtol=1e-3)


def test_a_file_keeps_the_nuisance_parameters_and_the_intervals(tmp_path):
    unsmear.save(tmp_path / "result.root", full())
    loaded = unsmear.load(tmp_path / "result.root")
    assert str(loaded.nuisances) == str(full().nuisances)
    assert "qcd (free factor)" in str(loaded.nuisances)
    np.testing.assert_allclose(limits(loaded.rebin(EDGES[::4])), limits(full().rebin(EDGES[::4])))


def test_weighted_data_are_their_effective_events():
    counts, response = measurement.counts(300), measurement.response()
    plain, weighted = (
        unfold(spectrum(w * counts, w**2 * counts), response, "likelihood") for w in (1, 0.01)
    )
    np.testing.assert_allclose(limits(weighted), 0.01 * limits(plain), rtol=1e-4)
    assert weighted.details["chi2"] == pytest.approx(plain.details["chi2"])


@pytest.mark.parametrize("own", [1.0, 0.7])
def test_correlated_data_give_generalised_least_squares(own):
    response = measurement.response()
    data = 100 * response.measured.values()
    data += np.sqrt(data) * np.random.default_rng(0).normal(size=8)
    covariance = np.sqrt(np.outer(data, data)) * (
        own * np.eye(8) + 0.6 ** np.abs(np.arange(8)[:, None] - np.arange(8))
    )
    ours, squares = (
        unfold(
            data,
            response,
            method,
            covariance=covariance - 0.9 * np.diag(data) * (own < 1),
            simulation=False,
        )
        for method in ("likelihood", "least_squares")
    )
    assert (
        np.abs(
            (ours.spectrum.values() - squares.spectrum.values()) / errors(squares.covariance)
        ).max()
        < 0.02
    )
    assert list(ours.covariances) == ["data"]
    assert_covariances_agree(ours.covariance, squares.covariance, 0.01)


def test_a_backgrounds_correlated_statistics_are_kept():
    rows = unsmear.Pairs(None, np.tile([0.5, 1.5], 100), event=np.repeat(np.arange(100), 2))
    result = unfold([500, 400], exact(np.eye(2)), "likelihood", backgrounds={"dijets": rows})
    np.testing.assert_allclose(
        result.covariances["dijets"].values(), np.full((2, 2), 100), rtol=1e-3
    )


def test_floating_the_migration_from_below_finds_its_size():
    """The data are the simulation itself, twice over, but with 0.3 of its events below the bins."""
    pairs, response = measurement.pairs(20_000, 0), measurement.response()
    pseudo = unsmear.Pairs(pairs.truth, pairs.measured, np.where(pairs.truth < EDGES[0], 0.6, 2))
    truth = 2 * response.truth.values()
    assert unfold(pseudo, response, "likelihood").spectrum.values()[0] < 0.97 * truth[0]
    result = unfold(pseudo, response, Likelihood(float_beyond="below"))
    np.testing.assert_allclose(result.spectrum.values(), truth, rtol=1e-5)
    scale = result.data.values().sum() / response.measured.values().sum()
    assert result.nuisances["truth below"].pull == pytest.approx(0.6 / scale, rel=1e-4)
    assert list(result.covariances) == ["data", "simulation"]
    assert unfold(pseudo, response, Likelihood(float_beyond=True)).details["ndf"] == 2


def test_the_penalty_is_the_stated_one():
    matrix, truth, data = (
        0.6 * np.eye(4) + 0.05,
        np.array([40.0, 30, 20, 10]),
        np.array([90, 40, 55, 12]),
    )
    result = unfold(data, exact(matrix, truth), Likelihood(tau=30))
    scaled = truth * data.sum() / (matrix @ truth).sum()

    def objective(r):
        return -2 * stats.poisson.logpmf(data, matrix @ (scaled * r)).sum() + 30 * np.sum(
            np.diff(r, 2) ** 2
        )

    fit = optimize.minimize(objective, np.ones(4), bounds=[(0.1, 5)] * 4)
    np.testing.assert_allclose(result.spectrum.values(), scaled * fit.x, rtol=1e-3)
    assert 2 < result.effective_parameters < 3
    assert "regularisation" in result.covariances


def test_the_errors_and_the_goodness_of_fit_hold_in_toys_that_redraw_everything():
    toys, rng, pulls, deviances = 150, np.random.default_rng(0), [], []
    for seed in range(toys):
        simulation = unsmear.Tally(EDGES, FINE, subdivisions=1).fill(
            measurement.pairs(3000, 2 * seed)
        )
        data = measurement.counts(4000, 2 * seed + 1, background=TOP * rng.normal(1, 0.1))
        backgrounds = {"top": Background(spectrum(TOP, 1e-6 * TOP), 0.1)}
        result = unfold(
            data, unsmear.estimate(simulation, "histogram"), "likelihood", backgrounds=backgrounds
        )
        truth = -4000 * np.diff(np.exp(-(EDGES - 70) / 90))
        pulls.append((result.spectrum.values() - truth) / errors(result.covariance))
        deviances.append(result.details["chi2"])
    # Four standard errors each.
    np.testing.assert_allclose(np.mean(pulls, 0), 0, atol=4 / np.sqrt(toys))
    np.testing.assert_allclose(np.std(pulls, 0), 1, atol=4 / np.sqrt(2 * toys))
    assert np.mean(deviances) == pytest.approx(4, abs=4 * np.sqrt(8 / toys))


def test_an_estimator_without_known_noise_is_bootstrapped():
    response = measurement.response("location_scale", events=3000)
    result = unfold(
        measurement.counts(3000), response, "likelihood", simulation=unsmear.Bootstrap(3)
    )
    assert errors(result.covariances["simulation"]).all()
    assert not result.nuisances


def test_a_bootstrap_sees_how_the_simulation_pulls_a_variation():
    """Two bins fix the yield and the variation: x = n₀ / K₀ and n₁ = (K₁ + 0.2 θ) x, so only K₀'s
    noise moves x.
    """
    counted = unsmear.Response.from_histograms(*(filled(each) for each in ([[100], [900]], [2000])))
    varied = {"v": exact([[0.05], [0.65]])}
    result = unfold(
        [1e6, 9e6], counted, "likelihood", variations=varied, simulation=unsmear.Bootstrap(200)
    )
    expected = 2e7 * np.sqrt(0.95 / 100)
    assert errors(result.covariances["simulation"]) == pytest.approx(
        [expected], rel=4 / np.sqrt(400)
    )


def test_a_bin_whose_signed_weights_sum_below_zero_is_gaussian():
    data = spectrum([400, 380, 200, 190, 90, 80, 5, -3], [500, 480, 250, 240, 110, 100, 12, 9])
    response = unsmear.Response.from_matrix(
        np.kron(np.eye(4), [[0.5], [0.5]]), np.ones(4), EDGES, FINE
    )
    result = unfold(data, response, "likelihood")
    assert np.isfinite(limits(result)).all()
    assert 0 < result.spectrum.values()[-1] < 5


def test_empty_bins_and_columns():
    with pytest.warns(UnsmearWarning, match="no simulated event is measured from truth bins"):
        result = unfold([4, 0, 0], exact(np.diag([1.0, 1, 0])), "likelihood")
    np.testing.assert_allclose(result.spectrum.values(), [4, 0, 0], atol=1e-3)
    np.testing.assert_allclose(limits(result, 0.9545)[1, 1:], [2, 0], atol=0.01)


def test_a_degenerate_fit_says_so():
    with pytest.raises(
        InputError, match="2 measured bins cannot determine 2 truth bins and 1 free"
    ):
        unfold(
            [9, 9],
            exact(np.eye(2)),
            "likelihood",
            backgrounds={"qcd": Background([1, 1], free=True)},
        )
    response = measurement.response()
    alike = {
        name: Background(spectrum(scale * QCD, 0.01 * QCD), free=True)
        for name, scale in [("a", 1), ("b", 2)]
    }
    with pytest.warns(UnsmearWarning, match="degenerate: the data do not determine 'a' and 'b'"):
        unfold(measurement.counts(background=QCD), response, "likelihood", backgrounds=alike)
    with pytest.warns(UnsmearWarning, match="degenerate: the data do not determine truth bins"):
        unfold([9, 19], exact([[0.2, 0.2], [0.4, 0.4]]), "likelihood")


def test_a_fit_that_stops_early_says_so(monkeypatch):
    monkeypatch.setattr(minimise, "_STEPS", 1)
    with pytest.warns(UnsmearWarning, match="did not converge"):
        assert not measurement.result().details["converged"]


def test_a_fit_that_misses_the_data_says_so():
    with pytest.warns(UnsmearWarning, match="does not describe the data"):
        unfold([1000, 1400], exact([[0.5], [0.5]]), "likelihood")


def test_a_variation_with_both_sides_one_way_is_warned_of():
    sides = exact([[0.55]]), exact([[0.56]])
    with pytest.warns(UnsmearWarning, match="both sides of variation 'model'"):
        unfold([1e4], exact([[0.5]]), "likelihood", variations={"model": sides})


def test_a_constraint_that_noise_could_give_is_warned_of():
    def response(seed, scale=1.0):
        tally = unsmear.Tally(EDGES, np.linspace(100, 300, 41), subdivisions=1)
        return unsmear.estimate(tally.fill(measurement.pairs(100_000, seed, scale)), "histogram")

    inputs, varied = (measurement.pairs(100_000, 1), response(0)), {"jes": response(2, 1.03)}
    with pytest.warns(UnsmearWarning, match=r"constrains 'jes' no more than .* noise"):
        unfold(*inputs, "likelihood", variations=varied)
    unfold(*inputs, Likelihood(unprofiled=["jes"]), variations=varied)


@pytest.mark.parametrize(
    "settings", [{"tau": -1}, {"float_beyond": "sideways"}, {"float_beyond": 1}, {"unprofiled": 3}]
)
def test_bad_settings_are_refused(settings):
    with pytest.raises(InputError):
        Likelihood(**settings)


def test_the_plot_shows_the_largest_impacts():
    result = full()
    pulls, impacts = unsmear.plot.nuisances(result, bin=0, most=5).axes
    names = [label.get_text() for label in pulls.get_yticklabels()]
    assert (
        names
        == sorted(result.nuisances, key=lambda name: -abs(result.nuisances[name].impact[0]))[:5]
    )
    assert impacts.patches[0].get_width() == pytest.approx(
        result.nuisances[names[0]].impact[0] / errors(result.covariance)[0]
    )
    with pytest.raises(InputError, match="no fitted nuisance"):
        unsmear.plot.nuisances(unfold([5], exact([[1]])))


@pytest.mark.parametrize("method", [Likelihood(tau=1), unsmear.ForwardFold()])
def test_no_variation_takes_the_name_of_the_penaltys_error(method):
    data, response = filled([100, 80, 60]), exact(0.9 * np.eye(3))
    with pytest.raises(InputError, match="'regularisation' already names"):
        unfold(data, response, method, variations={"regularisation": exact(0.8 * np.eye(3))})


@pytest.mark.parametrize(
    ("profiled", "apart"),
    [
        (Likelihood(), Likelihood(unprofiled=["jes"])),
        (unsmear.ForwardFold(profile=True), unsmear.ForwardFold()),
    ],
)
def test_the_datas_own_fluctuations_do_not_constrain_a_variation_of_them(profiled, apart):
    data, response = measurement.pairs(50_000, 1), measurement.response("spline", 50_000)
    varied = {"jes": tuple(measurement.pairs(50_000, 1, scale) for scale in (1.01, 0.99))}
    ours, theirs = (
        unfold(data, response, method, variations=varied) for method in (profiled, apart)
    )
    np.testing.assert_allclose(ours.spectrum.values(), theirs.spectrum.values())
    np.testing.assert_allclose(ours.covariances["jes"].values(), theirs.covariances["jes"].values())


def test_a_constraint_from_the_noise_of_a_backgrounds_variation_is_warned_of():
    edges = np.linspace(100, 300, 81)
    response = unsmear.Response.from_matrix(
        np.kron(np.eye(4), np.full((20, 1), 0.05)), np.ones(4), EDGES, edges
    )
    rng = np.random.default_rng(0)
    data, nominal, other = rng.poisson([[2000], [1000], [1100]], (3, 80))
    with pytest.warns(UnsmearWarning, match=r"constrains 'model' no more than .* backgrounds"):
        unfold(
            data,
            response,
            "likelihood",
            backgrounds={"b": Background(nominal, variations={"model": other})},
        )
