"""A chunk holds some events' columns, and the work that variations and observables share."""

import copy
from collections.abc import Callable, Collection, Hashable, Iterator, Mapping
from typing import Any, TypeVar

import numpy as np

from unsmear.events.jagged import Column, unpack
from unsmear.exceptions import InputError, suggest
from unsmear.ntuples.schemas import DELPHES

T = TypeVar("T")


class Chunk(Mapping[str, Any]):
    """A chunk has an awkward array for each name, and remembers what was computed from them."""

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
        """Return the columns as a chunk, unless they are one already."""
        if isinstance(columns, Chunk):
            return columns
        return cls(columns, len(next(iter(columns.values()))))

    def for_roles(self, roles: Mapping[str, str]) -> "Chunk":
        """Return only these columns, each under its role's name, with the same memory."""
        view = copy.copy(self)
        view._roles = roles
        view._renamed = tuple((role, name) for role, name in roles.items() if role != name)
        return view

    def once(self, key: Hashable, compute: Callable[[], T]) -> T:
        """Return what ``compute`` gives, or gave for this key, which must hold all its settings."""
        key = key, self._renamed
        if key not in self._known:
            self._known[key] = compute()
        return self._known[key]  # type: ignore[no-any-return]

    def forget(self) -> None:
        """Free the memory, which refers to the chunk and so would await the garbage collector."""
        self._known.clear()

    def column(self, name: str) -> Column:
        """Return a column as flat numbers."""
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


def find_column(name: str, available: Collection[str]) -> str | None:
    """Return the column of this name, if there is one.

    coffea nests ``HLT_IsoMu24`` as ``HLT.IsoMu24``, and either spelling finds both.
    """
    spellings = (name, name.replace("_", ".", 1), name.replace(".", "_", 1))
    return next((spelling for spelling in spellings if spelling in available), None)


class Events:
    """A user's function is given these events, whose branches are read when first asked for.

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
        own = (name for name in self._chunk if name.startswith(prefixes) and "/" not in name)
        return [name[start:] for name in own]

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
        """Return a collection with a pT as records. Any other group, such as HLT, stays unread."""
        import awkward as ak

        fields = [name for name in self.fields if name not in _NOT_LEAVES and "[" not in name]
        pt = next((name for name in ("pt", "PT") if name in fields), None)
        if pt is None:
            return self
        arrays = {name: self[name] for name in fields}
        # As in coffea, Delphes's leaves go by NanoAOD's names too.
        arrays |= {name: arrays[leaf] for name, leaf in DELPHES.leaves.items() if leaf in arrays}
        depth = arrays[pt].ndim
        of_each_object = {name: array for name, array in arrays.items() if array.ndim >= depth}
        return ak.zip(of_each_object, depth_limit=depth)


_NOT_LEAVES = ("size", "fUniqueID", "fBits", "Particle", "Particles", "Constituents")
"""These are Delphes's count of a collection, and its references to other objects."""
