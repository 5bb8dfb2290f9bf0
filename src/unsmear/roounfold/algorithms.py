"""Each of RooUnfold's unfolding classes turns C++'s arguments into the settings of a solver."""

from dataclasses import replace
from typing import Any

import numpy as np

from unsmear import limits
from unsmear.exceptions import InputError
from unsmear.histograms.binning import Binning, Hist
from unsmear.numerics.arrays import Floats
from unsmear.numerics.covariance import whiten
from unsmear.roounfold import constants
from unsmear.roounfold.adapters import (
    Bayes,
    BoundedPoisson,
    Factors,
    GaussianProcess,
    Ids,
    Invert,
    Regularised,
    Svd,
)
from unsmear.roounfold.base import RooUnfold
from unsmear.roounfold.constants import TUnfold, UnsupportedError, kCovariance
from unsmear.roounfold.named import is_text, split_names
from unsmear.settings import require_count, require_number


class RooUnfoldBayes(RooUnfold):
    """RooUnfoldBayes unfolds by D'Agostini's iteration.

    Parameters
    ----------
    res, meas, **keywords
        As for `RooUnfold`.
    niter : int
        The number of iterations.
    smoothit : bool
        Whether to smooth each iteration's result before it becomes the next one's prior.
    handleFakes : bool
        Whether the fakes get a truth bin of their own. Otherwise they are ignored, with a warning.
    *names : str
        A name and a title.

    References
    ----------
    G. D'Agostini, Nucl. Instrum. Meth. A 362 (1995) 487; T. Adye, arXiv:1105.1160.

    Examples
    --------
    >>> from unsmear.roounfold import RooUnfoldBayes, RooUnfoldResponse
    >>> response = RooUnfoldResponse(2, 0.0, 2.0)
    >>> response.Fill([0.5, 1.5, 1.5], [0.5, 0.5, 1.5])
    >>> RooUnfoldBayes(response, [100, 200], 4).Vunfold().tolist()
    [200.0, 100.0]
    """

    algorithm = constants.kBayes

    def __init__(
        self,
        res: Any = None,
        meas: Any = None,
        niter: int = 4,
        smoothit: Any = False,
        handleFakes: Any = False,
        *names: Any,
        **keywords: Any,
    ) -> None:
        # Older versions have the name here, which must not count as true.
        flags = smoothit, handleFakes
        super().__init__(res, meas, *filter(is_text, flags), *names, **keywords)
        smooth, fakes = (bool(flag) and not is_text(flag) for flag in flags)
        self.solver = Bayes(smooth=smooth, fakes=fakes)
        self.SetIterations(niter)

    def SetIterations(self, niter: int = 4) -> None:
        """Set the number of iterations to ``niter``."""
        self.solver = replace(
            self.solver, iterations=require_count(niter, "iterations", 1, limits.ITERATIONS)
        )

    def GetIterations(self) -> int:
        """Return the number of iterations."""
        return int(self.solver.iterations)

    def SetRegParm(self, parm: float) -> None:
        """Set the number of iterations to ``parm``."""
        self.SetIterations(int(parm + 0.5))

    GetRegParm = GetIterations

    def SetSmoothing(self, smoothit: bool = False) -> None:
        """Smooth each iteration's prior if ``smoothit`` is true."""
        self.solver = replace(self.solver, smooth=bool(smoothit))

    def GetSmoothing(self) -> bool:
        """Say whether each iteration's prior is smoothed."""
        return bool(self.solver.smooth)

    def HandleFakes(self, handle: bool = True) -> None:
        """Give the fakes a truth bin of their own if ``handle`` is true."""
        self.solver = replace(self.solver, fakes=bool(handle))

    def SetPriors(self, priors: Any) -> None:
        """Start from the spectrum ``priors``, and not from the simulation's truth.

        As in RooUnfold, fakes are then ignored.
        """
        prior = self.response().levels()[1].read(priors, "the prior").values
        if (prior < 0).any() or not prior.any():
            raise InputError("the prior must be positive")
        self.solver = replace(self.solver, prior=prior)

    def UnfoldingMatrix(self) -> Floats:
        """Return the last iteration's M, with x = M y, as [truth, measured].

        With ``handleFakes``, a last row gives the fakes.
        """
        self.Vunfold()  # with its warnings
        task = self.task()
        return np.asarray(self.solver.stepwise(task.training, task.data, task.covariance)[2])


class SVDUnfold:
    """SVDUnfold holds the ``rotated`` data and the ``singular`` values of `RooUnfoldSvd`."""

    def __init__(self, rotated: Floats, singular: Floats) -> None:
        self._rotated, self._singular = rotated, singular

    def GetD(self) -> Hist:
        """Return |d|, the data along each singular vector, in standard deviations.

        Choose k where it falls to about 1.
        """
        return Binning.of(np.arange(len(self._rotated) + 1)).hist(self._rotated)

    def GetSV(self) -> Floats:
        """Return the singular values, from the largest."""
        return self._singular.copy()


