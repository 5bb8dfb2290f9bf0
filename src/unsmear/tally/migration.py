"""`MigrationCounts` are a simulation in the analysis bins, which is all that counting needs."""

from dataclasses import dataclass

import numpy as np

from unsmear.histograms.binning import Binning
from unsmear.histograms.sumw import PairedSums, WeightSums
from unsmear.numerics.arrays import Floats, ratio


@dataclass(frozen=True, eq=False)
class MigrationCounts:
    """The counts are of three sets of events that share none, so they fluctuate independently.

    An event has the weight w at the particle level, and v at the detector level.

    Attributes
    ----------
    truth_bins, measured_bins
        The analysis bins. The arrays are flat over each, without flow bins.
    migration
        Σv and Σv² of the events inside the range at both levels, as [measured, truth].
    lost
        Σw and Σw² of those with truth inside, and measured absent or outside.
    fakes
        Σv and Σv² of those with measured inside, and truth absent or outside.
    migration_truth, migration_cross
        Σw and Σw², and Σwv, of the events of ``migration``; None if v is w. `paired` gives them
        either way.
    """

    truth_bins: Binning
    measured_bins: Binning
    migration: WeightSums
    lost: WeightSums
    fakes: WeightSums
    migration_truth: WeightSums | None = None
    migration_cross: Floats | None = None

    @classmethod
    def of(
        cls,
        truth_bins: Binning,
        measured_bins: Binning,
        paired: PairedSums,
        lost: WeightSums,
        fakes: WeightSums,
    ) -> "MigrationCounts":
        """Return the counts for both weights of the migration's events."""
        second = () if paired.one_weight else (paired.truth, paired.cross)
        return cls(truth_bins, measured_bins, paired.measured, lost, fakes, *second)

    @classmethod
    def with_scale_factors(
        cls,
        truth_bins: Binning,
        measured_bins: Binning,
        migration: WeightSums,
        truth: WeightSums,
        fakes: WeightSums,
    ) -> "MigrationCounts":
        """Return the counts for a migration weighted by v and a truth weighted by w.

        Their correlation was not kept.

        It is assumed that v = s w, with one factor s for all the events of a truth bin. That is the
        ratio of the typical weights, s = (Σv² / Σv) / (Σw² / Σw), raised where the migration would
        hold more than the truth.
        """
        seen = migration.total(0)
        by_value = ratio(seen.values, truth.values)
        by_variance = ratio(seen.variances, truth.variances)
        factor = np.max([ratio(by_variance, by_value), by_value, np.sqrt(by_variance)], axis=0)
        factor = np.where(factor > 0, factor, 1.0)
        paired = PairedSums(migration.scaled(1 / factor), migration, migration.variances / factor)
        found = paired.truth.total(0)
        lost = WeightSums(
            truth.values - found.values, np.maximum(truth.variances - found.variances, 0)
        )
        return cls.of(truth_bins, measured_bins, paired, lost, fakes)

    @property
    def one_weight(self) -> bool:
        """This says whether v is w."""
        return self.migration_truth is None

    @property
    def paired(self) -> PairedSums:
        """The paired sums have both weights of the migration's events, as [measured, truth].

        Their ``cross`` is the covariance of `measured` with `truth`.
        """
        if self.migration_truth is None or self.migration_cross is None:
            return PairedSums.of(*self.migration)
        return PairedSums(self.migration_truth, self.migration, self.migration_cross)

    @property
    def truth(self) -> WeightSums:
        """The truth is Σw and Σw² in each truth bin."""
        return self.paired.truth.total(0).plus(self.lost)

    @property
    def measured(self) -> WeightSums:
        """The measured spectrum is Σv and Σv² in each measured bin."""
        return self.migration.total(1).plus(self.fakes)

    @property
    def matrix(self) -> Floats:
        """The matrix is the migration over the truth, or 0 where that is not positive.

        With two weights a column may exceed 1.
        """
        return ratio(self.migration.values, np.maximum(self.truth.values, 0))

    @property
    def matrix_variances(self) -> Floats:
        """These are the variances of the cells of `matrix`, as [measured, truth]."""
        return self._fraction_variances(self.paired)

    @property
    def efficiency_variances(self) -> Floats:
        """These are the variances of the sums of the matrix's columns."""
        return self._fraction_variances(self.paired.total(0))

    def _fraction_variances(self, part: PairedSums) -> Floats:
        """Return the variance of f = Σv / T, where the truth T has these events and others.

        It is [Σ(v − f w)² + f² Σ_others w²] / T².
        """
        whole = self.truth
        truth = np.maximum(whole.values, 0)
        others = np.maximum(whole.variances - part.truth.variances, 0)
        fraction = ratio(part.measured.values, truth)
        return ratio(part.difference_variances(fraction) + others * fraction**2, truth**2)

    def covariance(self) -> Floats:
        """Return the covariance of the measured and then the truth bins, which share events."""
        cross = self.paired.cross
        return np.block(
            [[np.diag(self.measured.variances), cross], [cross.T, np.diag(self.truth.variances)]]
        )

    def resampled(self, rng: np.random.Generator) -> "MigrationCounts":
        """Return a Poisson bootstrap replica."""
        parts = self.paired.resampled(rng), self.lost.resampled(rng), self.fakes.resampled(rng)
        return MigrationCounts.of(self.truth_bins, self.measured_bins, *parts)

    def split(self, parts: int, rng: np.random.Generator) -> list["MigrationCounts"]:
        """Deal the events at random into parts that add up to the whole."""
        paired = self.paired.shares(parts, rng)
        lost, fakes = (PairedSums.of(*sums).shares(parts, rng) for sums in (self.lost, self.fakes))
        return [
            MigrationCounts.of(
                self.truth_bins, self.measured_bins, paired[k], lost[k].truth, fakes[k].truth
            )
            for k in range(parts)
        ]
