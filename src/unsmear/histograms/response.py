"""The three histograms of a response from elsewhere are oriented, matched and checked here."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from unsmear.exceptions import Diagnostic, InputError, warn
from unsmear.histograms.axis import Axis
from unsmear.histograms.binning import Binning
from unsmear.histograms.convert import (
    ForeignHistogram,
    is_histogram,
    read_array,
    read_histogram,
    read_spectrum,
)
from unsmear.histograms.orientation import has_telling_titles, split_axes
from unsmear.histograms.root import is_cpp_response, read_cpp_response
from unsmear.histograms.sumw import WeightSums
from unsmear.histograms.validate import checked_counts, weights_follow
from unsmear.histograms.validate_response import (
    TRANSPOSED,
    has_two_weights,
    refuse_excess,
    refuse_probabilities,
    refuse_swapped,
    remainder,
    with_sound_variances,
)
from unsmear.numerics.arrays import Bools, Ints

_NAMES = ("the measured histogram", "the truth histogram")


@dataclass(frozen=True, eq=False)
class ResponseHistograms:
    """A response's histograms are held in their own bins, as flat cells with the flow bins.

    Attributes
    ----------
    stored
        The response as [measured cell, truth cell].
    measured, truth
        As they were given, or else the migration's projections.
    two_weights
        Whether the migration has detector-level weights that the truth lacks. The misses may then
        be negative.
    """

    measured_bins: Binning
    truth_bins: Binning
    stored: WeightSums
    measured: WeightSums
    truth: WeightSums
    two_weights: bool

    @cached_property
    def migration(self) -> WeightSums:
        """The migration is the response less any events of its flow bins that a spectrum lacks.

        A measured histogram may be given without the events whose truth is out of range, for
        example.
        """
        rows, columns = (
            np.isin(np.arange(b.flow_size), b.inside) for b in (self.measured_bins, self.truth_bins)
        )
        short_rows = rows & _falls_short(self.measured, self.stored.total(1))
        short_columns = (
            columns & _falls_short(self.truth, self.stored.total(0)) & (not self.two_weights)
        )
        left_out = np.outer(short_rows, ~columns) | np.outer(~rows, short_columns)
        return WeightSums(*(np.where(left_out, 0, array) for array in self.stored))

    @property
    def table(self) -> WeightSums:
        """The table is the migration, with a last row of misses and a last column of fakes."""
        misses = _rest(self.truth, self.migration.total(0), self.truth_bins)
        fakes = _rest(self.measured, self.migration.total(1), self.measured_bins)
        parts = zip(self.migration, misses, fakes, strict=True)
        return WeightSums(
            *(np.block([[cells, column[:, None]], [row, 0]]) for cells, row, column in parts)
        )


def _falls_short(whole: WeightSums, part: WeightSums) -> Bools:
    return remainder(whole, part)[1] | (whole.variances < (1 - 1e-12) * part.variances)


def _rest(whole: WeightSums, part: WeightSums, bins: Binning) -> WeightSums:
    """Return a spectrum's events that are not in the response.

    It may lack the flow bins that the response has, which is no reason for negative events.
    """
    rest, excess = remainder(whole, part)
    excess[bins.inside] = False
    return WeightSums(*(np.where(excess, 0, array) for array in rest))


def read_response_histograms(
    migration: Any,
    truth: Any = None,
    measured: Any = None,
    *,
    truth_axis: Any = None,
    bins: Any = None,
    measured_bins: Any = None,
) -> ResponseHistograms:
    """Read the arguments of `Response.from_histograms`.

    The ``bins`` only give an array its edges; nothing is merged.
    """
    if is_cpp_response(migration) and truth is None and measured is None:
        measured, truth, migration, overflow = read_cpp_response(migration)
        if overflow:
            warn(
                "the RooUnfoldResponse uses its flow bins; here events outside the bins count as "
                "losses and fakes"
            )
    spectra = [
        read_histogram(each, name) if is_histogram(each) else each
        for each, name in zip((measured, truth), _NAMES, strict=True)
    ]
    named = [bins if measured_bins is None else measured_bins, bins]
    if is_histogram(migration):
        given, dimensions = oriented(read_histogram(migration, "the response"), truth_axis)
    else:
        given, dimensions = _of_array(
            read_array(migration, "the response"), truth_axis, spectra, named
        )
    axes = given.axes[:dimensions], given.axes[dimensions:]
    rows, columns = map(_level_bins, axes, spectra, named)
    measured, truth = (
        _fitting(*each)
        for each in zip(spectra, (rows, columns), (columns, rows), _NAMES, strict=True)
    )
    stated = truth_axis is not None
    if columns.size > rows.size and not (
        stated or measured or truth or has_telling_titles(given.axes)
    ):
        cause = f"the response has more truth bins ({columns}) than measured ones ({rows})"
        warn(Diagnostic(cause, TRANSPOSED))

    raw = _in_cells(given, dimensions, rows, columns).at(rows.inside)
    inside = raw.at(np.s_[:, columns.inside])
    migrated_in = WeightSums(*(np.delete(array, columns.inside, 1) for array in raw))
    seen, true = measured and measured.flat.at(rows.inside), truth and truth.flat.at(columns.inside)
    refuse_probabilities(inside, true, (seen or migrated_in.total(1)).total(0))
    # Dividing each by its own bin widths would give the response other weights than the spectra.
    alike = [
        weights_follow(inside.total(k), spectrum)
        for k, spectrum in ((1, seen), (0, true))
        if spectrum
    ]
    undivided = bool(alike) and all(alike)
    given = checked_counts(given, "the response", simulated=True, undivided=undivided)
    measured, truth = (
        each and checked_counts(each, name, simulated=True, undivided=undivided)
        for each, name in zip((measured, truth), _NAMES, strict=True)
    )
    return _compared(
        rows, columns, _in_cells(given, dimensions, rows, columns), measured, truth, stated
    )


def _compared(
    rows: Binning,
    columns: Binning,
    cells: WeightSums,
    measured: ForeignHistogram | None,
    truth: ForeignHistogram | None,
    stated: bool,
) -> ResponseHistograms:
    """Check the migration against the spectra that were given."""
    seen = measured.flat if measured else cells.total(1)
    true = truth.flat if truth else cells.total(0)
    inside = cells.at(np.ix_(rows.inside, columns.inside))
    if rows.shape == columns.shape:
        refuse_swapped("measured", seen.values, cells.values, rows.inside)
        refuse_swapped("truth", true.values, cells.values.T, rows.inside)
    if measured:
        refuse_excess("measured", rows, remainder(seen.at(rows.inside), inside.total(1))[1])
        seen = with_sound_variances(
            "measured", seen, cells.at(np.s_[:, columns.inside]).total(1), rows
        )
    if truth:
        true = with_sound_variances("truth", true, cells.at(rows.inside).total(0), columns)
    two_weights = truth is not None and has_two_weights(
        inside, true.at(columns.inside), columns, stated
    )
    return ResponseHistograms(rows, columns, cells, seen, true, two_weights)


def oriented(histogram: ForeignHistogram, truth_axis: Any) -> tuple[ForeignHistogram, int]:
    """Return the histogram with its measured axes first, and how many those are.

    Labels that both levels have come in one order.
    """
    measured, truth = split_axes(histogram.axes, truth_axis)
    histogram = histogram.transposed(measured + truth)
    axes = list(histogram.axes)
    levels = zip(axes[: len(measured)], axes[len(measured) :], strict=False)
    for k, (own, true) in enumerate(levels):
        if own.categories and set(own.bin_names()) == set(true.bin_names()):
            axes[k] = replace(true, label=own.label, name=own.name)
    return histogram.rebinned(axes, "the response"), len(measured)


def _of_array(
    values: Any, truth_axis: Any, spectra: list[Any], named: list[Any]
) -> tuple[ForeignHistogram, int]:
    """Return the same as `oriented` for an array.

    Each level takes the edges of its spectrum or of the bins named, and is otherwise numbered from
    0.
    """
    if truth_axis is None and values.ndim % 2 == 0:  # numbered axes have no ranges to tell by
        truth_axis = list(range(values.ndim // 2, values.ndim))
    histogram, dimensions = oriented(ForeignHistogram.numbered(values), truth_axis)
    axes: list[Axis] = []
    for own, spectrum, bins in zip(
        (histogram.axes[:dimensions], histogram.axes[dimensions:]), spectra, named, strict=True
    ):
        shape = tuple(map(len, own))
        choices = [spectrum.axes] if isinstance(spectrum, ForeignHistogram) else []
        choices += [] if bins is None else [Binning.of(bins).axes]
        fitting = [each for each in choices if tuple(map(len, each)) == shape]
        if choices and not fitting and len(choices[0]) == len(shape):
            cause = (
                f"the response has shape {values.shape}, which does not fit {Binning(choices[0])}"
            )
            raise InputError(Diagnostic(cause, "give it without flow bins", TRANSPOSED))
        axes += fitting[0] if fitting else own
    return replace(histogram, axes=tuple(axes)), dimensions


def _level_bins(axes: tuple[Axis, ...], spectrum: Any, named: Any) -> Binning:
    """Return one level's bins.

    As in RooUnfold, one axis may number the bins of several, which the spectrum or the bins named
    have.
    """
    several = isinstance(spectrum, ForeignHistogram) and len(spectrum.axes) > 1
    if len(axes) == 1 and several and spectrum.inside.values.size == len(axes[0]):
        return Binning(spectrum.axes)
    if len(axes) == 1 and named is not None:
        bins = Binning.of(named)
        if bins.size == len(axes[0]) and len(bins.shape) > 1:
            return bins
    return Binning(tuple(replace(axis, name="") for axis in axes))


def _fitting(spectrum: Any, bins: Binning, other: Binning, what: str) -> ForeignHistogram | None:
    """Return a spectrum in its level's bins."""
    if spectrum is None:
        return None
    try:
        if isinstance(spectrum, ForeignHistogram):
            return spectrum.rebinned(bins.axes, what)
        values = read_spectrum(spectrum, bins, what).values
        return ForeignHistogram.of_array(values.reshape(bins.shape, order="F"), bins.axes)
    except InputError as error:
        if bins != other and read_array(spectrum, what).size == other.size:
            raise InputError(Diagnostic(str(error), TRANSPOSED)) from None
        raise


def _in_cells(
    migration: ForeignHistogram, dimensions: int, rows: Binning, columns: Binning
) -> WeightSums:
    """Return the migration as [measured cell, truth cell], with all flow bins."""
    shape = migration.sums.values.shape
    sizes = math.prod(shape[:dimensions]), math.prod(shape[dimensions:])
    flat = WeightSums(*(array.reshape(sizes, order="F") for array in migration.sums))
    full = rows.flow_size, columns.flow_size
    if sizes == full:
        return flat
    places = [
        np.arange(n) if n == all_ else flat_axis_cells(b)
        for n, all_, b in zip(sizes, full, (rows, columns), strict=True)
    ]
    cells = WeightSums(np.zeros(full), np.zeros(full))
    cells.values[np.ix_(*places)], cells.variances[np.ix_(*places)] = flat
    return cells


def flat_axis_cells(bins: Binning) -> Ints:
    """Return the cell of each bin of an axis of flat bin numbers.

    Its flow bins are given the first cell and the last.
    """
    return np.asarray(np.r_[0, bins.inside, bins.flow_size - 1])
