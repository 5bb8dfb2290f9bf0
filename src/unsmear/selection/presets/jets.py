"""`InclusiveJets` selects every jet, by the settings for events and jets that presets share."""

import dataclasses
from collections.abc import Collection as Names
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, ClassVar, Self

from unsmear.corrections.correction import Correction, Formula, ScaleFactor, as_formula
from unsmear.corrections.jet_energy import Smearing, as_smearing
from unsmear.exceptions import Diagnostic, InputError, Remedy, Setting
from unsmear.ntuples.formula.evaluation import names_in, require_expression
from unsmear.ntuples.schemas import Schema, generator_weight, recognise
from unsmear.selection.collections import Collection, listed
from unsmear.selection.configured import require_names
from unsmear.selection.engine.base import ObjectSelection
from unsmear.selection.engine.limits import pt_limits
from unsmear.selection.engine.planning import Analysis, Dialect, has_truth
from unsmear.selection.objects import Objects
from unsmear.selection.presets.quantities import JETS, as_observable, jet_quantities, preset_label
from unsmear.settings import (
    FrozenDict,
    choose,
    require_flag,
    require_name,
    require_number,
    respell,
    settle,
    with_role,
)

_EVERY_JET = "every_selected_jet"
_OF_JET_PT = ("pt", "jet2_pt")
_SHARED = (
    *("observable", "event_cut", "gen_event_cut", "final_cut", "sample_cut"),
    *("weight", "corrections", "lumi_mask", "truth_only"),
)
"""These settings mean the same to a preset as to `Objects`."""


