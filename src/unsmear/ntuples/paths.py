"""Files are named by paths, globs, URLs and ``file.root:name``, and are opened here."""

import glob
import os
import re
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field, replace
from http import HTTPStatus
from pathlib import Path
from typing import Any, NamedTuple

from unsmear.events.urls import is_url, local_path, public, without_secrets
from unsmear.exceptions import Diagnostic, InputError, Remedy, Setting, UnsmearError
from unsmear.ntuples import remote
from unsmear.settings import require_number

Files = str | os.PathLike[str] | Iterable["str | os.PathLike[str] | Source"]


class BadFile(InputError):
    """This is a fault of one file, not of the settings or a user's code, and may be skipped."""

    @classmethod
    def of(cls, source: "Source", refusal: InputError) -> "BadFile":
        """Return a refusal as the fault of this file."""
        return cls(Diagnostic.of(refusal).about(public(source.path)))


@dataclass(frozen=True, repr=False)
class Source:
    """A source is a file, and perhaps an object in it. It prints without a URL's credentials."""

    path: str
    name: str | None = None
    timeout: float = field(default=remote.TIMEOUT, compare=False)
    """The seconds for which its server may be silent."""

    def __str__(self) -> str:
        return public(self.path) + ("" if self.name is None else f":{self.name}")

    def __repr__(self) -> str:
        return f"Source({public(self.path)!r}, {self.name!r})"

    @property
    def server(self) -> remote.Server | None:
        """The server that has the file, or None for a local one."""
        return remote.Server(self.path, self.timeout) if local_path(self.path) is None else None

    def absolute(self) -> "Source":
        """Return the source as a worker finds it, whichever folder that was started in."""
        return self if is_url(self.path) else replace(self, path=str(Path(self.path).absolute()))


class Stamp(NamedTuple):
    """A stamp is a file's size in bytes and the time of its last change, where they are known."""

    size: int | None
    time: str | None

    @classmethod
    def of(cls, source: Source) -> "Stamp":
        """Return a file's stamp, without opening it."""
        with blamed_on(source.path):
            if source.server:
                return cls(*source.server.size_and_time())
            _require_file(source.path)
            status = Path(str(local_path(source.path))).stat()
            return cls(status.st_size, str(status.st_mtime_ns))


@contextmanager
def unchanged(source: Source, earlier: Stamp | None = None) -> Iterator[Stamp]:
    """Give a file's stamp, and refuse the file if it changes in the block or since ``earlier``."""

    def require_same(before: Stamp, now: Stamp) -> None:
        # A redirector may send each request to another replica, which has a time of its own.
        if before.size != now.size or (before.time != now.time and not source.server):
            raise BadFile(
                f"{public(source.path)}: changed while the job was reading it; let whatever "
                "writes it finish, and run again"
            )

    stamp = Stamp.of(source)
    require_same(earlier or stamp, stamp)
    try:
        yield stamp
    except BadFile:
        if not source.server:  # a change is the better explanation of what looks like damage
            require_same(stamp, Stamp.of(source))
        raise
    require_same(stamp, Stamp.of(source))


def expand(
    files: Files | Source, *, allow_missing: bool = False, timeout: float | None = None
) -> list[Source]:
    """Return the files one by one, in the order given, with each glob's matches sorted.

    Each keeps the ``timeout``, in seconds, for the requests to its server.
    """
    if isinstance(files, dict):
        raise InputError(
            "files must be a path or a list of paths, not a dict; name a tree as file.root:tree"
        )
    items = files if isinstance(files, Iterable) and not isinstance(files, str | bytes) else [files]
    seconds = remote.TIMEOUT if timeout is None else require_number(timeout, "timeout")
    sources = [source for item in items for source in _matches(item, seconds)]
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
    return sources if timeout is None else [replace(one, timeout=seconds) for one in sources]


def identity(path: str) -> str:
    """Return what all spellings of one file share."""
    if (local := local_path(path)) is not None:
        return os.path.realpath(local)
    return re.sub(r"(?<=[^:/])/(\.?/)+", "/", public(path))


def _matches(item: object, timeout: float) -> list[Source]:
    if isinstance(item, Source):
        return [item]
    if not isinstance(item, str | os.PathLike):
        raise InputError(f"a file is given by its path or URL, not as {type(item).__name__}")
    text = os.fspath(item)
    local = local_path(text)
    if local is None:
        return _remote_matches(_split(text), timeout)
    text = os.path.expanduser(local)  # noqa: PTH111 (Path would also respell the rest)
    # Colons and glob characters are legal in file names, so what exists decides how to read them.
    colons = [match.start() for match in re.finditer(":", text)]
    with_name = [Source(text[:at], text[at + 1 :] or None) for at in reversed(colons)]
    readings = [Source(text), *with_name]
    for reading in readings:
        if os.path.isfile(reading.path):  # noqa: PTH113 (Path raises where access is denied)
            return [reading]
    for reading in readings:
        if paths := sorted(filter(os.path.isfile, glob.glob(reading.path, recursive=True))):  # noqa: PTH207
            return [Source(path, reading.name) for path in paths]
    if re.search(r"[*?]", text):
        raise InputError(f"{text}: no file matches this pattern; check the folder and the spelling")
    return [_split(text)]


