"""An expression is bound to the steps that give each of its names.

It is computed for every event, or for each of some objects, which are then its subject. Outside
``sum``, ``[]`` and the like, the subject's leaves and its collection's name mean that one object.
"""

import difflib
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple, Protocol

import numpy as np

from unsmear.corrections.correction import Correction, Formula
from unsmear.events.jagged import Column
from unsmear.events.objects import Particles
from unsmear.exceptions import InputError, suggest
from unsmear.ntuples.chunk import Chunk
from unsmear.ntuples.formula.evaluation import evaluate_tree, expanded, quoted, takes_lists
from unsmear.ntuples.formula.expansion import Vocabulary
from unsmear.ntuples.formula.operations import is_true
from unsmear.ntuples.formula.tree import Call, LookupTable, Tree, has_lookup
from unsmear.ntuples.formula.vectors import KINEMATICS
from unsmear.ntuples.namespace import Namespace
from unsmear.numerics.arrays import Floats, Ints
from unsmear.selection.engine.sources import ObjectSource, of_objects
from unsmear.selection.engine.steps import CHUNK, Step, branch, fleeting

_UNNAMED = "_correction"
"""The name by which a formula that is just a `Correction` is expanded."""


class EventRows(Particles):
    """Event rows stand where objects do, for what is computed once for each event."""

    @classmethod
    def at(cls, size: int, events: Ints) -> "EventRows":
        """Return the rows of some of ``size`` events."""
        return cls(size, events, events)


class NamedObjects(NamedTuple):
    """Named objects are those of one collection that have passed some cuts."""

    name: str
    source: ObjectSource
    objects: Step[Particles]
    is_single: bool = False
    """Whether no event can have two, so that a quantity of them is a number and not a list."""


class Collections(Protocol):
    """The collections of one level are what an expression can name besides branches."""

    @property
    def names(self) -> Collection[str]:
        """The names of the collections."""

    @property
    def branches(self) -> dict[str, set[str]]:
        """The branches that each setting names directly, which its binding adds to."""

    def source(self, name: str) -> ObjectSource:
        """Return a collection before its cuts."""

    def selected(self, name: str) -> NamedObjects:
        """Return a collection after its cuts."""

    def replacement(self, column: str) -> Step[Column] | None:
        """Return what is read in place of a column, if corrections have changed it."""


@dataclass(frozen=True)
class Scope:
    """A scope gives meaning to the names of expressions."""

    available: Collection[str]
    defined: Mapping[str, str | LookupTable] = field(default_factory=dict)
    collections: Collections | None = None
    subject: NamedObjects | None = None
    prefers_definitions: bool = False
    """Whether a defined name hides a leaf of the subject, as it does in an observable."""

    def column(self, formula: Formula, what: str, needed: Step[Particles] | None) -> Step[Column]:
        """Return a formula's value in every event, or for each object of the subject.

        ``what`` is the setting, and a correction is looked up only for the ``needed`` rows.
        """
        return _Binding(self, formula, what).column(needed)

    def values(self, formula: Formula, what: str, rows: Step[Particles]) -> Step[Floats]:
        """Return a formula's value for each of the rows, which are events or the subject."""
        return Step(at_rows, self.column(formula, what, rows), rows, _blame(formula, what))

    def factors(self, formula: Formula, what: str, rows: Step[Particles]) -> Step[Floats]:
        """Return a formula's `values`, none of which may be absent."""
        return Step(_present, self.values(formula, what, rows), _blame(formula, what))

    def directions(self, objects: str, what: str) -> Step[Particles]:
        """Return the η and φ of what an expression such as ``leptons`` or ``jets[0]`` names."""
        eta, phi = (
            _Binding(self, f"({objects}).{angle}", what).column(None, as_list=True)
            for angle in ("eta", "phi")
        )
        return Step(_directions, eta, phi)


