"""A selection that has accepted an input is bound to its columns, and can be sent to a worker."""

import dataclasses
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any

from unsmear.corrections.generator_weights import recounted
from unsmear.events.pairs import Pairs, Selected, of_chunk
from unsmear.exceptions import InputError
from unsmear.ntuples.chunk import Chunk, Events


@dataclass(frozen=True)
class BoundSelection:
    """A bound selection knows what kind of input it has, and which of its columns it reads."""

    kind: str
    columns: tuple[str, ...]
    run: Callable[[Chunk], Any]
    """This gives Pairs, or Pairs by the name of each observable."""
    is_data: bool = False
    reads_more: bool = False
    """Whether it has a user's function, whose columns are not known before it runs."""

    def select(self, columns: Mapping[str, Any], size: int, events: Any = None) -> Any:
        """Return the Pairs of ``size`` events, from an awkward array for each column.

        A user's function is given ``events``, if there are any.
        """
        chunk = Chunk(columns, size, events)
        try:
            return self.run(chunk)
        finally:
            chunk.forget()

    def extended(self, parts: Iterable[Any], run: Callable[[Chunk], Any]) -> "BoundSelection":
        """Return one that is ``run`` instead, and also reads what the further ``parts`` read."""
        parts = [self, *parts]
        columns = tuple(dict.fromkeys(name for part in parts for name in part.columns))
        reads_more = any(part.reads_more for part in parts)
        return BoundSelection(self.kind, columns, run, self.is_data, reads_more)


@dataclass(frozen=True)
class EventFunction:
    """An event function is a user's function of a chunk's events."""

    function: Callable[[Any], Any]

    @property
    def called(self) -> str:
        """The name by which the function is recorded."""
        inner = getattr(self.function, "func", self.function)  # of a functools.partial
        return getattr(inner, "__qualname__", type(inner).__name__)

    def result(self, chunk: Chunk) -> Any:
        """Return what the function returns. It is called once, however many observables ask."""
        events = Events(chunk) if chunk.events is None else chunk.events
        return chunk.once(id(self.function), lambda: self.function(events))

    def selected(self, chunk: Chunk) -> Selected:
        """Return the function's Pairs, with the events and the weights that it started from."""
        result = self.result(chunk)
        if isinstance(result, Mapping):
            return {name: self._counted(pairs, chunk) for name, pairs in result.items()}
        return self._counted(result, chunk)

    def _counted(self, result: object, chunk: Chunk) -> Pairs:
        pairs = recounted(of_chunk(require_pairs(result), chunk.size), chunk, trusted=False)
        return recorded(pairs, selections=({"name": "function", "called": self.called},))


def require_pairs(result: object) -> Pairs:
    """Return what a user's selection gave, and refuse it unless it is Pairs."""
    if not isinstance(result, Pairs):
        raise InputError(
            f"the selection must return Pairs(truth, measured), not {type(result).__name__}"
        )
    return result


def recorded(pairs: Pairs, **fields: Any) -> Pairs:
    """Return the Pairs with these fields of their provenance replaced."""
    return pairs.with_provenance(dataclasses.replace(pairs.provenance, **fields))
