"""Running a command, and turning every expected failure into one line and an exit status."""

import gc
import importlib
import os
import signal
import sys
from collections.abc import Sequence

from unsmear.analysis import interrupts
from unsmear.cli.arguments import UsageError, parse
from unsmear.exceptions import UnsmearError


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command, and return 0 if done, 1 for bad input, 2 for bad usage, 130 if interrupted."""
    is_whole_process = arguments is None
    options = parse(sys.argv[1:] if arguments is None else arguments)
    os.environ["MPLBACKEND"] = "agg"  # only files are drawn, whatever backend the user has set
    try:
        with interrupts.caught():
            # The libraries load only here, which keeps --help quick and an early Ctrl-C quiet.
            from unsmear.cli.terminal import relayed

            with relayed():
                with interrupts.uncollected(for_good=is_whole_process):
                    module = importlib.import_module(f"unsmear.cli.commands.{options.command}")
                module.command(options)
    except UsageError as error:
        options.parser.error(str(error))
    except UnsmearError as error:
        from unsmear.analysis.wording import in_config_keys

        return _fail(in_config_keys(error))
    except MemoryError:
        return _fail("out of memory; use fewer bins or workers")
    except KeyboardInterrupt:
        if is_whole_process:  # a second Ctrl-C would break into the interpreter's own clean-up
            signal.signal(signal.SIGINT, signal.SIG_DFL)
        return _fail("interrupted", 130)
    if is_whole_process:
        gc.freeze()  # spares the search at exit
    return 0


def _fail(message: str, status: int = 1) -> int:
    print("error:", message, file=sys.stderr)
    return status
