"""The results of several observables, with the covariance between them."""

import pickle
from functools import cache

import numpy as np
import observables_toy as toy
import pytest
import uproot

import unsmear
from unsmear import InputError, Pairs, Tallies, Tally

NAMES = ("pt", "ht", "y")
SCALE = {"scale": 1.02}


@cache
def responses(seed=1, estimator="histogram"):
    return unsmear.estimate(toy.tallies(seed, 20_000, names=NAMES, variations=SCALE), estimator)


@cache
def data(seed=2, size=20_000):
    return toy.tallies(seed, size, names=NAMES)


@cache
def results():
    top = unsmear.Background(data(3, 3_000), 0.2, scale=0.3)
    return unsmear.unfold(data(), responses(), "likelihood", backgrounds={"top": top})


def correlation(covariance):
    errors = np.sqrt(covariance.diagonal())
    return covariance / np.outer(errors, errors)


def test_each_result_is_that_of_its_observable_alone():
    top = unsmear.Background(data(3, 3_000)["ht"], 0.2, scale=0.3)
    response = unsmear.estimate(responses().tallies["ht"], "histogram")
    alone = unsmear.unfold(data()["ht"], response, "likelihood", backgrounds={"top": top})
    span = results().spans["ht"]
    np.testing.assert_array_equal(results().joint.values[span], alone.spectrum.values())
    assert list(results().covariances) == list(alone.covariances)
    for source, covariance in results().covariances.items():
        np.testing.assert_allclose(
            covariance.values()[span, span], alone.covariances[source].values()
        )
    total = sum(each.values() for each in results().covariances.values())
    np.testing.assert_allclose(total, results().covariance.values())
    assert np.linalg.eigvalsh(results().correlation.values())[0] > -1e-9


def test_the_correlations_are_those_of_repeated_experiments():
    def unfolded(trial, size=3_000, errors=False):
        def drawn(seed, **options):
            return toy.tallies([trial, seed], size, names=("pt", "ht"), subdivisions=1, **options)

        own = unsmear.estimate(drawn(0, weighted=True), "histogram")
        top = {"top": unsmear.Background(drawn(1), scale=0.7)}
        observed = drawn(2, softer=0.2) + drawn(3).scaled(0.7)
        return unsmear.unfold(observed, own, "least_squares", backgrounds=top, errors=errors)

    trials = 150
    stated = correlation(unfolded(trials, 100_000, errors=True).covariance.values())[:4, 4:]
    values = [[each.unfolded.values for each in unfolded(n).values()] for n in range(trials)]
    found = np.corrcoef(np.reshape(values, (trials, -1)), rowvar=False)[:4, 4:]
    assert stated.max() > 0.8
    fishers_error = 1 / np.sqrt(trials - 3)
    assert np.abs(np.arctanh(found) - np.arctanh(stated)).max() < 4 * fishers_error


def twins(seed, **options):
    pairs = toy.pairs(seed, 20_000, names=["pt"], **options)["pt"]
    return Tallies(dict.fromkeys("ab", Tally(toy.BINS["pt"], subdivisions=30))).fill(
        {"a": pairs, "b": pairs}
    )


@pytest.mark.parametrize(
    ("estimator", "method", "simulation"),
    [
        ("histogram", "dagostini", unsmear.Bootstrap(20)),
        ("spline", unsmear.ForwardFold(), "auto"),
        ("spline", unsmear.Likelihood(shape="data"), "auto"),
    ],
)
def test_two_copies_of_an_observable_say_no_more_than_one(estimator, method, simulation):
    both = unsmear.unfold(twins(1), twin_responses(estimator), method, simulation=simulation)
    for source in ("data", "simulation"):
        covariance = both.covariances[source].values()
        np.testing.assert_allclose(
            correlation(covariance)[:4, 4:], correlation(covariance)[:4, :4], atol=1e-4
        )
    theory = 1.02 * both["a"].truth.values()
    together, alone = both.chi2({"a": theory, "b": theory}), both["a"].chi2(theory)
    assert together.ndf == alone.ndf
    assert together.chi2 == pytest.approx(alone.chi2, rel=0.2)
    assert both.chi2({"b": theory}).chi2 == pytest.approx(alone.chi2, rel=1e-4)


@cache
def twin_responses(estimator):
    return unsmear.estimate(twins(2), estimator)


def test_chi2_counts_the_common_total_once():
    """Without a detector, it is the χ² of a table's margins, with a generalised inverse."""
    rng = np.random.default_rng(0)
    values = {"a": rng.random(9_000) * 3, "b": rng.random(9_000) * 3}
    empty = Tallies({name: Tally([0, 1, 2, 3]) for name in values})
    tallies = empty.fill({name: Pairs(own, own) for name, own in values.items()})
    exact = unsmear.Response.from_matrix(np.eye(3), [1, 1, 1], [0, 1, 2, 3])
    found = unsmear.unfold(tallies, dict.fromkeys(values, exact), "least_squares")
    residuals = found.joint.values - 3_010
    expected = residuals @ np.linalg.pinv(tallies.covariance()) @ residuals
    chi2, ndf, _ = found.chi2(dict.fromkeys(values, np.full(3, 3_010.0)))
    assert (ndf, chi2) == (5, pytest.approx(expected, rel=0.02))
    shapes = found.cross_section(normalised=True).chi2(dict.fromkeys(values, np.full(3, 1 / 3)))
    assert shapes.ndf == 4


