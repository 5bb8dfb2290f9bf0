"""Unfolding without regularisation."""

from dataclasses import dataclass
from typing import ClassVar

from unsmear.unfolding import linear
from unsmear.unfolding.base import Method, Problem, Solution


@dataclass(frozen=True)
class LeastSquares(Method):
    """The least χ²: no bias from regularisation, but large errors once bins are narrower than the resolution."""

    name: ClassVar[str] = "least_squares"

    def _solve(self, problem: Problem) -> Solution:
        return linear.solve(problem)
