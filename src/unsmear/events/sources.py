"""Paths, globs, URLs and ``file.root:name``, and opening them."""

import glob
import os
import re
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from unsmear.errors import InputError, UnsmearError

Files = str | os.PathLike[str] | Iterable["str | os.PathLike[str] | Source"]


@dataclass(frozen=True)
class Source:
    """A file, and perhaps the name of an object in it."""

    path: str
    name: str | None = None

    def __str__(self) -> str:
        return self.path if self.name is None else f"{self.path}:{self.name}"

    def absolute(self) -> "Source":
        return self if is_url(self.path) else Source(str(Path(self.path).absolute()), self.name)


def is_url(path: str) -> bool:
    return re.match(r"([\w+.-]+::)*[\w+.-]+://", path) is not None


def expand(files: Files | Source, *, allow_missing: bool = False) -> list[Source]:
    """The files one by one, in the order given, with each glob's matches sorted."""
    if isinstance(files, dict):
        raise InputError("files must be a path or a list of paths, not a dict; name a tree as file.root:tree")
    items = files if isinstance(files, Iterable) and not isinstance(files, str | bytes) else [files]
    sources = [source for item in items for source in _matches(item)]
    if not sources:
        raise InputError("no files were given")
    seen: dict[str, set[str | None]] = {}
    for source in sources:
        if not allow_missing:
            _require_file(source.path)
        names = seen.setdefault(source.path if is_url(source.path) else os.path.realpath(source.path), set())
        name = source.name and source.name.partition(";")[0].strip("/")
        if names and (name is None or names & {name, None}):
            raise InputError(f"{source}: is listed twice, so it would count twice; list it once")
        names.add(name)
    return sources


def _matches(item: object) -> list[Source]:
    if isinstance(item, Source):
        return [item]
    if not isinstance(item, str | os.PathLike):
        raise InputError(f"a file is given by its path or URL, not as {type(item).__name__}")
    text = os.fspath(item)
    if is_url(text):
        return [_split(text)]
    text = os.path.expanduser(text)  # noqa: PTH111 (Path would also respell the rest)
    # Colons and glob characters are legal in file names, so what exists decides how to read them.
    colons = [match.start() for match in re.finditer(":", text)]
    readings = [Source(text), *(Source(text[:at], text[at + 1 :] or None) for at in reversed(colons))]
    for reading in readings:
        if os.path.isfile(reading.path):  # noqa: PTH113 (Path raises where access is denied)
            return [reading]
    for reading in readings:
        if paths := sorted(filter(os.path.isfile, glob.glob(reading.path, recursive=True))):  # noqa: PTH207
            return [Source(path, reading.name) for path in paths]
    if re.search(r"[*?]", text):
        raise InputError(f"{text}: no file matches this pattern; check the folder and the spelling")
    return [_split(text)]


def _split(text: str) -> Source:
    match = re.fullmatch(r"(.+\.root(?:\.\d+)?(?:\?[^:]*)?):([^:]+)", text)
    return Source(match[1], match[2]) if match and not match[2].endswith(".root") else Source(text)


def _require_file(path: str) -> None:
    if is_url(path) or os.path.isfile(path):  # noqa: PTH113
        return
    if os.path.isdir(path):  # noqa: PTH112
        raise InputError(f"{path}: is a folder; name the files in it, as in {Path(path) / '*.root'}")
    raise InputError(f"{path}: no such file; check the path")


@contextmanager
def open_root(path: str | os.PathLike[str]) -> Iterator[Any]:
    """The file's top directory. Any failure within the block becomes one line that names the file."""
    import uproot

    path = os.fspath(path)
    try:
        with ExitStack() as stack:
            _require_file(path)
            # An open stream keeps uproot and fsspec from finding syntax in a local file's name.
            target = {path: None} if is_url(path) else stack.enter_context(Path(path).open("rb"))
            size = None if isinstance(target, dict) else _checked_size(target)
            directory = stack.enter_context(uproot.open(target, array_cache=None, use_threads=size is None))
            yield directory
    except UnsmearError as error:
        if not str(error).startswith((f"{path}:", f"{path} ")):
            error.args = (f"{path}: {error}",)
        raise
    except MemoryError:
        raise
    except (PermissionError, FileNotFoundError) as error:
        cause = "permission denied" if isinstance(error, PermissionError) else "no such file"
        raise InputError(f"{path}: {cause}; check the path and your right to read it") from error
    except Exception as error:  # damaged bytes can raise anything, from any decompressor
        cause = " ".join(f"{type(error).__name__}: {str(error).partition('in file')[0]}".split())[:160]
        cure = "check the address and the file" if is_url(path) else "it may be damaged, so copy it again"
        raise InputError(f"{path}: cannot be read ({cause.rstrip(': ')}); {cure}") from error


def _checked_size(stream: Any) -> int:
    """The size of a local file, which must be a whole ROOT file."""
    header, size = stream.read(20), os.fstat(stream.fileno()).st_size
    if not size:
        raise InputError("is empty (0 bytes); copy it or make it again")
    if not header.startswith(b"root"):
        raise InputError("is not a ROOT file; check the path")
    large = int.from_bytes(header[4:8]) >= 1_000_000  # such files have 64-bit positions
    end = int.from_bytes(header[12 : 20 if large else 16])
    if size < max(end, 100):
        raise InputError(f"is cut short, at {size:,} bytes; copy it or make it again")
    return size
