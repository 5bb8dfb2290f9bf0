"""`DrellYan` selects Z bosons that decay to two leptons, with jets."""

import dataclasses
import functools
import inspect
from collections.abc import Collection as Names
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, ClassVar, NamedTuple, TypeVar

from unsmear.corrections.correction import Formula, as_formula
from unsmear.corrections.jet_energy import Smearing, as_smearing
from unsmear.exceptions import Diagnostic, InputError, Remedy, Setting
from unsmear.ntuples.formula.evaluation import require_expression
from unsmear.ntuples.schemas import Schema
from unsmear.selection.collections import Collection, listed
from unsmear.selection.engine.limits import named_edges
from unsmear.selection.engine.planning import MATCH_DR
from unsmear.selection.engine.sources import find_leaf, is_stored
from unsmear.selection.presets.jets import JetSelection, as_cuts, lower_limits_on_pt, number
from unsmear.selection.presets.quantities import JETS, LEPTON_QUANTITIES, LEPTONS
from unsmear.settings import choose, require_count, require_flag, require_number, settle, with_role

Preset = TypeVar("Preset", bound=JetSelection)


class Flavour(NamedTuple):
    """A flavour has its PDG number, and its mass in GeV, which most files do not record."""

    pdg_id: int
    mass: float


FLAVOURS = {"muon": Flavour(13, 0.1056584), "electron": Flavour(11, 0.000510999)}
PROMPT = {"statusFlags": "(statusFlags & 1) == 1", "hasTauAnc": "!hasTauAnc"}
"""Bit 0 of NanoAOD's GenPart_statusFlags is isPrompt: not from a hadron, muon or tau. Dressed
leptons have no flags, and those from hadrons are left out of them already."""
RAPIDITY_MARGIN = 0.1
"""A jet's |η| exceeds its |y| by ½ ln(1 + m²/pT²), which is seldom more than this."""
_OF_LEPTONS = (
    *("muon_pt", "muon_eta", "muon_cut", "gen_muon_cut", "muon_scale", "muon_resolution"),
    *("muons", "gen_muons", "prompt_muons", "jet_muon_dr"),
)


def _with_aliases(kind: type[Preset]) -> type[Preset]:
    """Let a dataclass take and give each field under its alias too, but keep only the field."""
    initialise, signature = kind.__init__, inspect.signature(kind.__init__)

    @functools.wraps(initialise)
    def with_aliases(self: Preset, **settings: Any) -> None:
        for alias in settings.keys() & kind.aliases.keys():
            name, value = kind.aliases[alias], settings.pop(alias)
            if settings.get(name, value) not in (value, signature.parameters[name].default):
                raise InputError(f"{name} and {alias} are one setting; give only one of them")
            settings[name] = value
        initialise(self, **settings)

    others = [
        signature.parameters[name].replace(name=alias) for alias, name in kind.aliases.items()
    ]
    parameters = [*signature.parameters.values(), *others]
    with_aliases.__signature__ = signature.replace(parameters=parameters)  # type: ignore[attr-defined]
    kind.__init__ = with_aliases  # type: ignore[method-assign, assignment]
    for alias, name in kind.aliases.items():
        setattr(kind, alias, property(partial(_field, name), doc=f"This is ``{name}``."))
    return kind


def _field(name: str, selection: object) -> Any:
    return getattr(selection, name)


