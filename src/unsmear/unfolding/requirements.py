"""What the bins and the settings alone rule out is refused before any event is read."""

from collections.abc import Collection, Mapping, Sequence
from typing import Any

from unsmear.exceptions import Diagnostic, InputError, Remedy, Setting
from unsmear.histograms.axis import require_few
from unsmear.histograms.binning import Binning
from unsmear.settings import require_flag
from unsmear.unfolding.inputs import fakes as of_fakes
from unsmear.unfolding.method import Method
from unsmear.unfolding.uncertainties import non_closure as of_non_closure
from unsmear.unfolding.uncertainties.sources import parse_propagation

RESERVED = ("data", "simulation", "luminosity")


def require_possible(
    method: Method,
    truth_bins: Binning,
    measured_bins: Binning | Sequence[Binning],
    *,
    backgrounds: Mapping[str, bool] | None = None,
    variations: Collection[str] = (),
    fakes: Any = True,
    errors: bool = True,
    simulation: Any = "auto",
    non_closure: bool = False,
) -> None:
    """Raise the `InputError` that `unfold` or `unfold_channels` would raise for any events.

    ``measured_bins`` are one sample's, or those of each channel. ``backgrounds`` says of each name
    whether it is free, and ``variations`` has the names of all inputs' variations. The other
    arguments are `unfold`'s.
    """
    parse_propagation(simulation)
    free, scaling = dict(backgrounds or {}), of_fakes.parse_fakes(fakes)
    if isinstance(scaling, of_fakes.Fakes):
        free[of_fakes.NAME] = scaling.free
    require_sources(method, free, variations, errors, non_closure)
    channels = [measured_bins] if isinstance(measured_bins, Binning) else list(measured_bins)
    require_few(sum(bins.size for bins in channels))
    for together in [channels] if method.fits_channels else [[bins] for bins in channels]:
        method.check(truth_bins, together, sum(free.values()))


def require_sources(
    method: Method,
    free: Mapping[str, bool],
    variations: Collection[str],
    errors: bool,
    non_closure: bool,
) -> None:
    """Refuse sources whose names clash, and a background that is ``free`` but cannot be fitted."""
    further = [of_non_closure.NAME] * require_flag(non_closure, "non_closure")
    if require_flag(errors, "errors"):
        require_distinct([*RESERVED, *further, *free, *variations])
    elif non_closure:
        raise InputError("variations and non_closure only add errors, but errors are switched off")
    for name in (name for name in free if free[name] and not method.fits_backgrounds):
        raise InputError(
            Diagnostic(
                f"{method.name} cannot fit the free background {name!r}",
                "give it an uncertainty",
                Remedy("use {}", Setting("Likelihood")),
            )
        )


def require_distinct(names: Sequence[str]) -> None:
    """Refuse a name that stands twice among the sources of uncertainty."""
    seen = set()
    for name in names:
        if name in seen:
            raise InputError(f"{name!r} already names a source of uncertainty; choose another name")
        seen.add(name)
