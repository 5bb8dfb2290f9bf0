import gzip

import hist
import numpy as np
import published
import pytest
import uproot
from support import DATA, run_with_yoda

import unsmear
from unsmear import Prediction

EDGES, FINE = [30, 50, 100], [20, 30, 40, 50, 100, 200]
SIGMA = np.array([99, 6, 5, 1.5, 99])  # pb in the fine bins: 11 and 1.5 in the result's


def counted(counts=(100, 25), edges=EDGES, label="pT [GeV]"):
    axis = hist.axis.Variable(edges, label=label)
    response = unsmear.Response.from_matrix(np.eye(len(counts)), np.ones(len(counts)), axis)
    return unsmear.unfold(list(counts), response, "least_squares")


@pytest.fixture(scope="module")
def result():
    """10 ± 1 and 2.5 ± 0.5 pb, so that SIGMA is 1 and 2 sigma away."""
    return counted().cross_section(10)


def histogram(values, variances=None, label="", edges=FINE):
    storage = hist.storage.Double() if variances is None else hist.storage.Weight()
    made = hist.Hist(hist.axis.Variable(edges, label=label), storage=storage)
    made[...] = values if variances is None else np.column_stack([values, variances])
    return made


def chi2(result, prediction):
    return unsmear.compare(result, {"NLO": prediction})["NLO"].total.chi2


def test_finer_bins_are_merged_whether_or_not_they_are_divided_by_their_widths(result):
    widths = np.diff(FINE)
    for values, options in [
        (SIGMA, {"unit": "pb", "differential": False}),
        (SIGMA / widths, {"unit": "pb", "differential": True}),
        (SIGMA / widths, {"unit": "pb/GeV"}),
        (1000 * SIGMA / widths, {"unit": "pb/GeV", "scale": 1e-3}),
    ]:
        prediction = Prediction.from_histograms(histogram(values), **options)
        assert chi2(result, prediction) == pytest.approx(5)


def test_the_chi2_has_the_predictions_statistics_and_variations(result):
    scales = unsmear.Envelope([histogram(1.1 * SIGMA), histogram(0.8 * SIGMA)])
    prediction = Prediction.from_histograms(
        histogram(SIGMA, [9, 0.5, 0.25, 0.1, 9]),
        unit="pb",
        differential=False,
        variations={"scales": scales},
    )
    residuals, shift = np.array([1, -1]), 0.2 * np.array([11, 1.5])
    covariance = np.diag([1 + 0.75, 0.25 + 0.1]) + np.outer(shift, shift)
    agreement = unsmear.compare(result, {"NLO": prediction})
    assert agreement["NLO"].total.chi2 == pytest.approx(
        residuals @ np.linalg.solve(covariance, residuals)
    )
    below, above = agreement["NLO"].predicted[""].band * np.diff(EDGES)
    np.testing.assert_allclose([below**2, above**2], [shift**2, shift**2 / 4] + np.r_[0.75, 0.1])
    assert "NLO: χ² / ndf" in repr(agreement)


def test_a_normalised_result_meets_the_shape_within_its_own_bins():
    shape = counted().cross_section(normalised=True)
    prediction = Prediction.from_histograms(
        histogram(SIGMA, 0.01 * SIGMA),
        unit="",
        differential=False,
        variations={"rate": histogram(2 * SIGMA)},
    )
    found = unsmear.compare(shape, {"LO": prediction})["LO"].total
    binomial = 0.8 * 0.2 / 125 + 0.88 * 0.12 / 1250
    assert (found.chi2, found.ndf) == (pytest.approx(0.08**2 / binomial), 1)


