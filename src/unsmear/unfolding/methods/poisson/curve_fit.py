"""The fit of a smooth spectrum, whose smoothness and narrow features are chosen from the data."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from unsmear.histfactory.minimise import minimise
from unsmear.histfactory.nll import Evaluation, LogLinear, Objective
from unsmear.histfactory.uncertainties import Errors
from unsmear.numerics.arrays import Floats, ratio
from unsmear.unfolding.intervals import FittedCurve
from unsmear.unfolding.methods.poisson.channel import FoldedChannel
from unsmear.unfolding.methods.poisson.evidence import (
    Evidence,
    Features,
    LocalEvidence,
    fitted_matrix,
    local_bends,
)
from unsmear.unfolding.methods.poisson.prior import Prior, feature_columns, smooth_prior
from unsmear.unfolding.methods.poisson.setup import Setup
from unsmear.unfolding.methods.poisson.truth_grid import TruthGrid
from unsmear.unfolding.model import Model

_FIRST_BEND = 0.3  # loose enough to follow the data, so that the first linearisation holds
# In sigmas: the tolerances of a fit that is only to be linearised, and of the last.
_ROUGHLY, _EXACTLY = 0.1, 1e-4
_ROUNDS = 6
_MOST_FEATURES = 4


@dataclass(frozen=True, eq=False)
class SpectrumFit:
    """The fit is a minimum on the truth cells, with what was chosen for it."""

    setup: Setup[FoldedChannel]
    reference: Floats  # the simulation's smooth truth, scaled to the data
    prior: Prior
    local_bends: Floats  # as [truth cell, bend]
    at: Evaluation
    converged: bool
    bend: float
    local: float  # the size of the local bends
    found: tuple[float, ...]  # the places of the features that the data demanded

    @property
    def grid(self) -> TruthGrid:
        """The truth cells."""
        return _grid_of(self.setup)

    @cached_property
    def into_bins(self) -> Floats:
        """The matrix that sums the truth cells into the bins, as [bin, cell]."""
        return self.grid.cells.into_bins(self.setup.model.detector.truth_bins.size)

    @cached_property
    def errors(self) -> Errors:
        """The errors, from Fisher's information."""
        return Errors(self.at, observed=False)

    @cached_property
    def features(self) -> Features:
        """The peaks and steps that the curve may lack."""
        return Features.of(self.grid, self.at, Evidence(self.at, self.prior.bends))

    @cached_property
    def possible_bends(self) -> Floats:
        """The local bends that the data leave open, as relative changes [truth cell, mode]."""
        return LocalEvidence.of(self.local_bends, self.errors).possible()

    def missed(self, changes: Floats) -> Floats:
        """Return what the curve would miss of relative ``changes`` of the truth, in that form."""
        counts = fitted_matrix(self.at) * self.at.yields @ changes
        return np.asarray(changes - self.errors.by_data(self.prior.basis) @ counts)

    def curve(self) -> FittedCurve:
        """Return the spectrum within the bins, as a result shows it."""
        cells = self.grid.cells
        inside = cells.bins >= 0
        fitted = self.errors.modes(self.prior.basis[inside]).values()
        modes = np.vstack([*fitted, self.missed(self.possible_bends)[inside].T])
        # The triangular factor has the same covariance, in no more modes than there are cells.
        modes = np.asarray(np.linalg.qr(modes, mode="r"))
        density = ratio(self.at.yields, cells.high - cells.low)
        return FittedCurve(
            cells.low[inside], cells.high[inside], cells.slices[inside], density[inside], modes
        )

    def refit(self, member: Model) -> Floats:
        """Return the bins' values for another model's inputs, with its simulation's spectrum."""
        changes = [
            each.spectrum_change(member.channels[name].model.detector)
            for name, each in self.setup.channels.items()
        ]
        curve = LogLinear(self.reference * np.mean(changes, axis=0), self.prior.basis)
        return np.asarray(self.into_bins @ self.setup.refit(self.at, member, None, curve))


