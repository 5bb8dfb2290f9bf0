"""Operations on a covariance, which is held as a matrix or just its diagonal."""

import numpy as np

from unsmear.numerics.arrays import Floats, eigh, ratio

_SINGULAR = 1e-12  # of the correlation matrix's largest eigenvalue: what rounding leaves of a zero
RESOLVED = 1e-3
"""The least eigenvalue of a correlation matrix that a χ² uses; below it, errors beyond first order
would decide.
"""


def as_matrix(covariance: Floats) -> Floats:
    return covariance if covariance.ndim == 2 else np.diag(covariance)


def diagonal(covariance: Floats) -> Floats:
    return covariance if covariance.ndim == 1 else covariance.diagonal()


def propagate(jacobian: Floats, covariance: Floats) -> Floats:
    """Return J C Jᵀ, the covariance of a linear function."""
    result = (jacobian * covariance if covariance.ndim == 1 else jacobian @ covariance) @ jacobian.T
    return (result + result.T) / 2


def positive_part(matrix: Floats, variances: Floats) -> Floats:
    """Return a symmetric [bin, bin] matrix without the directions in which it is negative.

    The directions are found in units of the roots of ``variances``, so that every bin counts alike.
    """
    scale = np.sqrt(np.abs(variances))
    sizes, directions = eigh(ratio(matrix, np.outer(scale, scale)))
    return propagate(scale[:, None] * directions, np.maximum(sizes, 0))


def whiten(covariance: Floats) -> Floats:
    """Return a matrix W with WᵀW the inverse of the covariance.

    A direction without variance gets no weight.
    """
    scale = ratio(1, np.sqrt(diagonal(covariance)))
    if covariance.ndim == 1:
        return np.diag(scale)
    variances, directions = eigh(scale[:, None] * covariance * scale)
    kept = variances > _SINGULAR * variances.max()
    whitening: Floats = (directions[:, kept] / np.sqrt(variances[kept])).T * scale
    return whitening


def resolved_chi2(residuals: Floats, covariance: Floats) -> tuple[float, float]:
    """Return χ² and its degrees of freedom, without the combinations of bins that regularisation
    has all but fixed.
    """
    scale = ratio(1, np.sqrt(np.maximum(covariance.diagonal(), 0)))
    variances, directions = eigh(scale[:, None] * covariance * scale)
    kept = variances > RESOLVED
    return float(np.sum((scale * residuals @ directions[:, kept]) ** 2 / variances[kept])), float(
        kept.sum()
    )
