"""``unsmear schema`` prints the config file's JSON schema."""

import argparse
import dataclasses
import inspect
import json
import re
import typing
from collections.abc import Mapping
from types import UnionType
from typing import Any

from pydantic.json_schema import GenerateJsonSchema

from unsmear.analysis.config import Config
from unsmear.analysis.config.values import REGISTRIES
from unsmear.cli import terminal
from unsmear.corrections.correction import Correction
from unsmear.selection.collections import Collection

_JSON_TYPES: dict[Any, str] = {
    bool: "boolean",
    int: "integer",
    float: "number",
    str: "string",
    type(None): "boolean",  # TOML has no None, so false switches a setting off
}
_NESTED = (Collection, Correction)


def command(options: argparse.Namespace) -> None:
    terminal.say(json.dumps(schema(), indent=1))


def schema() -> dict[str, Any]:
    """Return the schema. It has each key's usual spelling, though others are taken too."""
    whole = Config.model_json_schema(schema_generator=_WithoutTitles)
    whole["$defs"] |= {
        what: _one_of(registry, named=what != "selection") for what, registry in REGISTRIES.items()
    }
    whole["$defs"] |= {kind.__name__: _table(kind) for kind in _NESTED}
    linked = re.sub(r'"registry": "(\w+)"', r'"$ref": "#/$defs/\1"', json.dumps(whole))
    return {"$schema": GenerateJsonSchema.schema_dialect, **json.loads(linked), "title": "unsmear"}


class _WithoutTitles(GenerateJsonSchema):
    def field_title_should_be_set(self, schema: Any) -> bool:
        return False


def _one_of(registry: Mapping[str, type], *, named: bool) -> dict[str, Any]:
    """Return the schema of a name, or of a table with a name and that class's settings."""
    tables = [_table(kind) for kind in registry.values()]
    for name, table in zip(registry, tables, strict=True):
        table["properties"] = {"name": {"const": name}, **table["properties"]}
        table["required"] = ["name"] * named
    return {"anyOf": [{"enum": list(registry)}, *tables]}


def _table(kind: type) -> dict[str, Any]:
    """Return the schema of a table with the settings of a dataclass."""
    described = _parameters(kind)
    settings = {
        field.name: _setting(field, described.get(field.name))
        for field in dataclasses.fields(kind)
        if field.init
    }
    settings |= {alias: settings[name] for alias, name in getattr(kind, "aliases", {}).items()}
    return {
        "type": "object",
        "description": (inspect.getdoc(kind) or "").partition("\n")[0],
        "properties": settings,
        "additionalProperties": False,
    }


def _setting(field: dataclasses.Field[Any], description: str | None) -> dict[str, Any]:
    own: dict[str, Any] = {"description": description} if description else {}
    is_union = isinstance(field.type, UnionType)
    options = typing.get_args(field.type) if is_union else [field.type]
    if all(types := [_JSON_TYPES.get(option) for option in options]):
        own["type"] = list(dict.fromkeys(types))
    for option in options:  # a table or a list of tables, such as the collections
        keyword = "additionalProperties" if typing.get_origin(option) is Mapping else "items"
        for kind in _NESTED:
            if typing.get_args(option)[-1:] == (kind,):
                own[keyword] = {"anyOf": [{"registry": kind.__name__}, {"not": {"type": "object"}}]}
    if type(field.default) in (bool, int, float, str):
        own["default"] = field.default
    return own


def _parameters(kind: type) -> dict[str, str]:
    """Return what the docstring of a class, or of a base, says of each parameter."""
    text = "\n".join(inspect.getdoc(base) or "" for base in reversed(kind.__mro__))
    entries = re.findall(r"^(\w[\w, ]*?)(?: :.*)?\n((?:    .*\n?)+)", text, re.MULTILINE)
    return {name: " ".join(words.split()) for names, words in entries for name in names.split(", ")}
