"""Some events' columns, and the work on them that variations and observables have in common.

What the names in an expression mean in a file, and the expression's value for events or for
objects.
"""

import copy
import re
from collections.abc import Callable, Collection, Hashable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any, TypeVar

import numpy as np

from unsmear.events.jagged import Column, is_lazy, unpack
from unsmear.events.objects import Particles
from unsmear.exceptions import InputError, suggest
from unsmear.ntuples.formula.evaluation import evaluate_tree, expanded, quoted
from unsmear.ntuples.formula.expansion import Vocabulary
from unsmear.ntuples.formula.tree import LookupTable, has_lookup, names
from unsmear.ntuples.schemas import LAYOUTS, Schema
from unsmear.numerics.arrays import Floats, Ints

T = TypeVar("T")


class Chunk(Mapping[str, Any]):
    """An awkward array for each name, and a memory of what was computed from them."""

    def __init__(self, columns: Mapping[str, Any], size: int, events: Any = None) -> None:
        self.size = size
        self.events = events
        """The array that the columns are fields of, unless they come straight from a file."""
        self._columns = columns
        self._roles: Mapping[str, str] | None = None
        self._renamed: tuple[tuple[str, str], ...] = ()
        self._known: dict[Hashable, Any] = {}

    @classmethod
    def of(cls, columns: Mapping[str, Any]) -> "Chunk":
        return (
            columns
            if isinstance(columns, Chunk)
            else cls(columns, len(next(iter(columns.values()))))
        )

    def for_roles(self, roles: Mapping[str, str]) -> "Chunk":
        """Only these columns, each under its role's name, with the same memory."""
        view = copy.copy(self)
        view._roles, view._renamed = (
            roles,
            tuple(pair for pair in roles.items() if pair[0] != pair[1]),
        )
        return view

    def once(self, key: Hashable, compute: Callable[[], T]) -> T:
        """What ``compute`` gives, or gave for this key. The key must hold every setting that it
        depends on.
        """
        key = key, self._renamed
        if key not in self._known:
            self._known[key] = compute()
        return self._known[key]  # type: ignore[no-any-return]

    def forget(self) -> None:
        """Free the memory now. What it holds refers to the chunk, so it would wait for the garbage
        collector.
        """
        self._known.clear()

    def column(self, name: str) -> Column:
        return self.once(("column", name), lambda: _numbers(self[name], f"branch {name!r}"))

    def __getitem__(self, name: str) -> Any:
        return self._columns[name if self._roles is None else self._roles[name]]

    def __contains__(self, name: object) -> bool:
        return name in self._names  # without reading it

    def __iter__(self) -> Iterator[str]:
        return iter(self._names)

    def __len__(self) -> int:
        return len(self._names)

    @property
    def _names(self) -> Mapping[str, Any]:
        return self._columns if self._roles is None else self._roles


def _numbers(array: Any, name: str) -> Column:
    flat, counts = unpack(array, name)
    if flat.dtype.kind not in "biuf" and len(flat):
        raise InputError(
            f"{name} must hold a number or a list of numbers for each event, not {array.type}"
        )
    return Column(flat, counts)


class Fields(Mapping[str, Any]):
    """The columns of coffea's NanoEvents or an awkward array, by name. None is loaded until it is
    asked for.
    """

    def __init__(self, events: Any) -> None:
        self._events, self._paths = events, field_paths(events)

    def __getitem__(self, name: str) -> Any:
        return self._events[self._paths[name]]

    def __contains__(self, name: object) -> bool:
        return name in self._paths

    def __iter__(self) -> Iterator[str]:
        return iter(self._paths)

    def __len__(self) -> int:
        return len(self._paths)


def field_paths(events: Any) -> dict[str, tuple[str, ...]]:
    """The fields that lead to each column of events, found without loading any."""
    if not getattr(events, "fields", None):
        raise InputError(
            f"a selection is called on NanoEvents or an awkward array with fields, not on "
            f"{type(events).__name__}; for files, use unsmear.read(files, selection)"
        )
    form = events.form if is_lazy(events) else events.layout.form
    # uproot calls a Delphes leaf "Jet/Jet.PT" or "Jet.PT", while coffea nests it as Jet, then PT.
    paths: dict[str, tuple[str, ...]] = {leaf: tuple(leaf.split(".")) for leaf in form.columns()}
    paths |= {field.rpartition("/")[2]: (field,) for field in events.fields}
    return paths


