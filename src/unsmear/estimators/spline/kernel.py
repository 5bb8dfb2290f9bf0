"""The fitted spline as a kernel: its density, and its integrals with their uncertainty."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from scipy import sparse

from unsmear.estimators.resolution import LocationScaleCurve
from unsmear.estimators.spline.cells import Boxes
from unsmear.estimators.spline.model import KernelModel, KernelPrediction, Predictor
from unsmear.numerics.arrays import Floats, Ints, sum_by
from unsmear.numerics.penalised import Fit
from unsmear.response.kernel import FittedKernel, Modes

# For the density's area, which an edge of the acceptance may cut within a node.
_POINTS_IN_NODE = 32
_TINY = 1e-300


@dataclass(frozen=True)
class Stretch:
    """A stretch goes from the measured value to the model's y.

    They differ for a variation that moves a threshold.
    """

    offset: float = 0.0
    slope: float = 1.0
    within: tuple[float, float] = (-np.inf, np.inf)
    """The measured values beyond which nothing was seen. What the moved model puts there stays just
    inside.
    """

    def __call__(self, y: Floats) -> Floats:
        return self.offset + self.slope * y

    def of_edges(self, edges: Floats) -> Floats:
        """Return the model's y at the edges of measured bins."""
        return np.where(
            edges <= self.within[0], -np.inf, np.where(edges >= self.within[1], np.inf, self(edges))
        )


@dataclass(frozen=True, eq=False)
class SplineKernel(FittedKernel):
    """The kernel is the model at its fitted coefficients."""

    model: KernelModel
    fit: Fit
    stretch: Stretch = field(default_factory=Stretch)

    @cached_property
    def _trend(self) -> LocationScaleCurve:
        return self.model.trend_at(self.fit.coefficients)

    def density(self, y: Floats, x: float) -> Floats:
        """Return the density, with η interpolated between the nodes' centres."""
        shape, parts = self.model.shape, self.model.parts(self.fit.coefficients)
        location, scale = self._trend(np.array([x]))
        log_density = np.log(
            self.model.masses(self.model.drift(np.array([x])), parts)[0] / shape.widths + _TINY
        )
        centres = location + scale * (shape.edges[:-1] + shape.widths / 2)

        def unnormalised(at: Floats) -> Floats:
            smeared = np.exp(np.interp(at, centres, log_density, -np.inf, -np.inf))
            return np.asarray(smeared * self.model.acceptance(at, parts.accepting))

        steps = np.arange(0, len(shape.widths), 1 / _POINTS_IN_NODE)
        points = location + scale * np.interp(steps, np.arange(len(shape.edges)), shape.edges)
        return (
            self.stretch.slope
            * unnormalised(self.stretch(y))
            / max(float(np.trapezoid(unnormalised(points), points)), _TINY)
        )

    @property
    def kinks(self) -> Floats:
        """The limits of the acceptance, and the knots of its sharp edge."""
        acceptance = self.model.acceptance
        places = np.r_[acceptance.limits, acceptance.knots[: acceptance.sharp + 1]]
        return (acceptance.y_edges[places] - self.stretch.offset) / self.stretch.slope

    def integrals(self, x: Floats, measured_edges: Floats) -> Floats:
        return self.binned(Boxes(x, np.zeros(len(x))), measured_edges).probabilities

    def probabilities(
        self, x: Floats, half_widths: Floats, measured_edges: Floats
    ) -> tuple[Floats, Modes | None]:
        # The scale is that at a box's centre, so a box should be no wider than the resolution.
        blur = np.abs(self._trend(x + half_widths)[0] - self._trend(x - half_widths)[0]) / 2
        binned = self.binned(Boxes(x, blur), measured_edges)
        return binned.probabilities, binned.modes

    def binned(self, boxes: Boxes, measured_edges: Floats) -> "BinnedKernel":
        """Return the kernel's integrals over bins of y, for each box."""
        breaks = self.stretch.of_edges(measured_edges)
        edges = self.model.partition_with(breaks, boxes, self.fit.coefficients)
        prediction = Predictor(self.model, boxes, edges)(self.fit.coefficients)
        bin_of_cell = np.searchsorted(breaks, edges[:, :-1], "right")
        return BinnedKernel(prediction, self.fit, bin_of_cell, len(measured_edges) + 1)


@dataclass(frozen=True, eq=False)
class BinnedKernel:
    """The predicted cells are summed into measured bins."""

    prediction: KernelPrediction
    fit: Fit
    bin_of_cell: Ints
    """The bin of each [row, cell], counted like ``bins`` with an underflow and an overflow."""
    bins: int

    @cached_property
    def probabilities(self) -> Floats:
        """The probabilities P(measured bin | row), as [row, bin]."""
        rows = len(self.bin_of_cell)
        place = np.arange(rows)[:, None] * self.bins + self.bin_of_cell
        sums = sum_by(place.ravel(), self.prediction.probabilities.ravel(), rows * self.bins)
        return sums.reshape(rows, self.bins)[:, 1:-1]

    @cached_property
    def _relative_changes(self) -> Floats:
        """The relative changes of the cells' probabilities, for each of the fit's independent
        errors, as [flat cell, mode].
        """
        return self.prediction.jacobian().times(self.fit.errors).reshape(self.bin_of_cell.size, -1)

    def column_modes(self, weights: Floats, column: Ints, columns: int) -> Floats:
        """Return the one-sigma changes of weighted sums of rows, each row in one ``column``, as
        [mode, bin, column].
        """
        place = self.bin_of_cell * columns + column[:, None]
        cells = (weights[:, None] * self.prediction.probabilities).ravel()
        summing = sparse.csc_array(
            (cells, place.ravel(), np.arange(place.size + 1)), (self.bins * columns, place.size)
        )
        modes: Floats = (summing @ self._relative_changes).T.reshape(-1, self.bins, columns)[
            :, 1:-1
        ]
        return modes

    def modes(self, weights: Floats) -> Floats:
        """Return the one-sigma changes of ``weights @ probabilities``, as [mode, bin]."""
        return self.column_modes(weights, np.zeros(len(weights), np.int64), 1)[:, :, 0]
