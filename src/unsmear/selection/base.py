"""A selection names the columns that it needs, and turns them into `Pairs`."""

import dataclasses
import hashlib
import os
from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass
from functools import cache, partial
from typing import Any, ClassVar, Self

import numpy as np

from unsmear.corrections.correction import ScaleFactor
from unsmear.corrections.generator_weights import recounted
from unsmear.events.jagged import is_lazy
from unsmear.events.pairs import Pairs, concatenate, of_chunk
from unsmear.events.urls import without_secrets
from unsmear.exceptions import InputError, suggest, warn
from unsmear.ntuples.chunk import Chunk, find_column
from unsmear.ntuples.nanoevents import Fields, delayed_with_generated_sums, with_generated_sums
from unsmear.ntuples.schemas import generator_weight, is_collision_data, kind_of
from unsmear.selection.bound import BoundSelection, EventFunction, recorded, require_pairs
from unsmear.selection.members.filling import bind_variations
from unsmear.selection.members.weights import EventFactor
from unsmear.settings import ROLES, Named, arguments_of, choose, describe, respell

MOST_ITEMS, MOST_DEPTH, MOST_LETTERS = 100, 4, 1_000
"""Beyond these, an attribute is no setting but data, or refers back to its owner."""


@dataclass(frozen=True)
class Needs:
    """The needs say what a `Selection` reads from one input.

    Parameters
    ----------
    kind
        Such as "Delphes simulation". Inputs of different kinds are refused as one sample.
    columns
        The column for each name by which `Selection.select` will ask.
    is_data
        Whether the input is collision data, which variations of the simulation leave alone.
    cautions
        Warnings for the user, who gets each once however many files there are.
    """

    kind: str
    columns: Mapping[str, str]
    is_data: bool = False
    cautions: tuple[str, ...] = ()


