"""RooUnfold's base class takes the inputs, gives the result, and studies bias and coverage."""

import copy
import io
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
from scipy.special import ndtr

from unsmear import limits
from unsmear.exceptions import InputError, warn
from unsmear.histograms.binning import Hist
from unsmear.histograms.convert import is_histogram, read_array, read_histogram
from unsmear.histograms.sumw import WeightSums
from unsmear.numerics.arrays import Floats, ratio
from unsmear.numerics.covariance import as_matrix
from unsmear.roounfold.adapters import Copy, Solver, Task
from unsmear.roounfold.constants import (
    RooUnfolding,
    UnsupportedError,
    kBiasSDM,
    kCovariance,
    kCovToys,
    kDefault,
    kErrors,
    kErrorsToys,
    kNoError,
    kNoMeasured,
    kNone,
    kNoSystematics,
)
from unsmear.roounfold.named import TNamed, is_null, is_text, split_names
from unsmear.roounfold.response import RooUnfoldResponse, as_response
from unsmear.settings import require_count, require_number
from unsmear.summary import Summary
from unsmear.unfolding.inputs.data import read_covariance

_UNSET = -1e30  # C++'s way to leave regparm out


class _Study(NamedTuple):
    task: Task
    deviations: Floats
    """The deviations are the toys' results less the truth, as [toy, bin]."""


