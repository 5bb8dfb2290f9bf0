"""`read` turns files into `Pairs`, a chunk at a time, by a plan for each file."""

import dataclasses
import posixpath
import sys
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from traceback import walk_tb
from typing import Any, NamedTuple

from unsmear.events.pairs import Pairs, Selected, concatenate
from unsmear.exceptions import InputError, warn
from unsmear.ntuples.paths import BadFile, Files, Source, Stamp, expand, identity, unchanged
from unsmear.ntuples.readers import ChunkColumns, EventFile, Span, open_events
from unsmear.ntuples.runs_tree import Skim, read_skim, restored
from unsmear.selection.base import Selection
from unsmear.selection.bound import BoundSelection
from unsmear.selection.registry import default_selection, resolve_selection
from unsmear.selection.systematics import for_observables, together, with_variations
from unsmear.settings import require_name


def read(
    files: Files,
    selection: Any = None,
    tree: str | None = None,
    *,
    variations: Any = None,
    timeout: float | None = None,
) -> Pairs:
    """Return the selected events of ROOT or Parquet files, in memory.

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
    timeout
        The seconds for which a remote file's server may be silent; by default 30.

    Examples
    --------
    >>> unsmear.read("data/dy_mc.root").provenance.events
    30000
    """
    reading = Reading(whole_selection(selection, variations), tree)
    sources = expand(files, timeout=timeout)
    sharing, kinds = sharing_runs(sources), OneKind()
    chunks: list[Selected] = []
    for source in sources:
        with reading.opened(source, source in sharing) as (plan, file):
            kinds.admit(source, plan.selection.kind)
            chunks += plan.read_from(file, plan.spans)
    if not isinstance(chunks[0], Pairs):
        raise InputError(
            "read takes a selection of one observable; for several, give process their bins as a "
            "dict"
        )
    pairs = concatenate(chunks)  # type: ignore[arg-type]
    for caution in pairs.provenance.cautions:
        warn(caution)
    inputs = tuple(sorted(map(str, sources)))
    return pairs.with_provenance(dataclasses.replace(pairs.provenance, inputs=inputs))


def whole_selection(
    selection: Any, variations: Any, observables: Sequence[str] | None = None
) -> Selection | None:
    """Return one selection for all variations and observables, or None for each file's default."""
    if observables is not None:
        return together(for_observables(selection, observables), variations)
    selection = resolve_selection(selection)
    return selection if variations is None else with_variations(selection, variations)


@dataclass(frozen=True)
class Plan:
    """A plan holds all that one file's metadata decide, and is small enough to send to a worker."""

    source: Source
    """The file, with the name of its tree."""
    stamp: Stamp
    selection: BoundSelection
    spans: Sequence[Span]
    skim: Skim | None
    is_users: bool
    """Whether the selection is known to run a user's code."""

    @property
    def entries(self) -> int:
        return self.spans[-1][1]

    def read(self, spans: Iterable[Span]) -> Iterator[Selected]:
        """Open the file again, and yield what is selected in each of these chunks."""
        with unchanged(self.source, self.stamp), open_events(self.source) as file:
            yield from self.read_from(file, spans)

    def read_from(self, file: EventFile, spans: Iterable[Span]) -> Iterator[Selected]:
        """Yield what is selected in each of these chunks of the open file."""
        for span in spans:
            yield restored(self._select(file, span), self.skim, span)

    def _select(self, file: EventFile, span: Span) -> Selected:
        """Select in one chunk, and blame the file for a refusal unless a user's code made it."""
        try:
            return self.selection.select(ChunkColumns(file, span), span[1] - span[0])  # type: ignore[no-any-return]
        except BadFile:
            raise
        except Exception as error:
            is_ours = not (self.is_users or _passed_through_users_code(error))
            if isinstance(error, InputError) and is_ours:
                raise BadFile.of(self.source, error) from error
            error.add_note(f"This was raised while selecting the events of {self.source}")
            raise


class Reading(NamedTuple):
    """A reading holds the settings from which each file's plan is made."""

    selection: Selection | None
    tree: str | None
    chunk_size: int | None = None

    def plans(self, sources: Sequence[Source]) -> list[Plan]:
        """Return the plan of each file of one sample."""
        sharing, kinds, plans = sharing_runs(sources), OneKind(), []
        for source in sources:
            with self.opened(source, source in sharing) as (plan, _):
                kinds.admit(source, plan.selection.kind)
                plans.append(plan)
        return plans

    @contextmanager
    def opened(self, source: Source, shares_runs: bool) -> Iterator[tuple[Plan, EventFile]]:
        """Give a file's plan, and the open file.

        If it ``shares_runs``, another tree of the file counts the generated sums.
        """
        tree = None if self.tree is None else require_name(self.tree, "tree")
        with unchanged(source) as stamp, open_events(source, tree) as file:
            available = file.columns
            selection = self.selection or default_selection(available)
            try:
                prepared = selection.prepare(available)
            except InputError as error:  # by which any selection refuses a file
                raise BadFile.of(source, error) from error
            spans = file.spans({available[column] for column in prepared.columns}, self.chunk_size)
            is_users = prepared.reads_more or not type(selection).__module__.startswith("unsmear.")
            skim = read_skim(file)
            if skim and shares_runs:
                skim = skim.counted_elsewhere()
            named = dataclasses.replace(source, name=file.tree)
            yield Plan(named, stamp, prepared, spans, skim, is_users), file


def _passed_through_users_code(error: Exception) -> bool:
    packages = {
        frame.f_globals.get("__name__", "").partition(".")[0]
        for frame, _ in walk_tb(error.__traceback__)
    }
    return not packages <= {"unsmear", *sys.stdlib_module_names}


def sharing_runs(sources: Sequence[Source]) -> dict[Source, Source]:
    """Return each further tree of a file, with the first one, which counts the generated sums."""
    first: dict[tuple[str, str], Source] = {}
    counting = {
        source: first.setdefault((identity(source.path), posixpath.dirname(source.name)), source)
        for source in sources
        if source.name
    }
    return {source: other for source, other in counting.items() if other is not source}


class OneKind:
    """This refuses files of different kinds as one sample.

    Data among simulation would all be fakes, and two layouts mean two detectors or weightings.
    """

    def __init__(self) -> None:
        self._first: tuple[Source, str] | None = None

    def admit(self, source: Source, kind: str) -> None:
        """Take note of a file's kind, or refuse it."""
        first, expected = self._first = self._first or (source, kind)
        if kind != expected:
            raise InputError(
                f"{source}: is {kind}, but {first} is {expected}; read each kind of file by itself"
            )
