"""Penalised maximum likelihood, with the penalty weights chosen by marginal likelihood.

A penalty is a normal prior on a block of coefficients. Near the optimum the log likelihood is the
quadratic θ · pull − θᵀ H θ / 2, for which the marginal likelihood, or evidence, is known exactly
(Laplace's approximation).
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import accumulate
from typing import Protocol

import numpy as np
from scipy.linalg import lapack

from unsmear.numerics.arrays import Bools, Floats, Ints, eigh, ratio, sum_by

Derivatives = Callable[[], tuple[Floats, Floats]]
"""This function gives the log likelihood's gradient, and the information matrix H."""
Model = Callable[[Floats], tuple[float, Derivatives]]
"""A model gives the log likelihood at some coefficients, and a way to get its derivatives there."""

EVIDENCE_NEEDED = 2.0
"""A block stays at zero unless freeing it gains this much log marginal likelihood."""
SIZES = np.geomspace(1e-5, 1e3, 81)
"""These sizes of a block are tried."""
_TUNING_STEPS, _STEPS, _POLISHING_STEPS = 14, 80, 12
# The sizes that a dropped block may have, in units of its best-known direction's error. Where the
# events tell nothing of it, it is still not taken to be of order 1.
_PLAUSIBLE, _LARGEST_UNSEEN = np.geomspace(0.01, 10, 19), 0.3
_MOST_MODES = 3  # of a dropped block; its variance falls steeply from direction to direction
_FEW_EVENTS, _MANY_EVENTS = 1e5, 3e5
# A step's gain is twice what it adds to the log likelihood: its squared length in standard
# deviations.
# For the fit, for its sizes, and where no step improves it.
_CONVERGED, _SETTLED, _CLOSE_ENOUGH = 0.1, 2.0, 4.0


@dataclass(frozen=True)
class Block:
    """A block has coefficients with one normal prior, whose standard deviation is its size."""

    count: int
    size: float | None = None
    """The size, if it is not to be chosen from the data; 0 holds the coefficients at their start.
    """
    least: float = 0.0
    """The smallest size that may be chosen."""
    dof: float | None = None
    """The effective number of parameters that the size should give."""


@dataclass(frozen=True, eq=False)
class BlockEvidence:
    """This is one block's evidence as a function of its size, with the other blocks integrated out.

    Along each eigenvector of what is left of H, with the eigenvalue λ and the pull b, a size σ
    gains

        [b² σ² / (1 + λ σ²) − log(1 + λ σ²)] / 2

    and gives λ σ² / (1 + λ σ²) effective parameters.
    """

    strengths: Floats
    directions: Floats
    span: slice
    others: Ints
    explained: Floats
    """How much of the block's pull each of the other free coefficients' accounts for."""

    @classmethod
    def of(cls, span: slice, sizes: Floats, information: Floats) -> "BlockEvidence":
        """Return the evidence of the block in ``span``, given the other coefficients' sizes."""
        free = sizes.nonzero()[0]
        others = free[(free < span.start) | (free >= span.stop)]
        scale, own = sizes[others, None], information[span, span]
        coupling = scale * information[others, span]
        explained = lapack.dpotrs(_root(information, others, sizes), coupling, lower=True)[0]
        strengths, directions = eigh(own - explained.T @ coupling)
        seen = strengths > 1e-13 * own.trace()
        return cls(strengths[seen], directions[:, seen], span, others, scale * explained)

    def __call__(self, sizes: Floats, pull: Floats) -> Floats:
        """Return the log marginal likelihood that each of some sizes gains over 0."""
        widening = 1 + sizes[:, None] ** 2 * self.strengths
        explained = sizes**2 * (1 / widening @ self._signals(pull) ** 2)
        return np.asarray((explained - np.log(widening).sum(1)) / 2)

    def _signals(self, pull: Floats) -> Floats:
        return np.asarray((pull[self.span] - pull[self.others] @ self.explained) @ self.directions)

    def possible_modes(self, pull: Floats) -> Floats:
        """Return the errors of holding the block at 0, as [coefficient, mode].

        Each direction's mean square is averaged over the size's posterior, for a prior that is flat
        in its logarithm. The free coefficients take up what they can of each.
        """
        if not len(self.strengths):
            return np.zeros((len(pull), 0))
        sizes = np.minimum(_PLAUSIBLE / np.sqrt(self.strengths.max()), _LARGEST_UNSEEN)
        evidence = self(sizes, pull)
        chances = np.exp(evidence - evidence.max())
        variances = sizes[:, None] ** 2 / (1 + sizes[:, None] ** 2 * self.strengths)
        squares = chances @ (variances + (variances * self._signals(pull)) ** 2) / chances.sum()
        kept = np.argsort(-squares * self.strengths)[:_MOST_MODES]
        modes = np.zeros((len(pull), len(kept)))
        modes[self.span] = self.directions[:, kept] * np.sqrt(squares[kept])
        modes[self.others] = -self.explained @ modes[self.span]
        return modes

    def best_size(self, block: Block, pull: Floats) -> float:
        """Return the size that has the block's ``dof``, or else the most evidence."""
        if block.dof is not None:
            resolved = SIZES[:, None] ** 2 * self.strengths
            dof = (resolved / (1 + resolved)).sum(1)
            return float(np.exp(np.interp(block.dof, dof, np.log(SIZES)))) if block.dof else 0.0
        evidence = self(SIZES, pull)
        return max(
            float(SIZES[evidence.argmax()]) * (evidence.max() > EVIDENCE_NEEDED), block.least
        )


