"""The cuts of one level on events, muons and jets.

Each is a frozen value, and its own key in a chunk's memory. So a variation repeats only the steps
that it changes.
"""

from collections.abc import Collection
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from unsmear.corrections import lumi_mask
from unsmear.corrections.jet_energy import JetEnergy
from unsmear.events.objects import Particles, delta_r, dimuon_mass, rapidity, within
from unsmear.exceptions import InputError
from unsmear.ntuples.chunk import Chunk, Namespace, StoredCollection
from unsmear.ntuples.formula.operations import is_true
from unsmear.numerics.arrays import Bools

MUON_ID = 13
PROMPT = {"statusFlags": "(statusFlags & 1) == 1", "hasTauAnc": "!hasTauAnc"}
"""Bit 0 of NanoAOD's GenPart_statusFlags is isPrompt: not from a hadron, muon or tau. Dressed
leptons have no flags, and those from hadrons are left out of them already.
"""


@dataclass(frozen=True)
class EventCuts:
    setting: str
    text: str | None = None
    mask: lumi_mask.LumiMask | None = None

    def needs(self, available: Collection[str]) -> list[str]:
        names = lumi_mask.BRANCHES if self.mask else ()
        certified = [
            column for name in names for column in Namespace(available, "lumi_mask").needs(name)
        ]
        return certified + Namespace(available, self.setting).needs(self.text)

    def passed(self, chunk: Chunk, energy: JetEnergy | None = None) -> dict[str, Bools]:
        """The events that pass each cut that is set. The text sees the jets with their shifted
        energy.
        """
        steps = {}
        if (mask := self.mask) is not None:
            numbers = map(Namespace(chunk, "lumi_mask").for_events, lumi_mask.BRANCHES)
            steps["lumi_mask"] = chunk.once(mask, lambda: lumi_mask.certified(mask, *numbers))
        if (text := self.text) is not None:
            scope = Namespace(
                chunk, self.setting, replaced=energy.replaced(chunk) if energy else {}
            )
            key = (self, energy if scope.replaced.keys() & scope.needs(text) else None)
            steps["event_cut"] = chunk.once(key, lambda: is_true(scope.for_events(text)))
        return steps


class Dimuons(NamedTuple):
    """The two hardest muons of each event that is in the mass window."""

    first: Particles
    second: Particles
    passed: dict[str, Bools]


@dataclass(frozen=True)
class MuonCuts:
    stored: StoredCollection
    setting: str
    text: str | None
    pt: float | None
    eta: float | None
    opposite_charge: bool
    mass: float
    mass_window: float
    prompt: bool = False

    def needs(self, available: Collection[str]) -> list[str]:
        columns = [
            self.stored.require(quantity, available) for quantity in self._quantities(available)
        ]
        scope = Namespace(available, self.setting, self.stored)
        return columns + [column for text in self._texts(available) for column in scope.needs(text)]

    def apply(self, chunk: Chunk) -> Dimuons:
        return chunk.once(self, lambda: self._dimuons(chunk))

    def _quantities(self, available: Collection[str]) -> list[str]:
        if self.stored.setting == "muons":
            return ["pt", "eta", "phi"] + ["charge"] * self.opposite_charge
        # The full record needs its status; dressed leptons are all stable and have none.
        is_record = self.stored.name == self.stored.layout.collections[self.stored.setting]
        return ["pt", "eta", "phi", "id"] + ["status"] * bool(
            is_record or self.stored.find("status", available)
        )

    def _texts(self, available: Collection[str]) -> list[str]:
        prompt = [
            text
            for leaf, text in PROMPT.items()
            if self.prompt and self.stored.find(leaf, available)
        ]
        if self.prompt and not prompt:
            raise InputError(
                f"prompt_muons needs NanoAOD's {self.stored.name}_statusFlags, which is not there; "
                "keep that branch, or say which muons count with gen_muon_cut"
            )
        return prompt[:1] + ([] if self.text is None else [self.text])

    def _stored_muons(self, chunk: Chunk) -> Particles:
        muons = self.stored.objects(chunk, *self._quantities(chunk))
        if "id" in muons.fields:
            muons = muons.where(
                (np.abs(muons["id"]) == MUON_ID) & (muons.fields.get("status", 1) == 1)
            )
        return muons.precise("the muons")

    def _dimuons(self, chunk: Chunk) -> Dimuons:
        muons = chunk.once(
            (self.stored, self.opposite_charge, "muons"), lambda: self._stored_muons(chunk)
        )
        muons = muons.where(within(muons, self.pt, self.eta))
        for text in self._texts(chunk):
            muons = muons.where(
                is_true(Namespace(chunk, self.setting, self.stored).for_objects(muons, text))
            )
        muons = muons.where(muons.counts()[muons.event] >= 2)
        hardest = muons.hardest()
        first, second = muons.take(hardest), muons.take(muons.hardest(besides=hardest))
        if self.opposite_charge:
            sign = "id" if "id" in muons.fields else "charge"
            opposite = first[sign] * second[sign] < 0
            first, second = first.where(opposite), second.where(opposite)
        has_two, in_window = (
            first.counts() > 0,
            np.abs(dimuon_mass(first, second) - self.mass) <= self.mass_window,
        )
        first, second = first.where(in_window), second.where(in_window)
        return Dimuons(first, second, {"two_muons": has_two, "mass_window": first.counts() > 0})


