"""A `Tally` is the summary of a sample from which every estimator works."""

import copy
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from unsmear.events.pairs import Pairs
from unsmear.events.provenance import Provenance, cuts_in_order
from unsmear.exceptions import InputError, warn
from unsmear.histograms.binning import Binning, Hist, matrix_hist
from unsmear.ntuples.split_files import require_all_parts
from unsmear.numerics.arrays import Floats
from unsmear.settings import require_count, require_number
from unsmear.summary import Summarised, Summary
from unsmear.tally import packing
from unsmear.tally.cells import FineCells, cells_of_histograms
from unsmear.tally.fill import Adder, Filler
from unsmear.tally.grid import Grid
from unsmear.tally.migration import MigrationCounts
from unsmear.variations import Varied, from_rule, map_members, pair_members

_NOTICEABLE = 0.02  # pileup weights, whose mean should be 1, stay within this


class Tally(Summarised):
    """A tally holds sums of weights on a fine grid that is nested in the analysis bins.

    It has misses, fakes, variations and the cut flow. The variances of its histograms are sums of
    squared weights, as ROOT's are.

    Only occupied cells are kept, so the grid bounds the size however many events are filled. The
    nominal and each member of a variation take 16 bytes for a cell, or 40 with two weights.

    ``+`` merges, member by member. Where only one of two tallies has a variation, the other's
    nominal stands in for it, with a warning. One name with two different rules is refused.

    Parameters
    ----------
    truth, measured
        Each a continuous axis or a sequence of edges, or a tuple of those for an observable of two
        or three dimensions. ``measured`` is by default the same as ``truth``.
    subdivisions
        The number of fine cells in a bin.

    Attributes
    ----------
    cells : FineCells
        The sums on the fine grid, as plain arrays.
    provenance : Provenance
        The files, the cut flow and the generated sum of weights.
    variations : dict
        By name, a `Variation`, `Envelope`, `Replicas` or `Hessian` of tallies.
    event_covariance : ndarray or None
        What rows of one event add to the covariance of the measured and then the truth bins, flow
        included. It is kept for the nominal alone. `covariance` gives the whole.

    Examples
    --------
    >>> pairs = unsmear.Pairs([25, 35, 45], [27, 33, None], measured_weight=[0.9, 0.8, 1])
    >>> tally = unsmear.Tally([20, 30, 50]).fill(pairs)
    >>> tally.truth.values().tolist(), tally.measured.values().tolist()
    ([1.0, 2.0], [0.9, 0.8])
    """

    cells: FineCells
    provenance: Provenance
    variations: Mapping[str, Varied["Tally"]]
    event_covariance: Floats | None

    def __init__(
        self, truth: Any, measured: Any = None, *, subdivisions: int | None = None
    ) -> None:
        grids = (
            Grid.of(Binning.of(bins), subdivisions)
            for bins in (truth, truth if measured is None else measured)
        )
        self.cells, self.provenance = FineCells.empty(*grids), Provenance()
        self.variations, self.event_covariance = {}, None

    @classmethod
    def of_cells(
        cls,
        cells: FineCells,
        provenance: Provenance | None = None,
        variations: Mapping[str, Varied["Tally"]] | None = None,
        event_covariance: Floats | None = None,
    ) -> "Tally":
        """Return a tally of ``cells``, ``provenance``, ``variations`` and ``event_covariance``."""
        tally = object.__new__(cls)
        tally.cells, tally.provenance = cells, provenance or Provenance()
        tally.variations, tally.event_covariance = dict(variations or {}), event_covariance
        return tally

    @classmethod
    def from_histograms(
        cls,
        migration: Any,
        truth: Any = None,
        measured: Any = None,
        *,
        bins: Any = None,
        measured_bins: Any = None,
        truth_axis: Any = None,
    ) -> "Tally":
        """Return a tally for any estimator, from event counts that were filled elsewhere.

        Parameters
        ----------
        migration, truth, measured, truth_axis
            As for `Response.from_histograms`. The finer the histograms, the better a smooth
            estimator does.
        bins
            The analysis bins, whose edges must be among the histograms'. By default the truth
            axis's own.
        measured_bins
            By default ``bins``, where those fit the measured axis, and else its own.
        """
        options = {"bins": bins, "measured_bins": measured_bins, "truth_axis": truth_axis}
        return cls.of_cells(cells_of_histograms(migration, truth, measured, **options))

    @property
    def truth_grid(self) -> Grid:
        """The truth grid has the truth bins, and the fine cells in them."""
        return self.cells.truth_grid

    @property
    def measured_grid(self) -> Grid:
        """The measured grid has the measured bins, and the fine cells in them."""
        return self.cells.measured_grid

    @property
    def counts(self) -> MigrationCounts:
        """The counts are the sums in the analysis bins, as plain arrays."""
        return self.cells.counts

    @property
    def cutflow(self) -> Mapping[str, Mapping[str, int]]:
        """``cutflow[level][cut]`` counts the events that pass this cut and those before it."""
        return self.provenance.cutflow

    @property
    def truth(self) -> Hist:
        """The truth has every event with a truth value, at its particle-level weight."""
        return self.truth_grid.binning.hist(*self.cells.binned.truth.at(np.s_[:, :-1]).total(0))

    @property
    def measured(self) -> Hist:
        """The measured spectrum has every event with a measured value, at its detector weight."""
        return self.measured_grid.binning.hist(*self.cells.binned.measured.at(np.s_[:-1]).total(1))

    @property
    def misses(self) -> Hist:
        """The misses are the events with no measured value, at their particle-level weight."""
        return self.truth_grid.binning.hist(*self.cells.binned.truth.at(np.s_[-1, :-1]))

    @property
    def fakes(self) -> Hist:
        """The fakes are the events with no truth value, at their detector-level weight."""
        return self.measured_grid.binning.hist(*self.cells.binned.measured.at(np.s_[:-1, -1]))

    @property
    def migration(self) -> Hist:
        """The migration [measured, truth] has the events with both, at their detector weight."""
        measured, truth = self.measured_grid.binning, self.truth_grid.binning
        flat = len(measured.axes) == len(truth.axes) == 1
        cells = np.s_[:-1, :-1] if flat else np.ix_(measured.inside, truth.inside)
        return matrix_hist(measured, truth, *self.cells.binned.measured.at(cells))

    def covariance(self) -> Floats:
        """Return the covariance of the measured and then the truth bins, without flow.

        It allows for rows that share an event.
        """
        shared = event_covariance_in_bins(self)
        return self.counts.covariance() + (0 if shared is None else shared)

    def summary(self) -> Summary:
        """Return the bins, the weights, the variations and the cut flow, as printing shows them."""
        truth, measured = self.cells.binned.truth.values, self.cells.binned.measured.values
        provenance = self.provenance
        facts = {
            "Truth": str(self.truth_grid.binning),
            "Measured": str(self.measured_grid.binning),
            "Events read": f"{provenance.events:,}",
            "Events skimmed away": f"{provenance.skimmed:,}" if provenance.skimmed > 0 else "",
            "Weight at both levels": f"{measured[:-1, :-1].sum():,.6g}",
            "Weight of misses": f"{truth[-1, :-1].sum():,.6g}",
            "Weight of fakes": f"{measured[:-1, -1].sum():,.6g}",
            "Variations": ", ".join(
                f"{name} ({len(varied)})" for name, varied in self.variations.items()
            ),
            "Files skipped": ", ".join(provenance.skipped),
            "Cautions": "\n".join(provenance.cautions),
        }
        cuts = cuts_in_order(self.cutflow.values())
        rows = [
            [cut, *(f"{level[cut]:,}" if cut in level else "" for level in self.cutflow.values())]
            for cut in cuts
        ]
        return Summary(
            "Tally",
            {name: fact for name, fact in facts.items() if fact},
            ["Cut", *self.cutflow],
            rows,
        )

    @property
    def nominal(self) -> "Tally":
        """The nominal is a copy without the variations."""
        return self.of_cells(self.cells, self.provenance, None, self.event_covariance)

    def fill(self, pairs: Pairs) -> "Tally":
        """Add ``pairs`` with their variations, and return this tally.

        An event's rows must come in one call.
        """
        if not isinstance(pairs, Pairs):
            cure = (
                "; for several observables, give the bins as a dict too"
                if isinstance(pairs, Mapping)
                else ""
            )
            raise InputError(
                f"a tally is filled with Pairs(truth, measured), not {type(pairs).__name__}{cure}"
            )
        filled = tally_of(pairs, Filler(self.truth_grid, self.measured_grid))
        vars(self).update(vars(self + filled))
        return self

    def __add__(self, other: "Tally") -> "Tally":
        if not isinstance(other, Tally):
            return NotImplemented
        total = add_pair(self, other)
        for part in (self, other):
            total._note_lacking(part)
        return total

    def _note_lacking(self, part: "Tally") -> None:
        """Warn once if a ``part`` of this sum has events but lacks some of its variations."""
        lacking = [repr(name) for name in self.variations if name not in part.variations]
        caution = (
            f"a part of the sample lacks the variation(s) {', '.join(lacking)}; its nominal "
            "stands in, so those shifts may be too small"
        )
        cautions = self.provenance.cautions
        if lacking and not is_empty(part) and caution not in cautions:
            self.provenance = replace(self.provenance, cautions=(*cautions, caution))
            warn(caution)

    def __radd__(self, other: int) -> "Tally":
        return copy.copy(self) if other == 0 else NotImplemented  # so that sum() works

    def __copy__(self) -> "Tally":
        other = object.__new__(type(self))  # the default would pack and unpack the cells
        vars(other).update(vars(self))
        return other

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Tally):
            return NotImplemented
        return self._compared() == other._compared()

    def _compared(self) -> object:
        variations = {name: (varied.rule, list(varied)) for name, varied in self.variations.items()}
        covariance = None if self.event_covariance is None else self.event_covariance.tolist()
        return self.cells, self.provenance.events, self.cutflow, variations, covariance

    def _each(self, change: Callable[["Tally"], "Tally"]) -> "Tally":
        """Return a copy with the nominal and every member changed alike."""
        changed = change(self.nominal)
        changed.variations = map_members(self.variations, change)
        return changed

    def scaled(self, factor: float) -> "Tally":
        """Return a copy with every weight multiplied by ``factor``.

        That includes the variations' weights and the generated sum.
        """
        factor = require_number(factor, "the scale factor", zero=True)
        return self._each(lambda tally: tally._times(factor))

    def _times(self, factor: float, **noted: Any) -> "Tally":
        cells = self.cells.with_weights(self.cells.weights.scaled(factor))
        provenance = replace(self.provenance.times(factor), **noted)
        covariance = None if self.event_covariance is None else self.event_covariance * factor**2
        return self.of_cells(cells, provenance, None, covariance)

    def normalised(self, cross_section: float, luminosity: float = 1.0) -> "Tally":
        """Return a copy scaled by cross section times luminosity, over the generated weights.

        Each variation is divided by its own generated sum, so that it changes acceptance and shape
        only.

        Parameters
        ----------
        cross_section
            Of the sample as it was generated.
        luminosity
            In the inverse of that unit.
        """
        luminosity = require_number(luminosity, "luminosity")
        expected = require_number(cross_section, "cross_section") * luminosity
        self.provenance.require_sum_weights()
        if abs(self.provenance.mean_factor - 1) > _NOTICEABLE:
            warn(
                f"the weight is on average {self.provenance.mean_factor:.3g} times the "
                "generator's, and normalising divides by the whole weight's sum, which takes that "
                "out; if it is a K factor or removes events, the cross section must include it"
            )
        require_all_parts(self.provenance)
        for name, varied in self.variations.items():
            for member in varied:
                member.provenance.require_sum_weights(f" of variation {name!r}")
        return self._each(
            lambda tally: tally._times(
                expected / tally.provenance.generated_weights, luminosity=luminosity
            )
        )

    def regridded(self, truth_grid: Grid, measured_grid: Grid) -> "Tally":
        """Return a copy on a ``truth_grid`` and a ``measured_grid`` of the same bins.

        They may have other labels, or coarser cells.
        """

        def moved(tally: Tally) -> Tally:
            cells = tally.cells.regridded(truth_grid, measured_grid)
            return self.of_cells(cells, tally.provenance, None, tally.event_covariance)

        return self._each(moved)

    def resampled(self, seed: int | np.random.Generator) -> "Tally":
        """Return a Poisson bootstrap replica of the nominal, from a ``seed`` or a generator.

        It is drawn row by row.
        """
        cells = self.cells.resampled(np.random.default_rng(seed))
        return self.of_cells(cells, self.provenance, None, self.event_covariance)

    def split(self, parts: int = 2, seed: int | np.random.Generator = 0) -> list["Tally"]:
        """Deal the rows at random into parts that add up to the whole.

        Each part has an equal share of the generated sum, so each can be `normalised`, and its
        variations differ from it as the whole's do from the whole. The first keeps the cut flow.

        Parameters
        ----------
        parts
            How many, from 2 to 100.
        seed
            A whole number, or a NumPy generator.
        """
        parts = require_count(parts, "parts", 2, 100)
        covariance = None if self.event_covariance is None else self.event_covariance / parts

        def part(index: int, cells: FineCells) -> Tally:
            def share(member: Tally) -> Tally:
                own = member.cells.share_like(cells, self.cells, parts)
                return self.of_cells(own, member.provenance.share(index, parts))

            members = map_members(self.variations, share)
            return self.of_cells(cells, self.provenance.share(index, parts), members, covariance)

        return [
            part(*numbered)
            for numbered in enumerate(self.cells.split(parts, np.random.default_rng(seed)))
        ]

    def __getstate__(self) -> dict[str, Any]:
        def member_state(member: Tally) -> dict[str, Any]:
            cells = packing.pack_member(member.cells, self.cells)
            return cells | {"provenance": member.provenance.record()}

        return {
            "version": packing.VERSION,
            "cells": packing.pack_cells(self.cells),
            "provenance": self.provenance.record(),
            "event_covariance": self.event_covariance,
            "variations": {
                name: {"rule": varied.rule, "members": list(map(member_state, varied))}
                for name, varied in self.variations.items()
            },
        }

    def __setstate__(self, state: Mapping[str, Any]) -> None:
        def member_of(own: dict[str, Any]) -> Tally:
            cells = packing.unpack_member(own, self.cells)
            return self.of_cells(cells, Provenance.of_record(own["provenance"]))

        state = packing.upgraded(state)
        self.cells = packing.unpack_cells(state["cells"])
        self.provenance = Provenance.of_record(state["provenance"])
        self.event_covariance = state["event_covariance"]
        self.variations = {
            name: from_rule(varied["rule"], map(member_of, varied["members"]))
            for name, varied in state["variations"].items()
        }


