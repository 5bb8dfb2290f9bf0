"""The sources of uncertainty that a method leaves to `unfold`.

How the simulation's statistics are to reach the result, and the bootstrap that does it for any
method.
"""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any, ClassVar

import numpy as np

from unsmear import limits
from unsmear.exceptions import InputError
from unsmear.numerics.arrays import Floats, eigh, ratio
from unsmear.numerics.covariance import propagate
from unsmear.response.detector import Detector
from unsmear.response.estimator import Histogram
from unsmear.response.response import Response
from unsmear.settings import choose, require_count, require_seed, resolve
from unsmear.unfolding.linear_problem import measurable
from unsmear.unfolding.method import Method, Solution, values_of
from unsmear.unfolding.methods.linear import as_solved
from unsmear.unfolding.model import Model
from unsmear.unfolding.propagation import of_shared_events
from unsmear.variations import Variation, Varied

_CACHED_CELLS = 20_000_000
# A replica has the sample's own noise and the resampling's; a fit must not take that for structure.
_DISPERSION = 2.0


@dataclass(frozen=True)
class Bootstrap:
    """Resample the simulation, estimate the response again and unfold, for each replica.

    Parameters
    ----------
    replicas : int
        How many. The errors are themselves uncertain by 1 / √(2 replicas).
    seed : int
        Of the random numbers.
    """

    name: ClassVar[str] = "bootstrap"
    replicas: int = 100
    seed: int = 0

    def __post_init__(self) -> None:
        require_count(self.replicas, "replicas", 2, limits.REPLICAS)
        require_seed(self.seed)


def parse_propagation(choice: Any) -> Bootstrap | str:
    """A bootstrap, "auto", "linear" or "none"."""
    if choice is None or isinstance(choice, bool):
        return "auto" if choice else "none"
    if isinstance(choice, Mapping):
        choice = {"name": Bootstrap.name, **choice}
    elif isinstance(choice, str):
        name = choose(
            choice,
            ("auto", "linear", "bootstrap", "none"),
            "way to propagate the simulation's errors",
        )
        return Bootstrap() if name == Bootstrap.name else name
    return resolve(choice, {Bootstrap.name: Bootstrap}, "way to propagate the simulation's errors")


def bootstrap_covariance(
    response: Response, bootstrap: Bootstrap, solve: Callable[[Detector], Floats]
) -> Floats:
    """The sample covariance of what ``solve`` makes of each replica."""
    replicas = _kept(response, bootstrap) or _replicas(response, bootstrap)
    return np.atleast_2d(np.cov([solve(replica) for replica in replicas], rowvar=False))


@lru_cache(maxsize=1)
def _kept(response: Response, bootstrap: Bootstrap) -> list[Detector]:
    """A place for the last response's replicas, so that unfolding other data with it does not
    estimate them again.
    """
    return []


def _replicas(response: Response, bootstrap: Bootstrap) -> Iterator[Detector]:
    rng, light = np.random.default_rng(bootstrap.seed), []
    size = bootstrap.replicas * response.detector.matrix.size
    keep = size <= _CACHED_CELLS and not isinstance(response.estimator, Histogram)
    for _ in range(bootstrap.replicas):
        yield (replica := _drawn(response, rng))
        if keep:
            light.append(replace(replica, noise=None))
    _kept(response, bootstrap).extend(light)


def _drawn(response: Response, rng: np.random.Generator) -> Detector:
    simulation = (
        response.detector.counts
        if isinstance(response.estimator, Histogram)
        else response.simulation
    )
    try:
        return response.refitted(simulation.resampled(rng), _DISPERSION).detector
    except InputError as error:
        response.refitted(simulation)  # if this fails too, the resampling is not the cause
        raise InputError(
            f"the simulation is too small to bootstrap: in a replica, {error}"
        ) from None


