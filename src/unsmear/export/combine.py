"""A result's statistical model as a datacard for CMS's Combine, with its shapes.

The card is written around these rules of Combine's source:

- ``ShapeTools.getExtraNorm`` takes a shape's effect on the rate apart, and drops it below 0.1%.
  It does neither in hist-mode 2 of ``autoMCStats``, which morphs as HistFactory does.
- ``CMSHistFunc`` cuts each process's morphed template off at 0. A template that would be cut is
  raised, and a second process with a factor of −1 takes away what was added.
- ``ModelTools.doNuisances`` bounds a shape's parameter at ±4, and a normalisation's at ±7.
- A process without a rate is dropped, with its shapes.
"""

import os
import re
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import NamedTuple

import hist
import numpy as np
import uproot

from unsmear.exceptions import Diagnostic, InputError, warn
from unsmear.export.workspace import Pull, Sample, Workspace, WorkspaceChannel, workspace_of
from unsmear.histfactory.interpolation import even_part
from unsmear.histograms.binning import Hist
from unsmear.numerics.arrays import Floats, ratio
from unsmear.staging import staged
from unsmear.unfolding.result.result import Result
from unsmear.version import __version__

_CARD, _SHAPES, _MINUS = "datacard.txt", "shapes.root", "minus"
# These are words that Combine's parser, its workspace or this card take for their own.
_RESERVED = r"data_obs|bin|process|rate|observation|shapes|nuisance|r|MH|ONE|ZERO|(.*_)?minus"
_SHAPE_BOUND, _RATE_BOUND = 4, 7
_HARMLESS = 0.03  # sigmas by which Combine's cut at 0 may move the expected counts, in all
_CLEARANCE = 5  # sigmas of all its shapes, by which a raised template stays above 0


class _CardColumn(NamedTuple):
    """Each process is one column of the card. A subtracted one has the factor −1 too."""

    channel: str
    sample: Sample
    is_signal: bool
    subtracted: bool = False


def save_combine(folder: str | os.PathLike[str], result: Result) -> None:
    """Write the likelihood of a measurement as ``datacard.txt`` and ``shapes.root``, for Combine.

    Each truth bin is a signal process, in each of the result's channels. The card's first lines
    have the commands that give them the free factors ``truth_0``, ``truth_1``, ... on the
    simulation's truth, and fit those. The model is that of `save_pyhf`, with any penalty of a
    `Likelihood` as well. The files follow Combine's source; Combine itself was not run on them.

    Parameters
    ----------
    folder : path
        It is made if need be. Its files are replaced only once the new ones are whole.
    result : Result
        A result of any method that was unfolded with errors.

    References
    ----------
    CMS Collaboration, The CMS statistical analysis and combination tool: Combine, arXiv:2404.06614.
    """
    workspace = workspace_of(result)
    processes = [
        process
        for name, channel in workspace.channels.items()
        for process in _processes(name, channel, workspace.pulls)
    ]
    samples = [process.sample for process in processes]
    names = [name for each in samples for name in (each.name, *each.scalings, *each.shapes)]
    words = _spellings([*names, *workspace.channels])
    if any(process.subtracted for process in processes):
        cause = (
            "Combine cuts templates off at 0, and these would be cut, so the card raises them and "
            f"subtracts the same in processes named *_{_MINUS}"
        )
        warn(Diagnostic(cause, f"keep the parameter {_MINUS!r} frozen at -1"))
    lines = [
        *_commands(workspace, samples, words),
        *_table(workspace, processes, words),
        *_directives(workspace, processes, words),
    ]
    with staged(Path(folder).expanduser()) as scratch:
        (scratch / _CARD).write_text("\n".join(lines) + "\n")
        with (scratch / _SHAPES).open("w+b") as stream, uproot.recreate(stream) as file:
            file.update(dict(_histograms(workspace, processes, words)))


