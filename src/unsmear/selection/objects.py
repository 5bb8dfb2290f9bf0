"""`Objects` selects any final state, from named collections of objects."""

import dataclasses
import keyword
import re
from collections.abc import Collection as Names
from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from functools import partial
from typing import Any, ClassVar, Self

from unsmear.corrections.correction import Correction, ScaleFactor
from unsmear.exceptions import Diagnostic, InputError, Remedy, Setting, suggest
from unsmear.ntuples.chunk import Chunk
from unsmear.ntuples.formula.evaluation import names_in, require_expression
from unsmear.ntuples.formula.parsing import parse
from unsmear.ntuples.namespace import Namespace
from unsmear.ntuples.schemas import generator_weight
from unsmear.numerics.arrays import Floats
from unsmear.selection.collections import Collection, listed, table_of
from unsmear.selection.configured import at_defaults, fields_of, require_names
from unsmear.selection.engine.base import ObjectSelection
from unsmear.selection.engine.level import split_position
from unsmear.selection.engine.limits import pt_limits
from unsmear.selection.engine.planning import Analysis, Dialect, has_truth, truth_factor
from unsmear.selection.engine.steps import branches_of
from unsmear.selection.labels import objects_label
from unsmear.selection.members.weights import EventFactor
from unsmear.settings import (
    FrozenDict,
    from_table,
    is_off,
    require_flag,
    require_name,
    require_number,
    respell,
    settle,
    with_role,
)

PDG_IDS = {"Electron": 11, "Muon": 13, "Photon": 22}
_OF_MANY_KINDS = ("Particle", "GenPart", "GenDressedLepton")


