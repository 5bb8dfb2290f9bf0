"""From a `Model` to the data and the templates on the cells of the fit.

The measured cells of the fit: as fine as the data come, and as the resolution and their events make
useful.
"""

from dataclasses import dataclass, replace
from functools import cached_property, reduce

import numpy as np
from scipy import sparse

from unsmear.histfactory.nll import Poisson
from unsmear.histfactory.templates import Templates, with_fakes
from unsmear.histograms.axis import edge_tolerance
from unsmear.histograms.binning import Binning
from unsmear.histograms.sumw import WeightSums, event_weight
from unsmear.numerics.arrays import Bools, Floats, Ints, ratio, spaced, sum_by
from unsmear.numerics.bspline import Coordinate
from unsmear.numerics.covariance import diagonal, whiten
from unsmear.response.binned_folding import column_folding
from unsmear.response.folding import Folding, TruthCells
from unsmear.unfolding.model import FineSpectrum, Model

_PIECES = 80  # of the measured range, before they are merged; 4% wide for a range of a factor of 20
# In resolutions. Nothing that is smeared is narrower, so finer cells would only show the kernel's
# flaws.
_WIDTH = 0.7
# Events in a cell that is part of a bin, so that its weight is known and its deviance is a χ².
_FEWEST = 10
_HEAVY = 0.1  # a background's share of a bin's variance, from which its own events limit the cells
_UNREACHED = 1e-9  # of the simulation; a fitted probability is never exactly 0


@dataclass(frozen=True, eq=False)
class MeasuredCells:
    """Groups of the pieces between ``edges``, slice after slice. No cell crosses an edge of the
    bins.
    """

    binning: Binning
    edges: Floats
    summing: sparse.csr_array  # zeros and ones, as [cell, piece]
    bins: Ints

    @cached_property
    def into_bins(self) -> Floats:
        """Zeros and ones, as [bin, cell]."""
        return np.asarray(np.arange(self.binning.size)[:, None] == self.bins, float)

    def shares(self, values: Floats) -> Floats:
        """How a change of each bin divides among its cells, if it is proportional to ``values``;
        [cell, bin].
        """
        parts = self.into_bins * (np.abs(values) + 1e-300)
        return ratio(parts, parts.sum(1, keepdims=True)).T

    def sums(self, binned: WeightSums, fine: FineSpectrum | None) -> WeightSums:
        """A spectrum in the cells. It came in the bins, or ``fine``, on edges that contain the
        cells'.
        """
        if fine is None or self.are_bins:
            return binned.at(self.bins)
        pieces = fine.merged(self.edges).sums
        return WeightSums(self.summing @ pieces.values, self.summing @ pieces.variances)

    def moved(self, nominal: Floats, binned: WeightSums, fine: FineSpectrum | None) -> Floats:
        """A variation of a spectrum. If it came more coarsely, the ``nominal`` cells share each
        bin's change.
        """
        if self.are_bins or (fine is not None and _among(self.edges, fine.edges).all()):
            return self.sums(binned, fine).values
        return np.asarray(
            nominal + self.shares(nominal) @ (binned.values - self.into_bins @ nominal)
        )

    @property
    def are_bins(self) -> bool:
        return not (np.diff(self.bins) == 0).any()


def whole_bins(binning: Binning, expected: Floats) -> MeasuredCells:
    """The bins in which anything is expected, for a folding whose pieces are the bins."""
    reached = np.flatnonzero(expected > 0)
    summing = sparse.eye_array(binning.size, format="csr")[reached]
    return MeasuredCells(binning, np.array(binning.axes[0].edges), summing, reached)


def common_edges(model: Model) -> Floats:
    """About `_PIECES` pieces of the first axis, on which the data, all backgrounds and the response
    are known.
    """
    own = np.array(model.detector.measured_bins.axes[0].edges)
    spectra = [model.fine, *(each.fine for each in model.backgrounds.values())]
    offered = [own if fine is None else fine.edges for fine in spectra]
    if model.detector.smooth and model.detector.smooth.known_edges is not None:
        offered.append(model.detector.smooth.known_edges)
    edges = reduce(lambda kept, other: kept[_among(kept, other)], offered)
    kept = _nearest(own, edges)
    coordinate = Coordinate.of((own[1:] + own[:-1]) / 2, np.ones(len(own) - 1), own[0], own[-1])
    edges = edges.copy()
    edges[kept] = own  # which they equal up to rounding
    return edges[spaced(coordinate(edges), kept, 2 / _PIECES)]


