"""The coverage of `unfold_channels`, and the false alarms of its χ² tests, with two detectors.

Run ``python benchmarks/channels.py [trials]``. Each trial draws both simulations, both sets of
data, and nature's energy scale and luminosities.
"""

import sys
import warnings
from collections import defaultdict

import numpy as np
from common import table

import unsmear

EDGES = np.array([30, 45, 65, 100, 150, 250.0])
EVENTS, SLOPE, SOFTER = 40_000, 2.0, 0.3
# The efficiency, the resolution over the root of the truth, the luminosity and the measured bins.
DETECTORS = {
    "sharp": (0.85, 0.6, 1.0, np.sort(np.r_[EDGES, np.sqrt(EDGES[1:] * EDGES[:-1])])),
    "broad": (0.55, 1.0, 2.0, EDGES),
}
METHODS = {
    'Likelihood(shape="data")': unsmear.Likelihood(shape="data"),
    "ForwardFold()": unsmear.ForwardFold(),
    "Likelihood()": unsmear.Likelihood(),
    "DAgostini()": unsmear.DAgostini(),
}


def events(rng, mean, slope, efficiency, resolution, scale=1.0):
    """Draw the true and the measured values of a spectrum that falls as a power above 15."""
    truth = 15 * rng.random(rng.poisson(mean)) ** (-1 / slope)
    measured = scale * rng.normal(truth, resolution * np.sqrt(truth))
    return truth, np.where(rng.random(len(truth)) < efficiency, measured, np.nan)


def trial(rng):
    channels, (scale, common) = {}, rng.normal(size=2)
    for name, (efficiency, resolution, luminosity, bins) in DETECTORS.items():
        truth, measured = events(rng, 3 * EVENTS, SLOPE, efficiency, resolution)
        sides = [unsmear.Pairs(truth, factor * measured) for factor in (1.005, 0.995)]
        simulation = unsmear.Pairs(truth, measured, variations={"jes": unsmear.Variation(*sides)})
        own_scale = 1 + 0.005 * (scale + rng.normal()) / np.sqrt(2)
        mean = EVENTS * luminosity * (1 + 0.01 * common + 0.01 * rng.normal())
        _, data = events(rng, mean, SLOPE + SOFTER, efficiency, resolution, own_scale)
        channels[name] = unsmear.Channel(
            unsmear.Pairs(None, data),
            unsmear.estimate(unsmear.Tally(EDGES, bins).fill(simulation)),
            luminosity=luminosity,
            luminosity_uncertainty={"common": 0.01, name: 0.01},
        )
    return channels


def main(trials=100):
    rng, found = np.random.default_rng(0), defaultdict(list)
    truth = -EVENTS * np.diff((EDGES / 15) ** -(SLOPE + SOFTER))
    for _ in range(int(trials)):
        channels = trial(rng)
        for name, method in METHODS.items():
            result = unsmear.unfold_channels(channels, method, correlations={"jes": 0.5})
            pulls = np.abs(result.spectrum.values() - truth) / result.unfolded.errors
            alarms = [each.p_value < 0.05 for each in (result.chi2(truth), result.compatibility)]
            found[name].append([*(pulls < 1), *(pulls < 1.96), *alarms, bool(result.warnings)])
    rows = []
    for name, outcomes in found.items():
        narrow, wide, rest = np.split(np.mean(outcomes, axis=0), [len(truth), 2 * len(truth)])
        figures = [narrow.mean(), wide.mean(), wide.min(), *rest]
        names = ["68%", "95%", "Lowest 95%", "chi2, p < 0.05", "Compatibility, p < 0.05", "Warned"]
        rows.append(
            {"Method": name} | {key: f"{x:.0%}" for key, x in zip(names, figures, strict=True)}
        )
    table(f"Two channels with data softer than the simulation, {trials} trials", rows)


if __name__ == "__main__":
    warnings.simplefilter("ignore", unsmear.UnsmearWarning)
    main(*sys.argv[1:])
