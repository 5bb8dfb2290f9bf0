"""Plots of spectra: the result, its fitted curve, and the data that it should explain.

A result of several dimensions, with one curve for each slice.
"""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from unsmear.exceptions import InputError
from unsmear.histograms.binning import Binning
from unsmear.histograms.convert import read_spectrum
from unsmear.numerics.arrays import Floats, ratio
from unsmear.numerics.covariance import diagonal
from unsmear.plot.style import (
    COLOURS,
    axis_label,
    canvas,
    edges_of,
    figure_of,
    literal,
    mark_slices,
    set_bins,
    takes_axes,
)
from unsmear.settings import require_number
from unsmear.unfolding.intervals import ONE_SIGMA
from unsmear.unfolding.result.result import Result

_POINTS = {"fmt": "o", "color": "black", "markersize": 5, "elinewidth": 1.3, "capsize": 0}
_WITH_RATIO: dict[str, Any] = {"size": (9, 9), "nrows": 2, "sharex": True, "height_ratios": (3, 1)}
_STEEP = 50  # a spectrum that falls by more than this factor gets a logarithmic axis


@takes_axes
def spectrum(
    result: Result,
    truth: Any = None,
    *,
    ax: Any = None,
    style: str | None = None,
    label: str | None = None,
    log: bool | None = None,
    intervals: bool | None = None,
) -> Figure:
    """The unfolded spectrum with its total errors, a truth, and their ratio.

    Give a pair of axes as ``ax`` for the spectrum and the ratio; a single one gets no ratio.
    Against pseudo-data's own truth, the ratio has that truth's statistical error as a band.

    Parameters
    ----------
    result : Result
    truth : histogram or array, optional
        To compare with. By default the pseudo-data's own, or else the simulation's, scaled to the
        result.
    log : bool, optional
        Whether the vertical axis is logarithmic. By default it is for a steep spectrum.
    intervals : bool, optional
        Whether the bars are the asymmetric `Result.intervals`, and not ± the errors. By default
        they are for the methods that fit a likelihood.

    Examples
    --------
    >>> response = unsmear.Response.from_matrix([[0.5, 0.1], [0.1, 0.5]], [1, 1], [0, 1, 2])
    >>> figure = unsmear.plot.spectrum(
    ...     unsmear.unfold([520, 150], response), style="CMS", label="Work in progress"
    ... )
    >>> [ax.get_ylabel() for ax in figure.axes]
    ['Events', 'Ratio']
    """
    unfolded = result.unfolded
    reference = reference_of(result, truth)
    with canvas(ax, style, label, **_WITH_RATIO) as axes:
        _compare(
            axes,
            unfolded.bins,
            ("Unfolded", unfolded.values),
            error_bars(result, intervals),
            reference,
            log,
        )
        np.ravel(axes)[0].set_ylabel(literal(result.quantity))
        for panel in np.ravel(axes)[1:] if truth is None and unfolded.truth is not None else ():
            _shade_fluctuations(panel, unfolded.bins, unfolded.truth)
        np.ravel(axes)[-1].set_xlabel(axis_label(unfolded.bins))
    return figure_of(axes)


@takes_axes
def refolded(
    result: Result,
    *,
    ax: Any = None,
    style: str | None = None,
    label: str | None = None,
    log: bool | None = None,
) -> Figure:
    """The data, the result folded back with fakes and backgrounds, and their ratio.

    Give a pair of axes as ``ax`` for the spectra and the ratio; a single one gets no ratio.

    Parameters
    ----------
    result : Result
    log : bool, optional
        Whether the vertical axis is logarithmic. By default it is for a steep spectrum.
    """
    model, bins = result.measurement.model, result.response.detector.measured_bins
    data = result.measurement.data.measured
    errors = np.tile(np.sqrt(diagonal(model.covariance)), (2, 1))
    with canvas(ax, style, label, **_WITH_RATIO) as axes:
        top = np.ravel(axes)[0]
        if model.backgrounds:
            background = model.observed.values - model.net
            top.stairs(
                background, edges_of(bins), fill=True, color="0.85", label="Backgrounds, as given"
            )
        _compare(
            axes,
            bins,
            ("Data", data.values),
            errors,
            ("Refolded result", result.measurement.expected),
            log,
        )
        top.set_ylabel("Events")
        np.ravel(axes)[-1].set_xlabel(axis_label(bins, "Measured"))
    return figure_of(axes)


