"""D'Agostini's iteration is expectation-maximisation that is stopped early."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar

import numpy as np

from unsmear import limits
from unsmear.exceptions import Diagnostic, InputError, Remedy, Setting
from unsmear.histograms.binning import Binning
from unsmear.histograms.sumw import WeightSums
from unsmear.numerics.arrays import Floats, ratio
from unsmear.numerics.covariance import propagate
from unsmear.settings import choose, require_count, require_flag
from unsmear.unfolding.linear_problem import Jacobians, LinearProblem, LinearSolution
from unsmear.unfolding.method import Solution
from unsmear.unfolding.methods.linear import LinearMethod, freeze, in_bins, in_columns
from unsmear.unfolding.methods.regularisation import CRITERIA, DEFAULT_CRITERION, Candidates, ladder
from unsmear.unfolding.model import Model

_SIGNED = Remedy("use {} or {}", Setting("Tikhonov"), Setting("SVD"))
_MOST_CHOSEN = 500
_BATCH = 32  # iterations whose derivatives by the matrix are summed in one product


@dataclass(frozen=True)
class DAgostini(LinearMethod):
    """Iterate expectation-maximisation from a prior, and propagate errors through all the steps.

    The data's covariance is used only for those errors.

    Parameters
    ----------
    iterations : int or "auto"
        Fewer stay closer to the prior. "auto" chooses up to 500 from the data, by ``criterion``.
    prior : "truth", "flat", histogram or array
        The simulation's truth, the same count in each bin, or a spectrum. Only its shape matters.
    criterion : str
        "risk" takes the least variance plus squared bias, which it estimates from the distance to
        less regularised solutions. "cross_validation" takes the least generalised score, "l_curve"
        the largest curvature, and "global_correlation" the least mean of those coefficients.
    smooth : bool
        Whether to take the simulation's fitted spectrum and fakes in place of its raw counts, whose
        noise otherwise passes into the result. It needs a smooth estimator.

    References
    ----------
    D'Agostini, Nucl. Instrum. Meth. A 362 (1995) 487.

    Examples
    --------
    >>> response = unsmear.Response.from_matrix([[0.8, 0.2], [0.2, 0.8]], [1, 1], [0, 1, 2])
    >>> [
    ...     unsmear.unfold([260, 140], response, unsmear.DAgostini(n)).spectrum.values().round()
    ...     for n in (1, 50)
    ... ]
    [array([236., 164.]), array([300., 100.])]
    """

    name: ClassVar[str] = "dagostini"
    iterations: int | str = 4
    prior: Any = "truth"
    criterion: str = DEFAULT_CRITERION
    smooth: bool = field(default=False, kw_only=True)

    def __post_init__(self) -> None:
        if isinstance(self.iterations, str):
            object.__setattr__(
                self, "iterations", choose(self.iterations, ["auto"], "number of iterations")
            )
        else:
            require_count(self.iterations, "iterations", 1, limits.ITERATIONS)
        object.__setattr__(self, "prior", freeze(self.prior, ("truth", "flat"), "prior"))
        object.__setattr__(self, "criterion", choose(self.criterion, CRITERIA, "criterion"))
        require_flag(self.smooth, "smooth")

    @property
    def smooths(self) -> bool:
        """The setting ``smooth``."""
        return self.smooth

    @property
    def open_strength(self) -> str | None:
        """The name "iterations", if that is to be chosen from the data."""
        return "iterations" if self.iterations == "auto" else None

    def check(self, truth_bins: Binning, measured_bins: Sequence[Binning], free: int) -> None:
        """Refuse unfit ``truth_bins`` and ``measured_bins``; no background is ``free``."""
        super().check(truth_bins, measured_bins, free)
        if not isinstance(self.prior, str):
            in_bins(self.prior, truth_bins, "the prior")

    def _start(self, problem: LinearProblem) -> Floats:
        if isinstance(self.prior, str):
            return problem.truth if self.prior == "truth" else np.ones(len(problem.truth))
        prior = in_columns(self.prior, problem, "the prior")
        if (prior < 0).any() or not prior.any():
            raise InputError("the prior must be positive")
        return prior

    def solve_problem(self, problem: LinearProblem) -> LinearSolution:
        start = self._start(problem)
        steps = _iterate(problem.matrix, problem.data, start, int(self.iterations))

        def jacobians(with_matrix: bool) -> Jacobians:
            found = _differentiate(problem.matrix, problem.data, steps[:-1], with_matrix)
            return found._replace(by_truth=found.by_truth * (self.prior == "truth"))

        complaints: list[str] = []
        if not np.isfinite(steps[-1]).all():
            raise InputError(
                Diagnostic("D'Agostini's iteration diverged on negative bins", _SIGNED)
            )
        if (problem.data < 0).any():
            cause = "D'Agostini assumes counts, but some data bins are negative"
            complaints.append(Diagnostic(cause, "use wider bins", _SIGNED))
        if not start.all():
            complaints.append(
                "the prior is 0 in some bins, and so the result is 0 there with no error"
            )
        return LinearSolution(steps[-1], jacobians, tuple(complaints))

    def intervals(
        self, model: Model, solution: Solution, sums: Floats, level: float
    ) -> tuple[Floats, Floats]:
        """Return the limits of ``sums @ solution.values`` at a ``level``, as for any method.

        But where the ``model``'s data are empty, the upper limit takes the derivative at one event.
        At 0 events the iteration has driven the result and its derivative to 0, and the limit would
        be 0 too.
        """
        lower, upper = super().intervals(model, solution, sums, level)
        observed = model.observed
        if observed.values.all():
            return lower, upper
        filled = WeightSums(
            np.where(observed.values == 0, observed.typical_weights, observed.values),
            observed.variances,
        )
        by_data = self.solve(replace(model, observed=filled, simulation=False)).by_data
        assert by_data is not None
        covariances = {**solution.covariances, "data": propagate(by_data, model.covariance)}
        at_one = replace(solution, by_data=by_data, covariances=covariances)
        return lower, np.maximum(upper, super().intervals(model, at_one, sums, level)[1])

    def candidates(self, problem: LinearProblem) -> Candidates[LinearMethod] | None:
        if self.iterations != "auto":
            return None
        return Candidates(
            "iterations",
            self.criterion,
            [replace(self, iterations=n) for n in ladder(_MOST_CHOSEN, 1.3)],
        )

    def roughness(self, problem: LinearProblem, values: Floats) -> float:
        start = self._start(problem)
        return float(np.linalg.norm(ratio(values, start * values.sum() / start.sum()) - 1))


def _iterate(matrix: Floats, data: Floats, start: Floats, iterations: int) -> Floats:
    """Return the start and each iterate, as [step, column]."""
    reached = matrix @ np.abs(start) != 0
    back, matrix, data = (matrix / matrix.sum(0))[reached].T.copy(), matrix[reached], data[reached]
    steps = np.empty((iterations + 1, len(start)))
    steps[0] = values = start
    with np.errstate(all="ignore"):
        for step in range(iterations):
            # A bin without data may be folded to exactly 0, and must then count for nothing.
            steps[step + 1] = values = values * back.dot(data / (matrix.dot(values) + 1e-300))
    return steps


def _differentiate(matrix: Floats, data: Floats, steps: Floats, with_matrix: bool) -> Jacobians:
    """Apply the chain rule from the last iteration backwards, so that it needs no third index."""
    rows, columns = matrix.shape
    transposed, efficiency = matrix.T.copy(), matrix.sum(0)
    by_step, by_data = np.eye(columns), np.zeros((columns, rows))
    by_matrix = np.zeros((columns, rows, columns)) if with_matrix else None
    for stop in range(len(steps), 0, -_BATCH):
        values = steps[max(stop - _BATCH, 0) : stop][::-1]
        folded = values @ transposed
        inverses = ratio(1, np.where(np.abs(folded) > 1e-100 * np.abs(folded).max(), folded, 0))
        excesses, weights = data * inverses, values / efficiency
        gains = excesses @ matrix / efficiency
        direct, through = (
            np.empty((len(values), columns, columns)),
            np.empty((len(values), columns, rows)),
        )
        curvatures = excesses * inverses
        for weight, gain, curvature, scaled, spread in zip(
            weights, gains, curvatures, direct, through, strict=True
        ):
            np.multiply(by_step, weight, scaled).dot(transposed, spread)
            by_step *= gain
            by_step -= (spread * curvature).dot(matrix)
        by_data += np.einsum("rai,ri->ai", through, inverses)
        if by_matrix is not None:
            through *= curvatures[:, None]
            by_matrix += excesses.T @ direct.transpose(1, 0, 2)
            by_matrix -= through.transpose(1, 2, 0) @ values
            by_matrix -= np.einsum("raj,rj->aj", direct, gains)[:, None]
    return Jacobians(by_data, by_step, by_matrix)
