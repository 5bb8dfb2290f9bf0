"""``unsmear init`` writes a first config file, from a look at the files."""

import argparse
import os
import re
import shlex
import textwrap
from collections.abc import Sequence
from contextlib import nullcontext, suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from unsmear.analysis.config import Config
from unsmear.analysis.samples.contents import holds_events, is_spectrum, load_simulation
from unsmear.analysis.wording import as_toml
from unsmear.cli import terminal
from unsmear.cli.suggest import FEWEST_FOR_BINS, Guess, guesses, propose_edges, sample
from unsmear.estimators.sample import FEWEST_PAIRS
from unsmear.events.pairs import Pairs
from unsmear.events.urls import is_url
from unsmear.exceptions import InputError, warn
from unsmear.ntuples.paths import BadFile, Source, expand
from unsmear.ntuples.readers import open_events
from unsmear.numerics.arrays import Floats
from unsmear.processing.read import Reading
from unsmear.selection.flat import Columns
from unsmear.selection.registry import resolve_selection
from unsmear.staging import staged
from unsmear.tally.tallies import Tallies, each_tally
from unsmear.tally.tally import Tally

_ALIKE = 1.3  # beyond this ratio of the flavours' yields, the data are one trigger's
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
    flavours: list[str] = field(default_factory=list)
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


class _Look(NamedTuple):
    """A look is what one guess selects in a sample of the files."""

    guess: Guess
    pairs: Pairs
    """The simulated events that pass at both levels."""
    counted: list[tuple[Floats, float]]
    """Their true values and the data's measured ones, each with the events that one stands for."""

    @property
    def events(self) -> list[float]:
        """The events of the simulation and then of the data, in all their files."""
        return [len(values) * worth for values, worth in self.counted]


def _look(guess: Guess, draft: _Draft, tree: str | None) -> _Look:
    selection: Any = resolve_selection(guess.settings)
    pairs, worth = sample(Reading(selection, tree).plans(draft.mc))
    pairs = pairs[~np.isnan(pairs.truth + pairs.measured)]
    counted = [(pairs.truth, worth)]
    if draft.data != draft.mc and holds_events(draft.data[0]):
        with open_events(draft.data[0], tree) as file:
            selection = selection.uncorrected(file.columns)
        data, worth = sample(Reading(selection, tree).plans(draft.data))
        counted.append((data.measured[~np.isnan(data.measured)], worth))
    return _Look(guess, pairs, counted)


def _best_look(draft: _Draft, candidates: list[Guess], tree: str | None) -> _Look:
    """Return the flavour that the data have most of, or else the last guess.

    If the data have both flavours as the simulation does, the draft gets a channel for each.
    """
    looks: list[_Look] = []
    for guess in candidates[:-1]:
        with suppress(BadFile) if looks else nullcontext():  # the data may lack the second
            looks.append(_look(guess, draft, tree))
    looks = [look for look in looks if len(look.pairs) >= FEWEST_FOR_BINS]
    if len(looks) < 2:
        return looks[0] if looks else _look(candidates[-1], draft, tree)
    ratios = [look.events[-1] / look.events[0] for look in looks]
    is_ample = min(len(look.pairs) for look in looks) >= 2 * FEWEST_PAIRS
    if is_ample and max(ratios) < _ALIKE * min(ratios):
        draft.flavours = [look.guess.settings["flavour"] for look in looks]
        shared = {key: own for key, own in looks[1].guess.settings.items() if key != "flavour"}
        note = "The leading jet in events with a Z. The result is for one flavour."
        return looks[1]._replace(guess=Guess(shared, [note]))
    other, best = sorted(looks, key=lambda look: look.events[-1])
    draft.notes.append(
        f"The simulation has {other.guess.settings['flavour']}s too. To measure with both "
        "flavours, give each a [channels.NAME] with its data and its selection.flavour."
    )
    return best


def _look_at_events(draft: _Draft, options: argparse.Namespace) -> None:
    """Choose a selection that enough events pass, and propose bins for it."""
    with open_events(draft.mc[0], options.tree) as file:
        candidates = list(guesses(file, options.truth, options.measured))
    draft.guess, pairs, counted = _best_look(draft, candidates, options.tree)
    try:
        draft.edges = propose_edges(pairs.truth, pairs.measured, counted)
    except InputError as error:
        raise InputError(f"{draft.mc[0]}: no bins can be proposed, as {error}") from None
    inside = pairs.weight[(pairs.truth >= draft.edges[0]) & (pairs.truth < draft.edges[-1])]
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
    for flavour in draft.flavours:
        lines += ["", f"[channels.{flavour}s]", _setting("selection.flavour", flavour)]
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
