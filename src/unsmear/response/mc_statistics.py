"""How the simulation's statistics move a folded spectrum, in the measured bins."""

from dataclasses import dataclass, replace

import numpy as np

from unsmear.numerics.arrays import Floats, eigh, ratio
from unsmear.numerics.covariance import propagate, whiten
from unsmear.response.detector import Detector, Noise


def folded_covariance(detector: Detector, values: Floats, fakes: bool) -> Floats:
    """Return the covariance of the folded signal at fixed yields, as [measured, measured].

    The signal is μ = (K x)(1 + F / S), for the yields x = ``values``, S = K t, and the ``fakes`` F
    if they are allowed for. Unlike Barlow and Beeston's bins, the measured bins are correlated, as
    an event is also in the denominator of its whole column. An estimator that cannot say its noise
    is given that of the raw counts. The rows of one event are taken to be independent.
    """
    noise, counts = detector.assumed_noise, detector.counts
    slopes = _Slopes.of(detector, values, fakes)
    # The fit's variance gives way as far as the counts' takes its place.
    by_modes = slopes.by_matrix
    if noise.allowed is not None:
        by_modes = by_modes * np.sqrt(ratio(1 - noise.allowed**2, 1 - noise.counted**2))
    whole = np.einsum("mij,ij->mi", noise.modes, by_modes)
    by_column = (noise.column_modes * by_modes).transpose(0, 2, 1)
    fitted = np.vstack([whole, by_column.reshape(-1, len(detector.matrix))])

    own = (slopes.by_migration**2 * counts.migration.variances).sum(1)
    own += slopes.by_fakes**2 * detector.fakes.variances
    crossed = (slopes.by_migration * counts.paired.cross) @ slopes.by_truth.T
    of_truth = propagate(slopes.by_truth, detector.truth_variances)
    return np.asarray(fitted.T @ fitted + np.diag(own) + crossed + crossed.T + of_truth)


def folded_influence(detector: Detector, values: Floats, fakes: bool) -> Floats:
    """Return how the folded signal follows the simulation's spectra, as [measured, sum].

    The sums are the measured bins and then the truth bins, and the other arguments are those of
    `folded_covariance`. For a counted response this is the regression of the signal on those sums.
    A fit is the more precise of two estimates from the same events, so its covariance with the
    counted signal is its own covariance C. It therefore follows that signal, whose covariance is
    V, by C V⁻¹ (Hausman, Econometrica 46 (1978) 1251).
    """
    counts, cross = detector.counts, detector.counts.paired.cross
    counted = replace(detector, noise=Noise.of_counts(detector.matrix.shape))
    slopes = _Slopes.of(counted, values, fakes)
    own = (slopes.by_migration * counts.migration.variances).sum(1)
    own += slopes.by_fakes * counts.fakes.variances
    with_measured = np.diag(own) + slopes.by_truth @ cross.T
    with_truth = slopes.by_migration * cross + slopes.by_truth * counts.truth.variances
    whitening = whiten(counts.covariance())
    regression = np.hstack([with_measured, with_truth]) @ whitening.T @ whitening

    of_counts = folded_covariance(counted, values, fakes)
    to_sigmas = whiten(of_counts)
    kept, directions = eigh(propagate(to_sigmas, folded_covariance(detector, values, fakes)))
    modes = directions.T @ to_sigmas
    return np.asarray(of_counts @ (modes.T * kept.clip(0, 1)) @ modes @ regression)


def _allowed(noise: Noise) -> Floats:
    return noise.counted if noise.allowed is None else noise.allowed


@dataclass(frozen=True, eq=False)
class _Slopes:
    """The derivatives of the folded signal μ. With g = 1 + F / S and e = K x / S, to first order

        dμ = Σⱼ W dK − (e F / S) K dt + e dF,  where  Wᵢⱼ = gᵢ xⱼ − (e F / S)ᵢ tⱼ.

    Column j of dK is the estimator's modes, plus a fraction of the counts' (dM − (M / t) dt) / t.
    All but ``by_fakes`` are [measured, truth].
    """

    by_matrix: Floats
    by_migration: Floats
    by_truth: Floats
    by_fakes: Floats

    @classmethod
    def of(cls, detector: Detector, values: Floats, fakes: bool) -> "_Slopes":
        matrix, truth = detector.matrix, detector.truth
        signal, folded = matrix @ truth, matrix @ values
        excess = np.where(signal > 0, ratio(folded, signal), folded.sum() / signal.sum())
        per_signal = ratio(detector.fakes.values * fakes, np.maximum(signal, 0))
        by_matrix = np.outer(1 + per_signal, values) - np.outer(excess * per_signal, truth)
        by_migration = by_matrix * ratio(_allowed(detector.assumed_noise), truth)
        by_truth = -by_migration * detector.counts.matrix - (excess * per_signal)[:, None] * matrix
        return cls(by_matrix, by_migration, by_truth, excess * fakes)
