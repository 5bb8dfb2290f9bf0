"""The generator's weight, from a branch or an expression.

Variations from the lists of weights that generators store with each event.

The events and their weights before any cut, when a user's code has made the `Pairs`.
"""

import dataclasses
import difflib
import math
import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from unsmear.events.jagged import event_weights
from unsmear.events.pairs import Pairs, changed
from unsmear.events.rows import Origin
from unsmear.exceptions import InputError, suggest
from unsmear.ntuples.chunk import Chunk, Namespace
from unsmear.ntuples.schemas import generator_weight
from unsmear.numerics.arrays import Floats
from unsmear.settings import choose, require_count, require_name
from unsmear.variations import Variation, Varied, from_rule

GENERATOR_BRANCHES = (
    *(
        "genWeight",
        "Generator_weight",
        "LHEWeight_originalXWGTUP",
        "LHEScaleWeight",
        "LHEPdfWeight",
        "PSWeight",
    ),
    *("LHEReweightingWeight", "Event.Weight", "Weight.Weight"),
)
"""Weights that only a simulation has."""
MISSPELT = 0.82
"""difflib's likeness above which one name is taken for a slip of another: "wieght" is, and
"evtWeight" is not.
"""


def weight_needs(
    text: str, available: Collection[str], *, is_data: bool, usual: str = ""
) -> tuple[list[str], tuple[str, ...]]:
    """The weight's columns, and any cautions. Data may lack the simulation's weight, but not a
    misspelt one.

    A name is misspelt if it is nearly a branch's, or nearly the layout's ``usual`` weight and not
    in snake case.
    """
    scope = Namespace(available, "weight")
    missing = scope.missing(text)
    if not missing:
        return scope.needs(text), ()
    if is_data and generator_weight(available) is None:
        unknown = [name for name in missing if name not in GENERATOR_BRANCHES]
        slips = [
            name
            for name in unknown
            if _is_near(name, available) or ("_" not in name and _is_near(name, [usual]))
        ]
        if len(unknown) < len(missing):
            return [], ()
        if not slips and missing == scope.names(text):
            caution = (
                f"the data have no branch {missing[0]!r}, so their weights are 1; if that is "
                "meant, "
            )
            return [], (caution + "select them with weight set to false",)
        missing, available = slips or missing, [*available, *filter(None, [usual])]
    raise InputError(
        f"no weight branch {missing[0]!r}; name one with the selection's weight setting, or set "
        f"that to false: {suggest(missing[0], available)}"
    )


def _is_near(name: str, known: Collection[str]) -> bool:
    return bool(
        difflib.get_close_matches(name.lower(), [one.lower() for one in known], 1, MISSPELT)
    )


def weight_factors(text: str) -> tuple[str, ...]:
    """The factors of a plain product of branches and their items. Any other expression is one
    factor.
    """
    factors = "".join(text.split()).split("*")
    is_product = all(re.fullmatch(r"[\w.]+(\[\d+\])?", factor) for factor in factors)
    return tuple(factors) if is_product else ("*".join(factors),)


def mean_factor(text: str | None, generator: str, weights: Floats, chunk: Chunk) -> float:
    """The mean of what a weight has besides the ``generator``'s, if it is a product; the stored
    sets aside.
    """
    scope = Namespace(chunk, "weight")
    if text is None or text == generator or "/" in text or generator not in scope.names(text):
        return 1.0
    if all(factor.partition("[")[0] in GENERATOR_BRANCHES for factor in weight_factors(text)):
        return 1.0
    bare = scope.for_events(generator).sum()
    return float(weights.sum() / bare) if bare and weights.sum() else 1.0


ABSOLUTE = {"Weight.Weight": "Event.Weight"}
"""Delphes stores whole weights, beside this nominal one. NanoAOD stores ratios to the nominal."""
MOST_MEMBERS = 10_000


class _Usual(NamedTuple):
    members: tuple[int, ...]
    size: int


_USUAL = {
    # (μR, μF) runs through ½, 1, 2, with μF the faster. The nominal is 4, and 2 and 6 move them
    # oppositely.
    "LHEScaleWeight": _Usual((0, 1, 3, 5, 7, 8), 9),
    # ISR at 0 and 2, FSR at 1 and 3. Which of each two is the higher scale depends on NanoAOD's
    # version.
    "PSWeight": _Usual((0, 1, 2, 3), 4),
}


