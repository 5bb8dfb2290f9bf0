"""A formula gives a number for each event or object: a constant, an expression or a `Correction`.

A `ScaleFactor` applies one to the simulation's weight at the detector level.
"""

import dataclasses
import functools
import keyword
import math
import numbers
import os
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from unsmear.exceptions import Diagnostic, InputError, Remedy, Setting, suggest
from unsmear.ntuples.formula.evaluation import quoted, require_expression
from unsmear.ntuples.formula.parsing import parse
from unsmear.ntuples.formula.vectors import KINEMATICS
from unsmear.ntuples.namespace import Namespace
from unsmear.numerics.arrays import Floats
from unsmear.settings import FrozenDict, from_table, require_name, same_name
from unsmear.variations import Variation

USUAL_FACTORS = (0.5, 2)
"""Scale factors and energy scales lie in this range, and uncertainties or percentages do not."""
_ENOUGH_VALUES = 20


@dataclass(frozen=True)
class Correction:
    """A correction is one entry of a correctionlib file. It needs the ``correctionlib`` extra.

    It may be the value of a scale factor, a scale or a resolution. Under a name in a selection's
    ``corrections``, any expression may use it like a number.

    Parameters
    ----------
    file
        The path of a ``.json`` or ``.json.gz`` file, which every worker must be able to read.
    name
        The correction, plain or compound.
    inputs
        By name: for a numeric input, a number or an expression; for a text input, the text itself.
    sigmas
        If given, the correction is a relative uncertainty u, and the value is 1 + sigmas × u.
    """

    file: str
    name: str
    inputs: Mapping[str, str | float]
    sigmas: float | None = None

    def __post_init__(self) -> None:
        file = os.fspath(self.file) if isinstance(self.file, os.PathLike) else self.file
        path = Path(require_name(file, "a correction's file")).expanduser().resolve()
        object.__setattr__(self, "file", str(path))
        require_name(self.name, "a correction's name")
        values = self.inputs.values() if isinstance(self.inputs, Mapping) else [None]
        if not all(isinstance(value, str) or _is_number(value) for value in values):
            raise InputError(
                f"the inputs of {self.name!r} must be a table of texts or numbers, not "
                f"{self.inputs!r}"
            )
        object.__setattr__(self, "inputs", FrozenDict(self.inputs))
        if self.sigmas is not None and not _is_number(self.sigmas):
            raise InputError(f"sigmas must be a number, not {self.sigmas!r}")

    def arguments(self) -> list[str | float]:
        """Return the expression or the number for each numeric input, in the file's order."""
        return [given for kind, given in self._typed_inputs() if kind != "string"]

    def evaluate(self, values: Sequence[Floats], size: int) -> Floats:
        """Return ``size`` values of the correction, from ``size`` ``values`` of each argument."""
        numeric = iter(values)
        inputs = [
            str(given) if kind == "string" else self._checked(next(numeric), kind, given)
            for kind, given in self._typed_inputs()
        ]
        try:
            found = np.broadcast_to(self._evaluator().evaluate(*inputs) if size else 0.0, size)
        except (RuntimeError, ValueError, IndexError) as error:
            raise InputError(
                f"correction {self.name!r} of {self.file} fails ({_in_one_line(error)}); check its "
                "text inputs, and keep the others in range with a cut, where(...) or "
                "clip(x, low, high)"
            ) from None
        return found if self.sigmas is None else 1 + self.sigmas * found

    def _checked(self, values: Floats, kind: str, given: str | float) -> Any:
        if np.isnan(values).any() or (kind == "int" and (values != np.floor(values)).any()):
            raise InputError(
                f"correction {self.name!r}: {given!r} is absent, or a fraction for a whole number"
            )
        return values.astype(np.int64) if kind == "int" else values

    def _typed_inputs(self) -> list[tuple[str, str | float]]:
        """Return the type of each input and what is given for it, in the file's order."""
        expected = {variable.name: variable.type for variable in self._evaluator().inputs}
        if expected.keys() != self.inputs.keys():
            listed = ", ".join(f"{name} ({kind})" for name, kind in expected.items())
            raise InputError(
                f"correction {self.name!r} takes {listed}, not {', '.join(self.inputs)}"
            )
        return [(kind, self.inputs[name]) for name, kind in expected.items()]

    def _evaluator(self) -> Any:
        try:
            status = Path(self.file).stat()
            found = _corrections_in(self.file, (status.st_size, status.st_ctime_ns))
        except OSError as error:
            raise InputError(
                f"{self.file}: {error.strerror}; check the path of the correction's file"
            ) from None
        if self.name not in found:
            raise InputError(
                f"{self.file} has no correction {self.name!r}; {suggest(self.name, found)}"
            )
        return found[self.name]


