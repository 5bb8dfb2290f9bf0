"""The location m(x) and scale s(x) of the measured value, and users' functions of the true one.

Those functions are plain data, so that they can be saved and written in a config file.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar, NamedTuple

import numpy as np

from unsmear.estimators.sample import FineSample
from unsmear.exceptions import InputError
from unsmear.numerics import penalised
from unsmear.numerics.arrays import Floats, Ints, sum_by
from unsmear.numerics.bspline import Basis, Coordinate, following, penalised_basis
from unsmear.numerics.penalised import Block, Derivatives, Fit
from unsmear.numerics.refit import Excess, refit
from unsmear.settings import require_number, resolve

Function = Callable[[Floats], Any]


@dataclass(frozen=True)
class ExponentialWindow:
    """This window for `LocalKernel` has the half-width ``size * exp(x / length)``.

    Parameters
    ----------
    size, length
        In the unit of the true value. The paper has 1 and 400 GeV for the jets.
    """

    name: ClassVar[str] = "exponential"
    size: float = 1.0
    length: float = 400.0

    def __post_init__(self) -> None:
        require_number(self.size, "the window's size")
        require_number(
            abs(self.length) if isinstance(self.length, int | float) else self.length,
            "the window's length",
        )

    def __call__(self, x: Floats) -> Floats:
        return self.size * np.exp(np.minimum(x / self.length, 300))


@dataclass(frozen=True)
class TabulatedFunction:
    """A table is straight lines between given points. A user's function is saved as one."""

    name: ClassVar[str] = "table"
    x: tuple[float, ...] = ()
    y: tuple[float, ...] = ()

    def __post_init__(self) -> None:
        try:
            x, y = np.array([self.x, self.y], dtype=float)
        except (TypeError, ValueError):
            x = y = np.empty(0)
        if x.ndim != 1 or not len(x) or (np.diff(x) <= 0).any():
            raise InputError("a table needs lists x and y of one length, with x increasing")
        object.__setattr__(self, "x", tuple(x.tolist()))
        object.__setattr__(self, "y", tuple(y.tolist()))

    def __call__(self, x: Floats) -> Floats:
        return np.interp(x, self.x, self.y)


FUNCTIONS: dict[str, type[Any]] = {
    kind.name: kind for kind in (ExponentialWindow, TabulatedFunction)
}


def from_settings(value: Any) -> Any:
    """Return the function that a mapping describes; any other value as it is."""
    return resolve(value, FUNCTIONS, "function") if isinstance(value, Mapping) else value


def evaluate(function: Function, x: Floats, what: str) -> Floats:
    """Return a user's function at each x, whether it takes arrays or only single numbers."""
    try:
        values = np.broadcast_to(np.asarray(function(x), dtype=float), x.shape)
    except (TypeError, ValueError):
        values = np.array([function(value) for value in x], dtype=float)
    wrong = ~(np.isfinite(values) & (values >= 0))
    if wrong.any():
        raise InputError(
            f"{what} must be finite and not negative, but is {values[wrong][0]} at {x[wrong][0]:g}"
        )
    return values


_KNOTS = 16
_STUDENT = 4.0  # degrees of freedom of the robust fit
STUDENT_SCALE = 0.816  # what that fit finds for a unit normal
# About what it knows of m / s and of log s, from one event of a unit normal.
STUDENT_INFORMATION = 1.15, 1.3
_WIDEST = 3.0  # the largest step in log s that a row may ask for
_GROUPS = 15_000  # enough for a robust fit, which only has to start the spline's


