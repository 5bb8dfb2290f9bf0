"""A file of events is read column by column and in chunks: a TTree, an RNTuple or Parquet."""

import itertools
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from functools import cached_property, partial
from pathlib import Path
from typing import Any

import numpy as np

from unsmear.events.urls import local_path
from unsmear.exceptions import InputError, suggest
from unsmear.ntuples.paths import Source, blamed_on, enter_root, without_cycle

RNTUPLE = "ROOT::RNTuple"
TREE_CLASSES = ("TTree", "TNtuple", "TNtupleD", RNTUPLE)
USUAL_TREES = ("Delphes", "Events")


def find_tree(directory: Any, name: str | None) -> str:
    """Return the name of the tree to read. Without a cycle number, it means the newest cycle."""
    classes = directory.classnames(cycle=False)
    trees = [key for key, kind in classes.items() if kind in TREE_CLASSES]
    if not trees:
        found = f"only {', '.join(list(classes)[:8])}" if classes else "nothing"
        raise InputError(
            f"has no tree of events (it holds {found}); check the path, or make the file again"
        )
    if name is not None:
        if without_cycle(name) in trees and name in directory:
            return name
        raise InputError(f"has no tree {name!r}; {suggest(name, trees)}")
    usual = [key for key in trees if key in USUAL_TREES] or trees
    if len(usual) > 1:
        raise InputError(
            f"has several trees ({', '.join(trees[:20])}); choose one, as in file.root:{trees[0]}"
        )
    return str(usual[0])


def column_paths(tree: Any) -> dict[str, str]:
    """Return each column's full path, under that path and, if unambiguous, under its own name."""
    paths = _field_paths(tree) if tree.classname == RNTUPLE else tree.keys()
    by_name: dict[str, list[str]] = {}
    for path in dict.fromkeys(paths):  # a branch that was written twice is still one column
        by_name.setdefault(path.rpartition("/")[2], []).append(path)
    short = {name: found[0] for name, found in by_name.items() if len(found) == 1}
    return short | {path: path for path in paths}


def _field_paths(ntuple: Any) -> list[str]:
    """Return what ``ntuple.keys()`` does, whose time is quadratic: seconds on NanoAOD."""
    paths: list[str] = []
    for index, field in enumerate(ntuple.field_records):
        parent = "" if field.parent_field_id == index else paths[field.parent_field_id]
        is_item = field.field_name == "_0"  # of a collection, and known by the collection's name
        own = f"{parent}.{field.field_name}" if parent else field.field_name
        paths.append(parent if is_item else own)
    return list(dict.fromkeys(paths))


class TreeStore:
    """A tree store reads the columns of a TTree or an RNTuple."""

    def __init__(self, directory: Any, name: str | None) -> None:
        self.name: str | None = find_tree(directory, name)
        self._tree = directory[self.name]
        self.entries = int(self._tree.num_entries)

    @cached_property
    def columns(self) -> dict[str, str]:
        return column_paths(self._tree)

    def load(self, path: str, start: int, stop: int) -> Any:
        # The branch is looked up, as tree.arrays would evaluate its name.
        return self._tree[path].array(entry_start=start, entry_stop=stop)

    def boundaries(self, paths: Iterable[str]) -> set[int]:
        if self._tree.classname == RNTUPLE:
            return {int(cluster.num_first_entry) for cluster in self._tree.cluster_summaries}
        offsets = [set(map(int, self._tree[path].entry_offsets)) for path in paths]
        return set.intersection(*offsets) if offsets else set()

    def bytes(self, paths: Iterable[str]) -> int:
        if self._tree.classname == RNTUPLE:
            return 0  # its sizes are as slow to ask for as its keys, and NanoAOD is slim
        return sum(self._tree[path].uncompressed_bytes for path in paths)


SUFFIXES = (".parquet", ".parq", ".pq")


def is_parquet(path: str) -> bool:
    """Say whether a file is Parquet: a local one by its first bytes, a remote one by its name."""
    local = local_path(path)
    if local is None:
        return path.partition("?")[0].lower().endswith(SUFFIXES)
    if not Path(local).is_file():
        return False
    with Path(local).open("rb") as stream:
        return stream.read(4) == b"PAR1"


