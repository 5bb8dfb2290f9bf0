"""The quantities of selected jets and muons, from which observables are made."""

import re
from collections.abc import Callable, Collection
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from unsmear.events.jagged import Column
from unsmear.events.objects import (
    Particles,
    dimuon_mass,
    dimuon_phi,
    dimuon_pt,
    dimuon_rapidity,
    rapidity,
)
from unsmear.exceptions import InputError, suggest
from unsmear.ntuples.formula.evaluation import evaluate, names_in, quoted
from unsmear.numerics.arrays import Floats, Ints, sum_by
from unsmear.selection.cuts import Dimuons
from unsmear.settings import same_name

_SYMBOLS = {
    "pt": "$p_T$ [GeV]",
    "eta": r"$\eta$",
    "abs_eta": r"$|\eta|$",
    "phi": r"$\phi$",
    "mass": "mass [GeV]",
}
_SYMBOLS |= {"rapidity": "$y$", "abs_rapidity": "$|y|$"}
_OF_DIMUON = {"pt": dimuon_pt, "phi": dimuon_phi, "mass": dimuon_mass, "rapidity": dimuon_rapidity}
_OWNERS = {
    "jet2_": "Second jet",
    "dimuon_": "Dimuon",
    "muon1_": "Leading muon",
    "muon2_": "Second muon",
}
_OF_EVENT = {"n_jets": "Number of jets", "ht": "$H_T$ [GeV]"}

JET_QUANTITIES = (*_SYMBOLS, *_OF_EVENT, *(f"jet2_{name}" for name in _SYMBOLS))
MUON_QUANTITIES = (
    *(f"dimuon_{name}" for name in (*_OF_DIMUON, "abs_rapidity")),
    *(f"muon{rank}_{name}" for rank in "12" for name in ("pt", "eta", "abs_eta", "phi")),
)


def as_observable(text: str, known: Collection[str], what: str) -> str:
    """A quantity under its known spelling, or an expression of such quantities."""
    if re.fullmatch(r"\w+([- ]\w+)*", text):
        spelt = re.sub(r"(^|[-_ ])y$", r"\1rapidity", text.lower())
        if found := next((name for name in known if same_name(name, spelt)), None):
            return found
    for name in names_in(text, what):
        if name not in known:
            place = "" if name == text else f" in {quoted(text, what)}"
            raise InputError(
                f"unknown {'quantity' if place else what} {name!r}{place}; {suggest(name, known)}"
            )
    return text


def needs_jet_mass(text: str) -> bool:
    return any(
        name in JET_QUANTITIES and name.endswith(("mass", "rapidity"))
        for name in names_in(text, "observable")
    )


def label(text: str, jet: str) -> str:
    """For an axis. ``jet`` is what the row's jet is called."""
    owner, quantity = _split(text)
    if quantity in _SYMBOLS:
        return f"{_OWNERS.get(owner, jet)} {_SYMBOLS[quantity]}"
    return _OF_EVENT.get(text, text.replace("$", r"\$"))


def _split(name: str) -> tuple[str, str]:
    owner = next((owner for owner in _OWNERS if name.startswith(owner)), "")
    return owner, name.removeprefix(owner)


class Units(NamedTuple):
    """What becomes a row: an event with its leading jet, or each jet. In the order of the
    events.
    """

    event: Ints
    jet: Ints
    """Its row among the selected jets; −1 for an event with none."""

    def take(self, index: Ints) -> "Units":
        return Units(self.event[index], self.jet[index])


@dataclass(frozen=True, eq=False)
class Selected:
    """The objects that pass at one level."""

    jets: Particles
    jet_mass: Callable[[], Column]
    """Of all stored jets, and read only if it is asked for."""
    muons: Dimuons | None

    @cached_property
    def leading(self) -> Ints:
        return self.jets.hardest()

    def observe(self, text: str, units: Units, what: str) -> Floats:
        """A quantity or an expression for each unit, and NaN where its object is missing."""
        return evaluate(
            text, lambda name: Column(self._quantity(name, units)), len(units.event), what
        ).floats

    def _quantity(self, name: str, units: Units) -> Floats:
        owner, quantity = _split(name)
        if quantity.startswith("abs_"):
            return np.abs(self._quantity(owner + quantity.removeprefix("abs_"), units))
        if name in _OF_EVENT:
            summed = self.jets["pt"] if name == "ht" else np.ones(len(self.jets))
            return sum_by(self.jets.event, summed, self.jets.events)[units.event]
        if owner in ("", "jet2_"):
            jet = (
                self.jets.by_event(self.jets.hardest(besides=self.leading))[units.event]
                if owner
                else units.jet
            )
            return np.append(self._of_jets(quantity), np.nan)[jet]  # row −1 is the NaN
        assert self.muons is not None
        own = self.muons.first.by_event()[units.event]
        first, second = self.muons.first.take(own), self.muons.second.take(own)
        if owner == "dimuon_":
            return _OF_DIMUON[quantity](first, second)
        return np.asarray((first if owner == "muon1_" else second)[quantity])

    def _of_jets(self, quantity: str) -> Floats:
        if quantity in self.jets.fields:
            return np.asarray(self.jets[quantity])
        mass = self.jet_mass().at(self.jets.row)
        if not np.isfinite(mass).all():
            raise InputError("the jets have NaN or infinite values; remove those objects first")
        return mass if quantity == "mass" else rapidity(self.jets["pt"], self.jets["eta"], mass)
