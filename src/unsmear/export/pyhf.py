"""A result's statistical model as samples and their modifiers: what the pyhf and Combine files both
say.

A result's statistical model as a pyhf workspace.
"""

import json
import os
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from unsmear.exceptions import InputError, warn
from unsmear.histfactory.minimise import minimise
from unsmear.histfactory.prediction import Prediction
from unsmear.histfactory.uncertainties import Errors
from unsmear.numerics.arrays import Floats
from unsmear.staging import staged
from unsmear.unfolding.methods.likelihood import Likelihood
from unsmear.unfolding.methods.poisson.free_bins import LikelihoodInputs
from unsmear.unfolding.result.result import Result

# Errors on each side of the fit, so that no scan or interval meets a free factor's bounds.
_REACH = 10
# In all varied shapes: a file of some 500 MB, far beyond what either tool can fit.
_NUMBERS = 30_000_000


class Factor(NamedTuple):
    """A free normalisation."""

    name: str
    start: float
    fitted: float
    low: float
    high: float


class Sample(NamedTuple):
    """One truth bin's measured events, a background, or the shifts of the data."""

    name: str
    counts: Floats
    factor: Factor | None
    scalings: Mapping[str, tuple[float, float]]  # by parameter, the factor at −1 and at +1
    shapes: Mapping[str, tuple[Floats, Floats]]  # by parameter, the counts at −1 and at +1
    errors: Floats  # statistical, and independent from bin to bin


@dataclass(frozen=True, eq=False)
class Workspace:
    """Every count is in effective events, n / weight, so that a plain Poisson likelihood is the
    scaled one.
    """

    observed: Floats
    signals: list[Sample]
    backgrounds: list[Sample]
    shifts: Sample  # nominally empty
    pulls: Mapping[str, float]
    penalty: Floats  # −2 ln L gains |penalty @ the signals' factors|²


def workspace_of(result: Result) -> Workspace:
    """The likelihood of what the result was unfolded from, with `Likelihood`'s settings if it was
    its method.
    """
    posed = _posed(result)
    objective, prediction = posed.objective, posed.objective.prediction
    if (objective.data.counts < 0).any():
        raise InputError(
            "the data have a bin with negative counts, which no Poisson likelihood takes; use "
            "wider bins"
        )
    names = [f"truth_{j}" for j in np.flatnonzero(posed.columns)] + list(prediction.others)
    errors = Errors(minimise(objective, posed.start).at)
    factors = _factors(posed, errors, names)
    sizes = np.concatenate([posed.truth, np.ones(len(prediction.others))])
    units = sizes / objective.data.weights[:, None]
    samples = [
        _sample(prediction, k, name, factors.get(k), units[:, k]) for k, name in enumerate(names)
    ]
    pulls = {
        each.name: float(pull)
        for each, pull in zip(prediction.parameters, errors.at.theta, strict=True)
    }
    first, observed = prediction.truth_cells, objective.data.counts / objective.data.weights
    return Workspace(
        observed,
        samples[:first],
        samples[first:-1],
        samples[-1],
        pulls,
        objective.penalty / posed.scale,
    )


def _posed(result: Result) -> LikelihoodInputs:
    if not isinstance(result, Result):
        raise InputError(f"give the path and then a Result, not {type(result).__name__}")
    if not result.unfolded.sources:
        raise InputError(
            "a result without errors has no statistical model to write; unfold with errors"
        )
    given_later = result.settings.get("cross_section", {}).get("luminosity_uncertainty", 0.0)
    luminosity = result.model.luminosity_uncertainty or given_later
    model = replace(
        result.model,
        simulation="simulation" in result.unfolded.sources,
        luminosity_uncertainty=luminosity,
    )
    taken = {f"truth_{j}" for j in range(model.detector.truth_bins.size)}
    for name in taken & {*model.backgrounds, *model.variations}:
        raise InputError(
            f"{name!r} is the name of a truth bin's factor; rename the variation or background"
        )
    method = result.method if isinstance(result.method, Likelihood) else Likelihood()
    posed = method.likelihood(model)
    prediction = posed.objective.prediction
    shapes = len(prediction.morphs.odd) + sum(len(modes.shapes) for modes in prediction.modes)
    if 2 * shapes * prediction.templates.size > _NUMBERS:
        raise InputError(
            f"{shapes} shape parameters for {prediction.truth_cells} truth bins are too many to "
            "write; use fewer bins or variations, or unfold(simulation=False)"
        )
    if posed.unprofiled:
        warn(
            f"the file lacks {', '.join(map(repr, posed.unprofiled))}, as envelopes, variations "
            "of the data and "
            "unprofiled ones are no nuisance parameters; add result.covariances of those names to "
            "the fit's covariance"
        )
    return posed


