"""One channel as a fit sees it: its data, backgrounds and response on the measured cells."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from unsmear.exceptions import InputError
from unsmear.histfactory.nll import Poisson, split_correlated
from unsmear.histfactory.templates import Templates, with_fakes
from unsmear.histograms.sumw import WeightSums, event_weight
from unsmear.numerics.arrays import Bools, Floats, ratio, square_root
from unsmear.numerics.covariance import as_matrix, diagonal
from unsmear.response.binned_folding import column_folding
from unsmear.response.detector import Detector
from unsmear.response.fine import FineResponse
from unsmear.response.folding import Folding
from unsmear.response.mc_statistics import folded_covariance
from unsmear.unfolding.linear_problem import spread_out
from unsmear.unfolding.methods.poisson.cells import MeasuredCells, among, own_variances
from unsmear.unfolding.methods.poisson.truth_grid import TruthGrid, overlaps, spectrum_on
from unsmear.unfolding.model import ChannelModel, Model
from unsmear.unfolding.uncertainties.propagation import of_shared_events

# In events; a curve is positive, so only a negative background or fake can reach it.
_FLOOR = 1e-4
# Of the data's error and of the largest mode; a mode below both changes no variance by 0.1%.
NEGLIGIBLE = 0.02
# Of each cell's variance: what is added to leave some of it Poisson, however correlated the data.
_OWN = 2e-3
_MANY = 100  # events, from which a bin's own mean weight does not bias a fit


@dataclass(frozen=True, eq=False)
class ChannelCells(ABC):
    """The base of both ways to see a channel. Yields are per unit of luminosity."""

    channel: ChannelModel
    cells: MeasuredCells

    @property
    def model(self) -> Model:
        """The channel's own inputs."""
        return self.channel.model

    @cached_property
    def observed(self) -> WeightSums:
        """The data in the cells."""
        return self.cells.sums(self.model.observed, self.model.fine)

    @cached_property
    def backgrounds(self) -> dict[str, WeightSums]:
        """Each background in the cells."""
        given = self.model.backgrounds
        return {name: self.cells.sums(each.spectrum, each.fine) for name, each in given.items()}

    @cached_property
    def nominal(self) -> Templates:
        """The templates without any variation."""
        spectra = [each.values for each in self.backgrounds.values()]
        signal = self.signal(self.model.detector)
        return Templates(signal, _as_columns(spectra, len(signal)), self.observed.values)

    def varied(self, member: Model) -> Templates:
        """Return the templates of a variation's member or of a replica, on the same cells."""
        spectra = [
            self.cells.moved(self.backgrounds[name].values, each.spectrum, each.fine)
            for name, each in member.backgrounds.items()
        ]
        observed = self.cells.moved(self.observed.values, member.observed, member.fine)
        signal = self.nominal.signal
        if member.detector is not self.model.detector:
            signal = self.signal(member.detector)
        return Templates(signal, _as_columns(spectra, len(observed)), observed)

    def background_covariance(self, name: str, factors: Floats | float = 1.0) -> Floats:
        """Return a background's covariance in the cells, with ``factors`` on their variances."""
        given, sums = self.model.backgrounds[name], self.backgrounds[name]
        further = _less(given.covariance, given.spectrum.variances)
        return self.cells.covariance(sums._replace(variances=sums.variances * factors), further)

    @cached_property
    def data(self) -> tuple[Poisson, Floats]:
        """The data as independent Poisson counts, and shifts [mode, cell] common to them."""
        return split_correlated(*self._data_and_covariance())

    @abstractmethod
    def _data_and_covariance(self) -> tuple[WeightSums, Floats]:
        """Return the data in the cells, and their covariance as a matrix or its diagonal."""

    @abstractmethod
    def signal(self, detector: Detector) -> Floats:
        """Return what a yield of 1 adds to each cell, with the fakes, as [cell, truth cell]."""

    @abstractmethod
    def simulation_modes(self, yields: Floats) -> Floats:
        """Return the signal's relative changes by the simulation's statistics, as [mode, cell]."""


@dataclass(frozen=True, eq=False)
class Floating:
    """A floating part of the fakes is one whose normalisation is left to the data."""

    side: int | None  # 0 for the truth below the bins, 1 for that above, and None for all fakes
    shares: Floats | float  # of the nominal's fakes, in each measured bin

    def counts(self, detector: Detector) -> Floats:
        """Return the part in each measured bin, by the nominal's shares if it is not known."""
        if self.side is None or detector.beyond is None:
            return self.shares * detector.fakes.values
        return detector.beyond[:, self.side]


