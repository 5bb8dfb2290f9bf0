"""The kernel's shape: a log density η on a grid of the standardised residual z = (y − m) / s."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from unsmear.numerics.arrays import Floats, Ints
from unsmear.numerics.bspline import penalised_basis

_CORE = 3.0  # the |z| up to which the axis is not warped: all of a Gaussian but 0.3%
_EASE = 1.5  # beyond the core, each factor e in z takes this much of the warped axis t
# The least |t| that the spline spans, beyond which a Gaussian has 1e-7 of its events.
_NEAREST = 4.8
_FARTHEST = 14.0  # the most, which is |z| of about 1000
_MARGIN = 0.7  # how far in t the grid goes on beyond the outermost event
# In t, or a factor of 2 in z: outliers that lie this far beyond the other events are strays
_GAP = 1.0
_FEW = 4.5  # if there are fewer than this
_STUDENT = 5.0  # degrees of freedom of the heavy-tailed shape from which a fit starts
# Steps of the density: 0.09 wide in the core, which adds under 0.1% to a Gaussian's variance.
_NODES = 80
_KNOTS, _DRIFT_KNOTS = 30, 16  # ample, as the penalties decide how smooth the shape is
# Of the cells that are fitted, which makes them at most a quarter of s wide in the core.
_CELL_EDGES = 44
DRIFTS = 7
"""The shape may change with x in so many ways: a tilt, and the six smoothest bends."""


def warp(z: Floats) -> Floats:
    """Return the axis t: z itself in the core and logarithmic beyond, so that a few knots reach far
    outliers.
    """
    beyond = np.maximum(np.abs(z) - _CORE, 0)
    return np.asarray(np.sign(z) * (np.abs(z) - beyond + _EASE * np.arcsinh(beyond / _EASE)))


def unwarp(t: Floats) -> Floats:
    """Return the inverse of `warp`."""
    beyond = np.maximum(np.abs(t) - _CORE, 0)
    return np.asarray(np.sign(t) * (np.abs(t) - beyond + _EASE * np.sinh(beyond / _EASE)))


def _slope(t: Floats) -> Floats:
    """Return dz/dt."""
    return np.asarray(np.cosh(np.maximum(np.abs(t) - _CORE, 0) / _EASE))


def _last_of_bulk(z: Floats, events: Floats) -> float:
    """Return the highest residual, leaving out a few events that lie beyond a wide gap."""
    far = np.flatnonzero(z > unwarp(np.array(_NEAREST)))
    far = far[np.argsort(z[far])]
    t = np.r_[_NEAREST, warp(z[far])]
    stray = (np.diff(t) > _GAP) & (events[far][::-1].cumsum()[::-1] < _FEW)
    return float(unwarp(t[stray.argmax()])) if stray.any() else float(z.max())


def _reach(lowest: float, highest: float, margin: float = 0.0) -> Floats:
    """Return the two ends, in t, of a range that spans these residuals."""
    sides = np.array([-1.0, 1.0])
    return np.asarray(
        sides * (np.clip(sides * warp(np.array([lowest, highest])), _NEAREST, _FARTHEST) + margin)
    )


def _even(t: Floats) -> Floats:
    """Return the axis along which points are spaced evenly.

    It puts more of them in the core, where the events are.
    """
    return np.asarray(np.arcsinh(t / 2))


def _spaced(ends: Floats, count: int) -> Floats:
    """Return values of t from one end to the other."""
    low, high = _even(ends)
    return np.asarray(2 * np.sinh(np.linspace(low, high, count)))


class ResidualDensity:
    """The log density is η(z) = gaussian + fixed · b + drifting · d, constant within each node of a
    grid, so that integrals are exact.

    It is a log-spline density (Kooperberg and Stone, Comput. Statist. Data Anal. 12 (1991) 327), in
    the warped t.

    Parameters
    ----------
    lowest, highest
        The outermost residuals.
    bulk
        The same without any stray outliers; see `of`.

    Attributes
    ----------
    edges, widths
        Of the nodes, in z.
    cell_edges
        The coarser values of z at which events are binned for the fit.
    gaussian, heavy
        η of a Gaussian, and of Student's distribution.
    typical
        The heavy shape's weight in each node, under which the bases are orthogonal.
    fixed, drifting
        The bases, as [node, column]. The first column of ``fixed`` is t², which sets the width.
    """

    def __init__(
        self, lowest: float, highest: float, bulk: tuple[float, float] | None = None
    ) -> None:
        ends = _reach(lowest, highest, _MARGIN)
        edges = _spaced(ends, _NODES + 1)
        self.edges, self.cell_edges = unwarp(edges), unwarp(_spaced(ends, _CELL_EDGES))
        self.widths = np.diff(self.edges)

        # Beyond the outermost event a spline might rise. So it is held there, and η falls as a
        # Gaussian's would.
        centres = (edges[1:] + edges[:-1]) / 2
        seen = np.clip(centres, *_reach(lowest, highest))
        t = np.clip(centres, *_reach(*bulk or (lowest, highest)))
        # Among stray outliers it is held too, with as many events in each step of t.
        falling = -_NEAREST * np.abs(centres - seen) - np.log(_slope(seen) / _slope(t))
        self.gaussian = falling - t**2 / 2
        self.heavy = falling - (_STUDENT + 1) / 2 * np.log1p(t**2 / _STUDENT)
        self.typical = np.exp(self.heavy) * np.diff(edges)

        # A third-order penalty leaves the Gaussian free.
        self.fixed = np.column_stack(
            [t**2, penalised_basis(_spaced(ends, _KNOTS), 3, t, self.typical)(t)]
        )
        bends = penalised_basis(
            _even(_spaced(ends, _DRIFT_KNOTS)), 2, _even(t), self.typical, keep=DRIFTS - 1
        )
        self.drifting = np.column_stack([_even(t), bends(_even(t))])

    @classmethod
    def of(cls, z: Floats, events: Floats) -> "ResidualDensity":
        """Return the shape for so many events at each residual.

        A spline that reached a lone outlier would rise to meet it, and make a second ridge along
        the whole matrix.
        """
        return cls(z.min(), z.max(), (-_last_of_bulk(-z, events), _last_of_bulk(z, events)))

    def masses(self, log_density: Floats) -> Floats:
        """Return the probability of each node, from η as [row, node]."""
        masses: Floats = np.exp(log_density - log_density.max(1, keepdims=True)) * self.widths
        return np.asarray(masses / masses.sum(1, keepdims=True))

    @cached_property
    def integrator(self) -> Floats:
        """The matrix that takes the masses to three tables end to end: themselves, and F and G (see
        `Smeared`) at each node's start.
        """
        own, once = np.eye(_NODES), np.tri(_NODES, k=-1)
        return np.vstack([own, once, once @ ((once + own / 2) * self.widths[:, None])])

    def smeared(self, masses: Floats, z: Floats, blur: Floats) -> "Smeared":
        """Return the distribution for each row's masses and blur at ``z``, which is [row, edge]."""
        half = blur[:, None]
        # Beyond the grid nothing changes, and large values would lose digits in the differences.
        z = np.clip(z, self.edges[0] - half, self.edges[-1] + half)
        ends = np.stack([z - half, z + half])
        node = np.clip(np.searchsorted(self.edges, ends, "right") - 1, 0, _NODES - 1)
        past, width = np.maximum(ends - self.edges[node], 0), self.widths[node]
        fraction = np.minimum(past / width, 1)
        return Smeared(
            self.integrator,
            masses,
            half,
            ends,
            node,
            past,
            fraction,
            fraction * (past - fraction * width / 2),
        )


