import json
import resource
import signal
import subprocess
import sys

import hist
import numpy as np
import pytest
import toy
import uproot
from support import DATA, FIXTURES, hadd, import_root

import unsmear
from unsmear import InputError, Tally, checks, load, save

BINS = hist.axis.Regular(10, 100, 300, name="pt", label="Jet $p_T$ [GeV]")


def assert_same_response(loaded, original):
    for name in (
        "matrix",
        "migration",
        "truth",
        "measured",
        "fakes",
        "efficiency",
        "purity",
        "tally",
        "provenance",
        "details",
    ):
        assert getattr(loaded, name) == getattr(original, name), name
    data = toy.pairs(seed=5)
    first, second = (
        unsmear.unfold(
            data,
            r,
            simulation="auto"
            if r.matrix.storage_type is hist.storage.Weight
            else unsmear.Bootstrap(3),
        )
        for r in (loaded, original)
    )
    np.testing.assert_allclose(first.covariance.values(), second.covariance.values(), rtol=1e-9)


@pytest.mark.parametrize(
    "estimator",
    [*toy.ESTIMATORS, unsmear.LocalKernel(window=lambda x: x / 20, spectrum=lambda x: x**-3)],
)
def test_a_response_comes_back(estimator, tmp_path):
    response = toy.response(estimator, bins=BINS)
    save(tmp_path / "r.root", response)
    loaded = load(tmp_path / "r.root")
    assert_same_response(loaded, response)
    if estimator != "histogram":
        assert loaded.kernel(160, 150) == pytest.approx(response.kernel(160, 150), rel=1e-3)


def test_a_response_from_histograms_comes_back(tmp_path):
    tally = toy.tally()
    response = unsmear.Response.from_histograms(tally.migration, tally.truth, tally.measured)
    save(tmp_path / "r.root", response)
    assert_same_response(load(tmp_path / "r.root"), response)


def test_tallies_come_back(tmp_path):
    plane = Tally(([0, 1, 2], [0, 5])).fill(
        unsmear.Pairs(([0.5, 1.5], [1, 9]), ([1.5, np.nan], [2, 2]), [0.3, -2])
    )
    for tally in (
        Tally(BINS),
        plane,
        unsmear.process(DATA / "dy_mc.root", BINS, [20, 50, 90], subdivisions=7),
    ):
        path = tmp_path / "é: a [tally].root"
        save(path, tally)
        assert (load(path), load(path).provenance, load(path).truth) == (
            tally,
            tally.provenance,
            tally.truth,
        )


def full_result():
    result = unsmear.unfold(
        toy.pairs(seed=1),
        toy.response("spline", bins=BINS),
        unsmear.DAgostini("auto", prior=toy.tally(seed=2).truth),
        backgrounds={"t/t; bar": unsmear.Background(np.full(10, 2.0), 0.1)},
        variations={"t_t__bar": toy.response("spline", seed=3)},
    )
    return (
        checks.review(result)
        .rebin([100, 140, 300])
        .cross_section(10.0, luminosity_uncertainty=0.02)
    )


@pytest.mark.parametrize(
    "make",
    [
        full_result,
        lambda: unsmear.unfold(np.arange(10.0), toy.response(), "svd", covariance=np.eye(10) + 1),
    ],
)
def test_a_result_comes_back(make, tmp_path):
    result = make()
    save(tmp_path / "r.root", result)
    loaded = load(tmp_path / "r.root")
    for ours, theirs in ((loaded, result), (loaded.counts, result.counts)):
        for name in (
            "spectrum",
            "covariance",
            "covariances",
            "data",
            "truth",
            "settings",
            "method",
            "scan",
            "checks",
            "provenance",
        ):
            assert getattr(ours, name) == getattr(theirs, name), name
    assert_same_response(loaded.response, result.response)
    assert checks.refold(loaded) == checks.refold(result)


def test_a_result_without_errors_comes_back(tmp_path):
    save(tmp_path / "r.root", unsmear.unfold(toy.pairs(), toy.response(), errors=False))
    assert np.isnan(load(tmp_path / "r.root").spectrum.variances()).all()


