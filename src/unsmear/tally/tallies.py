"""Tallies of several observables, filled from one pass over the events.

Adding the tallies of separate jobs.
"""

import copy
import re
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

from unsmear.events.pairs import Pairs
from unsmear.events.provenance import Provenance
from unsmear.exceptions import InputError, suggest, warn
from unsmear.selection.compatibility import differing_settings
from unsmear.summary import Summarised, Summary
from unsmear.tally.tally import Tally


class Tallies(Summarised, Mapping[str, Tally]):
    """A `Tally` for each observable, by name. ``+`` merges, and `save` writes them all to one file.

    Parameters
    ----------
    tallies
        A dict of tallies. A name is letters, digits and ``_ . + -``, as it names a directory in the
        file.

    Examples
    --------
    >>> tallies = unsmear.process("data/dy_mc.root", {"pt": [20, 50, 400], "abs_eta": [0, 1, 2.5]})
    >>> list(tallies), tallies["abs_eta"].provenance.events
    (['pt', 'abs_eta'], 30000)
    """

    def __init__(self, tallies: Mapping[str, Tally]) -> None:
        if (
            not isinstance(tallies, Mapping)
            or not tallies
            or not all(isinstance(t, Tally) for t in tallies.values())
        ):
            raise InputError(
                "Tallies takes a dict with a Tally for each of one or more observables"
            )
        for name in tallies:
            if not isinstance(name, str) or not re.fullmatch(r"\w[\w.+-]*", name):
                raise InputError(
                    f"an observable's name must be letters, digits and _ . + -, not {name!r}"
                )
        self._tallies = {name: copy.copy(tally) for name, tally in tallies.items()}

    def __getitem__(self, name: str) -> Tally:
        if name not in self._tallies:
            raise KeyError(f"no observable {name!r}; {suggest(str(name), self._tallies)}")
        return self._tallies[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._tallies)

    def __len__(self) -> int:
        return len(self._tallies)

    def __copy__(self) -> "Tallies":
        return Tallies(self)

    def __getstate__(self) -> dict[str, Any]:
        return {"tallies": self._tallies}

    def __setstate__(self, state: Mapping[str, Any]) -> None:
        self._tallies = state.get("tallies") or state["_tallies"]  # the latter in release 0.2

    def fill(self, pairs: Mapping[str, Pairs]) -> "Tallies":
        """Add ``pairs``, a dict with the `Pairs` of each observable, and return these tallies."""
        if not isinstance(pairs, Mapping):
            raise InputError(
                f"the observables {', '.join(self)} need a dict of Pairs, not "
                f"{type(pairs).__name__}"
            )
        if missing := [name for name in self if name not in pairs]:
            raise InputError(
                f"there are bins but no Pairs for {missing[0]!r}; {suggest(missing[0], pairs)}"
            )
        self._tallies = {name: copy.copy(tally).fill(pairs[name]) for name, tally in self.items()}
        return self

    def __add__(self, other: "Tallies") -> "Tallies":
        if not isinstance(other, Tallies):
            return NotImplemented
        if set(self) != set(other):
            raise InputError(
                f"tallies of different observables cannot be added: {', '.join(self)}; "
                f"{', '.join(other)}"
            )
        return Tallies({name: tally + other[name] for name, tally in self.items()})

    def __radd__(self, other: int) -> "Tallies":
        return copy.copy(self) if other == 0 else NotImplemented  # so that sum() works

    def scaled(self, factor: float) -> "Tallies":
        """A copy with every weight multiplied by ``factor``."""
        return Tallies({name: tally.scaled(factor) for name, tally in self.items()})

    def normalised(self, cross_section: float, luminosity: float = 1.0) -> "Tallies":
        """A copy scaled to a ``cross_section`` times a ``luminosity``, as by `Tally.normalised`."""
        return Tallies(
            {name: tally.normalised(cross_section, luminosity) for name, tally in self.items()}
        )

    def summary(self) -> Summary:
        """A row for each observable."""
        header = ["Observable", "Truth", "Measured", "Events read", "Variations"]
        rows = [
            [
                name,
                str(t.truth_grid.binning),
                str(t.measured_grid.binning),
                f"{t.provenance.events:,}",
                str(len(t.variations)),
            ]
            for name, t in self.items()
        ]
        return Summary("Tallies", {}, header, rows)


Filled = Tally | Tallies


def empty_tallies(truth: Any, measured: Any, subdivisions: int | None) -> Filled:
    """A tally for bins, or one for each observable if the bins are a dict, of which ``measured``
    may have fewer.
    """
    if not isinstance(truth, Mapping) and not isinstance(measured, Mapping):
        return Tally(truth, measured, subdivisions=subdivisions)
    own = {} if measured is None else measured
    if not isinstance(truth, Mapping) or not isinstance(own, Mapping):
        raise InputError(
            "for several observables, give both the truth and the measured bins as a dict by name"
        )
    if stray := [name for name in own if name not in truth]:
        raise InputError(
            f"there are measured but no truth bins for {stray[0]!r}; "
            f"{suggest(str(stray[0]), truth)}"
        )
    return Tallies(
        {
            name: Tally(bins, own.get(name), subdivisions=subdivisions)
            for name, bins in truth.items()
        }
    )


def each_tally(filled: Filled) -> list[Tally]:
    """The one tally, or each observable's."""
    return list(filled.values()) if isinstance(filled, Tallies) else [filled]


def observables_of(filled: Filled) -> list[str] | None:
    """The observables' names, or None for a single tally."""
    return list(filled) if isinstance(filled, Tallies) else None


def noted(filled: Filled, more: Provenance) -> Filled:
    """A copy with more bookkeeping added to each nominal's."""
    other = copy.copy(filled)
    for tally in each_tally(other):
        tally.provenance += more
    return other


def add_tallies(tallies: Iterable[Tally]) -> Tally:
    """The sum of separate jobs' tallies, which should have one selection and no file in common."""
    total, inputs, differing = None, Counter[str](), set[str]()
    for tally in tallies:
        total = tally if total is None else total + tally
        inputs.update(tally.provenance.inputs)
        differing.update(differing_settings(tally.provenance))
    if total is None:
        raise InputError("holds no tally")
    if repeated := [name for name, count in inputs.items() if count > 1]:
        warn(
            f"several of the merged tallies read {repeated[0]}; if that is one file, it counts "
            "twice"
        )
    if new := [key for key in differing_settings(total.provenance) if key not in differing]:
        warn(f"the merged tallies were made with different selections, in {', '.join(new)}")
    return total
