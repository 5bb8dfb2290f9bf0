"""What a run writes: first the numbers, then the tables and exports, and last the figures.

Each of these steps is whole or absent by itself, so a slow or failing plot holds back nothing.
"""

from collections.abc import Callable, Collection, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import unsmear
from unsmear.analysis import interrupts
from unsmear.analysis.config import ONLY, Config
from unsmear.analysis.outcome import Outcome
from unsmear.exceptions import Diagnostic, InputError, quietly, warn
from unsmear.export.breakdown import warn_of_unmatched
from unsmear.export.rivet import require_analysis_name
from unsmear.export.tables import table_files
from unsmear.io.files import save
from unsmear.observables.results import Results
from unsmear.predictions.agreement import Agreement, Measured, compare
from unsmear.report.captions import CAPTIONS, OF_RESPONSE, REPORT, STACKS, not_drawn
from unsmear.report.tables import overview
from unsmear.report.verdict import Verdict, findings_of
from unsmear.staging import staged
from unsmear.summary import Summary

RESULT, RESULTS = "unfolded.root", "results.root"
_HEPDATA, _RIVET, _TABLES = "hepdata", "rivet.yoda", "tables"
_PYHF, _COMBINE = "workspace.json", "combine"
_LINKS = {
    RESULTS: "every result, for unsmear.load or ROOT",
    f"{_TABLES}/all.tex": "the tables in LaTeX, with each one's CSV beside it",
    f"{_HEPDATA}/submission.yaml": "the HEPData record",
    _RIVET: "Rivet's reference file",
}


class Written(NamedTuple):
    """The files that a run wrote, and the exports that it could not."""

    files: list[Path]
    refused: list[str]


def check(config: Config) -> None:
    """Refuse what is known not to be writable, before any event is read."""
    if config.rivet is not None:
        require_analysis_name(config.rivet)
    for name in config.observables:
        if name.lower() in (RESULTS, REPORT, _HEPDATA, _RIVET, _TABLES):
            raise InputError(f"the output folder has its own {name!r}; rename that observable")
    if config.plots:
        with interrupts.uncollected():
            from unsmear.plot.style import style_settings
        style_settings(config.style)


def summaries(outcome: Outcome) -> list[Summary]:
    """Return the tables that the terminal shows. Those of several observables end with verdicts."""
    with quietly():  # `write` tells of any prediction that does not fit
        agreement = _agreement(outcome, Written([], []))
    comparison = [agreement.summary()] if agreement else []
    if ONLY in outcome.results:
        return [*overview(outcome.results[ONLY]), *comparison]
    tables, verdicts = [], {}
    for name, result in outcome.results.items():
        table = result.summary()
        tables.append(replace(table, title=f"{name}: {table.title}"))
        verdicts[name] = Verdict.of(findings_of(result, outcome.warnings_of(name))).text
    return [*tables, *comparison, Summary("Verdicts", verdicts)]


def write(outcome: Outcome) -> Written:
    """Write the output folder, and warn of any earlier run's files that remain in it."""
    folder, written = outcome.config.output, Written([], [])
    with staged(folder) as scratch:
        numbers = _save_results(outcome, scratch)
        interrupts.check()
    written.files.extend(folder / path for path in numbers)
    try:
        warn_of_unmatched(outcome.results.values(), outcome.config.uncertainty_groups)
        agreement = _agreement(outcome, written)
        _write_tables(outcome, agreement, written)
        for name, export in _exports(outcome):
            with _refusable(name, written):
                export(folder / name)
                written.files.append(folder / name)
        _write_report(outcome, agreement, written)
    finally:
        _warn_of_stale(folder, written.files)
    return Written(_for_printing(written.files, folder), written.refused)


def _save_results(outcome: Outcome, folder: Path) -> list[Path]:
    saved = {Path(name, RESULT): result for name, result in outcome.results.items()}
    for path, result in saved.items():
        save(folder / path, result)
    if not isinstance(outcome.results, Results):
        return list(saved)
    save(folder / RESULTS, outcome.results)
    return [*saved, Path(RESULTS)]


@contextmanager
def _refusable(name: str, written: Written) -> Iterator[None]:
    """Turn a refusal within the block into a warning, so that all else is still written."""
    try:
        yield
    except InputError as error:
        interrupts.check()
        warn(Diagnostic.of(error).about(f"{name} is not written"))
        written.refused.append(name)


def _agreement(outcome: Outcome, written: Written) -> Agreement:
    compared = {}
    for name, prediction in outcome.predictions.items():
        with _refusable(f"the comparison with {name}", written):
            compared[name] = compare(outcome.results, {name: prediction})[name]
    return Agreement(compared)


def _write_tables(outcome: Outcome, agreement: Agreement, written: Written) -> None:
    config, results = outcome.config, outcome.results
    published = any("cross_section" in result.settings for result in results.values())
    if published if config.tables is None else config.tables:
        with _refusable(_TABLES, written):
            files = table_files(results, agreement, config.uncertainty_groups)
            with staged(config.output / _TABLES) as scratch:
                for name, text in files.items():
                    (scratch / name).write_text(text, "utf-8", errors="replace", newline="")
            written.files.extend(config.output / _TABLES / name for name in files)


