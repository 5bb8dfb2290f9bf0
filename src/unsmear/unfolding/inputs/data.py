"""The data and the backgrounds are read from any form into the response's measured bins."""

from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from unsmear.events.pairs import Pairs
from unsmear.events.provenance import Provenance
from unsmear.exceptions import InputError, warn
from unsmear.histograms.axis import Axis
from unsmear.histograms.binning import Binning
from unsmear.histograms.convert import ForeignHistogram, is_histogram, read_array, read_histogram
from unsmear.histograms.sumw import WeightSums
from unsmear.histograms.validate import read_counts
from unsmear.numerics.arrays import Floats
from unsmear.numerics.covariance import as_matrix, propagate
from unsmear.response.detector import Detector
from unsmear.response.response import Response
from unsmear.selection.compatibility import differing_cuts, mistaken_for_simulation
from unsmear.settings import require_flag, require_number
from unsmear.tally.cells import FineCells
from unsmear.tally.grid import Grid
from unsmear.tally.migration import MigrationCounts
from unsmear.tally.tallies import Tallies
from unsmear.tally.tally import Tally, event_covariance_in_bins
from unsmear.tally.validate import require_level
from unsmear.unfolding.model import FineSpectrum
from unsmear.variations import Variation, Varied, as_varied


@dataclass(frozen=True, eq=False)
class Background:
    """A background is a measured spectrum of other processes, which the data contain.

    Its own statistics are propagated.

    Parameters
    ----------
    spectrum : Pairs, Tally, histogram or array
        In any form that data may have. The variations that it was filled with ride along.
    uncertainty : float
        The normalisation's uncertainty, as a fraction.
    scale : float
        A factor on the spectrum.
    free : bool
        Whether the normalisation is to be fitted to the data, by a method that can.
    follows_luminosity : bool, optional
        Whether it is proportional to the luminosity, and so moves with it. By default it is if it
        was made by `Tally.normalised`; say so of a simulated background that you scaled yourself.
    variations : mapping, optional
        By name, alternatives to ``spectrum``, in any form that `unfold` takes for the data's.
    """

    spectrum: Any
    uncertainty: float = 0.0
    scale: float = 1.0
    _: KW_ONLY
    free: bool = False
    follows_luminosity: bool | None = None
    variations: Mapping[str, Any] | None = None

    def __post_init__(self) -> None:
        require_number(self.uncertainty, "a background's uncertainty", zero=True)
        require_number(self.scale, "a background's scale", zero=True)
        if require_flag(self.free, "a background's free") and self.uncertainty:
            raise InputError("a background is either free or has an uncertainty, not both")
        if self.follows_luminosity is not None:
            require_flag(self.follows_luminosity, "a background's follows_luminosity")


@dataclass(frozen=True, eq=False)
class Data:
    """The data are a measured spectrum in the response's bins, with all that came with it."""

    measured: WeightSums
    provenance: Provenance = Provenance()  # noqa: RUF009 (it is immutable)
    counts: MigrationCounts | None = None
    """Pseudo-data have both levels."""
    fine: FineSpectrum | None = None
    shared: Floats | None = None
    """Rows of one event add this to the covariance of the measured bins, then of ``counts``'s
    truth.
    """
    variations: Mapping[str, Varied["Data"]] = field(default_factory=dict)

    def with_correlations(self, variances: Floats) -> Floats:
        """Return the measured bins' covariance, from the ``variances`` of independent rows."""
        if self.shared is None:
            return variances
        return np.diag(variances) + self.shared[: len(variances), : len(variances)]


def read_data(
    source: Any, response: Response, what: str, *, errors: bool = True, simulated: bool = False
) -> Data:
    """Read a measured spectrum, which messages call ``what``, with its variations.

    ``errors`` is False if the source's own do not matter, and ``simulated`` is true of a
    background.
    """
    detector, bins = response.detector, response.detector.measured_bins
    if isinstance(source, Tallies):
        raise InputError(
            f"{what}: these are the tallies of several observables; pick one, as "
            f"[{next(iter(source))!r}]"
        )
    if isinstance(source, Pairs):
        grid = Grid.of(bins) if response.tally is None else response.tally.measured_grid
        source = Tally.of_cells(FineCells.empty(Grid.of_bins(detector.truth_bins), grid)).fill(
            source
        )
    if not isinstance(source, Tally):
        histogram = read_counts(
            source, bins, what, like=detector.measured, errors=errors, simulated=simulated
        )
        return Data(histogram.on(bins, what), fine=_fine(histogram, bins, what))
    require_level(source, "measured", what)
    if keys := ", ".join(differing_cuts(source.provenance, response.provenance)):
        warn(
            f"{what} and the simulation were selected with different {keys}, so the response does "
            "not apply"
        )
    if not simulated and not source.cells.binned.truth.values[:, :-1].any():
        two_weights = not source.cells.weights.one_weight
        for fault in mistaken_for_simulation(
            source.provenance, response.provenance, two_weights=two_weights
        ):
            warn(
                f"{what} {fault}; select collision data with the mask and no factors, and is_data "
                "if they have weights"
            )
    read = partial(_of_tally, detector=response.detector, what=what)
    return replace(
        read(source),
        variations={name: varied.map(read) for name, varied in source.variations.items()},
    )


