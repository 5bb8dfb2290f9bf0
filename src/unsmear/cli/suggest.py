"""What a first look at files of events suggests: their selection, and bins for it."""

import math
import re
from collections.abc import Callable, Collection, Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from unsmear.events.jagged import Column
from unsmear.events.pairs import Pairs, concatenate
from unsmear.events.urls import public
from unsmear.exceptions import InputError
from unsmear.ntuples.readers import EventFile
from unsmear.ntuples.schemas import generator_weight, has_particle_level, kind_of, recognise
from unsmear.numerics.arrays import Floats
from unsmear.processing.read import Plan
from unsmear.selection.flat import Columns, stray_marker
from unsmear.settings import letters_of

_CHUNKS = 6  # of at most 100,000 events each, which is enough to see the resolution
_LEVELS = {
    "truth": r"generated|generator|genlevel|particle|truth|true|part|gen|mc",
    "measured": r"reconstructed|measured|detector|smeared|reco|meas|rec|det|obs",
}
_WEIGHT = re.compile(r"(?:ev(?:en)?t|gen|mc|total)?_?(?:weight|wgt|w)", re.IGNORECASE)
_LIKE_A_WEIGHT = re.compile(r"weight|wgt", re.IGNORECASE)


class Guess(NamedTuple):
    """A guess is a selection's settings as the config has them, and notes on what was assumed."""

    settings: dict[str, Any]
    notes: list[str]


def guesses(file: EventFile, truth: str | None, measured: str | None) -> Iterator[Guess]:
    """Yield the selections that could read a simulation, the likeliest first; none for data."""
    columns = file.columns
    if truth or measured:
        yield _flat(file, truth or "truth", measured or "measured", [])
    elif (plain := Columns.recognise(columns)) is not None:
        if plain.truth:
            yield _flat(file, "truth", "measured", [])
    elif has_particle_level(columns):
        layout = recognise(columns)
        for flavour in ("muon", "electron"):
            stored = layout.collections[f"{flavour}s"], layout.collections["gen_muons"]
            if all(layout.has(collection, columns) for collection in stored):
                settings = {"name": "drell_yan", "flavour": flavour, "observable": "pt"}
                settings |= _dressing(columns) if flavour == "electron" else {}
                yield Guess(settings, [f"The leading jet in events with a Z in two {flavour}s."])
        yield Guess(
            {"name": "inclusive_jets", "observable": "pt"},
            ["Every jet, matched between the two levels."],
        )
    elif kind_of(columns) != "an ntuple" and (weight := generator_weight(columns)):
        raise InputError(
            f"{public(file.path)}: has {weight} but no particle level, so it is neither the "
            "signal nor data; leave it out, and add it to the config as a background"
        )
    elif pairs := _paired_branches(columns):
        yield _paired(file, pairs)


def _dressing(columns: Collection[str]) -> dict[str, Any]:
    """Return the settings that give leptons their photons back, as a calorimeter does."""
    is_stored = "GenDressedLepton_pt" in columns  # NanoAOD keeps too few photons to do it again
    return {"gen_leptons": "GenDressedLepton"} if is_stored else {"dress": 0.1}


def _paired(file: EventFile, pairs: Sequence[tuple[str, str]]) -> Guess:
    """Return the guess of the first pair of branches, unless their names are not to be trusted."""
    request = (
        "name the two branches with --truth and --measured, each as an expression with one value "
        "for an event or for a matched object (unsmear show lists the branches)"
    )
    if any("AuxDyn." in name for name in file.columns):
        raise InputError(
            f"{public(file.path)}: is an ATLAS xAOD file, whose levels cannot be paired by their "
            f"names; {request}, as in 'AnalysisJetsAuxDyn.pt[0]'"
        )
    others = ", ".join(" with ".join(pair) for pair in pairs[1:6])
    note = "The branches were paired by their names." + f" There are also {others}." * bool(others)
    try:
        return _flat(file, *pairs[0], [note])
    except InputError:
        raise InputError(
            f"{public(file.path)}: {' and '.join(pairs[0])} look like the two levels, but could "
            f"not be read as numbers; {request}"
        ) from None


def _paired_branches(columns: Collection[str]) -> list[tuple[str, str]]:
    """Return truth branches such as ptGen, each with its like, such as ptReco. Momenta lead."""

    def stems(level: str) -> dict[str, str]:
        found = (
            (re.subn(_LEVELS[level], "", name, count=1, flags=re.IGNORECASE), name)
            for name in columns
        )
        return {letters_of(stem): name for (stem, count), name in found if count}

    measured = {letters_of(name): name for name in columns} | stems("measured")
    pairs = [
        (name, measured[stem])
        for stem, name in stems("truth").items()
        if measured.get(stem, name) != name
    ]
    pairs = [pair for pair in pairs if not _LIKE_A_WEIGHT.search(pair[0])]
    return sorted(pairs, key=lambda pair: "pt" not in pair[0].lower())


def _flat(file: EventFile, truth: str, measured: str, notes: list[str]) -> Guess:
    settings: dict[str, Any] = {"name": "columns", "truth": truth, "measured": measured}
    Columns(truth, measured).prepare(file.columns)
    weights = [
        name for name in file.columns if _WEIGHT.fullmatch(name) or _LIKE_A_WEIGHT.search(name)
    ]
    if len(weights) == 1 and _WEIGHT.fullmatch(weights[0]):
        settings["weight"] = weights[0]
    elif weights:
        settings |= {"weight": "weight"} if "weight" in weights else {}
        likeliest_first = sorted(weights, key=lambda name: ("event" not in name.lower(), len(name)))
        unused = ", ".join([name for name in likeliest_first if name != "weight"][:8])
        notes = [
            *notes,
            f"CHECK THE WEIGHT: these branches are not used, but may belong in it: {unused}.",
        ]
    span = file.spans([file.columns[name] for name in (truth, measured) if name in file.columns])[0]
    branches = [
        Column.of(file.load(file.columns[name], span), name)
        for name in (truth, measured)
        if name in file.columns
    ]
    if markers := sorted(
        {marker for values in branches if (marker := stray_marker(values.flat)) is not None}
    ):
        settings["missing"] = markers
        notes = [*notes, 'The values in missing stand out, and are taken to mean "absent".']
    return Guess(settings, notes)


