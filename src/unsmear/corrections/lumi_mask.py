"""The luminosity blocks that CMS has certified."""

import json
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from unsmear.exceptions import InputError
from unsmear.numerics.arrays import Bools, Floats
from unsmear.settings import FrozenDict

LumiMask = FrozenDict[tuple[tuple[int, int], ...]]
"""For each run, the first and last block of each good range. The contents travel, so a saved tally
needs no file.
"""

BRANCHES = ("run", "luminosityBlock")
_BLOCKS = 2**32
"""More than a run has, so that run × this + block puts all blocks in order."""


def as_lumi_mask(given: Any) -> LumiMask:
    """From the path of a certification JSON, or from its contents."""
    source = "lumi_mask"
    if isinstance(given, str | os.PathLike):
        source = f"lumi_mask {os.fspath(given)}"
        try:
            given = json.loads(Path(given).expanduser().read_bytes())
        except OSError as error:
            raise InputError(f"{source}: {error.strerror}; check the path") from None
        except (ValueError, RecursionError):
            given = None
    if (
        not isinstance(given, Mapping)
        or not given
        or not all(_is_run(*item) for item in given.items())
    ):
        raise InputError(
            f'{source} must be a certification JSON, as in {{"315257": [[1, 88], [91, 92]]}}'
        )
    return FrozenDict(
        {str(run): tuple((first, last) for first, last in ranges) for run, ranges in given.items()}
    )


def _is_run(run: object, ranges: object) -> bool:
    if not (str(run).isdecimal() and int(str(run)) < 2**31 and isinstance(ranges, list | tuple)):
        return False
    is_pairs = all(
        isinstance(one, list | tuple) and [type(end) for end in one] == [int, int] for one in ranges
    )
    return is_pairs and all(0 <= first <= last < _BLOCKS for first, last in ranges)


def certified(mask: LumiMask, run: Floats, block: Floats) -> Bools:
    """Where the block is in one of its run's ranges, both ends included."""
    ends = [
        [int(number) * _BLOCKS + end for end in one]
        for number, ranges in mask.items()
        for one in ranges
    ]
    first, last = np.sort(np.array(ends, np.int64).reshape(-1, 2), axis=0).T
    place = run.astype(np.int64) * _BLOCKS + block.astype(np.int64)
    # More ranges have begun than have ended, however they overlap.
    return np.asarray(np.searchsorted(first, place, "right") > np.searchsorted(last, place, "left"))
