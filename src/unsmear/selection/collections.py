"""A `Collection` says where one kind of object is stored, and how it is corrected and cut."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from functools import partial
from typing import Any, ClassVar

from unsmear.corrections.correction import (
    Correction,
    Formula,
    ScaleFactor,
    as_formula,
    as_scale_factors,
)
from unsmear.corrections.jet_energy import Smearing, as_smearing
from unsmear.exceptions import InputError
from unsmear.ntuples.formula.evaluation import require_expression
from unsmear.settings import (
    FrozenDict,
    is_off,
    require_count,
    require_name,
    require_number,
    settle,
    with_role,
)


@dataclass(frozen=True)
class Collection:
    """A collection is one kind of object, such as the electrons or the jets, for `Objects`.

    At each level the objects are dressed or corrected, cleaned of overlaps, cut, sorted by pT and
    trimmed to ``keep``, in that order. In a cut, ``pt``, ``rapidity`` or ``tightId`` is the
    object's own, and so is the collection's name, as in ``delta_r(jets, z) > 1``. A cut may also
    be a list of expressions.

    A missing momentum is a collection too. It has only ``pt`` and ``phi``, and needs no index.

    Parameters
    ----------
    name
        The measured objects in the file: "Jet" for the leaves ``Jet.PT`` or ``Jet_pt``, or for
        ``Jet_px`` and its like. Without it, the collection exists only at the particle level.
    gen
        The particle-level objects in the file. Without it, the collection exists only at the
        detector level.
    of
        In place of ``name`` and ``gen``, one or more other collections of the selection. Their
        selected objects are merged, and cut further.
    pdg_id
        The PDG number of the particles to take from ``gen``, of either sign, or a list of them.
    status
        The status of those particles. 1 is stable, and None is any.
    dress
        Each stable photon of ``gen`` that is closer than this in ΔR to such a lepton is added to
        the nearest one.
    photon_cut
        An expression that those photons must pass.
    fiducial
        An expression that an object must pass at both levels.
    cut
        Likewise at the detector level only, such as its identification.
    gen_cut
        Likewise at the particle level only.
    away_from
        For other collections or objects, such as ``{"leptons": 0.4}``, the ΔR within which an
        object of this one is removed, at each level at which they exist.
    keep
        How many of the hardest objects to keep. With 1, the collection needs no index.
    branches
        Other leaves or expressions for the measured "pt", "eta", "phi", "mass" or any further
        quantity, as in ``{"pt": "pt_nom"}``. They apply to data too. A lepton or photon with no
        stored mass has none.
    gen_branches
        Likewise at the particle level.
    scale
        A factor on the pT and mass of the simulation's measured objects: a number, an expression
        or a `Correction`. A variation of it acts after ``resolution``.
    resolution
        A `Smearing` of those objects after ``scale``, or just its factor.
    scale_factors
        A list of numbers, expressions or `ScaleFactor`s. Each is multiplied over the objects that
        are kept, unless each of them is a row of its own.
    follows
        For a missing momentum, the collections whose ``scale`` and ``resolution`` it takes up.
        All their objects count that ``away_from`` leaves, whatever their other cuts; a table such
        as ``{"jets": "pt > 15"}`` gives a cut for this purpose.

    Examples
    --------
    >>> jets = unsmear.Collection("Jet", gen="GenJet", fiducial="pt > 30", cut="jetId >= 2")
    """

    setting_roles: ClassVar[Mapping[str, str]] = (
        with_role("storage", "name branches")
        | with_role("truth", "gen pdg_id status dress photon_cut gen_cut gen_branches")
        | with_role("cut", "of fiducial cut away_from keep")
        | with_role("correction", "scale resolution scale_factors follows")
    )

    name: str | None = None
    gen: str | None = None
    _: KW_ONLY
    of: str | Sequence[str] | None = None
    pdg_id: int | Sequence[int] | None = None
    status: int | None = 1
    dress: float | None = None
    photon_cut: str | Sequence[str] | None = None
    fiducial: str | Sequence[str] | None = None
    cut: str | Sequence[str] | None = None
    gen_cut: str | Sequence[str] | None = None
    away_from: Mapping[str, float] | None = None
    keep: int | None = None
    branches: Mapping[str, str | float] | None = None
    gen_branches: Mapping[str, str | float] | None = None
    scale: Formula | None = None
    resolution: Smearing | Formula | None = None
    scale_factors: Sequence[ScaleFactor] = ()
    follows: str | Sequence[str] | Mapping[str, str] | None = None

    def __post_init__(self) -> None:
        settle(self, require_name, "name", "gen")
        settle(self, _one_or_more(require_name), "of")
        settle(self, _one_or_more(partial(require_count, low=1, high=10**10)), "pdg_id")
        settle(self, partial(require_count, low=0, high=10**6), "status")
        settle(self, partial(require_count, low=1, high=10**6), "keep")
        settle(self, require_number, "dress")
        settle(self, _one_or_more(require_expression), "photon_cut", "fiducial", "cut", "gen_cut")
        settle(self, table_of(partial(require_number, zero=True), '{"leptons": 0.4}'), "away_from")
        settle(self, as_branches, "branches", "gen_branches")
        settle(self, as_formula, "scale")
        settle(self, as_smearing, "resolution")
        settle(self, _as_followed, "follows")
        object.__setattr__(self, "scale_factors", as_factors(self.scale_factors))
        for others in self.away_from or ():
            require_expression(others, "away_from")
        self._require_consistency()

    @property
    def is_corrected(self) -> bool:
        """Whether the simulation's measured momenta are changed."""
        return (self.scale, self.resolution, self.follows) != (None, None, None)

    @property
    def followed(self) -> Mapping[str, str]:
        """The cut on each collection that a missing momentum ``follows``."""
        if isinstance(self.follows, Mapping):
            return self.follows
        return dict.fromkeys(listed(self.follows), "true")

    def _require_consistency(self) -> None:
        if bool(self.of) == bool(self.name or self.gen):
            raise InputError(
                "a collection needs a name or a gen, for objects in the file, or else `of`, for "
                "those of other collections"
            )
        needs = dict.fromkeys(("pdg_id", "gen_branches"), "gen")
        needs |= dict.fromkeys(("branches", "scale", "resolution", "follows"), "name")
        needs |= {"dress": "pdg_id", "photon_cut": "dress"}
        if not self.of:
            needs |= {"gen_cut": "gen", "cut": "name", "scale_factors": "name"}
        for setting, needed in needs.items():
            if getattr(self, setting) not in (None, ()) and getattr(self, needed) is None:
                raise InputError(f"a collection's {setting} does nothing without its {needed}")
        smearing = self.resolution
        if isinstance(smearing, Smearing) and smearing.resolution is None and self.gen is None:
            raise InputError(
                "a collection with no gen can only be smeared at random; give its Smearing a "
                "resolution"
            )
        if any(factor.per is not None for factor in self.scale_factors):
            raise InputError(
                "a collection's scale_factors are for its own objects, so they take no `per`; put "
                "such a factor in the selection's scale_factors"
            )


