"""Finding a file's tree, and reading columns from it, whether it is a TTree or an RNTuple."""

import itertools
from collections.abc import Iterable, Mapping
from typing import Any

from unsmear.errors import InputError, suggest

RNTUPLE = "ROOT::RNTuple"
TREE_CLASSES = ("TTree", "TNtuple", "TNtupleD", RNTUPLE)
USUAL_TREES = ("Delphes", "Events")

CHUNK_BYTES = 24_000_000
"""Of the needed columns, uncompressed. An unslimmed event is a thousand times a slim one."""
CHUNK_EVENTS = 100_000
"""Longer chunks are no faster."""


def find_tree(directory: Any, name: str | None) -> str:
    """The name of the tree to read. Without a cycle number, a name means the newest cycle."""
    classes = directory.classnames(cycle=False)
    trees = [key for key, kind in classes.items() if kind in TREE_CLASSES]
    if not trees:
        found = f"only {', '.join(list(classes)[:8])}" if classes else "nothing"
        raise InputError(f"has no tree of events (it holds {found}); check the path, or make the file again")
    if name is not None:
        if name.partition(";")[0].strip("/") in trees and name in directory:
            return name
        raise InputError(f"has no tree {name!r}; {suggest(name, trees)}")
    usual = [key for key in trees if key in USUAL_TREES] or trees
    if len(usual) > 1:
        raise InputError(f"has several trees ({', '.join(trees[:20])}); choose one, as in file.root:{trees[0]}")
    return str(usual[0])


def column_paths(tree: Any) -> dict[str, str]:
    """Each column's full path in the tree, under that path and, if unambiguous, under its own name."""
    paths = _field_paths(tree) if tree.classname == RNTUPLE else tree.keys()
    by_name: dict[str, list[str]] = {}
    for path in paths:
        by_name.setdefault(path.rpartition("/")[2], []).append(path)
    short = {name: found[0] for name, found in by_name.items() if len(found) == 1}
    return short | {path: path for path in paths}


def _field_paths(ntuple: Any) -> list[str]:
    """As ``ntuple.keys()``, which takes seconds on NanoAOD: its time is quadratic in the fields."""
    paths: list[str] = []
    for index, field in enumerate(ntuple.field_records):
        parent = "" if field.parent_field_id == index else paths[field.parent_field_id]
        is_item = field.field_name == "_0"  # of a collection, and known by the collection's name
        paths.append(parent if is_item else f"{parent}.{field.field_name}" if parent else field.field_name)
    return list(dict.fromkeys(paths))


def load(tree: Any, paths: Mapping[str, str], start: int, stop: int) -> dict[str, Any]:
    """An awkward array for each role. Branches are looked up, as ``tree.arrays`` would evaluate names."""
    return {role: tree[path].array(entry_start=start, entry_stop=stop) for role, path in paths.items()}


def chunk_edges(tree: Any, paths: Iterable[str], size: int | None) -> list[int]:
    """The entries at which chunks start, and the last one's end. A tree with no events is one chunk."""
    entries, paths = int(tree.num_entries), list(paths)
    if size is not None or not entries:
        return [*range(0, max(entries, 1), size or 1), entries]
    if tree.classname == RNTUPLE:
        fitting = CHUNK_EVENTS  # its sizes are as slow to ask for as its keys, and NanoAOD is slim
        boundaries = {cluster.num_first_entry for cluster in tree.cluster_summaries}
    else:
        branches = [tree[path] for path in paths]
        fitting = CHUNK_BYTES * entries // max(sum(branch.uncompressed_bytes for branch in branches), 1)
        boundaries = set.intersection(*(set(branch.entry_offsets) for branch in branches))
    return _aligned(sorted({0, *map(int, boundaries), entries}), max(min(fitting, CHUNK_EVENTS), 1))


def _aligned(boundaries: list[int], size: int) -> list[int]:
    """Chunks of at most ``size``, cut where the stored blocks end so that none is decompressed twice."""
    edges = [0]
    for start, stop in itertools.pairwise(boundaries):
        if stop - edges[-1] > size:
            parts = -(-(stop - start) // size)
            edges += [start + (stop - start) * part // parts for part in range(start == edges[-1], parts)]
    return [*edges, boundaries[-1]]
