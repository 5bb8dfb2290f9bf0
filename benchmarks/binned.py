"""The spline from histograms and in two dimensions: its error, coverage, time and size.

python benchmarks/binned.py [targets hard delphes spectrum time] [--trials 100]
"""

import argparse
import pickle
import tempfile
import time
import warnings
from functools import partial
from pathlib import Path

import numpy as np
from common import samples, side_by_side, table

import unsmear
from unsmear import Pairs, Tally
from unsmear.studies.jet_model import JETS
from unsmear.studies.sliced import DoubleDifferential, as_histograms
from unsmear.studies.toys import BINNINGS, HARD_KERNELS, SHAPES, SIMULATION, pseudo_data, reshaped

EVENTS = 100_000
TOY = DoubleDifferential()
TOY_BINS = np.linspace(400, 1000, 21), np.linspace(0, 2.5, 6)
MATTERS = 0.005  # the least probability of a cell whose coverage is counted


def histogram_tally(toy, rng, finer=1, events=EVENTS, bins=None):
    bins = np.array(toy.edges) if bins is None else bins
    edges = np.interp(np.arange((len(bins) - 1) * finer + 1) / finer, np.arange(len(bins)), bins)
    return Tally.from_histograms(*as_histograms(toy.pairs(events, rng), edges), bins=bins)


def quietly(work, *arguments):
    """The result, and the warnings."""
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        return work(*arguments), [str(each.message) for each in said]


def share(values):
    return f"{np.mean(values):.0%} ± {np.std(values) / np.sqrt(len(values)):.0%}"


def matrix_errors(make, true, trials):
    """For each trial: the mean absolute error, counting's, the share of cells within one sigma, and
    any warning.
    """
    figures = []
    for seed in range(trials):
        tally = make(np.random.default_rng(seed))
        response, said = quietly(unsmear.estimate, tally)
        errors, cells = (
            np.abs(response.matrix.values() - true),
            (true > MATTERS) & (tally.counts.truth.values > 0),
        )
        covered = (errors <= np.sqrt(response.matrix.variances()))[cells].mean()
        figures.append(
            [errors.mean(), np.abs(tally.counts.matrix - true).mean(), covered, bool(said)]
        )
    return np.transpose(figures)


def row(name, figures):
    errors, counted, covered, warned = figures
    return {
        "Case": name,
        "Spline": f"{errors.mean():.2e} ± {errors.std() / np.sqrt(len(errors)):.0e}",
        "Counting": f"{counted.mean():.2e}",
        "Worst ratio": f"{(errors / counted).max():.2f}",
        "Within one sigma": share(covered),
        "Warned": f"{warned.mean():.0%}",
    }


def targets(trials):
    jets = JETS.matrix()
    cases = {
        "Jets, 40 × 40 histogram": (lambda rng: histogram_tally(JETS, rng), jets),
        "Jets, 160 × 160 histogram": (lambda rng: histogram_tally(JETS, rng, 4), jets),
        "pT and rapidity, 20 × 5 bins": (
            lambda rng: Tally(TOY_BINS).fill(TOY.pairs(EVENTS, rng)),
            TOY.matrix(TOY_BINS),
        ),
    }
    rows = [row(name, matrix_errors(*case, trials)) for name, case in cases.items()]
    table(f"Mean absolute error of the matrix, {trials} trials", rows)