def sample(plans: Sequence[Plan]) -> tuple[Pairs, float]:
    """Return the pairs of a few chunks from all over the files, and how many each stands for."""
    chunks = [(plan, span) for plan in plans for span in plan.spans]
    chosen = [
        chunks[index]
        for index in np.unique(np.linspace(0, len(chunks) - 1, _CHUNKS).round().astype(int))
    ]
    whole, read = (sum(stop - start for _, (start, stop) in part) for part in (chunks, chosen))
    if not read:
        raise InputError(f"{plans[0].source}: has no events")
    parts: list[Any] = [pairs for plan, span in chosen for pairs in plan.read([span])]
    return concatenate(parts), whole / read


_WIDTH = 2.0  # in resolutions: 61% of a flat spectrum's events then stay in their bin
_MARGIN = 3.0  # in resolutions, from where the simulation ends
_EVENTS = 50  # in a bin, for a statistical error of about 14% before unfolding
_MOST_BINS = 30
FEWEST_FOR_BINS = 10


def propose_edges(
    truth: Floats, measured: Floats, samples: Sequence[tuple[Floats, float]]
) -> list[float]:
    """Return round edges, from the values of the events that have both levels.

    A bin is at least two resolutions wide, and holds 50 events of each of the ``samples``: values,
    with the number of events that one stands for. The bins keep three resolutions away from where
    the simulation ends, as events migrate in from beyond them.
    """
    if len(truth) < FEWEST_FOR_BINS or np.ptp(truth) == 0:
        raise InputError(
            f"only {len(truth)} simulated events pass at both levels, or all have one value"
        )
    order = np.argsort(truth)
    truth, measured = truth[order], measured[order]
    filled = partial(
        _filled,
        [(np.sort(values), worth) for values, worth in samples if len(values) >= FEWEST_FOR_BINS],
    )
    if (truth == np.round(truth)).all() and np.ptp(truth) <= _MOST_BINS:
        return _around_integers(truth[0], filled)
    places, resolutions = _resolution(truth, measured)

    def width(x: float) -> float:
        return float(_WIDTH * np.interp(x, places, resolutions))

    low, high = _reach(truth, measured, resolutions[0], resolutions[-1])
    narrowest = max(min(high, np.quantile(truth, 0.99)) - low, (high - low) / 100) / _MOST_BINS
    edges = [_roundest(low, low + max(width(low), narrowest) / 2) if low else 0.0]
    while (end := filled(edges[-1])) < high:
        step = max(width(edges[-1] + width(edges[-1]) / 2), narrowest, end - edges[-1])
        edge = _roundest(edges[-1] + step, edges[-1] + 1.5 * step)
        if edge > high:
            break
        edges.append(edge)
    if len(edges) < 2:
        edges.append(_roundest(high - (high - edges[0]) / 5, high))
    return edges


def _filled(samples: Sequence[tuple[Floats, float]], start: float) -> float:
    """Return where a bin from ``start`` has enough of each sorted sample, or a third of it."""
    ends = []
    for values, worth in samples:
        last = (
            np.searchsorted(values, start) + min(math.ceil(_EVENTS / worth), len(values) // 3) - 1
        )
        ends.append(values[last] if last < len(values) else math.inf)
    return float(max(ends))


def _resolution(truth: Floats, measured: Floats) -> tuple[Floats, Floats]:
    """Return places along the sorted truth, and the resolution at each.

    It is half of the central 68% of measured less truth, in groups that thin out towards the ends.
    """
    ends = 100 * 2 ** np.arange(max(int(math.log2(len(truth) / 200)) + 1, 0))
    cuts = np.unique(np.r_[ends, len(truth) - ends])
    groups = [
        group
        for group in np.split(np.arange(len(truth)), cuts)
        if len(group) >= min(50, len(truth))
    ]
    spreads = [np.ptp(np.quantile((measured - truth)[group], [0.16, 0.84])) / 2 for group in groups]
    return np.array([np.median(truth[group]) for group in groups]), np.array(spreads)


def _reach(truth: Floats, measured: Floats, below: float, above: float) -> tuple[float, float]:
    """Return the bins' range, given the resolution at each end. Nothing migrates from below 0."""
    from_zero = 0 <= truth[0] < below
    low = 0.0 if from_zero else max(truth[0] + _MARGIN * below, measured.min())
    high = min(truth[-1] - _MARGIN * above, measured.max())
    return (low, high) if low < high else (truth[0], truth[-1])


def _roundest(low: float, high: float) -> float:
    """Return the number with the fewest digits in a range. A final 5 counts as half a digit."""
    for power in range(math.ceil(math.log10(max(abs(low), abs(high)))), -300, -1):
        for unit in (10.0**power, 10.0**power / 2):
            if (candidate := math.ceil(low / unit) * unit) <= high:
                return round(candidate, 1 - power) + 0.0
    return low


def _around_integers(lowest: float, filled: Callable[[float], float]) -> list[float]:
    edges = [float(lowest) - 0.5]
    while (end := filled(edges[-1])) < math.inf:
        edges.append(math.floor(end + 0.5) + 0.5)
    return edges