def find_column(name: str, available: Collection[str]) -> str | None:
    """The column of this name. coffea nests ``HLT_IsoMu24`` as ``HLT.IsoMu24``, and either spelling
    finds both.
    """
    spellings = (name, name.replace("_", ".", 1), name.replace(".", "_", 1))
    return next((spelling for spelling in spellings if spelling in available), None)


@dataclass(frozen=True)
class StoredCollection:
    """A stored collection is one kind of object in a file, and the setting that names it."""

    layout: Schema
    setting: str
    name: str

    @classmethod
    def of(cls, layout: Schema, setting: str, selection: object) -> "StoredCollection":
        """Return the collection that a selection's setting names, or the layout's usual one."""
        return cls(layout, setting, getattr(selection, setting) or layout.collections[setting])

    def require(self, quantity: str, available: Collection[str]) -> str:
        """Return the column of one of the layout's usual quantities, or refuse the file."""
        return self.layout.require(self.setting, self.name, quantity, available)

    def find(self, leaf: str, available: Collection[str]) -> str | None:
        """Return the column of any leaf, if there is one. ``pt`` also finds Delphes's ``PT``."""
        own = (f"{self.name}{joint}{leaf}" for joint in "._")
        found = next((spelling for spelling in own if spelling in available), None)
        return found or self.layout.column(self.name, leaf, available)


@dataclass(frozen=True)
class Namespace:
    """A namespace gives meaning to the names in one setting's text.

    A name is looked for among the leaves of ``collection``, if the text is about objects, then in
    ``defined``, and last among the file's branches.
    """

    available: Collection[str]
    """The file's columns; to compute values, a `Chunk`."""
    what: str
    """The setting, for messages."""
    collection: StoredCollection | None = None
    replaced: Mapping[str, Callable[[], Column]] = field(default_factory=dict)
    """Columns that are not taken as stored, such as the pT of jets with a shifted energy."""
    defined: Mapping[str, str | LookupTable] = field(default_factory=dict)
    """The expression or the correction for which each of these names stands."""

    def column(self, name: str) -> str | None:
        """Return the stored column that a name reads, if there is one."""
        head, _, leaf = name.rpartition(".")
        if found := self._leaf(name) or find_column(name, self.available):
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

    def value(self, text: str, needed: Callable[[], Column] | None = None) -> Column:
        """Return the text's value for every event, or for every stored object.

        A correction in it is computed only where the flags that ``needed`` gives are set.
        """
        if self._is_branch(text):
            return self._lookup(text)
        tree = expanded(text, self.what, self._vocabulary)
        columns = {name: self._lookup(name) for name in names(tree)}
        flags = needed() if needed and has_lookup(tree) else None
        return evaluate_tree(tree, columns, self._chunk.size, quoted(text, self.what), flags)

    def for_events(self, text: str, events: Ints | None = None) -> Floats:
        """Return the text's value in each event, or in the ``events`` at these positions."""
        every = Column(np.zeros(self._chunk.size))
        value = self.value(text, None if events is None else lambda: _flagged(every, events))
        if value.counts is not None and (value.counts != 1).any():
            raise InputError(
                f"{quoted(text, self.what)} must have exactly one value in each event, but is a "
                "list; pick from it with [0], or use any(...) or sum(...)"
            )
        return value.floats if events is None else value.at(events)

    def for_objects(self, objects: Particles, text: str) -> Floats:
        """Return the text's value for each of these objects of ``collection``."""
        assert self.collection is not None
        stored = self._chunk.column(self.collection.require("pt", self.available))
        value = self.value(text, lambda: _flagged(stored, objects.row))
        if value.counts is not None and np.array_equal(value.counts, stored.lengths):
            return value.at(objects.row)
        if value.width == 1 or not len(value):
            return value.at(objects.event)
        raise InputError(
            f"{quoted(text, self.what)} must have a value for each {self.collection.name}, but "
            "has not"
        )

    @property
    def _chunk(self) -> Chunk:
        assert isinstance(self.available, Chunk)
        return self.available

    @property
    def _vocabulary(self) -> Vocabulary:
        return Vocabulary(self.defined, (), lambda name: bool(self._leaf(name)), self._exists)

    def _is_branch(self, text: str) -> bool:
        """Say whether the whole text is a branch, whose name may be no expression or another."""
        return text in self.available and text.partition(".")[0] not in self.defined

    def _leaf(self, name: str) -> str | None:
        return self.collection.find(name, self.available) if self.collection else None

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
        known = [*self._leaves(self.collection), *self.defined, *self._branches()]
        advice, stem = suggest(name, known), name.partition("_")[0]
        if stem in self.available:
            advice += (
                f" (in coffea, NanoAODSchema hides {name} behind {stem}; rename either, or use "
                "BaseSchema)"
            )
        return InputError(f"no branch {name!r}, for {place}; {advice}")

    def _branches(self) -> list[str]:
        return [name for name in self.available if "/" not in name] or list(self.available)

    def _leaves(self, collection: StoredCollection | None) -> list[str]:
        if collection is None:
            return []
        prefixes = (f"{collection.name}.", f"{collection.name}_")
        return [name[len(prefixes[0]) :] for name in self._branches() if name.startswith(prefixes)]


