"""A result is saved as JSON data and arrays, in the format that docs/conventions.md describes."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np

from unsmear.events.provenance import Provenance
from unsmear.exceptions import Diagnostic, Remedy, Setting
from unsmear.histfactory.uncertainties import Nuisances
from unsmear.histograms.binning import Binning
from unsmear.histograms.sumw import WeightSums
from unsmear.io.records import Arrays, Record, as_tuples, variations_of, variations_record
from unsmear.io.response_format import SavedMethod, counts_of, counts_record, is_ours
from unsmear.response.detector import Detector
from unsmear.response.response import Response
from unsmear.settings import describe, resolve
from unsmear.unfolding.inputs.data import Data
from unsmear.unfolding.intervals import FittedCurve
from unsmear.unfolding.joined import JoinedModel, joined
from unsmear.unfolding.method import Method, Scan, Solution
from unsmear.unfolding.model import BackgroundModel, ChannelModel, FineSpectrum, Model
from unsmear.unfolding.result.result import Check, Result
from unsmear.unfolding.result.spectrum import Measurement, Unfolded
from unsmear.unfolding.unfold import METHODS

_MODEL_SETTINGS = ("fakes", "luminosity_uncertainty", "simulation", "errors")
_BACKGROUND_SETTINGS = ("uncertainty", "free", "follows_luminosity")
# These are the saved keys. Each is also the name of an attribute, and must outlast its renaming.
_SCAN = ("parameter", "criterion", "chosen", "values", "scores", "residuals", "roughness")
_CHECK = ("passed", "note", "figures", "advice")
_CURVE = {"arrays": ("low", "high", "slices", "density", "modes"), "plain": ()}
_NUISANCES = {"arrays": ("pulls", "constraints", "impacts"), "plain": ("names", "sources", "free")}
_OPEN = {"open": True}  # stands for a value that advice leaves to the user


def result_record(result: Result, arrays: Arrays) -> Record:
    """Return a result's record. Its response and each of its channels are saved beside it."""
    measurement, data = result.measurement, result.measurement.data
    stages = [result] if result.counts is result else [result.counts, result]
    model = measurement.model
    if isinstance(model, JoinedModel):
        held = {"channels": {name: _channel_record(each) for name, each in model.members.items()}}
    else:
        held = {"model": _model_record(model, arrays, _detectors(result.response))}
    return {
        "stages": [_stage_record(stage, arrays) for stage in stages],
        "users_method": not is_ours(result.method, METHODS),
        "data": arrays.put(data.measured),
        "data_counts": data.counts and counts_record(data.counts, arrays),
        "data_shared": arrays.put(data.shared),
        "data_provenance": data.provenance.record(),
        **held,
        "whole": measurement.whole,
        "solution": _solution_record(measurement.solution, arrays),
        "scan": result.scan and _named(result.scan, _SCAN),
        "warnings": [_diagnostic_record(each) for each in measurement.warnings],
        "within_bins": arrays.put(measurement.within_bins),
    }


def result_of(
    record: Record, arrays: Arrays, response: Response, channels: Mapping[str, Result] | None = None
) -> Result:
    """Return the result of a record in any format, given its response and any ``channels``."""
    settings = record["stages"][0]["settings"]["method"]
    is_users = record.get("users_method")
    method = SavedMethod(settings) if is_users else resolve(settings, METHODS, "method")
    bins = response.detector.truth_bins, response.detector.measured_bins
    data = Data(
        arrays.sums(record["data"]),
        Provenance.of_record(record["data_provenance"]),
        record["data_counts"] and counts_of(record["data_counts"], arrays, *bins),
        shared=arrays.get(record.get("data_shared")),
    )
    scan = record["scan"] and Scan(*(as_tuples(record["scan"][key]) for key in _SCAN))
    joins, channels = record.get("channels", {}), channels or {}
    if "solution" in record:
        solution = _solution_of(record["solution"], arrays, method, scan)
        warned = record.get(
            "warnings", [{"cause": each, "remedies": []} for each in solution.complaints]
        )
        measurement = Measurement(
            data,
            _joined_of(joins, channels)
            if joins
            else _model_of(record["model"], arrays, _detectors(response)),
            solution,
            record["whole"],
            tuple(map(_diagnostic_of, warned)),
            arrays.get(record.get("within_bins")),
        )
    else:
        measurement = _format_1_measurement(record, arrays, response, data, method, scan)

    def of_stage(stage: Record, origin: Result | None, own: Mapping[str, Result]) -> Result:
        checks = {
            name: Check(*(each[key] for key in _CHECK if key in each))
            for name, each in stage["checks"].items()
        }
        unfolded = _unfolded_of(stage, arrays, data)
        return Result(
            unfolded, measurement, response, method, stage["settings"], checks, origin, own
        )

    first, *later = record["stages"]
    if not later:
        return of_stage(first, None, channels)
    at_first = {
        name: channels[name].per_luminosity(each["luminosity"]) for name, each in joins.items()
    }
    return of_stage(later[0], of_stage(first, None, at_first), channels)


def _named(value: object, keys: Sequence[str]) -> Record:
    return {key: getattr(value, key) for key in keys}


