"""The one rule by which the settings of a lower level merge into the common ones.

A table changes only the keys that it has, at any depth, unless it names another selection,
estimator or method. Any other value, a list too, replaces the common one.
"""

import dataclasses
import functools
from collections.abc import Iterable, Mapping
from typing import Any, TypeVar

from unsmear.analysis.config.values import (
    REGISTRIES,
    Changes,
    ConfigSection,
    built,
    implied_selection,
    located,
)
from unsmear.selection.flat import Columns
from unsmear.selection.presets.drell_yan import DrellYan
from unsmear.settings import respell, same_name
from unsmear.variations import Variation

Section = TypeVar("Section", bound=ConfigSection)


def with_keys(common: Section, own: Mapping[str, Any]) -> Section:
    """Return the ``common`` section with the keys of a lower level merged in."""
    changed = {}
    for name, value in own.items():
        before = getattr(common, name)
        if isinstance(value, Changes) and not isinstance(before, Changes):
            with located(name):
                changed[name] = chosen(name, before, value)
        else:
            changed[name] = merged(before, value)
    return common.model_copy(update=changed)


def merged(common: Any, own: Any) -> Any:
    """Return a value of a lower level merged into the ``common`` one."""
    if isinstance(common, ConfigSection) and isinstance(own, ConfigSection):
        return with_keys(common, own.given())
    if isinstance(common, Mapping) and isinstance(own, Mapping):
        return {**common, **{name: merged(common.get(name), item) for name, item in own.items()}}
    if isinstance(common, Changes):
        return Changes([*common, *own])
    if isinstance(common, Variation) and isinstance(own, Variation):
        sides = zip((common.up, common.down), (own.up, own.down), strict=True)
        return Variation(*(old if new is None else merged(old, new) for old, new in sides))
    return own


def chosen(what: str, common: Any, changes: Iterable[Any]) -> Any:
    """Return the selection, estimator or method that lower levels make of the ``common`` one."""
    return functools.reduce(functools.partial(_changed, what), changes, common)


def _changed(what: str, common: Any, own: Any) -> Any:
    if stands_alone(common, own):
        return built(what, own)
    changes = {name: value for name, value in own.items() if not same_name(name, "name")}
    if what == "selection":
        return common.with_settings(changes) if changes else common
    known = [field.name for field in dataclasses.fields(common) if field.init]
    return dataclasses.replace(common, **respell(changes, known, f"{common.name} setting"))


def stands_alone(common: Any, own: Any) -> bool:
    """Say whether ``own`` is a whole choice, and not changes to the ``common`` one."""
    if common is None or not isinstance(own, Mapping):
        return True
    for name, value in own.items():
        if same_name(name, "name"):
            return not same_name(str(value), common.name)
    # Keys that only another kind of selection has name it too. Those of the presets are alike.
    if (implied := implied_selection(own)) and common.name in REGISTRIES["selection"]:
        return implied != common.name and (implied != DrellYan.name or isinstance(common, Columns))
    return False
