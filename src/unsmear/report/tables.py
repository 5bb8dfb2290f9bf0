"""The tables of a result that neither it nor its parts make themselves."""

import json
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from unsmear.events.provenance import Provenance, cuts_in_order
from unsmear.histfactory.uncertainties import Nuisances
from unsmear.predictions.agreement import in_words
from unsmear.summary import Summary
from unsmear.unfolding.result.result import Result

_FAR_PULL = 3


def cutflow(result: Result) -> Summary:
    """Return the events that pass each cut in the simulation and the data, and skipped files."""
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
    """Return what the terminal shows of a result. The inputs of channels are left to the report."""
    inputs = [] if result.channels else [cutflow(result), result.response.summary()]
    nuisances = nuisance_table(result)
    return [*inputs, *[nuisances] * bool(nuisances.rows), result.summary()]


def nuisance_table(result: Result) -> Summary:
    """Return the table of the `notable_nuisances`, which has no rows if there are none."""
    notable = notable_nuisances(result)
    if not notable:
        return Summary("Nuisance parameters")
    table = notable.summary()
    shown = f"{len(result.nuisances)}, of which {len(table.rows)} are shown"
    return replace(table, facts={"Fitted": shown})


def notable_nuisances(result: Result) -> Nuisances | None:
    """Return the parameters that the user named, and any others that the fit pulled far.

    The others are the many numbered ones of the samples' statistics and of the spectrum's shape.
    """
    fitted: Nuisances | None = result.nuisances
    if fitted is None:
        return None
    numbered = [
        source in result.unfolded.matrices and name != source
        for name, source in zip(fitted.names, fitted.sources, strict=True)
    ]
    kept = np.flatnonzero(~np.array(numbered, bool) | (np.abs(fitted.pulls) > _FAR_PULL))
    return replace(
        fitted,
        names=tuple(fitted.names[k] for k in kept),
        sources=tuple(fitted.sources[k] for k in kept),
        free=tuple(fitted.free[k] for k in kept),
        pulls=fitted.pulls[kept],
        constraints=fitted.constraints[kept],
        impacts=fitted.impacts[kept],
    )


def compatibilities(results: Mapping[str, Result]) -> Summary:
    """Return the χ² between the channels, for each observable that has several."""
    rows = [
        [name or "Spectrum", ", ".join(result.channels), *in_words(result.compatibility)]
        for name, result in results.items()
        if len(result.channels) > 1 and result.unfolded.sources
    ]
    return Summary("Channels", {}, ["Observable", "Channels", "χ² / ndf", "p"], rows)


def settings(result: Result) -> Summary:
    """Return all that made the result, under dotted keys."""
    facts = {
        f"{name}.{key}" if name else key: value
        for name, channel in (result.channels or {"": result}).items()
        for key, value in selections(channel.response.provenance).items()
    }
    return Summary("Settings", facts | dict(_flattened(result.settings)))


def selections(provenance: Provenance) -> dict[str, str]:
    """Return the settings of each selection, under dotted keys."""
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
