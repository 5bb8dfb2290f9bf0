"""A folding for a smooth matrix whose columns were moved towards the raw counts, because those
reject it.

From a kernel to a matrix: its average over each truth bin, weighted by the true spectrum.

    K[i, j] = Σ f(x) ε(x) P(i | x) / Σ f(x),    over the cells x of truth bin j

for the spectrum f and the efficiency ε. This is the plug-in estimator of Zhu, Marini, Kuusela and
Wasserman.

The folding of a smooth estimator in one dimension: its kernel, efficiency, spectrum and fakes on
narrow cells.
"""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from unsmear.estimators.efficiency import SmoothFakes, fit_efficiency, fit_spectrum
from unsmear.estimators.resolution import Function, evaluate
from unsmear.estimators.sample import FineSample
from unsmear.exceptions import InputError
from unsmear.histograms.sumw import WeightSums, non_negative
from unsmear.numerics.arrays import Bools, Floats, Ints, ratio, spaced, square_root
from unsmear.numerics.curves import Curve, own_share
from unsmear.response.detector import Noise, Simulation
from unsmear.response.folding import Folding, LastFolding, TruthCells
from unsmear.response.kernel import FittedKernel
from unsmear.response.mc_statistics import counted_covariance
from unsmear.tally.migration import MigrationCounts


def towards_counts(
    folding: Folding,
    edges: Floats,
    counts: MigrationCounts,
    correction: Floats | None,
    counted: Floats,
) -> Folding:
    """Add the ``correction`` [measured bin, truth bin] to the cells, and the fraction ``counted``
    of the counts' noise.

    A correction scales what the kernel has in its pair of bins, by up to a factor of 2. The rest is
    new to the kernel, and is spread over the measured bin like all events there.
    """
    in_measured, in_truth = (_pieces_in_bins(edges, counts), folding.cells.into_bins(len(counted)))
    folded = folding.matrix @ folding.spectrum
    # [bin, piece]
    shares = ratio(in_measured * (folded + 1e-300), (in_measured @ (folded + 1e-300))[:, None])
    matrix = folding.matrix
    if correction is not None:
        smooth = ratio(
            in_measured @ (matrix * folding.spectrum) @ in_truth.T, in_truth @ folding.spectrum
        )
        scaled = np.clip(correction, -smooth, smooth)
        matrix = matrix * (1 + in_measured.T @ ratio(scaled, smooth) @ in_truth)
        matrix += shares.T @ np.maximum(correction - scaled, 0) @ in_truth

    def noise(truth: Floats) -> Floats:
        scale = counted * ratio(in_truth @ truth, counts.truth.values)
        of_bins = square_root(counted_covariance(counts, scale)) @ shares
        # How a bin's events divide among its pieces is known no better than the counts could tell.
        errors = np.sqrt((counts.migration.variances @ scale**2) @ shares)
        within = np.diag(errors) - errors[:, None] * (in_measured.T @ shares)
        return np.vstack([*([folding.noise(truth)] if folding.noise else []), of_bins, within])

    return replace(folding, matrix=matrix, noise=noise)


def _pieces_in_bins(edges: Floats, counts: MigrationCounts) -> Floats:
    """Zeros and ones, as [measured bin, piece]."""
    bins, middles = counts.measured_bins, (edges[1:] + edges[:-1]) / 2
    low, high = bins.bounds[0].T
    along = (low[:, None] < middles) & (middles < high[:, None])
    slices = bins.slice_of_bin[:, None] == np.arange(len(bins.first_axes))
    return np.asarray(slices[:, :, None] & along[:, None], float).reshape(bins.size, -1)


_FEWEST_EXPECTED = 0.05  # events that an empty truth bin must be expected to hold, to get a column
# Beside a bin of this many events, an empty one is a gap in the simulation and not chance.
_SPARSE = 15


