"""The pT below which a file stores no objects, and cuts or bins that reach under it.

What the selections of jets in Delphes and NanoAOD files share.
"""

import dataclasses
import math
import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from decimal import ROUND_FLOOR, Context
from functools import partial
from typing import Any, ClassVar, NamedTuple

import numpy as np

from unsmear.corrections.correction import Formula, ScaleFactor, as_formula
from unsmear.corrections.generator_weights import mean_factor, weight_factors, weight_needs
from unsmear.corrections.jet_energy import QUANTITIES, JetEnergy, Smearing, as_smearing
from unsmear.corrections.lumi_mask import as_lumi_mask
from unsmear.events.jagged import absent, finite
from unsmear.events.pairs import Pairs, assemble
from unsmear.events.provenance import Provenance
from unsmear.events.rows import Origin, stacked
from unsmear.exceptions import InputError
from unsmear.ntuples.chunk import Chunk, Namespace, StoredCollection
from unsmear.ntuples.formula.evaluation import names_in, require_expression
from unsmear.ntuples.formula.parsing import lower_limits, parse
from unsmear.ntuples.schemas import Schema, generator_weight, has_particle_level, recognise
from unsmear.numerics.arrays import Floats, Ints
from unsmear.selection.base import Configured, Needs, factors_of, require_names, settle
from unsmear.selection.cuts import EventCuts, JetCuts
from unsmear.selection.kinematics import JET_QUANTITIES, as_observable, label
from unsmear.selection.levels import Level, Passed, pair_up
from unsmear.settings import FrozenDict, require_flag, require_name, require_number, respell

ENOUGH_EVENTS = 5_000
"""Among so many, the softest object lies at the threshold. With fewer, only a format's stated one
is trusted.
"""
DETECTOR_SLACK = 0.9
"""Delphes rescales jets after its threshold, by up to a tenth, and bins that start at the threshold
are fine.
"""

_CUTS = {"jets": "jet_pt", "gen_jets": "jet_pt", "muons": "muon_pt", "gen_muons": "muon_pt"}
_QUANTITIES = {"jet_pt": ("pt", "jet2_pt"), "muon_pt": ("muon1_pt", "muon2_pt")}


def storage_thresholds(stored: StoredCollection, chunk: Chunk) -> dict[str, float]:
    """The pT of the softest object, down to two digits, and the format's own threshold. Both merge
    as minima.
    """
    stated = stored.layout.thresholds.get(stored.name)
    found = {} if stated is None else {f"{stored.setting} of the format": float(stated)}
    pt = np.ma.compressed(chunk.column(stored.require("pt", chunk)).flat)
    if len(pt) and math.isfinite(softest := float(np.fmin.reduce(pt))):
        found[stored.setting] = float(Context(2, ROUND_FLOOR).create_decimal(max(softest, 0)))
    return found


def storage_cautions(
    provenance: Provenance, truth_lowest: Sequence[float], measured_lowest: Sequence[float]
) -> list[str]:
    """Warnings of cuts, and of bins that start at these edges, below what the files store."""
    cautions = []
    for settings in provenance.selections if provenance.thresholds else ():
        for setting in _CUTS:
            softest, is_truth = provenance.thresholds.get(setting, 0), setting.startswith("gen_")
            stated = min(softest, provenance.thresholds.get(f"{setting} of the format", 0))
            threshold = softest if provenance.events >= ENOUGH_EVENTS else stated
            reach = _reach(settings, setting, truth_lowest if is_truth else measured_lowest)
            if reach is not None and max(reach[1], 0) < max(
                stated, threshold * (1 if is_truth else DETECTOR_SLACK)
            ):
                effect = "the result lacks" if is_truth else "neither data nor simulation have"
                cautions.append(
                    f"{reach[0]} down to {reach[1]:g} GeV, but the files store no {setting} below "
                    f"{threshold:g} GeV, so {effect} the softer ones; start at {threshold:g} GeV "
                    "or above"
                )
    return cautions


