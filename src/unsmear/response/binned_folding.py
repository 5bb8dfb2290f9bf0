"""The folding of a response that has no kernel: its cells are the bins, and its columns are taken
as they are.
"""

import numpy as np
from scipy.linalg import block_diag

from unsmear.histograms.sumw import WeightSums, event_weight, non_negative
from unsmear.numerics.arrays import Floats, ratio, square_root
from unsmear.numerics.bspline import Coordinate
from unsmear.numerics.curves import fit_counts, own_share
from unsmear.response.detector import Detector
from unsmear.response.folding import Folding, TruthCells
from unsmear.response.mc_statistics import counted_covariance, sparse_variances


def column_folding(detector: Detector) -> Folding:
    """On the measured bins, and on the truth bins from which anything is measured."""
    bins, used = (
        detector.truth_bins,
        np.flatnonzero((detector.matrix.sum(0) > 0) & (detector.truth > 0)),
    )
    low, high = bins.bounds[0].T
    truth = WeightSums(detector.truth, detector.truth_variances)
    smoothed = [_smoothed(low[span], high[span], truth.at(span)) for span in bins.slice_spans]
    spectrum = np.concatenate([values for values, _ in smoothed])[used]
    spectrum_modes = block_diag(*(modes for _, modes in smoothed))[:, used]
    matrix, fakes = detector.matrix[:, used], detector.fakes

    def noise(yields: Floats) -> Floats:
        whole = np.zeros(bins.size)
        whole[used] = yields
        return _matrix_modes(detector, whole)

    # The fakes count as a fraction, whose denominator moves with the simulation's spectrum.
    by_spectrum = -fakes.values * ratio(spectrum_modes @ matrix.T, matrix @ spectrum)
    fake_modes = np.vstack([np.diag(np.sqrt(fakes.variances)), by_spectrum])
    cells = TruthCells(low[used], high[used], bins.slice_of_bin[used], used)
    return Folding(cells, spectrum, matrix, fakes.values, noise, fake_modes, spectrum_modes)


def _matrix_modes(detector: Detector, truth: Floats) -> Floats:
    """Of ``matrix @ truth``. An estimator that cannot say its noise is given that of the raw
    counts.
    """
    noise = detector.assumed_noise
    scale = noise.counted * ratio(truth, detector.truth)
    counted = counted_covariance(detector.counts, scale) + np.diag(
        sparse_variances(detector.counts, scale)
    )
    by_column = (noise.column_modes * truth).transpose(0, 2, 1).reshape(-1, len(counted))
    return np.vstack([noise.modes @ truth, square_root(counted + by_column.T @ by_column)])


def _smoothed(low: Floats, high: Floats, truth: WeightSums) -> tuple[Floats, Floats]:
    """A slice's truth without its statistical scatter, and its one-sigma modes. A peak keeps its
    own counts.
    """
    if not truth.variances.any() or truth.values.sum() <= 0:
        return truth.values, np.zeros((0, len(low)))
    weight, x = event_weight(truth), (low + high) / 2
    counts = non_negative(truth.values) / weight
    fitted = fit_counts(
        Coordinate.of(x, counts, low[0], high[-1])(x), counts, np.log((high - low) / weight)
    )
    own = own_share(counts, fitted.values)
    modes = np.vstack([fitted.variations.T * (1 - own), np.diag(own * np.sqrt(counts))[own > 0]])
    return weight * (own * counts + (1 - own) * fitted.values), weight * modes
