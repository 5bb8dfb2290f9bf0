"""How the simulation's statistics move a folded spectrum, in the measured bins."""

import numpy as np

from unsmear.numerics.arrays import Floats, ratio
from unsmear.tally.migration import MigrationCounts


def counted_covariance(counts: MigrationCounts, scale: Floats) -> Floats:
    """The covariance of K x for the counted matrix K = M / t, at a fixed x = ``scale`` × t.

    It moves by Σⱼ scaleⱼ (dMᵢⱼ − Kᵢⱼ dtⱼ), and each event of the migration M is part of the truth t
    too.
    """
    weights, matrix = scale**2, counts.matrix
    crossed = (counts.paired.cross * weights) @ matrix.T
    of_truth = (matrix * weights * counts.truth.variances) @ matrix.T
    return np.asarray(
        np.diag(counts.migration.variances @ weights) - crossed - crossed.T + of_truth
    )


def sparse_variances(counts: MigrationCounts, scale: Floats) -> Floats:
    """One more simulated event in each measured bin, which `counted_covariance` lacks where the
    counts are 0 or 1.
    """
    seen, size = counts.migration.total(1), np.abs(counts.migration.values)
    filled = np.flatnonzero(size.any(1))
    local = ratio(size @ scale, size.sum(1))
    return np.asarray(
        (seen.typical_weights * np.interp(np.arange(len(local)), filled, local[filled])) ** 2
    )
