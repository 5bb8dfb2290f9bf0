"""The fit: its smoothness chosen from the data, and with more freedom where they show a narrow
feature.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from unsmear.histfactory.minimise import minimise
from unsmear.histfactory.nll import Evaluation, LogLinear, Objective
from unsmear.histfactory.prediction import Prediction
from unsmear.histfactory.templates import BackgroundTerms, Templates, predict
from unsmear.histograms.sumw import WeightSums
from unsmear.numerics.arrays import Floats, ratio
from unsmear.unfolding.methods.forward_fold.evidence import Evidence, Features
from unsmear.unfolding.methods.forward_fold.prior import Prior, prior_of
from unsmear.unfolding.methods.forward_fold.templates import ForwardInputs
from unsmear.variations import Varied

_FIRST_BEND = 0.3  # loose enough to follow the data, so that the first linearisation holds
# In sigmas: the tolerances of a fit that is only to be linearised, and of the last.
_ROUGHLY, _EXACTLY = 0.1, 1e-4
_ROUNDS = 6
_MOST_FEATURES = 4


@dataclass(frozen=True, eq=False)
class SpectrumFit:
    """A minimum, and what was chosen for it."""

    at: Evaluation
    converged: bool
    prior: Prior
    bend: float
    found: tuple[float, ...]  # the places of the features that the data demanded


def fit_curve(
    posed: ForwardInputs,
    bend: float | None,
    features: Sequence[float],
    smoothing: float,
    profiled: Mapping[str, Varied[Templates]] | None,
) -> SpectrumFit:
    """Without a ``bend``, choose it and look for features. ``profiled`` is None to fit no
    systematic uncertainty.

    The simulation's statistics are always fitted: data that outnumber it would otherwise bend the
    spectrum to mend the kernel's noise.
    """
    prior = prior_of(posed.folding, _FIRST_BEND)
    rough = _Search(posed, _prediction(posed, profiled), prior)
    # The noise of the simulation and of the backgrounds depends on the fit, which is now known well
    # enough.
    search = _Search(posed, _prediction(posed, profiled, rough.at), prior, rough.at.coefficients)
    for x in features:
        search.free(x)
    found = search.choose() if bend is None else ()
    bend = bend or search.prior.bend
    converged = search.resize(prior.bends, bend / np.sqrt(smoothing), _EXACTLY)
    return SpectrumFit(search.at, converged, search.prior, bend, found)


def refitted(
    fit: SpectrumFit, nominal: Templates, varied: Templates, reference: Floats
) -> tuple[Floats, bool]:
    """The yields with a variation's inputs and the nominal's structure, and whether that fit
    converged.
    """
    objective = fit.at.objective
    templates = objective.prediction.templates.copy()
    templates[:, :-1] += np.hstack(
        [varied.signal - nominal.signal, varied.backgrounds - nominal.backgrounds]
    )
    moved = replace(
        objective,
        data=replace(objective.data, counts=varied.observed),
        prediction=replace(objective.prediction, templates=templates),
        parametrisation=LogLinear(reference, fit.prior.basis),
    )
    at, converged = minimise(moved, fit.at.point)
    return at.yields, converged


def _prediction(
    posed: ForwardInputs,
    profiled: Mapping[str, Varied[Templates]] | None,
    near: Evaluation | None = None,
) -> Prediction:
    model, profile = posed.model, profiled is not None
    terms = {
        name: BackgroundTerms(
            _variances(sums, near), each.uncertainty * profile, each.free, each.follows_luminosity
        )
        for (name, each), sums in zip(model.backgrounds.items(), posed.backgrounds, strict=True)
    }
    luminosity = model.luminosity_uncertainty * profile
    modes = posed.simulation_modes(posed.reference if near is None else near.yields)
    return predict(posed.templates, terms, profiled or {}, luminosity=luminosity, simulation=modes)


def _variances(background: WeightSums, near: Evaluation | None) -> Floats:
    """Those of the fitted background b − σ² ∂(−ln L)/∂μ, as for a Poisson count.

    With its own variance, a cell that fluctuated down would be trusted most, and the signal would
    come out high.
    """
    if near is None:
        return background.variances
    moved = -background.variances * near.objective.data.slopes(near.expected)
    return background.variances * np.clip(
        1 + ratio(moved, np.maximum(background.values, 0)), 0.1, 10
    )


class _Search:
    """A prior that is being adapted to the data, and the fit with it."""

    def __init__(
        self,
        posed: ForwardInputs,
        prediction: Prediction,
        prior: Prior,
        start: Floats | None = None,
    ) -> None:
        self._posed, self._prediction, self.prior = posed, prediction, prior
        self._fit(
            np.empty(0) if start is None else start, np.zeros(len(prediction.parameters)), _ROUGHLY
        )

    def _fit(self, coefficients: Floats, theta: Floats, tolerance: float) -> bool:
        posed, sizes = self._posed, self.prior.sizes
        curve = LogLinear(posed.reference, self.prior.basis)
        objective = Objective(posed.data, self._prediction, curve, np.diag(1 / sizes))
        start = np.r_[coefficients, np.zeros(len(sizes) - len(coefficients)), theta]
        self.at, converged = minimise(objective, start, tolerance)
        return converged

    def resize(self, span: slice, size: float, tolerance: float = _ROUGHLY) -> bool:
        """Fit again with another size for some columns, and say whether that converged."""
        self.prior = self.prior.sized(span, size)
        return self._fit(self.at.coefficients, self.at.theta, tolerance)

    def settle(self, span: slice) -> Evidence:
        """Choose a size and fit in turn, until the size grows by less than a factor of 2."""
        for _ in range(_ROUNDS):
            evidence, before = Evidence(self.at, span), self.prior.sizes[span][0]
            self.resize(span, evidence.size())
            if evidence.size() < 2 * before:
                break
        return evidence

    def free(self, x: float) -> None:
        """Allow a narrow feature at x, as high as the data make plausible."""
        self.prior = self.prior.with_feature(self._posed.folding, x)
        self._fit(self.at.coefficients, self.at.theta, _ROUGHLY)
        self.settle(self.prior.newest)

    def choose(self) -> tuple[float, ...]:
        """Choose the bend, and free the features that the data prove. Returns their places."""
        bends = self.prior.bends
        places: list[float] = []
        for _ in range(_MOST_FEATURES):
            evidence = self.settle(bends)
            features = Features.of(self._posed, self.at, evidence)
            if (best := features.proven()) is None or features.places[best] in places:
                return tuple(places)
            places.append(float(features.places[best]))
            self.resize(bends, features.scores.sizes[best])
            self.free(places[-1])
        self.settle(bends)
        return tuple(places)
