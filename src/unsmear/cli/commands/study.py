"""``unsmear study`` repeats one of the studies, and writes its figures."""

import argparse
import json
from pathlib import Path

from unsmear import studies
from unsmear.analysis.outputs import spared
from unsmear.cli import terminal
from unsmear.plot.saving import save_figure
from unsmear.processing.read import read
from unsmear.staging import staged
from unsmear.studies import figures

NUMBERS = "results.json"


def command(options: argparse.Namespace) -> None:
    name, output = options.study.replace("-", "_"), Path(options.output)
    own = ("command", "study", "parser", "output", "files")
    settings = {
        key: value for key, value in vars(options).items() if key not in own and value is not None
    }
    with staged(output) as scratch:
        if name == "drell_yan":
            numbers = studies.drell_yan(read(options.files), **settings)
        else:
            with terminal.progress("Trials") as progress:
                numbers = getattr(studies, name)(**settings, progress=progress)
        (scratch / NUMBERS).write_text(json.dumps(numbers))
        summary, drawn = getattr(figures, name)(numbers)
        with spared("the remaining plots"):
            for stem, figure in drawn:
                save_figure(figure, scratch / stem)
        written = sorted(path.name for path in scratch.iterdir())
    terminal.show(summary)
    terminal.wrote(output / name for name in written)
