"""Figures, styles and text.

Bins along a plot's axes.

Writing figures to files, quickly.

Most of matplotlib's time goes to the minor ticks, each of which is an object with three lines and
two labels, and to the layout, which measures them all again for each format. Here both are done
once.
"""

import inspect
import io
import re
import shutil
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, TypeVar

import matplotlib.pyplot as plt
import mplhep
import numpy as np
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.font_manager import get_font_names
from matplotlib.lines import Line2D
from matplotlib.mathtext import MathTextParser
from matplotlib.rcsetup import cycler
from matplotlib.ticker import MaxNLocator, NullLocator

from unsmear.exceptions import warn
from unsmear.histograms.binning import Binning
from unsmear.numerics.arrays import Floats
from unsmear.settings import choose

COLOURS = (
    "#3f90da",
    "#bd1f01",
    "#ffa90e",
    "#832db6",
    "#717581",
    "#a96b59",
    "#e76300",
    "#b9ac70",
    "#92dadd",
)
"""From Petroff's sequence, which readers with colour-vision deficiencies can tell apart."""

_ROOT_WORD = re.compile(r"\S*(?:[_^]\{|#[A-Za-z])\S*")
_MATHEMATICS = MathTextParser("path")  # one parser, as each has its own cache

Plot = TypeVar("Plot", bound=Callable[..., Figure])
_SHARED = """\
ax : Axes, optional
    Where to draw. By default a new figure is made.
style : str, optional
    The name of an mplhep style, such as "CMS" or "ATLAS".
label : str, optional
    Text for the top left, such as "CMS Preliminary".

Returns
-------
Figure"""


def takes_axes(plot: Plot) -> Plot:
    """End the Parameters of a plot's docstring with those that all plots share."""
    parameters = re.compile(r"^Parameters\n-+(\n.+)+", re.MULTILINE)
    plot.__doc__ = parameters.sub(
        lambda found: f"{found[0]}\n{_SHARED}", inspect.getdoc(plot) or ""
    )
    return plot


def style_settings(style: str | None) -> dict[Any, Any]:
    styles = {
        name: value
        for name, value in vars(mplhep.style).items()
        if name[0].isupper() and isinstance(value, dict)
    }
    settings = dict(styles[choose(style or "ROOT", styles, "plot style")])
    if settings.get("text.usetex") and not all(map(shutil.which, ("latex", "dvipng"))):
        warn(
            f"the style {style} needs latex and dvipng, which are not installed, so its text is "
            "set without them"
        )
        settings["text.usetex"] = False
    # An absent font would be reported for every piece of text.
    families = [
        name
        for name in np.atleast_1d(settings.get("font.family", []))
        if name in {"serif", "sans-serif", *get_font_names()}
    ]
    sizes = {
        "font.size": 18,
        "axes.labelsize": 20,
        "xtick.labelsize": 17,
        "ytick.labelsize": 17,
        "legend.fontsize": 16,
        "axes.titlesize": 18,
    }
    return (
        settings
        | sizes
        | {
            "font.family": families or "sans-serif",
            "axes.prop_cycle": cycler(color=COLOURS),
            "figure.autolayout": False,
            "axes.titley": 1.0,  # finding its place would measure every tick again
            "mathtext.fontset": "stixsans",
        }
    )


@contextmanager
def canvas(
    ax: Any, style: str | None, label: str | None, size: tuple[float, float] = (9, 7), **grid: Any
) -> Iterator[Any]:
    """The given axes, or new ones, with the style in force for the block."""
    with plt.rc_context(style_settings(style)):
        if ax is None:
            _, ax = plt.subplots(figsize=size, layout="constrained", **grid)
        yield ax
        if label:
            np.ravel(ax)[0].set_title(literal(label), loc="left", fontweight="bold", fontsize=22)


def figure_of(ax: Any) -> Figure:
    figure: Figure = np.ravel(ax)[0].figure.figure
    return figure


def literal(text: str) -> str:
    """The text, with its dollar signs escaped unless they enclose mathematics that can be drawn.

    Words in ROOT's markup, such as ``p_{T}`` and ``#eta``, become mathematics.
    """
    marked = (
        text
        if "$" in text
        else _ROOT_WORD.sub(lambda word: f"${word[0].replace('#', chr(92))}$", text)
    )
    try:
        if "$" in marked:
            _MATHEMATICS.parse(marked)
    except ValueError:
        return text.replace(r"\$", "$").replace("$", r"\$")
    return marked


