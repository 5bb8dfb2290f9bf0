"""A result must not lean on the simulation's spectrum in another observable; that is checked here.

A response averages over every variable but its own, by the simulation's spectra. Where another
observable shows that the data differ from those, the tallies' overlap says how reweighting would
change this response, and so this result, without reading the events again.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from unsmear.exceptions import Diagnostic, Remedy, Setting
from unsmear.histograms.sumw import WeightSums
from unsmear.numerics.arrays import Floats, one_blas_thread, ratio
from unsmear.numerics.covariance import diagonal
from unsmear.observables.results import Results
from unsmear.observables.weight_fit import WeightedSpectrum, curvature_of, fit_weights
from unsmear.tally.overlap import Overlap
from unsmear.tally.tallies import Tallies
from unsmear.unfolding.model import ChannelModel
from unsmear.unfolding.result.result import Check, Result

_SIGNIFICANT = 3.0  # sigmas of a shift's own noise


@one_blas_thread()
def check_other_observables(results: Results) -> dict[str, Check]:
    """Return for each observable whether reweighting in another would move it beyond its error."""
    simulations = {key: samples.simulation for key, samples in results.samples.items()}
    if cause := _obstacle(results, simulations):
        return dict.fromkeys(results, Check(None, f"not made: {cause}"))
    channels = {
        key: {
            name: _Observable(name, result.model.channels[key], tallies)
            for name, result in results.items()
        }
        for key, tallies in simulations.items()
    }
    in_use = [
        name for each in simulations.values() if each.reweighting for name in each.reweighting.truth
    ]
    checks = {}
    for name, result in results.items():
        by_data = result.derivatives().by_data
        others = [other for other in results if other != name]
        moves = {
            other: _move(result, by_data, [(own[name], own[other]) for own in channels.values()])
            for other in others
        }
        checks[name] = _check(result, moves, list(dict.fromkeys(in_use)))
    return checks


def _obstacle(results: Results, simulations: Mapping[str, Tallies | None]) -> str | None:
    if len(results) < 2:
        return "there is no other observable"
    if not all(result.unfolded.sources for result in results.values()):
        return "the results have no errors"
    if not simulations or not all(
        isinstance(each, Tallies) and each.overlap for each in simulations.values()
    ):
        return "it is not known which simulated events the observables share"
    return None


@dataclass(frozen=True, eq=False)
class _Observable:
    """An observable is taken in one channel, with the simulation's ``tallies`` of all of them."""

    name: str
    channel: ChannelModel
    tallies: Tallies

    @cached_property
    def simulation(self) -> WeightedSpectrum:
        return WeightedSpectrum.unweighted(self.tallies[self.name])

    @cached_property
    def factors(self) -> Floats:
        """The factors on the truth bins are those that the data ask for, as [alternative, bin].

        The first row is the best fit, and each other differs from it by one sigma.
        """
        model, simulation = self.channel.model, self.simulation
        variances = diagonal(model.net_covariance) + sum(
            ((1.0 if each.free else each.uncertainty) * each.spectrum.values) ** 2
            for each in model.backgrounds.values()
        )
        scale = model.net.sum() / simulation.tally.counts.measured.values.sum()
        data = {self.name: WeightSums(model.net, variances)}
        fit = fit_weights({self.name: simulation}, data, scale, Overlap())
        logs = fit.curves[self.name].logs + np.vstack([0 * fit.modes[:1], fit.modes])
        return np.asarray(np.exp(logs @ simulation.basis.T) @ simulation.averaging.T)

    @cached_property
    def spread(self) -> float:
        """The spread is the root mean square by which the best factors differ from 1."""
        truth = np.abs(self.simulation.tally.counts.truth.values)
        return float(np.sqrt(np.average((self.factors[0] - 1) ** 2, weights=truth)))

    @cached_property
    def foldings(self) -> Floats:
        """Factors on the truth bins move the measured ones in two ways: [way, measured, truth].

        In one the factors are steps, and in the other they are the means of a smooth curve.
        """
        simulation, migration = self.simulation, self.simulation.tally.counts.migration.values
        in_steps = ratio(migration, migration.sum(1, keepdims=True))
        means, knots = simulation.averaging @ simulation.basis, len(simulation.curve.logs)
        smoothing = 1e-8 * (curvature_of(simulation.curve) + np.eye(knots))
        smoothest = np.linalg.solve(means.T @ means + smoothing, means.T)
        return np.array([in_steps, simulation.folded(np.zeros(knots))[1] @ smoothest])

    def hidden_changes(self, other: "_Observable") -> Floats:
        """Return the change of the folded signal if the simulation followed the data in another.

        What comes only from the change of this observable's own spectrum is taken out. The array is
        [way of doing that, alternative of the other's weights, measured bin].
        """
        counts, overlap = self.simulation.tally.counts, self.tallies.overlap
        assert overlap is not None
        sums = np.r_[counts.measured.values, counts.truth.values]
        origins = overlap.origins.get((other.name, self.name))
        if origins is None:
            origins = np.zeros((other.factors.shape[1], len(sums)))
        factors = 1 + ratio((other.factors - 1) @ origins, np.maximum(sums, 0))
        measured, truth = np.hsplit(np.log(np.maximum(factors, 0.01)), [counts.measured_bins.size])
        return np.asarray(
            self.channel.model.net * (measured - truth @ self.foldings.swapaxes(1, 2))
        )


def _move(result: Result, by_data: Floats, pairs: list[tuple[_Observable, _Observable]]) -> Floats:
    """Return each bin's shift where it is significant, and else 0; ``pairs`` has the channels."""
    shifts, variances = np.zeros((2, 2, len(by_data)))
    for own, other in pairs:
        moved = -own.hidden_changes(other) @ by_data[:, own.channel.rows].T
        shifts += moved[:, 0]
        variances += ((moved[:, 1:] - moved[:, :1]) ** 2).sum(1)
    if "simulation" in result.unfolded.matrices:  # the weights fall on a finite sample
        spread = max(other.spread for _, other in pairs)
        variances += spread**2 * result.unfolded.matrices["simulation"].diagonal()
    shifts[shifts**2 < _SIGNIFICANT**2 * variances] = 0
    # The spectrum within this observable's own bins is the method's concern. What only one way of
    # treating it shows is not due to the other observable.
    return np.asarray(np.median([*shifts, 0 * shifts[0]], axis=0))


def _check(result: Result, moves: Mapping[str, Floats], in_use: list[str]) -> Check:
    unfolded = result.unfolded
    sigmas = {other: np.abs(ratio(shift, unfolded.errors)) for other, shift in moves.items()}
    worst = max(sigmas, key=lambda other: sigmas[other].max())
    place = int(sigmas[worst].argmax())
    largest = float(sigmas[worst][place])
    figures = {"largest_shift": largest, "observable": worst}
    if largest <= 1:
        note = "reweighting the simulation in another observable would move no bin by its error"
        return Check(True, note, figures)
    note = (
        f"bin {unfolded.bins.bin_names()[place]} would move by "
        f"{ratio(moves[worst], unfolded.values)[place]:+.1%}, or {largest:.1f} times its error, if "
        f"the simulation followed the data in {worst!r}"
    )
    cause = f"The response depends on {worst!r}, in which the simulation is unlike the data"
    if worst in in_use:
        return Check(False, note, figures, Diagnostic(cause, "check its backgrounds and its bins"))
    remedy = Remedy("use {}", Setting("reweight_to_data", observables=[*in_use, worst]))
    return Check(False, note, figures, Diagnostic(cause, remedy))
