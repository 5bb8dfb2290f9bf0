"""One record of several observables, as HEPData's validator, its converter and YODA read it."""

import json

import hist
import numpy as np
import published
import pytest
import yaml
from hepdata_validator.full_submission_validator import FullSubmissionValidator
from support import run_with_yoda

import unsmear

# The converter imports ROOT for another of its writers, which is not used here.
CONVERT = """
import json, math, pathlib, sys, unittest.mock, yoda
sys.modules["ROOT"] = unittest.mock.MagicMock()
import hepdata_converter

def contents(path):
    return {
        name: {
            "type": each.type(),
            "edges": [list(map(str if each.type()[-2] == "s" else float, edges)) for edges in
                      (getattr(each, axis + "Edges")() for axis in "xyz"[: each.dim() - 1])],
            "values": [b.val() for b in each.bins() if not math.isnan(b.val())],
            "errors": [{source: list(b.err(source)) for source in b.sources()}
                       for b in each.bins() if not math.isnan(b.val())],
        }
        for name, each in yoda.read(str(path)).items()
    }

found = {}
for folder in pathlib.Path(sys.argv[1]).iterdir():
    options = {"input_format": "yaml", "output_format": "yoda", "rivet_analysis_name": "Z_JETS"}
    hepdata_converter.convert(str(folder / "hepdata"), str(folder / "theirs.yoda"), options)
    found[folder.name] = [contents(folder / name) for name in ("ours.yoda", "theirs.yoda")]
print(json.dumps(found))
"""


def counted(bins, size):
    response = unsmear.Response.from_matrix(np.eye(size), np.ones(size), bins)
    data = (100.0 + np.arange(size)).reshape(response.truth.shape, order="F")
    return unsmear.unfold(data, response, "least_squares", variations={'a "b"': 1.1 * data})


def labelled():
    flavours = hist.axis.StrCategory(["ee", "mu mu"])
    migration = hist.Hist(flavours, flavours)
    migration[...] = [[90, 5], [10, 95]]
    return unsmear.unfold([100, 200], unsmear.Response.from_histograms(migration))


CASES = {
    "several": published.results,
    "marked": published.marked,
    "plane": lambda: counted(([30, 50, 100], [0, 1, 2.5, 4]), 6),
    "sliced": lambda: counted(([[30, 50, 100, 400], [30, 60, 200]], [0, 1, 2.5]), 5),
    "labelled": labelled,
}


def tables(folder):
    _, *documents = yaml.safe_load_all((folder / "submission.yaml").read_text())
    return {
        each["name"]: each | yaml.safe_load((folder / each["data_file"]).read_text("utf-8"))
        for each in documents
    }


@pytest.fixture(scope="module")
def records(tmp_path_factory):
    folder = tmp_path_factory.mktemp("records")
    for name, make in CASES.items():
        options = {"reaction": "P P --> Z0 JET X", "energy": 13_000}
        options["qualifiers"] = {"Jets": "anti-kT"} | (
            {"pt": {"N": 1}} if name == "several" else {}
        )
        unsmear.save_hepdata(folder / name / "hepdata", make(), **options)
        unsmear.save_yoda(folder / name / "ours.yoda", make(), analysis="Z_JETS")
    return folder


@pytest.fixture(scope="module")
def in_yoda(records):
    return json.loads(run_with_yoda(CONVERT, records))


@pytest.mark.parametrize("name", CASES)
def test_hepdata_takes_it(records, name):
    validator = FullSubmissionValidator()
    valid = validator.validate(directory=str(records / name / "hepdata"))
    assert valid, [str(each) for listed in validator.get_messages().values() for each in listed]


