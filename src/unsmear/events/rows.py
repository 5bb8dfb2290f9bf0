"""From the arrays that users have (lists, NumPy, awkward, jagged) to flat rows of floats."""

import sys
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from unsmear.arrays import Bools, Floats, Ints
from unsmear.errors import InputError

MAX_DIMENSIONS = 3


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
        flat, counts = unpack(array, name) if _is_awkward(array) else (array, None)
        values = cls(name, _floats(flat, name), counts)
        if values.flat.ndim != 1:
            raise InputError(f"{name} must have one value for each event, not the shape {values.flat.shape}")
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
            raise InputError(f"{self.name} has infinite values; remove them, or mark them absent with NaN")
        if counts is None:
            return self.flat
        rows = np.full(counts.sum(), np.nan)
        rows[np.repeat(self.lengths > 0, counts)] = self.flat
        return rows

    def as_weights(self, counts: Ints | None) -> Floats:
        """A weight for each row, from one for each event or one for each object."""
        if not np.isfinite(self.flat).all():
            raise InputError(f"{self.name} has NaN, None or infinite values; give each event a finite weight")
        if counts is None:
            return self.flat
        shared = self.lengths == 1
        if (~shared & (self.lengths != counts)).any():
            raise InputError(f"{self.name} must have one weight for each event, or one for each object")
        return np.repeat(self.flat, np.repeat(np.where(shared, counts, 1), self.lengths))


def absent(level: Floats) -> Bools:
    """The rows in which a level of `Pairs` failed."""
    return np.isnan(level if level.ndim == 1 else level[:, 0])


def components(level: Any, name: str) -> list[Values]:
    """The dimensions of one level; none for None."""
    if level is None:
        return []
    nested = isinstance(level, list | tuple) and len(level) > 0 and hasattr(level[0], "__len__")
    if isinstance(level, tuple) and nested:
        parts = list(level)
    elif nested and not isinstance(level[0], list | tuple | str):
        raise InputError(f"{name} is a list of arrays; give its dimensions as a tuple, or concatenate them")
    elif _is_awkward(level):
        parts = [level]
    else:
        table = _floats(level, name)
        parts = list(table.T) if table.ndim == 2 else [table]
    if not 1 <= len(parts) <= MAX_DIMENSIONS:
        raise InputError(
            f"{name} has {len(parts)} dimensions; give one array, a tuple of up to {MAX_DIMENSIONS}, "
            "or an array with a row for each event"
        )
    return [Values.of(part, name) for part in parts]


def rows_per_event(parts: Sequence[Values], weights: Values | None) -> Ints | None:
    """The number of objects in each event, or None if nothing is jagged."""
    everything = [*parts] if weights is None else [*parts, weights]
    if len({part.events for part in everything}) > 1:
        sizes = ", ".join(f"{part.name} has {part.events:,}" for part in everything)
        raise InputError(f"the arrays differ in length ({sizes}); mark failed events with NaN or None")
    if all(part.counts is None for part in everything):
        return None
    counts: Ints = np.max([part.lengths for part in parts], axis=0)
    if any(((part.lengths != counts) & (part.lengths > 0)).any() for part in parts):
        raise InputError(
            f"{' and '.join(dict.fromkeys(part.name for part in parts))} have different numbers of objects "
            "in one event; match them one to one, and mark the unmatched as absent"
        )
    return counts


def event_weights(column: Any) -> Floats:
    """From a number for each event or, as Delphes has it, a list of one."""
    weights = Values.of(column, "the weight branch")
    if (weights.lengths != 1).any():
        raise InputError("the weight branch must have exactly one value in each event; choose another, or none")
    return weights.as_weights(None)


def unpack(array: Any, name: str) -> tuple[Any, Ints | None]:
    """An awkward array's numbers in NumPy, and how many each event has if it is jagged."""
    import awkward as ak

    if array.fields or array.ndim > 2:
        raise InputError(f"{name} must hold a number or a list of numbers for each event, not {array.type}")
    if array.ndim == 1:
        return ak.to_numpy(array), None
    return ak.to_numpy(ak.flatten(array)), np.ma.filled(ak.to_numpy(ak.num(array)), 0)


def is_lazy(array: Any) -> bool:
    return hasattr(type(array), "__dask_graph__")


def _is_awkward(array: Any) -> bool:
    # Whoever made an awkward array has imported awkward, and everyone else is spared the import.
    return "awkward" in sys.modules and isinstance(array, sys.modules["awkward"].Array)


def _floats(array: Any, name: str) -> Floats:
    if is_lazy(array):
        raise InputError(f"{name} is a lazy Dask array; compute it first, or make Pairs in each partition")
    try:
        numbers = np.asanyarray(array)
        if numbers.dtype.kind in "biufO":
            return np.asarray(np.ma.filled(numbers.astype(np.float64, copy=False), np.nan))
    except (TypeError, ValueError):
        pass
    raise InputError(f"{name} must be an array of numbers, or an awkward array of lists of numbers")
