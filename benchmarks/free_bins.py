"""The coverage, width and cost of free bins with the data's shape, and what the spline adds.

python benchmarks/free_bins.py [z_jet jets counted published spline tail cost] [--trials 300]
"""

import argparse
import time
import warnings
from functools import partial

import hist
import numpy as np
from common import samples, side_by_side, table

import unsmear
from unsmear.exceptions import quietly
from unsmear.studies.toys import SHAPES, SIMULATION, Toy, ToyCells, gaussian
from unsmear.studies.trials import repeat

LEVEL = 0.95
FREE, PLAIN, SMOOTH = unsmear.Likelihood(shape="data"), unsmear.Likelihood(), unsmear.ForwardFold()
SIZES = 3e4, 1e6, 1e8
COMPARED = 10  # Likelihood() is fitted in every tenth trial, which is enough for its width

Z_BINS = np.array([30.0, 45, 65, 100, 150, 250, 400])
Z_SHAPES = {name: SHAPES[name] for name in ("softer", "harder", "bump")} | {
    "step": lambda x: 1 + 0.12 * (x > 45),
    "rising tail": lambda x: 1 + 0.5 * np.minimum(x / 400, 1) ** 4,
    "falling tail": lambda x: 1 - 0.5 * np.minimum(x / 400, 1) ** 4,
}

# CMS's bins for inclusive jets at 13 TeV.
JET_BINS = np.r_[
    [97, 114, 133, 153, 174, 196, 220, 245, 272, 300, 330, 362, 395, 430, 468, 507, 548, 592],
    [638, 686, 737, 790, 846, 905, 967, 1032, 1101, 1172, 1248, 1327, 1410, 1497, 1588, 1784],
    [2116, 2500.0],
]
JETS = Toy(
    (30.0, 5000.0),
    lambda x: x**-5.0 * (1 - x / 6500) ** 10,
    (gaussian(lambda x: np.sqrt(16 + x + (0.04 * x) ** 2)),),
)
JET_SHAPES = {
    "softer": lambda x: (x / 100) ** -0.5,
    "harder": lambda x: (x / 100) ** 0.3,
    "bump": lambda x: 1 + 0.3 * np.exp(-(np.log(x / 400) ** 2) / 0.125),
    "step": lambda x: 1 + 0.12 * (x > 300),
    "rising tail": lambda x: 1 + 0.5 * np.minimum(x / 2500, 1) ** 4,
    "falling tail": lambda x: 1 - 0.5 * np.minimum(x / 2500, 1) ** 4,
}


class ZJet:
    """The Z+jet toy has three measured bins for each true one, and data on a fine grid."""

    shapes, simulated = Z_SHAPES, 100_000

    def __init__(self):
        thirds = np.interp(np.arange(19) / 3, np.arange(7), Z_BINS)
        self.cells = ToyCells(SIMULATION, Z_BINS, thirds)

    def data(self, events, rng, shape):
        return self.cells.data(events, rng, shape)


class InclusiveJets:
    """The jets are simulated flat in ln pT, and their data come in the bins, with prescales."""

    shapes, simulated = JET_SHAPES, 1_000_000
    prescales = np.array([20_000.0, 1000, 50, 1])[np.searchsorted([174, 300, 548], JET_BINS[1:])]

    def __init__(self):
        self.cells = ToyCells(JETS, JET_BINS, JET_BINS, lambda x: x * JETS.spectrum(x))
        edges = np.unique(np.r_[np.geomspace(30, 5000, 200), JET_BINS])
        self.x, self.spectrum = (edges[1:] + edges[:-1]) / 2, JETS.truth(edges)
        self.edges, self.expected = edges, {}

    def data(self, events, rng, shape):
        """Draw so many recorded jets."""
        if shape not in self.expected:
            reshaped = Toy(JETS.edges, lambda x: JETS.spectrum(x) * shape(x), JETS.components)
            measured = reshaped.matrix(self.edges, JET_BINS) @ reshaped.truth(self.edges)
            self.expected[shape] = reshaped.truth(JET_BINS), measured / self.prescales
        truth, recorded = self.expected[shape]
        scale = events / recorded.sum()
        counts = rng.poisson(scale * recorded)
        data = hist.new.Var(JET_BINS).Weight()
        data[...] = np.c_[counts * self.prescales, counts * self.prescales**2]
        return scale * truth, data


