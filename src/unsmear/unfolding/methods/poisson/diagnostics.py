"""What a fit on narrow cells must say of its response and bins, as its errors would not show it."""

from collections.abc import Iterator

import numpy as np
from scipy.special import exprel

from unsmear.exceptions import Diagnostic, Remedy, Setting
from unsmear.histfactory.uncertainties import Errors
from unsmear.histograms.binning import Binning
from unsmear.numerics.arrays import Bools, Floats, Ints, eigh, ratio
from unsmear.unfolding.methods.poisson.cells import in_resolutions
from unsmear.unfolding.methods.poisson.channel import FoldedChannel
from unsmear.unfolding.methods.poisson.curve_fit import SpectrumFit
from unsmear.unfolding.methods.poisson.evidence import fitted_matrix

_INWARDS = 3.0  # resolutions from the simulation's edge, where the edge no longer shows
_TIGHT = 0.9  # of the efficiency further in: at an edge that keeps this much, nothing leaks out
# Of the events expected from beyond the edge; so many fakes are taken to be those events.
_STAND_INS = 0.25
_NATURAL_ENDS = np.pi * np.arange(-1, 3)  # of sizes, masses and angles
_SMALL = 0.01  # of a bin's content
# A free bin's error over what it would be if its neighbours were known: above the first it is too
# narrow, which is about one resolution, and proposed bins stay below the second.
_INFLATED, _PROPOSED = 20.0, 3.0
_ALIKE = 0.3  # the overlap of two bins' measured spectra, below which merging them does not help


def of_response(
    fit: SpectrumFit, errors: Errors, slopes: Floats, shape_wanted: bool = False
) -> Iterator[Diagnostic]:
    """Yield where a response knows too little for a result that rests on a smooth ``fit``.

    ``errors`` and ``slopes`` are those of the result, on the same measured cells if the response is
    fine. Unless the data's shape is expressly wanted, a bias below `_SMALL` is let pass, and a
    matrix without errors is taken to be meant as it is.
    """
    size = errors.at.objective.coefficients
    own_errors = np.sqrt((slopes @ errors.covariance[:size, :size] * slopes).sum(1))
    allowed = np.maximum(own_errors, _SMALL * fit.into_bins @ fit.at.yields)
    channels = fit.setup.channels
    is_fine = any(each.is_fine for each in channels.values())
    by_cell = fit.setup.by_channel(errors.by_data(slopes)) if is_fine else {}
    for name, channel in channels.items():
        found = list(_left_out(channel))
        if channel.is_fine:
            found += _of_reach(fit, channel, by_cell[name], allowed)
        elif shape_wanted:
            found += _of_columns(fit, channel, own_errors)
        elif channel.model.detector.counts.migration.variances.any():
            found += _of_columns(fit, channel, allowed)
        yield from (each.about(f"channel {name!r}") if name else each for each in found)


def narrow_bins(fit: SpectrumFit, columns: Bools) -> Iterator[Diagnostic]:
    """Yield a diagnostic with wider bins, if the free bins in ``columns`` are too narrow.

    The neighbours that the data tell apart least are merged, until no error is much inflated.
    """
    bins = fit.setup.model.detector.truth_bins
    counts = fitted_matrix(fit.at) * fit.at.yields @ fit.into_bins[columns].T
    # Without the data's weights: a prescale or a background makes errors large, but no bin narrow.
    templates = ratio(counts, np.sqrt(np.abs(counts).sum(1, keepdims=True)))
    information = templates.T @ templates
    inflation = np.zeros(bins.size)
    inflation[columns] = _inflation(information)
    if inflation.max() <= _INFLATED:
        return
    firsts = np.flatnonzero(columns)  # the first bin of each group
    removed = np.zeros(bins.size, bool)  # the bins whose lower edge goes
    while (inflated := _inflation(information) > _PROPOSED).any():
        sizes = np.sqrt(information.diagonal())
        overlaps = ratio(information.diagonal(1), sizes[1:] * sizes[:-1])
        overlaps *= (inflated[1:] | inflated[:-1]) & (np.diff(bins.slice_of_bin[firsts]) == 0)
        if overlaps.max(initial=0) < _ALIKE:
            break
        gone = int(overlaps.argmax()) + 1
        starts = np.delete(np.arange(len(firsts)), gone)
        information = np.add.reduceat(np.add.reduceat(information, starts, 0), starts, 1)
        removed[firsts[gone]], firsts = True, firsts[starts]
    cause = (
        f"truth bins {bins.list_bins(inflation > _INFLATED)} are too narrow for the resolution: "
        "the data hardly tell their yields from their neighbours', so their errors are large and "
        "anticorrelated"
    )
    remedies = [f"use wider bins, such as {_edges(bins, removed)}"] if removed.any() else []
    if inflated.any():
        remedies.append("use wider bins along the other axes")
    yield Diagnostic(cause, ", and ".join(remedies))


