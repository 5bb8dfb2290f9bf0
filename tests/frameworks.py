"""A small simulation, and its histograms as other frameworks fill them."""

import hist
import numpy as np

import unsmear

EDGES = np.array([20.0, 30, 40, 60, 90, 140, 200])


def events(count=20_000, seed=0, efficiency=0.8, fakes=0.1, scale=1.0):
    """True and measured values, NaN where absent."""
    rng = np.random.default_rng(seed)
    true = 10 + rng.exponential(40, count)
    seen = np.where(
        rng.random(count) < efficiency, scale * true * rng.normal(1, 0.12, count), np.nan
    )
    return np.where(rng.random(count) < fakes, np.nan, true), seen


def filled(*columns, weight=None, labels=("", ""), edges=EDGES, storage="weight"):
    present = ~np.isnan(columns).any(0)
    axes = [
        hist.axis.Variable(edges, label=label) for _, label in zip(columns, labels, strict=False)
    ]
    weights = None if weight is None else np.broadcast_to(weight, present.shape)[present]
    return hist.Hist(*axes, storage=storage).fill(
        *(column[present] for column in columns), weight=weights
    )


def three(true, seen, weight=None, measured_weight=None, **options):
    """The migration, truth and measured histograms."""
    detector = weight if measured_weight is None else measured_weight
    return (
        filled(seen, true, weight=detector, **options),
        filled(true, weight=weight, **options),
        filled(seen, weight=detector, **options),
    )


def holding(values, variances=None, edges=EDGES):
    """A histogram whose contents were set, not filled."""
    made = hist.Hist(
        *[hist.axis.Variable(edges)] * np.ndim(values),
        storage="double" if variances is None else "weight",
    )
    made[...] = (
        values if variances is None else np.stack(np.broadcast_arrays(values, variances), axis=-1)
    )
    return made


def counted(true, seen, weight=None, bins=EDGES):
    """The response from the events themselves."""
    return unsmear.estimate(
        unsmear.Tally(bins).fill(unsmear.Pairs(true, seen, weight)), "histogram"
    )


def assert_same_response(ours, theirs, rtol=1e-9):
    for name in ("matrix", "truth", "fakes"):
        np.testing.assert_allclose(
            getattr(ours, name).values(), getattr(theirs, name).values(), rtol=rtol, err_msg=name
        )
