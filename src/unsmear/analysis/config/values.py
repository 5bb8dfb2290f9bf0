"""The kinds of value in a config file: how each is checked and parsed, and its schema."""

import glob
import os
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import fields
from pathlib import Path
from typing import Annotated, Any, Literal

import pydantic
from pydantic import (
    AfterValidator,
    BeforeValidator,
    Field,
    GetPydanticSchema,
    PlainValidator,
    ValidationInfo,
    WithJsonSchema,
)

from unsmear.estimators.estimate import ESTIMATORS
from unsmear.events.urls import is_url
from unsmear.exceptions import Diagnostic, InputError
from unsmear.histograms.axis import Axis
from unsmear.histograms.binning import Binning
from unsmear.response.estimator import Estimator
from unsmear.selection.flat import Columns
from unsmear.selection.objects import Objects
from unsmear.selection.presets.drell_yan import DrellYan
from unsmear.selection.registry import SELECTIONS, resolve_selection
from unsmear.settings import resolve, respell, same_name
from unsmear.unfolding.inputs.fakes import parse_fakes
from unsmear.unfolding.method import Method
from unsmear.unfolding.uncertainties.sources import parse_propagation
from unsmear.unfolding.unfold import METHODS

REGISTRIES: dict[str, Any] = {"selection": SELECTIONS, "estimator": ESTIMATORS, "method": METHODS}
"""The classes that each of these keys may name."""


class ConfigSection(pydantic.BaseModel):
    """A section is a TOML table. Its keys may have any letter case and punctuation."""

    model_config = pydantic.ConfigDict(
        frozen=True, strict=True, extra="forbid", allow_inf_nan=False, defer_build=True
    )

    @pydantic.model_validator(mode="before")
    @classmethod
    def _respelled(cls, given: Any) -> Any:
        return respell(given, cls.model_fields, "setting") if isinstance(given, dict) else given

    def given(self) -> dict[str, Any]:
        """Return the keys that the user wrote, with their values."""
        return {name: value for name, value in self if name in self.model_fields_set}


def key(default: Any, description: str) -> Any:
    """Declare a key. Its ``description`` is what an editor shows, and the manual's reference."""
    return Field(default, description=description)


class Changes(tuple[Any, ...]):
    """Changes are what lower levels say of a selection, an estimator or a method, in order.

    Each is a table of settings, or a whole choice. They wait here until they meet the common one.
    """


def changes(description: str) -> Any:
    """Declare a key that holds `Changes`."""
    return Field(default_factory=Changes, description=description)


def parsed_by(parse: Callable[..., Any], written_as: Any) -> PlainValidator:
    return PlainValidator(parse, json_schema_input_type=written_as)


@contextmanager
def located(where: str) -> Iterator[None]:
    """Put the section or the subject, if there is one, before any refusal within the block."""
    try:
        yield
    except InputError as error:
        if not where:
            raise
        raise InputError(Diagnostic.of(error).about(where)) from None


def listed(value: Any) -> Any:
    return value if isinstance(value, list) else [value]


def has_key(table: Mapping[str, Any], *names: str) -> bool:
    """Say whether the table has one of these keys, however it is spelt."""
    return any(same_name(written, name) for written in table for name in names)


def parse_bins(value: Any) -> Binning:
    """Return the bins written as ``40:20:400``, ``20,30,50`` or a list of edges.

    Several dimensions are a list of those, or are joined by x. The first of two may itself be a
    list, with the bins of each slice.
    """
    if isinstance(value, str):
        value = value.lower().split("x")
    if any(hasattr(axis, "edges") for axis in listed(value)):  # a dict may hold hist's axes
        return Binning.of(tuple(value) if isinstance(value, list) else value)
    if not isinstance(value, list):
        raise InputError(f'bins are written as "40:20:400" or as a list of edges, not {value!r}')
    if not _lists_axes(value):
        return Binning((_axis(value),))
    if _lists_axes(value[0]):
        return Binning.of([list(map(_axis, value[0])), *map(_axis, value[1:])])
    return Binning(tuple(map(_axis, value)))


def _lists_axes(value: Any) -> bool:
    is_filled_list = isinstance(value, list) and bool(value)
    return is_filled_list and all(isinstance(item, str | list) for item in value)


def _axis(value: str | list[Any]) -> Axis:
    if isinstance(value, list):
        return Axis.of(value)
    try:
        if ":" not in value:
            edges = [float(edge) for edge in value.split(",")]
        else:
            count, low, high = value.split(":")
            limits = int(count), float(low), float(high)
    except ValueError:
        raise InputError(
            f"bins are COUNT:LOW:HIGH, or edges with commas between them, not {value!r}"
        ) from None
    return Axis.regularly(*limits) if ":" in value else Axis.of(edges)


