"""Free bins hold what the counts say without regularisation, for comparing with a theory.

A regularised result has given up part of what the data know, and assumed the rest. This estimate
is the generalised least-squares fit of the same model, with every uncertainty at the detector
level. Its χ² against a theory is that of the folded theory, less that of the best spectrum.
"""

from collections.abc import Collection
from dataclasses import replace

import numpy as np

from unsmear.histfactory.templates import with_fakes
from unsmear.histfactory.uncertainties import SMOOTHING
from unsmear.numerics.arrays import Floats, one_blas_thread, ratio
from unsmear.numerics.covariance import as_matrix, diagonal, propagate, whiten
from unsmear.response.mc_statistics import folded_covariance
from unsmear.unfolding.joined import sample_covariance
from unsmear.unfolding.linear_problem import measurable, spread_out
from unsmear.unfolding.method import Solution, by_source
from unsmear.unfolding.model import ChannelModel, Model
from unsmear.unfolding.uncertainties.empty_bins import one_event
from unsmear.unfolding.uncertainties.propagation import of_shared_events
from unsmear.unfolding.uncertainties.sources import parts_by_channel, sources_of, variation_shifts
from unsmear.variations import Variation, Varied, map_members

_ROUGH_STEPS = 10  # of D'Agostini's: enough to follow the data, and few enough to stay smooth
_LEAST = 0.1  # events, which keep every expectation positive
_FEW = 3  # events, added to a bin's yield to make the scale on which it could differ
# Of that scale. No positive spectrum lies much further off, so a prior this wide takes nothing from
# the data; it only keeps bins that they cannot tell apart finite.
_PRIOR = 3.0
_GAUSSIAN = 10  # events, from which a count's own variance serves in a χ²


def templates(model: Model) -> Floats:
    """Return the counts that a yield of 1 gives, with its share of fakes, as [measured, truth]."""

    def own(channel: ChannelModel) -> Floats:
        detector = channel.model.detector
        fakes = detector.fakes.values * channel.model.fakes
        return channel.luminosity * with_fakes(detector.matrix, detector.truth, fakes)

    return np.vstack([own(channel) for channel in model.channels.values()])


def rough_spectrum(model: Model) -> Floats:
    """Return a positive spectrum that follows the data, at which uncertainties can be evaluated."""
    matrix, truth = np.abs(templates(model)), np.abs(model.detector.truth)
    counts, known = np.maximum(model.observed.values, 0), np.abs(model.background)
    values = truth * max(model.net.sum(), 0.01 * counts.sum()) / (matrix @ truth).sum()
    for _ in range(_ROUGH_STEPS):
        values = values * ratio(ratio(counts, matrix @ values + known) @ matrix, matrix.sum(0))
    return np.asarray(np.maximum(values, _LEAST * one_event(model)))


def scale_of(model: Model) -> Floats:
    """Return the size of each truth bin's yield, against which an error is large or small."""
    return rough_spectrum(model) + _FEW * one_event(model)


def data_covariance_at(model: Model, expected: Floats) -> Floats:
    """Return the covariance that the data would have if these counts were ``expected``."""
    observed = model.observed
    weights = observed.event_weights
    counted = np.where(observed.variances > 0, observed.variances, weights**2)
    growth = ratio(weights * np.maximum(expected, _LEAST * weights), counted)
    # The variance of a sum of signed weights that is not positive does not follow its value.
    is_counted = np.where(observed.variances > 0, observed.values > 0, observed.values == 0)
    factors = np.sqrt(np.where(is_counted & (growth > 0), growth, 1))
    return np.asarray(as_matrix(model.covariance) * np.outer(factors, factors))


def measured_uncertainties(
    model: Model, values: Floats, simulation: bool
) -> tuple[dict[str, Floats], dict[str, Varied[Floats]]]:
    """Return how each source moves the data less their expectation, for a true spectrum.

    The statistical sources are covariances over the measured bins, and the others signed shifts.
    """
    signal = templates(model) @ values
    matrices = {"data": data_covariance_at(model, signal + model.background)}

    def of_simulation(channel: ChannelModel) -> Floats:
        own, counts = channel.model, channel.luminosity * values
        return folded_covariance(own.detector, counts, own.fakes) + of_shared_events(own, counts)

    def excess(varied: Model) -> Floats:
        return varied.net - templates(varied) @ values

    def one_sigma(source: str, channel: ChannelModel) -> Floats:
        own, shift = channel.model, np.zeros_like(signal)
        if source == "luminosity":
            following = (
                b.spectrum.values for b in own.backgrounds.values() if b.follows_luminosity
            )
            shift[channel.rows] = own.luminosity_uncertainty * (
                signal[channel.rows] + sum(following)
            )
        else:
            background = own.backgrounds[source]
            shift[channel.rows] = background.uncertainty * background.spectrum.values
        return -shift

    if simulation:
        matrices["simulation"] = sample_covariance(model.channels, "simulation", of_simulation)
    matrices |= {name: as_matrix(each.covariance) for name, each in model.backgrounds.items()}
    shifts: dict[str, Varied[Floats]] = {}
    nominal = model.net - signal
    for source in sources_of(model):
        if source in model.variations:
            shifts |= variation_shifts(model, source, lambda member: excess(member) - nominal)
            continue
        for part, factors in parts_by_channel(model, source).items():
            moved = [
                each * one_sigma(source, model.channels[name]) for name, each in factors.items()
            ]
            shifts[part] = Variation(np.sum(moved, axis=0))
    return matrices, shifts