class RooUnfold(TNamed, RooUnfolding):
    """RooUnfold is the base of the unfolding classes. By itself it copies the data.

    As in RooUnfold, the errors are the data's alone, unless `IncludeSystematics` adds the
    simulation's.

    Parameters
    ----------
    res : RooUnfoldResponse or Response
        Ours, or C++'s from uproot or PyROOT. Without it and ``meas``, call `Setup`.
    meas : histogram or array
        The data.
    *names, name, title : str, optional
        A name and a title: after the other arguments, in place of them, or by keyword.
    estimator : str or Estimator, optional
        To estimate the response's matrix in another way, such as "spline".
    """

    algorithm: ClassVar[int] = kNone
    _kinds: ClassVar[dict[int, type["RooUnfold"]]] = {}
    _study: _Study | None = None
    _rng: np.random.Generator | None = None
    _warned = False

    def __init__(
        self,
        res: Any = None,
        meas: Any = None,
        *names: Any,
        name: Any = None,
        title: Any = None,
        estimator: Any = None,
    ) -> None:
        given, texts = split_names((res, meas, *names))
        if len(given) > 2:
            raise UnsupportedError(
                f"{type(self).__name__} takes only a name and a title here, not {names}"
            )
        self._toys, self._verbose, self._systematics = 50, 1, kNoSystematics
        self._estimator = estimator
        self._solver: Solver = Copy()
        self.Reset()
        if len(given) == 2 and (res is not None or meas is not None):
            self.SetResponse(res)
            if meas is not None:
                self.SetMeasured(meas)
        self.SetNameTitle(*texts)
        self.SetNameTitle(name, title)

    def Reset(self) -> None:
        """Drop the response and the data, and keep the settings."""
        self._response: RooUnfoldResponse | None = None
        self._waiting: tuple[Any, Any] | None = None  # data that came before the response
        self._data: WeightSums | None = None
        self._covariance: Floats | None = None
        self._truth: Floats | None = None
        self._task: Task | None = None

    def Setup(self, res: Any, meas: Any) -> Self:
        """Take the response ``res`` and the data ``meas``, and return this unfolding."""
        self.Reset()
        self.SetResponse(res)
        self.SetMeasured(meas)
        return self

    def Clone(self, name: str | None = None) -> Self:
        """Return a copy, optionally of another ``name``."""
        other = copy.copy(self)
        other._response = self._response and self._response.Clone()
        other.SetNameTitle(name)
        return other

    def task(self) -> Task:
        """Return the method with all its inputs, as plain arrays."""
        if self._task is None:
            training, data = self.response().training(), self._measured().values
            if len(data) != len(training.measured):
                raise InputError(
                    "the response's measured bins have changed; call SetMeasured again"
                )
            training = training if self._truth is None else training.with_truth(self._truth)
            self._task = Task(self._solver, training, data, self.GetMeasuredCov())
        return self._task

    @property
    def solver(self) -> Any:
        """The solver holds the method's settings. Setting it drops the result."""
        return self._solver

    @solver.setter
    def solver(self, solver: Solver) -> None:
        self._solver, self._task = solver, None

    def SetResponse(self, res: Any, takeOwnership: bool = False) -> None:
        """Take the response ``res``. It is copied, so C++'s ``takeOwnership`` does not matter."""
        self._response = as_response(res, "the first argument must be", self._estimator)
        self._truth = self._task = None
        self.SetNameTitle(vars(self).get("_name", self._response.GetName()))
        if self._waiting is not None:
            self.SetMeasured(*self._waiting)

    def SetMeasured(self, meas: Any, errors: Any = None) -> None:
        """Take the data ``meas``, and optionally their ``errors`` or covariance.

        An earlier covariance is dropped.
        """
        what = "the measured spectrum"
        if is_null(meas):
            raise InputError(f"{what} is a null pointer; check its name")
        errors = None if errors is None else read_array(errors, "the errors")
        if self._response is None:
            read = read_histogram if is_histogram(meas) else read_array
            self._waiting = read(meas, what), errors
            return
        training = self._response.training()
        self._data = training.rows.read_data(meas, what, training.measured, errors=errors is None)
        self._waiting = self._covariance = self._task = None
        if errors is not None:
            self.SetMeasuredCov(errors**2 if errors.ndim == 1 else errors)

    def SetMeasuredCov(self, cov: Any) -> None:
        """Take ``cov`` as the data's covariance matrix, in place of their own errors."""
        self._covariance, self._task = read_covariance(cov, len(self._measured().values)), None

    def SetTruth(self, truth: Any, errors: Any = None) -> None:
        """Replace the response's ``truth``, which as in RooUnfold changes the efficiency.

        The ``errors`` are not used.
        """
        self._truth, self._task = self.response().levels()[1].read(truth, "the truth").values, None

    def SetRegParm(self, parm: float) -> None:
        """Set the strength of the regularisation to ``parm``, if the method has one."""
        raise UnsupportedError(f"{type(self).__name__} has no regularisation parameter")

    def GetRegParm(self) -> float:
        """Return the strength of the regularisation, or −1 if the method has none."""
        return -1

    def SetVerbose(self, level: int) -> None:
        """Keep the ``level``. At any level, only what is asked for is printed."""
        self._verbose = level

    def verbose(self) -> int:
        """Return the level that was set."""
        return self._verbose

    def SetNToys(self, toys: int) -> None:
        """Set how many toys are thrown for errors and coverage."""
        self._toys = require_count(toys, "the number of toys", 2, limits.REPLICAS)

    def NToys(self) -> int:
        """Return how many toys are thrown."""
        return self._toys

    def IncludeSystematics(self, dosys: int = 4) -> None:
        """Include the error from the simulation's finite size.

        Parameters
        ----------
        dosys : int
            0 for the data's error alone, 2 for the simulation's alone, and 1, 3 or 4 for both.
        """
        self._systematics = require_count(
            int(dosys) if isinstance(dosys, bool) else dosys, "dosys", 0, 4
        )

    def SystematicsIncluded(self) -> int:
        """Return what `IncludeSystematics` chose."""
        return self._systematics

    def Overflow(self) -> int:
        """Return 1 if the flow bins are unfolded, and 0 otherwise."""
        return int(self.response().UseOverflowStatus())

    def response(self) -> RooUnfoldResponse:
        """Return this unfolding's copy of the response."""
        if self._response is None:
            raise InputError(
                f"the {type(self).__name__} has no response; call Setup or SetResponse"
            )
        return self._response

    def _measured(self) -> WeightSums:
        self.response()
        if self._data is None:
            raise InputError(f"the {type(self).__name__} has no data; call SetMeasured")
        return self._data

    def Vmeasured(self) -> Floats:
        """Return the data, flat over the measured bins."""
        return self._measured().values.copy()

    def Emeasured(self) -> Floats:
        """Return the data's errors, flat over the measured bins."""
        return np.sqrt(self.GetMeasuredCov().diagonal())

    def Hmeasured(self) -> Hist:
        """Return the data as a histogram."""
        return self.response().levels()[0].bins.hist(*self._measured())

    def GetMeasuredCov(self) -> Floats:
        """Return the data's covariance, as [measured, measured]."""
        covariance = self._measured().variances if self._covariance is None else self._covariance
        return as_matrix(covariance).copy()

    def has_own_truth(self) -> bool:
        """Say whether `SetTruth` has replaced the response's truth."""
        return self._truth is not None

    # The result and its errors

    def _checked(self) -> Task:
        """Return the task, solved on first use, and warn once of its diagnostics."""
        task = self.task()
        if not self._warned and (diagnostics := task.diagnostics()):
            self._warned = True
            warn("; ".join(diagnostics))
        return task

    def Vunfold(self) -> Floats:
        """Return the unfolded counts, flat over the truth bins."""
        return self._checked().solved.values.copy()

    def Eunfold(self, withError: int = kCovariance) -> Floats:
        """Return the unfolded spectrum's covariance, as [truth, truth].

        Parameters
        ----------
        withError : int
            kCovariance propagates the errors, and kCovToys throws toys of the data. kErrors and
            kErrorsToys keep the diagonals of those. kNoError gives the contents, as for Poisson
            counts.
        """
        task, systematics = self._checked(), self.SystematicsIncluded()
        if withError not in range(kDefault, kCovToys + 1):
            raise UnsupportedError(f"unknown error treatment {withError!r}")
        if withError == kNoError:
            return np.diag(np.abs(task.solved.values))
        parts = [task.simulation_covariance] if systematics else []
        if systematics != kNoMeasured:
            by_toys = withError in (kErrorsToys, kCovToys)
            parts.append(task.toy_covariance(self.NToys()) if by_toys else task.data_covariance)
        covariance: Floats = np.sum(parts, axis=0)
        return (
            covariance if withError in (kCovariance, kCovToys) else np.diag(covariance.diagonal())
        )

    def EunfoldV(self, withError: int = kErrors) -> Floats:
        """Return the unfolded spectrum's errors; `Eunfold` describes ``withError``."""
        return np.sqrt(self.Eunfold(withError).diagonal())

    def Wunfold(self, withError: int = kCovariance) -> Floats:
        """Return the inverse covariance, as [truth, truth].

        A diagonal ``withError`` keeps the diagonal of that, and kNoError gives 1 / x.
        """
        if withError == kNoError:
            return np.diag(ratio(1, self.Vunfold()))
        if withError in (kDefault, kErrors, kErrorsToys):
            return np.diag(
                self.Wunfold(kCovToys if withError == kErrorsToys else kCovariance).diagonal()
            )
        return np.asarray(np.linalg.pinv(self.Eunfold(withError), hermitian=True))

    def Hunfold(self, withError: int = kErrors) -> Hist:
        """Return the unfolded spectrum with its errors; `Eunfold` describes ``withError``."""
        return self.task().training.columns.bins.hist(self.Vunfold(), self.EunfoldV(withError) ** 2)

    def Hreco(self, withError: int = kErrors) -> Hist:
        """Return `Hunfold` for ``withError``, under its older name."""
        return self.Hunfold(withError)

    def Vreco(self) -> Floats:
        """Return `Vunfold`, under its older name."""
        return self.Vunfold()

    def Ereco(self, withError: int = kCovariance) -> Floats:
        """Return `Eunfold` for ``withError``, under its older name."""
        return self.Eunfold(withError)

    def ErecoV(self, withError: int = kErrors) -> Floats:
        """Return `EunfoldV` for ``withError``, under its older name."""
        return self.EunfoldV(withError)

    def Wreco(self, withError: int = kCovariance) -> Floats:
        """Return `Wunfold` for ``withError``, under its older name."""
        return self.Wunfold(withError)

    def Chi2(self, hTrue: Any, DoChi2: int = kCovariance) -> float:
        """Return the χ² against the filled bins of ``hTrue``, for the treatment ``DoChi2``."""
        truth = self.task().training.columns.read(hTrue, "the truth")
        residuals = (self.Vunfold() - truth.values) * ((truth.variances > 0) | (truth.values != 0))
        return float(residuals @ np.linalg.pinv(self.Eunfold(DoChi2), hermitian=True) @ residuals)

    def PrintTable(self, *arguments: Any) -> None:
        """Print a row for each bin.

        The ``arguments`` are a stream (ROOT's cout will do), a truth and an error treatment.
        """
        rest = list(arguments)
        stream = (
            rest.pop(0)
            if rest and not (is_histogram(rest[0]) or isinstance(rest[0], np.ndarray | list))
            else None
        )
        truth, treatment = rest[0] if rest else None, rest[1] if len(rest) > 1 else kDefault
        training, values, errors = self.task().training, self.Vunfold(), self.EunfoldV(treatment)
        columns = {
            "Train truth": training.truth,
            "Train measured": training.measured,
            "Input": self.Vmeasured(),
        }
        columns |= {"Unfolded": values, "Error": errors}
        facts = {}
        if not is_null(truth):
            true = training.columns.read(truth, "the truth").values
            columns |= {
                "Test truth": true,
                "Difference": values - true,
                "Pull": ratio(values - true, errors),
            }
            chi2 = self.Chi2(truth, kCovariance if treatment == kDefault else treatment)
            facts["Chi2 / bins"] = f"{chi2:.4g} / {len(true)}"
        rows = [
            [
                str(i + 1 - self.Overflow()),
                *(f"{c[i]:.5g}" if i < len(c) else "" for c in columns.values()),
            ]
            for i in range(max(map(len, columns.values())))
        ]
        text = Summary(type(self).__name__, facts, ["Bin", *columns], rows).text()
        print(text, file=stream if isinstance(stream, io.TextIOBase) else None)

    # The choice of a method by number, and the studies with toys

    def __init_subclass__(cls) -> None:
        cls._kinds.setdefault(cls.algorithm, cls)  # a user's subclass does not replace ours

    @staticmethod
    def New(
        alg: int, res: Any, meas: Any, regparm: Any = _UNSET, *names: Any, estimator: Any = None
    ) -> "RooUnfold":
        """Return the unfolding of a given number, with its defaults.

        Parameters
        ----------
        alg : int
            From kNone to kPoisson.
        res, meas, *names, estimator
            As for the constructor.
        regparm : float, optional
            For `SetRegParm`, if the method has one.
        """
        kinds = {**RooUnfold._kinds, kNone: RooUnfold}
        if alg not in kinds:
            raise UnsupportedError(
                f"unknown algorithm {alg!r}; use one of the constants from kNone to kPoisson"
            )
        if is_text(regparm):
            regparm, names = _UNSET, (regparm, *names)
        made: RooUnfold = kinds[alg](res, meas, estimator=estimator)
        made.SetNameTitle(*names)
        if regparm != _UNSET and type(made).SetRegParm is not RooUnfold.SetRegParm:
            made.SetRegParm(regparm)
        return made

    def GetAlgorithm(self) -> int:
        """Return this method's number for `New`."""
        return self.algorithm

    def _pseudo_experiment(self) -> Task:
        """Draw Poisson data around the simulation's measured spectrum, or `SetTruth`'s folded."""
        task = self.task()
        self._rng = self._rng or np.random.default_rng(0)
        folded = task.training.matrix @ task.training.truth
        return task.pseudo_experiment(
            folded if self.has_own_truth() else task.training.measured, self._rng
        )

    def RunToy(self, x: Any, xe: Any) -> float:
        """Unfold a toy of the simulation into ``x`` and ``xe``, and return its χ² to the truth."""
        toy = self._pseudo_experiment()
        values, covariance = toy.solved.values, toy.data_covariance
        for vector, numbers in ((x, values), (xe, np.sqrt(covariance.diagonal()))):
            _overwrite(vector, numbers)
        residuals = values - toy.training.truth
        return float(residuals @ np.linalg.pinv(covariance, hermitian=True) @ residuals)

    def CalculateBias(self, ntoys: int = 50, hTrue: Any = None) -> None:
        """Unfold ``ntoys`` toys of the simulation, and compare them with its truth or ``hTrue``."""
        self.Vunfold()  # with its warnings
        task = self.task()
        truth = (
            task.training.truth
            if is_null(hTrue)
            else task.training.columns.read(hTrue, "the truth").values
        )
        if not np.allclose(truth, task.training.truth, rtol=1e-4):
            warn(
                "as in RooUnfold, the toys are those of the simulation, whatever truth they are "
                "compared with; for the bias on another spectrum, unfold "
                "res.ApplyToTruth(spectrum)"
            )
        count = require_count(ntoys, "the number of toys", 2, limits.REPLICAS)
        toys = np.array([self._pseudo_experiment().solved.values for _ in range(count)])
        self._study = _Study(task, toys - truth)

    def CalculatePull(self, ntoys: int = 50, hTrue: Any = None) -> None:
        """Call `CalculateBias` with ``ntoys`` and ``hTrue``, whose toys give the pulls too."""
        self.CalculateBias(ntoys, hTrue)

    def _deviations(self) -> Floats:
        if self._study is None or self._study.task is not self.task():
            self.CalculateBias(self.NToys())
        assert self._study is not None
        return self._study.deviations

    def Vbias(self) -> Floats:
        """Return the toys' mean less the truth, in each truth bin."""
        return np.asarray(self._deviations().mean(0))

    def Ebias(self, E_type: int = kBiasSDM) -> Floats:
        """Return the bias's error in each truth bin.

        Parameters
        ----------
        E_type : int
            kBiasSD for the toys' standard deviation, kBiasSDM for their mean's, or kBiasRMS for
            their RMS.
        """
        deviations = self._deviations()
        spread = deviations.std(0, ddof=1)
        choices = spread, spread / np.sqrt(len(deviations)), np.sqrt((deviations**2).mean(0))
        return np.asarray(choices[require_count(E_type, "the kind of error", 0, 2)])

    def GetPull(self) -> Floats:
        """Return each toy's result less the truth, over the toys' spread, as [toy, bin]."""
        return ratio(self._deviations(), self.Ebias(self.kBiasSD))

    def VAvgPull(self) -> Floats:
        """Return the mean of `GetPull` in each truth bin."""
        return np.asarray(self.GetPull().mean(0))

    def CoverageProbV(self, sigma: float = 1) -> Floats:
        """Return how often ±``sigma`` errors hold the truth, in each truth bin.

        That is Φ(b/σ + k) − Φ(b/σ − k), for the toys' bias b and spread σ, and k = ``sigma``.

        References
        ----------
        M. Kuusela, Uncertainty quantification in unfolding elementary particle spectra (thesis,
        2016), 6.4.2.
        """
        width, pulls = require_number(sigma, "sigma"), self.VAvgPull()
        return np.asarray((ndtr(pulls + width) - ndtr(pulls - width)) * (self.Ebias() > 0))

    def ScanCoverage(self, regparms: Any, bin: int = -1, sigma: float = 1) -> Floats:
        """Return `CoverageProbV` for ``sigma`` at each of ``regparms``.

        It is that of one ``bin``, counted from 0, or else the mean over the bins.
        """
        return np.array(
            [_picked(each.CoverageProbV(sigma), bin) for each in self._at_strengths(regparms)]
        )

    def ScanBias2Var(self, regparms: Any, bin: int = -1) -> Floats:
        """Return RooUnfold's b² + (σ / x)² at each of ``regparms``.

        It is that of one ``bin``, counted from 0, or else the mean over the bins.
        """
        scanned = []
        for each in self._at_strengths(regparms):
            relative_spread = ratio(each.Ebias(self.kBiasSD), each.Vunfold())
            scanned.append(_picked(each.Vbias() ** 2 + relative_spread**2, bin))
        return np.array(scanned)

    def _at_strengths(self, regparms: Any) -> list["RooUnfold"]:
        """Return copies that all throw the same toys, so that a scan is smooth."""
        self.Vunfold()  # warn once, not for each copy
        copies = [
            (self.Clone(), strength) for strength in read_array(regparms, "the strengths").ravel()
        ]
        for each, strength in copies:
            each.SetRegParm(float(strength))
            each._rng = None
        return [each for each, _ in copies]


def _picked(values: Floats, index: int) -> float:
    return float(
        values.mean() if index < 0 else values[require_count(index, "the bin", 0, len(values) - 1)]
    )


def _overwrite(vector: Any, numbers: Floats) -> None:
    """Fill a TVectorD, a list or an array, as C++ fills a reference."""
    if hasattr(vector, "ResizeTo"):
        vector.ResizeTo(len(numbers))
        vector.SetElements(np.ascontiguousarray(numbers))
    elif isinstance(vector, list) or (
        isinstance(vector, np.ndarray) and vector.shape == numbers.shape
    ):
        vector[:] = numbers.tolist()
    else:
        raise InputError(f"RunToy fills TVectorDs, lists, or arrays of {len(numbers)} numbers")
