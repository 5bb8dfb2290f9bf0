"""A small detector with misses and fakes, whose matrix is known."""

import numpy as np

import unsmear
from unsmear.studies.toys import Toy, gaussian

EDGES = np.linspace(100, 300, 11)
TOY = Toy(
    tuple(EDGES), lambda x: x**-3.0, (gaussian(lambda x: 0.06 * x, share=lambda x: 0.9 - 20 / x),)
)
SMOOTH = ["kernel", "local_linear", "local_kernel", "location_scale", "spline"]
ESTIMATORS = ["histogram", *SMOOTH]
METHODS = [
    unsmear.DAgostini(6),
    unsmear.DAgostini(6, "flat"),
    unsmear.Tikhonov(1e-5, "second_difference", bias="truth", area_constraint=True),
    unsmear.LeastSquares(),
    unsmear.SVD(4),
    unsmear.BinByBin(),
]


def pairs(events=20_000, seed=0, fakes=0.05):
    rng = np.random.default_rng(seed)
    real = TOY.pairs(rng.poisson(events), rng)
    return real + unsmear.Pairs(None, 100 + rng.exponential(40, rng.poisson(fakes * events)))


def tally(events=20_000, seed=0, bins=EDGES, **options):
    return unsmear.Tally(bins).fill(pairs(events, seed, **options))


def response(estimator="histogram", events=20_000, seed=0, **options):
    return unsmear.estimate(tally(events, seed, **options), estimator)


def errors(covariance):
    return np.sqrt(covariance.values().diagonal())