def _of_tally(tally: Tally, detector: Detector, what: str) -> Data:
    counts, grid = tally.counts, tally.measured_grid
    merging = detector.measured_bins.merging(grid.binning, what)
    same_bins = (counts.truth_bins, counts.measured_bins) == (
        detector.truth_bins,
        detector.measured_bins,
    )
    has_truth = same_bins and counts.truth.values.any()
    shared, size = event_covariance_in_bins(tally), grid.binning.size
    if shared is not None and not has_truth:
        shared = propagate(merging, shared[:size, :size])
    axes = (Axis(tuple(grid.edges[0].tolist())), *grid.binning.axes[1:])
    cells = WeightSums(
        *(array.reshape(grid.shape, order="F") for array in tally.cells.measured_spectrum())
    )
    return Data(
        WeightSums(*(merging @ array for array in counts.measured)),
        tally.provenance,
        counts if has_truth else None,
        _fine(ForeignHistogram(axes, cells), detector.measured_bins, what),
        shared,
    )


def _fine(histogram: ForeignHistogram, bins: Binning, what: str) -> FineSpectrum | None:
    """Return a histogram in its own bins along the first axis, and in ``bins`` along the others.

    That is None if it has no finer bins than those.
    """
    if len(histogram.axes) != len(bins.axes):
        return None
    first, wanted = histogram.in_order_of(bins.axes).axes[0], bins.axes[0]
    if first.discrete or wanted.discrete or (len(first) == len(wanted) and not bins.slices):
        return None
    edges = wanted.snapped(first, what)
    sums = histogram.in_order_of(bins.axes).rebinned((first, *bins.axes[1:]), what).inside
    return FineSpectrum(edges, WeightSums(*(array.ravel(order="F") for array in sums)))


def as_alternatives(given: Any, name: str) -> Varied[Any]:
    """Read a variation as `as_varied` does, but take NumPy's (values, edges) as one histogram."""
    return Variation(given) if is_histogram(given) else as_varied(given, name)


def read_backgrounds(backgrounds: Any, response: Response) -> dict[str, tuple[Background, Data]]:
    """Return each background's settings, and its spectrum before scaling."""
    found = {}
    for name, given in named(backgrounds, "backgrounds").items():
        background = given if isinstance(given, Background) else Background(given)
        read = partial(read_data, response=response, what=f"background {name!r}", simulated=True)
        data = read(background.spectrum)
        own = {
            key: as_alternatives(each, key).map(partial(read, errors=False))
            for key, each in named(background.variations, "variations").items()
        }
        found[name] = background, replace(data, variations={**data.variations, **own})
    return found


def data_covariance(given: Any, data: Data, response: Response) -> Floats:
    """Return the covariance that the user gave, or else the data's own."""
    if given is None:
        return data.with_correlations(data_variances(data.measured))
    return read_data_covariance(given, data.measured, response)


def read_data_covariance(source: Any, measured: WeightSums, response: Response) -> Floats:
    """Read a covariance, and check it against the data that it should belong to."""
    what, bins = "the data's covariance", response.detector.measured_bins
    histogram = (
        read_histogram(source, what) if is_histogram(source) and len(bins.axes) == 1 else None
    )
    if histogram and bins.axes[0].categories and all(axis.categories for axis in histogram.axes):
        source = histogram = histogram.rebinned(bins.axes * len(histogram.axes), what)
    covariance = read_covariance(source, len(measured.values))
    if histogram:
        numbered = np.arange(bins.size + 1)
        for axis in histogram.axes:
            if not Binning((axis,)).matches(bins) and not np.allclose(
                np.subtract(axis.edges, axis.edges[0]), numbered
            ):
                raise InputError(f"the data's covariance has {axis}, but the data have {bins}")
    if (
        covariance.ndim == 2
        and np.allclose(covariance.diagonal(), 1)
        and measured.variances.max() > 10
    ):
        warn(
            "the data's covariance has ones on its diagonal; if it is a correlation matrix, "
            "multiply it by the errors"
        )
    return covariance


def data_variances(measured: WeightSums) -> Floats:
    """Return the data's variances, with one event's in an empty bin: a count of 0 is not exact."""
    if measured.variances.all():
        return measured.variances
    return np.where(
        measured.variances > 0,
        measured.variances,
        measured.typical_weights**2 * (measured.values == 0),
    )


def read_covariance(source: Any, bins: int, what: str = "the data's covariance") -> Floats:
    """Read a symmetric, positive semi-definite matrix over so many bins, or its diagonal."""
    covariance = read_array(source, what)
    if covariance.shape not in ((bins,), (bins, bins)):
        raise InputError(f"{what} has shape {covariance.shape}, but there are {bins} bins")
    matrix = as_matrix(covariance)
    scale = np.sqrt(np.where(matrix.diagonal() != 0, np.abs(matrix.diagonal()), 1))
    correlation = matrix / scale / scale[:, None]
    if (
        not np.allclose(correlation, correlation.T, atol=1e-6)
        or np.linalg.eigvalsh(correlation)[0] < -1e-6
    ):
        raise InputError(f"{what} must be symmetric and positive semi-definite")
    return (covariance + covariance.T) / 2


def named(items: Any, what: str) -> dict[str, Any]:
    if items is not None and not (
        isinstance(items, Mapping) and all(isinstance(n, str) and n for n in items)
    ):
        raise InputError(f'{what} must be a dictionary by name, such as {{"name": ...}}')
    return dict(items or {})