class RooUnfoldSvd(RooUnfold):
    """RooUnfoldSvd unfolds by Hoecker and Kartvelishvili's SVD. It ignores fakes, and warns.

    Parameters
    ----------
    res, meas, **keywords
        As for `RooUnfold`.
    kreg : int
        The singular value that sets the strength, counted from 1; 0 for half the number of bins.
    *rest
        The number of toys, as older versions take it; then the name and the title.

    References
    ----------
    A. Hoecker and V. Kartvelishvili, Nucl. Instrum. Meth. A 372 (1996) 469.
    """

    algorithm = constants.kSVD

    def __init__(
        self, res: Any = None, meas: Any = None, kreg: int = 0, *rest: Any, **keywords: Any
    ) -> None:
        toys = rest[0] if rest and not is_text(rest[0]) else None
        super().__init__(res, meas, *rest[toys is not None :], **keywords)
        self.SetKterm(kreg)
        if toys is not None:
            self.SetNToys(toys)

    def SetKterm(self, kreg: int) -> None:
        """Set k to ``kreg``; 0 means half the number of bins."""
        self.solver = Svd(require_count(kreg, "k", 0, limits.BINS))

    def GetKterm(self) -> int:
        """Return k."""
        return int(self.solver.k or self.solver.rank(self.response().training()))

    def SetRegParm(self, parm: float) -> None:
        """Set k to ``parm``."""
        self.SetKterm(int(parm + 0.5))

    GetRegParm = GetKterm

    def Impl(self) -> SVDUnfold:
        """Return the decomposition, with ``GetD`` and ``GetSV``."""
        task = self.task()
        return SVDUnfold(*self.solver.rotated(task.training, task.data, task.covariance))

    def Wunfold(self, withError: int = kCovariance) -> Floats:
        """Return the inverse covariance, as [truth, truth].

        As in RooUnfold, the default ``withError`` gives the unregularised Kᵀ V⁻¹ K.
        """
        if withError != kCovariance or self.SystematicsIncluded():
            return super().Wunfold(withError)
        whitened = whiten(self.task().covariance) @ self.task().training.matrix
        return whitened.T @ whitened


class RooUnfoldInvert(RooUnfold):
    """RooUnfoldInvert applies the unweighted pseudo-inverse.

    See `RooUnfold` for ``res``, ``meas``, ``names`` and ``keywords``.
    """

    algorithm = constants.kInvert

    def __init__(self, res: Any = None, meas: Any = None, *names: Any, **keywords: Any) -> None:
        super().__init__(res, meas, *names, **keywords)
        self.solver = Invert()


class RooUnfoldBinByBin(RooUnfold):
    """RooUnfoldBinByBin applies the simulation's correction factors.

    See `RooUnfold` for ``res``, ``meas``, ``names`` and ``keywords``.
    """

    algorithm = constants.kBinByBin

    def __init__(self, res: Any = None, meas: Any = None, *names: Any, **keywords: Any) -> None:
        super().__init__(res, meas, *names, **keywords)
        self.solver = Factors()


class RooUnfoldTUnfold(RooUnfold):
    """RooUnfoldTUnfold fits by least squares, with a penalty and an area constraint.

    Parameters
    ----------
    res, meas, estimator, **keywords
        As for `RooUnfold`.
    *arguments
        The next three, which may also be keywords; then a name and a title.
    tau : float, optional
        The strength; by default at the corner of the L-curve. It may be left out before
        ``regmode``.
    regmode : TUnfold
        The penalty, by default kRegModeDerivative.
    handleFakes : bool
        Whether the fakes are subtracted. Otherwise they are ignored, with a warning.

    References
    ----------
    S. Schmitt, JINST 7 (2012) T10003.
    """

    algorithm = constants.kTUnfold

    def __init__(
        self,
        res: Any = None,
        meas: Any = None,
        *arguments: Any,
        estimator: Any = None,
        **keywords: Any,
    ) -> None:
        given, names = split_names(arguments)
        own = {
            key: keywords.pop(key) for key in ("tau", "regmode", "handleFakes") if key in keywords
        }
        super().__init__(res, meas, *names, estimator=estimator, **keywords)
        # Our constants, or ROOT's own.
        if given and type(given[0]).__name__ in ("TUnfold", "ERegMode"):
            given.insert(0, None)
        elif len(given) == 1 and isinstance(given[0], int) and 1 <= given[0] <= 3:
            raise UnsupportedError(
                f"{given[0]} could be tau or a mode; write {given[0]}.0, or use our kRegMode "
                "constants"
            )
        self._configure(*given, **own)

    def _configure(
        self,
        tau: float | None = None,
        regmode: int = TUnfold.kRegModeDerivative,
        handleFakes: bool = False,
    ) -> None:
        self.solver = Regularised(fakes=bool(handleFakes))
        self.SetRegMethod(regmode)
        if tau is not None:
            self.FixTau(tau)

    def SetRegMethod(self, regmode: int) -> None:
        """Set the penalty to ``regmode``."""
        if regmode not in list(TUnfold) or isinstance(regmode, bool):
            raise UnsupportedError(
                f"unknown regularisation mode {regmode!r}; use one of the kRegMode constants"
            )
        self.solver = replace(self.solver, mode=TUnfold(regmode))

    def FixTau(self, tau: float) -> None:
        """Set tau."""
        self.solver = replace(self.solver, tau=require_number(tau, "tau", zero=True))

    def OptimiseTau(self) -> None:
        """Choose tau at the corner of the L-curve."""
        self.solver = replace(self.solver, tau=None)

    def GetTau(self) -> float:
        """Return tau, as it was set or chosen."""
        held = self.task().held
        assert isinstance(held, Regularised)
        return held.tau or 0.0

    def SetRegParm(self, parm: float) -> None:
        """Set tau to ``parm``."""
        self.FixTau(parm)

    GetRegParm = GetTau


