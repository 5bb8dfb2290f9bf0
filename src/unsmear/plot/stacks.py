"""The data against the stacked simulation, at the detector level."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from matplotlib.figure import Figure

from unsmear.exceptions import InputError, suggest
from unsmear.numerics.arrays import Floats, ratio
from unsmear.numerics.covariance import diagonal
from unsmear.plot.bins import axis_label, mark_slices, set_bins
from unsmear.plot.cross_sections import HATCHED, legend_room, legend_side, own_conditions, panels
from unsmear.plot.points import DataPoints, inverse, set_height, shade
from unsmear.plot.style import COLOURS, canvas, figure_of, literal, takes_axes, write_conditions
from unsmear.unfolding.intervals import poisson_errors
from unsmear.unfolding.model import Model
from unsmear.unfolding.result.cross_section import unit_of_label
from unsmear.unfolding.result.result import Result

_SIGNAL_COLOUR = COLOURS[2]
_BACKGROUND_COLOURS = COLOURS[:2] + COLOURS[3:]


class ExpectedStack(NamedTuple):
    """The expected counts in a channel's measured bins, and the total's error if it is known."""

    signal_name: str
    signal: Floats
    backgrounds: Mapping[str, Floats]
    errors: Floats | None = None


@takes_axes
def stack(
    result: Result,
    *,
    channel: str | None = None,
    fitted: bool = False,
    title: str | None = None,
    conditions: str | None = None,
    log: bool | None = None,
    ax: Any = None,
    style: str | None = None,
    label: str | None = None,
) -> Figure:
    """Draw one channel's data against the stacked signal and backgrounds, and their ratio.

    Before the fit, the signal is the simulation at the data's luminosity, if it was normalised to a
    cross section, and is otherwise scaled to the data. The hatched band then has the variations,
    the normalisations and the simulations' statistics. The signal includes the fakes. Give a pair
    of axes as ``ax`` for the spectra and the ratio.

    Parameters
    ----------
    result : Result
    channel : str, optional
        The channel's name, if the result has several.
    fitted : bool
        Whether to draw what the result expects after the fit, or what went into it.
    title : str, optional
        The legend's title. By default it is the channel's name.
    conditions : str, optional
        Text for the top right, such as "138 fb$^{-1}$ (13 TeV)". By default it is the luminosity.
    log : bool, optional
        Whether the vertical axis is logarithmic. By default it is where the backgrounds are small.
    """
    channels = result.model.channels
    name = next(iter(channels)) if channel is None and len(channels) == 1 else channel
    if name is None or name not in channels:
        hint = suggest(name or "", channels) if result.channels else "this result has none"
        raise InputError(f"say which channel to draw; {hint}")
    model = channels[name].model
    expected = _after_fit(result, name) if fitted else _before_fit(result, name)
    bins, counts = model.detector.measured_bins, model.observed
    uneven = len(bins.axes) == 1 and not np.allclose(bins.volumes, bins.volumes[0])
    per_width = 1 / bins.volumes if uneven and not bins.axes[0].discrete else np.ones(bins.size)
    bars = np.array(poisson_errors(counts.variances, counts.typical_weights, 1.0))
    data = DataPoints("Data", bins, counts.values, bars)

    backgrounds = sorted(expected.backgrounds.items(), key=lambda item: item[1].sum())
    order = list(model.backgrounds)  # which gives each the same colour before and after the fit
    layers = [(key, each, _colour(order, key)) for key, each in backgrounds]
    layers.append((expected.signal_name, expected.signal, _SIGNAL_COLOUR))
    with canvas(ax, style, label, **panels(1)) as axes:
        top, *below = np.ravel(axes)
        entries: list[tuple[Any, str]] = []
        total, tops = np.zeros(bins.size), []
        for key, layer, colour in layers:
            area = shade(top, bins, total * per_width, (total + layer) * per_width, color=colour)
            total = total + layer
            entries.insert(0, (area, literal(key)))
            tops.append(total * per_width)
        data.times(per_width).draw(top)
        entries.insert(0, (top.containers[-1], data.name))
        for panel in below:
            panel.axhline(1, color="0.4", linewidth=1)
            data.draw_ratio(panel, total)
            panel.set_ylabel("Data / exp.", fontsize=17, loc="center")
        if (errors := expected.errors) is not None:
            for panel, scale in [(top, per_width), *((each, inverse(total)) for each in below)]:
                band = shade(
                    panel, bins, (total - errors) * scale, (total + errors) * scale, **HATCHED
                )
            entries.append((band, "Uncertainty"))
            for panel in below:
                reach = np.clip(1.2 * np.median(ratio(errors, total)), panel.get_ylim()[1] - 1, 1.1)
                panel.set_ylim(1 - reach, 1 + reach)

        shown = np.r_[data.values * per_width, tops[-1], np.max(tops[max(len(tops) - 2, 0)]) / 3]
        set_height(top, shown, log, legend_room(tops[-1], len(entries) + 1))
        subject, stage = name if title is None else title, "after" if fitted else "before"
        heading = literal(f"{subject}, {stage} the fit" if subject else f"{stage.title()} the fit")
        look = {"loc": legend_side(tops[-1]), "fontsize": 15, "title_fontsize": 16}
        top.legend(*zip(*entries, strict=True), title=heading, alignment="left", **look)
        unit = unit_of_label(bins.axes[0].label) or "unit"
        top.set_ylabel(literal("Events" if (per_width == 1).all() else f"Events / {unit}"))
        mark_slices(top, bins)
        for panel in (top, *below):
            set_bins(panel.xaxis, bins)
        np.ravel(axes)[-1].set_xlabel(axis_label(bins))
        write_conditions(top, own_conditions(result) if conditions is None else conditions)
    return figure_of(axes)


def _colour(order: list[str], name: str) -> str:
    index = order.index(name) if name in order else len(order)
    return _BACKGROUND_COLOURS[index % len(_BACKGROUND_COLOURS)]


def _after_fit(result: Result, channel: str) -> ExpectedStack:
    rows = result.model.channels[channel].rows
    (_, signal), *others = ((name, each[rows]) for name, each in result.expected_by_sample.items())
    return ExpectedStack("Signal", signal, {name: each for name, each in others if each.any()})


def _before_fit(result: Result, channel: str) -> ExpectedStack:
    own = result.model.channels[channel]
    model, response = own.model, result.channels.get(channel, result).response
    step = result.settings.get("cross_section", {})
    luminosity = own.luminosity if result.channels else step.get("luminosity")
    simulated = model.refolded(model.detector.truth) - model.background
    if luminosity and response.provenance.luminosity:
        name, scale = "Signal", luminosity / response.provenance.luminosity
    else:
        name, scale = "Signal, scaled to the data", float(ratio(model.net.sum(), simulated.sum()))
    signal = model.refolded(scale * model.detector.truth) - model.background
    backgrounds = {key: each.spectrum.values for key, each in model.backgrounds.items()}
    counted = response.measured.variances()
    statistical = 0 if counted is None else scale**2 * counted.ravel(order="F")
    variances = statistical * model.simulation + _systematic_variances(model, scale, signal)
    return ExpectedStack(name, signal, backgrounds, np.sqrt(variances))


def _systematic_variances(model: Model, scale: float, signal: Floats) -> Floats:
    """Return the variance of the expected counts from all but the signal's own statistics."""
    truth = scale * model.detector.truth

    def excess(member: Model) -> Floats:
        return member.refolded(truth) - member.observed.values

    nominal, variances, following = excess(model), np.zeros(len(signal)), signal
    for varied in model.variations.values():
        variances += varied.map(lambda member: excess(member) - nominal).covariance().diagonal()
    for each in model.backgrounds.values():
        variances += diagonal(each.covariance) + (each.uncertainty * each.spectrum.values) ** 2
        following = following + each.follows_luminosity * each.spectrum.values
    return variances + (model.luminosity_uncertainty * following) ** 2