def _diagnostic_record(found: Diagnostic) -> Record:
    """Return a diagnostic's text for people, and its parts, so that the shell can still word it."""

    def of_setting(setting: Setting) -> Record:
        values = {
            key: _OPEN if each is ... else describe(each) for key, each in setting.values.items()
        }
        return {"owner": setting.owner, "values": values}

    remedies = [
        {"phrase": each.phrase, "settings": list(map(of_setting, each.settings))}
        for each in found.remedies
    ]
    return {"text": str(found), "cause": found.cause, "remedies": remedies}


def _diagnostic_of(record: Record) -> Diagnostic:
    def of_setting(saved: Record) -> Setting:
        values = {key: ... if each == _OPEN else each for key, each in saved["values"].items()}
        return Setting(saved["owner"], **values)

    remedies = (
        Remedy(each["phrase"], *map(of_setting, each["settings"])) for each in record["remedies"]
    )
    return Diagnostic(record["cause"], *remedies)


def _channel_record(channel: ChannelModel) -> Record:
    rows = [channel.rows.start, channel.rows.stop]
    return {"luminosity": channel.luminosity, "rows": rows, "samples": dict(channel.samples)}


def _joined_of(record: Record, channels: Mapping[str, Result]) -> Model:
    """Join the models of the channels' own results again."""
    return joined(
        {
            name: ChannelModel(
                channels[name].model, each["luminosity"], slice(*each["rows"]), each["samples"]
            )
            for name, each in record.items()
        }
    )


def _stage_record(stage: Result, arrays: Arrays) -> Record:
    """Return the record of what `rebin` and `cross_section` change."""
    unfolded = stage.unfolded
    return {
        "bins": unfolded.bins.record(),
        "values": arrays.put(unfolded.values),
        "covariances": arrays.put_each(unfolded.matrices),
        "shifts": variations_record(unfolded.shifts, arrays.put),
        "truth": arrays.put(unfolded.truth),
        "settings": stage.settings,
        "checks": {name: _named(check, _CHECK) for name, check in stage.checks.items()},
    }


def _unfolded_of(stage: Record, arrays: Arrays, data: Data) -> Unfolded:
    return Unfolded(
        Binning.of_record(stage["bins"]),
        arrays.get(stage["values"]),
        arrays.get_each(stage["covariances"]),
        variations_of(stage.get("shifts", {}), arrays.get),
        arrays.sums(stage["truth"]) or (data.counts.truth if data.counts else None),
    )


def _detectors(response: Response) -> list[Detector]:
    """List the detectors that the response's own record holds."""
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
        "parts": describe(model.parts),
        **_named(model, _MODEL_SETTINGS),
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
        parts=record.get("parts", {}),
        **{key: record[key] for key in _MODEL_SETTINGS},
    )


def _detector_record(detector: Detector, arrays: Arrays) -> Record:
    """Return the record of a response that was given as a variation: its numbers in the bins."""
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


def _fields_record(
    value: object, keys: Mapping[str, Sequence[str]], arrays: Arrays
) -> Record | None:
    if value is None:
        return None
    return {
        "arrays": arrays.put_each(_named(value, keys["arrays"])),
        "plain": _named(value, keys["plain"]),
    }


def _fields_of(record: Record, arrays: Arrays) -> Record:
    return {**arrays.get_each(record["arrays"]), **as_tuples(record["plain"])}


def _solution_record(solution: Solution, arrays: Arrays) -> Record:
    nuisances = solution.nuisances if isinstance(solution.nuisances, Nuisances) else None
    return {
        **{key: arrays.put(getattr(solution, key)) for key in ("values", "by_data", "expected")},
        "by_background": arrays.put_each(solution.by_background),
        "covariances": arrays.put_each(solution.covariances),
        "shifts": variations_record(solution.shifts, arrays.put),
        "details": describe(solution.details),
        "curve": _fields_record(solution.curve, _CURVE, arrays),
        "nuisances": _fields_record(nuisances, _NUISANCES, arrays),
        "complaints": list(map(str, solution.complaints)),
        "free_bins": solution.free_bins and _solution_record(solution.free_bins, arrays),
        "expected_by_sample": arrays.put_each(solution.expected_by_sample),
    }


def _solution_of(record: Record, arrays: Arrays, method: Method, scan: Scan | None) -> Solution:
    free_bins: Any = record.get("free_bins")
    return Solution(
        arrays.get(record["values"]),
        arrays.get(record["by_data"]),
        arrays.get_each(record["by_background"]),
        arrays.get_each(record["covariances"]),
        variations_of(record["shifts"], arrays.get),
        method,
        arrays.get(record["expected"]),
        record["details"],
        record["curve"] and FittedCurve(**_fields_of(record["curve"], arrays)),
        record["nuisances"] and Nuisances(**_fields_of(record["nuisances"], arrays)),
        scan,
        tuple(record["complaints"]),
        free_bins=free_bins and _solution_of(free_bins, arrays, method, None),
        expected_by_sample=arrays.get_each(record.get("expected_by_sample", {})),
    )


def _format_1_measurement(
    record: Record,
    arrays: Arrays,
    response: Response,
    data: Data,
    method: Method,
    scan: Scan | None,
) -> Measurement:
    """Read a measurement of format 1, which kept the data less all backgrounds as one."""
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
