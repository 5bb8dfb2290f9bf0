"""The cache keeps what was filled from each file, so that no file need be read twice.

It has a folder for each `Fingerprint` of the settings. In that, an entry's name says which file it
is of, that file's size and time, and which of its events it holds. Entries are renamed into place
and never changed, so jobs can share a cache without locks, and any entry may be deleted.
"""

import hashlib
import os
import re
from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

from unsmear.exceptions import Diagnostic, InputError, Remedy, Setting, warn
from unsmear.ntuples.paths import BadFile, Files, Source, Stamp, expand, identity
from unsmear.ntuples.readers import Span
from unsmear.processing.cache_format import decoded, encoded
from unsmear.processing.fingerprint import Fingerprint
from unsmear.staging import staged_file

T = TypeVar("T")
Folder = str | os.PathLike[str]

_ENTRY = re.compile(r"(?P<file>\w+)-(?P<stamp>\w+)\.(?:whole|(?P<start>\d+)-(?P<stop>\d+))")


class CacheKey(NamedTuple):
    """A key names one state of one file, by two digests."""

    file: str
    stamp: str

    @classmethod
    def of(cls, source: Source, stamp: Stamp, *more: object) -> "CacheKey | None":
        """Return a file's key, or None if its server does not say when it changes."""
        if None in stamp:
            return None
        return cls(_digest(identity(source.path), source.name, *more), _digest(*stamp))

    def entry(self, span: Span | None = None) -> str:
        """Return the name of the entry for these events, or for the whole file."""
        return f"{self.file}-{self.stamp}." + ("whole" if span is None else f"{span[0]}-{span[1]}")


class Cache:
    """A cache holds the entries for one set of settings. Without a folder, it holds nothing."""

    def __init__(self, folder: Folder | None, fingerprint: Fingerprint) -> None:
        if folder is not None and not (isinstance(folder, str | os.PathLike) and os.fspath(folder)):
            raise InputError(f"cache must be the path of a folder, not {folder!r}")
        self._given = None if folder is None else Path(folder).expanduser().absolute()
        self._folder = None
        self._is_writable = True
        self._entries: dict[str, list[re.Match[str]]] = defaultdict(list)
        if self._given is not None and fingerprint.digest is not None:
            self._folder = self._given / fingerprint.digest[:32]
            for name in os.listdir(self._folder) if self._folder.is_dir() else ():  # noqa: PTH208
                self._list(name)

    def __bool__(self) -> bool:
        return self._folder is not None

    def require_writable(self) -> None:
        """Refuse a cache that could keep nothing, before any work is done."""
        if self._given is None:
            return
        nearest = next(
            path for path in (self._given, *self._given.parents) if os.path.lexists(path)
        )
        if not (nearest.is_dir() and os.access(nearest, os.W_OK | os.X_OK)):
            cause = f"{self._given}: cannot keep a cache there, as {nearest} is no writable folder"
            raise InputError(Diagnostic(cause, _ELSEWHERE))

    def has_whole(self, key: CacheKey | None) -> bool:
        """Say whether an entry for the whole file is listed, without loading it."""
        return key is not None and any(one[0] == key.entry() for one in self._entries[key.file])

    def whole(self, key: CacheKey | None) -> Any:
        """Return what is kept for a whole file, or None."""
        return None if key is None else self._load(key.entry())

    def parts(self, key: CacheKey | None) -> Iterator[tuple[Span, Any]]:
        """Yield what is kept of an unfinished file, in order and without overlaps.

        Two jobs with different workers may have cut the file differently.
        """
        if key is None:
            return
        own = [one for one in self._entries[key.file] if one["stamp"] == key.stamp and one["stop"]]
        end = 0
        for start, stop in sorted((int(one["start"]), int(one["stop"])) for one in own):
            if start >= end and (kept := self._load(key.entry((start, stop)))) is not None:
                end = stop
                yield (start, stop), kept

    def keep(self, key: CacheKey | None, value: object, span: Span | None = None) -> None:
        """Keep a value for these events. One for the whole file replaces its other entries."""
        if self._folder is None or key is None or not self._is_writable:
            return
        name = key.entry(span)
        try:
            with staged_file(self._folder / name) as scratch:
                scratch.write_bytes(encoded(value))
        except InputError as error:  # a full disk must not cost the job what it has filled
            self._is_writable = False
            said = error.__cause__ and getattr(error.__cause__, "strerror", None)
            warn(Diagnostic(f"{self._given}: the cache keeps nothing more ({said})", _ELSEWHERE))
            return
        for outdated in self._entries.pop(key.file, ()) if span is None else ():
            if outdated[0] != name:
                with suppress(OSError):
                    (self._folder / outdated[0]).unlink()
        self._list(name)

    def _list(self, name: str) -> None:
        if entry := _ENTRY.fullmatch(name):
            self._entries[entry["file"]].append(entry)

    def _load(self, name: str) -> Any:
        if self._folder is None:
            return None
        try:
            return decoded((self._folder / name).read_bytes())
        except (OSError, ValueError, TypeError, KeyError):  # absent or damaged: it is filled again
            return None


_ELSEWHERE = Remedy("choose another folder with {}", Setting("process", cache=...))


def remembered(
    cache: Folder | None, files: Files | Source, key: object, compute: Callable[[], T]
) -> T:
    """Return the plain data that ``compute`` gets from these files, or got from them before.

    ``key`` must hold all else that the data depend on.
    """
    if cache is None:
        return compute()
    sources = expand(files, allow_missing=True)
    kept = Cache(cache, Fingerprint("remembered", key))
    if (before := _joint_key(sources)) and (found := kept.whole(before)):
        return found[0]  # type: ignore[no-any-return]
    value = compute()
    if before == _joint_key(sources):
        kept.keep(before, [value])
    return value


def _joint_key(sources: list[Source]) -> CacheKey | None:
    try:
        keys = [CacheKey.of(source, Stamp.of(source)) for source in sources]
    except BadFile:
        return None
    known = [key for key in keys if key]
    if len(known) < len(keys):
        return None
    return CacheKey(_digest(*(key.file for key in known)), _digest(*(key.stamp for key in known)))


def _digest(*values: object) -> str:
    return hashlib.sha256(repr(values).encode()).hexdigest()[:24]
