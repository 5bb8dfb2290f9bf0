"""The set-up that both fits share: all channels on their cells, in one likelihood."""

from collections import Counter
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Generic, NamedTuple, TypeVar

import numpy as np
from scipy.linalg import block_diag

from unsmear.exceptions import FitWarning, InputError, warn
from unsmear.histfactory.channels import AnyYieldModel, StackedChannel, stack
from unsmear.histfactory.minimise import minimise
from unsmear.histfactory.nll import Evaluation, Parametrisation, Poisson
from unsmear.histfactory.templates import BackgroundTerms, Templates, change, predict
from unsmear.histfactory.uncertainties import Errors, by_source
from unsmear.numerics.arrays import Floats, ratio
from unsmear.response.binned_folding import column_folding
from unsmear.unfolding.method import Solution
from unsmear.unfolding.methods.poisson.cells import common_edges, merged_pieces, whole_bins
from unsmear.unfolding.methods.poisson.channel import ChannelCells, FoldedChannel, fine_response
from unsmear.unfolding.methods.poisson.truth_grid import TruthGrid
from unsmear.unfolding.model import Model
from unsmear.variations import Envelope

Seen = TypeVar("Seen", bound=ChannelCells, covariant=True)


class BinSpectra(NamedTuple):
    """The spectra say how free yields fill the truth cells.

    ``within`` is [truth cell, bin] for a yield of 1, or else the truth cells that are the bins
    themselves. Each ``floating`` spectrum becomes a background with a free normalisation.
    """

    within: Floats | slice
    floating: Mapping[str, Floats]

    def folded(self, templates: Templates) -> Templates:
        """Return the templates of the bins, from those of the truth cells."""
        signal, within = templates.signal, self.within
        floating = [signal @ each for each in self.floating.values()]
        backgrounds = np.column_stack([templates.backgrounds, *floating])
        of_bins = signal[:, within] if isinstance(within, slice) else signal @ within
        return Templates(of_bins, backgrounds, templates.observed)


