"""The estimators' errors on the paper's two samples, and the spline's against counting on hard kernels."""

import json
import warnings

import numpy as np
from common import DATA, table

import unsmear
from unsmear.studies import paper
from unsmear.studies.hard_kernels import HARD_KERNELS
from unsmear.studies.jet_model import JETS

SAMPLES = {1_000: 20, 10_000: 20, 100_000: 10, 1_000_000: 4, 10_000_000: 2}


def matrix(tally, estimator):
    return unsmear.estimate(tally, estimator).matrix.values()


def paper_samples():
    reference = json.loads((DATA.parent / "tests" / "data" / "dy_matrix.json").read_text())
    pairs, true = unsmear.read(DATA / "dy_pairs.root"), JETS.matrix()
    blocks = [unsmear.Tally(reference["edges"]).fill(pairs[k * 100_000 : (k + 1) * 100_000]) for k in range(3)]
    jets = [JETS.tally(100_000, np.random.default_rng(seed)) for seed in range(50)]

    def on_jets(estimator):
        return f"{np.mean([np.abs(matrix(tally, estimator) - true) for tally in jets]):.2e}"

    def on_drell_yan(estimator):
        squares = [(matrix(block, estimator) - reference["matrix"]) ** 2 - reference["variance"] for block in blocks]
        return f"{np.sqrt(np.mean(squares, axis=(1, 2))).mean():.2e}"

    rows = [
        {
            "Estimator": name,
            "Jets": on_jets(name),
            "Jets, the paper's settings": on_jets(estimator),
            "Drell-Yan": on_drell_yan(name),
            "Drell-Yan, the paper's settings": on_drell_yan(paper.estimators(100.0)[name]),
        }
        for name, estimator in paper.estimators(400.0).items()
    ]
    table("Error of the matrix", rows)


def errors(true, truth, tally, estimator):
    """Of the matrix, of its best-filled quarter of columns, and of the spectrum unfolded from exact data."""
    response = unsmear.estimate(tally, estimator)
    difference = np.abs(response.matrix.values() - true)
    # From the true prior, so that all the error comes from the matrix.
    unfolded = unsmear.unfold(
        true @ truth, response, unsmear.DAgostini(30, prior=truth), errors=False
    ).spectrum.values()
    return difference.mean(), difference[:, np.argsort(truth)[-10:]].mean(), np.linalg.norm(unfolded - truth)


def hard_kernels():
    ratios, absolute = [], []
    for name, kernel in HARD_KERNELS.items():
        true, truth = kernel.matrix(), kernel.truth()
        ratios.append({"Kernel": name})
        absolute.append({"Kernel": name})
        for events, samples in SAMPLES.items():
            tallies = (kernel.tally(events, np.random.default_rng([events, seed])) for seed in range(samples))
            ours, counted = np.mean(
                [[errors(true, truth, t, e) for e in ("spline", "histogram")] for t in tallies], axis=0
            )
            ratios[-1][f"{events:.0e}"] = " / ".join(f"{ratio:.2f}" for ratio in ours / counted)
            absolute[-1][f"{events:.0e}"] = f"{ours[0]:.1e}"
    table("Spline's error over the histogram's: matrix / best-filled quarter / unfolded spectrum", ratios)
    table("Spline's mean absolute error", absolute)


if __name__ == "__main__":
    warnings.simplefilter("ignore", unsmear.UnsmearWarning)
    paper_samples()
    hard_kernels()
