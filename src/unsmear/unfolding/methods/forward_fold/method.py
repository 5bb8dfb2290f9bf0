"""The forward fold, as a method.

From the fit on cells to a `Solution` in the bins, with its errors by source.
"""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from numbers import Real
from typing import ClassVar

import numpy as np
from scipy.special import chdtrc

from unsmear.exceptions import InputError
from unsmear.histfactory.templates import Templates
from unsmear.histfactory.uncertainties import SMOOTHING, Errors, by_source, require_smoothing_unused
from unsmear.numerics.arrays import Floats, one_blas_thread, ratio
from unsmear.numerics.covariance import as_matrix, diagonal, propagate
from unsmear.response.detector import Detector
from unsmear.settings import require_flag, require_number
from unsmear.unfolding.intervals import FittedCurve, sigmas, widened
from unsmear.unfolding.method import Method, Solution
from unsmear.unfolding.methods.forward_fold.diagnostics import complaints
from unsmear.unfolding.methods.forward_fold.evidence import Evidence, Features, fitted_matrix
from unsmear.unfolding.methods.forward_fold.fit import SpectrumFit, fit_curve, refitted
from unsmear.unfolding.methods.forward_fold.templates import (
    ForwardInputs,
    independent_variances,
    pose,
)
from unsmear.unfolding.methods.likelihood import can_profile
from unsmear.unfolding.model import Model
from unsmear.variations import Variation, Varied


def values_only(posed: ForwardInputs, fit: SpectrumFit, errors: Errors) -> Solution:
    """The values, the curve and the goodness of fit."""
    summing, model = posed.into_bins, posed.model
    unfitted = ~posed.cells.into_bins.any(1)
    expected = posed.cells.into_bins @ fit.at.expected + unfitted * (
        model.observed.values - model.net
    )
    # A fraction of a degree of freedom would make any residual unlikely.
    chi2, ndf = fit.at.deviance, max(errors.degrees_of_freedom, 1.0)
    details = {
        "chi2": chi2,
        "ndf": ndf,
        "p_value": float(chdtrc(ndf, chi2)),
        "effective_parameters": _effective_parameters(fit, errors, summing),
        "converged": fit.converged,
    }
    return Solution(
        summing @ fit.at.yields,
        expected=expected,
        details=details,
        curve=_curve(posed, fit, errors),
    )


def with_errors(
    solution: Solution,
    posed: ForwardInputs,
    fit: SpectrumFit,
    errors: Errors,
    profiled: Collection[str] | None,
) -> Solution:
    """The inverse penalised Hessian, split by source.

    The penalty's share is the bias to be expected of the smoothing, for spectra that bend as much
    as the prior's. For one fixed spectrum it is that on average over the bins (Nychka, J. Am.
    Statist. Assoc. 83 (1988) 1134).
    """
    model, cells = posed.model, posed.cells
    slopes = posed.into_bins @ fit.at.yield_jacobian
    by_cell = errors.by_data(slopes)
    covariances, shifts = by_source(errors, slopes, profiled or ())
    held = errors.modes(slopes)[SMOOTHING]
    of_prior, of_spectrum = np.delete(held, fit.prior.simulated, 0), held[fit.prior.simulated]
    unseen = Features.of(posed, fit.at, Evidence(fit.at, fit.prior.bends)).missed(
        posed.into_bins, by_cell
    )
    covariances[SMOOTHING] = of_prior.T @ of_prior + unseen @ unseen.T
    simulation = covariances.pop("simulation", 0) + of_spectrum.T @ of_spectrum
    if model.simulation and model.detector.noise is not None:
        covariances["simulation"] = simulation

    by_data = by_cell @ cells.shares(fit.at.expected)
    filled = np.outer(*[model.observed.variances > 0] * 2) | np.outer(
        *[model.observed.values != 0] * 2
    )
    correlated = (as_matrix(model.covariance) - np.diag(independent_variances(model))) * filled
    covariances["data"] = covariances["data"] + propagate(by_data, correlated)

    by_background = {}
    for (name, each), sums in zip(model.backgrounds.items(), posed.backgrounds, strict=True):
        by_background[name] = -by_cell @ cells.shares(sums.values)
        correlated = as_matrix(each.covariance) - np.diag(each.spectrum.variances)
        covariances[name] = covariances.get(name, 0) + propagate(by_background[name], correlated)
        if each.uncertainty and not each.free and profiled is None:
            shifts[name] = Variation(-each.uncertainty * by_cell @ sums.values)
    fitted = profiled is not None or any(each.free for each in model.backgrounds.values())
    return replace(
        solution,
        by_data=by_data,
        by_background=by_background,
        covariances=covariances,
        shifts=shifts,
        nuisances=errors.nuisances(slopes) if fitted else None,
    )


def _effective_parameters(fit: SpectrumFit, errors: Errors, summing: Floats) -> float:
    """The trace of ∂(fitted yields) / ∂(true yields), over the cells within the bins."""
    own = (errors.by_data(fit.at.yield_jacobian) * fitted_matrix(fit.at).T).sum(1)
    return float(own @ summing.sum(0))


