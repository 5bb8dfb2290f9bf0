"""The selection of Z → μμ events with a jet.

The selection of every jet.
"""

import dataclasses
from dataclasses import dataclass
from functools import partial
from typing import ClassVar

from unsmear.exceptions import InputError
from unsmear.ntuples.chunk import StoredCollection
from unsmear.ntuples.formula.evaluation import require_expression
from unsmear.ntuples.schemas import Schema
from unsmear.selection.base import factors_of, settle
from unsmear.selection.cuts import MuonCuts
from unsmear.selection.kinematics import JET_QUANTITIES, MUON_QUANTITIES
from unsmear.selection.levels import Level
from unsmear.selection.objects import JetSelection
from unsmear.settings import require_count, require_flag, require_number


@dataclass(frozen=True, kw_only=True)
class DrellYan(JetSelection):
    """Two muons near the Z mass, and the hardest jet away from them, at each level by itself.

    Energies are in GeV, and a cut that is None is off. One selection serves simulation and data,
    from Delphes or NanoAOD.

    Parameters
    ----------
    observable
        The jet's "pt", "eta", "abs_eta", "phi", "mass", "rapidity" or "abs_rapidity"; the same of
        the second jet, as in "jet2_pt"; "n_jets" or "ht"; "dimuon_pt", "dimuon_mass",
        "dimuon_rapidity" or "dimuon_phi"; "muon1_pt" and the like; or an expression of those. A
        list of two or three has as many dimensions.
    mass
        The centre of the window for the mass of the two hardest muons.
    mass_window
        Its half width.
    muon_pt
        Muons have a pT above this. The two hardest are chosen among those that pass all cuts on
        muons.
    muon_eta
        Muons have |η| at most this.
    opposite_charge
        Whether the two must have opposite charges.
    prompt_muons
        Whether particle-level muons from hadrons and taus are left out, by NanoAOD's
        ``statusFlags``.
    jet_pt
        Jets have a pT above this.
    jet_eta
        Jets have |η| at most this.
    jet_rapidity
        Jets have |y| at most this.
    jet_muon_dr
        Jets are further than this in ΔR from both muons.
    min_jets
        Events have at least this many jets. With 0, the dimuon's observables are inclusive.
    match_dr
        The two levels' jets are closer than this in ΔR, or else they are a miss and a fake.
    all_jets
        A row for every jet, matched one to one within ``match_dr`` (0.2 unless given).
    muons
        The collection of measured muons, if it is not the layout's usual one.
    jets
        Likewise for jets.
    gen_muons
        Likewise at the particle level, such as "GenDressedLepton".
    gen_jets
        Likewise for jets at the particle level.
    weight
        True for the generator's weight, False for none, or a branch or an expression. It counts at
        both levels.
    event_cut
        An expression of branches, such as a trigger, at the detector level only: an event that
        fails is a miss.
    muon_cut
        Likewise for each muon, with its leaves by their short names, as in "tightId &&
        pfRelIso04_all < 0.15".
    jet_cut
        Likewise for each jet.
    gen_event_cut
        As ``event_cut``, at the particle level only.
    gen_muon_cut
        As ``muon_cut``, at the particle level only.
    gen_jet_cut
        As ``jet_cut``, at the particle level only.
    final_cut
        An expression of what an observable may be, such as "muon1_pt > 26", applied last at each
        level.
    lumi_mask
        The path of a certification JSON, or its contents. It applies to collision data only.
    scale_factors
        A list of branches, expressions or `ScaleFactor`s, which weigh the simulation's detector
        level only.
    jet_branches
        Other leaves or expressions for the measured jets' "pt" and "mass", as in
        ``{"pt": "pt_nom"}``.
    jet_scale
        A factor on the pT and mass of the simulation's measured jets, before any cut: a number, an
        expression or a `Correction`.
    jet_resolution
        A `Smearing` of those jets after ``jet_scale``, or just its factor.
    is_data
        Whether files with no particle level are collision data even if they have a generator
        weight.

    Examples
    --------
    >>> unsmear.read("data/dy_mc.root", unsmear.DrellYan()).cutflow["detector"]
    {'two_muons': 19865, 'mass_window': 18819, 'has_jet': 9292}
    >>> tight = unsmear.DrellYan(
    ...     observable="dimuon_pt", muon_cut="pt > 25 && abs(eta) < 2.1", scale_factors=[0.97]
    ... )
    >>> pairs = unsmear.read("data/dy_mc.root", tight)
    """

    name: ClassVar[str] = "drell_yan"
    quantities: ClassVar[tuple[str, ...]] = JET_QUANTITIES + MUON_QUANTITIES
    collections: ClassVar[tuple[str, ...]] = ("muons", "jets", "gen_muons", "gen_jets")
    always_described: ClassVar[frozenset[str]] = frozenset(
        [
            "observable",
            "mass",
            "mass_window",
            "jet_eta",
            "jet_muon_dr",
            "jet_pt",
            "muon_pt",
            "muon_eta",
            "opposite_charge",
            "match_dr",
            "all_jets",
            "muons",
            "jets",
            "gen_muons",
            "gen_jets",
            "weight",
        ]
    )

    mass: float = 91.0
    mass_window: float = 20.0
    jet_eta: float = 2.5
    jet_muon_dr: float = 0.4
    muon_pt: float | None = None
    muon_eta: float | None = None
    opposite_charge: bool = False
    prompt_muons: bool = False
    min_jets: int = 1
    all_jets: bool = False
    muons: str | None = None
    gen_muons: str | None = None
    muon_cut: str | None = None
    gen_muon_cut: str | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        settle(self, require_flag, "opposite_charge", "prompt_muons", "all_jets", optional=False)
        settle(self, require_number, "mass", "mass_window", "jet_eta", optional=False)
        settle(self, partial(require_number, zero=True), "jet_muon_dr", optional=False)
        settle(self, partial(require_count, low=0, high=100), "min_jets", optional=False)
        settle(self, partial(require_number, zero=True), "muon_pt")
        settle(self, require_number, "muon_eta")
        settle(self, require_expression, "muon_cut", "gen_muon_cut")
        if self.all_jets and self.match_dr is None:
            object.__setattr__(self, "match_dr", 0.2)

    def _is_every_jet(self) -> bool:
        return self.all_jets

    def _with_muons(self, level: Level, layout: Schema, prefix: str) -> Level:
        setting = f"{prefix}muon_cut"
        muons = MuonCuts(
            StoredCollection.of(layout, f"{prefix}muons", self),
            setting,
            getattr(self, setting),
            self.muon_pt,
            self.muon_eta,
            self.opposite_charge,
            self.mass,
            self.mass_window,
            prompt=self.prompt_muons and bool(prefix),
        )
        jets = dataclasses.replace(level.jets, muon_dr=self.jet_muon_dr)
        return dataclasses.replace(level, muons=muons, jets=jets, min_jets=self.min_jets)


