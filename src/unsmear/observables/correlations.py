"""The results of observables that share their events have a statistical covariance between them.

A result x follows the binned spectra s of a sample by its derivatives, dx = J ds, so two results
have the covariance J₁ S₁₂ J₂ᵀ, where S₁₂ is the tallies' overlap. That is exact for a method that
sees only the bins. A smooth response, a fit to finer cells or a bootstrap gives the result another
covariance than J S Jᵀ. Each J is then stretched, mode by mode, until the two agree: a mode keeps
the correlation that its counts have. So the whole is a covariance matrix with each result's own on
its diagonal, and two copies of one observable are fully correlated.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from itertools import combinations
from typing import Any

import numpy as np

from unsmear.exceptions import InputError
from unsmear.numerics.arrays import Floats, eigh, one_blas_thread, ratio
from unsmear.numerics.covariance import propagate
from unsmear.tally.overlap import Overlap
from unsmear.tally.tallies import Tallies
from unsmear.unfolding.inputs.data import Background
from unsmear.unfolding.inputs.fakes import NAME as FAKES
from unsmear.unfolding.result.result import Result

# Of a bin's variance. It is added to a covariance as independent noise, so that it has an inverse.
_RIDGE = 1e-9


@dataclass(frozen=True, eq=False)
class Samples:
    """The samples are those from which several observables were unfolded, in one channel.

    Each is `Tallies`, and a background may be a `Background` of those. Anything else, such as
    histograms or None, does not know which events the observables share.
    """

    data: Any
    simulation: Any
    backgrounds: Mapping[str, Any] = field(default_factory=dict)


@dataclass(frozen=True, eq=False)
class Correlations:
    """The correlations are each statistical source's blocks between the observables' counts.

    Attributes
    ----------
    published
        By source, the covariances between the results as they were unfolded.
    free
        The same for their ``free_bins``.
    unknown
        The sources whose shared events are not known.
    """

    published: Mapping[str, Overlap]
    free: Mapping[str, Overlap]
    unknown: tuple[str, ...]


@one_blas_thread()
def correlate(results: Mapping[str, Result], channels: Mapping[str, Samples]) -> Correlations:
    """Return how the ``results`` are correlated by the samples of each channel ("" for one)."""
    counts = {name: result.counts for name, result in results.items()}
    if len(counts) < 2 or not all(result.unfolded.sources for result in counts.values()):
        return Correlations({}, {}, ())
    for name, result in counts.items():
        if set(result.model.channels) != set(channels):
            raise InputError(f"the result of {name!r} has other channels than the samples")
    samples = list(_distinct_samples(channels))
    unknown = [
        sample.source
        for sample in samples
        if not sample.knows_overlap(counts) and _fluctuates(sample.source, counts)
    ]
    known = [sample for sample in samples if sample.knows_overlap(counts)]
    return Correlations(
        _between(counts, known, samples, free=False),
        _between(counts, known, samples, free=True),
        tuple(dict.fromkeys(unknown)),
    )


def _fluctuates(source: str, results: Mapping[str, Result]) -> bool:
    """Say whether a source's statistics are part of at least two results' errors."""
    return sum(bool(np.any(each.unfolded.matrices.get(source, 0))) for each in results.values()) > 1


@dataclass(frozen=True, eq=False)
class _Sample:
    """A sample is one set of events, with its factor in each of the channels that use it."""

    source: str
    tallies: Any
    scales: dict[str, float]

    def knows_overlap(self, names: Mapping[str, Any]) -> bool:
        tallies = self.tallies
        return isinstance(tallies, Tallies) and bool(tallies.overlap) and set(names) <= set(tallies)

    def derivatives(self, name: str, result: Result, of_result: Any) -> Floats:
        """Return the derivatives of a result by this sample's measured and then its truth bins."""
        if self.source == "simulation":
            parts = [scale * of_result.by_simulation[key] for key, scale in self.scales.items()]
            return np.asarray(np.sum(parts, 0))
        by_measured = (
            of_result.by_data if self.source == "data" else of_result.by_background[self.source]
        )
        tally, parts = self.tallies[name], []
        for key, scale in self.scales.items():
            channel = result.model.channels[key]
            bins = channel.model.detector.measured_bins
            merging = bins.merging(tally.measured_grid.binning, self.source)
            parts.append(scale * by_measured[:, channel.rows] @ merging)
        return np.pad(np.sum(parts, 0), [(0, 0), (0, tally.truth_grid.binning.size)])


