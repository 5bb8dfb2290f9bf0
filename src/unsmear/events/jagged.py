"""A `Column` holds numbers or lists of numbers as flat arrays, whatever form they came in."""

import sys
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from unsmear.exceptions import InputError
from unsmear.numerics.arrays import Bools, Floats, Ints, sum_by


@dataclass(frozen=True, eq=False)
class Column:
    """A column has a number, or a list of numbers, for each event."""

    flat: Any
    """All the numbers in one array, in the type in which they are stored."""
    counts: Ints | None = None
    """The length of each event's list, or None if each event has a plain number."""
    name: str = "the values"
    """What messages call the column."""

    @classmethod
    def of(cls, array: Any, name: str) -> "Column":
        """Return a user's list, NumPy array or awkward array as doubles, with NaN for None."""
        if isinstance(array, Column):
            return cls(array.floats, array.counts, array.name if array.name != cls.name else name)
        flat, counts = unpack(array, name) if is_awkward(array) else (array, None)
        floats = as_floats(flat, name)
        if floats.ndim != 1:
            raise InputError(
                f"{name} must have one value for each event, not the shape {floats.shape}"
            )
        return cls(floats, counts, name)

    def __len__(self) -> int:
        return len(self.flat if self.counts is None else self.counts)

    @property
    def floats(self) -> Floats:
        """The numbers as doubles, so that no cut depends on how they are stored. None is NaN."""
        return _doubles(self.flat)

    @property
    def lengths(self) -> Ints:
        """The length of each event's list, where a plain number counts as a list of one."""
        return np.ones(len(self), int) if self.counts is None else self.counts

    @cached_property
    def event(self) -> Ints:
        """The event that each number is in."""
        return np.repeat(np.arange(len(self)), self.lengths)

    @cached_property
    def starts(self) -> Ints:
        """The position in ``flat`` at which each event's list begins."""
        return np.asarray(self.lengths.cumsum() - self.lengths)

    @cached_property
    def width(self) -> int | None:
        """The length of the lists if they all have the same, as a set of weights does."""
        lengths = self.lengths
        return int(lengths[0]) if len(lengths) and (lengths == lengths[0]).all() else None

    @cached_property
    def sums(self) -> Floats:
        """The sum of each event's list, without its absent values."""
        values = self.floats
        return sum_by(self.event, np.where(np.isnan(values), 0, values), len(self))

    def at(self, rows: Ints) -> Floats:
        """Return the numbers at these positions of ``flat``, as doubles."""
        return _doubles(self.flat.take(rows))

    def item(self, position: int) -> "Column":
        """Return one item of each list, counted from the end if negative, or NaN if it has none."""
        if self.width and -self.width <= position < self.width:
            return Column(self.flat[position % self.width :: self.width])
        lengths = self.lengths
        events = np.flatnonzero(lengths > position if position >= 0 else lengths >= -position)
        rows = self.starts.take(events) + position
        items = np.full(len(self), np.nan)
        items[events] = self.at(rows if position >= 0 else rows + lengths.take(events))
        return Column(items)

    def broadcast(self, counts: Ints | None, refusal: str, *, pad: bool = False) -> Floats:
        """Return a number for each item of other lists, which have these ``counts``.

        An event's one number goes with all its items, and a list of as many goes item by item. With
        ``pad``, an empty list gives NaN for each item. Any other length raises the ``refusal``.
        """
        lengths = self.lengths
        counts = np.ones(len(self), int) if counts is None else counts
        if np.array_equal(lengths, counts):
            return self.floats
        is_shared, is_padded = lengths == 1, pad & (lengths == 0)
        is_paired = lengths == counts
        if not (is_shared | is_padded | is_paired | (counts == 0)).all():
            raise InputError(refusal)
        copies = np.where(is_shared, counts, is_paired)
        values = np.full(counts.sum(), np.nan)
        values[np.repeat(~is_padded, counts)] = np.repeat(self.floats, copies[self.event])
        return values


def finite(weights: Floats, name: str) -> Floats:
    """Return the weights, and refuse them if any is absent or infinite."""
    if not np.isfinite(weights).all():
        raise InputError(
            f"{name} has NaN, None or infinite values; give each event a finite weight"
        )
    return weights


def absent(level: Floats) -> Bools:
    """Say in which rows a level of `Pairs` failed."""
    return np.isnan(level if level.ndim == 1 else level[:, 0])


def event_weights(column: Any, name: str = "the weight branch") -> Floats:
    """Return a weight for each event, from a number or, as Delphes has it, a list of one."""
    weights = Column.of(column, name)
    if weights.counts is not None and (weights.counts != 1).any():
        raise InputError(
            f"{name} must have exactly one value in each event; choose one of a list, as in x[0]"
        )
    return finite(weights.flat, name)


def unpack(array: Any, name: str) -> tuple[Any, Ints | None]:
    """Return an awkward array's numbers in NumPy, and how many each event has if it is jagged."""
    import awkward as ak

    if array.fields or array.ndim > 2:
        raise InputError(
            f"{name} must hold a number or a list of numbers for each event, not {array.type}"
        )
    if array.ndim == 1:
        return ak.to_numpy(array), None
    return ak.to_numpy(ak.flatten(array)), np.ma.filled(ak.to_numpy(ak.num(array)), 0)


def is_lazy(array: Any) -> bool:
    """Say whether this is a Dask collection."""
    return hasattr(type(array), "__dask_graph__")


def is_awkward(array: Any) -> bool:
    """Say whether this is an awkward array, without importing awkward for those who have none."""
    return "awkward" in sys.modules and isinstance(array, sys.modules["awkward"].Array)


def as_floats(array: Any, name: str) -> Floats:
    """Return an array of any shape as doubles, with NaN for None and for masked values."""
    if is_lazy(array):
        raise InputError(
            f"{name} is a lazy Dask array; compute it first, or make Pairs in each partition"
        )
    try:
        numbers = np.asanyarray(array)
        if numbers.dtype.kind in "biufO":
            return _doubles(numbers)
    except (TypeError, ValueError):
        pass
    raise InputError(f"{name} must be an array of numbers, or an awkward array of lists of numbers")


def _doubles(numbers: Any) -> Floats:
    return np.asarray(np.ma.filled(numbers.astype(np.float64, copy=False), np.nan))
