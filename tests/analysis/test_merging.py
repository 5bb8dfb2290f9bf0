"""Settings at a lower level merge into the common ones by one rule."""

import hist
import numpy as np
import pytest
from support import DATA

import unsmear
from unsmear.analysis.config.file import as_config

EDGES = [30, 50, 100, 400]
QUICK = {"estimator": "histogram", "checks": False, "errors": False, "bins": EDGES}
DELPHES = {**QUICK, "mc": DATA / "dy_mc.root", "data": DATA / "dy_data.root"}


def measured(**settings):
    selection = unsmear.DrellYan(**settings)
    return unsmear.process(DELPHES["data"], EDGES, selection=selection).measured.values()


def test_an_observable_keeps_its_name_when_its_selection_changes():
    observables = {"dimuon_pt": {"selection": {"min_jets": 0}}}
    results = unsmear.run({**DELPHES, "observables": observables})
    expected = measured(observable="dimuon_pt", min_jets=0)
    np.testing.assert_array_equal(results["dimuon_pt"].data.values(), expected)


def test_a_name_that_is_no_observable_takes_the_common_one_aloud():
    with pytest.warns(unsmear.UnsmearWarning, match="central: .* so 'pt' is unfolded"):
        results = unsmear.run(
            {**DELPHES, "observables": {"central": {"selection": {"jet_eta": 1}}}}
        )
    np.testing.assert_array_equal(results["central"].data.values(), measured(jet_eta=1))


@pytest.mark.parametrize("own", [{"weight": False}, {"name": "Drell-Yan", "weight": False}])
def test_a_datasets_selection_keeps_the_common_cuts_and_data_lose_the_corrections(own):
    data = {"files": DELPHES["data"], "selection": own}
    common = {"muon_pt": 35, "scale_factors": [0.5]}
    result = unsmear.run({**DELPHES, "data": data, "selection": common})
    np.testing.assert_array_equal(result.data.values(), measured(muon_pt=35, weight=False))


def test_a_dataset_may_name_another_selection_or_show_it_in_its_keys(ntuple):
    ntuple("flat.root", x=[35, 60, 70])
    for own in ({"name": "columns"}, {}):
        flat = {"files": "flat.root", "selection": {"truth": "x", "measured": "x", **own}}
        result = unsmear.run({**DELPHES, "selection": {"muon_pt": 35}, "backgrounds": {"b": flat}})
        assert result.model.backgrounds["b"].spectrum.values.tolist() == [1, 2, 0]


def test_tables_merge_at_any_depth_and_other_values_replace():
    config = as_config(
        {
            "method": unsmear.Tikhonov(1e-3, "first_difference"),
            "cross_section": {"unit": "fb"},
            "selection": {"muon_pt": 20},
            "backgrounds": {"top": {"cross_section": 2, "uncertainty": 0.1}},
            "variations": {"jes": {"up": {"jet_scale": 1.1}, "down": {"jet_scale": 0.9}}},
            "observables": {
                "pt": {"method": {"delta": 0.5}, "cross_section": {"normalised": True}},
                "ht": {"method": {"name": "svd"}, "bins": hist.axis.Regular(2, 0, 1)},
                "eta": {"method": "tikhonov"},
            },
            "channels": {
                "a": {
                    "selection": {"jet_pt": 30},
                    "backgrounds": {"top": "top.root"},
                    "variations": {"jes": {"up": {"jet_scale": 1.2}}},
                    "observables": {"pt": {"measured_bins": (1, 2, 3)}},
                }
            },
        }
    ).in_channel("a")
    assert config.selection == unsmear.DrellYan(muon_pt=20, jet_pt=30)
    top = config.backgrounds["top"]
    assert (top.files, top.cross_section, top.uncertainty) == (["top.root"], 2, 0.1)
    assert [dict(side) for side in config.variations["jes"]] == [
        {"jet_scale": 1.2},
        {"jet_scale": 0.9},
    ]
    assert [config.of(name).method for name in config.observables] == [
        unsmear.Tikhonov(0.5, "first_difference"),
        unsmear.SVD(),
        unsmear.Tikhonov(),
    ]
    pt = config.of("pt")
    assert (pt.cross_section.unit, pt.cross_section.normalised) == ("fb", True)
    assert (pt.measured_bins.size, config.of("ht").bins.size) == (2, 2)


def test_a_mistake_at_a_lower_level_is_placed():
    with pytest.raises(unsmear.InputError, match=r"channels\.a: selection: .* mean 'jet_eta'"):
        as_config({"selection": {}, "channels": {"a": {"selection": {"jet_etta": 1}}}})


def test_false_switches_off_what_a_dataset_lacks(sample, ntuple):
    sample("mc.root", 500, 0)
    fakes = {"files": ntuple("b.root", measured=[35, 60, 70]), "selection": {"truth": False}}
    config = {**QUICK, "mc": "mc.root", "data": "mc.root", "backgrounds": {"b": fakes}}
    result = unsmear.run({**config, "selection": {"truth": "truth", "event_cut": "measured != 70"}})
    assert result.model.backgrounds["b"].spectrum.values.tolist() == [1, 1, 0]
