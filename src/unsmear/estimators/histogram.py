"""The response by counting events in bins."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from unsmear.estimators.base import Estimator
from unsmear.response.detector import Estimate, Noise, Simulation
from unsmear.tally.migration import MigrationCounts


@dataclass(frozen=True)
class Histogram(Estimator):
    """The fraction of each truth bin's events in each measured bin: unbiased, but noisy where they
    are few.

    Examples
    --------
    >>> tally = unsmear.Tally([0, 1, 2]).fill(unsmear.Pairs([0.5, 0.5, 1.5], [1.2, None, 1.4]))
    >>> unsmear.estimate(tally, unsmear.Histogram()).matrix.values().tolist()
    [[0.0, 0.0], [0.5, 1.0]]
    """

    name: ClassVar[str] = "histogram"

    def fit(self, simulation: Simulation) -> Estimate:
        """Divide the migration of a ``simulation`` by its truth."""
        return count(simulation.counts)


def count(counts: MigrationCounts) -> Estimate:
    """The counted estimate, with a complaint if negative weights make it unphysical."""
    matrix, truth = counts.matrix, counts.truth.values
    # With scale factors a column may exceed 1, but still no more events can be measured than there
    # are.
    above_all = (counts.paired.truth.values.sum(0) > (1 + 1e-6) * truth) & (truth > 0)
    unphysical = (matrix < 0).any(0) | above_all | (truth < 0)
    complaint = (
        (
            "negative weights leave negative cells, or an efficiency above 1, in truth bins "
            f"{counts.truth_bins.list_bins(unphysical)}; use wider bins or a smooth estimator"
        )
        if unphysical.any()
        else None
    )
    complaints = (complaint,) if complaint else ()
    return Estimate(
        matrix, np.maximum(truth, 0), Noise.of_counts(matrix.shape), complaints=complaints
    )
