"""Array types, and the few array operations that every stage needs."""

from collections.abc import Sequence
from functools import reduce
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Bools = NDArray[np.bool_]


def ratio(numerator: ArrayLike, denominator: ArrayLike) -> Floats:
    """The quotient, with 0 wherever the denominator is 0."""
    result = np.zeros(np.broadcast(numerator, denominator).shape)
    np.divide(numerator, denominator, out=result, where=np.not_equal(denominator, 0))
    return result


def kron(factors: Sequence[NDArray[Any]]) -> Floats:
    """From one vector or matrix for each axis, that for the flat bins, which run fastest along the first."""
    return np.asarray(reduce(np.kron, reversed(factors)), float)


def sum_by(index: Ints, weights: Floats, size: int) -> Floats:
    """The sum of the weights for each index from 0 to ``size - 1``."""
    return np.bincount(index, weights, minlength=size).astype(float, copy=False)
