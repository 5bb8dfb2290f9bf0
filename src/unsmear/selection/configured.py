"""The settings of the built-in selections are plain data, from which a file can rebuild them."""

import dataclasses
import re
from abc import abstractmethod
from collections.abc import Collection, Iterator, Mapping
from typing import Any, ClassVar, Self

from unsmear.corrections.correction import (
    Correction,
    ScaleFactor,
    as_corrections,
    as_formula,
    shifted_factors,
)
from unsmear.events.rows import MAX_DIMENSIONS
from unsmear.exceptions import InputError
from unsmear.ntuples.formula.evaluation import require_expression
from unsmear.selection.base import Selection
from unsmear.selection.collections import as_factors
from unsmear.selection.members.kinds import applies_to_data
from unsmear.selection.members.weights import EventFactor
from unsmear.settings import (
    FrozenDict,
    Named,
    choose,
    describe,
    is_off,
    require_flag,
    require_name,
    settle,
    with_role,
)
from unsmear.variations import Variation


class Configured(Selection):
    """A configured selection is a frozen dataclass, which has at least the settings below.

    A table of named entries, such as ``corrections``, has a setting for each entry, under a key
    such as ``corrections.veto``.
    """

    setting_roles: ClassVar[Mapping[str, str]] = (
        with_role("correction", "scale_factors")
        | with_role("sample", "sample_cut truth_only")
        | with_role("storage", "corrections")
    )
    always_described: ClassVar[frozenset[str]] = frozenset()
    """Format 1 recorded these even at their defaults, and old records must equal new ones."""
    per_sample: ClassVar[frozenset[str]]
    """The settings that data need not share. Any other that has no role is a cut."""
    aliases: ClassVar[Mapping[str, str]] = {}
    """Other spellings of some settings."""
    tables: ClassVar[tuple[str, ...]] = ("corrections",)
    """The settings whose entries are changed one by one."""
    definitions: ClassVar[tuple[str, ...]] = ("corrections",)
    """The tables whose entries have the role of the expressions that use them."""

    scale_factors: Any
    corrections: Any
    sample_cut: str | None
    truth_only: bool

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        own = {key for key, role in cls.declared_roles().items() if not applies_to_data(role)}
        cls.per_sample = frozenset(own) | getattr(cls, "per_sample", frozenset())

    def __post_init__(self) -> None:
        object.__setattr__(self, "scale_factors", as_factors(self.scale_factors))
        settle(self, _as_corrections, "corrections")
        settle(self, require_expression, "sample_cut")
        settle(self, require_flag, "truth_only", optional=False)

    @abstractmethod
    def fiducial_cuts(self) -> dict[str, str]:
        """Return the cuts of the particle level in words, by what they are about."""

    def softest(self, prefix: str, lowest: Collection[float]) -> dict[str, tuple[str, float]]:
        """Return, for each collection, what asks for its softest objects, and their pT in GeV.

        The ``prefix`` is "gen_" for the particle level, whose axes start at the ``lowest`` edges.
        """
        return {}

    def description(self) -> dict[str, Any]:
        """Return the name and the settings as files record them, without most of the defaults."""
        usual = at_defaults(self) - self.always_described
        return {key: one for key, one in Named.description(self).items() if key not in usual}

    def recorded_value(self, value: Any) -> Any:
        """Return the ``value`` of a setting as plain data."""
        return describe(value)

    def setting_values(self) -> dict[str, Any]:
        """Return each setting by its key, with the entries of tables one by one."""
        values: dict[str, Any] = {}
        for key, value in fields_of(self).items():
            if key in self.tables and isinstance(value, Mapping):
                values |= {f"{key}.{name}": entry for name, entry in value.items()}
            else:
                values[key] = value
        return values

    def roles_of_settings(self) -> dict[str, str]:
        """Return the role of each setting. A definition is a cut if any cut uses it."""
        values = self.setting_values()
        roles = {key: self._role(key) for key in values}
        unused = {key for key in values if key.partition(".")[0] in self.definitions and "." in key}
        for role in ("cut", "truth", "correction") if unused else ():
            users = [key for key in values.keys() - unused if roles[key] == role]
            while users:
                words = _words([values[key] for key in users])
                users = [key for key in unused if key.partition(".")[2] in words]
                roles |= dict.fromkeys(users, role)
                unused -= {*users}
        return roles

    def with_settings(self, changes: Mapping[str, Any]) -> Self:
        """Return the selection with these ``changes``. Tables are merged entry by entry.

        An entry may also be named with a dot, as in ``corrections.veto``. False or None removes it.
        """
        if not changes:
            return self
        known = [*fields_of(self), *self.aliases]
        new: dict[str, Any] = {}
        # Whole settings come first, so that the entries of a table are merged into them.
        for given, value in sorted(changes.items(), key=lambda item: "." in str(item[0])):
            head, dot, entry = str(given).partition(".")
            key = choose(head, known, f"{self.name} setting")
            key = self.aliases.get(key, key)
            if (dot and key not in self.tables) or (not dot and key in new):
                raise InputError(f"{self.name} setting {key!r} is given twice, or as a table")
            value = {entry: value} if dot else value
            before = new.get(key, getattr(self, key))
            if key in self.tables and isinstance(value, Mapping):
                value = self._merged(key, before if isinstance(before, Mapping) else {}, value)
            new[key] = value
        return dataclasses.replace(self, **new)  # type: ignore[type-var]

    def uncorrected(self, available: Collection[str]) -> Self:
        """Return the selection for files that play the data, whatever is ``available`` in them."""
        given = [key for key, value in self.setting_values().items() if value not in (None, ())]
        corrections = [key for key in given if self._role(key) == "correction"]
        return self.with_settings(dict.fromkeys(corrections))

    def with_scale_factor(self, factor: ScaleFactor) -> Self:
        """Return the selection with one more scale ``factor``."""
        return self.with_settings({"scale_factors": [*self.scale_factors, factor]})

    def own_variations(self) -> dict[str, Any]:
        """Return the variations that scale factors bring. Those of one name move together."""
        members: dict[str, dict[str, dict[str, Any]]] = {}
        for key, factors in self._factors().items():
            for name, shifted in shifted_factors(factors).items():
                for side, changes in zip(shifted.sides, shifted, strict=True):
                    sides = members.setdefault(name, {})
                    sides.setdefault(side, {})[key] = changes["scale_factors"]
        return {name: Variation(one.get("up"), one.get("down")) for name, one in members.items()}

    def without_variations(self, names: Collection[str]) -> Self:
        """Return the selection with the scale factors of these ``names`` kept at their nominal."""

        def fixed(factor: ScaleFactor) -> ScaleFactor:
            is_named = factor.name in names
            return dataclasses.replace(factor, up=None, down=None) if is_named else factor

        return self.with_settings({key: [*map(fixed, own)] for key, own in self._factors().items()})

    def event_factor(self, text: str, available: Collection[str]) -> EventFactor:
        """Return an expression ``text`` of the ``available`` branches and of named corrections."""
        return EventFactor.of_branches(text, available, self.corrections or {})

    def _factors(self) -> dict[str, tuple[ScaleFactor, ...]]:
        values = self.setting_values()
        return {key: one for key, one in values.items() if key.endswith("scale_factors") and one}

    def _role(self, key: str) -> str:
        setting = key.partition(".")[0]
        return self.declared_roles().get(
            setting, "storage" if setting in self.per_sample else "cut"
        )

    def _merged(self, key: str, before: Mapping[str, Any], changes: Mapping[str, Any]) -> Any:
        entries = dict(before)
        for name, value in changes.items():
            old = entries.get(name)
            is_partial = isinstance(old, Correction) and isinstance(value, Mapping)
            entries[name] = as_formula(value, f"{key}.{name}", like=old) if is_partial else value
        return {name: value for name, value in entries.items() if not is_off(value)}


