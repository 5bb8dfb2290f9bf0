"""`unfold` solves a model by any method, and adds every source of uncertainty."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any, Literal

from unsmear.exceptions import Diagnostic, InputError, collected
from unsmear.response.response import Response
from unsmear.settings import describe, require_flag, resolve
from unsmear.unfolding.diagnostics import of_solution
from unsmear.unfolding.inputs.assembly import Assembled, assemble
from unsmear.unfolding.inputs.data import Data
from unsmear.unfolding.inputs.fakes import Fakes, warn_if_scaling_matters
from unsmear.unfolding.linear_problem import measurable
from unsmear.unfolding.method import Method, solve, with_derivatives
from unsmear.unfolding.methods.dagostini import DAgostini
from unsmear.unfolding.methods.forward_fold import ForwardFold
from unsmear.unfolding.methods.ids import IDS
from unsmear.unfolding.methods.likelihood import Likelihood
from unsmear.unfolding.methods.linear import BinByBin
from unsmear.unfolding.methods.tikhonov import SVD, LeastSquares, Tikhonov
from unsmear.unfolding.model import Model
from unsmear.unfolding.requirements import require_sources
from unsmear.unfolding.result.result import Result
from unsmear.unfolding.result.spectrum import Measurement, Unfolded
from unsmear.unfolding.uncertainties import empty_bins
from unsmear.unfolding.uncertainties.non_closure import NAME, of_data
from unsmear.unfolding.uncertainties.sources import (
    Bootstrap,
    parse_propagation,
    settle_propagation,
    statistical,
    systematic,
)
from unsmear.variations import Variation

_KINDS: tuple[type[Method], ...] = (
    DAgostini,
    Tikhonov,
    LeastSquares,
    SVD,
    BinByBin,
    IDS,
    ForwardFold,
    Likelihood,
)
METHODS = {kind.name: kind for kind in _KINDS}


def unfold(
    data: Any,
    response: Response,
    method: Method | str | Any = "dagostini",
    *,
    fakes: bool | str | Fakes = True,
    errors: bool = True,
    simulation: Bootstrap | str | bool = "auto",
    covariance: Any = None,
    backgrounds: Mapping[str, Any] | None = None,
    variations: Mapping[str, Any] | Literal[False] | None = None,
    luminosity_uncertainty: float = 0.0,
    non_closure: bool = False,
) -> Result:
    """Correct a measured spectrum for the detector.

    Parameters
    ----------
    data : Pairs, Tally, histogram or array
        The measured counts, in the response's measured bins or in finer ones.
    response : Response
        From `estimate`, or from histograms.
    method : Method or str
        A settings object, your own too, or a name for its defaults.
    fakes : bool, str or Fakes
        How the simulation's fakes scale to the data: with the "signal", with the "luminosity" as
        pile-up jets do, or "free" to be fitted; `Fakes` has the settings of the last two. True is
        "signal" with a warning where the choice matters, and False ignores the fakes.
    errors : bool
        False skips every covariance, for speed; the result's variances are then NaN.
    simulation : str, Bootstrap or False
        How the simulation's statistics reach the result: "linear", a `Bootstrap`, or not at all.
        "auto" is "linear" where the method and the estimator allow it.
    covariance : histogram or array, optional
        The data's covariance matrix, or its diagonal, in place of their own.
    backgrounds : mapping, optional
        By name, a `Background` or just its spectrum.
    variations : mapping or False, optional
        By name, an alternative `Response` or alternative data, a pair (up, down) of those, or a
        `Variation`, `Envelope`, `Replicas` or `Hessian` of them. The variations that the response,
        the backgrounds and the data were filled with are included anyway, and those of one name
        move together. False leaves them all out.
    luminosity_uncertainty : float
        A fraction, for a method that fits the luminosity. For the others, giving it to
        `Result.cross_section` comes to the same.
    non_closure : bool
        Whether to add the bias that `checks.reweighted_closure` finds, as the source "non_closure".

    Returns
    -------
    Result
        Or `Results`, from the `Tallies` of several observables and their responses.

    Examples
    --------
    >>> response = unsmear.Response.from_matrix([[0.5, 0.1], [0.1, 0.5]], [1, 1], [0, 1, 2])
    >>> result = unsmear.unfold(
    ...     [560, 170], response, "least_squares", backgrounds={"top": [40, 20]}
    ... )
    >>> result.spectrum.values().round().tolist(), list(result.covariances)
    ([1021.0, 96.0], ['data', 'simulation', 'top'])
    """
    method = resolve(method, METHODS, "method", Method)
    asked = parse_propagation(simulation)
    if variations and not require_flag(errors, "errors"):
        raise InputError("variations and non_closure only add errors, but errors are switched off")
    with collected() as warned:
        given = assemble(
            data,
            response,
            fakes=fakes,
            covariance=covariance,
            backgrounds=backgrounds,
            variations=variations,
            luminosity_uncertainty=luminosity_uncertainty,
        )
        model = replace(given.model, simulation=asked in ("auto", "linear"), errors=errors)
        require_settings(method, model, non_closure)
        result = solve_assembled(method, given._replace(model=model), asked, non_closure)
    return with_warnings(result, [*response.estimate.complaints, *warned])


def require_settings(method: Method, model: Model, non_closure: bool) -> None:
    """Refuse what a model's settings rule out. The method refuses its bins, as they are filled."""
    free = {name: each.free for name, each in model.backgrounds.items()}
    require_sources(method, free, model.variations, model.errors, non_closure)


