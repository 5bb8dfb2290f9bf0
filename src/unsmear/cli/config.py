"""The settings of a command: a TOML file, overridden by flags, checked before any work starts."""

import argparse
import codecs
import glob
import os
import tomllib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field, fields, replace
from pathlib import Path
from typing import Any

from unsmear.cli.bins import parse_bins
from unsmear.errors import InputError, warn
from unsmear.estimators.estimate import ESTIMATORS
from unsmear.events.columns import Columns
from unsmear.events.reading import resolve_selection
from unsmear.events.sources import is_url
from unsmear.settings import build, require_count, require_flag, require_number, resolve, respell, same_name
from unsmear.unfolding.inputs import Background
from unsmear.unfolding.uncertainty import parse_propagation
from unsmear.unfolding.unfold import METHODS

_STRENGTHS = {"iterations": "dagostini", "delta": "tikhonov", "k": "svd"}


@dataclass(frozen=True)
class Dataset:
    """Files that are read alike and scaled together."""

    files: tuple[str, ...] = ()
    cross_section: float | None = None
    selection: Any = None
    tree: str | None = None


@dataclass(frozen=True)
class CrossSection:
    differential: bool = True
    normalised: bool = False
    luminosity_uncertainty: float = 0.0
    unit: str = "pb"


@dataclass(frozen=True)
class Side:
    """One side of a variation: another simulation, or other data."""

    mc: tuple[Dataset, ...] = ()
    data: tuple[Dataset, ...] = ()


@dataclass(frozen=True)
class Config:
    """The keys of the config file; docs/command-line.md describes each."""

    mc: tuple[Dataset, ...] = ()
    data: tuple[Dataset, ...] = ()
    output: Any = None
    bins: Any = None
    measured_bins: Any = None
    axis_label: Any = None
    subdivisions: int | None = None
    selection: Any = None
    tree: str | None = None
    luminosity: float | None = None
    workers: int | None = None
    scheduler: str | None = None
    skip_bad_files: bool = False
    estimator: Any = None
    method: Any = "dagostini"
    fakes: bool = True
    errors: bool = True
    simulation: Any = "auto"
    covariance: Any = None
    backgrounds: Mapping[str, Background] = field(default_factory=dict)
    variations: Mapping[str, tuple[Side, ...]] = field(default_factory=dict)
    rebin: Any = None
    cross_section: CrossSection | None = None
    checks: bool = True
    hepdata: bool = False
    plots: bool = True
    style: str | None = None
    label: str | None = None
    description: str = "Unfolded spectrum"


def configure(options: argparse.Namespace) -> Config:
    keys = [key.name for key in fields(Config)]
    flags = {key: value for key, value in vars(options).items() if key in keys and value not in (None, [])}
    saved: dict[str, Any] = {}
    if options.config is not None:
        with _naming(options.config):
            saved = _read_toml(Path(options.config))
            for key in saved.keys() & _STRENGTHS.keys():
                raise InputError(f'{key} belongs in a [method] table, with name = "{_STRENGTHS[key]}"')
            saved = respell(saved, keys, "setting")
            saved = _Parser(Path(options.config).parent).settings(saved)
    config = Config(**saved)
    chosen = _Parser(None).settings(flags)
    # A flag that repeats the file's name keeps the file's settings for it.
    for key in ("estimator", "method"):
        if key in chosen and type(chosen[key]) is type(saved.get(key)):
            del chosen[key]
    if "mc" in chosen and any(dataset.cross_section or dataset.selection for dataset in config.mc):
        warn(f"the files given replace the mc of {options.config}, and its cross sections and selections with it")
    config = replace(config, **chosen)

    strengths = {key: value for key, value in vars(options).items() if key in _STRENGTHS and value is not None}
    given = "method" in saved or "method" in flags
    method = resolve(config.method if given or not strengths else _STRENGTHS[next(iter(strengths))], METHODS, "method")
    for key in strengths:
        if _STRENGTHS[key] != method.name:
            raise InputError(f"--{key} is a setting of {_STRENGTHS[key]}, but the method is {method.name}")
    if config.luminosity is None and config.cross_section and not config.cross_section.normalised:
        raise InputError(f"{options.config}: a cross section needs the luminosity")
    if config.hepdata and not config.errors:
        raise InputError("a result without errors cannot go to HEPData")
    return replace(config, method=replace(method, **strengths))  # type: ignore[type-var]


@contextmanager
def _naming(where: str) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"{where}: {error}") from None


def _read_toml(path: Path) -> dict[str, Any]:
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
        return tomllib.loads(raw.decode(encoding).replace("\r\n", "\n").replace("\r", "\n"))
    except UnicodeDecodeError as error:
        line = raw[: error.start].count(b"\n") + 1
        raise InputError(f"line {line} is not valid UTF-8 or UTF-16; save the file as UTF-8") from None
    except tomllib.TOMLDecodeError as error:
        raise InputError(
            f"is not valid TOML: {error}; use plain spaces and straight quotes, single ones around a backslash"
        ) from None