def _factors(posed: LikelihoodInputs, errors: Errors, names: list[str]) -> dict[int, Factor]:
    """By sample. A truth bin's is its yield over the simulation's truth."""
    prediction = posed.objective.prediction
    samples = [*range(prediction.truth_cells), *prediction.free.tolist()]
    factors = {}
    for index, sample in enumerate(samples):
        offset, scale = (0, posed.scale) if index < prediction.truth_cells else (1, 1)
        start, fitted = (
            float(scale * (point[index] + offset)) for point in (posed.start, errors.at.point)
        )
        reach = float(_REACH * scale * np.sqrt(errors.covariance[index, index]))
        # The range also takes in 0 and 1, where a user would put a factor to switch it off or to
        # see the simulation.
        low, high = min(0, fitted - reach), max(1, 2 * start, fitted + reach)
        factors[sample] = Factor(names[sample], start, fitted, low, high)
    return factors


def _sample(
    prediction: Prediction, index: int, name: str, factor: Factor | None, unit: Floats
) -> Sample:
    everyone = [""] * prediction.truth_cells + [
        parameter.name for parameter in prediction.parameters
    ]
    _, scaled, morphed, *of_modes, _ = (everyone[block] for block in prediction.blocks)
    marks, ups, downs = prediction.scalings
    scalings = {
        each: (float(downs[k]), float(ups[k])) for k, each in enumerate(scaled) if marks[k, index]
    }

    odd, even = (part[:, :, index] for part in prediction.morphs)
    changes = dict(zip(morphed, zip(even - odd, even + odd, strict=True), strict=True))
    for parameters, modes in zip(of_modes, prediction.modes, strict=True):
        added = modes.shapes * modes.base[:, index]
        changes |= zip(parameters, zip(-added, added, strict=True), strict=True)
    nominal = prediction.templates[:, index]
    shapes = {
        each: (unit * (nominal + down), unit * (nominal + up))
        for each, (down, up) in changes.items()
        if down.any() or up.any()
    }
    cells, samples, relative = prediction.cell_factors
    errors = np.zeros(len(nominal))
    errors[cells[samples == index]] = relative[samples == index]
    return Sample(name, unit * nominal, factor, scalings, shapes, unit * nominal * errors)


_CHANNEL = "measured"
_BOUND = 5  # pyhf's own for a constrained parameter, which a far pull must widen


def save_pyhf(path: str | os.PathLike[str], result: Result) -> None:
    """Write the likelihood of a measurement as a HistFactory workspace, in pyhf's JSON format.

    The free factors ``truth_0``, ``truth_1``, ... scale the simulation's truth bins, so a bin's
    unfolded count is its factor times ``result.response.truth``. Fitting the workspace gives the
    numbers of ``Likelihood()``, whichever method made the result, and in the bins it was unfolded
    in: regularisation, `Result.rebin` and `Result.cross_section` are no part of the statistical
    model.

    Parameters
    ----------
    path : path
        The JSON file, which is replaced only once the new one is whole.
    result : Result
        Unfolded with errors.

    References
    ----------
    Heinrich, Feickert, Stark and Cranmer, pyhf, J. Open Source Softw. 6 (2021) 2823.
    """
    workspace = workspace_of(result)
    if len(workspace.penalty):
        warn(
            "a pyhf workspace cannot hold the penalty, so its fit is that of Likelihood(tau=0); a "
            "datacard can"
        )
    samples = [
        *workspace.signals,
        *workspace.backgrounds,
        *[workspace.shifts] * bool(workspace.shifts.shapes),
    ]
    listed = [
        {"name": each.name, "data": each.counts.tolist(), "modifiers": [*_modifiers(each)]}
        for each in samples
    ]
    config = {"poi": workspace.signals[0].name, "parameters": list(_parameters(workspace, samples))}
    document = {
        "channels": [{"name": _CHANNEL, "samples": listed}],
        "observations": [{"name": _CHANNEL, "data": workspace.observed.tolist()}],
        "measurements": [{"name": "unfolding", "config": config}],
        "version": "1.0.0",
    }
    target = Path(path).expanduser()
    with staged(target.parent) as scratch:
        (scratch / target.name).write_text(json.dumps(document) + "\n")


def _modifiers(sample: Sample) -> Iterator[dict[str, Any]]:
    if sample.factor:
        yield {"name": sample.factor.name, "type": "normfactor", "data": None}
    for name, (down, up) in sample.scalings.items():
        yield {"name": name, "type": "normsys", "data": {"lo": down, "hi": up}}
    for name, (low, high) in sample.shapes.items():
        yield {
            "name": name,
            "type": "histosys",
            "data": {"lo_data": low.tolist(), "hi_data": high.tolist()},
        }
    if sample.errors.any():
        yield {"name": f"{sample.name}_bin", "type": "staterror", "data": sample.errors.tolist()}


def _parameters(workspace: Workspace, samples: list[Sample]) -> Iterator[dict[str, Any]]:
    for factor in (sample.factor for sample in samples if sample.factor):
        yield {"name": factor.name, "inits": [factor.start], "bounds": [[factor.low, factor.high]]}
    for name in dict.fromkeys(
        name for sample in samples for name in (*sample.scalings, *sample.shapes)
    ):
        if (pull := abs(workspace.pulls[name])) > _BOUND / 2:
            yield {"name": name, "bounds": [[-pull - _BOUND, pull + _BOUND]]}
