"""``unsmear tally``."""

import argparse

from unsmear.cli import terminal
from unsmear.cli.arguments import UsageError
from unsmear.cli.config import configure
from unsmear.cli.loading import check_files, loader, refuse_overwriting
from unsmear.io.files import save
from unsmear.io.staging import staged


def command(options: argparse.Namespace) -> None:
    config = configure(options)
    if not config.mc:
        raise UsageError("FILES must be given, here or as mc in the config file")
    output = config.output
    refuse_overwriting(check_files(config, config.mc), output)
    with staged(output.parent) as scratch, loader(config) as load:
        tally = load.tally(config.mc)
        save(scratch / output.name, tally)
    terminal.show(tally._summary())
    terminal.wrote(output.parent, [output.name])
