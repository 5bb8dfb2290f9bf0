"""The examples, and the code in the README and the docs, run as they are written."""

import re
import runpy
import shlex
import subprocess
import sys

import nbformat
import pytest
from support import REPO

import unsmear
from unsmear.cli import main

PAGES = [*sorted(REPO.glob("*.md")), *sorted((REPO / "docs").glob("*.md"))]
# The example for PyROOT is run by tests/roounfold, with ROOT.
EXAMPLES = [path for path in sorted((REPO / "examples").glob("*.py")) if "pyroot" not in path.name]
TUTORIAL = REPO / "docs" / "tutorial.md"


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)


@pytest.mark.usefixtures("folder")
@pytest.mark.parametrize("script", EXAMPLES, ids=lambda path: path.name)
@pytest.mark.example
def test_examples(script):
    done = subprocess.run([sys.executable, script], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert done.stdout


@pytest.mark.usefixtures("folder")
@pytest.mark.parametrize(
    "page",
    [page for page in PAGES if blocks(page, "python") and page != TUTORIAL],
    ids=lambda path: path.name,
)
@pytest.mark.example
def test_python_in_the_manual(page):
    done = subprocess.run(
        [sys.executable, "-c", "\n".join(blocks(page, "python"))], capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    assert "UnsmearWarning" not in done.stderr


@pytest.mark.usefixtures("folder")
@pytest.mark.example
def test_commands_in_the_tutorial():
    lines = [line for block in blocks(TUTORIAL, "sh") for line in block.splitlines()]
    assert [main(shlex.split(line)[1:]) for line in lines] == [0, 0]
    result = unsmear.load("output/first/unfolded.root")
    assert result.method == unsmear.Likelihood(shape="data")
    assert [name for name, check in result.checks.items() if check.passed is False] == []


@pytest.mark.usefixtures("folder")
@pytest.mark.example
def test_the_tutorial_runs_as_its_notebook_and_prints_what_the_page_shows():
    tool, page = runpy.run_path(str(REPO / "docs" / "tools" / "tutorial.py")), TUTORIAL.read_text()
    notebook = nbformat.read(TUTORIAL.with_suffix(".ipynb"), 4)
    assert notebook.cells == tool["notebook_of"](page).cells, "run `make figures`"
    tool["run"](notebook, ".")
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", ())]
    assert sum("image/png" in output.get("data", ()) for output in outputs) == page.count(
        "figures/tutorial_"
    )
    printed, shown = (
        "".join(output.get("text", "") for output in outputs),
        "".join(blocks(TUTORIAL, "text")),
    )
    # The last digits of a fit may differ from one machine to the next.
    assert re.sub(r"[-+\d.,]+", "", printed).split() == re.sub(r"[-+\d.,]+", "", shown).split()


@pytest.mark.parametrize("page", PAGES, ids=lambda path: path.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!http)([^)#]+)", page.read_text())
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_the_reference_lists_every_public_name():
    text = (REPO / "docs" / "python.md").read_text()
    names = [
        name
        for module in (unsmear, unsmear.plot, unsmear.checks, unsmear.studies)
        for name in module.__all__
    ]
    assert [name for name in names if not re.search(rf"[`.]{name}\b", text)] == []