def _reach(
    settings: Mapping[str, Any], setting: str, lowest: Sequence[float]
) -> tuple[str, float] | None:
    """What asks for the softest objects of a collection, and their pT: the highest of the bins'
    edge and the cuts.
    """
    number, text = _CUTS[setting], setting.removesuffix("s") + "_cut"
    observable = settings.get("observable", ())
    names = [observable] if isinstance(observable, str) else observable
    edges = [edge for name, edge in zip(names, lowest, strict=False) if name in _QUANTITIES[number]]
    limits = [("the bins reach", min(edges))] if edges else []
    if settings.get(number) is not None:
        limits.append((f"{number} reaches", settings[number]))
    limits += [(f"{text} reaches", limit) for limit in _pt_limits(settings.get(text))]
    if number == "jet_pt" and _of_one_jet(names):
        limits += [("final_cut reaches", limit) for limit in _pt_limits(settings.get("final_cut"))]
    return max(limits, key=lambda limit: limit[1], default=None)


def _of_one_jet(observables: Sequence[str]) -> bool:
    """Whether softer jets than the row's own do not matter, so that a final_cut on its pT is as
    good as jet_pt.
    """
    names = {name for text in observables for name in names_in(text, "observable")}
    return not any(name in ("n_jets", "ht") or name.startswith("jet2_") for name in names)


def _pt_limits(cut: str | None) -> list[float]:
    found = lower_limits(parse(cut or "1"))
    return [
        limit
        for name, limit in found
        if re.fullmatch(r"(\w*(Jet|Muon|Part|Lepton)\w*[._])?(pt|PT)", name)
    ]


def unmoved_threshold(level: Level, observables: Sequence[str]) -> tuple[str, ...]:
    """A caution if the jets' energy is shifted, while neither a cut nor the bins say how soft a jet
    may be.
    """
    jets = level.jets
    is_shifted = jets.energy.scale is not None or jets.energy.smearing is not None
    names = {name for text in observables for name in names_in(text, "observable")}
    is_binned = {*observables} & {*_QUANTITIES["jet_pt"]} or names == {"pt"}
    is_cut = (
        jets.pt is not None
        or _pt_limits(jets.text)
        or (_of_one_jet(observables) and _pt_limits(level.final_cut))
    )
    is_limited = is_binned or is_cut
    if not is_shifted or is_limited or not (level.min_jets or names & {*JET_QUANTITIES}):
        return ()
    return (
        "the jets have no cut on pT, so the files' own threshold decides which count, and "
        "jet_scale and "
        "jet_resolution cannot move any across it: their effect is too small; set jet_pt well "
        "above that threshold",
    )


class Observed(NamedTuple):
    """The rows that have an observable at either level."""

    truth: Floats
    measured: Floats
    event: Ints
    unit: Ints
    """At the detector level, or −1."""


