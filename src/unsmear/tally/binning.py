"""The analysis bins of one level, and the `hist` objects made on them."""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import boost_histogram as bh
import hist
import numpy as np

from unsmear import limits
from unsmear.arrays import Floats, Ints, kron
from unsmear.errors import InputError
from unsmear.settings import require_count

Hist = hist.Hist[Any]


@dataclass(frozen=True)
class Axis:
    """One continuous axis. Axes are equal when their edges are."""

    edges: tuple[float, ...]
    label: str = field(default="", compare=False)
    name: str = field(default="", compare=False)
    regular: bool = field(default=False, compare=False)

    def __post_init__(self) -> None:
        edges = np.array(self.edges)
        if len(edges) < 2 or not np.isfinite(edges).all() or (np.diff(edges) <= 0).any():
            raise InputError(f"bin edges must be two or more finite, increasing numbers, not {edges[:9]}")

    @classmethod
    def of(cls, bins: Any) -> "Axis":
        """From a `hist` or boost-histogram axis, or a sequence of edges."""
        if isinstance(bins, Axis):
            return bins
        if isinstance(bins, bh.axis.Axis):
            if isinstance(bins, bh.axis.IntCategory | bh.axis.StrCategory | bh.axis.Boolean):
                raise InputError(f"bins must be a continuous axis, not {type(bins).__name__}")
            if bins.traits.circular:
                raise InputError("circular axes are not supported; use a plain one, and wrap the values into its range")
            _require_few(len(bins))
            edges, regular = bins.edges, isinstance(bins, bh.axis.Regular) and bins.transform is None
            if regular:
                # Computed edges are off by rounding, which would misplace values that lie on them.
                edges = np.round(edges, 14 - math.ceil(math.log10(np.abs(edges).max())))
            label = re.sub(r"^Axis \d$", "", getattr(bins, "label", ""))  # hist's stand-in for no label
            return cls(tuple(edges.tolist()), label, getattr(bins, "name", ""), regular)
        try:
            edges = np.asarray(bins, dtype=float)
        except (TypeError, ValueError):
            edges = np.empty(())
        if edges.ndim != 1:
            raise InputError(f"bins must be a hist axis or a sequence of edges, not {bins!r}")
        return cls(tuple(map(float, edges)))

    @classmethod
    def regularly(cls, bins: Any, low: float, high: float) -> "Axis":
        """Bins of one width."""
        count = require_count(bins, "the number of bins", 1, limits.BINS)
        return cls.of(hist.axis.Regular(count, *cls((low, high)).edges))

    def __len__(self) -> int:
        return len(self.edges) - 1

    def __str__(self) -> str:
        return f"{len(self)} bin{'s' * (len(self) > 1)} from {self.edges[0]:g} to {self.edges[-1]:g}"

    @property
    def centres(self) -> Floats:
        return np.add(self.edges[:-1], self.edges[1:]) / 2

    def to_hist(self, name: str | None = None) -> Any:
        names: Any = {"name": self.name if name is None else name, "label": self.label}
        if self.regular:
            return hist.axis.Regular(len(self), self.edges[0], self.edges[-1], **names)
        return hist.axis.Variable(self.edges, **names)

    def positions_in(self, finer: "Axis", what: str) -> Ints:
        """Which edge of ``finer`` each of these edges is, up to float32 rounding."""
        edges, fine = np.array(self.edges), np.array(finer.edges)
        nearest: Ints = np.rint(np.interp(edges, fine, np.arange(len(fine)))).astype(int)
        absent = np.abs(fine[nearest] - edges) > 3e-7 * np.abs(edges) + 1e-6 * np.diff(fine).min()
        absent[1:] |= np.diff(nearest) == 0
        if absent.any():
            raise InputError(
                f"the bins of {what} ({finer}) have no edge at {edges[absent][0]:.9g}; "
                f"they must equal the bins needed ({self}) or nest in them"
            )
        return nearest