@dataclass(frozen=True, eq=False)
class PlugIn:
    """The true spectrum and the efficiency in each truth cell, and the sums over cells that they
    weight.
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
        efficiency = fit_efficiency(sample, like=nominal.efficiency if nominal else None)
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
        """f in each cell. A bin in which it would be 0 takes the fitted one."""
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
        """f ε: the true spectrum of the events that are measured."""
        return self.spectrum * self.efficiency.values

    @cached_property
    def _per_bin(self) -> Floats:
        """1 / Σ f, as [truth bin, 1]."""
        return ratio(self.truth > 0, self.sample.by_bin(self.spectrum).sum(1))[:, None]

    @cached_property
    def weights(self) -> Floats:
        """f ε / Σ f, as [truth bin, cell within it]."""
        return np.asarray(self.sample.by_bin(self.measured_spectrum) * self._per_bin)

    def matrix(self, probabilities: Floats) -> Floats:
        """K, from P(measured bin | truth cell) as [cell within the bins, measured bin]."""
        columns = (self.weights[:, None] @ probabilities.reshape(*self.weights.shape, -1))[:, 0]
        return physical(columns.T, self.sample.paired.one_weight)

    def noise(self, probabilities: Floats) -> Noise:
        """What the uncertainty of the efficiency and of the spectrum does to the matrix.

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
    """Without negative cells, and unless there are scale factors, without columns that sum above
    1.
    """
    positive = np.maximum(matrix, 0)
    return np.asarray(positive / np.maximum(positive.sum(0), 1) if one_weight else positive)


def is_empty(counted: WeightSums) -> Bools:
    """The bins whose weight is not positive beyond rounding."""
    return np.asarray(counted.values <= 1e-9 * np.sqrt(counted.variances))


def empty_by_chance(counted: WeightSums, entries: Floats, expected: Floats) -> Bools:
    """The bins in which no events would be chance, given the events that each has and is expected
    to have.
    """
    filled = ~is_empty(counted)
    padded, before = np.r_[0, entries[filled], 0], filled.cumsum()
    beside = np.maximum(padded[before], padded[before + 1])
    return np.asarray((expected > _FEWEST_EXPECTED) & (beside < _SPARSE))


def _given(sample: FineSample, spectrum: Function, truth: Floats, filled: Bools) -> Floats:
    """The user's density times each cell's width, normalised to the simulation."""
    given = (
        evaluate(spectrum, sample.x[sample.inside], "the spectrum") * sample.x_widths[sample.inside]
    )
    if not given.reshape(len(truth), -1)[filled].any(1).all():
        raise InputError(
            "the given spectrum is 0 throughout a truth bin that holds simulated events"
        )
    return given * ratio(truth.sum(), given.sum())


_CELLS = 100  # over the support, where the spectrum is flat
# The kernel is averaged evenly over a cell. If the density's logarithm changes by c across it, that
# misplaces the events by c / 12 of its width, which with this is under 1% of a resolution.
_CHANGE = 0.15
_MOST_CELLS = 300
# As for the kernel's drift: where events are few, the efficiency keeps its neighbours' trend. The
# error of a spectrum's sparse tail is almost all the efficiency's.
_STIFFENING = 3.0


