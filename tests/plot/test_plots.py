import io
import subprocess
import sys

import hist
import matplotlib.pyplot as plt
import numpy as np
import pytest
import toy
from matplotlib.text import Text

import unsmear
from unsmear import plot
from unsmear.plot.saving import save_figure
from unsmear.plot.style import literal, style_settings

NAMES = [
    "spectrum",
    "response",
    "correlation",
    "uncertainties",
    "scan",
    "pulls",
    "diagnostics",
    "kernel",
    "refolded",
]
AWKWARD = r"50% of $\nosuch{ [a] $5 $"


@pytest.fixture(autouse=True)
def _close():
    yield
    plt.close("all")


@pytest.fixture(scope="module")
def result():
    response = toy.response("spline", bins=hist.axis.Regular(10, 100, 300, label=AWKWARD))
    return unsmear.unfold(
        toy.pairs(seed=1), response, "svd", variations={"_$^$": toy.response("spline", seed=2)}
    )


def texts(figure):
    return " ".join(text.get_text() for text in figure.findobj(Text))


@pytest.mark.parametrize("name", NAMES)
def test_it_draws_any_label_and_leaves_the_settings_alone(result, name):
    before = dict(plt.rcParams)
    figure = getattr(plot, name)(result, label="$_$")
    figure.savefig(io.BytesIO(), format="png", dpi=30)
    assert dict(plt.rcParams) == before
    assert "CMS" not in texts(figure)
    assert name == "scan" or "50% of" in texts(figure)


@pytest.mark.parametrize("name", NAMES)
def test_it_draws_on_given_axes(result, name):
    figure, ax = plt.subplots()
    assert getattr(plot, name)(result, ax=ax, style="atlas", label="ATLAS Internal") is figure
    assert ax.has_data()
    assert "ATLAS Internal" in texts(figure)


@pytest.mark.parametrize("name", ["spectrum", "response", "uncertainties", "diagnostics"])
def test_a_catch_all_bin_gets_a_logarithmic_axis(result, name):
    wide = unsmear.unfold(toy.pairs(seed=1), toy.response(bins=[100, 150, 200, 13_000]))
    assert [getattr(plot, name)(each).axes[0].get_xscale() for each in (result, wide)] == [
        "linear",
        "log",
    ]


def test_the_spectrum_shows_the_numbers(result):
    top, bottom = plot.spectrum(result).axes
    points, _, (_, bars) = top.containers[0]
    np.testing.assert_allclose(points.get_ydata().astype(float), result.spectrum.values())
    np.testing.assert_allclose(
        [np.ptp(bar[:, 1]) / 2 for bar in bars.get_segments()], toy.errors(result.covariance)
    )
    np.testing.assert_allclose(
        bottom.containers[0][0].get_ydata().astype(float),
        result.spectrum.values() / result.truth.values(),
    )


def test_real_data_are_shown_against_the_simulation(result):
    response = result.response
    section = (
        unsmear.unfold(2 * response.measured.values(), response)
        .rebin([100, 140, 300])
        .cross_section(3.0)
    )
    figure = plot.spectrum(section)
    assert "Simulation, scaled" in texts(figure)
    np.testing.assert_allclose(figure.axes[1].containers[0][0].get_ydata().astype(float), 1)


def test_the_refolded_result_is_shown_against_the_data(result):
    top, bottom = plot.refolded(result.rebin([100, 300]).cross_section(3.0)).axes
    np.testing.assert_allclose(top.containers[0][0].get_ydata().astype(float), result.data.values())
    ratios = bottom.containers[0][0].get_ydata().astype(float)
    np.testing.assert_allclose(ratios, result.data.values() / result.expected.values())


def test_the_smallest_of_many_sources_are_shown_as_one():
    data = toy.tally(seed=1).measured.values()
    found = unsmear.unfold(
        data, toy.response(), variations={f"v{n}": data * (1 + n / 10) for n in range(1, 13)}
    )
    (ax,) = plot.uncertainties(found).axes
    assert [text.get_text() for text in ax.get_legend().get_texts()][:2] == ["total", "v12"]
    total, *parts = (line.get_data().values for line in ax.patches)
    np.testing.assert_allclose(total, 100 * toy.errors(found.covariance) / found.spectrum.values())
    np.testing.assert_allclose(np.linalg.norm(parts, axis=0), total)
    assert len(parts) == 9


def test_labelled_bins_are_named():
    channels = hist.axis.StrCategory(["ee", "$mumu"])
    migration = hist.Hist(channels, channels)
    migration[...] = [[90, 5], [10, 95]]
    found = unsmear.unfold([100, 200], unsmear.Response.from_histograms(migration))
    for ax in (plot.spectrum(found).axes[1], plot.response(found).axes[0]):
        assert [text.get_text() for text in ax.get_xticklabels()] == ["ee", r"\$mumu"]
        np.testing.assert_allclose(np.diff([ax.get_xlim()[0], *ax.get_xticks()]), [0.5, 1])


def test_a_forward_fold_shows_its_curve_and_intervals(result):
    found = unsmear.unfold(toy.pairs(300, seed=1), result.response, "forward_fold")
    bars = np.array(plot.spectrum(found).axes[0].containers[0][2][1].get_segments())[:, :, 1]
    np.testing.assert_allclose(bars.T, [limit.values() for limit in found.intervals()])
    (ax,) = plot.curve(found, level=0.9).axes
    x, y = ax.lines[0].get_data()
    assert np.trapezoid(y, x) == pytest.approx(found.spectrum.values().sum(), rel=0.01)
    band = ax.collections[0].get_paths()[0].vertices
    np.testing.assert_allclose(np.unique(band[band[:, 0] == x[7], 1]), found.curve.band(x[7], 0.9))
    with pytest.raises(unsmear.InputError, match="fits no curve"):
        plot.curve(result)


def test_a_saved_plot_looks_as_matplotlib_draws_it(result, tmp_path):
    save_figure(plot.response(result), tmp_path / "quick")
    with plt.rc_context(style_settings(None)):
        figure = plot.response(result)
        figure.set_dpi(90)
        figure.savefig(tmp_path / "plain.png", dpi=90)
    np.testing.assert_array_equal(
        plt.imread(tmp_path / "quick.png"), plt.imread(tmp_path / "plain.png")
    )


def test_importing_loads_nothing_optional_and_changes_no_setting():
    program = """
import sys, unsmear
unsmear.process, unsmear.estimate, unsmear.unfold, unsmear.save
unsmear.roounfold, unsmear.checks, unsmear.studies
assert not {"matplotlib", "coffea", "dask", "ROOT"} & set(sys.modules)
import matplotlib.pyplot as plt
before = dict(plt.rcParams)
unsmear.plot.spectrum
assert dict(plt.rcParams) == before
[getattr(unsmear, name) for name in unsmear.__all__]
"""
    assert (
        subprocess.run([sys.executable, "-c", program], capture_output=True, text=True).stderr == ""
    )


def test_roots_markup_in_a_label_is_drawn_as_mathematics():
    assert literal("gen p_{T} [GeV], |#eta|") == r"gen $p_{T}$ [GeV], $|\eta|$"
    assert [literal(text) for text in ("# of jets", "#jets")] == ["# of jets", "#jets"]
