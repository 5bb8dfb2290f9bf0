"""Tikhonov's method, SVD unfolding and plain least squares are all penalised least squares."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar

import numpy as np
from scipy.sparse.csgraph import connected_components

from unsmear import limits
from unsmear.exceptions import Diagnostic, InputError, Remedy, Setting
from unsmear.histograms.binning import Binning
from unsmear.numerics.arrays import Floats
from unsmear.numerics.covariance import propagate
from unsmear.settings import choose, require_count, require_flag, require_number
from unsmear.unfolding.linear_problem import (
    Jacobians,
    LinearProblem,
    LinearSolution,
    linear_problem,
)
from unsmear.unfolding.methods.linear import LinearMethod, as_solved, freeze, in_bins, in_columns
from unsmear.unfolding.methods.regularisation import CRITERIA, DEFAULT_CRITERION, Candidates, ladder
from unsmear.unfolding.model import Model


def differences(problem: LinearProblem, order: int) -> Floats:
    """Return the differences along each axis. None spans a seam, or a bin that was left out."""
    if order == 0:
        return np.eye(len(problem.truth))
    unit = np.eye(problem.bins.size)
    runs = [run for along in range(len(problem.bins.axes)) for run in problem.bins.lines(along)]
    rows = np.vstack([np.diff(unit[run], order, axis=0) for run in runs])
    return rows[~rows[:, ~problem.columns].any(1)][:, problem.columns]


def _require_enough(rows: int, columns: int) -> None:
    if rows < columns:
        raise InputError(
            Diagnostic(
                f"{rows} measured bins cannot determine {columns} truth bins without "
                "regularisation",
                "use more measured bins",
                Remedy("regularise with {} or {}", Setting("SVD"), Setting("DAgostini")),
            )
        )


def solve(
    problem: LinearProblem,
    penalty: Floats | None = None,
    *,
    bias: Floats | None = None,
    bias_is_truth: bool = False,
    relative: bool = False,
    area: bool = False,
) -> LinearSolution:
    """Minimise χ² + |penalty (x − bias)|².

    The penalty acts on x / truth if ``relative``, and with ``area`` the refolded total is kept.
    """
    matrix, data, truth, whitening = problem.matrix, problem.data, problem.truth, problem.whitening
    rows, columns = matrix.shape
    penalty = (
        np.zeros((0, columns)) if penalty is None else penalty / truth if relative else penalty
    )
    if not penalty.any():
        _require_enough(rows, columns)
    bias = truth if bias_is_truth else np.zeros(columns) if bias is None else bias

    # Inverting the stacked system, not its normal equations, keeps the condition number from being
    # squared.
    left, singular, right = np.linalg.svd(
        np.vstack([problem.whitened_matrix, penalty]), full_matrices=False
    )
    kept = singular > singular[0] * columns * np.finfo(float).eps
    root = right[kept].T / singular[kept]
    by_data = root @ left[: len(whitening), kept].T @ whitening
    by_bias = root @ left[len(whitening) :, kept].T @ penalty
    values, inverse, multiplier = by_data @ data + by_bias @ bias, root @ root.T, 0.0
    if area:
        efficiency = matrix.sum(0)
        direction = inverse @ efficiency
        norm = efficiency @ direction
        multiplier = float((data.sum() - efficiency @ values) / norm)
        values = values + multiplier * direction
        by_data = by_data + np.outer(direction, 1 - efficiency @ by_data) / norm
        by_bias = by_bias - np.outer(direction, efficiency @ by_bias) / norm
        inverse = inverse - np.outer(direction, direction) / norm

    def jacobians(with_matrix: bool) -> Jacobians:
        by_truth = by_bias * bias_is_truth
        if relative:
            by_truth = (inverse * (penalty.T @ (penalty @ values)) + by_bias * values) / truth
        if not with_matrix:
            return Jacobians(by_data, by_truth, None)
        pull = whitening.T @ (whitening @ (data - matrix @ values)) + multiplier
        by_matrix = inverse[:, None, :] * pull[:, None]
        by_matrix -= by_data[:, :, None] * values
        return Jacobians(by_data, by_truth, by_matrix)

    undetermined = (
        f"the response is singular: {columns - kept.sum()} combination(s) of truth bins are not "
        "determined, and were set to 0 with no error; regularise more, or use wider bins"
    )
    return LinearSolution(values, jacobians, () if kept.sum() == columns else (undetermined,))


PENALTIES = ("identity", "first_difference", "second_difference")
_PER_DECADE = 5
_UNREACHED = 1e-6  # a fitted probability is never exactly 0


@dataclass(frozen=True)
class Tikhonov(LinearMethod):
    """Minimise χ² + delta |L (x − bias)|².

    Parameters
    ----------
    delta : float, optional
        The strength, whose effect falls with the number of events. By default it is chosen from the
        data, by ``criterion``.
    penalty : str
        L: "identity", "first_difference" or "second_difference". Differences are between
        neighbouring bins along each axis, whatever their widths.
    bias : "truth", histogram or array, optional
        A spectrum to shrink towards; "truth" is the simulation's, as it is normalised.
    area_constraint : bool, optional
        Whether the refolded total must equal the data's, as in TUnfold. By default only if delta is
        to be chosen.
    criterion : str
        How to choose the strength, as for `DAgostini`.

    References
    ----------
    Schmitt, TUnfold, JINST 7 (2012) T10003.
    """

    name: ClassVar[str] = "tikhonov"
    delta: float | None = None
    penalty: str = "identity"
    bias: Any = None
    area_constraint: bool | None = None
    criterion: str = DEFAULT_CRITERION

    def __post_init__(self) -> None:
        if self.delta is not None:
            require_number(self.delta, "delta", zero=True)
        if self.area_constraint is not None:
            require_flag(self.area_constraint, "area_constraint")
        object.__setattr__(self, "penalty", choose(self.penalty, PENALTIES, "penalty"))
        object.__setattr__(self, "criterion", choose(self.criterion, CRITERIA, "criterion"))
        if self.bias is not None:
            object.__setattr__(self, "bias", freeze(self.bias, ("truth",), "bias"))

    @property
    def open_strength(self) -> str | None:
        """The name "delta", if that is to be chosen from the data."""
        return "delta" if self.delta is None else None

    def check(self, truth_bins: Binning, measured_bins: Sequence[Binning], free: int) -> None:
        """Refuse unfit ``truth_bins`` and ``measured_bins``; no background is ``free``."""
        super().check(truth_bins, measured_bins, free)
        if self.delta == 0:
            _require_enough(min(bins.size for bins in measured_bins), truth_bins.size)
        if self.bias not in (None, "truth"):
            in_bins(self.bias, truth_bins, "the bias")

    def _operator(self, problem: LinearProblem) -> Floats:
        return differences(problem, PENALTIES.index(self.penalty))

    def _bias(self, problem: LinearProblem) -> Floats:
        if self.bias is None:
            return np.zeros(len(problem.truth))
        return problem.truth if self.bias == "truth" else in_columns(self.bias, problem, "the bias")

    def solve_problem(self, problem: LinearProblem) -> LinearSolution:
        solution = solve(
            problem,
            np.sqrt(self.delta or 0.0) * self._operator(problem),
            bias=self._bias(problem),
            bias_is_truth=self.bias == "truth",
            area=bool(self.area_constraint),
        )
        return replace(
            solution, complaints=solution.complaints or tuple(self._complaints(problem, solution))
        )

    def _complaints(self, problem: LinearProblem, solution: LinearSolution) -> Iterator[str]:
        rows, columns = np.count_nonzero(problem.matrix.max(1) > _UNREACHED), len(problem.truth)
        if rows < columns:
            yield (
                f"only {rows} measured bins can be filled from {columns} truth bins, so the "
                "penalty alone fixes part of the result, which the errors do not cover; use "
                "fewer truth bins"
            )
        if self.delta and self.bias not in (None, "truth"):
            kept = (
                propagate(solution.jacobians(False).by_data, problem.covariance).diagonal()
                @ problem.matrix.sum(0) ** 2
            )
            if kept < problem.variances.sum() / 4:
                yield Diagnostic(
                    "the result leans on the bias spectrum, which is taken as exact, so its errors "
                    "are under half the data's own",
                    "give a smaller delta",
                    Remedy(
                        "use {} if the spectrum is the simulation's",
                        Setting("Tikhonov", bias="truth"),
                    ),
                )

    def candidates(self, problem: LinearProblem) -> Candidates[LinearMethod] | None:
        if self.delta is not None:
            return None
        # From holding down even the total, to a bias far below the noise in all that the data
        # resolve.
        singular = np.linalg.svd(problem.whitened_matrix, compute_uv=False)
        size = np.linalg.norm(problem.data) + 1e-100
        high, low = (
            2 * np.log10(singular[0]),
            np.log10(max(1e-2 * singular[-1] / size, 1e-7 / size**2)),
        )
        steps = np.arange(
            np.ceil(high * _PER_DECADE), np.clip(low, high - 24, high - 3) * _PER_DECADE, -1
        )
        # Without the constraint, the least squared error in the bins is bought with a total many
        # sigma too low.
        held = replace(self, area_constraint=self.area_constraint is not False)
        methods: list[LinearMethod] = [
            replace(held, delta=float(10 ** (step / _PER_DECADE))) for step in steps
        ]
        return Candidates("delta", self.criterion, methods)

    def roughness(self, problem: LinearProblem, values: Floats) -> float:
        held = self._operator(problem) @ (values - self._bias(problem))
        if self.area_constraint and self.penalty == "identity":
            # The part that the constraint fixes is a floor, which would give the L-curve a false
            # corner.
            efficiency = problem.matrix.sum(0)
            held -= efficiency * (efficiency @ held) / (efficiency @ efficiency)
        return float(np.linalg.norm(held))


_INVERTIBLE = 1e-5


@dataclass(frozen=True)
class SVD(LinearMethod):
    """Hold down the curvature of the ratio to the simulation's truth, beyond k singular values.

    Parameters
    ----------
    k : int, optional
        A smaller one regularises more. By default it is chosen from the data, by ``criterion``.
    criterion : str
        How to choose the strength, as for `DAgostini`.
    smooth : bool
        Whether to take the simulation's fitted spectrum and fakes in place of its raw counts, whose
        noise otherwise passes into the result. It needs a smooth estimator.

    References
    ----------
    Hoecker and Kartvelishvili, Nucl. Instrum. Meth. A 372 (1996) 469.
    """

    name: ClassVar[str] = "svd"
    k: int | None = None
    criterion: str = DEFAULT_CRITERION
    smooth: bool = field(default=False, kw_only=True)

    def __post_init__(self) -> None:
        if self.k is not None:
            require_count(self.k, "k", 1, limits.BINS)
        object.__setattr__(self, "criterion", choose(self.criterion, CRITERIA, "criterion"))
        require_flag(self.smooth, "smooth")

    @property
    def smooths(self) -> bool:
        """The setting ``smooth``."""
        return self.smooth

    @property
    def open_strength(self) -> str | None:
        """The name "k", if that is to be chosen from the data."""
        return "k" if self.k is None else None

    def check(self, truth_bins: Binning, measured_bins: Sequence[Binning], free: int) -> None:
        """Refuse unfit ``truth_bins`` and ``measured_bins``; no background is ``free``."""
        super().check(truth_bins, measured_bins, free)
        most = min(bins.size for bins in (truth_bins, *measured_bins))
        if self.k and self.k > most:
            raise InputError(f"k can be at most {most}, the number of bins, not {self.k}")

    def penalty_matrix(self, problem: LinearProblem, curvature: Floats) -> Floats:
        """Return a ``problem``'s ``curvature`` without its pull to 0, so that closure is exact."""
        _, piece = connected_components(curvature != 0)
        same = piece[:, None] == piece
        penalty: Floats = curvature - _INVERTIBLE * same / same.sum(1)
        return penalty

    def solve_problem(self, problem: LinearProblem) -> LinearSolution:
        problem.require_truth("SVD")
        curvature = curvature_of(problem)
        whitened = problem.whitened_matrix * problem.truth
        singular = np.linalg.svd(np.linalg.solve(curvature, whitened.T), compute_uv=False)
        if self.k is None or self.k > len(singular):
            raise InputError(
                f"k can be at most {len(singular)}, the number of filled bins, not {self.k}"
            )
        return solve(
            problem, singular[self.k - 1] * self.penalty_matrix(problem, curvature), relative=True
        )

    def nearest(self, model: Model) -> "SVD":
        """Return the method with k at most the number of bins that a varied ``model`` has left."""
        problem = linear_problem(as_solved(self, model))
        return replace(self, k=min(self.k or 1, len(problem.whitening), max(len(problem.truth), 1)))

    def candidates(self, problem: LinearProblem) -> Candidates[LinearMethod] | None:
        if self.k is not None:
            return None
        most = min(problem.whitened_matrix.shape)
        return Candidates("k", self.criterion, [replace(self, k=k) for k in ladder(most, 1.1)])

    def roughness(self, problem: LinearProblem, values: Floats) -> float:
        return float(np.linalg.norm(curvature_of(problem) @ (values / problem.truth)))


def curvature_of(problem: LinearProblem) -> Floats:
    steps = differences(problem, 1)
    return _INVERTIBLE * np.eye(len(problem.truth)) - steps.T @ steps


@dataclass(frozen=True)
class LeastSquares(LinearMethod):
    """Minimise χ², without regularisation.

    It has no bias from a prior, but large errors once bins are narrower than the resolution.
    """

    name: ClassVar[str] = "least_squares"

    @property
    def regularised(self) -> bool:
        """Least squares are never regularised."""
        return False

    def check(self, truth_bins: Binning, measured_bins: Sequence[Binning], free: int) -> None:
        """Refuse unfit ``truth_bins`` and ``measured_bins``; no background is ``free``."""
        _require_enough(min(bins.size for bins in measured_bins), truth_bins.size)

    def solve_problem(self, problem: LinearProblem) -> LinearSolution:
        return solve(problem)