@takes_axes
def curve(
    result: Result,
    *,
    level: float = ONE_SIGMA,
    ax: Any = None,
    style: str | None = None,
    label: str | None = None,
) -> Figure:
    """The smooth spectrum that `ForwardFold` fitted, in events per unit of the first axis, with its
    band.

    The band is the uncertainty of all that was fitted, the smoothing too. Each slice of further
    axes has its own curve.

    Parameters
    ----------
    result : Result
    level : float
        The band's confidence level, at each point by itself.
    """
    fitted, counts = result.curve, result.counts.unfolded
    if fitted is None:
        raise InputError(
            f"the {result.method.name} method fits no curve; unfold with ForwardFold()"
        )
    bins, first = counts.bins, Binning(counts.bins.axes[:1])
    with canvas(ax, style, label) as ax:
        heights = []
        for index, (axis, span) in enumerate(zip(bins.first_axes, bins.slice_spans, strict=True)):
            colour, edges = COLOURS[index % len(COLOURS)], np.array(axis.edges)
            x = np.interp(np.linspace(0, len(axis), 400), np.arange(len(edges)), edges)
            name = bins.slice_names[index] or f"Fit, with {level:.0%} band"
            heights.append(fitted(x, index))
            ax.fill_between(x, *fitted.band(x, level, index), color=colour, alpha=0.3, linewidth=0)
            ax.plot(x, heights[-1], color=colour, linewidth=2, label=literal(name))
            if counts.truth is not None and len(bins.axes) == 1:
                density = counts.truth.values[span] / np.diff(edges)
                ax.stairs(
                    density, edges, baseline=None, color=COLOURS[1], linewidth=1.5, label="Truth"
                )
        _set_height(ax, np.concatenate(heights), None)
        set_bins(ax.xaxis, first)
        ax.set(
            xlabel=axis_label(first), ylabel=literal(f"Events / {result.axis_units[0] or 'unit'}")
        )
        ax.legend(
            loc="best", title=literal(" × ".join(axis.label for axis in bins.axes[1:])) or None
        )
    return figure_of(ax)


def reference_of(result: Result, truth: Any) -> tuple[str, Floats]:
    """The name and values of the truth given, or else the pseudo-data's own, or else the
    simulation's.
    """
    if truth is not None:
        return "Truth", read_spectrum(truth, result.unfolded.bins, "the truth").values
    if result.unfolded.truth is not None:
        return "Truth", result.unfolded.truth.values
    return "Simulation, scaled", result.simulated()


def error_bars(result: Result, intervals: bool | None = None) -> Floats:
    """How far each bin's bar reaches below and above it, as [side, bin]; 0 for a result without
    errors.
    """
    unfolded, solution = result.unfolded, result.measurement.solution
    if intervals is None:
        intervals = bool(unfolded.sources) and (
            solution.curve is not None or solution.nuisances is not None
        )
    if not intervals:
        return np.tile(np.nan_to_num(unfolded.errors), (2, 1))
    lower, upper = (limit.values().ravel(order="F") for limit in result.intervals())
    return np.maximum([unfolded.values - lower, upper - unfolded.values], 0.0)


