"""The value of an expression."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager

import numpy as np

from unsmear.events.jagged import Column
from unsmear.exceptions import InputError
from unsmear.ntuples.formula.operations import FUNCTIONS, OPERATORS
from unsmear.ntuples.formula.parsing import Call, Tree, names, parse
from unsmear.numerics.arrays import Floats, Ints

Lookup = Callable[[str], Column]

_OPERATIONS = OPERATORS | FUNCTIONS


def names_in(text: str, what: str) -> list[str]:
    """The names in an expression, which is the setting ``what``."""
    with _blaming(text, what):
        return names(parse(text))


def require_expression(text: object, what: str) -> str:
    """Text that parses."""
    if not isinstance(text, str):
        raise InputError(f"{what} must be an expression as text, not {text!r}")
    names_in(text, what)
    return text


def evaluate(text: str, lookup: Lookup, size: int, what: str) -> Column:
    """An expression's value in each of ``size`` events, from the value of each name in it."""
    values = {name: lookup(name) for name in names_in(text, what)}
    with _blaming(text, what), np.errstate(all="ignore"):
        value = _value(parse(text), values)
    return Column(np.full(size, value.flat)) if value.flat.ndim == 0 else value


def quoted(text: str, what: str) -> str:
    """How a message names an expression."""
    return f"{what} {text if len(text) <= 80 else text[:77] + '...'!r}"


@contextmanager
def _blaming(text: str, what: str) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"{quoted(text, what)}: {error}") from None


def _value(tree: Tree, values: dict[str, Column]) -> Column:
    if not isinstance(tree, Call):
        return values[tree] if isinstance(tree, str) else Column(np.array(tree))
    operation = _OPERATIONS[tree.operation]
    operands = [_value(operand, values) for operand in tree.operands]
    if operation.on_lists:
        return operation.function(*operands)  # type: ignore[no-any-return]
    numbers, counts = _aligned(operands)
    return Column(np.asarray(operation.function(*numbers)), counts)


def _aligned(operands: Sequence[Column]) -> tuple[list[Floats], Ints | None]:
    """An event's number goes with each item of its lists. So does a list of one, which is how
    Delphes stores it.
    """
    lists = [operand for operand in operands if operand.counts is not None]
    if not lists:
        return [operand.floats for operand in operands], None
    longest = next((operand for operand in lists if operand.width != 1), lists[0])
    numbers = []
    for operand in operands:
        if operand.flat.ndim == 0 or (
            operand.counts is not None and np.array_equal(operand.counts, longest.lengths)
        ):
            numbers.append(operand.floats)
        elif operand.width == 1 or not len(operand):
            numbers.append(operand.at(longest.event))
        else:
            raise InputError(
                "combines lists of different lengths, as of two collections; index or sum one of "
                "them"
            )
    return numbers, longest.counts
