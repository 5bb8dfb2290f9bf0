"""The folding of a plain matrix: its cells are the bins, and its columns are taken as they are."""

import numpy as np
from scipy.linalg import block_diag

from unsmear.histograms.sumw import WeightSums
from unsmear.numerics.arrays import ratio
from unsmear.response.counted import smoothed_slice
from unsmear.response.detector import Detector
from unsmear.response.folding import CountedPart, Folding, TruthCells
from unsmear.response.misfit import CountTable


def column_folding(detector: Detector) -> Folding:
    """Return the folding on the measured bins, and the truth bins from which anything is measured.

    An estimator that cannot say its noise is given that of the raw counts.
    """
    bins, counts, noise = detector.truth_bins, detector.counts, detector.assumed_noise
    used = np.flatnonzero((detector.matrix.sum(0) > 0) & (detector.truth > 0))
    low, high = bins.bounds[0].T
    truth = WeightSums(detector.truth, detector.truth_variances)
    smoothed = [smoothed_slice(low[span], high[span], truth.at(span)) for span in bins.slice_spans]
    spectrum = np.concatenate([values for values, _ in smoothed])[used]
    spectrum_modes = block_diag(*(modes for _, modes in smoothed))[:, used]
    matrix, fakes = detector.matrix[:, used], detector.fakes

    by_column = (noise.column_modes[:, :, used] * spectrum).transpose(0, 2, 1)
    fit_modes = np.vstack([noise.modes[:, :, used] @ spectrum, by_column.reshape(-1, len(matrix))])
    # The fakes count as a fraction, whose denominator moves with the simulation's spectrum.
    by_spectrum = -fakes.values * ratio(spectrum_modes @ matrix.T, matrix @ spectrum)
    fake_modes = np.vstack([np.diag(np.sqrt(fakes.variances)), by_spectrum])

    table = CountTable(counts.paired.at(np.s_[:, used]), counts.truth.at(used))
    shares = noise.counted[used] ** 2
    counted = CountedPart(table, np.arange(len(used)), detector.truth[used], shares, 0 * shares)
    cells = TruthCells(low[used], high[used], bins.slice_of_bin[used], used)
    return Folding(
        cells, spectrum, matrix, fakes.values, fit_modes, fake_modes, spectrum_modes, counted
    )
