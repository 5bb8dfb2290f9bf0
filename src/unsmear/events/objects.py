"""Objects such as leptons and jets are kept as flat arrays, and sorted and matched as such.

Working on the buffers spares the broadcasting that would cost more than reading the file.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from unsmear.events.jagged import Column
from unsmear.numerics.arrays import Bools, Floats, Ints


@dataclass(frozen=True, eq=False)
class Particles:
    """Particles are some of the objects of a collection, in the order of their events."""

    events: int
    """The number of events, those with no object included."""
    event: Ints
    """The event that each object is in."""
    row: Ints
    """Each object's place among all that are stored, where its leaves are found."""
    fields: Mapping[str, Any] = field(default_factory=dict)
    """Any quantities that were looked up for these objects."""

    def __len__(self) -> int:
        return len(self.event)

    def __getitem__(self, quantity: str) -> Any:
        return self.fields[quantity]

    @cached_property
    def counts(self) -> Ints:
        """The number of objects in each event."""
        return np.bincount(self.event, minlength=self.events)

    @cached_property
    def starts(self) -> Ints:
        """The position at which each event's objects begin."""
        return np.asarray(self.counts.cumsum() - self.counts)

    @property
    def rank(self) -> Ints:
        """Each object's position within its event, from 0."""
        return np.asarray(np.arange(len(self)) - self.starts.take(self.event))

    def take(self, index: Ints) -> "Particles":
        """Return the objects at these positions."""
        fields = {quantity: flat.take(index) for quantity, flat in self.fields.items()}
        return Particles(self.events, self.event.take(index), self.row.take(index), fields)

    def where(self, passing: Bools) -> "Particles":
        """Return the objects that pass."""
        return self if passing.all() else self.take(np.flatnonzero(passing))

    def with_fields(self, **stored: Column) -> "Particles":
        """Return the objects with these quantities, which are given for all that are stored."""
        fields = {quantity: column.at(self.row) for quantity, column in stored.items()}
        return Particles(self.events, self.event, self.row, fields)

    def lists(self, values: Any) -> Column:
        """Return a value for each object as a list for each event."""
        column = Column(values, self.counts)
        vars(column).update(event=self.event, starts=self.starts)  # which it would work out again
        return column

    def hardest_first(self, pt: Floats) -> "Particles":
        """Return the objects by falling pT within each event. Equals keep their order."""
        order = np.arange(len(self))
        is_followed = self.event[:-1] == self.event[1:]
        early = np.flatnonzero(is_followed & (pt[:-1] < pt[1:]))
        if not len(early):
            return self
        # Files are sorted but for an occasional pair, and a full sort costs as much as reading.
        is_pair = self.counts[self.event[early]] == 2
        swapped = early[is_pair]
        order[swapped], order[swapped + 1] = swapped + 1, swapped
        is_unsorted = np.zeros(self.events, bool)
        is_unsorted[self.event[early[~is_pair]]] = True
        others = np.flatnonzero(is_unsorted[self.event])
        order[others] = others[np.lexsort((-pt[others], self.event[others]))]
        return self.take(order)


def delta_phi(a: Floats, b: Floats) -> Floats:
    """Return the difference of two azimuths, from −π to π."""
    difference = a - b
    return np.asarray(difference - 2 * np.pi * np.rint(difference / (2 * np.pi)))


def neighbours(a: Particles, b: Particles, reach: float) -> tuple[Ints, Ints, Floats]:
    """Return the positions in ``a`` and ``b``, and the ΔR, of all pairs with ΔR ≤ ``reach``.

    Both have the fields ``eta`` and ``phi``, and a pair is always from one event.
    """
    partners = b.counts.take(a.event)
    left = np.repeat(np.arange(len(a)), partners)
    first_partner = b.starts.take(a.event) - (partners.cumsum() - partners)
    right = np.arange(len(left)) + first_partner.take(left)

    apart_in_eta = a["eta"].take(left) - b["eta"].take(right)
    near = np.flatnonzero(np.abs(apart_in_eta) <= reach)  # which rules out most pairs cheaply
    left, right = left.take(near), right.take(near)
    apart_in_phi = delta_phi(a["phi"].take(left), b["phi"].take(right))
    distance = np.sqrt(apart_in_eta.take(near) ** 2 + apart_in_phi**2)
    close = np.flatnonzero(distance <= reach)
    return left.take(close), right.take(close), distance.take(close)


def close_pairs(a: Particles, b: Particles, reach: float) -> tuple[Ints, Ints]:
    """Return the positions in ``a`` and ``b`` of all pairs with ΔR < ``reach``, closest first."""
    left, right, distance = neighbours(a, b, reach)
    order = np.argsort(distance, kind="stable")[: np.count_nonzero(distance < reach)]
    return left[order], right[order]


def one_to_one(left: Ints, right: Ints) -> tuple[Ints, Ints]:
    """Go through pairs in their order of preference, and keep each whose members are still free."""
    free_a, free_b = (np.ones(side.max(initial=0) + 1, bool) for side in (left, right))
    candidates, chosen = np.arange(len(left)), np.zeros(len(left), bool)
    while len(candidates):
        # A pair that is the first for both its members is one that a greedy loop would take.
        best = candidates[_is_first(left[candidates]) & _is_first(right[candidates])]
        chosen[best], free_a[left[best]], free_b[right[best]] = True, False, False
        candidates = candidates[free_a[left[candidates]] & free_b[right[candidates]]]
    return left[chosen], right[chosen]


def _is_first(values: Ints) -> Bools:
    """Say which of the values have not occurred before."""
    places, first = np.arange(len(values)), np.full(values.max() + 1, len(values))
    np.minimum.at(first, values, places)
    return np.asarray(first[values] == places)
