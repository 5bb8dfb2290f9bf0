"""Where the simulation rejects the smooth matrix, its columns are moved towards the raw counts.

A column of n events differs from its counts by D = Σ(counted − smooth)². If the model is right, D
over its expectation is a χ² per degree of freedom. If the model's squared bias is B times the noise
of one event, that ratio has the mean 1 + n B, and the share of the counts that minimises the
squared error is n B / (1 + n B).

Where the counts are better than the fit, and what the user is told of it.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from unsmear.estimators.spline.binned.fit import FittedSlices, SliceInputs
from unsmear.numerics.arrays import Bools, Floats, ratio
from unsmear.tally.grid import Grid
from unsmear.tally.migration import MigrationCounts

FALSE_ALARM = 1e-4
"""For each width of run. The χ² approximation has too thin a tail, so the rate in all is about
0.3%.
"""
BEYOND_DOUBT = 1e-8
"""A rate at which a variation cannot be rejected merely because the nominal only just passed."""
# A model that is known to fail somewhere loses the benefit of the doubt everywhere.
_ONCE_REJECTED = 0.5


class Misfit(NamedTuple):
    """Of each column."""

    distance: Floats
    """D over its expectation."""
    dof: Floats
    events: Floats


def counted_shares(
    matrix: Floats, counts: MigrationCounts, dispersion: float, false_alarm: float = FALSE_ALARM
) -> Floats:
    """For each column, the share to take from the counts.

    Runs of neighbouring columns are tested for B > 0. The most significant run estimates B and is
    set aside, and so on until none is significant.
    """
    misfit = column_misfit(matrix, counts, dispersion)
    runs, widths = _runs(len(misfit.events))
    shares, untreated = np.zeros(len(misfit.events)), misfit.events > 0
    while untreated.any():
        chance = _ONCE_REJECTED * np.sqrt(widths) if shares.any() else false_alarm * widths
        significance, bias = _test_runs(runs & untreated, misfit)
        excess = significance + ndtri(chance)
        worst = excess.argmax()
        if excess[worst] <= 0 or bias[worst] <= 0:
            break
        columns = runs[worst] & untreated
        shares = np.where(columns, 1 - 1 / (1 + misfit.events * bias[worst]), shares)
        untreated = untreated & ~columns
    return shares


def rejection(shares: Floats, counts: MigrationCounts) -> tuple[str, ...]:
    """The complaint that goes with these shares, if any."""
    if not shares.any():
        return ()
    return (
        "the spline does not describe the simulation in truth bins "
        f"{counts.truth_bins.list_bins(shares > 0)}, so up to {shares.max():.0%} of those columns "
        "is taken from the raw counts",
    )


def column_misfit(matrix: Floats, counts: MigrationCounts, dispersion: float) -> Misfit:
    """D against the covariance of one event, C = a diag(p) − b p pᵀ. With one weight a = b = 1, the
    multinomial's.

    D has the mean tr(C) / n, and (tr C)² / tr(C²) degrees of freedom (Satterthwaite, Biometrics
    Bull. 2 (1946) 110).
    """
    truth, (a, b) = counts.truth, _scale_factors(counts)
    events = np.where(truth.values > 0, truth.entries, 0) / dispersion
    first, second, third = ((matrix**power).sum(0) for power in (1, 2, 3))
    trace = np.maximum(a * first - b * second, 0)
    dof = np.maximum(ratio(trace**2, a**2 * second - 2 * a * b * third + (b * second) ** 2), 1)
    # A heavy event makes the counts noisier than the column's typical weight says, and their own
    # variance shows it.
    noise = np.maximum(ratio(trace, events), dispersion * counts.matrix_variances.sum(0))
    return Misfit(ratio(((counts.matrix - matrix) ** 2).sum(0), noise), dof, events)


def _scale_factors(counts: MigrationCounts) -> tuple[Floats, Floats]:
    """a = (Σv² / Σv) / w̄ and b = 2 (Σwv / Σv) / w̄ − 1, with w̄ = Σw² / Σw, over each column's
    measured events.
    """
    seen = counts.paired.total(0)
    known = (seen.measured.values > 0) & (seen.truth.values > 0)
    seen = seen.map(lambda sums: np.where(known, sums, sums.sum()))
    per_weight = ratio(seen.truth.values, seen.measured.values * seen.truth.variances)
    return seen.measured.variances * per_weight, 2 * seen.cross * per_weight - 1


def _runs(columns: int) -> tuple[Bools, Floats]:
    """Runs of 1, 2, 4, ... columns from each start, as [run, column], and the part of all columns
    in each.
    """
    starts = np.tile(np.arange(columns), columns.bit_length() + 1)
    stops = np.minimum(starts + 2 ** (np.arange(len(starts)) // columns), columns)
    return (starts[:, None] <= np.arange(columns)) & (np.arange(columns) < stops[:, None]), (
        stops - starts
    ) / columns


def _test_runs(runs: Bools, misfit: Misfit) -> tuple[Floats, Floats]:
    """For each run: the significance of B > 0 in standard deviations, and the estimate of B.

    The score test weights each column's distance by dof × n. The cube root of that mean is nearly
    normal (Wilson and Hilferty, Proc. Natl. Acad. Sci. 17 (1931) 684).
    """
    weights = misfit.dof * misfit.events
    expected, observed, by_bias = (
        runs @ (weights[:, None] * np.c_[np.ones(len(weights)), misfit.distance, misfit.events])
    ).T
    variance = 2 / 9 * ratio(by_bias, expected**2)
    significance = ratio(np.cbrt(ratio(observed, expected)) - 1 + variance, np.sqrt(variance))
    return significance, ratio(observed - expected, by_bias)


# In resolutions. Of cells that are wider at both levels under a sixth of the events leave.
_WIDEST = 5.0
# Of the numbers that the cells hold. With more, smoothing gains less than it risks.
_MOST_PARAMETERS = 1 / 3
_FEWEST_LEAVING = 10  # events of a column, for their scatter to be a χ²
# Events in the average occupied cell. With fewer, it is events that are lacking, and not cells.
_WELL_FILLED = 10


def too_wide(survey: SliceInputs) -> Bools:
    """The truth bins that have most of their events in cells that are too wide to tell the
    kernel.
    """
    y_edges = survey.cells.measured_grid.edges[0]
    # The last is for cells beyond the bins.
    balance = np.zeros(survey.cells.truth_grid.binning.size + 1)
    for sample, layout, spectrum in zip(
        survey.samples, survey.layouts, survey.spectra, strict=True
    ):
        location, scale = layout.pilot(sample.x)
        measured = np.diff(y_edges).take(np.searchsorted(y_edges, location) - 1, mode="clip")
        wide = (
            np.minimum(np.abs(np.diff(layout.pilot(sample.edges)[0])), measured) > _WIDEST * scale
        )
        np.add.at(
            balance, sample.bins, np.where(wide, 1, -1) * spectrum.points.by_cell(spectrum.smooth)
        )
    return balance[:-1] > 0


def overfitted(fitted: FittedSlices) -> bool:
    """Whether the cells are so few that the fit has a parameter for nearly each."""
    counts = [table.counts for table in fitted.survey.tables(fitted.models)]
    occupied, rows = (
        sum(np.count_nonzero(each) for each in counts),
        sum(each.any(1).sum() for each in counts),
    )
    well_filled = sum(each.sum() for each in counts) > _WELL_FILLED * occupied
    return bool(
        well_filled
        and sum(fitted.outcomes.found.dof.values()) > _MOST_PARAMETERS * (occupied - rows)
    )


def too_wide_complaint(wide: Bools, grid: Grid) -> tuple[str, ...]:
    """The warning for these truth bins, if there are any."""
    what, cure = "bins", "give finer histograms, or events"
    if grid.given is None:
        what, cure = (
            "tally's cells",
            f"fill the tally with more than {grid.subdivisions} subdivisions",
        )
    message = (
        f"the {what} are too wide to tell the kernel in truth bins {grid.binning.list_bins(wide)}, "
        f"so those columns are counted; to have them smoothed, {cure}"
    )
    return (message,) if wide.any() else ()


def correlated(expected: Floats, counts: MigrationCounts, dispersion: float) -> Floats:
    """For each column, the share to take from the counts for the events that leave their slice.

    They are few, so the safeguard would hardly see them in a whole column. Here it tests them
    alone.
    """
    bins = counts.measured_bins
    if len(bins.axes) == 1:
        return np.zeros(expected.shape[1])
    by_slice = np.add.reduceat(expected, [span.start for span in bins.slice_spans])
    away = bins.slice_of_bin[:, None] != by_slice.argmax(0)
    leaving = (np.maximum(expected, counts.matrix) * away).sum(0) * counts.truth.entries
    away &= leaving >= _FEWEST_LEAVING * dispersion
    return np.where(
        away.any(0), counted_shares(expected * away, _only(counts, away), dispersion), 0.0
    )


def _only(counts: MigrationCounts, kept: Bools) -> MigrationCounts:
    """With the events of the other cells as lost."""
    paired = counts.paired
    lost = counts.lost.plus(paired.map(lambda sums: sums * ~kept).truth.total(0))
    own = paired.map(lambda sums: sums * kept)
    return MigrationCounts.of(counts.truth_bins, counts.measured_bins, own, lost, counts.fakes)


def rejections(rejected: Floats, migrating: Floats, counts: MigrationCounts) -> tuple[str, ...]:
    """One warning for the columns that are moved towards the counts, for the kernel or for the
    migrations.
    """
    shares = np.maximum(rejected, migrating)
    if not migrating.any():
        return rejection(shares, counts)
    return (
        f"the spline does not describe the migrations between slices in truth bins "
        f"{counts.truth_bins.list_bins(shares > 0)}, as when the errors of the two axes are "
        f"correlated beyond what it holds; so up to {shares.max():.0%} of those columns is taken "
        "from the raw counts",
    )
