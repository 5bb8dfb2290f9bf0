"""These checks test how well a response describes the simulation's counts, and rank estimators."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy.special import chdtrc, xlogy

from unsmear.estimators.estimate import ESTIMATORS
from unsmear.exceptions import InputError
from unsmear.histograms.binning import Hist, matrix_hist
from unsmear.numerics.arrays import Bools, Floats, ratio
from unsmear.response.detector import Detector, Noise, Simulation
from unsmear.response.estimator import Estimator, Histogram, run_estimator
from unsmear.response.response import Response
from unsmear.settings import require_count, require_seed, resolve
from unsmear.summary import Summarised, Summary
from unsmear.tally.migration import MigrationCounts
from unsmear.tally.tally import Tally
from unsmear.tally.validate import require_level

_ENOUGH = 5.0  # expected events for a cell to count by itself
# Expected events from which a cell's own weights count for half of its variance.
_OWN_VARIANCE = 10.0
_LEAST_VARIANCE = 0.1  # of that for typical weights, as the correction could take it below 0


@dataclass(frozen=True, repr=False)
class GoodnessOfFit(Summarised):
    """GoodnessOfFit holds what `goodness_of_fit` found.

    Attributes
    ----------
    chi2, ndf, p_value
        Of the fitted matrix against the counted one.
    pulls
        Counted minus fitted in each cell, as the signed root of the Poisson deviance.
    """

    chi2: float
    ndf: float
    p_value: float
    pulls: Hist

    def summary(self) -> Summary:
        """Return the facts that printing shows."""
        return Summary(
            "Goodness of fit",
            {"χ² / ndf": f"{self.chi2:.1f} / {self.ndf:.1f}", "p": f"{self.p_value:.3g}"},
        )


class _Outcomes(NamedTuple):
    """The outcomes say what becomes of each truth bin's events, in units of a typical event.

    Each array is indexed [measured bin or none, truth bin].
    """

    observed: Floats
    expected: Floats
    variances: Floats
    per_cell: Floats
    """A column has this many events for each unit of its cells."""


def goodness_of_fit(response: Response) -> GoodnessOfFit:
    """Test a smooth response against the raw counts, by Pearson's χ² over cells and misses.

    Rows of one event may be lost together, but are taken to be smeared independently.
    Cells that expect few events are pooled within their column. The spline's leverage on the cells
    is taken off the degrees of freedom. The paper's estimators do not know theirs, so their p is
    too high. The histogram estimator fits exactly, and has none left.

    Parameters
    ----------
    response
        From `estimate`.

    Examples
    --------
    >>> tally = unsmear.process("data/dy_mc.root", [30, 40, 55, 75, 100, 140, 200])
    >>> unsmear.checks.goodness_of_fit(unsmear.estimate(tally)).p_value > 0.01
    True
    """
    detector = response.detector
    outcomes = _outcomes(detector.counts, detector.matrix)
    pulls = matrix_hist(detector.measured_bins, detector.truth_bins, _pulls(outcomes))
    if isinstance(response.estimator, Histogram):
        return GoodnessOfFit(0.0, 0.0, 1.0, pulls)

    alone = _alone(outcomes.expected)
    observed, expected, variances = (_pooled(cells, alone) for cells in outcomes[:3])
    chi2 = float(_chi2(observed, expected, variances).sum())
    if response.tally is not None and response.tally.event_covariance is not None:
        # The part that tests the efficiency, measured against lost, has a larger variance than was
        # assumed.
        of_efficiency = (
            _chi2(*(np.stack([cells[:-1].sum(0), cells[-1]]) for cells in outcomes[:3])) * alone[-1]
        )
        chi2 -= float(of_efficiency @ (1 - 1 / _lost_together(response.tally, detector)))
    free = np.maximum((variances > 0).sum(0) - 1, 0)
    ndf = float(free.sum())
    if detector.noise:
        leverage = (
            _leverage(detector.noise, outcomes.per_cell, alone, variances)
            + detector.noise.counted**2 * free
        )
        ndf = max(ndf - float(np.minimum(leverage, free).sum()), min(ndf, 1.0))
    return GoodnessOfFit(chi2, ndf, float(chdtrc(ndf, chi2)) if ndf else 1.0, pulls)


def _outcomes(counts: MigrationCounts, matrix: Floats) -> _Outcomes:
    """Return the counted and the expected outcomes of each truth bin.

    With two weights a cell holds β Σv, for the column's β = Σwv / Σv². The rest of Σw is then
    independent of it.

    That rest is the last row: the lost events, and the measured ones' w − β v.
    """
    truth, seen = counts.truth, counts.paired.total(0)
    events = np.where(truth.values > 0, truth.entries, 0)
    unit = ratio(events, truth.values)
    overall = ratio(seen.cross.sum(), seen.measured.variances.sum())
    beta = np.where(
        seen.measured.variances > 0, ratio(seen.cross, seen.measured.variances), overall
    )
    cells = counts.migration.scaled(beta * unit)
    observed = np.vstack([cells.values, events - cells.values.sum(0)])
    expected = np.vstack([beta * matrix, np.maximum(1 - beta * matrix.sum(0), 0)]) * events

    scatter = seen.difference_variances(ratio(1, beta)) * (beta * unit) ** 2
    scatter_sum = (seen.truth.values - beta * seen.measured.values) * unit
    typical = np.vstack([expected[:-1], np.maximum(expected[-1] - scatter_sum, 0) + scatter])
    # A cell's own Σw², corrected to the expected number of events, is the same for equal weights.
    # Otherwise it shows a heavy event, or weights that depend on the outcome.
    squares = np.vstack([cells.variances, truth.variances * unit**2 - cells.variances.sum(0)])
    own, share = squares + expected - observed, typical / (typical + _OWN_VARIANCE)
    variances = np.maximum(typical + share * (own - typical), _LEAST_VARIANCE * typical)
    return _Outcomes(observed, expected, variances, beta * events)


def _chi2(observed: Floats, expected: Floats, variances: Floats) -> Floats:
    """Return the χ² of each column, whose total is free.

    That freedom matters only where the variances are not the expected counts.
    """
    total = ratio(
        ratio(observed * expected, variances).sum(0), ratio(expected**2, variances).sum(0)
    )
    return np.asarray(ratio((observed - total * expected) ** 2, variances).sum(0))


def _lost_together(tally: Tally, detector: Detector) -> Floats:
    """Return the factor 1 + c h by which rows of one event raise each efficiency's variance.

    A row has h others of its event in its bin. Their being measured has the correlation c, which is
    taken to be the same in all bins: what such pairs add to the variance of measured − efficiency ×
    truth, over the most they could.
    """
    counts, size = detector.counts, detector.measured_bins.size
    pairs = tally.covariance() - tally.counts.covariance()
    residual = np.concatenate([1 - detector.fake_fraction, -counts.matrix.sum(0)])
    spread = np.sqrt(counts.efficiency_variances * counts.truth.entries)
    correlation = np.clip(
        ratio(residual @ pairs @ residual, spread @ pairs[size:, size:] @ spread), 0, 1
    )
    return np.asarray(
        1 + correlation * np.maximum(ratio(pairs.diagonal()[size:], counts.truth.variances), 0)
    )


def _pulls(outcomes: _Outcomes) -> Floats:
    """Return the signed root of each cell's Poisson deviance, as [measured, truth]."""
    seen, due = np.maximum(outcomes.observed[:-1], 0), np.maximum(outcomes.expected[:-1], 1e-12)
    return np.asarray(
        np.sign(seen - due) * np.sqrt(np.maximum(2 * (xlogy(seen, seen / due) - seen + due), 0))
    )


