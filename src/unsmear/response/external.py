"""Responses that were made elsewhere, as counts in the analysis bins."""

from typing import Any

import numpy as np

from unsmear.exceptions import Diagnostic, InputError, quietly
from unsmear.histograms.binning import Binning
from unsmear.histograms.convert import (
    ForeignHistogram,
    is_histogram,
    read_array,
    read_histogram,
    read_spectrum,
)
from unsmear.histograms.response import oriented, read_response_histograms
from unsmear.histograms.sumw import WeightSums
from unsmear.histograms.validate_response import DRIFT, TRANSPOSED
from unsmear.numerics.arrays import Floats
from unsmear.response.counted import is_finer
from unsmear.response.detector import Estimate, Noise
from unsmear.tally.cells import FineCells, cells_of_histograms
from unsmear.tally.migration import MigrationCounts


def counts_of_histograms(
    migration: Any,
    truth: Any,
    measured: Any,
    *,
    truth_axis: Any = None,
    bins: Any = None,
    measured_bins: Any = None,
) -> MigrationCounts:
    """Return the counts in the bins, for the arguments of `Response.from_histograms`."""
    given = read_response_histograms(
        migration, truth, measured, truth_axis=truth_axis, bins=bins, measured_bins=measured_bins
    )
    try:
        rows, by_row = _merging(
            given.measured_bins, bins if measured_bins is None else measured_bins
        )
    except InputError:
        if measured_bins is not None:
            raise
        # The truth's bins do not suit this level.
        rows, by_row = _merging(given.measured_bins, None)
    columns, by_column = _merging(given.truth_bins, bins)
    cells = WeightSums(*(by_row @ array @ by_column.T for array in given.table))
    inside, lost, fakes = (
        cells.at(np.s_[:-1, :-1]),
        cells.at(np.s_[-1, :-1]),
        cells.at(np.s_[:-1, -1]),
    )
    if given.two_weights:
        truths = WeightSums(*(by_column[:-1, :-1] @ array for array in given.truth))
        return MigrationCounts.with_scale_factors(columns, rows, inside, truths, fakes)
    return MigrationCounts(columns, rows, inside, lost, fakes)


def finer_cells(
    counts: MigrationCounts, migration: Any, truth: Any, measured: Any, truth_axis: Any
) -> FineCells | None:
    """Return the cells of the histograms that gave these ``counts``, if their truth is finer."""
    layout = {"bins": counts.truth_bins, "measured_bins": counts.measured_bins}
    try:
        with quietly():  # the counts have had the warnings
            cells = cells_of_histograms(migration, truth, measured, truth_axis=truth_axis, **layout)
    except InputError:
        return None  # no grid holds them, as when an axis numbers slices of different edges
    return cells if is_finer(cells) else None


def _merging(own: Binning, wanted: Any) -> tuple[Binning, Floats]:
    """Return the bins, and the matrix that sums a table's cells into them, with all the other cells
    into one more.
    """
    bins = own if wanted is None else Binning.of(wanted)
    numbered = bins.slices and own.shape == bins.shape
    matrix = np.zeros((bins.size + 1, own.flow_size + 1))
    matrix[:-1, own.inside] = (
        np.eye(own.size) if bins == own or numbered else bins.merging(own, "the response")
    )
    matrix[-1] = 1 - matrix.sum(0)
    return bins.labelled_like(own), matrix


def exact_response(
    matrix: Any, truth: Any, bins: Any, measured_bins: Any, truth_axis: Any = None
) -> tuple[MigrationCounts, Estimate]:
    """Return counts without variance, and the matrix itself, which they cannot hold where the truth
    is 0.
    """
    values, rows, columns = _probabilities(matrix, bins, measured_bins, truth_axis)
    if values.shape != (rows.size, columns.size):
        raise InputError(
            f"the matrix has shape {values.shape}, but [measured, truth] is "
            f"{rows.size, columns.size}"
        )
    if (values < 0).any() or (values.sum(0) > 1 + DRIFT).any():
        cause = "the matrix must hold probabilities, with columns that sum to at most 1"
        raise InputError(Diagnostic(cause, TRANSPOSED))
    if not is_histogram(truth) and (flat := read_array(truth, "the truth")).shape == (
        columns.size,
    ):
        truth = flat.reshape(columns.shape, order="F")  # in the order of the matrix's columns
    spectrum = read_spectrum(truth, columns, "the truth").values
    if (spectrum < 0).any() or not spectrum.any():
        raise InputError("the truth must be positive, or 0 in some of its bins")
    parts = (values * spectrum, (1 - values.sum(0)) * spectrum, np.zeros(rows.size))
    migration, lost, fakes = (WeightSums(part, np.broadcast_to(0.0, part.shape)) for part in parts)
    counts = MigrationCounts(columns, rows, migration, lost, fakes)
    return counts, Estimate(values, spectrum, Noise.of_counts(values.shape))


def _probabilities(
    matrix: Any, bins: Any, measured_bins: Any, truth_axis: Any
) -> tuple[Floats, Binning, Binning]:
    """Return a given matrix as [measured, truth], with the measured and the truth bins."""
    if is_histogram(matrix):
        given, dimensions = oriented(read_histogram(matrix, "the matrix"), truth_axis)
        rows, columns = Binning(given.axes[:dimensions]), Binning(given.axes[dimensions:])
        return given.inside.values.reshape(rows.size, columns.size, order="F"), rows, columns
    values = read_array(matrix, "the matrix")
    if bins is None:
        raise InputError("a matrix that is not a two-dimensional histogram needs bins")
    if truth_axis is not None:
        values = oriented(ForeignHistogram.numbered(values), truth_axis)[0].inside.values
    return values, Binning.of(bins if measured_bins is None else measured_bins), Binning.of(bins)
