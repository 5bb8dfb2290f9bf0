"""Filling, accessors and options, as scripts use them."""

import io

import hist
import numpy as np
import pytest
import toy
import uproot
from support import import_root

import unsmear
from unsmear import InputError, UnsmearWarning
from unsmear.roounfold import (
    RooUnfold,
    RooUnfoldBayes,
    RooUnfoldBinByBin,
    RooUnfoldGP,
    RooUnfolding,
    RooUnfoldInvert,
    RooUnfoldResponse,
    RooUnfoldSvd,
    RooUnfoldTUnfold,
    TUnfold,
    UnsupportedError,
    kCovariance,
    kCovToys,
    kErrors,
    kNoError,
)

PAIRS = toy.pairs(5000, fakes=0)
DATA = toy.tally(seed=1, fakes=0).measured


def filled(pairs=PAIRS, **options):
    response = RooUnfoldResponse(10, 100, 300, **options)
    for x, y in zip(pairs.truth.tolist(), pairs.measured.tolist(), strict=True):
        if np.isnan(x):
            response.Fake(y)
        elif np.isnan(y):
            response.Miss(x)
        else:
            response.Fill(y, x)
    return response


WHOLE = filled()


def test_filling_by_hand():
    response = RooUnfoldResponse(4, 0, 4, 2, 0, 4, "name", "title")
    response.Fill(0.5, 1.0, 2.0)
    response.Fill([2.5, 3.5, 9], np.array([3, -1, 3]))
    response.Miss(1.0, w=3)
    response.Fake([0.5, 0.5], 0.25)
    assert response.Vtruth().tolist() == [5, 2]
    assert response.Vmeasured().tolist() == [2.5, 0, 1, 1]
    assert response.Vfakes().tolist() == response.Hfakes().values().tolist() == [0.5, 0, 0, 0]
    assert response.Mresponse().tolist() == [[0.4, 0], [0, 0], [0, 0.5], [0, 0]]
    assert response.Etruth() == pytest.approx(np.sqrt([13, 2]))
    assert (
        response.Hresponse().values(flow=True)[4, 0]
        == response.Hresponse().values(flow=True)[5, 2]
        == 1
    )
    assert response.ApplyToTruth().values().tolist() == [2, 0, 1, 0]
    assert (response.Vfolded([5, 2]).tolist(), response.FakeEntries(), response(2, 1)) == (
        [2, 0, 1, 0],
        2,
        0.5,
    )
    assert response.HresponseNoOverflow().sum(flow=True).value == 3
    assert RooUnfoldResponse(
        response.Hmeasured(), response.Htruth(), "name", "title", True
    ).UseOverflowStatus()
    response.UseOverflow()
    assert response.Mresponse().shape == response.HresponseNoOverflow().shape == (6, 4)
    assert response.Vtruth().tolist() == [1, 5, 2, 0]


def test_scalars_arrays_templates_and_add_agree():
    both, template = (
        ~np.isnan(PAIRS.measured),
        hist.Hist(hist.axis.Regular(10, 100, 300)).fill([150]),
    )
    whole = RooUnfoldResponse(template, template)
    whole.Fill(PAIRS.measured[both], PAIRS.truth[both])
    whole.Miss(PAIRS.truth[~both])
    first = filled(PAIRS[:2000])
    halves = RooUnfoldResponse(first.Hmeasured(), first.Htruth(), first.Hresponse())
    halves.Add(filled(PAIRS[2000:]))
    for response in (whole, halves):
        np.testing.assert_array_equal(
            response.Hresponse().view(flow=True), filled().Hresponse().view(flow=True)
        )
        np.testing.assert_array_equal(response.Vtruth(), filled().Vtruth())


def test_one_argument_gives_a_better_matrix():
    ours = unsmear.estimate(unsmear.Tally(toy.EDGES).fill(PAIRS))
    expected = unsmear.unfold(DATA, ours).spectrum.values()
    smooth = filled(estimator="spline")
    for bayes in (
        RooUnfoldBayes(smooth, DATA),
        RooUnfoldBayes(filled(), DATA, estimator="spline"),
        RooUnfoldBayes(ours, DATA),
    ):
        np.testing.assert_allclose(bayes.Vunfold(), expected)
    assert (
        np.abs(smooth.Mresponse() - toy.TOY.matrix()).mean()
        < np.abs(filled().Mresponse() - toy.TOY.matrix()).mean() / 2
    )


