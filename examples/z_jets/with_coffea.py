"""The measurement of analysis.toml in coffea, with its settings taken from that file.

python examples/z_jets/with_coffea.py
"""

import tomllib
from functools import partial
from pathlib import Path

from coffea import processor
from coffea.nanoevents import BaseSchema

import unsmear
from unsmear.coffea import TallyProcessor

FOLDER = Path(__file__).resolve().parent


def fill(bins, files, selection, variations=None, reweighting=None):
    """Return the Tallies of one file. Any other of coffea's executors would do too."""
    tallying = TallyProcessor(
        bins, selection=selection, variations=variations, reweighting=reweighting
    )
    runner = processor.Runner(processor.IterativeExecutor(status=False), schema=BaseSchema)
    return runner({"sample": [str(FOLDER / files)]}, tallying, treename="Delphes")["sample"]


def channel(config, own):
    """Return the Channel of one flavour in one period, whose ``own`` keys are in the config."""
    observables, variations = config["observables"], dict(config["variations"])
    filled = partial(fill, {name: one["bins"] for name, one in observables.items()})
    settings = {key: value for key, value in config["selection"].items() if key != "name"}
    selection = unsmear.Objects(**settings).with_settings(own["selection"])
    other_generator = variations.pop("generator")["mc"]

    uncorrected = selection.with_settings({"leptons.scale_factors": []})
    data = sum(
        filled(one["files"], uncorrected.with_settings(one.get("selection", {})))
        for one in config["data"]
    )

    top = config["backgrounds"]["top"]
    tallies = filled(top["files"], selection.with_settings(top["selection"]), variations)
    expected = tallies.normalised(top["cross_section"], own["luminosity"])
    backgrounds = {"top": unsmear.Background(expected, top["uncertainty"])}

    signal = partial(filled, config["mc"][0]["files"], selection, variations)
    simulation = unsmear.reweight_to_data(
        signal, data, config["reweight_to_data"], backgrounds=backgrounds
    )
    other = filled(other_generator, selection, reweighting=simulation.reweighting)

    common = config.get("estimator", "spline")
    estimators = {name: one.get("estimator", common) for name, one in observables.items()}
    return unsmear.Channel(
        data,
        unsmear.estimate(simulation, estimators),
        luminosity=own["luminosity"],
        luminosity_uncertainty=own["luminosity_uncertainty"],
        backgrounds=backgrounds,
        variations={"generator": unsmear.estimate(other.map(lambda one: one.nominal), estimators)},
        period=own["period"],
    )


def measure(config):
    """Return the Results of all observables, as cross sections."""
    observables = config["observables"]
    channels = {name: channel(config, own) for name, own in config["channels"].items()}
    methods = {name: config["method"] | one.get("method", {}) for name, one in observables.items()}
    results = unsmear.unfold_channels(channels, methods, correlations=config["correlations"])
    steps = {name: one.get("cross_section", {}) for name, one in observables.items()}
    return results.replace({name: results[name].cross_section(**steps[name]) for name in results})


if __name__ == "__main__":
    for name, result in measure(
        tomllib.loads((FOLDER / "analysis.toml").read_text("utf-8"))
    ).items():
        print(name, result, sep="\n")
