"""What users write for a variation, in Python or in a config file, is parsed here and only here."""

import numbers
from collections.abc import Mapping
from typing import Any

from unsmear.corrections.correction import ScaleFactor, as_scale_factor
from unsmear.corrections.weight_sets import StoredWeight, weight_set
from unsmear.exceptions import Diagnostic, InputError
from unsmear.ntuples.formula.evaluation import require_expression
from unsmear.selection.members.kinds import (
    ChangeSettings,
    Correct,
    Member,
    Replace,
    Reweight,
    Variable,
)
from unsmear.selection.members.weights import WHAT
from unsmear.settings import choose, respell
from unsmear.variations import Variation, Varied, as_varied, from_rule

_SETS = ("envelope", "replicas", "hessian")
_OF_WEIGHT_SET = ("weights", "members", "combine", "central", "size", "paired", "scale")


def parse_variation(given: Any, name: str) -> Varied[Member]:
    """Return a variation of typed members from itself, a pair, one member, or a table."""
    try:
        return members_of(given, name).map(parse_member)
    except InputError as error:
        raise InputError(Diagnostic.of(error).about(f"variation {name!r}")) from None


def members_of(given: Any, name: str) -> Varied[Any]:
    """Return the container of a variation, with its members as they were written."""
    keys = given.keys() if isinstance(given, Mapping) else set()
    if "weights" in keys:
        return weight_set(**respell(given, _OF_WEIGHT_SET, "setting"))
    if keys & {"up", "down"}:
        sides = respell(given, ("up", "down"), "side")
        return as_varied(Variation(sides.get("up"), sides.get("down")), name)
    if kind := next((kind for kind in _SETS if kind in keys), None):
        if not isinstance(given[kind], list | tuple):
            raise InputError(f"{kind} takes a list of members, not {given[kind]!r}")
        options = {key: value for key, value in given.items() if key != kind}
        return from_rule({"name": kind} | options, given[kind])
    return as_varied(given, name)


def parse_member(given: Any) -> Member:
    """Return the kind of member that a user's text, table, function or selection is."""
    keys = set(given) if isinstance(given, Mapping) else None
    if isinstance(given, Member):
        return given
    if isinstance(given, str):
        return Reweight(require_expression(given, WHAT))
    if isinstance(given, StoredWeight):
        return Reweight(given)
    if isinstance(given, ScaleFactor) or keys == {"scale_factor"}:
        return _correction(as_scale_factor(given["scale_factor"] if keys else given))
    if keys == {"selection", "role"}:
        role = choose(given["role"], ("cut", "correction"), "role of a member")
        return Replace(_selection(given["selection"]), role)
    if isinstance(given, Mapping):
        return ChangeSettings(given)
    return Replace(_selection(given))


def _correction(factor: ScaleFactor) -> Correct:
    if (factor.up, factor.down) != (None, None):
        raise InputError(
            "a ScaleFactor with up or down is a variation already; put it in the selection's "
            "scale_factors"
        )
    return Correct(factor)


def _selection(given: Any) -> Any:
    if isinstance(given, Variable) or callable(given):
        return given() if isinstance(given, type) else given
    is_number = isinstance(given, numbers.Real)
    advice = ' (a number needs its meaning, as in {"jet_scale": 1.02})' if is_number else ""
    raise InputError(
        "a member is a weight factor as text, a ScaleFactor, a function, a selection or a dict "
        f"of changed settings, not {type(given).__name__}{advice}"
    )
