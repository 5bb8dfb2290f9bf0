import errno
import re
from pathlib import Path

import markupsafe
import pytest

import unsmear

RUN = (
    "run",
    "--mc",
    "mc.root",
    "--data",
    "data.root",
    "--bins",
    "4:100:300",
    "--estimator",
    "histogram",
    "-o",
    "out",
)


@pytest.fixture
def two_plots(monkeypatch):
    """Most of a run's time is its plots."""
    monkeypatch.setattr("unsmear.report.figures.CAPTIONS", ["spectrum", "response"])


def test_a_plot_that_fails_costs_only_itself(run, two_plots, monkeypatch):
    def unprintable(result, **look):
        figure = unsmear.plot.refolded(result, **look)
        figure.text(0, 0, r"$\nosuch$")
        return figure

    monkeypatch.setattr("unsmear.plot.spectrum", unprintable)
    status, printed, messages = run(*RUN)
    assert (status, len(messages), "the spectrum plot could not be drawn" in messages[0]) == (
        0,
        1,
        True,
    )
    assert {path.name for path in Path("out").iterdir()} == {
        "unfolded.root",
        "report.html",
        "response.png",
        "response.pdf",
    }
    assert "spectrum.png" not in printed
    assert markupsafe.escape(messages[0].removeprefix("warning: ")) in Path(
        "out/report.html"
    ).read_text("utf-8")


def test_a_latex_style_without_latex_and_a_report_without_secrets(run, two_plots, monkeypatch):
    monkeypatch.setenv("PATH", "")
    Path("c.toml").write_text(
        'style = "CMSTex"  # or https://me:secret@example.org/a.root?token=secret'
    )
    status, _, messages = run(*RUN, "--config", "c.toml", "--no-checks")
    report = Path("out/report.html").read_text("utf-8")
    assert ("# or https://example.org/a.root</pre>" in report, "secret" in report) == (True, False)
    assert (status, len(messages), "needs latex" in messages[0]) == (0, 1, True)
    assert Path("out/spectrum.pdf").read_bytes().startswith(b"%PDF")

    status, _, messages = run(*RUN, "--no-plots", "--no-checks")
    assert "holds spectrum.png, response.png, report.html from an earlier run" in messages[0]


def test_an_export_that_is_refused_costs_only_itself(run, monkeypatch):
    def refuse(folder, result):
        raise unsmear.InputError("a name is too long")

    monkeypatch.setattr("unsmear.save_combine", refuse)
    status, _, messages = run(*RUN, "--no-plots", "--no-checks", "--combine", "--pyhf")
    assert (status, messages[0]) == (1, "warning: combine is not written: a name is too long")
    assert {path.name for path in Path("out").iterdir()} == {"unfolded.root", "workspace.json"}


def test_the_numbers_are_in_place_before_any_plot_and_a_failed_report_leaves_the_old(
    run, two_plots, monkeypatch
):
    Path("out").mkdir()
    Path("out/report.html").write_text("the earlier report")
    seen = []

    def full_disk(path, content):
        seen.append(
            (unsmear.load("out/unfolded.root"), Path("out/hepdata/submission.yaml").exists())
        )
        path.write_text("half")
        raise OSError(errno.EFBIG, "File too large")

    monkeypatch.setattr("unsmear.report.figures.CAPTIONS", [])
    monkeypatch.setattr(Path, "write_bytes", full_disk)
    status, _, messages = run(*RUN, "--no-checks", "--hepdata")
    assert (status, seen[0][0].spectrum.shape, seen[0][1]) == (1, (4,), True)
    assert Path("out/report.html").read_text() == "the earlier report"
    assert "also holds report.html from an earlier run" in messages[0]
    assert "File too large" in messages[1]


def test_earlier_results_are_named_and_nothing_is_deleted(run):
    inputs = 'mc = "mc.root"\ndata = "data.root"\nestimator = "histogram"\nchecks = false\n'
    inputs += "plots = false\ntables = true\n"
    one = '[observables.{}]\nbins = "2:100:300"\n'
    one += 'selection = {{ truth = "truth", measured = "measured" }}\n'
    for text in ('bins = "2:100:300"', one.format("a") + one.format("b"), one.format("a")):
        Path("c.toml").write_text(inputs + text)
        before = set(Path("out").rglob("*"))
        status, _, messages = run("run", "--config", "c.toml", "-o", "out")
    assert (status, set(Path("out").rglob("*"))) == (0, before)
    stale = re.search("holds (.*) from an earlier run", messages[-1])[1].split(", ")
    tables = {f"tables/spectrum{name}.{suffix}" for name in ("", "_b") for suffix in ("tex", "csv")}
    assert set(stale) == {"unfolded.root", "b", *tables}
