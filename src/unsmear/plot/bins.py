"""Bins along the axes of a plot."""

from typing import Any

import numpy as np
from matplotlib.ticker import LogLocator, MaxNLocator, NullFormatter

from unsmear.histograms.binning import Binning
from unsmear.numerics.arrays import Floats
from unsmear.plot.style import literal

_NAMED_SLICES = 12  # more names than this would overlap
_LETTERS = 40  # that fit side by side under a plot


def axis_label(bins: Binning, level: str = "") -> str:
    """Return the title of an axis of these bins, after a ``level`` such as "Measured"."""
    axis = bins.flat_axis
    text = axis.label or axis.name
    if len(bins.axes) > 1 and all(each.label for each in bins.axes):
        text = (
            f"Bins of {bins.axes[0].label}, by {' and '.join(each.label for each in bins.axes[1:])}"
        )
    return literal(f"{level}: {text}" if level and text else text or level or "Observable")


def edges_of(bins: Binning) -> Floats:
    """Return the edges as they are drawn, which for several dimensions are bin numbers."""
    return np.array(bins.flat_axis.edges)


def scale_of(bins: Binning) -> str:
    """Return "log" where a linear axis would squeeze half of the bins into its first fifth."""
    edges = edges_of(bins)
    return "log" if edges[0] > 0 and np.median(edges) - edges[0] < 0.2 * np.ptp(edges) else "linear"


def places_in(bins: Binning, fraction: float = 0.5) -> Floats:
    """Return the place that is this fraction of the way across each bin, as the bin is drawn."""
    edges = edges_of(bins)
    if scale_of(bins) == "log":
        return np.asarray(edges[:-1] * (edges[1:] / edges[:-1]) ** fraction)
    return edges[:-1] + fraction * np.diff(edges)


def set_bins(axis: Any, bins: Binning) -> None:
    """Give a plot's ``xaxis`` or ``yaxis`` the scale, the range and any labels of these bins."""
    name = axis.axis_name
    axis.axes.set(**{f"{name}lim": edges_of(bins)[[0, -1]]})
    set_scale(axis, scale_of(bins))
    if (own := bins.flat_axis).categories:
        slanted = (
            {"rotation": 30, "ha": "right"}
            if name == "x" and len("".join(own.bin_names())) > _LETTERS
            else {}
        )
        axis.set_ticks(own.centres, [literal(text) for text in own.bin_names()], **slanted)
    elif own.discrete or len(bins.axes) > 1:
        axis.set_major_locator(MaxNLocator("auto", integer=True))
    if own.discrete or len(bins.axes) > 1:
        axis.set_ticks([], minor=True)


def set_scale(axis: Any, scale: str) -> None:
    """Make an axis "linear" or "log". A short logarithmic one is labelled 30, 50, 100 and so on."""
    axis.axes.set(**{f"{axis.axis_name}scale": scale})
    low, high = axis.get_view_interval()
    if scale == "log" and 1e-3 <= low < high <= 1e5 and high < 300 * low:
        axis.set_major_locator(LogLocator(subs=(1, 2, 3, 5) if high < 30 * low else (1, 3)))
        axis.set_major_formatter("{x:g}")
        axis.set_minor_formatter(NullFormatter())


def mark_slices(ax: Any, bins: Binning) -> None:
    """Show where the first axis starts again among the flat bins of several dimensions."""
    if len(bins.axes) > 1:
        for name, span in zip(bins.slice_names, bins.slice_spans, strict=True):
            ax.axvline(span.start, color="0.6", linestyle=":", linewidth=1)
            if len(bins.slice_names) <= _NAMED_SLICES:
                place = span.start + 0.05 * (span.stop - span.start)
                ax.text(
                    place,
                    0.04,
                    literal(name),
                    transform=ax.get_xaxis_transform(),
                    fontsize=12,
                    rotation=90,
                )


def draw_map(
    ax: Any, values: Any, across: Binning, up: Binning, title: str, **colours: Any
) -> None:
    """Draw ``values``, indexed as [across, up], in colours with a colour bar."""
    mesh = ax.pcolormesh(edges_of(across), edges_of(up), values.T, rasterized=True, **colours)
    set_bins(ax.xaxis, across)
    set_bins(ax.yaxis, up)
    ax.figure.colorbar(mesh, ax=ax, label=title, pad=0.02)
