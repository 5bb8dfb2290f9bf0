"""These warnings tell of what a result's errors would not show to be wrong."""

from collections.abc import Callable, Iterator

import numpy as np

from unsmear.exceptions import Diagnostic, Remedy, Setting, warn
from unsmear.histfactory.interpolation import even_part
from unsmear.histfactory.uncertainties import Errors
from unsmear.histograms.sumw import WeightSums
from unsmear.numerics.arrays import Bools, Floats, Ints, ratio
from unsmear.numerics.covariance import diagonal
from unsmear.response.response import Response
from unsmear.unfolding.linear_problem import measurable
from unsmear.unfolding.method import Method, Solution
from unsmear.unfolding.methods.linear import as_solved
from unsmear.unfolding.model import Model

_FAINT = 0.01  # of the highest efficiency
_FEW_FAKES = 5
_SCARCE = "use wider bins or more simulation"


def of_solution(method: Method, model: Model, solution: Solution, response: Response) -> None:
    """Warn of bins that the simulation cannot serve, and of whatever the method complains of."""
    model = as_solved(method, model)
    _of_truth_bins(model, solution)
    # A curve is folded through the kernel, and each of several channels warns for itself.
    if solution.curve is None and "" in model.channels:
        _of_measured_bins(method, model)
    for complaint in solution.complaints:
        warn(Diagnostic.of(complaint).given(method, response.estimator))
    # A fit's own expectation has nuisance parameters that the plain refolding lacks.
    if solution.expected is None:
        _of_total(method, model, solution)


def _of_truth_bins(model: Model, solution: Solution) -> None:
    detector = model.detector
    if (unfilled := ~measurable(detector.matrix, detector.truth) & (solution.values == 0)).any():
        warn(
            "no simulated event is measured from truth bins "
            f"{detector.truth_bins.list_bins(unfilled)}, so the result is 0 there with no error; "
            f"{_SCARCE}"
        )
    efficiency = detector.matrix.sum(0)
    # A curve also gives values to bins that the simulation left empty, and whose efficiency is not
    # known.
    known = (detector.truth > 0) | (solution.curve is None)
    if (faint := known & ~unfilled & (efficiency < _FAINT * efficiency.max())).any():
        warn(
            f"the efficiency in truth bins {detector.truth_bins.list_bins(faint)} is below "
            f"{_FAINT:.0%} of the "
            "highest, so the result there may only reflect the prior or the penalty; do not "
            "publish those bins"
        )


def _of_measured_bins(method: Method, model: Model) -> None:
    detector, fraction, bins = model.detector, 1 - model.genuine, model.detector.measured_bins
    unexplained = (detector.measured == 0) & ~detector.matrix.any(1)
    by_chance = (fraction > 0.9) & (detector.fakes.entries < _FEW_FAKES)
    control = method.fits_backgrounds & (model.background != 0)
    if (lost := (model.net > 0) & (unexplained | by_chance) & ~control).any():
        warn(
            f"the data in bins {bins.list_bins(lost)} are left out, as the simulation has no "
            f"event there, or only a few fakes; {_SCARCE}"
        )
    # A slightly negative fraction is an ordinary fluctuation, which the errors cover.
    if (wild := (model.net != 0) & ((fraction < -0.2) | (fraction > 1 + 1e-9))).any():
        warn(
            f"negative weights put the fraction of fakes in bins {bins.list_bins(wild)} outside 0 "
            f"to 1; {_SCARCE}"
        )


def _of_total(method: Method, model: Model, solution: Solution) -> None:
    """Warn if a penalty, or correlated errors, drained the total, which no single bin shows."""
    matrix = model.detector.matrix
    reached = matrix[:, measurable(matrix, model.detector.truth)].any(1)
    total, refolded = model.signal[reached].sum(), (matrix @ solution.values).sum()
    error = np.sqrt(diagonal(model.signal_covariance)[reached].sum())
    if total > 0 and abs(refolded - total) > max(3 * error, 0.02 * total):
        found = Diagnostic(
            f"the refolded result holds {refolded / total:.0%} of the data's events, which biases "
            "every bin",
            *["regularise less"] * method.regularised,
            Remedy("use {}", Setting("DAgostini")),
            "give a normalisation error as a variation and not in the covariance",
        )
        warn(found.given(method))


def of_variation(name: str, nominal: Response, alternative: Response) -> None:
    """Warn of a variation whose response differs from the nominal in more than its physics."""
    if alternative.estimator.name != nominal.estimator.name:
        warn(
            f"variation {name!r} uses the {alternative.estimator.name} estimator and the response "
            f"{nominal.estimator.name}, so their difference counts as part of the shift"
        )
    ours, theirs = (
        measurable(each.detector.matrix, each.detector.truth) for each in (nominal, alternative)
    )
    if (ours != theirs).any():
        warn(
            f"only one of variation {name!r} and the response has events measured from truth bins "
            f"{nominal.detector.truth_bins.list_bins(ours != theirs)}, "
            f"so the shift there is the whole result; {_SCARCE}"
        )