@dataclass(frozen=True)
class Objects(ObjectSelection):
    """This selection takes any final state, from Delphes, NanoAOD, flat files or coffea's events.

    Each level is selected by itself. Expressions name the collections, as in ``jets[0].pt``,
    ``len(jets)``, ``(leptons[0] + leptons[1]).mass`` or ``delta_phi(jets[0], met)``. What needs an
    object that an event lacks is absent, and fails. One selection serves simulation and data.

    Parameters
    ----------
    collections
        Each `Collection`, or a table of its settings, under the name that expressions use.
    define
        Names for expressions, of objects or of numbers, as in ``{"z": "leptons[0] + leptons[1]"}``.
    gen_define
        Those that mean something else at the particle level.
    fiducial
        An expression that an event must pass at both levels, or a table of them by the names that
        they have in the cut flow.
    observable
        An expression or a defined name, or a list of two or three for as many dimensions.
    per
        "event" for a row for each event, or a collection for a row for each of its objects. In
        ``observable`` and ``final_cut``, that collection's name and leaves then mean the row's;
        but within ``sum``, ``min``, ``len``, ``[]`` and their like, its name means all its objects.
    match
        A table of objects, such as "jets[0]" or "leptons", and a ΔR. An event in which one of
        them has no measured counterpart that close is a miss and a fake. With ``per``, the rows
        are matched one to one, the closest first, within the ΔR of that collection, or 0.2.
    event_cut
        An expression for the detector level only, such as a trigger. An event that fails is a miss.
    gen_event_cut
        Likewise at the particle level only.
    final_cut
        An expression that each row must pass, last, at either level.
    sample_cut
        An expression of branches or particle-level objects. A simulated event that fails is
        removed from both levels, but stays in the generated sum, as stitching samples requires.
    weight
        True for the generator's weight, False for none, or a branch or an expression. It counts at
        both levels.
    scale_factors
        A list of branches, expressions or `ScaleFactor`s for the simulation's detector level. One
        may be ``per`` a collection, or per one of its objects, such as "leptons[0]".
    corrections
        Each `Correction` under the name by which expressions use it.
    lumi_mask
        The path of a certification JSON, or its contents. It applies to collision data only.
    is_data
        Whether files with no particle level are collision data, or else a simulated background.
        By default they are data unless they have a generator's weight.
    truth_only
        Whether to select the particle level alone, from files that need have no other.

    Examples
    --------
    >>> leptons = unsmear.Collection(
    ...     "Electron", gen="Particle", pdg_id=11, dress=0.1, fiducial="pt > 20", keep=2
    ... )
    >>> jets = unsmear.Collection("Jet", "GenJet", fiducial="pt > 30", away_from={"leptons": 0.4})
    >>> selection = unsmear.Objects(
    ...     collections={"leptons": leptons, "jets": jets},
    ...     define={"z": "leptons[0] + leptons[1]"},
    ...     fiducial="abs(z.mass - 91) < 20",
    ...     observable="jets[0].pt",
    ... )
    >>> list(unsmear.read("data/zll_mc.root", selection).cutflow["detector"])
    ['fiducial', 'observable']
    """

    name: ClassVar[str] = "objects"
    setting_roles: ClassVar[Mapping[str, str]] = (
        with_role("cut", "fiducial per")
        | with_role("truth", "match gen_define")
        | with_role("storage", "collections define")
    )
    tables: ClassVar[tuple[str, ...]] = (
        *("collections", "define", "gen_define", "fiducial", "match", "corrections"),
    )
    definitions: ClassVar[tuple[str, ...]] = ("define", "corrections")

    collections: Mapping[str, Collection]
    _: KW_ONLY
    define: Mapping[str, str] | None = None
    gen_define: Mapping[str, str] | None = None
    fiducial: str | Mapping[str, str] | None = None
    observable: str | Sequence[str] | None = None
    per: str = "event"
    match: Mapping[str, float] | None = None
    event_cut: str | None = None
    gen_event_cut: str | None = None
    final_cut: str | None = None
    sample_cut: str | None = None
    weight: str | bool = True
    scale_factors: Sequence[ScaleFactor | str | Mapping[str, Any]] = ()
    corrections: Mapping[str, Correction] | None = None
    lumi_mask: str | Mapping[str, Any] | None = None
    is_data: bool | None = None
    truth_only: bool = False

    def __post_init__(self) -> None:
        super().__post_init__()
        settle(self, _as_collections, "collections", optional=False)
        settle(self, table_of(require_expression, '{"z": "a[0] + a[1]"}'), "define", "gen_define")
        settle(self, _as_cuts, "fiducial")
        settle(self, _as_observable, "observable")
        settle(self, table_of(require_number, '{"jets[0]": 0.4}'), "match")
        settle(self, require_expression, "final_cut")
        settle(self, require_name, "per", optional=False)
        if self.is_data is not None:
            require_flag(self.is_data, "is_data")
        self._require_distinct_names()
        self._require_known_collections()

    def labels(self) -> tuple[str, ...]:
        """Return an axis label for each dimension of the observable."""
        definitions = self.define or {}
        return tuple(objects_label(text, definitions) for text in listed(self.observable))

    def description(self) -> dict[str, Any]:
        """Return the name and the settings as files record them, without the defaults."""
        collections = {name: fields_of(one) for name, one in self.collections.items()}
        for name, collection in self.collections.items():
            for key in at_defaults(collection):
                del collections[name][key]
        return super().description() | {"collections": collections}

    def setting_values(self) -> dict[str, Any]:
        """Return each setting by its key, such as ``collections.jets.scale``."""
        values = super().setting_values()
        for name, collection in self.collections.items():
            del values[f"collections.{name}"]
            values |= {
                f"collections.{name}.{key}": one for key, one in fields_of(collection).items()
            }
        return values

    def with_settings(self, changes: Mapping[str, Any]) -> Self:
        """Return the selection with these ``changes``, which are merged into its collections.

        The word ``collections`` may be left out of a key, as in ``{"jets.scale": 1.02}``.
        """
        in_full = {
            f"collections.{key}" if str(key).partition(".")[0] in self.collections else key: value
            for key, value in changes.items()
        }
        return super().with_settings(in_full)

    def uncorrected(self, available: Names[str]) -> Self:
        """Return the selection for files that play the data, which have these ``available``."""
        plain = super().uncorrected(available)
        is_pseudo_data = has_truth(self.collections, available)
        return plain if is_pseudo_data else dataclasses.replace(plain, is_data=True)

    def event_factor(self, text: str, available: Names[str]) -> EventFactor:
        """Return an expression ``text`` of ``available`` branches and particle-level objects."""
        factor = truth_factor(self.analysis(), text, available)
        return EventFactor(branches_of([factor]), partial(self._event_factor, text))

    def fiducial_cuts(self) -> dict[str, str]:
        """Return the cuts of the particle level in words, by what they are about."""
        return self.analysis().fiducial_cuts()

    def softest(self, prefix: str, lowest: Names[float]) -> dict[str, tuple[str, float]]:
        """Return, for each collection, what asks for its softest objects, and their pT in GeV.

        The ``prefix`` is "gen_" for the particle level, whose axes start at the ``lowest`` edges.
        """
        found = {}
        for name, collection in self.collections.items():
            edges = zip(self._binned_collections(), lowest, strict=False)
            limits = [("the bins reach", edge) for binned, edge in edges if binned == name]
            for setting in ("fiducial", f"{prefix}cut"):
                own = pt_limits(*listed(getattr(collection, setting)))
                limits += [(f"{name}.{setting} reaches", limit) for limit in own]
            if limits:
                found[prefix + name] = max(limits, key=lambda limit: limit[1])
        return found

    def analysis(self, dialect: Dialect | None = None) -> Analysis:
        """Return the settings as the engine takes them, in the words of a preset's ``dialect``."""
        settings = fields_of(self)
        cuts = {"fiducial": self.fiducial} if isinstance(self.fiducial, str) else self.fiducial
        settings |= {"fiducial": cuts, "observable": listed(self.observable)}
        for table in self.tables:
            settings[table] = settings[table] or FrozenDict({})
        return Analysis(**settings, dialect=dialect or Dialect())

    def _analysis(self, available: Names[str]) -> Analysis:
        if self.observable is None:
            raise InputError('the selection needs an observable, as in observable = "jets[0].pt"')
        return self.analysis()

    def _event_factor(self, text: str, chunk: Chunk) -> Floats:
        return truth_factor(self.analysis(), text, chunk)(chunk)

    def _cautions(self, available: Names[str], *, is_data: bool) -> tuple[str, ...]:
        if is_data:
            self._require_to_be_data(available)
            return ()
        return (*self._unmoved_thresholds(), *self._unshifted_twins(), *self._other_species())

    def _require_to_be_data(self, available: Names[str]) -> None:
        """Refuse a flat file that has the weight but no truth: it may as well be a background."""
        if self.is_data or not isinstance(self.weight, str) or generator_weight(available):
            return
        if not Namespace(available, "weight").missing(self.weight):
            cause = (
                f"has no particle level, but has the weight {self.weight!r}, so it may be "
                "collision data or a simulated background"
            )
            remedy = Remedy("say which with {}", Setting("Objects", is_data=...))
            raise InputError(Diagnostic(cause, remedy))

    def _binned_collections(self) -> list[str | None]:
        """Return, for each dimension, the collection whose pT it is."""
        texts = [(self.define or {}).get(text, text) for text in listed(self.observable)]
        matches = [re.fullmatch(r"(?:(\w+)(?:\[\d+\])?\.)?pt", text.strip()) for text in texts]
        return [match and (match[1] or self.per) for match in matches]

    def _unmoved_thresholds(self) -> list[Diagnostic]:
        """Warn of jets whose energy is shifted, while nothing says how soft they may be."""
        cautions = []
        for name, one in self.collections.items():
            is_limited = pt_limits(*listed(one.fiducial), *listed(one.cut))
            is_shifted = (one.scale, one.resolution) != (None, None) and "jet" in str(
                one.name
            ).lower()
            is_parent = any(name in listed(other.of) for other in self.collections.values())
            if is_shifted and not (is_limited or is_parent or name in self._binned_collections()):
                cause = (
                    f"the {name} have no cut on pT, so the files' own threshold decides which "
                    "count, and scale and resolution cannot move any across it: their effect is "
                    "too small"
                )
                cautions.append(Diagnostic(cause, "cut on their pT, well above that threshold"))
        return cautions

    def _unshifted_twins(self) -> list[Diagnostic]:
        """Warn of two collections of the same stored objects, of which only one is corrected."""
        first: dict[str | None, tuple[str, Collection]] = {}
        cautions = []
        for name, one in self.collections.items():
            other_name, other = first.setdefault(one.name, (name, one))
            if one.name and (one.scale, one.resolution) != (other.scale, other.resolution):
                cause = f"{other_name} and {name} are both {one.name}, but corrected differently"
                remedy = Remedy(
                    "take one from the other with {}", Setting("Collection", of=other_name)
                )
                cautions.append(Diagnostic(cause, remedy, "correct both alike"))
        return cautions

    def _other_species(self) -> list[Diagnostic]:
        """Warn of measured leptons or photons whose particle level is of another kind."""
        cautions = []
        for name, one in self.collections.items():
            expected = PDG_IDS.get(str(one.name))
            is_mixed = one.gen in _OF_MANY_KINDS and (one.pdg_id or not one.gen_cut)
            if expected and is_mixed and expected not in listed(one.pdg_id):
                taken = f"those with pdg_id {one.pdg_id}" if one.pdg_id else "of every kind"
                cause = f"the measured {name} are {one.name}, but the true ones are {taken}"
                remedy = Remedy("give {}", Setting("Collection", pdg_id=expected))
                cautions.append(Diagnostic(cause, remedy))
        return cautions

    def _role(self, key: str) -> str:
        if key.startswith("collections."):
            return Collection.setting_roles[key.rpartition(".")[2]]
        return super()._role(key)

    def _merged(self, key: str, before: Mapping[str, Any], changes: Mapping[str, Any]) -> Any:
        if key != "collections":
            return super()._merged(key, before, changes)
        merged = dict(before)
        for dotted, value in changes.items():
            name, dot, setting = dotted.partition(".")
            value = {setting: value} if dot else value
            if isinstance(value, Mapping):
                old = merged.get(name) or {}
                settings = fields_of(old) if isinstance(old, Collection) else dict(old)
                value = settings | respell(value, Collection.setting_roles, f"{name} setting")
            merged[name] = value
        return merged

    def _require_distinct_names(self) -> None:
        defined = {**(self.define or {}), **(self.gen_define or {})}
        seen: set[str] = set()
        for name in (*self.collections, *defined, *(self.corrections or {})):
            if not name.isidentifier() or keyword.iskeyword(name) or parse(name) != name:
                raise InputError(f"an expression cannot use the name {name!r}; choose another")
            if name in seen:
                raise InputError(
                    f"{name!r} names more than one collection, definition or correction"
                )
            seen.add(name)
        for name in self.collections.keys() & {*self.declared_roles(), "event", "name"}:
            raise InputError(f"a collection cannot be called {name!r}, which is a setting's word")

    def _require_known_collections(self) -> None:
        targets = [split_position(factor.per or "event")[0] for factor in self.scale_factors]  # type: ignore[union-attr]
        named = [("per", name) for name in (self.per, *targets) if name != "event"]
        for owner, one in self.collections.items():
            named += [(f"{owner}.of", name) for name in listed(one.of)]
            named += [(f"{owner}.follows", name) for name in one.followed]
        for what, name in named:
            if name not in self.collections:
                advice = suggest(name, self.collections)
                raise InputError(f"{what} names {name!r}, which is no collection; {advice}")
            if what.endswith(".follows") and self.collections[name].name is None:
                raise InputError(f"{what} names {name!r}, which has no measured objects of its own")
        known = [*self.collections, *(self.define or ()), *(self.gen_define or ())]
        by_direction = [("match", text) for text in self.match or ()]
        for owner, one in self.collections.items():
            by_direction += [(f"{owner}.away_from", text) for text in one.away_from or ()]
        for what, text in by_direction:
            if text.isidentifier() and text not in known:
                raise InputError(
                    f"{what} names {text!r}, which is no object; {suggest(text, known)}"
                )
            names_in(text, what)
        if self.per != "event" and {*(self.match or ())} - {self.per}:
            raise InputError(f"with a row for each of the {self.per}, match can name only those")


