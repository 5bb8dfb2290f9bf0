"""`Results` are those of several observables, with the covariance between them."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from functools import cached_property
from itertools import accumulate
from typing import Any

import numpy as np
from scipy.linalg import block_diag

from unsmear.exceptions import InputError, suggest, warn
from unsmear.histograms.binning import Hist
from unsmear.histograms.sumw import WeightSums
from unsmear.numerics.arrays import Floats, eigh, one_blas_thread, ratio
from unsmear.numerics.covariance import propagate, whiten
from unsmear.observables.correlations import (
    Correlations,
    Samples,
    correlate,
    stretching,
    transformed,
)
from unsmear.observables.quantity import Quantity, numbered_bins, quantity_of, square
from unsmear.summary import Summarised, Summary
from unsmear.tally.overlap import Overlap
from unsmear.tally.tallies import UNKNOWN_OVERLAP
from unsmear.unfolding.result.result import Result
from unsmear.unfolding.result.spectrum import Unfolded
from unsmear.unfolding.result.statistics import ChiSquare, chi2_in, read_theory_covariance
from unsmear.variations import Variation, Varied, zip_by_name

# A combination of observables whose variance is below this share of what independent events would
# give it is one that their shared events all but fix, as they do the difference of their totals.
_SHARED = 0.05


class Results(Summarised, Mapping[str, Result]):
    """`Results` hold each observable's `Result` by name, as `unfold` makes them from `Tallies`.

    The statistics of the data, the simulation and the backgrounds are correlated through the events
    that the observables share, and each systematic source moves all observables together. What a
    method assumes of a spectrum's shape is independent between them.

    Attributes
    ----------
    correlations
        The statistical covariances between the observables, as plain arrays.
    samples
        The tallies that were unfolded, by channel. A file does not keep them.

    Examples
    --------
    >>> bins = {"pt": [30, 50, 400], "ht": [30, 50, 800]}
    >>> responses = unsmear.estimate(unsmear.process("data/dy_mc.root", bins), "histogram")
    >>> results = unsmear.unfold(unsmear.process("data/dy_data.root", bins), responses)
    >>> list(results), results.correlation.values()[1, 3].round(1).item()
    (['pt', 'ht'], 0.9)
    """

    def __init__(
        self,
        results: Mapping[str, Result],
        correlations: Correlations,
        samples: Mapping[str, Samples] | None = None,
    ) -> None:
        self._results = dict(results)
        self.correlations, self.samples = correlations, dict(samples or {})

    @classmethod
    def of(
        cls, results: Mapping[str, Result], samples: Samples | Mapping[str, Samples]
    ) -> "Results":
        """Join ``results`` that were unfolded one by one from the same ``samples``.

        For results of several channels, ``samples`` is a dict with those of each channel.
        """
        if not results or not all(isinstance(each, Result) for each in results.values()):
            raise InputError(
                "Results takes a dict with a Result for each of one or more observables"
            )
        channels = {"": samples} if isinstance(samples, Samples) else samples
        return cls(results, correlate(results, channels), channels)

    def __getitem__(self, name: str) -> Result:
        if name not in self._results:
            raise KeyError(f"no observable {name!r}; {suggest(str(name), self._results)}")
        return self._results[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._results)

    def __len__(self) -> int:
        return len(self._results)

    def select(self, names: Iterable[str]) -> "Results":
        """Return the results of the observables with these ``names``, in that order."""
        return Results({name: self[name] for name in names}, self.correlations, self.samples)

    def replace(self, changed: Mapping[str, Result]) -> "Results":
        """Return these results with some ``changed`` by rebinning, a cross section or checks."""
        for name, result in changed.items():
            own = self[name].counts.unfolded.values
            if not (
                isinstance(result, Result) and np.array_equal(result.counts.unfolded.values, own)
            ):
                raise InputError(
                    f"the new result of {name!r} does not come from the present one, so it is not "
                    "known how it is correlated with the others; unfold them together"
                )
        return Results({**self, **changed}, self.correlations, self.samples)

    def map(self, function: Callable[[Result], Result]) -> "Results":
        """Return what a ``function``, such as `checks.review`, makes of each result."""
        return self.replace({name: function(result) for name, result in self.items()})

    def rebin(self, edges: Mapping[str, Any]) -> "Results":
        """Merge bins as `Result.rebin` does, for each observable that has new ``edges``."""
        return self.replace({name: self[name].rebin(own) for name, own in edges.items()})

    def cross_section(self, luminosity: float | None = None, **options: Any) -> "Results":
        """Return each `Result.cross_section`, for one ``luminosity`` and the same ``options``."""
        return self.map(lambda result: result.cross_section(luminosity, **options))

    @property
    def spans(self) -> dict[str, slice]:
        """The spans say where each observable's bins stand among all of them."""
        sizes = [result.unfolded.bins.size for result in self.values()]
        ends = zip(self, sizes, accumulate(sizes), strict=True)
        return {name: slice(end - size, end) for name, size, end in ends}

    @property
    def correlated(self) -> bool:
        """This says whether it is known which of the data's events the observables share."""
        has_errors = all(result.unfolded.sources for result in self.values())
        return has_errors and (len(self) == 1 or "data" not in self.correlations.unknown)

    @cached_property
    def joint(self) -> Unfolded:
        """The joint spectrum has all bins in order, with their uncertainties, as plain arrays."""
        self._require_correlations()
        spectra = {name: result.unfolded for name, result in self.items()}
        return _joined(self, spectra, self.correlations.published)

    def _require_correlations(self) -> None:
        if not all(result.unfolded.sources for result in self.values()):
            raise InputError("the results have no errors")
        if not self.correlated:
            raise InputError(f"for the data, {UNKNOWN_OVERLAP}")
        if len(self) > 1 and self.correlations.unknown:
            warn(
                f"the statistical errors from {', '.join(self.correlations.unknown)} are taken as "
                f"independent between the observables, since {UNKNOWN_OVERLAP}"
            )

    @property
    def covariance(self) -> Hist:
        """The total covariance is that between all bins of all observables, in order."""
        return square(self.joint.bins, self.joint.covariance)

    @property
    def covariances(self) -> dict[str, Hist]:
        """The covariances are those from each source; they add up to the total."""
        return {name: square(self.joint.bins, each) for name, each in self.joint.sources.items()}

    @property
    def correlation(self) -> Hist:
        """The correlation is the total covariance over the products of the errors."""
        errors = self.joint.errors
        return square(self.joint.bins, ratio(self.joint.covariance, np.outer(errors, errors)))

    def quantity(self, name: str) -> Quantity:
        """Return the observable of this ``name`` as a `Quantity`, to calculate with."""
        return quantity_of(name, self[name], self.joint, self.spans[name])

    @one_blas_thread()
    def chi2(self, theories: Mapping[str, Any], covariance: Any = None) -> ChiSquare:
        """Return one χ² against a theory's spectra of several observables.

        Each observable is compared as by `Result.chi2`. Observables of the same events have one
        total, which is counted once: ``ndf`` leaves out every combination of bins that the shared
        events all but fix.

        Parameters
        ----------
        theories : mapping
            A histogram or an array for each observable to compare, in its result's bins and unit.
        covariance : histogram or array, optional
            The theory's own, as a matrix or its diagonal, over the bins of those observables in
            the order of these results.

        Returns
        -------
        A named tuple of ``chi2``, ``ndf`` and ``p_value``.
        """
        if not isinstance(theories, Mapping) or not theories:
            raise InputError("give the theory as a dict with a spectrum for each observable")
        for name in theories:
            if name not in self._results:
                raise InputError(f"there is no result for {name!r}; {suggest(str(name), self)}")
        chosen = self.select(name for name in self if name in theories)
        chosen._require_correlations()
        compared = [result.comparison(theories[name]) for name, result in chosen.items()]
        free = [result.free_bins for result in chosen.values()]
        joint = _joined(chosen, dict(zip(chosen, free, strict=True)), self.correlations.free)
        # A comparison has the variances that suit its theory, and keeps the correlations.
        to_theory = block_diag(
            *(
                stretching(own.covariance, each.free.covariance)
                for own, each in zip(free, compared, strict=True)
            )
        )
        total = propagate(to_theory, joint.covariance)
        total += read_theory_covariance(covariance, len(total))

        in_sigmas = block_diag(
            *(
                whiten(propagate(each.combinations, own.matrices["data"])) @ each.combinations
                for own, each in zip(free, compared, strict=True)
            )
        )
        shares, directions = eigh(propagate(in_sigmas, joint.matrices["data"]))
        residuals = np.concatenate([each.free.values - each.theory for each in compared])
        return chi2_in(directions[:, shares > _SHARED].T @ in_sigmas, residuals, total)

    def summary(self) -> Summary:
        """Return a table with a row for each observable."""
        rows = [
            [name, str(result.unfolded.bins), result.method.name, result.quantity, result.verdict]
            for name, result in self.items()
        ]
        return Summary("Results", {}, ["Observable", "Bins", "Method", "Values", "Checks"], rows)