@dataclass(frozen=True, kw_only=True)
class InclusiveJets(JetSelection):
    """Every jet of a Delphes or NanoAOD file, matched between the levels. It needs no muons.

    The jets of one event are known as such, so that statistical errors have their correlation.
    Energies are in GeV, and a cut that is None is off. One selection serves simulation and data.

    Parameters
    ----------
    observable
        The jet's "pt", "eta", "phi", "mass" or "rapidity"; "abs_eta" or "abs_rapidity"; the event's
        "n_jets" or "ht"; or an expression of those. A list of two or three is an observable of as
        many dimensions.
    jet_pt
        Jets have a pT above this, at both levels.
    jet_eta
        Jets have |η| at most this, at both levels.
    jet_rapidity
        Jets have |y| at most this, at both levels.
    match_dr
        Jets are matched one to one within this ΔR, the closest first. The others are misses and
        fakes.
    jets
        The collection of measured jets, if it is not the layout's usual one.
    gen_jets
        Likewise at the particle level.
    weight
        True for the generator's weight, False for none, or a branch or an expression. It counts at
        both levels.
    event_cut
        An expression of branches, such as a trigger, at the detector level only: an event that
        fails is a miss.
    jet_cut
        Likewise for each jet, with its leaves by their short names, as in "jetId >= 2".
    gen_event_cut
        As ``event_cut``, at the particle level only.
    gen_jet_cut
        As ``jet_cut``, at the particle level only.
    final_cut
        An expression of what an observable may be, which each row must pass at either level by
        itself.
    lumi_mask
        The path of a certification JSON, or its contents. It applies to collision data only.
    scale_factors
        A list of branches, expressions or `ScaleFactor`s, which weigh the simulation's detector
        level only.
    jet_branches
        Other leaves or expressions for the measured jets' "pt" and "mass", as in
        ``{"pt": "pt_nom"}``.
    jet_scale
        A factor on the pT and mass of the simulation's measured jets, before any cut: a number, an
        expression or a `Correction`.
    jet_resolution
        A `Smearing` of those jets after ``jet_scale``, or just its factor.
    is_data
        Whether files with no particle level are collision data even if they have a generator
        weight.

    Examples
    --------
    >>> jets = unsmear.InclusiveJets(observable=("pt", "abs_rapidity"), jet_pt=30, jet_rapidity=2.5)
    >>> unsmear.read("data/dy_mc.root", jets).truth.shape[1]
    2
    """

    name: ClassVar[str] = "inclusive_jets"

    match_dr: float = 0.2

    def __post_init__(self) -> None:
        super().__post_init__()
        require_number(self.match_dr, "match_dr")
        if any((factor.per or "").endswith("muon") for factor in factors_of(self)):
            raise InputError(
                "InclusiveJets selects no muons, so none of its scale_factors can be per muon"
            )