@dataclass(frozen=True, kw_only=True)
class JetSelection(ObjectSelection):
    """A jet selection has the settings that `InclusiveJets` describes."""

    quantities: ClassVar[tuple[str, ...]] = tuple(jet_quantities(of_every_jet=True))
    """The names of which an observable may be made."""
    collections: ClassVar[tuple[str, ...]] = ("jets", "gen_jets")
    """The settings that name a collection of the file."""
    setting_roles: ClassVar[Mapping[str, str]] = (
        with_role("cut", "jet_pt jet_eta jet_rapidity jet_cut")
        | with_role("truth", "match_dr gen_jets gen_jet_cut")
        | with_role("storage", "jets jet_branches")
        | with_role("correction", "jet_scale jet_resolution")
    )

    observable: str | Sequence[str] = "pt"
    jet_pt: float | None = None
    jet_eta: float | None = None
    jet_rapidity: float | None = None
    match_dr: float | None = None
    jets: str | None = None
    gen_jets: str | None = None
    weight: str | bool = True
    event_cut: str | None = None
    jet_cut: str | None = None
    gen_event_cut: str | None = None
    gen_jet_cut: str | None = None
    final_cut: str | None = None
    lumi_mask: str | Mapping[str, Any] | None = None
    scale_factors: Sequence[ScaleFactor | str | Mapping[str, Any]] = ()
    jet_branches: Mapping[str, str] | None = None
    jet_scale: Formula | Mapping[str, Any] | None = None
    jet_resolution: Smearing | Formula | Mapping[str, Any] | None = None
    is_data: bool = False
    corrections: Mapping[str, Correction] | None = None
    sample_cut: str | None = None
    truth_only: bool = False

    def __post_init__(self) -> None:
        super().__post_init__()
        texts = require_names(self.observable, "observable")
        chosen = [self._as_observable(text, "observable") for text in texts]
        object.__setattr__(self, "observable", chosen[0] if len(chosen) == 1 else tuple(chosen))
        settle(self, self._as_observable, "final_cut")
        settle(self, require_number, "jet_eta", "jet_rapidity", "match_dr")
        settle(self, partial(require_number, zero=True), "jet_pt")
        settle(self, require_name, *self.collections)
        settle(self, require_expression, "jet_cut", "gen_jet_cut")
        settle(self, _as_branches, "jet_branches")
        settle(self, as_formula, "jet_scale")
        settle(self, as_smearing, "jet_resolution")
        require_flag(self.is_data, "is_data")
        for factor in self._listed_factors():
            if factor.per is not None:
                choose(factor.per, self._targets(), f"per of a scale factor of {self.name}")

    def labels(self) -> tuple[str, ...]:
        """Return an axis label for each dimension of the observable."""
        jet = "Jet" if self._is_every_jet() else "Leading jet"
        flavour = getattr(self, "flavour", "")
        return tuple(preset_label(text, jet, flavour) for text in listed(self.observable))

    def uncorrected(self, available: Names[str]) -> Self:
        """Return the selection for files that play the data, which have these ``available``."""
        objects = self._as_objects(available)
        if objects.is_data:
            return self
        is_unmasked = self.lumi_mask is not None and not has_truth(objects.collections, available)
        return dataclasses.replace(super().uncorrected(available), is_data=is_unmasked)

    def fiducial_cuts(self) -> dict[str, str]:
        """Return the cuts of the particle level in words, by what they are about."""
        of_events = "; ".join([*listed(self.gen_event_cut), *listed(self.final_cut)])
        cuts = {
            "jets": "; ".join([*self._jet_limits(), *listed(self.gen_jet_cut)]),
            "event": of_events,
        }
        return {name: words for name, words in cuts.items() if words}

    def softest(self, prefix: str, lowest: Names[float]) -> dict[str, tuple[str, float]]:
        """Return, for each collection, what asks for its softest objects, and their pT in GeV.

        The ``prefix`` is "gen_" for the particle level, whose axes start at the ``lowest`` edges.
        """
        limits = lower_limits_on_pt(self, _OF_JET_PT, "jet_pt", f"{prefix}jet_cut", lowest)
        if self._is_of_one_jet():
            limits += [("final_cut reaches", limit) for limit in pt_limits(self.final_cut)]
        return {f"{prefix}jets": max(limits, key=lambda limit: limit[1])} if limits else {}

    def _analysis(self, available: Names[str]) -> Analysis:
        dialect = Dialect(self._words(), self._quantities())
        return self._as_objects(available).analysis(dialect)

    def _as_objects(self, available: Names[str]) -> Objects:
        """Return the same selection as `Objects`, for the layout of a file with these columns."""
        named = filter(None, (getattr(self, setting) for setting in self.collections))
        layout = recognise(available, named)
        collections = self._collections(layout, available)
        is_unweighted = generator_weight(available) is None
        factors = [self._targeted(factor, collections) for factor in self._listed_factors()]
        if any(factor.per == _EVERY_JET for factor in factors):
            collections[_EVERY_JET] = Collection(of=JETS)
        matched = JETS if self._is_every_jet() else f"{JETS}[0]"
        return Objects(
            collections,
            fiducial=self._event_cuts(),
            per=JETS if self._is_every_jet() else "event",
            match=None if self.match_dr is None else {matched: self.match_dr},
            scale_factors=factors,
            is_data=not has_truth(collections, available) and (self.is_data or is_unweighted),
            **{setting: getattr(self, setting) for setting in _SHARED},
        )

    def _jet_limits(self) -> list[str]:
        # The direction comes first, since the variations of the energy share that cut.
        limits = {"abs(eta) <= ": self.jet_eta, "pt > ": self.jet_pt}
        return as_cuts(limits | {"abs(rapidity) <= ": self.jet_rapidity})

    def _targeted(self, factor: ScaleFactor, collections: Mapping[str, Collection]) -> ScaleFactor:
        """Return a scale factor with its ``per`` in the words of `Objects`.

        One that is just a branch of the jets or of the leptons is for those, unless it says.
        """
        targets = self._targets()
        if factor.per is not None:
            return ScaleFactor(factor.value, targets[choose(factor.per, targets, "per")])
        branch = factor.value.replace(".", "_", 1) if isinstance(factor.value, str) else ""
        for name, collection in collections.items():
            if branch.isidentifier() and branch.startswith(f"{collection.name}_"):
                return ScaleFactor(factor.value, targets["jet"] if name == JETS else name)
        return ScaleFactor(factor.value)

    def _cautions(self, available: Names[str], *, is_data: bool) -> tuple[str, ...]:
        """Warn if the jets' energy is shifted, while nothing says how soft a jet may be."""
        is_shifted = not is_data and (self.jet_scale, self.jet_resolution) != (None, None)
        names = self._observed_names()
        is_binned = {*listed(self.observable)} & {*_OF_JET_PT} or names == {"pt"}
        needs_jets = getattr(self, "min_jets", 1) or names & {*JetSelection.quantities}
        if not is_shifted or is_binned or self.softest("", ()) or not needs_jets:
            return ()
        cause = (
            "the jets have no cut on pT, so the files' own threshold decides which count, and "
            "jet_scale and jet_resolution cannot move any across it: their effect is too small"
        )
        remedy = Remedy(
            "set {} well above that threshold", Setting(type(self).__name__, jet_pt=...)
        )
        return (Diagnostic(cause, remedy),)

    def _observed_names(self) -> set[str]:
        return {name for text in listed(self.observable) for name in names_in(text, "observable")}

    def _is_of_one_jet(self) -> bool:
        """Say whether jets softer than the row's do not matter, so that a final_cut will do."""
        names = self._observed_names()
        return not any(name in ("n_jets", "ht") or name.startswith("jet2_") for name in names)

    def _as_observable(self, text: object, what: str) -> str:
        known = [*self.quantities, *(self.corrections or ())]
        return as_observable(require_name(text, what), known, what, self._spelt("muon"))

    def _listed_factors(self) -> tuple[ScaleFactor, ...]:
        return listed(self.scale_factors)

    # A preset with leptons extends the rest.

    def _is_every_jet(self) -> bool:
        return True

    def _spelt(self, name: str) -> str:
        """Return a setting or a quantity as records and messages spell it."""
        return name

    def _collections(self, layout: Schema, available: Names[str]) -> dict[str, Collection]:
        jets = Collection(
            self.jets or layout.collections["jets"],
            self.gen_jets or layout.collections["gen_jets"],
            fiducial=self._jet_limits(),
            cut=self.jet_cut,
            gen_cut=self.gen_jet_cut,
            branches=self.jet_branches,
            scale=self.jet_scale,  # type: ignore[arg-type]
            resolution=self.jet_resolution,  # type: ignore[arg-type]
        )
        return {JETS: jets}

    def _event_cuts(self) -> dict[str, str]:
        return {"has_jet": f"len({JETS}) >= 1"}

    def _quantities(self) -> dict[str, str]:
        return jet_quantities(of_every_jet=self._is_every_jet())

    def _targets(self) -> dict[str, str]:
        """Return the objects of `Objects` for each ``per`` that a scale factor may have."""
        jet = JETS if self._is_every_jet() else f"{JETS}[0]"
        return {"event": "event", "jet": jet, "all_jets": _EVERY_JET}

    def _words(self) -> dict[str, str]:
        settings = {"name": "jets", "gen": "gen_jets", "cut": "jet_cut", "gen_cut": "gen_jet_cut"}
        settings |= {key: f"jet_{key}" for key in ("branches", "scale", "resolution")}
        settings["fiducial"] = "the jets' limit"
        return {JETS: "jets"} | {f"{JETS}.{key}": word for key, word in settings.items()}


