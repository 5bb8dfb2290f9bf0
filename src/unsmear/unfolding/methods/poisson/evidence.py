"""What the data say of the spectrum's smoothness, and of peaks and steps that it may lack."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_triangular

from unsmear.histfactory.nll import Evaluation
from unsmear.histfactory.uncertainties import Errors
from unsmear.numerics.arrays import Bools, Floats, eigh, ratio
from unsmear.unfolding.methods.poisson.prior import local_columns
from unsmear.unfolding.methods.poisson.truth_grid import TruthGrid

# From a bend that no data could see to a spectrum that has nothing to do with the simulation's.
SIZES = np.geomspace(1e-4, 30, 61)
# At the likeliest size, intervals cover on average over the bins, but too rarely where the spectrum
# bends most. Twice the size mends that for a fifth more width.
_CAUTION = 2.0
_UNCONSTRAINED = 100.0  # the prior's width that stands for none, on a free background's factor


class Scores(NamedTuple):
    """The scores are each candidate's, with the coefficient and the size that suit it best."""

    gains: Floats  # in log marginal likelihood, over the best size without it
    amplitudes: Floats
    sizes: Floats


def _pulls(at: Evaluation) -> tuple[Floats, Floats, Floats]:
    """Return each cell's error and pull, and by how much the pull exaggerates.

    One event where 0.02 are expected has a pull of 7, but is only as unlikely as the root of its
    deviance says.
    """
    data = at.objective.data
    errors = np.sqrt(data.variances(at.expected))
    pulls = (data.counts - at.expected) / errors
    return errors, pulls, np.maximum(pulls - np.sqrt(np.abs(data.deviances(at.expected))), 0)


