"""What a user may give as a member of a variation, and how each kind makes its Pairs.

Selections that give, from one read, the Pairs of many variations and of several observables.

Members of a variation that keep the nominal's rows, and multiply its weights by a factor for each
event.
"""

import dataclasses
import numbers
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, ClassVar, NamedTuple

import numpy as np

from unsmear.corrections.correction import (
    Formula,
    ScaleFactor,
    as_scale_factor,
    formula_needs,
    formula_values,
)
from unsmear.corrections.generator_weights import is_whole, weight_factors
from unsmear.corrections.weight_sets import (
    ABSOLUTE,
    StoredWeight,
    stored_factor,
    stored_needs,
    weight_set,
)
from unsmear.events.jagged import absent, event_weights, finite
from unsmear.events.pairs import Pairs, changed, require_variations
from unsmear.events.rows import Origin
from unsmear.exceptions import InputError
from unsmear.ntuples.chunk import Chunk, Namespace
from unsmear.ntuples.formula.evaluation import quoted, require_expression
from unsmear.ntuples.schemas import LAYOUTS
from unsmear.numerics.arrays import Floats
from unsmear.selection.base import (
    BoundSelection,
    Composite,
    Configured,
    FunctionSelection,
    Selection,
    factors_of,
    require_pairs,
)
from unsmear.selection.registry import default_selection, resolve_selection
from unsmear.settings import describe, respell
from unsmear.variations import Variation, Varied, as_varied, from_rule

WHAT = "the weight factor"


def reweighted(
    pairs: Pairs, chunk: Chunk, factor: Floats, called: Any, factors: tuple[str, ...] | None
) -> Pairs:
    """Both levels and the generated sum, times a factor. ``factors`` are those of the new
    weight.
    """
    origin = _origin(pairs, chunk)
    if len(factor) != chunk.size:
        raise InputError(
            f"a weight factor must have a value for each of the {chunk.size:,} events, not "
            f"{len(factor):,}"
        )
    for_rows = factor[origin.entry]
    weight = pairs.weight * for_rows
    provenance = dataclasses.replace(
        pairs.provenance,
        # Not by @, whose threads cost far more than they save.
        sum_weights=float(np.sum(origin.weights * factor)),
        weight_factors=factors,
        selections=({"name": "variation", "weight_factor": called},),
    )
    measured_weight = (
        weight if pairs.measured_weight is pairs.weight else pairs.measured_weight * for_rows
    )
    return changed(pairs, weight=weight, measured_weight=measured_weight, provenance=provenance)


def text_needs(text: str, available: Collection[str]) -> list[str]:
    columns = Namespace(available, WHAT).needs(text)
    whole = [
        name
        for name in columns
        if name in ABSOLUTE or any(name == layout.weight for layout in LAYOUTS)
    ]
    if whole and "/" not in text:
        raise InputError(
            f"{quoted(text, WHAT)} multiplies the nominal weight, so {whole[0]} would count twice; "
            f'leave it out, or replace the weight with {{"weight": {text!r}}}'
        )
    return columns


def by_text(text: str, chunk: Chunk, pairs: Pairs) -> Pairs:
    factor = finite(Namespace(chunk, WHAT).for_events(text), quoted(text, WHAT))
    return reweighted(pairs, chunk, factor, text, _with(pairs, weight_factors(text)))


def by_stored(stored: StoredWeight, chunk: Chunk, pairs: Pairs) -> Pairs:
    factor = stored_factor(stored, chunk)
    factors = _with(pairs, (factor.name,))
    factors = factors and tuple(name for name in factors if name != factor.replaces)
    member = reweighted(pairs, chunk, factor.values, factor.name, factors)
    return member.with_provenance(dataclasses.replace(member.provenance, cautions=factor.cautions))


def at_detector_level(formula: Formula, chunk: Chunk, pairs: Pairs) -> Pairs:
    """The detector level alone, times a scale factor."""
    seen, scope = ~absent(pairs.measured), Namespace(chunk, "scale factor")
    entry, weight = _origin(pairs, chunk).entry[seen], pairs.measured_weight.copy()
    weight[seen] *= formula_values(
        formula, lambda text: scope.for_events(text)[entry], len(entry), scope.what
    )
    described = ({"name": "variation", "scale_factor": describe(formula)},)
    return changed(
        pairs,
        measured_weight=weight,
        provenance=dataclasses.replace(pairs.provenance, selections=described),
    )