@dataclass(frozen=True)
class JetDirections:
    """The cuts on jets that no shift of their energy changes."""

    stored: StoredCollection
    eta: float | None
    muons: MuonCuts | None
    muon_dr: float

    def apply(self, chunk: Chunk) -> Particles:
        return chunk.once(self, lambda: self._jets(chunk))

    def _jets(self, chunk: Chunk) -> Particles:
        jets = JetEnergy(self.stored).jets(chunk)
        if self.muons is None:
            jets = jets.precise("the jets")
            return jets.where(within(jets, eta=self.eta))
        first, second, passed = self.muons.apply(chunk)
        jets = jets.where(passed["mass_window"][jets.event]).precise("the jets")
        kept, own = within(jets, eta=self.eta), first.by_event()[jets.event]
        for muon in (first, second):
            kept &= delta_r(jets, muon.take(own)) > self.muon_dr
        return jets.where(kept)


@dataclass(frozen=True)
class JetCuts:
    energy: JetEnergy
    setting: str
    text: str | None
    pt: float | None
    eta: float | None
    rapidity: float | None
    muon_dr: float = 0.0

    def needs(self, available: Collection[str]) -> list[str]:
        stored, quantities = (
            self.energy.stored,
            ["pt", "eta", "phi"] + ["mass"] * (self.rapidity is not None),
        )
        columns = [stored.require(quantity, available) for quantity in quantities]
        return (
            columns
            + self.energy.needs(available)
            + Namespace(available, self.setting, stored).needs(self.text)
        )

    def apply(self, chunk: Chunk, muons: MuonCuts | None) -> Particles:
        """The jets that pass, in the events whose muons do."""
        jets = self.candidates(muons).apply(chunk)
        jets = jets.with_fields(pt=self.energy.column(chunk, "pt").at(jets.row))
        if not np.isfinite(jets["pt"]).all():
            raise InputError("the jets have NaN or infinite values in the pT of jet_branches")
        jets = jets.where(within(jets, pt=self.pt))
        if self.rapidity is not None:
            mass = self.energy.column(chunk, "mass").at(jets.row)
            jets = jets.where(np.abs(rapidity(jets["pt"], jets["eta"], mass)) <= self.rapidity)
        if self.text is not None:
            scope = Namespace(chunk, self.setting, self.energy.stored, self.energy.replaced(chunk))
            jets = jets.where(is_true(scope.for_objects(jets, self.text)))
        return jets

    def candidates(self, muons: MuonCuts | None) -> JetDirections:
        return JetDirections(self.energy.stored, self.eta, muons, self.muon_dr)
