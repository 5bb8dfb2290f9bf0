"""An unfolding method of your own: least squares that keeps every bin at or above 0."""

from pathlib import Path

import numpy as np
from scipy.optimize import nnls

import unsmear

DATA = Path(__file__).parent.parent / "data"
EDGES = [20, 35, 55, 85, 130, 200, 400]


class NonNegative(unsmear.Method):
    def solve(self, model):
        # The signal is the data less backgrounds and fakes. Its covariance is a matrix, or just the
        # diagonal.
        covariance = model.signal_covariance
        root = np.linalg.cholesky(covariance if covariance.ndim == 2 else np.diag(covariance))
        values, _ = nnls(
            np.linalg.solve(root, model.detector.matrix), np.linalg.solve(root, model.signal)
        )
        return unsmear.Solution(values)


# Only values were given: the data's errors come from numerical derivatives, and the simulation's
# from a bootstrap.
response = unsmear.estimate(unsmear.process(DATA / "dy_mc.root", EDGES), "histogram")
print(
    unsmear.checks.review(
        unsmear.unfold(unsmear.read(DATA / "dy_data.root"), response, NonNegative())
    )
)
