"""A method is given the data and all that explains them, before anything is subtracted."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from unsmear.histfactory.templates import Parts
from unsmear.histograms.binning import Binning
from unsmear.histograms.sumw import WeightSums
from unsmear.numerics.arrays import Floats, ratio
from unsmear.numerics.covariance import as_matrix
from unsmear.response.detector import Detector
from unsmear.variations import Varied


@dataclass(frozen=True, eq=False)
class FineSpectrum:
    """A fine spectrum is a measured one, as finely as it came.

    Attributes
    ----------
    edges : array
        The edges of the cells along the first axis. They contain the measured bins' own, and may
        reach beyond them.
    sums : WeightSums
        Flat over the cells and the bins of any further axes, fastest along the first. There are no
        flow bins.
    """

    edges: Floats
    sums: WeightSums

    def scaled(self, factor: float) -> "FineSpectrum":
        """Return the spectrum with every weight multiplied by ``factor``."""
        return FineSpectrum(self.edges, self.sums.scaled(factor))

    def merged(self, edges: Floats) -> "FineSpectrum":
        """Return the spectrum between other ``edges``, which are among its own up to rounding."""
        starts = np.searchsorted((self.edges[:-1] + self.edges[1:]) / 2, edges)
        slices = (array.reshape(-1, len(self.edges) - 1)[:, : starts[-1]] for array in self.sums)
        return FineSpectrum(
            edges, WeightSums(*(np.add.reduceat(each, starts[:-1], 1).ravel() for each in slices))
        )

    def in_bins(self, bins: Binning) -> WeightSums:
        """Return the sums in the measured ``bins``."""
        sums = self.merged(np.array(bins.axes[0].edges)).sums
        return WeightSums(
            *(bins.merging(Binning(bins.axes), "the cells") @ array for array in sums)
        )

    def reweighted(self, factors: Floats, bins: Binning) -> "FineSpectrum":
        """Scale the number of events in each of ``bins``; cells beyond follow the nearest bin."""
        centres = (self.edges[:-1] + self.edges[1:]) / 2
        slices = zip(bins.first_axes, bins.slice_spans, strict=True)
        by_cell = np.concatenate(
            [factors[span][np.searchsorted(axis.edges[1:-1], centres)] for axis, span in slices]
        )
        return FineSpectrum(
            self.edges,
            WeightSums(self.sums.values * by_cell, self.sums.variances * np.abs(by_cell)),
        )


@dataclass(frozen=True, eq=False)
class BackgroundModel:
    """A background's model is its expectation, already scaled.

    Attributes
    ----------
    spectrum : WeightSums
        The counts in the measured bins.
    covariance : array
        The covariance of its own statistics: a matrix, or its diagonal.
    fine : FineSpectrum or None
        The same as finely as it came, which may differ from the data's cells.
    uncertainty : float
        The uncertainty of its normalisation, as a fraction.
    free : bool
        Whether its normalisation is to be fitted to the data.
    follows_luminosity : bool
        Whether it is proportional to the luminosity, as a simulated one is.
    """

    spectrum: WeightSums
    covariance: Floats
    fine: FineSpectrum | None = None
    uncertainty: float = 0.0
    free: bool = False
    follows_luminosity: bool = False


class ChannelModel(NamedTuple):
    """This is one channel of a model. Its true counts are ``luminosity`` times the fitted values.

    ``rows`` are its measured bins among those of all channels. ``samples`` names, for "simulation"
    or a background, an earlier channel that uses the same simulated events.
    """

    model: "Model"
    luminosity: float
    rows: slice
    samples: Mapping[str, str]


@dataclass(frozen=True, eq=False)
class Model:
    """A model expects the observed counts to be ``detector.matrix @ x``, fakes and backgrounds.

    Arrays are flat, fastest along the first axis. A simple method needs only `signal` and
    ``detector.matrix``.

    Attributes
    ----------
    observed : WeightSums
        The data's ``values`` and ``variances`` in the measured bins.
    covariance : array
        The data's, as a matrix or its diagonal. It holds the correlation of an event's rows, or
        what the user gave, and an empty bin has the variance of one event.
    detector : Detector
        The response: ``matrix`` as [measured, truth], the simulation's ``truth``, its ``fakes`` and
        the bins.
    fakes : bool
        Whether fakes are to be allowed for.
    fine : FineSpectrum or None
        The data as finely as they came; None if they came in the bins.
    backgrounds : mapping of str to BackgroundModel
    variations : mapping of str to a sequence of Model
        Each member is a whole model, in which response, data and backgrounds have moved together.
    luminosity_uncertainty : float
        A fraction. If it is not 0, the values are the counts at the nominal luminosity.
    simulation : bool
        Whether a method that can should allow for the simulation's statistics itself. False where
        they are to be left out, or bootstrapped.
    errors : bool
        False where only the solution's values will be read, so that a method may skip the rest.
    parts : mapping
        The sources that are only partly correlated with other channels: for each, its independent
        parts by name, with their factors on its shift. `unfold` splits what a method does not.
    """

    observed: WeightSums
    covariance: Floats
    detector: Detector
    fakes: bool = True
    fine: FineSpectrum | None = None
    backgrounds: Mapping[str, BackgroundModel] = field(default_factory=dict)
    variations: Mapping[str, Varied["Model"]] = field(default_factory=dict)
    luminosity_uncertainty: float = 0.0
    simulation: bool = True
    errors: bool = True
    parts: Parts = field(default_factory=dict)

    @property
    def channels(self) -> Mapping[str, ChannelModel]:
        """The channels by name. A model of one sample is its own only channel, without a name."""
        return {"": ChannelModel(self, 1.0, slice(0, len(self.observed.values)), {})}

    def with_channels(self, change: Callable[["Model"], "Model"]) -> "Model":
        """Return the model with what ``change`` makes of each channel's model."""
        return change(self)

    @cached_property
    def background(self) -> Floats:
        """The sum of the backgrounds."""
        return sum(
            (each.spectrum.values for each in self.backgrounds.values()),
            np.zeros(len(self.observed.values)),
        )

    @cached_property
    def net(self) -> Floats:
        """The observed counts less the backgrounds."""
        return self.observed.values - self.background

    @cached_property
    def net_covariance(self) -> Floats:
        """The statistical covariance of `net`, as a matrix or its diagonal."""
        parts = [self.covariance, *(each.covariance for each in self.backgrounds.values())]
        if any(part.ndim == 2 for part in parts):
            parts = [as_matrix(part) for part in parts]
        return sum(parts[1:], parts[0])

    @cached_property
    def genuine(self) -> Floats:
        """The simulation's fraction of each measured bin that is not fake; 1 without fakes."""
        return 1 - self.detector.fake_fraction * self.fakes

    @cached_property
    def signal(self) -> Floats:
        """The observed counts less backgrounds and fakes, to compare with ``matrix @ x``."""
        return self.genuine * self.net

    @cached_property
    def signal_covariance(self) -> Floats:
        """The covariance of `signal` at a fixed fraction of fakes, as a matrix or its diagonal."""
        covariance, genuine = self.net_covariance, self.genuine
        return covariance * (genuine**2 if covariance.ndim == 1 else np.outer(genuine, genuine))

    def refolded(self, values: Floats) -> Floats:
        """Return the measured counts that true ``values`` give, with fakes and backgrounds."""
        return self.background + np.where(
            self.genuine == 0, self.net, ratio(self.detector.matrix @ values, self.genuine)
        )

    def with_truth(self, truth: Floats) -> "Model":
        """Return the model with another simulated ``truth``, at the same matrix and fake rate."""
        detector = self.detector
        folded = detector.matrix @ detector.truth
        fakes = detector.counts.fakes.scaled(
            np.where(folded == 0, 1, ratio(detector.matrix @ truth, folded))
        )
        return replace(
            self,
            detector=replace(detector, truth=truth, counts=replace(detector.counts, fakes=fakes)),
        )

    def bare(self) -> "Model":
        """Return the model without variations, and with only the values wanted."""
        return replace(self, variations={}, errors=False)
