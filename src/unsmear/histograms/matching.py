"""Every kind of histogram is decoded to one form, whose bins are matched by label or by edge."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from unsmear.exceptions import InputError, warn
from unsmear.histograms.axis import Axis
from unsmear.numerics.arrays import Bools, Floats, Ints


def match_bins(own: Axis, wanted: Axis, filled: Bools, what: str) -> Ints:
    """Return the bin of ``wanted`` for each bin of ``own``, both counted with the flow bins.

    ``filled`` tells which of the own bins hold anything, so that losing an empty one is not
    reported.
    """
    if own.categories or wanted.categories:
        if set(own.bin_names()) & set(wanted.bin_names()):
            return _by_label(own, wanted, filled, what)
        if own.categories and wanted.categories:
            raise InputError(
                f"{what} has {own}, but {wanted} are needed; bins are matched by their labels"
            )
    starts = wanted.positions_in(own, what) + 1
    labelled = own if own.categories else wanted
    # Other edges mean something themselves.
    if labelled.categories and labelled.edges[1] - labelled.edges[0] == 1:
        warn(
            f"{what} has {own}, and is matched to {wanted} by position; if the order differs, "
            "give both the same labels"
        )
    return np.searchsorted(starts, np.arange(len(own) + 2), "right")


def _by_label(own: Axis, wanted: Axis, filled: Bools, what: str) -> Ints:
    """Match bins by their labels. One that is not wanted goes to the overflow.

    Filling by label makes no bin for a label that never came, so that is only warned of.
    """
    places, overflow = {name: k + 1 for k, name in enumerate(wanted.bin_names())}, len(wanted) + 1
    names = own.bin_names()
    further = ", ".join(
        name for name, used in zip(names, filled[1:-1], strict=True) if used and name not in places
    )
    lacking = ", ".join(name for name in places if name not in names)
    if further and lacking:
        raise InputError(
            f"{what} has the bins {further}, but lacks {lacking}; spell the labels alike"
        )
    if further and own.categories and wanted.categories:
        warn(
            f"the bins {further} of {what} are not among the {wanted} needed, and count as "
            "outside them"
        )
    if lacking:
        warn(f"{what} has no bins {lacking}, which are taken as empty")
    return np.array([0, *(places.get(name, overflow) for name in names), overflow])


class StoredHistogram(NamedTuple):
    """A stored histogram is as its library had it, with both flow bins along each axis."""

    axes: Sequence[Axis]
    values: Floats
    variances: Floats | None
    """The variances are None if the histogram holds none."""
    weighted: bool = False
    """This says whether it remembers weights that its variances do not reflect."""


def category_axis(categories: Sequence[str | int], label: str, name: str) -> Axis:
    """Return an axis of labelled bins, which are numbered from 0."""
    return Axis(
        tuple(np.arange(len(categories) + 1.0).tolist()), label, name, categories=tuple(categories)
    )
