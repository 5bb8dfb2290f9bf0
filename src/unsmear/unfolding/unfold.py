"""Unfolding, with every source of uncertainty.

The package's own methods, by name.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, Literal

from unsmear.exceptions import InputError
from unsmear.response.response import Response
from unsmear.settings import describe, require_flag, require_number, resolve
from unsmear.unfolding.diagnostics import of_solution
from unsmear.unfolding.inputs import (
    Background,
    Data,
    background_model,
    data_covariance,
    named,
    read_backgrounds,
    read_data,
    require_distinct_names,
    with_variations,
)
from unsmear.unfolding.linear_problem import measurable
from unsmear.unfolding.method import Method, solve, with_derivatives
from unsmear.unfolding.methods.dagostini import DAgostini
from unsmear.unfolding.methods.forward_fold import ForwardFold
from unsmear.unfolding.methods.ids import IDS
from unsmear.unfolding.methods.likelihood import Likelihood
from unsmear.unfolding.methods.linear import BinByBin
from unsmear.unfolding.methods.tikhonov import SVD, LeastSquares, Tikhonov
from unsmear.unfolding.model import Model
from unsmear.unfolding.non_closure import NAME, of_data
from unsmear.unfolding.result.result import Result
from unsmear.unfolding.result.spectrum import Measurement, Unfolded
from unsmear.unfolding.uncertainties import (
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
    fakes: bool = True,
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
    fakes : bool
        Whether to allow for the simulation's fakes.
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

    Examples
    --------
    >>> response = unsmear.Response.from_matrix([[0.5, 0.1], [0.1, 0.5]], [1, 1], [0, 1, 2])
    >>> result = unsmear.unfold(
    ...     [560, 170], response, "least_squares", backgrounds={"top": [40, 20]}
    ... )
    >>> result.spectrum.values().round().tolist(), list(result.covariances)
    ([1021.0, 96.0], ['data', 'simulation', 'top'])
    """
    if not isinstance(response, Response):
        raise InputError(
            f"unfold takes (data, response), and the response is {type(response).__name__}; see "
            "estimate"
        )
    method = resolve(method, METHODS, "method", Method)
    asked = parse_propagation(simulation)
    given = read_data(data, response, "the data", errors=covariance is None)
    subtracted = read_backgrounds(backgrounds, response)
    model = Model(
        given.measured,
        data_covariance(covariance, given, response),
        response.detector,
        require_flag(fakes, "fakes"),
        given.fine,
        {name: background_model(*each) for name, each in subtracted.items()},
        luminosity_uncertainty=require_number(
            luminosity_uncertainty, "luminosity_uncertainty", zero=True
        ),
        simulation=asked in ("auto", "linear"),
        errors=require_flag(errors, "errors"),
    )
    if (variations or non_closure) and not errors:
        raise InputError("variations and non_closure only add errors, but errors are switched off")
    if variations is not False:
        model = with_variations(model, response, given, subtracted, named(variations, "variations"))
    if errors:
        require_distinct_names(model, [NAME] if non_closure else [])
    result = solve_model(method, model, response, given, asked)
    if require_flag(non_closure, "non_closure"):
        result = _with_non_closure(result)
    notes = {name: _background_settings(*each) for name, each in subtracted.items()}
    return replace(result, settings={**result.settings, "backgrounds": notes})


def solve_model(
    method: Method, model: Model, response: Response, data: Data, asked: Bootstrap | str
) -> Result:
    """Solve, warn of what the errors would not show, and add the sources that the method left
    out.
    """
    _require_solvable(method, model)
    solution = solve(method, model)
    of_solution(method, model, solution)
    held, propagation = solution.held or method, None
    unfolded = Unfolded(
        model.detector.truth_bins, solution.values, truth=data.counts.truth if data.counts else None
    )
    if model.errors:
        propagation = settle_propagation(asked, solution, {"": response})
        solution = with_derivatives(solution, model)
        matrices = statistical(held, model, solution, {"": response}, propagation)
        unfolded = replace(unfolded, matrices=matrices, shifts=systematic(held, model, solution))
    settings = {
        "estimator": describe(response.estimator),
        "method": describe(held),
        "fakes": model.fakes,
        "simulation": describe(propagation),
        "backgrounds": {},
        "variations": list(model.variations),
    }
    if model.luminosity_uncertainty:
        settings["luminosity_uncertainty"] = model.luminosity_uncertainty
    return Result(
        unfolded,
        Measurement(data, model, replace(solution, refit=None, refit_model=None)),
        response,
        held,
        settings,
    )


def _with_non_closure(result: Result) -> Result:
    found = of_data(result.method, result.model, result.measurement.solution, result.response)
    unfolded = replace(
        result.unfolded, shifts={**result.unfolded.shifts, NAME: Variation(found.shift)}
    )
    return replace(result, unfolded=unfolded, settings={**result.settings, NAME: True})


def _require_solvable(method: Method, model: Model) -> None:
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
    for name, background in model.backgrounds.items():
        if background.free and not method.fits_backgrounds:
            raise InputError(
                f"{method.name} cannot fit the free background {name!r}; give it an uncertainty, "
                "or use Likelihood()"
            )


def _background_settings(background: Background, read: Data) -> dict[str, Any]:
    settings: dict[str, Any] = {"uncertainty": background.uncertainty}
    if background.free:
        settings["free"] = True
    luminosity = read.provenance.luminosity
    if luminosity and background.scale == 1 and background.follows_luminosity is not False:
        settings["luminosity"] = luminosity
    return settings
