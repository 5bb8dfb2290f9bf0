"""``unsmear init``: a first config file, from a look at the files."""

import argparse
import os
import re
import shlex
import textwrap
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from unsmear.analysis.config import Config
from unsmear.analysis.contents import holds_events, is_spectrum, load_simulation
from unsmear.analysis.wording import as_toml
from unsmear.cli import terminal
from unsmear.cli.suggest import FEWEST_FOR_BINS, Guess, guesses, propose_edges, sample
from unsmear.estimators.sample import FEWEST_PAIRS
from unsmear.events.urls import is_url
from unsmear.exceptions import InputError, warn
from unsmear.ntuples.paths import Source, expand
from unsmear.ntuples.readers import open_events
from unsmear.processing.read import Reading
from unsmear.selection.flat import Columns
from unsmear.selection.registry import resolve_selection
from unsmear.staging import staged
from unsmear.tally.tallies import Tallies, each_tally
from unsmear.tally.tally import Tally

_MORE = """\
# What an analysis usually adds; `unsmear schema` lists every key.
# [backgrounds.top]
# files = "ttbar/*.root"
# cross_section = 88.3  # pb
# uncertainty = 0.06
#
# [cross_section]
# luminosity_uncertainty = 0.02
"""
_JET_HINTS = """\
# event_cut = "HLT_IsoMu24"  # a trigger; an event that fails it is a miss
# lumi_mask = "certified.json"

# [variations.jet_energy_scale]
# up.jet_scale = 1.02
# down.jet_scale = 0.98
"""


@dataclass
class _Draft:
    mc: list[Source]
    data: list[Source]
    notes: list[str] = field(default_factory=list)
    guess: Guess | None = None
    edges: list[float] | None = None
    too_few_to_smooth: bool = False


def command(options: argparse.Namespace) -> None:
    path = Path(options.output)
    if os.path.lexists(path) and not options.force:
        raise InputError(
            f"{path}: exists already; choose another name with -o, or replace it with --force"
        )
    given = {text: expand(text) for text in [*options.files, *options.data]}
    files, data = (
        [source for text in texts for source in given[text]]
        for texts in (options.files, options.data)
    )
    draft = _sorted(files, data, options)
    for sources in (draft.mc, draft.data):
        expand(sources)  # which refuses a file that is there twice
    if holds_events(draft.mc[0]):
        _look_at_events(draft, options)
    kinds = {re.sub(r"\d+", "#", Path(source.path).name): source for source in draft.mc}
    if len(kinds) > 1:
        first, second, *_ = kinds.values()
        warn(
            f"{first} and {second} are added up as one sample; in the config, move any background "
            "to [backgrounds], and give samples of different weight each an [[mc]] table with "
            "its cross_section"
        )
    text = _text(draft, given, path, options.tree)
    with staged(path.parent) as scratch:
        (scratch / path.name).write_text(text, "utf-8")
    terminal.say(text)
    terminal.wrote([path])
    terminal.say(f"Next: unsmear run --config {shlex.quote(str(path))}")


def _sorted(sources: list[Source], data: list[Source], options: argparse.Namespace) -> _Draft:
    """Tell simulation from data by whether they have a truth, and else by their names."""
    mc = [source for source in sources if source not in data and _has_truth(source, options)]
    if not mc:
        raise InputError(
            f"{sources[0]}: found no particle level in it or in any other file; give the "
            "simulation too, or name an ntuple's branches with --truth and --measured (unsmear "
            "show lists them)"
        )
    data = data + [source for source in sources if source not in mc + data]
    if data:
        return _Draft(mc, data)
    named = [source for source in mc if "data" in Path(source.path).name.lower()]
    if named and named != mc:
        note = (
            "The data were told by their name. They have a particle level, which the result is "
            "compared with."
        )
        return _Draft([source for source in mc if source not in named], named, [note])
    if not holds_events(mc[0]) and not isinstance(_saved(mc[0]), Tally | Tallies):
        raise InputError(
            f"{mc[0]}: holds a response; name the data's histogram too, as --data file.root:name"
        )
    warn(
        "no file is collision data, so the config unfolds the simulation itself; put your data "
        "in, or give --data"
    )
    return _Draft(mc, mc, ["REPLACE THE DATA: for now they are the simulation itself."])


def _saved(source: Source) -> Any:
    return load_simulation(source, Config(), as_tally=False)


