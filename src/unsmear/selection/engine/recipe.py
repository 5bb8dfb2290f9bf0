"""A recipe has all the steps of a selection of objects for one input, and runs them to `Pairs`."""

import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from decimal import ROUND_FLOOR, Context
from typing import Any

import numpy as np

from unsmear.corrections import lumi_mask
from unsmear.corrections.correction import Correction
from unsmear.corrections.generator_weights import mean_factor, weight_factors, weight_needs
from unsmear.corrections.weight_sets import layout_cautions
from unsmear.events.jagged import Column, finite
from unsmear.events.objects import Particles
from unsmear.events.pairs import Pairs, assemble
from unsmear.events.provenance import Provenance
from unsmear.events.rows import Origin, stacked
from unsmear.exceptions import InputError
from unsmear.ntuples.chunk import Chunk
from unsmear.ntuples.formula.evaluation import names_in
from unsmear.ntuples.namespace import Namespace
from unsmear.ntuples.schemas import Schema, generator_weight
from unsmear.numerics.arrays import Floats
from unsmear.selection.engine.expressions import EventRows
from unsmear.selection.engine.level import ALL_EVENTS, Level
from unsmear.selection.engine.matching import ObservedRows
from unsmear.selection.engine.momenta import Cautions
from unsmear.selection.engine.steps import Step, branches_of


@dataclass(frozen=True)
class GeneratorWeight:
    """The generator weight is an expression of branches, or None for weights of 1."""

    text: str | None
    usual: str
    """The branch in which the file's layout keeps it."""
    corrections: Mapping[str, Correction]
    is_data: bool

    def needs(self, available: Collection[str]) -> tuple[list[str], tuple[str, ...]]:
        """Return the weight's columns and any warnings. Data may lack them."""
        if self.text is None or (self._is_corrected(available) and self.is_data):
            return [], ()
        if self._is_corrected(available):
            return Namespace(available, "weight", defined=self.corrections).needs(self.text), ()
        return weight_needs(self.text, available, is_data=self.is_data, usual=self.usual)

    def of(self, chunk: Chunk) -> tuple[str | None, Floats]:
        """Return the expression that applies to a chunk, and its value in each event."""
        scope, text = Namespace(chunk, "weight", defined=self.corrections), self.text
        if text and (scope.missing(text) or (self.is_data and self._is_corrected(chunk))):
            text = None
        key = ("weight", text, self.corrections if self._is_corrected(chunk) else None)
        values = chunk.once(
            key, lambda: finite(scope.for_events(text or "1"), f"the weight {text!r}")
        )
        return text, values

    def _is_corrected(self, available: Collection[str]) -> bool:
        if not self.corrections or self.text is None or self.text in available:
            return False
        return bool(self.corrections.keys() & names_in(self.text, "weight"))


