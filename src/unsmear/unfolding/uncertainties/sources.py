"""`unfold` works out the sources of uncertainty that a method leaves, if need be by bootstrap."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cache, partial
from typing import Any, ClassVar
from weakref import WeakKeyDictionary

import numpy as np

from unsmear import limits
from unsmear.exceptions import Diagnostic, InputError, Remedy, Setting
from unsmear.histfactory.templates import parts_of
from unsmear.numerics.arrays import Floats
from unsmear.numerics.covariance import positive_part, propagate
from unsmear.response.detector import Detector
from unsmear.response.estimator import Histogram
from unsmear.response.mc_statistics import folded_influence
from unsmear.response.response import Response
from unsmear.settings import choose, require_count, require_seed, resolve
from unsmear.unfolding.joined import JoinedModel, sample_covariance, variations_of
from unsmear.unfolding.linear_problem import measurable
from unsmear.unfolding.method import Method, Solution, jacobian_by_truth, values_of
from unsmear.unfolding.methods.linear import LinearMethod, as_solved
from unsmear.unfolding.model import Model
from unsmear.unfolding.uncertainties.propagation import of_shared_events
from unsmear.variations import Variation, Varied

_CACHED_NUMBERS = 20_000_000
_PER_FINE_CELL = 10  # numbers, with the fit to the cells
# A replica has the sample's own noise and the resampling's; a fit must not take that for structure.
_DISPERSION = 2.0


@dataclass(frozen=True)
class Bootstrap:
    """Resample the simulation, estimate the response again and unfold, for each replica.

    Parameters
    ----------
    replicas : int
        The number of replicas. The errors are themselves uncertain by 1 / √(2 replicas).
    seed : int
        The seed of the random numbers.
    """

    name: ClassVar[str] = "bootstrap"
    replicas: int = 100
    seed: int = 0

    def __post_init__(self) -> None:
        require_count(self.replicas, "replicas", 2, limits.REPLICAS)
        require_seed(self.seed)


def parse_propagation(choice: Any) -> Bootstrap | str:
    """Return the argument ``simulation`` as a `Bootstrap`, "auto", "linear" or "none"."""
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
    response: Response, bootstrap: Bootstrap, solve: Callable[[Detector], Floats], fine: bool = True
) -> Floats:
    """Return the sample covariance of what ``solve`` makes of each replica.

    ``fine`` is False if it reads nothing of a detector but its numbers in the bins.
    """
    key, replicas = _KEPT.get(response, (None, []))
    drawn = replicas if key == (bootstrap, fine) else _replicas(response, bootstrap, fine)
    return np.atleast_2d(np.cov([solve(replica) for replica in drawn], rowvar=False))


# The last response's replicas, so that unfolding other data with it does not fit them again. They
# go when the response does.
_KEPT: WeakKeyDictionary[Response, tuple[tuple[Bootstrap, bool], list[Detector]]]
_KEPT = WeakKeyDictionary()


def _replicas(response: Response, bootstrap: Bootstrap, fine: bool) -> Iterator[Detector]:
    rng, detector, kept = np.random.default_rng(bootstrap.seed), response.detector, []
    numbers = detector.matrix.size
    if fine and detector.cells is not None:
        numbers += _PER_FINE_CELL * len(detector.cells.keys)
    fitted = not isinstance(response.estimator, Histogram)
    keep = fitted and bootstrap.replicas * numbers <= _CACHED_NUMBERS
    for _ in range(bootstrap.replicas):
        yield (replica := _drawn(response, rng))
        if keep:
            light = replace(replica, noise=None)
            kept.append(light if fine else replace(light, smooth=None, cells=None))
    if keep:
        _KEPT.clear()
        _KEPT[response] = (bootstrap, fine), kept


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
    asked: Bootstrap | str, solution: Solution, responses: Mapping[str, Response]
) -> Bootstrap | str | None:
    """Say how the simulation's statistics reach the result: "linear", by a bootstrap, or not."""
    if asked == "none":
        return None
    if isinstance(asked, Bootstrap):
        return asked
    if "simulation" in solution.covariances:
        return "linear"
    if asked == "linear":
        unknown = [each.estimator.name for each in responses.values() if not each.detector.noise]
        cause = (
            f"the {unknown[0]} estimator" if unknown else "this method, or not for this many bins"
        )
        remedy = Remedy("use {}", Setting("unfold", simulation="bootstrap"))
        raise InputError(Diagnostic(f"linear propagation is not available for {cause}", remedy))
    return Bootstrap()


