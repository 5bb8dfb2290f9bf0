"""A result's statistical model as a pyhf workspace."""

import json
import os
from collections.abc import Iterator
from typing import Any

from unsmear.exceptions import Diagnostic, Remedy, Setting, warn
from unsmear.export.workspace import ONLY_CHANNEL, Sample, Workspace, workspace_of
from unsmear.staging import staged_file
from unsmear.unfolding.result.result import Result

_BOUND = 5  # pyhf's own for a constrained parameter, which a far pull must widen


def save_pyhf(path: str | os.PathLike[str], result: Result) -> None:
    """Write the likelihood of a measurement as a HistFactory workspace, in pyhf's JSON format.

    The free factors ``truth_0``, ``truth_1``, ... scale the simulation's truth bins, so a bin's
    unfolded count is its factor times ``result.response.truth``. Each channel of the result is one
    of the workspace, and weighted data are written as effective events.

    The fit gives the numbers of the result's `Likelihood`, or of ``Likelihood()`` if another method
    made it. They are in the bins that were unfolded: regularisation, `Result.rebin` and
    `Result.cross_section` are no part of the statistical model. Variations that are not profiled
    are left out, with a warning.

    Parameters
    ----------
    path : path
        The JSON file, which is replaced only once the new one is whole.
    result : Result
        A result that was unfolded with errors.

    References
    ----------
    Heinrich, Feickert, Stark and Cranmer, pyhf, J. Open Source Softw. 6 (2021) 2823.
    """
    workspace = workspace_of(result)
    if len(workspace.penalty):
        cause = "a pyhf workspace cannot hold the penalty, so its fit is unregularised"
        unpenalised = Remedy("compare it with {}", Setting("Likelihood", tau=0))
        warn(Diagnostic(cause, unpenalised, "write a datacard for Combine"))
    channels, observations, every_sample = [], [], []
    for name, (observed, signals, backgrounds, shifts) in workspace.channels.items():
        samples = [*signals, *backgrounds, *[shifts] * bool(shifts.shapes)]
        listed = [
            {
                "name": each.name,
                "data": each.counts.tolist(),
                "modifiers": [*_modifiers(each, name)],
            }
            for each in samples
        ]
        channels.append({"name": name, "samples": listed})
        observations.append({"name": name, "data": observed.tolist()})
        every_sample += samples
    config = {
        "poi": workspace.yields[0].name,
        "parameters": [*_parameters(workspace, every_sample)],
    }
    document = {
        "channels": channels,
        "observations": observations,
        "measurements": [{"name": "unfolding", "config": config}],
        "version": "1.0.0",
    }
    with staged_file(path) as scratch:
        scratch.write_text(json.dumps(document) + "\n")


def _modifiers(sample: Sample, channel: str) -> Iterator[dict[str, Any]]:
    if sample.factor:
        yield {"name": sample.factor.name, "type": "normfactor", "data": None}
    for name, (down, up) in sample.scalings.items():
        yield {"name": name, "type": "normsys", "data": {"lo": down, "hi": up}}
    for name, (low, high) in sample.shapes.items():
        sides = {"lo_data": low.tolist(), "hi_data": high.tolist()}
        yield {"name": name, "type": "histosys", "data": sides}
    if sample.errors.any():
        owner = sample.name if channel == ONLY_CHANNEL else f"{sample.name}_{channel}"
        yield {"name": f"{owner}_bin", "type": "staterror", "data": sample.errors.tolist()}


def _parameters(workspace: Workspace, samples: list[Sample]) -> Iterator[dict[str, Any]]:
    """Yield the start and the bounds of each parameter for which pyhf's own would not do."""
    for factor in dict.fromkeys(sample.factor for sample in samples if sample.factor):
        yield {"name": factor.name, "inits": [factor.start], "bounds": [[factor.low, factor.high]]}
    for name in dict.fromkeys(name for each in samples for name in (*each.scalings, *each.shapes)):
        start, fitted, _ = workspace.pulls[name]
        reach = max(abs(start), abs(fitted)) + _BOUND
        if start or reach > 1.5 * _BOUND:
            yield {"name": name, "inits": [start], "bounds": [[-reach, reach]]}
