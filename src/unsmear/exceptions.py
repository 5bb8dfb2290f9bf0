"""Every error and warning that the package raises on purpose."""

import difflib
import sys
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from types import FrameType

_PACKAGE = str(Path(__file__).parent)


class UnsmearError(Exception):
    """Base of the package's errors."""


class InputError(UnsmearError, ValueError):
    """A file, histogram or setting cannot be used."""


class UnsmearWarning(UserWarning):
    """Base of the package's warnings."""


class FitWarning(UnsmearWarning):
    """A smooth estimate describes the simulation badly, or did not converge."""


def warn(message: str, category: type[UnsmearWarning] = UnsmearWarning) -> None:
    """Warn from the user's line, however deep in the package the cause was found."""
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


@contextmanager
def quietly() -> Iterator[None]:
    """Without the package's warnings, for work that provokes them on purpose."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UnsmearWarning)
        yield


def suggest(name: str, known: Iterable[str]) -> str:
    """The end of a message about an unknown name: the near matches, or else the choices."""
    by_lower = {choice.lower(): choice for choice in known}
    near = [by_lower[match] for match in difflib.get_close_matches(name.lower(), by_lower, n=4)]
    if near:
        return f"did you mean {' or '.join(map(repr, near))}?"
    choices = list(by_lower.values())
    return f"choose from {', '.join(choices[:20])}{', ...' if len(choices) > 20 else ''}"
