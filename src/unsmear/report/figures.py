"""Which figures a result gets, and drawing them so that one which fails costs only itself."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple
from urllib.parse import quote

import matplotlib.pyplot as plt
from matplotlib.figure import Figure

from unsmear import plot
from unsmear.exceptions import quietly
from unsmear.export.breakdown import Groups
from unsmear.plot.bins import set_scale
from unsmear.plot.saving import rendered
from unsmear.plot.style import style_settings, write_conditions
from unsmear.predictions.agreement import Measured
from unsmear.predictions.prediction import Prediction
from unsmear.report.captions import CAPTIONS, OF_RESPONSE, STACKS, not_drawn
from unsmear.report.tables import notable_nuisances
from unsmear.unfolding.result.result import Result

_ALONG_OBSERVABLE = "cross_section", "spectrum", "channels", "uncertainties", *STACKS


@dataclass(frozen=True)
class Look:
    """A look is the style, the texts and the scales of one observable's figures."""

    style: str | None = None
    label: str | None = None
    conditions: str | None = None
    groups: Groups | None = None
    channel_labels: Mapping[str, str] = field(default_factory=dict)
    log_x: bool | None = None
    log_y: bool | None = None


class Picture(NamedTuple):
    """A drawn figure has its file's content in each format, by suffix."""

    kind: str
    channel: str
    files: Mapping[str, bytes]

    @property
    def stem(self) -> str:
        """The files' name without the suffix."""
        return _stem(self.kind, self.channel)


class Drawn(NamedTuple):
    """The pictures that could be drawn, and a warning about each that could not."""

    pictures: list[Picture]
    failures: list[str]


class Subject(NamedTuple):
    """All that the figures of one observable show. It pickles, so another process can draw them."""

    observable: str
    result: Result
    predictions: Mapping[str, Prediction]
    look: Look


Plan = Iterator[tuple[str, str, Callable[..., Figure]]]
"""The kind and the channel of each figure, and the function that draws it."""


def draw_observable(subject: Subject) -> Drawn:
    """Draw every figure that applies to one observable."""
    return _draw(_plan(subject), subject.look)


def draw_correlations(results: Measured, look: Look) -> Drawn:
    """Draw the correlations between all observables."""
    return _draw(iter([("correlation", "", partial(plot.correlation, results))]), look)


def _plan(subject: Subject) -> Plan:
    observable, result, predictions, look = subject
    errors, channels = bool(result.unfolded.sources), result.channels or {"": result}
    for_paper = bool("cross_section" in result.settings or predictions or result.channels)
    common: dict[str, Any] = {"conditions": look.conditions, "log": look.log_y}
    arguments: dict[str, dict[str, Any]] = {
        "cross_section": {"predictions": predictions, "observable": observable, **common},
        "spectrum": {"log": look.log_y},
        "channels": {"names": look.channel_labels, **common},
        "uncertainties": {"groups": look.groups},
        "nuisances": {"names": notable.names if (notable := notable_nuisances(result)) else None},
    }
    applies = {
        "cross_section": for_paper,
        "slices": len(result.unfolded.bins.axes) > 1,
        "curve": result.curve is not None and not result.channels,
        "channels": bool(result.channels),
        "uncertainties": errors,
        "correlation": errors,
        "nuisances": bool(result.nuisances),
        "refolded": not result.channels,
        "scan": result.scan is not None,
    }
    for kind in CAPTIONS:
        if kind in STACKS:
            for name in channels if for_paper else ():
                own = {"channel": name, "title": look.channel_labels.get(name) or None, **common}
                yield kind, name, partial(plot.stack, result, fitted=kind == "postfit", **own)
        elif kind in OF_RESPONSE:
            for name, channel in channels.items():
                if _has_plot(kind, channel):
                    yield kind, name, partial(getattr(plot, kind), channel)
        elif applies.get(kind, True):
            yield kind, "", partial(getattr(plot, kind), result, **arguments.get(kind, {}))


def _has_plot(kind: str, result: Result) -> bool:
    """Say whether a result's response has a plot of this kind, as some need a smooth estimate."""
    smooth, tally = result.response.estimate.smooth is not None, result.response.tally
    if kind == "kernel":
        return smooth and tally is not None and bool(tally.truth_grid.subdivided_line)
    return smooth or kind != "pulls"


def _draw(plan: Plan, look: Look) -> Drawn:
    drawn = Drawn([], [])
    for kind, channel, make in plan:
        before = set(plt.get_fignums())
        try:
            # What the numbers warn of has been said, and a style without LaTeX is told of once.
            with quietly():
                figure = make(style=look.style, label=look.label)
                _finish(figure, kind, look)
                drawn.pictures.append(Picture(kind, channel, rendered(figure, look.style)))
        except Exception as error:  # fonts, LaTeX and odd numbers can raise anything in matplotlib
            drawn.failures.append(not_drawn(f"the {_stem(kind, channel)} plot", error))
            for number in set(plt.get_fignums()) - before:
                plt.close(number)
    return drawn


def _finish(figure: Figure, kind: str, look: Look) -> None:
    """Apply what the plotting functions leave to their caller."""
    ax = figure.axes[0]
    if kind in ("uncertainties", "correlation"):
        with plt.rc_context(style_settings(look.style)):
            write_conditions(ax, look.conditions)
    if look.log_x is not None and kind in _ALONG_OBSERVABLE and ax.get_xlim()[0] > 0:
        set_scale(ax.xaxis, "log" if look.log_x else "linear")


def _stem(kind: str, channel: str) -> str:
    return f"{kind}_{quote(channel, safe='+')}" if channel else kind
