"""The selection for flat ntuples, whose branches already hold the pairs.

The values by which ntuples say "absent".
"""

import dataclasses
import math
import numbers
from collections.abc import Collection, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from functools import partial
from typing import Any, ClassVar

import numpy as np

from unsmear.corrections.correction import Formula, ScaleFactor, formula_needs, formula_values
from unsmear.corrections.generator_weights import weight_factors, weight_needs
from unsmear.events.jagged import Column, finite
from unsmear.events.pairs import Pairs, changed
from unsmear.exceptions import InputError
from unsmear.ntuples.chunk import Chunk, Namespace
from unsmear.ntuples.formula.evaluation import quoted
from unsmear.ntuples.formula.operations import is_true
from unsmear.numerics.arrays import Bools, Floats
from unsmear.selection.base import Configured, Needs, factors_of, require_names, settle
from unsmear.settings import require_flag, require_name

NINES = (99, 999, 9_999, 99_999, 999_999, 999.9, 9_999.9)
USUAL_MARKERS = (-1, -9, -10, -100, -1_000, -10_000, *(-nines for nines in NINES), *NINES[1:])
"""What ntuple makers write for "absent"."""
SPIKE = 30
"""Chance does not make a value this many times as frequent as the next on either side."""


def absent_at(column: Column, markers: Sequence[float]) -> Column:
    """With NaN for the markers."""
    return Column(np.where(among(column.floats, markers), np.nan, column.floats), column.counts)


def among(values: Floats, markers: Sequence[float]) -> Bools:
    """Where the values are markers, stored in either double or single precision."""
    with np.errstate(over="ignore"):
        return np.isin(values, [*markers, *np.array(markers, np.float32)])


def stray_marker(values: Floats) -> float | None:
    """A usual marker that stands out: an extreme with nothing even halfway to it, or a spike."""
    if not among(values, USUAL_MARKERS).any():
        return None
    distinct, counts = np.unique(values[~np.isnan(values)], return_counts=True)
    for index in np.flatnonzero(among(distinct, USUAL_MARKERS)):
        marker = float(distinct[index])
        is_alone = np.count_nonzero(distinct / marker >= 0.5) == 1
        neighbours = [counts[other] for other in (index - 1, index + 1) if 0 <= other < len(counts)]
        if is_alone or counts[index] > SPIKE * max(neighbours):
            return marker
    return None