def listed(setting: Any) -> tuple[Any, ...]:
    """Return the items of a setting that may be None, one value, or several."""
    if setting is None:
        return ()
    return tuple(setting) if isinstance(setting, list | tuple) else (setting,)


def table_of(
    check: Callable[[Any, str], Any], example: str
) -> Callable[[Any, str], FrozenDict[Any] | None]:
    """Return the check of a table by name. An entry that is switched off is left out."""

    def checked(given: Any, what: str) -> FrozenDict[Any] | None:
        if not isinstance(given, Mapping) or not all(isinstance(key, str) for key in given):
            raise InputError(f"{what} must be a table, as in {example}, not {given!r}")
        entries = {key: value for key, value in given.items() if not is_off(value)}
        return (
            FrozenDict({key: check(one, f"{what}.{key}") for key, one in entries.items()}) or None
        )

    return checked


def as_branches(given: Any, what: str) -> FrozenDict[Any] | None:
    """Return a table of the expression or the number that stands for each quantity."""

    def checked(formula: Any, key: str) -> Formula:
        if isinstance(formula, Mapping | Correction):
            raise InputError(f"{key} must be an expression; name the correction in corrections")
        return as_formula(formula, key)

    return table_of(checked, '{"pt": "pt_nom"}')(given, what)


def as_factors(given: Any) -> tuple[ScaleFactor, ...]:
    """Return a setting's scale factors, and none if it is switched off."""
    return () if is_off(given) else as_scale_factors(given)


def _one_or_more(check: Callable[[Any, str], Any]) -> Callable[[Any, str], Any]:
    def checked(given: Any, what: str) -> Any:
        items = tuple(check(item, what) for item in listed(given))
        return items[0] if len(items) == 1 else items or None

    return checked


def _as_followed(given: Any, what: str) -> Any:
    if isinstance(given, Mapping):
        return table_of(require_expression, '{"jets": "pt > 15"}')(given, what)
    return _one_or_more(require_name)(given, what)
