"""Writing files so that a failure leaves what was there before."""

import os
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from unsmear.errors import InputError

_PREFIX = ".unsmear-"


@contextmanager
def staged(folder: str | os.PathLike[str]) -> Iterator[Path]:
    """A scratch folder whose files move into ``folder`` only if the whole block succeeds."""
    target = Path(folder)
    made = [path for path in (target, *target.parents) if not os.path.lexists(path)]
    try:
        target.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(prefix=_PREFIX, dir=target) as scratch:
            yield Path(scratch)
            moves = {path: target / path.relative_to(scratch) for path in Path(scratch).rglob("*") if path.is_file()}
            for path, destination in moves.items():
                if destination.is_dir():
                    raise InputError(f"{destination}: is a folder; move it, or choose another output")
                destination.parent.mkdir(parents=True, exist_ok=True)
                with path.open("rb+") as stream:
                    os.fsync(stream.fileno())
            for path, destination in moves.items():
                path.replace(destination)
    except OSError as error:
        cause = "it is a file, not a folder" if isinstance(error, FileExistsError) else error.strerror or error
        shown = next((path.parent for path in (target, *target.parents) if path.name.startswith(_PREFIX)), target)
        raise InputError(f"{shown}: cannot write there ({cause}); choose another output folder") from error
    finally:
        for path in made:
            if os.path.isdir(path) and not any(path.iterdir()):  # noqa: PTH112 (Path raises where access is denied)
                path.rmdir()
