"""An `Axis` has the bins of one dimension of an observable."""

import math
import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from itertools import pairwise
from typing import Any

import boost_histogram as bh
import hist
import numpy as np

from unsmear import limits
from unsmear.exceptions import InputError
from unsmear.numerics.arrays import Floats, Ints
from unsmear.settings import require_count

CATEGORY_AXES = (bh.axis.IntCategory, bh.axis.StrCategory, bh.axis.Boolean)


@dataclass(frozen=True)
class Axis:
    """An axis has the bins of one dimension. Axes are equal when their edges and categories are.

    Attributes
    ----------
    edges
        Of the bins. Labelled bins have edges too, of equal steps.
    label, name
        The title to show, and the name to index by.
    regular, integer
        Whether it came as `hist`'s Regular or Integer axis, and so returns as one.
    categories
        The label of each bin, or nothing.
    """

    edges: tuple[float, ...]
    label: str = field(default="", compare=False)
    name: str = field(default="", compare=False)
    regular: bool = field(default=False, compare=False)
    integer: bool = field(default=False, compare=False)
    categories: tuple[str | int, ...] = ()

    def __post_init__(self) -> None:
        object.__setattr__(self, "categories", tuple(self.categories))  # a file gives a list
        edges = np.array(self.edges)
        if len(edges) < 2 or not np.isfinite(edges).all() or (np.diff(edges) <= 0).any():
            raise InputError(
                f"bin edges must be two or more finite, increasing numbers, not {edges[:9]}"
            )

    @classmethod
    def of(cls, bins: Any) -> "Axis":
        """Return the axis of a `hist` or boost-histogram axis, or of a sequence of edges."""
        if isinstance(bins, Axis):
            return bins
        if isinstance(bins, bh.axis.Axis):
            if isinstance(bins, CATEGORY_AXES):
                raise InputError(f"bins must be a continuous axis, not {type(bins).__name__}")
            if bins.traits.circular:
                raise InputError(
                    "circular axes are not supported; use a plain one, and wrap the values into "
                    "its range"
                )
            require_few(len(bins))
            edges = bins.edges
            regular = isinstance(bins, bh.axis.Regular) and bins.transform is None
            if regular:
                # Computed edges are off by rounding, which would misplace values that lie on them.
                edges = np.round(edges, 14 - math.ceil(math.log10(np.abs(edges).max())))
            return cls(
                tuple(edges.tolist()), *titles_of(bins), regular, isinstance(bins, bh.axis.Integer)
            )
        try:
            edges = np.asarray(bins, dtype=float)
        except (TypeError, ValueError):
            edges = np.empty(())
        if edges.ndim != 1:
            raise InputError(f"bins must be a hist axis or a sequence of edges, not {bins!r}")
        return cls(tuple(map(float, edges)))

    @classmethod
    def regularly(cls, bins: Any, low: float, high: float) -> "Axis":
        """Return an axis with so many ``bins`` of one width."""
        count = require_count(bins, "the number of bins", 1, limits.BINS)
        return cls.of(hist.axis.Regular(count, *cls((low, high)).edges))

    def record(self) -> dict[str, Any]:
        """Return the axis as the plain data that files and pickles hold."""
        return {
            "edges": self.edges,
            "label": self.label,
            "name": self.name,
            "regular": self.regular,
            "integer": self.integer,
            "categories": self.categories,
        }

    @classmethod
    def of_record(cls, record: Mapping[str, Any]) -> "Axis":
        """Return the axis of a `record`. Format 1 had neither integer nor labelled axes."""
        return cls(
            tuple(record["edges"]),
            record["label"],
            record["name"],
            record["regular"],
            record.get("integer", False),
            tuple(record.get("categories", ())),
        )

    def __len__(self) -> int:
        return len(self.edges) - 1

    def __str__(self) -> str:
        if self.categories:
            return (
                f"{len(self)} labelled bins "
                f"({', '.join(self.bin_names()[:6])}{', ...' * (len(self) > 6)})"
            )
        return (
            f"{len(self)} bin{'s' * (len(self) > 1)} from {self.edges[0]:g} to {self.edges[-1]:g}"
        )

    @property
    def centres(self) -> Floats:
        return np.add(self.edges[:-1], self.edges[1:]) / 2

    @property
    def discrete(self) -> bool:
        """This says whether the bins hold labels or whole numbers.

        In ROOT, a multiplicity has the edges -0.5, 0.5, and so on.
        """
        first, second = self.edges[:2]
        multiplicity = (
            -0.5 <= first <= 2.5
            and second - first == 1
            and all(edge % 1 == 0.5 for edge in self.edges)
        )
        return bool(self.categories) or self._whole_numbers or multiplicity

    @property
    def _whole_numbers(self) -> bool:
        # A copy of an integer axis may have been given wider bins.
        return self.integer and self.edges[0] % 1 == 0 and bool((np.diff(self.edges) == 1).all())

    def bin_names(self) -> list[str]:
        """Return each bin's label, number or range, as text."""
        if self.categories:
            return list(map(str, self.categories))
        if self._whole_numbers:
            return [str(int(edge)) for edge in self.edges[:-1]]
        return [f"[{low:g}, {high:g})" for low, high in pairwise(self.edges)]

    def to_hist(self, name: str | None = None) -> Any:
        """Return the `hist` axis. An axis of categories has no underflow bin."""
        names: Any = {"name": self.name if name is None else name, "label": self.label}
        if self.categories:
            kind: Any = (
                hist.axis.StrCategory
                if isinstance(self.categories[0], str)
                else hist.axis.IntCategory
            )
            return kind(self.categories, **names)
        if self._whole_numbers:
            return hist.axis.Integer(int(self.edges[0]), int(self.edges[-1]), **names)
        if self.regular:
            return hist.axis.Regular(len(self), self.edges[0], self.edges[-1], **names)
        return hist.axis.Variable(self.edges, **names)

    def snapped(self, finer: "Axis", what: str) -> Floats:
        """Return the edges of ``finer``, in which this axis's are freed of float32 rounding."""
        edges = np.array(finer.edges)
        edges[self.positions_in(finer, what)] = self.edges
        return edges

    def positions_in(self, finer: "Axis", what: str) -> Ints:
        """Return which edge of ``finer`` each of these edges is, up to float32 rounding."""
        if self.categories and finer.categories and self.bin_names() != finer.bin_names():
            raise InputError(f"{what} has {finer}, but {self} are needed, in this order")
        edges, fine = np.array(self.edges), np.array(finer.edges)
        nearest: Ints = np.rint(np.interp(edges, fine, np.arange(len(fine)))).astype(int)
        absent = np.abs(fine[nearest] - edges) > edge_tolerance(edges, fine)
        absent[1:] |= np.diff(nearest) == 0
        if absent.any():
            raise InputError(
                f"the bins of {what} ({finer}) have no edge at {edges[absent][0]:.9g}; "
                f"they must equal the bins needed ({self}) or nest in them"
            )
        return nearest


def titles_of(axis: Any) -> tuple[str, str]:
    """Return the label and the name of another library's axis."""
    # hist's stand-in for no label
    label = re.sub(r"^Axis \d$", "", getattr(axis, "label", None) or "")
    # Where boost-histogram's users put a title.
    if not label and isinstance(getattr(axis, "metadata", None), str):
        label = axis.metadata
    return label, getattr(axis, "name", None) or ""


def require_few(bins: int) -> None:
    if bins > limits.BINS:
        raise InputError(f"{bins:,} bins are too many; the limit is {limits.BINS:,}")


def edge_tolerance(edges: Floats, others: Floats) -> Floats:
    """Return how far float32 rounding may put each edge from its twin among the others."""
    return np.asarray(3e-7 * np.abs(edges) + 1e-6 * np.diff(others).min())