@dataclass(frozen=True, eq=False)
class Setup(Generic[Seen]):
    """The set-up holds a model's channels, whose cells stand end to end in all its arrays.

    Attributes
    ----------
    profiled
        The variations that are nuisance parameters, or None if the backgrounds' normalisations and
        the luminosity are not fitted either.
    simulation
        By channel, the signal's relative changes by the simulation's statistics, as [mode, cell].
        Without them those statistics are not fitted.
    background_factors
        By channel and background, factors on the variances of the cells.
    """

    model: Model
    channels: Mapping[str, Seen]
    profiled: Collection[str] | None
    simulation: Mapping[str, Floats] = field(default_factory=dict)
    background_factors: Mapping[tuple[str, str], Floats] = field(default_factory=dict)

    @cached_property
    def data(self) -> Poisson:
        """The counts in all the cells."""
        return Poisson.joined([each.data[0] for each in self.channels.values()])

    @cached_property
    def into_bins(self) -> Floats:
        """The matrix that sums the cells into the measured bins, as [bin, cell]."""
        return np.asarray(block_diag(*(each.cells.into_bins for each in self.channels.values())))

    @cached_property
    def signal(self) -> Floats:
        """What a yield of 1 in each truth cell adds to the cells, as [cell, truth cell]."""
        return np.vstack([each.nominal.signal for each in self.channels.values()])

    def background(self, name: str) -> Floats:
        """Return one background in all the cells; it is 0 in a channel that lacks it."""
        return np.concatenate(
            [
                each.backgrounds[name].values if name in each.backgrounds else 0 * each.observed[0]
                for each in self.channels.values()
            ]
        )

    def by_channel(self, array: Floats) -> dict[str, Floats]:
        """Split an array whose last axis is the cells."""
        ends = np.cumsum([len(each.cells.bins) for each in self.channels.values()])
        return dict(zip(self.channels, np.split(array, ends[:-1], axis=-1), strict=True))

    def with_simulation(self, yields: Floats) -> "Setup[Seen]":
        """Return the set-up with the simulation's statistics, as they act on these ``yields``."""
        modes = {name: each.simulation_modes(yields) for name, each in self.channels.items()}
        return replace(self, simulation=modes)

    def with_fitted_backgrounds(self, near: Evaluation) -> "Setup[Seen]":
        """Return the set-up in which each background has the variances of its fitted counts.

        Those are b − σ² ∂(−ln L)/∂μ, as for a Poisson count. With its own variance, a cell that
        fluctuated down would be trusted most, and the signal would come out high.
        """
        slopes = self.by_channel(self.data.slopes(near.expected))
        factors = {
            (key, name): np.clip(1 - ratio(variances * slopes[key], np.maximum(values, 0)), 0.1, 10)
            for key, each in self.channels.items()
            for name, (values, variances) in each.backgrounds.items()
        }
        return replace(self, background_factors=factors)

    def yield_model(
        self, spectra: BinSpectra | None = None, shape: Floats | None = None
    ) -> AnyYieldModel:
        """Return the expected counts as a function of the yields and the nuisance parameters.

        The yields are those of the truth cells, or with ``spectra`` those of the bins. ``shape``
        has further relative changes of the signal, as [mode, cell].
        """
        shapes = {} if shape is None else self.by_channel(shape)
        stacked = stack(
            {name: self._stacked_channel(name, spectra, shapes.get(name)) for name in self.channels}
        )
        for name, count in Counter(each.name for each in stacked.parameters).items():
            if count > 1:
                raise InputError(
                    f"two nuisance parameters would be called {name!r}; rename the variation or "
                    "background"
                )
        return stacked

    def _stacked_channel(
        self, key: str, spectra: BinSpectra | None, shape: Floats | None
    ) -> StackedChannel:
        own, fitted = self.channels[key], self.profiled is not None
        terms = {
            name: BackgroundTerms(
                own.background_covariance(name, self.background_factors.get((key, name), 1.0)),
                each.uncertainty * fitted,
                each.free,
                each.follows_luminosity,
            )
            for name, each in own.model.backgrounds.items()
        }
        for name in spectra.floating if spectra else ():
            terms[name] = BackgroundTerms(np.zeros(len(own.cells.bins)), free=True)
        variations = own.model.variations
        model = predict(
            _folded(own.nominal, spectra),
            terms,
            {
                name: members
                for name, members in variations.items()
                if name in (self.profiled or ())
            },
            luminosity=own.model.luminosity_uncertainty * fitted,
            simulation=self.simulation.get(key),
            correlated=own.data[1],
            shape=shape,
            parts=own.model.parts,
            templates_of=lambda member: _folded(own.varied(member), spectra),
        )
        return StackedChannel(model, own.channel.samples, own.cells.into_bins)

    def refit(
        self,
        best: Evaluation,
        member: Model,
        spectra: BinSpectra | None = None,
        parametrisation: Parametrisation | None = None,
    ) -> Floats:
        """Return the yields of the same fit, with another model's inputs in the nominal's place."""
        changes, counts = {}, []
        for name, own in self.channels.items():
            varied = own.varied(member.channels[name].model)
            counts.append(varied.observed)
            varied = varied._replace(observed=own.nominal.observed)
            changes[name] = change(_folded(varied, spectra), _folded(own.nominal, spectra))
        objective = replace(
            best.objective,
            data=replace(best.objective.data, counts=np.concatenate(counts)),
            prediction=best.objective.prediction.moved(changes),
            parametrisation=parametrisation or best.objective.parametrisation,
        )
        at, converged = minimise(objective, best.point)
        if not converged:
            cause = "the fit of a variation or a replica did not converge"
            warn(f"{cause}, so the errors are unreliable", FitWarning)
        return at.yields

    def solution(self, at: Evaluation, values: Floats) -> Solution:
        """Return a fit's ``values`` with its counts in the measured bins, but without errors."""
        fitted = self.into_bins.any(1)
        no_signal = [each.model.refolded(0 * values) for each in self.channels.values()]
        expected = np.where(fitted, self.into_bins @ at.expected, np.hstack(no_signal))
        counts = self.into_bins @ at.expectation.by_sample[:, len(at.yields) :]
        by_name = dict(zip(at.objective.prediction.others, counts.T, strict=True))
        backgrounds = {
            name: np.where(fitted, by_name[name], each.spectrum.values)
            for name, each in self.model.backgrounds.items()
        }
        return Solution(values, expected=expected, expected_by_sample=backgrounds)

    def with_errors(self, solution: Solution, errors: Errors, slopes: Floats) -> Solution:
        """Add the errors by source, for values whose ``slopes`` are [bin, coefficient]."""
        covariances, shifts = by_source(errors, slopes, self.profiled or ())
        for name in set(errors.at.objective.prediction.others) - set(self.model.backgrounds):
            covariances.pop(name, None)  # what floats has no constraint, so its share is the data's
        by_cell = errors.by_data(slopes)
        return replace(
            solution,
            by_data=by_cell @ self._shares(errors.at.expected),
            by_background={
                name: -by_cell @ self._shares(self.background(name))
                for name in self.model.backgrounds
            },
            covariances=covariances,
            shifts=shifts,
            nuisances=errors.nuisances(slopes),
        )

    def _shares(self, counts: Floats) -> Floats:
        """Return how a change of each bin divides among cells with these counts, as [cell, bin]."""
        split = self.by_channel(counts)
        shares = [each.cells.shares(split[name]) for name, each in self.channels.items()]
        return np.asarray(block_diag(*shares))


def folded_setup(
    model: Model, profiled: Collection[str] | None, counted: bool
) -> Setup[FoldedChannel]:
    """Set a model up on narrow truth cells, and on measured cells as fine as its data come.

    A response without a kernel is seen on its simulation's fine cells if it may be ``counted``.
    Otherwise, and if it has none, its truth cells are the bins.
    """
    foldings, cells = {}, {}
    for name, channel in model.channels.items():
        own = channel.model
        if fine := fine_response(own.detector, counted):
            edges = common_edges(own, fine.known_edges)
            foldings[name] = fine.folding(edges)
            cells[name] = merged_pieces(own, edges, foldings[name])
        else:
            folding = foldings[name] = column_folding(own.detector)
            simulated = folding.matrix @ folding.spectrum + folding.fakes * own.fakes
            reached = (simulated > 0) | (own.background > 0)
            cells[name] = whole_bins(own.detector.measured_bins, reached)
    events = {
        name: each.model.detector.counts.truth.entries.sum()
        for name, each in model.channels.items()
        if each.samples.get("simulation", name) == name  # a shared simulation counts once
    }
    grid = TruthGrid.of([foldings[name] for name in events], list(events.values()))
    channels = {
        name: FoldedChannel(channel, cells[name], foldings[name], grid, counted)
        for name, channel in model.channels.items()
    }
    return Setup(model, channels, profiled)


def can_profile(model: Model, name: str) -> bool:
    """Say whether a variation can be a nuisance parameter.

    An envelope is no linear rule. A change of the data holds their own fluctuations, which would
    seem to measure it.
    """
    members = model.variations[name]
    moves_data = any(
        not np.array_equal(each.observed.values, model.observed.values) for each in members
    )
    return not (isinstance(members, Envelope) or moves_data)


def _folded(templates: Templates, spectra: BinSpectra | None) -> Templates:
    return templates if spectra is None else spectra.folded(templates)
