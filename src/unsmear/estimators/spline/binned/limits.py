"""Where the spline cannot help a histogram or slices, so that their columns are counted."""

import numpy as np

from unsmear.estimators.sample import more_subdivisions
from unsmear.estimators.spline.binned.fit import FittedSlices, SliceInputs
from unsmear.exceptions import Diagnostic, Remedy
from unsmear.numerics.arrays import Bools, ratio, sum_by
from unsmear.tally.cells import FineCells
from unsmear.tally.grid import Grid

# In resolutions. Under a sixth of the events leave a cell that is wider at both levels.
_WIDEST = 5.0
# With more parameters for each number that the cells hold, smoothing risks more than it gains.
_MOST_PARAMETERS = 1 / 3
# Events in the average occupied cell. With fewer, it is events that are lacking, and not cells.
_WELL_FILLED = 10
_MOST_LEAVING = 0.2  # the share of the events that may leave the slices of a well-measured axis


def both_axes_migrate(cells: FineCells) -> bool:
    """Say whether many events change their slice, while the cells do not resolve the kernel.

    The model has a fit for each step between slices, and gains only from the cells along the first
    axis. Where most events stay in one of those, it takes long and has nothing to smooth.
    """
    grid, truth = cells.measured_grid, cells.truth
    if len(grid.edges) == 1:
        return False
    both = (truth < cells.truth_grid.absent) & (cells.measured < grid.absent)
    weights = np.abs(cells.weights.measured.values[both])
    modal_shares = []
    for place in np.divmod(cells.measured[both], grid.shape[0]):
        size = int(place.max(initial=0)) + 1
        table = sum_by(truth[both] * size + place, weights, cells.truth_grid.absent * size)
        modal_shares.append(float(ratio(table.reshape(-1, size).max(1).sum(), weights.sum())))
    in_one_slice, in_one_cell = modal_shares
    return in_one_slice < 1 - _MOST_LEAVING and in_one_cell > 0.5


def too_wide(inputs: SliceInputs) -> Bools:
    """Return the truth bins that have most of their events in cells too wide to tell the kernel."""
    y_edges = inputs.cells.measured_grid.edges[0]
    # The last entry is for cells beyond the bins.
    balance = np.zeros(inputs.cells.truth_grid.binning.size + 1)
    slices = zip(inputs.samples, inputs.layouts, inputs.spectra, strict=True)
    for sample, layout, spectrum in slices:
        location, scale = layout.pilot(sample.x)
        measured = np.diff(y_edges).take(np.searchsorted(y_edges, location) - 1, mode="clip")
        true = np.abs(np.diff(layout.pilot(sample.edges)[0]))
        sign = np.where(np.minimum(true, measured) > _WIDEST * scale, 1, -1)
        np.add.at(balance, sample.bins, sign * spectrum.points.by_cell(spectrum.smooth))
    return balance[:-1] > 0


def overfitted(fitted: FittedSlices) -> bool:
    """Say whether the cells are so few that the fit has a parameter for nearly each."""
    counts = [table.counts for table in fitted.inputs.tables(fitted.models)]
    occupied = sum(np.count_nonzero(each) for each in counts)
    rows = sum(each.any(1).sum() for each in counts)
    well_filled = sum(each.sum() for each in counts) > _WELL_FILLED * occupied
    parameters = sum(fitted.outcomes.found.dof.values())
    return bool(well_filled and parameters > _MOST_PARAMETERS * (occupied - rows))


def too_wide_complaints(wide: Bools, grid: Grid) -> tuple[Diagnostic, ...]:
    """Return the warning for these truth bins, if there are any."""
    if not wide.any():
        return ()
    what, remedy = "bins", Remedy("to have them smoothed, give finer histograms, or events")
    if grid.given is None:
        what, remedy = "tally's cells", more_subdivisions(grid.subdivisions)
    cause = (
        f"the {what} are too wide to tell the kernel in truth bins {grid.binning.list_bins(wide)}, "
        "so those columns are counted"
    )
    return (Diagnostic(cause, remedy),)
