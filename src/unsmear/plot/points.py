"""The parts that plots of spectra share: points with their bars and marks, bands and the curve."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from unsmear.export.breakdown import LIMIT_LEVEL, Marks
from unsmear.histograms.binning import Binning
from unsmear.numerics.arrays import Bools, Floats, ratio
from unsmear.plot.bins import edges_of, places_in
from unsmear.unfolding.result.result import Result

_STEEP = 50  # a spectrum that falls by more than this factor gets a logarithmic axis
_POINT = {"color": "black", "marker": "o", "markersize": 5.5, "linestyle": "none", "zorder": 3}
_FREE = {"color": "0.8", "linewidth": 5, "zorder": 0.9}
_LIMIT = {"marker": r"$\downarrow$", "markersize": 16, "linestyle": "none", "zorder": 3}


@dataclass(frozen=True, eq=False)
class DataPoints:
    """Data points are named values over flat bins, with bars as [side, bin] and any marks."""

    name: str
    bins: Binning
    values: Floats
    bars: Floats
    marks: Marks | None = None

    @classmethod
    def of(cls, result: Result, name: str, intervals: bool | None = None) -> Self:
        """Take a result with its total errors, or with its intervals, as a likelihood's default."""
        unfolded, solution = result.unfolded, result.measurement.solution
        if intervals is None:
            fitted = solution.curve is not None or solution.nuisances is not None
            intervals = bool(unfolded.sources) and fitted
        if intervals:
            lower, upper = (limit.values().ravel(order="F") for limit in result.intervals())
            bars = np.maximum([unfolded.values - lower, upper - unfolded.values], 0.0)
        else:
            bars = np.tile(np.nan_to_num(unfolded.errors), (2, 1))
        return cls(name, unfolded.bins, unfolded.values, bars, Marks.of(result))

    @property
    def empty(self) -> Bools:
        """The mask of the bins that are drawn as an upper limit."""
        return np.zeros(len(self.values), bool) if self.marks is None else self.marks.empty

    @property
    def heights(self) -> Floats:
        """The values, with its limit for each empty bin."""
        limits = self.values if self.marks is None else self.marks.limits
        return np.where(self.empty, limits, self.values)

    def times(self, factors: Floats) -> Self:
        """Return the points multiplied by a factor for each bin; a NaN leaves that bin out."""
        marks = self.marks and Marks(*(each * factors for each in self.marks))
        return replace(self, values=self.values * factors, bars=self.bars * factors, marks=marks)

    def in_slice(self, index: int, name: str = "") -> "DataPoints":
        """Return the points of one slice, along the first axis."""
        span, bins = self.bins.slice_spans[index], Binning((self.bins.first_axes[index],))
        marks = self.marks and Marks(*(each[span] for each in self.marks))
        return DataPoints(name, bins, self.values[span], self.bars[:, span], marks)

    def draw(
        self, ax: Any, explained: bool = True, place: float | None = None, **look: Any
    ) -> None:
        """Draw the points, each with a bar across its bin or else at a ``place`` from 0 to 1 in it.

        A bin that rests on the smoothness is an open point over the free fit's error, and an empty
        bin is an arrow below its upper limit.
        """
        edges, look = edges_of(self.bins), _POINT | look
        x = places_in(self.bins, place or 0.5)
        halves = np.array([x - edges[:-1], edges[1:] - x]) if place is None else None
        values = np.where(self.empty, np.nan, self.values)
        ax.errorbar(x, values, self.bars, halves, label=self.name, elinewidth=1.3, **look)
        if self.marks is not None and (smooth := self.marks.smooth & ~self.empty).any():
            free = self.marks.free_errors
            ax.vlines(x[smooth], (values - free)[smooth], (values + free)[smooth], **_FREE)
            ax.plot(x[smooth], values[smooth], **look | {"markerfacecolor": "white", "zorder": 4})
        if self.empty.any():
            limits = self.heights[self.empty]
            ax.hlines(limits, edges[:-1][self.empty], edges[1:][self.empty], color=look["color"])
            arrow = {"arrowstyle": "<|-", "color": look["color"], "shrinkA": 0, "shrinkB": 0}
            for top in zip(x[self.empty], limits, strict=True):
                ax.annotate("", top, (0, -22), textcoords="offset points", arrowprops=arrow)
        if explained:
            self.explain_marks(ax)

    def explain_marks(self, ax: Any) -> None:
        """Give each kind of marked bin an entry in the legend."""
        if self.marks is not None and (self.marks.smooth & ~self.empty).any():
            open_point = {"marker": "o", "markerfacecolor": "white", "markeredgecolor": "black"}
            ax.plot([], [], label="Assumes smoothness; free bins' error", **_FREE | open_point)
        if self.empty.any():
            ax.plot([], [], color="black", label=f"Upper limit at {LIMIT_LEVEL:.0%} CL", **_LIMIT)

    def draw_ratio(self, panel: Any, reference: Floats, **look: Any) -> None:
        """Draw the points over a reference, within limits that show them."""
        ratios = replace(self.times(inverse(reference)), name="")
        ratios.draw(panel, explained=False, **look)
        spreads = ratios.bars.max(0)
        if ratios.marks is not None:
            spreads = np.fmax(spreads, ratios.marks.free_errors)
        frame_ratios(panel, self.bins, np.where(ratios.empty, np.nan, ratios.values), spreads)


