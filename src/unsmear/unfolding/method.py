"""A method, whoever wrote it, turns a `Model` into a `Solution`.

The derivatives that a method does not give are found here, by differences.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, ClassVar

import numpy as np

from unsmear.exceptions import InputError, warn
from unsmear.histograms.binning import Binning
from unsmear.histograms.sumw import WeightSums
from unsmear.numerics.arrays import Floats, ratio
from unsmear.numerics.covariance import diagonal, propagate
from unsmear.response.detector import Detector
from unsmear.settings import Named
from unsmear.unfolding.intervals import FittedCurve, counting_errors, sigmas, widened
from unsmear.unfolding.model import Model
from unsmear.variations import Varied


def by_source(
    matrices: Mapping[str, Floats], shifts: Mapping[str, Varied[Floats]]
) -> dict[str, Floats]:
    """Return each source's matrix plus the covariance of its shifts."""
    derived = {name: matrices.get(name, 0) + varied.covariance() for name, varied in shifts.items()}
    return {**matrices, **derived}


@dataclass(frozen=True)
class Scan:
    """A scan has every criterion's score at each strength that was tried. The lowest wins."""

    parameter: str
    criterion: str
    chosen: float
    values: tuple[float, ...]
    scores: Mapping[str, tuple[float, ...]]
    residuals: tuple[float, ...]
    """These are the roots of χ², which with ``roughness`` make the L-curve."""
    roughness: tuple[float, ...]


@dataclass(frozen=True, eq=False)
class Solution:
    """A solution is what `Method.solve` returns.

    Only ``values`` is needed: `unfold` works out whatever else is left out.

    Attributes
    ----------
    values : array
        The unfolded counts in all the truth bins, flat.
    by_data : array, optional
        The Jacobian by the observed counts, as [truth, measured]. By default it is found
        numerically.
    by_background : mapping of str to array, optional
        The Jacobian by each background's counts. By default it is minus a given ``by_data``, or
        found numerically.
    covariances : mapping of str to array, optional
        Those that the method worked out itself: "data", "simulation", or a background's own
        statistics.
    shifts : mapping of str to a sequence of arrays, optional
        The signed shifts that it worked out itself: of a variation, a background's normalisation,
        or "luminosity". A source that is named here or in ``covariances`` is left wholly to the
        method.
    held : Method, optional
        The method at the strength that it chose. It solves the variations and replicas, and is
        `Result.method`.
    expected : array, optional
        The fitted counts in the measured bins, with fakes and backgrounds.
    details : mapping, optional
        Plain data to keep. "effective_parameters" is read by `Result`, and "chi2" with "ndf" by the
        refolding check.
    curve, nuisances, scan : optional
        A fitted curve, fitted nuisance parameters, and how the strength was chosen, for `Result`.
    complaints : tuple of str, optional
        What the user should be warned of.
    refit : function, optional
        From a bootstrap replica's detector to the values of the same fit, for a method that fits
        the variations too. By default ``held`` solves the model anew, without them.
    with_shared_rows : bool, optional
        Whether the "simulation" covariance already allows for rows of one event. By default
        `unfold` adds that.
    refit_model : function, optional
        From a model with other inputs to the values of the same fit. It serves for replicas as
        ``refit`` does, and for the variations that ``shifts`` lacks.
    free_bins : Solution, optional
        A fit to the same data that does not assume this one's smoothness, with its errors.
        `Result.chi2` compares with it, and bins whose error is far below its own are marked.
    expected_by_sample : mapping of str to array, optional
        Each background's fitted counts in the measured bins. By default they are as they were
        given.
    """

    values: Floats
    by_data: Floats | None = None
    by_background: Mapping[str, Floats] = field(default_factory=dict)
    covariances: Mapping[str, Floats] = field(default_factory=dict)
    shifts: Mapping[str, Varied[Floats]] = field(default_factory=dict)
    held: "Method | None" = None
    expected: Floats | None = None
    details: Mapping[str, Any] = field(default_factory=dict)
    curve: FittedCurve | None = None
    nuisances: Any = None
    scan: Scan | None = None
    complaints: tuple[str, ...] = ()
    refit: Callable[[Detector], Floats] | None = None
    with_shared_rows: bool = False
    refit_model: Callable[[Model], Floats] | None = None
    free_bins: "Solution | None" = None
    expected_by_sample: Mapping[str, Floats] = field(default_factory=dict)

    def plain(self) -> "Solution":
        """Return the solution without its functions, which keep the fit alive and do not pickle."""
        free_bins = self.free_bins and self.free_bins.plain()
        return replace(self, refit=None, refit_model=None, free_bins=free_bins)


