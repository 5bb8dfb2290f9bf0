"""Unfolding by a binned profile-likelihood fit of a free yield in each truth bin."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import ClassVar

import numpy as np

from unsmear.exceptions import Diagnostic, FitWarning, InputError, Remedy, Setting, suggest, warn
from unsmear.histfactory.minimise import minimise
from unsmear.histfactory.profile import profile_limits
from unsmear.histfactory.templates import SHAPE
from unsmear.histfactory.uncertainties import SMOOTHING, Errors, goodness
from unsmear.histograms.binning import Binning
from unsmear.numerics.arrays import Floats, one_blas_thread
from unsmear.settings import choose, require_flag, require_number
from unsmear.unfolding.diagnostics import doubts
from unsmear.unfolding.intervals import sigmas
from unsmear.unfolding.linear_problem import linear_problem, spread_out
from unsmear.unfolding.method import Method, Solution, require_unused
from unsmear.unfolding.methods.poisson.curve_fit import SpectrumFit, fit_curve
from unsmear.unfolding.methods.poisson.data_shape import with_data_shape
from unsmear.unfolding.methods.poisson.diagnostics import narrow_bins, of_response
from unsmear.unfolding.methods.poisson.free_bins import (
    SIDES,
    LikelihoodInputs,
    with_simulated_shape,
)
from unsmear.unfolding.methods.poisson.setup import can_profile, folded_setup
from unsmear.unfolding.methods.tikhonov import differences
from unsmear.unfolding.model import Model

# A p-value of about 5 sigma, which the χ² approximation's own error at low counts does not reach.
_HOPELESS = 1e-6
_PENALTY = Remedy("give a penalty such as {}", Setting("Likelihood", tau=100))


@dataclass(frozen=True)
class Likelihood(Method):
    """Fit a free yield for each truth bin by a Poisson likelihood, with nuisance parameters.

    Those are the backgrounds' normalisations and statistics, the luminosity, the variations and the
    simulation's statistics. The result's ``intervals`` are profile-likelihood ones, ``nuisances``
    has the pulls, constraints and impacts, and ``details`` the goodness of fit. Without a penalty,
    bins should be no narrower than the resolution. A yield may come out negative, as a bound on the
    yields would bias their sums.

    A background has a parameter for its normalisation, and one for the statistics of each bin. A
    variation up and down has one, with HistFactory's interpolation, and a single side is mirrored.
    `Hessian` and `Replicas` have one for each member. An `Envelope`, and a variation that moves the
    data, are never profiled. Weighted data enter as effective events. Correlated data keep their
    covariance: as much of it as can be is Poisson, and the rest is Gaussian.

    Parameters
    ----------
    tau : float
        The strength of a curvature penalty, which adds tau × Σ (r[j−1] − 2 r[j] + r[j+1])² to
        −2 ln L. Here r is the result over the simulation's truth scaled to the data, so 100 holds
        each second difference to about 0.1.
    float_beyond : bool or str
        Whether migration from beyond the truth bins has a free normalisation: "below", "above", or
        True for each. It needs more measured than truth bins. With the simulation's shape, a
        response that cannot tell these from other fakes floats them all as one.
    unprofiled : list of str
        Variations that the data must not constrain. Each member is fitted by itself, as an
        envelope's always are, and the shifts are added in quadrature.
    shape : str
        Whose spectrum holds within each bin and beyond the bins. "data" takes the smooth one that
        `ForwardFold` would fit, gives its uncertainty as the source "shape", keeps it as
        ``result.curve``, and uses the data as finely as they come. "simulation" takes the matrix as
        it is, which is biased where the data's spectrum is another; give it more measured than
        truth bins, so that the fit can be tested.

    References
    ----------
    Cranmer et al., HistFactory, CERN-OPEN-2012-016.

    Examples
    --------
    The last measured bin is a control region, which fixes the free background:

    >>> response = unsmear.Response.from_matrix(
    ...     [[0.5, 0.1], [0.1, 0.5], [0, 0]], [1, 1], [0, 1, 2], [0, 1, 2, 3]
    ... )
    >>> backgrounds = {"top": unsmear.Background([20, 20, 50], free=True)}
    >>> result = unsmear.unfold(
    ...     [560, 240, 100], response, unsmear.Likelihood(), backgrounds=backgrounds
    ... )
    >>> result.spectrum.values().round().tolist(), round(result.nuisances["top"].pull, 2)
    ([1000.0, 200.0], 2.0)
    """

    name: ClassVar[str] = "likelihood"
    fits_backgrounds: ClassVar[bool] = True
    fits_channels: ClassVar[bool] = True
    tau: float = 0.0
    float_beyond: bool | str = False
    unprofiled: Sequence[str] = ()
    shape: str = "simulation"

    def __post_init__(self) -> None:
        require_number(self.tau, "tau", zero=True)
        if isinstance(self.float_beyond, str):
            beyond: bool | str = choose(self.float_beyond, SIDES, "side")
        else:
            beyond = require_flag(self.float_beyond, "float_beyond")
        object.__setattr__(self, "float_beyond", beyond)
        names = [self.unprofiled] if isinstance(self.unprofiled, str) else self.unprofiled
        is_list = isinstance(names, list | tuple | set)
        if not (is_list and all(isinstance(name, str) for name in names)):
            raise InputError(f"unprofiled is a list of variations' names, not {names!r}")
        object.__setattr__(self, "unprofiled", tuple(sorted(names)))
        object.__setattr__(self, "shape", choose(self.shape, ("simulation", "data"), "shape"))

    @property
    def regularised(self) -> bool:
        """Whether there is a penalty."""
        return bool(self.tau)

    def check(self, truth_bins: Binning, measured_bins: Sequence[Binning], free: int) -> None:
        """Refuse too few measured bins. With the data's shape, their finer cells may be enough.

        Parameters
        ----------
        truth_bins : Binning
        measured_bins : sequence of Binning
            Those of each channel.
        free : int
            The number of backgrounds with a free normalisation.
        """
        if self.shape == "simulation":
            cells = sum(each.size for each in measured_bins)
            self._require_enough(cells, truth_bins.size, free + bool(self.float_beyond))

    @one_blas_thread()
    def solve(self, model: Model) -> Solution:
        """Maximise the likelihood.

        Parameters
        ----------
        model : Model
            The data, the response, the backgrounds and the variations.
        """
        smooth = self._smooth_fit(model)
        inputs = self._likelihood(model, smooth, _fits_simulation(model, smooth))
        objective, free = inputs.objective, len(inputs.objective.prediction.free)
        found = list(narrow_bins(smooth, inputs.columns)) if smooth and not self.tau else []
        self._require_enough(len(objective.data.counts), objective.coefficients, free, found)
        best, converged = minimise(objective, inputs.start)
        errors, slopes = Errors(best), inputs.slopes(best)
        failures = list(self._failures(inputs, errors, converged))
        solution = replace(inputs.solution(errors), details={"converged": converged})
        if model.errors:
            fit = self._goodness(inputs, errors, smooth)
            fit["effective_parameters"] = errors.effective_parameters
            solution = replace(
                solution,
                details={**fit, **solution.details},
                refit_model=partial(inputs.refit, best),
                with_shared_rows=bool(inputs.setup.simulation) and not _is_fine(smooth),
            )
            if self.tau and (smooth or self.float_beyond):  # else `Result` can fit them itself
                solution = replace(solution, free_bins=inputs.without_smoothness())
            if not failures:
                found += [*_misfit(fit), *doubts(model, errors, slopes, self._keep_out)]
        if smooth:
            found += of_response(smooth, errors, slopes, shape_wanted=True)
            solution = replace(solution, curve=smooth.curve())
        return replace(solution, complaints=tuple(each.given(self) for each in found + failures))

    @one_blas_thread()
    def intervals(
        self, model: Model, solution: Solution, sums: Floats, level: float
    ) -> tuple[Floats, Floats]:
        """Return the profile-likelihood limits of ``sums @ solution.values``.

        Parameters
        ----------
        model : Model
            What was solved.
        solution : Solution
            What `solve` gave.
        sums : array
            The weight of each truth bin in each sum, as [sum, bin].
        level : float
            The probability of covering.
        """
        z, values, inputs = sigmas(level), sums @ solution.values, self.likelihood(model)
        best = minimise(inputs.objective, inputs.start).at
        covariance, rows = Errors(best).covariance, sums @ inputs.slopes(best)
        limits = profile_limits(best, covariance, rows, z)
        if (missing := np.isnan(limits).any(0)).any():
            cause = (
                "the likelihood sets no limit in the bins numbered "
                f"{np.flatnonzero(missing).tolist()}, so those are NaN"
            )
            warn(Diagnostic(cause, "use wider bins or more simulation", "float less"), FitWarning)
        # `Result` adds the unprofiled variations, except those that a file of format 2 has here.
        apart = [solution.shifts[name] for name in inputs.unprofiled if name in solution.shifts]
        variances = sum(((each.modes() @ sums.T) ** 2).sum(0) for each in apart)
        lower, upper = np.sqrt((limits - values) ** 2 + z**2 * variances)
        return values - lower, values + upper

    @one_blas_thread()
    def likelihood(self, model: Model) -> LikelihoodInputs:
        """Return the likelihood that `solve` maximises, and that the exporters write.

        Parameters
        ----------
        model : Model
        """
        smooth = self._smooth_fit(model)
        return self._likelihood(model, smooth, _fits_simulation(model, smooth))

    def _smooth_fit(self, model: Model) -> SpectrumFit | None:
        """Fit the data's shape, if it is wanted. Labels and whole numbers have none."""
        if self.shape == "simulation" or model.detector.truth_bins.axes[0].discrete:
            return None
        require_unused(model, SHAPE)
        return fit_curve(folded_setup(model, self._profiled(model), counted=True), apart=True)

    def _likelihood(
        self, model: Model, smooth: SpectrumFit | None, simulation: bool
    ) -> LikelihoodInputs:
        """Build the likelihood, with the statistics of the ``simulation`` or without them."""
        sides = [side for side in SIDES if self.float_beyond in (True, side)]
        if smooth and _is_fine(smooth):
            inputs = with_data_shape(smooth, sides, simulation)
        else:
            inputs = with_simulated_shape(model, self._profiled(model), sides, simulation)
        if not self.tau:
            return inputs
        require_unused(model, SMOOTHING)
        problem = replace(linear_problem(model), columns=inputs.columns)
        penalty = np.sqrt(self.tau) * differences(problem, 2)
        return replace(inputs, objective=replace(inputs.objective, penalty=penalty))

    def _profiled(self, model: Model) -> list[str]:
        """List the variations that can be profiled, and that were not to be left out."""
        for name in self.unprofiled:
            if model.variations and name not in model.variations:  # a check solves without any
                raise InputError(
                    f"unprofiled names {name!r}, which is no variation; "
                    f"{suggest(name, model.variations)}"
                )
        wanted = [name for name in model.variations if name not in self.unprofiled]
        return [name for name in wanted if can_profile(model, name)]

    def _goodness(
        self, inputs: LikelihoodInputs, errors: Errors, smooth: SpectrumFit | None
    ) -> dict[str, float]:
        """Test the fit, allowing for the simulation's statistics even where the fit does not."""
        if inputs.setup.simulation:
            return goodness(errors)
        inputs = self._likelihood(inputs.setup.model, smooth, simulation=True)
        return goodness(Errors(minimise(inputs.objective, inputs.start).at))

    def _require_enough(
        self, cells: int, yields: int, free: int, narrow: Sequence[Diagnostic] = ()
    ) -> None:
        """Refuse fewer cells than unknowns, with any wider bins that were proposed."""
        if cells < yields + free and not self.tau:
            floating = f" and {free} free normalisation(s)" if free else ""
            cause = f"{cells} measured bins cannot determine {yields} truth bins{floating}"
            wider = [each.remedies[0] for each in narrow]
            raise InputError(Diagnostic(cause, *wider, "use more measured bins", _PENALTY))

    def _failures(
        self, inputs: LikelihoodInputs, errors: Errors, converged: bool
    ) -> Iterator[Diagnostic]:
        """Yield what makes the fit worthless: that it is degenerate, or did not converge."""
        size, flat = inputs.objective.coefficients, errors.undetermined
        remedies: list[Remedy | str] = ["use wider truth bins"]
        if flat.any():
            bins = spread_out(flat[:size].astype(float), inputs.columns) > 0
            named = inputs.setup.model.detector.truth_bins.list_bins(bins)
            parameters = inputs.objective.prediction.parameters
            parts = [f"truth bins {named}"] if bins.any() else []
            parts += [repr(parameters[k].name) for k in np.flatnonzero(flat[size:])]
            cause = (
                f"the fit is degenerate: the data do not determine {' and '.join(parts)}, whose "
                "values and errors mean nothing"
            )
            yield Diagnostic(cause, *remedies, "float less", *[_PENALTY] * (not self.tau))
        elif not converged:
            if inputs.setup.profiled:
                apart = Setting("Likelihood", unprofiled=...)
                remedies.append(Remedy("keep noisy variations out of it with {}", apart))
            cause = "the fit did not converge, so its values and errors are unreliable"
            yield Diagnostic(cause, *remedies)

    def _keep_out(self, names: list[str]) -> Remedy:
        """Return the remedy that leaves some more variations out of the fit."""
        return Remedy("use {}", Setting("Likelihood", unprofiled=[*self.unprofiled, *names]))


def _misfit(fit: Mapping[str, float]) -> Iterator[Diagnostic]:
    """Yield a diagnostic if the goodness of fit is beyond chance."""
    if fit.get("p_value", 1) < _HOPELESS:
        own_shape = Setting("Likelihood", shape="data")
        yield Diagnostic(
            f"the fit does not describe the data (χ² / ndf = {fit['chi2']:.0f} / "
            f"{fit['ndf']:.3g}), so its pulls and errors cannot be trusted",
            "look for a missing background or variation",
            Remedy("use {} for a spectrum unlike the simulation's within the bins", own_shape),
        )


def _is_fine(smooth: SpectrumFit | None) -> bool:
    """Say whether a smooth fit knows the spectrum on finer cells than the bins."""
    return smooth is not None and any(each.is_fine for each in smooth.setup.channels.values())


def _fits_simulation(model: Model, smooth: SpectrumFit | None) -> bool:
    """Say whether the simulation's statistics are fitted.

    If they are wanted and a matrix's noise is not known, `unfold` bootstraps it around the fit.
    """
    known = all(each.model.detector.noise is not None for each in model.channels.values())
    return model.simulation and (known or _is_fine(smooth))
