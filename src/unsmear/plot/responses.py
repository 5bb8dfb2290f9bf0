"""Plots of a response."""

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure

from unsmear.checks import Comparison, goodness_of_fit
from unsmear.estimators.sample import FineSample
from unsmear.exceptions import InputError
from unsmear.histograms.binning import Binning
from unsmear.numerics.arrays import Floats, Ints, ratio
from unsmear.plot.bins import axis_label, draw_map, edges_of, mark_slices, set_bins
from unsmear.plot.style import COLOURS, canvas, figure_of, literal, takes_axes
from unsmear.response.kernel import FittedKernel
from unsmear.response.response import Response
from unsmear.unfolding.result.result import Result

_SLICE_CELLS, _SLICE_BINS = 24, 30


def _response_of(item: Response | Result) -> Response:
    return item.response if isinstance(item, Result) else item


def _map(ax: Any, item: Response, values: Any, title: str, **colours: Any) -> None:
    draw_map(ax, values, item.detector.measured_bins, item.detector.truth_bins, title, **colours)
    ax.set(
        xlabel=axis_label(item.detector.measured_bins, "Measured"),
        ylabel=axis_label(item.detector.truth_bins, "Truth"),
    )


@takes_axes
def response(
    item: Response | Result, *, ax: Any = None, style: str | None = None, label: str | None = None
) -> Figure:
    """Draw the matrix of probabilities, with the measured bins across as in RooUnfold.

    Cells below 1e-4 are blank.

    Parameters
    ----------
    item : Response or Result
    """
    item = _response_of(item)
    matrix = item.detector.matrix
    floor = min(1e-4, matrix.max() / 100)
    with canvas(ax, style, label, (9, 7.5)) as ax:
        _map(
            ax,
            item,
            np.ma.masked_less(matrix, floor),
            "Probability",
            norm=LogNorm(floor, 1),
            cmap="viridis",
        )
    return figure_of(ax)


@takes_axes
def pulls(
    item: Response | Result, *, ax: Any = None, style: str | None = None, label: str | None = None
) -> Figure:
    """Draw the simulation's raw counts minus the estimate, in standard deviations.

    Parameters
    ----------
    item : Response or Result
    """
    item = _response_of(item)
    fit = goodness_of_fit(item)
    with canvas(ax, style, label, (9, 7.5)) as ax:
        _map(ax, item, fit.pulls.values(), "Pull of the raw counts", cmap="RdBu_r", vmin=-4, vmax=4)
        ax.set_title(rf"$\chi^2$ / ndf = {fit.chi2:.0f} / {fit.ndf:.0f}", loc="right")
    return figure_of(ax)


@takes_axes
def diagnostics(
    item: Response | Result, *, ax: Any = None, style: str | None = None, label: str | None = None
) -> Figure:
    """Draw the efficiency, stability, purity and the fraction of fakes.

    Parameters
    ----------
    item : Response or Result
    """
    item = _response_of(item)
    curves = {
        "Efficiency": (item.efficiency, item.detector.truth_bins),
        "Stability": (item.stability, item.detector.truth_bins),
        "Purity": (item.purity, item.detector.measured_bins),
        "Fakes": (item.fake_fraction, item.detector.measured_bins),
    }
    with canvas(ax, style, label) as ax:
        for colour, (name, (curve, bins)) in zip(COLOURS, curves.items(), strict=False):
            ax.stairs(
                curve.values().ravel(order="F"),
                edges_of(bins),
                baseline=None,
                color=colour,
                linewidth=2,
                label=name,
            )
        # Scale factors can take it above 1.
        highest = max(curve.values().max() for curve, _ in curves.values())
        ax.set(
            xlabel=axis_label(item.detector.truth_bins),
            ylabel="Fraction",
            ylim=(0, 1.25 * np.clip(highest, 1, 2)),
        )
        set_bins(ax.xaxis, item.detector.truth_bins)
        mark_slices(ax, item.detector.truth_bins)
        ax.legend(ncols=2, loc="upper right")
    return figure_of(ax)


