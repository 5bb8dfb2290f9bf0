"""Make NanoAOD-shaped files for analysis.toml from the Delphes samples in data/.

    python examples/cms_z_jet/make_samples.py [FOLDER]

None of it is CMS's: the efficiencies, weights and runs are made up here. The pseudo-data have lower
efficiencies than the simulation, some bad luminosity blocks and a background, so an analysis that
leaves out a step gets a wrong answer.
"""

import json
import sys
from pathlib import Path

import awkward as ak
import numpy as np
import uproot

DATA = Path(__file__).resolve().parents[2] / "data"
LEAVES = {
    "pt": "PT",
    "eta": "Eta",
    "phi": "Phi",
    "mass": "Mass",
    "charge": "Charge",
    "pdgId": "PID",
    "status": "Status",
}
COLLECTIONS = {"Muon": "Muon", "Jet": "Jet", "GenPart": "Particle", "GenJet": "GenJet"}

TRIGGER, MUON_ID, JET_ID = 0.90, 0.95, 0.98  # the simulation's efficiencies
TRIGGER_FACTOR = 0.92  # data over simulation
ID_ETA, ID_FACTORS, ID_ERROR = [0.0, 1.2, 2.4], [0.97, 0.92], 0.005
GOLDEN = {"315257": [[1, 40], [61, 100]], "315258": [[11, 90]]}  # 160 of 200 blocks
BACKGROUND_EVENTS = 3_000  # beside 30,000 of 358 pb, and so 35.8 pb


def delphes(name):
    """The events of a sample, with NanoAOD's names."""
    with uproot.open(DATA / name) as file:
        stored = file["Delphes"].arrays(filter_name="*.*")
    return {
        ours: ak.zip(
            {
                new: stored[key]
                for new, old in LEAVES.items()
                if (key := f"{theirs}.{old}") in stored.fields
            }
        )
        for ours, theirs in COLLECTIONS.items()
    }


def picked(events, rows):
    return {name: column[rows] for name, column in events.items()}


def as_background(events):
    """Another process, whose jets are harder."""
    harder = {name: 20 * (events[name].pt / 20) ** 1.4 for name in ("Jet", "GenJet")}
    return events | {name: ak.with_field(events[name], pt, "pt") for name, pt in harder.items()}


def detected(events, rng, *, is_data):
    """With a trigger, identification flags, and the numbers of each event."""
    muons, jets, size = events["Muon"], events["Jet"], len(events["Muon"])

    def uniform(objects):
        return ak.unflatten(rng.random(ak.sum(ak.num(objects))), ak.num(objects))

    id_factor = ak.where(abs(muons.eta) < ID_ETA[1], *ID_FACTORS) if is_data else 1
    muons = ak.with_field(muons, uniform(muons) < MUON_ID * id_factor, "tightId")
    return events | {
        "Muon": ak.with_field(muons, -0.04 * np.log(uniform(muons)), "pfRelIso04_all"),
        "Jet": ak.with_field(
            jets, ak.values_astype(6 * (uniform(jets) < JET_ID), np.uint8), "jetId"
        ),
        "GenPart": ak.with_field(events["GenPart"], 8193, "statusFlags"),  # isPrompt and isLastCopy
        "HLT_IsoMu24": rng.random(size) < TRIGGER * (TRIGGER_FACTOR if is_data else 1),
        "Flag_goodVertices": rng.random(size) < 0.995,
        "run": rng.choice(np.uint32([315257, 315258]), size)
        if is_data
        else np.ones(size, np.uint32),
        "luminosityBlock": rng.integers(1, 101, size, np.uint32),
        "event": np.arange(size, dtype=np.uint64),
    }


def weighted(events):
    """With the generator's weights, whose variations tilt the spectrum, and the trigger's scale
    factor.
    """
    hardness = np.log(ak.to_numpy(ak.fill_none(ak.max(events["GenJet"].pt, axis=1), 20)) / 20)[
        :, None
    ]
    renormalisation, factorisation = np.divmod(np.arange(9), 3) - np.ones((2, 1))
    tilts = {
        "LHEScaleWeight": -0.08 * renormalisation - 0.03 * factorisation,
        "PSWeight": [0.02, 0.01, -0.02, -0.01],
    }
    sets = {
        name: ak.from_regular(np.float32(np.exp(hardness * tilt))) for name, tilt in tilts.items()
    }
    constant = {"genWeight": 2.5, "triggerSF_nom": TRIGGER_FACTOR, "triggerSF_err": 0.005}
    return (
        events
        | sets
        | {name: np.full(len(hardness), value, np.float32) for name, value in constant.items()}
    )


