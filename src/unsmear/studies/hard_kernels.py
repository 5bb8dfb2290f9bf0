"""Kernels on which smoothing is dangerous."""

import numpy as np
from scipy import stats
from scipy.special import ndtr

from unsmear.arrays import Floats
from unsmear.studies.toys import Component, Toy, gaussian

_PT = tuple(np.linspace(100.0, 500.0, 41).tolist())


def _falling(x: Floats) -> Floats:
    return x**-4.0


def _width(x: Floats) -> Floats:
    return np.sqrt(x + (0.05 * x) ** 2)


HARD_KERNELS = {
    "power-law low tail": Toy(_PT, _falling, (Component(stats.crystalball(1.0, 3.0), _width),)),
    "two peaks": Toy(
        _PT,
        _falling,
        (
            gaussian(lambda x: 0.04 * x, share=lambda x: 0.7),
            gaussian(lambda x: 0.05 * x, lambda x: 0.75 * x, lambda x: 0.3),
        ),
    ),
    "changing shape": Toy(
        _PT,
        _falling,
        (
            Component(stats.exponnorm(3.0), lambda x: _width(x) / 2, share=lambda x: 100 / x),
            Component(stats.gumbel_l, _width, share=lambda x: 1 - 100 / x),
        ),
    ),
    "step in efficiency": Toy(_PT, _falling, (gaussian(_width, share=lambda x: np.where(x < 153, 0.9, 0.55)),)),
    "fine resolution": Toy(_PT, _falling, (gaussian(lambda x: 0.002 * x),)),
    "peaked spectrum": Toy(
        tuple(np.linspace(60.0, 120.0, 41).tolist()),
        lambda x: 1 / ((x - 91.2) ** 2 + 1.25**2),
        (gaussian(lambda x: 0.02 * x),),
    ),
    "sharp threshold": Toy(_PT, _falling, (gaussian(_width),), lambda y: y >= 107.0),
    "gradual threshold": Toy(_PT, _falling, (gaussian(_width),), lambda y: ndtr((y - 120) / 10)),
    "far outliers": Toy(
        _PT,
        _falling,
        (
            gaussian(lambda x: 0.04 * x, share=lambda x: 0.99),
            Component(stats.uniform, lambda x: 2000.0, np.zeros_like, lambda x: 0.01),
        ),
    ),
    "rapidity": Toy(
        tuple(np.linspace(-2.5, 2.5, 41).tolist()),
        lambda x: np.exp(-(x**2) / 3),
        (gaussian(lambda x: 0.05 + 0.02 * x**2, lambda x: 0.97 * x, lambda x: 0.95 - 0.04 * x**2),),
    ),
}
