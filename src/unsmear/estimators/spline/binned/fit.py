"""All that is fitted to a tally, in order: spectra, a pilot, outcomes, migrations and scale
factors.
"""

import copy
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import ndtr

from unsmear.estimators.resolution import LocationScaleCurve
from unsmear.estimators.spline.binned.initial_fit import InitialFit, initial_fit
from unsmear.estimators.spline.binned.likelihood import OutcomeModel, RowCounts, RowLikelihood
from unsmear.estimators.spline.binned.sample import Layout, Points, SliceSample, slice_samples
from unsmear.estimators.spline.binned.slices import (
    Change,
    Migrations,
    SlicedFit,
    SliceMigrationCounts,
    find_routes,
    fit_factors,
    fit_slices,
    slice_patterns,
)
from unsmear.estimators.spline.binned.spectrum import Spectrum
from unsmear.estimators.spline.fine_fit import ShapeBasis, heavy_start, stray_chance
from unsmear.estimators.spline.model import Acceptance, KernelModel
from unsmear.estimators.spline.priors import with_least_sizes
from unsmear.estimators.spline.shape import ResidualDensity
from unsmear.numerics.arrays import Floats, Ints, sum_by
from unsmear.numerics.bspline import Coordinate, following, penalised_basis
from unsmear.numerics.glm import binomial, fit_curve
from unsmear.numerics.penalised import Block
from unsmear.response.counted import flat_bins
from unsmear.tally.cells import FineCells
from unsmear.tally.grid import Grid

_LOSS_CHANGES = {
    "misses": Change.of_first(),
    "misses slope": Change.of_first(),
    "misses bend": Change.of_first(6),
}
_SHAPE_CHANGES = 6
_ODDS_KNOTS = 20
_NEVER = -30.0  # the logarithm of a chance that is held at nothing
# By which a rough Gaussian may underrate the tails, before a fit starts with misses.
_SPILL_ALLOWANCE = 1.3


def pooled(samples: Sequence[SliceSample], values: Sequence[Floats]) -> tuple[Floats, Floats]:
    """Return the centres of all the slices' cells, and the sums over the slices of some values in
    them.
    """
    x, place = np.unique(np.concatenate([sample.x for sample in samples]), return_inverse=True)
    return x, sum_by(place, np.concatenate(values), len(x))


def efficiency_steps(samples: Sequence[SliceSample], coordinate: Coordinate) -> Floats:
    """Return the edges at which the share of the lost events steps, in all slices together."""
    x, passed = pooled(samples, [sample.events(sample.matched.truth.values) for sample in samples])
    failed = pooled(samples, [sample.events(sample.lost.values) for sample in samples])[1]
    if not failed.any():
        return np.empty(0)
    edges = np.unique(np.concatenate([sample.edges for sample in samples]))
    return edges[
        np.searchsorted(edges, x[fit_curve(coordinate(x), binomial(passed, failed)).steps])
    ]


def build_models(
    samples: Sequence[SliceSample],
    pilots: Sequence[LocationScaleCurve],
    y_edges: Floats,
    steps: Floats,
) -> list[OutcomeModel]:
    """Return a model for each slice.

    They share all their bases, and differ in their pilot and their thresholds.
    """
    coordinate = pilots[0].coordinate
    x, matched = pooled(samples, [sample.events(sample.matched.truth.values) for sample in samples])
    z = np.concatenate(
        [_residuals(sample, pilot, y_edges) for sample, pilot in zip(samples, pilots, strict=True)]
    )
    events = np.abs(np.concatenate([sample.pair_events for sample in samples]))
    shape, drift = ResidualDensity.of(z, events), ShapeBasis.of(coordinate, x, matched)
    if len(samples) > 1:
        shape = _coarser(shape)
    u, common = coordinate(x), _acceptance(samples, pilots, y_edges)
    bends = penalised_basis(following(u, matched, _ODDS_KNOTS), 2, u, matched + 0.5, stiffening=1.0)
    models = []
    for sample, pilot in zip(samples, pilots, strict=True):
        low, high = _acceptance([sample.staying()], [pilot], y_edges).limits
        own = replace(common, limits=(max(low, common.limits[0]), min(high, common.limits[1])))
        models.append(
            OutcomeModel(KernelModel(pilot, shape, drift, own), replace(drift, bends=bends), steps)
        )
    return models


