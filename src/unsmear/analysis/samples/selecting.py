"""Which selection, with which variations, reads the events of a dataset."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from enum import Enum, auto
from typing import Any

from unsmear.analysis.config import Config
from unsmear.analysis.config.datasets import Dataset
from unsmear.analysis.config.merging import chosen, stands_alone
from unsmear.analysis.config.values import Changes, has_key, located
from unsmear.events.provenance import Provenance
from unsmear.events.urls import public
from unsmear.exceptions import InputError, suggest, warn
from unsmear.histograms.binning import Binning
from unsmear.response.response import Response
from unsmear.selection.base import Selection
from unsmear.selection.compatibility import (
    changed_cuts,
    differing_settings,
    recorded_member,
    selection_for_data,
)
from unsmear.selection.configured import Configured
from unsmear.selection.flat import Columns
from unsmear.selection.registry import default_selection
from unsmear.selection.systematics import applies_to_data, at_particle_level
from unsmear.settings import describe
from unsmear.tally.tally import Tally
from unsmear.variations import Varied, map_members

_UNKNOWN = object()  # a member that was a function, a whole selection or an array

Variations = Mapping[str, Varied[Any]]


class Role(Enum):
    """A role is what files are read as."""

    SIMULATION = auto()
    BACKGROUND = auto()
    DATA = auto()
    PREDICTION = auto()
    EITHER = auto()
    """The branches tell whether the files are simulation or collision data."""


@dataclass(frozen=True)
class Template:
    """A template is what the simulation asks of the other samples, for one observable.

    It is known before any event is read.
    """

    truth_bins: Binning
    measured_bins: Binning
    provenance: Provenance
    """The simulation's selections, for samples to which the config gives none."""
    variations: Variations
    """What a saved simulation was filled with, less the variations that its selection brings."""
    cuts: Variations
    """The variations that change a cut, which the data must follow."""
    names: Collection[str]
    """The names of all the simulation's variations."""

    @classmethod
    def of_saved(cls, simulation: Tally | Response) -> "Template":
        """Return the template of a simulation that is filled already."""
        tally = simulation if isinstance(simulation, Tally) else simulation.tally
        bins = simulation.counts if isinstance(simulation, Tally) else simulation.detector
        nominal, filled = simulation.provenance, tally.variations if tally else {}
        selection = selection_for_data(nominal)
        own = selection.own_variations() if selection else {}
        others = {name: varied for name, varied in filled.items() if name not in own}
        changed = map_members(filled, lambda member: changed_cuts(member.provenance, nominal))
        return cls(
            bins.truth_bins,
            bins.measured_bins,
            nominal,
            map_members(others, _recorded),
            {name: varied for name, varied in changed.items() if any(varied)},
            list(simulation.variations),
        )

    @classmethod
    def of_events(
        cls, truth: Binning, measured: Binning, selections: Sequence[Selection], config: Config
    ) -> "Template":
        """Return the template of a simulation that these ``selections`` are to fill."""
        records = sum((Provenance(selections=(describe(one),)) for one in selections), Provenance())
        filled = config.filled_variations
        cuts = {
            name: varied
            for name, varied in filled.items()
            if any(applies_to_data(member, selections[0]) for member in varied)
        }
        return cls(truth, measured, records, {}, cuts, [*filled, *selections[0].own_variations()])


Templates = Mapping[str, Template]
"""These are the templates of all observables, by name."""


def _recorded(member: Tally) -> Any:
    return _UNKNOWN if (found := recorded_member(member.provenance)) is None else found


