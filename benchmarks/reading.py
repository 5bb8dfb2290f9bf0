"""Time read + select + fill against uproot and RDataFrame, and measure the peak memory of
`process`.

python benchmarks/reading.py [--no-memory] [DELPHES_FILE ...]
"""

import argparse
import importlib.util
import itertools
import os
import shutil
import subprocess
import sys
import tempfile
import time
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import uproot
from common import DATA, samples, side_by_side

import unsmear

BINS = np.linspace(20, 400, 41)

BRANCHES = ["Event.Weight", "Particle.PID", "Particle.Status"] + [
    f"{collection}.{leaf}"
    for collection in ("Particle", "GenJet", "Muon", "Jet")
    for leaf in ("PT", "Eta", "Phi")
]

# Compiled once and optimised, so that ROOT's time is its event loop and not its interpreter.
ROOT_JOB = """
#pragma cling optimize(3)
#include <Math/Vector4D.h>
#include <ROOT/RDataFrame.hxx>
using ROOT::RVecI;
using Floats = const ROOT::RVecF&;

double leading_jet(Floats pt, Floats eta, Floats phi,
                   Floats jet_pt, Floats jet_eta, Floats jet_phi) {
    using ROOT::VecOps::DeltaR;
    if (pt.size() < 2) return -1;
    const auto order = ROOT::VecOps::Argsort(-pt);
    const auto a = order[0], b = order[1];
    const ROOT::Math::PtEtaPhiMVector first(pt[a], eta[a], phi[a], 0.1056584);
    const ROOT::Math::PtEtaPhiMVector second(pt[b], eta[b], phi[b], 0.1056584);
    if (std::abs((first + second).M() - 91) > 20) return -1;
    double best = -1;
    for (std::size_t j = 0; j < jet_pt.size(); ++j)
        if (jet_pt[j] > best && std::abs(jet_eta[j]) <= 2.5
            && DeltaR(jet_eta[j], eta[a], jet_phi[j], phi[a]) > 0.4
            && DeltaR(jet_eta[j], eta[b], jet_phi[j], phi[b]) > 0.4)
            best = jet_pt[j];
    return best;
}

double weight_in_range(const std::vector<std::string>& files, const std::vector<double>& edges) {
    const auto particle_level = [](const RVecI& id, const RVecI& status,
                                   Floats pt, Floats eta, Floats phi,
                                   Floats jet_pt, Floats jet_eta, Floats jet_phi) {
        const auto muon = status == 1 && (id == 13 || id == -13);
        return leading_jet(pt[muon], eta[muon], phi[muon], jet_pt, jet_eta, jet_phi);
    };
    const int bins = edges.size() - 1;
    // A failed level is -1, so the underflow bins hold the misses and fakes.
    return ROOT::RDataFrame("Delphes", files)
        .Define("truth", particle_level,
                {"Particle.PID", "Particle.Status", "Particle.PT", "Particle.Eta",
                 "Particle.Phi", "GenJet.PT", "GenJet.Eta", "GenJet.Phi"})
        .Define("measured", leading_jet,
                {"Muon.PT", "Muon.Eta", "Muon.Phi", "Jet.PT", "Jet.Eta", "Jet.Phi"})
        .Define("weight", [](Floats weights) { return weights[0]; }, {"Event.Weight"})
        .Histo2D<double, double, float>({"", "", bins, edges.data(), bins, edges.data()},
                                        "measured", "truth", "weight")
        ->Integral();
}
"""

# ru_maxrss would start from the parent's peak, which a child inherits on Linux.
PEAK_MEMORY = """
import pathlib, sys, numpy, unsmear
tally = unsmear.process(sys.argv[1], numpy.linspace(20, 400, 41), workers=1)
status = pathlib.Path("/proc/self/status").read_text()
print(tally.provenance.events, status.partition("VmHWM:")[2].split()[0])
"""


def with_uproot(files):
    for path in files:
        with uproot.open({path: "Delphes"}) as tree:
            tree.arrays(filter_name=BRANCHES)


def with_unsmear(files):
    return unsmear.process(files, BINS, workers=1)


def with_rdataframe(files):
    import ROOT

    return ROOT.weight_in_range(files, BINS.tolist())


def prepare_root():
    with warnings.catch_warnings(action="ignore"):
        import ROOT

    # It has no dictionaries for Delphes's classes, and needs none.
    ROOT.gErrorIgnoreLevel = ROOT.kError
    ROOT.gInterpreter.Declare(ROOT_JOB)


def speed_rows(files):
    tally = with_unsmear(files)
    events = tally.provenance.events

    def row(peer, name, target, rounds):
        jobs = partial(with_unsmear, files), partial(peer, files)
        ours, theirs = side_by_side(*jobs, repeats=rounds, clock=time.process_time)
        rates = [f"{events / seconds / 1e6:.2f} M events/s" for seconds in (ours, theirs)]
        work = f"Read, select and fill {events:,} events, one core"
        return work, rates[0], f"{name}: {rates[1]}", f"{ours / theirs:.2f} × the time", target

    yield row(with_uproot, "uproot, only reading the same branches", "at most 2.5", rounds=7)
    if importlib.util.find_spec("ROOT"):
        prepare_root()
        np.testing.assert_allclose(with_rdataframe(files), tally.migration.sum().value, rtol=1e-4)
        yield row(with_rdataframe, "ROOT RDataFrame, the whole job", "below 1", rounds=2)


def peak_memory(files, events):
    """The events read and the peak in MB of a fresh process, on the files repeated up to
    ``events``.
    """
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        copies = [
            Path(shutil.copy(path, folder / f"{index}.original"))
            for index, path in enumerate(files)
        ]
        for index, path in enumerate(itertools.cycle(copies)):
            if events <= 0:
                break
            (folder / f"{index}.root").hardlink_to(path)
            with uproot.open({path: "Delphes"}) as tree:
                events -= tree.num_entries
        command = [sys.executable, "-c", PEAK_MEMORY, str(folder / "*.root")]
        read, kibibytes = map(int, subprocess.check_output(command).split())
    return read, kibibytes * 1024 / 1e6


def memory_rows(files):
    (few, low), (many, high) = (peak_memory(files, events) for events in (10**6, 10**7))
    yield f"Peak memory of `process`, {few:,} events", f"{low:.0f} MB", "", "", "under 500 MB"
    yield (
        f"The same, {many:,} events",
        f"{high:.0f} MB",
        "",
        f"{high / low:.2f} × the memory",
        "at most 1.1",
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("files", nargs="*")
    parser.add_argument("--no-memory", action="store_true", help="measure speed only")
    arguments = parser.parse_args()
    larger, bundled = (
        samples("events/dy_cms_[0-9].root"),
        [DATA / "dy_mc.root", DATA / "dy_data.root"],
    )
    files = [str(path) for path in arguments.files or larger or bundled]

    on_linux = sys.platform == "linux"
    if on_linux:
        os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})
    rows = [
        *speed_rows(files),
        *(memory_rows(files) if on_linux and not arguments.no_memory else ()),
    ]
    for row in [("Work", "unsmear", "Peer", "Ratio", "Target"), ["---"] * 5, *rows]:
        print(f"| {' | '.join(row)} |")


if __name__ == "__main__":
    main()
