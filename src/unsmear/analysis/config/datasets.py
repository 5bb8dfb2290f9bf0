"""The sections that name files: datasets, backgrounds, predictions and variations."""

from typing import Annotated, Any, Self

from pydantic import AfterValidator, BeforeValidator, Field, ValidationInfo, model_validator

from unsmear.analysis.config.merging import with_keys
from unsmear.analysis.config.values import (
    Axes,
    ConfigSection,
    NonNegative,
    Patterns,
    Positive,
    SelectionChanges,
    Text,
    Texts,
    changes,
    has_key,
    key,
    listed,
    parsed_by,
    rebased,
)
from unsmear.exceptions import InputError
from unsmear.selection.systematics import as_variation
from unsmear.settings import respell
from unsmear.variations import Varied

_FILES = "Paths, globs or URLs; file.root:name picks a tree or a histogram."


class _Read(ConfigSection):
    """These keys say how some files are read and scaled."""

    files: Patterns = key([], _FILES)
    cross_section: Positive | None = key(
        None, "Scales the events to this times the luminosity, over their generated weights."
    )
    luminosity: Positive | None = key(
        None, "That of the period which the files simulate, if they stand for a part of the data."
    )
    selection: SelectionChanges = changes("Changes to the common selection, or another one.")
    tree: Text | None = key(None, "The tree to read, in place of the common one.")
    truth_axis: Axes = key(None, "A response histogram's truth axis, in place of the common one.")
    skip_variations: Texts = key(
        [], "The variations that the files lack the branches for, in which they stay nominal."
    )


class Dataset(_Read):
    """A dataset is files that are read alike and scaled together."""

    files: Patterns = Field(description=_FILES)


def _as_datasets(value: Any) -> Any:
    items = listed(value)
    return items if any(isinstance(item, dict) for item in items) else [{"files": items}]


def scaled_alike(datasets: list[Dataset]) -> list[Dataset]:
    """Refuse the datasets of a sample unless their weights relative to each other are known."""
    if len({dataset.cross_section is None for dataset in datasets}) > 1:
        raise InputError("give a cross_section for every dataset or for none")
    if any(dataset.luminosity and not dataset.cross_section for dataset in datasets):
        raise InputError("a dataset's luminosity scales its cross_section, so give that too")
    return datasets


_WRITTEN_AS_DATASETS = BeforeValidator(_as_datasets, str | list[str] | Dataset | list[Dataset])
Datasets = Annotated[list[Dataset], AfterValidator(scaled_alike), _WRITTEN_AS_DATASETS]


class _Process(_Read):
    """A process is one dataset, or several that share its other keys."""

    datasets: Annotated[list[Dataset], _WRITTEN_AS_DATASETS] = key(
        [], "In place of files: its slices or periods, each with its own keys."
    )

    @property
    def sample(self) -> list[Dataset]:
        """The datasets to be added up, each with the process's own keys merged in."""
        if bool(self.files) == bool(self.datasets):
            raise InputError("needs files or datasets, and not both")
        own = {name: value for name, value in self.given().items() if name in _Read.model_fields}
        common = Dataset.model_construct(**{"files": [], **own})
        if self.files:
            return scaled_alike([common])
        return scaled_alike([with_keys(common, dataset.given()) for dataset in self.datasets])


class BackgroundSection(_Process):
    """A background is events in the data that are not the signal."""

    uncertainty: NonNegative = key(0.0, "The uncertainty of its normalisation, as a fraction.")
    scale: NonNegative = key(1.0, "A factor on it, such as a control region's transfer factor.")
    free: bool = key(False, "Fit its normalisation to the data, with a method that can.")
    follows_luminosity: bool | None = key(
        None, "Whether it moves with the luminosity. By default it does if it has a cross_section."
    )
    control_region: Annotated[dict[str, Any], AfterValidator(rebased)] | None = key(
        None,
        "Take it from the data, or from its files, with these settings of the selection changed.",
    )
    subtract: Texts | None = key(
        None,
        'The simulated processes to subtract in the control region: "mc", and backgrounds by name. '
        "By default they are mc and each background that has a cross_section.",
    )


def _as_process(value: Any) -> Any:
    return value if isinstance(value, dict) else {"files": value}


Backgrounds = dict[
    str,
    Annotated[BackgroundSection, BeforeValidator(_as_process, str | list[str] | BackgroundSection)],
]


class PredictionSection(_Process):
    """A prediction is a theory's spectra: events, tallies, ROOT histograms or a YODA file."""

    label: Text | None = key(None, "What figures and tables call it. By default it is its name.")
    scale: Positive = key(1.0, "A factor on it, such as a K factor.")
    histograms: Text | dict[str, Text] | None = key(
        None, "The name of its histogram in a ROOT or YODA file, or a table of those by observable."
    )
    unit: Text | dict[str, Text] | None = key(
        None, 'The unit of the histograms, such as "pb/GeV", or a table of those by observable.'
    )
    differential: bool | None = key(None, "Whether the histograms are divided by the bins' widths.")
    variations: Annotated[dict[str, Any], AfterValidator(rebased)] = key(
        {}, "Its own uncertainties. Their members are weights for events, and names for histograms."
    )
    channel: Text | None = key(
        None, "The channel whose selection its events go through. By default it is the first."
    )


class Side(ConfigSection):
    """A side is a member of a variation that is made of other files."""

    mc: Datasets = key([], "Another simulation.")
    data: Datasets = key([], "Other data.")
    backgrounds: dict[str, Datasets] = key({}, "Other files for the backgrounds of these names.")

    @model_validator(mode="after")
    def _one_kind(self) -> Self:
        if not (self.mc or self.data or self.backgrounds) or (self.mc and self.data):
            raise InputError("a variation has either mc or data, by itself or within up and down")
        return self


Member = Annotated[
    Side | str | dict[str, Any],
    Field(
        description="Other files; a factor on the weight; or the selection's settings that change."
    ),
]


class VariationSection(ConfigSection):
    """A variation is alternatives to the nominal, with the rule that makes them an uncertainty."""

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
    central: int | bool | None = key(
        None, "The position of the set's own central member, or false if that is the nominal."
    )
    size: int | None = key(None, "The number of weights that the list must have.")
    combine: str | None = key(None, 'Their rule: "envelope", "replicas", "hessian" or "up_down".')


def parse_variation(value: Any, info: ValidationInfo | None) -> Varied[Any]:
    """Return a variation whose members are all a `Side`, or all filled in the nominal's pass."""
    if isinstance(value, dict) and has_key(value, *VariationSection.model_fields):
        value = respell(value, VariationSection.model_fields, "setting")
    if isinstance(value, int | float):
        raise InputError(
            f"must be a table such as {{ up.jet_scale = 1.02 }}, or a weight as text, not {value!r}"
        )
    varied = as_variation(rebased(value, info) if info else value, "")
    are_files = [isinstance(one, dict) and has_key(one, *Side.model_fields) for one in varied]
    if value and not any(are_files):
        return varied
    if not all(isinstance(member, dict) for member in varied):
        raise InputError(
            "its members must be either all other files, or all filled in the nominal's pass"
        )
    # This starts from the table as it was written, since a side's datasets rebase their own paths.
    return as_variation(value, "").map(
        lambda member: Side.model_validate(member, context=info and info.context)
    )


Variations = dict[str, Annotated[Any, parsed_by(parse_variation, VariationSection | Member)]]