def _compare(
    axes: Any,
    bins: Binning,
    points: tuple[str, Floats],
    bars: Floats,
    line: tuple[str, Floats],
    log: bool | None,
) -> None:
    """Named points with their bars against a named line, and on any further axes their ratio."""
    top, *below = np.ravel(axes)
    edges, values, reference = edges_of(bins), points[1], line[1]
    centres, widths = (edges[1:] + edges[:-1]) / 2, np.diff(edges) / 2
    top.stairs(reference, edges, baseline=None, color=COLOURS[1], linewidth=2, label=line[0])
    top.errorbar(centres, values, bars, widths, label=points[0], **_POINTS)
    _set_height(top, np.r_[values, reference], log)
    top.legend(loc="best")
    mark_slices(top, bins)
    filled = reference > 0
    for panel in below:
        ratios, spreads = ratio(values, reference)[filled], ratio(bars, reference)[:, filled]
        panel.axhline(1, color=COLOURS[1], linewidth=2)
        panel.errorbar(centres[filled], ratios, spreads, widths[filled], **_POINTS)
        frame_ratios(panel, centres[filled], ratios, spreads.max(0))
    for panel in (top, *below):
        set_bins(panel.xaxis, bins)


def _shade_fluctuations(panel: Any, bins: Binning, truth: Any) -> None:
    """Pseudo-data's own truth is a count, whose fluctuations a smooth result rightly does not
    follow.
    """
    spread = ratio(np.sqrt(truth.variances), np.abs(truth.values))
    panel.stairs(
        1 + spread,
        edges_of(bins),
        baseline=1 - spread,
        fill=True,
        color=COLOURS[1],
        alpha=0.15,
        linewidth=0,
    )


def _set_height(ax: Any, values: Floats, log: bool | None) -> None:
    positive = values[values > 0]
    if len(positive) and (positive.max() > _STEEP * positive.min() if log is None else log):
        # A fit can leave an empty bin all but 0, which is not worth the decades.
        ax.set(
            yscale="log", ylim=(max(positive.min() / 3, positive.max() * 1e-14), positive.max() * 3)
        )
    elif len(positive) and ax.dataLim.y0 >= 0:
        ax.set_ylim(0, 1.2 * ax.dataLim.y1)  # with room for the legend


def frame_ratios(panel: Any, x: Floats, ratios: Floats, spreads: Floats) -> None:
    """Limits around 1, with an arrowhead for each point beyond them."""
    reach = np.clip(1.2 * np.max(np.abs(ratios - 1) + spreads, initial=0), 1e-3, 1.1)
    panel.set(ylabel="Ratio", ylim=(1 - reach, 1 + reach))
    for marker, sign in (("^", 1), ("v", -1)):
        beyond = x[sign * (ratios - 1) > reach]
        panel.plot(beyond, np.full(len(beyond), 1 + 0.88 * sign * reach), marker, color="black")


_MARKERS = "osD^vP<>"
_MOST_RATIOS = 8  # panels, beyond which they would be too flat to read
_TOP = 6.0, 1.1  # the heights in inches of the spectra, and of each ratio


