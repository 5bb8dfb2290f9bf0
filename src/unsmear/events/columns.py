"""The selection for flat ntuples, whose branches already hold the pairs."""

import math
import numbers
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from unsmear.arrays import Bools, Floats
from unsmear.errors import InputError, suggest
from unsmear.events.pairs import Pairs
from unsmear.events.rows import Values
from unsmear.events.selection import Needs, Selection, require_name, require_names
from unsmear.settings import require_flag

NINES = (99, 999, 9_999, 99_999, 999_999, 999.9, 9_999.9)
USUAL_MARKERS = (-1, -9, -10, -100, -1_000, -10_000, *(-nines for nines in NINES), *NINES[1:])
"""What ntuple makers write for "absent"."""
SPIKE = 30
"""Chance does not make a value this many times as frequent as the next on either side."""


@dataclass(frozen=True)
class Columns(Selection):
    """The branches of a flat ntuple. A list of two or three names is an observable of as many dimensions.

    A branch holds a number for each event, or a vector with one for each matched object.
    """

    name: ClassVar[str] = "columns"

    truth: str | Sequence[str] | None = "truth"
    """None for collision data."""
    measured: str | Sequence[str] = "measured"
    weight: str | None = None
    missing: float | Sequence[float] | None = None
    """The value or values that mean "absent", besides NaN and an empty vector."""
    check_missing: bool = True
    """Refuse a branch that seems to use such a value when it is not in ``missing``."""

    def __post_init__(self) -> None:
        for level, names in self._levels().items():
            self._set(level, names[0] if len(names) == 1 else names)
        if self.weight is not None:
            require_name(self.weight, "weight")
        markers = self._markers()
        self._set("missing", markers[0] if len(markers) == 1 else markers or None)
        self._set("check_missing", require_flag(self.check_missing, "check_missing"))

    @classmethod
    def recognise(cls, available: Collection[str]) -> "Columns | None":
        """The selection for a tree with branches called measured and, perhaps, truth and weight."""
        if "measured" not in available:
            return None
        truth, weight = (name if name in available else None for name in ("truth", "weight"))
        return cls(truth=truth, weight=weight)

    def _levels(self) -> dict[str, tuple[str, ...]]:
        levels = {"measured": self.measured} | ({} if self.truth is None else {"truth": self.truth})
        return {level: require_names(names, level) for level, names in levels.items()}

    def _markers(self) -> tuple[float, ...]:
        if self.missing is None:
            return ()
        markers = self.missing if isinstance(self.missing, list | tuple) else [self.missing]
        for marker in markers:
            if isinstance(marker, bool) or not isinstance(marker, numbers.Real):
                raise InputError(f"missing must be a number or a list of numbers, not {self.missing!r}")
        return tuple(float(marker) for marker in markers if not math.isnan(marker))  # type: ignore[arg-type]

    def needs(self, available: Collection[str]) -> Needs:
        names = [name for level in self._levels().values() for name in level]
        names += [] if self.weight is None else [self.weight]
        for name in names:
            if name not in available:
                raise InputError(f"no branch {name!r}; {suggest(name, available)}")
        return Needs(f"a flat ntuple of {', '.join(names)}", {name: name for name in names})

    def select(self, columns: Mapping[str, Any]) -> Pairs:
        levels = {
            level: tuple(self._values(columns[name], name) for name in names) for level, names in self._levels().items()
        }
        weights = None if self.weight is None else self._weights(columns[self.weight], self.weight)
        pairs = Pairs(levels.get("truth"), levels["measured"], weights)
        return pairs.with_provenance(self._provenance(pairs.provenance))

    def _values(self, column: Any, name: str) -> Values:
        values = Values.of(column, f"branch {name!r}")
        flat = np.where(_among(values.flat, self._markers()), np.nan, values.flat)
        if self.check_missing and (marker := _stray_marker(flat)) is not None:
            raise InputError(
                f"{values.name} has the value {marker:g}, which stands out; if that means "
                f'"absent", select with missing={marker:g}, and if not, set check_missing to false'
            )
        return values._replace(flat=flat)

    def _weights(self, column: Any, name: str) -> Values:
        weights = Values.of(column, f"branch {name!r}")
        # A weight of -1 or 0 is ordinary, whatever that value means in the other branches.
        markers = [marker for marker in (*self._markers(), -999, -9_999) if abs(marker) > 1]
        if self.check_missing and (marked := _among(weights.flat, markers)).any():
            raise InputError(
                f'{weights.name} has the weight {weights.flat[marked][0]:g}, which seems to mean "absent"; '
                "give each event a weight, or set check_missing to false"
            )
        return weights


def _among(values: Floats, markers: Sequence[float]) -> Bools:
    """Where the values are markers, stored in either double or single precision."""
    with np.errstate(over="ignore"):
        return np.isin(values, [*markers, *np.array(markers, np.float32)])


def _stray_marker(values: Floats) -> float | None:
    """A usual marker that stands out: an extreme with nothing even halfway to it, or a spike."""
    if not _among(values, USUAL_MARKERS).any():
        return None
    distinct, counts = np.unique(values[~np.isnan(values)], return_counts=True)
    for index in np.flatnonzero(_among(distinct, USUAL_MARKERS)):
        marker = float(distinct[index])
        is_alone = np.count_nonzero(distinct / marker >= 0.5) == 1
        neighbours = [counts[other] for other in (index - 1, index + 1) if 0 <= other < len(counts)]
        if is_alone or counts[index] > SPIKE * max(neighbours):
            return marker
    return None