def inverse(reference: Floats) -> Floats:
    """Return the factors that make a ratio to the reference: NaN where that is not positive."""
    return np.where(reference > 0, ratio(1, reference), np.nan)


def shade(ax: Any, bins: Binning, low: Floats, high: Floats, **look: Any) -> Any:
    """Fill each bin between two heights, and return the artist."""
    look = {"fill": True, "linewidth": 0} | look
    return ax.stairs(high, edges_of(bins), baseline=low, **look)


def draw_curve(
    ax: Any, result: Result, index: int | None = None, factors: Any = 1.0, **look: Any
) -> None:
    """Draw the fitted smooth spectrum through a result's bins, or through one slice's, in its unit.

    Values that are not divided by the bin width get the curve times each bin's width, which steps
    where the width changes. ``factors`` multiply each bin's part of the curve.
    """
    bins, counts = result.unfolded.bins, result.counts.unfolded
    flat, other_slices = index is None and len(bins.axes) > 1, bins.axes[1:] != counts.bins.axes[1:]
    if result.curve is None or flat or other_slices or bins.axes[0].discrete:
        return
    span, edges = bins.slice_spans[index or 0], np.array(bins.first_axes[index or 0].edges)
    divided = result.settings.get("cross_section", {}).get("differential")
    volumes = bins.volumes if divided else np.ones(bins.size)
    events = (bins.merging(counts.bins, "the result") @ counts.values).sum()
    per_event = ratio(result.unfolded.values @ volumes, events) / volumes[span]
    x = np.linspace(edges[:-1], edges[1:], 30).T
    scales = np.diff(edges) * per_event * factors
    y = result.curve(x.ravel(), index or 0).reshape(x.shape) * scales[:, None]
    gaps = np.full((len(x), 1), np.nan)
    look = {"color": "0.35", "linewidth": 1.2, "label": "Smooth fit", "zorder": 2.2} | look
    ax.plot(np.hstack([x, gaps]).ravel(), np.hstack([y, gaps]).ravel(), **look)


def set_height(ax: Any, values: Floats, log: bool | None, room: float = 0.0) -> None:
    """Set the vertical scale for the values, with a further fraction of ``room`` for a legend."""
    positive = values[values > 0]
    if len(positive) and (positive.max() > _STEEP * positive.min() if log is None else log):
        # A fit can leave an empty bin all but 0, which is not worth the decades.
        low, high = max(positive.min() / 3, positive.max() * 1e-14), positive.max() * 3
        ax.set(yscale="log", ylim=(low, high * (high / low) ** room))
    elif len(positive) and ax.dataLim.y0 >= 0:
        ax.set_ylim(0, (1.2 + 1.5 * room) * ax.dataLim.y1)


def frame_ratios(
    panel: Any, bins: Binning, ratios: Floats, spreads: Floats, least: float = 1e-3
) -> None:
    """Set limits around 1, with an arrowhead for each ratio beyond them. NaN is left out."""
    farthest = np.nan_to_num(np.abs(ratios - 1) + spreads).max(initial=0)
    centres, reach = places_in(bins), min(max(1.2 * farthest, least), 1.1)
    panel.set(ylabel="Ratio", ylim=(1 - reach, 1 + reach))
    for marker, sign in (("^", 1), ("v", -1)):
        if len(beyond := centres[sign * (ratios - 1) > reach]):
            panel.plot(beyond, np.full(len(beyond), 1 + 0.88 * sign * reach), marker, color="black")
