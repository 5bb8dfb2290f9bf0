"""A first location and scale, from which the kernel's fit starts. It integrates over the cells,
however wide.

Its shape is Student's with 4 degrees of freedom, which outliers do not move. The distribution
function F and its integral G have closed forms, and for true values spread evenly over a box that
moves the location by ±b,

    P(Y < y) = s [G((y − m + b) / s) − G((y − m − b) / s)] / 2b.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.linalg import block_diag

from unsmear.estimators.resolution import STUDENT_INFORMATION, STUDENT_SCALE, LocationScaleCurve
from unsmear.estimators.spline.binned.sample import Points, SliceSample
from unsmear.estimators.spline.binned.slices import Change, fit_slices
from unsmear.numerics.arrays import Floats, Ints, first_of_each, ratio, shares_within, sum_by
from unsmear.numerics.bspline import Coordinate
from unsmear.numerics.penalised import LinearScore

# Between the regions of a detector, the response may well differ by this, and the resolution by
# this factor's log.
_OF_RESPONSE, _OF_RESOLUTION = 0.02, 0.5
# Boxes of equal probability that follow the spectrum: in all, and in one cell.
_BOXES, _MOST_IN_CELL = 160, 8
# Events of a slice, spread evenly over its cells. With more, the bends would follow the flaws of
# that shape.
_ENOUGH = 3000
_FLOOR = 1e-9  # of a probability, above the rounding of G far out in the tails
# Far more, so that a trend that misses the cells altogether gains nothing by it.
_LEAST_REACHED = 1e-3
_OF_LOCATION, _OF_SCALE = STUDENT_INFORMATION


@dataclass(frozen=True, eq=False)
class InitialFit:
    """The initial fit gives each slice's trend, and what another fit needs to start from them."""

    trends: Sequence[LocationScaleCurve]
    changes: Mapping[str, Change]
    start: Mapping[str, Floats]


def _changes(line: Floats) -> dict[str, Change]:
    """Return how the trend may differ between slices: first of all by a factor on its ``line``, and
    one on its scale.
    """
    return {
        "response": Change(line[:, None], _OF_RESPONSE, "location"),
        "location slope": Change.of_first(),
        "location bend": Change.of_first(3),
        "scale": Change.of_first(1, _OF_RESOLUTION),
        "scale slope": Change.of_first(),
        "scale bend": Change.of_first(3),
    }


def initial_fit(
    samples: Sequence[SliceSample],
    points: Sequence[Points],
    spectra: Sequence[Floats],
    y_edges: Floats,
    coordinate: Coordinate,
    patterns: Floats,
) -> InitialFit:
    """Fit the trends, given each slice's spectrum at its points."""
    blank, start, slope = _straight_line(samples, y_edges, coordinate)
    changes = _changes(np.r_[start["location"], start["location slope"]])
    models = [
        _QuantileLikelihood.of(sample, _quantiles(own, spectrum), y_edges, blank, slope)
        for sample, own, spectrum in zip(samples, points, spectra, strict=True)
    ]
    found = fit_slices(models, blank.blocks(), changes, patterns, start)
    trends = [replace(blank, coefficients=found.coefficients(k)) for k in range(len(samples))]
    return InitialFit(trends, changes, found.by_block())


def _straight_line(
    samples: Sequence[SliceSample], y_edges: Floats, coordinate: Coordinate
) -> tuple[LocationScaleCurve, dict[str, Floats], float]:
    """Return the trend's bases; a start with constant scale from the cells' centres; and its slope
    dm/dx.
    """
    x = np.concatenate([sample.x[sample.pairs.cell] for sample in samples])
    column = np.concatenate([sample.pairs.column for sample in samples])
    events = np.abs(np.concatenate([sample.pair_events for sample in samples]))
    y, blur = (
        (y_edges[column] + y_edges[column + 1]) / 2,
        np.average(np.diff(y_edges)[column] ** 2 / 12, 0, events),
    )
    level = np.average(y, weights=events)
    unit = math.sqrt(np.average((y - level) ** 2, weights=events) + blur)

    places, place = np.unique(x, return_inverse=True)
    blank = LocationScaleCurve.blank(coordinate, places, sum_by(place, events, len(places)), unit)
    line = blank.designs(places)[0][place, 1]
    gradient = (events * line) @ (y - level) / ((events * line) @ line + 1e-9 * unit**2)
    scale = math.sqrt(np.average((y - level - gradient * line) ** 2, weights=events) + blur)
    start = {"location": level / unit, "location slope": gradient, "scale": math.log(scale / unit)}
    slope = abs(gradient) * unit / (coordinate.high - coordinate.low)
    return blank, {name: np.array([value]) for name, value in start.items()}, slope


