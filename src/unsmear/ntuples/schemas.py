"""What Delphes and CMS NanoAOD call their collections and leaves."""

from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass

from unsmear.exceptions import InputError, suggest


@dataclass(frozen=True, eq=False)
class Schema:
    name: str
    collections: Mapping[str, str]
    """The default for each of the selection's collection settings."""
    leaves: Mapping[str, str]
    weight: str
    thresholds: Mapping[str, float]
    """The pT below which the format stores no object of a collection."""

    def column(self, collection: str, quantity: str, available: Collection[str]) -> str | None:
        """The column with this quantity, whether the collection is a record or a prefix."""
        names = (f"{collection}{separator}{self.leaves[quantity]}" for separator in "._")
        return next((name for name in names if name in available), None)

    def has(self, collection: str, available: Collection[str]) -> bool:
        return any(self.column(collection, quantity, available) for quantity in self.leaves)

    def require(
        self, setting: str, collection: str, quantity: str, available: Collection[str]
    ) -> str:
        if column := self.column(collection, quantity, available):
            return column
        if self.has(collection, available):
            raise InputError(
                f"collection {collection!r} has no {self.leaves[quantity]!r}, which the selection "
                f"needs; keep that branch in the file, or set {setting} to another collection"
            )
        endings = tuple(f"{separator}{self.leaves['pt']}" for separator in "._")
        known = [
            name[: -len(endings[0])]
            for name in available
            if name.endswith(endings) and "/" not in name
        ]
        raise InputError(
            f"no collection {collection!r}; name one with the selection's {setting} setting: "
            + suggest(collection, known)
        )


LAYOUTS = (
    Schema(
        "Delphes",
        {"gen_muons": "Particle", "gen_jets": "GenJet", "muons": "Muon", "jets": "Jet"},
        {"pt": "PT", "eta": "Eta", "phi": "Phi", "mass": "Mass"}
        | {"charge": "Charge", "id": "PID", "status": "Status"},
        weight="Event.Weight",
        thresholds={},  # each card has its own
    ),
    Schema(
        "NanoAOD",
        {"gen_muons": "GenPart", "gen_jets": "GenJet", "muons": "Muon", "jets": "Jet"},
        {"pt": "pt", "eta": "eta", "phi": "phi", "mass": "mass"}
        | {"charge": "charge", "id": "pdgId", "status": "status"},
        weight="genWeight",
        # CMSSW's PhysicsTools/NanoAOD. Other groups' versions may store more, so the events have
        # the last word.
        thresholds={
            "Jet": 15,
            "JetPuppi": 15,
            "GenJet": 10,
            "FatJet": 170,
            "GenJetAK8": 100,
            "Muon": 3,
        }
        | {"GenDressedLepton": 10},
    ),
)


def has_particle_level(available: Collection[str], other_collections: Iterable[str] = ()) -> bool:
    """Whether there is any trace of one. A file with only a part of it is refused, rather than
    taken for data.
    """
    usual = [
        layout.collections[setting] for layout in LAYOUTS for setting in ("gen_muons", "gen_jets")
    ]
    return any(
        layout.has(name, available) for name in (*usual, *other_collections) for layout in LAYOUTS
    )


def is_collision_data(available: Collection[str]) -> bool:
    """For a user's own code: whether this is a known layout with no trace of a generator."""
    return kind_of(available).endswith(" data") and generator_weight(available) is None


def kind_of(available: Collection[str]) -> str:
    """Such as "NanoAOD data"."""
    try:
        return (
            f"{recognise(available).name} "
            f"{'simulation' if has_particle_level(available) else 'data'}"
        )
    except InputError:
        return "an ntuple"


def recognise(available: Collection[str], other_collections: Iterable[str] = ()) -> Schema:
    """The first layout in which a usual collection, or one of these others, has a pT.

    coffea adds NanoAOD's leaf names to Delphes collections, so Delphes is tried first.
    """
    for layout in LAYOUTS:
        collections = [*layout.collections.values(), *other_collections]
        if any(layout.column(collection, "pt", available) for collection in collections):
            return layout
    names = list(available)
    raise InputError(
        f"the layout is neither Delphes nor NanoAOD (branches: {', '.join(names[:8])}"
        f"{', ...' if len(names) > 8 else ''}); name the branches with Columns(truth=..., "
        "measured=...)"
    )


def generator_weight(available: Collection[str]) -> str | None:
    """The column with the generator's weight, which collision data lack."""
    return next((layout.weight for layout in LAYOUTS if layout.weight in available), None)
