"""A source is a collection before any cut: where its objects are, and a step for each quantity."""

import dataclasses
import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from unsmear.events.jagged import Column
from unsmear.events.objects import Particles
from unsmear.exceptions import InputError, suggest
from unsmear.ntuples.formula.vectors import CARTESIAN, CONVERSIONS
from unsmear.selection.engine.steps import Step, branch

SPELLINGS = {
    "pt": ("PT", "MET", "pt", "Pt"),
    "eta": ("Eta", "eta"),
    "phi": ("Phi", "phi"),
    "mass": ("Mass", "mass", "m", "M"),
    "charge": ("Charge", "charge"),
    "pdgId": ("PID", "pdgId"),
    "id": ("id", "PID", "pdgId"),
    "status": ("Status", "status"),
    "px": ("Px", "px"),
    "py": ("Py", "py"),
    "pz": ("Pz", "pz"),
    "energy": ("E", "energy", "Energy", "e"),
}
"""The leaves in which files keep each usual quantity. Delphes's come first, since coffea adds
NanoAOD's names to them."""
MOMENTUM = ("pt", "eta", "phi", "mass")
_KINEMATIC = {leaf: name for name in (*MOMENTUM, *CARTESIAN) for leaf in SPELLINGS[name]}


def find_leaf(name: str, leaf: str, available: Collection[str]) -> str | None:
    """Return the column with a leaf of the collection ``name``, as a record or as a prefix."""
    columns = (f"{name}{joint}{one}" for one in SPELLINGS.get(leaf, (leaf,)) for joint in "._")
    return next((column for column in columns if column in available), None)


def kinematic_leaf(name: str, column: str) -> str | None:
    """Return the leaf of a column that holds a part of the collection's four-vectors."""
    leaf = column[len(name) + 1 :]
    return leaf if column.startswith((f"{name}.", f"{name}_")) and leaf in _KINEMATIC else None


def is_stored(name: str, available: Collection[str]) -> bool:
    """Say whether the file has any of the usual quantities of this collection."""
    return any(find_leaf(name, quantity, available) for quantity in SPELLINGS)


