"""`reweight_to_data` makes a simulation follow the data, for the responses of all observables."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from unsmear.exceptions import Diagnostic, InputError, quietly, suggest, warn
from unsmear.histograms.binning import Binning
from unsmear.histograms.sumw import WeightSums
from unsmear.histograms.validate import read_counts
from unsmear.observables.weight_fit import WeightedSpectrum, curve_of_fakes, fit_weights
from unsmear.tally.overlap import Overlap
from unsmear.tally.reweighting import Reweighting
from unsmear.tally.tallies import UNKNOWN_OVERLAP, Tallies
from unsmear.tally.tally import Tally
from unsmear.tally.validate import require_level
from unsmear.unfolding.inputs.data import Background, named

_MOST_FILLS = 4  # with weights; each reads the simulation again
_SETTLED = 0.005  # the fraction by which another fill would still move the measured spectra
_FEWEST_LEFT = 0.25  # of the simulation's effective events


def reweight_to_data(
    simulation: Callable[..., Tallies],
    data: Mapping[str, Any],
    observables: Sequence[str] | str,
    *,
    backgrounds: Mapping[str, Any] | None = None,
) -> Tallies:
    """Fill a simulation with smooth weights by which it follows the data in some observables.

    A response depends on the variables that it averages over: jets at any rapidity are lost more
    often if they are soft. The weights are a function of the particle-level values, fitted so that
    the measured spectra match the data's. Every observable is then filled with them. The
    simulation as it was becomes the variation "reweighting", so that the whole change is a source
    of uncertainty.

    Parameters
    ----------
    simulation : function
        It is called as ``simulation(reweighting=...)``, and returns the filled `Tallies`. That is
        ``functools.partial(unsmear.process, files, bins, ...)``, on any executor. It is called
        once with None and then usually once for one observable, and two or three times for several.
    data : Tallies
        Or a dict with the measured histogram of each of the ``observables``.
    observables : sequence of str
        The names of those in which the simulation is to follow the data.
    backgrounds : mapping, optional
        By name, `Tallies` or a `Background` of those, which are subtracted from the data.

    Returns
    -------
    Tallies
        Their ``reweighting`` holds the weights, for filling other samples alike.

    Examples
    --------
    >>> from functools import partial
    >>> bins = {"pt": [20, 30, 50, 100, 400], "abs_eta": [0, 1, 2.5]}
    >>> simulation = partial(unsmear.process, "data/dy_mc.root", bins)
    >>> data = unsmear.process("data/dy_data.root", bins)
    >>> list(unsmear.reweight_to_data(simulation, data, ["pt"])["abs_eta"].variations)
    ['reweighting']
    """
    names = _names(observables, data)
    if not callable(simulation):
        raise InputError(
            "reweighting fills the simulation again, so it takes a function such as "
            f"functools.partial(unsmear.process, files, bins), not {type(simulation).__name__}"
        )
    plain = tallies = _filled(simulation, None, names)
    spectra = {name: WeightedSpectrum.unweighted(plain[name]) for name in names}
    signal = {name: _signal(name, data, backgrounds, plain[name]) for name in names}
    fullest = max(names, key=lambda name: plain[name].counts.measured.values.sum())
    scale = signal[fullest].values.sum() / plain[fullest].counts.measured.values.sum()

    for fills in range(_MOST_FILLS + 1):
        fit = fit_weights(spectra, signal, scale, tallies.overlap or Overlap())
        if fills and fit.moved < _SETTLED:
            break
        if fills == _MOST_FILLS:
            cause = (
                f"the reweighting in {', '.join(names)} has not settled after {fills} passes, and "
                f"would still move the measured spectra by {fit.moved:.1%}"
            )
            warn(Diagnostic(cause, "name fewer observables, which are less alike"))
            break
        fakes = {name: curve_of_fakes(plain[name], curve) for name, curve in fit.curves.items()}
        with quietly():  # the first pass has said it all
            tallies = _filled(simulation, Reweighting(fit.curves, fakes), names)
        spectra = {name: WeightedSpectrum(tallies[name], fit.curves[name]) for name in names}
    _warn_of_large_weights(plain[fullest], tallies[fullest])
    return tallies


def _names(observables: Any, data: Any) -> list[str]:
    names = [observables] if isinstance(observables, str) else observables
    if not isinstance(names, Sequence) or not names:
        raise InputError('name the observables to reweight in, as in ["pt"]')
    if not isinstance(data, Mapping):
        raise InputError(f"reweighting needs the data as Tallies, not {type(data).__name__}")
    for name in names:
        if not isinstance(name, str) or name not in data:
            raise InputError(f"the data have no observable {name!r}; {suggest(str(name), data)}")
    return list(dict.fromkeys(names))


def _filled(simulation: Any, reweighting: Reweighting | None, names: list[str]) -> Tallies:
    """Return what the user's function fills, once it is clear that it can serve."""
    tallies = simulation(reweighting=reweighting)
    if not isinstance(tallies, Tallies) or not set(names) <= set(tallies):
        raise InputError(f"the simulation must be Tallies that have {', '.join(names)}")
    if tallies.reweighting != reweighting:
        raise InputError("the simulation's function must pass its reweighting on to every sample")
    if len(names) > 1 and tallies.overlap is None:
        raise InputError(f"for the simulation, {UNKNOWN_OVERLAP}")
    for name in names:
        for level in ("truth", "measured"):
            require_level(tallies[name], level, f"the simulation of {name!r}")
    return tallies


def _signal(name: str, data: Mapping[str, Any], backgrounds: Any, simulated: Tally) -> WeightSums:
    """Return one observable's data less its backgrounds, in the simulation's measured bins."""
    bins = simulated.measured_grid.binning
    values, variances = _measured(data[name], bins, f"the data of {name!r}")
    for key, given in named(backgrounds, "backgrounds").items():
        background = given if isinstance(given, Background) else Background(given)
        if not isinstance(background.spectrum, Mapping) or name not in background.spectrum:
            raise InputError(f"background {key!r} must be Tallies that have {name!r}")
        own = _measured(background.spectrum[name], bins, f"background {key!r}", simulated=True)
        own = own.scaled(background.scale)
        # The weights must not take up what a wrong normalisation of the background would explain.
        uncertainty = 1.0 if background.free else background.uncertainty
        values = values - own.values
        variances = variances + own.variances + (uncertainty * own.values) ** 2
    if values.sum() <= 0:
        raise InputError(f"the data of {name!r} have no events beyond their backgrounds")
    return WeightSums(values, variances)


def _measured(source: Any, bins: Binning, what: str, *, simulated: bool = False) -> WeightSums:
    if not isinstance(source, Tally):
        return read_counts(source, bins, what, simulated=simulated).on(bins, what)
    merging = bins.merging(source.measured_grid.binning, what)
    return WeightSums(*(merging @ array for array in source.counts.measured))


def _warn_of_large_weights(plain: Tally, weighted: Tally) -> None:
    before, after = (each.counts.truth.total(0).entries for each in (plain, weighted))
    if (left := float(np.divide(after, before))) < _FEWEST_LEFT:
        cause = (
            f"the simulation is so unlike the data that reweighting leaves it {left:.0%} of its "
            "effective events"
        )
        warn(Diagnostic(cause, "check the backgrounds, and the cross sections of the slices"))
