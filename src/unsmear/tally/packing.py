"""Cells in a compact form, for the way back from a worker."""

import zlib
from typing import NamedTuple

import numpy as np

from unsmear.histograms.sumw import PairedSums
from unsmear.numerics.arrays import Floats, Ints
from unsmear.tally.cells import FineCells
from unsmear.tally.grid import Grid


class PackedNominal(NamedTuple):
    """Compressed, with the cells' numbers as steps."""

    grids: tuple[Grid, Grid]
    arrays: list[bytes]

    @classmethod
    def of(cls, cells: FineCells) -> "PackedNominal":
        arrays = (np.diff(cells.keys, prepend=0), *cells.weights.arrays)
        return cls(
            (cells.truth_grid, cells.measured_grid),
            [zlib.compress(array.tobytes(), 1) for array in arrays],
        )

    def unpacked(self) -> FineCells:
        steps, *sums = map(zlib.decompress, self.arrays)
        return FineCells(
            *self.grids,
            np.frombuffer(steps, np.int64).cumsum(),
            PairedSums.of(*map(np.frombuffer, sums)),
        )


class PackedMember(NamedTuple):
    """Without what it shares with the nominal. To compress a hundred would take longer than to fill
    them.
    """

    keys: Ints | None
    arrays: tuple[Floats, ...]

    @classmethod
    def of(cls, cells: FineCells, nominal: FineCells) -> "PackedMember":
        return cls(None if cells.has_cells_of(nominal) else cells.keys, cells.weights.arrays)

    def unpacked(self, nominal: FineCells) -> FineCells:
        keys = nominal.keys if self.keys is None else self.keys
        return FineCells(
            nominal.truth_grid, nominal.measured_grid, keys, PairedSums.of(*self.arrays)
        )
