"""The estimators' errors on the paper's two samples, and the spline's against counting on hard
kernels.

The argument is where to save the figure of the latter.
"""

import json
import sys
import warnings

import matplotlib.pyplot as plt
import numpy as np
from common import DATA, table

import unsmear
from unsmear.plot.style import COLOURS
from unsmear.studies.jet_model import JETS
from unsmear.studies.toys import HARD_KERNELS
from unsmear.studies.trials import paper_estimators

SAMPLES = {1_000: 20, 10_000: 20, 100_000: 10, 1_000_000: 4, 10_000_000: 2}
FIXTURES = DATA.parent / "tests" / "data"
MEASURES = ("Whole matrix", "Best-filled quarter of the columns", "Unfolded spectrum")


def matrix(tally, estimator):
    return unsmear.estimate(tally, estimator).matrix.values()


def paper_samples():
    reference = json.loads((FIXTURES / "dy_matrix.json").read_text())
    pairs, true = unsmear.read(DATA / "dy_pairs.root"), JETS.matrix()
    blocks = [
        unsmear.Tally(reference["edges"]).fill(pairs[k * 100_000 : (k + 1) * 100_000])
        for k in range(3)
    ]
    jets = [JETS.tally(100_000, np.random.default_rng(seed)) for seed in range(50)]

    def on_jets(estimator):
        return f"{np.mean([np.abs(matrix(tally, estimator) - true) for tally in jets]):.2e}"

    def on_drell_yan(estimator):
        squares = [
            (matrix(block, estimator) - reference["matrix"]) ** 2 - reference["variance"]
            for block in blocks
        ]
        return f"{np.sqrt(np.mean(squares, axis=(1, 2))).mean():.2e}"

    rows = [
        {
            "Estimator": name,
            "Jets": on_jets(name),
            "Jets, the paper's settings": on_jets(estimator),
            "Drell-Yan": on_drell_yan(name),
            "Drell-Yan, the paper's settings": on_drell_yan(paper_estimators(100.0)[name]),
        }
        for name, estimator in paper_estimators(400.0).items()
    ]
    table("Error of the matrix", rows)


def authors_sample():
    """Their programs and our versions of their estimators, on the same 100,000 jets."""
    theirs, true = json.loads((FIXTURES / "jets_authors.json").read_text()), JETS.matrix()
    tally = unsmear.Tally(JETS.edges).fill(unsmear.read(FIXTURES / "jets_pairs.root"))
    rows = [
        {
            "Estimator": name,
            "The authors' programs": f"{np.abs(theirs[name] - true).mean():.2e}"
            if name in theirs
            else "",
            "Ours, with their settings": f"{np.abs(matrix(tally, estimator) - true).mean():.2e}",
        }
        for name, estimator in paper_estimators(400.0).items()
    ]
    table("Error of the matrix on the authors' sample", rows)


def errors(true, truth, tally, estimator):
    """Of the matrix, of its best-filled quarter of columns, and of the spectrum unfolded from exact
    data.
    """
    response = unsmear.estimate(tally, estimator)
    difference = np.abs(response.matrix.values() - true)
    # From the true prior, so that all the error comes from the matrix.
    unfolded = unsmear.unfold(
        true @ truth, response, unsmear.DAgostini(30, prior=truth), errors=False
    ).spectrum.values()
    return (
        difference.mean(),
        difference[:, np.argsort(truth)[-10:]].mean(),
        np.linalg.norm(unfolded - truth),
    )


def hard_kernel(kernel):
    """The spline's errors over the histogram's, as [number of events, measure]."""
    true, truth, ratios = kernel.matrix(), kernel.truth(), []
    for events, samples in SAMPLES.items():
        tallies = (
            kernel.tally(events, np.random.default_rng([events, seed])) for seed in range(samples)
        )
        ours, counted = np.mean(
            [[errors(true, truth, t, e) for e in ("spline", "histogram")] for t in tallies], axis=0
        )
        ratios.append(ours / counted)
    return np.array(ratios)


def draw(ratios, path):
    figure, axes = plt.subplots(
        2, 5, figsize=(11, 5), sharex=True, sharey=True, layout="constrained"
    )
    for ax, (name, found) in zip(axes.flat, ratios.items(), strict=True):
        ax.axhline(1, color="0.5", linewidth=1)
        for measure, values, colour, marker in zip(MEASURES, found.T, COLOURS, "os^", strict=False):
            ax.loglog(
                list(SAMPLES), values, color=colour, marker=marker, markersize=4, label=measure
            )
        ax.set(title=name.capitalize(), ylim=(0.02, 2), xticks=[1e3, 1e5, 1e7])
        ax.set_yticks([0.03, 0.1, 0.3, 1], ["0.03", "0.1", "0.3", "1"])
    figure.legend(
        *ax.get_legend_handles_labels(), loc="outside upper center", ncols=3, frameon=False
    )
    figure.supxlabel("Simulated events")
    figure.supylabel("Spline's error / counting's")
    figure.savefig(path, dpi=100)


def hard_kernels(path=None):
    ratios = {name: hard_kernel(kernel) for name, kernel in HARD_KERNELS.items()}
    rows = [
        {"Kernel": name}
        | {
            measure: f"{low:.2f} to {high:.2f}"
            for measure, low, high in zip(MEASURES, found.min(0), found.max(0), strict=True)
        }
        for name, found in ratios.items()
    ]
    table("Spline's error over the histogram's, from 1e3 to 1e7 events", rows)
    if path:
        draw(ratios, path)


if __name__ == "__main__":
    warnings.simplefilter("ignore", unsmear.UnsmearWarning)
    paper_samples()
    authors_sample()
    hard_kernels(*sys.argv[1:])
