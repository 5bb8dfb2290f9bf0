from pathlib import Path

import numpy as np
import pytest
import toy
import uproot
from support import DATA

import unsmear

BASE = """\
mc = "../mc.root"
data = ["../data.root"]
output = "../out"
bins = "10:100:300"
plots = false
checks = false
"""


def configured(run, text, *flags, encoding="utf-8"):
    Path("set [up]").mkdir(exist_ok=True)
    Path("set [up]/c.toml").write_bytes(text.encode(encoding))
    return run("run", "--config", "set [up]/c.toml", *flags)


def result():
    return unsmear.load("out/unfolded.root")


@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"]
)
def test_as_people_save_it(run, encoding):
    lines = ['Axis-Label = "é 5% $x [y]"', 'estimator = "Local-Kernel"', "errors = false"]
    lines += ["[Method]", 'Name = "D\'Agostini"', "Iterations = 7"]
    text = BASE.replace("mc.root", "m?.root") + "\n".join(lines)
    assert configured(run, text.replace("\n", "\r\n"), encoding=encoding)[0] == 0
    assert (result().response.estimator, result().method) == (
        unsmear.LocalKernel(),
        unsmear.DAgostini(7),
    )
    assert result().spectrum.axes[0].label == "é 5% $x [y]"


def test_flags_override_it(run):
    text = BASE + 'estimator = "kernel"\n[method]\nname = "tikhonov"\npenalty = "first_difference"'
    assert (
        configured(
            run, text, "--estimator", "histogram", "--method", "tikhonov", "--delta", "1e-7"
        )[0]
        == 0
    )
    assert (result().response.estimator.name, result().method) == (
        "histogram",
        unsmear.Tikhonov(1e-7, "first_difference"),
    )


def test_a_flag_chooses_the_datas_shape(run):
    assert configured(run, BASE, "--bins", "3:100:300", "--shape", "data")[0] == 0
    assert result().method == unsmear.Likelihood(shape="data")
    assert (
        "setting of likelihood" in configured(run, BASE, "--shape", "data", "--method", "svd")[2][0]
    )


def test_everything_is_reachable(run):
    covariance = np.diag(toy.tally(5000, 1).measured.values()) + 3.0
    with uproot.recreate("h.root") as file:
        file["top"], file["cov"] = (np.full(10, 4.0), toy.EDGES), (covariance, toy.EDGES, toy.EDGES)
    text = (
        BASE.replace('mc = "../mc.root"\n', "")
        + """
        luminosity = 100
        estimator.name = "local_kernel"
        estimator.window = { name = "exponential", size = 5, length = 200 }
        simulation = { replicas = 5, seed = 2 }
        covariance = "../h.root:cov"
        rebin = [100, 160, 300]
        hepdata = true
        mc = [
            { files = "../mc.root", cross_section = 2 },
            { files = "../data.root", cross_section = 6 },
        ]
        [backgrounds]
        top = { files = "../h.root:top", uncertainty = 0.1, scale = 2 }
        other = { files = "../mc.root", cross_section = 0.5 }
        [variations]
        model = { mc = "../mc.root" }
        energy = { up.data = "../mc.root", down.data = "../data.root" }
        [cross_section]
        luminosity_uncertainty = 0.02
        unit = "fb"
        axis_units = "GeV"
    """
    )
    assert configured(run, text)[0] == 0
    mc, data = (unsmear.process(f"{name}.root", toy.EDGES) for name in ("mc", "data"))
    estimator = unsmear.LocalKernel(window=unsmear.ExponentialWindow(5, 200))
    expected = (
        unsmear.unfold(
            data,
            unsmear.estimate(
                mc.scaled(200 / mc.provenance.events) + data.scaled(600 / data.provenance.events),
                estimator,
            ),
            simulation=unsmear.Bootstrap(5, 2),
            covariance=covariance,
            backgrounds={
                "top": unsmear.Background(np.full(10, 4.0), 0.1, 2),
                "other": mc.normalised(0.5, 100),
            },
            variations={"model": unsmear.estimate(mc, estimator), "energy": (mc, data)},
        )
        .rebin([100, 160, 300])
        .cross_section(100, luminosity_uncertainty=0.02)
    )
    np.testing.assert_allclose(result().spectrum.values(), expected.spectrum.values())
    with uproot.open("out/unfolded.root") as file:
        for name, source in expected.covariances.items():
            np.testing.assert_allclose(file[f"covariance_{name}"].values(), source.values())
    assert "fb/GeV" in Path("out/hepdata/spectrum.yaml").read_text()


