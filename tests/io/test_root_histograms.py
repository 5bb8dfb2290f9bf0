"""What ROOT makes of the histograms that we write."""

import hist
import numpy as np
import pytest
import toy
import uproot
from support import import_root

import unsmear
from unsmear.io.root_write import to_root, to_tlatex


def through_a_file(histogram, path):
    with uproot.recreate(path / "h.root") as file:
        file["h"] = to_root(histogram)
    with import_root().TFile(str(path / "h.root")) as file:
        read = file.Get("h")
        read.SetDirectory(0)
    return read


@pytest.mark.parametrize("dimensions", [1, 2, 3])
def test_statistics_are_those_of_filling_in_root(dimensions, tmp_path):
    rng, bins = np.random.default_rng(0), [4, 3, 2][:dimensions]
    # At the centres, flow included.
    points = np.column_stack([rng.integers(-1, n + 1, 300) + 0.5 for n in bins])
    weights = rng.uniform(0.001, 0.003, len(points))
    ours = hist.Hist(*(hist.axis.Regular(n, 0, n) for n in bins), storage="weight").fill(
        *points.T, weight=weights
    )
    theirs = getattr(import_root(), f"TH{dimensions}D")(
        "", "", *(x for n in bins for x in (n, 0, n))
    )
    for point, weight in zip(points, weights, strict=True):
        theirs.Fill(*point, weight)
    read, statistics = through_a_file(ours, tmp_path), np.zeros((2, 13))
    for histogram, row in zip((read, theirs), statistics, strict=True):
        histogram.GetStats(row)
    np.testing.assert_allclose(*statistics)
    assert read.GetEffectiveEntries() == pytest.approx(theirs.GetEffectiveEntries())
    assert read.GetEntries() == pytest.approx(weights.sum() ** 2 / (weights**2).sum())
    for cell in range(theirs.GetNcells()):
        assert read.GetBinContent(cell) == pytest.approx(theirs.GetBinContent(cell))
        assert read.GetBinError(cell) == pytest.approx(theirs.GetBinError(cell))


def test_labelled_bins_keep_their_labels_and_places(tmp_path):
    channels = hist.Hist(hist.axis.StrCategory(["mm", "ee"]), storage="weight").fill(
        ["ee", "ee", "mm", "tt"]
    )
    read = through_a_file(channels, tmp_path)
    assert [read.GetXaxis().GetBinLabel(k) for k in (1, 2)] == ["mm", "ee"]
    assert [read.GetBinContent(k) for k in range(4)] == [0, 1, 2, 1]


@pytest.mark.parametrize(
    ("latex", "root"),
    [
        (r"Jet $p_\mathrm{T}$ [GeV]", "Jet p_{T} [GeV]"),
        (r"$p_{\rm T}^Z$", "p_{T}^{Z}"),
        (r"$m_{t\bar t}$ / $\sqrt{s}$", "m_{t#bar{t}} / #sqrt{s}"),
        (r"$\left|\Delta\phi_{\ell\ell}\right|$", "|#Delta#phi_{#it{l}#it{l}}|"),
        (r"$\frac{1}{\sigma}\,\log x$, 5 \$", "#frac{1}{#sigma} log x, 5 $"),
        ("p_{T}^{#mu} [GeV]", "p_{T}^{#mu} [GeV]"),
        ("$ alone", "$ alone"),
    ],
)
def test_titles(latex, root):
    assert to_tlatex(latex) == root


def test_a_saved_result_without_errors_draws_and_keeps_its_label(tmp_path):
    root, label = import_root(), r"$p_\mathrm{T}$ [GeV]"
    tally = unsmear.Tally(hist.axis.Variable(toy.EDGES, label=label)).fill(toy.pairs(2000))
    unsmear.save(
        tmp_path / "out.root",
        unsmear.unfold(tally, unsmear.estimate(tally, "histogram"), errors=False),
    )
    assert unsmear.load(tmp_path / "out.root").spectrum.axes[0].label == label
    root.gROOT.SetBatch(True)
    with root.TFile(str(tmp_path / "out.root")) as file:
        spectrum, canvas = file.Get("unfolded"), root.TCanvas()
        spectrum.Draw()
        canvas.Update()
        assert spectrum.GetMaximum() < canvas.GetUymax() < 2 * spectrum.GetMaximum()
        assert spectrum.GetXaxis().GetTitle() == "p_{T} [GeV]"
        canvas.Close()
