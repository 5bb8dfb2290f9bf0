"""A second opinion on a result comes from free bins on the counted response.

That fit assumes neither a smooth detector nor a smooth spectrum from bin to bin. The two results
come from the same events, so their difference x − x₀ is far better known than either. With the
derivatives J and J₀ by the measured bins, its covariance is

    (J − J₀) V (J − J₀)ᵀ + (C − J S Jᵀ)₊ + (C₀ − J₀ S J₀ᵀ)₊.

S is the statistical covariance of the data, the backgrounds and the folded simulation, and V adds
the systematic sources. The last two terms are what each result's own statistical covariance C has
besides: from the cells within the bins, from its prior, and for the counts, from the noise that a
smooth response is without. They are taken as independent, which errs on the side of passing.
"""

from dataclasses import replace

import numpy as np
from scipy.special import chdtrc, ndtr

from unsmear import limits
from unsmear.checks.verdicts import (
    FREE_BINS,
    REGULARISE_LESS,
    UNLIKELY,
    advice_for,
    groups_of,
    verdict,
)
from unsmear.exceptions import InputError, Remedy, Setting, quietly
from unsmear.histograms.sumw import WeightSums
from unsmear.numerics.arrays import Floats, ratio
from unsmear.numerics.covariance import as_matrix, positive_part, propagate, whiten
from unsmear.response.estimator import count
from unsmear.response.mc_statistics import folded_covariance
from unsmear.unfolding.joined import sample_covariance
from unsmear.unfolding.linear_problem import measurable
from unsmear.unfolding.method import Solution, solve
from unsmear.unfolding.methods.likelihood import Likelihood
from unsmear.unfolding.model import ChannelModel, Model
from unsmear.unfolding.result.result import Check, Result
from unsmear.unfolding.uncertainties.propagation import of_shared_events

REFERENCE = Likelihood(shape="data")
# Of the result's total error. A bias of this size, however certain, takes 1.3% off a 95% interval.
_HARMLESS = 1 / 3


def free_bins_agreement(result: Result) -> Check:
    """Compare a result with ``Likelihood(shape="data")`` on the counted response.

    The check allows for the events that the two share, and for a bias of a third of the result's
    error. It tests all bins together by a χ², and each by itself. Its p is the smaller of those
    two, corrected for the number of tries. Bins of fewer than 25 events are merged.

    Parameters
    ----------
    result : Result
    """
    result = result.counts
    model, bins = result.measurement.model, result.unfolded.bins
    by_data = result.measurement.by_data
    if bins.size > limits.SMOOTH_BINS:
        raise InputError(f"free bins are fitted for at most {limits.SMOOTH_BINS} bins")
    counted = model.with_channels(_counted)
    with quietly():  # any warning would be about the reference, not about the user's result
        reference = solve(REFERENCE, counted)
    if not reference.details["converged"]:
        raise InputError("the fit of free bins did not converge")

    groups = _groups(counted, result.unfolded.values, reference)
    differences = groups @ (result.unfolded.values - reference.values)
    covariance = propagate(groups, _difference_covariance(result, by_data, reference))
    covariance += _HARMLESS**2 * np.diag(propagate(groups, result.unfolded.covariance).diagonal())

    whitened = whiten(covariance) @ differences
    chi2, ndf = float(whitened @ whitened), len(whitened)
    pulls = ratio(differences, np.sqrt(covariance.diagonal()))
    worst = int(np.abs(pulls).argmax())
    p_of_worst = len(pulls) * 2 * ndtr(-abs(pulls[worst]))
    p = float(min(2 * chdtrc(ndf, chi2), 2 * p_of_worst, 1))

    relative = float(ratio(differences, groups @ reference.values)[worst])
    note = (
        f"χ² / ndf = {chi2:.1f} / {ndf} against free bins on the counted response, p = {p:.2g}; "
        f"at most {abs(pulls[worst]):.1f} sigma ({relative:+.2%} in "
        f"{bins.list_bins(groups[worst] > 0)})"
    )
    figures = {"chi2": chi2, "ndf": ndf, "p_value": p, "largest_pull": float(abs(pulls[worst]))}
    advice = advice_for(
        result,
        "The result differs from one that assumes less, so one of its assumptions does not hold",
        FREE_BINS,
        Remedy("count with {}", Setting("Histogram")),
        REGULARISE_LESS,
    )
    return verdict(p >= UNLIKELY, note, figures, advice)


def _counted(model: Model) -> Model:
    """Return one channel's model with the raw counts as its response, and without variations."""
    raw = count(model.detector.counts)
    detector = replace(
        model.detector, matrix=raw.matrix, truth=raw.truth, noise=raw.noise, smooth=None
    )
    return replace(model, detector=detector, variations={}, simulation=True)


def _groups(counted: Model, values: Floats, reference: Solution) -> Floats:
    """Return the [group, bin] matrix of the sums that have enough data and simulated events."""
    detector = counted.detector
    seen = detector.matrix.sum(0) * np.minimum(values, reference.values)
    weight = ratio(counted.observed.variances.sum(), counted.observed.values.sum())
    events = np.maximum(ratio(seen, weight), 0)
    for channel in counted.channels.values():
        migration: WeightSums = channel.model.detector.counts.migration
        if migration.variances.any():  # else it is exact
            events = np.minimum(events, migration.total(0).entries)
    return np.asarray(groups_of(events) * measurable(detector.matrix, detector.truth))


def _difference_covariance(result: Result, by_data: Floats, reference: Solution) -> Floats:
    """Return the [bin, bin] covariance of the module's formula."""
    assert reference.by_data is not None
    model, unfolded = result.measurement.model, result.unfolded

    def folded(channel: ChannelModel) -> Floats:
        own, values = channel.model, channel.luminosity * unfolded.values
        return folded_covariance(own.detector, values, own.fakes) + of_shared_events(own, values)

    statistical = as_matrix(model.net_covariance)
    statistical = statistical + sample_covariance(model.channels, "simulation", folded)
    every = statistical + _systematic_covariance(model, unfolded.values)

    own = np.sum(list(unfolded.matrices.values()), axis=0)
    if "non_closure" in unfolded.shifts:
        own += unfolded.shifts["non_closure"].covariance()
    references = np.sum(list(reference.covariances.values()), axis=0)
    return (
        propagate(by_data - reference.by_data, every)
        + positive_part(own - propagate(by_data, statistical), own.diagonal())
        + positive_part(
            references - propagate(reference.by_data, statistical), references.diagonal()
        )
    )


def _systematic_covariance(model: Model, values: Floats) -> Floats:
    """Return how the systematic sources move the data against the folded ``values``."""

    def residuals(member: Model) -> Floats:
        return member.observed.values - member.refolded(values)

    nominal = residuals(model)
    covariance = np.zeros((len(nominal),) * 2)
    for varied in model.variations.values():
        covariance += varied.map(lambda member: residuals(member) - nominal).covariance()
    for background in model.backgrounds.values():
        shift = background.uncertainty * background.spectrum.values
        covariance += np.outer(shift, shift)
    return covariance
