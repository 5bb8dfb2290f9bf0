"""ROOT's histograms and RooUnfold's responses are decoded here, from uproot or PyROOT.

The histograms are TH1, TH2, TH3, THn and THnSparse. A response is C++'s, with or without its
library, or that of `unsmear.pyroot`.
"""

import ctypes
import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from unsmear.exceptions import InputError, warn
from unsmear.histograms.axis import Axis
from unsmear.histograms.matching import StoredHistogram
from unsmear.numerics.arrays import Floats, Ints

_MOST_CELLS = 50_000_000  # 800 MB with their variances
_CEILINGS = {"C": 2**7 - 1, "S": 2**15 - 1, "I": 2**31 - 1, "F": 2**24}
"""Adding 1 stops changing a bin at this content, by the last letter of the class."""


def is_root_histogram(candidate: Any) -> bool:
    if hasattr(candidate, "classname"):
        return hasattr(candidate, "has_member") and any(
            map(candidate.has_member, ("fNcells", "fNdimensions"))
        )
    return hasattr(candidate, "GetNcells") or hasattr(candidate, "GetCalculateErrors")


def decode_root(histogram: Any, what: str) -> StoredHistogram:
    from_file = hasattr(histogram, "classname")
    if not from_file and is_null_pointer(histogram):
        raise InputError(f"{what} is a null pointer; check its name, and keep its file open")
    kind = histogram.classname if from_file else histogram.ClassName()
    if kind.startswith(("TProfile", "TH2Poly")):
        holds = "a profile" if kind.startswith("TProfile") else "made of polygons"
        raise InputError(f"{what} is {holds} ({kind}), but a histogram of counts on axes is needed")
    if kind.startswith("THn"):
        stored = _uproot_thn(histogram, what) if from_file else _pyroot_thn(histogram, what)
    else:
        stored = _uproot_th1(histogram) if from_file else _pyroot_th1(histogram)
    if (ceiling := _CEILINGS.get(kind[-1])) and (stored.values == ceiling).any():
        warn(
            f"{what} has bins that stopped at {ceiling:,}, the most that a {kind} can count; fill "
            f"a {kind[:-1]}D"
        )
    return _without_spare_bins(stored)


def is_null_pointer(pointer: Any) -> bool:
    """Say whether a PyROOT object is a null pointer."""
    import ROOT

    return bool(ROOT.addressof(pointer) == 0)


def _uproot_th1(histogram: Any) -> StoredHistogram:
    values = np.array(histogram.values(flow=True), float)
    variances = np.array(histogram.variances(flow=True), float) if histogram.weighted else None
    sums = histogram.member("fTsumw"), histogram.member("fTsumw2")
    return StoredHistogram(
        list(map(_uproot_axis, histogram.axes)),
        values,
        variances,
        _lost_weights(values, variances, *sums),
    )


def _pyroot_th1(histogram: Any) -> StoredHistogram:
    own = [histogram.GetXaxis(), histogram.GetYaxis(), histogram.GetZaxis()][
        : histogram.GetDimension()
    ]
    statistics = np.zeros(13)
    histogram.GetStats(statistics)  # this also bins the entries that wait in a buffer
    axes = list(map(_pyroot_axis, own))
    cells, shape = range(histogram.GetNcells()), _flow_shape(axes)
    values = np.reshape(list(map(histogram.GetBinContent, cells)), shape, order="F")
    variances = None
    if histogram.GetSumw2N():
        variances = np.reshape(list(map(histogram.GetSumw2().At, cells)), shape, order="F")
    return StoredHistogram(
        axes, values, variances, _lost_weights(values, variances, *statistics[:2])
    )


def _lost_weights(values: Floats, variances: Floats | None, sum_w: float, sum_w2: float) -> bool:
    """Say whether a histogram had weights that its variances do not show.

    ROOT keeps Σw and Σw² of the whole even if Sumw2 was called too late, or never.
    """
    poisson = variances is None or np.array_equal(variances, np.abs(values))
    current = sum_w != 0 and math.isclose(
        sum_w, values[(slice(1, -1),) * values.ndim].sum(), rel_tol=1e-3
    )
    return poisson and current and sum_w2 > 0 and not math.isclose(sum_w, sum_w2, rel_tol=1e-3)


