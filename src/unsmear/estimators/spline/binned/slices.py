"""A model of one slice, made to change smoothly from slice to slice.

Slice s has the coefficients θ + Σ_k T_k(s) δ_k. The patterns T are a line along the second axis,
and penalised bends. Each δ has a prior whose size the events choose, so slices differ only as far
as they show it, and a sparse one follows its neighbours.

A measured event goes into a slice with the chance P(measured slice | x, truth slice, z).
That is a chain of choices: does it stay in its own slice; if not, does it go one up; and so on, the
commonest steps first. Each is a logistic regression, smooth in x and from slice to slice (a
continuation-ratio model). It may also depend on the first axis's residual z. That holds a
correlation of the two axes' errors, such as when the wrong jet is measured.

With two weights, the mean scale factor Σv / Σw of the measured events is a smooth function of x
and the slice too.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property

import numpy as np
from scipy import sparse
from scipy.special import expit

from unsmear.estimators.spline.binned.likelihood import OutcomeModel, RowCounts
from unsmear.estimators.spline.binned.sample import Layout, SliceSample
from unsmear.estimators.spline.model import BENDS
from unsmear.histograms.sumw import non_negative
from unsmear.numerics import penalised
from unsmear.numerics.arrays import Floats, Ints, ratio, sum_by
from unsmear.numerics.bspline import Basis, penalised_basis
from unsmear.numerics.glm import binomial, linear_likelihood, normal
from unsmear.numerics.penalised import Block, Derivatives, Likelihood, Score, dispersion_between
from unsmear.numerics.refit import Excess, refit

_PATTERNS = 3  # along which a whole curve may change. A single number may change freely.
# Of a change, that is allowed for as a bend: a line strays by this much from exp(x / 2) on [0, 1].
_BEND = 0.02


@dataclass(frozen=True, eq=False)
class Change:
    """A change has some ways in which the coefficients may differ between slices."""

    columns: Floats
    """Each way, as [coefficient, way], counted from the start of the block."""
    least: float = 0.0
    """The change from the first slice to the last that is allowed for, even where the events do not
    demand it.
    """
    block: str = ""
    """The block that changes; by default the one with the change's own name."""

    @classmethod
    def of_first(cls, count: int = 1, least: float = 0.0) -> "Change":
        """Return the change of each of a block's leading coefficients, which are its smoothest."""
        return cls(np.eye(count), least)


def slice_patterns(positions: Floats, events: Floats) -> Floats:
    """Return T, as [slice, pattern]: a line and then ever finer bends, which together can give each
    slice any value.
    """
    if len(positions) == 1:
        return np.zeros((1, 0))
    weights = events + events.mean() / 10
    line = (positions - np.average(positions, weights=weights)) / np.ptp(positions)
    if len(positions) == 2:
        return line[:, None]
    return np.column_stack(
        [line, penalised_basis(line, 2, line, weights, keep=len(line) - 2)(line)]
    )


@dataclass(frozen=True, eq=False)
class SlicedFit:
    """A sliced fit has the coefficients of all slices together.

    Attributes
    ----------
    found
        Its blocks are one slice's, and then those of the changes between slices.
    lifts
        The matrix that gives each slice's coefficients, as [slice, its coefficient, coefficient].
    """

    lifts: Floats
    likelihoods: Sequence[Likelihood | None]
    found: penalised.Fit

    def coefficients(self, index: int) -> Floats:
        return np.asarray(self.lifts[index] @ self.found.coefficients)

    def errors(self, index: int) -> Floats:
        """Return the changes of a slice's coefficients in each one-sigma mode.

        The modes are common to all slices.
        """
        return np.asarray(self.lifts[index] @ self.found.errors)

    def by_block(self) -> dict[str, Floats]:
        return {
            name: self.found.coefficients[span]
            for name, span in penalised.spans(self.found.blocks).items()
        }

    def refitted(self, likelihoods: Sequence[Likelihood | None]) -> "SlicedFit | None":
        """Return the fit to a variation's events, with these penalties; None if that cannot be
        reached from here.
        """
        nominal = self._own_scores

        def excess(coefficients: Floats) -> Excess:
            varied = _scores(likelihoods, self.lifts, coefficients)
            gradient = _gradient(varied, self.lifts) - _gradient(nominal, self.lifts)
            return Excess(gradient, dispersion_between(nominal, varied))

        found = refit(self.found, excess)
        return replace(self, likelihoods=likelihoods, found=found) if found else None

    @cached_property
    def _own_scores(self) -> list[Score | None]:
        return _scores(self.likelihoods, self.lifts, self.found.coefficients)


