"""A reader of the text files of YODA 1 and 2, in which Rivet writes its predictions."""

import gzip
import json
import math
import re
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import NamedTuple

import fsspec
import numpy as np

from unsmear.events.urls import public
from unsmear.exceptions import InputError, suggest
from unsmear.histograms.axis import Axis
from unsmear.histograms.binning import Binning
from unsmear.numerics.arrays import Floats

_OBJECT = re.compile(r"^#? ?BEGIN YODA_(\S+?)(?:_V\d+)? (.+?)\s*$", re.MULTILINE)
_ANNOTATION = re.compile(r"^([A-Za-z][\w()]*) ?[:=] ?(.*)$", re.MULTILINE)
_ROW = re.compile(r"^\s*(?:[-+]?(?:[\d.]|nan\b|inf\b)).*$", re.MULTILINE)
_UNCORRELATED = re.compile(r"$|stat|uncor", re.IGNORECASE)  # YODA's rule for an error's label


class YodaSpectrum(NamedTuple):
    """One object of a YODA file, as flat arrays without the flow bins.

    ``shifts`` has the (up, down) changes by each correlated source of error. ``summed`` says that
    the values are sums of weights, which are never divided by the bin width. A bin that the file
    leaves out has the value NaN.
    """

    bins: Binning
    values: Floats
    variances: Floats
    shifts: Mapping[str, tuple[Floats, Floats]]
    summed: bool
    y_label: str


class YodaFile:
    """A YODA file, plain or gzipped, whose objects are parsed only when they are asked for."""

    def __init__(self, path: str) -> None:
        self.name = public(path)
        try:
            with fsspec.open(path, "rb") as stream:
                content = stream.read()
            content = gzip.decompress(content) if content.startswith(b"\x1f\x8b") else content
        except (OSError, EOFError) as error:
            cause = getattr(error, "strerror", None) or type(error).__name__
            raise InputError(f"{self.name}: cannot be read ({cause})") from None
        self._text = content.decode(errors="replace")
        self._starts = {found[2]: found for found in _OBJECT.finditer(self._text)}
        if not self._starts:
            raise InputError(f"{self.name}: is no YODA text file; convert it with yodacnv")

    def __iter__(self) -> Iterator[str]:
        return iter(self._starts)

    def spectrum(self, path: str) -> YodaSpectrum:
        """Return the histogram, estimate or scatter of this path."""
        if path not in self._starts:
            raise InputError(f"{self.name}: has no object {path!r}; {suggest(path, self)}")
        start = self._starts[path]
        kind, end = start[1], self._text.find("END YODA_", start.end())
        body = self._text[start.end() : end]
        if end < 0 or "BEGIN YODA_" in body:
            raise InputError(f"{self.name}: {path} is cut short")
        if not re.fullmatch(
            r"(HISTO|ESTIMATE)[123]D|BINNED(HISTO|ESTIMATE)<.*|SCATTER[234]D", kind
        ):
            raise InputError(f"{self.name}: {path} is a {kind.title()}, which is no spectrum")
        try:
            return _parsed(kind, body)
        except (ValueError, IndexError) as error:
            raise InputError(f"{self.name}: {path} cannot be read ({error})") from None


def _parsed(kind: str, body: str) -> YodaSpectrum:
    annotations = {key: value.strip() for key, value in _ANNOTATION.findall(body)}
    table = body.partition("\n---\n")[2] or body  # an annotation may hold lines of numbers
    rows = np.array([row.replace("---", "0").split() for row in _ROW.findall(table)], float)
    if "Edges(A1)" in annotations:
        axes, rows = _on_listed_edges(annotations, rows)
    else:
        axes, rows = _on_edges_of_rows(kind, rows)
    labels = [annotations.get(f"{name}Label", "").strip("'\"") for name in "XYZT"]
    bins = Binning(tuple(replace(axis, label=labels[k]) for k, axis in enumerate(axes)))
    values, rows = rows[:, 0], np.nan_to_num(rows)
    shifts: dict[str, tuple[Floats, Floats]] = {}
    if "HISTO" in kind:
        variances = rows[:, 1]
    elif "SCATTER" in kind:
        variances = np.abs(rows[:, 1:3]).mean(1) ** 2
    else:
        variances, shifts = _errors_of_estimate(annotations, rows)
    return YodaSpectrum(bins, values, variances, shifts, "HISTO" in kind, labels[len(axes)])


