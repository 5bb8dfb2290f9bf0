"""A method's bias is what it makes of a known truth, measured without fluctuations.

That truth is the simulation's, reweighted to the data's smooth shape within the bins and beyond.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from unsmear import limits
from unsmear.estimators.spline.estimator import Spline
from unsmear.exceptions import InputError
from unsmear.histfactory.uncertainties import SMOOTHING, Errors
from unsmear.histograms.sumw import WeightSums
from unsmear.numerics.arrays import Bools, Floats, one_blas_thread, ratio
from unsmear.response.detector import Detector, Simulation
from unsmear.response.estimator import run_estimator
from unsmear.response.response import Response
from unsmear.unfolding.linear_problem import measurable
from unsmear.unfolding.method import Method, Solution, values_of
from unsmear.unfolding.methods.linear import as_solved
from unsmear.unfolding.methods.poisson.cells import common_edges
from unsmear.unfolding.methods.poisson.curve_fit import fit_curve
from unsmear.unfolding.methods.poisson.setup import folded_setup
from unsmear.unfolding.model import FineSpectrum, Model


@dataclass(frozen=True, eq=False)
class FittedTruth:
    """A fitted truth has the simulated and the fitted spectrum on narrow truth cells."""

    simulated: Floats
    fitted: Floats
    modes: Floats
    """The statistics of data and simulation change ``fitted`` by these, as [mode, cell]."""
    matrix: Floats
    """This folds the cells, as [measured bin, cell]."""
    summing: Floats
    """This sums the cells, as [truth bin, cell]."""


@one_blas_thread()
def data_shape(model: Model) -> FittedTruth:
    """Fit the data's smooth truth, without the part that only undoes the simulation's noise."""
    fit = fit_curve(folded_setup(model, None, counted=False))
    (posed,) = fit.setup.channels.values()
    basis = fit.prior.basis.copy()
    basis[:, fit.prior.simulated] = 0
    fitted = fit.reference * np.exp(basis @ fit.at.point[: basis.shape[1]])
    # What the data leave open stays as it is in the simulation, so the rest of the prior's width is
    # no noise.
    by_source = Errors(fit.at, observed=False).modes(fitted[:, None] * basis)
    modes = np.vstack([by_source.pop(SMOOTHING)[fit.prior.simulated], *by_source.values()])
    matrix = posed.cells.into_bins @ posed.cells.summing @ posed.folding.matrix
    return FittedTruth(posed.folding.spectrum, fitted, modes, matrix, fit.into_bins)


# The spline of a counted response is fitted once, and goes when the response does.
_SPLINES: WeakKeyDictionary[Response, Detector] = WeakKeyDictionary()


def with_kernel(response: Response) -> Detector:
    """Return the response's detector or, if it has no kernel, that of a spline fitted anew."""
    if response.tally is None or response.detector.smooth:
        return response.detector
    if response not in _SPLINES:
        try:
            fit = run_estimator(Spline(), Simulation.of(response.tally))
        except InputError:
            return response.detector
        _SPLINES[response] = Response(
            response.detector.counts, fit, Spline(), response.tally
        ).detector
    return _SPLINES[response]


NAME = "non_closure"


class Bias(NamedTuple):
    truth: Floats
    shift: Floats
    """The shift is the result less the truth."""
    errors: Floats
    """The shift has these errors from the uncertainty of a fitted truth."""
    shape: str
    """The truth is described by these words."""
    within_bins: Floats | None = None
    """These measured counts come from the truth's shape within the bins, which the matrix lacks."""


def of_weights(method: Method, model: Model, weights: Floats, shape: str = "these weights") -> Bias:
    """Return the bias for the simulation's truth with a weight on each bin, at the data's size."""
    model = as_solved(method, model)
    matrix = model.detector.matrix
    truth = model.detector.truth * weights * measurable(matrix, model.detector.truth)
    truth = truth * ratio(model.signal.sum(), np.sum(matrix @ truth))
    return Bias(
        truth, values_of(method, _observing(model, model.refolded(truth))) - truth, 0 * truth, shape
    )


