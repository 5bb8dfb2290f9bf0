"""The example measurement recovers the pseudo-data's truth, from the shell and from coffea."""

import runpy
import tomllib

import numpy as np
import pytest
from support import DATA, REPO

import unsmear
from unsmear.cli import main

EXAMPLE = REPO / "examples" / "z_jets"
CONFIG = tomllib.loads((EXAMPLE / "analysis.toml").read_text("utf-8"))


@pytest.fixture(scope="module")
def output(tmp_path_factory):
    """Counting spares the time of a hundred and fifty spline fits."""
    folder = tmp_path_factory.mktemp("z_jets")
    flags = ["--estimator", "histogram", "--no-plots", "--no-checks"]
    places = ["-o", str(folder), "--cache", str(folder / "cache")]
    assert main(["run", "--config", str(EXAMPLE / "analysis.toml"), *flags, *places]) == 0
    return folder


def true_counts():
    """Return the pseudo-data's particle level, averaged over the flavours."""
    bins = {name: own["bins"] for name, own in CONFIG["observables"].items()}
    settings = {key: own for key, own in CONFIG["selection"].items() if key != "name"}
    muons = unsmear.Objects(**settings, truth_only=True)
    selections = muons, muons.with_settings({"leptons": {"name": "Electron", "pdg_id": 11}})
    flavours = [unsmear.process(DATA / "zll_data.root", bins, selection=one) for one in selections]
    return {name: sum(one[name].truth.values() for one in flavours) / 2 for name in bins}


def test_the_shell_recovers_the_truth_and_writes_the_record(output):
    results = unsmear.load(output / "results.root")
    luminosity = 8000 / 1054
    for name, counts in true_counts().items():
        found = results[name].counts.unfolded
        assert (np.abs(found.values - counts / luminosity) < 3 * found.errors).all(), name
        total_error = np.sqrt(found.covariance.sum())
        assert total_error < 0.1 * found.values.sum()
        assert abs(found.values.sum() - counts.sum() / luminosity) < 3 * total_error
    experimental = {"jet_energy_scale_a", "jet_resolution", "electron_efficiency", "luminosity_b"}
    assert experimental | {"top", "generator", "reweighting"} < set(results.covariances)
    assert (len(results), len(results["ht"].channels)) == (6, 4)
    assert results.correlation.values()[results.spans["jet_pt"], results.spans["ht"]].max() > 0.5
    assert "CTEQ6L1" in (output / "tables" / "chi2.csv").read_text("utf-8")
    assert (output / "hepdata" / "submission.yaml").exists()
    assert (output / "rivet.yoda").exists()


@pytest.mark.filterwarnings("ignore::unsmear.UnsmearWarning")
def test_coffea_gives_the_same_numbers(output):
    names = ["jet_pt", "n_jets"]
    observables = {name: CONFIG["observables"][name] for name in names}
    measure = runpy.run_path(str(EXAMPLE / "with_coffea.py"))["measure"]
    found = measure(CONFIG | {"estimator": "histogram", "observables": observables})
    expected = unsmear.load(output / "results.root").select(names)
    np.testing.assert_allclose(found.joint.values, expected.joint.values, 1e-6)
    np.testing.assert_allclose(found.joint.covariance, expected.joint.covariance, 1e-4)
