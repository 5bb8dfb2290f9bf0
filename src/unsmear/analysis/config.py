"""The keys of the config file. The schema, and with it an editor's hints, is made from these
classes.

The kinds of value in a config file: how each is checked and parsed, and what the schema says of it.

Bins as a flag or the config file spells them.
"""

import glob
import os
from collections.abc import Callable, Sequence
from dataclasses import fields, replace
from pathlib import Path
from typing import Annotated, Any, Self

import pydantic
from pydantic import (
    AfterValidator,
    BeforeValidator,
    Field,
    GetPydanticSchema,
    PlainValidator,
    ValidationInfo,
    WithJsonSchema,
    model_validator,
)

from unsmear.estimators.estimate import ESTIMATORS
from unsmear.events.urls import is_url
from unsmear.exceptions import InputError
from unsmear.histograms.axis import Axis
from unsmear.histograms.binning import Binning
from unsmear.response.response import Response
from unsmear.selection.flat import Columns
from unsmear.selection.presets import DrellYan
from unsmear.selection.registry import SELECTIONS, resolve_selection
from unsmear.selection.systematics import as_variation
from unsmear.settings import resolve, respell, same_name
from unsmear.tally.tally import Tally
from unsmear.unfolding.uncertainties import parse_propagation
from unsmear.unfolding.unfold import METHODS
from unsmear.variations import Varied

DEFAULT_BINS = "40:20:400"


def parse_bins(value: Any) -> Binning:
    """``40:20:400``, ``20,30,50`` or a list of edges; for several dimensions a list of those, or
    joined by x.

    Of two dimensions, the first may be a list with the bins of each slice.
    """
    if isinstance(value, str):
        value = value.lower().split("x")
    if not isinstance(value, list):
        raise InputError(f'bins are written as "40:20:400" or as a list of edges, not {value!r}')
    several = value and all(isinstance(item, str | list) for item in value)
    if (
        several
        and isinstance(value[0], list)
        and value[0]
        and all(isinstance(own, str | list) for own in value[0])
    ):
        return Binning.of([list(map(_axis, value[0])), *map(_axis, value[1:])])
    return Binning(tuple(map(_axis, value if several else [value])))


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


def labelled(bins: Binning, labels: Sequence[str]) -> Binning:
    if len(labels) != len(bins.axes):
        raise InputError(
            f"axis_label has {len(labels)} label(s), but the bins have {len(bins.axes)} "
            "dimension(s)"
        )
    return replace(
        bins,
        axes=tuple(
            replace(axis, label=label) for axis, label in zip(bins.axes, labels, strict=True)
        ),
    )


def relabelled(item: Any, labels: Sequence[str]) -> Any:
    """A tally or a response with other labels on its axes."""
    if isinstance(item, Tally):
        grids = (item.truth_grid, item.measured_grid)
        return item.regridded(
            *(replace(grid, binning=labelled(grid.binning, labels)) for grid in grids)
        )
    counts = item.detector.counts
    counts = replace(
        counts,
        truth_bins=labelled(counts.truth_bins, labels),
        measured_bins=labelled(counts.measured_bins, labels),
    )
    return Response(
        counts,
        item.estimate,
        item.estimator,
        item.tally and relabelled(item.tally, labels),
        item.variations,
    )


REGISTRIES: dict[str, Any] = {"selection": SELECTIONS, "estimator": ESTIMATORS, "method": METHODS}


class ConfigSection(pydantic.BaseModel):
    """A TOML table. Its keys may be in any letter case and punctuation, and an unknown one is
    refused.
    """

    model_config = pydantic.ConfigDict(
        frozen=True, strict=True, extra="forbid", allow_inf_nan=False, defer_build=True
    )

    @pydantic.model_validator(mode="before")
    @classmethod
    def _respelled(cls, given: Any) -> Any:
        return respell(given, cls.model_fields, "setting") if isinstance(given, dict) else given


def key(default: Any, description: str) -> Any:
    return Field(default, description=description)


def parsed_by(parse: Callable[..., Any], written_as: Any) -> PlainValidator:
    return PlainValidator(parse, json_schema_input_type=written_as)


def _named(what: str) -> WithJsonSchema:
    return WithJsonSchema({"registry": what})  # which `schema` writes out


def _printable(text: str) -> str:
    if "\0" in text:
        raise InputError(f"must be text, not {text!r}")
    return text


def listed(value: Any) -> Any:
    return value if isinstance(value, list) else [value]


def _some(files: list[str]) -> list[str]:
    if not files:
        raise InputError("no files are given")
    return files


