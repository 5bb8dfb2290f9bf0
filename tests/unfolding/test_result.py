"""The final table, and observables of several dimensions."""

import pickle
from dataclasses import replace

import hist
import numpy as np
import pytest
import toy

import unsmear
from unsmear import InputError, Pairs, Tally


@pytest.fixture(scope="module")
def result():
    return unsmear.unfold(
        toy.pairs(seed=1), toy.response(bins=hist.axis.Regular(10, 100, 300, label="pT"))
    )


def test_rebin_sums_the_covariance(result):
    merged, covariance = result.rebin([120, 160, 300]), result.covariance.values()
    np.testing.assert_allclose(
        merged.spectrum.values(),
        [result.spectrum.values()[1:3].sum(), result.spectrum.values()[3:].sum()],
    )
    np.testing.assert_allclose(
        merged.covariance.values()[0], [covariance[1:3, 1:3].sum(), covariance[1:3, 3:].sum()]
    )
    assert merged.truth.values()[0] == result.truth.values()[1:3].sum()
    assert merged.spectrum.axes[0].label == "pT"
    assert merged.counts is result
    with pytest.raises(InputError, match="no edge at 150"):
        result.rebin([100, 150, 300])


def test_unfolding_finely_and_merging_cures_wide_bin_bias():
    nature, wide, fine = (
        replace(toy.TOY, spectrum=lambda x: x**-6.0),
        [100, 160, 300],
        np.linspace(100, 300, 21),
    )
    truth = 1e16 * nature.truth(wide)

    def bias(edges):
        response = unsmear.Response.from_matrix(toy.TOY.matrix(edges), toy.TOY.truth(edges), edges)
        unfolded = unsmear.unfold(
            nature.matrix(edges) @ nature.truth(edges) * 1e16, response, unsmear.DAgostini(100)
        )
        return np.abs(unfolded.rebin(wide).spectrum.values() / truth - 1).max()

    # The matrices are exact, so nothing fluctuates. The bias falls about as the square of the bins'
    # width.
    assert bias(wide) > 0.03
    assert bias(fine) < bias(wide) / 5
    assert bias(np.linspace(100, 300, 41)) < bias(fine) / 3


def test_differential_cross_section(result):
    merged, scale = result.rebin([100, 120, 300]), 1 / (50 * np.array([20, 180]))
    section = merged.cross_section(50, luminosity_uncertainty=0.02)
    values = merged.spectrum.values() * scale
    np.testing.assert_allclose(section.spectrum.values(), values)
    np.testing.assert_allclose(
        section.covariance.values(),
        merged.covariance.values() * np.outer(scale, scale) + 4e-4 * np.outer(values, values),
    )
    for wrong in (
        lambda: section.rebin([100, 300]),
        lambda: section.cross_section(50),
        result.cross_section,
    ):
        with pytest.raises(InputError):
            wrong()


def test_normalised_cross_section_against_toys(result):
    section = result.cross_section(normalised=True, luminosity_uncertainty=0.5)
    toys = np.random.default_rng(0).multivariate_normal(
        result.spectrum.values(), result.covariance.values(), 100_000
    )
    expected = np.cov((toys / toys.sum(1, keepdims=True) / 20).T)
    assert section.spectrum.values().sum() * 20 == pytest.approx(1)
    np.testing.assert_allclose(section.covariance.values(), expected, atol=0.02 * expected.max())
    np.testing.assert_allclose(section.covariance.values().sum(0), 0, atol=1e-12 * expected.max())


AXES = (
    hist.axis.Regular(4, 0, 4, label="pT"),
    hist.axis.Regular(3, 0, 3, label="eta"),
    hist.axis.Variable([0, 1, 3], label="n"),
)


def cube(dimensions, seed=0):
    rng = np.random.default_rng(seed)
    truth = rng.uniform(-0.2, [4, 3, 3][:dimensions], (40_000, dimensions))
    return Pairs(truth, np.where(rng.random((40_000, 1)) < 0.8, rng.normal(truth, 0.25), np.nan))


