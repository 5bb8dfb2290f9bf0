"""The tables of a paper, in LaTeX and as CSV, rounded to their errors."""

import csv
import io
import os
import re
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path

import numpy as np

from unsmear.export.breakdown import (
    LIMIT_LEVEL,
    Groups,
    Marks,
    grouped_errors,
    unmeasured,
    warn_of_unmatched,
)
from unsmear.export.labels import axis_names, bin_names, quantity_as_formula
from unsmear.export.latex import as_latex
from unsmear.numerics.arrays import Floats
from unsmear.predictions.agreement import Agreement, Measured, by_observable, compare
from unsmear.predictions.prediction import Prediction
from unsmear.staging import staged
from unsmear.summary import Summary, rounded
from unsmear.unfolding.result.result import Result

SMOOTH_MARK = "†"
_MOST_SOURCES = 8  # columns that still fit across a page
_MOST_ROWS = 32  # in one tabular, which cannot break across pages
_DOCUMENT = r"""\documentclass{article}
\usepackage[a4paper,landscape,margin=15mm]{geometry}
\setlength{\parindent}{0pt}
\begin{document}
%s
\end{document}
"""

Rows = Sequence[Sequence[str]]


def save_tables(
    folder: str | os.PathLike[str],
    results: Measured,
    *,
    predictions: Mapping[str, Prediction] | None = None,
    groups: Groups | None = None,
) -> None:
    r"""Write each observable's values and uncertainties, and the predictions' χ², as LaTeX and CSV.

    The files are ``spectrum_NAME.tex`` and ``.csv`` (``spectrum`` for one result), ``chi2.tex`` and
    ``.csv``, and ``all.tex``, a document that shows them. Each other ``.tex`` is a ``tabular`` to
    ``\input``, and needs no package. Numbers are rounded at the second digit of their error. LaTeX
    gives the groups' errors in per cent; CSV gives them in the values' unit, and has the
    predictions too.

    Parameters
    ----------
    folder : path
        It is made if need be. Its files are replaced only once the new ones are whole.
    results : Result or Results
    predictions : dict of Prediction, optional
    groups : dict, optional
        The sources of uncertainty in each group, by name or with ``*`` for any text, such as
        ``{"Jet energy": ["jes*", "jer"]}``. A source counts in the first group that names it. The
        data's statistics and all the rest are two further groups. By default each source is shown,
        or in LaTeX the largest.
    """
    warn_of_unmatched(by_observable(results).values(), groups)
    files = table_files(results, compare(results, predictions or {}), groups)
    with staged(Path(folder).expanduser()) as scratch:
        for name, text in files.items():
            (scratch / name).write_text(text, "utf-8", errors="replace", newline="")


def table_files(results: Measured, agreement: Agreement, groups: Groups | None) -> dict[str, str]:
    """Return the text of each file of `save_tables`, by its name."""
    files, titles = {}, {}
    for name, result in by_observable(results).items():
        stem = f"spectrum_{name}" if name else "spectrum"
        titles[stem] = name or "Spectrum"
        files[f"{stem}.tex"] = _latex(spectrum_table(result, groups, _MOST_SOURCES), result)
        files[f"{stem}.csv"] = _csv(_spectrum_columns(result, name, agreement, groups))
    if agreement:
        titles["chi2"] = "Predictions"
        files["chi2.tex"], files["chi2.csv"] = _latex(agreement.summary()), _csv(_tests(agreement))
    sections = [
        f"\\section*{{{as_latex(title)}}}\n\\input{{{stem}.tex}}" for stem, title in titles.items()
    ]
    return files | {"all.tex": _DOCUMENT % "\n".join(sections)}


def spectrum_table(result: Result, groups: Groups | None, most: int | None = None) -> Summary:
    """Return each bin's value and error, and each group's error in per cent of the value.

    A bin without events has its upper limit. The facts are notes that explain the marked bins.
    """
    unfolded, marks = result.unfolded, Marks.of(result)
    parts, errors = grouped_errors(result, groups, most), unfolded.errors
    rows, lacking = [], unmeasured(result)
    for index, name in enumerate(bin_names(result)):
        value, error = unfolded.values[index], errors[index]
        cells = rounded([value, error] if parts else [value], error)
        shares = [_per_cent(each[index], value) for each in parts.values()]
        if lacking[index]:
            cells = ["–", "–"]
        if marks.empty[index]:
            cells, shares = [f"< {_two_digits(marks.limits[index])}", "–"], ["–"] * len(parts)
        if marks.smooth.any():
            cells[1] += SMOOTH_MARK * bool(marks.smooth[index])
            cells.append(_two_digits(marks.free_errors[index]) or "–")
        rows.append([name, *cells, *shares])
    header = ["Bin", result.quantity, *["± total"] * bool(parts)]
    header += ["± with free bins"] * bool(marks.smooth.any()) + [f"{name} [%]" for name in parts]
    notes = {}
    if marks.smooth.any():
        notes[SMOOTH_MARK] = "This error rests mostly on the assumption of a smooth spectrum."
    if marks.empty.any():
        notes["<"] = f"The bin has no events. This is its upper limit at {LIMIT_LEVEL:.0%} CL."
    return Summary("Table by source", notes, header, rows)


def _per_cent(error: float, value: float) -> str:
    if not value:
        return "–"
    share = 100 * error / abs(value)
    return rounded([share], max(share, 0.1))[0]  # a hundredth of a per cent is fine enough