def solve_assembled(
    method: Method, given: Assembled, asked: Bootstrap | str, non_closure: bool
) -> Result:
    """Solve one sample's model, and add what only the user's own result needs."""
    model = given.model
    result = solve_model(method, model, given.response, given.data, asked)
    if non_closure:
        result = _with_non_closure(result)
    if model.errors and model.fakes and "fakes_follow" not in given.settings:
        by_data = result.measurement.by_data
        warn_if_scaling_matters(model, given.response, by_data, result.unfolded.errors)
    return replace(result, settings={**result.settings, **given.settings})


def solve_model(
    method: Method,
    model: Model,
    response: Response,
    data: Data,
    asked: Bootstrap | str,
    responses: Mapping[str, Response] | None = None,
) -> Result:
    """Solve, warn of what the errors would not show, and add the sources that the method left out.

    A model of several channels also needs the ``responses`` of each.
    """
    require_solvable(model)
    solution = solve(method, model)
    of_solution(method, model, solution, response)
    held, propagation, responses = solution.held or method, None, responses or {"": response}
    truth = data.counts.truth if data.counts else None
    unfolded = Unfolded(model.detector.truth_bins, solution.values, truth=truth)
    if model.errors:
        propagation = settle_propagation(asked, solution, responses)
        solution = with_derivatives(solution, model)
        matrices = statistical(held, model, solution, responses, propagation)
        matrices["data"] = empty_bins.at_least_one_event(matrices["data"], model)
        unfolded = replace(unfolded, matrices=matrices, shifts=systematic(held, model, solution))
    measurement = Measurement(data, model, solution.plain())
    return Result(
        unfolded, measurement, response, held, settings_of(held, model, response, propagation)
    )


def settings_of(
    method: Method, model: Model, response: Response, propagation: Bootstrap | str | None = None
) -> dict[str, Any]:
    """Return the plain data that a result records of how it was made."""
    settings = {
        "estimator": describe(response.estimator),
        "method": describe(method),
        "fakes": model.fakes,
        "simulation": describe(propagation),
        "backgrounds": {},
        "variations": list(model.variations),
    }
    if model.luminosity_uncertainty:
        settings["luminosity_uncertainty"] = model.luminosity_uncertainty
    return settings


def with_warnings(result: Result, warned: Iterable[str]) -> Result:
    """Return a result that keeps these warnings, each once."""
    if not (warnings := tuple(dict.fromkeys(map(Diagnostic.of, warned)))):
        return result
    return replace(result, measurement=replace(result.measurement, warnings=warnings))


def _with_non_closure(result: Result) -> Result:
    found = of_data(result.method, result.model, result.measurement.solution, result.response)
    shifts = {**result.unfolded.shifts, NAME: Variation(found.shift)}
    return replace(
        result,
        unfolded=replace(result.unfolded, shifts=shifts),
        measurement=replace(result.measurement, within_bins=found.within_bins),
        settings={**result.settings, NAME: True},
    )


def require_solvable(model: Model) -> None:
    """Refuse empty data, and a response through which nothing is measured."""
    detector = model.detector
    if not model.observed.values.any():
        raise InputError(
            f"the data are empty within the bins ({detector.measured_bins}); check their range "
            "and unit"
        )
    if not measurable(detector.matrix, detector.truth).any():
        raise InputError(
            "no truth bin has a positive weight of measured events; use wider bins or more "
            "simulation"
        )
