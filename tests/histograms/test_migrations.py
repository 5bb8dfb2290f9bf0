"""Response histograms: their orientation, and what they must hold."""

import boost_histogram as bh
import hist
import numpy as np
import pytest
import toy
import uproot
from frameworks import EDGES, assert_same_response, counted, events, filled, holding, three

import unsmear
from unsmear import InputError, Response, UnsmearWarning

TRUE, SEEN = events(efficiency=0.6, fakes=0.2)
RESPONSE, (MIGRATION, TRUTH, MEASURED) = counted(TRUE, SEEN), three(TRUE, SEEN)
WEIGHTS = np.random.default_rng(0).uniform(0.5, 1.5, len(TRUE))


@pytest.mark.parametrize(
    "titles",
    [
        ("ttbargen", "ttbarreco"),
        ("p_{T}^{gen}", "p_{T}^{rec}"),
        ("ptGen", "ptReco"),
        ("p_{T,part}", "p_{T,det}"),
        ("parton level", "detector level"),
        ("GenJet_pt", "Jet_pt"),
        ("mass", "mass (reconstructed)"),
        ("Generated charged-particle pT", "Measured charged-particle pT"),
        ("MC", "data"),
        (r"$p_T^\mathrm{true}$", "smeared"),
        ("ptpart", "ptdet"),
        ("p_{T}^{part} [GeV]", "p_{T} [GeV]"),
        ("jet mass", "jet mass (det)"),
        ("Particle-level pT", "Jet transverse momentum"),
        ("Thrown energy", "E"),
    ],
)
def test_titles_that_put_the_truth_first_are_noticed(titles):
    swapped = filled(TRUE, SEEN, labels=titles)
    with pytest.raises(InputError, match=r'transposed.*truth_axis="x"'):
        Response.from_histograms(swapped, TRUTH, MEASURED)
    for axis in ("x", 0, titles[0]):
        assert_same_response(
            Response.from_histograms(swapped, TRUTH, MEASURED, truth_axis=axis), RESPONSE
        )
    assert_same_response(
        Response.from_histograms(filled(SEEN, TRUE, labels=titles[::-1]), TRUTH, MEASURED), RESPONSE
    )
    mistitled = filled(SEEN, TRUE, labels=titles)
    assert_same_response(
        Response.from_histograms(mistitled, TRUTH, MEASURED, truth_axis="y"), RESPONSE
    )


@pytest.mark.parametrize(
    "titles",
    [
        ("particle pT", ""),
        ("hadronic recoil", "recoil"),
        ("general", "direction"),
        ("oxygen", "corrected"),
        ("pT (reco, matched to gen)", "pT (gen)"),
        ("Number of partons", "x"),
        ("pT", "recoil"),
    ],
)
def test_other_titles_mean_nothing(titles):
    assert_same_response(
        Response.from_histograms(filled(SEEN, TRUE, labels=titles), TRUTH, MEASURED), RESPONSE
    )


def test_tunfolds_layout_from_a_file(tmp_path):
    """Truth on x, finer bins on y, and whatever is absent in the underflow."""
    axes = hist.axis.Variable(EDGES[::2]), hist.axis.Variable(EDGES)
    with uproot.recreate(tmp_path / "h.root") as file:
        file["response"] = hist.Hist(*axes).fill(np.nan_to_num(TRUE), np.nan_to_num(SEEN))
    with (
        pytest.warns(UnsmearWarning, match=r"more truth bins.*transposed"),
        uproot.open(tmp_path / "h.root") as file,
    ):
        Response.from_histograms(file["response"])
    with pytest.warns(UnsmearWarning, match="without both"):
        loaded = unsmear.load(tmp_path / "h.root", truth_axis="x")
    tally = unsmear.Tally(EDGES[::2], EDGES).fill(unsmear.Pairs(TRUE, SEEN))
    assert_same_response(loaded, unsmear.estimate(tally, "histogram"))


