"""The package's errors and warnings carry diagnostics: a cause, and its remedies."""

import difflib
import sys
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path
from types import FrameType
from typing import Any, Self

_PACKAGE = str(Path(__file__).parent)
_COLLECTORS: ContextVar[tuple[list["Diagnostic"], ...]] = ContextVar("collectors", default=())


class UnsmearError(Exception):
    """Every error of the package is an UnsmearError."""


class InputError(UnsmearError, ValueError):
    """A file, histogram or setting cannot be used."""


class UnsmearWarning(UserWarning):
    """Every warning of the package is an UnsmearWarning."""


class FitWarning(UnsmearWarning):
    """A smooth estimate describes the simulation badly, or did not converge."""


def warn(message: str, category: type[UnsmearWarning] = UnsmearWarning) -> None:
    """Warn from the user's line, however deep in the package the cause was found."""
    for found in _COLLECTORS.get():
        found.append(Diagnostic.of(message))
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


@contextmanager
def quietly() -> Iterator[None]:
    """Silence the package's warnings, for work that provokes them on purpose."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UnsmearWarning)
        token = _COLLECTORS.set(())
        try:
            yield
        finally:
            _COLLECTORS.reset(token)


@contextmanager
def collected() -> Iterator[list["Diagnostic"]]:
    """Give a list of the package's warnings within the block, which are still raised as usual."""
    found: list[Diagnostic] = []
    token = _COLLECTORS.set((*_COLLECTORS.get(), found))
    try:
        yield found
    finally:
        _COLLECTORS.reset(token)


def suggest(name: str, known: Iterable[str]) -> str:
    """Return the end of a message about an unknown name: near matches, or else the choices."""
    by_lower = {choice.lower(): choice for choice in known}
    near = [by_lower[match] for match in difflib.get_close_matches(name.lower(), by_lower, n=4)]
    if near:
        return f"did you mean {' or '.join(map(repr, near))}?"
    choices = list(by_lower.values())
    return f"choose from {', '.join(choices[:20])}{', ...' if len(choices) > 20 else ''}"


class Setting:
    """A Setting is one that advice names, kept as data for Python and the config file to spell.

    ``owner`` is the public class or function that takes the ``values``. A value of ``...`` stands
    for one that the user must choose.

    >>> print(Setting("Likelihood", shape="data"), Setting("unfold", fakes=...))
    Likelihood(shape="data") unfold(fakes=...)
    """

    def __init__(self, owner: str, /, **values: Any) -> None:
        self.owner = owner
        self.values = values

    def __str__(self) -> str:
        arguments = ", ".join(f"{key}={_in_python(value)}" for key, value in self.values.items())
        return f"{self.owner}({arguments})"

    def is_used_by(self, chosen: object) -> bool:
        """Say whether ``chosen``, such as a method or an estimator, already has this setting."""
        is_owner = type(chosen).__name__ == self.owner
        return is_owner and all(getattr(chosen, key) == value for key, value in self.values.items())


def _in_python(value: object) -> str:
    if value is ...:
        return "..."
    return f'"{value}"' if isinstance(value, str) else repr(value)


class Remedy:
    """A remedy is one thing to do about a fault: a phrase with a ``{}`` for each setting."""

    def __init__(self, phrase: str, *settings: Setting) -> None:
        self.phrase = phrase
        self.settings = settings

    def worded(self, spell: Callable[[Setting], str] = str) -> str:
        """Return the phrase with each setting as ``spell`` writes it."""
        first, *pieces = self.phrase.split("{}", len(self.settings))
        filled = (spell(each) + piece for each, piece in zip(self.settings, pieces, strict=True))
        return first + "".join(filled)


class Diagnostic(str):
    """A diagnostic is a finding about an input or a result: a ``cause``, and ``remedies``.

    A diagnostic is also its own text, in Python's terms. So it can be raised, warned of and listed
    wherever a message can, and the command line can still word its remedies in config keys.

    >>> Diagnostic("bin 3 is empty", "merge it", Remedy("use {}", Setting("SVD", k=3)))
    'bin 3 is empty; merge it, or use SVD(k=3)'
    """

    cause: str
    remedies: tuple[Remedy, ...]

    def __new__(cls, cause: str, *remedies: Remedy | str) -> Self:
        listed = tuple(Remedy(each) if isinstance(each, str) else each for each in remedies)
        self = super().__new__(cls, _sentence(cause, listed, str))
        self.cause, self.remedies = cause, listed
        return self

    def __reduce__(self) -> tuple[type[Self], tuple[str | Remedy, ...]]:
        return type(self), (self.cause, *self.remedies)

    @classmethod
    def of(cls, message: object) -> "Diagnostic":
        """Return the diagnostic that an error or a warning carries, or make one of plain text."""
        carried = message.args[0] if isinstance(message, Exception) and message.args else message
        return carried if isinstance(carried, Diagnostic) else cls(str(message))

    def worded(self, spell: Callable[[Setting], str]) -> str:
        """Return the text with each setting as ``spell`` writes it."""
        return _sentence(self.cause, self.remedies, spell)

    def about(self, subject: str) -> "Diagnostic":
        """Return the diagnostic with what it concerns, such as a variation's name, put first."""
        return Diagnostic(f"{subject}: {self.cause}", *self.remedies)

    def given(self, *in_use: object) -> "Diagnostic":
        """Return the diagnostic without the remedies that name something already ``in_use``."""

        def is_new(remedy: Remedy) -> bool:
            return not any(each.is_used_by(chosen) for each in remedy.settings for chosen in in_use)

        return Diagnostic(self.cause, *filter(is_new, self.remedies))


def _sentence(cause: str, remedies: Sequence[Remedy], spell: Callable[[Setting], str]) -> str:
    advice = ", or ".join(remedy.worded(spell) for remedy in remedies)
    return f"{cause}; {advice}" if advice else cause
