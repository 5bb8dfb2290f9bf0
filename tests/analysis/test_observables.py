"""Several observables of a config keep their correlations, and can reweight the simulation."""

from functools import partial

import numpy as np
import pytest

import unsmear

BINS = {"x": [10, 25, 45, 70, 120], "y": [0, 0.5, 1]}
COLUMNS = {name: {"truth": f"true_{name}", "measured": name} for name in BINS}


@pytest.fixture
def config(ntuple):
    """Events are lost more often at low x, where the data have more, which biases y."""
    for seed, (name, slope) in enumerate({"mc": 40, "data": 25}.items()):
        random = np.random.default_rng(seed)
        x, y = random.exponential(slope, 40_000), random.random(40_000)
        lost = np.where(random.random(len(x)) < 0.2 + x / 100, 0, np.nan)
        ntuple(f"{name}.root", true_x=x, true_y=y, x=random.normal(x, 2) + lost, y=y + lost)
    return {
        "mc": "mc.root",
        "data": "data.root",
        "estimator": "histogram",
        "method": "least_squares",
        "selection": COLUMNS["x"],
        "observables": {name: {"bins": BINS[name], "selection": COLUMNS[name]} for name in BINS},
    }


def test_the_check_names_the_key_and_the_key_cures_the_bias(config):
    biased = unsmear.run(config)["y"]
    assert 'reweight_to_data = ["x"]' in biased.checks["Other observables"].advice
    assert biased.spectrum.values().sum() < 0.85 * 40_000

    results = unsmear.run({**config, "reweight_to_data": "x", "checks": False})
    assert results["y"].spectrum.values().sum() == pytest.approx(40_000, rel=0.04)

    fill = partial(unsmear.process, selection={k: unsmear.Columns(**v) for k, v in COLUMNS.items()})
    data = fill("data.root", BINS)
    simulation = unsmear.reweight_to_data(partial(fill, "mc.root", BINS), data, ["x"])
    expected = unsmear.unfold(data, unsmear.estimate(simulation, "histogram"), "least_squares")
    assert expected.covariances["data"].values()[:4, 4:].min() > 0
    np.testing.assert_allclose(results.covariance.values(), expected.covariance.values(), 1e-9)
