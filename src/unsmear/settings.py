"""Settings (of selections, estimators and methods) are checked, and kept as plain data."""

import dataclasses
import functools
import inspect
import math
import numbers
import re
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any, ClassVar, TypeVar, cast

import numpy as np

from unsmear.exceptions import InputError, suggest

T = TypeVar("T")


class Named:
    """A settings object has a name: the one that its class states, or else its class's own."""

    name: ClassVar[str]

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        if "name" not in vars(cls):
            cls.name = cls.__name__

    def description(self) -> dict[str, Any]:
        """Return the name and the settings: a dataclass's fields, or the public attributes."""
        own = {key: item for key, item in vars(self).items() if not key.startswith("_")}
        return _fields(self) | ({} if dataclasses.is_dataclass(self) else own)


def choose(name: object, known: Iterable[str], what: str) -> str:
    """Return the known name that ``name`` spells, whatever its letter case and punctuation."""
    by_letters = {letters_of(choice): choice for choice in known}
    if isinstance(name, str) and letters_of(name) in by_letters:
        return by_letters[letters_of(name)]
    raise InputError(f"unknown {what} {name!r}; {suggest(str(name), by_letters.values())}")


def same_name(first: str, second: str) -> bool:
    """Say whether two names differ at most in letter case and punctuation."""
    return letters_of(first) == letters_of(second)


def letters_of(name: str) -> str:
    """Return the name's letters and digits, in lower case."""
    return re.sub(r"[\W_]", "", name.lower())


def respell(options: Mapping[str, Any], known: Iterable[str], what: str) -> dict[str, Any]:
    """Return the options under their known spellings, and refuse unknown or repeated keys."""
    known = list(known)
    result: dict[str, Any] = {}
    for key, value in options.items():
        name = choose(key, known, what)
        if name in result:
            raise InputError(f"{what} {name!r} is given twice")
        result[name] = value
    return result


@functools.lru_cache(maxsize=256)
def arguments_of(kind: Callable[..., Any]) -> Mapping[str, inspect.Parameter]:
    """Return the parameters that a class takes, by name."""
    return inspect.signature(kind).parameters


def build(kind: type[T], options: Mapping[str, Any], what: str) -> T:
    """Return a settings dataclass from plain options, whose keys may be any of its arguments."""
    parameters = arguments_of(kind)  # type: ignore[arg-type]
    if options and not parameters:
        raise InputError(f"{what} takes no settings, but got {', '.join(options)}")
    options = respell(options, parameters, f"{what} setting")
    for key, parameter in parameters.items():
        if parameter.default is parameter.empty and key not in options:
            raise InputError(f"{what} needs a {key!r}; its settings are {', '.join(parameters)}")
    return kind(**options)


def from_table(kind: type[T], table: Mapping[str, Any], what: str) -> T:
    """Return a settings dataclass from a config file's table, or from its own description."""
    is_class_name = table.get("name") == kind.__name__
    options = {key: value for key, value in table.items() if key != "name" or not is_class_name}
    return build(kind, options, what)


def resolve(
    choice: object, registry: Mapping[str, type[T]], what: str, base: type | None = None
) -> T:
    """Return a settings object from itself, its class, its name, or its description.

    With ``base``, any subclass of it is taken too, as a user's own is in no registry.
    """
    kinds = (base,) if base else tuple(registry.values())
    if isinstance(choice, type) and issubclass(choice, kinds):
        return cast(T, choice())
    if isinstance(choice, kinds):
        return cast(T, choice)
    options = dict(choice) if isinstance(choice, Mapping) else {"name": choice}
    key = next((key for key in options if same_name(key, "name")), None)
    if key is None:
        raise InputError(f"the {what} needs a name, one of {', '.join(registry)}")
    name = choose(options.pop(key), registry, what)
    return build(registry[name], options, name)


def _fields(value: Any) -> dict[str, Any]:
    fields = dataclasses.fields(value) if dataclasses.is_dataclass(value) else ()
    return {
        "name": getattr(value, "name", type(value).__name__),
        **{f.name: getattr(value, f.name) for f in fields},
    }


