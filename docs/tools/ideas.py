"""Draw the pictures of docs/ideas.md, from the Z+jet toy."""

import warnings
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import unsmear
from unsmear.studies.toys import SHAPES, SIMULATION, pseudo_data, reshaped

FIGURES = Path(__file__).parents[1] / "figures"
BINS = np.linspace(20, 210, 39)
WIDE = [0, 2, 5, 9, 14, 20, 28, 38]  # the edges of BINS that free bins keep
BLUE, ORANGE, GREY = "#3f90da", "#e76300", "0.35"


def save(figure, name):
    for ax in figure.axes:
        if ax.get_legend_handles_labels()[0]:
            ax.legend(frameon=False)
    figure.savefig(FIGURES / f"ideas_{name}.png", dpi=100)


def smearing(rng):
    peaked = reshaped(SIMULATION, lambda x: 1 + 6 * np.exp(-(((x - 110) / 4) ** 2) / 2))
    pairs = peaked.pairs(2_000_000, rng)
    figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.4), layout="constrained")
    for x, colour in ((40, BLUE), (100, ORANGE), (170, GREY)):
        one = SIMULATION.components[0]
        y = np.linspace(20, 210, 400)
        left.plot(
            y,
            one.noise.pdf(y, one.location(x), one.scale(x)),
            color=colour,
            label=f"True pT of {x} GeV",
        )
    left.set(
        xlabel="Measured pT [GeV]", ylabel="Probability / GeV", title="The kernel", ylim=(0, None)
    )
    edges = np.linspace(20, 210, 96)
    for values, colour, label in (
        (pairs.truth, ORANGE, "True"),
        (pairs.measured, BLUE, "Measured"),
    ):
        right.stairs(
            np.histogram(values, edges)[0],
            edges,
            baseline=None,
            color=colour,
            linewidth=1.5,
            label=label,
        )
    right.set(xlabel="pT [GeV]", ylabel="Events", yscale="log", title="What it does to a spectrum")
    save(figure, "smearing")


def matrices(counted, smooth):
    figure, axes = plt.subplots(1, 2, figsize=(9, 3.9), layout="constrained", sharey=True)
    for ax, response, title in zip(
        axes, (counted, smooth), ("Counted", "From a fitted kernel"), strict=True
    ):
        mesh = ax.pcolormesh(
            BINS, BINS, response.matrix.values().T, cmap="Blues", vmin=0, vmax=0.25
        )
        ax.set(xlabel="Measured pT [GeV]", title=title)
    axes[0].set(ylabel="True pT [GeV]")
    figure.colorbar(mesh, label="Probability")
    save(figure, "matrices")


def inverted(result, truth):
    figure, ax = plt.subplots(figsize=(9, 3), layout="constrained")
    ax.stairs(
        result.spectrum.values(), BINS, baseline=None, color=GREY, label="From inverting the matrix"
    )
    ax.stairs(truth, BINS, baseline=None, color=ORANGE, linewidth=2, label="True")
    ax.set(xlabel="True pT [GeV]", ylabel="Events")
    save(figure, "inverse")


def ratios(panels):
    figure, axes = plt.subplots(1, len(panels), figsize=(9, 3.4), layout="constrained", sharey=True)
    for ax, (title, (result, truth)) in zip(axes, panels.items(), strict=True):
        values, errors = result.spectrum.values(), np.sqrt(result.spectrum.variances())
        ax.axhline(1, color=ORANGE)
        ax.errorbar(
            result.spectrum.axes[0].centers,
            values / truth,
            errors / truth,
            fmt="o",
            color=GREY,
            markersize=3,
        )
        ax.set(xlabel="True pT [GeV]", title=title)
    axes[0].set(ylabel="Unfolded / true", ylim=(0.5, 1.5))
    save(figure, "methods")


if __name__ == "__main__":
    # Two of the pictures show what goes wrong.
    warnings.simplefilter("ignore", unsmear.UnsmearWarning)
    random = np.random.default_rng(0)
    smearing(random)
    simulation = SIMULATION.pairs(30_000, random)
    tally = unsmear.Tally(BINS).fill(simulation)
    by_counting, by_spline = (unsmear.estimate(tally, name) for name in ("histogram", "spline"))
    matrices(by_counting, by_spline)
    expected, draw = pseudo_data(reshaped(SIMULATION, SHAPES["softer"]), BINS, 1e6)
    data = draw(random)
    inverse, iterated = (
        unsmear.unfold(data, by_counting, name) for name in ("least_squares", "dagostini")
    )
    inverted(inverse, expected)
    in_wide_bins = unsmear.estimate(unsmear.Tally(BINS[WIDE]).fill(simulation))
    free = unsmear.unfold(data, in_wide_bins, unsmear.Likelihood(shape="data"))
    panels = {
        "D'Agostini, counted matrix": (iterated, expected),
        "Free bins, the data's shape": (free, np.add.reduceat(expected, WIDE[:-1])),
        "ForwardFold": (unsmear.unfold(data, by_spline, "forward_fold"), expected),
    }
    ratios(panels)
