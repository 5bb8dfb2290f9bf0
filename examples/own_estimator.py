"""An estimator of your own: one Gaussian resolution, proportional to the true value, and counted
efficiencies.
"""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
from scipy.stats import norm

import unsmear

DATA = Path(__file__).parent.parent / "data"
EDGES = np.array([40, 50, 65, 85, 110, 150, 200, 300])


@dataclass(frozen=True)
class GaussianResolution(unsmear.Estimator):
    scale: float = 1.0
    resolution: float = 0.1

    def fit(self, simulation):
        counts = simulation.counts
        x, y = (np.array(bins.axes[0].edges) for bins in (counts.truth_bins, counts.measured_bins))
        points = np.linspace(x[:-1], x[1:], 21)[1::2]  # ten in each truth bin
        below = norm.cdf(y[:, None, None], self.scale * points, self.resolution * points)
        shape = np.diff(
            np.average(below, axis=1, weights=np.broadcast_to(points**-3.0, below.shape)), axis=0
        )
        return unsmear.Estimate(shape / shape.sum(0) * counts.matrix.sum(0), counts.truth.values)


simulation = unsmear.process(DATA / "dy_mc.root", EDGES)
estimator = GaussianResolution(scale=1.03, resolution=0.12)
print(unsmear.checks.compare_estimators(simulation, [estimator, "histogram", "spline"]))

# The estimate states no noise, so a bootstrap finds the simulation's error.
print(unsmear.unfold(unsmear.read(DATA / "dy_data.root"), unsmear.estimate(simulation, estimator)))
