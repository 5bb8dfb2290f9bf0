"""Histograms and arrays from elsewhere are read here, into the bins that are needed."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np

from unsmear.exceptions import InputError, warn
from unsmear.histograms.axis import Axis
from unsmear.histograms.binning import Binning
from unsmear.histograms.matching import match_bins
from unsmear.histograms.root import decode_root, is_root_histogram
from unsmear.histograms.sumw import WeightSums
from unsmear.histograms.uhi import decode_python, is_python_histogram
from unsmear.numerics.arrays import Floats, Ints


@dataclass(frozen=True, eq=False)
class ForeignHistogram:
    """A foreign histogram is one of any library, as plain arrays.

    Attributes
    ----------
    axes, sums
        The sums have both flow bins along each axis.
    has_variances
        False if it stored none, so that the contents stand in for them.
    lost_weights
        Whether it is known to have had weights, which the variances do not reflect.
    """

    axes: tuple[Axis, ...]
    sums: WeightSums
    has_variances: bool = True
    lost_weights: bool = False

    @classmethod
    def of_array(cls, values: Floats, axes: Sequence[Axis]) -> "ForeignHistogram":
        """Return the histogram of counts without flow bins, which have the axes' shape."""
        padded = np.zeros([bins + 2 for bins in values.shape])
        padded[(slice(1, -1),) * values.ndim] = values
        return cls(tuple(axes), WeightSums(padded, np.abs(padded)), has_variances=False)

    @classmethod
    def numbered(cls, values: Floats) -> "ForeignHistogram":
        """Return the histogram of an array whose bins are only numbered, from 0."""
        return cls.of_array(values, [Axis.of(np.arange(bins + 1)) for bins in values.shape])

    @property
    def flat(self) -> WeightSums:
        """The flat sums have the flow bins, and run fastest along the first axis."""
        return WeightSums(*(array.ravel(order="F") for array in self.sums))

    @property
    def inside(self) -> WeightSums:
        """The sums inside are those without the flow bins, in the axes' shape."""
        return self.sums.at((slice(1, -1),) * len(self.axes))

    def transposed(self, order: Sequence[int]) -> "ForeignHistogram":
        """Return the histogram with its axes in another order."""
        sums = WeightSums(*(array.transpose(order) for array in self.sums))
        return replace(self, axes=tuple(self.axes[k] for k in order), sums=sums)

    def rebinned(self, axes: Sequence[Axis], what: str) -> "ForeignHistogram":
        """Return the histogram on other axes, which are matched by name and their bins by label.

        Finer bins are merged, and further ones become flow.
        """
        if len(self.axes) != len(axes):
            raise InputError(
                f"{what} has {len(self.axes)} dimension(s), but the bins are "
                f"{' × '.join(map(str, axes))}"
            )
        source = self.in_order_of(axes)
        arrays = list(source.sums)
        for dimension, (own, wanted) in enumerate(zip(source.axes, axes, strict=True)):
            if own != wanted:
                by_bin = np.moveaxis(arrays[0], dimension, 0).reshape(len(own) + 2, -1)
                filled = np.asarray(by_bin.any(1))
                targets = match_bins(own, wanted, filled, what)
                arrays = [_summed(array, targets, len(wanted) + 2, dimension) for array in arrays]
        return replace(self, axes=tuple(axes), sums=WeightSums(*arrays))

    def in_order_of(self, axes: Sequence[Axis]) -> "ForeignHistogram":
        """Return the histogram transposed, if it has these axes' titles in another order."""
        for title in ("name", "label") if len(axes) > 1 else ():
            own, wanted = ([getattr(axis, title) for axis in each] for each in (self.axes, axes))
            if own != wanted and all(own) and len(set(own)) == len(own) and set(own) == set(wanted):
                return self.transposed([own.index(each) for each in wanted])
        return self

    def on(self, binning: Binning, what: str) -> WeightSums:
        """Return the flat sums in ``binning``, without the flow bins."""
        if binning.slices and self.inside.values.shape == binning.shape:
            return self.inside
        if binning.slices:
            merging = binning.merging(Binning(self.axes), what)
            return WeightSums(*(merging @ array.ravel(order="F") for array in self.inside))
        return self.rebinned(binning.axes, what).flat.at(binning.inside)


