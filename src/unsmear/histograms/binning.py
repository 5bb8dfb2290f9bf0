"""A `Binning` has the analysis bins of one level, and makes the `hist` objects on them."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from typing import Any

import hist
import numpy as np

from unsmear.exceptions import InputError
from unsmear.histograms.axis import Axis, require_few
from unsmear.numerics.arrays import Floats, Ints, kron

Hist = hist.Hist[Any]


@dataclass(frozen=True)
class Binning:
    """A binning has one to three axes. Flat arrays run fastest along the first, as RooUnfold's do.

    A slice is one bin of the other axes, with all its bins along the first. With two axes, each
    slice may have edges of its own. ``slices`` then holds them, the first axis has all of them
    together, and histograms are flat.
    """

    axes: tuple[Axis, ...]
    slices: tuple[tuple[float, ...], ...] = ()

    def __post_init__(self) -> None:
        if not 1 <= len(self.axes) <= 3:
            raise InputError(f"an observable has 1 to 3 dimensions, not {len(self.axes)}")
        require_few(self.size)

    @classmethod
    def of(cls, bins: Any) -> "Binning":
        """Return the bins of an axis or edges, or of a sequence with one for each dimension.

        Of two dimensions, the first may be a sequence of axes or edges, with one for each slice.
        """
        if isinstance(bins, Binning):
            return bins
        if not _is_several(bins):
            return cls((Axis.of(bins),))
        if not _is_several(bins[0]):
            return cls(tuple(map(Axis.of, bins)))
        if len(bins) != 2:
            raise InputError(
                "bins of each slice's own are given as ([edges, edges, ...], the second axis)"
            )
        return cls._sliced([Axis.of(each) for each in bins[0]], Axis.of(bins[1]))

    @classmethod
    def _sliced(cls, firsts: Sequence[Axis], second: Axis) -> "Binning":
        if len(firsts) != len(second):
            raise InputError(
                f"there are edges for {len(firsts)} slice(s), but the second axis has {second}"
            )
        edges = np.unique(np.concatenate([axis.edges for axis in firsts]))
        # Edges that differ by float32 rounding are one edge.
        rounding = 2e-7 * np.abs(edges) + 1e-12 * np.ptp(edges)
        edges = edges[np.diff(edges, prepend=-np.inf) > rounding]
        union = Axis(tuple(edges.tolist()), firsts[0].label, firsts[0].name)
        slices = tuple(
            tuple(edges[axis.positions_in(union, "the slices")].tolist()) for axis in firsts
        )
        return cls((firsts[0], second)) if len(set(slices)) == 1 else cls((union, second), slices)

    def record(self) -> list[dict[str, Any]]:
        """Return plain data for each axis. The first's hold any edges of the slices' own."""
        first, *others = (axis.record() for axis in self.axes)
        return [first | {"slices": self.slices} if self.slices else first, *others]

    @classmethod
    def of_record(cls, record: Sequence[Mapping[str, Any]]) -> "Binning":
        """Return the bins of a `record`."""
        slices = tuple(map(tuple, record[0].get("slices", ())))
        return cls(tuple(map(Axis.of_record, record)), slices)

    @property
    def edges(self) -> list[Any]:
        """The edges are given as plain lists, which `of` takes."""
        edges: list[Any] = [list(axis.edges) for axis in self.axes]
        return [list(map(list, self.slices)), edges[1]] if self.slices else edges

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape is that of this binning's histograms, without flow bins."""
        if self.slices:
            return (sum(len(edges) - 1 for edges in self.slices),)
        return tuple(map(len, self.axes))

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def flow_shape(self) -> tuple[int, ...]:
        """The flow shape counts the flow bins too.

        Where slices have edges of their own, those beyond the second axis have the nearest slice's.
        """
        if self.slices:
            return (
                sum(len(edges) + 1 for edges in (self.slices[0], *self.slices, self.slices[-1])),
            )
        return tuple(bins + 2 for bins in self.shape)

    @property
    def flow_size(self) -> int:
        return math.prod(self.flow_shape)

    @cached_property
    def inside(self) -> Ints:
        """These indices say where the bins stand in a flat array that has the flow bins too."""
        if self.slices:
            return np.arange(self.size) + len(self.slices[0]) + 2 + 2 * self.slice_of_bin
        flat = np.arange(self.flow_size).reshape(self.flow_shape, order="F")
        return flat[(slice(1, -1),) * len(self.axes)].ravel(order="F")

    @cached_property
    def first_axes(self) -> tuple[Axis, ...]:
        """Each slice has one of these as its first axis."""
        if self.slices:
            return tuple(replace(self.axes[0], edges=edges) for edges in self.slices)
        return (self.axes[0],) * math.prod(self.shape[1:])

    @property
    def slice_of_bin(self) -> Ints:
        return np.repeat(np.arange(len(self.first_axes)), list(map(len, self.first_axes)))

    @property
    def slice_spans(self) -> list[slice]:
        """The spans say where each slice stands in a flat array."""
        return [
            slice(*ends) for ends in pairwise(np.cumsum([0, *map(len, self.first_axes)]).tolist())
        ]

    @property
    def slice_names(self) -> list[str]:
        return Binning(self.axes[1:]).bin_names() if len(self.axes) > 1 else [""]

    @cached_property
    def bounds(self) -> Floats:
        """The bounds are each bin's lower and upper edge along each axis, as [axis, bin, 2]."""
        first = np.array([pair for axis in self.first_axes for pair in pairwise(axis.edges)])
        if len(self.axes) == 1:
            return first[None]
        return np.concatenate([first[None], Binning(self.axes[1:]).bounds[:, self.slice_of_bin]])

    @property
    def centres(self) -> Floats:
        """The centres of the bins are given as [axis, bin]."""
        return np.asarray(self.bounds.mean(2))

    @property
    def volumes(self) -> Floats:
        return np.asarray(np.diff(self.bounds)[..., 0].prod(0))

    def lines(self, along: int) -> list[Ints]:
        """Return the runs of neighbouring bins along one axis.

        A run ends where the next slice has other edges.
        """
        others = np.delete(self.bounds, along, 0).transpose(0, 2, 1).reshape(-1, self.size)
        low, high = self.bounds[along].T
        order = np.lexsort((low, *others))
        breaks = np.diff(others[:, order]).any(0) | (low[order][1:] != high[order][:-1])
        return np.split(order, np.flatnonzero(breaks) + 1)

    @property
    def flat_axis(self) -> Axis:
        """The flat axis is the only axis, or for several dimensions the flat bin number."""
        if len(self.axes) == 1:
            return self.axes[0]
        return Axis(tuple(map(float, range(self.size + 1))), "Bin number", regular=True)

    def __str__(self) -> str:
        if self.slices:
            return f"({'; '.join(map(str, self.first_axes))}) × {self.axes[1]}"
        return " × ".join(map(str, self.axes))

    def bin_names(self) -> list[str]:
        """Return each bin's range or label as text, in flat order."""
        return [
            f"{own} × {name}" if name else own
            for axis, name in zip(self.first_axes, self.slice_names, strict=True)
            for own in axis.bin_names()
        ]

    def list_bins(self, which: Any) -> str:
        """Return the first few bins of a mask as text, for a message."""
        names = np.array(self.bin_names())[which]
        return ", ".join(names[:4]) + (f" and {len(names) - 4} more" if len(names) > 4 else "")

    def matches(self, other: "Binning") -> bool:
        """Say whether the bins equal the other's, up to float32 rounding."""
        if self == other or self.shape != other.shape:
            return self == other
        try:
            self.merging(other, "")
        except InputError:
            return False
        return True

    def labelled_like(self, other: "Binning") -> "Binning":
        """Return these bins with the other's labels where they have none, if the axes match."""
        if len(self.axes) != len(other.axes):
            return self
        pairs = zip(self.axes, other.axes, strict=True)
        return replace(
            self, axes=tuple(replace(new, label=new.label or old.label) for new, old in pairs)
        )

    def merging(self, finer: "Binning", what: str) -> Floats:
        """Return zeros and ones, as [bin, finer bin], that sum the bins of ``finer`` into these."""
        if len(self.axes) != len(finer.axes):
            raise InputError(f"{what} has {len(finer.axes)} dimension(s), but the bins are {self}")
        others = [
            _merging(axis, fine, what)
            for axis, fine in zip(self.axes[1:], finer.axes[1:], strict=True)
        ]
        matrix = np.zeros((self.size, finer.size))
        rows, columns = self.slice_spans, finer.slice_spans
        for own, fine in np.argwhere(kron([np.ones((1, 1)), *others])):
            matrix[rows[own], columns[fine]] = _merging(
                self.first_axes[own], finer.first_axes[fine], what
            )
        return matrix

    def containing(self, other: "Binning") -> Floats:
        """Return 1 where the other's centre lies within a bin, as [own bin, other's bin]."""
        if len(self.axes) != len(other.axes):
            return np.zeros((self.size, other.size))
        centres = other.centres[:, None]
        return np.asarray(
            ((self.bounds[..., :1] <= centres) & (centres < self.bounds[..., 1:])).all(0), float
        )

    def hist(self, values: Floats, variances: Floats | None = None) -> Hist:
        """Return a histogram of flat arrays, which may include the flow bins."""
        arrays = [array for array in (values, variances) if array is not None]
        if self.slices:
            kept = slice(None) if values.size == self.size else self.inside
            return _filled([self.flat_axis.to_hist()], [array[kept] for array in arrays])
        shape = self.shape if values.size == self.size else self.flow_shape
        return _filled(
            [axis.to_hist() for axis in self.axes],
            [array.reshape(shape, order="F") for array in arrays],
        )

    def slice_hists(self, values: Floats, variances: Floats | None = None) -> list[Hist]:
        """Return a histogram along the first axis for each slice, of flat arrays without flow."""
        arrays = [array for array in (values, variances) if array is not None]
        return [
            _filled([axis.to_hist()], [array[span] for array in arrays])
            for axis, span in zip(self.first_axes, self.slice_spans, strict=True)
        ]


