"""Plots of a result's uncertainties and regularisation.

The pulls, constraints and impacts of a fit's nuisance parameters.
"""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from unsmear.exceptions import InputError
from unsmear.numerics.arrays import Floats, ratio
from unsmear.plot.style import (
    COLOURS,
    axis_label,
    canvas,
    draw_map,
    edges_of,
    figure_of,
    literal,
    mark_slices,
    set_bins,
    takes_axes,
)
from unsmear.settings import require_count
from unsmear.summary import rounded
from unsmear.unfolding.result.result import Result


@takes_axes
def correlation(
    result: Result, *, ax: Any = None, style: str | None = None, label: str | None = None
) -> Figure:
    """The correlations between the unfolded bins, from the total covariance.

    Parameters
    ----------
    result : Result
    """
    _require_errors(result)
    bins = result.unfolded.bins
    with canvas(ax, style, label, (9, 7.5)) as ax:
        draw_map(
            ax,
            result.correlation.values(),
            bins,
            bins,
            "Correlation",
            cmap="RdBu_r",
            vmin=-1,
            vmax=1,
        )
        ax.set(xlabel=axis_label(bins), ylabel=axis_label(bins))
    return figure_of(ax)


@takes_axes
def uncertainties(
    result: Result, *, ax: Any = None, style: str | None = None, label: str | None = None
) -> Figure:
    """The relative uncertainty of each bin, by source. Of more than nine sources, the smallest are
    shown as one.

    Parameters
    ----------
    result : Result
    """
    _require_errors(result)
    unfolded = result.unfolded
    percents = {
        name: 100 * ratio(np.sqrt(matrix.diagonal()), np.abs(unfolded.values))
        for name, matrix in unfolded.sources.items()
    }
    total = np.linalg.norm(list(percents.values()), axis=0)
    shown = [("total", total), *_largest(percents, total, len(COLOURS))]
    with canvas(ax, style, label) as ax:
        lines = [
            ax.stairs(
                np.where(each > 0, each, np.nan),
                edges_of(unfolded.bins),
                baseline=None,
                linewidth=2,
                color=colour,
            )
            for (_, each), colour in zip(shown, ["black", *COLOURS], strict=False)
        ]
        ax.set(xlabel=axis_label(unfolded.bins), ylabel="Relative uncertainty [%]")
        set_bins(ax.xaxis, unfolded.bins)
        mark_slices(ax, unfolded.bins)
        columns = 1 if len(shown) < 4 else 2 if len(shown) < 7 else 3
        if total.any():
            # A source below a hundredth of the total is negligible; above is room for the legend.
            low = min(each[each > total / 100].min(initial=np.inf) for _, each in shown) / 1.5
            room = 0.09 * np.ceil(len(shown) / columns) + 0.08
            ax.set(yscale="log", ylim=(low, total.max() * (total.max() / low) ** room))
        ax.legend(lines, [literal(name) for name, _ in shown], loc="upper left", ncols=columns)
    return figure_of(ax)


def _largest(errors: dict[str, Floats], total: Floats, most: int) -> list[tuple[str, Floats]]:
    """At most so many sources, the last being the rest in quadrature."""
    if len(errors) <= most:
        return list(errors.items())
    ranked = sorted(errors.items(), key=lambda item: -ratio(item[1], total).max())
    rest = [each for _, each in ranked[most - 1 :]]
    return [*ranked[: most - 1], (f"{len(rest)} others", np.linalg.norm(rest, axis=0))]


@takes_axes
def scan(
    result: Result, *, ax: Any = None, style: str | None = None, label: str | None = None
) -> Figure:
    """The criterion that chose the regularisation, over the strengths that were tried.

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
    ax: Any = None,
    style: str | None = None,
    label: str | None = None,
) -> Figure:
    """Each nuisance parameter's pull and constraint, beside its impact, with the largest impact
    first.

    An ``ax`` must be a pair, for the pulls and the impacts.

    Parameters
    ----------
    result : Result
        Of a method that fits nuisance parameters.
    bin : int, optional
        The flat index of the bin whose impacts to show. By default each parameter's largest in any
        bin. Either way they are fractions of that bin's total error.
    most : int
        How many parameters to show.
    """
    fitted, bins = result.nuisances, result.unfolded.bins
    if not fitted:
        raise InputError(
            "this result has no fitted nuisance parameters; unfold with Likelihood(), with errors"
        )
    if ax is not None and np.size(ax) != 2:
        raise InputError("the nuisance parameters need two axes, for the pulls and the impacts")
    shares = ratio(fitted.impacts, result.unfolded.errors)
    where = np.abs(shares).argmax(1) if bin is None else require_count(bin, "bin", 0, bins.size - 1)
    impacts = shares[np.arange(len(shares)), where]
    shown = np.argsort(-np.abs(impacts), kind="stable")[: require_count(most, "most", 1, _MOST)]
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