class _Binding:
    """A binding collects the steps for the names of one formula."""

    def __init__(self, scope: Scope, formula: Formula, what: str) -> None:
        self.scope, self.formula, self.what = scope, formula, what
        self.blame = _blame(formula, what)
        self.names = () if scope.collections is None else scope.collections.names
        self.inputs: dict[Step[Column], str] = {}

    def column(self, needed: Step[Particles] | None, *, as_list: bool = False) -> Step[Column]:
        tree = self._bound(self._expanded(), in_list=as_list)
        flags = None
        if needed is not None and has_lookup(tree):
            flags = Step(_flags, needed, self.scope.subject is not None)
        return Step(_evaluated, CHUNK, tree, self.blame, flags, *self.inputs)

    def _expanded(self) -> Tree:
        scope, formula = self.scope, self.formula
        defined = dict(scope.defined)
        if scope.subject is not None:
            defined |= {
                quantity: f"{scope.subject.name}.{quantity}"
                for quantity in KINEMATICS
                if not (scope.prefers_definitions and quantity in defined)
            }
        if isinstance(formula, Correction):
            defined[_UNNAMED], formula = formula, _UNNAMED
        if not isinstance(formula, str):
            return float(formula)
        objects = [*self.names, *([scope.subject.name] if scope.subject else [])]
        is_ours = formula.partition(".")[0] in (*objects, *defined) or self._is_leaf(formula)
        if formula in scope.available and not is_ours:
            return formula  # a branch's name may be no expression
        vocabulary = Vocabulary(defined, objects, self._is_leaf, self._exists)
        return expanded(formula, self.what, vocabulary)

    def _is_leaf(self, name: str) -> bool:
        scope = self.scope
        is_hidden = name in self.names or (scope.prefers_definitions and name in scope.defined)
        return scope.subject is not None and not is_hidden and scope.subject.source.has(name)

    def _exists(self, name: str) -> bool:
        head, _, leaf = name.rpartition(".")
        if self.scope.subject and head == self.scope.subject.name:
            return self.scope.subject.source.has(leaf)
        if self.scope.collections and head in self.names:
            return self.scope.collections.source(head).has(leaf)
        return Namespace(self.scope.available, self.what).column(name) is not None

    def _bound(self, tree: Tree, *, in_list: bool, is_list: bool = False) -> Tree:
        """Rename each name after the position of its step among the inputs.

        The tree is ``in_list`` anywhere within an operation on lists, and ``is_list`` if a
        collection of single objects must give that operation its list.
        """
        if (step := self._shortcut(tree)) is not None:
            return self.inputs.setdefault(step, str(len(self.inputs)))
        if isinstance(tree, Call):
            on_lists = takes_lists(tree.operation)
            operands = (
                self._bound(operand, in_list=True, is_list=not self._has_list(operand))
                if on_lists
                else self._bound(operand, in_list=in_list, is_list=is_list)
                for operand in tree.operands
            )
            return Call(tree.operation, tuple(operands))
        if not isinstance(tree, str):
            return tree
        step = self._meaning(tree, in_list, is_list)
        return self.inputs.setdefault(step, str(len(self.inputs)))

    def _has_list(self, tree: Tree) -> bool:
        """Say whether a tree may give a list other than that of a single object."""
        match tree:
            case Call("[]" | "[:]" as symbol, (_, place, *_)):
                return symbol == "[:]" or not isinstance(place, float)
            case Call(operation, operands):
                return not takes_lists(operation) and any(map(self._has_list, operands))
            case str(name) if self.scope.collections and name.rpartition(".")[0] in self.names:
                return not self.scope.collections.selected(name.rpartition(".")[0]).is_single
        return isinstance(tree, str)

    def _shortcut(self, tree: Tree) -> Step[Column] | None:
        """Return the step for ``jets[0].pt`` or ``len(jets)``, which need no list to be made."""
        match tree:
            case Call("[]", (str(name), float(position))) if position.is_integer():
                head, _, leaf = name.rpartition(".")
                if self.scope.collections and head in self.names and 0 <= position < 2**31:
                    chosen = self.scope.collections.selected(head)
                    objects = Step(nth, chosen.objects, int(position))
                    return Step(_of_nth, self._quantity(chosen.source, leaf), objects)
            case Call("len", (str(name),)) if name.removesuffix(".pt") in self.names:
                assert self.scope.collections is not None
                chosen = self.scope.collections.selected(name.removesuffix(".pt"))
                return Step(_counts, chosen.objects)
        return None

    def _meaning(self, name: str, in_list: bool, is_list: bool) -> Step[Column]:
        subject = self.scope.subject
        head, _, leaf = name.rpartition(".")
        if subject and head == subject.name and not in_list:
            return Step(_of_subject, self._quantity(subject.source, leaf), subject.objects)
        if self.scope.collections and head in self.names:
            return self._of_collection(
                self.scope.collections.selected(head), leaf, in_list, is_list
            )
        is_leaf = subject is not None and self._is_leaf(name)
        if subject and is_leaf and in_list and self.scope.prefers_definitions:
            raise InputError(
                f"{self.blame} has the row's own {name!r} where a list is needed; for that of all "
                f"the {subject.name}, write {subject.name}.{name}"
            )
        stored = subject.source.quantity(name) if subject and is_leaf else self._branch(name)
        if subject is None or in_list:
            return stored
        if is_leaf:
            return Step(_of_subject, stored, subject.objects)
        refusal = f"{self.blame} must have a value for each {subject.source.name}, but has not"
        return Step(_for_subject, stored, subject.source.shape, subject.objects, refusal)

    def _of_collection(
        self, chosen: NamedObjects, leaf: str, in_list: bool, is_list: bool
    ) -> Step[Column]:
        lists = Step(of_objects, self._quantity(chosen.source, leaf), chosen.objects)
        if chosen.is_single and not is_list:
            return Step(Column.item, lists, 0)
        if not in_list:
            raise InputError(
                f"{self.blame} has {chosen.name}.{leaf}, which is a list; pick one object, as in "
                f"{chosen.name}[0], or use any, all, sum, min or max"
            )
        return lists

    def _quantity(self, source: ObjectSource, leaf: str) -> Step[Column]:
        try:
            return source.quantity(leaf)
        except InputError as error:
            raise InputError(f"{self.blame}: {error}") from None

    def _branch(self, name: str) -> Step[Column]:
        scope = self.scope
        namespace = Namespace(scope.available, self.what if name == self.formula else self.blame)
        if namespace.missing(name):
            leaves = scope.subject.source.leaves() if scope.subject else []
            ours = [*leaves, *self.names, *scope.defined]
            head = name.partition(".")[0]
            if difflib.get_close_matches(head.lower(), [word.lower() for word in ours], 1, 0.7):
                raise InputError(f"no branch {name!r}, for {namespace.what}; {suggest(head, ours)}")
        (column,) = namespace.needs(name)
        if scope.collections:
            scope.collections.branches.setdefault(self.blame, set()).add(name)
        if namespace.column(name) is None:  # a count, such as nJet, that the file does not store
            return Step(_lengths, branch(column))
        own = scope.subject and scope.subject.source.replacement(column)
        others = scope.collections.replacement if scope.collections else lambda column: None
        return own or others(column) or branch(column)


