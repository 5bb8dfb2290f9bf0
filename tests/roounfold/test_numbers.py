"""Every value and covariance of C++ RooUnfold 3.1, on its five cases."""

import json
import re

import hist
import numpy as np
import pytest
import uproot
from support import FIXTURES

import unsmear
from unsmear import roounfold

CASES = {path.stem: json.loads(path.read_text()) for path in sorted((FIXTURES / "roounfold").glob("*.json"))}
CALLS = [(case, call) for case in CASES for call in CASES[case]["results"]]
quietly = pytest.mark.filterwarnings("ignore::unsmear.UnsmearWarning")


def histogram(case, name):
    levels = {"response": ["measured", "truth"], "data": ["measured"]}.get(name, [name])
    made = hist.Hist(*(hist.axis.Variable(case[f"{level}_edges"]) for level in levels), storage=hist.storage.Weight())
    made[...] = np.stack([case[name]["values"], case[name]["variances"]], axis=-1)
    return made


def response_of(case):
    response = roounfold.RooUnfoldResponse(*(histogram(case, name) for name in ("measured", "truth", "response")))
    response.UseOverflow(case["use_overflow"])
    return response


def unfolding(call, response, data):
    name, text = re.fullmatch(r"(\w+)\((.*)\)", call).groups()
    pairs = [item.split("=") if "=" in item else ("regmode", item) for item in text.split(",") if item]
    options = {key: getattr(roounfold, value) if key == "regmode" else json.loads(value) for key, value in pairs}
    return getattr(roounfold, name)(response, data, **options)


def assert_matches(ours, theirs):
    np.testing.assert_allclose(ours, theirs, rtol=0, atol=1e-6 * np.abs(theirs).max())


@quietly
@pytest.mark.parametrize(("name", "call"), CALLS)
def test_values_and_covariance(name, call):
    case = CASES[name]
    unfolded = unfolding(call, response_of(case), histogram(case, "data"))
    assert_matches(unfolded.Vunfold(), case["results"][call]["values"])
    assert_matches(unfolded.Eunfold(roounfold.kCovariance), case["results"][call]["covariance"])
    spectrum = unfolded.Hunfold()
    assert_matches(spectrum.values(flow=case["use_overflow"]), case["results"][call]["values"])
    assert_matches(spectrum.variances(flow=case["use_overflow"]), np.diag(case["results"][call]["covariance"]))


@pytest.mark.parametrize("name", CASES)
def test_accessors(name):
    case = CASES[name]
    response = response_of(case)
    assert_matches(response.Mresponse(), case["Mresponse"])
    np.testing.assert_allclose(response.Vfakes(), case["Vfakes"], atol=1e-6)
    assert response.HasFakes() == (np.abs(case["Vfakes"]).max() > 1e-6)  # C++ counts rounding errors as fakes too
    for key, made in {
        "response": response.Hresponse(),
        "truth": response.Htruth(),
        "measured": response.Hmeasured(),
    }.items():
        assert_matches(made.values(flow=True), case[key]["values"])
        assert_matches(made.variances(flow=True), case[key]["variances"])


@quietly
@pytest.mark.parametrize("call", CASES["fakes"]["results"])
def test_a_response_that_cpp_saved(call):
    case = CASES["fakes"]
    with uproot.open(FIXTURES / "roounfold" / "fakes.root") as file:
        unfolded = unfolding(call, roounfold.RooUnfoldResponse(file["roounfold_response"]), file["data"])
    assert_matches(unfolded.Vunfold(), case["results"][call]["values"])


@pytest.mark.parametrize(
    ("method", "call"),
    [
        (unsmear.DAgostini(30), "RooUnfoldBayes(niter=30)"),
        (unsmear.SVD(3), "RooUnfoldSvd(kreg=3)"),
        (unsmear.LeastSquares(), "RooUnfoldInvert()"),
        (
            unsmear.Tikhonov(0.002**2, "second_difference", area_constraint=True),
            "RooUnfoldTUnfold(tau=0.002,kRegModeCurvature)",
        ),
    ],
)
def test_our_own_interface_without_fakes(method, call):
    case = CASES["square"]
    response = unsmear.Response.from_histograms(*(histogram(case, key) for key in ("response", "truth", "measured")))
    result = unsmear.unfold(histogram(case, "data"), response, method, fakes=False)
    assert_matches(result.spectrum.values(), case["results"][call]["values"])
    assert_matches(result.covariances["data"].values(), case["results"][call]["covariance"])


def test_ignored_fakes_warn_once_with_the_cure():
    case = CASES["fakes"]
    bayes = roounfold.RooUnfoldBayes(response_of(case), histogram(case, "data"))
    with pytest.warns(unsmear.UnsmearWarning, match="handleFakes=True") as caught:
        bayes.Hunfold(), bayes.SetRegParm(6), bayes.Vunfold()
    assert len(caught) == 1
