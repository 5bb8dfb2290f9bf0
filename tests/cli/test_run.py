import os
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import toy
import uproot
from support import DATA, FIXTURES, shared

import unsmear
from unsmear.analysis import interrupts

BINS = ("--bins", "10:100:300")
QUICK = ("--no-plots", "--no-checks", "-o", "out")


def result():
    return unsmear.load("out/unfolded.root")


def test_the_main_job(run):
    status, printed, messages = run(
        "run", "--mc", DATA / "dy_mc.root", "--data", DATA / "dy_data.root", "-o", "out"
    )
    assert (status, messages) == (0, [])
    response = unsmear.estimate(
        unsmear.Tally(np.linspace(20, 400, 41)).fill(unsmear.read(DATA / "dy_mc.root"))
    )
    expected = unsmear.unfold(unsmear.read(DATA / "dy_data.root"), response).spectrum.values()
    np.testing.assert_allclose(result().spectrum.values(), expected)
    for text in (
        "13,592",
        "9,261",
        f" {round(expected[0], -1):.0f} ",
        "Closure",
        "Bottom line",
        "Wrote out/unfolded.root",
    ):
        assert text in printed
    for name in ("spectrum", "response", "correlation"):
        assert Path(f"out/{name}.png").read_bytes().startswith(b"\x89PNG")
        assert Path(f"out/{name}.pdf").read_bytes().startswith(b"%PDF")
    assert Path("out/report.html").read_text("utf-8").count("data:image/png") == len(
        list(Path("out").glob("*.png"))
    )


def test_flags_choose_the_estimator_and_method(run):
    Path("c.toml").write_text("simulation = false")
    arguments = (
        "run",
        "--mc",
        "mc.root",
        "--data",
        "data.root",
        "--config",
        "c.toml",
        *BINS,
        *QUICK,
    )
    assert (
        run(
            *arguments, "--estimator", "Local-Kernel", "--method", "D'Agostini", "--iterations", "7"
        )[0]
        == 0
    )
    assert (result().response.estimator, result().method) == (
        unsmear.LocalKernel(),
        unsmear.DAgostini(7),
    )
    assert run(*arguments, "--delta", "1e-6", "--rebin", "100,140,300")[0] == 0
    assert (result().method, result().spectrum.shape) == (unsmear.Tikhonov(1e-6), (2,))


def test_tallies_stand_in_for_events(run):
    for name in ("mc", "data"):
        assert run("tally", f"{name}.root", *BINS, "-o", f"jobs/{name}.root")[0] == 0
    run("run", "--mc", "mc.root", "data.root", "--data", "data.root", *BINS, *QUICK)
    direct = result().spectrum
    assert run("run", "--mc", "jobs/*.root", "--data", "jobs/data.root", *QUICK)[0] == 0
    assert result().spectrum == direct
    shutil.copy("out/unfolded.root", "earlier.root")
    assert run("run", "--mc", "earlier.root", "--data", "earlier.root:data", *QUICK)[0] == 0
    assert result().spectrum == direct


@pytest.mark.parametrize("name", ["", ":roounfold_response", ":response,truth,measured"])
def test_roounfold_inputs(run, name):
    path = FIXTURES / "roounfold" / "fakes.root"
    assert run("run", "--mc", f"{path}{name}", "--data", f"{path}:data", *QUICK)[0] == 0
    with uproot.open(path) as file:
        np.testing.assert_allclose(
            result().spectrum.values(),
            unsmear.unfold(file["data"], unsmear.load(path)).spectrum.values(),
        )


def test_two_dimensions(run):
    Path("c.toml").write_text('[selection]\nobservable = ["pt", "abs_eta"]')
    files = (
        "--mc",
        DATA / "dy_mc.root",
        "--data",
        DATA / "dy_mc.root",
        "--config",
        "c.toml",
        "--bins",
        "20,40,80,400x0,1,2.5",
    )
    status, _, messages = run("run", *files, *QUICK, "--estimator", "kernel")
    assert (status, "one-dimensional" in messages[0]) == (1, True)
    assert run("run", *files, *QUICK, "--estimator", "spline", "--method", "forward_fold")[0] == 0
    assert set(result().curve.slices) == {0, 1}
    assert run("run", *files, "-o", "out")[::2] == (0, [])
    np.testing.assert_allclose(result().spectrum.values(), result().truth.values())
    assert (result().spectrum.shape, Path("out/slices.png").exists()) == ((3, 2), True)