def _remote_matches(source: Source, timeout: float) -> list[Source]:
    if not remote.is_pattern(source.path):
        return [source]
    with blamed_on(source.path):
        urls = remote.Server(source.path, timeout).matching_urls()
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
    """Turn any failure in the block into a `BadFile` that names the file, without credentials."""
    shown = public(path)
    try:
        yield
    except UnsmearError as error:
        message = Diagnostic.of(error)
        if not message.startswith((f"{shown}:", f"{shown} ")):
            message = message.about(shown)
        if type(error) is InputError:
            raise BadFile(message).with_traceback(error.__traceback__) from error.__cause__
        error.args = (message,)
        raise
    except MemoryError:
        raise
    except Exception as error:  # damaged bytes can raise anything, from any decompressor
        # A traceback would print the cause, with its URL whole.
        raise BadFile(_diagnosis(error, path).about(shown)) from error if shown == path else None


def _diagnosis(error: Exception, path: str) -> Diagnostic:
    is_remote = local_path(path) is None
    cause = remote.first_cause(error) if is_remote else error
    status = remote.status_of(error) if is_remote else None
    check_path = "check the path and your right to read it"
    refusals = (HTTPStatus.UNAUTHORIZED, HTTPStatus.FORBIDDEN)
    if isinstance(cause, PermissionError) or status in refusals:
        return Diagnostic("permission denied", check_path)
    if isinstance(cause, FileNotFoundError) or status == HTTPStatus.NOT_FOUND:
        return Diagnostic("no such file", check_path)
    if is_remote and remote.is_silence(error):
        longer = Remedy("wait longer with {}, in seconds", Setting("process", timeout=...))
        return Diagnostic("timed out, since its server is silent", "check the address", longer)

    said = without_secrets(str(cause).replace(path, public(path))).partition("in file")[0]
    said = " ".join(f"{type(cause).__name__}: {said}".split())[:160].rstrip(": ")
    if isinstance(cause, ImportError):
        extra = remote.EXTRAS.get(path.partition("://")[0])
        remedy = f"install unsmear with its {extra} extra" if extra else "install it"
        return Diagnostic(f"needs a package that is not installed ({said})", remedy)
    if is_remote and remote.is_passing(error):
        tried = f"cannot be read after {len(remote.PAUSES) + 1} tries ({said})"
        return Diagnostic(tried, "check the address", "try again later")
    remedy = (
        "check the address and the file" if is_remote else "it may be damaged, so copy it again"
    )
    return Diagnostic(f"cannot be read ({said})", remedy)


@contextmanager
def open_root(file: str | os.PathLike[str] | Source) -> Iterator[Any]:
    """Give a ROOT file's top directory. Any failure within the block is blamed on the file."""
    source = file if isinstance(file, Source) else Source(os.fspath(file))
    with blamed_on(source.path), ExitStack() as stack:
        yield enter_root(stack, source)


def enter_root(stack: ExitStack, source: Source) -> Any:
    """Return a ROOT file's top directory, which stays open as long as the stack."""
    import uproot

    if (local := local_path(source.path)) is None:
        from unsmear.ntuples.uproot_source import PatientSource

        file: Any = {source.path: None}
        options = {"handler": PatientSource, "timeout": source.timeout}
    else:
        _require_file(source.path)
        # An open stream keeps uproot and fsspec from finding syntax in a local file's name.
        file = stack.enter_context(Path(local).open("rb"))  # noqa: SIM115
        options = {"use_threads": False}
        _require_whole(file)
    directory = stack.enter_context(uproot.open(file, array_cache=None, **options))
    _require_closed(directory, source)
    return directory


def _require_closed(directory: Any, source: Source) -> None:
    """Refuse a file whose writer ended before it had listed all that it wrote.

    ROOT writes the list of free segments only on Write or Close. A tree's AutoSave lists the keys
    without it, and whatever came later lies beyond the end that the header states.
    """
    header = directory.file
    if not directory.fSeekKeys:
        lost = "has no tree or histogram that can be found"
    elif not header.fSeekFree and (Stamp.of(source).size or 0) > header.fEND:
        lost = "has more than it lists"
    else:
        return
    name = Path(public(source.path)).name
    raise InputError(
        f"{lost}, as it was never closed: its writer crashed, is still running, or did not call "
        f"Close(); make it again, or let ROOT recover it with: hadd recovered.root {name}"
    )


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
    """Return an object's path in a ROOT file, as uproot lists it without cycle numbers."""
    return name.partition(";")[0].strip("/")
