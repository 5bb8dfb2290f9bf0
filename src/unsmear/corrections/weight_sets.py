"""A weight set is a variation made of the list of weights that a generator stores with each event.

The layouts are those of ``GenWeightsTableProducer`` in CMSSW's PhysicsTools/NanoAOD.
"""

import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from unsmear.events.jagged import Column, finite
from unsmear.exceptions import Diagnostic, InputError, Remedy, Setting
from unsmear.ntuples.chunk import Chunk
from unsmear.ntuples.namespace import Namespace
from unsmear.ntuples.runs_tree import about_central
from unsmear.numerics.arrays import Floats, ratio
from unsmear.settings import choose, require_count, require_name
from unsmear.variations import Variation, Varied, from_rule

ABSOLUTE = {"Weight.Weight": "Event.Weight"}
"""Delphes stores whole weights, beside this nominal one. NanoAOD stores ratios to the nominal."""
MOST_MEMBERS = 10_000
PDF, SCALES, SHOWER = "LHEPdfWeight", "LHEScaleWeight", "PSWeight"

_RECIPES: dict[str, dict[int, list[set[int]]]] = {
    # (μR, μF) runs through ½, 1, 2, with μF the faster. The central one is 4, and 2 and 6 move them
    # oppositely. A list of eight lacks the central one.
    SCALES: {
        9: [{0, 1, 3, 5, 7, 8}, {0, 1, 3, 4, 5, 7, 8}, {1, 7}, {3, 5}, {0, 8}],
        8: [{0, 1, 3, 4, 6, 7}, {1, 6}],
    },
    # ISR is at 0 and 2, and FSR at 1 and 3. Which of each two is the higher scale depends on
    # NanoAOD's version. The long forms, of 12 or 44, have Pythia's own order.
    SHOWER: {4: [{0, 1, 2, 3}, {0, 2}, {1, 3}]},
}
"""These choices of members mean something only in a list of that size. The first is the default."""
_CENTRAL_SCALE = 4
_WITHOUT_CENTRAL = (100, 102)
"""Some samples store NNPDF's 100 replicas, and perhaps two of alpha_s, without member 0."""
_USUAL_CENTRAL = (0.8, 1.25)
"""A set's central member is another fit to the same data, so its median weight is in this range."""
_ENOUGH_EVENTS = 20


@dataclass(frozen=True)
class StoredWeight:
    """A stored weight is one of a list of weights, with what must hold for that list."""

    branch: str
    index: int
    size: int | None = None
    """The length that the list must have."""
    central: int | bool = False
    """The member from which the shift is taken: False for none, and True for the usual one."""
    lowest: int = 0
    """The first position among the members of its set."""


