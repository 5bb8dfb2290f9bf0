"""The true spectrum as a matrix takes it: within the bins, and from bin to bin.

Where the events of a histogram's truth flow bins lie, as far as that matters: just beyond its edge.

They are fakes to the matrix, but follow the data's spectrum and not the simulation's. So for
`ForwardFold` the spectrum and the kernel are carried on beyond the edge, and normalised to the
measured events of the flow bin.

From the fits to P(measured bin | node), and to how that changes with each of their errors.

P(bin | node) = Σ over the bin's cells of  scale factor(x) × P(cell of y | x) × P(measured slice |
x, z)

The smooth matrix: each truth bin's nodes, averaged by the spectrum.

K[i, j] = Σ f P(i | node) / Σ f,    ∂K/∂f = (P − K) / Σ f

The fitted slices on narrow truth cells, for `ForwardFold`.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.linalg import block_diag

from unsmear.estimators.efficiency import SmoothFakes
from unsmear.estimators.plug_in import empty_by_chance, towards_counts
from unsmear.estimators.resolution import Function, evaluate
from unsmear.estimators.spline.binned.fit import FittedSlices, SliceInputs
from unsmear.estimators.spline.binned.likelihood import OutcomePredictor
from unsmear.estimators.spline.binned.sample import Nodes, SliceSample, flat_bins
from unsmear.estimators.spline.binned.slices import choice_design, factor_design, reached
from unsmear.estimators.spline.binned.spectrum import Spectrum
from unsmear.estimators.spline.cells import Boxes
from unsmear.exceptions import InputError
from unsmear.histograms.binning import Binning
from unsmear.numerics.arrays import (
    Bools,
    Floats,
    Ints,
    eigh,
    first_of_each,
    ratio,
    shares_within,
    sum_by,
)
from unsmear.response.detector import Simulation
from unsmear.response.folding import Folding, LastFolding, TruthCells
from unsmear.tally.grid import Grid
from unsmear.tally.migration import MigrationCounts


@dataclass(frozen=True, eq=False)
class Weighting:
    """A slice's spectrum."""

    values: Floats
    """At each point."""
    modes: Floats
    """Its one-sigma changes, as [point, mode]."""
    variances: Floats
    """Each point's part of what its cell scatters by besides."""


def weightings(survey: SliceInputs, which: str | Function) -> list[Weighting]:
    """For the ``spectrum`` of a `Spline`. A function is that of the first axis, in every slice."""
    pairs = zip(survey.samples, survey.spectra, strict=True)
    return [
        _given(sample, own, which) if callable(which) else _fitted(sample, own, which)
        for sample, own in pairs
    ]


def _fitted(sample: SliceSample, spectrum: Spectrum, which: str) -> Weighting:
    cell = spectrum.points.cell
    own = np.where(
        _of_own_bin(sample, sample.total.values) > 0,
        1.0 if which == "sample" else spectrum.own,
        0.0,
    )
    variances = own**2 * sample.total.variances / np.bincount(cell)
    return Weighting(spectrum.mixed(own), (1 - own)[cell, None] * spectrum.modes, variances[cell])


def _given(sample: SliceSample, spectrum: Spectrum, function: Function) -> Weighting:
    points = spectrum.points
    inside, given = sample.bins[points.cell] >= 0, np.zeros(len(points.cell))
    given[inside] = evaluate(function, points.x[inside], "the spectrum") * points.widths[inside]
    if (
        (_of_own_bin(sample, points.by_cell(given)) == 0)
        & (sample.bins >= 0)
        & (sample.total.values > 0)
    ).any():
        raise InputError(
            "the given spectrum is 0 throughout a truth bin that holds simulated events"
        )
    return Weighting(given, np.zeros((len(given), 0)), np.zeros(len(given)))


def _of_own_bin(sample: SliceSample, values: Floats) -> Floats:
    """For each cell, the sum over its bin."""
    return sum_by(sample.bins + 1, values, 0)[sample.bins + 1]


def smooth_truth(survey: SliceInputs, in_events: bool = False) -> Floats:
    """The fitted spectrum in each truth bin."""
    total = np.zeros(survey.cells.truth_grid.binning.size)
    for sample, spectrum in zip(survey.samples, survey.spectra, strict=True):
        cells = ratio(spectrum.points.by_cell(spectrum.smooth), sample.unit if in_events else 1)
        total += sum_by(sample.bins + 1, cells, len(total) + 1)[1:]
    return total


