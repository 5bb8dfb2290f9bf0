import math
import re

import hist
import measurement
import numpy as np
import pytest
import toy
import yaml
from hepdata_validator.full_submission_validator import (
    INDIVIDUAL_FILE_SIZE_LIMIT,
    FullSubmissionValidator,
)
from support import FIXTURES

import unsmear
from unsmear.export.record import FILE_BYTES


def validated(folder, result):
    unsmear.save_hepdata(folder, result)
    validator = FullSubmissionValidator()
    assert validator.validate(directory=str(folder)), [
        str(m) for ms in validator.get_messages().values() for m in ms
    ]
    return [
        yaml.safe_load((folder / name).read_text()) for name in ("spectrum.yaml", "covariance.yaml")
    ]


def test_the_tables_hold_the_result(tmp_path):
    result = unsmear.unfold(toy.pairs(seed=1), toy.response()).cross_section(
        1e9, luminosity_uncertainty=0.02
    )
    spectrum, covariance = validated(tmp_path, result)
    rows = spectrum["dependent_variables"][0]["values"]
    assert [row["value"] for row in rows] == result.spectrum.values().tolist()
    np.testing.assert_allclose(
        [sum(error["symerror"] ** 2 for error in row["errors"]) for row in rows],
        result.spectrum.variances(),
    )
    assert spectrum["independent_variables"][0]["values"][1] == {"low": 120, "high": 140}
    assert [
        row["value"] for row in covariance["dependent_variables"][0]["values"]
    ] == result.covariance.values().ravel().tolist()


def test_two_dimensions_with_an_empty_bin(tmp_path):
    points = ([0.5, 1.5, 0.5] * 9, [0.5, 0.5, 1.5] * 9)
    tally = unsmear.Tally(([0, 1, 2], [0, 1, 3])).fill(unsmear.Pairs(points, points))
    with pytest.warns(unsmear.UnsmearWarning, match="no simulated event"):
        spectrum, _ = validated(
            tmp_path, unsmear.unfold(tally, unsmear.estimate(tally, "histogram"))
        )
    assert [row["value"] for row in spectrum["dependent_variables"][0]["values"]] == [9, 9, 9, "-"]
    assert [row["high"] for row in spectrum["independent_variables"][1]["values"]] == [1, 1, 3, 3]


def errors_by_label(spectrum):
    """The shifts as [bin, (up, down)], as HEPData defines its two notations."""
    by_label = {}
    for row in spectrum["dependent_variables"][0]["values"]:
        for error in row["errors"]:
            sides = error.get("asymerror") or {
                "plus": error["symerror"],
                "minus": -error["symerror"],
            }
            by_label.setdefault(error["label"], []).append((sides["plus"], sides["minus"]))
    return {label: np.array(sides) for label, sides in by_label.items()}


def matrix_of(table):
    values = [row["value"] for row in table["dependent_variables"][0]["values"]]
    return np.reshape(values, (math.isqrt(len(values)), -1))


def identity(*axes, **options):
    data = hist.Hist(*axes)
    data[...] = np.full(data.shape, 100.0)
    size = math.prod(data.shape)
    response = unsmear.Response.from_matrix(np.eye(size), data, axes if len(axes) > 1 else axes[0])
    return unsmear.unfold(data, response, "least_squares", **options)


def test_shifts_keep_their_signs_and_sides(tmp_path):
    up, down = np.array([110.0, 95]), np.array([93.0, 98])
    variations = {"jes": (up, down), "only up": up, "only down": unsmear.Variation(None, down)}
    shifts = errors_by_label(
        validated(tmp_path, identity(hist.axis.Regular(2, 0, 1), variations=variations))[0]
    )
    np.testing.assert_allclose(shifts["sys,jes"], [[10, -7], [-5, -2]])
    np.testing.assert_allclose(shifts["sys,only up"], [[10, -10], [-5, 5]])
    np.testing.assert_allclose(shifts["sys,only down"], [[7, -7], [2, -2]])


