"""The rows that the two levels make together.

One level's whole selection, and its scale factors.
"""

from collections.abc import Collection
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from unsmear.corrections.correction import Formula, ScaleFactor, formula_needs, formula_values
from unsmear.events.objects import Particles, close_pairs, delta_r, one_to_one
from unsmear.ntuples.chunk import Chunk, Namespace
from unsmear.ntuples.formula.operations import is_true
from unsmear.numerics.arrays import Bools, Floats, Ints
from unsmear.selection.cuts import EventCuts, JetCuts, MuonCuts
from unsmear.selection.kinematics import Selected, Units, needs_jet_mass

WHAT = "scale factor"


class Passed(NamedTuple):
    selected: Selected
    units: Units
    cutflow: dict[str, int]


@dataclass(frozen=True)
class Level:
    """All the cuts of the particle level or of the detector level."""

    events: EventCuts
    muons: MuonCuts | None
    jets: JetCuts
    min_jets: int
    all_jets: bool
    final_cut: str | None

    def needs(self, available: Collection[str], observables: Collection[str]) -> list[str]:
        columns = (self.muons.needs(available) if self.muons else []) + self.jets.needs(available)
        if any(map(needs_jet_mass, [*observables, self.final_cut or "pt"])):
            columns.append(self.jets.energy.stored.require("mass", available))
        return columns + self.events.needs(available)

    def apply(self, chunk: Chunk) -> Passed:
        return chunk.once(self, lambda: self._apply(chunk))

    def factor_needs(self, factor: ScaleFactor, available: Collection[str]) -> list[str]:
        return formula_needs(factor.value, self._scope(self._target(factor), available))

    def factors(self, factor: ScaleFactor, chunk: Chunk) -> Floats:
        """A scale factor for each unit."""
        target = self._target(factor)
        return chunk.once(
            (self, factor.value, target), lambda: self._factors(factor.value, target, chunk)
        )

    def _apply(self, chunk: Chunk) -> Passed:
        muons = self.muons.apply(chunk) if self.muons else None
        jets = self.jets.apply(chunk, self.muons)
        steps = self.events.passed(chunk, self.jets.energy) | (muons.passed if muons else {})
        steps["has_jet"] = jets.counts() >= self.min_jets
        passing, cutflow = np.ones(chunk.size, bool), {}
        for name, passed in steps.items():
            passing = passing & passed
            cutflow[name] = int(np.count_nonzero(passing))

        selected = Selected(
            jets.where(passing[jets.event]), partial(self.jets.energy.column, chunk, "mass"), muons
        )
        units = self._units(selected, passing)
        if self.final_cut is not None:
            units = units.take(
                np.flatnonzero(is_true(selected.observe(self.final_cut, units, "final_cut")))
            )
            cutflow["final_cut"] = len(np.unique(units.event))
        return Passed(selected, units, cutflow)

    def _units(self, selected: Selected, passing: Bools) -> Units:
        if self.all_jets:
            return Units(selected.jets.event, np.arange(len(selected.jets)))
        events = np.flatnonzero(passing)
        return Units(events, selected.jets.by_event(selected.leading)[events])

    def _target(self, factor: ScaleFactor) -> str:
        if factor.per is not None:
            return factor.per
        owners = {"jet": self.jets.energy.stored} | (
            {"muon": self.muons.stored} if self.muons else {}
        )
        name = factor.value.replace(".", "_", 1) if isinstance(factor.value, str) else ""
        found = (
            target
            for target, one in owners.items()
            if name.isidentifier() and name.startswith(f"{one.name}_")
        )
        return next(found, "event")

    def _scope(self, target: str, available: Collection[str]) -> Namespace:
        muons = self.muons.stored if self.muons else None
        stored = (
            None
            if target == "event"
            else muons
            if target.endswith("muon")
            else self.jets.energy.stored
        )
        return Namespace(
            available,
            WHAT,
            stored,
            self.jets.energy.replaced(available) if isinstance(available, Chunk) else {},
        )

    def _factors(self, formula: Formula, target: str, chunk: Chunk) -> Floats:
        (selected, units, _), scope = self.apply(chunk), self._scope(target, chunk)

        def of(objects: Particles) -> Floats:
            return formula_values(formula, partial(scope.for_objects, objects), len(objects), WHAT)

        if target == "event":
            return formula_values(
                formula, lambda text: scope.for_events(text)[units.event], len(units.event), WHAT
            )
        if selected.muons and target.endswith("muon"):
            own = selected.muons.first.by_event()[units.event]
            leading = of(selected.muons.first.take(own))
            return leading * of(selected.muons.second.take(own)) if target == "muon" else leading
        if target == "jet":
            factors, has_jet = np.ones(len(units.jet)), units.jet >= 0
            factors[has_jet] = of(selected.jets.take(units.jet[has_jet]))
            return factors
        products = np.ones(chunk.size)
        np.multiply.at(products, selected.jets.event, of(selected.jets))
        return products[units.event]


