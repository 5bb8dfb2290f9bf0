"""Samples as they come: periods, slices and control regions."""

import numpy as np
import pytest

import unsmear

EDGES = [10, 30, 60, 120]
QUICK = {"estimator": "histogram", "method": "least_squares", "checks": False, "bins": EDGES}


@pytest.fixture
def years(sample):
    """Return two years' config but for their own luminosities, and their true counts."""
    truth, mc = 0, []
    for year, events, efficiency in ((16, 10_000, 0.4), (18, 30_000, 0.9)):
        sample(f"mc{year}.root", 40_000, year, efficiency)
        truth += np.histogram(sample(f"data{year}.root", events, 100 + year, efficiency), EDGES)[0]
        mc.append({"files": f"mc{year}.root", "cross_section": 1000})
    return {**QUICK, "mc": mc, "data": "data*.root", "luminosity": 40}, truth


def test_each_period_has_its_own_luminosity(years):
    config, truth = years
    with pytest.warns(unsmear.UnsmearWarning, match="give each period its own luminosity"):
        wrong = unsmear.run(config)
    assert wrong.spectrum.values().sum() > 1.15 * truth.sum()
    assert "warning" in wrong.verdict
    unlike = [config["mc"][0], {**config["mc"][1], "cross_section": 1200}]
    with pytest.warns(unsmear.UnsmearWarning, match="times the data's events, so they may overlap"):
        unsmear.run({**config, "mc": unlike})
    for dataset, luminosity in zip(config["mc"], (10, 30), strict=True):
        dataset["luminosity"] = luminosity
    result = unsmear.run(config)
    assert (np.abs(result.spectrum.values() - truth) < 4 * result.unfolded.errors).all()
    with pytest.warns(
        unsmear.UnsmearWarning, match="luminosity of 40 in all, but the data have 60"
    ):
        unsmear.run({**config, "luminosity": 60})


def test_a_background_has_periods_too(years):
    config, _ = years
    periods = [{"files": "mc16.root", "luminosity": 10}, {"files": "mc18.root", "luminosity": 30}]
    top = {"datasets": periods, "cross_section": 50}
    result = unsmear.run({**config, "mc": "mc18.root", "backgrounds": {"top": top}})
    expected = sum(
        unsmear.process(one["files"], EDGES).normalised(50, one["luminosity"]).measured.values()
        for one in periods
    )
    np.testing.assert_allclose(result.model.backgrounds["top"].spectrum.values, expected)


def test_slices_are_normalised_together(sample):
    sample("easy.root", 6000, 1, 0.9, factor=1.0)
    sample("hard.root", 2000, 2, 0.4, factor=2.0)
    sample("data.root", 5000, 3)
    sliced = [
        {"files": "easy.root", "cross_section": 6},
        {"files": "hard.root", "cross_section": 2},
    ]
    config = {**QUICK, "data": "data.root", "variations": {"model": "factor"}}
    shifts = [
        unsmear.run({**config, "mc": mc}).shifts["model"].up.values()
        for mc in (sliced, ["easy.root", "hard.root"])
    ]
    assert (shifts[1] > 20).all()
    np.testing.assert_allclose(*shifts)


@pytest.fixture
def control(ntuple):
    """Return a config whose files have so many events at 20, with and without isolation."""

    def write(name, isolated, others, truth=20.0):
        size = isolated + others
        values = {"truth": np.full(size, truth), "measured": np.full(size, 20.0)}
        return ntuple(name, **values, iso=[0] * isolated + [1] * others)

    region = {"control_region": {"event_cut": "iso > 0.5"}, "scale": 0.25}
    top = {"files": write("top.root", 100, 100), "cross_section": 10, "uncertainty": 0.1}
    return {
        **QUICK,
        "bins": [10, 30],
        "luminosity": 10,
        "selection": {"name": "columns", "event_cut": "iso < 0.5"},
        "mc": {"files": write("mc.root", 900, 100), "cross_section": 50},
        "data": write("data.root", 600, 500, np.nan),
        "backgrounds": {"top": top, "loose": region},
    }


def test_a_control_region_has_the_simulated_processes_subtracted(control):
    result = unsmear.run(control)
    loose = result.model.backgrounds["loose"].spectrum
    assert loose.values == pytest.approx([0.25 * (500 - 50 - 50)])
    assert loose.variances == pytest.approx([0.25**2 * (500 + 2 * 100 * 0.5**2)])
    assert result.spectrum.values() == pytest.approx([(600 - 50 - 100) / 0.9])
    assert result.shifts["top_in_loose"].up.values() == pytest.approx([0.25 * 5 / 0.9])


def test_a_control_region_that_cannot_be_trusted_is_said(control):
    with pytest.raises(unsmear.InputError, match="would leave that region"):
        unsmear.run({**control, "variations": {"tight": {"event_cut": "iso < 0.2"}}})
    with pytest.raises(unsmear.InputError, match="needs its cross_section"):
        unsmear.run({**control, "mc": "mc.root"})
    control["backgrounds"]["loose"]["scale"] = 0.9
    with pytest.warns(unsmear.UnsmearWarning, match="is 10% of the signal"):
        unsmear.run(control)
