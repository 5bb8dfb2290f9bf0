"""A histogram should hold event counts with their errors; here it is checked that it does.

The evidence is what its values and variances tell about the weights of its events.
"""

from dataclasses import replace
from functools import reduce
from itertools import combinations
from typing import Any

import numpy as np

from unsmear.exceptions import InputError, warn
from unsmear.histograms.binning import Binning
from unsmear.histograms.convert import ForeignHistogram, is_histogram, read_histogram, read_spectrum
from unsmear.histograms.sumw import WeightSums
from unsmear.numerics.arrays import Floats, ratio

EXACT = 1e-5
"""Single precision keeps an exact relation to this fraction."""
MOST_EFFICIENT = 1.5
"""Scale factors correct by some per cent. Beyond this, two histograms were normalised
differently.
"""


def is_whole(values: Floats) -> bool:
    """Say whether all values are whole numbers, up to the rounding of a few operations."""
    return bool((np.abs(values - np.rint(values)) <= 1e-12 * np.abs(values)).all())


def spread(values: Floats) -> float:
    """Return the relative standard deviation of positive numbers."""
    return float(np.log(np.maximum(values, 1e-300)).std())


def knows_weights(sums: WeightSums) -> bool:
    """Say whether the variances are those of events.

    They are not if most are 0, or if they only copy fractional contents.
    """
    filled = sums.values > 0
    is_copy = np.allclose(sums.variances, np.abs(sums.values), rtol=EXACT, atol=0)
    copied = is_copy and not is_whole(sums.values)
    return not copied and 2 * np.count_nonzero(sums.variances[filled]) > filled.sum()


def typical_weights(sums: WeightSums) -> Floats:
    """Return Σw² / Σw in each bin, or 0 where there is no event."""
    return ratio(sums.variances, np.maximum(sums.values, 0))


def has_one_weight(sums: WeightSums) -> bool:
    """Say whether several bins show the same weight, which varying weights would not."""
    weights = typical_weights(sums)[sums.values > 0]
    return len(weights) > 1 and spread(weights) <= EXACT


def weight_ratio(part: WeightSums, whole: WeightSums) -> float:
    """Return the median over the bins of how much heavier the events of ``part`` are."""
    ratios = ratio(typical_weights(part), typical_weights(whole))
    return float(np.median(ratios[ratios > 0])) if ratios.any() else 1.0


def weights_follow(part: WeightSums, whole: WeightSums) -> bool:
    """Say whether ``part`` shows most of how the weights of ``whole`` change from bin to bin."""
    own, theirs = typical_weights(part), typical_weights(whole)
    filled = (own > 0) & (theirs > 0)
    return bool(filled.any()) and spread(own[filled] / theirs[filled]) < spread(theirs[filled]) / 3


_SURELY_FILLED = 20  # events; so many are not expected in a bin that stayed empty by chance


def read_counts(
    source: Any,
    bins: Binning,
    what: str,
    *,
    like: Floats | None = None,
    errors: bool = True,
    simulated: bool = False,
) -> ForeignHistogram:
    """Read the data or a background in its own bins, which for an array are ``bins``.

    Take ``.on(bins, what)`` of the result for the sums in ``bins``.

    Parameters
    ----------
    like
        A flat spectrum of a similar shape, which tells the order of a flat array, and weights from
        a density.
    errors
        False if the errors come from elsewhere, so that the histogram's own do not matter.
    simulated
        True for a background, which may be scaled, and may be exact.
    """
    if is_histogram(source):
        histogram = read_histogram(source, what)
        pairs = zip(histogram.axes, bins.axes, strict=False)
        if not errors and any(
            own.categories and own.bin_names() != wanted.bin_names() for own, wanted in pairs
        ):
            warn(
                f"{what} are put in the order of the response ({bins}), which a covariance "
                "without labels must have"
            )
        undivided = like is not None and _has_shape_of_counts(histogram, bins, like)
        return checked_counts(
            histogram, what, errors=errors, simulated=simulated, undivided=undivided
        )
    values = read_spectrum(source, bins, what, like).values.reshape(bins.shape, order="F")
    histogram = ForeignHistogram.of_array(
        values, bins.axes if values.ndim == len(bins.axes) else [bins.flat_axis]
    )
    if not is_whole(values):
        _warn_if_whole_times_widths(histogram, what)
    return histogram


def _has_shape_of_counts(histogram: ForeignHistogram, bins: Binning, like: Floats) -> bool:
    """Say whether a histogram follows the counts ``like`` much better than as a density."""
    if histogram.inside.values.shape != bins.shape:
        return False
    values = histogram.inside.values.ravel(order="F")
    filled = (values > 0) & (like > 0)
    ratios = values[filled] / like[filled]
    return bool(filled.any()) and spread(ratios) < spread(ratios * bins.volumes[filled]) / 3


def checked_counts(
    histogram: ForeignHistogram,
    what: str,
    *,
    errors: bool = True,
    simulated: bool = False,
    undivided: bool = False,
) -> ForeignHistogram:
    """Return the histogram mended where it can be, and warn wherever something was assumed.

    ``undivided`` says that other histograms show it to be no density. Weights may happen to fall as
    the bins widen, as 1 / pT does in logarithmic bins, and by itself that looks the same.
    """
    values, variances = histogram.sums
    if histogram.lost_weights or not histogram.has_variances:
        if histogram.lost_weights or not is_whole(values) or (values < 0).any():
            _report_lost_weights(histogram, what, errors)
        return histogram
    if np.array_equal(values, variances):
        if not is_whole(values):
            _warn_if_whole_times_widths(histogram, what)
        return histogram
    counts = _times_widths(histogram, what, simulated, undivided)
    if not errors and counts is not histogram:
        raise InputError(f"{what} is a density, and its covariance may be too; give both in counts")
    return _with_errors(counts, what, simulated) if errors else counts


