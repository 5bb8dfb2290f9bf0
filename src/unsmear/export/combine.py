"""A result's statistical model as a datacard for CMS's Combine, with its shapes."""

import os
import re
from collections.abc import Iterator, Mapping
from pathlib import Path

import hist
import numpy as np
import uproot

from unsmear.exceptions import InputError
from unsmear.export.pyhf import Factor, Sample, Workspace, workspace_of
from unsmear.histograms.binning import Hist
from unsmear.numerics.arrays import Floats, ratio
from unsmear.staging import staged
from unsmear.unfolding.result.result import Result
from unsmear.version import __version__

_CARD, _SHAPES, _CHANNEL = "datacard.txt", "shapes.root", "measured"
# Words that Combine's parser or its workspace take for their own.
_RESERVED = {"data_obs", "bin", "process", "rate", "observation", "shapes", "nuisance", "r", "MH"}


def save_combine(folder: str | os.PathLike[str], result: Result) -> None:
    """Write the likelihood of a measurement as ``datacard.txt`` and ``shapes.root``, for CMS's
    Combine.

    Each truth bin is a signal process. The card's first lines have the commands that give them the
    free factors ``truth_0``, ``truth_1``, ... on the simulation's truth, and fit those. The model
    is that of `save_pyhf`, with any penalty of a `Likelihood` as well. The files follow Combine's
    documented format; Combine itself was not run on them.

    Parameters
    ----------
    folder : path
        Made if need be. Its files are replaced only once the new ones are whole.
    result : Result
        Unfolded with errors, by any method.

    References
    ----------
    CMS Collaboration, The CMS statistical analysis and combination tool: Combine, arXiv:2404.06614.
    """
    workspace = workspace_of(result)
    samples = _processes(workspace)
    names = _spellings(
        [name for sample in samples for name in (sample.name, *sample.scalings, *sample.shapes)]
    )
    shapes = {"data_obs": _histogram(workspace.observed, workspace.observed)}
    for sample in samples:
        shapes[f"{names[sample.name]}/nominal"] = _histogram(sample.counts, sample.errors**2)
        for name, sides in sample.shapes.items():
            for side, counts in zip(("Down", "Up"), sides, strict=True):
                _require_positive(counts, f"{sample.name} under {name!r}")
                shapes[f"{names[sample.name]}/{names[name]}{side}"] = _histogram(
                    counts, np.zeros(len(counts))
                )
    lines = [
        *_commands(workspace),
        *_table(workspace, samples, names),
        *_directives(workspace, samples, names),
    ]
    with staged(Path(folder).expanduser()) as scratch:
        (scratch / _CARD).write_text("\n".join(lines) + "\n")
        with (scratch / _SHAPES).open("w+b") as stream, uproot.recreate(stream) as file:
            file.update(shapes)


def _processes(workspace: Workspace) -> list[Sample]:
    """Combine drops a process without a rate. So the data's shifts go to the others, by their
    fitted share of a bin.
    """
    samples = [*workspace.signals, *(each for each in workspace.backgrounds if each.counts.any())]
    for sample in samples:
        _require_positive(sample.counts, sample.name)
    fitted = np.sum(
        [each.counts * (each.factor.fitted if each.factor else 1) for each in samples], axis=0
    )

    def shifted(sample: Sample) -> Sample:
        shapes, share = dict(sample.shapes), ratio(sample.counts, fitted)
        for name, (down, up) in workspace.shifts.shapes.items():
            low, high = shapes.get(name, (sample.counts, sample.counts))
            shapes[name] = low + share * down, high + share * up
        return sample._replace(shapes=shapes)

    return [shifted(sample) for sample in samples]


def _require_positive(counts: Floats, what: str) -> None:
    if counts.sum() <= 0:
        raise InputError(
            f"Combine takes only positive rates, and {what} has {counts.sum():.3g}; use wider "
            "bins or more simulation"
        )