def test_error_treatments():
    bayes = RooUnfoldBayes(filled(), DATA, 3)
    covariance = bayes.Eunfold(kCovariance)
    np.testing.assert_array_equal(bayes.Eunfold(kErrors), np.diag(covariance.diagonal()))
    np.testing.assert_allclose(bayes.Hreco(kNoError).variances(), bayes.Vunfold())
    bayes.SetNToys(2000)
    np.testing.assert_allclose(bayes.EunfoldV(kCovToys), bayes.EunfoldV(), rtol=0.06)
    bayes.SetMeasuredCov(4 * np.diag(DATA.variances()))
    np.testing.assert_allclose(bayes.Eunfold(), 4 * covariance)
    assert RooUnfold.kCovariance == RooUnfolding.kCovariance == kCovariance == 2


def test_settings_take_effect_after_unfolding():
    for kind, first, second in [
        (RooUnfoldBayes, 2, 9),
        (RooUnfoldSvd, 2, 6),
        (RooUnfoldTUnfold, 1e-2, 1e-4),
    ]:
        unfolding = kind(filled(), DATA, first)
        before = unfolding.Vunfold()
        unfolding.SetVerbose(0)
        unfolding.SetRegParm(second)
        assert unfolding.GetRegParm() == second
        np.testing.assert_array_equal(unfolding.Vunfold(), kind(filled(), DATA, second).Vunfold())
        assert not np.allclose(unfolding.Vunfold(), before)
    assert RooUnfoldSvd(filled(), DATA).GetRegParm() == 5


def test_tunfold_without_tau_scans():
    scanned = RooUnfoldTUnfold(filled(), DATA, TUnfold.kRegModeCurvature)
    fixed = RooUnfoldTUnfold(filled(), DATA, scanned.GetTau(), TUnfold.kRegModeCurvature)
    assert 0 < scanned.GetTau() < 1
    np.testing.assert_allclose(scanned.Vunfold(), fixed.Vunfold())


def test_chi2_and_the_table(capsys):
    invert, truth, page = (
        RooUnfoldInvert(filled(), DATA),
        toy.tally(seed=1, fakes=0).truth,
        io.StringIO(),
    )
    folded = invert.response().ApplyToTruth(truth).values()
    assert invert.Chi2(truth) == pytest.approx(
        np.sum((DATA.values() - folded) ** 2 / DATA.values())
    )
    invert.PrintTable(page, truth)
    invert.PrintTable(truth)
    assert capsys.readouterr().out == page.getvalue()
    assert f"{invert.Vunfold()[0]:.5g}" in page.getvalue()


def test_migration_from_outside_warns():
    response = RooUnfoldResponse(8, 120, 280)
    response.Fill(PAIRS.measured, PAIRS.truth)
    with pytest.warns(unsmear.UnsmearWarning, match="UseOverflow"):
        RooUnfoldBinByBin(response, DATA).Hunfold()


def test_two_dimensions():
    rng, template = (
        np.random.default_rng(0),
        hist.Hist(hist.axis.Regular(3, 0, 3), hist.axis.Regular(2, 0, 2)),
    )
    truth = rng.uniform(0, [3, 2], (5000, 2))
    measured, response = rng.normal(truth, 0.2), RooUnfoldResponse(template, template)
    response.Fill(*measured[:4000].T, *truth[:4000].T)
    for point in truth[4000:]:
        response.Miss(*point)
    response.Fake(2.5, 0.5, 7.0)
    assert response.Vfakes().tolist() == [0, 0, 7, 0, 0, 0]  # x runs fastest
    rebuilt = RooUnfoldResponse(response.Hmeasured(), response.Htruth(), response.Hresponse())
    for each in (response, rebuilt):
        unfolded = RooUnfoldInvert(each, response.Hmeasured()).Hunfold()
        np.testing.assert_allclose(
            unfolded.values(), np.histogram2d(*truth.T, [[0, 1, 2, 3], [0, 1, 2]])[0]
        )
    with pytest.raises(InputError, match="4 coordinate"):
        response.Fill(1.0, 1.0)
    with pytest.raises(InputError, match="one-dimensional"):
        RooUnfoldBayes(response, response.Hmeasured(), smoothit=True).Vunfold()


