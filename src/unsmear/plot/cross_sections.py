"""A paper's main figures: the cross section against predictions, and its channels against it."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from unsmear.exceptions import InputError, suggest
from unsmear.export.labels import quantity_as_formula
from unsmear.numerics.arrays import Floats
from unsmear.plot.bins import axis_label, edges_of, mark_slices, set_bins
from unsmear.plot.points import DataPoints, draw_curve, frame_ratios, inverse, set_height, shade
from unsmear.plot.style import (
    COLOURS,
    canvas,
    conditions_of,
    figure_of,
    literal,
    takes_axes,
    write_conditions,
)
from unsmear.predictions.agreement import Compared, Measured, by_observable, compare, p_value_text
from unsmear.predictions.prediction import Prediction
from unsmear.unfolding.result.result import Result
from unsmear.unfolding.result.statistics import ChiSquare

HATCHED = {"facecolor": "none", "edgecolor": "0.45", "hatch": "////", "zorder": 2}
_HEIGHTS = 5.6, 1.6  # in inches, of the spectrum and of each ratio
_DASHES = "-", "--", "-.", ":"
_MARKERS = "osD^vP<>"


def panels(ratios: int) -> dict[str, Any]:
    """Return `canvas`'s arguments for a spectrum above so many ratio panels."""
    heights = [_HEIGHTS[0], *[_HEIGHTS[1] * (1.25 if ratios == 1 else 1)] * ratios]
    grid = {"nrows": len(heights), "sharex": True, "height_ratios": heights}
    return {"size": (9, sum(heights) + 1.3), **grid}


def own_conditions(result: Result) -> str:
    """Return the luminosity that a result was divided by, in words, or "" if there is none."""
    step = result.settings.get("cross_section", {})
    return "" if result.channels else conditions_of(step.get("luminosity"), step.get("unit", ""))


@takes_axes
def cross_section(
    result: Measured,
    predictions: Mapping[str, Prediction] | None = None,
    *,
    observable: str | None = None,
    conditions: str | None = None,
    log: bool | None = None,
    ax: Any = None,
    style: str | None = None,
    label: str | None = None,
) -> Figure:
    """Draw the result against predictions with their bands, and a panel with each one's ratio.

    The bars are the data's statistical errors, and the hatched band is the total uncertainty. Any
    smooth spectrum that was fitted is drawn through the bins. A bin whose error rests mostly on the
    smoothness is an open point over the error of a fit with free bins, and a bin without events is
    an arrow below its upper limit. As ``ax``, give one for the spectrum and one for each ratio.

    Parameters
    ----------
    result : Result or Results
    predictions : dict of Prediction, optional
        The predictions by name. One that lacks the observable is left out.
    observable : str, optional
        The observable's name, if the results or a prediction have several.
    conditions : str, optional
        Text for the top right, such as "138 fb$^{-1}$ (13 TeV)". By default it is the luminosity.
    log : bool, optional
        Whether the vertical axis is logarithmic. By default it is for a steep spectrum.
    """
    named = by_observable(result)
    name = next(iter(named)) if observable is None and len(named) == 1 else observable
    if "" not in named and name not in named:
        raise InputError(f"say which observable to draw; {suggest(name or '', named)}")
    assert name is not None
    one = named[name if name in named else ""]
    if isinstance(predictions, Mapping):
        predictions = {key: each for key, each in predictions.items() if _has(each, name)}
    compared = list(compare({name: one}, predictions or {}).values())

    total = DataPoints.of(one, "Data, stat. uncertainty")
    statistical = np.sqrt(one.unfolded.sources.get("data", np.zeros((1, 1))).diagonal().clip(min=0))
    points = replace(total, bars=np.minimum(total.bars, statistical))
    with canvas(ax, style, label, **panels(len(compared))) as axes:
        top, *below = np.ravel(axes)
        _draw_measurement(top, points, total.bars)
        draw_curve(top, one)
        handles = _entries(top)
        for number, each in enumerate(compared):
            predicted = each.predicted[name]
            artists = _draw_prediction(top, points, predicted.values, predicted.band, number)
            handles.append((artists, literal(each.label)))
        for number, (panel, each) in enumerate(zip(below, compared, strict=False)):
            _draw_ratio(panel, points, total.bars, each, name, number)
        _share_limits(below)
        heights = [points.heights, *(each.predicted[name].values for each in compared)]
        _frame(axes, one, np.concatenate(heights), log, handles, conditions)
    return figure_of(axes)


def _has(prediction: object, observable: str) -> bool:
    names = getattr(prediction, "spectra", [""])
    return not observable or observable in names or "" in names


def _draw_measurement(ax: Any, points: DataPoints, total: Floats, explained: bool = True) -> None:
    values = np.where(points.empty, np.nan, points.values)
    name = "Total uncertainty" if explained else None
    shade(ax, points.bins, values - total[0], values + total[1], label=name, **HATCHED)
    points.draw(ax, explained)


def _draw_prediction(ax: Any, points: DataPoints, values: Floats, band: Floats, number: int) -> Any:
    colour, dash = COLOURS[number % len(COLOURS)], _DASHES[number % len(_DASHES)]
    area = shade(ax, points.bins, values - band[0], values + band[1], color=colour, alpha=0.3)
    edges, look = edges_of(points.bins), {"color": colour, "linestyle": dash, "linewidth": 2}
    return area, ax.stairs(values, edges, baseline=None, zorder=2.1, **look)