@dataclass(frozen=True)
class StoredWeight:
    """One of a list of weights, which must be of this size if that is given."""

    branch: str
    index: int
    size: int | None = None


def weight_set(
    weights: str,
    members: Sequence[int] | Mapping[str, int] | None = None,
    combine: str | None = None,
    **options: Any,
) -> Varied[StoredWeight]:
    """A variation from a list of generator weights, for `process`. Each is normalised by its own
    generated sum.

    Parameters
    ----------
    weights
        The branch: "LHEScaleWeight", "LHEPdfWeight", "PSWeight", Delphes's "Weight", or another
        list of ratios to the nominal weight.
    members
        The positions in that list, or ``{"first": 1, "last": 100}``. By default, the six usual
        scale variations of nine, or the four of the shower. Other lists differ from sample to
        sample, so they need it.
    combine
        "envelope" (the default for scales and the shower), "replicas", "hessian", or "up_down" for
        one or two.
    options
        Those of `Hessian`.

    Examples
    --------
    >>> (
    ...     len(unsmear.weight_set("LHEScaleWeight")),
    ...     len(unsmear.weight_set("LHEPdfWeight", range(1, 101), "hessian")),
    ... )
    (6, 100)
    """
    branch = "Weight.Weight" if require_name(weights, "weights") == "Weight" else weights
    usual = _USUAL.get(branch)
    if usual is None and (members is None or combine is None):
        raise InputError(
            f"the weights {weights!r} need their members and how to combine them, which depend on "
            "the sample: "
            'for a PDF set of 100 eigenvectors, members={"first": 1, "last": 100} and '
            'combine="hessian"'
        )
    positions, size = usual if usual and members is None else (_positions(members), None)
    chosen = [StoredWeight(branch, position, size) for position in positions]
    rule = choose(
        combine or "envelope",
        ["envelope", "replicas", "hessian", Variation.name],
        "way to combine weights",
    )
    if rule != Variation.name:
        return from_rule({"name": rule, **options}, chosen)
    if options or len(chosen) > 2:
        raise InputError(
            f"up_down takes one or two members and no options, not {len(chosen)} of {weights!r}"
        )
    return Variation(*chosen)


def _positions(members: Any) -> tuple[int, ...]:
    if isinstance(members, Mapping) and members.keys() == {"first", "last"}:
        first = require_count(members["first"], "the first member", 0, MOST_MEMBERS)
        members = range(
            first, require_count(members["last"], "the last member", first, MOST_MEMBERS) + 1
        )
    if not isinstance(members, list | tuple | range) or not 0 < len(members) <= MOST_MEMBERS + 1:
        raise InputError(
            f'members must be a list of positions, or {{"first": 1, "last": 100}}, not {members!r}'
        )
    if len(
        positions := tuple(require_count(one, "a member", 0, MOST_MEMBERS) for one in members)
    ) > len({*positions}):
        raise InputError(f"members lists a weight twice: {list(positions)}")
    return positions


def is_whole(pairs: Pairs, chunk: Chunk) -> bool:
    """Whether the pairs were made from an entry for each of the chunk's events."""
    return pairs.origin is not None and len(pairs.origin.weights) == chunk.size


def recounted(pairs: Pairs, chunk: Chunk, *, trusted: bool) -> Pairs:
    """Pairs that count the chunk's events, and sum the generator's weights over them.

    The code may have dropped events or put scale factors in its weight, and then its own sum will
    not do. If it is ``trusted``, only the first is looked for. A sum that cannot be known is NaN.
    """
    whole, column = is_whole(pairs, chunk), generator_weight(chunk)
    complete = whole or pairs.provenance.events == chunk.size
    if column is None and (complete or (pairs.weight != 1).any()):
        return pairs if complete else _with_sums(pairs, chunk.size, math.nan, None, complete=False)
    weights = np.ones(chunk.size) if column is None else event_weights(chunk.column(column))
    total = float(weights.sum())
    if (
        trusted
        and complete
        and not math.isclose(pairs.provenance.sum_weights, total, rel_tol=1e-12)
    ):
        return pairs
    if len(pairs) and (pairs.weight == 1).all() and (weights != 1).any():
        caution = (
            f"the selection's Pairs have no weights, but the events have; give them {column} as "
            "their weight"
        )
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
