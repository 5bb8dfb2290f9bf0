"""Smooth curves through counts in cells, each with its uncertainty."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np
from scipy.special import expit

from unsmear.numerics.arrays import Floats
from unsmear.numerics.glm import CurveFit, binomial, fit_curve, poisson

# By which the cells must scatter beyond Poisson's law, for the fitted spectrum to be doubted.
_SCATTER_SIGMAS = 4.0


@dataclass(frozen=True, eq=False)
class Curve:
    """A curve has a value in each cell, and independent one-sigma changes as [cell, variation]."""

    values: Floats
    variations: Floats
    fits: Mapping[str, CurveFit] = field(default_factory=dict)
    """The fits that the curve is made of. A variation's curve keeps their structure."""

    @classmethod
    def constant(cls, value: float, cells: int) -> "Curve":
        """Return a constant curve that is known exactly."""
        return cls(np.full(cells, value), np.zeros((cells, 0)))

    @property
    def evidence(self) -> float:
        """The log marginal likelihood, by which two fits of the same events compare."""
        return sum(each.fit.evidence for each in self.fits.values())

    def times(self, other: "Curve") -> "Curve":
        """Return the product with an independent curve."""
        variations = np.hstack(
            [self.variations * other.values[:, None], other.variations * self.values[:, None]]
        )
        return Curve(self.values * other.values, variations, {**self.fits, **other.fits})

    def padded(self, span: slice, cells: int, *, with_zeros: bool = False) -> "Curve":
        """Extend the curve from a span to all cells, with the nearest value or with zeros."""
        nearest = np.arange(cells).clip(span.start, span.stop - 1)
        kept = (nearest == np.arange(cells)) | (not with_zeros)
        values, variations = (
            self.values[nearest - span.start],
            self.variations[nearest - span.start],
        )
        return replace(self, values=values * kept, variations=variations * kept[:, None])


def fit_counts(u: Floats, counts: Floats, offset: Floats, nominal: Curve | None = None) -> Curve:
    """Return the means of Poisson counts at the coordinates ``u``, as exp(offset + a smooth
    function).
    """
    # Normalised so, a variation's function is near the nominal's whatever its number of events.
    offset = offset + np.log(max(counts.sum(), 1) / np.exp(offset).sum())
    fit = fit_curve(
        u, poisson(counts, offset), nominal=nominal.fits.get("counts") if nominal else None
    )
    expected = np.exp(fit.predictor + offset)
    return Curve(expected, expected[:, None] * fit.variations, {"counts": fit})


def fit_fraction(
    u: Floats, passed: Floats, failed: Floats, stiffening: float = 1.0, nominal: Curve | None = None
) -> Curve:
    """Return the probability to pass, whose logit is a smooth function, from counts of events."""
    fit = fit_curve(
        u, binomial(passed, failed), stiffening, nominal.fits.get("fraction") if nominal else None
    )
    chance = expit(fit.predictor)
    return Curve(
        chance, (chance * expit(-fit.predictor))[:, None] * fit.variations, {"fraction": fit}
    )


def own_share(counts: Floats, expected: Floats) -> Floats:
    """Return how far to trust each cell's own count: not at all, unless they scatter about the fit
    beyond chance.

    If the true means scatter about the fitted μ by a relative variance a, then Σ[(n − μ)² − n]
    estimates a Σμ², with the variance 2 Σμ² where a is 0. The best linear guess of a cell's mean
    takes aμ / (1 + aμ) from its count.
    """
    seen = counts * (expected > 0)
    excess, squares = np.sum((seen - expected) ** 2 - seen), np.sum(expected**2)
    if excess < _SCATTER_SIGMAS * np.sqrt(2 * squares):
        return np.zeros(len(seen))
    return np.asarray(1 - 1 / (1 + expected * excess / squares))
