"""The nominal and all its variations are filled in one pass over the events."""

from collections.abc import Collection, Mapping
from functools import partial
from typing import Any, NamedTuple

from unsmear.events.pairs import Pairs, Selected
from unsmear.exceptions import Diagnostic, InputError
from unsmear.ntuples.chunk import Chunk
from unsmear.selection.bound import BoundSelection, recorded
from unsmear.selection.members.kinds import BoundMember, Member, Variable
from unsmear.selection.members.parsing import parse_variation
from unsmear.variations import Varied, map_members


class Observing(NamedTuple):
    """This says which observable to take from a selection that gives several."""

    name: str | None = None
    is_one_of_several: bool = False
    """Whether others are filled beside it, so that a member must say which one it gives."""
    is_setting: bool = False
    """Whether the name has been put in the ``observable`` setting of selections that have one."""


def bind_variations(
    nominal: Variable,
    variations: Mapping[str, Varied[Member]],
    available: Collection[str],
    *,
    as_data: bool = False,
    observing: Observing = Observing(),  # noqa: B008 (it is immutable)
) -> BoundSelection:
    """Return the nominal selection with these variations and its own, bound to an input.

    Collision data, and files that are read ``as_data``, get only what `Member.for_data` gives.
    """
    prepared = nominal.prepare_nominal(available)
    is_data = as_data or prepared.is_data
    own = {name: parse_variation(one, name) for name, one in nominal.own_variations().items()}
    bound: dict[str, Varied[BoundMember]] = {}
    cautions: list[Diagnostic] = []
    for name, variation in merged(own, variations).items():
        subject = f"variation {name!r}"
        try:
            members = [member.for_data(nominal) if is_data else member for member in variation]
            found = [one.bind(nominal, available) if one else _UNCHANGED for one in members]
        except InputError as error:
            raise InputError(Diagnostic.of(error).about(subject)) from error
        for member in variation:
            cautions += [one.about(subject) for one in member.cautions(nominal, is_data=is_data)]
        if any(members):
            bound[name] = variation.with_members(found)
    run = partial(_filled, prepared, bound, tuple(cautions), observing, as_data)
    return prepared.extended([member for varied in bound.values() for member in varied], run)


def merged(first: Mapping[str, Any], second: Mapping[str, Any]) -> dict[str, Any]:
    """Return two tables of variations as one, and refuse a name that both have."""
    for name in first.keys() & second.keys():
        raise InputError(
            f"variation {name!r} is given twice: the selection has one of that name already"
        )
    return {**first, **second}


def _unchanged(chunk: Chunk, nominal: Pairs) -> Pairs:
    return nominal


_UNCHANGED = BoundMember((), _unchanged)


def _filled(
    prepared: BoundSelection,
    members: Mapping[str, Varied[BoundMember]],
    cautions: tuple[Diagnostic, ...],
    observing: Observing,
    as_data: bool,
    chunk: Chunk,
) -> Pairs:
    selected = prepared.run(chunk)
    if isinstance(selected, Pairs) and observing.name is not None and not observing.is_setting:
        raise _has_one_observable("the selection", observing.name)
    pairs = _picked(selected, observing.name)
    nominal = pairs.with_variations({})
    varied = map_members(members, lambda member: _member(member, nominal, observing, chunk))
    every = [nominal, *(member for one in varied.values() for member in one)]
    found = [caution for one in every for caution in one.provenance.cautions]
    variations = merged({} if as_data else pairs.variations, varied)
    return recorded(nominal, cautions=tuple(dict.fromkeys([*cautions, *found]))).with_variations(
        variations
    )


def _member(member: BoundMember, nominal: Pairs, observing: Observing, chunk: Chunk) -> Pairs:
    selected = member.vary(chunk, nominal)
    is_unnamed = isinstance(selected, Pairs) and selected.provenance.kind != "reweight"
    if is_unnamed and member.is_blind and observing.is_one_of_several:
        raise _has_one_observable("a member of a variation", observing.name)
    pairs = _picked(selected, observing.name)
    if pairs.truth.shape[1:] != nominal.truth.shape[1:] or (
        pairs.measured.shape[1:] != nominal.measured.shape[1:]
    ):
        raise InputError(
            "the observable of a variation must have as many dimensions as the nominal's"
        )
    return pairs


def _picked(selected: Selected, observable: str | None) -> Pairs:
    if isinstance(selected, Pairs):
        return selected
    if observable is None or observable not in selected:
        wanted = "give bins by those names" if observable is None else f"but not for {observable!r}"
        raise InputError(f"the selection returns Pairs for {', '.join(selected)}; {wanted}")
    return selected[observable]


def _has_one_observable(what: str, observable: str | None) -> InputError:
    return InputError(
        f"{what} has one observable, so it cannot give {observable!r}; give a dict of "
        "selections by the names of the bins, or let a function return a dict of Pairs"
    )
