"""Unfolding by the fit of a smooth true spectrum, which is folded forward to the data."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from numbers import Real
from typing import ClassVar

import numpy as np
from scipy.special import chdtrc

from unsmear.exceptions import Diagnostic, InputError, Remedy, Setting
from unsmear.histfactory.uncertainties import SMOOTHING
from unsmear.histograms.binning import Binning
from unsmear.numerics.arrays import Floats, one_blas_thread, ratio
from unsmear.settings import require_flag, require_number
from unsmear.unfolding.diagnostics import doubts
from unsmear.unfolding.intervals import sigmas, widened
from unsmear.unfolding.method import Method, Solution, require_unused
from unsmear.unfolding.methods.poisson.curve_fit import SpectrumFit, fit_curve
from unsmear.unfolding.methods.poisson.data_shape import with_data_shape
from unsmear.unfolding.methods.poisson.diagnostics import of_response
from unsmear.unfolding.methods.poisson.evidence import fitted_matrix
from unsmear.unfolding.methods.poisson.setup import can_profile, folded_setup
from unsmear.unfolding.model import Model

_HOPELESS = 1e-4  # a p-value that chance does not give; the refolding check is the finer test
_WIDEST = 30.0  # of an interval's logarithm, which keeps a bin that nothing is known of finite


@dataclass(frozen=True)
class ForwardFold(Method):
    """Fit a smooth true spectrum to the data through the kernel, and sum it over the bins.

    The spectrum is the simulation's smooth one times a curve, and reaches beyond the bins. What is
    assumed is that this ratio is smooth: its normalisation and power are free, and it bends as much
    as the data make plausible. The errors include the smoothing's bias ("regularisation") and the
    simulation's statistics. Neighbouring bins are strongly correlated, so compare with a theory by
    `Result.chi2`.

    Parameters
    ----------
    smoothing : float
        The penalty, as a fraction of the chosen one. 0.1 assumes less, and gives wider errors.
    features : list of float
        True values at which the data may have a narrow peak or a step that the simulation lacks.
        The curve is freed there. Significant ones are found anyway, and warned of.
    profile : bool
        Whether to fit the variations, the backgrounds' normalisations and the luminosity too, as
        `Likelihood` does. By default each shifts the result, and the data do not constrain it.
    bend : float, optional
        The RMS size that the prior gives the ratio's logarithm beyond a power law; by default
        chosen from the data. ``result.method`` has the choice, to repeat a fit with. With it, no
        features are looked for.
    local_bend : float, optional
        The size that the prior gives further bends at the ends and where events are few, in units
        of the statistical error there. By default it is chosen from the data, or 0 if ``bend`` is
        given. The errors allow for such bends in any case.

    References
    ----------
    Kuusela and Panaretos, Statistical unfolding of elementary particle spectra: empirical Bayes
    estimation and bias-corrected uncertainty quantification, Ann. Appl. Stat. 9 (2015) 1671, for
    choosing the smoothness.

    Examples
    --------
    >>> response = unsmear.estimate(
    ...     unsmear.process("data/dy_mc.root", [30, 45, 65, 100, 150, 250, 400])
    ... )
    >>> result = unsmear.unfold(unsmear.read("data/dy_data.root"), response, unsmear.ForwardFold())
    >>> list(result.covariances)
    ['data', 'simulation', 'regularisation']
    >>> lower, upper = result.intervals(0.95)
    """

    name: ClassVar[str] = "forward_fold"
    fits_backgrounds: ClassVar[bool] = True
    fits_channels: ClassVar[bool] = True
    smoothing: float = 1.0
    features: Sequence[float] = ()
    profile: bool = False
    bend: float | None = None
    local_bend: float | None = None

    def __post_init__(self) -> None:
        if require_number(self.smoothing, "smoothing") > 1:
            raise InputError(
                f"smoothing is at most 1, not {self.smoothing}: with more, the intervals would "
                "not cover"
            )
        features = np.ravel(np.array(self.features, object))
        if not all(
            isinstance(x, Real) and not isinstance(x, bool) and np.isfinite(float(x))
            for x in features
        ):
            raise InputError(f"features is a list of true values, not {self.features!r}")
        object.__setattr__(self, "features", tuple(map(float, features)))
        require_flag(self.profile, "profile")
        if self.bend is not None:
            require_number(self.bend, "bend")
        if self.local_bend is not None:
            require_number(self.local_bend, "local_bend", zero=True)

    def check(self, truth_bins: Binning, measured_bins: Sequence[Binning], free: int) -> None:
        """Refuse labelled bins, and features outside the bins.

        Parameters
        ----------
        truth_bins : Binning
        measured_bins : sequence of Binning
            Those of each channel.
        free : int
            The number of backgrounds with a free normalisation.
        """
        axis = truth_bins.axes[0]
        if axis.categories:
            others = Remedy("use {} or {}", Setting("Likelihood"), Setting("DAgostini"))
            raise InputError(Diagnostic("a spectrum cannot be smooth over labelled bins", others))
        for x in self.features:
            if not axis.edges[0] <= x <= axis.edges[-1]:
                raise InputError(
                    f"the feature at {x:g} lies outside the truth bins ({axis}); check its unit"
                )

    @one_blas_thread()
    def solve(self, model: Model) -> Solution:
        """Fit the curve.

        Parameters
        ----------
        model : Model
            The data, the response, the backgrounds and the variations.
        """
        self.check(model.detector.truth_bins, [model.detector.measured_bins], 0)
        require_unused(model, SMOOTHING)
        profiled = [name for name in model.variations if self.profile and can_profile(model, name)]
        setup = folded_setup(model, profiled if self.profile else None, counted=False)
        fit = fit_curve(setup, self.bend, self.features, self.smoothing, self.local_bend)
        slopes, details = fit.into_bins @ fit.at.yield_jacobian, _details(fit)
        found = [*_diagnostics(fit, details["p_value"]), *of_response(fit, fit.errors, slopes)]
        solution = fit.setup.solution(fit.at, fit.into_bins @ fit.at.yields)
        if model.errors:
            unprofiled = Remedy("use {}", Setting("ForwardFold", profile=False))
            found += doubts(model, fit.errors, slopes, lambda _: unprofiled)
            solution = _with_errors(solution, fit, slopes)
        return replace(
            solution,
            held=replace(
                self, bend=fit.bend, local_bend=fit.local, features=(*self.features, *fit.found)
            ),
            details=details,
            curve=fit.curve(),
            complaints=tuple(each.given(self) for each in found),
        )

    def intervals(
        self, model: Model, solution: Solution, sums: Floats, level: float
    ) -> tuple[Floats, Floats]:
        """Return the limits of ``sums @ solution.values``.

        The fit is of the spectrum's logarithm, so its intervals are symmetric in that. Shifts widen
        both sides.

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
        values, z = sums @ solution.values, sigmas(level)
        variances = (sums @ sum(solution.covariances.values()) * sums).sum(1)
        spread = np.minimum(z * ratio(np.sqrt(variances), values), _WIDEST)
        shifts = [((each.modes() @ sums.T) ** 2).sum(0) for each in solution.shifts.values()]
        shifted = sum(shifts, 0 * values)
        lower, upper = (widened(values * np.expm1(side * spread), shifted, z) for side in (-1, 1))
        return np.maximum(values - lower, 0), values + upper


