"""The settings of a command: a TOML file, overridden by flags, checked before any work starts."""

import argparse
import codecs
import tomllib
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import pydantic

from unsmear.analysis.config import ONLY, Config, Observable
from unsmear.events.urls import without_secrets
from unsmear.exceptions import InputError, warn
from unsmear.settings import resolve
from unsmear.unfolding.unfold import METHODS

_STRENGTHS = {"iterations": "dagostini", "delta": "tikhonov", "k": "svd"}
_EXPECTED = {
    "bool_type": "true or false",
    "string_type": "text",
    "dict_type": "a table",
    "model_type": "a table",
    "greater_than": "a positive number",
}


def configure(options: argparse.Namespace) -> Config:
    flags = {key: value for key, value in vars(options).items() if value not in (None, [])}
    saved = Config() if options.config is None else read_config(options.config)
    given = _checked({key: flags[key] for key in Config.model_fields if key in flags}, None)
    chosen = {key: getattr(given, key) for key in given.model_fields_set}
    # A flag that repeats the file's name keeps the file's settings for it.
    for key in ("estimator", "method"):
        if key in chosen and type(chosen[key]) is type(getattr(saved, key)):
            chosen[key] = getattr(saved, key)
    if "mc" in chosen and any(dataset.cross_section or dataset.selection for dataset in saved.mc):
        warn(
            f"the files given replace the mc of {options.config}, and its cross sections and "
            "selections with it"
        )
    config = saved.model_copy(update=chosen)
    flagged = chosen.keys() | ({"method"} if flags.keys() & _STRENGTHS.keys() else set())
    config = config.model_copy(update={"method": _method(config, flags)})
    overriding = {key: getattr(config, key) for key in flagged & Observable.model_fields.keys()}
    observables = {
        name: own.model_copy(update=overriding) for name, own in config.observables.items()
    }
    config = config.model_copy(update={"observables": observables})
    _require_consistent(config, options.config)
    return config


def _require_consistent(config: Config, path: str) -> None:
    for own in map(config.of, config.observables or [ONLY]):
        if (
            config.data_luminosity is None
            and own.cross_section
            and not own.cross_section.normalised
        ):
            raise InputError(f"{path}: a cross section needs the luminosity")
    if config.hepdata and not config.errors:
        raise InputError("a result without errors cannot go to HEPData")
    if config.variations and not config.errors:
        raise InputError("variations only add errors, but errors are switched off")


def _method(config: Config, flags: Mapping[str, Any]) -> Any:
    """With the strength given as a flag, which by itself also tells the method."""
    strengths = {key: flags[key] for key in _STRENGTHS if key in flags}
    implied = next((_STRENGTHS[key] for key in strengths), config.method)
    method = resolve(
        config.method if "method" in config.model_fields_set else implied, METHODS, "method"
    )
    for key in strengths:
        if _STRENGTHS[key] != method.name:
            raise InputError(
                f"--{key} is a setting of {_STRENGTHS[key]}, but the method is {method.name}"
            )
    return replace(method, **strengths)  # type: ignore[type-var]


def read_config(path: str) -> Config:
    try:
        settings = _parsed(text := _read_text(Path(path)))
        for key in settings.keys() & _STRENGTHS.keys():
            raise InputError(f'{key} belongs in a [method] table, with name = "{_STRENGTHS[key]}"')
        return _checked(settings, Path(path).parent).written_as(without_secrets(text))
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def _checked(settings: Mapping[str, Any], folder: Path | None) -> Config:
    """The settings of a file in ``folder``, or without one, those of the flags."""
    try:
        return Config.model_validate(settings, context=folder)
    except pydantic.ValidationError as errors:
        error = errors.errors()[0]
    keys = [key for key in error["loc"] if isinstance(key, str)]
    where = ".".join(keys) if folder else f"--{keys[0].replace('_', '-')}"
    if error["type"] == "value_error":
        cause = str(error["ctx"]["error"]).removeprefix("variation '': ")
    elif error["type"] == "missing":
        cause = "must be given"
    else:
        expected = _EXPECTED.get(error["type"], error["msg"].removeprefix("Input should be "))
        cause = f"must be {expected}, not {error['input']!r}"
    raise InputError(f"{where}: {cause}" if where else cause)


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
        raise InputError(
            f"is not valid TOML: {error}; use plain spaces and straight quotes, single ones "
            "around a backslash"
        ) from None
