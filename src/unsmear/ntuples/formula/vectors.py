"""These formulas give any quantity of a four-vector from its polar or its cartesian components.

Momenta, energies and masses are in GeV, and angles in radians. An absent component is NaN, and
makes the result absent.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from unsmear.numerics.arrays import Floats

POLAR = ("pt", "eta", "phi", "mass")
CARTESIAN = ("px", "py", "pz", "energy")
KINEMATICS = (*POLAR, *CARTESIAN, "p", "rapidity")
"""Every object has these quantities."""
_LARGEST_ETA = 100
"""Delphes gives a particle along the beam an η of 999.9, at which sinh overflows."""


class Conversion(NamedTuple):
    """A conversion is a function of some of a four-vector's components."""

    components: tuple[str, ...]
    function: Callable[..., Floats]


def _by_vector(quantity: str, coordinates: tuple[str, ...], *components: Floats) -> Floats:
    import vector

    named = dict(zip(coordinates, components, strict=True))
    is_undefined = np.isnan(sum(components))
    if "eta" in named:
        named["eta"] = named["eta"].clip(-_LARGEST_ETA, _LARGEST_ETA)
    elif quantity == "eta":
        is_undefined |= _has_no_direction(named["px"], named["py"])
    return np.where(is_undefined, np.nan, getattr(vector.array(named), quantity))


def _pz(pt: Floats, eta: Floats) -> Floats:
    growth = np.exp(eta.clip(-_LARGEST_ETA, _LARGEST_ETA))  # five times as fast as np.sinh
    return np.asarray(pt * (growth - 1 / growth) / 2)


def _energy(pt: Floats, eta: Floats, mass: Floats) -> Floats:
    return np.asarray(np.sqrt(pt**2 + _pz(pt, eta) ** 2 + mass**2))


def pair_mass(*polar: Floats) -> Floats:
    """Return the mass of a + b, from the `POLAR` components of a and then those of b.

    m² = ma² + mb² + 2 (Ea Eb − pa · pb), which takes one cosine where the cartesian sum takes four.
    """
    pt_a, eta_a, phi_a, mass_a, pt_b, eta_b, phi_b, mass_b = polar
    pz_a, pz_b = _pz(pt_a, eta_a), _pz(pt_b, eta_b)
    energies = np.sqrt((pt_a**2 + pz_a**2 + mass_a**2) * (pt_b**2 + pz_b**2 + mass_b**2))
    momenta = pt_a * pt_b * np.cos(phi_a - phi_b) + pz_a * pz_b
    return np.asarray(np.sqrt(np.maximum(mass_a**2 + mass_b**2 + 2 * (energies - momenta), 0)))


def _rapidity(pt: Floats, eta: Floats, mass: Floats) -> Floats:
    """Return y = asinh(pz / mT), which is ½ ln((E + pz) / (E − pz)) without its loss of digits."""
    transverse_mass = np.sqrt(pt**2 + mass**2)
    return np.asarray(np.arcsinh(_pz(pt, eta) / np.where(transverse_mass == 0, 1, transverse_mass)))


def _phi(px: Floats, py: Floats) -> Floats:
    return np.where(_has_no_direction(px, py), np.nan, np.arctan2(py, px))


def _has_no_direction(px: Floats, py: Floats) -> Floats:
    """Say where the transverse momentum is 0, as it is for a sum of no objects."""
    return np.asarray((px == 0) & (py == 0))


# The vector library gives all quantities. The most common are written out, since they
# take fewer components, and so fewer branches need be read.
CONVERSIONS = {
    f"{quantity} of {system}": Conversion(coordinates, partial(_by_vector, quantity, coordinates))
    for system, coordinates in (("polar", POLAR), ("cartesian", CARTESIAN))
    for quantity in KINEMATICS
} | {
    "px of polar": Conversion(("pt", "phi"), lambda pt, phi: pt * np.cos(phi)),
    "py of polar": Conversion(("pt", "phi"), lambda pt, phi: pt * np.sin(phi)),
    "pz of polar": Conversion(("pt", "eta"), _pz),
    "energy of polar": Conversion(("pt", "eta", "mass"), _energy),
    "rapidity of polar": Conversion(("pt", "eta", "mass"), _rapidity),
    "pt of cartesian": Conversion(("px", "py"), lambda px, py: np.sqrt(px**2 + py**2)),
    "phi of cartesian": Conversion(("px", "py"), _phi),
}
