"""The response on narrow cells: a smooth fit where events are few, and the counts where many.

A column of the folding is [(1 − λ) f K₀ + λ M] / [(1 − λ) f + λ t], for the fitted spectrum f and
column K₀, and the counted migration M and truth t. The share λ follows from the fit's misfit. The
spectrum and the fakes have shares of their own. A counted response has λ = 1 throughout.
"""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.ndimage import gaussian_filter1d

from unsmear.histograms.sumw import PairedSums, WeightSums
from unsmear.numerics.arrays import Bools, Floats, Ints, first_of_each, ratio, shares_within, sum_by
from unsmear.response.counted import counted_cells, smoothed_truth
from unsmear.response.fakes import SmoothFakes, overlaps
from unsmear.response.folding import CountedPart, FittedFolding, Folding, TruthCells
from unsmear.response.misfit import (
    CountTable,
    Shares,
    column_shares,
    efficiency_shares,
    folded_shares,
    spectrum_shares,
)
from unsmear.tally.cells import FineCells
from unsmear.tally.grid import Grid

# A smaller share of the spectrum is not worth a parameter in the fit to the data.
_LEAST_OF_SPECTRUM = 0.2
# A chance below which a piece is in a column's tail; over how many pieces its variance is spread;
# and how many a slice must have, for neighbours to be alike.
_TAIL, _NEIGHBOURS, _MANY_PIECES = 0.01, 2.5, 40
_NARROW = 4  # blocks in a narrow column, which is then about a resolution wide


class _Choices(NamedTuple):
    """The shares that a folding takes from the counts, which its variations keep."""

    matrix: Floats
    spectrum: Floats
    fakes: Floats
    fake_curves: list[SmoothFakes]
    unconfirmed: Bools


@dataclass(frozen=True, eq=False)
class FineResponse:
    """A fine response gives the `Folding` for any measured edges.

    Attributes
    ----------
    cells
        The raw simulation.
    fitted
        The smooth estimator's table; None for a counted response.
    nominal
        For a variation, the response whose cells and shares it keeps.
    """

    cells: FineCells
    fitted: FittedFolding | None = None
    nominal: "FineResponse | None" = None
    _last: dict[bytes, tuple[Folding, _Choices | None]] = field(default_factory=dict, repr=False)

    @property
    def known_edges(self) -> Floats | None:
        """The only measured edges that may be asked for, or None if any may.

        A histogram does not tell where in a bin its fakes or a threshold lie.
        """
        given = self.cells.measured_grid.given
        return None if given is None else np.array(given)

    def folding(self, measured_edges: Floats) -> Folding:
        """Return the folding for edges of the first measured axis that contain the bins' own."""
        return self._mixed(measured_edges)[0]

    @cached_property
    def _truth_cells(self) -> TruthCells:
        if self.fitted:
            return self.fitted.cells
        return self.nominal._truth_cells if self.nominal else counted_cells(self.cells)

    def _mixed(self, edges: Floats) -> tuple[Folding, _Choices | None]:
        """Mix the fit with the counts.

        A nominal keeps its last answer, as a result, its checks and its variations ask for the
        same. A variation keeps none, as there may be a thousand.
        """
        if found := self._last.get(key := edges.tobytes()):
            return found
        counts = _Counts.of(self.cells, self._truth_cells, edges)
        if self.fitted is None:
            found = _counted(counts, self._truth_cells), None
        else:
            kept = self.nominal._mixed(edges)[1] if self.nominal else None
            found = _with_fit(counts, self.fitted.between(edges), kept)
        if self.nominal is None:
            self._last.clear()
            self._last[key] = found
        return found