def statistical(
    method: Method,
    model: Model,
    solution: Solution,
    responses: Mapping[str, Response],
    propagation: Bootstrap | str | None,
) -> dict[str, Floats]:
    """Return the covariances from the statistics of the data, the simulation and each background.

    ``responses`` has that of each of the model's channels.
    """
    matrices = {"data": solution.covariances["data"]}
    if isinstance(propagation, Bootstrap):
        matrices["simulation"] = _bootstrapped(method, model, solution, responses, propagation)
    elif propagation:
        matrices["simulation"] = solution.covariances["simulation"]
    shared = any(each.model.detector.shared is not None for each in model.channels.values())
    if propagation and shared and not solution.with_shared_rows:
        matrices["simulation"] = _with_shared_events(
            matrices["simulation"], as_solved(method, model), solution
        )
    for name, background in model.backgrounds.items():
        if name not in solution.covariances and name not in solution.shifts:
            matrices[name] = propagate(solution.by_background[name], background.covariance)
    return matrices | {
        name: own for name, own in solution.covariances.items() if name != "simulation"
    }


def systematic(method: Method, model: Model, solution: Solution) -> dict[str, Varied[Floats]]:
    """Return the signed shifts from each background's normalisation, variation and luminosity.

    A source that the method gave is taken as it is, and only split into its parts if it is whole.
    """
    nominal = cache(lambda: values_of(method, model))

    def moved(member: Model) -> Floats:
        if solution.refit_model:
            return solution.refit_model(member) - solution.values
        # Not the solution's own values: those may have been fitted together with other variations.
        return values_of(method, member) - nominal()

    shifts: dict[str, Varied[Floats]] = {}
    own = dict(solution.shifts)
    for source in sources_of(model):
        parts = parts_by_channel(model, source)
        if all(part in own for part in parts):
            shifts |= {part: own.pop(part) for part in parts}
        elif source in own:
            whole = own.pop(source)
            shifts |= {part: _scaled(whole, max(each.values())) for part, each in parts.items()}
        elif source in solution.covariances and not method.fits_channels:
            continue
        elif source in model.variations:
            shifts |= variation_shifts(model, source, moved)
        else:
            shifts |= normalisation_shifts(model, source, solution)
    return shifts | own


def sources_of(model: Model) -> list[str]:
    """List the systematic sources: uncertain backgrounds, the variations, and the luminosity."""
    normalised = [name for name, each in model.backgrounds.items() if each.uncertainty]
    luminosity = any(each.model.luminosity_uncertainty for each in model.channels.values())
    return [*normalised, *model.variations, *["luminosity"] * luminosity]


def parts_by_channel(model: Model, source: str) -> dict[str, dict[str, float]]:
    """Return a source's independent parts, each with its factor in every channel that it moves."""
    parts: dict[str, dict[str, float]] = {}
    for name, channel in model.channels.items():
        if source in sources_of(channel.model):
            for part, factor in parts_of(source, channel.model.parts).items():
                parts.setdefault(part, {})[name] = factor
    return parts


def variation_shifts(
    model: Model, source: str, moved: Callable[[Model], Floats]
) -> dict[str, Varied[Floats]]:
    """Return the shifts of a variation's parts; ``moved`` gives that of one varied model."""

    @cache
    def of_channels(moving: tuple[str, ...]) -> Varied[Floats]:
        if isinstance(model, JoinedModel):
            return variations_of(model, moving, source)[source].map(moved)
        return model.variations[source].map(moved)

    return {
        part: _scaled(of_channels(tuple(factors)), max(factors.values()))
        for part, factors in parts_by_channel(model, source).items()
    }


def normalisation_shifts(
    model: Model, source: str, solution: Solution
) -> dict[str, Varied[Floats]]:
    """Return the linear shifts of each part of a background's normalisation, or of "luminosity"."""

    def one_sigma(name: str) -> Floats:
        channel = model.channels[name]
        if source == "luminosity":
            return channel.model.luminosity_uncertainty * by_luminosity(model, solution, name)
        own = channel.model.backgrounds[source]
        return (
            own.uncertainty * solution.by_background[source][:, channel.rows] @ own.spectrum.values
        )

    return {
        part: Variation(np.sum([factor * one_sigma(name) for name, factor in factors.items()], 0))
        for part, factors in parts_by_channel(model, source).items()
    }