def fit_curve(
    setup: Setup[FoldedChannel],
    bend: float | None = None,
    features: Sequence[float] = (),
    smoothing: float = 1.0,
    local: float | None = None,
    apart: bool = False,
) -> SpectrumFit:
    """Fit the spectrum. Without a ``bend``, choose it and look for further ``features``.

    The size of the ``local`` bends is then chosen too, unless it is given. With ``apart``, a step
    that is found does not bring a peak of its own height with it, which is less cautious.

    The simulation's statistics are always fitted: data that outnumber it would otherwise bend the
    spectrum to mend the kernel's noise.
    """
    grid, model = _grid_of(setup), setup.model
    # The backgrounds may outweigh the data by chance, and the fit needs a positive start.
    events = max(model.net.sum(), 0.01 * np.abs(model.observed.values).sum())
    reference = grid.spectrum * events / (setup.signal @ grid.spectrum).sum()
    prior = smooth_prior(grid, _FIRST_BEND)
    rough = _Search(setup.with_simulation(reference), reference, prior).at
    # The noise of the simulation and of the backgrounds depends on the fit, which is now known well
    # enough.
    setup = setup.with_simulation(rough.yields).with_fitted_backgrounds(rough)
    search = _Search(setup, reference, prior, rough.coefficients)
    for x in features:
        search.free(x)
    found = search.choose(apart) if bend is None else ()
    bends = local_bends(grid, rough)
    if local is None and bend is None:
        local = LocalEvidence.of(bends, Errors(search.at, observed=False)).size()
    if local:
        search.prior = search.prior.extended(local * bends)
    bend = bend or search.prior.bend
    converged = search.resize(prior.bends, bend / np.sqrt(smoothing), _EXACTLY)
    return SpectrumFit(
        setup, reference, search.prior, bends, search.at, converged, bend, local or 0.0, found
    )


def _grid_of(setup: Setup[FoldedChannel]) -> TruthGrid:
    return next(iter(setup.channels.values())).grid


class _Search:
    """The search holds a prior that is being adapted to the data, and the fit with it."""

    def __init__(
        self,
        setup: Setup[FoldedChannel],
        reference: Floats,
        prior: Prior,
        start: Floats | None = None,
    ) -> None:
        self._grid, self._data, self._reference = _grid_of(setup), setup.data, reference
        self._yield_model, self.prior = setup.yield_model(), prior
        theta = np.zeros(len(self._yield_model.parameters))
        self._fit(np.empty(0) if start is None else start, theta, _ROUGHLY)

    def _fit(self, coefficients: Floats, theta: Floats, tolerance: float) -> bool:
        """Minimise from a point, with new columns at 0, and say whether that converged."""
        sigmas, curve = self.prior.sigmas, LogLinear(self._reference, self.prior.basis)
        objective = Objective(self._data, self._yield_model, curve, np.diag(1 / sigmas))
        start = np.r_[coefficients, np.zeros(len(sigmas) - len(coefficients)), theta]
        self.at, converged = minimise(objective, start, tolerance)
        return converged

    def resize(self, span: slice, size: float, tolerance: float = _ROUGHLY) -> bool:
        """Fit again with another size for some columns, and say whether that converged."""
        self.prior = self.prior.sized(span, size)
        return self._fit(self.at.coefficients, self.at.theta, tolerance)

    def settle(self, span: slice) -> Evidence:
        """Choose a size and fit in turn, until the size grows by less than a factor of 2."""
        for _ in range(_ROUNDS):
            evidence, before = Evidence(self.at, span), self.prior.sigmas[span][0]
            self.resize(span, evidence.size())
            if evidence.size() < 2 * before:
                break
        return evidence

    def free(self, x: float, apart: bool = False) -> None:
        """Allow a peak and a step at x, of plausible heights that are one, or chosen ``apart``."""
        columns, spans = feature_columns(self._grid, x), []
        for part in columns if apart else [np.hstack(columns)]:
            self.prior = self.prior.extended(part)
            spans.append(self.prior.newest)
        self._fit(self.at.coefficients, self.at.theta, _ROUGHLY)
        for span in spans:
            self.settle(span)

    def choose(self, apart: bool) -> tuple[float, ...]:
        """Choose the bend, free the features that the data prove, and return their places."""
        bends = self.prior.bends
        places: list[float] = []
        for _ in range(_MOST_FEATURES):
            evidence = self.settle(bends)
            features = Features.of(self._grid, self.at, evidence)
            if (best := features.proven()) is None or features.places[best] in places:
                return tuple(places)
            places.append(float(features.places[best]))
            self.resize(bends, features.scores.sizes[best])
            self.free(places[-1], apart)
        self.settle(bends)
        return tuple(places)
