"""What the commands print.

Warnings and errors as the command line shows them: on one line, and with config keys for Python's
names.
"""

import os
import re
import sys
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from rich.console import Console
from rich.progress import MofNCompleteColumn, Progress, TextColumn

from unsmear.exceptions import UnsmearWarning, warn
from unsmear.processing.process import ProgressReport
from unsmear.summary import Summary


def show(summary: Summary) -> None:
    if sys.stdout and sys.stdout.isatty():
        Console().print(summary, "")
    else:
        say(summary.text() + "\n")


def wrote(folder: Path, names: list[str]) -> None:
    say("\n".join(f"Wrote {folder / name}" for name in names))


def say(text: str) -> None:
    # A log may be open in one without χ².
    encoding = getattr(sys.stdout, "encoding", None) or "utf-8"
    try:
        print(text.encode(encoding, "replace").decode(encoding), flush=True)
    except OSError as error:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        if not isinstance(error, BrokenPipeError):  # a reader such as head has just seen enough
            warn(f"cannot print ({error.strerror}); the output files are not affected")


@contextmanager
def progress(description: str) -> Iterator[ProgressReport]:
    """A bar on a terminal; in a log, only its last state."""
    columns = (
        TextColumn("{task.description}", markup=False),
        *Progress.get_default_columns()[1:],
        MofNCompleteColumn(),
    )
    bar = Progress(*columns, console=Console(stderr=True))
    task = bar.add_task(description, total=None)

    def report(done: int, total: int) -> None:
        bar.update(task, completed=done, total=total)
        bar.start()  # only now, so that a bad file is the only line printed

    try:
        yield report
    except BaseException:
        bar.update(task, visible=False)
        bar.live.transient = True
        raise
    finally:
        bar.live.stop()
        if bar.finished and not bar.console.is_interactive:
            bar.console.print()


_CALL = re.compile(r"(?<![\w/.'\"])(?:\w+\.)*(\w+)\(([^()]*)\)")
_CLASS = re.compile(r"(?<![\w/.'\"])[A-Z]\w*?[A-Z][a-z]\w*(?![\w/'\":(]|\.\w)")
_KEYWORD = re.compile(
    r"""(?<!\S)[a-z_]+=(?:True|False|-?[\d.e+]*\d|"\w*"|'\w*'|\[[^]]*]|{[^}]*})(?![\w/)]|\.\w)"""
)
_PYTHON_ONLY = re.compile(
    r"(?<= "
    r")(?:unsmear\.)?(checks(?:\.\w+\(|(?<=unsmear.checks)\b)|Response\.from_matrix|Tally\.scaled)"
)
_TABLES = {
    "unfold": "",
    "process": "",
    "Tally": "",
    "load": "",
    "from_histograms": "",
    "cross_section": "cross_section.",
    "Background": "backgrounds.NAME.",
    "Bootstrap": "simulation.",
}
"""Where the config file has the keywords of each function."""


@contextmanager
def relayed(prefix: str = "", earlier: Sequence[str] = ()) -> Iterator[list[str]]:
    """Print each distinct warning of the block as it comes, and keep it in the list, after the
    ``earlier`` ones.
    """
    seen = list(earlier)

    def show(message: Warning | str, *_: Any, **__: Any) -> None:
        if (text := in_config_terms(str(message))) not in seen:
            seen.append(text)
            print(f"warning: {prefix}{text}", file=sys.stderr)

    with warnings.catch_warnings():
        warnings.simplefilter("always", UnsmearWarning)
        warnings.showwarning = show
        yield seen


def in_config_terms(text: str) -> str:
    """The text on one line, with each setting as a config file spells it.

    >>> in_config_terms("use DAgostini, or SVD(k=3) and unfold(fakes=False)")
    'use dagostini, or method = { name = "svd", k = 3 } and fakes = false'
    """
    from unsmear.analysis.config import REGISTRIES

    classes = {
        kind.__name__: (key, name)
        for key, known in REGISTRIES.items()
        for name, kind in known.items()
    }

    def call(found: re.Match[str]) -> str:
        function, arguments = found[1], _as_toml(found[2])
        if function in classes:
            key, name = classes[function]
            return (
                f'{key} = {{ name = "{name}", {arguments} }}'
                if "=" in arguments
                else f'{key} = "{name}"'
            )
        if function in _TABLES and "=" in arguments:
            return re.sub(r"\b(?=\w+ = )", _TABLES[function], arguments)
        return found[0]

    text = _CALL.sub(call, " ".join(line.strip() for line in text.splitlines()))
    text = _PYTHON_ONLY.sub(
        r"Python's unsmear.\1", _KEYWORD.sub(lambda found: _as_toml(found[0]), text)
    )
    return _CLASS.sub(lambda found: classes[found[0]][1] if found[0] in classes else found[0], text)


def _as_toml(arguments: str) -> str:
    spaced = re.sub(r'(\w+)=(?!=)|"(\w+)": ', lambda found: f"{found[1] or found[2]} = ", arguments)
    return re.sub(r"\b(True|False)\b", lambda found: found[0].lower(), spaced)
