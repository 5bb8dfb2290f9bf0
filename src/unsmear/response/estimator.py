"""What an estimator is, and the one that every response can fall back on: counting."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from unsmear.exceptions import Diagnostic, InputError, Remedy, Setting, UnsmearWarning
from unsmear.response.detector import Estimate, Noise, Simulation
from unsmear.settings import Named
from unsmear.tally.migration import MigrationCounts

# These names are the same in Python and in a config file.
USE_COUNTING = Remedy('use the "histogram" estimator')
USE_EITHER = Remedy('use the "spline" or "histogram" estimator')
USE_SPLINE = Remedy("use a smooth estimator, such as {}", Setting("Spline"))


class Estimator(Named, ABC):
    """An estimator turns a simulation into a response matrix.

    Subclass it, write `fit`, and pass an instance to `estimate`.
    A file keeps the estimator's name and its public attributes, and loads without its class.

    Attributes
    ----------
    name
        By default that of the class.
    warning
        The category under which its complaints are raised.

    Examples
    --------
    >>> class Diagonal(unsmear.Estimator):
    ...     def fit(self, simulation):
    ...         counts = simulation.counts
    ...         return unsmear.Estimate(np.diag(counts.matrix.sum(0)), counts.truth.values)
    >>> tally = unsmear.Tally([0, 1, 2]).fill(unsmear.Pairs([0.5, 0.5, 1.5], [1.2, None, 1.4]))
    >>> unsmear.estimate(tally, Diagonal()).matrix.values().tolist()
    [[0.5, 0.0], [0.0, 1.0]]
    """

    warning: ClassVar[type[UnsmearWarning]] = UnsmearWarning
    has_kernel: ClassVar[bool] = False  # If so, it is fitted again where it was not kept.

    @abstractmethod
    def fit(self, simulation: Simulation) -> Estimate:
        """Estimate the matrix. It is called again for each bootstrap replica, and by the checks.

        Parameters
        ----------
        simulation
            The counts in the bins, and on the fine grid.
        """

    def fit_variation(self, simulation: Simulation, nominal: Estimate) -> Estimate:
        """Estimate the matrix of a systematic variation; by default as `fit` does.

        An estimator that chooses something from the events should keep the nominal's choice here,
        so that the shift holds no change of model.

        Parameters
        ----------
        simulation
            The varied simulation, in the nominal's bins.
        nominal
            What `fit` returned for the nominal one.
        """
        return self.fit(simulation)

    def recordable(self, simulation: Simulation) -> "Estimator":
        """Return the estimator to write into a file: one that fits alike, with plain settings.

        Parameters
        ----------
        simulation
            The simulation that the estimator was fitted to.
        """
        return self


def run_estimator(
    estimator: Estimator, simulation: Simulation, nominal: Estimate | None = None
) -> Estimate:
    """Fit a simulation, or a variation of the ``nominal``, and refuse an unusable estimate."""
    found: Any = (
        estimator.fit(simulation)
        if nominal is None
        else estimator.fit_variation(simulation, nominal)
    )
    culprit, shape = f"the {estimator.name} estimator", simulation.counts.migration.values.shape
    if not isinstance(found, Estimate):
        raise InputError(
            f"{culprit} must return Estimate(matrix, truth), not {type(found).__name__}"
        )
    if (found.matrix.shape, found.truth.shape) != (shape, shape[1:]):
        raise InputError(
            f"{culprit} gave a matrix of shape {found.matrix.shape} and a truth of shape "
            f"{found.truth.shape}, but [measured, truth] is {shape}"
        )
    if not (np.isfinite(found.matrix).all() and np.isfinite(found.truth).all()):
        raise InputError(
            f"{culprit} gave a matrix or a truth that is not finite; an empty truth bin needs zeros"
        )
    return found


@dataclass(frozen=True)
class Histogram(Estimator):
    """Counting gives the fraction of each truth bin's events in each measured bin.

    It is unbiased, but noisy where the events are few.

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
    """Return the counted estimate, with a complaint if negative weights make it unphysical."""
    matrix, truth = counts.matrix, counts.truth.values
    # With scale factors a column may exceed 1, but still no more events can be measured than there
    # are.
    above_all = (counts.paired.truth.values.sum(0) > (1 + 1e-6) * truth) & (truth > 0)
    unphysical = (matrix < 0).any(0) | above_all | (truth < 0)
    complaints = []
    if unphysical.any():
        cause = (
            "negative weights leave negative cells, or an efficiency above 1, in truth bins "
            f"{counts.truth_bins.list_bins(unphysical)}"
        )
        complaints.append(Diagnostic(cause, "use wider bins", USE_SPLINE))
    noise = Noise.of_counts(matrix.shape)
    return Estimate(matrix, np.maximum(truth, 0), noise, complaints=tuple(complaints))
