"""D'Agostini and SVD with the simulation's smooth spectrum, and the χ² of results so smooth."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
import toy
from scipy import stats

import unsmear
from unsmear import SVD, DAgostini, InputError, Tally, checks, estimate, unfold
from unsmear.studies.toys import SIMULATION, pseudo_data

BINS, TRIALS = np.linspace(20, 400, 21), 20
TRUTH, DRAW = pseudo_data(SIMULATION, BINS, 1e7)
RNG = np.random.default_rng(0)


@pytest.fixture(scope="module")
def responses():
    return [
        estimate(Tally(BINS).fill(SIMULATION.pairs(RNG.poisson(20_000), RNG)))
        for _ in range(TRIALS)
    ]


@pytest.mark.parametrize(
    ("raw", "smooth"), [(DAgostini(), DAgostini(smooth=True)), (SVD(4), SVD(4, smooth=True))]
)
def test_the_simulations_noise_stays_out_and_the_errors_match(responses, raw, smooth):
    data = DRAW(RNG)
    results = [unfold(data, each, smooth) for each in responses]
    residuals = np.array([result.spectrum.values() - TRUTH for result in results])
    counted = np.array(
        [unfold(data, each, raw, errors=False).spectrum.values() - TRUTH for each in responses]
    )
    assert np.sum((residuals / TRUTH) ** 2) < np.sum((counted / TRUTH) ** 2) / 4
    # The bins are correlated, and count as about three independent ones.
    pulls = residuals / [toy.errors(result.covariance) for result in results]
    assert np.sqrt(np.mean(pulls**2)) == pytest.approx(1, abs=3.5 / np.sqrt(2 * 3 * TRIALS))
    assert np.sqrt(np.mean(pulls[:, 0] ** 2)) == pytest.approx(1, abs=3.5 / np.sqrt(2 * TRIALS))


@pytest.mark.parametrize("part", ["spectrum", "fakes"])
def test_the_errors_against_differences_along_the_fits_modes(part):
    response, method = (
        toy.response("spline", 5000, bins=toy.EDGES[1:-1:2], fakes=0.3),
        DAgostini(3, smooth=True),
    )
    folding = response.detector.smooth.folding(toy.EDGES[1:-1:2])
    modes = {"spectrum": "spectrum_modes", "fakes": "fake_modes"}
    folding = replace(
        folding,
        fit_modes=folding.fit_modes[:0],
        counted=None,
        **{name: getattr(folding, name) * (key == part) for key, name in modes.items()},
    )
    model = unfold(
        3 * (folding.matrix @ folding.spectrum + folding.fakes), response, errors=False
    ).model

    def solve(mode=0):
        moved = replace(folding, **{part: getattr(folding, part) + 1e-4 * mode})
        detector = replace(model.detector, smooth=SimpleNamespace(folding=lambda edges: moved))
        return method.solve(replace(model, detector=detector, errors=True))

    shifts = (
        np.array([solve(mode).values - solve().values for mode in getattr(folding, modes[part])])
        / 1e-4
    )
    expected = shifts.T @ shifts
    np.testing.assert_allclose(
        solve().covariances["simulation"], expected, atol=1e-3 * expected.max()
    )


def test_it_is_saved_and_checked(responses, tmp_path):
    result = unfold(DRAW(RNG), responses[0], DAgostini("auto", smooth=True))
    unsmear.save(tmp_path / "r.root", result)
    loaded = unsmear.load(tmp_path / "r.root")
    assert loaded.method == result.method
    np.testing.assert_allclose(loaded.expected.values(), result.expected.values())
    assert checks.refold(loaded).figures == pytest.approx(checks.refold(result).figures)


def test_a_counted_response_is_not_smooth():
    with pytest.raises(InputError, match=r"Spline\(\)"):
        unfold(toy.pairs(), toy.response(), DAgostini(smooth=True))


@pytest.mark.parametrize("method", ["forward_fold", DAgostini(smooth=True)])
def test_chi2_passes_the_truth_and_fails_another_slope(responses, method):
    truth, draw = pseudo_data(SIMULATION, BINS, 1e5)
    results = [unfold(draw(RNG), each, method) for each in responses]
    assert sum(result.chi2(truth).p_value < 0.01 for result in results) <= stats.binom.isf(
        1e-3, TRIALS, 0.01
    )
    assert all(result.chi2(truth * (BINS[1:] / 50) ** 0.3).p_value < 1e-3 for result in results)
    # A theory's own small fluctuations lie where the result seems exact.
    jagged, result = truth * (1 + 0.02 * (-1.0) ** np.arange(20) * (BINS[1:] > 150)), results[0]
    assert result.chi2(jagged).chi2 < result.chi2(truth).chi2 + 3
    assert result.chi2(truth).ndf < 20
    assert result.effective_parameters < 20


def test_chi2_folds_the_theory_with_the_datas_shape_if_there_is_a_kernel():
    rng, edges = np.random.default_rng(0), np.array([30, 45, 70, 120.0])

    def events(power):
        truth = 15 * rng.random(300_000) ** (-1 / power)
        return unsmear.Pairs(truth, rng.normal(truth, np.sqrt(truth)))

    tally, data = unsmear.Tally(edges).fill(events(2)), events(2.7)
    truth = -300_000 * np.diff((edges / 15) ** -2.7)
    smooth, counted = (
        unfold(data, unsmear.estimate(tally, each)) for each in ("spline", "histogram")
    )
    assert smooth.chi2(truth).p_value > 1e-3
    assert smooth.chi2(smooth.spectrum).p_value < 1e-6
    assert counted.chi2(truth).p_value < 1e-6


def test_chi2_without_regularisation_is_the_usual_one():
    result = unfold(toy.pairs(seed=1), toy.response(), "least_squares")
    theory, own = result.truth.values(), np.diag(result.truth.values())
    residuals, covariance = result.spectrum.values() - theory, result.covariance.values() + own
    expected = residuals @ np.linalg.solve(covariance, residuals)
    assert result.chi2(theory, own.diagonal()) == pytest.approx(
        (expected, 10, stats.chi2.sf(expected, 10))
    )
    assert result.effective_parameters == pytest.approx(10)
    table = result.cross_section(7.0)
    assert table.chi2(table.truth) == pytest.approx(result.chi2(theory))
    shape = result.rebin([100, 140, 200, 300]).cross_section(normalised=True)
    assert shape.chi2(shape.truth).ndf == 2
    with pytest.raises(InputError, match="result's own bins"):
        shape.chi2(result.truth)