def _with(pairs: Pairs, factors: tuple[str, ...]) -> tuple[str, ...] | None:
    own = pairs.provenance.weight_factors
    return None if own is None else (*own, *factors)


def _origin(pairs: Pairs, chunk: Chunk) -> Origin:
    if pairs.origin is None or not is_whole(pairs, chunk):
        raise InputError(
            "a variation of the weights needs the selection to give Pairs an entry for each "
            "event; mark those that fail with None, as ak.mask does, rather than dropping them"
        )
    return pairs.origin


_SETS = ("envelope", "replicas", "hessian")


class Member(NamedTuple):
    """A member that has accepted an input."""

    columns: Sequence[str]
    vary: Callable[[Chunk, Pairs], Pairs]
    """From the events and their nominal Pairs."""
    reads_more: bool = False


def as_variation(given: Any, name: str) -> Varied[Any]:
    """A checked variation from itself, a pair, one member, or a config file's table."""
    try:
        return _container(given, name).map(_checked)
    except InputError as error:
        raise InputError(f"variation {name!r}: {error}") from None


def _container(given: Any, name: str) -> Varied[Any]:
    keys = given.keys() if isinstance(given, Mapping) else set()
    if "weights" in keys:
        known = ("weights", "members", "combine", "central", "size", "paired", "scale")
        return weight_set(**respell(given, known, "setting"))
    if keys & {"up", "down"}:
        sides = respell(given, ("up", "down"), "side")
        return as_varied(Variation(sides.get("up"), sides.get("down")), name)
    if kind := next((kind for kind in _SETS if kind in keys), None):
        if not isinstance(given[kind], list | tuple):
            raise InputError(f"{kind} takes a list of members, not {given[kind]!r}")
        return from_rule(
            {"name": kind} | {key: value for key, value in given.items() if key != kind},
            given[kind],
        )
    return as_varied(given, name)


def _checked(member: Any) -> Any:
    if isinstance(member, Mapping) and member.keys() == {"scale_factor"}:
        member = as_scale_factor(member["scale_factor"])
    if isinstance(member, ScaleFactor) and (member.up, member.down) != (None, None):
        raise InputError(
            "a ScaleFactor with up or down is a variation already; put it in the selection's "
            "scale_factors"
        )
    if isinstance(member, str):
        return require_expression(member, WHAT)
    if isinstance(member, Mapping | Selection | ScaleFactor | StoredWeight) or callable(member):
        return member() if isinstance(member, type) else member
    advice = (
        ' (a number needs its meaning, as in {"jet_scale": 1.02})'
        if isinstance(member, numbers.Real)
        else ""
    )
    raise InputError(
        "a member is a weight factor as text, a ScaleFactor, a function, a selection or a dict "
        f"of changed settings, not {type(member).__name__}{advice}"
    )


def changed_selection(nominal: Selection, changes: Mapping[str, Any]) -> Selection:
    """A selection with some other settings."""
    if not dataclasses.is_dataclass(nominal) or isinstance(nominal, FunctionSelection):
        raise InputError(
            f"the settings ({', '.join(map(str, changes))}) of a selection that is no dataclass "
            "cannot be changed; give the other selection itself"
        )
    known = [field.name for field in dataclasses.fields(nominal)]
    return dataclasses.replace(nominal, **respell(changes, known, f"{nominal.name} setting"))


def for_simulation(member: Any, nominal: Selection, available: Collection[str]) -> Member:
    """How a member is applied to an input with these columns."""
    if isinstance(member, ScaleFactor) and isinstance(nominal, Configured):
        member = {"scale_factors": [*factors_of(nominal), member]}
    if isinstance(member, Mapping):
        member = changed_selection(nominal, member)
    if isinstance(member, Selection):
        prepared = member.prepare_nominal(available)
        return Member(
            prepared.columns,
            partial(_selected, prepared, _changes(member, nominal)),
            prepared.reads_more,
        )
    if isinstance(member, str):
        return Member(text_needs(member, available), partial(by_text, member))
    if isinstance(member, StoredWeight):
        return Member(stored_needs(member, available), partial(by_stored, member))
    if isinstance(member, ScaleFactor):
        if member.per not in (None, "event"):
            raise InputError(f"a scale factor per {member.per} needs DrellYan or InclusiveJets")
        columns = formula_needs(member.value, Namespace(available, "scale factor"))
        return Member(columns, partial(at_detector_level, member.value))
    return Member((), partial(_by_function, FunctionSelection(member)), reads_more=True)


