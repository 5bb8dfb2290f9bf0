"""A response as JSON data and arrays, and back. This is the saved format: see docs/conventions.md.

What a file has in place of a user's own estimator or method, whose code it does not hold.
"""

from collections.abc import Mapping
from dataclasses import fields, replace
from functools import partial
from typing import Any, NoReturn

from unsmear.estimators.estimate import ESTIMATORS
from unsmear.exceptions import InputError
from unsmear.histograms.binning import Binning
from unsmear.io.records import (
    Arrays,
    Record,
    binning_of,
    binning_record,
    variations_of,
    variations_record,
)
from unsmear.response.detector import Estimate, Noise, Simulation
from unsmear.response.estimator import Estimator
from unsmear.response.response import Response
from unsmear.settings import describe, resolve
from unsmear.tally.migration import MigrationCounts
from unsmear.tally.tally import Tally
from unsmear.unfolding.method import Method, Solution
from unsmear.unfolding.model import Model


class Saved:
    """Has the name and the settings that were saved, so that it is described and saved again as
    they were.
    """

    def __init__(self, settings: Mapping[str, Any]) -> None:
        self._settings = dict(settings)
        self.__dict__["name"] = settings["name"]

    def description(self) -> dict[str, Any]:
        return self._settings

    def __eq__(self, other: object) -> bool:
        return bool(describe(other) == self._settings)

    def __hash__(self) -> int:
        return hash(self._settings["name"])

    def __repr__(self) -> str:
        return f"<{self._settings}, from a file>"

    def _refuse(self, kind: str, cure: str) -> NoReturn:
        raise InputError(
            f"the {kind} {self._settings['name']} is a user's own, which a file does not hold; "
            f"{cure}"
        )


class SavedEstimator(Saved, Estimator):
    def fit(self, simulation: Simulation) -> Estimate:
        self._refuse("estimator", "estimate response.tally again with it")


class SavedMethod(Saved, Method):
    def solve(self, model: Model) -> Solution:
        self._refuse("method", "unfold again with it")


def is_ours(settings: Any, registry: Mapping[str, type]) -> bool:
    """Whether it can be made again from its name. A user's class may have taken one of our
    names.
    """
    return type(settings) is registry.get(settings.name)


def counts_record(counts: MigrationCounts, arrays: Arrays) -> Record:
    return {field.name: arrays.put(getattr(counts, field.name)) for field in fields(counts)[2:]}


def counts_of(record: Record, arrays: Arrays, truth: Binning, measured: Binning) -> MigrationCounts:
    parts = {
        name: arrays.get(part) if name == "migration_cross" else arrays.sums(part)
        for name, part in record.items()
    }
    return MigrationCounts(truth, measured, **parts)


def response_record(response: Response, arrays: Arrays) -> Record:
    estimator, detector = response.estimator, response.detector
    if response.tally is not None:
        estimator = estimator.recordable(Simulation.of(response.tally))
    return {
        "estimator": describe(estimator),
        "users_estimator": not is_ours(estimator, ESTIMATORS),
        "truth_bins": binning_record(detector.truth_bins),
        "measured_bins": binning_record(detector.measured_bins),
        **_fit_record(response, arrays),
        "variations": variations_record(response.variations, partial(_fit_record, arrays=arrays)),
    }


def response_of(record: Record, arrays: Arrays, tally: Tally | None) -> Response:
    settings = record["estimator"]
    estimator = (
        SavedEstimator(settings)
        if record.get("users_estimator")
        else resolve(settings, ESTIMATORS, "estimator")
    )
    bins = binning_of(record["truth_bins"]), binning_of(record["measured_bins"])

    def made(fit: Record, simulation: Tally | None, nominal: Response | None = None) -> Response:
        counts = counts_of(fit["counts"], arrays, *bins)
        return Response(counts, _estimate_of(fit, arrays), estimator, simulation, nominal=nominal)

    nominal, variations = made(record, tally), {}
    for name, fits in variations_of(record.get("variations", {}), dict).items():
        tallies = tally.variations[name] if tally else [None] * len(fits)
        variations[name] = fits.with_members(
            made(*each, nominal) for each in zip(fits, tallies, strict=True)
        )
    return replace(nominal, variations=variations) if variations else nominal


def _fit_record(response: Response, arrays: Arrays) -> Record:
    fit = response.estimate
    return {
        "counts": counts_record(response.detector.counts, arrays),
        "matrix": arrays.put(fit.matrix),
        "truth": arrays.put(fit.truth),
        "noise": fit.noise and arrays.put_each(vars(fit.noise)),
        "details": describe(fit.details),
        "complaints": fit.complaints,
    }


def _estimate_of(record: Record, arrays: Arrays) -> Estimate:
    noise = record["noise"] and Noise(**arrays.get_each(record["noise"]))
    matrix, truth = arrays.get(record["matrix"]), arrays.get(record["truth"])
    return Estimate(matrix, truth, noise, record["details"], tuple(record["complaints"]))
