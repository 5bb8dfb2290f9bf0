"""Unfolding by a binned profile-likelihood fit.

From a `Model` to the likelihood of a free yield in each truth bin.

The migration from beyond the truth bins, as parts of the fakes that have a free normalisation.
"""

from collections import Counter
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import ClassVar, NamedTuple

import numpy as np

from unsmear.exceptions import FitWarning, InputError, suggest, warn
from unsmear.histfactory.minimise import minimise, profile_limit
from unsmear.histfactory.nll import Evaluation, Objective, Poisson, Proportional, split_correlated
from unsmear.histfactory.templates import BackgroundTerms, Templates, change, predict, with_fakes
from unsmear.histfactory.uncertainties import Errors, by_source, goodness, require_smoothing_unused
from unsmear.numerics.arrays import Bools, Floats, one_blas_thread, ratio, square_root
from unsmear.response.detector import Detector
from unsmear.settings import choose, require_flag, require_number
from unsmear.unfolding.diagnostics import doubts
from unsmear.unfolding.intervals import sigmas
from unsmear.unfolding.linear_problem import linear_problem, measurable, spread_out
from unsmear.unfolding.method import Method, Solution
from unsmear.unfolding.methods.tikhonov import differences
from unsmear.unfolding.model import Model
from unsmear.unfolding.propagation import folded_covariance, of_shared_events
from unsmear.variations import Envelope

SIDES = ("below", "above")


class Floating(NamedTuple):
    """One part of the fakes."""

    side: int | None  # None for all fakes
    shares: Floats | float  # of the nominal's fakes, in each measured bin

    def of(self, detector: Detector) -> Floats:
        """Its counts. A variation or a replica that cannot tell its fakes apart has the nominal's
        shares.
        """
        if self.side is None or detector.beyond is None:
            return self.shares * detector.fakes.values
        return detector.beyond[:, self.side]


def floating_parts(model: Model, float_beyond: bool | str) -> dict[str, Floating]:
    """By the name of its nuisance parameter. Without a tally in one dimension, all fakes are one
    part.
    """
    if not (sides := [side for side in SIDES if float_beyond in (True, side)]):
        return {}
    if not model.fakes:
        raise InputError(
            "migration from beyond the bins is part of the fakes, so it cannot float with "
            "fakes=False"
        )
    detector, parts = model.detector, {"fakes": Floating(None, 1.0)}
    if detector.beyond is not None:
        shares = ratio(detector.beyond.T, detector.fakes.values)
        parts = {
            f"truth {side}": Floating(k, shares[k]) for k, side in enumerate(SIDES) if side in sides
        }
    elif len(sides) < len(SIDES):
        raise InputError(
            "only a response from a tally in one dimension tells below from above; use "
            "Likelihood(float_beyond=True)"
        )
    filled = {name: part for name, part in parts.items() if part.of(detector).sum() > 0}
    if not filled:
        raise InputError(
            f"no simulated event is measured from {' or '.join(sides)} the truth bins, so there "
            "is nothing to float; loosen the particle-level cut on the observable"
        )
    for name in filled.keys() & {*model.backgrounds, *model.variations}:
        raise InputError(f"{name!r} names the migration that floats; choose another name")
    return filled


# Enough to follow the data's shape, and few enough to stay smooth. They give only the start, and
# the spectrum at which the simulation's relative errors are taken.
_SHAPE_STEPS = 10
_SCALE_STEPS = 50  # each cuts the scale's error by the backgrounds' share of the events
# What stands for nothing, in events of a bin or errors of the total, so that every yield stays
# positive.
_EMPTY = 0.1


@dataclass(frozen=True, eq=False)
class LikelihoodInputs:
    """The likelihood of a model. Its coefficients are the yields over the simulation's truth,
    scaled to the data.
    """

    objective: Objective
    start: Floats
    rows: Bools  # the measured bins in which anything is expected
    columns: Bools  # the truth bins from which anything is measured
    scale: float  # of the simulation to the data
    unprofiled: tuple[str, ...]  # the variations that have no nuisance parameter
    change: Callable[[Model], Floats]  # what another model's inputs add to the templates


