"""Solvers put RooUnfold's conventions onto unsmear's methods, and a `Task` runs one of them."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import ClassVar, NamedTuple

import numpy as np

from unsmear.exceptions import InputError
from unsmear.histograms.binning import Binning
from unsmear.histograms.sumw import WeightSums
from unsmear.histograms.validate_response import remainder
from unsmear.numerics.arrays import Floats, ratio
from unsmear.numerics.covariance import propagate
from unsmear.roounfold.constants import TUnfold, UnsupportedError
from unsmear.roounfold.numerics import (
    best_prior,
    curvature,
    fit,
    poisson_jacobian,
    posterior,
    smoothed,
)
from unsmear.roounfold.training import Training
from unsmear.unfolding.linear_problem import LinearProblem, measurable, spread_out
from unsmear.unfolding.methods.dagostini import DAgostini
from unsmear.unfolding.methods.ids import IDS, linearised
from unsmear.unfolding.methods.linear import BinByBin, LinearMethod
from unsmear.unfolding.methods.regularisation import scan
from unsmear.unfolding.methods.tikhonov import PENALTIES, SVD, LeastSquares, Tikhonov, curvature_of


class Solved(NamedTuple):
    """A solver's answer has the unfolded counts, flat over the truth bins."""

    values: Floats
    covariance: Callable[[], Floats]
    """This call propagates the data's covariance to [truth, truth], on demand."""
    diagnostics: tuple[str, ...] = ()


class Solver(ABC):
    """A solver holds the settings of one method, which never change."""

    needs_counts: ClassVar[bool] = False
    """This flag says whether the method refuses negative data."""

    @abstractmethod
    def solve(self, training: Training, data: Floats, covariance: Floats) -> Solved: ...

    def held(self, training: Training, data: Floats, covariance: Floats) -> "Solver":
        """Return the solver with what it chooses from the data fixed, for toys and replicas."""
        return self

    def fakes_remedy(self) -> str | None:
        """Say what to do about fakes, if the method ignores them."""
        return None


def problem_of(training: Training, data: Floats, covariance: Floats) -> LinearProblem:
    """Return the linear problem without its empty columns.

    With flow bins, or a bin for the fakes, the bins are simply numbered.
    """
    matrix, truth = training.matrix, training.truth
    columns = measurable(matrix, truth)
    if not columns.any():
        raise InputError("the response is empty; fill it first")
    bins = training.columns.unfolded_bins
    bins = bins if bins.size == len(truth) else Binning.of(np.arange(len(truth) + 1))
    return LinearProblem(
        matrix[:, columns],
        truth[columns],
        data,
        covariance,
        bins,
        training.rows.unfolded_bins,
        columns,
    )


def solved(
    method: LinearMethod, problem: LinearProblem, covariance: Floats, bins: int | None = None
) -> Solved:
    """Solve the problem, and keep the first ``bins`` truth bins, by default all."""
    solution = method.solve_problem(problem)
    return Solved(
        spread_out(solution.values, problem.columns)[:bins],
        lambda: propagate(
            spread_out(solution.jacobians(False).by_data, problem.columns)[:bins], covariance
        ),
        solution.complaints,
    )


class Copy(Solver):
    """This solver does not unfold: measured bins stand in for truth bins of the same number."""

    def solve(self, training: Training, data: Floats, covariance: Floats) -> Solved:
        copying = np.eye(len(training.truth), len(data))
        return Solved(copying @ data, lambda: propagate(copying, covariance))