@dataclass(frozen=True, eq=False)
class BinnedChannel(ChannelCells):
    """A channel is seen through its matrix, which holds the simulation's spectrum within the bins.

    The truth cells are the bins marked in ``columns``, and then one for each ``floating`` part of
    the fakes. The yield of such a part is the number of true events that would bring it.
    """

    columns: Bools
    floating: Mapping[str, Floating]

    def _data_and_covariance(self) -> tuple[WeightSums, Floats]:
        return self.observed, _within(self.model.covariance, self.cells)

    def signal(self, detector: Detector) -> Floats:
        parts = [each.counts(detector) for each in self.floating.values()]
        fakes = detector.fakes.values * self.model.fakes - sum(parts)
        matrix = with_fakes(detector.matrix, detector.truth, fakes)
        if parts or not self.columns.all():  # copies are slow for hundreds of variations
            per_event = _as_columns(parts, len(matrix)) / self.model.detector.truth.sum()
            matrix = np.hstack([matrix[:, self.columns], per_event])
        return self.channel.luminosity * matrix[self.cells.bins]

    def simulation_modes(self, yields: Floats) -> Floats:
        """Return about one mode for each measured bin."""
        model, in_bins = self.model, yields[: self.columns.sum()]
        values = self.channel.luminosity * spread_out(in_bins, self.columns)
        covariance = folded_covariance(model.detector, values, model.fakes)
        covariance = covariance + of_shared_events(model, values)
        signal = self.nominal.signal[:, : len(in_bins)] @ in_bins
        return ratio(square_root(_within(covariance, self.cells)), signal)


