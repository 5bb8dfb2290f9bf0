"""A truth bin without events has an upper limit, and never an error of 0."""

import numpy as np

from unsmear.numerics.arrays import Floats, ratio
from unsmear.unfolding.linear_problem import measurable
from unsmear.unfolding.model import Model


def per_unseen_event(model: Model) -> Floats:
    """Return, for each truth bin without events, the true count that would have shown one event.

    A bin is without events if most of what it gives would fall in measured bins that are empty.
    Only those count, so that the limit holds whatever the other bins hold. The rest get 0.
    """
    observed, matrix = model.observed, model.detector.matrix
    empty = (observed.values == 0) & (observed.variances == 0)
    if not empty.any():
        return np.zeros(matrix.shape[1])
    without_events = measurable(matrix, model.detector.truth) & (empty @ matrix > matrix.sum(0) / 2)
    return np.asarray(without_events * ratio(1, ratio(empty, observed.typical_weights) @ matrix))


def one_event(model: Model) -> Floats:
    """Return the true count that one measured event stands for, in each truth bin."""
    events_per_count = ratio(1, np.abs(model.genuine) * model.observed.typical_weights)
    return ratio(1, events_per_count @ np.abs(model.detector.matrix))


def at_least_one_event(covariance: Floats, model: Model) -> Floats:
    """Raise the data's variance of each truth bin without events to that of one event.

    Iterations and smooth curves leave such a bin an error that vanishes with its value.
    """
    without_events = per_unseen_event(model) > 0
    if not without_events.any():
        return covariance
    lacking = np.maximum(one_event(model) ** 2 - covariance.diagonal(), 0)
    return np.asarray(covariance + np.diag(lacking * without_events))