@pytest.mark.parametrize(
    "use",
    [
        lambda response: RooUnfoldBayes(response, DATA).SetBkg(DATA),
        lambda response: RooUnfold.New(9, response, DATA),
        lambda response: RooUnfold.New(RooUnfold.kGP, response, DATA, 2),
        lambda response: RooUnfoldBayes(response, DATA).Eunfold(5),
        lambda response: RooUnfoldInvert(response, DATA).SetRegParm(1),
        lambda response: RooUnfoldInvert(response, DATA, 3),
        lambda response: RooUnfoldTUnfold(response, DATA, 0.1, 4),
        lambda response: RooUnfoldResponse(response, estimator="spline").UseOverflow(),
    ],
)
def test_what_we_lack_raises(use):
    with pytest.raises(UnsupportedError):
        use(filled())


def test_errors_and_sizes_by_hand():
    response = RooUnfoldResponse(2, 0, 2, 1, 0, 2)
    response.Fill([0.5, 0.5, 1.5], [1, 1, 1], [3, 4, 1])
    assert (response.GetNbinsMeasured(), response.GetNbinsTruth()) == (2, 1)
    assert (response.GetDimensionMeasured(), response.GetDimensionTruth()) == (1, 1)
    np.testing.assert_allclose(response.Emeasured(), [5, 1])
    np.testing.assert_allclose(response.Eresponse(), [[5 / 8], [1 / 8]])
    bayes = RooUnfoldBayes(response, [9, 16])
    bayes.SetNToys(7)
    bayes.SetVerbose(0)
    assert (bayes.NToys(), bayes.verbose(), bayes.Emeasured().tolist()) == (7, 0, [3, 4])
    np.testing.assert_allclose(
        [bayes.Vreco()[0], bayes.ErecoV()[0], bayes.Ereco()[0, 0]], [25, 5, 25]
    )


def test_inputs_are_copied():
    response, data = filled(), DATA.copy()
    bayes, expected = RooUnfoldBayes(response, data), RooUnfoldBayes(response, data).Vunfold()
    data.reset()
    response.Miss(150.0, 1e4)
    np.testing.assert_array_equal(bayes.Vunfold(), expected)
    smooth = filled(estimator="spline")
    np.testing.assert_array_equal(RooUnfoldResponse(smooth).Mresponse(), smooth.Mresponse())


def test_new_data_bring_their_own_errors():
    bayes = RooUnfoldBayes(filled(), DATA)
    expected = bayes.EunfoldV()
    bayes.SetMeasured(DATA.values(), 3 * np.sqrt(DATA.values()))
    np.testing.assert_allclose(bayes.EunfoldV(), 3 * expected)
    bayes.SetMeasured(DATA)
    np.testing.assert_allclose(bayes.EunfoldV(), expected)


def test_a_name_is_not_taken_for_an_option():
    response = filled(toy.pairs(2000))
    with pytest.warns(unsmear.UnsmearWarning, match="fakes are ignored"):
        RooUnfoldTUnfold(response, DATA, 1e-3, TUnfold.kRegModeCurvature, "name", "title").Vunfold()
    with pytest.raises(UnsupportedError, match="tau or a mode"):
        RooUnfoldTUnfold(response, DATA, 3)


def test_a_bad_event_is_refused_at_once_and_spoils_nothing():
    response = RooUnfoldResponse(1, 0, 1)
    response.Fill(np.array(0.5), 0.5)
    with pytest.raises(InputError, match="weight"):
        response.Fill(0.5, 0.5, np.nan)
    assert response.Vtruth().tolist() == [1]


