"""The record of a selection says how to select other events alike, and whether they were."""

from collections.abc import Iterator, Mapping, Sequence
from pathlib import PurePath
from typing import Any

from unsmear.events.provenance import Provenance
from unsmear.exceptions import Diagnostic, InputError
from unsmear.selection.collections import listed
from unsmear.selection.configured import Configured
from unsmear.selection.members.kinds import applies_to_data
from unsmear.selection.presets.drell_yan import DrellYan
from unsmear.selection.registry import SELECTIONS, resolve_selection
from unsmear.settings import describe

ENOUGH_EVENTS = 5_000
"""Among so many events, the softest object lies at the threshold at which the files store them."""
DETECTOR_SLACK = 0.9
"""Delphes rescales jets after its threshold by up to a tenth, so bins may start right there."""
_OF_ONE_SAMPLE = ("sample_cut", "truth_only")


def recorded_selection(record: Mapping[str, Any]) -> Configured | None:
    """Return the built-in selection of a record, or None: a user's own is not rebuilt from a file.

    Later keys of the record, such as a variation's changes, prevail over earlier ones.
    """
    kind = SELECTIONS.get(record.get("name", ""))
    if kind is None:
        return None
    settings = {kind.aliases.get(key, key): one for key, one in record.items() if "." not in key}
    try:
        selection: Any = resolve_selection(settings)
        return selection.with_settings({key: one for key, one in record.items() if "." in key})  # type: ignore[no-any-return]
    except InputError:  # as for a setting of a later release
        return None


def differing_cuts(a: Provenance, b: Provenance) -> list[str]:
    """Return the settings that data and simulation must share, and do not."""
    differing: set[str] = set()
    for first_name, first in _cuts(a):
        for second_name, second in _cuts(b):
            if first_name == second_name:
                differing |= {key for key in first | second if first.get(key) != second.get(key)}
            elif "observable" in first and "observable" in second:
                differing.add("the kind of selection")
    return sorted(differing)


def changed_cuts(member: Provenance, nominal: Provenance) -> dict[str, Any]:
    """Return the settings that a variation's member changed, and that data must change with it."""
    roles = member.roles
    if roles is None:  # before format 3, only the built-in selections had roles
        kinds = [SELECTIONS.get(record.get("name", "")) for record in nominal.selections]
        roles = {key: role for kind in kinds if kind for key, role in kind.declared_roles().items()}
    changes = [record for record in member.selections if record.get("name") == "variation"]
    return {
        key: one for own in changes for key, one in own.items() if applies_to_data(roles.get(key))
    }


def recorded_member(member: Provenance) -> Any:
    """Return a variation's member as `process` takes it, or None if its record does not say."""
    is_recorded = member.selections and member.selections[0].get("name") == "variation"
    if not is_recorded or differing_settings(member):
        return None
    changes = {key: value for key, value in member.selections[0].items() if key != "name"}
    # A function's name is no expression, and leaves the weight's factors unknown.
    if "weight_factor" in changes:
        return changes["weight_factor"] if member.weight_factors else None
    return None if "selection" in changes else changes


def differing_settings(provenance: Provenance) -> list[str]:
    """Return the settings in which the parts of a sample differ, but for what stitches them.

    Each job may have had a correction's file in a folder of its own.
    """
    records = [_without_folders(record) for record in provenance.selections]
    keys = {
        key for one in records for other in records for key in one if one[key] != other.get(key)
    }
    return sorted(keys - {*_OF_ONE_SAMPLE})


def selection_for_data(provenance: Provenance) -> Configured | None:
    """Return the built-in selection that made these events, for other samples to be read alike.

    Any `differing_settings` are at their defaults. A `Columns` may still need `Columns.for_data`.
    """
    if not provenance.selections:
        return None
    left_out = {*differing_settings(provenance), *_OF_ONE_SAMPLE}
    record = provenance.selections[0]
    return recorded_selection({key: one for key, one in record.items() if key not in left_out})


def fiducial_cuts(provenance: Provenance) -> dict[str, str]:
    """Return the particle level's cuts in words, or nothing if the selection is a user's own."""
    selection = next(_built_in(provenance), None)
    return selection.fiducial_cuts() if selection else {}