def measured(data, response, truth, method, profile=True):
    """Return whether each bin's interval covers, its relative width, and whether the fit warned.

    The interval is the ``profile`` likelihood's, or else symmetric, which takes half the time.
    """
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        result = unsmear.unfold(data, response, method)
        lower, upper = result.unfolded.values + np.outer([-1.96, 1.96], result.unfolded.errors)
        if profile:
            lower, upper = (each.values() for each in result.intervals(LEVEL))
    covered = (lower <= truth) & (truth <= upper)
    return np.array([covered, (upper - lower) / truth, np.full(len(truth), bool(said))])


def summary(free, plain):
    """Return a row of the table from both methods' outcomes, as [trial, figure, bin]."""
    covered, widths, warned = np.mean(free, 0)
    mean_width = np.exp(np.log(widths).mean())
    plain_covered, plain_widths, _ = np.mean(plain, 0)
    return {
        "Mean coverage": f"{covered.mean():.1%}",
        "Lowest": f"{covered.min():.1%} (bin {covered.argmin() + 1})",
        "Width": f"{mean_width:.3f}",
        "Over Likelihood()": f"{mean_width / np.exp(np.log(plain_widths).mean()):.2f}",
        "Its lowest": f"{plain_covered.min():.0%}",
        "Warned": f"{warned[0]:.0%}",
    }


def _trial(study, cases, estimator, rng):
    response = unsmear.estimate(study.cells.simulation(study.simulated, rng), estimator)
    methods = [FREE, PLAIN] if rng.random() < 1 / COMPARED else [FREE]
    found = []
    for shape, events in cases:
        truth, data = study.data(events, rng, study.shapes[shape])
        found.append([measured(data, response, truth, each, events < 1e6) for each in methods])
    return found


def coverage(study, trials, estimator="spline", cases=None):
    """Every trial has a new simulation, which its cases share."""
    cases = cases or [(shape, events) for shape in study.shapes for events in SIZES]
    trial = partial(_trial, study, cases, estimator)
    rows = []
    for (shape, events), outcomes in zip(
        cases, zip(*repeat(trial, trials, 0, 1, None), strict=True), strict=True
    ):
        free, plain = [each[0] for each in outcomes], [each[1] for each in outcomes if each[1:]]
        rows.append({"Data": f"{shape}, {events:.0e}", **summary(free, plain)})
    name = type(study).__name__
    table(f"{name}, {estimator}, {study.simulated:,} simulated events, {trials} trials", rows)


def z_jet(trials):
    coverage(ZJet(), trials)


def jets(trials):
    """Every shape is tried with the most events, where a bias shows best."""
    cases = [("rising tail", 3e4), ("falling tail", 1e6), *((shape, 1e8) for shape in JET_SHAPES)]
    coverage(InclusiveJets(), trials, cases=cases)


def counted(trials):
    cases = [("softer", events) for events in SIZES] + [("bump", 1e6), ("step", 1e6)]
    coverage(ZJet(), trials, "histogram", cases)


def _exact(axes, values):
    histogram = hist.Hist(*map(hist.axis.Variable, axes), storage="weight")
    histogram.view().value = values
    return histogram


@quietly()  # that the matrix is exact
def published(trials):
    """These cases have an exact matrix in narrow bins, and a simulation of the wrong spectrum."""
    rows = []
    for path in samples("public/wide_bins_*.npz"):
        case = np.load(path)
        edges, measured_edges, wide = case["edges"], case["measured_edges"], case["wide_edges"]
        response = unsmear.Response.from_histograms(
            _exact([measured_edges, edges], case["matrix"] * case["simulation"]),
            _exact([edges], case["simulation"]),
            bins=wide,
            measured_bins=measured_edges,
        )
        truth = np.add.reduceat(case["truth"], np.searchsorted(edges, wide[:-1] - 1e-9))
        data = case["data"][:trials]
        free, plain = (
            [measured(each, response, truth, method) for each in data[::step]]
            for method, step in ((FREE, 1), (PLAIN, 3))
        )
        rows.append({"Case": path.stem, "Data sets": len(data), **summary(free, plain)})
    if rows:
        table("The cases of Stanley, Patil and Kuusela", rows)


