"""Malaescu's unfolding is iterative and dynamically stabilised."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from unsmear import limits
from unsmear.exceptions import Diagnostic, InputError, Remedy, Setting
from unsmear.histograms.binning import Binning
from unsmear.numerics.arrays import Floats, ratio, square_root
from unsmear.numerics.covariance import as_matrix, propagate
from unsmear.settings import require_count, require_number
from unsmear.unfolding.linear_problem import linear_problem
from unsmear.unfolding.method import Method, Solution
from unsmear.unfolding.model import Model

_TOYS = 1000  # pairs; they estimate only the nonlinear part of an error, and that to 2%


@dataclass(frozen=True)
class IDS(Method):
    """Unfold only the data's significant differences from the simulation, and reweight it by them.

    A difference d in a bin of error σ counts by f = 1 − exp(−(d / λσ)²). So each λ is about the
    number of standard deviations from which a difference is taken as real, and 0 takes all. Both
    levels must have the same bins. Unlike RooUnfold's, an empty data bin is unfolded like any
    other. The method is not linear on the scale of the errors, so the data's error comes from
    seeded toys.

    Parameters
    ----------
    iterations : int
        How often the simulation's truth is reweighted. With 0, this is one step of D'Agostini's
        iteration.
    lambda_first : float
        λ in the first unfolding.
    lambda_unfolding : float
        λ in the later ones.
    lambda_matrix : float
        λ in reweighting the simulation.
    lambda_subtraction : float
        λ below which a difference is put down to a subtracted background's fluctuation, and left
        where it is.

    References
    ----------
    B. Malaescu, arXiv:0907.3791 and arXiv:1106.3107, with the defaults and the steps of
    RooUnfoldIds.

    Examples
    --------
    >>> response = unsmear.Response.from_matrix([[0.6, 0.1], [0.2, 0.8]], [1000, 500], [0, 1, 2])
    >>> unsmear.unfold([1300, 1200], response, unsmear.IDS(2)).spectrum.values().round().tolist()
    [2000.0, 1000.0]
    """

    name: ClassVar[str] = "ids"
    iterations: int = 1
    lambda_first: float = 0.0
    lambda_unfolding: float = 0.5
    lambda_matrix: float = 0.5
    lambda_subtraction: float = 0.0

    def __post_init__(self) -> None:
        require_count(self.iterations, "iterations", 0, limits.ITERATIONS)
        for name in ("lambda_first", "lambda_unfolding", "lambda_matrix", "lambda_subtraction"):
            require_number(getattr(self, name), name, zero=True)

    def check(self, truth_bins: Binning, measured_bins: Sequence[Binning], free: int) -> None:
        """Refuse unfit ``truth_bins`` and ``measured_bins``; no background is ``free``."""
        if not all(map(truth_bins.matches, measured_bins)):
            cause = "IDS needs the same bins at both levels"
            raise InputError(Diagnostic(cause, Remedy("use {}", Setting("DAgostini"))))

    def solve(self, model: Model) -> Solution:
        """Unfold the data of ``model``, after backgrounds and fakes are taken out."""
        detector, problem = model.detector, linear_problem(model)
        self.check(detector.truth_bins, [detector.measured_bins], 0)
        problem.require_truth("IDS")
        migration, errors = detector.matrix * detector.truth, np.sqrt(problem.variances)

        def unfolded(data: Floats) -> Floats:
            return self.iterate(migration, data, errors) * ratio(detector.truth, migration.sum(0))

        if not model.errors:
            return Solution(unfolded(problem.data))
        by_signal, nonlinear = linearised(unfolded, problem.data, problem.covariance)
        by_data = by_signal * model.genuine
        return Solution(
            unfolded(problem.data),
            by_data,
            {},
            {"data": propagate(by_data, model.covariance) + nonlinear},
        )

    def iterate(
        self, migration: Floats, data: Floats, errors: Floats, *, skip_empty: bool = False
    ) -> Floats:
        """Return the truth of the measured events, before the efficiency is divided out.

        Parameters
        ----------
        migration : array
            The simulation's counts R, square, as [measured, truth].
        data : array
            One spectrum, or many as [toy, bin].
        errors : array
            The σ of each bin.
        skip_empty : bool
            Whether an empty or negative bin is left out, as in RooUnfold. The simulated events that
            it lacks then stay in the result, and are taken from the truth bin of the same number
            instead.
        """
        steps = _Steps(migration, data, errors, 0.0 if skip_empty else -np.inf)
        left = np.zeros_like(data)
        unfolded = steps.unfolded(np.ones_like(data), left, self.lambda_first)
        for _ in range(self.iterations):
            left = steps.left_in_place(unfolded, left, self.lambda_subtraction)
            unfolded = steps.unfolded(
                steps.weights(unfolded - left, self.lambda_matrix), left, self.lambda_unfolding
            )
        return unfolded


@dataclass(frozen=True, eq=False)
class _Steps:
    """The steps work on the migration R, and on the data b with their errors σ.

    They leave alone a bin that is not above ``floor``.
    """

    migration: Floats
    data: Floats
    errors: Floats
    floor: float

    def unfolded(self, weights: Floats, left: Floats, threshold: float) -> Floats:
        """Return u = n c + s + Aᵀ (f d / r) + (1 − f) d, for A = R diag(weights) of sums r and c.

        The simulation, scaled by n, gives its own truth. Of the data's excess d = b − s − n r over
        it, the significant part migrates back, and the rest stays in its bin, as does s.
        """
        measured, truth, signal = (
            weights @ self.migration.T,
            weights * self.migration.sum(0),
            self.data - left,
        )
        scale = _normalisation(measured, signal)
        excess = signal - scale * measured
        moved = (
            excess
            * _significance(excess, self.errors, threshold)
            * ((measured != 0) & (signal > self.floor))
        )
        return np.asarray(
            scale * truth
            + left
            + weights * (ratio(moved, measured) @ self.migration)
            + excess
            - moved
        )

    def left_in_place(self, unfolded: Floats, left: Floats, threshold: float) -> Floats:
        """Return s = (1 − f) d, the insignificant part of the excess d over the simulation."""
        truth = self.migration.sum(0)
        excess = unfolded - _normalisation(truth, unfolded - left) * truth
        slight = (1 - _significance(excess, self.errors, threshold)) * excess
        enough_remains = (truth != 0) & (unfolded - np.maximum(left, slight) > self.floor)
        return np.asarray(np.where(enough_remains, slight, excess))

    def weights(self, signal: Floats, threshold: float) -> Floats:
        """Return 1 + f d / h, at least 0, for the excess d of u − s over the simulation h."""
        truth = self.migration.sum(0)
        expected = _normalisation(truth, signal) * truth
        change = _significance(signal - expected, self.errors, threshold) * ratio(
            signal - expected, expected
        )
        return np.maximum(1 + change * (signal > self.floor), 0)


def _significance(difference: Floats, errors: Floats, threshold: float) -> Floats:
    """Return f = 1 − exp(−(d / λσ)²). Beyond RooUnfold's two limits, λ counts as 0 or infinite."""
    if not 1e-5 <= threshold <= 1000:
        return np.full_like(difference, threshold < 1)
    return np.where(errors > 0, -np.expm1(-(ratio(difference, threshold * errors) ** 2)), 1.0)


def _normalisation(simulated: Floats, observed: Floats) -> Floats:
    """Return the ratio of two totals, over the bins in which the observed is not negative."""
    used = observed >= 0
    return ratio(
        (observed * used).sum(-1, keepdims=True), (simulated * used).sum(-1, keepdims=True)
    )


def linearised(
    function: Callable[[Floats], Floats], data: Floats, covariance: Floats
) -> tuple[Floats, Floats]:
    """Return a function's best Jacobian over the data's fluctuations, and the covariance left.

    The Gaussian toys come in opposite pairs and have exactly the given covariance, so a linear
    function gets its own Jacobian and nothing is left out. ``function`` takes all the toys at once,
    as [toy, bin].
    """
    modes = square_root(as_matrix(covariance))
    count = max(_TOYS, 2 * len(modes))
    draws = np.linalg.qr(np.random.default_rng(0).standard_normal((count, len(modes))))[
        0
    ] * np.sqrt(count)
    draws = np.vstack([draws, -draws])
    results = function(data + draws @ modes)
    by_mode = draws.T @ results / len(draws)
    rest = results - results.mean(0) - draws @ by_mode
    return (np.linalg.pinv(modes) @ by_mode).T, rest.T @ rest / len(rest)