def hard(trials):
    trials, found = max(trials // 5, 2), {}
    for name, toy in HARD_KERNELS.items():
        found[name] = matrix_errors(
            lambda rng, toy=toy: histogram_tally(toy, rng), toy.matrix(), trials
        )
    found["all"] = np.hstack(list(found.values()))
    table(
        f"Hard kernels as 40 × 40 histograms, {trials} trials",
        [row(*each) for each in found.items()],
    )


def delphes(_):
    """Each file against the counts of the other three, whose own noise is in both errors."""
    files = [
        unsmear.read(path, unsmear.DrellYan(observable=["pt", "abs_eta"]))
        for path in samples("events/dy_cms_?.root")
    ]
    own = (
        [[20, 25, 30, 40, 50, 70, 100, 150, 250], [20, 30, 40, 60, 90, 140], [20, 30, 50, 100]],
        [0, 1, 1.8, 2.5],
    )
    binnings = {
        "40 × 6": (np.linspace(20, 400, 41), np.linspace(0, 2.4, 7)),
        "each slice's own": own,
    }
    rows = []
    for name, bins in binnings.items() if files else ():
        tallies, figures, counted = [Tally(bins).fill(pairs) for pairs in files], [], []
        for tally in tallies:
            others = sum(other for other in tallies if other is not tally).counts
            response, said = quietly(unsmear.estimate, tally)
            known = (others.truth.values >= 30) & (tally.counts.truth.values > 0)
            errors = [
                np.abs(each - others.matrix)[:, known].mean()
                for each in (response.matrix.values(), tally.counts.matrix)
            ]
            cells = known & (response.matrix.values() * others.truth.values > 20)
            chi2 = (response.matrix.values() - others.matrix) ** 2
            figures.append(
                [
                    *errors,
                    (chi2 < response.matrix.variances() + others.matrix_variances)[cells].mean(),
                    bool(said),
                ]
            )
            scatter = tally.counts.matrix_variances + others.matrix_variances
            counted.append(((tally.counts.matrix - others.matrix) ** 2 < scatter)[cells].mean())
        by_counting = {"Counting, within one sigma": f"{np.mean(counted):.0%}"}
        rows.append(row(name, np.transpose(figures)) | by_counting)
    if rows:
        table("Delphes events in pT and |η|", rows)


def spectrum(trials):
    """`ForwardFold`, with data that are softer than the simulation or like it."""
    trials, cases = max(trials // 2, 2), {}
    for name, bins in BINNINGS.items():
        truth, draw = pseudo_data(reshaped(SIMULATION, SHAPES["softer"]), bins, 1e6)
        cases[f"Z+jet, softer, histogram of {name}"] = (
            lambda rng, bins=bins: histogram_tally(SIMULATION, rng, events=300_000, bins=bins),
            draw,
            truth,
        )
    expected = TOY.truth(TOY_BINS) * EVENTS
    folded = TOY.matrix(TOY_BINS) @ expected
    cases["pT and rapidity"] = (
        lambda rng: Tally(TOY_BINS).fill(TOY.pairs(EVENTS, rng)),
        lambda rng: rng.poisson(folded),
        expected,
    )
    rows = []
    for name, (make, draw, truth) in cases.items():
        errors, covered = [], []
        for rng in map(np.random.default_rng, range(trials)):
            response = quietly(unsmear.estimate, make(rng))[0]
            result = quietly(unsmear.unfold, draw(rng), response, "forward_fold")[0].unfolded
            errors.append(result.values / truth - 1)
            covered.append(
                np.mean(np.abs(result.values - truth) < np.sqrt(result.covariance.diagonal()))
            )
        bias, rms = np.mean(errors, 0)[0], np.sqrt(np.mean(np.square(errors)))
        rows.append(
            {
                "Case": name,
                "First bin": f"{bias:+.1%}",
                "RMS": f"{rms:.1%}",
                "Within one sigma": share(covered),
            }
        )
    table(f"The spectrum by forward folding, {trials} trials", rows)


def cost(_):
    rng, edges = np.random.default_rng(0), np.linspace(400, 1000, 41)
    cases = {"Toy": (TOY.pairs(EVENTS, rng), (edges, np.linspace(0, 2.5, 7)))}
    for path in samples("events/dy_cms_0.root"):
        pairs = unsmear.read(path, unsmear.DrellYan(observable=["pt", "abs_eta"]))
        cases["Delphes"] = pairs, (np.linspace(20, 400, 41), np.linspace(0, 2.4, 7))
    rows = []
    for name, (pairs, bins) in cases.items():
        line = Tally(bins[0]).fill(Pairs(pairs.truth[:, 0], pairs.measured[:, 0], pairs.weight))
        jobs = (
            partial(quietly, unsmear.estimate, tally) for tally in (line, Tally(bins).fill(pairs))
        )
        one, two = side_by_side(*jobs, repeats=7, clock=time.process_time)
        rows.append(
            {
                "Events": name,
                "40 bins": f"{one:.3f} s",
                "40 × 6 bins": f"{two:.3f} s",
                "Ratio": f"{two / one:.1f}",
            }
        )
    table("Time to estimate", rows)

    tally, rows = Tally(cases["Toy"][1]), []
    for millions in range(1, 21):
        tally.fill(TOY.pairs(1_000_000, rng))
        if millions in (1, 20):
            with tempfile.TemporaryDirectory() as folder:
                unsmear.save(path := Path(folder) / "tally.root", tally)
                sizes = {"File": path.stat().st_size, "Pickle": len(pickle.dumps(tally))}
            sizes["Memory"] = sum(
                array.nbytes for array in (tally.cells.keys, *tally.cells.weights.arrays)
            )
            rows.append(
                {"Events": f"{millions}e6"}
                | {name: f"{size / 1e6:.1f} MB" for name, size in sizes.items()}
            )
    table("Size of a tally of 40 × 6 bins", rows)


if __name__ == "__main__":
    parts = {
        "targets": targets,
        "hard": hard,
        "delphes": delphes,
        "spectrum": spectrum,
        "time": cost,
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(parts))
    parser.add_argument("--trials", type=int, default=100)
    arguments = parser.parse_args()
    for part in arguments.parts:
        parts[part](arguments.trials)
