"""``unsmear run``."""

import argparse
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

from unsmear.analysis import outputs
from unsmear.analysis.config import ONLY, Config
from unsmear.analysis.config_file import configure
from unsmear.analysis.run import measure, read_inputs
from unsmear.analysis.samples import check_files, loader, refuse_overwriting
from unsmear.cli import interrupts, terminal
from unsmear.cli.arguments import UsageError
from unsmear.cli.interrupts import uncollected
from unsmear.cli.terminal import relayed
from unsmear.exceptions import InputError, warn
from unsmear.io.files import staged
from unsmear.ntuples.paths import Source, expand
from unsmear.report.tables import overview


def command(options: argparse.Namespace) -> None:
    with relayed() as common:
        config = configure(options)
        files = _checked_inputs(config)
        results, written, refused = {}, {}, []
        with staged(config.output) as scratch:
            with loader(config) as load:
                inputs = read_inputs(load)
            for name, own in inputs.items():
                refuse_overwriting(files, config.output / name / outputs.RESULT)
                with (
                    relayed(f"{name}: " if name != ONLY else "", common) as warnings,
                    _blamed_on(name),
                ):
                    results[name] = outputs.in_shell_terms(measure(config.of(name), own))
                    written[name], lacking = outputs.write(
                        results[name], config.of(name), scratch / name, warnings
                    )
                    refused += lacking
            interrupts.check()
        for name, result in results.items():
            for summary in overview(result):
                terminal.show(
                    summary if name == ONLY else replace(summary, title=f"{name}: {summary.title}")
                )
        for name, names in written.items():
            terminal.wrote(config.output / name, names)
            outputs.warn_of_stale(config.output / name, names)
    if refused:
        raise InputError(
            f"{' and '.join(dict.fromkeys(refused))} could not be written, as said above; all "
            "else was"
        )


def _checked_inputs(config: Config) -> list[Source]:
    """The files to be read. What can be found wrong before the long part is found here."""
    if missing := [f"--{key}" for key in ("mc", "data", "output") if not getattr(config, key)]:
        raise UsageError(f"{', '.join(missing)} must be given, here or in the config file")
    files = [source for sample in config.samples for source in check_files(config, sample)]
    files += expand(config.covariance) if config.covariance else []
    refuse_overwriting(files, config.output / outputs.RESULT)
    users: list[Any] = [
        *(dataset for sample in config.samples for dataset in sample),
        config,
        *config.observables.values(),
    ]
    if config.luminosity and not any(user.cross_section for user in users):
        warn("the luminosity is not used, as there is no cross_section")
    if config.plots:
        with uncollected():
            from unsmear.plot.style import style_settings
        style_settings(config.style)
    return files


@contextmanager
def _blamed_on(observable: str) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(
            f"observable {observable}: {error}" if observable != ONLY else str(error)
        ) from None
