"""Sets of generator weights: their central member and their layout. And certification files."""

import awkward as ak
import numpy as np
import pytest
from events.samples import refusal, write_tree
from numpy.testing import assert_allclose
from support import shared

from unsmear import Columns, UnsmearWarning, read, weight_set, with_variations
from unsmear.corrections.lumi_mask import as_lumi_mask

RNG, EVENTS = np.random.default_rng(8), 200
PT = RNG.uniform(20, 100, EVENTS)
SELECTION = Columns("pt", "pt", "genWeight")


def columns(branch, weights):
    lists = ak.from_regular(ak.Array(np.asarray(weights, float)))
    return {"pt": PT, "genWeight": np.full(EVENTS, 2.0), branch: lists}


def members(branch, weights, *arguments, **options):
    variations = {"set": weight_set(branch, *arguments, **options)}
    pairs = with_variations(SELECTION, variations)(ak.Array(columns(branch, weights)))
    return np.array([member.weight / 2 for member in pairs.variations["set"]]).T


def pdf(size):
    """Eigenvectors of half a percent, about a central member that is 5% from the nominal."""
    shifts = RNG.normal(0, 0.005, (EVENTS, size)) * (np.arange(size) > 0)
    return (0.9 + PT / 600)[:, None] + shifts, shifts


@pytest.mark.parametrize(("chosen", "rule"), [(range(1, 31), "hessian"), ([31, 32], "up_down")])
def test_shifts_are_taken_from_the_sets_own_central_member(chosen, rule):
    weights, shifts = pdf(33)
    assert_allclose(members("LHEPdfWeight", weights, chosen, rule), 1 + shifts[:, chosen])
    from_nominal = members("LHEPdfWeight", weights, chosen, rule, central=False)
    assert_allclose(from_nominal, weights[:, chosen])
    assert_allclose(members("Other", weights, chosen, rule, central=0), 1 + shifts[:, chosen])


def test_scales_are_taken_from_their_central_one_even_if_all_are_halved():
    ratios = 1 + np.arange(-4, 5) * PT[:, None] / 1000
    usual = ratios[:, [0, 1, 3, 5, 7, 8]]
    for weights in (ratios, ratios / 2, ratios + 0.05):
        assert_allclose(members("LHEScaleWeight", weights), usual)
    assert_allclose(members("LHEScaleWeight", ratios + 0.05, [2, 6], "up_down"), ratios[:, [2, 6]])
    with pytest.warns(UnsmearWarning, match=r"LHEScaleWeight\[4\] is far from 1"):
        members("LHEScaleWeight", 3 * ratios)


def test_a_pdf_set_that_lacks_its_central_member():
    weights, _ = pdf(102)
    assert_allclose(members("LHEPdfWeight", weights, range(100), "hessian"), weights[:, :100])
    assert "lacks the central" in refusal(
        members, "LHEPdfWeight", weights, range(1, 101), "hessian"
    )


def test_a_skim_has_the_generated_sums_of_the_shifted_members(tmp_path):
    weights, shifts = pdf(5)
    kept = {name: column[PT > 60] for name, column in columns("LHEPdfWeight", weights).items()}
    runs = {"genEventCount": [EVENTS], "genEventSumw": [2.0 * EVENTS]}
    runs["LHEPdfSumw"] = ak.Array([weights.mean(0).tolist()])
    path = write_tree(write_tree(tmp_path / "a.root", kept), runs, "Runs")
    pairs = read(path, SELECTION, variations={"pdf": weight_set("LHEPdfWeight", [1, 4], "hessian")})
    sums = [member.provenance.generated_weights for member in pairs.variations["pdf"]]
    assert_allclose(sums, 2 * (1 + shifts[:, [1, 4]]).sum(0))


def test_a_cms_files_pdf_shifts_are_those_of_its_set():
    import uproot

    path = shared("public/nano_dy.root")
    with uproot.open(path) as file:
        weights = file["Events/LHEPdfWeight"].array().to_numpy()
    variations = {"pdf": weight_set("LHEPdfWeight", range(1, 31), "hessian")}
    pairs = read(path, Columns("MET_pt", "MET_pt", "genWeight"), variations=variations)
    shifts = np.array([one.weight / pairs.weight - 1 for one in pairs.variations["pdf"]])
    assert_allclose(shifts.T, weights[:, 1:31] - weights[:, :1], atol=1e-6)


@pytest.mark.parametrize(
    ("branch", "size", "chosen"),
    [
        ("PSWeight", 44, [0, 2]),
        ("PSWeight", 12, [3, 1]),
        ("LHEScaleWeight", 8, [1, 7]),
        ("LHEScaleWeight", 44, [0, 1, 3, 5, 7, 8]),
        ("LHEScaleWeight", 9, [0, 1, 3, 4, 6, 7]),
    ],
)
def test_a_recipe_for_another_layout_is_refused_unless_the_size_is_stated(branch, size, chosen):
    weights = 1 + RNG.normal(0, 0.1, (EVENTS, size)) * (np.arange(size) != 4)
    assert f"has {size} weight(s)" in refusal(members, branch, weights, chosen)
    assert_allclose(members(branch, weights, chosen, size=size), weights[:, chosen])
    assert "not 7" in refusal(members, branch, weights, chosen, size=7)


def test_other_members_of_an_unusual_list():
    weights = RNG.normal(1, 0.1, (EVENTS, 44))
    assert_allclose(members("PSWeight", weights, [24, 25]), weights[:, 24:26])
    with pytest.warns(UnsmearWarning, match="not the usual 4.*size=44"):
        members("PSWeight", weights, [2])


def test_a_run_that_is_certified_twice_keeps_all_its_ranges(tmp_path):
    (path := tmp_path / "a.json").write_text('{"7": [[1, 2]], "8": [[1, 1]], "7": [[5, 9]]}')
    assert dict(as_lumi_mask(path)) == {"7": ((1, 2), (5, 9)), "8": ((1, 1),)}
    assert dict(as_lumi_mask({7: [[1, 2]], "7": [[5, 9]]})) == {"7": ((1, 2), (5, 9))}


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ('{"7": [[1, 2]],\n"8": [[1, 2]]\n"9": []}', "line 3, column 1 cannot be read: Expecting"),
        ('{"7": [[1, 2]]}\n{"8": [[1, 2]]}', "line 2, column 1 cannot be read: Extra data"),
        ('{"7": [[1, 2]],\n"7": [[9, 5]]}', "in line 2, run 7 has the range [9, 5]"),
        ('{\n\n"7": [1, 2]}', "in line 3, run 7 has 1 in place of"),
        ('{"run": []}', "'run' is no run number"),
        ("[]", "no table of runs"),
        ("{}", "is empty"),
    ],
)
def test_a_malformed_certification_is_refused_with_its_line_and_cause(tmp_path, text, cause):
    (path := tmp_path / "a.json").write_text(text)
    assert cause in refusal(as_lumi_mask, path)
