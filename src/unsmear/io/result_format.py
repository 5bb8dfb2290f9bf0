"""A result as JSON data and arrays, and back. This is the saved format: see docs/conventions.md."""

from collections.abc import Sequence
from dataclasses import asdict
from functools import partial

import numpy as np

from unsmear.events.provenance import Provenance
from unsmear.histfactory.uncertainties import Nuisances
from unsmear.histograms.sumw import WeightSums
from unsmear.io.records import (
    Arrays,
    Record,
    as_tuples,
    binning_of,
    binning_record,
    variations_of,
    variations_record,
)
from unsmear.io.response_format import SavedMethod, counts_of, counts_record, is_ours
from unsmear.response.detector import Detector
from unsmear.response.response import Response
from unsmear.settings import describe, resolve
from unsmear.unfolding.inputs import Data
from unsmear.unfolding.intervals import FittedCurve
from unsmear.unfolding.method import Method, Scan, Solution
from unsmear.unfolding.model import BackgroundModel, FineSpectrum, Model
from unsmear.unfolding.result.result import Check, Result
from unsmear.unfolding.result.spectrum import Measurement, Unfolded
from unsmear.unfolding.unfold import METHODS

_MODEL_SETTINGS = ("fakes", "luminosity_uncertainty", "simulation", "errors")
_BACKGROUND_SETTINGS = ("uncertainty", "free", "follows_luminosity")


def result_record(result: Result, arrays: Arrays) -> Record:
    measurement, data = result.measurement, result.measurement.data
    stages = [result] if result.counts is result else [result.counts, result]
    return {
        "stages": [_stage_record(stage, arrays) for stage in stages],
        "users_method": not is_ours(result.method, METHODS),
        "data": arrays.put(data.measured),
        "data_counts": data.counts and counts_record(data.counts, arrays),
        "data_shared": arrays.put(data.shared),
        "data_provenance": asdict(data.provenance),
        "model": _model_record(measurement.model, arrays, _detectors(result.response)),
        "whole": measurement.whole,
        "solution": _solution_record(measurement.solution, arrays),
        "scan": result.scan and asdict(result.scan),
    }


def result_of(record: Record, arrays: Arrays, response: Response) -> Result:
    settings = record["stages"][0]["settings"]["method"]
    method = (
        SavedMethod(settings)
        if record.get("users_method")
        else resolve(settings, METHODS, "method")
    )
    bins = response.detector.truth_bins, response.detector.measured_bins
    data = Data(
        arrays.sums(record["data"]),
        Provenance.of_record(record["data_provenance"]),
        record["data_counts"] and counts_of(record["data_counts"], arrays, *bins),
        shared=arrays.get(record.get("data_shared")),
    )
    scan = record["scan"] and Scan(**as_tuples(record["scan"]))
    if "model" in record:
        model = _model_of(record["model"], arrays, _detectors(response))
        measurement = Measurement(
            data, model, _solution_of(record["solution"], arrays, method, scan), record["whole"]
        )
    else:
        measurement = _format_1_measurement(record, arrays, response, data, method, scan)
    result: Result | None = None
    for stage in record["stages"]:
        checks = {name: Check(**check) for name, check in stage["checks"].items()}
        result = Result(
            _unfolded_of(stage, arrays, data),
            measurement,
            response,
            method,
            stage["settings"],
            checks,
            result,
        )
    assert result is not None
    return result


def _stage_record(stage: Result, arrays: Arrays) -> Record:
    """What `rebin` and `cross_section` change."""
    unfolded = stage.unfolded
    return {
        "bins": binning_record(unfolded.bins),
        "values": arrays.put(unfolded.values),
        "covariances": arrays.put_each(unfolded.matrices),
        "shifts": variations_record(unfolded.shifts, arrays.put),
        "truth": arrays.put(unfolded.truth),
        "settings": stage.settings,
        "checks": {name: asdict(check) for name, check in stage.checks.items()},
    }


def _unfolded_of(stage: Record, arrays: Arrays, data: Data) -> Unfolded:
    return Unfolded(
        binning_of(stage["bins"]),
        arrays.get(stage["values"]),
        arrays.get_each(stage["covariances"]),
        variations_of(stage.get("shifts", {}), arrays.get),
        arrays.sums(stage["truth"]) or (data.counts.truth if data.counts else None),
    )


def _detectors(response: Response) -> list[Detector]:
    """Those that the response's own record holds."""
    return [
        response.detector,
        *(each.detector for varied in response.variations.values() for each in varied),
    ]