def _report_lost_weights(histogram: ForeignHistogram, what: str, errors: bool) -> None:
    if not _warn_if_whole_times_widths(histogram, what) and errors:
        warn(
            f"{what} was weighted, scaled or subtracted without Weight storage (ROOT's Sumw2), so "
            "its contents stand in as variances and its errors are wrong unless it is a Poisson "
            "expectation; give it its variances"
        )


def _warn_if_whole_times_widths(histogram: ForeignHistogram, what: str) -> bool:
    """Warn if the bin widths make whole numbers of the contents, and say whether they do.

    Without variances, that is all that shows a density.
    """
    values = histogram.inside.values
    volumes = _volumes(histogram, tuple(range(len(histogram.axes))))
    counts = (values * volumes)[values != 0]
    # Where the narrowest width alone makes them whole, a plain scale factor explains as much.
    whole = (
        len(counts) > 2
        and _nearly_whole(counts)
        and not any(map(_nearly_whole, (values, values * volumes.min())))
    )
    unequal = volumes.max() != volumes.min()
    if not whole and len(counts) > 2 and unequal and abs(counts.sum() - 1) < 1e-9:
        raise InputError(f"{what} is a density that integrates to 1, but event counts are needed")
    if whole:
        warn(
            f"{what} is taken as counts, but seems to be divided by the bin widths, which make "
            "whole numbers of it; if so, multiply it by them, and get the density from the "
            "result's cross_section"
        )
    return whole


def _nearly_whole(values: Floats) -> bool:
    return bool((np.abs(values - np.rint(values)) <= np.minimum(3e-7 * np.abs(values), 0.01)).all())


def _volumes(histogram: ForeignHistogram, along: tuple[int, ...]) -> Floats:
    """Return the product of each bin's widths along some axes, in the histogram's shape."""
    widths = [
        np.diff(axis.edges) if k in along else np.ones(len(axis))
        for k, axis in enumerate(histogram.axes)
    ]
    return np.asarray(reduce(np.multiply.outer, widths))


def _times_widths(
    histogram: ForeignHistogram, what: str, simulated: bool, undivided: bool
) -> ForeignHistogram:
    """Undo a division by the bin widths h, if the errors prove one.

    Events of weight w have value / variance = 1 / w, and after the division h / w.
    """
    values, variances = histogram.inside
    filled = (values > 0) & (variances > 0)
    if filled.sum() < 2:
        return histogram
    inverse_weights, dimensions = values[filled] / variances[filled], range(len(histogram.axes))
    choices = [
        along for count in reversed(dimensions) for along in combinations(dimensions, count + 1)
    ]
    widths = {along: _volumes(histogram, along)[filled] for along in choices}

    def misfit(along: tuple[int, ...]) -> tuple[float, bool]:
        """Return how much the weights vary without these widths, and if they differ from 1."""
        found = inverse_weights / widths[along]
        return max(spread(found), EXACT), bool(np.abs(found - 1).max() > EXACT)

    (left, weighted), along = min(
        zip(map(misfit, choices), choices, strict=True), key=lambda pair: pair[0]
    )
    unweighted, unequal = not weighted, widths[along].max() > 1.001 * widths[along].min()

    if unequal and left <= EXACT and (unweighted or filled.sum() > 2):
        weight = 1 / (inverse_weights / widths[along]).mean()
        leaving = "" if unweighted else f", which leaves each event a weight of {weight:.3g}"
        warn(
            f"{what} was divided by its bin widths, as its errors show, and is multiplied by them "
            f"again{leaving}; give counts, also for a covariance"
        )
        # Some programs divide the flow bins too, and some do not; their errors tell as well.
        volumes = ratio(*histogram.sums) * weight
        volumes[(slice(1, -1),) * volumes.ndim] = _volumes(histogram, along)
        return replace(histogram, sums=histogram.sums.scaled(volumes))
    # With weights that vary the relation holds only on average, so ask that it explains nine tenths
    # of the spread.
    roughly = unequal and not undivided and filled.sum() > 4 and left < spread(inverse_weights) / 10
    if roughly or (unweighted and not simulated and abs(inverse_weights[0] - 1) > EXACT):
        warn(
            f"{what} is taken as weighted counts, but its errors are those of a histogram divided "
            "by its bin widths; if it was, multiply it by them, and get the density from the "
            "result's cross_section"
        )
    return histogram


def _with_errors(histogram: ForeignHistogram, what: str, simulated: bool) -> ForeignHistogram:
    """Give errors to contents that have none, as SetBinContent leaves them after Sumw2."""
    values, variances = histogram.sums
    bare = (variances == 0) & (values != 0)
    if not bare.any():
        return histogram
    weight = variances.sum() / np.abs(values[~bare]).sum() if values[~bare].any() else 1.0
    if simulated and variances.any():  # a fit leaves small contents where no event fell
        heaviest = np.sqrt(variances / np.maximum(histogram.sums.entries, 1)).max()
        bare &= np.abs(values) > _SURELY_FILLED * heaviest
    if not bare[(slice(1, -1),) * bare.ndim].any():
        return histogram
    if simulated and not variances.any() and not is_whole(values):
        warn(
            f"{what} has contents but errors of 0, and is taken as exact; if it is not, give it "
            "its variances"
        )
        return histogram
    events = "Poisson counts" if weight == 1 else f"events of weight {weight:.3g}"
    warn(
        f"{what} has contents with errors of 0, which are taken as {events}; if they are not, "
        "give their variances"
    )
    return replace(
        histogram, sums=WeightSums(values, np.where(bare, np.abs(values) * weight, variances))
    )