def _coarser(shape: ResidualDensity) -> ResidualDensity:
    """Return the shape with cells twice as wide, up to half a resolution.

    That halves the work, and adds at most 2% to the errors.
    """
    coarser = copy.copy(shape)
    coarser.cell_edges = np.append(shape.cell_edges[:-1:2], shape.cell_edges[-1])
    return coarser


def _residuals(sample: SliceSample, pilot: LocationScaleCurve, y_edges: Floats) -> Floats:
    """Return the z of each occupied cell, at its point nearest to the trend."""
    cell, column = sample.pairs.cell, sample.pairs.column
    ends, scale = pilot(sample.edges)[0], pilot(sample.x)[1]
    low, high = np.minimum(ends[:-1], ends[1:])[cell], np.maximum(ends[:-1], ends[1:])[cell]
    return np.asarray(
        (np.maximum(y_edges[column] - high, 0) - np.maximum(low - y_edges[column + 1], 0))
        / scale[cell]
    )


def _acceptance(
    samples: Sequence[SliceSample], pilots: Sequence[LocationScaleCurve], y_edges: Floats
) -> Acceptance:
    events = [np.abs(sample.pair_events) for sample in samples]
    columns = np.concatenate([sample.pairs.column for sample in samples])
    by_x = np.concatenate(
        [sum_by(s.pairs.cell, n, len(s.x)) for s, n in zip(samples, events, strict=True)]
    )
    location, scale = np.hstack(
        [pilot(sample.x) for sample, pilot in zip(samples, pilots, strict=True)]
    )
    return Acceptance.of(
        y_edges, sum_by(columns, np.concatenate(events), len(y_edges) - 1), by_x, location, scale
    )


def row_likelihoods(
    models: Sequence[OutcomeModel],
    layouts: Sequence[Layout],
    tables: Sequence[RowCounts],
    events: Sequence[Floats],
) -> list[RowLikelihood | None]:
    """Return the likelihood of each slice, given its spectrum in ``events`` at each point."""
    floor = stray_chance(models[0].kernel.shape, sum(table.counts.sum() for table in tables))
    return [
        RowLikelihood(model, layout, table, spectrum, floor) if table.counts.any() else None
        for model, layout, table, spectrum in zip(models, layouts, tables, events, strict=True)
    ]


def fit_outcomes(
    models: Sequence[OutcomeModel],
    layouts: Sequence[Layout],
    tables: Sequence[RowCounts],
    events: Sequence[Floats],
    pilot: InitialFit,
    patterns: Floats,
) -> SlicedFit:
    """Fit the outcomes, from the pilot's trend, a heavy-tailed shape, and the misses that the tails
    do not explain.
    """
    blocks, heavy = _blocks(models), heavy_start(models[0].kernel.shape)
    start = {**pilot.start, "width": heavy[:1], "shape": heavy[1:]}
    changes = {**pilot.changes, "shape": Change.of_first(_SHAPE_CHANGES)}
    changes |= {name: Change.of_first(blocks[name].count) for name in ("edge", "turn-on")}
    if any(table.counts[:, -1].any() for table in tables):
        changes |= _LOSS_CHANGES
        start["misses"] = np.log([_rough_odds(layouts, tables)])
    else:
        blocks |= {name: Block(block.count, 0.0) for name, block in models[0].loss_blocks.items()}
        start |= {"tails": np.full(2, _NEVER), "misses": np.array([_NEVER])}
    likelihoods = row_likelihoods(models, layouts, tables, events)
    total = sum(table.counts.sum() for table in tables)
    return fit_slices(likelihoods, blocks, changes, patterns, start, total)


