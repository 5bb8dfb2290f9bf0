"""Channels join one likelihood with their cells end to end, and share parameters by name."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, get_args

import numpy as np

from unsmear.histfactory.prediction import Kind, Modes, Parameter, YieldModel
from unsmear.histfactory.templates import SHIFTS
from unsmear.numerics.arrays import Bools, Floats, Ints, ratio

_ROUNDING = 1e-9  # of the largest singular value


class StackedChannel(NamedTuple):
    """A stacked channel is one channel as `stack` takes it.

    ``samples`` names, for "simulation" or a background, an earlier channel that uses the same
    simulated events. Such channels have the same measured bins, and ``into_bins[bin, cell]`` sums
    this one's cells into them.
    """

    model: YieldModel
    samples: Mapping[str, str]
    into_bins: Floats


@dataclass(frozen=True, eq=False)
class Stack:
    """A stack holds each channel's `YieldModel` of the same yields, and can stand in for one."""

    channels: Mapping[str, YieldModel]

    @property
    def truth_cells(self) -> int:
        """The number of yields."""
        return next(iter(self.channels.values())).truth_cells

    @cached_property
    def parameters(self) -> tuple[Parameter, ...]:
        """The nuisance parameters of all channels, each once, and the statistics last."""
        every = (each for model in self.channels.values() for each in model.parameters)
        return tuple(sorted(dict.fromkeys(every), key=lambda each: get_args(Kind).index(each.kind)))

    @cached_property
    def constrained(self) -> Bools:
        """The mask of the nuisance parameters that have a constraint."""
        return np.array([not parameter.free for parameter in self.parameters], bool)

    @cached_property
    def others(self) -> tuple[str, ...]:
        """The names of the samples after the truth cells, in any channel."""
        names = (name for model in self.channels.values() for name in model.others[:-1])
        return (*dict.fromkeys(names), SHIFTS)

    @property
    def free(self) -> Ints:
        """The samples that have a free normalisation."""
        places = [self.others.index(each.name) for each in self.parameters if each.free]
        return self.truth_cells + np.array(places, np.int64)

    @cached_property
    def cells(self) -> Mapping[str, slice]:
        """Each channel's place among all the cells."""
        ends = np.cumsum([len(model.templates) for model in self.channels.values()]).tolist()
        return dict(zip(self.channels, map(slice, [0, *ends], ends), strict=True))

    @cached_property
    def places(self) -> Mapping[str, Ints]:
        """The places of each channel's own [yields, θ] among those of the stack."""
        place = {each: self.truth_cells + k for k, each in enumerate(self.parameters)}
        return {
            name: np.array([*range(self.truth_cells), *(place[each] for each in model.parameters)])
            for name, model in self.channels.items()
        }

    def moved(self, changes: Mapping[str, Floats]) -> "Stack":
        """Return the stack with each channel's change, [cell, sample], added to its templates."""
        return Stack(
            {name: model.moved({"": changes[name]}) for name, model in self.channels.items()}
        )

    def at(self, yields: Floats, theta: Floats) -> "StackedExpectation":
        """Return the expected counts at a point, which know their derivatives."""
        return StackedExpectation(self, np.concatenate([yields, theta]))

    def at_many(self, values: Floats) -> "StackedExpectations":
        """Return the expected counts at many points, given as [point, yields and θ]."""
        return StackedExpectations(self, values)


AnyYieldModel = YieldModel | Stack


class StackedExpectation:
    """This is the `Expectation` of each channel, end to end, with the same methods."""

    def __init__(self, model: Stack, values: Floats) -> None:
        self.model, self.size = model, len(values)
        self.channels = {
            name: own.at(*np.split(values[model.places[name]], [model.truth_cells]))
            for name, own in model.channels.items()
        }
        self.counts: Floats = np.concatenate([each.counts for each in self.channels.values()])

    @property
    def by_sample(self) -> Floats:
        """Each sample's counts, as [cell, sample]."""
        model, first = self.model, self.model.truth_cells
        counts = np.zeros((len(self.counts), first + len(model.others)))
        for name, each in self.channels.items():
            others = [first + model.others.index(sample) for sample in each.model.others]
            counts[model.cells[name], [*range(first), *others]] = each.by_sample
        return counts

    def jacobian(self) -> Floats:
        """Return the counts' derivatives, as [cell, parameter]."""
        return self._placed({name: each.jacobian() for name, each in self.channels.items()})

    def even_changes(self) -> Floats:
        """Return the counts that both sides of each morph add alike, as [cell, parameter]."""
        return self._placed({name: each.even_changes() for name, each in self.channels.items()})

    def curvature(self, residuals: Floats) -> Floats:
        """Return the second derivatives of ``residuals @ counts``, as [parameter, parameter]."""
        curvature = np.zeros((self.size, self.size))
        for name, each in self.channels.items():
            places = self.model.places[name]
            curvature[np.ix_(places, places)] += each.curvature(residuals[self.model.cells[name]])
        return curvature

    def _placed(self, blocks: Mapping[str, Floats]) -> Floats:
        whole = np.zeros((len(self.counts), self.size))
        for name, block in blocks.items():
            whole[self.model.cells[name], self.model.places[name]] = block
        return whole


