"""ForwardFold's error and coverage, where the data's spectrum is not the simulation's.

python benchmarks/spectrum.py [toy others published hard delphes features scale time] [--trials 300]
"""

import argparse
import warnings
from functools import partial
from time import process_time

import numpy as np
from common import DATA, samples, side_by_side, table

import unsmear
from unsmear.studies.toys import BINNINGS, HARD_KERNELS, SHAPES, SIMULATION, pseudo_data, reshaped
from unsmear.studies.trials import repeat

LEVEL = 0.95


def measured(data, response, truth, method="forward_fold", rebin=None):
    """Return each bin's relative error, coverage and relative width, and the warnings."""
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        result = unsmear.unfold(data, response, method)
    result = result if rebin is None else result.rebin(rebin)
    lower, upper = (each.values() for each in result.intervals(LEVEL))
    figures = [
        result.spectrum.values() / truth - 1,
        (lower <= truth) & (truth <= upper),
        (upper - lower) / truth,
    ]
    return np.array(figures), [str(each.message) for each in said]


def summary(outcomes, ignored=()):
    errors, covered, widths = np.array([figures for figures, _ in outcomes]).transpose(1, 0, 2)
    warned = [
        any(not any(text in each for text in ignored) for each in said) for _, said in outcomes
    ]
    return {
        "RMS error by quarter": ", ".join(
            f"{np.sqrt(np.mean(part**2)):.3f}" for part in np.array_split(errors, 4, 1)
        ),
        "Mean coverage": f"{covered.mean():.1%}",
        "Lowest": f"{covered.mean(0).min():.1%} (bin {covered.mean(0).argmin() + 1})",
        "Width": f"{np.exp(np.log(widths.mean(0)).mean()):.3f}",
        "Warned": f"{np.mean(warned):.1%}",
    }


def _trial(toy, bins, simulated, cases, rng):
    tally = unsmear.Tally(bins).fill(toy.pairs(simulated, rng))
    smooth, counted = unsmear.estimate(tally), unsmear.estimate(tally, "histogram")
    ways = {"counted": (counted, "dagostini")} | {
        method: (smooth, method) for method in ("forward_fold", "dagostini")
    }
    return [measured(draw(rng), ways[way][0], truth, ways[way][1]) for (truth, draw), way in cases]


def trials_of(toy, bins, simulated, cases, trials):
    """Return each case's outcomes. Every trial has a new simulation, which its cases share."""
    outcomes = repeat(partial(_trial, toy, bins, simulated, cases), trials, 0, None, None)
    return list(zip(*outcomes, strict=True))


def toy(trials):
    rows = []
    for name, events in (("40 bins", 1e6), ("7 bins", 3e4)):
        bins, keys = BINNINGS[name], [(shape, "forward_fold") for shape in SHAPES]
        if name == "40 bins":
            keys += [
                (shape, way) for way in ("dagostini", "counted") for shape in ("same", "softer")
            ]
        cases = [
            (pseudo_data(reshaped(SIMULATION, SHAPES[shape]), bins, events), way)
            for shape, way in keys
        ]
        found = trials_of(SIMULATION, bins, 30_000, cases, trials)
        rows += [
            {"Bins": name, "Data": f"{shape}, {events:.0e}", "Method": way, **summary(outcomes)}
            for (shape, way), outcomes in zip(keys, found, strict=True)
        ]
    table(f"The Z+jet toy, 30,000 simulated events, {trials} trials", rows)


def _weighted(pairs, rng):
    """Signed generator weights, and scale factors that scatter about 1."""
    weight = rng.choice([-1.0, 1.0], len(pairs), p=[0.15, 0.85])
    return unsmear.Pairs(
        pairs.truth,
        pairs.measured,
        weight,
        measured_weight=weight * rng.uniform(0.7, 1.3, len(pairs)),
    )


def _other_trial(cases, rng):
    simulations = SIMULATION.pairs(300_000, rng), _weighted(SIMULATION.pairs(60_000, rng), rng)
    tallies = [unsmear.Tally(BINNINGS["7 bins"]).fill(pairs) for pairs in simulations]
    return [measured(cases[1](rng), unsmear.estimate(tally), cases[0]) for tally in tallies]