def _uproot_thn(histogram: Any, what: str) -> StoredHistogram:
    axes = list(map(_uproot_axis, histogram.member("fAxes")))
    values, variances = _empty_cells(axes, what)
    has_variances = histogram.member("fTsumw2") >= 0  # ROOT's own test
    if histogram.has_member("fArray"):
        for cells, name in ((values, "fArray"), (variances, "fSumw2")):
            data = np.asarray(histogram.member(name).member("fData"))
            if data.size:  # ROOT makes the array when it is first filled
                cells[...] = data.reshape(cells.shape)
    for chunk in histogram.member("fBinContent") if histogram.has_member("fBinContent") else ():
        where = _sparse_coordinates(
            chunk.member("fCoordinates"), chunk.member("fSingleCoordinateSize"), values.shape
        )
        for cells, name in ((values, "fContent"), (variances, "fSumw2")):
            if chunk.member(name) is not None:
                cells[where] = np.asarray(chunk.member(name))[: len(where[0])]
    return StoredHistogram(axes, values, variances if has_variances else None)


def _sparse_coordinates(packed: Any, size: int, shape: Sequence[int]) -> tuple[Ints, ...]:
    """Return the bin numbers of a THnSparse's cells along each axis.

    It packs a cell's into ``size`` bytes, lowest bit first, each in the bits that it needs.
    """
    bits = np.unpackbits(
        np.asarray(packed).view(np.uint8).reshape(-1, size), axis=1, bitorder="little"
    )
    fields = np.split(bits, np.cumsum([bins.bit_length() for bins in shape]), axis=1)[:-1]
    return tuple(field @ (1 << np.arange(field.shape[1])) for field in fields)


def _pyroot_thn(histogram: Any, what: str) -> StoredHistogram:
    axes = [_pyroot_axis(histogram.GetAxis(k)) for k in range(histogram.GetNdimensions())]
    values, variances = _empty_cells(axes, what)
    where = np.zeros(len(axes), np.intc)
    for cell in range(histogram.GetNbins()):
        content = histogram.GetBinContent(cell, where)  # this sets `where`
        values[tuple(where)], variances[tuple(where)] = content, histogram.GetBinError2(cell)
    return StoredHistogram(axes, values, variances if histogram.GetCalculateErrors() else None)


def _empty_cells(axes: Sequence[Axis], what: str) -> tuple[Floats, Floats]:
    shape = _flow_shape(axes)
    if math.prod(shape) > _MOST_CELLS:
        raise InputError(
            f"{what} has {math.prod(shape):,} cells; rebin it, or project out the axes that you "
            "do not need"
        )
    return np.zeros(shape), np.zeros(shape)


def _flow_shape(axes: Sequence[Axis]) -> list[int]:
    return [len(axis) + 2 for axis in axes]


def _uproot_axis(axis: Any) -> Axis:
    # Labels are stored in the order in which they were set, each with its bin's number.
    labels = {label.member("@fUniqueID"): str(label) for label in axis.member("fLabels") or ()}
    return _axis(axis.edges(), axis.member("fTitle"), labels)


def _pyroot_axis(axis: Any) -> Axis:
    labels = {label.GetUniqueID(): label.GetName() for label in axis.GetLabels() or ()}
    return _axis(
        [axis.GetBinLowEdge(i + 1) for i in range(axis.GetNbins() + 1)], axis.GetTitle(), labels
    )


def _axis(edges: Any, title: str, labels: Mapping[int, str]) -> Axis:
    """Return a ROOT axis. Bins of unequal widths hold numbers, so any labels are only for show."""
    widths = np.diff(edges)
    names = [str(labels.get(number + 1, "")) for number in range(len(widths))]
    labelled = any(names) and np.allclose(widths, widths[0])
    return Axis(tuple(map(float, edges)), str(title), categories=tuple(names) if labelled else ())