@dataclass(frozen=True, eq=False)
class _Counts:
    """The raw simulation is known in blocks: runs of truth cells that end on the tally's edges.

    Attributes
    ----------
    table, fakes
        The events of the blocks, and those of no block, in the measured pieces.
    block
        The block of each truth cell.
    in_flow
        The blocks beyond the ends of a histogram, whose events are among the ``fakes``.
    from_flow
        Those of the ``fakes`` whose truth is below and above all cells, as [piece, 2].
    fine_fakes, fine_genuine
        The same events in each cell of the measured ``grid``.
    """

    table: CountTable
    fakes: WeightSums
    block: Ints
    in_flow: Bools
    from_flow: Floats
    grid: Grid
    fine_fakes: WeightSums
    fine_genuine: WeightSums

    @classmethod
    def of(cls, cells: FineCells, wanted: TruthCells, edges: Floats) -> "_Counts":
        grid, weights = cells.measured_grid, cells.weights
        block, block_of_fine = _blocks(cells.truth_grid, wanted)
        blocks, size = block[-1] + 1, grid.absent + 1
        truth, measured = np.divmod(cells.keys, size)
        # The last column takes the events of no block.
        column = np.where(block_of_fine < 0, blocks, block_of_fine)[truth]
        into_pieces = _into_pieces(grid, edges)

        def tabulated(sums: Floats) -> Floats:
            fine = sparse.coo_array((sums, (measured, column)), (size, blocks + 1))
            return np.asarray((into_pieces @ fine.tocsr()).toarray())

        paired, fake = weights.map(tabulated), column == blocks
        along, known = cells.truth_grid.shape[0], truth < cells.truth_grid.absent
        ends = (known & (truth % along == end) for end in (0, along - 1))
        from_flow = [sum_by(measured[end], weights.measured.values[end], size) for end in ends]
        true = weights.truth.grouped(column, blocks + 1).at(np.s_[:-1])
        return cls(
            CountTable(paired.at(np.s_[:, :-1]), true),
            paired.measured.at(np.s_[:, -1]),
            block,
            ~np.isin(np.arange(blocks), block_of_fine),
            into_pieces @ np.transpose(from_flow),
            grid,
            weights.measured.at(fake).grouped(measured[fake], size),
            weights.measured.at(~fake).grouped(measured[~fake], size),
        )

    @property
    def evened(self) -> CountTable:
        """The table with the variances of each column's tails spread over neighbouring pieces.

        Where a few heavy events make a piece's error, one that lacks them by chance would seem the
        most precise. A fit would follow such pieces, and come out high.
        """
        paired, slices = self.table.paired, len(self.grid.binning.first_axes)
        if len(paired.cross) < _MANY_PIECES * slices:
            return self.table
        in_tail = np.abs(self.table.matrix) < _TAIL

        def spread(sums: Floats) -> Floats:
            tails = (sums * in_tail).reshape(slices, -1, sums.shape[1])
            evenly = gaussian_filter1d(tails, _NEIGHBOURS, axis=1, truncate=2)
            return np.asarray(sums * ~in_tail + evenly.reshape(sums.shape))

        truth, measured = (
            WeightSums(sums.values, spread(sums.variances))
            for sums in (paired.truth, paired.measured)
        )
        return CountTable(PairedSums(truth, measured, spread(paired.cross)), self.table.truth)

    def summed(self, values: Floats) -> Floats:
        """Sum the last axis from the cells into the blocks."""
        return np.add.reduceat(values, first_of_each(self.block), -1)


def _blocks(grid: Grid, cells: TruthCells) -> tuple[Ints, Ints]:
    """Return the block of each of the ``cells``, and of each cell of the grid, or -1 for none."""
    edges = grid.edges[0]
    block = np.cumsum(np.isin(cells.low, edges) | (np.diff(cells.slices, prepend=-2) != 0)) - 1
    centres, of_fine = (edges[1:] + edges[:-1]) / 2, np.full(grid.absent + 1, -1)
    for index in np.unique(cells.slices):
        own = np.flatnonzero(cells.slices == index)
        holder = own[np.maximum(np.searchsorted(cells.low[own], centres, "right") - 1, 0)]
        held = (cells.low[holder] <= centres) & (centres < cells.high[holder])
        first = (index + (len(grid.edges) > 1)) * grid.shape[0] + 1
        of_fine[first : first + len(centres)] = np.where(held, block[holder], -1)
    return block, of_fine


def _into_pieces(grid: Grid, edges: Floats) -> sparse.csr_array:
    """Return the part of each cell of a measured grid in each piece, as [piece, cell]."""
    along = sparse.csr_array(np.pad(overlaps(edges, grid.edges[0]), ((0, 0), (1, 1))))
    slices = np.eye(grid.shape[1])[1:-1] if len(grid.edges) > 1 else np.ones((1, 1))
    matrix = sparse.csr_array(sparse.kron(sparse.csr_array(slices), along))
    matrix.resize((matrix.shape[0], grid.absent + 1))
    return matrix


