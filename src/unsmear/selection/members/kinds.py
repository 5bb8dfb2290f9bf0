"""A member of a variation reweights, corrects the simulation, changes a cut or replaces the sample.

Each kind says here how it makes its Pairs, and what of it applies to data: only a changed cut does.
Any other change would move the data with the simulation, and so cancel its own shift.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple, Protocol, Self, runtime_checkable

import numpy as np

from unsmear.corrections.correction import ScaleFactor, formula_needs
from unsmear.corrections.weight_sets import StoredWeight, stored_needs
from unsmear.events.jagged import event_weights
from unsmear.events.pairs import Pairs, Selected
from unsmear.exceptions import Diagnostic, InputError
from unsmear.ntuples.chunk import Chunk
from unsmear.ntuples.namespace import Namespace
from unsmear.selection.bound import BoundSelection, EventFunction, recorded
from unsmear.selection.members import weights
from unsmear.settings import describe


@runtime_checkable
class Variable(Protocol):
    """A variable selection is all that members need of a `Selection`, which describes it."""

    def prepare_nominal(self, available: Collection[str]) -> BoundSelection: ...
    def description(self) -> dict[str, Any]: ...
    def own_variations(self) -> Mapping[str, Any]: ...
    def setting_values(self) -> dict[str, Any]: ...
    def roles_of_settings(self) -> dict[str, str]: ...
    def with_settings(self, changes: Mapping[str, Any]) -> Self: ...
    def recorded_value(self, value: Any) -> Any: ...
    def as_member_of(self, nominal: Any) -> Self: ...
    def with_scale_factor(self, factor: ScaleFactor) -> Self | None: ...
    def event_factor(self, text: str, available: Collection[str]) -> weights.EventFactor: ...


class BoundMember(NamedTuple):
    """A bound member has accepted an input."""

    columns: Sequence[str]
    vary: Callable[[Chunk, Pairs], Selected]
    """This makes the member's Pairs from the events and their nominal Pairs."""
    reads_more: bool = False
    is_blind: bool = False
    """Whether it selects anew without having been told which observable is wanted."""


class Member(ABC):
    """A member is one alternative to the nominal selection."""

    @abstractmethod
    def bind(self, nominal: Variable, available: Collection[str]) -> BoundMember:
        """Return how the member is made from an input with these columns."""

    def for_data(self, nominal: Variable) -> "Member | None":
        """Return the part of the member that data must follow, or None if there is none."""
        return None

    def cautions(self, nominal: Variable, *, is_data: bool) -> tuple[Diagnostic, ...]:
        """Return a warning if it cannot be told whether data must follow the member."""
        return ()


@dataclass(frozen=True)
class Reweight(Member):
    """A reweighting multiplies the generator's weight by an expression or by a stored weight."""

    factor: str | StoredWeight

    def bind(self, nominal: Variable, available: Collection[str]) -> BoundMember:
        if isinstance(self.factor, StoredWeight):
            columns = stored_needs(self.factor, available)
            return BoundMember(columns, partial(weights.by_stored, self.factor))
        factor = nominal.event_factor(self.factor, available)
        weights.require_relative(self.factor, factor.columns)
        return BoundMember(factor.columns, partial(weights.by_text, self.factor, factor))


@dataclass(frozen=True)
class Correct(Member):
    """A correction is a further scale factor, on the simulation's detector level."""

    factor: ScaleFactor

    def bind(self, nominal: Variable, available: Collection[str]) -> BoundMember:
        if (other := nominal.with_scale_factor(self.factor)) is not None:
            return ChangeSettings(other).bind(nominal, available)
        if self.factor.per not in (None, "event"):
            raise InputError(
                f"a scale factor per {self.factor.per} needs Objects, DrellYan or InclusiveJets"
            )
        columns = formula_needs(self.factor.value, Namespace(available, "scale factor"))
        return BoundMember(columns, partial(weights.at_detector_level, self.factor.value))


@dataclass(frozen=True, eq=False)
class ChangeSettings(Member):
    """A change gives the nominal selection other settings, whose roles say what kind it is."""

    settings: Mapping[str, Any] | Variable
    """The settings that change, or the whole selection that has them."""

    def bind(self, nominal: Variable, available: Collection[str]) -> BoundMember:
        other = self._other(nominal)
        changes, roles = _differences(nominal, other), _roles(nominal, other)
        roles = {key: roles[key] for key in changes if key in roles}
        described = {key: nominal.recorded_value(value) for key, value in changes.items()}
        is_correction = {*roles.values()} <= {"correction"} and roles.keys() == changes.keys()
        kind = "recut" if _cuts(roles) else "correct" if is_correction else "replace"
        may_shift = {*roles.values()} & {"correction", "storage"}
        prepared = (other.as_member_of(nominal) if may_shift else other).prepare_nominal(available)
        return _selecting(prepared, described, kind, roles)

    def for_data(self, nominal: Variable) -> "ChangeSettings | None":
        other = self._other(nominal)
        changes, before = _differences(nominal, other), nominal.setting_values()
        cuts, after = _cuts(_roles(nominal, other)) & changes.keys(), other.setting_values()
        if not cuts:
            return None
        undone = {key: before[key] for key in changes.keys() - cuts if key in before.keys() & after}
        return ChangeSettings(other.with_settings(undone) if undone else other)

    def cautions(self, nominal: Variable, *, is_data: bool) -> tuple[Diagnostic, ...]:
        other = self._other(nominal)
        unknown = sorted(_differences(nominal, other).keys() - _roles(nominal, other).keys())
        if not unknown:
            return ()
        owner = type(nominal).__name__
        cause = (
            f"{owner} does not say whether {', '.join(unknown)} is a cut, so data are not varied "
            "with it, and if it is one the shift is that of its whole efficiency"
        )
        remedy = f'give the class setting_roles = {{"{unknown[0]}": "cut"}}, or "correction"'
        return (Diagnostic(cause, remedy),)

    def _other(self, nominal: Variable) -> Variable:
        is_table = isinstance(self.settings, Mapping)
        return nominal.with_settings(self.settings) if is_table else self.settings  # type: ignore[arg-type, return-value]


