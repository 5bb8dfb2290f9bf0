"""Samples come in parts: separate jobs, slices of a process, periods, and control regions."""

import copy
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from functools import reduce
from typing import Any, TypeVar

import numpy as np

from unsmear.events.provenance import Provenance
from unsmear.exceptions import InputError, warn
from unsmear.histograms.sumw import WeightSums
from unsmear.selection.compatibility import differing_settings
from unsmear.settings import require_number
from unsmear.tally.cells import FineCells
from unsmear.tally.overlap import Overlap
from unsmear.tally.tallies import Tallies, add_observables, each_tally
from unsmear.tally.tally import Tally, add_pair
from unsmear.variations import map_members

OneOrMany = TypeVar("OneOrMany", Tally, Tallies)


def add_tallies(tallies: Iterable[OneOrMany], *, alike: bool = True) -> OneOrMany:
    """Return the sum of separate jobs' tallies, which should have no file in common.

    ``alike`` says that they should have one selection too.
    """
    total: OneOrMany | None = None
    inputs, differing = Counter[str](), set[str]()
    for part in tallies:
        total = copy.copy(part) if total is None else total + part
        inputs.update(each_tally(part)[0].provenance.inputs)
        differing.update(_differing(part))
    if total is None:
        raise InputError("holds no tally")
    if repeated := [name for name, count in inputs.items() if count > 1]:
        warn(
            f"several of the merged tallies read {repeated[0]}; if that is one file, it counts "
            "twice"
        )
    if alike and (new := sorted(_differing(total) - differing)):
        warn(f"the merged tallies were made with different selections, in {', '.join(new)}")
    return total


def _differing(filled: Tally | Tallies) -> set[str]:
    return {key for tally in each_tally(filled) for key in differing_settings(tally.provenance)}


def add_slices(
    tallies: Sequence[OneOrMany], cross_sections: Sequence[float], luminosity: float = 1.0
) -> OneOrMany:
    """Normalise the slices of one process together, such as its samples of 0, 1 and 2 jets.

    The nominal is the sum of each slice's `Tally.normalised`. Under a variation of the weights only
    the total cross section stays fixed, so events can move between the slices, as they would in
    one sample. A member that replaces the sample is normalised in each slice by itself.

    Parameters
    ----------
    tallies
        A `Tally` or `Tallies` for each slice, as it was filled.
    cross_sections
        Each slice's, as it was generated.
    luminosity
        In the inverse of their unit.

    Examples
    --------
    >>> def filled(value, factor):
    ...     pairs = unsmear.Pairs([value], [value], variations={"model": [factor]})
    ...     return unsmear.Tally([0, 1, 2]).fill(pairs)
    >>> total = unsmear.add_slices([filled(0.5, 1.0), filled(1.5, 3.0)], [50.0, 50.0])
    >>> total.truth.values().tolist(), total.variations["model"].up.truth.values().tolist()
    ([50.0, 50.0], [25.0, 75.0])
    """
    _require_alike(tallies, "add_slices")
    if len(cross_sections) != len(tallies):
        raise InputError(
            f"there are {len(tallies)} slices, but {len(cross_sections)} cross sections"
        )
    sizes = [require_number(each, "a slice's cross section") for each in cross_sections]

    def own_share(filled: OneOrMany, size: float) -> OneOrMany:
        """Return a normalised slice, in which members keep their sums relative to the nominal's."""
        normalised = filled.normalised(size, luminosity)
        for own, before in zip(each_tally(normalised), each_tally(filled), strict=True):
            own.variations = {
                name: varied.with_members(
                    member.scaled(_relative_sum(raw, before))
                    for member, raw in zip(varied, before.variations[name], strict=True)
                )
                for name, varied in own.variations.items()
            }
        return normalised

    total = add_tallies(map(own_share, tallies, sizes), alike=False)
    for tally in each_tally(total):
        tally.variations = _with_the_nominals_sum(tally)
    return total


def _relative_sum(member: Tally, nominal: Tally) -> float:
    """Return how a member changes its slice's cross section: not at all, if it has other events."""
    own, theirs = member.provenance, nominal.provenance
    is_other_sample = own.kind == "replace" or own.events != theirs.events
    return 1.0 if is_other_sample else own.generated_weights / theirs.generated_weights


def _with_the_nominals_sum(tally: Tally) -> dict[str, Any]:
    total = tally.provenance.generated_weights
    return map_members(
        tally.variations, lambda member: member.scaled(total / member.provenance.generated_weights)
    )