def _model_record(model: Model, arrays: Arrays, known: Sequence[Detector]) -> Record:
    detector = model.detector
    place = next((place for place, each in enumerate(known) if each is detector), None)
    backgrounds = {
        name: {
            "spectrum": arrays.put(each.spectrum),
            "covariance": arrays.put(each.covariance),
            "fine": _fine_record(each.fine, arrays),
            **{key: describe(getattr(each, key)) for key in _BACKGROUND_SETTINGS},
        }
        for name, each in model.backgrounds.items()
    }
    return {
        "observed": arrays.put(model.observed),
        "covariance": arrays.put(model.covariance),
        "fine": _fine_record(model.fine, arrays),
        "detector": _detector_record(detector, arrays) if place is None else place,
        "backgrounds": backgrounds,
        "variations": variations_record(
            model.variations, partial(_model_record, arrays=arrays, known=known)
        ),
        **{key: getattr(model, key) for key in _MODEL_SETTINGS},
    }


def _model_of(record: Record, arrays: Arrays, known: Sequence[Detector]) -> Model:
    detector = record["detector"]
    backgrounds = {
        name: BackgroundModel(
            arrays.sums(each["spectrum"]),
            arrays.get(each["covariance"]),
            _fine_of(each["fine"], arrays),
            **{key: each[key] for key in _BACKGROUND_SETTINGS},
        )
        for name, each in record["backgrounds"].items()
    }
    return Model(
        arrays.sums(record["observed"]),
        arrays.get(record["covariance"]),
        known[detector] if isinstance(detector, int) else _detector_of(detector, arrays, known[0]),
        fine=_fine_of(record["fine"], arrays),
        backgrounds=backgrounds,
        variations=variations_of(
            record["variations"], partial(_model_of, arrays=arrays, known=known)
        ),
        **{key: record[key] for key in _MODEL_SETTINGS},
    )


def _detector_record(detector: Detector, arrays: Arrays) -> Record:
    """Of an alternative response that was given to `unfold`: its numbers in the bins, without its
    tally.
    """
    fitted = {"matrix": detector.matrix, "truth": detector.truth}
    return {"counts": counts_record(detector.counts, arrays), **arrays.put_each(fitted)}


def _detector_of(record: Record, arrays: Arrays, nominal: Detector) -> Detector:
    counts = counts_of(record["counts"], arrays, nominal.truth_bins, nominal.measured_bins)
    return Detector(counts, arrays.get(record["matrix"]), arrays.get(record["truth"]), None)


def _fine_record(fine: FineSpectrum | None, arrays: Arrays) -> Record | None:
    return (
        None if fine is None else {"edges": arrays.put(fine.edges), "sums": arrays.put(fine.sums)}
    )


def _fine_of(record: Record | None, arrays: Arrays) -> FineSpectrum | None:
    return (
        None
        if record is None
        else FineSpectrum(arrays.get(record["edges"]), arrays.sums(record["sums"]))
    )


def _solution_record(solution: Solution, arrays: Arrays) -> Record:
    return {
        **{key: arrays.put(getattr(solution, key)) for key in ("values", "by_data", "expected")},
        "by_background": arrays.put_each(solution.by_background),
        "covariances": arrays.put_each(solution.covariances),
        "shifts": variations_record(solution.shifts, arrays.put),
        "details": describe(solution.details),
        "curve": arrays.put_fields(solution.curve),
        "nuisances": arrays.put_fields(solution.nuisances),
        "complaints": solution.complaints,
    }


def _solution_of(record: Record, arrays: Arrays, method: Method, scan: Scan | None) -> Solution:
    return Solution(
        arrays.get(record["values"]),
        arrays.get(record["by_data"]),
        arrays.get_each(record["by_background"]),
        arrays.get_each(record["covariances"]),
        variations_of(record["shifts"], arrays.get),
        method,
        arrays.get(record["expected"]),
        record["details"],
        arrays.get_fields(FittedCurve, record["curve"]),
        arrays.get_fields(Nuisances, record["nuisances"]),
        scan,
        tuple(record["complaints"]),
    )


def _format_1_measurement(
    record: Record,
    arrays: Arrays,
    response: Response,
    data: Data,
    method: Method,
    scan: Scan | None,
) -> Measurement:
    """Format 1 kept the data less all backgrounds, and the covariance of that difference."""
    stage, by_data = record["stages"][0], arrays.get(record["slopes"])
    settings, covariance = stage["settings"], arrays.get(record["signal_covariance"])
    summed = data.measured.values - arrays.get(record["signal"])
    backgrounds = {}
    if settings["backgrounds"]:
        none = np.zeros(len(summed))
        backgrounds[" + ".join(settings["backgrounds"])] = BackgroundModel(
            WeightSums(summed, none), none
        )
    model = Model(
        data.measured,
        covariance,
        response.detector,
        settings["fakes"],
        None,
        backgrounds,
        errors=by_data is not None,
    )
    covariances = arrays.get_each(stage["covariances"])
    solution = Solution(
        arrays.get(stage["values"]), by_data, covariances=covariances, held=method, scan=scan
    )
    return Measurement(data, model, solution, whole=not (backgrounds or settings["variations"]))