def test_roots_own_types():
    root, bayes = import_root(), RooUnfoldBayes(filled(), DATA)
    expected, covariance = 2 * bayes.Eunfold(), root.TMatrixD(10, 10)
    for i, variance in enumerate(DATA.variances()):
        covariance[i][i] = 2 * variance
    bayes.SetMeasuredCov(covariance)
    np.testing.assert_allclose(bayes.Eunfold(), expected)
    for null in (0, root.nullptr, None):
        assert (
            RooUnfoldResponse(null, null, filled().Hresponse()).Vmeasured().tolist()
            == filled().Vmeasured().tolist()
        )


KINDS = ["", "Bayes", "Svd", "BinByBin", "TUnfold", "Invert", "Ids", "GP", "Poisson"]


@pytest.mark.parametrize("number", range(9))
def test_new_setup_and_names(number):
    kind, response = (
        getattr(unsmear.roounfold, f"RooUnfold{KINDS[number]}"),
        RooUnfoldResponse("mine", "Mine"),
    )
    assert response.Setup(10, 100, 300) is response
    response.Add(WHOLE)
    data = toy.tally(5000, seed=1, fakes=0).measured
    made, later, backwards = RooUnfold.New(number, response, data), kind("name", "title"), kind()
    with pytest.raises(InputError, match="call Setup"):
        later.Vunfold()
    backwards.SetMeasured(data)
    backwards.SetResponse(response)
    assert (type(made), made.GetAlgorithm()) == (kind, number)
    for other in (kind(response, data), later.Setup(response, data), backwards, made.Clone()):
        np.testing.assert_array_equal(other.Vunfold(), made.Vunfold())
    assert (made.GetName(), later.GetName(), later.GetTitle()) == ("mine", "name", "title")
    if number == RooUnfold.kNone:
        np.testing.assert_allclose(
            [made.Vunfold(), made.EunfoldV() ** 2], [data.values(), data.variances()]
        )


def test_new_sets_the_strength():
    for number, strength in [
        (RooUnfold.kBayes, 7),
        (RooUnfold.kSVD, 3),
        (RooUnfold.kIDS, 0),
        (RooUnfold.kPoisson, 0.5),
    ]:
        assert RooUnfold.New(number, WHOLE, DATA, strength, "name").GetRegParm() == strength
    assert RooUnfold.New(RooUnfold.kInvert, WHOLE, DATA, 4).GetRegParm() == -1


def test_weights_are_inverse_covariances():
    bayes = RooUnfoldBayes(WHOLE, DATA, 10)
    np.testing.assert_allclose(bayes.Wunfold() @ bayes.Eunfold(), np.eye(10), atol=1e-9)
    np.testing.assert_allclose(
        bayes.Wunfold(kCovToys) @ bayes.Eunfold(kCovToys), np.eye(10), atol=1e-9
    )
    np.testing.assert_array_equal(bayes.Wunfold(kErrors), np.diag(bayes.Wunfold().diagonal()))
    np.testing.assert_allclose(bayes.Wunfold(kNoError), np.diag(1 / bayes.Vunfold()))
    np.testing.assert_allclose(bayes.UnfoldingMatrix() @ DATA.values(), bayes.Vunfold())


def test_the_spline_from_histograms():
    histograms = WHOLE.Hmeasured(), WHOLE.Htruth(), WHOLE.Hresponse()
    ours = unsmear.estimate(unsmear.Tally.from_histograms(*histograms[::-1]), "spline")
    smooth = RooUnfoldResponse(*histograms, estimator="spline")
    np.testing.assert_allclose(smooth.Mresponse(), ours.matrix.values(), atol=1e-12)
    unfolding = RooUnfoldBayes(RooUnfoldResponse(*histograms), DATA, estimator="spline")
    np.testing.assert_allclose(unfolding.Vunfold(), unsmear.unfold(DATA, ours).spectrum.values())
    errors = [np.abs(each.Mresponse() - toy.TOY.matrix()).mean() for each in (smooth, WHOLE)]
    assert errors[0] < errors[1]


def test_a_truth_without_errors_still_counts():
    truth = WHOLE.Htruth()
    truth.view(flow=True).variance = 0
    with pytest.warns(unsmear.UnsmearWarning, match="errors of 0"):
        response = RooUnfoldResponse(WHOLE.Hmeasured(), truth, WHOLE.Hresponse())
    np.testing.assert_allclose(response.Mresponse(), WHOLE.Mresponse())
    assert RooUnfoldBayes(response, DATA).Chi2(truth) == pytest.approx(
        RooUnfoldBayes(WHOLE, DATA).Chi2(WHOLE.Htruth())
    )


