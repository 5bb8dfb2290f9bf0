"""Muons and jets as the flat buffers of their awkward arrays, and the kinematics on them.

Working on the buffers spares the broadcasting and sorting that would cost more than reading the
file.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from unsmear.events.jagged import Column
from unsmear.exceptions import InputError
from unsmear.numerics.arrays import Bools, Floats, Ints, ratio


def delta_phi(a: Floats, b: Floats) -> Floats:
    """The difference of two azimuths, from −π to π."""
    difference = a - b
    return np.asarray(difference - 2 * np.pi * np.rint(difference / (2 * np.pi)))


MUON_MASS = 0.1056584
"""In GeV. Neither Delphes's Muon nor NanoAOD's GenPart records it."""


@dataclass(frozen=True)
class Particles:
    """One row for each object, in the order of their events."""

    events: int
    event: Ints
    """The event that each object is in."""
    row: Ints
    """Its place among all that are stored, where its other branches are found."""
    fields: Mapping[str, Any]

    @classmethod
    def of(cls, columns: Mapping[str, Column], name: str) -> "Particles":
        """From a list in each event for each quantity."""
        first = next(iter(columns.values()))
        if any(
            one.counts is None or not np.array_equal(one.counts, first.lengths)
            for one in columns.values()
        ):
            raise InputError(f"the branches of {name} must be lists of one length in each event")
        fields = {quantity: np.ma.getdata(column.flat) for quantity, column in columns.items()}
        objects = cls(len(first), first.event, np.arange(len(first.flat)), fields)
        # ak.mask leaves None in place of an object.
        masks = [
            np.ma.getmaskarray(column.flat)
            for column in columns.values()
            if np.ma.isMaskedArray(column.flat)
        ]
        return objects.where(~np.any(masks, axis=0)) if masks else objects

    def __len__(self) -> int:
        return len(self.event)

    def __getitem__(self, quantity: str) -> Any:
        return self.fields[quantity]

    def take(self, index: Ints) -> "Particles":
        fields = {quantity: flat.take(index) for quantity, flat in self.fields.items()}
        return Particles(self.events, self.event.take(index), self.row.take(index), fields)

    def where(self, mask: Bools) -> "Particles":
        return self if mask.all() else self.take(np.flatnonzero(mask))

    def with_fields(self, **fields: Floats) -> "Particles":
        return Particles(self.events, self.event, self.row, {**self.fields, **fields})

    def by_event(self, rows: Ints | None = None) -> Ints:
        """For each event, the one of these rows that is in it, or −1. By default, of all rows."""
        found = np.full(self.events, -1)
        found[self.event if rows is None else self.event[rows]] = (
            np.arange(len(self)) if rows is None else rows
        )
        return found

    def counts(self) -> Ints:
        return np.bincount(self.event, minlength=self.events)

    def precise(self, name: str) -> "Particles":
        """In double precision, so that no cut depends on how the file stores its numbers."""
        if not all(np.isfinite(flat).all() for flat in self.fields.values()):
            raise InputError(f"{name} have NaN or infinite values; remove those objects first")
        fields = {quantity: flat.astype(np.float64) for quantity, flat in self.fields.items()}
        return Particles(self.events, self.event, self.row, fields)

    def hardest(self, besides: Ints | None = None) -> Ints:
        """The row of highest pT in each event that has any; of equals, the first. ``besides`` are
        left out.
        """
        pt = self["pt"].copy()
        if besides is not None:
            pt[besides] = -np.inf
        highest = np.full(self.events, -np.inf)
        np.maximum.at(highest, self.event, pt)
        rows = np.flatnonzero(pt == highest[self.event])
        rows = rows[np.diff(self.event[rows], prepend=-1) > 0]
        return np.asarray(rows[pt[rows] > -np.inf])


def pair_mass(
    pt_a: Floats, eta_a: Floats, phi_a: Floats, mass_a: Floats,
    pt_b: Floats, eta_b: Floats, phi_b: Floats, mass_b: Floats,
) -> Floats:  # fmt: skip
    """Return the mass of the sum of two objects, from m² = ma² + mb² + 2 (Ea Eb − pa·pb)."""
    pz_a, pz_b = longitudinal(pt_a, eta_a), longitudinal(pt_b, eta_b)
    energies = np.sqrt((pt_a**2 + pz_a**2 + mass_a**2) * (pt_b**2 + pz_b**2 + mass_b**2))
    momenta = pt_a * pt_b * np.cos(phi_a - phi_b) + pz_a * pz_b
    return np.asarray(np.sqrt(np.maximum(mass_a**2 + mass_b**2 + 2 * (energies - momenta), 0)))


def longitudinal(pt: Floats, eta: Floats) -> Floats:
    """Return pz = pT sinh η."""
    # This is five times as fast as np.sinh. Delphes gives a particle along the beam an η of 999.9.
    growth = np.exp(np.clip(eta, -100, 100))
    return np.asarray(pt * (growth - 1 / growth) / 2)


def dimuon_mass(a: Particles, b: Particles) -> Floats:
    pz_a, pz_b = _pz(a), _pz(b)
    energies = np.sqrt(
        (a["pt"] ** 2 + pz_a**2 + MUON_MASS**2) * (b["pt"] ** 2 + pz_b**2 + MUON_MASS**2)
    )
    momenta = a["pt"] * b["pt"] * np.cos(a["phi"] - b["phi"]) + pz_a * pz_b
    mass: Floats = np.sqrt(np.maximum(2 * (MUON_MASS**2 + energies - momenta), 0))
    return mass


def dimuon_pt(a: Particles, b: Particles) -> Floats:
    return np.asarray(np.abs(_transverse(a) + _transverse(b)))


def dimuon_phi(a: Particles, b: Particles) -> Floats:
    return np.asarray(np.angle(_transverse(a) + _transverse(b)))


def dimuon_rapidity(a: Particles, b: Particles) -> Floats:
    """y = asinh(pz / mT), with mT² = m² + pT²."""
    return np.asarray(np.arcsinh((_pz(a) + _pz(b)) / np.hypot(dimuon_mass(a, b), dimuon_pt(a, b))))


def rapidity(pt: Floats, eta: Floats, mass: Floats) -> Floats:
    """y = asinh(pT sinh η / mT), which is ½ ln((E + pz) / (E − pz)) without its loss of digits."""
    return np.asarray(np.arcsinh(ratio(pt, np.hypot(pt, mass)) * np.sinh(eta.clip(-100, 100))))


def _transverse(objects: Particles) -> Any:
    return objects["pt"] * np.exp(1j * objects["phi"])


def _pz(objects: Particles) -> Any:
    # Five times as fast as np.sinh. Delphes gives a particle along the beam an η of 999.9.
    growth = np.exp(objects["eta"].clip(-100, 100))
    return objects["pt"] * (growth - 1 / growth) / 2


def delta_r(a: Particles, b: Particles) -> Floats:
    distance: Floats = np.sqrt((a["eta"] - b["eta"]) ** 2 + delta_phi(a["phi"], b["phi"]) ** 2)
    return distance


def _combinations(a: Particles, b: Particles) -> tuple[Ints, Ints]:
    """Rows of ``a`` and of ``b``: each with each in its event."""
    counts = b.counts()
    partners = counts[a.event]
    left = np.repeat(np.arange(len(a)), partners)
    return left, np.arange(len(left)) + (counts.cumsum()[a.event] - partners.cumsum())[left]


def close_pairs(a: Particles, b: Particles, reach: float) -> tuple[Ints, Ints]:
    """Rows of ``a`` and of ``b`` that are in one event and within this ΔR, the closest first."""
    left, right = _combinations(a, b)
    # Most are ruled out cheaply.
    near = np.flatnonzero(np.abs(a["eta"][left] - b["eta"][right]) < reach)
    left, right = left[near], right[near]
    distance = delta_r(a.take(left), b.take(right))
    close = np.flatnonzero(distance < reach)
    close = close[np.argsort(distance[close], kind="stable")]
    return left[close], right[close]


def one_to_one(left: Ints, right: Ints) -> tuple[Ints, Ints]:
    """Of pairs in the order of preference, each whose two members are still free."""
    free_a, free_b = (np.ones(side.max(initial=0) + 1, bool) for side in (left, right))
    candidates, chosen = np.arange(len(left)), np.zeros(len(left), bool)
    while len(candidates):
        # A pair that is the first for both its members is one that a greedy loop would take.
        best = candidates[_is_first(left[candidates]) & _is_first(right[candidates])]
        chosen[best], free_a[left[best]], free_b[right[best]] = True, False, False
        candidates = candidates[free_a[left[candidates]] & free_b[right[candidates]]]
    return left[chosen], right[chosen]


def _is_first(values: Ints) -> Bools:
    places, first = np.arange(len(values)), np.full(values.max() + 1, len(values))
    np.minimum.at(first, values, places)
    return np.asarray(first[values] == places)


def within(objects: Particles, pt: float | None = None, eta: float | None = None) -> Bools:
    """Where pT is above its limit, and |η| at most its own. None is no limit."""
    passing = np.ones(len(objects), bool) if pt is None else objects["pt"] > pt
    return np.asarray(passing if eta is None else passing & (np.abs(objects["eta"]) <= eta))
