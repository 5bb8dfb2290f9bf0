"""The strength of the regularisation can be chosen from the data, by one of four criteria."""

from collections.abc import Callable
from typing import Generic, NamedTuple, Protocol, TypeVar

import numpy as np
from scipy.spatial.distance import cdist

from unsmear.numerics.arrays import Floats, full_root, ratio
from unsmear.numerics.covariance import as_matrix, propagate
from unsmear.unfolding.linear_problem import LinearProblem, LinearSolution
from unsmear.unfolding.method import Scan


class Candidate(Protocol):
    """A candidate is a method at one strength; see `LinearMethod`."""

    def solve_problem(self, problem: LinearProblem) -> LinearSolution: ...

    def roughness(self, problem: LinearProblem, values: Floats) -> float: ...


AnyCandidate = TypeVar("AnyCandidate", bound=Candidate)


class Candidates(NamedTuple, Generic[AnyCandidate]):
    """The candidates are ``methods`` that differ in one ``parameter``."""

    parameter: str
    criterion: str
    methods: list[AnyCandidate]
    """The methods run from the most strongly regularised to the least."""


class _Trials(NamedTuple):
    """The trials have one entry for each candidate."""

    problem: LinearProblem
    values: Floats
    jacobians: Floats
    spreads: Floats
    """These are the result's changes with each independent fluctuation of data and simulation."""
    residuals: Floats
    roughness: Floats


def ladder(most: int, factor: float) -> list[int]:
    """List whole numbers from 1 to ``most``, each about ``factor`` times the last."""
    steps = int(np.log(most) / np.log(factor)) + 2
    return sorted(set(np.rint(np.geomspace(1, most, steps)).astype(int).tolist()))


def scan(
    problem: LinearProblem, candidates: Candidates[AnyCandidate], folding: Floats, truth: Floats
) -> tuple[AnyCandidate, Scan]:
    """Return the best of the candidates, and every criterion's scores.

    ``folding`` is the covariance that the response adds to the data's, and ``truth`` has the
    variances of the simulation's truth.
    """
    solutions = [method.solve_problem(problem) for method in candidates.methods]
    values = np.array([solution.values for solution in solutions])
    jacobians = [solution.jacobians(False) for solution in solutions]
    noise = folding + as_matrix(problem.covariance)
    root = full_root(noise)
    trials = _Trials(
        problem,
        values,
        np.array([each.by_data for each in jacobians]),
        np.array(
            [np.hstack([each.by_data @ root, each.by_truth * np.sqrt(truth)]) for each in jacobians]
        ),
        np.linalg.norm((problem.data - values @ problem.matrix.T) @ problem.whitening.T, axis=1),
        np.array(
            [
                method.roughness(problem, x)
                for method, x in zip(candidates.methods, values, strict=True)
            ]
        ),
    )
    scores = {name: criterion(trials) for name, criterion in CRITERIA.items()}
    best = int(scores[candidates.criterion].argmin())
    strengths = tuple(getattr(method, candidates.parameter) for method in candidates.methods)
    return candidates.methods[best], Scan(
        candidates.parameter,
        candidates.criterion,
        strengths[best],
        strengths,
        {name: tuple(score.tolist()) for name, score in scores.items()},
        tuple(trials.residuals.tolist()),
        tuple(trials.roughness.tolist()),
    )


def _risk(trials: _Trials) -> Floats:
    """Estimate each candidate's summed squared error, after Goldenshluger and Lepski.

    A candidate's bias shows as its distance from the less regularised ones, beyond what noise
    explains. The allowance for noise is a chi-square tail bound, and grows with the other's
    variance, as one large fluctuation among the many that are compared would otherwise be taken for
    bias.
    """
    spreads = trials.spreads.reshape(len(trials.values), -1)
    overlaps = spreads @ spreads.T
    variances = overlaps.diagonal()
    dof = np.maximum(
        ratio(variances**2, [np.sum((each @ each.T) ** 2) for each in trials.spreads]), 1
    )
    tail = 2 * np.log(np.maximum(ratio(variances, variances[:, None]), 1)) / dof
    allowance = (variances[:, None] + variances - 2 * overlaps) * (1 + 2 * np.sqrt(tail) + 2 * tail)
    distances = cdist(trials.values, trials.values, "sqeuclidean")
    risk: Floats = np.triu(distances - allowance).max(1) + variances
    return risk


def _cross_validation(trials: _Trials) -> Floats:
    """Return generalised cross-validation: χ² over the square of the degrees of freedom left."""
    left = np.count_nonzero(trials.problem.whitening.any(1)) - np.einsum(
        "cai,ia->c", trials.jacobians, trials.problem.matrix
    )
    return np.asarray(trials.residuals**2 / np.maximum(left, 1) ** 2)


def _global_correlation(trials: _Trials) -> Floats:
    """Return the mean over bins of the largest correlation with any combination of the others."""
    scores = []
    for jacobians in trials.jacobians:
        covariance = propagate(jacobians, trials.problem.covariance)
        scale = ratio(1, np.sqrt(covariance.diagonal()))
        inverse = np.linalg.inv(scale[:, None] * covariance * scale + 1e-12 * np.eye(len(scale)))
        scores.append(np.sqrt(np.clip(1 - ratio(1, inverse.diagonal()), 0, 1)).mean())
    return np.array(scores)


def _l_curve(trials: _Trials) -> Floats:
    """Return minus the curvature of log roughness against log residual, least at the corner."""
    if len(trials.values) < 3:
        return np.zeros(len(trials.values))
    x, y = (
        np.log(np.maximum(norms, 1e-12 * norms.max() + 1e-300))
        for norms in (trials.residuals, trials.roughness)
    )
    dx, dy = np.gradient(x), np.gradient(y)
    speed = np.hypot(dx, dy)
    # Where the curve has all but stopped, a turn is no corner.
    return ratio(
        dx * np.gradient(dy) - dy * np.gradient(dx), (speed**2 + (0.01 * speed.max()) ** 2) ** 1.5
    )


CRITERIA: dict[str, Callable[[_Trials], Floats]] = {
    "risk": _risk,
    "cross_validation": _cross_validation,
    "l_curve": _l_curve,
    "global_correlation": _global_correlation,
}
DEFAULT_CRITERION = "risk"
