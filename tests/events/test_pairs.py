import json
import pickle
import subprocess
import sys

import awkward as ak
import numpy as np
import pytest
from events.samples import refusal
from numpy.testing import assert_array_equal

from unsmear import Pairs
from unsmear.events.provenance import Provenance

NAN = np.nan


def assert_rows(pairs, truth, measured, weight):
    for ours, expected in zip(
        (pairs.truth, pairs.measured, pairs.weight), (truth, measured, weight), strict=True
    ):
        assert_array_equal(ours, np.array(expected, float), strict=True)


@pytest.mark.parametrize(
    "convert",
    [
        list,
        tuple,
        ak.Array,
        lambda values: np.array(values, np.float32),
        lambda values: np.ma.masked_equal([value or -5 for value in values], -5),
    ],
)
def test_every_kind_of_array_marks_failures(convert):
    pairs = Pairs(convert([1, None, 3, None]), convert([5, 6, None, None]), convert([1, 2, 3, 4]))
    assert_rows(pairs, [1, NAN, 3], [5, 6, NAN], [1, 2, 3])
    assert (len(pairs), pairs.provenance.events, pairs.provenance.sum_weights) == (3, 4, 10)
    assert repr(pairs) == "<Pairs from 4 events: 1 at both levels, 1 truth only, 1 measured only>"


def test_collision_data_have_no_truth():
    assert_rows(Pairs(None, [5, NAN, 7]), [NAN, NAN], [5, 7], [1, 1])


def test_a_tuple_of_numbers_is_events_and_a_tuple_of_arrays_is_dimensions():
    assert_rows(Pairs((1, 2), (3, 4)), [1, 2], [3, 4], [1, 1])
    expected = [[1, 4], [NAN, NAN], [3, 6]], [[7, 1], [8, 2], [NAN, NAN]], [1, 1, 1]
    truth, measured = ([1, 2, 3], [4, NAN, 6]), (ak.Array([7, 8, None]), np.array([1, 2, 3]))
    assert_rows(Pairs(truth, measured), *expected)
    assert_rows(Pairs(np.transpose(truth), [[7, 1], [8, 2], [None, 3]]), *expected)


def test_jagged_objects_take_their_events_weight():
    truth, measured = (
        ak.Array([[1, 2], [], None, [4], [None]]),
        ak.Array([[5, None], [], [7, 8], [], [None]]),
    )
    pairs = Pairs(truth, measured, [10, 20, 30, 40, 50])
    assert_rows(pairs, [1, 2, NAN, NAN, 4], [5, NAN, 7, 8, NAN], [10, 10, 30, 30, 40])
    assert (pairs.provenance.events, pairs.provenance.sum_weights) == (5, 150)


def test_jagged_objects_may_have_weights_of_their_own():
    objects = ak.Array([[1, 2], [], [3]])
    assert_rows(Pairs(objects, objects, objects * 2), [1, 2, 3], [1, 2, 3], [2, 4, 6])


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (([1, np.inf], [1, 2]), "truth has infinite values"),
        (([1], [1], [NAN]), "finite weight"),
        (([1], [1], [-np.inf]), "finite weight"),
        (([1, 2], [1, 2], ak.Array([1, None])), "finite weight"),
        (([1, 2], [1]), "truth has 2, measured has 1"),
        (([1, 2], [1, 2], [1]), "weight has 1"),
        ((None, None), "both are None"),
        ((1.0, 1.0), "one value for each event"),
        ((["1"], [1]), "array of numbers"),
        (([1j], [1]), "array of numbers"),
        (([[1, 2], [3]], [1, 2]), "awkward array of lists"),
        ((np.ones((2, 9)), np.ones((2, 9))), "9 dimensions"),
        (([np.ones(2), np.ones(2)], [1, 2]), "as a tuple"),
        ((ak.Array([{"pt": 1}]), [1]), "a number or a list of numbers"),
        ((ak.Array([[1, 2], [3]]), ak.Array([[1], [2, 3]])), "different numbers of objects"),
        (([1], ak.Array([[1, 2]])), "different numbers of objects"),
        (([1], [1], ak.Array([[1, 2]])), "one weight for each event"),
    ],
)
def test_refuses(arguments, cause):
    assert cause in refusal(Pairs, *arguments)


def test_is_immutable_and_leaves_its_input_alone():
    values = np.array([1.0, 2.0])
    pairs = Pairs(values, values, values)
    values[0] = 9
    for held in (pairs, pickle.loads(pickle.dumps(pairs))):
        assert_rows(held, [1, 2], [1, 2], [1, 2])
        with pytest.raises(ValueError, match="read-only"):
            held.truth[0] = 9
        with pytest.raises(AttributeError):
            held.weight = values


def test_adding_concatenates():
    total = sum([Pairs([1, NAN], [2, NAN]), Pairs([3], [4], [5])])
    assert_rows(total, [1, 3], [2, 4], [1, 5])
    assert (total.provenance.events, total.provenance.sum_weights) == (3, 7)
    assert "dimensions" in refusal(total.__add__, Pairs(([1], [2]), ([1], [2])))


