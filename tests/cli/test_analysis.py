"""Variations, observables, histograms and the luminosity, from the shell as from Python."""

import json
from pathlib import Path

import numpy as np
import pytest
import toy
import uproot
from support import DATA

import unsmear

QUICK = 'output = "out"\nplots = false\nchecks = false\nestimator = "histogram"\n'
EDGES = [100, 150, 200, 300]
FLAT = f'{QUICK}mc = "mc.root"\ndata = "data.root"\nbins = {EDGES}\n'
VARIATIONS = """
[variations]
model = { up = "1 + tilt", down = "1 - tilt" }
scales = { envelope = ["1 + tilt", "1 - 3 * tilt"] }
energy = { up.measured = "1.02 * reco" }
threshold = { up.event_cut = "reco > 120" }
"""
AS_IN_PYTHON = {
    "model": ("1 + tilt", "1 - tilt"),
    "scales": unsmear.Envelope(["1 + tilt", "1 - 3 * tilt"]),
    "energy": {"measured": "1.02 * reco"},
    "threshold": {"event_cut": "reco > 120"},
}


@pytest.fixture
def configured(run):
    def configured(text, *flags, command="run"):
        Path("c.toml").write_text(text)
        return run(command, *flags, "--config", "c.toml")

    return configured


@pytest.fixture
def ntuples(run):
    """With other names than the usual, and a branch to reweight by."""
    for seed, name in enumerate(("mc", "data", "top")):
        pairs = toy.pairs(5000, seed)
        branches = {
            "gen": pairs.truth,
            "reco": pairs.measured,
            "tilt": np.nan_to_num(pairs.truth) / 2000,
        }
        with uproot.recreate(f"{name}.root") as file:
            file.mktree("t", dict.fromkeys(branches, float)).extend(branches)


def assert_same(result, expected):
    np.testing.assert_allclose(result.spectrum.values(), expected.spectrum.values())
    assert list(result.covariances) == list(expected.covariances)
    for name, covariance in expected.covariances.items():
        assert covariance.values().any()
        np.testing.assert_allclose(result.covariances[name].values(), covariance.values())


def result(folder="out"):
    return unsmear.load(f"{folder}/unfolded.root")


def test_variations_move_signal_and_backgrounds_and_only_cuts_move_the_data(
    run, configured, ntuples
):
    selection = 'selection = { truth = "gen", measured = "reco" }\n'
    top = 'backgrounds.top = { files = "top.root", scale = 0.2, skip_variations = "scales" }\n'
    assert configured(FLAT + selection + top + VARIATIONS)[::2] == (0, [])

    def filled(name, *kept):
        variations = {key: AS_IN_PYTHON[key] for key in kept}
        return unsmear.process(
            f"{name}.root", EDGES, selection=unsmear.Columns("gen", "reco"), variations=variations
        )

    data, response = (
        filled("data", "threshold"),
        unsmear.estimate(filled("mc", *AS_IN_PYTHON), "histogram"),
    )
    background = unsmear.Background(filled("top", "model", "energy", "threshold"), scale=0.2)
    assert_same(result(), unsmear.unfold(data, response, backgrounds={"top": background}))

    # A saved tally brings its selection and its variations, for events and for pseudo-data that
    # were tallied alike.
    for name in ("mc", "data"):
        assert (
            configured(
                FLAT + selection + VARIATIONS,
                f"{name}.root",
                "-o",
                f"t_{name}.root",
                command="tally",
            )[0]
            == 0
        )
    for name in ("data.root", "t_data.root"):
        assert (
            run(
                "run",
                "--mc",
                "t_mc.root",
                "--data",
                name,
                "--estimator",
                "histogram",
                "--no-plots",
                "-o",
                "out",
            )[0]
            == 0
        )
        assert_same(result(), unsmear.unfold(data, response))


def test_a_variation_that_a_saved_input_lacks_is_not_dropped_in_silence(run, configured, ntuples):
    text = FLAT + 'selection = { truth = "gen", measured = "reco" }\n'
    for name in ("mc", "data", "top"):
        assert configured(text, f"{name}.root", "-o", f"plain_{name}.root", command="tally")[0] == 0
    text += 'backgrounds.top = { files = "top.root", scale = 0.1 }\n' + VARIATIONS
    every = "model, scales, energy, threshold"
    for name, lacking in {"mc": every, "data": "threshold", "top": every}.items():
        status, _, messages = configured(text.replace(f'"{name}.root"', f'"plain_{name}.root"'))
        assert status == 1
        assert f"plain_{name}.root: was not filled with the variation(s) {lacking};" in messages[0]