def _pattern(text: str, info: ValidationInfo) -> str:
    """A path or glob, taken from the config file's folder, whose own name is no pattern."""
    folder = info.context
    if folder is None or is_url(text) or text.startswith("~"):
        return text
    if glob.has_magic(text) and not (folder / text).exists():
        folder = Path(glob.escape(str(folder)))
    return str(folder / text)


def _path(text: str, info: ValidationInfo) -> Path:
    return (info.context or Path()) / os.path.expanduser(text)  # noqa: PTH111 (Path raises)


def rebased(value: Any, info: ValidationInfo) -> Any:
    """Settings of a selection, in which the files of masks and corrections are taken from the
    config's folder.
    """
    if isinstance(value, list):
        return [rebased(item, info) for item in value]
    if not isinstance(value, dict):
        return value

    def is_path(key: str, item: Any) -> bool:
        return (
            isinstance(item, str)
            and not is_url(item)
            and (same_name(key, "lumi_mask") or same_name(key, "file"))
        )

    return {
        key: str(_path(item, info)) if is_path(key, item) else rebased(item, info)
        for key, item in value.items()
    }


def _selection(value: Any, info: ValidationInfo) -> Any:
    """Without a name, its keys tell which selection it is."""
    if isinstance(value, dict) and not any(same_name(key, "name") for key in value):
        own = {field.name for field in fields(Columns)} - {field.name for field in fields(DrellYan)}
        flat = any(same_name(key, name) for key in value for name in own)
        value = {"name": Columns.name if flat else DrellYan.name, **value}
    return resolve_selection(rebased(value, info))


def _axes(value: Any) -> Any:
    """Of the command line, a number is text, and several are joined by commas."""
    axes = value.split(",") if isinstance(value, str) else listed(value)
    if not all(type(axis) in (str, int) for axis in axes):
        raise InputError(
            f'must be "x", "y", an axis\'s number or its name, or a list of those, not {value!r}'
        )
    axes = [int(axis) if isinstance(axis, str) and axis.isdecimal() else axis for axis in axes]
    return axes[0] if len(axes) == 1 else axes


Text = Annotated[str, AfterValidator(_printable)]
Texts = Annotated[list[Text], BeforeValidator(listed, json_schema_input_type=str | list[str])]
Positive = Annotated[float, Field(gt=0)]
NonNegative = Annotated[float, Field(ge=0)]
Count = Annotated[int, Field(ge=1, le=10_000)]
Pattern = Annotated[Text, AfterValidator(_pattern)]
Patterns = Annotated[list[Pattern], AfterValidator(_some), BeforeValidator(listed, str | list[str])]
Output = Annotated[Any, GetPydanticSchema(lambda _, handler: handler(Text)), AfterValidator(_path)]
Bins = Annotated[
    Any,
    parsed_by(parse_bins, str | list[float] | list[str | list[float] | list[str | list[float]]]),
]
Axes = Annotated[Any, parsed_by(_axes, str | int | list[str | int])]
Changes = Annotated[dict[str, Any], AfterValidator(rebased)]
Propagation = Annotated[Any, parsed_by(parse_propagation, str | bool | dict[str, Any])]
Selection = Annotated[Any, PlainValidator(_selection), _named("selection")]
Estimator = Annotated[
    Any, PlainValidator(lambda value: resolve(value, ESTIMATORS, "estimator")), _named("estimator")
]
Method = Annotated[
    Any, PlainValidator(lambda value: resolve(value, METHODS, "method")), _named("method")
]

ONLY = ""
"""The name of the observable where there is just one."""


class Dataset(ConfigSection):
    """Files that are read alike and scaled together."""

    files: Patterns = Field(
        description="Paths, globs or URLs; file.root:name picks a tree or a histogram."
    )
    cross_section: Positive | None = key(None, "Scales to this times the luminosity.")
    selection: Selection = key(None, "In place of the common one.")
    tree: Text | None = key(None, "In place of the common one.")
    truth_axis: Axes = key(None, "In place of the common one.")
    skip_variations: Texts = key([], "Those that it lacks the branches for, and stays nominal in.")


def _as_datasets(value: Any) -> Any:
    items = listed(value)
    return items if any(isinstance(item, dict) for item in items) else [{"files": items}]


def _scaled_alike(datasets: list[Dataset]) -> list[Dataset]:
    if len({dataset.cross_section is None for dataset in datasets}) > 1:
        raise InputError("give a cross_section for every dataset or for none")
    return datasets


Datasets = Annotated[
    list[Dataset],
    AfterValidator(_scaled_alike),
    BeforeValidator(_as_datasets, str | list[str] | Dataset | list[Dataset]),
]