@dataclass(frozen=True)
class Recipe:
    """A recipe holds the last steps, from which all the others hang."""

    kind: str
    """The kind of input is such as "Delphes simulation"."""
    rows: Step[ObservedRows]
    are_objects: bool
    """Whether an event may have several rows."""
    weight: GeneratorWeight
    scale_factors: Sequence[Step[Floats]]
    """Each has a value for every row of the detector level."""
    cutflow: Mapping[str, Mapping[str, Step[Particles] | None]]
    """The rows that pass each cut of each level, or None if that level is not read."""
    thresholds: Sequence[Step[dict[str, float]]]
    checks: Sequence[Step[None]]
    cautions: Sequence[Cautions]
    collections: Sequence[Step[Particles]]
    """Every collection's objects. One that nothing uses must still be sound."""

    def needs(self, available: Collection[str]) -> tuple[list[str], tuple[str, ...]]:
        """Return the columns to read, and any warnings about them."""
        cuts = [step for own in self.cutflow.values() for step in own.values() if step]
        steps: list[Step[Any]] = [self.rows, *cuts, *self.scale_factors, *self.collections]
        columns, cautions = self.weight.needs(available)
        # By this branch, a simulation with no particle level is known again among its columns.
        marker = filter(None, [generator_weight(available)] * (not self.weight.is_data))
        read = branches_of([*steps, *self.thresholds, *self.checks, *self.cautions])
        return list(dict.fromkeys([*read, *columns, *marker])), cautions

    def pairs(self, chunk: Chunk) -> Pairs:
        """Return the Pairs of a chunk's events."""
        for check in self.checks:
            check(chunk)
        rows = self.rows(chunk)
        text, generated = self.weight.of(chunk)
        key = (self.rows, id(generated))
        weight = measured_weight = chunk.once(key, lambda: generated[rows.event])
        if self.scale_factors:
            factors = np.prod([factor(chunk) for factor in self.scale_factors], axis=0)
            measured_weight = weight * np.append(factors, 1.0)[rows.position]

        cautions = [caution for step in self.cautions for caution in step(chunk)]
        provenance = Provenance(
            chunk.size,
            float(generated.sum()),
            self._counts(chunk),
            weight_factors=weight_factors(text) if text else (),
            mean_factor=mean_factor(text, self.weight.usual, generated, chunk),
            thresholds={name: pt for step in self.thresholds for name, pt in step(chunk).items()},
            cautions=tuple(dict.fromkeys([*cautions, *layout_cautions(text or "", chunk)])),
        )
        return assemble(
            truth=rows.truth,
            measured=rows.measured,
            weight=weight,
            measured_weight=measured_weight,
            event=rows.event if self.are_objects else None,
            entry=rows.event,
            provenance=provenance,
            origin=Origin(rows.event, generated),
        )

    def _counts(self, chunk: Chunk) -> dict[str, dict[str, int]]:
        return {
            level: {cut: Step(_events, rows)(chunk) if rows else 0 for cut, rows in own.items()}
            for level, own in self.cutflow.items()
        }


def certified(level: Level, mask: lumi_mask.LumiMask) -> Step[Column]:
    """Return the step that says which events are in the certified luminosity blocks."""
    numbers = (level.scope.values(name, "lumi_mask", ALL_EVENTS) for name in lumi_mask.BRANCHES)
    return Step(_certified, mask, *numbers)


def observable_values(observables: tuple[str, ...], *dimensions: Floats) -> Floats:
    """Return the observable of each row of a level, and then NaN for position −1."""
    if any(np.isinf(values).any() for values in dimensions):
        raise InputError(
            f"observable {' and '.join(map(repr, observables))} has infinite values; guard a "
            "division with where(...)"
        )
    columns = dimensions or [np.empty(0)] * len(observables)
    return stacked([np.append(values, np.nan) for values in columns])


def storage_thresholds(level: Level, layout: Schema | None) -> list[Step[dict[str, float]]]:
    """Return the steps that find the pT below which the file stores each of a level's objects."""
    steps = []
    for name in level.names:
        stored = level.stored_name(name)
        if stored is None or (source := level.source(name)).is_transverse:
            continue
        key = ("" if level.particle else "gen_") + level.words.get(name, name)
        stated = layout.thresholds.get(stored) if layout else None
        if source.column("pt"):
            steps.append(Step(_thresholds, key, stated, source.shape))
    return steps


def _thresholds(key: str, stated: float | None, pt: Column) -> dict[str, float]:
    """Return the format's own threshold, and the softest pT rounded down to two digits."""
    found = {} if stated is None else {f"{key} of the format": float(stated)}
    stored = np.ma.compressed(pt.flat)
    if len(stored) and math.isfinite(softest := float(np.fmin.reduce(stored))):
        found[key] = float(Context(2, ROUND_FLOOR).create_decimal(max(softest, 0)))
    return found


def _certified(mask: lumi_mask.LumiMask, run: Floats, block: Floats) -> Column:
    return Column(lumi_mask.certified(mask, run, block))


def _events(rows: Particles) -> int:
    return len(rows) if isinstance(rows, EventRows) else int(np.count_nonzero(rows.counts))
