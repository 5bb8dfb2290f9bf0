"""The safeguard tests the spline's matrix against the raw counts, and moves it towards them.

Both of the spline's fits use it. `response.misfit` has the statistics.
"""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from unsmear.exceptions import Diagnostic
from unsmear.histograms.binning import Binning
from unsmear.numerics.arrays import Bools, Floats
from unsmear.numerics.penalised import Fit
from unsmear.response.detector import Noise, Simulation
from unsmear.response.misfit import (
    CountTable,
    Shares,
    column_shares,
    efficiency_shares,
    folded_shares,
)

# A column whose own distance asks for this share gains too little to wait for a proof.
_WORTH_TAKING = 0.3
# The log Bayes factor at which a variation is not rejected merely as the nominal only just passed.
_BEYOND_DOUBT = 15.0
_GROSS = 0.1  # the part of a column's events that the kernel must misplace, to be warned of
_MIGRATIONS = "the migrations between slices, as when the errors of the two axes are correlated,"
_UNCONVERGED = Diagnostic("the spline fit did not converge", "check its goodness of fit")
_FEWEST_LEAVING = 10  # events of a column that leave their slice, for their scatter to be a χ²


@dataclass(frozen=True, eq=False)
class Safeguard:
    """A safeguard holds the share of each truth bin's column that comes from the raw counts.

    Attributes
    ----------
    taken
        The share in the matrix. It is 0 throughout unless the counts show a bias.
    allowed
        The share of the counts' variance that a folded spectrum has: at least ``taken``, and with
        the bias that the counts cannot exclude.
    unconfirmed
        The cells that are counted whatever their column's share, as [measured, truth].
    complaints
        A warning if the kernel is grossly wrong.
    """

    taken: Floats
    allowed: Floats
    unconfirmed: Bools | bool = False
    complaints: tuple[Diagnostic, ...] = ()

    @classmethod
    def of(
        cls, expected: Floats, simulation: Simulation, forced: Bools | None = None
    ) -> "Safeguard":
        """Test the matrix that the fit expects of the counts. ``forced`` columns are counted."""
        counts, table = simulation.counts, _table(simulation)
        forced = np.zeros(expected.shape[1], bool) if forced is None else forced
        expected = np.where(forced | table.unconfirmed, counts.matrix, expected)
        by_column = column_shares(expected, table)
        tests = [by_column, efficiency_shares(expected, table), folded_shares(expected, table)]
        faults = {"the simulation": _misplaced(expected, table, by_column)}
        # Events that leave their slice are few, so they would hardly show in a whole column.
        if (away := _away(expected, table, counts.measured_bins)).any():
            leaving = CountTable(
                table.paired.map(lambda sums: sums * away), table.truth, table.dispersion
            )
            tests.append(column_shares(expected * away, leaving))
            faults[_MIGRATIONS] = _misplaced(expected * away, leaving, tests[-1])
        shares = Shares.largest(tests)
        allowed = np.where(forced, 1, shares.rounded * (counts.truth.values > 0))
        due = shares.proven or by_column.values.max() > _WORTH_TAKING
        taken = allowed if due else forced.astype(float)
        complaints = [
            Diagnostic(
                f"the spline does not describe {what} in truth bins "
                f"{counts.truth_bins.list_bins(wrong)}, so up to {taken[wrong].max():.0%} of those "
                "columns is taken from the raw counts"
            )
            for what, wrong in faults.items()
            if wrong.any()
        ]
        return cls(taken, allowed, table.unconfirmed, tuple(complaints[-1:]))

    def with_convergence(self, converged: bool) -> tuple[Diagnostic, ...]:
        """Return the complaints, and one of a fit that did not converge if the matrix rests on it.

        A fit that the counts correct is often one that is still chasing the flaws of its model.
        """
        return self.complaints if converged or self.taken.any() else (_UNCONVERGED,)

    def correction(self, expected: Floats, simulation: Simulation) -> Floats:
        """Return what to add to the smooth matrix, as [measured, truth]."""
        shares = np.maximum(self.taken, self.unconfirmed)
        return np.asarray(shares * (simulation.counts.matrix - expected))

    def rejects(self, expected: Floats, simulation: Simulation) -> bool:
        """Say whether a variation's counts contradict its fit even after the correction."""
        corrected = expected + self.correction(expected, simulation)
        return column_shares(corrected, _table(simulation)).evidence > _BEYOND_DOUBT

    def noise(self, modes: Floats, column_modes: Floats, fits: Iterable[Fit]) -> Noise:
        """Return the corrected matrix's noise, from the smooth one's modes, which it overwrites.

        The first ``modes`` are the errors of the ``fits``, in their order.

        The counts have the fit's own variance and more besides, and a share λ of that excess is
        taken or left as a bias. So the variances mix by λ, and the modes by its root.
        """
        rest = np.sqrt(1 - np.maximum(self.taken, self.unconfirmed))
        modes *= rest
        dropped = np.flatnonzero(np.concatenate([fit.dropped for fit in fits]))
        counted, allowed = np.sqrt(self.taken), np.sqrt(self.allowed)
        return Noise(counted, modes, rest * column_modes, allowed, dropped)


def _table(simulation: Simulation) -> CountTable:
    return CountTable(simulation.counts.paired, simulation.counts.truth, simulation.dispersion)


def _misplaced(expected: Floats, table: CountTable, shares: Shares) -> Bools:
    """Return the columns of which the fit surely misplaces a gross part."""
    moved = np.abs(table.matrix - expected).sum(0) / 2 * shares.values
    whole = np.maximum(table.matrix, expected).sum(0)
    sure = (shares.values > 0.5) & (shares.evidence > _BEYOND_DOUBT)
    return np.asarray(sure & (moved > _GROSS * whole))


def _away(expected: Floats, table: CountTable, bins: Binning) -> Bools:
    """Return the cells beyond each column's own slice, as [measured, truth], if it has events."""
    by_slice = np.add.reduceat(expected, [span.start for span in bins.slice_spans])
    away = bins.slice_of_bin[:, None] != by_slice.argmax(0)
    leaving = (np.maximum(expected, table.matrix) * away).sum(0) * table.truth.entries
    return np.asarray(away & (leaving >= _FEWEST_LEAVING * table.dispersion))
