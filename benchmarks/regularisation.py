"""Each criterion's mean squared error over that of the best fixed strength, when the prior is not
the truth.
"""

import sys
import warnings
from collections import defaultdict
from dataclasses import replace

import numpy as np
from common import DATA, table

import unsmear
from unsmear.studies.jet_model import JETS

METHODS = {
    "Tikhonov": unsmear.Tikhonov(),
    "SVD": unsmear.SVD(),
    "D'Agostini": unsmear.DAgostini("auto"),
    "D'Agostini, flat prior": unsmear.DAgostini("auto", "flat"),
}


def jets(rng):
    """The data's spectrum is harder than the simulation's by one power of pT."""
    nature = replace(JETS, spectrum=lambda x: JETS.spectrum(x) * x / 500)
    truth = nature.truth()
    return JETS.tally(100_000, rng), rng.poisson(nature.matrix() @ truth), truth


def drell_yan(rng, within_bins=False):
    """A random split, whose data are thinned bin by bin to a spectrum softer by half a power of
    pT.
    """
    pairs = unsmear.read(DATA / "dy_pairs.root")
    order, bins = rng.permutation(len(pairs)), np.linspace(20, 400, 41)
    rest = pairs[order[100_000:]]
    pt = rest.truth if within_bins else bins[np.searchsorted(bins, rest.truth, "right") - 1]
    data = unsmear.Tally(bins).fill(rest[rng.random(len(rest)) < np.sqrt(20 / pt)])
    return unsmear.Tally(bins).fill(pairs[order[:100_000]]), data.measured, data.truth.values()


def drell_yan_wide_bins(rng):
    """The shape within each bin changes too, which biases the matrix itself. No criterion can see
    that.
    """
    return drell_yan(rng, within_bins=True)


def compare(study, estimator, trials):
    fixed, chosen = defaultdict(lambda: defaultdict(dict)), defaultdict(lambda: defaultdict(list))
    for seed in range(trials):
        tally, data, truth = study(np.random.default_rng(seed))
        response = unsmear.estimate(tally, estimator)
        for name, method in METHODS.items():
            found = unsmear.unfold(data, response, method, errors=False)
            scan = found.scan
            # A chosen delta comes with the area constraint, and a given one without. The best of
            # both counts.
            for settings in {
                replace(m, **{scan.parameter: v})
                for m in (method, found.method)
                for v in scan.values
            }:
                result = unsmear.unfold(data, response, settings, errors=False)
                fixed[name][settings][seed] = np.sum((result.spectrum.values() - truth) ** 2)
            for criterion, scores in scan.scores.items():
                choice = replace(found.method, **{scan.parameter: scan.values[np.argmin(scores)]})
                chosen[name][criterion].append(fixed[name][choice][seed])
    for name in METHODS:
        best = min(
            np.mean([*errors.values()]) for errors in fixed[name].values() if len(errors) == trials
        )
        yield (
            name,
            {criterion: np.mean(errors) / best for criterion, errors in chosen[name].items()},
        )


def main(trials=50):
    warnings.simplefilter("ignore", unsmear.UnsmearWarning)
    rows = [
        {"Study": study.__name__, "Estimator": estimator, "Method": name}
        | {c: f"{r:.3g}" for c, r in ratios.items()}
        for study in (jets, drell_yan, drell_yan_wide_bins)
        for estimator in ("spline", "histogram")
        for name, ratios in compare(study, estimator, trials)
    ]
    table(f"Choice of regularisation, {trials} trials", rows)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