def _alone(expected: Floats) -> Bools:
    """Mark the cells that are not pooled; too small a pool takes in its column's largest cell."""
    alone = expected >= _ENOUGH
    pool = (expected * ~alone).sum(0)
    largest = np.arange(len(expected))[:, None] == expected.argmax(0)
    return np.asarray(alone & ~(largest & (pool > 0) & (pool < _ENOUGH)))


def _pooled(cells: Floats, alone: Bools) -> Floats:
    """Return the cells with one more row, which holds each column's pool."""
    return np.concatenate([cells * alone, (cells * ~alone).sum(-2, keepdims=True)], -2)


def _leverage(noise: Noise, per_cell: Floats, alone: Bools, variances: Floats) -> Floats:
    """Return the fit's variance over the counts', summed over each column's cells.

    The fit used finer cells, so only this part of its freedom shows in these ones.
    """
    modes = np.concatenate([noise.fitted_modes, noise.column_modes]) * per_cell
    moves = _pooled(np.concatenate([modes, -modes.sum(1, keepdims=True)], 1), alone)
    return np.asarray(ratio((moves**2).sum(0), variances).sum(0))


@dataclass(frozen=True, repr=False)
class Comparison(Summarised):
    """Comparison holds what `compare_estimators` found.

    Attributes
    ----------
    excess
        For each estimator, the mean squared error of a cell beyond that of the best one, which
        comes first.
    errors
        Of ``excess``, from the scatter between folds.
    failures
        Estimators that could not be fitted, each with the cause.
    """

    excess: Mapping[str, float]
    errors: Mapping[str, float]
    failures: Mapping[str, str]

    @property
    def best(self) -> str:
        """The best estimator is the one with the least error; this is its name."""
        return next(iter(self.excess))

    def summary(self) -> Summary:
        """Return the table that printing shows."""
        rows = [
            [name, f"{excess:.3g}", f"{self.errors[name]:.2g}"]
            for name, excess in self.excess.items()
        ]
        header = ["Estimator", "Squared error above the best", "±"]
        return Summary(
            "Estimators by cross-validation", {"Best": self.best, **self.failures}, header, rows
        )