@pytest.mark.parametrize("spectra", [(TRUTH, MEASURED), (TRUTH, None), (None, MEASURED)])
def test_swapped_projections_are_noticed_without_titles(spectra):
    swapped = filled(np.nan_to_num(TRUE), np.nan_to_num(SEEN))
    with pytest.raises(InputError, match=r"onto its other axis.*transposed"):
        Response.from_histograms(swapped, *spectra)
    assert_same_response(Response.from_histograms(swapped, *spectra, truth_axis="x"), RESPONSE)


def test_a_perfect_detector_does_not_look_swapped():
    true, seen = np.nan_to_num(TRUE), np.where(np.isnan(SEEN), 0, np.nan_to_num(TRUE, nan=25))
    migration = filled(seen, np.where(seen > 0, true, 0))
    response = Response.from_histograms(migration, measured=migration[:, 0:len:sum])
    np.testing.assert_array_equal(response.matrix.values(), np.eye(6))


def test_boost_histograms_metadata_are_titles():
    swapped = bh.Histogram(
        *(bh.axis.Variable(EDGES, metadata=title) for title in ("gen", "reco"))
    ).fill(TRUE, SEEN)
    with pytest.raises(InputError, match="by the titles 'gen' and 'reco'"):
        Response.from_histograms(swapped)


@pytest.mark.parametrize("axis", ["z", 2, [0, 1], [], True])
def test_a_truth_axis_must_be_one(axis):
    with pytest.raises(InputError, match="truth_axis"):
        Response.from_histograms(MIGRATION, truth_axis=axis)


@pytest.mark.parametrize(
    ("order", "names", "stated"),
    [
        ([0, 1, 2, 3], "", None),
        ([0, 2, 1, 3], "", None),
        ([2, 3, 0, 1], "pt_reco y_reco pt_gen y_gen", None),
        ([2, 0, 3, 1], "pt y gen_pt gen_y", None),
        ([3, 2, 0, 1], "", [1, 0]),
    ],
)
def test_four_axes(order, names, stated):
    rng, bins = np.random.default_rng(0), ([0, 10, 20, 50], [0, 1, 2.5])
    true = rng.exponential(20, 3000), rng.uniform(0, 3, 3000)
    seen = true[0] * rng.normal(1, 0.2, 3000), true[1] + rng.normal(0, 0.2, 3000)
    axes = [
        hist.axis.Variable(edges, name=name)
        for edges, name in zip(bins * 2, names.split() or [""] * 4, strict=True)
    ]
    whole = hist.Hist(*axes).fill(*seen, *true)
    for spectra in ((), (whole.project(2, 3), whole.project(0, 1))):
        response = Response.from_histograms(whole.project(*order), *spectra, truth_axis=stated)
        assert_same_response(response, counted(true, seen, bins=bins))


def test_spectra_may_leave_out_the_events_of_the_responses_flow_bins():
    inside = (EDGES[0] <= np.minimum(TRUE, SEEN)) & (np.maximum(TRUE, SEEN) < EDGES[-1])
    histograms, expected = (
        (MIGRATION, *three(TRUE[inside], SEEN[inside])[1:]),
        counted(TRUE[inside], SEEN[inside]),
    )
    for response in (
        Response.from_histograms(*histograms),
        unsmear.estimate(unsmear.Tally.from_histograms(*histograms), "histogram"),
    ):
        assert_same_response(response, expected)
        np.testing.assert_allclose(response.matrix.variances(), expected.matrix.variances())
        assert not response.fakes.variances().any()


def test_an_array_of_bin_numbers_takes_the_bins_named():
    rng, bins = np.random.default_rng(0), ([0, 10, 20, 50], [0, 1, 2.5])
    true = rng.exponential(20, 3000), rng.uniform(0, 3, 3000)
    expected = counted(true, (true[0] * rng.normal(1, 0.2, 3000), true[1]), bins=bins)
    arrays = expected.migration.values(), expected.truth.values(), expected.measured.values()
    arrays = [each.round() for each in arrays]
    assert_same_response(Response.from_histograms(*arrays, bins=bins), expected)
    assert_same_response(
        unsmear.estimate(unsmear.Tally.from_histograms(*arrays, bins=bins), "histogram"), expected
    )


