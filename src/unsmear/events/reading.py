"""From files to `Pairs`, a chunk at a time."""

import dataclasses
import itertools
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from unsmear.errors import InputError
from unsmear.events import trees
from unsmear.events.columns import Columns
from unsmear.events.drell_yan import DrellYan
from unsmear.events.pairs import Pairs, concatenate
from unsmear.events.selection import Selection, require_name
from unsmear.events.sources import Files, Source, expand, open_root
from unsmear.settings import resolve

SELECTIONS: dict[str, type[Selection]] = {kind.name: kind for kind in (DrellYan, Columns)}

Span = tuple[int, int]


def read(files: Files, selection: Any = None, tree: str | None = None) -> Pairs:
    """The selected events of ROOT files, in memory.

    ``files`` is a path, glob or URL, or a list of them; ``file.root:name`` overrides ``tree``.
    The selection is `DrellYan` unless given, or `Columns` for a tree with a branch called ``measured``.
    """
    selection = resolve_selection(selection)
    plans = [Plan.of(source, selection, tree) for source in expand(files)]
    require_one_kind(plans)
    pairs = concatenate(chunk for plan in plans for chunk in plan.read(plan.spans))
    inputs = tuple(sorted(str(plan.source) for plan in plans))
    return pairs.with_provenance(dataclasses.replace(pairs.provenance, inputs=inputs))


def resolve_selection(selection: Any) -> Selection | None:
    """A selection from itself, its name or its description; None leaves the choice to each file."""
    if selection is None or isinstance(selection, Selection):
        return selection
    return resolve(selection, SELECTIONS, "selection")


@dataclass(frozen=True)
class Plan:
    """How to read one file: all that its metadata decide, small enough to send to a worker."""

    source: Source
    tree: str
    selection: Selection
    kind: str
    paths: Mapping[str, str]
    """The branch for each of the selection's roles."""
    spans: Sequence[Span]
    """The first entry of each chunk, and the one after its last."""

    @classmethod
    def of(cls, source: Source, selection: Selection | None, tree: str | None, chunk_size: int | None = None) -> "Plan":
        with open_root(source.path) as directory:
            name = source.name or (None if tree is None else require_name(tree, "tree"))
            name = trees.find_tree(directory, name)
            available = trees.column_paths(directory[name])
            selection = selection or Columns.recognise(available) or DrellYan()
            needs = selection.needs(available)
            paths = {role: available[column] for role, column in needs.columns.items()}
            edges = trees.chunk_edges(directory[name], paths.values(), chunk_size)
        return cls(source, name, selection, needs.kind, paths, list(itertools.pairwise(edges)))

    def read(self, spans: Iterable[Span]) -> Iterator[Pairs]:
        with open_root(self.source.path) as directory:
            tree = directory[self.tree]
            for start, stop in spans:
                yield self.selection.select(trees.load(tree, self.paths, start, stop))


def require_one_kind(plans: Sequence[Plan]) -> None:
    """Data among simulation would all count as fakes, and two layouts mean two detectors or weightings."""
    for plan in plans:
        if plan.kind != plans[0].kind:
            raise InputError(
                f"{plan.source}: is {plan.kind}, but {plans[0].source} is {plans[0].kind}; "
                "read each kind of file by itself"
            )
