"""Sums of event weights are held with their variances, resampled, and turned into counts.

An event has the weight w at the particle level, and v at the detector level.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from unsmear.numerics.arrays import Floats, Ints, ratio, sum_by


class WeightSums(NamedTuple):
    """Weight sums are those of the weights and their squares in each cell of an array.

    Attributes
    ----------
    values, variances
        Σw and Σw².
    """

    values: Floats
    variances: Floats

    @property
    def entries(self) -> Floats:
        """The effective number of events is exact for equal weights, and at least 1 if any fell."""
        return np.maximum(ratio(self.values**2, self.variances), self.variances > 0)

    @property
    def event_weights(self) -> Floats:
        """An event's weight is Σw² / Σw, or the typical weight where that sum is not positive."""
        return np.where(self.values > 0, ratio(self.variances, self.values), self.typical_weights)

    @property
    def typical_weights(self) -> Floats:
        """The typical weight is one event's in each bin; an empty bin takes its neighbours'."""
        filled = np.flatnonzero(self.variances > 0)
        if not len(filled):
            return np.zeros_like(self.values)
        weights = np.sqrt(self.variances / np.maximum(self.entries, 1))
        return np.interp(np.arange(len(weights)), filled, weights[filled])

    def grouped(self, index: Ints, size: int) -> "WeightSums":
        """Return the cells summed by their index, from 0 to ``size - 1``."""
        return WeightSums(sum_by(index, self.values, size), sum_by(index, self.variances, size))

    def at(self, where: object) -> "WeightSums":
        """Return the cells that a NumPy index picks."""
        return WeightSums(self.values[where], self.variances[where])  # type: ignore[call-overload]

    def total(self, axis: int) -> "WeightSums":
        """Return the sums along one axis."""
        return WeightSums(self.values.sum(axis), self.variances.sum(axis))

    def plus(self, other: "WeightSums") -> "WeightSums":
        """Return the sums with other, independent events added."""
        return WeightSums(self.values + other.values, self.variances + other.variances)

    def scaled(self, factor: float | Floats) -> "WeightSums":
        """Return the sums with every weight multiplied by ``factor``."""
        return WeightSums(self.values * factor, self.variances * factor**2)

    def resampled(self, rng: np.random.Generator) -> "WeightSums":
        """Return a Poisson bootstrap replica, which has each cell's mean and variance."""
        entries = self.entries
        drawn = rng.poisson(entries)
        weight = np.copysign(np.sqrt(ratio(self.variances, entries)), self.values)
        cancelled = self.values - weight * entries
        cancelled[np.abs(cancelled) < 1e-9 * np.abs(weight) * entries] = 0.0
        return WeightSums(cancelled + weight * drawn, weight**2 * drawn)


_ROUNDING = 1e-12  # of a variance, relative to the sums that it is the difference of


