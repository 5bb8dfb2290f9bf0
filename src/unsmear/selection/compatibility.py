"""What the record of a selection says about selecting other events alike."""

import dataclasses
from collections.abc import Mapping
from pathlib import PurePath
from typing import Any

from unsmear.events.provenance import Provenance
from unsmear.selection.base import Configured, Selection
from unsmear.selection.registry import SELECTIONS, resolve_selection


def differing_cuts(a: Provenance, b: Provenance) -> list[str]:
    """The settings that data and simulation must share, and do not. Users' own selections cannot be
    compared.
    """
    differing: set[str] = set()
    for first in filter(None, map(_shared_settings, a.selections)):
        for second in filter(None, map(_shared_settings, b.selections)):
            if first["name"] == second["name"]:
                differing |= {key for key in first | second if first.get(key) != second.get(key)}
            elif "observable" in first and "observable" in second:
                differing.add("the kind of selection")
    return sorted(differing)


def changed_cuts(member: Provenance, nominal: Provenance) -> dict[str, Any]:
    """The settings that a variation's member changed and that data must change with it; none for a
    weight.
    """
    kinds = [kind for described in nominal.selections if (kind := _built_in(described))]
    cuts = {
        field.name
        for kind in kinds
        for field in dataclasses.fields(kind)
        if field.name not in kind.per_sample
    }  # type: ignore[arg-type]
    changes = [described for described in member.selections if described.get("name") == "variation"]
    return {key: value for own in changes for key, value in own.items() if key in cuts}


def recorded_member(member: Provenance) -> Any:
    """A variation's member as `process` takes it, to vary other events alike; None if its record
    does not say.
    """
    if (
        not member.selections
        or differing_settings(member)
        or member.selections[0].get("name") != "variation"
    ):
        return None
    changes = {key: value for key, value in member.selections[0].items() if key != "name"}
    # A function's name is no expression, and leaves the weight's factors unknown.
    if "weight_factor" in changes:
        return changes["weight_factor"] if member.weight_factors else None
    return None if "selection" in changes else changes


def differing_settings(provenance: Provenance) -> list[str]:
    """Those in which the parts of a sample differ. Each job may have had a correction's file in its
    own folder.
    """
    records = [_without_folders(described) for described in provenance.selections]
    return sorted(
        {key for one in records for other in records for key in one if one[key] != other.get(key)}
    )


def selection_for_data(provenance: Provenance) -> Selection | None:
    """The built-in selection that made these events, for data to be read alike; else None.

    Any `differing_settings` are at their defaults. A `Columns` may still need `Columns.for_data`.
    Users' own selections are not rebuilt from a file.
    """
    differing = differing_settings(provenance)
    if (
        not provenance.selections
        or "name" in differing
        or provenance.selections[0].get("name") not in SELECTIONS
    ):
        return None
    return resolve_selection(
        {key: value for key, value in provenance.selections[0].items() if key not in differing}
    )


def mistaken_for_simulation(
    data: Provenance, simulation: Provenance, *, two_weights: bool
) -> list[str]:
    """What is amiss with collision data that were read as a simulation is, or without its mask."""
    faults = []
    has_mask = any(
        described.get("lumi_mask") for described in simulation.selections if _built_in(described)
    )
    if (
        has_mask
        and any(map(_built_in, data.selections))
        and "lumi_mask" not in data.cutflow.get("detector", ())
    ):
        faults.append("were read without the lumi_mask of the simulation's selection")
    if two_weights and any(described.get("scale_factors") for described in data.selections):
        faults.append("have the simulation's scale factors, which then cancel")
    return faults


def _without_folders(record: Any) -> Any:
    if isinstance(record, Mapping):
        return {
            key: PurePath(str(each)).name if key == "file" else _without_folders(each)
            for key, each in record.items()
        }
    return list(map(_without_folders, record)) if isinstance(record, list | tuple) else record


def _shared_settings(described: Mapping[str, Any]) -> dict[str, Any]:
    kind = _built_in(described)
    return {
        key: value
        for key, value in described.items()
        if kind and key not in kind.per_sample | {"lumi_mask"}
    }


def _built_in(described: Mapping[str, Any]) -> type[Configured] | None:
    kind = SELECTIONS.get(described.get("name", ""))
    return kind if kind and issubclass(kind, Configured) else None
