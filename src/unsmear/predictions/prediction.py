"""A theory's prediction of one or several observables, from events, histograms or Rivet."""

import os
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from scipy.linalg import block_diag

from unsmear.exceptions import Diagnostic, InputError, suggest, warn
from unsmear.histograms.binning import Binning
from unsmear.io.root_read import find_object
from unsmear.ntuples.paths import open_root
from unsmear.ntuples.split_files import require_all_parts
from unsmear.numerics.arrays import Floats
from unsmear.numerics.covariance import as_matrix
from unsmear.predictions.reading import (
    about,
    from_histogram,
    from_yoda_object,
    named_members,
    of_observable,
    read_spectra,
)
from unsmear.predictions.spectrum import Predicted, PredictedSpectrum
from unsmear.predictions.yoda import YodaFile
from unsmear.settings import require_number
from unsmear.tally.tallies import Tallies
from unsmear.tally.tally import Tally
from unsmear.unfolding.result.result import Result
from unsmear.variations import Varied, as_varied, map_members


@dataclass(frozen=True, eq=False, repr=False)
class Prediction:
    """A theory's cross sections in the measurement's fiducial volume, with their uncertainties.

    Make one with `from_tally`, `from_root`, `from_yoda` or `from_histograms`, and give it to
    `compare`, `plot.cross_section`, `save_tables` or `save_report`. Its bins must be the result's
    or finer. ``+`` adds the slices or the processes of one prediction.

    Attributes
    ----------
    spectra
        The spectrum of each observable by name; a single one has the name "".
    label : str
        The text for legends and tables. By default they show the prediction's name.
    between
        The statistical covariance over the bins of all ``spectra``, if their shared events are
        known.

    Examples
    --------
    >>> response = unsmear.Response.from_matrix(np.eye(2), [1, 1], [0, 1, 2])
    >>> result = unsmear.unfold([100, 25], response).cross_section(luminosity=10)
    >>> theory = np.array([11.0, 1.5]), np.array([0, 1, 2])
    >>> prediction = unsmear.Prediction.from_histograms(theory, unit="pb", differential=True)
    >>> round(unsmear.compare(result, {"NLO": prediction})["NLO"].total.chi2, 6)
    5.0
    """

    spectra: Mapping[str, PredictedSpectrum]
    label: str = ""
    between: Floats | None = None

    @classmethod
    def from_tally(
        cls,
        tally: Tally | Tallies,
        cross_section: float | None = None,
        *,
        unit: str = "pb",
        scale: float = 1.0,
        label: str = "",
    ) -> "Prediction":
        """Take the particle level of simulated events, with their variations.

        A variation's weights are divided by the nominal's generated sum, so that scales and parton
        densities change the rate as well as the shape.

        Parameters
        ----------
        tally : Tally or Tallies
            The events as `process` filled them, through the measurement's fiducial selection.
        cross_section : float, optional
            The sample's, as it was generated. Without it the prediction is only a shape, unless the
            tally is `Tally.normalised`.
        unit : str
            The cross section's.
        scale : float
            A factor on all values, such as a K factor.
        label : str
            The text for legends and tables.
        """
        if not isinstance(tally, Tally | Tallies):
            raise InputError(f"from_tally takes a Tally or Tallies, not {type(tally).__name__}")
        tallies = tally if isinstance(tally, Tallies) else {"": tally}
        spectra, factors = {}, []
        for name, own in tallies.items():
            factor, known = _normalisation(own, cross_section)
            factor *= require_number(scale, "a prediction's scale")
            with about(name):
                spectra[name] = _particle_level(own, str(unit) if known else "").times(factor)
            factors += [factor] * spectra[name].bins.size
        if not isinstance(tally, Tallies) or tally.overlap is None:
            return cls(spectra, str(label))
        return cls(spectra, str(label), tally.covariance("truth") * np.outer(factors, factors))

    @classmethod
    def from_histograms(
        cls,
        histograms: Any,
        *,
        unit: str | Mapping[str, str],
        differential: bool | None = None,
        variations: Mapping[str, Any] | None = None,
        scale: float = 1.0,
        label: str = "",
    ) -> "Prediction":
        """Take histograms of any library. Their stored variances are the statistical errors.

        Parameters
        ----------
        histograms : histogram or dict
            One histogram, or one for each observable by name.
        unit : str or dict
            The contents' unit after ``scale``, such as "pb" or "fb/GeV", or one for each
            observable. It is "" for a shape, and "events" for a result in counts.
        differential : bool, optional
            Whether the contents are divided by the bin widths. It must be given unless the unit
            says so with a slash.
        variations : dict, optional
            By name, a `Variation`, `Envelope`, `Replicas` or `Hessian` whose members are like
            ``histograms``.
        scale : float
            A factor on all values, such as a K factor, or 1000 from pb to fb.
        label : str
            The text for legends and tables.
        """
        given = {name: as_varied(each, name) for name, each in (variations or {}).items()}

        def members(observable: str, _: Any) -> dict[str, Varied[Any]]:
            return map_members(given, lambda member: of_observable(member, observable))

        spectra = read_spectra(from_histogram, histograms, members, unit, differential, scale)
        return cls(spectra, str(label))

    @classmethod
    def from_root(
        cls,
        path: str | os.PathLike[str],
        histograms: str | Mapping[str, str],
        *,
        unit: str | Mapping[str, str],
        differential: bool | None = None,
        variations: Mapping[str, Any] | None = None,
        scale: float = 1.0,
        label: str = "",
    ) -> "Prediction":
        """Read histograms from a ROOT file.

        Parameters
        ----------
        path : path or URL
        histograms : str or dict
            The histogram's name, or one for each observable.
        variations : dict, optional
            By name, a rule and its members, such as ``{"envelope": ["{}_mu_up", "{}_mu_down"]}``,
            ``{"replicas": "{}_pdf*"}`` or ``{"up": ..., "down": ...}``. A member is a histogram's
            name, in which ``{}`` stands for the nominal's and ``*`` for any text.
        unit, differential, scale, label
            These are as in `from_histograms`.
        """
        with open_root(path) as file:
            names = list(file.classnames(cycle=False))
            spectra = read_spectra(
                lambda name: from_histogram(find_object(file, name), repr(name)),
                histograms,
                lambda _, nominal: named_members(variations, names, nominal, "{}"),
                unit,
                differential,
                scale,
            )
        return cls(spectra, str(label))

    @classmethod
    def from_yoda(
        cls,
        path: str | os.PathLike[str],
        histograms: str | Mapping[str, str],
        *,
        unit: str | Mapping[str, str],
        differential: bool | None = True,
        variations: Mapping[str, Any] | None = None,
        scale: float = 1.0,
        label: str = "",
    ) -> "Prediction":
        """Read Rivet's histograms, estimates or scatters from a YODA file, which may be gzipped.

        An estimate's errors are uncorrelated if their label is empty or begins with "stat" or
        "uncor", and are otherwise variations.

        Parameters
        ----------
        path : path or URL
        histograms : str or dict
            The object's path, such as "/MC_ZJETS/jet_pT_1", or one for each observable.
        differential : bool
            Whether estimates and scatters are divided by the bin widths, as Rivet's are. A YODA
            histogram holds sums, whatever this says.
        variations : dict, optional
            By name, a rule and its members, such as ``{"envelope": "MUR*_MUF*_PDF303400"}``. A
            member is the name of one of Rivet's weights, in which ``*`` stands for any text.
        unit, scale, label
            These are as in `from_histograms`.
        """
        text = os.fspath(path)
        file = YodaFile(text if "://" in text else str(Path(text).expanduser()))
        spectra = read_spectra(
            lambda name: from_yoda_object(file, name),
            histograms,
            lambda _, nominal: named_members(variations, list(file), nominal, "[]"),
            unit,
            differential is not False,
            scale,
        )
        return cls(spectra, str(label))

    def __add__(self, other: "Prediction") -> "Prediction":
        if not isinstance(other, Prediction):
            return NotImplemented
        if list(self.spectra) != list(other.spectra):
            raise InputError("predictions of different observables cannot be added")
        spectra = {name: own + other.spectra[name] for name, own in self.spectra.items()}
        unknown = self.between is None and other.between is None
        between = None if unknown else self._statistical() + other._statistical()
        return Prediction(spectra, self.label or other.label, between)

    def __radd__(self, other: int) -> "Prediction":
        return self if other == 0 else NotImplemented  # so that sum() works

    def __repr__(self) -> str:
        spectra = (f"{name or 'one spectrum'} ({own.bins})" for name, own in self.spectra.items())
        return f"<Prediction of {', '.join(spectra)}>"

    def require_bins(self, observable: str, bins: Any) -> None:
        """Refuse an ``observable``'s ``bins`` if the prediction has it, but not their edges."""
        if observable in self.spectra:
            with about(observable):
                self.spectra[observable].merging(Binning.of(bins))

    def like(self, results: Mapping[str, Result]) -> dict[str, Predicted]:
        """Return what is predicted of each of the ``results``, in its bins and unit, by name."""
        predicted = {}
        for name, own in self._by_result(results).items():
            with about(name):
                predicted[name] = self.spectra[own].like(results[name])
            if differing := self.spectra[own].other_cuts(results[name]):
                cause = f"a prediction's fiducial volume differs in {', '.join(differing)}"
                warn(Diagnostic(cause, "select its events as the simulation's"))
        return predicted

    def covariance(self, results: Mapping[str, Result]) -> Floats:
        """Return the covariance over the bins of all the ``results`` that are predicted, in order.

        A variation moves every observable together.
        """
        predicted, own_names = self.like(results), self._by_result(results)
        sizes = [spectrum.bins.size for spectrum in self.spectra.values()]
        places = np.split(np.arange(sum(sizes)), np.cumsum(sizes)[:-1])
        indices = dict(zip(self.spectra, places, strict=True))
        used = np.concatenate([indices[own] for own in own_names.values()])
        jacobian = block_diag(*(each.jacobian for each in predicted.values()))
        covariance = jacobian @ self._statistical()[np.ix_(used, used)] @ jacobian.T
        rules = {name: rule for each in predicted.values() for name, rule in each.shifts.items()}
        for name, rule in rules.items():
            parts = [
                each.shifts.get(name, [0 * each.values] * len(rule)) for each in predicted.values()
            ]
            members = map(np.concatenate, zip(*parts, strict=True))
            covariance += rule.with_members(members).covariance()
        return np.asarray(covariance)

    def _statistical(self) -> Floats:
        if self.between is not None:
            return self.between
        return np.asarray(block_diag(*(as_matrix(own.covariance) for own in self.spectra.values())))

    def _by_result(self, results: Collection[str]) -> dict[str, str]:
        """Map the name of each result that is predicted to the name of its spectrum."""
        if len(results) == len(self.spectra) == 1 and "" in (*results, *self.spectra):
            return dict(zip(results, self.spectra, strict=True))
        if "" in self.spectra or "" in results:
            several = self.spectra if "" in results else results
            raise InputError(f"it must be said which observable is meant: {', '.join(several)}")
        matched = {name: name for name in results if name in self.spectra}
        if not matched:
            first = next(iter(self.spectra))
            raise InputError(f"no result is called {first!r}; {suggest(first, results)}")
        return matched