@dataclass(frozen=True, eq=False)
class Bayes(Solver):
    """This solver iterates as RooUnfoldBayes does."""

    iterations: int = 4
    smooth: bool = False
    fakes: bool = False
    """This flag gives the fakes a truth bin. A prior has no such bin, and so turns it off."""
    prior: Floats | None = None

    def fakes_remedy(self) -> str | None:
        if self.prior is not None:
            return (
                "SetPriors turns handleFakes off; use unsmear.unfold(data, res.to_response(), "
                "DAgostini(prior=...))"
            )
        return None if self.fakes else "pass handleFakes=True"

    def solve(self, training: Training, data: Floats, covariance: Floats) -> Solved:
        bins = len(training.truth)
        if not self.smooth:
            return solved(
                DAgostini(self.iterations),
                self._problem(training, data, covariance),
                covariance,
                bins,
            )
        values, jacobian, _, diagnostics = self.stepwise(training, data, covariance)
        return Solved(values, lambda: propagate(jacobian, covariance), diagnostics)

    def stepwise(
        self, training: Training, data: Floats, covariance: Floats
    ) -> tuple[Floats, Floats, Floats, tuple[str, ...]]:
        """Return the values, their Jacobian J, the last step's matrix M, and diagnostics.

        Each step is x = M(q) y, so J becomes M + (∂x/∂q) J. As in RooUnfold, this leaves out the
        smoothing's part.
        """
        if self.smooth and len(training.columns.bins.axes) > 1:
            raise UnsupportedError(
                "smoothing between iterations is for one-dimensional observables"
            )
        problem = self._problem(training, data, covariance)
        columns, jacobian, diagnostics = problem.columns, np.zeros(problem.matrix.T.shape), None
        for _ in range(self.iterations):
            step = DAgostini(1).solve_problem(problem)
            matrix, by_prior, _ = step.jacobians(False)
            jacobian, values = matrix + by_prior @ jacobian, spread_out(step.values, columns)
            problem = replace(problem, truth=(smoothed(values) if self.smooth else values)[columns])
            diagnostics = step.complaints if diagnostics is None else diagnostics
        bins = len(training.truth)
        return (
            values[:bins],
            spread_out(jacobian, columns)[:bins],
            spread_out(matrix, columns),
            diagnostics or (),
        )

    def _problem(self, training: Training, data: Floats, covariance: Floats) -> LinearProblem:
        """Return the linear problem whose truth is the prior."""
        if self.prior is not None:
            if len(self.prior) != len(training.truth):
                raise InputError("the response's truth bins have changed; call SetPriors again")
            training = replace(training, truth=self.prior)
        elif self.fakes:
            training = with_bin_for_fakes(training)
        return problem_of(training, data, covariance)


def with_bin_for_fakes(training: Training) -> Training:
    """Add a last truth bin, all of whose events are measured as the fakes are."""
    total = training.fakes.sum()
    matrix = np.column_stack([training.matrix, ratio(training.fakes, total)])
    return replace(training, matrix=matrix, truth=np.append(training.truth, total))


class _PulledSVD(SVD):
    def penalty_matrix(self, problem: LinearProblem, curvature: Floats) -> Floats:
        return curvature