def _inflation(information: Floats) -> Floats:
    """Return each parameter's error over the one that it would have with all others fixed."""
    scale = np.sqrt(information.diagonal())
    sizes, directions = eigh(ratio(information, np.outer(scale, scale)))
    return np.asarray(np.sqrt(directions**2 @ (1 / np.maximum(sizes, 1e-14))))


def _edges(bins: Binning, removed: Bools) -> str:
    """Write the edges of the first axis without the lower ones of some bins, for each slice."""
    lists = []
    for axis, span in zip(bins.first_axes, bins.slice_spans, strict=True):
        kept = np.array(axis.edges)[np.r_[~removed[span], True]]
        lists.append(f"[{', '.join(f'{edge:.7g}' for edge in kept)}]")
    return lists[0] if len(set(lists)) == 1 else f"[{', '.join(lists)}] for the slices in turn"


def _left_out(channel: FoldedChannel) -> Iterator[Diagnostic]:
    model = channel.model
    if (lost := ~channel.cells.into_bins.any(1) & (model.net > 0)).any():
        yield Diagnostic(
            f"the data in bins {model.detector.measured_bins.list_bins(lost)} are left out, as the "
            "simulation expects no event there",
            "use wider bins or more simulation",
        )


def _of_columns(fit: SpectrumFit, channel: FoldedChannel, allowed: Floats) -> Iterator[Diagnostic]:
    """Yield where a column's own spectrum, which is the simulation's, would change the result.

    The events that a bin exchanges with its neighbours and with the outside come from near its
    edges. So the bias is about the change of the data's ratio to the simulation across the bin,
    times the part of the bin that is foreign. It vanishes for bins far narrower than the
    resolution, and so does the part of a bin that stays.
    """
    detector, grid, yields = channel.model.detector, fit.grid, fit.at.yields
    logarithm = np.log(np.maximum(yields / fit.reference, 1e-300))
    change, widths = np.zeros(len(yields)), grid.cells.high - grid.cells.low
    for own in grid.slices:
        if own.sum() > 1:
            change[own] = np.gradient(logarithm[own], grid.centres[own]) * widths[own]
    same = detector.truth_bins.containing(detector.measured_bins)
    stayed = (same * detector.matrix.T).sum(1)
    stability = ratio(stayed, detector.matrix.sum(0))
    purity = ratio(stayed * detector.truth, same @ detector.measured)
    relative = np.abs(fit.into_bins @ change) * (1 - purity) * stability
    biased = relative * (fit.into_bins @ yields) > allowed
    if not biased.any() or detector.truth_bins.axes[0].discrete:
        return
    remedies: list[Remedy | str] = ["give the response as events, or in finer truth bins"]
    if detector.fine:
        finer = detector.fine.folding(channel.cells.edges).cells.bins
        if len(np.unique(finer[finer >= 0])) == np.count_nonzero(finer >= 0):
            return  # whole numbers, though the axis does not say so
        remedies = [
            Remedy("use {}", Setting("Likelihood", shape="data")),
            Remedy("estimate the response with {}", Setting("Spline")),
        ]
    yield Diagnostic(
        "the data's spectrum differs from the simulation's within the bins, which a counted "
        f"response cannot follow, so truth bins {detector.truth_bins.list_bins(biased)} may be "
        f"wrong by some {relative[biased].max():.0%}",
        *remedies,
        "use narrower bins that reach further",
    )


