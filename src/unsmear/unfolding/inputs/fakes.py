"""Fakes that do not scale with the signal, such as pile-up jets, are split off as a background."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from unsmear.estimators.estimate import estimate
from unsmear.exceptions import Diagnostic, InputError, Remedy, Setting, quietly, warn
from unsmear.histograms.sumw import WeightSums
from unsmear.numerics.arrays import Floats, ratio
from unsmear.response.response import Response
from unsmear.settings import choose, from_table, require_flag, require_number
from unsmear.tally.cells import FineCells
from unsmear.tally.tally import Tally
from unsmear.unfolding.inputs.data import Background
from unsmear.unfolding.model import Model
from unsmear.variations import Varied, map_members

NAME = "fakes"
# Data within this factor of the simulation's total may have its luminosity, and a shift of so many
# errors then matters. Weights that were not normalised here must show it more clearly.
_NORMALISED, _OTHERWISE = (3.0, 1.0), (1.5, 1.5)


@dataclass(frozen=True)
class Fakes:
    """These settings make the simulation's fakes a background, called "fakes", for `unfold`.

    That suits pile-up jets, whose number follows the luminosity and not the signal. It takes the
    events that have no true value at all; those from beyond the truth bins still follow the signal.
    The response is estimated again without them. A response of histograms without flow bins cannot
    tell the two apart, and gives up both.

    Parameters
    ----------
    scale : float, optional
        The data's luminosity over the simulation's. It may be left out if the simulation was
        normalised to the data's by `Tally.normalised`, or if the fakes are free.
    uncertainty : float
        The uncertainty of their number, as a fraction.
    free : bool
        Whether their number is to be fitted to the data, by a method that can.
    """

    scale: float | None = None
    uncertainty: float = 0.0
    free: bool = False

    def __post_init__(self) -> None:
        if self.scale is not None:
            require_number(self.scale, "the fakes' scale")
        require_number(self.uncertainty, "the fakes' uncertainty", zero=True)
        if require_flag(self.free, "the fakes' free") and self.uncertainty:
            raise InputError("the fakes are either free or have an uncertainty, not both")

    @property
    def follow(self) -> str:
        """The word for what the number of fakes follows: "luminosity", or "free"."""
        return "free" if self.free else "luminosity"


def parse_fakes(choice: Any) -> Fakes | bool | str:
    """Return the argument ``fakes`` of `unfold` as `Fakes`, a flag, or "signal"."""
    if isinstance(choice, Mapping):
        return from_table(Fakes, choice, "fakes")
    if isinstance(choice, str):
        name = choose(choice, ("signal", "luminosity", "free"), "way to scale the fakes")
        return name if name == "signal" else Fakes(free=name == "free")
    return choice if isinstance(choice, Fakes) else require_flag(choice, "fakes")


def split_off(
    fakes: Fakes, response: Response, variations: Mapping[str, Varied[Any]], observed: float
) -> tuple[Response, Background, dict[str, Varied[Any]]]:
    """Return the response without its fakes, those as a background, and the ``variations`` alike.

    Free fakes start from the ``observed`` number of events over the simulation's.
    """
    luminosity, scale = response.provenance.luminosity, fakes.scale
    if scale is None and not fakes.free and luminosity is None:
        raise InputError(
            Diagnostic(
                "fakes that follow the luminosity need the simulation's, which is not known",
                "normalise the simulation to the data's luminosity",
                Remedy("give the data's over the simulation's as {}", Setting("Fakes", scale=...)),
            )
        )
    if scale is None:
        scale = abs(observed / response.detector.measured.sum()) if fakes.free else 1.0
    if not _unmatched(response).any():
        raise InputError(
            Diagnostic(
                "the simulation has no event within the measured bins that lacks a true value",
                Remedy("use {}", Setting("unfold", fakes=True)),
            )
        )
    spectrum = _spectrum(response)

    def own_fakes(member: Any) -> Any:
        if not isinstance(member, Response):
            return spectrum
        # Another sample need not have the nominal's size.
        size = response.detector.truth.sum() / member.detector.truth.sum()
        return _spectrum(member, 1.0 if luminosity and member.provenance.luminosity else size)

    def without(member: Any) -> Any:
        return _without_fakes(member) if isinstance(member, Response) else member

    background = Background(
        spectrum,
        fakes.uncertainty,
        scale,
        free=fakes.free,
        follows_luminosity=not fakes.free,
        variations={
            name: members.map(own_fakes)
            for name, members in variations.items()
            if any(isinstance(each, Response) for each in members)
        },
    )
    return _without_fakes(response), background, map_members(variations, without)


def _tally(response: Response) -> Tally | None:
    cells = response.detector.cells
    return response.tally or (None if cells is None else Tally.of_cells(cells))


def _part(tally: Tally, fakes: bool) -> Tally:
    """Return the events of a tally that have no true value, or else all the others."""
    cells = tally.cells
    kept = (cells.truth == cells.truth_grid.absent) == fakes
    part = FineCells(
        cells.truth_grid, cells.measured_grid, cells.keys[kept], cells.weights.at(kept)
    )
    members = map_members(tally.variations, lambda member: _part(member, fakes))
    # What the rows of one event share cannot be divided, and counts once.
    return Tally.of_cells(
        part, tally.provenance, members, None if fakes else tally.event_covariance
    )


def _spectrum(response: Response, scale: float = 1.0) -> Any:
    if (tally := _tally(response)) is not None:
        return _part(tally, fakes=True).scaled(scale)
    return response.detector.measured_bins.hist(*response.detector.fakes.scaled(scale))


def _unmatched(response: Response) -> Floats:
    """Return the simulation's events without a true value, in the measured bins."""
    cells, detector = response.detector.cells, response.detector
    if cells is None:
        return detector.fakes.values
    return np.asarray(cells.binned.measured.values[detector.measured_bins.inside, -1])


def _without_fakes(response: Response) -> Response:
    if (tally := _tally(response)) is not None:
        with quietly():  # the user has had these warnings of the whole simulation
            return estimate(_part(tally, fakes=False), response.estimator)
    counts, none = response.detector.counts, np.zeros_like(response.detector.measured)
    return Response.from_counts(replace(counts, fakes=WeightSums(none, none)))


def warn_if_scaling_matters(
    model: Model, response: Response, by_data: Floats, errors: Floats
) -> None:
    """Warn if fakes that follow the luminosity, and not the signal, would move the result.

    ``by_data`` is its Jacobian as [truth, measured], and ``errors`` its total errors.
    """
    detector, fakes = model.detector, _unmatched(response)
    factor, allowed = _NORMALISED if response.provenance.luminosity else _OTHERWISE
    excess = model.net.sum() / detector.measured.sum()
    if detector.cells is None or not fakes.any() or not 1 / factor < excess < factor:
        return
    left_over = fakes * ratio(model.net, detector.measured) - np.minimum(fakes, np.abs(model.net))
    shifts = by_data @ left_over
    sigmas = np.abs(ratio(shifts, errors))
    if sigmas.max() > allowed:
        warn(
            Diagnostic(
                "the fakes are taken to scale with the signal. If they follow the luminosity, as "
                "pile-up jets do, and the simulation has the data's, the result in bins "
                f"{detector.truth_bins.list_bins(sigmas > allowed)} is off by up to "
                f"{sigmas.max():.1f} sigma",
                Remedy("use {}", Setting("unfold", fakes="luminosity")),
                Remedy("fit them with {}", Setting("unfold", fakes="free")),
                Remedy("confirm the choice with {}", Setting("unfold", fakes="signal")),
            )
        )
