"""One predicted spectrum with its uncertainties, and its way into a result's bins and unit."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np

from unsmear.events.provenance import Provenance
from unsmear.exceptions import Diagnostic, InputError, Remedy, Setting
from unsmear.histograms.axis import Axis
from unsmear.histograms.binning import Binning
from unsmear.numerics.arrays import Floats
from unsmear.numerics.covariance import as_matrix, propagate
from unsmear.selection.compatibility import differing_fiducial_cuts
from unsmear.unfolding.result.cross_section import per, unit_of_label
from unsmear.unfolding.result.result import Result
from unsmear.variations import Envelope, Variation, Varied, map_members, pair_members

EVENTS = "events"
"""The unit of a prediction for a result that is still in counts."""
ROUNDING = 2e-6
"""YODA's files keep seven digits, and a scatter's edge is the sum of two such numbers."""
_BY_LUMINOSITY = Setting("cross_section", differential=True)


@dataclass(frozen=True, eq=False)
class PredictedSpectrum:
    """A predicted spectrum holds the cross section within each bin, not divided by the width.

    Attributes
    ----------
    bins : Binning
    values : array
        The cross sections, flat over the bins; NaN in a bin that the file leaves out.
    covariance : array
        The covariance from the prediction's own statistics, as a matrix or its diagonal.
    unit : str
        The unit that the user stated: "pb", "pb/GeV" for a spectrum that came per GeV, or "" for a
        shape without a normalisation.
    variations : mapping of str to Varied
        Each member is a whole spectrum like ``values``.
    provenance : Provenance
        The record of the events and their selection, which is empty for a histogram.
    """

    bins: Binning
    values: Floats
    covariance: Floats
    unit: str
    variations: Mapping[str, Varied[Floats]] = field(default_factory=dict)
    provenance: Provenance = field(default_factory=Provenance)

    def times(self, factors: Floats | float) -> Self:
        """Return the spectrum multiplied by one factor, or by one for each bin."""
        each = np.broadcast_to(factors, self.values.shape)
        squares = each**2 if self.covariance.ndim == 1 else np.outer(each, each)
        return replace(
            self,
            values=self.values * each,
            covariance=self.covariance * squares,
            variations=map_members(self.variations, lambda member: member * each),
        )

    def __add__(self, other: Self) -> Self:
        if not self.bins.matches(other.bins) or self.unit != other.unit or not self.unit:
            raise InputError(
                "predictions can be added only if they have the same bins and are cross sections "
                f"in one unit, not {self.bins} in {self.unit!r} and {other.bins} in {other.unit!r}"
            )
        if lacking := self.variations.keys() ^ other.variations.keys():
            raise InputError(
                f"only one of the added predictions has the variation {min(lacking)!r}, so its "
                "band would be too narrow; give every part the same variations"
            )
        paired = pair_members(self.variations, other.variations, (self.values, other.values))
        return replace(
            self,
            values=self.values + other.values,
            covariance=as_matrix(self.covariance) + as_matrix(other.covariance),
            variations=map_members(paired, lambda both: both[0] + both[1]),
            provenance=self.provenance + other.provenance,
        )

    def merging(self, bins: Binning) -> Floats:
        """Return the matrix [wanted bin, own bin] that sums these bins into ``bins``."""
        if bins.slices and self.bins.shape == bins.shape and self.bins.axes == (bins.flat_axis,):
            return np.eye(bins.size)  # slices with edges of their own are stored by bin number
        axes = (*map(_aligned, self.bins.axes, bins.axes), *self.bins.axes[len(bins.axes) :])
        merging = bins.merging(replace(self.bins, axes=axes), "the prediction")
        if (lacking := merging @ np.isnan(self.values) > 0).any():
            raise InputError(f"the prediction has no value in {bins.list_bins(lacking)}")
        return merging

    def like(self, result: Result) -> "Predicted":
        """Return the prediction in the bins and the unit of ``result``, or refuse if it differs."""
        self._require_unit(result)
        bins, step = result.unfolded.bins, result.settings.get("cross_section", {})
        merging = self.merging(bins)
        widths = bins.volumes if step.get("differential") else np.ones(bins.size)

        def converted(spectrum: Floats) -> Floats:
            if np.isnan(spectrum[merging.any(0)]).any():
                raise InputError("a variation has no value in some bin")
            merged = merging @ np.nan_to_num(spectrum)
            total = merged.sum() if step.get("normalised") else 1.0
            if total <= 0:
                raise InputError(f"its total is {total:g}, so it cannot be normalised")
            return np.asarray(merged / total / widths)

        values, jacobian = converted(self.values), merging / widths[:, None]
        if step.get("normalised"):
            total = np.nansum(self.values * merging.sum(0))
            jacobian = (jacobian - np.outer(values, merging.sum(0))) / total
        shifts = map_members(self.variations, lambda member: converted(member) - values)
        return Predicted(values, propagate(jacobian, self.covariance), shifts, jacobian)

    def other_cuts(self, result: Result) -> list[str]:
        """Return the fiducial cuts that differ from the result's, or from its nearest channel's."""
        measured = [each.response.provenance for each in result.channels.values() or [result]]
        return min((differing_fiducial_cuts(self.provenance, each) for each in measured), key=len)

    def _require_unit(self, result: Result) -> None:
        step = result.settings.get("cross_section")
        own, _, divisor = self.unit.partition("/")
        wanted = step["unit"] if step else EVENTS
        if not step and own != EVENTS:
            remedy = Remedy("give the result a cross section with {}", _BY_LUMINOSITY)
            raise InputError(Diagnostic("the result is in events, but this is not", remedy))
        if own != wanted and not (step and step["normalised"]):
            has = f"is in {own}" if own not in ("", "1") else "is only a shape"
            cure = "give the unit after multiplying by `scale`" if own else "give a cross section"
            raise InputError(Diagnostic(f"it {has}, but the result is in {wanted}", cure))
        measured_units = result.axis_units
        for axis, measured in zip(self.bins.axes, measured_units, strict=False):
            labelled = unit_of_label(axis.label)
            if None not in (labelled, measured) and labelled != measured:
                raise InputError(
                    f"its axis {axis.label!r} is in {labelled or 'no unit'}, but the result's is "
                    f"in {measured or 'no unit'}"
                )
        if divisor and None not in measured_units:
            expected = per(own, [unit or "" for unit in measured_units])
            if _factors_of(self.unit) != _factors_of(expected):
                raise InputError(f"it is in {self.unit}, but the result's axes make it {expected}")


def _aligned(own: Axis, wanted: Axis) -> Axis:
    """Return a prediction's axis with its edges where the ``wanted`` axis has the same ones.

    That undoes the rounding of a text file, and gives edges to the integers of a multiplicity.
    """
    if own.categories and own.bin_names() == wanted.bin_names():
        return wanted
    if own.categories or wanted.categories:
        numbers = [each for each in own.categories if isinstance(each, int)]
        if wanted.categories or not numbers or (np.diff(numbers) != 1).any():
            raise InputError(f"the prediction has {own}, but {wanted} are needed")
        first = numbers[0] - 0.5 * (wanted.edges[0] % 1 == 0.5)
        return Axis(tuple((first + np.arange(len(numbers) + 1)).tolist()))
    edges, targets = np.array(own.edges), np.array(wanted.edges)
    nearest = targets[np.abs(edges[:, None] - targets).argmin(1)]
    tolerance = np.minimum(ROUNDING * (np.abs(edges) + np.ptp(edges)), np.diff(edges).min() / 100)
    return Axis(tuple(np.where(np.abs(edges - nearest) < tolerance, nearest, edges).tolist()))


def _factors_of(unit: str) -> list[str]:
    """Split a unit at its slashes, so that "pb/GeV^2" and "pb / GeV / GeV" are found alike."""
    squares_written_out = re.sub(r"(\w+)(?:\^2|²)", r"\1/\1", unit)
    return sorted(re.sub(r"[ ()]", "", squares_written_out).split("/"))


@dataclass(frozen=True, eq=False)
class Predicted:
    """A prediction of one result is in that result's bins and unit, as flat arrays.

    Attributes
    ----------
    values : array
    statistical : array
        The covariance from the prediction's own statistics.
    shifts : mapping of str to Varied
        The signed change by each member of each variation.
    jacobian : array
        The derivatives of the values by the spectrum as it was given, as [bin, given bin].
    """

    values: Floats
    statistical: Floats
    shifts: Mapping[str, Varied[Floats]]
    jacobian: Floats

    @property
    def covariance(self) -> Floats:
        """The covariance from the statistics and all variations."""
        return sum((varied.covariance() for varied in self.shifts.values()), self.statistical)

    @property
    def band(self) -> Floats:
        """The total uncertainty below and above the values, as [side, bin].

        An envelope or two sides reach as far as their members do, so the band may be asymmetric.
        """
        variances = np.tile(self.statistical.diagonal(), (2, 1))
        for varied in self.shifts.values():
            if isinstance(varied, Envelope | Variation) and len(varied) > 1:
                members = np.array(varied.members)
                variances += np.square([members.min(0).clip(max=0), members.max(0).clip(min=0)])
            else:
                variances += varied.covariance().diagonal()
        return np.asarray(np.sqrt(variances.clip(min=0)))
