"""An analysis plans the steps of both levels for one input, in the order of the cut flow."""

import dataclasses
from collections.abc import Collection as Names
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from unsmear.corrections.correction import Correction, ScaleFactor
from unsmear.corrections.lumi_mask import LumiMask
from unsmear.events.jagged import absent
from unsmear.events.objects import Particles, close_pairs
from unsmear.exceptions import InputError
from unsmear.ntuples.formula.evaluation import names_in, quoted
from unsmear.ntuples.formula.tree import LookupTable
from unsmear.ntuples.schemas import NANOAOD, Schema, generator_weight, has_particle_level, recognise
from unsmear.numerics.arrays import Floats
from unsmear.selection.collections import Collection, listed
from unsmear.selection.engine import matching
from unsmear.selection.engine.expressions import NamedObjects, Scope, passing
from unsmear.selection.engine.level import ALL_EVENTS, Level
from unsmear.selection.engine.recipe import (
    GeneratorWeight,
    Recipe,
    certified,
    observable_values,
    storage_thresholds,
)
from unsmear.selection.engine.sources import is_stored
from unsmear.selection.engine.steps import Step

MATCH_DR = 0.2
"""Objects are matched within this ΔR, unless another is given."""


@dataclass(frozen=True)
class Dialect:
    """A dialect has a preset's own words."""

    words: Mapping[str, str] = field(default_factory=dict)
    """What messages call a collection, or one of its settings such as ``jets.cut``."""
    quantities: Mapping[str, str] | None = None
    """Definitions for the observable and the final cut alone, where they can hide no branch. A
    preset has its own cut flow, too, with no step for the observable."""


class LevelRows(NamedTuple):
    """These are the rows that one level gives, with their observable."""

    rows: Step[Particles] | None
    """The events or objects that pass, or None if the level is not read."""
    subject: NamedObjects | None
    """The same as a collection, if the rows are objects."""
    values: Step[Floats]


