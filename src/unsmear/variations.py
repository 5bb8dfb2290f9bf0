"""A systematic variation is a few alternatives to the nominal, and a rule for their uncertainty.

The same containers serve every stage. Their members are first weights or selections, then tallies,
then responses, and at last the signed shifts of a result.
"""

import dataclasses
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, Generic, TypeVar

import numpy as np

from unsmear.exceptions import InputError
from unsmear.numerics.arrays import Floats
from unsmear.settings import choose, require_flag, require_number, respell

T = TypeVar("T")
U = TypeVar("U")


class Varied(ABC, Generic[T]):
    """The members of one variation form a sequence, whatever their rule."""

    name: ClassVar[str]
    members: Sequence[T]

    @abstractmethod
    def with_members(self, members: Iterable[U]) -> "Varied[U]":
        """Return the same rule for as many other members."""

    @abstractmethod
    def _modes(self, shifts: Floats) -> Floats:
        """Apply the rule to signed shifts, which are given as [member, bin]."""

    @property
    def rule(self) -> dict[str, Any]:
        """The rule is all but the members, as plain data."""
        return {"name": self.name}

    def same_rule(self, other: "Varied[Any]") -> bool:
        """Say whether this and the other can be paired member by member."""
        return self.rule == other.rule and len(self) == len(other)

    def map(self, function: Callable[[T], U]) -> "Varied[U]":
        """Return the same rule for what a function makes of each member."""
        return self.with_members([function(member) for member in self])

    def modes(self) -> Floats:
        """Return independent one-sigma shifts as [mode, bin], if the members are signed shifts."""
        return self._modes(np.array(self.members, float))

    def covariance(self) -> Floats:
        """Return the sum of the modes' outer products, if the members are signed shifts."""
        modes = self.modes()
        return modes.T @ modes

    def __len__(self) -> int:
        return len(self.members)

    def __iter__(self) -> Iterator[T]:
        return iter(self.members)

    def __getitem__(self, index: int) -> T:
        return self.members[index]


@dataclass(frozen=True, eq=False)
class Variation(Varied[T]):
    """A variation is a systematic shift by one sigma, to one side or both.

    The covariance is the mean of the shifts' outer products, so that two shifts of one sign do not
    cancel.

    Parameters
    ----------
    up, down
        For `unfold`, each an alternative `Response` or alternative data. For `process`, each a
        weight or a selection. One of them may be None.

    Examples
    --------
    >>> unsmear.Variation([3.0, -1.0], [-1.0, 1.0]).covariance().round(9).tolist()
    [[5.0, -2.0], [-2.0, 1.0]]
    """

    name: ClassVar[str] = "up_down"
    up: T | None
    down: T | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "members", tuple(getattr(self, side) for side in self.sides))

    @property
    def sides(self) -> tuple[str, ...]:
        """The sides are the members' names: "up", "down" or both."""
        return tuple(side for side in ("up", "down") if getattr(self, side) is not None)

    @property
    def rule(self) -> dict[str, Any]:
        """The rule is all but the members, as plain data."""
        return {"name": self.name, "sides": list(self.sides)}

    def with_members(self, members: Iterable[U]) -> "Variation[U]":
        """Return the same sides with other members."""
        return _on_sides(self.sides, members)

    def _modes(self, shifts: Floats) -> Floats:
        return np.asarray(shifts / np.sqrt(len(shifts)))


@dataclass(frozen=True, eq=False)
class _Set(Varied[T]):
    fewest: ClassVar[int] = 1
    members: Sequence[T]

    def __post_init__(self) -> None:
        if isinstance(self.members, str | Mapping) or not isinstance(self.members, Iterable):
            raise InputError(
                f"{type(self).__name__} takes a list of members, not {type(self.members).__name__}"
            )
        object.__setattr__(self, "members", tuple(self.members))
        if len(self) < self.fewest:
            raise InputError(
                f"{type(self).__name__} needs at least {self.fewest} member(s), not {len(self)}"
            )

    def with_members(self, members: Iterable[U]) -> "Varied[U]":
        """Return the same rule for as many other members."""
        return dataclasses.replace(self, members=tuple(members))  # type: ignore[arg-type, return-value]


@dataclass(frozen=True, eq=False)
class Envelope(_Set[T]):
    """An envelope takes the largest shift of its members in each bin, as for the QCD scales.

    An envelope fixes only each bin's error. The correlations are those of the members' shifts taken
    together, so that bins which move oppositely stay anticorrelated.

    Parameters
    ----------
    members
        A list, of whatever a side of a `Variation` may be.

    Examples
    --------
    >>> envelope = unsmear.Envelope([[3.0, 0.0], [-1.0, 0.0], [0.0, 2.0]])
    >>> envelope.covariance().diagonal().round(9).tolist()
    [9.0, 4.0]
    """

    name: ClassVar[str] = "envelope"

    def _modes(self, shifts: Floats) -> Floats:
        largest, together = np.abs(shifts).max(0), np.linalg.norm(shifts, axis=0)
        return np.asarray(shifts * largest / np.where(together > 0, together, 1))