class Method(Named, ABC):
    """Every unfolding method is a subclass of this, dataclass or not, and implements `solve`.

    Attributes
    ----------
    name : str
        For summaries and files; by default the class's.
    fits_backgrounds : bool
        Whether `solve` fits the normalisation of a free background. If not, such a background is
        refused.
    fits_channels : bool
        Whether `solve` fits all of ``model.channels`` together. If not, `unfold_channels` solves
        each, and combines the results.

    Examples
    --------
    >>> class Inversion(unsmear.Method):
    ...     def solve(self, model):
    ...         return unsmear.Solution(np.linalg.solve(model.detector.matrix, model.signal))
    >>> response = unsmear.Response.from_matrix(np.eye(2) / 2, [10, 10], [0, 1, 2])
    >>> unsmear.unfold([100, 25], response, Inversion()).spectrum.variances().round(6).tolist()
    [400.0, 100.0]
    """

    fits_backgrounds: ClassVar[bool] = False
    fits_channels: ClassVar[bool] = False

    @property
    def regularised(self) -> bool:
        """Whether the result may lean on an assumption, such as a prior or smoothness.

        If not, `Result.chi2` compares a theory with the result itself.
        """
        return True

    def check(self, truth_bins: Binning, measured_bins: Sequence[Binning], free: int) -> None:
        """Raise `InputError` if the bins and the settings alone show that `solve` must fail.

        Parameters
        ----------
        truth_bins : Binning
        measured_bins : sequence of Binning
            Those of each channel that is to be solved at once.
        free : int
            The number of backgrounds with a free normalisation.
        """

    @abstractmethod
    def solve(self, model: Model) -> Solution:
        """Unfold a model.

        This is called again for each variation, replica and numerical derivative, so keep no state.

        Parameters
        ----------
        model : Model
            The data, the response and the backgrounds. Its arrays must not be changed.
        """

    def nearest(self, model: Model) -> "Method":
        """Return the nearest settings that can solve a varied model, which may have lost bins.

        Parameters
        ----------
        model : Model
        """
        return self

    def intervals(
        self, model: Model, solution: Solution, sums: Floats, level: float
    ) -> tuple[Floats, Floats]:
        """Return the lower and upper limits of ``sums @ solution.values``, for its own sources.

        By default the data's part is that of a Poisson count of the same variance and skewness, and
        the others are added to each side in quadrature. `Result.intervals` adds the sources that
        `unfold` worked out.

        Parameters
        ----------
        model : Model
        solution : Solution
            What `solve` returned, with ``by_data`` and the data's covariance filled in.
        sums : array
            The weight of each truth bin in each sum, as [sum, truth bin].
        level : float
            The probability that an interval should cover with.
        """
        assert solution.by_data is not None
        z, jacobian = sigmas(level), sums @ solution.by_data
        counting = counting_errors(jacobian, model.observed, model.covariance, z)
        own = np.sum(list(by_source(solution.covariances, solution.shifts).values()), axis=0)
        rest = (propagate(sums, own) - propagate(jacobian, model.covariance)).diagonal()
        below, above = widened(np.array(counting), rest, z)
        return sums @ solution.values - below, sums @ solution.values + above


def require_unused(model: Model, name: str) -> None:
    """Refuse a background or a variation with a ``name`` that the method needs for a source."""
    if name in {*model.backgrounds, *model.variations}:
        raise InputError(f"{name!r} already names a source of uncertainty; choose another name")


# Of a bin's error: large beside a minimiser's noise, and small beside a method's curvature.
_STEP = 0.1


def solve(method: Method, model: Model) -> Solution:
    """Call a method, check its solution, and fill in the method that it ``held``."""
    _protect(model)
    solution = method.solve(model)
    if not isinstance(solution, Solution):
        raise InputError(
            f"{method.name}'s solve must return Solution(values), not {type(solution).__name__}"
        )
    values, bins = np.array(solution.values, float), model.detector.truth_bins
    if values.shape != (bins.size,):
        raise InputError(
            f"{method.name} gave values of shape {values.shape}, but there are {bins.size} truth "
            "bins"
        )
    if not np.isfinite(values).all():
        raise InputError(
            f"{method.name} gave NaN or infinite values in bins "
            f"{bins.list_bins(~np.isfinite(values))}"
        )
    return replace(solution, values=values, held=solution.held or method)


