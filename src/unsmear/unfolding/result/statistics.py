"""A χ² against a theory that holds for a regularised result too."""

from typing import Any, NamedTuple

import numpy as np
from scipy.special import chdtrc

from unsmear.exceptions import InputError
from unsmear.histograms.convert import read_array, read_spectrum
from unsmear.numerics.arrays import Floats, eigh, ratio
from unsmear.numerics.covariance import as_matrix, diagonal, propagate
from unsmear.unfolding.inputs import read_covariance
from unsmear.unfolding.model import Model
from unsmear.unfolding.result.spectrum import Unfolded

_MEASURED = 0.5  # of the variance that its own events give a combination; a direct count has 1


class ChiSquare(NamedTuple):
    """What `Result.chi2` finds: ``chi2``, its degrees of freedom ``ndf``, and ``p_value``."""

    chi2: float
    ndf: int
    p_value: float


def counting_variances(model: Model, values: Floats) -> Floats:
    """What each bin's variance would be if the origin of every measured event were known: x w g /
    ε.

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


def against(unfolded: Unfolded, counting: Floats, theory: Any, covariance: Any) -> ChiSquare:
    """`measured_chi2` for a user's theory. Finer bins are not merged, as it may be a density."""
    bins, total = unfolded.bins, unfolded.covariance
    if read_array(theory, "the theory").size != bins.size:
        raise InputError(f"the theory must have the result's own bins ({bins})")
    residuals = unfolded.values - read_spectrum(theory, bins, "the theory", unfolded.values).values
    if covariance is not None:
        total = total + as_matrix(read_covariance(covariance, bins.size, "the theory's covariance"))
    return measured_chi2(residuals, unfolded.sources["data"], total, counting)


def measured_chi2(residuals: Floats, of_data: Floats, total: Floats, counting: Floats) -> ChiSquare:
    """χ² in the combinations of bins that the data measure, with the ``total`` covariance.

    A combination that seems better known than its own events allow owes that to the regularisation,
    and says only what was assumed. So with D the ``counting`` variances, the eigenvectors of D^−½
    C_data D^−½ are kept whose eigenvalue is above a half. Without regularisation that is all of
    them.
    """
    scale = ratio(1, np.sqrt(counting))
    sizes, directions = eigh(scale[:, None] * of_data * scale)
    combinations = directions[:, sizes > _MEASURED].T * scale
    projected, ndf = combinations @ residuals, len(combinations)
    chi2 = float(projected @ np.linalg.solve(propagate(combinations, total), projected))
    return ChiSquare(chi2, ndf, float(chdtrc(ndf, chi2)) if ndf else float("nan"))