def _distinct_samples(channels: Mapping[str, Samples]) -> Iterator[_Sample]:
    """Yield each sample once, even if several channels use it at their own normalisations."""
    by_source: dict[str, list[_Sample]] = {}
    for key, own in channels.items():
        # Fakes that were split off as a background are correlated as the simulation's events are.
        given = {"data": own.data, "simulation": own.simulation, FAKES: own.simulation}
        given |= own.backgrounds
        for source, each in given.items():
            is_scaled = isinstance(each, Background)
            tallies, scale = (each.spectrum, each.scale) if is_scaled else (each, 1.0)
            for sample in by_source.setdefault(source, []):
                if factor := _factor_between(tallies, sample.tallies):
                    sample.scales[key] = scale * factor
                    break
            else:
                by_source[source].append(_Sample(source, tallies, {key: scale}))
    for samples in by_source.values():
        yield from samples


def _factor_between(tallies: Any, others: Any) -> float | None:
    """Return the factor by which ``tallies`` are a scaled copy of ``others``, if they are one."""
    if not (isinstance(tallies, Tallies) and isinstance(others, Tallies)) or set(tallies) != set(
        others
    ):
        return None
    factor = None
    for name, tally in tallies.items():
        own, theirs = tally.cells, others[name].cells
        if not own.has_cells_of(theirs):
            return None
        factor = float(ratio(own.sums.values.sum(), theirs.sums.values.sum()))
        if not np.allclose(
            own.weights.measured.values, factor * theirs.weights.measured.values, atol=0
        ):
            return None
    return factor


def _between(
    results: Mapping[str, Result], known: list[_Sample], samples: list[_Sample], *, free: bool
) -> dict[str, Overlap]:
    """Return the covariances between the results from each source that has ``known`` samples."""
    derivatives = {name: result.derivatives(free=free) for name, result in results.items()}
    between = {}
    for source in dict.fromkeys(sample.source for sample in known):
        if any(sample.source == source and sample not in known for sample in samples):
            continue
        own = [sample for sample in known if sample.source == source]
        jacobians = {}
        for name, result in results.items():
            covariance = (result.free_bins if free else result.unfolded).matrices.get(source)
            if covariance is not None:
                plain = [sample.derivatives(name, result, derivatives[name]) for sample in own]
                counted = [sample.tallies[name].covariance() for sample in own]
                stretch = stretching(np.sum(list(map(propagate, plain, counted)), 0), covariance)
                jacobians[name] = [stretch @ each for each in plain]
        if len(jacobians) < 2:
            continue
        between[source] = Overlap()
        for index, sample in enumerate(own):
            between[source] += transformed(
                sample.tallies.overlap, {name: each[index] for name, each in jacobians.items()}
            )
    return between


def transformed(overlap: Overlap, jacobians: Mapping[str, Floats]) -> Overlap:
    """Return the covariances between linear functions of observables, by their ``jacobians``."""
    blocks = {}
    for first, second in combinations(sorted(jacobians), 2):
        if (block := overlap.covariance(first, second)) is not None:
            blocks[first, second] = jacobians[first] @ block @ jacobians[second].T
    return Overlap(blocks)


def stretching(given: Floats, wanted: Floats) -> Floats:
    """Return T with T ``given`` Tᵀ = ``wanted``, which scales the modes that both have in common.

    T is (wanted given⁻¹)^½. It does not depend on the units or the combinations of the bins.
    """
    errors = np.sqrt(np.maximum(given.diagonal(), wanted.diagonal()).clip(0))
    errors = np.where(errors > 0, errors, 1.0)
    units = np.outer(errors, errors)
    sizes, directions = eigh(given / units)
    lengths = np.sqrt(np.maximum(sizes, 0) + _RIDGE)
    root, whitening = directions * lengths, (directions / lengths).T
    growths, modes = eigh(propagate(whitening, wanted / units))
    in_sigmas = (modes * np.sqrt(np.maximum(growths, 0))) @ modes.T
    return np.asarray(errors[:, None] * (root @ in_sigmas @ whitening) / errors)