def _on_listed_edges(annotations: Mapping[str, str], rows: Floats) -> tuple[list[Axis], Floats]:
    """Read YODA 2's layout: every axis's edges, and a row for each bin, the first axis fastest.

    A continuous axis has both flow bins. An axis of integers or labels has one bin for all others,
    which comes first.
    """
    keys = [key for key in ("Edges(A1)", "Edges(A2)", "Edges(A3)") if key in annotations]
    listed = [json.loads(annotations[key]) for key in keys]
    axes = [_axis(edges) for edges in listed]
    shape = [len(edges) + 1 for edges in listed]
    if len(rows) != math.prod(shape):
        raise ValueError(f"{len(rows)} rows for {math.prod(shape)} bins")
    rows[json.loads(annotations.get("MaskedBins", "[]")), 0] = np.nan
    numbers = np.arange(len(rows)).reshape(shape, order="F")
    inside = numbers[tuple(slice(1, len(axis) + 1) for axis in axes)]
    return axes, rows[inside.ravel(order="F")]


def _axis(edges: list[float] | list[int] | list[str]) -> Axis:
    if all(isinstance(edge, float) for edge in edges):
        return Axis(tuple(map(float, edges)))
    labels = tuple(edge if isinstance(edge, str) else int(edge) for edge in edges)
    return Axis(tuple(map(float, range(len(edges) + 1))), categories=labels)


def _on_edges_of_rows(kind: str, rows: Floats) -> tuple[list[Axis], Floats]:
    """Read a scatter, or a histogram of YODA 1, in which each row starts with its own bin."""
    if "SCATTER" in kind:
        count = int(kind[-2]) - 1
        points = [rows[:, 3 * k : 3 * k + 3].T for k in range(count)]
        bounds = [(centre - below, centre + above) for centre, below, above in points]
        contents = rows[:, 3 * count :]
    else:
        count = int(kind[-2])
        bounds = [(rows[:, 2 * k], rows[:, 2 * k + 1]) for k in range(count)]
        contents = rows[:, 2 * count :]
    axes, places = [], []
    for low, high in bounds:
        if (high <= low).any():
            raise ValueError("its points have no bin widths")
        edges = np.unique([low, high])
        edges = edges[np.diff(edges, prepend=-np.inf) > (high - low).min() / 100]  # seven digits
        place = np.searchsorted(edges, (low + high) / 2) - 1
        if not np.allclose(np.diff(edges)[place], high - low, rtol=0.01):
            raise ValueError("its bins do not lie on one grid")
        axes.append(Axis(tuple(edges.tolist())))
        places.append(place)
    shape = [len(axis) for axis in axes]
    filled = np.zeros((math.prod(shape), contents.shape[1]))
    filled[:, 0] = np.nan
    filled[np.ravel_multi_index(places, shape, order="F")] = contents
    return axes, filled


def _errors_of_estimate(
    annotations: Mapping[str, str], rows: Floats
) -> tuple[Floats, dict[str, tuple[Floats, Floats]]]:
    """Return the uncorrelated variances, and the (up, down) shifts of each other source."""
    labels = json.loads(annotations.get("ErrorLabels", "[]"))
    sides = {label: (rows[:, 2 + 2 * k], rows[:, 1 + 2 * k]) for k, label in enumerate(labels)}
    if "" in sides:  # the unnamed error is the total, of which any others are parts
        sides = {"": sides[""]}
    uncorrelated = [label for label in sides if _UNCORRELATED.match(label)]
    variances = sum(
        (np.abs(sides.pop(label)).mean(0) ** 2 for label in uncorrelated), np.zeros(len(rows))
    )
    return variances, sides
