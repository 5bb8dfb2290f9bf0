"""Data and backgrounds that are not quite counts with their errors."""

import hist
import numpy as np
import pytest
import uproot
from frameworks import EDGES, counted, events, filled, holding, three
from support import import_root

import unsmear
from unsmear import InputError, Response, UnsmearWarning

RESPONSE = counted(*events())
X = events(5000, seed=1)[1]
DATA, WIDTHS = filled(X), np.diff(EDGES)
COUNTS = DATA.values()
PRESCALES = np.where(X < 40, 100.0, np.where(X < 90, 10.0, 1.0))


def unfolded(data, response=RESPONSE, **options):
    spectrum = unsmear.unfold(data, response, **options).spectrum
    return np.array([spectrum.values(), spectrum.variances()])


@pytest.mark.parametrize("bare", [slice(None), slice(2, 3)])
def test_contents_with_errors_of_0_become_poisson(bare):
    variances = COUNTS.copy()
    variances[bare] = 0
    with pytest.warns(UnsmearWarning, match="errors of 0.*Poisson"):
        np.testing.assert_allclose(unfolded(holding(COUNTS, variances)), unfolded(DATA))
    np.testing.assert_allclose(
        unfolded(holding(COUNTS, variances), covariance=COUNTS), unfolded(DATA)
    )


@pytest.mark.parametrize("which", range(3))
def test_a_simulation_with_errors_of_0_keeps_its_error(which):
    histograms = list(three(*events()))
    histograms[which] = holding(histograms[which].values(), 0)
    with pytest.warns(UnsmearWarning, match="errors of 0"):
        response = Response.from_histograms(*histograms)
    np.testing.assert_allclose(unfolded(DATA, response), unfolded(DATA))


def test_a_fitted_response_with_empty_cells_is_quiet():
    smooth = unsmear.estimate(RESPONSE.tally)
    assert ((smooth.migration.variances() == 0) & (smooth.migration.values() > 0)).any()
    again = Response.from_histograms(smooth.migration, smooth.truth, smooth.measured)
    np.testing.assert_allclose(again.matrix.values(), smooth.matrix.values())


def test_weights_without_sumw2_warn(tmp_path):
    plain, present = filled(X, weight=1.037 * PRESCALES, storage="double"), ~np.isnan(X)
    with uproot.recreate(tmp_path / "h.root") as file:
        file["data"] = plain
    numpys = np.histogram(X[present], EDGES, weights=1.037 * PRESCALES[present])
    with uproot.open(tmp_path / "h.root") as file:
        for data in (plain, file["data"], numpys, holding(COUNTS - 400)):
            with pytest.warns(UnsmearWarning, match="Sumw2"):
                unsmear.unfold(data, RESPONSE, "least_squares")
        with pytest.warns(UnsmearWarning, match="background 'b' was weighted"):
            unsmear.unfold(10**4 * COUNTS, RESPONSE, backgrounds={"b": file["data"]})
        unsmear.unfold(file["data"], RESPONSE, covariance=filled(X, weight=PRESCALES).variances())


@pytest.mark.parametrize("too_late", [False, True])
def test_whole_weights_show_in_roots_statistics(too_late):
    root = import_root()
    data = root.TH1D("", "", 6, EDGES)
    data.SetBit(root.TH1.kIsNotW)
    data.FillN(len(X), np.nan_to_num(X), PRESCALES)
    if too_late:
        data.Sumw2()
    with pytest.warns(UnsmearWarning, match="Sumw2"):
        unsmear.unfold(data, RESPONSE)


@pytest.mark.parametrize("scale", [1, 0.013])
def test_data_per_bin_width_are_multiplied_back(scale):
    density = holding(scale * COUNTS / WIDTHS, scale**2 * COUNTS / WIDTHS**2)
    with pytest.warns(UnsmearWarning, match="divided by its bin widths"):
        np.testing.assert_allclose(unfolded(density), unfolded(DATA * scale))


@pytest.mark.parametrize("by_second", [False, True])
def test_two_dimensions_per_width_or_area(by_second):
    rng, edges = np.random.default_rng(0), ([0, 0.5, 1, 3], [0, 0.25, 0.5])
    true = rng.exponential(1, 5000), rng.uniform(0, 0.5, 5000)
    data, response = (
        hist.Hist(*map(hist.axis.Variable, edges), storage="weight").fill(*true),
        counted(true, true, bins=edges),
    )
    density, volumes = data.copy(), np.diff(edges[0])[:, None] * (0.25 if by_second else 1)
    density.view().value /= volumes
    density.view().variance /= volumes**2
    with pytest.warns(UnsmearWarning, match="multiplied by them again"):
        np.testing.assert_allclose(unfolded(density, response), unfolded(data, response))


def test_a_simulation_per_bin_width_is_multiplied_back():
    histograms = three(*events())
    for histogram, volumes in zip(
        histograms, (np.outer(WIDTHS, WIDTHS), WIDTHS, WIDTHS), strict=True
    ):
        histogram.view().value /= volumes
        histogram.view().variance /= volumes**2
    with pytest.warns(UnsmearWarning, match="divided by its bin widths"):
        np.testing.assert_allclose(
            unfolded(DATA, Response.from_histograms(*histograms)), unfolded(DATA)
        )


