"""Public calls, whose interface and numbers every release keeps.

`test_released.py` compares them with a record.
"""

import inspect
from functools import cache

import numpy as np
from support import DATA

import unsmear
from unsmear import checks

EDGES = [30, 40, 55, 75, 100, 140, 200]
METHODS = {
    "default": (),
    "flat prior": (unsmear.DAgostini(7, "flat"),),
    "automatic iterations": (unsmear.DAgostini("auto"),),
    "tikhonov": ("tikhonov",),
    "curvature": (unsmear.Tikhonov(1e-5, "second_difference", bias="truth"),),
    "svd": ("svd",),
    "least squares": ("least_squares",),
    "bin by bin": ("bin_by_bin",),
}


def signatures(*more_modules):
    """Map each public member to its parameters, as (name, kind, default), or else to None."""
    found = {}
    for module in (
        unsmear,
        checks,
        unsmear.plot,
        unsmear.studies,
        unsmear.roounfold,
        *more_modules,
    ):
        for name in module.__all__:
            item = getattr(module, name)
            found[f"{module.__name__}.{name}"] = _parameters(item)
            if inspect.isclass(item) and not issubclass(item, Exception):
                members = {*dir(item), *getattr(item, "__dataclass_fields__", ())}
                for member in sorted(member for member in members if not member.startswith("_")):
                    found[f"{module.__name__}.{name}.{member}"] = _parameters(
                        getattr(item, member, None)
                    )
    return found


def _parameters(item):
    made_by_us = item in (unsmear.Response, unsmear.Result)
    if (
        made_by_us
        or not callable(item)
        or not str(getattr(item, "__module__", "")).startswith("unsmear")
    ):
        return None
    if inspect.isclass(item) and issubclass(item, Exception | int):
        return None
    plain = str | int | float | None
    return [
        [each.name, each.kind.name, repr(each.default) if isinstance(each.default, plain) else None]
        for each in inspect.signature(item).parameters.values()
    ]


@cache
def _pairs(name):
    return unsmear.read(DATA / f"dy_{name}.root")


@cache
def _response(estimator):
    pairs = _pairs("mc")
    if (
        estimator == "spline"
    ):  # release 0.1.0 wrongly drew a ridge through the one jet that lost over 80% of its pT
        pairs = pairs[~(pairs.measured < 0.2 * pairs.truth)]
    return unsmear.estimate(unsmear.Tally(EDGES).fill(pairs), estimator)


def _spectrum(result):
    errors = {name: np.sqrt(each.values().diagonal()) for name, each in result.covariances.items()}
    return {
        "values": result.spectrum.values(),
        "neighbours": result.covariance.values().diagonal(1),
        **errors,
    }


def _selected(selection):
    pairs = unsmear.read(DATA / "dy_mc.root", selection)
    return {
        "sums": [
            np.nansum(pairs.truth),
            np.nansum(pairs.measured),
            pairs.weight.sum(),
            pairs.provenance.sum_weights,
        ],
        **{level: list(cuts.values()) for level, cuts in pairs.cutflow.items()},
    }


def _tallied():
    tally = unsmear.process(DATA / "dy_mc.root", EDGES).normalised(358.0, 20.0)
    found = {
        name: getattr(tally, name).values()
        for name in ("truth", "measured", "migration", "misses", "fakes")
    }
    return found | {
        "split": tally.split(3, 1)[1].truth.values(),
        "resampled": tally.resampled(2).truth.values(),
    }


def _estimated(estimator):
    response = _response(estimator)
    names = ("matrix", "truth", "measured", "fake_fraction", "efficiency", "purity", "stability")
    found = {name: getattr(response, name).values() for name in names}
    return found | (
        {"variances": response.matrix.variances()} if estimator in ("histogram", "spline") else {}
    )


def _with_systematics(**options):
    mc, response = _pairs("mc"), _response("histogram")
    sides = [unsmear.Pairs(mc.truth, scale * mc.measured, mc.weight) for scale in (1.02, 0.98)]
    return unsmear.unfold(
        _pairs("data"),
        response,
        backgrounds={"top": unsmear.Background(np.full(6, 12.0), 0.2, scale=1.5)},
        variations={
            "scale": tuple(
                unsmear.estimate(unsmear.Tally(EDGES).fill(each), "histogram") for each in sides
            )
        },
        **options,
    )


def _checked():
    result = unsmear.unfold(_pairs("data"), _response("histogram"))
    return {
        "closure": checks.closure(result).figures["chi2"],
        "refold": checks.refold(result).figures["chi2"],
        "own truth": checks.truth_agreement(result).figures["chi2"],
        "bottom line": checks.bottom_line(result).figures["unfolded_chi2"],
        "reweighted": checks.reweighted_closure(result, np.linspace(0.8, 1.2, 6)).figures[
            "relative_bias"
        ],
    }


def _two_dimensions():
    selection, bins = (
        unsmear.DrellYan(observable=("pt", "abs_eta")),
        ([30, 45, 70, 200], [0, 1, 2.5]),
    )
    response = unsmear.estimate(
        unsmear.process(DATA / "dy_mc.root", bins, selection=selection), "histogram"
    )
    return _spectrum(unsmear.unfold(unsmear.read(DATA / "dy_data.root", selection), response))


CALLS = {
    "read": lambda: _selected(None),
    "read all jets": lambda: _selected(
        unsmear.DrellYan(all_jets=True, jet_pt=30, muon_pt=20, opposite_charge=True)
    ),
    "tally": _tallied,
    **{
        f"estimate {name}": lambda name=name: _estimated(name)
        for name in (
            "histogram",
            "kernel",
            "local_linear",
            "local_kernel",
            "location_scale",
            "spline",
        )
    },
    **{
        f"unfold {name}": lambda method=method: _spectrum(
            unsmear.unfold(_pairs("data"), _response("histogram"), *method)
        )
        for name, method in METHODS.items()
    },
    "unfold spline": lambda: _spectrum(unsmear.unfold(_pairs("data"), _response("spline"))),
    "systematics": lambda: _spectrum(_with_systematics()),
    "bootstrap": lambda: _spectrum(
        _with_systematics(simulation=unsmear.Bootstrap(20, 3), fakes=False)
    ),
    "cross section": lambda: _spectrum(
        _with_systematics()
        .rebin([30, 55, 100, 200])
        .cross_section(80.0, luminosity_uncertainty=0.02)
    ),
    "normalised": lambda: _spectrum(_with_systematics().cross_section(normalised=True)),
    "checks": _checked,
    "two dimensions": _two_dimensions,
}