@dataclass(frozen=True, eq=False)
class PairedSums:
    """Paired sums hold both weights of the same events, in independent cells of an array.

    Attributes
    ----------
    truth
        Σw and Σw².
    measured
        Σv and Σv². With one weight this is ``truth`` itself, and nothing is stored or computed
        twice.
    cross
        Σwv, the covariance of Σw and Σv.
    """

    truth: WeightSums
    measured: WeightSums
    cross: Floats

    @classmethod
    def of(cls, *arrays: Floats) -> "PairedSums":
        """Return the sums from Σw and Σw² for one weight, or from those, Σv, Σv² and Σwv."""
        truth = WeightSums(*arrays[:2])
        return (
            cls(truth, WeightSums(*arrays[2:4]), arrays[4])
            if len(arrays) > 2
            else cls(truth, truth, arrays[1])
        )

    @property
    def one_weight(self) -> bool:
        """This says whether v is w."""
        return self.measured is self.truth

    @property
    def arrays(self) -> tuple[Floats, ...]:
        """The arrays are those that `of` takes."""
        return tuple(self.truth) if self.one_weight else self.all_arrays

    @property
    def all_arrays(self) -> tuple[Floats, ...]:
        """All arrays are Σw, Σw², Σv, Σv² and Σwv, even with one weight."""
        return (*self.truth, *self.measured, self.cross)

    def map(self, function: Callable[..., Floats], *others: "PairedSums") -> "PairedSums":
        """Apply a function to each of the sums, together with the same sum of any ``others``."""
        parts = (self, *others)
        single = all(part.one_weight for part in parts)
        return PairedSums.of(
            *map(function, *(part.arrays if single else part.all_arrays for part in parts))
        )

    def grouped(self, index: Ints, size: int) -> "PairedSums":
        """Return the cells summed by their index, from 0 to ``size - 1``."""
        return self.map(lambda array: sum_by(index, array, size))

    def at(self, where: object) -> "PairedSums":
        """Return the cells that a NumPy index picks."""
        return self.map(lambda array: array[where])

    def total(self, axis: int) -> "PairedSums":
        """Return the sums along one axis."""
        return self.map(lambda array: array.sum(axis))

    def scaled(self, factor: float) -> "PairedSums":
        """Return the sums with both weights multiplied by ``factor``."""
        truth = self.truth.scaled(factor)
        if self.one_weight:
            return PairedSums.of(*truth)
        return PairedSums(truth, self.measured.scaled(factor), self.cross * factor**2)

    def difference_variances(self, slope: Floats | float) -> Floats:
        """Return the variance of Σv − slope × Σw, which is Σ(v − slope × w)²."""
        apart = self.measured.variances + slope**2 * self.truth.variances
        variances: Floats = apart - 2 * slope * self.cross
        return np.where(variances > _ROUNDING * apart, variances, 0.0)

    @property
    def slope(self) -> Floats:
        """The slope Σwv / Σw² says how Σv follows Σw; the rest of Σv is independent of Σw."""
        return ratio(self.cross, self.truth.variances)

    def resampled(self, rng: np.random.Generator) -> "PairedSums":
        """Return a Poisson bootstrap replica, with each cell's two means and their covariance.

        Σw is drawn as for one weight. Σv follows it by `slope`, and the spread of v / w among the
        cell's events adds a Gaussian term, whose variance grows with the number of events drawn.
        """
        truth = self.truth.resampled(rng)
        if self.one_weight:
            return PairedSums.of(*truth)
        drawn = np.where(self.truth.variances > 0, ratio(truth.variances, self.truth.variances), 1)
        spread = np.sqrt(drawn * self.difference_variances(self.slope))
        values = (
            self.slope * truth.values + self._offset() + spread * rng.standard_normal(spread.shape)
        )
        return PairedSums(
            truth, WeightSums(values, drawn * self.measured.variances), drawn * self.cross
        )

    def _offset(self) -> Floats:
        """Return Σv − slope × Σw, which is 0 where all a cell's events have one v / w."""
        offset = self.measured.values - self.slope * self.truth.values
        return np.where(offset**2 > _ROUNDING * self.measured.variances, offset, 0.0)

    def shares(self, parts: int, rng: np.random.Generator) -> list["PairedSums"]:
        """Deal the events at random into parts that add up to the whole.

        Both weights go with their events. The spread of v / w in a cell adds Gaussian terms that
        sum to 0.
        """
        entries = np.maximum(np.rint(self.truth.entries), 1).astype(np.int64)
        fractions = (
            np.moveaxis(rng.multinomial(entries, np.full(parts, 1 / parts)), -1, 0) / entries
        )
        shares = [self.map(fraction.__mul__) for fraction in fractions]
        if self.one_weight:
            return shares
        # As in a sample variance, n events show only n − 1 deviations from their mean.
        spread = np.sqrt(self.difference_variances(self.slope) * ratio(entries, entries - 1))
        steps = np.sqrt(fractions) * rng.standard_normal(fractions.shape)
        extras = spread * (steps - fractions * steps.sum(0))
        return [
            PairedSums(
                share.truth,
                share.measured._replace(values=share.measured.values + extra),
                share.cross,
            )
            for share, extra in zip(shares, extras, strict=True)
        ]


_POOLED = 100  # events from which a typical weight is found


def pools(entries: Floats, size: float = _POOLED) -> Ints:
    """Group neighbouring cells into pools of about ``size`` events, and return each cell's pool."""
    count = max(np.floor(entries.sum() / size), 1)
    middles = (entries.cumsum() - entries / 2) * (count / entries.sum())
    # Only occupied groups are numbered, or 1e11 events would take 1e9 numbers.
    return np.unique_inverse(np.floor(middles).clip(0, count - 1))[1]


def between_pools(values: Floats, pool: Ints, entries: Floats) -> Floats:
    """Return a value for each cell, on lines between the ``values`` of the pools with events."""
    cells = np.arange(len(pool))
    events, moments = (sum_by(pool, each, pool[-1] + 1) for each in (entries, entries * cells))
    return np.interp(cells, moments[events > 0] / events[events > 0], values)


def event_weight(sums: WeightSums, pool: Ints | None = None) -> Floats:
    """Return the typical weight Σw² / Σw near each cell.

    A sum of weights, divided by it, has a variance equal to its mean.

    This is the scaled Poisson approximation of Bohm and Zech, Nucl. Instrum. Meth. A 748 (2014) 1.
    """
    entries = sums.entries
    pool = pools(entries) if pool is None else pool
    pooled = sums.grouped(pool, pool[-1] + 1)
    pooled = pooled.at(pooled.variances > 0)
    # Where negative weights cancel the sum, a pool still counts as one event.
    typical = pooled.variances / np.maximum(pooled.values, np.sqrt(pooled.variances))
    return np.exp(between_pools(np.log(typical), pool, entries))


def non_negative(weights: Floats) -> Floats:
    """Return the same total, with each negative entry cancelled against its nearest neighbours."""
    if (weights >= 0).all():
        return weights
    running = np.r_[0, weights.cumsum()]
    rising = (np.maximum.accumulate(running) + np.minimum.accumulate(running[::-1])[::-1]) / 2
    rising[[0, -1]] = running[[0, -1]]
    return np.asarray(np.diff(np.clip(rising, 0, max(running[-1], 0))))
