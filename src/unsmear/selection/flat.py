"""`Columns` selects from flat ntuples, whose branches already hold the pairs."""

import dataclasses
import math
import numbers
from collections.abc import Collection, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from functools import partial
from typing import Any, ClassVar

import numpy as np

from unsmear.corrections.correction import (
    Correction,
    Formula,
    ScaleFactor,
    far_from_one,
    formula_needs,
    formula_values,
)
from unsmear.corrections.generator_weights import weight_factors, weight_needs
from unsmear.events.jagged import Column, finite
from unsmear.events.pairs import Pairs, changed
from unsmear.exceptions import InputError
from unsmear.ntuples.chunk import Chunk
from unsmear.ntuples.formula.evaluation import quoted
from unsmear.ntuples.formula.operations import is_true
from unsmear.ntuples.namespace import Namespace
from unsmear.numerics.arrays import Bools, Floats
from unsmear.selection.base import Needs
from unsmear.selection.bound import recorded
from unsmear.selection.collections import listed
from unsmear.selection.configured import Configured, require_names
from unsmear.settings import is_off, require_flag, require_name, settle, with_role

NINES = (99, 999, 9_999, 99_999, 999_999, 999.9, 9_999.9)
USUAL_MARKERS = (-1, -9, -10, -100, -1_000, -10_000, *(-nines for nines in NINES), *NINES[1:])
"""These are what ntuple makers write for "absent"."""
SPIKE = 30
"""Chance does not make a value this many times as frequent as the next on either side."""


def absent_at(column: Column, markers: Sequence[float]) -> Column:
    """Return the column with NaN in place of the markers."""
    return Column(np.where(among(column.floats, markers), np.nan, column.floats), column.counts)


def among(values: Floats, markers: Sequence[float]) -> Bools:
    """Say where the values are markers, stored in either double or single precision."""
    with np.errstate(over="ignore"):
        return np.isin(values, [*markers, *np.array(markers, np.float32)])