def by_luminosity(model: Model, solution: Solution, channel: str | None = None) -> Floats:
    """Return the derivative by ln L of the values at the nominal luminosity, x L₀ / L.

    It is −x + Σ (∂x/∂b) b, over the backgrounds b that are proportional to L. For the luminosity of
    one ``channel``, x is that channel's share of the result.
    """
    channels = model.channels
    if channel is None:
        return np.asarray(
            np.sum([by_luminosity(model, solution, name) for name in channels], axis=0)
        )
    own = channels[channel]
    share = solution.values
    if len(channels) > 1:
        assert solution.by_data is not None
        # The linear shares add up to the result only as far as the method is linear.
        rest = solution.values - solution.by_data @ model.net
        fraction = own.luminosity / sum(each.luminosity for each in channels.values())
        share = solution.by_data[:, own.rows] @ own.model.net + fraction * rest
    following = (
        solution.by_background[name][:, own.rows] @ each.spectrum.values
        for name, each in own.model.backgrounds.items()
        if each.follows_luminosity
    )
    return np.asarray(sum(following) - share)


def by_simulation(model: Model, solution: Solution, leaning: bool) -> dict[str, Floats]:
    """Return the Jacobian by each channel's simulated measured and then truth bins.

    A simulation that measures more acts as fewer data would. A solution that is ``leaning`` on the
    simulation's truth, as a prior, follows that too.
    """
    assert solution.by_data is not None
    jacobians = {}
    for name, (own, luminosity, rows, _) in model.channels.items():
        influence = folded_influence(own.detector, luminosity * solution.values, own.fakes)
        jacobians[name] = -solution.by_data[:, rows] @ influence
    method = solution.held
    if leaning and method and not method.fits_channels and not isinstance(model, JoinedModel):
        jacobians[""][:, len(model.observed.values) :] += jacobian_by_truth(method, model)
    return jacobians


def _scaled(shifts: Varied[Floats], factor: float) -> Varied[Floats]:
    return shifts if factor == 1 else shifts.map(lambda shift: factor * shift)


def _with_shared_events(covariance: Floats, model: Model, solution: Solution) -> Floats:
    """Add what the rows of one event contribute to a covariance that took them as independent."""
    assert solution.by_data is not None
    added = sample_covariance(
        model.channels,
        "simulation",
        lambda each: of_shared_events(each.model, each.luminosity * solution.values),
    )
    total = covariance + propagate(solution.by_data, added)
    # The addition alone need not be positive.
    return positive_part(total, total.diagonal())


def _bootstrapped(
    method: Method,
    model: Model,
    solution: Solution,
    responses: Mapping[str, Response],
    bootstrap: Bootstrap,
) -> Floats:
    """Return the simulation's covariance from replicas, of each independent simulation in turn."""
    owners = {name: each.samples.get("simulation", name) for name, each in model.channels.items()}
    solve = solution.refit_model or partial(values_of, method)

    def with_replica(owner: str, replica: Detector) -> Floats:
        if not isinstance(model, JoinedModel):
            return (
                solution.refit(replica)
                if solution.refit
                else solve(replace(model, detector=replica))
            )
        sharing = {
            name: each.model for name, each in model.channels.items() if owners[name] == owner
        }
        return solve(
            model.with_models(
                {name: replace(own.bare(), detector=replica) for name, own in sharing.items()}
            )
        )

    fine = method.smooths if isinstance(method, LinearMethod) else True
    spread = np.zeros((len(solution.values),) * 2)
    for owner in dict.fromkeys(owners.values()):
        counts = responses[owner].detector.counts
        if counts.truth.variances.any() or counts.fakes.variances.any():  # else it is exact
            spread += bootstrap_covariance(
                responses[owner], bootstrap, partial(with_replica, owner), fine
            )
    filled = measurable(model.detector.matrix, model.detector.truth) | (solution.values != 0)
    return np.asarray(spread * np.outer(filled, filled))
