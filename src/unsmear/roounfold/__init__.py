"""RooUnfold's classes, conventions and numbers, over this package's engine."""

from unsmear.roounfold.algorithms import (
    RooUnfoldBayes,
    RooUnfoldBinByBin,
    RooUnfoldInvert,
    RooUnfoldSvd,
    RooUnfoldTUnfold,
)
from unsmear.roounfold.base import RooUnfold
from unsmear.roounfold.constants import (
    RooUnfolding,
    TUnfold,
    UnsupportedError,
    kCovariance,
    kCovToy,
    kCovToys,
    kDefault,
    kErrors,
    kErrorsToys,
    kNoError,
    kRegModeCurvature,
    kRegModeDerivative,
    kRegModeNone,
    kRegModeSize,
)
from unsmear.roounfold.response import RooUnfoldResponse

__all__ = [
    "RooUnfold",
    "RooUnfoldBayes",
    "RooUnfoldBinByBin",
    "RooUnfoldInvert",
    "RooUnfoldResponse",
    "RooUnfoldSvd",
    "RooUnfoldTUnfold",
    "RooUnfolding",
    "TUnfold",
    "UnsupportedError",
    "kCovToy",
    "kCovToys",
    "kCovariance",
    "kDefault",
    "kErrors",
    "kErrorsToys",
    "kNoError",
    "kRegModeCurvature",
    "kRegModeDerivative",
    "kRegModeNone",
    "kRegModeSize",
]
