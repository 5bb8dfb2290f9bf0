"""Smooth particle-level weights are fitted here, with which a simulation describes the data.

The weights are folded through the simulation's own events, so nothing is unfolded. Their logarithm
θ at the knots has a Gaussian prior on its curvature, whose strength the data choose.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.linalg import block_diag

from unsmear.histograms.sumw import WeightSums
from unsmear.numerics.arrays import Floats, Ints, one_blas_thread, ratio, sum_by
from unsmear.observables.feed_in import feed_in
from unsmear.tally.grid import Grid
from unsmear.tally.overlap import Overlap
from unsmear.tally.reweighting import WeightCurve
from unsmear.tally.tally import Tally

_WIDEST = 2.0  # the prior's sigma of θ itself, which only keeps it finite where there are no events
_CURVATURES = np.geomspace(0.1, 1000, 9)  # sigmas of θ'' to choose from, for a range of length 1
# A bin need not be followed more closely than this fraction. Finer structure is more likely the
# detector's than the spectrum's, and would make the weights swing.
_PRECISION = 0.005
_CROSSED = 0.2  # how roughly it is known what one observable's weights do to another's spectrum
_STEPS, _LONGEST_STEP = 12, 1.0
_DECIMALS = 5


def flat_curve(grid: Grid, cell: Ints, weights: Floats) -> WeightCurve:
    """Return a weight of 1, with a knot at the mean of each bin's events along the first axis.

    The flow bins have knots too, or else the outer edges do. ``cell`` is where each of the
    ``weights`` lies on the ``grid``.
    """
    edges = np.array(grid.binning.axes[0].edges)
    along = np.append(grid.centres[:, 0], np.inf)[cell]
    weights, along = np.abs(weights)[np.isfinite(along)], along[np.isfinite(along)]
    place = np.searchsorted(edges, along, "right")
    total, moment = (sum_by(place, each, len(edges) + 1) for each in (weights, weights * along))
    if_empty = np.r_[edges[0], (edges[:-1] + edges[1:]) / 2, edges[-1]]
    knots = np.where(total > 0, ratio(moment, total), if_empty)
    # Whole numbers may lie on the outer edges, which then need no knots of their own.
    widths = np.diff(edges)
    apart = np.diff(knots)[[0, -1]] > 0.02 * widths[[0, -1]]
    knots = knots[np.r_[apart[0], np.ones(len(widths), bool), apart[1]]]
    slices = tuple(axis.edges for axis in grid.binning.axes[1:])
    size = len(knots) * int(np.prod([len(each) - 1 for each in slices]))
    decimals = _DECIMALS - int(np.log10(widths.min()))
    return WeightCurve(_rounded(knots, decimals), slices, (0.0,) * size)


def _rounded(numbers: Floats, decimals: int = _DECIMALS) -> tuple[float, ...]:
    """Round a curve's numbers, so that the order in which files were added does not show in them.

    A cache then knows the weights of a second run for the same.
    """
    return tuple((np.round(numbers, decimals) + 0.0).tolist())


def basis_of(curve: WeightCurve, grid: Grid) -> Floats:
    """Return the matrix that takes θ at the knots to θ in the cells of a grid, as [cell, knot]."""
    distance = curve.position(grid.centres)[:, None] - np.arange(len(curve.logs))
    return np.asarray(np.maximum(1 - np.abs(distance), 0))


def curvature_of(curve: WeightCurve) -> Floats:
    """Return P with θᵀ P θ = ∫ θ''² along the first axis, which has the length 1 for this."""
    at = curve.coordinate(curve.knots)
    steps = np.diff(at) / (at[-1] - at[0])
    slopes = np.diff(np.eye(len(at)), axis=0) / steps[:, None]
    bends = np.diff(slopes, axis=0) / np.sqrt((steps[1:] + steps[:-1]) / 2)[:, None]
    return np.asarray(np.kron(np.eye(len(curve.logs) // len(at)), bends.T @ bends))


@dataclass(frozen=True, eq=False)
class WeightedSpectrum:
    """A weighted spectrum is one observable's simulation, and the ``curve`` it was filled with."""

    tally: Tally
    curve: WeightCurve

    @classmethod
    def unweighted(cls, tally: Tally) -> "WeightedSpectrum":
        """Return a simulation as it stands, with knots that suit it."""
        cells, (beyond, _, fed_in) = tally.cells, feed_in(tally.cells)
        curve = flat_curve(
            cells.truth_grid, np.r_[cells.truth, beyond], np.r_[cells.sums.values, fed_in]
        )
        return cls(tally, curve)

    @cached_property
    def basis(self) -> Floats:
        """The basis takes θ at the knots to the fine truth cells, as [cell, knot]."""
        return basis_of(self.curve, self.tally.truth_grid)

    @cached_property
    def migration(self) -> Floats:
        """The migration [measured bin, truth cell] includes the fakes from beyond a cut."""
        cells, grid = self.tally.cells, self.tally.measured_grid
        beyond, measured_at, fed_in = feed_in(cells)
        truth, measured = np.r_[cells.truth, beyond], np.r_[cells.measured, measured_at]
        weights = np.r_[cells.weights.measured.values, fed_in]
        shape = grid.bins[-1] + 1, cells.truth_grid.absent + 1
        place = grid.bins[measured] * shape[1] + truth
        summed = sum_by(place, weights, shape[0] * shape[1]).reshape(shape)
        return np.asarray(summed[grid.binning.inside, :-1])

    @cached_property
    def averaging(self) -> Floats:
        """This matrix averages the fine truth cells over each bin's events, as [bin, cell]."""
        cells, grid = self.tally.cells, self.tally.truth_grid
        weights = sum_by(cells.truth, np.abs(cells.sums.values), grid.absent + 1)[:-1]
        in_bins = (grid.binning.inside[:, None] == grid.bins[:-1]) * weights
        return ratio(in_bins, in_bins.sum(1, keepdims=True))

    def folded(self, change: Floats) -> tuple[Floats, Floats]:
        """Return the logarithm of the factor by which a ``change`` of θ moves each measured bin.

        The second array has its derivatives. The other fakes are taken to move with these events.
        """
        return self._moved(self.migration, self.migration.sum(1), change)

    def folded_into(
        self, other: "WeightedSpectrum", origins: Floats | None, change: Floats
    ) -> tuple[Floats, Floats]:
        """Return the same as `folded` for an ``other`` observable, by their ``origins``."""
        measured = other.tally.counts.measured.values
        if origins is None:
            origins = np.zeros((len(self.averaging), len(measured)))
        return self._moved(origins[:, : len(measured)].T @ self.averaging, measured, change)

    def _moved(self, events: Floats, before: Floats, change: Floats) -> tuple[Floats, Floats]:
        """Reweight the ``events[measured bin, truth cell]`` among those that a spectrum had."""
        weighted = events * np.exp(self.basis @ change)
        after = before + (weighted - events).sum(1)
        known = (before > 0) & (after > 0)
        logs = np.log(np.where(known, ratio(after, before), 1))
        return logs, ratio(weighted @ self.basis, (after * known)[:, None])