def test_densities_that_are_not_certain_warn():
    weighted = filled(X, weight=np.random.default_rng(0).uniform(0.8, 1.2, len(X)))
    even = np.linspace(20, 200, 10)
    in_even = filled(X, edges=even).values()
    for data, response in [
        (holding(weighted.values() / WIDTHS, weighted.variances() / WIDTHS**2), RESPONSE),
        (COUNTS / WIDTHS, RESPONSE),
        (holding(COUNTS / WIDTHS), RESPONSE),
        (holding(COUNTS / WIDTHS, COUNTS / WIDTHS), RESPONSE),
        (holding(in_even / 20, in_even / 400, even), counted(*events(), bins=even)),
    ]:
        with pytest.warns(UnsmearWarning, match="divided by (the|its) bin widths"):
            unsmear.unfold(data, response)
    with pytest.raises(InputError, match="integrates to 1"):
        unsmear.unfold(np.histogram(X[~np.isnan(X)], EDGES, density=True), RESPONSE)


def test_weights_that_fall_as_the_bins_widen_are_no_density():
    rng, edges = np.random.default_rng(0), np.geomspace(20, 2000, 13)
    true = np.exp(rng.uniform(np.log(15), np.log(2500), 20_000))
    seen = np.where(rng.random(len(true)) < 0.8, true * rng.normal(1, 0.1, len(true)), np.nan)
    histograms = three(true, seen, 1000 / true, edges=edges)
    response = Response.from_histograms(*histograms)
    np.testing.assert_allclose(unfolded(histograms[2], response)[0], histograms[1].values())

    densities, widths = (
        three(true, seen, rng.uniform(0.5, 1.5, len(true)), edges=edges),
        np.diff(edges),
    )
    for histogram, volumes in zip(
        densities, (np.outer(widths, widths), widths, widths), strict=True
    ):
        histogram.view().value /= volumes
        histogram.view().variance /= volumes**2
    with pytest.warns(UnsmearWarning, match="divided by its bin widths"):
        Response.from_histograms(*densities)
    with pytest.warns(UnsmearWarning, match="divided by its bin widths"):
        unsmear.unfold(densities[2], counted(true, seen, bins=edges))


@pytest.mark.filterwarnings("ignore:the data was divided")
def test_a_density_with_a_covariance_is_refused():
    with pytest.raises(InputError, match="give both in counts"):
        unsmear.unfold(
            holding(COUNTS / WIDTHS, COUNTS / WIDTHS**2), RESPONSE, covariance=COUNTS / WIDTHS**2
        )


def test_data_per_ten_units_say_which_weight_is_left():
    with pytest.warns(UnsmearWarning, match="each event a weight of 10;"):
        unsmear.unfold(holding(10 * COUNTS / WIDTHS, 100 * COUNTS / WIDTHS**2), RESPONSE)


def test_ordinary_data_stay_quiet_and_as_they_are():
    signed = np.random.default_rng(0).choice([-2.5, 2.5], len(X), p=[0.1, 0.9])
    asimov = holding(COUNTS * 0.37, COUNTS * 0.37)
    for data in (
        DATA * 0.1,
        filled(X, weight=PRESCALES),
        filled(X, weight=signed),
        asimov,
        holding(COUNTS),
    ):
        read = unsmear.unfold(data, RESPONSE).data
        np.testing.assert_allclose(
            [read.values(), read.variances()], [data.values(), data.variances()]
        )
    for scale in (0.1, 0.37, 1 / 3):
        np.testing.assert_allclose(
            unsmear.unfold(scale * COUNTS, RESPONSE).data.values(), scale * COUNTS
        )


def test_a_flat_array_warns_unless_its_order_is_evident():
    rng, edges = np.random.default_rng(0), ([0, 0.5, 1, 2, 3], [0, 0.3, 1.4, 2])
    true = rng.exponential(1, 20_000), rng.uniform(0, 2, 20_000)
    seen = tuple(x + rng.normal(0, 0.1, len(x)) for x in true)
    response, data = counted(true, seen, bins=edges), np.histogram2d(*seen, edges)[0]
    np.testing.assert_array_equal(
        unfolded(data.ravel(order="F"), response), unfolded(data, response)
    )
    with pytest.warns(UnsmearWarning, match=r"flat array.*shape \(4, 3\)"):
        unsmear.unfold(data.ravel(), response)
    with pytest.warns(UnsmearWarning, match="flat array"):
        response.fold(np.arange(12.0))


def test_named_axes_are_matched_by_name():
    rng, axes = np.random.default_rng(0), [hist.axis.Regular(3, 0, 1, name=name) for name in "ab"]
    true = rng.beta(1, 3, 5000), rng.beta(3, 1, 5000)
    data, response = hist.Hist(*axes).fill(*true), counted(true, true, bins=tuple(axes))
    np.testing.assert_allclose(unfolded(data.project("b", "a"), response), unfolded(data, response))
