"""Each kind of prediction in a config is what Python makes of the same file."""

import numpy as np
import pytest
import uproot

import unsmear
from unsmear.analysis.config.file import as_config
from unsmear.analysis.run import analyse

EDGES = [10, 30, 60, 120]


@pytest.fixture
def config(sample, ntuple):
    for seed, name in enumerate(("mc", "data")):
        sample(f"{name}.root", 2000, seed)
    ntuple("low.root", truth=[20, 20, 5, 40], up=[1.5] * 4)
    ntuple("high.root", truth=[100, 200], up=[2] * 2)
    with uproot.recreate("theory.root") as file:
        for name, factor in {"h": 1, "h_up": 1.1}.items():
            file[name] = factor * np.array([6.0, 3, 1]), np.array(EDGES, float)
    quick = {"estimator": "histogram", "checks": False, "bins": EDGES, "luminosity": 10}
    return {**quick, "mc": "mc.root", "data": "data.root", "cross_section": {"differential": False}}


def test_slices_of_the_particle_level_alone_and_histograms(config):
    slices = [{"files": "low.root", "cross_section": 8}, {"files": "high.root", "cross_section": 2}]
    histograms = {"files": "theory.root", "histograms": "h", "unit": "pb", "differential": False}
    predictions = {
        "events": {"datasets": slices, "variations": {"scale": "up"}},
        "histograms": {**histograms, "scale": 2, "variations": {"scale": {"up": "{}_up"}}},
    }
    outcome = analyse(as_config({**config, "selection": "columns", "predictions": predictions}))
    expected = {"events": ([4, 2, 1], [2, 1, 1]), "histograms": ([12, 6, 2], [1.2, 0.6, 0.2])}
    for name, (values, shift) in expected.items():
        (found,) = outcome.predictions[name].like(outcome.results).values()
        np.testing.assert_allclose([found.values, found.shifts["scale"].up], [values, shift])


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"histograms": "h"}, "and their unit"),
        ({"histograms": "h", "unit": "pb", "cross_section": 1}, "cross_section does not apply"),
        ({"files": "low.root"}, "need their cross_section"),
    ],
)
def test_what_a_prediction_lacks_is_named(config, keys, message):
    with pytest.raises(unsmear.InputError, match=message):
        unsmear.run({**config, "predictions": {"a": {"files": "theory.root", **keys}}})
