"""A ready processor for coffea, which this module alone imports."""

import copy
import dataclasses
from collections.abc import Callable, Mapping
from typing import Any

from coffea.processor import ProcessorABC

from unsmear.errors import InputError, suggest
from unsmear.events.drell_yan import DrellYan
from unsmear.events.layouts import generator_weight
from unsmear.events.pairs import Pairs
from unsmear.events.reading import resolve_selection
from unsmear.events.rows import event_weights, is_lazy
from unsmear.events.selection import Selection, field_paths
from unsmear.settings import require_number
from unsmear.tally.tally import Tally

__all__ = ["TallyProcessor"]

_MERGED_AT_ONCE = 8


class TallyProcessor(ProcessorABC):  # type: ignore[misc]
    """Fills a `Tally` for each dataset, and gives ``{dataset: tally}``.

    ``selection`` is a selection, or any function from events to `Pairs` whose weights include the
    generator's. With ``cross_sections``, each tally is scaled by its dataset's cross section times
    ``luminosity`` over its generator weights before any cut; a dataset given None is left as it is.
    """

    def __init__(
        self,
        truth: Any,
        measured: Any = None,
        selection: Any = None,
        *,
        cross_sections: Mapping[str, float | None] | None = None,
        luminosity: float = 1.0,
        subdivisions: int | None = None,
    ) -> None:
        self._empty = Tally(truth, measured, subdivisions=subdivisions)
        is_function = callable(selection) and not isinstance(selection, type)
        self._selection: Callable[[Any], Pairs] = (
            selection if is_function else resolve_selection(selection) or DrellYan()
        )
        self._luminosity = require_number(luminosity, "luminosity")
        if not cross_sections and luminosity != 1:
            raise InputError("luminosity scales nothing without cross_sections; give those too")
        self._cross_sections = {
            dataset: None if value is None else require_number(value, f"the cross section of {dataset!r}")
            for dataset, value in (cross_sections or {}).items()
        }

    def process(self, events: Any) -> dict[str, Any]:
        """One chunk's tally. Lazy Dask events are a whole dataset, so theirs is delayed, and scaled."""
        dataset = events.metadata["dataset"]
        cross_section = self._cross_section(dataset)
        if is_lazy(events):
            return {dataset: self._delayed(events, dataset)}
        pairs = self._selection(events)
        if not isinstance(pairs, Pairs):
            raise InputError(f"the selection must return Pairs(truth, measured), not {type(pairs).__name__}")
        if not isinstance(self._selection, Selection):
            pairs = _counted_before_cuts(pairs, events, will_scale=cross_section is not None)
        tally = self._fill(pairs)
        if "filename" in events.metadata:
            tally.provenance = dataclasses.replace(tally.provenance, inputs=(events.metadata["filename"],))
        return {dataset: tally}

    def postprocess(self, accumulator: dict[str, Tally]) -> dict[str, Tally]:
        """The scaled tallies. ``Runner`` calls this once it has merged the chunks."""
        return {dataset: self._scale(tally, dataset) for dataset, tally in accumulator.items()}

    def _cross_section(self, dataset: str) -> float | None:
        if self._cross_sections and dataset not in self._cross_sections:
            raise InputError(
                f"dataset {dataset!r} is not in cross_sections; add it, with None if it is not to be scaled: "
                + suggest(dataset, self._cross_sections)
            )
        return self._cross_sections.get(dataset)

    def _fill(self, pairs: Pairs) -> Tally:
        return copy.copy(self._empty).fill(pairs)

    def _scale(self, tally: Tally, dataset: str) -> Tally:
        cross_section = self._cross_section(dataset)
        return tally if cross_section is None else tally.normalised(cross_section, self._luminosity)

    def _delayed(self, events: Any, dataset: str) -> Any:
        import dask

        if not isinstance(self._selection, Selection):
            raise InputError("a function cannot make Pairs from lazy Dask events; run it with coffea's Runner")
        tallies = [dask.delayed(self._fill)(pairs) for pairs in self._selection.delayed(events)]
        while len(tallies) > 1:
            starts = range(0, len(tallies), _MERGED_AT_ONCE)
            tallies = [dask.delayed(sum)(tallies[start : start + _MERGED_AT_ONCE]) for start in starts]
        return dask.delayed(self._scale)(tallies[0], dataset)


def _counted_before_cuts(pairs: Pairs, events: Any, will_scale: bool) -> Pairs:
    """A user's function may have dropped events or applied scale factors, so its own sums will not do."""
    paths = field_paths(events)
    column = generator_weight(paths)
    if column is None and will_scale and (pairs.weight != 1).any():
        raise InputError(
            "the pairs are weighted, but the events have no genWeight or Event.Weight to sum; "
            "leave cross_sections out, and use Tally.scaled"
        )
    total = float(len(events) if column is None else event_weights(events[paths[column]]).sum())
    return pairs.with_provenance(dataclasses.replace(pairs.provenance, events=len(events), sum_weights=total))
