"""What ``unsmear run`` writes of a result.

Writing plots so that one which fails costs nothing but itself.
"""

import errno
import functools
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

from matplotlib.figure import Figure

import unsmear
from unsmear.analysis import interrupts
from unsmear.analysis.config import ONLY, Config
from unsmear.analysis.interrupts import uncollected
from unsmear.analysis.outcome import Outcome
from unsmear.exceptions import InputError, warn
from unsmear.io.files import save
from unsmear.plot.style import save_figure
from unsmear.report.page import CAPTIONS, page
from unsmear.report.tables import overview
from unsmear.staging import staged
from unsmear.summary import Summary
from unsmear.unfolding.result.result import Result

RESULT, REPORT = "unfolded.root", "report.html"
_EXPORTS = {"hepdata": "hepdata", "pyhf": "workspace.json", "combine": "combine"}
"""By config key, the name of what it writes."""


class Written(NamedTuple):
    """The files that a run wrote, and the exports that it could not."""

    files: list[Path]
    refused: list[str]


def check(config: Config) -> None:
    """Refuse what is known not to be writable, before any event is read."""
    if config.plots:
        with uncollected():
            from unsmear.plot.style import style_settings
        style_settings(config.style)


def summaries(outcome: Outcome) -> list[Summary]:
    """Return the tables that the terminal shows."""
    return [
        summary if name == ONLY else replace(summary, title=f"{name}: {summary.title}")
        for name, result in outcome.results.items()
        for summary in overview(result)
    ]


def write(outcome: Outcome) -> Written:
    """Write the output folder."""
    config, written, refused = outcome.config, {}, []
    with staged(config.output) as scratch:
        for name, result in outcome.results.items():
            warnings = outcome.warnings[ONLY] if name == ONLY else outcome.warnings_of(name)
            written[name], lacking = _write_one(result, config.of(name), scratch / name, warnings)
            refused += lacking
        interrupts.check()
    for name, names in written.items():
        warn_of_stale(config.output / name, names)
    files = [config.output / name / file for name, names in written.items() for file in names]
    return Written(files, refused)


def _write_one(
    result: Result, config: Config, folder: Path, warnings: Sequence[str]
) -> tuple[list[str], list[str]]:
    """The names of what was written, and of the exports that were refused. ``warnings`` may grow
    meanwhile.
    """
    folder.mkdir(exist_ok=True)
    save(folder / RESULT, result)
    written, refused = [RESULT], []
    for key, name in _EXPORTS.items():
        if getattr(config, key):
            try:
                _export(key, folder / name, result, config)
                written.append(name)
            except InputError as error:
                interrupts.check()
                warn(f"{name} is not written: {error}")
                refused.append(name)
    if config.plots:
        with uncollected():
            written += _illustrate(result, config, folder, warnings)
    return written, refused


def _export(key: str, path: Path, result: Result, config: Config) -> None:
    if key == "hepdata":
        unsmear.save_hepdata(
            path, result, description=config.description, observable=config.hepdata_observable
        )
    else:
        getattr(unsmear, f"save_{key}")(path, result)


def warn_of_stale(folder: Path, written: Sequence[str]) -> None:
    possible = (*(f"{plot}.png" for plot in CAPTIONS), REPORT, *_EXPORTS.values())
    if stale := [name for name in possible if name not in written and (folder / name).exists()]:
        warn(
            f"{folder} also holds {', '.join(stale)} from an earlier run, which do not show this "
            "result"
        )


def _illustrate(result: Result, config: Config, folder: Path, warnings: Sequence[str]) -> list[str]:
    """Write the plots, and then the report, which has them and any warning about them."""
    from unsmear import plot

    written = []
    for name in _plots_of(result):
        make = functools.partial(
            getattr(plot, name), result, style=config.style, label=config.label
        )
        written += draw(make, folder / name, config.style)
    with spared("the report"):
        pictures = {path.stem: path.read_bytes() for path in folder.glob("*.png")}
        report = page(result, config.description, warnings, pictures, config.text)
        (folder / REPORT).write_text(report, "utf-8", errors="replace")
        written.append(REPORT)
    return written


def _plots_of(result: Result) -> list[str]:
    errors, smooth = bool(result.unfolded.sources), result.response.detector.smooth is not None
    tally = result.response.tally
    applies = {
        "slices": len(result.unfolded.bins.axes) > 1,
        "curve": result.curve,
        "uncertainties": errors,
        "correlation": errors,
        "nuisances": result.nuisances is not None and len(result.nuisances.names),
        "scan": result.scan,
        "kernel": smooth and tally is not None and tally.truth_grid.subdivided_line,
        "pulls": smooth,
    }
    return [name for name in CAPTIONS if applies.get(name, True)]


@contextmanager
def spared(what: str) -> Iterator[None]:
    """A failure to draw within the block becomes a warning."""
    try:
        yield
    # fonts, LaTeX and odd numbers can raise anything from within matplotlib
    except Exception as error:
        interrupts.check()
        if isinstance(error, OSError) and error.errno in (errno.ENOSPC, errno.EDQUOT):
            raise  # half a file must not be taken for output
        cause = " ".join(str(error).split())[:200] or type(error).__name__
        warn(f"{what} could not be drawn ({cause}); the numbers are not affected")


def draw(make: Callable[[], Figure], stem: Path, style: str | None) -> list[str]:
    """The names of the files written, which are none if the plot fails."""
    with spared(f"the {stem.name} plot"):
        return save_figure(make(), stem, style)
    return []
