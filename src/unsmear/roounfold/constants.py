"""RooUnfold's constants, under each name that scripts use for them."""

from enum import IntEnum

from unsmear.errors import InputError


class UnsupportedError(InputError, NotImplementedError):
    """An option of RooUnfold's that this layer lacks."""


class _LackingError(UnsupportedError, AttributeError):
    pass


class Partial:
    """Part of a C++ class: asking for the rest says so."""

    def __getattr__(self, name: str) -> None:
        raise _LackingError(f"{type(self).__name__} has no {name} in unsmear.roounfold")


kDefault, kNoError, kErrors, kCovariance, kErrorsToys, kCovToys = range(-1, 5)
kCovToy = kCovToys


class RooUnfolding:
    kDefault, kNoError, kErrors, kCovariance = kDefault, kNoError, kErrors, kCovariance
    kErrorsToys, kCovToys, kCovToy = kErrorsToys, kCovToys, kCovToy


class TUnfold(IntEnum):
    """Not plain numbers, because RooUnfoldTUnfold's third argument may be either this or tau."""

    kRegModeNone = 0
    kRegModeSize = 1
    kRegModeDerivative = 2
    kRegModeCurvature = 3


kRegModeNone, kRegModeSize, kRegModeDerivative, kRegModeCurvature = TUnfold
