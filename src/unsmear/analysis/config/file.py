"""A TOML file or a dict becomes a checked `Config` here."""

import codecs
import os
import re
import tomllib
import unicodedata
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pydantic

from unsmear.analysis.config.keys import Config
from unsmear.analysis.config.values import located
from unsmear.events.urls import without_secrets
from unsmear.exceptions import Diagnostic, InputError

STRENGTHS = {"iterations": "dagostini", "delta": "tikhonov", "k": "svd"}
"""The settings that have a flag of their own, each with the method that takes it."""
_EXPECTED = {
    "bool_type": "true or false",
    "float_type": "a number",
    "int_type": "a whole number",
    "string_type": "text",
    "dict_type": "a table",
    "model_type": "a table",
    "greater_than": "a positive number",
}
_UNQUOTED = ("bool_type", "float_type", "int_type")


def as_config(config: object) -> Config:
    """Return the config that a path or a dict stands for."""
    if isinstance(config, str | os.PathLike):
        return read_config(os.fsdecode(config))
    if isinstance(config, Mapping):
        return _merging_well(checked(_as_in_toml(config), Path()))
    raise InputError(f"a config is the path of a TOML file or a dict, not {type(config).__name__}")


def read_config(path: str) -> Config:
    """Read a config file, whose paths are taken from its own folder."""
    file = Path(os.path.expanduser(path))  # noqa: PTH111 (Path raises)
    with located(path):
        text = _read_text(file)
        return _merging_well(checked(_parsed(text), file.parent)).written_as(without_secrets(text))


def checked(settings: Mapping[str, Any], folder: Path | None) -> Config:
    """Check the settings of a file in ``folder``, or without a folder, those of the flags."""
    for key in settings.keys() & STRENGTHS.keys():
        raise InputError(f'{key} belongs in a [method] table, with name = "{STRENGTHS[key]}"')
    try:
        return Config.model_validate(settings, context=folder)
    except pydantic.ValidationError as errors:
        error = errors.errors()[0]
    if error["type"] == "value_error":
        found = Diagnostic.of(error["ctx"]["error"])
        found = Diagnostic(found.cause.removeprefix("variation '': "), *found.remedies)
    elif error["type"] == "missing":
        found = Diagnostic("must be given")
    else:
        expected = _EXPECTED.get(error["type"], error["msg"].removeprefix("Input should be "))
        is_quoted = isinstance(error["input"], str) and error["type"] in _UNQUOTED
        found = Diagnostic(
            f"must be {expected}{' without quotes' * is_quoted}, not {error['input']!r}"
        )
    keys = [key for key in error["loc"] if isinstance(key, str)]
    where = ".".join(keys) if folder else f"--{keys[0].replace('_', '-')}"
    raise InputError(found.about(where) if where else found)


def _merging_well(config: Config) -> Config:
    """Return the config, once every level has been merged without a fault."""
    for channel, own in config.by_channel.items():
        with located(channel and f"channels.{channel}"):
            for name in own.observables:
                own.of(name)
            varied = [side for sides in own.file_variations.values() for side in sides]
            for name in {name for side in varied for name in side.backgrounds} - {*own.backgrounds}:
                raise InputError(f"variations: there is no background {name!r} to vary")
    return config


def _as_in_toml(value: Any) -> Any:
    """Turn Python's paths, tuples and arrays into the text and lists that a file would hold."""
    if isinstance(value, Mapping):
        return {key: _as_in_toml(item) for key, item in value.items()}
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    if type(value) in (list, tuple, range):
        return [_as_in_toml(item) for item in value]
    return os.fsdecode(value) if isinstance(value, os.PathLike) else value


def _read_text(path: Path) -> str:
    try:
        raw = path.read_bytes()
    except OSError as error:
        raise InputError(f"cannot be read ({error.strerror}); check the path") from None
    if raw.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        encoding = "utf-32"
    elif raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encoding = "utf-16"
    else:  # UTF-16 without a mark shows in the zero byte of its first character
        encoding = {0: "utf-16-be", 1: "utf-16-le"}.get(raw[:2].find(0), "utf-8-sig")
    try:
        return raw.decode(encoding).replace("\r\n", "\n").replace("\r", "\n")
    except UnicodeDecodeError as error:
        line = raw[: error.start].count(b"\n") + 1
        raise InputError(
            f"line {line} is not valid UTF-8 or UTF-16; save the file as UTF-8"
        ) from None


def _parsed(text: str) -> dict[str, Any]:
    try:
        return tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        raise InputError(f"is not valid TOML: {error}; {_cure(text, str(error))}") from None


def _cure(text: str, complaint: str) -> str:
    """Name the character at which the parser stopped, if a word processor may have put it there."""
    if place := re.search(r"line (\d+), column (\d+)", complaint):
        line, column = (int(number) - 1 for number in place.groups())
        found = text.split("\n")[line][column : column + 1]
        if not found.isascii():
            name = unicodedata.name(found, "unknown character").lower()
            return f"there is a {name} there; use plain spaces, straight quotes and hyphens"
    return "text needs straight quotes, and single ones around a backslash"