@dataclass(frozen=True, kw_only=True)
class JetSelection(Configured):
    """The settings are described in `InclusiveJets`."""

    quantities: ClassVar[tuple[str, ...]] = JET_QUANTITIES
    collections: ClassVar[tuple[str, ...]] = ("jets", "gen_jets")
    per_sample: ClassVar[frozenset[str]] = frozenset(
        [
            "muons",
            "jets",
            "gen_muons",
            "gen_jets",
            "weight",
            "match_dr",
            "gen_event_cut",
            "gen_muon_cut",
            "gen_jet_cut",
            "prompt_muons",
            "scale_factors",
            "jet_branches",
            "jet_scale",
            "jet_resolution",
            "is_data",
        ]
    )

    observable: str | Sequence[str] = "pt"
    jet_pt: float | None = None
    jet_eta: float | None = None
    jet_rapidity: float | None = None
    match_dr: float | None = None
    jets: str | None = None
    gen_jets: str | None = None
    weight: str | bool = True
    event_cut: str | None = None
    jet_cut: str | None = None
    gen_event_cut: str | None = None
    gen_jet_cut: str | None = None
    final_cut: str | None = None
    lumi_mask: str | Mapping[str, Any] | None = None
    scale_factors: Sequence[ScaleFactor | str | Mapping[str, Any]] = ()
    jet_branches: Mapping[str, str] | None = None
    jet_scale: Formula | Mapping[str, Any] | None = None
    jet_resolution: Smearing | Formula | Mapping[str, Any] | None = None
    is_data: bool = False

    def __post_init__(self) -> None:
        chosen = [as_observable(name, self.quantities, "observable") for name in self._observables]
        object.__setattr__(self, "observable", chosen[0] if len(chosen) == 1 else tuple(chosen))
        settle(self, require_number, "jet_eta", "jet_rapidity", "match_dr")
        settle(self, partial(require_number, zero=True), "jet_pt")
        settle(self, require_name, *self.collections)
        settle(self, require_expression, "event_cut", "jet_cut", "gen_event_cut", "gen_jet_cut")
        settle(
            self,
            lambda text, name: as_observable(require_name(text, name), self.quantities, name),
            "final_cut",
        )
        settle(self, lambda given, _: as_lumi_mask(given), "lumi_mask")
        settle(self, _as_branches, "jet_branches")
        settle(self, as_formula, "jet_scale")
        settle(self, lambda given, _: as_smearing(given), "jet_resolution")
        require_flag(self.is_data, "is_data")
        object.__setattr__(self, "scale_factors", factors_of(self))
        if not isinstance(self.weight, bool):
            require_name(self.weight, "weight")

    def uncorrected(self, available: Collection[str]) -> "JetSelection":
        """For files that play the data, whatever branches are ``available``: without what corrects
        a simulation.
        """
        plain = dataclasses.replace(self, scale_factors=(), jet_scale=None, jet_resolution=None)
        _, particle, _, is_data = self._levels(available)
        misses_mask = self.lumi_mask is not None and particle is None and not is_data
        return self if is_data else dataclasses.replace(plain, is_data=misses_mask)

    def labels(self) -> tuple[str, ...]:
        """An axis label for each dimension of the observable."""
        return tuple(
            label(name, "Jet" if self._is_every_jet() else "Leading jet")
            for name in self._observables
        )

    def needs(self, available: Collection[str]) -> Needs:
        """The branches to read among those ``available`` in a Delphes or NanoAOD file."""
        layout, particle, detector, is_data = self._levels(available)
        columns = [] if particle is None else particle.needs(available, self._observables)
        columns += detector.needs(available, self._observables)
        for factor in () if is_data else factors_of(self):
            columns += detector.factor_needs(factor, available)
        if particle is None and not is_data:
            # By which select will know the simulation.
            columns.append(str(generator_weight(available)))
        text = self._weight_text(layout)
        weights, cautions = (
            weight_needs(text, available, is_data=is_data, usual=layout.weight)
            if text
            else ([], ())
        )
        cautions += unmoved_threshold(detector, self._observables)
        kind = (
            f"{layout.name} "
            f"{'simulation' if particle else 'data' if is_data else 'simulation with no truth'}"
        )
        return Needs(kind, {column: column for column in columns + weights}, is_data, cautions)

    def select(self, columns: Mapping[str, Any]) -> Pairs:
        """The nominal Pairs, from those ``columns``."""
        chunk = Chunk.of(columns)
        layout, particle, detector, is_data = self._levels(chunk)
        key = (particle, detector, self.match_dr, self.observable)
        observed = chunk.once(key, lambda: self._observe(particle, detector, chunk))

        scope, text = Namespace(chunk, "weight"), self._weight_text(layout)
        text = text if text and not scope.missing(text) else None
        generated = chunk.once(
            ("weight", text), lambda: finite(scope.for_events(text or "1"), f"the weight {text!r}")
        )
        weight = measured_weight = chunk.once((key, text), lambda: generated[observed.event])
        if factors_of(self) and not is_data:
            factors = np.prod(
                [detector.factors(factor, chunk) for factor in factors_of(self)], axis=0
            )
            measured_weight = weight * np.append(factors, 1.0)[observed.unit]

        provenance = Provenance(
            chunk.size,
            float(generated.sum()),
            _cutflow(particle, detector, chunk),
            weight_factors=weight_factors(text) if text else (),
            mean_factor=mean_factor(text, layout.weight, generated, chunk),
            thresholds=_thresholds([detector] if particle is None else [particle, detector], chunk),
        )
        return assemble(
            truth=observed.truth,
            measured=observed.measured,
            weight=weight,
            measured_weight=measured_weight,
            event=observed.event if detector.all_jets else None,
            entry=observed.event,
            provenance=provenance,
            origin=Origin(observed.event, generated),
        )

    @property
    def _observables(self) -> tuple[str, ...]:
        return require_names(self.observable, "observable")

    def _is_every_jet(self) -> bool:
        return True

    def _with_muons(self, level: Level, layout: Schema, prefix: str) -> Level:
        """The level with whatever else the selection asks of it. The prefix is "gen_" for the
        particle level.
        """
        return level

    def _weight_text(self, layout: Schema) -> str | None:
        return (
            self.weight if isinstance(self.weight, str) else layout.weight if self.weight else None
        )

    def _levels(self, available: Collection[str]) -> tuple[Schema, Level | None, Level, bool]:
        """The layout, the particle level if there is one, the detector level, and whether these are
        collision data.
        """
        named = {setting: name for setting in self.collections if (name := getattr(self, setting))}
        layout = recognise(available, named.values())
        gen, jets = (
            StoredCollection.of(layout, "gen_jets", self),
            StoredCollection.of(layout, "jets", self),
        )
        settings: Any = self  # whose types __post_init__ has narrowed
        has_truth = has_particle_level(
            available, [name for key, name in named.items() if key.startswith("gen_")]
        )
        # A background is often kept without its particle level, but never without its weight.
        if not has_truth and (self.is_data or generator_weight(available) is None):
            return (
                layout,
                None,
                self._level(layout, "", JetEnergy(jets, settings.jet_branches), settings.lumi_mask),
                True,
            )
        smearing = settings.jet_resolution
        energy = JetEnergy(
            jets, settings.jet_branches, settings.jet_scale, smearing, gen if smearing else None
        )
        particle = self._level(layout, "gen_", JetEnergy(gen)) if has_truth else None
        return layout, particle, self._level(layout, "", energy), False

    def _level(self, layout: Schema, prefix: str, energy: JetEnergy, mask: Any = None) -> Level:
        event_cut, jet_cut = f"{prefix}event_cut", f"{prefix}jet_cut"
        events = EventCuts(event_cut, getattr(self, event_cut), mask)
        jets = JetCuts(
            energy, jet_cut, getattr(self, jet_cut), self.jet_pt, self.jet_eta, self.jet_rapidity
        )
        return self._with_muons(
            Level(events, None, jets, 1, self._is_every_jet(), self.final_cut), layout, prefix
        )

    def _observe(self, particle: Level | None, detector: Level, chunk: Chunk) -> Observed:
        passed = particle.apply(chunk) if particle else None, detector.apply(chunk)
        key = (particle, detector, self.match_dr)
        rows = chunk.once(key, lambda: pair_up(particle, detector, self.match_dr, chunk))
        truth, measured = (
            chunk.once((level, self.observable), partial(self._values, own))[units]
            for level, own, units in zip(
                (particle, detector), passed, (rows.truth, rows.measured), strict=True
            )
        )
        unseen = absent(measured)
        observed = Observed(truth, measured, rows.event, np.where(unseen, -1, rows.measured))
        kept = ~(absent(truth) & unseen)
        return (
            observed
            if kept.all()
            else Observed(truth[kept], measured[kept], rows.event[kept], observed.unit[kept])
        )

    def _values(self, passed: Passed | None) -> Floats:
        """The observable for each unit, and then NaN for unit −1."""
        texts = self._observables
        values = [
            passed.selected.observe(text, passed.units, "observable") if passed else np.empty(0)
            for text in texts
        ]
        if any(np.isinf(one).any() for one in values):
            raise InputError(
                f"observable {self.observable!r} has infinite values; guard a division with "
                "where(...)"
            )
        return stacked([np.append(one, np.nan) for one in values])


def _as_branches(given: object, what: str) -> FrozenDict[str]:
    if not isinstance(given, Mapping):
        raise InputError(f'{what} must be a table, as in {{"pt": "pt_nom"}}, not {given!r}')
    return FrozenDict(
        {
            key: require_expression(text, what)
            for key, text in respell(given, QUANTITIES, what).items()
        }
    )


def _cutflow(particle: Level | None, detector: Level, chunk: Chunk) -> dict[str, dict[str, int]]:
    own = detector.apply(chunk).cutflow
    none = {cut: 0 for cut in own if cut not in ("lumi_mask", "event_cut")}
    return {"particle": particle.apply(chunk).cutflow if particle else none, "detector": own}


def _thresholds(levels: Sequence[Level], chunk: Chunk) -> dict[str, float]:
    collections = [level.jets.energy.stored for level in levels] + [
        one.muons.stored for one in levels if one.muons
    ]
    found = (
        chunk.once((one, "thresholds"), partial(storage_thresholds, one, chunk))
        for one in collections
    )
    return {name: pt for own in found for name, pt in own.items()}
