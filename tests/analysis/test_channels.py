"""Channels in a config give what `unfold_channels` gives."""

import numpy as np
import pytest
from support import DATA

import unsmear

EDGES = [10, 30, 60, 120]
FINER = [10, 20, 30, 45, 60, 120]


@pytest.fixture
def config(sample):
    for place, (name, events, efficiency) in enumerate((("a", 4000, 0.5), ("b", 12_000, 0.9))):
        sample(f"mc_{name}.root", 20_000, place, efficiency)
        sample(f"data_{name}.root", events, 10 + place, efficiency)
    sample("top.root", 1000, 5)
    return {
        "bins": EDGES,
        "estimator": "histogram",
        "method": "likelihood",
        "checks": False,
        "cross_section": {"luminosity_uncertainty": 0.02},
        "backgrounds": {"top": {"files": "top.root", "cross_section": 5, "uncertainty": 0.2}},
        "variations": {"scale": {"measured": "1.01 * measured"}},
        "correlations": {"scale": 0.5},
        "channels": {
            "a": {"mc": "mc_a.root", "data": "data_a.root", "luminosity": 4},
            "b": {
                "mc": "mc_b.root",
                "data": "data_b.root",
                "luminosity": 12,
                "luminosity_uncertainty": {"own": 0.03},
                "measured_bins": FINER,
                "period": "late",
            },
        },
    }


def test_each_channel_has_its_own_samples_bins_and_luminosity(config):
    def channel(name, measured, luminosity, **more):
        mc, top = (
            unsmear.process(file, EDGES, measured, variations=config["variations"])
            for file in (f"mc_{name}.root", "top.root")
        )
        return unsmear.Channel(
            unsmear.process(f"data_{name}.root", EDGES, measured),
            unsmear.estimate(mc, "histogram"),
            luminosity=luminosity,
            backgrounds={"top": unsmear.Background(top.normalised(5, luminosity), 0.2)},
            **more,
        )

    channels = {
        "a": channel("a", EDGES, 4, luminosity_uncertainty=0.02),
        "b": channel("b", FINER, 12, luminosity_uncertainty={"own": 0.03}, period="late"),
    }
    with pytest.warns(unsmear.UnsmearWarning, match="'top' from the same events"):
        combined = unsmear.unfold_channels(channels, "likelihood", correlations={"scale": 0.5})
    with pytest.warns(unsmear.UnsmearWarning, match="'top' from the same events"):
        result = unsmear.run(config)
    expected = combined.cross_section()
    np.testing.assert_allclose(result.spectrum.values(), expected.spectrum.values())
    assert {"scale", "scale_a", "scale_late", "luminosity", "luminosity_own"} < {
        *result.covariances
    }
    for name, covariance in expected.covariances.items():
        np.testing.assert_allclose(result.covariances[name].values(), covariance.values(), 1e-6)


def test_channels_that_would_give_a_wrong_sum_are_not_combined_in_silence(config):
    first, second = config["channels"].values()
    with pytest.raises(unsmear.InputError, match=r"same events from .*data_a.root"):
        unsmear.run({**config, "channels": {"a": first, "b": {**second, "data": "./data_a.root"}}})
    del first["luminosity"]
    with pytest.raises(unsmear.InputError, match="for every channel or for none"):
        unsmear.run(config)
    del second["luminosity"]
    with pytest.raises(unsmear.UnsmearWarning, match="each takes the common luminosity of 16"):
        unsmear.run({**config, "luminosity": 16})


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"flavour": "electron", "lepton_pt": 25}, "particle-level cuts on muons differ"),
        ({"jet_cut": "abs(eta) < 1"}, "same simulated events"),
    ],
)
def test_simulations_that_do_not_combine_are_warned_of_before_reading(changes, message):
    files = {"mc": DATA / "zll_mc.root", "data": DATA / "zll_data.root"}
    config = {**files, "bins": EDGES, "selection": {"lepton_pt": 20}}
    with pytest.warns(unsmear.UnsmearWarning, match=message):
        unsmear.run({**config, "channels": {"a": {}, "b": {"selection": changes}}}, dry_run=True)
