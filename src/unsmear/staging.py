"""Output is whole or absent: it is written in a scratch folder, and then renamed into place."""

import os
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from unsmear.exceptions import InputError

SCRATCH_PREFIX = ".unsmear-"


@contextmanager
def staged(folder: str | os.PathLike[str], replace: Iterable[str] = ()) -> Iterator[Path]:
    """Give a scratch folder, whose files move into ``folder`` only if the whole block succeeds.

    The files and folders that ``replace`` names within ``folder`` are removed in the same step, so
    that nothing of an earlier output stays in them. If a move fails, the others are undone.
    """
    target = Path(folder)
    made = [path for path in (target, *target.parents) if not os.path.lexists(path)]
    try:
        target.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(prefix=SCRATCH_PREFIX, dir=target) as scratch:
            new, old = Path(scratch, "new"), Path(scratch, "old")
            new.mkdir()
            old.mkdir()
            yield new
            _move_in(new, target, old, [target / name for name in replace])
    except OSError as error:
        raise _cannot_write(target, error) from error
    finally:
        for path in made:
            with suppress(OSError):  # only a folder that stayed empty goes
                path.rmdir()


@contextmanager
def staged_file(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Give a scratch path, whose file takes the place of ``path`` only if the block succeeds.

    A reader finds the earlier file or the new one at any moment, even if two jobs write at once.
    """
    target = Path(path).expanduser()
    with staged(target.parent) as scratch:
        yield scratch / target.name


def _move_in(new: Path, target: Path, old: Path, replaced: list[Path]) -> None:
    """Move the files of ``new`` into ``target``, and keep what they displace in ``old``."""
    files = sorted(path for path in new.rglob("*") if path.is_file())
    destinations = [target / path.relative_to(new) for path in files]
    for path, destination in zip(files, destinations, strict=True):
        if destination.is_dir() and not any(map(destination.is_relative_to, replaced)):
            raise InputError(f"{destination}: is a folder; move it, or choose another output")
        with path.open("rb+") as stream:
            os.fsync(stream.fileno())

    done: list[tuple[Path, Path]] = []

    def move(source: Path, destination: Path) -> None:
        destination.parent.mkdir(parents=True, exist_ok=True)
        source.replace(destination)
        done.append((source, destination))

    # One file alone replaces its predecessor in a single step, which needs no undoing.
    displaced = [*replaced, *destinations] if len(files) > 1 else replaced
    try:
        for number, path in enumerate(displaced):
            if os.path.lexists(path):
                move(path, old / str(number))
        for path, destination in zip(files, destinations, strict=True):
            move(path, destination)
    except BaseException:
        for source, destination in reversed(done):
            if source.is_dir():  # made anew for the files that have just moved out again
                source.replace(tempfile.mkdtemp(dir=old))
            destination.replace(source)
        raise


def _cannot_write(target: Path, error: OSError) -> InputError:
    """Return the error that names the user's folder, even if ``target`` is in a scratch folder."""
    is_file = isinstance(error, FileExistsError)
    cause = "it is a file, not a folder" if is_file else error.strerror or error
    scratches = [path for path in (target, *target.parents) if path.name.startswith(SCRATCH_PREFIX)]
    shown = scratches[-1].parent if scratches else target
    return InputError(f"{shown}: cannot write there ({cause}); choose another output folder")
