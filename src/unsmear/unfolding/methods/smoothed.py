"""A detector whose truth and fakes are the simulation's smooth ones, in place of its raw counts."""

from dataclasses import dataclass, field, fields, replace
from functools import cached_property

import numpy as np

from unsmear.exceptions import InputError
from unsmear.histograms.binning import Binning
from unsmear.histograms.sumw import WeightSums
from unsmear.numerics.arrays import Floats, ratio
from unsmear.response.detector import Detector
from unsmear.response.folding import Folding
from unsmear.unfolding.model import Model


@dataclass(frozen=True, eq=False)
class SmoothedDetector(Detector):
    """``folding`` has the narrow truth cells, and ``merging`` sums its measured pieces into the
    bins.
    """

    folding: Folding = field(kw_only=True)
    merging: Floats = field(kw_only=True)

    @cached_property
    def fakes(self) -> WeightSums:
        """Those without a truth, and those from beyond the bins."""
        folding = self.folding
        beyond = self.merging @ folding.matrix * (folding.cells.bins < 0)
        modes = np.vstack([folding.fake_modes @ self.merging.T, folding.spectrum_modes @ beyond.T])
        return WeightSums(
            self.merging @ folding.fakes + beyond @ folding.spectrum, (modes**2).sum(0)
        )

    @cached_property
    def truth_variances(self) -> Floats:
        return np.asarray(
            (
                (self.folding.spectrum_modes @ self.folding.cells.into_bins(len(self.truth)).T) ** 2
            ).sum(0)
        )


def smoothed(model: Model) -> Model:
    """The model with a `SmoothedDetector`."""
    detector, bins = model.detector, model.detector.measured_bins
    if isinstance(detector, SmoothedDetector):
        return model
    if detector.smooth is None:
        raise InputError(
            "smooth=True needs a response with a smooth spectrum; estimate it with Spline()"
        )
    folding = detector.smooth.folding(np.array(bins.axes[0].edges))
    merging, summing = (
        bins.merging(Binning(bins.axes), "the bins"),
        folding.cells.into_bins(len(detector.truth)),
    )
    truth = summing @ folding.spectrum
    own = {each.name: getattr(detector, each.name) for each in fields(Detector)}
    own |= {
        "matrix": ratio(merging @ (folding.matrix * folding.spectrum) @ summing.T, truth),
        "truth": truth,
    }
    return replace(model, detector=SmoothedDetector(**own, folding=folding, merging=merging))


def smoothed_covariance(model: Model, values: Floats, by_data: Floats, by_truth: Floats) -> Floats:
    """The covariance of a solution x from the simulation's statistics, for the Jacobians J by the
    observed counts.

    A fluctuation that raises the simulation's measured counts m at a fixed truth t acts as a fall
    of the data would. With the scale s = x / t, and the fraction g that is not fake,
        dx = −J (s dm − K s dt / g) + (∂x/∂t) dt.
    This is exact where the refolded result equals the data. Beyond the bins, s is that of the data
    where the events are measured.
    """
    detector = model.detector
    assert isinstance(detector, SmoothedDetector)
    folding, merging, summing = (
        detector.folding,
        detector.merging,
        detector.folding.cells.into_bins(len(values)),
    )
    matrix, excess = (
        merging @ folding.matrix,
        ratio(model.refolded(values) - model.background, detector.measured),
    )
    scale = ratio(values, detector.truth)
    by_cell = np.where(
        summing.any(0), scale @ summing, ratio(excess @ matrix, matrix.sum(0)) * model.fakes
    )
    by_total = by_truth + by_data @ ratio(detector.matrix * scale, model.genuine[:, None])
    modes = [
        folding.spectrum_modes @ (by_total @ summing - by_data @ (matrix * by_cell)).T,
        folding.fake_modes @ (by_data * excess @ merging).T * model.fakes,
    ]
    if folding.noise:
        modes.append(folding.noise(folding.spectrum * by_cell) @ (by_data @ merging).T)
    return np.asarray(np.vstack(modes).T @ np.vstack(modes))