def _joined(
    results: Mapping[str, Result], spectra: Mapping[str, Unfolded], of_counts: Mapping[str, Overlap]
) -> Unfolded:
    """Return the ``spectra`` of the results end to end, in their present bins and unit.

    ``of_counts`` has each statistical source's blocks between them, as they were unfolded.
    """
    jacobians = {
        name: each.from_counts(each.counts.unfolded.values)[1] for name, each in results.items()
    }
    between = {source: transformed(blocks, jacobians) for source, blocks in of_counts.items()}

    def block(source: str, first: str, second: str) -> Floats:
        if first == second:
            found = spectra[first].matrices.get(source)
        else:
            found = between[source].covariance(first, second) if source in between else None
        shape = len(spectra[first].values), len(spectra[second].values)
        return np.zeros(shape) if found is None else found

    def end_to_end(shifts: Mapping[str, Floats]) -> Floats:
        return np.concatenate([shifts.get(name, 0 * each.values) for name, each in spectra.items()])

    sources = dict.fromkeys(source for each in spectra.values() for source in each.matrices)
    matrices = {
        source: np.block(
            [[block(source, first, second) for second in spectra] for first in spectra]
        )
        for source in sources
    }
    zipped = zip_by_name(_with_like_sides({name: each.shifts for name, each in spectra.items()}))
    values = np.concatenate([each.values for each in spectra.values()])
    truths = [each.truth for each in spectra.values() if each.truth is not None]
    truth = (
        WeightSums(*map(np.concatenate, zip(*truths, strict=True)))
        if len(truths) == len(spectra)
        else None
    )
    shifts = {source: varied.map(end_to_end) for source, varied in zipped.items()}
    return Unfolded(numbered_bins(len(values)), values, matrices, shifts, truth)


Shifts = Mapping[str, Varied[Floats]]


def _with_like_sides(shifts: Mapping[str, Shifts]) -> dict[str, Shifts]:
    """Mirror a one-sided shift where another observable has other sides of the same source.

    A fit gives both sides of a source for which another method gives one. Mirroring changes no
    covariance.
    """
    sides: dict[str, set[tuple[str, ...]]] = {}
    for own in shifts.values():
        for source, varied in own.items():
            if isinstance(varied, Variation):
                sides.setdefault(source, set()).add(varied.sides)

    def completed(source: str, varied: Varied[Floats]) -> Varied[Floats]:
        if not isinstance(varied, Variation) or len(varied) == 2 or len(sides[source]) == 1:
            return varied
        up = varied[0] if varied.sides == ("up",) else -varied[0]
        return Variation(up, -up)

    return {
        name: {source: completed(source, varied) for source, varied in own.items()}
        for name, own in shifts.items()
    }
