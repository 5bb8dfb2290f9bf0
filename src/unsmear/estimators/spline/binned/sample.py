"""A tally's events slice by slice, and the rows and nodes in which they are fitted.

One dimension is a single slice. Sums over points within the truth cells stand in for integrals. A
row is a run of narrow cells, with one node at which the kernel is taken; or it is one cell that is
wider than the resolution, with several.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from unsmear.estimators.resolution import LocationScaleCurve
from unsmear.estimators.sample import support
from unsmear.estimators.spline.cells import FEWEST_ROWS, Boxes
from unsmear.histograms.sumw import PairedSums, WeightSums, event_weight, non_negative
from unsmear.numerics.arrays import Floats, Ints, cut_runs, first_of_each, ratio, sum_by
from unsmear.numerics.bspline import Coordinate
from unsmear.response.counted import flat_bins
from unsmear.tally.cells import FineCells


@dataclass(frozen=True, eq=False)
class MatchedCells:
    """These are the occupied cells of events that are measured within the first axis's range."""

    cell: Ints
    """The truth cell, counted from the start of the slice's span."""
    column: Ints
    """The measured cell along the first axis."""
    target: Ints
    """The measured slice, counting the flow slices."""
    weights: PairedSums


@dataclass(frozen=True, eq=False)
class SliceSample:
    """A slice's sample holds its events. Arrays run over the truth cells of its span.

    An event is lost if it has no measured value, or one beyond the cells. Histograms differ in
    which of those they put in the flow bins, so the two are not told apart.
    """

    index: int
    """The slice's number along the second axis, counting the flow slices."""
    span: slice
    """The cells of the first axis that are fitted."""
    edges: Floats
    bins: Ints
    """The flat truth bin of each cell; -1 beyond the bins."""
    pairs: MatchedCells
    matched: PairedSums
    lost: WeightSums
    unit: Floats
    """The weight that counts as one event in a likelihood."""

    @property
    def x(self) -> Floats:
        return (self.edges[1:] + self.edges[:-1]) / 2

    @property
    def total(self) -> WeightSums:
        return self.matched.truth.plus(self.lost)

    def events(self, weights: Floats) -> Floats:
        """Return sums of weights in each cell as Poisson-like counts."""
        return non_negative(weights) / self.unit

    @property
    def pair_events(self) -> Floats:
        """The same for the pairs, with their sign. Scale factors shape them, but do not change
        their total.
        """
        factor = ratio(self.matched.truth.values.sum(), self.matched.measured.values.sum())
        return self.pairs.weights.measured.values * factor / self.unit[self.pairs.cell]

    def staying(self) -> "SliceSample":
        """Return the sample with only the pairs of the measured slice that has most of them.

        A cut may differ between those slices.
        """
        pairs = self.pairs
        own = pairs.target == np.bincount(pairs.target, np.abs(self.pair_events)).argmax()
        return replace(
            self,
            pairs=MatchedCells(
                pairs.cell[own], pairs.column[own], pairs.target[own], pairs.weights.at(own)
            ),
        )

    def varied(self, cells: FineCells) -> "SliceSample":
        """Return other events in the same cells, which count for as much in all."""
        other = _slice_of(cells, self.index, self.span)
        growth = float(ratio(other.total.values.sum(), self.total.values.sum()))
        return replace(other, unit=self.unit * (growth if growth > 0 else 1.0))


def slice_samples(cells: FineCells, dispersion: float) -> list[SliceSample]:
    """Return each truth slice that has measured events near the bins."""
    grid, samples = cells.truth_grid, []
    edges, reaches = (
        grid.edges[0],
        [(axis.edges[0], axis.edges[-1]) for axis in grid.binning.first_axes],
    )
    if len(grid.edges) > 1:
        reaches = [reaches[0], *reaches, reaches[-1]]  # for the flow slices
    for index, reach in enumerate(reaches):
        inside = slice(*np.searchsorted(edges, reach))
        whole = _slice_of(cells, index, slice(0, len(edges) - 1))
        if whole.matched.truth.values[inside].sum() > 0 and whole.total.values[inside].sum() > 0:
            sample = _slice_of(cells, index, support(edges, whole.total.entries, inside))
            samples.append(
                replace(
                    sample, unit=dispersion * event_weight(sample.total) * _scatter(sample.matched)
                )
            )
    return samples


def _slice_of(cells: FineCells, index: int, span: slice) -> SliceSample:
    """Return one slice's events, with a unit weight of 1."""
    first, size = index * cells.truth_grid.shape[0] + 1 + span.start, span.stop - span.start
    own = slice(*np.searchsorted(cells.truth, [first, first + size]))
    cell, weights = cells.truth[own] - first, cells.weights.at(own)
    # "Absent" is numbered like the underflow of a further slice.
    target, column = np.divmod(cells.measured[own], cells.measured_grid.shape[0])
    lost = (column == 0) | (column == cells.measured_grid.shape[0] - 1)
    seen = ~lost & (weights.measured.variances > 0)
    return SliceSample(
        index,
        span,
        cells.truth_grid.edges[0][span.start : span.stop + 1],
        flat_bins(cells.truth_grid)[index, 1:][span],
        MatchedCells(cell[seen], column[seen] - 1, target[seen], weights.at(seen)),
        weights.at(seen).grouped(cell[seen], size),
        weights.truth.at(~seen).grouped(cell[~seen], size),
        np.ones(size),
    )


