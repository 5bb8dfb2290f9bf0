"""`Pairs` hold the observable at both levels, with a row for each event or object."""

import dataclasses
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from types import MappingProxyType
from typing import Any

import numpy as np

from unsmear.events.jagged import absent
from unsmear.events.provenance import Provenance
from unsmear.events.rows import Origin, arrays_to_rows
from unsmear.exceptions import InputError
from unsmear.numerics.arrays import Floats, Ints, ratio
from unsmear.settings import respell
from unsmear.variations import Varied, as_varied, map_members, zip_by_name

ARRAYS = ("truth", "measured", "weight", "measured_weight", "event")


@dataclass(frozen=True, init=False, repr=False, eq=False)
class Pairs:
    """Pairs are true and measured values with their weights. ``+`` concatenates them.

    NaN, None or a masked value marks a level that failed: no ``measured`` is a miss, and no
    ``truth`` a fake. Rows with neither are dropped, after their weights are summed.
    Infinite values are refused, and negative weights are fine.

    ``pairs[mask]`` is a further cut at both levels, which leaves the provenance as it is. A slice
    or an array of row numbers is a part of the sample, with its share of the events and weights.

    Parameters
    ----------
    truth, measured
        A value for each event; ``truth=None`` is collision data. Two or three dimensions are a
        tuple of arrays or an (n, d) NumPy array. Jagged awkward arrays hold matched objects, and
        give a row for each.
    weight
        The generator's weight, for each event or each object.
    measured_weight
        The whole weight at the detector level, where it differs: ``weight`` times the scale
        factors. It may be absent where ``measured`` is.
    event
        A whole number for each row, the same for the rows of one event, which are then not taken to
        be independent. Jagged arrays need none.
    variations
        By name, a `Variation`, `Envelope`, `Replicas` or `Hessian`, a pair (up, down) or one
        member. A member is another whole ``weight`` (the scale factors stay), a dict of the
        arguments that change, or other `Pairs`.
    provenance
        Bookkeeping to use instead of counting the arrays.

    Attributes
    ----------
    truth, measured, weight, measured_weight
        Read-only arrays with a value for each row. With one weight, ``measured_weight is weight``.
    event
        Likewise, or None if each row is an event of its own.
    variations
        `Pairs` for the members of each variation.
    provenance
        The events and the sum of ``weight`` before any cut, and more.
    origin
        Which entry of the given arrays each row came from, while that is known.
    entry
        Each row's event, numbered alike in all Pairs that were selected from the same events: by
        its position among them, or as given in ``event``. None if that is not known, as when a
        function has dropped events.
    is_labelled
        Whether ``entry`` holds the numbers that were given as ``event``.

    Examples
    --------
    >>> unsmear.Pairs(truth=[52.0, 31.0, None], measured=[49.5, None, 24.0])
    <Pairs from 3 events: 1 at both levels, 1 truth only, 1 measured only>
    >>> shifted = {"scale": ({"measured": [50.5]}, {"measured": [48.5]})}
    >>> pairs = unsmear.Pairs([52.0], [49.5], measured_weight=[0.9], variations=shifted)
    >>> pairs.variations["scale"].up.measured
    array([50.5])
    """

    truth: Floats
    measured: Floats
    weight: Floats
    measured_weight: Floats
    event: Ints | None
    variations: Mapping[str, Varied["Pairs"]]
    provenance: Provenance
    origin: Origin | None
    entry: Ints | None
    is_labelled: bool

    def __init__(
        self,
        truth: Any,
        measured: Any,
        weight: Any = None,
        *,
        measured_weight: Any = None,
        event: Any = None,
        variations: Mapping[str, Any] | None = None,
        provenance: Provenance | None = None,
    ) -> None:
        given = dict(zip(ARRAYS, (truth, measured, weight, measured_weight, event), strict=True))
        fields = arrays_to_rows(**given)
        if provenance is not None:
            fields["provenance"] = provenance
        _fill(self, **fields)
        if variations is not None:
            members = {
                name: as_varied(variation, name).map(lambda member: self._member(member, given))
                for name, variation in require_variations(variations).items()
            }
            object.__setattr__(self, "variations", MappingProxyType(members))

    def _member(self, member: Any, given: dict[str, Any]) -> "Pairs":
        if isinstance(member, Pairs):
            return member.with_variations({})
        if isinstance(member, Mapping):
            changes = respell(member, ARRAYS, "argument of Pairs")
        else:
            changes = {"weight": member}
        fields = arrays_to_rows(**given | changes)
        has_factors = given["measured_weight"] is not None and "measured_weight" not in changes
        if "weight" in changes and has_factors:
            before = arrays_to_rows(**given | changes | {"weight": given["weight"]})
            scale_factors = ratio(before["measured_weight"], before["weight"])
            fields["measured_weight"] = fields["weight"] * scale_factors
        # A stated provenance counts events that are not in the arrays, so the member's follows it.
        counted = self.origin.weights.sum() if self.origin else 0
        share = fields["provenance"].sum_weights / counted if counted else 1.0
        fields["provenance"] = self.provenance.times(share)
        if not changes.keys() & {"truth", "measured", "event"}:
            shared = ["truth", "measured", "event", "entry"] + ["weight"] * (
                "weight" not in changes
            )
            fields |= {name: getattr(self, name) for name in shared}
        return assemble(**fields)

    @property
    def cutflow(self) -> Mapping[str, Mapping[str, int]]:
        """``cutflow[level][cut]`` counts the events that pass this cut and those before it."""
        return self.provenance.cutflow

    def with_provenance(self, provenance: Provenance) -> "Pairs":
        """Return the same rows with other bookkeeping.

        Parameters
        ----------
        provenance
            Such as ``dataclasses.replace(pairs.provenance, sum_weights=generated)``.
        """
        return changed(self, provenance=provenance)

    def with_variations(self, variations: Mapping[str, Varied["Pairs"]]) -> "Pairs":
        """Return the same rows with these variations instead of their own.

        Parameters
        ----------
        variations
            By name, each a container of `Pairs`. An empty dict leaves the nominal alone.
        """
        return changed(self, variations=variations)

    def __len__(self) -> int:
        return len(self.weight)

    def __add__(self, other: "Pairs") -> "Pairs":
        return concatenate([self, other]) if isinstance(other, Pairs) else NotImplemented

    def __radd__(self, other: int) -> "Pairs":
        return self if other == 0 else NotImplemented  # so that sum() works

    def __getitem__(self, rows: Any) -> "Pairs":
        """Pick rows. A mask is a further cut, so the count of generated events stays.

        A slice or an array of row numbers takes its share of the events and of their weights.
        """
        index = rows
        if not isinstance(rows, slice):
            index = np.asarray(rows, None if np.size(rows) else int)
        if not isinstance(index, slice) and index.ndim != 1:
            raise TypeError("Pairs are indexed by a mask, a slice or an array of row numbers")
        for name, variation in self.variations.items():
            if not all(_has_rows_of(member, self) for member in variation):
                raise InputError(
                    f"variation {name!r} has rows of its own, so these cannot be picked from it; "
                    "cut in the selection, or drop the variations with pairs.with_variations({})"
                )
        return _taken(self, index, {})

    def __reduce__(self) -> tuple[Any, ...]:
        fields = vars(self) | {"variations": dict(self.variations), "origin": None}
        return _unpickled, (fields,)  # plain pickling would make the arrays writeable

    def __repr__(self) -> str:
        misses, fakes = absent(self.measured).sum(), absent(self.truth).sum()
        varied = f"; {len(self.variations)} variation(s)" if self.variations else ""
        return (
            f"<Pairs from {self.provenance.events:,} events: {len(self) - misses - fakes:,} at "
            f"both levels, {misses:,} truth only, {fakes:,} measured only{varied}>"
        )


