"""``unsmear tally`` fills events into tallies, and saves them."""

import argparse

from unsmear.analysis.samples.contents import refuse_overwriting
from unsmear.analysis.samples.reader import files_of, tally_files
from unsmear.cli import terminal
from unsmear.cli.flags import configure_one_sample
from unsmear.exceptions import InputError
from unsmear.io.files import save
from unsmear.staging import staged


def command(options: argparse.Namespace) -> None:
    config = configure_one_sample(options)
    output = config.output
    if output.is_dir():
        raise InputError(f"{output}: is a folder; name the file to write")
    refuse_overwriting(files_of(config, config.mc), [output])
    with staged(output.parent):  # which refuses a bad folder before the long part
        pass
    tally = tally_files(config, terminal.progress)
    save(output, tally)
    terminal.show(tally.summary())
    terminal.wrote([output])
