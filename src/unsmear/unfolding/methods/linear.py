"""The methods that solve the subtracted problem, and know their derivatives.

A spectrum that is one of a method's settings, held as plain data so that the settings can be saved.

Correction factors.

Choosing the strength of the regularisation from the data.
"""

from abc import abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any, ClassVar, NamedTuple

import numpy as np
from scipy.spatial.distance import cdist

from unsmear import limits
from unsmear.exceptions import InputError
from unsmear.histograms.axis import Axis
from unsmear.histograms.binning import Binning
from unsmear.histograms.convert import is_histogram, read_array, read_histogram, read_spectrum
from unsmear.numerics.arrays import Bools, Floats, full_root, ratio
from unsmear.numerics.covariance import as_matrix, propagate
from unsmear.settings import choose
from unsmear.unfolding import propagation
from unsmear.unfolding.linear_problem import (
    Jacobians,
    LinearProblem,
    LinearSolution,
    linear_problem,
    spread_out,
    spread_out_square,
)
from unsmear.unfolding.method import Method, Scan, Solution
from unsmear.unfolding.methods.smoothed import SmoothedDetector, smoothed, smoothed_covariance
from unsmear.unfolding.model import Model


class Candidates(NamedTuple):
    parameter: str
    criterion: str
    methods: "list[LinearMethod]"
    """From the most strongly regularised to the least."""


class _Trials(NamedTuple):
    """One entry for each candidate."""

    problem: LinearProblem
    values: Floats
    jacobians: Floats
    spreads: Floats
    """The result's change with each independent fluctuation of the data and the simulation."""
    residuals: Floats
    roughness: Floats


def ladder(most: int, factor: float) -> list[int]:
    """Whole numbers from 1 to ``most``, each about ``factor`` times the last."""
    steps = int(np.log(most) / np.log(factor)) + 2
    return sorted(set(np.rint(np.geomspace(1, most, steps)).astype(int).tolist()))


def scan(
    problem: LinearProblem, candidates: Candidates, folding: Floats, truth: Floats
) -> "tuple[LinearMethod, Scan]":
    """``folding`` is the covariance that the response adds to the data's, and ``truth`` the truth's
    variances.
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
    """An estimate of the summed squared error, after Goldenshluger and Lepski.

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
    """Generalised cross-validation: χ² over the square of the degrees of freedom that are left."""
    left = np.count_nonzero(trials.problem.whitening.any(1)) - np.einsum(
        "cai,ia->c", trials.jacobians, trials.problem.matrix
    )
    return np.asarray(trials.residuals**2 / np.maximum(left, 1) ** 2)


def _global_correlation(trials: _Trials) -> Floats:
    """The mean over bins of the largest correlation with any combination of the others."""
    scores = []
    for jacobians in trials.jacobians:
        covariance = propagate(jacobians, trials.problem.covariance)
        scale = ratio(1, np.sqrt(covariance.diagonal()))
        inverse = np.linalg.inv(scale[:, None] * covariance * scale + 1e-12 * np.eye(len(scale)))
        scores.append(np.sqrt(np.clip(1 - ratio(1, inverse.diagonal()), 0, 1)).mean())
    return np.array(scores)


def _l_curve(trials: _Trials) -> Floats:
    """Minus the curvature of log roughness against log residual, whose corner is the balance."""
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


class LinearMethod(Method):
    """A method that solves K x = y after backgrounds and fakes are taken out, with errors to first
    order.
    """

    @property
    def smooths(self) -> bool:
        """Whether it takes the simulation's smooth spectrum and fakes, in place of the raw
        counts.
        """
        return False

    @abstractmethod
    def solve_problem(self, problem: LinearProblem) -> LinearSolution:
        """The solution of the subtracted ``problem``, at this method's own strength."""

    def candidates(self, problem: LinearProblem) -> Candidates | None:
        """The settings to choose among for a ``problem``, if the strength was left to the data."""
        return None

    def roughness(self, problem: LinearProblem, values: Floats) -> float:
        """The size of what the regularisation holds down in the ``values`` that solve a
        ``problem``.
        """
        return float(np.linalg.norm(values))

    def solve(self, model: Model) -> Solution:
        """Pose the ``model``'s problem, choose the strength if it is open, solve, and propagate the
        errors.
        """
        model = as_solved(self, model)
        problem = linear_problem(model)
        if not problem.columns.any():
            return Solution(np.zeros(len(problem.columns)))
        method, scanned = self._at_best_strength(model, problem)
        found = method.solve_problem(problem)
        values = spread_out(found.values, problem.columns)
        solution = Solution(values, held=method, scan=scanned, complaints=found.complaints)
        return _with_errors(solution, model, problem.columns, found) if model.errors else solution

    def _at_best_strength(
        self, model: Model, problem: LinearProblem
    ) -> tuple["LinearMethod", Scan | None]:
        candidates = self.candidates(problem)
        if candidates is None:
            return self, None
        if max(problem.matrix.shape) > limits.SCAN_BINS:
            raise InputError(
                f"the strength is chosen only for up to {limits.SCAN_BINS} bins; give "
                f"{candidates.parameter}"
            )
        truth_variances = model.detector.truth_variances[problem.columns]
        return scan(problem, candidates, propagation.folding_covariance(model), truth_variances)


