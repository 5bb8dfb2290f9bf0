"""The report: one HTML file with its pictures inside, which needs no network and runs no script."""

import base64
from collections.abc import Iterable, Mapping, Sequence
from html import escape
from importlib.resources import files

from unsmear.report import tables
from unsmear.summary import Summary
from unsmear.unfolding.result.result import Check, Result
from unsmear.version import __version__

CAPTIONS = {
    "spectrum": (
        "The result with its total uncertainty, and its ratio to the line. Any band is that "
        "line's own error."
    ),
    "slices": "The unfolded spectrum in each bin of the other axes.",
    "curve": (
        "The fitted smooth spectrum and its uncertainty. Variations are in the band only if they "
        "were profiled."
    ),
    "uncertainties": "The relative uncertainty of each bin, by source.",
    "correlation": "The correlations between the bins. A comparison with a theory must use them.",
    "nuisances": "How far the fit moved and narrowed each nuisance parameter, and its impact.",
    "refolded": (
        "The result, sent through the detector again, should agree with the data within their "
        "errors."
    ),
    "scan": "The criterion that chose the strength of the regularisation.",
    "response": "The probability that an event of each truth bin is measured in each bin.",
    "diagnostics": "Where purity and stability are low, a bin's result rests on its neighbours.",
    "kernel": (
        "The fitted resolution (lines) over the simulated events (shaded), in a few truth bins."
    ),
    "pulls": (
        "The simulation's counts less the smooth response, in standard deviations. They should "
        "look like noise."
    ),
}
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"


def page(
    result: Result,
    title: str,
    warnings: Sequence[str],
    pictures: Mapping[str, bytes],
    config: str = "",
) -> str:
    """The report of a result, given its run's warnings, its plots as PNG files by name, and the
    config file's text.
    """

    def shown(*names: str) -> str:
        figures = "".join(_figure(name, pictures[name]) for name in names if name in pictures)
        return f'<div class="pictures">{figures}</div>' if figures else ""

    cutflow, nuisances = tables.cutflow(result), result.nuisances
    sections = {
        "Spectrum": shown("spectrum", "slices", "curve"),
        "Table by source": _tables(tables.by_source(result))
        + shown("uncertainties", "correlation"),
        "Nuisance parameters": ""
        if nuisances is None
        else shown("nuisances") + _tables(nuisances.summary()),
        "Data and refolded result": shown("refolded", "scan"),
        "Response": _tables(result.response.summary())
        + shown("response", "diagnostics", "kernel", "pulls"),
        "Cut flow": _tables(cutflow) or "<p>There is none, as the inputs are histograms.</p>",
        "Settings": _tables(tables.settings(result))
        + (
            "<details><summary>The config file, before any "
            f"flags</summary><pre>{escape(config)}</pre></details>"
            if config
            else ""
        ),
    }
    anchors = {
        name: name.lower().replace(" ", "-") for name, content in sections.items() if content
    }
    return "\n".join(
        [
            '<!DOCTYPE html><html lang="en"><head><meta charset="utf-8">',
            '<meta name="viewport" content="width=device-width, initial-scale=1">',
            f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">',
            f"<title>{escape(title)}</title>",
            f"<style>{files('unsmear.report').joinpath('style.css').read_text('utf-8')}</style></head><body>",
            f"<h1>{escape(title)}</h1>",
            _verdict(result.checks, warnings),
            _findings(result.checks, warnings),
            "<nav>"
            + " ".join(f'<a href="#{anchor}">{name}</a>' for name, anchor in anchors.items())
            + "</nav>",
            *(
                f'<section id="{anchor}"><h2>{name}</h2>{sections[name]}</section>'
                for name, anchor in anchors.items()
            ),
            f"<footer>Made by unsmear {escape(__version__)}.</footer></body></html>\n",
        ]
    )


def _verdict(checks: Mapping[str, Check], warnings: Sequence[str]) -> str:
    outcomes = [check.passed for check in checks.values()]
    failed, passed, unmade = map(outcomes.count, (False, True, None))
    if failed:
        sentences = [f"{failed} of {_several(failed + passed, 'check')} failed."]
    else:
        sentences = [
            f"{passed} of {_several(passed, 'check')} passed." if passed else "No check was made."
        ]
    sentences += [f"{unmade} more could not be made."] * bool(unmade and passed + failed)
    sentences += [f"{_several(len(warnings), 'warning')} to read." if warnings else "No warnings."]
    kind = "failed" if failed else "warning" if warnings or unmade or not passed else "passed"
    return f'<p class="verdict {kind}">{" ".join(sentences)}</p>'


def _several(count: int, noun: str) -> str:
    return f"{count} {noun}{'s' * (count != 1)}"


def _findings(checks: Mapping[str, Check], warnings: Sequence[str]) -> str:
    """What needs attention comes first."""

    def items(passed: bool | None, kind: str) -> Iterable[str]:
        for name, check in checks.items():
            if check.passed is passed:
                outcome = {False: "Failed: ", True: "Passed: ", None: ""}[passed]
                advice = f"<p><b>What to do:</b> {escape(check.advice)}</p>" if check.advice else ""
                yield (
                    f'<li class="{kind}"><b>{outcome}{escape(name)}.</b> '
                    f"{escape(check.note)}{advice}</li>"
                )

    warned = (f'<li class="warning"><b>Warning:</b> {escape(text)}</li>' for text in warnings)
    listed = [*items(False, "failed"), *warned, *items(None, "unmade"), *items(True, "passed")]
    return f'<ul class="findings">{"".join(listed)}</ul>'


def _figure(name: str, png: bytes) -> str:
    source = "data:image/png;base64," + base64.b64encode(png).decode()
    return (
        f'<figure><img alt="Plot: {name}" '
        f'src="{source}"><figcaption>{CAPTIONS[name]}</figcaption></figure>'
    )


def _tables(summary: Summary) -> str:
    return "".join(f'<div class="table">{table}</div>' for table in summary.html_tables())
