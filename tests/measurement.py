"""A small measurement with every kind of uncertainty: 4 truth bins, and 8 measured ones."""

import hist
import numpy as np

import unsmear

EDGES, FINE = np.linspace(100, 300, 5), np.linspace(100, 300, 9)
TOP, QCD = np.linspace(90, 40, 8), np.linspace(5, 120, 8)


def pairs(events, seed, scale=1.0, resolution=0.06):
    """A falling spectrum that reaches beyond the bins, with misses."""
    rng = np.random.default_rng(seed)
    truth = 70 + rng.exponential(90, rng.poisson(events))
    measured = scale * truth * (1 + resolution * rng.normal(size=len(truth)))
    measured[rng.random(len(truth)) < 0.15] = np.nan
    return unsmear.Pairs(truth, measured)


def response(estimator="histogram", events=20_000, seed=0, **detector):
    return unsmear.estimate(
        unsmear.Tally(EDGES, FINE).fill(pairs(events, seed, **detector)), estimator
    )


def spectrum(values, variances):
    histogram = hist.Hist(hist.axis.Variable(FINE), storage=hist.storage.Weight())
    histogram[...] = np.column_stack([values, variances])
    return histogram


def counts(events=8000, seed=1, background=0.0, **detector):
    signal = np.histogram(pairs(events, seed, **detector).measured, FINE)[0]
    return signal + np.random.default_rng([seed, 1]).poisson(background + 0.0 * signal)


def uncertainties():
    """The keywords of `unfold`."""
    top = unsmear.Background(spectrum(TOP, 0.5 * TOP), 0.2, follows_luminosity=True)
    variations = {
        "jes": (response(scale=1.02), response(scale=0.985)),
        "jer": response(resolution=0.07),
        "pdf": unsmear.Hessian([response(scale=1.003), response(resolution=0.057)]),
    }
    backgrounds = {"top": top, "qcd": unsmear.Background(spectrum(QCD, 0.1 * QCD), free=True)}
    return {"backgrounds": backgrounds, "variations": variations, "luminosity_uncertainty": 0.03}


def result(method="likelihood", **options):
    data = counts(background=1.1 * TOP + 1.4 * QCD, scale=1.01)
    return unsmear.unfold(data, response(), method, **uncertainties() | options)


def errors(covariance):
    return np.sqrt(covariance.values().diagonal())