def assemble(**fields: Any) -> Pairs:
    """Return Pairs of finished rows, which are neither checked nor copied."""
    return _fill(object.__new__(Pairs), **fields)


def changed(pairs: Pairs, **fields: Any) -> Pairs:
    """Return Pairs that share all other fields with these."""
    return assemble(**vars(pairs) | fields)


def of_chunk(pairs: Pairs, size: int) -> Pairs:
    """Return a user's Pairs, without their ``entry`` unless it counts a chunk's ``size`` events."""
    is_whole = pairs.origin is not None and len(pairs.origin.weights) == size
    entry = pairs.entry if is_whole or pairs.is_labelled else None
    members = map_members(pairs.variations, lambda member: of_chunk(member, size))
    return changed(pairs, entry=entry, variations=members)


def require_variations(variations: object) -> Mapping[str, Any]:
    """Return the variations, and refuse them unless they are a mapping by name."""
    is_table = isinstance(variations, Mapping)
    if not is_table or not all(isinstance(name, str) and name for name in variations):  # type: ignore[attr-defined]
        raise InputError('variations must be a dict by name, as in {"jet_scale": (up, down)}')
    return variations  # type: ignore[return-value]


def concatenate(parts: Iterable[Pairs]) -> Pairs:
    """Return the sum of one or more Pairs, copying each array once."""
    parts = list(parts)
    if len({(part.truth.shape[1:], part.measured.shape[1:]) for part in parts}) > 1:
        raise InputError(
            "Pairs of observables with different numbers of dimensions cannot be added"
        )
    return _joined(parts, {})