def merged_pieces(model: Model, edges: Floats, folding: Folding) -> MeasuredCells:
    """Each bin in equal cells of `_WIDTH` resolutions, or fewer if its events are few.

    The choice rests on the bins' totals and on the simulation, so a cell's own fluctuation cannot
    bias it.
    """
    binning, joint = model.detector.measured_bins, np.maximum(folding.matrix, 0) * folding.spectrum
    simulated, most = joint.sum(1) + folding.fakes, _most_cells(model)
    # The lengths stop at a threshold, so its edge lies well within a cell.
    lengths = in_resolutions(joint * (simulated > _UNREACHED * simulated.sum())[:, None])
    cell = np.full(len(joint), -1)
    bins: list[int] = []
    for index, (axis, span) in enumerate(zip(binning.first_axes, binning.slice_spans, strict=True)):
        kept = index * (len(edges) - 1) + _nearest(np.array(axis.edges), edges)
        steps = np.maximum(_WIDTH, np.diff(lengths[kept]) / most[span])
        starts = spaced(lengths, kept, steps)
        cell[starts[0] : starts[-1]] = len(bins) + np.repeat(
            np.arange(len(starts) - 1), np.diff(starts)
        )
        bins += (span.start + np.searchsorted(kept, starts[:-1], "right") - 1).tolist()
    used = np.flatnonzero(cell >= 0)
    reached = np.flatnonzero(
        sum_by(cell[used], simulated[used], len(bins)) > _UNREACHED * simulated.sum()
    )
    summing = sparse.csr_array((np.ones(len(used)), (cell[used], used)), (len(bins), len(joint)))
    return MeasuredCells(binning, edges, summing[reached], np.array(bins)[reached])


def in_resolutions(distributions: Floats) -> Floats:
    """The positions of the edges between neighbouring cells, in resolutions, from each cell's
    distribution (a row).

    Two Gaussians d widths apart have the overlap Σ √(p q) = exp(−d² / 8) (Bhattacharyya's
    coefficient). A cell counts for at most one resolution, and an empty one for nothing.
    """
    roots = np.sqrt(ratio(distributions, distributions.sum(1, keepdims=True)))
    filled = roots.sum(1) > 0
    overlaps = np.clip((roots[1:] * roots[:-1]).sum(1), np.exp(-1 / 8), 1)
    steps = np.sqrt(-8 * np.log(overlaps)) * filled[1:] * filled[:-1]
    steps = np.r_[steps[:1], steps, steps[-1:]] if len(steps) else np.ones(2)
    return np.cumsum(np.r_[0.0, (steps[1:] + steps[:-1]) / 2], dtype=float)


