"""The observable at both levels, one row for each event or object.

What a selection gives: `Pairs`, or those of each observable.
"""

import dataclasses
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from types import MappingProxyType
from typing import Any

import numpy as np

from unsmear.events.jagged import Origin, absent, arrays_to_rows
from unsmear.events.provenance import Provenance
from unsmear.exceptions import InputError
from unsmear.numerics.arrays import Floats, Ints, ratio
from unsmear.settings import respell
from unsmear.variations import Varied, as_varied

ARRAYS = ("truth", "measured", "weight", "measured_weight", "event")


@dataclass(frozen=True, init=False, repr=False, eq=False)
class Pairs:
    """True and measured values with their weights. ``+`` concatenates.

    NaN, None or a masked value marks a level that failed: no ``measured`` is a miss, and no
    ``truth`` a fake. Rows with neither are dropped, after their weights are summed.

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
        changes = (
            respell(member, ARRAYS, "argument of Pairs")
            if isinstance(member, Mapping)
            else {"weight": member}
        )
        fields = arrays_to_rows(**given | changes)
        if (
            "weight" in changes
            and "measured_weight" not in changes
            and given["measured_weight"] is not None
        ):
            before = arrays_to_rows(**given | changes | {"weight": given["weight"]})
            fields["measured_weight"] = fields["weight"] * ratio(
                before["measured_weight"], before["weight"]
            )
        # A stated provenance counts events that are not in the arrays, so the member's follows it.
        counted = self.origin.weights.sum() if self.origin else 0
        share = fields["provenance"].sum_weights / counted if counted else 1.0
        fields["provenance"] = self.provenance.times(share)
        if not changes.keys() & {"truth", "measured", "event"}:
            shared = ["truth", "measured", "event"] + ["weight"] * ("weight" not in changes)
            fields |= {name: getattr(self, name) for name in shared}
        return assemble(**fields)

    @property
    def cutflow(self) -> Mapping[str, Mapping[str, int]]:
        """``cutflow[level][cut]``: the events that pass this cut and those before it."""
        return self.provenance.cutflow

    def with_provenance(self, provenance: Provenance) -> "Pairs":
        """The same rows with other bookkeeping.

        Parameters
        ----------
        provenance
            Such as ``dataclasses.replace(pairs.provenance, sum_weights=generated)``.
        """
        return changed(self, provenance=provenance)

    def with_variations(self, variations: Mapping[str, Varied["Pairs"]]) -> "Pairs":
        """The same rows with these variations instead of their own.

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
        """A mask is a further cut, so the count of generated events stays. Other rows take their
        share.
        """
        index = (
            rows if isinstance(rows, slice) else np.asarray(rows, None if np.size(rows) else int)
        )
        if not isinstance(index, slice) and index.ndim != 1:
            raise TypeError("Pairs are indexed by a mask, a slice or an array of row numbers")
        for name, variation in self.variations.items():
            if any(
                member.truth is not self.truth or member.measured is not self.measured
                for member in variation
            ):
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
    """Pairs from finished rows, which are neither checked nor copied."""
    return _fill(object.__new__(Pairs), **fields)


def changed(pairs: Pairs, **fields: Any) -> Pairs:
    """Pairs that share all other fields with these."""
    return assemble(**vars(pairs) | fields)


def require_variations(variations: object) -> Mapping[str, Any]:
    if not isinstance(variations, Mapping) or not all(
        isinstance(name, str) and name for name in variations
    ):
        raise InputError('variations must be a dict by name, as in {"jet_scale": (up, down)}')
    return variations


def concatenate(parts: Iterable[Pairs]) -> Pairs:
    """The sum of one or more Pairs, copying each array once."""
    parts = list(parts)
    if len({(part.truth.shape[1:], part.measured.shape[1:]) for part in parts}) > 1:
        raise InputError(
            "Pairs of observables with different numbers of dimensions cannot be added"
        )
    return _joined(parts, {})