def filled_in(survey: SliceInputs, counts: MigrationCounts, dispersion: float) -> Bools:
    """The truth bins that get a column even if they have no events, as that would be chance."""
    counted, events = counts.truth, smooth_truth(survey, in_events=True) * dispersion
    spans = counts.truth_bins.slice_spans
    return np.concatenate(
        [empty_by_chance(counted.at(own), counted.entries[own], events[own]) for own in spans]
    )


@dataclass(frozen=True, eq=False)
class Outputs:
    """The measured bins to sum into."""

    edges: Floats
    """Along the first axis, those of all slices together."""
    place: Ints
    """As [measured slice, interval of the edges], with the flow ones of both; -1 beyond the
    bins.
    """

    @classmethod
    def of_bins(cls, bins: Binning) -> "Outputs":
        return cls(np.array(bins.axes[0].edges), flat_bins(Grid.of_bins(bins)))

    @classmethod
    def between(cls, edges: Floats, bins: Binning) -> "Outputs":
        """The same edges in each slice of the ``bins``."""
        slices, cells = len(bins.first_axes), len(edges) - 1
        flow = 1 if len(bins.axes) > 1 else 0
        return cls(
            edges,
            np.pad(
                np.arange(slices * cells).reshape(slices, cells),
                ((flow,), (1,)),
                constant_values=-1,
            ),
        )

    @property
    def size(self) -> int:
        return int(self.place.max()) + 1


class SliceResponse:
    """That of one slice's nodes. Arrays within are [node, cell of y, target of the slice's
    route].
    """

    def __init__(self, fitted: FittedSlices, index: int, nodes: Nodes, outputs: Outputs) -> None:
        self.fitted, self.index, self.nodes, self.size = fitted, index, nodes, outputs.size
        model, layout = fitted.models[index], fitted.survey.layouts[index]
        coefficients = fitted.outcomes.coefficients(index)
        edges = model.kernel.partition_with(
            outputs.edges, nodes.boxes, model.of_kernel(coefficients)
        )
        self.outcomes = OutcomePredictor(model, nodes.boxes, edges)(coefficients)
        self.design = choice_design(
            model.kernel.drift, layout, nodes.row[:, None], (edges[:, 1:] + edges[:, :-1]) / 2
        )
        self.taken = fitted.migrations.taken(index, self.design)
        self.unscaled = self.outcomes.probabilities[:, :-1, None] * reached(self.taken)
        self.factor_design = factor_design(model, nodes.boxes.x)
        factor = (
            self.factor_design @ fitted.factors.coefficients(index)
            if fitted.factors
            else np.ones(len(edges))
        )
        self.chances = self.unscaled * np.maximum(factor, 0)[:, None, None]
        interval = np.searchsorted(outputs.edges, edges[:, :-1], "right")
        self.place = outputs.place[fitted.migrations.routes[index].targets, interval[..., None]]

    @cached_property
    def matrix(self) -> Floats:
        """As [measured bin, node]."""
        nodes = len(self.place)
        place = (self.place + 1) * nodes + np.arange(nodes)[:, None, None]
        return sum_by(place.ravel(), self.chances.ravel(), (self.size + 1) * nodes).reshape(
            -1, nodes
        )[1:]

    def modes(self, weights: Floats, column: Ints, columns: int) -> Floats:
        """The one-sigma changes of weighted sums of nodes, each node in one ``column``, as [mode,
        bin, column].
        """
        # One sparse matrix from the nodes' cells to the sums. Only its values differ from fit to
        # fit.
        kept = np.flatnonzero((self.place >= 0) & (weights != 0)[:, None, None])
        node, cell = kept // self.place[0].size, kept // self.place.shape[2]
        shape = self.size * columns, self.place[..., 0].size
        layout = (
            self.place.ravel()[kept] * columns + column[node],
            np.searchsorted(cell, np.arange(shape[1] + 1)),
        )
        parts = [
            sparse.csc_array((slopes.ravel()[kept] * weights[node], *layout), shape)
            @ changes.reshape(shape[1], -1)
            for slopes, changes in self._sources()
        ]
        return np.hstack(parts).T.reshape(-1, self.size, columns)

    def _sources(self) -> Iterator[tuple[Floats, Floats]]:
        """For each fit: ∂chances/∂η for its linear predictor η, and the changes of η as [node,
        cell, mode].
        """
        fitted, index = self.fitted, self.index
        yield self.chances, self.outcomes.jacobian.times(fitted.outcomes.spread(index))[:, :-1]
        choices, order = (
            fitted.migrations.routes[index].choices[:-1].tolist(),
            np.arange(self.taken.shape[2]),
        )
        for choice, fit in fitted.migrations.fits.items():
            slopes = np.zeros_like(self.chances)
            if choice in choices:
                # Raising the odds of a choice by δ raises its own target by (1 − q) δ, and lowers
                # later ones by q δ.
                own = choices.index(choice)
                slopes = self.chances * (
                    (order == own) - self.taken[..., own, None] * (order >= own)
                )
            yield slopes, self.design @ fit.spread(index)
        if fitted.factors:
            changes = self.factor_design @ fitted.factors.spread(index)
            yield self.unscaled, np.repeat(changes[:, None], self.place.shape[1], 1)


