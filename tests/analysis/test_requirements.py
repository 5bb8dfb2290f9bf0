"""Whatever can be known to fail is refused before any event is read."""

from pathlib import Path

import numpy as np
import pytest
import uproot

import unsmear

EDGES = [10, 30, 60, 120]
_SCALED = {"files": "mc.root", "cross_section": 1}


@pytest.fixture
def config(sample, monkeypatch):
    for seed, name in enumerate(("mc", "data", "top")):
        sample(f"{name}.root", 50, seed)
    Path("cut.root").write_bytes(Path("top.root").read_bytes()[:3000])
    with uproot.recreate("histograms.root") as file:
        file["coarse"] = np.ones(2), np.array([10.0, 50, 120])

    def unreachable(*_, **__):
        pytest.fail("events were read")

    monkeypatch.setattr("unsmear.analysis.samples.reader.process", unreachable)
    return {"mc": "mc.root", "data": "data.root", "bins": EDGES}


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"rebin": [10, 40, 120]}, "no edge at 40"),
        ({"method": "likelihood", "measured_bins": [10, 60, 120]}, "measured"),
        ({"bins": "500:0:100"}, "at most 400 bins"),
        ({"variations": {"data": "2"}}, "'data' already names a source"),
        ({"variations": {"model": "absent"}}, "variation 'model': .*no branch 'absent'"),
        ({"backgrounds": {"top": {"files": "top.root", "free": True}}}, 'method = "likelihood"'),
        ({"backgrounds": {"top": "absent.root"}}, "no such file"),
        ({"backgrounds": {"top": ["top.root", "cut.root"]}}, "cut.root: is cut short"),
        ({"backgrounds": {"top": "histograms.root:coarse"}}, "no edge at 30"),
        ({"backgrounds": {"top": {"uncertainty": 0.1}}}, "backgrounds.top: needs files"),
        ({"backgrounds": {"top": {"files": "top.root", "cross_section": 1}}}, "the luminosity"),
        ({"mc": [_SCALED | {"luminosity": 5}, _SCALED | {"files": "top.root"}]}, "the data's too"),
        ({"bins": "500:0:100", "estimator": "histogram", "method": "svd"}, "400 bins"),
        ({"fakes": "luminosity"}, "fakes that follow the luminosity need"),
        ({"reweight_to_data": "pt"}, r"add \[observables.pt\]"),
        ({"axis_label": ["x", "y"]}, "2 label"),
        ({"predictions": {"a": {"files": "top.root"}}}, r"predictions.a: .*\[cross_section\]"),
        ({"output": "mc.root"}, "cannot write there"),
        ({"output": "out", "style": "nosuch"}, "nosuch"),
    ],
)
def test_before_reading(config, keys, message):
    with pytest.raises(unsmear.InputError, match=message):
        unsmear.run(config | keys)


def test_a_dry_run_checks_the_branches_of_every_file(config, ntuple):
    summary = unsmear.run({**config, "mc": ["mc.root", "top.root"]}, dry_run=True)
    assert [list(row) for row in summary.rows] == [["simulation", "2", "2"], ["data", "1", "1"]]
    files = ["top.root", ntuple("other.root", truth=[1], reco=[1])]
    config |= {"backgrounds": {"top": files}, "selection": "columns"}
    with pytest.raises(unsmear.InputError, match=r"other\.root: .*no branch 'measured'"):
        unsmear.run(config, dry_run=True)
