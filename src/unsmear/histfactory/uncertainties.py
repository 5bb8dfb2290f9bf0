"""A likelihood's maximum gives the covariance by source, the pulls, and the goodness of fit."""

from collections.abc import Collection, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc

from unsmear.exceptions import suggest
from unsmear.histfactory.minimise import RIDGE
from unsmear.histfactory.nll import Evaluation
from unsmear.numerics.arrays import Bools, Floats, Ints, eigh, ratio
from unsmear.summary import Summarised, Summary, rounded
from unsmear.variations import Hessian, Variation, Varied

_SHOWN = 20


class Nuisance(NamedTuple):
    """A nuisance is one parameter of `Nuisances`."""

    pull: float
    constraint: float
    impact: Floats


@dataclass(frozen=True, eq=False, repr=False)
class Nuisances(Summarised):
    """These are the nuisance parameters after a fit.

    ``nuisances[name]`` has one's ``pull``, ``constraint`` and ``impact``.

    Attributes
    ----------
    names : tuple of str
        A variation's or background's own, or "luminosity". The members of a set and the
        simulation's statistics are numbered, as "pdf_3" and "simulation_3", and a background's
        statistics as "top_bin_3".
    sources : tuple of str
        The source of uncertainty that each belongs to.
    free : tuple of bool
        Which have no constraint. Their pull is the fitted factor on the normalisation, and their
        constraint its error.
    pulls : array
        The fitted values, in units of the uncertainty before the fit.
    constraints : array
        The errors after the fit, in the same units: 1 where the data say nothing.
    impacts : array
        As [parameter, bin]: the result's signed change when the parameter is fixed one fitted error
        above its fitted value and the rest are fitted again, to first order. Parameters that the
        fit correlates overlap in this, so impacts do not add up to the total;
        ``Result.covariances`` does.
    """

    names: tuple[str, ...]
    sources: tuple[str, ...]
    free: tuple[bool, ...]
    pulls: Floats
    constraints: Floats
    impacts: Floats

    def __len__(self) -> int:
        return len(self.names)

    def __iter__(self) -> Iterator[str]:
        return iter(self.names)

    def __getitem__(self, name: str) -> Nuisance:
        if name not in self.names:
            raise KeyError(
                f"no nuisance parameter is called {name!r}; {suggest(str(name), self.names)}"
            )
        index = self.names.index(name)
        return Nuisance(
            float(self.pulls[index]), float(self.constraints[index]), self.impacts[index]
        )

    def mapped(self, jacobian: Floats) -> "Nuisances":
        """Return the parameters with their impacts on ``jacobian @ result``."""
        return replace(self, impacts=self.impacts @ jacobian.T)

    def ranking(self) -> Ints:
        """Return the parameters' indices by their mean share of the impacts, largest first."""
        squares = self.impacts**2
        return np.argsort(-ratio(squares, squares.sum(0)).sum(1), kind="stable")

    def summary(self) -> Summary:
        """Return a table of the parameters with the largest impacts."""
        rows = [
            [
                self.names[k] + " (free factor)" * self.free[k],
                *rounded(
                    [self.pulls[k], self.constraints[k]],
                    self.constraints[k] if self.free[k] else 0.5,
                ),
                f"{max(self.impacts[k], key=abs):+.3g}",
            ]
            for k in self.ranking()[:_SHOWN]
        ]
        shown = f", of which the {_SHOWN} with the largest impacts are shown" * (len(self) > _SHOWN)
        header = ["Parameter", "Pull", "Constraint", "Largest impact"]
        return Summary("Nuisance parameters", {"Fitted": f"{len(self)}{shown}"}, header, rows)


SMOOTHING = "regularisation"
"""This names the penalty's share of the errors."""
# Of the information with a unit diagonal: an error a million times its size with the other
# parameters fixed.
_FLAT = 1e-12
# A Hessian this far below its expectation, in some direction, marks a shoulder that says nothing of
# the errors.
_SHOULDER = 0.01