@pytest.mark.parametrize(
    ("theory", "options", "message"),
    [
        (histogram(SIGMA), {"unit": "fb/GeV"}, "'NLO': it is in fb, but the result is in pb"),
        (histogram(SIGMA), {"unit": "pb/TeV"}, "axes make it pb/GeV"),
        (histogram(SIGMA), {"unit": "", "differential": True}, "only a shape"),
        (histogram(SIGMA), {"unit": "pb"}, "say with `differential`"),
        (histogram(SIGMA), {"unit": "pb/GeV", "differential": False}, "differential is false"),
        (histogram(SIGMA, label="pT [MeV]"), {"unit": "pb/GeV"}, "is in MeV"),
        (histogram([1, 1], edges=[30, 50.01, 100]), {"unit": "pb/GeV"}, "no edge at 50"),
        (histogram([1, 1], edges=[30, 50, 80]), {"unit": "pb/GeV"}, "no edge at 100"),
        (
            histogram(SIGMA),
            {"unit": "pb/GeV", "variations": {"pdf": histogram([1, 1], edges=EDGES)}},
            "'pdf' has other bins",
        ),
        ({"a": histogram(SIGMA), "b": histogram(SIGMA)}, {"unit": "pb/GeV"}, "which observable"),
    ],
)
def test_what_does_not_match_is_refused(result, theory, options, message):
    with pytest.raises(unsmear.InputError, match=message):
        chi2(result, Prediction.from_histograms(theory, **options))


def test_counts_are_no_cross_section_and_a_wrongly_stated_unit_is_noticed(result):
    prediction = Prediction.from_histograms(histogram(SIGMA), unit="pb/GeV")
    with pytest.raises(unsmear.InputError, match="the result is in events"):
        chi2(result.counts, prediction)
    with pytest.warns(unsmear.UnsmearWarning, match="times the measurement"):
        chi2(result, prediction)


def test_weights_of_events_change_the_rate_and_slices_add():
    bins = hist.axis.Variable(EDGES, label="pT [GeV]")
    weights = unsmear.Variation("1.2", "0.9")
    tally = unsmear.process(DATA / "dy_mc.root", bins, variations={"scale": weights}, workers=1)
    result, prediction = counted().cross_section(1), Prediction.from_tally(tally, 358.0)
    (predicted,) = prediction.like({"": result}).values()
    per_event = 358 / tally.provenance.sum_weights / np.diff(EDGES)
    np.testing.assert_allclose(predicted.values, tally.truth.values() * per_event)
    np.testing.assert_allclose(
        predicted.statistical, np.diag(tally.truth.variances() * per_event**2)
    )
    np.testing.assert_allclose(predicted.shifts["scale"].up, 0.2 * predicted.values)

    (twice,) = sum([prediction, prediction]).like({"": result}).values()
    np.testing.assert_allclose(twice.shifts["scale"].down, -0.2 * predicted.values)
    np.testing.assert_allclose(twice.statistical, 2 * predicted.statistical)
    with pytest.raises(unsmear.InputError, match="only one of the added predictions"):
        prediction + Prediction.from_tally(tally.nominal, 358.0)
    with pytest.warns(unsmear.UnsmearWarning, match="total rate fixed"):
        normalised = Prediction.from_tally(tally.normalised(358.0, 50))
    np.testing.assert_allclose(normalised.like({"": result})[""].values, predicted.values)


def test_a_member_of_other_events_has_its_own_generated_sum():
    tally = published.tallies("mc")["pt"].nominal
    varied = unsmear.Tally.of_cells(
        tally.cells, tally.provenance, {"twice": unsmear.Variation(tally + tally)}
    )
    predicted = Prediction.from_tally(varied, 358.0).like({"": published.results()["pt"]})[""]
    np.testing.assert_allclose(predicted.shifts["twice"].up, 0, atol=1e-12)


