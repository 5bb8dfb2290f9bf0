"""A number for each event or object: a constant, an expression, or a correction from a
correctionlib file.

Weights that correct the simulation's efficiencies, and so act at the detector level only.
"""

import dataclasses
import functools
import math
import numbers
import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from unsmear.exceptions import InputError, suggest
from unsmear.ntuples.chunk import Namespace
from unsmear.ntuples.formula.evaluation import quoted, require_expression
from unsmear.numerics.arrays import Floats
from unsmear.settings import FrozenDict, choose, from_table, require_name, same_name
from unsmear.variations import Variation


@dataclass(frozen=True)
class Correction:
    """A correction in a correctionlib file. It needs the ``correctionlib`` extra.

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
        object.__setattr__(
            self,
            "file",
            str(Path(require_name(file, "a correction's file")).expanduser().resolve()),
        )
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


Formula = float | str | Correction


def as_formula(given: Any, what: str, like: Formula | None = None) -> Formula:
    """From itself or plain data. A table with no file is the inputs that differ from those of
    ``like``.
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
    """The columns that a formula reads. A correction is checked against its file."""
    if isinstance(formula, Correction):
        texts = [
            given for kind, given in _inputs(formula) if kind != "string" and isinstance(given, str)
        ]
        return [column for text in texts for column in scope.needs(text)]
    return scope.needs(formula) if isinstance(formula, str) else []


def formula_values(formula: Formula, read: Callable[[str], Floats], size: int, what: str) -> Floats:
    """The ``size`` values of a formula, given those of any expression."""
    if not isinstance(formula, str | Correction):
        return np.full(size, formula)
    values = read(formula) if isinstance(formula, str) else _corrected(formula, read, size)
    if not np.isfinite(values).all():
        text = formula if isinstance(formula, str) else formula.name
        raise InputError(
            f"{quoted(text, what)} is absent or infinite where it is needed; see to it with "
            "fill_none"
        )
    return values


def _is_number(value: object) -> bool:
    return isinstance(value, numbers.Real) and not isinstance(value, bool) and math.isfinite(value)


def _corrected(correction: Correction, read: Callable[[str], Floats], size: int) -> Floats:
    arguments: list[Any] = []
    for kind, given in _inputs(correction):
        if kind == "string":
            arguments.append(str(given))
            continue
        values = read(given) if isinstance(given, str) else np.full(size, float(given))
        if np.isnan(values).any() or (kind == "int" and (values != np.floor(values)).any()):
            raise InputError(
                f"correction {correction.name!r}: {given!r} is absent, or a fraction for a whole "
                "number"
            )
        arguments.append(values.astype(np.int64) if kind == "int" else values)
    try:
        values = np.broadcast_to(_evaluator(correction).evaluate(*arguments) if size else 0.0, size)
    except (RuntimeError, ValueError, IndexError) as error:
        raise InputError(
            f"correction {correction.name!r} of {correction.file} fails "
            f"({' '.join(str(error).split())}); check its text inputs, and keep the others in "
            "range with a cut or clip(x, low, high)"
        ) from None
    return values if correction.sigmas is None else 1 + correction.sigmas * values


def _inputs(correction: Correction) -> list[tuple[str, str | float]]:
    """The type of each input and what is given for it, in the file's order."""
    expected = {variable.name: variable.type for variable in _evaluator(correction).inputs}
    if expected.keys() != correction.inputs.keys():
        listed = ", ".join(f"{name} ({kind})" for name, kind in expected.items())
        raise InputError(
            f"correction {correction.name!r} takes {listed}, not {', '.join(correction.inputs)}"
        )
    return [(kind, correction.inputs[name]) for name, kind in expected.items()]


def _evaluator(correction: Correction) -> Any:
    try:
        found = _corrections(correction.file, Path(correction.file).stat().st_mtime_ns)
    except OSError as error:
        raise InputError(
            f"{correction.file}: {error.strerror}; check the path of the correction's file"
        ) from None
    if correction.name not in found:
        raise InputError(
            f"{correction.file} has no correction {correction.name!r}; "
            f"{suggest(correction.name, found)}"
        )
    return found[correction.name]


@functools.lru_cache(maxsize=32)
def _corrections(path: str, _changed: int) -> dict[str, Any]:
    try:
        from correctionlib import CorrectionSet
    except ImportError:
        raise InputError(
            "corrections need correctionlib; install unsmear with its correctionlib extra"
        ) from None
    try:
        corrections = CorrectionSet.from_file(path)
    except (RuntimeError, ValueError, EOFError) as error:
        raise InputError(
            f"{path}: is not a correctionlib file ({' '.join(str(error).split())[:120]})"
        ) from None
    return {**corrections, **corrections.compound}


TARGETS = ("event", "muon", "leading_muon", "jet", "all_jets")


@dataclass(frozen=True)
class ScaleFactor:
    """A factor on the simulation's weight at the detector level.

    Parameters
    ----------
    value
        A number, a branch, an expression or a `Correction`.
    per
        What it is evaluated for: the ``"event"``; each ``"muon"`` of the two, multiplied; the
        ``"leading_muon"``; the row's ``"jet"``; or ``"all_jets"`` that pass, multiplied. For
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
            per = (
                "muon"
                if same_name(str(self.per), "muons")
                else choose(self.per, TARGETS, "per of a scale factor")
            )
            object.__setattr__(self, "per", per)
        for side in ("up", "down"):
            if (given := getattr(self, side)) is not None:
                object.__setattr__(
                    self, side, as_formula(given, f"a scale factor's {side}", like=self.value)
                )
                require_name(self.name, "the name of a scale factor with up or down")


def as_scale_factor(given: Any) -> ScaleFactor:
    """From itself, its table, or its value alone."""
    if isinstance(given, Mapping) and "file" not in given:
        return from_table(ScaleFactor, given, "a scale factor")
    return given if isinstance(given, ScaleFactor) else ScaleFactor(given)


def as_scale_factors(given: Any) -> tuple[ScaleFactor, ...]:
    if isinstance(given, str | Mapping | ScaleFactor | Correction | float):
        given = [given]
    if not isinstance(given, list | tuple):
        raise InputError(f"scale_factors must be a list, not {given!r}")
    return tuple(map(as_scale_factor, given))


def shifted_factors(factors: Sequence[ScaleFactor]) -> dict[str, Variation[dict[str, Any]]]:
    """The variations that scale factors bring, as changes of the setting."""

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
