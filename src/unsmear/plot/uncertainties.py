"""Plots of a result's uncertainties, correlations, regularisation and nuisance parameters."""

import itertools
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from unsmear.exceptions import Diagnostic, InputError, Remedy, Setting, suggest
from unsmear.export.breakdown import Groups, grouped_errors
from unsmear.export.labels import axis_names
from unsmear.numerics.arrays import Floats, ratio
from unsmear.plot.bins import axis_label, draw_map, edges_of, mark_slices, set_bins
from unsmear.plot.style import COLOURS, canvas, figure_of, literal, takes_axes
from unsmear.predictions.agreement import Measured, by_observable, joint_of
from unsmear.settings import require_count
from unsmear.summary import rounded
from unsmear.unfolding.result.result import Result


@takes_axes
def correlation(
    result: Measured, *, ax: Any = None, style: str | None = None, label: str | None = None
) -> Figure:
    """Draw the correlations between the unfolded bins, from the total covariance.

    Parameters
    ----------
    result : Result or Results
        Several observables have their bins in order, with the correlations between them.
    """
    named = by_observable(result)
    for each in named.values():
        _require_errors(each)
    unfolded = joint_of(result) if len(named) > 1 else next(iter(named.values())).unfolded
    if unfolded is None:
        raise InputError("the observables' shared events are unknown; fill them in one pass")
    bins, errors = unfolded.bins, unfolded.errors
    correlations = ratio(unfolded.covariance, np.outer(errors, errors))
    with canvas(ax, style, label, (9, 7.5) if len(named) == 1 else (10.5, 9)) as ax:
        draw_map(ax, correlations, bins, bins, "Correlation", cmap="RdBu_r", vmin=-1, vmax=1)
        if len(named) == 1:
            ax.set(xlabel=axis_label(bins), ylabel=axis_label(bins))
        else:
            _name_blocks(ax, named, edges_of(bins))
    return figure_of(ax)


def _name_blocks(ax: Any, results: Mapping[str, Result], edges: Floats) -> None:
    """Draw lines between the observables' bins, and write each one's name beside its block."""
    ends = edges[np.cumsum([0, *(result.unfolded.bins.size for result in results.values())])]
    titles = [
        " × ".join(axis_names(result)) if result.unfolded.bins.axes[0].label else name
        for name, result in results.items()
    ]
    names = list(map(literal, titles if len(set(titles)) == len(titles) else results))
    centres, size = (ends[1:] + ends[:-1]) / 2, 15 if len(results) < 10 else 12
    ax.hlines(ends[1:-1], *ends[[0, -1]], color="black", linewidth=1)
    ax.vlines(ends[1:-1], *ends[[0, -1]], color="black", linewidth=1)
    ax.set_xticks(centres, names, rotation=35, ha="right", rotation_mode="anchor", size=size)
    ax.set_yticks(centres, names, size=size)
    ax.minorticks_off()
    ax.tick_params(length=0)


@takes_axes
def uncertainties(
    result: Result,
    *,
    groups: Groups | None = None,
    ax: Any = None,
    style: str | None = None,
    label: str | None = None,
) -> Figure:
    """Draw the relative uncertainty of each bin, by source or in groups.

    Parameters
    ----------
    result : Result
    groups : dict, optional
        The sources in each group, as for `save_tables`. By default each source is drawn, and of
        more than nine the smallest are drawn as one.
    """
    _require_errors(result)
    unfolded = result.unfolded
    percents = {
        name: 100 * ratio(errors, np.abs(unfolded.values))
        for name, errors in grouped_errors(result, groups, len(COLOURS)).items()
    }
    total = np.linalg.norm(list(percents.values()), axis=0)
    shown = [("Total" if groups else "total", total), *percents.items()]
    colours = itertools.chain(["black"], itertools.cycle(COLOURS))
    dashes = itertools.chain(["-"], itertools.cycle(["-", "--", "-.", ":"]))  # for print in grey
    with canvas(ax, style, label) as ax:
        edges, lines = edges_of(unfolded.bins), []
        for (_, each), colour, dash in zip(shown, colours, dashes, strict=False):
            look = {"color": colour, "linestyle": dash, "linewidth": 2}
            lines.append(ax.stairs(np.where(each > 0, each, np.nan), edges, baseline=None, **look))
        ax.set(xlabel=axis_label(unfolded.bins), ylabel="Relative uncertainty [%]")
        set_bins(ax.xaxis, unfolded.bins)
        mark_slices(ax, unfolded.bins)
        longest = max(len(name) for name, _ in shown)
        columns = 1 if len(shown) < 4 else 2 if len(shown) < 7 or longest > 14 else 3
        if total.any():
            # A source below a hundredth of the total is negligible; above is room for the legend.
            low = min(each[each > total / 100].min(initial=np.inf) for _, each in shown) / 1.5
            room = 0.09 * np.ceil(len(shown) / columns) + 0.08
            ax.set(yscale="log", ylim=(low, total.max() * (total.max() / low) ** room))
        ax.legend(lines, [literal(name) for name, _ in shown], loc="upper left", ncols=columns)
    return figure_of(ax)


