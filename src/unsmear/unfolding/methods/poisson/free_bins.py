"""The likelihood of a free yield in each truth bin, and its form with the simulation's shape."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace

import numpy as np

from unsmear.exceptions import Diagnostic, InputError, Remedy, Setting
from unsmear.histfactory.minimise import minimise
from unsmear.histfactory.nll import Evaluation, Objective, Proportional
from unsmear.histfactory.uncertainties import Errors
from unsmear.numerics.arrays import Bools, Floats, ratio
from unsmear.unfolding.linear_problem import measurable, spread_out
from unsmear.unfolding.method import Solution
from unsmear.unfolding.methods.poisson.cells import whole_bins
from unsmear.unfolding.methods.poisson.channel import BinnedChannel, ChannelCells, Floating
from unsmear.unfolding.methods.poisson.setup import BinSpectra, Setup
from unsmear.unfolding.model import Model

SIDES = ("below", "above")
# Enough to follow the data's shape, and few enough to stay smooth. They give only the start, and
# the spectrum at which the simulation's relative errors are taken.
_SHAPE_STEPS = 10
_SCALE_STEPS = 50  # each cuts the scale's error by the backgrounds' share of the events
# What stands for nothing, in events of a bin or errors of the total, so that every yield stays
# positive.
_EMPTY = 0.1
# The width of the prior that keeps free bins determined where they are narrower than the
# resolution, in units of a bin's yield plus the error that it would have by itself.
_WEAK = 3.0
_ROUGHLY = 0.01  # in sigmas, the tolerance of that fit


@dataclass(frozen=True, eq=False)
class LikelihoodInputs:
    """The inputs are a likelihood whose coefficients are the yields over ``scale`` × ``truth``."""

    setup: Setup[ChannelCells]
    spectra: BinSpectra
    objective: Objective
    start: Floats
    columns: Bools  # the truth bins from which anything is measured
    truth: Floats  # the simulation's, in those bins
    scale: float  # of the simulation to the data

    @property
    def unprofiled(self) -> tuple[str, ...]:
        """The variations that have no nuisance parameter."""
        profiled = self.setup.profiled or ()
        return tuple(name for name in self.setup.model.variations if name not in profiled)

    def slopes(self, at: Evaluation) -> Floats:
        """Return the derivatives of all the bins' values, as [bin, coefficient]."""
        return spread_out(at.yield_jacobian, self.columns)

    def solution(self, errors: Errors) -> Solution:
        """Return the solution at a minimum, with its errors by source if the model wants them."""
        at, setup = errors.at, self.setup
        solution = setup.solution(at, spread_out(at.yields, self.columns))
        return (
            setup.with_errors(solution, errors, self.slopes(at)) if setup.model.errors else solution
        )

    def without_smoothness(self) -> Solution:
        """Return the fit that a regularised result is compared with, however narrow its bins."""
        start = self.objective.at(self.start)
        slopes = start.jacobian[:, : len(self.truth)]
        alone = ratio(1, np.sqrt(slopes.T**2 @ (1 / self.objective.data.variances(start.expected))))
        stiffness = 1 / (_WEAK * (start.coefficients + alone))
        target = stiffness * start.coefficients
        weak = replace(self.objective, penalty=np.diag(stiffness), target=target)
        return self.solution(Errors(minimise(weak, self.start, _ROUGHLY).at, observed=False))

    def refit(self, best: Evaluation, member: Model) -> Floats:
        """Return the bins' values for another model's inputs, starting from the ``best`` fit."""
        return spread_out(self.setup.refit(best, member, self.spectra), self.columns)


def with_simulated_shape(
    model: Model, profiled: Collection[str], sides: Sequence[str], simulation: bool
) -> LikelihoodInputs:
    """Return the likelihood of the measured bins, with the response's own matrix.

    The migration from beyond these ``sides`` of the bins floats, and ``simulation`` says whether
    the simulation's statistics are fitted.
    """
    detectors = [each.model.detector for each in model.channels.values()]
    columns = np.any([measurable(each.matrix, each.truth) for each in detectors], axis=0)
    floating = _floating_parts(model, sides)
    channels = {}
    for name, channel in model.channels.items():
        own, parts = channel.model, floating[name]
        others = [each.spectrum.values for each in own.backgrounds.values()]
        others += [each.counts(own.detector) for each in parts.values()]
        reached = np.abs(np.column_stack([own.detector.matrix[:, columns], *others])).sum(1) > 0
        cells = whole_bins(own.detector.measured_bins, reached)
        channels[name] = BinnedChannel(channel, cells, columns, parts)
    setup = Setup(model, channels, profiled)

    truth, names = model.detector.truth[columns], list(parts)
    scale, factors, yields = _rough_fit(setup, truth)
    unit = np.eye(len(names), len(truth) + len(names), len(truth))
    beyond = dict(zip(names, scale * model.detector.truth.sum() * unit, strict=True))
    spectra = BinSpectra(slice(len(truth)), beyond)
    setup = setup.with_simulation(yields) if simulation else setup
    yield_model = setup.yield_model(spectra)
    theta = [factors.get(each.name, 1) - 1 if each.free else 0 for each in yield_model.parameters]
    no_penalty = np.zeros((0, len(truth)))
    objective = Objective(setup.data, yield_model, Proportional(scale * truth), no_penalty)
    start = np.r_[yields / (scale * truth), theta]
    return LikelihoodInputs(setup, spectra, objective, start, columns, truth, scale)


