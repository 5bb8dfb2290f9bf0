"""Every value and covariance of C++ RooUnfold 3.1, on its five cases."""

import json
import re

import hist
import numpy as np
import pytest
import toy
import uproot
from support import FIXTURES

import unsmear
from unsmear import roounfold
from unsmear.roounfold.adapters import GaussianProcess
from unsmear.roounfold.numerics import cost, curvature, deviance

CASES = {
    path.stem: json.loads(path.read_text())
    for path in sorted((FIXTURES / "roounfold").glob("*.json"))
}
MORE = {
    name.removeprefix("more_"): CASES.pop(name)["results"]
    for name in list(CASES)
    if name.startswith("more_")
}
CALLS = [(case, call) for case in CASES for call in CASES[case]["results"]]
PRIORS = ".SetPriors(ones)"
quietly = pytest.mark.filterwarnings("ignore::unsmear.UnsmearWarning")


def histogram(case, name):
    levels = {"response": ["measured", "truth"], "data": ["measured"]}.get(name, [name])
    made = hist.Hist(
        *(hist.axis.Variable(case[f"{level}_edges"]) for level in levels),
        storage=hist.storage.Weight(),
    )
    made[...] = np.stack([case[name]["values"], case[name]["variances"]], axis=-1)
    return made


def response_of(case):
    response = roounfold.RooUnfoldResponse(
        *(histogram(case, name) for name in ("measured", "truth", "response"))
    )
    response.UseOverflow(case["use_overflow"])
    return response


def unfolding(call, response, data):
    name, text = re.fullmatch(r"(\w+)\((.*)\)", call.removesuffix(PRIORS)).groups()
    pairs = [
        item.split("=") if "=" in item else ("regmode", item) for item in text.split(",") if item
    ]
    options = {
        key: getattr(roounfold, value) if key == "regmode" else json.loads(value)
        for key, value in pairs
    }
    lambdas = {key: options.pop(key) for key in list(options) if key.startswith("lambda")}
    made = getattr(roounfold, name)(response, data, **options)
    for key, value in lambdas.items():
        getattr(made, f"SetLambda{key[-1]}")(value)
    if call.endswith(PRIORS):
        made.SetPriors(np.ones(response.GetNbinsTruth()))
    return made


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
    assert_matches(
        spectrum.variances(flow=case["use_overflow"]), np.diag(case["results"][call]["covariance"])
    )


def more(*kinds):
    calls = [(name, call) for name in MORE for call in MORE[name] if call.startswith(kinds)]
    return pytest.mark.parametrize(("name", "call"), calls)


def unfolding_of(name, call):
    return unfolding(call, response_of(CASES[name]), histogram(CASES[name], "data"))


@quietly
@more("RooUnfoldBayes", "RooUnfoldSvd", "RooUnfoldIds")
def test_more_methods_without_a_minimiser(name, call):
    unfolded, calls = unfolding_of(name, call), {"values": "Vunfold", "covariance": "Eunfold"}
    for key, theirs in MORE[name][call].items():
        if theirs is not None:
            assert_matches(getattr(unfolded, calls.get(key, key))(), theirs)


@quietly
@more("RooUnfoldGP")
def test_the_gaussian_process(name, call):
    """At C++'s prior the numbers are its own. Its minimiser often stays where it started, and ours
    must do no worse.
    """
    unfolded, theirs = unfolding_of(name, call), MORE[name][call]
    task = unfolded.task()
    at_theirs = GaussianProcess((theirs["a"], theirs["l"])).solve(
        task.training, task.data, task.covariance
    )
    assert_matches(at_theirs.values, theirs["values"])
    assert_matches(at_theirs.covariance(), theirs["covariance"])
    inverted = roounfold.RooUnfoldInvert(unfolded.response(), task.data)
    inverted.SetMeasuredCov(task.training.measured)
    inputs = inverted.Vunfold(), inverted.Eunfold()
    ours = deviance(*inputs, *task.held.prior)
    assert ours <= deviance(*inputs, theirs["a"], theirs["l"]) + 1e-5
    if theirs["l"] != 0.01:
        np.testing.assert_allclose(unfolded.Vunfold(), theirs["values"], rtol=1e-3)