@dataclass(frozen=True, eq=False)
class KernelFit:
    """Costs nothing until a folding is asked for.

    Attributes
    ----------
    correction
        What was added to the smooth matrix to move it towards the counts, as [measured bin, truth
        bin].
    counted
        For each truth bin, the fraction of the raw counts' noise that its column carries.
    nominal
        For a variation: the fit whose cells and structure it keeps.
    """

    plug_in: PlugIn
    kernel: FittedKernel
    simulation: Simulation
    correction: Floats | None = None
    counted: Floats | None = None
    nominal: "KernelFit | None" = None
    _last: LastFolding = field(default_factory=LastFolding, repr=False)

    @property
    def known_edges(self) -> None:
        """A fit to events holds between any edges."""

    def folding(self, measured_edges: Floats) -> Folding:
        """The detector for these edges, which contain the measured bins' own. The last answer is
        kept.
        """
        return self._last.of(measured_edges, self._folding)

    @cached_property
    def cuts(self) -> Ints:
        """The edges of the cells, as indices into the sample's."""
        if self.nominal:
            return self.nominal.cuts
        sample, span = self.plug_in.sample, self.plug_in.sample.support
        density = np.log(np.maximum(self.plug_in.fitted.values / sample.x_widths, 1e-300))[span]
        change = np.gradient(density) if len(density) > 1 else np.zeros(1)
        along = np.diff(sample.coordinate(sample.x_edges[span.start : span.stop + 1]))
        lengths = np.minimum(np.hypot(along * _CELLS / 2, change / _CHANGE), 1)
        of_bins = np.arange(sample.inside.start, sample.inside.stop + 1, sample.subdivisions)
        kept = (
            np.unique(np.r_[span.start, of_bins, span.stop].clip(span.start, span.stop))
            - span.start
        )
        return spaced(np.r_[0, lengths.cumsum()], kept, max(1, lengths.sum() / _MOST_CELLS)) + int(
            span.start
        )

    @cached_property
    def stiffened(self) -> Curve | None:
        """The efficiency with a stiffer tail, unless the simulation speaks against that."""
        sample, own = self.plug_in.sample, self.plug_in.efficiency
        if self.nominal:
            return self.nominal.stiffened and fit_efficiency(
                sample, _STIFFENING, self.nominal.stiffened
            )
        stiff = fit_efficiency(sample, _STIFFENING)
        return stiff if stiff.evidence > own.evidence - 1 else None

    @cached_property
    def fakes(self) -> SmoothFakes:
        return SmoothFakes.of(
            self.simulation,
            self.plug_in.sample.support,
            self.nominal.fakes if self.nominal else None,
        )

    def _folding(self, edges: Floats) -> Folding:
        plug_in, cells = self.plug_in, self._cells()
        efficiency, spectrum = self.stiffened or plug_in.efficiency, self._summed(plug_in.spectrum)
        chance = ratio(self._summed(plug_in.spectrum * efficiency.values), spectrum)
        chance_modes = ratio(self._summed(efficiency.variations.T * plug_in.spectrum), spectrum)
        half_widths = (cells.high - cells.low) / 2
        probabilities, kernel_modes = self.kernel.probabilities(
            cells.low + half_widths, half_widths, edges
        )
        matrix = probabilities.T * chance

        def noise(truth: Floats) -> Floats:
            modes = (chance_modes * truth) @ probabilities
            return (
                modes if kernel_modes is None else np.vstack([modes, kernel_modes(chance * truth)])
            )

        fakes, fake_modes = self.fakes.among(matrix @ spectrum, edges)
        folding = Folding(cells, spectrum, matrix, fakes, noise, fake_modes, self._spectrum_modes())
        # A kernel that cannot say its noise is given that of the raw counts.
        counted = np.ones(len(plug_in.truth)) if kernel_modes is None else self.counted
        if counted is None or not counted.any():
            return folding
        return towards_counts(folding, edges, self.simulation.counts, self.correction, counted)

    def _cells(self) -> TruthCells:
        sample = self.plug_in.sample
        edges, starts = sample.x_edges[self.cuts], self.cuts[:-1]
        inside = (sample.inside.start <= starts) & (starts < sample.inside.stop)
        bins = np.where(inside, (starts - sample.inside.start) // sample.subdivisions, -1)
        return TruthCells(edges[:-1], edges[1:], np.zeros(len(bins), np.int64), bins)

    def _summed(self, values: Floats) -> Floats:
        """From the sample's cells, along the last axis, to these."""
        return np.add.reduceat(values[..., : self.cuts[-1]], self.cuts[:-1], axis=-1)

    def _spectrum_modes(self) -> Floats:
        """The fit's, and each cell's own scatter as far as its count is trusted."""
        plug_in = self.plug_in
        scatter = np.sqrt(self._summed(plug_in.own**2 * plug_in.sample.total.variances))
        return np.vstack(
            [
                self._summed(plug_in.fitted.variations.T * (1 - plug_in.own)),
                np.diag(scatter)[scatter > 0],
            ]
        )
