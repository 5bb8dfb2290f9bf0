"""A toy of Z+jet events with several observables, whose detector loses soft jets more often."""

import numpy as np

import unsmear
from unsmear.tally.tallies import empty_tallies

BINS = {
    "pt": [30, 45, 70, 110, 600],
    "ht": [30, 50, 80, 130, 1200],
    "y": [0, 0.8, 1.6, 2.4],
    "n_jets": [0.5, 1.5, 2.5, 3.5],
}


def pairs(seed, size, *, softer=0.0, names=BINS, weighted=False, variations=None):
    """Draw a Poisson number of events with a jet above 30 GeV at either level.

    ``softer`` is the power of pT by which the spectrum is thinned. ``weighted`` events are drawn
    harder, with weights that undo it, and have scale factors.
    """
    rng = np.random.default_rng(seed)
    size = rng.poisson(size)
    power = 2.0 + softer
    drawn = power - 0.7 * weighted
    pt = 20 * (1 + rng.pareto(drawn, size))
    weight = power / drawn * (pt / 20) ** (drawn - power)
    further = pt * rng.uniform(0.1, 1, (2, size)) * (rng.random((2, size)) < [[0.5], [0.3]])
    true = np.vstack([pt, further])
    seen = true * np.exp(rng.normal(0, 0.1, true.shape))
    y = rng.uniform(0, 2.4, size)
    found = rng.random(size) < 0.95 - 12 / pt

    def observables(jets, y, passed):
        hard = jets > 30
        values = {"pt": jets[0], "ht": (jets * hard).sum(0), "y": y, "n_jets": hard.sum(0)}
        return {name: np.where(passed & hard[0], values[name], np.nan) for name in names}

    truth, smeared_y = observables(true, y, True), 2.4 - np.abs(2.4 - np.abs(rng.normal(y, 0.1)))
    measured = observables(seen, smeared_y, found)
    scaled = {
        key: observables(seen * factor, smeared_y, found)
        for key, factor in (variations or {}).items()
    }
    return {
        name: unsmear.Pairs(
            truth[name],
            measured[name],
            weight,
            measured_weight=weight * (1 + 0.1 * np.cos(7 * y)) if weighted else None,
            variations={key: {"measured": each[name]} for key, each in scaled.items()},
        )
        for name in names
    }


def fill(events, reweighting=None, subdivisions=30, split=1):
    """Return the tallies of `pairs`, with ``split`` measured bins in each truth bin."""
    bins = {name: BINS[name] for name in events}
    measured = {
        name: np.interp(np.arange(split * (len(edges) - 1) + 1) / split, range(len(edges)), edges)
        for name, edges in bins.items()
    }
    return empty_tallies(bins, measured, subdivisions, reweighting).fill(events)


def tallies(*arguments, subdivisions=30, split=1, **options):
    return fill(pairs(*arguments, **options), subdivisions=subdivisions, split=split)
