"""The layer with ROOT's own objects, in and out."""

import gc
import json
import runpy

import hist
import numpy as np
import pytest
import uproot
from support import FIXTURES, REPO, import_root

import unsmear
from unsmear import InputError, UnsmearWarning, roounfold

ROOT = import_root()
from unsmear import pyroot  # noqa: E402 (the tests skip without ROOT)

CASE = json.loads((FIXTURES / "roounfold" / "fakes.json").read_text())
pytestmark = pytest.mark.filterwarnings("ignore:as in RooUnfold", "ignore:no dictionary")


@pytest.fixture
def file():
    with ROOT.TFile(str(FIXTURES / "roounfold" / "fakes.root")) as opened:
        yield opened


def test_a_script_in_roounfolds_style(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    script = runpy.run_path(str(REPO / "examples" / "roounfold_pyroot.py"))
    assert "Peak: " in capsys.readouterr().out
    assert [each.ClassName() for each in script["canvas"].cd(2).GetListOfPrimitives()].count(
        "TH2D"
    ) == 1
    script["canvas"].Close()
    with uproot.open("unfolded.root") as file:
        unfolded, covariance = file["unfolded"], file["covariance"].values()
        assert unfolded.axis().member("fTitle") == "Mass [GeV]"
        np.testing.assert_allclose(unfolded.variances(), covariance.diagonal())
        assert (
            abs(unfolded.values().sum() - file["true"].values().sum()) < 4 * covariance.sum() ** 0.5
        )
    with ROOT.TFile("unfolded.root") as file:
        again = pyroot.RooUnfoldBayes(file.Get("response"), script["h_data"], 12)
    np.testing.assert_allclose(list(again.Vunfold()), unfolded.values())


@pytest.mark.parametrize("layer", [roounfold, pyroot])
def test_a_response_from_tfile_get(layer, file):
    """Without RooUnfold's library, C++'s object has no methods."""
    theirs = CASE["results"]["RooUnfoldBayes(niter=4)"]["values"]
    bare = ROOT.bind_object(
        file.GetObjectChecked("roounfold_response", "RooUnfoldResponse"), "RooUnfoldResponse"
    )
    for response in (bare, layer.RooUnfoldResponse(bare), file.Get("roounfold_response")):
        np.testing.assert_allclose(
            list(layer.RooUnfoldBayes(response, file.Get("data"), 4).Vunfold()), theirs
        )
    with pytest.raises(InputError, match="null pointer"):
        layer.RooUnfoldBayes(file.Get("misspelt"), file.Get("data"))


def test_cpps_response_from_a_file_has_methods(file):
    for response in (file.Get("roounfold_response"), file["roounfold_response"]):
        assert response.Hresponse().GetBinContent(3, 2) == CASE["response"]["values"][3][2]
        assert response.GetName() == "roounfold_response"


def test_responses_that_were_written_add_up(tmp_path):
    first, second = ROOT.RooUnfoldResponse(2, 0, 2, "first"), ROOT.RooUnfoldResponse(2, 0, 2)
    first.Fill([0.5, 0.5, 1.5], [0.5, 1.5, 1.5])
    second.Fill([1.5, 1.5], [0.5, 1.5])
    second.UseOverflow()
    with ROOT.TFile(str(tmp_path / "r.root"), "recreate") as file:
        first.Write()
        file.mkdir("task").WriteObject(second, "second")
        file.WriteTObject(first, "again", "Overwrite")
        file.WriteTObject(ROOT.TNamed("other", "kept"))
    with ROOT.TFile(str(tmp_path / "r.root")) as file:
        total = file.Get("first").Clone()
        total.Add(file.Get("task/second"))
        total.Add(file.Get("again"))
        assert file.Get("task").Get("second").UseOverflowStatus()
        assert (file.Get("other").GetTitle(), bool(file.Get("misspelt"))) == ("kept", False)
    assert total.wrapped.Mresponse(norm=False).tolist() == [[2, 2], [1, 3]]
    assert unsmear.load(f"{tmp_path}/r.root:first").matrix.values().tolist() == [[1, 0.5], [0, 0.5]]


def test_written_responses_merge_as_hadd_does_it(tmp_path):
    response, merger = ROOT.RooUnfoldResponse(2, 0, 2, overflow=True), ROOT.TFileMerger(False)
    response.Fill([0.5, 0.5, 3.0], [0.5, 1.5, 1.5])
    merger.OutputFile(str(tmp_path / "sum.root"))
    for name in ("a.root", "b.root"):
        with ROOT.TFile(str(tmp_path / name), "recreate"):
            response.Write()
        merger.AddFile(str(tmp_path / name))
    assert merger.Merge()
    with ROOT.TFile(str(tmp_path / "sum.root")) as file:
        merged = file.Get("response").wrapped
    np.testing.assert_array_equal(
        merged.Mresponse(norm=False), 2 * response.wrapped.Mresponse(norm=False)
    )


def test_a_matrix_outlives_the_call_that_made_it(file):
    response, data = file.Get("roounfold_response"), file.Get("data")
    assert response.Mresponse()[2][1] == pytest.approx(CASE["Mresponse"][2][1])
    expected = roounfold.RooUnfoldBayes(response, data).Eunfold()[1, 2]
    assert (
        ROOT.RooUnfoldBayes(response, data).Ereco(ROOT.RooUnfold.ErrorTreatment.kCovariance)[1][2]
        == expected
    )


def test_a_response_with_methods(file):
    """As with RooUnfold's library, whose accessors this C++ class has."""
    ROOT.gInterpreter.Declare("""struct CompiledResponse {
        TH1 *m, *t; TH2 *r;
        const TH1 *Hmeasured() const { return m; }
        const TH1 *Htruth() const { return t; }
        const TH2 *Hresponse() const { return r; }
        bool UseOverflowStatus() const { return true; }
    };""")
    compiled = ROOT.CompiledResponse()
    compiled.m, compiled.t, compiled.r = histograms = [
        file.Get(name) for name in ("measured", "truth", "response")
    ]
    expected = roounfold.RooUnfoldResponse(*histograms, True).Mresponse()
    np.testing.assert_array_equal(roounfold.RooUnfoldResponse(compiled).Mresponse(), expected)
    ours = unsmear.Response.from_histograms(file.Get("roounfold_response"))
    np.testing.assert_allclose(ours.matrix.values(), CASE["Mresponse"])


def test_results_are_roots_types_with_the_layers_numbers(file):
    ours, theirs = (
        layer.RooUnfold.New(layer.kSVD, file.Get("roounfold_response"), file.Get("data"), 3)
        for layer in (pyroot, roounfold)
    )
    assert isinstance(ours, pyroot.RooUnfoldSvd)
    spectrum, matrix, response = ours.Hunfold(), ours.Eunfold(), ours.response()
    assert [
        type(each)
        for each in (spectrum, matrix, ours.EunfoldV(), response.Hresponse(), ours.Impl().GetD())
    ] == [ROOT.TH1D, ROOT.TMatrixD, ROOT.TVectorD, ROOT.TH2D, ROOT.TH1D]
    assert [spectrum.GetBinLowEdge(k + 1) for k in range(10)] == CASE["truth_edges"]
    assert [spectrum.GetBinContent(k + 1) for k in range(9)] == theirs.Vunfold().tolist()
    assert [spectrum.GetBinError(k + 1) for k in range(9)] == pytest.approx(theirs.EunfoldV())
    assert spectrum.GetEffectiveEntries() == pytest.approx(
        theirs.Vunfold().sum() ** 2 / theirs.Eunfold().trace()
    )
    assert matrix[1][2] == matrix(1, 2) == theirs.Eunfold()[1, 2]
    assert response.Mresponse()(2, 1) == response(2, 1) == pytest.approx(CASE["Mresponse"][2][1])
    assert response.Hresponse().GetBinContent(3, 2) == CASE["response"]["values"][3][2]
    assert not spectrum.GetDirectory()


def test_roots_vectors_as_arguments(file):
    unfolding = pyroot.RooUnfoldBayes("name", "title")
    assert unfolding.Setup(file.Get("roounfold_response"), file.Get("data")) is unfolding
    errors = unfolding.EunfoldV()
    unfolding.SetMeasured(
        unfolding.Vmeasured(), ROOT.TVectorD(9, 2 * np.array(list(unfolding.Emeasured())))
    )
    np.testing.assert_allclose(list(unfolding.EunfoldV()), 2 * np.array(list(errors)))
    values = ROOT.TVectorD()
    unfolding.RunToy(values, errors)
    assert values.Sum() == pytest.approx(sum(CASE["truth"]["values"]), rel=0.3)
    assert unfolding.ScanCoverage(ROOT.TVectorD(2, np.array([1.0, 5.0]))).GetNrows() == 2
    assert unfolding.Hunfold().GetName() == "name"


def test_two_dimensions_and_a_copy_that_was_changed():
    template = hist.Hist(hist.axis.Variable([0, 1, 3], label=r"$\eta$"), hist.axis.Regular(3, 0, 3))
    response = ROOT.RooUnfoldResponse(template, template)
    response.Fill(2.0, 0.5, 0.5, 2.5, 3.0)
    gc.collect()
    truth = response.Htruth()
    assert truth is response.Htruth()
    assert (truth.ClassName(), truth.GetBinContent(1, 3), truth.GetXaxis().GetTitle()) == (
        "TH2D",
        3,
        "#eta",
    )
    assert (truth.GetXaxis().GetBinUpEdge(1), truth.GetBinError(1, 3)) == (1, 3)
    truth.Scale(2)
    with pytest.warns(UnsmearWarning, match=r"Htruth\(\) returned was changed"):
        ROOT.RooUnfoldInvert(response, response.Hmeasured())
    with pytest.warns(UnsmearWarning, match=r"Htruth\(\) returned was changed"):
        response.Clone()


def test_the_same_names():
    assert all(hasattr(pyroot, name) for name in roounfold.__all__)
    assert "SetPriors" in dir(pyroot.RooUnfoldBayes())
    with pytest.raises(unsmear.roounfold.UnsupportedError):
        pyroot.RooUnfoldBayes().SetBkg(None)