@dataclass(frozen=True)
class Analysis:
    """An analysis has the settings of `Objects`, each in one form."""

    collections: Mapping[str, Collection]
    define: Mapping[str, str]
    gen_define: Mapping[str, str]
    fiducial: Mapping[str, str]
    observable: tuple[str, ...]
    per: str
    match: Mapping[str, float]
    event_cut: str | None
    gen_event_cut: str | None
    final_cut: str | None
    sample_cut: str | None
    weight: str | bool
    scale_factors: Sequence[ScaleFactor]
    corrections: Mapping[str, Correction]
    lumi_mask: LumiMask | None
    is_data: bool | None
    truth_only: bool
    dialect: Dialect

    def recipe(self, available: Names[str], nominal: "Analysis | None") -> Recipe:
        """Return the steps for an input with these columns, as a variation of any ``nominal``."""
        layout = self._layout(available)
        has_particles = self.truth_only or has_truth(self.collections, available)
        # A background is often kept without its particle level, but never without its weight.
        is_unweighted = generator_weight(available) is None
        is_data = not has_particles and (is_unweighted if self.is_data is None else self.is_data)

        particle = self.particle_level(available)
        detector = self.detector_level(available, particle)
        detector.is_corrected = not is_data
        detector.nominal = nominal.detector_level(available, particle) if nominal else None
        if is_data and self.lumi_mask is not None:
            detector.apply("lumi_mask", certified(detector, self.lumi_mask), "lumi_mask")
        if not is_data and self.sample_cut is not None:
            passes = particle.scope.column(self.sample_cut, "sample_cut", None)
            for level in (particle, detector):
                level.apply("sample_cut", passes, quoted(self.sample_cut, "sample_cut"))

        unread = LevelRows(None, None, Step(observable_values, self.observable))
        truth = self._outcome(particle, "gen_event_cut") if has_particles else unread
        measured = unread if self.truth_only else self._outcome(detector, "event_cut")
        matches = self._matches(particle, truth, detector, measured)
        rows = Step(matching.all_rows, truth.rows, measured.rows, matches)
        factors = [] if is_data else self._scale_factors(detector, measured)

        read = [level for level, own in ((particle, truth), (detector, measured)) if own.rows]
        every = [level.selected(name) for level in read for name in level.names if level.has(name)]
        _require_own_branches(particle, detector)
        kind = "data" if is_data else "simulation" if has_particles else "simulation with no truth"
        return Recipe(
            f"{layout.name if layout else 'flat'} {kind}",
            Step(matching.observed, rows, truth.values, measured.values),
            self.per != "event",
            self._weight(available, layout, is_data=is_data),
            factors,
            _cutflow(particle if truth.rows else None, detector if measured.rows else None),
            [step for level in read for step in storage_thresholds(level, layout)],
            [*particle.checks, *detector.checks],
            [*particle.cautions, *detector.cautions],
            [chosen.objects for chosen in every],
        )

    def particle_level(self, available: Names[str]) -> Level:
        """Return the particle level before any cut on its events."""
        defined: dict[str, str | LookupTable] = {**self.define, **self.gen_define}
        defined |= self.corrections
        return Level(available, self.collections, defined, self.dialect.words)

    def detector_level(self, available: Names[str], particle: Level) -> Level:
        """Return the detector level before any cut on its events."""
        defined: dict[str, str | LookupTable] = {**self.define, **self.corrections}
        return Level(available, self.collections, defined, self.dialect.words, particle)

    def fiducial_cuts(self) -> dict[str, str]:
        """Return the cuts of the particle level in words, with the definitions that they use."""
        cuts = {
            name: words
            for name, one in self.collections.items()
            if (one.gen or one.of) and (words := _in_words(one))
        }
        of_events = [*listed(self.gen_event_cut), *self.fiducial.values(), *listed(self.final_cut)]
        if of_events:
            cuts["event"] = "; ".join(of_events)
        texts = [*of_events]
        for one in self.collections.values():
            texts += [*listed(one.fiducial), *listed(one.gen_cut), *(one.away_from or ())]
        unused = {**self.define, **self.gen_define}
        while texts:
            for name in names_in(texts.pop(0), "fiducial"):
                if (head := name.partition(".")[0]) in unused:
                    cuts[head] = unused.pop(head)
                    texts.append(cuts[head])
        return cuts

    def _layout(self, available: Names[str]) -> Schema | None:
        stored = [name for one in self.collections.values() for name in (one.name, one.gen) if name]
        try:
            return recognise(available, stored)
        except InputError:
            return None

    def _weight(
        self, available: Names[str], layout: Schema | None, *, is_data: bool
    ) -> GeneratorWeight:
        usual = generator_weight(available) or (layout or NANOAOD).weight
        text = self.weight if isinstance(self.weight, str) else usual if self.weight else None
        return GeneratorWeight(text, usual, self.corrections, is_data)

    def _outcome(self, level: Level, own_cut: str) -> LevelRows:
        if (text := getattr(self, own_cut)) is not None:
            level.cut("event_cut", text, own_cut)
        for name, text in self.fiducial.items():
            level.cut(
                name, text, name if name == "fiducial" else f"the cut {name}", is_fiducial=True
            )

        subject = None if self.per == "event" else level.in_events(self.per, level.events)
        rows = level.events if subject is None else subject.objects
        if self.final_cut is not None:
            passes = self._scope_of_rows(level, subject).column(self.final_cut, "final_cut", rows)
            rows = Step(passing, rows, passes, quoted(self.final_cut, "final_cut"))
            subject = subject and subject._replace(objects=rows)
            level.cutflow["final_cut"] = rows

        scope = self._scope_of_rows(level, subject)
        dimensions = [scope.values(text, "observable", rows) for text in self.observable]
        values = Step(observable_values, self.observable, *dimensions)
        if self.dialect.quantities is None:
            level.cutflow["observable"] = Step(_with_observable, rows, values)
        return LevelRows(rows, subject, values)

    def _scope_of_rows(self, level: Level, subject: NamedObjects | None) -> Scope:
        defined = {**level.defined, **(self.dialect.quantities or {})}
        return dataclasses.replace(
            level.scope, defined=defined, subject=subject, prefers_definitions=True
        )

    def _matches(
        self, particle: Level, truth: LevelRows, detector: Level, measured: LevelRows
    ) -> Step[matching.Matches] | None:
        if truth.rows is None or measured.rows is None:
            return None
        levels = (particle, detector)
        if self.per == "event":
            unmatched = [
                Step(
                    matching.unmatched_events,
                    *(level.scope.directions(objects, "match") for level in levels),
                    reach,
                )
                for objects, reach in self.match.items()
            ]
            return Step(matching.same_event, truth.rows, measured.rows, *unmatched)
        candidates = [level.source(self.per).located(level.isolated(self.per)) for level in levels]
        close = Step(close_pairs, *candidates, self.match.get(self.per, MATCH_DR))
        return Step(matching.closest_objects, truth.rows, measured.rows, *candidates, close)

    def _scale_factors(self, detector: Level, measured: LevelRows) -> list[Step[Floats]]:
        if measured.rows is None:
            return []
        factors = list(self.scale_factors)
        for name, collection in self.collections.items():
            factors += [dataclasses.replace(one, per=name) for one in collection.scale_factors]
        return [detector.scale_factor(one, measured.rows, measured.subject) for one in factors]


