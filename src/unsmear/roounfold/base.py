"""The part of RooUnfold's base class that takes the inputs and settings.

The part of RooUnfold's base class that gives the result and its errors.

RooUnfold's base class: its choice of a method by number, and its studies of bias and coverage.
"""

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
from unsmear.unfolding.inputs import read_covariance


class UnfoldingInputs(TNamed):
    """The response, the data and the settings, all copied as they are given."""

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
        """A copy, optionally of another ``name``."""
        other = copy.copy(self)
        other._response = self._response and self._response.Clone()
        other.SetNameTitle(name)
        return other

    def task(self) -> Task:
        """The method with all its inputs, as plain arrays."""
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
        """The method's settings. Setting them drops the result."""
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
        """Take the data ``meas``, and optionally their ``errors`` or covariance. An earlier
        covariance is dropped.
        """
        what = "the measured spectrum"
        if is_null(meas):
            raise InputError(f"{what} is a null pointer; check its name")
        errors = None if errors is None else read_array(errors, "the errors")
        if self._response is None:
            self._waiting = (
                (read_histogram if is_histogram(meas) else read_array)(meas, what),
                errors,
            )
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
        ``errors`` are not used.
        """
        self._truth, self._task = self.response().levels()[1].read(truth, "the truth").values, None

    def SetRegParm(self, parm: float) -> None:
        """Set the strength of the regularisation to ``parm``, if the method has one."""
        raise UnsupportedError(f"{type(self).__name__} has no regularisation parameter")

    def GetRegParm(self) -> float:
        """The strength of the regularisation, or −1 if the method has none."""
        return -1

    def SetVerbose(self, level: int) -> None:
        """Nothing is printed at any ``level``, unless it is asked for."""
        self._verbose = level

    def verbose(self) -> int:
        """The level that was set."""
        return self._verbose

    def SetNToys(self, toys: int) -> None:
        """Set how many toys are thrown for errors and coverage."""
        self._toys = require_count(toys, "the number of toys", 2, limits.REPLICAS)

    def NToys(self) -> int:
        """How many toys are thrown."""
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
        """What `IncludeSystematics` chose."""
        return self._systematics

    def Overflow(self) -> int:
        """1 if the flow bins are unfolded."""
        return int(self.response().UseOverflowStatus())

    def response(self) -> RooUnfoldResponse:
        """This unfolding's copy of the response."""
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
        """The data, flat."""
        return self._measured().values.copy()

    def Emeasured(self) -> Floats:
        """The data's errors."""
        return np.sqrt(self.GetMeasuredCov().diagonal())

    def Hmeasured(self) -> Hist:
        """The data."""
        return self.response().levels()[0].bins.hist(*self._measured())

    def GetMeasuredCov(self) -> Floats:
        """The data's covariance matrix."""
        return as_matrix(
            self._measured().variances if self._covariance is None else self._covariance
        ).copy()

    def has_own_truth(self) -> bool:
        """Whether `SetTruth` has replaced the response's."""
        return self._truth is not None


class UnfoldingOutputs(UnfoldingInputs):
    """The unfolding is done when a result is first asked for."""

    _warned = False

    def _checked(self) -> Task:
        task = self.task()
        if not self._warned and (cautions := task.cautions()):
            self._warned = True
            warn("; ".join(cautions))
        return task

    def Vunfold(self) -> Floats:
        """The unfolded spectrum, flat."""
        return self._checked().solved.values.copy()

    def Eunfold(self, withError: int = kCovariance) -> Floats:
        """The unfolded spectrum's covariance matrix.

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
        """The unfolded spectrum's errors; `Eunfold` describes ``withError``."""
        return np.sqrt(self.Eunfold(withError).diagonal())

    def Wunfold(self, withError: int = kCovariance) -> Floats:
        """The inverse covariance. A diagonal ``withError`` keeps the diagonal of that, and kNoError
        gives 1 / x.
        """
        if withError == kNoError:
            return np.diag(ratio(1, self.Vunfold()))
        if withError in (kDefault, kErrors, kErrorsToys):
            return np.diag(
                self.Wunfold(kCovToys if withError == kErrorsToys else kCovariance).diagonal()
            )
        return np.asarray(np.linalg.pinv(self.Eunfold(withError), hermitian=True))

    def Hunfold(self, withError: int = kErrors) -> Hist:
        """The unfolded spectrum with its errors; `Eunfold` describes ``withError``."""
        return self.task().training.columns.bins.hist(self.Vunfold(), self.EunfoldV(withError) ** 2)

    def Hreco(self, withError: int = kErrors) -> Hist:
        """The older name of `Hunfold`, with the same ``withError``."""
        return self.Hunfold(withError)

    def Vreco(self) -> Floats:
        """The older name of `Vunfold`."""
        return self.Vunfold()

    def Ereco(self, withError: int = kCovariance) -> Floats:
        """The older name of `Eunfold`, with the same ``withError``."""
        return self.Eunfold(withError)

    def ErecoV(self, withError: int = kErrors) -> Floats:
        """The older name of `EunfoldV`, with the same ``withError``."""
        return self.EunfoldV(withError)

    def Wreco(self, withError: int = kCovariance) -> Floats:
        """The older name of `Wunfold`, with the same ``withError``."""
        return self.Wunfold(withError)

    def Chi2(self, hTrue: Any, DoChi2: int = kCovariance) -> float:
        """Against the spectrum ``hTrue``, over its filled bins, with the error treatment
        ``DoChi2``.
        """
        truth = self.task().training.columns.read(hTrue, "the truth")
        residuals = (self.Vunfold() - truth.values) * ((truth.variances > 0) | (truth.values != 0))
        return float(residuals @ np.linalg.pinv(self.Eunfold(DoChi2), hermitian=True) @ residuals)

    def PrintTable(self, *arguments: Any) -> None:
        """Print each bin. The ``arguments`` are a stream (ROOT's cout will do), a truth and an
        error treatment.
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


_UNSET = -1e30  # C++'s way to leave regparm out


class _Study(NamedTuple):
    task: Task
    deviations: Floats
    """The toys' results less the truth, as [toy, bin]."""


