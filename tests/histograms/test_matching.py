"""Labelled and integer bins."""

import hist
import numpy as np
import pytest
import uproot

import unsmear
from unsmear import InputError, Response, UnsmearWarning
from unsmear.histograms.axis import Axis

TRUE = ["ee"] * 100 + ["mm"] * 200 + ["em"] * 50
SEEN = ["ee"] * 70 + ["em"] * 30 + ["mm"] * 190 + ["ee"] * 10 + ["em"] * 50


def labelled(*columns, orders=(["ee", "mm", "em"],) * 2):
    axes = [hist.axis.StrCategory(order) for order, _ in zip(orders, columns, strict=False)]
    return hist.Hist(*axes, storage="weight").fill(*columns)


RESPONSE = Response.from_histograms(labelled(SEEN, TRUE))


@pytest.mark.parametrize("method", ["dagostini", "bin_by_bin"])
def test_bins_are_matched_by_label_and_keep_it(method, tmp_path):
    response = Response.from_histograms(
        labelled(SEEN, TRUE, orders=[["em", "ee", "mm"], ["ee", "mm", "em"]]),
        labelled(TRUE + TRUE, orders=[["mm", "em", "ee"]]),
        labelled(SEEN, orders=[["mm", "ee", "em"]]),
    )
    result = unsmear.unfold(labelled(SEEN, orders=[["em", "mm", "ee"]]), response, method)
    unsmear.save(tmp_path / "out.root", result)
    for spectrum in (result.spectrum, unsmear.load(tmp_path / "out.root").spectrum):
        assert list(spectrum.axes[0]) == ["ee", "mm", "em"]
        np.testing.assert_allclose(spectrum.values(), [200, 400, 100])
    np.testing.assert_allclose(response.stability.values(), [0.7, 0.95, 1])
    assert "mm" in str(result)
    with uproot.open(tmp_path / "out.root") as file:
        assert file["unfolded"].axis().labels() == ["ee", "mm", "em"]
        np.testing.assert_allclose(
            unsmear.unfold(file["data"], response).spectrum.values(), [200, 400, 100]
        )


def test_a_prior_and_a_covariance_are_matched_by_label():
    data, backwards = labelled(SEEN + ["ee"] * 30), [["em", "mm", "ee"]] * 2
    results = [
        unsmear.unfold(
            data,
            RESPONSE,
            unsmear.DAgostini(1, prior=labelled(SEEN, orders=orders)),
            covariance=labelled(TRUE, TRUE, orders=orders),
        ).spectrum
        for orders in ([["ee", "mm", "em"]] * 2, backwards)
    ]
    assert results[0] == results[1]
    with pytest.warns(UnsmearWarning, match="covariance without labels"):
        unsmear.unfold(labelled(SEEN, orders=backwards), RESPONSE, covariance=[1, 2, 3])


def test_labels_that_differ_are_reported():
    with pytest.raises(InputError, match="has the bins EE, but lacks ee"):
        unsmear.unfold(labelled(["EE", "mm"], orders=[["EE", "mm", "em"]]), RESPONSE)
    with pytest.raises(InputError, match="matched by their labels"):
        unsmear.unfold(labelled(["a"], orders=[["a", "b", "c"]]), RESPONSE)
    for data, message, values in [
        (labelled(["mm", "ee", "ee"], orders=[["mm", "ee"]]), "no bins em", [2, 1, 0]),
        (
            labelled(["tt", "ee"], orders=[["tt", "ee", "mm", "em"]]),
            "bins tt .* outside",
            [1, 0, 0],
        ),
        (hist.Hist(hist.axis.Regular(3, 0, 3)).fill([1.5]), "by position", [0, 1, 0]),
    ]:
        with pytest.warns(UnsmearWarning, match=message):
            assert unsmear.unfold(data, RESPONSE).data.values().tolist() == values


@pytest.mark.parametrize(
    "axis",
    [hist.axis.Integer(1, 4), hist.axis.IntCategory([3, 1, 2]), hist.axis.IntCategory([1, 2, 3])],
)
def test_integers_are_matched_by_value(axis):
    jets = hist.axis.Integer(1, 4)
    response = Response.from_histograms(hist.Hist(jets, jets).fill([1, 2, 3] * 10, [1, 2, 3] * 10))
    spectrum = unsmear.unfold(hist.Hist(axis).fill([1, 1, 1, 2, 2, 3]), response).spectrum
    assert isinstance(spectrum.axes[0], hist.axis.Integer)
    np.testing.assert_allclose(spectrum.values(), [3, 2, 1])


def test_which_axes_are_discrete():
    assert Axis.of(hist.axis.Integer(0, 4)).discrete
    assert Axis.of([-0.5, 0.5, 1.5, 9.5]).discrete
    assert not Axis.of(hist.axis.Regular(4, 0, 4)).discrete
    assert not Axis.of([80.5, 81.5, 82.5]).discrete