def _has_truth(source: Source, options: argparse.Namespace) -> bool:
    if holds_events(source):
        with open_events(source, options.tree) as file:
            if (
                options.truth
                and Columns(options.truth, options.truth).for_data(file.columns).truth is None
            ):
                return False
            return any(guesses(file, options.truth, options.measured))
    if is_spectrum(source):
        return False
    found = _saved(source)
    return not isinstance(found, Tally | Tallies) or bool(
        each_tally(found)[0].counts.truth.values.any()
    )


def _look_at_events(draft: _Draft, options: argparse.Namespace) -> None:
    """Take the first selection that enough events pass, and propose bins for it."""
    with open_events(draft.mc[0], options.tree) as file:
        candidates = list(guesses(file, options.truth, options.measured))
    for draft.guess in candidates:
        selection: Any = resolve_selection(draft.guess.settings)
        pairs, worth = sample(Reading(selection, options.tree).plans(draft.mc))
        both = ~np.isnan(pairs.truth + pairs.measured)
        if both.sum() >= FEWEST_FOR_BINS:
            break
    counted = [(pairs.truth[both], worth)]
    if draft.data != draft.mc and holds_events(draft.data[0]):
        with open_events(draft.data[0], options.tree) as file:
            selection = (
                selection.for_data(file.columns) if isinstance(selection, Columns) else selection
            )
        data, worth = sample(Reading(selection, options.tree).plans(draft.data))
        counted.append((data.measured[~np.isnan(data.measured)], worth))
    try:
        draft.edges = propose_edges(pairs.truth[both], pairs.measured[both], counted)
    except InputError as error:
        raise InputError(f"{draft.mc[0]}: no bins can be proposed, as {error}") from None
    inside = pairs.weight[both & (pairs.truth >= draft.edges[0]) & (pairs.truth < draft.edges[-1])]
    # Twice the least, as the closure fits half of the simulation.
    draft.too_few_to_smooth = inside.sum() ** 2 < 2 * FEWEST_PAIRS * np.sum(inside**2)


def _text(draft: _Draft, given: dict[str, list[Source]], path: Path, tree: str | None) -> str:
    lines = [
        f"# unsmear run --config {shlex.quote(path.name)}",
        "# Paths are relative to this file."
        + " The files of mc are added up as one sample." * (len(draft.mc) > 1),
        *_comments(draft.notes),
        _setting("mc", _names(draft.mc, given, path.parent)),
        _setting("data", _names(draft.data, given, path.parent)),
        *[_setting("tree", tree)] * bool(tree),
        'output = "unfolded"',
        'cache = "tallies"  # keeps what was filled, so that no event file is read twice',
        "# luminosity = 59800  # in 1 / pb; [cross_section] and backgrounds with a cross_section "
        "need it",
        "",
    ]
    if draft.edges:
        lines += [
            "# At least two resolutions wide, and with enough events.",
            _setting("bins", draft.edges),
            "",
        ]
    lines += [
        "# Each bin's yield is free. The spectrum within the bins is fitted to the data.",
        _setting("method", {"name": "likelihood", "shape": "data"}),
    ]
    lines += ['estimator = "histogram"  # too few simulated events for "spline"'] * bool(
        draft.too_few_to_smooth
    )
    if draft.guess:
        settings = (_setting(key, value) for key, value in draft.guess.settings.items())
        lines += ["", *_comments(draft.guess.notes), "[selection]", *settings]
        lines += [_JET_HINTS.rstrip()] * ("observable" in draft.guess.settings)
    return "\n".join([*lines, "", _MORE])


def _comments(notes: Sequence[str]) -> list[str]:
    return [f"# {line}" for note in notes for line in textwrap.wrap(note, 98)]


def _setting(key: str, value: Any) -> str:
    if isinstance(value, list) and len(value) == 1:
        value = value[0]
    if (
        len(line := f"{key} = {as_toml(value)}") <= 100
        or not isinstance(value, list)
        or key == "bins"
    ):
        return line
    return "\n".join([f"{key} = [", *(f"  {as_toml(item)}," for item in value), "]"])


def _names(sources: list[Source], given: dict[str, list[Source]], folder: Path) -> list[str]:
    """Return the files as seen from ``folder``. A pattern stays if all its matches belong."""
    names, own = [], set(sources)
    for text, matches in given.items():
        if own.issuperset(matches):
            names.append(text)
        else:
            names += [
                match.path + (f":{match.name}" if match.name else "")
                for match in matches
                if match in own
            ]
    return [
        name if is_url(name) or Path(name).expanduser().is_absolute() else _seen_from(folder, name)
        for name in names
    ]


def _seen_from(folder: Path, name: str) -> str:
    """Return a path from the folder's real place, where the system looks for its parent."""
    return Path(os.path.relpath(name, os.path.realpath(folder))).as_posix()