def _two_digits(number: float) -> str:
    return rounded([number], abs(number))[0] if np.isfinite(number) else ""


def _latex(table: Summary, result: Result | None = None) -> str:
    """Return a table as one ``tabular``, or as several if it is long, with its notes below."""
    header = list(table.header)
    if result is not None:
        axes = result.unfolded.bins.axes
        header[:2] = (
            " × ".join(a.label or a.name or "Bin" for a in axes),
            quantity_as_formula(result),
        )
    heading = " & ".join(map(_stacked, header))
    rows = [" & ".join([as_latex(row[0]), *map(_latex_number, row[1:])]) for row in table.rows]
    notes = [
        rf"\multicolumn{{{len(header)}}}{{l}}{{\footnotesize {as_latex(f'{mark} {note}')}}} \\"
        for mark, note in table.facts.items()
    ]
    tabulars = [
        [
            rf"\begin{{tabular}}{{l{'r' * (len(header) - 1)}}}",
            rf"\hline {heading} \\ \hline",
            *(rf"{row} \\" for row in rows[start : start + _MOST_ROWS]),
            r"\hline",
            *notes,
            r"\end{tabular}",
        ]
        for start in range(0, len(rows), _MOST_ROWS)
    ]
    return "\n\n".join("\n".join(lines) for lines in tabulars) + "\n"


def _stacked(heading: str) -> str:
    """Return a column's heading with its unit on a second line, which keeps the table narrow."""
    found = re.fullmatch(r"(.+?):? (\[[^][$]*]|χ² / ndf)", heading)
    if not found:
        return as_latex(heading)
    return rf"\shortstack[r]{{\strut {as_latex(found[1])} \\ {as_latex(found[2])}\strut}}"


def _latex_number(cell: str) -> str:
    """Return one of our own numbers in mathematics, with a power of ten written as one."""
    if cell == "–":
        return "--"
    number = re.sub(r"e([-+]\d+)", lambda found: rf"\times 10^{{{int(found[1])}}}", cell)
    return "$" + number.replace(SMOOTH_MARK, r"\rlap{$^\dagger$}") + "$"


def _spectrum_columns(
    result: Result, observable: str, agreement: Agreement, groups: Groups | None
) -> Rows:
    """Return a spectrum as the header and rows of a CSV file."""
    unfolded, marks = result.unfolded, Marks.of(result)
    columns = [
        *_bin_columns(result),
        (result.quantity, _to_errors(unfolded.values, unfolded.errors)),
    ]
    numbers = [("Total error", unfolded.errors)] * bool(unfolded.sources)
    numbers += [(f"{name} error", each) for name, each in grouped_errors(result, groups).items()]
    numbers += [("Error with free bins", marks.free_errors)] * bool(marks.smooth.any())
    numbers += [(f"Upper limit at {LIMIT_LEVEL:.0%} CL", marks.limits)] * bool(marks.empty.any())
    columns += [(name, list(map(_two_digits, each.tolist()))) for name, each in numbers]
    lacking, first = unmeasured(result), len(columns) - len(numbers) - 1
    columns[first:] = [(name, np.where(lacking, "", own).tolist()) for name, own in columns[first:]]
    for compared in agreement.values():
        if predicted := compared.predicted.get(observable):
            below, above = band = predicted.band
            finest = np.fmin(unfolded.errors, np.where(band.max(0) > 0, band.max(0), np.nan))
            columns.append((compared.label, _to_errors(predicted.values, finest)))
            columns.append((f"{compared.label} error down", list(map(_two_digits, below))))
            columns.append((f"{compared.label} error up", list(map(_two_digits, above))))
    return [[_inert(name) for name, _ in columns], *zip(*(c for _, c in columns), strict=True)]


def _bin_columns(result: Result) -> Iterator[tuple[str, list[str]]]:
    bins = result.unfolded.bins
    titles = zip(bins.axes, bins.bounds, axis_names(result), result.axis_units, strict=True)
    for axis, bounds, name, unit in titles:
        if axis.categories:
            labels = [axis.categories[axis.edges.index(low)] for low in bounds[:, 0]]
            yield name, [_inert(each) if isinstance(each, str) else str(each) for each in labels]
            continue
        for side, edges in zip(("low", "high"), bounds.T, strict=True):
            yield f"{name} {side}" + f" [{unit}]" * bool(unit), [f"{edge:.12g}" for edge in edges]


def _to_errors(values: Floats, errors: Floats) -> list[str]:
    return [rounded([value], error)[0] for value, error in zip(values, errors, strict=True)]


def _tests(agreement: Agreement) -> Rows:
    rows = [["Observable", "Prediction", "chi2", "ndf", "p-value"]]
    for observable, tests in agreement.rows():
        for compared, test in zip(agreement.values(), tests, strict=True):
            if test is not None:
                names = _inert(observable or "Spectrum"), _inert(compared.label)
                rows.append([*names, f"{test.chi2:.2f}", str(test.ndf), f"{test.p_value:.2g}"])
    return rows


def _inert(text: str) -> str:
    """Return a user's text so that no spreadsheet takes it for a formula."""
    return f"'{text}" if text.lstrip().startswith(("=", "+", "-", "@")) else text


def _csv(rows: Rows) -> str:
    stream = io.StringIO()
    csv.writer(stream).writerows(rows)
    return stream.getvalue()