def settle_propagation(
    asked: Bootstrap | str, solution: Solution, response: Response
) -> Bootstrap | str | None:
    """How the simulation's statistics do reach the result: "linear" by the method itself, a
    bootstrap, or not.
    """
    if asked == "none":
        return None
    if isinstance(asked, Bootstrap):
        return asked
    if "simulation" in solution.covariances:
        return "linear"
    if asked == "linear":
        unknown = response.detector.noise is None
        cause = (
            f"the {response.estimator.name} estimator"
            if unknown
            else "this method, or not for this many bins"
        )
        raise InputError(f'linear propagation is not available for {cause}; use "bootstrap"')
    return Bootstrap()


def statistical(
    method: Method,
    model: Model,
    solution: Solution,
    response: Response,
    propagation: Bootstrap | str | None,
) -> dict[str, Floats]:
    """The covariances from the statistics of the data, the simulation and each background."""
    matrices = {"data": solution.covariances["data"]}
    if isinstance(propagation, Bootstrap):
        matrices["simulation"] = _bootstrapped(method, model, solution, response, propagation)
    elif propagation:
        matrices["simulation"] = solution.covariances["simulation"]
    if propagation and model.detector.shared is not None and not solution.with_shared_rows:
        matrices["simulation"] = _with_shared_events(
            matrices["simulation"], as_solved(method, model), solution
        )
    for name, background in model.backgrounds.items():
        if not _is_own(name, solution):
            matrices[name] = propagate(solution.by_background[name], background.covariance)
    return matrices | {
        name: own for name, own in solution.covariances.items() if name != "simulation"
    }


def systematic(method: Method, model: Model, solution: Solution) -> dict[str, Varied[Floats]]:
    """The signed shifts from each background's normalisation, each variation and the luminosity."""
    shifts: dict[str, Varied[Floats]] = {}
    for name, background in model.backgrounds.items():
        if background.uncertainty and not _is_own(name, solution):
            shifts[name] = Variation(
                background.uncertainty * solution.by_background[name] @ background.spectrum.values
            )
    if left := {
        name: varied for name, varied in model.variations.items() if not _is_own(name, solution)
    }:
        # Not the solution's own values: those may have been fitted together with other variations.
        nominal = values_of(method, model)
        shifts |= {
            name: varied.map(lambda each: values_of(method, each) - nominal)
            for name, varied in left.items()
        }
    if model.luminosity_uncertainty and not _is_own("luminosity", solution):
        shifts["luminosity"] = Variation(
            model.luminosity_uncertainty * by_luminosity(model, solution)
        )
    shifts |= solution.shifts
    order = [*model.backgrounds, *model.variations, *shifts]
    return {name: shifts[name] for name in order if name in shifts}


def by_luminosity(model: Model, solution: Solution) -> Floats:
    """The derivative by ln L of the counts at the nominal luminosity, x L₀ / L.

    It is −x + Σ (∂x/∂b) b, over the backgrounds b that are proportional to L.
    """
    following = {name: each for name, each in model.backgrounds.items() if each.follows_luminosity}
    moved = sum(
        solution.by_background[name] @ each.spectrum.values for name, each in following.items()
    )
    return moved - solution.values


def _is_own(name: str, solution: Solution) -> bool:
    return name in solution.covariances or name in solution.shifts


def _with_shared_events(covariance: Floats, model: Model, solution: Solution) -> Floats:
    """The simulation's covariance, which took its rows as independent, with what the rows of one
    event add.
    """
    assert solution.by_data is not None
    total = covariance + propagate(solution.by_data, of_shared_events(model, solution.values))
    scale = np.sqrt(np.abs(total.diagonal()))
    sizes, directions = eigh(ratio(total, np.outer(scale, scale)))
    # The addition alone need not be positive.
    return propagate(scale[:, None] * directions, np.maximum(sizes, 0))


def _bootstrapped(
    method: Method, model: Model, solution: Solution, response: Response, bootstrap: Bootstrap
) -> Floats:
    detector = model.detector
    # An exact matrix.
    if not (detector.counts.truth.variances.any() or detector.fakes.variances.any()):
        return np.zeros((detector.truth_bins.size,) * 2)
    solve = solution.refit or (lambda each: values_of(method, replace(model, detector=each)))
    spread = bootstrap_covariance(response, bootstrap, solve)
    filled = measurable(detector.matrix, detector.truth) | (solution.values != 0)
    return np.asarray(spread * np.outer(filled, filled))
