"""A `Quantity` is calculated from unfolded bins, with every source of uncertainty carried along."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from numbers import Real
from typing import Any

import numpy as np

from unsmear.exceptions import Diagnostic, InputError, warn
from unsmear.histograms.axis import Axis, edge_tolerance
from unsmear.histograms.binning import Binning, Hist, matrix_hist
from unsmear.numerics.arrays import Floats, ratio
from unsmear.numerics.covariance import propagate
from unsmear.summary import Summarised, Summary, rounded
from unsmear.unfolding.result.result import Result
from unsmear.unfolding.result.spectrum import Unfolded
from unsmear.variations import Variation, Varied

_NOTICEABLE = 0.3  # of the last bin's error; in quadrature it adds 4%


@dataclass(frozen=True, eq=False)
class _Linear:
    """Linear numbers come with their derivatives by the results' bins, as [number, bin].

    ``shifts`` holds what any further source of uncertainty does to them.
    """

    values: Floats
    jacobian: Floats
    shifts: Mapping[str, Floats] = field(default_factory=dict)

    def mapped(self, matrix: Floats) -> "_Linear":
        shifts = {name: matrix @ shift for name, shift in self.shifts.items()}
        return _Linear(matrix @ self.values, matrix @ self.jacobian, shifts)

    def plus(self, other: "_Linear") -> "_Linear":
        names, none = {**self.shifts, **other.shifts}, np.zeros_like(self.values)
        shifts = {
            name: self.shifts.get(name, none) + other.shifts.get(name, none) for name in names
        }
        return _Linear(self.values + other.values, self.jacobian + other.jacobian, shifts)


@dataclass(frozen=True, eq=False)
class _Overflow:
    """The overflow says how an observable's simulation goes on beyond the last edge.

    ``fraction`` is its weight there over that in the last bin, or None if it is not known.
    """

    observable: str
    fraction: float | None


@dataclass(frozen=True, eq=False, repr=False)
class Quantity(Summarised):
    """A quantity is one or more numbers that follow from `Results`; see `Results.quantity`.

    Quantities of the same results combine by ``+ - * /``, with each other and with numbers, and
    ``[...]`` picks bins. Every source of uncertainty is carried along to first order, with its
    correlations within and between the observables.

    Examples
    --------
    >>> bins = {"n_jets": [0.5, 1.5, 2.5, 20.5], "pt": [30, 50, 4000]}
    >>> responses = unsmear.estimate(unsmear.process("data/dy_mc.root", bins), "histogram")
    >>> results = unsmear.unfold(unsmear.process("data/dy_data.root", bins), responses)
    >>> at_least = results.quantity("n_jets").inclusive()
    >>> (at_least[1:] / at_least[:-1]).values.round(1).tolist()
    [0.2, 0.2]
    """

    __array_ufunc__ = None  # so that an array on the left leaves the arithmetic to this class

    _joint: Unfolded
    _linear: _Linear
    _names: tuple[str, ...]
    _widths: Floats | None = None
    """A density is multiplied by these widths to be summed; other values have none."""
    _bins: Binning | None = None
    """The observable's bins are kept for as long as the values stand in them."""
    _overflow: _Overflow | None = None

    @cached_property
    def unfolded(self) -> Unfolded:
        """The unfolded form has the values with their covariances and shifts, as plain arrays."""
        joint, own = self._joint, self._linear
        matrices = {name: propagate(own.jacobian, each) for name, each in joint.matrices.items()}
        shifts = {name: varied.map(own.jacobian.dot) for name, varied in joint.shifts.items()}
        shifts |= {name: Variation(shift) for name, shift in own.shifts.items() if shift.any()}
        return Unfolded(self._bins or numbered_bins(len(self)), own.values, matrices, shifts)

    @property
    def values(self) -> Floats:
        """The values are the numbers, as a flat array."""
        return self._linear.values

    @property
    def errors(self) -> Floats:
        """The errors are each number's total."""
        return np.sqrt(np.maximum(self.unfolded.variances, 0))

    @property
    def spectrum(self) -> Hist:
        """The spectrum has the values and variances, in the observable's bins or numbered ones."""
        return self.unfolded.bins.hist(self.values, self.errors**2)

    @property
    def covariance(self) -> Hist:
        """The covariance is the total from all sources."""
        return square(self.unfolded.bins, self.unfolded.covariance)

    @property
    def covariances(self) -> dict[str, Hist]:
        """The covariances are those from each source; they add up to the total."""
        return {
            name: square(self.unfolded.bins, each) for name, each in self.unfolded.sources.items()
        }

    @property
    def shifts(self) -> dict[str, Varied[Hist]]:
        """The shifts are each systematic source's signed ones, as in `Result.shifts`."""
        bins = self.unfolded.bins
        return {name: varied.map(bins.hist) for name, varied in self.unfolded.shifts.items()}

    def __len__(self) -> int:
        return len(self.values)

    def __getitem__(self, bins: Any) -> "Quantity":
        picked = np.atleast_1d(np.arange(len(self))[bins])
        if not len(picked):
            raise InputError(f"no bin of the {len(self)} is picked")
        return Quantity(
            self._joint,
            self._linear.mapped(np.eye(len(self))[picked]),
            tuple(self._names[each] for each in picked),
            None if self._widths is None else self._widths[picked],
        )

    def integral(self, low: float | None = None, high: float | None = None) -> "Quantity":
        """Return the sum over the bins, in which a density is multiplied by the bins' widths.

        Parameters
        ----------
        low, high
            Edges of the first axis between which to sum; by default all bins count.
        """
        counted = np.ones(len(self), bool)
        if low is not None:
            counted &= self._lower_edges() >= self._edge(low)
        if high is not None:
            counted &= self._lower_edges() < self._edge(high)
        if not counted.any():
            raise InputError(f"no bin lies between {low} and {high}")
        summed = self._linear.mapped((counted * self._contents)[None])
        return Quantity(self._joint, summed, ("integral",))

    def inclusive(self) -> "Quantity":
        """Return the integral from each bin's lower edge upwards, such as that of at least n jets.

        What lies beyond the last edge is added as by `open_last_bin`.
        """
        sums = np.triu(np.ones((len(self), len(self)))) * self._contents
        names = tuple(f"≥ {each}" for each in self._starts())
        return Quantity(self._joint, self._with_overflow().mapped(sums), names, None, self._bins)

    def open_last_bin(self, start: float | None = None) -> "Quantity":
        """Return the spectrum with a last bin that has no upper edge, and so holds an integral.

        Nothing is unfolded beyond the last edge, so put that beyond all events. Any that the
        simulation has there are added in their proportion to the last bin, with an uncertainty of
        all of it, under the name "overflow_" and the observable's.

        Parameters
        ----------
        start
            The edge from which the bins are merged; by default the last bin's lower edge.
        """
        lower, axis = self._lower_edges(), self._line()
        last = len(self) - 1 if start is None else int(np.sum(lower < self._edge(start)))
        if last == len(self):
            raise InputError(f"no bin starts at {start}, which is the last edge")
        merging = np.eye(last + 1, len(self))
        merging[last, last:] = self._contents[last:]
        edges = (*axis.edges[: last + 1], axis.edges[-1])
        return Quantity(
            self._joint,
            self._with_overflow().mapped(merging),
            (*self._names[:last], f"≥ {self._starts()[last]}"),
            None if self._widths is None else np.append(self._widths[:last], 1.0),
            Binning((Axis(edges, axis.label, axis.name),)),
        )

    @property
    def _contents(self) -> Floats:
        return np.ones(len(self)) if self._widths is None else self._widths

    def _line(self) -> Axis:
        if self._bins is None or len(self._bins.axes) > 1 or self._bins.axes[0].categories:
            raise InputError("this needs all the bins of an observable with one numerical axis")
        return self._bins.axes[0]

    def _starts(self) -> list[str]:
        """Return the least value in each bin as text; for a multiplicity it is a whole number."""
        lower = self._lower_edges()
        return [f"{each:zg}" for each in (np.ceil(lower) if self._line().discrete else lower)]

    def _lower_edges(self) -> Floats:
        if self._bins is None:
            raise InputError("these numbers do not stand in an observable's bins, so have no edges")
        return self._bins.bounds[0, :, 0]

    def _edge(self, value: float) -> float:
        """Return the edge of the first axis that a user's value means."""
        assert self._bins is not None
        axes = [np.array(axis.edges) for axis in self._bins.first_axes]
        near = [np.abs(edges - value) <= edge_tolerance(edges, edges) for edges in axes]
        within = [edges[0] < value < edges[-1] for edges in axes]
        found = [edges[each][0] for edges, each in zip(axes, near, strict=True) if each.any()]
        if not found or any(
            inside and not each.any() for inside, each in zip(within, near, strict=True)
        ):
            raise InputError(f"the bins ({self._bins}) have no edge at {value:g}")
        return float(found[0])

    def _with_overflow(self) -> _Linear:
        """Return the numbers with the simulation's overflow added to the last."""
        edge, own, overflow = self._line().edges[-1], self._linear, self._overflow
        if overflow is None:
            raise InputError("take the inclusive or open bins first, and then calculate with them")
        advice = "put the last edge beyond all events"
        if overflow.fraction is None:
            cause = f"it is not known what lies beyond {edge:g} in {overflow.observable!r}"
            warn(Diagnostic(f"{cause}, so that is left out", advice))
            return own
        beyond = own.mapped(np.diag(np.append(np.zeros(len(self) - 1), overflow.fraction)))
        if abs(beyond.values[-1]) > _NOTICEABLE * self.errors[-1]:
            cause = (
                f"the simulation has {overflow.fraction:.1%} as much beyond {edge:g} in "
                f"{overflow.observable!r} as in the last bin, which is added but was not measured"
            )
            warn(Diagnostic(cause, advice))
        return own.plus(replace(beyond, shifts={f"overflow_{overflow.observable}": beyond.values}))

    def __add__(self, other: Any) -> "Quantity":
        other = self._like(other)
        is_exact = not other._linear.jacobian.any()
        if not is_exact and (self._widths is None) != (other._widths is None):
            raise InputError("one of these is divided by its bins' widths, and the other is not")
        if not is_exact and not np.allclose(self._contents, other._contents):
            raise InputError("these are divided by different bin widths; add their integral()s")
        widths = self._widths if len(self) >= len(other) else None
        return self._combined(other, self.values + other.values, 1.0, 1.0, widths)

    def __mul__(self, other: Any) -> "Quantity":
        other = self._like(other)
        densities = [each._widths for each in (self, other) if each._widths is not None]
        widths = densities[0] if len(densities) == 1 else None
        return self._combined(other, self.values * other.values, other.values, self.values, widths)

    def __truediv__(self, other: Any) -> "Quantity":
        other = self._like(other)
        if not other.values.all():
            empty = np.array(other._names)[other.values == 0]
            raise InputError(f"cannot divide by 0 in {', '.join(empty)}; pick the other bins")
        values, widths = self.values / other.values, self._widths if other._widths is None else None
        return self._combined(other, values, 1 / other.values, -values / other.values, widths)

    def __neg__(self) -> "Quantity":
        return self * -1

    def __sub__(self, other: Any) -> "Quantity":
        return self + -self._like(other)

    def __rsub__(self, other: Any) -> "Quantity":
        return -self + self._like(other)

    def __rtruediv__(self, other: Any) -> "Quantity":
        return self._like(other) / self

    __radd__, __rmul__ = __add__, __mul__

    def _like(self, other: Any) -> "Quantity":
        """Return the other operand as a quantity that fits this one. Plain numbers are exact."""
        if not isinstance(other, Quantity):
            if not isinstance(other, Real | list | tuple | np.ndarray):
                raise InputError(f"cannot calculate with a quantity and {type(other).__name__}")
            values = np.asarray(other, float).ravel()
            exact = _Linear(values, np.zeros((len(values), len(self._joint.values))))
            fits = len(values) == len(self)
            names = self._names if fits else tuple(map(str, range(len(values))))
            other = Quantity(self._joint, exact, names, None, self._bins if fits else None)
        if other._joint is not self._joint:
            raise InputError(
                "these quantities come from different Results, so their correlation is not known; "
                "take both from the same object"
            )
        if 1 not in (len(self), len(other)):
            if len(self) != len(other):
                raise InputError(f"cannot combine {len(self)} bins with {len(other)}")
            if self._bins and other._bins and not self._bins.matches(other._bins):
                raise InputError(
                    f"the bins differ ({self._bins}; {other._bins}); rebin the results, or pick "
                    "bins with [...] to combine them in order"
                )
        return other  # type: ignore[no-any-return]

    def _combined(
        self, other: "Quantity", values: Floats, by_self: Any, by_other: Any, widths: Floats | None
    ) -> "Quantity":
        """Return a function of two quantities, from its values and its derivatives by each."""
        size = len(values)

        def term(each: Quantity, derivative: Any) -> _Linear:
            spread = np.eye(size) if len(each) == size else np.ones((size, 1))
            return each._linear.mapped(np.reshape(derivative, (-1, 1)) * spread)

        linear = replace(term(self, by_self).plus(term(other, by_other)), values=values)
        shown = self if len(self) == size else other
        widths = None if widths is None else np.broadcast_to(widths, size)
        return Quantity(self._joint, linear, shown._names, widths, shown._bins)

    def summary(self) -> Summary:
        """Return a table of the values and their errors."""
        numbers = zip(self._names, self.values.tolist(), self.errors.tolist(), strict=True)
        rows = [[name, *rounded([value, error], error)] for name, value, error in numbers]
        return Summary("Quantity", {}, ["Bin", "Value", "± total"], rows)