@takes_axes
def kernel(
    item: Response | Result,
    x: Sequence[float] | None = None,
    *,
    ax: Any = None,
    style: str | None = None,
    label: str | None = None,
) -> Figure:
    """Draw k(y|x), averaged over the truth bin of each ``x``, above that bin's simulated events.

    Parameters
    ----------
    item : Response or Result
    x : sequence of float, optional
        True values. By default four, spread over the bins that have enough events.
    """
    item = _response_of(item)
    fitted, bins = item.kernel, item.detector.truth_bins
    assert item.tally is not None
    if not (item.tally.truth_grid.subdivided_line and item.tally.measured_grid.subdivided_line):
        raise InputError(
            "the kernel is drawn over simulated events of one dimension; look at plot.pulls instead"
        )
    sample = FineSample(item.tally.cells)
    with canvas(ax, style, label) as ax:
        peaks = []
        for column, colour in zip(_chosen_bins(sample, bins, x), itertools.cycle(COLOURS)):
            rows = (
                sample.inside.start + column * sample.subdivisions + np.arange(sample.subdivisions)
            )
            density, edges = _simulated_density(sample, rows)
            y = np.linspace(edges[0], edges[-1], 200)
            curve = _mean_kernel(fitted, y, sample.x[rows], np.abs(sample.matched.values[rows]))
            ax.stairs(density, edges, fill=True, color=colour, alpha=0.3)
            ax.plot(y, curve, color=colour, linewidth=2, label=f"x in {bins.bin_names()[column]}")
            peaks.append(max(curve.max(), density.max()))
        ax.set(xlabel=axis_label(item.detector.measured_bins, "Measured"), ylabel="k(y|x)")
        ax.set(yscale="log", ylim=(min(peaks) / 300, max(peaks) * 8))
        ax.legend(loc="upper right", ncols=2)
    return figure_of(ax)


def _chosen_bins(sample: FineSample, bins: Binning, x: Sequence[float] | None) -> Ints:
    events = sample.matched.entries[sample.inside].reshape(bins.size, -1).sum(1)
    if x is None:
        filled = np.flatnonzero(events >= min(50, events.max()))
        return np.unique(filled[np.linspace(0, len(filled) - 1, 4).astype(int)])
    chosen = np.searchsorted(edges_of(bins), np.atleast_1d(x), "right") - 1
    if ((chosen < 0) | (chosen >= bins.size)).any() or not events[chosen].all():
        raise InputError(f"each x must lie in a truth bin with simulated events ({bins})")
    return chosen


def _simulated_density(sample: FineSample, rows: Ints) -> tuple[Floats, Floats]:
    """Return the density and edges of what is measured of these truth cells, but for outliers."""
    counts = sample.pairs[rows].sum(0)
    low, high = np.searchsorted(
        np.abs(counts).cumsum(), np.array([0.002, 0.998]) * np.abs(counts).sum()
    )
    cuts = np.unique(np.linspace(low, high + 1, _SLICE_BINS + 1).astype(int))
    edges = sample.y_edges[cuts]
    return ratio(
        np.add.reduceat(counts[: cuts[-1]], cuts[:-1]), counts.sum() * np.diff(edges)
    ), edges


def _mean_kernel(fitted: FittedKernel, y: Floats, x: Floats, weights: Floats) -> Floats:
    """Return k(y|x) averaged over weighted cells in x, which are taken in a few groups."""
    groups = [
        group for group in np.array_split(np.arange(len(x)), _SLICE_CELLS) if weights[group].any()
    ]
    nodes = [np.average(x[group], weights=weights[group]) for group in groups]
    return np.asarray(
        np.average(
            fitted(y, np.c_[nodes]), axis=0, weights=[weights[group].sum() for group in groups]
        )
    )


@takes_axes
def comparison(
    scores: Comparison, *, ax: Any = None, style: str | None = None, label: str | None = None
) -> Figure:
    """Draw the ranking of the estimators by cross-validation.

    Parameters
    ----------
    scores : Comparison
        What `unsmear.checks.compare_estimators` gave.
    """
    with canvas(ax, style, label, (9, 5)) as ax:
        places = np.arange(len(scores.excess))
        ax.barh(
            places,
            list(scores.excess.values()),
            xerr=list(scores.errors.values()),
            color=COLOURS[0],
        )
        ax.set_yticks(places, map(literal, scores.excess))
        ax.set_yticks([], minor=True)
        ax.invert_yaxis()
        ax.locator_params("x", nbins=5)
        ax.set_xlabel("Squared error of a cell, above the best")
    return figure_of(ax)
