"""Several final states or periods are unfolded to the one true spectrum that they share."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from unsmear.exceptions import Diagnostic, InputError, collected, quietly, warn
from unsmear.histograms.sumw import WeightSums
from unsmear.numerics.arrays import Floats, ratio
from unsmear.response.detector import Estimate
from unsmear.response.estimator import Histogram
from unsmear.response.response import Response
from unsmear.settings import describe, require_flag, resolve
from unsmear.unfolding.channels.channel import Channel, about, assembled, joined_model
from unsmear.unfolding.channels.combination import combine
from unsmear.unfolding.inputs.assembly import Assembled
from unsmear.unfolding.inputs.data import Data, named
from unsmear.unfolding.joined import JoinedModel
from unsmear.unfolding.method import Method, Solution
from unsmear.unfolding.methods.tikhonov import LeastSquares
from unsmear.unfolding.model import Model
from unsmear.unfolding.result.result import Result
from unsmear.unfolding.result.spectrum import Measurement, Unfolded
from unsmear.unfolding.uncertainties.empty_bins import at_least_one_event
from unsmear.unfolding.uncertainties.free_bins import fit_free_bins
from unsmear.unfolding.uncertainties.non_closure import NAME as NON_CLOSURE
from unsmear.unfolding.uncertainties.sources import Bootstrap, parse_propagation
from unsmear.unfolding.unfold import (
    METHODS,
    require_settings,
    settings_of,
    solve_assembled,
    solve_model,
    with_warnings,
)
from unsmear.variations import Variation

_INCOMPATIBLE = 1e-4  # a p-value that the χ² approximation's own error does not reach


def unfold_channels(
    channels: Mapping[str, Channel],
    method: Method | str | Any = "dagostini",
    *,
    correlations: Mapping[str, float] | None = None,
    errors: bool = True,
    simulation: Bootstrap | str | bool = "auto",
    non_closure: bool = False,
) -> Result:
    """Unfold several channels to their common spectrum, per unit of luminosity.

    `Likelihood` and `ForwardFold` fit the channels together. Any other method unfolds each, and the
    results are combined with their full covariance. Variations, normalisations of backgrounds and
    parts of the luminosity are correlated if they have the same name, and otherwise independent.
    Channels that use the same simulated events also share their statistics. No event of the data
    may be in two channels.

    Parameters
    ----------
    channels : mapping of str to Channel
        Their data may be the `Tallies` of several observables, which then give `Results`.
    method : Method or str
        As for `unfold`.
    correlations : mapping of str to float, optional
        By a source's name, its correlation between the channels' periods, from 0 to 1. The source
        is split into the common part, which keeps the name, and one such as "jes_2018" for each
        period.
    errors, simulation, non_closure
        As for `unfold`.

    Returns
    -------
    Result
        It also has each of the ``channels`` alone, their ``compatibility`` and their ``ratio``.

    Examples
    --------
    >>> good, poor = (
    ...     unsmear.Response.from_matrix(np.eye(2) * efficiency, [1, 1], [0, 1, 2])
    ...     for efficiency in (0.8, 0.4)
    ... )
    >>> channels = {
    ...     "mm": unsmear.Channel([820, 390], good, luminosity=10),
    ...     "ee": unsmear.Channel([380, 210], poor, luminosity=10),
    ... }
    >>> result = unsmear.unfold_channels(channels, "likelihood")
    >>> result.spectrum.values().round(2).tolist(), result.compatibility.ndf
    ([100.0, 50.0], 2)
    """
    method = resolve(method, METHODS, "method", Method)
    asked = parse_propagation(simulation)
    if not require_flag(errors, "errors") and non_closure:
        raise InputError("variations and non_closure only add errors, but errors are switched off")
    with collected() as warned:
        given = assembled(channels, named(correlations, "correlations"))
        noise_is_known = all(each.model.detector.noise for each in given.values())
        if asked == "auto" and method.fits_channels and not noise_is_known:
            asked = Bootstrap()
        linear = asked in ("auto", "linear")
        given = {
            name: each._replace(model=replace(each.model, simulation=linear, errors=errors))
            for name, each in given.items()
        }
        model = joined_model(channels, given)
        require_settings(method, model, non_closure)
        solve = _fitted if method.fits_channels else _combined
        result = solve(method, model, given, asked, non_closure)
        if errors and len(given) > 1 and (found := result.compatibility).p_value < _INCOMPATIBLE:
            warn(
                Diagnostic(
                    f"the channels disagree (χ² / ndf = {found.chi2:.0f} / {found.ndf}), so their "
                    "combination cannot be trusted",
                    "check their luminosities, backgrounds and particle-level cuts",
                    "add the variations in which they differ",
                )
            )
    of_estimators = [
        Diagnostic.of(complaint).about(f"channel {name!r}")
        for name, each in given.items()
        for complaint in each.response.estimate.complaints
    ]
    return with_warnings(result, [*of_estimators, *warned])


def _each_alone(
    method: Method,
    model: Model,
    given: Mapping[str, Assembled],
    asked: Bootstrap | str,
    non_closure: bool,
) -> dict[str, Result]:
    """Unfold each of a model's channels by itself, per unit of its luminosity."""
    results = {}
    for name, own in given.items():
        with about(f"channel {name!r}" + " alone" * method.fits_channels) as warned:
            try:
                result = solve_assembled(method, own, asked, non_closure)
            except InputError:
                if not method.fits_channels:
                    raise
                result = _undetermined(own, asked)
        result = with_warnings(result, [*own.response.estimate.complaints, *warned])
        results[name] = result.per_luminosity(model.channels[name].luminosity)
    return results


