"""The operations are all that an expression can do.

Every value is a double, as in ROOT's ``TTree::Draw``: true is 1, false is 0, and NaN is "absent",
such as the second jet of an event with one. What is computed from an absent value is absent, unless
the rest decides it, as in ``false && absent``.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from unsmear.events.jagged import Column
from unsmear.events.objects import delta_phi
from unsmear.exceptions import InputError
from unsmear.ntuples.formula.vectors import CONVERSIONS, pair_mass
from unsmear.numerics.arrays import Bools, Floats


class Operation(NamedTuple):
    """An operation is a function of so many operands.

    It takes their aligned numbers or, if ``on_lists``, each as a whole `Column`.
    """

    operands: int
    function: Callable[..., Any]
    on_lists: bool = False


def is_true(values: Floats) -> Any:
    """Say where a cut passes, which is where it is neither 0 nor absent."""
    return np.abs(values) > 0


def _compare(comparison: np.ufunc, a: Floats, b: Floats) -> Floats:
    return np.where(np.isnan(a) | np.isnan(b), np.nan, comparison(a, b))


def _and(a: Floats, b: Floats) -> Floats:
    return np.where((a == 0) | (b == 0), 0.0, _compare(np.logical_and, a, b))


def _or(a: Floats, b: Floats) -> Floats:
    return np.where(is_true(a) | is_true(b), 1.0, _compare(np.logical_or, a, b))


def _not(a: Floats) -> Floats:
    return _compare(np.equal, a, np.zeros(()))


def _require_flags(values: Floats, refusal: str) -> Floats:
    if (is_true(values) & (values != 1)).any():
        raise InputError(refusal)
    return values


def _invert(a: Floats) -> Floats:
    return _not(_require_flags(a, "~ is for true and false only; for a number, write x == 0"))


def _whole(
    symbol: str, function: np.ufunc, if_absent: Callable[..., Any], a: Floats, b: Floats
) -> Floats:
    # ROOT and Python disagree on the remainder of a negative number or a fraction.
    lowest = -(2**53) if symbol in "&|" else 0
    if any(((x < lowest) | (x > 2**53) | (x > np.floor(x))).any() for x in (a, b)):
        kind = "whole numbers" if lowest else "whole numbers that are not negative"
        raise InputError(f"{symbol} needs {kind} on both sides")
    if symbol == "%" and (b == 0).any():
        raise InputError("% divides by zero")
    exact = function(np.nan_to_num(a).astype(np.int64), np.nan_to_num(b).astype(np.int64))
    return np.asarray(np.where(np.isnan(a) | np.isnan(b), if_absent(a, b), exact))


def _where(condition: Floats, a: Floats, b: Floats) -> Floats:
    return np.where(np.isnan(condition), np.nan, np.where(condition != 0, a, b))


def _lists(column: Column) -> Column:
    if column.counts is None:
        raise InputError("a single number stands where a list of numbers is needed")
    return column


def _sum(column: Column) -> Column:
    return Column(_lists(column).sums)


def _any(column: Column) -> Column:
    return Column(_sum(Column(is_true(column.floats), column.counts)).flat > 0)


def _all(column: Column) -> Column:
    return Column(_sum(Column(is_true(column.floats), column.counts)).flat == column.counts)


def _extreme(choice: np.ufunc, if_empty: float, column: Column) -> Column:
    found = np.full(len(_lists(column)), np.nan)
    choice.at(found, column.event, column.floats)
    return Column(np.where(np.isnan(found), if_empty, found))


def _position(index: Column) -> int:
    if index.flat.ndim or not float(index.flat).is_integer() or abs(index.flat) > 2**31:
        given = "what varies from event to event" if index.flat.ndim else f"{index.flat:g}"
        raise InputError(f"{given} is no position in a list")
    return int(index.flat)


def _index(column: Column, index: Column) -> Column:
    counts = _lists(column).lengths
    if index.flat.ndim == 0:
        return column.item(_position(index))
    refusal = "a list is indexed by a whole number, or by true or false for each of its items"
    if index.counts is None or not np.array_equal(index.counts, counts):
        raise InputError(refusal)
    return _kept(column, is_true(_require_flags(index.floats, refusal)))


def _slice(column: Column, start: Column, stop: Column) -> Column:
    counts = _lists(column).lengths
    length = counts[column.event]
    position = np.arange(len(length)) - (counts.cumsum() - counts)[column.event]
    first, end = (place + (length if place < 0 else 0) for place in map(_position, (start, stop)))
    return _kept(column, (first <= position) & (position < end))


def _kept(column: Column, kept: Bools) -> Column:
    return Column(column.flat[kept], np.bincount(column.event[kept], minlength=len(column)))


def _delta_r(eta_a: Floats, phi_a: Floats, eta_b: Floats, phi_b: Floats) -> Floats:
    return np.asarray(np.sqrt((eta_a - eta_b) ** 2 + delta_phi(phi_a, phi_b) ** 2))


def _transverse_mass(pt_a: Floats, phi_a: Floats, pt_b: Floats, phi_b: Floats) -> Floats:
    """Return mT = √(2 pT,a pT,b (1 − cos Δφ)), as of a lepton and the missing momentum."""
    return np.asarray(np.sqrt(2 * pt_a * pt_b * (1 - np.cos(phi_a - phi_b))))


COMPARISONS = {"<": np.less, "<=": np.less_equal, ">": np.greater, ">=": np.greater_equal}
COMPARISONS |= {"==": np.equal, "!=": np.not_equal}

OPERATORS = {
    **{
        symbol: Operation(2, partial(_compare, function))
        for symbol, function in COMPARISONS.items()
    },
    "+": Operation(2, np.add),
    "-": Operation(2, np.subtract),
    "*": Operation(2, np.multiply),
    "/": Operation(2, np.divide),
    "%": Operation(2, partial(_whole, "%", np.remainder, np.add)),
    "&": Operation(2, partial(_whole, "&", np.bitwise_and, _and)),
    "|": Operation(2, partial(_whole, "|", np.bitwise_or, _or)),
    "<<": Operation(2, partial(_whole, "<<", np.left_shift, np.add)),
    ">>": Operation(2, partial(_whole, ">>", np.right_shift, np.add)),
    "and": Operation(2, _and),
    "or": Operation(2, _or),
    "not": Operation(1, _not),
    "~": Operation(1, _invert),
    "negative": Operation(1, np.negative),
    "[]": Operation(2, _index, on_lists=True),
    "[:]": Operation(3, _slice, on_lists=True),
}

_PLAIN = "abs sqrt exp log log10 sin cos tan sinh cosh tanh floor ceil"
FUNCTIONS = {
    **{name: Operation(1, getattr(np, name)) for name in _PLAIN.split()},
    "pow": Operation(2, lambda a, b: _compare(np.power, a, b)),  # NaN ** 0 would be 1
    "atan2": Operation(2, np.arctan2),
    "hypot": Operation(2, np.hypot),
    "delta_phi": Operation(2, delta_phi),
    "delta_eta": Operation(2, np.subtract),
    "delta_rapidity": Operation(2, np.subtract),
    "delta_r": Operation(2, _delta_r),
    "transverse_mass": Operation(2, _transverse_mass),
    "minimum": Operation(2, np.minimum),
    "maximum": Operation(2, np.maximum),
    "clip": Operation(3, np.clip),
    "where": Operation(3, _where),
    "fill_none": Operation(2, lambda a, b: np.where(np.isnan(a), b, a)),
    "len": Operation(1, lambda column: Column(_lists(column).counts), on_lists=True),
    "sum": Operation(1, _sum, on_lists=True),
    "any": Operation(1, _any, on_lists=True),
    "all": Operation(1, _all, on_lists=True),
    "min": Operation(1, partial(_extreme, np.fmin, np.nan), on_lists=True),
    "max": Operation(1, partial(_extreme, np.fmax, np.nan), on_lists=True),
    "min$": Operation(1, partial(_extreme, np.fmin, 0.0), on_lists=True),
    "max$": Operation(1, partial(_extreme, np.fmax, 0.0), on_lists=True),
}

OF_TWO_OBJECTS = {
    "delta_eta": ("eta",),
    "delta_rapidity": ("rapidity",),
    "delta_r": ("eta", "phi"),
    "transverse_mass": ("pt", "phi"),
}
"""These functions are written with two objects, and computed from these quantities of each."""

OPERATIONS = OPERATORS | FUNCTIONS | {"pair_mass": Operation(8, pair_mass)}
OPERATIONS |= {
    name: Operation(len(components), function)
    for name, (components, function) in CONVERSIONS.items()
}
"""An expanded tree may call any of these."""

OTHER_SPELLINGS = {"fabs": "abs", "absolute": "abs", "power": "pow", "arctan2": "atan2"}
OTHER_SPELLINGS |= {"alt$": "fill_none", "length$": "len", "num": "len", "sum$": "sum"}
