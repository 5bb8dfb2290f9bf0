"""The simulation's statistics are propagated to first order.

A solution x depends on the simulation through the matrix K, the truth t and the fakes F. Each
function here is one link of the chain rule, from those back to fluctuations that are independent.
"""

import numpy as np

from unsmear import limits
from unsmear.numerics.arrays import Bools, Floats, ratio
from unsmear.numerics.covariance import propagate
from unsmear.response.detector import Detector, Noise
from unsmear.response.mc_statistics import folded_covariance
from unsmear.unfolding.linear_problem import Jacobians
from unsmear.unfolding.model import Model

_BLOCK = 8  # measured bins at a time, as the shifts of all of them could take a gigabyte


def is_possible(detector: Detector) -> bool:
    """Say whether the noise is known, and the derivatives by the matrix fit in memory."""
    return (
        detector.noise is not None
        and detector.matrix.size * detector.truth_bins.size <= limits.LINEAR_TERMS
    )


def linear_covariance(model: Model, columns: Bools, jacobians: Jacobians) -> Floats:
    """Return a solution's covariance over ``columns``: from the fakes, the fit and the counts."""
    detector = model.detector
    assert detector.noise is not None
    by_matrix, by_truth, by_fakes = _with_fakes(model, columns, jacobians)
    return (
        propagate(by_fakes, detector.fakes.variances)
        + _of_fit(detector.noise, columns, by_matrix)
        + _of_counts(detector, detector.noise.counted, columns, by_matrix, by_truth)
    )


def _with_fakes(
    model: Model, columns: Bools, jacobians: Jacobians
) -> tuple[Floats, Floats, Floats]:
    """Return the derivatives of x by K, t and F, with what those do to the fraction of fakes.

    The method was given y = n (1 − f), where n is the data less backgrounds, f = F / m and m = K t
    + F. So dy = (n / m) (f d(K t) − (1 − f) dF).
    """
    detector = model.detector
    assert jacobians.by_matrix is not None
    if not (model.fakes and detector.fakes.variances.any()):
        return jacobians.by_matrix, jacobians.by_truth, np.zeros_like(jacobians.by_data)
    by_simulated = jacobians.by_data * ratio(model.net, detector.measured)
    by_folded = by_simulated * detector.fake_fraction
    by_matrix = by_folded[:, :, None] * detector.truth[columns]
    by_matrix += jacobians.by_matrix
    return (
        by_matrix,
        jacobians.by_truth + by_folded @ detector.matrix[:, columns],
        by_folded - by_simulated,
    )


def _of_fit(noise: Noise, columns: Bools, by_matrix: Floats) -> Floats:
    """Return Σ s sᵀ over the modes dK, with s = Σᵢⱼ ∂x/∂Kᵢⱼ dKᵢⱼ; a column's own has one j."""
    size = len(by_matrix)
    if not (len(noise.modes) or len(noise.column_modes)):
        return np.zeros((size, size))
    whole = (
        by_matrix.reshape(size, -1) @ noise.modes[:, :, columns].reshape(-1, by_matrix[0].size).T
    )
    # [column, x, mode]
    by_column = by_matrix.transpose(2, 0, 1) @ noise.column_modes[:, :, columns].T
    own = by_column.transpose(1, 0, 2).reshape(size, -1)
    return np.asarray(whole @ whole.T + own @ own.T)


def _of_counts(
    detector: Detector, counted: Floats, columns: Bools, by_matrix: Floats, by_truth: Floats
) -> Floats:
    """Return the raw counts' part, of which column j carries the fraction c = ``counted``.

    With Kᵢⱼ = Mᵢⱼ / tⱼ, the derivatives by the migration M and the truth t are
        G = (c / t) ∂x/∂K  and  T = ∂x/∂t − Σᵢ G K.
    An event adds its detector-level weight v to M and its particle-level weight w to t. So a cell's
    fluctuation moves x by G √Σv² + T Σwv / √Σv², and what that leaves of the truth's variance moves
    it through T alone.
    """
    counts = detector.counts
    share = ratio(counted, detector.truth)[columns]
    by_total = by_truth - share * np.einsum("aij,ij->aj", by_matrix, counts.matrix[:, columns])
    errors = np.sqrt(counts.migration.variances[:, columns])
    # How far the truth moves with one sigma of the cell.
    drag = ratio(counts.paired.cross[:, columns], errors)
    left = np.maximum(detector.truth_variances[columns] - (drag**2).sum(0), 0)
    covariance = propagate(by_total, left)
    for start in range(0, len(errors), _BLOCK):
        rows = slice(start, start + _BLOCK)
        shifts = by_matrix[:, rows] * (share * errors[rows]) + by_total[:, None] * drag[rows]
        flat = shifts.reshape(len(shifts), -1)
        covariance += flat @ flat.T
    return covariance


def folding_covariance(model: Model) -> Floats:
    """Return what the simulation's noise adds to the covariance of y − K x, at a fixed x.

    For x stands one D'Agostini step from the simulation's truth towards the data.
    """
    detector = model.detector
    excess = ratio(model.net, detector.measured)
    scale = ratio(excess @ detector.matrix, detector.matrix.sum(0))  # x / t
    of_fakes = (excess * model.genuine) ** 2 * detector.fakes.variances * model.fakes
    return folded_covariance(detector, detector.truth * scale, False) + np.diag(of_fakes)


def of_shared_events(model: Model, values: Floats) -> Floats:
    """Return what simulated rows of one event add to the covariance of the folded ``values`` x.

    They move its measured counts m and its truth t. With the scale s of the data to the
    simulation, the expected counts move by s dm − K s dt / g. So jets that a trigger loses together
    count as one.
    """
    detector = model.detector
    if detector.shared is None:
        return np.zeros((len(detector.matrix),) * 2)
    by_truth = ratio(detector.matrix * ratio(values, detector.truth), model.genuine[:, None])
    by_measured = np.diag(ratio(by_truth @ detector.truth, detector.measured))
    return propagate(np.hstack([by_measured, -by_truth]), detector.shared)