def _scatter(matched: PairedSums) -> float:
    """Return by how much scale factors that vary from event to event lower the effective number of
    events.
    """
    return max(float(ratio(matched.truth.entries.sum(), matched.measured.entries.sum())), 1.0)


_POINTS = 600  # over the whole range, which makes a step of a spectrum that falls by 1e6 about 2%
_FEWEST_IN_CELL = 4


@dataclass(frozen=True, eq=False)
class Points:
    """Points cut each cell into steps that are equal in the coordinate, with a point at the middle
    of each.
    """

    edges: Floats
    cell: Ints

    @classmethod
    def of(cls, edges: Floats, coordinate: Coordinate) -> "Points":
        counts = np.maximum(
            np.ceil(np.diff(coordinate(edges)) * _POINTS / 2), _FEWEST_IN_CELL
        ).astype(int)
        starts = np.r_[0, counts.cumsum()]
        logarithms = np.interp(np.arange(starts[-1] + 1), starts, np.log(edges - coordinate.origin))
        steps = coordinate.origin + np.exp(logarithms)
        steps[starts] = edges  # exactly
        return cls(steps, np.repeat(np.arange(len(counts)), counts))

    @property
    def x(self) -> Floats:
        return (self.edges[1:] + self.edges[:-1]) / 2

    @property
    def widths(self) -> Floats:
        return np.diff(self.edges)

    def by_cell(self, values: Floats) -> Floats:
        """Sum along the first axis."""
        return np.add.reduceat(values, first_of_each(self.cell))


# Of a row or a node, in resolutions. Its blur leaves out how the scale changes across it, which
# then moves under 1e-3 of its events.
_WIDTH = 0.6
_MOST_NODES = 12  # in a row. More would only serve cells that are too wide to tell the kernel.


@dataclass(frozen=True, eq=False)
class Layout:
    """A layout has one slice's rows. No row crosses a bin edge, or a step of the efficiency."""

    points: Points
    pilot: LocationScaleCurve
    row_of_cell: Ints
    bin_of_cell: Ints

    @classmethod
    def of(
        cls, sample: SliceSample, points: Points, pilot: LocationScaleCurve, steps: Floats
    ) -> "Layout":
        breaks = (np.diff(sample.bins) != 0) | np.isin(sample.edges[1:-1], steps)
        rows = cut_runs(np.r_[0, breaks.cumsum()], points.by_cell(_lengths(points, pilot)))
        return cls(points, pilot, rows, sample.bins)

    @property
    def rows(self) -> int:
        return int(self.row_of_cell[-1]) + 1

    @cached_property
    def row_of_point(self) -> Ints:
        return self.row_of_cell[self.points.cell]

    @cached_property
    def row_boxes(self) -> Boxes:
        """The box of each row, from end to end."""
        return self.boxes(self.row_of_point, self.points.widths)

    def by_row(self, values: Floats) -> Floats:
        """Sum over the cells."""
        return sum_by(self.row_of_cell, values, self.rows)

    @cached_property
    def node_of_point(self) -> Ints:
        row, lengths = self.row_of_point, _lengths(self.points, self.pilot)
        single = np.bincount(self.row_of_cell) == 1
        shrink = np.minimum(_MOST_NODES / sum_by(row, lengths, self.rows), 1) * single
        return cut_runs(row, lengths * shrink[row])

    def finer_nodes(self, factor: float | Floats) -> Ints:
        """Return each point's node, where those are narrower by a ``factor``, which may differ from
        point to point.
        """
        node, lengths = self.node_of_point, _lengths(self.points, self.pilot)
        return cut_runs(
            node, factor * lengths / np.maximum(sum_by(node, lengths, node[-1] + 1), 1)[node]
        )

    def nodes(self, spectrum: Floats, of_point: Ints | None = None) -> "Nodes":
        """Return the nodes for a spectrum on the points."""
        of_point = self.node_of_point if of_point is None else of_point
        starts = first_of_each(of_point)
        cell = self.points.cell[starts]
        return Nodes(
            starts,
            self.boxes(of_point, spectrum),
            np.add.reduceat(spectrum, starts),
            self.row_of_cell[cell],
            self.bin_of_cell[cell],
        )

    def boxes(self, run: Ints, spectrum: Floats) -> Boxes:
        """Return each run of points as the box that has the mean and the variance of the spectrum
        within it.
        """
        return Boxes.of_runs(run, spectrum, self.points.x, self.points.widths, self._moves)

    @cached_property
    def _moves(self) -> Floats:
        return np.diff(self.pilot(self.points.edges)[0])


@dataclass(frozen=True, eq=False)
class Nodes:
    """Nodes are runs of points."""

    starts: Ints
    """The first point of each."""
    boxes: Boxes
    spectrum: Floats
    row: Ints
    bins: Ints
    """The flat truth bin; -1 beyond the bins."""

    def at(self, where: Ints) -> "Nodes":
        return Nodes(
            self.starts[where],
            self.boxes.at(where),
            self.spectrum[where],
            self.row[where],
            self.bins[where],
        )


def _lengths(points: Points, pilot: LocationScaleCurve) -> Floats:
    """Return each point's step, as a part of the widest row that would do."""
    in_resolutions = np.abs(np.diff(pilot(points.edges)[0])) / pilot(points.x)[1]
    return np.maximum(
        in_resolutions / _WIDTH, np.diff(pilot.coordinate(points.edges)) * FEWEST_ROWS / 2
    )
