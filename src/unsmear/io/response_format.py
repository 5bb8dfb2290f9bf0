"""A response as JSON data and arrays, and back. This is the saved format: see docs/conventions.md.

Every key is spelled out here, so that renaming a field cannot change a file. A user's own estimator
or method is not held, and a stand-in takes its place.
"""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any, NoReturn

from unsmear.estimators.estimate import ESTIMATORS
from unsmear.exceptions import InputError
from unsmear.histograms.binning import Binning
from unsmear.histograms.sumw import PairedSums
from unsmear.io.records import Arrays, Record, variations_of, variations_record
from unsmear.response.detector import Estimate, Noise, Simulation
from unsmear.response.estimator import Estimator
from unsmear.response.folding import FittedFolding, TruthCells
from unsmear.response.response import Response, with_smooth_fit
from unsmear.settings import describe, resolve
from unsmear.tally.cells import FineCells
from unsmear.tally.grid import Grid
from unsmear.tally.migration import MigrationCounts
from unsmear.tally.tally import Tally
from unsmear.unfolding.method import Method, Solution
from unsmear.unfolding.model import Model


class Saved:
    """A stand-in has the name and the settings that were saved, so that it is described and saved
    again as they were.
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
    """Say whether an estimator or a method can be made again from its name.

    A user's class may have taken one of our names.
    """
    return type(settings) is registry.get(settings.name)


def counts_record(counts: MigrationCounts, arrays: Arrays) -> Record:
    """Return the record of the counts in the bins, without the bins."""
    return {
        "migration": arrays.put(counts.migration),
        "lost": arrays.put(counts.lost),
        "fakes": arrays.put(counts.fakes),
        "migration_truth": arrays.put(counts.migration_truth),
        "migration_cross": arrays.put(counts.migration_cross),
    }


def counts_of(record: Record, arrays: Arrays, truth: Binning, measured: Binning) -> MigrationCounts:
    """Return the counts of a record. Format 1 had one weight, and so lacks the last two keys."""
    return MigrationCounts(
        truth,
        measured,
        arrays.sums(record["migration"]),
        arrays.sums(record["lost"]),
        arrays.sums(record["fakes"]),
        arrays.sums(record.get("migration_truth")),
        arrays.get(record.get("migration_cross")),
    )


def response_record(response: Response, arrays: Arrays) -> Record:
    """Return the record of a response and its variations, without their tallies."""
    estimator, detector = response.estimator, response.detector
    if response.tally is not None:
        estimator = estimator.recordable(Simulation.of(response.tally))
    return {
        "estimator": describe(estimator),
        "users_estimator": not is_ours(estimator, ESTIMATORS),
        "truth_bins": detector.truth_bins.record(),
        "measured_bins": detector.measured_bins.record(),
        **_fit_record(response, arrays),
        "variations": variations_record(response.variations, partial(_fit_record, arrays=arrays)),
    }


def response_of(record: Record, arrays: Arrays, tally: Tally | None) -> Response:
    """Return the response of a record, given the tally that was saved beside it."""
    settings = record["estimator"]
    estimator = (
        SavedEstimator(settings)
        if record.get("users_estimator")
        else resolve(settings, ESTIMATORS, "estimator")
    )
    bins = Binning.of_record(record["truth_bins"]), Binning.of_record(record["measured_bins"])

    def made(fit: Record, simulation: Tally | None, nominal: Response | None = None) -> Response:
        counts = counts_of(fit["counts"], arrays, *bins)
        cells = _cells_of(fit.get("histograms"), arrays)
        response = Response(
            counts, _estimate_of(fit, arrays), estimator, simulation, nominal=nominal, cells=cells
        )
        return response if "smooth" in fit else with_smooth_fit(response)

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
        "noise": fit.noise and _noise_record(fit.noise, arrays),
        "details": describe(fit.details),
        "complaints": fit.complaints,
        "smooth": fit.smooth and _smooth_record(fit.smooth, arrays),
        "histograms": response.cells and _cells_record(response.cells, arrays),
    }


def _estimate_of(record: Record, arrays: Arrays) -> Estimate:
    return Estimate(
        arrays.get(record["matrix"]),
        arrays.get(record["truth"]),
        _noise_of(record["noise"], arrays),
        record["details"],
        tuple(record["complaints"]),
        smooth=_smooth_of(record.get("smooth"), arrays),
    )


def _noise_record(noise: Noise, arrays: Arrays) -> Record:
    return {
        "counted": arrays.put(noise.counted),
        "modes": arrays.put(noise.modes),
        "column_modes": arrays.put(noise.column_modes),
        "allowed": arrays.put(noise.allowed),
        "dropped": arrays.put(noise.dropped),
    }


def _noise_of(record: Record | None, arrays: Arrays) -> Noise | None:
    if record is None:
        return None
    keys = ("counted", "modes", "column_modes", "allowed", "dropped")  # two are new in format 3
    return Noise(*(arrays.get(record.get(key)) for key in keys))


def _smooth_record(smooth: FittedFolding, arrays: Arrays) -> Record:
    return {
        "measured_edges": arrays.put(smooth.edges),
        "cell_low": arrays.put(smooth.cells.low),
        "cell_high": arrays.put(smooth.cells.high),
        "cell_slices": arrays.put(smooth.cells.slices),
        "cell_bins": arrays.put(smooth.cells.bins),
        "spectrum": arrays.put(smooth.spectrum),
        "matrix": arrays.put(smooth.matrix),
        "fit_modes": arrays.put(smooth.fit_modes),
        "spectrum_modes": arrays.put(smooth.spectrum_modes),
        "least_shares": arrays.put(smooth.least_shares),
        "knows_noise": smooth.knows_noise,
        "given_spectrum": smooth.given_spectrum,
        "dispersion": smooth.dispersion,
    }


def _smooth_of(record: Record | None, arrays: Arrays) -> FittedFolding | None:
    if record is None:
        return None
    cell_keys = "cell_low", "cell_high", "cell_slices", "cell_bins"
    return FittedFolding(
        arrays.get(record["measured_edges"]),
        TruthCells(*(arrays.get(record[key]) for key in cell_keys)),
        arrays.get(record["spectrum"]),
        arrays.get(record["matrix"]),
        arrays.get(record["fit_modes"]),
        arrays.get(record["spectrum_modes"]),
        arrays.get(record["least_shares"]),
        record["knows_noise"],
        record["given_spectrum"],
        record["dispersion"],
    )


def _cells_record(cells: FineCells, arrays: Arrays) -> Record:
    return {
        "truth_grid": cells.truth_grid.record(),
        "measured_grid": cells.measured_grid.record(),
        "keys": arrays.put(cells.keys),
        "sums": [arrays.put(sums) for sums in cells.weights.arrays],
    }


def _cells_of(record: Record | None, arrays: Arrays) -> FineCells | None:
    if record is None:
        return None
    grids = Grid.of_record(record["truth_grid"]), Grid.of_record(record["measured_grid"])
    sums = PairedSums.of(*map(arrays.get, record["sums"]))
    return FineCells(*grids, arrays.get(record["keys"]), sums)
