"""What the built-in selections share: settings that are plain data, and scale factors among them.

A plain function as a selection, and the events that it is given.

What all selections share: they name the columns that they need, and turn those into `Pairs`.
"""

import dataclasses
import hashlib
import os
from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, ClassVar

import numpy as np

from unsmear.corrections.correction import ScaleFactor, as_scale_factors, shifted_factors
from unsmear.corrections.generator_weights import recounted
from unsmear.events.jagged import is_lazy
from unsmear.events.pairs import Pairs, concatenate, of_chunk
from unsmear.events.rows import MAX_DIMENSIONS
from unsmear.events.urls import without_secrets
from unsmear.exceptions import InputError, suggest, warn
from unsmear.ntuples.chunk import Chunk, Events, Fields, find_column
from unsmear.ntuples.runs_tree import delayed_with_generated_sums, with_generated_sums
from unsmear.ntuples.schemas import generator_weight, is_collision_data, kind_of
from unsmear.settings import Named, describe, require_name

MOST_ITEMS, MOST_DEPTH, MOST_LETTERS = 100, 4, 1_000
"""Beyond these, an attribute is no setting but data, or refers back to its owner."""


def in_brief(value: Any, depth: int = 0) -> Any:
    """Plain data, with a large array as its shape and a checksum, and any other object as the name
    of its class.
    """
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
        value = {
            field.name: getattr(value, field.name, None) for field in dataclasses.fields(value)
        }
    if (
        isinstance(value, Mapping | list | tuple)
        and len(value) <= MOST_ITEMS
        and depth < MOST_DEPTH
    ):
        if isinstance(value, Mapping):
            return {str(key): in_brief(item, depth + 1) for key, item in value.items()}
        return [in_brief(item, depth + 1) for item in value]
    return f"<{getattr(value, '__qualname__', type(value).__name__)}>"


@dataclass(frozen=True)
class Needs:
    """What a `Selection` reads from one input.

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


@dataclass(frozen=True)
class BoundSelection:
    """A selection that has accepted an input. It can be sent to a worker."""

    kind: str
    columns: tuple[str, ...]
    run: Callable[[Chunk], Any]
    """Gives Pairs, or Pairs by the name of each observable."""
    is_data: bool = False
    reads_more: bool = False
    """Whether it has a user's function, whose columns are not known before it runs."""

    def select(self, columns: Mapping[str, Any], size: int, events: Any = None) -> Any:
        """The Pairs of ``size`` events, from an awkward array for each column. A function is given
        ``events``.
        """
        chunk = Chunk(columns, size, events)
        try:
            return self.run(chunk)
        finally:
            chunk.forget()


