"""Jets in pT and rapidity, whose response is known exactly; and any toy's events as histograms."""

from dataclasses import dataclass
from typing import Any

import hist
import numpy as np
from numpy.typing import ArrayLike
from scipy.special import ndtr

from unsmear.events.pairs import Pairs
from unsmear.histograms.binning import Binning, Hist
from unsmear.numerics.arrays import Floats
from unsmear.studies.jet_model import JETS, jet_resolution, jet_spectrum

_WIDTH, _LIMIT, _RESOLUTION = 1.2, 2.5, 0.03  # of the rapidity: its spread, its cut and its error
_PT_NODES, _RAPIDITY_NODES = 6, 48  # the latter resolve the error within a slice


@dataclass(frozen=True)
class DoubleDifferential:
    """This toy has the paper's jets, with a = |y| from a half-normal, kept below 2.5.

    The measured pT is Gaussian, with the mean pT (1 − 0.01 a) and the paper's resolution times (1 +
    0.2 a). The measured a is |a + N(0, 0.03)|.
    """

    def pairs(self, events: int, rng: np.random.Generator) -> Pairs:
        """Draw so many events before the cut on a."""
        pt, a = JETS.pairs(events, rng).truth, np.abs(rng.normal(0, _WIDTH, events))
        pt, a = pt[a < _LIMIT], a[a < _LIMIT]
        return Pairs(
            (pt, a), (rng.normal(*_mean_and_width(pt, a)), np.abs(rng.normal(a, _RESOLUTION)))
        )

    def truth(self, bins: Any) -> Floats:
        """Return the share of the events in each flat bin."""
        weights = np.array(
            [_nodes(*bounds)[2].sum() for bounds in Binning.of(bins).bounds.transpose(1, 0, 2)]
        )
        return np.asarray(weights / weights.sum())

    def matrix(self, bins: Any) -> Floats:
        """Return the true response, as [measured, truth]."""
        binning = Binning.of(bins)
        (pt_edges, pt_bin), (a_edges, a_bin) = (
            np.unique(each, return_inverse=True) for each in binning.bounds
        )
        (low, high), (lowest, highest) = pt_bin.reshape(-1, 2).T, a_bin.reshape(-1, 2).T
        columns = []
        for bounds in binning.bounds.transpose(1, 0, 2):
            pt, a, weights = _nodes(*bounds)
            mean, width = _mean_and_width(pt, a)
            pt_below = ndtr((pt_edges[:, None] - mean) / width)
            a_below = ndtr((a_edges[:, None] - a) / _RESOLUTION) - ndtr(
                (-a_edges[:, None] - a) / _RESOLUTION
            )
            chances = (pt_below[high] - pt_below[low]) * (a_below[highest] - a_below[lowest])
            columns.append(chances @ weights / weights.sum())
        return np.column_stack(columns)


def _mean_and_width(pt: Floats, a: Floats) -> tuple[Floats, Floats]:
    return pt * (1 - 0.01 * a), jet_resolution(pt) * (1 + 0.2 * a)


def _nodes(pt_range: Floats, a_range: Floats) -> tuple[Floats, Floats, Floats]:
    """Gauss-Legendre nodes in one bin, and the spectrum's weight at each."""
    rules = [np.polynomial.legendre.leggauss(count) for count in (_PT_NODES, _RAPIDITY_NODES)]
    along = [
        np.interp(nodes, [-1, 1], span)
        for span, (nodes, _) in zip((pt_range, a_range), rules, strict=True)
    ]
    pt, a = (each.ravel() for each in np.meshgrid(*along, indexing="ij"))
    areas = np.outer(rules[0][1], rules[1][1]).ravel() * np.ptp(pt_range) * np.ptp(a_range)
    return pt, a, areas * jet_spectrum(pt) * np.exp(-((a / _WIDTH) ** 2) / 2)


def as_histograms(pairs: Pairs, edges: ArrayLike) -> tuple[Hist, Hist, Hist]:
    """Return the migration, the truth and the measured spectrum of one dimension, as a framework
    would fill them.
    """
    true = seen = hist.axis.Variable(np.asarray(edges))

    def filled(axes: list[Any], weight: Floats, *values: Floats) -> Hist:
        kept = ~np.isnan(values).any(0)
        histogram: Hist = hist.Hist(*axes, storage=hist.storage.Weight())
        return histogram.fill(*(each[kept] for each in values), weight=weight[kept])

    return (
        filled([seen, true], pairs.measured_weight, pairs.measured, pairs.truth),
        filled([true], pairs.weight, pairs.truth),
        filled([seen], pairs.measured_weight, pairs.measured),
    )
