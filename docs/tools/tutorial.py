"""Run docs/tutorial.md as a notebook, write that, and put its output and plots into the page."""

import base64
import re
from pathlib import Path

import nbformat
from nbclient import NotebookClient

DOCS = Path(__file__).parents[1]
CODE = re.compile(r"^```python\n(.*?)\n```\n", re.DOTALL | re.MULTILINE)
OUTPUT = re.compile(
    r"\n```text\n.*?^```\n|\n!\[[^\n]*\]\(figures/tutorial_\d+\.png\)\n", re.DOTALL | re.MULTILINE
)
# A notebook starts in its own folder, and the page's paths are from the top of the repository.
SETUP = '%matplotlib inline\nimport os\n\nif not os.path.isdir("data"):\n    os.chdir("..")'


def notebook_of(page):
    """Return the page as cells of text and code in turn, without any earlier output."""
    makers = nbformat.v4.new_markdown_cell, nbformat.v4.new_code_cell
    cells = [makers[k % 2](part.strip()) for k, part in enumerate(CODE.split(OUTPUT.sub("", page)))]
    cells.insert(1, makers[1](SETUP))
    for index, cell in enumerate(cells):
        cell.id = f"cell-{index}"
    kernel = {"name": "python3", "display_name": "Python 3", "language": "python"}
    return nbformat.v4.new_notebook(cells=cells, metadata={"kernelspec": kernel})


def run(notebook, folder):
    NotebookClient(
        notebook, resources={"metadata": {"path": str(folder)}}, record_timing=False
    ).execute()


def page_of(notebook):
    parts, figures = [], 0
    for cell in notebook.cells:
        if cell.source != SETUP:
            parts.append(
                cell.source if cell.cell_type == "markdown" else f"```python\n{cell.source}\n```"
            )
        if printed := "".join(output.get("text", "") for output in cell.get("outputs", ())):
            parts.append(f"```text\n{printed.rstrip()}\n```")
        for image in filter(
            None, (output.get("data", {}).get("image/png") for output in cell.get("outputs", ()))
        ):
            figures += 1
            (DOCS / f"figures/tutorial_{figures}.png").write_bytes(base64.b64decode(image))
            parts.append(f"![The plot that this draws](figures/tutorial_{figures}.png)")
    return "\n\n".join(parts) + "\n"


if __name__ == "__main__":
    tutorial = notebook_of((DOCS / "tutorial.md").read_text())
    run(tutorial, DOCS)
    (DOCS / "tutorial.md").write_text(page_of(tutorial))
    # The committed notebook stays small, as the page has the output.
    nbformat.write(notebook_of((DOCS / "tutorial.md").read_text()), DOCS / "tutorial.ipynb")