@dataclass(frozen=True, eq=False)
class Fit:
    """A fit holds the optimum, and the quadratic about it."""

    coefficients: Floats
    blocks: Mapping[str, Block]
    sizes: Floats
    """The size of each coefficient's prior; 0 for those that are held."""
    information: Floats
    penalised_likelihood: float
    converged: bool
    pull: Floats | None = None
    """The quadratic's gradient at 0; None for a variation, which needs no errors of its own."""

    @cached_property
    def _inverse_root(self) -> Floats:
        """A factor of the free coefficients' posterior covariance, in units of their priors."""
        return np.asarray(
            lapack.dtrtri(
                _root(self.information, np.flatnonzero(self.sizes), self.sizes), lower=True
            )[0].T
        )

    @cached_property
    def spread(self) -> Floats:
        """A factor S of the coefficients' posterior covariance, S Sᵀ."""
        spread = np.zeros((len(self.sizes), len(self._inverse_root)))
        spread[self.sizes > 0] = self.sizes[self.sizes > 0, None] * self._inverse_root
        return spread

    @cached_property
    def errors(self) -> Floats:
        """The coefficients' independent one-sigma changes, as [coefficient, mode].

        They are those of `spread`, and those of the blocks that were held at 0 for lack of
        evidence. Such a block may yet be there, as large as the events allow.
        """
        if self.pull is None:
            return self.spread
        where = spans(self.blocks)
        dropped = [name for name in self._chosen_names if not self.sizes[where[name]].any()]
        evidence = (BlockEvidence.of(where[name], self.sizes, self.information) for name in dropped)
        return np.hstack([self.spread, *(each.possible_modes(self.pull) for each in evidence)])

    @property
    def dropped(self) -> Bools:
        """Which of the `errors` belong to blocks that were held at 0."""
        return np.asarray(np.arange(self.errors.shape[1]) >= self.spread.shape[1])

    @property
    def dof(self) -> dict[str, float]:
        """The effective number of parameters in each block: how far the data narrow their
        priors.
        """
        dof = np.zeros(len(self.sizes))
        dof[self.sizes > 0] = 1 - (self._inverse_root**2).sum(1)
        return {name: float(dof[span].sum()) for name, span in spans(self.blocks).items()}

    @property
    def evidence(self) -> float:
        """The log marginal likelihood."""
        return float(self.penalised_likelihood + np.log(self._inverse_root.diagonal()).sum())

    @cached_property
    def chosen(self) -> dict[str, BlockEvidence]:
        """The evidence of each block whose size the data chose."""
        where = spans(self.blocks)
        return {
            name: BlockEvidence.of(where[name], self.sizes, self.information)
            for name in self._chosen_names
        }

    @property
    def _chosen_names(self) -> list[str]:
        return [name for name in _tuned(self.blocks) if self.blocks[name].dof is None]


