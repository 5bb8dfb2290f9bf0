"""The training is the simulation as RooUnfold's methods see it, with its fluctuations."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from unsmear.exceptions import InputError
from unsmear.histograms.binning import Binning
from unsmear.histograms.convert import (
    evident_order,
    is_histogram,
    read_array,
    read_histogram,
    read_spectrum,
)
from unsmear.histograms.response import flat_axis_cells
from unsmear.histograms.sumw import WeightSums
from unsmear.histograms.validate import checked_counts, read_counts
from unsmear.numerics.arrays import Bools, Floats, Ints, ratio
from unsmear.response.detector import Noise
from unsmear.roounfold.constants import UnsupportedError

# Beyond so many sources of noise, random mixtures of them find an error to 1.6%.
_MOST_REPLICAS = 2000


@dataclass(frozen=True)
class TrainingLevel:
    """A level has the bins of the truth or of the measured spectrum.

    With ``overflow``, the flow bins are unfolded like any other.
    """

    bins: Binning
    overflow: bool

    @property
    def used(self) -> Ints:
        """These are the flat indices of the cells that are bins of the unfolding."""
        return flat_axis_cells(self.bins) if self.overflow else self.bins.inside

    @property
    def unfolded_bins(self) -> Binning:
        """The bins of the unfolding are simply numbered if they include the flow bins."""
        return Binning.of(np.arange(len(self.used) + 1)) if self.overflow else self.bins

    def read_data(self, data: Any, what: str, like: Floats, *, errors: bool) -> WeightSums:
        """Read data as `read` does, with the checks of `read_counts`.

        A flat array's order is doubted only if the spectrum ``like`` speaks against it.
        """
        if self.overflow:
            checked = (
                checked_counts(read_histogram(data, what), what, errors=errors)
                if is_histogram(data)
                else data
            )
            return self.read(checked, what)
        if not is_histogram(data):
            data = read_array(data, what)
            if data.shape == like.shape and evident_order(data, self.bins.shape, like) != "C":
                data = data.reshape(self.bins.shape, order="F")
        return read_counts(data, self.bins, what, like=like, errors=errors).on(self.bins, what)

    def read(self, spectrum: Any, what: str) -> WeightSums:
        """Read a histogram, or an array in RooUnfold's order, in the unfolding's bins."""
        if not is_histogram(spectrum):
            values = read_array(spectrum, what)
            if values.shape == self.used.shape:
                return WeightSums(values, np.abs(values))
            if self.overflow:
                raise InputError(
                    f"{what} has shape {values.shape}, but there are {len(self.used)} bins with "
                    "the flow"
                )
            return read_spectrum(values, self.bins, what)
        histogram = read_histogram(spectrum, what)
        if not self.overflow:
            return histogram.on(self.bins, what)
        if not Binning(histogram.axes).matches(self.bins):
            raise InputError(
                f"with UseOverflow, {what} must have the response's bins ({self.bins})"
            )
        return histogram.flat


class Sources(NamedTuple):
    """Sources hold one number for each set of simulated events. The sets share no events."""

    migration: Floats
    lost: Floats
    fakes: Floats
    migrated_in: Floats
    """RooUnfold has events whose truth lies outside the bins neither in K nor in the fakes."""


@dataclass(frozen=True, eq=False)
class Training:
    """The training has the matrix K, truth t, measured m and fakes F, in the unfolding's bins."""

    rows: TrainingLevel
    columns: TrainingLevel
    matrix: Floats
    truth: Floats
    measured: Floats
    fakes: Floats
    variances: Sources
    noise: Noise | None
    """The noise says how an estimated matrix fluctuates; with None only a bootstrap can tell."""

    def without_fakes(self, data: Floats) -> Floats:
        """Return the data less their share of fakes, y − F Σy / Σm."""
        return np.asarray(data - self.fakes * ratio(data.sum(), self.measured.sum()))

    def with_truth(self, truth: Floats) -> "Training":
        """Return the training with the same migration and another truth."""
        return replace(self, matrix=ratio(self.matrix * self.truth, truth), truth=truth)

    def replicas(self, step: float) -> Iterator["Training"]:
        """Yield copies, each moved by ``step`` times an independent one-sigma fluctuation."""
        if self.noise is None:
            raise UnsupportedError(
                "this estimator's error needs a bootstrap; use unsmear.unfold(data, "
                "res.to_response())"
            )
        own = (self.noise.column_modes**2).sum(1) > 0
        errors = [*map(np.sqrt, self.variances), np.ones(len(self.noise.modes)), own * 1.0]
        flat = np.concatenate([each.ravel() for each in errors])
        ends = np.cumsum([each.size for each in errors])[:-1]
        for draw in _unit_draws(flat > 0):
            parts = np.split(step * draw * flat, ends)
            *counts, modes, columns = (
                part.reshape(each.shape) for part, each in zip(parts, errors, strict=True)
            )
            fitted = np.tensordot(modes, self.noise.modes, 1) + np.einsum(
                "kj,kij->ij", columns, self.noise.column_modes
            )
            yield self._moved(Sources(*counts), self.noise.counted, fitted)

    def _moved(self, more: Sources, counted: Floats, fitted: Floats) -> "Training":
        """More events in a cell raise it and the truth, and so lower their whole column of K."""
        more_truth = more.migration.sum(0) + more.lost
        matrix = (
            self.matrix
            + counted * ratio(more.migration - self.matrix * more_truth, self.truth)
            + fitted
        )
        truth = self.truth + more_truth
        measured = (
            self.measured
            + matrix @ truth
            - self.matrix @ self.truth
            + more.fakes
            + more.migrated_in
        )
        return replace(
            self, matrix=matrix, truth=truth, measured=measured, fakes=self.fakes + more.fakes
        )


def _unit_draws(active: Bools) -> Iterator[Floats]:
    """Yield vectors whose outer products sum to 1 on the active entries.

    That holds exactly if those are few, and otherwise on average.
    """
    if active.sum() <= _MOST_REPLICAS:
        yield from (np.eye(1, len(active), int(k))[0] for k in np.flatnonzero(active))
    else:
        rng = np.random.default_rng(0)
        yield from (
            rng.choice([-1, 1], len(active)) / np.sqrt(_MOST_REPLICAS)
            for _ in range(_MOST_REPLICAS)
        )
