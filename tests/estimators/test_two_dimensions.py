"""The spline for a falling observable in slices of a second one."""

import hist
import numpy as np
import pytest
from scipy import stats

import unsmear
from unsmear import FitWarning, InputError, Pairs, Tally, Variation
from unsmear.studies.jet_model import JETS, jet_resolution
from unsmear.studies.sliced import DoubleDifferential

TOY = DoubleDifferential()
BINS = np.linspace(400, 1000, 13), [0, 0.8, 1.6, 2.5]
OWN_BINS = [np.linspace(400, 1000, 13), np.geomspace(400, 800, 8), [420, 470, 540, 650]], BINS[1]


@pytest.fixture(scope="module")
def pairs():
    return TOY.pairs(50_000, np.random.default_rng(0))


@pytest.fixture(scope="module")
def response(pairs):
    return unsmear.estimate(Tally(BINS).fill(pairs))


def assert_near(response, true):
    """Better than counting, and within its own errors: the pulls are like some fifteen normal
    numbers.
    """
    errors, counted = response.matrix.values() - true, response.tally.counts.matrix - true
    assert np.abs(errors).mean() < 0.4 * np.abs(counted).mean()
    assert np.mean(errors[true > 0.003] ** 2 / response.matrix.variances()[true > 0.003]) < 4


def test_the_matrix_is_found_with_its_migrations(response):
    true = TOY.matrix(BINS)
    assert_near(response, true)
    between = [
        matrix.reshape(3, 12, 3, 12)[1, :, 0, :4].sum()
        for matrix in (response.matrix.values(), true)
    ]
    # So many events go that way.
    assert between[0] == pytest.approx(between[1], rel=4 / np.sqrt(300))


def test_each_slice_may_have_its_own_bins_and_reach(pairs):
    assert_near(unsmear.estimate(Tally(OWN_BINS).fill(pairs)), TOY.matrix(OWN_BINS))


def test_histograms_of_four_axes_do_as_well(pairs):
    axes = [hist.axis.Variable(edges) for edges in BINS]
    migration = hist.Hist(*axes, *axes).fill(*pairs.measured.T, *pairs.truth.T)
    assert_near(unsmear.estimate(Tally.from_histograms(migration)), TOY.matrix(BINS))


def test_histograms_of_bin_numbers_with_a_reach_for_each_slice(pairs):
    bins = [BINS[0], BINS[0][:8], BINS[0][1:5]], BINS[1]
    filled = Tally(bins).fill(pairs)
    tally = Tally.from_histograms(filled.migration, filled.truth, filled.measured, bins=bins)
    assert_near(unsmear.estimate(tally), TOY.matrix(bins))


def test_a_slice_of_a_few_events_borrows_its_kernel():
    bins = BINS[0], [0, 0.8, 1.6, 2.49, 2.5]
    response = unsmear.estimate(Tally(bins).fill(TOY.pairs(30_000, np.random.default_rng(0))))
    events = response.tally.truth.values()[:, -1].sum()
    y = np.linspace(300, 700, 401)
    density = response.kernel[3](y, 500.0)
    width = np.sqrt(np.cov(y, aweights=density, ddof=0))
    # Its own events would give the width to 15%, and the other slices give it to about 2%.
    assert events < 40
    assert width == pytest.approx(jet_resolution(500.0) * 1.5, rel=0.08)
    with pytest.raises(InputError, match=r"kernel\[0\] to kernel\[3\]"):
        response.kernel(500.0, 500.0)


def test_signed_weights_misses_and_scale_factors(pairs):
    rng, size = np.random.default_rng(1), len(pairs)
    weight, measured = rng.choice([-1.0, 1.0], size, p=[0.15, 0.85]), pairs.measured.copy()
    measured[rng.random(size) < 0.1] = np.nan
    factor = rng.normal(1.2 - 0.1 * (pairs.truth[:, 1] > 1.6), 0.1)
    response = unsmear.estimate(
        Tally(BINS).fill(Pairs(pairs.truth, measured, weight, measured_weight=weight * factor))
    )
    assert_near(response, 0.9 * TOY.matrix(BINS) * np.repeat([1.2, 1.2, 1.1], 12))


def test_jets_that_are_gained_when_the_pt_is_measured_high():
    rng, size = np.random.default_rng(0), 50_000
    pt, jets, z = JETS.pairs(size, rng).truth, rng.integers(1, 4, size), rng.normal(size=size)
    gained = rng.random(size) < 1 / (1 + np.exp(2 - z))
    tally = Tally((BINS[0], hist.axis.Integer(1, 4))).fill(
        Pairs((pt, jets), (pt + jet_resolution(pt) * z, jets + gained))
    )
    column = unsmear.estimate(tally).matrix.values()[:, 2]
    # At 525 GeV, the bins up to 500 and from 550 on lie at z = -1.2 and 1.2 on average.
    shares = [
        column[12:][part].sum() / (column[:12] + column[12:24])[part].sum()
        for part in (slice(0, 2), slice(3, 12))
    ]
    assert shares == pytest.approx([0.05, 0.31], abs=0.03)


