"""A smearing changes the momentum resolution of simulated jets, or of any other objects."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from unsmear.corrections.correction import Formula, as_formula
from unsmear.events.objects import Particles, close_pairs
from unsmear.numerics.arrays import Floats, ratio
from unsmear.settings import from_table, require_count, require_number

MATCH_SIGMAS = 3
"""CMS takes a generator jet for a jet's own only if their pT agree within this many resolutions."""


@dataclass(frozen=True)
class Smearing:
    """A smearing changes the simulation's momentum resolution, by CMS's hybrid method.

    A jet with a generator jet is scaled by 1 + (s − 1)(pT − pT,gen) / pT. Any other is scaled by
    1 + σ √max(s² − 1, 0) z, where z is a standard normal number that follows from the jet's stored
    pT, η and φ. So it is the same in every variation, and however the files are cut into chunks.

    Parameters
    ----------
    factor
        s, the wanted resolution over the simulation's: a number, an expression or a `Correction`.
    resolution
        σ, the simulation's relative resolution in pT, likewise. With it, a generator jet must also
        lie within 3σ in pT. Without it, jets with no generator jet stay as they are.
    match_dr
        The nearest generator jet within this ΔR is the jet's own: half the jets' radius.
    seed
        For other random numbers.

    References
    ----------
    CMSSW, PhysicsTools/PatUtils: ``SmearedJetProducerT``; coffea's
    ``jetmet_tools.CorrectedJetsFactory``.
    """

    factor: Formula
    resolution: Formula | None = None
    match_dr: float = 0.2
    seed: int = 0

    def __post_init__(self) -> None:
        checked = {
            "factor": as_formula(self.factor, "a smearing's factor"),
            "match_dr": require_number(self.match_dr, "a smearing's match_dr"),
            "seed": require_count(self.seed, "a smearing's seed", 0, 2**32),
        }
        if self.resolution is not None:
            checked["resolution"] = as_formula(self.resolution, "a smearing's resolution")
        for setting, value in checked.items():
            object.__setattr__(self, setting, value)


def as_smearing(given: Any, what: str = "jet_resolution") -> Smearing:
    """Return the smearing of the setting ``what``, from itself, its table or its factor alone."""
    if isinstance(given, Mapping) and "file" not in given:
        return from_table(Smearing, given, what)
    return given if isinstance(given, Smearing) else Smearing(as_formula(given, what))


def hybrid(pt: Floats, gen_pt: Floats, factor: Floats, noise: Floats | float) -> Floats:
    """Return each jet's factor by the formulas of `Smearing`, and 0 where that is negative.

    ``gen_pt`` is NaN for a jet with no generator jet, and ``noise`` is σz.
    """
    scaled = (factor - 1) * ratio(pt - gen_pt, pt)
    random = np.sqrt(np.maximum(factor**2 - 1, 0)) * noise
    return np.asarray(np.maximum(1 + np.where(np.isnan(gen_pt), random, scaled), 0))


def own_gen_pt(jets: Particles, gen: Particles, sigma: Floats | None, reach: float) -> Floats:
    """Return the pT of each jet's nearest generator jet within ΔR = ``reach``, or NaN.

    With the relative resolutions ``sigma``, only those count whose pT agree within `MATCH_SIGMAS`.
    """
    left, right = close_pairs(jets, gen, reach)
    if sigma is not None:
        difference = np.abs(jets["pt"][left] - gen["pt"][right])
        agree = difference < MATCH_SIGMAS * (sigma * jets["pt"])[left]
        left, right = left[agree], right[agree]
    matched, nearest = np.unique(left, return_index=True)
    found = np.full(len(jets), np.nan)
    found[matched] = gen["pt"][right[nearest]]
    return found


def normals(jets: Particles, seed: int) -> Floats:
    """Return a standard normal number for each jet, from a hash of its pT, η and φ.

    The hash is SplitMix64 (Steele, Lea and Flood, 2014).
    """
    from scipy.special import ndtri

    state = np.full(len(jets), seed, np.uint64)
    for quantity in ("pt", "eta", "phi"):
        state = (state ^ jets[quantity].astype(np.float64).view(np.uint64)) + 0x9E3779B97F4A7C15
        state = (state ^ (state >> 30)) * 0xBF58476D1CE4E5B9
        state = (state ^ (state >> 27)) * 0x94D049BB133111EB
        state ^= state >> 31
    return np.asarray(ndtri(((state >> 12) + 0.5) / 2**52))
