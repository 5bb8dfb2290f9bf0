"""A PyROOT script for RooUnfold, in which only the import is unsmear's. It writes unfolded.root and
unfolded.png.
"""

import ROOT

import unsmear.pyroot  # noqa: F401 (in place of "import RooUnfold")

ROOT.gROOT.SetBatch(True)
dice = ROOT.TRandom3(1)


def detect(mass):
    """A smeared measurement, or None for an event that is lost."""
    return dice.Gaus(0.98 * mass, 2.5) if dice.Rndm() < 0.75 else None


h_true = ROOT.TH1D("true", "Pseudo-data;Mass [GeV];Events", 20, 70, 110)
h_data = h_true.Clone("data")
for _ in range(20_000):
    mass = dice.Gaus(91, 4)
    h_true.Fill(mass)
    if (seen := detect(mass)) is not None:
        h_data.Fill(seen)

response = ROOT.RooUnfoldResponse(h_data, h_true, "response", "Toy detector")
for _ in range(100_000):
    mass = dice.Uniform(70, 110)
    seen = detect(mass)
    response.Miss(mass) if seen is None else response.Fill(seen, mass)

unfolding = ROOT.RooUnfoldBayes(response, h_data, 12)
unfolding.IncludeSystematics()
h_unfolded = unfolding.Hunfold(ROOT.RooUnfold.kErrors)
unfolding.PrintTable(ROOT.std.cout, h_true)

covariance = unfolding.Eunfold(ROOT.RooUnfold.kCovariance)
peak = h_unfolded.GetMaximumBin()
print(f"Peak: {h_unfolded.GetBinContent(peak):.0f} ± {covariance[peak - 1][peak - 1] ** 0.5:.0f}")

canvas = ROOT.TCanvas("canvas", "", 1000, 450)
canvas.Divide(2)
canvas.cd(1)
h_unfolded.SetMarkerStyle(20)
h_unfolded.Draw("E")
h_true.Draw("HIST SAME")
canvas.cd(2)
response.Hresponse().Draw("COLZ")
canvas.SaveAs("unfolded.png")

with ROOT.TFile("unfolded.root", "RECREATE"):
    h_unfolded.Write("unfolded")
    h_true.Write()
    ROOT.TH2D(covariance).Write("covariance")
    response.Write()