def _summed(array: Floats, targets: Ints, size: int, dimension: int) -> Floats:
    moved = np.moveaxis(array, dimension, 0)
    result = np.zeros((size, *moved.shape[1:]))
    np.add.at(result, targets, moved)
    return np.moveaxis(result, 0, dimension)


def is_histogram(candidate: object) -> bool:
    """Say whether `read_histogram` knows the candidate's kind."""
    return (
        isinstance(candidate, ForeignHistogram)
        or is_root_histogram(candidate)
        or is_python_histogram(candidate)
    )


def read_histogram(histogram: Any, what: str) -> ForeignHistogram:
    """Read any supported histogram as it is. ``what`` names it in messages."""
    if isinstance(histogram, ForeignHistogram):
        return histogram
    if not is_histogram(histogram):
        raise InputError(f"{what} must be a histogram, not {_kind(histogram)}")
    decode = decode_root if is_root_histogram(histogram) else decode_python
    axes, values, variances, weighted = decode(histogram, what)
    sums = WeightSums(values, np.abs(values if variances is None else variances))
    require_finite(sums.values + sums.variances, what)
    return ForeignHistogram(tuple(axes), sums, variances is not None, weighted)


def read_spectrum(
    spectrum: Any, binning: Binning, what: str, like: Floats | None = None
) -> WeightSums:
    """Read a histogram, or an array of counts, as flat sums in ``binning``.

    ``like`` is a flat spectrum of a similar shape, if there is one, which tells the order of a flat
    array.
    """
    if is_histogram(spectrum):
        return read_histogram(spectrum, what).on(binning, what)
    values = read_array(spectrum, what)
    if values.shape not in (binning.shape, (binning.size,)):
        raise InputError(
            f"{what} has shape {values.shape}, but the bins have shape {binning.shape}"
        )
    if values.shape != binning.shape and evident_order(values, binning.shape, like) != "F":
        warn(
            f"{what} is a flat array, and is taken to run fastest along the first axis, as from "
            f"ravel(order='F') and unlike a plain ravel(); give it the shape {binning.shape} to "
            "leave no doubt"
        )
    return WeightSums(values.ravel(order="F"), np.abs(values).ravel(order="F"))


def evident_order(
    values: Floats, shape: tuple[int, ...], like: Floats | None
) -> Literal["F", "C"] | None:
    """Return a flat array's order, if the other would put it three times as far from ``like``.

    Where both orders give the same array, it is "F".
    """
    other = values.reshape(shape).ravel(order="F")
    if np.array_equal(other, values):
        return "F"
    if like is None:
        return None
    ours, theirs = (np.abs(each * like.sum() - like * each.sum()).sum() for each in (values, other))
    return "F" if 3 * ours < theirs else "C" if 3 * theirs < ours else None


def read_array(source: Any, what: str) -> Floats:
    """Return a copy of an array, or of a histogram's contents without the flow bins."""
    if is_histogram(source):
        return read_histogram(source, what).inside.values.copy()
    if hasattr(source, "GetNrows"):  # ROOT's TMatrixD and TVectorD
        rows = range(source.GetNrows())
        columns = range(source.GetNcols()) if hasattr(source, "GetNcols") else None
        source = [source[i] if columns is None else [source[i][j] for j in columns] for i in rows]
    if np.ma.is_masked(source):
        raise InputError(f"{what} has masked entries; fill them in")
    try:
        values = np.array(source, dtype=float)
    except (TypeError, ValueError):
        raise InputError(f"{what} must be a histogram or an array, not {_kind(source)}") from None
    return require_finite(values, what)


def require_finite(values: Floats, what: str) -> Floats:
    if not np.isfinite(values).all():
        raise InputError(f"{what} holds NaN or infinite values")
    return values


def _kind(item: Any) -> str:
    return str(getattr(item, "classname", type(item).__name__))
