"""A level selects its objects and its events by itself, whatever the other level does."""

import dataclasses
import re
from collections.abc import Collection as Names
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np

from unsmear.corrections.correction import ScaleFactor, far_from_one
from unsmear.corrections.jet_energy import Smearing
from unsmear.events.jagged import Column
from unsmear.events.objects import Particles, neighbours
from unsmear.exceptions import InputError
from unsmear.ntuples.chunk import Chunk
from unsmear.ntuples.formula.evaluation import names_in, quoted
from unsmear.ntuples.formula.tree import LookupTable
from unsmear.ntuples.schemas import LAYOUTS
from unsmear.numerics.arrays import Floats
from unsmear.selection.collections import Collection, listed
from unsmear.selection.engine.expressions import EventRows, NamedObjects, Scope, nth, passing
from unsmear.selection.engine.momenta import Cautions, Momenta, following
from unsmear.selection.engine.sources import ObjectSource, kinematic_leaf, stored_source
from unsmear.selection.engine.steps import CHUNK, Step

PHOTON = 22
CHARGED_LEPTONS = {11, 13, 15}
_RECORDS = [layout.collections["gen_muons"] for layout in LAYOUTS]
"""These collections hold a generator's whole history, so their particles need a status."""


def _all_events(chunk: Chunk) -> Particles:
    return EventRows.at(chunk.size, np.arange(chunk.size))


ALL_EVENTS = Step(_all_events, CHUNK)