def fit_slices(
    likelihoods: Sequence[Likelihood | None],
    blocks: Mapping[str, Block],
    changes: Mapping[str, Change],
    patterns: Floats,
    start: Mapping[str, Floats],
    events: float = 0.0,
) -> SlicedFit:
    """Maximise the sum of the slices' likelihoods; None stands for a slice without events.

    Blocks that ``start`` does not name start at 0. The number of ``events`` is needed only if the
    likelihood is not concave.
    """
    own = np.eye(sum(block.count for block in blocks.values()))
    where, every = penalised.spans(blocks), dict(blocks)
    lifts = [np.broadcast_to(own, (len(patterns), *own.shape))]
    for name, change in changes.items():
        columns = (
            own[:, where[change.block or name].start :][:, : len(change.columns)] @ change.columns
        )
        parts = {"across": (patterns[:, :_PATTERNS], change.least)}
        if columns.shape[1] == 1:
            parts = {
                "across": (patterns[:, :1], change.least),
                "across bend": (patterns[:, 1:], _BEND * change.least),
            }
        for suffix, (part, least) in parts.items():
            lifts.append(np.einsum("cw,sp->scwp", columns, part).reshape(len(part), len(own), -1))
            every[f"{name} {suffix}"] = Block(lifts[-1].shape[2], least=least)
    lifted = np.concatenate(lifts, 2)
    lowering = [sparse.csr_array(lift.T) for lift in lifted]  # most columns have one entry
    first = np.concatenate(
        [start.get(name, np.zeros(block.count)) for name, block in every.items()]
    )

    def joined(coefficients: Floats) -> tuple[float, Derivatives]:
        scores = _scores(likelihoods, lifted, coefficients)

        def derivatives() -> tuple[Floats, Floats]:
            parts = (
                lift @ (lift @ score.information).T
                for score, lift in zip(scores, lowering, strict=True)
                if score
            )
            return _gradient(scores, lifted), sum(parts, np.zeros((len(first), len(first))))

        return sum(score.value for score in scores if score), derivatives

    return SlicedFit(lifted, likelihoods, penalised.fit(joined, every, first, events))


def _scores(
    likelihoods: Sequence[Likelihood | None], lifts: Floats, at: Floats
) -> list[Score | None]:
    return [own(lift @ at) if own else None for own, lift in zip(likelihoods, lifts, strict=True)]


def _gradient(scores: Sequence[Score | None], lifts: Floats) -> Floats:
    parts = (score.gradient @ lift for score, lift in zip(scores, lifts, strict=True) if score)
    return sum(parts, np.zeros(lifts.shape[2]))


_FARTHEST = 3.0  # of arcsinh(z / 2), which is |z| = 20; the chances are constant beyond
_Z_BENDS = 6
_BLOCKS = {
    "level": Block(1, 10.0),
    "slope": Block(1, least=0.1),
    "bend": Block(BENDS),
    "correlation": Block(1, least=0.1),
    "correlation bend": Block(_Z_BENDS),
    "correlation drift": Block(1 + _Z_BENDS),
}
_CHANGES = {
    "level": Change.of_first(1, 1.0),
    "slope": Change.of_first(),
    "bend": Change.of_first(2),
    "correlation": Change.of_first(),
    "correlation bend": Change.of_first(2),
}
# Events that take a choice, and that pass it, for more than its level to be worth a fit.
_FEWEST = 50
_LEVEL_ONLY = {
    name: block if name == "level" else Block(block.count, 0.0) for name, block in _BLOCKS.items()
}


@cache
def _z_bends() -> Basis:
    v = np.linspace(-_FARTHEST, _FARTHEST, 61)
    return penalised_basis(v[::5], 2, v, np.exp(-2 * np.abs(v)), keep=_Z_BENDS)


