"""``unsmear show`` prints what a file holds."""

import argparse
import re
from collections import defaultdict
from collections.abc import Collection, Iterator
from dataclasses import replace

from unsmear.analysis.config import Config
from unsmear.analysis.samples.contents import (
    classes_in,
    holds_events,
    is_observable,
    is_ours,
    is_spectrum,
    load_simulation,
)
from unsmear.cli import terminal
from unsmear.events.provenance import Provenance
from unsmear.io.files import load
from unsmear.io.root_read import load_histogram
from unsmear.ntuples.paths import Source, expand
from unsmear.ntuples.readers import TREE_CLASSES, USUAL_TREES, is_parquet, open_events
from unsmear.ntuples.runs_tree import read_skim
from unsmear.ntuples.schemas import generator_weight, kind_of
from unsmear.report import tables
from unsmear.response.response import Response
from unsmear.summary import Summary
from unsmear.tally.tallies import Tallies, each_tally
from unsmear.tally.tally import Tally
from unsmear.unfolding.result.result import Result

_LISTED = 8  # names in a row, unless all are asked for
_FEW_BRANCHES = 60  # up to so many are listed one by one


def command(options: argparse.Namespace) -> None:
    for source in (source for text in options.files for source in expand(text)):
        for summary in _summaries(source, options):
            terminal.show(summary)


def _summaries(source: Source, options: argparse.Namespace) -> Iterator[Summary]:
    most = None if options.all else _LISTED
    if (
        not is_parquet(source.path)
        and source.name is None
        and options.tree is None
        and not is_ours(source)
    ):
        classes = classes_in(source)
        trees = [name for name, kind in classes.items() if kind in TREE_CLASSES]
        if len(classes) != 1 or not trees:
            yield Summary(
                f"{source}: {len(classes)} objects", _first(classes, most and _FEW_BRANCHES)
            )
        # Of several trees with no usual one, the list above says what to name.
        if len(trees) == 1 or sum(name in trees for name in USUAL_TREES) == 1:
            yield _events(source, None, most)
    elif holds_events(source):
        yield _events(source, options.tree, most)
    elif is_spectrum(source):
        yield _histogram(source)
    else:
        yield from _saved(source, most)


def _saved(source: Source, most: int | None) -> Iterator[Summary]:
    is_ours_whole = source.name is None or is_observable(source)
    item = load(source) if is_ours_whole else load_simulation(source, Config(), as_tally=False)
    if isinstance(item, Result):
        yield from (tables.settings(item), *tables.overview(item))
        return
    yield item.summary()
    if not isinstance(item, Tally | Tallies | Response):  # the results or responses of several
        return
    if isinstance(item, Tallies):
        yield from (
            replace(tally.summary(), title=f"Tally of {name}") for name, tally in item.items()
        )
    provenance = item.provenance if isinstance(item, Response) else each_tally(item)[0].provenance
    if provenance.inputs or provenance.selections:
        yield _origin(provenance, most)


def _origin(provenance: Provenance, most: int | None) -> Summary:
    facts = {
        "Files": _some(provenance.inputs, most),
        "Generator weights": f"{provenance.sum_weights:,.8g}",
    }
    return Summary("Origin", facts | tables.selections(provenance))


def _events(source: Source, tree: str | None, most: int | None) -> Summary:
    with open_events(source, tree) as file:
        names = [name for name in file.columns if "/" not in name] or list(file.columns)
        skim = read_skim(file)
        facts = {
            "Tree": file.tree,
            "Kind": kind_of(file.columns),
            "Entries": f"{file.entries:,}",
            "Skimmed from": skim
            and skim.dropped
            and f"{skim.entries + skim.dropped:,} generated events",
            "Generator weight": generator_weight(file.columns),
        }
    branches = (
        {"Branches": _some(names, None)}
        if len(names) <= _FEW_BRANCHES
        else _by_collection(names, most)
    )
    return Summary(
        f"Events in {source}", {name: fact for name, fact in facts.items() if fact} | branches
    )


def _by_collection(names: Collection[str], most: int | None) -> dict[str, str]:
    """List Jet_pt and Jet.PT under Jet, and leave out NanoAOD's counters, such as nJet."""
    groups: dict[str, list[str]] = defaultdict(list)
    for name in names:
        prefix, *leaf = re.split(r"[._]", name, maxsplit=1)
        groups[f"{prefix}{name[len(prefix) : len(prefix) + 1]}*" if leaf else "Others"] += leaf or [
            name
        ]
    groups["Others"] = [
        name for name in groups.pop("Others", []) if f"{name.removeprefix('n')}_*" not in groups
    ]
    return {prefix: _some(leaves, most) for prefix, leaves in groups.items() if leaves}


def _histogram(source: Source) -> Summary:
    histogram = load_histogram(source)
    facts = {
        f"Axis {number}": f"{axis}  {axis.label}".strip()
        for number, axis in enumerate(histogram.axes)
    }
    return Summary(
        f"Histogram {source}",
        {**facts, "Sum within the bins": f"{histogram.inside.values.sum():,.8g}"},
    )


def _some(names: Collection[str], most: int | None) -> str:
    shown = list(names)[:most]
    return ", ".join(shown) + (
        f" and {len(names) - len(shown):,} more" if len(shown) < len(names) else ""
    )


def _first(facts: dict[str, str], most: int | None) -> dict[str, str]:
    shown = dict(list(facts.items())[:most])
    return shown | (
        {"...": f"{len(facts) - len(shown):,} more; --all lists them"}
        if len(shown) < len(facts)
        else {}
    )