def _blame(formula: Formula, what: str) -> str:
    return quoted(formula.name if isinstance(formula, Correction) else str(formula), what)


@fleeting
def _evaluated(
    chunk: Chunk, tree: Tree, blame: str, needed: Column | None, *inputs: Column
) -> Column:
    columns = {str(position): column for position, column in enumerate(inputs)}
    return evaluate_tree(tree, columns, chunk.size, blame, needed)


@fleeting
def _flags(rows: Particles, are_objects: bool) -> Column:
    return rows.lists(np.ones(len(rows), bool)) if are_objects else Column(rows.counts > 0)


@fleeting
def _of_subject(quantity: Column, objects: Particles) -> Column:
    return of_objects(quantity, objects)


def nth(objects: Particles, position: int) -> Particles:
    """Return the object at this position, from 0, of each event that has so many."""
    return objects.take(objects.starts.compress(objects.counts > position) + position)


@fleeting
def _of_nth(quantity: Column, objects: Particles) -> Column:
    values = np.full(objects.events, np.nan)
    values[objects.event] = quantity.at(objects.row)
    return Column(values)


def _counts(objects: Particles) -> Column:
    return Column(objects.counts)


def _lengths(column: Column) -> Column:
    return Column(column.lengths)


@fleeting
def _for_subject(column: Column, shape: Column, objects: Particles, refusal: str) -> Column:
    """Return a branch for the subject: item by item if it is as long as their collection."""
    if column.counts is not None and np.array_equal(column.counts, shape.lengths):
        return of_objects(column, objects)
    if column.counts is not None and (column.counts != 1).any():
        raise InputError(refusal)
    return Column(column.flat)


@fleeting
def at_rows(column: Column, rows: Particles, blame: str) -> Floats:
    """Return a value for each row, from one for each row or one for each event."""
    is_of_events = isinstance(rows, EventRows)
    if column.counts is None:
        return column.floats if is_of_events and len(rows) == rows.events else column.at(rows.event)
    if not is_of_events and np.array_equal(column.counts, rows.counts):
        return column.floats
    if (column.counts != 1).any():
        raise InputError(
            f"{blame} must have exactly one value in each event, but is a list; pick from it with "
            "[0], or use any(...) or sum(...)"
        )
    return column.at(rows.event)


def passing(rows: Particles, cut: Column, blame: str) -> Particles:
    """Return the rows for which a cut is neither false nor absent."""
    passes = is_true(at_rows(cut, rows, blame))
    if isinstance(rows, EventRows):
        return EventRows.at(rows.events, rows.event.compress(passes))
    return rows.where(passes)


def _present(values: Floats, blame: str) -> Floats:
    if not np.isfinite(values).all():
        raise InputError(
            f"{blame} is absent or infinite where it is needed; see to it with fill_none"
        )
    return values


def _directions(eta: Column, phi: Column) -> Particles:
    fields = {"eta": eta.floats, "phi": phi.floats}
    objects = Particles(len(eta), eta.event, np.arange(len(eta.flat)), fields)
    return objects.where(~np.isnan(objects["eta"]))
