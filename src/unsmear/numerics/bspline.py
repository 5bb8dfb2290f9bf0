"""Cubic spline bases whose roughness penalty is a plain sum of squares, and their coordinate."""

from dataclasses import dataclass

import numpy as np
from scipy.interpolate import BSpline

from unsmear.numerics.arrays import Floats, eigh


@dataclass(frozen=True, eq=False)
class Basis:
    """A basis has the columns ``(spline − polynomial) @ rotation``, constant beyond the knots."""

    spline: BSpline
    polynomial: Floats
    rotation: Floats

    def __call__(self, at: Floats) -> Floats:
        at = np.clip(at, self.spline.t[0], self.spline.t[-1])
        columns: Floats = (
            self.spline(at) - np.vander(at, len(self.polynomial)) @ self.polynomial
        ) @ self.rotation
        return columns


def penalised_basis(
    knots: Floats,
    order: int,
    nodes: Floats,
    weights: Floats,
    stiffening: float = 0.0,
    keep: int | None = None,
) -> Basis:
    """Return the part of a cubic spline that a penalty on its ``order``-th derivative acts on.

    The columns are orthogonal, on the weighted nodes, to the polynomials that the penalty leaves
    free. Unit normal coefficients give a curve of size 1 there. The penalty is weighted by the knot
    spacing to the power ``stiffening``, which lets the curve bend more where knots are dense.
    ``keep`` drops all but that many of the smoothest columns. Beyond the knots the columns are
    constant.
    """
    degree = 3 - order
    padded = np.pad(knots, degree, mode="edge")
    spacing = (padded[degree + 1 :] - padded[: -degree - 1]) / (degree + 1)
    spline = _cubic(padded, np.diag(spacing ** -(0.5 + stiffening / 2)), degree)

    root = np.sqrt(weights / weights.sum())[:, None]
    nodes = np.clip(nodes, knots[0], knots[-1])
    values, powers = root * spline(nodes), root * np.vander(nodes, order)
    polynomial = np.linalg.lstsq(powers, values)[0]
    rest = values - powers @ polynomial
    sizes, rotation = eigh(rest.T @ rest)
    # Nodes at fewer places than a polynomial has terms leave nothing to bend.
    bendable = sizes.sum() > 1e-14 * np.sum(spline(knots) ** 2)
    rotation = rotation[:, ::-1][:, :keep] / (np.sqrt(sizes.sum()) if bendable else np.inf)
    return Basis(spline, polynomial, rotation)


def _cubic(knots: Floats, coefficients: Floats, degree: int) -> BSpline:
    """Return a spline, integrated until it is cubic (de Boor, A Practical Guide to Splines, chapter
    X).

    SciPy's ``antiderivative`` gives the same, but takes longer than all the rest of a basis.
    """
    for order in range(degree + 1, 4):
        areas = coefficients * ((knots[order:] - knots[:-order]) / order)[:, None]
        coefficients = np.vstack([np.zeros(areas.shape[1]), areas.cumsum(0)])
        knots = np.concatenate([knots[:1], knots, knots[-1:]])
    return BSpline.construct_fast(knots, coefficients, 3)


def following(u: Floats, events: Floats, count: int) -> Floats:
    """Return knots on [-1, 1], of which half are spread evenly and half follow the events."""
    rank = (events.cumsum() - events / 2) / max(events.sum(), 1e-300) + (u + 1) / 2
    return np.interp(np.linspace(0, 2, count), np.r_[0, rank, 2], np.r_[-1, u, 1])


_FAR = 1e3  # ranges from the origin, at which a logarithm is as good as linear
# Of the median; keeps a range that starts near 0 from spending its logarithm there.
_SOFTENING = 0.2


@dataclass(frozen=True)
class Coordinate:
    """The coordinate is u = log(x − origin), scaled to run from −1 at ``low`` to 1 at ``high``, and
    constant beyond.

    Spectra and resolutions are nearly power laws, so nearly lines in log x.
    """

    low: float
    high: float
    origin: float

    @classmethod
    def of(cls, x: Floats, entries: Floats, low: float, high: float) -> "Coordinate":
        """Return the coordinate for cells at ``x``: logarithmic if they are all positive, else
        linear.
        """
        if x[0] <= 0:
            return cls(low, high, low - _FAR * (high - low))
        ranks = entries.cumsum()
        median = float(x[np.searchsorted(ranks, ranks[-1] / 2)])
        return cls(low, high, min(0.0, low - _SOFTENING * median))

    @property
    def e_folds(self) -> float:
        """The range's length in log(x − origin)."""
        return float(np.log((self.high - self.origin) / (self.low - self.origin)))

    def stretch(self, x: Floats) -> Floats:
        """Return dx/du, relative to the middle of the range."""
        low, high = self.low - self.origin, self.high - self.origin
        return np.asarray(np.clip(x - self.origin, low, high) / np.sqrt(low * high))

    def __call__(self, x: Floats) -> Floats:
        return np.log(self.stretch(x)) / (self.e_folds / 2)