def for_data(member: Any, nominal: Selection, available: Collection[str]) -> Member | None:
    """Only a member's changes of the cuts apply to data. None if it has none."""
    if isinstance(nominal, Configured) and isinstance(member, Mapping | type(nominal)):
        other = changed_selection(nominal, member) if isinstance(member, Mapping) else member
        names = [field.name for field in dataclasses.fields(other)]  # type: ignore[arg-type]
        member = changed_selection(
            nominal, {key: getattr(other, key) for key in names if key not in nominal.per_sample}
        )
        return None if member == nominal else for_simulation(member, nominal, available)
    return None


def _changes(member: Selection, nominal: Selection) -> dict[str, Any]:
    if not (isinstance(member, Configured) and type(member) is type(nominal)):
        return {"selection": describe(member)}
    settings = {field.name: getattr(member, field.name) for field in dataclasses.fields(member)}  # type: ignore[arg-type]
    return {
        key: describe(value) for key, value in settings.items() if value != getattr(nominal, key)
    }


def _selected(
    prepared: BoundSelection, changes: Mapping[str, Any], chunk: Chunk, nominal: Pairs
) -> Pairs:
    pairs = require_pairs(prepared.run(chunk)).with_variations({})
    if (pairs.truth.shape[1:], pairs.measured.shape[1:]) != (
        nominal.truth.shape[1:],
        nominal.measured.shape[1:],
    ):
        raise InputError(
            "the observable of a variation must have as many dimensions as the nominal's"
        )
    described = ({**changes, "name": "variation"},)
    return pairs.with_provenance(dataclasses.replace(pairs.provenance, selections=described))


def _by_function(selection: FunctionSelection, chunk: Chunk, nominal: Pairs) -> Pairs:
    """What the function returns tells whether it is a selection or a weight factor."""
    result = selection.result(chunk)
    if isinstance(result, Pairs):
        return selection.counted(result, chunk).with_variations({})
    called = selection.description()["called"]
    return reweighted(
        nominal, chunk, event_weights(result, f"the result of {called}"), called, None
    )


def with_variations(
    selection: Any, variations: Mapping[str, Any] | None, *, as_data: bool = False
) -> Selection:
    """A selection whose Pairs carry variations, with the work that they have in common done once.

    `read` and `process` do this with their ``variations``. It is for calling a selection on events,
    and for data.

    Parameters
    ----------
    selection
        Any that `read` takes. None is each file's default.
    variations
        By name: a member, a pair (up, down), an `Envelope`, `Replicas` or `Hessian` of members, or
        a `weight_set`. A member is a factor on the generator's weight (an expression, or a function
        of the events), a `ScaleFactor`, a dict of the settings that change, or another selection.
    as_data
        Whether to fill only the changes of the cuts, as is done for collision data in any case. In
        pseudo-data, another weight or jet energy would cancel the simulation's shift.

    Examples
    --------
    >>> shifts = {
    ...     "jet_scale": ({"jet_scale": 1.02}, {"jet_scale": 0.98}),
    ...     "tight": {"muon_cut": "pt > 30"},
    ... }
    >>> list(
    ...     unsmear.read(
    ...         "data/dy_data.root", unsmear.with_variations(None, shifts, as_data=True)
    ...     ).variations
    ... )
    ['tight']
    """
    given = require_variations({} if variations is None else variations)
    checked = {name: as_variation(variation, name) for name, variation in given.items()}
    nominal = resolve_selection(selection)
    if isinstance(nominal, WithVariations):
        merged = _merged(nominal.variations, checked)
        return dataclasses.replace(nominal, variations=merged, as_data=as_data or nominal.as_data)
    return WithVariations(nominal, checked, as_data)


def together(
    selections: Mapping[str, Any], variations: Mapping[str, Any] | None = None
) -> Selection:
    """A selection that gives Pairs by the name of each observable, with their common work done
    once.
    """
    return MultiObservable(
        {name: with_variations(selection, variations) for name, selection in selections.items()}
    )


def for_observables(selection: Any, names: Iterable[str]) -> dict[str, Selection]:
    """A selection for each name: its own in a dict of them, else the one selection with that
    ``observable``.
    """
    names = list(names)
    if isinstance(selection, Mapping) and (
        selection.keys() == set(names) or "name" not in selection
    ):
        if selection.keys() != set(names):
            raise InputError(
                f"there are bins for {', '.join(names)}, but selections for {', '.join(selection)}"
            )
        return {name: with_variations(selection[name], None) for name in names}
    shared = with_variations(selection, None)
    assert isinstance(shared, WithVariations)
    return {name: dataclasses.replace(shared, observable=name) for name in names}