@dataclass(frozen=True, eq=False)
class LocationScaleCurve:
    """The location m is a line in x, and log s a line in the coordinate, each plus a penalised
    bend.
    """

    coordinate: Coordinate
    bend: Basis
    unit: float
    coefficients: Floats
    """The coefficients of m, then as many of log s. The first of each is its mean over the events.
    """
    centres: tuple[Floats | float, Floats | float] = (0.0, 0.0)

    @classmethod
    def blank(
        cls, coordinate: Coordinate, x: Floats, events: Floats, unit: float
    ) -> "LocationScaleCurve":
        """Return a curve with knots for so many events at each x, and coefficients of 0.

        ``unit`` is the spread of y.
        """
        u = coordinate(x)
        bend = penalised_basis(following(u, events, _KNOTS), 2, u, events + events.mean() / 10)
        trend = cls(coordinate, bend, unit, np.zeros(2 * (_KNOTS + 2)))
        first, second = (
            np.r_[0, events @ design[:, 1:] / events.sum()] for design in trend.designs(x)
        )
        return replace(trend, centres=(first, second))

    def designs(self, x: Floats) -> tuple[Floats, Floats]:
        """Return the derivatives of m and of log s with respect to their coefficients."""
        u, low, high = self.coordinate(x), self.coordinate.low, self.coordinate.high
        bend, one = self.bend(u), np.ones(len(x))
        # A bend in m is relative, where the coordinate is logarithmic.
        location = np.column_stack(
            [one, (x - low) / (high - low), self.coordinate.stretch(x)[:, None] * bend]
        )
        return self.unit * location - self.centres[0], np.column_stack(
            [one, u, bend]
        ) - self.centres[1]

    def at(self, designs: tuple[Floats, Floats], coefficients: Floats) -> tuple[Floats, Floats]:
        """Return m and s for any coefficients."""
        half = len(coefficients) // 2
        return designs[0] @ coefficients[:half], self.unit * np.exp(
            designs[1] @ coefficients[half:]
        )

    def __call__(self, x: Floats) -> tuple[Floats, Floats]:
        return self.at(self.designs(x), self.coefficients)

    def blocks(self, dof: tuple[float | None, float | None] = (None, None)) -> dict[str, Block]:
        """Return the coefficients by penalty.

        Only the bends' matter; ``dof`` may fix the parameters of m and of log s.
        """
        count = len(self.coefficients) // 2 - 2
        location, scale = (None if total is None else total - 2 for total in dof)
        return {
            "location": Block(1, 1e6),
            "location slope": Block(1, 1e3),
            "location bend": Block(count, dof=location),
            "scale": Block(1, 100.0),
            "scale slope": Block(1, 10.0),
            "scale bend": Block(count, dof=scale),
        }


class _Groups(NamedTuple):
    """The groups are runs of cells within a row of the support."""

    row: Ints
    y: Floats
    variance: Floats
    counts: Floats


def _groups(sample: FineSample, most: int) -> _Groups:
    """Return about ``most`` groups, or whole rows if that is 0."""
    row, column, weight = sample.events(sample.cells)
    run = column // (len(row) // most + 1) if most else 0
    key = row * len(sample.y) + run
    starts = np.r_[0, np.flatnonzero(key[1:] != key[:-1]) + 1]
    y = sample.y - sample.measured_edges[0]
    # A cell's own width counts as spread, so that an unresolved peak cannot collapse the scale.
    total, first, second = (
        np.add.reduceat(moment, starts)
        for moment in (
            weight,
            weight * y[column],
            weight * (y**2 + sample.y_widths**2 / 12)[column],
        )
    )
    mean = first / total
    return _Groups(
        row[starts] - sample.support.start,
        mean + sample.measured_edges[0],
        second / total - mean**2,
        total,
    )


