"""``unsmear run`` runs an analysis, and prints what it found."""

import argparse

from unsmear.analysis import outputs
from unsmear.analysis.config import ONLY
from unsmear.analysis.run import analyse, rehearse, require_whole, write
from unsmear.analysis.wording import recorded
from unsmear.cli import terminal
from unsmear.cli.arguments import UsageError
from unsmear.cli.flags import configure


def command(options: argparse.Namespace) -> None:
    earlier: list[str] = []
    with recorded(earlier):
        config = configure(options)
    needed = ["mc", "data"] * (not config.channels) + ["output"] * (not options.dry_run)
    if missing := [f"--{key}" for key in needed if not getattr(config, key)]:
        raise UsageError(f"{', '.join(missing)} must be given, here or in the config file")
    if options.dry_run:
        terminal.show(rehearse(config))
        return
    outcome = analyse(config, terminal.progress)
    outcome.warnings[ONLY][:0] = earlier
    written = write(outcome)
    for summary in outputs.summaries(outcome):
        terminal.show(summary)
    terminal.wrote(written.files)
    require_whole(written)