@dataclass(frozen=True)
class _Parser:
    """Turns plain values into checked settings. Paths are relative to ``folder``."""

    folder: Path | None

    def settings(self, given: Mapping[str, Any]) -> dict[str, Any]:
        parsers: dict[str, Any] = {
            **dict.fromkeys(("mc", "data"), self.datasets),
            **dict.fromkeys(("bins", "measured_bins", "rebin"), parse_bins),
            **dict.fromkeys(("tree", "scheduler", "style", "label", "description"), _text),
            **dict.fromkeys(
                ("skip_bad_files", "fakes", "errors", "checks", "hepdata", "plots"),
                lambda value: require_flag(value, "it"),
            ),
            **dict.fromkeys(("subdivisions", "workers"), lambda value: require_count(value, "it", 1, 10_000)),
            "output": lambda value: (self.folder or Path()) / os.path.expanduser(_text(value)),  # noqa: PTH111 (Path raises)
            "axis_label": lambda value: tuple(map(_text, value if isinstance(value, list) else [value])),
            "selection": _selection,
            "luminosity": lambda value: require_number(value, "it"),
            "estimator": lambda value: resolve(value, ESTIMATORS, "estimator"),
            "method": lambda value: resolve(value, METHODS, "method"),
            "simulation": parse_propagation,
            "covariance": self.path,
            "backgrounds": lambda value: {name: self.background(each) for name, each in _table(value).items()},
            "variations": lambda value: {name: self.variation(each) for name, each in _table(value).items()},
            "cross_section": _cross_section,
        }
        parsed = {}
        for key, value in given.items():
            with _naming(key if self.folder else f"--{key.replace('_', '-')}"):
                parsed[key] = parsers[key](value)
        return parsed

    def path(self, value: Any) -> str:
        text = _text(value)
        if self.folder is None or is_url(text) or text.startswith("~"):
            return text
        folder = (
            Path(glob.escape(str(self.folder)))
            if glob.has_magic(text) and not (self.folder / text).exists()
            else self.folder
        )
        return str(folder / text)

    def datasets(self, value: Any) -> tuple[Dataset, ...]:
        items = value if isinstance(value, list) else [value]
        if not any(isinstance(item, dict) for item in items):
            items = [{"files": items}]
        datasets = []
        for item in items:
            dataset = build(Dataset, _table(item), "dataset")
            files = dataset.files if isinstance(dataset.files, list | tuple) else [dataset.files]
            if not files:
                raise InputError("no files are given")
            if dataset.cross_section is not None:
                require_number(dataset.cross_section, "cross_section")
            if dataset.tree is not None:
                _text(dataset.tree)
            selection = None if dataset.selection is None else _selection(dataset.selection)
            datasets.append(replace(dataset, files=tuple(map(self.path, files)), selection=selection))
        if len({dataset.cross_section is None for dataset in datasets}) > 1:
            raise InputError("give a cross_section for every dataset or for none")
        return tuple(datasets)

    def background(self, value: Any) -> Background:
        own = ("uncertainty", "scale")
        known = [*own, *(key.name for key in fields(Dataset))]
        given = respell(value, known, "background setting") if isinstance(value, dict) else {"files": value}
        options = {key: given.pop(key) for key in own if key in given}
        return Background(self.datasets(given), **options)

    def variation(self, value: Any) -> tuple[Side, ...]:
        given = respell(_table(value), ("up", "down", "mc", "data"), "variation setting")
        sides = []
        for each in given.values() if given and given.keys() <= {"up", "down"} else [given]:
            side = respell(_table(each), ("up", "down", "mc", "data"), "variation setting")
            if list(side) not in (["mc"], ["data"]):
                raise InputError("a variation has either mc or data, by itself or within up and down")
            sides.append(Side(**{key: self.datasets(files) for key, files in side.items()}))
        return tuple(sides)


def _text(value: Any) -> str:
    if not isinstance(value, str) or "\0" in value:
        raise InputError(f"must be text, not {value!r}")
    return value


def _table(value: Any) -> dict[str, Any]:
    if not isinstance(value, dict):
        raise InputError(f"must be a table, not {value!r}")
    return value


def _selection(value: Any) -> Any:
    """Without a name, its keys tell which selection it is."""
    if isinstance(value, dict) and not any(same_name(key, "name") for key in value):
        flat = any(same_name(key, own.name) for key in value for own in fields(Columns) if own.name != "weight")
        value = {"name": "columns" if flat else "drell_yan", **value}
    return resolve_selection(value)


def _cross_section(value: Any) -> CrossSection:
    step = build(CrossSection, _table(value), "cross_section")
    require_flag(step.differential, "differential")
    require_flag(step.normalised, "normalised")
    require_number(step.luminosity_uncertainty, "luminosity_uncertainty", zero=True)
    return replace(step, unit=_text(step.unit))
