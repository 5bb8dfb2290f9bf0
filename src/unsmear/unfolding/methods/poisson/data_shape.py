"""Free bins whose spectrum, within them and beyond them, is the smooth one fitted to the data.

The smooth fit's prior says two things: how the bins' yields relate to each other, and what the
spectrum does within the bins once the yields are given. Only the second is kept. Near the smooth
fit f, the spectrum in a cell c that belongs to the bin j is

    f_c [r_j + D_c (b − b̂)],

where r is a bin's yield over the smooth one, b are the curve's coefficients in units of their
prior, and D is the basis less its mean S in each bin, so that b changes no yield. The prior of b is
taken given that S b equals the yields' log ratio to the simulation, within its statistical error:

    b = M (S b̂ + r − 1) + L θ,    L Lᵀ = (1 + Sᵀ F S)⁻¹,    M = L Lᵀ Sᵀ F,

for the data's information F on r. So the shape follows the neighbours' yields through M, which
carries its correlation with them, and the unit normal θ are what the yields leave open. Those are
nuisance parameters, and the data's finer cells constrain them.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from unsmear.histfactory.nll import Objective, Poisson, Proportional
from unsmear.numerics.arrays import Bools, Floats, Ints, ratio
from unsmear.unfolding.methods.poisson.channel import NEGLIGIBLE
from unsmear.unfolding.methods.poisson.curve_fit import SpectrumFit
from unsmear.unfolding.methods.poisson.evidence import fitted_matrix
from unsmear.unfolding.methods.poisson.free_bins import (
    LikelihoodInputs,
    floating_name,
    nothing_to_float,
)
from unsmear.unfolding.methods.poisson.setup import BinSpectra

# The prior odds of a narrow feature anywhere, and of a step between two bins. Free bins promise to
# assume nothing of the yields, so what explains them as well as a bend does is as likely as a bend.
_ANYWHERE, _BETWEEN_BINS = 1.0, 1.0
_FEATURES = 40  # of the possible ones, the likeliest
# In events: an empty cell's wall at 0, soft enough for a free yield to settle against.
_FLOOR = 0.005


class _Shape(NamedTuple):
    """The shape is the spectrum for given yields, and the ways in which it may differ from that."""

    within: Floats  # [truth cell, bin], for a yield of 1
    modes: Floats  # the signal's relative changes by θ, as [mode, measured cell]
    pulls: Floats  # the θ of the smooth fit


def with_data_shape(
    fit: SpectrumFit, sides: Sequence[str] = (), simulation: bool = True
) -> LikelihoodInputs:
    """Return the likelihood of free bins on the cells of a smooth ``fit``, which gives the shape.

    The spectrum beyond these ``sides`` of the bins floats, and ``simulation`` says whether the
    simulation's statistics are fitted.
    """
    setup = fit.setup if simulation else replace(fit.setup, simulation={})
    columns = fit.into_bins @ setup.signal.sum(0) > 0
    beyond = _floating_cells(fit, sides)
    tied = ~np.any([np.zeros(len(fit.at.yields), bool), *beyond.values()], axis=0)
    shape = _shape_given_yields(fit, columns, tied)
    spectra = BinSpectra(shape.within, {name: fit.at.yields * own for name, own in beyond.items()})

    # The templates have the fitted shape, but θ = 0 must give the prior's.
    yield_model = setup.yield_model(spectra, shape.modes)
    offsets, changes = setup.by_channel(shape.pulls @ shape.modes), {}
    for name, own in yield_model.channels.items():
        is_signal = np.arange(own.templates.shape[1]) < own.truth_cells
        changes[name] = -offsets[name][:, None] * own.templates * is_signal
    yield_model = yield_model.moved(changes)

    smooth, truth = (fit.into_bins @ fit.at.yields)[columns], setup.model.detector.truth[columns]
    scale = float(smooth.sum() / truth.sum())
    truth = np.where(truth > 0, truth, smooth / scale)  # in a bin that the simulation left empty
    fitted = dict(zip(fit.at.objective.prediction.parameters, fit.at.theta, strict=True))
    of_shape = [each for each in yield_model.parameters if each.kind == "spectrum"]
    fitted |= zip(of_shape, shape.pulls, strict=True)
    start = np.r_[
        smooth / (scale * truth), [fitted.get(each, 0) for each in yield_model.parameters]
    ]

    data = setup.data
    least = _FLOOR * np.where(data.counts > 0, np.minimum(data.weights, data.counts), data.weights)
    data = Poisson(data.counts, data.weights, np.maximum(data.floors, least))
    objective = Objective(data, yield_model, Proportional(scale * truth), np.zeros((0, len(truth))))
    return LikelihoodInputs(setup, spectra, objective, start, columns, truth, scale)


def _shape_given_yields(fit: SpectrumFit, columns: Bools, tied: Bools) -> _Shape:
    """Work out the module's formulas for the bins in ``columns`` and the cells ``tied`` to them."""
    spectrum, summing = fit.at.yields, fit.into_bins[columns]
    yields = summing @ spectrum
    belongs = (_nearest_bins(fit, columns)[:, None] == np.arange(len(yields))) * tied[:, None]
    further = _further_columns(fit)
    basis = np.hstack([fit.prior.basis * fit.prior.sigmas, further])
    coefficients = np.r_[fit.at.coefficients / fit.prior.sigmas, np.zeros(further.shape[1])]
    means = ratio(summing * spectrum @ basis, yields[:, None])
    departures = basis * tied[:, None] - belongs @ means

    counts = fitted_matrix(fit.at) * spectrum * tied
    in_sigmas = counts / np.sqrt(fit.setup.data.variances(fit.at.expected))[:, None]
    root = np.linalg.qr(in_sigmas @ belongs, mode="r")  # of the information F
    left, sizes, right = np.linalg.svd(root @ means, full_matrices=False)
    along = departures @ right.T
    following = along * (sizes / (1 + sizes**2)) @ left.T @ root  # D M
    shrinking = 1 - 1 / np.sqrt(1 + sizes**2)  # L is 1 less this along ``right``
    open_shapes = departures - along * shrinking @ right  # D L
    pulls = coefficients - right @ coefficients * shrinking @ right  # L b̂, for which b is b̂

    _, effects, turn = np.linalg.svd(in_sigmas @ open_shapes, full_matrices=False)
    turn = turn[effects > NEGLIGIBLE]
    modes = ratio(turn @ (counts @ open_shapes).T, counts.sum(1))
    relative = belongs * (1 - following.sum(1, keepdims=True)) + following
    return _Shape(ratio(spectrum[:, None] * relative, yields), modes, turn @ pulls)


