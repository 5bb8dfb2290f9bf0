"""The keys of the config file, at its three levels: the whole, a channel and an observable.

The JSON schema, and with it an editor's hints, is made from these classes.
"""

import re
from typing import Annotated, Any, Self

from pydantic import AfterValidator, Field

from unsmear.analysis.config.datasets import (
    Backgrounds,
    Datasets,
    PredictionSection,
    Side,
    Variations,
)
from unsmear.analysis.config.merging import with_keys
from unsmear.analysis.config.values import (
    Axes,
    Bins,
    ConfigSection,
    Count,
    EstimatorChanges,
    FakesChoice,
    Folder,
    MethodChanges,
    NonNegative,
    Pattern,
    Positive,
    Propagation,
    SelectionChanges,
    Text,
    Texts,
    WholeEstimator,
    WholeMethod,
    WholeSelection,
    changes,
    key,
    located,
)
from unsmear.exceptions import InputError, suggest
from unsmear.unfolding.methods.dagostini import DAgostini
from unsmear.variations import Varied

ONLY = ""
"""The name of the observable, or of the channel, where there is just one."""


def _plain_names(sections: dict[str, Any]) -> dict[str, Any]:
    for name in sections:
        if not re.fullmatch(r"\w[\w.+-]*", name):
            raise InputError(f"a name must be letters, digits and _ . + -, not {name!r}")
    return sections


_NAMED = AfterValidator(_plain_names)  # since the names become those of files and folders
_ESTIMATOR = (
    'How the response is estimated. By default it is "spline" for events of one dimension, and '
    '"histogram" otherwise.'
)
_MEASURED_BINS = "The bins of the detector level, if they differ from the bins."


class CrossSectionSection(ConfigSection):
    """This section turns the unfolded counts into a cross section."""

    differential: bool = key(True, "Divide by the bins' widths.")
    normalised: bool = key(False, "Divide by the total, and not by the luminosity.")
    luminosity_uncertainty: NonNegative = key(0.0, "The luminosity's uncertainty, as a fraction.")
    unit: Text = key("pb", "The cross section's unit. The luminosity is in its inverse.")
    axis_units: Texts | None = key(
        None, 'Each axis\'s unit, or "" for a pure number. By default axis_label gives them.'
    )


class _ObservableKeys(ConfigSection):
    """Each of several observables may have these keys for itself."""

    bins: Bins = key(
        None,
        '"COUNT:LOW:HIGH" or edges, or a list of those for several dimensions. A saved simulation '
        'brings its own, and otherwise they are "40:20:400".',
    )
    measured_bins: Bins = key(None, _MEASURED_BINS)
    axis_label: Texts = key([], "One for each dimension. By default the selection gives them.")
    rebin: Bins = key(None, "Bins to merge the result into.")
    cross_section: CrossSectionSection | None = None
    description: Text = key("Unfolded spectrum", "The title in the report and in HEPData.")
    hepdata_observable: Text | None = key(None, 'HEPData\'s keyword, such as "DSIG/DPT".')
    qualifiers: dict[str, Text] = key({}, "HEPData's qualifiers, such as the fiducial cuts.")
    log_x: bool | None = key(None, "Whether the figures' horizontal axis is logarithmic.")
    log_y: bool | None = key(None, "Whether the figures' vertical axis is logarithmic.")


class Observable(_ObservableKeys):
    """All observables are filled in one pass. Their keys merge into the common ones."""

    selection: SelectionChanges = changes(
        "Changes to the common selection. Its observable is by default this one's name."
    )
    estimator: EstimatorChanges = changes(_ESTIMATOR)
    method: MethodChanges = changes("Changes to the common method, or another one.")


class ObservableInChannel(ConfigSection):
    """These keys of an observable may differ between channels."""

    measured_bins: Bins = key(None, _MEASURED_BINS)
    selection: SelectionChanges = changes("Changes to the observable's selection.")
    estimator: EstimatorChanges = changes(_ESTIMATOR)


class _ChannelKeys(ConfigSection):
    """Each of several channels may have these keys for itself."""

    mc: Datasets = key([], "The simulation: a file, a list of files, or a list of datasets.")
    data: Datasets = key([], "The data, in the same forms.")
    backgrounds: Backgrounds = key({}, "The backgrounds, by name.")
    variations: Variations = key(
        {}, "The systematic variations. Those of one name are correlated, and others are not."
    )
    luminosity: Positive | None = key(None, "The data's integrated luminosity.")
    remaining_luminosity: Positive | None = key(
        None, "If data files are skipped, the luminosity of the rest."
    )
    tree: Text | None = key(None, "The tree to read, if a file has several.")
    truth_axis: Axes = key(
        None, "A response histogram's truth axis: x, y, an axis's number or its name."
    )
    fakes: FakesChoice = key(
        True,
        'What the fakes scale with: true for the signal, "luminosity", or "free" to fit them. A '
        "table may give their scale, uncertainty and free. False leaves them in the data.",
    )
    covariance: Pattern | None = key(None, "The data's covariance, as file.root:name of a TH2.")


class ChannelSection(_ChannelKeys):
    """A channel is one final state or period. Its keys merge into the common ones."""

    selection: SelectionChanges = changes("Changes to the common selection, or another one.")
    measured_bins: Bins = key(None, _MEASURED_BINS)
    estimator: EstimatorChanges = changes(_ESTIMATOR)
    observables: dict[str, ObservableInChannel] = key({}, "Changes to single observables.")
    luminosity_uncertainty: NonNegative | dict[str, NonNegative] | None = key(
        None,
        "A fraction, or a table of named parts. Parts of one name are correlated between channels. "
        "By default it is that of cross_section.",
    )
    period: Text | None = key(
        None, "Channels of one period stay fully correlated under correlations."
    )
    label: Text | None = key(None, "What figures call it. By default it is its name.")


