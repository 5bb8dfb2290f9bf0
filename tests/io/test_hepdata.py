import numpy as np
import pytest
import toy
import yaml
from hepdata_validator.full_submission_validator import FullSubmissionValidator

import unsmear


def validated(folder, result):
    unsmear.save_hepdata(folder, result)
    validator = FullSubmissionValidator()
    assert validator.validate(directory=str(folder)), [str(m) for ms in validator.get_messages().values() for m in ms]
    return [yaml.safe_load((folder / name).read_text()) for name in ("spectrum.yaml", "covariance.yaml")]


def test_the_tables_hold_the_result(tmp_path):
    result = unsmear.unfold(toy.pairs(seed=1), toy.response()).cross_section(1e9, luminosity_uncertainty=0.02)
    spectrum, covariance = validated(tmp_path, result)
    rows = spectrum["dependent_variables"][0]["values"]
    assert [row["value"] for row in rows] == result.spectrum.values().tolist()
    np.testing.assert_allclose(
        [sum(error["symerror"] ** 2 for error in row["errors"]) for row in rows], result.spectrum.variances()
    )
    assert spectrum["independent_variables"][0]["values"][1] == {"low": 120, "high": 140}
    assert [
        row["value"] for row in covariance["dependent_variables"][0]["values"]
    ] == result.covariance.values().ravel().tolist()


def test_two_dimensions_with_an_empty_bin(tmp_path):
    points = ([0.5, 1.5, 0.5] * 9, [0.5, 0.5, 1.5] * 9)
    tally = unsmear.Tally(([0, 1, 2], [0, 1, 3])).fill(unsmear.Pairs(points, points))
    with pytest.warns(unsmear.UnsmearWarning, match="no simulated event"):
        spectrum, _ = validated(tmp_path, unsmear.unfold(tally, unsmear.estimate(tally, "histogram")))
    assert [row["value"] for row in spectrum["dependent_variables"][0]["values"]] == [9, 9, 9, "-"]
    assert [row["high"] for row in spectrum["independent_variables"][1]["values"]] == [1, 1, 3, 3]