def spans(blocks: Mapping[str, Block]) -> dict[str, slice]:
    """Return where each block stands among the coefficients."""
    ends = accumulate(block.count for block in blocks.values())
    return {
        name: slice(end - block.count, end)
        for (name, block), end in zip(blocks.items(), ends, strict=True)
    }


def fit(
    likelihood_of: Model, blocks: Mapping[str, Block], start: Floats, events: float = 0.0
) -> Fit:
    """Maximise the penalised likelihood, and choose the sizes of its blocks.

    Far from the optimum, the quadratic of very many ``events`` takes its own error for evidence,
    and frees every block. So such a likelihood is first fitted as if it had few. That fit decides
    whether there is convergence, as the second only follows it into the model's smallest flaws.
    """
    if events <= _MANY_EVENTS:
        return _newton(likelihood_of, blocks, start, _STEPS)
    power = _FEW_EVENTS / events

    def tempered(coefficients: Floats) -> tuple[float, Derivatives]:
        value, derivatives_of = likelihood_of(coefficients)

        def derivatives() -> tuple[Floats, Floats]:
            gradient, information = derivatives_of()
            return power * gradient, power * information

        return power * value, derivatives

    rough = _newton(tempered, blocks, start, _STEPS)
    polished = _newton(likelihood_of, blocks, rough.coefficients, _POLISHING_STEPS, rough.sizes)
    return replace(polished, converged=rough.converged or polished.converged)


def _newton(
    likelihood_of: Model,
    blocks: Mapping[str, Block],
    start: Floats,
    steps: int,
    sizes: Floats | None = None,
) -> Fit:
    """Run Newton's method. Its first steps also tune each block's size, on the local quadratic."""
    counts = [block.count for block in blocks.values()]
    held = start * np.repeat([block.size == 0 for block in blocks.values()], counts)
    coefficients = start - held
    if sizes is None:
        sizes = np.repeat([block.size or 0.0 for block in blocks.values()], counts)
        sizes[(sizes == 0) & (coefficients != 0)] = 1.0

    def model(free: Floats) -> tuple[float, Derivatives]:
        return likelihood_of(held + free)

    likelihood, derivatives = model(coefficients)
    converged, tuning = False, True
    for step in range(steps):
        gradient, information = derivatives()
        pull, before = gradient + information @ coefficients, sizes
        tuning = tuning and step < _TUNING_STEPS
        sizes = _tuned_sizes(blocks, sizes, information, pull) if tuning else sizes
        move = _optimum(information, pull, sizes) - coefficients
        gain = move @ information @ move + 2 * _penalty(move, sizes)
        tuning = tuning and bool(gain > _SETTLED or (np.abs(sizes - before) > 0.3 * before).any())
        if gain < _CONVERGED and not coefficients[sizes == 0].any():
            coefficients, converged = coefficients + move, True
            break
        taken = _line_search(model, coefficients, move, likelihood, sizes)
        if taken is None:
            converged = gain < _CLOSE_ENOUGH
            break
        coefficients, likelihood, derivatives = taken
    return Fit(
        held + coefficients,
        blocks,
        sizes,
        information,
        likelihood - _penalty(coefficients, sizes),
        converged,
        pull,
    )


def _tuned(blocks: Mapping[str, Block]) -> list[str]:
    return [name for name, block in blocks.items() if block.size is None and block.count]


