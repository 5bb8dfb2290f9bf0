"""A method may take the simulation's smooth truth and fakes in place of its raw counts."""

from dataclasses import dataclass, field, fields, replace
from functools import cached_property

import numpy as np

from unsmear.exceptions import Diagnostic, InputError, Remedy, Setting
from unsmear.histograms.binning import Binning
from unsmear.histograms.sumw import WeightSums
from unsmear.numerics.arrays import Floats, ratio
from unsmear.response.detector import Detector
from unsmear.response.folding import Folding
from unsmear.unfolding.model import Model


@dataclass(frozen=True, eq=False)
class SmoothedDetector(Detector):
    """A smoothed detector has its truth and its fakes from a ``folding`` on narrow truth cells.

    ``merging`` sums the measured pieces of that into the bins.
    """

    folding: Folding = field(kw_only=True)
    merging: Floats = field(kw_only=True)

    @cached_property
    def fakes(self) -> WeightSums:
        """The fakes without a truth, and those from beyond the bins."""
        folding = self.folding
        beyond = self.merging @ folding.matrix * (folding.cells.bins < 0)
        modes = np.vstack([folding.fake_modes @ self.merging.T, folding.spectrum_modes @ beyond.T])
        return WeightSums(
            self.merging @ folding.fakes + beyond @ folding.spectrum, (modes**2).sum(0)
        )

    @cached_property
    def truth_variances(self) -> Floats:
        summing = self.folding.cells.into_bins(len(self.truth))
        return np.asarray(((self.folding.spectrum_modes @ summing.T) ** 2).sum(0))


def smoothed(model: Model) -> Model:
    """Return the model with a `SmoothedDetector`."""
    detector, bins = model.detector, model.detector.measured_bins
    if isinstance(detector, SmoothedDetector):
        return model
    if detector.smooth is None:
        cause = "a method that is to be smooth needs a response with a smooth spectrum"
        raise InputError(Diagnostic(cause, Remedy("estimate it with {}", Setting("Spline"))))
    folding = detector.smooth.folding(np.array(bins.axes[0].edges))
    merging = bins.merging(Binning(bins.axes), "the bins")
    summing = folding.cells.into_bins(len(detector.truth))
    truth = summing @ folding.spectrum
    own = {each.name: getattr(detector, each.name) for each in fields(Detector)}
    own |= {
        "matrix": ratio(merging @ (folding.matrix * folding.spectrum) @ summing.T, truth),
        "truth": truth,
    }
    return replace(model, detector=SmoothedDetector(**own, folding=folding, merging=merging))


def smoothed_covariance(model: Model, values: Floats, by_data: Floats, by_truth: Floats) -> Floats:
    """Return the simulation's covariance of a solution x, whose Jacobian by the data is J.

    A fluctuation that raises the simulation's measured counts m at a fixed truth t acts as a fall
    of the data would. With the scale s = x / t, and the fraction g that is not fake,
        dx = −J (s dm − K s dt / g) + (∂x/∂t) dt.
    This is exact where the refolded result equals the data. Beyond the bins, s is that of the data
    where the events are measured.
    """
    detector = model.detector
    assert isinstance(detector, SmoothedDetector)
    folding, merging = detector.folding, detector.merging
    summing, matrix = folding.cells.into_bins(len(values)), merging @ folding.matrix
    excess = ratio(model.refolded(values) - model.background, detector.measured)
    scale = ratio(values, detector.truth)
    by_cell = np.where(
        summing.any(0), scale @ summing, ratio(excess @ matrix, matrix.sum(0)) * model.fakes
    )
    by_total = by_truth + by_data @ ratio(detector.matrix * scale, model.genuine[:, None])
    modes = [
        folding.spectrum_modes @ (by_total @ summing - by_data @ (matrix * by_cell)).T,
        folding.fake_modes @ (by_data * excess @ merging).T * model.fakes,
        folding.noise(folding.spectrum * by_cell) @ (by_data @ merging).T,
    ]
    return np.asarray(np.vstack(modes).T @ np.vstack(modes))