def test_bins_below_zero(run):
    assert run("tally", "mc.root", "--bins", "-100,150,300", "-o", "t.root")[0] == 0
    assert unsmear.load("t.root").truth.axes[0].edges.tolist() == [-100, 150, 300]


def test_a_dask_scheduler(run):
    from distributed import LocalCluster

    with LocalCluster(
        n_workers=1, processes=False, protocol="tcp://", host="127.0.0.1", dashboard_address=None
    ) as cluster:
        assert (
            run(
                "tally", "mc.root", *BINS, "--scheduler", cluster.scheduler_address, "-o", "t.root"
            )[0]
            == 0
        )
        assert cluster.scheduler.n_tasks > 0
    assert (
        unsmear.load("t.root").migration.values().tolist()
        == toy.tally(5000).migration.values().tolist()
    )


def test_compare(run):
    status, printed, _ = run(
        "compare", "mc.root", *BINS, "--estimators", "histogram", "spline", "-o", "out"
    )
    assert (status, "Best  spline" in printed) == (0, True)
    assert sorted(os.listdir("out")) == ["comparison.json", "comparison.pdf", "comparison.png"]  # noqa: PTH208


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (("--mc", "absent.root"), "absent.root: no such file"),
        (("--mc", "text.root"), "text.root: is not a ROOT file"),
        (("--mc", "mc.root", "./mc.root"), "listed twice"),
        (("--mc", "mc.root", DATA / "dy_mc.root"), "read each kind of file by itself"),
        (("--mc", "mc.root:pears"), "did you mean 'pairs'"),
        (("--mc", "real.root"), "(real.root) has no event at the particle level"),
        (("--mc", "tally.root"), "tally.root: has 3 bins"),
        (("--mc", "tally.root", "mc.root"), "mc.root: holds events"),
        (("--mc", "mc.root", "tally.root"), "tally.root: "),
        (("--mc", "histograms.root"), "histograms.root: was not saved by unsmear"),
        (("--data", "histograms.root"), "name a histogram as file.root:name (it has h)"),
        (("--data", "histograms.root:g"), "histograms.root: has no object 'g'"),
        (
            ("--data", "histograms.root:h"),
            "(histograms.root:h) (3 bins from 100 to 300) have no edge",
        ),
        (("--data", "out/unfolded.root:data"), "would overwrite"),
        (("--bins", "10:0.1:0.3"), "MeV or GeV"),
        (("--bins", "10:300:100"), "increasing"),
        (("--bins", "ten"), "COUNT:LOW:HIGH"),
        (("--bins", "1000000000:0:1"), "from 1 to 2,000"),
        (("--estimator", "splines"), "did you mean 'spline'"),
        (("--method", "svd", "--iterations", "3"), "setting of dagostini"),
        (("--iterations", "1e9"), "100,000"),
        (("--rebin", "100,150,300"), "no edge at 150"),
        (("-o", "mc.root"), "mc.root: cannot write there"),
        (("-o", "/proc/unsmear"), "cannot write there"),
        (("--config", "absent.toml"), "absent.toml: cannot be read"),
    ],
)
def test_bad_input_gets_one_line_and_leaves_the_output(run, change, message):
    Path("text.root").write_text("words")
    with uproot.recreate("real.root") as file:
        file.mktree("pairs", {"measured": float}).extend({"measured": np.full(50, 150.0)})
    with uproot.recreate("histograms.root") as file:
        file["h"] = np.ones(3), np.linspace(100, 300, 4)
    unsmear.save("tally.root", toy.tally(bins=np.linspace(100, 300, 4)))
    unsmear.save("out/unfolded.root", toy.tally())
    before = Path("out/unfolded.root").read_bytes()

    files = [
        item
        for flag in ("--mc", "--data")
        if flag != change[0]
        for item in (flag, f"{flag[2:]}.root")
    ]
    status, printed, messages = run("run", *files, *BINS, *QUICK, *change)
    assert (status, printed, len(messages)) == (1, "", 1)
    assert message in messages[0]
    assert {path.name: path.read_bytes() for path in Path("out").iterdir()} == {
        "unfolded.root": before
    }