def fields_of(settings: Any) -> dict[str, Any]:
    """Return the fields of a dataclass by name."""
    return {field.name: getattr(settings, field.name) for field in dataclasses.fields(settings)}


def at_defaults(settings: Any) -> set[str]:
    """Return the fields of a dataclass that have their default, in value and in type."""
    return {
        field.name
        for field in dataclasses.fields(settings)
        if type(value := getattr(settings, field.name)) is type(field.default)
        and value == field.default
    }


def require_names(value: object, what: str) -> tuple[str, ...]:
    """Return a name or an expression for each dimension of an observable."""
    names = value if isinstance(value, list | tuple) else [value]
    if not 1 <= len(names) <= MAX_DIMENSIONS:
        raise InputError(
            f"{what} must be one name, or a list of up to {MAX_DIMENSIONS}, not {value!r}"
        )
    return tuple(require_name(name, what) for name in names)


def _as_corrections(given: Any, what: str) -> FrozenDict[Correction] | None:
    return as_corrections(given) or None


def formulas_in(value: Any) -> Iterator[str | Correction]:
    """Yield every text and every correction that a setting holds, at any depth."""
    if isinstance(value, str | Correction):
        yield value
    elif isinstance(value, ScaleFactor):
        yield from formulas_in([value.value, value.up, value.down])
    elif dataclasses.is_dataclass(value):
        yield from formulas_in([one for key, one in vars(value).items() if key != "lumi_mask"])
    elif isinstance(value, Mapping):
        yield from formulas_in([*value, *value.values()])
    elif isinstance(value, list | tuple):
        for item in filter(None, value):
            yield from formulas_in(item)


def _words(value: Any) -> set[str]:
    """Return all the words in the expressions that a setting holds."""
    formulas = formulas_in(value)
    texts = (one if isinstance(one, str) else str(list(one.inputs.values())) for one in formulas)
    return set(re.findall(r"[A-Za-z_]\w*", " ".join(texts)))
