"""A fingerprint is a digest of everything besides the event file that a tally depends on."""

import functools
import hashlib
import os
import types
from collections.abc import Mapping
from enum import Enum
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from unsmear import version
from unsmear.exceptions import InputError
from unsmear.settings import letters_of

_NAMING_FILES = ("file", "lumimask")
"""A key that ends so has a path for its value, in a `Correction` or in a variation's table."""


class Installation(NamedTuple):
    """An installation is what a worker on another machine must share with its job."""

    version: str
    contents: Mapping[str, bytes | None]
    """The digest of each correction's or mask's file."""

    def require_here(self) -> None:
        """Refuse to work in a process that has another version, or other contents at a path."""
        if version.__version__ != self.version:
            raise InputError(
                f"a worker has unsmear {version.__version__}, and the job {self.version}; install "
                "the same on both"
            )
        for file, expected in self.contents.items():
            # A file that is not there is reported where it is used.
            if _contents(file) not in (expected, None):
                raise InputError(f"{file}: is not the same on a worker as when the job began")


class Fingerprint:
    """A fingerprint digests the contents of settings, and of the files that they name.

    It covers the package's own code too. What a user's function or class does cannot be known, so
    settings that hold one have no `digest`.
    """

    def __init__(self, *settings: object) -> None:
        self._hash = hashlib.sha256(version.__version__.encode() + _source_digest())
        self._is_known = True
        self._files: dict[str, tuple[int, int] | None] = {}
        self._contents: dict[str, bytes | None] = {}
        self._add(settings)

    @property
    def digest(self) -> str | None:
        """The digest in hexadecimal, or None if the settings hold a user's code."""
        return self._hash.hexdigest() if self._is_known else None

    @property
    def setup(self) -> Installation:
        """What the digest takes for granted of a worker."""
        return Installation(version.__version__, self._contents)

    def require_unchanged(self) -> None:
        """Refuse to go on if a correction or a mask has changed since the digest was taken."""
        for file, stamp in self._files.items():
            if _stamp(file) != stamp:
                raise InputError(f"{file}: changed while the job was using it; run again")

    def _note(self, *words: object) -> None:
        self._hash.update(repr(words).encode())

    def _add(self, value: Any) -> None:
        kind = type(value)
        if value is None or kind in (bool, int, float, str, bytes, range):
            self._note(value)
        elif isinstance(value, np.ndarray | np.generic) and not value.dtype.hasobject:
            self._note(value.dtype.descr, value.shape, hashlib.sha256(value.tobytes()).digest())
        elif kind in (list, tuple, dict, types.MappingProxyType, set, frozenset):
            self._add_items(value)
        elif isinstance(value, os.PathLike):
            self._note(os.fspath(value))
        elif kind is functools.partial:
            self._add(("partial", value.func, value.args, value.keywords))
        elif isinstance(value, type | types.FunctionType):
            # A function within another may hold anything.
            self._is_known &= _is_ours(value) and "<" not in value.__qualname__
            self._note(value.__module__, value.__qualname__)
        elif _is_ours(kind):
            self._add((kind, _state(value)))
        else:
            self._is_known = False

    def _add_items(self, items: Any) -> None:
        self._note(type(items).__name__, len(items))
        if isinstance(items, set | frozenset):
            items = sorted(items, key=repr)
        for item in items.items() if isinstance(items, Mapping) else items:
            self._add(item)
        # A variation keeps its changes as they were written, so a file may be known only by path.
        for key, value in items.items() if isinstance(items, Mapping) else ():
            is_path = isinstance(key, str) and isinstance(value, str | os.PathLike)
            if is_path and letters_of(key).endswith(_NAMING_FILES):
                self._add_file(os.path.abspath(os.path.expanduser(value)))  # noqa: PTH100, PTH111

    def _add_file(self, file: str) -> None:
        if file not in self._files:
            self._files[file], self._contents[file] = _stamp(file), _contents(file)
            self._note(self._contents[file])


def _is_ours(code: Any) -> bool:
    return str(code.__module__).startswith("unsmear.")


def _state(value: Any) -> object:
    """Return all that an object of the package holds, but for what it has only remembered."""
    if isinstance(value, Enum):
        return value.name
    if isinstance(value, tuple):
        return tuple(value)
    state = value.__getstate__()
    if not isinstance(state, dict):
        return state
    kind = type(value)
    return {
        name: item
        for name, item in state.items()
        if not isinstance(getattr(kind, name, None), functools.cached_property)
    }


def _stamp(file: str) -> tuple[int, int] | None:
    try:
        status = Path(file).stat()
    except OSError:
        return None
    return status.st_size, status.st_mtime_ns


def _contents(file: str) -> bytes | None:
    try:
        return hashlib.sha256(Path(file).read_bytes()).digest()
    except OSError:
        return None


@functools.cache
def _source_digest() -> bytes:
    """Return a digest of the package's code, which in a checkout changes within one version."""
    files = sorted(Path(version.__file__).parent.rglob("*.py"))
    return hashlib.sha256(b"\0".join(file.read_bytes() for file in files)).digest()
