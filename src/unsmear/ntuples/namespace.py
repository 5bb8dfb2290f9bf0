"""The names in an expression are looked up among a file's branches and the named corrections."""

import re
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field

import numpy as np

from unsmear.events.jagged import Column
from unsmear.exceptions import InputError, suggest
from unsmear.ntuples.chunk import Chunk, find_column
from unsmear.ntuples.formula.evaluation import evaluate_tree, expanded, quoted
from unsmear.ntuples.formula.expansion import Vocabulary
from unsmear.ntuples.formula.tree import LookupTable, names
from unsmear.ntuples.schemas import LAYOUTS
from unsmear.numerics.arrays import Floats, Ints


@dataclass(frozen=True)
class Namespace:
    """A namespace gives meaning to the names in one setting's text. Definitions come first."""

    available: Collection[str]
    """The file's columns; to compute values, a `Chunk`."""
    what: str
    """The setting, for messages."""
    replaced: Mapping[str, Callable[[], Column]] = field(default_factory=dict)
    """Columns that are not taken as stored, such as those with a marker for "absent"."""
    defined: Mapping[str, str | LookupTable] = field(default_factory=dict)
    """The expression or the correction for which each of these names stands."""

    def column(self, name: str) -> str | None:
        """Return the stored column that a name reads, if there is one."""
        head, _, leaf = name.rpartition(".")
        if found := find_column(name, self.available):
            return found
        usual = (layout.column(head, leaf, self.available) for layout in LAYOUTS if head)
        return next(filter(None, usual), None)

    def names(self, text: str) -> list[str]:
        """Return the names that the text reads, through all definitions and corrections."""
        if self._is_branch(text):
            return [text]
        return names(expanded(text, self.what, self._vocabulary))

    def missing(self, text: str) -> list[str]:
        """Return the names in the text that mean nothing in this file."""
        return [name for name in self.names(text) if not self._exists(name)]

    def needs(self, text: str | None) -> list[str]:
        """Return the columns that an expression reads, and refuse it if any is not there."""
        if text is None:
            return []
        for name in self.missing(text):
            raise self._unknown(name, self.what if name == text else quoted(text, self.what))
        columns = (self.column(name) or self._counted(name) for name in self.names(text))
        return [column for column in columns if column]

    def value(self, text: str, events: Ints | None = None) -> Column:
        """Return the text's value for every event, or for every stored object.

        With ``events``, a correction in it is computed only in the events at those positions.
        """
        if self._is_branch(text):
            return self._lookup(text)
        size, tree = self._chunk.size, expanded(text, self.what, self._vocabulary)
        columns = {name: self._lookup(name) for name in names(tree)}
        needed = None if events is None else Column(np.bincount(events, minlength=size) > 0)
        return evaluate_tree(tree, columns, size, quoted(text, self.what), needed)

    def for_events(self, text: str, events: Ints | None = None) -> Floats:
        """Return the text's value in each event, or in the ``events`` at these positions."""
        value = self.value(text, events)
        if value.counts is not None and (value.counts != 1).any():
            raise InputError(
                f"{quoted(text, self.what)} must have exactly one value in each event, but is a "
                "list; pick from it with [0], or use any(...) or sum(...)"
            )
        return value.floats if events is None else value.at(events)

    @property
    def _chunk(self) -> Chunk:
        assert isinstance(self.available, Chunk)
        return self.available

    @property
    def _vocabulary(self) -> Vocabulary:
        return Vocabulary(self.defined, exists=self._exists)

    def _is_branch(self, text: str) -> bool:
        """Say whether the whole text is a branch, whose name may be no expression or another."""
        return text in self.available and text.partition(".")[0] not in self.defined

    def _exists(self, name: str) -> bool:
        return bool(self.column(name) or self._counted(name))

    def _lookup(self, name: str) -> Column:
        if not self._exists(name):
            raise self._unknown(name, self.what)
        if (column := self.column(name)) is None:
            return Column(self._chunk.column(str(self._counted(name))).lengths)
        return self.replaced[column]() if column in self.replaced else self._chunk.column(column)

    def _counted(self, name: str) -> str | None:
        """Return a column whose length is ``nJet`` or ``Jet_size``, which RNTuples lack."""
        counted = re.fullmatch(r"n([A-Z]\w*)|(\w+)_size", name)
        if counted is None:
            return None
        collection = counted[1] or counted[2]
        found = (layout.column(collection, "pt", self.available) for layout in LAYOUTS)
        return next(filter(None, found), collection if collection in self.available else None)

    def _unknown(self, name: str, place: str) -> InputError:
        branches = [one for one in self.available if "/" not in one] or list(self.available)
        advice, stem = suggest(name, [*self.defined, *branches]), name.partition("_")[0]
        if stem in self.available:
            advice += (
                f" (in coffea, NanoAODSchema hides {name} behind {stem}; rename either, or use "
                "BaseSchema)"
            )
        return InputError(f"no branch {name!r}, for {place}; {advice}")