def choice_design(
    drift: Callable[[Floats], Floats], layout: Layout, row: Ints, y: Floats
) -> Floats:
    """Return the basis of a choice's log odds, along a last axis, for events of some rows that are
    measured at ``y``.
    """
    boxes = layout.row_boxes
    location, scale = layout.pilot(boxes.x)
    z = (y - location[row]) / np.sqrt(scale**2 + boxes.blur**2 / 3)[row]
    v = np.clip(np.arcsinh(z / 2), -_FARTHEST, _FARTHEST).ravel()
    along_x, along_z = (
        drift(boxes.x)[np.broadcast_to(row, y.shape).ravel()],
        np.column_stack([v, _z_bends()(v)]),
    )
    design = np.column_stack([np.ones(len(v)), along_x, along_z, along_x[:, :1] * along_z])
    return design.reshape(*y.shape, design.shape[1])


@dataclass(frozen=True, eq=False)
class MigrationOrder:
    """A route lists the measured slices that a truth slice's events may reach, in the order in
    which they are offered.
    """

    targets: Ints
    choices: Ints
    """Which of the choices offers each. The last target takes what is left, whatever its choice
    says.
    """


@dataclass(frozen=True, eq=False)
class Migrations:
    """The migrations have the choices' fits, by their number, and each slice's route."""

    routes: Sequence[MigrationOrder]
    fits: dict[int, SlicedFit]

    @classmethod
    def fit(
        cls,
        routes: Sequence[MigrationOrder],
        slices: Sequence["SliceMigrationCounts"],
        patterns: Floats,
    ) -> "Migrations":
        fits, pairs = {}, list(zip(routes, slices, strict=True))
        for choice in sorted({int(choice) for route in routes for choice in route.choices[:-1]}):
            likelihoods = [movers.likelihood(route, choice) for route, movers in pairs]
            if any(likelihoods):
                events = np.sum(
                    [movers.offered(route, choice).sum(1) for route, movers in pairs], 0
                )
                model = (
                    (_BLOCKS, _CHANGES)
                    if events.min() >= _FEWEST
                    else (_LEVEL_ONLY, {"level": _CHANGES["level"]})
                )
                start = {"level": np.log((events[:1] + 0.5) / (events[1:] + 0.5))}
                fits[choice] = fit_slices(likelihoods, *model, patterns, start)
        return cls(routes, fits)

    def refitted(self, slices: Sequence["SliceMigrationCounts"]) -> "Migrations | None":
        """Return the fits to a variation's events, with these routes and penalties."""
        fits = {}
        for choice, nominal in self.fits.items():
            pairs = zip(self.routes, slices, strict=True)
            if (
                fit := nominal.refitted(
                    [movers.likelihood(route, choice) for route, movers in pairs]
                )
            ) is None:
                return None
            fits[choice] = fit
        return replace(self, fits=fits)

    def taken(self, index: int, design: Floats) -> Floats:
        """Return the chance that each target of a slice's route is taken when it is offered, along
        a last axis.
        """
        fits = [self.fits.get(choice) for choice in self.routes[index].choices[:-1]]
        always = np.ones(design.shape[:-1])
        return np.stack(
            [*(expit(design @ fit.coefficients(index)) if fit else always for fit in fits), always],
            -1,
        )


def reached(taken: Floats) -> Floats:
    """Return P(target) = q Π(1 − q of the earlier ones), along the last axis."""
    passed = np.cumprod(1 - taken[..., :-1], -1)
    return np.concatenate([taken[..., :1], taken[..., 1:] * passed], -1)


def find_routes(samples: Sequence[SliceSample], homes: Ints) -> list[MigrationOrder]:
    """Return steps from each slice's home that any event takes, to measured slices that any event
    reaches.
    """
    targets = np.concatenate([sample.pairs.target for sample in samples])
    moves = targets - np.repeat(homes, [len(sample.pairs.target) for sample in samples])
    steps, step = np.unique(moves, return_inverse=True)
    events = sum_by(
        step, np.abs(np.concatenate([sample.pair_events for sample in samples])), len(steps)
    )
    steps = steps[np.argsort(-events.round(6), kind="stable")]
    possible = np.isin(homes[:, None] + steps, targets)
    return [
        MigrationOrder(home + steps[own], np.flatnonzero(own))
        for home, own in zip(homes, possible, strict=True)
    ]