def _curve(posed: ForwardInputs, fit: SpectrumFit, errors: Errors) -> FittedCurve:
    cells = posed.folding.cells
    inside = cells.bins >= 0
    # The triangular factor has the same covariance, in at most as many modes as there are cells.
    modes = np.asarray(
        np.linalg.qr(np.vstack(list(errors.modes(fit.prior.basis[inside]).values())), mode="r")
    )
    density = ratio(fit.at.yields, cells.high - cells.low)
    return FittedCurve(
        cells.low[inside], cells.high[inside], cells.slices[inside], density[inside], modes
    )


_WIDEST = 30.0  # of an interval's logarithm, which keeps a bin that nothing is known of finite


@dataclass(frozen=True)
class ForwardFold(Method):
    """Fit a smooth true spectrum to the data through the kernel, and sum it over the bins. Nothing
    needs tuning.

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
    smoothing: float = 1.0
    features: Sequence[float] = ()
    profile: bool = False
    bend: float | None = None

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

    @one_blas_thread()
    def solve(self, model: Model) -> Solution:
        """Fit the model."""
        self._require_suitable(model)
        posed = pose(model)
        # A variation with another kind of response has other cells, and is left to `unfold`.
        varied = {
            name: members.map(posed.varied)
            for name, members in model.variations.items()
            if all(map(posed.can_vary, members))
        }
        profiled = _profiled(model, varied) if self.profile else None
        fit = fit_curve(posed, self.bend, self.features, self.smoothing, profiled)
        errors = Errors(fit.at, observed=False)
        solution = values_only(posed, fit, errors)
        said = tuple(complaints(posed, fit, errors, solution.details["p_value"]))
        held = replace(self, bend=fit.bend, features=(*self.features, *fit.found))
        solution = replace(solution, held=held, complaints=said)
        if not model.errors:
            return solution
        apart = {name: members for name, members in varied.items() if name not in (profiled or {})}
        solution = replace(solution, refit=partial(_replica, posed, fit))
        return _with_shifts(with_errors(solution, posed, fit, errors, profiled), posed, fit, apart)

    def intervals(
        self, model: Model, solution: Solution, sums: Floats, level: float
    ) -> tuple[Floats, Floats]:
        """The limits of ``sums @ solution.values`` at this level, for the solution of a model.

        The fit is of the spectrum's logarithm, so its intervals are symmetric in that. Shifts widen
        both sides.
        """
        values, z = sums @ solution.values, sigmas(level)
        variances = (sums @ sum(solution.covariances.values()) * sums).sum(1)
        spread = np.minimum(z * ratio(np.sqrt(variances), values), _WIDEST)
        shifted = sum(
            (((each.modes() @ sums.T) ** 2).sum(0) for each in solution.shifts.values()), 0 * values
        )
        lower, upper = (widened(values * np.expm1(side * spread), shifted, z) for side in (-1, 1))
        return np.maximum(values - lower, 0), values + upper

    def _require_suitable(self, model: Model) -> None:
        axis = model.detector.truth_bins.axes[0]
        if axis.categories:
            raise InputError(
                "a spectrum cannot be smooth over labelled bins; use Likelihood() or DAgostini()"
            )
        for x in self.features:
            if not axis.edges[0] <= x <= axis.edges[-1]:
                raise InputError(
                    f"the feature at {x:g} lies outside the truth bins ({axis}); check its unit"
                )
        require_smoothing_unused(model)
        if not (diagonal(model.covariance) > 0)[model.observed.values != 0].all():
            raise InputError(
                "the data have a filled bin with no error, so they have no likelihood; give their "
                "errors"
            )


@one_blas_thread()
def _replica(posed: ForwardInputs, fit: SpectrumFit, detector: Detector) -> Floats:
    return (
        posed.into_bins
        @ refitted(fit, posed.templates, *posed.varied(replace(posed.model, detector=detector)))[0]
    )


def _profiled(
    model: Model, varied: Mapping[str, Varied[tuple[Templates, Floats]]]
) -> dict[str, Varied[Templates]]:
    return {
        name: each.map(lambda pair: pair[0])
        for name, each in varied.items()
        if can_profile(model, name)
    }


def _with_shifts(
    solution: Solution,
    posed: ForwardInputs,
    fit: SpectrumFit,
    varied: Mapping[str, Varied[tuple[Templates, Floats]]],
) -> Solution:
    shifts, said, summing = dict(solution.shifts), list(solution.complaints), posed.into_bins
    for name, members in varied.items():
        fits = members.map(lambda member: refitted(fit, posed.templates, *member))
        shifts[name] = fits.map(lambda each: summing @ each[0] - solution.values)
        if not all(converged for _, converged in fits):
            said.append(
                f"the fit of variation {name!r} did not converge, so its shift is unreliable"
            )
    return replace(solution, shifts=shifts, complaints=tuple(said))
