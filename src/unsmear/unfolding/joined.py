"""Several channels make one model, with their measured bins end to end."""

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from scipy.linalg import block_diag

from unsmear.histograms.axis import Axis
from unsmear.histograms.binning import Binning
from unsmear.histograms.sumw import WeightSums
from unsmear.numerics.arrays import Floats, ratio
from unsmear.numerics.covariance import as_matrix, diagonal
from unsmear.response.detector import Detector, Noise
from unsmear.tally.migration import MigrationCounts
from unsmear.unfolding.model import BackgroundModel, ChannelModel, Model
from unsmear.variations import Varied, zip_by_name


@dataclass(frozen=True, eq=False)
class JoinedModel(Model):
    """A joined model's values are per unit of luminosity, and a fit reads only its `channels`.

    Its own arrays are over all the measured bins, for folding and for propagating errors. Its
    detector is exact: the simulations' noise is the channels'.
    """

    members: Mapping[str, ChannelModel] = field(kw_only=True)

    @cached_property
    def channels(self) -> Mapping[str, ChannelModel]:
        """The channels by name, which follow this model in what is to be fitted."""

        def followed(model: Model) -> Model:
            variations = {k: each for k, each in model.variations.items() if k in self.variations}
            return replace(
                model, variations=variations, simulation=self.simulation, errors=self.errors
            )

        return {name: own._replace(model=followed(own.model)) for name, own in self.members.items()}

    def with_channels(self, change: Callable[[Model], Model]) -> "JoinedModel":
        """Return the model with what ``change`` makes of each channel's model."""
        return self.with_models({name: change(own.model) for name, own in self.channels.items()})

    def with_models(self, models: Mapping[str, Model]) -> "JoinedModel":
        """Return the model with other ``models`` for some of its channels."""
        channels = self.channels.items()
        return joined(
            {name: own._replace(model=models.get(name, own.model)) for name, own in channels}
        )


def joined(channels: Mapping[str, ChannelModel]) -> JoinedModel:
    """Return the model of these channels, with every variation that any of them has."""
    models = [each.model for each in channels.values()]
    covariances = [model.covariance for model in models]
    names = dict.fromkeys(name for model in models for name in model.backgrounds)
    nominal = JoinedModel(
        _end_to_end([model.observed for model in models]),
        np.concatenate(covariances)
        if all(each.ndim == 1 for each in covariances)
        else block_diag(*map(as_matrix, covariances)),
        _detector(list(channels.values())),
        backgrounds={name: _background(name, channels) for name in names},
        simulation=all(model.simulation for model in models),
        errors=all(model.errors for model in models),
        members=channels,
    )
    return replace(nominal, variations=variations_of(nominal, channels))


def variations_of(
    model: JoinedModel, moving: Collection[str], only: str | None = None
) -> dict[str, Varied[Model]]:
    """Return the variations, or ``only`` one, in which the channels named in ``moving`` move."""
    by_owner = {
        f"channel {name!r}": {
            key: varied.map(lambda member, name=name: (name, member))  # type: ignore[misc]
            for key, varied in model.members[name].model.variations.items()
            if only in (None, key)
        }
        for name in moving
    }
    bare = replace(model, variations={}, errors=False)
    return {
        name: varied.map(lambda members: bare.with_models(dict(members.values())))
        for name, varied in zip_by_name(by_owner).items()
    }


def sample_covariance(
    channels: Mapping[str, ChannelModel], source: str, own: Callable[[ChannelModel], Floats]
) -> Floats:
    """Return the covariance over all measured bins from the statistics of one kind of sample.

    ``own`` gives a channel's, as a matrix or its diagonal. Channels that use the same events for
    this ``source`` fluctuate together, each by its own errors, and the others are independent.
    """
    size = max(each.rows.stop for each in channels.values())
    blocks = {name: as_matrix(own(each)) for name, each in channels.items()}
    owners = {name: each.samples.get(source, name) for name, each in channels.items()}
    covariance = np.zeros((size, size))
    for owner in dict.fromkeys(owners.values()):
        sharing = [name for name in channels if owners[name] == owner]
        errors = np.sqrt(np.abs(blocks[owner].diagonal()))
        scales = {name: ratio(np.sqrt(np.abs(blocks[name].diagonal())), errors) for name in sharing}
        for first in sharing:
            for second in sharing:
                block = blocks[owner] * np.outer(scales[first], scales[second])
                covariance[channels[first].rows, channels[second].rows] = block
    return covariance


def _end_to_end(spectra: Sequence[WeightSums]) -> WeightSums:
    return WeightSums(*map(np.concatenate, zip(*spectra, strict=True)))


def _background(name: str, channels: Mapping[str, ChannelModel]) -> BackgroundModel:
    """Return one background over all measured bins; it is empty in a channel that lacks it."""

    def own(channel: ChannelModel) -> BackgroundModel:
        nothing = np.zeros(len(channel.model.observed.values))
        absent = BackgroundModel(WeightSums(nothing, nothing), nothing)
        return channel.model.backgrounds.get(name, absent)

    every = [own(each) for each in channels.values()]
    shared = any(name in each.samples for each in channels.values())
    if shared or any(each.covariance.ndim == 2 for each in every):
        covariance = sample_covariance(channels, name, lambda each: own(each).covariance)
    else:
        covariance = np.concatenate([diagonal(each.covariance) for each in every])
    return BackgroundModel(
        _end_to_end([each.spectrum for each in every]),
        covariance,
        uncertainty=max(each.uncertainty for each in every),
        free=any(each.free for each in every),
        follows_luminosity=any(each.follows_luminosity for each in every),
    )


def _detector(channels: Sequence[ChannelModel]) -> Detector:
    """Return the exact detector that folds a spectrum per unit of luminosity into every channel.

    Its truth is the mean of the channels' simulated shapes, and each channel keeps its fraction of
    fakes.
    """
    truths = np.array([each.model.detector.truth for each in channels])
    shapes = truths / truths.sum(1, keepdims=True)
    truth = truths[0].sum() / channels[0].luminosity * ratio(shapes.sum(0), (shapes != 0).sum(0))
    matrix = np.vstack([each.luminosity * each.model.detector.matrix for each in channels])
    fakes = np.concatenate(
        [
            each.model.with_truth(each.luminosity * truth).detector.fakes.values * each.model.fakes
            for each in channels
        ]
    )
    numbers = Axis(tuple(map(float, range(len(matrix) + 1))), "Bin number", regular=True)
    sums = matrix * truth, (1 - matrix.sum(0)) * truth, fakes
    migration, lost, exact_fakes = (WeightSums(each, np.zeros(each.shape)) for each in sums)
    truth_bins = channels[0].model.detector.truth_bins
    counts = MigrationCounts(truth_bins, Binning((numbers,)), migration, lost, exact_fakes)
    return Detector(counts, matrix, truth, Noise.of_counts(matrix.shape))