class BackgroundSection(Dataset):
    """Events in the data that are not the signal."""

    uncertainty: NonNegative = key(0.0, "Of its normalisation, as a fraction.")
    scale: NonNegative = key(1.0, "Multiplies it.")
    free: bool = key(False, "Fit its normalisation to the data, with a method that can.")
    follows_luminosity: bool | None = key(None, "By default it does if it has a cross_section.")


def _as_background(value: Any) -> Any:
    return value if isinstance(value, dict) else {"files": value}


class Side(ConfigSection):
    """A member of a variation that is made of other files."""

    mc: Datasets = key([], "Another simulation.")
    data: Datasets = key([], "Other data.")
    backgrounds: dict[str, Datasets] = key({}, "Other files for the backgrounds of these names.")

    @model_validator(mode="after")
    def _one_kind(self) -> Self:
        if not self.datasets or (self.mc and self.data):
            raise InputError("a variation has either mc or data, by itself or within up and down")
        return self

    @property
    def datasets(self) -> list[list[Dataset]]:
        return [sample for sample in (self.mc, self.data, *self.backgrounds.values()) if sample]


Member = Annotated[
    Side | str | dict[str, Any],
    Field(
        description="Other files; a factor on the weight; or the selection's settings that change."
    ),
]


class VariationSection(ConfigSection):
    """Alternatives to the nominal, and the rule that makes an uncertainty of them."""

    up: Member | None = None
    down: Member | None = None
    envelope: list[Member] = key([], "The largest shift in each bin counts.")
    replicas: list[Member] = key([], "Their spread counts.")
    hessian: list[Member] = key([], "Their shifts add in quadrature.")
    paired: bool = key(False, "Whether a Hessian set runs up, down, up, down.")
    scale: Positive = key(1.0, "A factor on a Hessian set's shifts.")
    weights: str | None = key(
        None, "A branch with a list of generator weights, such as LHEScaleWeight."
    )
    members: list[int] | dict[str, int] = key([], "Positions in that list, or its first and last.")
    combine: str | None = key(None, 'Their rule: "envelope", "replicas", "hessian" or "up_down".')


def _variation(value: Any, info: ValidationInfo) -> Varied[Any]:
    """Its members are either all a `Side`, or all filled in the nominal's pass over the events."""
    if isinstance(value, dict) and _has_any(value, VariationSection):
        value = respell(value, VariationSection.model_fields, "setting")
    if not isinstance(value, str | dict | list):
        raise InputError(
            f"must be a table such as {{ up.jet_scale = 1.02 }}, or a weight as text, not {value!r}"
        )
    varied = as_variation(rebased(value, info), "")
    if value and not any(isinstance(member, dict) and _has_any(member, Side) for member in varied):
        return varied
    if not all(isinstance(member, dict) for member in varied):
        raise InputError(
            "its members must be either all other files, or all filled in the nominal's pass"
        )
    # From the table as it was written, since a side's own selections rebase their paths.
    return as_variation(value, "").map(
        lambda member: Side.model_validate(member, context=info.context)
    )


def _has_any(given: dict[str, Any], table: type[ConfigSection]) -> bool:
    return any(same_name(written, name) for written in given for name in table.model_fields)


class CrossSectionSection(ConfigSection):
    """Turns the unfolded counts into a cross section."""

    differential: bool = key(True, "Divide by the bins' widths.")
    normalised: bool = key(False, "Divide by the total, and not by the luminosity.")
    luminosity_uncertainty: NonNegative = key(0.0, "As a fraction.")
    unit: Text = key("pb", "The luminosity is in its inverse.")
    axis_units: Texts | None = key(None, '"" for a pure number; by default from axis_label.')


class _Measured(ConfigSection):
    """The keys that each of several observables may have for itself."""

    bins: Bins = key(None, '"COUNT:LOW:HIGH" or edges; a list of those for several dimensions.')
    measured_bins: Bins = key(None, "If they differ from the bins.")
    axis_label: Texts = key([], "One for each dimension.")
    estimator: Estimator = key(None, "How the response is estimated from the simulation.")
    method: Method = key("dagostini", "How the data are unfolded.")
    rebin: Bins = key(None, "Bins to merge the result into.")
    cross_section: CrossSectionSection | None = None
    description: Text = key("Unfolded spectrum", "The title in the report and in HEPData.")
    hepdata_observable: Text | None = key(None, 'HEPData\'s keyword, such as "DSIG/DPT".')


class Observable(_Measured):
    """One of several observables, which are filled in one pass. Its keys replace the common
    ones.
    """

    selection: Changes | None = key(
        None,
        "The common selection's settings that change; by default, observable is this one's name.",
    )