class MatchedRows(NamedTuple):
    """For each row, in the order of the events: its event, and its unit at either level or −1."""

    event: Ints
    truth: Ints
    measured: Ints


def pair_up(
    particle: Level | None, detector: Level, match_dr: float | None, chunk: Chunk
) -> MatchedRows:
    """A row for each matched pair, each miss and each fake."""
    measured = detector.apply(chunk).units.event
    if particle is None:
        return MatchedRows(measured, np.full(len(measured), -1), np.arange(len(measured)))
    truth = particle.apply(chunk).units.event
    if detector.all_jets and match_dr is not None:
        matched = _closest_jets(particle, detector, match_dr, chunk)
    else:
        matched = _same_event(particle.apply(chunk), detector.apply(chunk), match_dr)
    partner = np.full(len(truth), -1)
    partner[matched[0]] = matched[1]
    fakes = np.delete(np.arange(len(measured)), matched[1])
    event = np.concatenate([truth, measured[fakes]])
    order = np.argsort(event, kind="stable")
    return MatchedRows(
        event[order],
        np.where(order < len(truth), order, -1),
        np.concatenate([partner, fakes])[order],
    )


def _same_event(particle: Passed, detector: Passed, match_dr: float | None) -> tuple[Ints, Ints]:
    """The units that share an event, unless both have a leading jet and those are too far apart."""
    by_event = np.full(detector.selected.jets.events, -1)
    by_event[detector.units.event] = np.arange(len(detector.units.event))
    partner = by_event[particle.units.event]
    truth = np.flatnonzero(partner >= 0)
    if match_dr is not None:
        true_jet, measured_jet = particle.units.jet[truth], detector.units.jet[partner[truth]]
        both = np.flatnonzero((true_jet >= 0) & (measured_jet >= 0))
        distance = delta_r(
            particle.selected.jets.take(true_jet[both]),
            detector.selected.jets.take(measured_jet[both]),
        )
        truth = np.delete(truth, both[distance >= match_dr])
    return truth, partner[truth]


def _closest_jets(
    particle: Level, detector: Level, match_dr: float, chunk: Chunk
) -> tuple[Ints, Ints]:
    """The units whose jets are paired one to one, the closest first. A shifted energy reuses the
    distances.
    """
    directions = tuple(level.jets.candidates(level.muons) for level in (particle, detector))
    true_jets, measured_jets = (one.apply(chunk) for one in directions)
    close = chunk.once(
        (directions, match_dr), lambda: close_pairs(true_jets, measured_jets, match_dr)
    )
    units = []
    for level, stored, rows in zip(
        (particle, detector), (true_jets.row, measured_jets.row), close, strict=True
    ):
        passed = level.apply(chunk)
        unit = np.full(stored.max(initial=0) + 1, -1)
        unit[passed.selected.jets.row[passed.units.jet]] = np.arange(len(passed.units.jet))
        units.append(unit[stored[rows]])
    both_pass = (units[0] >= 0) & (units[1] >= 0)
    return one_to_one(units[0][both_pass], units[1][both_pass])
