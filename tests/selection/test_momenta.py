"""Scales, resolutions and the missing momentum, for any collection."""

from functools import cache

import awkward as ak
import numpy as np
import pytest
import uproot
from numpy.testing import assert_allclose
from support import DATA

from unsmear import Collection, DrellYan, InclusiveJets, Objects, Smearing, with_variations


@cache
def delphes():
    with uproot.open(DATA / "ttbar.root") as file:
        return file["Delphes"].arrays(filter_name="*.*", entry_stop=300)


def measured(pairs):
    return np.sort(pairs.measured[~np.isnan(pairs.measured)])


SMEARING = Smearing(1.5, 0.15)


@pytest.mark.parametrize(
    ("nominal", "member", "shift"),
    [
        ({}, {"jet_scale": 1.02}, 1.02),
        ({"jet_scale": 1.1}, {"jet_scale": 1.1 * 0.97}, 0.97),
        ({"jet_scale": 1.1}, {"jet_scale": None}, 1 / 1.1),
        ({}, {"jet_branches": {"pt": "1.03 * pt"}}, 1.03),
    ],
)
def test_a_shift_of_the_scale_does_not_go_through_the_smearing(nominal, member, shift):
    selection = InclusiveJets(jet_resolution=SMEARING, **nominal)
    whole = selection.with_settings(member)
    pairs = with_variations(selection, {"jes": (member, whole)})(delphes())
    for side in pairs.variations["jes"]:
        assert_allclose(measured(side), shift * measured(pairs), rtol=1e-12)


def test_a_scales_uncertainty_is_looked_up_at_the_smeared_pt():
    jets = Collection("Jet", "GenJet", resolution=SMEARING)
    selection = Objects({"jets": jets}, per="jets", observable="pt")
    shift = {"jets.scale": "where(pt > 50, 1.1, 1)"}
    pairs = with_variations(selection, {"jes": shift})(delphes())
    smeared = measured(pairs)
    assert_allclose(measured(pairs.variations["jes"].up), smeared * np.where(smeared > 50, 1.1, 1))


def test_a_scale_that_changes_through_a_definition_does_not_go_through_it_either():
    jets = Collection("Jet", "GenJet", scale="k", resolution=SMEARING)
    selection = Objects({"jets": jets}, define={"k": "1.1"}, per="jets", observable="pt")
    pairs = with_variations(selection, {"jes": {"define.k": "1.1 * 1.02"}})(delphes())
    assert_allclose(measured(pairs.variations["jes"].up), 1.02 * measured(pairs))


def test_the_missing_momentum_follows_other_branches_unless_it_has_its_own():
    collections = {
        "jets": Collection("Jet", "GenJet", fiducial="pt > 30"),
        "met": Collection("MissingET", "GenMissingET", follows="jets"),
    }
    branches = {"jets.branches": {"pt": "1.1 * pt"}}
    members = [{"jets.scale": 1.1}, branches, branches | {"met.branches": {"pt": "2 * pt"}}]
    selection = Objects(collections, observable="met.pt")
    pairs = with_variations(selection, {"jes": {"envelope": members}})(delphes())
    scaled, read, both_read = (member.measured for member in pairs.variations["jes"])
    assert not np.allclose(scaled, pairs.measured)
    assert_allclose([read, both_read], [scaled, 2 * pairs.measured])


@pytest.mark.parametrize(
    ("spelt", "usual"),
    [
        ("PT", "pt"),
        ("jets.Mass", "mass"),
        ("Px", "jets.px"),
        ("px", "jets.px"),
        ("jets.E", "jets.energy"),
    ],
)
def test_every_spelling_of_a_momentum_is_scaled(spelt, usual):
    events = delphes()
    pt, eta, phi, mass = (events[f"Jet.{leaf}"] for leaf in ("PT", "Eta", "Phi", "Mass"))
    events = ak.with_field(events, pt * np.cos(phi), "Jet.Px")
    events = ak.with_field(events, np.hypot(pt * np.cosh(eta), mass), "Jet.E")
    plain = Objects({"jets": Collection("Jet", cut="pt > 0")}, per="jets", observable=usual)
    expected = 1.5 * measured(plain(events))
    scaled = plain.with_settings({"jets.scale": 1.5})
    for text in (spelt, f"Jet.{spelt.removeprefix('jets.')}".replace("px", "Px")):
        assert_allclose(measured(scaled.with_settings({"observable": text})(events)), expected)


def test_the_presets_leptons_have_a_scale_and_a_resolution():
    selection = DrellYan(
        flavour="electron", observable="lepton1_pt", mass_window=None, min_jets=0, lepton_scale=1.1
    )
    smeared = selection.with_settings({"lepton_resolution": 1.5})
    pairs = with_variations(smeared, {"scale": {"lepton_scale": 1.1 * 1.01}})(delphes())
    assert_allclose(measured(pairs.variations["scale"].up), 1.01 * measured(pairs))
    assert not np.allclose(measured(pairs), measured(selection(delphes())))
    plain = selection.uncorrected(delphes().fields)
    assert_allclose(measured(selection(delphes())), 1.1 * measured(plain(delphes())))


def test_a_calibration_comes_before_the_smearing():
    events = delphes()
    calibrated = ak.with_field(events, 1.1 * ak.values_astype(events["Jet.PT"], float), "Jet.PT")
    assert_allclose(
        measured(InclusiveJets(jet_scale=1.1, jet_resolution=1.5)(events)),
        measured(InclusiveJets(jet_resolution=1.5)(calibrated)),
    )