@takes_axes
def scan(
    result: Result, *, ax: Any = None, style: str | None = None, label: str | None = None
) -> Figure:
    """Draw the criterion that chose the regularisation, over the strengths that were tried.

    Parameters
    ----------
    result : Result
    """
    found = result.scan
    if found is None:
        raise InputError(
            "this result's regularisation was given, not chosen from the data, so it has no scan"
        )
    if found.criterion == "l_curve":
        x, y, names = found.residuals, found.roughness, ("Residual norm", "Penalised norm")
    else:
        x, y, names = (
            found.values,
            found.scores[found.criterion],
            (found.parameter, found.criterion.replace("_", " ").capitalize()),
        )
    best = found.values.index(found.chosen)
    with canvas(ax, style, label) as ax:
        ax.plot(x, y, ".-", color=COLOURS[0])
        ax.plot(
            x[best],
            y[best],
            "o",
            color=COLOURS[1],
            markersize=11,
            label=f"{found.parameter} = {found.chosen:.3g}",
        )
        ax.set(
            xlabel=names[0],
            ylabel=names[1],
            xscale="log",
            yscale="linear" if found.criterion == "global_correlation" else "log",
        )
        ax.legend(loc="best")
    return figure_of(ax)


def _require_errors(result: Result) -> None:
    if not result.unfolded.sources:
        raise InputError("this result has no errors to plot; unfold with errors")


_MOST = 200  # rows that still fit a page


@takes_axes
def nuisances(
    result: Result,
    *,
    bin: int | None = None,
    most: int = 20,
    names: Collection[str] | None = None,
    ax: Any = None,
    style: str | None = None,
    label: str | None = None,
) -> Figure:
    """Draw each nuisance parameter's pull and constraint beside its impact, the largest first.

    An ``ax`` must be a pair, for the pulls and the impacts.

    Parameters
    ----------
    result : Result
        The result of a method that fits nuisance parameters.
    bin : int, optional
        The flat index of the bin whose impacts to show. By default each parameter's largest in any
        bin. Either way they are fractions of that bin's total error.
    most : int
        How many parameters to show.
    names : list of str, optional
        The parameters to choose among. By default they are all.
    """
    fitted, bins = result.nuisances, result.unfolded.bins
    if not fitted:
        remedy = Remedy("unfold with {}, with errors", Setting("Likelihood"))
        raise InputError(Diagnostic("this result has no fitted nuisance parameters", remedy))
    if ax is not None and np.size(ax) != 2:
        raise InputError("the nuisance parameters need two axes, for the pulls and the impacts")
    shares = ratio(fitted.impacts, result.unfolded.errors)
    where = np.abs(shares).argmax(1) if bin is None else require_count(bin, "bin", 0, bins.size - 1)
    impacts = shares[np.arange(len(shares)), where]
    ranked = np.argsort(-np.abs(impacts), kind="stable")
    if names is not None:
        for name in set(names) - set(fitted.names):
            raise InputError(f"no parameter is called {name!r}; {suggest(name, fitted.names)}")
        ranked = ranked[np.isin(np.array(fitted.names)[ranked], list(names))]
    shown = ranked[: require_count(most, "most", 1, _MOST)]
    rows, free = np.arange(len(shown)), np.array(fitted.free)[shown]
    pulls, widths = fitted.pulls[shown], fitted.constraints[shown]

    size = (11, 2 + 0.36 * len(shown))
    with canvas(ax, style, label, size, ncols=2, sharey=True, width_ratios=(3, 2)) as (left, right):
        for sigma, shade in ((2, "0.94"), (1, "0.85")):
            left.axvspan(-sigma, sigma, color=shade, linewidth=0)
        left.errorbar(pulls[~free], rows[~free], xerr=widths[~free], fmt="o", color="black")
        for row in rows[free]:
            text = "free: {} ± {}".format(*rounded([pulls[row], widths[row]], widths[row]))
            left.text(0, row, text, ha="center", va="center", fontsize=14, backgroundcolor="white")
        reach = max([2.5, *(1.1 * (np.abs(pulls) + widths)[~free])])
        left.set(xlim=(-reach, reach), xlabel="Pull and constraint")
        left.set_yticks(rows, [literal(fitted.names[k]) for k in shown], fontsize=14)
        right.barh(rows, impacts[shown], 0.65, color=COLOURS[0])
        right.set_xlim(np.array([-1.1, 1.1]) * (np.abs(impacts).max() or 1))
        title = (
            "Largest impact / total error"
            if bin is None
            else f"Impact / total error\nin {bins.bin_names()[bin]}"
        )
        right.set_xlabel(literal(title))
        for each in (left, right):
            each.axvline(0, color="0.5", linewidth=1, zorder=1)
            each.set_ylim(len(shown) - 0.4, -0.6)
            each.tick_params(axis="y", which="both", length=0)
    return figure_of(left)