_MATTERS = 0.2  # of a bin's variance, which is a tenth of its error
# A member from another simulated sample has twice the nominal's variance, its χ² fluctuates, and
# the interpolation between two noisy sides bends, which adds to the Hessian as well.
_NOISE = 10


def doubts(
    model: Model, errors: Errors, slopes: Floats, cure: Callable[[list[str]], Remedy]
) -> Iterator[Diagnostic]:
    """Yield the profiled variations whose share of the covariance is too small.

    ``slopes`` are the result's derivatives, as [bin, coefficient], and ``cure`` gives the remedy
    that keeps some variations out of the fit.
    """
    prediction, size = errors.at.objective.prediction, errors.at.objective.coefficients
    morphs = np.flatnonzero(
        [each.kind == "shape" and each.whole in model.variations for each in prediction.parameters]
    )
    if not len(morphs):
        return
    variances = (slopes @ errors.covariance[:size, :size] * slopes).sum(1)

    def sources(marked: Bools) -> list[str]:
        return list(dict.fromkeys(prediction.parameters[k].whole for k in morphs[marked]))

    for name in sources(_lopsided(errors, slopes, morphs, variances)):
        cause = f"both sides of variation {name!r} move the result the same way"
        yield Diagnostic(
            f"{cause}, which the covariance misses", "give one side only", cure([name])
        )
    if noisy := sources(_held_by_noise(model, errors, slopes, morphs, variances)):
        counted = any(each.model.detector.smooth is None for each in model.channels.values())
        yield Diagnostic(
            f"the fit constrains {', '.join(map(repr, noisy))} no more than the simulation's "
            "noise in them could, so the errors may be too small",
            *["use a smooth estimator"] * counted,
            "use more simulation, of any backgrounds that move too",
            cure(noisy),
        )


def _lopsided(errors: Errors, slopes: Floats, morphs: Ints, variances: Floats) -> Bools:
    """Mark the morphs whose two sides move some bin the same way by more than its whole error."""
    at, size = errors.at, errors.at.objective.coefficients
    theta, width = at.theta[morphs], np.sqrt(errors.covariance.diagonal()[size + morphs])
    bends = (even_part(theta + width).value + even_part(theta - width).value) / 2 - even_part(
        theta
    ).value
    even = at.expectation.even_changes()[:, len(at.yields) + morphs]
    missed = (errors.by_data(slopes) @ even * bends).T
    return np.asarray((missed**2 > variances).any(1))


def _held_by_noise(
    model: Model, errors: Errors, slopes: Floats, morphs: Ints, variances: Floats
) -> Bools:
    """Mark the morphs whose constraint shrinks an error, and may be only their templates' noise.

    The data give a parameter the information 1 / constraint² − 1. They lack the templates' noise,
    and so take that for information too: for noise like the nominal's, Σ (1 − constraint²) over the
    statistics of the samples that move.
    """
    fitted = errors.nuisances(slopes)
    statistical = (1 - fitted.constraints**2) * np.not_equal(fitted.names, fitted.sources)
    information = 1 / fitted.constraints[morphs] ** 2 - 1
    # What the constraint takes from each bin's variance.
    removed = fitted.impacts[morphs] ** 2 * information[:, None]
    held = (removed > _MATTERS * variances).any(1) & (information < _NOISE * statistical.sum())
    for k in np.flatnonzero(held):
        name = errors.at.objective.prediction.parameters[morphs[k]].whole
        noisy = [
            key for each in model.channels.values() for key in _noisy_samples(each.model, name)
        ]
        held[k] = information[k] < _NOISE * statistical[np.isin(fitted.sources, noisy)].sum()
    return np.asarray(held)


def _noisy_samples(model: Model, name: str) -> list[str]:
    """List the signal and backgrounds whose shapes a variation takes from simulated events."""
    members = list(model.variations.get(name, ()))
    detectors = [member.detector for member in members if member.detector is not model.detector]
    samples = ["simulation"] * any(each.counts.migration.variances.any() for each in detectors)
    for key, nominal in model.backgrounds.items():
        if any(
            _has_own_noise(member.backgrounds[key].spectrum, nominal.spectrum) for member in members
        ):
            samples.append(key)
    return samples


def _has_own_noise(varied: WeightSums, nominal: WeightSums) -> bool:
    scaled = nominal.values * ratio(varied.values.sum(), nominal.values.sum())
    return bool(varied.variances.any()) and not np.allclose(varied.values, scaled, atol=0)
