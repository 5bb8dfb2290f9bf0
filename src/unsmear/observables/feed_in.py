"""Some fakes are signal from just beyond a particle-level cut, such as a jet's threshold.

A weight that rises towards the cut goes on rising beyond it, so these must not be weighted like
the events that are measured beside them. They show as an excess of fakes at the measured values
that events just within the cut have. If the measured events thin out exponentially beyond the cut,
their mean distance from it is their number over their density at the cut.
"""

import numpy as np

from unsmear.histograms.sumw import pools
from unsmear.numerics.arrays import Floats, Ints, ratio, sum_by
from unsmear.tally.cells import FineCells

_POOLS = 20  # of the measured cells, each with as many events
_EDGE = 0.05  # the share of the events with both levels that counts as just within a cut
_NEAR = 0.02  # a pool that has this share of such events is near the cut


def feed_in(cells: FineCells) -> tuple[Ints, Ints, Floats]:
    """Return the truth cell, the measured cell and the weight of fakes from beyond a cut.

    They are only looked for in one dimension.
    """
    found = [(np.empty(0, np.int64), np.empty(0, np.int64), np.empty(0))]
    truth_grid, measured_grid = cells.truth_grid, cells.measured_grid
    weights, is_measured = cells.weights.measured.values, cells.measured < measured_grid.absent
    is_fake = is_measured & (cells.truth == truth_grid.absent)
    is_genuine = is_measured & ~is_fake
    if len(truth_grid.edges) == len(measured_grid.edges) == 1 and is_fake.any():
        entries = cells.measured_spectrum().entries
        pool = np.append(pools(entries, entries.sum() / _POOLS), 0)[cells.measured]

        def pooled(which: np.ndarray) -> Floats:
            return sum_by(pool[which], weights[which], pool.max() + 1)

        fakes, genuine = pooled(is_fake), pooled(is_genuine)
        cuts = _cuts(cells, sum_by(cells.truth, weights * is_genuine, truth_grid.absent + 1)[:-1])
        at_cuts = [pooled(is_genuine & within[cells.truth]) for within, *_ in cuts]
        nearest = np.argmax([_NEAR * genuine, *at_cuts], axis=0) - 1  # or -1 for far from any
        if (far := nearest < 0).any():
            usual = ratio(fakes[far].sum(), genuine[far].sum())
            share = ratio(fakes - usual * genuine, fakes).clip(0, 1)
            for number, (_, position, outwards) in enumerate(cuts):
                own = is_fake & (nearest[pool] == number)
                excess = weights[own] * share[pool[own]]
                origin = position + outwards * max(excess.sum(), 0)
                origin = max(origin, position / 2) if position > 0 else origin
                cell = truth_grid.locate(np.full(len(excess), origin), "truth")
                found.append((cell, cells.measured[own], excess))
    truth, measured, excesses = map(np.concatenate, zip(*found, strict=True))
    return truth, measured, excesses


def _cuts(cells: FineCells, genuine: Floats) -> list[tuple[np.ndarray, float, float]]:
    """Return the ends at which the spectrum ``genuine`` in the truth cells stops abruptly.

    Each is the mask of the cells just within it (with "absent"), its position, and the signed
    distance outwards that one unit of weight fills at the density there.
    """
    edges, cuts = cells.truth_grid.edges[0], []
    inner = np.maximum(genuine[1:-1], 0)
    for order in (slice(None), slice(None, None, -1)):
        weights, bounds = inner[order], edges[order]
        if genuine[order][0] or not weights.any():  # the spectrum goes on beyond the cells
            continue
        first, running = np.flatnonzero(weights)[0], weights.cumsum()
        half, whole = np.searchsorted(running, np.array([0.5, 1]) * _EDGE * running[-1])
        outer, width = (bounds[first] - bounds[each + 1] for each in (half, whole))
        is_tail = whole > first + 2 and abs(outer) > 0.75 * abs(width)
        if not is_tail:
            within = np.pad((np.arange(len(weights)) <= whole)[order], (1, 2))
            cuts.append((within, float(bounds[first]), float(width / running[whole])))
    return cuts