@quietly
@more("RooUnfoldPoisson")
def test_the_poisson_fit(name, call):
    """Migrad stops within about a tenth of an error. Without a penalty, C++'s covariance is twice
    the right one.
    """
    unfolded, theirs = unfolding_of(name, call), MORE[name][call]
    assert (np.abs(unfolded.Vunfold() - theirs["values"]) < 0.1 * unfolded.EunfoldV()).all()
    task, widths = unfolded.task(), np.diff(CASES[name]["truth_edges"])
    inputs = task.training.matrix, task.data, unfolded.GetRegParm() ** 0.5 * curvature(widths)
    assert cost(*inputs, unfolded.Vunfold()) <= cost(*inputs, np.array(theirs["values"]))
    # So ill-conditioned that Minuit's Hessian is off.
    if unfolded.GetRegParm() < 1 and name == "square":
        assert_matches(
            unfolded.Eunfold(), CASES[name]["results"]["RooUnfoldInvert()"]["covariance"]
        )
    elif unfolded.GetRegParm() < 1:
        np.testing.assert_allclose(
            2 * unfolded.EunfoldV() ** 2, np.diag(theirs["covariance"]), rtol=0.05
        )


@pytest.mark.parametrize("name", CASES)
def test_accessors(name):
    case = CASES[name]
    response = response_of(case)
    assert_matches(response.Mresponse(), case["Mresponse"])
    np.testing.assert_allclose(response.Vfakes(), case["Vfakes"], atol=1e-6)
    # C++ counts rounding errors as fakes too
    assert response.HasFakes() == (np.abs(case["Vfakes"]).max() > 1e-6)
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
        unfolded = unfolding(
            call, roounfold.RooUnfoldResponse(file["roounfold_response"]), file["data"]
        )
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
    response = unsmear.Response.from_histograms(
        *(histogram(case, key) for key in ("response", "truth", "measured"))
    )
    result = unsmear.unfold(histogram(case, "data"), response, method, fakes=False)
    assert_matches(result.spectrum.values(), case["results"][call]["values"])
    assert_matches(result.covariances["data"].values(), case["results"][call]["covariance"])


@pytest.mark.parametrize(
    ("method", "call"),
    [
        (unsmear.IDS(3), "RooUnfoldIds(niter=3)"),
        (
            unsmear.IDS(2, 1, 2, 1.5, 3),
            "RooUnfoldIds(niter=2,lambdaL=1,lambdaU=2,lambdaM=1.5,lambdaS=3)",
        ),
    ],
)
def test_ids_in_our_own_interface(method, call):
    case = CASES["square"]
    response = unsmear.Response.from_histograms(
        *(histogram(case, key) for key in ("response", "truth", "measured"))
    )
    result = unsmear.unfold(histogram(case, "data"), response, method, simulation=False)
    assert_matches(result.spectrum.values(), MORE["square"][call]["values"])


def test_ignored_fakes_warn_once_with_the_cure():
    case = CASES["fakes"]
    bayes = roounfold.RooUnfoldBayes(response_of(case), histogram(case, "data"))
    with pytest.warns(unsmear.UnsmearWarning, match="handleFakes=True") as caught:
        bayes.Hunfold(), bayes.SetRegParm(6), bayes.Vunfold()
    assert len(caught) == 1


def test_our_number_from_our_file(tmp_path):
    """The manual's recipe: RooUnfoldBayes ignores fakes, so take their fraction out of the data
    first.
    """
    result = unsmear.unfold(toy.tally(seed=1), toy.response())
    unsmear.save(tmp_path / "unfolded.root", result)
    with uproot.open(tmp_path / "unfolded.root") as file:
        signal = file["data"].values() * (1 - file["fakes"].values() / file["measured"].values())
        response = roounfold.RooUnfoldResponse(0, file["truth"], file["response"])
    assert_matches(
        roounfold.RooUnfoldBayes(response, signal, 4).Vunfold(), result.spectrum.values()
    )