def _as_collections(given: Any, what: str) -> FrozenDict[Collection]:
    if not isinstance(given, Mapping):
        raise InputError(f"{what} must be a table of each Collection by its name, not {given!r}")
    collections = {}
    for name, one in given.items():
        is_table = isinstance(one, Mapping)
        if is_off(one) or (
            is_table and len(one) == len(Collection.setting_roles) and _is_gone(one)
        ):
            continue
        if not is_table and not isinstance(one, Collection):
            raise InputError(f"collection {name!r} must be a Collection or a table, not {one!r}")
        try:
            collections[str(name)] = (
                from_table(Collection, one, "a collection") if is_table else one
            )
        except InputError as error:
            raise InputError(Diagnostic.of(error).about(f"collection {name!r}")) from None
    if not collections:
        raise InputError(f"{what} must have at least one collection")
    return FrozenDict(collections)


def _is_gone(settings: Mapping[str, Any]) -> bool:
    """Say whether every setting is off, which is how a variation records a removed collection."""
    return all(is_off(value) or value == () for value in settings.values())


def _as_cuts(given: Any, what: str) -> str | FrozenDict[str] | None:
    if not isinstance(given, Mapping):
        return require_expression(given, what)
    for name in given.keys() & {"lumi_mask", "sample_cut", "event_cut", "final_cut", "observable"}:
        raise InputError(f"the cut flow has a step {name!r} of its own; call the cut otherwise")
    return table_of(require_expression, '{"has_jet": "len(jets) > 0"}')(given, what)


def _as_observable(given: Any, what: str) -> str | tuple[str, ...]:
    texts = tuple(require_expression(text, what) for text in require_names(given, what))
    return texts[0] if len(texts) == 1 else texts
