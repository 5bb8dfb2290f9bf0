"""Running a command, and turning every expected failure into one line and an exit status."""

import importlib
import os
import sys
import warnings
from collections.abc import Sequence
from typing import Any

from unsmear.cli import interrupts
from unsmear.cli.arguments import UsageError, parse
from unsmear.errors import UnsmearError, UnsmearWarning


def main(arguments: Sequence[str] | None = None) -> int:
    """Exit status: 0 done, 1 bad input, 2 bad usage, 130 interrupted."""
    options = parse(sys.argv[1:] if arguments is None else arguments)
    os.environ["MPLBACKEND"] = "agg"  # only files are drawn, whatever backend the user has set
    try:
        with interrupts.caught(), warnings.catch_warnings():
            warnings.simplefilter("default", UnsmearWarning)
            warnings.showwarning = _show_warning
            # The numerical libraries load only here, which keeps --help quick.
            importlib.import_module(f"unsmear.cli.{options.command}").command(options)
    except UsageError as error:
        options.parser.error(str(error))
    except UnsmearError as error:
        return _fail(str(error))
    except MemoryError:
        return _fail("out of memory; use fewer bins or workers")
    except KeyboardInterrupt:
        return _fail("interrupted", 130)
    return 0


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    print("warning:", _one_line(str(message)), file=sys.stderr)


def _fail(message: str, status: int = 1) -> int:
    print("error:", _one_line(message), file=sys.stderr)
    return status


def _one_line(text: str) -> str:
    return " ".join(line.strip() for line in text.splitlines())
