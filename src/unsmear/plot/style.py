"""The figures, styles and text that all plots share."""

import inspect
import re
import shutil
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, TypeVar

import matplotlib.pyplot as plt
import mplhep
import numpy as np
from matplotlib.figure import Figure
from matplotlib.font_manager import get_font_names
from matplotlib.mathtext import MathTextParser
from matplotlib.rcsetup import cycler

from unsmear.exceptions import warn
from unsmear.export.labels import with_root_markup_as_mathematics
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
"""These are from Petroff's sequence, which readers with a colour deficiency can tell apart."""

_EXPERIMENTS = ("ALICE", "ATLAS", "CMS", "DUNE", "LHCb")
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
    """Return matplotlib's settings for an mplhep style, with sizes that suit these figures."""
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
    """Give the user's axes, or new ones, with the style in force for the block."""
    with plt.rc_context(style_settings(style)):
        if ax is None:
            _, ax = plt.subplots(figsize=size, layout="constrained", **grid)
        yield ax
        if label:
            _write_label(np.ravel(ax)[0], label)


def _write_label(ax: Any, label: str) -> None:
    """Write the label above the axes, an experiment's name in bold and the rest in italics."""
    name, _, status = label.partition(" ")
    if name not in _EXPERIMENTS:
        name, status = label, ""
    place: dict[str, Any] = {
        "xycoords": "axes fraction",
        "textcoords": "offset points",
        "va": "baseline",
    }
    has_offset = ax.get_yscale() == "linear" and not 1e-2 < max(np.abs(ax.get_ylim())) < 1e4
    first = ax.annotate(
        literal(name), (0, 1), (48 * has_offset, 7), weight="bold", size=23, **place
    )
    if status:
        place["xycoords"] = first, "axes fraction"
        ax.annotate(literal(status), (1, 1), (7, 7), style="italic", size=18, **place)


def write_conditions(ax: Any, conditions: str | None) -> None:
    """Write the luminosity and the energy above the right end of the axes."""
    if conditions:
        ax.set_title(literal(conditions), loc="right", pad=7)


def conditions_of(luminosity: float | None, unit: str = "pb", energy: float | None = None) -> str:
    """Word a luminosity in 1 / ``unit`` and an energy in GeV as papers do.

    >>> conditions_of(59_800, "pb", 13_000)
    '59.8 fb$^{-1}$ (13 TeV)'
    """
    if luminosity and luminosity >= 1000 and unit == "pb":
        luminosity, unit = luminosity / 1000, "fb"
    amount = f"{float(f'{luminosity:.3g}'):g} {unit}$^{{-1}}$" if luminosity else ""
    if not energy:
        return amount
    collisions = f"{energy / 1000:g} TeV" if energy >= 1000 else f"{energy:g} GeV"
    return f"{amount} ({collisions})" if amount else collisions


def figure_of(ax: Any) -> Figure:
    """Return the whole figure of one or several axes."""
    figure: Figure = np.ravel(ax)[0].figure.figure
    return figure


def literal(text: str) -> str:
    """Return the text, with its dollar signs escaped unless they enclose a formula that is valid.

    Words in ROOT's markup, such as ``p_{T}`` and ``#eta``, become mathematics.
    """
    marked = with_root_markup_as_mathematics(text)
    try:
        if "$" in marked:
            _MATHEMATICS.parse(marked)
    except ValueError:
        return text.replace(r"\$", "$").replace("$", r"\$")
    return marked
