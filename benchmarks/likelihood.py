"""`Likelihood`: its speed beside pyhf's, and its coverage beside the χ² methods'.

Run ``python benchmarks/likelihood.py speed`` or ``... coverage [toys]``. pyhf takes minutes.
"""

import json
import sys
import tempfile
import time
import warnings
from collections import defaultdict
from pathlib import Path

import hist
import numpy as np
from common import table
from scipy.special import ndtr

import unsmear

LEVELS = (0.6827, 0.95)


def matrix(truth_bins, measured_bins, scale=0.0, resolution=1.0):
    """A detector on [0, 1] with 80% efficiency and a resolution of 0.35 truth bins; ``scale``
    shifts it, in bins.
    """
    points = (np.arange(truth_bins)[:, None] + np.linspace(0.05, 0.95, 10) + scale) / truth_bins
    edges = np.linspace(0, 1, measured_bins + 1)[:, None, None]
    return 0.8 * np.diff(ndtr((edges - points) / (0.35 * resolution / truth_bins)), axis=0).mean(2)


def exact(probabilities, truth):
    measured_edges, edges = (np.linspace(0, 1, size + 1) for size in probabilities.shape)
    return unsmear.Response.from_matrix(probabilities, truth, edges, measured_edges)


def histogram(values, variances):
    axes = [hist.axis.Regular(size, 0, 1) for size in values.shape]
    filled = hist.Hist(*axes, storage=hist.storage.Weight())
    filled[...] = np.stack([values, variances], axis=-1)
    return filled


def cpu_seconds(work):
    start = time.process_time()
    return work(), time.process_time() - start


def speed():
    """100 nuisance parameters: 18 variations, the luminosity, and a background's normalisation and
    80 statistical.
    """
    import pyhf

    rng, truth = np.random.default_rng(0), np.geomspace(2e4, 500, 40)
    nominal, background = matrix(40, 80), np.geomspace(500, 50, 80)
    variations = {}
    for k in range(18):
        tilt = 0.01 * np.cos(np.pi * k * np.linspace(0, 1, 80))[:, None]
        scale, resolution = rng.normal(0, 0.02, 2)
        sides = [
            matrix(40, 80, side * scale, 1 + side * resolution) * (1 + side * tilt)
            for side in (1, -0.8)
        ]
        variations[f"variation_{k}"] = tuple(exact(side, truth) for side in sides)
    data, response = rng.poisson(1.1 * nominal @ truth + background), exact(nominal, truth)
    backgrounds = {
        "top": unsmear.Background(
            histogram(background, 0.5 * background), 0.1, follows_luminosity=True
        )
    }

    def ours():
        options = {
            "backgrounds": backgrounds,
            "variations": variations,
            "luminosity_uncertainty": 0.02,
        }
        return unsmear.unfold(data, response, "likelihood", **options)

    result = ours()
    with tempfile.TemporaryDirectory() as folder:
        unsmear.save_pyhf(Path(folder) / "workspace.json", result)
        workspace = pyhf.Workspace(json.loads((Path(folder) / "workspace.json").read_text()))
    pyhf.set_backend("numpy", "minuit")
    model = workspace.model()
    before = [cpu_seconds(ours)[1] for _ in range(5)]
    fit, theirs = cpu_seconds(
        lambda: pyhf.infer.mle.fit(workspace.data(model), model, return_uncertainties=True)
    )
    own = np.median(before + [cpu_seconds(ours)[1] for _ in range(5)])
    values, widths = (
        np.array([fit[model.config.par_slice(f"truth_{j}")][0] for j in range(40)]).T * truth
    )
    errors = np.sqrt(result.spectrum.variances())
    row = {
        "Nuisance parameters": len(result.nuisances),
        "unsmear, CPU s": f"{own:.3f}",
        "pyhf, CPU s": f"{theirs:.0f}",
        "Ratio": f"{theirs / own:.0f}",
        "Largest difference of values, in sigma": (
            f"{np.abs((values - result.spectrum.values()) / errors).max():.4f}"
        ),
        "Of errors": f"{np.abs(widths / errors - 1).max():.2%}",
        "All profile intervals, CPU s": f"{cpu_seconds(result.intervals)[1]:.1f}",
    }
    table("40 truth bins and 80 measured bins: the fit and its covariance", [row])