class Selection(Named, ABC):
    """The base of all selections, which turn events into `Pairs`.

    A subclass has `needs` and `select`, and then works in `read`, `process` and coffea, with
    variations too. Its public attributes are recorded as its settings. For workers, it must be
    possible to pickle it.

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
        """An axis label for each dimension of the observable, if it has any."""
        return ()

    def description(self) -> dict[str, Any]:
        """The name and the settings, as files record them: a dataclass's fields, or else the public
        attributes.
        """
        return {key: in_brief(value) for key, value in super().description().items()} | {
            "name": type(self).name
        }

    def own_variations(self) -> Mapping[str, Any]:
        """Variations that always go with this selection, in the form that `process` takes."""
        return {}

    def prepare(self, available: Collection[str]) -> BoundSelection:
        """Check `needs` against the ``available`` columns. The readers call this; a subclass leaves
        it alone.
        """
        # Whose members are selections in turn.
        from unsmear.selection.systematics import with_variations

        if self.own_variations():
            return with_variations(self, {}).prepare(available)
        return self.prepare_nominal(available)

    def prepare_nominal(self, available: Collection[str]) -> BoundSelection:
        """As `prepare` for the ``available`` columns, without `own_variations`."""
        needs = self._checked_needs(available)
        counted = [] if self._counts_its_events() else filter(None, [generator_weight(available)])
        columns = tuple(dict.fromkeys([*needs.columns.values(), *counted]))
        return BoundSelection(
            needs.kind, columns, partial(self._run, needs, describe(self)), needs.is_data
        )

    def __call__(self, events: Any) -> Pairs:
        """The Pairs of events that are already open.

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
            pairs = with_generated_sums(
                self.prepare(columns).select(columns, len(events), events), events
            )
        for caution in pairs.provenance.cautions if isinstance(pairs, Pairs) else ():
            warn(caution)
        return pairs  # type: ignore[no-any-return]

    def delayed(self, events: Any) -> list[Any]:
        """A ``dask.delayed`` that gives Pairs, for each partition.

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
        # Dask cannot see into the selection, so the columns are picked before it to keep the rest
        # unread.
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
            needs = Needs(
                f"events with {', '.join(map(str, columns.values()))}",
                columns,
                is_collision_data(available),
            )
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

    def _run(self, needs: Needs, description: dict[str, Any], chunk: Chunk) -> Pairs:
        pairs = require_pairs(self.select(chunk.for_roles(needs.columns)))
        if not self._counts_its_events():
            pairs = recounted(of_chunk(pairs, chunk.size), chunk, trusted=True)
        cautions = (*needs.cautions, *pairs.provenance.cautions)
        return pairs.with_provenance(
            dataclasses.replace(pairs.provenance, selections=(description,), cautions=cautions)
        )


class Composite(Selection):
    """A selection made of others, or of a function, whose work is all in `prepare_nominal`."""

    @abstractmethod
    def prepare_nominal(self, available: Collection[str]) -> BoundSelection: ...

    def needs(self, available: Collection[str]) -> Needs:
        prepared = self.prepare(available)
        columns = available if prepared.reads_more else prepared.columns
        return Needs(prepared.kind, {name: name for name in columns}, prepared.is_data)

    def select(self, columns: Mapping[str, Any]) -> Pairs:
        chunk = Chunk.of(columns)
        return self.prepare(columns).select(columns, chunk.size, chunk.events)  # type: ignore[no-any-return]


def _select_fields(prepared: BoundSelection, events: Any) -> Any:
    return prepared.select({name: events[name] for name in events.fields}, len(events))


def _joined(parts: Sequence[Any]) -> Any:
    if isinstance(parts[0], Pairs):
        return concatenate(parts)
    return {name: concatenate(part[name] for part in parts) for name in parts[0]}


def require_pairs(result: object) -> Pairs:
    if not isinstance(result, Pairs):
        raise InputError(
            f"the selection must return Pairs(truth, measured), not {type(result).__name__}"
        )
    return result


def require_names(value: object, what: str) -> tuple[str, ...]:
    """A name for each dimension of an observable."""
    names = value if isinstance(value, list | tuple) else [value]
    if not 1 <= len(names) <= MAX_DIMENSIONS:
        raise InputError(
            f"{what} must be one name, or a list of up to {MAX_DIMENSIONS}, not {value!r}"
        )
    return tuple(require_name(name, what) for name in names)


class Configured(Selection):
    """A frozen dataclass with a setting ``scale_factors``."""

    always_described: ClassVar[frozenset[str]] = frozenset()
    """Format 1 recorded these even at their defaults, and old tallies must still be seen to have
    the same cuts.
    """
    per_sample: ClassVar[frozenset[str]]
    """The settings that say how a sample is stored or corrected. The others are cuts, which data
    must share.
    """

    def description(self) -> dict[str, Any]:
        """The name and the settings, as files record them. The newer settings are there only if
        they are set.
        """
        fields = dataclasses.fields(self)  # type: ignore[arg-type]
        usual = {field.name for field in fields if _is(getattr(self, field.name), field.default)}
        return {
            key: value
            for key, value in Named.description(self).items()
            if key not in usual - self.always_described
        }

    @abstractmethod
    def uncorrected(self, available: Collection[str]) -> "Configured":
        """The simulation's selection for files that play the data, with these ``available``
        branches.
        """

    def own_variations(self) -> dict[str, Any]:
        """Those of the scale factors."""
        return shifted_factors(factors_of(self))


def settle(
    selection: Configured,
    checked: Callable[[Any, str], object],
    *settings: str,
    optional: bool = True,
) -> None:
    """While a frozen selection is made, put these settings in their usual form. If ``optional``,
    None stays.
    """
    for setting in settings:
        if (value := getattr(selection, setting)) is not None or not optional:
            object.__setattr__(selection, setting, checked(value, setting))


def factors_of(selection: Configured) -> tuple[ScaleFactor, ...]:
    """The scale factors, in whatever form they were given."""
    return as_scale_factors(selection.scale_factors)  # type: ignore[attr-defined]


def _is(value: object, default: object) -> bool:
    return type(value) is type(default) and value == default


@dataclass(frozen=True)
class FunctionSelection(Composite):
    """A function from events to `Pairs`, or to a dict of them by observable."""

    name: ClassVar[str] = "function"
    function: Callable[[Any], Any]

    def description(self) -> dict[str, Any]:
        called = getattr(self.function, "func", self.function)  # of a functools.partial
        return {"name": self.name, "called": getattr(called, "__qualname__", type(called).__name__)}

    def prepare_nominal(self, available: Collection[str]) -> BoundSelection:
        return BoundSelection(
            kind_of(available), (), self._call, is_collision_data(available), reads_more=True
        )

    def _call(self, chunk: Chunk) -> Any:
        result = self.result(chunk)
        if isinstance(result, Mapping):
            return {name: self.counted(pairs, chunk) for name, pairs in result.items()}
        return self.counted(result, chunk)

    def result(self, chunk: Chunk) -> Any:
        """What the function returns. It is called once, however many observables it serves."""
        return chunk.once(id(self.function), lambda: self.function(_events_of(chunk)))

    def counted(self, result: object, chunk: Chunk) -> Pairs:
        pairs = recounted(of_chunk(require_pairs(result), chunk.size), chunk, trusted=False)
        return pairs.with_provenance(
            dataclasses.replace(pairs.provenance, selections=(self.description(),))
        )


def _events_of(chunk: Chunk) -> Any:
    """What a user's function is called with: coffea's events, or else the like of them."""
    return Events(chunk) if chunk.events is None else chunk.events
