"""What the data say of the spectrum's smoothness, from the marginal likelihood of the fit's
linearised model.

Peaks and steps that the smooth curve lacks: a search for them, and the error from those that may be
there.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_triangular

from unsmear.histfactory.nll import Evaluation
from unsmear.numerics.arrays import Floats
from unsmear.response.folding import Folding
from unsmear.unfolding.methods.forward_fold.prior import centres, coordinate_of, slice_masks
from unsmear.unfolding.methods.forward_fold.templates import ForwardInputs

SIZES = np.geomspace(1e-4, 30, 61)
"""Of the bend, from one that no data could see to a spectrum that has nothing to do with the
simulation's.
"""
# At the likeliest size, intervals cover on average over the bins, but too rarely where the spectrum
# bends most.
# Twice the size mends that for a fifth more width; see "Forward folding" in docs/methods.md.
_CAUTION = 2.0
_UNCONSTRAINED = 100.0  # the prior's width that stands for none, on a free background's factor


class Scores(NamedTuple):
    """For each of some candidates, given a coefficient and the size that suits it best."""

    gains: Floats  # in log marginal likelihood, over the best size without it
    amplitudes: Floats
    sizes: Floats


class Evidence:
    """Near the fit, the residuals in sigmas are z = W b + e, with e unit normal and b of the prior.

    With all coefficients but those of one ``span`` (usually the bend's) integrated out, and
    whitened again, z has the covariance 1 + s² Y Yᵀ for a size s. Along the singular vectors of Y,
    with the singular values d,
        ln p(z | s) = ½ Σ [z² r / (1 + r) − ln(1 + r)] + constant,  r = s² d².

    References
    ----------
    Wood, Fast stable restricted maximum likelihood and marginal likelihood estimation of
    semiparametric generalized linear models, J. R. Stat. Soc. B 73 (2011) 3.
    """

    def __init__(self, at: Evaluation, span: slice) -> None:
        self._errors = np.sqrt(at.objective.data.variances(at.expected))
        design = at.jacobian / self._errors[:, None]
        pulls = (at.objective.data.counts - at.expected) / self._errors
        # One event where 0.02 are expected has a pull of 7, but is only as unlikely as the root of
        # its deviance says.
        self._exaggeration = np.maximum(
            pulls - np.sqrt(np.abs(at.objective.data.deviances(at.expected))), 0
        )
        others = np.delete(
            design / np.sqrt(at.objective.stiffness.diagonal() + _UNCONSTRAINED**-2), span, 1
        )
        # By QR, as the product's rounding would swamp the 1 where the data are very many.
        self._root = np.transpose(
            np.linalg.qr(np.vstack([np.eye(len(design)), others.T]), mode="r")
        )
        self._residuals = self._whitened(pulls + design @ at.point)
        bending = self._whitened(design[:, span])
        self._directions, singular, _ = np.linalg.svd(bending, full_matrices=False)
        resolved = (SIZES[:, None] * singular) ** 2
        # The share of each direction that a bend of each size takes up.
        self._absorbed = resolved / (1 + resolved)
        self._signals = self._residuals @ self._directions
        self._logarithms = (self._absorbed @ self._signals**2 - np.log1p(resolved).sum(1)) / 2

    def size(self) -> float:
        """`_CAUTION` times the size's posterior median, for a prior that is flat up to 1 and falls
        as 1 / s² beyond.

        That is the half-Cauchy prior (Gelman, Bayesian Analysis 1 (2006) 515). The maximum would be
        0 whenever the data do not prove a bend, and the errors would then assume that there is
        none. The median is as large as the data leave plausible.
        """
        weights = np.exp(self._logarithms - self._logarithms.max()) * SIZES / (1 + SIZES**2)
        below = (weights.cumsum() - weights / 2) / weights.sum()
        return _CAUTION * float(np.exp(np.interp(0.5, below, np.log(SIZES))))

    def scores(self, candidates: Floats) -> Scores:
        """Of changes of the expected counts, as [cell, candidate]. Each gains half its
        coefficient's squared pull.

        A unit normal prior keeps that coefficient small where the data cannot see it.
        Each is tried with every size, since a loose bend mimics a narrow feature well enough to
        hide it.
        """
        whitened = self._whitened(candidates / self._errors[:, None])
        along, residuals = (
            self._directions.T @ whitened,
            self._residuals - self._whitened(self._exaggeration),
        )
        scores = residuals @ whitened - (self._absorbed * (residuals @ self._directions)) @ along
        amplitudes = scores / (1 + np.maximum((whitened**2).sum(0) - self._absorbed @ along**2, 0))
        gains = self._logarithms[:, None] - self._logarithms.max() + scores * amplitudes / 2
        best = gains.argmax(0), np.arange(candidates.shape[1])
        return Scores(gains[best], amplitudes[best], SIZES[best[0]])

    def _whitened(self, values: Floats) -> Floats:
        return np.asarray(solve_triangular(self._root, values, lower=True, check_finite=False))


# A gain in log marginal likelihood of 4.2 sigma. Among the few hundred places and shapes that are
# tried, chance gives that in about 1 fit of 1,000.
_PROVEN = 9.0
# Against a feature, before the data are seen. The odds are even at a little below the gain that
# proves one, so the errors have grown to hold it by the time that the fit follows it.
_ODDS = 50.0
# A peak of amplitude 1 has the events of this much of the coordinate, which is a 40th of its range.
_PEAK = 0.05


def fitted_matrix(at: Evaluation) -> Floats:
    """∂(expected counts) / ∂(yields), at the fitted nuisance parameters."""
    return at.expectation.jacobian()[:, : len(at.yields)]


@dataclass(frozen=True, eq=False)
class Features:
    """A peak in each cell within the bins, and a step at each edge; in all slices at once, and in
    each alone.
    """

    places: Floats
    yields: Floats  # what each adds to the truth cells for an amplitude of 1, as [cell, feature]
    counts: Floats  # and to the measured cells
    scores: Scores

    @classmethod
    def of(cls, posed: ForwardInputs, at: Evaluation, evidence: Evidence) -> "Features":
        shapes, places = _candidates(posed.folding)
        added = at.yields[:, None] * shapes
        counts = fitted_matrix(at) @ added
        return cls(places, added, counts, evidence.scores(counts))

    def proven(self) -> int | None:
        """The likeliest, if no smooth curve will do in its place."""
        return int(self.scores.gains.argmax()) if self.scores.gains.max() > _PROVEN else None

    def missed(self, summing: Floats, by_counts: Floats) -> Floats:
        """What a fit with the Jacobian ``by_counts`` misses of each in ``summing @ yields``, as
        [sum, feature].

        That is for its fitted amplitude, times the root of its posterior probability.

        The probability is proportional to exp(gain), and that of none to `_ODDS` times the number
        of features.
        """
        likelihoods = np.exp(np.minimum(self.scores.gains, 100))
        chances = likelihoods / (likelihoods.sum() + _ODDS * len(likelihoods))
        return np.asarray(
            (summing @ self.yields - by_counts @ self.counts)
            * self.scores.amplitudes
            * np.sqrt(chances)
        )


def _candidates(folding: Folding) -> tuple[Floats, Floats]:
    """Their relative changes of the truth, as [cell, feature], and their places."""
    cells, x, coordinate = folding.cells, centres(folding.cells), coordinate_of(folding)
    heights = np.maximum(_PEAK / (coordinate(cells.high) - coordinate(cells.low)), 1)[:, None]
    slices = slice_masks(cells)
    shapes, places = [], []
    for own in [*slices, np.ones(len(x), bool)] if len(slices) > 1 else slices:
        inside = own & (cells.bins >= 0)
        peaks, steps = np.unique(x[inside]), np.setdiff1d(cells.low[inside], cells.low[own].min())
        in_peak = (cells.low[:, None] <= peaks) & (peaks < cells.high[:, None])
        shapes.append(own[:, None] * np.hstack([heights * in_peak, x[:, None] > steps]))
        places += [peaks, steps]
    return np.hstack(shapes), np.concatenate(places)
