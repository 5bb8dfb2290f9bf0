import json
import re
import tomllib
from pathlib import Path

import awkward as ak
import jsonschema
import numpy as np
import pytest
import toy
import uproot
from support import DATA, FIXTURES, REPO, shared

import unsmear
from unsmear.analysis.config.file import read_config
from unsmear.cli.commands.schema import schema
from unsmear.cli.suggest import propose_edges


def written(path="unsmear.toml"):
    config = tomllib.loads(Path(path).read_text("utf-8"))
    jsonschema.validate(config, schema())
    return config


def test_the_config_runs_as_it_is(run):
    assert run("init", DATA / "dy_mc.root", DATA / "dy_data.root")[::2] == (0, [])
    assert written()["method"] == {"name": "likelihood", "shape": "data"}
    assert written()["selection"]["name"] == "drell_yan"
    assert run("run", "--config", "unsmear.toml", "--no-plots")[::2] == (0, [])
    result = unsmear.load("unfolded/unfolded.root")
    assert result.provenance.inputs == (str(DATA / "dy_data.root"),)
    assert result.response.stability.values().min() > 0.5
    assert result.data.values().min() > 40

    status, _, messages = run("init", DATA / "dy_mc.root")
    assert (status, "exists already" in messages[0], written()["data"]) == (
        1,
        True,
        str(DATA / "dy_data.root"),
    )

    # What it suggests in comments works too.
    text = (
        Path("unsmear.toml")
        .read_text()
        .replace('"ttbar/*.root"', f"'{DATA / 'dy_mc.root'}'")
        .replace("59800", "80")
    )
    for key in (
        "luminosity",
        "[variations",
        "up.",
        "down.",
        "[backgrounds",
        "files",
        "cross_",
        "uncertainty",
        "[cross",
    ):
        text = text.replace(f"\n# {key}", f"\n{key}")
    Path("more.toml").write_text(text)
    assert (
        run(
            "run", "--config", "more.toml", "--no-plots", "--no-checks", "--estimator", "histogram"
        )[0]
        == 0
    )
    assert {"top", "jet_energy_scale", "luminosity"} < set(
        unsmear.load("unfolded/unfolded.root").covariances
    )


def test_the_branches_of_an_ntuple_are_guessed(run):
    Path("my files").mkdir()
    for seed, name in enumerate(("1", "2", "run")):
        pairs = toy.pairs(5000, seed)
        x, y = np.nan_to_num([pairs.truth, pairs.measured], nan=-999)
        simulated = (
            {"etaGen": x / 100, "jetPtGen": x, "event_weight": pairs.weight}
            if name != "run"
            else {}
        )
        branches = {"eta": y / 100, "jetPtReco": y, **simulated}
        with uproot.recreate(f"my files/{name}.root") as file:
            file.mktree("t", dict.fromkeys(branches, float)).extend(branches)
    assert run("init", "my files/run.root", "my files/?.root", "-o", "set/c.toml")[::2] == (0, [])
    config = written("set/c.toml")
    assert (config["mc"], config["data"]) == ("../my files/?.root", "../my files/run.root")
    expected = {
        "truth": "jetPtGen",
        "measured": "jetPtReco",
        "weight": "event_weight",
        "missing": -999,
    }
    assert config["selection"] == {"name": "columns", **expected}
    assert "etaGen with eta" in Path("set/c.toml").read_text()
    assert run("run", "--config", "set/c.toml", "--no-plots", "--no-checks")[0] == 0

    status, _, messages = run("init", "my files/run.root")
    assert (status, "no particle level" in messages[0]) == (1, True)
    status, _, messages = run(
        "init", "my files/1.root", "--truth", "jetPtGen", "--measured", "jetPtReco"
    )
    assert (status, "unfolds the simulation itself" in messages[0], written()["data"]) == (
        0,
        True,
        "my files/1.root",
    )


def test_the_flavours_of_the_files_are_noticed(run):
    assert run("init", DATA / "zll_mc.root", DATA / "zll_data.root")[::2] == (0, [])
    assert written()["channels"] == {
        f"{flavour}s": {"selection": {"flavour": flavour}} for flavour in ("muon", "electron")
    }
    flags = "--no-plots", "--no-checks", "--estimator", "histogram"
    assert run("run", "--config", "unsmear.toml", *flags)[::2] == (0, [])

    with uproot.open(DATA / "zll_data.root") as file, uproot.recreate("stream.root") as stream:
        leaves = file["Delphes"].arrays(filter_name=["Electron.*", "Muon.*", "Jet.*"], how=dict)
        has_electrons = ak.num(leaves["Electron.PT"]) > 1
        stream["Delphes"] = {
            name.replace(".", "_"): values[has_electrons] for name, values in leaves.items()
        }
    assert run("init", DATA / "zll_mc.root", "stream.root", "--force")[::2] == (0, [])
    assert (written()["selection"]["flavour"], "channels" in written()) == ("electron", False)
    assert "has muons too" in Path("unsmear.toml").read_text()


def test_an_xaod_file_is_not_guessed_at(run):
    status, _, (message,) = run("init", shared("public/PHYSLITE_example.root"))
    assert (status, "--truth and --measured" in message, "damaged" in message) == (1, True, False)


def test_branches_that_only_look_like_the_levels_are_asked_about(run):
    with uproot.recreate("words.root") as file:
        file["t"] = {"gen_name": ["a", "b"], "reco_name": ["c", "d"]}
    status, _, (message,) = run("init", "words.root")
    assert (status, "--truth and --measured" in message) == (1, True)