def _processes(
    name: str, channel: WorkspaceChannel, pulls: Mapping[str, Pull]
) -> list[_CardColumn]:
    """Return a channel's processes. The data's shifts go to each by its fitted share."""
    for sample in channel.backgrounds:
        if sample.counts.any() and sample.counts.sum() <= 0:
            raise InputError(
                f"Combine takes only positive rates, and {sample.name} has "
                f"{sample.counts.sum():.3g}; use wider bins or more simulation"
            )
    samples = [
        each
        for each in (*channel.signals, *channel.backgrounds)
        if each.counts.any() or each.shapes
    ]
    sizes = np.array([each.factor.fitted if each.factor else 1 for each in samples])
    expected = sizes @ np.array([each.counts for each in samples])
    samples = [_with_shifts(each, channel.shifts, expected) for each in samples]

    cut = np.abs(sizes) @ np.array([_shortfall(each, pulls, 1) for each in samples])
    matters = np.sum(cut**2 / np.maximum(expected, 1)) > _HARMLESS**2
    signal_names, processes = {each.name for each in channel.signals}, []
    for sample in samples:
        raised = _shortfall(sample, pulls, _CLEARANCE)
        is_signal = sample.name in signal_names
        if raised.any() and (matters or sample.counts.sum() <= 0):
            shapes = {
                key: (down + raised, up + raised) for key, (down, up) in sample.shapes.items()
            }
            twin = sample._replace(counts=raised, shapes={}, errors=0 * raised)
            processes.append(_CardColumn(name, twin, is_signal, subtracted=True))
            sample = sample._replace(counts=sample.counts + raised, shapes=shapes)
        processes.append(_CardColumn(name, sample, is_signal))
    return sorted(processes, key=lambda process: (not process.is_signal, process.subtracted))


def _with_shifts(sample: Sample, shifts: Sample, expected: Floats) -> Sample:
    shapes, share = dict(sample.shapes), ratio(sample.counts, expected)
    for name, (down, up) in shifts.shapes.items():
        low, high = shapes.get(name, (sample.counts, sample.counts))
        shapes[name] = low + share * down, high + share * up
    return sample._replace(shapes=shapes)


def _shortfall(sample: Sample, pulls: Mapping[str, Pull], sigmas: float) -> Floats:
    """Return how far a template is below 0: nominally, or within so many sigmas of its fit."""
    if not sample.shapes:
        return (-sample.counts).clip(min=0)
    down, up = np.array(list(sample.shapes.values())).transpose(1, 0, 2) - sample.counts
    _, theta, errors = np.array([pulls[name] for name in sample.shapes]).T
    fitted = sample.counts + theta @ (up - down) / 2 + even_part(theta).value @ (up + down) / 2
    spread = np.linalg.norm(errors[:, None] * np.minimum(up, down).clip(max=0), axis=0)
    return np.asarray(np.maximum(sigmas * spread - fitted, -sample.counts).clip(min=0))


def _spellings(names: list[str]) -> dict[str, str]:
    """Return a word for each name that a datacard and RooFit take."""
    spelled: dict[str, str] = {}
    for name in dict.fromkeys(names):
        word = re.sub(r"\W", "_", name, flags=re.ASCII)
        word = word if word[:1].isalpha() else f"x_{word}"
        while word in spelled.values() or re.fullmatch(_RESERVED, word):
            word += "_"
        spelled[name] = word
    return spelled


def _word(process: _CardColumn, words: Mapping[str, str]) -> str:
    return words[process.sample.name] + f"_{_MINUS}" * process.subtracted


def _directory(workspace: Workspace, channel: str) -> str:
    """Return where a channel's histograms are in the file: at the top, if it is the only one."""
    return f"{channel}/" if len(workspace.channels) > 1 else ""


def _histograms(
    workspace: Workspace, processes: list[_CardColumn], words: Mapping[str, str]
) -> Iterator[tuple[str, Hist]]:
    def histogram(counts: Floats, variances: Floats) -> Hist:
        axis = hist.axis.Regular(len(counts), 0, len(counts))
        made = hist.Hist(axis, storage=hist.storage.Weight())
        made[...] = np.column_stack([counts, variances])
        return made

    for name, (observed, *_) in workspace.channels.items():
        yield _directory(workspace, words[name]) + "data_obs", histogram(observed, observed)
    for process in processes:
        path = _directory(workspace, words[process.channel]) + _word(process, words)
        yield f"{path}/nominal", histogram(process.sample.counts, process.sample.errors**2)
        for name, sides in process.sample.shapes.items():
            for side, counts in zip(("Down", "Up"), sides, strict=True):
                yield f"{path}/{words[name]}{side}", histogram(counts, 0 * counts)