def _spellings(names: list[str]) -> dict[str, str]:
    """Each name as a word that a datacard and RooFit take."""
    spelled: dict[str, str] = {}
    for name in dict.fromkeys(names):
        word = re.sub(r"\W", "_", name, flags=re.ASCII)
        word = word if word[0].isalpha() and word not in _RESERVED else f"x_{word}"
        while word in spelled.values():
            word += "_"
        spelled[name] = word
    return spelled


def _histogram(counts: Floats, variances: Floats) -> Hist:
    histogram = hist.Hist(
        hist.axis.Regular(len(counts), 0, len(counts)), storage=hist.storage.Weight()
    )
    histogram[...] = np.column_stack([counts, variances])
    return histogram


def _commands(workspace: Workspace) -> Iterator[str]:
    factors: list[Factor] = [sample.factor for sample in workspace.signals if sample.factor]
    maps = [
        f"--PO 'map=.*/{name}$:{name}[{start:.6g},{low:.6g},{high:.6g}]'"
        for name, start, _, low, high in factors
    ]
    yield (
        f"# Written by unsmear {__version__}. truth_j scales the simulation's truth bin j. To fit "
        "them all:"
    )
    yield (
        f"# text2workspace.py {_CARD} -o workspace.root --X-allow-no-background "
        f"-P HiggsAnalysis.CombinedLimit.PhysicsModel:multiSignalModel {' '.join(maps)}"
    )
    yield "# combine -M MultiDimFit workspace.root --algo singles"


def _table(workspace: Workspace, samples: list[Sample], names: Mapping[str, str]) -> Iterator[str]:
    """The processes and their nuisance parameters. A signal's number is 0 or less."""
    first = 1 - len(workspace.signals)
    rows = [
        ["bin", "", *[_CHANNEL] * len(samples)],
        ["process", "", *(names[sample.name] for sample in samples)],
        ["process", "", *map(str, range(first, first + len(samples)))],
        ["rate", "", *(f"{sample.counts.sum():.10g}" for sample in samples)],
    ]
    for name in dict.fromkeys(name for sample in samples for name in sample.scalings):
        sides = [
            "{:.10g}/{:.10g}".format(*each.scalings[name]) if name in each.scalings else "-"
            for each in samples
        ]
        rows.append([names[name], "lnN", *sides])
    for name in dict.fromkeys(name for sample in samples for name in sample.shapes):
        rows.append(
            [names[name], "shape", *("1" if name in sample.shapes else "-" for sample in samples)]
        )
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    table = ["  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]
    rule = "-" * 80
    yield from ["imax 1", f"jmax {len(samples) - 1}", "kmax *", rule]
    yield f"shapes data_obs * {_SHAPES} data_obs"
    yield from [f"shapes * * {_SHAPES} $PROCESS/nominal $PROCESS/$SYSTEMATIC", rule]
    yield from [
        f"bin {_CHANNEL}",
        f"observation {workspace.observed.sum():.15g}",
        rule,
        *table[:4],
        rule,
        *table[4:],
    ]


def _directives(
    workspace: Workspace, samples: list[Sample], names: Mapping[str, str]
) -> Iterator[str]:
    for sample in samples[len(workspace.signals) :]:
        if factor := sample.factor:
            name = names[sample.name]
            yield (
                f"{name}_norm rateParam {_CHANNEL} {name} {factor.start:.6g} "
                f"[{factor.low:.6g},{factor.high:.6g}]"
            )
    for index, row in enumerate(workspace.penalty):
        used, size = np.flatnonzero(row), np.abs(row[row != 0]).min()
        formula = "".join(f"{row[j] / size:+.6g}*@{k}" for k, j in enumerate(used)).removeprefix(
            "+"
        )
        yield (
            f"curvature_{index} constr {formula} {','.join(samples[j].name for j in used)} "
            f"{1 / size:.6g}"
        )
    # The signals' histograms have no errors: the simulation's statistics are correlated, and are
    # shapes above.
    if any(sample.errors.any() for sample in samples):
        yield f"{_CHANNEL} autoMCStats 0"
