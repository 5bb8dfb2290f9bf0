"""Counts become a cross section by their luminosity and their bins' widths, with a unit."""

import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from unsmear.exceptions import Diagnostic, InputError, Remedy, Setting, warn
from unsmear.histograms.binning import Binning
from unsmear.numerics.arrays import Floats
from unsmear.settings import require_flag, require_number
from unsmear.unfolding.model import Model
from unsmear.unfolding.result.spectrum import Measurement, Unfolded
from unsmear.unfolding.uncertainties.sources import by_luminosity, sources_of
from unsmear.variations import Variation

_KNOWN = (
    r"(?:[kMGT]?eV(?:\^?-?\d|²)?(?:/c(?:\^?2|²)?)?"
    r"|m?rad|deg|degrees|radians|[fnµμumck]m|[fpnµμum]s)"
)
_ENDINGS = (rf"\[\s*({_KNOWN}|m|s)\s*\]", rf"\(\s*({_KNOWN})\s*\)", rf"(?:/\s*|\sin\s)({_KNOWN})")
# The unit is then that of its argument.
_FUNCTION = re.compile(r"(?<![a-z])(log|ln|lg)(?![a-z])", re.IGNORECASE)
_OBJECT = (
    r"(?:(?:leading|subleading|second|jet|muon|dimuon|dijet|lepton|electron|photon|top|z|w)[ _])*"
)
_PURE_NUMBER = re.compile(
    rf"{_OBJECT}(?:abs)?[|(]*(?:delta ?|Δ)?(?:eta|η|(?:pseudo)?rapidity)(?:[_^]\w+|\(\w+\))?[|)]*"
    rf"|{_OBJECT}\|y(?:[_^]\w+|\(\w+\))?\|"
    rf"|number of [\w ]+|{_OBJECT}multiplicity|n_?\(?jets?\)?",
    re.IGNORECASE,
)


def unit_of_label(label: str) -> str | None:
    """Return the unit that a label states, "" for an observable known to have none, or else None.

    Only known units count, as brackets also hold other things: "Jet_pt[0]", "m (ll)".
    """
    plain = re.sub(
        r"\\(?:mathrm|text|rm|left|right)|[${}\\#]", "", re.sub(r"\\[,; ]|~", " ", label)
    ).strip()
    if _FUNCTION.search(plain):
        return None
    for ending in _ENDINGS:
        if found := re.search(f"{ending}$", plain):
            return found[1]
    return "" if _PURE_NUMBER.fullmatch(plain) else None


def per(unit: str, widths: Sequence[str]) -> str:
    """Divide a ``unit`` by each of the others; "" stands for a pure number."""
    below = [f"({width})" if re.search(r"[/ *]", width) else width for width in widths if width]
    return "/".join([unit or "1", *below]) if below else unit


@dataclass(frozen=True)
class CrossSection:
    """These are the settings of `Result.cross_section`."""

    luminosity: float | None
    differential: bool
    normalised: bool
    luminosity_uncertainty: float
    unit: str
    axis_units: Any = None

    def __post_init__(self) -> None:
        require_flag(self.differential, "differential")
        require_number(self.luminosity_uncertainty, "luminosity_uncertainty", zero=True)
        if not require_flag(self.normalised, "normalised") or self.luminosity is not None:
            require_number(self.luminosity, "the luminosity")
        if isinstance(self.axis_units, str):
            object.__setattr__(self, "axis_units", [self.axis_units])

    def total(self, counts: Floats) -> float:
        """Return the number that the counts are divided by."""
        total = counts.sum() if self.normalised else self.luminosity
        if not total or total < 0:
            raise InputError(f"cannot normalise a spectrum whose total is {total:g}")
        return float(total)

    def widths(self, bins: Binning) -> Floats:
        return bins.volumes if self.differential else np.ones(bins.size)

    def transform(self, bins: Binning, counts: Floats) -> tuple[Floats, Floats]:
        """Return σ = x / (T Δ), where T is the luminosity or Σx, and its Jacobian.

        That is (1 − σ Δ ∂T/∂x) / (T Δ), for the bins' widths Δ.
        """
        total, widths = self.total(counts), self.widths(bins)
        jacobian = (np.eye(len(counts)) - self.normalised * counts[:, None] / total) / (
            total * widths[:, None]
        )
        return counts / (total * widths), jacobian

    def full_unit(self, bins: Binning) -> str | None:
        """Return a unit such as "pb/GeV", "" for a pure number, or None if an axis's is unknown."""
        widths = units_of_axes(bins, self.axis_units) if self.differential else ()
        known = [width for width in widths if width is not None]
        return per(self._own_unit, known) if len(known) == len(widths) else None

    def quantity(self, bins: Binning) -> str:
        name = (
            "Normalised cross section" if self.normalised else "Cross section"
        ) + " / bin width" * self.differential
        unit = self.full_unit(bins)
        if unit is None:
            unit = f"{self._own_unit or 1} per unit of the bins"
        return f"{name} [{unit}]" if unit else name

    @property
    def _own_unit(self) -> str:
        return "" if self.normalised else self.unit