def _of_reach(
    fit: SpectrumFit, channel: FoldedChannel, by_cell: Floats, allowed: Floats
) -> Iterator[Diagnostic]:
    """Yield where events from beyond the end of the simulation's truth would change the result."""
    cells, values = channel.folding.cells, fit.into_bins @ fit.at.yields
    yields = channel.channel.luminosity * channel.on_own_cells(fit.at.yields)
    for side, step in (("below", 1), ("above", -1)):
        missed = np.zeros(len(channel.folding.fakes))
        for index in np.unique(cells.slices[cells.bins >= 0]):
            missed += _missed(channel, yields, np.flatnonzero(cells.slices == index)[::step], step)
        bias = np.abs(by_cell @ (channel.cells.summing @ missed))
        if (biased := bias > allowed).any():
            end = cells.low.min() if step == 1 else cells.high.max()
            named = channel.model.detector.truth_bins.list_bins(biased)
            yield Diagnostic(
                f"the simulation reaches too little {side} the bins: its truth ends at {end:.4g}. "
                f"If the data's goes on, truth bins {named} are wrong by up to about "
                f"{ratio(bias, values)[biased].max():.0%}",
                f"keep the simulated events with a truth {side} that",
                "publish only the other bins",
            )


def _missed(channel: FoldedChannel, yields: Floats, inwards: Ints, step: int) -> Floats:
    """Return the events in each measured piece that would come from beyond one end of one slice.

    Fakes stand in for those events where there are enough. What is then missed is the change of the
    data's ratio to the simulation on their way.
    """
    folding, widths = channel.folding, np.diff(channel.cells.edges)[::step]
    low, high = folding.cells.low[inwards], folding.cells.high[inwards]
    missed = np.zeros(len(folding.fakes))
    if not _may_be_cut(channel, low[0], high[0]):
        return missed
    pieces = (folding.cells.slices[inwards[0]] * len(widths) + np.arange(len(widths)))[::step]
    columns = folding.matrix[np.ix_(pieces, inwards)]
    depth = in_resolutions(np.maximum(columns.T, 0))
    inner = min(int(np.searchsorted(depth, _INWARDS)), len(inwards) - 1)
    chances = columns[:, 0] * (columns[:, 0] > _SMALL * columns[:, 0].max())  # without outliers
    keeps_events = columns[:, 0].sum() > _TIGHT * columns[:, inner].sum()
    if keeps_events and (chances / widths)[0] > (chances / widths).max() / 2:
        return missed

    density = yields[inwards] / (high - low)
    fall = ratio(np.log(density[inner] / density[0]), np.abs(low[inner] - low[0]))
    room = low[0] if step == 1 and low[0] > 0 else np.inf
    arriving = density[0] * _from_beyond(chances, widths, float(fall), room)
    scales = yields[inwards] / folding.spectrum[inwards]
    reached = arriving > _SMALL * arriving.max()
    fakes = folding.fakes[pieces] * channel.model.fakes * scales[0] * reached
    error = scales[0] * np.linalg.norm(folding.fake_modes[:, pieces] @ reached)
    if fakes.sum() + 3 * error * channel.model.fakes < _STAND_INS * arriving.sum():
        missed[pieces] = arriving
    else:
        # They come from about one resolution beyond the end, and follow the data one within it.
        slope = ratio(np.log(scales[0] / scales[inner]), depth[inner])
        missed[pieces] = np.minimum(fakes, arriving) * np.expm1(2 * slope)
    return missed


def _may_be_cut(channel: FoldedChannel, low: float, high: float) -> bool:
    """Say whether the truth cell between ``low`` and ``high`` may be the last before a cut.

    A kernel that was fitted to few events spills over even an edge that nothing can cross. And the
    flow bins of a histogram hold all events beyond it, wherever their cells end.
    """
    centre, simulated = (low + high) / 2, channel.model.detector.cells
    given = simulated.truth_grid.given if simulated else None
    in_flow = given is not None and not given[0] < centre < given[-1]
    return not (in_flow or (np.abs(_NATURAL_ENDS - centre) < 0.51 * (high - low)).any())


def _from_beyond(chances: Floats, widths: Floats, fall: float, room: float) -> Floats:
    """Return what a density of 1 at an end would add to each measured piece if it went on.

    The pieces have these ``widths``, counted inwards, and an event at the end has these ``chances``
    to be measured in them. One from further out is measured as much further out. The density goes
    on for the distance ``room``, and its logarithm keeps any ``fall`` per unit that it has.
    """
    edges = np.r_[0, widths.cumsum()]
    distances = np.clip((edges[1:] + edges[:-1]) / 2 - edges[:, None], 0, room)
    events_within = distances * exprel(-max(fall, 0) * distances)
    return np.asarray(-np.diff(events_within, axis=0) @ chances * (chances > 0))
