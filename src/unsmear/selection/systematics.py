"""These selections give, from one read, the Pairs of many variations and several observables."""

import dataclasses
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any, ClassVar

from unsmear.events.pairs import Pairs, require_variations
from unsmear.exceptions import InputError
from unsmear.ntuples.chunk import Chunk
from unsmear.selection.base import Composite, Selection
from unsmear.selection.bound import BoundSelection
from unsmear.selection.configured import Configured
from unsmear.selection.members.filling import Observing, bind_variations, merged
from unsmear.selection.members.kinds import Member, Replace
from unsmear.selection.members.parsing import members_of, parse_member, parse_variation
from unsmear.selection.registry import default_selection, resolve_selection
from unsmear.variations import Varied, map_members


def with_variations(
    selection: Any, variations: Mapping[str, Any] | None, *, as_data: bool = False
) -> Selection:
    """Return a selection whose Pairs carry variations, with their common work done once.

    `read` and `process` do this with their ``variations``. It is for calling a selection on events,
    and for data.

    Parameters
    ----------
    selection
        Any that `read` takes. None is each file's default.
    variations
        By name: a member, a pair (up, down), an `Envelope`, `Replicas` or `Hessian` of members, or
        a `weight_set`. A member is a factor on the generator's weight (an expression, or a function
        of the events), a `ScaleFactor`, a dict of the settings that change, or another selection.
        Data follow the last only if it is given as ``{"selection": other, "role": "cut"}``.
    as_data
        Whether to fill only the changes of the cuts, as is done for collision data in any case. In
        pseudo-data, another weight or jet energy would cancel the simulation's shift.

    Examples
    --------
    >>> shifts = {"jet_scale": {"jet_scale": 1.02}, "tight": {"muon_cut": "pt > 30"}}
    >>> for_data = unsmear.with_variations(None, shifts, as_data=True)
    >>> list(unsmear.read("data/dy_data.root", for_data).variations)
    ['tight']
    """
    given = require_variations({} if variations is None else variations)
    parsed = {name: parse_variation(variation, name) for name, variation in given.items()}
    nominal = resolve_selection(selection)
    if isinstance(nominal, WithVariations):
        every = merged(nominal.variations, parsed)
        return dataclasses.replace(nominal, variations=every, as_data=as_data or nominal.as_data)
    return WithVariations(nominal, parsed, as_data)


def as_variation(given: Any, name: str) -> Varied[Any]:
    """Return a checked variation whose members are still as they were written."""
    parse_variation(given, name)
    return members_of(given, name)


def applies_to_data(member: Any, nominal: Selection) -> bool:
    """Say whether data are filled with a member, which they are if it changes a cut."""
    return parse_member(member).for_data(nominal) is not None


def at_particle_level(selection: Any) -> Selection:
    """Return a selection for files that may have no detector level, such as a prediction's.

    All its rows are misses. A user's own selection must see to that itself, and stays as it is.
    """
    varied = with_variations(selection, None)
    assert isinstance(varied, WithVariations)
    return dataclasses.replace(varied, truth_only=True)


def together(
    selections: Mapping[str, Any], variations: Mapping[str, Any] | None = None
) -> Selection:
    """Return a selection that gives Pairs by the name of each observable."""
    varied = {name: with_variations(one, variations) for name, one in selections.items()}
    return MultiObservable(varied)


def for_observables(selection: Any, names: Iterable[str]) -> dict[str, Selection]:
    """Return a selection for each name: its own in a dict, or the one with that ``observable``."""
    names = list(names)
    is_table = isinstance(selection, Mapping)
    is_by_name = is_table and not {"name", "collections"} & selection.keys()
    if is_table and selection.keys() == set(names):
        return {name: with_variations(selection[name], None) for name in names}
    if is_by_name:
        raise InputError(
            f"there are bins for {', '.join(names)}, but selections for {', '.join(selection)}"
        )
    shared = with_variations(selection, None)
    assert isinstance(shared, WithVariations)
    return {
        name: dataclasses.replace(shared, observable=name, is_one_of_several=len(names) > 1)
        for name in names
    }


@dataclass(frozen=True, eq=False)
class WithVariations(Composite):
    """This selection fills a nominal one and the members of its variations."""

    name: ClassVar[str] = "varying"

    nominal: Selection | None
    """The nominal selection, or None for each file's default."""
    variations: Mapping[str, Varied[Member]]
    as_data: bool = False
    observable: str | None = None
    """The one to take from a selection that serves several."""
    is_one_of_several: bool = False
    truth_only: bool = False

    def labels(self) -> tuple[str, ...]:
        return self._adapted(self.nominal).labels() if self.nominal else ()

    def prepare_nominal(self, available: Collection[str]) -> BoundSelection:
        nominal = self._adapted(self.nominal or default_selection(available))
        members = map_members(self.variations, self._adapted_member)
        has_setting = hasattr(nominal, "observable")
        observing = Observing(self.observable, self.is_one_of_several, has_setting)
        return bind_variations(
            nominal, members, available, as_data=self.as_data, observing=observing
        )

    def _adapted(self, selection: Selection) -> Selection:
        """Return a selection with the observable and the levels that are asked for."""
        if self.observable is not None and hasattr(selection, "observable"):
            selection = selection.with_settings({"observable": self.observable})
        if self.truth_only and isinstance(selection, Configured):
            return selection.with_settings({"truth_only": True})
        return selection

    def _adapted_member(self, member: Member) -> Member:
        if isinstance(member, Replace) and isinstance(member.other, Selection):
            return Replace(self._adapted(member.other), member.role)
        return member


@dataclass(frozen=True, eq=False)
class MultiObservable(Composite):
    """This selection runs one for each observable on the same chunk, so that they share steps."""

    name: ClassVar[str] = "together"

    selections: Mapping[str, Selection]

    def prepare_nominal(self, available: Collection[str]) -> BoundSelection:
        parts = {name: selection.prepare(available) for name, selection in self.selections.items()}
        return next(iter(parts.values())).extended(parts.values(), partial(_each, parts))


def _each(parts: Mapping[str, BoundSelection], chunk: Chunk) -> dict[str, Pairs]:
    return {name: part.run(chunk) for name, part in parts.items()}
