"""The closure checks compare with a known truth: the pseudo-data's, or the simulation's own."""

from dataclasses import replace
from typing import Any

import numpy as np

from unsmear.checks.verdicts import (
    FREE_BINS,
    REGULARISE_LESS,
    advice_for,
    chi2_check,
    groups_of,
    verdict,
)
from unsmear.exceptions import Diagnostic, InputError, Remedy, Setting, quietly
from unsmear.histograms.convert import read_spectrum
from unsmear.numerics.arrays import Floats, ratio
from unsmear.numerics.covariance import propagate, resolved_chi2
from unsmear.response.estimator import Histogram
from unsmear.response.response import Response, announce
from unsmear.tally.migration import MigrationCounts
from unsmear.tally.tally import Tally
from unsmear.unfolding.inputs.data import Data, data_variances, read_data
from unsmear.unfolding.model import Model
from unsmear.unfolding.result.result import Check, Result
from unsmear.unfolding.uncertainties.non_closure import of_data, of_weights
from unsmear.unfolding.uncertainties.sources import Bootstrap, parse_propagation
from unsmear.unfolding.unfold import solve_model

# A fitted shape has noise, which must not pass for a bias in any of a few independent bins.
_SIGNIFICANT = 3.0


def truth_agreement(result: Result) -> Check:
    """Compare the result of pseudo-data with their own particle level, by a χ².

    It allows for the events that the two share, and for the errors of the simulation and the
    backgrounds, but not for variations. Bins of fewer than 25 events are merged.

    Parameters
    ----------
    result : Result
        Of data that have a particle level.
    """
    advice = advice_for(
        result,
        "The result differs from the pseudo-data's own truth",
        "check that they have the simulation's detector, selection and weights, and that every "
        "background in them is given",
        REGULARISE_LESS,
        FREE_BINS,
    )
    return _agreement(result.counts, advice)


def closure(result: Result, seed: int = 0) -> Check:
    """Unfold a random half of the simulation with the other half, and compare with its truth.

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
    advice = advice_for(
        result,
        "The method does not get back the simulation's own truth",
        REGULARISE_LESS,
        "use wider bins",
        "try another estimator",
        "see by checks.closure(result, seed=1) whether it was chance",
    )
    return _agreement(found, advice)


def _rows(response: Response) -> Tally | MigrationCounts:
    """Return the nominal simulation, to be split.

    Its rows are dealt one by one, so the halves differ as if no two rows shared an event.
    """
    if response.tally is None:
        return response.detector.counts
    cells = response.tally.cells
    return Tally.of_cells(
        cells.for_counting() if isinstance(response.estimator, Histogram) else cells
    )


def _agreement(result: Result, advice: str) -> Check:
    """Judge the χ² of a result against its data's own truth."""
    counts = result.measurement.data.counts
    by_data = result.measurement.by_data
    if counts is None:
        raise InputError("the data have no particle level")
    left_out = {"data", "luminosity", *result.settings["variations"]}
    others = [
        covariance for name, covariance in result.unfolded.sources.items() if name not in left_out
    ]
    covariance = _difference_covariance(by_data, counts, result.measurement.data.shared) + sum(
        others
    )
    if result.curve is not None:  # it also feels how the events fall within the bins
        covariance += result.unfolded.sources["data"] - propagate(
            by_data, result.measurement.model.covariance
        )
    groups = groups_of(
        np.minimum(counts.truth.entries, result.response.detector.counts.truth.entries)
    )
    residuals = groups @ (result.unfolded.values - counts.truth.values)
    return chi2_check(*resolved_chi2(residuals, propagate(groups, covariance)), advice)


def _difference_covariance(
    by_data: Floats, counts: MigrationCounts, shared: Floats | None
) -> Floats:
    """Return the covariance of J m − t, where the measured m and the truth t share events."""
    both = counts.covariance()
    return propagate(
        np.hstack([by_data, -np.eye(len(by_data))]), both if shared is None else both + shared
    )


def reweighted_closure(result: Result, weights: Any = None) -> Check:
    """Find the method's bias: reweight the simulation's truth, fold it exactly, and unfold it.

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
    relative = ratio(found.shift, found.truth)
    pulls = np.abs(ratio(found.shift, result.unfolded.errors))
    failing = (pulls > 1) & (np.abs(found.shift) > _SIGNIFICANT * found.errors)
    worst = (pulls * failing if failing.any() else pulls).argmax()
    spread = f" ± {abs(ratio(found.errors, found.truth)[worst]):.2%}" if found.errors.any() else ""
    where = f"{relative[worst]:+.2%}{spread} in {bins.bin_names()[worst]}"
    figures: dict[str, object] = {
        "relative_bias": relative.tolist(),
        "largest_pull": float(pulls[worst]),
    }
    note = f"bias at most {pulls[worst]:.2f} of the error ({where}), for {found.shape}"
    return verdict(not failing.any(), note, figures, _against_bias(result))


def _against_bias(result: Result) -> Diagnostic:
    """Return what to do about a bias, which has another cause if the method fitted a curve."""
    keep = Remedy("keep the bias as an uncertainty with {}", Setting("unfold", non_closure=True))
    if result.curve is None:
        cause = "The result depends on the simulation's spectrum by more than its error"
        change = Remedy("unfold in finer bins over a wider range, and rebin")
    elif result.method.regularised:
        cause = "The smoothing biases the result by more than its error"
        change = Remedy("smooth less with {}", Setting("ForwardFold", smoothing=0.1))
    else:
        cause = "The spectrum within the bins biases the result by more than its error"
        change = Remedy("use finer measured bins")
    kept = "non_closure" in result.unfolded.sources
    return advice_for(result, cause, FREE_BINS, change, *([] if kept else [keep]))
