"""A lumi mask lists the luminosity blocks that CMS has certified."""

import json
import os
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from unsmear.exceptions import InputError
from unsmear.numerics.arrays import Bools, Floats
from unsmear.settings import FrozenDict

LumiMask = FrozenDict[tuple[tuple[int, int], ...]]
"""A mask holds the first and last block of each good range, by run.

The contents travel, so a saved tally needs no file.
"""

BRANCHES = ("run", "luminosityBlock")
_BLOCKS = 2**32
"""No run has so many blocks, so run × this + block puts all blocks in order."""
_FORM = 'a certification JSON, as in {"315257": [[1, 88], [91, 92]]}'


class _Entries(list[tuple[str, Any]]):
    """These are the keys and values of a JSON object, in which a key may come twice."""


def as_lumi_mask(given: Any) -> LumiMask:
    """Return the mask from the path of a certification JSON, or from its contents.

    A run that is listed twice, as when two files were joined by hand, keeps all its ranges.
    """
    source, text = "lumi_mask", ""
    if isinstance(given, str | os.PathLike):
        source = f"lumi_mask {os.fspath(given)}"
        text, given = _read(Path(given).expanduser(), source)
    entries = _Entries(given.items()) if isinstance(given, Mapping) else given
    if not isinstance(entries, _Entries):
        raise _malformed(source, "is no table of runs")
    if not entries:
        raise _malformed(source, "is empty")
    mask: dict[str, tuple[tuple[int, int], ...]] = {}
    for position, (run, ranges) in enumerate(entries):
        if fault := _fault(run, ranges):
            earlier = sum(other == run for other, _ in entries[:position])
            raise _malformed(source, _line(text, str(run), earlier) + fault)
        number = str(int(run))
        mask[number] = mask.get(number, ()) + tuple((first, last) for first, last in ranges)
    return FrozenDict(mask)


def _malformed(source: str, fault: str) -> InputError:
    return InputError(f"{source} must be {_FORM}, but {fault}")


def _read(path: Path, source: str) -> tuple[str, object]:
    """Return a JSON file's text, and its value."""
    try:
        text = path.read_text(encoding="utf-8-sig")
        return text, json.loads(text, object_pairs_hook=_Entries)
    except OSError as error:
        raise InputError(f"{source}: {error.strerror}; check the path") from None
    except json.JSONDecodeError as error:
        place = f"line {error.lineno}, column {error.colno}"
        raise _malformed(source, f"{place} cannot be read: {error.msg}") from None
    except (ValueError, RecursionError):
        raise _malformed(source, "is no JSON text") from None


def _line(text: str, key: str, skipped: int) -> str:
    """Return the words for the line of a key, after ``skipped`` earlier keys of that name."""
    starts = [match.start() for match in re.finditer(re.escape(f'"{key}"'), text)][skipped:]
    return f"in line {len(text[: starts[0] + 1].splitlines())}, " if starts else ""


def _fault(run: object, ranges: object) -> str | None:
    """Return what is wrong with one run's entry, if anything."""
    if not (str(run).isdecimal() and len(str(run)) < 11 and int(str(run)) < 2**31):
        return f"{str(run)[:40]!r} is no run number"
    if not isinstance(ranges, list | tuple) or isinstance(ranges, _Entries):
        return f"run {run} has no list of ranges"
    for one in ranges:
        if not isinstance(one, list | tuple) or [type(end) for end in one] != [int, int]:
            return f"run {run} has {str(one)[:40]} in place of a first and a last block"
        if not 0 <= one[0] <= one[1] < _BLOCKS:
            return f"run {run} has the range {list(one)}, which runs backwards or is out of bounds"
    return None


def certified(mask: LumiMask, run: Floats, block: Floats) -> Bools:
    """Say where the block is in one of its run's ranges, both ends included."""
    ends = [
        [int(number) * _BLOCKS + end for end in one]
        for number, ranges in mask.items()
        for one in ranges
    ]
    first, last = np.sort(np.array(ends, np.int64).reshape(-1, 2), axis=0).T
    place = run.astype(np.int64) * _BLOCKS + block.astype(np.int64)
    # More ranges have begun than have ended, however they overlap.
    return np.asarray(np.searchsorted(first, place, "right") > np.searchsorted(last, place, "left"))