def test_the_record_has_every_observable_their_covariance_and_the_qualifiers(records):
    found, results = tables(records / "several" / "hepdata"), published.results()
    assert list(found)[:3] == ["Spectrum of pt", "Spectrum of abs_eta", "Covariance of pt"]
    (column,) = found["Covariance between observables"]["dependent_variables"]
    matrix = np.reshape([row["value"] for row in column["values"]], (5, 5))
    np.testing.assert_array_equal(matrix, results.covariance.values())
    assert "1 to 3 are pt (pb/GeV), 4 to 5 are abs_eta" in str(
        found["Covariance between observables"]
    )

    (column,) = found["Spectrum of pt"]["dependent_variables"]
    qualifiers = {each["name"]: each["value"] for each in column["qualifiers"]}
    given = {"RE": "P P --> Z0 JET X", "SQRT(S)": 13_000, "Jets": "anti-kT", "N": "1"}
    assert qualifiers.items() > given.items()
    assert "30" in qualifiers["jets"]
    assert {"name": "cmenergies", "values": [13_000]} in found["Spectrum of pt"]["keywords"]
    assert "'N'" not in str(found["Spectrum of abs_eta"]) + str(
        found["Covariance between observables"]
    )


def test_a_users_qualifier_replaces_the_cut_of_its_name(tmp_path):
    unsmear.save_hepdata(tmp_path, published.results()["pt"], qualifiers={"jets": "R = 0.5"})
    (column,) = tables(tmp_path)["Spectrum"]["dependent_variables"]
    assert [each["value"] for each in column["qualifiers"] if each["name"] == "jets"] == ["R = 0.5"]


def test_marked_bins_have_the_free_error_or_the_limit_beside_them(records):
    result, spectrum = published.marked(), tables(records / "marked" / "hepdata")["Spectrum"]
    _, free, limits = (
        [row["value"] for row in c["values"]] for c in spectrum["dependent_variables"]
    )
    assert (
        free
        == np.where(result.rests_on_smoothness, result.free_errors.astype(object), "-").tolist()
    )
    assert limits == ["-"] * 9 + [result.upper_limits(0.95)[-1]]
    assert "smooth" in spectrum["description"]


@pytest.mark.parametrize("name", CASES)
def test_yoda_reads_our_reference_file_as_it_does_hepdatas_export(records, in_yoda, name):
    ours, theirs = in_yoda[name]
    columns = sum(
        len(t["dependent_variables"]) for t in tables(records / name / "hepdata").values()
    )
    assert sorted(ours) == sorted(theirs)
    assert len(theirs) == columns  # no table is dropped
    for path, own in ours.items():
        assert own["type"] == theirs[path]["type"]
        assert own["values"] == pytest.approx(theirs[path]["values"], rel=1e-6)
        for errors, others in zip(own["errors"], theirs[path]["errors"], strict=True):
            np.testing.assert_allclose(sorted(errors.values()), sorted(others.values()), rtol=1e-6)
        if path.endswith("y01"):  # a column of marked bins has only their edges in HEPData's
            assert own["edges"] == theirs[path]["edges"]


def test_slices_keep_their_own_edges_in_yoda(in_yoda):
    _, theirs = in_yoda["sliced"]
    first, second, covariance = (theirs[f"/REF/Z_JETS/d0{k}-x01-y01"] for k in (1, 2, 3))
    assert (first["edges"], second["edges"]) == ([[30, 50, 100, 400]], [[30, 60, 200]])
    assert first["values"] + second["values"] == pytest.approx([100, 101, 102, 103, 104])
    expected = CASES["sliced"]().covariance.values().ravel()
    assert covariance["values"] == pytest.approx(expected, rel=1e-6)


def test_the_reference_file_is_read_back_as_a_prediction(records):
    paths = {name: f"/REF/Z_JETS/d0{k}-x01-y01" for k, name in enumerate(published.BINS, 1)}
    ours = unsmear.Prediction.from_yoda(records / "several" / "ours.yoda", paths, unit="pb")
    for name, predicted in ours.like(published.results()).items():
        spectrum = published.results()[name].spectrum
        np.testing.assert_allclose(predicted.values, spectrum.values())
        np.testing.assert_allclose(predicted.covariance.diagonal(), spectrum.variances())


def test_a_later_record_clears_only_our_own_files(tmp_path):
    unsmear.save_hepdata(tmp_path, published.results())
    (tmp_path / "covariance_of_mine.yaml").write_text("mine")
    with (tmp_path / "submission.yaml").open("a") as submission:
        submission.write("---\ndata_file: covariance_of_mine.yaml\n")
    unsmear.save_hepdata(tmp_path, labelled())
    names = {path.stem for path in tmp_path.iterdir()}
    assert names == {"submission", "spectrum", "covariance", "covariance_of_mine"}
