"""From the arrays that users have (lists, NumPy, awkward, jagged) to flat rows of floats.

From the arguments of `Pairs` to its rows.
"""

import sys
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from unsmear.events.provenance import Provenance
from unsmear.exceptions import InputError
from unsmear.numerics.arrays import Bools, Floats, Ints, sum_by

MAX_DIMENSIONS = 3


@dataclass(frozen=True, eq=False)
class Column:
    """A number, or a list of numbers, for each event: flat, and in the type in which it is
    stored.
    """

    flat: Any
    counts: Ints | None = None
    """The length of each event's list."""

    def __len__(self) -> int:
        return len(self.flat if self.counts is None else self.counts)

    @property
    def floats(self) -> Floats:
        """In double precision, so that no cut depends on how the file stores its numbers. None is
        NaN.
        """
        return _doubles(self.flat)

    @property
    def lengths(self) -> Ints:
        return np.ones(len(self), int) if self.counts is None else self.counts

    @cached_property
    def event(self) -> Ints:
        """The event that each number is in."""
        return np.repeat(np.arange(len(self)), self.lengths)

    @cached_property
    def width(self) -> int | None:
        """The length of the lists, if they all have one, as a set of weights does."""
        lengths = self.lengths
        return int(lengths[0]) if len(lengths) and (lengths == lengths[0]).all() else None

    @cached_property
    def sums(self) -> Floats:
        """Of each event's list, without what is absent. Many variations may ask for it."""
        values = self.floats
        return sum_by(self.event, np.where(np.isnan(values), 0, values), len(self))

    def at(self, rows: Ints) -> Floats:
        return _doubles(self.flat[rows])

    def item(self, position: int) -> "Column":
        """One item of each list, counted from the end if negative; NaN where the list is too
        short.
        """
        if self.width and -self.width <= position < self.width:
            return Column(self.flat[position % self.width :: self.width])
        lengths, items = self.lengths, np.full(len(self), np.nan)
        long_enough = (-lengths <= position) & (position < lengths)
        origin = lengths.cumsum() - (lengths if position >= 0 else 0)
        items[long_enough] = self.at(origin[long_enough] + position)
        return Column(items)


class Values(NamedTuple):
    """One named quantity as flat floats, with NaN for None."""

    name: str
    flat: Floats
    counts: Ints | None = None
    """How many values each event has, if they came as a list for each."""

    @classmethod
    def of(cls, array: Any, name: str) -> "Values":
        if isinstance(array, Values):
            return array
        if isinstance(array, Column):
            return cls(name, array.floats, array.counts)
        flat, counts = unpack(array, name) if is_awkward(array) else (array, None)
        values = cls(name, as_floats(flat, name), counts)
        if values.flat.ndim != 1:
            raise InputError(
                f"{name} must have one value for each event, not the shape {values.flat.shape}"
            )
        return values

    @property
    def events(self) -> int:
        return len(self.flat if self.counts is None else self.counts)

    @property
    def lengths(self) -> Ints:
        return np.ones(self.events, int) if self.counts is None else self.counts

    def spread(self, counts: Ints | None) -> Floats:
        """A value for each row: NaN in the events where this list is empty and another is not."""
        if np.isinf(self.flat).any():
            raise InputError(
                f"{self.name} has infinite values; remove them, or mark them absent with NaN"
            )
        if counts is None:
            return self.flat
        rows = np.full(counts.sum(), np.nan)
        rows[np.repeat(self.lengths > 0, counts)] = self.flat
        return rows

    def for_rows(self, counts: Ints | None) -> Floats:
        """A weight for each row, from one for each event or one for each object."""
        if counts is None:
            return self.flat
        shared = self.lengths == 1
        if (~shared & (self.lengths != counts)).any():
            raise InputError(
                f"{self.name} must have one weight for each event, or one for each object"
            )
        return np.repeat(self.flat, np.repeat(np.where(shared, counts, 1), self.lengths))


def finite(weights: Floats, name: str) -> Floats:
    """The weights, none of which may be absent."""
    if not np.isfinite(weights).all():
        raise InputError(
            f"{name} has NaN, None or infinite values; give each event a finite weight"
        )
    return weights


def absent(level: Floats) -> Bools:
    """The rows in which a level of `Pairs` failed."""
    return np.isnan(level if level.ndim == 1 else level[:, 0])


def event_weights(column: Any, name: str = "the weight branch") -> Floats:
    """From a number for each event or, as Delphes has it, a list of one."""
    weights = Values.of(column, name)
    if weights.counts is not None and (weights.counts != 1).any():
        raise InputError(
            f"{name} must have exactly one value in each event; choose one of a list, as in x[0]"
        )
    return finite(weights.flat, name)


def unpack(array: Any, name: str) -> tuple[Any, Ints | None]:
    """An awkward array's numbers in NumPy, and how many each event has if it is jagged."""
    import awkward as ak

    if array.fields or array.ndim > 2:
        raise InputError(
            f"{name} must hold a number or a list of numbers for each event, not {array.type}"
        )
    if array.ndim == 1:
        return ak.to_numpy(array), None
    return ak.to_numpy(ak.flatten(array)), np.ma.filled(ak.to_numpy(ak.num(array)), 0)


def is_lazy(array: Any) -> bool:
    return hasattr(type(array), "__dask_graph__")


def is_awkward(array: Any) -> bool:
    # Whoever made an awkward array has imported awkward, and everyone else is spared the import.
    return "awkward" in sys.modules and isinstance(array, sys.modules["awkward"].Array)


def as_floats(array: Any, name: str) -> Floats:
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


