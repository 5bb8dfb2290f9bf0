import json

import awkward as ak
import numpy as np
import pytest
from events.samples import refusal, write_rntuple, write_tree
from numpy.testing import assert_array_equal
from support import DATA

from unsmear import Columns, read
from unsmear.selection.registry import SELECTIONS
from unsmear.settings import describe, resolve

NAN = np.nan


@pytest.fixture
def ntuple(tmp_path):
    return lambda **columns: write_tree(tmp_path / "flat.root", columns, "pairs")


def rows(pairs):
    return np.column_stack([pairs.truth, pairs.measured, pairs.weight])


def test_the_bundled_pairs_need_no_selection():
    assert len(read(DATA / "dy_pairs.root")) == 347_763


def test_a_branch_called_weight_is_used_unless_a_selection_says_otherwise(ntuple):
    path = ntuple(truth=[1.0, 2.0], measured=[3.0, NAN], weight=[-1.0, 0.5])
    assert_array_equal(rows(read(path)), [[1, 3, -1], [2, NAN, 0.5]])
    assert read(path).provenance.sum_weights == -0.5
    assert_array_equal(read(path, Columns()).weight, [1, 1])


def test_collision_data(ntuple):
    path = ntuple(measured=[3.0, 4.0])
    for selection in (None, Columns(truth=None)):
        assert_array_equal(rows(read(path, selection)), [[NAN, 3, 1], [NAN, 4, 1]])


@pytest.mark.parametrize("write", [write_tree, write_rntuple])
@pytest.mark.parametrize("dtype", [np.float32, np.float64, np.int32, np.int64])
@pytest.mark.parametrize("marker", [-999, -1])
def test_number_types_and_markers(tmp_path, write, dtype, marker):
    columns = {
        "gen": [30, marker, 50, marker],
        "reco": [33, 44, marker, marker],
        "w": [-1, 2, 3, 4],
    }
    path = write(
        tmp_path / "flat.root", {name: np.array(values, dtype) for name, values in columns.items()}
    )
    pairs = read(path, Columns("gen", "reco", "w", missing=marker))
    assert_array_equal(rows(pairs), [[30, 33, -1], [NAN, 44, 2], [50, NAN, 3]])
    assert (pairs.provenance.events, pairs.provenance.sum_weights) == (4, 8)


def test_a_marker_is_found_after_rounding_to_single_precision(ntuple):
    path = ntuple(truth=np.float32([-999.9, 20, -1]), measured=[1.0, -999.9, 2.0])
    assert_array_equal(
        rows(read(path, Columns(missing=[-999.9, -1]))), [[NAN, 1, 1], [20, NAN, 1], [NAN, 2, 1]]
    )


@pytest.mark.parametrize(
    ("values", "declared", "marker"),
    [
        ([20.0, -999.0], None, "-999"),
        ([20.0, -1.0], None, "-1"),
        ([-2.4, 1.0, -99.0], None, "-99"),
        ([-2.4, 9999.0], None, "9999"),
        ([*np.linspace(-2.5, 2.5, 100), *[-1.0] * 40], None, "-1"),
        ([20.0, -1.0, -999.0], -999, "-1"),
    ],
)
def test_an_undeclared_marker_is_refused(ntuple, values, declared, marker):
    path = ntuple(truth=np.ones(len(values)), measured=values)
    message = refusal(read, path, Columns(missing=declared))
    assert message.startswith(f"{path}: branch 'measured'")
    assert f"missing={marker}," in message
    assert float(marker) in read(path, Columns(missing=declared, check_missing=False)).measured


def test_a_value_among_its_neighbours_is_no_marker(ntuple):
    assert len(read(ntuple(truth=[-1.0, -0.9, 0.5], measured=[20, 800, 999]))) == 3
    coarse = np.random.default_rng(0).normal(size=10_000).round(1)
    assert len(Columns()(ak.Array({"truth": coarse, "measured": coarse}))) == 10_000


def test_vectors_give_a_row_for_each_object(ntuple):
    path = ntuple(
        truth=[[20.0, 30.0], [], [40.0], [-999.0, 60.0], []],
        measured=[[21.0, -999.0], [35.0, 36.0], [], [50.0, 61.0], []],
        weight=[1.0, 2.0, 3.0, 4.0, 5.0],
    )
    pairs = read(path, Columns(weight="weight", missing=-999))
    expected = [
        [20, 21, 1],
        [30, NAN, 1],
        [NAN, 35, 2],
        [NAN, 36, 2],
        [40, NAN, 3],
        [NAN, 50, 4],
        [60, 61, 4],
    ]
    assert_array_equal(rows(pairs), expected)
    assert (pairs.provenance.events, pairs.provenance.sum_weights) == (5, 15)


