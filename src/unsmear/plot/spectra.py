"""Plots of spectra: the result, its slices, its fitted curve, and the data that it explains."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from unsmear.exceptions import Diagnostic, InputError, Remedy, Setting
from unsmear.histograms.binning import Binning
from unsmear.histograms.convert import read_spectrum
from unsmear.numerics.arrays import Floats, ratio
from unsmear.numerics.covariance import diagonal
from unsmear.plot.bins import axis_label, edges_of, mark_slices, set_bins
from unsmear.plot.points import DataPoints, draw_curve, set_height, shade
from unsmear.plot.style import COLOURS, canvas, figure_of, literal, takes_axes
from unsmear.settings import require_number
from unsmear.unfolding.intervals import ONE_SIGMA
from unsmear.unfolding.result.result import Result

_WITH_RATIO: dict[str, Any] = {"size": (9, 9), "nrows": 2, "sharex": True, "height_ratios": (3, 1)}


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
    """Draw the unfolded spectrum with its total errors, a truth, and their ratio.

    Give a pair of axes as ``ax`` for the spectrum and the ratio; a single one gets no ratio.
    Against pseudo-data's own truth, the ratio has that truth's statistical error as a band. Marked
    bins and a fitted curve are drawn as in `cross_section`. Counts in unequal free bins are drawn
    per unit of the axis, so that the curve through them is one line.

    Parameters
    ----------
    result : Result
    truth : histogram or array, optional
        The spectrum to compare with. By default it is the pseudo-data's own, or else the
        simulation's, scaled to the result.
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
    (name, reference), widths = reference_of(result, truth), unfolded.bins.volumes
    step = result.settings.get("cross_section", {})
    # Unless unequal bins are divided by their widths, a curve through them would be a sawtooth.
    stepped = not step.get("differential") and not np.allclose(widths, widths[0])
    has_line = result.curve is not None and len(unfolded.bins.axes) == 1
    per_unit = stepped and has_line and not step and not result.method.regularised
    factors = 1 / widths if per_unit else np.ones(len(widths))
    with canvas(ax, style, label, **_WITH_RATIO) as axes:
        top, points = np.ravel(axes)[0], DataPoints.of(result, "Unfolded", intervals)
        _compare(axes, points.times(factors), (name, reference * factors), log)
        if per_unit or not stepped:
            draw_curve(top, result, factors=factors)
        top.legend(loc="best")
        events_per_unit = f"Events / {result.axis_units[0] or 'unit'}"
        top.set_ylabel(literal(events_per_unit if per_unit else result.quantity))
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
    """Draw the data, the result folded back with fakes and backgrounds, and their ratio.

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
        refolded_counts = "Refolded result", result.measurement.expected
        _compare(axes, DataPoints("Data", bins, data.values, errors), refolded_counts, log)
        top.legend(loc="best")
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
    """Draw the smooth spectrum that was fitted, in events per unit of the first axis.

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
        fitting = Setting("Likelihood", shape="data"), Setting("ForwardFold")
        cause = f"the {result.method.name} method fits no curve"
        raise InputError(Diagnostic(cause, Remedy("unfold with {} or {}", *fitting)))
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
        set_height(ax, np.concatenate(heights), None)
        set_bins(ax.xaxis, first)
        ax.set(
            xlabel=axis_label(first), ylabel=literal(f"Events / {result.axis_units[0] or 'unit'}")
        )
        ax.legend(
            loc="best", title=literal(" × ".join(axis.label for axis in bins.axes[1:])) or None
        )
    return figure_of(ax)


def reference_of(result: Result, truth: Any) -> tuple[str, Floats]:
    """Return the name and values of the given truth, the pseudo-data's or the simulation's."""
    if truth is not None:
        return "Truth", read_spectrum(truth, result.unfolded.bins, "the truth").values
    if result.unfolded.truth is not None:
        return "Truth", result.unfolded.truth.values
    return "Simulation, scaled", result.simulated()