def _scale_trial(events, data, rng):
    pairs = SIMULATION.pairs(events, rng)
    varied = {"scale": unsmear.Pairs(pairs.truth, 1.01 * pairs.measured)}
    tally = unsmear.Tally(Z_BINS).fill(
        unsmear.Pairs(pairs.truth, pairs.measured, variations=varied)
    )
    method, found = unsmear.Likelihood(shape="data", unprofiled="scale"), []
    for estimator in ("histogram", "spline"):
        result = unsmear.unfold(data, unsmear.estimate(tally, estimator), method).unfolded
        quoted = np.sqrt(result.sources["simulation"].diagonal())
        found.append([result.values, quoted, result.shifts["scale"].up])
    return found


def spline(trials):
    """Fit one set of data with many simulations, each both counted and smoothed."""
    truth, data = ZJet().data(1e6, np.random.default_rng(0), SHAPES["softer"])
    rows = []
    for events in (30_000, 300_000):
        found = np.array(list(repeat(partial(_scale_trial, events, data), trials // 3, 0, 1, None)))
        for estimator, own in zip(("counted", "spline"), found.swapaxes(0, 1), strict=True):
            values, quoted, shifts = own.swapaxes(0, 1) / truth
            figures = {
                "Scatter of the result": values.std(0, ddof=1),
                "Quoted error": quoted.mean(0),
                "Scatter of a 1% scale's shift": shifts.std(0, ddof=1),
            }
            by_bin = {name: " ".join(f"{x:.2%}" for x in each) for name, each in figures.items()}
            rows.append({"Simulation": f"{events:,}, {estimator}", **by_bin})
    table(f"The simulation's noise in each bin, {trials // 3} simulations", rows)


TAILS = {"+17%": lambda x: 1 + (x / 3500) ** 4, "-50%": lambda x: 1 / (1 + 6 * (x / 3500) ** 4)}


def _tail_trial(study, rng):
    response, found = unsmear.estimate(study.cells.simulation(study.simulated, rng)), []
    for shape in TAILS.values():
        truth, data = study.data(560_000, rng, shape)
        result = unsmear.unfold(data, response, SMOOTH)
        lower, upper = (each.values() for each in result.intervals(LEVEL))
        errors = result.unfolded.values / truth - 1, result.unfolded.errors / truth
        found.append([(lower <= truth) & (truth <= upper), *errors, result.free_errors / truth])
    return found


def tail(trials):
    """The last of the inclusive jets' bins has about 35 events before its change."""
    found = np.mean(list(repeat(partial(_tail_trial, InclusiveJets()), trials, 0, 1, None)), 0)
    rows = [
        {
            "Last bin's change": name,
            "Its coverage": f"{covered[-1]:.1%}",
            "Its bias": f"{bias[-1]:+.1%}",
            "Its error": f"{errors[-1]:.1%}",
            "Free error": f"{free[-1]:.1%}",
            "Mean coverage": f"{covered.mean():.1%}",
            "Lowest": f"{covered.min():.1%} (bin {covered.argmin() + 1})",
        }
        for name, (covered, bias, errors, free) in zip(TAILS, found, strict=True)
    ]
    table(f"ForwardFold in the tail of inclusive jets, {trials} trials", rows)


def cost(_):
    rows, rng = [], np.random.default_rng(0)
    for study in (ZJet(), InclusiveJets()):
        response = unsmear.estimate(study.cells.simulation(study.simulated, rng))
        data = study.data(1e6, rng, study.shapes["softer"])[1]
        fits = (partial(unsmear.unfold, data, response, each) for each in (FREE, PLAIN, SMOOTH))
        free, plain, smooth = side_by_side(*fits, clock=time.process_time)
        times = {"Free bins": free, "Likelihood()": plain, "ForwardFold()": smooth}
        row = {name: f"{1e3 * each:.0f} ms" for name, each in times.items()}
        rows.append(
            {"Case": type(study).__name__, **row, "Over both": f"{free / (plain + smooth):.2f}"}
        )
    table("CPU time with all errors", rows)


if __name__ == "__main__":
    parts = {part.__name__: part for part in (z_jet, jets, counted, published, spline, tail, cost)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(parts))
    parser.add_argument("--trials", type=int, default=300)
    options = parser.parse_args()
    for chosen in options.parts:
        parts[chosen](options.trials)