def quantity_of(name: str, result: Result, joint: Unfolded, span: slice) -> Quantity:
    """Return one observable as a quantity. ``span`` is where it stands in the ``joint`` bins."""
    bins = result.unfolded.bins
    is_density = result.settings.get("cross_section", {}).get("differential", False)
    return Quantity(
        joint,
        _Linear(joint.values[span], np.eye(len(joint.values))[span]),
        tuple(bins.bin_names()),
        bins.volumes if is_density else None,
        bins,
        _Overflow(name, _overflow_fraction(result)),
    )


def _overflow_fraction(result: Result) -> float | None:
    """Return the simulation's truth beyond a result's last edge, over that in its last bin."""
    bins = result.unfolded.bins
    tallies = [each.response.tally for each in result.channels.values() or [result]]
    if len(bins.axes) > 1 or None in tallies:
        return None
    low, high = bins.axes[0].edges[-2:]
    fractions = []
    for tally in filter(None, tallies):
        centres = np.append(tally.truth_grid.binning.centres[0], np.inf)
        truth = tally.truth.values(flow=True)[-len(centres) :]
        last, beyond = truth[(low < centres) & (centres < high)].sum(), truth[centres > high].sum()
        if beyond and last <= 0:
            return None
        fractions.append(ratio(beyond, last))
    return float(np.mean(fractions))


def numbered_bins(size: int) -> Binning:
    """Return bins that are numbered from 0."""
    return Binning((Axis(tuple(map(float, range(size + 1))), "Bin number", regular=True),))


def square(bins: Binning, matrix: Floats) -> Hist:
    """Return a matrix over ``bins`` as a histogram."""
    return matrix_hist(bins, bins, matrix, names=("row", "column"))
