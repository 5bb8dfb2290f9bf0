"""correctionlib's files, and the jets' energy scale and resolution."""

import gzip
import json

import awkward as ak
import numpy as np
import pytest
from events.samples import assert_same_pairs, branches, crowded_events, refusal
from numpy.testing import assert_allclose, assert_array_equal

from unsmear import (
    Correction,
    DrellYan,
    InclusiveJets,
    ScaleFactor,
    Smearing,
    UnsmearWarning,
    with_variations,
)
from unsmear.corrections.correction import as_corrections
from unsmear.ntuples.chunk import Chunk
from unsmear.ntuples.namespace import Namespace


@pytest.fixture
def file(tmp_path):
    def by_eta(*content):
        return {
            "nodetype": "binning",
            "input": "abseta",
            "edges": [0.0, 1.0, 2.5],
            "content": content,
            "flow": "error",
        }

    content = [
        {"key": "nominal", "value": by_eta(0.9, 0.8)},
        {"key": "systup", "value": by_eta(0.95, 0.85)},
    ]
    correction = {"name": "id", "version": 1, "output": {"name": "weight", "type": "real"}}
    correction["inputs"] = [{"name": "abseta", "type": "real"}, {"name": "shift", "type": "string"}]
    correction["data"] = {"nodetype": "category", "input": "shift", "content": content}
    path = tmp_path / "factors.json.gz"
    path.write_bytes(
        gzip.compress(json.dumps({"schema_version": 2, "corrections": [correction]}).encode())
    )
    return path


def correction(file, **changes):
    return {
        "file": file,
        "name": "id",
        "inputs": {"shift": "nominal", "abseta": "abs(eta)"},
    } | changes


@pytest.mark.parametrize("per", ["muon", "jet"])
def test_a_correction_and_its_variation(file, per):
    factor = {"value": correction(file), "per": per, "up": {"shift": "systup"}, "name": "id"}
    pairs = DrellYan(muon_eta=2.4, scale_factors=[factor])(crowded_events())
    (up,) = pairs.variations["id"]
    for ours, text in (
        (pairs, "where(abs(eta) < 1, 0.9, 0.8)"),
        (up, "where(abs(eta) < 1, 0.95, 0.85)"),
    ):
        expected = DrellYan(muon_eta=2.4, scale_factors=[ScaleFactor(text, per)])(crowded_events())
        assert_allclose(ours.measured_weight, expected.measured_weight)
    assert (up.truth is pairs.truth, up.measured is pairs.measured, up.weight is pairs.weight) == (
        True,
    ) * 3


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"name": "ID"}, "did you mean 'id'"),
        ({"file": "absent.json"}, "No such file"),
        ({"file": __file__}, "not a correctionlib file"),
        ({"inputs": {"eta": "eta"}}, "takes abseta (real), shift (string)"),
        ({"inputs": {"shift": "sf", "abseta": 1}}, "check its text inputs"),
        ({"inputs": {"shift": "nominal", "abseta": "eta"}}, "in range"),
        ({"inputs": {"shift": "nominal", "abseta": "abs(Eta)"}}, "did you mean 'eta'"),
    ],
)
def test_refuses_a_bad_correction(file, changes, cause):
    selection = DrellYan(scale_factors=[ScaleFactor(correction(file) | changes, "jet")])
    assert cause in refusal(selection, crowded_events())


def test_the_scale_comes_before_every_cut(file):
    columns = branches(crowded_events())
    cuts = {
        "jet_pt": 50,
        "jet_cut": "Jet_mass > 3",
        "event_cut": "sum(Jet_pt) > 150",
        "observable": ("pt", "mass"),
    }
    inputs = {"shift": "nominal", "abseta": "min(abs(eta), 2)"}
    factor = 1 - 0.125 * ak.where(abs(columns["Jet_eta"]) < 1, 0.9, 0.8)
    moved = {name: columns[name] * factor for name in ("Jet_pt", "Jet_mass")}
    expected = DrellYan(**cuts)(ak.Array(columns | moved))
    assert expected.cutflow != DrellYan(**cuts)(ak.Array(columns)).cutflow
    events = ak.Array(columns | {f"{name}_down": column for name, column in moved.items()})
    for shift in (
        {"jet_scale": "1 - 0.125 * where(abs(eta) < 1, 0.9, 0.8)"},
        {"jet_scale": Correction(file, "id", inputs, sigmas=-0.125)},
        {"jet_branches": {"pt": "pt_down", "mass": "Jet_mass_down"}},
    ):
        assert_same_pairs(DrellYan(**cuts, **shift)(events), expected)