class Evidence:
    """The evidence is the marginal likelihood of a size, in the fit's linearised model.

    Near the fit, the residuals in sigmas are z = W b + e, with e unit normal and b of the prior.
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
        self._errors, pulls, self._exaggeration = _pulls(at)
        design = at.jacobian / self._errors[:, None]
        widths = (at.objective.stiffness.diagonal() + _UNCONSTRAINED**-2) ** -0.5
        others = np.delete(design * widths, span, 1)
        # By QR, as the product's rounding would swamp the 1 where the data are very many.
        stacked = np.vstack([np.eye(len(design)), others.T])
        self._root = np.transpose(np.linalg.qr(stacked, mode="r"))
        self._residuals = self._whitened(pulls + design @ at.point)
        bending = self._whitened(design[:, span])
        self._directions, singular, _ = np.linalg.svd(bending, full_matrices=False)
        resolved = (SIZES[:, None] * singular) ** 2
        # The share of each direction that a bend of each size takes up.
        self._absorbed = resolved / (1 + resolved)
        self._signals = self._residuals @ self._directions
        self._logarithms = (self._absorbed @ self._signals**2 - np.log1p(resolved).sum(1)) / 2

    def size(self) -> float:
        """Return `_CAUTION` times the size's posterior median.

        The prior is half-Cauchy: flat up to 1, and falling as 1 / s² beyond (Gelman, Bayesian
        Analysis 1 (2006) 515). The maximum would be 0 whenever the data do not prove a bend, and
        the errors would then assume that there is none. The median is as large as the data leave
        plausible.
        """
        weights = np.exp(self._logarithms - self._logarithms.max()) * SIZES / (1 + SIZES**2)
        below = (weights.cumsum() - weights / 2) / weights.sum()
        return _CAUTION * float(np.exp(np.interp(0.5, below, np.log(SIZES))))

    def scores(self, candidates: Floats) -> Scores:
        """Score changes of the expected counts, given as [cell, candidate].

        Each gains half its coefficient's squared pull. A unit normal prior keeps that coefficient
        small where the data cannot see it. Each is tried with every size, since a loose bend mimics
        a narrow feature well enough to hide it.
        """
        whitened = self._whitened(candidates / self._errors[:, None])
        along = self._directions.T @ whitened
        residuals = self._residuals - self._whitened(self._exaggeration)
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
    """Return ∂(expected counts) / ∂(yields), at the fitted nuisance parameters."""
    return at.expectation.jacobian()[:, : len(at.yields)]


@dataclass(frozen=True, eq=False)
class Features:
    """The candidate features are a peak in each cell within the bins, and a step at each edge.

    They are tried in all slices at once, and in each alone.
    """

    places: Floats
    changes: Floats  # of the truth, relative and for an amplitude of 1, as [cell, feature]
    between_bins: Bools  # marks the steps at an edge of the bins
    scores: Scores

    @classmethod
    def of(cls, grid: TruthGrid, at: Evaluation, evidence: Evidence) -> "Features":
        """Score all the candidates against a fit."""
        changes, places, between_bins = _candidates(grid)
        scores = evidence.scores(fitted_matrix(at) * at.yields @ changes)
        return cls(places, changes, between_bins, scores)

    def proven(self) -> int | None:
        """Return the likeliest feature, if no smooth curve will do in its place."""
        return int(self.scores.gains.argmax()) if self.scores.gains.max() > _PROVEN else None

    def possible(self, anywhere: float = 1 / _ODDS, between_bins: float = 0.0) -> Floats:
        """Return the features as one-sigma relative changes of the truth, as [cell, feature].

        Each has its fitted amplitude, times the root of its posterior probability. That is
        proportional to exp(gain) times its share of the prior odds, against none, of a feature
        ``anywhere`` and of a step ``between_bins``.
        """
        of_steps = between_bins * ratio(self.between_bins, self.between_bins.sum())
        odds = (anywhere / len(self.places) + of_steps) * np.exp(np.minimum(self.scores.gains, 100))
        chances = odds / (1 + odds.sum())
        return np.asarray(self.changes * self.scores.amplitudes * np.sqrt(chances))


_FEW = 100  # events, below which the curve may bend locally away from its ends too
# The gain in log marginal likelihood from which the curve follows the local bends. Following them
# always would cost accuracy where there are none, so until then only the errors allow for them.
_HINT = 2.0


def local_bends(grid: TruthGrid, near: Evaluation) -> Floats:
    """Return what a spectrum may do unseen, at its ends and where events are few, as [cell, bend].

    One smoothness for the whole curve is set by the many events in its middle, and says little of
    its tails. So each local bend is a relative change as high as the statistical error of the
    events that it covers, up to a factor of e.
    """
    columns, at_end = local_columns(grid)
    counts = fitted_matrix(near) * near.yields @ columns
    events = (counts**2).T @ (1 / near.objective.data.variances(near.expected))
    return np.asarray(columns * np.where(at_end, 1, _FEW / (_FEW + events)) / np.sqrt(1 + events))


@dataclass(frozen=True, eq=False)
class LocalEvidence:
    """This evidence is the marginal likelihood of local bends, beyond what a fit has.

    If their amplitudes have a normal prior of size s, its logarithm gains
    ½ Σ [s² z² / (1 + s² λ) − ln(1 + s² λ)]. Here λ is the information that the fit leaves for each
    independent combination of the amplitudes, and z is its score.
    """

    changes: Floats  # of the truth, relative and for those combinations, as [cell, combination]
    information: Floats
    scores: Floats

    @classmethod
    def of(cls, bends: Floats, errors: Errors) -> "LocalEvidence":
        """Measure the ``bends`` against the fit that has these ``errors``."""
        at = errors.at
        sigmas, pulls, exaggeration = _pulls(at)
        design = at.jacobian / sigmas[:, None]
        counts = fitted_matrix(at) * at.yields @ bends / sigmas[:, None]
        absorbed = errors.covariance @ (design.T @ counts)
        information, turn = eigh(counts.T @ (counts - design @ absorbed))
        scores = (pulls - exaggeration) @ counts + (at.gradient + exaggeration @ design) @ absorbed
        return cls(bends @ turn, np.maximum(information, 0), scores @ turn)

    def size(self) -> float:
        """Return the likeliest size, or 0 unless the data hint at a local bend."""
        resolved = SIZES[:, None] ** 2 * self.information
        fitted = (SIZES[:, None] * self.scores) ** 2 / (1 + resolved)
        gains = (fitted - np.log1p(resolved)).sum(1) / 2
        return float(SIZES[gains.argmax()]) if gains.max() > _HINT else 0.0

    def possible(self) -> Floats:
        """Return what the fit may lack of them, as one-sigma relative changes [cell, mode].

        Those are the spread of their posterior for a size of 1, and its mean.
        """
        variances = 1 / (1 + self.information)
        mean = self.changes @ (variances * self.scores)
        return np.column_stack([self.changes * np.sqrt(variances), mean])


def _candidates(grid: TruthGrid) -> tuple[Floats, Floats, Bools]:
    """Return the features' changes, their places, and which are steps between bins."""
    cells, x, slices = grid.cells, grid.centres, grid.slices
    widths = grid.coordinate(cells.high) - grid.coordinate(cells.low)
    heights = np.maximum(_PEAK / widths, 1)[:, None]
    shapes, places, between_bins = [], [], []
    starts_bin = np.diff(cells.bins, prepend=-1) != 0
    for own in [*slices, np.ones(len(x), bool)] if len(slices) > 1 else slices:
        inside = own & (cells.bins >= 0)
        peaks, steps = np.unique(x[inside]), np.setdiff1d(cells.low[inside], cells.low[own].min())
        in_peak = (cells.low[:, None] <= peaks) & (peaks < cells.high[:, None])
        shapes.append(own[:, None] * np.hstack([heights * in_peak, x[:, None] > steps]))
        places += [peaks, steps]
        between_bins += [np.zeros(len(peaks), bool), np.isin(steps, cells.low[own & starts_bin])]
    return np.hstack(shapes), np.concatenate(places), np.concatenate(between_bins)