def _undetermined(given: Assembled, asked: Bootstrap | str) -> Result:
    """Return what a channel says that cannot be fitted alone, as with too few measured bins."""
    model, method = given.model, LeastSquares()
    free = fit_free_bins(model, ["simulation"] * (asked != "none"), None)
    errors = (free.covariances, free.shifts) if model.errors else ({}, {})
    unfolded = Unfolded(model.detector.truth_bins, free.values, *errors)
    settings = settings_of(method, model, given.response) | given.settings
    measurement = Measurement(given.data, model, replace(free, held=method))
    return Result(unfolded, measurement, given.response, method, settings)


def _fitted(
    method: Method,
    model: JoinedModel,
    given: Mapping[str, Assembled],
    asked: Bootstrap | str,
    non_closure: bool,
) -> Result:
    """Fit all channels together, and then each alone."""
    responses = {name: each.response for name, each in given.items()}
    result = solve_model(method, model, _response(model), _data(model, given), asked, responses)
    alone = _each_alone(method, model, given, asked, non_closure)
    unfolded = result.unfolded
    if biased := [each.unfolded for each in alone.values() if NON_CLOSURE in each.unfolded.shifts]:
        weights = ratio(1, np.array([each.matrices["data"].diagonal() for each in biased]))
        biases = np.array([each.shifts[NON_CLOSURE][0] for each in biased])
        shift = ratio((weights * biases).sum(0), weights.sum(0))
        unfolded = replace(unfolded, shifts={**unfolded.shifts, NON_CLOSURE: Variation(shift)})
    return _with_channels(replace(result, unfolded=unfolded), alone)


def _combined(
    method: Method,
    model: JoinedModel,
    given: Mapping[str, Assembled],
    asked: Bootstrap | str,
    non_closure: bool,
) -> Result:
    """Unfold each channel alone, and combine the results."""
    weighed = alone = _each_alone(method, model, given, asked, non_closure)
    if not model.errors:  # the weights need the derivatives all the same
        linear = {
            name: each._replace(model=replace(each.model.bare(), errors=True, simulation=False))
            for name, each in given.items()
        }
        with quietly():
            weighed = _each_alone(method, model, linear, "none", False)
    solution = combine(method, model, weighed, asked != "none")
    unfolded = Unfolded(model.detector.truth_bins, solution.values)
    if model.errors:
        matrices = {**solution.covariances}
        matrices["data"] = at_least_one_event(matrices["data"], model)
        unfolded = replace(unfolded, matrices=matrices, shifts=solution.shifts)
    else:
        solution = Solution(solution.values, held=method, expected=solution.expected)
    response = _response(model)
    settings = settings_of(method, model, response)
    settings["simulation"] = next(iter(alone.values())).settings["simulation"]
    measurement = Measurement(_data(model, given), model, solution)
    return _with_channels(Result(unfolded, measurement, response, method, settings), alone)


def _with_channels(result: Result, alone: Mapping[str, Result]) -> Result:
    """Return the common result with its channels, and with their pseudo-data's truth, if any."""
    channels, counts = result.measurement.model.channels, [each.counts for each in alone.values()]
    truths = [each.unfolded.truth for each in counts if each.unfolded.truth is not None]
    truth = None
    if len(truths) == len(alone):
        total = WeightSums(*np.sum(truths, axis=0))
        truth = total.scaled(1 / sum(each.luminosity for each in channels.values()))
    within = [each.measurement.within_bins for each in counts]
    known: list[Floats] = [each for each in within if each is not None]
    within_bins = np.concatenate(known) if len(known) == len(alone) else None
    settings = {**result.settings, "estimator": counts[0].settings["estimator"]}
    settings["channels"] = {
        name: {"luminosity": each.luminosity, "parts": describe(each.model.parts)}
        for name, each in channels.items()
    }
    if NON_CLOSURE in result.unfolded.shifts:
        settings[NON_CLOSURE] = True
    return replace(
        result,
        unfolded=replace(result.unfolded, truth=truth),
        measurement=replace(result.measurement, within_bins=within_bins),
        settings=settings,
        channels=alone,
    )


def _response(model: JoinedModel) -> Response:
    """Return the exact response that folds the common spectrum into all measured bins."""
    detector = model.detector
    return Response(
        detector.counts, Estimate(detector.matrix, detector.truth, detector.noise), Histogram()
    )


def _data(model: JoinedModel, given: Mapping[str, Assembled]) -> Data:
    first, *others = (each.data.provenance for each in given.values())
    return Data(model.observed, sum(others, first))
