"""Muons and jets as the flat buffers of their awkward arrays, and the kinematics on them.

Working on the buffers spares the broadcasting and sorting that would cost more than reading the file.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from unsmear.arrays import Bools, Floats, Ints
from unsmear.errors import InputError
from unsmear.events.rows import unpack

MUON_MASS = 0.1056584
"""In GeV. Neither Delphes's Muon nor NanoAOD's GenPart records it."""


@dataclass(frozen=True)
class Objects:
    """One row for each object, in the order of their events."""

    events: int
    event: Ints
    """The event that each object is in."""
    fields: Mapping[str, Any]

    @classmethod
    def of(cls, columns: Mapping[str, Any], name: str) -> "Objects":
        """From a jagged awkward array for each quantity."""
        unpacked = {quantity: unpack(array, f"{name} {quantity}") for quantity, array in columns.items()}
        counts = unpacked["pt"][1]
        fields = {quantity: flat for quantity, (flat, _) in unpacked.items()}
        if counts is None or any(n is None or (n != counts).any() for _, n in unpacked.values()):
            raise InputError(f"the branches of {name} must be lists of one length in each event")
        objects = cls(len(counts), np.repeat(np.arange(len(counts)), counts), fields)
        if any(map(np.ma.isMaskedArray, fields.values())):  # ak.mask leaves None in place of an object
            none = np.any([np.ma.getmaskarray(flat) for flat in fields.values()], axis=0)
            plain = {quantity: np.ma.getdata(flat) for quantity, flat in fields.items()}
            return cls(objects.events, objects.event, plain).where(~none)
        return objects

    def __len__(self) -> int:
        return len(self.event)

    def __getitem__(self, quantity: str) -> Any:
        return self.fields[quantity]

    def take(self, index: Ints) -> "Objects":
        fields = {quantity: flat.take(index) for quantity, flat in self.fields.items()}
        return Objects(self.events, self.event.take(index), fields)

    def where(self, mask: Bools) -> "Objects":
        return self if mask.all() else self.take(np.flatnonzero(mask))

    def counts(self) -> Ints:
        return np.bincount(self.event, minlength=self.events)

    def precise(self, name: str) -> "Objects":
        """In double precision, so that no cut depends on how the file stores its numbers."""
        if not all(np.isfinite(flat).all() for flat in self.fields.values()):
            raise InputError(f"{name} have NaN or infinite values; remove those objects first")
        fields = {quantity: flat.astype(np.float64) for quantity, flat in self.fields.items()}
        return Objects(self.events, self.event, fields)

    def hardest(self, besides: Ints | None = None) -> Ints:
        """The row of highest pT in each event that has any; of equals, the first."""
        pt = self["pt"].copy()
        if besides is not None:
            pt[besides] = -np.inf
        highest = np.full(self.events, -np.inf)
        np.maximum.at(highest, self.event, pt)
        rows = np.flatnonzero(pt == highest[self.event])
        return rows[np.diff(self.event[rows], prepend=-1) > 0]


def dimuon_mass(a: Objects, b: Objects) -> Floats:
    pz_a, pz_b = _pz(a), _pz(b)
    energies = np.sqrt((a["pt"] ** 2 + pz_a**2 + MUON_MASS**2) * (b["pt"] ** 2 + pz_b**2 + MUON_MASS**2))
    momenta = a["pt"] * b["pt"] * np.cos(a["phi"] - b["phi"]) + pz_a * pz_b
    mass: Floats = np.sqrt(np.maximum(2 * (MUON_MASS**2 + energies - momenta), 0))
    return mass


def _pz(objects: Objects) -> Any:
    # Five times as fast as np.sinh. Delphes gives a particle along the beam an η of 999.9.
    growth = np.exp(objects["eta"].clip(-100, 100))
    return objects["pt"] * (growth - 1 / growth) / 2


def delta_r(a: Objects, b: Objects) -> Floats:
    phi = a["phi"] - b["phi"]
    phi -= 2 * np.pi * np.rint(phi / (2 * np.pi))
    distance: Floats = np.sqrt((a["eta"] - b["eta"]) ** 2 + phi**2)
    return distance


def match(a: Objects, b: Objects, within: float | None) -> tuple[Ints, Ints]:
    """Rows of ``a`` and of ``b``, paired one to one within each event, the closest in ΔR first."""
    counts = b.counts()
    partners = counts[a.event]
    left = np.repeat(np.arange(len(a)), partners)
    right = np.arange(len(left)) + (counts.cumsum()[a.event] - partners.cumsum())[left]
    if within is None:
        return left, right
    distance = delta_r(a.take(left), b.take(right))
    candidates = np.flatnonzero(distance < within)
    candidates = candidates[np.argsort(distance[candidates], kind="stable")]
    free_a, free_b, chosen = np.ones(len(a), bool), np.ones(len(b), bool), np.zeros(len(left), bool)
    while len(candidates):
        # A pair that is the closest for both its members is one that a greedy loop would take.
        best = candidates[_is_first(left[candidates]) & _is_first(right[candidates])]
        chosen[best], free_a[left[best]], free_b[right[best]] = True, False, False
        candidates = candidates[free_a[left[candidates]] & free_b[right[candidates]]]
    return left[chosen], right[chosen]


def _is_first(values: Ints) -> Bools:
    first = np.zeros(len(values), bool)
    first[np.unique(values, return_index=True)[1]] = True
    return first
