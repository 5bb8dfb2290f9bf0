"""The attributes of a user's selection as a short record, whatever they hold.

The bookkeeping that travels with events from the files to the result.
"""

import dataclasses
import hashlib
import math
import os
from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from unsmear.events.urls import public, without_secrets
from unsmear.exceptions import InputError
from unsmear.settings import describe

MOST_ITEMS, MOST_DEPTH, MOST_LETTERS = 100, 4, 1_000
"""Beyond these, an attribute is no setting but data, or refers back to its owner."""


def in_brief(value: Any, depth: int = 0) -> Any:
    """Plain data, with a large array as its shape and a checksum, and any other object as the name
    of its class.
    """
    if isinstance(value, str | os.PathLike):
        return without_secrets(os.fsdecode(value))[:MOST_LETTERS]
    if isinstance(value, np.ndarray) and value.size > MOST_ITEMS and value.dtype.kind in "biuf":
        return f"array {value.shape} {hashlib.sha256(value.tobytes()).hexdigest()[:12]}"
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if value is None or isinstance(value, str | int | float):
        return describe(value)
    if isinstance(value, set | frozenset):
        value = sorted(value, key=str)  # or else each worker would record its own order
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        value = {
            field.name: getattr(value, field.name, None) for field in dataclasses.fields(value)
        }
    if (
        isinstance(value, Mapping | list | tuple)
        and len(value) <= MOST_ITEMS
        and depth < MOST_DEPTH
    ):
        if isinstance(value, Mapping):
            return {str(key): in_brief(item, depth + 1) for key, item in value.items()}
        return [in_brief(item, depth + 1) for item in value]
    return f"<{getattr(value, '__qualname__', type(value).__name__)}>"


@dataclass(frozen=True)
class Provenance:
    """Where events came from, and what the selection did to them. ``+`` merges.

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

    @classmethod
    def of_record(cls, record: Mapping[str, Any]) -> "Provenance":
        """From what `dataclasses.asdict` and JSON made of one. Format 1 kept URLs whole, so they
        are stripped.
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
        """What `Tally.normalised` divides by: a skim's generated sum, unless ``sum_weights`` was
        set by hand.
        """
        read, generated = self.skim_sums or (self.sum_weights, self.sum_weights)
        return generated if read == self.sum_weights else self.sum_weights

    def times(self, factor: float) -> "Provenance":
        """With the sums of weights multiplied by ``factor``."""
        sums = self.skim_sums and (self.sum_weights * factor, self.generated_weights * factor)
        return dataclasses.replace(self, sum_weights=self.sum_weights * factor, skim_sums=sums)

    def __add__(self, other: "Provenance") -> "Provenance":
        cutflow: dict[str, Counter[str]] = {}
        for level, cuts in [*self.cutflow.items(), *other.cutflow.items()]:
            cutflow.setdefault(level, Counter()).update(cuts)
        sums = (
            self.sum_weights + other.sum_weights,
            self.generated_weights + other.generated_weights,
        )
        bare = sum(part.sum_weights / part.mean_factor for part in (self, other))
        unread = Counter(self.unread)
        unread.update(other.unread)
        factors = {
            part.weight_factors
            for part in (self, other)
            if part.events or part.weight_factors is not None
        }
        return Provenance(
            events=self.events + other.events,
            sum_weights=sums[0],
            cutflow={level: dict(cuts) for level, cuts in cutflow.items()},
            inputs=tuple(sorted({*self.inputs, *other.inputs})),
            skipped={**self.skipped, **other.skipped},
            selections=self.selections
            + tuple(s for s in other.selections if s not in self.selections),
            luminosity=max(
                (part.luminosity for part in (self, other) if part.luminosity is not None),
                default=None,
            ),
            skimmed=self.skimmed + other.skimmed,
            skim_sums=sums if self.skim_sums or other.skim_sums else None,
            weight_factors=factors.pop() if len(factors) == 1 else None,
            mean_factor=sums[0] / bare if bare and sums[0] and math.isfinite(bare) else 1.0,
            thresholds={
                name: min(value, self.thresholds.get(name, value))
                for name, value in {**self.thresholds, **other.thresholds}.items()
            },
            unread={name: count for name, count in unread.items() if count},
            cautions=tuple(dict.fromkeys([*self.cautions, *other.cautions])),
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
        """That of one of so many random parts, which add up to this. The first keeps the cut flow
        and the inputs.
        """
        events, skimmed = (
            total // parts + (part < total % parts) for total in (self.events, self.skimmed)
        )
        own = dataclasses.replace(self.times(1 / parts), events=events, skimmed=skimmed)
        return own if part == 0 else dataclasses.replace(own, cutflow={}, inputs=())


def cuts_in_order(flows: Iterable[Mapping[str, int]]) -> list[str]:
    """The cuts of several cut flows. Those that only the longest has are placed by it."""
    return list(dict.fromkeys(cut for flow in sorted(flows, key=len, reverse=True) for cut in flow))
