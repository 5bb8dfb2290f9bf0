"""``unsmear schema``: the config file's JSON schema."""

import argparse
import dataclasses
import inspect
import json
import re
import typing
from collections.abc import Mapping
from typing import Any

from pydantic.json_schema import GenerateJsonSchema

from unsmear.analysis.config import Config
from unsmear.analysis.config.values import REGISTRIES
from unsmear.cli import terminal

_JSON_TYPES: dict[Any, str] = {
    bool: "boolean",
    int: "integer",
    float: "number",
    str: "string",
    type(None): "null",
}


def command(options: argparse.Namespace) -> None:
    terminal.say(json.dumps(schema(), indent=1))


def schema() -> dict[str, Any]:
    """It has each key's usual spelling; the command line also takes other letter cases and
    punctuation.
    """
    whole = Config.model_json_schema(schema_generator=_WithoutTitles)
    whole["$defs"] |= {
        what: _one_of(registry, named=what != "selection") for what, registry in REGISTRIES.items()
    }
    linked = re.sub(r'"registry": "(\w+)"', r'"$ref": "#/$defs/\1"', json.dumps(whole))
    return {"$schema": GenerateJsonSchema.schema_dialect, **json.loads(linked), "title": "unsmear"}


class _WithoutTitles(GenerateJsonSchema):
    def field_title_should_be_set(self, schema: Any) -> bool:
        return False


def _one_of(registry: Mapping[str, type], *, named: bool) -> dict[str, Any]:
    """A name, or a table of a name and that class's settings."""
    tables = [
        {
            "type": "object",
            "description": (inspect.getdoc(kind) or name).partition("\n")[0],
            "properties": {"name": {"const": name}, **_settings(kind)},
            "required": ["name"] * named,
            "additionalProperties": False,
        }
        for name, kind in registry.items()
    ]
    return {"anyOf": [{"enum": list(registry)}, *tables]}


def _settings(kind: type) -> dict[str, Any]:
    settings: dict[str, Any] = {}
    described = _parameters(kind)
    for field in dataclasses.fields(kind):
        if field.init:
            own: dict[str, Any] = (
                {"description": described[field.name]} if field.name in described else {}
            )
            settings[field.name] = own
            types = [_JSON_TYPES.get(each) for each in typing.get_args(field.type) or [field.type]]
            if all(types) and typing.get_origin(field.type) in (None, type(int | str)):
                own["type"] = types
            if type(field.default) in (bool, int, float, str):
                own["default"] = field.default
    return settings


def _parameters(kind: type) -> dict[str, str]:
    """What the Parameters section of its docstring, or of a base's, says of each."""
    text = "\n".join(inspect.getdoc(base) or "" for base in reversed(kind.__mro__))
    entries = re.findall(r"^(\w[\w, ]*?)(?: :.*)?\n((?:    .*\n?)+)", text, re.MULTILINE)
    return {name: " ".join(words.split()) for names, words in entries for name in names.split(", ")}
