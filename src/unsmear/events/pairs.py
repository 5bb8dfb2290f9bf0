"""The observable at both levels, one row for each event or object."""

import dataclasses
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from unsmear.arrays import Floats
from unsmear.errors import InputError
from unsmear.events.provenance import Provenance
from unsmear.events.rows import Values, absent, components, rows_per_event


@dataclass(frozen=True, init=False, repr=False, eq=False)
class Pairs:
    """True and measured values with their weights. ``+`` concatenates.

    NaN, None or a masked value marks a level that failed: no ``measured`` is a miss, and no ``truth``
    a fake. Rows with neither are dropped. ``truth=None`` is collision data.

    A level with two or three dimensions is a tuple of arrays or an (n, d) NumPy array. Jagged awkward
    arrays hold matched objects, and give a row for each, with the weight of its event.
    """

    truth: Floats
    measured: Floats
    weight: Floats
    provenance: Provenance

    def __init__(self, truth: Any, measured: Any, weight: Any = None, *, provenance: Provenance | None = None) -> None:
        if truth is None and measured is None:
            raise InputError("Pairs needs truth or measured values, but both are None")
        given = components(truth, "truth"), components(measured, "measured")
        weights = None if weight is None else Values.of(weight, "weight")
        counts = rows_per_event([*given[0], *given[1]], weights)
        events = (given[0] or given[1])[0].events

        levels = [_level([part.spread(counts) for part in parts]) for parts in given if parts]
        if len(levels) == 1:
            levels.insert(0 if truth is None else 1, np.full_like(levels[0], np.nan))
        row_weights = np.ones(len(levels[0])) if weights is None else weights.as_weights(counts)
        if provenance is None:
            provenance = Provenance(events, float(events if weights is None else weights.flat.sum()))
        kept = np.flatnonzero(~(absent(levels[0]) & absent(levels[1])))
        self._set([array.take(kept, axis=0) for array in (*levels, row_weights)], provenance)

    def _set(self, arrays: Iterable[Floats], provenance: Provenance) -> "Pairs":
        for name, array in zip(("truth", "measured", "weight"), arrays, strict=True):
            array.flags.writeable = False
            object.__setattr__(self, name, array)
        object.__setattr__(self, "provenance", provenance)
        return self

    @property
    def _arrays(self) -> tuple[Floats, Floats, Floats]:
        return self.truth, self.measured, self.weight

    @property
    def cutflow(self) -> Mapping[str, Mapping[str, int]]:
        """``cutflow[level][cut]``: the events that pass this cut and those before it."""
        return self.provenance.cutflow

    def with_provenance(self, provenance: Provenance) -> "Pairs":
        """The same rows with other bookkeeping."""
        return _assemble(self._arrays, provenance)

    def __len__(self) -> int:
        return len(self.weight)

    def __add__(self, other: "Pairs") -> "Pairs":
        return concatenate([self, other]) if isinstance(other, Pairs) else NotImplemented

    def __radd__(self, other: int) -> "Pairs":
        return self if other == 0 else NotImplemented  # so that sum() works

    def __getitem__(self, rows: Any) -> "Pairs":
        """A mask is a further cut, so the count of generated events stays. Other rows take their share."""
        index = rows if isinstance(rows, slice) else np.asarray(rows, None if np.size(rows) else int)
        if not isinstance(index, slice) and index.ndim != 1:
            raise TypeError("Pairs are indexed by a mask, a slice or an array of row numbers")
        arrays, provenance = [array[index] for array in self._arrays], self.provenance
        if (isinstance(index, slice) or index.dtype != bool) and len(arrays[0]) != len(self):
            share = len(arrays[0]) / len(self)
            events, sum_weights = round(provenance.events * share), provenance.sum_weights * share
            provenance = dataclasses.replace(provenance, events=events, sum_weights=sum_weights, cutflow={})
        return _assemble(arrays, provenance)

    def __reduce__(self) -> tuple[Any, ...]:
        return _assemble, (self._arrays, self.provenance)  # plain pickling would make the arrays writeable

    def __repr__(self) -> str:
        misses, fakes = absent(self.measured).sum(), absent(self.truth).sum()
        return (
            f"<Pairs from {self.provenance.events:,} events: {len(self) - misses - fakes:,} at both levels, "
            f"{misses:,} truth only, {fakes:,} measured only>"
        )


def concatenate(parts: Iterable[Pairs]) -> Pairs:
    """The sum of one or more Pairs, copying each once."""
    parts = list(parts)
    if len({(part.truth.shape[1:], part.measured.shape[1:]) for part in parts}) > 1:
        raise InputError("Pairs of observables with different numbers of dimensions cannot be added")
    arrays = map(np.concatenate, zip(*(part._arrays for part in parts), strict=True))
    return _assemble(arrays, sum((part.provenance for part in parts), Provenance()))


def _assemble(arrays: Iterable[Floats], provenance: Provenance) -> Pairs:
    return object.__new__(Pairs)._set(arrays, provenance)


def _level(parts: list[Floats]) -> Floats:
    if len(parts) == 1:
        return parts[0]
    level = np.stack(parts, axis=1)
    level[np.isnan(parts).any(axis=0)] = np.nan
    return level
