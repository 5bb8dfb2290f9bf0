import json

import numpy as np
import pytest
from support import DATA

import unsmear
from unsmear import studies
from unsmear.cli import main

pytestmark = pytest.mark.example


def test_the_jet_model_has_the_papers_numbers():
    truth, matrix = studies.jet_truth(), studies.jet_matrix()
    assert (truth.sum(), truth[0]) == pytest.approx((1_032_698, 193_139), abs=1)
    assert matrix[:, 0].sum() == pytest.approx(0.5977, abs=1e-4)
    counted = unsmear.estimate(
        unsmear.Tally(studies.JET_EDGES).fill(studies.jet_pairs(1_000_000)), "histogram"
    ).matrix
    filled = counted.values() > 0.02
    assert np.std(
        (counted.values() - matrix)[filled] / np.sqrt(counted.variances()[filled])
    ) == pytest.approx(1, abs=0.15)


@pytest.fixture(scope="module")
def jets(tmp_path_factory):
    folder = tmp_path_factory.mktemp("jets")
    assert main(["study", "jets", "--repetitions", "8", "--workers", "1", "-o", str(folder)]) == 0
    assert {path.name for path in folder.iterdir()} >= {
        "matrices.png",
        "mae.pdf",
        "mse_tikhonov_0.png",
        "solution_dagostini_5000.png",
    }
    return json.loads((folder / "results.json").read_text())["estimators"]


def test_the_main_orderings(jets):
    mae, condition = (
        {name: each[key] for name, each in jets.items()}
        for key in ("mean_mae", "median_condition_number")
    )
    assert (
        max(mae["spline"], mae["location_scale"])
        < min(mae["local_kernel"], mae["local_linear"]) / 4
    )
    assert max(mae["local_kernel"], mae["local_linear"]) < mae["kernel"] < mae["histogram"]
    assert (
        condition["histogram"]
        < condition["location_scale"]
        < condition["kernel"]
        < condition["true"]
    )

    regularised, bare = (
        {name: np.mean(each["unfolded"][key]["mse"]) for name, each in jets.items()}
        for key in ("tikhonov_1e-10", "tikhonov_0")
    )
    assert regularised["spline"] < regularised["local_kernel"] < regularised["histogram"]
    # Without regularisation, the noise of a matrix stands in for it.
    assert bare["histogram"] < bare["kernel"] < bare["true"]


def test_workers_do_not_change_the_numbers():
    # More repetitions than workers, so that one worker runs a second.
    alone, shared = (
        studies.jets(repetitions=3, mc_events=5000, workers=workers) for workers in (1, 2)
    )
    assert alone == shared


def test_drell_yan(tmp_path):
    assert main(["study", "drell-yan", str(DATA / "dy_pairs.root"), "-o", str(tmp_path)]) == 0
    numbers = json.loads((tmp_path / "results.json").read_text())
    assert numbers["settings"]["data_events"] == 247_763
    low = {
        name: np.abs(np.subtract(each["unfolded"]["dagostini_20"]["ratio"][:4], 1)).max()
        for name, each in numbers["estimators"].items()
    }
    assert low["spline"] < 0.03 < min(low["kernel"], low["location_scale"])
    assert main(["study", "drell-yan", str(DATA / "dy_mc.root"), "-o", str(tmp_path)]) == 1


def test_coverage(tmp_path):
    assert (
        main(
            [
                "study",
                "coverage",
                "--trials",
                "40",
                "--estimators",
                "histogram",
                "spline",
                "--workers",
                "1",
                "-o",
                str(tmp_path),
            ]
        )
        == 0
    )
    for each in json.loads((tmp_path / "results.json").read_text())["estimators"].values():
        assert each["spectra"]["same"]["mean"] == pytest.approx(0.683, abs=0.04)
        assert each["spectra"]["same"]["mean_with_data_errors_only"] < 0.25
