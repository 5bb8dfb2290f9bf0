"""These functions make the studies' figures and printed tables from their numbers."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure

from unsmear.numerics.arrays import ratio
from unsmear.plot.style import COLOURS, canvas, figure_of
from unsmear.summary import Summary

Numbers = dict[str, Any]
Figures = Iterator[tuple[str, Figure]]

_PT = r"Jet $p_T$ [GeV]"
_COLOURS = dict(
    zip(
        ("spline", "histogram", "kernel", "local_linear", "local_kernel", "location_scale"),
        COLOURS,
        strict=False,
    )
)


def _look(name: str) -> dict[str, Any]:
    return {
        "color": _COLOURS.get(name, "black"),
        "label": name.replace("_", " "),
        "linewidth": 2,
        "baseline": None,
    }


def _title(method: str) -> str:
    name, strength = method.split("_")
    return (
        rf"Tikhonov, $\delta$ = {strength}"
        if name == "tikhonov"
        else f"D'Agostini, {strength} iterations"
    )


def _maps(numbers: Numbers, key: str, title: str, limits: tuple[float, float]) -> Figure:
    maps = {
        name: np.array(each[key])
        for name, each in numbers["estimators"].items()
        if np.max(each[key]) > limits[0]
    }
    columns = (len(maps) + 1) // 2
    with canvas(
        None, None, None, (4.3 * columns + 1.5, 9), nrows=2, ncols=columns, sharex=True, sharey=True
    ) as axes:
        for ax, (name, values) in zip(axes.flat, maps.items(), strict=False):
            shown = np.ma.masked_less(values.T, limits[0])
            mesh = ax.pcolormesh(
                numbers["edges"],
                numbers["edges"],
                shown,
                norm=LogNorm(*limits),
                cmap="viridis",
                rasterized=True,
            )
            ax.set_title(name.replace("_", " "))
        for ax in axes.flat[len(maps) :]:
            ax.set_axis_off()
        figure = figure_of(axes)
        figure.supxlabel(r"Measured $p_T$ [GeV]")
        figure.supylabel(r"True $p_T$ [GeV]")
        figure.colorbar(mesh, ax=axes, label=title, pad=0.02)
    return figure


def _solutions(numbers: Numbers, method: str) -> Figure:
    edges, truth = numbers["edges"], np.array(numbers["truth"])
    with canvas(None, None, None, (9, 9), nrows=2, sharex=True, height_ratios=(3, 2)) as (
        top,
        bottom,
    ):
        top.stairs(truth, edges, fill=True, color="0.88", label="truth")
        ratios = []
        for name, each in numbers["estimators"].items():
            solution = each["unfolded"][method]["solution"]
            ratios.append(ratio(solution, truth))
            top.stairs(solution, edges, **_look(name))
            bottom.stairs(ratios[-1], edges, **_look(name))
        # The worst estimator may leave the panel, so that the others can be told apart.
        deviations = np.abs(np.subtract(ratios, 1))
        second_worst = np.argsort(deviations.mean(1))[-2]
        reach = 1.3 * np.quantile(deviations[second_worst], 0.95)
        if reach < 100:
            top.set(yscale="log", ylim=(truth[truth > 0].min() / 5, truth.max() * 20))
        else:
            top.set_yscale("symlog", linthresh=truth.max())
            top.yaxis.get_major_locator().set_params(numticks=9)
        top.set(ylabel="Events", title=_title(method), xlim=(edges[0], edges[-1]))
        top.legend(ncols=2, loc="upper right", frameon=reach >= 100)
        bottom.set(xlabel=_PT, ylabel="Ratio to truth", ylim=(1 - reach, 1 + reach))
    return figure_of(top)


def _errors(numbers: Numbers, method: str) -> Figure:
    edges = numbers["edges"]
    with canvas(None, None, None, (17, 6), ncols=3, sharey=True) as axes:
        for ax, (key, title) in zip(
            axes,
            {"mse": "MSE", "squared_bias": "Squared bias", "variance": "Variance"}.items(),
            strict=True,
        ):
            for name, each in numbers["estimators"].items():
                ax.stairs(each["unfolded"][method][key], edges, **_look(name))
            ax.set(xlabel=_PT, title=title, yscale="log", xlim=(edges[0], edges[-1]))
        axes[0].set_ylabel(_title(method))
        figure_of(axes).legend(*axes[0].get_legend_handles_labels(), loc="outside right center")
    return figure_of(axes)


def jets(numbers: Numbers) -> tuple[Summary, Figures]:
    """Return the jet study's table, and its figures by name."""
    estimators = numbers["estimators"]
    methods = list(estimators["true"]["unfolded"])
    rows = [
        [title, *(f"{each[key]:.1e}" for each in estimators.values())]
        for key, title in (
            ("mean_mae", "matrix MAE"),
            ("median_condition_number", "condition number"),
        )
    ]
    rows += [
        [
            f"MSE, {method}",
            *(f"{np.mean(each['unfolded'][method]['mse']):.1e}" for each in estimators.values()),
        ]
        for method in methods
    ]

    def figures() -> Figures:
        yield "matrices", _maps(numbers, "matrix", "Probability", (1e-4, 1))
        yield "mae", _maps(numbers, "mae", "Mean absolute error", (1e-5, 0.1))
        for method in methods:
            yield f"solution_{method}", _solutions(numbers, method)
            yield f"mse_{method}", _errors(numbers, method)

    return Summary("Jet study", _facts(numbers), ["Mean over bins", *estimators], rows), figures()