def test_a_mask_is_a_cut_and_a_slice_is_a_share():
    pairs = Pairs([1, 2, 3, 4, NAN, NAN, NAN, NAN], [NAN] * 8)
    cut, share = pairs[pairs.truth > 3], pairs[:1]
    assert_rows(cut, [4], [NAN], [1])
    assert_rows(share, [1], [NAN], [1])
    assert (cut.provenance.sum_weights, share.provenance.sum_weights) == (8, 2)
    assert (share + pairs[1:]).provenance == pairs.provenance
    assert len(pairs[[]]) == 0
    with pytest.raises(TypeError, match="mask"):
        pairs[0]


def test_numpy_users_do_not_import_awkward_or_uproot():
    code = (
        "import sys, unsmear; unsmear.Pairs([1], [2]); print({'awkward', 'uproot'} & "
        "set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"


def test_a_second_weight_for_the_detector_level():
    pairs = Pairs([1, 2, NAN], [4, NAN, 6], [2, 3, 4], measured_weight=[1, None, 2])
    assert (pairs.measured_weight.tolist(), pairs.provenance.sum_weights) == ([1, 3, 2], 9)
    assert "measured_weight has NaN" in refusal(Pairs, [1], [1], measured_weight=[NAN])
    single = Pairs([1], [2], [3])
    for held in (single, single + single, single[:1], pickle.loads(pickle.dumps(single))):
        assert held.measured_weight is held.weight
    assert (single + pairs).measured_weight.tolist() == [3, 1, 3, 2]


def test_measured_objects_may_have_weights_of_their_own():
    truth, measured = ak.Array([[1, 2], [3, 4], [], []]), ak.Array([[5, 6], [], [], [7]])
    pairs = Pairs(truth, measured, [10, 20, 30, 40], measured_weight=measured * 2)
    assert pairs.measured_weight.tolist() == [10, 12, 20, 20, 14]


def test_rows_of_one_event():
    jagged = Pairs(None, ak.Array([[1, 2], [], [3]]))
    flat = Pairs(None, [1, 2, 3], [5, 5, 7], event=np.uint64([2**63 + 1, 2**63 + 1, 2**63 + 2]))
    assert (flat.provenance.events, flat.provenance.sum_weights) == (2, 12)
    assert Pairs(None, [1, 2]).event is None
    event = (jagged + flat + Pairs(None, [1, 2]) + jagged).event
    assert np.unique(event, return_inverse=True)[1].tolist() == [0, 0, 1, 2, 2, 3, 4, 5, 6, 6, 7]
    for bad in ([1], [0.5, 1], ["a", "b"], ak.Array([[1], [2, 3]]), ak.Array([1, None])):
        assert "whole number for each" in refusal(Pairs, None, [1, 2], event=bad)


def with_weights():
    variations = {"weight": (np.array([4.0, 4, 4]), {"measured_weight": [3, 3, 3]})}
    return Pairs(
        [1, NAN, 3], [4, NAN, 6], [2, 2, 2], measured_weight=[1, 1, 1], variations=variations
    )


def test_variations_of_the_weights_share_the_rows():
    pairs = with_weights()
    up, down = pairs.variations["weight"]
    assert (up.measured_weight.tolist(), up.provenance.sum_weights) == ([2, 2], 12)
    assert (down.measured_weight.tolist(), down.provenance.sum_weights) == ([3, 3], 6)
    for held in (
        pairs,
        pairs + pairs,
        pairs[pairs.truth > 1],
        pairs[:1],
        pickle.loads(pickle.dumps(pairs)),
    ):
        assert all(
            one.truth is held.truth and one.measured is held.measured
            for one in held.variations["weight"]
        )
        assert (
            held.variations["weight"].up.provenance.sum_weights == 2 * held.provenance.sum_weights
        )


def test_variations_are_never_lost_or_mismatched():
    shifted = Pairs([1, NAN], [4, NAN], variations={"scale": {"measured": [5, 6]}})
    assert (shifted + shifted).variations["scale"].up.measured.tolist() == [5, 6, 5, 6]
    assert "'scale'" in refusal(shifted.__add__, Pairs([1], [1]))
    assert "rows of its own" in refusal(shifted.__getitem__, [True])


def test_observables_of_the_same_events_number_them_alike():
    first = Pairs([1, NAN, 3], [NAN, NAN, 3], variations={"other": {"measured": [1, 2, NAN]}})
    second = Pairs(ak.Array([[], [1, 2], [3]]), None)
    total = pickle.loads(pickle.dumps(first + first))
    assert total.entry.tolist() == [0, 2, 3, 5]
    assert total.variations["other"].up.entry.tolist() == [0, 1, 2, 3, 4, 5]
    assert (second[[True, False, True]] + second).entry.tolist() == [1, 2, 4, 4, 5]
    labelled = Pairs([1, NAN, 3], None, event=[7, 8, 9])
    assert labelled.entry.tolist() == [7, 9]
    assert second[1:].entry is (labelled + labelled).entry is None


def test_a_record_has_all_of_a_provenance():
    provenance = Provenance(3, 2.5, {"detector": {"cut": 1}}, kind="recut", roles={"pt": "cut"})
    record = json.loads(json.dumps(provenance.record()))
    assert record.keys() == vars(provenance).keys()
    assert vars(Provenance.of_record(record)) == vars(provenance)
