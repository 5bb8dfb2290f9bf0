"""Public calls that came with release 0.2.0, and its flags, config keys and saved keys.

Run in a checkout of that release, this module prints the record ``data/released_0_2.json``.
Each call runs in an empty folder.
"""

import argparse
import contextlib
import io
import json
import re
import runpy
import shutil
import tempfile
import warnings
from functools import cache
from pathlib import Path
from unittest import mock

import awkward as ak
import hist
import numpy as np
import uproot
import yaml
from released import EDGES, signatures
from support import DATA, FIXTURES, REPO

import unsmear
from unsmear import checks, roounfold
from unsmear.cli import main

BINS = [30, 45, 70, 110, 200]
METHODS = {
    "forward fold": unsmear.ForwardFold(),
    "profiled forward fold": unsmear.ForwardFold(smoothing=0.5, profile=True),
    "likelihood": unsmear.Likelihood(),
    "penalised likelihood": unsmear.Likelihood(tau=0.5, unprofiled=("scale",)),
    "smoothed iterations": unsmear.DAgostini(3, smooth=True),
    "smoothed svd": unsmear.SVD(3, smooth=True),
    "area constraint": unsmear.Tikhonov(1e-4, area_constraint=True),
}
SMOOTH = [name for name in METHODS if "forward" in name or "smoothed" in name]


def _events(count, seed, slope=45.0):
    rng = np.random.default_rng(seed)
    truth = 15 + rng.exponential(slope, count)
    measured = truth * rng.normal(0.97, 0.12, count)
    lost, fake = rng.random(count) < 0.15, rng.random(count) < 0.04
    return (
        np.where(fake, np.nan, truth),
        np.where(lost, np.nan, measured),
        rng.uniform(0.5, 1.5, count),
    )


@cache
def _tally():
    truth, measured, weight = _events(20_000, 1)
    tilts = [
        weight * np.nan_to_num(truth / 60, nan=1) ** power for power in (0.05, -0.04, 0.02, -0.01)
    ]
    variations = {
        "scale": ({"measured": 1.02 * measured}, {"measured": 0.98 * measured}),
        "envelope": unsmear.Envelope(tilts[:3]),
        "replicas": unsmear.Replicas(tilts),
        "hessian": unsmear.Hessian(tilts, paired=True),
    }
    pairs = unsmear.Pairs(
        truth, measured, weight, measured_weight=0.95 * weight, variations=variations
    )
    return unsmear.Tally(BINS, EDGES).fill(pairs)


@cache
def _data():
    return unsmear.Pairs(None, _events(6_000, 2, 42.0)[1])


@cache
def _response(estimator):
    tally = _tally()
    if estimator == "spline":
        tally = unsmear.Tally.of_cells(
            tally.cells, tally.provenance, {"scale": tally.variations["scale"]}
        )
    return unsmear.estimate(tally, estimator)


@cache
def _result(method="dagostini", estimator="histogram"):
    background = unsmear.Background(
        unsmear.Tally(BINS, EDGES).fill(unsmear.Pairs(*_events(900, 3))), 0.2, scale=0.3
    )
    return unsmear.unfold(
        _data(),
        _response(estimator),
        METHODS.get(method, method),
        backgrounds={"top": background},
        luminosity_uncertainty=0.02,
    )


def _spectrum(result):
    errors = {name: np.sqrt(each.values().diagonal()) for name, each in result.covariances.items()}
    return {
        "values": result.spectrum.values(),
        "neighbours": result.covariance.values().diagonal(1),
        **errors,
    }


def _varied():
    result = _result()
    shifts = {
        f"shifts {name}": [one.values() for one in members]
        for name, members in result.shifts.items()
    }
    return _spectrum(result) | shifts | {"expected": result.expected.values()}


def _compared():
    result = _result()
    return {
        "chi2": result.chi2(0.3 * result.response.truth.values()).chi2,
        "closure": checks.closure(result).figures["chi2"],
        "goodness": checks.goodness_of_fit(_response("spline")).chi2,
    }