def _tuned_sizes(
    blocks: Mapping[str, Block], sizes: Floats, information: Floats, pull: Floats
) -> Floats:
    """Return each block's best size in turn."""
    where, tuned = spans(blocks), sizes.copy()
    for name in _tuned(blocks):
        tuned[where[name]] = BlockEvidence.of(where[name], tuned, information).best_size(
            blocks[name], pull
        )
    return tuned


def _root(information: Floats, free: Ints, sizes: Floats) -> Floats:
    """Return the Cholesky factor of some coefficients' posterior precision, in units of their
    priors.
    """
    scale = sizes[free]
    precision = scale[:, None] * information.take(free, 0).take(free, 1) * scale
    # The relative part keeps it positive definite when the data outweigh the prior by 1e16.
    precision.flat[:: len(free) + 1] = precision.diagonal() * (1 + 1e-12) + 1
    root, failed = lapack.dpotrf(precision.T, lower=True, overwrite_a=True)
    if failed:
        raise np.linalg.LinAlgError("the information is not positive")
    return np.asarray(root)


def _optimum(information: Floats, pull: Floats, sizes: Floats) -> Floats:
    """Return the optimum of the penalised quadratic."""
    free, optimum = np.flatnonzero(sizes), np.zeros(len(sizes))
    optimum[free] = (
        sizes[free]
        * lapack.dpotrs(_root(information, free, sizes), (sizes * pull)[free], lower=True)[0]
    )
    return optimum


def _penalty(coefficients: Floats, sizes: Floats) -> float:
    return 0.5 * float(np.sum((coefficients[sizes > 0] / sizes[sizes > 0]) ** 2))


def _line_search(
    model: Model, start: Floats, move: Floats, likelihood: float, sizes: Floats
) -> tuple[Floats, float, Derivatives] | None:
    """Return the longest of the halved moves that improves the penalised likelihood."""
    # A block that was just switched off must get to zero, even at some cost.
    allowance = (
        4 * EVIDENCE_NEEDED + np.count_nonzero(start[sizes == 0]) if start[sizes == 0].any() else 0
    )
    for halvings in range(16):
        trial = start + move / 2**halvings
        with np.errstate(all="ignore"):
            value, derivatives = model(trial)
        if value - _penalty(trial, sizes) > likelihood - _penalty(start, sizes) - allowance:
            return trial, value, derivatives
    return None


class Score(Protocol):
    """A score is a log likelihood at some coefficients, whose derivatives are found on demand."""

    @property
    def value(self) -> float: ...

    @property
    def gradient(self) -> Floats: ...

    @property
    def information(self) -> Floats: ...

    @property
    def residual(self) -> Floats:
        """Each observation less its expectation."""

    @property
    def variances(self) -> Floats:
        """The variances of the residuals."""

    @property
    def keys(self) -> Ints:
        """A number for each observation, by which a variation's are matched with the nominal's."""


Likelihood = Callable[[Floats], Score]


@dataclass(frozen=True, eq=False)
class LinearScore:
    """This is the score of a generalised linear model, whose residuals are the derivatives by its
    predictor.
    """

    design: Floats
    value: float
    residual: Floats
    variances: Floats
    numbers: Ints | None = None

    @property
    def gradient(self) -> Floats:
        return self.residual @ self.design

    @property
    def information(self) -> Floats:
        return (self.design.T * self.variances) @ self.design

    @property
    def keys(self) -> Ints:
        return np.arange(len(self.residual)) if self.numbers is None else self.numbers


def dispersion_between(nominal: Sequence[Score | None], varied: Sequence[Score | None]) -> float:
    """Return the variance of the difference of two samples' residuals, over the nominal's."""
    squares = 0.0
    for pair in zip(nominal, varied, strict=True):
        signed = [
            (score.keys, sign * score.residual)
            for score, sign in zip(pair, (-1, 1), strict=True)
            if score
        ]
        if signed:
            keys, residuals = map(np.concatenate, zip(*signed, strict=True))
            squares += (sum_by(keys, residuals, 0) ** 2).sum()
    return float(ratio(squares, sum(score.variances.sum() for score in nominal if score)))