# In resolutions, from which a Gaussian brings 3e-5 back; and the cells to cut that into.
_REACH, _CELLS = 4.0, 10
_NEAREST_ORIGIN = 0.25  # the part of the way to the coordinate's origin that stays out of reach
_STEEPEST = 20.0  # power of x; beyond it the curve's last slope is noise
# Times the spectrum that is carried on. What a flow bin has beyond that is taken for fakes.
_MOST = 1.5


@dataclass(frozen=True, eq=False)
class Flow:
    """Cells beyond one end of one slice."""

    index: int
    """Among the fitted slices."""
    side: int
    """0 below the histogram, and -1 above it."""
    edges: Floats
    nodes: Nodes
    """With the spectrum as a power law that goes on as the slice's ends."""
    measured: float
    """The flow bin's weight within the measured bins."""

    def factor(self, fitted: FittedSlices) -> float:
        """On the spectrum, for it to give the flow bin's measured events.

        If it has none they are too few, or were filled as fakes, and the spectrum is taken as it
        goes on.
        """
        if self.measured <= 0:
            return 1.0
        outputs = Outputs.of_bins(fitted.survey.cells.measured_grid.binning)
        expected = (
            SliceResponse(fitted, self.index, self.nodes, outputs).matrix.sum(0)
            @ self.nodes.spectrum
        )
        return float(min(self.measured / max(expected, 1e-300), _MOST))


def flows(survey: SliceInputs, nominal: Sequence[Flow] | None) -> list[Flow]:
    """At the ends that reach a flow bin with events; for a variation, at those of the
    ``nominal``.
    """
    if nominal is not None:
        return [_flow(survey, flow.index, flow.side) for flow in nominal]
    cells = survey.cells.truth_grid.shape[0] - 2
    ends = [
        (index, side)
        for index, sample in enumerate(survey.samples)
        for side, reaches in ((0, sample.span.start == 0), (-1, sample.span.stop == cells))
        if reaches and survey.cells.sums.values[_in_flow(survey, index, side)].sum() > 0
    ]
    return [_flow(survey, *end) for end in ends]


def _in_flow(survey: SliceInputs, index: int, side: int) -> Bools:
    stride = survey.cells.truth_grid.shape[0]
    return np.asarray(survey.cells.truth == survey.samples[index].index * stride + side % stride)


def _measured(survey: SliceInputs, index: int, side: int) -> float:
    cells, own = survey.cells, _in_flow(survey, index, side)
    inside = np.isin(
        cells.measured_grid.bins[cells.measured[own]], cells.measured_grid.binning.inside
    )
    return float(cells.weights.measured.values[own][inside].sum())