def weight_set(
    weights: str,
    members: Sequence[int] | Mapping[str, int] | None = None,
    combine: str | None = None,
    *,
    central: int | bool = True,
    size: int | None = None,
    **options: Any,
) -> Varied[StoredWeight]:
    """Return a variation of the weights that a generator stores, for `process`.

    `Tally.normalised` divides each member by its own generated sum.

    Parameters
    ----------
    weights
        The branch: "LHEScaleWeight", "LHEPdfWeight", "PSWeight", Delphes's "Weight", or another
        list of ratios to the nominal weight.
    members
        The positions in that list, or ``{"first": 1, "last": 100}``. By default, the six usual
        scale variations of nine, or the four of the shower. Other lists differ from sample to
        sample, so they need it.
    combine
        "envelope" (the default for scales and the shower), "replicas", "hessian", or "up_down" for
        one or two.
    central
        The position of the set's own central member c, which need not be what the sample was
        generated with. Member k then has the factor 1 + w[k] − w[c]. By default it is 0 for
        "LHEPdfWeight" and 4 for nine scales. False takes the shifts from the nominal.
    size
        The length that the list must have. Give it for members that you have looked up in a list
        of an unusual length, which is otherwise refused or warned of.
    options
        Those of `Hessian`.

    References
    ----------
    Butterworth et al., PDF4LHC recommendations for LHC Run II, arXiv:1510.03865, eq. 20.

    Examples
    --------
    >>> len(unsmear.weight_set("LHEScaleWeight"))
    6
    >>> len(unsmear.weight_set("LHEPdfWeight", range(1, 101), "hessian"))
    100
    """
    branch = "Weight.Weight" if require_name(weights, "weights") == "Weight" else weights
    if branch not in _RECIPES and (members is None or combine is None):
        cause = (
            f"the weights {weights!r} need their members and how to combine them, which depend on "
            "the sample"
        )
        usual = Setting("weight_set", members={"first": 1, "last": 100}, combine="hessian")
        raise InputError(Diagnostic(cause, Remedy("for 100 PDF eigenvectors, give {}", usual)))
    if members is None and size not in (None, _usual_size(branch)):
        raise InputError(f"a list of {size} {weights!r} has no usual members; give them")
    rules = ["envelope", "replicas", "hessian", Variation.name]
    rule = choose(combine or "envelope", rules, "way to combine weights")
    default = members is None
    positions = sorted(_RECIPES[branch][_usual_size(branch)][0]) if default else _positions(members)
    if size is None:
        size = _size_of_recipe(branch, set(positions))
    else:
        size = require_count(size, "the size of a list of weights", 1, MOST_MEMBERS + 1)
    if not isinstance(central, bool):
        central = require_count(central, "the central member", 0, MOST_MEMBERS)
    if rule == "replicas":  # which are taken about their own mean
        central = False
    chosen = [StoredWeight(branch, index, size, central, min(positions)) for index in positions]

    if rule != Variation.name:
        return from_rule({"name": rule, **options}, chosen)
    if options or len(chosen) > 2:
        raise InputError(
            f"up_down takes one or two members and no options, not {len(chosen)} of {weights!r}"
        )
    return Variation(*chosen)


def _usual_size(branch: str) -> int:
    return next(iter(_RECIPES[branch]))


def _size_of_recipe(branch: str, members: set[int]) -> int | None:
    sizes = (size for size, recipes in _RECIPES.get(branch, {}).items() if members in recipes)
    return next(sizes, None)


def _positions(members: Any) -> list[int]:
    if isinstance(members, Mapping) and members.keys() == {"first", "last"}:
        first = require_count(members["first"], "the first member", 0, MOST_MEMBERS)
        last = require_count(members["last"], "the last member", first, MOST_MEMBERS)
        members = range(first, last + 1)
    if not isinstance(members, list | tuple | range) or not 0 < len(members) <= MOST_MEMBERS + 1:
        raise InputError(
            f'members must be a list of positions, or {{"first": 1, "last": 100}}, not {members!r}'
        )
    positions = [require_count(member, "a member", 0, MOST_MEMBERS) for member in members]
    if len(set(positions)) < len(positions):
        raise InputError(f"members lists a weight twice: {positions}")
    return positions


class StoredFactor(NamedTuple):
    """A stored factor is what one member multiplies the nominal weight of each event by."""

    values: Floats
    name: str
    """The factor as ``weight_factors`` records it, by which a skim's generated sum is found."""
    replaces: str | None
    """The factor of the nominal weight that this one stands in for, if it is a whole weight."""
    cautions: tuple[Diagnostic, ...]


def stored_needs(stored: StoredWeight, available: Collection[str]) -> list[str]:
    """Return the columns that a stored weight reads."""
    scope = Namespace(available, "the weights of a variation")
    return scope.needs(stored.branch) + scope.needs(ABSOLUTE.get(stored.branch))


def stored_factor(stored: StoredWeight, chunk: Chunk) -> StoredFactor:
    """Return a stored weight's factor for each event, and refuse a list of another layout."""
    scope, nominal = Namespace(chunk, "the weights of a variation"), ABSOLUTE.get(stored.branch)
    weights = scope.value(stored.branch)

    def member(index: int) -> Floats:
        _require_layout(weights, stored.branch, index, stored.size)
        values = finite(weights.item(index).floats, f"{stored.branch}[{index}]")
        return values if nominal is None else ratio(values, scope.for_events(nominal))

    values, name = member(stored.index), f"{stored.branch}[{stored.index}]"
    cautions = () if stored.size else _unusual_layout(weights, stored.branch, stored.lowest)
    if (central := _central(stored, weights.width)) is None:
        return StoredFactor(values, name, nominal, cautions)
    reference = member(central)
    # NanoAOD keeps 14 bits of each weight.
    if len(reference) and np.abs(reference - 1).max() < 1e-4:
        return StoredFactor(values, name, nominal, cautions)
    key = (stored.branch, central, "central member")
    cautions += chunk.once(key, lambda: _odd_central(reference, f"{stored.branch}[{central}]"))
    return StoredFactor(about_central(values, reference), f"{name}-[{central}]", nominal, cautions)