@dataclass(frozen=True, kw_only=True)
class InclusiveJets(JetSelection):
    """This preset of `Objects` takes every jet of a Delphes or NanoAOD file.

    The jets of one event are known as such, so that statistical errors have their correlation.
    Energies are in GeV, and a cut that is None is off. One selection serves simulation and data.

    Parameters
    ----------
    observable
        The jet's "pt", "eta", "phi", "mass" or "rapidity"; "abs_eta" or "abs_rapidity"; the event's
        "n_jets" or "ht"; or an expression of those. A list of two or three is an observable of as
        many dimensions.
    jet_pt
        Jets have a pT above this, at both levels.
    jet_eta
        Jets have |η| at most this, at both levels.
    jet_rapidity
        Jets have |y| at most this, at both levels.
    match_dr
        Jets are matched one to one within this ΔR, the closest first. The others are misses and
        fakes.
    jets
        The collection of measured jets, if it is not the layout's usual one.
    gen_jets
        Likewise at the particle level.
    weight
        True for the generator's weight, False for none, or a branch or an expression. It counts at
        both levels.
    event_cut
        An expression of branches, such as a trigger, at the detector level only: an event that
        fails is a miss.
    jet_cut
        Likewise for each jet, with its leaves by their short names, as in "jetId >= 2".
    gen_event_cut
        As ``event_cut``, at the particle level only.
    gen_jet_cut
        As ``jet_cut``, at the particle level only.
    final_cut
        An expression of what an observable may be, which each row must pass at either level by
        itself.
    lumi_mask
        The path of a certification JSON, or its contents. It applies to collision data only.
    scale_factors
        A list of branches, expressions or `ScaleFactor`s, which weigh the simulation's detector
        level only.
    jet_branches
        Other leaves or expressions for the measured jets' "pt" and "mass", as in
        ``{"pt": "pt_nom"}``.
    jet_scale
        A factor on the pT and mass of the simulation's measured jets, before any cut: a number, an
        expression or a `Correction`.
    jet_resolution
        A `Smearing` of those jets after ``jet_scale``, or just its factor. A variation of
        ``jet_scale`` or ``jet_branches`` shifts the jets that the nominal has smeared.
    is_data
        Whether files with no particle level are collision data even if they have a generator
        weight.
    corrections
        Each `Correction` under the name by which expressions use it.
    sample_cut
        An expression of branches. A simulated event that fails is removed from both levels, but
        stays in the generated sum, as stitching samples requires.
    truth_only
        Whether to select the particle level alone, from files that need have no other.

    Examples
    --------
    >>> jets = unsmear.InclusiveJets(observable=("pt", "abs_rapidity"), jet_pt=30, jet_rapidity=2.5)
    >>> unsmear.read("data/dy_mc.root", jets).truth.shape[1]
    2
    """

    name: ClassVar[str] = "inclusive_jets"

    match_dr: float = 0.2

    def __post_init__(self) -> None:
        super().__post_init__()
        require_number(self.match_dr, "match_dr")