def tally_of(pairs: Pairs, filler: Filler) -> Tally:
    """Return the tally of ``pairs`` alone, with their variations, on the filler's grids."""
    members = map_members(
        pairs.variations, lambda member: Tally.of_cells(filler.cells(member), member.provenance)
    )
    covariance = filler.event_covariance(pairs)
    return Tally.of_cells(filler.cells(pairs), pairs.provenance, members, covariance)


def is_empty(tally: Tally) -> bool:
    """Say whether nothing was ever filled into a tally."""
    return not len(tally.cells.keys) and not tally.provenance.events


def add_pair(first: Tally, second: Tally) -> Tally:
    """Return the sum of two tallies. A nominal stands in, unremarked, for a missing variation."""
    truth_grid = first.truth_grid.shared_with(second.truth_grid)
    measured_grid = first.measured_grid.shared_with(second.measured_grid)
    if truth_grid is None or measured_grid is None:
        bins = (f"truth {one.truth_grid}, measured {one.measured_grid}" for one in (first, second))
        raise InputError(f"tallies with different bins cannot be added: {'; '.join(bins)}")
    adder = Adder(truth_grid, measured_grid)

    def add(both: tuple[Tally, Tally]) -> Tally:
        one, other = both
        return first.of_cells(adder.add(one.cells, other.cells), one.provenance + other.provenance)

    total = add((first, second))
    members = pair_members(first.variations, second.variations, (first, second))
    total.variations = map_members(members, add)
    known = [one.event_covariance for one in (first, second) if one.event_covariance is not None]
    total.event_covariance = sum(known[1:], known[0]) if known else None
    return total


def event_covariance_in_bins(tally: Tally) -> Floats | None:
    """Return a tally's ``event_covariance`` over the measured and truth bins, without flow."""
    if tally.event_covariance is None:
        return None
    measured, truth = tally.measured_grid.binning, tally.truth_grid.binning
    inside = np.r_[measured.inside, measured.flow_size + truth.inside]
    return np.asarray(tally.event_covariance[np.ix_(inside, inside)])