@takes_axes
def slices(
    result: Result,
    truth: Any = None,
    *,
    spacing: float = 10.0,
    intervals: bool | None = None,
    ax: Any = None,
    style: str | None = None,
    label: str | None = None,
) -> Figure:
    """The unfolded spectrum along the first axis for each bin of the others, with a truth and the
    ratios to it.

    Counts are shown per unit of the first axis. As ``ax``, give one for the spectra and then one
    for each slice's ratio; a single one gets no ratios, and nor do more than eight slices.

    Parameters
    ----------
    result : Result
        Of two or three dimensions.
    truth : histogram or array, optional
        To compare with. By default the pseudo-data's own, or else the simulation's, scaled to the
        result.
    spacing : float
        Each slice is drawn this many times higher than the next, to keep them apart. The legend
        gives the factors.
    intervals : bool, optional
        Whether the bars are the asymmetric `Result.intervals`, as in `spectrum`.

    Examples
    --------
    >>> bins = [[20, 30, 50, 100], [20, 50]], [0, 1, 2]
    >>> response = unsmear.Response.from_matrix(0.8 * np.eye(4), [4, 3, 2, 1], bins)
    >>> figure = unsmear.plot.slices(unsmear.unfold([900, 500, 200, 300], response))
    >>> len(figure.axes)
    3
    """
    bins, (name, reference) = result.unfolded.bins, reference_of(result, truth)
    if len(bins.axes) == 1:
        raise InputError("a result of one dimension has no slices; use plot.spectrum")
    count, first = len(bins.first_axes), Binning(bins.axes[:1])
    factors = require_number(spacing, "spacing") ** np.arange(count)[::-1].astype(float)
    counted = result is result.counts
    heights = factors[bins.slice_of_bin] / (np.diff(bins.bounds[0])[:, 0] if counted else 1)
    values, bars = result.unfolded.values, error_bars(result, intervals)

    panels = [_TOP[0]] + [_TOP[1]] * (count if count <= _MOST_RATIOS else 0)
    layout: dict[str, Any] = {"nrows": len(panels), "sharex": True, "height_ratios": panels}
    with canvas(ax, style, label, size=(10, sum(panels) + 1.5), **layout) as axes:
        top, *below = np.ravel(axes)
        for index, span in enumerate(bins.slice_spans):
            edges, own = np.array(bins.first_axes[index].edges), heights[span]
            text = bins.slice_names[index] + _times(factors[index])
            top.stairs(
                own * reference[span],
                edges,
                baseline=None,
                color=_style(index)["color"],
                linewidth=1.3,
            )
            _points(
                top,
                edges,
                own * values[span],
                own * bars[:, span],
                label=literal(text),
                **_style(index),
            )
            if index < len(below):
                _ratio(below[index], edges, values[span], bars[:, span], reference[span], index)
        top.plot([], [], color="0.4", linewidth=1.3, label=name)
        _frame(top, np.r_[values * heights, reference * heights], bins)
        per_unit = f"Events / {result.axis_units[0] or 'unit'}"
        top.set_ylabel(literal(per_unit if counted else result.quantity))
        for panel in (top, *below):
            set_bins(panel.xaxis, first)
        np.ravel(axes)[-1].set_xlabel(axis_label(first))
    return figure_of(axes)


def _style(index: int) -> dict[str, Any]:
    return {"color": COLOURS[index % len(COLOURS)], "fmt": _MARKERS[index % len(_MARKERS)]}


def _times(factor: float) -> str:
    power = np.log10(factor)
    if factor == 1:
        return ""
    return (
        rf" ($\times 10^{{{power:.0f}}}$)"
        if np.isclose(power, round(power))
        else rf" ($\times {factor:.3g}$)"
    )


def _points(ax: Any, edges: Floats, values: Floats, bars: Floats, **style: Any) -> None:
    ax.errorbar(
        (edges[1:] + edges[:-1]) / 2, values, bars, markersize=5, elinewidth=1.3, capsize=0, **style
    )


def _ratio(
    panel: Any, edges: Floats, values: Floats, bars: Floats, reference: Floats, index: int
) -> None:
    filled = reference > 0
    ratios, spreads = (
        np.where(filled, ratio(values, reference), np.nan),
        ratio(bars, np.maximum(reference, 0)),
    )
    panel.axhline(1, color="0.4", linewidth=1.3)
    _points(panel, edges, ratios, spreads, **_style(index))
    frame_ratios(
        panel, ((edges[1:] + edges[:-1]) / 2)[filled], ratios[filled], spreads.max(0)[filled]
    )
    panel.locator_params(axis="y", nbins=3)
    panel.tick_params(axis="y", labelsize=13)
    panel.yaxis.label.set(size=14, y=0.5, ha="center")


def _frame(top: Any, heights: Floats, bins: Binning) -> None:
    """A logarithmic axis, and the legend beside it."""
    if len(positive := heights[heights > 0]):
        top.set(
            yscale="log", ylim=(max(positive.min() / 3, positive.max() * 1e-20), positive.max() * 3)
        )
    title = literal(" × ".join(axis.label or axis.name for axis in bins.axes[1:]))
    top.legend(
        loc="upper left",
        bbox_to_anchor=(1, 1),
        fontsize=13,
        title=title.strip(" ×") or None,
        title_fontsize=14,
    )