class Selection(Named, ABC):
    """A selection turns events into `Pairs`. This is the base of all.

    A subclass has `needs` and `select`, and then works in `read`, `process` and coffea, with
    variations too. Its public attributes are recorded as its settings. For workers, it must be
    possible to pickle it.

    A variation can change the arguments of a dataclass, or those that a class keeps as attributes
    of the same names. The class's ``setting_roles`` gives the role of each, which decides whether
    data follow: they do for a "cut", and do not for a "correction" of the simulation, for what
    concerns only the "truth", or for what says how the files keep their events ("storage").

    Examples
    --------
    >>> import awkward as ak
    >>> class JetCount(unsmear.Selection):
    ...     def needs(self, available):
    ...         return ["GenJet.PT", "Jet.PT"]
    ...
    ...     def select(self, columns):
    ...         return unsmear.Pairs(ak.num(columns["GenJet.PT"]), ak.num(columns["Jet.PT"]))
    >>> len(unsmear.read("data/dy_mc.root", JetCount()))
    30000
    """

    setting_roles: ClassVar[Mapping[str, str]] = {}

    @abstractmethod
    def needs(self, available: Collection[str]) -> Needs | Sequence[str]:
        """Choose the columns to read, or refuse the input with an `InputError`.

        Parameters
        ----------
        available
            The names of the input's columns.

        Returns
        -------
        A list of those names, or `Needs` to say more.
        """

    @abstractmethod
    def select(self, columns: Mapping[str, Any]) -> Pairs:
        """Select among some events.

        Parameters
        ----------
        columns
            An awkward array for each name that `needs` gave.

        Returns
        -------
        `Pairs` with the generator's weight in ``weight``. Mark failed events with None or NaN
        rather than dropping them: variations of the weights need an entry for each event.
        """

    def labels(self) -> tuple[str, ...]:
        """Return an axis label for each dimension of the observable, if it has any."""
        return ()

    def own_variations(self) -> Mapping[str, Any]:
        """Return the variations that always go with this selection, as `process` takes them."""
        return {}

    def description(self) -> dict[str, Any]:
        """Return the name and the settings as files record them."""
        settings = {key: _in_brief(value) for key, value in super().description().items()}
        return settings | {"name": type(self).name}

    def recorded_value(self, value: Any) -> Any:
        """Return the ``value`` of a setting as a short record of plain data."""
        return _in_brief(value)

    def setting_values(self) -> dict[str, Any]:
        """Return the value of each setting that a variation can change."""
        arguments = arguments_of(type(self))
        return {name: getattr(self, name) for name in arguments if hasattr(self, name)}

    @classmethod
    @cache
    def declared_roles(cls) -> dict[str, str]:
        """Return the ``setting_roles`` of the class and of its bases."""
        tables = [vars(base).get("setting_roles", {}) for base in reversed(cls.__mro__)]
        what = f"role in {cls.__name__}.setting_roles"
        return {key: choose(role, ROLES, what) for table in tables for key, role in table.items()}

    def roles_of_settings(self) -> dict[str, str]:
        """Return the role of each setting that has one."""
        roles = self.declared_roles()
        for key in roles:
            if not hasattr(self, key):
                advice = suggest(key, self.setting_values())
                raise InputError(f"{self.name}.setting_roles names no setting {key!r}; {advice}")
        return dict.fromkeys(["observable"] * hasattr(self, "observable"), "cut") | roles

    def with_settings(self, changes: Mapping[str, Any]) -> Self:
        """Return a selection of the same class with these ``changes`` of its settings."""
        values = self.setting_values()
        if dataclasses.is_dataclass(self) and values:
            return dataclasses.replace(self, **respell(changes, values, f"{self.name} setting"))
        # A class that computes its attributes from its arguments would do so a second time.
        is_whole = values and values.keys() == arguments_of(type(self)).keys()
        if not is_whole or type(self)(**values).description() != self.description():
            raise InputError(
                f"the settings ({', '.join(map(str, changes))}) of a selection cannot be changed "
                "unless it is a dataclass or keeps its arguments as they are; give the other "
                "selection itself"
            )
        return type(self)(**values | respell(changes, values, f"{self.name} setting"))

    def uncorrected(self, available: Collection[str]) -> Self:
        """Return the selection for files that play the data, whatever is ``available`` in them.

        Each setting that corrects the simulation has its default.
        """
        roles, arguments = self.roles_of_settings(), arguments_of(type(self))
        defaults = {
            name: argument.default
            for name, argument in arguments.items()
            if roles.get(name) == "correction" and argument.default is not argument.empty
        }
        return self.with_settings(defaults) if defaults else self

    def as_member_of(self, nominal: Any) -> Self:
        """Return the selection as it is run for a variation of ``nominal``."""
        return self

    def with_scale_factor(self, factor: ScaleFactor) -> Self | None:
        """Return the selection with one more scale ``factor``, or None if it has no such list."""
        return None

    def event_factor(self, text: str, available: Collection[str]) -> EventFactor:
        """Return a variation's weight factor, from its ``text`` and the ``available`` branches."""
        return EventFactor.of_branches(text, available, {})

    def prepare(self, available: Collection[str]) -> BoundSelection:
        """Check `needs` against the ``available`` columns. The readers call this."""
        if self.own_variations():
            return bind_variations(self, {}, available)
        return self.prepare_nominal(available)

    def prepare_nominal(self, available: Collection[str]) -> BoundSelection:
        """Do as `prepare` does for the ``available`` columns, without `own_variations`."""
        needs = self._checked_needs(available)
        counted = [] if self._counts_its_events() else filter(None, [generator_weight(available)])
        columns = tuple(dict.fromkeys([*needs.columns.values(), *counted]))
        # A built-in selection is rebuilt from its record, and then knows its roles.
        is_built_in = type(self).__module__.startswith("unsmear.")
        roles = None if is_built_in else self.roles_of_settings() or None
        run = partial(self._run, needs, {"selections": (describe(self),), "roles": roles})
        return BoundSelection(needs.kind, columns, run, needs.is_data)

    def __call__(self, events: Any) -> Pairs:
        """Return the Pairs of events that are already open.

        Parameters
        ----------
        events
            coffea's NanoEvents, or an awkward array with fields such as ``Muon_pt``, ``Muon.PT`` or
            ``Muon``. Lazy Dask events are computed.
        """
        if is_lazy(events):
            import dask

            pairs = _joined(dask.compute(*self.delayed(events)))
        else:
            columns = Fields(events)
            selected = self.prepare(columns).select(columns, len(events), events)
            pairs = with_generated_sums(selected, events)
        for caution in pairs.provenance.cautions if isinstance(pairs, Pairs) else ():
            warn(caution)
        return pairs  # type: ignore[no-any-return]

    def delayed(self, events: Any) -> list[Any]:
        """Return a ``dask.delayed`` that gives Pairs, for each partition.

        Parameters
        ----------
        events
            Lazy Dask events, of which only the needed columns will be read.
        """
        import dask
        import dask_awkward

        columns = Fields(events)
        prepared = self.prepare(columns)
        if prepared.reads_more:
            raise InputError(
                "a function cannot make Pairs from lazy Dask events; run it with coffea's Runner"
            )
        # Dask cannot see into the selection, so picking its columns first keeps the rest unread.
        slim = dask_awkward.zip({name: columns[name] for name in prepared.columns}, depth_limit=1)
        parts = [
            dask.delayed(partial(_select_fields, prepared))(part) for part in slim.to_delayed()
        ]
        return delayed_with_generated_sums(parts, events)

    def _checked_needs(self, available: Collection[str]) -> Needs:
        needs = self.needs(available)
        if not isinstance(needs, Needs):
            if isinstance(needs, str) or not isinstance(needs, Collection):
                raise InputError(
                    f"{self.name}.needs must return a list of the columns' names, not {needs!r}"
                )
            columns = dict(needs) if isinstance(needs, Mapping) else {name: name for name in needs}
            kind = f"events with {', '.join(map(str, columns.values()))}"
            needs = Needs(kind, columns, is_collision_data(available))
        found = {
            name: find_column(str(column), available) or ""
            for name, column in needs.columns.items()
        }
        for name, column in needs.columns.items():
            if not found[name]:
                raise InputError(f"no branch {column!r}; {suggest(str(column), available)}")
        return dataclasses.replace(needs, columns=found)

    def _counts_its_events(self) -> bool:
        return type(self).select.__module__.startswith("unsmear.")

    def _run(self, needs: Needs, record: Mapping[str, Any], chunk: Chunk) -> Pairs:
        pairs = require_pairs(self.select(chunk.for_roles(needs.columns)))
        if not self._counts_its_events():
            pairs = recounted(of_chunk(pairs, chunk.size), chunk, trusted=True)
        cautions = (*needs.cautions, *pairs.provenance.cautions)
        return recorded(pairs, **record, cautions=cautions)


