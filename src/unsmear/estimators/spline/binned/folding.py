"""The fitted slices, tabulated on narrow truth cells for the methods that fold.

The events of a histogram's truth flow bins are fakes to the matrix, but follow the data's spectrum
and not the simulation's. So here the spectrum and the kernel are carried on beyond the edge, and
normalised to the measured events of the flow bin.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.linalg import block_diag

from unsmear.estimators.spline.binned.columns import Weighting
from unsmear.estimators.spline.binned.fit import FittedSlices, SliceInputs
from unsmear.estimators.spline.binned.integrate import Outputs, SliceResponse
from unsmear.estimators.spline.binned.sample import Nodes
from unsmear.estimators.spline.cells import Boxes
from unsmear.numerics.arrays import Bools, Floats, ratio
from unsmear.response.detector import Simulation
from unsmear.response.folding import FittedFolding, TruthCells, piece_edges, refinement

# How much narrower the cells are than the fit's nodes: the data's spectrum may slope within a node
# as the simulation's does not.
_FINER = 2.0
# In resolutions, from which a Gaussian brings 3e-5 back; and the cells to cut that into.
_REACH, _CELLS = 4.0, 10
_NEAREST_ORIGIN = 0.25  # the part of the way to the coordinate's origin that stays out of reach
_STEEPEST = 20.0  # power of x; beyond it the curve's last slope is noise
# Times the spectrum that is carried on. What a flow bin has beyond that is taken for fakes.
_MOST = 1.5


@dataclass(frozen=True, eq=False)
class Flow:
    """A flow has the cells beyond one end of one slice."""

    index: int
    """The slice's number among the fitted ones."""
    side: int
    """The end: 0 below the histogram, and -1 above it."""
    edges: Floats
    nodes: Nodes
    """The nodes, with the spectrum as a power law that goes on as the slice's ends."""
    measured: float
    """The flow bin's weight within the measured bins."""

    def factor(self, fitted: FittedSlices) -> float:
        """Return the factor on the spectrum, for it to give the flow bin's measured events.

        If it has none they are too few, or were filled as fakes, and the spectrum is taken as it
        goes on.
        """
        if self.measured <= 0:
            return 1.0
        outputs = Outputs.of_bins(fitted.inputs.cells.measured_grid.binning)
        expected = (
            SliceResponse(fitted, self.index, self.nodes, outputs).matrix.sum(0)
            @ self.nodes.spectrum
        )
        return float(min(self.measured / max(expected, 1e-300), _MOST))


def flows(inputs: SliceInputs, nominal: Sequence[Flow] | None) -> list[Flow]:
    """Return the flows at the ends that reach a flow bin with events; for a variation, at those of
    the ``nominal``.
    """
    if nominal is not None:
        return [_flow(inputs, flow.index, flow.side) for flow in nominal]
    cells = inputs.cells.truth_grid.shape[0] - 2
    ends = [
        (index, side)
        for index, sample in enumerate(inputs.samples)
        for side, reaches in ((0, sample.span.start == 0), (-1, sample.span.stop == cells))
        if reaches and inputs.cells.sums.values[_in_flow(inputs, index, side)].sum() > 0
    ]
    return [_flow(inputs, *end) for end in ends]


def _in_flow(inputs: SliceInputs, index: int, side: int) -> Bools:
    stride = inputs.cells.truth_grid.shape[0]
    return np.asarray(inputs.cells.truth == inputs.samples[index].index * stride + side % stride)


def _measured(inputs: SliceInputs, index: int, side: int) -> float:
    cells, own = inputs.cells, _in_flow(inputs, index, side)
    inside = np.isin(
        cells.measured_grid.bins[cells.measured[own]], cells.measured_grid.binning.inside
    )
    return float(cells.weights.measured.values[own][inside].sum())


def _flow(inputs: SliceInputs, index: int, side: int) -> Flow:
    layout, spectrum = inputs.layouts[index], inputs.spectra[index]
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
    return Flow(index, side, edges, nodes, _measured(inputs, index, side))


@dataclass(frozen=True, eq=False)
class _Part:
    """A part is a run of truth cells of one slice, with their response and their spectrum."""

    response: SliceResponse
    edges: Floats
    spectrum: Floats
    spectrum_modes: Floats


def tabulated(
    fitted: FittedSlices,
    weightings: Sequence[Weighting],
    beyond: Sequence[Flow],
    simulation: Simulation,
    least_shares: Floats,
    *,
    with_modes: bool,
) -> FittedFolding:
    """Return the table of all slices, and of the cells ``beyond`` their ends."""
    grid, inputs = simulation.cells.measured_grid, fitted.inputs
    acceptances = [model.kernel.acceptance for model in fitted.models]
    edges = piece_edges(
        grid, np.concatenate([own.y_edges[list(own.limits)] for own in acceptances])
    )
    outputs = Outputs.between(edges, grid.binning)
    parts = [_slice_part(fitted, *each, outputs) for each in enumerate(weightings)]
    fit_modes = np.zeros((0, outputs.size))
    if with_modes:  # A flow bin's events have the error of the fakes that they replace.
        fit_modes = np.sum([part.response.folded_modes(part.spectrum) for part in parts], 0)
    for flow in beyond:
        response = SliceResponse(fitted, flow.index, flow.nodes, outputs)
        spectrum = flow.nodes.spectrum * flow.factor(fitted)
        parts.append(_Part(response, flow.edges, spectrum, np.zeros((0, len(spectrum)))))
    parts.sort(key=lambda part: (part.response.index, part.edges[0]))

    first_slice = len(simulation.counts.truth_bins.axes) - 1  # the flow slice comes before it
    slices = [inputs.samples[part.response.index].index - first_slice for part in parts]
    cells = TruthCells(
        np.concatenate([part.edges[:-1] for part in parts]),
        np.concatenate([part.edges[1:] for part in parts]),
        np.repeat(slices, [len(part.spectrum) for part in parts]),
        np.concatenate([part.response.nodes.bins for part in parts]),
    )
    return FittedFolding(
        edges,
        cells,
        np.concatenate([part.spectrum for part in parts]),
        np.hstack([part.response.matrix for part in parts]),
        fit_modes,
        block_diag(*(part.spectrum_modes[: None if with_modes else 0] for part in parts)),
        least_shares,
        dispersion=simulation.dispersion,
    )


def _slice_part(fitted: FittedSlices, index: int, weighting: Weighting, outputs: Outputs) -> _Part:
    layout = fitted.inputs.layouts[index]
    finer = _FINER * refinement(fitted.inputs.entries)
    nodes = layout.nodes(weighting.values, layout.finer_nodes(finer))
    errors = np.sqrt(np.add.reduceat(weighting.variances, nodes.starts))
    scatter = np.diag(errors)[errors > 0]
    modes = np.vstack([np.add.reduceat(weighting.modes, nodes.starts).T, scatter])
    edges = layout.points.edges[np.append(nodes.starts, -1)]
    return _Part(SliceResponse(fitted, index, nodes, outputs), edges, nodes.spectrum, modes)