class RooUnfoldIds(RooUnfold):
    """RooUnfoldIds is Malaescu's iterative, dynamically stabilised unfolding; see `unsmear.IDS`.

    Fakes get a truth bin of their own.

    Parameters
    ----------
    res, meas, *names, **keywords
        As for `RooUnfold`.
    niter : int
        How often the simulation is reweighted.
    """

    algorithm = constants.kIDS

    def __init__(
        self, res: Any = None, meas: Any = None, niter: int = 1, *names: Any, **keywords: Any
    ) -> None:
        super().__init__(res, meas, *names, **keywords)
        self.solver = Ids()
        self.SetNIter(niter)

    def _set(self, **settings: Any) -> None:
        self.solver = Ids(replace(self.solver.settings, **settings))

    def SetNIter(self, niter: int) -> None:
        """Set the number of iterations to ``niter``."""
        self._set(iterations=niter)

    def GetNIter(self) -> int:
        """Return the number of iterations."""
        return int(self.solver.settings.iterations)

    def SetRegParm(self, parm: float) -> None:
        """Set the number of iterations to ``parm``."""
        self.SetNIter(int(parm + 0.5))

    GetRegParm = GetNIter

    def SetLambdaL(self, lambdaL: float) -> None:
        """Set ``lambdaL``, the λ of the first unfolding; by default 0."""
        self._set(lambda_first=lambdaL)

    def SetLambdaU(self, lambdaU: float) -> None:
        """Set ``lambdaU``, the λ of the later unfoldings; by default 0.5."""
        self._set(lambda_unfolding=lambdaU)

    def SetLambdaM(self, lambdaM: float) -> None:
        """Set ``lambdaM``, the λ of the reweighting; by default 0.5."""
        self._set(lambda_matrix=lambdaM)

    def SetLambdaS(self, lambdaS: float) -> None:
        """Set ``lambdaS``, the λ of the background's fluctuations; by default 0."""
        self._set(lambda_subtraction=lambdaS)

    def GetLambdaL(self) -> float:
        """Return the λ of the first unfolding."""
        return float(self.solver.settings.lambda_first)

    def GetLambdaU(self) -> float:
        """Return the λ of the later unfoldings."""
        return float(self.solver.settings.lambda_unfolding)

    def GetLambdaM(self) -> float:
        """Return the λ of the reweighting."""
        return float(self.solver.settings.lambda_matrix)

    def GetLambdaS(self) -> float:
        """Return the λ of the background's fluctuations."""
        return float(self.solver.settings.lambda_subtraction)


class RooUnfoldGP(RooUnfold):
    """RooUnfoldGP smooths the inverted spectrum by a Gaussian process that is fitted to it.

    Parameters
    ----------
    res, meas, *names, **keywords
        As for `RooUnfold`.
    kernel : int
        1, the radial kernel, which is the only one that RooUnfold implements.

    References
    ----------
    A. Bozson, G. Cowan and F. Spanò, arXiv:1811.01242.
    """

    algorithm = constants.kGP

    def __init__(
        self, res: Any = None, meas: Any = None, kernel: int = 1, *names: Any, **keywords: Any
    ) -> None:
        super().__init__(res, meas, *names, **keywords)
        self.solver = GaussianProcess()
        self.SetRegParm(kernel)

    def SetRegParm(self, parm: float) -> None:
        """Set the kernel to ``parm``, which must be 1."""
        if parm != 1:
            raise UnsupportedError(f"the Gaussian process has only kernel 1, not {parm!r}")

    def GetRegParm(self) -> int:
        """Return the kernel's number."""
        return 1


class RooUnfoldPoisson(RooUnfold):
    """RooUnfoldPoisson fits the Poisson likelihood, with a penalty on the density's curvature.

    Fakes are ignored, with a warning.

    Parameters
    ----------
    res, meas, *names, **keywords
        As for `RooUnfold`.
    regparm : float
        The penalty's strength; by default as good as none.
    """

    algorithm = constants.kPoisson

    def __init__(
        self,
        res: Any = None,
        meas: Any = None,
        regparm: float = 1e-30,
        *names: Any,
        **keywords: Any,
    ) -> None:
        super().__init__(res, meas, *names, **keywords)
        self.SetRegParm(regparm)

    def SetRegParm(self, parm: float) -> None:
        """Set the penalty's strength to ``parm``."""
        self.solver = BoundedPoisson(require_number(parm, "regparm", zero=True))

    def GetRegParm(self) -> float:
        """Return the penalty's strength."""
        return float(self.solver.tau)
