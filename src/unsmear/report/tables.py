"""The tables of a result that neither it nor its parts make themselves."""

import json
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from unsmear.events.provenance import Provenance, cuts_in_order
from unsmear.summary import Summary, rounded
from unsmear.unfolding.result.result import Result


def by_source(result: Result) -> Summary:
    """Each bin's value and error, and every source's share of that in per cent of the value."""
    unfolded = result.unfolded
    total = unfolded.errors
    parts = {name: np.sqrt(matrix.diagonal()) for name, matrix in unfolded.sources.items()}
    rows = []
    for index, (name, value) in enumerate(
        zip(unfolded.bins.bin_names(), unfolded.values, strict=True)
    ):
        numbers = rounded([value, total[index]] if parts else [value], total[index])
        rows.append(
            [name, *numbers, *(_per_cent(errors[index], value) for errors in parts.values())]
        )
    header = [
        "Bin",
        result.quantity,
        *["± total"] * bool(parts),
        *(f"{name} [%]" for name in parts),
    ]
    return Summary("Table by source", {}, header, rows)


def _per_cent(error: float, value: float) -> str:
    if not value:
        return "–"
    share = 100 * error / abs(value)
    return rounded([share], max(share, 0.1))[0]  # a hundredth of a per cent is fine enough


def cutflow(result: Result) -> Summary:
    """The events that pass each cut in the simulation and the data, and the files that were
    skipped.
    """
    samples = {"simulation": result.response.provenance, "data": result.provenance}
    columns = {
        f"{name}, {level}": {"events": sample.events, **cuts}
        for name, sample in samples.items()
        for level, cuts in sample.cutflow.items()
        if any(cuts.values())
    } or {name: {"events": sample.events} for name, sample in samples.items() if sample.events}
    cuts = cuts_in_order(columns.values())
    rows = [
        [cut, *(f"{column[cut]:,}" if cut in column else "" for column in columns.values())]
        for cut in cuts
    ]
    causes = [cause for sample in samples.values() for cause in sample.skipped.values()]
    skipped = {f"Skipped {number}": cause for number, cause in enumerate(causes, 1)}
    title = "Cut flow" if rows else "Cut flow: none, as the inputs are histograms"
    return Summary(title, skipped, ["Cut", *columns], rows)


def overview(result: Result) -> list[Summary]:
    """What the terminal shows of a result."""
    nuisances = [] if result.nuisances is None else [result.nuisances.summary()]
    return [cutflow(result), result.response.summary(), *nuisances, result.summary()]


def settings(result: Result) -> Summary:
    """All that made the result, under dotted keys."""
    return Summary(
        "Settings", selections(result.response.provenance) | dict(_flattened(result.settings))
    )


def selections(provenance: Provenance) -> dict[str, str]:
    """The settings of each selection, under dotted keys."""
    numbered = enumerate(provenance.selections, 1)
    return dict(
        _flattened(
            {"selection" if n == 1 else f"selection {n}": settings for n, settings in numbered}
        )
    )


def _flattened(table: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, str]]:
    for key, value in table.items():
        if key == "lumi_mask" and isinstance(value, Mapping):  # a real one has hundreds of runs
            blocks = sum(last - first + 1 for ranges in value.values() for first, last in ranges)
            yield prefix + key, f"{blocks:,} luminosity blocks in {len(value):,} runs"
        elif isinstance(value, list) and any(isinstance(item, Mapping) for item in value):
            yield from _flattened(
                {str(number): item for number, item in enumerate(value, 1)}, f"{prefix}{key}."
            )
        elif isinstance(value, Mapping):
            yield from _flattened(value, f"{prefix}{key}.")
        elif value not in (None, []):
            yield (
                prefix + key,
                value if isinstance(value, str) else json.dumps(value, ensure_ascii=False),
            )
