import numpy as np
import pytest

from unsmear import Tally
from unsmear.numerics.arrays import distinct, edges_below


@pytest.mark.parametrize(
    "bins",
    [
        np.linspace(20, 400, 41),
        [0, 1e-3, 1, 13_000],
        np.geomspace(1e-9, 1e9, 30),
        [1e9, 1e9 + 1],
        [-1, 1],
    ],
)
@pytest.mark.parametrize("fine", [False, True])
def test_the_table_finds_what_bisection_does(bins, fine):
    rng = np.random.default_rng(0)
    edges = Tally(bins).truth_grid.edges[0] if fine else np.array(bins, float)
    near = [edges, np.nextafter(edges, np.inf), np.nextafter(edges, -np.inf)]
    extremes = [np.nan, np.inf, -np.inf, 1e308, -1e308, 0.0]
    values = np.concatenate([*near, extremes, rng.uniform(edges[0] - 1, edges[-1] + 1, 5000)])
    np.testing.assert_array_equal(
        edges_below(edges, values), np.searchsorted(edges, values, "right")
    )


@pytest.mark.parametrize(("count", "size"), [(0, 10), (5, 10_000), (1000, 10_000), (1000, 3)])
def test_marking_finds_what_sorting_does(count, size):
    keys = np.random.default_rng(0).integers(0, size, count)
    for ours, theirs in zip(
        distinct(keys, size), np.unique(keys, return_inverse=True), strict=True
    ):
        np.testing.assert_array_equal(ours, theirs)
