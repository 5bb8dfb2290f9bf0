"""An entry of the cache is a checksum, a line of JSON, and the bytes of the arrays that it names.

Others may be able to write to a shared cache, so an entry is never unpickled. It can hold only
plain data, arrays of numbers and the few classes that are listed here.
"""

import hashlib
import json
from typing import Any

import numpy as np

from unsmear.exceptions import Diagnostic, Remedy, Setting
from unsmear.tally.tallies import Tallies
from unsmear.tally.tally import Tally

_BY_STATE = {"Tally": Tally, "Tallies": Tallies}


def encoded(value: object) -> bytes:
    """Return the bytes of an entry that holds this value."""
    arrays = bytearray()

    def place(content: bytes) -> list[int]:
        arrays.extend(content)
        return [len(arrays) - len(content), len(arrays)]

    def plain(item: Any) -> object:
        """Return a number or a text as it is, and all else as a list that opens with its kind."""
        match item:
            case Diagnostic():
                return ["Diagnostic", *map(plain, (item.cause, *item.remedies))]
            case Remedy():
                return ["Remedy", *map(plain, (item.phrase, *item.settings))]
            case Setting():
                return ["Setting", item.owner, plain(item.values)]
            case Tally() | Tallies():
                return [type(item).__name__, plain(item.__getstate__())]
            case np.generic():
                return item.item()
            case None | bool() | int() | float() | str():
                return item
            case bytes():
                return ["bytes", *place(item)]
            case np.ndarray():
                return ["array", item.dtype.str, item.shape, *place(item.tobytes())]
            case dict():
                return ["dict", *map(plain, item.items())]
            case list() | tuple():
                return ["list" if isinstance(item, list) else "tuple", *map(plain, item)]
        if item is ...:
            return ["..."]
        raise TypeError(f"the cache cannot hold a {type(item).__name__}")

    body = json.dumps(plain(value)).encode() + b"\n" + arrays
    return hashlib.sha256(body).hexdigest().encode() + b"\n" + body


def decoded(content: bytes) -> Any:
    """Return the value of an entry, or raise a ValueError if it is not one that is whole."""
    checksum, _, body = content.partition(b"\n")
    if checksum != hashlib.sha256(body).hexdigest().encode():
        raise ValueError("the entry is damaged")
    header, _, arrays = body.partition(b"\n")

    def rebuilt(item: Any) -> Any:
        match item:
            case ["Diagnostic", *parts]:
                return Diagnostic(*map(rebuilt, parts))
            case ["Remedy", *parts]:
                return Remedy(*map(rebuilt, parts))
            case ["Setting", owner, values]:
                return Setting(owner, **rebuilt(values))
            case ["Tally" | "Tallies" as name, state]:
                filled: Any = object.__new__(_BY_STATE[name])
                filled.__setstate__(rebuilt(state))
                return filled
            case ["bytes", start, stop]:
                return arrays[start:stop]
            case ["array", dtype, shape, start, stop] if np.dtype(dtype).kind in "biuf":
                return np.frombuffer(arrays[start:stop], dtype).reshape(shape).copy()
            case ["dict", *items]:
                return dict(map(rebuilt, items))
            case ["list", *items]:
                return list(map(rebuilt, items))
            case ["tuple", *items]:
                return tuple(map(rebuilt, items))
            case ["..."]:
                return ...
            case list() | dict():
                raise ValueError("the entry holds something unknown")
        return item

    return rebuilt(json.loads(header))
