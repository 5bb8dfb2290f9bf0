"""The rows of the two levels are matched, to give pairs, misses and fakes."""

from typing import NamedTuple

import numpy as np

from unsmear.events.jagged import absent
from unsmear.events.objects import Particles, neighbours, one_to_one
from unsmear.numerics.arrays import Floats, Ints

Matches = tuple[Ints, Ints]
"""Matches are the positions of matched rows at the particle level and at the detector level."""


class MatchedRows(NamedTuple):
    """Matched rows are every pair, miss and fake, in the order of their events."""

    event: Ints
    truth: Ints
    """Each row's position at the particle level, or −1 for a fake."""
    measured: Ints
    """Each row's position at the detector level, or −1 for a miss."""


class ObservedRows(NamedTuple):
    """Observed rows are the matched rows that have an observable at either level."""

    truth: Floats
    measured: Floats
    event: Ints
    position: Ints
    """Each row's position at the detector level, or −1 if it has no measured value."""


def same_event(truth: Particles, measured: Particles, *unmatched: Ints) -> Matches:
    """Match the events that pass at both levels, but for those listed as ``unmatched``."""
    position = np.full(measured.events, -1)
    position[measured.event] = np.arange(len(measured))
    for events in unmatched:
        position[events] = -1
    partner = position[truth.event]
    matched = np.flatnonzero(partner >= 0)
    return matched, partner[matched]


def unmatched_events(truth: Particles, measured: Particles, reach: float) -> Ints:
    """Return the events with measured objects, of which none is within ``reach`` of a true one."""
    near, _, distance = neighbours(truth, measured, reach)
    events = np.delete(truth.event, near[distance < reach])
    return np.asarray(events[measured.counts[events] > 0])


def closest_objects(
    truth: Particles,
    measured: Particles,
    true_candidates: Particles,
    measured_candidates: Particles,
    close: Matches,
) -> Matches:
    """Match the objects of two levels one to one, the closest first.

    ``close`` lists the pairs of candidates that are near enough, the closest first. They are found
    before the cuts on pT, so that the variations of a momentum scale share them.
    """
    positions = []
    levels = ((truth, true_candidates), (measured, measured_candidates))
    for (rows, candidates), among_candidates in zip(levels, close, strict=True):
        position = np.full(candidates.row.max(initial=0) + 1, -1)
        position[rows.row] = np.arange(len(rows))
        positions.append(position[candidates.row[among_candidates]])
    both_pass = (positions[0] >= 0) & (positions[1] >= 0)
    return one_to_one(positions[0][both_pass], positions[1][both_pass])


def all_rows(
    truth: Particles | None, measured: Particles | None, matches: Matches | None
) -> MatchedRows:
    """Return a row for each match, each miss and each fake. A level that is not read is None."""
    none = np.empty(0, int)
    true_events, measured_events = (none if own is None else own.event for own in (truth, measured))
    true_matched, measured_matched = matches or (none, none)
    partner = np.full(len(true_events), -1)
    partner[true_matched] = measured_matched
    fakes = np.delete(np.arange(len(measured_events)), measured_matched)
    event = np.concatenate([true_events, measured_events[fakes]])
    order = np.argsort(event, kind="stable")
    true_position = np.where(order < len(true_events), order, -1)
    return MatchedRows(event[order], true_position, np.concatenate([partner, fakes])[order])


def observed(rows: MatchedRows, true_values: Floats, measured_values: Floats) -> ObservedRows:
    """Look up the rows' observables. Each level's values end with the NaN for position −1."""
    truth, measured = true_values[rows.truth], measured_values[rows.measured]
    unseen = absent(measured)
    position, kept = np.where(unseen, -1, rows.measured), ~(absent(truth) & unseen)
    if kept.all():
        return ObservedRows(truth, measured, rows.event, position)
    return ObservedRows(truth[kept], measured[kept], rows.event[kept], position[kept])