def _without_spare_bins(stored: StoredHistogram) -> StoredHistogram:
    """Drop the empty bins without a label that filling by label leaves at an axis's end.

    Where other bins lack a label, the labels are only for show.
    """
    for dimension, axis in enumerate(stored.axes):
        labels = tuple(filter(None, axis.categories))
        if len(set(labels)) == len(axis.categories):
            continue
        spare = np.arange(len(labels), len(axis)) + 1
        axes, values, variances = list(stored.axes), stored.values, stored.variances
        distinct = len(set(labels)) == len(labels) and labels == axis.categories[: len(labels)]
        if distinct and not stored.values.take(spare, dimension).any():
            axes[dimension] = replace(axis, edges=axis.edges[: len(labels) + 1], categories=labels)
            values = np.delete(values, spare, dimension)
            variances = None if variances is None else np.delete(variances, spare, dimension)
        else:
            axes[dimension] = replace(axis, categories=())
        stored = StoredHistogram(axes, values, variances, stored.weighted)
    return stored


_CLASS = "RooUnfoldResponse"
_HISTOGRAMS = ("_mes", "_tru", "_res")
LISTED = ("measured", "truth", "response")
"""`unsmear.pyroot` writes these in a TList, as C++'s class needs its library to be written."""
WITH_OVERFLOW = "The flow bins are unfolded"
"""They have this title after UseOverflow, as an object of its own would not survive hadd."""


class CppResponse(NamedTuple):
    """A C++ response is held as the arguments that would make it again."""

    measured: Any
    truth: Any
    response: Any
    overflow: bool


def is_cpp_response(candidate: Any) -> bool:
    return (
        _class_of(candidate).startswith(_CLASS)
        or hasattr(candidate, "Hresponse")
        or bool(_listed(candidate))
    )


def _class_of(item: Any) -> str:
    return str(getattr(type(item), "__cpp_name__", None) or getattr(item, "classname", ""))


def _listed(candidate: Any) -> list[Any]:
    """Return what a TList holds, if that is a response and nothing else."""
    items = list(candidate) if _class_of(candidate) == "TList" and candidate else []
    return items if tuple(_named(item, "Name") for item in items) == LISTED else []


def _named(item: Any, part: str) -> Any:
    """Return the "Name" or the "Title" of PyROOT's object or uproot's, or None if it has none."""
    if hasattr(item, "GetName"):
        return getattr(item, f"Get{part}")()
    return item.member(f"f{part}", none_if_missing=True) if hasattr(item, "member") else None


def read_cpp_response(response: Any) -> CppResponse:
    if listed := _listed(response):
        return CppResponse(
            listed[0], listed[1], listed[2], _named(listed[2], "Title") == WITH_OVERFLOW
        )
    if hasattr(response, "classname"):
        members = response.all_members
    elif not response:
        raise InputError(
            "the RooUnfoldResponse is a null pointer; check its name, and keep its file open"
        )
    else:
        members = (
            _asked_members(response)
            if hasattr(response, "Hresponse")
            else _emulated_members(response)
        )
    if members.get("_density"):
        raise InputError("the RooUnfoldResponse holds densities, but event counts are needed")
    if any(members.get(name) is None for name in _HISTOGRAMS):
        raise InputError("the RooUnfoldResponse has no histograms; it was not set up")
    measured, truth, migration = (members[name] for name in _HISTOGRAMS)
    return CppResponse(measured, truth, migration, bool(members.get("_overflow")))


def _asked_members(response: Any) -> dict[str, Any]:
    """Return a response's members from its methods. Older versions know no densities."""
    calls = ("Hmeasured", "Htruth", "Hresponse", "UseOverflowStatus", "UseDensityStatus")
    names = (*_HISTOGRAMS, "_overflow", "_density")
    return {
        name: getattr(response, call)()
        for name, call in zip(names, calls, strict=True)
        if hasattr(response, call)
    }


def _emulated_members(response: Any) -> dict[str, Any]:
    """Return a response's members from where ROOT says that they lie.

    Without the library, TFile.Get gives an object that has no methods.
    """
    import ROOT

    address = ROOT.addressof(response)
    layout = ROOT.TClass.GetClass(type(response).__cpp_name__)

    def member(name: str, kind: Any) -> Any:
        offset = layout.GetDataMemberOffset(name)  # 0 if this version has no such member
        return kind.from_address(address + offset).value if offset > 0 else None

    pointers = {name: member(name, ctypes.c_void_p) for name in _HISTOGRAMS}
    histograms = {
        name: pointer and ROOT.bind_object(pointer, "TH1") for name, pointer in pointers.items()
    }
    return {
        **histograms,
        "_overflow": member("_overflow", ctypes.c_int),
        "_density": member("_density", ctypes.c_bool),
    }
