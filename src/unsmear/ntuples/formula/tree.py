"""The tree of an expression: what parsing makes, expansion rewrites and evaluation walks."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple, Protocol

from unsmear.numerics.arrays import Floats


class LookupTable(Protocol):
    """A lookup table is a function that may fail outside its range, such as a `Correction`."""

    def arguments(self) -> Sequence[str | float]:
        """Return the expression or the number for each numeric input."""

    def evaluate(self, values: Sequence[Floats], size: int) -> Floats:
        """Return ``size`` results, from ``size`` values of each argument."""


class Call(NamedTuple):
    """A call applies a named operation, or a lookup table, to its operands."""

    operation: str | LookupTable
    operands: tuple["Tree", ...]


class Field(NamedTuple):
    """A field is a quantity of the objects that a tree stands for, as in ``jets[0].pt``."""

    of: "Tree"
    name: str


Tree = Call | Field | str | float
"""A tree's leaves are names, as text, and numbers."""


def nodes(tree: Tree) -> Iterator[Tree]:
    """Yield the tree and all its subtrees, from left to right."""
    waiting = [tree]
    while waiting:
        node = waiting.pop()
        yield node
        if isinstance(node, Call):
            waiting += reversed(node.operands)
        elif isinstance(node, Field):
            waiting.append(node.of)


def names(tree: Tree) -> list[str]:
    """Return the names in a tree, each once."""
    return list(dict.fromkeys(node for node in nodes(tree) if isinstance(node, str)))


def has_lookup(tree: Tree) -> bool:
    """Say whether a lookup table occurs anywhere in the tree."""
    calls = (node for node in nodes(tree) if isinstance(node, Call))
    return any(not isinstance(call.operation, str) for call in calls)
