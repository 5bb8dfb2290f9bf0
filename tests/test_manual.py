"""The examples, and the code in the README and the docs, run as they are written."""

import re
import shlex
import subprocess
import sys

import pytest
from support import DATA, REPO

import unsmear
from unsmear.cli import main

PAGES = [REPO / "README.md", *sorted((REPO / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)


@pytest.fixture
def folder(tmp_path, monkeypatch):
    for shared in (DATA, REPO / "examples"):
        (tmp_path / shared.name).symlink_to(shared)
    monkeypatch.chdir(tmp_path)


@pytest.mark.usefixtures("folder")
@pytest.mark.parametrize("script", sorted((REPO / "examples").glob("*.py")), ids=lambda path: path.name)
def test_examples(script):
    done = subprocess.run([sys.executable, script], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert done.stdout


@pytest.mark.usefixtures("folder")
@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page, "python")], ids=lambda path: path.name)
def test_python_in_the_manual(page):
    done = subprocess.run([sys.executable, "-c", "\n".join(blocks(page, "python"))], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert "UnsmearWarning" not in done.stderr


@pytest.mark.usefixtures("folder")
def test_commands_in_the_tutorial():
    lines = [line for block in blocks(REPO / "docs" / "tutorial.md", "sh") for line in block.splitlines()]
    assert [main(shlex.split(line)[1:]) for line in lines] == [0]
    assert unsmear.load("output/analysis/unfolded.root").quantity == "Cross section / bin width [pb/GeV]"


@pytest.mark.parametrize("page", PAGES, ids=lambda path: path.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!http)([^)#]+)", page.read_text())
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_the_reference_lists_every_public_name():
    text = (REPO / "docs" / "python.md").read_text()
    names = [name for module in (unsmear, unsmear.plot, unsmear.checks, unsmear.studies) for name in module.__all__]
    assert [name for name in names if not re.search(rf"[`.]{name}\b", text)] == []
