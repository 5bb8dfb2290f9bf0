"""The user must hear of events that miss a tally's bins, and of those that never reached it."""

from dataclasses import replace

from unsmear.exceptions import InputError, warn
from unsmear.selection.compatibility import changed_cuts, overruled_bins, storage_cautions
from unsmear.tally.tallies import Filled, each_tally
from unsmear.tally.tally import Tally

_SUSPICIOUS = 0.99


def require_level(tally: Tally, level: str, what: str) -> None:
    """Refuse a level without events in the bins, and warn if nearly all lie beyond them."""
    what += f" ({', '.join(tally.provenance.inputs[:2])})" if tally.provenance.inputs else ""
    grid = tally.truth_grid if level == "truth" else tally.measured_grid
    binned = tally.cells.binned
    entries = binned.truth.entries.sum(0) if level == "truth" else binned.measured.entries.sum(1)
    present, inside = entries[:-1].sum(), entries[grid.binning.inside].sum()
    if not entries.any():
        cause = (
            f"none of its {tally.provenance.events:,} events passes the selection"
            if tally.provenance.events
            else "it has no events"
        )
        raise InputError(f"{what} is empty: {cause}; check the files and the cuts")
    if not present:
        cure = (
            "collision data cannot give a response" if level == "truth" else "check the selection"
        )
        raise InputError(
            f"{what} has no event at the {'particle' if level == 'truth' else 'detector'} level; "
            f"{cure}"
        )
    # A steep spectrum may well lie mostly below the bins; mostly above them, or wholly outside, is
    # the unit.
    above = entries[-2] if len(grid.binning.axes) == 1 else 0
    message = (
        f"{1 - inside / present:.2%} of the {level} values of {what} lie outside the bins "
        f"({grid.binning}); check that both have the same unit (MeV or GeV)"
    )
    if not inside:
        raise InputError(message)
    if above > _SUSPICIOUS * present or inside < 1e-4 * present:
        warn(message)


def warn_of_skim(tally: Tally, what: str) -> None:
    """Warn of a skim, since a response needs the events that the detector lost.

    Which cuts a skim made is not recorded in its files.
    """
    read, dropped = tally.provenance.events, tally.provenance.skimmed
    if dropped > 0:
        warn(
            f"{what} is a skim, with {read:,} of {read + dropped:,} generated events. If it was "
            "skimmed at the detector level, it has lost its misses, and the result is too low by "
            "the skim's efficiency; use files that keep every event that passes at either level"
        )


def announce(filled: Filled) -> None:
    """Warn once of each thing that was noted while reading, as a worker's warnings are lost."""
    messages = []
    for tally in each_tally(filled):
        lowest = [
            [axis.edges[0] for axis in grid.binning.axes]
            for grid in (tally.truth_grid, tally.measured_grid)
        ]
        messages += [f"skipped {cause}" for cause in tally.provenance.skipped.values()]
        messages += [*tally.provenance.cautions, *storage_cautions(tally.provenance, *lowest)]
        messages += overruled_bins(
            tally.provenance, [axis.edges for axis in tally.truth_grid.binning.axes]
        )
        for member in (member for varied in tally.variations.values() for member in varied):
            if cuts := changed_cuts(member.provenance, tally.provenance):
                selections = tuple({**settings, **cuts} for settings in tally.provenance.selections)
                messages += storage_cautions(
                    replace(tally.provenance, selections=selections), *lowest
                )
    for message in dict.fromkeys(messages):
        warn(message)