def of_data(method: Method, model: Model, solution: Solution, response: Response) -> Bias:
    """Return the bias for the simulation reweighted to the data's smooth shape."""
    bins = model.detector.truth_bins
    if bins.size > limits.SMOOTH_BINS or bins.axes[0].categories:
        slope = np.prod([_rising(centres) for centres in bins.centres], axis=0)
        return of_weights(
            method, model, slope, "a slope of ±20%, as no shape can be fitted to these bins"
        )
    guide = with_kernel(response)
    shape = data_shape(replace(model.bare(), detector=guide))
    truth = shape.summing @ shape.fitted
    if solution.curve is not None and model.detector.smooth:
        exact = _finely_folded(model, shape.fitted)
    else:
        model = as_solved(method, model)
        truth = truth * measurable(model.detector.matrix, model.detector.truth)
        # With a smooth truth on both sides, the simulation's noise is no part of the bias.
        exact = model.with_truth(shape.summing @ shape.simulated)
        counts = model.background + (exact.refolded(truth) - model.background) * _unbinned(
            shape, model.fakes
        )
        exact = _observing(exact, counts)
    assert solution.by_data is not None
    by_cell = (
        solution.by_data @ (ratio(model.net, shape.matrix @ shape.fitted)[:, None] * shape.matrix)
        - shape.summing
    )
    words = "the data's shape" + (
        "" if guide.smooth else " from bin to bin; that within the bins needs a kernel"
    )
    return Bias(
        truth,
        values_of(method, exact) - truth,
        np.linalg.norm(shape.modes @ by_cell.T, axis=0),
        words,
        exact.observed.values - exact.refolded(truth),
    )


def _unbinned(shape: FittedTruth, fakes: bool) -> Floats:
    """Return the factor on each measured bin that a binned response cannot know of.

    That sees the reweighting as one factor on each truth bin, and takes the fakes to follow. In
    truth it also tilts the spectrum within each bin, and changes what migrates in from beyond.
    """
    inside: Bools = shape.summing.sum(0) > 0
    by_bin = ratio(shape.summing @ shape.fitted, shape.summing @ shape.simulated) @ shape.summing

    def growth(factors: Floats, cells: Bools) -> Floats:
        return ratio(
            shape.matrix @ (shape.simulated * factors * cells),
            shape.matrix @ (shape.simulated * cells),
        )

    binned = growth(by_bin, inside)
    return np.where(
        binned > 0, ratio(growth(ratio(shape.fitted, shape.simulated), inside | fakes), binned), 1
    )


def _rising(centres: Floats) -> Floats:
    distinct, place = np.unique(centres, return_inverse=True)
    return np.linspace(0.8, 1.2, len(distinct))[place]


def _observing(model: Model, counts: Floats) -> Model:
    return replace(model, observed=WeightSums(counts, model.observed.variances), fine=None)


def _finely_folded(model: Model, truth: Floats) -> Model:
    """Return the model that observes a truth's expectation, on the cells that a fit can use."""
    assert model.detector.smooth
    bins, edges = (
        model.detector.measured_bins,
        common_edges(model, model.detector.smooth.known_edges),
    )
    folding = model.detector.smooth.folding(edges)
    counts = (
        folding.matrix
        @ truth
        * (1 + ratio(folding.fakes, folding.matrix @ folding.spectrum) * model.fakes)
    )
    pieces = FineSpectrum(edges, WeightSums(counts, counts))
    for background in model.backgrounds.values():
        own = background.fine or FineSpectrum(edges, background.spectrum)
        pieces = replace(pieces, sums=pieces.sums.plus(own.merged(edges).sums))
    binned = pieces.in_bins(bins).values
    # Each bin keeps the weight that its events have in the data.
    weights = model.observed.event_weights
    covariance = binned * weights + model.observed.typical_weights**2 * (binned == 0)
    return replace(
        model, observed=WeightSums(binned, binned * weights), covariance=covariance, fine=pieces
    )
