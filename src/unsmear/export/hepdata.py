"""A measurement as one HEPData submission."""

import json
import math
import os
import re
from collections.abc import Collection, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import yaml

from unsmear.exceptions import InputError, warn
from unsmear.export import record
from unsmear.export.labels import hepdata_keyword
from unsmear.export.record import Cell, RecordColumn, RecordTable, for_each, record_tables
from unsmear.predictions.agreement import Measured, by_observable, joint_of
from unsmear.selection.compatibility import fiducial_cuts
from unsmear.settings import require_number
from unsmear.staging import staged
from unsmear.unfolding.result.result import Result
from unsmear.version import __version__

DESCRIPTION = "Unfolded spectrum"
_SUBMISSION, _SIGNATURE = "submission.yaml", "Unfolded with unsmear"
_UNSIGNED_FILE = r"(?:spectrum|covariance|statistical_covariance)(?:_\d+)?\.yaml"  # before 0.3
_NAME_LETTERS = 56  # HEPData takes 64, which leaves room for a part's number

Qualifiers = Sequence[Mapping[str, Any]]


def save_hepdata(
    folder: str | os.PathLike[str],
    result: Measured,
    *,
    description: str | Mapping[str, str] = DESCRIPTION,
    observable: str | Mapping[str, str | None] | None = None,
    reaction: str | None = None,
    energy: float | None = None,
    qualifiers: Mapping[str, Any] | None = None,
) -> None:
    """Write a HEPData submission: each spectrum with its errors by source, and the covariances.

    Systematic errors are labelled "sys,name", and keep their signs and both sides: ``plus`` is the
    up side's shift, and a single side is mirrored. A set has a label for each of its modes. The
    labels of statistical errors begin with "stat", which Rivet and YODA take as uncorrelated; their
    correlations are in the tables of the total and the statistical covariance. YODA 1 does so for
    any label that holds "stat", so a systematic error's name has it capitalised.

    The selection's fiducial cuts become qualifiers. A table beyond HEPData's 10 MB is split.

    Parameters
    ----------
    folder : path
        It is made if need be. An earlier submission there is replaced once the new one is whole.
    result : Result or Results
        One observable or several, unfolded with errors. The unit is ``result.unit``, which
        ``cross_section(axis_units=...)`` can set.
    description : str or dict
        The description of the spectrum's table, or one for each observable by name.
    observable : str or dict, optional
        HEPData's keyword, such as "DSIG/DPT", or one for each observable. By default it follows
        from the result and its axes' labels, with X for a variable that is not recognised.
    reaction : str, optional
        The process in HEPData's notation, such as "P P --> Z0 JET X".
    energy : float, optional
        The centre-of-mass energy in GeV.
    qualifiers : dict, optional
        Further qualifiers, as texts by name. An observable's name may hold a dict of its own ones.
    """
    named = by_observable(result)
    descriptions = {
        name: str(text or DESCRIPTION)
        for name, text in for_each(result, description, "a description").items()
    }
    keywords = for_each(result, observable, "a keyword")
    common, shared_keywords = _process(reaction, energy)
    tables, comment = record_tables(result, descriptions), f"{_SIGNATURE} {__version__}."
    if len(named) > 1 and joint_of(result) is None:
        warn("the record lacks the covariance between observables, whose shared events are unknown")
        comment += " The statistical correlations between the observables are not given."
    documents: list[dict[str, Any]] = [{"comment": comment}]
    target = Path(folder).expanduser()
    with staged(target, replace=_earlier_files(target)) as scratch:
        for table in tables:
            about = list(named) if table.observable is None else [table.observable]
            words = [str(keywords[name] or hepdata_keyword(named[name])) for name in about]
            own_keywords = {"name": "observables", "values": list(dict.fromkeys(words))}
            cuts = _fiducial(named, table.observable, qualifiers or {})
            for name, text in _parts(table, [*common, *cuts, *table.qualifiers]):
                file = _file_name(name, scratch)
                (scratch / file).write_text(text)
                documents.append(
                    {
                        "name": name,
                        "description": table.description,
                        "keywords": [own_keywords, *shared_keywords],
                        "data_file": file,
                    }
                )
        names = [document.get("name") for document in documents]
        if len(set(names)) < len(names):
            raise InputError("two tables would have one name in HEPData; shorten the observables'")
        plain = json.loads(json.dumps(documents))  # or YAML would write shared parts as aliases
        (scratch / _SUBMISSION).write_text(yaml.safe_dump_all(plain, sort_keys=False))


def _process(reaction: str | None, energy: float | None) -> tuple[Qualifiers, Qualifiers]:
    """Return the reaction and the energy as a table's qualifiers, and as its keywords."""
    qualifiers: list[dict[str, Any]] = []
    keywords: list[dict[str, Any]] = []
    if reaction is not None:
        qualifiers.append({"name": "RE", "value": str(reaction)})
        keywords.append({"name": "reactions", "values": [str(reaction)]})
    if energy is not None:
        energy = require_number(energy, "the energy")
        qualifiers.append({"name": "SQRT(S)", "units": "GeV", "value": energy})
        keywords.append({"name": "cmenergies", "values": [energy]})
    return qualifiers, keywords


