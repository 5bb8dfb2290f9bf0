"""A result's numbers are shown as rows of text."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from unsmear.numerics.arrays import Bools, Floats
from unsmear.settings import describe
from unsmear.summary import rounded
from unsmear.unfolding.method import Method
from unsmear.unfolding.result.spectrum import Unfolded

_STRENGTHS = ("iterations", "delta", "k")
_SAID_OTHERWISE = ("criterion", "bend")  # by the scan, and by the effective parameters
_LONGEST = 40  # letters of a setting, which may be a whole spectrum
_MOST_SOURCES = 4  # as many as a terminal has room for
SMOOTH_MARK = "*"
SMOOTH_NOTE = "the error rests mostly on the smoothness; without it, the error is that of free bins"


def method_in_words(method: Method, settings: Mapping[str, Any]) -> str:
    """Return a method's name, its strength, and those of its ``settings`` that are not defaults."""
    fields = getattr(method, "__dataclass_fields__", {}).values()
    defaults = {each.name: describe(each.default) for each in fields}
    words = [method.name]
    for key, value in settings.items():
        is_changed = key in defaults and value != defaults[key] and key not in _SAID_OTHERWISE
        if value is not None and (is_changed or key in _STRENGTHS):
            shown = f"{value:.3g}" if isinstance(value, float) else str(value)
            words.append(f"{key} = {shown if len(shown) < _LONGEST else '...'}")
    return ", ".join(words)


def table(
    unfolded: Unfolded,
    quantity: str,
    limits: Floats,
    smooth: Bools | None,
    free_errors: Floats | None,
) -> tuple[list[str], list[list[str]]]:
    """Return the header, and a row for each bin: its value, its errors by source, and any truth.

    A bin whose upper limit in ``limits`` is not NaN shows that for its value. One whose error rests
    on being ``smooth`` is marked, and the ``free_errors`` then stand beside the total.
    """
    errors = unfolded.errors
    columns = {quantity: unfolded.values, **({"± total": errors} if unfolded.sources else {})}
    marked = np.zeros(len(errors), bool) if smooth is None else smooth
    if free_errors is not None and marked.any():
        columns["± free bins"] = free_errors
    several = list(unfolded.sources.items()) if len(unfolded.sources) > 1 else []
    if len(several) > _MOST_SOURCES:
        several[2:] = [("others", np.sum([matrix for _, matrix in several[2:]], axis=0))]
    columns |= {f"± {name}": np.sqrt(np.maximum(matrix.diagonal(), 0)) for name, matrix in several}
    if unfolded.truth is not None:
        columns["Truth"] = unfolded.truth.values

    rows = []
    for index, name in enumerate(unfolded.bins.bin_names()):
        cells = rounded([float(each[index]) for each in columns.values()], float(errors[index]))
        if not np.isnan(limit := float(limits[index])):
            cells[0] = f"< {rounded([limit], limit)[0]}"
        if marked[index]:
            cells[1] = f"{SMOOTH_MARK}{cells[1]}"
        rows.append([name, *cells])
    return ["Bin", *columns], rows