def test_variations_made_of_histograms(configured):
    top = np.array([300.0, 100, 50])
    with uproot.recreate("h.root") as file:
        for name, factor in {"top": 1, "more": 2, "most": 4}.items():
            file[name] = factor * top, np.array(EDGES, float)
    text = """
        backgrounds.top = "h.root:top"
        variations.both = { mc = "data.root", backgrounds.top = "h.root:more" }
        variations.top_only.envelope = [
            { backgrounds.top = "h.root:more" }, { backgrounds.top = "h.root:most" }
        ]
    """
    assert configured(FLAT + text)[::2] == (0, [])
    mc, data = (toy.tally(5000, seed, bins=EDGES) for seed in (0, 1))
    background = unsmear.Background(
        top, variations={"both": 2 * top, "top_only": unsmear.Envelope([2 * top, 4 * top])}
    )
    other = {"both": unsmear.estimate(data, "histogram")}
    expected = unsmear.unfold(
        data, unsmear.estimate(mc, "histogram"), backgrounds={"top": background}, variations=other
    )
    for name in ("both", "top_only"):
        np.testing.assert_allclose(
            result().covariances[name].values(), expected.covariances[name].values()
        )


def test_several_observables_are_filled_in_one_pass(run, configured):
    text = f"""{QUICK}
        mc = '{DATA / "dy_mc.root"}'
        data = '{DATA / "dy_data.root"}'
        luminosity = 80
        cross_section.unit = "fb"
        selection.jet_pt = 30
        observables.pt = {{ bins = [30, 50, 100, 400], rebin = [30, 50, 400] }}
        [observables.direction]
        bins = "3:0:2.4"
        selection.observable = "abs_eta"
        method = "least_squares"
        cross_section.differential = false
    """
    assert configured(text)[::2] == (0, [])
    selection = unsmear.DrellYan(jet_pt=30, observable="abs_eta")
    mc, data = (
        unsmear.process(DATA / f"dy_{n}.root", [0, 0.8, 1.6, 2.4], selection=selection)
        for n in ("mc", "data")
    )
    expected = unsmear.unfold(data, unsmear.estimate(mc, "histogram"), "least_squares")
    assert_same(result("out/direction"), expected.cross_section(80, differential=False))
    assert (
        result("out/pt").spectrum.shape,
        result("out/pt").unit,
        result("out/direction").unit,
    ) == ((2,), "fb/GeV", "fb")

    assert "2 bins from 30 to 400" in run("show", "out/results.root")[1]
    assert "least_squares" in run("show", "out/results.root:direction")[1]
    assert "pick one" in configured(text, "--mc", "out/results.root", "-o", "no")[2][-1]

    assert configured(text, "-o", "t.root", command="tally")[0] == 0
    saved = (
        "--data",
        DATA / "dy_data.root",
        "--estimator",
        "histogram",
        "--method",
        "least_squares",
        "--no-plots",
    )
    assert (
        run("run", "--mc", "t.root", *saved, "-o", "all")[0]
        == run("run", "--mc", "t.root:direction", *saved, "-o", "one")[0]
        == 0
    )
    for folder in ("all/direction", "one"):
        assert_same(result(folder), expected)
    assert "pick one" in run("run", "--mc", "t.root:pt", "--data", "t.root", "-o", "no")[2][0]


def test_a_skipped_data_file_needs_the_luminosity_anew(configured):
    Path("cut.root").write_bytes(Path("data.root").read_bytes()[:5000])
    text = (
        FLAT.replace('"data.root"', '["data.root", "cut.root"]')
        + "luminosity = 10\nskip_bad_files = true\n"
    )
    top = 'backgrounds.top = { files = "mc.root", cross_section = 20 }\n'
    for use in ("cross_section.differential = false", top):
        status, _, messages = configured(text + use)
        assert (status, "remaining_luminosity" in messages[-1], Path("out").exists()) == (
            1,
            True,
            False,
        )
    assert configured(text + "cross_section.normalised = true")[0] == 0

    assert (
        configured(f"{text}{top}cross_section.differential = false", "--remaining-luminosity", "5")[
            0
        ]
        == 0
    )
    mc, data = (toy.tally(5000, seed, bins=EDGES) for seed in (0, 1))
    expected = unsmear.unfold(
        data, unsmear.estimate(mc, "histogram"), backgrounds={"top": mc.normalised(20, 5)}
    )
    np.testing.assert_allclose(result().spectrum.values(), expected.spectrum.values() / 5)
    assert "no data file was skipped" in configured(FLAT + "remaining_luminosity = 5")[2][0]


