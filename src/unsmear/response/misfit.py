"""How far the raw counts show a smooth model to be off, and so how much to take from them.

If a model is right, its squared distance D from the counts, over the counts' variance, is a χ² per
degree of freedom. If its squared relative bias is B, then D has the mean 1 + n B for n events. The
estimate of least error takes the share n B / (1 + n B) from the counts, and has that share of their
variance. B is not known, so the share is averaged over its posterior. It is never quite 0, as the
counts cannot exclude a bias below their own error, and it tends to 1 where they are many.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import expit

from unsmear.histograms.sumw import PairedSums, WeightSums
from unsmear.numerics.arrays import Bools, Floats, Ints, ratio

# A model that is right still has a bias of 0.07%, as the quadrature here is no better. Otherwise
# the prior is flat in log B from there to a bias of 5%. It then falls as 1 / B, or else a few
# sparse cells would each be allowed to be wrong altogether.
_BIASES = np.geomspace(5e-7, 10, 23)
_PRIOR = 1 / (1 + _BIASES / 0.05**2)
_PRIOR /= _PRIOR.sum()
_ODDS_OF_BIAS = 0.5  # against a model that is right, before the counts are seen
_GROWTH = 3  # from one width of the runs of cells that are tested to the next
_HEAVY = 10.0  # times a row's error that one event must weigh, to swamp it
_OUTWEIGHING = 5.0  # times the mean weight
_NEARLY_ALL = 0.9  # a share beyond which the fit would save under 5% of the error
_DECISIVE = 3.0  # log Bayes factor


class Misfit(NamedTuple):
    """A misfit compares a model with the counts in a series of neighbouring places."""

    distance: Floats
    """D over its expectation."""
    dof: Floats
    events: Floats


class Shares(NamedTuple):
    """The shares to take from the counts in some places, and how sure it is that they are due."""

    values: Floats
    evidence: float
    """The log Bayes factor for a bias anywhere, against a model that is right."""

    @classmethod
    def largest(cls, tests: Iterable["Shares"]) -> "Shares":
        """Return the largest share that any of several tests asks for in each place."""
        values, evidence = zip(*tests, strict=True)
        return cls(np.max(values, axis=0), max(evidence))

    @property
    def rounded(self) -> Floats:
        """The shares, with 1 for those that leave too little of the fit to be worth its risks."""
        return np.where(self.values > _NEARLY_ALL, 1, self.values)

    @property
    def proven(self) -> bool:
        """Whether the counts show a bias, and do not merely allow one."""
        return self.evidence > _DECISIVE


@dataclass(frozen=True, eq=False)
class CountTable:
    """A table holds the simulation's events by measured row and truth column.

    Attributes
    ----------
    paired
        Both weights of the measured events, as [row, column].
    truth
        All events of each column.
    dispersion
        How many times larger the variances are than the weights say.
    """

    paired: PairedSums
    truth: WeightSums
    dispersion: float = 1.0

    @property
    def matrix(self) -> Floats:
        """The counted probabilities."""
        return ratio(self.paired.measured.values, np.maximum(self.truth.values, 0))

    def merged_rows(self, starts: Ints) -> "CountTable":
        """Return the table with the rows summed from each start to the next."""
        paired = self.paired.map(lambda sums: np.add.reduceat(sums, starts))
        return CountTable(paired, self.truth, self.dispersion)

    def merged_columns(self, starts: Ints) -> "CountTable":
        """Return the table with the columns summed from each start to the next."""
        paired = self.paired.map(lambda sums: np.add.reduceat(sums, starts, 1))
        truth = WeightSums(*(np.add.reduceat(sums, starts) for sums in self.truth))
        return CountTable(paired, truth, self.dispersion)

    def scatter(self, matrix: Floats) -> Floats:
        """Return the variances of Σv − ``matrix`` × Σw that the events themselves show."""
        others = np.maximum(self.truth.variances - self.paired.truth.variances, 0)
        return np.asarray(self.paired.difference_variances(matrix) + others * matrix**2)

    @property
    def unconfirmed(self) -> Bools:
        """The empty cells in which a fit's far tail could swamp a row, so that they stay empty.

        In a steep, weighted spectrum one soft event outweighs all the hard ones, and no counts can
        check a chance of a millionth that it lands among them.
        """
        variances = self.paired.measured.variances
        of_rows = variances.sum(1, keepdims=True)
        heavy = self.truth.typical_weights**2 > _HEAVY**2 * of_rows
        return np.asarray(heavy & (variances == 0) & (of_rows > 0))

    @property
    def heavy(self) -> Bools:
        """The columns whose events far outweigh those among which they are measured.

        A fit counts events, so it hardly minds these few, but a folded spectrum rests on them.
        """
        measured = self.paired.measured
        size = np.abs(measured.values)
        of_rows = ratio(size.sum(1), measured.entries.sum(1))
        around = ratio(of_rows @ size, size.sum(0))
        return np.asarray((around > 0) & (self.truth.typical_weights > _OUTWEIGHING * around))

    @property
    def factors(self) -> tuple[Floats, Floats]:
        """The factors in one event's covariance a diag(p) − b p pᵀ, which are 1 with one weight.

        They are a = (Σv² / Σv) / w̄ and b = 2 (Σwv / Σv) / w̄ − 1, with w̄ = Σw² / Σw, over each
        column's measured events.
        """
        seen = self.paired.total(0)
        known = (seen.measured.values > 0) & (seen.truth.values > 0)
        seen = seen.map(lambda sums: np.where(known, sums, sums.sum()))
        per_weight = ratio(seen.truth.values, seen.measured.values * seen.truth.variances)
        return seen.measured.variances * per_weight, 2 * seen.cross * per_weight - 1


def column_misfit(matrix: Floats, table: CountTable) -> Misfit:
    """Compare each column of a matrix with the counts, by D = Σ(counted − matrix)².

    For one event's covariance C, D has the mean tr(C) / n, and (tr C)² / tr(C²) degrees of freedom
    (Satterthwaite, Biometrics Bull. 2 (1946) 110).
    """
    truth, (a, b) = table.truth, table.factors
    events = np.where(truth.values > 0, truth.entries, 0) / table.dispersion
    first, second, third = ((matrix**power).sum(0) for power in (1, 2, 3))
    trace = np.maximum(a * first - b * second, 0)
    dof = np.maximum(ratio(trace**2, a**2 * second - 2 * a * b * third + (b * second) ** 2), 1)
    # A heavy event makes the counts noisier than the typical weight says, as their variance shows.
    # Where a cell has more events than expected, the variance at a third of the way to them makes
    # the square of its pull close to Poisson's deviance.
    on_the_way = np.clip((2 * ratio(matrix, table.matrix) + 1) / 3, 1 / 3, 1)
    scatter = (table.scatter(table.matrix) * on_the_way).sum(0)
    shown = table.dispersion * ratio(scatter, truth.values**2)
    noise = np.maximum(ratio(trace, events), shown)
    distance = ratio(((table.matrix - matrix) ** 2).sum(0), noise)
    return Misfit(distance, dof * (noise > 0) * (events > 0), events)


def column_shares(matrix: Floats, table: CountTable) -> Shares:
    """Return the share that the distance of each column from the counts asks for."""
    return posterior(column_misfit(matrix, table))


def efficiency_shares(matrix: Floats, table: CountTable) -> Shares:
    """Return the share that each column's sum asks for."""
    return column_shares(matrix.sum(0, keepdims=True), table.merged_rows(np.zeros(1, np.int64)))