@pytest.mark.parametrize(
    "arguments",
    [
        (),
        ("run", "--mc", "mc.root"),
        ("run", "--nosuch"),
        ("tally", "-o", "t.root"),
        ("study", "x"),
    ],
)
def test_bad_usage(run, arguments):
    assert run(*arguments)[0] == 2


def test_skipped_files_are_listed(run):
    Path("cut.root").write_bytes(Path("mc.root").read_bytes()[:5000])
    status, printed, _ = run(
        "run",
        "--mc",
        "cut.root",
        "mc.root",
        "--data",
        "data.root",
        *BINS,
        *QUICK,
        "--skip-bad-files",
    )
    assert (status, "cut.root: is cut short" in printed) == (0, True)
    assert list(result().response.provenance.skipped) == ["cut.root"]


@pytest.mark.parametrize(
    "name",
    [
        "nano_dy",
        "nano_dy_rntuple",
        "nano_dy_empty",
        "nano_dimuon",
        "nano_tt_v12",
        "bad_delphes",
        "uproot-HZZ",
    ],
)
def test_other_peoples_files(run, name):
    path = shared(f"public/{name}.root")
    status, _, messages = run(
        "run",
        "--mc",
        path,
        "--data",
        path,
        "--bins",
        "20,200",
        "--estimator",
        "histogram",
        "--no-plots",
        "-o",
        "out",
    )
    if name in ("nano_dy", "nano_dy_rntuple", "nano_tt_v12"):
        np.testing.assert_allclose(result().spectrum.values(), result().truth.values())
    else:
        assert (status, len(messages), name in messages[0]) == (1, 1, True)


def test_an_interrupt_leaves_nothing(run):
    stop = signal.SIGINT
    command = [
        sys.executable,
        "-m",
        "unsmear",
        "run",
        "--mc",
        "mc.root",
        "--data",
        "data.root",
        *BINS,
        "-o",
        "out",
    ]
    with subprocess.Popen(
        command,
        stderr=subprocess.PIPE,
        text=True,
        preexec_fn=lambda: signal.signal(stop, signal.SIG_DFL),
    ) as process:
        assert process.stderr.readline().startswith("Reading")
        process.send_signal(stop)
        assert process.communicate()[1].splitlines()[-1] == "error: interrupted"
    assert (process.returncode, Path("out").exists()) == (130, False)


@pytest.mark.parametrize("stop", [signal.SIGTERM, signal.SIGHUP])
@pytest.mark.parametrize("instead", [None, ImportError])
def test_an_interrupt_that_a_library_hides_still_stops(instead, stop, request):
    before = signal.signal(stop, signal.SIG_DFL)  # nohup would have it ignored
    request.addfinalizer(lambda: signal.signal(stop, before))

    def work():
        try:
            signal.raise_signal(stop)
        except KeyboardInterrupt:
            if instead:
                raise instead from None
        interrupts.check()

    with pytest.raises(KeyboardInterrupt), interrupts.caught():
        work()
    assert signal.getsignal(stop) == signal.SIG_DFL


def test_help_loads_nothing_heavy():
    done = subprocess.run(
        [sys.executable, "-X", "importtime", "-m", "unsmear", "--help"],
        capture_output=True,
        text=True,
    )
    assert "unfold data" in done.stdout
    assert "numpy" not in done.stderr


def test_a_closed_pipe_is_no_failure(run):
    command = [sys.executable, "-m", "unsmear", "tally", "mc.root", *BINS, "-o", "t.root"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL) as process:
        process.stdout.close()
    assert (process.returncode, Path("t.root").exists()) == (0, True)