def _axes(value: Any) -> Any:
    """Parse the choice of axes. In a flag, a number is text and several are joined by commas."""
    axes = value.split(",") if isinstance(value, str) else listed(value)
    if not all(type(axis) in (str, int) for axis in axes):
        raise InputError(
            f'must be "x", "y", an axis\'s number or its name, or a list of those, not {value!r}'
        )
    axes = [int(axis) if isinstance(axis, str) and axis.isdecimal() else axis for axis in axes]
    return axes[0] if len(axes) == 1 else axes


def _fakes(value: Any) -> Any:
    if isinstance(value, str) and value.lower() in ("true", "false"):
        raise InputError(f"must be true or false without quotes, not {value!r}")
    return parse_fakes(value)


def _printable(text: str) -> str:
    if "\0" in text:
        raise InputError(f"must be text, not {text!r}")
    return text


def _some(files: list[str]) -> list[str]:
    if not files:
        raise InputError("no files are given")
    return files


def _pattern(text: str, info: ValidationInfo) -> str:
    """Take a path or a glob from the config file's folder, whose own name is no pattern."""
    folder = info.context
    if folder is None or is_url(text) or text.startswith("~"):
        return text
    if glob.has_magic(text) and not (folder / text).exists():
        folder = Path(glob.escape(str(folder)))
    return str(folder / text)


def _path(text: str, info: ValidationInfo) -> Path:
    return (info.context or Path()) / os.path.expanduser(text)  # noqa: PTH111 (Path raises)


def rebased(value: Any, info: ValidationInfo) -> Any:
    """Take the files of a selection's masks and corrections from the config file's folder."""
    if isinstance(value, list):
        return [rebased(item, info) for item in value]
    if not isinstance(value, dict):
        return value

    def is_path(name: str, item: Any) -> bool:
        is_local = isinstance(item, str) and not is_url(item)
        return is_local and (same_name(name, "lumi_mask") or same_name(name, "file"))

    return {
        name: str(_path(item, info)) if is_path(name, item) else rebased(item, info)
        for name, item in value.items()
    }


def implied_selection(table: Mapping[str, Any]) -> str | None:
    """Return the name of the selection that a table's keys belong to, if they tell."""
    flat, preset = ({field.name for field in fields(kind)} for kind in (Columns, DrellYan))
    if has_key(table, *flat - preset):
        return Columns.name
    if has_key(table, "collections"):
        return Objects.name
    return DrellYan.name if has_key(table, *preset - flat) else None


def built(what: str, value: Any) -> Any:
    """Return the selection, estimator or method that a name, a table or an object stands for."""
    if what != "selection":
        return resolve(value, REGISTRIES[what], what, Method if what == "method" else Estimator)
    if isinstance(value, Mapping) and not has_key(value, "name"):
        value = {"name": implied_selection(value) or DrellYan.name, **value}
    return resolve_selection(value)


def _whole(what: str) -> tuple[PlainValidator, WithJsonSchema]:
    """Annotate a key that is built at once. `unsmear schema` writes out its registry."""
    build = PlainValidator(lambda value, info: built(what, rebased(value, info)))
    return build, WithJsonSchema({"registry": what})


def _changing(what: str) -> tuple[PlainValidator, WithJsonSchema]:
    """Annotate a key of a lower level, whose table is kept until it is merged."""

    def parse(value: Any, info: ValidationInfo) -> Any:
        return Changes([rebased(value, info) if isinstance(value, dict) else built(what, value)])

    table = {"type": "object", "description": f"The settings of the {what} that change."}
    return PlainValidator(parse), WithJsonSchema({"anyOf": [{"registry": what}, table]})


Text = Annotated[str, AfterValidator(_printable)]
Texts = Annotated[list[Text], BeforeValidator(listed, json_schema_input_type=str | list[str])]
Positive = Annotated[float, Field(gt=0)]
NonNegative = Annotated[float, Field(ge=0)]
Count = Annotated[int, Field(ge=1, le=10_000)]
Pattern = Annotated[Text, AfterValidator(_pattern)]
Patterns = Annotated[list[Pattern], AfterValidator(_some), BeforeValidator(listed, str | list[str])]
Folder = Annotated[Any, GetPydanticSchema(lambda _, handler: handler(Text)), AfterValidator(_path)]
_Edges = str | list[float]
Bins = Annotated[Any, parsed_by(parse_bins, _Edges | list[_Edges | list[_Edges]])]
Axes = Annotated[Any, parsed_by(_axes, str | int | list[str | int])]
Propagation = Annotated[Any, parsed_by(parse_propagation, str | bool | dict[str, Any])]
FakesChoice = Annotated[
    Any, parsed_by(_fakes, bool | Literal["signal", "luminosity", "free"] | dict[str, float | bool])
]
WholeSelection = Annotated[Any, *_whole("selection")]
WholeEstimator = Annotated[Any, *_whole("estimator")]
WholeMethod = Annotated[Any, *_whole("method")]
SelectionChanges = Annotated[Any, *_changing("selection")]
EstimatorChanges = Annotated[Any, *_changing("estimator")]
MethodChanges = Annotated[Any, *_changing("method")]