@dataclass(frozen=True, eq=False)
class ObjectSource:
    """A source gives each quantity as a list for each event, with an item for every stored object.

    The rows of `Particles` point into those lists.
    """

    name: str
    """The collection's name in the file."""
    available: Collection[str]
    shape: Step[Column]
    """Any list with an item for every stored object."""
    candidates: Step[Particles]
    """The objects that count, such as the electrons among all the generator's particles."""
    computed: Mapping[str, Step[Column]] = field(default_factory=dict)
    """The quantities that are not taken as they are stored."""
    parents: Sequence["ObjectSource"] = ()
    """A merged collection takes its quantities from these sources."""
    is_transverse: bool = False
    """Whether this is a missing momentum: one in each event, with no direction along the beam."""
    is_moved: bool = False
    """Whether the momenta are no longer those that the file stores."""

    @classmethod
    def stored(cls, name: str, available: Collection[str], shape: Step[Column]) -> "ObjectSource":
        """Return all the objects stored under ``name``, of which ``shape`` is a leaf."""
        return cls(name, available, Step(_as_lists, shape), Step(_present, shape))

    @classmethod
    def merged(
        cls, name: str, parts: Sequence[tuple["ObjectSource", Step[Particles]]]
    ) -> "ObjectSource":
        """Return the selected objects of several collections as one."""
        parents = [dataclasses.replace(source, candidates=selected) for source, selected in parts]
        shape = _merged_quantity(parents, "pt")
        return cls(name, (), shape, Step(_present, shape), parents=parents)

    def has(self, leaf: str) -> bool:
        """Say whether the objects have a quantity of this name."""
        if self.parents:
            return all(parent.has(leaf) for parent in self.parents)
        if self.is_transverse and self._usual(leaf) in ("eta", "mass", "pz", "energy"):
            return False
        return leaf in self.computed or self.column(leaf) is not None

    def column(self, leaf: str) -> str | None:
        """Return the file's column with this leaf, if there is one."""
        return find_leaf(self.name, leaf, self.available)

    def quantity(self, leaf: str) -> Step[Column]:
        """Return a quantity of every stored object, and refuse one that they do not have."""
        if self.parents:
            return _merged_quantity(self.parents, leaf)
        if not self.has(leaf):
            raise InputError(f"collection {self.name!r} has no {leaf!r}{self._advice(leaf)}")
        if leaf in self.computed:
            return self.computed[leaf]
        stored = branch(str(self.column(leaf)))
        if (changed := self._changed(self._usual(leaf))) is not None:
            return Step(_instead, changed, stored)
        return Step(_alike, stored, self.shape, self.name)

    def located(self, objects: Step[Particles], *leaves: str) -> Step[Particles]:
        """Return these of the objects with their η and φ, and any further ``leaves``, as fields."""
        leaves = ("eta", "phi", *leaves)
        return Step(_with_fields, objects, leaves, *map(self.quantity, leaves))

    def with_quantities(self, **computed: Step[Column]) -> "ObjectSource":
        """Return the source with these quantities in place of its own."""
        is_moved = self.is_moved or bool(computed.keys() & {"pt", "eta", "phi"})
        return dataclasses.replace(self, computed={**self.computed, **computed}, is_moved=is_moved)

    def with_constant(self, leaf: str, value: float) -> "ObjectSource":
        """Return the source with a quantity that is the same for all objects."""
        return self.with_quantities(**{leaf: Step(_constant, value, self.shape)})

    def replacement(self, column: str) -> Step[Column] | None:
        """Return what is read in place of one of the collection's columns, if it has changed."""
        leaf = kinematic_leaf(self.name, column)
        changed = self._changed(self._usual(leaf)) if leaf and self.has(leaf) else None
        return changed and Step(_instead, changed, branch(column))

    def leaves(self) -> list[str]:
        """Return the names of the objects' quantities, for suggestions."""
        prefixes = (f"{self.name}.", f"{self.name}_")
        stored = [
            name[len(self.name) + 1 :] for name in self.available if name.startswith(prefixes)
        ]
        inherited = self.parents[0].leaves() if self.parents else []
        return [
            leaf
            for leaf in (*sorted(stored), *inherited, *self.computed, *MOMENTUM)
            if self.has(leaf)
        ]

    def _usual(self, leaf: str) -> str:
        """Return the usual name of a leaf such as ``PT``, unless it is a quantity of its own."""
        usual = _KINEMATIC.get(leaf, leaf)
        is_same = leaf.lower() == usual or self.column(leaf) == self.column(usual)
        return usual if is_same else leaf

    def _changed(self, quantity: str) -> Step[Column] | None:
        """Return a quantity, by its usual name, if its stored values no longer hold."""
        if quantity in CARTESIAN and self.is_moved:
            components = CONVERSIONS[f"{quantity} of polar"].components
            return Step(_from_polar, quantity, *map(self.quantity, components))
        return self.computed.get(quantity)

    def _advice(self, leaf: str) -> str:
        if self.is_transverse and leaf in ("eta", "mass"):
            return (
                ", so only transverse quantities can be made of it: pt, phi, delta_phi and "
                "transverse_mass"
            )
        if leaf in SPELLINGS:
            return ", which the selection needs; keep that branch in the file"
        return f"; {suggest(leaf, self.leaves())}"


def stored_source(
    name: str, available: Collection[str], setting: str, *leaves: str
) -> ObjectSource:
    """Return a file's collection, with pT, η, φ and mass also if it stores px, py, pz and energy.

    If it has neither, the first of ``leaves`` that it has tells where its objects are.
    """
    columns = (find_leaf(name, leaf, available) for leaf in ("pt", "px", *leaves))
    column = next(filter(None, columns), None)
    if column is None:
        raise _missing(name, available, setting)
    source = ObjectSource.stored(name, available, branch(column))
    if source.has("pt") or not source.has("px"):
        return source
    components = {"pt": ("px", "py"), "phi": ("px", "py"), "eta": ("px", "py", "pz")}
    components["mass"] = ("px", "py", "pz", "energy")
    polar = {
        quantity: Step(_from_cartesian, quantity, *map(source.quantity, needed))
        for quantity, needed in components.items()
        if all(map(source.has, needed))
    }
    return dataclasses.replace(source, computed=polar)