@pytest.mark.filterwarnings("ignore::unsmear.UnsmearWarning")
@pytest.mark.parametrize("estimator", ["histogram", "spline"])
def test_real_root_reads_the_output(estimator, tmp_path):
    root = import_root()
    response = unsmear.estimate(
        unsmear.process(DATA / "dy_mc.root", hist.axis.Regular(40, 20, 400, label="pT")), estimator
    )
    result = unsmear.unfold(unsmear.read(DATA / "dy_data.root"), response)
    save(tmp_path / "r.root", result)
    with root.TFile(str(tmp_path / "r.root")) as file:
        assert {
            file[key].ClassName() for key in ("unfolded", "measured", "truth", "fakes", "data")
        } == {"TH1D"}
        squares = (
            "covariance",
            "covariance_data",
            "covariance_simulation",
            "response",
            "response_matrix",
        )
        assert {file[key].ClassName() for key in squares} == {"TH2D"}
        unfolded, bins = file["unfolded"], range(1, 41)
        assert unfolded.GetXaxis().GetTitle() == "pT"
        assert [unfolded.GetBinContent(i) for i in bins] == result.spectrum.values().tolist()
        assert [unfolded.GetBinError(i) for i in bins] == pytest.approx(
            toy.errors(result.covariance)
        )

        # What RooUnfoldResponse(measured, truth, response) computes.
        migration = np.array(
            [[file["response"].GetBinContent(i, j) for j in range(42)] for i in bins]
        )
        truth, measured = (
            np.array([file[key].GetBinContent(i) for i in bins]) for key in ("truth", "measured")
        )
        np.testing.assert_allclose(
            migration[:, 1:-1] / np.where(truth, truth, 1), response.matrix.values()
        )
        np.testing.assert_allclose(measured - migration.sum(1), response.fakes.values(), atol=1e-9)
        metadata = json.loads(str(file["unsmear"].GetString()))
    assert (metadata["format_version"], metadata["package_version"]) == (3, unsmear.__version__)
    assert metadata["settings"]["method"]["iterations"] == 4
    assert metadata["cutflow"]["simulation"]["detector"]["has_jet"] == 9292
    assert metadata["inputs"]["data"] == [str(DATA / "dy_data.root")]


def test_hadd_sums_tallies(tmp_path):
    tallies = [unsmear.process(DATA / name, BINS) for name in ("dy_mc.root", "dy_data.root")] + [
        Tally(BINS),
        toy.tally(),
    ]
    paths = [tmp_path / f"{k}.root" for k in range(4)]
    for path, tally in zip(paths, tallies, strict=True):
        save(path, tally)
    with pytest.warns(unsmear.UnsmearWarning, match="counts twice"):
        load(hadd(tmp_path / "twice.root", paths[0], paths[0]))
    merged = load(hadd(tmp_path / "all.root", hadd(tmp_path / "some.root", *paths[:3]), paths[3]))
    assert (merged, merged.provenance) == (sum(tallies), sum(tallies).provenance)


def test_what_hadd_cannot_sum_is_refused(tmp_path):
    for name, item in {
        "a": toy.tally(),
        "b": toy.tally(bins=toy.EDGES + 1),
        "r": toy.response(),
    }.items():
        save(tmp_path / f"{name}.root", item)
    for names, message in [
        ("ab", "different bins"),
        ("rr", "do not add up"),
        ("ar", "do not add up"),
        ("ra", "do not add up"),
    ]:
        with pytest.raises(InputError, match=message):
            load(hadd(tmp_path / "merged.root", *(tmp_path / f"{name}.root" for name in names)))


def test_a_newer_format_is_refused(tmp_path):
    with uproot.recreate(tmp_path / "new.root") as file:
        file["unsmear"] = json.dumps({"format_version": 4})
    with pytest.raises(InputError, match=r"new\.root: has format version 4.*upgrade"):
        load(tmp_path / "new.root")


def test_format_version_1_opens():
    """These files must never be made again: they stand for those that users have."""
    result, tally = (load(FIXTURES / "format_1" / name) for name in ("result.root", "tally.root"))
    with uproot.open(FIXTURES / "format_1" / "result.root") as file:
        for key, histogram in {
            "unfolded": result.spectrum,
            "covariance": result.covariance,
            "response_matrix": result.response.matrix,
        }.items():
            np.testing.assert_array_equal(histogram.values(), file[key].values())
    assert list(result.covariances) == ["data", "simulation", "mass_window", "luminosity"]
    assert result.checks["Refolding"].figures == pytest.approx(checks.refold(result).figures)
    assert result.response.tally.cutflow["particle"]["has_jet"] == 13592
    # The same events, filled now, fall into the same cells.
    assert tally == unsmear.process(
        DATA / "dy_mc.root", [20, 30, 50, 100], subdivisions=tally.truth_grid.subdivisions
    )


def test_a_result_of_format_1_has_all_that_it_can():
    result = load(FIXTURES / "format_1" / "result.root")
    lower, upper = (limit.values() for limit in result.intervals())
    np.testing.assert_allclose((upper - lower) / 2, toy.errors(result.covariance), rtol=0.01)
    assert None not in [check.passed for check in checks.review(result).checks.values()]
    with pytest.raises(InputError, match="did not keep backgrounds and variations"):
        _ = result.model


