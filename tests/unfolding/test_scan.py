from dataclasses import replace

import numpy as np
import pytest

import unsmear
from unsmear.studies.jet_model import JETS

AUTOMATIC = [unsmear.Tikhonov(), unsmear.SVD(), unsmear.DAgostini("auto")]
NATURE = replace(JETS, spectrum=lambda x: JETS.spectrum(x) * x / 500)


@pytest.fixture(scope="module")
def trials():
    rng, expected = np.random.default_rng(0), NATURE.matrix() @ NATURE.truth()
    return [(rng.poisson(expected), unsmear.estimate(JETS.tally(100_000, rng))) for _ in range(10)]


@pytest.mark.parametrize("method", AUTOMATIC)
@pytest.mark.filterwarnings("ignore:the refolded result")
def test_the_default_is_near_the_best_fixed_strength(trials, method):
    def mean_error(method):
        return np.mean(
            [
                (unsmear.unfold(*trial, method, errors=False).spectrum.values() - truth) ** 2
                for trial in trials
            ]
        )

    truth, scan = NATURE.truth(), unsmear.unfold(*trials[0], method).scan
    assert mean_error(method) < 2 * min(
        mean_error(replace(method, **{scan.parameter: value})) for value in scan.values
    )


@pytest.mark.parametrize("criterion", ["risk", "cross_validation", "l_curve", "global_correlation"])
@pytest.mark.parametrize("method", AUTOMATIC)
def test_the_result_says_what_was_chosen(trials, method, criterion):
    result = unsmear.unfold(*trials[0], replace(method, criterion=criterion))
    scan = result.scan
    assert scan.chosen == scan.values[np.argmin(scan.scores[criterion])]
    assert (
        scan.chosen
        == getattr(result.method, scan.parameter)
        == result.settings["method"][scan.parameter]
    )
    assert result.spectrum == unsmear.unfold(*trials[0], result.method).spectrum
    assert f"chosen by {criterion}" in repr(result)


def test_global_correlation_by_its_definition(trials):
    response = unsmear.estimate(trials[0][1].tally, "histogram")
    scan = unsmear.unfold(trials[0][0], response, unsmear.Tikhonov()).scan
    middle = len(scan.values) // 2
    covariance = (
        unsmear.unfold(trials[0][0], response, unsmear.Tikhonov(scan.values[middle]))
        .covariances["data"]
        .values()
    )
    rho = np.sqrt(1 - 1 / (covariance.diagonal() * np.linalg.inv(covariance).diagonal()))
    assert scan.scores["global_correlation"][middle] == pytest.approx(rho.mean(), rel=1e-4)


def test_the_l_curve_corner_lies_where_the_curve_turns(trials):
    """Before the corner the residual falls fastest; after it the solution's norm grows fastest."""
    scan = unsmear.unfold(*trials[0], unsmear.Tikhonov(criterion="l_curve")).scan
    corner, (residual, norm) = (
        scan.values.index(scan.chosen),
        np.log([scan.residuals, scan.roughness]),
    )
    steepness = -np.diff(norm) / np.diff(residual)
    assert steepness[corner - 3] < 1 < steepness[corner + 10]


def test_cross_validation_by_its_definition(trials):
    """χ² / (bins − trace of the hat matrix)², for ridge regression in closed form."""
    data, response = trials[0]
    scan = unsmear.unfold(data, response, unsmear.Tikhonov(area_constraint=False)).scan
    matrix, whitened = response.matrix.values() / np.sqrt(data)[:, None], np.sqrt(data)
    for delta, score in list(zip(scan.values, scan.scores["cross_validation"], strict=True))[:40:8]:
        hat = matrix @ np.linalg.solve(matrix.T @ matrix + delta * np.eye(40), matrix.T)
        assert score == pytest.approx(
            np.sum((whitened - hat @ whitened) ** 2) / (40 - hat.trace()) ** 2, rel=1e-6
        )