def _further_columns(fit: SpectrumFit) -> Floats:
    """Return what the spectrum may have beyond the smooth fit's prior, as [truth cell, column]."""
    features = fit.features.possible(_ANYWHERE, _BETWEEN_BINS)
    effects = np.linalg.norm(features * np.sqrt(fit.at.yields)[:, None], axis=0)
    return np.hstack([fit.possible_bends, features[:, np.argsort(-effects)[:_FEATURES]]])


def _nearest_bins(fit: SpectrumFit, columns: Bools) -> Ints:
    """Return the nearest bin to each truth cell, counted among the ``columns``."""
    grid, bins = fit.grid, fit.setup.model.detector.truth_bins
    low, high = bins.bounds[0][columns].T
    x = grid.centres[:, None]
    along = np.maximum(np.maximum(low - x, x - high), 0) / np.ptp(np.r_[low, high, grid.centres])
    across = np.abs(grid.followed_slices[:, None] - bins.slice_of_bin[columns])
    return np.asarray((along + across).argmin(1))


def _floating_cells(fit: SpectrumFit, sides: Sequence[str]) -> dict[str, Bools]:
    """Mark, by the name of their normalisation, the cells beyond these sides of the first axis."""
    grid, model = fit.grid, fit.setup.model
    axes = model.detector.truth_bins.first_axes
    low, high = np.array([(axis.edges[0], axis.edges[-1]) for axis in axes])[grid.followed_slices].T
    beyond = {"below": grid.centres < low, "above": grid.centres > high}
    measured = fit.setup.signal.sum(0) > 0
    parts = {
        floating_name(model, side): beyond[side] for side in sides if measured[beyond[side]].any()
    }
    if sides and not parts:
        raise nothing_to_float(sides)
    return parts