@dataclass(frozen=True, eq=False)
class Replace(Member):
    """A replacement is another selection, or a function that gives Pairs or a weight factor."""

    other: Variable | Callable[[Any], Any]
    role: str | None = None
    """Whether it changes a "cut" or is a "correction", if the user has said so."""

    def bind(self, nominal: Variable, available: Collection[str]) -> BoundMember:
        if change := self._as_change(nominal):
            return change.bind(nominal, available)
        kind = {"cut": "recut", "correction": "correct", None: "replace"}[self.role]
        roles = {} if self.role is None else {"selection": self.role}
        if isinstance(self.other, Variable):
            prepared = self.other.prepare_nominal(available)
            described = describe(self.other)
            member = _selecting(prepared, {"selection": described}, kind, roles)
            return member._replace(is_blind=not hasattr(self.other, "observable"))
        vary = partial(_by_function, EventFunction(self.other), kind, roles)
        return BoundMember((), vary, reads_more=True, is_blind=True)

    def for_data(self, nominal: Variable) -> Member | None:
        if change := self._as_change(nominal):
            return change.for_data(nominal)
        return self if self.role == "cut" else None

    def cautions(self, nominal: Variable, *, is_data: bool) -> tuple[Diagnostic, ...]:
        if change := self._as_change(nominal):
            return change.cautions(nominal, is_data=is_data)
        if self.role is not None or not is_data:
            return ()
        cause = "the data are not varied with a function or another selection, which may hold a cut"
        remedy = 'give the member as {"selection": ..., "role": "cut"}, or with "correction"'
        return (Diagnostic(cause, remedy),)

    def _as_change(self, nominal: Variable) -> ChangeSettings | None:
        """Return a selection of the nominal's own class as the settings in which it differs."""
        other = self.other
        if self.role is None and isinstance(other, Variable) and type(other) is type(nominal):
            is_same = other == nominal
            return ChangeSettings(other) if is_same or _differences(nominal, other) else None
        return None


def _differences(nominal: Variable, other: Variable) -> dict[str, Any]:
    """Return the other selection's value of each setting that is not the nominal's."""
    before, after = nominal.setting_values(), other.setting_values()
    keys = dict.fromkeys([*before, *after])
    return {key: after.get(key) for key in keys if not _is_same(before.get(key), after.get(key))}


def _is_same(first: Any, second: Any) -> bool:
    try:
        return first is second or bool(first == second)
    except ValueError:  # arrays, which a user's selection may hold
        return np.array_equal(first, second)


def _roles(nominal: Variable, other: Variable) -> dict[str, str]:
    return nominal.roles_of_settings() | other.roles_of_settings()


def _cuts(roles: Mapping[str, str]) -> set[str]:
    """Return the settings that data must change with the simulation."""
    return {key for key, role in roles.items() if applies_to_data(role)}


def applies_to_data(role: str | None) -> bool:
    """Say whether data follow a change of a setting with this role."""
    return role in ("cut", "data")


def _selecting(
    prepared: BoundSelection, changes: Mapping[str, Any], kind: str, roles: Mapping[str, str]
) -> BoundMember:
    record = {"selections": ({**changes, "name": "variation"},), "kind": kind, "roles": roles}
    vary = partial(_selected, prepared, record)
    return BoundMember(prepared.columns, vary, prepared.reads_more)


def _selected(
    prepared: BoundSelection, record: Mapping[str, Any], chunk: Chunk, nominal: Pairs
) -> Selected:
    return _as_member(prepared.run(chunk), record)


def _as_member(selected: Selected, record: Mapping[str, Any]) -> Selected:
    if isinstance(selected, Pairs):
        return recorded(selected.with_variations({}), **record)
    return {name: recorded(pairs.with_variations({}), **record) for name, pairs in selected.items()}


def _by_function(
    function: EventFunction, kind: str, roles: Mapping[str, str], chunk: Chunk, nominal: Pairs
) -> Selected:
    """Tell from what the function returns whether it is a selection or a weight factor."""
    result = function.result(chunk)
    if not isinstance(result, Pairs | Mapping):
        factor = event_weights(result, f"the result of {function.called}")
        return weights.reweighted(nominal, chunk, factor, function.called, None)
    record: dict[str, Any] = {"kind": kind, "roles": roles}
    if roles:
        record["selections"] = ({"name": "variation", "selection": function.called},)
    return _as_member(function.selected(chunk), record)
