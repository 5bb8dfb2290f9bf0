"""The report's pages. Each is one HTML file with its pictures inside, and runs no script."""

import base64
import functools
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jinja2

from unsmear.export.breakdown import Groups
from unsmear.export.tables import spectrum_table
from unsmear.predictions.agreement import Agreement
from unsmear.report import tables
from unsmear.report.captions import CAPTIONS, REPORT
from unsmear.report.figures import Picture
from unsmear.report.verdict import Finding, Verdict, in_order
from unsmear.unfolding.result.result import Result
from unsmear.version import __version__


class Page(NamedTuple):
    """What is shown of one observable."""

    observable: str
    title: str
    result: Result
    findings: Sequence[Finding]
    pictures: Sequence[Picture]


def observable_page(
    page: Page, agreement: Agreement, groups: Groups | None = None, config: str = ""
) -> str:
    """Return one observable's page, which ends with the text of the ``config`` file."""
    result, channels = page.result, page.result.channels or {"": page.result}
    return _render(
        "observable.html",
        page=page,
        title=page.title,
        verdict=Verdict.of(page.findings),
        kinds={picture.kind for picture in page.pictures},
        agreement=agreement.of(page.observable).summary(),
        groups=spectrum_table(result, groups) if groups and result.unfolded.sources else None,
        sources=spectrum_table(result, None),
        compatibility=tables.compatibilities({page.observable: result}),
        notable=tables.nuisance_table(result),
        nuisances=None if result.nuisances is None else result.nuisances.summary(),
        responses={name: each.response.summary() for name, each in channels.items()},
        cutflows={name: tables.cutflow(each) for name, each in channels.items()},
        settings=tables.settings(result),
        config=config,
    )


def measurement_page(
    title: str,
    pages: Sequence[Page],
    common: Sequence[Finding],
    agreement: Agreement,
    pictures: Sequence[Picture],
    files: Mapping[str, str],
) -> str:
    """Return the page of several observables, which opens with the verdict over all of them.

    ``common`` are the findings about the whole, and ``files`` describes other files by their paths.
    """
    own = [finding for page in pages for finding in page.findings if finding not in common]
    findings = in_order([*common, *own])
    return _render(
        "measurement.html",
        title=title,
        verdict=Verdict.of(findings),
        findings=[finding for finding in findings if finding.kind in ("failed", "warning")],
        unmade=[finding for finding in findings if finding.kind == "unmade"],
        pages=[(page, Verdict.of(page.findings)) for page in pages],
        agreement=agreement.summary(),
        channels=tables.compatibilities({page.observable: page.result for page in pages}),
        pictures=pictures,
        files=files,
    )


def _render(template: str, **values: Any) -> str:
    return _environment().get_template(template).render(**values)


@functools.cache
def _environment() -> jinja2.Environment:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("unsmear.report"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.globals |= {"captions": CAPTIONS, "version": __version__, "REPORT": REPORT}
    environment.filters["base64"] = lambda content: base64.b64encode(content).decode()
    return environment