def has_truth(collections: Mapping[str, Collection], available: Names[str]) -> bool:
    """Say whether a file has any trace of the particle level that these collections ask for."""
    generated = [collection.gen for collection in collections.values() if collection.gen]
    is_there = any(is_stored(name, available) for name in generated)
    return bool(generated) and (is_there or has_particle_level(available))


def truth_factor(analysis: Analysis, text: str, available: Names[str]) -> Step[Floats]:
    """Return an expression of branches and particle-level objects, for every event."""
    return analysis.particle_level(available).scope.factors(text, "the weight factor", ALL_EVENTS)


def _require_own_branches(particle: Level, detector: Level) -> None:
    """Refuse a setting that gives both levels the same branch, which only one of them can own."""
    for setting, names in particle.branches.items():
        for name in sorted(names & detector.branches.get(setting, set())):
            raise InputError(
                f"{setting} would read the branch {name!r} at both levels; use a collection's "
                "objects, move a cut to event_cut or gen_event_cut, or give each level its own "
                "branch with define and gen_define"
            )


def _with_observable(rows: Particles, values: Floats) -> Particles:
    return rows.where(~absent(values[:-1]))


def _cutflow(
    particle: Level | None, detector: Level | None
) -> dict[str, Mapping[str, Step[Particles] | None]]:
    """Return the cuts of both levels. One that is not read has the cuts that both share."""
    read = particle or detector
    assert read is not None
    shared = [cut for cut in read.cutflow if cut not in ("lumi_mask", "event_cut")]
    levels = {"particle": particle, "detector": detector}
    return {name: own.cutflow if own else dict.fromkeys(shared) for name, own in levels.items()}


def _in_words(collection: Collection) -> str:
    """Return what a collection is at the particle level."""
    parts = [f"of {' and '.join(listed(collection.of))}"] if collection.of else []
    if collection.pdg_id is not None:
        status = "" if collection.status in (1, None) else f" with status {collection.status}"
        parts.append(f"PDG {' or '.join(f'±{code}' for code in listed(collection.pdg_id))}{status}")
    if collection.dress is not None:
        photons = "".join(f" that pass {cut}" for cut in listed(collection.photon_cut))
        parts.append(f"dressed with photons within ΔR = {collection.dress:g}{photons}")
    parts += [*listed(collection.fiducial), *listed(collection.gen_cut)]
    parts += [f"ΔR > {dr:g} from {others}" for others, dr in (collection.away_from or {}).items()]
    if collection.keep is not None:
        parts.append("the hardest" if collection.keep == 1 else f"the {collection.keep} hardest")
    return "; ".join(parts)
