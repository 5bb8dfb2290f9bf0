"""Some members keep the nominal's rows, and only multiply their weights by a factor."""

from collections.abc import Callable, Collection, Mapping
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from unsmear.corrections.correction import Correction, Formula, far_from_one, formula_values
from unsmear.corrections.generator_weights import is_whole, weight_factors
from unsmear.corrections.weight_sets import ABSOLUTE, StoredWeight, layout_cautions, stored_factor
from unsmear.events.jagged import absent, finite
from unsmear.events.pairs import Pairs, changed
from unsmear.events.rows import Origin
from unsmear.exceptions import InputError
from unsmear.ntuples.chunk import Chunk
from unsmear.ntuples.formula.evaluation import quoted
from unsmear.ntuples.namespace import Namespace
from unsmear.ntuples.schemas import LAYOUTS
from unsmear.numerics.arrays import Floats
from unsmear.selection.bound import recorded
from unsmear.settings import describe

WHAT = "the weight factor"


class EventFactor(NamedTuple):
    """An event factor is an expression that is bound to an input."""

    columns: list[str]
    values: Callable[[Chunk], Floats]

    @classmethod
    def of_branches(
        cls, text: str, available: Collection[str], corrections: Mapping[str, Correction]
    ) -> "EventFactor":
        """Return the factor of an expression of branches and named corrections."""
        columns = Namespace(available, WHAT, defined=corrections).needs(text)
        return cls(columns, partial(_of_branches, text, corrections))


def _of_branches(text: str, corrections: Mapping[str, Correction], chunk: Chunk) -> Floats:
    return Namespace(chunk, WHAT, defined=corrections).for_events(text)


def require_relative(text: str, columns: Collection[str]) -> None:
    """Refuse a factor that holds a whole weight, unless it divides by something."""
    whole_weights = {*ABSOLUTE, *(layout.weight for layout in LAYOUTS)}
    whole = [name for name in columns if name in whole_weights]
    if whole and "/" not in text:
        raise InputError(
            f"{quoted(text, WHAT)} multiplies the nominal weight, so {whole[0]} would count twice; "
            f'leave it out, or replace the weight with {{"weight": {text!r}}}'
        )


def reweighted(
    pairs: Pairs, chunk: Chunk, factor: Floats, called: str, factors: tuple[str, ...] | None
) -> Pairs:
    """Multiply both levels and the generated sum by a factor for each event.

    ``factors`` are those of the new weight, by which a skim finds its generated sum.
    """
    origin = _origin(pairs, chunk)
    if len(factor) != chunk.size:
        raise InputError(
            f"a weight factor must have a value for each of the {chunk.size:,} events, not "
            f"{len(factor):,}"
        )
    for_rows = factor[origin.entry]
    weight = pairs.weight * for_rows
    has_one_weight = pairs.measured_weight is pairs.weight
    measured_weight = weight if has_one_weight else pairs.measured_weight * for_rows
    return recorded(
        changed(pairs, weight=weight, measured_weight=measured_weight),
        # The threads of a matrix product would cost far more than they save.
        sum_weights=float(np.sum(origin.weights * factor)),
        weight_factors=factors,
        selections=({"name": "variation", "weight_factor": called},),
        kind="reweight",
        roles={},
    )


def by_text(text: str, factor: EventFactor, chunk: Chunk, pairs: Pairs) -> Pairs:
    """Reweight by an expression."""
    values = finite(factor.values(chunk), quoted(text, WHAT))
    member = reweighted(pairs, chunk, values, text, _with(pairs, weight_factors(text)))
    return _cautioned(member, layout_cautions(text, chunk))


def by_stored(stored: StoredWeight, chunk: Chunk, pairs: Pairs) -> Pairs:
    """Reweight by one of the weights that the generator stored."""
    factor = stored_factor(stored, chunk)
    factors = _with(pairs, (factor.name,))
    factors = factors and tuple(name for name in factors if name != factor.replaces)
    member = reweighted(pairs, chunk, factor.values, factor.name, factors)
    return _cautioned(member, factor.cautions)


def at_detector_level(formula: Formula, chunk: Chunk, pairs: Pairs) -> Pairs:
    """Multiply the detector level alone by a scale factor for each event."""
    seen, scope = ~absent(pairs.measured), Namespace(chunk, "scale factor")
    events = _origin(pairs, chunk).entry[seen]
    factors = formula_values(
        formula, lambda text: scope.for_events(text, events), len(events), scope.what
    )
    weight = pairs.measured_weight.copy()
    weight[seen] *= factors
    member = recorded(
        changed(pairs, measured_weight=weight),
        selections=({"name": "variation", "scale_factor": describe(formula)},),
        kind="correct",
        roles={},
    )
    return _cautioned(member, far_from_one(formula, factors, scope.what))


def _cautioned(pairs: Pairs, cautions: tuple[Any, ...]) -> Pairs:
    return recorded(pairs, cautions=(*pairs.provenance.cautions, *cautions)) if cautions else pairs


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