@dataclass(frozen=True, eq=False)
class Smeared:
    """This is the distribution function of Z + U, where Z has the shape and U is uniform within ±b,
    and its derivatives.

    With F the distribution function of Z, and G the integral of F,

        P(Z + U < z) = [G(z + b) − G(z − b)] / 2b.

    At a distance d past the start of node k, which has the mass m and of which a fraction f is
    covered,

        F = F_k + m f,    G = G_k + F_k d + m f (d − f × width / 2).

    The arrays from ``ends`` on are [z − b or z + b, row, edge].
    """

    integrator: Floats
    masses: Floats
    blur: Floats
    ends: Floats
    node: Ints
    past: Floats
    fraction: Floats
    area: Floats
    """What multiplies m in G."""

    @cached_property
    def _at_ends(self) -> tuple[Floats, Floats]:
        """The values of F and G at the ``ends``."""
        tables = (self.masses @ self.integrator.T).ravel()
        place = self.node + 3 * _NODES * np.arange(len(self.masses))[:, None]
        mass, once, twice = (tables[place + table * _NODES] for table in range(3))
        return once + mass * self.fraction, twice + once * self.past + mass * self.area

    def _over_box(self, at_ends: Floats) -> Floats:
        return np.asarray((at_ends[1] - at_ends[0]) / (2 * self.blur))

    @cached_property
    def below(self) -> Floats:
        """The probability P(Z + U < z), as [row, edge]."""
        return self._over_box(self._at_ends[1])

    @property
    def by_location(self) -> Floats:
        """The derivative s ∂P/∂m, which is minus the density."""
        return -self._over_box(self._at_ends[0])

    @property
    def by_log_scale(self) -> Floats:
        """The derivative ∂P/∂log s. Both z and b are inversely proportional to s."""
        return self.below - self._over_box(self.ends * self._at_ends[0])

    def by_log_density(self, columns: Floats) -> Floats:
        """Return ∂P/∂c for η + columns · c, as [row, edge, column], without normalising the masses
        again.

        P is linear in the masses, and ∂m/∂η = m.
        """
        signs = np.array([-0.5, 0.5])[:, None, None] / self.blur
        factors = np.stack(
            [*(signs * self.area), *(signs * self.past), *np.broadcast_to(signs, self.past.shape)],
            -1,
        )
        places = np.stack([end + table * _NODES for table in range(3) for end in self.node], -1)
        starts = np.arange(0, factors.size + 1, factors.shape[-1])
        reading = sparse.csr_array(
            (factors.ravel(), places.ravel(), starts), (self.below.size, 3 * _NODES)
        )
        by_masses: Floats = (reading @ self.integrator).reshape(*self.below.shape, _NODES)
        return by_masses @ (self.masses[:, :, None] * columns)