def test_several_dimensions(ntuple):
    path = ntuple(a=[1.0, 2.0], b=[3.0, -999.0], c=[5.0, 6.0], d=[7.0, 8.0])
    pairs = read(path, Columns(["a", "b"], ("c", "d"), missing=-999))
    assert_array_equal(rows(pairs), [[1, 3, 5, 7, 1], [NAN, NAN, 6, 8, 1]])


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"truth": [1.0, np.inf]}, "branch 'truth' has infinite values"),
        ({"weight": [1.0, NAN]}, "branch 'weight' has NaN"),
        ({"weight": [1.0, np.inf]}, "branch 'weight' has NaN, None or infinite"),
        ({"weight": [1.0, -999.0]}, "the weight -999"),
        ({"truth": [[1.0, 2.0], [3.0]], "measured": [[1.0], [2.0, 3.0]]}, "match them one to one"),
        ({"truth": ["a", "b"]}, "branch 'truth' must"),
    ],
)
def test_refuses_bad_branches(ntuple, changes, cause):
    path = ntuple(**{"truth": [1.0, 2.0], "measured": [1.0, 2.0], **changes})
    message = refusal(read, path)
    assert message.startswith(f"{path}: ")
    assert cause in message


def test_a_branch_is_taken_whole_whatever_its_name_looks_like(ntuple):
    path = ntuple(**{"a": [1.0], "b": [2.0], "a-b": [7.0], "a*": [8.0]})
    assert_array_equal(rows(read(path, Columns("a-b", "a*"))), [[7, 8, 1]])
    assert_array_equal(rows(read(path, Columns("a+b", "a - b"))), [[3, -1, 1]])


def test_a_misspelt_branch_gets_a_suggestion(ntuple):
    path = ntuple(gen_pt=[1.0], reco_pt=[2.0])
    assert "did you mean 'reco_pt'" in refusal(read, path, Columns("gen_pt", "RecoPt"))


def test_works_on_an_awkward_array():
    events = ak.Array([{"gen": {"pt": 1.0}, "reco": None}, {"gen": {"pt": 2.0}, "reco": 3.0}])
    assert_array_equal(rows(Columns("gen.pt", "reco")(events)), [[1, NAN, 1], [2, 3, 1]])


@pytest.mark.parametrize(
    "settings",
    [{"truth": 1}, {"measured": None}, {"truth": list("abcd")}, {"missing": "-999"}, {"weight": 1}],
)
def test_refuses_bad_settings_by_name(settings):
    assert next(iter(settings)) in refusal(Columns, **settings)


def test_settings_survive_json():
    selection = Columns(["a", "b"], ["c", "d"], missing=[-999, -1])
    assert (
        resolve(json.loads(json.dumps(describe(selection))), SELECTIONS, "selection") == selection
    )


def test_markers_are_absent_before_an_expression_sees_them(ntuple):
    path = ntuple(gen=[-1.5, -999.0], reco=[-999.0, -2.5], a=[2.0, 3.0], b=[[1.0, 5.0], [1.0, 7.0]])
    pairs = read(path, Columns("abs(gen)", "TMath::Abs(reco)", "a * b[1]", missing=-999))
    assert_array_equal(rows(pairs), [[1.5, NAN, 10], [NAN, 2.5, 21]])
    assert "missing=-999" in refusal(read, path, Columns("abs(gen)", "a"))


def test_cuts_and_scale_factors_act_at_their_own_level(ntuple):
    path = ntuple(
        truth=[[20.0, 30.0], [40.0], [50.0, 55.0], [60.0]],
        measured=[[21.0, 31.0], [41.0], [], [61.0]],
        good=[[True, False], [True], [], [True]],
        sf=[[0.5, 0.6], [0.7], [], [0.8]],
        trigger=[True, False, True, True],
        w=[2.0, 3.0, 4.0, 5.0],
    )
    cuts = {"event_cut": "trigger && good", "gen_event_cut": "truth < 58"}
    with pytest.warns(UserWarning, match="far from 1"):
        pairs = read(path, Columns(weight="w", scale_factors=["sf", 0.1], **cuts))
    expected = [[20, 21, 2], [30, NAN, 2], [40, NAN, 3], [50, NAN, 4], [55, NAN, 4], [NAN, 61, 5]]
    assert_array_equal(rows(pairs), expected)
    np.testing.assert_allclose(pairs.measured_weight, [0.1, 2, 3, 4, 4, 0.4])
    assert_array_equal(
        read(path, Columns(weight="w", measured_weight="sf")).measured_weight,
        [0.5, 0.6, 0.7, 4, 4, 0.8],
    )


def test_an_entry_for_each_object(ntuple):
    pairs = read(
        ntuple(truth=[1.0, 2.0, 3.0], measured=[4.0, 5.0, 6.0], number=[7, 7, 8]),
        Columns(event="number"),
    )
    assert (pairs.event[0] == pairs.event[1] != pairs.event[2], pairs.provenance.events) == (
        True,
        2,
    )


def test_the_simulations_selection_is_adapted_to_data():
    selection = Columns("abs(gen)", "abs(reco)", "genWeight * pileup", event_cut="trigger")
    assert selection.for_data(["reco", "trigger"]) == Columns(
        None, "abs(reco)", event_cut="trigger"
    )
    assert Columns(weight="event_weight", scale_factors=[0.9]).for_data(["measured"]) == Columns(
        None
    )
    assert "did you mean 'prescale'" in refusal(
        Columns(weight="Prescale").for_data, ["measured", "prescale"]
    )