class Origin(NamedTuple):
    """How the rows relate to the arrays that they were made from, so that a factor for each entry
    finds them.
    """

    entry: Ints
    """For each row."""
    weights: Floats
    """What each entry adds to the generated sum, those with no row too."""


def arrays_to_rows(
    truth: Any, measured: Any, weight: Any, measured_weight: Any, event: Any
) -> dict[str, Any]:
    """The fields of `Pairs`, checked and copied."""
    if truth is None and measured is None:
        raise InputError("Pairs needs truth or measured values, but both are None")
    given = _components(truth, "truth"), _components(measured, "measured")
    size = (given[0] or given[1])[0].events
    weights = Values.of(np.ones(size) if weight is None else weight, "weight")
    detector = None if measured_weight is None else Values.of(measured_weight, "measured_weight")
    stated = [weights] * (weight is not None) + ([] if detector is None else [detector])
    counts = _rows_per_event([*given[0], *given[1]], stated)

    levels = [stacked([part.spread(counts) for part in parts]) for parts in given if parts]
    if len(levels) == 1:
        levels.insert(0 if truth is None else 1, np.full_like(levels[0], np.nan))
    kept = np.flatnonzero(~(absent(levels[0]) & absent(levels[1])))
    truth, measured = (level.take(kept, axis=0) for level in levels)
    entry = kept if counts is None else np.repeat(np.arange(size), counts)[kept]

    finite(weights.flat, weights.name)
    weight = measured_weight = weights.for_rows(counts)[kept]
    if detector is not None:
        measured_weight = _like_measured(detector, counts)[kept]
        measured_weight = finite(np.where(absent(measured), weight, measured_weight), detector.name)

    labels = None if event is None else _labels(event, size)
    is_jagged = any(part.counts is not None for parts in given for part in parts)
    events, generated = _generated(weights, labels)
    return {
        "truth": truth,
        "measured": measured,
        "weight": weight,
        "measured_weight": measured_weight,
    } | {
        "event": labels[entry] if labels is not None else entry if is_jagged else None,
        "provenance": Provenance(
            events, float((weights.flat if labels is None else generated).sum())
        ),
        "origin": Origin(entry, generated),
    }


def stacked(dimensions: Sequence[Floats]) -> Floats:
    """One level from its dimensions. It fails if any of them does."""
    if len(dimensions) == 1:
        return dimensions[0]
    level = np.stack(dimensions, axis=1)
    level[np.isnan(dimensions).any(axis=0)] = np.nan
    return level


def _like_measured(weights: Values, counts: Ints | None) -> Floats:
    """Detector-level weights for the rows. An event with no measured object may have an empty list
    of them.
    """
    if weights.counts is None:
        return weights.for_rows(counts)
    empty = weights.counts == 0
    flat = np.insert(weights.flat, weights.counts.cumsum()[empty], np.nan)
    return Values(weights.name, flat, weights.counts + empty).for_rows(counts)


def _labels(event: Any, size: int) -> Ints:
    try:
        labels = np.asarray(event)
    except (TypeError, ValueError):
        labels = np.array(None)
    is_whole = labels.dtype.kind in "iu" or (
        labels.dtype.kind == "f" and (labels == np.floor(labels)).all()
    )
    if labels.shape != (size,) or not is_whole:
        raise InputError(
            f"event must have a whole number for each of the {size:,} values; jagged arrays need "
            "none"
        )
    return labels.astype(np.int64)


def _generated(weights: Values, labels: Ints | None) -> tuple[int, Floats]:
    """The number of events, and each entry's part in their summed weight: an event of many rows
    counts once.
    """
    size = weights.events
    if weights.counts is None:
        generated = weights.flat.copy()
    else:
        generated = sum_by(np.repeat(np.arange(size), weights.counts), weights.flat, size)
    if labels is None:
        return size, generated
    _, which, rows = np.unique(labels, return_inverse=True, return_counts=True)
    return len(rows), generated / rows[which]


def _components(level: Any, name: str) -> list[Values]:
    """The dimensions of one level; none for None."""
    if level is None:
        return []
    nested = isinstance(level, list | tuple) and len(level) > 0 and hasattr(level[0], "__len__")
    if isinstance(level, tuple) and nested:
        parts = list(level)
    elif nested and not isinstance(level[0], list | tuple | str):
        raise InputError(
            f"{name} is a list of arrays; give its dimensions as a tuple, or concatenate them"
        )
    elif is_awkward(level):
        parts = [level]
    else:
        table = as_floats(level, name)
        parts = list(table.T) if table.ndim == 2 else [table]
    if not 1 <= len(parts) <= MAX_DIMENSIONS:
        raise InputError(
            f"{name} has {len(parts)} dimensions; give one array, a tuple of up to "
            f"{MAX_DIMENSIONS}, or an array with a row for each event"
        )
    return [Values.of(part, name) for part in parts]


def _rows_per_event(parts: Sequence[Values], weights: Sequence[Values]) -> Ints | None:
    """The number of objects in each event, or None if nothing is jagged."""
    everything = [*parts, *weights]
    if len({part.events for part in everything}) > 1:
        sizes = ", ".join(f"{part.name} has {part.events:,}" for part in everything)
        raise InputError(
            f"the arrays differ in length ({sizes}); mark failed events with NaN or None"
        )
    if all(part.counts is None for part in everything):
        return None
    counts: Ints = np.max([part.lengths for part in parts], axis=0)
    if any(((part.lengths != counts) & (part.lengths > 0)).any() for part in parts):
        raise InputError(
            f"{' and '.join(dict.fromkeys(part.name for part in parts))} have different numbers "
            "of objects in one event; match them one to one, and mark the unmatched as absent"
        )
    return counts
