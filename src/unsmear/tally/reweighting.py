"""A simulation follows the data by smooth weights, which are applied to its events here."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from unsmear.events.jagged import absent
from unsmear.events.pairs import Pairs, changed
from unsmear.exceptions import InputError
from unsmear.numerics.arrays import Floats, Ints, ratio, sum_by
from unsmear.tally.fill import once_each
from unsmear.tally.overlap import number_events_alike
from unsmear.variations import Variation

SOURCE = "reweighting"
"""The name of the variation that holds the simulation as it was."""


@dataclass(frozen=True)
class WeightCurve:
    """A weight curve's logarithm is linear between knots, and constant beyond the outermost.

    If all knots are positive, it is linear in the logarithm of the value, as a power law is.

    Attributes
    ----------
    knots
        Increasing values along the first axis.
    slices
        The edges along any further axes. Each of their bins has its own curve.
    logs
        The weight's logarithm at each knot, slice after slice.
    """

    knots: tuple[float, ...]
    slices: tuple[tuple[float, ...], ...]
    logs: tuple[float, ...]

    def coordinate(self, values: Any) -> Floats:
        """Return the coordinate in which the curve is linear, for values along the first axis."""
        within = np.clip(values, self.knots[0], self.knots[-1])
        return np.asarray(np.log(within) if self.knots[0] > 0 else within)

    def position(self, values: Floats) -> Floats:
        """Return each value's place in ``logs``, with a fraction between two knots.

        ``values`` has the shape (n,) or (n, dimensions).
        """
        first, *others = values.T if values.ndim == 2 else values[None]
        stride, knots = len(self.knots), self.coordinate(self.knots)
        position = np.interp(self.coordinate(first), knots, np.arange(stride))
        for edges, along in zip(self.slices, others, strict=True):
            position += stride * np.searchsorted(edges[1:-1], along, "right")
            stride *= len(edges) - 1
        return np.asarray(position)

    def log_at(self, values: Floats) -> Floats:
        """Return the weight's logarithm for values of the shape (n,) or (n, dimensions)."""
        return np.asarray(np.interp(self.position(values), np.arange(len(self.logs)), self.logs))

    def record(self) -> dict[str, Any]:
        """Return the curve as plain data."""
        return {"knots": self.knots, "slices": self.slices, "logs": self.logs}

    @classmethod
    def of_record(cls, record: Mapping[str, Any]) -> "WeightCurve":
        """Return the curve of a `record`."""
        slices = tuple(map(tuple, record["slices"]))
        return cls(tuple(record["knots"]), slices, tuple(record["logs"]))


@dataclass(frozen=True)
class Reweighting:
    """A reweighting has the curves of `reweight_to_data`. An event's weight is their product.

    An event with several rows in an observable, such as its jets, takes their geometric mean.

    Attributes
    ----------
    truth
        By observable, the weight as a function of the particle-level value.
    fakes
        By observable, the weight of an event that has only a measured value, as a function of that.
    """

    truth: Mapping[str, WeightCurve]
    fakes: Mapping[str, WeightCurve]

    def record(self) -> dict[str, Any]:
        """Return the weights as plain data."""
        return {
            "truth": {name: curve.record() for name, curve in self.truth.items()},
            "fakes": {name: curve.record() for name, curve in self.fakes.items()},
        }

    @classmethod
    def of_record(cls, record: Mapping[str, Any]) -> "Reweighting":
        """Return the weights of a `record`."""
        return cls(
            {name: WeightCurve.of_record(curve) for name, curve in record["truth"].items()},
            {name: WeightCurve.of_record(curve) for name, curve in record["fakes"].items()},
        )


def reweighted(observables: Mapping[str, Pairs], reweighting: Reweighting) -> dict[str, Pairs]:
    """Return the observables with the weights, and their former selves as the variation `SOURCE`.

    The member of a variation is reweighted by its own values. The generated sums stay as they are.
    """
    weigher = _Weigher(reweighting)

    def deciding(variation: str, index: int) -> dict[str, Pairs]:
        return {
            name: pairs.variations[variation][index] if variation in pairs.variations else pairs
            for name, pairs in observables.items()
        }

    found = {}
    for name, pairs in observables.items():
        if SOURCE in pairs.variations:
            raise InputError(f"{SOURCE!r} already names a variation; choose another name")
        variations = {
            key: varied.with_members(
                weigher.weighed(member, deciding(key, index)) for index, member in enumerate(varied)
            )
            for key, varied in pairs.variations.items()
        }
        variations[SOURCE] = Variation(pairs.with_variations({}))
        found[name] = weigher.weighed(pairs, observables).with_variations(variations)
    return found


class _Weigher:
    """A weigher applies a reweighting, once for each distinct set of arrays."""

    def __init__(self, reweighting: Reweighting) -> None:
        self._reweighting = reweighting
        self._of_events = once_each(_logs_of_events)
        self._of_rows = once_each(_factors_of_rows)
        self._product = once_each(np.multiply)

    def weighed(self, pairs: Pairs, deciding: Mapping[str, Pairs]) -> Pairs:
        """Return ``pairs`` with the weights that the same events have in ``deciding``."""
        logs = []
        for name, curve in self._reweighting.truth.items():
            own, fakes = deciding[name], self._reweighting.fakes[name]
            if not number_events_alike([own, pairs]):
                raise InputError(
                    f"cannot reweight in {name!r}, as it is not known which rows of the "
                    "observables belong to one event; give arrays of one length, with NaN where "
                    "an event fails, or give every Pairs the same event= labels"
                )
            logs.append(self._of_events(curve, fakes, own.truth, own.measured, own.entry))
        factors = self._of_rows(pairs.entry, *logs)
        return changed(
            pairs,
            weight=self._product(pairs.weight, factors),
            measured_weight=self._product(pairs.measured_weight, factors),
        )


def _logs_of_events(
    of_truth: WeightCurve, of_fakes: WeightCurve, truth: Floats, measured: Floats, entry: Ints
) -> tuple[Ints, Floats]:
    """Return the sorted events that have rows, and the logarithm of the weight of each."""
    events, event = np.unique_inverse(entry)
    logs = np.zeros(len(events))
    for curve, values in (of_fakes, measured), (of_truth, truth):  # the truth has the last word
        if (present := ~absent(values)).any():
            rows = np.bincount(event[present], minlength=len(events))
            sums = sum_by(event[present], curve.log_at(values[present]), len(events))
            logs = np.where(rows > 0, ratio(sums, rows), logs)
    return events, logs


def _factors_of_rows(entry: Ints, *by_observable: tuple[Ints, Floats]) -> Floats:
    """Return each row's weight. An observable in which its event has no row contributes 1."""
    total = np.zeros(len(entry))
    for events, logs in by_observable:
        if len(events):
            place = np.searchsorted(events, entry).clip(max=len(events) - 1)
            total += np.where(events[place] == entry, logs[place], 0)
    return np.exp(total)
