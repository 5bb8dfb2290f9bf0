"""A fit to events in one dimension, tabulated on narrow cells for the methods that fold."""

from dataclasses import dataclass

import numpy as np

from unsmear.estimators.efficiency import fit_efficiency
from unsmear.estimators.plug_in import PlugIn
from unsmear.numerics.arrays import Floats, Ints, ratio, spaced
from unsmear.numerics.curves import Curve
from unsmear.response.detector import Simulation
from unsmear.response.folding import FittedFolding, TruthCells, piece_edges, refinement
from unsmear.response.kernel import FittedKernel

_CELLS = 100  # over the support, where the spectrum is flat
# The kernel is averaged evenly over a cell. If the density's logarithm changes by c across it, that
# misplaces the events by c / 12 of its width, which with this is under 1% of a resolution.
_CHANGE = 0.15
_MOST_CELLS, _MOST_REFINED = 300, 500
# As for the kernel's drift: where events are few, the efficiency keeps its neighbours' trend. The
# error of a spectrum's sparse tail is almost all the efficiency's.
_STIFFENING = 3.0


@dataclass(frozen=True, eq=False)
class Tabulation:
    """A tabulation holds the spectrum and the efficiency, and the cells that they are summed in.

    Attributes
    ----------
    cuts
        The edges of the cells, as indices into the sample's.
    stiffened
        The efficiency with a stiffer tail, unless the simulation speaks against that.
    """

    plug_in: PlugIn
    cuts: Ints
    stiffened: Curve | None

    @classmethod
    def of(cls, plug_in: PlugIn, nominal: "Tabulation | None") -> "Tabulation":
        """Choose the cells and the efficiency. A variation keeps the choices of the ``nominal``."""
        if nominal:
            kept = nominal.stiffened
            return cls(
                plug_in, nominal.cuts, kept and fit_efficiency(plug_in.sample, _STIFFENING, kept)
            )
        stiff = fit_efficiency(plug_in.sample, _STIFFENING)
        suits = stiff.evidence > plug_in.efficiency.evidence - 1
        return cls(plug_in, _cuts(plug_in), stiff if suits else None)

    def with_kernel(
        self, kernel: FittedKernel, simulation: Simulation, least_shares: Floats
    ) -> FittedFolding:
        """Return the table for a kernel, and for the shares that the matrix took from counts."""
        plug_in, cells = self.plug_in, self._cells()
        edges = piece_edges(simulation.cells.measured_grid, kernel.kinks)
        efficiency, spectrum = self.stiffened or plug_in.efficiency, self._summed(plug_in.spectrum)
        chance = ratio(self._summed(plug_in.spectrum * efficiency.values), spectrum)
        half_widths = (cells.high - cells.low) / 2
        boxes = cells.low + half_widths, half_widths
        probabilities, kernel_modes = kernel.probabilities(*boxes, edges)
        fit_modes, spectrum_modes = np.zeros((0, len(edges) - 1)), np.zeros((0, len(spectrum)))
        if not plug_in.sample.nominal:
            fit_modes = self._summed(efficiency.variations.T * plug_in.spectrum) @ probabilities
            if kernel_modes:
                fit_modes = np.vstack([fit_modes, kernel_modes(chance * spectrum)])
            spectrum_modes = self._spectrum_modes()
        return FittedFolding(
            edges,
            cells,
            spectrum,
            probabilities.T * chance,
            fit_modes,
            spectrum_modes,
            least_shares,
            knows_noise=kernel_modes is not None,
            given_spectrum=plug_in.given is not None,
            dispersion=simulation.dispersion,
        )

    def _cells(self) -> TruthCells:
        sample = self.plug_in.sample
        edges, starts = sample.x_edges[self.cuts], self.cuts[:-1]
        inside = (sample.inside.start <= starts) & (starts < sample.inside.stop)
        bins = np.where(inside, (starts - sample.inside.start) // sample.subdivisions, -1)
        return TruthCells(edges[:-1], edges[1:], np.zeros(len(bins), np.int64), bins)

    def _summed(self, values: Floats) -> Floats:
        """Sum the last axis from the sample's cells into these."""
        return np.add.reduceat(values[..., : self.cuts[-1]], self.cuts[:-1], axis=-1)

    def _spectrum_modes(self) -> Floats:
        """Return the fit's modes, and each cell's own scatter as far as its count is trusted."""
        plug_in = self.plug_in
        of_fit = self._summed(plug_in.fitted.variations.T * (1 - plug_in.own))
        scatter = np.sqrt(self._summed(plug_in.own**2 * plug_in.sample.total.variances))
        return np.vstack([of_fit, np.diag(scatter)[scatter > 0]])


def _cuts(plug_in: PlugIn) -> Ints:
    """Cut the support into cells that are narrow in the coordinate, and where it is steep."""
    sample, span = plug_in.sample, plug_in.sample.support
    density = np.log(np.maximum(plug_in.fitted.values / sample.x_widths, 1e-300))[span]
    change = np.gradient(density) if len(density) > 1 else np.zeros(1)
    along = np.diff(sample.coordinate(sample.x_edges[span.start : span.stop + 1]))
    finer = refinement(sample.total.entries.sum())
    lengths = np.minimum(finer * np.hypot(along * _CELLS / 2, change / _CHANGE), 1)
    of_bins = np.arange(sample.inside.start, sample.inside.stop + 1, sample.subdivisions)
    kept = np.unique(np.r_[span.start, of_bins, span.stop].clip(span.start, span.stop))
    step = max(1, lengths.sum() / min(finer * _MOST_CELLS, _MOST_REFINED))
    return spaced(np.r_[0, lengths.cumsum()], kept - span.start, step) + int(span.start)
