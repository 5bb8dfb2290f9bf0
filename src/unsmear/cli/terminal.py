"""What the commands print: tables, progress bars, and each warning on one line."""

import os
import sys
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from rich.console import Console
from rich.progress import MofNCompleteColumn, Progress, TextColumn

from unsmear.exceptions import UnsmearWarning, warn
from unsmear.summary import Summary


def show(summary: Summary) -> None:
    if sys.stdout and sys.stdout.isatty():
        Console().print(summary, "")
    else:
        say(summary.text() + "\n")


def wrote(files: Iterable[Path]) -> None:
    say("\n".join(f"Wrote {file}" for file in files))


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
def progress(description: str) -> Iterator[Callable[[int, int], None]]:
    """Draw a progress bar on a terminal; a log gets only its last state."""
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


@contextmanager
def relayed() -> Iterator[None]:
    """Print each distinct warning of the block as it comes, in the config's keys."""
    seen = set()

    def show(message: Warning | str, *_: Any, **__: Any) -> None:
        from unsmear.analysis.wording import in_config_keys

        if (text := in_config_keys(message)) not in seen:
            seen.add(text)
            print(f"warning: {text}", file=sys.stderr)

    with warnings.catch_warnings():
        warnings.simplefilter("always", UnsmearWarning)
        warnings.showwarning = show
        yield
