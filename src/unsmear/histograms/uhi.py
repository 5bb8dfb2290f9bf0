"""The histograms of hist, boost-histogram and NumPy are decoded here, and any that follow UHI.

UHI is the Unified Histogram Interface.
"""

from collections.abc import Mapping
from typing import Any

import boost_histogram as bh
import hist
import numpy as np

from unsmear.exceptions import InputError
from unsmear.histograms.axis import CATEGORY_AXES, Axis, titles_of
from unsmear.histograms.matching import StoredHistogram, category_axis
from unsmear.numerics.arrays import Floats

_COUNTING = (
    bh.storage.Double,
    bh.storage.Int64,
    bh.storage.AtomicInt64,
    bh.storage.Unlimited,
    bh.storage.Weight,
)


def is_python_histogram(candidate: Any) -> bool:
    plottable = hasattr(candidate, "axes") and hasattr(candidate, "variances")
    return plottable or _is_serialised(candidate) or _numpy_edges(candidate) is not None


def decode_python(histogram: Any, what: str) -> StoredHistogram:
    if isinstance(histogram, bh.Histogram):
        return _from_boost(histogram, what)
    if (edges := _numpy_edges(histogram)) is not None:
        return _from_numpy(np.asarray(histogram[0], float), edges)
    if not _is_serialised(histogram):
        return _from_plottable(histogram, what)
    try:
        serialised = dict(histogram) if isinstance(histogram, Mapping) else histogram._to_uhi_()
        return _from_boost(hist.Hist(serialised), what)
    except (KeyError, TypeError) as error:
        raise InputError(
            f"{what} is not a whole UHI histogram ({type(error).__name__}: {error})"
        ) from None


def _is_serialised(candidate: Any) -> bool:
    return (
        "uhi_schema" in candidate
        if isinstance(candidate, Mapping)
        else hasattr(candidate, "_to_uhi_")
    )


def _numpy_edges(candidate: Any) -> list[Any] | None:
    """Return the edges in what NumPy's or Matplotlib's histogram functions gave, or else None."""
    if not (
        isinstance(candidate, tuple | list)
        and len(candidate) > 1
        and isinstance(candidate[0], np.ndarray)
    ):
        return None
    values, *edges = candidate
    if (
        len(edges) == 1
        and isinstance(edges[0], list | tuple)
        and all(isinstance(e, np.ndarray) for e in edges[0])
    ):
        edges = list(edges[0])
    # What Matplotlib drew.
    elif len(edges) == values.ndim + 1 and type(edges[-1]) is not np.ndarray:
        edges.pop()
    fit = [getattr(each, "shape", None) for each in edges] == [(bins + 1,) for bins in values.shape]
    return edges if fit else None


def _from_numpy(values: Floats, edges: list[Floats]) -> StoredHistogram:
    """Decode NumPy's histogram. A bin that reaches to infinity is a flow bin, as hist gives it."""
    flows = [(int(each[0] == -np.inf), int(each[-1] == np.inf)) for each in edges]
    axes = [
        Axis.of(each[under : len(each) - over])
        for each, (under, over) in zip(edges, flows, strict=True)
    ]
    return StoredHistogram(axes, np.pad(values, 1 - np.array(flows)), None)


def _from_boost(histogram: Any, what: str) -> StoredHistogram:
    if histogram.storage_type not in _COUNTING:
        holds = "is a profile" if histogram.kind == "MEAN" else "has several numbers in each bin"
        raise InputError(
            f"{what} {holds} ({histogram.storage_type.__name__} storage), but a histogram of "
            "counts is needed"
        )
    own = tuple(histogram.axes)
    # One view, as each costs as much as several iterations.
    view = np.asarray(histogram.view(flow=True))
    has_variances = histogram.storage_type is bh.storage.Weight
    arrays = [
        np.array(array, float)
        for array in ((view["value"], view["variance"]) if has_variances else (view,))
    ]
    padding = [(int(not axis.traits.underflow), int(not axis.traits.overflow)) for axis in own]
    if any(map(any, padding)):
        arrays = [np.pad(array, padding) for array in arrays]
    axes = [
        _labelled(axis, what) if isinstance(axis, CATEGORY_AXES) else Axis.of(axis) for axis in own
    ]
    if has_variances:
        return StoredHistogram(axes, arrays[0], arrays[1])
    return StoredHistogram(axes, arrays[0], None, weighted=histogram.variances() is None)


def _from_plottable(histogram: Any, what: str) -> StoredHistogram:
    """Decode a histogram by UHI's protocol for plotting, which knows no flow bins.

    Variances that equal the values were never stored.
    """
    if getattr(histogram, "kind", "COUNT") != "COUNT":
        raise InputError(f"{what} is a profile, but a histogram of counts is needed")
    axes = [_plottable_axis(axis, what) for axis in histogram.axes]
    values, variances = np.asarray(histogram.values(), float), histogram.variances()
    if variances is None or np.array_equal(variances, values):
        return StoredHistogram(axes, np.pad(values, 1), None)
    return StoredHistogram(axes, np.pad(values, 1), np.pad(np.asarray(variances, float), 1))


def _plottable_axis(axis: Any, what: str) -> Axis:
    if axis.traits.discrete:
        return _labelled(axis, what)
    if axis.traits.circular:
        raise InputError(
            f"{what} has a circular axis; use a plain one, and wrap the values into its range"
        )
    lows, highs = np.array([axis[i] for i in range(len(axis))], float).T
    if not np.allclose(lows[1:], highs[:-1], rtol=1e-9, atol=1e-9 * np.abs(highs).max()):
        raise InputError(f"{what} has gaps between its bins")
    return Axis((*lows.tolist(), float(highs[-1])), *titles_of(axis))


def _labelled(axis: Any, what: str) -> Axis:
    """Return a discrete axis. Whole numbers that count up by one make an integer axis.

    That then matches bins with those edges.
    """
    labels = [axis[i] for i in range(len(axis))]
    if not labels:
        raise InputError(f"{what} has an axis without bins; was it filled?")
    if any(isinstance(label, str | bool | np.bool_) for label in labels):
        return category_axis(list(map(str, labels)), *titles_of(axis))
    if (np.diff(labels) == 1).all():
        return Axis(tuple(map(float, [*labels, labels[-1] + 1])), *titles_of(axis), integer=True)
    return category_axis(list(map(int, labels)), *titles_of(axis))