def test_masks_and_corrections_are_found_beside_the_config(run):
    correction = {
        "name": "sf",
        "version": 1,
        "inputs": [],
        "output": {"name": "w", "type": "real"},
        "data": 0.5,
    }
    Path("set").mkdir()
    Path("set/sf.json").write_text(json.dumps({"schema_version": 2, "corrections": [correction]}))
    Path("set/mask.json").write_text('{"1": [[1, 5]]}')
    Path("set/c.toml").write_text("""
        bins = [30, 400]
        selection.Lumi-Mask = "mask.json"
        selection.scale_factors = [{ value = { file = "sf.json", name = "sf", inputs = {} } }]
        variations.twice.scale_factor.value = { file = "sf.json", name = "sf", inputs = {} }
    """)
    assert run("tally", DATA / "dy_mc.root", "--config", "set/c.toml", "-o", "t.root")[::2] == (
        0,
        [],
    )
    plain, tally = unsmear.process(DATA / "dy_mc.root", [30, 400]), unsmear.load("t.root")
    factors = [
        each.measured.values() / plain.measured.values()
        for each in (tally, tally.variations["twice"].up)
    ]
    np.testing.assert_allclose(np.ravel(factors), [0.5, 0.25])


def test_objects_named_corrections_and_limits_that_are_off(run):
    veto = {"nodetype": "binning", "input": "phi", "edges": [-4.0, 0.0, 4.0], "content": [0.0, 1.0]}
    inputs, output = [{"name": "phi", "type": "real"}], {"name": "veto", "type": "real"}
    entry = {"name": "map", "version": 1, "inputs": inputs, "output": output}
    corrections = [entry | {"data": veto | {"flow": "clamp"}}]
    Path("set").mkdir()
    Path("set/veto.json").write_text(json.dumps({"schema_version": 2, "corrections": corrections}))
    Path("set/c.toml").write_text("""
        [selection]
        corrections.vetoed = { file = "veto.json", name = "map", inputs = { phi = "phi" } }
        collections.jets = { name = "Jet", gen = "GenJet", cut = "!vetoed", fiducial = "pt > 50" }
        [observables]
        hard = { bins = [-4, 0, 4], selection.observable = "jets[0].phi" }
        any.bins = [-4, 0, 4]
        any.selection = { observable = "jets[0].phi", jets.fiducial = false }
    """)
    assert run("tally", DATA / "ttbar.root", "--config", "set/c.toml", "-o", "t.root")[::2] == (
        0,
        [],
    )
    with uproot.open({DATA / "ttbar.root": "Delphes"}) as tree:
        pt, phi = tree.arrays(["Jet.PT", "Jet.Phi"], how=tuple)
    for name, lowest in {"hard": 50, "any": 0}.items():
        expected = np.sum(np.any((pt > lowest) & (phi < 0), axis=1))
        assert unsmear.load("t.root")[name].measured.values().tolist() == [expected, 0]


def test_histograms_are_smoothed_merged_and_turned(run):
    fine, data = (
        toy.tally(bins=np.linspace(100, 300, 21)),
        toy.tally(seed=1, bins=np.linspace(100, 300, 21)),
    )
    with uproot.recreate("h.root") as file:
        file["gen"], file["reco"], file["data"] = fine.truth, fine.measured, data.measured
        file["turned"] = fine.migration.project(1, 0)
    files = (
        "run",
        "--mc",
        "h.root:turned,gen,reco",
        "--truth-axis",
        "x",
        "--data",
        "h.root:data",
        "--no-plots",
    )
    for estimator, flags in (("spline", ("--estimator", "spline")), ("histogram", ())):
        assert run(*files, "--bins", "100,150,200,300", *flags, "--no-checks", "-o", "out")[
            ::2
        ] == (0, [])
        tally = unsmear.Tally.from_histograms(fine.migration, fine.truth, fine.measured, bins=EDGES)
        assert_same(result(), unsmear.unfold(data.measured, unsmear.estimate(tally, estimator)))