def build_likelihood(
    model: Model, tau: float, float_beyond: bool | str, unprofiled: Collection[str]
) -> LikelihoodInputs:
    """The likelihood that `Likelihood` maximises with these settings, and that the exporters
    write.
    """
    if tau:
        require_smoothing_unused(model)
    detector = model.detector
    apart = _unprofiled(model, unprofiled)
    columns, floating = (
        measurable(detector.matrix, detector.truth),
        floating_parts(model, float_beyond),
    )
    whole = _templates(model, columns, floating)
    rows = (detector.matrix[:, columns] != 0).any(1) | whole.backgrounds.any(1)
    data, correlated = split_correlated(model.observed.at(rows), _within(model.covariance, rows))
    terms = {
        name: BackgroundTerms(
            _within(each.covariance, rows), each.uncertainty, each.free, each.follows_luminosity
        )
        for name, each in model.backgrounds.items()
    } | {name: BackgroundTerms(np.zeros(rows.sum()), free=True) for name in floating}

    truth = detector.truth[columns]
    scale, factors, yields = _rough_fit(
        data, Templates(*(part[rows] for part in whole)), truth, model
    )

    def templates(member: Model) -> Templates:
        return Templates(*(part[rows] for part in _templates(member, columns, floating, scale)))

    nominal = templates(model)
    prediction = predict(
        nominal,
        terms,
        {
            name: members.map(templates)
            for name, members in model.variations.items()
            if name not in apart
        },
        luminosity=model.luminosity_uncertainty,
        simulation=_simulation_modes(model, rows, columns, nominal.signal, yields)
        if model.simulation
        else None,
        correlated=correlated,
    )
    for name, count in Counter(parameter.name for parameter in prediction.parameters).items():
        if count > 1:
            raise InputError(
                f"two nuisance parameters would be called {name!r}; rename the variation or "
                "background"
            )
    penalty = (
        np.sqrt(tau) * differences(linear_problem(model), 2) if tau else np.zeros((0, len(truth)))
    )
    start = np.concatenate(
        [yields / (scale * truth), factors - 1, np.zeros(prediction.constrained.sum())]
    )
    objective = Objective(data, prediction, Proportional(scale * truth), penalty)
    return LikelihoodInputs(
        objective,
        start,
        rows,
        columns,
        scale,
        apart,
        lambda other: change(templates(other), nominal),
    )


def can_profile(model: Model, name: str) -> bool:
    """Whether a variation can be a nuisance parameter.

    An envelope is no linear rule. A change of the data holds their own fluctuations, which would
    seem to measure it.
    """
    members = model.variations[name]
    moves_data = any(
        not np.array_equal(each.observed.values, model.observed.values) for each in members
    )
    return not (isinstance(members, Envelope) or moves_data)


def _unprofiled(model: Model, asked: Collection[str]) -> tuple[str, ...]:
    """Those that were asked for, and those that cannot be profiled."""
    for name in asked:
        if model.variations and name not in model.variations:  # a check solves without any
            raise InputError(
                f"unprofiled names {name!r}, which is no variation; "
                f"{suggest(name, model.variations)}"
            )
    return tuple(name for name in model.variations if name in asked or not can_profile(model, name))


def _templates(
    model: Model, columns: Bools, floating: Mapping[str, Floating], scale: float = 1.0
) -> Templates:
    """In all measured bins. What floats is taken from the fakes, and is a background at the data's
    scale.
    """
    detector = model.detector
    beyond = [each.of(detector) for each in floating.values()]
    fakes = detector.fakes.values * model.fakes - sum(beyond)
    spectra = [
        *(each.spectrum.values for each in model.backgrounds.values()),
        *(scale * each for each in beyond),
    ]
    signal = with_fakes(detector.matrix, detector.truth, fakes)[:, columns]
    return Templates(signal, np.reshape(spectra, (-1, len(signal))).T, model.observed.values)


def _within(covariance: Floats, rows: Bools) -> Floats:
    return covariance[rows] if covariance.ndim == 1 else covariance[np.ix_(rows, rows)]


def _rough_fit(
    data: Poisson, templates: Templates, truth: Floats, model: Model
) -> tuple[float, Floats, Floats]:
    """The whole simulation's scale and the free backgrounds' factors, and then positive yields that
    follow the data.
    """
    counts, signal = np.maximum(data.counts, _EMPTY * data.weights), np.abs(templates.signal)
    backgrounds, floating = np.hsplit(np.abs(templates.backgrounds), [len(model.backgrounds)])
    free = np.array([each.free for each in model.backgrounds.values()], bool)
    shapes, known = (
        np.column_stack([signal @ truth + floating.sum(1), backgrounds[:, free]]),
        backgrounds @ ~free,
    )
    sizes = _iterated(counts, shapes, known, ratio(counts.sum(), shapes.sum(0)), _SCALE_STEPS)
    scale = max(
        float(sizes[0]), _EMPTY * float(np.sqrt(data.variances(counts).sum()) / shapes[:, 0].sum())
    )
    others = known + shapes[:, 1:] @ sizes[1:] + scale * floating.sum(1)
    factors = np.concatenate([sizes[1:], np.ones(floating.shape[1])])
    return scale, factors, _iterated(counts, signal, others, scale * truth, _SHAPE_STEPS)