@dataclass(frozen=True, eq=False)
class Errors:
    """These are the errors at a minimum, of quantities whose ``slopes`` are [row, coefficient].

    The covariance is the inverse Hessian H⁻¹. Fisher's information is a sum of positive parts, I =
    Σ I_k, for the data, each constraint and the penalty, and source k gets R I_k R, where R is the
    positive matrix with R I R = H⁻¹. In a linear model R = H⁻¹, and that is the spread from
    redrawing source k alone.

    References
    ----------
    Pinto et al., Uncertainty components in profile likelihood fits, arXiv:2307.04007.
    """

    at: Evaluation
    observed: bool = True  # False takes the information for the Hessian

    @cached_property
    def _variances(self) -> Floats:
        """The data's variances, with one event's in a bin fitted to be empty: 0 is not exact."""
        data, expected = self.at.objective.data, self.at.expected
        return np.where(data.pinned(expected), data.weights**2, data.variances(expected))

    @cached_property
    def _spectrum(self) -> tuple[Floats, Floats, Floats]:
        information = self.at.information(self._variances)
        scale = 1 / np.sqrt(np.where(information.diagonal() > 0, information.diagonal(), 1))
        sizes, directions = eigh(information * np.outer(scale, scale))
        return np.maximum(sizes, RIDGE), directions, scale

    @property
    def undetermined(self) -> Bools:
        """The parameters that take part in a combination which the likelihood does not fix."""
        sizes, directions, _ = self._spectrum
        return np.asarray((directions[:, sizes < _FLAT] ** 2).sum(1) > 1e-4)

    @cached_property
    def _frame(self) -> tuple[Floats, Floats]:
        """The axes A and sizes h with Aᵀ I A = 1 and Aᵀ H A = diag(h).

        On a boundary or a shoulder, I stands for H.
        """
        sizes, directions, scale = self._spectrum
        axes = scale[:, None] * directions / np.sqrt(sizes)
        if (
            self.observed
            and sizes[0] >= _FLAT
            and not self.at.objective.data.pinned(self.at.expected).any()
        ):
            ratios, turn = eigh(axes.T @ self.at.hessian @ axes)
            if ratios[0] > _SHOULDER:
                return axes @ turn, ratios
        return axes, np.ones(len(sizes))

    @cached_property
    def covariance(self) -> Floats:
        """The covariance of all parameters [b, θ]."""
        axes, ratios = self._frame
        return np.asarray(axes / ratios @ axes.T)

    @cached_property
    def _response(self) -> Floats:
        """The rows of R for the coefficients."""
        axes, ratios = self._frame
        return np.asarray(axes[: self.at.objective.coefficients] / np.sqrt(ratios) @ axes.T)

    def by_data(self, slopes: Floats) -> Floats:
        """Return the Jacobian by the observed counts, as [row, cell]."""
        return np.asarray(slopes @ self._response @ self.at.jacobian.T / self._variances)

    def modes(self, slopes: Floats) -> dict[str, Floats]:
        """Return each source's independent signed one-sigma shifts, as [mode, row]."""
        objective, response = self.at.objective, slopes @ self._response
        rows = {"data": list((self.by_data(slopes) * np.sqrt(self._variances)).T)}
        for parameter, shift in zip(
            objective.prediction.parameters, response.T[objective.coefficients :], strict=True
        ):
            rows.setdefault(parameter.source, []).append(shift * (not parameter.free))
        if len(objective.penalty):
            rows[SMOOTHING] = list(objective.penalty @ response.T[: objective.coefficients])
        return {source: np.array(shifts) for source, shifts in rows.items()}

    @property
    def effective_parameters(self) -> float:
        """The coefficients that the penalty leaves free: their number less tr(I⁻¹ PᵀP)."""
        objective = self.at.objective
        return objective.coefficients - float(
            np.sum((objective.penalty @ self._frame[0][: objective.coefficients]) ** 2)
        )

    @property
    def degrees_of_freedom(self) -> float:
        """The number of cells, less the effective coefficients and the free parameters."""
        return (
            len(self.at.expected)
            - self.effective_parameters
            - len(self.at.objective.prediction.free)
        )

    def nuisances(self, slopes: Floats) -> Nuisances:
        """Return the fitted nuisance parameters, with their impacts on the rows."""
        size, parameters = self.at.objective.coefficients, self.at.objective.prediction.parameters
        free, errors = (
            ~self.at.objective.prediction.constrained,
            np.sqrt(self.covariance.diagonal()[size:]),
        )
        impacts = self.covariance[size:, :size] @ slopes.T / errors[:, None]
        names, sources = (
            tuple(each.name for each in parameters),
            tuple(each.source for each in parameters),
        )
        return Nuisances(
            names, sources, tuple(free.tolist()), self.at.theta + free, errors, impacts
        )


def by_source(
    errors: Errors, slopes: Floats, variations: Collection[str]
) -> tuple[dict[str, Floats], dict[str, Varied[Floats]]]:
    """Return the statistical sources' covariances, and the systematic ones' signed shifts.

    ``slopes`` are the result's derivatives, as [bin, coefficient]. A shift is what the result does
    when the centre of a parameter's constraint moves up by one sigma, so it is symmetric.
    """
    first = {each.source: each for each in errors.at.objective.prediction.parameters[::-1]}
    normalised = {
        each.source
        for each in errors.at.objective.prediction.parameters
        if each.kind == "normalisation"
    }
    covariances: dict[str, Floats] = {}
    shifts: dict[str, Varied[Floats]] = {}
    for source, modes in errors.modes(slopes).items():
        if source in first and first[source].whole in variations:
            shifts[source] = (
                Variation(modes[0], -modes[0]) if len(modes) == 1 else Hessian(list(modes))
            )
            continue
        if source in normalised:  # which comes before the source's statistics
            shifts[source], modes = Variation(modes[0], -modes[0]), modes[1:]
        if len(modes):
            covariances[source] = modes.T @ modes
    return covariances, shifts


def goodness(errors: Errors) -> dict[str, float]:
    """Return −2 ln L against the saturated model, with constraints: a χ² for ample counts.

    References
    ----------
    Baker and Cousins, Nucl. Instrum. Meth. 221 (1984) 437.
    """
    deviance, ndf = errors.at.deviance, errors.degrees_of_freedom
    figures = {"chi2": deviance, "ndf": ndf}
    # A penalty may leave a fraction of one degree of freedom, and the χ² distribution is then no
    # approximation.
    return figures | {"p_value": float(chdtrc(ndf, deviance))} if round(ndf, 6) >= 1 else figures
