"""The true spectrum and the efficiency as smooth curves, which may have steps."""

from dataclasses import replace

import numpy as np

from unsmear.estimators.sample import FineSample
from unsmear.histograms.sumw import PairedSums, between_pools, non_negative, pools
from unsmear.numerics.arrays import Floats, ratio
from unsmear.numerics.curves import Curve, fit_counts, fit_fraction
from unsmear.numerics.glm import fit_curve, normal

# few, as a mean weighted by its own events' scatter is biased by their number over all events
_SCATTER_POOLS = 12
_FEWEST_POOLED = 50
_LEAST_SCATTER = 0.01  # of the overall variance, for a factor that is nearly a function of x


def fit_factor(
    u: Floats,
    paired: PairedSums,
    weight: Floats,
    stiffening: float = 1.0,
    nominal: Curve | None = None,
) -> Curve:
    """Return the mean scale factor r = Σv / Σw, given each cell's typical ``weight``.

    Σv − r Σw has the mean 0 and the variance Σ(v − r w)², which is estimated in pools of cells.
    """
    whole = paired.total(0)
    mean = float(ratio(whole.measured.values, whole.truth.values))
    scatter = float(ratio(whole.difference_variances(mean), mean**2 * whole.truth.variances))
    if not scatter:
        return Curve.constant(mean, len(u))
    entries = paired.truth.entries
    pool = pools(entries, max(entries.sum() / _SCATTER_POOLS, _FEWEST_POOLED))
    pooled = paired.grouped(pool, pool[-1] + 1)
    pooled = pooled.at(pooled.truth.variances > 0)
    local = pooled.difference_variances(pooled.slope) / (mean**2 * pooled.truth.variances)
    variance = np.maximum(between_pools(local, pool, entries), _LEAST_SCATTER * scatter)
    # A cell's Σw may be negative. So its size, diluted by what cancels overall, weighs the
    # departure from the pools' rough factor. With positive weights that is Σw, and the rough factor
    # drops out. The curve is r / mean − 1.
    rough, sizes = (
        between_pools(pooled.slope, pool, entries),
        np.sqrt(paired.truth.variances * entries),
    )
    weights = sizes * whole.truth.values / sizes.sum()
    excess = (
        paired.measured.values - rough * paired.truth.values + rough * weights
    ) / mean - weights
    family = normal(excess / weight, weights / weight, variance)
    fit = fit_curve(u, family, stiffening, nominal.fits.get("factor") if nominal else None)
    return Curve(mean * np.maximum(1 + fit.predictor, 0), mean * fit.variations, {"factor": fit})


def fit_spectrum(sample: FineSample, nominal: Curve | None = None) -> Curve:
    """Return the expected weight of true events in each cell; 0 outside the sample's support."""
    span = sample.support
    u, weight = sample.coordinate(sample.x[span]), sample.total_weight[span]
    counts, offset = (
        non_negative(sample.total.values[span]) / weight,
        np.log(sample.x_widths[span] / weight),
    )
    events = fit_counts(u, counts, offset, nominal=nominal)
    spectrum = replace(
        events, values=events.values * weight, variations=events.variations * weight[:, None]
    )
    return spectrum.padded(span, len(sample.x), with_zeros=True)


def fit_efficiency(
    sample: FineSample, stiffening: float = 1.0, nominal: Curve | None = None
) -> Curve:
    """Return the detector-level weight for each unit of true weight: the probability to be
    measured, times the scale factor.

    The two are independent to first order, as the factor is a mean over those that are measured.
    """
    span = sample.support
    u, weight = sample.coordinate(sample.x[span]), sample.total_weight[span]
    efficiency = Curve.constant(1.0, len(u))
    if sample.missed.variances[span].any():
        passed, failed = (
            non_negative(part.values[span]) / weight
            for part in (sample.paired.truth, sample.missed)
        )
        efficiency = fit_fraction(u, passed, failed, stiffening, nominal)
    if not sample.paired.one_weight:
        efficiency = efficiency.times(
            fit_factor(u, sample.paired.at(span), weight, stiffening, nominal)
        )
    return efficiency.padded(span, len(sample.x))
