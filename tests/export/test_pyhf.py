"""The workspace, fitted by pyhf itself."""

import json

import measurement
import numpy as np
import published
import pyhf
import pytest
from measurement import EDGES, FINE, errors, spectrum

import unsmear


def fitted(path, result):
    """pyhf's values and errors, with Minuit, by parameter."""
    unsmear.save_pyhf(path, result)
    workspace = pyhf.Workspace(json.loads(path.read_text()))  # which validates it
    model = workspace.model()
    optimiser = pyhf.optimize.minuit_optimizer(tolerance=1e-4)
    found = optimiser.minimize(
        pyhf.infer.mle.twice_nll,
        workspace.data(model),
        model,
        model.config.suggested_init(),
        model.config.suggested_bounds(),
        fixed_vals=[],
        return_uncertainties=True,
    )
    return dict(zip(model.config.par_names, found, strict=True))


def assert_agrees(theirs, result):
    truth, error = result.response.truth.values(), errors(result.covariance)
    values, widths = np.transpose([theirs[f"truth_{j}"] for j in range(len(truth))]) * truth
    np.testing.assert_allclose((values - result.spectrum.values()) / error, 0, atol=0.01)
    np.testing.assert_allclose(widths, error, rtol=0.02)


def test_pyhf_finds_the_same_values_errors_and_pulls(tmp_path):
    result = measurement.result()
    theirs = fitted(tmp_path / "workspace.json", result)
    assert_agrees(theirs, result)
    assert len(theirs) == 4 + len(result.nuisances)
    for name in ("qcd", "top", "jes", "jer", "pdf_1", "luminosity", "simulation_2"):
        pull, constraint, _ = result.nuisances[name]
        assert theirs[name][0] == pytest.approx(pull, abs=0.01 * constraint)
        assert theirs[name][1] == pytest.approx(constraint, rel=0.02)


def test_few_weighted_correlated_events_with_floating_migration(tmp_path):
    counts, weights = measurement.counts(400), np.linspace(2, 0.5, 8)
    data = weights * counts
    result = unsmear.unfold(
        spectrum(data, weights * data),
        measurement.response(),
        unsmear.Likelihood(float_beyond="below"),
        covariance=np.diag(weights * data) + 0.003 * np.outer(data, data),
    )
    assert_agrees(fitted(tmp_path / "workspace.json", result), result)


def test_another_methods_result_gives_the_likelihood_of_its_inputs_even_from_a_file(tmp_path):
    inputs = measurement.counts(), measurement.response("spline")
    final = unsmear.unfold(*inputs).rebin([100, 300]).cross_section(5, luminosity_uncertainty=0.05)
    unsmear.save(tmp_path / "result.root", final)
    theirs = fitted(tmp_path / "workspace.json", unsmear.load(tmp_path / "result.root"))
    assert_agrees(theirs, unsmear.unfold(*inputs, "likelihood", luminosity_uncertainty=0.05))


def test_channels_that_share_a_backgrounds_events(tmp_path):
    result = published.combined()
    theirs = fitted(tmp_path / "workspace.json", result)
    assert_agrees(theirs, result)
    assert len(theirs) == 4 + len(result.nuisances)
    channels = json.loads((tmp_path / "workspace.json").read_text())["channels"]
    assert [channel["name"] for channel in channels] == ["ee", "mu mu"]


def test_the_datas_shape(tmp_path):
    result = published.with_the_datas_shape()
    assert_agrees(fitted(tmp_path / "workspace.json", result), result)


def test_what_a_workspace_cannot_hold_is_said(tmp_path):
    inputs, path = (measurement.counts(), measurement.response()), tmp_path / "workspace.json"
    with pytest.raises(unsmear.InputError, match="without errors"):
        unsmear.save_pyhf(path, unsmear.unfold(*inputs, errors=False))
    with pytest.raises(unsmear.InputError, match="negative counts"):
        unsmear.save_pyhf(
            path, unsmear.unfold(spectrum(np.r_[inputs[0][:-1], -1], inputs[0]), inputs[1], "svd")
        )
    with pytest.raises(unsmear.InputError, match="name of a truth bin's factor"):
        unsmear.save_pyhf(path, unsmear.unfold(*inputs, variations={"truth_0": inputs[1]}))
    assert not path.exists()
    with pytest.warns(unsmear.UnsmearWarning, match="cannot hold the penalty"):
        unsmear.save_pyhf(path, unsmear.unfold(*inputs, unsmear.Likelihood(tau=10)))
    with pytest.warns(unsmear.UnsmearWarning, match="lacks 'scales'"):
        unsmear.save_pyhf(
            path, unsmear.unfold(*inputs, variations={"scales": unsmear.Envelope([inputs[1]])})
        )


def test_a_simulation_whose_rows_share_events(tmp_path):
    once = measurement.pairs(10_000, 0)
    twice = unsmear.Pairs(
        *np.tile([once.truth, once.measured], 2), event=np.tile(np.arange(len(once)), 2)
    )
    data, tallies = (
        measurement.counts(),
        (unsmear.Tally(EDGES, FINE).fill(each) for each in (once, twice)),
    )
    single, double = (
        unsmear.unfold(data, unsmear.estimate(each, "histogram"), "likelihood") for each in tallies
    )
    # A second copy of each row tells nothing new.
    np.testing.assert_allclose(errors(double.covariance), errors(single.covariance), rtol=1e-3)
    assert_agrees(fitted(tmp_path / "workspace.json", double), double)