@dataclass(frozen=True, eq=False)
class WeightFit:
    """A weight fit is what `fit_weights` finds.

    Attributes
    ----------
    curves
        The weights by observable, including those with which the simulation was filled.
    modes
        Independent one-sigma changes of θ at all the curves' knots in order, as [mode, knot].
    moved
        The root mean square of the fraction by which the new weights move the measured bins.
    """

    curves: dict[str, WeightCurve]
    modes: Floats
    moved: float


@one_blas_thread()
def fit_weights(
    simulation: Mapping[str, WeightedSpectrum],
    data: Mapping[str, WeightSums],
    scale: float,
    overlap: Overlap,
) -> WeightFit:
    """Fit the weights in all the observables at once, so that ``scale`` times each fits the data.

    ``data`` are in the simulation's measured bins, without backgrounds. How one observable's
    weights move another is known only bin by bin, so with several the
    simulation must be filled and fitted again.
    """
    spectra = list(simulation.values())
    simulated = WeightSums(*np.hstack([each.tally.counts.measured for each in spectra])).scaled(
        scale
    )
    observed = WeightSums(*np.hstack([data[name] for name in simulation]))
    event_weights = np.concatenate([data[name].typical_weights for name in simulation])
    start = np.concatenate([each.curve.logs for each in spectra])
    ends = np.cumsum([len(each.curve.logs) for each in spectra])[:-1]
    curvature = block_diag(*(curvature_of(each.curve) for each in spectra))

    logs = start
    for _ in range(_STEPS):
        changes = dict(zip(simulation, np.split(logs - start, ends), strict=True))
        moved, slopes, crossed = _moved_spectra(simulation, overlap, changes)
        expected = np.maximum(simulated.values, 0) * np.exp(moved)
        variances = np.maximum(observed.variances, event_weights * expected)
        variances += simulated.variances * np.exp(2 * moved)
        variances += expected**2 * (_PRECISION**2 + (_CROSSED * crossed) ** 2)
        errors = np.sqrt(variances)
        design = ratio(expected, errors)[:, None] * slopes
        pulls = ratio(observed.values - expected, errors) + design @ logs
        best, modes = _most_probable(design, pulls, curvature)
        step = np.abs(best - logs).max()
        logs = logs + (best - logs) * _LONGEST_STEP / max(step, _LONGEST_STEP)
        if step < 1e-4:
            break

    fitted = zip(simulation.items(), np.split(logs, ends), strict=True)
    curves = {name: replace(each.curve, logs=_rounded(own)) for (name, each), own in fitted}
    return WeightFit(curves, modes, float(np.sqrt(ratio(expected @ moved**2, expected.sum()))))