def add_periods(tallies: Sequence[OneOrMany]) -> OneOrMany:
    """Add the simulations of several periods of data taking, each normalised to its luminosity.

    The luminosities add up. A variation that only some periods have moves only those.

    Parameters
    ----------
    tallies
        A `Tally` or `Tallies` for each period, from `Tally.normalised` or `add_slices`.

    Examples
    --------
    >>> tally = unsmear.Tally([0, 1]).fill(unsmear.Pairs([0.5], [0.5]))
    >>> years = [tally.normalised(2.0, luminosity) for luminosity in (15.0, 45.0)]
    >>> unsmear.add_periods(years).provenance.luminosity
    60.0
    """
    _require_alike(tallies, "add_periods")
    luminosities: list[Any] = [each_tally(each)[0].provenance.luminosity for each in tallies]
    if None in luminosities:
        raise InputError("normalise each period's simulation to its luminosity before adding them")
    total = _joined(tallies, add_pair)
    for tally in each_tally(total):
        tally.provenance = replace(tally.provenance, luminosity=sum(luminosities))
    return total


def subtract(control: OneOrMany, simulated: Sequence[OneOrMany]) -> OneOrMany:
    """Return the data of a control region less the simulated processes in it, as a background.

    The variances add, and a variation of a simulated process moves the difference the other way.
    Give the factor from the control region to the signal region as the `Background`'s ``scale``.

    Parameters
    ----------
    control
        The data in the control region, as a `Tally` or `Tallies`.
    simulated
        Each process there that is not part of the background, normalised to the data's luminosity.

    Examples
    --------
    >>> def measured(values):
    ...     return unsmear.Tally([0, 1]).fill(unsmear.Pairs(None, values))
    >>> unsmear.subtract(measured([0.5] * 10), [measured([0.5] * 8).scaled(0.5)]).measured[0]
    WeightedSum(value=6, variance=12)
    """
    _require_alike(simulated if simulated else [control], "subtract")
    _require_alike([control, *simulated], "subtract")
    taken_off: list[Any] = [_measured_only(each, -1.0) for each in simulated]
    return _joined([_measured_only(control, 1.0), *taken_off], add_pair)


def _measured_only(filled: OneOrMany, sign: float) -> OneOrMany:
    """Return the detector level alone, times ``sign``, without the record of its selection.

    A control region is meant to differ from the signal region, so nothing may compare the two.
    """

    def changed(tally: Tally) -> Tally:
        cells, old = tally.cells, tally.provenance
        seen = cells.measured < cells.measured_grid.absent
        values, variances = cells.weights.measured.at(seen)
        no_truth = np.full(len(values), cells.truth_grid.absent)
        grids, sums = (cells.truth_grid, cells.measured_grid), WeightSums(sign * values, variances)
        covariance = tally.event_covariance
        if covariance is not None:
            covariance = _measured_part(covariance, *[cells.measured_grid.binning.flow_size] * 2)
        return Tally.of_cells(
            FineCells.of(*grids, no_truth, cells.measured[seen], sums),
            Provenance(old.events * (sign > 0), inputs=old.inputs, skipped=old.skipped),
            map_members(tally.variations, changed),
            covariance,
        )

    if isinstance(filled, Tally):
        return changed(filled)
    sizes = {name: tally.measured_grid.binning.size for name, tally in filled.items()}
    overlap = filled.overlap and Overlap(
        {
            (first, second): _measured_part(block, sizes[first], sizes[second])
            for (first, second), block in filled.overlap.covariances.items()
        }
    )
    return Tallies.of_parts({name: changed(tally) for name, tally in filled.items()}, overlap)


def _measured_part(covariance: Any, rows: int, columns: int) -> Any:
    """Return a covariance of measured and then truth bins, with zeros for all of the latter."""
    part = np.zeros_like(covariance)
    part[:rows, :columns] = covariance[:rows, :columns]
    return part


def _require_alike(parts: Any, function: str) -> None:
    kinds = {type(part) for part in parts} if isinstance(parts, list | tuple) else set()
    if kinds not in ({Tally}, {Tallies}):
        raise InputError(f"{function} takes a list with a Tally for each part, or Tallies for each")


def _joined(parts: Sequence[OneOrMany], add: Callable[[Tally, Tally], Tally]) -> OneOrMany:
    """Return a new sum of the parts, in which ``add`` joins two tallies."""

    def both(first: OneOrMany, second: OneOrMany) -> OneOrMany:
        if isinstance(first, Tallies):
            return add_observables(first, second, add)
        return add(first, second)

    return reduce(both, parts[1:], copy.copy(parts[0]))
