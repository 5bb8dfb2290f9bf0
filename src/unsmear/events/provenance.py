"""The bookkeeping that travels with events from the files to the result."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any


@dataclass(frozen=True)
class Provenance:
    """Where events came from, and what the selection did to them. ``+`` merges."""

    events: int = 0
    """Events before any cut."""
    sum_weights: float = 0.0
    """Their generator weights, summed."""
    cutflow: Mapping[str, Mapping[str, int]] = field(default_factory=dict)
    """``cutflow[level][cut]``: the events that pass this cut and those before it."""
    inputs: tuple[str, ...] = ()
    skipped: Mapping[str, str] = field(default_factory=dict)
    """Bad files that were left out, each with its cause."""
    selections: tuple[Mapping[str, Any], ...] = ()
    """The settings of each distinct selection."""

    def __add__(self, other: "Provenance") -> "Provenance":
        cutflow: dict[str, Counter[str]] = {}
        for level, cuts in [*self.cutflow.items(), *other.cutflow.items()]:
            cutflow.setdefault(level, Counter()).update(cuts)
        return Provenance(
            events=self.events + other.events,
            sum_weights=self.sum_weights + other.sum_weights,
            cutflow={level: dict(cuts) for level, cuts in cutflow.items()},
            inputs=tuple(sorted({*self.inputs, *other.inputs})),
            skipped={**self.skipped, **other.skipped},
            selections=self.selections + tuple(s for s in other.selections if s not in self.selections),
        )
