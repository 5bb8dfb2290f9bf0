"""The generator's weight comes from a branch or an expression, and is summed before any cut."""

import dataclasses
import difflib
import math
import re
from collections.abc import Collection

import numpy as np

from unsmear.events.jagged import event_weights
from unsmear.events.pairs import Pairs, changed
from unsmear.events.rows import Origin
from unsmear.exceptions import Diagnostic, InputError, suggest
from unsmear.ntuples.chunk import Chunk
from unsmear.ntuples.namespace import Namespace
from unsmear.ntuples.runs_tree import WEIGHT_SETS
from unsmear.ntuples.schemas import generator_weight
from unsmear.numerics.arrays import Floats

GENERATOR_BRANCHES = (
    *("genWeight", "Generator_weight", "LHEWeight_originalXWGTUP", *WEIGHT_SETS),
    *("Event.Weight", "Weight.Weight"),
)
"""Only a simulation has these weights."""
MISSPELT = 0.82
"""Above this likeness by difflib, a name is a slip of another: "wieght" is, "evtWeight" is not."""


def weight_needs(
    text: str, available: Collection[str], *, is_data: bool, usual: str = ""
) -> tuple[list[str], tuple[str, ...]]:
    """Return the weight's columns, and any warnings.

    Data may lack the simulation's weight, but not a misspelt one. A name is misspelt if it is
    nearly a branch's, or nearly the layout's ``usual`` weight and not in snake case.
    """
    scope = Namespace(available, "weight")
    missing = scope.missing(text)
    if not missing:
        return scope.needs(text), ()

    def is_slip(name: str) -> bool:
        return _is_near(name, available) or ("_" not in name and _is_near(name, [usual]))

    if is_data and generator_weight(available) is None:
        if any(name in GENERATOR_BRANCHES for name in missing):
            return [], ()
        slips = list(filter(is_slip, missing))
        if not slips and missing == scope.names(text):
            cause = f"the data have no branch {missing[0]!r}, so their weights are 1"
            remedy = "if that is meant, select them with weight set to false"
            return [], (Diagnostic(cause, remedy),)
        missing, available = slips or missing, [*available, *filter(None, [usual])]
    raise InputError(
        f"no weight branch {missing[0]!r}; name one with the selection's weight setting, or set "
        f"that to false: {suggest(missing[0], available)}"
    )


def _is_near(name: str, known: Collection[str]) -> bool:
    lowered = [one.lower() for one in known]
    return bool(difflib.get_close_matches(name.lower(), lowered, 1, MISSPELT))


def weight_factors(text: str) -> tuple[str, ...]:
    """Return the factors of a product of branches and their items. Any other text is one factor."""
    factors = "".join(text.split()).split("*")
    is_product = all(re.fullmatch(r"[\w.]+(\[\d+\])?", factor) for factor in factors)
    return tuple(factors) if is_product else ("*".join(factors),)


def mean_factor(text: str | None, generator: str, weights: Floats, chunk: Chunk) -> float:
    """Return the mean of the factors that a weight has besides the ``generator``'s.

    It is 1 if the weight is no such product, or if all its factors are the generator's own.
    """
    scope = Namespace(chunk, "weight")
    if text is None or text == generator or "/" in text or generator not in scope.names(text):
        return 1.0
    if all(factor.partition("[")[0] in GENERATOR_BRANCHES for factor in weight_factors(text)):
        return 1.0
    bare = scope.for_events(generator).sum()
    return float(weights.sum() / bare) if bare and weights.sum() else 1.0


def is_whole(pairs: Pairs, chunk: Chunk) -> bool:
    """Say whether the pairs were made from an entry for each of the chunk's events."""
    return pairs.origin is not None and len(pairs.origin.weights) == chunk.size


def recounted(pairs: Pairs, chunk: Chunk, *, trusted: bool) -> Pairs:
    """Return pairs that count the chunk's events, and sum the generator's weights over them.

    The code may have dropped events or put scale factors in its weight, and then its own sum will
    not do. If it is ``trusted``, only the first is looked for. A sum that cannot be known is NaN.
    """
    whole, column = is_whole(pairs, chunk), generator_weight(chunk)
    complete = whole or pairs.provenance.events == chunk.size
    if column is None and (complete or (pairs.weight != 1).any()):
        return pairs if complete else _with_sums(pairs, chunk.size, math.nan, None, complete=False)
    weights = np.ones(chunk.size) if column is None else event_weights(chunk.column(column))
    total = float(weights.sum())
    has_own_sum = not math.isclose(pairs.provenance.sum_weights, total, rel_tol=1e-12)
    if trusted and complete and has_own_sum:
        return pairs
    if len(pairs) and (pairs.weight == 1).all() and (weights != 1).any():
        cause = "the selection's Pairs have no weights, but the events have"
        caution = Diagnostic(cause, f"give them {column} as their weight")
        pairs = pairs.with_provenance(dataclasses.replace(pairs.provenance, cautions=(caution,)))
    if whole and pairs.origin:
        pairs = changed(pairs, origin=Origin(pairs.origin.entry, weights))
    return _with_sums(
        pairs, chunk.size, total, () if column is None else (column,), complete=complete
    )


def _with_sums(
    pairs: Pairs, events: int, total: float, factors: tuple[str, ...] | None, *, complete: bool
) -> Pairs:
    own = pairs.provenance.sum_weights

    def counted(member: Pairs) -> Pairs:
        # After cuts, a member's own sum would cancel the change of acceptance that it is there to
        # show.
        share = member.provenance.sum_weights / own if complete and own else 1.0
        known = factors if share == 1 else None
        sums = {"events": events, "sum_weights": total * share, "weight_factors": known}
        return member.with_provenance(dataclasses.replace(member.provenance, **sums))  # type: ignore[arg-type]

    return counted(pairs).with_variations(
        {name: one.map(counted) for name, one in pairs.variations.items()}
    )
