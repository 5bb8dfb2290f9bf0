"""Writing figures to files, quickly.

Most of matplotlib's time goes to the minor ticks, each of which is an object with three lines and
two labels, and to the layout, which measures them all again for each format. Here both are done
once.
"""

import io
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import NullLocator

from unsmear.plot.style import style_settings

_FORMATS = ("png", "pdf")
_DPI = 90


def save_figure(figure: Figure, stem: Path, style: str | None = None) -> list[str]:
    """Write a figure in every format or in none, close it, and return the files' names."""
    for suffix, content in rendered(figure, style).items():
        Path(f"{stem}.{suffix}").write_bytes(content)
    return [f"{stem.name}.{suffix}" for suffix in _FORMATS]


def rendered(figure: Figure, style: str | None = None) -> dict[str, bytes]:
    """Return a figure's file in each format by its suffix, and close the figure.

    Ticks and fonts are settled only here, so the style is needed again.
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
    return {suffix: stream.getvalue() for suffix, stream in drawn.items()}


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
    """Say whether there are minor ticks and none has a label, as on a short log axis."""
    places = list(axis.get_minorticklocs())
    return bool(places) and not any(axis.get_minor_formatter().format_ticks(places))


def _draw_minor_ticks(axis: Axis) -> None:
    """Draw all the minor ticks of each side as the markers of one line."""
    low, high = sorted(axis.get_view_interval())
    places = [place for place in axis.get_minorticklocs() if low <= place <= high]
    model = axis.get_minor_ticks(1)[0]
    for side, look in enumerate((model.tick1line, model.tick2line)):
        sides = np.full(len(places), side)
        ticks = Line2D(places, sides) if axis is axis.axes.xaxis else Line2D(sides, places)
        ticks.update_from(look)
        ticks.set(in_layout=False, clip_on=False, zorder=axis.get_zorder())
        axis.axes.add_artist(ticks)
