"""The matrix is the kernel's average over each truth bin, weighted by the true spectrum.

    K[i, j] = Σ f(x) ε(x) P(i | x) / Σ f(x),    over the cells x of truth bin j

for the spectrum f and the efficiency ε. This is the plug-in estimator of Zhu, Marini, Kuusela and
Wasserman.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from unsmear.estimators.efficiency import fit_efficiency, fit_spectrum
from unsmear.estimators.resolution import Function, evaluate
from unsmear.estimators.sample import FineSample
from unsmear.exceptions import InputError
from unsmear.histograms.sumw import WeightSums, non_negative
from unsmear.numerics.arrays import Bools, Floats, ratio
from unsmear.numerics.curves import Curve, own_share
from unsmear.response.detector import Noise

_FEWEST_EXPECTED = 0.05  # events that an empty truth bin must be expected to hold, to get a column
# Beside a bin of this many events, an empty one is a gap in the simulation and not chance.
_SPARSE = 15


@dataclass(frozen=True, eq=False)
class PlugIn:
    """The plug-in holds the true spectrum and the efficiency in each truth cell, and the sums over
    cells that they weight.
    """

    sample: FineSample
    fitted: Curve
    """The smooth spectrum."""
    efficiency: Curve
    truth: Floats
    """The weight in each truth bin."""
    own: Floats
    """The share of each cell's spectrum that is its own weight, and not the fit's."""
    given: Floats | None = None
    """The user's spectrum in the cells within the bins, which then replaces both."""

    @classmethod
    def of(
        cls, sample: FineSample, spectrum: str | Function, nominal: "PlugIn | None" = None
    ) -> "PlugIn":
        """Fit the curves, for a `Smooth` estimator's ``spectrum``. A variation keeps the choices of
        the ``nominal``.
        """
        fitted = fit_spectrum(sample, nominal.fitted if nominal else None)
        efficiency = fit_efficiency(sample, nominal=nominal.efficiency if nominal else None)
        counted = WeightSums(*map(sample.by_bin, sample.total)).total(1)
        events, expected = (
            weight / sample.total_weight for weight in (sample.total.values, fitted.values)
        )
        filled_in = (
            nominal.truth > 0
            if nominal
            else empty_by_chance(
                counted,
                sample.by_bin(sample.total.entries).sum(1),
                sample.by_bin(expected).sum(1) * sample.dispersion,
            )
        )
        truth = np.where(
            is_empty(counted), sample.by_bin(fitted.values).sum(1) * filled_in, counted.values
        )

        own = (
            nominal.own
            if nominal
            else np.ones(len(events))
            if spectrum == "sample"
            else own_share(events, expected)
        )
        in_empty_bin = np.pad(
            np.repeat(is_empty(counted), sample.subdivisions), sample.inside.start
        )
        given = _given(sample, spectrum, truth, ~is_empty(counted)) if callable(spectrum) else None
        return cls(sample, fitted, efficiency, truth, own * ~in_empty_bin, given)

    @cached_property
    def as_simulated(self) -> "PlugIn":
        """The same for the events' own spectrum, if the user gave another."""
        return self if self.given is None else replace(self, given=None)

    @cached_property
    def spectrum(self) -> Floats:
        """The spectrum f in each cell. A bin in which it would be 0 takes the fitted one."""
        sample, fitted = self.sample, self.fitted.values
        mixed = self.own * non_negative(sample.total.values) + (1 - self.own) * fitted
        within = (
            sample.by_bin(mixed)
            if self.given is None
            else self.given.reshape(-1, sample.subdivisions)
        )
        within = np.where(within.any(1, keepdims=True), within, sample.by_bin(fitted))
        return np.concatenate(
            [mixed[: sample.inside.start], within.ravel(), mixed[sample.inside.stop :]]
        )

    @property
    def measured_spectrum(self) -> Floats:
        """The true spectrum f ε of the events that are measured."""
        return self.spectrum * self.efficiency.values

    @cached_property
    def _per_bin(self) -> Floats:
        """The factor 1 / Σ f, as [truth bin, 1]."""
        return ratio(self.truth > 0, self.sample.by_bin(self.spectrum).sum(1))[:, None]

    @cached_property
    def weights(self) -> Floats:
        """The weights f ε / Σ f, as [truth bin, cell within it]."""
        return np.asarray(self.sample.by_bin(self.measured_spectrum) * self._per_bin)

    def matrix(self, probabilities: Floats) -> Floats:
        """Return K, from P(measured bin | truth cell) as [cell within the bins, measured bin]."""
        columns = (self.weights[:, None] @ probabilities.reshape(*self.weights.shape, -1))[:, 0]
        return physical(columns.T, self.sample.paired.one_weight)

    def noise(self, probabilities: Floats) -> Noise:
        """Return what the uncertainty of the efficiency and of the spectrum does to the matrix.

        ∂K/∂ε = f P / Σ f, and ∂K/∂f = (ε P − K) / Σ f.
        """
        by_bin = self.sample.by_bin
        # [truth bin, measured bin, cell]
        chances = probabilities.reshape(*self.weights.shape, -1).transpose(0, 2, 1)
        by_efficiency = chances * (by_bin(self.spectrum) * self._per_bin)[:, None]
        departures = (
            chances * by_bin(self.efficiency.values)[:, None]
            - self.matrix(probabilities).T[..., None]
        )
        by_spectrum = departures * self._per_bin[..., None]
        modes = [by_efficiency @ by_bin(self.efficiency.variations)]
        if self.given is None:
            modes.append(by_spectrum @ by_bin((1 - self.own)[:, None] * self.fitted.variations))
        scatter = by_bin(self.own * np.sqrt(self.sample.total.variances)) * (self.given is None)
        column_modes = (by_spectrum * scatter[:, None])[:, :, scatter.any(0)]
        return Noise(np.zeros(len(self.truth)), np.concatenate(modes, 2).T, column_modes.T)


def physical(matrix: Floats, one_weight: bool) -> Floats:
    """Return the matrix without negative cells, and unless there are scale factors, without columns
    that sum above 1.
    """
    positive = np.maximum(matrix, 0)
    return np.asarray(positive / np.maximum(positive.sum(0), 1) if one_weight else positive)


def is_empty(counted: WeightSums) -> Bools:
    """Return the bins whose weight is not positive beyond rounding."""
    return np.asarray(counted.values <= 1e-9 * np.sqrt(counted.variances))


def empty_by_chance(counted: WeightSums, entries: Floats, expected: Floats) -> Bools:
    """Return the bins in which no events would be chance, given the events that each has and is
    expected to have.
    """
    filled = ~is_empty(counted)
    padded, before = np.r_[0, entries[filled], 0], filled.cumsum()
    beside = np.maximum(padded[before], padded[before + 1])
    return np.asarray((expected > _FEWEST_EXPECTED) & (beside < _SPARSE))


def _given(sample: FineSample, spectrum: Function, truth: Floats, filled: Bools) -> Floats:
    """Return the user's density times each cell's width, normalised to the simulation."""
    given = (
        evaluate(spectrum, sample.x[sample.inside], "the spectrum") * sample.x_widths[sample.inside]
    )
    if not given.reshape(len(truth), -1)[filled].any(1).all():
        raise InputError(
            "the given spectrum is 0 throughout a truth bin that holds simulated events"
        )
    return given * ratio(truth.sum(), given.sum())