def _histograms():
    truth, measured, weight = _events(20_000, 1)
    fine, both = np.arange(30, 201, 5), np.isfinite(truth + measured)
    migration = (
        hist.new.Var(fine).Var(fine).Weight().fill(measured[both], truth[both], weight=weight[both])
    )
    spectra = [
        hist.new.Var(fine)
        .Weight()
        .fill(values[np.isfinite(values)], weight=weight[np.isfinite(values)])
        for values in (truth, measured)
    ]
    return migration, *spectra


def _from_histograms(estimator):
    tally = unsmear.Tally.from_histograms(*_histograms(), bins=BINS, measured_bins=EDGES)
    return _spectrum(unsmear.unfold(_data(), unsmear.estimate(tally, estimator)))


def _two_dimensions():
    def pairs(count, seed):
        truth, measured, weight = _events(count, seed)
        rng = np.random.default_rng(seed + 10)
        angle = rng.uniform(0, 2, count)
        return unsmear.Pairs(
            (truth, angle), (measured, np.abs(angle + rng.normal(0, 0.1, count))), weight
        )

    response = unsmear.estimate(unsmear.Tally((BINS, [0, 1, 2])).fill(pairs(20_000, 4)), "spline")
    return _spectrum(unsmear.unfold(pairs(5_000, 5), response).cross_section(10.0))