@dataclass(frozen=True)
class Svd(Solver):
    """This solver pulls slightly towards 0, as RooUnfoldSvd does."""

    k: int = 0
    """A k of 0 stands for half the number of bins."""

    def fakes_remedy(self) -> str:
        return "use unsmear.unfold(data, res.to_response(), unsmear.SVD(k))"

    def rank(self, training: Training) -> int:
        return self.k or max(len(training.truth) // 2, 1)

    def solve(self, training: Training, data: Floats, covariance: Floats) -> Solved:
        return solved(
            _PulledSVD(self.rank(training)), problem_of(training, data, covariance), covariance
        )

    def rotated(
        self, training: Training, data: Floats, covariance: Floats
    ) -> tuple[Floats, Floats]:
        """Return |d| = |Uᵀ W y| and s, where W R C⁻¹ = U diag(s) Vᵀ.

        W whitens the data, and C is the curvature.
        """
        problem = problem_of(training, data, covariance)
        scaled = np.linalg.solve(
            curvature_of(problem), (problem.whitened_matrix * problem.truth).T
        ).T
        left, singular, _ = np.linalg.svd(scaled, full_matrices=False)
        return np.abs(problem.whitening @ data @ left), singular


class Invert(Solver):
    """This solver inverts without weights, as RooUnfoldInvert does."""

    def solve(self, training: Training, data: Floats, covariance: Floats) -> Solved:
        unweighted = np.ones(len(data))
        return solved(
            LeastSquares(),
            problem_of(training, training.without_fakes(data), unweighted),
            covariance,
        )


class Factors(Solver):
    """This solver applies RooUnfoldBinByBin's correction factors."""

    def solve(self, training: Training, data: Floats, covariance: Floats) -> Solved:
        data = training.without_fakes(data)
        # Its factors divide by all that is measured and not fake.
        if len(training.truth) == len(data):
            training = replace(
                training, matrix=np.diag(ratio(training.measured - training.fakes, training.truth))
            )
        return solved(BinByBin(), problem_of(training, data, covariance), covariance)


@dataclass(frozen=True)
class Regularised(Solver):
    """This solver is Tikhonov's with an area constraint, as RooUnfoldTUnfold is."""

    tau: float | None = None
    """A tau of None stands for the corner of the L-curve."""
    mode: TUnfold = TUnfold.kRegModeDerivative
    fakes: bool = False

    def fakes_remedy(self) -> str | None:
        return None if self.fakes else "pass handleFakes=True"

    def held(self, training: Training, data: Floats, covariance: Floats) -> "Regularised":
        if self.mode == TUnfold.kRegModeNone:
            return replace(self, tau=0.0)
        if self.tau is not None:
            return self
        problem = self._problem(training, data, covariance)
        candidates = self._method(None).candidates(problem)
        assert candidates is not None
        return replace(
            self, tau=scan(problem, candidates, 0 * covariance, 0 * problem.truth)[1].chosen ** 0.5
        )

    def solve(self, training: Training, data: Floats, covariance: Floats) -> Solved:
        tau = self.held(training, data, covariance).tau or 0.0
        return solved(self._method(tau**2), self._problem(training, data, covariance), covariance)

    def _method(self, delta: float | None) -> Tikhonov:
        return Tikhonov(
            delta, PENALTIES[max(self.mode - 1, 0)], area_constraint=True, criterion="l_curve"
        )

    def _problem(self, training: Training, data: Floats, covariance: Floats) -> LinearProblem:
        return problem_of(
            training, training.without_fakes(data) if self.fakes else data, covariance
        )


_FEW_EVENTS = 3  # what a bin may expect and yet be empty by chance, at 95%


@dataclass(frozen=True)
class Ids(Solver):
    settings: IDS = field(default_factory=IDS)

    def solve(self, training: Training, data: Floats, covariance: Floats) -> Solved:
        """Give the fakes a truth bin, pad both levels with empty bins to one size, and iterate."""
        problem_of(training, data, covariance)  # refuses an empty response
        bins = len(training.truth)
        whole = with_bin_for_fakes(training) if training.fakes.any() else training
        size = max(whole.matrix.shape)
        rows, columns = np.eye(len(data), size), np.eye(len(whole.truth), size)
        migration = rows.T @ (whole.matrix * whole.truth) @ columns
        kept = ratio(whole.matrix @ whole.truth, np.maximum(training.measured, 0))
        errors = np.sqrt(np.where(covariance.diagonal() > 0, covariance.diagonal(), 1))

        def unfolded(spectra: Floats) -> Floats:
            found = self.settings.iterate(
                migration, spectra * kept @ rows, errors * kept @ rows, skip_empty=True
            )
            return found[..., :bins] * ratio(training.truth, migration.sum(0)[:bins])

        def spread() -> Floats:
            jacobian, nonlinear = linearised(unfolded, data, covariance)
            return propagate(jacobian, covariance) + nonlinear

        return Solved(unfolded(data), spread, tuple(_ids_diagnostics(training, data)))


def _ids_diagnostics(training: Training, data: Floats) -> Iterator[str]:
    if not training.rows.bins.matches(training.columns.bins):
        yield (
            "as in RooUnfold, IDS leaves an insignificant excess in the truth bin of the same "
            "number, which is not the same place when the two levels have different bins"
        )
    lacking = training.measured[data <= 0].sum() * ratio(data.sum(), training.measured.sum())
    if lacking > _FEW_EVENTS:
        yield (
            f"as in RooUnfold, IDS skips empty data bins, so the {lacking:.3g} events that the "
            "simulation expects there stay in the result; use unsmear.unfold(data, "
            "res.to_response(), unsmear.IDS())"
        )


@dataclass(frozen=True)
class GaussianProcess(Solver):
    prior: tuple[float, float] | None = None
    """The prior's amplitude a and length l are fitted if this is None."""

    def held(self, training: Training, data: Floats, covariance: Floats) -> "GaussianProcess":
        return self if self.prior else GaussianProcess(best_prior(*_inverted(training, data)))

    def solve(self, training: Training, data: Floats, covariance: Floats) -> Solved:
        prior = self.held(training, data, covariance).prior
        assert prior is not None
        values, spread = posterior(*_inverted(training, data), *prior)
        factor = float(np.sqrt(ratio(covariance.trace(), np.abs(training.measured).sum())))
        other_size = (
            "as in RooUnfold, the Gaussian process takes the simulation's measured counts as the "
            f"data's variances, but the data's errors are {factor:.2g} times those; scale the "
            "response to the data"
        )
        return Solved(values, lambda: spread, () if abs(factor - 1) < 0.1 else (other_size,))


def _inverted(training: Training, data: Floats) -> tuple[Floats, Floats]:
    """Return z = K⁺ (y − fakes), and its covariance W = K⁺ diag(m) K⁺ᵀ."""
    problem_of(training, data, np.abs(data))  # refuses an empty response
    inverse: Floats = np.linalg.pinv(training.matrix).astype(float)
    return inverse @ training.without_fakes(data), propagate(inverse, np.abs(training.measured))


@dataclass(frozen=True)
class BoundedPoisson(Solver):
    needs_counts: ClassVar[bool] = True
    tau: float = 1e-30

    def fakes_remedy(self) -> str:
        return "use unsmear.unfold(data, res.to_response(), unsmear.Likelihood())"

    def solve(self, training: Training, data: Floats, covariance: Floats) -> Solved:
        problem = problem_of(training, data, covariance)
        reached, columns = problem.matrix.any(1), problem.columns
        matrix, counts = problem.matrix[reached], data[reached]
        if (counts < 0).any() or not counts.any():
            raise InputError(
                "the Poisson fit needs data that are not negative, and not all 0; use "
                "RooUnfoldTUnfold"
            )
        widths = np.pad(training.columns.bins.volumes, int(training.columns.overflow), "edge")
        penalty = np.sqrt(self.tau) * curvature(widths)
        penalty = penalty[~penalty[:, ~columns].any(1)][:, columns]
        start = problem.truth * counts.sum() / (matrix @ problem.truth).sum()
        values, converged = fit(matrix, counts, penalty, start)

        def spread() -> Floats:
            jacobian = spread_out(poisson_jacobian(matrix, counts, penalty, values), columns)
            return propagate(jacobian, covariance[np.ix_(reached, reached)])

        diagnostics = [] if converged else ["the Poisson fit did not converge"]
        if np.ptp(widths) > 1e-6 * widths.max() and np.sum((penalty @ values) ** 2) > 0.01:
            diagnostics.append(
                "as in RooUnfold, the penalty gives each bin the previous one's width, which "
                "distorts a spectrum in unequal bins; use unsmear.unfold(data, res.to_response(), "
                "unsmear.Likelihood())"
            )
        return Solved(spread_out(values, columns), spread, tuple(diagnostics))


# Of a standard deviation: small beside any method's curvature, and large beside its rounding.
_STEP = 1e-3


@dataclass(frozen=True, eq=False)
class Task:
    """A task is one unfolding: a method with its inputs, and the errors and toys that follow."""

    solver: Solver
    training: Training
    data: Floats
    covariance: Floats
    """The data's covariance is a matrix, as [measured, measured]."""

    @cached_property
    def held(self) -> Solver:
        """Toys and replicas keep the strength that was chosen from the data."""
        return self.solver.held(self.training, self.data, self.covariance)

    @cached_property
    def solved(self) -> Solved:
        return self.held.solve(self.training, self.data, self.covariance)

    @cached_property
    def data_covariance(self) -> Floats:
        return self.solved.covariance()

    @cached_property
    def simulation_covariance(self) -> Floats:
        """Return Σ d dᵀ, over the changes d that each independent fluctuation of the simulation
        makes.
        """
        moved = [
            self.held.solve(each, self.data, self.covariance).values
            for each in self.training.replicas(_STEP)
        ]
        changes = (np.reshape(moved, (-1, len(self.solved.values))) - self.solved.values) / _STEP
        return np.asarray(changes.T @ changes)

    def toy_covariance(self, toys: int) -> Floats:
        """Return the covariance of the results of Gaussian fluctuations of the data."""
        spectra = np.random.default_rng(0).multivariate_normal(
            self.data, self.covariance, toys, method="eigh"
        )
        if self.solver.needs_counts:
            spectra = np.maximum(spectra, 0)
        values = [self.held.solve(self.training, each, self.covariance).values for each in spectra]
        return np.atleast_2d(np.cov(values, rowvar=False))

    def pseudo_experiment(self, expected: Floats, rng: np.random.Generator) -> "Task":
        """Return the same task on Poisson counts. An empty bin has the variance of one event."""
        counts = rng.poisson(np.maximum(expected, 0)).astype(float)
        return replace(
            self, solver=self.held, data=counts, covariance=np.diag(np.maximum(counts, 1))
        )

    def diagnostics(self) -> list[str]:
        """List the method's diagnostics, and what RooUnfold's conventions lose."""
        training, found = self.training, list(self.solved.diagnostics)
        if (remedy := self.solver.fakes_remedy()) and training.fakes.any() and _has_fakes(training):
            found.append(f"as in RooUnfold, the response's fakes are ignored: {remedy}")
        if training.variances.migrated_in.any():
            found.append(
                "as in RooUnfold, events that migrate in from outside the truth range are not "
                "corrected for: call UseOverflow() on the response, or use unsmear.unfold(data, "
                "res.to_response())"
            )
        return found


def _has_fakes(training: Training) -> bool:
    """Say whether there are more fakes than single precision leaves between two histograms."""
    others = training.variances.migration.sum(1) + training.variances.migrated_in
    measured = WeightSums(training.measured, others + training.variances.fakes)
    fakes = remainder(measured, WeightSums(training.measured - training.fakes, others))[0].values
    return bool(np.abs(fakes).sum() > 1e-6 * np.abs(training.measured).sum())
