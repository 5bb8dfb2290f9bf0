"""A profile-likelihood interval ends where the best fit has become unlikely enough."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from unsmear.histfactory.minimise import minimise
from unsmear.histfactory.nll import Evaluation
from unsmear.numerics.arrays import Floats, ratio

_ROUNDS = 25
_AT_ONCE = 2_000_000  # numbers in an array over the limits that are sought together
_PROFILE_STEPS = 40
_NEWTON_STEPS = 60  # for one point of a profile, which starts near its minimum
_FAILURES = 5  # of such fits, after which a limit is given up
_FURTHEST = 200  # errors from the best fit; a profile that has not risen by then is flat
_TOLERANCE = 2e-3  # in standard deviations
# The spring's width, in errors of the sum. Any width is exact, and a narrow one holds the sum near
# where it is put.
_SPRING = 0.03


class _Step(NamedTuple):
    """A step is one point of the profile."""

    point: Floats
    distance: float  # from the best fit, outwards, in errors
    root: float  # √(2 Δ(−ln L))
    slope: float  # of −ln L, by the distance


def profile_limits(best: Evaluation, covariance: Floats, rows: Floats, z: float) -> Floats:
    """Return the lower and upper limits of ``rows @ coefficients``, as [side, row].

    At a limit −2 ln L, minimised over all else, has risen by z². NaN means that the likelihood
    never falls so far, or that a fit failed. ``covariance`` is that of all the parameters.
    """
    sides = np.repeat([-1.0, 1.0], len(rows))
    outwards = np.zeros((len(sides), len(best.point)))
    outwards[:, : rows.shape[1]] = sides[:, None] * np.vstack([rows, rows])
    entries = sum(len(each.morphs.cells) for each in best.objective.prediction.channels.values())
    batches = np.array_split(outwards, min(1 + len(sides) * entries // _AT_ONCE, len(sides)))
    limits = sides * np.concatenate([_furthest(best, covariance, each, z) for each in batches])
    for index in np.flatnonzero(np.isnan(limits)):
        limits[index] = profile_limit(best, covariance, rows[index % len(rows)], sides[index] * z)
    return np.asarray(limits.reshape(2, -1))


@np.errstate(all="ignore")  # a limit that overflows is left to the slow search
def _furthest(best: Evaluation, covariance: Floats, outwards: Floats, z: float) -> Floats:
    """Return the largest ``outwards @ point`` of each row at which −2 ln L has risen by z², or NaN.

    All rows move together. Each step goes to where a quadratic model of −ln L has that extreme,
    and the model's inverse Hessian starts as the ``covariance`` and learns from the steps.

    References
    ----------
    Venzon and Moolgavkar, Appl. Statist. 37 (1988) 87. Nocedal, Math. Comp. 35 (1980) 773.
    """
    limits, active = np.full(len(outwards), np.nan), np.arange(len(outwards))
    points = np.tile(best.point, (len(outwards), 1))
    values, gradients = np.full(len(points), best.value), np.zeros_like(points)
    history: list[tuple[Floats, Floats]] = []
    for _ in range(_ROUNDS):
        downhill = _solved(covariance, history, gradients)
        along = _solved(covariance, history, outwards)
        room = z**2 - 2 * (values - best.value) + _dot(gradients, downhill)
        slope = np.sqrt(np.maximum(room, 0) / _dot(outwards, along))[:, None]
        steps = slope * along - downhill
        points, lengths = points + steps, _dot(steps, slope * outwards - gradients)
        risen = np.abs(2 * (values - best.value) - z**2) < 10 * z * _TOLERANCE
        found = risen & (np.abs(lengths) < _TOLERANCE**2) & (room > 0)
        limits[active[found]] = _dot(outwards, points)[found]
        going = ~found & np.isfinite(lengths)
        if not going.any():
            break
        active, outwards, points = active[going], outwards[going], points[going]
        before = gradients[going]
        values, gradients = best.objective.at_many(points)
        history = [(step[going], change[going]) for step, change in history]
        history.append((steps[going], gradients - before))
    return limits


def _solved(
    covariance: Floats, history: Sequence[tuple[Floats, Floats]], vectors: Floats
) -> Floats:
    """Multiply each row by its inverse Hessian, as BFGS has it from the steps taken."""
    # A step along which the function did not curve upwards teaches nothing.
    rates = [ratio(1, np.maximum(_dot(step, change), 0))[:, None] for step, change in history]
    shares = []
    for (step, change), rate in zip(history[::-1], rates[::-1], strict=True):
        shares.append(rate * _dot(step, vectors)[:, None])
        vectors = vectors - shares[-1] * change
    vectors = vectors @ covariance
    for (step, change), rate, share in zip(history, rates, shares[::-1], strict=True):
        vectors += (share - rate * _dot(change, vectors)[:, None]) * step
    return vectors


def _dot(first: Floats, second: Floats) -> Floats:
    return np.asarray(np.einsum("ij,ij->i", first, second))


def profile_limit(best: Evaluation, covariance: Floats, row: Floats, z: float) -> float:
    """Find one of the `profile_limits` by following the profile outwards, which is slow but sure.

    The sign of z gives the side. The sum is held by a spring, as one more row of the penalty:
    wherever such a fit ends is a point of the profile, and the spring's tension is the profile's
    slope. Newton's method then solves √(2 Δ(−ln L)) = |z|, which is nearly linear.
    """
    objective, size = best.objective, len(row)
    error = float(np.sqrt(row @ covariance[:size, :size] @ row))
    if not error:
        return float(row @ best.coefficients)
    # The other parameters start by following the sum linearly, along this path.
    outwards, path = np.sign(z) * row / error, np.sign(z) * covariance[:, :size] @ row / error
    origin, penalty = (
        outwards @ best.coefficients,
        np.vstack([objective.penalty, outwards / _SPRING]),
    )
    targets = np.broadcast_to(objective.target, len(objective.penalty))

    def fit(start: _Step, distance: float, slope: float) -> _Step | None:
        anchor = distance + slope * _SPRING**2
        held = replace(
            objective, penalty=penalty, target=np.append(targets, (origin + anchor) / _SPRING)
        )
        guess = start.point + path * (distance - start.distance)
        at, converged = minimise(held, guess, _TOLERANCE, _NEWTON_STEPS)
        reached = outwards @ at.coefficients - origin
        stretch = (anchor - reached) / _SPRING
        root = np.sqrt(max(2 * (at.value - best.value) - stretch**2, 0))
        return _Step(at.point, reached, root, stretch / _SPRING) if converged else None

    return float(
        np.sign(z) * error * (origin + _crossing(fit, _Step(best.point, 0, 0, abs(z)), abs(z)))
    )


def _crossing(fit: Callable[[_Step, float, float], _Step | None], inside: _Step, z: float) -> float:
    """Find the distance at which the root is z, by Newton's method or else by bisection."""
    last, wanted, outside, failures = inside, z, np.inf, 0
    for _ in range(_PROFILE_STEPS):
        if failures == _FAILURES or inside.distance > _FURTHEST:
            break
        if (step := fit(last, wanted, last.slope)) is None:
            last, outside, wanted = inside, wanted, (inside.distance + wanted) / 2
            failures += 1
            continue
        wanted = (
            step.distance + (z - step.root) * step.root / step.slope if step.slope > 0 else np.inf
        )
        if abs(step.root - z) < 10 * _TOLERANCE and step.slope > 0:
            return wanted
        last, inside, outside = (
            (step, step, outside) if step.root < z else (step, inside, step.distance)
        )
        if outside - inside.distance < 10 * _TOLERANCE and step is inside:
            outside = np.inf  # that fit had jumped to a worse minimum
        if not inside.distance < wanted < min(outside, 2 * step.distance + 1):
            last, wanted = inside, min((inside.distance + outside) / 2, 2 * inside.distance + 1)
    return np.nan