def layout_cautions(text: str, chunk: Chunk) -> tuple[Diagnostic, ...]:
    """Return a warning if an expression picks from a list of scales or showers in a rare layout."""
    picked = re.findall(rf"\b({SCALES}|{SHOWER})\[(?::, *)?(\d+)\]", text)
    return tuple(
        caution
        for branch, index in picked
        if branch in chunk
        for caution in _unusual_layout(chunk.column(branch), branch, int(index))
    )


def _central(stored: StoredWeight, size: int | None) -> int | None:
    """Return the position of the set's central member in a list of this size, if it has one."""
    if stored.central is not True:
        return None if stored.central is False else stored.central
    if stored.branch == SCALES:
        return _CENTRAL_SCALE if size == _usual_size(SCALES) else None
    if stored.branch != PDF:
        return None
    if size in _WITHOUT_CENTRAL and stored.lowest == 1:
        cause = f"{PDF} has {size} weights, so it starts with member 1 and lacks the central one"
        stated = Remedy("if you know better, give {}", Setting("weight_set", central=0))
        raise InputError(Diagnostic(cause, "take the positions from 0", stated))
    # Every set with its central member has an odd number, whether or not it varies alpha_s.
    lacks_it = size is not None and size % 2 == 0 and stored.lowest == 0
    return None if lacks_it or size in _WITHOUT_CENTRAL else 0


def _require_layout(weights: Column, branch: str, index: int, size: int | None) -> None:
    if not len(weights):
        return
    shortest = weights.width or int(weights.lengths.min())
    if size is not None and weights.width != size:
        found = int(weights.lengths[weights.lengths != size][0])
        expected = f"the usual {size}" if size in _RECIPES.get(branch, ()) else size
        cause = f"{branch} has {found} weight(s) in an event, not {expected}"
        raise InputError(Diagnostic(cause, _look_up(found)))
    if shortest <= index:
        cause = f"{branch} has {shortest} weight(s) in an event, and so no number {index}"
        raise InputError(Diagnostic(cause, _look_up(shortest)))


def _unusual_layout(weights: Column, branch: str, index: int) -> tuple[Diagnostic, ...]:
    """Return a warning for a position that has a usual meaning, in a list where it has another."""
    if branch not in _RECIPES or not len(weights):
        return ()
    usual = _usual_size(branch)
    if weights.width == usual or index >= usual:
        return ()
    found = int(weights.lengths[weights.lengths != usual][0])
    cause = f"{branch} has {found} weight(s), not the usual {usual}, and so another order"
    return (Diagnostic(cause, _look_up(found)),)


def _look_up(size: int) -> Remedy:
    phrase = "look the members up in the branch's title or the generator's header, and give {}"
    return Remedy(phrase, Setting("weight_set", members=..., size=size))


def _odd_central(central: Floats, name: str) -> tuple[Diagnostic, ...]:
    """Return a warning if the central weight is far from 1, in a way that cannot be undone."""
    low, high = _USUAL_CENTRAL
    # This is 1 where about_central takes out a factor of 2, and else the central weight itself.
    in_its_unit = about_central(2 * central, central) - 1
    if len(central) < _ENOUGH_EVENTS or low <= np.median(in_its_unit) <= high:
        return ()
    cause = (
        f"the set's central weight {name} is far from 1, so it may be no ratio to the nominal, and "
        "the shifts would be off by that factor"
    )
    return (Diagnostic(cause, Remedy("check {}", Setting("weight_set", central=...))),)