class ParquetStore:
    """A Parquet store reads a file's columns. A field of records has a name like ``Jet.pt``."""

    name = None

    def __init__(self, stack: ExitStack, source: Source) -> None:
        import awkward as ak
        import fsspec

        try:
            from pyarrow import parquet
        except ImportError:
            raise InputError(
                "is a Parquet file, which needs pyarrow; install unsmear with its parquet extra"
            ) from None

        self._server = server = source.server
        if server is None:
            stream = stack.enter_context(Path(str(local_path(source.path))).open("rb"))  # noqa: SIM115
        else:
            remote_file = fsspec.open(server.url, **server.options)
            stream = server.ask(lambda: stack.enter_context(remote_file))
        self._file = self._request(lambda: parquet.ParquetFile(stream))
        metadata = self._file.metadata
        self._groups = [metadata.row_group(index) for index in range(metadata.num_row_groups)]
        self._starts = [0, *itertools.accumulate(group.num_rows for group in self._groups)]
        self.entries = int(metadata.num_rows)

        self._empty = ak.from_arrow(self._file.schema_arrow.empty_table())
        # Awkward and Parquet both list the leaves depth first; only Parquet spells out the lists on
        # the way.
        self._leaves = {name: index for index, name in enumerate(self._empty.layout.form.columns())}
        self.columns = {name: name for name in self._leaves if name}
        self._last: dict[str, tuple[range, Any]] = {}

    def load(self, path: str, start: int, stop: int) -> Any:
        if start == stop:
            return _field(self._empty, path)
        first, last = np.searchsorted(self._starts, [start, stop - 1], "right") - 1
        groups = range(first, last + 1)
        # Only whole row groups can be read, and one may hold many chunks.
        if path not in self._last or self._last[path][0] != groups:
            self._last[path] = groups, self._read(path, groups)
        return self._last[path][1][start - self._starts[first] : stop - self._starts[first]]

    def _request(self, request: Callable[[], Any], size: int = 0) -> Any:
        return request() if self._server is None else self._server.ask(request, size)

    def _read(self, path: str, groups: range) -> Any:
        import awkward as ak

        leaf = self._file.schema.column(self._leaves[path]).path
        size = sum(self._groups[group].total_byte_size for group in groups)
        read = partial(self._file.read_row_groups, groups, [leaf], use_threads=False)
        table = self._request(read, size)
        # Awkward's notes on the whole file's types do not fit a part of its columns.
        return _field(ak.from_arrow(table.replace_schema_metadata()), path)

    def boundaries(self, paths: Iterable[str]) -> set[int]:
        return set(self._starts)

    def bytes(self, paths: Iterable[str]) -> int:
        leaves = [self._leaves[path] for path in paths]
        return sum(
            group.column(leaf).total_uncompressed_size for group in self._groups for leaf in leaves
        )


def _field(array: Any, path: str) -> Any:
    """Return the field at a dotted path. A field's own name may have dots, as Delphes's do."""
    if path in array.fields:
        return array[path]
    outer = next(field for field in array.fields if path.startswith(f"{field}."))
    return _field(array[outer], path.removeprefix(f"{outer}."))


CHUNK_BYTES = 24_000_000
"""A chunk's needed columns have this size uncompressed, however large its events are."""
CHUNK_EVENTS = 100_000
"""Longer chunks are no faster."""

Span = tuple[int, int]
"""A span is the first entry of a chunk, and the one after its last."""


@dataclass(frozen=True)
class EventFile:
    """An event file is an open tree or Parquet table. A failure to read it is a `BadFile`."""

    path: str
    store: TreeStore | ParquetStore
    directory: Any = None
    """The ROOT file that holds the tree."""

    @property
    def tree(self) -> str | None:
        return self.store.name

    @property
    def entries(self) -> int:
        return self.store.entries

    @property
    def columns(self) -> Mapping[str, str]:
        """Each column's full path, under that path and, if unambiguous, under its own name."""
        with blamed_on(self.path):
            return self.store.columns

    def load(self, column: str, span: Span) -> Any:
        """Return an awkward array of one column, given by its full path."""
        with blamed_on(self.path):
            return self.store.load(column, *span)

    def spans(self, columns: Collection[str], size: int | None = None) -> list[Span]:
        """Return chunks of ``size`` events, or else ones that are bounded in events and bytes.

        A file with no events is one chunk.
        """
        if size is not None or not self.entries:
            starts = range(0, max(self.entries, 1), size or 1)
            return list(itertools.pairwise([*starts, self.entries]))
        with blamed_on(self.path):
            fitting = CHUNK_BYTES * self.entries // max(self.store.bytes(columns), 1)
            inner = (entry for entry in self.store.boundaries(columns) if entry < self.entries)
        edges = _aligned(sorted({0, *inner, self.entries}), max(min(fitting, CHUNK_EVENTS), 1))
        return list(itertools.pairwise(edges))


@contextmanager
def open_events(source: Source, tree: str | None = None) -> Iterator[EventFile]:
    """Give the events of a file. Errors of the block's own pass as they are."""
    with ExitStack() as stack:
        with blamed_on(source.path):
            if is_parquet(source.path):
                file = EventFile(source.path, ParquetStore(stack, source))
            else:
                directory = enter_root(stack, source)
                file = EventFile(source.path, TreeStore(directory, source.name or tree), directory)
        yield file


class ChunkColumns(Mapping[str, Any]):
    """These are one chunk's awkward arrays by name, each read when it is first asked for."""

    def __init__(self, file: EventFile, span: Span) -> None:
        self._file, self._paths, self._span = file, file.columns, span
        self._loaded: dict[str, Any] = {}

    def __getitem__(self, name: str) -> Any:
        path = self._paths[name]
        if path not in self._loaded:
            self._loaded[path] = self._file.load(path, self._span)
        return self._loaded[path]

    def __contains__(self, name: object) -> bool:
        return name in self._paths

    def __iter__(self) -> Iterator[str]:
        return iter(self._paths)

    def __len__(self) -> int:
        return len(self._paths)


def _aligned(boundaries: list[int], size: int) -> list[int]:
    """Return the edges of chunks of at most ``size`` events.

    They lie where the stored blocks end if they can, so that no block is decompressed twice.
    """
    edges = [0]
    for start, stop in itertools.pairwise(boundaries):
        if stop - edges[-1] > size:
            parts = -(-(stop - start) // size)
            first = 1 if start == edges[-1] else 0
            edges += [start + (stop - start) * part // parts for part in range(first, parts)]
    return [*edges, boundaries[-1]]