def _fiducial(
    named: Mapping[str, Result], observable: str | None, given: Mapping[str, Any]
) -> Qualifiers:
    """Return the selection's cuts and the user's qualifiers, of one observable or shared by all."""

    def of(name: str) -> dict[str, str]:
        common = {key: value for key, value in given.items() if not isinstance(value, Mapping)}
        own = given[name] if isinstance(given.get(name), Mapping) else {}
        worded = {str(key): str(value) for key, value in (common | own).items()}
        return _cuts(named[name], worded) | worded

    for name in given:
        if isinstance(given[name], Mapping) and name not in named:
            raise InputError(f"qualifiers are given for {name!r}, which is no observable")
    first, *others = map(of, named if observable is None else [observable])
    shared = [item for item in first.items() if all(item in other.items() for other in others)]
    return [{"name": name, "value": value} for name, value in shared]


def _cuts(result: Result, worded: Collection[str]) -> dict[str, str]:
    """Return the cuts that the user has not ``worded``, naming the channels where those differ."""
    channels = result.channels or {"": result}
    cuts = {name: fiducial_cuts(each.response.provenance) for name, each in channels.items()}
    users: dict[tuple[str, str], list[str]] = {}
    for name, own in cuts.items():
        for cut in own.items():
            users.setdefault(cut, []).append(name)
    return {
        key if len(names) == len(channels) else f"{key} ({', '.join(names)})": text
        for (key, text), names in users.items()
        if key not in worded
    }


def _file_name(table: str, folder: Path) -> str:
    stem = re.sub(r"[^a-z0-9]+", "_", table.lower()).strip("_")
    while (folder / f"{stem}.yaml").exists():
        stem += "_"
    return f"{stem}.yaml"


def _earlier_files(folder: Path) -> list[str]:
    """Return our files of an earlier submission. HEPData refuses files that are not listed."""

    def text(name: str) -> str:
        try:
            return (folder / name).read_text(errors="replace")
        except OSError:
            return ""

    submission = text(_SUBMISSION)
    listed = re.findall(r"data_file: (\w+\.yaml)", submission) if _SIGNATURE in submission else []
    return [
        name
        for name in listed
        if re.fullmatch(_UNSIGNED_FILE, name) or text(name).startswith(f"# {_SIGNATURE}")
    ]


def _parts(table: RecordTable, qualifiers: Qualifiers) -> Iterator[tuple[str, str]]:
    """Yield the name and text of the table, or of as many consecutive parts as it needs."""
    name, rows = table.name, len(table.columns[0].values)
    if len(name) > _NAME_LETTERS:
        name = f"{name[: _NAME_LETTERS - 21]}...{name[-18:]}"
    texts = [_text(table, qualifiers)]
    count = math.ceil(len(texts[0].encode()) / record.FILE_BYTES)
    while len(texts) < rows and any(len(text.encode()) > record.FILE_BYTES for text in texts):
        step, count = math.ceil(rows / count), count + 1
        spans = [slice(start, start + step) for start in range(0, rows, step)]
        texts = [_text(table.at(span), qualifiers) for span in spans]
    for number, text in enumerate(texts, 1):
        yield name if len(texts) == 1 else f"{name} {number}", text


def _text(table: RecordTable, qualifiers: Qualifiers) -> str:
    """Write a data file line by line, as PyYAML takes a minute over a large covariance."""

    def variable(name: str, units: str, rows: Sequence[str], more: str = "") -> str:
        header = _inline({"name": name, "units": units} if units else {"name": name})
        return "\n  - ".join([f"- header: {header}{more}\n  values:", *rows]) + "\n"

    lines = [f"# {_SIGNATURE}\nindependent_variables:\n"]
    for name, units, cells in table.axes:
        written = {cell: _cell(cell) for cell in set(cells)}
        lines.append(variable(name, units, [written[cell] for cell in cells]))
    lines.append("dependent_variables:\n")
    qualified = f"\n  qualifiers: {_inline(list(qualifiers))}" if qualifiers else ""
    lines += [variable(each.name, each.units, _rows(each), qualified) for each in table.columns]
    return "".join(lines)


def _cell(cell: Cell) -> str:
    return _inline(
        {"low": cell[0], "high": cell[1]} if isinstance(cell, tuple) else {"value": cell}
    )


def _rows(column: RecordColumn) -> list[str]:
    """Write each value with its errors. HEPData takes "-" for none, and refuses errors of all 0."""
    values = column.values.tolist()
    rows = [f"{{value: {_inline(value if math.isfinite(value) else '-')}}}" for value in values]
    has_errors = np.any([side for sides in column.errors.values() for side in sides], axis=0)
    for index in np.flatnonzero(has_errors & np.isfinite(column.values)):
        errors = [_error(key, up[index], down[index]) for key, (up, down) in column.errors.items()]
        rows[index] = _inline({"value": values[index], "errors": errors})
    return rows


def _error(label: str, up: float, down: float) -> dict[str, Any]:
    if up == -down:
        return {"label": label, "symerror": up}
    return {"label": label, "asymerror": {"plus": up, "minus": down}}


def _inline(value: Any) -> str:
    """Write plain data as one line of YAML, which is JSON but for 1e-05 needing to be 1.0e-05."""
    if isinstance(value, float):
        text = repr(float(value))
        return text if "." in text else text.replace("e", ".0e")
    if isinstance(value, dict):
        return "{" + ", ".join(f"{key}: {_inline(item)}" for key, item in value.items()) + "}"
    if isinstance(value, list):
        return "[" + ", ".join(map(_inline, value)) + "]"
    # HEPData's converter reads in the locale's encoding. YAML takes Python's escapes, not JSON's.
    return json.dumps(value, ensure_ascii=False).encode("ascii", "backslashreplace").decode()
