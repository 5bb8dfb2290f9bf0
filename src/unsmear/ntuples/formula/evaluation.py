"""Evaluation gives an expression's value in each event, or for each object.

Plain operations are computed everywhere. A lookup table may fail outside its range, so it is
computed only where the rest of the expression leaves it to decide, and is absent elsewhere.
"""

from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field

import numpy as np

from unsmear.events.jagged import Column
from unsmear.exceptions import Diagnostic, InputError
from unsmear.ntuples.formula.expansion import Vocabulary
from unsmear.ntuples.formula.operations import COMPARISONS, OPERATIONS, is_true
from unsmear.ntuples.formula.parsing import parse
from unsmear.ntuples.formula.tree import Call, LookupTable, Tree, has_lookup, names, nodes
from unsmear.numerics.arrays import Bools, Floats, Ints

Needed = Callable[[Column], Bools]
"""Given any column, this says for which of its numbers a value is needed."""

_LOGICAL = (*COMPARISONS, "and", "or", "not", "~")


def expanded(text: str, what: str, vocabulary: Vocabulary) -> Tree:
    """Return the tree to evaluate for an expression, which is the setting ``what``."""
    with _blaming(quoted(text, what)):
        return vocabulary.expanded(text)


def names_in(text: str, what: str) -> list[str]:
    """Return the names that are written in an expression, which is the setting ``what``."""
    with _blaming(quoted(text, what)):
        return names(parse(text))


def require_expression(text: object, what: str) -> str:
    """Return the text if it can be parsed, and refuse it otherwise."""
    if not isinstance(text, str):
        raise InputError(f"{what} must be an expression as text, not {text!r}")
    names_in(text, what)
    return text


def evaluate_tree(
    tree: Tree, columns: Mapping[str, Column], size: int, blame: str, needed: Column | None = None
) -> Column:
    """Return an expanded tree's value in each of ``size`` events, from the column of each name.

    ``needed`` has a flag for each event or object, which is set if the caller will use the value
    there. A refusal opens with ``blame``.
    """
    calls = Counter(node for node in nodes(tree) if isinstance(node, Call))
    evaluation = _Evaluation(size, columns, {call for call, count in calls.items() if count > 1})
    wanted = _everywhere if needed is None else _only_if(needed, _everywhere)
    with _blaming(blame), np.errstate(all="ignore"):
        return evaluation.for_each_event(evaluation.value_where(tree, wanted))


def takes_lists(operation: str | LookupTable) -> bool:
    """Say whether an operation takes whole lists, as ``sum`` and indexing do."""
    return isinstance(operation, str) and OPERATIONS[operation].on_lists


def quoted(text: str, what: str) -> str:
    """Return the words by which a message names an expression."""
    shown = text if len(text) <= 80 else text[:77] + "..."
    return f"{what} {shown!r}"


@contextmanager
def _blaming(subject: str) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(Diagnostic.of(error).about(subject)) from None


@dataclass(frozen=True)
class _Evaluation:
    size: int
    columns: Mapping[str, Column]
    repeated: set[Call]
    """The subtrees that occur more than once. Only their values are kept."""
    known: dict[Call, Column] = field(default_factory=dict)

    def for_each_event(self, value: Column) -> Column:
        return Column(np.full(self.size, value.flat)) if value.flat.ndim == 0 else value

    def value(self, tree: Tree) -> Column:
        """Compute a tree that has no lookup table."""
        if not isinstance(tree, Call):
            return self.columns[tree] if isinstance(tree, str) else Column(np.array(tree))
        if tree in self.known:
            return self.known[tree]
        value = _applied(str(tree.operation), [self.value(operand) for operand in tree.operands])
        if tree in self.repeated:
            self.known[tree] = value
        return value

    def value_where(self, tree: Tree, needed: Needed) -> Column:
        """Compute any tree, so that it is right wherever it is ``needed``."""
        if not isinstance(tree, Call) or not has_lookup(tree):
            return self.value(tree)
        if isinstance(tree.operation, str):
            return _applied(tree.operation, self._operands(tree, needed))
        inputs = [self.value_where(operand, needed) for operand in tree.operands]
        return self._looked_up(tree.operation, inputs, needed)

    def _operands(self, call: Call, needed: Needed) -> list[Column]:
        """Compute each operand of an operation only where it can change the result."""

        def only_if(flags: Bools, like: Column) -> Needed:
            return _only_if(self.for_each_event(Column(flags, like.counts)), needed)

        match call:
            case Call("where", (condition, then, otherwise)):
                test = self.value_where(condition, needed)
                return [
                    test,
                    self.value_where(then, only_if(is_true(test.floats), test)),
                    self.value_where(otherwise, only_if(test.floats == 0, test)),
                ]
            case Call("fill_none", (given, default)):
                value = self.value_where(given, needed)
                return [value, self.value_where(default, only_if(np.isnan(value.floats), value))]
            case Call("and" | "&" | "or" | "|" as symbol, sides) if symbol != "|" or _is_flag(call):
                # These commute, so a side without a lookup table guards the other from either end.
                guard, guarded = sorted(sides, key=has_lookup)
                test = self.value_where(guard, needed)
                undecided = test.floats != 0 if symbol in ("and", "&") else ~is_true(test.floats)
                return [test, self.value_where(guarded, only_if(undecided, test))]
            case Call("[]" | "[:]" as symbol, (items, *place)):
                places = [self.value_where(operand, _in_events(needed)) for operand in place]
                return [self.value_where(items, _if_picked(symbol, places, needed)), *places]
        wanted = _in_events(needed) if takes_lists(call.operation) else needed
        return [self.value_where(operand, wanted) for operand in call.operands]

    def _looked_up(self, table: LookupTable, inputs: Sequence[Column], needed: Needed) -> Column:
        (*numbers, _), counts = _aligned([*inputs, Column(np.zeros(self.size))])
        result = np.full(self.size if counts is None else counts.sum(), np.nan)
        numbers = [np.broadcast_to(values, result.shape) for values in numbers]
        is_absent = np.isnan(numbers).any(axis=0)
        rows = np.flatnonzero(needed(Column(result, counts)) & ~is_absent)
        result[rows] = table.evaluate([values[rows] for values in numbers], len(rows))
        return Column(result, counts)


