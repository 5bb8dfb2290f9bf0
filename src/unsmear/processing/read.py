"""From files to `Pairs`, a chunk at a time."""

import dataclasses
import posixpath
import sys
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from traceback import walk_tb
from typing import Any

from unsmear.events.pairs import Pairs, Selected, concatenate
from unsmear.exceptions import InputError, warn
from unsmear.ntuples.paths import BadFile, Files, Source, expand, identity
from unsmear.ntuples.readers import ChunkColumns, Span, open_events
from unsmear.ntuples.runs_tree import Skim, read_skim, restored
from unsmear.selection.base import BoundSelection, Selection
from unsmear.selection.registry import default_selection, resolve_selection
from unsmear.selection.systematics import for_observables, together, with_variations
from unsmear.settings import require_name


def read(
    files: Files, selection: Any = None, tree: str | None = None, *, variations: Any = None
) -> Pairs:
    """The selected events of ROOT or Parquet files, in memory.

    Parameters
    ----------
    files
        A path, glob or URL, or a list of them. ``file.root:name`` overrides ``tree``.
    selection
        A `Selection`, or a function from events to `Pairs`. By default `DrellYan`, or `Columns` for
        a tree with a branch called ``measured``.
    tree
        The tree's name, if it is neither the only one nor "Delphes" or "Events".
    variations
        Systematic variations by name, as for `process`.

    Examples
    --------
    >>> unsmear.read("data/dy_mc.root").provenance.events
    30000
    """
    selection = whole_selection(selection, variations)
    plans = as_one_sample([Plan.of(source, selection, tree) for source in expand(files)])
    chunks = [chunk for plan in plans for chunk in plan.read(plan.spans)]
    if not isinstance(chunks[0], Pairs):
        raise InputError(
            "read takes a selection of one observable; for several, give process their bins as a "
            "dict"
        )
    pairs = concatenate(chunks)  # type: ignore[arg-type]
    for caution in pairs.provenance.cautions:
        warn(caution)
    inputs = tuple(sorted(str(plan.source) for plan in plans))
    return pairs.with_provenance(dataclasses.replace(pairs.provenance, inputs=inputs))


def whole_selection(
    selection: Any, variations: Any, observables: Sequence[str] | None = None
) -> Selection | None:
    """One selection for all the variations and observables. None leaves the choice to each file."""
    if observables is not None:
        return together(for_observables(selection, observables), variations)
    selection = resolve_selection(selection)
    return selection if variations is None else with_variations(selection, variations)


@dataclass(frozen=True)
class Plan:
    """How to read one file: all that its metadata decide, small enough to send to a worker."""

    source: Source
    tree: str | None
    selection: BoundSelection
    spans: Sequence[Span]
    skim: Skim | None
    is_users: bool
    """Whether the selection is known to run a user's code."""

    @classmethod
    def of(
        cls,
        source: Source,
        selection: Selection | None,
        tree: str | None,
        chunk_size: int | None = None,
    ) -> "Plan":
        with open_events(source, None if tree is None else require_name(tree, "tree")) as file:
            available = file.columns
            selection = selection or default_selection(available)
            try:
                prepared = selection.prepare(available)
            except InputError as error:  # by which any selection refuses a file
                raise BadFile.of(source, error) from error
            spans = file.spans({available[column] for column in prepared.columns}, chunk_size)
            is_users = prepared.reads_more or not type(selection).__module__.startswith("unsmear.")
            return cls(source, file.tree, prepared, spans, read_skim(file), is_users)

    def read(self, spans: Iterable[Span]) -> Iterator[Selected]:
        with open_events(Source(self.source.path, self.tree)) as file:
            for span in spans:
                yield restored(
                    self._select(ChunkColumns(file, span), span[1] - span[0]), self.skim, span
                )

    def _select(self, columns: ChunkColumns, size: int) -> Selected:
        """Our own selections refuse only bad events. What a user's raises may as well be a fault of
        its code.
        """
        try:
            return self.selection.select(columns, size)  # type: ignore[no-any-return]
        except BadFile:
            raise
        except Exception as error:
            if (
                isinstance(error, InputError)
                and not self.is_users
                and not _passed_through_users_code(error)
            ):
                raise BadFile.of(self.source, error) from error
            error.add_note(f"This was raised while selecting the events of {self.source}")
            raise


def _passed_through_users_code(error: Exception) -> bool:
    packages = {
        frame.f_globals.get("__name__", "").partition(".")[0]
        for frame, _ in walk_tb(error.__traceback__)
    }
    return not packages <= {"unsmear", *sys.stdlib_module_names}


def as_one_sample(plans: Sequence[Plan]) -> list[Plan]:
    """The plans, in which a file's generated sums count once however many of its trees are read.

    Files of different kinds are refused: data among simulation would all count as fakes, and two
    layouts mean two detectors or weightings.
    """
    sample, counted = [], set()
    for plan in plans:
        if plan.selection.kind != plans[0].selection.kind:
            raise InputError(
                f"{plan.source}: is {plan.selection.kind}, but {plans[0].source} is "
                f"{plans[0].selection.kind}; read each kind of file by itself"
            )
        runs = identity(plan.source.path), posixpath.dirname(plan.tree or "")
        sample.append(
            dataclasses.replace(plan, skim=plan.skim.counted_elsewhere())
            if plan.skim and runs in counted
            else plan
        )
        counted.add(runs)
    return sample