@functools.lru_cache(maxsize=32)
def _corrections_in(path: str, _version: object) -> dict[str, Any]:
    try:
        from correctionlib import CorrectionSet
    except ImportError:
        raise InputError(
            "corrections need correctionlib; install unsmear with its correctionlib extra"
        ) from None
    try:
        corrections = CorrectionSet.from_file(path)
    except (RuntimeError, ValueError, EOFError) as error:
        said = _in_one_line(error)[:120]
        raise InputError(f"{path}: is not a correctionlib file ({said})") from None
    return {**corrections, **corrections.compound}


def _in_one_line(error: Exception) -> str:
    return " ".join(str(error).split())


def _is_number(value: object) -> bool:
    return isinstance(value, numbers.Real) and not isinstance(value, bool) and math.isfinite(value)


def as_corrections(given: Any) -> FrozenDict[Correction]:
    """Return the corrections that expressions may use, from a table of them by name."""
    if not isinstance(given, Mapping):
        raise InputError(f"corrections must be a table of corrections by name, not {given!r}")
    corrections = {}
    for name, correction in given.items():
        if not (isinstance(name, str) and name.isidentifier() and _is_name(name)):
            raise InputError(
                f"an expression cannot use a correction called {name!r}; give it a name of "
                "letters, digits and _ that means nothing else"
            )
        if isinstance(correction, Mapping):
            correction = from_table(Correction, correction, f"the correction {name!r}")
        if not isinstance(correction, Correction):
            raise InputError(
                f"the correction {name!r} must be a table of file, name and inputs, not "
                f"{correction!r}"
            )
        corrections[name] = correction
    return FrozenDict(corrections)


def _is_name(word: str) -> bool:
    """Say whether a word is free in expressions, as ``pi``, ``not`` and ``pt`` are not."""
    return not keyword.iskeyword(word) and word not in KINEMATICS and parse(word) == word


Formula = float | str | Correction


def as_formula(given: Any, what: str, like: Formula | None = None) -> Formula:
    """Return a formula from itself or from plain data.

    A table with no file lists the inputs that differ from those of the correction ``like``.
    """
    if isinstance(given, Mapping) and isinstance(like, Correction) and "file" not in given:
        return dataclasses.replace(like, inputs={**like.inputs, **given})
    if isinstance(given, Mapping):
        return from_table(Correction, given, f"the correction of {what}")
    if _is_number(given):
        return float(given)
    if isinstance(given, str):
        return require_expression(given, what)
    if isinstance(given, Correction):
        return given
    raise InputError(f"{what} must be a number, an expression or a correction, not {given!r}")


def formula_needs(formula: Formula | None, scope: Namespace) -> list[str]:
    """Return the columns that a formula reads. A correction is checked against its file."""
    texts = formula.arguments() if isinstance(formula, Correction) else [formula]
    return [column for text in texts if isinstance(text, str) for column in scope.needs(text)]


def formula_values(formula: Formula, read: Callable[[str], Floats], size: int, what: str) -> Floats:
    """Return the ``size`` values of a formula, where ``read`` gives those of any expression."""

    def values_of(given: str | float) -> Floats:
        return read(given) if isinstance(given, str) else np.full(size, float(given))

    if isinstance(formula, Correction):
        values = formula.evaluate([values_of(given) for given in formula.arguments()], size)
    else:
        values = values_of(formula)
    if not np.isfinite(values).all():
        raise InputError(
            f"{_named(formula, what)} is absent or infinite where it is needed; see to it with "
            "fill_none"
        )
    return values


