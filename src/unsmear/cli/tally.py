"""``unsmear tally``."""

import argparse

from unsmear.analysis.config import ONLY
from unsmear.analysis.samples import check_files, loader, refuse_overwriting
from unsmear.cli import terminal
from unsmear.cli.arguments import UsageError
from unsmear.cli.flags import configure
from unsmear.exceptions import InputError
from unsmear.io.files import save
from unsmear.staging import staged
from unsmear.tally.tallies import Tallies


def command(options: argparse.Namespace) -> None:
    config = configure(options)
    if not config.mc:
        raise UsageError("FILES must be given, here or as mc in the config file")
    output = config.output
    if output.is_dir():
        raise InputError(f"{output}: is a folder; name the file to write")
    refuse_overwriting(check_files(config, config.mc), output)
    # Which refuses a bad folder before the long part.
    with staged(output.parent), loader(config, terminal.progress) as load:
        filled = load.tallies(config.mc)
        tally = filled[ONLY] if ONLY in filled else Tallies(filled)
        save(output, tally)
    terminal.show(tally.summary())
    terminal.wrote([output])