def _blocks(models: Sequence[OutcomeModel]) -> dict[str, Block]:
    kernel, cut = models[0].kernel, any(model.kernel.acceptance.limits[0] for model in models)
    blocks = kernel.blocks | models[0].loss_blocks
    return with_least_sizes(blocks, kernel.trend.coordinate.e_folds, cut)


def _rough_odds(layouts: Sequence[Layout], tables: Sequence[RowCounts]) -> float:
    """Return the lost events that are clearly more than a Gaussian spills, and a tenth of one, over
    all events.
    """
    excess = 0.1
    for layout, table in zip(layouts, tables, strict=True):
        location, scale = layout.pilot(layout.row_boxes.x)
        spread = np.hypot(scale, layout.row_boxes.blur)
        tails = ndtr((table.edges[:, 0] - location) / spread) + ndtr(
            (location - table.edges[:, -1]) / spread
        )
        spilled = _SPILL_ALLOWANCE * tails * table.counts.sum(1)
        excess += np.maximum(table.counts[:, -1] - spilled - 3 * np.sqrt(spilled), 0).sum()
    return excess / sum(table.counts.sum() for table in tables)


@dataclass(frozen=True, eq=False)
class SliceInputs:
    """The inputs are what is known of each slice before the kernel is fitted."""

    cells: FineCells
    samples: Sequence[SliceSample]
    spectra: Sequence[Spectrum]
    layouts: Sequence[Layout]
    patterns: Floats
    steps: Floats
    pilot: InitialFit
    entries: float
    """The nominal's effective number of events."""

    @classmethod
    def of(cls, cells: FineCells, dispersion: float) -> "SliceInputs":
        samples = slice_samples(cells, dispersion)
        x, entries = pooled(samples, [sample.total.entries for sample in samples])
        low, high = (
            min(sample.edges[0] for sample in samples),
            max(sample.edges[-1] for sample in samples),
        )
        coordinate = Coordinate.of(x, entries, low, high)
        points = [Points.of(sample.edges, coordinate) for sample in samples]
        spectra = [
            Spectrum.of(sample, own, coordinate)
            for sample, own in zip(samples, points, strict=True)
        ]
        events = np.array([sample.matched.truth.entries.sum() for sample in samples])
        patterns = slice_patterns(_positions(cells.truth_grid, samples), events)
        y_edges, smooth = cells.measured_grid.edges[0], [spectrum.smooth for spectrum in spectra]
        pilot = initial_fit(samples, points, smooth, y_edges, coordinate, patterns)
        steps = efficiency_steps(samples, coordinate)
        layouts = [
            Layout.of(*each, steps) for each in zip(samples, points, pilot.trends, strict=True)
        ]
        return cls(cells, samples, spectra, layouts, patterns, steps, pilot, entries.sum())

    def varied(self, cells: FineCells) -> "SliceInputs":
        """Return the inputs for a variation's events, in the same rows."""
        samples = [sample.varied(cells) for sample in self.samples]
        spectra = [
            nominal.refitted(sample) for sample, nominal in zip(samples, self.spectra, strict=True)
        ]
        return replace(self, cells=cells, samples=samples, spectra=spectra)

    @property
    def events(self) -> list[Floats]:
        """Each slice's spectrum at its points, in events."""
        pairs = zip(self.samples, self.spectra, strict=True)
        return [spectrum.mixed() / sample.unit[spectrum.points.cell] for sample, spectrum in pairs]

    def tables(self, models: Sequence[OutcomeModel]) -> list[RowCounts]:
        return [
            RowCounts.of(*each) for each in zip(self.samples, self.layouts, models, strict=True)
        ]

    def movers(
        self, models: Sequence[OutcomeModel], tables: Sequence[RowCounts]
    ) -> list[SliceMigrationCounts]:
        grid, drift = self.cells.measured_grid, models[0].kernel.drift
        slices = zip(self.samples, self.layouts, tables, strict=True)
        return [
            SliceMigrationCounts.of(*each, drift, grid.absent // grid.shape[0]) for each in slices
        ]

    def factors(self, models: Sequence[OutcomeModel]) -> SlicedFit | None:
        return (
            None
            if self.cells.weights.one_weight
            else fit_factors(self.samples, models[0], self.patterns)
        )


@dataclass(frozen=True, eq=False)
class FittedSlices:
    """The fitted slices are the detector of every slice."""

    inputs: SliceInputs
    models: Sequence[OutcomeModel]
    outcomes: SlicedFit
    migrations: Migrations
    factors: SlicedFit | None

    @classmethod
    def of(cls, inputs: SliceInputs) -> "FittedSlices":
        cells, samples, layouts = inputs.cells, inputs.samples, inputs.layouts
        models = build_models(
            samples, inputs.pilot.trends, cells.measured_grid.edges[0], inputs.steps
        )
        tables = inputs.tables(models)
        outcomes = fit_outcomes(
            models, layouts, tables, inputs.events, inputs.pilot, inputs.patterns
        )
        routes = find_routes(samples, _homes(cells, samples))
        migrations = Migrations.fit(routes, inputs.movers(models, tables), inputs.patterns)
        return cls(inputs, models, outcomes, migrations, inputs.factors(models))

    def refitted(self, cells: FineCells) -> "FittedSlices | None":
        """Return the fits to a variation's events, with this structure and these penalties; None if
        they do not suit them.
        """
        inputs, models = self.inputs.varied(cells), self.models
        tables = inputs.tables(models)
        outcomes = self.outcomes.refitted(
            row_likelihoods(models, inputs.layouts, tables, inputs.events)
        )
        migrations = self.migrations.refitted(inputs.movers(models, tables))
        if outcomes is None or migrations is None:
            return None
        return FittedSlices(inputs, models, outcomes, migrations, inputs.factors(models))

    def crossings(self) -> Floats:
        """Return the weight that has crossed a threshold into other measured bins, less where the
        fit takes it to be.

        As [measured bin, truth bin]. It is a variation's, or has gone to a slice with another
        threshold.
        """
        grids = self.inputs.cells.measured_grid, self.inputs.cells.truth_grid
        bins, moved = (
            flat_bins(grids[0])[:, 1:],
            np.zeros([grid.binning.size + 1 for grid in grids]),
        )
        for sample, model in zip(self.inputs.samples, self.models, strict=True):
            pairs, (low, high) = sample.pairs, model.kernel.acceptance.limits
            beyond = np.flatnonzero((pairs.column < low) | (pairs.column >= high))
            for column, sign in (
                (pairs.column[beyond], 1),
                (pairs.column[beyond].clip(low, high - 1), -1),
            ):
                place = bins[pairs.target[beyond], column], sample.bins[pairs.cell[beyond]]
                np.add.at(moved, place, sign * pairs.weights.measured.values[beyond])
        return moved[:-1, :-1]  # the last row and column have what lies beyond the bins

    @property
    def parts(self) -> dict[str, SlicedFit]:
        """Every fit that has errors, by name."""
        choices = {f"choice {choice}": fit for choice, fit in self.migrations.fits.items()}
        return {"outcomes": self.outcomes, **choices} | (
            {"factors": self.factors} if self.factors else {}
        )


def _positions(grid: Grid, samples: Sequence[SliceSample]) -> Floats:
    """Return each slice's centre. A flow slice is taken to be as wide as its neighbour."""
    if len(grid.edges) == 1:
        return np.zeros(1)
    edges = np.pad(grid.edges[1], 1, "reflect", reflect_type="odd")
    return np.asarray(((edges[1:] + edges[:-1]) / 2)[[sample.index for sample in samples]])


def _homes(cells: FineCells, samples: Sequence[SliceSample]) -> Ints:
    """Return the measured slice that holds each truth slice's centre."""
    measured = cells.measured_grid.edges
    positions = _positions(cells.truth_grid, samples)
    return (
        np.searchsorted(measured[1], positions, "right")
        if len(measured) > 1
        else np.zeros(len(samples), np.int64)
    )
