"""Channels that were each unfolded alone are combined by the best linear estimate."""

from collections.abc import Mapping

import numpy as np
from scipy.linalg import block_diag

from unsmear.numerics.arrays import Floats, eigh, one_blas_thread, ratio
from unsmear.numerics.covariance import propagate, whiten
from unsmear.unfolding.linear_problem import measurable, spread_out
from unsmear.unfolding.method import Method, Solution, by_source
from unsmear.unfolding.model import Model
from unsmear.unfolding.result.channels import side_by_side
from unsmear.unfolding.result.result import Result
from unsmear.unfolding.uncertainties.empty_bins import one_event
from unsmear.unfolding.uncertainties.free_bins import (
    measured_uncertainties,
    rough_spectrum,
    templates,
)


@one_blas_thread()
def combine(
    method: Method, model: Model, results: Mapping[str, Result], simulation: bool
) -> Solution:
    """Combine the channels' ``results``, per unit of luminosity, with every source carried along.

    ``simulation`` says whether the simulations' statistics count in the weights.
    """
    derivatives = {
        name: each.measurement.by_data / model.channels[name].luminosity
        for name, each in results.items()
    }
    weights = _weights(model, derivatives, simulation)
    joint = side_by_side({name: each.unfolded for name, each in results.items()}, model)
    values, by_data = weights @ joint.values, weights @ block_diag(*derivatives.values())

    def by_background(key: str) -> Floats:
        blocks = [
            each.measurement.solution.by_background.get(key, -each.measurement.by_data)
            / model.channels[name].luminosity
            for name, each in results.items()
        ]
        return np.asarray(weights @ block_diag(*blocks))

    return Solution(
        values,
        by_data,
        {key: by_background(key) for key in model.backgrounds},
        {source: propagate(weights, each) for source, each in joint.matrices.items()},
        {source: each.map(weights.dot) for source, each in joint.shifts.items()},
        method,
        model.refolded(values),
        {"effective_parameters": float(np.sum(by_data.T * templates(model)))},
    )


def _weights(model: Model, by_data: Mapping[str, Floats], simulation: bool) -> Floats:
    """Return the weights W = (Aᵀ C⁻¹ A)⁻¹ Aᵀ C⁻¹, as [bin, bin of a channel].

    A puts each bin in the channels that see it. C is the full covariance of their spectra, with two
    safeguards. It is taken at one common spectrum, as a channel that fluctuated down would else
    seem precise, and pull the total down with it (Peelle's puzzle). And no combination of bins
    counts as better known than its events allow: a regularised spectrum has errors near 0 in what
    it assumes, and would overrule a channel that measures it.

    References
    ----------
    Valassi, Nucl. Instrum. Meth. A 500 (2003) 391.
    """
    rough = rough_spectrum(model)
    matrices, shifts = measured_uncertainties(model, rough, simulation)
    total = np.sum(list(by_source(matrices, shifts).values()), axis=0)
    floors, seen = [], []
    for name, (own, luminosity, rows, _) in model.channels.items():
        of_data = propagate(by_data[name], matrices["data"][rows, rows])
        errors = np.sqrt(rough * one_event(own) / luminosity)
        sizes, directions = eigh(ratio(of_data, np.outer(errors, errors)))
        floors.append(propagate(errors[:, None] * directions, np.maximum(1 - sizes, 0)))
        seen.append(measurable(own.detector.matrix, own.detector.truth))
    covariance = propagate(block_diag(*by_data.values()), total) + block_diag(*floors)

    used, columns = np.concatenate(seen), np.any(seen, axis=0)
    placing = np.tile(np.diag(rough), (len(seen), 1))[np.ix_(used, columns)]
    whitening = whiten(covariance[np.ix_(used, used)])
    weights = rough[columns, None] * np.linalg.pinv(whitening @ placing, rcond=0) @ whitening
    return spread_out(spread_out(weights.T, used).T, columns)