def test_columns_serve_data_that_have_no_truth(run):
    pairs = toy.pairs(5000)
    x, y = np.nan_to_num([pairs.truth, pairs.measured], nan=-999)
    for name, branches in {
        "mc": {"gen": x, "reco": y, "w": 2 * pairs.weight},
        "data": {"reco": y},
    }.items():
        with uproot.recreate(f"{name}.root") as file:
            file.mktree("t", dict.fromkeys(branches, float)).extend(branches)
    assert (
        configured(
            run,
            BASE + 'selection = { truth = "gen", measured = "reco", weight = "w", missing = -999 }',
            "--estimator",
            "histogram",
        )[0]
        == 0
    )
    np.testing.assert_allclose(result().spectrum.values(), toy.tally(5000).truth.values())


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ('estimater = "spline"', "did you mean 'estimator'"),
        ('method = { name = "dagostini", iteration = 3 }', "did you mean 'iterations'"),
        ("method = { iterations = 3 }", "needs a name"),
        ("selection = { jet_etta = 3 }", "did you mean 'jet_eta'"),
        ('Bins = "5:0:1"', "given twice"),
        ('fakes = "false"', "true or false"),
        ("luminosity = -1", "positive"),
        ("[cross_section]", "needs the luminosity"),
        ("variations.a = { mc = 'x.root', data = 'y.root' }", "either mc or data"),
        ("variations.a = { up.mc = 'x.root', down = '0.9' }", "either all other files"),
        ("variations.a = 1.02", "must be a table such as"),
        ("variations.a.backgrounds.top = 'x.root'", "no background 'top'"),
        ("backgrounds = 3", "must be a table"),
        ("label = “CMS”", "line 7, column 9); there is a left double quotation mark"),
        ("label =\u00a0'CMS'", "no-break space"),
        ('luminosity = "80"', "a number without quotes"),
        ("label = 'caf\udce9'", "line 7 is not valid UTF-8"),
        (
            """estimator = { name = "local_kernel", window = "__import__('os').mkdir('ran')" }""",
            "must be a positive number",
        ),
    ],
)
def test_mistakes_are_named(run, line, message):
    Path("c.toml").write_bytes((BASE + line).encode(errors="surrogateescape"))
    status, _, messages = run("run", "--config", "c.toml")
    assert (status, len(messages)) == (1, 1)
    assert messages[0].startswith("error: c.toml: ")
    assert message in messages[0]
    assert not Path("ran").exists()


def test_data_are_read_with_a_saved_tallys_cuts(run):
    Path("c.toml").write_text("selection.muon_pt = 35")
    assert (
        run(
            "tally", DATA / "dy_mc.root", "--config", "c.toml", "--bins", "4:20:100", "-o", "t.root"
        )[0]
        == 0
    )
    arguments = (
        "run",
        "--mc",
        "t.root",
        "--data",
        DATA / "dy_mc.root",
        "--estimator",
        "histogram",
        "--no-plots",
        "-o",
        "out",
    )
    assert run(*arguments)[::2] == (0, [])
    np.testing.assert_allclose(result().spectrum.values(), unsmear.load("t.root").truth.values())
    Path("c.toml").write_text('selection.muon_pt = 20\naxis_label = "mine"')
    assert "selected with different muon_pt" in run(*arguments, "--config", "c.toml")[2][0]
    assert result().spectrum.axes[0].label == "mine"


def test_a_background_never_loses_its_weights(run):
    text = (
        BASE + '[backgrounds.b]\nfiles = "../mc.root"\nselection = { truth = "gen", weight = "w" }'
    )
    status, _, messages = configured(run, text)
    assert (status, "no branch" in messages[0]) == (1, True)


def test_a_result_without_any_error_is_plotted(run):
    text = (
        BASE.replace("plots = false", 'estimator = "histogram"')
        + "rebin = [100, 300]\ncross_section.normalised = true"
    )
    assert configured(run, text)[0] == 0
    assert result().spectrum.values() == pytest.approx([1 / 200])