def _compare(axes: Any, points: DataPoints, line: tuple[str, Floats], log: bool | None) -> None:
    """Draw points against a named line, and on any further axes their ratio."""
    top, *below = np.ravel(axes)
    bins, (name, reference) = points.bins, line
    top.stairs(reference, edges_of(bins), baseline=None, color=COLOURS[1], linewidth=2, label=name)
    points.draw(top)
    set_height(top, np.r_[points.heights, reference], log)
    mark_slices(top, bins)
    for panel in below:
        panel.axhline(1, color=COLOURS[1], linewidth=2)
        points.draw_ratio(panel, reference)
    for panel in (top, *below):
        set_bins(panel.xaxis, bins)


def _shade_fluctuations(panel: Any, bins: Binning, truth: Any) -> None:
    """Shade the error of pseudo-data's own truth, a count which a smooth result need not follow."""
    spread = ratio(np.sqrt(truth.variances), np.abs(truth.values))
    shade(panel, bins, 1 - spread, 1 + spread, color=COLOURS[1], alpha=0.15)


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
    """Draw the spectrum along the first axis for each bin of the others, against a truth.

    Counts are shown per unit of the first axis. As ``ax``, give one for the spectra and then one
    for each slice's ratio; a single one gets no ratios, and nor do more than eight slices.

    Parameters
    ----------
    result : Result
        A result of two or three dimensions.
    truth : histogram or array, optional
        The spectrum to compare with. By default it is the pseudo-data's own, or else the
        simulation's, scaled to the result.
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
    points = DataPoints.of(result, "", intervals)

    panels = [_TOP[0]] + [_TOP[1]] * (count if count <= _MOST_RATIOS else 0)
    layout: dict[str, Any] = {"nrows": len(panels), "sharex": True, "height_ratios": panels}
    with canvas(ax, style, label, size=(10, sum(panels) + 1.5), **layout) as axes:
        top, *below = np.ravel(axes)
        drawn = points.times(heights)
        for index, span in enumerate(bins.slice_spans):
            look: dict[str, Any] = {
                "color": COLOURS[index % len(COLOURS)],
                "marker": _MARKERS[index % len(_MARKERS)],
            }
            edges, line = bins.first_axes[index].edges, (heights * reference)[span]
            top.stairs(line, edges, baseline=None, color=look["color"], linewidth=1.3)
            text = literal(bins.slice_names[index] + _times(factors[index]))
            drawn.in_slice(index, text).draw(top, explained=False, **look)
            draw_curve(top, result, index, heights[span], color=look["color"], label=None)
            if index < len(below):
                _ratio(below[index], points.in_slice(index), reference[span], look)
        top.plot([], [], color="0.4", linewidth=1.3, label=name)
        points.explain_marks(top)
        _frame(top, np.r_[drawn.heights, reference * heights], bins)
        per_unit = f"Events / {result.axis_units[0] or 'unit'}"
        top.set_ylabel(literal(per_unit if counted else result.quantity))
        for panel in (top, *below):
            set_bins(panel.xaxis, first)
        np.ravel(axes)[-1].set_xlabel(axis_label(first))
    return figure_of(axes)


def _times(factor: float) -> str:
    """Word the factor by which a slice is raised, for its legend."""
    power = np.log10(factor)
    if factor == 1:
        return ""
    return (
        rf" ($\times 10^{{{power:.0f}}}$)"
        if np.isclose(power, round(power))
        else rf" ($\times {factor:.3g}$)"
    )


def _ratio(panel: Any, points: DataPoints, reference: Floats, look: dict[str, Any]) -> None:
    panel.axhline(1, color="0.4", linewidth=1.3)
    points.draw_ratio(panel, reference, **look)
    panel.locator_params(axis="y", nbins=3)
    panel.tick_params(axis="y", labelsize=13)
    panel.yaxis.label.set(size=14, y=0.5, ha="center")


def _frame(top: Any, heights: Floats, bins: Binning) -> None:
    """Give the slices a logarithmic axis, and put the legend beside it."""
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