def describe(value: Any) -> Any:
    """Return settings as plain data for JSON. A function is recorded by its name alone."""
    if value is None or type(value) in (str, int, bool):
        return value
    if isinstance(value, Named):
        return describe(value.description())
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        return describe(_fields(value))
    if isinstance(value, Mapping):
        return {str(key): describe(item) for key, item in value.items()}
    if isinstance(value, np.ndarray | np.generic):
        return describe(value.tolist())
    if isinstance(value, list | tuple):
        return [describe(item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return str(value)
    if isinstance(value, str | int | float):
        return value
    return {"name": "function", "called": getattr(value, "__qualname__", type(value).__name__)}


def require_number(value: object, what: str, *, zero: bool = False) -> float:
    """Return a finite number above zero, or equal to it where ``zero`` allows."""
    if isinstance(value, numbers.Real) and not isinstance(value, bool):
        number = float(value)
        if math.isfinite(number) and (number > 0 or (zero and number == 0)):
            return number
    sign = "non-negative" if zero else "positive"
    raise InputError(f"{what} must be a {sign} number, not {value!r}")


def require_count(value: object, what: str, low: int, high: int) -> int:
    """Return a whole number from ``low`` to ``high``, and refuse anything else."""
    is_whole = isinstance(value, numbers.Integral) and not isinstance(value, bool)
    if is_whole and low <= (count := int(cast(int, value))) <= high:
        return count
    raise InputError(f"{what} must be a whole number from {low:,} to {high:,}, not {value!r}")


def require_flag(value: object, what: str) -> bool:
    """Return true or false, and refuse the rest: the text "false" would count as true."""
    if isinstance(value, bool | np.bool_):
        return bool(value)
    raise InputError(f"{what} must be true or false, not {value!r}")


def require_seed(value: object) -> int:
    """Return a seed for random numbers."""
    return require_count(value, "the seed", 0, 2**63)


def require_name(value: object, what: str) -> str:
    """Return text that is not empty, and refuse anything else."""
    if isinstance(value, str) and value:
        return value
    raise InputError(f"{what} must be a name, not {value!r}")


def is_off(value: object) -> bool:
    """Say whether a value switches a setting off. TOML has no None, so false and "none" do too."""
    return value is None or value is False or (isinstance(value, str) and value.lower() == "none")


def settle(
    settings: object, checked: Callable[[Any, str], object], *names: str, optional: bool = True
) -> None:
    """While a frozen dataclass is made, put these of its fields in their usual form.

    A field that is ``optional`` may be off, and is then None.
    """
    for name in names:
        value = getattr(settings, name)
        is_unset = optional and is_off(value)
        object.__setattr__(settings, name, None if is_unset else checked(value, name))


ROLES = {
    "cut": "decides what passes at the detector level, so data must share it",
    "truth": "concerns the particle level alone",
    "correction": "corrects the simulation, and is left out for data",
    "storage": "says how the files keep their events",
    "sample": "picks the part of one sample that counts",
    "data": "is a cut for collision data alone",
}
"""Every setting of a selection has one of these roles."""


def with_role(role: str, names: str) -> dict[str, str]:
    """Return the same role for each of the settings, whose names are separated by spaces."""
    return dict.fromkeys(names.split(), choose(role, ROLES, "role"))


class FrozenDict(Mapping[str, T]):
    """A frozen dict cannot change, and so is hashable like the settings that hold it."""

    def __init__(self, items: Mapping[str, T]) -> None:
        self._items = dict(items)

    def __getitem__(self, key: str) -> T:
        return self._items[key]

    def __iter__(self) -> Iterator[str]:
        return iter(self._items)

    def __len__(self) -> int:
        return len(self._items)

    def __hash__(self) -> int:
        return hash(frozenset(self._items.items()))

    def __repr__(self) -> str:
        return repr(self._items)