@dataclass(frozen=True, eq=False)
class Replicas(_Set[T]):
    """Monte Carlo replicas, such as NNPDF's, give their sample covariance about their own mean.

    Parameters
    ----------
    members
        The replicas, without the central member.

    References
    ----------
    Butterworth et al., PDF4LHC recommendations for LHC Run II, arXiv:1510.03865.
    """

    name: ClassVar[str] = "replicas"
    fewest: ClassVar[int] = 2

    def _modes(self, shifts: Floats) -> Floats:
        return np.asarray((shifts - shifts.mean(0)) / np.sqrt(len(shifts) - 1))


@dataclass(frozen=True, eq=False)
class Hessian(_Set[T]):
    """A Hessian set of parton densities has eigenvectors whose shifts add in quadrature.

    Parameters
    ----------
    members
        The eigenvectors' members, without the central one.
    paired
        Whether they come as (up, down, up, down, ...). Half of each pair's difference is then its
        shift.
    scale
        A factor on the shifts, such as 1 / 1.645 for a set given at 90% confidence.

    References
    ----------
    Butterworth et al., PDF4LHC recommendations for LHC Run II, arXiv:1510.03865.
    """

    name: ClassVar[str] = "hessian"
    paired: bool = False
    scale: float = 1.0

    def __post_init__(self) -> None:
        super().__post_init__()
        object.__setattr__(self, "paired", require_flag(self.paired, "paired"))
        object.__setattr__(self, "scale", require_number(self.scale, "a Hessian set's scale"))
        if self.paired and len(self) % 2:
            raise InputError(
                f"a paired Hessian set has an even number of members, not {len(self)}; drop the "
                "central one"
            )

    @property
    def rule(self) -> dict[str, Any]:
        """The rule is all but the members, as plain data."""
        return {"name": self.name, "paired": self.paired, "scale": self.scale}

    def _modes(self, shifts: Floats) -> Floats:
        return self.scale * ((shifts[::2] - shifts[1::2]) / 2 if self.paired else shifts)


_SETS: dict[str, type[_Set[Any]]] = {kind.name: kind for kind in (Envelope, Replicas, Hessian)}


def from_rule(rule: Mapping[str, Any], members: Iterable[T]) -> Varied[T]:
    """Return a variation from its ``rule`` and its members."""
    options = dict(rule)
    name = choose(options.pop("name", None), [Variation.name, *_SETS], "kind of variation")
    if name == Variation.name:
        return _on_sides(options["sides"], members)
    known = [field.name for field in dataclasses.fields(_SETS[name])][1:]
    return _SETS[name](tuple(members), **respell(options, known, f"{name} setting"))


def as_varied(given: Any, name: str = "") -> Varied[Any]:
    """Return a variation from itself, from a pair (up, down), or from its one member.

    A pair of numbers is one member: a spectrum of two bins.
    """
    is_pair = isinstance(given, tuple | list) and len(given) == 2
    if is_pair and not isinstance(given[0], int | float | np.number):
        given = Variation(*given)
    varied = given if isinstance(given, Varied) else Variation(given)
    if not len(varied):
        raise InputError(f"variation {name!r} has neither an up nor a down side")
    return varied


def _on_sides(sides: Sequence[str], members: Iterable[T]) -> Variation[T]:
    by_side = dict(zip(sides, members, strict=True))
    return Variation(by_side.get("up"), by_side.get("down"))


def map_members(
    variations: Mapping[str, Varied[T]], function: Callable[[T], U]
) -> dict[str, Varied[U]]:
    """Return the same variations, of what a function makes of each member."""
    return {name: varied.map(function) for name, varied in variations.items()}


def zip_by_name(by_owner: Mapping[str, Mapping[str, Varied[T]]]) -> dict[str, Varied[dict[str, T]]]:
    """Put the members of variations of one name side by side, so that they move together.

    ``by_owner`` has the variations of each sample, under the words by which a message names it.
    Each member of the result is a dict of the owners that have that variation.
    """
    by_name: dict[str, dict[str, Varied[T]]] = {}
    for owner, variations in by_owner.items():
        for name, varied in variations.items():
            by_name.setdefault(name, {})[owner] = varied
    return {name: _zipped(name, owned) for name, owned in by_name.items()}


def pair_members(
    first: Mapping[str, Varied[T]], second: Mapping[str, Varied[T]], nominals: tuple[T, T]
) -> dict[str, Varied[tuple[T, T]]]:
    """Zip the variations of two tallies. A tally's nominal stands in for one that it lacks."""
    one, other = "one tally", "the other"
    zipped = zip_by_name({one: first, other: second})
    return map_members(zipped, lambda own: (own.get(one, nominals[0]), own.get(other, nominals[1])))


def _zipped(name: str, owned: Mapping[str, Varied[T]]) -> Varied[dict[str, T]]:
    (first_owner, first), *others = owned.items()
    for owner, other in others:
        if not first.same_rule(other):
            raise InputError(
                f"variation {name!r} is {_described(first)} in {first_owner} but "
                f"{_described(other)} in {owner}, so they cannot move together; fill both alike, "
                "or give them different names"
            )
    side_by_side = zip(*owned.values(), strict=True)
    return first.with_members(dict(zip(owned, members, strict=True)) for members in side_by_side)


def _described(varied: Varied[T]) -> str:
    if isinstance(varied, Variation):
        return " and ".join(varied.sides)
    settings = "".join(f", {key} {value}" for key, value in varied.rule.items() if key != "name")
    return f"{varied.name} of {len(varied)} members{settings}"