def _fill(
    pairs: Pairs, *, variations: Mapping[str, Varied[Pairs]] | None = None, **fields: Any
) -> Pairs:
    for name in ARRAYS:
        if fields[name] is not None:
            fields[name].flags.writeable = False
    vars(pairs).update(
        {"origin": None} | fields, variations=MappingProxyType(dict(variations or {}))
    )
    return pairs


def _unpickled(fields: dict[str, Any]) -> Pairs:
    return assemble(**fields)


# In these two, `done` has the result for each array by its identity, so that what was shared stays
# shared.


def _taken(pairs: Pairs, index: Any, done: dict[int, Any]) -> Pairs:
    arrays = {name: getattr(pairs, name) for name in ARRAYS}
    done |= {
        id(array): array[index]
        for array in arrays.values()
        if array is not None and id(array) not in done
    }
    fields = {name: done.get(id(array)) for name, array in arrays.items()}
    provenance, origin, kept = pairs.provenance, None, len(done[id(pairs.weight)])
    if not isinstance(index, slice) and index.dtype == bool:
        origin = pairs.origin and pairs.origin._replace(entry=pairs.origin.entry[index])
    elif kept != len(pairs):
        share = kept / len(pairs)
        events, skimmed = round(provenance.events * share), round(provenance.skimmed * share)
        provenance = dataclasses.replace(
            provenance.times(share), events=events, skimmed=skimmed, cutflow={}
        )
    variations = {
        name: one.map(lambda member: _taken(member, index, done))
        for name, one in pairs.variations.items()
    }
    return assemble(**fields, variations=variations, provenance=provenance, origin=origin)


def _joined(parts: Sequence[Pairs], done: dict[tuple[int, ...], Any]) -> Pairs:
    fields = {}
    for name in ARRAYS:
        arrays = [getattr(part, name) for part in parts]
        key = tuple(map(id, arrays))
        if key not in done:
            done[key] = _distinct_events(parts) if name == "event" else np.concatenate(arrays)
        fields[name] = done[key]
    variations = {
        name: ones[0].with_members([_joined(members, done) for members in zip(*ones, strict=True)])
        for name, ones in _matched_variations(parts).items()
    }
    return assemble(
        **fields,
        variations=variations,
        provenance=sum((part.provenance for part in parts), Provenance()),
    )


def _distinct_events(parts: Sequence[Pairs]) -> Ints | None:
    if all(part.event is None for part in parts):
        return None
    own = [
        np.arange(len(part)) if part.event is None else np.unique_inverse(part.event)[1]
        for part in parts
    ]
    first = np.cumsum([0, *map(len, parts)])
    return np.concatenate([numbers + start for numbers, start in zip(own, first, strict=False)])


def _matched_variations(parts: Sequence[Pairs]) -> dict[str, list[Varied[Pairs]]]:
    parts = [part for part in parts if part.variations or len(part) or part.provenance.events]
    matched = {}
    for name in dict.fromkeys(name for part in parts for name in part.variations):
        matched[name] = ones = [part.variations[name] for part in parts if name in part.variations]
        if len(ones) < len(parts) or not all(ones[0].same_rule(one) for one in ones):
            raise InputError(
                f"Pairs that are added must have the same variations, but they differ in {name!r}"
            )
    return matched


Selected = Pairs | Mapping[str, Pairs]


def each_pairs(selected: Selected, change: Callable[[Pairs], Pairs]) -> Selected:
    return (
        change(selected)
        if isinstance(selected, Pairs)
        else {name: change(one) for name, one in selected.items()}
    )


def provenance_of(selected: Selected) -> Provenance:
    """The first observable's, which has read the same events as the others."""
    return (selected if isinstance(selected, Pairs) else next(iter(selected.values()))).provenance


def with_notes(selected: Selected, more: Provenance) -> Selected:
    """With more bookkeeping added to each nominal's."""
    return each_pairs(selected, lambda pairs: pairs.with_provenance(pairs.provenance + more))