def with_usual_quantities(source: ObjectSource) -> ObjectSource:
    """Return the source as a missing momentum if it is one, and else massless if it has no mass.

    Jets are never taken to be massless: a file that lacks their mass has been slimmed too far.
    """
    if not source.has("eta") or (source.column("pt") or "").endswith(("_MET", ".MET")):
        candidates = Step(_at_most_one, source.candidates, source.name)
        return dataclasses.replace(source, candidates=candidates, is_transverse=True)
    if source.has("mass") or "jet" in source.name.lower():
        return source
    return source.with_constant("mass", 0.0)


def _missing(name: str, available: Collection[str], setting: str) -> InputError:
    if is_stored(name, available):
        return InputError(f"collection {name!r} has no 'pt'; keep that branch in the file")
    found = (re.fullmatch(r"([^/]+)[._](PT|MET|[Pp][tx])", column) for column in available)
    known = sorted(match[1] for match in found if match)
    return InputError(
        f"no collection {name!r}; name one with the selection's {setting} setting: "
        + suggest(name, known)
    )


def _merged_quantity(parents: Sequence[ObjectSource], leaf: str) -> Step[Column]:
    lists = (Step(of_objects, parent.quantity(leaf), parent.candidates) for parent in parents)
    return Step(_merged_lists, *lists)


def of_objects(quantity: Column, objects: Particles) -> Column:
    """Return a quantity of some of the stored objects, as a list for each event."""
    return objects.lists(quantity.at(objects.row))


def _as_lists(column: Column) -> Column:
    return column if column.counts is not None else Column(column.flat, column.lengths)


def _alike(column: Column, shape: Column, name: str) -> Column:
    if column is not shape and not np.array_equal(column.lengths, shape.lengths):
        raise InputError(f"the branches of {name} must be lists of one length in each event")
    return _as_lists(column)


def _present(shape: Column) -> Particles:
    """Return all objects but those that `ak.mask` hid, or a flat ntuple marked with NaN."""
    objects = Particles(len(shape), shape.event, np.arange(len(shape.flat)))
    if shape.counts is None:
        return objects.where(~np.isnan(shape.floats))
    return objects.where(~shape.flat.mask) if np.ma.is_masked(shape.flat) else objects


def _at_most_one(objects: Particles, name: str) -> Particles:
    if (objects.counts > 1).any():
        raise InputError(
            f"collection {name!r} has no 'eta', which only a missing momentum may lack; keep that "
            "branch in the file"
        )
    return objects


def _with_fields(objects: Particles, leaves: Sequence[str], *quantities: Column) -> Particles:
    return objects.with_fields(**dict(zip(leaves, quantities, strict=True)))


def _constant(value: float, shape: Column) -> Column:
    return Column(np.full(len(shape.flat), value), shape.counts)


def _from_cartesian(quantity: str, *components: Column) -> Column:
    import vector

    named = dict(zip(("px", "py", "pz", "energy"), components, strict=False))
    vectors = vector.array({name: column.floats for name, column in named.items()})
    with np.errstate(all="ignore"):
        values = getattr(vectors, quantity)
    # Rounding leaves a light particle with a negative mass as often as not.
    return Column(np.maximum(values, 0) if quantity == "mass" else values, components[0].counts)


def _from_polar(quantity: str, *components: Column) -> Column:
    values = CONVERSIONS[f"{quantity} of polar"].function(*(one.floats for one in components))
    return Column(values, components[0].counts)


def _instead(changed: Column, stored: Column) -> Column:
    """Return a changed quantity. The stored one is read too, or its name would be unknown."""
    return changed


def _merged_lists(*parts: Column) -> Column:
    order = np.argsort(np.concatenate([part.event for part in parts]), kind="stable")
    values = np.concatenate([part.floats for part in parts])
    return Column(values[order], np.sum([part.lengths for part in parts], axis=0))
