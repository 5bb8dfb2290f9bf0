"""Expansion rewrites definitions, corrections and objects in a tree as operations on numbers.

Objects never exist as values. ``(jets[0] + jets[1]).mass`` becomes a function of ``jets.pt[0]``,
``jets.eta[0]`` and so on, so the names that are left say exactly which leaves must be read.
"""

from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field

from unsmear.exceptions import InputError, suggest
from unsmear.ntuples.formula.operations import OF_TWO_OBJECTS
from unsmear.ntuples.formula.parsing import parse
from unsmear.ntuples.formula.tree import Call, Field, LookupTable, Tree
from unsmear.ntuples.formula.vectors import CARTESIAN, CONVERSIONS, KINEMATICS, POLAR

_PICKING = ("[]", "[:]")
_ADDING = ("+", "-", "negative", "sum")
_ADDITIVE = (*CARTESIAN, "charge")


def _never(name: str) -> bool:
    return False


def _is_sum(tree: Tree) -> bool:
    return isinstance(tree, Call) and tree.operation in (*_ADDING, "where")


@dataclass(frozen=True)
class Vocabulary:
    """A vocabulary tells which names of an expression are more than plain columns."""

    defined: Mapping[str, str | LookupTable] = field(default_factory=dict)
    """The expression or the correction for which each of these names stands."""
    objects: Collection[str] = ()
    """The names of collections of four-vectors."""
    is_leaf: Callable[[str], bool] = _never
    """Says whether a bare name is a leaf of the collection that the expression is about."""
    exists: Callable[[str], bool] = _never
    """Says whether a dotted name, such as ``jets.btag`` or ``Jet.pt``, has a value."""

    def expanded(self, text: str) -> Tree:
        """Return the tree of the text with only numbers, columns and operations on them."""
        return self._numbers(self._substituted(parse(text), None, ()))

    def _substituted(self, tree: Tree, owner: Tree | None, within: tuple[str, ...]) -> Tree:
        """Put each definition in place of its name.

        Bare names are fields of ``owner`` if it has them, which is how ``jets.veto`` gets the
        jets' η. ``within`` lists the definitions that are being substituted already.
        """
        match tree:
            case Call(operation, operands):
                return Call(operation, tuple(self._substituted(x, owner, within) for x in operands))
            case Field(of, name):
                return self._field(self._substituted(of, owner, within), name, within)
            case str(name):
                return self._meaning(name, owner, within)
        return tree

    def _meaning(self, name: str, owner: Tree | None, within: tuple[str, ...]) -> Tree:
        if owner is not None and self._has_field(owner, name):
            return Field(owner, name)
        if self.is_leaf(name):
            self._require_no_correction(name)
            return name
        if name in self.defined:
            return self._definition(name, owner, within)
        head, _, last = name.rpartition(".")
        is_named = head in self.objects or head in self.defined
        if is_named or (head and last in self.defined):
            return self._substituted(Field(head, last), None, within)
        return name

    def _field(self, of: Tree, name: str, within: tuple[str, ...]) -> Tree:
        if self._has_field(of, name):
            self._require_no_correction(name)
        elif name in self.defined:
            return self._definition(name, of, within)
        return Field(of, name)

    def _definition(self, name: str, owner: Tree | None, within: tuple[str, ...]) -> Tree:
        if name in within:
            circle = " → ".join((*within[within.index(name) :], name))
            raise InputError(f"defines {name!r} by itself ({circle}); give it another name")
        meaning = self.defined[name]
        if isinstance(meaning, str):
            tree = parse(meaning)
        else:
            inputs = (parse(x) if isinstance(x, str) else float(x) for x in meaning.arguments())
            tree = Call(meaning, tuple(inputs))
        return self._substituted(tree, owner, (*within, name))

    def _require_no_correction(self, leaf: str) -> None:
        if not isinstance(self.defined.get(leaf, ""), str):
            raise InputError(
                f"has {leaf!r}, which is both a correction and a quantity of the objects; "
                "give the correction another name"
            )

    def _has_field(self, of: Tree, name: str) -> bool:
        match of:
            case str(collection):
                return name in KINEMATICS or self.exists(f"{collection}.{name}")
            case Call("[]" | "[:]", (objects, *_)) | Call("where", (_, objects, _)):
                return self._has_field(objects, name)
        return name in (*KINEMATICS, *_ADDITIVE)

    def _is_objects(self, tree: Tree) -> bool:
        match tree:
            case Call("where", (_, *choices)):
                return any(map(self._is_objects, choices))
            case Call(operation, (first, *_)) if operation in (*_PICKING, *_ADDING):
                return self._is_objects(first)
        return isinstance(tree, str) and tree in self.objects

    def _numbers(self, tree: Tree) -> Tree:
        """Rewrite a tree that must stand for numbers."""
        match tree:
            case str(name) if name in self.objects:
                raise InputError(
                    f"uses the objects {name!r} as a number; take a quantity of them, as in "
                    f"{name}.pt, or count them with len({name})"
                )
            case Field(of, name):
                return self._quantity(of, name)
            case Call(str(function), (a, b)) if function in OF_TWO_OBJECTS:
                quantities = OF_TWO_OBJECTS[function]
                return Call(function, (*self._each(a, quantities), *self._each(b, quantities)))
            case Call("len" | "delta_phi" as function, operands):
                name = "pt" if function == "len" else "phi"
                taken = (Field(x, name) if self._is_objects(x) else x for x in operands)
                return Call(function, tuple(map(self._numbers, taken)))
            case Call(operation, operands):
                return Call(operation, tuple(map(self._numbers, operands)))
        return tree

    def _each(self, of: Tree, quantities: Collection[str]) -> tuple[Tree, ...]:
        return tuple(self._quantity(of, name) for name in quantities)

    def _converted(self, of: Tree, conversion: str) -> Tree:
        return Call(conversion, self._each(of, CONVERSIONS[conversion].components))

    def _quantity(self, of: Tree, name: str) -> Tree:
        """Rewrite one quantity of a tree that must stand for objects."""
        match of:
            case Call("+", (a, b)) if name == "mass" and not (_is_sum(a) or _is_sum(b)):
                return Call("pair_mass", (*self._each(a, POLAR), *self._each(b, POLAR)))
            case Call(operation, terms) if operation in _ADDING:
                if name in _ADDITIVE:
                    return Call(operation, tuple(self._quantity(term, name) for term in terms))
                if name in KINEMATICS:
                    return self._converted(of, f"{name} of cartesian")
                advice = suggest(name, (*KINEMATICS, "charge"))
                raise InputError(f"asks a sum of objects for {name!r}; {advice}")
            case Call("where", (condition, *choices)):
                taken = (self._quantity(choice, name) for choice in choices)
                return Call("where", (self._numbers(condition), *taken))
            case _ if name in KINEMATICS and name not in POLAR:
                # Picking objects first leaves fewer to convert.
                return self._converted(of, f"{name} of polar")
            case Call(operation, (objects, *place)) if operation in _PICKING:
                return Call(operation, (self._quantity(objects, name), *map(self._numbers, place)))
            case str(collection):
                return f"{collection}.{name}"
        raise InputError(f"asks a number for its {name!r}, which only objects have")
