"""The selection of Z → μμ events with a jet."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from unsmear.arrays import Floats, Ints
from unsmear.errors import InputError, suggest
from unsmear.events.layouts import Layout, recognise
from unsmear.events.objects import Objects, delta_r, dimuon_mass, match
from unsmear.events.pairs import Pairs
from unsmear.events.provenance import Provenance
from unsmear.events.rows import event_weights
from unsmear.events.selection import Needs, Selection, require_name, require_names
from unsmear.settings import choose, require_flag, require_number

LEVELS = {"particle": ("gen_muons", "gen_jets"), "detector": ("muons", "jets")}
CUTS = ("two_muons", "mass_window", "has_jet")
OBSERVABLES = ("pt", "eta", "abs_eta", "phi", "mass")
MUON_ID = 13


@dataclass(frozen=True, kw_only=True)
class DrellYan(Selection):
    """Two muons near the Z mass, and the hardest jet away from them, at each level by itself.

    Energies are in GeV. A cut that is None is off.
    """

    name: ClassVar[str] = "drell_yan"

    observable: str | Sequence[str] = "pt"
    """The jet's "pt", "eta", "abs_eta", "phi" or "mass", or two or three of those."""
    mass: float = 91.0
    mass_window: float = 20.0
    """The two hardest muons have a mass within this of ``mass``."""
    jet_eta: float = 2.5
    """Jets have |η| at most this."""
    jet_muon_dr: float = 0.4
    """Jets are further than this in ΔR from both muons."""
    jet_pt: float | None = None
    muon_pt: float | None = None
    """Muons, like jets, have a pT above their cut. The two hardest are chosen among those that pass."""
    muon_eta: float | None = None
    opposite_charge: bool = False
    match_dr: float | None = None
    """The two levels' jets are closer than this in ΔR, or else they are a miss and a fake."""
    all_jets: bool = False
    """A row for every jet, matched one to one within ``match_dr`` (0.2 unless given)."""
    muons: str | None = None
    """This and the next three name collections; None is the layout's usual one."""
    jets: str | None = None
    gen_muons: str | None = None
    gen_jets: str | None = None
    weight: str | bool = True
    """True for the generator's weight, False for none, or the name of a branch."""

    def __post_init__(self) -> None:
        chosen = [choose(name, OBSERVABLES, "observable") for name in require_names(self.observable, "observable")]
        self._set("observable", chosen[0] if len(chosen) == 1 else tuple(chosen))
        for name in ("opposite_charge", "all_jets"):
            self._set(name, require_flag(getattr(self, name), name))
        if self.all_jets and self.match_dr is None:
            self._set("match_dr", 0.2)
        for name in ("mass", "mass_window", "jet_eta", "jet_muon_dr"):
            self._set(name, require_number(getattr(self, name), name, zero=name == "jet_muon_dr"))
        for name in ("jet_pt", "muon_pt", "muon_eta", "match_dr"):
            if getattr(self, name) is not None:
                self._set(name, require_number(getattr(self, name), name, zero=name.endswith("pt")))
        for name in self._renamed():
            require_name(getattr(self, name), name)
        if not isinstance(self.weight, bool):
            require_name(self.weight, "weight")

    def _renamed(self) -> dict[str, str]:
        names = {setting: getattr(self, setting) for level in LEVELS.values() for setting in level}
        return {setting: name for setting, name in names.items() if name is not None}

    @property
    def _observables(self) -> tuple[str, ...]:
        return require_names(self.observable, "observable")

    def needs(self, available: Collection[str]) -> Needs:
        layout = recognise(available, self._renamed().values())
        collections = {**layout.collections, **self._renamed()}
        # One selection serves simulation and data, so only a file with no particle level at all is data.
        traces = [names[setting] for names in (collections, layout.collections) for setting in LEVELS["particle"]]
        simulated = any(layout.has(name, available) for name in traces)
        columns = {
            f"{setting}:{quantity}": layout.require(setting, collection, quantity, available)
            for setting, collection in collections.items()
            if simulated or setting in LEVELS["detector"]
            for quantity in self._quantities(setting, collection, layout, available)
        }
        weight = self.weight if isinstance(self.weight, str) else layout.weight
        if self.weight and weight in available:
            columns["weight"] = weight
        elif self.weight and (simulated or layout.weight in available):
            raise InputError(
                f"no weight branch {weight!r}; name one with the selection's weight setting, or set that "
                f"to false: {suggest(weight, available)}"
            )
        return Needs(f"{layout.name} {'simulation' if simulated else 'data'}", columns)

    def _quantities(self, setting: str, collection: str, layout: Layout, available: Collection[str]) -> list[str]:
        quantities = ["pt", "eta", "phi"]
        if setting.endswith("jets"):
            return quantities + ["mass"] * ("mass" in self._observables)
        if setting == "muons":
            return quantities + ["charge"] * self.opposite_charge
        # The full record needs its status; dressed leptons are all stable and have none.
        has_status = collection == layout.collections[setting] or layout.column(collection, "status", available)
        return [*quantities, "id"] + ["status"] * bool(has_status)

    def select(self, columns: Mapping[str, Any]) -> Pairs:
        jets, cutflow = {}, {level: dict.fromkeys(CUTS, 0) for level in LEVELS}
        for level, settings in LEVELS.items():
            if f"{settings[0]}:pt" in columns:
                jets[level], passed = self._level(*(_collection(columns, setting) for setting in settings))
                cutflow[level] = dict(zip(CUTS, passed, strict=True))
        measured = jets["detector"]
        truth = jets.get("particle", measured.take(np.empty(0, int)))

        events = measured.events
        weights = event_weights(columns["weight"]) if "weight" in columns else np.ones(events)
        event, truth_rows, measured_rows = self._rows(truth, measured)
        return Pairs(
            self._observe(truth, truth_rows),
            self._observe(measured, measured_rows),
            weights[event],
            provenance=self._provenance(Provenance(events, float(weights.sum()), cutflow)),
        )

    def _level(self, muons: Objects, jets: Objects) -> tuple[Objects, list[int]]:
        """The selected jets, and the number of events that pass each cut."""
        first, second = self._two_muons(muons)
        in_window = np.flatnonzero(np.abs(dimuon_mass(first, second) - self.mass) <= self.mass_window)
        muon_row = np.full(muons.events, -1)
        muon_row[first.event[in_window]] = in_window

        jets = jets.where(muon_row[jets.event] >= 0).precise("the jets")
        kept = _within(jets, self.jet_pt, self.jet_eta)
        for muon in (first, second):
            kept &= delta_r(jets, muon.take(muon_row[jets.event])) > self.jet_muon_dr
        jets = jets.where(kept)
        leading = jets.hardest()
        return jets if self.all_jets else jets.take(leading), [len(first), len(in_window), len(leading)]

    def _two_muons(self, muons: Objects) -> tuple[Objects, Objects]:
        if "id" in muons.fields:
            muons = muons.where((np.abs(muons["id"]) == MUON_ID) & (muons.fields.get("status", 1) == 1))
        muons = muons.precise("the muons")
        muons = muons.where(_within(muons, self.muon_pt, self.muon_eta))
        muons = muons.where(muons.counts()[muons.event] >= 2)
        hardest = muons.hardest()
        first, second = muons.take(hardest), muons.take(muons.hardest(besides=hardest))
        if not self.opposite_charge:
            return first, second
        sign = "id" if "id" in muons.fields else "charge"
        opposite = first[sign] * second[sign] < 0
        return first.where(opposite), second.where(opposite)

    def _rows(self, truth: Objects, measured: Objects) -> tuple[Ints, Ints, Ints]:
        """Each output row's event, and its jet at either level or -1, in the order of the events."""
        matched_truth, matched_measured = match(truth, measured, self.match_dr)
        partner = np.full(len(truth), -1)
        partner[matched_truth] = matched_measured
        fakes = np.delete(np.arange(len(measured)), matched_measured)
        event = np.concatenate([truth.event, measured.event[fakes]])
        truth_rows = np.concatenate([np.arange(len(truth)), np.full(len(fakes), -1)])
        order = np.argsort(event, kind="stable")
        return event[order], truth_rows[order], np.concatenate([partner, fakes])[order]

    def _observe(self, jets: Objects, rows: Ints) -> tuple[Floats, ...]:
        values = (np.abs(jets["eta"]) if name == "abs_eta" else jets[name] for name in self._observables)
        return tuple(np.append(value, np.nan)[rows] for value in values)  # row -1 is the NaN


def _collection(columns: Mapping[str, Any], setting: str) -> Objects:
    prefix = f"{setting}:"
    own = {role.removeprefix(prefix): array for role, array in columns.items() if role.startswith(prefix)}
    return Objects.of(own, setting)


def _within(objects: Objects, pt: float | None, eta: float | None) -> Any:
    return (objects["pt"] > (-np.inf if pt is None else pt)) & (np.abs(objects["eta"]) <= (eta or np.inf))


def detector_cuts(described: Mapping[str, Any]) -> dict[str, Any]:
    """Of a described selection, the settings that data and simulation must share; none for other selections."""
    own = ("gen_muons", "gen_jets", "muons", "jets", "weight", "match_dr")
    return {key: value for key, value in described.items() if key not in own and described["name"] == DrellYan.name}
