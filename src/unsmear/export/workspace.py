"""A result's statistical model as channels, samples and modifiers, for pyhf and for Combine."""

from collections import Counter
from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from unsmear.exceptions import Diagnostic, InputError, Remedy, Setting, warn
from unsmear.histfactory.minimise import minimise
from unsmear.histfactory.prediction import YieldModel
from unsmear.histfactory.uncertainties import Errors
from unsmear.numerics.arrays import Floats
from unsmear.unfolding.methods.likelihood import Likelihood
from unsmear.unfolding.methods.poisson.free_bins import LikelihoodInputs
from unsmear.unfolding.result.result import Result

ONLY_CHANNEL = "measured"
_REACH = 10  # errors on each side of the fit, so that no scan meets a free factor's bounds
_NUMBERS = 30_000_000  # in all varied shapes: some 500 MB, far beyond what either tool can fit


class Factor(NamedTuple):
    """A factor is a free normalisation, with the range that it may take."""

    name: str
    start: float
    fitted: float
    low: float
    high: float


class Pull(NamedTuple):
    """A constrained parameter starts at one value, and is fitted to another with an error."""

    start: float
    fitted: float
    error: float


class Sample(NamedTuple):
    """A sample is one truth bin's measured events, a background, or the shifts of the data."""

    name: str
    counts: Floats
    factor: Factor | None
    scalings: Mapping[str, tuple[float, float]]  # by parameter, the factor at −1 and at +1
    shapes: Mapping[str, tuple[Floats, Floats]]  # by parameter, the counts at −1 and at +1
    errors: Floats  # statistical, and independent from bin to bin


class WorkspaceChannel(NamedTuple):
    """One channel's counts are effective events, n / weight, so that they are plainly Poisson."""

    observed: Floats
    signals: list[Sample]
    backgrounds: list[Sample]
    shifts: Sample  # nominally empty


@dataclass(frozen=True, eq=False)
class Workspace:
    """A workspace is the whole likelihood. Parameters of one name are shared between channels."""

    channels: Mapping[str, WorkspaceChannel]
    yields: list[Factor]  # of the truth bins
    pulls: Mapping[str, Pull]
    penalty: Floats  # −2 ln L gains |penalty @ the yields' factors|²


def workspace_of(result: Result) -> Workspace:
    """Return the likelihood of a result's inputs, with its own settings if it is a `Likelihood`."""
    inputs = _likelihood_of(result)
    objective, model = inputs.objective, inputs.objective.prediction
    if (objective.data.counts < 0).any():
        raise InputError(
            "the data have a bin with negative counts, which no Poisson likelihood takes; use "
            "wider bins"
        )
    truth_names = [f"truth_{j}" for j in np.flatnonzero(inputs.columns)]
    names = [*truth_names, *(parameter.name for parameter in model.parameters)]
    errors = Errors(minimise(objective, inputs.start).at)
    points = zip(inputs.start, errors.at.point, np.sqrt(errors.covariance.diagonal()), strict=True)
    pulls = {name: Pull(*map(float, point)) for name, point in zip(names, points, strict=True)}
    factors = {name: _factor(name, pulls.pop(name), inputs.scale, 0) for name in truth_names}
    for name in (parameter.name for parameter in model.parameters if parameter.free):
        factors[name] = _factor(name, pulls.pop(name), 1, 1)

    uses = Counter(each.name for own in model.channels.values() for each in own.parameters)
    shared = {name for name, count in uses.items() if count > 1}
    channels = {}
    for channel, own in model.channels.items():
        weights, first = objective.data.weights[model.cells[channel]], own.truth_cells
        units = np.r_[inputs.truth, np.ones(len(own.others))] / weights[:, None]
        samples = [
            _sample(own, k, name, factors.get(name), units[:, k], shared)
            for k, name in enumerate([*truth_names, *own.others])
        ]
        observed = objective.data.counts[model.cells[channel]] / weights
        parts = observed, samples[:first], samples[first:-1], samples[-1]
        channels[channel or ONLY_CHANNEL] = WorkspaceChannel(*parts)
    yields = [factors[name] for name in truth_names]
    return Workspace(channels, yields, pulls, objective.penalty / inputs.scale)


