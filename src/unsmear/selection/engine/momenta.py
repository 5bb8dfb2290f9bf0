"""Dressing, a momentum scale and a resolution change the momenta of a source's objects."""

import dataclasses
from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np

from unsmear.corrections.correction import Correction, Formula, far_from_one
from unsmear.corrections.jet_energy import Smearing, hybrid, normals, own_gen_pt
from unsmear.events.jagged import Column
from unsmear.events.objects import Particles, close_pairs
from unsmear.exceptions import Diagnostic, InputError
from unsmear.numerics.arrays import Floats
from unsmear.selection.engine.expressions import NamedObjects, Scope
from unsmear.selection.engine.sources import MOMENTUM, ObjectSource, with_usual_quantities
from unsmear.selection.engine.steps import Step

ENOUGH_LEPTONS = 100
"""Among so many leptons, dozens have radiated a photon."""

Cautions = Step[tuple[Diagnostic, ...]]


@dataclass(frozen=True)
class Momenta:
    """The momenta of one collection are changed by formulas that see its leaves and branches."""

    name: str
    stored: ObjectSource
    branches: Mapping[str, Formula] | None
    scale: Formula | None
    scope: Scope
    called: Callable[[str], str]
    """This gives the words by which messages name one of the collection's settings."""
    cautions: list[Cautions]
    """The steps that give warnings are collected here."""

    def uncorrected(self) -> ObjectSource:
        """Return the stored objects, with other leaves or expressions for some quantities."""
        source, candidates = self.stored, self.stored.candidates
        for quantity, formula in (self.branches or {}).items():
            if isinstance(formula, float):
                source = source.with_constant(quantity, formula)
            else:
                values = self._scope(self.stored).values(
                    formula, self.called("branches"), candidates
                )
                column = Step(_for_stored, values, candidates, source.shape)
                source = source.with_quantities(**{quantity: column})
        return with_usual_quantities(source)

    def scaled(self, source: ObjectSource) -> ObjectSource:
        """Return the source after the scale."""
        return source if self.scale is None else _times(source, self._scale(source))

    def smeared(
        self, source: ObjectSource, smearing: Smearing, gen: ObjectSource | None, nominal: "Momenta"
    ) -> ObjectSource:
        """Return the source after the scale and the resolution.

        A calibration comes before the smearing. An uncertainty of the scale comes after it, and is
        looked up at the smeared pT, as in CMS's tools: the smearing would stretch a shift that went
        through it. So a variation is smeared as its ``nominal`` is, and then multiplied by its own
        scale over the nominal's.
        """
        if isinstance(nominal.scale, Correction) and nominal.scale.sigmas is not None:
            nominal = dataclasses.replace(nominal, scale=None)
        before = nominal.uncorrected()
        factors = self._smearing(nominal.scaled(before), smearing, gen)
        if nominal.scale is not None:
            factors = Step(np.multiply, factors, nominal._scale(before))
        smeared = _times(source, factors)

        shift, undone = self._scale(smeared), nominal._scale(smeared)
        if shift == undone:
            return smeared
        are_numbers = isinstance(shift, float) and isinstance(undone, float)
        return _times(smeared, shift / undone if are_numbers else Step(np.divide, shift, undone))  # type: ignore[operator]

    def dressed(self, source: ObjectSource, photons: Step[Particles], reach: float) -> ObjectSource:
        """Return the leptons with each photon added to the nearest within ΔR < ``reach``."""
        bare = source.located(source.candidates, "pt", "mass")
        momenta = Step(_dressed, bare, source.located(photons, "pt"), reach)
        self.cautions.append(Step(_without_photons, source.candidates, photons, source.name))
        dressed = {
            quantity: Step(_dressed_quantity, momenta, quantity, source.shape)
            for quantity in MOMENTUM
        }
        return source.with_quantities(**dressed)

    def _scope(self, source: ObjectSource) -> Scope:
        return dataclasses.replace(
            self.scope, subject=NamedObjects(self.name, source, source.candidates)
        )

    def _positive(self, source: ObjectSource, formula: Formula, what: str) -> Step[Floats]:
        return Step(_positive, self._scope(source).factors(formula, what, source.candidates), what)

    def _scale(self, source: ObjectSource) -> Step[Floats] | float:
        """Return the scale of each candidate."""
        scale = self.scale
        if scale is None:
            return 1.0
        if isinstance(scale, float):
            _positive(np.array([scale]), self.called("scale"))
            self.cautions.append(Step(_far_from_one, scale, self.called("scale")))
            return scale
        factors = self._positive(source, scale, self.called("scale"))
        self.cautions.append(Step(far_from_one, scale, factors, self.called("scale")))
        return factors

    def _smearing(
        self, source: ObjectSource, smearing: Smearing, gen: ObjectSource | None
    ) -> Step[Floats]:
        """Return the factor by which the smearing moves each candidate."""
        what = self.called("resolution")
        objects = source.located(source.candidates, "pt")
        sigma, noise = None, None
        if smearing.resolution is not None:
            sigma = self._positive(source, smearing.resolution, f"{what}'s resolution")
            # The random numbers follow from the stored momenta, which no variation changes.
            is_whole = all(map(self.stored.has, ("pt", "eta", "phi")))
            seeding = self.stored if is_whole else source
            random = Step(normals, seeding.located(source.candidates, "pt"), smearing.seed)
            noise = Step(np.multiply, sigma, random)
        gen_pt = None
        if gen is not None:
            true_objects = gen.located(gen.candidates, "pt")
            gen_pt = Step(own_gen_pt, objects, true_objects, sigma, smearing.match_dr)
        width = self._positive(source, smearing.factor, what)
        return Step(_hybrid, objects, gen_pt, width, noise)