def _shared_events():
    truth, measured, weight = _events(4_000, 6)
    tally = unsmear.Tally(BINS).fill(
        unsmear.Pairs(truth, measured, weight, event=np.arange(4_000) // 3)
    )
    return _spectrum(unsmear.unfold(tally, unsmear.estimate(tally, "histogram"))) | {
        "rows": tally.event_covariance
    }


def _sums(tally):
    return [getattr(tally, name).values() for name in ("truth", "measured", "misses", "fakes")]


def _corrected():
    selection = unsmear.DrellYan(
        jet_scale=1.01,
        jet_resolution=unsmear.Smearing(1.1),
        scale_factors=[unsmear.ScaleFactor("1 - 0.02 * abs(eta)", per="muon", up="1", name="id")],
        jet_cut="pt > 25",
    )
    bins = {"pt": BINS, "abs_eta": [0, 0.5, 1, 1.5, 2.5]}
    tallies = unsmear.process(
        DATA / "dy_mc.root", bins, selection=selection, variations={"jes": {"jet_scale": 1.03}}
    )
    found = {name: _sums(tally) for name, tally in tallies.items()}
    return found | {name: _sums(varied.up) for name, varied in tallies["pt"].variations.items()}


def _inclusive_jets():
    tally = unsmear.process(DATA / "dy_mc.root", BINS, selection=unsmear.InclusiveJets(jet_eta=2.0))
    return {"sums": _sums(tally), "rows": tally.event_covariance}


def _coffea():
    from coffea.nanoevents import BaseSchema, NanoEventsFactory

    from unsmear.coffea import TallyProcessor

    with uproot.recreate("toy.root") as file:
        file.mktree("Events", dict.fromkeys(("truth", "measured", "w"), float))
        file["Events"].extend(dict(zip(("truth", "measured", "w"), _events(2_000, 7), strict=True)))
    options = {"schemaclass": BaseSchema, "metadata": {"dataset": "toy"}, "mode": "eager"}
    events = NanoEventsFactory.from_root({"toy.root": "Events"}, **options).events()
    processor = TallyProcessor(
        BINS, selection=unsmear.Columns(weight="w"), cross_sections={"toy": 5.0}, luminosity=20
    )
    return {"sums": _sums(processor.postprocess(processor.process(events))["toy"])}


def _roounfold():
    migration, truth, measured = (
        one[(slice(None, None, hist.rebin(2)),) * one.ndim] for one in _histograms()
    )
    response, data = roounfold.RooUnfoldResponse(measured, truth, migration), measured * 0.5
    algorithms = {"Bayes": (4,), "Svd": (5,), "BinByBin": (), "Invert": (), "Ids": (1,)}
    unfolded = {
        name: getattr(roounfold, f"RooUnfold{name}")(response, data, *more)
        for name, more in algorithms.items()
    }
    return {
        name: [each.Hunfold().values(), each.Hunfold().variances()]
        for name, each in unfolded.items()
    }


def _exported():
    result = _result("likelihood")
    unsmear.save_pyhf("workspace.json", result)
    unsmear.save_combine("combine", result)
    unsmear.save_hepdata("hepdata", result.cross_section(10.0))
    workspace = json.loads(Path("workspace.json").read_text())
    samples = {sample["name"]: sample["data"] for sample in workspace["channels"][0]["samples"]}
    submission = list(yaml.safe_load_all(Path("hepdata/submission.yaml").read_text()))
    table = yaml.safe_load(Path("hepdata", submission[1]["data_file"]).read_text())
    with uproot.open(next(Path("combine").glob("*.root"))) as shapes:
        combine = {
            f"combine {name}": shapes[name].values()
            for name in shapes.keys(cycle=False, filter_classname="TH1*")
        }
    return {
        "pyhf data": workspace["observations"][0]["data"],
        **{f"pyhf {name}": values for name, values in samples.items()},
        "hepdata": [float(entry["value"]) for entry in table["dependent_variables"][0]["values"]],
        **{
            name: values
            for name, values in combine.items()
            if not re.search("replicas|hessian|envelope", name)
        },
    }


def _harder_jets(events):
    """Make the example's background with a power in double precision.

    The last bit of a single-precision power depends on the processor. A jet's bits seed its
    smearing, so the error from the jet resolution would differ by 1% between machines.
    """
    harder = {}
    for name in ("Jet", "GenJet"):
        pt = 20 * (ak.values_astype(events[name].pt, np.float64) / 20) ** 1.4
        harder[name] = ak.with_field(events[name], ak.values_astype(pt, np.float32), "pt")
    return events | harder


def _cms_example():
    script = runpy.run_path(str(REPO / "examples" / "cms_z_jet" / "make_samples.py"))
    with mock.patch.dict(script["make_samples"].__globals__, as_background=_harder_jets):
        script["make_samples"](Path("samples"))
    shutil.copy(FIXTURES / "cms_z_jet_0_2.toml", "analysis.toml")
    assert main(["run", "--config", "analysis.toml", "--no-plots", "--no-checks", "-o", "out"]) == 0
    return _spectrum(unsmear.load("out/unfolded.root"))


CALLS = {
    "variations": _varied,
    **{name: lambda name=name: _spectrum(_result(name)) for name in METHODS if name not in SMOOTH},
    **{f"{name} spline": lambda name=name: _spectrum(_result(name, "spline")) for name in SMOOTH},
    "ids": lambda: _spectrum(
        unsmear.unfold(
            _data(), unsmear.Response.from_histograms(*_histograms(), bins=BINS), unsmear.IDS(2)
        )
    ),
    "forward fold counted": lambda: _spectrum(_result("forward fold")),
    "likelihood intervals": lambda: {
        "bounds": [one.values() for one in _result("likelihood").intervals()]
    },
    "non-closure": lambda: _spectrum(
        unsmear.unfold(_data(), _response("histogram"), non_closure=True)
    ),
    "comparisons spline": _compared,
    "from histograms": lambda: _from_histograms("histogram"),
    "from histograms spline": lambda: _from_histograms("spline"),
    "two dimensions spline": _two_dimensions,
    "rows of one event": _shared_events,
    "corrections": _corrected,
    "inclusive jets": _inclusive_jets,
    "coffea": _coffea,
    "roounfold": _roounfold,
    "likelihood exports": _exported,
    "cms example spline": _cms_example,
}


def flags():
    """For each command, its flags with their defaults."""
    with mock.patch.object(
        argparse.ArgumentParser, "parse_args", autospec=True, side_effect=SystemExit
    ) as parse:
        with contextlib.suppress(SystemExit):
            main(["schema"])
        parsers = [parse.call_args.args[0]]
    found = {}
    for parser in parsers:
        for action in parser._actions:
            if isinstance(action.choices, dict):
                parsers += action.choices.values()
            found |= {f"{parser.prog} {flag}": action.default for flag in action.option_strings}
    return found


def config_keys():
    """List the config's dotted keys; ``*`` is a name of the user's, and ``[name]`` a class."""
    with contextlib.redirect_stdout(io.StringIO()) as printed:
        main(["schema"])
    schema = json.loads(printed.getvalue())

    def keys(node, path, visited):
        if not isinstance(node, dict):
            return
        if (name := node.get("$ref", "").rpartition("/")[2]) and name not in visited:
            # The settings of a selection, an estimator or a method are the same at every level.
            below = "." in path and name in ("selection", "estimator", "method")
            yield from () if below else keys(schema["$defs"][name], path, {*visited, name})
        for option in (
            *node.get("anyOf", ()),
            *node.get("oneOf", ()),
            *node.get("allOf", ()),
            node.get("items"),
        ):
            yield from keys(option, path, visited)
        yield from keys(node.get("additionalProperties"), f"{path}.*", visited)
        properties = node.get("properties", {})
        kind = properties.get("name", {}).get("const")
        for key, value in properties.items():
            own = f"{path}{f'[{kind}]' if kind else ''}.{key}".lstrip(".")
            yield own
            yield from keys(value, own, visited)

    return sorted(set(keys(schema, "", set())))


def saved_keys():
    """List the objects and branches of saved files, and the paths of the keys in their JSON."""

    def paths(node, path):
        # Details are whatever a fit reports, and a "start" places an array among the others.
        if isinstance(node, dict) and not path.endswith(".details") and "start" not in node:
            for key, value in node.items():
                yield f"{path}.{key}"
                yield from paths(value, f"{path}.{key}")
        elif isinstance(node, list):
            for value in node:
                yield from paths(value, path)

    items = {
        "tallies": unsmear.Tallies({"pt": _tally()}),
        "likelihood": _result("likelihood").cross_section(10.0),
        "forward fold": _result("forward fold", "spline"),
    }
    found = {}
    for kind, item in items.items():
        unsmear.save("saved.root", item)
        with uproot.open("saved.root") as file:
            names = set(file.keys(cycle=False))
            for name in file.keys(cycle=False, filter_classname="TTree"):
                for branch, values in file[name].arrays(library="np").items():
                    names.add(f"{name}:{branch}")
                    if values.dtype == object and isinstance(values[0], str):
                        names |= set(paths(json.loads(values[0]), f"{name}:{branch}"))
            found[kind] = sorted(names | set(paths(json.loads(str(file["unsmear"])), "unsmear")))
    return found


@cache
def interface():
    """The signatures, with those of `unsmear.coffea`."""
    import unsmear.coffea

    return signatures(unsmear.coffea)


def _print_record():
    def rounded(values):
        return np.vectorize(lambda value: float(f"{value:.10g}"))(values).tolist()

    warnings.simplefilter("ignore")
    with (
        tempfile.TemporaryDirectory() as folder,
        contextlib.chdir(folder),
        contextlib.redirect_stdout(io.StringIO()),
    ):
        record = {
            "numbers": {
                name: {key: rounded(one) for key, one in call().items()}
                for name, call in CALLS.items()
            },
            "signatures": interface(),
            "flags": flags(),
            "keys": {"config": config_keys(), **saved_keys()},
        }
    sections = (
        f'"{title}": {{\n'
        + ",\n".join(f"{json.dumps(key)}: {json.dumps(one)}" for key, one in section.items())
        + "\n}"
        for title, section in record.items()
    )
    print("{" + ",\n".join(sections) + "}")


if __name__ == "__main__":
    _print_record()
