"""A χ² tests a result against a theory, or channels against each other."""

from typing import Any, NamedTuple

import numpy as np
from scipy.special import chdtrc

from unsmear.exceptions import InputError
from unsmear.histograms.convert import read_array, read_spectrum
from unsmear.numerics.arrays import Bools, Floats, eigh, ratio
from unsmear.numerics.covariance import as_matrix, diagonal, propagate, whiten
from unsmear.unfolding.inputs.data import read_covariance
from unsmear.unfolding.method import Solution
from unsmear.unfolding.model import Model
from unsmear.unfolding.result.spectrum import Unfolded

_MEASURED = 0.5  # of the variance that its own events give a combination; a direct count has 1
_DETERMINED = 2.0  # a combination whose error is this many times its own size tests nothing


class ChiSquare(NamedTuple):
    """A test's outcome is its ``chi2``, its degrees of freedom ``ndf``, and its ``p_value``."""

    chi2: float
    ndf: int
    p_value: float


def chi2_in(combinations: Floats, residuals: Floats, covariance: Floats) -> ChiSquare:
    """Return the χ² of some ``combinations[combination, bin]`` of the residuals."""
    projected, ndf = combinations @ residuals, len(combinations)
    chi2 = float(projected @ np.linalg.solve(propagate(combinations, covariance), projected))
    return ChiSquare(chi2, ndf, float(chdtrc(ndf, chi2)) if ndf else float("nan"))


def counting_variances(model: Model, values: Floats) -> Floats:
    """Return each bin's variance x w g / ε, had the origin of every measured event been known.

    The weight w of an event and the fraction g that is not fake are averaged over where the bin is
    measured. A bin counts for at least one event.
    """
    matrix, observed = model.detector.matrix, model.observed
    variances = diagonal(model.covariance)
    weights = np.where(
        observed.values > 0, ratio(variances, observed.values), observed.typical_weights
    )
    efficiency = matrix.sum(0)
    one_event = ratio((weights * np.abs(model.genuine)) @ np.abs(matrix), efficiency**2)
    return np.asarray(np.maximum(values, one_event) * one_event)


def read_theory(theory: Any, like: Unfolded) -> Floats:
    """Read a theory in a result's bins. Finer bins are not merged, as it may be a density."""
    if read_array(theory, "the theory").size != like.bins.size:
        raise InputError(f"the theory must have the result's own bins ({like.bins})")
    return read_spectrum(theory, like.bins, "the theory", like.values).values


def read_theory_covariance(covariance: Any, size: int) -> Floats:
    """Read a theory's covariance over so many bins, as a matrix; None stands for 0."""
    if covariance is None:
        return np.zeros((size, size))
    return as_matrix(read_covariance(covariance, size, "the theory's covariance"))


def measured_combinations(of_data: Floats, counting: Floats, least: float = _MEASURED) -> Floats:
    """Return the combinations of bins, as [combination, bin], that a result has from the data.

    A combination that seems better known than its own events allow owes that to a normalisation or
    to regularisation. So with D the ``counting`` variances, the eigenvectors of D^−½ C_data D^−½
    are kept whose eigenvalue is above ``least``.
    """
    scale = ratio(1, np.sqrt(counting))
    sizes, directions = eigh(scale[:, None] * of_data * scale)
    return np.asarray(directions[:, sizes > least].T * scale)


def measured_chi2(residuals: Floats, of_data: Floats, total: Floats, counting: Floats) -> ChiSquare:
    """Return the χ² in the `measured_combinations`, with the ``total`` covariance."""
    return chi2_in(measured_combinations(of_data, counting), residuals, total)


def is_as_free(counts: Unfolded, free: Solution, counting: Floats) -> bool:
    """Say whether regularisation has left a result as it is with ``free`` bins.

    The data then measure every combination of its bins, and the two are within one statistical
    error of each other, in all bins together.
    """
    combinations = measured_combinations(counts.matrices["data"], counting)
    if len(combinations) < np.count_nonzero(counting):
        return False
    moved = whiten(free.covariances["data"]) @ (counts.values - free.values)
    return bool(moved @ moved < 1)


def determined_combinations(covariance: Floats, scale: Floats, independent: Bools) -> Floats:
    """Return the combinations of the ``independent`` bins that a fit of free bins determines.

    Bins that are narrower than the resolution have combinations whose error far exceeds the bins'
    own ``scale``. No theory can fail in those, so they would only dilute the test.
    """
    relative = np.eye(len(scale))[independent] * ratio(1, scale)
    variances, directions = eigh(propagate(relative, covariance))
    return np.asarray(directions[:, variances < _DETERMINED**2].T @ relative)