def _moved_spectra(
    simulation: Mapping[str, WeightedSpectrum], overlap: Overlap, changes: Mapping[str, Floats]
) -> tuple[Floats, Floats, float]:
    """Return how ``changes`` of θ move ln(measured), with the derivatives as [bin, knot].

    The last number is the most by which one observable's weights tilt another's spectrum.
    """
    moved, slopes, crossed = [], [], 0.0
    for name, spectrum in simulation.items():
        parts = {
            other: each.folded_into(spectrum, overlap.origins.get((other, name)), changes[other])
            for other, each in simulation.items()
            if other != name
        }
        crossed = max([crossed, *(float(logs.std()) for logs, _ in parts.values())])
        parts[name] = spectrum.folded(changes[name])
        moved.append(sum(logs for logs, _ in parts.values()))
        slopes.append([parts[other][1] for other in simulation])
    return np.concatenate(moved), np.block(slopes), crossed


def _most_probable(design: Floats, pulls: Floats, curvature: Floats) -> tuple[Floats, Floats]:
    """Return θ for ``design @ θ = pulls ± 1`` under the likeliest prior, and its modes."""
    information, projected = design.T @ design, design.T @ pulls

    def solved(sigma: float) -> tuple[float, Floats, Floats]:
        prior = curvature / sigma**2 + np.eye(len(curvature)) / _WIDEST**2
        posterior = information + prior
        logs = np.linalg.solve(posterior, projected)
        evidence = projected @ logs + np.linalg.slogdet(prior)[1] - np.linalg.slogdet(posterior)[1]
        return float(evidence), np.asarray(logs, float), posterior

    _, logs, posterior = max(map(solved, _CURVATURES), key=lambda each: each[0])
    return logs, np.linalg.inv(np.linalg.cholesky(posterior))


def curve_of_fakes(tally: Tally, curve: WeightCurve) -> WeightCurve:
    """Return the weight of a fake by its measured value, for a ``curve`` of the truth.

    One from beyond a cut has the curve's weight there, and any other the mean weight of the events
    that are measured beside it.
    """
    cells, grid = tally.cells, tally.measured_grid
    logs = curve.log_at(cells.truth_grid.centres)
    is_measured, weights = cells.measured < grid.absent, np.abs(cells.weights.measured.values)
    both = is_measured & (cells.truth < cells.truth_grid.absent)
    flat = flat_curve(grid, cells.measured[is_measured], weights[is_measured])
    basis = basis_of(flat, grid)
    # As much as one event can overrule, for the knots that have none.
    one_event = cells.weights.measured.variances[is_measured].sum() / weights[is_measured].sum()
    prior = one_event * (curvature_of(flat) / _CURVATURES[4] ** 2 + 1e-3 * np.eye(len(flat.logs)))

    def smooth_mean(cell: Ints, weights: Floats, values: Floats) -> Floats:
        """Fit the knots to some events' values."""
        total, moment = (sum_by(cell, each, grid.absent) for each in (weights, weights * values))
        return np.asarray(np.linalg.solve((basis.T * total) @ basis + prior, basis.T @ moment))

    usual = smooth_mean(cells.measured[both], weights[both], logs[cells.truth[both]])
    beyond, cell, fed_in = feed_in(cells)
    moved = sum_by(cell, np.abs(fed_in) * (logs[beyond] - basis[cell] @ usual), grid.absent)
    fakes = sum_by(cells.measured, weights * ~both, grid.absent + 1)[:-1]
    further = smooth_mean(np.arange(grid.absent), fakes, ratio(moved, fakes))
    return replace(flat, logs=_rounded(usual + further))