def test_a_systematic_source_moves_all_observables_together():
    shifts = [each.shifts["scale"][0].values() for each in results().values()]
    np.testing.assert_allclose(results().joint.shifts["scale"][0], np.concatenate(shifts))
    mixed = unsmear.unfold(
        data(), responses(), {"pt": "likelihood", "ht": "svd", "y": "bin_by_bin"}
    )
    assert [each.method.name for each in mixed.values()] == ["likelihood", "svd", "bin_by_bin"]
    assert correlation(mixed.covariances["scale"].values())[1, 5] == pytest.approx(1, abs=0.01)


def test_rebinning_and_cross_sections_keep_the_correlations():
    counts = results().covariance.values()
    table = results().rebin({"pt": [30, 70, 600]}).cross_section(10.0).select(["y", "pt"])
    expected = counts[8:, :2].sum(1) / (10 * 0.8) / (10 * 40)
    np.testing.assert_allclose(table.covariance.values()[:3, 3], expected)
    with pytest.raises(InputError, match="does not come from the present one"):
        table.replace({"pt": unsmear.unfold(data()["pt"], responses()["pt"])})


def test_two_halves_as_channels_have_the_correlations_of_the_whole():
    first, second = data(4, 10_000), data(5, 10_000)
    channels = {
        name: unsmear.Channel(own, responses(), luminosity=0.5)
        for name, own in {"a": first, "b": second}.items()
    }
    combined = unsmear.unfold_channels(channels, "likelihood")
    whole = unsmear.unfold(first + second, responses(), "likelihood")
    for source in ("data", "simulation"):
        found, expected = (
            correlation(each.covariances[source].values()) for each in (combined, whole)
        )
        np.testing.assert_allclose(found, expected, atol=0.01)


def test_fakes_that_are_a_background_stay_correlated():
    split = unsmear.unfold(data(), responses(), fakes=unsmear.Fakes(scale=1.0))
    assert correlation(split.covariances["fakes"].values())[0, 4] > 0.8


def same(first, second):
    assert list(first) == list(second)
    for source, covariance in first.covariances.items():
        np.testing.assert_array_equal(second.covariances[source].values(), covariance.values())
    theory = {name: 1.01 * each.spectrum.values() for name, each in first.items()}
    assert second.chi2(theory) == pytest.approx(first.chi2(theory))


def test_results_are_saved_whole(tmp_path):
    table = results().cross_section(10.0, luminosity_uncertainty=0.02).select(["y", "pt"])
    unsmear.save(tmp_path / "all.root", table)
    same(table, unsmear.load(tmp_path / "all.root"))
    same(table, pickle.loads(pickle.dumps(table)))
    assert unsmear.load(f"{tmp_path}/all.root:pt").spectrum == table["pt"].spectrum
    with uproot.open(tmp_path / "all.root") as file:
        np.testing.assert_array_equal(file["covariance"].values(), table.covariance.values())
        np.testing.assert_array_equal(
            file["observables/y/unfolded"].values(), table["y"].spectrum.values()
        )


def test_responses_and_channels_are_saved_whole(tmp_path):
    unsmear.save(tmp_path / "responses.root", responses())
    loaded = unsmear.load(tmp_path / "responses.root")
    same(unsmear.unfold(data(), responses()), unsmear.unfold(data(), loaded))
    channels = {
        "e/e": unsmear.Channel(data(), loaded),
        "e:e": unsmear.Channel(data(4), responses(5)),
    }
    combined = unsmear.unfold_channels(channels).select(["pt", "ht"]).cross_section()
    unsmear.save(tmp_path / "all.root", combined)
    again = unsmear.load(tmp_path / "all.root")
    same(combined, again)
    assert again["pt"].channels["e:e"].spectrum == combined["pt"].channels["e:e"].spectrum


def test_unknown_overlaps_are_never_silent(tmp_path):
    apart = unsmear.unfold({name: tally.measured for name, tally in data().items()}, responses())
    assert not apart.correlated
    with pytest.raises(InputError, match="for the data, it is not known"):
        _ = apart.covariance
    unsmear.save(tmp_path / "apart.root", apart)
    assert not unsmear.load(tmp_path / "apart.root").correlated
    with pytest.warns(unsmear.UnsmearWarning, match="from simulation are taken as independent"):
        _ = unsmear.unfold(data(), dict(responses())).covariance


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: unsmear.unfold(data()["pt"], responses()), "need Tallies as data"),
        (lambda: unsmear.unfold(data().select(["pt"]), responses()), "no data for 'ht'"),
        (lambda: unsmear.unfold(data(), responses(), {"pt": "svd"}), "'ht': an input has only pt"),
        (
            lambda: unsmear.unfold(data(), responses(), backgrounds={"b": [1] * 4}),
            "must be Tallies",
        ),
        (lambda: unsmear.unfold(data(), responses(), errors=False).covariance, "no errors"),
        (lambda: results().chi2({"pT": [1] * 4}), "did you mean 'pt'"),
    ],
)
def test_refusals(call, cause):
    with pytest.raises(InputError, match=cause):
        call()


def test_a_warning_names_its_observable():
    with pytest.warns(unsmear.UnsmearWarning) as caught:
        unsmear.unfold(responses().tallies, responses())
    assert [str(each.message).split(":")[0] for each in caught] == [
        f"observable {name!r}" for name in NAMES
    ]