@one_blas_thread()
def fit_free_bins(model: Model, sources: Collection[str], within_bins: Floats | None) -> Solution:
    """Fit a free yield to each truth bin, and to each free background, by least squares.

    ``sources`` are those of the result that this stands in for. ``within_bins`` are the counts by
    which the data's shape within the bins may differ, for its "non_closure".
    """
    matrix, rough = templates(model), rough_spectrum(model)
    matrices, shifts = measured_uncertainties(model, rough, "simulation" in sources)
    if within_bins is not None:
        shifts["non_closure"] = Variation(within_bins)
    columns = measurable(model.detector.matrix, model.detector.truth)
    free = [each.spectrum.values for each in model.backgrounds.values() if each.free]
    widths = _PRIOR * scale_of(model)[columns]
    sizes = np.abs(ratio(model.observed.values.sum(), [each.sum() for each in free]))
    reach = _PRIOR * np.maximum(sizes, 1)  # a free background may be all of the data
    design = np.column_stack([matrix[:, columns], *free]) * np.r_[widths, reach]

    # Data in a bin that nothing is expected in are left out, as every method leaves them out.
    explained = design.any(1) | (model.background != 0)
    total = np.sum(list(by_source(matrices, shifts).values()), axis=0)
    whitening = whiten(total * np.outer(explained, explained))
    by_whitened, by_centres = _inverse(whitening @ design)
    by_data = spread_out(widths[:, None] * (by_whitened @ whitening)[: len(widths)], columns)
    by_prior = spread_out(widths[:, None] * by_centres[: len(widths)], columns)

    expected = matrix @ rough + model.background
    covariances = {name: propagate(by_data, each) for name, each in matrices.items()}
    return Solution(
        rough * columns + by_data @ (model.observed.values - expected),
        by_data,
        dict.fromkeys(model.backgrounds, -by_data),
        covariances | {SMOOTHING: by_prior @ by_prior.T},
        map_members(shifts, by_data.dot),
        expected=expected,
    )


def with_systematics(free: Solution, model: Model, values: Floats) -> Solution:
    """Add to a method's own ``free`` bins the shifts that they lack, for a spectrum of ``values``.

    Those of the regularised result would not do, as it smooths a shift as it smooths the data.
    """
    by_data = free.by_data
    assert by_data is not None
    _, shifts = measured_uncertainties(model, values, simulation=False)
    return replace(
        free,
        by_background={**dict.fromkeys(model.backgrounds, -by_data), **free.by_background},
        shifts={**map_members(shifts, by_data.dot), **free.shifts},
    )


def _inverse(design: Floats) -> tuple[Floats, Floats]:
    """Return a fit's derivatives by its whitened data, and by the centres of its unit priors."""
    stacked = np.vstack([design, np.eye(design.shape[1])])
    orthogonal, triangle = np.linalg.qr(stacked)
    by_data, by_prior = np.hsplit(np.linalg.solve(triangle, orthogonal.T), [len(design)])
    return by_data, by_prior


def with_variances_at(free: Solution, model: Model, expected: Floats) -> Solution:
    """Return a fit with the data's covariance that suits a hypothesis, which expects these counts.

    The variance (n + 2μ) / 3 makes a χ² follow the Poisson likelihood ratio more closely than the
    observed n or the expected μ alone, to third order in n − μ.
    """
    assert free.by_data is not None
    used = (
        as_matrix(model.covariance)
        if free.expected is None
        else data_covariance_at(model, free.expected)
    )
    wanted = data_covariance_at(model, (model.observed.values + 2 * np.maximum(expected, 0)) / 3)
    # What is taken off must stay well within what the fit has.
    raised = np.sqrt(np.maximum(ratio(diagonal(used), 10 * wanted.diagonal()), 1))
    change = propagate(free.by_data, wanted * np.outer(raised, raised) - used)
    return replace(
        free, covariances={**free.covariances, "data": free.covariances["data"] + change}
    )


def with_few_events_raised(free: Solution, model: Model, expected: Floats) -> Solution:
    """Raise the variance of measured bins with few events to (n + 2μ) / 3, and leave the others.

    A bin that fluctuated down has a small variance of its own, and would fail a true hypothesis.
    """
    assert free.by_data is not None
    observed, weights = model.observed.values, model.observed.event_weights
    lacking = (
        2 / 3 * weights * np.maximum(expected - observed, 0) * (observed < _GAUSSIAN * weights)
    )
    raised = free.covariances["data"] + propagate(free.by_data, lacking)
    return replace(free, covariances={**free.covariances, "data": raised})
