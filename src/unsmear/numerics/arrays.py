"""Array types, and the few array operations that every stage needs.

A run of neighbouring cells is given as the rising number of each cell's run. Linear algebra is kept
to one thread, as our matrices are small, and on a busy machine more threads only wait for each
other. Two of NumPy's searches are done by look-up tables, as filling a tally would otherwise spend
four fifths of its time in them.
"""

import threading
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from functools import cache, lru_cache, reduce
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray
from threadpoolctl import ThreadpoolController

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Bools = NDArray[np.bool_]


def ratio(numerator: ArrayLike, denominator: ArrayLike) -> Floats:
    """Return the quotient, with 0 wherever the denominator is 0."""
    result = np.zeros(np.broadcast(numerator, denominator).shape)
    np.divide(numerator, denominator, out=result, where=np.not_equal(denominator, 0))
    return result


def kron(factors: Sequence[NDArray[Any]]) -> Floats:
    """Return the vector or matrix for the flat bins, from one for each axis.

    The first runs fastest.
    """
    return np.asarray(reduce(np.kron, reversed(factors)), float)


def sum_by(index: Ints, weights: Floats, size: int) -> Floats:
    """Return the sum of the weights for each index from 0 to ``size - 1``."""
    return np.bincount(index, weights, minlength=size).astype(float, copy=False)


def eigh(matrix: Floats) -> tuple[Floats, Floats]:
    """Return the rising eigenvalues of a symmetric matrix, and its eigenvectors as columns."""
    try:
        sizes, directions = np.linalg.eigh(matrix)
    # Divide and conquer can fail on clustered eigenvalues, where plain QR does not.
    except np.linalg.LinAlgError:
        from scipy import linalg

        sizes, directions = linalg.eigh(matrix, driver="ev", check_finite=False)
    return sizes, directions


def full_root(covariance: Floats) -> Floats:
    """Return a factor L with L Lᵀ = covariance.

    Unlike `square_root`, it keeps even the smallest modes.
    """
    sizes, directions = eigh(covariance)
    return np.asarray(directions * np.sqrt(np.maximum(sizes, 0)))


def square_root(covariance: Floats) -> Floats:
    """Return independent one-sigma shifts with this covariance, as [mode, bin].

    At full rank it is the symmetric root of the correlations, whose mode i is mostly a shift of bin
    i.
    """
    errors = np.sqrt(np.maximum(covariance.diagonal(), 0))
    sizes, directions = eigh(ratio(covariance, np.outer(errors, errors)))
    kept = sizes > 1e-9  # the rest is rounding
    modes: Floats = (directions[:, kept] * np.sqrt(sizes[kept])).T * errors
    return (
        (directions[:, kept] @ modes)[errors > 0]
        if kept.sum() == np.count_nonzero(errors)
        else modes
    )


def spaced(positions: Floats, kept: Ints, step: float | Floats) -> Ints:
    """Return indices of rising ``positions`` about ``step`` apart, from the first of ``kept`` to
    the last and with them all.

    There may be a step for each span between two that are kept.
    """
    lengths = np.diff(positions[kept])
    pieces = np.maximum(np.rint(ratio(lengths, step)), 1).astype(int)
    span = np.repeat(np.arange(len(pieces)), pieces - 1)
    fraction = (np.arange(len(span)) - np.searchsorted(span, span) + 1) / pieces[span]
    wanted = positions[kept][span] + fraction * lengths[span]
    return np.union1d(kept, np.searchsorted((positions[1:] + positions[:-1]) / 2, wanted))


def first_of_each(run: Ints) -> Ints:
    """Return the index at which each run of equal numbers starts."""
    return np.flatnonzero(np.diff(run, prepend=run[0] - 1))


def shares_within(run: Ints, weights: Floats) -> Floats:
    """Return each member's part of the weight of its run; equal parts where that is 0."""
    shares = ratio(weights, sum_by(run, weights, run[-1] + 1)[run]) + 1e-12
    return np.asarray(shares / sum_by(run, shares, run[-1] + 1)[run])