@dataclass(frozen=True)
class Columns(Configured):
    """The branches of a flat ntuple, or expressions of them.

    A branch holds a number for each event, or a vector with one for each matched object.

    Parameters
    ----------
    truth
        A branch or an expression, or a list of two or three for as many dimensions. None for data,
        or for a background with no truth.
    measured
        Likewise at the detector level.
    weight
        A branch or an expression, which counts at both levels.
    missing
        The value or values that mean "absent" in a branch, besides NaN and an empty vector.
    check_missing
        Whether to refuse a branch that seems to use such a value when it is not in ``missing``.
    measured_weight
        The whole weight at the detector level, where that differs.
    scale_factors
        A list of branches, expressions or `ScaleFactor`s, which multiply the detector-level weight.
        Give data none.
    event_cut
        An expression that the detector level must pass. A row that fails is a miss.
    gen_event_cut
        Likewise at the particle level, where a row that fails is a fake.
    event
        The branch that numbers the events, in an ntuple with an entry for each object.

    Examples
    --------
    >>> selection = unsmear.Columns("log(truth)", "log(measured)", event_cut="measured > 30")
    >>> len(unsmear.read("data/dy_pairs.root", selection))
    347763
    """

    name: ClassVar[str] = "columns"
    always_described: ClassVar[frozenset[str]] = frozenset(
        {"truth", "measured", "weight", "missing", "check_missing"}
    )
    per_sample: ClassVar[frozenset[str]] = always_described | {
        "measured_weight",
        "scale_factors",
        "gen_event_cut",
        "event",
    }

    truth: str | Sequence[str] | None = "truth"
    measured: str | Sequence[str] = "measured"
    weight: str | None = None
    missing: float | Sequence[float] | None = None
    check_missing: bool = True
    _: KW_ONLY
    measured_weight: str | None = None
    scale_factors: Sequence[ScaleFactor | str | Mapping[str, Any]] = ()
    event_cut: str | None = None
    gen_event_cut: str | None = None
    event: str | None = None

    def __post_init__(self) -> None:
        for level, names in self._levels().items():
            object.__setattr__(self, level, names[0] if len(names) == 1 else names)
        settle(
            self, require_name, "weight", "measured_weight", "event_cut", "gen_event_cut", "event"
        )
        markers = self._markers()
        object.__setattr__(self, "missing", markers[0] if len(markers) == 1 else markers or None)
        object.__setattr__(self, "check_missing", require_flag(self.check_missing, "check_missing"))
        object.__setattr__(self, "scale_factors", factors_of(self))
        if any(factor.per not in (None, "event") for factor in factors_of(self)):
            raise InputError(
                "Columns knows no muons or jets; give its scale_factors as expressions, with no "
                "`per`"
            )

    @classmethod
    def recognise(cls, available: Collection[str]) -> "Columns | None":
        """The selection for a tree whose ``available`` branches are measured and, perhaps, truth
        and weight.
        """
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
                raise InputError(
                    f"missing must be a number or a list of numbers, not {self.missing!r}"
                )
        return tuple(float(marker) for marker in markers if not math.isnan(marker))  # type: ignore[arg-type]

    def for_data(self, available: Collection[str]) -> "Columns":
        """The simulation's selection for its data: if they have no truth, without it and the
        simulation's weights.

        Parameters
        ----------
        available
            The names of the data's branches.
        """
        if self.truth is not None and not any(
            Namespace(available, "truth").missing(one) for one in self._levels()["truth"]
        ):
            return self
        weight = (
            self.weight
            if self.weight and weight_needs(self.weight, available, is_data=True)[0]
            else None
        )
        return dataclasses.replace(
            self, truth=None, weight=weight, measured_weight=None, scale_factors=()
        )

    def uncorrected(self, available: Collection[str]) -> "Columns":
        """`for_data` with these ``available`` branches, and even for pseudo-data without the scale
        factors.
        """
        return dataclasses.replace(self.for_data(available), measured_weight=None, scale_factors=())

    def needs(self, available: Collection[str]) -> Needs:
        """The branches that the settings name, which must be among those ``available``."""
        texts = [(level, text) for level, own in self._levels().items() for text in own]
        cuts = ("event_cut",) if self.truth is None else ("event_cut", "gen_event_cut")
        texts += [
            (name, text)
            for name in ("weight", "measured_weight", *cuts)
            if (text := getattr(self, name))
        ]
        columns = [
            column for what, text in texts for column in Namespace(available, what).needs(text)
        ]
        for factor in factors_of(self):
            columns += formula_needs(factor.value, Namespace(available, "scale factor"))
        columns += [] if self.event is None else [self.event]
        # With no truth it may be data or a background, so nothing is left out for it.
        return Needs(
            f"a flat ntuple of {', '.join(dict.fromkeys(columns))}",
            {name: name for name in columns},
        )

    def select(self, columns: Mapping[str, Any]) -> Pairs:
        """The nominal Pairs, from those ``columns``."""
        chunk = Chunk.of(columns)
        truth = None if self.truth is None else self._level(chunk, "truth", "gen_event_cut")
        measured = self._level(chunk, "measured", "event_cut")
        weight, measured_weight = (
            self._weights(chunk, name) for name in ("weight", "measured_weight")
        )
        for factor in factors_of(self):
            before = next(
                one
                for one in (measured_weight, weight, Column(np.ones(chunk.size)))
                if one is not None
            )
            measured_weight = _product(before, self._factor(chunk, factor.value, measured[0]))
        event = None if self.event is None else chunk.column(self.event).flat
        pairs = Pairs(truth, measured, weight, measured_weight=measured_weight, event=event)
        # A variation of the weights alone is given the same rows as the nominal, and so is quick to
        # fill.
        key = dataclasses.replace(self, weight=None, measured_weight=None, scale_factors=())
        rows = chunk.once(
            key,
            lambda: {
                name: getattr(pairs, name) for name in ("truth", "measured", "event", "entry")
            },
        )
        factors = () if self.weight is None else weight_factors(self.weight)
        return changed(
            pairs, **rows, provenance=dataclasses.replace(pairs.provenance, weight_factors=factors)
        )

    def _scope(self, chunk: Chunk, what: str, *, checked: bool = False) -> Namespace:
        """One in which the markers are absent before anything is computed from them."""
        marked = {name: partial(self._without_markers, chunk, name, checked) for name in chunk}
        return Namespace(chunk, what, replaced=marked)

    def _without_markers(self, chunk: Chunk, name: str, checked: bool) -> Column:
        column = absent_at(chunk.column(name), self._markers())
        if checked and (marker := stray_marker(column.flat)) is not None:
            raise InputError(
                f"branch {name!r} has the value {marker:g}, which stands out; if that means "
                f'"absent", select with missing={marker:g}, and if not, set check_missing to false'
            )
        return column

    def _level(self, chunk: Chunk, level: str, cut: str) -> tuple[Column, ...]:
        values = []
        for text in self._levels()[level]:
            column = self._scope(chunk, level, checked=self.check_missing).value(text)
            if getattr(self, cut) is not None:
                column = _passing(column, self._scope(chunk, cut).value(getattr(self, cut)), cut)
            values.append(Column.of(column, _called(text, level, chunk)))
        return tuple(values)

    def _weights(self, chunk: Chunk, what: str) -> Column | None:
        if (text := getattr(self, what)) is None:
            return None
        scope = Namespace(chunk, what)
        # A weight of -1 or 0 is ordinary, whatever that value means in the other branches.
        markers = [marker for marker in (*self._markers(), -999, -9_999) if abs(marker) > 1]
        if what == "measured_weight":  # which a miss need not have
            replaced = {
                name: partial(absent_at, chunk.column(name), markers) for name in scope.needs(text)
            }
            return dataclasses.replace(scope, replaced=replaced).value(text)
        for name in scope.needs(text) if self.check_missing else ():
            if (marked := among(chunk.column(name).floats, markers)).any():
                raise InputError(
                    f"branch {name!r} has the weight {chunk.column(name).floats[marked][0]:g}, "
                    "which seems to mean "
                    '"absent"; give each event a weight, or set check_missing to false'
                )
        weights = scope.value(text)
        return Column(finite(weights.floats, _called(text, what, chunk)), weights.counts)

    def _factor(self, chunk: Chunk, formula: Formula, measured: Column) -> Column:
        """A scale factor for each measured value."""
        scope, present = self._scope(chunk, "scale factor"), ~np.isnan(measured.flat)
        factors = np.ones(len(present))
        factors[present] = formula_values(
            formula,
            lambda text: _like(measured, scope.value(text), "a scale factor")[present],
            int(present.sum()),
            scope.what,
        )
        return Column(factors, measured.counts)


def _called(text: str, what: str, chunk: Chunk) -> str:
    return f"branch {text!r}" if text in chunk else quoted(text, what)


def _like(values: Column, other: Column, what: str) -> Floats:
    """The other column for each of the values. Where there are none, it may be of any length."""
    refusal = f"{what} must have one value for each event, or one for each object"
    return other.broadcast(values.counts, refusal)


def _passing(values: Column, cut: Column, what: str) -> Column:
    return Column(np.where(is_true(_like(values, cut, what)), values.floats, np.nan), values.counts)


def _product(weights: Column, factors: Column) -> Column:
    return Column(_like(factors, weights, "the weight") * factors.flat, factors.counts)
