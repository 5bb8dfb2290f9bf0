"""The paper's model of inclusive jets at 7 TeV has a spectrum, a smearing and a true response."""

import numpy as np
from numpy.typing import ArrayLike

from unsmear.events.pairs import Pairs
from unsmear.numerics.arrays import Floats
from unsmear.studies.toys import Toy, gaussian

JET_EDGES = tuple(np.linspace(400.0, 1000.0, 41).tolist())


def jet_spectrum(pt: ArrayLike) -> Floats:
    """Return the expected jets per GeV in 5.1 / fb.

    Parameters
    ----------
    pt
        True values, in GeV.
    """
    x = np.asarray(pt, dtype=float)
    intensity: Floats = 5.1e17 * x**-5.0 * np.maximum(1 - 2 * x / 7000, 0) ** 10 * np.exp(-10 / x)
    return intensity


def jet_resolution(pt: ArrayLike) -> Floats:
    """Return the standard deviation of the measured pT, in GeV.

    Parameters
    ----------
    pt
        True values, in GeV.
    """
    x = np.asarray(pt, dtype=float)
    return np.asarray(np.sqrt(x + 1 + (0.05 * x) ** 2))


JETS = Toy(JET_EDGES, jet_spectrum, (gaussian(jet_resolution),))


def jet_pairs(events: int, seed: int | np.random.Generator = 0) -> Pairs:
    """Draw jets on [400, 1000] GeV, and smear them.

    Parameters
    ----------
    events
        How many.
    seed
        A number, or a NumPy generator.
    """
    return JETS.pairs(events, np.random.default_rng(seed))


def jet_matrix(edges: ArrayLike = JET_EDGES, measured_edges: ArrayLike | None = None) -> Floats:
    """Return the true response matrix, as [measured, truth].

    Parameters
    ----------
    edges, measured_edges
        Of the truth bins, and of the measured ones if they differ.
    """
    return JETS.matrix(edges, measured_edges)


def jet_truth(edges: ArrayLike = JET_EDGES) -> Floats:
    """Return the spectrum's integral over each bin.

    Parameters
    ----------
    edges
        Of the bins.
    """
    return JETS.truth(edges)