def test_format_version_2_opens():
    """As for version 1, these files stand for those that users have."""
    result, tallies = (
        load(FIXTURES / "format_2" / name) for name in ("result.root", "tallies.root")
    )
    with uproot.open(FIXTURES / "format_2" / "result.root") as file:
        for key, histogram in {
            "unfolded": result.spectrum,
            "covariance": result.covariance,
            "covariance_model": result.covariances["model"],
            "shift_jet_scale_down": result.shifts["jet_scale"].down,
            "response_matrix": result.response.matrix,
        }.items():
            np.testing.assert_allclose(histogram.values(), file[key].values(), rtol=1e-12)
    assert (result.method.profile, result.unit, result.nuisances.names[:2]) == (
        True,
        "pb/GeV",
        ("top", "jet_scale"),
    )
    assert result.model.backgrounds["top"].follows_luminosity
    assert (
        result.model.variations["model"][1].detector
        is result.response.variations["model"][1].detector
    )
    assert not result.response.tally.counts.one_weight
    curve = result.curve
    assert curve.density @ (curve.high - curve.low) == pytest.approx(
        result.counts.spectrum.values().sum()
    )

    assert list(tallies) == ["jets", "leading"]
    assert tallies["jets"].event_covariance.any()
    assert load(f"{FIXTURES}/format_2/tallies.root:leading") == tallies["leading"]
    with uproot.open(FIXTURES / "format_2" / "tallies.root") as file:
        np.testing.assert_array_equal(
            tallies["jets"].measured.values(), file["observables/jets/measured"].values()
        )
    assert (
        tallies["jets"].variations["jet_scale"].up.measured.sum().value
        > tallies["jets"].measured.sum().value
    )


def test_format_version_3_opens():
    results, tallies = (
        load(FIXTURES / "format_3" / name) for name in ("results.root", "tallies.root")
    )
    with uproot.open(FIXTURES / "format_3" / "results.root") as file:
        for key, histogram in {
            "covariance": results.covariance,
            "covariance_top": results.covariances["top"],
            "observables/pt/shift_reweighting_up": results["pt"].shifts["reweighting"].up,
            "observables/abs_eta/channels/b/unfolded": results["abs_eta"].channels["b"].spectrum,
        }.items():
            np.testing.assert_allclose(histogram.values(), file[key].values(), rtol=1e-9)
    assert results["abs_eta"].method.shape == "data"
    assert results.chi2({name: each.spectrum.values() for name, each in results.items()}).ndf == 5

    assert list(tallies.reweighting.truth) == ["pt"]
    assert list(tallies["abs_eta"].variations) == ["jes", "reweighting"]
    # Every event that is measured within the bins of pT is also within those of η.
    in_both = tallies.covariance()[:3, 3:].sum(1)
    np.testing.assert_allclose(in_both, tallies["pt"].measured.variances(), rtol=1e-3)


def test_foreign_responses():
    path = FIXTURES / "roounfold" / "fakes.root"
    case = json.loads(path.with_suffix(".json").read_text())
    outside = np.array(case["response"]["values"])[1:-1, [0, -1]].sum(1)
    for response in (
        load(path),
        load(f"{path}:roounfold_response"),
        load(path, response="response", truth="truth", measured="measured"),
    ):
        np.testing.assert_allclose(response.matrix.values(), case["Mresponse"], atol=1e-9)
        np.testing.assert_allclose(response.fakes.values(), case["Vfakes"] + outside)
    with pytest.raises(InputError, match="no object 'truht'; did you mean 'truth'"):
        load(path, response="response", truth="truht", measured="measured")
    with pytest.raises(InputError, match="was not saved by unsmear"):
        load(DATA / "dy_mc.root")


def test_a_full_disk_leaves_the_old_file(tmp_path):
    """A limit on the size of files fails a write midway, as a full disk does."""

    def limit():
        signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
        resource.setrlimit(resource.RLIMIT_FSIZE, (20_000, 20_000))

    (tmp_path / "t.root").write_text("old")
    command = [
        sys.executable,
        "-B",
        "-m",
        "unsmear",
        "tally",
        DATA / "dy_mc.root",
        "-o",
        tmp_path / "t.root",
    ]
    done = subprocess.run(command, preexec_fn=limit, capture_output=True, text=True)
    assert done.returncode == 1
    assert "cannot write there (File too large)" in done.stderr.splitlines()[-1]
    assert "Traceback" not in done.stderr
    assert {path.name: path.read_text() for path in tmp_path.iterdir()} == {"t.root": "old"}