_NAMED_SLICES = 12  # more names than this would overlap
_LETTERS = 40  # that fit side by side under a plot


def axis_label(bins: Binning, level: str = "") -> str:
    axis = bins.flat_axis
    text = axis.label or axis.name
    if len(bins.axes) > 1 and all(each.label for each in bins.axes):
        text = (
            f"Bins of {bins.axes[0].label}, by {' and '.join(each.label for each in bins.axes[1:])}"
        )
    return literal(f"{level}: {text}" if level and text else text or level or "Observable")


def edges_of(bins: Binning) -> Floats:
    return np.array(bins.flat_axis.edges)


def scale_of(bins: Binning) -> str:
    """Logarithmic where a linear axis would squeeze half of the bins into its first tenth."""
    edges = edges_of(bins)
    return "log" if edges[0] > 0 and np.median(edges) - edges[0] < 0.1 * np.ptp(edges) else "linear"


def set_bins(axis: Any, bins: Binning) -> None:
    """Give a plot's ``xaxis`` or ``yaxis`` the scale and the range of these bins, and their labels
    if they have any.
    """
    name = axis.axis_name
    axis.axes.set(**{f"{name}scale": scale_of(bins), f"{name}lim": edges_of(bins)[[0, -1]]})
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


def mark_slices(ax: Any, bins: Binning) -> None:
    """On the flat bins of several dimensions, show where the first axis starts again."""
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
    """``values`` is indexed [across, up]."""
    mesh = ax.pcolormesh(edges_of(across), edges_of(up), values.T, rasterized=True, **colours)
    set_bins(ax.xaxis, across)
    set_bins(ax.yaxis, up)
    ax.figure.colorbar(mesh, ax=ax, label=title, pad=0.02)


_FORMATS = ("png", "pdf")
_DPI = 90


def save_figure(figure: Figure, stem: Path, style: str | None = None) -> list[str]:
    """Write a figure in every format or in none, close it, and give the files' names.

    Ticks and fonts are settled only now, so the style is needed again.
    """
    drawn = {suffix: io.BytesIO() for suffix in _FORMATS}
    try:
        with plt.rc_context(style_settings(style)):
            figure.set_dpi(_DPI)
            _lay_out(figure)
            for suffix, stream in drawn.items():
                figure.savefig(stream, format=suffix, dpi=_DPI)
    finally:
        plt.close(figure)
    for suffix, stream in drawn.items():
        Path(f"{stem}.{suffix}").write_bytes(stream.getvalue())
    return [f"{stem.name}.{suffix}" for suffix in drawn]


def _lay_out(figure: Figure) -> None:
    axes = [axis for ax in figure.axes for axis in (ax.xaxis, ax.yaxis)]
    plain = {axis: axis.get_minor_locator() for axis in axes if _has_plain_minor_ticks(axis)}
    for axis in plain:
        axis.set_minor_locator(NullLocator())
    if engine := figure.get_layout_engine():
        engine.execute(figure)
    figure.set_layout_engine(None)
    for axis, locator in plain.items():  # where they lie depends on the axis's final length
        axis.set_minor_locator(locator)
        _draw_minor_ticks(axis)
        axis.set_minor_locator(NullLocator())


def _has_plain_minor_ticks(axis: Axis) -> bool:
    """A logarithmic axis of few decades labels its minor ticks, and so keeps them."""
    places = list(axis.get_minorticklocs())
    return bool(places) and not any(axis.get_minor_formatter().format_ticks(places))


def _draw_minor_ticks(axis: Axis) -> None:
    """All those of one side, as the markers of one line."""
    low, high = sorted(axis.get_view_interval())
    places = [place for place in axis.get_minorticklocs() if low <= place <= high]
    model = axis.get_minor_ticks(1)[0]
    for side, look in enumerate((model.tick1line, model.tick2line)):
        sides = np.full(len(places), side)
        ticks = Line2D(places, sides) if axis is axis.axes.xaxis else Line2D(sides, places)
        ticks.update_from(look)
        ticks.set(in_layout=False, clip_on=False, zorder=axis.get_zorder())
        axis.axes.add_artist(ticks)