def far_from_one(formula: Formula, values: Floats, what: str) -> tuple[Diagnostic, ...]:
    """Return a warning if most of a factor's ``values`` are outside `USUAL_FACTORS`.

    A factor of exactly 0 or 1 is a cut or no correction, and does not count. The warning quotes no
    value, so that all chunks give the same one.
    """
    low, high = USUAL_FACTORS
    counted = values[(values != 0) & (values != 1)]
    outside = np.count_nonzero((counted < low) | (counted > high))
    # A few objects in a corner of the detector may well have a large factor.
    is_telling = len(counted) >= _ENOUGH_VALUES or outside == len(values)
    if outside <= len(counted) / 2 or not is_telling:
        return ()
    cause = f"{_named(formula, what)} is far from 1: most values are below {low} or above {high}"
    if isinstance(formula, Correction) and formula.sigmas is None:
        remedy = Remedy("if it is an uncertainty, give {}", Setting("Correction", sigmas=1))
    else:
        remedy = Remedy("if it is an uncertainty u, write 1 + u")
    return (Diagnostic(cause, remedy),)


def _named(formula: Formula, what: str) -> str:
    return quoted(formula.name if isinstance(formula, Correction) else str(formula), what)


TARGETS = ("event", "muon", "leading_muon", "jet", "all_jets")


@dataclass(frozen=True)
class ScaleFactor:
    """A scale factor multiplies the simulation's weight at the detector level.

    Parameters
    ----------
    value
        A number, a branch, an expression or a `Correction`.
    per
        What it is evaluated for: the ``"event"``; each ``"muon"`` of the two, multiplied; the
        ``"leading_muon"``; the row's ``"jet"``; or ``"all_jets"`` that pass, multiplied. With
        `Objects`, a collection such as ``"leptons"``, or one of it such as ``"leptons[0]"``. For
        objects, names such as ``pt`` are their leaves. By default the event, unless the value is
        just a branch of the muons or of the jets.
    up, down
        The value shifted by one sigma. For a `Correction`, a dict of the inputs that change will
        do.
    name
        That of the variation which ``up`` and ``down`` give. Factors of one name move together.

    Examples
    --------
    >>> identification = unsmear.ScaleFactor(0.98, per="muon", up=0.99, down=0.97, name="muon_id")
    >>> pairs = unsmear.read("data/dy_mc.root", unsmear.DrellYan(scale_factors=[identification]))
    >>> round(float(pairs.measured_weight.min()), 4), list(pairs.variations)
    (0.9604, ['muon_id'])
    """

    value: Formula
    per: str | None = None
    up: Formula | None = None
    down: Formula | None = None
    name: str | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "value", as_formula(self.value, "a scale factor"))
        if self.per is not None:
            object.__setattr__(self, "per", _target(self.per))
        for side in ("up", "down"):
            if (given := getattr(self, side)) is not None:
                shifted = as_formula(given, f"a scale factor's {side}", like=self.value)
                object.__setattr__(self, side, shifted)
                require_name(self.name, "the name of a scale factor with up or down")


def _target(per: object) -> str:
    """Return what a scale factor is for. The selection checks the name of a collection."""
    name = require_name(per, "per of a scale factor")
    usual = next((target for target in TARGETS if same_name(name, target)), None)
    is_plain = re.fullmatch(r"[a-z][a-z0-9_]*(\[\d+\])?", name)
    if not is_plain and same_name(name, "muons"):
        return "muon"
    return name if is_plain or usual is None else usual


def as_scale_factor(given: Any) -> ScaleFactor:
    """Return a scale factor from itself, from its table, or from its value alone."""
    if isinstance(given, Mapping) and "file" not in given:
        return from_table(ScaleFactor, given, "a scale factor")
    return given if isinstance(given, ScaleFactor) else ScaleFactor(given)


def as_scale_factors(given: Any) -> tuple[ScaleFactor, ...]:
    """Return the scale factors of a list, or of one given by itself."""
    if isinstance(given, str | Mapping | ScaleFactor | Correction | float):
        given = [given]
    if not isinstance(given, list | tuple):
        raise InputError(f"scale_factors must be a list, not {given!r}")
    return tuple(map(as_scale_factor, given))


def shifted_factors(factors: Sequence[ScaleFactor]) -> dict[str, Variation[dict[str, Any]]]:
    """Return the variations that scale factors bring, as changes of the setting."""

    def side(name: str, which: str) -> dict[str, Any] | None:
        shifted = [getattr(factor, which) if factor.name == name else None for factor in factors]
        if all(value is None for value in shifted):
            return None
        changed = zip(shifted, factors, strict=True)
        return {
            "scale_factors": [
                one if value is None else ScaleFactor(value, one.per) for value, one in changed
            ]
        }

    names = [
        factor.name
        for factor in factors
        if factor.name and (factor.up, factor.down) != (None, None)
    ]
    return {name: Variation(side(name, "up"), side(name, "down")) for name in names}
