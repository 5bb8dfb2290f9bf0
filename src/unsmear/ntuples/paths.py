"""Paths, globs, URLs and ``file.root:name``, and opening them."""

import glob
import os
import re
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from http import HTTPStatus
from pathlib import Path
from typing import Any

from unsmear.events.urls import (
    PAUSES,
    first_cause,
    is_passing,
    is_pattern,
    is_url,
    local_path,
    matching_urls,
    public,
    without_secrets,
)
from unsmear.exceptions import InputError, UnsmearError

Files = str | os.PathLike[str] | Iterable["str | os.PathLike[str] | Source"]


class BadFile(InputError):
    """A fault of one file, as opposed to one of the settings or of a user's code. Only such a file
    may be skipped.
    """

    @classmethod
    def of(cls, source: "Source", refusal: InputError) -> "BadFile":
        return cls(f"{public(source.path)}: {refusal}")


@dataclass(frozen=True, repr=False)
class Source:
    """A file, and perhaps the name of an object in it. It prints without a URL's credentials."""

    path: str
    name: str | None = None

    def __str__(self) -> str:
        return public(self.path) + ("" if self.name is None else f":{self.name}")

    def __repr__(self) -> str:
        return f"Source({public(self.path)!r}, {self.name!r})"

    def absolute(self) -> "Source":
        return self if is_url(self.path) else Source(str(Path(self.path).absolute()), self.name)


def expand(files: Files | Source, *, allow_missing: bool = False) -> list[Source]:
    """The files one by one, in the order given, with each glob's matches sorted."""
    if isinstance(files, dict):
        raise InputError(
            "files must be a path or a list of paths, not a dict; name a tree as file.root:tree"
        )
    items = files if isinstance(files, Iterable) and not isinstance(files, str | bytes) else [files]
    sources = [source for item in items for source in _matches(item)]
    if not sources:
        raise InputError("no files were given")
    seen: dict[str, set[str | None]] = {}
    for source in sources:
        if not allow_missing:
            _require_file(source.path)
        names = seen.setdefault(identity(source.path), set())
        name = source.name and without_cycle(source.name)
        if names and (name is None or names & {name, None}):
            raise InputError(f"{source}: is listed twice, so it would count twice; list it once")
        names.add(name)
    return sources


def identity(path: str) -> str:
    """What all spellings of one file share."""
    local = local_path(path)
    return (
        re.sub(r"(?<=[^:/])/(\.?/)+", "/", public(path))
        if local is None
        else os.path.realpath(local)
    )


def _matches(item: object) -> list[Source]:
    if isinstance(item, Source):
        return [item]
    if not isinstance(item, str | os.PathLike):
        raise InputError(f"a file is given by its path or URL, not as {type(item).__name__}")
    text = os.fspath(item)
    local = local_path(text)
    if local is None:
        return _remote_matches(_split(text))
    text = os.path.expanduser(local)  # noqa: PTH111 (Path would also respell the rest)
    # Colons and glob characters are legal in file names, so what exists decides how to read them.
    colons = [match.start() for match in re.finditer(":", text)]
    readings = [
        Source(text),
        *(Source(text[:at], text[at + 1 :] or None) for at in reversed(colons)),
    ]
    for reading in readings:
        if os.path.isfile(reading.path):  # noqa: PTH113 (Path raises where access is denied)
            return [reading]
    for reading in readings:
        if paths := sorted(filter(os.path.isfile, glob.glob(reading.path, recursive=True))):  # noqa: PTH207
            return [Source(path, reading.name) for path in paths]
    if re.search(r"[*?]", text):
        raise InputError(f"{text}: no file matches this pattern; check the folder and the spelling")
    return [_split(text)]


def _remote_matches(source: Source) -> list[Source]:
    if not is_pattern(source.path):
        return [source]
    with blamed_on(source.path):
        urls = matching_urls(source.path)
    if not urls:
        raise InputError(
            f"{source}: no file matches this pattern; check it, and that the server lists its "
            "folders"
        )
    return [Source(url, source.name) for url in urls]