def units_of_axes(bins: Binning, given: Any = None) -> tuple[str | None, ...]:
    """Return the axes' units: those that were given, or else those that the labels state."""
    if given is None:
        return tuple(unit_of_label(axis.label) for axis in bins.axes)
    if not isinstance(given, list | tuple) or [type(unit) for unit in given] != [str] * len(
        bins.axes
    ):
        raise InputError(
            f'axis_units needs a text for each of {len(bins.axes)} axes ("" for none), not '
            f"{given!r}"
        )
    return tuple(given)


_SAME = 1e-3  # luminosities that differ by less are one, written with other digits


def with_uncertainty(
    counts: Unfolded, step: CrossSection, measurement: Measurement, sums: Floats
) -> Unfolded:
    """Add the luminosity to the counts as a source. ``sums`` makes their bins of the unfolded."""
    model, fraction = measurement.model, step.luminosity_uncertainty
    if fraction and "" not in model.channels and "luminosity" in sources_of(model):
        raise InputError(
            "the channels' luminosity_uncertainty is in the result already; leave out this one of "
            f"{fraction:g}"
        )
    if fraction and model.luminosity_uncertainty not in (0, fraction):
        raise InputError(
            f"unfold was given a luminosity_uncertainty of {model.luminosity_uncertainty:g}, "
            f"which is in the result already; leave out this one of {fraction:g}"
        )
    if not fraction or _cancels(step, model) or not counts.sources or model.luminosity_uncertainty:
        return counts
    shift = fraction * sums @ by_luminosity(model, measurement.solution)
    return replace(counts, shifts={**counts.shifts, "luminosity": Variation(shift)})


def _cancels(step: CrossSection, model: Model) -> bool:
    return step.normalised and not any(
        each.follows_luminosity for each in model.backgrounds.values()
    )


def refuse_skipped(step: CrossSection, measurement: Measurement) -> None:
    data = measurement.data.provenance
    if data.skipped and not _cancels(step, measurement.model):
        cause = (
            f"{len(data.skipped)} data file(s) were skipped, such as {next(iter(data.skipped))}, "
            "so the data have less than the full luminosity"
        )
        rest = Remedy(
            "give that of the rest as {}", Setting("cross_section", remaining_luminosity=...)
        )
        raise InputError(Diagnostic(cause, "read them all", rest))


def warn_of_other(luminosity: float | None, backgrounds: Mapping[str, Mapping[str, Any]]) -> None:
    """Warn of a background at another luminosity; powers of 1000 are taken for another unit."""
    for name, settings in backgrounds.items():
        if luminosity and (own := settings.get("luminosity")):
            thousands = math.log(own / luminosity, 1000)
            if abs(thousands - round(thousands)) * math.log(1000) > _SAME:
                warn(
                    f"background {name!r} was normalised to a luminosity of {own:g}, but the "
                    f"data's is {luminosity:g}; normalise it to the data's, and unfold again"
                )
