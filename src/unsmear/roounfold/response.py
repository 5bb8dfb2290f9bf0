"""RooUnfoldResponse is the layer's response, filled event by event or made from histograms."""

from typing import Any

import numpy as np

from unsmear.estimators.estimate import ESTIMATORS
from unsmear.exceptions import InputError
from unsmear.histograms.binning import Hist, matrix_hist
from unsmear.histograms.root import is_cpp_response
from unsmear.histograms.sumw import WeightSums
from unsmear.numerics.arrays import Floats, ratio
from unsmear.response.estimator import Estimator
from unsmear.response.response import Response
from unsmear.roounfold.constants import UnsupportedError
from unsmear.roounfold.named import TNamed, is_null, split_names
from unsmear.roounfold.storage import Store, measured, response_hist, truth
from unsmear.roounfold.training import Training, TrainingLevel
from unsmear.settings import resolve


class RooUnfoldResponse(TNamed):
    """A RooUnfoldResponse holds the simulation's migration, truth and measured spectrum.

    Matrices are indexed [measured, truth].

    Parameters
    ----------
    *arguments
        One of the following, and then optionally a name and a title:

        - ``bins, low, high``, or those for measured and then for truth;
        - ``measured, truth``, two histograms of which only the axes count;
        - ``measured, truth, response``, filled;
        - a `Response`, or a RooUnfoldResponse to copy: one of these, or C++'s from uproot or
          PyROOT;
        - nothing, if `Setup` follows.
    overflow : bool
        As `UseOverflow`; after histograms, also by position.
    estimator : str or Estimator, optional
        How the matrix is estimated from the events or histograms; by default "histogram", as in
        RooUnfold.
    truth_axis : str or int, optional
        "x" for a response histogram whose first axis is the truth.

    Examples
    --------
    >>> response = unsmear.roounfold.RooUnfoldResponse(2, 0.0, 2.0)
    >>> response.Fill([0.5, 1.5, 1.5], [0.5, 0.5, 1.5])
    >>> response.Miss(1.5)
    >>> response.Mresponse().tolist()
    [[0.5, 0.0], [0.5, 0.5]]
    """

    def __init__(
        self,
        *arguments: Any,
        name: Any = None,
        title: Any = None,
        overflow: bool = False,
        estimator: Any = None,
        truth_axis: Any = None,
    ) -> None:
        given, names = split_names(arguments)
        self._estimator = (
            None if estimator is None else resolve(estimator, ESTIMATORS, "estimator", Estimator)
        )
        self._held: Store | None = None
        self._overflow = bool(overflow)
        if given:
            self.Setup(*given, truth_axis=truth_axis)
        self.SetNameTitle(*names)
        self.SetNameTitle(name, title)

    def Setup(self, *arguments: Any, truth_axis: Any = None) -> "RooUnfoldResponse":
        """Start again from the constructor's ``arguments`` and ``truth_axis``, and return self."""
        original = arguments[0] if len(arguments) == 1 else None
        if isinstance(original, Response) and self._estimator is not None:
            raise UnsupportedError(
                "a Response has its estimator already; choose it in unsmear.estimate"
            )
        if isinstance(original, RooUnfoldResponse):
            store = original._store.copy()
            self.SetNameTitle(original.GetName(), original.GetTitle())
        else:
            store = Store.of(list(arguments), truth_axis)
        store.configure(self._estimator, self._overflow or store.overflow)
        self._held = store
        return self

    def Reset(self) -> None:
        """Drop the bins and all that was filled."""
        self._held = None

    def Clone(self, name: str | None = None) -> "RooUnfoldResponse":
        """Return a copy, optionally of another ``name``."""
        return RooUnfoldResponse(self, name=name)

    @property
    def _store(self) -> Store:
        if self._held is None:
            raise InputError("the RooUnfoldResponse has no bins; call Setup first")
        return self._held

    @property
    def _table(self) -> WeightSums:
        return self._store.estimated().table

    def levels(self) -> tuple[TrainingLevel, TrainingLevel]:
        """Return the measured bins and the truth bins, as they are unfolded."""
        return self._store.levels

    def training(self) -> Training:
        """Return the matrix and the spectra as plain arrays: all that an unfolding sees."""
        return self._store.estimated().training

    def to_response(self) -> Response:
        """Return a `Response` for `unsmear.unfold`.

        That corrects for all fakes, and includes the simulation's errors.
        """
        return self._store.response()

    def Fill(self, *values: Any, w: Any = None) -> None:
        """Add one event, or arrays of them.

        Parameters
        ----------
        *values : float or array
            The measured coordinates, the true ones, and optionally the weight.
        w : float or array, optional
            The weight, by keyword.
        """
        self._store.take("Fill", values, w)

    def Miss(self, *values: Any, w: Any = None) -> None:
        """Add lost events as `Fill` does: ``values`` are the true coordinates, ``w`` the weight."""
        self._store.take("Miss", values, w)

    def Fake(self, *values: Any, w: Any = None) -> None:
        """Add fakes as `Fill` does: ``values`` are the measured coordinates, ``w`` the weight."""
        self._store.take("Fake", values, w)

    def Add(self, other: Any) -> None:
        """Add the response ``other``, which has the same bins."""
        self._store.add(as_response(other, "Add takes")._store)

    def UseOverflow(self, use: bool = True) -> None:
        """Unfold the underflow and overflow bins like any other if ``use`` is true."""
        if self._held is not None:
            self._held.configure(overflow=bool(use))
        self._overflow = bool(use)

    def UseOverflowStatus(self) -> bool:
        """Say whether the flow bins are unfolded."""
        return self._overflow if self._held is None else self._held.overflow

    def Hmeasured(self) -> Hist:
        """Return the measured spectrum, with the fakes."""
        return self._store.rows.hist(*measured(self._table))

    def Htruth(self) -> Hist:
        """Return the true spectrum, with the misses."""
        return self._store.columns.hist(*truth(self._table))

    def Hfakes(self) -> Hist:
        """Return the measured events that have no truth, not even outside the bins."""
        return self._store.rows.hist(*self._table.at(np.s_[:-1, -1]))

    def Hresponse(self) -> Hist:
        """Return the migration's counts, over flat bin numbers if there are several dimensions."""
        return response_hist(self._table, self._store.rows, self._store.columns)

    def HresponseNoOverflow(self) -> Hist:
        """Return `Hresponse` with nothing in its flow bins.

        With `UseOverflow`, they become numbered bins like the others.
        """
        training = self.training()
        cells = self._table.at(np.ix_(training.rows.used, training.columns.used))
        return matrix_hist(training.rows.unfolded_bins, training.columns.unfolded_bins, *cells)

    def Vmeasured(self) -> Floats:
        """Return the contents of `Hmeasured`, flat."""
        return self.training().measured.copy()

    def Emeasured(self) -> Floats:
        """Return the errors of `Vmeasured`."""
        return np.sqrt(measured(self._table).variances[self.training().rows.used])

    def Vtruth(self) -> Floats:
        """Return the contents of `Htruth`, flat."""
        return self.training().truth.copy()

    def Etruth(self) -> Floats:
        """Return the errors of `Vtruth`."""
        return np.sqrt(truth(self._table).variances[self.training().columns.used])

    def Vfakes(self) -> Floats:
        """Return the contents of `Hfakes`, flat."""
        return self.training().fakes.copy()

    def HasFakes(self) -> bool:
        """Say whether there are any fakes."""
        return bool(self.Vfakes().any())

    def FakeEntries(self) -> int:
        """Return the effective number of fakes."""
        return round(float(self._table.at(np.s_[:-1, -1]).entries.sum()))

    def Vefficiency(self) -> Floats:
        """Return the share of each truth bin's events that is measured within the bins."""
        return np.asarray(self.Mresponse().sum(0))

    def Vpurity(self) -> Floats:
        """Return the share of each measured bin that comes from the truth bin of its number."""
        diagonal = self.Mresponse(norm=False).diagonal()
        return ratio(diagonal, self.Vmeasured()[: len(diagonal)])

    def Vfolded(self, truth: Any) -> Floats:
        """Return `ApplyToTruth` of ``truth``, flat."""
        return self.training().matrix @ self.training().columns.read(truth, "the truth").values

    def Mresponse(self, norm: bool = True) -> Floats:
        """Return the probabilities as [measured, truth], or the counts if not ``norm``."""
        return self._in_bins(self._table.values, norm)

    def Eresponse(self, norm: bool = True) -> Floats:
        """Return the errors of the counts as [measured, truth], over the truth if ``norm``."""
        return self._in_bins(np.sqrt(np.abs(self._table.variances)), norm)

    def _in_bins(self, cells: Floats, norm: bool) -> Floats:
        training = self.training()
        return ratio(
            cells[np.ix_(training.rows.used, training.columns.used)],
            training.truth if norm else 1.0,
        )

    def __call__(self, measured: int, truth: int) -> float:
        return float(self.training().matrix[measured, truth])

    def GetNbinsMeasured(self) -> int:
        """Return the number of measured bins over all axes, without the flow bins."""
        return self._store.rows.size

    def GetNbinsTruth(self) -> int:
        """Return the number of truth bins over all axes, without the flow bins."""
        return self._store.columns.size

    def GetDimensionMeasured(self) -> int:
        """Return the number of measured axes."""
        return len(self._store.rows.axes)

    def GetDimensionTruth(self) -> int:
        """Return the number of truth axes."""
        return len(self._store.columns.axes)

    def ApplyToTruth(self, truth: Any = None, name: str = "") -> Hist:
        """Return ``truth``, by default the response's own, folded without fakes.

        `unsmear.pyroot` gives the histogram the ``name``.
        """
        training = self.training()
        values, variances = training.columns.read(
            self.Htruth() if is_null(truth) else truth, "the truth"
        )
        return training.rows.bins.hist(training.matrix @ values, training.matrix**2 @ variances)


def as_response(response: Any, opening: str, estimator: Any = None) -> RooUnfoldResponse:
    """Return a RooUnfoldResponse that copies any kind of response."""
    if not isinstance(response, RooUnfoldResponse | Response) and not is_cpp_response(response):
        kind = "a null pointer" if is_null(response) else type(response).__name__
        raise InputError(f"{opening} a RooUnfoldResponse or a Response, not {kind}")
    return RooUnfoldResponse(response, estimator=estimator)
