"""The refolding checks compare with the data at the detector level."""

from typing import Any

import numpy as np

from unsmear.checks.verdicts import (
    FREE_BINS,
    NEGLIGIBLE,
    REGULARISE_LESS,
    advice_for,
    chi2_check,
    groups_of,
    verdict,
)
from unsmear.exceptions import InputError
from unsmear.histograms.convert import read_spectrum
from unsmear.histograms.sumw import WeightSums
from unsmear.numerics.arrays import Floats, ratio
from unsmear.numerics.covariance import as_matrix, propagate, resolved_chi2, whiten
from unsmear.unfolding.linear_problem import linear_problem, spread_out, spread_out_square
from unsmear.unfolding.method import jacobian_by_truth
from unsmear.unfolding.methods.linear import LinearMethod, as_solved
from unsmear.unfolding.methods.smoothed import smoothed
from unsmear.unfolding.model import Model
from unsmear.unfolding.result.result import Check, Result
from unsmear.unfolding.result.statistics import counting_variances, measured_chi2
from unsmear.unfolding.uncertainties.propagation import folding_covariance, of_shared_events

_NONLINEAR = 0.15  # by how much the bottom line, exact for a linear method, may be exceeded
_NO_FREEDOM = 1e-3  # degrees of freedom that are only rounding


def refold(result: Result) -> Check:
    """Fold the result back, and compare it with the data by a χ².

    Its degrees of freedom are those that the unfolding leaves.

    It allows for the errors of the simulation and the backgrounds. A method that fits a likelihood
    gives its own.

    Parameters
    ----------
    result : Result
    """
    result = result.counts
    if {"chi2", "ndf"} <= result.details.keys():
        return _refolding_check(result, float(result.details["chi2"]), float(result.details["ndf"]))
    model = as_solved(result.method, result.measurement.model)
    covariance = (
        as_matrix(model.signal_covariance)
        + folding_covariance(model)
        + _normalisation_covariance(model)
    )
    covariance += of_shared_events(model, result.unfolded.values) * np.outer(
        model.genuine, model.genuine
    )
    whitening = whiten(covariance)
    chi2 = float(
        np.sum((whitening @ (model.signal - model.detector.matrix @ result.unfolded.values)) ** 2)
    )
    # The residuals are what the unfolding does not absorb of the data's and the prior's
    # fluctuations.
    by_signal, by_truth = (
        model.detector.matrix @ jacobian for jacobian in _jacobians(result, model)
    )
    left = propagate(whitening - whitening @ by_signal, covariance)
    left += propagate(whitening @ by_truth, model.detector.truth_variances)
    ndf = float(left.trace())
    return _refolding_check(result, chi2, ndf, float(ratio(np.sum(left**2), ndf)))


def _refolding_check(result: Result, chi2: float, ndf: float, unit: float = 1.0) -> Check:
    if ndf < _NO_FREEDOM:
        note = f"χ² = {chi2:.2g}, with no degree of freedom left"
        return Check(True, note, {"chi2": chi2, "ndf": 0.0, "p_value": 1.0})
    advice = advice_for(
        result,
        "The result, folded back, does not describe the data",
        REGULARISE_LESS,
        "look for a missing background",
        "look for a difference between the simulated detector and the real one",
    )
    return chi2_check(chi2, ndf, advice, unit)


def _normalisation_covariance(model: Model) -> Floats:
    """Return the [measured, measured] covariance of the backgrounds' normalisations."""
    shifts = [
        each.uncertainty * each.spectrum.values * model.genuine
        for each in model.backgrounds.values()
    ]
    return sum((np.outer(shift, shift) for shift in shifts), np.zeros(()))


def _jacobians(result: Result, model: Model) -> tuple[Floats, Floats]:
    """Return the result's derivatives by the signal in the data, and by the simulation's truth."""
    if not isinstance(result.method, LinearMethod):
        by_signal = ratio(result.measurement.by_data, model.genuine)
        return by_signal, jacobian_by_truth(result.method, model)
    problem = linear_problem(model)
    found, columns = result.method.solve_problem(problem).jacobians(False), problem.columns
    return spread_out(found.by_data, columns), spread_out_square(found.by_truth, columns)


def bottom_line(result: Result, model: Any = None) -> Check:
    """Test that unfolding does not tell the data from a model better than the detector level can.

    Both χ² use the statistics of the data and the backgrounds alone, and sparse truth bins are
    merged. The check fails if the unfolded one is larger by over 15% plus 1; it is exact only for a
    linear method. A fitted curve is compared as by `Result.chi2`, with all its statistical errors.

    Parameters
    ----------
    result : Result
    model : histogram or array, optional
        A true spectrum in the unfolded bins; by default the simulation's, scaled to the data.

    References
    ----------
    Cousins, May and Sun, Should unfolded histograms be used to test hypotheses?, arXiv:1607.07038.
    """
    result = result.counts
    if not has_bottom_line(result):
        raise InputError(
            "free bins with the data's shape use finer cells than the measured bins, so they may "
            "rightly tell a model from the data better than those bins do"
        )
    measurement, values = result.measurement, result.unfolded.values
    through_kernel = result.curve is not None and measurement.model.detector.smooth
    problem = linear_problem(
        smoothed(measurement.model)
        if through_kernel
        else as_solved(result.method, measurement.model)
    )
    if model is None:
        truth = problem.truth * problem.data.sum() / np.sum(problem.matrix @ problem.truth)
    else:
        truth = read_spectrum(model, result.unfolded.bins, "the model", values).values[
            problem.columns
        ]
    smeared = float(np.sum((problem.whitening @ (problem.data - problem.matrix @ truth)) ** 2))
    unfolded = _unfolded_chi2(result, values - spread_out(truth, problem.columns))
    note = (
        f"χ² against the model is {unfolded:.1f} unfolded and {smeared:.1f} at the detector level"
    )
    figures: dict[str, object] = {"unfolded_chi2": unfolded, "smeared_chi2": smeared}
    advice = advice_for(
        result,
        "The result seems to tell the data from the model better than the data themselves can, so "
        "its errors are too small for its bias",
        REGULARISE_LESS,
        FREE_BINS,
    )
    return verdict(unfolded <= (1 + _NONLINEAR) * smeared + NEGLIGIBLE, note, figures, advice)


def has_bottom_line(result: Result) -> bool:
    """Say whether `bottom_line` applies: it does not to an unregularised fit of finer cells."""
    return result.method.regularised or result.curve is None


def _unfolded_chi2(result: Result, residuals: Floats) -> float:
    model, values = result.measurement.model, result.unfolded.values
    covariance = propagate(result.measurement.by_data, model.net_covariance)
    if result.curve is not None:
        # A curve keeps none of the model's roughness, so it is compared as `Result.chi2` does.
        matrices = result.unfolded.matrices
        total = np.sum(list(matrices.values()), axis=0)
        return measured_chi2(
            residuals, matrices["data"], total, counting_variances(model, values)
        ).chi2
    groups = groups_of(WeightSums(values, covariance.diagonal()).entries)
    return resolved_chi2(groups @ residuals, propagate(groups, covariance))[0]
