"""The linear methods solve the subtracted problem, and know their derivatives."""

from abc import abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np

from unsmear import limits
from unsmear.exceptions import Diagnostic, InputError, Remedy, Setting
from unsmear.histograms.axis import Axis
from unsmear.histograms.binning import Binning
from unsmear.histograms.convert import is_histogram, read_array, read_histogram, read_spectrum
from unsmear.numerics.arrays import Bools, Floats, ratio
from unsmear.settings import choose
from unsmear.unfolding.linear_problem import (
    Jacobians,
    LinearProblem,
    LinearSolution,
    linear_problem,
    spread_out,
    spread_out_square,
)
from unsmear.unfolding.method import Method, Scan, Solution
from unsmear.unfolding.methods.regularisation import Candidates, scan
from unsmear.unfolding.methods.smoothed import SmoothedDetector, smoothed, smoothed_covariance
from unsmear.unfolding.model import Model
from unsmear.unfolding.uncertainties import propagation


class LinearMethod(Method):
    """A linear method solves K x = y without backgrounds and fakes, with errors to first order."""

    @property
    def smooths(self) -> bool:
        """Whether the method takes the simulation's smooth spectrum and fakes, not its counts."""
        return False

    @property
    def open_strength(self) -> str | None:
        """The name of the strength, if it is to be chosen from the data."""
        return None

    def check(self, truth_bins: Binning, measured_bins: Sequence[Binning], free: int) -> None:
        """Refuse unfit ``truth_bins`` and ``measured_bins``; no background is ``free``."""
        self._require_few(max(bins.size for bins in (truth_bins, *measured_bins)))

    def _require_few(self, bins: int) -> None:
        if self.open_strength and bins > limits.SCAN_BINS:
            strength = Setting(type(self).__name__, **{self.open_strength: ...})
            cause = f"the strength is chosen only for up to {limits.SCAN_BINS} bins"
            raise InputError(Diagnostic(cause, Remedy("give {}", strength), "use fewer bins"))

    @abstractmethod
    def solve_problem(self, problem: LinearProblem) -> LinearSolution:
        """Solve the subtracted ``problem`` at this method's own strength."""

    def candidates(self, problem: LinearProblem) -> "Candidates[LinearMethod] | None":
        """Return the settings to choose among for a ``problem``, if the data are to choose."""
        return None

    def roughness(self, problem: LinearProblem, values: Floats) -> float:
        """Return the size of what is regularised in the ``values`` that solve a ``problem``."""
        return float(np.linalg.norm(values))

    def solve(self, model: Model) -> Solution:
        """Choose the strength if it is open, solve the ``model``, and propagate the errors."""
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
        self._require_few(max(problem.matrix.shape))
        truth_variances = model.detector.truth_variances[problem.columns]
        return scan(problem, candidates, propagation.folding_covariance(model), truth_variances)


def as_solved(method: Method, model: Model) -> Model:
    """Return the model with the truth and the fakes that the method uses."""
    return smoothed(model) if isinstance(method, LinearMethod) and method.smooths else model


def _with_errors(
    solution: Solution, model: Model, columns: Bools, found: LinearSolution
) -> Solution:
    """Add the Jacobian by the data and, if it can be had linearly, the simulation's covariance."""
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
    """Turn a spectrum that is a method's setting into plain data, so that it can be saved.

    One of the ``names`` stays, an array becomes tuples, and a histogram its edges, its bins' labels
    and its flat values.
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


def in_bins(frozen: Any, bins: Binning, what: str, like: Floats | None = None) -> Floats:
    """Return the flat values of a spectrum that `freeze` made, which must suit the ``bins``."""
    if isinstance(frozen, Mapping):
        frozen = Binning(_axes(frozen)).hist(np.array(frozen["values"]))
    return read_spectrum(frozen, bins, what, like).values


def in_columns(frozen: Any, problem: LinearProblem, what: str) -> Floats:
    """Return the values of a spectrum that `freeze` made in a problem's columns."""
    like = spread_out(problem.truth, problem.columns)
    return in_bins(frozen, problem.bins, what, like)[problem.columns]


@dataclass(frozen=True)
class BinByBin(LinearMethod):
    """Scale each bin by the simulation's truth over its measured.

    Any migration biases the result towards the simulation, and the errors do not show it. Both
    levels need the same bins.
    """

    name: ClassVar[str] = "bin_by_bin"

    def check(self, truth_bins: Binning, measured_bins: Sequence[Binning], free: int) -> None:
        """Refuse ``measured_bins`` that are not the ``truth_bins``; no background is ``free``."""
        if not all(map(truth_bins.matches, measured_bins)):
            raise InputError(
                "bin-by-bin correction needs the same bins at both levels; use another method"
            )

    def solve_problem(self, problem: LinearProblem) -> LinearSolution:
        """Scale each bin of the ``problem``'s data."""
        self.check(problem.bins, [problem.measured_bins], 0)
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
