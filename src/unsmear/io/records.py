"""A saved record is JSON data. Its arrays go end to end into one, and the data refer to them."""

import math
from collections.abc import Callable, Mapping
from typing import Any, TypeVar

import numpy as np

from unsmear.exceptions import InputError
from unsmear.histograms.sumw import WeightSums
from unsmear.numerics.arrays import Floats
from unsmear.variations import Varied, from_rule

FORMAT_VERSION = 3

Record = dict[str, Any]
T = TypeVar("T")


class Arrays:
    """Many arrays are kept end to end in one. A record refers to each by its start and shape."""

    def __init__(self, flat: Floats | None = None) -> None:
        self._parts = [np.empty(0) if flat is None else flat]
        self._length = 0
        # By identity, as a variation shares most arrays with the nominal. Holding each keeps its id
        # its own.
        self._known: dict[int, tuple[Any, Record]] = {}

    @property
    def flat(self) -> Floats:
        return np.concatenate(self._parts)

    def put(self, array: Any) -> Record | None:
        """Keep an array or a `WeightSums`, and return its record. None stays None."""
        if array is None:
            return None
        if id(array) not in self._known:
            values = np.asarray(array)
            whole = {"whole": True} if values.dtype.kind == "i" else {}
            self._known[id(array)] = array, {"start": self._length, "shape": values.shape, **whole}
            self._parts.append(values.astype(float, copy=False).ravel())
            self._length += values.size
        return self._known[id(array)][1]

    def get(self, record: Record | None) -> Any:
        if record is None:
            return None
        values = self._parts[0][record["start"] :][: math.prod(record["shape"])].reshape(
            record["shape"]
        )
        return values.astype(np.int64) if record.get("whole") else values

    def sums(self, record: Record | None) -> Any:
        return record and WeightSums(*self.get(record))

    def put_each(self, named: Mapping[str, Floats]) -> Record:
        return {name: self.put(array) for name, array in named.items()}

    def get_each(self, record: Record) -> dict[str, Floats]:
        return {name: self.get(each) for name, each in record.items()}


def variations_record(variations: Mapping[str, Varied[T]], record_of: Callable[[T], Any]) -> Record:
    return {
        name: {"rule": each.rule, "members": list(map(record_of, each))}
        for name, each in variations.items()
    }


def variations_of(record: Record, member_of: Callable[[Any], T]) -> dict[str, Varied[T]]:
    return {
        name: from_rule(each["rule"], list(map(member_of, each["members"])))
        for name, each in record.items()
    }


def as_tuples(value: Any) -> Any:
    """Return JSON data with its lists as the tuples that they were."""
    if isinstance(value, Mapping):
        return {key: as_tuples(item) for key, item in value.items()}
    return tuple(map(as_tuples, value)) if isinstance(value, list) else value


def require_known_version(record: Record) -> None:
    if record["format_version"] > FORMAT_VERSION:
        raise InputError(
            f"has format version {record['format_version']}, but this release reads up to "
            f"{FORMAT_VERSION}; upgrade unsmear"
        )
