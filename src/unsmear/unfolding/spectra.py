"""A spectrum that is one of a method's settings, held as plain data so that the settings can be saved."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from unsmear.arrays import Floats
from unsmear.settings import choose
from unsmear.tally.binning import Binning
from unsmear.tally.histograms import is_histogram, read_array, read_histogram, read_spectrum
from unsmear.unfolding.base import Problem


def freeze(spectrum: Any, names: tuple[str, ...], what: str) -> Any:
    """One of the names, a flat tuple of values, or for a histogram its edges and such values."""
    if isinstance(spectrum, str):
        return choose(spectrum, names, what)
    if isinstance(spectrum, Mapping) and set(spectrum) == {"edges", "values"}:
        edges, spectrum = spectrum["edges"], spectrum["values"]
    else:
        edges = [axis.edges for axis in read_histogram(spectrum, what).axes] if is_histogram(spectrum) else None
    values = tuple(read_array(spectrum, f"the {what}").ravel(order="F").tolist())
    return values if edges is None else {"edges": tuple(map(tuple, edges)), "values": values}


def in_columns(frozen: Any, problem: Problem, what: str) -> Floats:
    if isinstance(frozen, Mapping):
        frozen = Binning.of(frozen["edges"]).hist(np.array(frozen["values"]))
    return read_spectrum(frozen, problem.bins, what).values[problem.columns]