def _flow(survey: SliceInputs, index: int, side: int) -> Flow:
    layout, spectrum = survey.layouts[index], survey.spectra[index]
    points, origin, last = (
        layout.points,
        layout.pilot.coordinate.origin,
        [0, 1] if side == 0 else [-2, -1],
    )
    location, scale = layout.pilot(points.x[last])
    slope = max(abs(float(ratio(np.diff(location), np.diff(points.x[last]))[0])), 1e-9)
    end, reach = points.edges[side], min(_REACH * scale[side] / slope, np.ptp(points.edges))
    limits = (
        (max(end - reach, origin + _NEAREST_ORIGIN * (end - origin)), end)
        if side == 0
        else (end, end + reach)
    )
    edges = np.linspace(*limits, _CELLS + 1)
    x, distance = (edges[1:] + edges[:-1]) / 2, points.x[last] - origin
    density = (spectrum.smooth / points.widths)[last]
    power = np.diff(np.log(density + 1e-300)) / np.diff(np.log(distance))
    power = power.clip(
        *(np.array([-1, 1]) * _STEEPEST * max(1, distance[0] / np.ptp(points.edges)))
    )
    weights = density[side] * ((x - origin) / distance[side]) ** power * np.diff(edges)
    rows, bins = np.full(_CELLS, layout.row_of_cell[side]), np.full(_CELLS, -1)
    nodes = Nodes(np.arange(_CELLS), Boxes(x, slope * np.diff(edges) / 2), weights, rows, bins)
    return Flow(index, side, edges, nodes, _measured(survey, index, side))


# In a bin of few cells the spectrum's slope is poorly known. Nodes finer than the fit's let that
# error show.
_FINER_COLUMNS, _FEW_CELLS = 2.0, 3
_NEGLIGIBLE = 1e-3  # of one column's variance, summed over all columns


class SliceColumns:
    """The columns of one truth slice."""

    def __init__(
        self, fitted: FittedSlices, index: int, weighting: Weighting, outputs: Outputs
    ) -> None:
        layout = fitted.survey.layouts[index]
        bins = layout.bin_of_cell + 1
        finer = layout.finer_nodes(
            np.where(np.bincount(bins) < _FEW_CELLS, _FINER_COLUMNS, 0.0)[bins][layout.points.cell]
        )
        self.weighting, self.nodes = weighting, layout.nodes(weighting.values, finer)
        self.inside = np.flatnonzero(self.nodes.bins >= 0)
        self.bins, self.column = np.unique(self.nodes.bins[self.inside], return_inverse=True)
        self.span = slice(self.bins[0], self.bins[-1] + 1)
        self.response = SliceResponse(fitted, index, self.nodes.at(self.inside), outputs)
        self.shares = shares_within(self.column, self.nodes.spectrum[self.inside])

    @cached_property
    def matrix(self) -> Floats:
        return self._by_column(self.response.matrix * self.shares)

    @property
    def fit_modes(self) -> Floats:
        """Those of the fits, which all slices share."""
        return self.response.modes(self.shares, self.column, len(self.bins))

    @property
    def spectrum_modes(self) -> Floats:
        changes = np.add.reduceat(self.weighting.modes, self.nodes.starts)[self.inside]
        return self._by_column(self._by_spectrum * changes.T[:, None])

    @property
    def column_modes(self) -> Floats:
        """One for each node of a bin."""
        scatter = np.sqrt(np.add.reduceat(self.weighting.variances, self.nodes.starts))[self.inside]
        place = np.arange(len(self.column)) - first_of_each(self.column)[self.column]
        modes = np.zeros(((place.max() + 1) * scatter.any(), *self.matrix.shape))
        if scatter.any():
            modes[place, :, self.column] = (self._by_spectrum * scatter).T
        return modes

    @cached_property
    def _by_spectrum(self) -> Floats:
        totals = self._by_column(self.nodes.spectrum[self.inside])
        return ratio(self.response.matrix - self.matrix[:, self.column], totals[self.column])

    def _by_column(self, values: Floats) -> Floats:
        return np.add.reduceat(values, first_of_each(self.column), -1)


