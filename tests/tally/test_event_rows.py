import pickle

import awkward as ak
import numpy as np
import pytest

from unsmear import Pairs, Tally

TRUTH, MEASURED = [0, 1, 3], [0, 1, 2, 3]


def jets(seed=0, count=300):
    rng = np.random.default_rng(seed)
    event = rng.integers(0, count // 2, count) * 10**12
    truth, measured = np.where(
        rng.random((2, count)) < 0.85, rng.uniform(-0.5, 3.5, (2, count)), np.nan
    )
    return truth, measured, rng.normal(1, 1, count), rng.normal(1, 1, count), event


def filled(truth, measured, w, v, event):
    return Tally(TRUTH, MEASURED).fill(Pairs(truth, measured, w, measured_weight=v, event=event))


def event_loop(truth, measured, w, v, event):
    total = 0
    for rows in (event == number for number in set(event)):
        levels = [(measured[rows], MEASURED, v[rows]), (truth[rows], TRUTH, w[rows])]
        added = np.concatenate(
            [np.histogram(values, edges, weights=weights)[0] for values, edges, weights in levels]
        )
        total += np.outer(added, added)
    return total


def test_the_covariance_is_that_of_whole_events():
    np.testing.assert_allclose(filled(*jets()).covariance(), event_loop(*jets()), atol=1e-10)


def test_it_adds_scales_splits_and_pickles():
    first, second = filled(*jets(0)), filled(*jets(1))
    total = (first + Tally(TRUTH, MEASURED) + second).scaled(3)
    np.testing.assert_allclose(
        total.covariance(), 9 * (event_loop(*jets(0)) + event_loop(*jets(1))), atol=1e-9
    )
    np.testing.assert_allclose(sum(total.split(3)).covariance(), total.covariance(), atol=1e-9)
    assert pickle.loads(pickle.dumps(total)) == total


def test_two_jets_of_each_event_double_the_variance_of_the_total():
    tally = Tally(MEASURED).fill(Pairs(None, ak.Array([[0.5, 1.5], [2.5, 2.5], [1.5, 0.5]])))
    assert tally.covariance()[:3, :3].sum() == 2 * tally.measured.sum().variance == 12


@pytest.mark.parametrize("event", [[1, 2, 3], [3, 1, 2]])
def test_events_of_one_row_add_nothing(event):
    assert Tally(TRUTH).fill(Pairs([1, 2, 2], [1, 1, 2], event=event)).event_covariance is None