def test_a_histogram_without_errors_is_warned_of_once(run):
    with uproot.recreate("h.root") as file:
        file["a"] = file["b"] = np.array([3000.5, 1000.25, 700.1]), np.array(EDGES, float)
    totals = []
    for data in (["h.root:a"], ["h.root:a", "h.root:b"]):
        Path("c.toml").write_text(FLAT)
        status, _, messages = run("run", "--config", "c.toml", "--data", *data)
        assert (status, len(messages), "Sumw2" in messages[0]) == (0, 1, True)
        totals.append(result().data.sum().value)
    assert totals == pytest.approx([4700.85, 9401.7])


def test_a_likelihood_fit_and_its_exports(configured):
    text = """
        method = "likelihood"
        luminosity = 10
        cross_section.luminosity_uncertainty = 0.02
        backgrounds.top = { files = "mc.root", cross_section = 20, uncertainty = 0.1 }
    """
    status, printed, messages = configured(FLAT + text, "--pyhf", "--combine")
    assert (status, messages) == (0, [])
    assert {"top", "luminosity"} <= set(result().nuisances.names)
    assert "Nuisance parameters" in printed
    for path in ("workspace.json", "combine/datacard.txt"):
        assert "lumi" in Path("out", path).read_text()


def test_each_slice_may_have_its_own_bins(configured):
    text = (
        'selection.observable = ["pt", "abs_eta"]\nbins = [[[30, 50, 400], "1:30:100"], [0, 1, '
        "2.5]]"
    )
    assert configured(text, DATA / "dy_mc.root", "-o", "t.root", command="tally")[0] == 0
    assert unsmear.load("t.root").truth_grid.binning.edges == [
        [[30, 50, 400], [30, 100]],
        [0, 1, 2.5],
    ]


@pytest.mark.parametrize("flat", [True, False])
def test_pseudo_data_do_not_get_the_scale_factors(configured, flat):
    delphes = (
        f'{QUICK}mc = "{DATA}/dy_mc.root"\ndata = "{DATA}/dy_data.root"\nbins = [30, 50, 100]\n'
    )
    spectra = []
    for factor in (1.0, 0.9):
        selection = (
            "selection = "
            f'{{ name = "{"columns" if flat else "drell_yan"}", scale_factors = [{factor}] }}'
        )
        assert configured((FLAT if flat else delphes) + selection)[::2] == (0, [])
        spectra.append(result().spectrum.values())
    np.testing.assert_allclose(spectra[1], spectra[0] / 0.9)


def test_flat_data_are_tallied_with_the_changed_cuts_alone(configured, ntuples):
    with uproot.recreate("collisions.root") as file:
        file.mktree("t", {"reco": float}).extend({"reco": np.linspace(100, 300, 500)})
    text = f'bins = {EDGES}\nselection = {{ truth = "gen", measured = "reco" }}\n{VARIATIONS}'
    assert configured(text, "collisions.root", "-o", "part.root", command="tally")[0] == 0
    assert list(unsmear.load("part.root").variations) == ["threshold"]


def test_what_cannot_follow_a_saved_simulation_is_said(configured, ntuples):
    def tally(cut, **options):
        selection = unsmear.Columns("gen", "reco", event_cut=cut)
        return unsmear.process("mc.root", EDGES, selection=selection, **options)

    text = f'{QUICK}mc = "saved.root"\ndata = "data.root"\n'
    unsmear.save("saved.root", tally(None, variations={"own": lambda events: 1 + events.tilt}))
    assert (
        "does not record how to fill own"
        in configured(text + 'backgrounds.top.files = "top.root"')[2][-1]
    )
    misspelt = 'backgrounds.top = { files = "top.root", skip_variations = "onw" }'
    assert "did you mean 'own'" in configured(text + misspelt)[2][-1]
    unsmear.save("saved.root", tally("reco > 110") + tally("reco > 120"))
    assert any("differs in event_cut among its parts" in line for line in configured(text)[2])


def test_a_cut_that_changes_in_the_simulation_alone_is_warned_of(ntuples):
    selection = unsmear.Columns("gen", "reco")
    tally = unsmear.process(
        "mc.root", EDGES, selection=selection, variations={"tight": {"event_cut": "reco > 120"}}
    )
    with pytest.warns(unsmear.UnsmearWarning, match="simulation's event_cut but not the data's"):
        unsmear.unfold(unsmear.read("data.root", selection), unsmear.estimate(tally, "histogram"))