def _counted(counts: _Counts, cells: TruthCells) -> Folding:
    """Return the folding whose columns and fakes are the counts'."""
    table, ones = counts.table, np.ones(len(cells.low))
    spectrum, spectrum_modes = smoothed_truth(cells, table.truth)
    fakes = counts.fakes
    # The fakes count as a fraction, whose denominator moves with the simulation's spectrum.
    by_spectrum = -fakes.values * ratio(spectrum_modes @ table.matrix.T, table.matrix @ spectrum)
    return Folding(
        cells,
        spectrum,
        table.matrix,
        fakes.values,
        np.zeros((0, len(fakes.values))),
        _used(np.vstack([np.diag(np.sqrt(fakes.variances)), by_spectrum])),
        spectrum_modes,
        CountedPart(counts.evened, counts.block, table.truth.values, ones, 0 * ones),
    )


def _with_fit(
    counts: _Counts, fitted: FittedFolding, kept: _Choices | None
) -> tuple[Folding, _Choices]:
    """Return the folding that moves a fit towards the counts, by the shares ``kept`` if given."""
    table = CountTable(counts.table.paired, counts.table.truth, fitted.dispersion)
    unconfirmed = kept.unconfirmed if kept else table.unconfirmed
    fitted = _without(unconfirmed, counts, fitted)
    shares = kept.matrix if kept else _matrix_shares(counts, table, fitted)
    matrix, totals = _mixed_matrix(counts, fitted, shares)

    allowed = Shares(kept.spectrum, np.inf) if kept else _spectrum_shares(counts, fitted)
    taken = allowed.values * allowed.proven * (allowed.values > _LEAST_OF_SPECTRUM)
    spectrum, spectrum_modes = _mixed_spectrum(counts, fitted, taken)

    flow = counts.in_flow[counts.block]
    curves = SmoothFakes.by_slice(
        counts.grid,
        counts.fine_fakes,
        counts.fine_genuine,
        fitted.dispersion,
        kept.fake_curves if kept else None,
    )
    genuine = matrix @ (spectrum * ~flow)
    smooth, smooth_modes = SmoothFakes.in_pieces(curves, genuine, fitted.edges)
    of_fakes = (
        kept.fakes if kept else spectrum_shares(smooth, counts.fakes, table.dispersion).values
    )
    fakes = smooth + of_fakes * (counts.fakes.values - smooth)
    scatter = np.diag(np.sqrt(of_fakes * counts.fakes.variances))
    fake_modes = _used(np.vstack([np.sqrt(1 - of_fakes) * smooth_modes, scatter]))
    # The events of a truth flow bin take the place of fakes, as far as there are any.
    from_flow = matrix @ (spectrum * flow)
    replaced = np.clip(ratio(fakes, from_flow), 0, 1)
    matrix[:, flow] *= replaced[:, None]

    placed = np.clip(ratio(replaced * from_flow, counts.from_flow.sum(1)), 0, 1)
    unplaced = counts.from_flow * (1 - placed)[:, None]

    joint = np.abs(matrix) * spectrum
    fitted_part = np.maximum(1 - ratio(joint @ shares[counts.block], joint.sum(1)), 0)
    # The spectrum's broad flaws are the fit's to mend, so the square stands for the narrow ones.
    unseen = np.maximum(allowed.values**2 - taken, 0) * table.truth.variances
    mixed, fit = counts.summed(joint), counts.summed(fitted.matrix * spectrum)
    misplaced = ratio(np.abs(mixed - fit).sum(0), np.maximum(mixed, fit).sum(0))
    noisy = np.where(table.heavy | (not fitted.knows_noise), 1, shares)
    folding = Folding(
        fitted.cells,
        spectrum,
        matrix,
        fakes - replaced * from_flow,
        fitted.fit_modes * np.sqrt(fitted_part),
        fake_modes,
        spectrum_modes,
        CountedPart(counts.evened, counts.block, totals, noisy, unseen, unplaced, misplaced),
    )
    return folding, _Choices(shares, taken, of_fakes, curves, unconfirmed)