@pytest.mark.parametrize("dimensions", [2, 3])
@pytest.mark.parametrize("method", ["dagostini", "least_squares", unsmear.SVD(5), "bin_by_bin"])
def test_several_dimensions_close(dimensions, method):
    pairs, axes = cube(dimensions), AXES[:dimensions]
    spectrum = unsmear.unfold(
        pairs, unsmear.estimate(Tally(axes).fill(pairs), "histogram"), method
    ).spectrum
    assert tuple(spectrum.axes) == axes
    np.testing.assert_allclose(
        spectrum.values(), np.histogramdd(pairs.truth, [axis.edges for axis in axes])[0]
    )


def test_regularisation_does_not_cross_seams():
    """A plane has no curvature along either axis, but the flat index jumps at each seam."""
    response = unsmear.estimate(Tally(AXES[:2]).fill(cube(2)), "histogram")
    plane = 1000 + 300 * np.arange(4)[:, None] + 2000 * np.arange(3)
    result = unsmear.unfold(
        response.fold(plane), response, unsmear.Tikhonov(1e3, "second_difference"), fakes=False
    )
    np.testing.assert_allclose(result.spectrum.values(), plane, rtol=1e-8)
    merged = result.rebin(([0, 2, 4], [0, 3])).cross_section(1.0)
    np.testing.assert_allclose(
        merged.spectrum.values(), [[plane[:2].sum() / 6], [plane[2:].sum() / 6]]
    )


@pytest.mark.parametrize("estimator", [name for name in toy.SMOOTH if name != "spline"])
def test_the_papers_estimators_refuse_several_dimensions(estimator):
    with pytest.raises(InputError, match=r"one-dimensional.*histogram"):
        unsmear.estimate(Tally(AXES[:2]).fill(cube(2)), estimator)


def test_warnings_are_kept_and_saved_with_their_remedies(tmp_path):
    response = unsmear.Response.from_matrix(np.eye(2), [1, 1], [0, 1, 2])
    with pytest.warns(unsmear.UnsmearWarning, match="negative") as warned:
        result = unsmear.unfold([100, 5], response, backgrounds={"top": [0, 9]})
    unsmear.save(
        tmp_path / "result.root", replace(result, checks={"A": unsmear.checks.Check(True, "")})
    )
    loaded = unsmear.load(tmp_path / "result.root")
    assert loaded.verdict == "all checks passed, with 1 warning"
    assert loaded.warnings == (str(warned[0].message),)
    assert loaded.warnings[0].worded(lambda setting: setting.owner).endswith("Tikhonov or SVD")
    assert "negative" in repr(loaded)


@pytest.mark.filterwarnings("ignore:the simulation reaches")
def test_a_result_pickles_after_it_was_used():
    result = unsmear.unfold(toy.pairs(5000, 1), toy.response("spline", 5000), "forward_fold")
    found = result.chi2(result.truth), result.intervals()[0], result.derivatives()
    assert pickle.loads(pickle.dumps(result)).chi2(result.truth) == found[0]


@pytest.mark.parametrize("method", ["dagostini", "likelihood"])
def test_the_derivatives_give_the_statistical_covariances(method):
    data, response = toy.pairs(seed=1), toy.response()
    result = unsmear.unfold(data, response, method).rebin(toy.EDGES[::2]).cross_section(3)
    by_data, _, by_simulation = result.derivatives()
    own = result.unfolded.matrices
    np.testing.assert_allclose(by_data**2 @ result.data.values(), own["data"].diagonal(), rtol=0.01)
    simulation = by_simulation[""] @ response.tally.covariance() @ by_simulation[""].T
    np.testing.assert_allclose(simulation.diagonal(), own["simulation"].diagonal(), rtol=0.03)