def _likelihood_of(result: Result) -> LikelihoodInputs:
    if not isinstance(result, Result):
        raise InputError(f"give the path and then a Result, not {type(result).__name__}")
    if not result.unfolded.sources:
        raise InputError(
            "a result without errors has no statistical model to write; unfold with errors"
        )
    model = replace(result.model, simulation="simulation" in result.unfolded.sources)
    if given_later := result.settings.get("cross_section", {}).get("luminosity_uncertainty"):
        model = model.with_channels(lambda own: replace(own, luminosity_uncertainty=given_later))
    taken = {f"truth_{j}" for j in range(model.detector.truth_bins.size)}
    for name in taken & {*model.backgrounds, *model.variations}:
        raise InputError(
            f"{name!r} is the name of a truth bin's factor; rename the variation or background"
        )
    method = result.method if isinstance(result.method, Likelihood) else Likelihood()
    inputs = method.likelihood(model)
    channels = inputs.objective.prediction.channels.values()
    shapes = [len(own.morphs.odd) + sum(len(each.shapes) for each in own.modes) for own in channels]
    if 2 * np.dot(shapes, [own.templates.size for own in channels]) > _NUMBERS:
        cause = f"{max(shapes)} shapes for {len(inputs.truth)} truth bins are too many to write"
        without = Remedy("{}", Setting("unfold", simulation=False))
        raise InputError(Diagnostic(cause, "use fewer bins or variations", without))
    if inputs.unprofiled:
        cause = (
            f"the file lacks {', '.join(map(repr, inputs.unprofiled))}, as envelopes, variations "
            "of the data and unprofiled ones are no nuisance parameters"
        )
        warn(Diagnostic(cause, "add the result's covariances of those names to the fit's"))
    return inputs


def _factor(name: str, parameter: Pull, scale: float, offset: float) -> Factor:
    """Return the factor ``scale`` × (parameter + ``offset``) on a truth bin or a background."""
    start, fitted = (scale * (value + offset) for value in parameter[:2])
    reach = _REACH * scale * parameter.error
    # The range also takes in 0 and 1, where a user would put a factor to switch it off or to see
    # the simulation.
    return Factor(
        name, start, fitted, min(0, start, fitted - reach), max(1, 2 * start, fitted + reach)
    )


def _sample(
    model: YieldModel,
    index: int,
    name: str,
    factor: Factor | None,
    unit: Floats,
    shared: Collection[str],
) -> Sample:
    """Return one column of a channel's model, with its counts multiplied by ``unit``.

    Neither program can share a bin's statistical error between channels, so a ``shared`` one is
    written as a shape.
    """
    names = [""] * model.truth_cells + [parameter.name for parameter in model.parameters]
    _, scaled, morphed, *of_modes, of_cells = (names[block] for block in model.blocks)
    marks, ups, downs = model.scalings
    scalings = {
        each: (float(downs[k]), float(ups[k])) for k, each in enumerate(scaled) if marks[k, index]
    }

    nominal = model.templates[:, index]
    odd, even = model.morphs.of_sample(index)
    changes = dict(zip(morphed, zip(even - odd, even + odd, strict=True), strict=True))
    for parameters, modes in zip(of_modes, model.modes, strict=True):
        added = modes.shapes * modes.base[:, index]
        changes |= zip(parameters, zip(-added, added, strict=True), strict=True)
    errors = np.zeros(len(nominal))
    for parameter, cell, sample, relative in zip(of_cells, *model.cell_factors, strict=True):
        if sample == index and parameter in shared:
            added = relative * nominal * (np.arange(len(nominal)) == cell)
            changes[parameter] = -added, added
        elif sample == index:
            errors[cell] = relative * nominal[cell]
    shapes = {
        each: (unit * (nominal + down), unit * (nominal + up))
        for each, (down, up) in changes.items()
        if down.any() or up.any()
    }
    return Sample(name, unit * nominal, factor, scalings, shapes, unit * errors)
