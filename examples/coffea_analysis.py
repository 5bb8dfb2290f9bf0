"""Unfold inside coffea, with the ready selection and with an observable of one's own."""

from pathlib import Path

import awkward as ak
import hist
from coffea import processor
from coffea.nanoevents import DelphesSchema

import unsmear
from unsmear.coffea import TallyProcessor

DATA = Path(__file__).resolve().parent.parent / "data"
FILESET = {"simulation": [str(DATA / "dy_mc.root")], "data": [str(DATA / "dy_data.root")]}
CROSS_SECTION = 358.0  # pb
LUMINOSITY = 30_000 / CROSS_SECTION  # 1/pb, in the pseudo-data


def dimuon_pt(muons):
    """None in the events with fewer than two muons."""
    muons = ak.pad_none(muons[ak.argsort(muons.pt, ascending=False)], 2)
    return (muons[:, 0] + muons[:, 1]).pt


def boson_pairs(events):
    particles = events.Particle
    true_muons = particles[(abs(particles.PID) == 13) & (particles.Status == 1)]
    return unsmear.Pairs(dimuon_pt(true_muons), dimuon_pt(events.Muon), events.Event.Weight)


def unfold(bins, selection):
    runner = processor.Runner(processor.IterativeExecutor(status=False), schema=DelphesSchema)
    cross_sections = {"simulation": CROSS_SECTION, "data": None}
    tallying = TallyProcessor(
        bins, selection=selection, cross_sections=cross_sections, luminosity=LUMINOSITY
    )
    tallies = runner(FILESET, tallying, treename="Delphes")
    return unsmear.unfold(tallies["data"], unsmear.estimate(tallies["simulation"], "histogram"))


if __name__ == "__main__":
    edges = [20, 30, 45, 65, 90, 130, 200]
    print(unfold(hist.axis.Variable(edges, label="Leading jet $p_T$ [GeV]"), unsmear.DrellYan()))
    print(unfold(hist.axis.Variable(edges, label="Dimuon $p_T$ [GeV]"), boson_pairs))