def as_solved(method: Method, model: Model) -> Model:
    """The model with the truth and the fakes that the method uses."""
    return smoothed(model) if isinstance(method, LinearMethod) and method.smooths else model


def _with_errors(
    solution: Solution, model: Model, columns: Bools, found: LinearSolution
) -> Solution:
    """With the Jacobian by the observed counts, and the simulation's covariance if it can be had to
    first order.
    """
    smooth = isinstance(model.detector, SmoothedDetector)
    linear = model.simulation and (
        model.detector.noise is not None if smooth else propagation.is_possible(model.detector)
    )
    jacobians = found.jacobians(linear and not smooth)
    by_data = spread_out(jacobians.by_data * model.genuine, columns)
    if not linear:
        return replace(solution, by_data=by_data)
    if smooth:
        covariance = smoothed_covariance(
            model, solution.values, by_data, spread_out_square(jacobians.by_truth, columns)
        )
    else:
        covariance = spread_out_square(
            propagation.linear_covariance(model, columns, jacobians), columns
        )
    return replace(solution, by_data=by_data, covariances={"simulation": covariance})


def freeze(spectrum: Any, names: tuple[str, ...], what: str) -> Any:
    """One of the names, an array as tuples, or for a histogram its edges, its bins' labels and its
    flat values.
    """
    if isinstance(spectrum, str):
        return choose(spectrum, names, what)
    if isinstance(spectrum, Mapping) and set(spectrum) - {"categories"} == {"edges", "values"}:
        axes, values = _axes(spectrum), read_array(spectrum["values"], f"the {what}")
    elif is_histogram(spectrum):
        axes, values = read_histogram(spectrum, what).axes, read_array(spectrum, f"the {what}")
    else:
        return _nested(np.atleast_1d(read_array(spectrum, f"the {what}")))
    frozen = {
        "edges": tuple(axis.edges for axis in axes),
        "values": _nested(values.ravel(order="F")),
    }
    labels = tuple(axis.categories for axis in axes)
    return frozen | {"categories": labels} if any(labels) else frozen


def _axes(frozen: Mapping[str, Any]) -> tuple[Axis, ...]:
    labels = frozen.get("categories") or [()] * len(frozen["edges"])
    return tuple(
        Axis(tuple(edges), categories=own)
        for edges, own in zip(frozen["edges"], labels, strict=True)
    )


def _nested(values: Floats) -> tuple[Any, ...]:
    return tuple(values.tolist() if values.ndim == 1 else map(_nested, values))


def in_columns(frozen: Any, problem: LinearProblem, what: str) -> Floats:
    if isinstance(frozen, Mapping):
        frozen = Binning(_axes(frozen)).hist(np.array(frozen["values"]))
    like = spread_out(problem.truth, problem.columns)
    return read_spectrum(frozen, problem.bins, what, like).values[problem.columns]


@dataclass(frozen=True)
class BinByBin(LinearMethod):
    """Scale each bin by the simulation's truth over its measured.

    Any migration biases the result towards the simulation, and the errors do not show it. Both
    levels need the same bins.
    """

    name: ClassVar[str] = "bin_by_bin"

    def solve_problem(self, problem: LinearProblem) -> LinearSolution:
        if not problem.measured_bins.matches(problem.bins):
            raise InputError(
                "bin-by-bin correction needs the same bins at both levels; use another method"
            )
        problem.require_truth("bin-by-bin correction")
        matrix, truth, own = (
            problem.matrix,
            problem.truth,
            np.eye(len(problem.data))[problem.columns],
        )
        inverse = ratio(1, own @ matrix @ truth)
        values = truth * inverse * (own @ problem.data)

        def jacobians(with_matrix: bool) -> Jacobians:
            by_folded = -(values * inverse)[:, None] * own
            by_truth = np.diag(values / truth) + by_folded @ matrix
            return Jacobians(
                (truth * inverse)[:, None] * own,
                by_truth,
                by_folded[..., None] * truth if with_matrix else None,
            )

        unfilled = (
            f"{np.sum(inverse == 0)} bin(s) have no simulated event measured in them, and are set "
            "to 0"
        )
        return LinearSolution(values, jacobians, () if inverse.all() else (unfilled,))