class Config(_Measured):
    """The config file of unsmear run, tally and compare. Paths are relative to it."""

    mc: Datasets = key([], "The simulation: a file, a list of files, or a list of datasets.")
    data: Datasets = key([], "The data, in the same forms.")
    output: Output = key(None, "The folder to write.")
    observables: dict[str, Observable] = key({}, "By name; each is written to a folder of its own.")
    subdivisions: Count | None = key(None, "Fine cells in a bin.")
    selection: Selection = key(None, "How events become values at the two levels.")
    tree: Text | None = key(None, "The tree to read, if a file has several.")
    truth_axis: Axes = key(None, "Of a response histogram: x, y, an axis's number or its name.")
    luminosity: Positive | None = key(None, "Of the data.")
    remaining_luminosity: Positive | None = key(None, "If data files are skipped, of the rest.")
    workers: Count | None = key(None, "Local processes; by default as many as pay.")
    scheduler: Text | None = key(None, "The address of a Dask cluster to read on.")
    skip_bad_files: bool = key(False, "Leave out unreadable files, and list them.")
    fakes: bool = key(True, "Take out the simulation's fraction of fakes.")
    errors: bool = key(True, "Work out the uncertainties.")
    simulation: Propagation = key(
        "auto",
        'Its statistical error: "linear", "bootstrap", a table of replicas and seed, or false.',
    )
    non_closure: bool = key(False, "Add the reweighted closure's shift as a source of uncertainty.")
    covariance: Pattern | None = key(None, "The data's, as file.root:name of a TH2.")
    backgrounds: dict[
        str,
        Annotated[
            BackgroundSection, BeforeValidator(_as_background, str | list[str] | BackgroundSection)
        ],
    ] = key({}, "By name.")
    variations: dict[str, Annotated[Any, parsed_by(_variation, VariationSection | Member)]] = key(
        {}, "By name."
    )
    checks: bool = key(True, "Make the closure and the other checks, which need errors.")
    hepdata: bool = key(False, "Also write a HEPData submission.")
    pyhf: bool = key(False, "Also write the likelihood as a pyhf workspace.")
    combine: bool = key(False, "Also write the likelihood as a Combine datacard and its shapes.")
    plots: bool = key(True, "Write the plots and the report.")
    style: Text | None = key(None, "An mplhep style, such as CMS or ATLAS.")
    label: Text | None = key(None, 'Text above each plot, such as "CMS Preliminary".')
    _text: str = ""

    @model_validator(mode="after")
    def _varies_known_backgrounds(self) -> Self:
        for name in {
            name for side in self.sides for name in side.backgrounds
        } - self.backgrounds.keys():
            raise InputError(f"variations: there is no background {name!r} to vary")
        return self

    def require_consistent(self) -> None:
        """Refuse keys that contradict each other."""
        for own in map(self.of, self.observables or [ONLY]):
            step = own.cross_section
            if self.data_luminosity is None and step and not step.normalised:
                raise InputError("a cross section needs the luminosity")
        if self.hepdata and not self.errors:
            raise InputError("a result without errors cannot go to HEPData")
        if self.variations and not self.errors:
            raise InputError("variations only add errors, but errors are switched off")

    def written_as(self, text: str) -> Self:
        """A copy that remembers the file's text, for the report."""
        copy = self.model_copy()
        copy._text = text
        return copy

    @property
    def text(self) -> str:
        return self._text

    def of(self, observable: str) -> Self:
        """With an observable's own keys in place of the common ones. Its cross_section changes only
        those it has.
        """
        own = self.observables.get(observable)
        if own is None:
            return self
        keys = {name: getattr(own, name) for name in own.model_fields_set - {"selection"}}
        if own.cross_section and self.cross_section:
            keys["cross_section"] = self.cross_section.model_copy(
                update=own.cross_section.model_dump(exclude_unset=True)
            )
        return self.model_copy(update=keys)

    @property
    def data_luminosity(self) -> float | None:
        return self.remaining_luminosity or self.luminosity

    @property
    def file_variations(self) -> dict[str, Varied[Side]]:
        return {
            name: varied for name, varied in self.variations.items() if isinstance(varied[0], Side)
        }

    @property
    def filled_variations(self) -> dict[str, Varied[Any]]:
        return {
            name: varied
            for name, varied in self.variations.items()
            if not isinstance(varied[0], Side)
        }

    @property
    def sides(self) -> list[Side]:
        return [side for varied in self.file_variations.values() for side in varied]

    @property
    def samples(self) -> list[list[Dataset]]:
        """Every list of datasets that is read and added up."""
        backgrounds: list[list[Dataset]] = [
            [background] for background in self.backgrounds.values()
        ]
        return [
            self.mc,
            self.data,
            *backgrounds,
            *(sample for side in self.sides for sample in side.datasets),
        ]
