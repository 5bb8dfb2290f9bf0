"""`Tallies` are those of several observables, filled in one pass over the events."""

import copy
import re
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any

import numpy as np

from unsmear.events.pairs import Pairs
from unsmear.events.provenance import Provenance
from unsmear.exceptions import InputError, suggest
from unsmear.numerics.arrays import Floats
from unsmear.settings import choose
from unsmear.summary import Summarised, Summary
from unsmear.tally.fill import Filler
from unsmear.tally.overlap import BinnedRows, Overlap, can_keep, number_events_alike, overlap_of
from unsmear.tally.reweighting import Reweighting, reweighted
from unsmear.tally.tally import Tally, is_empty, tally_of

UNKNOWN_OVERLAP = (
    "it is not known which events the observables share. That is kept when they are filled "
    "together, by `process` or `Tallies.fill`, from arrays of one length or with the same event= "
    "labels, and with fewer than about 2,000 bins in all; tallies of release 0.2 do not have it"
)


class Tallies(Summarised, Mapping[str, Tally]):
    """`Tallies` hold a `Tally` for each observable, by name, and know which events they share.

    ``+`` merges, and `save` writes them all to one file.

    Parameters
    ----------
    tallies
        A dict of tallies. A name is letters, digits and ``_ . + -``, as it names a directory in the
        file. If they were filled one by one, it is not known which events they share.

    Attributes
    ----------
    reweighting : Reweighting or None
        The weights of `reweight_to_data` with which the events are filled.

    Examples
    --------
    >>> tallies = unsmear.process("data/dy_mc.root", {"pt": [20, 50, 400], "abs_eta": [0, 1, 2.5]})
    >>> list(tallies), tallies["abs_eta"].provenance.events, tallies.covariance().shape
    (['pt', 'abs_eta'], 30000, (4, 4))
    """

    reweighting: Reweighting | None

    def __init__(self, tallies: Mapping[str, Tally]) -> None:
        is_dict = isinstance(tallies, Mapping) and len(tallies) > 0
        if not is_dict or not all(isinstance(tally, Tally) for tally in tallies.values()):
            raise InputError(
                "Tallies takes a dict with a Tally for each of one or more observables"
            )
        for name in tallies:
            if not isinstance(name, str) or not re.fullmatch(r"\w[\w.+-]*", name):
                raise InputError(
                    f"an observable's name must be letters, digits and _ . + -, not {name!r}"
                )
        if isinstance(tallies, Tallies):
            self._set(tallies, tallies.overlap, tallies.reweighting)
        else:
            share_none = sum(not is_empty(tally) for tally in tallies.values()) < 2
            self._set(tallies, Overlap() if share_none else None, None)

    def _set(
        self, tallies: Mapping[str, Tally], overlap: Overlap | None, reweighting: Reweighting | None
    ) -> None:
        self._tallies = {name: copy.copy(tally) for name, tally in tallies.items()}
        self._overlap, self.reweighting = overlap, reweighting
        # A user who fills one of the tallies by itself outdates the overlap.
        self._overlapping = [tally.cells for tally in tallies.values()]

    @classmethod
    def of_parts(
        cls,
        tallies: Mapping[str, Tally],
        overlap: Overlap | None,
        reweighting: Reweighting | None = None,
    ) -> "Tallies":
        """Return ``tallies`` with the ``overlap`` and the ``reweighting`` that belong to them."""
        made = cls(tallies)
        made._set(tallies, made.overlap if overlap is None else overlap, reweighting)
        return made

    @property
    def overlap(self) -> Overlap | None:
        """The overlap has the sums over the observables' shared events; it is None if unknown."""
        now = zip(self._tallies.values(), self._overlapping, strict=True)
        return self._overlap if all(tally.cells is cells for tally, cells in now) else None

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

    def fill(self, pairs: Mapping[str, Pairs]) -> "Tallies":
        """Add ``pairs``, a dict with the `Pairs` of each observable, and return these tallies.

        The observables' rows are of the same event if they have the same place in arrays of one
        length, or the same ``event`` label. An event's rows must all come in one call.
        """
        pairs = self._own(pairs)
        if self.reweighting:
            pairs = reweighted(pairs, self.reweighting)
        keep = can_keep(list(map(_vector_size, self.values()))) and number_events_alike(
            pairs.values()
        )
        filled, rows = {}, {}
        for name, tally in self.items():
            filler = Filler(tally.truth_grid, tally.measured_grid)
            filled[name] = tally_of(pairs[name], filler)
            if keep and len(self) > 1:
                rows[name] = BinnedRows(pairs[name], filler)
        more = Tallies.of_parts(filled, overlap_of(rows) if keep else None, self.reweighting)
        vars(self).update(vars(self + more))
        return self

    def _own(self, pairs: Any) -> dict[str, Pairs]:
        """Return the `Pairs` of these observables from what `fill` was given."""
        if not isinstance(pairs, Mapping):
            raise InputError(
                f"the observables {', '.join(self)} need a dict of Pairs, not "
                f"{type(pairs).__name__}"
            )
        for name in self:
            if name not in pairs:
                raise InputError(
                    f"there are bins but no Pairs for {name!r}; {suggest(name, pairs)}"
                )
            if not isinstance(pairs[name], Pairs):
                kind = type(pairs[name]).__name__
                raise InputError(f"{name!r} is filled with Pairs(truth, measured), not {kind}")
        return {name: pairs[name] for name in self}

    def __add__(self, other: "Tallies") -> "Tallies":
        if not isinstance(other, Tallies):
            return NotImplemented
        return add_observables(self, other, Tally.__add__)

    def __radd__(self, other: int) -> "Tallies":
        return copy.copy(self) if other == 0 else NotImplemented  # so that sum() works

    def select(self, names: Iterable[str]) -> "Tallies":
        """Return the tallies of the observables with these ``names``, in that order."""
        chosen, overlap = {name: self[name] for name in names}, self.overlap
        whole = self.reweighting and set(chosen).issuperset(self.reweighting.truth)
        return self.of_parts(
            chosen, overlap and overlap.among(chosen), self.reweighting if whole else None
        )

    def map(self, function: Callable[[Tally], Tally]) -> "Tallies":
        """Return what a ``function`` makes of each tally, such as one with other variations.

        Which events they share is kept as long as the nominal sums in the bins stay the same.
        """
        mapped = {name: function(copy.copy(tally)) for name, tally in self.items()}
        same = all(_have_same_sums(tally, self[name]) for name, tally in mapped.items())
        return self.of_parts(mapped, self.overlap if same else None, self.reweighting)

    def scaled(self, factor: float) -> "Tallies":
        """Return a copy with every weight multiplied by ``factor``."""
        scaled, overlap = {name: tally.scaled(factor) for name, tally in self.items()}, self.overlap
        return self.of_parts(scaled, overlap and overlap.scaled(factor), self.reweighting)

    def normalised(self, cross_section: float, luminosity: float = 1.0) -> "Tallies":
        """Return a copy scaled to ``cross_section`` times ``luminosity``, as `Tally.normalised`."""
        scaled = {name: tally.normalised(cross_section, luminosity) for name, tally in self.items()}
        sums = [tally.provenance.generated_weights for tally in self.values()]
        overlap = self.overlap if np.allclose(sums, sums[0], rtol=1e-9, atol=0) else None
        factor = cross_section * luminosity / sums[0]
        return self.of_parts(scaled, overlap and overlap.scaled(factor), self.reweighting)

    def covariance(self, level: str = "measured") -> Floats:
        """Return the covariance between the bins of all the observables, in order, without flow.

        Parameters
        ----------
        level
            "measured", "truth", or "both" for each observable's measured and then its truth bins.
        """
        level, overlap = choose(level, ("measured", "truth", "both"), "level"), self.overlap
        if overlap is None:
            raise InputError(UNKNOWN_OVERLAP)

        def span(name: str) -> slice:
            size = self[name].measured_grid.binning.size
            return {"measured": np.s_[:size], "truth": np.s_[size:], "both": np.s_[:]}[level]

        def block(first: str, second: str) -> Floats:
            found = (
                self[first].covariance() if first == second else overlap.covariance(first, second)
            )
            if found is None:
                found = np.zeros((_vector_size(self[first]), _vector_size(self[second])))
            return found[span(first), span(second)]

        return np.block([[block(first, second) for second in self] for first in self])

    def summary(self) -> Summary:
        """Return a table with a row for each observable."""
        header = ["Observable", "Truth", "Measured", "Events read", "Variations"]
        rows = [
            [
                name,
                str(tally.truth_grid.binning),
                str(tally.measured_grid.binning),
                f"{tally.provenance.events:,}",
                str(len(tally.variations)),
            ]
            for name, tally in self.items()
        ]
        facts = {"Reweighted in": ", ".join(self.reweighting.truth)} if self.reweighting else {}
        return Summary("Tallies", facts, header, rows)

    def __getstate__(self) -> dict[str, Any]:
        overlap = self.overlap
        return {
            "tallies": self._tallies,
            "overlap": overlap and overlap.record(),
            "reweighting": self.reweighting and self.reweighting.record(),
        }

    def __setstate__(self, state: Mapping[str, Any]) -> None:
        overlap, reweighting = state.get("overlap"), state.get("reweighting")
        made = self.of_parts(
            state.get("tallies") or state["_tallies"],  # the latter in release 0.2
            overlap and Overlap.of_record(overlap),
            reweighting and Reweighting.of_record(reweighting),
        )
        vars(self).update(vars(made))


