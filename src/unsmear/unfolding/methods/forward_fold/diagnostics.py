"""What a forward fold must say, because its errors would not show it."""

from collections.abc import Iterator

import numpy as np

from unsmear.histfactory.uncertainties import Errors
from unsmear.numerics.arrays import Floats, Ints, ratio
from unsmear.unfolding.diagnostics import doubts
from unsmear.unfolding.methods.forward_fold.fit import SpectrumFit
from unsmear.unfolding.methods.forward_fold.prior import centres, slice_masks
from unsmear.unfolding.methods.forward_fold.templates import ForwardInputs, in_resolutions

_HOPELESS = 1e-4  # a p-value that chance does not give; the refolding check is the finer test
_INWARDS = 3.0  # resolutions from the simulation's edge, where the edge no longer shows
_TIGHT = 0.9  # of the efficiency further in: at an edge that keeps this much, nothing leaks out
# Of the events expected from beyond the edge; so many fakes are taken to be those events.
_STAND_INS = 0.25
_SMALL = 0.01  # of a bin's content


def complaints(
    posed: ForwardInputs, fit: SpectrumFit, errors: Errors, p_value: float
) -> Iterator[str]:
    model = posed.model
    if not fit.converged:
        yield (
            "the forward fold did not converge, so its values and errors are unreliable; use "
            "wider bins"
        )
    if (lost := ~posed.cells.into_bins.any(1) & (model.net > 0)).any():
        yield (
            f"the data in bins {model.detector.measured_bins.list_bins(lost)} are left out, as "
            "the simulation expects no event there; use wider bins or more simulation"
        )
    if fit.found:
        places = ", ".join(f"{x:.4g}" for x in sorted(fit.found))
        yield (
            f"the data have a peak or a step near {places} that the simulation lacks. The curve "
            "was freed there, but "
            "its shape is not known to better than the resolution, so merge the bins around it. "
            "If it is no true feature, look for a fault of the simulation or a background; if it "
            f"is, use ForwardFold(features=[{places}])"
        )
    if p_value < _HOPELESS:
        yield (
            f"no smooth spectrum describes the data (p = {p_value:.1g}), so the errors cannot be "
            "trusted; look for a "
            "missing background or a detector effect that the simulation lacks, or fit the "
            "variations with ForwardFold(profile=True)"
        )
    if model.errors:
        yield from doubts(
            model, errors, posed.into_bins @ fit.at.yield_jacobian, "ForwardFold(profile=False)"
        )
    slopes, size = posed.into_bins @ fit.at.yield_jacobian, fit.at.objective.coefficients
    own_errors = np.sqrt((slopes @ errors.covariance[:size, :size] * slopes).sum(1))
    allowed = np.maximum(own_errors, _SMALL * posed.into_bins @ fit.at.yields)
    if model.detector.smooth is not None:
        yield from _of_reach(posed, fit.at.yields, errors.by_data(slopes), allowed)
    elif model.detector.counts.migration.variances.any():
        yield from _of_columns(posed, fit.at.yields, allowed)


def _of_columns(posed: ForwardInputs, yields: Floats, allowed: Floats) -> Iterator[str]:
    """Where a counted column's own spectrum, which is the simulation's, would change the result.

    The events that a bin exchanges with its neighbours and with the outside come from near its
    edges. So the bias is about the change of the data's ratio to the simulation across the bin,
    times the part of the bin that is foreign. It vanishes for bins far narrower than the
    resolution, and so does the part of a bin that stays.
    """
    detector, cells = posed.model.detector, posed.folding.cells
    change, logarithm = np.zeros(len(yields)), np.log(np.maximum(yields / posed.reference, 1e-300))
    for own in slice_masks(cells):
        if own.sum() > 1:
            change[own] = (
                np.gradient(logarithm[own], centres(cells)[own]) * (cells.high - cells.low)[own]
            )
    same = detector.truth_bins.containing(detector.measured_bins)
    stayed = (same * detector.matrix.T).sum(1)
    stability, purity = (
        ratio(stayed, detector.matrix.sum(0)),
        ratio(stayed * detector.truth, same @ detector.measured),
    )
    relative = np.abs(posed.into_bins @ change) * (1 - purity) * stability
    if (biased := relative * (posed.into_bins @ yields) > allowed).any():
        yield (
            "the data's spectrum differs from the simulation's within the bins, which a counted "
            f"response cannot follow, so truth bins {detector.truth_bins.list_bins(biased)} may "
            f"be wrong by some {relative[biased].max():.0%}; estimate the response with Spline(), "
            "or use narrower bins that reach further"
        )


def _of_reach(
    posed: ForwardInputs, yields: Floats, by_cell: Floats, allowed: Floats
) -> Iterator[str]:
    """Where the simulation's truth ends so near the bins that events from beyond its end would
    change the result.
    """
    cells = posed.folding.cells
    for side, step in (("below", 1), ("above", -1)):
        missed = np.zeros(len(posed.folding.fakes))
        for own in slice_masks(cells):
            if (cells.bins[own] >= 0).any():
                missed += _missed(posed, yields, np.flatnonzero(own)[::step], step)
        bias = np.abs(by_cell @ (posed.cells.summing @ missed))
        if (biased := bias > allowed).any():
            end = cells.low.min() if step == 1 else cells.high.max()
            yield (
                f"the simulation reaches too little {side} the bins: its truth ends at {end:.4g}. "
                "If the data's goes "
                f"on, truth bins {posed.model.detector.truth_bins.list_bins(biased)} are wrong by "
                "up to about "
                f"{ratio(bias, posed.into_bins @ yields)[biased].max():.0%}; keep the simulated "
                f"events with a truth {side} that, or publish only the other bins"
            )


def _missed(posed: ForwardInputs, yields: Floats, inwards: Ints, step: int) -> Floats:
    """The events in each measured piece that would come from beyond one end of one slice, and are
    not allowed for.

    If spectrum and kernel go on beyond the end as they are at it, the density that arrives at y is
    the spectrum's times the chance that an event at the end is measured further in than y. Fakes
    stand in for those events where there are enough; what is then missed is the change of the
    data's ratio to the simulation on their way.
    """
    folding, widths = posed.folding, np.diff(posed.cells.edges)[::step]
    end, missed = inwards[0], np.zeros(len(folding.fakes))
    pieces = (folding.cells.slices[end] * len(widths) + np.arange(len(widths)))[::step]
    columns = folding.matrix[np.ix_(pieces, inwards)]
    depth = in_resolutions(np.maximum(columns.T, 0))
    inner = min(int(np.searchsorted(depth, _INWARDS)), len(inwards) - 1)
    chances = columns[:, 0]
    is_bound = (
        chances.sum() > _TIGHT * columns[:, inner].sum()
        and (chances / widths)[0] > (chances / widths).max() / 2
    )
    if is_bound:  # such as |η| at 0
        return missed
    density = yields[end] / (folding.cells.high - folding.cells.low)[end]
    arriving = density * widths * (chances[::-1].cumsum()[::-1] - chances / 2) * (chances > 0)
    scales = yields[inwards] / folding.spectrum[inwards]
    fakes = (
        folding.fakes[pieces] * posed.model.fakes * scales[0] * (arriving > _SMALL * arriving.max())
    )
    if fakes.sum() < _STAND_INS * arriving.sum():
        missed[pieces] = arriving
    # They come from about one resolution beyond the end, and follow the data about one within it.
    else:
        missed[pieces] = np.minimum(fakes, arriving) * np.expm1(
            2 * ratio(np.log(scales[0] / scales[inner]), depth[inner])
        )
    return missed