def test_a_response_with_its_truth_on_x():
    histograms = WHOLE.Hmeasured(), WHOLE.Htruth(), WHOLE.Hresponse().project(1, 0)
    with pytest.raises(InputError, match="truth_axis"):
        RooUnfoldResponse(*histograms)
    np.testing.assert_array_equal(
        RooUnfoldResponse(*histograms, truth_axis="x").Mresponse(), WHOLE.Mresponse()
    )


def test_rounding_is_not_taken_for_fakes():
    scaled = [each * 0.1 for each in (WHOLE.Hmeasured(), WHOLE.Htruth(), WHOLE.Hresponse())]
    scaled[0].view().value *= 1 + 1e-3 * np.cos(np.arange(10))
    unfolded = RooUnfoldBayes(RooUnfoldResponse(*scaled), DATA).Vunfold()
    np.testing.assert_allclose(unfolded, RooUnfoldBayes(WHOLE, DATA).Vunfold())


def test_a_flat_array_is_doubted_only_if_it_runs_numpys_way():
    rng, edges = np.random.default_rng(0), ([0, 0.5, 1, 2, 3], [0, 0.3, 1.4, 2])
    true = rng.uniform(0, 3, 20_000), rng.uniform(0, 2, 20_000)
    data = hist.Hist(*map(hist.axis.Variable, edges)).fill(*true)
    response = RooUnfoldResponse(data, data)
    response.Fill(*true, *true)
    for flat in (data.values().ravel(order="F"), np.arange(1.0, 13)):
        np.testing.assert_allclose(RooUnfoldBayes(response, flat).Vunfold(), flat)
    with pytest.warns(UnsmearWarning, match="flat array"):
        RooUnfoldBayes(response, data.values().ravel())
    with pytest.warns(UnsmearWarning, match="divided by the bin widths"):
        RooUnfoldBayes(response, data.values() / np.outer(*map(np.diff, edges)))


def test_efficiency_purity_and_a_name_after_the_iterations():
    response = RooUnfoldResponse(2, 0.0, 2.0)
    response.Fill([0.5, 1.5, 1.5], [0.5, 0.5, 1.5])
    response.Miss(1.5)
    assert (response.Vefficiency().tolist(), response.Vpurity().tolist()) == ([1, 0.5], [1, 0.5])
    unfolding = RooUnfoldBayes(response, [10, 20], 4, "name", "title")
    assert (unfolding.GetSmoothing(), unfolding.GetName(), unfolding.GetTitle()) == (
        False,
        "name",
        "title",
    )


@pytest.mark.filterwarnings("ignore:as in RooUnfold")
def test_the_gaussian_process_has_errors_where_truth_bins_are_never_measured():
    for rng in map(np.random.default_rng, range(3)):
        true, response = 1.25 * rng.standard_cauchy(30_000), RooUnfoldResponse(40, -10.0, 10.0)
        response.Fill(true + rng.normal(-2.5, 0.2, len(true)), true)
        data = np.histogram(rng.normal(-2.5, 2, 6000), 40, (-10, 10))
        assert (RooUnfoldGP(response, data).Eunfold().diagonal() >= 0).all()


def test_the_manuals_recipe_gives_dagostinis_numbers_from_our_file(tmp_path):
    result = unsmear.unfold(toy.pairs(seed=1), toy.response())
    unsmear.save(tmp_path / "unfolded.root", result)
    with uproot.open(tmp_path / "unfolded.root") as file:
        response = RooUnfoldResponse(file["measured"], file["truth"], file["response"])
        genuine = file["data"].values() * (1 - file["fakes"].values() / file["measured"].values())
    with pytest.warns(unsmear.UnsmearWarning, match="fakes are ignored"):
        found = RooUnfoldBayes(response, genuine, 4).Vunfold()
    np.testing.assert_allclose(found, result.spectrum.values())