@dataclass(eq=False)
class Level:
    """A level builds the steps of the particle level, or of the detector level.

    A collection is selected when an expression first names it, and only in the events that have
    passed the fiducial cuts up to then.
    """

    available: Names[str]
    collections: Mapping[str, Collection]
    defined: Mapping[str, str | LookupTable]
    words: Mapping[str, str]
    """What messages call a setting such as ``jets.cut``, if a preset has its own name for it."""
    particle: "Level | None" = None
    """The particle level that goes with a detector level, and None for the particle level."""
    nominal: "Level | None" = None
    """The nominal's detector level, if this is a variation's that may shift a momentum."""
    is_corrected: bool = False
    """Whether scales and resolutions apply, as they do to a simulation's detector level."""

    events: Step[Particles] = ALL_EVENTS
    """The events that pass all cuts so far."""
    cutflow: dict[str, Step[Particles]] = field(default_factory=dict)
    cautions: list[Cautions] = field(default_factory=list)
    branches: dict[str, set[str]] = field(default_factory=dict)
    checks: list[Step[None]] = field(default_factory=list)
    """The steps that refuse bad events."""
    _fiducial: Step[Particles] = ALL_EVENTS
    _built: dict[tuple[str, str], Any] = field(default_factory=dict)
    _building: list[tuple[str, str]] = field(default_factory=list)

    @property
    def names(self) -> Names[str]:
        """The names of the collections, also of those that only the other level has."""
        return self.collections.keys()

    @property
    def scope(self) -> Scope:
        """The scope of expressions about whole events."""
        return Scope(self.available, self.defined, self)

    def has(self, name: str) -> bool:
        """Say whether a collection exists at this level."""
        settings = self.collections[name]
        if settings.of:
            return all(map(self.has, listed(settings.of)))
        return self.stored_name(name) is not None

    def stored_name(self, name: str) -> str | None:
        """Return the name under which the file stores a collection at this level."""
        settings = self.collections[name]
        return settings.name if self.particle else settings.gen

    def called(self, name: str, setting: str) -> str:
        """Return the words by which messages name a setting of a collection."""
        return self.words.get(f"{name}.{setting}", f"{name}.{setting}")

    def cut(self, name: str, text: str, what: str, *, is_fiducial: bool = False) -> None:
        """Keep the events that pass an expression, and count them in the cut flow as ``name``."""
        passes = self.scope.column(text, what, self.events)
        if is_fiducial and self._fiducial is not self.events:
            passes = Step(_kept, passes)  # for the two steps that take it
        if is_fiducial:
            self._fiducial = Step(passing, self._fiducial, passes, quoted(text, what))
        self.apply(name, passes, quoted(text, what))

    def apply(self, name: str, passes: Step[Column], blame: str) -> None:
        """Keep the events for which a step is true, and count them in the cut flow as ``name``."""
        self.events = self.cutflow[name] = Step(passing, self.events, passes, blame)

    def source(self, name: str) -> ObjectSource:
        """Return a collection with its final momenta, before any cut."""
        return self._once("source", name, self._source)  # type: ignore[no-any-return]

    def isolated(self, name: str) -> Step[Particles]:
        """Return the objects that overlap removal leaves, which no momentum scale changes."""
        return self._once("isolated", name, self._isolated)  # type: ignore[no-any-return]

    def selected(self, name: str) -> NamedObjects:
        """Return the objects that pass all their cuts, the hardest first."""
        return self._once("selected", name, self._selected)  # type: ignore[no-any-return]

    def replacement(self, column: str) -> Step[Column] | None:
        """Return what is read in place of a column, if corrections have changed it."""
        for name, settings in self.collections.items() if self.particle else ():
            is_changed = settings.branches or (self.is_corrected and settings.is_corrected)
            if is_changed and kinematic_leaf(str(settings.name), column):
                return self.source(name).replacement(column)
        return None

    def in_events(self, name: str, events: Step[Particles]) -> NamedObjects:
        """Return the selected objects of a collection that are in these events."""
        chosen = self.selected(name)
        return chosen._replace(objects=Step(_in_events, chosen.objects, events))

    def scale_factor(
        self, factor: ScaleFactor, rows: Step[Particles], subject: NamedObjects | None
    ) -> Step[Floats]:
        """Return a scale factor for each row. ``subject`` is the rows, if they are objects."""
        per, what = factor.per or "event", "scale factor"
        events = rows if subject is None else Step(_events_of, rows)
        if per == "event":
            owners = None
        elif subject is not None and per == subject.name:
            owners = subject
        else:
            name, position = split_position(per)
            owners = self.in_events(name, events)
            if position is not None:
                owners = owners._replace(objects=Step(nth, owners.objects, position))
        objects = events if owners is None else owners.objects
        values = dataclasses.replace(self.scope, subject=owners).factors(
            factor.value, what, objects
        )
        self.cautions.append(Step(far_from_one, factor.value, values, what))
        return values if objects is rows else Step(_product_in_events, values, objects, rows)

    def _once(self, stage: str, name: str, build: Any) -> Any:
        if (stage, name) not in self._built:
            with self._without_circle(stage, name):
                self._built[stage, name] = build(name, self.collections[name])
        return self._built[stage, name]

    @contextmanager
    def _without_circle(self, stage: str, name: str) -> Iterator[None]:
        if (stage, name) in self._building:
            within = [other for _, other in self._building[self._building.index((stage, name)) :]]
            circle = " → ".join([*dict.fromkeys(within), name])
            raise InputError(
                f"the collection {name!r} depends on itself ({circle}); make that cut on the event "
                "instead, or on a further collection"
            )
        self._building.append((stage, name))
        yield
        self._building.pop()

    def _source(self, name: str, settings: Collection) -> ObjectSource:
        if not self.has(name):
            level, setting = ("detector", "name") if self.particle else ("particle", "gen")
            other = "gen_event_cut" if self.particle else "event_cut"
            raise InputError(
                f"the collection {name!r} has no {level} level; give it a {setting}, or use it "
                f"only at the other level, as in {other}"
            )
        parents = [self.selected(parent) for parent in listed(settings.of)]
        if len(parents) == 1:
            return dataclasses.replace(parents[0].source, candidates=parents[0].objects)
        if parents:
            return ObjectSource.merged(
                name, [(parent.source, parent.objects) for parent in parents]
            )
        return self._measured(name, settings) if self.particle else self._generated(name, settings)

    def _momenta(self, name: str) -> Momenta:
        """Return a collection as the file has it, with what will change its momenta."""
        settings = self.collections[name]
        branches = settings.branches if self.particle else settings.gen_branches
        called = partial(self.called, name)
        texts = [text for text in (branches or {}).values() if isinstance(text, str)]
        leaves = [leaf for text in texts for leaf in names_in(text, called("branches"))]
        setting = called("name" if self.particle else "gen")
        stored = stored_source(str(self.stored_name(name)), self.available, setting, *leaves)
        scope = Scope(self.available, self.defined)
        return Momenta(name, stored, branches, settings.scale, scope, called, self.cautions)

    def _nominal_momenta(self, name: str) -> Momenta:
        """Return the nominal's momenta of a collection, or its own if those are other objects."""
        nominal = self.nominal or self
        is_shared = name in nominal.names and nominal.stored_name(name) == self.stored_name(name)
        return (nominal if is_shared else self)._momenta(name)

    def _measured(self, name: str, settings: Collection) -> ObjectSource:
        momenta, nominal = self._momenta(name), self._nominal_momenta(name)
        source = momenta.uncorrected()
        if not self.is_corrected:
            return source
        if settings.follows:
            if not source.is_transverse:
                raise InputError(f"{name}.follows is for a missing momentum, not for {source.name}")
            # Other branches of the missing momentum have taken up other branches of the objects.
            is_read_anew = momenta.branches != nominal.branches
            moved = [self._moved(*item, is_read_anew) for item in settings.followed.items()]
            source = following(source, moved)
        if not isinstance(settings.resolution, Smearing):
            return momenta.scaled(source)
        assert self.particle is not None
        gen = self.particle.source(name) if settings.gen else None
        return momenta.smeared(source, settings.resolution, gen, nominal)

    def _moved(
        self, name: str, cut: str, is_read_anew: bool
    ) -> tuple[ObjectSource, ObjectSource, Step[Particles]]:
        """Return a collection before and after its corrections, and the objects that recoil."""
        source = self.source(name)
        objects = self._passing(NamedObjects(name, source, self.isolated(name)), cut, "follows")
        before = self._momenta(name) if is_read_anew else self._nominal_momenta(name)
        return before.uncorrected(), source, objects

    def _generated(self, name: str, settings: Collection) -> ObjectSource:
        momenta = self._momenta(name)
        record = momenta.uncorrected()
        species = listed(settings.pdg_id)
        source = dataclasses.replace(record, candidates=_species(record, species, settings.status))
        if species and {*species} <= CHARGED_LEPTONS:
            source = source.with_quantities(charge=Step(_lepton_charge, record.quantity("pdgId")))
        if settings.dress is None:
            return source
        if not record.has("status"):
            raise InputError(
                f"dress needs the generator's particles with their status, which {record.name} is "
                "not; leptons that are dressed already need no dress"
            )
        photons = NamedObjects(name, record, _species(record, (PHOTON,), 1))
        for text in listed(settings.photon_cut):
            what = self.called(name, "photon_cut")
            photons = photons._replace(objects=self._passing(photons, text, what))
        return momenta.dressed(source, photons.objects, settings.dress)

    def _isolated(self, name: str, settings: Collection) -> Step[Particles]:
        source = self.source(name)
        objects = source.candidates
        if self._fiducial is not ALL_EVENTS:
            objects = Step(_in_events, objects, self._fiducial)
        for others, reach in (settings.away_from or {}).items():
            if others not in self.collections or self.has(others):
                directions = self.scope.directions(others, self.called(name, "away_from"))
                objects = Step(_away, objects, source.located(objects), directions, reach)
        return objects

    def _selected(self, name: str, settings: Collection) -> NamedObjects:
        source = self.source(name)
        angles = ("phi",) if source.is_transverse else ("eta", "phi")
        momenta = map(source.quantity, ("pt", *angles))
        objects = self.isolated(name)
        self.checks.append(Step(_require_finite, objects, self.words.get(name, name), *momenta))
        for setting in ("fiducial", "cut" if self.particle else "gen_cut"):
            for text in listed(getattr(settings, setting)):
                what = self.called(name, setting)
                objects = self._passing(NamedObjects(name, source, objects), text, what)
        objects = Step(_hardest, objects, source.quantity("pt"), settings.keep)
        return NamedObjects(name, source, objects, source.is_transverse or settings.keep == 1)

    def _passing(self, subject: NamedObjects, text: str, what: str) -> Step[Particles]:
        passes = dataclasses.replace(self.scope, subject=subject).column(
            text, what, subject.objects
        )
        return Step(passing, subject.objects, passes, quoted(text, what))