@dataclass(frozen=True, eq=False)
class WithVariations(Composite):
    name: ClassVar[str] = "varying"

    nominal: Selection | None
    variations: Mapping[str, Varied[Any]]
    as_data: bool = False
    observable: str | None = None
    """The one to take from a selection that serves several."""

    def labels(self) -> tuple[str, ...]:
        return self._observing(self.nominal).labels() if self.nominal else ()

    def prepare_nominal(self, available: Collection[str]) -> BoundSelection:
        nominal = self._observing(self.nominal or default_selection(available))
        prepared = nominal.prepare_nominal(available)
        own = {
            name: as_variation(variation, name)
            for name, variation in nominal.own_variations().items()
        }
        applied = for_data if self.as_data or prepared.is_data else for_simulation
        members: dict[str, Varied[Member]] = {}
        for name, variation in _merged(own, self.variations).items():
            try:
                found = [
                    applied(self._observing(member), nominal, available) for member in variation
                ]
            except InputError as error:
                raise InputError(f"variation {name!r}: {error}") from error
            if any(found):
                # Members of None would be read as sides that are missing.
                members[name] = variation.with_members(
                    [member or Member((), _unchanged) for member in found]
                )
        picked = None if hasattr(nominal, "observable") else self.observable
        run = partial(_varied, prepared, members, picked, self.as_data)
        return _with_columns(prepared, [member for one in members.values() for member in one], run)

    def _observing(self, selection: Any) -> Any:
        if (
            self.observable is None
            or not isinstance(selection, Selection)
            or not hasattr(selection, "observable")
        ):
            return selection
        return changed_selection(selection, {"observable": self.observable})


@dataclass(frozen=True, eq=False)
class MultiObservable(Composite):
    name: ClassVar[str] = "together"

    selections: Mapping[str, Selection]

    def prepare_nominal(self, available: Collection[str]) -> BoundSelection:
        parts = {name: selection.prepare(available) for name, selection in self.selections.items()}
        return _with_columns(
            next(iter(parts.values())), list(parts.values()), partial(_each, parts)
        )


def _with_columns(
    first: BoundSelection, others: Sequence[BoundSelection | Member], run: Any
) -> BoundSelection:
    columns = tuple(dict.fromkeys(name for part in (first, *others) for name in part.columns))
    return BoundSelection(
        first.kind, columns, run, first.is_data, any(part.reads_more for part in (first, *others))
    )


def _merged(first: Mapping[str, Any], second: Mapping[str, Any]) -> dict[str, Any]:
    for name in first.keys() & second.keys():
        raise InputError(
            f"variation {name!r} is given twice: the selection has one of that name already"
        )
    return {**first, **second}


def _unchanged(chunk: Chunk, nominal: Pairs) -> Pairs:
    return nominal


def _each(parts: Mapping[str, BoundSelection], chunk: Chunk) -> dict[str, Pairs]:
    return {name: part.run(chunk) for name, part in parts.items()}


def _varied(
    prepared: BoundSelection,
    members: Mapping[str, Varied[Member]],
    observable: str | None,
    as_data: bool,
    chunk: Chunk,
) -> Pairs:
    pairs = prepared.run(chunk)
    if isinstance(pairs, Mapping):
        if observable not in pairs:
            wanted = (
                "give bins by those names" if observable is None else f"but not for {observable!r}"
            )
            raise InputError(f"the selection returns Pairs for {', '.join(pairs)}; {wanted}")
        pairs = pairs[observable]
    elif observable is not None:
        raise InputError(
            f"the selection has one observable, so it cannot give {observable!r}; give a dict of "
            "selections by the names of the bins, or let a function return a dict of Pairs"
        )
    nominal = pairs.with_variations({})
    varied = {
        name: one.map(lambda member: member.vary(chunk, nominal)) for name, one in members.items()
    }
    every = [nominal, *(member for one in varied.values() for member in one)]
    cautions = tuple(dict.fromkeys(caution for one in every for caution in one.provenance.cautions))
    provenance = dataclasses.replace(nominal.provenance, cautions=cautions)
    return changed(
        nominal,
        variations=_merged({} if as_data else pairs.variations, varied),
        provenance=provenance,
    )