def _protect(model: Model) -> None:
    """Make a model read-only, or a method that works in place would change the response."""
    detector = model.detector
    for array in (
        detector.matrix,
        detector.truth,
        model.covariance,
        model.net,
        model.signal,
        *model.observed,
    ):
        array.flags.writeable = False


def values_of(method: Method, model: Model) -> Floats:
    """Solve a model that differs from the nominal, for the values alone."""
    bare = model.bare()
    return solve(method.nearest(bare), bare).values


def with_derivatives(solution: Solution, model: Model) -> Solution:
    """Add the Jacobians by the data and by each background, and the data's covariance."""
    method = solution.held
    assert method is not None
    shape = (model.detector.truth_bins.size, model.detector.measured_bins.size)
    if solution.by_data is None:
        _refuse_finer_cells(method, model)
        variances = diagonal(model.net_covariance)
        variances = np.where(variances > 0, variances, variances.max() or 1)
        by_data = _differences(
            method, partial(_with_observed, model), model.observed.values, variances
        )
        by_background = {
            name: _differences(
                method, partial(_with_background, model, name), each.spectrum.values, variances
            )
            for name, each in model.backgrounds.items()
        }
        for name in model.backgrounds:
            if not by_background[name].any():
                warn(
                    f"{method.name}'s result does not depend on the background {name!r}; "
                    "model.signal allows for it"
                )
    elif (by_data := np.asarray(solution.by_data, float)).shape == shape:
        by_background = dict.fromkeys(model.backgrounds, -by_data)
    else:
        raise InputError(
            f"{method.name} gave by_data of shape {by_data.shape}, but [truth, measured] is {shape}"
        )
    own = {} if "data" in solution.covariances else {"data": propagate(by_data, model.covariance)}
    return replace(
        solution,
        by_data=by_data,
        by_background={**by_background, **solution.by_background},
        covariances={**own, **solution.covariances},
    )


def jacobian_by_truth(method: Method, model: Model) -> Floats:
    """Return the Jacobian by the simulation's truth, at a fixed matrix and fraction of fakes."""
    detector = model.detector
    # A step of at most a tenth of each bin leaves it filled, or empty.
    return _differences(
        method,
        model.with_truth,
        detector.truth,
        np.minimum(detector.truth_variances, detector.truth**2),
    )


def _differences(
    method: Method, model_at: Callable[[Floats], Model], counts: Floats, variances: Floats
) -> Floats:
    """Return the Jacobian by ``counts``, from central differences that take no count below 0."""
    steps = _STEP * np.sqrt(variances)
    downs = np.where(counts >= 0, np.minimum(steps, counts), steps)
    columns = [
        values_of(method, model_at(counts + up * unit))
        - values_of(method, model_at(counts - down * unit))
        for unit, up, down in zip(np.eye(len(counts)), steps, downs, strict=True)
    ]
    return ratio(np.transpose(columns), steps + downs)


def _with_observed(model: Model, counts: Floats) -> Model:
    return replace(model, observed=WeightSums(counts, model.observed.variances))


def _with_background(model: Model, name: str, counts: Floats) -> Model:
    own = model.backgrounds[name]
    moved = replace(own, spectrum=WeightSums(counts, own.spectrum.variances))
    return replace(model, backgrounds={**model.backgrounds, name: moved})


def _refuse_finer_cells(method: Method, model: Model) -> None:
    """Refuse a method that reads the fine cells, whose fluctuations whole bins would miss."""
    if model.fine is None:
        return
    tilt = np.linspace(1, 2, len(model.fine.sums.values))
    tilted = replace(model, fine=replace(model.fine, sums=model.fine.sums.scaled(tilt)))
    if not np.allclose(values_of(method, tilted), values_of(method, model), rtol=1e-9, atol=0):
        raise InputError(
            f"{method.name} reads model.fine, or is random, so its errors cannot be found from "
            "differences; let its Solution give by_data"
        )
