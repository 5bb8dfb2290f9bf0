"""Checks against a known truth: the pseudo-data's own, or that of half the simulation.

The check of what the simulation's spectrum does to the result.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from unsmear.checks.verdicts import chi2_check, groups_of, verdict
from unsmear.exceptions import InputError, quietly
from unsmear.histograms.convert import read_spectrum
from unsmear.numerics.arrays import Floats, ratio
from unsmear.numerics.covariance import propagate, resolved_chi2
from unsmear.response.estimator import Histogram
from unsmear.response.response import Response, announce
from unsmear.tally.migration import MigrationCounts
from unsmear.tally.tally import Tally
from unsmear.unfolding.inputs import Data, data_variances, read_data
from unsmear.unfolding.model import Model
from unsmear.unfolding.non_closure import of_data, of_weights
from unsmear.unfolding.result.result import Check, Result
from unsmear.unfolding.uncertainties import Bootstrap, parse_propagation
from unsmear.unfolding.unfold import solve_model

_OWN_TRUTH = (
    "Check that these pseudo-data have the simulation's detector, selection and weights, and that "
    "every background "
    "in them is given. If their spectrum is another, regularise less; ForwardFold() allows best "
    "for that"
)
_CLOSURE = (
    "The method does not get back the simulation's own truth. Regularise less, use wider bins, or "
    "try another estimator; checks.closure(result, seed=1) tells whether it was chance"
)


def truth_agreement(result: Result) -> Check:
    """χ² of pseudo-data's result against their own particle level.

    It allows for the events that the two share, and for the errors of the simulation and the
    backgrounds, but not for variations. Bins of fewer than 25 events are merged.

    Parameters
    ----------
    result : Result
        Of data that have a particle level.
    """
    return _agreement(result.counts, _OWN_TRUTH)


def closure(result: Result, seed: int = 0) -> Check:
    """Split the simulation at random, unfold one half with the response of the other, and compare
    with its truth.

    Parameters
    ----------
    result : Result
        Its estimator and method are used, at its strength.
    seed : int
        Of the split.
    """
    response = result.response
    if not response.detector.counts.truth.variances.any():
        raise InputError("an exact matrix has no events to split")
    first, second = _rows(response).split(2, np.random.default_rng(seed))
    asked = parse_propagation(result.settings["simulation"])
    asked = asked if isinstance(asked, Bootstrap) else "auto"
    with quietly():  # any warning would be about the half, not about the user's result
        half = announce(response.refitted(first))
        data = (
            read_data(second, half, "a half")
            if isinstance(second, Tally)
            else Data(second.measured, counts=second)
        )
        model = Model(
            data.measured,
            data_variances(data.measured),
            half.detector,
            result.settings["fakes"],
            data.fine,
        )
        model = replace(model, simulation=asked == "auto")
        found = solve_model(result.method.nearest(model), model, half, data, asked)
    return _agreement(found, _CLOSURE)


def _rows(response: Response) -> Tally | MigrationCounts:
    """The nominal simulation. Its rows are dealt one by one, so the halves differ as if no two
    shared an event.
    """
    if response.tally is None:
        return response.detector.counts
    cells = response.tally.cells
    return Tally.of_cells(
        cells.for_counting() if isinstance(response.estimator, Histogram) else cells
    )


def _agreement(result: Result, advice: str) -> Check:
    counts = result.measurement.data.counts
    by_data = result.measurement.by_data
    if counts is None:
        raise InputError("the data have no particle level")
    left_out = {"data", "luminosity", *result.settings["variations"]}
    others = [
        covariance for name, covariance in result.unfolded.sources.items() if name not in left_out
    ]
    covariance = _of_difference(by_data, counts, result.measurement.data.shared) + sum(others)
    if result.curve is not None:  # it also feels how the events fall within the bins
        covariance += result.unfolded.sources["data"] - propagate(
            by_data, result.measurement.model.covariance
        )
    groups = groups_of(
        np.minimum(counts.truth.entries, result.response.detector.counts.truth.entries)
    )
    residuals = groups @ (result.unfolded.values - counts.truth.values)
    return chi2_check(*resolved_chi2(residuals, propagate(groups, covariance)), advice)


def _of_difference(by_data: Floats, counts: MigrationCounts, shared: Floats | None) -> Floats:
    """The covariance of J m − t, where the measured m and the truth t have events in common."""
    both = counts.covariance()
    return propagate(
        np.hstack([by_data, -np.eye(len(by_data))]), both if shared is None else both + shared
    )


# A fitted shape has noise, which must not pass for a bias in any of a few independent bins.
_SIGNIFICANT = 3.0
_KEEP = "or keep the bias as an uncertainty with unfold(non_closure=True)"
_BINNED = (
    "The result depends on the simulation's spectrum by more than its error. Use ForwardFold() "
    "with a smooth "
    "response, which fits the spectrum within the bins and beyond them; or unfold in finer bins "
    f"over a wider range with less regularisation, and rebin; {_KEEP}"
)
_SMOOTHED = (
    "The smoothing biases the result by more than its error. Use ForwardFold(smoothing=0.1), "
    f"{_KEEP}"
)


def reweighted_closure(result: Result, weights: Any = None) -> Check:
    """The method's bias: reweight the simulation's truth, fold it exactly, unfold it, and compare.

    It fails if some bin's bias exceeds its error, and is three times what the noise of the fitted
    shape explains.

    Parameters
    ----------
    result : Result
    weights : array or function, optional
        One for each truth bin, or a function of the bin centres with one argument for each axis.
        That tests the regularisation alone. By default the weights take the simulation to the
        data's smooth shape, within the bins and beyond them, which also tests the matrix and the
        fraction of fakes.
    """
    result = result.counts
    bins, model = result.unfolded.bins, result.measurement.model
    if not result.unfolded.sources:
        raise InputError("the result has no errors")
    if weights is None:
        found = of_data(result.method, model, result.measurement.solution, result.response)
    else:
        if callable(weights):
            weights = weights(*(along.reshape(bins.shape, order="F") for along in bins.centres))
        found = of_weights(result.method, model, read_spectrum(weights, bins, "the weights").values)
    relative, pulls = (
        ratio(found.shift, found.truth),
        np.abs(ratio(found.shift, np.sqrt(result.unfolded.variances))),
    )
    failing = (pulls > 1) & (np.abs(found.shift) > _SIGNIFICANT * found.errors)
    worst = (pulls * failing if failing.any() else pulls).argmax()
    spread = f" ± {abs(ratio(found.errors, found.truth)[worst]):.2%}" if found.errors.any() else ""
    where = f"{relative[worst]:+.2%}{spread} in {bins.bin_names()[worst]}"
    figures: dict[str, object] = {
        "relative_bias": relative.tolist(),
        "largest_pull": float(pulls[worst]),
    }
    note = f"bias at most {pulls[worst]:.2f} of the error ({where}), for {found.shape}"
    return verdict(not failing.any(), note, figures, _BINNED if result.curve is None else _SMOOTHED)