@dataclass(frozen=True)
class DatasetReading:
    """A reading is one dataset in one role, with all that decides how its events are selected."""

    config: Config
    dataset: Dataset
    role: Role
    region: Mapping[str, Any] | None = None
    """The changes that make the selection a control region's."""

    @property
    def name(self) -> str:
        """The dataset as messages name it."""
        return public(self.dataset.files[0])

    def selection(
        self, observable: str, columns: Collection[str], like: Template | None
    ) -> tuple[Selection | None, bool]:
        """Return the nominal selection for files of these ``columns``, and whether they play data.

        The levels merge in this order: the common selection or else the simulation's, the
        dataset's, the observable's, and the control region's. None leaves the choice to each file.
        """
        own = self.dataset.selection
        common = self.config.selection or self._of_simulation(like, columns)
        with located(f"{self.name}: selection"):
            selection = of_dataset = chosen("selection", common, own)
        if observable in self.config.observables:
            with located(f"observables.{observable}.selection"):
                selection = selection or default_selection(columns)
                selection = self._observing(selection, observable, columns)
        if self.region:
            with located("control_region"):
                selection = self._in_region(selection or default_selection(columns), like)
        as_data = self.role is Role.DATA
        if selection is None:
            return None, as_data
        if isinstance(selection, Configured):
            selection = selection.without_variations(self.dataset.skip_variations)
        if self.role is Role.PREDICTION:
            selection = at_particle_level(selection)
        if any(stands_alone(common, changes) for changes in own):
            return selection, as_data
        is_flat = isinstance(selection, Columns)
        if self.role is Role.EITHER and is_flat and selection.for_data(columns) != selection:
            warn("the files have no truth branch, so they are tallied as collision data")
            as_data = True
        if as_data:  # the simulation's corrections go, but what the dataset asks for itself stays
            values, asked = (
                selection.setting_values(),
                _changed(common, of_dataset) if common else (),
            )
            selection = selection.uncorrected(columns)
            if lost := {key: values[key] for key in asked if key in values}:
                selection = selection.with_settings(lost)
        return selection, as_data

    def _in_region(self, selection: Selection, like: Template | None) -> Selection:
        """Return the control region's selection, unless a variation would lead out of it."""
        changed = selection.with_settings(self.region or {})
        if not (defining := _changed(selection, changed)):
            raise InputError("changes nothing, so it is the signal region")
        for name, varied in self.variations(like).items():
            tables = [
                one for one in varied if isinstance(one, Mapping) and "scale_factor" not in one
            ]
            if any(defining & _changed(changed, changed.with_settings(one)) for one in tables):
                raise InputError(
                    f"variation {name!r} changes one of its settings, and so would leave that "
                    "region; name it in the background's skip_variations"
                )
        return changed

    def _observing(self, selection: Selection, name: str, columns: Collection[str]) -> Any:
        """Merge in an observable's changes. Its name is the observable unless they give another."""
        own: Changes = self.config.observables[name].selection
        if not own:
            return selection.with_settings({"observable": name})
        changed = chosen("selection", selection, own)
        is_stated = any(not isinstance(one, Mapping) or has_key(one, "observable") for one in own)
        if is_stated or not hasattr(changed, "observable"):
            return changed
        try:
            named = changed.with_settings({"observable": name})
            named.prepare_nominal(columns)
        except InputError:
            changed.prepare_nominal(columns)
            warn(
                f"observables.{name}: the selection has no observable of that name, so "
                f"{changed.observable!r} is unfolded; if that is meant, give it there as "
                "selection.observable"
            )
            return changed
        return named

    def _of_simulation(self, like: Template | None, columns: Collection[str]) -> Selection | None:
        """Return the simulation's selection, unless it does not fit the files' ntuple."""
        if like is None or not like.provenance.selections:
            return None
        saved = selection_for_data(like.provenance)
        if Columns.recognise(columns) is None:
            roles = saved.roles_of_settings() if saved else {}
            irrelevant = {"truth", "correction"} if self.role is Role.DATA else {"truth"}
            differing = {*differing_settings(like.provenance)} - {"weight", "truth"}
            unknown = sorted(key for key in differing if roles.get(key) not in irrelevant)
            if (saved is None or unknown) and not self.dataset.selection:
                differs = f"differs in {', '.join(unknown)} among its parts"
                warn(
                    f"{self.name}: the simulation's selection "
                    f"{'cannot be rebuilt' if saved is None else differs}, so defaults are used; "
                    "give selection"
                )
            return saved
        if not isinstance(saved, Columns):
            return None
        if saved == Columns(saved.truth and "truth", weight=saved.weight and "weight"):
            return None
        try:
            saved.for_data(columns).prepare(columns)
        except InputError:
            return None
        return saved

    def variations(self, like: Template | None) -> dict[str, Varied[Any]]:
        """Return the config's variations and the simulation's, of which data follow only cuts."""
        saved: Variations = {}
        if like and self.role is not Role.PREDICTION:
            saved = like.variations if self.role is Role.BACKGROUND else like.cuts
        variations = {**saved, **self.config.filled_variations}
        skipped = self.dataset.skip_variations
        return {name: varied for name, varied in variations.items() if name not in skipped}

    def variations_to_fill(self, like: Template | None) -> Variations:
        """Return the `variations` for events, which must all be known."""
        known = [*self.config.variations, *self._own_variations(like)]
        known += like.names if like else []
        for name in self.dataset.skip_variations:
            if name not in known:
                raise InputError(
                    f"skip_variations names {name!r}, which is no variation; {suggest(name, known)}"
                )
        variations = self.variations(like)
        for name, varied in variations.items():
            if any(member is _UNKNOWN for member in varied):
                raise InputError(
                    f"{self.name}: the simulation does not record how to fill {name}; give that "
                    "under variations, or keep the dataset at its nominal with skip_variations"
                )
        return variations

    def _own_variations(self, like: Template | None) -> list[str]:
        """Return the names of the variations that the selection brings, before any is skipped."""
        common = self.config.selection or (like and selection_for_data(like.provenance))
        with located(f"{self.name}: selection"):
            selection = chosen("selection", common, self.dataset.selection)
        return list(selection.own_variations()) if selection else []

    def as_wanted(self, tally: Tally, like: Template | None) -> Tally:
        """Return a saved tally without skipped variations, or those that pseudo-data must not have.

        A correction of the pseudo-data would cancel that of the simulation.
        """
        dropped = set(self.dataset.skip_variations)
        if like and self.role is Role.DATA and tally.counts.truth.values.any():
            dropped |= {*like.names} - like.cuts.keys()
        kept = {name: varied for name, varied in tally.variations.items() if name not in dropped}
        return Tally.of_cells(tally.cells, tally.provenance, kept, tally.event_covariance)

    def require_variations(self, saved: Any, like: Template | None) -> None:
        """Refuse what was filled without a variation. Data need only those that change a cut."""
        has_truth = isinstance(saved, Tally) and saved.counts.truth.values.any()
        is_scaled = isinstance(saved, Tally) and self.dataset.cross_section
        is_simulated = self.role is Role.SIMULATION or has_truth or is_scaled
        needed = list(self.variations(like))
        if self.role is Role.DATA or not is_simulated:
            needed = [name for name in needed if like and name in like.cuts]
        if lacking := [name for name in needed if name not in getattr(saved, "variations", ())]:
            raise InputError(
                f"{self.name}: was not filled with the variation(s) {', '.join(lacking)}; give its "
                "events, tally them again with this config, or keep it at its nominal with the "
                "dataset's skip_variations"
            )


def _changed(before: Selection, after: Selection) -> set[str]:
    """Return the dotted keys of the settings in which two selections of one kind differ."""
    old, new = before.setting_values(), after.setting_values()
    return {key for key in old | new if old.get(key) != new.get(key)}