def toy(events, rng):
    """6 truth bins, and 12 measured ones with about ``events`` each, a fifth of them background.

    Nature's scale, resolution, background and luminosity are drawn from their uncertainties, and
    the simulations of signal and background, each ten times the data's size, are drawn anew.
    """
    nominal, background = matrix(6, 12), np.full(12, 0.2 * events)
    truth = np.full(6, 0.8 * events * 12 / nominal.sum())
    scale, resolution, normalisation, luminosity = rng.normal(size=4)
    nature = (
        matrix(6, 12, 0.05 * scale, 1 + 0.1 * resolution) @ truth
        + (1 + 0.2 * normalisation) * background
    )
    data = rng.poisson((1 + 0.03 * luminosity) * nature)

    migration = rng.poisson(10 * nominal * truth).astype(float)
    generated = migration.sum(0) + rng.poisson(10 * (1 - nominal.sum(0)) * truth)
    response = unsmear.Response.from_histograms(
        histogram(migration, migration), histogram(generated, generated)
    )

    def varied(**change):
        """The simulation reweighted to another detector."""
        moved = migration / generated * matrix(6, 12, **change) / np.maximum(nominal, 1e-12)
        return exact(moved / np.maximum(moved.sum(0), 1), generated)

    top = unsmear.Background(rng.poisson(10 * background), 0.2, 0.1, follows_luminosity=True)
    options = {
        "backgrounds": {"top": top},
        "variations": {
            "scale": (varied(scale=0.05), varied(scale=-0.05)),
            "resolution": (varied(resolution=1.1), varied(resolution=0.9)),
        },
        "luminosity_uncertainty": 0.03,
    }
    return truth, (data, response), options


def outcomes(result, truth):
    """The relative error of the total, and whether each level's intervals hold each bin and the
    total.
    """
    figures = {"Bias of the total": result.spectrum.values().sum() / truth.sum() - 1}
    for level in LEVELS:
        for name, merged, true in (
            ("bins", result, truth),
            ("total", result.rebin([0, 1]), truth.sum()),
        ):
            lower, upper = (side.values() for side in merged.intervals(level))
            figures[f"{level:.0%}, {name}"] = np.mean((lower <= true) & (true <= upper))
    return figures


def coverage(toys=300):
    rows, rng = [], np.random.default_rng(0)
    for events in (5, 20, 1000):
        found = defaultdict(list)
        for _ in range(int(toys)):
            truth, inputs, options = toy(events, rng)
            for method in ("likelihood", "least_squares", "svd"):
                with warnings.catch_warnings(record=True) as caught:
                    warnings.simplefilter("always")
                    result = unsmear.unfold(*inputs, method, **options)
                    figures = outcomes(result, truth) | {"Warned": bool(caught)}
                found[method].append(
                    figures | {"Fit's p below 0.05": result.details.get("p_value", np.nan) < 0.05}
                )
        for method, trials in found.items():
            means = {key: f"{np.mean([trial[key] for trial in trials]):.1%}" for key in trials[0]}
            means |= {} if method == "likelihood" else {"Fit's p below 0.05": ""}
            rows.append({"Events a bin": events, "Method": method, **means})
    table(f"Coverage in {toys} toys", rows)


if __name__ == "__main__":
    for job in (
        [speed, coverage]
        if len(sys.argv) < 2
        else [{"speed": speed, "coverage": coverage}[sys.argv[1]]]
    ):
        job(*sys.argv[2:])
