"""The provenance is the bookkeeping that travels with events from the files to the result."""

import dataclasses
import math
from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

from unsmear.events.urls import public, without_secrets
from unsmear.exceptions import InputError


@dataclass(frozen=True)
class Provenance:
    """A provenance says where events came from, and what the selection did. ``+`` merges two.

    Attributes
    ----------
    events
        The events that were read, before any cut.
    sum_weights
        Their generator weights, summed. For a skim, `generated_weights` is larger.
    cutflow
        ``cutflow[level][cut]``: the events that pass this cut and those before it.
    inputs
        The files that were counted. A URL is without its credentials.
    skipped
        Bad files that were left out, each with its cause.
    selections
        The settings of each distinct selection.
    luminosity
        What `Tally.normalised` scaled to; of a sum, the largest. None if it was not used.
    skimmed
        Generated events that are not in the files, by NanoAOD's ``Runs`` tree.
    skim_sums
        For a skim, ``sum_weights`` as it was read, and the generated sum that this stands for.
    weight_factors
        The factors of the weight in ``sum_weights``, such as ``("genWeight", "PSWeight[0]")``; None
        if unknown.
    mean_factor
        ``sum_weights`` over the sum of the generator's weights alone, if the weight is a product
        with those.
    thresholds
        The lowest values that the files store, by what they limit; of a sum, the lowest.
    unread
        While coffea merges chunks, each file's events less those read. It is empty once all have
        arrived.
    cautions
        What the user was warned of while the events were read and added.
    kind
        For a member of a variation, what it does: "reweight", "correct", "recut" or "replace".
    roles
        The role of each setting in ``selections``, which decides whether data must share it. None
        if it was not recorded.
    parts
        What the ``Runs`` tree of each skim or part of a split file says, by the file's UUID. None
        if there is none.
    """

    events: int = 0
    sum_weights: float = 0.0
    cutflow: Mapping[str, Mapping[str, int]] = field(default_factory=dict)
    inputs: tuple[str, ...] = ()
    skipped: Mapping[str, str] = field(default_factory=dict)
    selections: tuple[Mapping[str, Any], ...] = ()
    luminosity: float | None = None
    skimmed: int = 0
    skim_sums: tuple[float, float] | None = None
    weight_factors: tuple[str, ...] | None = None
    mean_factor: float = 1.0
    thresholds: Mapping[str, float] = field(default_factory=dict)
    unread: Mapping[str, int] = field(default_factory=dict)
    cautions: tuple[str, ...] = ()
    # Older pickles lack these, so their defaults must be plain class attributes.
    kind: str | None = field(default=None, compare=False)
    roles: Mapping[str, str] | None = field(default=None, compare=False)
    parts: Mapping[str, Mapping[str, Any]] | None = field(default=None, compare=False)

    def record(self) -> dict[str, Any]:
        """Return the plain data that a file keeps, under keys that no renaming changes."""
        return {
            "events": self.events,
            "sum_weights": self.sum_weights,
            "cutflow": {level: dict(cuts) for level, cuts in self.cutflow.items()},
            "inputs": self.inputs,
            "skipped": dict(self.skipped),
            "selections": self.selections,
            "luminosity": self.luminosity,
            "skimmed": self.skimmed,
            "skim_sums": self.skim_sums,
            "weight_factors": self.weight_factors,
            "mean_factor": self.mean_factor,
            "thresholds": dict(self.thresholds),
            "unread": dict(self.unread),
            "cautions": self.cautions,
            "kind": self.kind,
            "roles": None if self.roles is None else dict(self.roles),
            "parts": self.parts,
        }

    @classmethod
    def of_record(cls, record: Mapping[str, Any]) -> "Provenance":
        """Return the provenance of a `record` of any release, before or after JSON.

        Format 1 kept URLs whole, so their credentials are stripped.
        """
        fields: dict[str, Any] = {
            key: tuple(each) if isinstance(each, list) else each for key, each in record.items()
        }
        fields["inputs"] = tuple(map(public, record["inputs"]))
        fields["skipped"] = {
            public(name): without_secrets(cause) for name, cause in record["skipped"].items()
        }
        return cls(**fields)

    @property
    def generated_weights(self) -> float:
        """The sum by which `Tally.normalised` divides.

        It is a skim's generated sum, unless ``sum_weights`` was set by hand. The parts of a split
        file may have lost no event between them, and then it is the sum that was read.
        """
        return self._generated if self.skimmed > 0 else self.sum_weights

    @property
    def _generated(self) -> float:
        read, generated = self.skim_sums or (self.sum_weights, self.sum_weights)
        return generated if read == self.sum_weights else self.sum_weights

    def times(self, factor: float) -> "Provenance":
        """Return the provenance with its sums of weights multiplied by ``factor``."""
        sums = self.skim_sums and (self.sum_weights * factor, self._generated * factor)
        return dataclasses.replace(self, sum_weights=self.sum_weights * factor, skim_sums=sums)

    def __add__(self, other: "Provenance") -> "Provenance":
        cutflow: dict[str, Counter[str]] = {}
        for level, cuts in [*self.cutflow.items(), *other.cutflow.items()]:
            cutflow.setdefault(level, Counter()).update(cuts)
        read = self.sum_weights + other.sum_weights
        generated = self._generated + other._generated
        bare = sum(part.sum_weights / part.mean_factor for part in (self, other))
        unread = Counter(self.unread)
        unread.update(other.unread)
        factors = {
            part.weight_factors
            for part in (self, other)
            if part.events or part.weight_factors is not None
        }
        new_selections = tuple(each for each in other.selections if each not in self.selections)
        luminosities = [part.luminosity for part in (self, other) if part.luminosity is not None]
        has_roles = self.roles is not None or other.roles is not None
        return Provenance(
            events=self.events + other.events,
            sum_weights=read,
            cutflow={level: dict(cuts) for level, cuts in cutflow.items()},
            inputs=tuple(sorted({*self.inputs, *other.inputs})),
            skipped={**self.skipped, **other.skipped},
            selections=self.selections + new_selections,
            luminosity=max(luminosities, default=None),
            skimmed=self.skimmed + other.skimmed,
            skim_sums=(read, generated) if self.skim_sums or other.skim_sums else None,
            weight_factors=factors.pop() if len(factors) == 1 else None,
            mean_factor=read / bare if bare and read and math.isfinite(bare) else 1.0,
            thresholds={
                name: min(value, self.thresholds.get(name, value))
                for name, value in {**self.thresholds, **other.thresholds}.items()
            },
            unread={name: count for name, count in unread.items() if count},
            cautions=tuple(dict.fromkeys([*self.cautions, *other.cautions])),
            kind=self.kind or other.kind,
            roles={**(self.roles or {}), **(other.roles or {})} if has_roles else None,
            parts={**(self.parts or {}), **(other.parts or {})} or None,
        )

    def require_sum_weights(self, whose: str = "") -> None:
        """Refuse a sum by which a sample cannot be scaled to a cross section."""
        if math.isnan(self.sum_weights):
            raise InputError(
                f"cannot scale to a cross section: the pairs{whose} are weighted, but the events "
                "have no genWeight or Event.Weight to sum before the cuts; use Tally.scaled"
            )
        if self.generated_weights <= 0:
            raise InputError(
                f"cannot scale to a cross section: the generator weights{whose} sum to "
                f"{self.generated_weights:g}"
            )

    def share(self, part: int, parts: int) -> "Provenance":
        """Return the provenance of one of so many random parts, which add up to this one.

        The first part keeps the cut flow and the inputs.
        """
        events, skimmed = (
            total // parts + (part < total % parts) for total in (self.events, self.skimmed)
        )
        own = dataclasses.replace(self.times(1 / parts), events=events, skimmed=skimmed)
        return own if part == 0 else dataclasses.replace(own, cutflow={}, inputs=())


def cuts_in_order(flows: Iterable[Mapping[str, int]]) -> list[str]:
    """Return the cuts of several cut flows, in the order of the longest."""
    return list(dict.fromkeys(cut for flow in sorted(flows, key=len, reverse=True) for cut in flow))