def test_bins_merge_the_histograms():
    merged = Response.from_histograms(MIGRATION, TRUTH, MEASURED, bins=EDGES[1::2])
    assert_same_response(merged, counted(TRUE, SEEN, bins=EDGES[1::2]))


@pytest.mark.parametrize("efficiency", [1, 0.15, 0.003])
@pytest.mark.parametrize(
    "truth", [None, TRUTH, TRUTH * 1e-5, TRUTH.values()], ids=["none", "counts", "small", "array"]
)
def test_probabilities_are_refused_at_any_efficiency(efficiency, truth):
    matrix = efficiency * RESPONSE.matrix.values()
    with_errors = holding(matrix, matrix / TRUTH.values())
    for given in (
        matrix,
        holding(matrix),
        holding(matrix, 0),
        holding(matrix, matrix),
        with_errors,
    ):
        with pytest.raises(InputError, match=r"normalised.*from_matrix"):
            Response.from_histograms(given, truth)


def test_percentages_and_a_perfect_detector_are_refused():
    for matrix in (100 * RESPONSE.matrix.values(), np.eye(6)):
        with pytest.raises(InputError, match="normalised"):
            Response.from_histograms(holding(matrix), TRUTH)


@pytest.mark.parametrize("efficiency", [0.9, 0.01])
@pytest.mark.parametrize("scale", [1e-7, 1e-4, 1e-2])
@pytest.mark.parametrize("varying", [False, True])
def test_counts_of_small_weights_are_not(efficiency, scale, varying):
    true, seen = events(efficiency=efficiency)
    weights = scale * (WEIGHTS if varying else np.ones(len(true)))
    histograms = three(true, seen, weights)
    assert_same_response(Response.from_histograms(*histograms), counted(true, seen, weights))
    if not varying:
        Response.from_histograms(histograms[0])


def test_a_flat_response_of_small_weights_is_told_by_the_samples_other_events():
    true = np.random.default_rng(0).uniform(0, 230, len(WEIGHTS))
    seen, edges = true + np.random.default_rng(1).normal(0, 10, len(true)), np.linspace(20, 200, 7)
    migration, truth, measured = three(true, seen, 1e-5 * WEIGHTS, edges=edges)
    Response.from_histograms(migration)
    Response.from_histograms(
        holding(migration.values(), migration.variances(), edges), measured=measured
    )
    migration.view().value *= 0.1 / truth.values()
    migration.view().variance *= (0.1 / truth.values()) ** 2
    with pytest.warns(UnsmearWarning, match="as even as probabilities"):
        Response.from_histograms(migration)


def single_precision(columns, weights):
    """As a TH1F or TH2F adds up: the contents in float32, and Sumw2 in double."""
    made = filled(*columns, weight=weights)
    sums = np.zeros(made.view(flow=True).shape, np.float32)
    np.add.at(
        sums,
        tuple(np.searchsorted(EDGES, column, "right") for column in columns),
        weights.astype(np.float32),
    )
    made.view(flow=True).value = sums
    return made


def test_single_precision_is_accepted_and_makes_no_fakes():
    true = np.random.default_rng(0).uniform(20, 60, 1_000_000)
    seen, weights = (
        np.clip(true + np.random.default_rng(1).normal(0, 8, len(true)), 20, 199),
        np.full(len(true), 0.137),
    )
    histograms = [
        single_precision(columns, weights) for columns in ((seen, true), (true,), (seen,))
    ]
    assert np.abs(histograms[0].values().sum(0)[:3] / histograms[1].values()[:3] - 1).max() > 5e-4
    response = Response.from_histograms(*histograms)
    assert not response.fakes.values().any()
    np.testing.assert_allclose(response.efficiency.values()[:3], 1)
    np.testing.assert_allclose(
        response.matrix.values(), counted(true, seen).matrix.values(), rtol=5e-3
    )