def differing_fiducial_cuts(a: Provenance, b: Provenance) -> list[str]:
    """Return that in which two samples' particle levels differ, as far as their records tell."""
    differing: set[str] = set()
    for first in _built_in(a):
        for second in _built_in(b):
            ours, theirs = _what_is_measured(first), _what_is_measured(second)
            if first.name != second.name:
                differing.add("the kind of selection")
            else:
                differing |= {key for key in ours | theirs if ours.get(key) != theirs.get(key)}
    return sorted(differing)


def mistaken_for_simulation(
    data: Provenance, simulation: Provenance, *, two_weights: bool
) -> list[str]:
    """Return what is amiss with collision data that were read as a simulation, or with no mask."""
    found = []
    has_mask = any(getattr(one, "lumi_mask", None) for one in _built_in(simulation))
    is_masked = "lumi_mask" in data.cutflow.get("detector", ())
    if has_mask and any(_built_in(data)) and not is_masked:
        found.append("were read without the lumi_mask of the simulation's selection")
    tables = [record.get("collections", {}) for record in data.selections]
    owners = [
        *data.selections,
        *(one for table in tables if isinstance(table, Mapping) for one in table.values()),
    ]
    if two_weights and any(isinstance(one, Mapping) and one.get("scale_factors") for one in owners):
        found.append("have the simulation's scale factors, which then cancel")
    return found


def storage_cautions(
    provenance: Provenance, truth_lowest: Sequence[float], measured_lowest: Sequence[float]
) -> list[Diagnostic]:
    """Warn of cuts, and of bins that start at these edges, below what the files store."""
    cautions = []
    for selection in _built_in(provenance) if provenance.thresholds else ():
        asked = selection.softest("", measured_lowest) | selection.softest("gen_", truth_lowest)
        for collection, (asker, pt) in asked.items():
            softest = provenance.thresholds.get(collection, 0)
            stated = min(softest, provenance.thresholds.get(f"{collection} of the format", 0))
            threshold = softest if provenance.events >= ENOUGH_EVENTS else stated
            is_truth = collection.startswith("gen_")
            if max(pt, 0) < max(stated, threshold * (1 if is_truth else DETECTOR_SLACK)):
                effect = "the result lacks" if is_truth else "neither data nor simulation have"
                cause = (
                    f"{asker} down to {pt:g} GeV, but the files store no {collection} below "
                    f"{threshold:g} GeV, so {effect} the softer ones"
                )
                cautions.append(Diagnostic(cause, f"start at {threshold:g} GeV or above"))
    return cautions


def overruled_bins(provenance: Provenance, edges: Sequence[Sequence[float]]) -> list[Diagnostic]:
    """Warn of truth bins, with these ``edges`` on each axis, that a default limit cuts into."""
    presets = [one for one in _built_in(provenance) if isinstance(one, DrellYan)]
    return [caution for preset in presets for caution in preset.overruled(edges)]


def _built_in(provenance: Provenance) -> Iterator[Configured]:
    return filter(None, map(recorded_selection, provenance.selections))


def _cuts(provenance: Provenance) -> Iterator[tuple[str, dict[str, Any]]]:
    """Yield the name of each recorded selection whose cuts are known, and those cuts."""
    for record in provenance.selections:
        values, roles = record, provenance.roles or {}
        if selection := recorded_selection(record):
            values, roles = selection.setting_values(), selection.roles_of_settings()
        cuts = {key: describe(value) for key, value in values.items() if roles.get(key) == "cut"}
        if cuts:
            yield record.get("name", ""), _without_folders(cuts)


def _what_is_measured(selection: Configured) -> dict[str, Any]:
    defined = getattr(selection, "define", None) or {}
    observable = getattr(selection, "observable", None)
    meanings = "; ".join(defined.get(text, text) for text in listed(observable))
    described = selection.fiducial_cuts() | {"observable": meanings}
    return {key: "".join(text.split()) for key, text in described.items()}


def _without_folders(record: Any) -> Any:
    if isinstance(record, Mapping):
        return {
            key: PurePath(str(each)).name if key == "file" else _without_folders(each)
            for key, each in record.items()
        }
    return list(map(_without_folders, record)) if isinstance(record, list | tuple) else record