def _is_several(bins: Any) -> bool:
    if not isinstance(bins, list | tuple) or not bins:
        return False
    return all(hasattr(item, "__len__") and not isinstance(item, str) for item in bins)


def _merging(axis: Axis, finer: Axis, what: str) -> Floats:
    starts, index = axis.positions_in(finer, what)[:, None], np.arange(len(finer))
    return np.asarray((starts[:-1] <= index) & (index < starts[1:]), float)


def matrix_hist(
    rows: Binning,
    columns: Binning,
    values: Floats,
    variances: Floats | None = None,
    names: tuple[str, str] = ("measured", "truth"),
) -> Hist:
    """Return a two-dimensional histogram of a matrix between two binnings."""
    axes = [rows.flat_axis.to_hist(names[0]), columns.flat_axis.to_hist(names[1])]
    return _filled(axes, [array for array in (values, variances) if array is not None])


def _filled(axes: Sequence[Any], arrays: Sequence[Floats]) -> Hist:
    weighted = len(arrays) == 2
    histogram: Hist = hist.Hist(
        *axes, storage=hist.storage.Weight() if weighted else hist.storage.Double()
    )
    flow = arrays[0].shape != histogram.shape
    if flow:  # an axis of labels has no underflow bin
        arrays = [
            array[tuple(slice(0 if axis.traits.underflow else 1, None) for axis in axes)]
            for array in arrays
        ]
    view: Any = histogram.view(flow=flow)
    if weighted:
        view["value"], view["variance"] = arrays
    else:
        view[...] = arrays[0]
    return histogram
