"""The channels' own spectra stand side by side, with the covariance between them."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from unsmear.numerics.arrays import Floats, eigh, ratio
from unsmear.numerics.covariance import propagate
from unsmear.unfolding.linear_problem import measurable
from unsmear.unfolding.method import Solution, by_source
from unsmear.unfolding.model import Model
from unsmear.unfolding.result.spectrum import Unfolded
from unsmear.unfolding.result.statistics import ChiSquare, chi2_in, determined_combinations
from unsmear.unfolding.uncertainties.free_bins import (
    rough_spectrum,
    scale_of,
    templates,
    with_variances_at,
)
from unsmear.variations import Hessian, Varied


class SideBySide(NamedTuple):
    """These are the channels' values end to end, with their ``matrices`` and signed ``shifts``."""

    values: Floats
    matrices: Mapping[str, Floats]
    shifts: Mapping[str, Varied[Floats]]

    @property
    def covariance(self) -> Floats:
        """The total covariance over all channels' bins."""
        return np.asarray(np.sum(list(by_source(self.matrices, self.shifts).values()), axis=0))

    def ratio(self) -> tuple[Floats, Floats]:
        """Return the first of two channels over the second, and the variances of that."""
        above, below = np.split(self.values, 2)
        values = np.divide(above, below, out=np.full(len(above), np.nan), where=below != 0)
        jacobian = np.hstack([np.diag(ratio(1, below)), np.diag(-values * ratio(1, below))])
        return values, np.maximum(propagate(jacobian, self.covariance).diagonal(), 0)


def side_by_side(spectra: Mapping[str, Unfolded], model: Model) -> SideBySide:
    """Join the ``spectra`` of a model's channels.

    Shifts of one name move together. Statistical sources are independent, unless the channels use
    the same simulated events.
    """
    each = list(spectra.values())
    size = each[0].bins.size
    matrices = {}
    for source in dict.fromkeys(name for own in each for name in own.matrices):
        blocks = [own.matrices.get(source, np.zeros((size, size))) for own in each]
        owners = np.array([model.channels[name].samples.get(source, name) for name in spectra])
        matrices[source] = block_diag(*blocks)
        if len(set(owners)) < len(owners):
            roots = np.hstack([_symmetric_root(block) for block in blocks])
            matrices[source] = (
                roots.T @ roots * np.kron(owners[:, None] == owners, np.ones((size, size)))
            )
    shifts = {
        source: _together([own.shifts.get(source) for own in each], size)
        for source in dict.fromkeys(name for own in each for name in own.shifts)
    }
    return SideBySide(np.concatenate([own.values for own in each]), matrices, shifts)


def _symmetric_root(covariance: Floats) -> Floats:
    """Return the modes [mode, bin] that are most like the bins, and so alike in like channels."""
    errors = np.sqrt(np.maximum(covariance.diagonal(), 0))
    sizes, directions = eigh(ratio(covariance, np.outer(errors, errors)))
    return np.asarray((directions * np.sqrt(np.maximum(sizes, 0))) @ directions.T * errors)


def _together(shifts: Sequence[Varied[Floats] | None], size: int) -> Varied[Floats]:
    """Join one source's shifts of each channel, of which some may not have it."""
    first, *others = (each for each in shifts if each is not None)
    if all(map(first.same_rule, others)):
        members = [np.zeros((len(first), size)) if each is None else list(each) for each in shifts]
        return first.with_members(np.hstack(members))
    # A fit makes a variation symmetric only in the channels where it can profile it.
    modes = [np.zeros((0, size)) if each is None else _principal(each.modes()) for each in shifts]
    most = max(map(len, modes))
    return Hessian(
        list(np.hstack([np.pad(each, ((0, most - len(each)), (0, 0))) for each in modes]))
    )


def _principal(modes: Floats) -> Floats:
    """Turn the two sides of a variation into its odd and its even part; keep any other modes."""
    return np.array([[1, -1], [1, 1]]) @ modes / np.sqrt(2) if len(modes) == 2 else modes


def compatibility(free: Mapping[str, Solution], model: Model) -> ChiSquare:
    """Return the χ² between the channels' ``free`` bins.

    Regularised spectra would differ by their biases too, which their errors do not hold.
    """
    values = rough_spectrum(model)
    spectra = {name: _at_common(free[name], model, name, values) for name in model.channels}
    joint = side_by_side(spectra, model)
    detectors = [each.model.detector for each in model.channels.values()]
    seen = np.array([measurable(each.matrix, each.truth) for each in detectors])
    # Each channel's bin is compared with that of the first channel that sees it.
    unit = np.eye(seen.size).reshape(*seen.shape, -1)
    channel, bins = np.nonzero(seen & (seen.cumsum(0) > 1))
    differences = unit[channel, bins] - unit[seen.argmax(0)[bins], bins]
    covariance = propagate(differences, joint.covariance)
    scales = np.array([scale_of(each.model) / each.luminosity for each in model.channels.values()])
    scale = np.sqrt(differences**2 @ scales.ravel() ** 2)
    combinations = determined_combinations(covariance, scale, np.ones(len(scale), bool))
    return chi2_in(combinations, differences @ joint.values, covariance)


def _at_common(free: Solution, model: Model, name: str, values: Floats) -> Unfolded:
    """Return a channel's fit per unit of luminosity, with the errors of the common ``values``.

    With its own, a channel that fluctuated down would seem precise, and a common normalisation
    would seem to explain a part of the difference.
    """
    own, luminosity, *_ = model.channels[name]
    common = luminosity * values
    free = with_variances_at(free, own, templates(own) @ common + own.background)
    weights = ratio(common, np.abs(free.covariances["data"].diagonal()))

    def for_common(shift: Floats) -> Floats:
        normalisation = ratio(weights @ shift, weights @ common)
        return np.asarray(shift - normalisation * (free.values - common))

    shifts = {source: each.map(for_common) for source, each in free.shifts.items()}
    counts = Unfolded(own.detector.truth_bins, free.values, free.covariances, shifts)
    return counts.mapped(lambda x: (x / luminosity, np.eye(len(x)) / luminosity), counts.bins)