@dataclass(frozen=True)
class Binning:
    """One to three axes. Flat arrays run fastest along the first, as RooUnfold's do."""

    axes: tuple[Axis, ...]

    def __post_init__(self) -> None:
        if not 1 <= len(self.axes) <= 3:
            raise InputError(f"an observable has 1 to 3 dimensions, not {len(self.axes)}")
        _require_few(self.size)

    @classmethod
    def of(cls, bins: Any) -> "Binning":
        """From an axis or edges, or from a sequence of those with one for each dimension."""
        if isinstance(bins, Binning):
            return bins
        several = isinstance(bins, list | tuple) and all(
            hasattr(item, "__len__") and not isinstance(item, str) for item in bins
        )
        return cls(tuple(map(Axis.of, bins if several and bins else [bins])))

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(map(len, self.axes))

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def flow_shape(self) -> tuple[int, ...]:
        return tuple(bins + 2 for bins in self.shape)

    @cached_property
    def inside(self) -> Ints:
        """Where the bins stand in a flat array that has the flow bins too."""
        flat = np.arange(math.prod(self.flow_shape)).reshape(self.flow_shape, order="F")
        return flat[(slice(1, -1),) * len(self.axes)].ravel(order="F")

    @property
    def volumes(self) -> Floats:
        return kron([np.diff(axis.edges) for axis in self.axes])

    @property
    def flat_axis(self) -> Axis:
        """The axis itself, or for several dimensions the flat bin number."""
        if len(self.axes) == 1:
            return self.axes[0]
        return Axis(tuple(map(float, range(self.size + 1))), "Bin number", regular=True)

    def __str__(self) -> str:
        return " × ".join(map(str, self.axes))

    def bin_names(self) -> list[str]:
        """Each bin's range as text, in flat order."""
        names = [""]
        for axis in self.axes:
            ranges = [f"[{low:g}, {high:g})" for low, high in zip(axis.edges, axis.edges[1:], strict=False)]
            names = [f"{name} × {span}" if name else span for span in ranges for name in names]
        return names

    def list_bins(self, which: Any) -> str:
        """The first few bins of a mask, for a message."""
        names = np.array(self.bin_names())[which]
        return ", ".join(names[:4]) + (f" and {len(names) - 4} more" if len(names) > 4 else "")

    def matches(self, other: "Binning") -> bool:
        """Equal up to float32 rounding."""
        if self == other or self.shape != other.shape:
            return self == other
        try:
            self.merging(other, "")
        except InputError:
            return False
        return True

    def merging(self, finer: "Binning", what: str) -> Floats:
        """The matrix of zeros and ones that sums the bins of ``finer`` into these."""
        if len(self.axes) != len(finer.axes):
            raise InputError(f"{what} has {len(finer.axes)} dimension(s), but the bins are {self}")
        blocks = []
        for axis, fine in zip(self.axes, finer.axes, strict=True):
            starts, index = axis.positions_in(fine, what)[:, None], np.arange(len(fine))
            blocks.append((starts[:-1] <= index) & (index < starts[1:]))
        return kron(blocks)

    def containing(self, other: "Binning") -> Floats:
        """As [own bin, other's bin]: 1 where the other's centre lies within the own bin."""
        if len(self.axes) != len(other.axes):
            return np.zeros((self.size, other.size))
        blocks = []
        for axis, theirs in zip(self.axes, other.axes, strict=True):
            edges = np.array(axis.edges)[:, None]
            blocks.append((edges[:-1] <= theirs.centres) & (theirs.centres < edges[1:]))
        return kron(blocks)

    def hist(self, values: Floats, variances: Floats | None = None) -> Hist:
        """A histogram of flat arrays, which may include the flow bins."""
        shape = self.shape if values.size == self.size else self.flow_shape
        arrays = [array.reshape(shape, order="F") for array in (values, variances) if array is not None]
        return _filled([axis.to_hist() for axis in self.axes], arrays)


def matrix_hist(
    rows: Binning,
    columns: Binning,
    values: Floats,
    variances: Floats | None = None,
    names: tuple[str, str] = ("measured", "truth"),
) -> Hist:
    """A two-dimensional histogram of a matrix between two binnings."""
    axes = [rows.flat_axis.to_hist(names[0]), columns.flat_axis.to_hist(names[1])]
    return _filled(axes, [array for array in (values, variances) if array is not None])


def _filled(axes: Sequence[Any], arrays: Sequence[Floats]) -> Hist:
    weighted = len(arrays) == 2
    histogram: Hist = hist.Hist(*axes, storage=hist.storage.Weight() if weighted else hist.storage.Double())
    view: Any = histogram.view(flow=arrays[0].shape != histogram.shape)
    if weighted:
        view["value"], view["variance"] = arrays
    else:
        view[...] = arrays[0]
    return histogram


def _require_few(bins: int) -> None:
    if bins > limits.BINS:
        raise InputError(f"{bins:,} bins are too many; the limit is {limits.BINS:,}")