class Config(_ObservableKeys, _ChannelKeys):
    """The config file of unsmear run, tally and compare. Paths are relative to it."""

    selection: WholeSelection = key(
        None, "How events become values at the two levels. By default the files tell."
    )
    estimator: WholeEstimator = key(None, _ESTIMATOR)
    method: WholeMethod = Field(
        default_factory=DAgostini, description='How the data are unfolded; by default "dagostini".'
    )
    observables: Annotated[dict[str, Observable], _NAMED] = key(
        {}, "Several observables by name. Each is written to a folder of its own."
    )
    channels: Annotated[dict[str, ChannelSection], _NAMED] = key(
        {}, "Final states or periods by name, which measure one spectrum together."
    )
    correlations: dict[str, Annotated[float, Field(ge=0, le=1)]] = key(
        {}, "The correlation between periods of a variation, a background or the luminosity."
    )
    predictions: dict[str, PredictionSection] = key({}, "Theories to compare with, by name.")
    reweight_to_data: Texts = key(
        [], "Observables in which the simulation is made to follow the data."
    )

    cache: Folder = key(None, "A folder that keeps what was filled, so that no file is read twice.")
    workers: Count | None = key(None, "Local processes; by default as many as pay.")
    scheduler: Text | None = key(None, "The address of a Dask cluster to read on.")
    timeout: Positive = key(30.0, "The seconds for which a server may be silent.")
    skip_bad_files: bool = key(False, "Leave out unreadable files, and list them.")
    subdivisions: Count | None = key(None, "The number of fine cells in a bin.")

    errors: bool = key(True, "Work out the uncertainties.")
    simulation: Propagation = key(
        "auto",
        'Its statistical error: "linear", "bootstrap", a table of replicas and seed, or false.',
    )
    non_closure: bool = key(False, "Add the reweighted closure's shift as a source of uncertainty.")
    checks: bool = key(True, "Make the closure and the other checks, which need errors.")

    output: Folder = key(None, "The folder to write.")
    plots: bool = key(True, "Write the plots and the report.")
    tables: bool | None = key(
        None, "Write tables in LaTeX and CSV. By default they are written for a cross section."
    )
    hepdata: bool = key(False, "Also write a HEPData submission.")
    rivet: Text | None = key(None, "Also write the YODA reference file of this Rivet analysis.")
    pyhf: bool = key(False, "Also write the likelihood as a pyhf workspace.")
    combine: bool = key(False, "Also write the likelihood as a Combine datacard and its shapes.")
    style: Text | None = key(None, "An mplhep style, such as CMS or ATLAS.")
    label: Text | None = key(None, 'Text above each plot, such as "CMS Preliminary".')
    energy: Positive | None = key(None, "The centre-of-mass energy in GeV.")
    reaction: Text | None = key(None, 'HEPData\'s reaction, such as "P P --> Z0 JET X".')
    uncertainty_groups: dict[str, Texts] = key(
        {}, "The sources that figures and tables show as one, by the group's name; * is a wildcard."
    )
    _text: str = ""

    def written_as(self, text: str) -> Self:
        """Return a copy that remembers the file's text, for the report."""
        copy = self.model_copy()
        copy._text = text
        return copy

    @property
    def text(self) -> str:
        """The file as it was written, without credentials."""
        return self._text

    def of(self, observable: str) -> Self:
        """Return the config with an observable's keys merged in, but for its selection.

        That is merged last of all, after a dataset's own.
        """
        own = self.observables.get(observable, Observable()).given()
        own.pop("selection", None)
        with located(f"observables.{observable}"):
            return with_keys(self, own)

    def in_channel(self, channel: str) -> Self:
        """Return the config with a channel's keys merged in."""
        own = self.channels.get(channel, ChannelSection()).given()
        own = {name: own[name] for name in own if name in Config.model_fields and name != "label"}
        with located(f"channels.{channel}"):
            observables = dict(self.observables)
            for name, changed in own.pop("observables", {}).items():
                if name not in observables:
                    raise InputError(
                        f"there is no observable {name!r}; {suggest(name, observables)}"
                    )
                observables[name] = with_keys(observables[name], changed.given())
            return with_keys(self, own).model_copy(update={"observables": observables})

    @property
    def by_channel(self) -> dict[str, Self]:
        """The config of each channel, or of `ONLY` if there are none."""
        return {name: self.in_channel(name) for name in self.channels or [ONLY]}

    @property
    def data_luminosity(self) -> float | None:
        """The luminosity of the data that were read."""
        return self.remaining_luminosity or self.luminosity

    @property
    def total_luminosity(self) -> float | None:
        """The luminosity of all periods. Channels that name none are one if theirs are equal."""
        periods: dict[object, float] = {}
        for name, own in self.by_channel.items():
            if own.data_luminosity is None:
                return None
            period = (self.channels[name].period if self.channels else None) or own.luminosity
            periods[period] = max(periods.get(period, 0.0), own.data_luminosity)
        return sum(periods.values())

    @property
    def file_variations(self) -> dict[str, Varied[Side]]:
        """The variations that are made of other files."""
        return {name: one for name, one in self.variations.items() if isinstance(one[0], Side)}

    @property
    def filled_variations(self) -> dict[str, Varied[Any]]:
        """The variations that are filled in the nominal's pass over the events."""
        return {name: one for name, one in self.variations.items() if not isinstance(one[0], Side)}