def _quantiles(points: Points, spectrum: Floats) -> Floats:
    """Return edges that cut each cell into boxes of equal probability, as [cell, edge]."""
    cells = len(first_of_each(points.cell))
    boxes = min(math.ceil(_BOXES / cells), _MOST_IN_CELL)
    below = np.r_[0, shares_within(points.cell, spectrum).cumsum()]  # rises by 1 across each cell
    return np.interp(np.arange(cells)[:, None] + np.linspace(0, 1, boxes + 1), below, points.edges)


def _between(y: Floats, location: Floats, scale: Floats, blur: Floats) -> Floats:
    """Return P(y[0] < Y < y[1]), and its derivatives by m and by log s, along a first axis."""
    width = STUDENT_SCALE * scale
    blur = np.maximum(blur, 0.01 * width)
    z = np.stack([y - location + blur, y - location - blur]) / width
    squares = z**2
    root = np.sqrt(squares + 4)
    below, integral = (
        0.5 + z * (squares + 6) / (2 * root * (squares + 4)),
        z / 2 + (squares + 2) / (2 * root),
    )
    at_ends = np.stack([integral * width, -below, (integral - z * below) * width])
    return np.asarray(np.diff(at_ends[:, 0] - at_ends[:, 1], axis=1)[:, 0] / (2 * blur))


@dataclass(frozen=True, eq=False)
class _QuantileLikelihood:
    """The likelihood is Σ n log P(measured cell | truth cell, and measured within the cells), over
    a slice's occupied cells.
    """

    cell: Ints
    bounds: Floats
    events: Floats
    y_edges: Floats
    trend: LocationScaleCurve
    designs: tuple[Floats, Floats]
    blur: Floats
    """Half the width of each box as it moves the location, as [truth cell, box]."""

    @classmethod
    def of(
        cls,
        sample: SliceSample,
        boxes: Floats,
        y_edges: Floats,
        trend: LocationScaleCurve,
        slope: float,
    ) -> "_QuantileLikelihood":
        x, pairs = (boxes[:, 1:] + boxes[:, :-1]) / 2, sample.pairs
        bounds, events = (
            np.stack([y_edges[pairs.column], y_edges[pairs.column + 1]]),
            np.abs(sample.pair_events),
        )
        events = (
            events
            * np.minimum(ratio(_ENOUGH / len(x), sum_by(pairs.cell, events, len(x))), 1)[pairs.cell]
        )
        return cls(
            pairs.cell,
            bounds,
            events,
            y_edges,
            trend,
            trend.designs(x.ravel()),
            slope * np.diff(boxes) / 2,
        )

    def __call__(self, coefficients: Floats) -> LinearScore:
        location, scale = (
            each.reshape(self.blur.shape) for each in self.trend.at(self.designs, coefficients)
        )
        cell = self.cell
        within = _between(self.bounds[..., None], location[cell], scale[cell], self.blur[cell])
        reached = _between(self.y_edges[[0, -1], None, None], location, scale, self.blur)
        chance, normal = (
            np.maximum(within[0].sum(1), 0) + _FLOOR,
            np.maximum(reached[0].sum(1), 0) + _LEAST_REACHED,
        )
        scores = within[1:] / chance[:, None] - (reached[1:] / normal[:, None])[:, cell]
        pulls = np.array(
            [np.column_stack([self._summed(box) for box in score.T]) for score in scores]
        )
        value = float(self.events @ np.log(chance / normal[cell]))
        return LinearScore(
            self._design, value, pulls.ravel(), self._information(location, scale, pulls[1]).ravel()
        )

    def _information(self, location: Floats, scale: Floats, pull_on_scale: Floats) -> Floats:
        """Return the information on m and of log s, roughly: an event's, times the share s / √(s² +
        widths² / 4) that wide cells leave.
        """
        measured = np.diff(self.y_edges).take(
            np.searchsorted(self.y_edges, location) - 1, mode="clip"
        )
        share = scale / np.sqrt(scale**2 + self.blur.sum(1, keepdims=True) ** 2 + measured**2 / 4)
        events = share * self._summed(np.ones(len(self.cell)))[:, None] / scale.shape[1]
        # No cell may ask for more than a factor e in the scale.
        of_scale = np.maximum(_OF_SCALE * events, np.abs(pull_on_scale.mean(1, keepdims=True)))
        return np.stack([_OF_LOCATION * events / scale**2, of_scale])

    @cached_property
    def _design(self) -> Floats:
        return np.asarray(block_diag(*self.designs))

    def _summed(self, values: Floats) -> Floats:
        """Sum some values over the events of each truth cell."""
        return sum_by(self.cell, self.events * values, len(self.blur))