class RooUnfold(UnfoldingOutputs, RooUnfolding):
    """The base of the unfolding classes. By itself it copies the data.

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

    def __init_subclass__(cls) -> None:
        cls._kinds.setdefault(cls.algorithm, cls)  # a user's subclass does not replace ours

    @staticmethod
    def New(
        alg: int, res: Any, meas: Any, regparm: Any = _UNSET, *names: Any, estimator: Any = None
    ) -> "RooUnfold":
        """An unfolding with its defaults, chosen by number.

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
        """This method's number for `New`."""
        return self.algorithm

    def _pseudo_experiment(self) -> Task:
        """Poisson around the simulation's measured spectrum, or after `SetTruth` around that truth
        folded.
        """
        task = self.task()
        self._rng = self._rng or np.random.default_rng(0)
        folded = task.training.matrix @ task.training.truth
        return task.pseudo_experiment(
            folded if self.has_own_truth() else task.training.measured, self._rng
        )

    def RunToy(self, x: Any, xe: Any) -> float:
        """Unfold one toy of the simulation into the vectors ``x`` and ``xe``, and return its χ²
        against the truth.
        """
        toy = self._pseudo_experiment()
        values, covariance = toy.solved.values, toy.data_covariance
        for vector, numbers in ((x, values), (xe, np.sqrt(covariance.diagonal()))):
            _overwrite(vector, numbers)
        residuals = values - toy.training.truth
        return float(residuals @ np.linalg.pinv(covariance, hermitian=True) @ residuals)

    def CalculateBias(self, ntoys: int = 50, hTrue: Any = None) -> None:
        """Unfold ``ntoys`` toys of the simulation, and compare them with its truth or with
        ``hTrue``.
        """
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
        self._study = _Study(
            task, np.array([self._pseudo_experiment().solved.values for _ in range(count)]) - truth
        )

    def CalculatePull(self, ntoys: int = 50, hTrue: Any = None) -> None:
        """`CalculateBias` with ``ntoys`` and ``hTrue``, whose toys give the pulls too."""
        self.CalculateBias(ntoys, hTrue)

    def _deviations(self) -> Floats:
        if self._study is None or self._study.task is not self.task():
            self.CalculateBias(self.NToys())
        assert self._study is not None
        return self._study.deviations

    def Vbias(self) -> Floats:
        """The toys' mean less the truth."""
        return np.asarray(self._deviations().mean(0))

    def Ebias(self, E_type: int = kBiasSDM) -> Floats:
        """The bias's error.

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
        """Each toy's result less the truth, over the toys' standard deviation, as [toy, bin]."""
        return ratio(self._deviations(), self.Ebias(self.kBiasSD))

    def VAvgPull(self) -> Floats:
        """The mean of `GetPull` in each bin."""
        return np.asarray(self.GetPull().mean(0))

    def CoverageProbV(self, sigma: float = 1) -> Floats:
        """How often ±``sigma`` errors hold the truth: Φ(b/σ + k) − Φ(b/σ − k), for the toys' bias b
        and spread σ.

        References
        ----------
        M. Kuusela, Uncertainty quantification in unfolding elementary particle spectra (thesis,
        2016), 6.4.2.
        """
        width, pulls = require_number(sigma, "sigma"), self.VAvgPull()
        return np.asarray((ndtr(pulls + width) - ndtr(pulls - width)) * (self.Ebias() > 0))

    def ScanCoverage(self, regparms: Any, bin: int = -1, sigma: float = 1) -> Floats:
        """`CoverageProbV` for ``sigma`` at each of ``regparms``: in one ``bin``, from 0, or else
        their mean.
        """
        return np.array(
            [_picked(each.CoverageProbV(sigma), bin) for each in self._at_strengths(regparms)]
        )

    def ScanBias2Var(self, regparms: Any, bin: int = -1) -> Floats:
        """RooUnfold's b² + (σ / x)² at each of ``regparms``: in one ``bin``, from 0, or else their
        mean.
        """
        return np.array(
            [
                _picked(
                    each.Vbias() ** 2 + ratio(each.Ebias(self.kBiasSD), each.Vunfold()) ** 2, bin
                )
                for each in self._at_strengths(regparms)
            ]
        )

    def _at_strengths(self, regparms: Any) -> list["RooUnfold"]:
        """Copies that all throw the same toys, so that a scan is smooth."""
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