def lower_limits_on_pt(
    selection: JetSelection, binned: Names[str], number: str, cut: str, lowest: Names[float]
) -> list[tuple[str, float]]:
    """Return what limits a collection's pT from below: the settings ``number`` and ``cut``, and
    the ``lowest`` edges of those axes whose observable is among the ``binned``.
    """
    axes = zip(listed(selection.observable), lowest, strict=False)
    edges = [edge for name, edge in axes if name in binned]
    limits = [("the bins reach", min(edges))] if edges else []
    limits += [(f"{number} reaches", pt) for pt in listed(getattr(selection, number))]
    return limits + [(f"{cut} reaches", pt) for pt in pt_limits(getattr(selection, cut))]


def as_cuts(limits: Mapping[str, float | None]) -> list[str]:
    """Return the text of each comparison whose limit is not off."""
    return [f"{text}{number(limit)}" for text, limit in limits.items() if limit is not None]


def number(value: float) -> str:
    """Return a number as text that reads back as exactly that number."""
    return repr(float(value)).removesuffix(".0")


def _as_branches(given: object, what: str) -> FrozenDict[str]:
    if not isinstance(given, Mapping):
        raise InputError(f'{what} must be a table, as in {{"pt": "pt_nom"}}, not {given!r}')
    texts = respell(given, ("pt", "mass"), what)
    return FrozenDict({key: require_expression(text, what) for key, text in texts.items()})