@dataclass(frozen=True, eq=False)
class SliceMigrationCounts:
    """These are a slice's occupied cells, with the events sent to each measured slice."""

    design: Floats
    counts: Floats
    """The events, as [cell, measured slice]."""
    keys: Ints

    @classmethod
    def of(
        cls,
        sample: SliceSample,
        layout: Layout,
        table: RowCounts,
        drift: Callable[[Floats], Floats],
        targets: int,
    ) -> "SliceMigrationCounts":
        keys, place = np.unique(table.row * table.edges.shape[1] + table.cell, return_inverse=True)
        row, cell = np.divmod(keys, table.edges.shape[1])
        design = choice_design(
            drift, layout, row, (table.edges[row, cell] + table.edges[row, cell + 1]) / 2
        )
        counts = sum_by(
            place * targets + sample.pairs.target, sample.pair_events, len(keys) * targets
        )
        # So that negative weights cancel at a like z.
        order = np.argsort(design[:, 2 + BENDS], kind="stable")
        by_target = [non_negative(each) for each in counts.reshape(-1, targets)[order].T]
        return cls(design[order], np.column_stack(by_target), keys[order])

    def offered(self, route: MigrationOrder, choice: int) -> Floats:
        """Return the events that take a choice and those that pass it, as [2, cell]; 0 where they
        have no other.
        """
        if choice not in route.choices[:-1]:
            return np.zeros((2, len(self.counts)))
        place = route.choices.tolist().index(choice)
        return np.stack(
            [
                self.counts[:, route.targets[place]],
                self.counts[:, route.targets[place + 1 :]].sum(1),
            ]
        )

    def likelihood(self, route: MigrationOrder, choice: int) -> Likelihood | None:
        """Return the likelihood of one choice; None if no event is offered it."""
        events = self.offered(route, choice)
        used = np.flatnonzero(events.any(0))
        return (
            linear_likelihood(self.design[used], binomial(*events[:, used]), self.keys[used])
            if len(used)
            else None
        )


_FACTOR_CHANGES = {
    "level": Change.of_first(),
    "slope": Change.of_first(),
    "bend": Change.of_first(6),
}
# relative; factors that follow x exactly would otherwise have no error to weigh them by
_LEAST_SCATTER = 1e-3


def factor_design(model: OutcomeModel, x: Floats) -> Floats:
    """Return the basis of the mean scale factor."""
    return np.column_stack([np.ones(len(x)), model.curve(x)])


def fit_factors(samples: Sequence[SliceSample], model: OutcomeModel, patterns: Floats) -> SlicedFit:
    """Fit the mean scale factor by least squares.

    The factors' scatter is first taken about their mean, and then about that first fit.
    """
    designs = [factor_design(model, sample.x) for sample in samples]
    mean = float(
        ratio(
            *np.sum(
                [(s.matched.measured.values.sum(), s.matched.truth.values.sum()) for s in samples],
                0,
            )
        )
    )
    blocks = {
        "level": Block(1, 1e3 * abs(mean)),
        "slope": Block(1),
        "bend": Block(designs[0].shape[1] - 2),
    }

    def fitted(about: Sequence[Floats | float]) -> SlicedFit:
        variance = max(_scatter(samples, about), (_LEAST_SCATTER * mean) ** 2)
        likelihoods = [
            linear_likelihood(design, normal(*_in_events(sample), np.full(len(design), variance)))
            for sample, design in zip(samples, designs, strict=True)
        ]
        return fit_slices(
            likelihoods, blocks, _FACTOR_CHANGES, patterns, {"level": np.array([mean])}
        )

    first = fitted([mean] * len(samples))
    return fitted([design @ first.coefficients(k) for k, design in enumerate(designs)])


def _scatter(samples: Sequence[SliceSample], about: Sequence[Floats | float]) -> float:
    """Return the variance of one event's factor: from Σ(v − f w)², or if that is more, from how the
    cells' means scatter.

    It is more for histograms, whose factors are inferred with one for each bin.
    """
    within, between, cells = 0.0, 0.0, 0
    for sample, factor in zip(samples, about, strict=True):
        measured, truth = _in_events(sample)
        within += sample.matched.difference_variances(factor).sum()
        between, cells = (
            between + ratio((measured - factor * truth) ** 2, truth).sum(),
            cells + int((truth > 0).sum()),
        )
    return max(
        within / sum(sample.matched.truth.variances.sum() for sample in samples),
        between / max(cells, 1),
    )


def _in_events(sample: SliceSample) -> tuple[Floats, Floats]:
    """Return Σv and Σw of each cell, in events.

    A cell whose weights cancel, or are negative, says nothing.
    """
    usable = (sample.matched.truth.values > 0) / sample.unit
    return sample.matched.measured.values * usable, sample.matched.truth.values * usable
