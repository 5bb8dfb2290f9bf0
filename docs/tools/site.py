"""MkDocs hooks that let the pages be read both in the repository and as a site."""

import html
import re
from pathlib import Path

from latex2mathml.converter import convert
from mkdocs.structure.files import File

REPO = Path(__file__).parents[2]
BORROWED = {"index.md": "README.md", "contributing.md": "CONTRIBUTING.md"}
LINK = re.compile(r"(?<=\]\()(?!https?:|#)([^)#]+)")
FORMULA = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.DOTALL)


def on_files(files, config):
    """Add the pages from the top of the repository, and as text any other file of it that a page
    links to.
    """
    for name, source in BORROWED.items():
        text = LINK.sub(lambda link: f"../{link[1]}", (REPO / source).read_text()).replace(
            "../docs/", ""
        )
        files.append(File.generated(config, name, content=text))
    outside = {
        link for page in files.documentation_pages() for link in LINK.findall(page.content_string)
    }
    for link in sorted(
        link for link in outside if link.startswith("../") and link[3:] not in BORROWED.values()
    ):
        files.append(File.generated(config, _on_site(link), content=_text(REPO / link[3:])))
    return files


def on_page_markdown(markdown, **_):
    return LINK.sub(lambda link: _on_site(link[1]), markdown)


def on_page_content(page_html, **_):
    """Formulas become MathML, which browsers draw without any script."""
    displays = {"span": "inline", "div": "block"}
    return FORMULA.sub(
        lambda found: convert(html.unescape(found[2]), display=displays[found[1]]), page_html
    )


def _on_site(link):
    pages = {f"../{source}": name for name, source in BORROWED.items()}
    return pages.get(link, f"files/{link[3:].strip('/')}.txt" if link.startswith("../") else link)


def _text(path):
    """A folder is shown as the list of its files."""
    return (
        "\n".join(sorted(each.name for each in path.iterdir()))
        if path.is_dir()
        else path.read_text()
    )