def _exports(outcome: Outcome) -> Iterator[tuple[str, Callable[[Path], None]]]:
    """Yield the path of each export within the output folder, and the function that writes it."""
    config, results = outcome.config, outcome.results

    def hepdata(measured: Measured, sections: Mapping[str, Config]) -> Callable[[Path], None]:
        return partial(
            unsmear.save_hepdata,
            result=measured,
            description={name: each.description for name, each in sections.items()},
            observable={name: each.hepdata_observable for name, each in sections.items()},
            reaction=config.reaction,
            energy=config.energy,
            qualifiers={name: each.qualifiers for name, each in sections.items()},
        )

    if config.hepdata:
        yield _HEPDATA, hepdata(results, {name: config.of(name) for name in results})
    if config.rivet:
        yield _RIVET, partial(unsmear.save_yoda, results=results, analysis=config.rivet)
    for name, result in results.items():
        own, within = config.of(name), f"{name}/" if name else ""
        if own.hepdata and name:
            yield within + _HEPDATA, hepdata(result, {ONLY: own})
        if own.pyhf:
            yield within + _PYHF, partial(unsmear.save_pyhf, result=result)
        if own.combine:
            yield within + _COMBINE, partial(unsmear.save_combine, result=result)


def _write_report(outcome: Outcome, agreement: Agreement, written: Written) -> None:
    config, folder = outcome.config, outcome.config.output
    if not config.plots:
        return
    with interrupts.uncollected():
        from unsmear.plot.style import conditions_of
        from unsmear.report.figures import Look
        from unsmear.report.folder import Report

    def look(own: Config) -> Look:
        unit = own.cross_section.unit if own.cross_section else ""  # the luminosity's is 1 / this
        conditions = conditions_of(config.total_luminosity if unit else None, unit, config.energy)
        labels = {name: channel.label or name for name, channel in config.channels.items()}
        groups = config.uncertainty_groups
        return Look(config.style, config.label, conditions, groups, labels, own.log_x, own.log_y)

    sections = {ONLY: config} | {name: config.of(name) for name in outcome.results}
    links = {
        path: text
        for path, text in _LINKS.items()
        if {folder / path, (folder / path).parent} & set(written.files)
    }
    report = Report(
        outcome.results,
        outcome.predictions,
        agreement,
        titles={name: own.description for name, own in sections.items()},
        looks={name: look(own) for name, own in sections.items()},
        warnings=outcome.warnings,
        config=config.text,
        files=links,
    )
    with staged(folder) as scratch:
        paths = report.write(scratch, config.workers, after_each=interrupts.check)
        interrupts.check()
    written.files.extend(folder / path for path in paths)


def _for_printing(files: list[Path], folder: Path) -> list[Path]:
    """Return what was written at the top of the folder, but for the figures of the report."""
    entries = (folder / path.relative_to(folder).parts[0] for path in files)
    return [path for path in dict.fromkeys(entries) if path.suffix not in (".png", ".pdf")]


def _warn_of_stale(folder: Path, written: Collection[Path]) -> None:
    """Name what an earlier run left. Nothing is deleted, as a user may have made or changed it."""
    observables = sorted(path.parent for path in folder.glob(f"*/{RESULT}"))
    current = [path for path in observables if path / RESULT in written]
    candidates = [path for own in (folder, *current) for path in _outputs_in(own)]
    candidates += [path for path in observables if path not in current]
    tables = ("spectrum*.tex", "spectrum*.csv", "chi2.tex", "chi2.csv", "all.tex")
    candidates += [
        path for pattern in tables for path in sorted(folder.glob(f"{_TABLES}/{pattern}"))
    ]
    stale = [path.relative_to(folder).as_posix() for path in candidates if path not in written]
    if stale:
        names = ", ".join(dict.fromkeys(stale))
        warn(f"{folder} also holds {names} from an earlier run, which do not show this result")


def _outputs_in(folder: Path) -> Iterator[Path]:
    """Yield what is in a folder under a name that a run writes, with one file for each figure."""
    for kind in CAPTIONS:
        stems = [kind, f"{kind}_*"] if kind in (*STACKS, *OF_RESPONSE) else [kind]
        figures = (path for stem in stems for path in folder.glob(f"{stem}.p[nd][gf]"))
        yield from {path.stem: path for path in sorted(figures)}.values()
    names = RESULT, RESULTS, REPORT, _HEPDATA, _RIVET, _PYHF, _COMBINE
    yield from (folder / name for name in names if (folder / name).exists())


@contextmanager
def spared(what: str) -> Iterator[None]:
    """Turn a failure to draw within the block into a warning. A failure to write stays an error."""
    try:
        yield
    except Exception as error:  # fonts, LaTeX and odd numbers can raise anything in matplotlib
        interrupts.check()
        if isinstance(error, OSError):
            raise  # half a file must not be taken for output
        warn(not_drawn(what, error))


def draw(make: Callable[[], Any], stem: Path, style: str | None) -> list[str]:
    """Save the figure that ``make`` draws, and return the files' names: none if it fails."""
    from unsmear.plot.saving import save_figure

    with spared(f"the {stem.name} plot"):
        return save_figure(make(), stem, style)
    return []
