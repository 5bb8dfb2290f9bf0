"""The schemas say what Delphes and CMS NanoAOD call their collections and leaves."""

from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass

from unsmear.exceptions import Diagnostic, InputError, Remedy, Setting


@dataclass(frozen=True, eq=False)
class Schema:
    """A schema holds one format's names."""

    name: str
    collections: Mapping[str, str]
    """The default for each of the selection's collection settings."""
    leaves: Mapping[str, str]
    """The format's name for each of the usual quantities."""
    weight: str
    thresholds: Mapping[str, float]
    """The pT in GeV below which the format stores no object of a collection."""

    def __reduce__(self) -> tuple[object, tuple[str]]:
        # A schema is compared by identity, also after it has been sent to a worker.
        return _schema_named, (self.name,)

    def column(self, collection: str, quantity: str, available: Collection[str]) -> str | None:
        """Return the column with this quantity, whether the collection is a record or a prefix."""
        leaf = self.leaves.get(quantity, quantity)
        names = (f"{collection}{joint}{leaf}" for joint in "._")
        return next((name for name in names if name in available), None)

    def has(self, collection: str, available: Collection[str]) -> bool:
        """Say whether any of the usual quantities of this collection is there."""
        return any(self.column(collection, quantity, available) for quantity in self.leaves)


def _collections(record: str) -> dict[str, str]:
    """Return the usual collections of a format whose generator particles are in ``record``."""
    measured = {"muons": "Muon", "electrons": "Electron", "jets": "Jet"}
    return measured | {"gen_muons": record, "gen_jets": "GenJet"}


DELPHES = Schema(
    "Delphes",
    _collections("Particle"),
    {"pt": "PT", "eta": "Eta", "phi": "Phi", "mass": "Mass"}
    | {"charge": "Charge", "id": "PID", "status": "Status"},
    weight="Event.Weight",
    thresholds={},  # each card has its own
)
NANOAOD = Schema(
    "NanoAOD",
    _collections("GenPart"),
    {"pt": "pt", "eta": "eta", "phi": "phi", "mass": "mass"}
    | {"charge": "charge", "id": "pdgId", "status": "status"},
    weight="genWeight",
    # These are from CMSSW's PhysicsTools/NanoAOD. Other groups' versions may store more, so the
    # events have the last word.
    thresholds={"Jet": 15, "JetPuppi": 15, "GenJet": 10, "FatJet": 170, "GenJetAK8": 100}
    | {"Muon": 3, "Electron": 5, "Photon": 5, "GenDressedLepton": 10},
)
LAYOUTS = (DELPHES, NANOAOD)


def _schema_named(name: str) -> Schema:
    return next(layout for layout in LAYOUTS if layout.name == name)


def has_particle_level(available: Collection[str], other_collections: Iterable[str] = ()) -> bool:
    """Say whether the file has any trace of a particle level.

    A file with only a part of one is then refused, rather than taken for data.
    """
    usual = [
        layout.collections[setting] for layout in LAYOUTS for setting in ("gen_muons", "gen_jets")
    ]
    return any(
        layout.has(name, available) for name in (*usual, *other_collections) for layout in LAYOUTS
    )


def is_collision_data(available: Collection[str]) -> bool:
    """Say whether the file has a known layout and no trace of a generator."""
    return kind_of(available).endswith(" data") and generator_weight(available) is None


def kind_of(available: Collection[str]) -> str:
    """Return the words for what the file is, such as "NanoAOD data"."""
    try:
        layout = recognise(available)
    except InputError:
        return "an ntuple"
    return f"{layout.name} {'simulation' if has_particle_level(available) else 'data'}"


def recognise(available: Collection[str], other_collections: Iterable[str] = ()) -> Schema:
    """Return the first layout in which a usual collection, or one of these others, has a pT.

    coffea adds NanoAOD's leaf names to Delphes collections, so Delphes is tried first.
    """
    others = list(other_collections)
    for layout in LAYOUTS:
        # A flat ntuple may well have an Electron_pt, so that tells nothing.
        telling = [layout.collections[key] for key in ("muons", "jets", "gen_muons", "gen_jets")]
        collections = [*telling, *others]
        if any(layout.column(collection, "pt", available) for collection in collections):
            return layout
    names = sorted(available)
    shown = ", ".join(names[:8]) + (", ..." if len(names) > 8 else "")
    raise InputError(
        Diagnostic(
            f"the layout is neither Delphes nor NanoAOD (branches: {shown})",
            Remedy("name the branches with {}", Setting("Columns", truth=..., measured=...)),
            Remedy("name the collections with {}", Setting("Objects", collections=...)),
        )
    )


def generator_weight(available: Collection[str]) -> str | None:
    """Return the column with the generator's weight, which collision data lack."""
    return next((layout.weight for layout in LAYOUTS if layout.weight in available), None)
