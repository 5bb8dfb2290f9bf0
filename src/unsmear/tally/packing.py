"""A tally is pickled as plain data and arrays, which name no other class of the package.

A pickle is the way back from a worker, and also what coffea saves, so those of every release must
load. Besides `Tally` and `Tallies`, the releases before 0.3 name `PackedNominal`, `PackedMember`,
`Grid`, `Provenance` and the kinds of variation. Those must stay where they are, or be found through
this package's ``__init__``.
"""

import zlib
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from unsmear.events.provenance import Provenance
from unsmear.exceptions import InputError
from unsmear.histograms.sumw import PairedSums
from unsmear.numerics.arrays import Floats, Ints
from unsmear.tally.cells import FineCells
from unsmear.tally.grid import Grid

State = dict[str, Any]
VERSION = 3


def pack_cells(cells: FineCells) -> State:
    """Return a nominal's grids, and its arrays compressed, with the cells' numbers as steps."""
    arrays = (np.diff(cells.keys, prepend=0), *cells.weights.arrays)
    return {
        "truth": cells.truth_grid.record(),
        "measured": cells.measured_grid.record(),
        "arrays": [zlib.compress(array.tobytes(), 1) for array in arrays],
    }


def unpack_cells(state: State) -> FineCells:
    """Return the cells that `pack_cells` was given."""
    steps, *sums = map(zlib.decompress, state["arrays"])
    keys = np.frombuffer(steps, np.int64).cumsum()
    grids = Grid.of_record(state["truth"]), Grid.of_record(state["measured"])
    return FineCells(*grids, keys, PairedSums.of(*map(np.frombuffer, sums)))


def pack_member(cells: FineCells, nominal: FineCells) -> State:
    """Return the arrays of a variation's member, without what it shares with the nominal.

    They stay as they are, since compressing a hundred members would take longer than filling them.
    """
    return {
        "keys": None if cells.has_cells_of(nominal) else cells.keys,
        "sums": list(cells.weights.arrays),
    }


def unpack_member(state: State, nominal: FineCells) -> FineCells:
    """Return the cells that `pack_member` was given."""
    keys = nominal.keys if state["keys"] is None else state["keys"]
    return FineCells(nominal.truth_grid, nominal.measured_grid, keys, PairedSums.of(*state["sums"]))


class PackedNominal(NamedTuple):
    """Release 0.2 pickled a nominal's cells as their grids and compressed arrays."""

    grids: Sequence[Grid]
    arrays: list[bytes]


class PackedMember(NamedTuple):
    """Release 0.2 pickled a member's cells as any keys of their own, and their sums."""

    keys: Ints | None
    arrays: tuple[Floats, ...]


def upgraded(state: Mapping[str, Any]) -> Mapping[str, Any]:
    """Return the state of a tally that any release pickled, in the present form."""
    if state.get("version", 0) > VERSION:
        raise InputError("this tally was pickled by a later release; upgrade unsmear")
    if "version" in state:
        return state
    if "packed" in state:  # release 0.1, which had fine cells in one dimension only
        grids, arrays = [grid.counting for grid in state["grids"]], state["packed"]
    else:
        grids, arrays = state["cells"]

    def member_state(cells: PackedMember, provenance: Provenance) -> State:
        return {"keys": cells.keys, "sums": cells.arrays, "provenance": vars(provenance)}

    return {
        "cells": {"truth": grids[0].record(), "measured": grids[1].record(), "arrays": arrays},
        "provenance": vars(state["provenance"]),
        "event_covariance": state.get("event_covariance"),
        "variations": {
            name: {"rule": varied.rule, "members": [member_state(*each) for each in varied]}
            for name, varied in state.get("variations", {}).items()
        },
    }