class StackedExpectations:
    """These are the `Expectations` of each channel, end to end."""

    def __init__(self, model: Stack, values: Floats) -> None:
        self.model, self.shape = model, values.shape
        self.channels = {
            name: own.at_many(values[:, model.places[name]]) for name, own in model.channels.items()
        }
        self.counts: Floats = np.hstack([each.counts for each in self.channels.values()])

    def gradient(self, residuals: Floats) -> Floats:
        """Return the derivatives of each point's ``residuals @ counts``, as [point, parameter]."""
        gradient = np.zeros(self.shape)
        for name, each in self.channels.items():
            gradient[:, self.model.places[name]] += each.gradient(
                residuals[:, self.model.cells[name]]
            )
        return gradient


def stack(channels: Mapping[str, StackedChannel]) -> AnyYieldModel:
    """Join the channels' models. A single channel without a name is returned as it is.

    Variations, normalisations, the luminosity and the spectrum's shape are shared by their names.
    The statistics of a sample take the name of the first channel that uses its events, and so are
    shared only by those.
    """
    if list(channels) == [""]:
        return channels[""].model
    return Stack({name: _with_joint_names(name, channels) for name in channels})


def _with_joint_names(name: str, channels: Mapping[str, StackedChannel]) -> YieldModel:
    """Return a channel's model with its statistical parameters under their names in the stack."""
    own = channels[name]
    model = own.model
    parameters = [each for each in model.parameters if each.kind != "statistics"]

    def statistics(source: str, channel: str, label: object) -> Parameter:
        return Parameter(f"{source}_{channel}_{label}", source, "statistics", source)

    all_modes, common = [], {each.source for each in parameters if each.kind == "spectrum"}
    for source, modes in _modes_by_source(model).items():
        if source in common:
            all_modes.append(modes)
            continue
        owner = own.samples.get(source, name)
        theirs = _modes_by_source(channels[owner].model).get(source)
        shared, private = modes.shapes[:0], modes.shapes
        if owner != name and theirs is not None:
            shared, private = _aligned(modes.shapes, own, theirs.shapes, channels[owner])
        parameters += [statistics(source, owner, k) for k in range(len(shared))]
        parameters += [statistics(source, name, k) for k in range(len(private))]
        all_modes.append(Modes(np.vstack([shared, private]), modes.base))

    for cell, sample in zip(*model.cell_factors[:2], strict=True):
        source = model.others[sample - model.truth_cells]
        bin_index = int(own.into_bins[:, cell].argmax())
        earlier = int(own.into_bins[bin_index, :cell].sum())
        label = f"bin_{bin_index}" + f"_{earlier}" * (earlier > 0)
        parameters.append(statistics(source, own.samples.get(source, name), label))
    return replace(model, parameters=tuple(parameters), modes=tuple(all_modes))


def _modes_by_source(model: YieldModel) -> dict[str, Modes]:
    return {
        model.parameters[block.start - model.truth_cells].source: modes
        for block, modes in zip(model.blocks[3:-1], model.modes, strict=True)
        if len(modes.shapes)
    }


def _aligned(
    modes: Floats, channel: StackedChannel, like: Floats, other: StackedChannel
) -> tuple[Floats, Floats]:
    """Turn ``modes[mode, cell]`` so that the first ones are the fluctuations ``like`` of another.

    Modes are fixed only up to a rotation, and this takes the one that brings the two sets closest
    (Procrustes's). It returns a mode for each of the other's, and those that are left over.
    """
    if not np.array_equal(channel.into_bins, other.into_bins):
        compared = like @ other.into_bins.T, modes @ channel.into_bins.T
    else:
        compared = like, modes
    theirs, ours = (ratio(each, np.linalg.norm(each, axis=0)) for each in compared)
    left, sizes, right = np.linalg.svd(theirs @ ours.T)
    rank = np.count_nonzero(sizes > _ROUNDING * sizes.max())
    turned = right @ modes
    return left[:, :rank] @ turned[:rank], turned[rank:]