def test_a_tiny_simulation_is_counted(run):
    pairs = toy.pairs(60)
    with uproot.recreate("few.root") as file:
        branches = {"truth": pairs.truth, "measured": pairs.measured}
        file.mktree("t", dict.fromkeys(branches, float)).extend(branches)
    assert (run("init", "few.root", "data.root")[0], written()["estimator"]) == (0, "histogram")
    assert run("run", "--config", "unsmear.toml", "--no-plots")[0] == 0


def test_simulations_with_unlike_names_are_not_added_in_silence(run):
    Path("top.root").write_bytes(Path("mc.root").read_bytes())
    status, _, messages = run("init", "mc.root", "top.root", "data.root")
    assert (status, "mc.root and top.root are added up" in messages[0]) == (0, True)


def test_saved_inputs_bring_their_own_bins(run):
    path = FIXTURES / "roounfold" / "fakes.root"
    assert "--data" in run("init", path)[2][0]
    assert run("init", path, f"{path}:data")[::2] == (0, [])
    assert (written()["data"], "bins" in written()) == (f"{path}:data", False)
    assert run("run", "--config", "unsmear.toml", "--no-plots", "--no-checks")[0] == 0


@pytest.mark.parametrize("unit", [1e-6, 1, 1e3])
def test_proposed_bins_follow_the_resolution_and_the_statistics(unit):
    random = np.random.default_rng(0)
    truth = unit * (10 + random.exponential(30, 100_000))
    measured, data = truth * random.normal(1, 0.1, len(truth)), truth[:3000]
    edges = np.array(propose_edges(truth, measured, [(truth, 1), (data, 1)]))
    # The resolution is known to 10% in the last group of 100 events.
    assert (np.diff(edges) > 0.8 * 2 * 0.1 * edges[:-1]).all()
    assert np.median(np.diff(edges) / edges[:-1]) < 0.4
    assert np.histogram(data, edges)[0].min() >= 49  # the fiftieth may lie on the edge
    assert 12.5 <= round(edges[0] / unit, 9) <= 15
    assert all(float(f"{edge:.3g}") == edge for edge in edges)


def test_whole_numbers_get_bins_around_them():
    counts = np.repeat([0.0, 1, 2, 3, 4, 5], [900, 400, 90, 30, 25, 4])
    assert propose_edges(counts, counts, [(counts, 1)]) == [-0.5, 0.5, 1.5, 2.5, 4.5]


def test_show(run):
    unsmear.save("tally.root", unsmear.process("mc.root", toy.EDGES, variations={"doubled": "2"}))
    unsmear.save("result.root", result := unsmear.unfold(toy.pairs(seed=1), toy.response()))
    histograms = FIXTURES / "roounfold" / "fakes.root"
    expected = {
        DATA / "dy_mc.root": ["Delphes simulation", "30,000", "GenJet.PT"],
        "mc.root": ["pairs", "truth, measured"],
        "tally.root": ["10 bins from 100 to 300", "doubled", "mc.root"],
        "result.root": ["method.iterations", result.summary().text()],
        histograms: ["RooUnfoldResponse", "TH2D"],
        f"{histograms}:data": ["9 bins from 20 to 220", "65,879"],
    }
    for path, texts in expected.items():
        status, printed, _ = run("show", path)
        assert (status, [text for text in texts if text not in printed]) == (0, [])
    assert run("show", "nosuch.root")[::2] == (
        1,
        ["error: nosuch.root: no such file; check the path"],
    )


def keys_of(part):
    """The config's keys in a schema, whose other details depend on pydantic's version."""
    if not isinstance(part, dict | list):
        return []
    own = sorted(part.get("properties", ())) if isinstance(part, dict) else []
    return own + [
        key
        for inner in (part.values() if isinstance(part, dict) else part)
        for key in keys_of(inner)
    ]


def test_the_published_schema_is_current(run):
    """If it is not: unsmear schema > docs/config.schema.json"""
    published = json.loads((REPO / "docs" / "config.schema.json").read_text("utf-8"))
    assert keys_of(published) == keys_of(json.loads(run("schema")[1]))
    jsonschema.Draft202012Validator.check_schema(published)


def test_the_schema_takes_the_examples_and_refuses_mistakes():
    for path in (REPO / "examples").rglob("*.toml"):
        written(path)
    validator = jsonschema.Draft202012Validator(schema())
    mistakes = [
        "estimater = 'spline'",
        "fakes = 'no'",
        "luminosity = -1",
        "selection.jet_etta = 3",
        "method = 'best'",
    ]
    for line in [
        *mistakes,
        "method = { name = 'svd', iterations = 3 }",
        "backgrounds.top.uncertainty = -0.1",
    ]:
        assert not validator.is_valid(tomllib.loads(line)), line


def test_the_manuals_examples_are_one_valid_config(tmp_path):
    blocks = re.findall(
        r"```toml\n(.*?)```", (REPO / "docs" / "command-line.md").read_text("utf-8"), re.DOTALL
    )
    (tmp_path / "c.toml").write_text("\n".join(blocks))
    config = read_config(str(tmp_path / "c.toml"))
    assert list(written(tmp_path / "c.toml")["variations"]) == [
        *config.filled_variations,
        *config.file_variations,
    ]
    assert (len(config.variations["pdf"]), config.of("direction").method.name) == (
        100,
        "likelihood",
    )