def _without(unconfirmed: Bools, counts: _Counts, fitted: FittedFolding) -> FittedFolding:
    """Drop the fit's ``unconfirmed`` tails, and hold those pieces' errors to the counts' own."""
    errors = np.sqrt((fitted.fit_modes**2).sum(0))
    of_counts = np.sqrt(counts.table.paired.measured.variances.sum(1))
    kept = np.where(unconfirmed.any(1), np.minimum(ratio(of_counts, errors), 1), 1)
    matrix = fitted.matrix * ~unconfirmed[:, counts.block]
    return replace(fitted, matrix=matrix, fit_modes=fitted.fit_modes * kept)


def _matrix_shares(counts: _Counts, table: CountTable, fitted: FittedFolding) -> Floats:
    """Test the fit in the measured spectrum, and in wide and in narrow columns.

    The wide ones are the truth bins, and the ranges beyond them.
    """
    cells, first = fitted.cells, first_of_each(counts.block)
    matrix = ratio(counts.summed(fitted.matrix * fitted.spectrum), counts.summed(fitted.spectrum))
    bins, slices = cells.bins[first], cells.slices[first]
    starts_bin = np.r_[True, (np.diff(bins) != 0) | (np.diff(slices) != 0)]
    starts_run = np.arange(len(bins)) % _NARROW == 0
    shares = [
        folded_shares(matrix, table).rounded,
        np.where(bins >= 0, fitted.least_shares[bins], 0),
    ]
    for test, starts_group in (
        (efficiency_shares, starts_bin),
        (column_shares, starts_bin),
        (column_shares, starts_bin | starts_run),
    ):
        starts = np.flatnonzero(starts_group)
        merged = table.merged_columns(starts)
        joint = np.add.reduceat(matrix * table.truth.values, starts, 1)
        found = test(ratio(joint, merged.truth.values), merged)
        shares.append(found.rounded[starts_group.cumsum() - 1])
    return np.asarray(np.max(shares, axis=0) * ~counts.in_flow)


def _mixed_matrix(counts: _Counts, fitted: FittedFolding, shares: Floats) -> tuple[Floats, Floats]:
    """Return the mixed columns, and the truth in each block that they were divided by.

    The fit says from where in a block its counted events come.
    """
    table, block = counts.table, counts.block
    within = shares_within(block, fitted.spectrum)
    # Where the fit expects nothing, the events are spread like the spectrum.
    origins = (np.maximum(fitted.matrix, 0) + 1e-9) * within
    origins /= counts.summed(origins)[:, block]
    share = (shares * (table.truth.values > 0))[block]
    smooth = (1 - share) * fitted.spectrum
    joint = smooth * fitted.matrix + share * table.paired.measured.values[:, block] * origins
    truth = smooth + share * table.truth.values[block] * within
    return np.where(truth > 0, ratio(joint, truth), fitted.matrix), counts.summed(truth)


def _spectrum_shares(counts: _Counts, fitted: FittedFolding) -> Shares:
    if fitted.given_spectrum:
        return Shares(np.zeros(len(counts.in_flow)), 0.0)
    expected = counts.summed(fitted.spectrum) * ~counts.in_flow
    found = spectrum_shares(expected, counts.table.truth, fitted.dispersion)
    return found._replace(values=found.values * ~counts.in_flow)


def _mixed_spectrum(
    counts: _Counts, fitted: FittedFolding, shares: Floats
) -> tuple[Floats, Floats]:
    """Return the spectrum with these shares of the blocks' own truth, and its modes."""
    truth, block = counts.table.truth, counts.block
    shares = np.minimum(shares, np.where(truth.values > 0, 1, 0.5))  # which keeps it positive
    within, share = shares_within(block, fitted.spectrum), shares[block]
    spectrum = (1 - share) * fitted.spectrum + share * np.maximum(truth.values, 0)[block] * within
    own = (np.flatnonzero(shares)[:, None] == block) * within
    scatter = own * np.sqrt(shares * truth.variances)[block]
    return spectrum, _used(np.vstack([fitted.spectrum_modes * np.sqrt(1 - share), scatter]))


def _used(modes: Floats) -> Floats:
    return np.asarray(modes[modes.any(1)])