def _split(text: str) -> Source:
    match = re.fullmatch(r"(.+(?:\.root(?:\.\d+)?|\*)(?:\?[^:]*)?):([^:&=]+)", text)
    return Source(match[1], match[2]) if match and not match[2].endswith(".root") else Source(text)


def _require_file(path: str) -> None:
    local = local_path(path)
    if local is None or os.path.isfile(local):  # noqa: PTH113
        return
    if os.path.isdir(local):  # noqa: PTH112
        raise InputError(
            f"{path}: is a folder; name the files in it, as in {Path(local) / '*.root'}"
        )
    raise InputError(f"{path}: no such file; check the path")


@contextmanager
def blamed_on(path: str) -> Iterator[None]:
    """Any failure within the block becomes a `BadFile`: one line that names the file, and holds no
    credentials.
    """
    shown = public(path)
    try:
        yield
    except UnsmearError as error:
        message = (
            str(error) if str(error).startswith((f"{shown}:", f"{shown} ")) else f"{shown}: {error}"
        )
        if type(error) is InputError:
            raise BadFile(message).with_traceback(error.__traceback__) from error.__cause__
        error.args = (message,)
        raise
    except MemoryError:
        raise
    except Exception as error:  # damaged bytes can raise anything, from any decompressor
        # A traceback would print the cause, with its URL whole.
        raise BadFile(f"{shown}: {_diagnosis(error, path)}") from error if shown == path else None


def _diagnosis(error: Exception, path: str) -> str:
    remote = local_path(path) is None
    cause = first_cause(error) if remote else error
    status = getattr(cause, "status", None)
    if isinstance(cause, PermissionError) or status in (
        HTTPStatus.UNAUTHORIZED,
        HTTPStatus.FORBIDDEN,
    ):
        return "permission denied; check the path and your right to read it"
    if isinstance(cause, FileNotFoundError) or status == HTTPStatus.NOT_FOUND:
        return "no such file; check the path and your right to read it"
    said = without_secrets(str(cause).replace(path, public(path))).partition("in file")[0]
    said = " ".join(f"{type(cause).__name__}: {said}".split())[:160].rstrip(": ")
    if isinstance(cause, ImportError):
        return f"needs a package that is not installed ({said}); install it"
    if remote and is_passing(error):
        return (
            f"cannot be read after {len(PAUSES) + 1} tries ({said}); check the address, or try "
            "again later"
        )
    cure = "check the address and the file" if remote else "it may be damaged, so copy it again"
    return f"cannot be read ({said}); {cure}"


@contextmanager
def open_root(path: str | os.PathLike[str]) -> Iterator[Any]:
    """The file's top directory. Any failure within the block is blamed on the file."""
    path = os.fspath(path)
    with blamed_on(path), ExitStack() as stack:
        yield enter_root(stack, path)


def enter_root(stack: ExitStack, path: str) -> Any:
    """The file's top directory, which stays open as long as the stack."""
    import uproot

    local = local_path(path)
    if local is None:
        from unsmear.ntuples.remote import PatientSource

        return stack.enter_context(
            uproot.open({path: None}, array_cache=None, handler=PatientSource)
        )
    _require_file(path)
    # An open stream keeps uproot and fsspec from finding syntax in a local file's name.
    stream = stack.enter_context(Path(local).open("rb"))  # noqa: SIM115
    _require_whole(stream)
    return stack.enter_context(uproot.open(stream, array_cache=None, use_threads=False))


def _require_whole(stream: Any) -> None:
    header, size = stream.read(20), os.fstat(stream.fileno()).st_size
    if not size:
        raise InputError("is empty (0 bytes); copy it or make it again")
    if not header.startswith(b"root"):
        raise InputError("is not a ROOT file; check the path")
    # Such files have 64-bit positions.
    large = int.from_bytes(header[4:8], signed=True) >= 1_000_000
    end = int.from_bytes(header[12 : 20 if large else 16], signed=True)
    if size < max(end, 100):
        raise InputError(f"is cut short, at {size:,} bytes; copy it or make it again")


def without_cycle(name: str) -> str:
    """An object's path in a ROOT file, as uproot lists it without cycle numbers."""
    return name.partition(";")[0].strip("/")