class MatrixColumns:
    """Of all slices. Truth bins that no slice covers are 0."""

    def __init__(self, fitted: FittedSlices, weightings: Sequence[Weighting]) -> None:
        cells = fitted.survey.cells
        outputs = Outputs.of_bins(cells.measured_grid.binning)
        self.shape = outputs.size, cells.truth_grid.binning.size
        self.slices = [
            SliceColumns(fitted, index, weighting, outputs)
            for index, (weighting, sample) in enumerate(
                zip(weightings, fitted.survey.samples, strict=True)
            )
            if (sample.bins >= 0).any()
        ]

    @property
    def bins(self) -> Ints:
        """The truth bins that are covered."""
        return np.concatenate([each.bins for each in self.slices])

    @cached_property
    def matrix(self) -> Floats:
        return self._side_by_side([each.matrix[None] for each in self.slices]).reshape(self.shape)

    def modes(self, factors: Floats) -> Floats:
        """Of the matrix with its columns multiplied by the ``factors``, as [mode, measured,
        truth].
        """
        shared = [each.fit_modes for each in self.slices]
        own = [
            _fewer(each.spectrum_modes, (part**2).sum((0, 1)))
            for each, part in zip(self.slices, shared, strict=True)
        ]
        starts = np.cumsum([len(shared[0]), *map(len, own)])
        modes = np.zeros((starts[-1], *self.shape))
        for each, of_fits, of_spectrum, start in zip(
            self.slices, shared, own, starts, strict=False
        ):
            np.multiply(of_fits, factors[each.span], out=modes[: len(of_fits), :, each.span])
            modes[start : start + len(of_spectrum), :, each.span] = of_spectrum * factors[each.span]
        return modes

    @property
    def column_modes(self) -> Floats:
        return self._side_by_side([each.column_modes for each in self.slices])

    def _side_by_side(self, parts: Sequence[Floats]) -> Floats:
        whole = np.zeros((max(map(len, parts)), *self.shape))
        for each, part in zip(self.slices, parts, strict=True):
            whole[: len(part), :, each.span] = part
        return whole


def _fewer(modes: Floats, variances: Floats) -> Floats:
    """The principal components of the modes, without those that are negligible beside these
    columns' variances.
    """
    flat = modes.reshape(len(modes), modes.shape[1] * modes.shape[2])
    scaled = flat * np.tile(ratio(1, np.sqrt(variances)), modes.shape[1])
    sizes, directions = eigh(scaled @ scaled.T)
    return np.asarray(directions[:, sizes > _NEGLIGIBLE].T @ flat).reshape(-1, *modes.shape[1:])


# Than the fit's nodes: the data's spectrum may slope within a cell as the simulation's does not.
_FINER = 2.0


@dataclass(frozen=True, eq=False)
class _Part:
    """Some truth cells of one slice, and their response."""

    response: SliceResponse
    low: Floats
    high: Floats
    spectrum: Floats
    spectrum_modes: Floats
    matrix: Floats
    is_flow: bool = False