def folded_shares(matrix: Floats, table: CountTable) -> Shares:
    """Return each column's share from the measured spectrum that the table's truth folds into.

    A slight bias that many cells have in common shows only in such sums, and they are what a fit
    to the data rests on. A column answers for a row as far as it contributes to it.
    """
    truth, (a, b) = table.truth, table.factors
    tests = []
    for starts in _runs(len(matrix)):
        merged, chances = table.merged_rows(starts), np.add.reduceat(matrix, starts)
        expected = (chances * np.maximum(a - b * chances, 0)) @ truth.variances
        variances = table.dispersion * np.maximum(expected, merged.scatter(chances).sum(1))
        folded, seen = chances @ truth.values, merged.paired.measured.total(1)
        whole = table.dispersion * np.maximum((chances * a) @ truth.variances, seen.variances)
        of_rows = _series_shares(seen.values, folded, variances, whole)
        joint = np.maximum(np.abs(chances * truth.values), np.abs(merged.paired.measured.values))
        parts = ratio(joint, joint.max(1, keepdims=True))
        odds = (parts * _odds(of_rows.values)[:, None]).max(0)
        tests.append(Shares(odds / (1 + odds), of_rows.evidence))
    return Shares.largest(tests)


def spectrum_shares(expected: Floats, counts: WeightSums, dispersion: float) -> Shares:
    """Return the share that each cell of a spectrum asks for, alone or with its neighbours."""
    tests, poisson = [], np.abs(expected) * counts.typical_weights
    for starts in _runs(len(expected)):
        seen, fitted, shown, chance = (
            np.add.reduceat(each, starts)
            for each in (counts.values, expected, counts.variances, poisson)
        )
        variances = dispersion * np.maximum(shown, chance)
        found = _series_shares(seen, fitted, variances, variances)
        lengths = np.diff(starts, append=len(expected))
        tests.append(found._replace(values=np.repeat(found.values, lengths)))
    return Shares.largest(tests)