def _fill(
    pairs: Pairs, *, variations: Mapping[str, Varied[Pairs]] | None = None, **fields: Any
) -> Pairs:
    for name in (*ARRAYS, "entry"):
        if fields.get(name) is not None:
            fields[name].flags.writeable = False
    defaults = {"origin": None, "entry": None, "is_labelled": False}
    vars(pairs).update(defaults | fields, variations=MappingProxyType(dict(variations or {})))
    return pairs


def _unpickled(fields: dict[str, Any]) -> Pairs:
    return assemble(**fields)


def _has_rows_of(member: Pairs, nominal: Pairs) -> bool:
    return member.truth is nominal.truth and member.measured is nominal.measured


def _taken(pairs: Pairs, index: Any, done: dict[int, Any]) -> Pairs:
    """Pick rows. ``done`` has the result for each array, so that shared arrays stay shared."""

    def take(array: Any) -> Any:
        if array is not None and id(array) not in done:
            done[id(array)] = array[index]
        return done.get(id(array))

    fields = {name: take(getattr(pairs, name)) for name in (*ARRAYS, "entry")}
    provenance, origin, kept = pairs.provenance, None, len(fields["weight"])
    if not isinstance(index, slice) and index.dtype == bool:
        origin = pairs.origin and pairs.origin._replace(entry=take(pairs.origin.entry))
    elif kept != len(pairs):
        share, fields["entry"] = kept / len(pairs), None
        events, skimmed = round(provenance.events * share), round(provenance.skimmed * share)
        provenance = dataclasses.replace(
            provenance.times(share), events=events, skimmed=skimmed, cutflow={}
        )
    variations = map_members(pairs.variations, lambda member: _taken(member, index, done))
    return changed(pairs, **fields, variations=variations, provenance=provenance, origin=origin)


def _joined(parts: Sequence[Pairs], done: dict[Any, Any]) -> Pairs:
    """Concatenate. ``done`` has the result for each set of arrays, so that they stay shared."""

    def once(arrays: list[Any], join: Callable[[Any], Any], kind: str = "rows") -> Any:
        key = (kind, *map(id, arrays))
        if key not in done:
            done[key] = join(arrays)
        return done[key]

    fields = {
        name: once([getattr(part, name) for part in parts], np.concatenate)
        for name in ARRAYS
        if name != "event"
    }
    fields["event"] = once([part.event for part in parts], lambda _: _distinct_events(parts))
    if all(part.entry is not None and not part.is_labelled for part in parts):
        fields["entry"] = once([part.entry for part in parts], lambda _: _entries(parts), "entries")
    variations = map_members(
        _matched_variations(parts), lambda members: _joined(list(members.values()), done)
    )
    provenance = sum((part.provenance for part in parts), Provenance())
    return assemble(**fields, variations=variations, provenance=provenance)


def _entries(parts: Sequence[Pairs]) -> Ints:
    """Number the events of several parts on from one another."""
    firsts = np.cumsum([0, *(part.provenance.events for part in parts[:-1])])
    return np.concatenate([part.entry + first for part, first in zip(parts, firsts, strict=True)])


def _distinct_events(parts: Sequence[Pairs]) -> Ints | None:
    """Renumber the events of the parts, so that no two parts share a number."""
    if all(part.event is None for part in parts):
        return None
    own = [
        np.arange(len(part)) if part.event is None else np.unique_inverse(part.event)[1]
        for part in parts
    ]
    first = np.cumsum([0, *map(len, parts)])
    return np.concatenate([numbers + start for numbers, start in zip(own, first, strict=False)])


def _matched_variations(parts: Sequence[Pairs]) -> dict[str, Varied[dict[str, Pairs]]]:
    """Return the members of all parts side by side. Every part with events must have them all."""
    by_part = {
        f"part {number} of the Pairs that are added": part.variations
        for number, part in enumerate(parts, 1)
        if part.variations or len(part) or part.provenance.events
    }
    matched = zip_by_name(by_part)
    for name, members in matched.items():
        if len(members[0]) < len(by_part):
            raise InputError(
                f"Pairs that are added must have the same variations, but they differ in {name!r}"
            )
    return matched


Selected = Pairs | Mapping[str, Pairs]
"""A selection gives Pairs, or Pairs by the name of each observable."""


def each_pairs(selected: Selected, change: Callable[[Pairs], Pairs]) -> Selected:
    """Apply a change to the Pairs of each observable."""
    if isinstance(selected, Pairs):
        return change(selected)
    return {name: change(pairs) for name, pairs in selected.items()}


def provenance_of(selected: Selected) -> Provenance:
    """Return the first observable's provenance, which has read the same events as the others."""
    first = selected if isinstance(selected, Pairs) else next(iter(selected.values()))
    return first.provenance


def with_notes(selected: Selected, more: Provenance) -> Selected:
    """Return the Pairs with more bookkeeping added to each nominal's."""
    return each_pairs(selected, lambda pairs: pairs.with_provenance(pairs.provenance + more))