def _vector_size(tally: Tally) -> int:
    return tally.measured_grid.binning.size + tally.truth_grid.binning.size


def _have_same_sums(first: Tally, second: Tally) -> bool:
    arrays = first.cells.binned.all_arrays, second.cells.binned.all_arrays
    return all(
        one.shape == other.shape and np.allclose(one, other, rtol=1e-9, atol=0)
        for one, other in zip(*arrays, strict=True)
    )


def add_observables(
    first: Tallies, second: Tallies, add: Callable[[Tally, Tally], Tally]
) -> Tallies:
    """Return the tallies of two independent samples together, where ``add`` joins each two."""
    if set(first) != set(second):
        raise InputError(
            f"tallies of different observables cannot be added: {', '.join(first)}; "
            f"{', '.join(second)}"
        )
    added = {name: add(tally, second[name]) for name, tally in first.items()}
    one, other = first.overlap, second.overlap
    reweighting = first.reweighting if first.reweighting == second.reweighting else None
    if all(map(is_empty, first.values())):
        reweighting = second.reweighting
    return Tallies.of_parts(added, one + other if one and other else None, reweighting)


Filled = Tally | Tallies


def empty_tallies(
    truth: Any, measured: Any, subdivisions: int | None, reweighting: Reweighting | None = None
) -> Filled:
    """Return a tally for bins, or `Tallies` for a dict of them; ``measured`` may have fewer."""
    if reweighting is not None:
        _require_observables(reweighting, truth)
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
    tallies = {
        name: Tally(bins, own.get(name), subdivisions=subdivisions) for name, bins in truth.items()
    }
    return Tallies.of_parts(tallies, None, reweighting)


def _require_observables(reweighting: Reweighting, truth: Any) -> None:
    if not isinstance(reweighting, Reweighting):
        raise InputError(
            "reweighting must be that of the tallies which reweight_to_data returned, not "
            f"{type(reweighting).__name__}"
        )
    if not isinstance(truth, Mapping) or not set(truth).issuperset(reweighting.truth):
        raise InputError(
            f"the reweighting is in {', '.join(reweighting.truth)}; give the bins as a dict that "
            "has those observables too"
        )


def each_tally(filled: Filled) -> list[Tally]:
    """Return the one tally, or each observable's."""
    return list(filled.values()) if isinstance(filled, Tallies) else [filled]


def observables_of(filled: Filled) -> list[str] | None:
    """Return the observables' names, or None for a single tally."""
    return list(filled) if isinstance(filled, Tallies) else None


def noted(filled: Filled, more: Provenance) -> Filled:
    """Return a copy with more bookkeeping added to each nominal's."""
    other = copy.copy(filled)
    for tally in each_tally(other):
        tally.provenance += more
    return other