def stray_marker(values: Floats) -> float | None:
    """Return a usual marker that is a spike, or an extreme with nothing even halfway to it."""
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
    """This selection takes the branches of a flat ntuple, or expressions of them.

    A branch holds a number for each event, or a vector with one for each matched object. The
    vectors of the two levels are of equal length, or one of them is empty.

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
        Whether to refuse a branch that seems to use such a value when it is not in ``missing``:
        −1, −99, ±999 or the like, as an extreme with no other value even halfway to it, or as a
        spike 30 times as frequent as its neighbours. That 0 means "absent" cannot be told.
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
        The branch that numbers the events, in an ntuple with an entry for each object. An event
        that spans two chunks counts as two.
    corrections
        Each `Correction` under the name by which expressions use it.
    sample_cut
        An expression. A row that fails is removed from both levels, but stays in the generated sum,
        as stitching samples requires.
    truth_only
        Whether to take the particle level alone, from files that need have no other.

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
    setting_roles: ClassVar[Mapping[str, str]] = (
        with_role("cut", "event_cut")
        | with_role("truth", "truth gen_event_cut")
        | with_role("storage", "measured weight missing check_missing event")
        | with_role("correction", "measured_weight")
    )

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
    corrections: Mapping[str, Correction] | None = None
    sample_cut: str | None = None
    truth_only: bool = False

    def __post_init__(self) -> None:
        super().__post_init__()
        settle(self, _as_level, "truth")
        settle(self, _as_level, "measured", optional=False)
        settle(
            self, require_name, "weight", "measured_weight", "event_cut", "gen_event_cut", "event"
        )
        markers = self._markers()
        object.__setattr__(self, "missing", markers[0] if len(markers) == 1 else markers or None)
        settle(self, require_flag, "check_missing", optional=False)
        if any(factor.per not in (None, "event") for factor in listed(self.scale_factors)):
            raise InputError(
                "Columns knows no muons or jets; give its scale_factors as expressions, with no "
                "`per`"
            )
        if self.truth_only and self.truth is None:
            raise InputError("the particle level alone is asked for, but truth is not set")

    @classmethod
    def recognise(cls, available: Collection[str]) -> "Columns | None":
        """Return the selection for a tree with a branch ``measured`` among those ``available``.

        It takes ``truth`` and ``weight`` too, if they are there.
        """
        if "measured" not in available:
            return None
        truth, weight = (name if name in available else None for name in ("truth", "weight"))
        return cls(truth=truth, weight=weight)

    def fiducial_cuts(self) -> dict[str, str]:
        """Return the cut of the particle level, if there is one."""
        return {"event": self.gen_event_cut} if self.gen_event_cut else {}

    def _markers(self) -> tuple[float, ...]:
        if is_off(self.missing):
            return ()
        markers = self.missing if isinstance(self.missing, list | tuple) else [self.missing]
        for marker in markers:
            if isinstance(marker, bool) or not isinstance(marker, numbers.Real):
                raise InputError(
                    f"missing must be a number or a list of numbers, not {self.missing!r}"
                )
        return tuple(float(marker) for marker in markers if not math.isnan(marker))  # type: ignore[arg-type]

    def for_data(self, available: Collection[str]) -> "Columns":
        """Return the simulation's selection for its data.

        If they have no truth, it is without that and without the simulation's weights.

        Parameters
        ----------
        available
            The names of the data's branches.
        """
        scope = self._namespace(available, "truth")
        if self.truth is not None and not any(map(scope.missing, listed(self.truth))):
            return self
        has_weight = self.weight and weight_needs(self.weight, available, is_data=True)[0]
        left_out = dict.fromkeys(("truth", "measured_weight", "scale_factors", "sample_cut"))
        return self.with_settings(left_out | {"weight": self.weight if has_weight else None})

    def uncorrected(self, available: Collection[str]) -> "Columns":
        """Return `for_data` for these ``available`` branches, with no scale factors in any case."""
        return self.for_data(available).with_settings(
            {"measured_weight": None, "scale_factors": ()}
        )

    def needs(self, available: Collection[str]) -> Needs:
        """Return the branches that the settings name, which must be among those ``available``."""
        unread = ["gen_event_cut"] if self.truth is None else []
        unread += ["measured", "measured_weight", "event_cut"] if self.truth_only else []
        settings = ["measured", "truth", "weight", "measured_weight", "event_cut", "gen_event_cut"]
        columns = [
            column
            for setting in settings
            if setting not in unread
            for text in listed(getattr(self, setting))
            for column in self._namespace(available, setting).needs(text)
        ]
        for factor in self._applied_factors():
            columns += formula_needs(factor.value, self._namespace(available, "scale factor"))
        columns += listed(self.event)
        kind = f"a flat ntuple of {', '.join(dict.fromkeys(columns))}"
        columns += self._namespace(available, "sample_cut").needs(self.sample_cut)
        # With no truth it may be data or a background, so it is not said to be data.
        return Needs(kind, {name: name for name in columns})

    def select(self, columns: Mapping[str, Any]) -> Pairs:
        """Return the nominal Pairs of these ``columns``."""
        chunk = Chunk.of(columns)
        truth = None if self.truth is None else self._level(chunk, "truth", "gen_event_cut")
        measured = None if self.truth_only else self._level(chunk, "measured", "event_cut")
        weight = self._weights(chunk, "weight")
        measured_weight = None if measured is None else self._weights(chunk, "measured_weight")
        cautions: list[str] = []
        for factor in self._applied_factors():
            assert measured is not None
            before = weight if measured_weight is None else measured_weight
            values = self._factor(chunk, factor.value, measured[0], cautions)
            measured_weight = values if before is None else _product(before, values)
        event = None if self.event is None else chunk.column(self.event).flat
        pairs = Pairs(truth, measured, weight, measured_weight=measured_weight, event=event)

        # A variation of the weights alone is given the nominal's rows, and so is quick to fill.
        key = dataclasses.replace(self, weight=None, measured_weight=None, scale_factors=())
        shared = ("truth", "measured", "event", "entry")
        rows = chunk.once(key, lambda: {name: getattr(pairs, name) for name in shared})
        factors = () if self.weight is None else weight_factors(self.weight)
        return recorded(changed(pairs, **rows), weight_factors=factors, cautions=tuple(cautions))

    def _applied_factors(self) -> tuple[ScaleFactor, ...]:
        return () if self.truth_only else listed(self.scale_factors)

    def _namespace(self, available: Collection[str], what: str) -> Namespace:
        return Namespace(available, what, defined=self.corrections or {})

    def _scope(self, chunk: Chunk, what: str, *, checked: bool = False) -> Namespace:
        """Return a namespace in which the markers are absent before anything is made of them."""
        marked = {name: partial(self._without_markers, chunk, name, checked) for name in chunk}
        return dataclasses.replace(self._namespace(chunk, what), replaced=marked)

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
        for text in listed(getattr(self, level)):
            column = self._scope(chunk, level, checked=self.check_missing).value(text)
            for setting in ("sample_cut", cut):
                if (condition := getattr(self, setting)) is not None:
                    column = _passing(column, self._scope(chunk, setting).value(condition), setting)
            values.append(Column.of(column, _called(text, level, chunk)))
        return tuple(values)

    def _weights(self, chunk: Chunk, what: str) -> Column | None:
        if (text := getattr(self, what)) is None:
            return None
        scope = self._namespace(chunk, what)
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

    def _factor(
        self, chunk: Chunk, formula: Formula, measured: Column, cautions: list[str]
    ) -> Column:
        """Return a scale factor for each measured value, and add any warning to ``cautions``."""
        scope, present = self._scope(chunk, "scale factor"), ~np.isnan(measured.flat)

        def read(text: str) -> Floats:
            value = scope.value(text, measured.event[present])
            return np.asarray(_like(measured, value, "a scale factor")[present])

        factors = np.ones(len(present))
        factors[present] = formula_values(formula, read, int(present.sum()), scope.what)
        cautions += far_from_one(formula, factors[present], scope.what)
        return Column(factors, measured.counts)


def _as_level(given: object, what: str) -> str | tuple[str, ...]:
    names = require_names(given, what)
    return names[0] if len(names) == 1 else names


def _called(text: str, what: str, chunk: Chunk) -> str:
    return f"branch {text!r}" if text in chunk else quoted(text, what)


def _like(values: Column, other: Column, what: str) -> Floats:
    """Return the other column for each of the values. Where there are none, any length will do."""
    refusal = f"{what} must have one value for each event, or one for each object"
    return other.broadcast(values.counts, refusal)


def _passing(values: Column, cut: Column, what: str) -> Column:
    return Column(np.where(is_true(_like(values, cut, what)), values.floats, np.nan), values.counts)


def _product(weights: Column, factors: Column) -> Column:
    return Column(_like(factors, weights, "the weight") * factors.flat, factors.counts)
