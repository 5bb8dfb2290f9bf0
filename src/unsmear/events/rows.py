"""The arguments of `Pairs` are checked and flattened here, to a row for each event or object."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from unsmear.events.jagged import Column, absent, as_floats, finite, is_awkward
from unsmear.events.provenance import Provenance
from unsmear.exceptions import InputError
from unsmear.numerics.arrays import Floats, Ints, sum_by

MAX_DIMENSIONS = 3


class Origin(NamedTuple):
    """The origin ties rows to the entries of the arrays that they were made from."""

    entry: Ints
    """The entry that each row came from."""
    weights: Floats
    """What each entry adds to the generated sum, whether or not it gave a row."""


def arrays_to_rows(
    truth: Any, measured: Any, weight: Any, measured_weight: Any, event: Any
) -> dict[str, Any]:
    """Return the fields of `Pairs` for these arguments, checked and copied."""
    if truth is None and measured is None:
        raise InputError("Pairs needs truth or measured values, but both are None")
    given = _dimensions(truth, "truth"), _dimensions(measured, "measured")
    observables = [*given[0], *given[1]]
    size = len(observables[0])
    weights = Column.of(np.ones(size) if weight is None else weight, "weight")
    detector = None if measured_weight is None else Column.of(measured_weight, "measured_weight")
    stated = [weights] * (weight is not None) + ([] if detector is None else [detector])
    counts = _rows_per_event(observables, stated)

    levels = [stacked([_observed(part, counts) for part in parts]) for parts in given if parts]
    if len(levels) == 1:
        levels.insert(0 if truth is None else 1, np.full_like(levels[0], np.nan))
    kept = np.flatnonzero(~(absent(levels[0]) & absent(levels[1])))
    truth, measured = (level.take(kept, axis=0) for level in levels)
    entry = kept if counts is None else np.repeat(np.arange(size), counts)[kept]

    finite(weights.flat, weights.name)
    weight = measured_weight = _for_rows(weights, counts)[kept]
    if detector is not None:
        # An event with no measured object may have an empty list of measured weights.
        measured_weight = _for_rows(detector, counts, pad=True)[kept]
        measured_weight = finite(np.where(absent(measured), weight, measured_weight), detector.name)

    labels = None if event is None else _labels(event, size)
    is_jagged = any(part.counts is not None for part in observables)
    events, generated = _generated(weights, labels)
    sum_weights = float((weights.flat if labels is None else generated).sum())
    return {
        "truth": truth,
        "measured": measured,
        "weight": weight,
        "measured_weight": measured_weight,
        "event": labels[entry] if labels is not None else entry if is_jagged else None,
        "entry": entry if labels is None else labels[entry],
        "is_labelled": labels is not None,
        "provenance": Provenance(events, sum_weights),
        "origin": Origin(entry, generated),
    }


def stacked(dimensions: Sequence[Floats]) -> Floats:
    """Return one level, as (rows,) or (rows, dimensions). It fails where any dimension does."""
    if len(dimensions) == 1:
        return dimensions[0]
    level = np.stack(dimensions, axis=1)
    level[np.isnan(dimensions).any(axis=0)] = np.nan
    return level


def _dimensions(level: Any, name: str) -> list[Column]:
    """Return a column for each dimension of one level, and none for a level that is None."""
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
    return [Column.of(part, name) for part in parts]


def _rows_per_event(observables: Sequence[Column], weights: Sequence[Column]) -> Ints | None:
    """Return the number of objects in each event, or None if nothing is jagged."""
    everything = [*observables, *weights]
    if len({len(part) for part in everything}) > 1:
        sizes = ", ".join(f"{part.name} has {len(part):,}" for part in everything)
        raise InputError(
            f"the arrays differ in length ({sizes}); mark failed events with NaN or None"
        )
    if all(part.counts is None for part in everything):
        return None
    counts: Ints = np.max([part.lengths for part in observables], axis=0)
    if any(((part.lengths != counts) & (part.lengths > 0)).any() for part in observables):
        names = " and ".join(dict.fromkeys(part.name for part in observables))
        raise InputError(
            f"{names} have different numbers of objects in one event; match them one to one, and "
            "mark the unmatched as absent"
        )
    return counts


def _observed(values: Column, counts: Ints | None) -> Floats:
    """Return a value for each row, with NaN where this list is empty and another is not."""
    if np.isinf(values.flat).any():
        raise InputError(
            f"{values.name} has infinite values; remove them, or mark them absent with NaN"
        )
    return _for_rows(values, counts, pad=True)


def _for_rows(values: Column, counts: Ints | None, *, pad: bool = False) -> Floats:
    if counts is None:
        return values.floats
    refusal = f"{values.name} must have one weight for each event, or one for each object"
    return values.broadcast(counts, refusal, pad=pad)


def _labels(event: Any, size: int) -> Ints:
    try:
        labels = np.asarray(event)
    except (TypeError, ValueError):
        labels = np.array(None)
    kind = labels.dtype.kind
    is_whole = kind in "iu" or (kind == "f" and (labels == np.floor(labels)).all())
    if labels.shape != (size,) or not is_whole:
        raise InputError(
            f"event must have a whole number for each of the {size:,} values; jagged arrays need "
            "none"
        )
    return labels.astype(np.int64)


def _generated(weights: Column, labels: Ints | None) -> tuple[int, Floats]:
    """Return the number of events, and each entry's part in their summed weight.

    The entries that share a label are one event, and count once together.
    """
    size = len(weights)
    if weights.counts is None:
        generated = weights.flat.copy()
    else:
        generated = sum_by(weights.event, weights.flat, size)
    if labels is None:
        return size, generated
    _, which, entries = np.unique(labels, return_inverse=True, return_counts=True)
    return len(entries), generated / entries[which]