def others(trials):
    case = pseudo_data(reshaped(SIMULATION, SHAPES["softer"]), BINNINGS["7 bins"], 1e6)
    outcomes = zip(*repeat(partial(_other_trial, case), trials, 0, None, None), strict=True)
    names = "300,000 events", "60,000 with signed weights and scale factors"
    rows = [
        {"Simulation": name, **summary(each)} for name, each in zip(names, outcomes, strict=True)
    ]
    table(f"Other simulations, with 1e6 softer data events in 7 bins, {trials} trials", rows)


def published(trials):
    rows = []
    for path in samples("public/wide_bins_*.npz"):
        case = np.load(path)
        response = unsmear.Response.from_matrix(
            case["matrix"], case["simulation"], case["edges"], case["measured_edges"]
        )
        truth = np.add.reduceat(
            case["truth"], np.searchsorted(case["edges"], case["wide_edges"][:-1] - 1e-9)
        )
        outcomes = [
            measured(data, response, truth, rebin=case["wide_edges"])
            for data in case["data"][: 4 * trials]
        ]
        rows.append({"Case": path.stem, "Data sets": len(outcomes), **summary(outcomes)})
    if rows:
        table("The cases of Stanley, Patil and Kuusela", rows)


def hard(trials):
    """These toys' truth ends at the bins' ends, of which the method rightly warns; that is not
    counted.
    """
    rows = []
    for name, kernel in HARD_KERNELS.items():
        bins = np.array(kernel.edges)
        tilted = reshaped(kernel, lambda x, ends=bins[[0, -1]]: 1 / np.interp(x, ends, [1, 2]))
        cases = [
            (pseudo_data(tilted, bins, 1e6), method) for method in ("forward_fold", "dagostini")
        ]
        for (_, method), outcomes in zip(
            cases, trials_of(kernel, bins, 100_000, cases, trials // 3), strict=True
        ):
            rows.append(
                {"Kernel": name, "Method": method, **summary(outcomes, ["reaches too little"])}
            )
    table(
        f"The hard kernels, 100,000 simulated and 1e6 tilted data events, {trials // 3} trials",
        rows,
    )


def delphes(trials):
    """One simulation and one parent sample, so these are pulls and not coverage."""
    if not (files := samples("events/dy_cms_[0-9].root")):
        return
    pairs, rows, rng = unsmear.read(files), [], np.random.default_rng(0)
    # A jet with no truth is nearly always one whose truth was just below the 20 GeV that the files
    # keep.
    x = np.where(np.isnan(pairs.truth), 17, pairs.truth)
    for bins in (np.linspace(20, 400, 41), BINNINGS["7 bins"], BINNINGS["7 bins"][1:]):
        response = unsmear.estimate(unsmear.process(DATA / "dy_mc.root", bins))
        for name, shape in SHAPES.items():
            chance = shape(np.minimum(x, 400))
            data = pairs[rng.random(len(x)) * chance.max() < chance]
            row = {"Bins": f"{len(bins) - 1} from {bins[0]:g}", "Data": name}
            for method in ("forward_fold", "dagostini"):
                with warnings.catch_warnings(record=True) as said:
                    warnings.simplefilter("always")
                    result = unsmear.unfold(data, response, method)
                truth = np.histogram(
                    pairs.truth, bins, weights=pairs.weight * chance / chance.max()
                )[0]
                # The parent sample's own truth scatters about the smooth one; D'Agostini follows
                # that in part.
                scatter = (
                    result.spectrum.values()
                    * truth.sum()
                    / np.histogram(pairs.truth, bins)[0].sum()
                )
                pulls = (result.spectrum.values() - truth) / np.sqrt(
                    result.spectrum.variances() + scatter
                )
                row[f"{method}: RMS, largest pull"] = (
                    f"{np.sqrt(np.mean(pulls**2)):.2f}, {max(pulls, key=abs):+.1f}"
                )
                row[f"{method}: warns"] = "; ".join(str(each.message)[:40] for each in said)
            rows.append(row)
    table("Delphes events, thinned to other shapes", rows)


def features(trials):
    """The resolution at 85 GeV is 9 GeV. Silent means a bin more than 4 sigma off, and no
    warning.
    """
    shapes = {
        f"peak of {height:g}, {width} GeV wide": lambda x, h=height, w=width: (
            1 + h * np.exp(-(((x - 85) / w) ** 2) / 2)
        )
        for height, width in [(0.1, 2), (0.3, 2), (1, 2), (10, 2), (0.3, 6)]
    } | {f"step of {size:+.0%}": lambda x, s=size: 1 + s * (x > 85) for size in (0.1, -0.3, 1)}
    bins, rows = BINNINGS["40 bins"], []
    keys = [(name, events) for name in shapes for events in (1e5, 1e6)]
    cases = [
        (pseudo_data(reshaped(SIMULATION, shapes[name]), bins, events), "forward_fold")
        for name, events in keys
    ]
    for key, outcomes in zip(
        keys, trials_of(SIMULATION, bins, 30_000, cases, trials // 5), strict=True
    ):
        pulls = np.array(
            [np.abs(errors / widths * 3.92).max() for (errors, _, widths), _ in outcomes]
        )
        quiet = np.array([not said for _, said in outcomes])
        figures = {
            "Warned": 1 - quiet.mean(),
            "Beyond 4 sigma": np.mean(pulls > 4),
            "Silent": np.mean(quiet & (pulls > 4)),
        }
        rows.append(
            {
                "Data": f"{key[0]}, {key[1]:.0e}",
                **{name: f"{each:.0%}" for name, each in figures.items()},
            }
        )
    table(f"Features that the simulation lacks, {trials // 5} trials", rows)


def scale(_):
    mc, bins = unsmear.read(DATA / "dy_mc.root"), BINNINGS["40 bins"]
    sizes = {"1%": 0.01, "0.1%": 0.001}
    varied = {
        name: unsmear.Pairs(mc.truth, mc.measured * (1 + size), mc.weight)
        for name, size in sizes.items()
    }
    tally = unsmear.Tally(bins).fill(
        unsmear.Pairs(mc.truth, mc.measured, mc.weight, variations=varied)
    )
    result = unsmear.unfold(
        unsmear.read(DATA / "dy_data.root"), unsmear.estimate(tally), "forward_fold"
    )
    large, small = (result.shifts[name].up.values() / result.spectrum.values() for name in sizes)
    rows = [
        {"Bin": k + 1, "1%": f"{large[k]:+.2%}", "10 × 0.1%": f"{10 * small[k]:+.2%}"}
        for k in [0, 1, 2, *range(3, 40, 4)]
    ]
    apart = np.abs(10 * small / large - 1)
    table(
        f"A jet energy scale on the demo; they differ by {np.median(apart):.0%} (median), at most "
        f"{apart.max():.0%}",
        rows,
    )


def time(_):
    rng, bins, rows = np.random.default_rng(0), BINNINGS["40 bins"], []
    inputs = {
        "Toy": (SIMULATION.pairs(30_000, rng), SIMULATION.pairs(1_000_000, rng)),
        "Demo": (unsmear.read(DATA / "dy_mc.root"), unsmear.read(DATA / "dy_data.root")),
    }
    for name, pairs in inputs.items():
        simulation, data = (unsmear.Tally(bins).fill(each) for each in pairs)
        fresh = [unsmear.estimate(simulation) for _ in range(16)]
        estimating, first, again = side_by_side(
            partial(unsmear.estimate, simulation),
            lambda data=data, fresh=fresh: unsmear.unfold(data, fresh.pop(), "forward_fold"),
            partial(unsmear.unfold, data, unsmear.estimate(simulation), "forward_fold"),
            repeats=15,
            clock=process_time,
        )
        times = {"Estimate": estimating, "ForwardFold": first, "Again with that response": again}
        rows.append(
            {
                "Case": name,
                **{key: f"{1e3 * t:.0f} ms ({t / estimating:.2f} ×)" for key, t in times.items()},
            }
        )
    table("Time with all errors, 40 bins", rows)


if __name__ == "__main__":
    parts = {
        part.__name__: part
        for part in (toy, others, published, hard, delphes, features, scale, time)
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(parts))
    parser.add_argument("--trials", type=int, default=300)
    options = parser.parse_args()
    for chosen in options.parts:
        parts[chosen](options.trials)