@pytest.mark.parametrize("method", ["dagostini", "likelihood"])
def test_the_labels_tell_yoda_what_is_correlated_and_the_breakdown_rebuilds_the_covariance(
    tmp_path, method
):
    members = [measurement.response(scale=scale) for scale in (1.01, 0.995, 1.002)]
    variations = {
        "final state": members[0],
        "pdf": unsmear.Replicas(members),
        "stat_scale": unsmear.Envelope(members),
    }
    backgrounds = {"top": measurement.uncertainties()["backgrounds"]["top"]}
    result = measurement.result(
        method, variations=variations, backgrounds=backgrounds
    ).cross_section(1e9)
    spectrum, covariance = validated(tmp_path, result)
    shifts = errors_by_label(spectrum)
    in_yoda_1 = {label for label in shifts if re.search("stat|uncor", label)}
    in_yoda_2 = {label for label in shifts if re.search("^stat|^uncor", label, re.IGNORECASE)}
    assert in_yoda_1 == in_yoda_2 == {"stat", "stat,simulation", "stat,top"}
    statistical = matrix_of(yaml.safe_load((tmp_path / "statistical_covariance.yaml").read_text()))
    systematic = sum(
        sides @ sides.T / 2 for label, sides in shifts.items() if label not in in_yoda_2
    )
    np.testing.assert_allclose(statistical + systematic, matrix_of(covariance))
    np.testing.assert_allclose(
        statistical.diagonal(), sum(shifts[label][:, 0] ** 2 for label in in_yoda_2)
    )


@pytest.mark.parametrize(
    ("labels", "options", "units", "squared", "keyword"),
    [
        (["Jet $p_T$ [GeV]"], {}, "pb/GeV", "(pb/GeV)^2", "DSIG/DPT"),
        ([r"$m_{\ell\ell}$ (GeV)"], {"unit": "fb"}, "fb/GeV", "(fb/GeV)^2", "DSIG/DM"),
        ([""], {"axis_units": "TeV"}, "pb/TeV", "(pb/TeV)^2", "DSIG/DX"),
        ([""], {}, "pb per unit of the bins", "(pb per unit of the bins)^2", "DSIG/DX"),
        ([r"$|\eta|$"], {}, "pb", "pb^2", "DSIG/DETARAP"),
        (["pT [GeV]", "|y|"], {"normalised": True}, "1/GeV", "(1/GeV)^2", "D2SIG/DPT/DYRAP"),
        (["pT [GeV]"], {"differential": False}, "pb", "pb^2", "SIG"),
        (["pT [GeV]"], {"differential": False, "normalised": True}, None, None, "SIG/SIG"),
    ],
)
def test_units_and_keywords(tmp_path, labels, options, units, squared, keyword):
    result = identity(*(hist.axis.Regular(2, 0, 1, label=label) for label in labels)).cross_section(
        10, **options
    )
    tables = validated(tmp_path, result)
    assert [table["dependent_variables"][0]["header"].get("units") for table in tables] == [
        units,
        squared,
    ]
    header = tables[0]["independent_variables"][0]["header"]
    assert "GeV" not in header["name"]
    assert header.get("units") == ("GeV" if "GeV" in labels[0] else options.get("axis_units"))
    documents = list(yaml.safe_load_all((tmp_path / "submission.yaml").read_text()))
    assert documents[1]["keywords"] == [{"name": "observables", "values": [keyword]}]


def test_the_covariance_of_320_bins_is_one_file_within_the_validators_limit(tmp_path):
    data = np.random.default_rng(0).normal(100, 1, 320)
    unsmear.save_hepdata(
        tmp_path, identity(hist.axis.Regular(320, 1, 7), variations={"v": data}).cross_section(1e9)
    )
    assert (tmp_path / "covariance.yaml").stat().st_size < INDIVIDUAL_FILE_SIZE_LIMIT == FILE_BYTES


def test_tables_beyond_the_limit_are_split_and_a_later_submission_clears_them(
    tmp_path, monkeypatch
):
    result = identity(hist.axis.Regular(9, 1, 7), variations={"v": np.linspace(90, 120, 9)})
    with monkeypatch.context() as patch:
        patch.setattr("unsmear.export.record.FILE_BYTES", 1500)
        unsmear.save_hepdata(tmp_path, result)
    assert FullSubmissionValidator().validate(directory=str(tmp_path))
    assert max(path.stat().st_size for path in tmp_path.glob("*covariance*")) <= 1500
    rebuilt = np.full((9, 9), np.nan)
    for path in tmp_path.glob("covariance_*.yaml"):
        table = yaml.safe_load(path.read_text())
        columns = [*table["independent_variables"], *table["dependent_variables"]]
        rows, across, values = (
            np.array([row["value"] for row in column["values"]]) for column in columns
        )
        rebuilt[rows - 1, across - 1] = values
    np.testing.assert_array_equal(rebuilt, result.covariance.values())
    validated(tmp_path, result)


def test_a_result_of_format_1_is_written(tmp_path):
    result = unsmear.load(FIXTURES / "format_1" / "result.root")
    shifts = errors_by_label(validated(tmp_path, result)[0])
    np.testing.assert_allclose(
        sum((sides**2).mean(1) for sides in shifts.values()), result.spectrum.variances()
    )
