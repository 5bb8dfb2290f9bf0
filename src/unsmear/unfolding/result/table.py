"""A result's numbers as rows of text."""

import numpy as np

from unsmear.numerics.arrays import Bools, Floats
from unsmear.summary import rounded
from unsmear.unfolding.result.spectrum import Unfolded

_MOST_SOURCES = 4  # as many as a terminal has room for
SMOOTH_MARK = "*"
SMOOTH_NOTE = "the error rests mostly on the smoothness; without it, the error is that of free bins"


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