def following(
    missing: ObjectSource, moved: list[tuple[ObjectSource, ObjectSource, Step[Particles]]]
) -> ObjectSource:
    """Return a missing momentum that has taken up what corrections added to other objects.

    ``moved`` has, for each collection, its source before and after, and the objects that count.
    """
    recoil = [
        Step(_added, objects, before.quantity("pt"), after.quantity("pt"), after.quantity("phi"))
        for before, after, objects in moved
        if after.quantity("pt") is not before.quantity("pt")
    ]
    if not recoil:
        return missing
    momentum = Step(_less, missing.quantity("pt"), missing.quantity("phi"), *recoil)
    return missing.with_quantities(
        pt=Step(_polar, momentum, np.abs), phi=Step(_polar, momentum, np.angle)
    )


def _times(source: ObjectSource, factors: Step[Floats] | float) -> ObjectSource:
    """Return the source with each candidate's four-vector multiplied by its factor."""
    for_stored: Step[Column] | float
    if isinstance(factors, Step):
        for_stored = Step(_for_stored, factors, source.candidates, source.shape)
    else:
        for_stored = factors
    scaled = {
        quantity: Step(_product, source.quantity(quantity), for_stored)
        for quantity in ("pt", "mass")
        if source.has(quantity)
    }
    return source.with_quantities(**scaled)


def _for_stored(values: Floats, objects: Particles, shape: Column) -> Column:
    """Return the objects' values among all that are stored, with NaN for the others."""
    if len(objects) == len(shape.flat):
        return Column(values, shape.counts)
    spread = np.full(len(shape.flat), np.nan)
    spread[objects.row] = values
    return Column(spread, shape.counts)


def _product(quantity: Column, factors: Column | float) -> Column:
    flat = factors.flat if isinstance(factors, Column) else np.float64(factors)
    return Column(quantity.flat * flat, quantity.counts)


def _far_from_one(scale: float, what: str) -> tuple[Diagnostic, ...]:
    return far_from_one(scale, np.array([scale]), what)


def _positive(values: Floats, what: str) -> Floats:
    if (values <= 0).any():
        raise InputError(
            f"{what} must be positive, as 1.02 is for 2% more, but is {values.min():g} for an "
            "object"
        )
    return values


def _hybrid(
    objects: Particles, gen_pt: Floats | None, width: Floats, noise: Floats | None
) -> Floats:
    gen_pt = np.full(len(objects), np.nan) if gen_pt is None else gen_pt
    return hybrid(objects["pt"], gen_pt, width, 0.0 if noise is None else noise)


def _dressed(leptons: Particles, photons: Particles, reach: float) -> Particles:
    import vector

    photon, lepton = close_pairs(photons, leptons, reach)
    photon, nearest = np.unique(photon, return_index=True)
    lepton, owner = np.unique(lepton[nearest], return_inverse=True)
    bare = vector.array({quantity: leptons[quantity][lepton] for quantity in MOMENTUM})
    radiated = vector.array(
        {quantity: photons[quantity][photon] for quantity in MOMENTUM[:3]}
        | {"mass": np.zeros(len(photon))}
    )
    total = vector.array(
        {
            name: getattr(bare, name) + np.bincount(owner, getattr(radiated, name), len(lepton))
            for name in ("px", "py", "pz", "energy")
        }
    )
    fields = {quantity: leptons[quantity].copy() for quantity in MOMENTUM}
    for quantity, values in fields.items():
        values[lepton] = getattr(total, quantity)
    return dataclasses.replace(leptons, fields=fields)


def _dressed_quantity(leptons: Particles, quantity: str, shape: Column) -> Column:
    return _for_stored(leptons[quantity], leptons, shape)


def _without_photons(leptons: Particles, photons: Particles, name: str) -> tuple[Diagnostic, ...]:
    if len(photons) or len(leptons) < ENOUGH_LEPTONS:
        return ()
    cause = f"the files' {name} has no photons to dress the leptons with, so they stay bare"
    return (Diagnostic(cause, "keep the photons in the files", "leave out dress"),)


def _added(objects: Particles, before: Column, after: Column, phi: Column) -> np.ndarray:
    """Return the transverse momentum that each event's objects have gained, as px + i py."""
    gained, angle = after.at(objects.row) - before.at(objects.row), phi.at(objects.row)
    px, py = (objects.lists(gained * part(angle)).sums for part in (np.cos, np.sin))
    return np.asarray(px + 1j * py)


def _less(pt: Column, phi: Column, *recoil: np.ndarray) -> Column:
    return Column(pt.floats * np.exp(1j * phi.floats) - np.sum(recoil, axis=0)[pt.event], pt.counts)


def _polar(momentum: Column, part: Callable[[np.ndarray], Floats]) -> Column:
    return Column(part(momentum.flat), momentum.counts)