def floating_name(model: Model, side: str | None) -> str:
    """Return the name of the migration from one ``side``, or of all fakes, if it is free to use."""
    name = "fakes" if side is None else f"truth {side}"
    if name in {*model.backgrounds, *model.variations}:
        raise InputError(f"{name!r} names the migration that floats; choose another name")
    return name


def nothing_to_float(sides: Sequence[str]) -> InputError:
    """Return the error for a simulation that has no migration from these sides."""
    return InputError(
        f"no simulated event is measured from {' or '.join(sides)} the truth bins, so there is "
        "nothing to float; loosen the particle-level cut on the observable"
    )


def _floating_parts(model: Model, sides: Sequence[str]) -> dict[str, dict[str, Floating]]:
    """Return each channel's floating parts by name. Only a tally in one dimension has sides."""
    if not sides:
        return {name: {} for name in model.channels}
    if not all(each.model.fakes for each in model.channels.values()):
        cause = "migration from beyond the bins cannot float without the fakes that it is part of"
        raise InputError(Diagnostic(cause, Remedy("use {}", Setting("unfold", fakes=True))))
    detectors = {name: each.model.detector for name, each in model.channels.items()}
    has_sides = all(each.beyond is not None for each in detectors.values())
    if not has_sides and len(sides) < len(SIDES):
        cause = "only a response from a tally in one dimension tells below from above"
        raise InputError(
            Diagnostic(cause, Remedy("use {}", Setting("Likelihood", float_beyond=True)))
        )
    parts: dict[str, dict[str, Floating]] = {name: {} for name in detectors}
    for side in sides if has_sides else [None]:
        index = None if side is None else SIDES.index(side)
        counts = {name: Floating(index, 1.0).counts(each) for name, each in detectors.items()}
        if sum(each.sum() for each in counts.values()) > 0:
            for name, detector in detectors.items():
                shares = 1.0 if side is None else ratio(counts[name], detector.fakes.values)
                parts[name][floating_name(model, side)] = Floating(index, shares)
    if not any(parts.values()):
        raise nothing_to_float(sides)
    return parts


def _rough_fit(
    setup: Setup[BinnedChannel], truth: Floats
) -> tuple[float, dict[str, float], Floats]:
    """Return the simulation's scale, the free backgrounds' factors, and positive yields.

    The first two are fitted for the simulation's ``truth`` as it is, and the yields then follow the
    data.
    """
    data, backgrounds = setup.data, setup.model.backgrounds
    counts = np.maximum(data.counts, _EMPTY * data.weights)
    signal, floating = np.hsplit(np.abs(setup.signal), [len(truth)])
    beyond = floating.sum(1) * setup.model.detector.truth.sum()
    spectra = {name: np.abs(setup.background(name)) for name in backgrounds}
    free = {name: spectra.pop(name) for name, each in backgrounds.items() if each.free}
    known = sum(spectra.values(), np.zeros(len(counts)))

    shapes = np.column_stack([signal @ truth + beyond, *free.values()])
    sizes = _iterated(counts, shapes, known, ratio(counts.sum(), shapes.sum(0)), _SCALE_STEPS)
    least = _EMPTY * np.sqrt(data.variances(counts).sum()) / shapes[:, 0].sum()
    scale = float(max(sizes[0], least))
    others = known + shapes[:, 1:] @ sizes[1:] + scale * beyond
    yields = _iterated(counts, signal, others, scale * truth, _SHAPE_STEPS)
    return scale, dict(zip(free, sizes[1:], strict=True)), yields


def _iterated(counts: Floats, matrix: Floats, known: Floats, sizes: Floats, steps: int) -> Floats:
    """Take D'Agostini's steps towards sizes for which the counts are ``matrix @ sizes + known``."""
    for _ in range(steps):
        sizes = sizes * ratio(ratio(counts, matrix @ sizes + known) @ matrix, matrix.sum(0))
    return sizes