def _series_shares(seen: Floats, expected: Floats, variances: Floats, whole: Floats) -> Shares:
    """Compare single sums. Their differences have the ``variances``, and they the ``whole``."""
    events = ratio(np.maximum(np.abs(seen), np.abs(expected)) ** 2, whole)
    # The square of a Poisson count's pull has the variance 2 + 1 / n.
    dof = (variances > 0) * events / (events + 0.5)
    return posterior(Misfit(ratio((seen - expected) ** 2, variances), dof, events))


def _runs(cells: int) -> Iterator[Ints]:
    """Yield the starts of runs of one cell, and then of ever longer ones."""
    length = 1
    while length == 1 or length < cells:
        yield np.arange(0, cells, length)
        length *= _GROWTH


def _odds(shares: Floats) -> Floats:
    return np.asarray(shares / np.maximum(1 - shares, 1e-12))


def posterior(misfit: Misfit) -> Shares:
    """Return the posterior mean of the share in each place.

    Neighbours have the same B, except at about one place in the series, where it is drawn anew. So
    sparse places learn from full ones, and a local fault stays local. That is a hidden Markov
    chain, solved forwards and backwards (Rabiner, Proc. IEEE 77 (1989) 257).
    """
    widening = 1 + misfit.events[:, None] * _BIASES
    distance, dof = misfit.distance[:, None], misfit.dof[:, None]
    logarithms = dof / 2 * (distance * (1 - 1 / widening) - np.log(widening))
    peaks = logarithms.max(1, keepdims=True)
    likelihoods = np.exp(logarithms - peaks)
    change = 1 / (len(likelihoods) + 1)
    before, evidence = _predictions(likelihoods, change)
    after = _predictions(likelihoods[::-1], change)[0][::-1]
    weights = before * likelihoods * after / _PRIOR
    shares = (weights * (1 - 1 / widening)).sum(1) / weights.sum(1)
    evidence += float(peaks.sum() - logarithms[:, 0].sum())
    if_right, wrong = 1 - 1 / widening[:, 0], expit(evidence + np.log(_ODDS_OF_BIAS))
    return Shares(if_right + wrong * (shares - if_right), evidence)


def _predictions(likelihoods: Floats, change: float) -> tuple[Floats, float]:
    """Return P(B | all earlier places) as [place, B], and the log likelihood of all places."""
    predicted, totals = np.empty_like(likelihoods), np.empty(len(likelihoods))
    belief, drawn_anew = _PRIOR, change * _PRIOR
    for place, likelihood in enumerate(likelihoods):
        predicted[place] = belief
        totals[place] = total = belief @ likelihood
        belief = belief * likelihood * ((1 - change) / total) + drawn_anew
    return predicted, float(np.log(totals).sum())