def _iterated(counts: Floats, matrix: Floats, known: Floats, sizes: Floats, steps: int) -> Floats:
    """D'Agostini's steps towards the most likely positive sizes, for counts of
    ``matrix @ sizes + known``.
    """
    for _ in range(steps):
        sizes = sizes * ratio(ratio(counts, matrix @ sizes + known) @ matrix, matrix.sum(0))
    return sizes


def _simulation_modes(
    model: Model, rows: Bools, columns: Bools, signal: Floats, yields: Floats
) -> Floats:
    """The signal's relative changes from the simulation's statistics: one parameter for each
    measured bin.
    """
    values = spread_out(yields, columns)
    covariance = folded_covariance(model.detector, values, model.fakes) + of_shared_events(
        model, values
    )
    return ratio(square_root(_within(covariance, rows)), signal @ yields)


# A p-value of about 5 sigma, which the χ² approximation's own error at low counts does not reach.
_HOPELESS = 1e-6


@dataclass(frozen=True)
class Likelihood(Method):
    """A binned Poisson likelihood, with a free yield for each truth bin and the uncertainties as
    nuisance parameters.

    Those are the backgrounds' normalisations and statistics, the luminosity, the variations and the
    simulation's statistics. The result's ``intervals`` are profile-likelihood ones, ``nuisances``
    has the pulls, constraints and impacts, and ``details`` the goodness of fit. Without a penalty,
    bins should be no narrower than the resolution, and a yield may come out negative. Use more
    measured than truth bins, so that the fit can be tested.

    Parameters
    ----------
    tau : float
        The strength of a curvature penalty, which adds tau × Σ (r[j−1] − 2 r[j] + r[j+1])² to −2 ln
        L. Here r is the result over the simulation's truth scaled to the data, so 100 holds each
        second difference to about 0.1.
    float_beyond : bool or str
        Whether migration from beyond the truth bins has a free normalisation: "below", "above", or
        True for each. It needs more measured than truth bins. A response that cannot tell these
        from other fakes floats them all as one.
    unprofiled : list of str
        Variations that the data must not constrain. Each member is fitted by itself, as an
        envelope's always are, and the shifts are added in quadrature.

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
    tau: float = 0.0
    float_beyond: bool | str = False
    unprofiled: Sequence[str] = ()

    def __post_init__(self) -> None:
        require_number(self.tau, "tau", zero=True)
        beyond, names = self.float_beyond, self.unprofiled
        beyond = (
            choose(beyond, SIDES, "side")
            if isinstance(beyond, str)
            else require_flag(beyond, "float_beyond")
        )
        names = [names] if isinstance(names, str) else names
        if not isinstance(names, list | tuple | set) or not all(
            isinstance(name, str) for name in names
        ):
            raise InputError(f"unprofiled is a list of variations' names, not {names!r}")
        object.__setattr__(self, "float_beyond", beyond)
        object.__setattr__(self, "unprofiled", tuple(sorted(names)))

    def solve(self, model: Model) -> Solution:
        """Maximise the likelihood.

        Parameters
        ----------
        model : Model
            The data, the response, the backgrounds and the variations.
        """
        with one_blas_thread():
            posed = self._pose(_as_fitted(model))
            _require_enough_bins(posed)
            best, converged = minimise(posed.objective, posed.start)
            errors, values = Errors(best), spread_out(best.yields, posed.columns)
            expected = np.where(
                posed.rows, spread_out(best.expected, posed.rows), model.refolded(values)
            )
            faults = tuple(_faults(model, posed, errors, converged))
            solution = Solution(
                values, expected=expected, details={"converged": converged}, complaints=faults
            )
            return self._with_errors(solution, model, posed, errors) if model.errors else solution

    def intervals(
        self, model: Model, solution: Solution, sums: Floats, level: float
    ) -> tuple[Floats, Floats]:
        """The profile-likelihood limits of ``sums @ solution.values``, widened by the unprofiled
        variations.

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
        z, values = sigmas(level), sums @ solution.values
        with one_blas_thread():
            posed = self._pose(_as_fitted(model))
            best = minimise(posed.objective, posed.start).at
            covariance, rows = Errors(best).covariance, sums[:, posed.columns] @ best.yield_jacobian
            limits = np.array(
                [[profile_limit(best, covariance, row, side) for row in rows] for side in (-z, z)]
            )
        if (missing := np.isnan(limits).any(0)).any():
            warn(
                "the likelihood sets no limit in the bins numbered "
                f"{np.flatnonzero(missing).tolist()}, so those are NaN; use wider bins or more "
                "simulation, or float less",
                FitWarning,
            )
        apart = sum(
            ((solution.shifts[name].modes() @ sums.T) ** 2).sum(0) for name in posed.unprofiled
        )
        lower, upper = np.sqrt((limits - values) ** 2 + z**2 * apart)
        return values - lower, values + upper

    def _pose(self, model: Model) -> LikelihoodInputs:
        return build_likelihood(model, self.tau, self.float_beyond, self.unprofiled)

    def _with_errors(
        self, solution: Solution, model: Model, posed: LikelihoodInputs, errors: Errors
    ) -> Solution:
        slopes, refit = (
            spread_out(errors.at.yield_jacobian, posed.columns),
            partial(_refit, posed, errors.at),
        )
        covariances, shifts = by_source(errors, slopes, model.variations)
        for name in set(posed.objective.prediction.others) - set(model.backgrounds):
            covariances.pop(name, None)  # what floats has no constraint, so its share is the data's
        for name in posed.unprofiled:
            shifts[name] = model.variations[name].map(
                lambda member: refit(member) - solution.values
            )
        goodness = self._goodness(model, errors)
        warnings = *_misfit(goodness), *doubts(model, errors, slopes, "Likelihood(unprofiled={})")
        return replace(
            solution,
            by_data=spread_out(errors.by_data(slopes).T, posed.rows).T,
            covariances=covariances,
            shifts=shifts,
            details={
                **goodness,
                "effective_parameters": errors.effective_parameters,
                **solution.details,
            },
            nuisances=errors.nuisances(slopes),
            refit=lambda detector: refit(replace(model, detector=detector)),
            complaints=solution.complaints or warnings,
            with_shared_rows=_as_fitted(model).simulation,
        )

    def _goodness(self, model: Model, errors: Errors) -> dict[str, float]:
        """The test allows for the simulation's statistics even where the fit does not, as for the
        other methods.
        """
        if _as_fitted(model).simulation:
            return goodness(errors)
        posed = self._pose(replace(model, simulation=True))
        return goodness(Errors(minimise(posed.objective, posed.start).at))