def _details(fit: SpectrumFit) -> dict[str, float]:
    """Return the goodness of fit, and the trace of ∂(fitted) / ∂(true yields) within the bins."""
    # A fraction of a degree of freedom would make any residual unlikely.
    chi2, ndf = fit.at.deviance, max(fit.errors.degrees_of_freedom, 1.0)
    followed = (fit.errors.by_data(fit.at.yield_jacobian) * fitted_matrix(fit.at).T).sum(1)
    return {
        "chi2": chi2,
        "ndf": ndf,
        "p_value": float(chdtrc(ndf, chi2)),
        "effective_parameters": float(followed @ fit.into_bins.sum(0)),
        "converged": fit.converged,
    }


def _with_errors(solution: Solution, fit: SpectrumFit, slopes: Floats) -> Solution:
    """Add the inverse penalised Hessian, split by source.

    The penalty's share is the bias to be expected of the smoothing, for spectra that bend as much
    as the prior's. For one fixed spectrum it is that on average over the bins (Nychka, J. Am.
    Statist. Assoc. 83 (1988) 1134). To it is added what the fit would miss of the local
    bends and the features that the data leave possible.
    """
    model, errors = fit.setup.model, fit.errors
    solution = fit.setup.with_errors(solution, errors, slopes)
    of_penalty = errors.modes(slopes)[SMOOTHING]
    of_prior = np.delete(of_penalty, fit.prior.simulated, 0)
    of_spectrum = of_penalty[fit.prior.simulated]
    possible = np.hstack([fit.possible_bends, fit.features.possible()])
    missed = fit.into_bins * fit.at.yields @ fit.missed(possible)

    covariances = {**solution.covariances, SMOOTHING: of_prior.T @ of_prior + missed @ missed.T}
    simulation = covariances.pop("simulation", 0) + of_spectrum.T @ of_spectrum
    known = all(each.model.detector.noise is not None for each in model.channels.values())
    if model.simulation and known:
        covariances["simulation"] = simulation
    has_free = any(each.free for each in model.backgrounds.values())
    return replace(
        solution,
        covariances=covariances,
        nuisances=solution.nuisances if has_free or fit.setup.profiled is not None else None,
        refit_model=fit.refit,
        free_bins=with_data_shape(fit, simulation=model.simulation).without_smoothness(),
    )


def _diagnostics(fit: SpectrumFit, p_value: float) -> Iterator[Diagnostic]:
    """Yield what is wrong with the curve itself."""
    if not fit.converged:
        cause = "the forward fold did not converge, so its values and errors are unreliable"
        yield Diagnostic(cause, "use wider bins")
    if fit.found:
        places = [float(f"{x:.4g}") for x in sorted(fit.found)]
        yield Diagnostic(
            f"the data have a peak or a step near {', '.join(f'{x:g}' for x in places)} that the "
            "simulation lacks. The curve was freed there, but its shape is not known to better "
            "than the resolution, so merge the bins around it",
            "look for a fault of the simulation or a background",
            Remedy("use {} if the feature is true", Setting("ForwardFold", features=places)),
        )
    if p_value < _HOPELESS:
        yield Diagnostic(
            f"no smooth spectrum describes the data (p = {p_value:.1g}), so the errors cannot be "
            "trusted",
            "look for a missing background or a detector effect that the simulation lacks",
            Remedy("fit the variations with {}", Setting("ForwardFold", profile=True)),
        )