def cut_runs(run: Ints, length: Floats) -> Ints:
    """Cut each run into pieces of about equal length, at most about 1: the piece of each of its
    members.
    """
    starts = first_of_each(run)
    length = np.clip(length, 1e-9, 1)
    totals, before = np.add.reduceat(length, starts), length.cumsum() - length
    pieces = np.maximum(np.ceil(totals - 1e-3), 1)
    within = ((before - before[starts][run] + length / 2) * (pieces / totals)[run]).astype(int)
    return np.cumsum(np.r_[False, (np.diff(run) > 0) | (np.diff(within) > 0)])


_lock, _limit = threading.Lock(), ExitStack()
_users = 0


@cache
def _libraries() -> ThreadpoolController:
    """Return the BLAS libraries.

    Finding them takes milliseconds, and limiting them microseconds.
    """
    return ThreadpoolController().select(user_api="blas")


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Limit BLAS to one thread, as a context or a decorator.

    The limit holds for the whole process, so of nested or concurrent users the last to leave lifts
    it.
    """
    global _users
    with _lock:
        if not _users:
            _limit.enter_context(_libraries().limit(limits=1))
        _users += 1
    try:
        yield
    finally:
        with _lock:
            _users -= 1
            if not _users:
                _limit.close()


_FEW = 2_000  # values, below which a table does not pay for itself
_MOST_SLOTS = 2**17  # a megabyte, which stays in the processor's cache
# Possible keys for each given one, beyond which sorting is faster than marking them.
_SPARSEST = 100


def edges_below(edges: Floats, values: Floats) -> Ints:
    """Return exactly ``np.searchsorted(edges, values, "right")``.

    The range is cut into equal slots. As the slot rises with the value, edges in earlier slots lie
    below a value and those in later ones above it, whatever the rounding. That leaves one
    comparison, with the slot's own edge.
    """
    if len(values) < _FEW:
        return np.searchsorted(edges, values, "right")
    slots, earlier, own_edge, crowded = _table(edges.tobytes())
    slot = _slot(values, edges, slots)
    count: Ints = earlier.take(slot)
    count += values >= own_edge.take(slot)
    if crowded is not None:
        unsure = np.flatnonzero(crowded.take(slot))
        count[unsure] = np.searchsorted(edges, values[unsure], "right")
    return count


def _slot(values: Floats, edges: Floats, slots: int) -> Ints:
    """Return each value's slot, from 0 to ``slots`` within the edges.

    The one after is for all that lies well above them, and NaN.
    """
    with np.errstate(over="ignore"):
        position = values - edges[0]
        position *= slots / (edges[-1] - edges[0])
    np.fmin(position, slots + 1, out=position)
    np.maximum(position, 0, out=position)
    return np.asarray(position, np.int64)


@lru_cache(maxsize=32)
def _table(packed_edges: bytes) -> tuple[int, Ints, Floats, Bools | None]:
    """Return the number of slots; and for each the edges before it, its first own edge, and whether
    it has more.
    """
    edges = np.frombuffer(packed_edges)
    span = edges[-1] - edges[0]
    slots = int(1.01 * span / max(np.diff(edges).min(), span / _MOST_SLOTS)) + 1
    own = np.bincount(_slot(edges, edges, slots), minlength=slots + 2)
    earlier = own.cumsum() - own
    return slots, earlier, np.append(edges, np.nan)[earlier], own > 1 if own.max() > 1 else None


def distinct(keys: Ints, size: int) -> tuple[Ints, Ints]:
    """Return exactly ``np.unique(keys, return_inverse=True)``, for keys from 0 to ``size - 1``."""
    if size > _SPARSEST * len(keys):
        return np.unique(keys, return_inverse=True)
    occupied = np.zeros(size, bool)
    occupied[keys] = True
    found = np.flatnonzero(occupied)
    rank = np.empty(size, np.int32)
    rank[found] = np.arange(len(found), dtype=np.int32)
    return found, rank.take(keys).astype(np.int64)