@dataclass(frozen=True, eq=False)
class FoldedChannel(ChannelCells):
    """A channel is seen through its ``folding``, on the truth cells of a ``grid``.

    ``counted`` says whether a response without a kernel may use its simulation's fine cells.
    """

    folding: Folding
    grid: TruthGrid
    counted: bool

    @property
    def is_fine(self) -> bool:
        """Whether the folding's truth cells are narrower than the bins."""
        return fine_response(self.model.detector, self.counted) is not None

    @cached_property
    def data(self) -> tuple[Poisson, Floats]:
        """The data and their common shifts. A cell of negative total weight is Gaussian."""
        if not (diagonal(self.model.covariance) > 0)[self.model.observed.values != 0].all():
            raise InputError(
                "the data have a filled bin with no error, so they have no likelihood; give their "
                "errors"
            )
        counts, variances = self.observed
        weights, shifts = self._weights, np.zeros((0, len(counts)))
        if self._further_covariance.any():
            own, shifts = split_correlated(*self._data_and_covariance())
            weights = np.where(counts > 0, own.weights, weights)
        floors = np.where(counts < 0, variances / weights, _FLOOR * weights)
        return Poisson(counts, weights, floors), shifts

    def _data_and_covariance(self) -> tuple[WeightSums, Floats]:
        counts, variances = self.observed
        variances = np.where(counts > 0, self._weights * counts, variances)
        sums = WeightSums(counts, np.where(variances > 0, variances, self._weights**2))
        covariance = as_matrix(self.cells.covariance(sums, self._further_covariance))
        return sums, covariance + _OWN * np.diag(covariance.diagonal())

    @cached_property
    def _own_variances(self) -> Floats:
        return own_variances(self.model)

    @cached_property
    def _further_covariance(self) -> Floats:
        """The rest of the filled bins' covariance."""
        values, variances = self.model.observed
        filled = (variances > 0) | (values != 0)
        further = _less(self.model.covariance, self._own_variances)
        further = further * (np.outer(filled, filled) if further.ndim == 2 else filled)
        rounding = 1e-9 * np.abs(self.model.covariance).max(0)
        return np.where(np.abs(further) > rounding, further, 0)

    @cached_property
    def _weights(self) -> Floats:
        """Each cell's variance over its expectation.

        A bin of few events is pooled with its neighbours, as its own weight would bias the fit.
        """
        sums = WeightSums(self.model.observed.values, self._own_variances)
        pooled = [
            event_weight(sums.at(span)) if sums.variances[span].any() else event_weight(sums)[span]
            for span in self.cells.binning.slice_spans
        ]
        own = ratio(sums.variances, sums.values)
        by_bin = np.where((own > 0) & (sums.entries > _MANY), own, np.concatenate(pooled))
        return np.asarray(by_bin[self.cells.bins])

    def signal(self, detector: Detector) -> Floats:
        if detector is self.model.detector:
            return self._on_grid(self.folding)[0]
        nominal = self.nominal.signal
        if (folding := self._folding_of(detector)) is None:
            return np.asarray(nominal * self._growth(detector)[self.cells.bins, None])
        signal, known = self._on_grid(folding)
        return np.where(known, signal, nominal)

    def on_own_cells(self, yields: Floats) -> Floats:
        """Return the ``yields`` of the grid's cells in those of the folding."""
        if self.folding.cells is self.grid.cells:
            return yields
        return yields @ overlaps(self.grid.cells, self.folding.cells)

    def spectrum_change(self, detector: Detector) -> Floats:
        """Return a varied simulation's spectrum over the nominal's, in each truth cell."""
        if detector is self.model.detector or (folding := self._folding_of(detector)) is None:
            return np.ones(len(self.grid.spectrum))
        varied, nominal = (spectrum_on(self.grid.cells, each) for each in (folding, self.folding))
        known = (varied > 0) & (nominal > 0)
        return np.where(
            known, ratio(varied / varied[known].sum(), nominal / nominal[known].sum()), 1
        )

    def simulation_modes(self, yields: Floats) -> Floats:
        """Return those modes of the matrix and of the fakes that the data can feel."""
        folding, summing = self.folding, self.cells.summing
        own = self.on_own_cells(yields)
        parts = [ratio(folding.noise(own) @ summing.T, summing @ folding.matrix @ own)]
        if self.model.fakes:
            simulated = summing @ (folding.matrix @ folding.spectrum + folding.fakes)
            parts.append(ratio(folding.fake_modes @ summing.T, simulated))
        modes, signal = np.vstack(parts), self.nominal.signal @ yields
        errors = np.sqrt(self.data[0].variances(signal + self.nominal.backgrounds.sum(1)))
        turn, sizes, _ = np.linalg.svd(modes * signal / errors, full_matrices=False)
        felt = sizes > NEGLIGIBLE * min(1, sizes.max(initial=0))
        return np.asarray(turn[:, felt].T @ modes)

    def _on_grid(self, folding: Folding) -> tuple[Floats, Bools]:
        """Return a folding's signal on the grid's truth cells, and which of those it reaches."""
        summing = self.cells.summing
        fakes = summing @ folding.fakes * self.model.fakes
        signal = with_fakes(summing @ folding.matrix, folding.spectrum, fakes)
        signal = self.channel.luminosity * signal
        if folding.cells is self.grid.cells:
            return signal, np.ones(len(folding.spectrum), bool)
        fractions = overlaps(folding.cells, self.grid.cells)
        return signal @ ratio(fractions, fractions.sum(0)), fractions.sum(0) > 0

    def _folding_of(self, detector: Detector) -> Folding | None:
        """Return another detector's folding on the same pieces, if it is known so finely."""
        if not self.is_fine:
            return column_folding(detector)
        fine, edges = fine_response(detector, self.counted), self.cells.edges
        if fine is None or not (fine.known_edges is None or among(edges, fine.known_edges).all()):
            return None
        return fine.folding(edges)

    def _growth(self, detector: Detector) -> Floats:
        """Return the factor on each measured bin's signal that another detector's matrix gives."""
        own = self.model.detector
        varied, nominal = (
            with_fakes(each.matrix, each.truth, each.fakes.values * self.model.fakes) @ own.truth
            for each in (detector, own)
        )
        return np.where(nominal > 0, ratio(varied, nominal), 1)


def fine_response(detector: Detector, counted: bool) -> FineResponse | None:
    """Return the detector on narrow truth cells. It has a kernel, unless it may be ``counted``."""
    return detector.fine if counted else detector.smooth


def _as_columns(spectra: list[Floats], cells: int) -> Floats:
    return np.reshape(spectra, (-1, cells)).T


def _less(covariance: Floats, variances: Floats) -> Floats:
    """Return a covariance, or its diagonal, less some variances."""
    return covariance - (variances if covariance.ndim == 1 else np.diag(variances))


def _within(covariance: Floats, cells: MeasuredCells) -> Floats:
    """Return the bins' covariance, or its diagonal, for those bins that are cells."""
    bins = cells.bins
    return covariance[bins] if covariance.ndim == 1 else covariance[np.ix_(bins, bins)]