def test_data_are_neither_scaled_nor_smeared():
    data = crowded_events()[["Muon", "Jet"]]
    assert_same_pairs(DrellYan(jet_scale=1.1, jet_resolution=1.2)(data), DrellYan()(data))


def test_a_scale_is_a_factor():
    assert "1.02 is for 2% more" in refusal(DrellYan(jet_scale=-0.02), crowded_events())


def jets(size, matched):
    """One jet of 100 GeV in each event, measured to 10%, with its generator jet beside it or far
    away.
    """
    rng = np.random.default_rng(3)
    eta, phi, pt = (
        rng.uniform(-2, 2, size),
        rng.uniform(-3, 3, size),
        100 * rng.normal(1, 0.1, size),
    )
    columns = {"Jet_pt": pt, "Jet_eta": eta, "Jet_phi": phi}
    columns |= {
        "GenJet_pt": np.full(size, 100.0),
        "GenJet_eta": eta + (0.1 if matched else 0.3),
        "GenJet_phi": phi,
    }
    return ak.Array({name: ak.unflatten(column, 1) for name, column in columns.items()})


def smeared(events, *arguments, **options):
    pairs = InclusiveJets(weight=False, match_dr=1, jet_resolution=Smearing(*arguments, **options))(
        events
    )
    return pairs.measured


def test_a_matched_jet_is_moved_away_from_its_generator_jet():
    events = jets(2000, matched=True)
    pt = ak.to_numpy(events.Jet_pt[:, 0])
    assert_allclose(smeared(events, 1.2), 100 + 1.2 * (pt - 100))
    close = abs(pt - 100) < 3 * 0.03 * pt
    assert_array_equal(abs(smeared(events, 1.2, 0.03) - (100 + 1.2 * (pt - 100))) < 1e-10, close)
    assert_array_equal(smeared(events, 0.8, 0.03)[~close], pt[~close])


def test_an_unmatched_jet_is_smeared_at_random_whatever_the_chunks():
    size = 20_000
    events = jets(size, matched=False)
    pt, wider = ak.to_numpy(events.Jet_pt[:, 0]), smeared(events, 1.25, 0.1)
    z, other = (
        (one / pt - 1) / (0.1 * 0.75) for one in (wider, smeared(events, 1.25, 0.1, seed=1))
    )
    # Five standard errors, for the mean, the variance, the kurtosis and two correlations of normal
    # numbers.
    moments = [z.mean(), (z.var() - 1) / 2**0.5, (np.mean(z**4) - 3) / 96**0.5]
    assert (
        np.abs([*moments, np.corrcoef(z, pt)[0, 1], np.corrcoef(z, other)[0, 1]]).max()
        < 5 / size**0.5
    )
    assert_array_equal(smeared(events[777:900][::-1], 1.25, 0.1), wider[777:900][::-1])
    assert_allclose((smeared(events, 2**0.5, 0.1) / pt - 1) / 0.1, z, atol=1e-9)
    assert_array_equal(smeared(events, 1.25), pt)


@pytest.fixture
def named(tmp_path):
    """Corrections that fail outside their range, as CMS's do, in a namespace of three events."""

    def binned(name, variable, edges, content):
        data = {"nodetype": "binning", "input": variable, "edges": edges, "content": content}
        return {"name": name, "version": 1, "output": {"name": "x", "type": "real"}} | {
            "inputs": [{"name": variable, "type": "real"}],
            "data": data | {"flow": "error"},
        }

    path = tmp_path / "named.json"
    tables = [
        binned("soft", "pt", [0.0, 30.0, 50.0], [0.5, 0.75]),
        binned("veto", "eta", [-3.0, 1.0, 3.0], [0.0, 100.0]),
        binned("era", "run", [1.0, 2.0], [7.0]),
    ]
    path.write_text(json.dumps({"schema_version": 2, "corrections": tables}))
    inputs = {"soft": "pt", "veto": "eta", "era": "run"}
    defined = {name: Correction(path, name, {one: one}) for name, one in inputs.items()}
    defined |= {"pt": "Jet_pt", "eta": "Jet_eta"}
    columns = {"Jet_pt": [[20, 80, 40], [], [90]], "Jet_eta": [[0, 2, 4.5], [], [0]]}
    chunk = Chunk.of({name: ak.Array(one) for name, one in (columns | {"run": [1, 5, 5]}).items()})
    return Namespace(chunk, "cut", defined=defined)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("where(pt < 50, soft, 1)", [0.5, 1, 0.75, 1]),
        ("1 if pt >= 50 else 2 * soft + 1", [2, 1, 2.5, 1]),
        ("abs(eta) < 3 && veto == 0", [1, 0, 0, 1]),
        ("veto == 0 && pt > 0 && abs(eta) < 3", [1, 0, 0, 1]),
        ("abs(eta) > 3 || veto == 0", [1, 0, 1, 1]),
        ("(abs(eta) > 3) | (veto == 0)", [1, 0, 1, 1]),
        ("(pt < 50) & (soft > 0.6)", [0, 0, 1, 0]),
        ("sum(soft[pt < 50])", [1.25, 0, 0]),
        ("where(run == 1, soft[0] + soft[-1], 0)", [1.25, 0, 0]),
        ("where(run == 1, sum(soft[:1]), 0)", [0.5, 0, 0]),
        ("Jet[pt < 50][1].soft", [0.75, np.nan, np.nan]),
        ("!any(abs(Jet.eta) < 3 && Jet.veto > 0)", [0, 1, 1]),
        ("where(pt < 85, where(eta == 0, era, 0), 0)", [7, 0, 0, 0]),
        ("fill_none(where(run > 1, run, pt[9]), era)", [7, 5, 5]),
    ],
)
def test_a_named_correction_is_evaluated_only_where_it_is_needed(named, text, expected):
    assert_allclose(named.value(text).floats, expected)


