"""The whole analysis of examples/cms_z_jet."""

import contextlib
import dataclasses
import runpy
import shutil
import tomllib
from pathlib import Path

import numpy as np
import pytest
import uproot
from events.samples import write_tree
from numpy.testing import assert_allclose
from scipy.stats import chi2
from support import REPO

import unsmear
from unsmear.cli import main

EXAMPLE = REPO / "examples" / "cms_z_jet"
TEXT = (EXAMPLE / "analysis.toml").read_text()
CONFIG = tomllib.loads(TEXT)


@pytest.fixture(scope="module", autouse=True)
def _in_a_copy(tmp_path_factory):
    folder = tmp_path_factory.mktemp("cms")
    runpy.run_path(str(EXAMPLE / "make_samples.py"))["make_samples"](folder / "samples")
    (folder / "analysis.toml").write_text("checks = false\n" + TEXT)
    with contextlib.chdir(folder):
        yield


@pytest.fixture(scope="module")
def result(_in_a_copy):
    assert main(["run", "--config", "analysis.toml", "--no-plots", "-o", "out"]) == 0
    return unsmear.load("out/unfolded.root")


def test_recovers_the_truth(result):
    truth = unsmear.process(
        "samples/truth.root", CONFIG["bins"], selection=CONFIG["selection"]
    ).truth.values()
    widths = np.diff(CONFIG["bins"])
    residuals = result.spectrum.values() - truth / widths / CONFIG["luminosity"]
    statistical = result.covariances["data"].values() + result.covariances["simulation"].values()
    # A smooth result does not follow the truth's own fluctuations. The limits are for a chance of 1
    # in 10,000.
    own = np.diag(truth / (widths * CONFIG["luminosity"]) ** 2)
    assert residuals @ np.linalg.solve(statistical + own, residuals) < chi2.isf(1e-4, len(truth))
    # The total does follow them, as the data are made of the truth's events: Var(u − t) = Var(u) −
    # Var(t).
    error = np.sqrt(widths @ (statistical - own) @ widths)
    assert abs(residuals @ widths) < 3.9 * error
    # Or else it would not notice the smallest of the corrections, that of the trigger by 8%.
    assert 3.9 * error < 0.08 * truth.sum() / CONFIG["luminosity"]


def test_the_variations_reach_the_result(result):
    assert set(result.shifts) >= {
        "trigger",
        "muon_id",
        "jet_scale",
        "jet_resolution",
        "scales",
        "isr",
    }
    # A higher efficiency in simulation lowers the result by as much, and raises the background that
    # is taken off.
    relative = result.shifts["trigger"].up.values() / result.spectrum.values()
    assert -1.3 * 0.005 / 0.92 < relative[:3].mean() < -0.95 * 0.005 / 0.92


def test_the_shell_and_coffea_give_the_same_tallies(result):
    tallies = runpy.run_path(str(EXAMPLE / "with_coffea.py"))["tallies"](CONFIG)
    assert main(["tally", "--config", "analysis.toml", "-o", "signal.root"]) == 0
    shell, coffea = unsmear.load("signal.root"), tallies["signal"]
    assert (shell.cutflow, shell.provenance.selections) == (
        coffea.cutflow,
        coffea.provenance.selections,
    )
    assert list(shell.variations) == list(coffea.variations)
    members = (
        [one, *(member for varied in one.variations.values() for member in varied)]
        for one in (shell, coffea)
    )
    for ours, theirs in zip(*members, strict=True):
        for name in ("migration", "truth", "measured"):
            assert_allclose(
                getattr(ours, name).values(flow=True),
                getattr(theirs, name).values(flow=True),
                rtol=1e-9,
            )
    assert_allclose(tallies["data"].measured.values(), result.model.observed.values)
    assert_allclose(
        tallies["background"].measured.values(),
        result.model.backgrounds["hard_jets"].spectrum.values,
    )
    left = unsmear.read("samples/background.root", CONFIG["selection"])
    seen = np.histogram(left.measured, CONFIG["measured_bins"], weights=left.measured_weight)[0]
    assert_allclose(
        tallies["background"].measured.values(), seen * 35.8 * CONFIG["luminosity"] / (15_000 * 2.5)
    )


def rerun(text, *flags):
    """The result of another config."""
    Path("other.toml").write_text("checks = false\n" + text)
    assert main(["run", "--config", "other.toml", "--no-plots", "-o", "other", *flags]) == 0
    return unsmear.load("other/unfolded.root")


def test_a_saved_simulation_brings_the_backgrounds_variations_too(result):
    assert main(["tally", "--config", "analysis.toml", "-o", "saved.root"]) == 0
    saved = rerun(TEXT.partition("[selection]")[0].replace("samples/signal.root", "saved.root"))
    for name in ("trigger", "jet_resolution", "isr"):
        assert_allclose(
            saved.shifts[name].up.values(), result.counts.shifts[name].up.values(), rtol=1e-6
        )


def test_jobs_in_folders_of_their_own_have_one_selection(capsys):
    jobs = []
    for name in ("signal", "truth"):
        shutil.copytree("samples", f"job_{name}", ignore=shutil.ignore_patterns("*.root"))
        text = TEXT.replace("samples/muon_id", f"job_{name}/muon_id").partition("[variations]")[0]
        tally = unsmear.process(
            "samples/signal.root", CONFIG["bins"], selection=tomllib.loads(text)["selection"]
        )
        tally.provenance = dataclasses.replace(tally.provenance, inputs=(name,))
        unsmear.save(f"{name}_job.root", tally)
        jobs.append(f"{name}_job.root")
    found = rerun(f'mc = {jobs}\ndata = "samples/data.root"')
    expected = unsmear.process(
        "samples/data.root", CONFIG["bins"], selection=CONFIG["selection"]
    ).measured
    assert_allclose(found.model.observed.values, expected.values())
    assert "warning" not in capsys.readouterr().err


def test_data_with_a_generator_weight_are_still_data(result):
    with uproot.open("samples/data.root") as file:
        columns = file["Events"].arrays(how=dict)
    write_tree(Path("weighted.root"), columns | {"genWeight": np.ones(len(columns["run"]))})
    found = rerun(TEXT.partition("[variations]")[0], "--data", "weighted.root")
    assert_allclose(found.model.observed.values, result.model.observed.values)
    with pytest.warns(unsmear.UnsmearWarning) as said:
        unsmear.unfold(
            unsmear.read("weighted.root", CONFIG["selection"] | {"scale_factors": [0.9]}),
            found.response,
            variations=False,
        )
    assert ["lumi_mask" in str(said[0].message), "scale factors" in str(said[1].message)] == [
        True,
        True,
    ]


def test_a_background_can_skip_a_scale_factors_variation(result):
    found = rerun(
        TEXT.replace("uncertainty = 0.1", 'skip_variations = ["trigger"]').partition(
            "[variations]"
        )[0]
    )
    nominal = found.model.backgrounds["hard_jets"].spectrum.values
    moved = {
        name: each.up.backgrounds["hard_jets"].spectrum.values
        for name, each in found.model.variations.items()
    }
    assert (moved["trigger"] == nominal).all()
    assert (moved["muon_id"] > nominal).all()
