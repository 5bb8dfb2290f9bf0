"""``unsmear compare`` ranks the estimators on a simulation."""

import argparse
import functools
import json
from dataclasses import asdict

from unsmear.analysis.samples.reader import tally_files
from unsmear.analysis.samples.saved import by_observable
from unsmear.checks import compare_estimators
from unsmear.cli import terminal
from unsmear.cli.flags import configure_one_sample
from unsmear.exceptions import InputError
from unsmear.staging import staged


def command(options: argparse.Namespace) -> None:
    config = configure_one_sample(options)
    found = by_observable(tally_files(config, terminal.progress, varied=False))
    tally, *others = found.values()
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