def test_a_named_correction_is_evaluated_only_for_what_the_caller_needs(named):
    assert_allclose(named.for_events("era", np.array([0, 0])), [7, 7])
    assert named.needs("where(eta > 0, soft, era)") == ["Jet_eta", "Jet_pt", "run"]
    assert "in range" in refusal(named.for_events, "era")
    assert "in range" in refusal(named.value, "where(pt < 85, soft, 1)")


def test_a_correction_cannot_have_a_leafs_name_or_one_that_expressions_cannot_read(named):
    soft = named.defined["soft"]
    clashing = DrellYan(muon_cut="charge > 0", corrections={"charge": soft})
    assert "both a correction and a quantity" in refusal(clashing, crowded_events())
    for name in ("pi", "not", "eta", "jet-veto"):
        assert "cannot use a correction called" in refusal(as_corrections, {name: soft})


def test_a_veto_map_a_resolution_with_its_error_and_a_factor_for_soft_jets(named):
    """Each is what the same numbers give as plain expressions."""

    def pairs(veto, soft, error, **settings):
        selection = DrellYan(
            jet_eta=None,
            jet_cut=f"abs(eta) < 2.9 && {veto} == 0",
            scale_factors=[ScaleFactor(f"where(pt < 50, {soft}, 1)", "all_jets")],
            jet_resolution=1.1,
            **settings,
        )
        wider = {"jet_resolution": f"1.1 + where(abs(eta) < 2.9, {error}, 0) / 1000"}
        return with_variations(selection, {"jer": wider})(crowded_events())

    corrections = {name: named.defined[name] for name in ("veto", "soft")}
    ours = pairs("veto", "soft", "veto", corrections=corrections)
    veto = "where(eta < 1, 0, 100)"
    expected = pairs(veto, "where(pt < 30, 0.5, 0.75)", veto)
    assert_same_pairs(ours, expected)
    assert_same_pairs(ours.variations["jer"].up, expected.variations["jer"].up)
    assert (ours.measured_weight != ours.weight).any()
    assert ours.cutflow != pairs("0", "1", "0").cutflow


def test_an_uncertainty_that_is_used_as_a_factor_is_warned_of(tmp_path):
    table = {"name": "u", "version": 1, "output": {"name": "u", "type": "real"}, "data": 0.02}
    table["inputs"] = [{"name": "pt", "type": "real"}]
    (tmp_path / "u.json").write_text(json.dumps({"schema_version": 2, "corrections": [table]}))
    bare, shifted = (Correction(tmp_path / "u.json", "u", {"pt": "pt"}, n) for n in (None, 1))
    for settings in ({"jet_scale": bare}, {"scale_factors": [ScaleFactor(bare, "muon")]}):
        with pytest.warns(UnsmearWarning, match="'u' is far from 1.*sigmas=1"):
            DrellYan(**settings)(crowded_events())
    with pytest.warns(UnsmearWarning, match="far from 1"):
        with_variations(None, {"jes": {"jet_scale": 102}})(crowded_events())
    DrellYan(jet_scale=shifted, scale_factors=[ScaleFactor(shifted, "muon")])(crowded_events())