def test_errors_that_are_correlated_beyond_the_model_move_it_towards_the_counts(pairs):
    (pt, a), rng = pairs.truth.T, np.random.default_rng(1)
    measured = rng.normal(pt, jet_resolution(pt))
    tally = Tally(BINS).fill(Pairs((pt, a), (measured, np.abs(a + 0.3 * (-1) ** (measured // 50)))))
    with pytest.warns(FitWarning, match="errors of the two axes are correlated"):
        response = unsmear.estimate(tally)
    assert min(response.details["counted_share"][:3]) > 0.9
    assert np.abs(response.matrix.values() - tally.counts.matrix)[:, :3].max() < 0.01


def test_an_energy_scale_of_one_slice_rides_along_and_stays_there(pairs, response):
    forward = pairs.truth[:, 1] > 1.6
    scaled = Pairs(
        pairs.truth, pairs.measured * np.column_stack([1 + 0.01 * forward, np.ones(len(pairs))])
    )
    both = unsmear.estimate(
        Tally(BINS).fill(Pairs(pairs.truth, pairs.measured, variations={"jes": Variation(scaled)}))
    )
    assert np.array_equal(both.matrix.values(), response.matrix.values())
    centres = np.tile((BINS[0][1:] + BINS[0][:-1]) / 2, 3)
    means = [
        centres @ each.matrix.values() / each.matrix.values().sum(0)
        for each in (both.variations["jes"][0], both)
    ]
    # Some 700 of the slice's events cross an edge, which gives its shift to 5%.
    assert (means[0] / means[1] - 1)[[4, 16, 28]] == pytest.approx([0, 0, 0.01], abs=0.002)


def test_a_variation_may_empty_a_slice(pairs, response):
    central = pairs.truth[:, 1] < 1.6
    varied = response.varied(Tally(BINS).fill(Pairs(pairs.truth[central], pairs.measured[central])))
    errors = np.sqrt(response.matrix.variances())
    assert (
        np.abs(varied.matrix.values() - response.matrix.values())[:, :24].max()
        < 4 * errors[:, :24].max()
    )


@pytest.mark.filterwarnings("ignore:the simulation reaches too little")
@pytest.mark.parametrize("bins", [BINS, OWN_BINS], ids=["same", "own"])
def test_forward_folding_of_slices(pairs, bins):
    data = TOY.pairs(100_000, np.random.default_rng(1))
    result = unsmear.unfold(
        Pairs(None, data.measured), unsmear.estimate(Tally(bins).fill(pairs)), "forward_fold"
    )
    whole = TOY.truth(BINS) * len(data)
    expected = TOY.truth(bins) * whole[0] / TOY.truth(bins)[0]  # the first bin is the same in both
    pulls = (result.unfolded.values - expected) / np.sqrt(result.unfolded.covariance.diagonal())
    assert np.abs(pulls).max() < stats.norm.isf(1e-4 / len(pulls))
    assert result.curve(500.0, 2) < result.curve(500.0, 0)


def test_the_folding_sums_to_the_matrix_and_has_its_noise(response):
    folding, matrix = response.detector.smooth.folding(BINS[0]), response.matrix
    for column in (0, 17, 30):
        truth = folding.spectrum * (folding.cells.bins == column)
        truth /= truth.sum()
        np.testing.assert_allclose(folding.matrix @ truth, matrix.values()[:, column], atol=1e-3)
    inside = folding.spectrum * (folding.cells.bins >= 0)
    of_matrix = response.detector.noise.modes @ (folding.cells.into_bins(36) @ inside)
    errors = np.sqrt((folding.fit_modes**2).sum(0))
    # The matrix's noise also has that of the spectrum within the bins.
    assert np.median(errors / np.sqrt((of_matrix**2).sum(0))) == pytest.approx(1, abs=0.2)
    assert ((folding.noise(folding.spectrum) ** 2).sum(0) >= errors**2).all()


def test_a_tally_of_the_first_format_is_smoothed_from_its_bins(pairs):
    assert_near(
        unsmear.estimate(Tally.of_cells(Tally(BINS).fill(pairs).cells.for_counting())),
        TOY.matrix(BINS),
    )


def test_three_dimensions_are_refused(pairs):
    values = np.column_stack([pairs.truth, np.zeros(len(pairs))])
    with pytest.raises(InputError, match="one or two dimensions"):
        unsmear.estimate(Tally((*BINS, [-1, 1])).fill(Pairs(values, values)))


def test_the_kernels_plot_says_what_it_needs():
    pairs = DoubleDifferential().pairs(5_000, np.random.default_rng(0))
    response = unsmear.estimate(Tally((np.linspace(400, 1000, 11), [0, 1, 2.5])).fill(pairs))
    with pytest.raises(InputError, match="events of one dimension"):
        unsmear.plot.kernel(response)


def jets_by_multiplicity(events, rng, softer=0.0):
    """A tenth of the events gain a jet, and a tenth lose one."""
    pt, count = 60 * rng.random(events) ** (-1 / (4 + softer)), rng.poisson(1, events)
    seen = np.maximum(count + rng.choice([-1, 0, 1], events, p=[0.1, 0.8, 0.1]), 0)
    return Pairs((pt, count), (rng.normal(pt, np.sqrt(pt)), seen))


def test_the_slices_beyond_the_bins_cannot_take_their_neighbours_events():
    rng, edges = np.random.default_rng(0), np.array([90, 110, 135, 165, 200, 260])
    response = unsmear.estimate(
        Tally((edges, hist.axis.Integer(1, 4))).fill(jets_by_multiplicity(300_000, rng))
    )
    result = unsmear.unfold(
        jets_by_multiplicity(300_000, rng, softer=0.5), response, "forward_fold"
    ).unfolded
    truth = (
        300_000 * np.outer(stats.poisson.pmf([1, 2, 3], 1), -np.diff((edges / 60) ** -4.5)).ravel()
    )
    assert np.abs((result.values - truth) / result.errors).max() < 4.5
    # A tenth of the first slice is foreign, and that is taken to be known to 30%, and to as much in
    # its slope.
    assert result.errors[0] / truth[0] < 0.07