def _flagged(like: Column, rows: Ints) -> Column:
    """Return a column of the same shape that is true at these rows."""
    flags = np.zeros(len(like.flat), bool)
    flags[rows] = True
    return Column(flags, like.counts)


class Events:
    """A file's events, whose branches are read when they are first asked for.

    ``events.Jet_pt`` and ``events["Jet.PT"]`` are awkward arrays. ``events.Jet`` is one of records,
    for which the whole collection is read. ``events[mask]`` cuts.
    """

    def __init__(self, chunk: Chunk, prefix: str = "", cuts: tuple[Any, ...] = ()) -> None:
        self._chunk, self._prefix, self._cuts = chunk, prefix, cuts

    @property
    def fields(self) -> list[str]:
        """The names of the branches."""
        start = len(self._prefix) + 1 if self._prefix else 0
        prefixes = (f"{self._prefix}.", f"{self._prefix}_") if self._prefix else ""
        return [
            name[start:] for name in self._chunk if name.startswith(prefixes) and "/" not in name
        ]

    def __len__(self) -> int:
        import awkward as ak

        return len(self._cut(ak.Array(np.zeros(self._chunk.size, bool))))

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        try:
            return self[name]
        except KeyError as error:
            raise AttributeError(error.args[0]) from None

    def __getitem__(self, key: Any) -> Any:
        if not isinstance(key, str):
            return Events(self._chunk, self._prefix, (*self._cuts, key))
        name = f"{self._prefix}_{key}" if self._prefix else key
        group = Events(self._chunk, name, self._cuts)
        # Delphes has a branch for the whole collection too, which holds references that cannot be
        # read.
        is_split = any(column.startswith(f"{name}.") for column in self._chunk)
        if not is_split and (column := find_column(name, self._chunk)):
            return self._cut(self._chunk[column])
        if not group.fields:
            raise KeyError(f"no branch {name!r}; {suggest(name, self._chunk)}")
        return group._records()

    def _cut(self, array: Any) -> Any:
        for cut in self._cuts:
            array = array[cut]
        return array

    def _records(self) -> Any:
        """A collection with a pT as an array of records. Any other group, such as HLT, stays
        unread.
        """
        import awkward as ak

        fields = [name for name in self.fields if name not in _NOT_LEAVES and "[" not in name]
        pt = next((name for name in ("pt", "PT") if name in fields), None)
        if pt is None:
            return self
        arrays = {name: self[name] for name in fields}
        # As in coffea, Delphes's leaves go by NanoAOD's names too.
        arrays |= {name: arrays[leaf] for name, leaf in LAYOUTS[0].leaves.items() if leaf in arrays}
        depth = arrays[pt].ndim
        return ak.zip(
            {name: one for name, one in arrays.items() if one.ndim >= depth}, depth_limit=depth
        )


_NOT_LEAVES = ("size", "fUniqueID", "fBits", "Particle", "Particles", "Constituents")
"""Delphes's count of a collection, and its references to other objects."""