def generated_sums(events):
    """NanoAOD's Runs tree, which counts the events before any skim."""
    weights = np.float64(events["genWeight"])
    sums = {"run": [1], "genEventCount": [len(weights)], "genEventSumw": [weights.sum()]}
    for weight, name in (("LHEScaleWeight", "LHEScaleSumw"), ("PSWeight", "PSSumw")):
        sums[name] = [(weights @ ak.to_numpy(events[weight]) / weights.sum()).tolist()]
    return sums


def is_certified(events):
    run, block = events["run"], events["luminosityBlock"]
    ranges = [(int(number), first, last) for number, own in GOLDEN.items() for first, last in own]
    return np.any(
        [(run == number) & (first <= block) & (block <= last) for number, first, last in ranges],
        axis=0,
    )


def write(path, **trees):
    with uproot.recreate(path) as file:
        for name, columns in trees.items():
            columns = {key: ak.to_packed(ak.Array(column)) for key, column in columns.items()}
            file.mktree(name, {key: column.type.content for key, column in columns.items()}).extend(
                columns
            )


def muon_id_file():
    """A correctionlib file, shaped as those of CMS's muon group."""
    by_shift = [
        {
            "key": key,
            "value": {"nodetype": "binning", "input": "abseta", "edges": ID_ETA, "flow": "clamp"}
            | {"content": [factor + sigmas * ID_ERROR for factor in ID_FACTORS]},
        }
        for key, sigmas in (("nominal", 0), ("systup", 1), ("systdown", -1))
    ]
    correction = {"name": "TightID", "version": 1, "output": {"name": "weight", "type": "real"}}
    correction["inputs"] = [
        {"name": "abseta", "type": "real"},
        {"name": "scale_factors", "type": "string"},
    ]
    correction["data"] = {"nodetype": "category", "input": "scale_factors", "content": by_shift}
    return {"schema_version": 2, "corrections": [correction]}


def make_samples(folder, seed=0):
    folder.mkdir(parents=True, exist_ok=True)
    rng, simulated, real = (
        np.random.default_rng(seed),
        delphes("dy_mc.root"),
        delphes("dy_data.root"),
    )
    (folder / "golden.json").write_text(json.dumps(GOLDEN))
    (folder / "muon_id.json").write_text(json.dumps(muon_id_file()))

    signal = weighted(detected(simulated, rng, is_data=False))
    write(folder / "signal.root", Events=signal, Runs=generated_sums(signal))

    background = weighted(
        detected(as_background(picked(simulated, slice(15_000))), rng, is_data=False)
    )
    skim = background["HLT_IsoMu24"] & (ak.num(background["Muon"]) >= 2)
    write(
        folder / "background.root", Events=picked(background, skim), Runs=generated_sums(background)
    )

    other = as_background(picked(simulated, slice(-BACKGROUND_EVENTS, None)))
    data = detected(
        {name: ak.concatenate([real[name], other[name]]) for name in real}, rng, is_data=True
    )
    good = is_certified(data)
    # A noisy calorimeter.
    data["Jet"] = ak.with_field(data["Jet"], data["Jet"].pt * np.where(good, 1, 1.5), "pt")
    write(
        folder / "data.root",
        Events={name: one for name, one in data.items() if not name.startswith("Gen")},
    )
    # What a real analysis never has: the particle level of the certified signal events.
    truth = picked(data, good & (data["event"] < len(real["Muon"])))
    write(folder / "truth.root", Events=weighted(truth) | {"genWeight": np.ones(len(truth["run"]))})


if __name__ == "__main__":
    make_samples(Path(sys.argv[1]) if len(sys.argv) > 1 else Path(__file__).parent / "samples")
