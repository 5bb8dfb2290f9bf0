"""Bins and grids of two dimensions, where each slice may have edges of its own."""

import json
import pickle
from itertools import pairwise

import hist
import numpy as np
import pytest

from unsmear import InputError, Pairs, Tally
from unsmear.histograms.binning import Binning
from unsmear.tally.grid import Grid

OWN = ([[0, 1, 2, 4, 8], [0, 1, 2, 3], [1, 2, 5]], [0, 1, 2, 4])
SAME = ([0, 1, 2, 4, 8], [0, 1, 2, 4])


def values(events=4000, seed=0):
    rng = np.random.default_rng(seed)
    return np.round(rng.uniform([-1, -1], [9, 5], (events, 2)), 1)  # many lie on an edge


def test_each_slice_counts_in_its_own_bins():
    points = values()
    counted = Tally(OWN).fill(Pairs(points, points)).truth.values()
    expected = [
        np.sum(
            (low <= points[:, 0])
            & (points[:, 0] < high)
            & (below <= points[:, 1])
            & (points[:, 1] < above)
        )
        for edges, below, above in zip(OWN[0], OWN[1], OWN[1][1:], strict=False)
        for low, high in pairwise(edges)
    ]
    assert counted.tolist() == expected


def test_the_fine_cells_of_two_dimensions_sum_to_the_bins_and_their_flow():
    points = values()
    expected = hist.Hist(*map(hist.axis.Variable, SAME)).fill(*points.T)
    tally = Tally(SAME).fill(Pairs(points, points))
    assert tally.truth_grid.subdivisions == 40
    assert np.array_equal(tally.truth.values(flow=True), expected.values(flow=True))


def test_bins_of_each_slices_own_know_their_places():
    bins = Binning.of(OWN)
    assert bins.volumes.tolist() == [1, 1, 2, 4, 1, 1, 1, 2, 6]
    assert bins.bin_names()[-1] == "[2, 5) × [2, 4)"
    assert [line.tolist() for line in bins.lines(0)] == [[0, 1, 2, 3], [4, 5, 6], [7, 8]]
    assert sorted(line.tolist() for line in bins.lines(1) if len(line) > 1) == [[0, 4], [1, 5, 7]]
    assert [each.values().tolist() for each in bins.slice_hists(np.arange(9.0))] == [
        [0, 1, 2, 3],
        [4, 5, 6],
        [7, 8],
    ]
    assert bins.slice_hists(np.arange(9.0))[2].axes[0].edges.tolist() == [1, 2, 5]
    assert Binning.of(bins.edges) == bins


def test_slices_merge_where_their_edges_nest():
    wide = Binning.of(([[0, 2], [1, 5]], [0, 2, 4]))
    assert (wide.merging(Binning.of(OWN), "the result") @ 2.0 ** np.arange(9)).tolist() == [
        1 + 2 + 16 + 32,
        128 + 256,
    ]
    with pytest.raises(InputError, match="no edge at 4"):
        Binning.of(([0, 4], [0, 2])).merging(Binning.of(OWN), "the result")


def test_slices_that_differ_only_by_rounding_are_ordinary_bins():
    edges = np.linspace(0.1, 0.7, 7)
    assert Binning.of(([edges, edges.astype(np.float32)], [0, 1, 2])).shape == (6, 2)


def test_every_slice_needs_its_edges():
    with pytest.raises(InputError, match="edges for 2 slice"):
        Binning.of((OWN[0][:2], OWN[1]))


@pytest.mark.parametrize("bins", [OWN, SAME])
def test_a_fine_cell_lies_in_the_counted_cell_of_its_events(bins):
    fine, points = Grid.of(Binning.of(bins)), np.r_[values(), [[np.nan, np.nan]]]
    shared = fine.shared_with(Grid.of_bins(fine.binning))
    assert np.array_equal(
        fine.cells_in(shared)[fine.locate(points, "truth")], shared.locate(points, "truth")
    )
    assert fine.shared_with(Grid.of(fine.binning, 3)) is None


def test_grids_survive_saving_and_pickling():
    bins = Binning.of(OWN)
    for grid in (
        Grid.of(bins),
        Grid.of_histogram(bins, Binning.of((np.arange(-1, 9, 0.5), OWN[1])), "it"),
    ):
        assert (
            Grid.of_record(json.loads(json.dumps(Grid.record(grid))))
            == grid
            == pickle.loads(pickle.dumps(grid))
        )
