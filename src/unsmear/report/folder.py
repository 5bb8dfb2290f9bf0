"""The report as a folder: every figure, a page for each observable, and one over them all."""

import gc
import os
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path

from unsmear.exceptions import warn
from unsmear.export.breakdown import Groups, warn_of_unmatched
from unsmear.plot.style import style_settings
from unsmear.predictions.agreement import (
    Agreement,
    Measured,
    by_name,
    by_observable,
    compare,
    joint_of,
)
from unsmear.predictions.prediction import Prediction
from unsmear.processing.executors import local_cores, local_workers
from unsmear.report.captions import REPORT
from unsmear.report.figures import Drawn, Look, Picture, Subject, draw_correlations, draw_observable
from unsmear.report.pages import Page, measurement_page, observable_page
from unsmear.report.verdict import findings_of, in_order, warned
from unsmear.settings import require_count
from unsmear.staging import staged

_WORTH_WORKERS = 3  # for fewer observables, starting other processes costs more than it saves


def save_report(
    folder: str | os.PathLike[str],
    results: Measured,
    *,
    title: str = "Unfolded spectrum",
    predictions: Mapping[str, Prediction] | None = None,
    groups: Groups | None = None,
    style: str | None = None,
    label: str | None = None,
    conditions: str | None = None,
    workers: int | None = None,
) -> None:
    """Write ``report.html`` and every figure, as PDF and PNG. The pages need no network.

    The report opens with the verdict of the results' checks and warnings, so `checks.review` them
    first. Several observables each get a folder with their own page and figures. A figure that
    cannot be drawn costs only itself, with a warning.

    Parameters
    ----------
    folder : path
        It is made if need be. Its files are replaced only once the new ones are whole.
    results : Result or Results
    title : str
    predictions : dict of Prediction, optional
    groups : dict, optional
        The sources of uncertainty in each group, as for `save_tables`.
    style : str, optional
        The name of an mplhep style, such as "CMS" or "ATLAS".
    label : str, optional
        Text for the figures' top left, such as "CMS Preliminary".
    conditions : str, optional
        Text for their top right, such as "138 fb$^{-1}$ (13 TeV)". By default it is the luminosity.
    workers : int, optional
        How many processes draw. By default there is one for each core, if the observables are many.
    """
    named = by_observable(results)
    style_settings(style)
    warn_of_unmatched(named.values(), groups)
    report = Report(
        results,
        by_name(predictions),
        compare(results, predictions or {}),
        titles=dict.fromkeys(["", *named], str(title)),
        looks=dict.fromkeys(["", *named], Look(style, label, conditions, groups)),
        warnings={name: result.warnings for name, result in named.items()},
    )
    with staged(Path(folder).expanduser()) as scratch:
        report.write(scratch, workers)


@dataclass(frozen=True)
class Report:
    """A report is all that its pages show.

    ``titles``, ``looks`` and ``warnings`` are by observable, with those of the whole measurement
    under "". ``config`` is the config file's text, and ``files`` describes other files by path.
    """

    results: Measured
    predictions: Mapping[str, Prediction]
    agreement: Agreement
    titles: Mapping[str, str]
    looks: Mapping[str, Look]
    warnings: Mapping[str, Sequence[str]]
    config: str = ""
    files: Mapping[str, str] = field(default_factory=dict)

    def write(
        self,
        folder: Path,
        workers: int | None = None,
        after_each: Callable[[], None] = lambda: None,
    ) -> list[Path]:
        """Write the figures and pages, and return their paths within the folder."""
        named, written = by_observable(self.results), []
        common = warned(self.warnings.get("", ()))
        pages = {}
        for subject, drawn in self._drawn(workers):
            after_each()
            name, look = subject.observable, subject.look
            for text in drawn.failures:
                warn(f"{name}: {text}" if name else text)
            shared = {finding.note for finding in common}
            own = [t for t in (*self.warnings.get(name, ()), *drawn.failures) if t not in shared]
            findings = in_order([*common, *findings_of(subject.result, own, name)])
            pages[name] = Page(name, self.titles[name], subject.result, findings, drawn.pictures)
            text = observable_page(pages[name], self.agreement, look.groups, self.config)
            written += _save(folder, Path(name), drawn.pictures, text)
        order = {name: number for number, name in enumerate(named)}
        written.sort(key=lambda path: order.get(path.parent.name, 0))
        if "" in named:
            return written
        known = joint_of(self.results) is not None
        pictures, failures = draw_correlations(self.results, self.looks[""]) if known else ([], [])
        for text in failures:
            warn(text)
        common, ordered = common + warned(failures), [pages[name] for name in named]
        text = measurement_page(
            self.titles[""], ordered, common, self.agreement, pictures, self.files
        )
        return written + _save(folder, Path(), pictures, text)

    def _drawn(self, workers: int | None) -> Iterator[tuple[Subject, Drawn]]:
        """Yield each observable with its figures, in the order in which they are finished."""
        subjects = []
        for name, result in by_observable(self.results).items():
            compared = self.agreement.of(name)
            predictions = {key: self.predictions[key] for key in compared}
            subjects.append(Subject(name, result, predictions, self.looks[name]))
        count = local_cores() if workers is None else require_count(workers, "workers", 1, 10_000)
        count = min(count, len(subjects)) if len(subjects) >= _WORTH_WORKERS else 1
        waiting = {subject.observable: subject for subject in subjects}
        if count > 1:
            # What cannot be sent to a worker, or was lost with one, is drawn here afterwards.
            with suppress(Exception), local_workers(count) as pool:
                for subject, drawn in pool.run(_draw_in_worker, subjects):
                    yield waiting.pop(subject.observable), drawn
        yield from ((subject, draw_observable(subject)) for subject in waiting.values())


def _draw_in_worker(subject: Subject) -> Drawn:
    gc.set_threshold(100_000)  # or searching for garbage takes a fifth of the time
    return draw_observable(subject)


def _save(folder: Path, within: Path, pictures: Sequence[Picture], page: str) -> list[Path]:
    contents = {
        within / f"{picture.stem}.{suffix}": content
        for picture in pictures
        for suffix, content in picture.files.items()
    }
    contents[within / REPORT] = page.encode(errors="replace")
    (folder / within).mkdir(exist_ok=True)
    for path, content in contents.items():
        (folder / path).write_bytes(content)
    return list(contents)
