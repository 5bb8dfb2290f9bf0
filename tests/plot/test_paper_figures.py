import matplotlib.pyplot as plt
import measurement
import numpy as np
import published
import pytest
from matplotlib.patches import StepPatch
from matplotlib.text import Text

import unsmear
from unsmear import plot


@pytest.fixture(autouse=True)
def _close():
    yield
    plt.close("all")


def texts(figure):
    return " ".join(text.get_text() for text in figure.findobj(Text))


def steps(ax):
    return [patch.get_data() for patch in ax.patches if isinstance(patch, StepPatch)]


def points(container):
    """The values of an error bar plot, and the half lengths of its bars."""
    line, _, bars = container
    return line.get_ydata().astype(float), [
        np.ptp(bar[:, 1]) / 2 for bar in bars[-1].get_segments()
    ]


def curve(ax):
    (line,) = (line for line in ax.lines if line.get_label() == "Smooth fit")
    return (np.reshape(each, (-1, 31))[:, :-1] for each in line.get_data())


def test_the_cross_section_with_a_ratio_for_each_prediction_that_has_it():
    results, tallies = published.results(), published.tallies("mc")
    predictions = {
        "LO": published.prediction(),
        "scaled": unsmear.Prediction.from_tally(tallies, 358.0, scale=1.2, label="LO × 1.2"),
        "other": unsmear.Prediction.from_tally(tallies.select(["abs_eta"]), 358.0),
    }
    figure = plot.cross_section(results, predictions, observable="pt", label="CMS Preliminary")
    top, _, second = figure.axes
    unfolded, compared = results["pt"].unfolded, unsmear.compare(results, predictions)["scaled"]
    values, bars = points(top.containers[0])
    np.testing.assert_allclose(values, unfolded.values)
    np.testing.assert_allclose(bars, np.sqrt(unfolded.sources["data"].diagonal()))
    np.testing.assert_allclose(steps(top)[0].values - values, unfolded.errors)

    _, band, line = steps(second)
    np.testing.assert_allclose(line.values, compared.predicted["pt"].values / values)
    np.testing.assert_allclose(band.values - line.values, compared.predicted["pt"].band[1] / values)
    assert f"{compared['pt'].chi2:.1f}/3" in texts(second)
    assert all(text in texts(figure) for text in ("LO × 1.2", "83.8 pb", "CMS Preliminary"))
    assert top.get_ylabel() == r"$\mathrm{d}\sigma / \mathrm{d}p_T$ [pb/GeV]"
    with pytest.raises(unsmear.InputError, match="which observable"):
        plot.cross_section(results)


@pytest.mark.parametrize("draw", [plot.spectrum, plot.cross_section])
def test_marked_bins_and_upper_limits(draw):
    result = published.marked()
    top = draw(result).axes[0]
    smooth = result.rests_on_smoothness & np.isnan(result.upper_limits())
    (opened,) = (each for each in top.lines if each.get_mfc() == "white" and len(each.get_xdata()))
    np.testing.assert_allclose(opened.get_ydata(), result.unfolded.values[smooth])
    free, limits = (np.array(each.get_segments())[..., 1] for each in top.collections[-2:])
    np.testing.assert_allclose(np.diff(free)[:, 0] / 2, result.free_errors[smooth])
    np.testing.assert_allclose(limits, result.upper_limits()[-1])
    assert np.isnan(top.containers[0][0].get_ydata().astype(float)[-1])
    assert all(text in texts(top) for text in ("Assumes smoothness", "Upper limit at 95% CL"))


def test_the_smooth_curve_goes_through_the_bins_in_any_unit():
    counts = published.marked().counts
    assert "Smooth fit" not in texts(plot.spectrum(counts))  # unequal bins of regularised counts
    free = published.with_the_datas_shape().rebin([100, 150, 300])
    top = plot.spectrum(free).axes[0]
    x, y = curve(top)
    np.testing.assert_allclose(points(top.containers[0])[0], free.unfolded.values / [50, 150])
    assert (y[0, -1], top.get_ylabel()) == (pytest.approx(y[1, 0]), "Events / unit")
    shape = counts.rebin([120, 190, 300]).cross_section(normalised=True)
    for result in (counts.rebin([240, 250, 260]), shape):
        x, y = curve(plot.spectrum(result).axes[0])
        means = np.trapezoid(y, x) / np.ptp(x, axis=1)
        np.testing.assert_allclose(means[:5], result.unfolded.values[:5], rtol=0.02)


def test_the_stack_before_and_after_the_fit():
    result = measurement.result()
    data, fitted = result.data.values(), result.expected.values()
    top, bottom = plot.stack(result, fitted=True).axes
    *_, qcd, signal = steps(top)
    np.testing.assert_allclose(signal.values, fitted)
    drawn = (qcd.values - qcd.baseline).sum() / measurement.QCD.sum()
    assert drawn == pytest.approx(result.nuisances["qcd"].pull, rel=0.01)
    np.testing.assert_allclose(points(bottom.containers[0])[0], data / fitted)

    *_, signal, band = steps(plot.stack(result).axes[0])
    np.testing.assert_allclose(signal.baseline, measurement.TOP + measurement.QCD)
    assert signal.values.sum() == pytest.approx(data.sum())
    luminosity = 0.03 * (signal.values - measurement.QCD)
    assert (band.values - signal.values > np.hypot(luminosity, 0.2 * measurement.TOP)).all()


def test_channels_against_their_combination_and_each_ones_stack():
    result = published.combined()
    _, bottom = plot.channels(result, names={"ee": "$e^+e^-$"}).axes
    for container, own in zip(bottom.containers, result.channels.values(), strict=True):
        np.testing.assert_allclose(
            points(container)[0], own.unfolded.values / result.unfolded.values
        )
    assert f"{result.compatibility.chi2:.1f}/4" in texts(bottom)
    top, _ = plot.stack(result, channel="mu mu", fitted=True).axes
    np.testing.assert_allclose(points(top.containers[0])[0], result.channels["mu mu"].data.values())
    np.testing.assert_allclose(steps(top)[-1].values, result.expected.values()[8:])
    with pytest.raises(unsmear.InputError, match="which channel"):
        plot.stack(result)


def test_groups_of_uncertainties_and_the_correlations_between_observables():
    results = published.results()
    (ax,) = plot.uncertainties(results["pt"], groups={"Detector": ["jes", "lumi*"]}).axes
    names = [text.get_text() for text in ax.get_legend().get_texts()]
    assert names == ["Total", "Statistical", "Detector", "Other"]
    sources, values = results["pt"].unfolded.sources, results["pt"].unfolded.values
    expected = 100 * np.sqrt((sources["jes"] + sources["luminosity"]).diagonal()) / values
    np.testing.assert_allclose(steps(ax)[2].values, expected)

    ax = plot.correlation(results).axes[0]
    np.testing.assert_allclose(ax.collections[0].get_array(), results.correlation.values())
    assert [text.get_text() for text in ax.get_yticklabels()] == ["Jet $p_T$", r"Jet $|\eta|$"]
