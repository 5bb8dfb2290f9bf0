import matplotlib.pyplot as plt
import numpy as np
import pytest

import unsmear
from unsmear import plot

BINS = [[20, 30, 50, 100], [20, 50]], [0, 1, 2]


@pytest.fixture
def result():
    yield unsmear.unfold(
        [400, 200, 100, 300], unsmear.Response.from_matrix(0.5 * np.eye(4), [4, 3, 2, 1], BINS)
    )
    plt.close("all")


def points(ax):
    return [container.lines[0].get_xydata().tolist() for container in ax.containers]


def test_each_slice_has_its_curve_per_unit_and_its_ratio(result):
    top, first, second = plot.slices(result, [800, 800, 100, 600]).axes
    assert points(top) == [[[25, 800], [40, 200], [75, 40]], [[35, 20]]]
    assert points(first) == [[[25, 1], [40, 0.5], [75, 2]]]
    assert points(second) == [[[35, 1]]]
    assert [text.get_text() for text in top.get_legend().texts] == [
        "Truth",
        r"[0, 1) ($\times 10^{1}$)",
        "[1, 2)",
    ]


def test_a_cross_section_is_drawn_as_it_is_on_the_users_axes(result):
    cross_section, ax = result.cross_section(2.0), plt.subplots()[1]
    assert plot.slices(cross_section, spacing=1, ax=ax) is ax.figure
    assert [y for curve in points(ax) for _, y in curve] == pytest.approx(
        cross_section.unfolded.values
    )


def test_one_dimension_has_no_slices():
    with pytest.raises(unsmear.InputError, match=r"use plot\.spectrum"):
        plot.slices(
            unsmear.unfold([4, 2], unsmear.Response.from_matrix(np.eye(2), [1, 1], [0, 1, 2]))
        )