def test_all_observables_together_share_the_predictions_events_and_variations():
    results, tallies = published.results(), published.tallies("mc")
    scaled = tallies.map(
        lambda t: unsmear.Tally.of_cells(
            t.cells, t.provenance, {"q": unsmear.Variation(t.nominal.scaled(1.1))}
        )
    )
    prediction = Prediction.from_tally(scaled, 358.0)
    widths = np.concatenate([np.diff(axis.edges) for axis in published.BINS.values()])
    covariance = prediction.covariance(results) * np.outer(widths, widths)
    # Both observables count the same events, but for a few beyond the bins.
    pt, eta = np.r_[1, 1, 1, 0, 0], np.r_[0, 0, 0, 1, 1]
    events = tallies["pt"].truth.values().sum()
    expected = (358 / 30_000) ** 2 * (events + (0.1 * events) ** 2)
    assert pt @ covariance @ eta == pytest.approx(expected, rel=0.003)
    total = unsmear.compare(results, {"LO": prediction})["LO"].total
    assert (total.ndf, total.p_value > 1e-3) == (4, True)
    assert unsmear.compare(dict(results), {"LO": prediction})["LO"].total is None


def test_events_of_another_fiducial_volume_are_told_of():
    selection = unsmear.DrellYan(jet_pt=30, muon_pt=27)
    tally = unsmear.process(
        DATA / "dy_mc.root", published.BINS["pt"], selection=selection, workers=1
    )
    with pytest.warns(unsmear.UnsmearWarning, match="fiducial volume differs"):
        chi2(published.results()["pt"], Prediction.from_tally(tally, 358.0))


def test_a_root_file_with_a_set_of_members_found_by_a_wildcard(result, tmp_path):
    path, pulls = tmp_path / "theory.root", np.linspace(-1, 1, 12)
    with uproot.recreate(path) as file:
        file["nlo/pt"] = histogram(SIGMA, 0 * SIGMA)
        file.update({f"nlo/pt_{k}": histogram(SIGMA * (1 + z / 10)) for k, z in enumerate(pulls)})
    options = {"unit": "pb", "differential": False}
    variations = {"pdf": {"hessian": "{}*", "paired": True}, "q": {"up": "{}_11"}}
    prediction = Prediction.from_root(path, "nlo/pt", variations=variations, **options)
    (predicted,) = prediction.like({"": result}).values()
    np.testing.assert_allclose(np.array(predicted.shifts["pdf"].members)[:, 0], 0.055 * pulls)
    np.testing.assert_allclose(predicted.shifts["q"].up, predicted.values / 10)
    with pytest.raises(unsmear.InputError, match="no object matches"):
        Prediction.from_root(path, "nlo/pt", variations={"q": {"envelope": "mu*"}}, **options)


RIVET = """
import math, sys, yoda
objects = []
for weight, factor in [("", 1), ("[MUR2_MUF1]", 0.9), ("[MUR0.5_MUF1]", 1.2)]:
    h = yoda.Histo1D([20., 30., 40., 50., 100., 200.], "/Z/histo" + weight)
    for x, w in zip([25, 35, 45, 70, 150, 1e3], [99, 6, 5, 1.5, 99, 99]):
        for _ in range(100):
            h.fill(x, factor * w / 100)
    objects += [h, h.mkEstimate("/Z/estimate" + weight), h.mkScatter("/Z/scatter" + weight)]
objects[1].setAnnotation("YLabel", "dsigma / dpT [pb/GeV]")
jets = yoda.Histo1D([0, 1, 2, 3], "/Z/jets")
plane = yoda.Histo2D([0., math.pi / 3, math.pi], [0., 1., 2., 4.], "/Z/plane")
for k in range(4):
    jets.fill(k, 10 - k)
for k in range(6):
    plane.fill(0.5 + k % 2, 0.5 + k // 2, 1 + k)
gap = objects[0].mkEstimate("/Z/gap")
gap.maskBin(3)
named = yoda.Estimate1D([30., 50., 100.], "/Z/named")
for k in (1, 2):
    named.bin(k).setVal(0.2 / k)
    named.bin(k).setErr([-0.03, 0.03], "stats")
    named.bin(k).setErr([-0.01, 0.02], "scale")
yoda.write([*objects, jets, plane, plane.mkScatter("/Z/points"), gap, named], sys.argv[1])
"""