def _draw_ratio(
    panel: Any, points: DataPoints, total: Floats, compared: Compared, observable: str, number: int
) -> None:
    """Draw one prediction over the data, around the data's own relative errors."""
    predicted, factors = compared.predicted[observable], inverse(points.values)
    factors[points.empty] = np.nan
    ratios, band = predicted.values * factors, predicted.band * factors
    _draw_measurement(panel, points.times(factors), total * factors, explained=False)
    _draw_prediction(panel, points, ratios, band, number)
    widest = np.nan_to_num(total * factors).max()
    frame_ratios(panel, points.bins, ratios, band.max(0), 1.2 * widest)
    _caption(panel, literal(compared.label), compared[observable])
    panel.set_ylabel("Pred. / data", fontsize=15, loc="center")


def _caption(panel: Any, subject: str, test: ChiSquare) -> None:
    p_value = p_value_text(test.p_value)
    relation = "" if p_value.startswith("<") else "= "
    text = rf"$\chi^2$/ndf = {test.chi2:.1f}/{test.ndf}, $p$ {relation}{p_value}"
    place = {"transform": panel.transAxes, "va": "top", "fontsize": 13, "zorder": 5}
    ground = {"facecolor": "white", "alpha": 0.75, "linewidth": 0, "pad": 1}
    panel.text(0.03, 0.91, subject, bbox=ground, in_layout=False, **place)
    panel.text(0.97, 0.91, text, bbox=ground, in_layout=False, ha="right", **place)


def _share_limits(ratio_panels: list[Any]) -> None:
    """Give all ratio panels the widest one's limits, so that the eye can compare them."""
    reach = max((panel.get_ylim()[1] - 1 for panel in ratio_panels), default=0)
    for panel in ratio_panels:
        panel.set_ylim(1 - reach, 1 + 1.4 * reach)  # with room for the caption
        panel.locator_params(axis="y", nbins=4)


def _entries(ax: Any) -> list[tuple[Any, str]]:
    """Return the legend's entries, with the points before the bands and lines."""
    entries = zip(*ax.get_legend_handles_labels(), strict=True)
    return sorted(entries, key=lambda entry: entry[0] not in ax.containers)


def _frame(
    axes: Any,
    result: Result,
    heights: Floats,
    log: bool | None,
    entries: list[tuple[Any, str]],
    conditions: str | None,
) -> None:
    top, bins = np.ravel(axes)[0], result.unfolded.bins
    set_height(top, heights, log, room=legend_room(result.unfolded.values, len(entries)))
    top.legend(*zip(*entries, strict=True), loc=legend_side(result.unfolded.values), fontsize=15)
    top.set_ylabel(literal(quantity_as_formula(result)))
    mark_slices(top, bins)
    for panel in np.ravel(axes):
        set_bins(panel.xaxis, bins)
    np.ravel(axes)[-1].set_xlabel(axis_label(bins))
    write_conditions(top, own_conditions(result) if conditions is None else conditions)


def legend_side(values: Floats) -> str:
    """Return the upper corner over the lower half of a spectrum."""
    left, right = values[: (len(values) + 1) // 2], values[len(values) // 2 :]
    return "upper right" if right.max() <= left.max() else "upper left"


def legend_room(values: Floats, entries: int) -> float:
    """Return the room that a legend needs above a spectrum: little, if either half is low."""
    left, right = values[: (len(values) + 1) // 2].max(), values[len(values) // 2 :].max()
    return (0.02 if min(left, right) < 0.3 * max(left, right) else 0.07) * entries


@takes_axes
def channels(
    result: Result,
    *,
    names: Mapping[str, str] | None = None,
    conditions: str | None = None,
    log: bool | None = None,
    ax: Any = None,
    style: str | None = None,
    label: str | None = None,
) -> Figure:
    """Draw each channel's own spectrum against the combination, with their ratios and their χ².

    The bars are total errors, which the channels partly share; the χ² allows for that. Give a pair
    of axes as ``ax`` for the spectra and the ratios.

    Parameters
    ----------
    result : Result
        What `unfold_channels` gave.
    names : dict, optional
        The legend's text for each channel. By default it is the channel's name.
    conditions : str, optional
        Text for the top right, such as "138 fb$^{-1}$ (13 TeV)".
    log : bool, optional
        Whether the vertical axis is logarithmic. By default it is for a steep spectrum.
    """
    if not result.channels:
        raise InputError("this result has no channels; combine some with unfold_channels")
    bins, combined = result.unfolded.bins, result.unfolded.values
    errors, factors = np.nan_to_num(result.unfolded.errors), inverse(combined)
    with canvas(ax, style, label, **panels(1)) as axes:
        top, *below = np.ravel(axes)
        drawn = [(top, np.ones(bins.size)), *((panel, factors) for panel in below)]
        for panel, scale in drawn:
            low, high = (combined - errors) * scale, (combined + errors) * scale
            area = shade(panel, bins, low, high, color="0.85")
            line = panel.stairs(combined * scale, edges_of(bins), baseline=None, color="black")
        heights, reaches = [combined], [errors * factors]
        for number, (name, own) in enumerate(result.channels.items()):
            text = literal((names or {}).get(name) or name)
            points = replace(DataPoints.of(own, text, intervals=False), marks=None)
            look: dict[str, Any] = {
                "color": COLOURS[number % len(COLOURS)],
                "marker": _MARKERS[number % 8],
            }
            for panel, scale in drawn:
                points.times(scale).draw(
                    panel, place=(number + 1) / (len(result.channels) + 1), **look
                )
            heights.append(points.values)
            reaches.append((np.abs(points.values - combined) + points.bars.max(0)) * factors)
        for panel in below:
            frame_ratios(panel, bins, np.ones(bins.size), np.max(reaches, axis=0))
            panel.set_ylabel("Ratio", loc="center")
            if result.unfolded.sources:
                _caption(panel, "", result.compatibility)
        _share_limits(below)
        entries = [((area, line), "Combination"), *_entries(top)]
        _frame(axes, result, np.concatenate(heights), log, entries, conditions)
    return figure_of(axes)