@dataclass(frozen=True, eq=False)
class _Likelihood:
    """The log likelihood is −Σ [log s + loss / 2] over events, with q = (y − m)² / s².

    The loss is q for a Gaussian, and (n + 1) log(1 + q / n) for Student's t with n degrees of
    freedom.
    """

    trend: LocationScaleCurve
    designs: tuple[Floats, Floats]
    groups: _Groups
    robust: bool

    def _by_row(self, values: Floats) -> Floats:
        return sum_by(self.groups.row, values, len(self.designs[0]))

    @cached_property
    def events(self) -> Floats:
        return self._by_row(self.groups.counts)

    def rows(self, coefficients: Floats) -> tuple[float, Callable[[], tuple[Floats, Floats]]]:
        """Return the log likelihood, and a function for its gradient and information by m and log
        s, as [2, row].
        """
        (row, y, variance, counts), events = self.groups, self.events
        location, scale = self.trend.at(self.designs, coefficients)
        residual, width = (
            y - location[row],
            scale**2 * (_STUDENT * STUDENT_SCALE**2 if self.robust else 1),
        )
        squares = (residual**2 + variance) / width[row]
        loss = (_STUDENT + 1) * counts @ np.log1p(squares) if self.robust else counts @ squares

        def derivatives() -> tuple[Floats, Floats]:
            trusted = counts * (_STUDENT + 1) / (1 + squares) if self.robust else counts
            pulls, excess = (
                self._by_row(trusted * residual) / width,
                self._by_row(trusted * squares),
            )
            if self.robust:
                known = STUDENT_INFORMATION[0] * events / scale**2, STUDENT_INFORMATION[1] * events
            else:
                known = events / scale**2, np.maximum(2 * events, excess / _WIDEST)
            return np.array([pulls, excess - events]), np.array(known)

        return -float(loss / 2 + events @ np.log(scale)), derivatives

    def gradient(self, by_row: Floats) -> Floats:
        """Return the gradient by the coefficients, from that by each row's m and log s."""
        return np.concatenate([by_row[0] @ self.designs[0], by_row[1] @ self.designs[1]])

    def __call__(self, coefficients: Floats) -> tuple[float, Derivatives]:
        value, by_rows = self.rows(coefficients)

        def derivatives() -> tuple[Floats, Floats]:
            gradient, known = by_rows()
            information, half = np.zeros((len(coefficients),) * 2), len(coefficients) // 2
            information[:half, :half], information[half:, half:] = (
                (design.T * weights) @ design
                for design, weights in zip(self.designs, known, strict=True)
            )
            return self.gradient(gradient), information

        return value, derivatives

    def start(self) -> Floats:
        """Return the least-squares line, and one width."""
        (row, y, variance, counts), line = self.groups, self.designs[0][:, :2]
        start, moments = np.zeros_like(self.trend.coefficients), (line.T * self.events) @ line
        # The ridge gives a slope of 0 where there is only one true value.
        start[:2] = np.linalg.solve(
            moments + np.diag([0, 1e-9 * moments[0, 0]]), line.T @ self._by_row(counts * y)
        )
        squares = (y - (line @ start[:2])[row]) ** 2 + variance
        start[len(start) // 2] = 0.5 * np.log(
            np.average(squares, weights=counts) / self.trend.unit**2
        )
        return start


@dataclass(frozen=True, eq=False)
class TrendFit:
    """A trend's fit keeps its likelihood, for the variations."""

    likelihood: _Likelihood
    fit: Fit

    @property
    def trend(self) -> LocationScaleCurve:
        """The trend with the fitted coefficients."""
        return replace(self.likelihood.trend, coefficients=self.fit.coefficients)

    def varied(self, sample: FineSample) -> "TrendFit | None":
        """Fit a variation with these knots and penalties; return None if it is too far off."""
        likelihood = replace(
            self.likelihood, groups=_groups(sample, _GROUPS if self.likelihood.robust else 0)
        )
        scale = self.likelihood.events.sum() / likelihood.events.sum()
        nominal, known = self.likelihood.rows(self.fit.coefficients)[1]()

        def excess(coefficients: Floats) -> Excess:
            by_row = scale * likelihood.rows(coefficients)[1]()[0] - nominal
            return Excess(
                likelihood.gradient(by_row), float(np.mean((by_row**2).sum(1) / known.sum(1)))
            )

        fit = refit(self.fit, excess)
        return TrendFit(likelihood, fit) if fit else None


def fit_trend(
    sample: FineSample, *, robust: bool, dof: tuple[float | None, float | None] = (None, None)
) -> TrendFit:
    """Return the mean and standard deviation, or if ``robust`` a centre and width that outliers do
    not move.
    """
    x, groups = sample.x[sample.support], _groups(sample, _GROUPS if robust else 0)
    level = np.average(groups.y, weights=groups.counts)
    unit = float(
        np.sqrt(np.average((groups.y - level) ** 2 + groups.variance, weights=groups.counts))
    )
    trend = LocationScaleCurve.blank(
        sample.coordinate, x, sum_by(groups.row, groups.counts, len(x)), unit
    )
    likelihood = _Likelihood(trend, trend.designs(x), groups, robust)
    return TrendFit(likelihood, penalised.fit(likelihood, trend.blocks(dof), likelihood.start()))