@pytest.fixture(scope="module")
def rivet(tmp_path_factory):
    path = tmp_path_factory.mktemp("rivet") / "Rivet.yoda.gz"
    run_with_yoda(RIVET, path)
    return path


def read(path, name, result, **options):
    prediction = Prediction.from_yoda(path, name, **{"unit": "pb"} | options)
    return prediction.like({"": result})[""]


@pytest.mark.parametrize("kind", ["histo", "estimate", "scatter"])
def test_what_yoda_wrote(rivet, result, kind):
    predicted = read(rivet, f"/Z/{kind}", result, variations={"q": {"envelope": "MUR*"}})
    widths = np.diff(EDGES)
    np.testing.assert_allclose(predicted.values * widths, [11, 1.5])
    np.testing.assert_allclose(predicted.statistical.diagonal() * widths**2, [0.61, 0.0225])
    np.testing.assert_allclose(predicted.shifts["q"].members, np.outer([0.2, -0.1], [0.55, 0.03]))


def test_yodas_multiplicities_planes_gaps_and_named_errors(rivet, result):
    for edges in ([0.5, 1.5, 3.5], [1, 2, 4]):
        jets = counted(edges=edges, label="Jet multiplicity").cross_section(1, differential=False)
        np.testing.assert_allclose(read(rivet, "/Z/jets", jets).values, [9, 15])
    response = unsmear.Response.from_matrix(np.eye(4), [1] * 4, ([0, np.pi / 3, np.pi], [0, 1, 4]))
    plane = unsmear.unfold(np.ones((2, 2)), response).cross_section(1, differential=False)
    for name in ("/Z/plane", "/Z/points"):
        np.testing.assert_allclose(read(rivet, name, plane).values, [1, 2, 8, 10], rtol=1e-5)
    named = read(rivet, "/Z/named", result)
    np.testing.assert_allclose(named.band, np.hypot(0.03, [[0.01, 0.01], [0.02, 0.02]]))
    assert named.covariance[0, 1] == pytest.approx((0.01**2 + 0.02**2) / 2)
    for name, options, message in [
        ("/Z/gap", {}, r"no value in \[30, 50\)"),
        ("/Z/estimate", {"unit": "fb"}, "its label says pb"),
        ("/Z/hist", {}, "did you mean '/Z/histo'"),
    ]:
        with pytest.raises(unsmear.InputError, match=message):
            read(rivet, name, result, **options)


YODA_1 = """BEGIN YODA_HISTO1D_V2 /Z/pt
Path: /Z/pt
ScaledBy: 1.0e-02
Type: Histo1D
---
# ID ID sumw sumw2 sumwx sumwx2 numEntries
Total Total 9.0e+01 1.0e+00 0 0 9
Underflow Underflow 7.75e+01 0 0 0 5
Overflow Overflow 0 0 0 0 0
# xlow xhigh sumw sumw2 sumwx sumwx2 numEntries
3.0e+01 5.0e+01 1.1e+01 0 0 0 2
5.0e+01 1.0e+02 1.5e+00 0 0 0 2
END YODA_HISTO1D_V2
"""


def test_a_file_of_yoda_1_and_damaged_files(result, tmp_path):
    path = tmp_path / "old.yoda"
    path.write_text(YODA_1)
    assert chi2(result, Prediction.from_yoda(path, "/Z/pt", unit="pb")) == pytest.approx(5)
    for content, message in [
        (YODA_1[:-45].encode(), "cut short"),
        (gzip.compress(YODA_1.encode())[:-20], "cannot be read"),
        (YODA_1.replace("1.5e+00", "1.5x").encode(), "/Z/pt cannot be read"),
        (b"\x89HDF", "no YODA text file"),
    ]:
        path.write_bytes(content)
        with pytest.raises(unsmear.InputError, match=message):
            Prediction.from_yoda(path, "/Z/pt", unit="pb")
