"""``unsmear compare``."""

import argparse
import functools
import json
from dataclasses import asdict, replace

from unsmear.analysis.samples import check_files, loader
from unsmear.checks import compare_estimators
from unsmear.cli import terminal
from unsmear.cli.arguments import UsageError
from unsmear.cli.flags import configure
from unsmear.exceptions import InputError
from unsmear.staging import staged


def command(options: argparse.Namespace) -> None:
    config = configure(options)
    if not config.mc:
        raise UsageError("FILES must be given, here or as mc in the config file")
    check_files(config, config.mc)
    with loader(config, terminal.progress) as load:
        tally, *others = (found := replace(load, varied=False).tallies(config.mc)).values()
    if others:
        raise InputError(
            f"compare takes one observable, not {', '.join(found)}; pick one of a tally as "
            "file.root:NAME"
        )
    comparison = compare_estimators(
        tally, options.estimators, folds=options.folds, seed=options.seed
    )
    terminal.show(comparison.summary())
    if options.output:
        from unsmear import plot
        from unsmear.analysis.outputs import draw

        with staged(config.output) as scratch:
            (scratch / "comparison.json").write_text(json.dumps(asdict(comparison), indent=1))
            make = functools.partial(
                plot.comparison, comparison, style=config.style, label=config.label
            )
            drawn = draw(make, scratch / "comparison", config.style)
        terminal.wrote(config.output / name for name in ["comparison.json", *drawn])