def _most_cells(model: Model) -> Floats:
    """For each bin, so many that each has `_FEWEST` events, of the data and of each background
    whose noise matters.
    """
    entries = np.where(model.observed.values > 0, model.observed.entries, 0)
    for background in model.backgrounds.values():
        own = background.spectrum
        heavy = (
            np.maximum(own.variances, own.typical_weights**2) > _HEAVY * model.observed.variances
        )
        entries = np.where(heavy, np.minimum(entries, own.entries), entries)
    return np.asarray(np.maximum(entries // _FEWEST, 1))


def _nearest(edges: Floats, among: Floats) -> Ints:
    return np.searchsorted((among[1:] + among[:-1]) / 2, edges)


def _among(edges: Floats, others: Floats) -> Bools:
    """Which edges the others have too, up to float32 rounding."""
    return np.asarray(
        np.abs(others[_nearest(edges, others)] - edges) <= edge_tolerance(edges, others)
    )


# In events; the curve is positive, so only a negative background or fake can reach it.
_FLOOR = 1e-4
# Of the data's error and of the largest mode; a mode below both changes no variance by 0.1%.
_NEGLIGIBLE = 0.02


@dataclass(frozen=True, eq=False)
class ForwardInputs:
    """A model on the measured and the truth cells."""

    model: Model
    cells: MeasuredCells
    folding: Folding
    observed: WeightSums
    backgrounds: list[WeightSums]
    weights: Floats  # of the data: a cell's variance over its expectation
    templates: Templates
    reference: Floats  # the simulation's smooth truth, scaled to the data

    @property
    def data(self) -> Poisson:
        """Where signed weights leave a cell negative, its likelihood is a Gaussian with its own
        variance.
        """
        counts, variances = self.observed
        return Poisson(
            counts,
            self.weights,
            np.where(counts < 0, variances / self.weights, _FLOOR * self.weights),
        )

    @cached_property
    def into_bins(self) -> Floats:
        """The matrix that sums the truth cells into the bins."""
        return self.folding.cells.into_bins(self.model.detector.truth_bins.size)

    def simulation_modes(self, yields: Floats) -> Floats:
        """The independent relative changes of the signal that the simulation's statistics allow, as
        [mode, cell].
        """
        folding, summing = self.folding, self.cells.summing
        parts = [np.zeros((0, len(self.weights)))]
        if folding.noise:
            parts.append(
                ratio(folding.noise(yields) @ summing.T, summing @ folding.matrix @ yields)
            )
        if self.model.fakes:
            parts.append(
                ratio(folding.fake_modes @ summing.T, self.templates.signal @ folding.spectrum)
            )
        modes, signal = np.vstack(parts), self.templates.signal @ yields
        in_sigmas = (
            modes
            * signal
            / np.sqrt(self.data.variances(signal + self.templates.backgrounds.sum(1)))
        )
        turn, sizes, _ = np.linalg.svd(in_sigmas, full_matrices=False)
        return np.asarray(turn[:, sizes > _NEGLIGIBLE * min(1, sizes.max(initial=0))].T @ modes)

    def can_vary(self, member: Model) -> bool:
        """Whether a variation's response is of the nominal's kind, so that both share the cells."""
        return (member.detector.smooth is None) == (self.model.detector.smooth is None)

    def varied(self, member: Model) -> tuple[Templates, Floats]:
        """A variation's templates and reference, on the nominal's cells."""
        backgrounds = [
            self.cells.moved(nominal.values, each.spectrum, each.fine)
            for nominal, each in zip(self.backgrounds, member.backgrounds.values(), strict=True)
        ]
        observed = self.cells.moved(self.observed.values, member.observed, member.fine)
        templates = Templates(self.templates.signal, _side_by_side(backgrounds, observed), observed)
        if member.detector is self.model.detector:
            return templates, self.reference
        folding = _folding(member, self.cells.edges)
        shares = _overlaps(folding.cells, self.folding.cells)
        known = shares.any(0)
        signal = _signal(member, folding, self.cells) @ ratio(shares, shares.sum(0))
        signal, spectrum = np.where(known, signal, self.templates.signal), folding.spectrum @ shares
        spectrum = np.where(
            known,
            spectrum,
            self.folding.spectrum * spectrum.sum() / self.folding.spectrum[known].sum(),
        )
        return templates._replace(signal=signal), spectrum * self.reference.sum() / spectrum.sum()


def pose(model: Model) -> ForwardInputs:
    """Through the kernel, on the data's finer cells, if there is one; else through the matrix's
    columns.
    """
    edges = common_edges(model)
    folding = _folding(model, edges)
    if model.detector.smooth is None:
        cells = whole_bins(
            model.detector.measured_bins,
            folding.matrix @ folding.spectrum + folding.fakes * model.fakes,
        )
    else:
        cells = merged_pieces(
            model, edges, folding if model.fakes else replace(folding, fakes=0 * folding.fakes)
        )
    observed = cells.sums(model.observed, model.fine)
    backgrounds = [cells.sums(each.spectrum, each.fine) for each in model.backgrounds.values()]
    signal = _signal(model, folding, cells)
    templates = Templates(
        signal,
        _side_by_side([each.values for each in backgrounds], observed.values),
        observed.values,
    )
    # The backgrounds may outweigh the data by chance, and the fit must start from a positive
    # signal.
    events = max(model.net.sum(), 0.01 * np.abs(model.observed.values).sum())
    reference = folding.spectrum * events / (signal @ folding.spectrum).sum()
    return ForwardInputs(
        model, cells, folding, observed, backgrounds, _weights(model, cells), templates, reference
    )


def independent_variances(model: Model) -> Floats:
    """The part of each bin's variance that the likelihood takes as its own: what is left if all
    others are known.

    The rest of the data's covariance is propagated afterwards. An empty bin's stand-in for a
    variance is no part.
    """
    counted, given = model.observed.variances, diagonal(model.covariance)
    alone = (
        given if model.covariance.ndim == 1 else ratio(1, (whiten(model.covariance) ** 2).sum(0))
    )
    return np.where(
        counted > 0,
        np.clip(alone, np.minimum(counted, given), given),
        given * (model.observed.values != 0),
    )


def _weights(model: Model, cells: MeasuredCells) -> Floats:
    """Each bin's weight is pooled with its neighbours' if its events are few, as its own would bias
    the fit.
    """
    sums = WeightSums(model.observed.values, independent_variances(model))
    spans = model.detector.measured_bins.slice_spans
    weights = [
        event_weight(sums.at(span)) if sums.variances[span].any() else event_weight(sums)[span]
        for span in spans
    ]
    own = ratio(sums.variances, sums.values)
    return np.asarray(
        np.where((own > 0) & (sums.entries > 100), own, np.concatenate(weights))[cells.bins]
    )


def _folding(model: Model, edges: Floats) -> Folding:
    smooth = model.detector.smooth
    return column_folding(model.detector) if smooth is None else smooth.folding(edges)


def _signal(model: Model, folding: Folding, cells: MeasuredCells) -> Floats:
    matrix = cells.summing @ folding.matrix
    return with_fakes(matrix, folding.spectrum, cells.summing @ folding.fakes * model.fakes)


def _side_by_side(spectra: list[Floats], like: Floats) -> Floats:
    return np.reshape(spectra, (-1, len(like))).T


def _overlaps(given: TruthCells, wanted: TruthCells) -> Floats:
    """The fraction of each given cell that lies in each wanted one, as [given, wanted]."""
    common = np.minimum(given.high[:, None], wanted.high) - np.maximum(
        given.low[:, None], wanted.low
    )
    return np.asarray(
        np.maximum(common, 0)
        / (given.high - given.low)[:, None]
        * (given.slices[:, None] == wanted.slices)
    )