def split_position(objects: str) -> tuple[str, int | None]:
    """Split ``leptons[0]`` into the collection and the position, which ``leptons`` has not."""
    match = re.fullmatch(r"(\w+)\[(\d+)\]", objects)
    return (match[1], int(match[2])) if match else (objects, None)


def _species(record: ObjectSource, pdg_ids: tuple[int, ...], status: int | None) -> Step[Particles]:
    """Return the particles of these kinds, either sign, that have the status if they have any."""
    objects = record.candidates
    if pdg_ids:
        objects = Step(_among, objects, record.quantity("pdgId"), pdg_ids)
    is_record = record.name in _RECORDS
    if status is not None and (is_record or (pdg_ids and record.has("status"))):
        objects = Step(_among, objects, record.quantity("status"), (status,))
    return objects


def _among(objects: Particles, codes: Column, wanted: tuple[int, ...]) -> Particles:
    flat = np.ma.getdata(codes.flat)
    own = np.abs(flat if len(objects) == len(flat) else flat.take(objects.row))
    return objects.where(np.logical_or.reduce([own == code for code in wanted]))


def _kept(cut: Column) -> Column:
    return cut


def _lepton_charge(pdg_id: Column) -> Column:
    return Column(-np.sign(pdg_id.flat), pdg_id.counts)  # an electron is 11


def _in_events(objects: Particles, events: Particles) -> Particles:
    return objects.where((events.counts > 0).take(objects.event))


def _events_of(objects: Particles) -> Particles:
    return EventRows.at(objects.events, np.flatnonzero(objects.counts))


def _away(objects: Particles, located: Particles, others: Particles, reach: float) -> Particles:
    is_isolated = np.ones(len(objects), bool)
    is_isolated[neighbours(located, others, reach)[0]] = False
    return objects.where(is_isolated)


def _require_finite(objects: Particles, name: str, *momenta: Column) -> None:
    for column in momenta:
        if not np.isfinite(column.flat).all() and not np.isfinite(column.at(objects.row)).all():
            raise InputError(f"the {name} have NaN or infinite values; remove those objects first")


def _hardest(objects: Particles, pt: Column, keep: int | None) -> Particles:
    ordered = objects.hardest_first(pt.at(objects.row))
    if keep is None or ordered.counts.max(initial=0) <= keep:
        return ordered
    return ordered.where(ordered.rank < keep)


def _product_in_events(values: Floats, objects: Particles, rows: Particles) -> Floats:
    products = np.ones(objects.events)
    np.multiply.at(products, objects.event, values)
    return products.take(rows.event)
