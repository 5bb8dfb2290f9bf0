"""What an estimator is, and what it returns."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike

from unsmear.arrays import Floats
from unsmear.errors import UnsmearWarning
from unsmear.tally.tally import Tally


class FittedKernel(ABC):
    """k(y|x): the density of the measured y at a true x, among events that are measured at all."""

    def __call__(self, y: ArrayLike, x: ArrayLike) -> Floats:
        ys, xs = np.broadcast_arrays(np.asarray(y, float), np.asarray(x, float))
        density = np.full(ys.shape, np.nan)
        for value in np.unique(xs[np.isfinite(xs)]):
            same = (xs == value) & ~np.isnan(ys)
            density[same] = self._density(ys[same], float(value))
        return density[()]

    @abstractmethod
    def _density(self, y: Floats, x: float) -> Floats: ...


@dataclass(frozen=True, eq=False)
class Noise:
    """How the matrix fluctuates with the simulation, to first order. All parts are independent."""

    counted: Floats
    """For each column, the fraction of the raw counts' own noise that it carries."""
    modes: Floats
    """One-sigma variations of the whole matrix, as [mode, measured, truth]."""
    column_modes: Floats
    """Likewise, but each column varies by itself."""

    def __post_init__(self) -> None:
        # One memory order, so that sums round alike before saving and after loading.
        for name in ("modes", "column_modes"):
            object.__setattr__(self, name, np.ascontiguousarray(getattr(self, name)))

    @classmethod
    def of_counts(cls, shape: tuple[int, ...], fraction: float = 1.0) -> "Noise":
        return cls(np.full(shape[1], fraction), np.zeros((0, *shape)), np.zeros((0, *shape)))


@dataclass(frozen=True, eq=False)
class Estimate:
    matrix: Floats
    truth: Floats
    """The weight in each truth bin; 0 where the column is empty."""
    noise: Noise | None = None
    """None where only a bootstrap can tell."""
    details: Mapping[str, Any] = field(default_factory=dict)
    """What the estimator chose, as plain data."""
    kernel: FittedKernel | None = None
    complaints: tuple[str, ...] = ()
    """What the user should be warned of."""


class Estimator(ABC):
    """A frozen settings object that turns a tally into a matrix."""

    name: ClassVar[str]
    _warning: ClassVar[type[UnsmearWarning]] = UnsmearWarning

    @abstractmethod
    def _estimate(self, tally: Tally, dispersion: float = 1.0) -> Estimate: ...