def drell_yan(numbers: Numbers) -> tuple[Summary, Figures]:
    """Return the Drell-Yan study's table, and its figures by name."""
    estimators = numbers["estimators"]
    methods = list(estimators["spline"]["unfolded"])
    filled = np.array(numbers["truth"]) > 0
    rows = [
        [name, f"{each['rms_from_full_histogram']:.1e}"]
        + [
            format(_rms(np.array(each["unfolded"][method]["ratio"])[filled] - 1), ".3f")
            for method in methods
        ]
        for name, each in estimators.items()
    ]

    def figures() -> Figures:
        yield "matrices", _maps(numbers, "matrix", "Probability", (1e-4, 1))
        for method in methods:
            yield f"solution_{method}", _solutions(numbers, method)

    header = ["RMS of", "matrix − full histogram", *(f"ratio − 1, {method}" for method in methods)]
    return Summary("Drell-Yan study", _facts(numbers), header, rows), figures()


def coverage(numbers: Numbers) -> tuple[Summary, Figures]:
    """Return the coverage study's table, and its figure by name."""
    estimators, edges = numbers["estimators"], numbers["edges"]
    spectra = list(next(iter(estimators.values()))["spectra"])
    rows = []
    for name, each in estimators.items():
        same = each["spectra"]["same"]
        shares = [
            min(same["bins"]),
            max(same["bins"]),
            same["mean_with_data_errors_only"],
            *(each["spectra"][key]["mean"] for key in spectra[1:]),
        ]
        rows.append(
            [name, str(each["trials"]), *(f"{share:.1%}" for share in [same["mean"], *shares])]
        )

    def figures() -> Figures:
        with canvas(None, None, None, (17, 6), ncols=len(spectra), sharey=True) as axes:
            for ax, key in zip(axes, spectra, strict=True):
                ax.axhline(0.683, color="black", linestyle="--")
                for name, each in estimators.items():
                    ax.stairs(each["spectra"][key]["bins"], edges, **_look(name))
                title = (
                    "Same spectrum"
                    if key == "same"
                    else rf"Data $\times\ p_T^{{{key.split('_')[1]}}}$"
                )
                ax.set(xlabel=_PT, title=title, xlim=(edges[0], edges[-1]), ylim=(0, 1))
            axes[0].set_ylabel("Coverage of one-sigma intervals")
            figure_of(axes).legend(*axes[0].get_legend_handles_labels(), loc="outside right center")
        yield "coverage", figure_of(axes)

    header = [
        "Estimator",
        "Trials",
        "Mean",
        "Lowest bin",
        "Highest bin",
        "Data errors only",
        *spectra[1:],
    ]
    return Summary("Coverage study", _facts(numbers), header, rows), figures()


def _facts(numbers: Numbers) -> dict[str, str]:
    return {key: f"{value:,}" for key, value in numbers["settings"].items() if value is not None}


def _rms(values: Any) -> float:
    return float(np.sqrt(np.mean(values**2)))
