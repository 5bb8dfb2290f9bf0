"""The estimators by name, and the checks that a simulation must pass first."""

import copy
from dataclasses import replace
from typing import Any

from unsmear import limits
from unsmear.estimators.kde import Kernel, LocalKernel, LocalLinear
from unsmear.estimators.location_scale import LocationScale
from unsmear.estimators.spline.estimator import Spline
from unsmear.exceptions import Diagnostic, InputError, warn
from unsmear.response.detector import Simulation
from unsmear.response.estimator import USE_COUNTING, Estimator, Histogram, run_estimator
from unsmear.response.response import Response, announce, without_kernel
from unsmear.settings import resolve
from unsmear.tally.tally import Tally
from unsmear.tally.validate import require_level, warn_of_skim
from unsmear.variations import Varied

ESTIMATORS: dict[str, type[Estimator]] = {
    kind.name: kind for kind in (Histogram, Kernel, LocalLinear, LocalKernel, LocationScale, Spline)
}


def estimate(tally: Tally, estimator: Estimator | str | Any = "spline") -> Response:
    """Return the response of a simulation, and of each variation filled with it.

    Parameters
    ----------
    tally
        The simulation, with both levels.
    estimator
        An `Estimator`, or for its defaults one of the names "spline", "histogram", "kernel",
        "local_linear", "local_kernel" and "location_scale".

    Warns
    -----
    FitWarning
        If a smooth estimate describes the simulation badly.

    Examples
    --------
    >>> tally = unsmear.process("data/dy_mc.root", [30, 50, 100, 400])
    >>> unsmear.estimate(tally).efficiency.values().round(2).tolist()
    [0.66, 0.7, 0.7]
    """
    chosen = resolve(estimator, ESTIMATORS, "estimator", base=Estimator)
    if not isinstance(tally, Tally):
        raise InputError(
            f"estimate takes a Tally, not {type(tally).__name__}; use Tally(bins).fill(pairs)"
        )
    for level in ("truth", "measured"):
        require_level(tally, level, "the simulation")
    warn_of_skim(tally, "the simulation")
    members = sum(map(len, tally.variations.values()))
    if chosen.has_kernel:
        require_few_members(members)
    simulation = Simulation.of(tally)
    nominal = announce(
        Response(simulation.counts, run_estimator(chosen, simulation), chosen, copy.copy(tally))
    )
    if smooth := nominal.estimate.smooth:
        require_few_members(members, smooth.matrix.size + nominal.estimate.matrix.size)
    variations = {
        name: _variation(nominal, name, tallies) for name, tallies in tally.variations.items()
    }
    return replace(nominal, variations=variations)


def require_few_members(members: int, terms: int = 1) -> None:
    """Refuse more members of variations than fit in memory, with so many ``terms`` in each."""
    most = min(limits.SMOOTH_VARIATIONS, limits.VARIATION_TERMS // terms)
    if members > most:
        cause = (
            f"the simulation's variations have {members:,} members, and a smooth estimator takes "
            f"at most {most:,}" + " in these bins" * (most < limits.SMOOTH_VARIATIONS)
        )
        fewer = "use fewer, such as a Hessian set in place of replicas"
        raise InputError(Diagnostic(cause, fewer, USE_COUNTING))


def _variation(nominal: Response, name: str, tallies: Varied[Tally]) -> Varied[Response]:
    """Return the members' responses, with one warning of a fault that the nominal lacks."""
    try:
        responses = tallies.map(lambda member: without_kernel(nominal.varied(member)))
    except InputError as error:
        raise InputError(_in_variation(name, error)) from error
    if not all(response.estimate.matrix.any() for response in responses):
        raise InputError(
            f"in variation {name!r}, no simulated event lies within the bins at both levels"
        )
    complaints = (complaint for response in responses for complaint in response.estimate.complaints)
    if new := next((each for each in complaints if each not in nominal.estimate.complaints), None):
        warn(_in_variation(name, new), nominal.estimator.warning)
    return responses


def _in_variation(name: str, message: object) -> Diagnostic:
    found = Diagnostic.of(message)
    return Diagnostic(f"in variation {name!r}, {found.cause}", *found.remedies)
