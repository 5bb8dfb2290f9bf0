"""The smooth matrix: each truth bin's nodes, averaged by the true spectrum f.

K[i, j] = Σ f P(i | node) / Σ f,    ∂K/∂f = (P − K) / Σ f
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from unsmear.estimators.plug_in import empty_by_chance
from unsmear.estimators.resolution import Function, evaluate
from unsmear.estimators.spline.binned.fit import FittedSlices, SliceInputs
from unsmear.estimators.spline.binned.integrate import Outputs, SliceResponse
from unsmear.estimators.spline.binned.sample import SliceSample
from unsmear.estimators.spline.binned.spectrum import Spectrum
from unsmear.exceptions import InputError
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
from unsmear.tally.migration import MigrationCounts


@dataclass(frozen=True, eq=False)
class Weighting:
    """A weighting is a slice's spectrum, by which its nodes are averaged."""

    values: Floats
    """The weight at each point."""
    modes: Floats
    """The weights' one-sigma changes, as [point, mode]."""
    variances: Floats
    """Each point's part of what its cell scatters by besides."""


def weightings(inputs: SliceInputs, which: str | Function) -> list[Weighting]:
    """Return each slice's weighting for the ``spectrum`` of a `Spline`.

    A function is that of the first axis, in every slice.
    """
    pairs = zip(inputs.samples, inputs.spectra, strict=True)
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
    """Return for each cell the sum over its bin."""
    return sum_by(sample.bins + 1, values, 0)[sample.bins + 1]


def smooth_truth(inputs: SliceInputs, in_events: bool = False) -> Floats:
    """Return the fitted spectrum in each truth bin."""
    total = np.zeros(inputs.cells.truth_grid.binning.size)
    for sample, spectrum in zip(inputs.samples, inputs.spectra, strict=True):
        cells = ratio(spectrum.points.by_cell(spectrum.smooth), sample.unit if in_events else 1)
        total += sum_by(sample.bins + 1, cells, len(total) + 1)[1:]
    return total


def filled_in(inputs: SliceInputs, counts: MigrationCounts, dispersion: float) -> Bools:
    """Return the truth bins that get a column even without events, as that would be chance."""
    counted, events = counts.truth, smooth_truth(inputs, in_events=True) * dispersion
    spans = counts.truth_bins.slice_spans
    return np.concatenate(
        [empty_by_chance(counted.at(own), counted.entries[own], events[own]) for own in spans]
    )


# In a bin of few cells the spectrum's slope is poorly known. Nodes finer than the fit's let that
# error show.
_FINER_COLUMNS, _FEW_CELLS = 2.0, 3
_NEGLIGIBLE = 1e-3  # of one column's variance, summed over all columns


class SliceColumns:
    """These are the columns of one truth slice."""

    def __init__(
        self, fitted: FittedSlices, index: int, weighting: Weighting, outputs: Outputs
    ) -> None:
        layout = fitted.inputs.layouts[index]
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
        """The modes of the fits, which all slices share, as [mode, measured, truth]."""
        return self.response.modes(self.shares, self.column, len(self.bins))

    @property
    def spectrum_modes(self) -> Floats:
        changes = np.add.reduceat(self.weighting.modes, self.nodes.starts)[self.inside]
        return self._by_column(self._by_spectrum * changes.T[:, None])

    @property
    def column_modes(self) -> Floats:
        """The columns' own modes, one for each node of a bin, as [mode, measured, truth]."""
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
    """These are the columns of all slices. Truth bins that no slice covers are 0."""

    def __init__(self, fitted: FittedSlices, weightings: Sequence[Weighting]) -> None:
        cells = fitted.inputs.cells
        outputs = Outputs.of_bins(cells.measured_grid.binning)
        self.shape = outputs.size, cells.truth_grid.binning.size
        self.slices = [
            SliceColumns(fitted, index, weighting, outputs)
            for index, (weighting, sample) in enumerate(
                zip(weightings, fitted.inputs.samples, strict=True)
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
        """Return the modes of the matrix with its columns multiplied by the ``factors``, as [mode,
        measured, truth].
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
    """Return the principal components of the modes, without those that are negligible beside these
    columns' variances.
    """
    flat = modes.reshape(len(modes), modes.shape[1] * modes.shape[2])
    scaled = flat * np.tile(ratio(1, np.sqrt(variances)), modes.shape[1])
    sizes, directions = eigh(scaled @ scaled.T)
    return np.asarray(directions[:, sizes > _NEGLIGIBLE].T @ flat).reshape(-1, *modes.shape[1:])