def _normalisation(tally: Tally, cross_section: float | None) -> tuple[float, bool]:
    """Return the factor from a tally's weights to a cross section, and whether one is known."""
    provenance = tally.provenance
    if provenance.luminosity is not None and tally.variations:
        warn(
            "the prediction's tally is normalised, which holds each variation's total rate fixed, "
            "so its band may be too narrow; give the tally as it was filled, with its cross section"
        )
    if cross_section is not None:
        provenance.require_sum_weights()
        require_all_parts(provenance)
        return require_number(cross_section, "cross_section") / provenance.generated_weights, True
    return (1.0, False) if provenance.luminosity is None else (1 / provenance.luminosity, True)


def _particle_level(tally: Tally, unit: str) -> PredictedSpectrum:
    """Return a tally's truth and its members', all on the scale of the nominal's weights."""

    def values(each: Tally) -> Floats:
        own, nominal = each.provenance, tally.provenance
        is_other_sample = own.events != nominal.events and own.luminosity is None and own.events
        factor = nominal.generated_weights / own.generated_weights if is_other_sample else 1
        return np.asarray(factor * each.truth.values().ravel(order="F"))

    bins = tally.truth_grid.binning
    if not values(tally).any():
        raise InputError(f"the prediction has no event at the particle level in its bins ({bins})")
    covariance = tally.covariance()[-bins.size :, -bins.size :]
    members = map_members(tally.variations, values)
    return PredictedSpectrum(bins, values(tally), covariance, unit, members, tally.provenance)
