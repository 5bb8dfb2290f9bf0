"""A result's uncertainties as a paper shows them: by label, in groups, and with marked bins."""

import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from fnmatch import fnmatchcase
from typing import NamedTuple

import numpy as np

from unsmear.exceptions import InputError, suggest, warn
from unsmear.numerics.arrays import Bools, Floats, ratio, square_root
from unsmear.unfolding.result.result import Result
from unsmear.variations import Variation, Varied

Groups = Mapping[str, Sequence[str] | str]
"""The sources of uncertainty in each group, by name or by a pattern with ``*``."""
Sides = tuple[Floats, Floats]
"""The signed shifts of each bin by a source's up side and by its down side."""

LIMIT_LEVEL = 0.95
STATISTICAL, OTHER = "Statistical", "Other"
_STATISTICAL_SOURCES = ("data", "simulation", "regularisation", "shape")


class Marks(NamedTuple):
    """The bins that a reader must not take at face value, as flat arrays.

    ``free_errors`` is the error of a fit with free bins, where the result's own error rests mostly
    on the assumed smoothness. ``limits`` is the upper limit of a bin without events. Both are NaN
    in all other bins.
    """

    free_errors: Floats
    limits: Floats

    @classmethod
    def of(cls, result: Result) -> "Marks":
        """Find the marked bins of a result."""
        nowhere = np.full(result.unfolded.bins.size, np.nan)
        if not result.unfolded.sources:
            return cls(nowhere, nowhere)
        smooth, free = result.rests_on_smoothness, result.free_errors
        free_errors = nowhere if smooth is None or free is None else np.where(smooth, free, np.nan)
        return cls(free_errors, result.upper_limits(LIMIT_LEVEL))

    @property
    def smooth(self) -> Bools:
        """The mask of the bins whose error rests mostly on the smoothness."""
        return ~np.isnan(self.free_errors)

    @property
    def empty(self) -> Bools:
        """The mask of the bins without events, which have an upper limit."""
        return ~np.isnan(self.limits)


def unmeasured(result: Result) -> Bools:
    """Return the mask of the bins that are 0 ± 0, as no simulated event of theirs is measured."""
    return np.asarray((result.unfolded.variances == 0) & (result.unfolded.values == 0))


def grouped_errors(
    result: Result, groups: Groups | None, most: int | None = None
) -> dict[str, Floats]:
    """Return each group's error in each bin. The errors add up to the total in quadrature.

    A source belongs to the first group that names it. The data's statistics are a group unless one
    names them, and all other sources that none names are the last group. Without ``groups`` each
    source is its own, and only the ``most`` largest are kept apart.
    """
    variances = {name: matrix.diagonal() for name, matrix in result.unfolded.sources.items()}
    summed: dict[str, Floats] = {}
    if groups:
        homes = {source: _group_of(source, groups) for source in variances}
        for group in dict.fromkeys([STATISTICAL, *groups, OTHER]):
            if members := [variances[source] for source, home in homes.items() if home == group]:
                summed[group] = np.sum(members, axis=0)
    elif most is not None and len(variances) > most:
        total = result.unfolded.variances
        ranked = sorted(variances, key=lambda source: -ratio(variances[source], total).max())
        summed = {source: variances[source] for source in ranked[: most - 1]}
        rest = [variances[source] for source in ranked[most - 1 :]]
        summed[f"{len(rest)} others"] = np.sum(rest, axis=0)
    return {name: np.sqrt(each.clip(min=0)) for name, each in (summed or variances).items()}


def _group_of(source: str, groups: Groups) -> str:
    for group, pattern in _patterns(groups):
        if _matches(source, pattern):
            return group
    return STATISTICAL if source == "data" else OTHER


def _patterns(groups: Groups) -> Iterator[tuple[str, str]]:
    for group, given in groups.items() if isinstance(groups, Mapping) else [("", [None])]:
        for pattern in given if isinstance(given, list | tuple | set) else [given]:
            if not isinstance(group, str) or not isinstance(pattern, str):
                raise InputError('give the groups as a dict, such as {"Jets": ["jes*", "jer"]}')
            yield group, pattern


def _matches(source: str, pattern: str) -> bool:
    return source == pattern or fnmatchcase(source, pattern)


def warn_of_unmatched(results: Iterable[Result], groups: Groups | None) -> None:
    """Warn of a misspelt name in a group, whose source would silently count among the others."""
    sources = dict.fromkeys(source for result in results for source in result.unfolded.sources)
    for group, pattern in _patterns(groups or {}):
        if sources and not any(_matches(source, pattern) for source in sources):
            hint = suggest(pattern, sources)
            warn(f"group {group!r} names {pattern!r}, which is no source of uncertainty; {hint}")


def is_statistical(result: Result, source: str) -> bool:
    """Say whether a source that is kept as a matrix comes from counting events."""
    backgrounds = *result.settings["backgrounds"], *result.measurement.model.backgrounds
    return source in (*_STATISTICAL_SOURCES, *backgrounds)


def labelled_errors(result: Result, observable: str = "") -> dict[str, Sides]:
    """Return the shifts of every source under the label that HEPData and YODA get.

    YODA takes a source as uncorrelated if its label begins with "stat" or "uncor" (in version 1, if
    it holds either in lower case), and as fully correlated otherwise, between tables too.
    """
    labelled: dict[str, Sides] = {}
    systematic: list[tuple[str, Sides]] = []
    for name, matrix in result.unfolded.matrices.items():
        if is_statistical(result, name):
            sizes = np.sqrt(np.maximum(matrix.diagonal(), 0))
            labelled["stat" if name == "data" else f"stat,{name}"] = sizes, -sizes
        else:  # a file or a method kept no shifts, and these modes are this observable's alone
            own = f"{name},{observable}" if observable else name
            systematic += _numbered(own, square_root(matrix))
    for name, shifts in result.unfolded.shifts.items():
        systematic += _of_shifts(name, shifts)
    for name, sides in systematic:
        label = "sys," + re.sub("stat|uncor", lambda found: found[0].title(), name)
        while label in labelled:
            label += "_"
        labelled[label] = sides
    return labelled


def _of_shifts(name: str, shifts: Varied[Floats]) -> list[tuple[str, Sides]]:
    """Give a set one label for each independent mode, and let a single side stand for both."""
    if isinstance(shifts, Variation):
        up = -shifts[0] if shifts.up is None else shifts.up
        return [(name, (up, -up if shifts.down is None else shifts.down))]
    return _numbered(name, shifts.modes())


def _numbered(name: str, modes: Floats) -> list[tuple[str, Sides]]:
    names = [name] if len(modes) == 1 else [f"{name}_{k}" for k in range(len(modes))]
    return [(own, (mode, -mode)) for own, mode in zip(names, modes, strict=True)]
