"""A selection is a graph of steps, each a plain function of the steps before it.

The graph is built from the names of a file's columns, so mistakes show before any event is read,
and the graph itself says which columns to read. Equal steps are one object, which a chunk computes
once. So a variation or a further observable repeats only what it changes.
"""

import weakref
from collections.abc import Callable, Hashable, Iterable
from typing import Any, Generic, TypeVar

from unsmear.events.jagged import Column
from unsmear.ntuples.chunk import Chunk

T = TypeVar("T")
F = TypeVar("F", bound=Callable[..., Any])

CHUNK = object()
"""This argument of a step stands for the chunk itself."""

_FLEETING: set[Callable[..., Any]] = set()
_STEPS: "weakref.WeakValueDictionary[Hashable, Step[Any]]" = weakref.WeakValueDictionary()


class Step(Generic[T]):
    """A step is a function with its arguments, which are constants or other steps."""

    function: Callable[..., T]
    arguments: tuple[Hashable, ...]

    def __new__(cls, function: Callable[..., T], *arguments: Hashable) -> "Step[T]":
        if (step := _STEPS.get((function, arguments))) is None:
            step = super().__new__(cls)
            step.function, step.arguments = function, arguments
            _STEPS[function, arguments] = step
        return step

    def __call__(self, chunk: Chunk) -> T:
        """Return the step's value for the events of a chunk."""
        if self.function in _FLEETING:
            return self._computed(chunk)
        return chunk.once(self, lambda: self._computed(chunk))

    def _computed(self, chunk: Chunk) -> T:
        return self.function(*(_value(argument, chunk) for argument in self.arguments))


def fleeting(function: F) -> F:
    """Mark a function whose result only one step takes, so that a chunk need not keep it."""
    _FLEETING.add(function)
    return function


def branch(name: str) -> Step[Column]:
    """Return the step that reads one of the file's columns."""
    return Step(Chunk.column, CHUNK, name)


def branches_of(steps: Iterable[Step[Any]]) -> list[str]:
    """Return the columns that these steps read, directly or through others."""
    seen: dict[Step[Any], None] = {}
    waiting = list(steps)
    while waiting:
        if (step := waiting.pop()) not in seen:
            seen[step] = None
            waiting += [argument for argument in step.arguments if isinstance(argument, Step)]
    return sorted(str(step.arguments[1]) for step in seen if step.function is Chunk.column)


def _value(argument: Hashable, chunk: Chunk) -> Any:
    if isinstance(argument, Step):
        return argument(chunk)
    return chunk if argument is CHUNK else argument
