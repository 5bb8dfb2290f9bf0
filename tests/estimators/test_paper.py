"""The paper's estimators against their formulas, and against the authors' programs."""

import json

import numpy as np
import pytest
from estimators import direct
from support import FIXTURES

import unsmear
from unsmear.studies import JET_EDGES, jet_matrix, jet_spectrum

EDGES = np.array(JET_EDGES)
AUTHORS = json.loads((FIXTURES / "jets_authors.json").read_text())


def window(x):
    return np.exp(x / 400)


@pytest.fixture(scope="module")
def jets():
    return unsmear.read(FIXTURES / "jets_pairs.root")


@pytest.fixture(scope="module")
def tally(jets):
    return unsmear.Tally(EDGES).fill(jets)


def test_histogram_counts(jets, tally):
    counts = np.histogram2d(jets.measured, jets.truth, [EDGES, EDGES])[0]
    np.testing.assert_allclose(
        unsmear.estimate(tally, "histogram").matrix.values(),
        counts / np.histogram(jets.truth, EDGES)[0],
    )


@pytest.mark.parametrize(
    ("estimator", "formula", "settings"),
    [
        (unsmear.Kernel("hdrcde", spectrum=jet_spectrum), direct.kernel, (2.5321, 23.194)),
        (unsmear.Kernel(spectrum=jet_spectrum), direct.kernel, (5.0882, 5.3371)),
        (unsmear.LocalLinear(spectrum=jet_spectrum), direct.local_linear, (5.2363, 5.2584)),
        (
            unsmear.LocalKernel("hdrcde", window=window, spectrum=jet_spectrum),
            direct.local_kernel,
            (window,),
        ),
        (unsmear.LocationScale(0.1, 2, 2, spectrum=jet_spectrum), direct.location_scale, (0.1,)),
    ],
)
def test_the_grid_does_not_show(jets, tally, estimator, formula, settings):
    ordered = jets[np.argsort(jets.truth)]
    unbinned = direct.plug_in(
        formula(ordered.truth, ordered.measured, *settings, EDGES), EDGES, jet_spectrum
    )
    difference = np.abs(unsmear.estimate(tally, estimator).matrix.values() - unbinned)
    assert difference.mean() < 1e-4
    assert difference.max() < 5e-3


@pytest.mark.parametrize(
    ("estimator", "expected"),
    [
        (unsmear.Kernel("hdrcde"), (2.5321, 23.194)),
        ("kernel", (5.0882, 5.3371)),
        ("local_linear", (5.2363, 5.2584)),
    ],
)
def test_bandwidths_are_those_of_hdrcde(tally, estimator, expected):
    chosen = unsmear.estimate(tally, estimator).bandwidths
    assert (chosen["h1"], chosen["h2"]) == pytest.approx(expected, rel=5e-4)


@pytest.mark.parametrize(
    ("estimator", "limit"),
    [
        (unsmear.Kernel("hdrcde"), 2e-4),
        (unsmear.LocalKernel("hdrcde", window=window), 2e-4),
        (unsmear.LocalLinear(), 4e-4),
    ],
)
def test_the_authors_matrices(tally, estimator, limit):
    assert (
        np.abs(unsmear.estimate(tally, estimator).matrix.values() - AUTHORS[estimator.name]).mean()
        < limit
    )


def test_location_scale_is_near_the_truth(tally):
    assert (
        np.abs(unsmear.estimate(tally, "location_scale").matrix.values() - jet_matrix()).mean()
        < 7e-4
    )


def test_every_kind_of_window(tally):
    def matrix(window):
        return unsmear.estimate(tally, unsmear.LocalKernel(window=window)).matrix.values()

    np.testing.assert_allclose(matrix(unsmear.ExponentialWindow(1, 400)), matrix(window))
    np.testing.assert_allclose(matrix(20), matrix(lambda x: 20.0 if x > 0 else 1.0))
    np.testing.assert_allclose(
        matrix(1e5), unsmear.estimate(tally, "kernel").matrix.values(), atol=1e-9
    )


def test_given_bandwidths_are_used(jets, tally):
    response = unsmear.estimate(tally, unsmear.Kernel(bandwidths=(12, 30)))
    assert response.bandwidths == {"h1": 12, "h2": 30}
    weights = np.exp(-0.5 * ((jets.truth - 600) / 12) ** 2)
    density = (
        weights
        @ np.exp(-0.5 * ((jets.measured - 620) / 30) ** 2)
        / weights.sum()
        / (30 * np.sqrt(2 * np.pi))
    )
    assert response.kernel(620, 600) == pytest.approx(density, rel=2e-3)


def test_given_stiffness_is_used(tally):
    chosen = unsmear.estimate(tally, unsmear.LocationScale(mean_dof=6, variance_dof=4)).bandwidths
    assert (chosen["mean_dof"], chosen["variance_dof"]) == pytest.approx((6, 4), abs=0.1)