class Composite(Selection):
    """A composite is made of other selections or of a function, and works in `prepare_nominal`."""

    @abstractmethod
    def prepare_nominal(self, available: Collection[str]) -> BoundSelection: ...

    def needs(self, available: Collection[str]) -> Needs:
        prepared = self.prepare(available)
        columns = available if prepared.reads_more else prepared.columns
        return Needs(prepared.kind, {name: name for name in columns}, prepared.is_data)

    def select(self, columns: Mapping[str, Any]) -> Pairs:
        chunk = Chunk.of(columns)
        return self.prepare(columns).select(columns, chunk.size, chunk.events)  # type: ignore[no-any-return]


@dataclass(frozen=True)
class FunctionSelection(Composite):
    """This selection is a function from events to `Pairs`, or to a dict of them by observable."""

    name: ClassVar[str] = "function"
    function: Callable[[Any], Any]

    def description(self) -> dict[str, Any]:
        return {"name": self.name, "called": EventFunction(self.function).called}

    def setting_values(self) -> dict[str, Any]:
        return {}

    def prepare_nominal(self, available: Collection[str]) -> BoundSelection:
        run, is_data = EventFunction(self.function).selected, is_collision_data(available)
        return BoundSelection(kind_of(available), (), run, is_data, reads_more=True)


def _select_fields(prepared: BoundSelection, events: Any) -> Any:
    return prepared.select({name: events[name] for name in events.fields}, len(events))


def _joined(parts: Sequence[Any]) -> Any:
    if isinstance(parts[0], Pairs):
        return concatenate(parts)
    return {name: concatenate(part[name] for part in parts) for name in parts[0]}


def _in_brief(value: Any, depth: int = 0) -> Any:
    """Return plain data, with a large array as a checksum, and any other object as its class."""
    if isinstance(value, str | os.PathLike):
        return without_secrets(os.fsdecode(value))[:MOST_LETTERS]
    if isinstance(value, np.ndarray) and value.size > MOST_ITEMS and value.dtype.kind in "biuf":
        return f"array {value.shape} {hashlib.sha256(value.tobytes()).hexdigest()[:12]}"
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if value is None or isinstance(value, str | int | float):
        return describe(value)
    if isinstance(value, set | frozenset):
        value = sorted(value, key=str)  # or else each worker would record its own order
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        value = {one.name: getattr(value, one.name, None) for one in dataclasses.fields(value)}
    is_short = isinstance(value, Mapping | list | tuple) and len(value) <= MOST_ITEMS
    if is_short and depth < MOST_DEPTH:
        if isinstance(value, Mapping):
            return {str(key): _in_brief(item, depth + 1) for key, item in value.items()}
        return [_in_brief(item, depth + 1) for item in value]
    return f"<{getattr(value, '__qualname__', type(value).__name__)}>"
