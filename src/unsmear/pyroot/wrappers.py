"""Wrappers pass each call on to `unsmear.roounfold`, and return ROOT's objects."""

import functools
from collections.abc import Callable
from typing import Any, ClassVar

import hist
import numpy as np
import ROOT

from unsmear import roounfold
from unsmear.exceptions import warn
from unsmear.histograms.convert import read_histogram
from unsmear.histograms.root import LISTED, WITH_OVERFLOW
from unsmear.pyroot.objects import root_array, root_histogram
from unsmear.roounfold.algorithms import SVDUnfold

# C++ hands these over, and lends its other histograms
_NEW_EACH_TIME = ("Hunfold", "Hreco", "ApplyToTruth")
_USING_THE_COUNTS = ("Add", "Clone", "ApplyToTruth", "Vfolded", "to_response")


class Wrapper:
    """A wrapper holds an object of `unsmear.roounfold`, as ``wrapped``."""

    wraps: ClassVar[type]
    _classes: ClassVar[dict[type, type["Wrapper"]]] = {}

    def __init_subclass__(cls) -> None:
        if "wraps" in vars(cls):
            cls._classes[cls.wraps] = cls
            cls.__doc__ = (
                f"`unsmear.roounfold.{cls.__name__}`, giving ROOT's objects.\n\n{cls.__doc__ or ''}"
            ).strip()

    def __init__(self, *arguments: Any, **keywords: Any) -> None:
        self._hold(_called(self.wraps, arguments, keywords))

    def _hold(self, wrapped: Any) -> None:
        self.wrapped = wrapped
        # By the call: what it returned, and what was made of that.
        self._lent: dict[str, tuple[Any, Any]] = {}

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or name == "wrapped":
            raise AttributeError(name)
        member = getattr(self.wrapped, name)
        if not callable(member):
            return member
        if name in ("Fill", "Miss", "Fake"):  # called for each event, and with nothing to convert
            setattr(self, name, member)
            return member

        @functools.wraps(member)
        def call(*arguments: Any, **keywords: Any) -> Any:
            if name in _USING_THE_COUNTS:
                self.handed_on()
            return self._converted(
                name, (*arguments, *keywords.values()), _called(member, arguments, keywords)
            )

        return call

    def __dir__(self) -> list[str]:
        return sorted(
            {*super().__dir__(), *(name for name in dir(self.wraps) if not name.startswith("_"))}
        )

    def _converted(self, call: str, arguments: tuple[Any, ...], result: Any) -> Any:
        if isinstance(result, np.ndarray):
            return root_array(result)
        if result is self.wrapped:
            return self
        if not isinstance(result, hist.Hist) and type(result) not in self._classes:
            return result
        known, made = self._lent.get(call, (None, None))
        if call in _NEW_EACH_TIME or not (
            known is result or (isinstance(result, hist.Hist) and _same(known, result))
        ):
            made = (
                self._histogram(call, arguments, result)
                if isinstance(result, hist.Hist)
                else wrapper(result)
            )
        if call not in _NEW_EACH_TIME:
            self._lent[call] = result, made
        return made

    def _histogram(self, call: str, arguments: tuple[Any, ...], histogram: Any) -> Any:
        name, title = {"GetD": "dd", "HresponseNoOverflow": "response"}.get(call, call[1:]), ""
        if call == "ApplyToTruth":
            name = next((each for each in arguments if isinstance(each, str)), "AppliedResponse")
        elif call in _NEW_EACH_TIME:
            name, title = self.wrapped.GetName(), self.wrapped.GetTitle()
        made = root_histogram(histogram, name, title)
        # As with C++, so that unfolding.Hunfold().Draw() stays on the canvas.
        ROOT.SetOwnership(made, False)
        return made

    def handed_on(self) -> Any:
        """Return the wrapped object, and warn if a script changed a histogram that it lent."""
        for call, (given, made) in self._lent.items():
            if isinstance(given, hist.Hist):
                before, now = (read_histogram(each, call).sums.values for each in (given, made))
                if not np.array_equal(before, now):
                    warn(
                        f"what {call}() returned was changed, but it is a copy; make a new "
                        "response of the histograms"
                    )
        return self.wrapped


def wrapper(wrapped: Any) -> Any:
    """Wrap an object of `unsmear.roounfold` in the class of the same name."""
    made = object.__new__(Wrapper._classes[type(wrapped)])
    made._hold(wrapped)
    return made


def _same(first: Any, second: Any) -> bool:
    return (
        first is not None
        and first.axes == second.axes
        and np.array_equal(first.view(True), second.view(True))
    )


def _called(
    function: Callable[..., Any], arguments: tuple[Any, ...], keywords: dict[str, Any]
) -> Any:
    return function(
        *map(_unwrapped, arguments), **{key: _unwrapped(each) for key, each in keywords.items()}
    )


def _unwrapped(argument: Any) -> Any:
    return argument.handed_on() if isinstance(argument, Wrapper) else argument


class RooUnfoldResponse(Wrapper):
    wraps = roounfold.RooUnfoldResponse

    def __call__(self, measured: int, truth: int) -> float:
        return float(self.wrapped(measured, truth))

    def Write(self, name: str = "", option: int = 0) -> int:
        """Write the three histograms to the current directory, as one TList.

        ``Get`` makes a response of it again.
        """
        response = self.handed_on()
        title = WITH_OVERFLOW if response.UseOverflowStatus() else ""
        parts = [root_histogram(getattr(response, f"H{part}")(), part, title) for part in LISTED]
        bundle = ROOT.TList()
        bundle.SetName(name or self.wrapped.GetName())
        for part in parts:
            bundle.Add(part)
        try:
            return int(bundle.Write(bundle.GetName(), option | ROOT.TObject.kSingleKey))
        finally:
            bundle.Clear("nodelete")


class RooUnfold(Wrapper, roounfold.RooUnfolding):
    wraps: ClassVar[type] = roounfold.RooUnfold

    @staticmethod
    def New(*arguments: Any, **keywords: Any) -> Any:
        """Return the unfolding of a given number; see `unsmear.roounfold.RooUnfold.New`."""
        return wrapper(_called(roounfold.RooUnfold.New, arguments, keywords))


class RooUnfoldBayes(RooUnfold):
    wraps = roounfold.RooUnfoldBayes


class RooUnfoldSvd(RooUnfold):
    wraps = roounfold.RooUnfoldSvd


class RooUnfoldBinByBin(RooUnfold):
    wraps = roounfold.RooUnfoldBinByBin


class RooUnfoldTUnfold(RooUnfold):
    wraps = roounfold.RooUnfoldTUnfold


class RooUnfoldInvert(RooUnfold):
    wraps = roounfold.RooUnfoldInvert


class RooUnfoldIds(RooUnfold):
    wraps = roounfold.RooUnfoldIds


class RooUnfoldGP(RooUnfold):
    wraps = roounfold.RooUnfoldGP


class RooUnfoldPoisson(RooUnfold):
    wraps = roounfold.RooUnfoldPoisson


class Decomposition(Wrapper):
    wraps = SVDUnfold