def compare_estimators(
    tally: Tally,
    estimators: Iterable[Any] | Mapping[str, Any] | None = None,
    *,
    folds: int = 5,
    seed: int = 0,
) -> Comparison:
    """Rank estimators by cross-validation on your own simulation.

    Each is fitted on all folds but one, and scored by its matrix's squared distance from that
    fold's counts. Each truth bin with events in that fold counts alike. The fold's own noise is the
    same for every estimator, so only differences mean anything.

    Parameters
    ----------
    tally
        The simulation.
    estimators
        Names or `Estimator` objects, in a list or in a mapping by names of your own; by default all
        built-in ones.
    folds
        The number of parts into which the events are dealt.
    seed
        Of that deal.

    Examples
    --------
    >>> tally = unsmear.process("data/dy_mc.root", np.linspace(20, 200, 19))
    >>> unsmear.checks.compare_estimators(tally, ["histogram", "spline"]).best
    'spline'
    """
    chosen: dict[str, Estimator] = {}
    estimators = [estimators] if isinstance(estimators, str | Estimator) else estimators
    for item in ESTIMATORS if estimators is None else estimators:
        named = isinstance(estimators, Mapping)
        choice = estimators[item] if named else item  # type: ignore[index]
        estimator = resolve(choice, ESTIMATORS, "estimator", base=Estimator)
        name = item if named else estimator.name
        chosen[name if name not in chosen else f"{name} {len(chosen) + 1}"] = estimator
    if not chosen:
        raise InputError("there are no estimators to compare")
    for level in ("truth", "measured"):
        require_level(tally, level, "the simulation")

    parts = tally.nominal.split(require_count(folds, "folds", 2, 100), require_seed(seed))
    scores: dict[str, list[float]] = {name: [] for name in chosen}
    failures = {}
    for held in parts:
        training, counts = sum(part for part in parts if part is not held), held.counts
        assert isinstance(training, Tally)
        simulation = Simulation.of(training)
        filled = counts.truth.values > 0
        for name in list(scores):
            try:
                residuals = run_estimator(chosen[name], simulation).matrix - counts.matrix
                squares = residuals[:, filled] ** 2
                scores[name].append(float(ratio(squares.sum(), squares.size)))
            except InputError as error:
                failures[name] = str(error)
                del scores[name]
    if not scores:
        raise InputError(next(iter(failures.values())))
    ranked = sorted(scores, key=lambda name: sum(scores[name]))
    excess = {name: np.subtract(scores[name], scores[ranked[0]]) for name in ranked}
    return Comparison(
        {name: float(each.mean()) for name, each in excess.items()},
        {name: float(each.std(ddof=1) / np.sqrt(folds)) for name, each in excess.items()},
        failures,
    )