def _is_flag(tree: Tree) -> bool:
    """Say whether a tree can only be true or false, so that its ``|`` is not one of bits."""
    if isinstance(tree, Call) and tree.operation in ("&", "|"):
        return all(map(_is_flag, tree.operands))
    return isinstance(tree, Call) and tree.operation in _LOGICAL


def _everywhere(column: Column) -> Bools:
    return np.ones(len(column.flat), bool)


def _only_if(flags: Column, needed: Needed) -> Needed:
    """Narrow what is ``needed`` to where ``flags``, one for each event or each object, are set."""

    def narrowed(column: Column) -> Bools:
        if flags.counts is None:
            return np.asarray(flags.flat[column.event] & needed(column))
        passing = flags.flat & needed(flags)
        if column.counts is not None and np.array_equal(column.counts, flags.counts):
            return np.asarray(passing)
        return np.asarray(Column(passing, flags.counts).sums[column.event] > 0)

    return narrowed


def _in_events(needed: Needed) -> Needed:
    """Widen what is ``needed`` to whole events, as a sum over a list asks for."""
    return lambda column: needed(Column(np.zeros(len(column))))[column.event]


def _if_picked(symbol: str, places: Sequence[Column], needed: Needed) -> Needed:
    """Narrow what is ``needed`` to the items that an index, a mask or a slice takes."""

    def narrowed(column: Column) -> Bools:
        picked = _everywhere(column)
        if column.counts is not None and all(_fits(place, column) for place in places):
            rows = np.arange(len(picked))
            picked = np.isin(rows, _applied(symbol, [Column(rows, column.counts), *places]).flat)
        return picked & _in_events(needed)(column)

    return narrowed


def _fits(place: Column, column: Column) -> bool:
    return place.counts is None or np.array_equal(place.counts, column.lengths)


def _applied(name: str, operands: Sequence[Column]) -> Column:
    operation = OPERATIONS[name]
    if operation.on_lists:
        return operation.function(*operands)  # type: ignore[no-any-return]
    numbers, counts = _aligned(operands)
    return Column(np.asarray(operation.function(*numbers)), counts)


def _aligned(operands: Sequence[Column]) -> tuple[list[Floats], Ints | None]:
    """Return the operands' numbers side by side, and the lengths of their lists if they have any.

    An event's number goes with each item of its lists. So does a list of one, which is how Delphes
    stores it.
    """
    lists = [operand for operand in operands if operand.counts is not None]
    if not lists:
        return [operand.floats for operand in operands], None
    longest = next((operand for operand in lists if operand.width != 1), lists[0])
    numbers = []
    for operand in operands:
        is_constant = operand.flat.ndim == 0
        is_alike = operand.counts is not None and np.array_equal(operand.counts, longest.lengths)
        if is_constant or is_alike:
            numbers.append(operand.floats)
        elif operand.width == 1 or not len(operand):
            numbers.append(operand.at(longest.event))
        else:
            raise InputError(
                "combines lists of different lengths, as of two collections; index or sum one of "
                "them"
            )
    return numbers, longest.counts