@dataclass(frozen=True, eq=False)
class BinnedFit:
    """Costs nothing until a folding is asked for.

    Attributes
    ----------
    weightings
        Each slice's spectrum.
    correction
        What was added to the smooth matrix to move it towards the counts, as [measured bin, truth
        bin].
    counted
        For each truth bin, the fraction of the raw counts' noise that its column carries.
    nominal
        For a variation: the fit whose structure it keeps.
    """

    fitted: FittedSlices
    weightings: Sequence[Weighting]
    simulation: Simulation
    correction: Floats
    counted: Floats
    nominal: "BinnedFit | None" = None
    _last: LastFolding = field(default_factory=LastFolding, repr=False)

    def folding(self, measured_edges: Floats) -> Folding:
        """The detector for these edges, which contain the measured bins' own. The last answer is
        kept.
        """
        return self._last.of(measured_edges, self._folding)

    @property
    def known_edges(self) -> Floats | None:
        """A histogram's own, as it does not tell where in a bin its fakes or a threshold lie."""
        given = self.simulation.cells.measured_grid.given
        return None if given is None else np.array(given)

    @cached_property
    def fakes(self) -> list[SmoothFakes]:
        """In each measured slice: the events whose truth is in none of the fitted cells."""
        cells, samples = self.simulation.cells, self.fitted.survey.samples
        grid, stride = cells.measured_grid, cells.truth_grid.shape[0]
        fitted = np.zeros(cells.truth_grid.absent + 1, bool)
        for sample in samples:
            fitted[sample.index * stride + 1 :][sample.span] = True
        first, last = np.searchsorted(grid.edges[0], np.array(grid.binning.axes[0].edges)[[0, -1]])
        fakes, genuine = (
            cells.weights.measured.at(part).grouped(cells.measured[part], grid.absent + 1)
            for part in (~fitted[cells.truth], fitted[cells.truth])
        )
        starts = (
            grid.shape[0] * (np.arange(len(grid.binning.first_axes)) + (len(grid.edges) > 1)) + 1
        )
        nominals = self.nominal.fakes if self.nominal else [None] * len(starts)
        edges, dispersion = grid.edges[0][first : last + 1], self.simulation.dispersion
        spans = [slice(start + first, start + last) for start in starts]
        return [
            SmoothFakes.of_sums(edges, fakes.at(span), genuine.at(span), dispersion, nominal)
            for span, nominal in zip(spans, nominals, strict=True)
        ]

    @cached_property
    def flows(self) -> list[Flow]:
        return flows(self.fitted.survey, self.nominal.flows if self.nominal else None)

    def _folding(self, edges: Floats) -> Folding:
        counts = self.simulation.counts
        outputs = Outputs.between(edges, counts.measured_bins)
        parts = [self._slice_part(index, outputs) for index in range(len(self.weightings))]
        genuine = np.sum([part.matrix @ part.spectrum for part in parts], 0).reshape(
            len(self.fakes), -1
        )
        by_slice = [fakes.among(own, edges) for fakes, own in zip(self.fakes, genuine, strict=True)]
        fakes, fake_modes = (
            np.concatenate([each[0] for each in by_slice]),
            block_diag(*(each[1] for each in by_slice)),
        )
        for flow in self.flows:
            parts.append(self._flow_part(flow, outputs, fakes))
            fakes = np.maximum(fakes - parts[-1].matrix @ parts[-1].spectrum, 0)
        folding = self._joined(
            sorted(parts, key=lambda part: (part.response.index, part.low[0])), fakes, fake_modes
        )
        moved = self.counted.any() or self.correction.any()
        return (
            towards_counts(folding, edges, counts, self.correction, self.counted)
            if moved
            else folding
        )

    def _slice_part(self, index: int, outputs: Outputs) -> _Part:
        layout, weighting = self.fitted.survey.layouts[index], self.weightings[index]
        nodes = layout.nodes(weighting.values, layout.finer_nodes(_FINER))
        edges = layout.points.edges[np.append(nodes.starts, -1)]
        response = SliceResponse(self.fitted, index, nodes, outputs)
        scatter = np.sqrt(np.add.reduceat(weighting.variances, nodes.starts))
        modes = np.vstack(
            [np.add.reduceat(weighting.modes, nodes.starts).T, np.diag(scatter)[scatter > 0]]
        )
        return _Part(response, edges[:-1], edges[1:], nodes.spectrum, modes, response.matrix)

    def _flow_part(self, flow: Flow, outputs: Outputs, fakes: Floats) -> _Part:
        """The events of a truth flow bin were among the fakes. They take their place, as far as
        there are any.
        """
        response = SliceResponse(self.fitted, flow.index, flow.nodes, outputs)
        spectrum = flow.nodes.spectrum * flow.factor(self.fitted)
        kept = np.minimum(ratio(fakes, response.matrix @ spectrum), 1)
        matrix, modes = response.matrix * kept[:, None], np.zeros((0, len(spectrum)))
        return _Part(
            response, flow.edges[:-1], flow.edges[1:], spectrum, modes, matrix, is_flow=True
        )

    def _joined(self, parts: Sequence[_Part], fakes: Floats, fake_modes: Floats) -> Folding:
        bins, sizes = self.simulation.counts.truth_bins, [len(part.low) for part in parts]
        slices = np.array([self.fitted.survey.samples[part.response.index].index for part in parts])
        slices = slices - (len(bins.axes) > 1)
        cells = TruthCells(
            np.concatenate([part.low for part in parts]),
            np.concatenate([part.high for part in parts]),
            np.repeat(slices, sizes),
            np.concatenate([part.response.nodes.bins for part in parts]),
        )

        def noise(truth: Floats) -> Floats:
            pieces = zip(parts, np.split(truth, np.cumsum(sizes)[:-1]), strict=True)
            # A flow bin's events have the error of the fakes that they replace.
            modes = [
                part.response.modes(own, np.zeros(len(own), np.int64), 1)[:, :, 0]
                for part, own in pieces
                if not part.is_flow
            ]
            return np.asarray(np.sum(modes, 0))

        spectrum, matrix = (
            np.concatenate([part.spectrum for part in parts]),
            np.hstack([part.matrix for part in parts]),
        )
        spectrum_modes = block_diag(*(part.spectrum_modes for part in parts))
        return Folding(cells, spectrum, matrix, fakes, noise, fake_modes, spectrum_modes)