@_with_aliases
@dataclass(frozen=True, kw_only=True)
class DrellYan(JetSelection):
    """This preset of `Objects` takes two leptons near the Z mass, and the jets away from them.

    Energies are in GeV, and a limit that is None (in TOML, false) is off. One selection serves
    simulation and data, from Delphes or NanoAOD. The settings and observables that say "muon" are
    for either flavour, and may say "lepton" instead.

    Parameters
    ----------
    observable
        The jet's "pt", "eta", "abs_eta", "phi", "mass", "rapidity" or "abs_rapidity"; the same of
        the second jet, as in "jet2_pt"; "n_jets" or "ht"; "dimuon_pt", "dimuon_mass",
        "dimuon_rapidity" or "dimuon_phi"; "muon1_pt" and the like; or an expression of those. A
        list of two or three has as many dimensions.
    flavour
        "muon" or "electron".
    dress
        Each stable photon that is closer than this in ΔR to a particle-level lepton is added to the
        nearest one. With ``prompt_muons``, only prompt photons are.
    mass
        The centre of the window for the mass of the two hardest muons.
    mass_window
        Its half width.
    muon_pt, lepton_pt
        Muons have a pT above this. The two hardest are chosen among those that pass all cuts on
        muons.
    muon_eta, lepton_eta
        Muons have |η| at most this.
    opposite_charge
        Whether the two must have opposite charges.
    prompt_muons, prompt_leptons
        Whether particle-level muons from hadrons and taus are left out, by NanoAOD's
        ``statusFlags``.
    jet_pt
        Jets have a pT above this. Without it every stored jet counts, so set it for any observable
        but a jet's own pT.
    jet_eta
        Jets have |η| at most this.
    jet_rapidity
        Jets have |y| at most this.
    jet_muon_dr, jet_lepton_dr
        Jets are further than this in ΔR from both muons. It removes jets and not events, since the
        generator's jets include the leptons themselves.
    min_jets
        Events have at least this many jets. With 0, the dimuon's observables are inclusive.
    match_dr
        The two levels' jets are closer than this in ΔR, or else they are a miss and a fake.
    all_jets
        A row for every jet, matched one to one within ``match_dr`` (0.2 unless given).
    muons, leptons
        The collection of measured leptons, if it is not ``Muon`` or ``Electron``.
    jets
        Likewise for ``Jet``.
    gen_muons, gen_leptons
        Likewise for the stable leptons of ``Particle`` or ``GenPart``, such as "GenDressedLepton",
        which ends at |η| = 2.5.
    gen_jets
        Likewise for ``GenJet``.
    weight
        True for the generator's weight, False for none, or a branch or an expression. It counts at
        both levels.
    event_cut
        An expression of branches, such as a trigger, at the detector level only: an event that
        fails is a miss.
    muon_cut, lepton_cut
        Likewise for each muon, with its leaves by their short names, as in "tightId &&
        pfRelIso04_all < 0.15".
    jet_cut
        Likewise for each jet.
    gen_event_cut
        As ``event_cut``, at the particle level only.
    gen_muon_cut, gen_lepton_cut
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
        A `Smearing` of those jets after ``jet_scale``, or just its factor. A variation of
        ``jet_scale`` or ``jet_branches`` shifts the jets that the nominal has smeared.
    muon_scale, lepton_scale
        As ``jet_scale``, for the muons.
    muon_resolution, lepton_resolution
        As ``jet_resolution``, for the muons.
    is_data
        Whether files with no particle level are collision data even if they have a generator
        weight.
    corrections
        Each `Correction` under the name by which expressions use it.
    sample_cut
        An expression of branches. A simulated event that fails is removed from both levels, but
        stays in the generated sum, as stitching samples requires.
    truth_only
        Whether to select the particle level alone, from files that need have no other.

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
    quantities: ClassVar[tuple[str, ...]] = (*JetSelection.quantities, *LEPTON_QUANTITIES)
    collections: ClassVar[tuple[str, ...]] = ("muons", "jets", "gen_muons", "gen_jets")
    aliases: ClassVar[Mapping[str, str]] = {
        name.replace("muon", "lepton"): name for name in _OF_LEPTONS
    }
    setting_roles: ClassVar[Mapping[str, str]] = (
        with_role("cut", "flavour mass mass_window jet_muon_dr muon_pt muon_eta muon_cut")
        | with_role("cut", "opposite_charge min_jets all_jets")
        | with_role("truth", "dress prompt_muons gen_muons gen_muon_cut")
        | with_role("storage", "muons")
        | with_role("correction", "muon_scale muon_resolution")
    )
    always_described: ClassVar[frozenset[str]] = frozenset(
        {"observable", "mass", "mass_window", "jet_eta", "jet_muon_dr", "jet_pt", "muon_pt"}
        | {"muon_eta", "opposite_charge", "match_dr", "all_jets", "weight"}
        | {"muons", "jets", "gen_muons", "gen_jets"}
    )

    mass: float = 91.0
    mass_window: float | None = 20.0
    jet_eta: float | None = 2.5
    jet_muon_dr: float | None = 0.4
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
    flavour: str = "muon"
    dress: float | None = None
    muon_scale: Formula | Mapping[str, Any] | None = None
    muon_resolution: Smearing | Formula | Mapping[str, Any] | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "flavour", choose(self.flavour, FLAVOURS, "flavour"))
        settle(self, require_flag, "opposite_charge", "prompt_muons", "all_jets", optional=False)
        super().__post_init__()
        settle(self, require_number, "mass", optional=False)
        settle(self, require_number, "mass_window", "muon_eta", "dress")
        settle(self, partial(require_number, zero=True), "jet_muon_dr", "muon_pt")
        settle(self, partial(require_count, low=0, high=100), "min_jets")
        settle(self, require_expression, "muon_cut", "gen_muon_cut")
        settle(self, as_formula, "muon_scale")
        settle(self, as_smearing, "muon_resolution")
        object.__setattr__(self, "min_jets", self.min_jets or 0)
        if self.all_jets and self.match_dr is None:
            object.__setattr__(self, "match_dr", MATCH_DR)

    def description(self) -> dict[str, Any]:
        """Return the name and the settings as files record them, with "lepton" for electrons."""
        spelt = {name: self._spelt(name) for name in self.aliases.values()}
        return {spelt.get(key, key): value for key, value in super().description().items()}

    def fiducial_cuts(self) -> dict[str, str]:
        """Return the cuts of the particle level in words, by what they are about."""
        leptons = ["prompt"] * self.prompt_muons
        leptons += [f"dressed with photons within ΔR = {dr:g}" for dr in listed(self.dress)]
        leptons += [*self._lepton_limits(), *listed(self.gen_muon_cut), "the 2 hardest"]
        cuts = super().fiducial_cuts()
        jets = [f"ΔR > {dr:g} from {self.flavour}s" for dr in listed(self.jet_muon_dr)]
        event = ["opposite charges"] * self.opposite_charge
        mass = f"di{self._spelt('muon')}_mass"
        event += as_cuts({f"abs({mass} - {number(self.mass)}) <= ": self.mass_window})
        event += as_cuts({"n_jets >= ": self.min_jets or None})
        parts = {
            f"{self.flavour}s": leptons,
            "jets": [*listed(cuts.get("jets")), *jets],
            "event": [*event, *listed(cuts.get("event"))],
        }
        return {name: "; ".join(words) for name, words in parts.items() if words}

    def softest(self, prefix: str, lowest: Names[float]) -> dict[str, tuple[str, float]]:
        """Return, for each collection, what asks for its softest objects, and their pT in GeV.

        The ``prefix`` is "gen_" for the particle level, whose axes start at the ``lowest`` edges.
        """
        binned = (self._spelt("muon1_pt"), self._spelt("muon2_pt"))
        settings = (self._spelt("muon_pt"), self._spelt(f"{prefix}muon_cut"))
        found = super().softest(prefix, lowest)
        if limits := lower_limits_on_pt(self, binned, *settings, lowest):
            found[f"{prefix}{self.flavour}s"] = max(limits, key=lambda limit: limit[1])
        return found

    def overruled(self, edges: Sequence[Sequence[float]] = ()) -> list[Diagnostic]:
        """Warn of limits that reach beyond a default, which then overrules them.

        They are those of the settings, or else the ``edges`` of the bins on each axis.
        """
        angle = r"(jet2_|\w*Jet\w*[._])?(abs_)?([Ee]ta|rapidity)"
        mass = "di(muon|lepton)_mass"
        texts = {key: getattr(self, key) for key in ("jet_cut", "gen_jet_cut", "final_cut")}
        if edges:
            axes = list(zip(listed(self.observable), edges, strict=False))
            cuts = [f"{name} < {number(edge)}" for name, own in axes for edge in _widest(own)]
            texts = {"the bins": " or ".join(cuts)}
        angles = {what: named_edges(text, angle) for what, text in texts.items()}
        masses = {what: named_edges(text, mass) for what, text in texts.items()}
        if self.jet_rapidity is not None and not edges:
            angles["jet_rapidity"] = [self.jet_rapidity + RAPIDITY_MARGIN]
        return [
            *self._beyond("jet_eta", angles, 0, "jets beyond |η| = {}"),
            *self._beyond("mass_window", masses, self.mass, "masses more than {} GeV off the peak"),
        ]

    def _beyond(
        self, setting: str, asked: Mapping[str, list[float]], centre: float, removed: str
    ) -> list[Diagnostic]:
        limit = getattr(self, setting)
        if limit != getattr(DrellYan, setting):
            return []
        remedy = Remedy("turn it off with {}", Setting("DrellYan", **{setting: None}))
        cause = f"the default {setting} overrules {{}}, and removes {removed.format(number(limit))}"
        return [
            Diagnostic(cause.format(what), remedy, "give it the value that you mean")
            for what, values in asked.items()
            if any(abs(value - centre) > limit + 1e-9 for value in values)
        ]

    def _cautions(self, available: Names[str], *, is_data: bool) -> tuple[str, ...]:
        return (*super()._cautions(available, is_data=is_data), *self.overruled())

    def _is_every_jet(self) -> bool:
        return self.all_jets

    def _spelt(self, name: str) -> str:
        return name if self.flavour == "muon" else name.replace("muon", "lepton")

    def _lepton_limits(self) -> list[str]:
        return as_cuts({"pt > ": self.muon_pt, "abs(eta) <= ": self.muon_eta})

    def _collections(self, layout: Schema, available: Names[str]) -> dict[str, Collection]:
        flavour, gen = FLAVOURS[self.flavour], self.gen_muons or layout.collections["gen_muons"]
        prompt = self._prompt(gen, available)
        leptons = Collection(
            self.muons or layout.collections[f"{self.flavour}s"],
            gen,
            pdg_id=flavour.pdg_id,
            dress=self.dress,
            photon_cut=prompt if self.dress else None,
            fiducial=self._lepton_limits(),
            cut=self.muon_cut,
            gen_cut=[*prompt, *listed(self.gen_muon_cut)],
            keep=2,
            scale=self.muon_scale,  # type: ignore[arg-type]
            resolution=self.muon_resolution,  # type: ignore[arg-type]
            branches={"mass": flavour.mass},
            gen_branches={"mass": flavour.mass},
        )
        away = None if self.jet_muon_dr is None else {LEPTONS: self.jet_muon_dr}
        jets = super()._collections(layout, available)[JETS]
        return {LEPTONS: leptons, JETS: dataclasses.replace(jets, away_from=away)}

    def _prompt(self, gen: str, available: Names[str]) -> list[str]:
        """Return the cut that keeps the prompt particles of a collection, if one is asked for."""
        if not self.prompt_muons or not is_stored(gen, available):
            return []
        cuts = [text for leaf, text in PROMPT.items() if find_leaf(gen, leaf, available)]
        if not cuts:
            raise InputError(
                f"{self._spelt('prompt_muons')} needs NanoAOD's {gen}_statusFlags, which is not "
                f"there; keep that branch, or say which count with {self._spelt('gen_muon_cut')}"
            )
        return cuts[:1]

    def _event_cuts(self) -> dict[str, str]:
        first, second = f"{LEPTONS}[0]", f"{LEPTONS}[1]"
        opposite = f"{first}.charge * {second}.charge < 0"
        off_peak = f"abs(({first} + {second}).mass - {number(self.mass)})"
        window = as_cuts({f"{off_peak} <= ": self.mass_window})
        return {
            f"two_{self.flavour}s": opposite if self.opposite_charge else f"len({LEPTONS}) == 2",
            "mass_window": window[0] if window else "true",
            "has_jet": f"len({JETS}) >= {self.min_jets}",
        }

    def _quantities(self) -> dict[str, str]:
        return super()._quantities() | LEPTON_QUANTITIES

    def _targets(self) -> dict[str, str]:
        words = ("muon", "lepton", "electron")
        both = dict.fromkeys([*words, *(f"{word}s" for word in words)], LEPTONS)
        return super()._targets() | both | {f"leading_{word}": f"{LEPTONS}[0]" for word in words}

    def _words(self) -> dict[str, str]:
        settings = {"name": "muons", "gen": "gen_muons", "cut": "muon_cut"}
        settings |= {"gen_cut": "gen_muon_cut", "fiducial": "the muons' limit"}
        settings |= {"scale": "muon_scale", "resolution": "muon_resolution"}
        own = {f"{LEPTONS}.{key}": self._spelt(word) for key, word in settings.items()}
        return super()._words() | own | {LEPTONS: f"{self.flavour}s"}


def _widest(edges: Sequence[float]) -> list[float]:
    """Return the first and the last edge of an axis, unless they are infinite."""
    return [edge for edge in (edges[0], edges[-1]) if abs(edge) < float("inf")]