def _as_fitted(model: Model) -> Model:
    """Where an estimator cannot say its noise, `unfold` bootstraps the simulation around the
    fit.
    """
    return replace(model, simulation=model.simulation and model.detector.noise is not None)


def _require_enough_bins(posed: LikelihoodInputs) -> None:
    objective = posed.objective
    cells, yields, free = (
        len(objective.data.counts),
        objective.coefficients,
        len(objective.prediction.free),
    )
    if cells < yields + free and not len(objective.penalty):
        floating = f" and {free} free normalisation(s)" if free else ""
        raise InputError(
            f"{cells} measured bins cannot determine {yields} truth bins{floating}; "
            "use more measured bins, or a penalty such as Likelihood(tau=100)"
        )


def _refit(posed: LikelihoodInputs, best: Evaluation, other: Model) -> Floats:
    """The values of the same fit, nuisance parameters and all, with another model's inputs in the
    nominal's place.
    """
    prediction = posed.objective.prediction
    moved = replace(prediction, templates=prediction.templates + posed.change(other))
    at, converged = minimise(replace(posed.objective, prediction=moved), best.point)
    if not converged:
        warn(
            "the fit of a variation or a replica did not converge, so the errors are unreliable",
            FitWarning,
        )
    return spread_out(at.yields, posed.columns)


def _faults(
    model: Model, posed: LikelihoodInputs, errors: Errors, converged: bool
) -> Iterator[str]:
    size, flat = posed.objective.coefficients, errors.undetermined
    if flat.any():
        bins = spread_out(flat[:size].astype(float), posed.columns) > 0
        parts = [f"truth bins {model.detector.truth_bins.list_bins(bins)}"] if bins.any() else []
        parts += [
            repr(posed.objective.prediction.parameters[k].name) for k in np.flatnonzero(flat[size:])
        ]
        yield (
            f"the fit is degenerate: the data do not determine {' and '.join(parts)}, whose "
            "values and errors mean "
            "nothing; use wider truth bins, float less, or give a penalty such as "
            "Likelihood(tau=100)"
        )
    elif not converged:
        yield (
            "the fit did not converge, so its values and errors are unreliable; use wider truth "
            "bins, or keep noisy variations out of it with Likelihood(unprofiled=[...])"
        )


def _misfit(goodness: Mapping[str, float]) -> Iterator[str]:
    if goodness.get("p_value", 1) < _HOPELESS:
        yield (
            f"the fit does not describe the data (χ² / ndf = {goodness['chi2']:.0f} / "
            f"{goodness['ndf']:.3g}), so its "
            "pulls and errors cannot be trusted; look for a missing background or variation, or "
            "for a spectrum unlike the simulation's within the bins"
        )