def with_scale_factors(seed, mean, generator_weights, count=3000):
    rng, true = (
        np.random.default_rng(seed),
        events(np.random.default_rng(seed).poisson(count), seed + 10**6, fakes=0)[0],
    )
    seen = np.where(
        rng.random(len(true)) < 0.97, np.clip(true * rng.normal(1, 0.1, len(true)), 20, 199), np.nan
    )
    weights = rng.uniform(0.5, 1.5, len(true)) if generator_weights else np.ones(len(true))
    return three(true, seen, weights, weights * rng.normal(mean, 0.02, len(true)))


@pytest.mark.parametrize("generator_weights", [False, True])
def test_scale_factors_may_lift_the_efficiency_above_1(generator_weights):
    histograms = with_scale_factors(0, 1.1, generator_weights)
    with pytest.warns(UnsmearWarning, match="efficiency exceeds 1.*assumed") as caught:
        response = Response.from_histograms(*histograms)
    assert len(caught) == 1
    np.testing.assert_allclose(
        response.efficiency.values(), histograms[0].values().sum(0) / histograms[1].values()
    )
    np.testing.assert_allclose(
        unsmear.unfold(histograms[2], response).spectrum.values(), histograms[1].values()
    )


@pytest.mark.filterwarnings("ignore:the efficiency exceeds 1")
@pytest.mark.parametrize(("mean", "generator_weights"), [(0.9, False), (1.1, False), (1.1, True)])
def test_the_efficiencys_error_with_scale_factors_matches_toys(mean, generator_weights):
    """200 toys in 6 bins know the mean ratio to 2%. Taking the factors as equal within a bin loses
    1% more.
    """
    found = [
        Response.from_histograms(*with_scale_factors(seed, mean, generator_weights)).efficiency
        for seed in range(200)
    ]
    spread = np.std([each.values() for each in found], axis=0, ddof=1)
    assert np.mean(
        np.sqrt(np.mean([each.variances() for each in found], axis=0)) / spread
    ) == pytest.approx(1, abs=0.09)


@pytest.mark.parametrize("weights", [None, 0.3, WEIGHTS])
@pytest.mark.parametrize("scale", [0.85, 1.15])
@pytest.mark.parametrize("factor", [1, 1.05])
def test_a_transposed_response_is_not_taken_for_scale_factors(weights, scale, factor):
    true, seen = events(efficiency=1, fakes=0, scale=scale)
    migration, truth, measured = three(
        true, seen, weights, factor * (1 if weights is None else weights)
    )
    for spectra in ((truth,), (truth, measured)):
        with pytest.raises(InputError, match="transposed"):
            Response.from_histograms(migration.project(1, 0), *spectra)


def test_histograms_that_were_normalised_differently_are_reported():
    with pytest.raises(InputError, match="same normalisation"):
        Response.from_histograms(MIGRATION, TRUTH * 0.1)
    with pytest.warns(UnsmearWarning, match="weigh 0.1 times as much"):
        Response.from_histograms(MIGRATION, TRUTH * 10)


def test_a_matrix_keeps_a_column_whose_truth_is_0():
    matrix, real = toy.TOY.matrix(), 1e4 * toy.TOY.truth() / toy.TOY.truth().sum()
    response = Response.from_matrix(matrix, real * (np.arange(10) != 4), toy.EDGES)
    np.testing.assert_array_equal(response.matrix.values(), matrix)
    np.testing.assert_allclose(
        unsmear.unfold(matrix @ real, response, "least_squares").spectrum.values(), real
    )
    with pytest.warns(UnsmearWarning, match="prior is 0"):
        unsmear.unfold(matrix @ real, response)


def test_a_matrix_may_have_its_truth_first():
    swapped = RESPONSE.matrix.project(1, 0)
    with pytest.raises(InputError, match="by the titles"):
        Response.from_matrix(swapped, TRUTH)
    for matrix in (swapped, swapped.values()):
        given = Response.from_matrix(matrix, TRUTH, EDGES, truth_axis="x")
        np.testing.assert_array_equal(given.matrix.values(), RESPONSE.matrix.values())