def _commands(
    workspace: Workspace, samples: list[Sample], words: Mapping[str, str]
) -> Iterator[str]:
    """Yield the comments that say how to fit the card, with any starts and ranges that it needs."""
    maps = [
        f"--PO 'map=.*/{name}(_{_MINUS})?$:{name}[{start:.6g},{low:.6g},{high:.6g}]'"
        for name, start, _, low, high in workspace.yields
    ]
    bounds = {name: _RATE_BOUND for each in samples for name in each.scalings}
    bounds |= {name: _SHAPE_BOUND for each in samples for name in each.shapes}
    pulls = {name: workspace.pulls[name] for name in bounds}
    reaches = {name: abs(pull.fitted) + 2 * pull.error for name, pull in pulls.items()}
    bounded = [name for name in bounds if reaches[name] > bounds[name]]
    ranges = [f"{words[name]}={-reaches[name] - 4:.3g},{reaches[name] + 4:.3g}" for name in bounded]
    starts = [f"{words[name]}={pull.start:.4g}" for name, pull in pulls.items() if pull.start]
    if bounded:
        cause = f"{', '.join(map(repr, bounded))} would meet the bounds that Combine sets"
        warn(Diagnostic(cause, "fit with the --setParameterRanges of the card's first lines"))
    yield f"# Written by unsmear {__version__}. truth_j scales the simulation's bin j. To fit:"
    yield (
        f"# text2workspace.py {_CARD} -o workspace.root --X-allow-no-background "
        f"-P HiggsAnalysis.CombinedLimit.PhysicsModel:multiSignalModel {' '.join(maps)}"
    )
    yield (
        "# combine -M MultiDimFit workspace.root --algo singles"
        + f" --setParameterRanges {':'.join(ranges)}" * bool(ranges)
        + f" --setParameters {','.join(starts)}" * bool(starts)
    )


def _table(
    workspace: Workspace, processes: list[_CardColumn], words: Mapping[str, str]
) -> Iterator[str]:
    """Yield the channels, the processes and their nuisances. A signal's number is 0 or less."""
    samples, names = [each.sample for each in processes], [_word(each, words) for each in processes]
    kinds = dict(zip(names, (each.is_signal for each in processes), strict=True))
    ordered = sorted(kinds, key=lambda name: not kinds[name])
    numbers = {name: number for number, name in enumerate(ordered, 1 - sum(kinds.values()))}
    rows = [
        ["bin", "", *(words[each.channel] for each in processes)],
        ["process", "", *names],
        ["process", "", *(str(numbers[name]) for name in names)],
        ["rate", "", *(f"{sample.counts.sum():.10g}" for sample in samples)],
    ]
    for name in dict.fromkeys(name for sample in samples for name in sample.scalings):
        sides = (each.scalings.get(name) for each in samples)
        effects = ["{:.10g}/{:.10g}".format(*each) if each else "-" for each in sides]
        rows.append([words[name], "lnN", *effects])
    for name in dict.fromkeys(name for sample in samples for name in sample.shapes):
        rows.append(
            [words[name], "shape", *("1" if name in each.shapes else "-" for each in samples)]
        )
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    table = ["  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]
    rule, within, channels = "-" * 80, _directory(workspace, "$CHANNEL"), workspace.channels
    yield from [f"imax {len(channels)}", f"jmax {len(numbers) - 1}", "kmax *", rule]
    yield f"shapes data_obs * {_SHAPES} {within}data_obs"
    yield from [f"shapes * * {_SHAPES} {within}$PROCESS/nominal {within}$PROCESS/$SYSTEMATIC", rule]
    yield "bin " + " ".join(words[name] for name in channels)
    yield "observation " + " ".join(f"{each.observed.sum():.15g}" for each in channels.values())
    yield from [rule, *table[:4], rule, *table[4:]]


def _directives(
    workspace: Workspace, processes: list[_CardColumn], words: Mapping[str, str]
) -> Iterator[str]:
    """Yield the free backgrounds, the factors of −1, the penalty and each channel's hist-mode."""
    for process in processes:
        place, factor = f"{words[process.channel]} {_word(process, words)}", process.sample.factor
        if factor and not process.is_signal:
            limits = f"[{factor.low:.6g},{factor.high:.6g}]"
            yield f"{words[factor.name]}_norm rateParam {place} {factor.start:.6g} {limits}"
        if process.subtracted:
            yield f"{_MINUS} rateParam {place} -1 [-2,0]"
    if any(process.subtracted for process in processes):
        yield f"nuisance edit freeze {_MINUS}"
    for index, row in enumerate(workspace.penalty):
        used, size = np.flatnonzero(row), np.abs(row[row != 0]).min()
        formula = "".join(f"{row[j] / size:+.6g}*@{k}" for k, j in enumerate(used))
        arguments = ",".join(workspace.yields[j].name for j in used)
        yield f"curvature_{index} constr {formula.removeprefix('+')} {arguments} {1 / size:.6g}"
    # The signals' statistics are correlated, so they are shapes. A threshold of −1 adds no others.
    for name in workspace.channels:
        has_errors = any(each.sample.errors.any() for each in processes if each.channel == name)
        yield f"{words[name]} autoMCStats {0 if has_errors else -1} 0 2"
